"""Values between the nodes: at any point, and along a straight line."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from piezoembed.arrays import Bools, Floats, Ints, Numbers, Sparse
from piezoembed.fem.amplitudes import in_phase, peak_length, phase_turn, von_mises
from piezoembed.fem.mesh import joined
from piezoembed.fem.recovery import corner_type
from piezoembed.fem.ties import project
from piezoembed.model.cells import CELL_TYPES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from piezoembed.charts.figure import Target

_OUTSIDE = 1e-4
"""So far outside a cell, as a share of its size, a point still counts as inside."""
_SEARCH_POINTS = 201
_PARTS, _SEARCHES = 16, 4
"""An end or a node is found by cutting its interval into so many parts, so many times."""
_STILL = 1e-6
"""A motion this small, beside the model's largest, is the error of the eigensolve."""


@dataclass(frozen=True, eq=False)
class LineFields:
    """The fields at evenly spaced points of a line. They are NaN where it crosses a gap.

    Attributes
    ----------
    points : (points, 3) array
        In the mesh's unit, from where the line enters the model to where it leaves.
    direction : (3,) array
        The unit vector along which `motion` is taken.
    nodes : (nodes, 3) array
        The points at which `motion` changes sign, at the instant when it is largest.
    displacement, strain, stress, electric_field : arrays
        As in `Fields`, with a row for each point.
    at_corner : (points,) array
        Which points are within a cell of a corner, where the values may not converge.
    """

    points: Floats
    direction: Floats
    nodes: Floats
    displacement: Numbers
    strain: Numbers
    stress: Numbers
    electric_field: Numbers
    at_corner: Bools
    largest: float
    """The largest displacement in the whole model."""
    unit: str

    @property
    def distance(self) -> Floats:
        """From the first point, in the mesh's unit."""
        return np.asarray(np.linalg.norm(self.points - self.points[0], axis=1))

    @property
    def motion(self) -> Numbers:
        """The displacement along `direction`."""
        return np.asarray(self.displacement @ self.direction)

    @property
    def von_mises(self) -> Floats:
        """Its peak over the cycle."""
        return von_mises(self.stress)

    @property
    def gain(self) -> float | None:
        """The amplitude of `motion` at the end over that at the start; None if that is still."""
        start, end = np.abs(self.motion[[0, -1]])
        if start <= _STILL * self.largest:
            return None
        return float(end / start) if end > _STILL * self.largest else 0.0

    def plot(self, *, ax: Target = None) -> Axes:
        """Draw the motion with its nodes, the von Mises stress and any electric field."""
        from piezoembed.charts.fields import plot_line

        curves = {"displacement": in_phase(self.motion), "von_mises": self.von_mises}
        if np.nan_to_num(self.electric_field).any():
            curves["electric_field"] = peak_length(self.electric_field)
        return plot_line(self.points, self.nodes, self.direction, curves, self.unit, ax)

    def __repr__(self) -> str:
        return f"<LineFields: {len(self.points):,} points, {len(self.nodes)} nodes of the motion>"


def locate(points: Floats, cells: Mapping[str, Ints], at: Floats) -> tuple[Ints, Sparse]:
    """Each pair of a point `at` and a cell that holds it: the point's place, and the weights.

    A row of weights gives the value there from those at `points`.
    """
    tree, places, weights = KDTree(at), [], []
    for name, nodes in cells.items():
        kind, corners = CELL_TYPES[name], points[nodes]
        low, high = corners.min(axis=1), corners.max(axis=1)
        centres, sizes = (low + high) / 2, np.linalg.norm(high - low, axis=1)
        room = (high - low) * (0.5 if kind.is_linear else 0.75) + _OUTSIDE * sizes[:, None]
        reach = np.linalg.norm(room, axis=1)
        near = np.flatnonzero(tree.query(centres, distance_upper_bound=reach.max())[0] <= reach)
        hits = tree.query_ball_point(centres[near], reach[near])
        cell, place = np.repeat(near, list(map(len, hits))), joined(list(hits))
        boxed = (np.abs(at[place] - centres[cell]) <= room[cell]).all(axis=1)
        cell, place = cell[boxed], place[boxed]
        offsets = corners[cell] - at[place, None]
        local = project(kind, offsets)
        values = kind.values(local)
        miss = np.linalg.norm(np.einsum("pa,pak->pk", values, offsets), axis=1)
        inside = corner_type(kind).values(local).min(axis=1) >= -_OUTSIDE
        inside &= miss <= _OUTSIDE * sizes[cell]
        pointers = kind.size * np.arange(inside.sum() + 1)
        entries = values[inside].ravel(), nodes[cell[inside]].ravel(), pointers
        places.append(place[inside])
        weights.append(sp.csr_array(entries, (inside.sum(), len(points))))
    return joined(places), sp.vstack(weights, format="csr")


