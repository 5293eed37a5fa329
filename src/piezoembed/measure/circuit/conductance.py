"""The motional branches of a sweep that has the conductance G alone.

G / ω is the loss of the complex capacitance, so this is the usual problem with no weight on the
real part. Half of the data cannot tell a shoulder from a line shape: each peak is one branch.
"""

from dataclasses import replace

import numpy as np
import scipy  # which loads scipy.ndimage on first use
from scipy.optimize import nnls

from piezoembed.arrays import Floats
from piezoembed.measure.circuit.estimates import DB, motional_errors, widening
from piezoembed.measure.circuit.problem import Noise, Problem, isolated
from piezoembed.measure.circuit.result import Branch, Circuit
from piezoembed.measure.circuit.search import background_poles
from piezoembed.measure.circuit.terms import (
    CLAMPED,
    DAMPING,
    ETA,
    FREQUENCY,
    LOSS,
    SIZE,
    Terms,
    resonators,
)

_LINE_SHAPE = 0.003
"""No point counts as more exact than this share of its value."""
_PLAIN, _LEAST_RISE = 8.0, 0.03
"""A peak rises above its surroundings by so many deviations, and by this share of its height."""
_LEFT_OVER = 0.3
"""A peak that a first fit misses by this share is a further mode."""
_SIGNIFICANT, _MINOR = 3.5, 0.05
"""A value counts from so many standard errors, and a peak from this share of the highest."""
_UNSEEN = 1e30


def fit_conductance(x: Floats, loss: Floats, most: int) -> tuple[Problem, Terms]:
    """`loss` is G / ω at the ascending frequencies x, both of order 1."""
    smooth = scipy.ndimage.median_filter(loss, 3, mode="mirror")  # a single wild point is no peak
    noise = _scatter(loss)
    modes = _peaks(x, smooth, np.maximum(_PLAIN * noise, _LEAST_RISE * np.abs(smooth)))[:most]
    problem = _weighed(x, loss, smooth, np.hypot(noise, _LINE_SHAPE * smooth))
    for round_ in range(4):
        terms = problem.solve(_with_background(problem, modes), 40, 1e-2)
        modes = _supported_modes(problem, terms)
        fitted, motional = -terms.at(x).imag, np.abs(Terms.fixed(0.0, 0.0, 0.0, modes).at(x))
        problem = _weighed(x, loss, fitted, _deviations(loss - fitted, fitted, motional))
        if round_ == 0:  # a narrow peak on a broad one hides that, and the fit follows only one
            least = np.maximum(_PLAIN * noise, _LEFT_OVER * np.abs(smooth))
            modes = np.vstack([modes, _peaks(x, np.maximum(smooth - fitted, 0), least)])[:most]
    terms = problem.solve(_with_background(problem, modes), 40, 1e-2)
    unseen = np.abs(terms.values[:, ETA]) < _SIGNIFICANT * _errors(problem, terms)[:, ETA]
    for row in np.flatnonzero(unseen).tolist():
        terms = terms.setting(row, ETA, 0.0, free=False)
    return problem, problem.solve(terms, 40, 1e-3)


def conductance_circuit(problem: Problem, terms: Terms, hz: float, farads: float) -> Circuit:
    """`hz` and `farads` are the problem's units."""
    covariance, by = _covariance(problem, terms), terms.unit_gradients()
    is_mode = problem.modes(terms) & terms.free[1:, FREQUENCY]
    branches, background = [], []
    for k in np.argsort(terms.branches[:, FREQUENCY]):
        f, size, g, eta = terms.branches[k].tolist()
        if size == 0:
            continue
        branch = Branch(f * hz, np.nan, 1 / g, size * farads, eta)
        if is_mode[k]:
            errors = motional_errors(branch, terms.branches[k], by[k + 1], covariance)
            branches.append(replace(branch, errors=errors))
        else:
            background.append(branch)
    x, kept, deviations = problem.x, problem.noise.kept, problem.noise.deviations[:, 0]
    left = (problem.fitted(terms) - problem.measured).imag
    level = np.abs(problem.fitted(terms).imag) + 10 * deviations  # G may be lost in the noise
    return Circuit(
        tuple(branches),
        clamped_farads=np.nan,
        dielectric_loss=np.nan,
        background=tuple(background),
        loss_farads=float(terms.values[0, LOSS] * farads),
        band_hz=(float(x[0] * hz), float(x[-1] * hz)),
        misfit_db=float(DB * np.sqrt(np.mean((left / level)[kept] ** 2))),
        noise_db=float(DB * np.sqrt(np.mean((_scatter(left) / level) ** 2))),
        outliers_hz=tuple((x[~kept] * hz).tolist()),
    )


