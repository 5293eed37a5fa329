"""The independent check: solve both models afresh, and compare.

The lowest modes take one factorization, of the original. The update and the electrodes border it.
What that cannot prove, such as the modes of a faulty update, is solved for on a factor of its own.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from piezoembed.arrays import Bools, Floats, Ints, Numbers
from piezoembed.charts.tables import verification_html
from piezoembed.doubts import collecting
from piezoembed.errors import InputError, SolveError
from piezoembed.linalg.realform import complex_shapes
from piezoembed.linalg.threads import serial_numpy
from piezoembed.model import Model, Modes, Step, to_eigenvalues, to_hz
from piezoembed.progress import stage
from piezoembed.response.kept import kept_of
from piezoembed.solve import MAX_MODES, Backend, ModalSolver, Request
from piezoembed.solve.border import Border
from piezoembed.solve.estimate import Estimate
from piezoembed.solve.structure import has_definite_mass
from piezoembed.updating.basis import guessed_hz
from piezoembed.updating.certificate import as_updated, comparable_steps
from piezoembed.updating.electrode_checks import (
    ElectrodeCheck,
    ElectrodeResponse,
    check_couplings,
    column_rounding,
)
from piezoembed.updating.kept_check import KeptCheck

_WIDENINGS = 7
_LOW_MODES = 100
"""Modes up to this place are checked from the bottom of the spectrum, others from nearby."""
_FINER = 0.003
"""The share of the tolerance that the check's own errors may take."""


@dataclass(frozen=True)
class ModeCheck:
    """One mode of the updated model beside what it should be.

    `kind` is "moved", "kept", "rigid" or "antiresonance". `error` is relative, in μ.
    `shape_error` is the part of the shape outside the eigenspace that it should lie in.
    """

    kind: str
    mode: int | None
    expected_hz: float
    found_hz: float
    error: float
    shape_error: float
    passed: bool


@dataclass(frozen=True)
class Verification:
    """What `verify` found. `complete` says whether inertia counts confirmed every solve."""

    comparisons: tuple[ModeCheck, ...]
    failures: tuple[str, ...]
    complete: bool
    backend: str
    electrodes: tuple[ElectrodeCheck, ...] = ()

    @property
    def passed(self) -> bool:
        return not self.failures

    @property
    def target_error(self) -> float:
        capacitances = [one.error for one in self.electrodes if one.kind == "capacitance"]
        return max([self._largest("moved", "antiresonance"), *capacitances])

    @property
    def drift(self) -> float:
        """The largest relative change of an eigenvalue that should have stayed."""
        return self._largest("kept")

    def to_dict(self) -> dict[str, Any]:
        return {
            "passed": self.passed,
            "failures": list(self.failures),
            "target_error": self.target_error,
            "drift": self.drift,
            "complete": self.complete,
            "backend": self.backend,
            "modes": [vars(comparison) for comparison in self.comparisons],
            "electrodes": [vars(check) for check in self.electrodes],
        }

    def __repr__(self) -> str:
        return (
            f"<Verification {'passed' if self.passed else 'FAILED'}: {len(self.comparisons)} "
            f"modes, targets met to {self.target_error:.1e}, drift {self.drift:.1e}>"
        )

    def _repr_html_(self) -> str:
        return verification_html(self.to_dict())

    def _largest(self, *kinds: str) -> float:
        return max((one.error for one in self.comparisons if one.kind in kinds), default=0.0)


