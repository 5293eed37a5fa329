"""Write a model, its increment, a superelement or mode shapes for another program."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from piezoembed.cli.output import add_strict, held_warnings, plain, print_json, print_warning
from piezoembed.cli.sources import add_backend, add_nominal, add_source, load_updated, source_files
from piezoembed.errors import InputError

if TYPE_CHECKING:
    from piezoembed.response.interface import Interface

_NEED_AN_INTERFACE = ("op4", "npz", "mat")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    add_nominal(parser)
    parser.add_argument(
        "--format",
        required=True,
        metavar="F",
        help="calculix (a deck that runs); dmig or abaqus (the increment); mtx (a bordered sparse "
        "pencil); factors or factors-mat (M, K, U, C_M, C_K); vtu or uff (mode shapes); spice (an "
        "equivalent circuit). For a superelement: calculix, abaqus, dmig, op4, npz or mat",
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="the folder for the files"
    )
    parser.add_argument(
        "-n", "--count", type=int, metavar="N", help="how many shapes (10, or up to the last moved)"
    )
    parser.add_argument(
        "--first-point", type=int, metavar="ID", help="the label of the first extra point"
    )
    part = parser.add_argument_group("a superelement")
    part.add_argument(
        "--interface",
        action="append",
        metavar="SELECTOR",
        help="where it is joined: x=60, x=60,z=0..2, a group, or labels as in 7,8,12. End it with "
        ":rigid or :distributing for one reference point; may be repeated",
    )
    part.add_argument(
        "--max-hz", type=float, metavar="F", help="the top of its band (1.25 × the highest target)"
    )
    part.add_argument(
        "--sensor",
        action="append",
        metavar="NODE:DIR",
        help="a motion to recover, such as 12:z or 30,0,2:z; may be repeated",
    )
    part.add_argument("--unit", choices=["m", "mm"], help="mm turns SI into N, mm and tonnes")
    add_strict(parser)
    add_backend(parser)


def run(arguments: argparse.Namespace) -> int:
    from piezoembed.io.protection import sparing

    write = _export_superelement if arguments.interface else _export_model
    with held_warnings() as warnings, sparing(source_files(arguments)):
        files, facts = write(arguments)
    doubts = [warning.to_dict() for warning in warnings]
    if arguments.json:
        names = [str(file) for file in files]
        print_json(
            {"format": arguments.format.lower(), "files": names, **facts, "warnings": doubts}
        )
    else:
        print(*(plain(str(file)) for file in files), sep="\n")
        for doubt in doubts:
            print_warning(**doubt)
    return int(arguments.strict and bool(warnings))


def _export_model(arguments: argparse.Namespace) -> tuple[list[Path], dict[str, Any]]:
    from piezoembed.io.atomic import check_folder
    from piezoembed.io.exports.formats import check_options, export

    given = [name for name in ("max_hz", "sensor", "unit") if vars(arguments)[name] is not None]
    if arguments.format.lower() in _NEED_AN_INTERFACE:
        given.append(f"format {arguments.format}")
    if given:
        raise InputError(
            f"--{given[0].replace('_', '-')} is for a superelement; say where it is joined, as in "
            "--interface x=60"
        )
    format = check_options(arguments.format, arguments.count, arguments.first_point)
    check_folder(arguments.output)
    model, backend = load_updated(arguments)
    options = {"modes": arguments.count, "first_point": arguments.first_point}
    return export(model, arguments.output, format, backend=backend, **options), {}


def _export_superelement(arguments: argparse.Namespace) -> tuple[list[Path], dict[str, Any]]:
    from piezoembed.cli.sweep import parse_port
    from piezoembed.io.atomic import check_folder
    from piezoembed.io.exports.superelements import check_options, save_superelement
    from piezoembed.response.superelement import superelement

    format = check_options(arguments.format, arguments.unit)
    if arguments.count is not None:
        raise InputError("a superelement takes its modes from --max-hz, and no --count")
    interfaces = [_parse_interface(text) for text in arguments.interface]
    check_folder(arguments.output)
    model, backend = load_updated(arguments)
    sensors: list[Any] = [parse_port(model, text) for text in arguments.sensor or ()]
    part = superelement(
        model, interfaces, max_hz=arguments.max_hz, sensors=sensors, backend=backend
    )
    files = save_superelement(
        part, arguments.output, format, first_point=arguments.first_point, unit=arguments.unit
    )
    return files, {
        "interface_coordinates": len(part.nodes),
        "modal_coordinates": len(part.mass) - len(part.nodes),
        "max_hz": part.max_hz,
        "hz": part.hz.tolist(),
    }


def _parse_interface(text: str) -> "Interface":
    from piezoembed.cli.sweep import parse_conditions
    from piezoembed.response.interface import Interface

    name, _, kind = map(str.strip, text.partition(":"))
    if name[:1].isalpha() and "=" not in name:
        return Interface(name, kind or "nodes")
    place = "".join(name.split())
    place = place.strip("{}[]")  # as a job file has it
    try:
        nodes = (
            parse_conditions(place) if "=" in place else [int(word) for word in place.split(",")]
        )
    except ValueError:
        raise InputError(
            f"--interface {text}: give a position such as x=60 or x=60,z=0..2, or node labels "
            "such as 7,8,12"
        ) from None
    return Interface(nodes, kind or "nodes")
