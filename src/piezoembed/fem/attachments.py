"""Masses, springs and beds as element matrices, and couplings as relations between nodal values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from piezoembed.arrays import Floats, Ints, Sparse
from piezoembed.errors import InputError
from piezoembed.fem.axes import Axes
from piezoembed.fem.faces import Patch, outer_patches
from piezoembed.fem.node_table import NodeTable, motions_named
from piezoembed.fem.parts import Coupling, ElasticSupport, Lumped, PointMass, Spring
from piezoembed.fem.values import about, choice, direction, numbers, position

_COINCIDENT = 1e-6
"""Of the mesh's largest side."""
KINDS = ("rigid", "distributing")
MAX_DISTRIBUTED = 2000
"""Nodes of a distributing coupling: what it carries joins each of them to all others."""
_IN_LINE = 1e-6

Terms = tuple[Ints, Floats]
"""Places and factors that add up to zero. The first depends on the others; −1 is no place."""


class Attachments:
    """The couplings as links, and the masses and springs as matrices on the table's places."""

    def __init__(
        self,
        table: NodeTable,
        masses: Sequence[PointMass | Lumped],
        springs: Sequence[Spring | ElasticSupport | Lumped],
        couplings: Sequence[Coupling],
    ) -> None:
        self._table = table
        self.links: list[Link] = []
        self._masses: list[Lumped] = []
        self._springs: list[Lumped] = []
        for subject, coupling in titled("coupling", couplings, Coupling):
            with about(subject):
                self.links.append(find_link(table, coupling))
        for subject, mass in titled("mass", masses, PointMass, Lumped):
            with about(subject):
                self._masses += self._elements(mass)
        for subject, spring in titled("spring", springs, Spring, ElasticSupport, Lumped):
            with about(subject):
                self._springs += self._elements(spring)
        self.mass, self.stiffness = self._sum(self._masses), self._sum(self._springs)

    def to_ground(self) -> Sparse:
        """The part of `stiffness` that comes from springs to the ground."""
        grounded = []
        for one in self._springs:
            forces = np.abs(one.matrices.sum(axis=3)[..., :3]).max(axis=(1, 2, 3))
            sizes = np.abs(one.matrices[..., :3]).max(axis=(1, 2, 3, 4))
            chosen = (forces > 1e-9 * sizes) | (one.nodes.shape[1] == 1)
            grounded.append(Lumped(one.nodes[chosen], one.matrices[chosen]))
        return self._sum(grounded)

    def felt(self) -> Sparse:
        """Semidefinite, and of size 1 for each displacement that has a mass or a spring."""
        scaled, to_length = [], np.repeat([1.0, self._table.length], 3)
        for one in self._masses + self._springs:
            count = one.matrices.shape[-1]
            sizes = np.einsum("eakak->ek", one.matrices) / to_length[:count] ** 2
            sizes = sizes.reshape(len(sizes), -1, 3).max(axis=2).repeat(3, axis=1)
            factors = np.where(sizes > 0, sizes, 1.0) ** -0.5
            scaled.append(
                Lumped(one.nodes, np.einsum("eakbl,ek,el->eakbl", one.matrices, factors, factors))
            )
        return self._sum(scaled)

    def _sum(self, elements: Sequence[Lumped]) -> Sparse:
        size = self._table.size
        parts = (self._table.summed(one.nodes, one.matrices) for one in elements)
        return sum(parts, sp.csr_array((size, size)))

    def _elements(self, part: PointMass | Spring | ElasticSupport | Lumped) -> Iterator[Lumped]:
        if isinstance(part, PointMass):
            return self._mass(part)
        if isinstance(part, Spring):
            return _spring(self._table, part)
        if isinstance(part, ElasticSupport):
            return _bed(self._table, part)
        self._table.attach(part.nodes.ravel())
        if part.matrices.shape[-1] == 6:
            diagonals = np.einsum("eakak->eak", part.matrices)
            self._table.turning[part.nodes[diagonals[..., 3:].any(axis=2)]] = True
        return iter([part])

    def _mass(self, mass: PointMass) -> Iterator[Lumped]:
        table, kg = self._table, float(amount_of(mass.kg, "kg", ()))
        nodes = table.attach(mass.nodes)
        matrix = np.diag([kg] * 3 + [0.0] * 3)
        if mass.inertia is not None:
            matrix[3:, 3:] = inertia_of(mass.inertia)
        on_point = len(nodes) == 1 and table.turning[nodes[0]]
        if mass.at is not None or mass.coupling or (mass.inertia is not None and not on_point):
            own = Coupling(mass.nodes, kind=mass.coupling or "rigid", at=mass.at)
            self.links.append(find_link(table, own, carries_body=True))
            nodes = np.array([self.links[-1].reference])
        return _spread(table, nodes, matrix)


