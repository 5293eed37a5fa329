"""Undoing what exporting programs do to M and K. Each repair gives a notice."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Bools, Floats, Sparse
from piezoembed.errors import InputError
from piezoembed.io.matrices.pair import Notice, Pair
from piezoembed.linalg.scaling import asymmetry, diagonal_scaling

_PENALTY = 1e8
"""A diagonal entry this many times its row's others, and any ordinary one, holds the row fixed."""
_UNSYMMETRIC = 1e-5
_NOISE = 1e-9


def mark_fixed_rows(pair: Pair, notice: Notice) -> Pair:
    """Find the rows that stand for supports, and would give false modes or none."""
    diagonal, mass = np.abs(pair.stiffness.diagonal()), pair.mass.diagonal()
    beside, massless = largest_off_diagonal(pair.stiffness), pair.massless
    alone = (beside == 0) & (largest_off_diagonal(pair.mass) == 0)
    # In a diagonal (modal) model every row is alone, and K = M = 1 is an honest mode.
    placeholder = (beside == 0) & ((diagonal == 1) | (alone & (diagonal == mass))) & beside.any()
    dominant = diagonal / _PENALTY > beside
    ordinary = diagonal[~dominant & ~massless]
    penalty = dominant & (diagonal / _PENALTY > (ordinary.max() if ordinary.any() else np.inf))
    free = (pair.names.nodes != 0) & ~pair.fixed
    if pair.fixed.any():
        notice(f"removed {_rows(pair.fixed)} that the file marks as constrained")
    for found, what in (
        (alone & massless & (diagonal == 0), "with neither mass nor stiffness"),
        (penalty, f"held by a penalty of {diagonal[penalty].max(initial=0):.0e}"),
        (placeholder | (alone & massless), "kept in the export only as a diagonal entry"),
    ):
        if (found := found & free).any():
            notice(f"removed {_rows(found)} {what}, as fixed")
            free &= ~found
    if beside.any() and (found := alone & free & (diagonal > 0)).any():
        notice(
            f"kept {_rows(found)} coupled to no other, from row {np.argmax(found) + 1} on: each "
            "is a mode by itself. If the export meant them as fixed, add a support"
        )
    return replace(pair, fixed=pair.fixed | (~free & (pair.names.nodes != 0)))


def restore_negated_rows(pair: Pair, notice: Notice) -> Pair:
    """Make [Ku Kuφ; −Kuφᵀ −Kφ] symmetric, wherever its potentials stand."""
    kept = np.flatnonzero(~pair.fixed)
    stiffness = pair.stiffness[kept][:, kept] if pair.fixed.any() else pair.stiffness
    if not len(kept) or asymmetry(stiffness)[0] <= _UNSYMMETRIC:
        return pair
    negated = np.zeros(len(pair.fixed), bool)
    negated[kept] = _negated_rows(stiffness, pair.massless[kept])
    negated |= pair.names.potentials & (pair.stiffness.diagonal() > 0) & negated.any()
    if not negated.any():
        return pair
    notice(f"negated {_rows(negated)} of potentials, which makes the stiffness matrix symmetric")
    names = pair.names
    if not names.potentials.any():
        names = names.with_potentials(negated & (pair.stiffness.diagonal() != 0))
    signs = sp.diags_array(np.where(negated, -1.0, 1.0))
    return replace(pair, stiffness=sp.csr_array(signs @ pair.stiffness), names=names)


def mark_potentials(pair: Pair) -> Pair:
    """If the map names no potentials, they are the massless rows with a negative diagonal."""
    if pair.names.potentials.any():
        return pair
    found = pair.massless & (pair.stiffness.diagonal() < 0) & (pair.names.nodes > 0)
    return replace(pair, names=pair.names.with_potentials(found))


def restore_dielectric_sign(pair: Pair, stated: str | None, notice: Notice) -> Pair:
    """Negate Kφ in a symmetric K that holds it as a positive permittivity matrix."""
    names, diagonal = pair.names, pair.stiffness.diagonal()
    if stated == "positive" and not names.potentials.any():
        raise InputError(
            "dielectric_sign is 'positive', but nothing tells which rows are potentials; "
            "give a dof map, or the coupling and dielectric blocks"
        )
    potentials = names.potentials & ~pair.fixed
    structure = (diagonal[~names.potentials & ~pair.massless] >= 0).all()
    positive = potentials.any() and (diagonal[potentials] > 0).all()
    if stated == "negative" and positive:
        raise InputError("dielectric_sign is 'negative', but the potentials' diagonal is positive")
    if not positive or not (structure or stated):
        return pair
    if not stated:
        notice("the dielectric block is positive, and was negated; dielectric_sign confirms it")
    entries = pair.stiffness.tocoo()
    entries.data = np.where(potentials[entries.row] & potentials[entries.col], -1, 1) * entries.data
    return replace(pair, stiffness=entries.tocsr())


def largest_off_diagonal(matrix: Sparse) -> Floats:
    lengths = np.diff(matrix.indptr)
    rows = np.repeat(np.arange(len(lengths), dtype=matrix.indices.dtype), lengths)
    magnitudes = np.abs(matrix.data)
    magnitudes[rows == matrix.indices] = 0
    largest = np.zeros(len(lengths))
    largest[lengths > 0] = np.maximum.reduceat(magnitudes, matrix.indptr[:-1][lengths > 0])
    return largest


def _negated_rows(stiffness: Sparse, massless: Bools) -> Bools:
    """Groups of massless rows that agree in sign with each other, but with no massive row."""
    from scipy.sparse.csgraph import connected_components

    scaling = sp.diags_array(diagonal_scaling(stiffness))
    scaled = scaling @ stiffness @ scaling
    products = scaled.multiply(scaled.T).tocoo()
    agree, oppose = products.data > _NOISE**2, products.data < -(_NOISE**2)
    links = (products.data[agree], (products.row[agree], products.col[agree]))
    _, groups = connected_components(sp.coo_array(links, shape=scaled.shape), directed=False)
    opposed = np.isin(groups, groups[products.row[oppose & ~massless[products.col]]])
    return np.asarray(opposed & ~np.isin(groups, groups[~massless]))


def _rows(marked: Bools) -> str:
    count = np.count_nonzero(marked)
    return f"{count:,} row{'' if count == 1 else 's'}"
