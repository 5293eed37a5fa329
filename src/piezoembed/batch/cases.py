"""One model, and the measurements of many cases."""

from __future__ import annotations

import logging
import os
import secrets
import time
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from piezoembed.batch import processes, summary
from piezoembed.batch.folder import claimed, remove_files
from piezoembed.batch.inputs import inputs_digest
from piezoembed.batch.page import reported
from piezoembed.batch.rows import Rows, read_rows
from piezoembed.batch.summary import Batch, Outcome
from piezoembed.batch.updater import Updater, serves, solve_base
from piezoembed.batch.verdicts import Earlier, judge_cases
from piezoembed.errors import InputError, PiezoEmbedError
from piezoembed.io.cases import BASE_NAME, CaseStore, StoredCase
from piezoembed.io.cases_base import CaseBase, is_of_earlier_release, read_base, write_base
from piezoembed.job import Job, as_job
from piezoembed.linalg.threads import serial_numpy
from piezoembed.progress import stage
from piezoembed.solve import Backend
from piezoembed.updating import Needs

log = logging.getLogger(__name__)

_CASES_A_COMMIT, _SECONDS_A_COMMIT = 250, 2.0

_Path = str | os.PathLike[str]


def run_cases(
    job: Job | _Path,
    cases: _Path,
    output: _Path,
    *,
    against: _Path | None = None,
    backend: Backend | None = None,
    driver: str | None = None,
    executor: Executor | None = None,
) -> Batch:
    """Update a job's model for each row of a table or each sweep, and store them in `output`.

    A bad row fails alone, and raises nothing. Called again, this skips the cases that are finished
    and unchanged. ``load(output, case=name)`` gives a case's model. The units are judged against
    each other and the job's ``[limits]``, and the folder gets summary.csv and report.html.

    Parameters
    ----------
    cases : path
        A CSV or xlsx table with the columns ``case``, ``mode_3_hz``, ``mode_3_antiresonance_hz``…,
        or a folder with one sweep for each case.
    against : path, optional
        The folder of an earlier batch, whose units are the measure in place of this one's.
    executor : concurrent.futures.Executor, optional
        Where to do the work, as one task; in this process by default.
    """
    table, folder, earlier = Path(cases), Path(output), None if against is None else Path(against)
    job = as_job(job, driver) if driver else job
    if executor is not None:
        paths = table.absolute(), folder.absolute(), earlier and earlier.absolute()
        batch: Batch = processes.call_on(executor, _run_cases, _portable(job), *paths, backend)
        return replace(batch, folder=folder)
    return _run_cases(job, table, folder, earlier, backend)


def _portable(job: Job | _Path) -> Job | Path:
    """The same job for a worker, whose current folder may be another."""
    if isinstance(job, Job):
        return Job((job.file or Path("job")).absolute(), **job.values)
    return Path(job).absolute()


def _run_cases(
    job: Job | _Path, table: Path, folder: Path, against: Path | None, backend: Backend | None
) -> Batch:
    if table.resolve() == (folder / summary.FILE_NAME).resolve():
        raise InputError(f"{table}: the batch would write its summary over it; rename the table")
    if table.is_dir() and table.resolve() == folder.resolve():
        raise InputError(f"{table}: each file in it is a case; choose another folder for results")
    job = as_job(job)
    if job.measurements.other_parts:
        raise InputError(
            "a batch fits each case alone; remove other_parts from [measurements], or `run` the job"
        )
    if job.measurements.check:
        raise InputError(
            "the held-back measurements are one unit's, so a batch cannot score them; remove check "
            "from [measurements], or `run` the job"
        )
    if against and against.resolve() == folder.resolve():
        raise InputError(f"{against}: a batch is judged against itself unless you name another")
    earlier, rows = Earlier.read(against) if against else None, read_rows(table, job)
    with claimed(folder), CaseStore(folder, create=True) as store:
        inputs = inputs_digest(job, backend)
        needs = rows.needs(store, inputs)
        sound, chosen = _stored_bases(folder, inputs, needs)
        results = summary.Summary(folder, "case", rows.names, rows.columns)
        waiting = _skip_finished(store, sound, rows, results.outcomes)
        if chosen is None:
            chosen = f"base-{inputs}-{secrets.token_hex(4)}.h5", solve_base(job, backend, needs)
            with stage("saving"):
                write_base(chosen[1], folder / chosen[0])
        name, base = chosen
        with results.written_around(), serial_numpy():
            _update(store, name, Updater(job, base, backend), rows, waiting, results.outcomes)
            _remove_outdated(store, inputs, name)
            limits = job.limits.bounds()
            verdicts = judge_cases(results.outcomes, results.columns(), limits, earlier, inputs)
            results.outcomes[:] = verdicts.outcomes
        return reported(folder, table.name, verdicts, rows.curve)


