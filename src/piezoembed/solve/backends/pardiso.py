"""Threaded LDLᵀ with inertia from Intel MKL's PARDISO, called directly.

The usual wrapper hashes the matrix on each solve, cannot refactor on the same analysis, and
never frees its factor.
"""

import ctypes
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Floats, Ints, Sparse
from piezoembed.errors import SolveError
from piezoembed.linalg import mkl
from piezoembed.linalg.threads import column_major, in_bands
from piezoembed.solve.backends.congruence import Congruence
from piezoembed.solve.backends.factorization import BreakdownError, Threaded
from piezoembed.solve.backends.memory import LIMIT_VARIABLE
from piezoembed.solve.pencil import ScaledPencil

_SYMMETRIC_INDEFINITE = -2
_ANALYSE, _FACTOR, _SOLVE, _RELEASE = 11, 22, 33, -1
_OUT_OF_MEMORY, _ZERO_PIVOT = -2, -4

# Keys are places in `iparm`, from 0.
_ALWAYS = {
    0: 1,  # no defaults
    1: 2,  # METIS; its threaded form does not repeat from run to run
    9: 15,  # perturb only pivots below 1e-15
    20: 1,  # Bunch-Kaufman pivots
    34: 1,  # indices from 0
}
_FAST = {
    23: 1,  # two-level factorization
    24: 2,  # threads within one solve
}
_IN_SINGLE = {27: 1}
_SINGLE = {24: 2} | _IN_SINGLE  # the two-level scheme gains nothing here, and takes memory
_MERGED = {36: -90}  # merge rows that are 90% alike, so that METIS orders nodes and not dofs
_STORAGE, _OUT_OF_CORE = 59, 2
_GIVEN_ORDER, _RETURN_ORDER = {4: 1}, {4: 2}
_MERGED_FROM, _MERGED_FROM_POTENTIALS = 250_000, 0.05
"""Merging saves time in the analysis, and memory. A smaller and mostly elastic model loses more
than that in the kernels of single precision, so its nodes are ordered by a call of their own."""
_CAREFUL = {10: 1, 12: 1}  # scaling and matching, which pair each small diagonal with a pivot
_PERTURBED_PIVOTS, _NEGATIVE_PIVOTS = 13, 22
_ANALYSIS_KIB, _PERMANENT_KIB, _FACTOR_KIB, _LEAST_CORE_KIB = 14, 15, 16, 62


def library() -> ctypes.CDLL | None:
    """MKL's runtime, if a copy that works is installed."""
    return mkl.search().library


class Pardiso(Threaded):
    """One ordering and symbolic analysis serve every shift, unless there are multipliers."""

    name = "pardiso"

    def __init__(self, pencil: ScaledPencil) -> None:
        super().__init__(pencil)
        self._handle: Handle | None = None
        self._congruence: Congruence | None = None

    def predicted_bytes(self) -> int:
        handle = self._analysed(0.0, careful=False)
        return handle.permanent_bytes + handle.factor_bytes

    def factor(self, shift: float, careful: bool) -> int | None:
        handle = self._analysed(shift, careful)
        if self.is_lean:
            self._pencil.forget_upper()
        self._factor_numerically(handle)
        if handle.settings[_PERTURBED_PIVOTS]:
            return None
        if self.is_lean:
            handle.unload()
        return int(handle.settings[_NEGATIVE_PIVOTS])

    def solve(self, rhs: Floats) -> Floats:
        return self._congruence.solve(self._solve, rhs) if self._congruence else self._solve(rhs)

    def close(self) -> None:
        if self._handle is not None:
            self._handle.release()
        self._handle = None

    def _factor_numerically(self, handle: "Handle") -> None:
        handle.call(_FACTOR)

    def _solve(self, rhs: Floats) -> Floats:
        assert self._handle is not None
        return self._handle.call(_SOLVE, column_major(rhs, self.precision))

    def _analysed(self, shift: float, careful: bool) -> "Handle":
        pencil = self._pencil
        congruence = Congruence(pencil, shift) if pencil.multipliers.any() and not careful else None
        triangle = congruence.upper() if congruence else pencil.upper(shift, self.precision)
        self._congruence = congruence
        # A matching depends on the values, as a congruence does, so neither serves another shift.
        if self._handle is None or careful or congruence or self._handle.options is _CAREFUL:
            self.close()
            self._handle = Handle(triangle, _CAREFUL) if careful else self._new_handle(triangle)
            self._handle.call(_ANALYSE)
        self._handle.load(triangle)
        return self._handle

    def _new_handle(self, triangle: Sparse) -> "Handle":
        if not self.is_single:
            return Handle(triangle, _FAST | _MERGED)
        is_coupled = self._pencil.negative_rows.mean() > _MERGED_FROM_POTENTIALS
        if is_coupled or self._pencil.size > _MERGED_FROM:
            return Handle(triangle, _SINGLE | _MERGED)
        graph, nodes = node_graph(self._pencil.stiffness)
        of_nodes = Handle(graph, _RETURN_ORDER)
        of_nodes.call(_ANALYSE)
        order = np.argsort(np.argsort(of_nodes.order)[nodes], kind="stable")
        return Handle(triangle, _SINGLE | _GIVEN_ORDER, order)


