"""Summing cell matrices into sparse ones, a chunk at a time.

The pattern is that of the node graph, with one small dense block for each pair of nodes. No list
of triplets is ever held, and the memory is that of the blocks plus the finished matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Bools, Floats, Ints, Sparse
from piezoembed.fem import elements
from piezoembed.fem.analysis import Analysis
from piezoembed.fem.constraints import Unknowns
from piezoembed.fem.sections import Section

_PAIRS_PER_CHUNK = 32_768
"""So that a chunk's matrices stay in the cache."""


@dataclass(frozen=True, eq=False)
class NodalMatrices:
    """Before constraints: M of one direction, and a block of K for each of its entries."""

    mass: Sparse
    blocks: Floats

    def stiffness_rows(self, nodes: Ints) -> Sparse:
        """The rows of K for all fields of these nodes."""
        graph, fields = self.mass, self.blocks.shape[1]
        counts = graph.indptr[nodes + 1] - graph.indptr[nodes]
        pointers = np.concatenate([[0], np.cumsum(counts)]).astype(graph.indptr.dtype)
        pairs = np.arange(pointers[-1]) + np.repeat(graph.indptr[nodes] - pointers[:-1], counts)
        shape = (fields * len(nodes), fields * graph.shape[0])
        blocks = self.blocks.take(pairs, axis=0)
        return sp.bsr_array((blocks, graph.indices[pairs], pointers), shape=shape).tocsr()


