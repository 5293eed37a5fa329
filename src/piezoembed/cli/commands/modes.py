"""List a model's lowest modes, or those near a frequency."""

import argparse
from typing import Any

from piezoembed.cli import tables
from piezoembed.cli.output import print_facts, print_json, print_table
from piezoembed.cli.sources import add_backend, add_source, load_source


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    parser.add_argument("-n", "--count", type=int, default=10, metavar="N", help="how many (10)")
    parser.add_argument("--near-hz", type=float, metavar="HZ", help="the modes nearest to this")
    parser.add_argument("--no-count", action="store_true", help="skip the check for missed modes")
    add_backend(parser)


def run(arguments: argparse.Namespace) -> int:
    from piezoembed.eigen import solve_modes
    from piezoembed.workflow.summary import describe_model, describe_modes

    model = load_source(arguments)
    modes = solve_modes(
        model,
        arguments.count,
        near_hz=arguments.near_hz,
        backend=arguments.backend or "auto",
        check_complete=not arguments.no_count,
    )
    facts = describe_model(model) | describe_modes(modes)
    if arguments.json:
        print_json(facts)
    else:
        print_facts(tables.model_facts(facts) | tables.solver_facts(facts))
        _print_modes(facts)
    return 0


def _print_modes(facts: dict[str, Any]) -> None:
    columns = {
        "mode": [number or "?" for number in facts["mode_numbers"]],
        "Hz": [
            "0 (rigid)" if rigid else tables.hz(hz)
            for hz, rigid in zip(facts["frequencies_hz"], facts["rigid"], strict=True)
        ],
        "backward error": [f"{error:.0e}" for error in facts["backward_errors"]],
    }
    if "eigenvalues" in facts:
        columns["μ"] = [f"{complex(*value):.8g}" for value in facts["eigenvalues"]]
    print_table(list(columns), zip(*columns.values(), strict=True))
