"""The steps of the method, in order: a model and its measurements in, a certified model out."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from piezoembed import __version__
from piezoembed.arrays import Floats
from piezoembed.charts.tables import certificate_html
from piezoembed.doubts import RunWarning, collecting
from piezoembed.errors import InputError, PiezoEmbedError, counted
from piezoembed.fem.design import Design
from piezoembed.fem.discretisation import mesh_errors
from piezoembed.fem.values import about
from piezoembed.fit.calibration import Calibration, fit_family
from piezoembed.fit.causes import Ranking, rank_on_factor
from piezoembed.fit.curve import OtherPart
from piezoembed.fit.family import family_of
from piezoembed.fit.parameter import Parameter
from piezoembed.fit.predicted_curve import PredictedCurve, predicted_curve
from piezoembed.job.arguments import (
    check_of,
    measurements_of,
    options_of,
    other_parts_of,
    parameters_of,
    search_of,
    source_of,
)
from piezoembed.job.check import Check, Checker
from piezoembed.job.job import Job
from piezoembed.job.summary import describe_model, describe_modes
from piezoembed.measure import Measured, Measurements
from piezoembed.measure.circuit import Circuit
from piezoembed.model import Losses, Model, Modes
from piezoembed.progress import stage, timed
from piezoembed.response.modal import ModalSum
from piezoembed.solve import MAX_MODES, Backend, ModalSolver
from piezoembed.updating import (
    Basis,
    Certificate,
    ModeSearch,
    Needs,
    Pairing,
    UpdateOptions,
    solve_basis,
    update_basis,
)

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The outcome of `update`, or of a job.

    Attributes
    ----------
    model, modes
        The model before the update, and the modes of it that were found.
    updated, certificate
        The model after the update, and the evidence for it.
    pairing : Pairing
        Which of `modes` each measurement moved.
    warnings : tuple of RunWarning
        Every reason to doubt the result, although it is certified. `updated` keeps them.
    calibration : Calibration or None
        The fit of the parameters. `model` is then the fitted one.
    causes : Ranking or None
        Without parameters, the likely causes of the misfit.
    check : Check or None
        How well the nominal and the updated model meet the measurements that were held back.
    circuit : Circuit or None
        The equivalent circuit of the sweep, for the whole device.
    misfit_db : float or None
        The rms difference of |Y| between `updated`, with its own losses, and that sweep.
    seconds : dict
        The time that each stage took.
    job : Job or None
    """

    basis: Basis
    updated: Model
    updated_response: ModalSum | None
    certificate: Certificate
    pairing: Pairing
    misfit_db: float | None
    calibration: Calibration | None
    causes: Ranking | None
    seconds: dict[str, float]
    job: Job | None = None
    check: Check | None = None

    @property
    def model(self) -> Model:
        return self.basis.model

    @property
    def modes(self) -> Modes:
        return self.basis.modes

    @property
    def mesh_errors(self) -> Floats | None:
        """For each of `modes`, the estimated relative error that the mesh gives its frequency.

        It is positive if that is too high. None for matrices, and for a model updated before.
        """
        return mesh_errors(self.model, self.modes)

    @property
    def warnings(self) -> tuple[RunWarning, ...]:
        return self.updated.warnings

    @property
    def measurements(self) -> Measurements:
        """What was met: one measurement for each moved mode, and the capacitances."""
        return self.pairing.measurements

    @property
    def circuit(self) -> Circuit | None:
        return self.measurements.circuit

    def predicted_curve(self, hz: ArrayLike, electrode: str | None = None) -> PredictedCurve:
        """After a fit, the part's admittance at these frequencies, with bounds on its magnitude.

        It is that of `updated`, but with each mode that was not measured where it is predicted.
        """
        response = self.updated_response
        if self.calibration is None or response is None or not response.electrodes:
            raise InputError("only a fit of parameters to a part with electrodes predicts a curve")
        losses = self.updated.losses or Losses()
        return predicted_curve(self.calibration, response, losses, hz, electrode)

    def __repr__(self) -> str:
        parts = [f"{len(self.pairing.places)} of {len(self.modes)} modes moved"]
        parts.append(counted(self.model.size, "unknown"))
        if self.warnings:
            parts.append(counted(len(self.warnings), "warning"))
        return f"<Run: {', '.join(parts)}>"

    def _repr_html_(self) -> str:
        return certificate_html(self.to_dict())

    def to_dict(self) -> dict[str, Any]:
        """The content of summary.json."""
        certificate, errors = self.certificate.to_dict(), self.mesh_errors
        if errors is not None:
            by_number = dict(zip((self.modes.indices + 1).tolist(), errors.tolist(), strict=True))
            for target in certificate["targets"]:
                target["mesh_error"] = by_number.get(target["mode"])
        return {
            "version": __version__,
            **describe_model(self.updated),
            **describe_modes(self.modes),
            "mesh_errors": None if errors is None else errors.tolist(),
            **certificate,
            "pairing": self.pairing.to_dict(),
            **(self.calibration.to_dict() if self.calibration else {}),
            "causes": self.causes and self.causes.to_dict(),
            "check": self.check and self.check.to_dict(),
            "warnings": [warning.to_dict() for warning in self.warnings],
            "losses": self.updated.losses and self.updated.losses.to_json(),
            "circuit": self.circuit and self.circuit.to_dict(),
            "misfit_db": self.misfit_db,
            "seconds": self.seconds,
        }


