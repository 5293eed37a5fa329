"""A factorization that lives on the ranks of an MPI worker."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Floats, Numbers, Sparse
from piezoembed.errors import SolveError
from piezoembed.linalg.factorization import BreakdownError
from piezoembed.linalg.pencil import ScaledPencil
from piezoembed.linalg.slepc.connection import Connection

_SINGULAR, _OUT_OF_MEMORY = (-6, -10), (-5, -7, -13, -19)


class Mumps:
    """Distributed LDLᵀ with inertia. Each rank is given its own rows and no others."""

    name = "slepc"

    def __init__(
        self, pencil: ScaledPencil, command: list[str], ranks: int | None, scratch: Path | None
    ) -> None:
        self._pencil, self._launch = pencil, (command, ranks, scratch)
        self._worker: Connection | None = None

    def factor(self, shift: float, careful: bool) -> int | None:
        reply = self._connected().call("factor", float(shift / self._pencil.scale), int(careful))
        if reply["error"] in _SINGULAR:
            raise BreakdownError
        if reply["error"] in _OUT_OF_MEMORY:
            raise SolveError("MUMPS ran out of memory; spread the ranks over more machines")
        if reply["error"]:
            raise SolveError(f"MUMPS failed with the error INFOG(1) = {reply['error']}")
        return int(reply["negatives"])

    def solve(self, rhs: Floats) -> Floats:
        if not rhs.size:
            return rhs.copy()
        worker = self._connected()
        worker.call("solve", parts=self._shared_out(rhs=rhs))
        return np.vstack(list(worker.results()))

    def nearest_modes(self, count: int, subspace: int, known: Floats, start: Floats) -> Floats:
        """Up to `count` eigenvectors of the scaled pencil near the shift, other than `known`."""
        worker = self._connected()
        worker.call("modes", count, subspace, parts=self._shared_out(known=known, start=start))
        return np.vstack(list(worker.results()))

    def close(self) -> None:
        if self._worker is not None:
            self._worker.close()
        self._worker = None

    def _connected(self) -> Connection:
        if self._worker is None:
            self._worker = worker = Connection(*self._launch)
            entries = self._pencil.stiffness.indptr
            inner = np.searchsorted(entries, np.linspace(0, entries[-1], worker.ranks + 1)[1:-1])
            self._rows = [slice(*ends) for ends in pairwise([0, *inner, self._pencil.size])]
            worker.call("load", self._pencil.size, parts=map(self._matrices, self._rows))
        return self._worker

    def _shared_out(self, **arrays: Floats) -> Iterator[dict[str, Numbers]]:
        return ({name: array[rows] for name, array in arrays.items()} for rows in self._rows)

    def _matrices(self, rows: slice) -> dict[str, Numbers]:
        """Rows of A(0), with room for the diagonal and for M; and of M, in units of the scale."""
        pencil = self._pencil
        stiffness, mass = self._scaled(pencil.stiffness, rows), self._scaled(pencil.mass, rows)
        own = np.arange(rows.start, rows.stop)
        ties = -np.isin(own, pencil.references).astype(float)
        values = np.concatenate([stiffness.data, np.zeros(mass.nnz), ties])
        places = (
            np.concatenate([stiffness.row, mass.row, own - rows.start]),
            np.concatenate([stiffness.col, mass.col, own]),
        )
        matrices = {
            "stiffness": sp.csr_array((values, places), shape=stiffness.shape),
            "mass": sp.csr_array(mass * pencil.scale),
        }
        return {
            f"{name}_{part}": getattr(matrix, part)
            for name, matrix in matrices.items()
            for part in ("indptr", "indices", "data")
        }

    def _scaled(self, matrix: Sparse, rows: slice) -> Sparse:
        block, scaling = matrix[rows].tocoo(), self._pencil.scaling
        block.data = block.data * scaling[rows][block.row] * scaling[block.col]
        return block
