"""Search the pairing together with the fit, for frequencies that do not say which mode they are.

A pairing made on the nominal model is wrong where a mode starts nearer to its neighbour's
measurement than to its own, and a fit then bends the parameters to suit it. So the measurements are
assigned at many draws of the priors, with the shapes of the modes held. That costs no eigensolve,
and leaves a few pairings to be fitted in full and compared by their probability.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.special import betaln, softmax

from piezoembed.arrays import Floats
from piezoembed.doubts import RunWarning, collecting, repeat
from piezoembed.errors import InputError, counted
from piezoembed.fit.misfit import Followed, mesh_matters
from piezoembed.fit.posterior import (
    WIDENED,
    Fitter,
    Posterior,
    Rival,
    paired_again,
    with_or_without_mesh,
)
from piezoembed.fit.reduced import Reduced, Spectrum
from piezoembed.measure import Measurements
from piezoembed.model import to_hz
from piezoembed.updating import Candidates, Pairing, UpdateOptions, pair
from piezoembed.updating.assignment import Assigner
from piezoembed.updating.shapes import repeated_modes

log = logging.getLogger(__name__)

_DRAWS, _STEPS, _PASSES, _MOST_FITS = 96, 6, 2, 6
"""The bounds of the search: its starts, the steps from each, and the full fits of each pass."""
_WIDER = 1.5
"""The draws are this much wider than the priors, so that they also reach a surprising part."""
_REACH = 4.0
"""In standard deviations of its priors, how far a mode is thought able to move."""
_PROMISING, _CLOSE = 14.0, 6.0
"""Costs above the best one's: that is worth a full fit, and that is said to be close (20 to 1)."""
_LEFT_OUT = 18.0
"""The cost of a measurement that gets no mode, about that of a miss by four deviations."""
_SCATTER = 0.1
"""The relative error beyond which a model is unlikely: one that is so far off suits any list."""
_FARTHEST, _ARRIVED = 8.0, 0.02
"""In standard deviations of the priors: the largest factor of a guess, and its last step."""
_SAME_FIT = 1e-2
"""In standard errors."""
_WIDENINGS = np.geomspace(1, 300, 30)
_MOST_LISTED = 3

_Places = tuple[tuple[int, int], ...]
"""Rows of measurements in order, each with the place of its nominal mode."""


class PairedFit(NamedTuple):
    """A pairing with the nominal modes, the measurements by those numbers, and their best fit."""

    pairing: Pairing
    data: Measurements
    best: Posterior
    rivals: tuple[Rival, ...] = ()


def fit_and_pair(
    reduced: Reduced,
    fit: Fitter,
    candidates: Candidates,
    measured: Measurements,
    options: UpdateOptions,
) -> PairedFit:
    """The most probable pairing and factors. `candidates` are the nominal modes, from the lowest.

    Numbered modes and shapes leave no doubt, and cost one fit.
    """
    with collecting(pass_on=False):
        nominal = pair(candidates, measured, options)
    sizes = []

    def noted(data: Measurements, start: Floats, by_order: bool) -> Posterior:
        best = fit(data, start, by_order)
        sizes.append(len(best.misfit.spectrum.shapes))
        return best

    search = _PairingSearch(reduced, noted, candidates, measured, options)
    found = search.best() if search.is_needed() else None
    if found is None:
        data = nominal.without_partners()
        found = PairedFit(nominal, data, noted(data, np.zeros(len(reduced.priors)), False))
    repeat(found.pairing.warnings)
    data, best = with_or_without_mesh(noted, *paired_again(noted, found.data, found.best))
    if len(best.misfit.spectrum.shapes) < max(sizes):  # a fit that lost has enlarged the basis
        best = fit(data, best.x, False)
    return found._replace(data=data, best=best)


