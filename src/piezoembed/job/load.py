"""Loading a model from anything that describes one."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from piezoembed.doubts import collecting
from piezoembed.errors import InputError
from piezoembed.fit.family import family_of
from piezoembed.fit.history import with_history
from piezoembed.io import cases
from piezoembed.io.abaqus import load_deck
from piezoembed.io.archive import damaged
from piezoembed.io.cases_base import CaseBase
from piezoembed.io.formats import Kind, recognise
from piezoembed.io.saved import load_model, unpack_factors, unpack_warnings
from piezoembed.job.arguments import options_of, parameters_of, search_of, source_of
from piezoembed.job.job import Job
from piezoembed.job.models import build_model
from piezoembed.model import Losses, Model
from piezoembed.updating import Needs, solve_basis, update_basis

_SAME_MODEL = 0.01
"""How far, relatively, a mode of the model that is built may lie from the one that was fitted."""


def load(
    source: Job | str | os.PathLike[str],
    *,
    case: str | None = None,
    assemble_with: str | None = None,
    dialect: str | None = None,
) -> Model:
    """The model of a job or a job file, a deck or an ANSYS archive, or a saved model.

    A job's targets are not applied: `run_job` does that. Its masses, springs and supports modify
    its ``[model]``. With `case`, `source` is the folder that `run_cases` wrote, and the model is
    that case's. With ``assemble_with="calculix"``, `source` is a deck, which CalculiX assembles:
    it may have shells, beams and a preload.
    `dialect` says whether an .inp deck is for "abaqus" or "calculix", whose elements and masses
    differ; by default its keywords tell.
    """
    if assemble_with is not None or dialect is not None:
        if isinstance(source, Job) or case or recognise(Path(source)).kind is not Kind.DECK:
            option = "dialect" if assemble_with is None else "assemble_with"
            raise InputError(f"{option} is for a deck; a job has it as a key of [deck]")
        return load_deck(source, assemble_with=assemble_with, dialect=dialect)
    if isinstance(source, Job):
        if case is not None:
            raise InputError("a job has no cases; give the folder that run_cases wrote")
        return build_model(source)
    path = Path(source)
    if case is not None or path.is_dir():
        return _from_folder(path, case)
    match recognise(path, Kind.JOB, Kind.DECK, Kind.MODEL).kind:
        case Kind.MODEL:
            return load_model(path)
        case Kind.DECK:
            return load_deck(path)
    return build_model(Job.read(path))


def _from_folder(folder: Path, case: str | None) -> Model:
    has_cases = (folder / cases.FILE_NAME).is_file()
    if case is not None:
        if not has_cases:
            raise InputError(
                f"{folder}: holds no cases; give the folder that `batch --cases` wrote"
            )
        return _case(folder, str(case))
    if has_cases:
        raise InputError(f"{folder}: holds many cases; name one with --case (in Python, case=)")
    if not (folder / "model.h5").is_file():
        raise InputError(f"{folder}: is a folder with no model.h5; give a job, deck or saved model")
    return load_model(folder / "model.h5")


def _case(folder: Path, name: str) -> Model:
    """The updated model of one case, as a run of its own would have saved it."""
    base, record = cases.read_case(folder, name)
    try:
        return cases.unpack_case(base, record) if "step" in record else _fitted(base, record)
    except InputError as error:
        raise InputError(f"{folder}: the case {name!r}: {error}") from None
    except (KeyError, IndexError, ValueError, TypeError) as error:
        raise damaged(folder / cases.FILE_NAME, error) from None


def _fitted(base: CaseBase, record: Mapping[str, Any]) -> Model:
    """Assemble at the case's factors, solve, embed what remains, and certify."""
    assert base.job is not None
    factors = unpack_factors(record["certificate"]["fitted"])
    measured = cases.unpack_measurements(record["measured"])
    with collecting(pass_on=False), tempfile.TemporaryDirectory() as scratch:
        for name, content in base.files.items():
            path = _inside(Path(scratch), name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        (home := _inside(Path(scratch), base.job[0])).mkdir(parents=True, exist_ok=True)
        job = Job(home / "job.toml", **base.job[1])
        family, options = family_of(source_of(job), parameters_of(job)), options_of(job)
        model = family.model(family.priors.weights(np.log([one.factor for one in factors])))
        alone = {"covariance": np.diag([(x.standard_error / x.factor) ** 2 for x in factors])}
        model = with_history(model.with_fitted(factors), family, record.get("errors", alone))
        needs = Needs.of(measured, options.frequency_limit)
        result = update_basis(solve_basis(model, search_of(job), needs)[0], measured, options)
        found = result.certificate().to_dict()["targets"]
    for own, fitted in zip(found, record["certificate"]["targets"], strict=True):
        if abs(own["before_hz"] / fitted["before_hz"] - 1) > _SAME_MODEL:
            raise InputError(
                f"its model has a mode at {own['before_hz']:.6g} Hz that the batch had at "
                f"{fitted['before_hz']:.6g} Hz; `run` the job with the measurements of this case"
            )
    losses = Losses(**record["losses"]) if record["losses"] else None
    step = replace(result.step, losses=losses and losses.for_states(model.states))
    return replace(result, step=step, warnings=unpack_warnings(record)).model()


def _inside(folder: Path, name: str) -> Path:
    path = folder.joinpath(*PurePosixPath(name).parts)
    if not path.resolve().is_relative_to(folder.resolve()):
        raise ValueError(f"the path {name!r} leaves its folder")
    return path
