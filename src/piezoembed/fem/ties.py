"""Bonding nodes to the nearest point of a surface whose mesh does not match."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from piezoembed.arrays import Bools, Floats, Ints, Sparse
from piezoembed.doubts import warn
from piezoembed.errors import InputError
from piezoembed.fem.mesh import Mesh, first_alike, joined
from piezoembed.fem.parts import Tie
from piezoembed.fem.selection import select_nodes
from piezoembed.fem.values import about, positive
from piezoembed.model.cells import CELL_TYPES, CellType

_GAP = 0.05
"""The default tolerance, as a share of a face's diameter."""
_NEGLIGIBLE_WEIGHT = 1e-7
_NEWTON_STEPS = 8


@dataclass(frozen=True, eq=False)
class Bond:
    """Row i of `weights` gives the values at ``nodes[i]`` from those of all nodes."""

    nodes: Ints
    weights: Sparse


def bond(mesh: Mesh, tie: Tie, number: int, notes: list[str]) -> tuple[Mesh, Bond]:
    """The tie's interpolation, and the mesh with the tied nodes moved onto the surface."""
    with about(f"tie {number}"):
        surface = np.zeros(len(mesh.points), bool)
        surface[select_nodes(mesh, tie.to)] = True
        nodes = select_nodes(mesh, tie.nodes)
        nodes = nodes[mesh.used[nodes] & ~surface[nodes]]
        if not nodes.size:
            raise InputError(
                "both sides are the same nodes; select each from its own body, "
                'as in { group = "patch", z = 1.0 }'
            )
        tolerance = None if tie.tolerance is None else positive(tie.tolerance, "tolerance")
        found = _interpolation(mesh, nodes, _faces(mesh, surface), tolerance)
    if len(found.nodes) < len(nodes):
        warn(
            "tie",
            f"tie {number}: {len(nodes) - len(found.nodes)} of {len(nodes)} nodes are not near "
            "the other surface, and stay free. Raise its tolerance, or select only those to bond",
        )
    faced = np.unique(found.weights.indices)
    if _spacing(mesh.points, found.nodes, nodes) > 1.5 * _spacing(mesh.points, faced, surface):
        warn(
            "tie",
            f"tie {number} bonds a coarse mesh to a finer surface, which can part from it "
            "between the nodes; swap the two sides",
        )
    points = mesh.points.copy()
    points[found.nodes] = found.weights @ mesh.points
    if (gap := np.linalg.norm(points - mesh.points, axis=1).max()) > 1e-6 * mesh.extent.max():
        fact = f"tie {number}: the nodes' gap of up to {gap:.3g}"
        if tie.adjust:
            notes.append(f"{fact} was closed by moving them")
        else:
            warn("tie", f"{fact} resists rigid rotation; let the tie adjust them, or close it")
    return replace(mesh, points=points) if tie.adjust else mesh, found


def linear_edges(mesh: Mesh) -> Bond:
    """The mid-side nodes that the file left out, each bonded to the two ends of its edge."""
    middles, ends = mesh.linear_edges[:, 0], mesh.linear_edges[:, 1:].ravel()
    entries = np.full(len(ends), 0.5), ends, np.arange(0, len(ends) + 1, 2)
    return Bond(middles, sp.csr_array(entries, (len(middles), len(mesh.points))))


def _spacing(points: Floats, nodes: Ints, among: Ints | Bools) -> float:
    """The usual distance from these nodes to their nearest neighbour."""
    return float(np.median(KDTree(points[among]).query(points[nodes], k=2)[0][:, 1]))


