"""Find modes, then count them."""

import logging
import math
from dataclasses import replace
from numbers import Integral, Real
from typing import Self

import numpy as np

from piezoembed.arrays import Floats, Numbers
from piezoembed.eigen import arpack, drivers, ritz
from piezoembed.eigen.found import Found
from piezoembed.eigen.operator import ShiftInvert
from piezoembed.eigen.request import Request, gap_above
from piezoembed.eigen.structure import has_definite_mass
from piezoembed.errors import InputError, SolveError, suggest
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
_BLOCK = 20
"""Right-hand sides solved at once: enough to be efficient, and few enough to take little room."""


def solve_modes(
    model: Model,
    count: int,
    *,
    near_hz: float | None = None,
    backend: Backend = "auto",
    driver: str = "auto",
    check_complete: bool = True,
) -> Modes:
    """The lowest modes of a model, or those nearest a frequency, by ascending |μ|.

    Parameters
    ----------
    count : int
        How many. Rigid modes count. A model that has fewer gives all it has, with a notice.
    backend : str
        "auto", "pardiso", "cholmod", "superlu", "amg" or "slepc".
    driver : str
        "arpack", "lanczos", or "auto" for the one that is fastest on the backend at this size.
    check_complete : bool
        Confirm by an inertia count that no mode was missed, and look for any that were.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> model = Model(sp.eye_array(3), sp.diags_array([9.0, 1.0, 4.0]))
    >>> solve_modes(model, 2).eigenvalues.round(12)
    array([1., 4.])
    """
    with ModalSolver(model, backend, driver=driver) as solver:
        modes = solver.find(count, near_hz=near_hz, spare=_SPARE if check_complete else 0)
        return solver.confirm() if check_complete else modes


