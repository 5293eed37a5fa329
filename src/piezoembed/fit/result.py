"""What a fit of parameters says: the factors, the misfit, and the modes that it predicts."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.sparse.csgraph import connected_components

from piezoembed.arrays import Floats, Ints
from piezoembed.charts.fit_tables import fit_tables
from piezoembed.charts.markup import tag
from piezoembed.charts.tables import warning_list
from piezoembed.doubts import RunWarning
from piezoembed.fit.mesh_error import COUPLING, MeshAllowance
from piezoembed.fit.misfit import Misfit, coupling_of
from piezoembed.fit.model_error import ModelError, borrowed_coupling
from piezoembed.fit.parameter import Priors
from piezoembed.fit.posterior import Posterior, Rival
from piezoembed.fit.reduced import Spectrum
from piezoembed.measure import Measurements
from piezoembed.model import Factor, to_hz
from piezoembed.updating.verdict import MeshShare, mesh_warnings

_WEAK = 0.5
"""A combination of factors is undetermined if it keeps more than this part of its prior error."""
_UNSEEN, _SURPRISE, _LIKENESS = 0.8, 3.5, 0.7
_WEAKEST = 0.01
"""The least k_eff that is predicted."""
_Measured = Collection[tuple[int, str | None]]


class Residual(NamedTuple):
    """A measured "hz", "k_eff", "farads" or "shape", and the model's value before and after.

    `mode` counts the nominal model's from 0. A shape's value is its MAC.
    """

    kind: str
    mode: int | None
    electrode: str | None
    measured: float
    uncertainty: float
    before: float
    after: float


class Prediction(NamedTuple):
    """A mode that was not measured. `mode` counts the fitted model's from 0.

    `hz` is the part's frequency: the fitted model's, less the estimated error of its mesh.
    """

    mode: int
    hz: float
    standard_error_hz: float


class PredictedCoupling(NamedTuple):
    """A k_eff that was not measured. `mode` counts the fitted model's from 0."""

    mode: int
    electrode: str
    k_eff: float
    standard_error: float


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Factors fitted to measurements.

    Attributes
    ----------
    factors, residuals, warnings : tuples
        Of `Factor`, `Residual` and `RunWarning`.
    predictions, couplings : tuples
        The frequencies, and each k_eff over 0.01, that were not measured. Their standard errors
        allow for the model's own error, and are widest for a mode unlike the measured ones.
    covariance : array
        Of the logarithms of the factors, with what they may take up of the model's own error.
    confounded : tuple of tuples
        The groups of parameters that the measurements cannot tell apart.
    misfit_before, misfit_after : float
        The rms of the residuals, in standard deviations, less what the mesh explains.
    widening : float
        The factor by which those were too small for the misfit that remains; usually 1.
    """

    factors: tuple[Factor, ...]
    covariance: Floats
    confounded: tuple[tuple[str, ...], ...]
    residuals: tuple[Residual, ...]
    misfit_before: float
    misfit_after: float
    widening: float
    predictions: tuple[Prediction, ...]
    warnings: tuple[RunWarning, ...]
    couplings: tuple[PredictedCoupling, ...] = field(default=(), kw_only=True)

    @property
    def left_to_embed(self) -> dict[str, float]:
        """The largest relative difference that remains, for each kind of measurement."""
        left: dict[str, float] = {}
        for one in self.residuals:
            left[one.kind] = max(left.get(one.kind, 0.0), abs(one.after / one.measured - 1))
        return left

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with modes counted from 1."""
        return {
            "parameters": [one.to_dict() for one in self.factors],
            "predictions": [one._asdict() | {"mode": one.mode + 1} for one in self.predictions],
            "predicted_couplings": [x._asdict() | {"mode": x.mode + 1} for x in self.couplings],
            "warnings": [one.to_dict() for one in self.warnings],
            "fit": {
                "misfit_before": self.misfit_before,
                "misfit_after": self.misfit_after,
                "widening": self.widening,
                "left_to_embed": self.left_to_embed,
                "confounded": [list(group) for group in self.confounded],
                "covariance": self.covariance.tolist(),
                "residuals": [
                    one._asdict() | {"mode": None if one.mode is None else one.mode + 1}
                    for one in self.residuals
                ],
            },
        }

    def __repr__(self) -> str:
        shown = [f"{one} × {one.factor:.4g} ± {one.standard_error:.2g}" for one in self.factors]
        listed = ", ".join(shown) if len(shown) <= 4 else f"{len(shown)} factors"
        misfit = f"misfit {self.misfit_before:.3g} to {self.misfit_after:.2g}"
        return f"<{type(self).__name__}: {listed}; {misfit}>"

    def _repr_html_(self) -> str:
        facts = self.to_dict()
        return tag("div", *warning_list(facts), *fit_tables(facts))


