"""Pairs of a resonance and an antiresonance in a measured sweep."""

import logging

import numpy as np

from piezoembed.arrays import Floats, Numbers
from piezoembed.io.measurements.values import Curve, ResonancePair

log = logging.getLogger(__name__)

_LEAST_SWING = 0.02
_NOISE_WIDTHS = 12


def pick_resonances(curve: Curve) -> list[ResonancePair]:
    """The series and parallel resonances, at the peaks of conductance and of resistance.

    A mode shows as a peak of |Y|/ω and then a dip, both clear of the noise, with a swing of the
    phase between them. Each frequency is then placed between the samples by a circle fit.
    """
    from scipy.signal import find_peaks

    hz, admittance = curve.hz, curve.admittance
    level = np.log(np.abs(admittance) / hz)
    prominence = max(_LEAST_SWING, _NOISE_WIDTHS * _noise(level))
    peaks, dips = (find_peaks(sign * level, prominence=prominence)[0] for sign in (1, -1))
    pairs = []
    for peak, following in zip(peaks, [*peaks[1:], len(hz)], strict=False):
        between = dips[(dips > peak) & (dips < following)]
        if not between.size:
            if following == len(hz):
                log.warning(
                    "%s: the peak at %g Hz has no antiresonance within the sweep, and is left out",
                    curve.place,
                    hz[peak],
                )
            continue
        dip = int(between[np.argmin(level[between])])
        window = slice(peak - 1, dip + 2)
        if _phase_swing(admittance, peak, dip) < 0.25 * min(level[peak] - level[dip], 1):
            continue  # a glitch, or a change of the analyser's range
        series, parallel = _centre(hz, admittance, window), _centre(hz, 1 / admittance, window)
        if series < parallel:
            pairs.append(ResonancePair(series, parallel))
    return pairs


def _noise(level: Floats) -> float:
    """The standard deviation of single samples, from the median of their second differences."""
    return float(np.median(np.abs(np.diff(level, 2)))) / 1.65 if len(level) > 2 else 0.0


def _phase_swing(admittance: Numbers, peak: int, dip: int) -> float:
    margin = dip - peak
    return float(np.ptp(np.angle(admittance[max(peak - margin, 0) : dip + margin + 1])))


def _centre(hz: Floats, response: Numbers, window: slice) -> float:
    """Where the real part peaks: the pole p of (a + b f)/(f − p), fitted in the half-power band."""
    top = window.start + int(np.argmax(response.real[window]))
    low = np.flatnonzero(response.real < response.real[top] / 2)
    first = max(low[low < top].max(initial=0), window.start - (window.stop - window.start))
    last = min(low[low > top].min(initial=len(hz) - 1), 2 * window.stop - window.start)
    if not first < top < last:
        return float(hz[top])
    band = slice(first, last + 1)
    span = hz[last] - hz[first]
    x, y = (hz[band] - hz[top]) / span, response[band] / abs(response[top])
    pole = np.linalg.lstsq(np.column_stack([y, np.ones_like(x), x]), x * y)[0][0]
    return float(hz[top] + span * pole.real if x[0] < pole.real < x[-1] else hz[top])
