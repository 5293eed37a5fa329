"""The base that all cases share, and a case's update on it, at a cost that does not depend on n."""

import logging
import re
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from piezoembed.batch.inputs import model_inputs
from piezoembed.batch.summary import figures_of
from piezoembed.doubts import RunWarning, collecting
from piezoembed.fem.design import Design
from piezoembed.fit.calibration import fit_family
from piezoembed.fit.family import Family, family_of
from piezoembed.fit.history import errors_of
from piezoembed.fit.reduced import Reduced
from piezoembed.fit.result import Fit
from piezoembed.fit.shared import reduce_design, update_reduced
from piezoembed.io.cases import pack_case, pack_measurements
from piezoembed.io.cases_base import CaseBase
from piezoembed.job import Job
from piezoembed.job.arguments import options_of, parameters_of, search_of, source_of
from piezoembed.measure import MeasuredCapacitance, Measurements
from piezoembed.model import Model
from piezoembed.response.ports import has_return_path
from piezoembed.solve import Backend
from piezoembed.updating import (
    Basis,
    Certifier,
    Embedded,
    Embedding,
    ModeSearch,
    Needs,
    solve_basis,
    update_basis,
)

log = logging.getLogger(__name__)

_HEADROOM = 1.1
"""In frequency, so that the next unit measured needs no new solve."""
_MOST_EXACT = 2.0
"""Times the highest frequency found: one wild antiresonance must not stall the other cases."""
_STATISTIC = re.compile(
    r"\W*((grand |sub-?)?totals?|sum|mean|average|avg|median|(min|max)(imum)?|st\.? ?d(ev)?)\W*",
    re.IGNORECASE,
)


def solve_base(job: Job, backend: Backend | None, needs: Needs) -> CaseBase:
    """One assembly and one eigensolve; with parameters, one more for the reduced model."""
    with collecting(pass_on=False) as warnings:  # every case has them
        source, search = source_of(job), search_of(job, backend)
        search = replace(search, from_bottom=bool(job.parameter))
        exact_hz = (*needs.exact_hz, *(_HEADROOM * hz for hz in needs.exact_hz))
        with job.blamed():
            if job.parameter:  # a wrong one is the job's fault, and no case's
                family_of(source, parameters_of(job))
            model = source if isinstance(source, Model) else source.model()
            basis = solve_basis(
                model, search, replace(needs, exact_hz=exact_hz, most_exact=_MOST_EXACT)
            )[0]
            reduced = None
            if job.parameter and not needs.has_curve:  # a curve's modes are unknown before its fit
                reduced = _shared_model(source, job, basis, search)
    basis = replace(basis, model=model.with_warnings(warnings))
    can_move = ~basis.modes.rigid & (basis.modes.eigenvalues.imag == 0)
    if not needs.span_hz:  # all cases name their modes
        can_move &= np.isin(basis.numbers, list(needs.named))
    movable = np.flatnonzero(can_move)
    if job.parameter:
        return CaseBase(basis, movable, np.zeros((0, 0)), reduced, *model_inputs(job))
    thin_factor = Embedding(basis, movable).thin_factor if movable.size else np.zeros((0, 0))
    return CaseBase(basis, movable, thin_factor)


def _shared_model(
    source: Design | Model, job: Job, basis: Basis, search: ModeSearch
) -> Reduced | None:
    """None if it would not give the factors of a run."""
    with collecting(pass_on=False) as warnings:
        reduced = reduce_design(
            source,
            parameters_of(job),
            len(basis.modes),
            electrodes=basis.electrodes,
            sensors=basis.sensors,
            backend=search.backend,
            driver=search.driver,
        )
    if any(warning.kind == "reduced" for warning in warnings):
        log.info("no reduced model is accurate over these priors, so each case takes a whole fit")
        return None
    return reduced


