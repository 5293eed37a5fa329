"""The scaled sparse pencil that a factorization works on."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Bools, Floats, Ints, Sparse
from piezoembed.linalg.compensated import power_of_two
from piezoembed.linalg.scaling import diagonal_scaling
from piezoembed.linalg.threads import multiply
from piezoembed.linalg.triangle import Triangle, mirrored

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
    votes = (
        np.where(scaled > _OUTWEIGHED, 1, -1) * (scaled > 0) * (rows[entries.row] != entries.col)
    )
    return np.asarray(rows[np.bincount(entries.row, votes, len(rows)) > 0])
