"""Write langevin.msh: the section of a bolted transducer, in quad8 cells.

From the radiating face up: a conical front mass, two ceramic rings, a back mass, and a bolt that
is screwed into the front mass and clears the rings and the back mass.
"""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from piezoembed.gallery.grids import carved, grid, write_gmsh

CELL = 2.5
BOLT, BORE, HEAD, RING, FACE = 5.0, 7.5, 10.0, 19.0, 24.0  # radii
CONE = 35.0  # its height


def ticks(*breaks):
    spans = [np.linspace(a, b, 1 + int(np.ceil((b - a) / CELL))) for a, b in pairwise(breaks)]
    return np.unique(np.concatenate(spans))


def box(inner, outer, bottom, top):
    return {"box": [[inner, bottom], [outer, top]]}


mesh = carved(
    grid("quad8", ticks(0, BOLT, BORE, HEAD, RING), ticks(0, 25, CONE, 45, 50, 55, 73, 81)),
    bolt=[box(0, BOLT, 25, 73), box(0, HEAD, 73, 81)],
    front=box(0, RING, 0, 45),
    lower_ring=box(BORE, RING, 45, 50),
    upper_ring=box(BORE, RING, 50, 55),
    back=box(BORE, RING, 55, 73),
)
radius, height, _ = mesh.points.T
flare = (FACE - RING) * np.clip(1 - height / CONE, 0, 1) * np.interp(radius, [BOLT, RING], [0, 1])
mesh = replace(mesh, points=np.column_stack([radius + flare, height]))
write_gmsh(Path(__file__).with_name("langevin.msh"), mesh)