class _Quotients:
    """The nominal modes' frequencies by Rayleigh quotients, on the shapes of one spectrum.

    The argument z is ln(factor) in units of the priors. A rigid mode has −∞ for its ln f.
    """

    def __init__(self, spectrum: Spectrum, measured: Measurements) -> None:
        reduced = spectrum.reduced
        shapes = spectrum.shapes[:, Followed(spectrum).places[spectrum.rigid :]]
        motions = shapes[: len(spectrum.mass)]
        self._reduced, self._rigid = reduced, spectrum.rigid
        self._stiffness = (reduced.stiffness @ shapes * shapes).sum(axis=1).T
        self._mass = (reduced.mass @ motions * motions).sum(axis=1).T
        if mesh_matters(reduced, measured):
            self._mass *= (1 + reduced.mesh_errors[spectrum.rigid :, None]) ** 2

    def logs(self, z: Floats) -> Floats:
        stiffness, mass = self._energies(z)
        return np.append(np.full(self._rigid, -np.inf), np.log(to_hz(stiffness / mass)))

    def slopes(self, z: Floats) -> Floats:
        """∂ ln f / ∂z, one row for each mode."""
        priors, (stiffness, mass) = self._reduced.priors, self._energies(z)
        shares = self._stiffness[:, 1:] / stiffness[:, None] - self._mass[:, 1:] / mass[:, None]
        chain = priors.weight_slopes(z * priors.uncertainties) * priors.uncertainties
        return np.vstack([np.zeros((self._rigid, len(z))), shares @ chain / 2])

    def _energies(self, z: Floats) -> tuple[Floats, Floats]:
        """Kept positive, which factors that no material can have would not do."""
        priors = self._reduced.priors
        weights = np.append(1.0, priors.weights(z * priors.uncertainties) - self._reduced.anchor)
        stiffness, mass = (
            np.maximum(parts @ weights, 1e-3 * np.abs(parts[:, 0]))
            for parts in (self._stiffness, self._mass)
        )
        return stiffness, mass


class _Guess(NamedTuple):
    """A pairing's cost and factors by the quotients, with S for which S Sᵀ is their covariance."""

    cost: float
    z: Floats
    spread: Floats
    widening: float


