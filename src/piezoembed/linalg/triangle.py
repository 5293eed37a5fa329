"""The upper triangle that a factorization reads, made band by band with no copy of K."""

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Bools, Floats, Ints, Sparse
from piezoembed.linalg.threads import in_bands, in_parts


class Triangle:
    """Of D (K − σM) D, for one σ at a time, with every diagonal entry stored.

    Only the entries that M has depend on σ. Their places are kept, with both matrices' values.

    Parameters
    ----------
    tied : array
        Which rows have 1 taken from their diagonal.
    """

    def __init__(
        self, mass: Sparse, stiffness: Sparse, scaling: Floats, tied: Bools, precision: type
    ) -> None:
        self.precision, masses = precision, _Upper(mass, scaling)
        if not self._fill(masses, _Upper(stiffness, scaling), tied):
            self._fill(masses, _Upper(_with_room_for(mass, stiffness), scaling), tied)

    def at(self, shift: float) -> Sparse:
        """Each call overwrites the values that the last one returned."""

        def shifted(part: slice) -> None:
            self._matrix.data[self._places[part]] = self._springs[part] - shift * self._masses[part]

        in_parts(shifted, len(self._places))
        return self._matrix

    def _fill(self, mass: "_Upper", stiffness: "_Upper", tied: Bools) -> bool:
        """False if K stores no entry at some place of M or of the diagonal."""
        if not stiffness.has_diagonal:
            return False
        columns = np.empty(stiffness.entries, stiffness.pointers.dtype)
        values: Floats = np.empty(stiffness.entries, self.precision)
        self._places = np.empty(mass.entries, columns.dtype)
        self._springs, self._masses = np.empty((2, mass.entries))

        def fill(rows: slice) -> bool:
            (springs, own), (masses, shifting) = stiffness.band(rows), mass.band(rows)
            springs.data[springs.indptr[:-1][tied[rows]]] -= 1.0
            columns[own], values[own] = springs.indices, springs.data
            places = _places(springs, masses)
            self._places[shifting] = own.start + places
            self._springs[shifting], self._masses[shifting] = springs.data[places], masses.data
            return bool((places >= 0).all())

        is_whole = all(in_bands(fill, len(tied)))
        self._matrix = sp.csr_array((values, columns, stiffness.pointers), (len(tied),) * 2)
        return is_whole


def upper_entries(matrix: Sparse) -> int:
    """How many a matrix with sorted rows stores in its upper triangle."""
    return int((matrix.indptr[1:] - _upper_starts(matrix)).sum())


def mirrored(upper: Sparse) -> Sparse:
    """The symmetric matrix with this upper triangle."""
    return sp.csr_array(upper + sp.triu(upper, k=1).T)


class _Upper:
    """A view of the scaled upper triangle of a matrix with sorted rows."""

    def __init__(self, matrix: Sparse, scaling: Floats) -> None:
        self._matrix, self._scaling, self._firsts = matrix, scaling, _upper_starts(matrix)
        self._lengths = matrix.indptr[1:] - self._firsts
        self.pointers = np.concatenate([[0], np.cumsum(self._lengths)]).astype(matrix.indices.dtype)
        self.entries = int(self.pointers[-1])

    @property
    def has_diagonal(self) -> bool:
        rows = np.arange(len(self._firsts))
        return bool(self._lengths.all() and (self._matrix.indices[self._firsts] == rows).all())

    def band(self, rows: slice) -> tuple[Sparse, slice]:
        """These rows, and where their entries lie in the whole triangle."""
        pointers, counts = self.pointers[rows.start : rows.stop + 1], self._lengths[rows]
        own = slice(pointers[0], pointers[-1])
        places = np.repeat(self._firsts[rows] - pointers[:-1], counts)
        places += np.arange(own.start, own.stop)
        columns, values = self._matrix.indices.take(places), self._matrix.data.take(places)
        values *= np.repeat(self._scaling[rows], counts)
        values *= self._scaling.take(columns)
        shape = len(counts), self._matrix.shape[1]
        return sp.csr_array((values, columns, pointers - pointers[0]), shape), own


def _upper_starts(matrix: Sparse) -> Ints:
    """Where each sorted row reaches the diagonal, by bisection of all rows at once."""
    low, high = matrix.indptr[:-1].astype(np.int64), matrix.indptr[1:].astype(np.int64)
    while (rows := np.flatnonzero(low < high)).size:
        middle = (low[rows] + high[rows]) // 2
        before = matrix.indices[middle] < rows
        low[rows[before]], high[rows[~before]] = middle[before] + 1, middle[~before]
    return np.asarray(low)


def _places(matrix: Sparse, other: Sparse) -> Ints:
    """Where the other's entries are in ``matrix.data``; −1 if they are not stored."""
    if not other.nnz:
        return np.zeros(0, int)
    numbers = np.arange(1, matrix.nnz + 1, dtype=matrix.indices.dtype)
    numbered = sp.csr_array((numbers, matrix.indices, matrix.indptr), shape=matrix.shape)
    return np.asarray(numbered[other.tocoo().coords] - 1)


def _with_room_for(mass: Sparse, stiffness: Sparse) -> Sparse:
    """K's upper triangle, with stored zeros where only M or the diagonal has an entry."""
    springs, masses = sp.triu(stiffness, format="coo"), sp.triu(mass, format="coo")
    diagonal = np.arange(stiffness.shape[0], dtype=springs.row.dtype)
    rows, columns = np.hstack([springs.coords, masses.coords, (diagonal, diagonal)])
    values = np.pad(springs.data, (0, len(rows) - springs.nnz))
    return sp.csr_array((values, (rows, columns)), shape=stiffness.shape)