def titled(what: str, parts: Sequence[Any], *kinds: type) -> Iterator[tuple[str, Any]]:
    for number, part in enumerate(parts, 1):
        if not isinstance(part, kinds):
            raise InputError(
                f"{what} {number} must be a {kinds[0].__name__}, not a {type(part).__name__}"
            )
        name = getattr(part, "name", "")
        yield f"{what} {name!r}" if name else f"{what} {number}", part


def amount_of(value: Any, name: str, *shapes: tuple[int, ...]) -> Floats:
    if ((amount := numbers(value, name, *shapes)) < 0).any():
        raise InputError(f"{name} cannot be negative, but is {amount.min():g}")
    return amount


def inertia_of(value: Any) -> Floats:
    given = numbers(value, "inertia", (), (3,), (3, 3))
    tensor = given if given.ndim == 2 else given * np.eye(3)
    rounding = 1e-6 * np.abs(tensor).max()
    if np.abs(tensor - tensor.T).max() > rounding or np.linalg.eigvalsh(tensor)[0] < -rounding:
        raise InputError("inertia must be symmetric, with no negative principal moment")
    return np.asarray((tensor + tensor.T) / 2)


def _spread(table: NodeTable, nodes: Ints, matrix: Floats) -> Iterator[Lumped]:
    """One 6 × 6 matrix, shared among the nodes."""
    matrix = matrix if matrix[3:].any() else matrix[:3, :3]
    for some, weights in spread_weights(table, nodes):
        yield Lumped(some, np.einsum("eab,kl->eakbl", weights, matrix))


def _spring(table: NodeTable, spring: Spring) -> Iterator[Lumped]:
    nodes = table.attach(spring.nodes)
    ends = nodes[:, None] if spring.to is None else _paired(table, nodes, table.attach(spring.to))
    rotational = 0.0 if spring.rotational is None else spring.rotational
    matrices = np.zeros((len(ends), 6, 6))
    for first, name, value in ((0, "stiffness", spring.stiffness), (3, "rotational", rotational)):
        if (amount := amount_of(value, name, (), (3,), (2,))).any():
            block = _directed(table, ends, amount, spring.direction)
            matrices[:, first : first + 3, first : first + 3] = block
    if matrices[:, 3:].any() and not table.turning[ends].all():
        raise InputError("the nodes of cells cannot turn; put a rotational spring on a coupling")
    if spring.to is None:
        return _spread(table, nodes, matrices[0])
    signs = np.array([[1, -1], [-1, 1]]) / len(ends)
    return iter([Lumped(ends, np.einsum("ab,ekl->eakbl", signs, matrices))])


def _directed(table: NodeTable, ends: Ints, amount: Floats, along: Any) -> Floats:
    """3 × 3 matrices, for all springs or for each."""
    if amount.ndim and along is not None:
        raise InputError("with a direction, give one stiffness")
    if amount.ndim:
        return np.diag(np.append(amount, 0)[:3])
    if along is not None:
        lines = direction(along, "direction")[None]
        if not lines[0, : table.analysis.dimension].any():
            raise InputError("a plane model moves in x and y only, so there is no z to hold")
    elif ends.shape[1] == 1:
        return np.asarray(amount * np.eye(3))
    else:
        lines = table.points[ends[:, 1]] - table.points[ends[:, 0]]
        lengths = np.linalg.norm(lines, axis=1, keepdims=True)
        if lengths.min() <= _COINCIDENT * table.unit * table.mesh.extent.max():
            raise InputError("its two ends are in one place; give a direction, or three numbers")
        lines /= lengths
    return np.asarray(amount * lines[:, :, None] * lines[:, None])


