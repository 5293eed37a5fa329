"""How a fit keeps the mesh's estimated error out of its factors.

The estimate is taken off the model's frequencies. It is uncertain itself: by a scale that all
modes share, which the measurements may narrow, and by a scatter from mode to mode.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from piezoembed.arrays import Floats

COMMON, OWN = 0.35, 0.25
"""The standard deviations of that scale and of that scatter, as parts of the estimate."""
COUPLING = 1.0
"""A k_eff is not corrected, but is uncertain by so many times its mode's error in frequency."""
NEGLIGIBLE = 0.003
"""Below this error in every measured mode, the estimate is not known to hold, and is not used."""
SIMULATED = 6.0
"""The cost of holding that the measurements have the mesh's error too: odds of 20 to 1."""
EXACT = 0.03
"""In standard deviations, a misfit so small that only a simulation on the same mesh leaves it."""


@dataclass(frozen=True, eq=False)
class MeshAllowance:
    """What the shared scale does to some residuals, which have the estimate taken off.

    Attributes
    ----------
    direction : array
        The fall of each residual if the scale is one standard deviation larger.
    residuals, jacobian : arrays
        As they are at a scale of 1.
    """

    direction: Floats
    residuals: Floats
    jacobian: Floats

    @classmethod
    def unmeasured(cls, factors: int) -> Self:
        """With no residual to narrow the scale."""
        return cls(np.zeros(0), np.zeros(0), np.zeros((0, factors)))

    @property
    def _precision(self) -> float:
        """Of the scale, in units of its prior's."""
        return float(1 + self.direction @ self.direction)

    @property
    def volume(self) -> float:
        """The logarithm of how much more room the residuals have for it."""
        return float(np.log(self._precision) / 2)

    def whitened(self, values: Floats) -> Floats:
        """Residuals whose squares are those at the best scale, with the cost of that."""
        root = np.sqrt(self._precision)
        along = self.direction @ values / (root * (root + 1))
        return np.asarray(values - np.multiply.outer(self.direction, along))

    def taken_off(self, error: float) -> tuple[float, Floats, float]:
        """For a mode with this estimate: the best one of ln(1 + error), its slopes and variance."""
        size = float(np.log1p(error))
        gain = COMMON * size * self.direction / self._precision
        variance = size**2 * (COMMON**2 / self._precision + OWN**2)
        return size + float(gain @ self.residuals), gain @ self.jacobian, variance
