"""Say what a file holds: a job, model, mesh, deck, matrices or measurements."""

import argparse
import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from piezoembed.cli.output import plain, print_facts, print_json, print_table
from piezoembed.cli.sources import add_source, load_source
from piezoembed.errors import InputError

if TYPE_CHECKING:
    from piezoembed.model import Model

_FILE_OPTIONS = {
    "columns": ("HEADINGS", 'for a table with no header, such as "f (kHz), Z (Ohm), phase (deg)"'),
    "quantities": ("PAIR", "in columns 2 and 3: z-phase, y-phase, r-x, g-b, cp-d, cs-rs, ..."),
    "frequency_unit": ("UNIT", "Hz (the default), kHz, MHz, GHz or rad/s"),
    "phase_unit": ("UNIT", "deg or rad"),
    "connection": ("HOW", "where the part is in a two-port: series, shunt, port1 or port2"),
    "sheet": ("NAME", "the worksheet of a workbook"),
    "decimal": ("MARK", "the decimal mark: a point or a comma"),
}
_FIT_OPTIONS = ("fixture_farads", "spice", "plot")
_PICTURES = (".png", ".svg", ".pdf")
_CIRCUIT_VALUES = (
    *("clamped_farads", "static_farads", "dielectric_loss"),
    *("series_ohms", "phase_offset_deg", "fixture_farads"),
)
_BRANCH_VALUES = ("resonance_hz", "antiresonance_hz", "k_eff", "q", "ohms", "henries", "farads")
_RANKING = (
    "each k eff is from the next antiresonance, which a weak neighbour can take; "
    "rank the modes by k alone"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser, "any file that piezoembed reads")
    parser.add_argument(
        "more", nargs="*", type=Path, metavar="MORE", help="more files of one sweep"
    )
    files = parser.add_argument_group("what a file of measurements leaves unsaid")
    for name, (metavar, text) in _FILE_OPTIONS.items():
        files.add_argument(f"--{name.replace('_', '-')}", metavar=metavar, help=text)
    fit = parser.add_argument_group("the circuit that is fitted to a sweep")
    fit.add_argument(
        "--fixture-farads", type=float, metavar="C", help="the capacitance of cable and holder"
    )
    fit.add_argument("--spice", type=Path, metavar="FILE", help="write a sweep's circuit for SPICE")
    fit.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw a sweep and its circuit, as .png, .svg or .pdf",
    )


def run(arguments: argparse.Namespace) -> int:
    facts = _describe(arguments)
    if arguments.json:
        print_json(facts)
    elif "fitted" in facts:
        from piezoembed.charts.fit_tables import factors_text

        _print(facts | {"fitted": factors_text(facts["fitted"])})
    else:
        _print(_with_circuit_spelt_out(facts) if "circuit" in facts else facts)
    return 0


def _describe(arguments: argparse.Namespace) -> dict[str, Any]:
    from piezoembed.io.formats import Kind, recognise
    from piezoembed.io.matrices import describe_dof_map, describe_matrices
    from piezoembed.io.meshes import describe_mesh
    from piezoembed.job.summary import describe_model

    path = arguments.source
    if any(getattr(arguments, name) for name in ("more", *_FILE_OPTIONS, *_FIT_OPTIONS)):
        return _describe_measurements(arguments)
    is_model = not path or path.is_dir() or arguments.assemble_with
    match None if is_model else recognise(path).kind:
        case Kind.DECK if arguments.electrode:
            pass
        case Kind.MESH | Kind.DECK:
            return describe_mesh(path)
        case Kind.MATRICES:
            return describe_matrices(path)
        case Kind.DOF_MAP:
            return describe_dof_map(path)
        case Kind.SHAPES | Kind.SWEEP | Kind.TABLE:
            return _describe_measurements(arguments)
    model = load_source(arguments)
    fitted = [one.to_dict() for one in model.fitted]
    return describe_model(model) | ({"fitted": fitted} if fitted else {}) | _what_is_kept(model)


def _what_is_kept(model: "Model") -> dict[str, Any]:
    """What an updated model can tell without a solve, and whether it has what fields need."""
    from piezoembed.response.kept import kept_hz, kept_of, valid_hz

    if model.update is None:
        return {}
    facts = {"keeps_design": model.origin.design is not None, "kept_modes": len(kept_hz(model))}
    if (kept := kept_of(model)) and kept.response and facts["kept_modes"]:
        top = valid_hz(kept.response)
        return facts | {"kept_electrodes": kept.response.electrodes, "kept_response_to_hz": top}
    return facts


