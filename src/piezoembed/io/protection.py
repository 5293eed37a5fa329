"""The files that no output may replace: a saved model, and the sources of the command at work."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from piezoembed.errors import InputError

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_sources: ContextVar[tuple[Path, ...]] = ContextVar("sources", default=())


@contextmanager
def sparing(sources: Iterable[Path]) -> Iterator[None]:
    """Within the block, no output takes the place of these files, under any of their names."""
    token = _sources.set(tuple(sources))
    try:
        yield
    finally:
        _sources.reset(token)


def check_replaceable(path: Path, scratch: Path | None) -> None:
    """Before `scratch` takes the place of `path`, or with None before that is removed."""
    remedy = "so nothing was written; choose another place for the output"
    if _is_hdf5(path) and not (scratch and _is_hdf5(scratch)):
        raise InputError(f"{path}: this is a saved model or another HDF5 file, {remedy}")
    for source in _sources.get():
        with suppress(OSError):  # one of them does not exist
            if path.samefile(source):
                raise InputError(f"{path}: the model is read from this file, {remedy}")


def _is_hdf5(path: Path) -> bool:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE
    return False
