"""Find modes, then count them."""

import logging
import math
from dataclasses import replace
from numbers import Integral, Real
from typing import Self

import numpy as np

from piezoembed.arrays import Floats, Numbers
from piezoembed.eigen import arpack, drivers, ritz
from piezoembed.eigen.operator import ShiftInvert
from piezoembed.eigen.request import Request, gap_above
from piezoembed.eigen.rigid import rigid_modes
from piezoembed.eigen.structure import has_definite_mass
from piezoembed.errors import InputError, SolveError
from piezoembed.linalg.backends import Backend
from piezoembed.linalg.dense import symmetrized
from piezoembed.linalg.threads import serial_numpy
from piezoembed.model import Model, Modes, Residuals, to_eigenvalues, to_hz
from piezoembed.progress import stage

log = logging.getLogger(__name__)

MAX_MODES = 2000
_SPARE = 2
"""Modes beyond those asked for, which show where the next gap is."""
_BASE_SHIFT = -1e-8
"""In units of the pencil's scale: far above rounding, and below most first modes."""
_ACCURATE, _USABLE = 1e-12, 1e-8
_MAX_SEARCHES = 20


def solve_modes(
    model: Model,
    count: int,
    *,
    near_hz: float | None = None,
    backend: Backend = "auto",
    check_complete: bool = True,
) -> Modes:
    """The lowest modes of a model, or those nearest a frequency, by ascending |μ|.

    Parameters
    ----------
    count : int
        How many. Rigid modes count. A model that has fewer gives all it has, with a notice.
    backend : str
        "auto", "pardiso", "cholmod", "superlu", "amg" or "slepc".
    check_complete : bool
        Confirm by an inertia count that no mode was missed, and look for any that were.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> model = Model(sp.eye_array(3), sp.diags_array([9.0, 1.0, 4.0]))
    >>> solve_modes(model, 2).eigenvalues.round(12)
    array([1., 4.])
    """
    with ModalSolver(model, backend) as solver:
        modes = solver.find(count, near_hz=near_hz)
        return solver.confirm() if check_complete else modes


