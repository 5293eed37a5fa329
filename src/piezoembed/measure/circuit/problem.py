"""Weighted least squares on one sweep, and the noise that weighs its points."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np
import scipy  # which loads scipy.ndimage on first use
from scipy.linalg import cho_solve, cholesky
from scipy.optimize import least_squares, nnls

from piezoembed.arrays import Bools, Floats, Ints, Numbers
from piezoembed.measure.circuit.terms import DAMPING, FREQUENCY, OVERDAMPED, Terms

LEAST_NOISE = 2e-5
"""No point counts as more exact than this share of its size, though a computed one may be."""
_NARROWEST_WINDOW = 15
_SUMMIT = 6
"""The highest points do not shape the law: a twin hidden in a sharp peak would pass for noise."""
_OUTLIER = 4.5


@dataclass(frozen=True, eq=False)
class Noise:
    """Standard deviations along and across the curve's value: of magnitude, and of phase.

    Attributes
    ----------
    turn : complex array
        Of size 1. It turns the curve's value onto the real axis.
    deviations : (points, 2) array
    kept : bool array
        False for outliers.
    scatter : float
        The rms relative noise of the magnitude.
    misfit : float
        The typical variance of the residual over that of the noise, if that is plainly above 1.
    """

    turn: Numbers
    deviations: Floats
    kept: Bools
    scatter: float = 0.0
    misfit: float = 1.0

    @property
    def variance(self) -> Floats:
        return np.asarray((self.deviations[:, 0] ** 2 + self.deviations[:, 1] ** 2) / 2)

    def whiten(self, turned: Numbers) -> Floats:
        """Rows that were multiplied by `turn`, as twice as many reals of variance 1, in place."""
        reals = turned.view(float)
        reals *= (self.kept[:, None] / self.deviations).ravel()
        return reals


def estimate_noise(x: Floats, fitted: Numbers, left: Numbers, size: Floats, unknowns: int) -> Noise:
    """The noise in the residual `left`, of a curve whose magnitude is `size`.

    Second differences hide what is smooth, such as a mode not yet found. Their variance is a law
    in the magnitude, which follows the sharpest peak, times a factor that drifts along the sweep.
    """
    turn = np.exp(-1j * np.angle(fitted))
    turned = left * turn
    rough = turned[1:-1] - (turned[:-2] + turned[2:]) / 2
    squares = np.column_stack([rough.real, rough.imag]) ** 2
    squares += 1e-6 * LEAST_NOISE**2 * _of_differences(size**2)[:, None]
    law = _law(x, size, squares.mean(axis=1))
    squares /= _of_differences(law)[:, None]
    magnitude, phase = np.log(np.median(squares, axis=0))
    if abs(magnitude - phase) > 12 / np.sqrt(len(x)):
        factor = np.column_stack([_drift(squares[:, [0]]), _drift(squares[:, [1]])])
    else:
        factor = np.tile(_drift(squares)[:, None], 2)
    factor = np.pad(factor, ((1, 1), (0, 0)), "edge") / max(1 - unknowns / (2 * len(x)), 0.25)
    deviations = np.sqrt(np.maximum(law[:, None] * factor, (LEAST_NOISE * size[:, None]) ** 2))
    whitened = np.hypot(turned.real / deviations[:, 0], turned.imag / deviations[:, 1])
    scatter = float(np.sqrt(np.mean(np.minimum(deviations[:, 0] / size, 1) ** 2)))
    # Where no circuit gets down to the noise, the quietest stretch must not bend the whole fit to
    # itself. So the misfit evens out the weights, though their level stays that of the noise.
    beyond = (np.abs(turned) ** 2 / 1.39 - 2 * np.mean(deviations**2, axis=1)) / size**2
    widened = np.sqrt(deviations**2 + max(np.median(beyond), 0) * size[:, None] ** 2)
    ratio = float(np.median(widened / deviations))
    return Noise(turn, widened / ratio, ~isolated(whitened), scatter, ratio**2)


def excess(whitened: Floats, centre: int, width: float) -> float:
    """How much more a residual holds than white noise, in features of a width near a point.

    Ripple, smoothing and a line shape that no circuit has all raise it above 1.
    """
    points = whitened.reshape(-1, 2)
    length = int(np.clip(width, 1, max(len(points) // 24, 1)))
    first = int(np.clip(centre - 24 * length, 0, max(len(points) - 48 * length, 0)))
    near = points[first : first + 48 * length]
    sums = near[: len(near) // length * length].reshape(-1, length, 2).sum(axis=1)
    level = np.median((sums**2).sum(axis=1)) / (2 * np.log(2) * length)
    return max(1.0, float(level / (1 + 2 / np.sqrt(len(sums)))))  # less its own scatter


def _of_differences(variance: Floats) -> Floats:
    return variance[1:-1] + (variance[:-2] + variance[2:]) / 4


def _law(x: Floats, size: Floats, squares: Floats) -> Floats:
    """A share of the value, a floor of admittance and a floor of impedance, by their likelihood."""
    laws = np.column_stack([size**2, 1 / x**2, size**4 * x**2])
    basis = _of_differences(laws)
    shares = np.array([np.median(squares / basis[:, 0]) / np.log(2), 0, 0])
    if len(squares) > 8 * _SUMMIT:
        rest = np.argsort(basis[:, 2])[:-_SUMMIT]
        basis, squares = basis[rest], squares[rest]
    for _ in range(6):
        expected = basis @ shares
        design = basis / expected[:, None]
        norms = np.sqrt(np.einsum("ij,ij->j", design, design))
        shares = nnls(design / norms, np.minimum(squares / expected, 6))[0] / norms
    return np.asarray(laws @ shares)


def _drift(squares: Floats) -> Floats:
    """The local mean, without outliers. A narrower window counts as far as it shows more."""
    parts, squares = squares.shape[1], squares.mean(axis=1)
    typical, limit = ((0.455, 14), (0.693, 8))[parts - 1]  # the median and the far tail of χ²
    pilot = (
        np.maximum(scipy.ndimage.median_filter(squares, 31, mode="mirror"), np.median(squares))
        / typical
    )
    usual = (squares < limit * pilot).astype(float)
    squares = squares * usual
    level = np.full(len(squares), np.log(squares.sum() / usual.sum()))
    windows = _NARROWEST_WINDOW * 3 ** np.arange(12)
    for window in windows[windows < len(squares)][::-1]:
        total, count = (
            scipy.ndimage.uniform_filter1d(one, window, mode="mirror") for one in (squares, usual)
        )
        scatter = 4 / (parts * window)  # of the logarithm; neighbouring differences are correlated
        step = np.log(np.maximum(total / np.maximum(count, 1e-9), 1e-6 * np.exp(level))) - level
        shown = scipy.ndimage.uniform_filter1d(step**2, 3 * window, mode="mirror")
        level += step * (1 - 2 * scatter / np.maximum(shown, 2 * scatter))
    return np.asarray(np.exp(level))


def spikes(measured: Numbers) -> Bools:
    """Single points that leave a curve, while their two neighbours agree. It needs no fit."""
    around = np.pad(measured, 1, "reflect")
    before, after = around[:-2], around[2:]
    size = np.maximum(np.abs(before), np.abs(after))
    jump = np.abs(measured - (before + after) / 2) / size
    usual = scipy.ndimage.median_filter(jump, 31, mode="mirror")
    found = jump > 3 * np.abs(after - before) / size + 4 * usual
    found[[0, -1]] = jump[[0, -1]] > 0.5
    return np.asarray(found)


def isolated(whitened: Floats) -> Bools:
    """Points far outside the noise, whose neighbours are not: a mode has skirts."""
    far, last = np.flatnonzero(whitened > _OUTLIER), len(whitened) - 1
    around = whitened[last - np.abs(last - np.abs(far[:, None] + np.arange(-4, 5)))]  # mirrored
    isolated = np.zeros(len(whitened), bool)
    typical = np.sort(around)[:, 4]
    isolated[far] = whitened[far] > np.where(typical > 2.5, 8, 3) * typical
    return isolated


def correlation_length(whitened: Floats) -> float:
    """How many neighbouring points of a residual count as one; 1 unless that is plain to see."""
    points = whitened.view(complex)
    spectrum = np.abs(np.fft.fft(points, 2 * len(points))) ** 2
    correlation = np.fft.ifft(spectrum).real[1 : len(points) // 4 + 1] / max(
        spectrum.mean(), 1e-300
    )
    plain = np.logical_and.accumulate(correlation > 2.5 / np.sqrt(len(whitened)))
    return float(1 + 2 * correlation[plain].sum())


REACH = 4.0
"""Poles stay within this factor of the sweep's ends. Further ones look the same from inside."""
LEAST_DAMPING = 1e-9
_MOST_COUPLING_LOSS = 0.25
_STRETCH, _LEAST_STRETCHES = 0.1, 200
_LEAST_LOSS = -0.01  # a slight error of phase must not pass for modes; passivity comes last
_RIDGE = 1e-13


