"""A meshed model's lowest eigenvalues, estimated with no factorization.

The mesh is cut into a few pieces. On each, every component is a polynomial in the coordinates,
and the cells between the pieces hold them together. These are motions of the model itself, so
their Ritz values lie above its eigenvalues, but for the little that finer potentials would add.
"""

from functools import partial
from itertools import product
from numbers import Integral

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.polynomial.legendre import legvander
from scipy.sparse.csgraph import connected_components

from piezoembed.arrays import Bools, Floats, Ints, Sparse
from piezoembed.model import Geometry, Model

ESTIMATED_FROM, MOST_ESTIMATED = 200_000, 40
"""With fewer unknowns the estimate costs what it saves. More modes would need more pieces."""
_PIECES, _DEGREE = 16, 4
"""Cubics cannot bend smoothly from one piece to the next, and so lock on thin parts."""
_POWERS = np.array([one for one in product(range(_DEGREE + 1), repeat=3) if sum(one) <= _DEGREE])
_DEPENDENT = 1e-8
_GAPS, _INTO_GAP = 4, 0.35
"""The shift is in the widest of a few gaps, and low in it, since the true modes lie lower."""


def is_worth_estimating(model: Model, count: int | None) -> bool:
    """Only for a large solid does a factorization cost much more than a search from above adds."""
    geometry = model.geometry
    is_solid = geometry is not None and geometry.cells and geometry.extent.all()
    is_few = isinstance(count, Integral) and count <= MOST_ESTIMATED
    return bool(is_solid and is_few and model.size >= ESTIMATED_FROM)


def estimated_eigenvalues(model: Model) -> Floats:
    """Ascending, without any update of the model. Empty if its pencil does not allow them."""
    fields = _Fields(model)
    stiffness, mass = fields.reduced(model.sparse_stiffness), fields.reduced(model.sparse_mass)
    moving, massless = np.diag(mass) > 0, np.diag(mass) <= 0
    dielectric, coupling = (stiffness[np.ix_(massless, one)] for one in (massless, moving))
    dielectric[np.diag_indices_from(dielectric)] *= 1 + _DEPENDENT  # it may have no ground
    stiffness, mass = (one[np.ix_(moving, moving)] for one in (stiffness, mass))
    try:
        stiffness -= coupling.T @ np.linalg.solve(dielectric, coupling)
        return np.asarray(la.eigh(stiffness, mass, eigvals_only=True, driver="gv"))
    except la.LinAlgError:
        return np.zeros(0)


def shift_above(estimates: Floats, count: int) -> float:
    """One with a few more than `count` modes below it, and none near. 0 if they cannot tell."""
    edges = estimates[count - 1 : count + _GAPS]
    if count > MOST_ESTIMATED or len(edges) <= _GAPS:
        return 0.0
    widest = np.diff(edges).argmax()
    return float(edges[widest] + _INTO_GAP * (edges[widest + 1] - edges[widest]))


