"""Fit parameters to a sweep itself, and say what remains to embed.

`curve_search` finds the factors on the small models of `driven`, and `curve_remains` turns the
rest of the misfit into measurements of the fitted model's modes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypedDict

import numpy as np
from scipy.optimize import linear_sum_assignment

from piezoembed.arrays import Floats, Ints
from piezoembed.doubts import RunWarning, collecting, repeat
from piezoembed.errors import InputError
from piezoembed.fem.design import Design
from piezoembed.fem.discretisation import mesh_errors
from piezoembed.fem.material import LOSSES
from piezoembed.fem.values import about
from piezoembed.fit.curve_remains import Remains
from piezoembed.fit.curve_result import CurveFit, FittedValue
from piezoembed.fit.curve_search import SETTLED, CurveSearch, CurveSolution, Part, slopes_of
from piezoembed.fit.family import Assembled, Family
from piezoembed.fit.mesh_error import MeshAllowance
from piezoembed.fit.misfit import coupling_of
from piezoembed.fit.model_error import ModelError, usual_scatter
from piezoembed.fit.narrowing import rms, rms_db
from piezoembed.fit.parameter import LEADS, with_passive_losses
from piezoembed.fit.reduced import Spectrum
from piezoembed.fit.reduced_basis import ReducedBasis
from piezoembed.fit.result import (
    Fit,
    Predictor,
    Residual,
    confounded,
    doubts_of_factors,
    doubts_of_mesh,
    factors_of,
)
from piezoembed.linalg.threads import serial_numpy
from piezoembed.measure import Measured, Measurements
from piezoembed.model import Losses, to_hz
from piezoembed.progress import stage
from piezoembed.response.modal import ModalSum
from piezoembed.response.ports import chosen_electrode
from piezoembed.solve import ModalSolver
from piezoembed.updating import (
    Basis,
    Candidates,
    ModeSearch,
    Needs,
    Pairing,
    UpdateOptions,
    pair,
    solve_basis,
)
from piezoembed.updating.basis import ABOVE_THE_MODES

__all__ = ["CurveFit", "OtherPart", "fit_curve", "is_curve_alone"]

OtherPart = tuple[Design, Measured]
"""A further part of the same materials, and its sweep."""

_POOR_DB, _FURTHER = 1.0, 4
_FIXED, _ALIKE = 0.5, 0.7
"""Of `confounded`. A curve links all factors a little, so it takes more to be named."""


class FittedModel(TypedDict):
    """What a `Calibration` holds besides its `Fit`."""

    basis: Basis
    design: Design | None
    pairing: Pairing
    nominal_response: ModalSum | None
    measured: Measurements
    solves: int
    curve: CurveFit


def is_curve_alone(measured: Measurements) -> bool:
    """Whether there is a sweep with its phase, and no mode but those that come from it."""
    sweep = measured.sweep
    has_phase = sweep is not None and not sweep.curve.conductance_only
    return has_phase and all(one.peak for one in measured.modes)


def fit_curve(
    family: Family,
    measured: Measurements,
    search: ModeSearch,
    options: UpdateOptions,
    others: Sequence[OtherPart] = (),
) -> tuple[Fit, FittedModel]:
    """The `others` take part in the fit only."""
    search = replace(search, from_bottom=True)
    part = _part(family, measured, np.arange(len(family.priors)))
    parts = [part, *(_other_part(family, one, n) for n, one in enumerate(others, 2))]
    with serial_numpy():
        fitting = CurveSearch(parts, search.backend)
        found = fitting.run()
    weights = family.priors.weights(found.unknowns[: len(family.priors)])
    model, needs = family.model(weights), _needs(part)
    slopes = family.slopes(weights, model)
    x, spread = found.unknowns[: len(weights)], found.spread[: len(weights)]

    def reduce(solver: ModalSolver, basis: Basis) -> Spectrum:
        with stage("parameters"), serial_numpy():
            return Spectrum(ReducedBasis(solver, basis, family.priors, slopes, weights).reduced, x)

    basis, spectrum = solve_basis(model, search, needs, reduce)
    assert spectrum is not None
    with collecting(pass_on=False):  # the nominal model is only shown beside it
        count = replace(search, modes=len(basis.modes), band_hz=None, check_complete=False)
        nominal = solve_basis(part.nominal, count, replace(needs, span_hz=()))[0]
    errors = np.zeros(len(basis.modes))
    if part.with_mesh and (estimates := mesh_errors(model, basis.modes)) is not None:
        scale = max(found.unknowns[fitting.mesh_place(0)], 0.0)
        errors = np.expm1(scale * np.log1p(estimates))
    with stage("what remains"), serial_numpy():
        data, other_q = _remains(fitting, found, basis, errors)
        moved = [one.mode or 0 for one in data.modes]
        was = _nominal_places(basis, nominal)[moved]
        residuals = _residuals(data, basis, nominal, was)
        predictor = _predictor(spectrum, spread, errors, data, nominal.modes.hz[was])
        wanted = _unmeasured(basis, data, search.modes)
        predictions = tuple(predictor.frequencies(wanted, ()))
        couplings = tuple(predictor.couplings(wanted, ()))
    factors = factors_of(family.priors, x, spread)
    groups = confounded(np.asarray(np.linalg.inv(found.root), float)[: len(x)], _FIXED, _ALIKE)
    doubts = [
        *basis.modes.warnings,
        *doubts_of_mesh(residuals[: len(moved)], errors[moved]),
        *_doubts_of_misfit(parts, found),
        # A dimension is there for its tolerance, which the curve need not narrow.
        *doubts_of_factors(factors, groups, family.dimensions),
    ]
    for other in parts[1:]:
        doubts += [*other.nominal.warnings, *other.data.warnings]
    repeat(doubts)
    model = model.with_fitted(factors).with_warnings([*data.warnings, *doubts])
    with collecting(pass_on=False):  # the embedding pairs again, and gives those warnings
        pairing = pair(Candidates.of(basis, ()), data, options)
    fit = Fit(
        factors=factors,
        covariance=spread @ spread.T,
        confounded=tuple(tuple(str(factors[place]) for place in group) for group in groups),
        residuals=residuals,
        misfit_before=_in_deviations(residuals, [one.before for one in residuals]),
        misfit_after=_in_deviations(residuals, [one.after for one in residuals]),
        widening=1.0,
        predictions=predictions,
        couplings=couplings,
        warnings=model.warnings,
    )
    if design := _with_losses(family.design_at(weights), fitting, found):
        model = design.kept_by(model)
    return fit, FittedModel(
        basis=replace(basis, model=model.with_losses(Losses(q=other_q))),
        design=design,
        pairing=replace(pairing, offered=nominal.modes, places=was, warnings=()),
        nominal_response=nominal.response,
        measured=data,
        solves=found.solves,
        curve=CurveFit(
            tuple(map(rms_db, found.before)),
            tuple(map(rms_db, found.after)),
            tuple(_values(fitting, found)),
        ),
    )


def _part(family: Family, measured: Measurements, places: Ints) -> Part:
    if not is_curve_alone(measured):
        raise InputError(
            "several parts are fitted by their curves, so each needs a sweep with its phase, and "
            "no targets or shapes beside it"
        )
    model = family.model(np.zeros(len(places)))
    part = Part(family, model, measured.for_model(model), places)
    if model.states[chosen_electrode(model, part.electrode)] != "grounded":
        raise InputError(f"a sweep drives {part.electrode!r} by a voltage; make its state grounded")
    return part


def _other_part(first: Family, other: OtherPart, number: int) -> Part:
    """Its materials that have the names of the first part's are those, whatever it says itself."""
    with about(f"part {number}"):
        is_pair = isinstance(other, tuple | list) and len(other) == 2
        if not (isinstance(first, Assembled) and is_pair and isinstance(other[0], Design)):
            raise InputError("parts that share materials are each a Design and its measurements")
        design, ours = other[0], first.design
        shared = [name for name in design.materials if name in ours.materials]
        for name in shared:
            if len(design.pieces(name)) != len(ours.pieces(name)):
                raise InputError(f"{name!r} has a potential in only some cells of one of the parts")
        design = design.with_pieces({name: ours.pieces(name) for name in shared})
        places = np.flatnonzero(np.isin(first.priors.names, shared))
        if not len(places):
            raise InputError("it has none of the materials that are fitted; give them one name")
        family = Assembled(design, [first.parameters[place] for place in places])
        return _part(family, Measurements.of(other[1]), places)


