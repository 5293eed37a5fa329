"""Writing a file, or several that belong together, so that all is old or all is new.

A scratch file is named after its machine and process. The next writer in the folder can then
tell what a killed process left from what a running one is still writing.
"""

import os
import platform
import re
import secrets
import signal
import threading
import time
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

from piezoembed.errors import InputError, PiezoEmbedError
from piezoembed.io.protection import check_replaceable

Files: TypeAlias = Mapping[str, Callable[[Path], object]]
"""Each file's name, and the function that writes it to a path."""

_SCRATCH_FILE = re.compile(r"\.(?:[0-9a-f]{8}-\d+-)?[0-9a-f]{12}\.part(\.\w+)?")
_OWNER = re.compile(r"\.([0-9a-f]{8})-(\d{1,10})-")
_DAY = 86_400
_ENDING_SIGNALS = [one for one in signal.Signals if one.name in ("SIGINT", "SIGTERM", "SIGHUP")]


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which takes its place if the block succeeds."""
    with writing(path), _scratch_beside(path) as scratch:
        _prepare(path.parent)
        yield scratch
        flush_to_disk(scratch)
        check_replaceable(path, scratch)
        scratch.replace(path)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def check_folder(folder: str | os.PathLike[str]) -> Path:
    path = Path(folder)
    if os.path.lexists(path) and not path.is_dir():
        raise InputError(f"{folder}: the output must be a folder, but this is a file")
    return path


def write_files(folder: Path, files: Files, stale: Iterable[str] = ()) -> list[Path]:
    """Write the files in their order. Then, in one step, put them in place and remove the `stale`.

    After an error or a signal, the folder has all of its old files or all of the new ones.
    """
    paths = [folder / name for name in files]
    for path in filter(os.path.isdir, paths):
        raise InputError(f"{path}: cannot be written, as it is a folder")
    changes: dict[Path, Path | None] = {
        folder / name: None for name in stale if name not in files and (folder / name).is_file()
    }
    with ExitStack() as scratches:
        for path, write in zip(paths, files.values(), strict=True):
            with writing(path):
                _prepare(path.parent)
                changes[path] = scratch = scratches.enter_context(_scratch_beside(path))
                write(scratch)
                flush_to_disk(scratch)
        for path, new in changes.items():
            check_replaceable(path, new)
        with _signals_deferred():
            _change_all_or_none(changes)
    return paths


def _change_all_or_none(changes: Mapping[Path, Path | None]) -> None:
    """Replace each file by its scratch file, or remove it if it has none."""
    with ExitStack() as backups, ExitStack() as undo:
        for path, scratch in changes.items():
            with writing(path):
                backup = backups.enter_context(_scratch_beside(path))
                if os.path.lexists(path):
                    _back_up(path, backup)
                    undo.callback(backup.replace, path)
                else:
                    undo.callback(path.unlink, missing_ok=True)
                if scratch is None:
                    path.unlink(missing_ok=True)
                else:
                    scratch.replace(path)
        undo.pop_all()


def _back_up(path: Path, backup: Path) -> None:
    """By a second link if the file system has them, so that a reader never misses the file."""
    try:
        os.link(path, backup, follow_symlinks=False)
    except (OSError, NotImplementedError):
        path.replace(backup)


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Deliver the signals that end a process after the block. Only the main thread can do so."""
    received: list[int] = []
    try:
        with ExitStack() as handlers:
            for number in _ENDING_SIGNALS:
                handler = signal.getsignal(number)  # None if a host program set it, outside Python
                if handler is not None and threading.current_thread() is threading.main_thread():
                    handlers.callback(signal.signal, number, handler)
                    signal.signal(number, lambda which, _: received.append(which))
            yield
    finally:
        for which in received:
            signal.raise_signal(which)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name this path in an error of the system, and not a scratch file."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise PiezoEmbedError(f"{path}: cannot be written: {cause}") from error


@contextmanager
def _scratch_beside(path: Path) -> Iterator[Path]:
    scratch = path.with_name(owned_name(f".part{path.suffix}"))
    try:
        yield scratch
    finally:
        with suppress(OSError):
            scratch.unlink()


def _prepare(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    clear_scratch_files(folder)


def flush_to_disk(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def clear_scratch_files(folder: Path, patience: float = _DAY) -> None:
    """Remove those of dead processes, and other machines' after `patience` seconds at rest."""
    for path in folder.glob(".*.part*"):
        with suppress(OSError):
            if _SCRATCH_FILE.fullmatch(path.name) and _is_abandoned(path, time.time() - patience):
                path.unlink()


def owned_name(suffix: str) -> str:
    """A new hidden name that tells which process made it."""
    return f".{_machine()}-{os.getpid()}-{secrets.token_hex(6)}{suffix}"


def _is_abandoned(path: Path, changed_before: float) -> bool:
    """Whether the file's process has ended. For another machine's, only its age can tell."""
    owner = _OWNER.match(path.name)
    if owner is None or owner[1] != _machine():
        return path.stat().st_mtime <= changed_before
    import psutil

    try:
        return bool(psutil.Process(int(owner[2])).status() == psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def _machine() -> str:
    """Containers may share a host's name, but number their processes apart."""
    name = platform.node()
    with suppress(OSError):
        name += str(Path("/proc/self/ns/pid").readlink())
    return f"{zlib.crc32(os.fsencode(name)):08x}"