def _paired(table: NodeTable, nodes: Ints, others: Ints) -> Ints:
    if np.isin(nodes, others).any():
        raise InputError("a node is on both of its sides; select each side from its own body")
    if min(len(nodes), len(others)) > 1:
        here, there = table.points[nodes], table.points[others]
        nearest = KDTree(there - there.mean(axis=0)).query(here - here.mean(axis=0))[1]
        if not len(nodes) == len(others) == len(np.unique(nearest)):
            raise InputError(
                f"its sides have {len(nodes)} and {len(others)} nodes that do not pair up; "
                "put a coupling on each side, and the spring between those"
            )
        others = others[nearest]
    return np.column_stack(np.broadcast_arrays(nodes, others))


def _bed(table: NodeTable, support: ElasticSupport) -> Iterator[Lumped]:
    normal = amount_of(support.normal, "normal", ())
    tangential = amount_of(support.tangential, "tangential", ())
    if not (found := list(patches(table, table.attach(support.nodes)))):
        raise InputError("its nodes make up no outer face of a cell; for a point, use a spring")
    for nodes, values, areas, normals in found:
        across = normals[..., :, None] * normals[..., None, :]
        moduli = areas[..., None, None] * (normal * across + tangential * (np.eye(3) - across))
        yield Lumped(nodes, np.einsum("qa,qb,eqkl->eakbl", values, values, moduli, optimize=True))


@dataclass(frozen=True, eq=False)
class Link:
    """A coupling with its nodes found. `fit` (6, nodes, 3) is a distributing one's."""

    reference: int
    nodes: Ints
    motions: list[int]
    axes: Axes
    fit: Floats | None

    def relations(self, table: NodeTable) -> Iterator[Terms]:
        own, places = table.places(np.array([self.reference]))[0], table.places(self.nodes)
        centre = table.points[self.reference]
        if self.fit is not None:
            turn = np.kron(np.eye(2), self.axes.at(centre / table.unit))
            for row in turn[self.motions]:
                factors = np.append(row, -np.tensordot(row, self.fit, 1))
                yield np.append(own, places[:, :3]), factors
        else:
            follows = _rigid_motions(table, self.nodes, centre)
            local = self.axes.at(table.points[self.nodes] / table.unit)
            for motion in self.motions:
                rows = np.zeros((len(self.nodes), 6))
                first = 0 if motion < 3 else 3
                rows[:, first : first + 3] = local[:, motion % 3]
                factors = np.hstack([rows, -np.einsum("ni,nij->nj", rows, follows)])
                for node in np.flatnonzero(((rows != 0) & (places >= 0)).any(axis=1)):
                    yield np.append(places[node], own), factors[node]
        if table.analysis.is_axisymmetric:  # a rigid ring cannot grow
            yield own[:1], np.ones(1)


def find_link(table: NodeTable, coupling: Coupling, carries_body: bool = False) -> Link:
    """Add the coupling's point to the table. `carries_body` demands that it cannot swing."""
    nodes, kind = table.attach(coupling.nodes), choice(coupling.kind, "the coupling", KINDS)
    if coupling.node is not None:
        if coupling.at is not None:
            raise InputError("give either at or node")
        reference = int(table.attach(np.array([coupling.node]))[0])
        table.turning[reference] = True
        if not (nodes := nodes[nodes != reference]).size:
            raise InputError("it has no node but its own")
    elif coupling.at is not None:
        reference = table.add_point(table.unit * position(coupling.at, "at"))
    else:
        parts = spread_weights(table, nodes)
        centres = [np.einsum("eab,ebi->i", weights, table.points[some]) for some, weights in parts]
        reference = table.add_point(np.sum(centres, axis=0))
    if coupling.name:
        table.name_point(coupling.name, reference)
    spread_out = carries_body and not table.turning[nodes].any()
    if (kind == "distributing" or spread_out) and _in_line(table, nodes):
        raise InputError("its nodes lie on one line, and so can carry no moment; choose a face")
    fit = None
    if kind == "distributing":
        nodes, fit = _best_fit(table, nodes, table.points[reference])
    motions = motions_named(coupling.directions, "directions")
    return Link(reference, nodes, motions, coupling.axes or Axes(), fit)


