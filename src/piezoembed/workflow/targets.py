"""What a job asks for: its targets, its measurements and the parameters of the update."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from piezoembed.embedding.goal import MINIMIZE, Goal
from piezoembed.errors import InputError
from piezoembed.io import measurements
from piezoembed.model import to_eigenvalues, to_hz
from piezoembed.workflow.table import Table

_CURVE_OPTIONS = ("quantities", "frequency_unit", "phase_unit")
_FILE_OPTIONS = ("sheet", "decimal")
_PAIRING_OPTIONS = ("mac_limit", "frequency_limit", "fit_shapes", "sensors")


@dataclass(frozen=True)
class Target:
    """One mode's target. With neither `mode` nor `near_hz`, it is paired by its frequency."""

    place: str
    eigenvalue: complex
    mode: int | None = None
    near_hz: float | None = None
    antiresonance_hz: float | None = None
    k_eff: float | None = None
    electrode: str | None = None

    @property
    def hz(self) -> float:
        return float(abs(to_hz(self.eigenvalue)))

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message}")


@dataclass(frozen=True)
class Wishes:
    """All that a job says about the update, read before the model is built."""

    targets: tuple[Target, ...]
    shapes: measurements.MeasuredShapes | None
    curve: measurements.Curve | None
    measurements: Table
    parameters: dict[str, Any]
    """Keyword arguments of `embed`."""


def read_wishes(job: Table) -> Wishes:
    table = job.table("measurements")
    files = "targets", "shapes", "curve"
    table.allow(*files, "electrode", *_CURVE_OPTIONS, *_FILE_OPTIONS, *_PAIRING_OPTIONS)
    options = {key: table.text(key) for key in _FILE_OPTIONS if key in table}
    targets = [_typed_target(one) for one in job.tables("target")]
    shapes = curve = None
    if "targets" in table:
        targets += map(
            _measured_target, measurements.read_targets(table.path("targets"), **options)
        )
    if "shapes" in table:
        shapes = measurements.read_shapes(table.path("shapes"), **options)
    if "curve" in table:
        options |= {key: table.text(key) for key in _CURVE_OPTIONS if key in table}
        curve = measurements.read_curve(table.path("curve"), **options)
        if not targets and shapes is None:
            targets = _picked_targets(table, curve)
    if "electrode" in table:
        targets = [
            replace(one, electrode=one.electrode or table.text("electrode")) for one in targets
        ]
    for target in targets:
        if target.eigenvalue.imag == 0:
            try:
                goal_of([target], {})
            except InputError as error:
                raise target.error(str(error)) from None
    return Wishes(tuple(targets), shapes, curve, table, read_parameters(job))


def read_parameters(job: Table) -> dict[str, Any]:
    table = job.table("update").allow("theta", "gamma", "minimize", "weights", "allow_indefinite")
    parameters: dict[str, Any] = {
        key: table.array(key) for key in ("theta", "gamma") if key in table
    }
    if "minimize" in table:
        parameters["minimize"] = table.choice("minimize", MINIMIZE)
    if "weights" in table:
        parameters["weights"] = tuple(table.array("weights", (2,)).tolist())
    return parameters | {"allow_indefinite": table.flag("allow_indefinite", False)}


def goal_of(targets: list[Target], parameters: dict[str, Any]) -> Goal:
    return Goal.of(
        len(targets),
        eigenvalues=np.array([target.eigenvalue for target in targets]),
        antiresonance_hz=[target.antiresonance_hz for target in targets],
        k_eff=[target.k_eff for target in targets],
        electrode=[target.electrode for target in targets],
        **parameters,
    )


def _typed_target(table: Table) -> Target:
    optional = "near_hz", "antiresonance_hz", "k_eff"
    table.allow("mode", "hz", "eigenvalue", "electrode", *optional)
    if table.one_of("mode", "near_hz") == "mode" and table.integer("mode") < 1:
        raise table.error(f"modes count from 1, so mode cannot be {table.integer('mode')}")
    if table.one_of("hz", "eigenvalue") == "hz":
        eigenvalue = complex(to_eigenvalues(min(table.positive("hz"), 1e100)))
    else:
        eigenvalue = complex(*table.array("eigenvalue", (), (2,)).reshape(-1))
    numbers: dict[str, Any] = {key: table.positive(key) for key in optional if key in table}
    return Target(
        f"{table.file}: {table.place}",
        eigenvalue,
        mode=table.integer("mode") if "mode" in table else None,
        electrode=table.text("electrode") if "electrode" in table else None,
        **numbers,
    )


def _measured_target(measured: measurements.MeasuredTarget) -> Target:
    fields = dict(vars(measured))
    return Target(eigenvalue=complex(to_eigenvalues(fields.pop("hz"))), **fields)


def _picked_targets(table: Table, curve: measurements.Curve) -> list[Target]:
    if not (pairs := measurements.pick_resonances(curve)):
        raise table.error("the curve shows no resonance followed by an antiresonance")
    return [
        Target(
            f"{table.path('curve')}: pair {number}",
            complex(to_eigenvalues(pair.resonance_hz)),
            antiresonance_hz=pair.antiresonance_hz,
        )
        for number, pair in enumerate(pairs, 1)
    ]
