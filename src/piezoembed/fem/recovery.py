"""From the values at the cells' quadrature points to those at the nodes.

Strain, stress and field jump between materials, and across an electrode inside one. So the mesh
is cut there: a node gets a *side* for each part that meets at it, and only the cells of one side
are averaged.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from piezoembed.arrays import Bools, Floats, Ints, Numbers
from piezoembed.fem.cells import PartCells
from piezoembed.fem.elements import ANALYSES, Section, point_values, stiffness_rule
from piezoembed.fem.faces import outer_patches
from piezoembed.fem.mesh import joined
from piezoembed.fem.selection import select_cells
from piezoembed.linalg.threads import worked_ahead
from piezoembed.model import Geometry, Model
from piezoembed.model.cells import CELL_TYPES, CellType

_NODES_PER_CHUNK = 8192
_SHARP = np.cos(np.radians(35))
"""Faces that meet at a smaller angle are the facets of a smooth surface."""


class CutBlock(NamedTuple):
    """A section, its region's place, and the side (e, a) at each node of its cells."""

    region: int
    section: Section
    sides: Ints


class _FacesAtNodes(NamedTuple):
    """A row for each node of each face. `inward` points from the node to the face's centre.

    A face is supported if it is fixed in some direction, and held if it is clamped or bonded.
    """

    sides: Ints
    normals: Floats
    inward: Floats
    is_supported: Bools
    is_held: Bools
    is_electrode: Bools


