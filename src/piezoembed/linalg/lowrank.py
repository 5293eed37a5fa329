"""A symmetric sparse matrix plus a symmetric term of low rank."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from piezoembed.arrays import Floats, Numbers, Sparse
from piezoembed.linalg.threads import band_of, in_bands, multiply


class SparsePlusLowRank(LinearOperator):  # type: ignore[misc]
    """The operator ``sparse + basis @ core @ basis.T``, which is never formed."""

    def __init__(self, sparse: Sparse, basis: Floats, core: Floats) -> None:
        super().__init__(sparse.dtype, sparse.shape)
        self.sparse = sparse
        self.basis = basis
        self.core = core

    def diagonal(self) -> Floats:
        low_rank = np.einsum("ij,ij->i", self.basis @ self.core, self.basis)
        return np.asarray(self.sparse.diagonal() + low_rank)

    def in_single(self, scaling: Floats) -> "SparsePlusLowRank":
        """D A D in single precision, for a diagonal D that brings its entries to about 1."""
        sparse, values = self.sparse, np.empty(self.sparse.nnz, np.float32)

        def scaled(rows: slice) -> None:
            band, first = band_of(sparse, rows), sparse.indptr[rows.start]
            factors = np.repeat(scaling[rows], np.diff(band.indptr)) * scaling.take(band.indices)
            values[first : first + band.nnz] = factors * band.data

        in_bands(scaled, len(scaling))
        return SparsePlusLowRank(
            sp.csr_array((values, sparse.indices, sparse.indptr), sparse.shape),
            (scaling[:, None] * self.basis).astype(np.float32),
            self.core.astype(np.float32),
        )

    def in_bands(self, x: Floats) -> Callable[[slice], Floats]:
        """Gives any band of the rows of the product with x, on the calling thread alone."""
        weights = self.core @ (self.basis.T @ x) if self.core.any() else None

        def of_band(rows: slice) -> Floats:
            product = multiply(band_of(self.sparse, rows), x, threaded=False)
            return product if weights is None else product + self.basis[rows] @ weights

        return of_band

    def _matmat(self, x: Numbers) -> Numbers:
        product = multiply(self.sparse, x)
        if self.core.any():
            product += self.basis @ (self.core @ (self.basis.T @ x))
        return product

    _matvec = _matmat

    def _adjoint(self) -> "SparsePlusLowRank":
        return self

    _transpose = _adjoint
