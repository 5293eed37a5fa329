"""(K − σM)⁻¹ of a model, updated or not."""

from functools import cached_property, partial

import numpy as np

from piezoembed.arrays import Floats
from piezoembed.eigen.structure import reference_potentials, rigid_motions
from piezoembed.errors import SolveError
from piezoembed.linalg import backends
from piezoembed.linalg.blocks import Blocks
from piezoembed.linalg.factorization import BreakdownError
from piezoembed.linalg.pencil import ScaledPencil
from piezoembed.linalg.woodbury import Woodbury
from piezoembed.model import Model

_STABLE = 1e-13
_MAX_REFINEMENTS = 3
_CLEARANCE = 1e-5
"""How near, relatively, a factor's shift may come to an eigenvalue that was moved away."""


class ShiftInvert:
    """Keeps one sparse factor alive, and applies the low-rank term by Woodbury's formula."""

    def __init__(self, model: Model, backend: backends.Backend = "auto") -> None:
        self.model = model
        self.pencil = ScaledPencil(
            model.sparse_mass,
            model.sparse_stiffness,
            model.massive,
            reference_potentials(model),
            partial(rigid_motions, model),
        )
        self.factorization = backends.choose(self.pencil, backend)
        self.shift: float | None = None
        self._sparse_negatives: int | None = None
        self._refinements = 0

    def move_to(self, shift: float) -> float:
        """Factor at this shift, or just beside it, and return the shift that was used.

        At an eigenvalue that an update moved away, the sparse matrix is singular although the
        updated one is not, and Woodbury's formula would lose every digit.
        """
        steps = self.model.update.steps if self.model.update else ()
        vacated = np.array([value for step in steps for value in step.eigenvalues])
        while shift and (np.abs(vacated - shift) < _CLEARANCE * abs(shift)).any():
            shift += _CLEARANCE * abs(shift)
        if shift != self.shift:
            self._forget()
            if not (self._factor(shift, careful=False) or self._factor(shift, careful=True)):
                raise SolveError(
                    f"K − σM is singular at σ = {shift:.6g}. Unless that is an eigenvalue, some "
                    "massless rows can move freely, or a constraint is given twice"
                )
            self.shift = shift
        return shift

    def solve(self, rhs: Floats) -> Floats:
        """(K − σM)⁻¹ rhs at the present shift, for one column or many."""
        return self._woodbury.solve(rhs.reshape(len(rhs), -1)).reshape(rhs.shape)

    def refine_always(self) -> None:
        """Refine each solve at the present shift, even if the trial found no need."""
        self._refinements = max(self._refinements, 1)

    def solve_roughly(self, rhs: Floats) -> Floats:
        """Accurate to a few digits at least, which is much cheaper where solves are iterative."""
        if self.blocks is None or self.model.update is not None:
            return self.solve(rhs)
        scaling = self.pencil.scaling[:, None]
        return scaling * self.blocks.solve(scaling * rhs, 1e-3)

    def solve_at(self, shift: float, rhs: Floats) -> Floats:
        """Solve at exactly this shift, to a backward error of rounding size."""
        beside = self.move_to(shift) != shift
        solution = self.solve(rhs)
        mass, stiffness, last_change = self.model.mass, self.model.stiffness, np.inf
        for _ in range(50 if beside else int(self.model.update is not None)):
            correction = self.solve(rhs - stiffness @ solution + shift * (mass @ solution))
            change = np.linalg.norm(correction.T / self.pencil.scaling)
            if change > last_change / 2:
                break
            solution, last_change = solution + correction, float(change)
        return solution

    @property
    def blocks(self) -> Blocks | None:
        """The preconditioner, if solves at the present shift are iterative."""
        return getattr(self.factorization, "blocks", None)

    @property
    def negatives(self) -> int | None:
        """How many eigenvalues of K − σM are negative, if the factorization can tell."""
        if self._sparse_negatives is None:
            return None
        return self._sparse_negatives + self._woodbury.added_negatives

    def close(self) -> None:
        self._forget()
        self.factorization.close()

    @cached_property
    def _woodbury(self) -> Woodbury:
        assert self.shift is not None
        core = self.model.stiffness.core - self.shift * self.model.mass.core
        return Woodbury(self._solve_sparse, self.model.basis, core)

    def _forget(self) -> None:
        self.shift = None
        vars(self).pop("_woodbury", None)

    def _factor(self, shift: float, careful: bool) -> bool:
        """Factor, and find by a trial how many refinements make a solve backward stable."""
        try:
            negatives = self.factorization.factor(shift, careful)
        except BreakdownError:
            return False
        self._sparse_negatives, self._refinements = negatives, 0
        if self.blocks is not None:  # an iteration measures its own residual
            return True
        trial = np.random.default_rng(0).standard_normal((self.pencil.size, 1))
        size = 1 + abs(shift) / self.pencil.scale
        solution, residual = np.zeros_like(trial), trial
        for self._refinements in range(_MAX_REFINEMENTS + 1):
            solution += self.factorization.solve(residual)
            residual = trial - self.pencil.multiply(shift, solution)
            error = np.linalg.norm(residual) / (size * np.linalg.norm(solution))
            if not error < 1e-7:
                self._sparse_negatives = None
            if error < _STABLE:  # then a large residual can only mean a singular matrix
                return bool(np.linalg.norm(residual) < 0.01 * np.linalg.norm(trial))
        return False

    def _solve_sparse(self, rhs: Floats) -> Floats:
        assert self.shift is not None
        scaling = self.pencil.scaling[:, None]
        rhs = np.multiply(scaling, rhs, order="F")
        solution = self.factorization.solve(rhs)
        for _ in range(self._refinements):
            solution += self.factorization.solve(rhs - self.pencil.multiply(self.shift, solution))
        solution *= scaling
        return solution
