"""The main job: a model and targets in, a certified updated model out."""

import json
import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from piezoembed import __version__
from piezoembed.embedding import Certificate, Embedding, certify
from piezoembed.errors import InputError, SolveError
from piezoembed.io.atomic import replacing
from piezoembed.io.saved import write_model
from piezoembed.model import Model, Modes
from piezoembed.progress import stage, timed
from piezoembed.workflow.job import build_model, read_job
from piezoembed.workflow.matching import Match, match, needed_modes
from piezoembed.workflow.summary import describe_model, describe_modes
from piezoembed.workflow.survey import Survey
from piezoembed.workflow.table import Table
from piezoembed.workflow.targets import Wishes, read_wishes


@dataclass(frozen=True, eq=False)
class Run:
    """The outcome of a job. `modes` are those of `model`, before the update."""

    model: Model
    modes: Modes
    updated: Model
    certificate: Certificate
    seconds: dict[str, float]
    job: Table
    wishes: Wishes
    match: Match

    def to_dict(self) -> dict[str, Any]:
        """The content of summary.json."""
        pairing = self.match.pairing
        return {
            "version": __version__,
            **describe_model(self.updated),
            **describe_modes(self.modes),
            **self.certificate.to_dict(),
            **({"pairing": pairing.to_dict()} if pairing else {}),
            "seconds": self.seconds,
        }


def run_job(
    job: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    backend: str | None = None,
) -> Run:
    """Do what a job file asks, and write the results into the folder `output`, if one is given.

    An update that fails its certificate raises `SolveError`, and nothing is written.
    """
    if output is not None and Path(output).exists() and not Path(output).is_dir():
        raise InputError(f"{output}: the output must be a folder, but this is a file")
    with timed() as seconds:
        run = _update(read_job(Path(job)), backend, seconds)
        if output is not None:
            _write(run, Path(output))
    return run


def _update(job: Table, backend: str | None, seconds: dict[str, float]) -> Run:
    wishes, survey = read_wishes(job), Survey.of(job, backend)
    if not wishes.targets and wishes.shapes is None:
        raise job.error("there is nothing to move: add a [[target]] with mode and hz")
    model = build_model(job)
    modes, matched = survey.run(model, *needed_modes(wishes), partial(match, wishes))
    with job.blamed():
        embedding = Embedding(model, modes, matched.transfers, matched.places)
        with stage("embedding"):
            updated = embedding.apply(embedding.step(matched.goal))
    certificate = certify(updated)
    if not certificate.passed:
        raise SolveError(f"the update failed its certificate: {'; '.join(certificate.failures)}")
    return Run(model, modes, updated, certificate, seconds, job, wishes, matched)


def _write(run: Run, folder: Path) -> None:
    """No file is replaced until all are written."""
    with replacing(folder / "summary.json") as summary, replacing(folder / "model.h5") as model:
        with stage("saving"):
            write_model(run.updated, model)
        summary.write_text(json.dumps(run.to_dict(), indent=2, allow_nan=False) + "\n", "utf-8")
