"""Several files that belong together: all are replaced, or none."""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TypeAlias

from piezoembed.errors import InputError, PiezoEmbedError
from piezoembed.io.atomic import replacing

Files: TypeAlias = Mapping[str, Callable[[Path], object]]
"""Each file's name, and the function that writes it to a path."""


def check_folder(folder: str | os.PathLike[str]) -> Path:
    path = Path(folder)
    if os.path.lexists(path) and not path.is_dir():
        raise InputError(f"{folder}: the output must be a folder, but this is a file")
    return path


def write_files(folder: Path, files: Files) -> list[Path]:
    """Write in the given order, and put the files in place in that order once all are written."""
    paths = [folder / name for name in files]
    for path in filter(os.path.isdir, paths):
        raise InputError(f"{path}: cannot be written, as it is a folder")
    with ExitStack() as stack:
        scratches = [stack.enter_context(replacing(path)) for path in reversed(paths)]
        for path, scratch, write in zip(paths, reversed(scratches), files.values(), strict=True):
            try:
                write(scratch)
            except OSError as error:  # or the innermost context would name its own file
                cause = os.strerror(error.errno) if error.errno else error
                raise PiezoEmbedError(f"{path}: cannot be written: {cause}") from error
    return paths
