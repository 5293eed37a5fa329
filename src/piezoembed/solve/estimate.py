"""A meshed model's lowest modes, estimated with no factorization.

The mesh is cut into a few pieces. On each, every component is a polynomial in the coordinates,
and the cells between the pieces hold them together. These are motions of the model itself, so
their Ritz values lie above its eigenvalues, but for the little that finer potentials would add.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import product

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.polynomial.legendre import legvander
from scipy.sparse.csgraph import connected_components

from piezoembed.arrays import Bools, Floats, Ints, Sparse
from piezoembed.model import Geometry, Model

MOST_ESTIMATED = 40
"""More modes would need more pieces."""
_PIECES, _DEGREE = 16, 4
"""Cubics cannot bend smoothly from one piece to the next, and so lock on thin parts."""
_POWERS = np.array([one for one in product(range(_DEGREE + 1), repeat=3) if sum(one) <= _DEGREE])
_NEGLIGIBLE, _ROUNDING = 1e-8, 3e-14
_GAPS, _INTO_GAP = 4, 0.35
"""The shift is in the widest of a few gaps, and low in it, since the true modes lie lower."""
_BEYOND_THE_LAST = 1.05
_LEAST_BODY = 0.1
"""The share of a piece's nodes that is worth a piece of its own."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """Roughly a model's lowest modes, without any update of it; or none.

    Attributes
    ----------
    values : array
        Ascending eigenvalues.
    shapes : callable
        Gives those of a slice of the values, on the rows that have mass. A search starts from them.
    rounding : float
        A smaller value is that of a rigid motion.
    """

    values: Floats = field(default_factory=partial(np.zeros, 0))
    shapes: Callable[[slice], Floats] = field(default=lambda _: np.zeros((0, 0)))
    rounding: float = 0.0

    @classmethod
    def of(cls, model: Model, count: int = MOST_ESTIMATED) -> "Estimate":
        """For a search of `count` modes, which starts best from about twice as many."""
        fields = _PolynomialFields(model)
        stiffness, mass = fields.reduced(model.sparse_stiffness), fields.reduced(model.sparse_mass)
        moving, massless = np.diag(mass) > 0, np.diag(mass) <= 0
        dielectric, coupling = (stiffness[np.ix_(massless, one)] for one in (massless, moving))
        dielectric[np.diag_indices_from(dielectric)] *= 1 + _NEGLIGIBLE  # it may have no ground
        stiffness, mass = (one[np.ix_(moving, moving)] for one in (stiffness, mass))
        try:
            stiffness -= coupling.T @ np.linalg.solve(dielectric, coupling)
            lowest = 0, min(2 * (count + _GAPS + 6), len(mass)) - 1
            values, vectors = la.eigh(stiffness, mass, subset_by_index=lowest, check_finite=False)
        except la.LinAlgError:  # as with Lagrange multipliers
            return cls()
        weights = np.zeros((len(moving), len(values)))
        weights[moving] = vectors
        rounding = _ROUNDING * float((np.diag(stiffness) / np.diag(mass)).max())
        return cls(values, lambda which: fields.combined(weights[:, which]), rounding)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def lowest(self) -> float:
        """That of the first elastic mode; 0 if it is not known, or not positive."""
        elastic = self.values[np.abs(self.values) >= self.rounding]
        return max(float(elastic[0]), 0.0) if elastic.size else 0.0

    def shift_above(self, count: int) -> float:
        """One with `count` modes or a few more below it, and none near; 0 if that is not known."""
        edges = self.values[count - 1 : count + _GAPS]
        if not len(edges):
            return 0.0
        if len(edges) == 1:
            return _BEYOND_THE_LAST * float(edges[0])
        widest = np.diff(edges).argmax()
        return float(edges[widest] + _INTO_GAP * (edges[widest + 1] - edges[widest]))


class _PolynomialFields:
    """Orthonormal polynomials on each group of rows: those of one component in one piece."""

    def __init__(self, model: Model) -> None:
        geometry, dofs = model.geometry, model.dofs
        assert geometry is not None
        self._polynomials = np.empty((len(geometry.points), len(_POWERS)))
        piece_of = np.empty(len(geometry.points), int)
        for number, nodes in enumerate(pieces_of(geometry, _PIECES)):
            self._polynomials[nodes] = _polynomials(geometry.points[nodes])
            piece_of[nodes] = number
        order = np.argsort(geometry.labels)
        places = np.searchsorted(geometry.labels, dofs.nodes, sorter=order)
        self._node_of = order.take(places, mode="clip")
        kinds = 2 * dofs.components + model.massive
        keys = kinds.astype(int) * _PIECES + piece_of[self._node_of]
        keys[dofs.interior :] = -1 - np.arange(len(dofs.electrodes))  # each is a group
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

    def combined(self, weights: Floats) -> Floats:
        """P `weights`, in single precision."""
        block: Floats = np.empty((len(self._node_of), weights.shape[1]), np.float32)
        ends = np.cumsum([turn.shape[1] for turn in self._turns])
        for rows, turn, own in zip(self._rows, self._turns, np.split(weights, ends), strict=False):
            block[rows] = self._on(rows) @ (turn @ own) if own.any() else 0.0
        return block

    def _on(self, rows: Ints) -> Floats:
        return np.asarray(self._polynomials.take(self._node_of[rows], axis=0))

    def _by_group(self, rows: Ints) -> list[tuple[int, Ints]]:
        """Each group that has some of these rows, with their places among them."""
        order = np.argsort(self._group_of[rows], kind="stable")
        groups, firsts = np.unique(self._group_of[rows[order]], return_index=True)
        return list(zip(groups, np.split(order, firsts)[1:], strict=True))


def _polynomials(points: Floats) -> Floats:
    coordinates = along_own_axes(points)
    sides = np.abs(coordinates).max(axis=0)
    coordinates /= np.where(sides > _NEGLIGIBLE * sides.max(), sides, np.inf)
    factors = legvander(coordinates, _DEGREE)
    return np.asarray(np.prod([factors[:, axis, _POWERS[:, axis]] for axis in range(3)], axis=0))


def _orthonormalizer(columns: Floats) -> Floats:
    """Few layers of nodes cannot tell all polynomials apart, so it may have fewer columns."""
    weights, directions = np.linalg.eigh(columns.T @ columns)
    kept = weights > _NEGLIGIBLE * weights[-1]
    return np.asarray(directions[:, kept] / np.sqrt(weights[kept]))


def pieces_of(geometry: Geometry, count: int) -> list[Ints]:
    """The nodes of each. The longest is cut in two, until there are so many or none can be cut."""
    points = geometry.points
    cells = sp.hstack([_incidence(one, len(points)) for one in geometry.cells.values()]).tocsr()

    def measured(nodes: Ints) -> tuple[float, Ints, Bools]:
        """Its length, its nodes, and which of them lie before its middle."""
        along = along_own_axes(points[nodes])[:, -1]
        return np.ptp(along), nodes, along < (along.min() + along.max()) / 2

    pieces = [measured(np.arange(len(points)))]
    while len(pieces) < count and pieces[-1][0] > 0:
        _, nodes, half = pieces.pop()
        body = _largest_body(cells[nodes])
        if _LEAST_BODY < body.mean() < 1 - _LEAST_BODY:  # as are the tines of a fork
            half = body
        pieces += [measured(nodes[half]), measured(nodes[~half])]
        pieces.sort(key=lambda piece: piece[0])
    return [nodes for _, nodes, _ in pieces]


def along_own_axes(points: Floats) -> Floats:
    """Their coordinates along their principal axes, the longest last."""
    centred = points - points.mean(axis=0)
    return np.asarray(centred @ np.linalg.eigh(centred.T @ centred)[1])


def _incidence(cells: Ints, nodes: int) -> Sparse:
    pointers = np.arange(0, cells.size + 1, cells.shape[1])
    return sp.csc_array((np.ones(cells.size, bool), cells.ravel(), pointers), (nodes, len(cells)))


def _largest_body(incidence: Sparse) -> Bools:
    """Which of these nodes form the largest set that cells join."""
    nodes, cells = incidence.shape
    links = incidence.data, incidence.indices + nodes, np.pad(incidence.indptr, (0, cells), "edge")
    bodies = connected_components(sp.csr_array(links, (nodes + cells,) * 2), directed=False)[1]
    return np.asarray(bodies[:nodes] == np.bincount(bodies[:nodes]).argmax())