def update(
    source: Model | Design,
    measured: Measured,
    parameters: Sequence[Parameter] = (),
    *,
    check: Measured | None = None,
    others: Sequence[OtherPart] = (),
    adjust: str = "coupling",
    theta: ArrayLike | None = None,
    gamma: ArrayLike | None = None,
    minimize: str | None = None,
    weights: tuple[float, float] = (1.0, 1.0),
    allow_indefinite: bool = False,
    mac_limit: float = 0.7,
    frequency_limit: float = 0.3,
    fit_shapes: bool = False,
    modes: int | None = None,
    near_hz: float | None = None,
    band_hz: Sequence[float] | None = None,
    backend: Backend = "auto",
    driver: str = "auto",
    check_complete: bool = True,
    rank_causes: bool = True,
) -> Run:
    """Update a model to its measurements, and certify the result. Nothing is written.

    Each measurement is paired with a mode. The parameters, if there are any, are fitted. What
    remains is embedded, which leaves all other modes where they are.

    Parameters
    ----------
    source : Model or Design
        Parameters need a `Design`, or else an export each.
    measured : Measurements
        Or one or several of `MeasuredMode`, `MeasuredCapacitance` and `Circuit`.
    check : Measurements, optional
        Held back. They are only compared with the result, in `Run.check`.
    others : sequence of (Design, Measurements)
        Further parts of the same materials, each with a sweep. They join the fit only.
    adjust, theta, gamma, minimize, weights, allow_indefinite
        As for `embed`.
    mac_limit, frequency_limit, fit_shapes
        As for `pair_modes`.
    modes, near_hz, band_hz, backend, driver, check_complete
        As for `solve_modes`. More modes are found if the measurements need them.
    rank_causes : bool
        Without parameters, say which property would best explain the misfit.

    Examples
    --------
    >>> from piezoembed import MeasuredMode, gallery
    >>> run = update(gallery.cube(), [MeasuredMode(2, 66560, antiresonance_hz=81590)])
    >>> run.certificate.after_hz.round(3), run.warnings
    (array([66560.]), ())
    """
    options = UpdateOptions(
        adjust=adjust,
        theta=theta,
        gamma=gamma,
        minimize=minimize,
        weights=weights,
        allow_indefinite=allow_indefinite,
        mac_limit=mac_limit,
        frequency_limit=frequency_limit,
        fit_shapes=fit_shapes,
    )
    search = ModeSearch(
        modes=modes,
        near_hz=near_hz,
        band_hz=band_hz,
        backend=backend,
        driver=driver,
        check_complete=check_complete,
    )
    if not isinstance(source, Model | Design):
        raise InputError(f"update takes a Model or a Design first, not a {type(source).__name__}")
    measurements = Measurements.of(measured)
    _check_targets(measurements, search)
    with timed() as seconds, collecting():
        held = None if check is None else Measurements.of(check)
        return _update(
            source, measurements, parameters, search, options, rank_causes, seconds, held, others
        )


