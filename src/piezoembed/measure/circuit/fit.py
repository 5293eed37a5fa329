"""Fitting an equivalent circuit to a whole sweep: a start from its peaks, and a passive end."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral, Real

import numpy as np
import scipy  # which loads scipy.ndimage on first use
from scipy.optimize import nnls

from piezoembed.arrays import Bools, Floats, Numbers
from piezoembed.doubts import RunWarning, repeat
from piezoembed.errors import InputError
from piezoembed.linalg.threads import serial_numpy
from piezoembed.measure.circuit.conductance import conductance_circuit, fit_conductance
from piezoembed.measure.circuit.estimates import to_circuit, with_supported_q
from piezoembed.measure.circuit.problem import Problem
from piezoembed.measure.circuit.result import Admittances, Circuit
from piezoembed.measure.circuit.search import plainly_better, search, with_one_branch_a_peak
from piezoembed.measure.circuit.terms import (
    DAMPING,
    ETA,
    FREQUENCY,
    LEADS,
    LOSS,
    PHASE,
    SIZE,
    Terms,
    resonators,
)

_LEAST_POINTS, _MOST_POINTS = 5, 200_001
_POOR_DB, _USELESS_DB = 0.5, 3.0
_LEADS_SHARE = 0.1
_SPURIOUS = 0.05
"""Of the largest motional capacitance."""
_LEAST_ERROR = np.radians(0.5)
"""A smaller error of phase is left to the losses."""


def fit_circuit(
    curve: Admittances, *, fixture_farads: float = 0.0, max_branches: int = 60
) -> Circuit:
    """Fit a clamped capacitance and one motional branch for each mode to a whole sweep.

    The sweep's own noise weighs the points, and decides how many branches there are. The result
    is passive, and the same sweep always gives the same result.

    Parameters
    ----------
    curve
        What `read_curve` returns, or anything else with `hz` and `admittance`. A real
        `admittance` is the conductance alone, which shows no C₀ and so no antiresonance.
    fixture_farads : float
        The capacitance of the cable and the holder, which is taken off.
    max_branches : int
        The search stops at this many branches, with a warning.
    """
    place = f"{name}: " if (name := getattr(curve, "place", "")) else ""
    if not (isinstance(fixture_farads, Real) and 0 <= fixture_farads < np.inf):
        raise InputError(f"fixture_farads must be 0 or more, not {fixture_farads}")
    if not isinstance(max_branches, Integral) or max_branches < 1:
        raise InputError(f"max_branches must be 1 or more, not {max_branches}")
    hz, admittance = _points(curve, place)
    with serial_numpy():
        if np.iscomplexobj(admittance):
            circuit = _from_admittance(hz, admittance, fixture_farads, max_branches)
        else:
            circuit = _from_conductance(hz, admittance, max_branches)
    if fixture_farads and circuit.clamped_farads <= 0:
        raise InputError(
            f"{place}fixture_farads is {fixture_farads:g}, but the whole clamped capacitance is "
            f"{circuit.clamped_farads + fixture_farads:.4g} F. Give the empty fixture's, in farads"
        )
    doubts = _doubts(circuit, hz, max_branches)
    warnings = tuple(RunWarning("sweep", place + doubt) for doubt in doubts)
    repeat(warnings)
    return replace(circuit, warnings=warnings)


def _points(curve: Admittances, place: str) -> tuple[Floats, Numbers]:
    """Ascending frequencies, and the admittance at each: the mean, where one is repeated."""
    if not (hasattr(curve, "hz") and hasattr(curve, "admittance")):
        raise InputError(f"expected a sweep, as from read_curve, not {type(curve).__name__}")
    hz, admittance = np.asarray(curve.hz, float), np.asarray(curve.admittance)
    if hz.ndim != 1 or hz.shape != admittance.shape:
        raise InputError(f"{place}a sweep needs one admittance for each frequency")
    usable = np.isfinite(hz) & (hz > 0) & np.isfinite(admittance)
    # A conductance may be 0 at some points, within its noise or its digits.
    if np.iscomplexobj(admittance) or not admittance[usable].any():
        usable &= admittance != 0
    hz, where, counts = np.unique(hz[usable], return_inverse=True, return_counts=True)
    if not _LEAST_POINTS <= len(hz) <= _MOST_POINTS:
        raise InputError(
            f"{place}a fit takes {_LEAST_POINTS} to {_MOST_POINTS:,} frequencies above 0 Hz with a "
            f"finite admittance, not {len(hz):,}"
        )
    mean = np.zeros(len(hz), np.result_type(admittance, float))
    np.add.at(mean, where, admittance[usable] / counts[where])
    return hz, mean


def _unit(value: float) -> float:
    """A power of two, so that values come back exactly."""
    return float(np.exp2(np.round(np.log2(value))))


def _from_admittance(hz: Floats, admittance: Numbers, fixture_farads: float, most: int) -> Circuit:
    capacitance = admittance / (2j * np.pi * hz)
    unit_hz, unit_farads = _unit(hz[-1]), _unit(np.median(np.abs(capacitance)))
    problem, terms, reverse = _first_fit(hz / unit_hz, capacitance / unit_farads, most)
    problem, terms = _passive_fit(problem, terms, most)
    terms = _made_passive(problem, with_one_branch_a_peak(problem, terms))
    circuit = to_circuit(problem, terms, unit_hz, unit_farads, fixture_farads)
    return replace(circuit, phase_reversed=reverse)


def _from_conductance(hz: Floats, conductance: Floats, most: int) -> Circuit:
    loss = conductance / (2 * np.pi * hz)
    unit_hz, unit_farads = _unit(hz[-1]), _unit(np.abs(loss).mean())
    problem, terms = fit_conductance(hz / unit_hz, loss / unit_farads, most)
    return conductance_circuit(problem, terms, unit_hz, unit_farads)


def _passive_fit(problem: Problem, start: Terms, most: int) -> tuple[Problem, Terms]:
    """If the best fit is plainly active, a slight error of phase may explain that."""
    problem, terms = search(problem, start, most)
    terms = _without_doubtful_leads(problem, terms)
    passive = _made_passive(problem, with_supported_q(problem, terms))
    if start.free[0, PHASE] or not plainly_better(problem, terms, passive):
        return problem, passive
    turned = terms.setting(slice(1, None), ETA, 0.0, free=False)
    turned = problem.solve(turned.setting(0, PHASE, 0.0, free=True))
    if abs(turned.values[0, PHASE]) > _LEAST_ERROR and plainly_better(
        problem, _made_passive(problem, turned), passive
    ):
        return _passive_fit(problem, turned, most)
    return problem, passive


def _without_doubtful_leads(problem: Problem, terms: Terms) -> Terms:
    """On one mode, leads look like a loss of coupling. They stay only if plainly better."""
    modes = problem.modes(terms)
    if not (terms.free[0, LEADS] and modes.any()):
        return terms
    strongest = 1 + int(np.argmax(np.where(modes, terms.branches[:, SIZE], 0)))
    trial = terms.setting(0, LEADS, 0.0, free=False)
    trial = trial.setting(strongest, ETA, terms.values[strongest, ETA], free=True)
    trial = problem.solve(trial, 40, 1e-3)
    return terms if plainly_better(problem, terms, _made_passive(problem, trial)) else trial


def _doubts(circuit: Circuit, hz: Floats, most: int) -> Iterator[str]:
    assert circuit.misfit_db is not None and circuit.noise_db is not None
    if circuit.phase_reversed:
        yield (
            "the phase is not a passive part's: it has the wrong sign, and was reversed for the "
            "fit. Check whether the file holds the phase of the impedance or of the admittance"
        )
    if circuit.phase_offset_deg:
        yield (
            f"the phase is not a passive part's: the fit took {circuit.phase_offset_deg:.3g}° off "
            "the admittance's, so the losses are uncertain. Check the analyser's calibration"
        )
    poor = 2 * _POOR_DB if circuit.conductance_only else _POOR_DB  # near a peak, G goes as |Y|²
    if circuit.misfit_db > np.clip(2 * circuit.noise_db, poor, _USELESS_DB):
        yield (
            f"the circuit misses the sweep by {circuit.misfit_db:.2g} dB rms. Check the columns, "
            "the calibration and the drive level, or sweep in finer steps"
        )
    if not (circuit.conductance_only or _shows_capacitor(circuit)):
        yield (
            "the sweep does not show a capacitor beside its modes, as a piezoelectric part's does. "
            "Check whether impedance was read as admittance, or sweep a wider band"
        )
    if len(circuit.branches + circuit.background) >= most:
        yield f"the fit stopped at {most} branches; raise max_branches, or fit a narrower band"
    strongest = min(circuit.branches, key=lambda branch: branch.ohms, default=None)
    if strongest and circuit.series_ohms > _LEADS_SHARE * strongest.ohms:
        without = strongest.q / (1 + circuit.series_ohms / strongest.ohms)
        yield (
            f"the fit gives {circuit.series_ohms:.3g} ohms to the leads, which raises the Q at "
            f"{strongest.resonance_hz:.6g} Hz from {without:.3g} to {strongest.q:.3g}. A cable's "
            "delay looks the same; unless the resistance is real, calibrate at the part's terminals"
        )
    # A spurious mode that the steps resolve has its error, and no finer sweep would mend that.
    largest = max((branch.farads for branch in circuit.branches), default=0.0)
    for branch in circuit.branches:
        step = np.interp(branch.resonance_hz, hz, np.gradient(hz))
        is_resolved = branch.resonance_hz / branch.q > 2 * step
        is_spurious = branch.farads < _SPURIOUS * largest
        if branch.errors["q"] > branch.q / 2 and not (is_resolved and is_spurious):
            yield (
                f"the sweep does not fix the Q of the mode at {branch.resonance_hz:.6g} Hz; "
                "sweep around it in finer steps, or with less noise"
            )


def _shows_capacitor(circuit: Circuit) -> bool:
    assert circuit.capacitance is not None
    is_plain = circuit.clamped_farads >= 3 * circuit.errors["clamped_farads"]
    return is_plain and circuit.dielectric_loss <= 1 and circuit.capacitance.farads > 0


def _first_fit(x: Floats, measured: Numbers, most: int) -> tuple[Problem, Terms, bool]:
    """The problem, its fit, and whether the sweep's phase had the wrong sign."""
    problem, terms = _fit(x, measured, most)
    if terms.free[0, PHASE] or np.median(np.abs(terms.at(x) / measured - 1)) > 0.1:
        mirror, mirrored = _fit(x, -measured.conj(), most)
        if mirror.cost(mirrored) < problem.cost(terms) / 4:
            return mirror, mirrored, True
    return problem, terms, False