def fit_of(
    found: Posterior,
    before: Misfit,
    places: Ints,
    given: Measurements,
    rivals: Sequence[Rival] = (),
) -> Fit:
    """`places` are the reduced model's modes in the order of the fitted model's.

    `given` has the numbers of the modes with which the fit began. `rivals` widen the errors.
    """
    priors, after = found.misfit.spectrum.reduced.priors, found.misfit
    spread = np.column_stack([found.spread, *(np.sqrt(x.chance) * x.offset for x in rivals)])
    values = [one.value for one in before.quantities]
    own = {kind: ModelError.of(found, values, kind) for kind in ("hz", "k_eff", "farads")}
    taken_up = [] if after.is_simulated else [one.spread for one in own.values()]
    whole = np.column_stack([spread, *taken_up])
    factors = factors_of(priors, found.x, whole)
    groups = confounded(found.spread / priors.uncertainties[:, None])
    residuals = tuple(
        Residual(*first, last.value)
        for first, last in zip(before.quantities, after.quantities, strict=True)
    )
    followed, errors = after.followed.places, after.spectrum.reduced.mesh_errors
    measured = {(followed[x.mode], x.electrode) for x in residuals if x.mode is not None}
    predictor = Predictor(
        after.spectrum, followed, spread, own["hz"], own["k_eff"], errors, after.mesh
    )
    wanted = {mode: at for mode, at in enumerate(places.tolist()) if at >= after.spectrum.rigid}
    widened = ", once their uncertainties are widened" if found.widening > 1 else ""
    return Fit(
        factors=factors,
        covariance=whole @ whole.T,
        confounded=tuple(tuple(str(factors[place]) for place in group) for group in groups),
        residuals=residuals,
        misfit_before=before.rms,
        misfit_after=after.rms,
        widening=found.widening,
        predictions=tuple(predictor.frequencies(wanted, measured)),
        couplings=tuple(predictor.couplings(wanted, measured)),
        warnings=(
            *(
                doubts_of_mesh(residuals, errors[[x.mode or 0 for x in residuals]])
                if after.mesh
                else ()
            ),
            *_doubts_of_misfit(found),
            *doubts_of_factors(factors_of(priors, found.x, spread), groups, remark=widened),
            *_doubts_of_modes(after, given),
        ),
    )


def factors_of(priors: Priors, x: Floats, spread: Floats) -> tuple[Factor, ...]:
    """From their logarithms, and S for which S Sᵀ is the covariance of those."""
    errors = np.exp(x) * np.linalg.norm(spread, axis=1)
    columns = priors.names, priors.properties, np.exp(x), errors, priors.uncertainties
    return tuple(map(Factor, *(one.tolist() for one in columns)))


@dataclass(frozen=True, eq=False)
class Predictor:
    """What was not measured, with the errors of the factors and the model's own.

    `followed` has the place in the spectrum of each mode that its reduced model describes. The
    methods take the places of the modes that are wanted, by their numbers, and the measured pairs
    of a place and an electrode, which is None for a frequency.
    """

    spectrum: Spectrum
    followed: Ints
    spread: Floats
    hz_error: ModelError
    k_error: ModelError
    mesh_errors: Floats
    mesh: MeshAllowance | None

    def frequencies(self, wanted: Mapping[int, int], measured: _Measured) -> Iterator[Prediction]:
        for mode, place in wanted.items():
            if (place, None) not in measured:
                value = self.spectrum.values[place]
                hz, slopes = float(to_hz(value)), self.spectrum.value_slopes(place) / (2 * value)
                doubt = 0.0
                if self.mesh:
                    excess, its_slopes, doubt = self.mesh.taken_off(self._mesh_error(place))
                    hz, slopes = hz * math.exp(-excess), slopes - its_slopes
                variance = self._variance(self.hz_error, place, slopes) + doubt
                yield Prediction(mode, hz, hz * math.sqrt(variance))

    def couplings(
        self, wanted: Mapping[int, int], measured: _Measured
    ) -> Iterator[PredictedCoupling]:
        spectrum = self.spectrum
        for name in spectrum.reduced.electrodes[spectrum.reduced.prepared].tolist():
            distances = np.abs(spectrum.distances(name))
            for mode, place in wanted.items():
                is_seen = distances[place] > _WEAKEST**2 * spectrum.values[place]
                if is_seen and (place, name) not in measured:
                    k_eff, slopes = coupling_of(spectrum, place, name)[:2]
                    borrowed = borrowed_coupling(spectrum, name, place, self.hz_error.seen)
                    variance = self._variance(self.k_error, place, slopes)
                    variance += (COUPLING * self._mesh_error(place)) ** 2
                    error = math.hypot(k_eff * math.sqrt(variance), borrowed)
                    yield PredictedCoupling(mode, name, k_eff, error)

    def _mesh_error(self, place: int) -> float:
        """A mode may come from above those that are known, and then has the largest of theirs."""
        errors = self.mesh_errors
        if self.mesh is None:
            return 0.0
        return float(next(iter(errors[self.followed == place]), errors[np.abs(errors).argmax()]))

    def _variance(self, own: ModelError, place: int, slopes: Floats) -> float:
        hz, changes = float(to_hz(self.spectrum.values[place])), slopes @ self.spread
        kind = self.spectrum.reduced.kinds_of(np.flatnonzero(self.followed == place).tolist())
        return float(changes @ changes + own.variance(hz, kind.sum(axis=0), slopes))


