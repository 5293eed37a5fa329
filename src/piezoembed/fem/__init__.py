"""Finite elements: meshes, materials, constraints, and their assembly into a model."""

from piezoembed.fem.assembly import assemble
from piezoembed.fem.material import Material
from piezoembed.fem.mesh import Group, Mesh
from piezoembed.fem.parts import Electrode, Equation, Region, Support, Tie

__all__ = [
    "Electrode",
    "Equation",
    "Group",
    "Material",
    "Mesh",
    "Region",
    "Support",
    "Tie",
    "assemble",
]
