"""From modes in single precision to modes in double, by Newton's method.

A Ritz pair (μ, x) with the residual r needs the correction d with (K − μM) d = r, M-orthogonal
to all the shapes. With λ = μ − σ that is (I − λT) d = (K − σM)⁻¹r. A few digits of d will do, so it
is solved in single precision, in the Krylov space that found the modes.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from piezoembed.arrays import Floats
from piezoembed.eigen.operator import ShiftInvert, TooCoarseError
from piezoembed.eigen.ritz import backward_errors, graded_eigh
from piezoembed.eigen.rounding import EPS
from piezoembed.eigen.space import RoughSpace
from piezoembed.linalg.dense import symmetrized, weighted_squares
from piezoembed.linalg.threads import by_rows, in_bands

_TOLERANCE, _SPARE_TOLERANCE = 1e-9, 1e-3
"""On a bound of the residual in the energy norm. An eigenvalue's error is about its square."""
_BACKWARD_ERROR, _COPY = 2e-12, 1e-5
_BOUND = 1e-6
"""What a mode's residual may add to the spillover bound, which grows by τ over the lowest μ."""
_MAX_ROUNDS = 10
_FIRST_AIM, _AIM = 10.0, 0.5
"""In units of the limits. Rounding calls for a second round, whose first solve gains a digit."""
_MOST_GAIN = 1e-3
"""Of one round. Beyond this, the factor's rounding outweighs what more steps would gain."""
_NO_GAP = 1e-4
"""A Ritz value this near to a mode's own belongs to a copy of it, which is no error."""


class _Poor(NamedTuple):
    """The modes that need a correction.

    Attributes
    ----------
    loads : array
        Their residuals in the space's scaling, each at a size of 1: a float32 has few exponents.
    sizes : array
        A row for each, with its residual's true size in the column of its shape.
    gains : array
        The factor by which each residual must fall.
    """

    values: Floats
    loads: Floats
    sizes: Floats
    gains: Floats


class Newton:
    """Refines, in place, the `shapes` of the leading Ritz vectors of a space."""

    def __init__(self, operator: ShiftInvert, space: RoughSpace, shapes: Floats) -> None:
        self._operator, self._space, self._shapes = operator, space, shapes
        self._tau = -(operator.shift or 0.0)

    def refined(self, spare: int) -> Floats:
        """The shapes, of which the last `spare` stay rough."""
        for round_ in range(_MAX_ROUNDS):
            if (poor := self._poor(spare)) is None:
                return self._shapes
            with self._space.borrowed():
                self._correct(poor, _AIM if round_ else _FIRST_AIM)
        raise TooCoarseError

    def _poor(self, spare: int) -> _Poor | None:
        pencil, scaling, tau = self._operator.pencil, self._space.scaling, self._tau
        values, residuals = self._rayleigh_ritz()
        weights = np.divide(1, pencil.masses, out=scaling[:, 0] ** 2, where=pencil.masses > 0)
        sizes = np.sqrt(weighted_squares(residuals, weights))
        errors = backward_errors(pencil, values, self._shapes, residuals)
        lowest = values[values > 1e-5 * tau].min(initial=tau)
        # A spare copy of a wanted mode will be mixed with it, and so must be as good.
        needed = values + tau <= (values[-1 - spare] + tau) * (1 + _COPY)
        tolerances = np.where(needed, min(_TOLERANCE, _BOUND * lowest / tau), _SPARE_TOLERANCE)
        limits = tolerances * np.sqrt((values[-1] + tau) * (values + tau)) + 30 * EPS * pencil.scale
        excess = np.maximum(sizes / limits, needed * errors / _BACKWARD_ERROR)
        if not (poor := excess > 1).any():
            return None
        picked = np.eye(len(values))[:, poor] / sizes[poor]
        shape = len(residuals), picked.shape[1]
        loads = by_rows(lambda rows: residuals[rows] @ picked * scaling[rows], shape, np.float32)
        return _Poor(values[poor], loads, np.diag(sizes)[poor], 1 / excess[poor])

    def _rayleigh_ritz(self) -> tuple[Floats, Floats]:
        """Turn the shapes into Ritz vectors, and return their values and residuals."""
        model, shapes, residuals = self._operator.model, self._shapes, np.empty_like(self._shapes)
        forces, inertia = model.stiffness.in_bands(shapes), model.mass.in_bands(shapes)

        def products(rows: slice) -> tuple[Floats, Floats]:
            residuals[rows] = forces(rows)
            return shapes[rows].T @ inertia(rows), shapes[rows].T @ residuals[rows]

        mass, stiffness = map(symmetrized, np.sum(in_bands(products, len(shapes)), axis=0))
        if not la.eigvalsh(mass)[0] > 0.1:  # they were to be orthonormal
            raise TooCoarseError
        values, turn = graded_eigh(stiffness, la.inv(la.cholesky(mass)))
        in_bands(lambda rows: np.matmul(shapes[rows], turn, out=shapes[rows]), len(shapes))
        inertia = model.mass.in_bands(shapes)

        def subtract(rows: slice) -> None:
            np.subtract(residuals[rows] @ turn, inertia(rows) * values, out=residuals[rows])

        in_bands(subtract, len(shapes))
        return values, residuals

    def _correct(self, poor: _Poor, aim: float) -> None:
        space, scale = self._space, self._operator.pencil.scale
        corrections = space.solve(poor.loads)
        np.copyto(poor.loads, corrections)  # for the space to use up
        distances = (poor.values + self._tau) / scale
        weights = self._galerkin(space.add(poor.loads), distances, aim * poor.gains)
        corrections += space.images_of(weights)

        def subtract(rows: slice) -> None:
            self._shapes[rows] -= corrections[rows] @ (poor.sizes / scale) * space.scaling[rows]

        in_bands(subtract, len(corrections))

    def _galerkin(self, right: Floats, distances: Floats, aims: Floats) -> Floats:
        """Solve (I − λT) d = `right`, and return the weights of the images in d − `right`."""
        space, above = self._space, slice(self._shapes.shape[1], None)
        aims = np.maximum(aims, _MOST_GAIN * distances * np.linalg.norm(right, axis=0))
        while True:
            values, vectors = (one[..., above] for one in space.ritz_pairs())
            right, gaps = space.padded(right), 1 - np.outer(values, distances)
            parts = vectors.T @ (space.applied.T @ right) * gaps / (gaps**2 + _NO_GAP**2)
            weights = vectors @ parts * distances
            residuals = (right + space.images @ weights) * distances
            if (space.beyond(residuals) <= aims).all() or space.is_full:
                return np.asarray(weights)
            space.extend(residuals / aims)
