"""Tᵀ M T and Tᵀ K T, from the nodal matrices and the expansion T of the unknowns.

T = S + D, where S selects the nodal values that stay unknowns and D gives the dependent ones.
Sᵀ A S is nearly everything, and is copied a chunk at a time; the terms with D are small.
"""

from collections.abc import Callable
from itertools import chain

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Bools, Floats, Ints, Sparse
from piezoembed.fem.constraints import Unknowns
from piezoembed.fem.scatter import NodalMatrices, index_type
from piezoembed.linalg.threads import worked_ahead

RowsOf = Callable[[Ints], Sparse]


def reduced_mass(nodal: NodalMatrices, unknowns: Unknowns, lumped: Sparse) -> Sparse:
    """M with the point masses and without the electrodes, and with no stored zeros."""
    size = len(unknowns.kept)
    extra = _from_dependents(nodal, nodal.mass_rows, unknowns, lumped)[:size, :size]
    data = np.empty(nodal.dimension * nodal.mass.nnz + extra.nnz)
    mass = _filled(nodal, nodal.mass_rows, unknowns.kept, extra, data)
    mass.eliminate_zeros()
    return mass


def reduced_stiffness(
    nodal: NodalMatrices, unknowns: Unknowns, lumped: Sparse, floating: Bools
) -> tuple[Sparse, Sparse]:
    """K without the grounded electrodes, and its rows for all electrodes. Uses up the blocks.

    Zeros within blocks are kept: equal patterns in the rows of a node are what lets an ordering
    treat them as one.
    """
    whole = _from_dependents(nodal, nodal.stiffness_rows, unknowns, lumped)
    live = np.concatenate([np.ones(len(unknowns.kept), bool), floating])
    extra = whole[live][:, live]
    room = nodal.blocks.size + extra.nnz
    # Starting this far ahead, the rows that are written never reach the blocks still to be read.
    data = nodal.storage[-room:] if room <= len(nodal.storage) else np.empty(room)
    stiffness = _filled(nodal, nodal.stiffness_rows, unknowns.kept, extra, data)
    if stiffness.nnz < 0.75 * room:  # as with an elastic host: let go of the rest
        stiffness.data = stiffness.data.copy()
    return stiffness, whole[len(unknowns.kept) :]


def _filled(
    nodal: NodalMatrices, rows_of: RowsOf, kept: Ints, extra: Sparse, data: Floats
) -> Sparse:
    """Sᵀ A S + `extra`, which may have more rows, with its values written into `data`."""
    fields, count, step = nodal.fields, nodal.mass.shape[0], nodal.nodes_per_chunk
    indices = np.empty(len(data), index_type(len(data)))
    pointers = np.zeros(extra.shape[0] + 1, indices.dtype)
    column_of = np.full(count * fields, -1, np.int32)
    column_of[kept] = np.arange(len(kept))

    def chunk(node: int) -> Sparse:
        first, last = np.searchsorted(kept, [fields * node, fields * (node + step)])
        rows = rows_of(np.arange(node, min(node + step, count)))
        return _merged(rows[kept[first:last] - fields * node], column_of, extra[first:last])

    first = 0
    for rows in chain(worked_ahead(chunk, range(0, count, step)), [extra[len(kept) :]]):
        start = pointers[first]
        data[start : start + rows.nnz], indices[start : start + rows.nnz] = rows.data, rows.indices
        pointers[first + 1 : first + 1 + rows.shape[0]] = start + rows.indptr[1:]
        first += rows.shape[0]
    return sp.csr_array((data[: pointers[-1]], indices[: pointers[-1]], pointers), extra.shape)


def _from_dependents(
    nodal: NodalMatrices, rows_of: RowsOf, unknowns: Unknowns, lumped: Sparse
) -> Sparse:
    """Dᵀ A S + Sᵀ A D + Dᵀ A D, and Tᵀ L T of the lumped matrix L."""
    expansion, fields, step = unknowns.expansion, nodal.fields, 8 * nodal.nodes_per_chunk
    dependent = np.diff(expansion.indptr) > 0
    dependent[unknowns.kept] = False
    D = sp.diags_array(dependent.astype(float)) @ expansion
    nodes = np.flatnonzero(dependent.reshape(-1, fields).any(axis=1))
    parts = [sp.coo_array((expansion.shape[1], expansion.shape[0]))]
    for start in range(0, len(nodes), step):
        some = nodes[start : start + step]
        rows = (fields * some[:, None] + np.arange(fields)).ravel()
        parts.append((D[rows].T.tocsr() @ rows_of(some)).tocoo())
    values = np.concatenate([part.data for part in parts])
    places = tuple(np.hstack([part.coords for part in parts]))
    half = sp.csr_array((values, places), parts[0].shape) @ (expansion - D / 2)
    if lumped.nnz:
        half = half + expansion.T.tocsr() @ (lumped @ expansion) / 2
    extra = sp.csr_array(half + half.T)
    extra.sort_indices()
    return extra


def _merged(rows: Sparse, column_of: Ints, extra: Sparse) -> Sparse:
    """The rows with their columns renumbered or dropped, plus `extra`, keeping stored zeros."""
    columns = column_of.take(rows.indices)
    dropped = np.flatnonzero(columns < 0)
    pointers = (rows.indptr - np.searchsorted(dropped, rows.indptr)).astype(np.int32)
    ends = np.repeat(pointers[1:], np.diff(extra.indptr))
    data = np.insert(np.delete(rows.data, dropped), ends, extra.data)
    indices = np.insert(np.delete(columns, dropped), ends, extra.indices)
    merged = sp.csr_array((data, indices, pointers + extra.indptr.astype(np.int32)), extra.shape)
    merged.sum_duplicates()
    return merged