class _Fields:
    """Orthonormal polynomials on each group of rows: those of one component in one piece."""

    def __init__(self, model: Model) -> None:
        geometry = model.geometry
        assert geometry is not None
        self._polynomials = np.empty((len(geometry.points), len(_POWERS)))
        piece_of = np.empty(len(geometry.points), int)
        for number, nodes in enumerate(_pieces(geometry)):
            self._polynomials[nodes] = _polynomials(geometry.points[nodes])
            piece_of[nodes] = number
        order = np.argsort(geometry.labels)
        places = np.searchsorted(geometry.labels, model.dofs.nodes, sorter=order)
        self._node_of = order.take(places, mode="clip")
        keys = 2 * (16 * piece_of[self._node_of] + model.dofs.components) + model.massive
        keys[model.dofs.interior :] = -1 - np.arange(len(model.dofs.electrodes))
        self._group_of = np.unique(keys, return_inverse=True)[1]
        self._rows = [rows for _, rows in self._by_group(np.arange(model.size))]
        self._turns = [_orthonormalizer(self._on(rows)) for rows in self._rows]

    def reduced(self, matrix: Sparse) -> Floats:
        """Pᵀ A P of a symmetric matrix, for the fields P."""
        ends = np.cumsum([0, *(turn.shape[1] for turn in self._turns)])
        reduced = np.zeros((ends[-1], ends[-1]))
        for group, rows in enumerate(self._rows):
            band, touched = matrix[rows], np.zeros(matrix.shape[1], bool)
            touched[band.indices] = True
            columns = np.flatnonzero(touched & (self._group_of >= group))
            forces = band[:, columns].T @ (self._on(rows) @ self._turns[group])
            for other, places in self._by_group(columns):
                block = forces[places].T @ self._on(columns[places]) @ self._turns[other]
                own, others = (slice(*ends[one : one + 2]) for one in (group, other))
                reduced[own, others], reduced[others, own] = block, block.T
        return reduced

    def _on(self, rows: Ints) -> Floats:
        return np.asarray(self._polynomials.take(self._node_of[rows], axis=0))

    def _by_group(self, rows: Ints) -> list[tuple[int, Ints]]:
        """Each group that has some of these rows, with their places among them."""
        order = np.argsort(self._group_of[rows], kind="stable")
        groups, firsts = np.unique(self._group_of[rows[order]], return_index=True)
        return list(zip(groups, np.split(order, firsts)[1:], strict=True))


def _pieces(geometry: Geometry) -> list[Ints]:
    """The nodes of each. The longest is cut in two, until there are enough."""
    cells = sp.hstack([_incidence(one, len(geometry.points)) for one in geometry.cells.values()])
    measured = partial(_measured, geometry.points)
    cells, pieces = sp.csr_array(cells), [measured(np.arange(len(geometry.points)))]
    while len(pieces) < _PIECES:
        pieces.sort(key=lambda piece: piece[1].max())
        nodes, along = pieces.pop()
        half = _apart(cells[nodes])
        half = along < along.max() / 2 if half is None else half
        pieces += [measured(nodes[half]), measured(nodes[~half])]
    return [nodes for nodes, _ in pieces]


def _measured(points: Floats, nodes: Ints) -> tuple[Ints, Floats]:
    """These nodes, and how far along their longest axis each lies."""
    along = _principal(points[nodes])[:, -1]
    return nodes, along - along.min()


def _incidence(cells: Ints, nodes: int) -> Sparse:
    pointers = np.arange(0, cells.size + 1, cells.shape[1])
    return sp.csc_array((np.ones(cells.size, bool), cells.ravel(), pointers), (nodes, len(cells)))


def _apart(incidence: Sparse) -> Bools | None:
    """Which nodes form a large body of their own, as a tine of a fork does."""
    nodes, cells = incidence.shape
    links = incidence.data, incidence.indices + nodes, np.pad(incidence.indptr, (0, cells), "edge")
    bodies = connected_components(sp.csr_array(links, (nodes + cells,) * 2), directed=False)[1]
    largest = bodies[:nodes] == np.bincount(bodies[:nodes]).argmax()
    return largest if 0.1 < largest.mean() < 0.9 else None


def _principal(points: Floats) -> Floats:
    """Coordinates along their own axes, the longest last."""
    centred = points - points.mean(axis=0)
    return np.asarray(centred @ np.linalg.eigh(centred.T @ centred)[1])


def _polynomials(points: Floats) -> Floats:
    coordinates = _principal(points)
    sides = np.abs(coordinates).max(axis=0)
    factors = legvander(coordinates / np.where(sides > 1e-6 * sides.max(), sides, np.inf), _DEGREE)
    return np.asarray(np.prod([factors[:, axis, _POWERS[:, axis]] for axis in range(3)], axis=0))


def _orthonormalizer(columns: Floats) -> Floats:
    """Few layers of nodes cannot tell all polynomials apart, so it may have fewer columns."""
    weights, directions = np.linalg.eigh(columns.T @ columns)
    kept = weights > _DEPENDENT * weights[-1]
    return np.asarray(directions[:, kept] / np.sqrt(weights[kept]))
