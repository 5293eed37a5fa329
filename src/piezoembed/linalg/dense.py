"""Small dense matrices, and thin ones."""

import numpy as np
import scipy.linalg as la
from scipy.linalg.lapack import dgeqrt

from piezoembed.arrays import Floats, Ints, Numbers
from piezoembed.linalg.threads import in_bands


def symmetrized(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2


def equilibration(matrix: Floats) -> Floats:
    """The vector s for which each row of a symmetric A / (s sᵀ) has 1 as its largest entry."""
    sizes = np.ones(len(matrix))
    for _ in range(30):
        largest = np.abs(matrix / np.outer(sizes, sizes)).max(axis=1, initial=0.0)
        largest[~(largest > 0)] = 1.0
        sizes *= np.sqrt(largest)
        if np.abs(largest - 1).max(initial=0.0) < 1e-9:
            break
    return sizes


def signed_root(core: Floats) -> tuple[Floats, Floats]:
    """F and the signs j for which a symmetric C is F diag(j) Fᵀ, with rank(C) columns."""
    sizes = equilibration(core)
    values, vectors = la.eigh(core / np.outer(sizes, sizes))
    kept = np.abs(values) > len(values) * np.finfo(float).eps
    return sizes[:, None] * vectors[:, kept] * np.sqrt(np.abs(values[kept])), np.sign(values[kept])


def triangle(thin: Floats) -> Floats:
    """R of thin = Q R, so that ‖thin @ c‖ = ‖R @ c‖ for every c."""
    # Band by band, so that each QR works in the cache.
    bands = np.array_split(thin, max(thin.size // 100_000, 1))
    return _small_triangle(np.vstack([_small_triangle(band) for band in bands]))


def _small_triangle(band: Floats) -> Floats:
    if not band.size:
        return np.zeros((min(band.shape), band.shape[1]))
    # On tall blocks this recursive QR takes half the time of the usual one.
    packed: Floats = dgeqrt(min(8, *band.shape), band)[0]
    return np.triu(packed[: band.shape[1]])


def column_dots(left: Numbers, right: Numbers) -> Numbers:
    """The diagonal of leftᵀ right, without conjugation."""
    return np.asarray(np.einsum("ij,ij->j", left, right))


def clusters(values: Numbers, tolerances: Floats) -> list[Ints]:
    """Group the indices of values that are within tolerance of one another, even in a chain."""
    from scipy.sparse.csgraph import connected_components

    close = np.abs(values[:, None] - values) <= np.maximum(tolerances[:, None], tolerances)
    count, labels = connected_components(close, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def weighted_squares(columns: Numbers, weights: Floats) -> Floats:
    """Σ weights |column|² of each column, for each row of weights if there are several."""

    def of_band(rows: slice) -> Floats:
        band = columns[rows].astype(np.result_type(columns, float), copy=False)
        return np.asarray(np.dot(weights[..., rows], (band * band.conj()).real))

    return sum(in_bands(of_band, len(columns)), np.zeros(columns.shape[1]))


def with_columns(matrix: Floats, columns: Floats) -> Floats:
    """A symmetric matrix with further columns, and their rows."""
    old, grown = len(matrix), np.pad(matrix, (0, columns.shape[1]))
    grown[:, old:], grown[old:, :old] = columns, columns[:old].T
    return symmetrized(grown)
