"""Many jobs, each into a folder of its own, with a receipt by which a later batch skips it."""

from __future__ import annotations

import json
import logging
import os
import re
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, suppress
from numbers import Integral
from pathlib import Path
from typing import Any

from piezoembed.batch import summary
from piezoembed.batch.folder import claimed
from piezoembed.batch.inputs import file_digest, inputs_digest
from piezoembed.batch.page import reported
from piezoembed.batch.processes import Reply, Resources, Task, usual_workers
from piezoembed.batch.summary import Batch, Outcome
from piezoembed.batch.verdicts import judge_jobs, with_limits
from piezoembed.errors import InputError, suggest
from piezoembed.io.atomic import write_text
from piezoembed.job import as_job
from piezoembed.runner import run_job
from piezoembed.solve import BACKENDS, DRIVERS, Backend

log = logging.getLogger(__name__)

_Path = str | os.PathLike[str]
_OWN_FILES = summary.FILE_NAME, summary.REPORT_NAME, "summary.json"


def run_jobs(
    jobs: Iterable[_Path],
    output: _Path,
    *,
    backend: Backend | None = None,
    driver: str | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Batch:
    """Run job files side by side, each in a process of its own and into a folder in `output`.

    A job that is bad, or whose process dies, fails alone and raises nothing. Called again, this
    skips the jobs that are finished and unchanged.

    Parameters
    ----------
    workers : int, optional
        How many jobs share this machine's cores and memory; by default one a core.
    executor : concurrent.futures.Executor, optional
        Hands out the jobs, such as ``client.get_executor()`` of Dask. Its workers must see the
        files under the same paths. It is left running.
    """
    if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
        raise InputError(f"the number of workers must be a whole number from 1, not {workers!r}")
    if isinstance(backend, str) and backend not in BACKENDS:
        raise InputError(f"unknown backend {backend!r}; {suggest(backend, BACKENDS)}")
    if driver is not None and driver not in DRIVERS:
        raise InputError(f"unknown driver {driver!r}; {suggest(driver, DRIVERS)}")
    named, folder = _named([jobs] if isinstance(jobs, str | os.PathLike) else jobs), Path(output)
    with claimed(folder), ExitStack() as stack:
        table, waiting = summary.Summary(folder, "job", list(named), None), {}
        for place, (name, job) in enumerate(named.items()):
            if record := finished(job, folder / name, backend, driver):
                table.outcomes[place] = Outcome.of_record(name, record, skipped=True)
            else:
                waiting[place] = job, folder.absolute() / name, backend, driver
        stack.enter_context(table.written_around())
        if executor is None:
            workers = min(workers or usual_workers(), len(waiting) or 1)
            executor = stack.enter_context(ThreadPoolExecutor(workers))
        workers = workers or getattr(executor, "_max_workers", None)  # of the standard pools
        resources = Resources.of_this_machine(min(workers, len(waiting) or 1)) if workers else None
        tasks = {}
        for place, arguments in waiting.items():
            tasks[place] = Task(executor, resources, finish, *arguments)
            stack.callback(tasks[place].abandon)
        _collect(tasks, table)
        for place, (one, job) in enumerate(zip(table.outcomes, named.values(), strict=True)):
            limits = as_job(job).limits.bounds() if one.status == "done" else {}
            table.outcomes[place] = with_limits(one, limits)
        return reported(folder, folder.absolute().name, judge_jobs(table.outcomes, table.columns()))


def _collect(tasks: dict[int, Task], table: summary.Summary) -> None:
    total = len(table.outcomes)
    log.info("%d of %d jobs to run", len(tasks), total)
    places = {task.future: place for place, task in tasks.items()}
    for count, future in enumerate(as_completed(places), total - len(tasks) + 1):
        place = places[future]
        outcome = _outcome(table.outcomes[place].name, tasks[place].reply())
        table.outcomes[place] = outcome
        table.refresh()
        log.info("%d of %d jobs: %s %s", count, total, outcome.name, outcome.status)


def _outcome(name: str, reply: Reply) -> Outcome:
    for notice in dict.fromkeys(reply.notices):
        log.warning("%s: %s", name, notice)
    if reply.error:
        return Outcome(name, "failed", str(reply.error))
    return Outcome.of_record(name, reply.value, skipped=False)


def _named(jobs: Iterable[_Path]) -> dict[str, Path]:
    """Each job by the name of its folder: its own, after as many of its parents' as it takes."""
    given = (Path(job).absolute() for job in jobs)
    if not (paths := list(dict.fromkeys(_without_dots(path) for path in given))):
        raise InputError("a batch needs at least one job")
    depths = dict.fromkeys(paths, 1)
    while True:
        names = {path: _name(path, depth) for path, depth in depths.items()}
        uses = Counter([*_OWN_FILES, *(name.casefold() for name in names.values())])
        if not (alike := [path for path in paths if uses[names[path].casefold()] > 1]):
            return {name: path for path, name in names.items()}
        if all(depths[path] >= len(path.parts) for path in alike):
            listed = " and ".join(map(str, alike[:2]))
            raise InputError(f"{listed} would write into the same folder; rename one")
        depths |= {path: depths[path] + 1 for path in alike}


def _without_dots(job: Path) -> Path:
    """Not `resolve`: a job that is a link finds its files beside the link."""
    return job.parent.resolve() / job.name if ".." in job.parts else job


def _name(job: Path, depth: int) -> str:
    parts = [*job.parent.parts[1:], *([] if job.stem == "job" else [job.stem])]
    return re.sub(r"[^\w .+-]", "_", "-".join(parts[-depth:])).strip(". ") or "job"


_FILE_NAME = ".receipt.json"
_RESULTS = ("model.h5", "summary.json", "report.html")


def finish(
    job: Path, folder: Path, backend: Backend | None, driver: str | None = None
) -> dict[str, Any]:
    """Run a job and return its record of the certificate and the warnings, written last."""
    # Before the files are read, so that a change during the run shows the next time.
    inputs = inputs_digest(settings := as_job(job, driver), backend)
    with claimed(folder, wait=True):  # the worker of a killed batch may still be at it
        if record := finished(job, folder, backend, driver):
            return record
        run = run_job(settings, folder, backend=backend)
        record = {
            "inputs": inputs,
            "results": _results(folder),
            "certificate": run.certificate.to_dict(),
            "warnings": [warning.to_dict() for warning in run.warnings],
            "figures": summary.figures_of(
                run.pairing, run.measurements.sweep, run.misfit_db, run.calibration
            ),
        }
        write_text(folder / _FILE_NAME, json.dumps(record, allow_nan=False))
    return record


def finished(
    job: Path, folder: Path, backend: Backend | None, driver: str | None = None
) -> dict[str, Any] | None:
    """The record, if neither the inputs nor the results have changed since it was run."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads((folder / _FILE_NAME).read_bytes())
        same_inputs = record["inputs"] == inputs_digest(as_job(job, driver), backend)
        if same_inputs and record["results"] == _results(folder) and record["certificate"]:
            return dict(record)
    return None


def _results(folder: Path) -> dict[str, str]:
    return {name: file_digest(folder / name) for name in _RESULTS}
