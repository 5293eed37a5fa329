"""(K − σM)⁻¹ of a model, updated or not."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
import scipy.linalg as la

from piezoembed.arrays import Floats
from piezoembed.errors import SolveError
from piezoembed.linalg.dense import signed_root, weighted_squares
from piezoembed.linalg.threads import by_rows
from piezoembed.model import Model
from piezoembed.solve.backends import choice
from piezoembed.solve.backends.blocks import Blocks
from piezoembed.solve.backends.factorization import BreakdownError, Threaded
from piezoembed.solve.pencil import ScaledPencil
from piezoembed.solve.rounding import EPS, HARMLESS_NOISE, forces_of
from piezoembed.solve.structure import rigid_motions, ungrounded_rows

LEAST_SINGLE_TAU = 5e-7
"""In units of the pencil's scale: a shift that stays clear of the rounding of single precision."""
_STABLE = 1e-13
_MAX_REFINEMENTS = 3
_ACCURATE = 1e-13
_POWER_STEPS, _ROUGHEST = 2, 0.2
_CLEAR_OF_NOISE = 10
_STRIDES = (1e-3, 1.0, 100.0, 100.0, 100.0)
"""Relative steps away from a shift at which the factorization broke down. Beside a penalty, the
blur grows with the first few steps, as the response narrows to the tied rows."""
_CLEARANCE = 1e-5
"""How near, relatively, a factor's shift may come to an eigenvalue that was moved away."""


class SingularError(SolveError):
    """K − σM is singular to working precision."""


class TooCoarseError(ArithmeticError):
    """This search needs a factor in double precision."""


