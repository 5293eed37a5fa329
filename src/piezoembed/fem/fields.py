"""Strain, stress and electric field at the nodes of a model, and their peaks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from piezoembed.arrays import Floats, Ints, Numbers
from piezoembed.doubts import RunWarning
from piezoembed.errors import InputError, counted, suggest
from piezoembed.fem import amplitudes, lines, values
from piezoembed.fem.lines import LineFields
from piezoembed.fem.recovery import CutMesh
from piezoembed.model.tiles import Tiles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from piezoembed.charts.figure import Target

QUANTITIES = ("displacement", "von_mises", "principal_stress", "electric_field")
"""Those that have one size at a node, and so a peak and a picture."""
MAX_LINE_POINTS = 100_000


class Peak(NamedTuple):
    """The largest value of a quantity, its position in the mesh's unit, and its node's label.

    `at_corner` marks one within a cell of a corner where the exact value may be infinite, so that
    a finer mesh would give a larger one.
    """

    value: float
    position: tuple[float, ...]
    node: int
    at_corner: bool


class Drive(NamedTuple):
    """The input of a response, such as "voltage top", and its amplitude."""

    name: str
    amplitude: float
    unit: str


@dataclass(frozen=True, eq=False)
class SideFields:
    """Values that were averaged within one material, with a row for each of `nodes`.

    `nodes` are indices into the model's ``geometry.points``. One comes twice if the fields jump
    there, as on an electrode inside a region.
    """

    nodes: Ints
    displacement: Numbers
    strain: Numbers
    stress: Numbers
    electric_field: Numbers

    @cached_property
    def von_mises(self) -> Floats:
        return amplitudes.von_mises(self.stress)

    @cached_property
    def principal_stress(self) -> Floats:
        return amplitudes.principal_stress(self.stress)

    def size_of(self, quantity: str) -> Floats:
        """One of `QUANTITIES` at its peak over the cycle."""
        own = getattr(self, values.choice(quantity, "the quantity", QUANTITIES))
        return np.asarray(own if own.ndim == 1 else amplitudes.peak_length(own))

    def __getitem__(self, rows: Ints) -> SideFields:
        parts = self.nodes, self.displacement, self.strain, self.stress, self.electric_field
        return SideFields(*(part[rows] for part in parts))

    def __repr__(self) -> str:
        return f"<SideFields at {counted(len(self.nodes), 'node')}>"


@dataclass(frozen=True, eq=False)
class Fields:
    """The fields of one shape, as `fields` gives them: amplitudes, in global axes and in SI.

    Rows follow the model's ``geometry.points``. Where materials meet, a node has the strain and
    stress of the side with the larger von Mises stress, and the stronger electric field. `region`
    gives each side's own. In an axisymmetric model, x is radial, y axial and z around the axis.

    Attributes
    ----------
    strain, stress : (nodes, 6) arrays
        In IEEE order: xx, yy, zz, yz, xz, xy.
    von_mises, principal_stress : (nodes,) arrays
        Their peaks over the cycle.
    electric_field, displacement : (nodes, 3) arrays
    potential : (nodes,) array
        It is zero outside the dielectrics, and so is the electric field.
    hz : float or None
        The frequency of the mode or the response.
    drive : Drive or None
        For a response, the `name`, `amplitude` and `unit` of the input that gives these fields.
    embedded_stiffness : float
        What the update adds to the energy of this shape, relatively. It belongs to no material,
        and so is in no stress.
    warnings : tuple of RunWarning
    """

    cut: CutMesh
    sides: SideFields
    displacement: Numbers
    potential: Numbers
    hz: float | None = None
    drive: Drive | None = None
    embedded_stiffness: float = 0.0
    warnings: tuple[RunWarning, ...] = ()

    @classmethod
    def of(cls, cut: CutMesh, nodal: Numbers) -> Fields:
        """From ux, uy, uz and the potential at each node."""
        sides = SideFields(cut.nodes, nodal[cut.nodes, :3], *cut.recover(nodal))
        return cls(cut, sides, nodal[:, :3], nodal[:, 3])

    @cached_property
    def strain(self) -> Numbers:
        """(nodes, 6) in the order xx, yy, zz, yz, xz, xy, with engineering shear strains."""
        return self._at_nodes(self.sides.strain, "von_mises")

    @cached_property
    def stress(self) -> Numbers:
        """(nodes, 6) in the same order, with the piezoelectric part: cE S − eᵀ E."""
        return self._at_nodes(self.sides.stress, "von_mises")

    @cached_property
    def electric_field(self) -> Numbers:
        """(nodes, 3): −∇φ."""
        return self._at_nodes(self.sides.electric_field, "electric_field")

    @cached_property
    def von_mises(self) -> Floats:
        """(nodes,): the peak over the cycle."""
        return amplitudes.von_mises(self.stress)

    @cached_property
    def principal_stress(self) -> Floats:
        """(nodes,): the greatest tension on any plane during the cycle."""
        return self._at_nodes(self.sides.principal_stress, "principal_stress")

    @property
    def regions(self) -> tuple[str, ...]:
        """A name for each region of the design: its groups, or else its material."""
        return tuple(self.cut.names)

    def region(self, which: str | int) -> SideFields:
        """The values in a region, by its place from 0 or its name, or in a material."""
        return self.sides[self._sides_in(which)]

    def peak(self, quantity: str = "von_mises", region: str | int | None = None) -> Peak:
        """The largest "von_mises", "principal_stress", "electric_field" or "displacement"."""
        quantity = values.choice(quantity, "the quantity", QUANTITIES)
        sides = np.arange(len(self.cut.nodes)) if region is None else self._sides_in(region)
        sizes = self._sizes(quantity)[sides]
        # Of those that are equal by symmetry the first, whatever the rounding.
        side = int(sides[(sizes >= (1 - 1e-9) * sizes.max()).argmax()])
        geometry, node = self.cut.geometry, self.cut.nodes[side]
        return Peak(
            float(sizes.max()),
            tuple((geometry.points[node] / geometry.unit_length).tolist()),
            int(geometry.labels[node]),
            bool(quantity != "displacement" and sizes.any() and self.cut.near_corners[side]),
        )

    def along(
        self,
        start: ArrayLike,
        end: ArrayLike | None = None,
        direction: ArrayLike | None = None,
        *,
        points: int = 401,
    ) -> LineFields:
        """Interpolate along the part of a straight line that lies in the model.

        Parameters
        ----------
        start, end : positions in the mesh's unit
            "x", "y" or "z" alone is the line that way through the middle of the model, or the
            axis of an axisymmetric one.
        direction : "x", "y", "z" or a vector, optional
            Of the motion whose `gain` and `nodes` are wanted. By default that of the line, unless
            the motion is mostly across it.
        """
        if not isinstance(points, Integral) or not 2 <= int(points) <= MAX_LINE_POINTS:
            raise InputError(f"a line has from 2 to {MAX_LINE_POINTS:,} points, not {points!r:.60}")
        cut, geometry = self.cut, self.cut.geometry
        ends = self._line_ends(start, end)
        ray = lines.Ray(cut.points, cut.cells, ends)
        if (inside := ray.inside()) is None:
            low, high = map(self._spelled, (cut.points.min(axis=0), cut.points.max(axis=0)))
            raise InputError(
                f"the line from {self._spelled(ends[0])} to {self._spelled(ends[1])} misses the "
                f"model, which spans {low} to {high}; give two points of a line through its cells"
            )
        shares = np.linspace(*inside, points)
        places, weights = ray.locate(shares)
        # As at the nodes, the side with the larger value stands for an interface.
        by_stress = _largest(places, amplitudes.von_mises(weights @ self.sides.stress))
        by_field = _largest(places, amplitudes.peak_length(weights @ self.sides.electric_field))

        def read(nodal: Numbers, rows: Ints) -> Numbers:
            found = np.full((points, nodal.shape[1]), np.nan, nodal.dtype)
            found[places[rows]] = weights[rows] @ nodal
            return found

        displacement = read(self.sides.displacement, by_stress)
        if direction is None:
            along = lines.main_direction(values.direction(ends[1] - ends[0], "line"), displacement)
        else:
            along = values.direction(direction, "the direction")
        largest = float(self._sizes("displacement").max())
        nodes = ray.zeros(self.sides.displacement @ along, shares, displacement @ along, largest)
        return LineFields(
            ray.at(shares) / geometry.unit_length,
            along,
            nodes / geometry.unit_length,
            displacement,
            read(self.sides.strain, by_stress),
            read(self.sides.stress, by_stress),
            read(self.sides.electric_field, by_field),
            read(1.0 * cut.near_corners[:, None], by_stress)[:, 0] > 0.5,
            largest,
            geometry.unit,
        )

    def plot(self, *quantities: str, ax: Target = None) -> Axes:
        """Draw quantities that `peak` takes on the surface, with a ring around each peak.

        By default these are the displacement, the von Mises stress and any electric field.
        """
        from piezoembed.charts.fields import Contour, plot_contours
        from piezoembed.charts.shapes import MeshView

        if not quantities:
            quantities = ("displacement", "von_mises")
            if self.sides.electric_field.any():
                quantities += ("electric_field",)
        cut, tiles, contours = self.cut, self._tiles(), []
        motion = tiles.corners(amplitudes.in_phase(self.sides.displacement))
        for quantity in [values.choice(one, "the quantity", QUANTITIES) for one in quantities]:
            sizes = self._sizes(quantity)
            on_tiles = tiles.corners(np.tile(sizes[:, None], 3))[..., 0].mean(axis=1)
            place = np.array(self.peak(quantity).position) * cut.geometry.unit_length
            moved = motion if quantity == "displacement" else None
            contours.append(Contour(quantity, on_tiles, float(sizes.max()), place, moved))
        view = MeshView(tiles.corners(cut.points), tiles.outlined, tiles.flat)
        return plot_contours(view, contours, bool(cut.geometry.unit), ax)

    def __repr__(self) -> str:
        frequency = "" if self.hz is None else f" at {self.hz:.7g} Hz"
        peak = f"{self.sides.von_mises.max():.4g}{' Pa' if self.cut.geometry.unit else ''}"
        return f"<Fields{frequency}: {len(self.potential):,} nodes, von Mises up to {peak}>"

    def _sizes(self, quantity: str) -> Floats:
        """Kept, since a deck may have thousands of regions to find a peak in."""
        known: dict[str, Floats] = vars(self).setdefault("_known_sizes", {})
        if quantity not in known:
            known[quantity] = self.sides.size_of(quantity)
        return known[quantity]

    def _at_nodes(self, at_sides: Numbers, quantity: str) -> Numbers:
        """From the side with the most of this quantity. A node that is in no cell gets zeros."""
        sides = _largest(self.cut.nodes, self._sizes(quantity))
        nodal = np.zeros((len(self.potential), *at_sides.shape[1:]), at_sides.dtype)
        nodal[self.cut.nodes[sides]] = at_sides[sides]
        return nodal

    def _sides_in(self, which: str | int) -> Ints:
        cut = self.cut
        if not isinstance(which, str):
            if not (isinstance(which, Integral) and 0 <= int(which) < len(cut.names)):
                regions = counted(len(cut.names), "region")
                raise InputError(f"{which!r:.60} is not among the {regions}, which count from 0")
            return cut.region_sides[which]
        for names in (cut.names, cut.materials):
            if own := [x for x, name in zip(cut.region_sides, names, strict=True) if name == which]:
                return np.unique(np.concatenate(own))
        hint = suggest(which, [*cut.names, *cut.materials])
        raise InputError(f"there is no region or material {which!r}; {hint}")

    def _line_ends(self, start: ArrayLike, end: ArrayLike | None) -> Floats:
        """In the model's unit."""
        if isinstance(start, str) and end is None:
            low, high = self.cut.points.min(axis=0), self.cut.points.max(axis=0)
            axis, middle = values.direction(start, "the line"), (low + high) / 2
            if self.cut.geometry.analysis == "axisymmetric" and axis[1]:
                middle[0] = low[0]
            ends = middle + np.outer([-0.5, 0.5], axis * (high - low))
        else:
            given = values.position(start, "the line's start"), values.position(end, "its end")
            ends = self.cut.geometry.unit_length * np.array(given)
        if np.array_equal(*ends):
            raise InputError(f"the line starts and ends at {self._spelled(ends[0])}")
        return np.asarray(ends)

    def _spelled(self, point: Floats) -> str:
        return "(" + ", ".join(f"{x:.6g}" for x in point / self.cut.geometry.unit_length) + ")"

    def _tiles(self) -> Tiles:
        """Of the cut mesh, but without the faces of the cuts, which lie inside."""
        cut = self.cut
        tiles = Tiles.of(replace(cut.geometry, points=cut.points, cells=cut.cells))
        faces, shown = [], []
        for sides, weights in tiles.faces:
            nodes = np.sort(cut.nodes[sides], axis=1)
            _, places, counts = np.unique(nodes, axis=0, return_inverse=True, return_counts=True)
            faces.append((sides[counts[places] == 1], weights))
            shown.append(np.repeat(counts[places] == 1, len(weights) // 4))
        return Tiles(faces, tiles.outlined[np.concatenate(shown)], tiles.flat)


def _largest(groups: Ints, sizes: Floats) -> Ints:
    """For each value in `groups`, the place of its largest size."""
    order = np.lexsort((-sizes, groups))
    return np.asarray(order[np.unique(groups[order], return_index=True)[1]])
