"""Where a superelement is joined, and the split of a model's rows into interface and interior."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from piezoembed.arrays import Floats, Ints, Sparse
from piezoembed.doubts import warn
from piezoembed.errors import InputError
from piezoembed.fem import Mesh
from piezoembed.fem.attachments import MAX_DISTRIBUTED
from piezoembed.fem.design import group_labels
from piezoembed.fem.elements import ANALYSES
from piezoembed.fem.faces import outer_patches
from piezoembed.fem.mesh import LabelIndex
from piezoembed.fem.selection import select_nodes
from piezoembed.fem.values import choice, position
from piezoembed.model import Component, DofMap, Geometry, Model
from piezoembed.model.cells import CELL_TYPES
from piezoembed.model.update import Update
from piezoembed.solve import Backend
from piezoembed.solve.reactions import reactions

KINDS = ("nodes", "rigid", "distributing")
MAX_INTERFACE = 1500
"""Each coordinate costs two solves, and two dense columns of the model's length."""
_DEPENDENT = 1e-9
_TRANSLATIONS = (Component.X, Component.Y, Component.Z)
_ROTATIONS = (Component.RX, Component.RY, Component.RZ)


@dataclass(frozen=True, eq=False)
class Interface:
    """Nodes at which a superelement is joined to other parts.

    Parameters
    ----------
    nodes : mapping, list or str
        By position as for a `Support`, such as ``{"x": 60}``, a list of node labels, or a group.
    kind : {"nodes", "rigid", "distributing"}
        "nodes" keeps each node's motion. The others keep that of one reference point: "rigid"
        makes the nodes one rigid body, and with "distributing" the point follows the rigid motion
        that fits theirs best, which does not stiffen them.
    at : vector, optional
        The reference point, in the mesh's unit. By default, the centre of the nodes.
    """

    nodes: Any
    kind: str = "nodes"
    _: KW_ONLY
    at: Sequence[float] | None = None

    def __post_init__(self) -> None:
        vars(self).update(kind=choice(self.kind, "the kind of an interface", KINDS))
        if self.at is not None and self.kind == "nodes":
            raise InputError("only a rigid or distributing interface has a point to place")


@dataclass(frozen=True, eq=False)
class Joint:
    """An `Interface` as found in a model: its coordinates q obey ``readings @ x = motions @ q``.

    Attributes
    ----------
    nodes, components : arrays
        Of each coordinate. The node of a reference point is 0.
    positions : (coordinates, 3) array
        In the model's unit; zero if it has no mesh.
    held : list of (node, component)
        Directions of its nodes that a support holds, and that are no coordinates.
    """

    kind: str
    node_count: int
    nodes: Ints
    components: Ints
    positions: Floats
    held: list[tuple[int, int]]
    readings: Sparse
    motions: Sparse


class Split(NamedTuple):
    """x = boundary @ q + interior @ y, where y is the model's rows `kept`."""

    boundary: Sparse
    interior: Sparse
    kept: Ints


def as_interfaces(interface: Any) -> list[Interface]:
    """From a selector, an `Interface`, or a list of them."""
    is_list = isinstance(interface, list | tuple) and not _is_labels(interface)
    given = [
        one if isinstance(one, Interface) else Interface(one)
        for one in (interface if is_list else [interface])
    ]
    if not given:
        raise InputError("a superelement needs an interface, such as {'x': 60}")
    return given


