"""Sparse matrices as the arrays of a saved file. A symmetric one is stored once, to the last bit.

The two triangles of an assembled matrix differ by rounding, and in a slender part that difference
moves the modes. So it is stored too, in single precision, which nearly always holds it exactly.
"""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Bools, Ints, Numbers, Sparse
from piezoembed.linalg.threads import band_of, in_bands, shared_out
from piezoembed.solve.pencil import upper_starts

_BAND_ENTRIES = 2**18
_Result = TypeVar("_Result")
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
    upper = _unfilled(matrix.indptr[1:] - upper_starts(matrix))

    def take(rows: slice) -> None:
        whole, own, chosen = _rows_of_both(matrix, upper, rows)
        own.data[:], own.indices[:] = whole.data[chosen], whole.indices[chosen]

    in_bands(take, upper.shape[0])
    mirror, skew = _Mirror(upper), np.empty(upper.nnz, np.float32)

    def compare(band: int) -> tuple[Ints, Numbers] | None:
        """Fills in the skew, and gives the entries whose images that does not tell."""
        entries, places, columns = mirror.images(band, matrix.indptr)
        if not np.array_equal(matrix.indices.take(places), columns):
            return None
        own, values = upper.data.take(entries), matrix.data.take(places)
        with np.errstate(over="ignore"):
            differences = (values - own).astype(np.float32)
        odd = np.flatnonzero(own + differences != values)
        differences[odd] = 0.0
        skew[entries] = differences
        return entries[odd], values[odd]

    if not np.array_equal(mirror.row_lengths, np.diff(matrix.indptr)):
        return pack_sparse(group, matrix)
    if not all(found := mirror.in_bands(compare)):
        return pack_sparse(group, matrix)
    odd_places, odd_values = map(np.concatenate, zip(*found, strict=True))
    arrays = pack_sparse(f"{group}/upper", upper)
    if odd_places.size or skew.any():
        rest = {"skew": skew, "odd_places": odd_places, "odd_values": odd_values}
        arrays |= {f"{group}/{name}": values for name, values in rest.items()}
    return arrays


def unpack_symmetric(group: str, arrays: Mapping[str, Numbers]) -> Sparse:
    """SciPy's sum of the two triangles would drop stored zeros, and make several copies."""
    if f"{group}/data" in arrays:
        return unpack_sparse(group, arrays)
    upper = unpack_sparse(f"{group}/upper", arrays)
    size = upper.shape[0]
    if upper.shape[1] != size or (upper_starts(upper) != upper.indptr[:-1]).any():
        raise ValueError(f"{group} is no upper triangle")
    mirror, is_skewed = _Mirror(upper), f"{group}/skew" in arrays or f"{group}/odd_places" in arrays
    matrix = _unfilled(mirror.row_lengths)

    def put(rows: slice) -> None:
        whole, own, chosen = _rows_of_both(matrix, upper, rows)
        whole.data[chosen], whole.indices[chosen] = own.data, own.indices

    def reflect(band: int) -> None:
        entries, places, columns = mirror.images(band, matrix.indptr)
        values = upper.data.take(entries)
        if is_skewed:
            values += arrays[f"{group}/skew"].take(entries)
        matrix.data[places], matrix.indices[places] = values, columns

    in_bands(put, size)
    mirror.in_bands(reflect)
    if is_skewed and (odd := arrays[f"{group}/odd_places"]).size:
        rows = np.searchsorted(upper.indptr, odd, "right") - 1
        matrix[upper.indices[odd], rows] = arrays[f"{group}/odd_values"]
    return matrix


class _Mirror:
    """Where the entries of an upper triangle have their images, in the rows of the whole matrix.

    It works in bands, which share the cores and need no transposed copy of the whole.
    """

    def __init__(self, upper: Sparse) -> None:
        self._upper, size = upper, upper.shape[0]
        # Each band costs a pass over all columns, so it has more entries than those.
        count = 1 + upper.nnz // max(_BAND_ENTRIES, 2 * size)
        edges = np.linspace(0, size, count + 1).astype(int).tolist()
        self._bands = [slice(*ends) for ends in pairwise(edges)]
        self._above = np.zeros((count + 1, size), np.int32)
        """How many entries each column has above each band."""

        def tally(band: int) -> None:
            columns = band_of(upper, self._bands[band]).indices
            self._above[band + 1] = np.bincount(columns, minlength=size)

        self.in_bands(tally)
        for band in range(count):
            self._above[band + 1] += self._above[band]
        lengths = np.diff(upper.indptr)
        rows = np.flatnonzero(lengths)
        lengths[rows] -= upper.indices[upper.indptr[rows]] == rows  # the diagonal is its own image
        self.row_lengths: Ints = lengths + self._above[-1]

    def in_bands(self, work: Callable[[int], _Result]) -> list[_Result]:
        return shared_out(work, range(len(self._bands)), len(self._bands))

    def images(self, band: int, pointers: Ints) -> tuple[Ints, Ints, Ints]:
        """A band's entries, and the places and columns of their images, given the rows' starts."""
        rows = self._bands[band]
        numbered = band_of(self._upper, rows)
        numbered.data = np.arange(*self._upper.indptr[[rows.start, rows.stop]], dtype=np.intp)
        numbered = numbered.tocsc()
        firsts = pointers[:-1].astype(np.intp) + self._above[band] - numbered.indptr[:-1]
        places = np.repeat(firsts, np.diff(numbered.indptr))
        places += np.arange(len(places))
        return numbered.data, places, numbered.indices + rows.start


def _unfilled(row_lengths: Ints) -> Sparse:
    size, pointers = len(row_lengths), np.append(0, np.cumsum(row_lengths, dtype=np.int64))
    kind = np.int32 if max(pointers[-1], size) < 2**31 else np.int64
    entries = np.empty(pointers[-1]), np.empty(pointers[-1], kind)
    return sp.csr_array((*entries, pointers.astype(kind)), (size, size))


def _rows_of_both(matrix: Sparse, upper: Sparse, rows: slice) -> tuple[Sparse, Sparse, Bools]:
    """Views of these rows, and which entries of the first are those of the second."""
    whole, own = band_of(matrix, rows), band_of(upper, rows)
    runs = np.column_stack([np.diff(whole.indptr - own.indptr), np.diff(own.indptr)])
    return whole, own, np.repeat(np.tile([False, True], len(runs)), runs.ravel())
