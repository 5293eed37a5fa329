"""A job's tables as the arguments of `update`. `models` builds the model that they describe."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from piezoembed.doubts import collecting
from piezoembed.errors import InputError
from piezoembed.fem.assembly import UNITS
from piezoembed.fem.design import Design
from piezoembed.fit.curve import OtherPart
from piezoembed.fit.parameter import Parameter
from piezoembed.io.eigenpairs import read_eigenpairs
from piezoembed.io.measurements import read_curve, read_shapes, read_targets
from piezoembed.io.measurements.files import read_content
from piezoembed.io.measurements.sweep import SweepOptions
from piezoembed.job.job import Job
from piezoembed.job.measured import StrokeTable, TargetTable
from piezoembed.job.models import build_design, build_model
from piezoembed.measure import MeasuredCapacitance, MeasuredMode, Measurements, Stroke, Sweep
from piezoembed.measure.sweep import Curve
from piezoembed.model import Model, Sensor
from piezoembed.solve import Backend
from piezoembed.updating import ModeSearch, UpdateOptions

log = logging.getLogger(__name__)

_CURVE_KEYS = (
    "sheet",
    "decimal",
    "columns",
    "quantities",
    "frequency_unit",
    "phase_unit",
    "connection",
)
_UNCERTAINTIES = "uncertainty", "k_uncertainty", "shape_uncertainty", "capacitance_uncertainty"


def source_of(job: Job) -> Design | Model:
    """The job's design, or else its model."""
    design, rigid = build_design(job), job.solve.rigid_modes
    if design and job.has_measurements and (job.mass or job.spring or job.elastic_support):
        log.info(
            "the masses and springs of this job count as part of the test. To see what another "
            "would do, put it in a job whose [model] is the result, as in docs/what-if.md"
        )
    if design is None:
        return build_model(job)
    return design if rigid is None else design.then(lambda model: model.with_rigid_modes(rigid))


def parameters_of(job: Job) -> list[Parameter]:
    """With their exports loaded."""
    parameters, source = [], "matrices" if job.matrices else "deck"
    for number, table in enumerate(job.parameter, 1):
        with job.blamed(f"[[parameter]] {number}"):
            other = table.export and job.replace(**{source: job.values[source] | table.export})
            parameters.append(
                Parameter(
                    table.material or table.name or "",
                    **table.given(
                        "property", "uncertainty", "dimension", "between", "export_factor"
                    ),
                    export=build_model(other) if other else None,
                )
            )
    return parameters


def search_of(job: Job, backend: Backend | None = None) -> ModeSearch:
    solve = job.solve
    return ModeSearch(
        backend=backend or solve.backend,
        driver=solve.driver,
        modes=solve.modes,
        near_hz=solve.near_hz,
        band_hz=solve.band_hz,
        check_complete=solve.check_complete,
        given=read_eigenpairs(job.modes.file) if job.modes else None,
        polish=not job.modes or job.modes.polish,
    )


def options_of(job: Job) -> UpdateOptions:
    pairing = job.measurements.given("mac_limit", "frequency_limit", "fit_shapes")
    with job.blamed():
        return UpdateOptions(**job.update.given(), **pairing)


def measurements_of(job: Job) -> Measurements:
    """Its shapes, then its targets, then those of its table; its capacitances and its sweep."""
    files, options = job.measurements, job.measurements.given("sheet", "decimal")
    with collecting() as warnings:
        modes = [
            _measured_mode(table, job.place(f"[[target]] {number}"))
            for number, table in enumerate(job.target, 1)
        ]
        if files.targets:
            own = {} if files.curve else files.given("columns", "frequency_unit")
            modes += read_targets(files.targets, **options, **own)
        capacitances = [
            MeasuredCapacitance(
                one.farads, one.electrode, **one.given("hz", "tan_delta", "uncertainty")
            )
            for one in job.capacitance
        ]
        sweep = read_sweep(job, files.curve) if files.curve else None
        measured = Measurements(modes, capacitances, sweep=sweep)
        if files.shapes:
            shapes = read_shapes(files.shapes, **options)
            with job.blamed("[measurements]"):
                measured = replace(shapes, sensors=_sensors(shapes, files.sensors)) + measured
        with job.blamed("[measurements]"):
            if job.deck and job.deck.unit:
                measured = measured.in_unit(UNITS[job.deck.unit])
            if files.align:
                measured = measured.aligned({one.point: one.at for one in files.align})
            measured = measured.numbered({one.hz: one.mode - 1 for one in files.pairs})
    return replace(with_settings(measured, job), warnings=tuple(warnings))


