"""A rough count of a sparse factor's entries, for libraries that do not predict it."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from piezoembed.arrays import Ints, Sparse

_LEAF = 200
_FLATTER = 0.75
"""METIS finds flatter cuts. With this, plates and blocks come out at 0.65 to 1.6 of its fill."""


def estimated_fill(matrix: Sparse) -> int:
    """Entries of L under nested dissection, from one branch of it.

    Each part is halved along a breadth-first search. A cut of s rows, in a part that touches b
    rows outside, fills s²/2 + s b entries, and the other parts at that depth are taken as alike.
    """
    lengths = np.diff(matrix.indptr)
    ordinary = lengths <= 20 * np.median(lengths)  # an electrode's row would be a short cut
    part: Ints = np.flatnonzero(ordinary)
    copies, entries = 1.0, 0.0
    while len(part) > _LEAF:
        order = _sweep(matrix, part)
        copies *= len(part) / len(order)  # bodies that this one does not touch
        near, far = order[: len(order) // 2], order[len(order) // 2 :]
        cut = np.intersect1d(_touched(matrix, far), near)
        border = np.setdiff1d(_touched(matrix, order), order)
        entries += copies * len(cut) * (len(cut) / 2 + ordinary[border].sum())
        part, copies = far, copies * (len(order) - len(cut)) / len(far)
    return int(_FLATTER * (entries + copies * len(part) * len(_touched(matrix, part)) / 2))


def _touched(matrix: Sparse, rows: Ints) -> Ints:
    seen = np.zeros(matrix.shape[0], bool)
    for chunk in np.array_split(rows, len(rows) // 50_000 + 1):
        seen[matrix[chunk].indices] = True
    return np.flatnonzero(seen)


def _sweep(matrix: Sparse, part: Ints) -> Ints:
    """The rows of one connected body of the part, from one of its far ends to the other."""
    graph = sp.csr_array(matrix[part][:, part])
    start = int(np.diff(graph.indptr).argmax())
    for _ in range(2):
        order = breadth_first_order(graph, start, return_predecessors=False)
        start = order[-1]
    return np.asarray(part[order])
