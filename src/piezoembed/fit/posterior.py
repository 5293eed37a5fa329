"""The most probable factors of a reduced model, their covariance, and their pairing."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.optimize import least_squares, linear_sum_assignment
from scipy.special import chdtri

from piezoembed.arrays import Floats, Ints
from piezoembed.errors import InputError
from piezoembed.fit.mesh_error import EXACT, SIMULATED
from piezoembed.fit.misfit import Followed, Misfit, misfit_at, spectrum_costs
from piezoembed.fit.reduced import Reduced
from piezoembed.measure import Measurements

log = logging.getLogger(__name__)

FALSE_ALARMS = 0.01
HOPELESS = 0.01
"""The share of the squares that a step of first order may leave, and a whole fit still remove."""
WIDENED = 6.0
"""The cost of doubting the stated uncertainties: odds of 20 to 1."""
_LARGEST = np.log(1e4)
"""Of |ln(factor)|."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """x = ln(factor), fitted with the measurements' uncertainties times `widening`."""

    x: Floats
    misfit: Misfit
    widening: float = 1.0

    @cached_property
    def root(self) -> Floats:
        """R, for which RᵀR is the inverse covariance of x in units of its priors."""
        priors = self.misfit.spectrum.reduced.priors.uncertainties
        stacked = np.vstack([self.misfit.jacobian * priors / self.widening, np.eye(len(priors))])
        return np.asarray(np.linalg.qr(stacked, mode="r"))

    @cached_property
    def spread(self) -> Floats:
        """S, for which S Sᵀ is the covariance of x."""
        priors = self.misfit.spectrum.reduced.priors.uncertainties
        return np.asarray(priors[:, None] * la.solve_triangular(self.root, np.eye(len(priors))))

    @property
    def spare(self) -> float:
        """The measurements less the parameters that they determine: the expected sum of squares."""
        return self.misfit.count - len(self.x) + float((la.svdvals(self.root) ** -2).sum())

    @property
    def freedom(self) -> float:
        return max(self.spare, 1.0)

    @property
    def cost(self) -> float:
        """−2 ln of the probability of the measurements, but for a constant."""
        priors = self.misfit.spectrum.reduced.priors.uncertainties
        squares = self.misfit.squares / self.widening**2 + ((self.x / priors) ** 2).sum()
        volume = self.misfit.count * np.log(self.widening) + np.linalg.slogdet(self.root)[1]
        volume += self.misfit.volume
        return float(squares + 2 * volume + (WIDENED if self.widening > 1 else 0))

    @property
    def is_chance(self) -> bool:
        """Whether the stated uncertainties explain the misfit."""
        return bool(self.misfit.squares <= chdtri(self.freedom, FALSE_ALARMS))

    def distance(self, x: Floats) -> float:
        """From another x, in standard errors."""
        priors = self.misfit.spectrum.reduced.priors.uncertainties
        return float(np.linalg.norm(self.root @ ((x - self.x) / priors)))


class Rival(NamedTuple):
    """The fit of another pairing: its x less that of the chosen one, and its probability."""

    offset: Floats
    chance: float


def estimate(
    reduced: Reduced, data: Measurements, start: Floats, by_order: bool = False
) -> Posterior:
    """Fit, and if the misfit is more than chance, widen the uncertainties until it is not."""
    best = most_probable(reduced, data, start, by_order=by_order)
    if not best.is_chance:
        for _ in range(20):
            widening = max(float(np.sqrt(best.misfit.squares / best.freedom)), 1.0)
            if abs(widening / best.widening - 1) < 1e-4:
                break
            best = most_probable(reduced, data, best.x, widening, by_order=by_order)
    return best


def most_probable(
    reduced: Reduced,
    data: Measurements,
    start: Floats,
    widening: float = 1.0,
    free: Ints | None = None,
    by_order: bool = False,
) -> Posterior:
    """Minimise the squares of the misfit and of the priors, over the `free` parameters or all."""
    priors, first = reduced.priors, misfit_at(reduced, data, start, by_order)
    free = np.arange(len(start)) if free is None else free
    units = priors.uncertainties[free]

    def moved(step: Floats) -> Floats:
        x = start.copy()
        x[free] += units * step
        return x

    @lru_cache(2)
    def misfit(step: bytes) -> Misfit | None:
        x = moved(np.frombuffer(step))
        if np.abs(x).max() > _LARGEST or not priors.admit(priors.weights(x)):
            return None
        try:
            return first if np.array_equal(x, start) else misfit_at(reduced, data, x, by_order)
        except (la.LinAlgError, InputError):
            return None

    def residuals(step: Floats) -> Floats:
        found = misfit(step.tobytes())  # SciPy shortens a step whose residuals are not finite
        own = np.full_like(first.residuals, np.inf) if found is None else found.residuals
        return np.append(own / widening, moved(step)[free] / units)

    def jacobian(step: Floats) -> Floats:
        found = misfit(step.tobytes()) or first
        return np.vstack([found.jacobian[:, free] * units / widening, np.eye(len(free))])

    step = least_squares(
        residuals, np.zeros(len(free)), jacobian, ftol=1e-9, xtol=1e-10, gtol=1e-6, max_nfev=300
    ).x
    return Posterior(moved(step), misfit(step.tobytes()) or first, widening)