def run(job: Job, backend: Backend | None = None) -> Run:
    """`update` for a job."""
    with timed() as seconds, collecting() as warnings:
        measured, options, search = measurements_of(job), options_of(job), search_of(job, backend)
        with job.blamed():
            _check_targets(measured, search)
        source, parameters = source_of(job), parameters_of(job)
        held, others = check_of(job), other_parts_of(job)
        measured = replace(measured, warnings=tuple(warnings))  # with those of the model's files
        with job.blamed():
            result = _update(
                source,
                measured,
                parameters,
                search,
                options,
                job.solve.rank_causes,
                seconds,
                held,
                others,
            )
    return replace(result, job=job)


def _update(
    source: Model | Design,
    measured: Measurements,
    parameters: Sequence[Parameter],
    search: ModeSearch,
    options: UpdateOptions,
    rank_causes: bool,
    seconds: dict[str, float],
    held: Measurements | None,
    others: Sequence[OtherPart],
) -> Run:
    calibration = causes = checker = check = None
    if others and not parameters:
        raise InputError("other parts join the fit of parameters, and there is no parameter")
    if held is not None:
        with stage("check"), about("check"):
            nominal = source if isinstance(source, Model) else source.model(quiet=True)
            checker = Checker(nominal, held, search, options)
    if parameters:
        if checker and checker.count > (search.modes or 0) and not search.band_hz:
            search = replace(search, modes=checker.count)  # so that each has a standard error
        calibration = fit_family(family_of(source, parameters), measured, search, options, others)
        basis, result = calibration.basis, calibration.embedded(options)
    else:
        model = source if isinstance(source, Model) else source.model()
        measured = measured.for_model(model, options.adjust)
        rank = partial(_likely_causes, source, measured, options) if rank_causes else None
        basis, causes = solve_basis(
            model, search, Needs.of(measured, options.frequency_limit), rank
        )
        result = update_basis(basis, measured, options)
        result.pairing.announce()
    updated, certificate = result.model(), result.certificate()
    mesh_errors(basis.model, basis.modes)  # now, while the stages are timed
    if checker:
        with stage("check"), about("check"), collecting() as doubts:
            check = checker.check(updated, calibration)
        updated = updated.with_warnings(doubts)
    return Run(
        basis=basis,
        updated=updated,
        updated_response=result.response,
        certificate=certificate,
        pairing=result.pairing,
        misfit_db=result.misfit.db if result.misfit else None,
        calibration=calibration,
        causes=causes,
        seconds=seconds,
        check=check,
    )


def _check_targets(measured: Measurements, search: ModeSearch) -> None:
    """What can be refused before a model is built."""
    if not measured.modes and not measured.sweep:
        raise InputError("there is nothing to move: add a [[target]] with mode and hz")
    for one in measured.modes:
        if (one.mode or 0) >= MAX_MODES and search.given is None and not search.near_hz:
            raise one.error(
                f"there is no mode {(one.mode or 0) + 1} within the limit of {MAX_MODES:,} modes. "
                "Is it a frequency? mode is the number that `piezoembed modes` lists; near_hz "
                "names a mode by its frequency"
            )


def _likely_causes(
    source: Model | Design,
    measured: Measurements,
    options: UpdateOptions,
    solver: ModalSolver,
    basis: Basis,
) -> Ranking | None:
    """None for an updated model, if it or the targets are not physical, or without lower modes."""
    modes = basis.modes
    is_physical = modes.residuals is not None and all(one.is_physical for one in measured.modes)
    if basis.model.update or not is_physical or modes.given or modes.indices[0] != 0:
        return None
    try:
        with collecting(pass_on=False):  # the update pairs again, and gives those warnings
            return rank_on_factor(source, measured, options, solver, basis)
    except (PiezoEmbedError, ValueError, ArithmeticError, MemoryError) as error:
        # The update does not depend on the ranking, which therefore must not end a run.
        log.info("the causes of the misfit are not ranked: %s", error)
        return None