class ModalSolver:
    """`solve_modes` in two steps, between which other work can share the factorization.

    The count reuses the factor's memory. Whatever needs the factor afterwards makes it again.
    Modes found without residuals are a little cheaper, but give no spillover bound.
    """

    _request: Request
    _found: Found
    _modes: Modes

    def __init__(
        self,
        model: Model,
        backend: Backend = "auto",
        *,
        driver: str = "auto",
        with_residuals: bool = True,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"expected a Model, not {type(model).__name__}")
        if driver not in drivers.DRIVERS:
            raise InputError(f"unknown driver {driver!r}; {suggest(driver, drivers.DRIVERS)}")
        self.model, self._with_residuals = model, with_residuals
        self._wanted_driver, self._driver = driver, "arpack"
        with stage("ordering"), serial_numpy():
            self.definite_mass = has_definite_mass(model)
            self.operator = ShiftInvert(model, backend)
        self._shifts_freely = self.operator.factorization.name != "amg"
        if not (self.definite_mass or self._shifts_freely):
            raise InputError("the backend 'amg' needs a positive mass matrix; use a direct one")
        pencil = self.operator.pencil
        self._base = _BASE_SHIFT * pencil.scale
        self._infinite = int(pencil.negative_rows.sum() + pencil.multipliers.sum())
        """The negative pivots that belong to massless rows, not to modes."""
        self._definite: bool | None = None if self.definite_mass else False
        """Whether every mode lies above the base shift; None until that is factored."""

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

    def find(self, count: int, *, near_hz: float | None = None, spare: int = _SPARE) -> Modes:
        """Search for modes, without the count."""
        self._request = _checked_request(count, near_hz)
        with serial_numpy():
            self._search_afresh(count + spare)
            found, lowest = self._found, int(self._found.values.real.argmin())
            if self.definite_mass and found.rigid[lowest] and found.values[lowest] < self._base / 3:
                # A rounded export has put rigid modes as far below zero as the shift.
                self._base, self._definite = 30 * float(found.values[lowest]), None
                self._search_afresh(count + spare)
            self._modes = self._numbered(self._chosen_modes(), self._first_index())
        if len(self._modes) < count:
            log.warning("the model has only %d modes, not %d", len(self._modes), count)
        return self._modes

    def confirm(self) -> Modes:
        """The modes of the last `find`, after a count and a search for any that it missed."""
        with serial_numpy():
            counted = self._count() if self.definite_mass else None
            if counted is None:
                log.warning("could not count the modes, because %s", self._why_no_count())
                return self._modes
            low, high, below, expected = counted
            for searches in range(_MAX_SEARCHES):
                found = self._found
                inside = found.below(high) - found.below(low)
                if inside == expected:
                    modes = self._chosen_modes() if searches else self._modes
                    return replace(self._numbered(modes, below - found.below(low)), complete=True)
                if inside > expected or len(found) > MAX_MODES:
                    break
                self._search(min(expected - inside, len(found)) + _SPARE, found.shapes)
        raise SolveError(
            f"the inertia count shows {expected} modes up to {to_hz(high):.6g} Hz, "
            f"but {inside} were found"
        )

    def residuals_of(self, values: Numbers, shapes: Numbers) -> Residuals | None:
        """The evidence for the spillover bound, which exists for definite models only."""
        if self._definite is False:
            return None
        operator = self.at_base()
        if not self._definite or values.min() <= self._base:
            return None
        with stage("residuals"):
            residual = ritz.residuals(self.model, values, shapes)
            gram = np.zeros((len(values), len(values)))
            for start in range(0, len(values), _BLOCK):
                columns = slice(start, start + _BLOCK)
                gram[:, columns] = residual.T @ operator.solve_roughly(residual[:, columns])
            return Residuals(symmetrized(gram), -self._base)

    def errors_of(self, values: Numbers, shapes: Numbers) -> Floats:
        """Backward errors in the diagonally scaled system."""
        return ritz.backward_errors(self.model, self.operator.pencil, values, shapes)

    def _at_search_shift(self) -> ShiftInvert:
        if self._request.near_hz is None or not self._shifts_freely:
            return self.at_base()
        with stage("factorization"):
            # Beside the frequency, because users often type one that the model has.
            self.operator.move_to(float(to_eigenvalues(self._request.near_hz)) * 1.0001234)
        return self.operator

    def _search_afresh(self, more: int) -> None:
        known: Numbers = np.zeros((self.model.size, 0))
        for _ in range(_MAX_SEARCHES):
            self._search(more, known)
            if len(self._found) < known.shape[1] + more or self._covers_request():
                break
            more, known = max(len(self._found) // 2, _SPARE), self._found.shapes
        poor = self._found.errors > _ACCURATE
        if self.definite_mass and self._driver != "lobpcg" and poor.any() and not poor.all():
            # Modes very near the shift swamp the rest, until they are projected out.
            self._search(int(poor.sum()), self._found.shapes[:, ~poor])

    def _search(self, more: int, known: Numbers) -> None:
        """Find this many modes besides the known ones, or as many as the model has."""
        operator = self._at_search_shift()
        with stage("eigensolve"):
            if self.definite_mass:
                self._driver, drive = drivers.choose(operator, self._wanted_driver)
                basis = drive(operator, more, known)
                basis = np.hstack([known, basis]) if known.size else basis
            else:
                basis = arpack.arnoldi(operator, known.shape[1] + more)
            self._found = Found.from_basis(operator, basis, self.definite_mass)

    def _covers_request(self) -> bool:
        """Whether the modes nearest the shift in μ include those nearest the frequency in Hz."""
        if self._request.near_hz is None:
            return True
        values, shift = self._found.values, self._found.shift
        reach = np.abs(values - shift).max()
        return bool(self._request.interval(values)[1] - shift <= reach * (1 + 1e-9))

    def _first_index(self) -> int | None:
        """The place in the whole spectrum of the lowest mode found, if the factor shows it."""
        found = self._found
        if not self._shifts_freely:
            return 0
        if found.negatives is None or not self.definite_mass:
            return None
        return found.negatives - self._infinite - found.below(found.shift)

    def _chosen_modes(self) -> Modes:
        found = self._found
        chosen = self._request.choose(found.values)
        if (worst := found.errors[chosen].max()) > _USABLE:
            raise SolveError(f"the modes did not converge: their backward error is {worst:.1e}")
        leading = np.array_equal(chosen, np.arange(len(chosen)))  # then a view will do
        values = found.values[chosen]
        shapes = found.shapes[:, slice(len(chosen)) if leading else chosen]
        shapes.flags.writeable = False
        return Modes(
            values,
            shapes,
            rigid=found.rigid[chosen],
            multiplicities=found.multiplicities[chosen],
            errors=found.errors[chosen],
            backend=self.operator.factorization.name,
            driver=self._driver,
            residuals=self.residuals_of(values, shapes) if self._with_residuals else None,
            source=self.model.fingerprint,
        )

    def _numbered(self, modes: Modes, first: int | None) -> Modes:
        if self._request.near_hz is None:
            return replace(modes, indices=np.arange(len(modes)))
        if first is None or self._definite is False:
            return modes
        return replace(modes, indices=first + self._request.choose(self._found.values))

    def _count(self) -> tuple[float, float, int, int] | None:
        """An interval around the chosen modes, and how many modes lie below and inside it."""
        found, operator = self._found, self.operator
        if found.negatives is None:
            return None
        low, high = self._request.interval(found.values)
        margin = found.margin(high)
        below: int | None
        with stage("mode count"):
            if self._definite and low < margin:
                low, below = -math.inf, self._infinite
            else:
                low = operator.move_to(-gap_above(-low, -found.values, margin))
                below = operator.negatives
            high = operator.move_to(gap_above(high, found.values, margin))
            above = operator.negatives
        if below is None or above is None:
            return None
        return low, high, below - self._infinite, above - below

    def _why_no_count(self) -> str:
        if not self.definite_mass:
            return "the mass matrix is indefinite"
        return f"the backend {self.operator.factorization.name} gives no inertia for this model"


def _checked_request(count: int, near_hz: float | None) -> Request:
    if not isinstance(count, Integral) or not 1 <= count <= MAX_MODES:
        raise InputError(f"the number of modes must be from 1 to {MAX_MODES}, not {count!r}")
    if near_hz is not None and not (isinstance(near_hz, Real) and 0 <= near_hz < 1e30):
        raise InputError(f"near_hz must be a frequency, not {near_hz!r}")
    return Request(int(count), float(near_hz) if near_hz else None)
