"""Sweep a model's admittance, FRFs and loads to CSV and a plot, or reduce it to state space."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from piezoembed.cli.output import add_strict, held_warnings, print_facts, print_json, print_warning
from piezoembed.cli.sources import (
    add_backend,
    add_circuits,
    add_nominal,
    add_source,
    load_updated,
    source_files,
)

_PORT = (
    "an electrode, NODE:DIRECTION such as 12:z, X,Y,Z:DIRECTION, a face such as x=100:z or "
    "z=2:pressure, or base:z; may be repeated"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    add_nominal(parser)
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="the folder for results")
    add("--drive", action="append", default=[], metavar="PORT", help=f"an input: {_PORT}")
    add(
        "--read",
        action="append",
        default=[],
        metavar="PORT",
        help="an output, named likewise, or QUANTITY@PORT such as velocity@12:z or power@top",
    )
    add_circuits(parser)
    add(
        "--sweep-load",
        nargs=3,
        metavar=("ELECTRODE", "FROM", "TO"),
        help="the power against resistance, in ohms; the sweep then has the best resistor",
    )
    add(
        "--tune",
        nargs=3,
        metavar=("ELECTRODE", "MODE", "CIRCUIT"),
        help="connect the shunt that damps a mode most: resistor, or RL in series or parallel",
    )
    add("--hz", nargs=2, type=float, metavar=("FROM", "TO"), help="the band (that of the modes)")
    add("--points", type=int, metavar="N", help="how many frequencies (2000; 50 if exact)")
    add("--log", action="store_true", help="space them by equal ratios")
    add(
        "--damping",
        type=_ratios,
        metavar="RATIO",
        help="of all modes, such as 0.01, or a list with commas, whose last holds for the rest "
        "(the model's own losses)",
    )
    add("-n", "--count", type=int, metavar="N", help="how many modes (all in the band, or 12)")
    add("--exact", action="store_true", help="solve at every frequency, with no modes or damping")
    add("--check", type=int, metavar="N", help="compare with exact solves at N frequencies")
    add("--state-space", action="store_true", help="also save A, B, C and D as .mat and .npz")
    add_strict(parser)
    add_backend(parser)


def run(arguments: argparse.Namespace) -> int:
    from piezoembed.cli.sweep import (
        LoadRange,
        SweepCommand,
        Tune,
        parse_output,
        parse_port,
        parse_shunts,
    )
    from piezoembed.io.atomic import check_folder
    from piezoembed.io.protection import sparing

    sweep = SweepCommand(
        band=tuple(arguments.hz) if arguments.hz else None,
        points=arguments.points,
        log=arguments.log,
        damping=arguments.damping,
        shunts=parse_shunts(arguments.shunt),
        loads=arguments.sweep_load and LoadRange.parse(*arguments.sweep_load),
        tune=arguments.tune and Tune.parse(*arguments.tune),
        modes=arguments.count,
        exact=arguments.exact,
        check=arguments.check,
        state_space=arguments.state_space,
    )
    folder = check_folder(arguments.output)
    with held_warnings() as warnings, sparing(source_files(arguments)):
        model, backend = load_updated(arguments)
        inputs = [parse_port(model, text) for text in arguments.drive]
        outputs = [parse_output(model, text) for text in arguments.read]
        facts = replace(sweep, backend=backend).write(model, inputs, outputs, folder)
    facts["warnings"] = [warning.to_dict() for warning in warnings]
    if arguments.json:
        print_json(facts)
    else:
        print_facts(_readable(facts))
        for warning in facts["warnings"]:
            print_warning(**warning)
    return int(not facts.get("passed", True) or (arguments.strict and bool(warnings)))


def _ratios(text: str) -> list[float]:
    try:
        ratios = [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no ratio such as 0.01") from None
    if len(ratios) > 1 and "." not in text and any(ratios) and "e" not in text.lower():
        raise argparse.ArgumentTypeError(f"{text!r}: write decimals with a point")
    return ratios


def _readable(facts: dict[str, Any]) -> dict[str, str]:
    from piezoembed.response import Ladder, Shunt

    low, high = facts["band_hz"]
    lines = {
        "inputs": "; ".join(facts["inputs"]),
        "outputs": "; ".join(facts["outputs"]),
        "sweep": f"{facts['points']:,} frequencies from {low:.7g} to {high:.7g} Hz",
        "method": "exact solves",
    }
    if facts["method"] == "modal":
        vectors = f"{facts['residual_vectors']} residual vectors"
        lines["method"] = f"{facts['modes']} modes, a static correction and {vectors}"
    lines["losses"] = facts["losses"]
    for name, parts in facts["shunts"].items():
        if rungs := [dict(one) for one in parts.get("ladder", ())]:
            ladder = Ladder(tuple((one.pop("place"), Shunt(**one)) for one in rungs))
            lines[f"ladder on {name}"] = str(ladder)
        else:
            lines[f"shunt on {name}"] = str(Shunt(**parts))
    if tuned := facts.get("tuning"):
        before = f"from {tuned['unshunted_peak']:.4g} " if tuned["unshunted_peak"] else ""
        lines["tuned"] = (
            f"the peak of mode {tuned['mode']} ({tuned['hz']:.7g} Hz) falls {before}to "
            f"{tuned['peak']:.4g} times its static motion"
        )
    if best := facts.get("best_load"):
        lines["best load"] = (
            f"{best['resistance']:.6g} Ω takes {best['power']:.5g} {best['unit']}".rstrip()
            + f" at {best['hz']:.7g} Hz"
        )
    if "states" in facts:
        lines["state space"] = f"{facts['states']} states"
    if "check_error" in facts:
        outcome = "passed" if facts["passed"] else "FAILED"
        lines["check"] = f"{outcome}: within {facts['check_error']:.1e} of exact solves"
    return lines | {"written": ", ".join(facts["files"])}
