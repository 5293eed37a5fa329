"""Which modes are wanted."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from piezoembed.arrays import Bools, Floats, Ints, Numbers
from piezoembed.errors import InputError
from piezoembed.model import Model, Modes, to_eigenvalues, to_hz
from piezoembed.solve.pencil import ScaledPencil
from piezoembed.solve.rounding import ASSEMBLED, NOTICEABLE, cell_energies

MAX_MODES = 2000
_SMALL = 100
"""With no more rows than this, any search is quick."""
_BEYOND_CELLS = 20
"""No mesh resolves a frequency this many times that of its stiffest row."""
_AS_TYPED = 1e-7
"""So that a band takes in a mode whose frequency was typed as its edge."""


@dataclass(frozen=True)
class Request:
    """The `count` modes of least |μ|, or those nearest a frequency."""

    count: int
    near_hz: float | None = None

    @classmethod
    def of(
        cls, count: int | None, near_hz: float | None, model: Model, pencil: ScaledPencil
    ) -> "Request":
        """A request that makes sense for this model."""
        if not isinstance(count, Integral) or not 1 <= count <= MAX_MODES:
            raise InputError(f"the number of modes must be from 1 to {MAX_MODES}, not {count!r}")
        if near_hz is not None and not (isinstance(near_hz, Real) and 0 <= near_hz < 1e30):
            raise InputError(f"near_hz must be a frequency, not {near_hz!r}")
        _check_resolved(near_hz or 0.0, model, pencil)
        return cls(int(count), float(near_hz) if near_hz else None)

    def distances(self, values: Numbers) -> Floats:
        if self.near_hz is None:
            return np.asarray(np.abs(values))
        if np.iscomplexobj(values):
            return np.asarray(np.abs(np.sqrt(values) / (2 * np.pi) - self.near_hz))
        return np.abs(to_hz(values) - self.near_hz)

    def choose(self, values: Numbers) -> Ints:
        """The places of the wanted values, by ascending |μ|."""
        wanted = np.sort(np.argsort(self.distances(values), kind="stable")[: self.count])
        return wanted[np.argsort(np.abs(values[wanted]), kind="stable")]

    def interval(self, values: Numbers) -> tuple[float, float]:
        """The range of μ in which another mode would displace a chosen one."""
        reach = float(self.distances(values[self.choose(values)]).max())
        if self.near_hz is None:
            return -reach, reach
        lowest = self.near_hz - reach
        return (
            float(np.sign(lowest) * to_eigenvalues(lowest)),
            float(to_eigenvalues(self.near_hz + reach)),
        )


@dataclass(frozen=True)
class Band:
    """Every mode between two frequencies, the edges included. Rigid modes are at 0 Hz."""

    low_hz: float
    high_hz: float

    @classmethod
    def of(cls, band_hz: Any, model: Model, pencil: ScaledPencil) -> "Band":
        """A band that makes sense for this model."""
        band = cls(*_edges(band_hz))
        _check_resolved(band.high_hz, model, pencil)
        return band

    @property
    def counted_interval(self) -> tuple[float, float]:
        """Where to count: a little outside, so that a mode on an edge is found too."""
        low, high = to_eigenvalues([self.low_hz, self.high_hz])
        return float(low * (1 - NOTICEABLE)), float(high * (1 + NOTICEABLE))

    def holds(self, modes: Modes, pencil: ScaledPencil) -> Bools:
        """Which of these assessed modes lie inside, or on an edge to within their uncertainty.

        The few digits of an export give a worst case that may span the band. Of that, only as much
        counts as no measurement could show.
        """
        assert modes.uncertainties is not None
        values = modes.eigenvalues
        reach = np.abs(values) * np.clip(modes.uncertainties, _AS_TYPED, NOTICEABLE)
        reach = np.maximum(reach, ASSEMBLED * cell_energies(pencil, modes.shapes))
        low, high = to_eigenvalues([self.low_hz, self.high_hz])
        is_inside = (values + reach >= low) & (values - reach <= high)
        return np.where(modes.rigid, self.low_hz == 0, is_inside)


def expected_count(count: int | None, band_hz: Any) -> int | None:
    """How many modes a `ModalSolver` should plan for. A band is a few until it is counted."""
    if band_hz is None:
        return count
    _edges(band_hz)  # so that a wrong band is refused before the ordering
    return 1


def _edges(band_hz: Any) -> tuple[float, float]:
    pair = list(band_hz) if isinstance(band_hz, list | tuple | np.ndarray) else []
    is_pair = len(pair) == 2 and all(isinstance(hz, Real) for hz in pair)
    if not (is_pair and 0 <= pair[0] < pair[1] < 1e30):
        raise InputError(f"band_hz must be a lower and a higher frequency, not {band_hz!r:.60}")
    return float(pair[0]), float(pair[1])


def _check_resolved(hz: float, model: Model, pencil: ScaledPencil) -> None:
    """Refuse at once a frequency that no mode of this mesh can be near."""
    if model.size > _SMALL and (heavy := pencil.masses > 0).any():
        steps = model.update.steps if model.update else ()
        cells = (pencil.springs[heavy] / pencil.masses[heavy]).max()
        highest = float(to_hz(max([cells, *(np.abs(step.targets).max() for step in steps)])))
        if hz > _BEYOND_CELLS * highest:
            raise InputError(
                f"{hz:g} Hz is far beyond this model, whose single cells ring at about "
                f"{highest:.2g} Hz. Is it in Hz, and is the model in the unit that was given?"
            )