@dataclass(frozen=True, eq=False)
class Problem:
    """A measured complex capacitance at ascending frequencies x, both of order 1, and its noise."""

    x: Floats
    measured: Numbers
    noise: Noise
    _curves: WeakKeyDictionary[Terms, Numbers] = field(default_factory=WeakKeyDictionary)

    @classmethod
    def unfitted(cls, x: Floats, measured: Numbers) -> Self:
        """With the same relative error everywhere, which needs no fit."""
        size = np.abs(measured)
        deviations = 0.01 * np.column_stack([size, size])
        return cls(x, measured, Noise(np.ones(len(x), complex), deviations, ~spikes(measured)))

    @property
    def far_poles(self) -> Floats:
        """The frequency and damping of the stand-ins for all modes far below, and far above."""
        return np.array([[self.x[0] / REACH, 1e-3], [self.x[-1] * REACH, 1e-3]])

    def reweighted(self, terms: Terms, *, settled: bool = False) -> Self:
        """With the noise that a fit leaves.

        Weights from measured sizes are safe while modes are missing, but they bias the result.
        """
        fitted = self.fitted(terms)
        size = np.abs(fitted) if settled else np.maximum(np.abs(fitted), np.abs(self.measured))
        noise = estimate_noise(self.x, fitted, self.measured - fitted, size, int(terms.free.sum()))
        return replace(self, noise=noise).trusting_peaks(terms)

    def trusting_peaks(self, terms: Terms) -> Self:
        """The two points beside a peak narrower than the step are all that shows its height."""
        after, widths = self.places(terms)
        after = after[(widths < 2) & self.modes(terms)]
        kept = self.noise.kept.copy()
        kept[after - 1] = kept[after] = True
        return replace(self, noise=replace(self.noise, kept=kept))

    def doubting(self, terms: Terms) -> Self:
        """Without the points that are outliers of another fit too."""
        kept = self.noise.kept & ~isolated(np.abs(self.residual(terms).view(complex)))
        return replace(self, noise=replace(self.noise, kept=kept))

    def places(self, terms: Terms) -> tuple[Ints, Floats]:
        """For each branch, the point after its resonance, and its half-power width in points."""
        frequency, damping = terms.branches[:, FREQUENCY], terms.branches[:, DAMPING]
        edges = frequency * (1 + np.outer([-0.5, 0.5], damping))
        low, high = np.interp(edges, self.x, np.arange(len(self.x)))
        return self._after(frequency), high - low

    def _after(self, frequency: Floats) -> Ints:
        return 1 + np.searchsorted(self.x[1:-1], frequency)

    @cached_property
    def _steps(self) -> Floats:
        """The one before each point, and one after the last."""
        return np.pad(np.diff(self.x), 1, "edge")

    def modes(self, terms: Terms) -> Bools:
        """Which branches resonate where the sweep has points: not beyond it, nor in a gap."""
        x, frequency, damping = self.x, terms.branches[:, FREQUENCY], terms.branches[:, DAMPING]
        after, steps = self._after(frequency), self._steps
        distance = np.minimum(frequency - x[after - 1], x[after] - frequency)
        reach = np.maximum(10 * np.maximum(steps[after - 1], steps[after + 1]), frequency * damping)
        return np.asarray((distance >= 0) & (distance <= reach) & (damping <= OVERDAMPED))

    def condensed(self, terms: Terms, poles: Floats | None = None) -> Self:
        """Fewer points that say the same about circuits near `terms`, and about more `poles`.

        The residual is averaged over stretches within which no branch changes much.
        """
        x, noise = self.x, self.noise
        if len(x) < 2 * _LEAST_STRETCHES:
            return self
        fitted, steps = self.fitted(terms), np.diff(x)
        change = np.maximum(np.abs(np.diff(fitted) / fitted[1:]), steps / x[1:])
        own = terms.branches[:, [FREQUENCY, DAMPING]]
        for f, g in own if poles is None else np.vstack([own, poles]):
            np.maximum(change, steps / (np.abs(x[1:] - f) + f * g / 2), out=change)
        share = np.clip(change / _STRETCH, _LEAST_STRETCHES / len(x), 1)
        alone = np.append(True, share == 1)
        starts = np.flatnonzero(alone | (np.diff(np.cumsum(share) // 1, prepend=[-1, 0]) > 0))
        weights = (noise.kept[:, None] + 1e-12) / noise.deviations**2
        turned = ((self.measured - fitted) * noise.turn).view(float).reshape(-1, 2)
        totals = np.add.reduceat(weights, starts)
        left = (np.add.reduceat(weights * turned, starts) / totals).view(complex)[:, 0]
        both = weights.sum(axis=1)
        centres = np.add.reduceat(both * x, starts) / totals.sum(axis=1)
        turn = np.exp(1j * np.angle(np.add.reduceat(both * noise.turn, starts)))
        noise = Noise(turn, totals**-0.5, np.ones(len(starts), bool))
        return type(self)(centres, terms.at(centres) + left / turn, noise)

    def fitted(self, terms: Terms) -> Numbers:
        if terms not in self._curves:
            self._curves[terms] = terms.at(self.x)
        return self._curves[terms]

    def residual(self, terms: Terms) -> Floats:
        return self.noise.whiten((self.fitted(terms) - self.measured) * self.noise.turn)

    def cost(self, terms: Terms) -> float:
        """χ²."""
        residual = self.residual(terms)
        return float(residual @ residual)

    def jacobian(self, terms: Terms, wanted: Bools) -> Floats:
        """A row for each wanted value."""
        return self.noise.whiten(terms.derivatives(self.x, wanted, self.noise.turn))

    def covariance(self, terms: Terms) -> Floats:
        """Of the free values, if the noise is white and as estimated."""
        return inverse_gram(self.condensed(terms).jacobian(terms, terms.free))

    def errors(self, terms: Terms) -> Floats:
        """The standard errors, as a table like the values."""
        errors = np.zeros_like(terms.values)
        errors[terms.free] = np.sqrt(np.diag(self.covariance(terms)))
        return errors

    def solve(self, terms: Terms, steps: int = 25, tolerance: float = 0.2) -> Terms:
        """Lower χ² until a step gains less than `tolerance`, or less than a misfit warrants."""
        tolerance *= min(self.noise.misfit, 50)
        for _ in range(3):
            few = self.condensed(terms)
            start, terms = terms, few._descend(terms, self.bounds(terms), steps, tolerance)
            if few is self or few.cost(start) < 20 * few.cost(terms):
                break  # else it moved too far for the condensed points to hold
        return terms

    def _descend(self, terms: Terms, bounds: Floats, steps: int, tolerance: float) -> Terms:
        """A trust-region step depends only on the Gram matrix of the residual and the Jacobian.

        So SciPy gets their small triangular factor, and its work does not grow with the points.
        """
        first = np.eye(1, terms.free.sum() + 1)[0]
        latest = terms

        def length(unknowns: Floats) -> Floats:
            nonlocal latest
            latest = terms.moved_to(unknowns)
            return np.asarray(np.linalg.norm(self.residual(latest)) * first)

        def factor(unknowns: Floats) -> Floats:
            known = np.array_equal(latest.values[terms.free], unknowns)
            here = latest if known else terms.moved_to(unknowns)
            residual, rows = self.residual(here), self.jacobian(here, terms.free)
            rows = np.vstack([residual, rows])
            triangle, norms = _scaled_factor(rows @ rows.T)
            return np.asarray((triangle * norms)[:, 1:])

        low, high = bounds[:, terms.free]
        start = np.clip(terms.values[terms.free], low, high)
        found = least_squares(
            length,
            start,
            factor,
            (low, high),
            x_scale="jac",
            ftol=tolerance / (2 * len(self.x)),
            xtol=1e-15,
            gtol=None,
            max_nfev=steps,
        )
        return terms.moved_to(found.x)

    def bounds(self, terms: Terms) -> Floats:
        """Tables of the lowest and of the highest values."""
        low, high = both = np.empty((2, *terms.values.shape))
        low[0], high[0] = [0, _LEAST_LOSS, 0, -np.inf], np.inf
        low[1:] = self.x[0] / REACH, 0, LEAST_DAMPING, -_MOST_COUPLING_LOSS
        high[1:] = self.x[-1] * REACH, np.inf, 1e3 * self.x[-1] / self.x[0], _MOST_COUPLING_LOSS
        return both


def inverse_gram(rows: Floats) -> Floats:
    """(rows rowsᵀ)⁻¹, which is huge but finite where rows depend on each other."""
    triangle, norms = _scaled_factor(rows @ rows.T)
    return np.asarray(cho_solve((triangle, False), np.diag(1 / norms)) / norms[:, None])


def _scaled_factor(gram: Floats) -> tuple[Floats, Floats]:
    norms = np.sqrt(np.maximum(np.diag(gram), 1e-100))
    scaled = gram / np.outer(norms, norms)
    np.fill_diagonal(scaled, 1 + _RIDGE * len(gram))
    return cholesky(scaled, check_finite=False), norms
