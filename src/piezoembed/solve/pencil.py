"""The scaled sparse pencil, and the upper triangle of it that a factorization reads."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Bools, Floats, Ints, Sparse
from piezoembed.linalg.scaling import diagonal_scaling, power_of_two
from piezoembed.linalg.threads import in_bands, in_parts, multiply

_NEGLIGIBLE, _ONLY_ROUNDING = 1e-8, 1e-13
"""Of a diagonal entry against what its mass and the other rows lead one to expect."""
_OUTWEIGHED = 100.0
_NO_ROWS = np.zeros(0, int)


class ScaledPencil:
    """A(σ) = D (K − σM) D, with the powers of two D that bring K's entries to about 1.

    Parameters
    ----------
    massive : array
        Which rows have mass.
    references : array
        Potentials to tie to ground, one for each dielectric body that has no ground. A constant
        potential is a null vector of both K and M there, so the tie changes no mode.
    paired : array
        Multipliers that come in pairs with a diagonal, as Code_Aster's do.
    rigid_motions : callable, optional
        For multigrid: given some rows, their nodes, their components and their softest fields.

    Attributes
    ----------
    scale : float
        An eigenvalue typical of single cells, near the top of the spectrum.
    springs : array
        The size of the terms that were summed into each diagonal entry of K.
    multipliers : array
        Which rows are massless and have no diagonal to speak of, and so need pivoting.
    """

    def __init__(
        self,
        mass: Sparse,
        stiffness: Sparse,
        massive: Bools,
        references: Ints = _NO_ROWS,
        paired: Ints = _NO_ROWS,
        rigid_motions: Callable[[Ints], tuple[Ints, Ints, Floats]] | None = None,
    ) -> None:
        self.rigid_motions = rigid_motions
        self.mass, self.stiffness = mass, stiffness
        self.massive, self.references = massive, references
        self.size: int = stiffness.shape[0]
        self.diagonal: Floats = stiffness.diagonal()
        self.masses: Floats = np.abs(mass.diagonal())
        springs = np.abs(self.diagonal)
        both = (springs > 0) & (self.masses > 0)
        self.scale = float(np.median(springs[both] / self.masses[both])) if both.any() else 1.0
        by_mass = self.scale * self.masses
        # A heavy point mass has a small K / M too, but an ordinary K.
        expected = np.minimum(by_mass, np.median(springs[both]) if both.any() else np.inf)
        self.springs: Floats = np.where(springs < _ONLY_ROUNDING * expected, expected, springs)
        sizes = np.where(springs < _NEGLIGIBLE * expected, by_mass, springs)
        sizes[_outweighed(stiffness, sizes, ~massive)] = 0.0
        self.multipliers: Bools = ~massive & (sizes == 0)
        self.multipliers[paired] = True
        self.scaling = power_of_two(diagonal_scaling(stiffness, sizes))
        self._tied = np.isin(np.arange(self.size), references)
        self._triangle: Triangle | None = None

    @property
    def negative_rows(self) -> Bools:
        """Massless rows with a negative diagonal: the potentials of a physical model."""
        return np.asarray(~self.massive & ~self.multipliers & (self.diagonal < 0))

    @property
    def infinite(self) -> int:
        """How many negative pivots belong to massless rows, and not to modes."""
        return int(self.negative_rows.sum() + self.multipliers.sum())

    @cached_property
    def skew(self) -> Sparse:
        """What K lacks of its symmetric part. Differences of such near numbers are exact."""
        return sp.csr_array(self.stiffness.T - self.stiffness) / 2

    def multiply(self, shift: float, x: Floats) -> Floats:
        """A(σ) x, for a block of columns."""
        unscaled = self.scaling[:, None] * x
        product: Floats = multiply(self.stiffness, unscaled)
        product -= shift * multiply(self.mass, unscaled)
        product *= self.scaling[:, None]
        product[self.references] -= x[self.references]
        return product

    def upper(self, shift: float, precision: type = np.float64) -> Sparse:
        """The upper triangle of A(σ), with every diagonal entry stored.

        The pattern is the same for all shifts, and so is the storage: each call overwrites the
        values that the last one returned.
        """
        if self._triangle is None or self._triangle.precision != precision:
            self.forget_upper()  # first, since it is large
            self._triangle = Triangle(
                self.mass, self.stiffness, self.scaling, self._tied, precision
            )
        return self._triangle.at(shift)

    def forget_upper(self) -> None:
        """Free what `upper` keeps for its next call."""
        self._triangle = None

    def full(self, shift: float) -> Sparse:
        """A(σ) in CSC form, which is also its CSR form."""
        return sp.csc_array(mirrored(self.upper(shift)))


def _outweighed(stiffness: Sparse, sizes: Floats, massless: Bools) -> Ints:
    """Massless rows whose diagonal is so small that scaling by it would blow the rest up."""
    if not massless.any():
        return _NO_ROWS
    scaling = np.divide(1.0, np.sqrt(sizes), out=np.zeros(len(sizes)), where=sizes > 0)
    probe = scaling * np.random.default_rng(0).uniform(0.5, 1.5, len(sizes))
    rows = np.flatnonzero(massless & (scaling * np.abs(multiply(stiffness, probe)) > _OUTWEIGHED))
    # The rows at the other end of such an entry have ordinary entries as well.
    entries = stiffness[rows].tocoo()
    scaled = np.abs(entries.data) * scaling[rows[entries.row]] * scaling[entries.col]
    votes = np.where(scaled > _OUTWEIGHED, 1, -1)
    votes[(scaled == 0) | (rows[entries.row] == entries.col)] = 0
    return np.asarray(rows[np.bincount(entries.row, votes, len(rows)) > 0])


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
    return int((matrix.indptr[1:] - upper_starts(matrix)).sum())


def mirrored(upper: Sparse) -> Sparse:
    """The symmetric matrix with this upper triangle."""
    return sp.csr_array(upper + sp.triu(upper, k=1).T)


class _Upper:
    """A view of the scaled upper triangle of a matrix with sorted rows."""

    def __init__(self, matrix: Sparse, scaling: Floats) -> None:
        self._matrix, self._scaling, self._firsts = matrix, scaling, upper_starts(matrix)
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


def upper_starts(matrix: Sparse) -> Ints:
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