def without_supports_at(model: Model, interfaces: list[Interface], backend: Backend) -> Model:
    """An interface whose nodes are all fixed takes the place of their supports.

    So a part that was tested on a fixed base can be joined there. Its update gets its reactions.
    """
    geometry, eliminated = model.geometry, model.origin.eliminated
    if geometry is None or eliminated is None:
        return model
    chosen = [_labels(model, one.nodes) for one in interfaces]
    fixed = [one for one in chosen if not _translations(model, _points(geometry, one)).nnz]
    if not fixed:
        return model
    gone, interior = eliminated.dofs, model.dofs.interior
    is_tied = abs(eliminated.follows).sum(axis=1) > 0
    freed = np.flatnonzero(np.isin(gone.nodes, np.concatenate(fixed)) & ~is_tied)
    for axis in _TRANSLATIONS:
        moved = eliminated.follows @ (model.dofs.components[:interior] == axis).astype(float)
        if (np.abs(moved - 1)[is_tied & (gone.components == axis)] > 1e-6).any():
            raise InputError(
                "the interface is on the supports, and cannot take their place, because ties, "
                "equations or inclined supports hold other nodes; choose nodes that move"
            )
    nominal, first = model.with_update(None), interior + len(model.states)
    electrodes = nominal.electrodes

    def bordered(matrix: Sparse, rows: Sparse) -> Sparse:
        edge, corner = rows[freed][:, :interior], rows[freed][:, first + freed]
        return sp.block_array(
            [[matrix[:interior, :interior], edge.T], [edge, corner]], format="csr"
        )

    index = LabelIndex(geometry.labels).find(gone.nodes[freed])
    moves = np.flatnonzero(np.isin(gone.components[freed], _TRANSLATIONS))
    places = 4 * index[moves] + gone.components[freed][moves] - Component.X
    old = geometry.expansion
    own = sp.csr_array((np.ones(len(moves)), (places, moves)), (old.shape[0], len(freed)))
    expansion = sp.hstack([old[:, :interior], own, old[:, interior:]], format="csr")
    free = Model(
        bordered(nominal.sparse_mass, eliminated.mass),
        bordered(nominal.sparse_stiffness, eliminated.stiffness),
        DofMap(
            np.append(model.dofs.nodes[:interior], gone.nodes[freed]),
            np.append(model.dofs.components[:interior], gone.components[freed]),
        ),
        geometry=replace(geometry, expansion=expansion),
        repair=False,
        copy=False,
    )
    coupling = sp.hstack([electrodes.coupling, eliminated.stiffness[freed][:, interior:first].T])
    free = free.with_electrode_rows(replace(electrodes, coupling=sp.csr_array(coupling)))
    if model.update is not None:
        forces = reactions(model, backend).forces[first + freed]
        free = free.with_update(_with_reactions(model.update, forces))
    return free.with_floating(model.dofs.electrodes)


def _with_reactions(update: Update, forces: Floats) -> Update:
    """The same update with more rows, on which its stiffness and its couplings have these forces.

    Its mass has none there: with them, a mode that got lighter would make M indefinite.
    """
    basis, last = np.vstack([update.basis, forces]), update.steps[-1]
    if last.mass_core.any():
        basis = np.hstack([basis, np.vstack([update.basis, np.zeros_like(forces)])])
        zero, coupling = np.zeros_like(last.mass_core), last.coupling_core
        last = replace(
            last,
            mass_core=la.block_diag(zero, last.mass_core),
            stiffness_core=la.block_diag(last.stiffness_core, zero),
            coupling_core=None if coupling is None else np.vstack([coupling, 0 * coupling]),
        )
    return Update(basis, np.zeros((len(basis), 0)), (*update.steps[:-1], last))


def find_joints(model: Model, given: list[Interface]) -> list[Joint]:
    """One for all the nodes that are kept as they are, and then one for each reference point."""
    plain = [_labels(model, one.nodes) for one in given if one.kind == "nodes"]
    joints = [_nodal_joint(model, np.unique(np.concatenate(plain)))] if plain else []
    joints += [_point_joint(model, one) for one in given if one.kind != "nodes"]
    if (count := sum(len(joint.nodes) for joint in joints)) > MAX_INTERFACE:
        raise InputError(
            f"the interface has {count:,} coordinates, and the limit is {MAX_INTERFACE:,}; choose "
            "fewer nodes, or make a large face a rigid or distributing interface"
        )
    return joints


