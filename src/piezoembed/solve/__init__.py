"""Factorizations, eigensolvers, and the count that shows no mode was missed."""

from piezoembed.solve.backends.choice import BACKENDS, Backend
from piezoembed.solve.backends.slepc import Slepc
from piezoembed.solve.operator import ShiftInvert
from piezoembed.solve.request import MAX_MODES, Request, expected_count
from piezoembed.solve.routes import DRIVERS
from piezoembed.solve.solver import ModalSolver, solve_modes

__all__ = [
    "BACKENDS",
    "DRIVERS",
    "MAX_MODES",
    "Backend",
    "ModalSolver",
    "Request",
    "ShiftInvert",
    "Slepc",
    "expected_count",
    "solve_modes",
]
