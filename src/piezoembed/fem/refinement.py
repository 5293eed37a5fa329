"""The same structure on a finer mesh: each cell is split at the middles of its edges.

A point of a cell is a weighted mean of its corners. Those weights name the point, so the cells
that share a face agree on its new nodes without any search by position.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Floats, Ints
from piezoembed.errors import InputError
from piezoembed.fem import quality
from piezoembed.fem.design import Definition, Design
from piezoembed.fem.elements import ANALYSES
from piezoembed.fem.mesh import Mesh, joined
from piezoembed.fem.parts import Lumped
from piezoembed.fem.selection import select_cells, select_nodes
from piezoembed.fem.values import about, choice
from piezoembed.model.cells import CELL_TYPES, VERTEX

MAX_REFINED_NODES = 5_000_000
_CHOOSERS = {
    "regions": "region",
    "supports": "support",
    "electrodes": "electrode",
    "ties": "tie",
    "masses": "mass",
    "springs": "spring",
    "couplings": "coupling",
}
_WHOLE = 2**20
"""The weights of a point's name are whole numbers that add up to this."""
_MIDDLE_CELLS = {
    "triangle": ["01.12.20"],
    "wedge": ["01.12.20.0143.1254.2035 0143.1254.2035.34.45.53"],
    "tetra": [
        "01.23.12.02 01.23.02.03 01.23.03.13 01.23.13.12",
        "02.13.01.12 02.13.12.23 02.13.23.03 02.13.03.01",
        "03.12.01.02 03.12.13.01 03.12.23.13 03.12.02.23",
    ],
    "pyramid": [
        "04.34.24.14.0123 01.04.14.0123 12.14.24.0123 23.24.34.0123 30.34.04.0123",
    ],
}
"""What is left when each corner has taken a copy of the cell, half as large. A corner of such a
cell is the mean of the parent's corners that its digits name. A tetrahedron has three choices."""


def refine(design: Design, times: int = 1) -> Design:
    """The same design with every cell split in eight, or in four if it is plane, so many times.

    Nodes keep their labels, and curved edges their curve. Regions, supports, electrodes and the
    rest are chosen on the given mesh, and cover the same cells, faces and edges afterwards.

    Examples
    --------
    >>> from piezoembed import Region, gallery
    >>> mesh = gallery.structures.plate_mesh(4, 2, 1)
    >>> refine(Design.from_mesh(mesh, [Region("all", "steel")], unit="mm")).definition.mesh
    <Mesh: 135 nodes, 64 hexahedron, 1 groups>
    """
    if not isinstance(design, Design):
        raise InputError(f"refine takes a Design, not a {type(design).__name__}")
    if isinstance(times, bool) or not isinstance(times, Integral) or times < 0:
        raise InputError(f"refine must be a whole number from 0, not {times!r}")
    if not times:
        return design
    _check_refinable(design.definition, times)
    for _ in range(times):
        split = _Split(design.definition.mesh)
        design = design.redefined(mesh=split.mesh, **carried(design.definition, split.selection))
    return design.with_deck("")  # its text describes the given mesh


def carried(definition: Definition, selection: Callable[[Any, bool], Any]) -> dict[str, list[Any]]:
    """The parts of a definition, with each choice of nodes or cells made now, by its indices.

    `selection` takes those and whether they are of cells, and gives the part's new selector. A
    group or a coupling that is chosen by name stays so.
    """
    mesh = definition.mesh

    def settled(selector: Any, of_cells: bool) -> Any:
        if isinstance(selector, list | tuple):
            return [settled(one, of_cells) for one in selector]
        is_mapping = isinstance(selector, Mapping)
        if not (isinstance(selector, np.ndarray) or is_mapping):
            return selector
        if of_cells:
            return selection(np.flatnonzero(select_cells(mesh, selector)), True)
        nodes = select_nodes(mesh, selector)
        return selection(nodes[mesh.used[nodes]] if is_mapping else nodes, False)

    parts: dict[str, list[Any]] = {key: [] for key in _CHOOSERS}
    for key, word in _CHOOSERS.items():
        for number, part in enumerate(getattr(definition, key), 1):
            names = () if isinstance(part, Lumped) else ("nodes", "to", "cells")
            given = [name for name in names if getattr(part, name, None) is not None]
            with about(f"{word} {number}"):
                changes = {name: settled(getattr(part, name), name == "cells") for name in given}
            parts[key].append(replace(part, **changes))
    return parts


