"""Give the stress and electric field of a mode or a response, and read it along a line."""

import argparse
from pathlib import Path

from piezoembed.cli.output import add_strict, held_warnings, print_json, print_warning
from piezoembed.cli.sources import (
    add_backend,
    add_circuits,
    add_nominal,
    add_source,
    load_updated,
    source_files,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    add_nominal(parser)
    shape = parser.add_mutually_exclusive_group(required=True).add_argument
    shape("--mode", type=int, metavar="N", help="the mode with this number, from 1")
    shape("--near-hz", type=float, metavar="HZ", help="the mode nearest to this frequency")
    shape("--hz", type=float, metavar="HZ", help="the response at this frequency")
    scale = parser.add_mutually_exclusive_group().add_argument
    scale(
        "--amplitude",
        metavar="LENGTH",
        help="scale to this displacement, such as 20um or 2e-5 (1um for a mode)",
    )
    scale(
        "--volts",
        type=float,
        metavar="V",
        help="the amplitude on the driven electrode (1); a mode is then driven at its frequency",
    )
    scale("--load", type=float, metavar="X", help="likewise for another input: N, Pa or m/s²")
    add = parser.add_argument
    add(
        "--at",
        metavar="POINT",
        help="where the amplitude is: X,Y,Z or NODE, perhaps with a direction as in 0,0,20:z "
        "(where it is largest)",
    )
    add("--drive", metavar="PORT", help="the input, named as for `response` (the live electrode)")
    add_circuits(parser)
    add("--damping", type=float, metavar="RATIO", help="of all modes (the model's own losses)")
    add(
        "--line",
        metavar="LINE",
        help="find the gain and the nodes along x, y or z through the middle or on the axis, or "
        "along X,Y,Z:X,Y,Z; a last :DIRECTION chooses the motion",
    )
    add("-o", "--output", type=Path, metavar="DIR", help="a folder for VTU, CSV and pictures")
    add_strict(parser)
    add_backend(parser)


def run(arguments: argparse.Namespace) -> int:
    from piezoembed.cli.field_results import FieldsCommand, print_fields
    from piezoembed.io.protection import sparing

    command = FieldsCommand(arguments)
    with held_warnings() as warnings, sparing(source_files(arguments)):
        facts = command.run(*load_updated(arguments))
    facts["warnings"] = [warning.to_dict() for warning in warnings]
    if arguments.json:
        print_json(facts)
    else:
        print_fields(facts)
        for warning in facts["warnings"]:
            print_warning(**warning)
    return int(arguments.strict and bool(warnings))