def confounded(spread: Floats, fixed: float = 0.15, alike: float = 0.3) -> list[Ints]:
    """Factors whose errors come mostly from a combination of them that the data leave open.

    S Sᵀ is their covariance, in units of their priors. One whose error is less than `fixed` is not
    among them, and two belong together if that combination correlates them by more than `alike`.
    """
    directions, sizes, _ = la.svd(spread, full_matrices=False)
    variances, weak = (spread**2).sum(axis=1), (directions * sizes)[:, sizes > _WEAK]
    inflation = variances * ((directions / sizes) ** 2).sum(axis=1)
    open_ = ((weak**2).sum(axis=1) > variances / 2) & (inflation > 2) & (variances > fixed**2)
    linked = np.abs(weak @ weak.T) > alike * np.sqrt(np.outer(variances, variances))
    count, labels = connected_components(linked & np.outer(open_, open_))
    return [group for x in range(count) if len(group := np.flatnonzero(labels == x)) > 1]


def doubts_of_factors(
    factors: Sequence[Factor], groups: Sequence[Ints], spared: Sequence[int] = (), remark: str = ""
) -> Iterator[RunWarning]:
    """The measurements need not narrow the `spared` ones. `remark` says why they may not."""
    for group in groups:
        *others, last = (str(factors[place]) for place in group)
        names = f"{', '.join(others)} and {last}"
        yield RunWarning(
            "confounded",
            f"the measurements cannot tell {names} apart; their priors share out the change",
        )
    for place, one in enumerate(factors):
        alone = not any(place in group for group in [*groups, spared])
        if alone and one.standard_error > _UNSEEN * one.prior * one.factor:
            yield RunWarning("unseen", f"the measurements say little about {one}{remark}")
        if (distance := abs(math.log(one.factor)) / one.prior) > _SURPRISE:
            yield RunWarning(
                "prior",
                f"{one} × {one.factor:.3g} is {distance:.2g} times its prior uncertainty from 1; "
                "widen that, or look for another cause",
            )


def doubts_of_mesh(residuals: Sequence[Residual], errors: Floats) -> list[RunWarning]:
    """`errors` has the mesh's in the mode of each residual."""
    shares = [
        MeshShare(one.mode or 0, error, one.before / one.measured - 1, one.uncertainty)
        for one, error in zip(residuals, errors.tolist(), strict=True)
        if one.kind == "hz"
    ]
    return mesh_warnings(shares, is_fitted=True)


def _doubts_of_misfit(found: Posterior) -> Iterator[RunWarning]:
    if found.widening > 1:
        yield RunWarning(
            "misfit",
            f"the misfit is {found.widening:.3g} times what the stated uncertainties allow, so a "
            "parameter is missing, or the mesh or the supports are wrong. The errors are widened "
            "to match, but the factors may stand in for what is missing",
        )
    elif found.spare < 0.5:
        yield RunWarning(
            "unchecked",
            "the parameters use up every measurement, so a missing one would not show; the "
            "standard errors hold only if the model has no other fault",
        )


def _doubts_of_modes(misfit: Misfit, given: Measurements) -> Iterator[RunWarning]:
    taken = (one.mode or 0 for one in misfit.quantities if one.kind == "hz")
    for one, mode in zip(given.modes, taken, strict=True):
        if mode != one.mode:
            yield RunWarning(
                "pairing",
                f"{one.hz:g} Hz fits the nominal model's mode {mode + 1} far better than its "
                f"mode {(one.mode or 0) + 1}, and is taken to be that one",
            )
        elif (likeness := misfit.followed.likeness[mode]) < _LIKENESS:
            yield RunWarning(
                "pairing",
                f"mode {mode + 1} has changed its shape in the fit (MAC {likeness:.2f}); check "
                f"that {one.hz:g} Hz belongs to it",
            )
