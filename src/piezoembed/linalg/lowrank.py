"""A symmetric sparse matrix plus a symmetric term of low rank."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator

from piezoembed.arrays import Floats, Numbers, Sparse
from piezoembed.linalg.threads import band_of, multiply


class SparsePlusLowRank(LinearOperator):  # type: ignore[misc]
    """The operator ``sparse + basis @ core @ basis.T``, which is never formed."""

    def __init__(self, sparse: Sparse, basis: Floats, core: Floats) -> None:
        super().__init__(np.dtype(np.float64), sparse.shape)
        self.sparse = sparse
        self.basis = basis
        self.core = core

    def diagonal(self) -> Floats:
        low_rank = np.einsum("ij,ij->i", self.basis @ self.core, self.basis)
        return np.asarray(self.sparse.diagonal() + low_rank)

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
