"""Running a job into a folder of results."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from piezoembed.io.atomic import check_folder, write_files
from piezoembed.io.saved import Arrays, pack_matrices, write_model
from piezoembed.job import Job, as_job
from piezoembed.job.run import Run, run
from piezoembed.linalg.threads import in_background
from piezoembed.progress import stage, timed
from piezoembed.report.page import write_page
from piezoembed.solve import Backend

MATERIALS = "materials.toml"


def run_job(
    job: Job | str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    backend: Backend | None = None,
    driver: str | None = None,
) -> Run:
    """Do what a job or a job file asks, and write the results into the folder `output`, if given.

    `backend` and `driver` take the place of those under ``[solve]``.
    An update that fails its certificate raises `SolveError`, and nothing is written.
    """
    folder = None if output is None else check_folder(output)
    job = as_job(job, driver)
    if job.modifies and not job.has_measurements:
        raise job.error(
            "it only modifies a model, so there is no run; pe.load(job) gives that model"
        )
    if folder is not None:
        job.check_output(folder)
    result = run(job, backend)
    if folder is not None:
        # The report takes one core, so another prepares the matrices meanwhile.
        save = partial(_save, in_background(partial(pack_matrices, result.updated)))
        writers: dict[str, Callable[[Run, Path], None]]
        writers = {"report.html": _report, "model.h5": save, "summary.json": _summarise}
        stale = [MATERIALS] if not result.calibration and _holds_a_fit(folder) else []
        if result.calibration:
            writers = {MATERIALS: _materials} | writers
        files = {name: partial(write, result) for name, write in writers.items()}
        write_files(folder, files, stale)
    return result


def _holds_a_fit(folder: Path) -> bool:
    """Whether the materials in a folder are an earlier run's, and not a file of the user's."""
    try:
        return "fit" in json.loads((folder / "summary.json").read_bytes())
    except (OSError, ValueError, TypeError):
        return False


@contextmanager
def _part_of(result: Run) -> Iterator[None]:
    """Add the time of some stages to the run's."""
    with timed() as seconds:
        yield
    for name, elapsed in seconds.items():
        result.seconds[name] = result.seconds.get(name, 0.0) + elapsed


def _report(result: Run, path: Path) -> None:
    with _part_of(result):
        write_page(result, path)


def _save(matrices: Future[Arrays], result: Run, path: Path) -> None:
    with _part_of(result), stage("saving"):
        write_model(result.updated, path, matrices.result())


def _materials(result: Run, path: Path) -> None:
    assert result.calibration is not None
    path.write_text(result.calibration.job_text(), "utf-8")


def _summarise(result: Run, path: Path) -> None:
    """This comes last, since it gives the time of the others."""
    path.write_text(json.dumps(result.to_dict(), indent=2, allow_nan=False) + "\n", "utf-8")
