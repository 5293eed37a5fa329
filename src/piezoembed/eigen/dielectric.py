"""The potentials that charges cause while the structure is held."""

from collections.abc import Callable

import numpy as np

from piezoembed.arrays import Floats, Sparse
from piezoembed.eigen.operator import ShiftInvert, TooCoarseError
from piezoembed.linalg.dense import column_dots
from piezoembed.linalg.factorization import Threaded
from piezoembed.linalg.threads import in_background, multiply
from piezoembed.linalg.triangle import mirrored

_ACCURATE, _MAX_SOLVES = 1e-8, 15
"""The charges are themselves a rounding error, so these digits complete a double's."""
_TINY = np.finfo(float).tiny


class Dielectric:
    """K on the potentials alone, with a factor whose solves are refined if need be."""

    def __init__(self, operator: ShiftInvert) -> None:
        pencil, factorization = operator.pencil, operator.factorization
        assert isinstance(factorization, Threaded)
        self.rows = np.flatnonzero(pencil.negative_rows)
        self._scaling = pencil.scaling[self.rows, None]

        def factored() -> tuple[Sparse, Callable[[Floats], Floats]]:
            return mirrored(pencil.dielectric_upper(np.float64)), factorization.dielectric_inverse()

        if self.rows.size:
            self._factored = in_background(factored)

    def potentials(self, charges: Floats) -> Floats:
        if not self.rows.size:
            return charges
        matrix, solve = self._factored.result()
        left, solution = self._scaling * charges, np.zeros(charges.shape)
        first = sizes = _lengths(left)
        for _ in range(_MAX_SOLVES):
            change = solve(left / sizes) * sizes  # a float32 has few exponents
            solution += change
            left -= multiply(matrix, change)
            if ((sizes := _lengths(left)) <= _ACCURATE * first + _TINY).all():
                return np.asarray(self._scaling * solution)
        raise TooCoarseError


def _lengths(columns: Floats) -> Floats:
    return np.asarray(np.sqrt(column_dots(columns, columns)) + _TINY)