def _needs(part: Part) -> Needs:
    """Every mode that the sweep may show, and an exact response up to their antiresonances."""
    low, high = float(part.hz[0]), float(part.hz[-1])
    top = min(high, ABOVE_THE_MODES * part.data.highest_hz)
    return Needs(
        span_hz=(low, 1.05 * top),
        electrodes=tuple(dict.fromkeys([part.electrode, *part.data.driven])),
        exact_hz=(1.5 * max(top, part.data.highest_hz),),
        drawn_hz=(low, high),
        has_curve=True,
    )


def _remains(
    fitting: CurveSearch, found: CurveSolution, basis: Basis, errors: Floats
) -> tuple[Measurements, float]:
    """The measurements that make the fitted model meet the sweep, and Q of its other modes.

    `errors` are those of its mesh.
    """
    part, response = fitting.parts[0], basis.response
    if response is None:
        raise InputError("parameters need a stable model with a positive mass")
    sweep = part.sweep_without(*fitting.leads(found.unknowns, 0))
    lossy = fitting.poles(found.unknowns)
    nearest = lossy[np.abs(lossy - response.poles[:, None]).argmin(axis=1)]
    remains = Remains(
        response,
        part.electrode,
        sweep.curve.hz[part.usable],
        sweep.curve.admittance[part.usable],
        np.clip(np.abs(np.angle(nearest)), 1e-8, 1),
        errors,
        rms(found.after[0]),
    )
    remains.fit()
    given = replace(part.data, sweep=None, modes=remains.measured_modes(), capacitances=())
    own, capacitances = part.sweep.capacitance(), [remains.capacitance()]
    for one in part.data.capacitances:  # what was stated takes the place of the sweep's
        if not one.swept:
            is_own = own and one.electrode == own.electrode and one.tan_delta == own.tan_delta
            capacitances.append(replace(one, tan_delta=None) if is_own else one)
        elif own and one.tan_delta != own.tan_delta:
            capacitances[0] = replace(capacitances[0], tan_delta=one.tan_delta)
    data = replace(given, capacitances=capacitances).resolved(basis.model.states, None)
    return replace(data, sweep=sweep), remains.other_q