def _rigid_motions(table: NodeTable, nodes: Ints, centre: Floats) -> Floats:
    """(nodes, 6, 6): their motions from those of the centre."""
    follows = np.tile(np.eye(6), (len(nodes), 1, 1))
    follows[:, :3, 3:] = np.cross(np.eye(3), (table.points[nodes] - centre)[:, None]).mT
    return np.asarray(follows * np.isin(range(6), table.analysis.motions))


def _in_line(table: NodeTable, nodes: Ints) -> bool:
    """Whether some rotation moves none of the nodes."""
    if table.analysis.is_axisymmetric:
        return False
    points = table.points[nodes]
    sizes = np.append(np.linalg.svd(points - points.mean(axis=0), compute_uv=False), 0)
    return bool(sizes[table.analysis.dimension - 2] <= _IN_LINE * sizes[0])


def _best_fit(table: NodeTable, nodes: Ints, centre: Floats) -> tuple[Ints, Floats]:
    """(Rᵀ A R)⁻¹ Rᵀ A: the rigid motions R that are nearest to the nodes', in the weights A."""
    parts = spread_weights(table, nodes)
    nodes = np.unique(np.concatenate([some.ravel() for some, _ in parts]))
    if len(nodes) > MAX_DISTRIBUTED:
        raise InputError(
            f"it has {len(nodes):,} nodes, and the limit for a distributing coupling is "
            f"{MAX_DISTRIBUTED:,}; choose a smaller face, or make it rigid"
        )
    motions, middle = table.analysis.motions, table.points[nodes].mean(axis=0)
    rigid = _rigid_motions(table, nodes, middle)[:, :3, motions]
    weighted = np.zeros_like(rigid)
    for some, weights in parts:
        rows = np.searchsorted(nodes, some)
        np.add.at(weighted, rows, np.einsum("eab,ebij->eaij", weights, rigid[rows]))
    gram = np.einsum("nij,nik->jk", rigid, weighted)
    fit = np.zeros((6, len(nodes), 3))
    fit[motions] = np.einsum("jk,nik->jni", np.linalg.inv(gram), weighted)
    fit[:3] += np.cross(fit[3:], centre - middle, axis=0)
    return nodes, fit


def patches(table: NodeTable, nodes: Ints) -> Iterator[Patch]:
    """The outer faces that these nodes make up. A plane mesh's edges have their true depth."""
    chosen = np.zeros(len(table.points), bool)
    chosen[nodes] = True
    cells = {name: some for name, some, _ in table.mesh.blocks(table.mesh.dimension)}
    for patch in outer_patches(table.points, cells, chosen, table.analysis.is_axisymmetric):
        yield patch._replace(areas=patch.areas * table.depths[patch.nodes].min(axis=1)[:, None])


def spread_weights(table: NodeTable, nodes: Ints) -> list[tuple[Ints, Floats]]:
    """Nodes (e, a) and matrices (e, a, a) whose entries add up to 1.

    They are ∫ N N dA over the area if faces hold all the nodes, and else equal parts.
    """
    found = list(patches(table, nodes)) if len(nodes) > 1 else []
    area = sum(patch.areas.sum() for patch in found)
    if not area or not np.isin(nodes, np.concatenate([one.nodes.ravel() for one in found])).all():
        return [(nodes[:, None], np.full((len(nodes), 1, 1), 1 / len(nodes)))]
    return [
        (one.nodes, np.einsum("eq,qa,qb->eab", one.areas / area, one.values, one.values))
        for one in found
    ]
