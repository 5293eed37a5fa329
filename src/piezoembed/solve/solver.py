"""Find modes, then count them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Self

import numpy as np

from piezoembed.arrays import Ints, Numbers
from piezoembed.doubts import RunWarning, repeat
from piezoembed.errors import InputError, SolveError
from piezoembed.linalg.threads import in_background, serial_numpy
from piezoembed.model import Model, Modes, to_eigenvalues
from piezoembed.progress import stage
from piezoembed.solve import counting, quality, shifts
from piezoembed.solve.backends.choice import Backend
from piezoembed.solve.counting import Count, Slice
from piezoembed.solve.estimate import Estimate
from piezoembed.solve.operator import ShiftInvert
from piezoembed.solve.request import MAX_MODES, Band, Request, expected_count
from piezoembed.solve.routes import choose_route
from piezoembed.solve.search import SPARE, Found, cover, search
from piezoembed.solve.shifts import Bottom
from piezoembed.solve.structure import has_definite_mass

_CLUSTER = 4
"""A shift may have this many more modes below it, besides twice those wanted."""
_USABLE = 1e-8
_BESIDE = 1.0001234
"""A shift goes beside the frequency asked for, because users often type one that the model has."""


def solve_modes(
    model: Model,
    count: int | None = None,
    *,
    near_hz: float | None = None,
    band_hz: Sequence[float] | None = None,
    backend: Backend = "auto",
    driver: str = "auto",
    check_complete: bool = True,
) -> Modes:
    """The lowest modes of a model, those nearest a frequency, or all in a band, by ascending |μ|.

    Parameters
    ----------
    count : int
        How many. Rigid modes count. A model that has fewer gives all it has, with a warning.
    band_hz : (float, float), optional
        Every mode between these frequencies, in place of `count`.
    backend : str
        "auto", "pardiso", "rslab", "cholmod", "superlu", "amg" or "slepc".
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
    >>> solve_modes(model, band_hz=(0.3, 0.5)).eigenvalues.round(12)
    array([4., 9.])
    """
    if band_hz is not None and (count is not None or near_hz is not None):
        raise InputError("band_hz finds every mode in the band, so it takes no count or near_hz")
    wanted = expected_count(count, band_hz)
    estimate = check_complete and band_hz is None and near_hz is None
    with ModalSolver(model, backend, driver=driver, lowest=wanted, estimate=estimate) as solver:
        if band_hz is not None:
            return solver.find_band(band_hz)
        modes = solver.find(count, near_hz=near_hz, spare=SPARE if check_complete else 0)
        return solver.confirm() if check_complete else modes


class ModalSolver:
    """`solve_modes` in two steps, between which other work can share the factorization.

    It owns the one factor, in `operator`, and lends it to functions that keep no state. Its methods
    may factor, and its attributes never do. The count reuses the factor's memory, so whatever needs
    the factor afterwards makes it again.

    Parameters
    ----------
    lowest : int, optional
        How many modes will be asked for, if that is known. A few modes of a large
        model are found on a factor in single precision.
    estimate : bool or Estimate
        Estimate them on a large mesh, so that one factorization serves both steps. That pays if
        they will be counted, and nothing calls `factor_at_base`. Or an estimate from elsewhere.
    with_residuals : bool
        Modes found without are a little cheaper, but give no spillover bound.
    """

    found: Found
    """All that the last search found, which may be more than was asked for."""
    # Of the last search, for `confirm`.
    _request: Request
    _modes: Modes
    _is_counted: bool

    def __init__(
        self,
        model: Model,
        backend: Backend = "auto",
        *,
        driver: str = "auto",
        lowest: int | None = None,
        estimate: bool | Estimate = False,
        with_residuals: bool = True,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"expected a Model, not {type(model).__name__}")
        self.model, self._with_residuals = model, with_residuals
        route_on = partial(choose_route, model, lowest, driver=driver, estimate=estimate is True)
        planned = route_on(backend if isinstance(backend, str) else "")
        estimated = lowest if planned.shift == "estimated" else None
        with stage("ordering"), serial_numpy():
            # An ordering takes one core, so another looks at the model meanwhile.
            survey = in_background(partial(_survey, model, estimated))
            self.operator = ShiftInvert(model, backend, planned.single)
            self.definite_mass, self._estimate = survey.result()
            if not self.definite_mass:
                self.operator.use_double()
            elif isinstance(estimate, Estimate):
                self._estimate = estimate
        # The plan could know neither the mass, nor what is installed and fits in memory.
        self.route = route_on(
            self.operator.factorization.name,
            definite_mass=self.definite_mass,
            only_single_fits=self.operator.is_single and not planned.single,
        )
        self._tau: float | None = None
        self._bottom: Bottom | None = None
        self._above: tuple[float, Modes] | None = None
        """The shift of a search from above, and all the modes below it."""
        self._give_up_single_if_thin(self._estimate.lowest)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.operator.close()

    def find(
        self,
        count: int | None,
        *,
        near_hz: float | None = None,
        spare: int = SPARE,
        below_hz: float | None = None,
    ) -> Modes:
        """Search for modes, without the count.

        `below_hz` is a guess at a frequency just above the lowest `count` modes, for a model that
        has no estimate. If it is right, their count needs no factorization of its own.
        """
        self._request = request = Request.of(count, near_hz, self.model, self.operator.pencil)
        with serial_numpy():
            if self._is_from_bottom:
                self.found = self._search_lowest(request.count, spare, below_hz or 0.0)
            else:
                self.found = self._search_inside(request.count + spare)
            if request.near_hz is not None:
                self.found = cover(self.operator, self.route, self.found, request)
            self._modes = self._numbered(self._choose_modes(), self._first_index())
        self._is_counted = False
        repeat(self._modes.warnings)
        return self._modes

    def confirm(self) -> Modes:
        """The modes of the last `find`, after a count and a search for any that it missed."""
        modes = self._modes
        if self._is_counted:
            return modes
        with serial_numpy():
            counts = None
            if self.definite_mass:
                is_definite = self._bottom is not None and self._bottom.is_definite
                low, high = self._request.interval(self.found.values)
                counts = counting.count_around(self.operator, self.found, low, high, is_definite)
            if counts is None:
                modes = replace(modes, warnings=(*modes.warnings, self._uncounted()))
            else:
                modes = self._complete(Slice(*counts, self.found))
        repeat(one for one in modes.warnings if one not in self._modes.warnings)
        return modes

    def find_band(self, band_hz: Sequence[float]) -> Modes:
        """Every mode in a band. They are counted already."""
        band = Band.of(band_hz, self.model, self.operator.pencil)
        if not self.definite_mass or self._is_multigrid:
            raise InputError(
                "a band is found by counting, which needs a positive mass and no 'amg'"
            )
        with serial_numpy():
            low, high, slices = self._slice_band(*band.counted_interval)
            if (count := high.below - low.below) > MAX_MODES:
                raise InputError(
                    f"the band holds {count:,} modes, and the limit is {MAX_MODES:,}; is it in Hz?"
                )
            modes, parts = counting.gather(self.operator, self.route, low, high, slices)
            del slices  # it may hold a whole search
            assess = partial(self.assess, with_bound=low.value <= 0)
            modes = quality.assess_in_parts(assess, modes, parts)
            modes = quality.without_copying(modes, band.holds(modes, self.operator.pencil))
        warnings = self._doubts(modes)
        is_certain = low.is_certain and high.is_certain
        if not is_certain:
            message = "the band may lack a mode, because the rounding of K blurs those at its edge"
            warnings.append(RunWarning("count", f"{message}; move the edge"))
        self._modes = replace(modes, complete=is_certain or None, warnings=tuple(warnings))
        self._is_counted = True
        repeat(warnings)
        return self._modes

    def find_bottom(self) -> Bottom:
        """The rigid modes and the lowest elastic one. It searches unless they are known."""
        if self._bottom is None:
            with serial_numpy():
                self._search_from_below(1)
        assert self._bottom is not None
        return self._bottom

    def factor_at_base(self, modes: Modes | None = None) -> ShiftInvert:
        """The operator at a shift just below zero, and so below every mode of a stable model.

        `modes` from an earlier solve of this model know the shift that suits it.
        """
        tau = self._tau
        if tau is None and modes is not None and modes.residuals:
            tau = modes.residuals.tau
        self._tau = shifts.factor_at_base(self.operator, self.route, tau)
        return self.operator

    def factor_for_deflation(self, modes: Modes) -> tuple[ShiftInvert, Modes]:
        """An operator that is definite once the modes that come with it are deflated.

        Those are `modes`, followed by any others that a search from above found below its shift.
        """
        if (below := self._modes_below_shift) is not None:
            shorter, longer = sorted((modes, below), key=len)
            if np.array_equal(shorter.eigenvalues, longer.eigenvalues[: len(shorter)]):
                return self.operator, longer
        return self.factor_at_base(modes), modes

    def with_bound(self, modes: Modes) -> Modes:
        """These modes of the model, with the evidence for the spillover bound if there can be any.

        A search inside the spectrum leaves it out, because it takes a factorization near 0 Hz.
        """
        if modes.residuals or not self.definite_mass or not len(modes):
            return modes
        most = counting.MOST_IN_A_SLICE
        parts = [slice(first, first + most) for first in range(0, len(modes), most)]
        with serial_numpy():
            return quality.assess_in_parts(self.assess, modes, parts)

    def assess(
        self, modes: Modes, residual: Numbers | None = None, with_bound: bool = True
    ) -> Modes:
        """Eigenpairs of this model, with their errors, their labels and the evidence for the bound.

        With their `residual`, the shapes must have unit mass. Without, they may have any scaling.
        """
        measured = quality.measure(self.model, self.operator.pencil, modes, residual)
        wants_bound = with_bound and self._with_residuals and self.definite_mass
        if wants_bound or self.model.rigid_modes or measured.may_be_rigid:
            self.find_bottom()
        bottom, evidence = self._bottom, None
        if wants_bound and bottom is not None and bottom.lowest and bottom.is_definite:
            if (below := self._modes_below_shift) is None:
                self.factor_at_base()
            evidence = quality.bound_evidence(self.operator, measured, bottom, below)
        return replace(
            quality.labelled(modes, measured, bottom),
            backend=self.operator.factorization.name,
            residuals=evidence,
            source=self.model.fingerprint,
        )

    @property
    def _is_multigrid(self) -> bool:
        """It has no shift inside the spectrum, and no count."""
        return self.operator.factorization.name == "amg"

    @property
    def _is_from_bottom(self) -> bool:
        return self._request.near_hz is None or self._is_multigrid

    @property
    def _modes_below_shift(self) -> Modes | None:
        """For as long as the factor is that of a search from above."""
        if self._above is None or self._above[0] != self.operator.shift:
            return None
        return self._above[1]

    def _give_up_single_if_thin(self, first_elastic: float) -> None:
        """That spares a thin part the shifts that would fail."""
        if shifts.is_too_thin_for_single(self.operator, first_elastic):
            self.operator.use_double()
            self._tau, self.route = first_elastic, replace(self.route, shift="below")

    def _search_lowest(self, count: int, spare: int, below_hz: float) -> Found:
        shift = self._estimate.shift_above(count) or float(to_eigenvalues(below_hz))
        found = self._search_from_above(shift, count, spare, most=2 * count + _CLUSTER)
        return found or self._search_from_below(count + spare, spare)

    def _search_from_below(self, count: int, spare: int = 0) -> Found:
        found, self._bottom = shifts.search_from_below(
            self.operator, self.route, self._tau, count, spare
        )
        self._tau = -found.shift
        return found

    def _search_from_above(self, shift: float, count: int, spare: int, most: int) -> Found | None:
        """None if the route or the model calls for the base shift."""
        if self.route.shift == "below":
            return None
        result = shifts.search_from_above(self.operator, shift, count, spare, most, self._estimate)
        if result is None:
            return None
        (found, bottom), tau = result, shifts.least_single_tau(self.operator)
        if better := bottom.better_tau(tau, single=True):
            self._give_up_single_if_thin(better)
            return None
        if found.values[0] < -tau / 2:  # an unstable model
            return None
        found.shapes.flags.writeable = False  # so that they are shared
        order = np.argsort(np.abs(found.values[: found.modes_below]), kind="stable")
        values, shapes = found.values[order], _columns(found.shapes, order)
        rigid, numbers = bottom.verdict.labels(values), np.arange(len(values))
        below = Modes(values, shapes, indices=numbers, rigid=rigid, driver=found.driver)
        self._bottom, self._tau, self._above = bottom, tau, (found.shift, below)
        return found

    def _search_on_from_below(self, found: Found, more: int) -> Found:
        found, self._bottom = shifts.search_at_base(
            self.operator, self.route, self._tau, more, found.shapes
        )
        self._tau = -found.shift
        return found

    def _search_inside(self, count: int, known: Numbers | None = None) -> Found:
        with stage("factorization"):
            self.operator.move_near(_BESIDE * float(to_eigenvalues(self._request.near_hz or 0)))
        return search(self.operator, self.route, count, known)

    def _slice_band(self, bottom: float, top: float) -> tuple[Count, Count, Iterable[Slice]]:
        """Counts at or outside these two μ, and the slices between them."""
        operator, most = self.operator, counting.MOST_IN_A_SLICE
        if not bottom and (found := self._search_from_above(top, 0, SPARE, most)):
            low, high = Count(-math.inf, 0), Count(found.shift, found.below(found.shift))
            if found.below(self.find_bottom().above_rigid) <= high.below:
                return low, high, [Slice(low, high, found)]
        if bottom and (low := counting.count_beside(operator, bottom, downward=True)).value > 0:
            high = counting.count_beside(operator, top)
            return low, high, counting.search_slices(operator, self.route, low, high)
        operator.use_double()
        high = counting.count_beside(operator, top)

        # Rigid modes lie on either side of zero, so the first slice starts at the base shift.
        found = self._search_from_below(high.below + SPARE if high.below <= most else 1)
        low, gap = Count(found.shift, found.modes_below or 0), self.find_bottom().above_rigid
        if found.below(gap) > found.below(high.value):  # rounding has put some above the edge
            high = end = counting.count_beside(operator, gap)
        elif high.below <= most or 0 < high.value <= gap:
            end = high
        else:  # no count can cut the rigid modes apart, so they make a slice of their own
            end = counting.count_beside(operator, gap) if gap else low
        first = counting.fill(Slice(low, end, found), self._search_on_from_below)
        return low, high, chain([first], counting.search_slices(operator, self.route, end, high))

    def _complete(self, counted: Slice) -> Modes:
        """The wanted modes, once all that were counted are found."""

        def further(found: Found, more: int) -> Found:
            if self._is_from_bottom:
                return self._search_on_from_below(found, more)
            return self._search_inside(more, found.shapes)

        modes = self._modes
        if counted.missing:
            self.found = counting.fill(counted, further).found
            modes = self._choose_modes()
        first = counted.low.below - self.found.below(counted.low.value)
        return replace(self._numbered(modes, first), complete=True)

    def _choose_modes(self) -> Modes:
        """Those of the last search that were asked for, assessed."""
        found = self.found
        chosen = self._request.choose(found.values)
        if (worst := found.errors[chosen].max()) > _USABLE:
            raise SolveError(f"the modes did not converge: their backward error is {worst:.1e}")
        shapes = _columns(found.shapes, chosen)
        shapes.flags.writeable = False
        modes = Modes(
            found.values[chosen],
            shapes,
            multiplicities=found.multiplicities[chosen],
            driver=found.driver,
        )
        modes = self.assess(modes, _columns(found.residuals, chosen), self._is_from_bottom)
        self.found = found.without_residuals()
        return modes

    def _first_index(self) -> int | None:
        """The place in the whole spectrum of the lowest mode found, if the factor shows it."""
        found = self.found
        if self._is_multigrid:
            return 0
        if found.modes_below is None or not self.definite_mass:
            return None
        return found.modes_below - found.below(found.shift)

    def _numbered(self, modes: Modes, first: int | None) -> Modes:
        """With their places in the spectrum, and the doubts that name them by those."""
        is_unstable = self._bottom is not None and not self._bottom.is_definite
        if self._request.near_hz is None:
            modes = replace(modes, indices=np.arange(len(modes)))
        elif first is not None and not is_unstable:
            modes = replace(modes, indices=first + self._request.choose(self.found.values))
        warnings = self._doubts(modes)
        if len(modes) < (asked := self._request.count):
            message = f"the model has only {len(modes)} modes, not {asked}"
            warnings.append(RunWarning("modes", message))
        return replace(modes, warnings=tuple(warnings))

    def _doubts(self, modes: Modes) -> list[RunWarning]:
        return quality.doubts(self.model, self.operator.pencil, modes, self._bottom)

    def _uncounted(self) -> RunWarning:
        cause = "the mass matrix is indefinite"
        if self.definite_mass:
            cause = counting.why_no_count(self.operator)
        return RunWarning(
            "count",
            f"could not count the modes, because {cause}, so one may have been missed. "
            "To accept that, turn the count off (check_complete, or --no-count)",
        )


def _columns(block: Numbers, chosen: Ints) -> Numbers:
    """A view, if they are the first ones."""
    is_leading = np.array_equal(chosen, np.arange(len(chosen)))
    return block[:, : len(chosen)] if is_leading else block[:, chosen]


def _survey(model: Model, count: int | None) -> tuple[bool, Estimate]:
    """Whether M is definite, and an estimate of so many modes if one is wanted."""
    definite = has_definite_mass(model)
    return definite, Estimate.of(model, count) if definite and count else Estimate()