def _nominal_places(fitted: Basis, nominal: Basis) -> Ints:
    """For each fitted mode, the nominal one that is most like it."""
    products = fitted.modes.shapes.T @ (fitted.model.mass @ nominal.modes.shapes)
    return np.asarray(linear_sum_assignment(products**2, maximize=True)[1])


def _residuals(
    data: Measurements, fitted: Basis, nominal: Basis, was: Ints
) -> tuple[Residual, ...]:
    before, after = nominal.modes.hz, fitted.modes.hz
    found = [
        Residual("hz", at, None, x.hz, x.hz_deviation, float(before[at]), float(after[x.mode or 0]))
        for x, at in zip(data.modes, was.tolist(), strict=True)
    ]
    for one in data.capacitances:
        if one.farads and one.electrode and nominal.response and fitted.response:
            at = (2 * np.pi * one.hz) ** 2
            values = (x.farads(one.electrode, at) for x in (nominal.response, fitted.response))
            found.append(
                Residual("farads", None, one.electrode, one.farads, one.deviation, *values)
            )
    return tuple(found)


def _in_deviations(residuals: Sequence[Residual], values: Sequence[float]) -> float:
    pairs = zip(residuals, values, strict=True)
    return rms(np.array([np.log(abs(x / one.measured)) / one.uncertainty for one, x in pairs]))


