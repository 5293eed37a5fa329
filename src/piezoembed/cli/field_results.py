"""What the command ``fields`` parses, computes, writes and prints."""

import argparse
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from piezoembed.charts.quantities import QUANTITY_TITLES, prefixed
from piezoembed.cli.output import print_facts, print_table
from piezoembed.cli.sweep import parse_port, parse_shunts
from piezoembed.errors import InputError
from piezoembed.fem import values
from piezoembed.fem.design import design_of
from piezoembed.fem.fields import QUANTITIES, Fields
from piezoembed.fem.lines import LineFields
from piezoembed.io.atomic import check_folder, write_files
from piezoembed.io.field_files import write_fields, write_line
from piezoembed.model import Model, Modes, Sensor
from piezoembed.progress import stage
from piezoembed.response.fields import fields
from piezoembed.response.kept import mode_of, modes_of

_METRES = {"": 1.0, "m": 1.0, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "μm": 1e-6, "nm": 1e-9}
_LENGTH = re.compile(rf"((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) ?({'|'.join(_METRES)})")
_USUAL_AMPLITUDE = 1e-6
_SMALL = 0.2
"""Of the model's size. A larger amplitude is a slip of the unit."""
_MOST_ROWS = 20


class FieldsCommand:
    """The command's options, checked before a model is read."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self._arguments = arguments
        if arguments.mode is not None and arguments.mode < 1:
            raise InputError(f"--mode counts from 1, so it cannot be {arguments.mode}")
        if arguments.at is not None and arguments.amplitude is None:
            raise InputError("--at says where the amplitude is; give --amplitude too")
        self._length = None if arguments.amplitude is None else _parse_length(arguments.amplitude)
        self._at = None if arguments.at is None else _parse_point(arguments.at)
        self._line = None if arguments.line is None else _parse_line(arguments.line)
        self._shunts = parse_shunts(arguments.shunt)
        self._folder = None if arguments.output is None else check_folder(arguments.output)

    def run(self, model: Model, backend: str) -> dict[str, Any]:
        """Write any files, and return the result as JSON values."""
        arguments, geometry = self._arguments, model.geometry
        with values.about(str(arguments.source or arguments.stiffness)):
            design_of(model, "a stress")
        assert geometry is not None
        amplitude, mode = self._amplitude(model), self._mode(model, backend)
        result = fields(
            model,
            mode,
            hz=arguments.hz,
            amplitude=amplitude,
            at=self._at,
            volts=arguments.volts,
            load=arguments.load,
            drive=None if arguments.drive is None else parse_port(model, arguments.drive),
            shunts=self._shunts,
            damping=arguments.damping,
            backend=backend,
        )
        line = None if self._line is None else result.along(*self._line)
        named = zip(result.regions, result.cut.materials, strict=True)
        return {
            "mode": None if mode is None else int(mode.indices[0]) + 1 or None,
            "hz": result.hz,
            "unit": geometry.unit,
            "drive": result.drive and result.drive._asdict(),
            "embedded_stiffness": result.embedded_stiffness,
            "peaks": _peaks(result, None),
            "regions": [
                {"region": at + 1, "name": name, "material": material, "peaks": _peaks(result, at)}
                for at, (name, material) in enumerate(named)
            ],
            "line": line and _line_facts(line),
            "files": [str(path) for path in self._write(result, line)],
        }

    def _amplitude(self, model: Model) -> float | None:
        arguments, geometry = self._arguments, model.geometry
        assert geometry is not None
        if self._length is None:
            drives = arguments.hz, arguments.volts, arguments.load, arguments.drive
            is_plain = all(one is None for one in drives)
            return _USUAL_AMPLITUDE if is_plain and geometry.unit else None
        number, unit = self._length
        if unit and not geometry.unit:
            raise InputError(
                f"--amplitude {arguments.amplitude}: the unit of this model's lengths is not "
                "known; give a bare number in that unit"
            )
        if (amplitude := number * _METRES[unit]) > _SMALL * np.ptp(geometry.points, axis=0).max():
            remedy = "; a bare number is in metres, so write its unit, as in 20um"
            raise InputError(
                f"--amplitude {arguments.amplitude} is more than {_SMALL:.0%} of the model's size"
                + (remedy if geometry.unit and not unit else "")
            )
        return amplitude

    def _mode(self, model: Model, backend: str) -> Modes | None:
        number, near_hz = self._arguments.mode, self._arguments.near_hz
        if number is not None:
            if number > (available := int(model.massive.sum())):
                raise InputError(f"--mode {number}: the model has only {available:,} modes")
            mode = mode_of(model, number - 1, backend)
        elif near_hz is not None:
            mode = modes_of(model, 1, near_hz=near_hz, backend=backend)[0]
        else:
            return None
        if mode.rigid[0]:
            raise InputError(
                f"{mode.name(0)} is a rigid motion, which has no stress; `piezoembed modes` lists "
                "the others"
            )
        return mode

    def _write(self, result: Fields, line: LineFields | None) -> list[Path]:
        if self._folder is None:
            return []
        from piezoembed.charts.figure import save

        files: dict[str, Callable[[Path], object]] = {
            "fields.vtu": partial(write_fields, result),
            "fields.png": lambda path: save(result.plot(), path),
        }
        if line is not None:
            files["line.csv"] = partial(write_line, line)
            files["line.png"] = lambda path: save(line.plot(), path)
        with stage("writing"):
            return write_files(self._folder, files)


def _peaks(result: Fields, region: int | None) -> dict[str, Any]:
    return {quantity: result.peak(quantity, region)._asdict() for quantity in QUANTITIES}


def _line_facts(line: LineFields) -> dict[str, Any]:
    stress = line.von_mises
    place = np.nanargmax(stress)
    return {
        "start": line.points[0].tolist(),
        "end": line.points[-1].tolist(),
        "direction": line.direction.tolist(),
        "gain": line.gain,
        "nodes": line.nodes.tolist(),
        "peak_von_mises": {
            "value": float(stress[place]),
            "position": line.points[place].tolist(),
            "at_corner": bool(line.at_corner[place]),
        },
    }


def _parse_length(text: str) -> tuple[float, str]:
    if not (match := _LENGTH.fullmatch(text.strip())) or not float(match[1]):
        raise InputError(f"--amplitude {text}: give a positive length such as 20um, 0.02mm or 2e-5")
    return float(match[1]), match[2]


def _parse_point(text: str) -> Sensor | list[float] | int:
    place, colon, along = text.partition(":")
    try:
        at = _coordinates(place) if "," in place else int(place)
        return Sensor(at, _parse_direction(along)) if colon else at
    except ValueError:
        raise InputError(
            f"--at {text}: give a position such as 0,0,20 or a node's label, and perhaps a "
            "direction, as in 0,0,20:z"
        ) from None


def _parse_line(text: str) -> tuple[Any, Any, Any]:
    """The start, the end and the direction, as `Fields.along` takes them."""
    words = text.split(":")
    try:
        if "," in words[0]:
            start, end, *rest = words
            ends: tuple[Any, Any] = _coordinates(start), _coordinates(end)
        else:
            axis, *rest = words
            ends = _parse_direction(axis), None
        along = _parse_direction(":".join(rest)) if rest else None
    except ValueError:
        raise InputError(
            f"--line {text}: give x, y or z, or two positions such as 0,0,0:0,0,100, and perhaps "
            "a direction, as in x:z"
        ) from None
    return *ends, along


def _coordinates(text: str) -> list[float]:
    numbers = [float(word) for word in text.split(",")]
    values.position(numbers, "a position")
    return numbers


def _parse_direction(text: str) -> str | list[float]:
    along = _coordinates(text) if "," in text else text
    values.direction(along, "a direction")
    return along


def print_fields(facts: dict[str, Any]) -> None:
    unit, peaks = facts["unit"], facts["peaks"]

    def amount(quantity: str, value: float) -> str:
        size, name = prefixed(value, QUANTITY_TITLES[quantity][1]) if unit else (1.0, "")
        return f"{value / size:.4g} {name}".rstrip()

    def placed(quantity: str, peak: dict[str, Any]) -> str:
        mark = " *" if peak["at_corner"] else ""
        return f"{amount(quantity, peak['value'])} at {_spelled(peak['position'])}{mark}"

    lines = {"shape": _shape_title(facts)}
    if drive := facts["drive"]:
        lines["drive"] = f"{drive['name']}, amplitude {drive['amplitude']:.5g} {drive['unit']}"
    shown = [quantity for quantity in QUANTITIES if peaks[quantity]["value"]]
    lines |= {QUANTITY_TITLES[quantity][0]: placed(quantity, peaks[quantity]) for quantity in shown}
    if abs(share := facts["embedded_stiffness"]) >= 5e-4:
        lines["update"] = f"changes this shape's stiffness by {share:+.1%}, which is in no stress"
    if line := facts["line"]:
        lines["line"] = (
            f"from {_spelled(line['start'])} to {_spelled(line['end'])}, "
            f"motion along {_spelled(line['direction'])}"
        )
        lines["gain"] = _gain_text(line["gain"])
        lines["nodes"] = "; ".join(map(_spelled, line["nodes"])) or "none"
        lines["stress on the line"] = placed("von_mises", line["peak_von_mises"])
    if unit:
        lines["positions"] = f"in {unit}"
    if facts["files"]:
        lines["written"] = ", ".join(facts["files"])
    print_facts(lines)

    regions, columns = facts["regions"], [one for one in shown if one != "displacement"]
    if len(regions) > _MOST_ROWS:
        regions = sorted(regions, key=lambda one: -one["peaks"]["von_mises"]["value"])[:_MOST_ROWS]
        print(f"\nthe {_MOST_ROWS} most stressed of {len(facts['regions']):,} regions:")
    if len(regions) > 1:
        rows = [
            [one["region"], one["name"], one["material"]]
            + [placed(x, one["peaks"][x]) if one["peaks"][x]["value"] else "" for x in columns]
            for one in regions
        ]
        print_table(["", "region", "material", *(QUANTITY_TITLES[x][0] for x in columns)], rows)
    printed = [peak for one in regions for peak in one["peaks"].values()]
    printed += [*peaks.values(), line["peak_von_mises"]] if line else peaks.values()
    if any(peak["at_corner"] for peak in printed):
        print("* at or beside a corner, where the value may keep growing as the mesh is refined")


def _gain_text(gain: float | None) -> str:
    if gain is None:
        return "none, since the start does not move"
    return f"{gain:.5g} from start to end" + (f", {1 / gain:.5g} the other way" if gain else "")


def _shape_title(facts: dict[str, Any]) -> str:
    frequency = f"{facts['hz']:.7g} Hz"
    mode = f"mode {facts['mode']}" if facts["mode"] else "the mode"
    if not facts["drive"]:
        return f"{mode} at {frequency}"
    return f"the response at {frequency}" + (f", that of {mode}" if facts["mode"] else "")


def _spelled(point: Sequence[float]) -> str:
    """Without the rounding that a zero has beside the other coordinates."""
    least = 1e-9 * max(map(abs, point))
    return "(" + ", ".join(f"{x if abs(x) > least else 0:.5g}" for x in point) + ")"