def _check_refinable(definition: Definition, times: int) -> None:
    """Faults of the given mesh are told now, by the labels that its file has."""
    mesh = definition.mesh
    if definition.equations:
        raise InputError("equations name single nodes, so refine cannot extend them to new ones")
    most = MAX_REFINED_NODES / mesh.used.sum()
    if times * mesh.dimension > np.log2(most):
        raise mesh.error(
            f"refine = {times} would multiply the {mesh.used.sum():,} nodes by "
            f"{2**mesh.dimension}^{times}, and the limit is {MAX_REFINED_NODES:,} nodes; the most "
            f"for this mesh is refine = {max(int(np.log2(most) / mesh.dimension), 0)}"
        )
    quality.check_fit(
        _solid_part(mesh), ANALYSES[choice(definition.analysis, "analysis", ANALYSES)]
    )
    quality.upright(mesh)
    for name, nodes, place in mesh.blocks():
        if name not in CELL_TYPES and name != VERTEX.name:
            raise mesh.error(f"{name} cells cannot be split")
        repeats = (np.diff(np.sort(nodes), axis=1) == 0).any(axis=1)
        if repeats.any() and name in CELL_TYPES and CELL_TYPES[name].dimension == 3:
            raise mesh.error(
                f"cell {mesh.cell_labels[place][repeats][0]} ({name}) is collapsed, so its parts "
                "would not fit its neighbours'; save it as a wedge, a pyramid or a tetrahedron"
            )


def _solid_part(mesh: Mesh) -> Mesh:
    cells = {name: nodes for name, nodes, _ in mesh.blocks(mesh.dimension)}
    return Mesh(mesh.points, cells, source=mesh.source)


class _Pattern(NamedTuple):
    """How one type of cell is split.

    Attributes
    ----------
    corners, nodes : arrays
        For each point, the weights of the parent's corners that name it, and those of the
        parent's nodes that place it.
    children : list
        The type and the points of each.
    """

    corners: Floats
    nodes: Floats
    children: list[tuple[str, Ints]]


@cache
def _pattern(name: str, variant: int) -> _Pattern:
    if name == VERTEX.name:
        return _Pattern(np.ones((1, 1)), np.ones((1, 1)), [(name, np.zeros(1, np.int64))])
    kind, family = CELL_TYPES[name], name.rstrip("0123456789")
    linear = CELL_TYPES[family]
    own = np.array(kind.shape.corners, float)
    cells = [(own + corner) / 2 for corner in own]
    for word in _MIDDLE_CELLS.get(family, [""])[variant].split():
        cells.append(np.array([own[list(map(int, x))].mean(axis=0) for x in word.split(".")]))
    tetra = CELL_TYPES["tetra" if kind.is_linear else "tetra10"]
    kinds = [kind if len(one) == len(own) else tetra for one in cells]
    every = np.vstack([x.from_corners @ one for x, one in zip(kinds, cells, strict=True)])
    points, index = np.unique(every, axis=0, return_inverse=True)
    if family == "pyramid":  # to the box whose top is collapsed
        points[:, :2] /= np.where(points[:, 2:] == 0, 1.0, -points[:, 2:])
    children = np.split(index, np.cumsum([one.size for one in kinds])[:-1])
    names = [one.name for one in kinds]
    return _Pattern(
        linear.values(points), kind.values(points), list(zip(names, children, strict=True))
    )


def _variants(name: str, points: Floats) -> Ints:
    """A tetrahedron's middle is cut along its shortest diagonal, which keeps the cells' shapes."""
    if not name.startswith("tetra"):
        return np.zeros(len(points), np.int64)
    diagonals = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]) @ points[:, :4]
    return np.asarray(np.linalg.norm(diagonals, axis=2).round(12).argmin(axis=1))


