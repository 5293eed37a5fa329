"""Sparse matrices as the arrays of a saved file. A symmetric one is stored once, to the last bit.

The two triangles of an assembled matrix differ by rounding, and in a slender part that difference
moves the modes. So it is stored too, in single precision, which nearly always holds it exactly.
"""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Bools, Ints, Numbers, Sparse
from piezoembed.solve.pencil import upper_starts

_PARTS = "data", "indices", "indptr", "shape"


def pack_sparse(group: str, matrix: Sparse) -> dict[str, Numbers]:
    matrix = sp.csr_array(matrix)
    return {f"{group}/{part}": np.asarray(getattr(matrix, part)) for part in _PARTS}


def unpack_sparse(group: str, arrays: Mapping[str, Numbers]) -> Sparse:
    data, indices, pointers, shape = (arrays[f"{group}/{part}"] for part in _PARTS)
    matrix = sp.csr_array((data, indices, pointers), shape=tuple(shape))
    matrix.check_format(full_check=True)
    return matrix


def pack_symmetric(group: str, matrix: Sparse) -> dict[str, Numbers]:
    """Of a matrix with sorted rows. It is stored whole if its triangles have different patterns."""
    starts, pointers = upper_starts(matrix), matrix.indptr
    first, last = pointers[:-1], pointers[1:]
    upper = _between(matrix, starts, last)
    lower = _between(matrix, first, starts + _starts_on_diagonal(upper))
    mirror = sp.csr_array(lower.T)
    del lower
    if not all(np.array_equal(getattr(upper, x), getattr(mirror, x)) for x in _PARTS[1:3]):
        return pack_sparse(group, matrix)
    arrays = pack_sparse(f"{group}/upper", upper)
    if not np.array_equal(mirror.data, upper.data):
        with np.errstate(over="ignore"):
            skew = np.subtract(mirror.data, upper.data, out=np.empty(upper.nnz, np.float32))
        places = np.flatnonzero(upper.data + skew != mirror.data)
        skew[places] = 0.0
        own = {"skew": skew, "odd_places": places, "odd_values": mirror.data[places]}
        arrays |= {f"{group}/{name}": values for name, values in own.items()}
    return arrays


def unpack_symmetric(group: str, arrays: Mapping[str, Numbers]) -> Sparse:
    if f"{group}/data" in arrays:
        return unpack_sparse(group, arrays)
    upper = mirror = unpack_sparse(f"{group}/upper", arrays)
    size = upper.shape[0]
    if upper.shape[1] != size or (upper_starts(upper) != upper.indptr[:-1]).any():
        raise ValueError(f"{group} is no upper triangle")
    if f"{group}/odd_places" in arrays or f"{group}/skew" in arrays:
        values = upper.data + arrays[f"{group}/skew"]
        values[arrays[f"{group}/odd_places"]] = arrays[f"{group}/odd_values"]
        mirror = sp.csr_array((values, upper.indices, upper.indptr), upper.shape)
    lower = sp.csr_array(mirror.T)
    del mirror
    # Both triangles have the diagonal, where they overlap. SciPy's sum would drop stored zeros.
    below, above = np.diff(lower.indptr), np.diff(upper.indptr)
    pointers = np.append(0, np.cumsum(below + above - _starts_on_diagonal(upper), dtype=np.int64))
    first, last = pointers[:-1], pointers[1:]
    kind = np.int32 if max(pointers[-1], size) < 2**31 else np.int64
    data, indices = np.empty(pointers[-1]), np.empty(pointers[-1], kind)
    for part, starts, stops in ((lower, first, first + below), (upper, last - above, last)):
        chosen = _flags(pointers, starts, stops)
        data[chosen], indices[chosen] = part.data, part.indices
    return sp.csr_array((data, indices, pointers.astype(kind)), upper.shape)


def _starts_on_diagonal(upper: Sparse) -> Bools:
    rows = np.flatnonzero(np.diff(upper.indptr))
    found = np.zeros(upper.shape[0], bool)
    found[rows] = upper.indices[upper.indptr[rows]] == rows
    return found


def _between(matrix: Sparse, starts: Ints, stops: Ints) -> Sparse:
    """The entries of each row between these two places of its arrays."""
    chosen = _flags(matrix.indptr, starts, stops)
    pointers = np.append(0, np.cumsum(stops - starts)).astype(matrix.indptr.dtype)
    entries = (values[: len(chosen)][chosen] for values in (matrix.data, matrix.indices))
    return sp.csr_array((*entries, pointers), matrix.shape)


def _flags(pointers: Ints, starts: Ints, stops: Ints) -> Bools:
    """A mask, which takes an eighth of the memory of indices, and is faster over long runs."""
    runs = np.column_stack([starts - pointers[:-1], stops - starts, pointers[1:] - stops])
    return np.repeat(np.tile([False, True, False], len(starts)), runs.ravel())