def _describe_measurements(arguments: argparse.Namespace) -> dict[str, Any]:
    from piezoembed.io.atomic import replacing
    from piezoembed.io.exports.spice import save_spice
    from piezoembed.io.measurements.files import describe, read_content
    from piezoembed.io.measurements.sweep import SweepOptions
    from piezoembed.measure import Curve
    from piezoembed.measure.circuit import fit_circuit

    if not arguments.source:
        raise InputError("give the file of measurements that these options are for")
    options = SweepOptions(**{name: getattr(arguments, name) for name in _FILE_OPTIONS})
    paths = [arguments.source, *arguments.more]
    format_name, content = read_content(paths, options)
    if not isinstance(content, Curve):
        if any(getattr(arguments, name) for name in _FIT_OPTIONS):
            raise InputError(
                f"{paths[0]}: it is no sweep, which --fixture-farads, --spice and --plot need"
            )
        return describe(format_name, content)
    spice, plot = arguments.spice, arguments.plot
    for flag, output in (("--spice", spice), ("--plot", plot)):
        if output and output.exists() and any(map(output.samefile, paths)):
            raise InputError(f"{flag} {output}: this is the sweep itself; give another name")
    if plot and plot.suffix.lower() not in _PICTURES:
        raise InputError(f"--plot {plot}: the name must end in one of {', '.join(_PICTURES)}")
    circuit = fit_circuit(content, fixture_farads=arguments.fixture_farads or 0.0)
    if spice:
        save_spice(circuit, spice, name=spice.stem)
    if plot:
        from piezoembed.charts.figure import save

        with replacing(plot) as scratch:
            save(circuit.plot(content), scratch)
    return describe(format_name, content, circuit)


def _with_circuit_spelt_out(facts: Mapping[str, Any]) -> dict[str, Any]:
    """The branches take the place of the pairs, and each value gets its standard error."""
    circuit = facts["circuit"]
    shown = {name: value for name, value in facts.items() if name not in ("circuit", "pairs")}
    shown |= {name: _with_error(circuit, name) for name in _CIRCUIT_VALUES if circuit[name]}
    shown["misfit"] = f"{circuit['misfit_db']:.2g} dB; noise explains {circuit['noise_db']:.2g} dB"
    names: tuple[str, ...] = _BRANCH_VALUES
    if len(circuit["branches"]) > 1:
        names += ("k_alone",)
        shown["notes"] = [*facts.get("notes", []), _RANKING]
    shown["branches"] = [
        {name: _with_error(branch, name) for name in names} for branch in circuit["branches"]
    ]
    return shown


def _with_error(values: Mapping[str, Any], name: str) -> str:
    """A value, to the second digit of its standard error. An error past ten digits is not shown.

    >>> _with_error({"q": 181.2345, "errors": {"q": 1.26}}, "q")
    '181.2 ± 1.3'
    """
    value, error = values[name], values["errors"].get(name)
    if not value or not error:
        return _text(value)
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    if digits > 10:
        return _text(value)
    return f"{float(f'{value:.{max(digits, 2)}g}'):.10g} ± {float(f'{error:.2g}'):g}"


def _print(facts: Mapping[str, Any]) -> None:
    """Lists of records become tables, notes become lines, and the rest a list of facts."""
    records = {
        name: value
        for name, value in facts.items()
        if isinstance(value, list) and value and isinstance(value[0], dict)
    }
    simple = {name: value for name, value in facts.items() if name not in [*records, "notes"]}
    print_facts({name.replace("_", " "): _text(value) for name, value in simple.items()})
    notes = list(facts.get("notes", []))
    for rows in records.values():
        notes += [repair for row in rows for repair in row.get("repairs", [])]
        names = dict.fromkeys(name for row in rows for name in row if row[name] is not None)
        names.pop("repairs", None)
        header = [name.replace("_", " ") for name in names]
        print_table(header, [[_text(row.get(name)) for name in names] for row in rows])
    for note in notes:
        print(plain(f"- {note}"))


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_text(item)}" for name, item in value.items()) or "none"
    if isinstance(value, list):
        separator = " to " if value and isinstance(value[0], list) else ", "
        return separator.join(map(_text, value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.7g}" if isinstance(value, float) else "" if value is None else str(value)
