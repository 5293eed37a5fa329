"""Loads that act on many nodes: a motion of the base, and a force or a pressure on a face."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from piezoembed.arrays import Bools, Floats
from piezoembed.doubts import warn
from piezoembed.errors import InputError, suggest
from piezoembed.fem import Mesh
from piezoembed.fem.design import group_labels, group_names
from piezoembed.fem.faces import face_integrals
from piezoembed.fem.selection import select_nodes
from piezoembed.model import Component, Geometry, Model, Sensor

Direction = str | Sequence[float]
AXES = (Component.X, Component.Y, Component.Z)


class Load(ABC):
    """A pattern of forces. As an output it gives the motion on which that pattern does work."""

    quantities: ClassVar[tuple[str, str]] = ("force", "displacement")
    """What it is as an input, and as an output; empty if it cannot be read."""

    @property
    @abstractmethod
    def place(self) -> str:
        """The end of its name."""

    @abstractmethod
    def forces(self, model: Model) -> Floats:
        """The force on each of the model's rows, for one unit of the load."""


@dataclass(frozen=True)
class BaseAcceleration(Load):
    """An input: all supports accelerate together along "x", "-z" or a vector.

    Motions are then relative to the supports, unless an `Output` asks for an absolute one.
    """

    direction: Direction
    quantities = ("base acceleration", "")

    def __post_init__(self) -> None:
        translation(self.direction)

    @property
    def place(self) -> str:
        return _spelled(self.direction)

    def forces(self, model: Model) -> Floats:
        along, geometry = translation(self.direction), model.geometry
        if geometry and geometry.analysis == "axisymmetric" and along[[0, 2]].any():
            raise InputError("the base of an axisymmetric model can move only along y, its axis")
        if geometry is None or geometry.nodal_masses is None:
            forces = -(model.mass @ _rigid_motion(model, along))
        else:
            forces = _on_rows(model, -geometry.nodal_masses[:, None] * along)
            if model.mass.core.any():
                motion = _accelerations(model, forces)
                forces += model.basis @ (model.mass.core @ (model.basis.T @ motion))
        if not forces.any():
            raise InputError(f"no mass of the model is free to move along {self.place}")
        return np.asarray(forces)


@dataclass(frozen=True)
class Face(Load):
    """A force spread evenly over a face; as an output, the face's mean displacement.

    Parameters
    ----------
    nodes : mapping, list or str
        The face's nodes: by position or label as for a `Support`, such as ``{"x": 100}``, or the
        name of an electrode or of a group of the mesh.
    direction : str or sequence of float
        Such as "z" or "-x", or a vector.
    """

    nodes: Any
    direction: Direction

    def __post_init__(self) -> None:
        translation(self.direction)

    @property
    def place(self) -> str:
        return f"{_described(self.nodes)}:{_spelled(self.direction)}"

    def forces(self, model: Model) -> Floats:
        areas = _integrals(model, self.nodes)[0]
        return _on_rows(model, areas[:, None] / areas.sum() * translation(self.direction))


@dataclass(frozen=True)
class Pressure(Load):
    """A pressure that pushes on a face; as an output, the volume by which the face moves in.

    `nodes` chooses the face as for a `Face`.
    """

    nodes: Any
    quantities = ("pressure", "volume")

    @property
    def place(self) -> str:
        return _described(self.nodes)

    def forces(self, model: Model) -> Floats:
        outward, geometry = _integrals(model, self.nodes)[1], _geometry(model)
        if geometry.analysis.startswith("plane"):
            if geometry.thickness is None:
                raise InputError(
                    "the regions of this plane model differ in thickness, so the area of a face "
                    "is not known; give the total force with a Face"
                )
            outward = geometry.thickness * outward
        return _on_rows(model, -outward)


def translation(direction: Direction) -> Floats:
    """The unit vector of a direction."""
    weights = Sensor(0, direction).weights()
    if weights.keys() - set(AXES):
        raise InputError(f"the direction must be x, y, z or a vector, not {direction!r}")
    return np.array([weights.get(axis, 0.0) for axis in AXES])