def _unmeasured(basis: Basis, data: Measurements, asked: int | None) -> dict[int, int]:
    """Those that were asked for, or else a few more than lie among the measured ones."""
    measured = [one.mode or 0 for one in data.modes]
    is_elastic = ~basis.modes.rigid[: max(asked or 0, max(measured) + 1 + _FURTHER)]
    return {x: x for x in np.setdiff1d(np.flatnonzero(is_elastic), measured).tolist()}


def _predictor(
    spectrum: Spectrum, spread: Floats, errors: Floats, data: Measurements, nominal_hz: Floats
) -> Predictor:
    """What the fit leaves in the modes that the sweep shows is as likely in those like them."""
    moved, name = [one.mode or 0 for one in data.modes], data.electrodes[0]
    hz = to_hz(spectrum.values[moved]) / (1 + errors[moved])
    own, swept = np.array(
        [
            (coupling_of(spectrum, at, name).k_eff, x.couplings[name])
            for at, x in zip(moved, data.modes, strict=True)
        ]
    ).T
    # Faint modes borrow much of their coupling, which has an error of its own.
    k_left = max(
        float(np.linalg.norm(own - swept) / np.linalg.norm(swept)), data.modes[0].k_deviation
    )
    hz_left = rms(np.log(hz / data.hz))
    like = spread[:, :0], spectrum.reduced.kinds_of(moved), float(hz.max())
    unseen = max(hz_left, rms(np.log(hz / nominal_hz)), usual_scatter("hz"))
    return Predictor(
        spectrum,
        np.arange(len(errors)),
        spread,
        ModelError(hz_left, unseen, *like),
        ModelError(k_left, max(k_left, usual_scatter("k_eff")), *like),
        errors,
        MeshAllowance.unmeasured(len(spread)),
    )


def _values(fitting: CurveSearch, found: CurveSolution) -> Iterator[FittedValue]:
    """The leads of a further part go by its number."""
    for one in fitting.extras:

        def value(v: Floats, owner: str | int = one.owner, word: str = one.word) -> Floats:
            if isinstance(owner, int):
                return fitting.leads(v, owner)[[LEADS.index(word)]]
            loss = fitting.losses(v, owner)[[LOSSES.index(word)]]
            return 1 / loss if word.endswith("_q") else loss

        error = np.linalg.norm(slopes_of(value, found.unknowns) @ found.spread)
        name = (
            one.owner if isinstance(one.owner, str) else f"part {one.owner + 1}" * bool(one.owner)
        )
        yield FittedValue(name, one.word, float(value(found.unknowns)[0]), float(error))


def _with_losses(
    design: Design | None, fitting: CurveSearch, found: CurveSolution
) -> Design | None:
    """The materials that have no losses of their own get those of the rest."""
    if design is None:
        return None
    groups, changed = fitting.parts[0].groups, {}
    for name in design.materials:
        losses = fitting.losses(found.unknowns, name if name in groups else groups[-1]).tolist()
        changed[name] = [with_passive_losses(piece, losses) for piece in design.pieces(name)]
    return design.with_pieces(changed)


def _doubts_of_misfit(parts: Sequence[Part], found: CurveSolution) -> Iterator[RunWarning]:
    for part, residuals in zip(parts, found.after, strict=True):
        db, own = rms_db(residuals), part.sweep.circuit.misfit_db or 0.0
        if db > max(_POOR_DB, 2 * own):
            yield RunWarning(
                "misfit",
                f"the fitted model misses {part.sweep.curve.place or 'the sweep'} by {db:.2g} dB "
                f"rms, and the sweep's own circuit by {own:.2g}. A parameter is missing, the mesh "
                "is too coarse, or the start was too far off; the factors may stand in for that",
            )
    if found.moved >= SETTLED:
        message = f"the factors still moved by {found.moved:.2g} standard errors at the end"
        yield RunWarning("unsettled", message)