def _stored_bases(
    folder: Path, inputs: str, needs: Needs
) -> tuple[set[str], tuple[str, CaseBase] | None]:
    """The names of those that suit the cases, and one of them."""
    names, best = set(), None
    for path in sorted(folder.glob(f"base-{inputs}-????????.h5")):
        try:
            with stage("reading"):
                base = read_base(path)
        except InputError as error:
            log.warning("%s. The model is solved again", str(error).rpartition("; ")[0] or error)
            continue
        if serves(base, needs):
            names.add(path.name)
            best = path.name, base
    return names, best


def _skip_finished(
    store: CaseStore, bases: set[str], rows: Rows, outcomes: list[Outcome]
) -> list[int]:
    """Fill in the outcomes that stand, and return the places of the other cases."""
    waiting = []
    for place, name in enumerate(rows.names):
        entry = store.get(name)
        facts = (entry.facts() if entry and entry.base in bases else None) or {}
        if "certificate" in facts and facts["asked"] == rows.asked(place):
            outcomes[place] = Outcome.of_record(name, facts, skipped=True)
        else:
            waiting.append(place)
    return waiting


def _update(
    store: CaseStore,
    base: str,
    updater: Updater,
    rows: Rows,
    waiting: list[int],
    outcomes: list[Outcome],
) -> None:
    """A case counts as finished only once the transaction that holds it has ended."""
    records: dict[int, dict[str, Any]] = {}
    committed = reported = time.monotonic()
    for count, place in enumerate(waiting, len(outcomes) - len(waiting) + 1):
        try:
            record = updater.record(rows.names[place], rows.measured(place))
        except (PiezoEmbedError, np.linalg.LinAlgError) as error:
            record = {"reason": str(error)}
        records[place] = record | {"asked": rows.asked(place)}
        now, last = time.monotonic(), count == len(outcomes)
        if last or len(records) == _CASES_A_COMMIT or now - committed > _SECONDS_A_COMMIT:
            store.put([StoredCase.of(rows.names[at], base, one) for at, one in records.items()])
            for at, one in records.items():
                outcomes[at] = Outcome.of_record(rows.names[at], one, skipped=False)
            records, committed = {}, now
            if last or now - reported > _SECONDS_A_COMMIT / 2:
                log.info("%s of %s cases", f"{count:,}", f"{len(outcomes):,}")
                reported = now


def _remove_outdated(store: CaseStore, inputs: str, current: str) -> None:
    """Cases that have left the table stay for as long as the job is the one they were made of.

    Of an earlier release's cases that cannot be told, so they stay too.
    """
    bases = store.bases()
    changed = {
        base
        for base in set(bases.values())
        if not base.startswith(f"base-{inputs}-")
        and not is_of_earlier_release(store.path.parent / base)
    }
    outdated = [name for name, base in bases.items() if base in changed]
    if outdated:
        log.warning(
            "%d stored cases are removed: they are not in the table, and the job has changed",
            len(outdated),
        )
        store.remove(outdated)
    remove_files(store.path.parent, BASE_NAME, current, *set(store.bases().values()))
