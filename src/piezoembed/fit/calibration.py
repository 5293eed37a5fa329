"""Fit parameters on a reduced basis, and check the fit on the full model that they give."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from piezoembed.arrays import Floats, Ints
from piezoembed.doubts import RunWarning, collecting, repeat
from piezoembed.errors import InputError
from piezoembed.fem.design import Design
from piezoembed.fit.curve import CurveFit, OtherPart, fit_curve, is_curve_alone
from piezoembed.fit.family import Family, family_of
from piezoembed.fit.history import with_history
from piezoembed.fit.job_text import job_text
from piezoembed.fit.misfit import Misfit, misfit_at
from piezoembed.fit.pairing_search import fit_and_pair
from piezoembed.fit.parameter import Parameter, Priors
from piezoembed.fit.posterior import Posterior, Rival, estimate
from piezoembed.fit.reduced_basis import NominalModes, ReducedBasis
from piezoembed.fit.result import Fit, fit_of
from piezoembed.fit.slopes import Slopes
from piezoembed.linalg.threads import serial_numpy
from piezoembed.measure import Measured, Measurements
from piezoembed.model import Model, Modes, Sensor
from piezoembed.progress import stage
from piezoembed.response.modal import ModalSum
from piezoembed.solve import MAX_MODES, Backend, ModalSolver
from piezoembed.solve.estimate import Estimate
from piezoembed.updating import (
    Basis,
    Candidates,
    Embedded,
    ModeSearch,
    Needs,
    Pairing,
    UpdateOptions,
    pair,
    solve_basis,
    update_basis,
)

_SETTLED = 0.05
"""In standard errors, the most by which the full model may still want to move the factors."""
_MAX_SOLVES = 8
_HEADROOM = 1.15


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Fit):
    """A `Fit`, and the model that it gives.

    Attributes
    ----------
    model, modes
        The fitted model, which is not yet updated, and its modes.
    design : Design or None
        Its ``parts`` are the fitted materials, springs and masses. None for exported matrices.
    pairing : Pairing
        Of the measurements with the nominal model's modes.
    measured : Measurements
        What was fitted. Each ``mode`` is now a place in `modes`.
    solves : int
        How many full models were solved.
    curve : CurveFit or None
        The misfit in dB, the losses and the leads, if a sweep itself was fitted.
    """

    basis: Basis = field(repr=False)
    design: Design | None
    pairing: Pairing
    nominal_response: ModalSum | None
    measured: Measurements
    solves: int
    curve: CurveFit | None = None

    @property
    def model(self) -> Model:
        return self.basis.model

    @property
    def modes(self) -> Modes:
        return self.basis.modes

    def to_dict(self) -> dict[str, Any]:
        facts = super().to_dict()
        nominal = (one["mode"] for one in facts["fit"]["residuals"] if one["kind"] == "hz")
        numbers = zip(nominal, ((one.mode or 0) + 1 for one in self.measured.modes), strict=True)
        facts["fit"]["renumbered"] = [[a, b] for a, b in numbers if a != b]
        facts["fit"]["curve"] = self.curve and self.curve.to_dict()
        return facts

    def job_text(self) -> str:
        """The fitted materials as tables to paste into a job."""
        geometry = self.model.geometry
        return job_text(self.design, self.factors, bool(geometry and geometry.unit), self.curve)

    def embed(self, **options: Any) -> Model:
        """The fitted model with what remains embedded, so that it meets the measurements exactly.

        No-spillover is then relative to `model`. The options are those of `update`, from
        ``adjust`` to ``fit_shapes``.
        """
        return self.embedded(UpdateOptions(**options)).model()

    def embedded(self, options: UpdateOptions) -> Embedded:
        """As `embed`, with all that the update gave."""
        result = update_basis(self.basis, self.measured, options)
        return replace(result, pairing=result.pairing.after(self.pairing))


def calibrate(
    source: Design | Model,
    parameters: Sequence[Parameter],
    measured: Measured,
    *,
    sensors: Sequence[Sensor] = (),
    others: Sequence[OtherPart] = (),
    count: int | None = None,
    backend: Backend = "auto",
    driver: str = "auto",
) -> Calibration:
    """Fit factors on materials, springs and masses to measurements, within their priors.

    Parameters
    ----------
    source : Design or Model
        A `Model` of exported matrices needs parameters that each have an export.
    measured : Measurements, MeasuredMode, MeasuredCapacitance or Circuit, or several
    sensors : sequence of Sensor
        Where shapes were measured.
    others : sequence of (Design, Measurements)
        Further parts of the same materials, each with a sweep. They are fitted, not updated.
    count : int
        The least number of modes to solve for. Those that were not measured are predicted.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> from piezoembed import MeasuredMode
    >>> model, stiffer = (Model(sp.eye_array(2), sp.diags_array([k, 4 * k])) for k in (1e4, 2e4))
    >>> spring = Parameter("spring", export=stiffer, export_factor=2)
    >>> fit = calibrate(model, [spring], [MeasuredMode(0, 17.0)], count=2)
    >>> round(fit.factors[0].factor, 3), round(fit.predictions[0].hz, 1)
    (1.141, 34.0)
    """

    if count is not None and not (isinstance(count, Integral) and 1 <= count <= MAX_MODES):
        raise InputError(f"count must be from 1 to {MAX_MODES}, not {count!r}")
    family, search = (
        family_of(source, parameters),
        ModeSearch(backend=backend, driver=driver, modes=count),
    )
    return fit_family(family, Measurements.of(measured, sensors), search, UpdateOptions(), others)


class _Round(NamedTuple):
    """What the factorization of one full model says about the factors.

    `places` are the full model's modes among the reduced one's. `guess` has those of `best`.
    """

    data: Measurements
    misfit: Misfit
    best: Posterior
    places: Ints
    nominal: NominalModes
    pairing: Pairing
    rivals: tuple[Rival, ...]
    response: ModalSum | None
    guess: Estimate | None


def fit_family(
    family: Family,
    measured: Measurements,
    search: ModeSearch,
    options: UpdateOptions,
    others: Sequence[OtherPart] = (),
) -> Calibration:
    """The fit, on a model that keeps its parameters and their covariance."""
    found = _calibration(family, measured, search, options, others)
    model = with_history(found.model, family, found)
    return replace(found, basis=replace(found.basis, model=model))


def _calibration(
    family: Family,
    measured: Measurements,
    search: ModeSearch,
    options: UpdateOptions,
    others: Sequence[OtherPart],
) -> Calibration:
    """Solve the full model at the best factors so far, until it no longer moves them."""
    if others or is_curve_alone(measured):
        fit, rest = fit_curve(family, measured, search, options, others)
        return Calibration(**vars(fit), **rest)
    family.extras.refuse()  # a loss or a lead was named, and only a curve shows those
    priors, x = family.priors, np.zeros(len(family.priors))
    search = replace(search, from_bottom=True)
    first: _Round | None = None
    moved = np.inf
    for solves in range(1, _MAX_SOLVES + 1):
        weights = priors.weights(x)
        model = family.model(weights)
        if first is None:
            measured = measured.for_model(model, options.adjust)
        needs = Needs.of(measured, options.frequency_limit)
        if first is not None and measured.modes:  # a measured mode may have risen among the others
            top = float(measured.hz.max())
            needs = replace(needs, span_hz=(measured.hz.min(),) * 2, widest_hz=_HEADROOM * top)
        with stage("parameters"):
            slopes = family.slopes(weights, model)
        fit_here = partial(_round, priors, slopes, x, measured, options, first)
        with collecting(pass_on=False):  # those of the last round are given below
            basis, here = solve_basis(model, search, needs, fit_here)
        assert here is not None
        first, measured = first or here, here.data
        own = here.misfit.followed.places[[one.mode or 0 for one in measured.modes]]
        last, moved = moved, here.best.distance(x)
        settled = moved < _SETTLED or last / 10 < moved < _rounding(basis.modes, measured)
        lost = not np.isin(own, here.places).all()  # a measured mode is above those solved for
        if not lost and (settled or solves == _MAX_SOLVES):
            break
        count = min(2 * len(basis.modes) if lost else len(basis.modes), MAX_MODES)
        search = replace(search, modes=count, band_hz=None, guess=here.guess)
        x = x if settled else here.best.x
    else:
        raise InputError("a measured mode is lost in the fit; check the numbers of the modes")

    given = first.pairing.without_partners()
    found = Posterior(x, here.misfit, here.best.widening)
    fit = fit_of(found, first.misfit, here.places, given, first.rivals)
    doubts = [*first.pairing.warnings, *basis.modes.warnings, *fit.warnings]
    if not settled:
        message = f"the factors still moved by {moved:.2g} standard errors at the end"
        doubts.append(RunWarning("unsettled", message))
    repeat(doubts)
    model = model.with_fitted(fit.factors).with_warnings([*measured.warnings, *doubts])
    numbers = [here.places.tolist().index(place) for place in own]
    renumbered = [replace(one, mode=at) for one, at in zip(measured.modes, numbers, strict=True)]
    first.pairing.announce()
    return Calibration(
        **vars(replace(fit, warnings=model.warnings)),
        basis=replace(basis, model=model),
        design=family.design_at(weights),
        pairing=first.pairing,
        nominal_response=first.response,
        measured=replace(measured, modes=renumbered),
        solves=solves,
    )


def _round(
    priors: Priors,
    slopes: Slopes,
    x: Floats,
    data: Measurements,
    options: UpdateOptions,
    first: _Round | None,
    solver: ModalSolver,
    basis: Basis,
) -> _Round:
    """The misfit of the model at x, and the best fit from there."""
    with stage("parameters"), serial_numpy():
        nominal = first.nominal if first else None
        reduced = ReducedBasis(
            solver, basis, priors, slopes, priors.weights(x), data.sensors, nominal
        )
        if first is None:
            candidates = Candidates.of(basis, data.sensors)
            reduced.prepare_shapes(pair(candidates, data, options).without_partners(), x)
            pairing, data, best, rivals = fit_and_pair(
                reduced.reduced, reduced.fitted, candidates, data, options
            )
            here = reduced.misfit(data, x)
        else:
            pairing, rivals = first.pairing, first.rivals
            reduced.misfit(data, x)  # which makes the basis good at x
            reduced.prepare_shapes(data, x)
            # Near the best fit, the exact derivatives at x show the way with no further solves.
            here, best = misfit_at(reduced.reduced, data, x), estimate(reduced.reduced, data, x)
        places = linear_sum_assignment(reduced.mac_with(here.spectrum), maximize=True)[1]
        if first is not None and best.distance(x) >= _SETTLED:
            best = reduced.fitted(data, best.x)
        guess = reduced.guess(best.misfit.spectrum)
    nominal = reduced.nominal
    return _Round(data, here, best, places, nominal, pairing, rivals, basis.response, guess)


def _rounding(modes: Modes, data: Measurements) -> float:
    """What each assembly's own rounding does to a slender part, in standard deviations."""
    finest = min((one.hz_deviation for one in data.modes), default=1.0)
    return 0.0 if modes.uncertainties is None else float(modes.uncertainties.max()) / (2 * finest)
