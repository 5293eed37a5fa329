"""`run` for a job that modifies a saved model and has no measurements: save it, and compare."""

import argparse
import json
from functools import partial
from typing import Any

from piezoembed import __version__
from piezoembed.cli import tables
from piezoembed.cli.output import held_warnings, print_facts, print_json, print_table, print_warning
from piezoembed.errors import InputError
from piezoembed.io.atomic import Files, check_folder, write_files
from piezoembed.io.saved import write_model
from piezoembed.job import Job
from piezoembed.job.models import modified, saved_model
from piezoembed.job.summary import describe_model, describe_modes
from piezoembed.model import Model, to_hz
from piezoembed.solve import solve_modes

_MODES = 10


def run_what_if(job: Job, arguments: argparse.Namespace) -> int:
    folder, solve = check_folder(arguments.output), job.solve
    job.check_output(folder)
    if (folder / "report.html").exists():
        raise InputError(
            f"{folder}: holds an updated model and its report, which a modified model would "
            "replace; choose another folder"
        )
    backend = arguments.backend or solve.backend
    with held_warnings():
        before = saved_model(job)
        model = modified(before, job, backend)
        if solve.rigid_modes is not None:
            model = model.with_rigid_modes(solve.rigid_modes)
        modes = solve_modes(
            model,
            None if solve.band_hz else solve.modes or min(_MODES, int(model.massive.sum())),
            backend=backend,
            driver=arguments.driver or solve.driver,
            **solve.given("near_hz", "band_hz", "check_complete"),
        )
    summary = {"version": __version__, **describe_model(model), **describe_modes(modes)}
    summary["warnings"] += [one.to_dict() for one in modes.warnings]
    summary["modified"] = _measured_modes(before, model)
    text = json.dumps(summary, indent=2, allow_nan=False) + "\n"
    files: Files = {
        "model.h5": partial(write_model, model),
        "summary.json": lambda path: path.write_text(text, "utf-8"),
    }
    write_files(folder, files)
    if arguments.json:
        print_json(summary)
    else:
        _print(summary)
        print_facts({"saved, as a prediction": folder})
        for warning in summary["warnings"]:
            print_warning(**warning)
    return int(arguments.strict and bool(summary["warnings"]))


def _measured_modes(before: Model, after: Model) -> list[dict[str, float]]:
    """Those that an update had moved, each with its frequency in both models."""
    if before.update is None or after.update is None:
        return []
    steps, heirs = before.update.steps, after.update.steps[0]
    now = to_hz(heirs.targets).tolist()
    listed = [(step, hz) for step in steps for hz in to_hz(step.targets).tolist()]
    # A mode that was moved twice counts with its later target.
    latest = {
        new: old
        for (step, old), new in zip(listed, now, strict=True)
        if step.floating == heirs.floating and step.residuals
    }
    return [{"before_hz": old, "after_hz": new} for new, old in sorted(latest.items())]


def _print(summary: dict[str, Any]) -> None:
    print_facts(tables.model_facts(summary) | tables.solver_facts(summary))
    rows = zip(summary["mode_numbers"], summary["frequencies_hz"], summary["rigid"], strict=True)
    print_table(
        ["mode", "Hz"],
        [[x or "?", "0 (rigid)" if rigid else tables.hz(hz)] for x, hz, rigid in rows],
    )
    if pairs := [(one["before_hz"], one["after_hz"]) for one in summary["modified"]]:
        print_table(
            ["a measured mode had, Hz", "and now has, Hz", "change"],
            [[tables.hz(old), tables.hz(new), f"{new / old - 1:+.2%}"] for old, new in pairs],
        )