class _Split:
    """A mesh with every cell split once. The given nodes keep their places, before the new ones."""

    def __init__(self, given: Mesh) -> None:
        self._given = given
        # A name is hashed to 128 bits, as the weighted sum of its corners' random numbers.
        self._seeds = np.random.default_rng(0).integers(0, 2**64, (len(given.points), 2), np.uint64)
        blocks = []
        for name, nodes, place in given.blocks():
            variants = _variants(name, given.points[nodes])
            for variant in np.unique(variants).tolist():
                rows = np.flatnonzero(variants == variant)
                blocks.append((_pattern(name, variant), nodes[rows], place.start + rows))
        blocks.sort(key=lambda block: not given.solid[block[2][0]])  # solids place the nodes
        indices = self._place_nodes([(pattern, nodes) for pattern, nodes, _ in blocks])

        cells, parents = defaultdict(list), defaultdict(list)
        for (pattern, _, places), own in zip(blocks, indices, strict=True):
            for name, points in pattern.children:
                cells[name].append(own[:, points])
                parents[name].append(places)
        self._parents = joined([one for name in cells for one in parents[name]])
        self.mesh = self._mesh({name: np.vstack(some) for name, some in cells.items()})

    def selection(self, chosen: Ints, of_cells: bool) -> Ints:
        """The children of cells; or nodes, and the new ones that follow from those alone."""
        if of_cells:
            return np.flatnonzero(np.isin(self._parents, chosen))
        is_outside = np.ones(len(self._given.points))
        is_outside[chosen] = 0
        inside = np.flatnonzero(abs(self._weights) @ is_outside < 1e-9)
        return joined([chosen, len(is_outside) + inside])

    def _names(self, weights: Floats, corners: Ints) -> Any:
        """One hash for each cell and each row of weights."""
        whole = np.rint(_WHOLE * weights).astype(np.uint64)
        return np.ascontiguousarray(whole @ self._seeds[corners]).view("V16").ravel()

    def _place_nodes(self, blocks: list[tuple[_Pattern, Ints]]) -> list[Ints]:
        """For each block, the node at each point of its pattern. Sets the new nodes' weights."""
        count = len(self._given.points)
        names = [self._names(x.corners, nodes[:, : x.corners.shape[1]]) for x, nodes in blocks]
        self._known, first, inverse = np.unique(
            np.concatenate(names), return_index=True, return_inverse=True
        )
        starts = np.cumsum([0, *map(len, names)])
        numbers = np.split(inverse, starts[1:-1])
        self._index = np.full(len(first), -1)
        for (pattern, nodes), own in zip(blocks, numbers, strict=True):
            points, same = np.nonzero(np.abs(pattern.nodes - 1) < 1e-9)
            self._index[own.reshape(len(nodes), -1)[:, points]] = nodes[:, same]
        new = np.sort(first[self._index < 0])
        self._index[inverse[new]] = count + np.arange(len(new))

        weights = []
        for (pattern, nodes), start, end in zip(blocks, starts, starts[1:], strict=False):
            cell, point = np.divmod(new[(start <= new) & (new < end)] - start, len(pattern.nodes))
            pointers = nodes.shape[1] * np.arange(len(cell) + 1)
            entries = pattern.nodes[point].ravel(), nodes[cell].ravel(), pointers
            weights.append(sp.csr_array(entries, (len(cell), count)))
        self._weights = sp.csr_array(sp.vstack(weights))
        pairs = zip(blocks, numbers, strict=True)
        return [self._index[own].reshape(len(nodes), -1) for (_, nodes), own in pairs]

    def _mesh(self, cells: dict[str, Ints]) -> Mesh:
        """A cell's first child has its label. New nodes and cells count on from the highest."""
        given, added = self._given, self._weights.shape[0]
        labels = given.cell_labels[self._parents]
        later = np.delete(np.arange(len(labels)), np.unique(self._parents, return_index=True)[1])
        labels[later] = given.cell_labels.max() + 1 + np.arange(len(later))
        axes = given.nodal_axes
        return replace(
            given,
            points=np.vstack([given.points, self._weights @ given.points]),
            cells=cells,
            groups=[
                replace(
                    one,
                    cells=self.selection(one.cells, True) if len(one.cells) else one.cells,
                    nodes=self.selection(one.nodes, False) if len(one.nodes) else one.nodes,
                )
                for one in given.groups
            ],
            labels=joined([given.labels, given.labels.max() + 1 + np.arange(added)]),
            cell_labels=labels,
            nodal_axes=None if axes is None else np.vstack([axes, [np.eye(3)] * added]),
            linear_edges=self._linear_edges(),
        )

    def _linear_edges(self) -> Ints:
        """An edge that was linear stays so, and so is each half of it."""
        edges = self._given.linear_edges
        halves = np.vstack([edges, edges[:, [0, 2, 1]]])
        names = self._names(np.array([[0.75, 0.25]]), halves[:, 1:])
        places = np.searchsorted(self._known[:-1], names)
        added = np.column_stack([self._index[places], halves[:, 1], halves[:, 0]])
        return np.vstack([edges, added[self._known[places] == names]])  # others were split before
