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
import scipy.sparse as sp

from piezoembed.arrays import Floats, Sparse
from piezoembed.errors import SolveError
from piezoembed.linalg.threads import column_major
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
_FORWARD, _PIVOTS, _BACKWARD = 331, 332, 333
"""The phases of a solve, with L, D and Lᵀ. Each reads the whole factor."""
_AHEAD_BYTES, _PIECE_BYTES = 2**25, 2**19
_LOOK_SECONDS, _PROGRESS_SECONDS = 0.002, 15.0
_ENVIRONMENT = threading.Lock()
"""MKL takes its folder and its memory from variables of the whole process."""


class PardisoOnDisk(Pardiso):
    """Each solve reads the whole factor twice, whatever its number of columns."""

    is_on_disk = True

    def __init__(self, pencil: ScaledPencil, single: bool) -> None:
        super().__init__(pencil)
        self.is_single = single
        self._is_used = False
        self._descriptors: list[int] = []
        self._inverse_pivots: Sparse = sp.csr_array((0, 0))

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
        self._is_used, self._descriptors = False, []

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
        self._descriptors = scratch.descriptors
        self._inverse_pivots = self._read_pivots()

    def _solve(self, rhs: Floats) -> Floats:
        block = self._pass(_FORWARD, column_major(rhs, self.precision))
        for column in block.T:
            column[:] = self._inverse_pivots @ column
        return self._pass(_BACKWARD, block)

    def _pass(self, phase: int, block: Floats) -> Floats:
        assert self._handle is not None
        with _reading_ahead(self._descriptors, -1 if phase == _BACKWARD else 1):
            return self._handle.call(phase, block)

    def _read_pivots(self) -> Sparse:
        """D⁻¹, for which PARDISO would read all of L again in each solve.

        A row has its diagonal entry and, in a 2 × 2 pivot, an entry e in its partner's column. One
        probe is all ones, and each other holds a bit of the rows' numbers. Where the bits of two
        partners differ, the product is off by ±e from that with the ones.
        """
        rows = np.arange(self._pencil.size)
        bits = 1 << np.arange(len(rows).bit_length())
        probes: Floats = np.ones((len(rows), len(bits) + 1), self.precision, order="F")
        for column, bit in zip(probes.T, bits, strict=False):
            column[:] = rows & bit > 0
        products = self._pass(_PIVOTS, probes)
        sums, offsets = products[:, -1].copy(), products[:, :-1]
        offsets -= probes[:, :-1] * sums[:, None]
        sizes = np.abs(offsets).max(axis=1)
        paired = np.flatnonzero(sizes > 4 * np.finfo(self.precision).eps * np.abs(sums))
        offsets = offsets[paired] * (1 - 2 * probes[paired, :-1])
        differs = np.abs(offsets) > sizes[paired, None] / 2
        entries = offsets[np.arange(len(paired)), differs.argmax(axis=1)]
        sums[paired] -= entries
        beside = sp.csr_array((entries, (paired, paired ^ (differs @ bits))), (len(rows),) * 2)
        return sp.csr_array(sp.diags_array(sums) + beside)


@contextmanager
def _reading_ahead(descriptors: list[int], direction: int) -> Iterator[None]:
    """Have the system fetch what PARDISO reads next. Unasked, it does so only going forward."""
    done, fetched = threading.Event(), set()

    def follow() -> None:
        places = {file: os.lseek(file, 0, os.SEEK_CUR) for file in descriptors}
        while places and not done.wait(_LOOK_SECONDS):
            for file, earlier in places.items():
                places[file] = place = os.lseek(file, 0, os.SEEK_CUR)
                if place == earlier:
                    continue
                for ahead in range(_AHEAD_BYTES // _PIECE_BYTES):
                    piece = place // _PIECE_BYTES + direction * ahead
                    if piece >= 0 and (file, piece) not in fetched:
                        fetched.add((file, piece))
                        start = piece * _PIECE_BYTES
                        os.posix_fadvise(file, start, _PIECE_BYTES, os.POSIX_FADV_WILLNEED)

    follower = threading.Thread(target=follow, daemon=True)
    follower.start()
    try:
        yield
    finally:
        done.set()
        follower.join()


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

    Attributes
    ----------
    descriptors : list of int
        After `close`, PARDISO's own for its files, where the system lists them.
    """

    def __init__(self, parent: Path, expected_bytes: int) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="piezoembed-", dir=parent))
        self._expected_bytes = expected_bytes
        self._files: dict[Path, int] = {}
        self.descriptors: list[int] = []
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
                self.descriptors += _other_descriptors(file)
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


def _other_descriptors(file: int) -> Iterator[int]:
    for link in Path("/proc/self/fd").glob("*"):
        with suppress(OSError):  # one may have been closed meanwhile
            if (other := int(link.name)) != file and os.path.sameopenfile(other, file):
                yield other
