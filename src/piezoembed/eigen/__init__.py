"""Modes of a model, and the count that shows none was missed."""

from piezoembed.eigen.solver import ModalSolver, solve_modes

__all__ = ["ModalSolver", "solve_modes"]