def split_rows(model: Model, joints: list[Joint]) -> Split:
    """Solve the joints' equations for one row each, by pivoting among those that share rows."""
    readings = sp.vstack([joint.readings for joint in joints], format="csr")
    motions = sp.block_diag([joint.motions for joint in joints], format="csr")
    solved_rows, from_joints, from_rows = [], [], []
    for equations, rows in _independent_sets(readings):
        block, wanted = readings[equations][:, rows].toarray(), motions[equations].toarray()
        left, upper, order = la.qr(block, mode="economic", pivoting=True)
        rank = int((np.abs(np.diag(upper)) > _DEPENDENT * np.abs(upper).max(initial=0)).sum())
        reached = left[:, :rank].T @ wanted
        if np.abs(left[:, :rank] @ reached - wanted).max() > _DEPENDENT * np.abs(wanted).max():
            raise InputError(
                "the nodes of the interface cannot move as it needs: some are supported, tied to "
                "each other, or in two interfaces. Leave those out; of nodes on a rigid coupling, "
                "choose only its point"
            )
        inverse = la.inv(upper[:rank, :rank])
        others = (
            sp.eye_array(model.size, format="csr")[rows[order[rank:]]] if len(rows) > rank else None
        )
        solved_rows.append(rows[order[:rank]])
        from_joints.append(inverse @ reached)
        if others is not None:
            from_rows.append(
                (solved_rows[-1], sp.csr_array(-inverse @ upper[:rank, rank:]) @ others)
            )
    solved = np.concatenate(solved_rows)
    kept = np.setdiff1d(np.arange(model.dofs.interior), solved)
    if not model.massive[kept].any():
        raise InputError("the interface takes in the whole model, so nothing is left to reduce")
    interior = _picks(kept, model.size).T
    if from_rows:
        dependent, terms = zip(*from_rows, strict=True)
        interior = (
            interior + _picks(np.concatenate(dependent), model.size).T @ sp.vstack(terms) @ interior
        )
    boundary = _picks(solved, model.size).T @ sp.csr_array(np.vstack(from_joints))
    return Split(sp.csr_array(boundary), sp.csr_array(interior), kept)


def _independent_sets(readings: Sparse) -> Iterator[tuple[Ints, Ints]]:
    """Sets of equations, with their rows of the model, such that no two sets share a row."""
    rows = np.unique(readings.indices)
    pattern = sp.csr_array(readings[:, rows] != 0)
    count, sets = connected_components(sp.block_array([[None, pattern], [pattern.T, None]]))
    members = np.split(np.argsort(sets, kind="stable"), np.cumsum(np.bincount(sets))[: count - 1])
    equations = readings.shape[0]
    for one in members:
        yield one[one < equations], rows[one[one >= equations] - equations]


def _picks(rows: Ints, size: int) -> Sparse:
    """These rows of the identity."""
    pointers = np.arange(len(rows) + 1, dtype=np.int32)
    return sp.csr_array((np.ones(len(rows)), rows.astype(np.int32), pointers), (len(rows), size))


def _is_labels(nodes: Any) -> bool:
    is_list = isinstance(nodes, list | tuple | np.ndarray) and len(nodes) > 0
    return is_list and all(isinstance(one, Integral) for one in nodes)


