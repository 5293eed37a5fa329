"""All the eigenpairs found so far in one search, wanted or spare."""

from dataclasses import dataclass

import numpy as np

from piezoembed.arrays import Bools, Floats, Ints, Numbers
from piezoembed.eigen import ritz
from piezoembed.eigen.operator import ShiftInvert
from piezoembed.eigen.rigid import rigid_modes


@dataclass(frozen=True, eq=False)
class Found:
    """Ritz pairs with their quality, and the shift and the inertia of the factor behind them."""

    values: Numbers
    shapes: Numbers
    noise: Floats
    errors: Floats
    rigid: Bools
    multiplicities: Ints
    shift: float
    negatives: int | None

    @classmethod
    def from_basis(cls, operator: ShiftInvert, basis: Floats, definite_mass: bool) -> "Found":
        model, pencil = operator.model, operator.pencil
        if definite_mass:
            values, shapes = ritz.definite_pairs(model, basis)
        else:
            values, shapes = ritz.general_pairs(model, basis, pencil.scaling)
        noise = ritz.rounding(model, shapes, normalised=True)
        groups = ritz.repeated(values, noise)
        ritz.fix_directions(model, shapes, groups if definite_mass else [])
        multiplicities = np.empty(len(values), int)
        for group in groups:
            multiplicities[group] = len(group)
        return cls(
            values,
            shapes,
            noise,
            ritz.backward_errors(model, pencil, values, shapes),
            rigid_modes(values, noise, model.sparse_stiffness),
            multiplicities,
            operator.shift or 0.0,
            operator.negatives,
        )

    def __len__(self) -> int:
        return len(self.values)

    def below(self, value: float) -> int:
        return int((self.values < value).sum())

    def margin(self, edge: float) -> float:
        """How far from these eigenvalues a shift must be for its inertia to be certain."""
        rigid = np.abs(self.values[self.rigid]).max(initial=0.0)
        return float(max(1e-6 * max(edge, abs(self.shift)), 1e3 * self.noise.max(), 3 * rigid))