def _faces(mesh: Mesh, surface: Bools) -> dict[CellType, Ints]:
    """The faces whose corners are all on the surface, each once."""
    found = defaultdict(list)
    for name, nodes, _ in mesh.blocks(mesh.dimension):
        touching = nodes[surface[nodes].any(axis=1)]
        for kind, local in CELL_TYPES[name].faces:
            faces = touching[:, local]
            found[kind].append(faces[surface[faces[:, : len(kind.shape.corners)]].all(axis=1)])
    stacked = {kind: np.vstack(parts) for kind, parts in found.items() if any(map(len, parts))}
    if not stacked:
        raise InputError("the nodes of the second side do not make up a face of any cell")
    return {kind: faces[np.unique(first_alike(faces))] for kind, faces in stacked.items()}


def _interpolation(
    mesh: Mesh, nodes: Ints, faces: dict[CellType, Ints], tolerance: float | None
) -> Bond:
    near = [_near_faces(mesh.points, nodes, kind, some, tolerance) for kind, some in faces.items()]
    candidates = joined([one.nodes for one, _ in near])
    if not candidates.size:
        raise InputError("no node is near the other surface; check the sides, or raise tolerance")
    order = np.lexsort((np.concatenate([gaps for _, gaps in near]), candidates))
    tied, nearest = np.unique(candidates[order], return_index=True)
    return Bond(tied, sp.vstack([one.weights for one, _ in near], format="csr")[order[nearest]])


def _near_faces(
    points: Floats, nodes: Ints, kind: CellType, faces: Ints, tolerance: float | None
) -> tuple[Bond, Floats]:
    """Every pair of a node and a face within the tolerance, and their distance."""
    centres = points[faces].mean(axis=1)
    radii = np.linalg.norm(points[faces] - centres[:, None], axis=2).max(axis=1)
    reach = 2 * _GAP * radii if tolerance is None else np.full(len(faces), tolerance)
    hits = KDTree(points[nodes]).query_ball_point(centres, 1.1 * radii + reach)
    face, node = np.repeat(np.arange(len(faces)), list(map(len, hits))), nodes[joined(list(hits))]
    apart = (faces[face] != node[:, None]).all(axis=1)
    face, node = face[apart], node[apart]
    offsets = points[faces[face]] - points[node, None]
    foot = project(kind, offsets)
    inside = _clamped(kind, foot)
    gaps = np.linalg.norm(np.einsum("pa,pak->pk", kind.values(inside), offsets), axis=1)
    # Just past an edge the face is extended, so that the node need not move sideways.
    beyond = np.abs(foot - inside).max(axis=1, initial=0.0)
    close = (gaps <= reach[face]) & (beyond <= 0.25)
    weights = kind.values(foot[close])
    weights[np.abs(weights) < _NEGLIGIBLE_WEIGHT] = 0
    weights /= weights.sum(axis=1, keepdims=True)
    pointers = kind.size * np.arange(len(weights) + 1)
    shape = (len(weights), len(points))
    matrix = sp.csr_array((weights.ravel(), faces[face[close]].ravel(), pointers), shape)
    matrix.eliminate_zeros()
    return Bond(node[close], matrix), gaps[close]


def project(kind: CellType, offsets: Floats) -> Floats:
    """Reference coordinates of each face's point nearest to the origin, by Gauss-Newton."""
    foot = np.tile(kind.nodes.mean(axis=0), (len(offsets), 1))
    for _ in range(_NEWTON_STEPS):
        tangents = kind.gradients(foot).mT @ offsets
        miss = (kind.values(foot)[:, None] @ offsets).mT
        metric = tangents @ tangents.mT
        size = np.einsum("pkk->p", metric)[:, None, None]
        metric += (1e-12 * size + 1e-300) * np.eye(kind.dimension)  # a collapsed face is singular
        foot = np.clip(foot - np.linalg.solve(metric, tangents @ miss)[..., 0], -2.0, 2.0)
    return foot


def _clamped(kind: CellType, foot: Floats) -> Floats:
    if len(kind.shape.corners) != 3:
        return np.clip(foot, -1.0, 1.0)
    shares = np.maximum(np.column_stack([foot, 1 - foot.sum(axis=1)]), 0.0)
    return np.asarray(shares[:, :2] / shares.sum(axis=1, keepdims=True))