class Ray:
    """The straight line through two `ends`, with the few cells that it may cross.

    A place on it is the share of the way from the first end to the second.
    """

    def __init__(self, points: Floats, cells: Mapping[str, Ints], ends: Floats) -> None:
        self._points, self._start, self._span = points, ends[0], ends[1] - ends[0]
        self._cells, offsets = {}, points - ends[0]
        self._places = offsets @ self._span / (self._span @ self._span)
        across = offsets - np.outer(self._places, self._span)
        for name, nodes in cells.items():
            low, high = across[nodes].min(axis=1), across[nodes].max(axis=1)
            room = 0.3 * np.linalg.norm(high - low, axis=1, keepdims=True)
            self._cells[name] = nodes[((low <= room) & (high >= -room)).all(axis=1)]

    def at(self, places: Floats) -> Floats:
        return np.asarray(self._start + places[:, None] * self._span)

    def locate(self, places: Floats) -> tuple[Ints, Sparse]:
        return locate(self._points, self._cells, self.at(places))

    def inside(self) -> tuple[float, float] | None:
        """Between its ends, where it first enters the cells and last leaves; None if never."""
        reached = self._places[joined(list(self._cells.values()))]
        if not reached.size:
            return None
        low, high = np.clip([reached.min(), reached.max()], 0, 1)
        places = np.linspace(low, high, _SEARCH_POINTS)
        found = places[self.locate(places)[0]]
        if not found.size or low == high:
            return None
        first = self._last_inside(found.min(), low, places[0] - places[1])
        last = self._last_inside(found.max(), high, places[1] - places[0])
        return (first, last) if first < last else None

    def zeros(self, nodal: Numbers, places: Floats, motion: Numbers, largest: float) -> Floats:
        """The points at which the `motion` that `nodal` values give at `places` changes sign."""
        turn = phase_turn(motion)
        nodal, motion = (turn * nodal).real, (turn * motion).real
        kept = ~(np.abs(motion) <= _STILL * largest)  # a gap stays, and parts its two ends
        motion, places = motion[kept], places[kept]
        before = np.flatnonzero(motion[:-1] * motion[1:] < 0)
        start, width = places[before], np.diff(places)[before]
        for _ in range(_SEARCHES if before.size else 0):
            width = width / _PARTS
            trials = start[:, None] + width[:, None] * np.arange(_PARTS)
            found, weights = self.locate(trials.ravel())
            signs = np.zeros(trials.shape)
            signs.flat[found] = weights @ nodal
            steps = np.where(signs * motion[before, None] > 0, np.arange(_PARTS), 0).max(axis=1)
            start = start + steps * width
        return self.at(start + width / 2)

    def _last_inside(self, place: float, limit: float, step: float) -> float:
        for _ in range(_SEARCHES if place != limit else 0):
            step /= _PARTS
            place += step * self.locate(place + step * np.arange(_PARTS))[0].max(initial=0)
        return float(place)


def main_direction(tangent: Floats, displacement: Numbers) -> Floats:
    """That of the line, unless the motion is mostly across it, as in bending."""
    moving = np.nan_to_num(displacement)
    sizes = np.linalg.norm(moving, axis=0)
    if np.linalg.norm(moving @ tangent) >= 0.5 * sizes.max():
        return tangent
    return np.asarray(np.eye(3)[sizes.argmax()])