Fitter = Callable[[Measurements, Floats, bool], Posterior]
"""A fit from a start, with the modes followed by their shapes or else by their order."""


def with_or_without_mesh(
    fit: Fitter, data: Measurements, found: Posterior
) -> tuple[Measurements, Posterior]:
    """The same, unless the measurements clearly have the mesh's error too, as simulated ones do."""
    same, reduced = replace(data, same_mesh=True), found.misfit.spectrum.reduced
    if found.misfit.mesh is None:
        if not _is_exact(found.misfit):
            return data, found
        return same, replace(found, misfit=replace(found.misfit, is_simulated=True))
    plain, priors = misfit_at(reduced, same, found.x), reduced.priors.uncertainties
    stacked = np.block(
        [
            [plain.jacobian * priors, plain.residuals[:, None]],
            [np.eye(len(priors)), (found.x / priors)[:, None]],
        ]
    )
    # To first order, no factors leave less. That spares nearly all real parts a second fit.
    least = np.asarray(np.linalg.qr(stacked, mode="r"))[-1, -1] ** 2
    if least < HOPELESS * plain.squares + 4 * chdtri(plain.count, FALSE_ALARMS):
        other = fit(same, found.x, False)
        if _is_exact(other.misfit) or (other.widening == 1 and other.cost + SIMULATED < found.cost):
            log.info("the measurements have the mesh's own error, so that is not taken off")
            return same, other
    return data, found


def _is_exact(misfit: Misfit) -> bool:
    """Whether the factors, without their priors, meet more measurements than there are factors."""
    step, _, rank, _ = np.linalg.lstsq(misfit.jacobian, misfit.residuals)
    left = misfit.residuals - misfit.jacobian @ step
    return bool(left @ left < EXACT**2 * (misfit.count - rank))


_CLOSE = 0.05
_DECISIVE, _BETTER = 10.0, 0.1
"""Of `Posterior.cost`, for other numbers and for the same. The first is odds of 150 to 1."""


def paired_again(
    fit: Fitter, data: Measurements, found: Posterior
) -> tuple[Measurements, Posterior]:
    """The same, unless the misfit is too large and other modes explain the data far better.

    Close modes cross or trade their shapes as the parameters change, so that neither the order nor
    the nominal shape need say which of them was measured.
    """
    given, zero = data, 0 * found.x
    hz = found.misfit.spectrum.reduced.nominal_hz
    close = np.flatnonzero(np.diff(hz) < _CLOSE * hz[:-1])
    numbers = [one.mode or 0 for one in data.modes]
    if not np.isin([close, close + 1], numbers).any():
        return data, found

    def by_order() -> tuple[Measurements, Floats]:
        return _nearest(given, fit(given, zero, True))

    def without_the_worst() -> tuple[Measurements, Floats]:
        """Those that fit hardest are left out, and then given to the modes most like them."""
        errors = np.zeros(len(hz))
        for one in (one for one in found.misfit.quantities if one.mode is not None):
            errors[one.mode] += (np.log(one.value / one.measured) / one.uncertainty) ** 2
        low = close[(errors[close] + errors[close + 1]).argmax()]
        rest = tuple(one for one in data.modes if one.mode not in (low, low + 1))
        return _nearest(data, fit(replace(data, modes=rest), zero, False)) if rest else (data, zero)

    def nearest() -> tuple[Measurements, Floats]:
        return _nearest(data, found)

    for guess in (by_order, without_the_worst, nearest):
        with suppress(InputError):  # an electrode does not see the mode that it is given
            if found.widening > 1:
                other, start = guess()
                same = [one.mode for one in other.modes] == [one.mode for one in data.modes]
                trial = fit(other, start, False)
                if trial.cost < found.cost - (_BETTER if same else _DECISIVE):
                    data, found = data if same else other, trial
    return data, found


def _nearest(data: Measurements, found: Posterior) -> tuple[Measurements, Floats]:
    """The measurements, given to the modes that are most like them at a fit; and its x."""
    spectrum = found.misfit.spectrum
    places = Followed(spectrum, data.modes).places
    numbers = sorted({one.mode or 0 for one in data.modes})
    hz = spectrum.reduced.nominal_hz
    costs = np.array([np.where(np.arange(len(hz)) == number, 0, 1e-9) for number in numbers])
    for one in data.modes:
        costs[numbers.index(one.mode or 0)] += spectrum_costs(spectrum, one, places) ** 2
    costs[:, hz == 0] = np.inf
    chosen = dict(zip(numbers, linear_sum_assignment(costs)[1].tolist(), strict=True))
    modes = tuple(replace(one, mode=chosen[one.mode or 0]) for one in data.modes)
    return replace(data, modes=modes), found.x