@dataclass(frozen=True, eq=False)
class CutMesh:
    """A model's cells, cut apart wherever the fields jump.

    Attributes
    ----------
    nodes : (sides,) array
        The node of each side, as an index into the geometry's points.
    electrodes : (nodes,) array
        The electrode that each node is on, from 1; 0 for none.
    names, materials : sequences of str
        Of each region.
    """

    geometry: Geometry
    blocks: Sequence[CutBlock]
    nodes: Ints
    electrodes: Ints
    names: Sequence[str]
    materials: Sequence[str]

    @classmethod
    def of(cls, model: Model, cells: PartCells) -> CutMesh:
        geometry = model.geometry
        assert geometry is not None
        by_region = replace(cells, parts=[str(place) for place in range(len(cells.regions))])
        found = [(int(key), x) for key, own in by_region.sections(model).items() for x in own]
        laws: dict[Hashable, int] = {}
        keys = []
        for region, section in found:
            law = laws.setdefault((cells.parts[region], _law_of(section)), len(laws))
            keys.append(law * len(geometry.points) + section.nodes.astype(np.int64))
        electrodes = _electrode_numbers(model)
        sections = [section for _, section in found]
        _, first, sides = np.unique(
            _parted_at(electrodes, sections, keys), return_index=True, return_inverse=True
        )
        parts = np.split(sides, np.cumsum([one.nodes.size for one in sections])[:-1])
        blocks = [
            CutBlock(region, section, part.reshape(section.nodes.shape))
            for (region, section), part in zip(found, parts, strict=True)
        ]
        nodes = joined([one.nodes for one in sections])[first]
        return cls(geometry, blocks, nodes, electrodes, _region_names(cells), cells.parts)

    @cached_property
    def points(self) -> Floats:
        """Of each side, in the model's unit."""
        return np.asarray(self.geometry.points[self.nodes])

    @cached_property
    def cells(self) -> dict[str, Ints]:
        """The sides of all cells, by type."""
        return self.by_type([block.sides for block in self.blocks])

    @cached_property
    def region_sides(self) -> list[Ints]:
        """The sides of each region."""
        own: list[list[Ints]] = [[] for _ in self.names]
        for block in self.blocks:
            own[block.region].append(block.sides)
        return [np.unique(joined(parts)) for parts in own]

    def by_type(self, arrays: Sequence[Numbers]) -> dict[str, Numbers]:
        """An array for each block, joined for each cell type."""
        found: dict[str, list[Numbers]] = {}
        for block, array in zip(self.blocks, arrays, strict=True):
            found.setdefault(block.section.kind.name, []).append(array)
        return {name: np.concatenate(parts) for name, parts in found.items()}

    def recover(self, nodal: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        """Strain, stress and electric field at each side, from ux, uy, uz and φ at each node."""
        points, analysis = self.geometry.points, ANALYSES[self.geometry.analysis]

        def summed(chunk: tuple[CutBlock, slice]) -> tuple[Ints, Numbers]:
            (_, section, sides), rows = chunk
            nodes, rule = section.nodes[rows], stiffness_rule(section)
            gradients, fluxes = point_values(section, points[nodes], analysis, nodal[nodes])
            inside = np.concatenate([gradients, fluxes[..., :6]], axis=2)
            at_nodes = extrapolation(section.kind, rule is section.kind.reduced_rule) @ inside
            own, places = np.unique(sides[rows].ravel(), return_inverse=True)
            summing = sp.csc_array((np.ones(nodes.size), places, np.arange(nodes.size + 1)))
            return own, summing @ at_nodes.reshape(nodes.size, -1)

        means = np.zeros((len(self.nodes), 15), nodal.dtype)
        for sides, sums in worked_ahead(summed, list(self._chunks())):
            means[sides] += sums
        means /= np.bincount(joined([block.sides for block in self.blocks]))[:, None]
        return means[:, :6], means[:, 9:], 0.0 - means[:, 6:9]

    @cached_property
    def near_corners(self) -> Bools:
        """Which sides share a cell with a point where the exact stress or field may be infinite."""
        corners, near = self._corners(), np.zeros(len(self.nodes), bool)
        for sides in self.cells.values():
            near[sides[corners[sides].any(axis=1)]] = True
        return near

    def _corners(self) -> Bools:
        """Sharp inner corners, point supports, and the rims of bonds, clamps and electrodes.

        An electrode that ends at an edge of the body has no such rim.
        """
        faces = _FacesAtNodes(*map(np.concatenate, zip(*self._faces(), strict=True)))
        corners = np.asarray(self._supported_axes[self.nodes].any(axis=1))
        corners[faces.sides[faces.is_supported]] = False
        # A face that is only partly fixed is a plane of symmetry, or the axis, and so no surface.
        real = np.flatnonzero(faces.is_held | ~faces.is_supported)
        entries = np.ones(len(real), bool), (real, faces.sides[real])
        members = sp.csr_array(entries, (len(faces.sides), len(self.nodes)))
        one, other = sp.triu(members @ members.T, 1, "coo").coords

        def dots(first: Floats, second: Floats) -> Floats:
            return np.asarray(np.einsum("pk,pk->p", first, second))

        normals, inward, is_held = faces.normals, faces.inward, faces.is_held
        is_sharp = dots(normals[one], normals[other]) < _SHARP
        heights = dots(normals[one], inward[other]), dots(normals[other], inward[one])
        is_corner = is_held[one] != is_held[other]
        is_corner |= is_sharp & (is_held[one] | (np.minimum(*heights) > -1e-6))
        is_corner |= ~is_sharp & (faces.is_electrode[one] != faces.is_electrode[other])
        corners[faces.sides[one[is_corner]]] = True
        return corners

    @cached_property
    def _still_axes(self) -> Bools:
        """(nodes, dimension): the axes along which a node cannot move."""
        is_still = np.diff(self.geometry.expansion.indptr).reshape(-1, 4) == 0
        return np.asarray(is_still[:, : ANALYSES[self.geometry.analysis].dimension])

    @cached_property
    def _supported_axes(self) -> Bools:
        """The same, without any axis along which the whole model is held."""
        return np.asarray(self._still_axes & ~self._still_axes[self.nodes].all(axis=0))

    def _faces(self) -> Iterator[_FacesAtNodes]:
        """The outer faces, and those of the cuts."""
        expansion, is_shared = self.geometry.expansion, np.bincount(self.nodes) > 1
        for patch in outer_patches(self.points, self.cells, np.ones(len(self.nodes), bool), False):
            whole = patch.areas.sum(axis=1) > 1e-9 * patch.areas.max()  # not collapsed
            sides, normals = (
                patch.nodes[whole],
                patch.normals[whole][:, patch.values.argmax(axis=0)],
            )
            nodes, points = self.nodes[sides], self.points[sides]
            inward = points.mean(axis=1, keepdims=True) - points
            inward /= np.linalg.norm(inward, axis=2).max(axis=1)[:, None, None]
            columns = (4 * nodes[..., None] + np.arange(3)).ravel()
            across = sp.csr_array(
                (normals.ravel(), columns, 3 * np.arange(nodes.size + 1)),
                (nodes.size, expansion.shape[0]),
            )
            motions = abs(across @ expansion).sum(axis=1).reshape(nodes.shape)
            on = self.electrodes[nodes]
            flags = (
                (motions.max(axis=1) < 1e-6) | self._supported_axes[nodes].all(axis=1).any(axis=1),
                self._still_axes[nodes].all(axis=(1, 2)) | is_shared[nodes].all(axis=1),
                (on[:, 0] > 0) & (on == on[:, :1]).all(axis=1),
            )
            yield _FacesAtNodes(
                sides.ravel(),
                normals.reshape(-1, 3),
                inward.reshape(-1, 3),
                *(np.repeat(flag, sides.shape[1]) for flag in flags),
            )

    def _chunks(self) -> Iterator[tuple[CutBlock, slice]]:
        for block in self.blocks:
            step = _NODES_PER_CHUNK // block.section.kind.size
            for start in range(0, len(block.sides), step):
                yield block, slice(start, start + step)


def corner_type(kind: CellType) -> CellType:
    """The first-order cell of the same shape."""
    return next(one for one in CELL_TYPES.values() if one.shape is kind.shape and one.is_linear)


@cache
def extrapolation(kind: CellType, is_reduced: bool) -> Floats:
    """(nodes, quadrature points): the values at the nodes of a least-squares fit.

    It has the cell's own shape functions where the points determine them, else those of its
    corners, else a constant. Values taken at the nodes themselves would be infinite on the axis
    and in a collapsed cell, and would show the strains that reduced integration leaves out.
    """
    points, weights = (kind.reduced_rule if is_reduced else None) or kind.rule
    roots = np.sqrt(weights)
    for space in (kind, corner_type(kind)):
        basis = roots[:, None] * space.values(points)
        if np.linalg.matrix_rank(basis) == space.size:
            return np.asarray(space.values(kind.nodes) @ np.linalg.pinv(basis) * roots)
    return np.tile(weights / weights.sum(), (kind.size, 1))


def _law_of(section: Section) -> Hashable:
    """Equal for sections between which the fields are continuous."""
    axes = section.axes
    moduli = section.material.moduli(axes.turn)
    scale = np.sqrt(np.abs(np.diag(moduli))) + 1e-100
    constants = (
        *np.round(moduli / np.outer(scale, scale), 9).flat,
        *scale.astype(np.float32).tolist(),
    )
    return constants, section.thickness, axes.is_fixed or (axes.system, *axes.origin, *axes.axis)


def _electrode_numbers(model: Model) -> Ints:
    assert model.geometry is not None
    weights = sp.coo_array(model.geometry.expansion[3::4][:, model.dofs.interior :])
    numbers = np.zeros(len(model.geometry.points), int)
    whole = np.abs(weights.data - 1) < 1e-6
    numbers[weights.row[whole]] = weights.col[whole] + 1
    return numbers


def _parted_at(electrodes: Ints, sections: Sequence[Section], keys: Sequence[Ints]) -> Ints:
    """The `keys` of the cells' nodes end to end, with new ones for each face of an electrode.

    Around a node on an electrode, the cells of one face are linked by their nodes off it.
    """
    flat, entries, links, start = joined(keys), [], [], 0
    for section, own in zip(sections, keys, strict=True):
        on = electrodes[section.nodes] * section.material.is_dielectric
        cell, place = np.nonzero(on)
        entry, other = np.nonzero(on[cell] != on[cell, place, None])
        entries.append(start + (cell * on.shape[1] + place)[entry])
        links.append(own[cell, place][entry] * len(electrodes) + section.nodes[cell[entry], other])
        start += own.size
    parted, rows = np.unique(joined(entries), return_inverse=True)
    if parted.size:
        columns = len(parted) + np.unique(joined(links), return_inverse=True)[1]
        graph = sp.coo_array((np.ones(len(rows), bool), (rows, columns)), (columns.max() + 1,) * 2)
        faces = connected_components(graph, directed=False)[1][: len(parted)]
        flat[parted] = flat.max() + 1 + faces.astype(np.int64)
    return flat


def _region_names(cells: PartCells) -> list[str]:
    """The groups that a region was chosen by, or one that has its very cells, or its material."""
    mesh, names = cells.mesh, []
    solids = [one for one in mesh.groups if one.dimension == mesh.dimension]
    titles = {np.unique(joined([one.cells])).tobytes(): one.title for one in reversed(solids)}
    for region, material in zip(cells.regions, cells.parts, strict=True):
        words = region.cells if isinstance(region.cells, list | tuple) else [region.cells]
        if all(isinstance(word, str) and word != "all" for word in words):
            names.append(", ".join(map(str, words)))
        else:
            chosen = joined([np.flatnonzero(select_cells(mesh, region.cells))])
            names.append(titles.get(chosen.tobytes(), material))
    return names