class ShiftInvert:
    """Keeps one sparse factor alive, and applies the low-rank term by Woodbury's formula.

    Only `move_to`, `move_near` and `solve_at` factor.

    With `single`, the factor is in single precision for as long as the model allows. It is also
    if only that fits in memory. `solve` gives double precision either way.

    Attributes
    ----------
    roughness : float
        The relative error of `solve_roughly` with a factor in single precision, or else 0.
    crowd : float
        In single precision, roughly how many modes are as near to the shift as zero is.
    compensated : bool
        Whether the factor's rounding moves the eigenvalues near the shift enough to matter, as
        on a slender part. Each solve is then refined against compensated residuals.
    """

    def __init__(
        self, model: Model, backend: choice.Backend = "auto", single: bool = False
    ) -> None:
        self.model = model
        self.pencil = ScaledPencil(
            model.sparse_mass,
            model.sparse_stiffness,
            model.massive,
            *ungrounded_rows(model),
            partial(rigid_motions, model),
        )
        self.factorization = choice.choose(self.pencil, backend, single)
        self._backend = backend
        self.shift: float | None = None
        self._sparse_negatives: int | None = None
        self._refinements = 0
        self._noise, self._distance, self.compensated = 0.0, np.inf, False
        self.roughness = self.crowd = 0.0

    @property
    def is_single(self) -> bool:
        return isinstance(self.factorization, Threaded) and self.factorization.is_single

    @property
    def is_lean(self) -> bool:
        return isinstance(self.factorization, Threaded) and self.factorization.is_lean

    @property
    def is_on_disk(self) -> bool:
        """Then a solve of one column takes nearly as long as one of thirty."""
        return isinstance(self.factorization, Threaded) and self.factorization.is_on_disk

    def use_double(self, required: bool = False) -> None:
        """From now on, if it fits in memory. Unless `required`, single precision stays if not."""
        if not self.is_single:
            return
        assert isinstance(self.factorization, Threaded)
        self._forget()
        double = choice.in_double(self.pencil, self._backend, self.factorization, required)
        if not (problem := choice.why_too_big(self.pencil, double)):
            self.factorization = double
            return
        double.close()
        if required:
            raise SolveError(f"this model needs a factor in double precision, but {problem}")

    def blur(self, cell_energy: float) -> float:
        """How far a shift must be from such a mode for the factor's inertia to be certain."""
        return float((2 * np.finfo(np.float32).eps if self.is_single else 30 * EPS) * cell_energy)

    def move_to(self, shift: float, strictly: bool = False, downward: bool = False) -> float:
        """Factor at this shift, or just above it, or `downward` just below. Return the one used.

        At an eigenvalue that an update moved away, the sparse matrix is singular although the
        updated one is not, and Woodbury's formula would lose every digit.

        Raises
        ------
        TooCoarseError
            If single precision will not do there, and `strictly` forbids going to double.
        """
        steps = self.model.update.steps if self.model.update else ()
        vacated = np.array([value for step in steps for value in step.eigenvalues])
        while shift and (np.abs(vacated - shift) < _CLEARANCE * abs(shift)).any():
            shift += (-_CLEARANCE if downward else _CLEARANCE) * abs(shift)
        if shift != self.shift:
            self._forget()
            if self.is_single and not self._factor_in_single(shift):
                self._forget()
                if strictly:
                    raise TooCoarseError
                self.use_double(required=True)
            if not (self.is_single or self._factor(shift, False) or self._factor(shift, True)):
                raise SingularError(
                    f"K − σM is singular at σ = {shift:.6g}. Unless that is an eigenvalue, some "
                    "massless rows can move freely, or a constraint is given twice"
                )
            self.shift = shift
        return shift

    def move_near(self, shift: float, downward: bool = False) -> float:
        """Factor at this shift, or beside it if rounding blurs an eigenvalue there.

        It steps away from zero, unless it must go `downward`.
        """
        direction, size = -1.0 if downward or shift < 0 else 1.0, abs(shift)
        for stride in _STRIDES:
            with suppress(SingularError):
                shift = self.move_to(shift, downward=downward)
                if self.is_clear_of_modes:
                    return shift
            size = max(size, abs(shift))
            shift += direction * (3 * _CLEAR_OF_NOISE * self._noise or stride * size)
        return self.move_to(shift, downward=downward)

    @property
    def is_clear_of_modes(self) -> bool:
        """Whether the shift is further from every eigenvalue than rounding could move that."""
        return not self.compensated or self._distance > _CLEAR_OF_NOISE * self._noise

    def solve(self, rhs: Floats, tolerance: float = _ACCURATE) -> Floats:
        """(K − σM)⁻¹ rhs at the present shift. A looser `tolerance` may save refinements."""
        assert self.shift is not None
        if self.compensated or self.is_single:
            return self._refine(self.shift, rhs, tolerance)
        return self._woodbury.solve(rhs.reshape(len(rhs), -1)).reshape(rhs.shape)

    def refine_always(self) -> None:
        """Refine each solve at the present shift, even if the trial found no need."""
        self._refinements = max(self._refinements, 1)

    def solve_roughly(self, rhs: Floats) -> Floats:
        """Accurate to a few digits at least, which is much cheaper where solves are iterative."""
        if self.is_single:
            return self._woodbury.solve(rhs)
        if self.blocks is None or self.model.update is not None:
            return self.solve(rhs)
        scaling = self.pencil.scaling[:, None]
        return scaling * self.blocks.solve(scaling * rhs, 1e-3)

    def solve_scaled(self, rhs: Floats) -> Floats:
        """`solve_roughly` for the scaled pencil, with blocks in single precision."""
        solution, scaling = self.factorization.solve(rhs), self.pencil.scaling[:, None]
        if self.model.update is not None:
            solution = self._woodbury.correct(scaling * solution) / scaling
        return np.ascontiguousarray(solution, np.float32)

    def solve_at(self, shift: float, rhs: Floats) -> Floats:
        """Solve at exactly this shift, to a backward error of rounding size."""
        self.move_to(shift)
        if self.model.update is None:
            return self.solve(rhs)
        return self._refine(shift, rhs, _ACCURATE)  # the factor may be beside the shift

    @property
    def blocks(self) -> Blocks | None:
        """The preconditioner, if solves at the present shift are iterative."""
        return getattr(self.factorization, "blocks", None)

    @property
    def modes_below(self) -> int | None:
        """How many modes lie below the shift, if the factorization can tell."""
        if self._sparse_negatives is None:
            return None
        return self._sparse_negatives + self._woodbury.added_negatives - self.pencil.infinite

    def close(self) -> None:
        self._forget()
        self.factorization.close()

    @cached_property
    def _woodbury(self) -> "Woodbury":
        assert self.shift is not None
        core = self.model.stiffness.core - self.shift * self.model.mass.core
        return Woodbury(self._solve_sparse, self.model.basis, core)

    def _refine(self, shift: float, rhs: Floats, tolerance: float) -> Floats:
        """Iterative refinement, for as long as it gains."""
        block, scaling = rhs.reshape(len(rhs), -1), self.pencil.scaling[:, None]
        solution, last_change = self._woodbury.solve(block), None
        sizes = np.linalg.norm(solution / scaling, axis=0) + np.finfo(float).tiny
        if not self.compensated:  # plain residuals are no better than this
            tolerance = max(tolerance, self._noise / self._distance / 100)
        for _ in range(50):
            residual = block + shift * (self.model.mass @ solution)
            if self.compensated:
                residual -= forces_of(self.model, self.pencil, solution, slender=True)
            else:
                residual -= self.model.stiffness @ solution
            correction = self._woodbury.solve(residual)
            change = float((np.linalg.norm(correction / scaling, axis=0) / sizes).max(initial=0))
            rate = change / (last_change or 1.0)
            if rate > 0.7:
                break
            solution, last_change = solution + correction, change
            if change * max(rate, self.roughness) <= tolerance:
                break
        return solution.reshape(rhs.shape)

    def _forget(self) -> None:
        self.shift, self.compensated = None, False
        self._noise = self.roughness = 0.0
        vars(self).pop("_woodbury", None)

    def _factor_in_single(self, shift: float) -> bool:
        """Whether the factor Â will do: refinement converges, and Â has the inertia of A.

        Both hold if the spectral radius of I − Â⁻¹A is below 1, since no matrix between the two
        is then singular. A few power steps estimate it.
        """
        try:
            self._sparse_negatives, self._refinements = self.factorization.factor(shift, False), 0
        except BreakdownError:
            return False
        self.shift, model, scaling = shift, self.model, self.pencil.scaling[:, None]
        trial = np.random.default_rng(0).standard_normal((self.pencil.size, 1))
        error = self._woodbury.solve(trial / scaling)
        self._judge_noise(shift, trial[:, 0], (error / scaling)[:, 0])
        # A random load gives each mode x an amplitude of about ‖x‖ / (μ − σ).
        inertia = shift * np.vdot(error, model.mass @ error)
        self.crowd = float(inertia / np.linalg.norm(error / scaling)) ** 2
        for _ in range(_POWER_STEPS):
            error /= np.linalg.norm(error / scaling)
            error -= self._woodbury.solve(model.stiffness @ error - shift * (model.mass @ error))
            self.roughness = max(self.roughness, float(np.linalg.norm(error / scaling)))
        return self._sparse_negatives is not None and self.roughness < _ROUGHEST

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
        for refinements in range(_MAX_REFINEMENTS + 1):
            solution += self.factorization.solve(residual)
            residual = trial - self.pencil.multiply(shift, solution)
            error = np.linalg.norm(residual) / (size * np.linalg.norm(solution))
            if not error < 1e-7:
                self._sparse_negatives = None
            if error < _STABLE:  # then a large residual can only mean a singular matrix
                self._refinements = refinements
                self._judge_noise(shift, trial[:, 0], solution[:, 0])
                return bool(np.linalg.norm(residual) < 0.01 * np.linalg.norm(trial))
        return False

    def _judge_noise(self, shift: float, load: Floats, response: Floats) -> None:
        """The response to a random load is made mostly of the modes nearest to the shift."""
        pencil = self.pencil
        motion = pencil.scaling * response
        if mass := float(pencil.masses @ motion**2):
            self._noise = EPS * float(pencil.springs @ motion**2) / mass
            self._distance = abs(float(load @ response)) / mass
            self.compensated = self._noise > HARMLESS_NOISE * max(abs(shift), self._distance)

    def _solve_sparse(self, rhs: Floats) -> Floats:
        assert self.shift is not None
        if self.is_single:
            return self._solve_in_single(rhs)
        scaling = self.pencil.scaling[:, None]
        loads = by_rows(lambda rows: rhs[rows] * scaling[rows], rhs.shape, order="F")
        solution = self.factorization.solve(loads)
        for _ in range(self._refinements):
            solution += self.factorization.solve(loads - self.pencil.multiply(self.shift, solution))
        solution *= scaling
        return solution

    def _solve_in_single(self, rhs: Floats) -> Floats:
        scaling = self.pencil.scaling[:, None]
        # Each column at a size of 1, since a float32 has few exponents.
        sizes = np.sqrt(weighted_squares(rhs, scaling[:, 0] ** 2)) + np.finfo(float).tiny
        block = by_rows(lambda rows: rhs[rows] * scaling[rows] / sizes, rhs.shape, np.float32, "F")
        block = self.factorization.solve(block)
        return by_rows(lambda rows: block[rows] * scaling[rows] * sizes, rhs.shape)


class Woodbury:
    """With U C Uᵀ = V J Vᵀ and J = diag(±1), (A + V J Vᵀ)⁻¹ = A⁻¹ − Z (J + VᵀZ)⁻¹ Zᵀ.

    Z = A⁻¹V is computed once. C may be singular: V has a column for each nonzero eigenvalue.
    """

    def __init__(self, solve: Callable[[Floats], Floats], basis: Floats, core: Floats) -> None:
        root, self._signs = signed_root(core)
        self._solve = solve
        self._columns = basis @ root
        self._solved = solve(self._columns) if len(self._signs) else self._columns
        self._capacitance = np.diag(self._signs) + self._columns.T @ self._solved

    @property
    def added_negatives(self) -> int:
        """How many more negative eigenvalues the sum has than A, by Haynsworth's theorem."""
        return int((la.eigvalsh(self._capacitance) > 0).sum() - (self._signs > 0).sum())

    def solve(self, rhs: Floats) -> Floats:
        return self.correct(self._solve(rhs))

    def correct(self, solution: Floats) -> Floats:
        """Turn a solution with A into that with the sum, in place."""
        if len(self._signs):
            solution -= self._solved @ np.linalg.solve(
                self._capacitance, self._columns.T @ solution
            )
        return solution