def check_of(job: Job) -> Measurements | None:
    """What the job holds back, read as if it were all that the job had."""
    if not (paths := job.measurements.check):
        return None
    own = dict(job.values["measurements"])
    with collecting(pass_on=False):  # it is read again below
        options = SweepOptions(**job.measurements.given(*_CURVE_KEYS))
        if job.measurements.curve and not _is_curve(_listed(paths), options):
            own = {
                key: x
                for key, x in own.items()
                if key in ("sheet", "decimal") or key not in _CURVE_KEYS
            }
            options = SweepOptions(**job.measurements.given("sheet", "decimal"))
        content = read_content(_listed(paths), options)[1]
    kind = "curve" if isinstance(content, Curve) else "shapes" if content.sensors else "targets"
    own |= dict.fromkeys(("targets", "shapes", "curve", "check", "pairs")) | {kind: own["check"]}
    return measurements_of(job.replace(measurements=own, target=None, capacitance=None))


def other_parts_of(job: Job) -> list[OtherPart]:
    """Each with its own mesh and sweep. Their own parameters and other parts do not count."""
    parts: list[OtherPart] = []
    for path in _listed(job.measurements.other_parts or ()):
        other = Job.read(path)
        if (design := build_design(other)) is None:
            raise other.error("a part that shares materials needs a mesh or a deck")
        parts.append((design, measurements_of(other)))
    return parts


def curve_of(job: Job, path: Path | tuple[Path, ...]) -> Curve:
    return read_curve(path, **job.measurements.given(*_CURVE_KEYS))


def read_sweep(job: Job, path: Path | tuple[Path, ...], place: str = "") -> Sweep:
    """From one file or several, with the job's options. `place` names it in messages."""
    files, curve = job.measurements, curve_of(job, path)
    curve = replace(curve, place=place or curve.place)
    if files.lead_ohms:
        if curve.conductance_only:
            raise job.error("lead_ohms needs a curve with its phase", "[measurements]")
        own = curve.admittance / (1 - files.lead_ohms * curve.admittance)
        curve = replace(curve, admittance=own)
    return Sweep.of(curve, files.electrode, files.fraction, files.fixture_farads)


def with_settings(measured: Measurements, job: Job) -> Measurements:
    """With the electrode, the fraction and the uncertainties under ``[measurements]``."""
    files = job.measurements
    capacitances = [
        replace(one, farads=one.farads and one.farads * files.fraction)
        for one in measured.capacitances
    ]
    settings = files.given(*_UNCERTAINTIES, "same_mesh")
    measured = replace(measured, capacitances=capacitances, **settings)
    return measured.on(files.electrode)


def sensor_of(stroke: StrokeTable) -> Sensor:
    return Sensor(stroke.at, stroke.direction)


def _listed(paths: Path | tuple[Path, ...]) -> list[Path]:
    return [paths] if isinstance(paths, Path) else list(paths)


def _is_curve(paths: list[Path], options: SweepOptions) -> bool:
    try:
        return isinstance(read_content(paths, options)[1], Curve)
    except InputError:
        return False


def _measured_mode(table: TargetTable, place: str) -> MeasuredMode:
    values: dict[str, Any] = table.given() | {"place": place}
    values["mode"] = None if table.mode is None else table.mode - 1
    if table.stroke:
        amplitude = table.stroke.given("metres_per_volt", "velocity_per_volt")
        values["stroke"] = Stroke(sensor_of(table.stroke), **amplitude)
    if table.hz is None:
        values["eigenvalue"] = complex(*np.ravel(values["eigenvalue"]))
        return MeasuredMode.at_eigenvalue(**values)
    return MeasuredMode(**values)


def _sensors(shapes: Measurements, by: str | None) -> list[Sensor]:
    """A test rig numbers its points in its own way, so by default positions are the guide."""
    labels = [one.at if isinstance(one.at, int) else one.label for one in shapes.sensors]
    if by == "position" and any(isinstance(one.at, int) for one in shapes.sensors):
        raise InputError("the sensors must all have positions")
    if by != "label":
        return list(shapes.sensors)
    if None in labels:
        raise InputError("the sensors must all have node labels")
    return [Sensor(at or 0, one.direction) for at, one in zip(labels, shapes.sensors, strict=True)]
