"""Job files, and loading a model from anything that describes one."""

import os
import re
import tomllib
from pathlib import Path

from piezoembed.errors import InputError
from piezoembed.io.archive import HDF5_SIGNATURE
from piezoembed.io.decks import is_deck, load_deck
from piezoembed.io.matrices import is_matrix_file
from piezoembed.io.meshes import is_mesh
from piezoembed.io.saved import load_model
from piezoembed.io.text import read_text
from piezoembed.model import Model
from piezoembed.model.electrodes import STATES
from piezoembed.workflow import matrix_job, mesh_job
from piezoembed.workflow.table import Table

MAX_JOB_BYTES = 16 * 2**20
_SOURCES = {
    "mesh": mesh_job.SECTIONS,
    "deck": mesh_job.SECTIONS,
    "matrices": matrix_job.SECTIONS,
    "model": ("model", "electrode"),
}
_UPDATE_SECTIONS = ("target", "measurements", "modes", "solve", "update")


def load(source: str | os.PathLike[str], *, case: str | None = None) -> Model:
    """The model of a job file, an Abaqus or CalculiX deck, or a saved model.

    A job's targets are not applied: `run_job` does that. With `case`, `source` is the folder
    that `run_cases` wrote, and the model is that case's.
    """
    path = Path(source)
    if case is not None or path.is_dir():
        return _from_folder(path, case)
    if is_saved_model(path):
        return load_model(path)
    return load_deck(path) if is_deck(path) else build_model(read_job(path))


def _from_folder(folder: Path, case: str | None) -> Model:
    from piezoembed.io import cases

    has_cases = (folder / cases.FILE_NAME).is_file()
    if case is not None:
        if not has_cases:
            raise InputError(
                f"{folder}: holds no cases; give the folder that `batch --cases` wrote"
            )
        return cases.load_case(folder, str(case))
    if has_cases:
        raise InputError(f"{folder}: holds many cases; name one with --case (in Python, case=)")
    if not (folder / "model.h5").is_file():
        raise InputError(f"{folder}: is a folder with no model.h5; give a job, deck or saved model")
    return load_model(folder / "model.h5")


def is_saved_model(path: Path) -> bool:
    """By content; by name too, so that a file with a damaged start is called damaged."""
    if path.is_dir():  # of a run or a batch
        return True
    try:
        with path.open("rb") as file:
            return file.read(8) == HDF5_SIGNATURE or path.suffix.lower() in (".h5", ".hdf5")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def is_job(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(2**16).replace(b"\0", b"")  # UTF-16 too
    heading = rf"\[({'|'.join(_SOURCES)})\]".encode()
    return path.suffix.lower() == ".toml" or bool(re.search(heading, head))


def read_job(path: Path) -> Table:
    """A job's root table, with its top-level keys checked."""
    try:
        job = Table(tomllib.loads(read_text(path, MAX_JOB_BYTES)), path)
    except RecursionError:
        raise InputError(f"{path}: its lists or tables are nested too deeply") from None
    except ValueError as error:
        raise _not_a_job(path, error) from None
    known = {key: None for keys in _SOURCES.values() for key in keys}
    source = job.allow(*known, *_UPDATE_SECTIONS).one_of(*_SOURCES)
    for key in job.values:
        if key not in _SOURCES[source] + _UPDATE_SECTIONS:
            raise job.error(f"{key!r} cannot be used with [{source}]")
    return job


def build_model(job: Table) -> Model:
    if "matrices" in job:
        return matrix_job.build_model(job)
    if "model" not in job:
        return mesh_job.build_model(job)
    model = load_model(job.table("model").allow("file").path("file"))
    for electrode in job.tables("electrode"):
        name, state = (
            electrode.allow("name", "state").text("name"),
            electrode.choice("state", STATES),
        )
        with electrode.blamed():
            model = model.with_electrodes({name: state})
    return model


def _not_a_job(path: Path, error: ValueError) -> InputError:
    if path.suffix.lower() != ".toml" and is_mesh(path):
        return InputError(f"{path}: a mesh has no materials; name it in a job file, under [mesh]")
    if path.suffix.lower() != ".toml" and is_matrix_file(path):
        return InputError(f"{path}: this is a matrix file; give it with --mass and --stiffness")
    if isinstance(error, InputError):
        return error
    hint = ""
    if place := re.search(r"at line (\d+)", str(error)):
        line = read_text(path).split("\n")[int(place[1]) - 1]
        hints = {
            r"\\": "; in a path, write / for \\",
            r"[“”‘’]": "; use straight quotes",
            r"=\s*-?\d+,\d": "; write decimals with a point",
            r"\u00a0": "; the line has a no-break space",
        }
        hint = next((hint for sign, hint in hints.items() if re.search(sign, line)), "")
    return InputError(f"{path}: not a valid job file (TOML): {error}{hint}")