class _PairingSearch:
    """Costs are −2 ln of a probability, as `Posterior.cost` is."""

    def __init__(
        self,
        reduced: Reduced,
        fit: Fitter,
        candidates: Candidates,
        measured: Measurements,
        options: UpdateOptions,
    ) -> None:
        self._reduced, self._fit, self._candidates = reduced, fit, candidates
        self._measured, self._options = measured, options
        self._assigner = Assigner(candidates, measured, options)
        self._loose = [
            row for row, one in enumerate(measured.modes) if not one.is_named and one.shape is None
        ]
        self._logs = np.log([one.hz for one in measured.modes])
        self._deviations = np.array([one.hz_deviation for one in measured.modes])
        self._first_copy = np.arange(len(candidates.modes))
        for group in repeated_modes(candidates.modes.hz):
            self._first_copy[group] = group.min()
        self._random = np.random.default_rng(0)

    def is_needed(self) -> bool:
        """Whether the priors let any frequency that names no mode belong to more than one."""
        if not self._loose or self._measured.sweep:  # a sweep's branches are fitted as a curve
            return False
        zero = np.zeros(len(self._reduced.priors))
        level, slopes = self._nominal.logs(zero), self._nominal.slopes(zero)
        spreads = np.hypot.outer(self._deviations, np.linalg.norm(slopes, axis=1))
        within = np.abs(np.subtract.outer(self._logs, level)) < _REACH * spreads
        return bool((within[self._loose].sum(axis=1) != 1).any())

    def best(self) -> PairedFit | None:
        """None if no pairing can be fitted, for a reason that the nominal one will give."""
        quotients = self._nominal
        fitted: dict[_Places, tuple[float, PairedFit] | None] = {}
        for _ in range(_PASSES):
            guesses = self._guesses(quotients)
            least = min((guess.cost for guess in guesses.values()), default=0.0)
            promising = sorted(
                (places for places, guess in guesses.items() if guess.cost < least + _PROMISING),
                key=lambda places: guesses[places].cost,
            )
            new = [places for places in promising[:_MOST_FITS] if places not in fitted]
            for number, places in enumerate(new, 1):
                log.info("pairing: fit %d of %d, from %d tried", number, len(new), len(guesses))
                fitted[places] = self._fitted(places, guesses[places])
            ranked = sorted(filter(None, fitted.values()), key=lambda one: one[0])
            if not ranked:
                return None
            if len(promising) == 1 and ranked[0][1].best.widening == 1:
                break
            quotients = _Quotients(ranked[0][1].best.misfit.spectrum, self._measured)
        return _with_rivals(ranked)

    @cached_property
    def _nominal(self) -> _Quotients:
        return _Quotients(
            Spectrum(self._reduced, np.zeros(len(self._reduced.priors))), self._measured
        )

    def _guesses(self, quotients: _Quotients) -> dict[_Places, _Guess]:
        """From each start, assign and fit in turn until a pairing comes up again."""
        guesses: dict[_Places, _Guess] = {}
        count, size = len(self._reduced.nominal_hz), len(self._reduced.priors)

        def descend(z: Floats, scatter: float = 0.0) -> None:
            noise = scatter * self._random.standard_normal(count)
            for _ in range(_STEPS):
                places = self._assigned(np.exp(quotients.logs(z) + noise))
                if not places or places in guesses:
                    return
                guesses[places] = self._guess(quotients, places, z)
                z, noise = guesses[places].z, 0 * noise

        descend(np.zeros(size))
        for z in _WIDER * self._random.standard_normal((_DRAWS, size)):
            descend(z)
        # Pairings that differ in one or two peaks lie near each other.
        leaders = sorted(guesses.values(), key=lambda guess: guess.cost)[:_MOST_FITS]
        for draw in range(_DRAWS // 2 if leaders else 0):
            near = leaders[draw % len(leaders)]
            step = near.spread @ self._random.standard_normal(size)
            descend(near.z + 2 * step, 2 * near.widening * float(np.median(self._deviations)))
        return guesses

    def _assigned(self, hz: Floats) -> _Places:
        known = np.zeros(len(self._candidates.modes))  # a mode at 0 Hz is given to nothing
        known[: len(hz)] = hz[: len(known)]
        places = self._assigner.at(known)
        return tuple(sorted(places.items())) if known[list(places.values())].all() else ()

    def _guess(self, quotients: _Quotients, places: _Places, z: Floats) -> _Guess:
        """The fit of the frequencies alone, at the widening of their errors that suits it best."""
        rows, modes = np.transpose(places)
        deviations = self._deviations[rows]
        for _ in range(_STEPS):
            slopes = quotients.slopes(z)[modes] / deviations[:, None]
            misses = (self._logs[rows] - quotients.logs(z)[modes]) / deviations + slopes @ z
            sizes, directions = np.linalg.eigh(slopes @ slopes.T)
            variances = np.add.outer(_WIDENINGS**2, np.maximum(sizes, 0))
            costs = ((misses @ directions) ** 2 / variances + np.log(variances)).sum(axis=1)
            costs += self._price_of_scatter(_WIDENINGS) + WIDENED * (_WIDENINGS > 1)
            least = int(costs.argmin())
            aim = slopes.T @ directions @ (misses @ directions / variances[least])
            z, last = np.clip(aim, -_FARTHEST, _FARTHEST), z
            if np.abs(z - last).max() < _ARRIVED:
                break
        widening = float(_WIDENINGS[least])
        weighted = np.vstack([slopes / widening, np.eye(len(z))])
        spread = np.linalg.inv(np.linalg.qr(weighted, mode="r"))
        cost = costs[least] + self._price(places, quotients.logs(z))
        return _Guess(float(cost), z, spread, widening)

    def _price_of_scatter(self, widening: Floats | float) -> Floats:
        return np.asarray((widening * np.median(self._deviations) / _SCATTER) ** 2)

    def _price(self, places: _Places, logs: Floats) -> float:
        """For the modes that a pairing says were missed, and the measurements that it leaves out.

        The chance that a test finds a mode is unknown. So the first miss in a full list costs much,
        and one more in a sparse list costs little. A repeated mode shows as one peak.
        """
        taken = [place for _, place in places]
        logs = logs[: len(self._first_copy)]
        expected = np.isfinite(logs) & (logs < logs[taken].max())
        electrodes = [self._measured.modes[row].electrodes for row in self._loose]
        if all(electrodes):  # an analyser does not show what its electrode hardly sees
            shares = [self._candidates.shares.get(name) for name in set().union(*electrodes)]
            if known := [share[: len(logs)] for share in shares if share is not None]:
                strength = np.max(known, axis=0)
                expected &= strength >= strength[taken].min()
        found = set(self._first_copy[taken])
        missed = set(self._first_copy[np.flatnonzero(expected)]) - found
        left_out = len(self._measured.modes) - len(places)
        return float(-2 * betaln(len(found) + 1, len(missed) + 1) + _LEFT_OUT * left_out)

    def _fitted(self, places: _Places, guess: _Guess) -> tuple[float, PairedFit] | None:
        priors = self._reduced.priors
        start = guess.z * priors.uncertainties
        while not priors.admit(priors.weights(start)):
            start /= 2
        # A pairing can be impossible, as where an electrode does not see the mode that it is given.
        with suppress(InputError, la.LinAlgError), collecting(pass_on=False):
            pairing = pair(self._candidates, self._measured, self._options, dict(places))
            data = pairing.without_partners()
            best = self._fit(data, start, False)
            logs = _Quotients(best.misfit.spectrum, data).logs(best.x / priors.uncertainties)
            if not self._passes_over_a_mode(places, np.exp(logs)):
                price = self._price(places, logs) + float(self._price_of_scatter(best.widening))
                return best.cost + price, PairedFit(pairing, data, best)
        return None

    def _passes_over_a_mode(self, places: _Places, hz: Floats) -> bool:
        """A frequency may be left out for want of a mode, but not because it spoils the fit."""
        free = np.delete(hz, [place for _, place in places])
        left_out = self._measured.hz[[row for row in self._loose if row not in dict(places)]]
        distances = np.abs(np.divide.outer(free, left_out) - 1)
        return bool((distances <= self._options.frequency_limit).any())


def _with_rivals(ranked: list[tuple[float, PairedFit]]) -> PairedFit:
    """The first, with the others that end at another fit, and a warning if one comes close."""
    distinct: list[tuple[float, PairedFit]] = []
    for cost, found in ranked:
        if not any(_is_same(found, other) for _, other in distinct):
            distinct.append((cost, found))
    (least, first), *others = distinct
    chances = softmax([-cost / 2 for cost, _ in distinct])[1:]
    rivals = tuple(
        Rival(found.best.x - first.best.x, float(chance))
        for (_, found), chance in zip(others, chances, strict=True)
    )
    pairing = first.pairing
    if close := [(cost, found) for cost, found in others if cost < least + _CLOSE]:
        cost, second = close[0]
        doubt = RunWarning(
            "pairing",
            f"{counted(len(close), 'other pairing')} would fit about as well. The next, at odds of "
            f"1 to {np.exp((cost - least) / 2):.2g}, {_difference(pairing, second.pairing)}. The "
            "errors are widened to match; give a mode's number, or measure more modes",
        )
        pairing = replace(pairing, warnings=(*pairing.warnings, doubt))
    return first._replace(pairing=pairing, rivals=rivals)


def _is_same(one: PairedFit, other: PairedFit) -> bool:
    """Copies of a repeated mode, or two that have mixed, give one fit under several numbers."""
    values = [[x.value for x in found.best.misfit.quantities] for found in (one, other)]
    return (
        len(values[0]) == len(values[1])
        and one.best.distance(other.best.x) < _SAME_FIT
        and np.allclose(values[0], values[1], rtol=1e-3, atol=0)
    )


def _difference(chosen: Pairing, other: Pairing) -> str:
    def numbers(pairing: Pairing) -> Mapping[int, int]:
        return dict(zip(pairing.measured.tolist(), (pairing.places + 1).tolist(), strict=True))

    first, second = numbers(chosen), numbers(other)
    changes = [
        f"{one.hz:g} Hz to " + (f"mode {second[row]}" if row in second else "no mode")
        for row, one in enumerate(chosen.given)
        if first.get(row) != second.get(row)
    ]
    more = [f"{len(changes) - _MOST_LISTED} more"] if len(changes) > _MOST_LISTED else []
    return "gives " + ", ".join([*changes[:_MOST_LISTED], *more])