class Handle:
    """PARDISO's state for one sparsity pattern, whose values may change between calls."""

    def __init__(
        self, triangle: Sparse, options: Mapping[int, int], order: Ints | None = None
    ) -> None:
        runtime = library()
        assert runtime is not None
        index = np.int64 if mkl.has_wide_integers(runtime) else triangle.indices.dtype
        self.options, self.settings = options, np.zeros(64, index)
        for place, value in {**_ALWAYS, **options}.items():
            self.settings[place] = value
        self.order = np.zeros(triangle.shape[0], index) if order is None else order.astype(index)
        function = runtime.pardiso if index == np.int32 else runtime.pardiso_64
        self._state = function, np.zeros(64, np.intp), self.order, self.settings
        self.release = weakref.finalize(self, _release, runtime, self._state)
        self.load(triangle)

    @classmethod
    def for_disk(cls, triangle: Sparse) -> "Handle":
        precision = _IN_SINGLE if triangle.dtype == np.float32 else {}
        return cls(triangle, _FAST | _MERGED | precision)

    def factor_on_disk(self) -> None:
        """The mode is set only now, since PARDISO crashes in closing files that it never opened."""
        self.settings[_STORAGE] = _OUT_OF_CORE
        try:
            self.call(_FACTOR)
        except SolveError:
            self.release.detach()
            raise

    @property
    def permanent_bytes(self) -> int:
        """What the analysis keeps."""
        return 1024 * int(self.settings[_PERMANENT_KIB])

    @property
    def factor_bytes(self) -> int:
        return 1024 * int(self.settings[_FACTOR_KIB])

    @property
    def least_core_bytes(self) -> int:
        """The memory that PARDISO asks for with its factor on disk."""
        working = self.permanent_bytes + 1024 * int(self.settings[_LEAST_CORE_KIB])
        return max(1024 * int(self.settings[_ANALYSIS_KIB]), working)

    def load(self, triangle: Sparse) -> None:
        index, pattern = self.settings.dtype, (triangle.indptr, triangle.indices)
        self._matrix = triangle.data, *(part.astype(index, copy=False) for part in pattern)

    def unload(self) -> None:
        """Put zeros, which take no memory, in the matrix's place.

        A solve reads it only to refine after perturbed pivots.
        """
        values, pointers, columns = self._matrix
        self._matrix = (
            np.zeros(len(values), values.dtype),
            pointers,
            np.zeros(len(columns), columns.dtype),
        )

    def call(self, phase: int, rhs: Floats | None = None) -> Floats:
        solution, error = _call(self._state, phase, self._matrix, rhs)
        if error == _ZERO_PIVOT:
            raise BreakdownError
        if error == _OUT_OF_MEMORY:
            raise SolveError(f"PARDISO ran out of memory; say how much it has in {LIMIT_VARIABLE}")
        if error:
            raise SolveError(f"PARDISO failed with error {error} in phase {phase}")
        return solution


def _call(
    state: tuple[Any, ...], phase: int, matrix: tuple[Any, ...], rhs: Floats | None = None
) -> tuple[Floats, int]:
    function, memory, order, settings = state
    rhs = np.zeros((1, 1)) if rhs is None else rhs
    solution = np.empty_like(rhs)
    one, kind, step, size, columns, silent, error = (
        np.array([value], settings.dtype)
        for value in (1, _SYMMETRIC_INDEFINITE, phase, len(order), rhs.shape[1], 0, 0)
    )
    system = size, *matrix, order, columns
    arrays = memory, one, one, kind, step, *system, settings, silent, rhs, solution, error
    function(*(ctypes.c_void_p(array.ctypes.data) for array in arrays))
    return solution, int(error[0])


def _release(runtime: ctypes.CDLL, state: tuple[Any, ...]) -> None:
    _call(state, _RELEASE, (np.zeros(1),) * 3)
    runtime.MKL_Free_Buffers()


def node_graph(stiffness: Sparse) -> tuple[Sparse, Ints]:
    """The graph's upper triangle with a full diagonal, and each row's node.

    Rows with the same pattern are one node. Its graph is far quicker to order than theirs.
    """
    weights = np.random.default_rng(0).integers(2**62, size=stiffness.shape[0])

    def hashes(rows: slice) -> Ints:
        pointers = stiffness.indptr[rows.start : rows.stop + 1]
        terms = weights.take(stiffness.indices[pointers[0] : pointers[-1]])
        return np.asarray(np.diff(np.pad(terms.cumsum(), (1, 0))[pointers - pointers[0]]))

    patterns = np.concatenate(in_bands(hashes, len(weights)))
    _, firsts, nodes = np.unique(patterns, return_index=True, return_inverse=True)
    # Numbered as they come, since neighbours that lie together in memory are ordered sooner.
    nodes, firsts = np.argsort(np.argsort(firsts))[nodes], np.sort(firsts)
    graph = stiffness[firsts][:, firsts]
    graph.data[:] = 1.0
    return sp.triu(graph + sp.eye_array(len(firsts)), format="csr"), nodes
