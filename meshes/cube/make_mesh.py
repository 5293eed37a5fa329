"""Write cube.msh: a quarter of a 20 mm cube, in 4 × 4 × 8 hex20 cells."""

from pathlib import Path

from piezoembed.gallery.grids import write_gmsh
from piezoembed.gallery.structures import cube_mesh

write_gmsh(Path(__file__).with_name("cube.msh"), cube_mesh(4, 4, 8))
