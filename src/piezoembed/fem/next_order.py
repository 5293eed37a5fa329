"""The shape functions that a cell would gain with the next order, to test its solution with.

A linear cell gains a parabola on each edge. A quadratic one gains a cubic there, and a bubble on
each face or inside. Each is a quadratic cell's shape function times a linear one.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from piezoembed.arrays import Floats, Ints
from piezoembed.model.cells import CELL_TYPES, CellType

_OVERLAP = 1.5
"""∫N over ∫N² of a linear function N."""


class NextOrder(NamedTuple):
    """Those functions, and the cell's own, at the points of its mass rule.

    Attributes
    ----------
    steep : (points, functions, dimension) array
        The gradients that give each function its stiffness. The parallel edges of a box bend
        together, so along its edge a function is as stiff as its share of them all.
    corners, nodes : (functions, corners) and (functions, nodes) arrays
        1 for those of the edge, the face or the cell to which each function belongs.
    orders : array
        Tells apart the functions that belong to the same corners.
    ends : (functions, 2) array
        The corners from and to which an odd function runs; the same twice for an even one.
    """

    values: Floats
    gradients: Floats
    steep: Floats
    corners: Floats
    nodes: Floats
    orders: Ints
    ends: Ints
    own_values: Floats
    own_gradients: Floats


class _Term(NamedTuple):
    """A function's corners, its quadratic cell and node, and its linear factor at all corners."""

    owner: tuple[int, ...]
    cell: CellType
    node: int
    factor: Floats


@cache
def next_order(kind: CellType) -> NextOrder:
    points, linear, terms = kind.mass_rule.points, _family(kind)[0], list(_terms(kind))
    owners, factors = [set(one.owner) for one in terms], np.transpose([x.factor for x in terms])
    tables = {x: (x.values(points), x.gradients(points)) for x in {one.cell for one in terms}}
    values, gradients = (
        np.stack([tables[one.cell][part][:, one.node] for one in terms], axis=1) for part in (0, 1)
    )
    times, slopes = linear.values(points) @ factors, factors.T @ linear.gradients(points)
    gradients = gradients * times[..., None] + values[..., None] * slopes
    steep = gradients.copy()
    if linear.size == 2**kind.dimension:
        start, end = linear.nodes[np.transpose(kind.shape.edges)]
        steep[:, : len(start)] *= np.where(start == end, 1, _OVERLAP ** ((kind.dimension - 1) / 2))
    is_odd = [len(owner) == 2 and not kind.is_linear for owner in owners]
    return NextOrder(
        values=values * times,
        gradients=gradients,
        steep=steep,
        corners=np.array([[x in owner for x in range(linear.size)] for owner in owners], float),
        nodes=np.array([[set(x) <= owner for x in kind.parents] for owner in owners], float),
        orders=np.array([owners[:n].count(x) + is_odd[n] for n, x in enumerate(owners)]),
        ends=np.array([x.owner if odd else (0, 0) for x, odd in zip(terms, is_odd, strict=True)]),
        own_values=kind.values(points),
        own_gradients=kind.gradients(points),
    )


def _family(kind: CellType) -> list[CellType]:
    """The cells of its shape, from the one with the fewest nodes."""
    return [one for one in CELL_TYPES.values() if one.shape is kind.shape]


def _terms(kind: CellType) -> Iterator[_Term]:
    """Those of the edges come first."""
    shape, count = kind.shape, len(kind.shape.corners)
    plain, full = _family(kind)[1], _family(kind)[-1]
    corners, edges, ones = np.array(shape.corners, float), np.array(shape.edges), np.ones(count)
    along = corners[edges[:, 1]] - corners[edges[:, 0]]
    for number, edge in enumerate(shape.edges):
        # The edges that are parallel to this one give the coordinate along it.
        ways = (along == along[number]).all(axis=1) * 1.0 - (along == -along[number]).all(axis=1)
        coordinate = ways @ (np.eye(count)[edges[:, 1]] - np.eye(count)[edges[:, 0]])
        yield _Term(edge, plain, count + number, ones if kind.is_linear else coordinate)
    if kind.is_linear:
        return
    for face in shape.faces if kind.dimension == 3 else [tuple(range(count))]:
        if len(face) == 3:
            opposite = np.eye(count)[face[2]]
            if kind.name.startswith("wedge"):  # its barycentric coordinate, at either end
                opposite += np.roll(opposite, 3)
            yield _Term(face, plain, list(map(set, plain.parents)).index(set(face[:2])), opposite)
        elif kind is plain:
            yield _Term(face, full, list(map(set, full.parents)).index(set(face)), ones)
    if len(kind.parents[-1]) == count:  # it has a node at its centre
        for coordinate in corners.T:
            yield _Term(kind.parents[-1], kind, kind.size - 1, coordinate)
