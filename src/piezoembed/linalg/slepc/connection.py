"""The caller's end of the MPI worker: commands go by its standard input, arrays by files."""

import json
import logging
import os
import shlex
import shutil
import subprocess
import tempfile
import weakref
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from piezoembed.arrays import Numbers
from piezoembed.errors import InputError, PiezoEmbedError, SolveError
from piezoembed.linalg.slepc import worker

log = logging.getLogger(__name__)

_SECONDS_TO_END = 10
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


class Connection:
    """A running worker and its scratch folder. Both go when this object does."""

    def __init__(self, command: list[str], ranks: int | None, scratch: Path | None) -> None:
        self._calls, self._remarks = 0, deque[str](maxlen=30)
        with _writing(scratch or Path(tempfile.gettempdir())):
            self._folder = Path(tempfile.mkdtemp(prefix="piezoembed-", dir=scratch)).resolve()
            # The other machines need not see this installation.
            script = shutil.copy(worker.__file__, self._folder / "piezoembed_worker.py")
        self._process = _started([*command, str(script)], self._folder)
        self.close = weakref.finalize(self, _stop, self._process, self._folder)
        try:
            self.ranks: int = self._reply()["ranks"]
        except SolveError:
            raise InputError(
                f"the backend 'slepc' could not be started by `{shlex.join(command)}`. It needs an "
                "MPI launcher (PIEZOEMBED_MPI_LAUNCHER), a Python with petsc4py and slepc4py "
                "(PIEZOEMBED_MPI_PYTHON), and a folder that all ranks see (PIEZOEMBED_SCRATCH)."
                + self._last_words()
            ) from None
        if ranks and self.ranks != ranks:
            self.close()
            raise InputError(
                f"{command[0]} was to start {ranks} ranks, but PETSc sees {self.ranks}: set "
                "PIEZOEMBED_MPI_LAUNCHER to the launcher of the MPI that PETSc was built with"
            )

    def call(
        self, command: str, *numbers: float, parts: Iterable[dict[str, Numbers]] = ()
    ) -> dict[str, Any]:
        """Hand each rank its part of the arrays, and return the reply once all have finished."""
        assert self._process.stdin is not None
        self._calls += 1
        with _writing(self._folder):
            for rank, arrays in enumerate(parts):
                with worker.exchange_file(self._folder, self._calls, rank, "in").open("wb") as file:
                    np.savez(file, **arrays)  # type: ignore[arg-type]
        with suppress(OSError):  # a worker that has died is reported below
            print(worker.COMMANDS.index(command), *numbers, file=self._process.stdin, flush=True)
        return self._reply()

    def results(self) -> Iterator[Numbers]:
        """Each rank's rows of the last call's result."""
        for rank in range(self.ranks):
            path = worker.exchange_file(self._folder, self._calls, rank, "out")
            with _writing(self._folder):
                rows = np.load(path)
                path.unlink()
            yield rows

    def _reply(self) -> dict[str, Any]:
        assert self._process.stdout is not None
        try:
            for line in self._process.stdout:
                if worker.REPLY in line:
                    return dict(json.loads(line.partition(worker.REPLY)[2]))
                log.debug("MPI worker: %s", line.rstrip())
                self._remarks += [line.rstrip()[:300]] if line.strip("- \n") else []
        except BaseException:
            self._process.terminate()  # it is busy, and would not notice the end of its input
            raise
        self.close()
        raise SolveError(
            f"the MPI worker ended with status {self._process.returncode}.{self._last_words()}"
        )

    def _last_words(self) -> str:
        return "".join(f"\n  {line}" for line in self._remarks)


def _started(command: list[str], folder: Path) -> "subprocess.Popen[str]":
    try:
        return subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=_ONE_THREAD | dict(os.environ),
            encoding="utf-8",
            errors="replace",
        )
    except OSError as error:
        shutil.rmtree(folder, ignore_errors=True)
        raise InputError(
            f"the backend 'slepc' cannot run {command[0]!r}: {error.strerror}. Install MPI, or "
            "set PIEZOEMBED_MPI_LAUNCHER to the command that starts ranks"
        ) from None


def _stop(process: "subprocess.Popen[str]", folder: Path) -> None:
    """The end of its input ends the worker, as it does when the caller is killed."""
    assert process.stdin is not None and process.stdout is not None
    for request in (process.stdin.close, process.terminate, process.kill):
        with suppress(OSError):
            request()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_SECONDS_TO_END)
            break
    process.stdout.close()
    shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise PiezoEmbedError(
            f"{folder}: cannot be used as scratch space: {error.strerror}. "
            "Set PIEZOEMBED_SCRATCH to a folder with room, which all ranks see"
        ) from None
