"""Find the dimension, or another parameter, that brings a mode to a frequency."""

import argparse
from typing import Any

from piezoembed.cli import tables
from piezoembed.cli.output import add_strict, held_warnings, print_facts, print_json, print_warning
from piezoembed.cli.sources import add_backend, add_nominal, add_source, load_updated
from piezoembed.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    parser.add_argument(
        "--parameter",
        metavar="NAME",
        help='a fitted parameter, a mass, a spring, or a property such as "steel density"',
    )
    parser.add_argument(
        "--dimension",
        choices=("x", "y", "z", "radius"),
        type=str.lower,
        help="the direction of a dimension that was not fitted",
    )
    parser.add_argument(
        "--between",
        nargs=2,
        type=float,
        metavar=("FROM", "TO"),
        help="only this slab of that dimension changes, on the mesh as it was drawn",
    )
    parser.add_argument("--mode", type=int, required=True, metavar="N", help="the mode's number")
    parser.add_argument(
        "--hz", type=float, required=True, metavar="F", help="the frequency that it should have"
    )
    add_nominal(parser)
    add_strict(parser)
    add_backend(parser)


def run(arguments: argparse.Namespace) -> int:
    if not (arguments.parameter or arguments.dimension):
        raise InputError("say what to trim: --parameter NAME, or a direction with --dimension")
    if arguments.between and not arguments.dimension:
        raise InputError("--between needs --dimension")
    if arguments.mode < 1:
        raise InputError("--mode counts from 1, as `piezoembed modes` lists them")
    from piezoembed.fem.values import about, positive
    from piezoembed.fit.parameter import Parameter
    from piezoembed.fit.trim import trim

    parameter, hz = arguments.parameter, positive(arguments.hz, "--hz")
    if dimension := arguments.dimension:
        name = parameter or (
            "the radius" if dimension == "radius" else f"the length in {dimension}"
        )
        parameter = Parameter(name, dimension=dimension, between=arguments.between)
    with held_warnings():
        model, backend = load_updated(arguments)
        with about(str(arguments.source or arguments.stiffness)):
            result = trim(model, parameter, arguments.mode - 1, hz, backend=backend).to_dict()
    if arguments.json:
        print_json(result)
    else:
        print_facts(_facts(result))
        for warning in result["warnings"]:
            print_warning(**warning)
    return int(arguments.strict and bool(result["warnings"]))


def _facts(result: dict[str, Any]) -> dict[str, str]:
    before, after = (tables.hz(result[key]) for key in ("before_hz", "hz"))
    frequency = f"from {before} to {after} ± {result['hz_error']:.2g} Hz"
    if result["mode_after"] not in (None, result["mode"]):
        frequency += f", where it is mode {result['mode_after']}"
    facts = {
        "parameter": result["parameter"],
        f"mode {result['mode']}": frequency,
        "factor": f"from {result['before_factor']:.5f} to {result['factor']:.5f} "
        f"± {result['standard_error']:.2g}",
    }
    if result["size"] is not None:
        unit = result["unit"]
        facts["size"] = f"from {result['before_size']:.5g} to {result['size']:.5g} {unit}"
        facts["change"] = f"{result['change']:+.4g} ± {result['change_error']:.2g} {unit}"
    return facts | {"1% more": f"{result['hz_per_percent']:+.4g} Hz"}