def _labels(model: Model, nodes: Any) -> Ints:
    """The labels of the chosen nodes, in order."""
    geometry = model.geometry
    if isinstance(nodes, Mapping) and nodes.keys() == {"labels"}:
        nodes = nodes["labels"]
    if isinstance(nodes, Integral):
        nodes = [nodes]
    if _is_labels(nodes):
        known = np.append(
            model.dofs.nodes[model.dofs.nodes > 0], geometry.labels if geometry else []
        )
        if (missing := np.setdiff1d(nodes, known)).size:
            cause = "" if geometry else ": it is supported, or the matrices came without a dof map"
            raise InputError(f"the model has no node {missing[0]} for the interface{cause}")
        return np.unique(nodes)
    if isinstance(nodes, list | tuple) and nodes:
        return np.unique(np.concatenate([_labels(model, one) for one in nodes]))
    if geometry is None:
        raise InputError(
            "a model from matrices has no positions; give the interface by node labels"
        )
    if isinstance(nodes, str):
        return group_labels(model, nodes)
    if not isinstance(nodes, Mapping) or "group" in nodes:
        raise InputError(
            "an interface is chosen by position, such as x = 60, by node labels or by a group's "
            f"name, and not by {nodes!r:.60}"
        )
    # As bare points, so that nodes of shells and beams count beside those of solids.
    vertices = {"vertex": np.arange(len(geometry.points))[:, None]}
    mesh = Mesh(geometry.points / geometry.unit_length, vertices, labels=geometry.labels)
    return np.unique(geometry.labels[select_nodes(mesh, nodes)])


def _nodal_joint(model: Model, labels: Ints) -> Joint:
    dofs, geometry = model.dofs, model.geometry
    # With a mesh, its expansion gives the translations, also of nodes that have no rows.
    named = _ROTATIONS if geometry else (*_TRANSLATIONS, *_ROTATIONS, Component.SCALAR)
    rows = np.flatnonzero(np.isin(dofs.nodes, labels) & np.isin(dofs.components, named))
    nodes, components = dofs.nodes[rows], dofs.components[rows].astype(int)
    if len(np.unique(np.column_stack([nodes, components]), axis=0)) < len(rows):
        raise InputError(
            "several rows of the interface have the same node and direction, as in CalculiX's "
            "shells and beams; load the deck itself, and let CalculiX assemble it"
        )
    readings, positions = _picks(rows, model.size), np.zeros((len(rows), 3))
    moving = np.unique(nodes[np.isin(components, _TRANSLATIONS)])
    axes = [axis for axis in _TRANSLATIONS if (dofs.components == axis).any()]
    if geometry is not None:
        points = _points(geometry, labels)
        moving, translations = geometry.labels[points], _translations(model, points)
        if geometry.nodal_axes is not None:
            translations = sp.block_diag(list(geometry.nodal_axes[points]), "csr") @ translations
        nodes = np.append(moving.repeat(3), nodes)
        components = np.append(np.tile(_TRANSLATIONS, len(points)), components)
        readings = sp.vstack([translations, readings], format="csr")
        places = dict(zip(moving.tolist(), geometry.points[points], strict=True))
        positions = np.array([places.get(node, np.zeros(3)) for node in nodes.tolist()])
        _warn_of_hinge(geometry, points)
    order = np.lexsort((components, nodes))
    order = order[abs(readings).sum(axis=1)[order] > _DEPENDENT]
    if not order.size:
        raise _held_error()
    nodes, components = nodes[order], components[order]
    free = set(zip(nodes.tolist(), components.tolist(), strict=True))
    held = [
        (node, int(axis)) for node in moving.tolist() for axis in axes if (node, axis) not in free
    ]
    same = sp.eye_array(len(order), format="csr")
    return Joint(
        "nodes", len(labels), nodes, components, positions[order], held, readings[order], same
    )


