"""The losses that a model has from its materials."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from piezoembed.arrays import Floats
from piezoembed.fem.cells import PartCells
from piezoembed.fem.elements import Section
from piezoembed.fem.material import THICKNESS_STEP, Material
from piezoembed.fem.mesh import Mesh
from piezoembed.fem.parts import Region
from piezoembed.model import Losses, Model


@dataclass(frozen=True, eq=False, init=False, repr=False)
class MaterialLosses(Losses):
    """Each mode's losses depend on where it keeps its energy, and so wait until it is known.

    Until then, `other_q` and `tan_delta` are means over the cells.
    """

    cells: PartCells

    def __init__(self, *, cells: PartCells, **losses: Any) -> None:
        super().__init__(**losses)
        vars(self).update(cells=cells)

    def dissipation(self, model: Model, vectors: Floats) -> Floats:
        """Vᵀ Im(K) V. V has the interior rows, and then one for every electrode."""
        electric = np.ones((len(vectors), 1), bool)
        electric[: model.dofs.interior, 0] = model.potentials[: model.dofs.interior]
        motions, potentials = vectors * ~electric, vectors * electric
        total = np.zeros((vectors.shape[1],) * 2)
        for sections in self.cells.sections(model).values():
            if sections and (losses := sections[0].material.loss_factors).any():
                K = self.cells.matrices(model, sections)[0]
                forces = K @ motions
                coupled = potentials.T @ forces
                total += losses[0] * motions.T @ forces - losses[1] * (coupled + coupled.T)
                total -= losses[2] * potentials.T @ (K @ potentials)
                if extra := losses[3] - losses[0]:
                    stiffer = [
                        replace(x, material=x.material.with_stiffer_thickness()) for x in sections
                    ]
                    change = self.cells.matrices(model, stiffer)[0] @ motions - forces
                    total += extra / THICKNESS_STEP * motions.T @ change
        return total


def with_material_losses(
    model: Model, mesh: Mesh, regions: Sequence[Region], sections: Sequence[Section], mass: str
) -> Model:
    """The model that was assembled from these, with their losses if they have any."""
    factors = np.array([one.material.loss_factors for one in sections])
    if not factors.any():
        return model
    counts = np.array([len(one.nodes) for one in sections])
    dielectric = counts * [one.material.is_dielectric for one in sections]
    tan_delta = float(factors[:, 2] @ dielectric / max(dielectric.sum(), 1))
    mechanical = float(factors[:, 0] @ counts / counts.sum())
    materials: list[Material | str] = [one.material for one in regions]
    parts = [str(materials.index(material)) for material in materials]
    return model.with_losses(
        MaterialLosses(
            cells=PartCells(mesh, regions, parts, mass),
            other_q=1 / mechanical if mechanical else None,
            tan_delta=dict.fromkeys(model.states, tan_delta) if tan_delta else None,
            floating=(),
        )
    )
