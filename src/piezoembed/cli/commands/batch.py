"""Update one model for each row of a table or each sweep, or run many jobs side by side."""

import argparse
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from piezoembed.cli.output import add_strict, plain, print_facts, print_json, print_warning
from piezoembed.cli.sources import add_backend
from piezoembed.errors import InputError

if TYPE_CHECKING:
    from piezoembed.batch import Batch

_SHOWN = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("jobs", nargs="+", type=Path, metavar="JOB", help="job files")
    parser.add_argument(
        "--cases",
        type=Path,
        metavar="CSV|DIR",
        help="the measurements of many units of one JOB: a table, or a folder of sweeps",
    )
    parser.add_argument(
        "--against",
        type=Path,
        metavar="DIR",
        help="judge the cases against those of this earlier batch, and not against each other",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="DIR",
        help="the folder for results; a rerun resumes",
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=int, metavar="N", help="how many jobs run at once (one for each core)"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add_strict(parser)
    add_backend(parser)
    parser.add_argument("--driver", choices=("auto", "arpack", "lanczos"), help="the eigensolver")


def run(arguments: argparse.Namespace) -> int:
    batch = _batch(arguments)
    facts = batch.to_dict()
    if arguments.json:
        print_json(facts)
    else:
        for outcome in batch.failed[:_SHOWN]:
            print(plain(f"{outcome.name:.200} failed: {outcome.reason}"))
        earlier = f", of which {facts['skipped']:,} in an earlier batch" if facts["skipped"] else ""
        counts = {"done": f"{facts['done']:,}{earlier}", "failed": f"{facts['failed']:,}"}
        if batch.warned:
            counts["with warnings"] = f"{facts['warned']:,}"
        if any(one.verdict in ("pass", "outlier") for one in batch.outcomes):
            counts["pass"], counts["flagged"] = f"{facts['passed']:,}", f"{len(batch.flagged):,}"
        if arguments.cases:
            counts["judging"] = batch.judged
        print_facts(counts | {"summary": batch.folder / "summary.csv", "report": batch.report})
        flagged = set(facts["flagged"])
        own = sorted(facts["warnings"], key=lambda one: one["name"] not in flagged)
        for warning in [*facts["shared_warnings"], *own[:_SHOWN]]:
            print_warning(**warning)
        if (more := len(own) - _SHOWN) > 0:
            print(f"\nand {more:,} more warnings, which the summary lists")
    return 1 if batch.failed or (arguments.strict and (batch.warned or batch.warnings)) else 0


def _batch(arguments: argparse.Namespace) -> "Batch":
    from piezoembed.batch import run_cases, run_jobs
    from piezoembed.batch.processes import dask_executor

    jobs, output = arguments.jobs, arguments.output
    solver = {"backend": arguments.backend, "driver": arguments.driver}
    if arguments.cases and len(jobs) > 1:
        raise InputError(f"--cases goes with one job, not {len(jobs)}; run a batch for each")
    if arguments.against and not arguments.cases:
        raise InputError("--against judges the units of one job, so it needs --cases")
    address = arguments.scheduler
    with nullcontext() if address is None else dask_executor(address) as executor:
        if arguments.cases:
            cases, against = arguments.cases, arguments.against
            return run_cases(jobs[0], cases, output, against=against, executor=executor, **solver)
        return run_jobs(jobs, output, workers=arguments.workers, executor=executor, **solver)
