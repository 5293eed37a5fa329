"""A design with other dimensions: the same cells, on nodes that have moved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from piezoembed.arrays import Floats
from piezoembed.errors import InputError
from piezoembed.fem.design import Definition, Design
from piezoembed.fem.refinement import carried
from piezoembed.fem.values import position
from piezoembed.fit.parameter import Parameter

_ON_A_NODE = 1e-5
"""Of the mesh's largest side."""


class Stretch:
    """How far each point moves when a dimension doubles.

    A radius is x in an axisymmetric model, and else the distance from the z axis.
    """

    def __init__(self, parameter: Parameter, definition: Definition) -> None:
        mesh, name = definition.mesh, str(parameter.dimension)
        axes = "x" if definition.analysis.lower() == "axisymmetric" else "xy"
        self._is_radius = name == "radius"
        self._axes = np.isin(list("xyz"), list(axes if self._is_radius else name))
        own, size = self._coordinates(mesh.points[mesh.used]), mesh.extent.max()
        if np.ptp(own) <= _ON_A_NODE * size:
            raise InputError(f"the mesh has no extent along {name}")
        self._ends = parameter.between or (0.0 if self._is_radius else own.min(), own.max())
        for end in parameter.between or ():
            nearest = own[np.abs(own - end).argmin()]
            if abs(nearest - end) > _ON_A_NODE * size and not (self._is_radius and end == 0):
                raise InputError(
                    f"between must name planes of nodes, in the mesh's unit, but none has "
                    f"{name} = {end:g}; the nearest has {nearest:.8g}"
                )

    def __call__(self, points: Floats) -> Floats:
        own = self._coordinates(points)[:, None]
        distances = np.clip(own, *self._ends) - self._ends[0]
        if not self._is_radius:
            return np.asarray(distances * self._axes)
        return np.asarray(distances / np.where(own == 0, 1.0, own) * points * self._axes)

    def _coordinates(self, points: Floats) -> Floats:
        chosen = points[:, self._axes]
        return np.asarray(np.linalg.norm(chosen, axis=1) if self._is_radius else chosen[:, 0])


def stretched(design: Design, stretches: Sequence[Stretch], weights: Floats) -> Design:
    """Whatever was chosen or placed by its position goes along with the nodes."""
    definition = design.definition
    mesh = definition.mesh

    def moved(points: Floats) -> Floats:
        pairs = zip(stretches, weights, strict=True)
        return np.asarray(points + sum(weight * stretch(points) for stretch, weight in pairs))

    def placed(part: Any) -> Any:
        given = [key for key in ("at", "origin") if getattr(part, key, None) is not None]
        return replace(part, **{x: moved(position(getattr(part, x), x)[None])[0] for x in given})

    chosen = carried(definition, lambda indices, _: indices)
    parts = {key: list(map(placed, own)) for key, own in chosen.items()}
    return design.redefined(mesh=replace(mesh, points=moved(mesh.points)), **parts)
