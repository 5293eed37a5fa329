"""Searches for the modes nearest to the operator's shift. They leave that shift where it is."""

from dataclasses import dataclass, replace

import numpy as np

from piezoembed.arrays import Floats, Ints, Numbers
from piezoembed.progress import stage
from piezoembed.solve import ritz
from piezoembed.solve.drivers import arpack
from piezoembed.solve.drivers.lanczos import krylov_schur, thick_restart
from piezoembed.solve.drivers.lobpcg import lobpcg
from piezoembed.solve.drivers.mixed import mixed_lanczos
from piezoembed.solve.estimate import Estimate
from piezoembed.solve.operator import ShiftInvert, TooCoarseError
from piezoembed.solve.request import Request
from piezoembed.solve.rounding import cell_energies
from piezoembed.solve.routes import LARGE, Route

SPARE = 2
"""Modes beyond those asked for, which show where the next gap is."""
MAX_SEARCHES = 20
_POLISHES = 3
_SWAMPED = 1e4
_ACCURATE, _OF_INERTIA = 1e-12, 1e-9
"""A residual that will do: against K, and on a large model against the mode's own inertia."""
_BY_RESIDUAL = ("lobpcg", "mixed-lanczos")
"""These drivers test true residuals, so what they give needs no second search."""


@dataclass(frozen=True, eq=False)
class Found:
    """The Ritz pairs of a search, wanted or spare, and the shift and the count of its factor."""

    values: Numbers
    shapes: Numbers
    residuals: Numbers
    cell_energies: Floats
    errors: Floats
    multiplicities: Ints
    shift: float
    modes_below: int | None
    driver: str

    @classmethod
    def from_basis(
        cls, operator: ShiftInvert, basis: Floats, driver: str, definite_mass: bool = True
    ) -> "Found":
        model, pencil = operator.model, operator.pencil
        pairs = ritz.definite_pairs if definite_mass else ritz.general_pairs
        values, shapes, forces = pairs(model, pencil, basis, operator.compensated)
        energies = cell_energies(pencil, shapes)
        groups = ritz.repeated(values, energies)
        ritz.fix_directions(model, shapes, forces, groups if definite_mass else [])
        multiplicities = np.empty(len(values), int)
        for group in groups:
            multiplicities[group] = len(group)
        residuals = ritz.residuals(model, values, shapes, forces)
        return cls(
            values,
            shapes,
            residuals,
            energies,
            ritz.backward_errors(pencil, values, shapes, residuals),
            multiplicities,
            operator.shift or 0.0,
            operator.modes_below,
            driver,
        )

    def __len__(self) -> int:
        return len(self.values)

    @property
    def shares(self) -> Floats:
        """The part of each mode's cell energy that does not cancel; 0 for a rigid motion."""
        return np.abs(self.values) / np.maximum(self.cell_energies, np.finfo(float).tiny)

    def without_residuals(self) -> "Found":
        """They take as much memory as the shapes."""
        return replace(self, residuals=np.zeros((0, len(self))))

    def below(self, value: float) -> int:
        return int((self.values < value).sum())


def search(
    operator: ShiftInvert,
    route: Route,
    count: int,
    known: Numbers | None = None,
    spare: int = 0,
    below: int = 0,
) -> Found:
    """The `known` modes and this many more, if the model has them. The last `spare` may be rough.

    The known ones are deflated: the iteration runs in their M-orthogonal complement. In single
    precision, a search can be told to begin with so many modes `below` the shift.
    """
    if known is None:
        known = np.zeros((operator.model.size, 0))
    driver = route.driver if _suits(operator, route.driver) else route.fallback
    with stage("eigensolve"):
        if not route.definite_mass:
            basis = arpack.arnoldi(operator, known.shape[1] + count)
            return Found.from_basis(operator, basis, driver, definite_mass=False)
        if driver == "mixed-lanczos":
            try:
                basis = mixed_lanczos(operator, count, known, spare, below=below)
            except TooCoarseError:
                if (shift := operator.shift or 0.0) < 0:
                    raise
                operator.use_double()  # which is far quicker than refining each solve
                operator.move_near(shift)
                return search(operator, replace(route, driver=route.fallback), count + below, known)
        elif driver == "lanczos":
            basis = thick_restart(operator, count, known)
        elif driver == "lobpcg":
            basis = lobpcg(operator, count, known)
        elif driver == "krylov-schur":
            basis = krylov_schur(operator, count, known)
        else:
            basis = arpack.lanczos(operator, count, known)
        if known.size:
            basis = np.hstack([known, basis])
        return Found.from_basis(operator, basis, driver)


def search_below_shift(operator: ShiftInvert, count: int, spare: int, guess: Estimate) -> Found:
    """The lowest `count` modes, all others below the shift, and `spare` rough ones.

    It needs a factor in single precision.
    """
    # A spare mode just above the shift would magnify the rounding of the corrections.
    below = operator.modes_below or 0
    wanted = max(count, below) + spare
    with stage("eigensolve"):
        basis = mixed_lanczos(
            operator, wanted, np.zeros((operator.model.size, 0)), spare, guess, below
        )
        return Found.from_basis(operator, basis, "mixed-lanczos")


def polish(operator: ShiftInvert, route: Route, found: Found) -> Found:
    """Search again for modes that were swamped by those very near the shift, with these deflated.

    A round can also lose digits, so if none succeeds the best is kept.
    """
    if not route.definite_mass or found.driver in _BY_RESIDUAL:
        return found
    pencil, best = operator.pencil, found
    for _ in range(_POLISHES):
        limits = np.full(len(found), _ACCURATE)
        if pencil.size >= LARGE:
            limits += _OF_INERTIA * np.abs(found.values) / (np.abs(found.values) + pencil.scale)
        poor = found.errors > limits
        if poor.all():
            distances = np.abs(found.values - found.shift)
            poor = distances > _SWAMPED * distances.min()
        if not poor.any():
            break
        found = search(operator, route, int(poor.sum()), found.shapes[:, ~poor])
        if found.errors.max() < _OF_INERTIA:
            return found
        best = min(found, best, key=lambda one: one.errors.max())
    return best


def cover(operator: ShiftInvert, route: Route, found: Found, request: Request) -> Found:
    """Search on until the modes nearest the shift in μ include those nearest in Hz."""
    pencil = operator.pencil
    is_above_all = found.modes_below == pencil.massive.sum() - pencil.multipliers.sum()
    for _ in range(MAX_SEARCHES):
        low, high = request.interval(found.values)
        needed = max(found.shift - max(low, 0.0), 0.0 if is_above_all else high - found.shift)
        if needed <= np.abs(found.values - found.shift).max() * (1 + 1e-9):
            break
        asked = len(found) + max(len(found) // 2, 2)
        found = search(operator, route, asked - len(found), found.shapes)
        if len(found) < asked:
            break
    return polish(operator, route, found)


def _suits(operator: ShiftInvert, driver: str) -> bool:
    """Whether a driver can work with the present factor."""
    if driver == "mixed-lanczos":
        return operator.is_single
    if driver == "lobpcg":
        return operator.blocks is not None
    if driver == "krylov-schur":  # the ranks cannot refine their solves
        return not operator.compensated
    return True
