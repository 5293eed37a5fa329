"""Using the cores: one thread pool at a time, and threads for sparse and tall products."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import cache, partial
from itertools import pairwise
from typing import Any, Literal, TypeVar

import numpy as np
import scipy.sparse as sp
from threadpoolctl import ThreadpoolController

from piezoembed.arrays import Floats, Numbers, Sparse
from piezoembed.linalg import mkl

_WORK_FOR_MKL, _WORK_PER_THREAD, _DENSE_WORK = 1_000_000, 3_000_000, 2_000_000
_BAND_ROWS, _BANDS_PER_THREAD = 8192, 2
_PART_ENTRIES = 2**19
_ITEMS_PER_THREAD = 8
_in_background = ContextVar("in_background", default=False)
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def serial_numpy() -> AbstractContextManager[Any]:
    """Keep NumPy's and SciPy's OpenBLAS to one thread: idle ones spin, and slow the solver's."""
    limiter: AbstractContextManager[Any] = _bundled_pools().limit(limits=1)
    return limiter


@cache
def _bundled_pools() -> Any:
    import scipy.linalg  # noqa: F401 (loads SciPy's copy, so that it is found)

    return ThreadpoolController().select(prefix="libscipy_openblas")


def multiply(matrix: Sparse, x: Numbers, threaded: bool = True) -> Numbers:
    """A CSR matrix times a vector or a block, on all cores if that pays."""
    width = x.size // max(len(x), 1)
    if matrix.nnz * width < _WORK_FOR_MKL or len(x) != matrix.shape[1]:
        return np.asarray(matrix @ x)
    threads = int(np.clip(matrix.nnz * width // _WORK_PER_THREAD, 1, cores())) if threaded else 1
    x, shape = np.ascontiguousarray(x), (matrix.shape[0], *x.shape[1:])
    product = np.empty(shape, np.result_type(matrix.dtype, x.dtype))
    # A single vector stays with SciPy, so that a fingerprint is the same with and without MKL.
    if width > 1 and _suits_mkl(matrix, x) and mkl.block_product(matrix, x, product, threads > 1):
        return product
    if threads == 1:
        return np.asarray(matrix @ x)

    # Several bands each, so that their results take little extra memory.
    return by_bands(matrix, lambda rows: band_of(matrix, rows) @ x, product, 4 * threads)


def band_of(matrix: Sparse, rows: slice) -> Sparse:
    """A view of these rows of a CSR matrix."""
    pointers = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(pointers[0], pointers[-1])
    band = sp.csr_array((len(pointers) - 1, matrix.shape[1]), dtype=matrix.dtype)
    # Set directly: the constructor would check and copy them.
    band.data, band.indices = matrix.data[entries], matrix.indices[entries]
    band.indptr = pointers - pointers[0]
    return band


def _suits_mkl(matrix: Sparse, block: Numbers) -> bool:
    arrays = matrix.data, block, matrix.indices, matrix.indptr
    kinds = matrix.dtype, matrix.dtype, np.int32, np.int32
    return matrix.dtype in (np.float32, np.float64) and all(
        array.dtype == kind and array.flags.c_contiguous
        for array, kind in zip(arrays, kinds, strict=True)
    )


def by_bands(
    matrix: Sparse, rows_of: Callable[[slice], Numbers], result: Numbers, bands: int
) -> Numbers:
    """Fill `result` from `rows_of`, over bands with equally many entries."""
    edges = np.searchsorted(matrix.indptr, np.linspace(0, matrix.nnz, bands + 1))
    edges[-1] = matrix.shape[0]

    def fill(rows: slice) -> None:
        result[rows] = rows_of(rows)

    shared_out(fill, [slice(*ends) for ends in pairwise(edges)], cores())
    return result


def in_bands(work: Callable[[slice], _Result], rows: int) -> list[_Result]:
    """What `work` gives for each band of the rows of a tall block, in order.

    A band stays in the cache from one operation to the next, and the bands share the cores.
    A product with a small result should use `np.dot`: up to 500 entries, `@` keeps the GIL.
    """
    return _in_slices(work, rows, _BAND_ROWS)


def by_rows(
    band: Callable[[slice], Floats],
    shape: tuple[int, ...],
    precision: type = np.float64,
    order: Literal["C", "F"] = "C",
) -> Floats:
    """The tall block that has these bands."""
    block: Floats = np.empty(shape, precision, order)
    in_bands(lambda rows: np.copyto(block[rows], band(rows)), len(block))
    return block


def column_major(block: Floats, precision: type, padding: int = 0) -> Floats:
    """A tall block as solvers take it, with some columns of zeros behind. It may be no copy.

    Band by band this reads the block once. A plain transposition reads it once for each column.
    """
    if block.flags.f_contiguous and block.dtype == precision and not padding:
        return block
    width = block.shape[1]
    copy: Floats = np.empty((len(block), width + padding), precision, "F")
    copy[:, width:] = 0.0
    in_bands(lambda rows: np.copyto(copy[rows, :width], block[rows]), len(block))
    return copy


def in_parts(work: Callable[[slice], _Result], entries: int) -> list[_Result]:
    """The same for the parts of a long array."""
    return _in_slices(work, entries, _PART_ENTRIES)


def _in_slices(work: Callable[[slice], _Result], length: int, each: int) -> list[_Result]:
    slices = [slice(first, first + each) for first in range(0, length, each)]
    return shared_out(work, slices, len(slices) // _BANDS_PER_THREAD)


def copied(array: Any) -> Any:
    """A copy made by all cores, which share the cost of the first write to fresh memory."""
    copy = np.empty_like(array)
    in_parts(lambda part: np.copyto(copy[part], array[part]), len(array))
    return copy


def zeroed(array: Floats) -> Floats:
    """The array, filled with zeros by all cores, for the same reason."""
    in_parts(lambda part: array[part].fill(0.0), len(array))
    return array


def tall_product(left: Floats, right: Floats) -> Floats:
    """``left @ right`` on all cores, where left has n rows, or is the transpose of such a block."""
    threads = min(cores(), left.size * min(right.size // max(len(right), 1), 4) // _DENSE_WORK)
    if threads < 2:
        return left @ right
    parts = [slice(*ends) for ends in pairwise(np.linspace(0, len(left), threads + 1).astype(int))]
    if len(left) > len(right):
        product = np.empty((len(left), right.shape[1]), np.result_type(left, right))
        shared_out(lambda part: np.matmul(left[part], right, out=product[part]), parts, threads)
        return product
    if left.flags.c_contiguous:  # `np.dot` would copy the bands of its long rows
        return np.vstack(shared_out(lambda part: np.dot(left[part], right), parts, threads))
    return np.asarray(sum(in_bands(lambda rows: np.dot(left[:, rows], right[rows]), len(right))))


def recombine(vectors: Floats, coefficients: Floats, start: int = 0) -> None:
    """Replace long rows, from `start` on, by combinations of the first, with no second copy."""
    (old, new), weights = coefficients.shape, np.ascontiguousarray(coefficients.T, vectors.dtype)

    def combine(part: slice) -> None:
        vectors[start : start + new, part] = weights @ vectors[:old, part]

    in_bands(combine, vectors.shape[1])


def shared_out(
    work: Callable[[_Item], _Result], items: Sequence[_Item], threads: int
) -> list[_Result]:
    """What `work` gives for each item, in order, from up to this many threads.

    The caller is one of them, and waits for no helper that has yet to start. So calls may nest.
    """
    if threads < 2 or (threads := min(threads, len(items), cores())) < 2:
        return [work(item) for item in items]
    waiting, results = deque(range(len(items))), {}

    def take_turns() -> None:
        try:
            while (place := _next_of(waiting)) is not None:
                results[place] = work(items[place])
        finally:  # after an error, the others stop too
            waiting.clear()

    helpers = [_helpers().submit(take_turns) for _ in range(threads - 1)]
    try:
        take_turns()
    finally:
        wait(started := [helper for helper in helpers if not helper.cancel()])
    for helper in started:
        helper.result()
    return [results[place] for place in range(len(items))]


def in_background(work: Callable[[], _Result]) -> Future[_Result]:
    """Work on one core, which leaves the other to the caller while that goes on."""
    pool = ThreadPoolExecutor(1, "piezoembed", partial(_in_background.set, True))
    result = pool.submit(work)
    pool.shutdown(wait=False)
    return result


def worked_ahead(work: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
    """What `work` gives for each item, in order. Other threads go on to the next few meanwhile."""
    if (threads := min(cores(), len(items) // _ITEMS_PER_THREAD)) < 2:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(threads, "piezoembed") as pool:
        running = deque(pool.submit(work, item) for item in items[:threads])
        for item in items[threads:]:
            running.append(pool.submit(work, item))
            yield running.popleft().result()
        while running:
            yield running.popleft().result()


def _next_of(waiting: deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


@cache
def _helpers() -> ThreadPoolExecutor:
    """They are kept, since starting one takes as long as a pass over a block."""
    return ThreadPoolExecutor(max(cores() - 1, 1), "piezoembed")


if hasattr(os, "register_at_fork"):  # a child has none of its parent's threads
    os.register_at_fork(after_in_child=_helpers.cache_clear)


def cores() -> int:
    if _in_background.get():
        return 1
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(usable or 1, int(allowed) if allowed.isdigit() else 16), 1)