class ModalSolver:
    """`solve_modes` in two steps, between which other work can share the factorization.

    The count reuses the factor's memory. Whatever needs the factor afterwards makes it again.
    Modes found without residuals are a little cheaper, but give no spillover bound.
    """

    def __init__(
        self, model: Model, backend: Backend = "auto", with_residuals: bool = True
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"expected a Model, not {type(model).__name__}")
        self.model = model
        with stage("ordering"), serial_numpy():
            self.operator = ShiftInvert(model, backend)
            self._lanczos = has_definite_mass(model)
        self._shifts_freely = self.operator.factorization.name != "amg"
        if not (self._lanczos or self._shifts_freely):
            raise InputError("the backend 'amg' needs a positive mass matrix; use a direct one")
        self._driver, self._with_residuals = "arpack", with_residuals
        pencil = self.operator.pencil
        self._base = _BASE_SHIFT * pencil.scale
        self._infinite = int(pencil.negative_rows.sum() + pencil.multipliers.sum())
        """The negative pivots that belong to massless rows, not to modes."""
        self._definite: bool | None = None if self._lanczos else False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.operator.close()

    def at_base(self) -> ShiftInvert:
        """The operator at a shift just below zero, and so below every mode of a stable model."""
        with stage("factorization"):
            self.operator.move_to(self._base)
        if self._definite is None:
            self._definite = self.operator.negatives in (None, self._infinite)
        return self.operator

    def find(self, count: int, *, near_hz: float | None = None) -> Modes:
        """Search for modes, without the count."""
        self._request = _checked_request(count, near_hz)
        with serial_numpy():
            self._search_from_scratch()
            if self._base_is_among_rigid_modes():
                self._base, self._definite = 30 * float(self._values.min()), None
                self._search_from_scratch()
            self._found = self._select(first=self._first_index())
        if len(self._found) < count:
            log.warning("the model has only %d modes, not %d", len(self._found), count)
        return self._found

    def confirm(self) -> Modes:
        """The modes of the last `find`, after a count and a search for any that it missed."""
        with serial_numpy():
            counted = self._count() if self._lanczos else None
            if counted is None:
                log.warning("could not count the modes, because %s", self._why_no_count())
                return self._found
            low, high, below, expected = counted
            for searches in range(_MAX_SEARCHES):
                inside = int(((low < self._values) & (self._values < high)).sum())
                if inside == expected:
                    first = below - int((self._values < low).sum())
                    modes = self._select(first) if searches else self._numbered(self._found, first)
                    return replace(modes, complete=True)
                if inside > expected or len(self._values) > MAX_MODES:
                    break
                self._search(min(expected - inside, len(self._values)) + _SPARE)
        raise SolveError(
            f"the inertia count shows {expected} modes up to {to_hz(high):.6g} Hz, "
            f"but {inside} were found"
        )

    def residuals_of(self, values: Numbers, shapes: Numbers) -> Residuals | None:
        """The evidence for the spillover bound, which exists for definite models only."""
        if not self._lanczos:
            return None
        operator = self.at_base()
        if not self._definite:
            return None
        with stage("residuals"):
            residual = ritz.residuals(self.model, values, shapes)
            return Residuals(
                symmetrized(residual.T @ operator.solve_roughly(residual)), -self._base
            )

    def errors_of(self, values: Numbers, shapes: Numbers) -> Floats:
        """Backward errors in the diagonally scaled system."""
        residual, pencil = ritz.residuals(self.model, values, shapes), self.operator.pencil
        return ritz.backward_errors(residual, values, shapes, pencil.scaling, pencil.scale)

    def _at_search_shift(self) -> ShiftInvert:
        if self._request.near_hz is None or not self._shifts_freely:
            return self.at_base()
        with stage("factorization"):
            # Beside the frequency, because users often type one that the model has.
            self.operator.move_to(float(to_eigenvalues(self._request.near_hz)) * 1.0001234)
        return self.operator

    def _search_from_scratch(self) -> None:
        self._values: Numbers = np.zeros(0)
        self._shapes: Numbers = np.zeros((self.model.size, 0))
        self._errors: Floats = np.zeros(0)
        more = self._request.count + _SPARE
        for _ in range(_MAX_SEARCHES):
            if self._search(more) < more or self._covers_request():
                break
            more = max(len(self._values) // 2, _SPARE)
        poor = self._errors > _ACCURATE
        if self._lanczos and self._driver != "lobpcg" and poor.any() and not poor.all():
            # Modes very near the shift swamp the rest, until they are projected out.
            self._values, self._shapes = self._values[~poor], self._shapes[:, ~poor]
            self._search(int(poor.sum()))

    def _search(self, more: int) -> int:
        """Add at least this many modes if the model has them, and return how many it added."""
        operator, known = self._at_search_shift(), len(self._values)
        with stage("eigensolve"):
            if self._lanczos:
                self._driver, drive = drivers.choose(operator)
                basis = drive(operator, more, self._shapes)
                basis = np.hstack([self._shapes, basis]) if known else basis
                self._values, self._shapes = ritz.definite_pairs(self.model, basis)
            else:
                basis = arpack.arnoldi(operator, known + more)
                scaling = operator.pencil.scaling
                self._values, self._shapes = ritz.general_pairs(self.model, basis, scaling)
            self._noise = ritz.rounding(self.model, self._shapes)
            self._groups = ritz.repeated(self._values, self._noise)
            ritz.fix_directions(self.model, self._shapes, self._groups if self._lanczos else [])
            self._errors = self.errors_of(self._values, self._shapes)
        self._rigid = rigid_modes(self._values, self._noise, self.model.sparse_stiffness)
        self._shift, self._negatives = operator.shift or 0.0, operator.negatives
        return len(self._values) - known

    def _covers_request(self) -> bool:
        """Whether the modes nearest the shift in μ include those nearest the frequency in Hz."""
        if self._request.near_hz is None:
            return True
        reach = np.abs(self._values - self._shift).max()
        return bool(self._request.interval(self._values)[1] - self._shift <= reach * (1 + 1e-9))

    def _base_is_among_rigid_modes(self) -> bool:
        """A rounded export can put rigid modes further below zero than the shift."""
        lowest = int(self._values.real.argmin())
        return bool(self._lanczos and self._rigid[lowest] and self._values[lowest] < self._base / 3)

    def _first_index(self) -> int | None:
        """The place in the whole spectrum of the lowest mode found, if the factor shows it."""
        if not self._shifts_freely:
            return 0
        if self._negatives is None or not self._lanczos:
            return None
        return self._negatives - self._infinite - int((self._values < self._shift).sum())

    def _select(self, first: int | None) -> Modes:
        chosen = self._request.choose(self._values)
        if (worst := self._errors[chosen].max()) > _USABLE:
            raise SolveError(f"the modes did not converge: their backward error is {worst:.1e}")
        multiplicities = np.empty(len(self._values), int)
        for group in self._groups:
            multiplicities[group] = len(group)
        values, shapes = self._values[chosen], self._shapes[:, chosen]
        shapes.flags.writeable = False  # spares a copy
        modes = Modes(
            values,
            shapes,
            rigid=self._rigid[chosen],
            multiplicities=multiplicities[chosen],
            errors=self._errors[chosen],
            backend=self.operator.factorization.name,
            driver=self._driver,
            residuals=self.residuals_of(values, shapes) if self._with_residuals else None,
            source=self.model.fingerprint,
        )
        return self._numbered(modes, first)

    def _numbered(self, modes: Modes, first: int | None) -> Modes:
        if self._request.near_hz is None:
            return replace(modes, indices=np.arange(len(modes)))
        if first is None or not self._definite:
            return modes
        return replace(modes, indices=first + self._request.choose(self._values))

    def _count(self) -> tuple[float, float, int, int] | None:
        """An interval around the chosen modes, and how many modes lie below and inside it."""
        if self._negatives is None:
            return None
        low, high = self._request.interval(self._values)
        margin = max(1e-6 * high, 1e3 * self._noise.max(), 3 * _largest(self._values[self._rigid]))
        below: int | None
        with stage("mode count"):
            if self._definite and low < margin:
                low, below = -math.inf, self._infinite
            else:
                low = self.operator.move_to(-gap_above(-low, -self._values, margin))
                below = self.operator.negatives
            high = self.operator.move_to(gap_above(high, self._values, margin))
            above = self.operator.negatives
        if below is None or above is None:
            return None
        return low, high, below - self._infinite, above - below

    def _why_no_count(self) -> str:
        if not self._lanczos:
            return "the mass matrix is indefinite"
        return f"the backend {self.operator.factorization.name} gives no inertia for this model"


def _largest(values: Numbers) -> float:
    return float(np.abs(values).max(initial=0.0))


def _checked_request(count: int, near_hz: float | None) -> Request:
    if not isinstance(count, Integral) or not 1 <= count <= MAX_MODES:
        raise InputError(f"the number of modes must be from 1 to {MAX_MODES}, not {count!r}")
    if near_hz is not None and not (isinstance(near_hz, Real) and 0 <= near_hz < 1e30):
        raise InputError(f"near_hz must be a frequency, not {near_hz!r}")
    return Request(int(count), float(near_hz) if near_hz else None)
