"""Move a model's modes to a job's targets, and save the certified result."""

import argparse
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from piezoembed.cli import tables
from piezoembed.cli.output import add_strict, held_warnings, print_facts, print_json, print_warning
from piezoembed.cli.sources import add_backend


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", type=Path, metavar="JOB", help="the job file")
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="the folder for results"
    )
    add_strict(parser)
    add_backend(parser)
    parser.add_argument("--driver", choices=("auto", "arpack", "lanczos"), help="the eigensolver")


def run(arguments: argparse.Namespace) -> int:
    with _starting():
        from piezoembed.job import Job

        job = Job.read(arguments.job)  # first, so that a slip does not wait for the other imports
        from piezoembed.runner import MATERIALS, run_job
    if job.modifies and not job.has_measurements:
        from piezoembed.cli.what_if import run_what_if

        return run_what_if(job, arguments)
    solver = {"backend": arguments.backend, "driver": arguments.driver}
    with held_warnings():
        summary = run_job(job, arguments.output, **solver).to_dict()
    status = int(arguments.strict and bool(summary["warnings"]))
    if arguments.json:
        print_json(summary)
        return status
    print_facts(tables.model_facts(summary) | tables.solver_facts(summary))
    if summary["pairing"]["mac"]:
        tables.print_pairing(summary["pairing"])
    if "parameters" in summary:
        tables.print_fit(summary)
    tables.print_targets(summary["targets"], "fitted" if "fit" in summary else "before")
    written = {"certified and saved": arguments.output, "report": arguments.output / "report.html"}
    if "parameters" in summary:
        written["fitted materials"] = arguments.output / MATERIALS
    print_facts(tables.measured_facts(summary) | tables.certificate_facts(summary) | written)
    for warning in summary["warnings"]:
        print_warning(**warning)
    return status


@contextmanager
def _starting() -> Iterator[None]:
    """Imports make many objects and no garbage. Searching them takes a tenth of a small job."""
    if "numpy" in sys.modules or not gc.isenabled():  # called from a program that has started
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