def _fit(x: Floats, measured: Numbers, most: int) -> tuple[Problem, Terms]:
    problem = Problem.unfitted(x, measured)
    return problem, problem.solve(_from_peaks(problem, most, _phase_error(measured)), 15)


def _phase_error(measured: Numbers) -> float | None:
    """The turn that takes a passive part's phase to the measured one, if that is not passive."""
    unit = measured / np.abs(measured)
    scatter = (
        scipy.ndimage.median_filter(np.pad(np.abs(np.diff(unit, 2)), 1, "edge"), 31, mode="mirror")
        / 2.9
    )
    if np.mean(unit.imag > np.sin(_LEAST_ERROR) + 2 * scatter) < 0.15:
        return None
    # A passive part's capacitance has angles from −π to 0, and is nearest 0 away from its modes:
    # there the widest empty arc begins, but for a few stray points.
    angles = np.sort(np.angle(unit[scatter <= np.quantile(scatter, 0.9)]))
    skip = 1 + len(angles) // 50
    around = np.append(angles, angles[:skip] + 2 * np.pi)
    return float(angles[np.argmax(around[skip:] - angles)])


def _from_peaks(problem: Problem, most: int, phase: float | None) -> Terms:
    """A start, with a branch for each plain peak. A `phase` starts a fitted error of phase."""
    from scipy.signal import find_peaks  # slow to import, and most commands fit nothing

    kept = problem.noise.kept
    x, measured = problem.x[kept], problem.measured * np.exp(-1j * (phase or 0))
    level = np.log(np.abs(measured[kept]))
    rough = np.pad(np.abs(np.diff(level, 2)), 1, "edge") / 1.65
    noise = np.maximum(scipy.ndimage.median_filter(rough, 41, mode="mirror"), np.median(rough))
    peaks, found = find_peaks(level, prominence=np.clip(10 * noise, 0.02, None))
    peaks = peaks[np.argsort(-found["prominences"])][: 2 * most]
    poles = [_local_pole(x, measured[kept], peak) for peak in peaks]
    frequency, damping = np.reshape([pole for pole in poles if pole][:most], (-1, 2)).T
    ones = np.ones(len(problem.x))
    rows = np.vstack([ones, -1j * ones, resonators(problem.x, frequency, damping), measured])
    rows = problem.noise.whiten(rows * problem.noise.turn)
    norms = np.linalg.norm(rows[:-1], axis=1)
    clamped, loss, *sizes = nnls(rows[:-1].T / norms, rows[-1])[0] / norms
    terms = Terms.capacitor(max(clamped, 1e-3), loss)
    for f, size, g in zip(frequency, sizes, damping, strict=True):
        if size > 0:
            terms = terms.with_branch(f, size, g, moves=True)
    return terms if phase is None else terms.setting(0, PHASE, phase, free=True)