def serves(base: CaseBase, needs: Needs) -> bool:
    """Whether a stored base will do, so that the model need not be solved again."""
    basis, modes = base.basis, base.basis.modes
    can_move = ~modes.rigid & (modes.eigenvalues.imag == 0)
    wanted = can_move if needs.span_hz else can_move & np.isin(basis.numbers, list(needs.named))
    has_all = len(modes) == basis.model.massive.sum()
    if not np.isin(np.flatnonzero(wanted), base.movable).all():
        return False
    if not (has_all or (needs.are_spanned_by(modes) and needs.are_named_among(basis.numbers))):
        return False
    lacking = [x for x in needs.exact_electrodes(basis.model) if x not in basis.electrodes]
    if modes.residuals and any(has_return_path(basis.model, name) for name in lacking):
        return False
    if not basis.returns:
        return True
    exact_hz = replace(needs, most_exact=_MOST_EXACT).highest_exact_hz(modes)
    has_sensors = {one.name for one in needs.sensors} <= {one.name for one in basis.sensors}
    return (
        has_sensors
        and exact_hz <= basis.exact_hz
        and max(needs.drawn_hz, default=0) <= basis.band_hz[1]
    )


class Updater:
    """Holds U and the reduced matrices, which are made when the first case needs them."""

    def __init__(self, job: Job, base: CaseBase, backend: Backend | None) -> None:
        self._job, self._base, self._options = job, base, options_of(job)
        self._backend = backend

    def record(self, name: str, measured: Measurements) -> dict[str, Any]:
        """What is stored of a case, with its ``certificate``, ``warnings`` and ``figures``."""
        with collecting(pass_on=False):  # the result has them
            measured = measured.for_model(self._base.basis.model, self._options.adjust)
            fit = None
            if self._job.parameter:
                result, record, fit = self._fitted(measured)
            else:
                result, record = self._embedded(measured)
        pairing, warnings = result.pairing, list(result.warnings)
        numbers = (pairing.numbers[pairing.places] + 1).tolist()
        for entry, number in zip(record["certificate"]["targets"], numbers, strict=True):
            entry["mode"] = number or None  # a file's modes have no number of their own
        misfit_db = result.misfit.db if result.misfit else None
        record["figures"] = figures_of(pairing, measured.sweep, misfit_db, fit)
        if _STATISTIC.fullmatch(name):
            message = f"{name!r} looks like a spreadsheet's statistic, not a unit; remove its row"
            warnings.insert(0, RunWarning("case", message))
        return record | {"warnings": [one.to_dict() for one in warnings]}

    def _embedded(self, measured: Measurements) -> tuple[Embedded, dict[str, Any]]:
        shared = self._embedding if self._base.movable.size else None
        result = update_basis(self._base.basis, measured, self._options, shared)
        certificate = result.certificate(self._certifier).to_dict()
        record = pack_case(self._base, result.step, self._embedding.columns(result.pairing.places))
        return result, record | {"certificate": certificate}

    def _fitted(self, measured: Measurements) -> tuple[Embedded, dict[str, Any], Fit]:
        """The record has what is needed to build the case's model."""
        fit: Fit
        if self._base.reduced and not measured.sweep:
            fit, result = update_reduced(
                self._base.reduced, self._base.basis, measured, self._options
            )
        else:
            search = search_of(self._job, self._backend)
            fit = fit_family(self._family, measured, search, self._options)
            result = fit.embedded(self._options)
        facts, step = result.certificate().to_dict(), result.step
        met = [
            MeasuredCapacitance(one.target, name, hz=one.hz or 0.0)
            for name, one in step.capacitances.items()
            if one.target
        ]
        record = {
            "measured": pack_measurements(replace(result.pairing.measurements, capacitances=met)),
            "losses": step.losses and replace(step.losses, floating=None).to_json(),
            "certificate": {
                key: facts[key] for key in ("targets", "capacitance", "adjust", "fitted")
            },
            "errors": errors_of(fit),
        }
        return result, record, fit

    @cached_property
    def _family(self) -> Family:
        return family_of(source_of(self._job), parameters_of(self._job))

    @cached_property
    def _embedding(self) -> Embedding:
        return Embedding(self._base.basis, self._base.movable)

    @cached_property
    def _certifier(self) -> Certifier:
        return Certifier(self._base.basis.model, self._base.thin_factor, self._embedding.shapes)
