"""From a basis to eigenpairs that are the same on every run."""

import numpy as np
import scipy.linalg as la

from piezoembed.arrays import Floats, Ints, Numbers
from piezoembed.linalg.dense import clusters, column_dots, symmetrized
from piezoembed.linalg.pencil import ScaledPencil
from piezoembed.linalg.realform import complex_shapes, real_shapes
from piezoembed.model import Model

EPS = float(np.finfo(float).eps)


def definite_pairs(model: Model, basis: Floats) -> tuple[Floats, Floats]:
    """Ritz values, ascending, and M-orthonormal Ritz vectors."""
    gram = symmetrized(basis.T @ (model.mass @ basis))
    lengths = np.sqrt(np.abs(np.diag(gram)))
    weights, directions = la.eigh(gram / np.outer(lengths, lengths))
    independent = weights > 1e-10
    orthonormal = directions[:, independent] / np.sqrt(weights[independent]) / lengths[:, None]
    projected = symmetrized(orthonormal.T @ (basis.T @ (model.stiffness @ basis)) @ orthonormal)
    vectors = la.eigh(projected)[1]
    # Quotients keep the relative accuracy of small values, which eigh's own do not.
    return column_dots(vectors, projected @ vectors), basis @ (orthonormal @ vectors)


def general_pairs(model: Model, basis: Floats, scaling: Floats) -> tuple[Numbers, Numbers]:
    """Ritz pairs for an indefinite M, with |xᵀMx| = 1 and exact conjugates side by side."""
    scaled = basis / scaling[:, None]
    basis = scaling[:, None] * la.orth(scaled / np.linalg.norm(scaled, axis=0), rcond=1e-10)
    mass = symmetrized(basis.T @ (model.mass @ basis))
    values, vectors = la.eig(symmetrized(basis.T @ (model.stiffness @ basis)), mass)
    upper = np.flatnonzero(np.isfinite(values) & (values.imag >= 0))
    order = np.repeat(upper, 1 + (values[upper].imag > 0))
    values, vectors = values[order], vectors[:, order]
    masses = column_dots(vectors, mass @ vectors).astype(complex)
    vectors = vectors / np.sqrt(np.where(values.imag > 0, masses, np.abs(masses)))
    second = np.flatnonzero(np.diff(order) == 0) + 1
    values[second] = values[second].conj()
    if not second.size:
        return values.real, basis @ vectors.real
    return values, complex_shapes(values, basis @ real_shapes(values, vectors))


def rounding(model: Model, shapes: Numbers, normalised: bool = False) -> Floats:
    """For each mode, the change in μ that rounding K's entries could cause."""
    energies = _squared_norms(shapes, np.abs(model.sparse_stiffness.diagonal()))
    masses = 1.0 if normalised else np.abs(column_dots(shapes, model.mass @ shapes))
    return EPS * energies / masses


def repeated(values: Numbers, noise: Floats) -> list[Ints]:
    """Groups of eigenvalues that are equal as far as the arithmetic can tell."""
    return clusters(values, 1e-11 * np.abs(values) + 10 * noise)


def fix_directions(model: Model, shapes: Numbers, groups: list[Ints]) -> None:
    """Turn each repeated eigenspace onto fixed random loads, and make each mode's peak positive."""
    rows = np.flatnonzero(model.massive)
    for group in (group for group in groups if len(group) > 1):
        loads = np.random.default_rng(0).standard_normal((len(group), len(rows)))
        shapes[:, group] = shapes[:, group] @ la.qr((loads @ shapes[np.ix_(rows, group)]).T)[0]
    sizes = np.abs(shapes.real[rows])
    # The first of several equal peaks, which rounding alone would tell apart.
    peaks = rows[np.argmax(sizes >= (1 - 1e-5) * sizes.max(axis=0), axis=0)]
    shapes *= np.where(shapes.real[peaks, np.arange(len(peaks))] < 0, -1.0, 1.0)


def residuals(model: Model, values: Numbers, shapes: Numbers) -> Numbers:
    """K X − M X Ω."""
    residual: Numbers = model.mass @ shapes
    residual *= -values
    residual += model.stiffness @ shapes
    return residual


def backward_errors(model: Model, pencil: ScaledPencil, values: Numbers, shapes: Numbers) -> Floats:
    """‖D r‖ / ((1 + |μ| / scale) ‖D⁻¹x‖): relative to the system with a unit diagonal."""
    squares = pencil.scaling**2
    ratios = _squared_norms(residuals(model, values, shapes), squares)
    ratios /= _squared_norms(shapes, 1 / squares)
    return np.asarray(np.sqrt(ratios) / (1 + np.abs(values) / pencil.scale))


def _squared_norms(columns: Numbers, weights: Floats) -> Floats:
    return np.asarray(np.einsum("i,ij,ij->j", weights, columns.conj(), columns).real)
