"""The files that a job's result depends on: a digest of their content, and copies of them."""

import hashlib
import os
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from piezoembed.errors import InputError
from piezoembed.io.abaqus.files import Includes
from piezoembed.io.abaqus.keywords import read_keywords
from piezoembed.io.abaqus.outline import HARMLESS
from piezoembed.io.formats import Kind, recognise
from piezoembed.io.matrices.dof_maps import side_file
from piezoembed.io.meshes.nastran import read_cards
from piezoembed.job import Job
from piezoembed.job.values import path_from
from piezoembed.solve import Backend

_RESULTS_SINCE = "0.2.0"
"""The oldest release whose results still stand. A later one here makes batches redo their work."""


def inputs_digest(job: Job, backend: Backend | None) -> str:
    """Of the job's settings, the files that it leads to and the backend.

    Its limits are no part of it, since they change no result.
    """
    values = {name: table for name, table in job.values.items() if name != "limits"}
    solver = backend if isinstance(backend, str | None) else type(backend).__name__.lower()
    digest = hashlib.sha256(repr((_RESULTS_SINCE, solver, values)).encode())
    for path in _files_of(job):
        digest.update(file_digest(path).encode())
    return digest.hexdigest()[:16]


def file_digest(path: Path) -> str:
    """Empty for a file that cannot be read."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() if path.is_file() else ""
    except OSError:
        return ""


def _named_files(job: Job, value: object) -> Iterator[Path]:
    """Any text that names a file counts, so that no key can be forgotten here."""
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _named_files(job, item)
    elif isinstance(value, str):
        with suppress(OSError):
            if (path := path_from(job.folder, value)).is_file():
                yield path


def model_inputs(job: Job) -> tuple[tuple[str, dict[str, Any]], dict[str, bytes]]:
    """A job without its measurements, and the content of its files, to be built again anywhere.

    The job is its folder and its tables. That folder and the files are given from a common one.
    """
    job = job.replace(target=None, capacitance=None, measurements=None, limits=None)
    paths = [Path(os.path.abspath(path)) for path in (job.folder, *_files_of(job))]  # noqa: PTH100
    common = Path(os.path.commonpath(paths))

    def relative(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: relative(item) for key, item in value.items()}
        if isinstance(value, list):
            return [relative(item) for item in value]
        if isinstance(value, str) and path_from(Path(), value).is_absolute():
            return (
                os.path.relpath(path_from(Path(), value), paths[0])
                if any(_named_files(job, value))
                else value
            )
        return value

    files = {path.relative_to(common).as_posix(): path.read_bytes() for path in paths[1:]}
    return (paths[0].relative_to(common).as_posix(), relative(job.values)), files


def _files_of(job: Job) -> Iterator[Path]:
    """Those that it names, and those that the readers find from them."""
    yield from _named_files(job, job.values)
    exports = [one.export or {} for one in job.parameter]
    if job.matrices:
        further = [path_from(job.folder, x["stiffness"]) for x in exports if "stiffness" in x]
        for path in (job.matrices.stiffness, *further):
            if path.is_file() and (dofs := side_file(path)):
                yield dofs
    elif source := job.mesh or job.deck:
        for path in (
            source.file,
            *(path_from(job.folder, x["file"]) for x in exports if "file" in x),
        ):
            with suppress(InputError, ElementTree.ParseError):  # the reader will say what is wrong
                yield from _included(path) if path.is_file() else ()


def _included(mesh: Path) -> list[Path]:
    kind, includes = recognise(mesh, Kind.MESH, Kind.DECK).name, Includes()
    if kind == "XDMF":
        items = ElementTree.parse(mesh).iter("DataItem")
        texts = [item.text or "" for item in items if item.get("Format") in ("HDF", "Binary")]
        return [mesh.parent / text.strip().partition(":")[0] for text in texts]
    if kind == "Abaqus":
        read_keywords(mesh, HARMLESS, includes)
    elif kind == "Nastran":
        deque(read_cards(mesh, includes), maxlen=0)
    return sorted(includes.files)