def _point_joint(model: Model, interface: Interface) -> Joint:
    geometry, kind = model.geometry, interface.kind
    if geometry is None:
        raise InputError(f"a {kind} interface needs the nodes' positions, which matrices lack")
    points = _points(geometry, _labels(model, interface.nodes))
    if kind == "distributing" and len(points) > MAX_DISTRIBUTED:
        raise InputError(
            f"the interface has {len(points):,} nodes, and the limit for a distributing one is "
            f"{MAX_DISTRIBUTED:,}; choose a smaller face, or make it rigid"
        )
    translations = _translations(model, points)
    if not translations.count_nonzero():
        raise _held_error()
    weights = _weights(geometry, points)
    centre = weights.sum(axis=0) @ geometry.points[points]
    if interface.at is not None:
        centre = geometry.unit_length * position(interface.at, "at")
    possible = np.array(ANALYSES[geometry.analysis or "solid"].motions)
    if geometry.analysis == "axisymmetric":  # a rigid ring cannot grow or turn
        possible = np.array([1])
    arms = geometry.points[points] - centre
    turns = np.cross(np.eye(3), arms[:, None]).mT
    rigid = np.dstack([np.broadcast_to(np.eye(3), turns.shape), turns]).reshape(-1, 6)[:, possible]
    sizes = np.where(possible < 3, 1.0, np.abs(arms).max() or 1.0)
    if np.linalg.matrix_rank(rigid / sizes, rtol=1e-6) < len(possible):
        raise InputError(
            f"the nodes of a {kind} interface lie on one line, and so can carry no moment about "
            "it; choose a face, or on a shell a strip of whole cells"
        )
    readings, motions = translations, rigid
    if kind == "distributing":
        weighted = sp.kron(weights, sp.eye_array(3)) @ (rigid / sizes)
        fit = np.linalg.solve(weighted.T @ (rigid / sizes), weighted.T)
        readings, motions = sp.csr_array(fit) @ translations, np.diag(sizes)
    nodes, positions = np.zeros(len(possible), int), np.tile(centre, (len(possible), 1))
    components = Component.X + possible
    return Joint(
        kind, len(points), nodes, components, positions, [], readings, sp.csr_array(motions)
    )


def _points(geometry: Geometry, labels: Ints) -> Ints:
    points = np.flatnonzero(np.isin(geometry.labels, labels))
    if len(np.unique(geometry.labels[points])) < len(points):
        raise InputError("two nodes of the interface have the same label; renumber the mesh")
    return points


def _translations(model: Model, points: Ints) -> Sparse:
    """ux, uy and uz of each point, from the model's rows."""
    translations = model.expansion()[(4 * points[:, None] + np.arange(3)).ravel()]
    translations.eliminate_zeros()
    return translations


def _is_thin(geometry: Geometry, cell_type: str) -> bool:
    """Whether these cells are shells or beams."""
    return not geometry.analysis and CELL_TYPES[cell_type].dimension < 3


def _weights(geometry: Geometry, points: Ints) -> Sparse:
    """∫ N N dA over the area if faces hold all the points, and else equal parts."""
    chosen = np.isin(np.arange(len(geometry.points)), points)
    cells = {name: one for name, one in geometry.cells.items() if not _is_thin(geometry, name)}
    weights = sp.csr_array((len(points), len(points)))
    for patch in outer_patches(geometry.points, cells, chosen, geometry.analysis == "axisymmetric"):
        products = np.einsum("eq,qa,qb->eab", patch.areas, patch.values, patch.values)
        own = np.searchsorted(points, patch.nodes)
        rows, columns = np.broadcast_arrays(own[:, :, None], own[:, None])
        weights += sp.csr_array((products.ravel(), (rows.ravel(), columns.ravel())), weights.shape)
    if not weights.diagonal().all():
        weights = sp.eye_array(len(points), format="csr")
    return weights / weights.sum()


def _warn_of_hinge(geometry: Geometry, points: Ints) -> None:
    thin = [
        np.isin(one, points) for name, one in geometry.cells.items() if _is_thin(geometry, name)
    ]
    if any(one.any() for one in thin) and not any(one.all(axis=1).any() for one in thin):
        warn(
            "superelement",
            "an interface holds no rotations of shells and beams, so this one is a hinge; to "
            "carry moments, choose all nodes of a strip of cells",
        )


def _held_error() -> InputError:
    return InputError(
        "the supports hold every node of the interface, and this model has lost their rows, as "
        "those from CalculiX and from version 0.1 have; choose nodes that move"
    )