def verify(
    model: Model, *, neighbours: int = 8, tolerance: float = 1e-9, backend: Backend = "auto"
) -> Verification:
    """Solve the updated model and the one it came from, and compare their modes.

    The solves use the plain Woodbury formula, and nothing that `embed` knew of the modes. The modes
    and the response that the model keeps from its run are compared with them too.

    Parameters
    ----------
    neighbours : int
        How many modes to check beyond the moved ones.
    tolerance : float
        The relative error allowed in an eigenvalue. Shapes may be off by its square root.
    """
    if not (0 < tolerance < 1 and neighbours >= 1):
        raise InputError("verify needs a tolerance between 0 and 1, and at least one neighbour")
    model, update = as_updated(model)
    steps = comparable_steps(update.steps)
    original = model.before_steps(len(steps))
    highest = max(int(step.indices.max()) for step in steps)
    count = sum(len(step.targets) for step in steps) + neighbours
    lowest = max(count, highest + 1 + neighbours) if highest < _LOW_MODES else count
    with collecting(pass_on=False):
        check = _Check(original, model, steps, tolerance, backend)
        check.compare_lowest(lowest, (neighbours + 1) // 2)
        for value in np.concatenate([(*step.eigenvalues, *step.targets) for step in steps]):
            check.cover(value, count)
        check.compare_antiresonances()
    electrodes = (*check.electrodes, *check_couplings(original, model, check.kept, tolerance))
    failures = [*check.failures, *(one.failure for one in electrodes if not one.passed)]
    failures += check.stored.failures
    return Verification(
        tuple(check.comparisons),
        tuple(dict.fromkeys(failures)),
        check.complete,
        check.backend,
        electrodes,
    )


class _Check:
    """Compares the two spectra window by window."""

    def __init__(
        self,
        original: Model,
        updated: Model,
        steps: Sequence[Step],
        tolerance: float,
        backend: Backend,
    ) -> None:
        self._original, self._updated, self._steps = original, updated, steps
        self._tolerance, self._backend = tolerance, backend
        self.backend = ""
        self._windows: list[tuple[Request, float]] = []
        self.comparisons: list[ModeCheck] = []
        self.failures: list[str] = []
        self.kept: list[Modes] = []
        """The untouched elastic modes that were compared."""
        self.electrodes: list[ElectrodeCheck] = []
        self.complete = True
        self._antiresonances: dict[tuple[str, float], Modes | None] = {
            (one.electrode, one.target_hz): None
            for listed in steps[-1].antiresonances
            for one in listed
            if one.target_hz
        }
        """The floating model's mode at each, once it is known."""
        self.stored = KeptCheck(updated)

    def compare_lowest(self, count: int, fewest: int) -> None:
        """The window at the bottom, widened if repeated or rigid modes crowd out the others.

        The electrodes are checked on its factor.
        """
        for widening in range(_WIDENINGS):
            request = Request(min(count * 2**widening, MAX_MODES))
            with ExitStack() as factors:
                before, after, border = self._solve_lowest(request.count, factors)
                self._compare_window(request, before[: request.count], after)
                has_no_more = self._windows[-1][1] == np.inf
                if len(self.kept) >= fewest or has_no_more or widening == _WIDENINGS - 1:
                    self._drive_electrodes(border, after, factors)
                    break
        if not (self.kept or has_no_more):
            self.failures.append("no untouched mode could be compared; ask for more neighbours")

    def cover(self, value: complex, count: int) -> None:
        """Add a window around this eigenvalue, unless one holds it already."""
        near_hz = float(to_hz(value)) if value.imag == 0 and value.real > 0 else None
        for widening in range(_WIDENINGS):
            if self._covered(np.array([value]))[0]:
                return
            request = Request(min(count * 2**widening, MAX_MODES), near_hz)
            before, after = (self._solve(one, request) for one in (self._original, self._updated))
            self._compare_window(request, before, after)
        raise SolveError(f"could not reach the modes around {to_hz(value):.6g} Hz to verify them")

    def compare_antiresonances(self) -> None:
        for (electrode, hz), mode in self._antiresonances.items():
            if mode is None:
                floating = self._updated.with_electrodes({electrode: "floating"})
                mode = self._solve(floating, Request(1, hz))
            rounding = column_rounding(self._updated, electrode)
            self._compare("antiresonance", mode, float(to_eigenvalues(hz)), None, rounding)

    def _compare_window(self, request: Request, before: Modes, after: Modes) -> None:
        expected, sources = self._expected(before.eigenvalues)
        reach = _common_reach(request, expected, before, after, self._available)
        found = np.flatnonzero(request.distances(after.eigenvalues) < reach)
        due = np.flatnonzero(request.distances(expected) < reach)
        self.failures += self._unmatched_starts(request, reach, before.eigenvalues)
        if len(found) != len(due):
            self.failures.append(
                f"the updated model has {len(found)} modes where {len(due)} were expected"
            )
        misses = np.abs(after.eigenvalues[found, None] - expected[due])
        rows, columns = linear_sum_assignment(misses**2)
        new = ~self._covered(expected[due[columns]])
        for place, match in zip(found[rows[new]], due[columns[new]], strict=True):
            kind = "moved" if sources[match] < 0 else "kept"
            kind = "rigid" if kind == "kept" and before.rigid[sources[match]] else kind
            if kind == "kept":
                self.kept.append(before[sources[match]])
            self._compare(kind, after[place], expected[match], self._span(before, expected[match]))
        self._windows.append((request, reach))
        self.stored.compare_modes(after, self._tolerance)

    @property
    def _available(self) -> int:
        return int(self._updated.massive.sum())

    def _solve(self, model: Model, request: Request) -> Modes:
        with ModalSolver(model, self._backend, with_residuals=False) as solver:
            return self._counted(solver, request)

    def _counted(
        self, solver: ModalSolver, request: Request, below_hz: float | None = None
    ) -> Modes:
        solver.find(min(request.count, self._available), near_hz=request.near_hz, below_hz=below_hz)
        modes = solver.confirm()
        self.backend, self.complete = modes.backend, self.complete and bool(modes.complete)
        return modes

    def _solve_lowest(self, count: int, factors: ExitStack) -> tuple[Modes, Modes, Border | None]:
        """The modes of both models, and the updated one on a factor that lives in `factors`."""
        known_hz = self._known_hz()
        if self.stored.modes and self.stored.modes.indices[-1] < _LOW_MODES:
            count = max(count, int(self.stored.modes.indices[-1]) + 1)
        start = self._start(count) or True

        def search(model: Model) -> tuple[ModalSolver, Modes]:
            solver = ModalSolver(
                model, self._backend, lowest=count, estimate=start, with_residuals=False
            )
            factors.enter_context(solver)
            return solver, self._counted(solver, Request(count), guessed_hz(known_hz, count))

        solver, before = search(self._original)
        is_definite = solver.definite_mass and has_definite_mass(self._updated)
        if is_definite and before.complete and Border.suits(solver.operator, self._updated):
            with stage("updated modes"), serial_numpy():
                border = Border(solver.operator, self._updated, before)
                rigid = int(before.rigid.sum())
                after = border.modes_below(solver.found, rigid, _FINER * self._tolerance)
            has_all = len(before) < count or len(before) == self._available
            if after is not None and (len(after) == len(before) or not has_all):
                return before, after, border
            del border, after
        factors.close()
        solver, after = search(self._updated)
        if not solver.definite_mass or solver.operator.shift is None:
            return before, after, None
        return before, after, Border(solver.operator, self._updated, after)

    def _start(self, count: int) -> Estimate | None:
        """The modes that the run kept, if they reach so far. Residuals and the count then judge."""
        stored = kept_of(self._updated)
        if stored is None or self.stored.modes is None:
            return None
        modes = stored.before
        if modes.indices[0] or len(modes) < count:
            return None
        rounding = np.abs(modes.eigenvalues[modes.rigid]).max(initial=0.0)
        return Estimate(modes.eigenvalues, lambda which: modes.shapes[:, which], 2 * rounding)

    def _known_hz(self) -> dict[int, float]:
        """Of the original, by number. They only place the shift, which changes no result."""
        first = self._steps[0]
        numbers, hz = first.indices, to_hz(first.eigenvalues)
        if stored := kept_of(self._updated):
            numbers, hz = stored.before.indices, stored.before.hz
        return {
            int(number) + 1: float(one)
            for number, one in zip(numbers, hz, strict=True)
            if number >= 0
        }

    def _drive_electrodes(self, border: Border | None, modes: Modes, factors: ExitStack) -> None:
        """Find the antiresonances among these modes, and check the capacitances."""
        model, recorded = self._updated, self._steps[-1].capacitances
        farads = {
            (name, float(to_eigenvalues(one.hz or 0.0))): one.target
            for name, one in recorded.items()
            if one.target
        }
        if border is None:
            if farads:
                self.failures.append("the updated model is not definite, so it has no capacitance")
            return
        highest = float(modes.eigenvalues.max())
        zeros = {key: (key[0], float(to_eigenvalues(key[1]))) for key in self._antiresonances}
        zeros = {key: point for key, point in zeros.items() if point[1] < highest}
        total, probed = self.stored.response, []
        if total is not None:
            probed = [(name, self.stored.probe(highest)) for name in total.electrodes]
        if not (points := list(dict.fromkeys([*zeros.values(), *farads, *probed]))):
            return
        read = [one.place for one in total.ports.outputs] if total else []
        names = list(dict.fromkeys([*read, *(name for name, _ in points)]))
        response = ElectrodeResponse(model, modes, names, _FINER * self._tolerance)
        response.solve(border, [point for point in points if point[1] < highest])
        factors.close()
        for point in (*farads, *probed):
            if point not in response:
                response.solve_near(point, self._backend)
        for key, point in zeros.items():
            self._antiresonances[key] = response.antiresonance(point)
        for point, target in farads.items():
            error = abs(response.own(point) / target - 1)
            passed = error <= self._tolerance + column_rounding(model, point[0])
            self.electrodes.append(ElectrodeCheck("capacitance", point[0], error, passed))
        if probed:
            exact = np.column_stack([response[point][: len(read)] for point in probed])
            self.stored.compare_response(probed[0][1], exact)

    def _covered(self, values: Numbers) -> Bools:
        inside = [request.distances(values) < reach for request, reach in self._windows]
        return np.asarray(np.any([np.zeros(len(values), bool), *inside], axis=0))

    def _replay(self, values: Numbers) -> Iterator[tuple[list[complex], list[int], Step, Bools]]:
        """After each step: the eigenvalues, where each came from, and which it found to move."""
        current, sources = list(values), list(range(len(values)))
        for step in self._steps:
            misses = np.abs(np.array(current) / step.eigenvalues[:, None] - 1)
            rows, columns = linear_sum_assignment(np.minimum(misses, 2e-5))
            matched = misses[rows, columns] < 1e-5
            stay = np.setdiff1d(np.arange(len(current)), columns[matched])
            current = [current[place] for place in stay] + list(step.targets)
            sources = [sources[place] for place in stay] + [-1] * len(step.targets)
            yield current, sources, step, np.isin(np.arange(len(step.targets)), rows[matched])

    def _expected(self, values: Numbers) -> tuple[Numbers, Ints]:
        """The original eigenvalues after all steps; their old places, or −1 for a target."""
        *_, (current, sources, _, _) = self._replay(values)
        return np.array(current), np.array(sources)

    def _unmatched_starts(self, request: Request, reach: float, values: Numbers) -> list[str]:
        return [
            f"the original model has no mode at {to_hz(value):.8g} Hz, which the update moved"
            for _, _, step, matched in self._replay(values)
            for value in step.eigenvalues[~matched & (request.distances(step.eigenvalues) < reach)]
        ]

    def _span(self, before: Modes, value: complex) -> Numbers | None:
        """The shapes that a mode with this eigenvalue may be made of, if they are known."""
        update, last = self._updated.update, self._steps[-1]
        assert update is not None
        slack = 1e-5 * abs(value)
        if any((np.abs(step.targets - value) <= slack).any() for step in self._steps[:-1]):
            return None
        alike = np.abs(before.eigenvalues - value) <= slack
        alike |= before.rigid & before.rigid[alike].any()
        moved = complex_shapes(last.targets, update.shapes @ last.theta)
        return np.hstack([before.shapes[:, alike], moved[:, np.abs(last.targets - value) <= slack]])

    def _compare(
        self, kind: str, mode: Modes, expected: complex, span: Numbers | None, rounding: float = 0.0
    ) -> None:
        miss = float(abs(mode.eigenvalues[0] - expected))
        shape_error = 0.0 if span is None else _outside(self._updated, mode.shapes, span)
        value_holds = miss <= (self._tolerance + rounding) * abs(expected)
        if kind == "rigid":  # its eigenvalue is nothing but rounding
            value_holds = mode.rigid[0]
        comparison = ModeCheck(
            kind=kind,
            mode=int(mode.indices[0]) + 1 or None,
            expected_hz=0.0 if kind == "rigid" else float(to_hz(expected)),
            found_hz=float(mode.hz[0]),
            error=0.0 if kind == "rigid" and value_holds else miss / max(abs(expected), miss),
            shape_error=shape_error,
            passed=bool(value_holds and shape_error <= self._tolerance**0.5),
        )
        self.comparisons.append(comparison)
        if not comparison.passed:
            fault = (
                f"has a shape that is off by {shape_error:.1e}"
                if value_holds
                else f"is at {comparison.found_hz:.12g} Hz"
            )
            self.failures.append(f"the mode due at {comparison.expected_hz:.12g} Hz {fault}")


def _common_reach(
    request: Request, expected: Numbers, before: Modes, after: Modes, available: int
) -> float:
    """A distance within which both solves are complete, and which no eigenvalue is close to."""
    if len(before) < request.count or len(before) == available:
        return np.inf
    reach = min(request.distances(modes.eigenvalues).max() for modes in (before, after))
    distances = request.distances(np.concatenate([expected, after.eigenvalues]))
    edges = np.sort(np.concatenate([[0.0, reach], distances[distances < reach]]))
    gaps = np.flatnonzero(np.diff(edges) > 1e-4 * (reach + (request.near_hz or 0.0)))
    return float(edges[gaps[-1] : gaps[-1] + 2].mean()) if gaps.size else 0.0


def _outside(model: Model, shape: Numbers, span: Numbers) -> float:
    """The relative part of a shape's motion that lies outside a span."""
    weights: Floats = np.sqrt(np.abs(model.sparse_mass.diagonal()))[:, None]
    shape, span = weights * shape, weights * span
    span = span / np.linalg.norm(span, axis=0)
    rest = shape - span @ np.linalg.lstsq(span, shape, rcond=1e-8)[0]
    return float(np.linalg.norm(rest) / np.linalg.norm(shape))
