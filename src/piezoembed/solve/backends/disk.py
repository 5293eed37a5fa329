"""PARDISO with its factor in files, for a factor that does not fit in memory.

MKL has two out-of-core codes. The classic one reads the whole factor again for each column of a
solve, and gives wrong results on merged rows. The one of the two-level scheme solves a block in one
go, and opens all its files before it writes and never again, so that they need no names.
"""

import logging
import os
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil

from piezoembed.arrays import Sparse
from piezoembed.errors import SolveError
from piezoembed.solve.backends.factorization import BreakdownError
from piezoembed.solve.backends.memory import return_freed_memory
from piezoembed.solve.backends.pardiso import Handle, Pardiso
from piezoembed.solve.pencil import ScaledPencil

log = logging.getLogger(__name__)

_IN_MEMORY = ("tmpfs", "ramfs", "devtmpfs")
_LARGE_TEMPORARY = Path("/var/tmp")
"""It is on a disk even where /tmp is not."""
_CONFIGURATION = Path("pardiso_ooc.cfg")
"""MKL ignores its variables if this is in the working folder."""
_SPARE = 1.05
_LOOK_SECONDS, _PROGRESS_SECONDS = 0.002, 15.0
_ENVIRONMENT = threading.Lock()
"""MKL takes its folder and its memory from variables of the whole process."""


class PardisoOnDisk(Pardiso):
    """Each solve reads the whole factor, whatever its number of columns."""

    is_on_disk = True

    def __init__(self, pencil: ScaledPencil, single: bool) -> None:
        super().__init__(pencil)
        self.is_single = single
        self._is_used = False

    def predicted_bytes(self) -> int:
        handle = self._unused()
        return handle.least_core_bytes - handle.permanent_bytes  # which is in use already

    def folder(self) -> Path:
        """Where the factor will go. Raises `SolveError` if there is no room for it."""
        if _CONFIGURATION.exists():
            raise SolveError(
                f"the factor could go to disk, but {_CONFIGURATION.absolute()} would overrule "
                "where, and with how much memory; remove that file"
            )
        return roomy_folder(int(_SPARE * self._unused().factor_bytes))

    def factor(self, shift: float, careful: bool) -> int | None:
        if careful:  # only the classic code has a matching
            raise BreakdownError
        if self._is_used:
            self.close()
        return super().factor(shift, careful)

    def close(self) -> None:
        super().close()
        self._is_used = False

    def _unused(self) -> Handle:
        """An analysis with no factor yet. A second factor on one would leak the first's memory."""
        if self._is_used:
            self.close()
        return self._handle or self._analysed(0.0, careful=False)

    def _new_handle(self, triangle: Sparse) -> Handle:
        return Handle.for_disk(triangle)

    def _factor_numerically(self, handle: Handle) -> None:
        parent = self.folder()
        return_freed_memory()
        self._is_used = True
        with closing(_Scratch(parent, handle.factor_bytes)) as scratch:
            # More memory than the least gains nothing: the system's cache makes better use of it.
            megabytes = int(np.ceil(_SPARE * handle.least_core_bytes / 2**20)) + 1
            with _settings(scratch.folder, megabytes):
                handle.factor_on_disk()


def roomy_folder(needed: int) -> Path:
    """The temporary folder, or else the one for large files, if it is on a disk with this room."""
    problems = []
    folders = [Path(tempfile.gettempdir())]
    if os.name == "posix" and os.access(_LARGE_TEMPORARY, os.W_OK):
        folders.append(_LARGE_TEMPORARY)
    for folder in dict.fromkeys(folders):
        if _is_in_memory(folder):
            problems.append(f"{folder} is itself in memory")
        elif (free := shutil.disk_usage(folder).free) < needed:
            problems.append(f"{folder} has {free / 1e9:.2g} GB free")
        else:
            return folder
    raise SolveError(
        f"on disk the factor would need {needed / 1e9:.2g} GB, but {' and '.join(problems)} "
        "(TMPDIR names another folder)"
    )


def _is_in_memory(folder: Path) -> bool:
    folder = folder.resolve()
    mounts = [one for one in psutil.disk_partitions(True) if folder.is_relative_to(one.mountpoint)]
    # Of two on the same point, the later hides the earlier.
    nearest = max(reversed(mounts), key=lambda one: len(one.mountpoint), default=None)
    return nearest is not None and nearest.fstype in _IN_MEMORY


@contextmanager
def _settings(folder: Path, megabytes: int) -> Iterator[None]:
    values = {"PATH": folder, "MAX_CORE_SIZE": megabytes, "MAX_SWAP_SIZE": 0}
    with _ENVIRONMENT:
        own = [name for name in os.environ if name.startswith("MKL_PARDISO_OOC_")]
        earlier = {name: os.environ.pop(name) for name in own}
        ours = {f"MKL_PARDISO_OOC_{name}": str(value) for name, value in values.items()}
        os.environ.update(ours)
        try:
            yield
        finally:
            for name in ours:
                del os.environ[name]
            os.environ.update(earlier)


class _Scratch:
    """A private folder for one factorization, which goes as soon as PARDISO has opened its files.

    The system then frees their room however the process ends. Windows keeps the name of an open
    file, so there PARDISO removes them.
    """

    def __init__(self, parent: Path, expected_bytes: int) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="piezoembed-", dir=parent))
        self._expected_bytes = expected_bytes
        self._files: dict[Path, int] = {}
        self._done = threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()

    def close(self) -> None:
        """Raises `SolveError` if the disk is full: PARDISO goes on then, and reports nothing."""
        self._done.set()
        self._watcher.join()
        try:
            for file in 2 * list(self._files.values()):  # a first write may only be cut short
                os.write(file, bytes(2**16))
        except OSError as error:
            raise SolveError(
                f"{self.folder.parent}: the factor could not be written ({error.strerror}); "
                "make room there, or name another folder in TMPDIR"
            ) from None
        finally:
            for file in self._files.values():
                os.close(file)

    def _watch(self) -> None:
        try:
            while not (self._written_bytes() or self._done.wait(_LOOK_SECONDS)):
                self._take_files()
            self._take_files()
        finally:
            shutil.rmtree(self.folder, ignore_errors=True)
        while not self._done.wait(_PROGRESS_SECONDS):
            written, expected = self._written_bytes() / 1e9, self._expected_bytes / 1e9
            log.info("factor on disk: %.2g of about %.2g GB", written, expected)

    def _take_files(self) -> None:
        for path in set(self.folder.iterdir()) - self._files.keys():
            self._files[path] = os.open(path, os.O_WRONLY | os.O_APPEND)
            with suppress(PermissionError):
                path.unlink()

    def _written_bytes(self) -> int:
        return sum(os.fstat(file).st_size for file in self._files.values())
