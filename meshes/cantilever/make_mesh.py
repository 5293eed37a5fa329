"""Write cantilever.msh: a beam of 100 × 20 × 2 mm and a patch of 30 × 20 × 0.5 mm, in hex20."""

from pathlib import Path

import numpy as np

from piezoembed.gallery.grids import carved, grid, write_gmsh

box = grid("hexahedron20", np.linspace(0, 100, 21), np.linspace(0, 20, 5), [0, 2, 2.5])
mesh = carved(
    box,
    beam={"box": [[0, 0, 0], [100, 20, 2]]},
    patch={"box": [[10, 0, 2], [40, 20, 2.5]]},
)
write_gmsh(Path(__file__).with_name("cantilever.msh"), mesh)