def nodal_matrices(
    sections: Sequence[Section], points: Floats, analysis: Analysis, fields: int, mass: str
) -> NodalMatrices:
    graph = _node_graph(sections, len(points))
    masses, blocks = np.zeros(graph.nnz), np.zeros((graph.nnz, fields, fields))
    scratch = np.empty(graph.nnz, np.int32)
    for section in sections:
        size = section.kind.size
        lumped = mass == "lumped" or (mass == "abaqus" and section.kind.is_linear)
        step = max(1, _PAIRS_PER_CHUNK // size**2)
        for start in range(0, len(section.nodes), step):
            nodes = section.nodes[start : start + step]
            rows, columns = np.repeat(nodes, size), np.tile(nodes, size).ravel()
            pairs, summing = _summation(graph[rows, columns].astype(np.intp), scratch)
            stiffness = elements.stiffness(section, points[nodes], analysis)
            own = stiffness.shape[-1]
            summed = summing @ stiffness.reshape(-1, own * own)
            blocks[pairs, :own, :own] += summed.reshape(-1, own, own)
            inertia = elements.mass(section, points[nodes], analysis, lumped)
            masses[pairs] += summing @ inertia.ravel()
    return NodalMatrices(sp.csr_array((masses, graph.indices, graph.indptr), graph.shape), blocks)


def _node_graph(sections: Sequence[Section], count: int) -> Sparse:
    """Which nodes share a cell. The entries are their own places, 0, 1, 2, …"""
    members = np.concatenate([section.nodes.ravel() for section in sections])
    sizes = np.repeat([one.kind.size for one in sections], [len(one.nodes) for one in sections])
    pointers = np.concatenate([[0], np.cumsum(sizes)]).astype(_index_type(len(members)))
    cells = sp.csr_array((np.ones(len(members), bool), members, pointers), (len(sizes), count))
    graph = cells.T.tocsr() @ cells
    graph.sort_indices()
    graph.data = np.arange(graph.nnz, dtype=graph.indices.dtype)
    return graph


def _summation(places: Ints, scratch: Ints) -> tuple[Ints, Sparse]:
    """The distinct places, and the matrix that adds up the values bound for each."""
    count = len(places)
    counting = np.arange(count + 1, dtype=np.int32)
    scratch[places] = counting[:-1]  # one writer of each place wins, which spares a sort
    distinct = places[scratch[places] == counting[:-1]]
    scratch[distinct] = counting[: len(distinct)]
    shape = (len(distinct), count)
    return distinct, sp.csc_array((np.ones(count), scratch[places], counting), shape)


def reduced_mass(nodal: NodalMatrices, unknowns: Unknowns, dimension: int) -> Sparse:
    """Tᵀ M T without the electrodes, and with no stored zeros."""
    fields = nodal.blocks.shape[1]
    parts = [unknowns.expansion[axis::fields, : len(unknowns.kept)] for axis in range(dimension)]
    return sp.vstack(parts).T.tocsr() @ sp.vstack([nodal.mass @ part for part in parts])


def reduced_stiffness(
    nodal: NodalMatrices, unknowns: Unknowns, floating: Bools
) -> tuple[Sparse, Sparse]:
    """Tᵀ K T without the grounded electrodes, and its rows for all electrodes.

    Rows that stay unknowns are copied with their whole blocks, zeros included: equal patterns in
    the rows of a node are what lets an ordering treat them as one.
    """
    extra = _from_dependents(nodal, unknowns)
    live = np.concatenate([np.ones(len(unknowns.kept), bool), floating])
    return _filled(nodal, unknowns.kept, extra[live][:, live]), extra[len(unknowns.kept) :]


def _filled(nodal: NodalMatrices, kept: Ints, extra: Sparse) -> Sparse:
    """The kept rows and columns of K, plus `extra`, which may be larger."""
    fields, count, size = nodal.blocks.shape[1], nodal.mass.shape[0], extra.shape[0]
    room = nodal.blocks.size + extra.nnz  # pages that are never written take no memory
    data, indices = np.empty(room), np.empty(room, _index_type(room))
    pointers = np.zeros(size + 1, indices.dtype)

    def store(rows: Sparse, first: int) -> None:
        start = pointers[first]
        data[start : start + rows.nnz], indices[start : start + rows.nnz] = rows.data, rows.indices
        pointers[first + 1 : first + 1 + rows.shape[0]] = start + rows.indptr[1:]

    column_of = np.full(count * fields, -1, np.int32)
    column_of[kept] = np.arange(len(kept))
    step = max(1, _PAIRS_PER_CHUNK * count // nodal.mass.nnz)
    for node in range(0, count, step):
        first, last = np.searchsorted(kept, [fields * node, fields * (node + step)])
        if first < last:
            rows = nodal.stiffness_rows(np.arange(node, min(node + step, count)))
            rows = rows[kept[first:last] - fields * node]
            store(_merged(rows, column_of, extra[first:last]), first)
    store(extra[len(kept) :], len(kept))
    return sp.csr_array((data[: pointers[-1]], indices[: pointers[-1]], pointers), (size, size))


def _from_dependents(nodal: NodalMatrices, unknowns: Unknowns) -> Sparse:
    """With T = S + D, where S selects the kept rows: Dᵀ K S + Sᵀ K D + Dᵀ K D."""
    expansion, fields = unknowns.expansion, nodal.blocks.shape[1]
    dependent = np.diff(expansion.indptr) > 0
    dependent[unknowns.kept] = False
    D = sp.diags_array(dependent.astype(float)) @ expansion
    nodes = np.flatnonzero(dependent.reshape(-1, fields).any(axis=1))
    parts = [sp.coo_array((expansion.shape[1], expansion.shape[0]))]
    step = max(1, 8 * _PAIRS_PER_CHUNK * nodal.mass.shape[0] // nodal.mass.nnz)
    for start in range(0, len(nodes), step):
        some = nodes[start : start + step]
        rows = (fields * some[:, None] + np.arange(fields)).ravel()
        parts.append((D[rows].T.tocsr() @ nodal.stiffness_rows(some)).tocoo())
    values = np.concatenate([part.data for part in parts])
    places = tuple(np.hstack([part.coords for part in parts]))
    half = sp.csr_array((values, places), parts[0].shape) @ (expansion - D / 2)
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


def _index_type(largest: int) -> type[np.int32] | type[np.int64]:
    return np.int32 if largest < 2**31 else np.int64