def unit_translations(model: Model, needed_by: str) -> Floats:
    """The model's rows in a rigid motion along x, y and z: (rows, 3)."""
    translations = model.dofs.components[:, None] == np.array(AXES)
    if not translations.any():
        raise InputError(f"{needed_by} needs the direction of each row; give a dof map")
    return np.asarray(translations, float)


def _spelled(value: Any, separator: str = ",") -> str:
    """A word, a label or some numbers, as a part of a name."""
    if isinstance(value, str | int | np.integer):
        return str(value)
    parts = np.array(value, dtype=object).ravel()
    return separator.join(f"{part:g}" if np.isreal(part) else str(part) for part in parts)


def _described(nodes: Any) -> str:
    if isinstance(nodes, list | tuple):
        return "+".join(map(_described, nodes))
    if not isinstance(nodes, Mapping):
        return nodes if isinstance(nodes, str) else "face"
    return ",".join(
        f"{key}={_spelled(value, '..')}" if np.size(value) <= 6 else key
        for key, value in nodes.items()
    )


def _on_rows(model: Model, nodal_forces: Floats) -> Floats:
    return np.asarray(model.expansion().T @ np.pad(nodal_forces, ((0, 0), (0, 1))).ravel())


def _rigid_motion(model: Model, along: Floats) -> Floats:
    """A translation of the rows, for a model that does not know the mass at its supports."""
    motion = unit_translations(model, "a base acceleration") @ along
    if model.sparse_mass.count_nonzero() > model.massive.sum():
        warn(
            "load",
            "the model does not hold the mass that couples its supports to the free rows, so the "
            "base load lacks that part of the cells at the supports; a model that is assembled "
            "from its mesh has it",
        )
    return np.asarray(motion)


def _accelerations(model: Model, forces: Floats) -> Floats:
    """M⁻¹ f with the sparse M, from which an updated modal mass takes its share of the load."""
    diagonal = np.where(model.massive, model.sparse_mass.diagonal(), np.inf)
    return np.asarray(cg(model.sparse_mass, forces, rtol=1e-12, M=sp.diags_array(1 / diagonal))[0])


def _geometry(model: Model) -> Geometry:
    if model.geometry is None:
        raise InputError("a model from matrices has no faces; apply forces at its nodes")
    return model.geometry


def _integrals(model: Model, nodes: Any) -> tuple[Floats, Floats]:
    geometry = _geometry(model)
    mesh = Mesh(geometry.points / geometry.unit_length, geometry.cells, labels=geometry.labels)
    if mesh.dimension == 2 and not geometry.analysis:
        raise InputError(
            "this plane model was saved without its kind of analysis, which a load on a face "
            "needs; run its job again"
        )
    chosen = _chosen(model, mesh, nodes)
    axisymmetric = geometry.analysis == "axisymmetric"
    areas, outward = face_integrals(geometry.points, geometry.cells, chosen, axisymmetric)
    if not areas.any():
        raise InputError(
            f"the {chosen.sum()} nodes of {_described(nodes)!r} cover no whole face of a cell on "
            "the surface; widen the choice, or use a force at a node"
        )
    return areas, outward


def _chosen(model: Model, mesh: Mesh, nodes: Any) -> Bools:
    if isinstance(nodes, list | tuple) and nodes:
        return np.asarray(np.any([_chosen(model, mesh, one) for one in nodes], axis=0))
    if not isinstance(nodes, str) or nodes == "all":
        return np.isin(np.arange(len(mesh.points)), select_nodes(mesh, nodes))
    if nodes not in model.states:
        known = [*model.states, *group_names(model)]
        if nodes.casefold() not in map(str.casefold, known[len(model.states) :]):
            raise InputError(
                f"a face is chosen by position, by an electrode or by a group of the mesh, and "
                f"{nodes!r} is none; {suggest(nodes, known)}"
            )
        return np.isin(mesh.labels, group_labels(model, nodes))
    column = model.dofs.interior + model.electrodes.index(nodes)
    potentials = _geometry(model).expansion[3::4][:, [column]].toarray().ravel()
    return np.asarray(np.isclose(potentials, 1.0))
