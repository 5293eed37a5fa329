"""A fitted part's admittance with its errors, from those of its modes.

Near a peak the curve is far from linear in a frequency, so the errors are drawn and not summed.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from piezoembed.arrays import Floats, Numbers
from piezoembed.errors import InputError, suggest
from piezoembed.fit.calibration import Calibration
from piezoembed.fit.model_error import usual_scatter
from piezoembed.model import Losses
from piezoembed.response.lossy import LossySum
from piezoembed.response.modal import ModalSum
from piezoembed.updating.curves import lossy_sum

_DRAWS, _BAND = 200, (0.025, 0.975)
_MEASURED_Q, _OTHER_Q, _OTHER_CAPACITANCE = 0.05, 0.3, 0.1
"""Relative standard deviations."""
MAX_POINTS = 100_000


class PredictedCurve(NamedTuple):
    """A part's admittance in siemens, and the bounds that hold its magnitude 19 times in 20."""

    hz: Floats
    admittance: Numbers
    low: Floats
    high: Floats


def predicted_curve(
    fit: Calibration, response: ModalSum, losses: Losses, hz: ArrayLike, electrode: str | None
) -> PredictedCurve:
    """`response` and `losses` are those of the fitted model after its update."""
    name = electrode or response.electrodes[0]
    if name not in response.electrodes:
        hint = suggest(name, response.electrodes)
        raise InputError(f"the fit has nothing of the electrode {name!r}; {hint}")
    hz, modes = np.atleast_1d(np.asarray(hz, float)), fit.modes.hz
    top = max([*fit.measured.hz, *(one.hz for one in fit.predictions)])
    if hz.ndim != 1 or not 0 < len(hz) <= MAX_POINTS or not ((hz > 0) & (hz <= top)).all():
        raise InputError(
            f"give up to {MAX_POINTS:,} frequencies above 0 and up to {top:.6g} Hz, the highest "
            "mode that is known with its error; for more, solve for more modes"
        )
    lossy, port = lossy_sum(response, losses), response.electrodes.index(name)
    centres = np.zeros((3, len(response.poles)))
    deviations = np.outer([usual_scatter("hz"), 1.0, _OTHER_Q], np.ones(len(response.poles)))
    deviations[:, response.known :] = 0  # those stand for the rest, which the level covers
    for one in fit.predictions:
        centres[0, one.mode] = np.log(one.hz / modes[one.mode])
        deviations[0, one.mode] = one.standard_error_hz / one.hz
    for k in (k for k in fit.couplings if k.electrode == name):
        deviations[1, k.mode] = k.standard_error / k.k_eff
    for own in fit.measured.modes:
        deviations[0, own.mode] = own.hz_deviation
        if name in own.couplings:
            deviations[1, own.mode] = own.k_deviation
        if own.q:
            deviations[2, own.mode] = _MEASURED_Q
    measured = [x.deviation for x in fit.measured.capacitances if x.farads and x.electrode == name]
    random = np.random.default_rng(0)
    draws = centres + deviations * random.standard_normal((_DRAWS, *centres.shape))
    sizes = np.abs([_changed(lossy, *draw).admittances(hz)[:, port] for draw in draws])
    sizes *= np.exp(random.normal(0, min(measured, default=_OTHER_CAPACITANCE), (_DRAWS, 1)))
    low, high = np.quantile(sizes, _BAND, axis=0)
    return PredictedCurve(hz, _changed(lossy, *centres).admittances(hz)[:, port], low, high)


def _changed(lossy: LossySum, hz: Floats, couplings: Floats, losses: Floats) -> LossySum:
    """With each pole's ln f and ln(1 / Q) greater by these, and its k_eff by this part."""
    total, thetas = lossy.total, np.exp(hz) * (1 + couplings)
    total = replace(
        total,
        poles=total.poles * np.exp(2 * hz),
        left=total.left * thetas,
        right=total.right * thetas[:, None],
    )
    change, ratios = lossy.coupling_change * thetas, lossy.ratios * np.exp(losses)
    return replace(lossy, total=total, coupling_change=change, ratios=ratios)