def _local_pole(x: Floats, measured: Numbers, peak: int) -> tuple[float, float] | None:
    """The frequency and damping of the circle (a + b u) / (u − pole) through a peak."""
    size = np.abs(measured)
    ends = np.flatnonzero((size < 0.6 * size[peak]) | (size > size[peak]))
    reach = max(int(np.abs(ends - peak).min(initial=len(x) // 8)), 2)
    band = slice(max(peak - reach, 0), peak + reach + 1)
    span = np.ptp(x[band])
    u, y = (x[band] - x[peak]) / span, measured[band] / size[peak]
    weights = 1 / np.abs(y)
    for _ in range(3):
        design = np.column_stack([y, np.ones_like(u), u]) * weights[:, None]
        pole = np.linalg.lstsq(design, u * y * weights)[0][0]
        weights = 1 / np.maximum(np.abs(y * (u - pole)), 1e-12)
    if not u[0] < pole.real < u[-1]:
        return None
    frequency = x[peak] + span * pole.real
    return frequency, max(2 * span * abs(pole.imag) / frequency, 1e-8)


def _made_passive(problem: Problem, terms: Terms) -> Terms:
    """The passive circuit that fits best. A loss of coupling needs a dielectric loss beside it."""
    if _least_loss(terms)[0] >= 0:
        return terms
    losses = np.zeros_like(terms.free)
    losses[0, LOSS] = losses[1:, ETA] = True
    losses &= terms.free
    if losses[1:].any():
        terms = _nearest_passive(problem, terms, losses)
    else:
        terms = terms.setting(0, LOSS, 0.0, free=True)
    held = problem.solve(replace(terms, free=terms.free & ~losses), tolerance=1e-3)
    lift = max(-_least_loss(held)[0], 0)
    lift += 1e-6 * abs(held.values[0, LOSS] + lift)  # for what the grid misses
    return replace(held.setting(0, LOSS, held.values[0, LOSS] + lift, free=True), free=terms.free)


def _nearest_passive(problem: Problem, terms: Terms, losses: Bools) -> Terms:
    """The loss is linear in these values, so this is Lawson and Hanson's least-distance problem."""
    among = losses[terms.free]
    spread, axes = np.linalg.eigh(problem.covariance(terms)[np.ix_(among, among)])
    root = axes * np.sqrt(np.maximum(spread, 0))
    x, part = _least_loss(terms)[1], terms.part()
    rows = np.vstack([-root.T @ part.derivatives(x, losses).imag, part.at(x).imag])
    rows /= np.linalg.norm(rows, axis=0)
    last = np.eye(len(rows))[-1]
    left = rows @ nnls(rows, last, maxiter=30 * len(x))[0] - last
    values = terms.values.copy()
    values[losses] -= root @ left[:-1] / left[-1]
    return replace(terms, values=values)


def _least_loss(terms: Terms) -> tuple[float, Floats]:
    """The least of −Im p over all frequencies, and the grid that was searched."""
    frequency, damping = terms.branches[:, [FREQUENCY, DAMPING]].T
    grid = [np.array([0.0, 1e9])]
    for f, g in zip(frequency, damping, strict=True):
        offsets = np.geomspace(min(g, 1) / 4, 12, 300)
        grid += [f * np.exp(offsets), f * np.exp(-offsets)]
    x, part = np.unique(np.concatenate(grid)), terms.part()
    loss = -part.at(x).imag
    dips = 1 + np.flatnonzero((loss[1:-1] < loss[:-2]) & (loss[1:-1] <= loss[2:]))
    x = np.append(x, np.linspace(x[dips - 1], x[dips + 1], 201))
    return float(-part.at(x).imag.max()), x