def _covariance(problem: Problem, terms: Terms) -> Floats:
    """Each point is one value and not two, which doubles the variance that its residual shows."""
    return 2 * widening(problem, terms) * problem.covariance(terms)


def _errors(problem: Problem, terms: Terms) -> Floats:
    return np.asarray(terms.unit_gradients() @ np.sqrt(np.diag(_covariance(problem, terms))))


def _supported_modes(problem: Problem, terms: Terms) -> Floats:
    """The rows of the peaks, without the minor ones that the fit does not need."""
    is_peak = terms.free[:, FREQUENCY] & np.append(False, problem.modes(terms))
    modes, errors = terms.values[is_peak], problem.errors(terms)[is_peak]
    heights = modes[:, SIZE] / modes[:, DAMPING]
    is_major = heights > _MINOR * heights.max(initial=0.0)
    return np.asarray(modes[is_major | (modes[:, SIZE] > _SIGNIFICANT * errors[:, SIZE])])


def _scatter(values: Floats) -> Floats:
    """The standard deviation of white noise near each point, from second differences."""
    rough = np.pad(np.abs(np.diff(values, 2)), 1, "edge") / 1.65
    return np.asarray(
        np.maximum(scipy.ndimage.median_filter(rough, 41, mode="mirror"), np.median(rough))
    )


def _deviations(left: Floats, fitted: Floats, motional: Floats) -> Floats:
    """The noise of a residual: a part that drifts, and shares of G and of the modes' |Y|.

    The shares follow a peak that is too narrow for the first. Second differences hide a misfit.
    """
    laws = np.column_stack([_scatter(left), fitted, motional]) ** 2
    basis, squares = (laws[:-2] + 4 * laws[1:-1] + laws[2:]), np.diff(left, 2) ** 2
    shares = np.array([1.0, _LINE_SHAPE**2, _LINE_SHAPE**2])
    for _ in range(4):
        expected = basis @ shares + 1e-300
        shares = nnls(basis / expected[:, None], np.minimum(squares / expected, 10))[0]
    return np.asarray(np.sqrt(laws @ np.maximum(shares, [0, _LINE_SHAPE**2, 0])))


def _weighed(x: Floats, loss: Floats, expected: Floats, deviations: Floats) -> Problem:
    deviations = deviations + 1e-12 * np.abs(loss).max()
    kept = ~isolated(np.abs(loss - expected) / deviations)
    both = np.column_stack([deviations, np.full(len(x), _UNSEEN)])
    return Problem(x, -1j * loss, Noise(np.full(len(x), 1j), both, kept))


def _peaks(x: Floats, loss: Floats, least: Floats) -> Floats:
    """A row of a branch for each peak that rises by `least`, the highest first."""
    from scipy.signal import find_peaks  # slow to import, and most commands fit nothing

    peaks, found = find_peaks(loss, prominence=least, width=0)
    points = np.arange(len(x))
    low, high = (np.interp(found[side], points, x) for side in ("left_ips", "right_ips"))
    frequency = (low + high) / 2
    damping, heights = (high - low) / frequency, found["prominences"]
    rows = np.column_stack([frequency, heights * damping, damping, np.zeros(len(peaks))])
    return np.asarray(rows[np.argsort(-heights)])


def _with_background(problem: Problem, modes: Floats) -> Terms:
    """These modes, with the dielectric loss and those of the fixed poles that the sweep needs."""
    x, poles = problem.x, background_poles(problem.x)
    own = Terms.fixed(0.0, 0.0, 0.0, modes)
    shapes = [np.full(len(x), -1j), resonators(x, *poles.T), own.at(x), problem.measured]
    rows = problem.noise.whiten(np.vstack(shapes) * problem.noise.turn)
    norms = np.linalg.norm(rows[:-1], axis=1) + 1e-300
    loss, *sizes, factor = nnls(rows[:-1].T / norms, rows[-1], maxiter=1000)[0] / norms
    own.free[1:] = True
    own.branches[:, SIZE] *= factor or 1.0
    # The capacitor is not seen. It is as large as the modes, so that the curve has no zero.
    own.values[0, CLAMPED] = np.abs(problem.measured).max()
    terms = own.setting(0, LOSS, loss, free=True)
    for (frequency, damping), size in zip(poles, sizes, strict=True):
        if size > 0:
            terms = terms.with_branch(frequency, size, damping, moves=False)
    return terms
