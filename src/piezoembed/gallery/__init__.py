"""Models for examples, tests and benchmarks."""

from piezoembed.gallery.spectra import PAPER_EIGENVALUES, PAPER_TARGETS, paper_system, with_spectrum
from piezoembed.gallery.structures import block, cantilever, cube, patched_part, plate, write_plate

__all__ = [
    "PAPER_EIGENVALUES",
    "PAPER_TARGETS",
    "block",
    "cantilever",
    "cube",
    "paper_system",
    "patched_part",
    "plate",
    "with_spectrum",
    "write_plate",
]
