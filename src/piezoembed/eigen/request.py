"""Which modes are wanted, and where to count them."""

from dataclasses import dataclass

import numpy as np

from piezoembed.arrays import Floats, Ints, Numbers
from piezoembed.model import to_eigenvalues, to_hz


@dataclass(frozen=True)
class Request:
    """The `count` modes of least |μ|, or those nearest a frequency."""

    count: int
    near_hz: float | None = None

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


def gap_above(edge: float, values: Floats, margin: float) -> float:
    """A point above `edge` with no known eigenvalue near it, and few in between."""
    for value in np.sort(values[values > edge - margin]):
        if value > edge + 2 * margin:
            return float(edge + value) / 2
        edge = max(edge, float(value))
    return edge + margin
