"""Write disc.msh: the section of a disc 20 mm across and 1 mm thick, in quad8 cells."""

from pathlib import Path

import numpy as np

from piezoembed.gallery.grids import carved, grid, write_gmsh

section = grid("quad8", np.linspace(0, 10, 41), np.linspace(0, 1, 5))
write_gmsh(Path(__file__).with_name("disc.msh"), carved(section, ceramic="all"))
