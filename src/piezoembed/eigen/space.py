"""The basis that a Davidson search builds, a block at a time."""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from piezoembed.arrays import Bools, Floats
from piezoembed.eigen.dielectric import Dielectric
from piezoembed.eigen.operator import ShiftInvert, TooCoarseError
from piezoembed.eigen.ritz import graded_eigh
from piezoembed.linalg.dense import symmetrized
from piezoembed.linalg.threads import in_bands, tall_product

_PASSES = 3
_SMOOTHINGS = 2
"""The first responses to random loads are too rough to be worth a place in the basis."""
_MOST_KNOWN = 0.25
"""The part of a new block's energy that may lie in the basis already."""


class SearchSpace:
    """A basis V whose potentials are in equilibrium, with VᵀMV and VᵀAV for A = K + τM.

    Residuals of Ritz pairs are orthogonal to V, so their images under A⁻¹ are A-orthogonal to it.
    VᵀAV records what the rough solve leaves. Gram-Schmidt is needed only where that is much, as
    when a residual is mostly rounding.

    Blocks have up to `width` columns, and V must have room for one more. They take turns in that
    room and in one block of scratch: loads that a method returns last until the next call.
    """

    def __init__(self, operator: ShiftInvert, room: int, width: int) -> None:
        self._operator, self._tau = operator, -(operator.shift or 0.0)
        self._mass, self._stiffness = operator.model.mass, operator.model.stiffness
        self._vectors = np.empty((operator.model.size, room), order="F")
        self._scratch = np.empty(operator.model.size * width)
        self._masses, self._energies = np.zeros((2, room, room))
        self.size, self.room, self._width = 0, room, width
        self._dielectric = Dielectric(operator)

    def start(self, known: Floats) -> Floats:
        """Take in these M-orthonormal modes, and return random loads that do not drive them."""
        for first in range(0, known.shape[1], self._width):
            self._add(known[:, first : first + self._width].copy())
        loads = np.random.default_rng(known.shape[1]).random(out=self._block(self._width))
        loads -= 0.5
        loads *= np.sqrt(self._operator.pencil.masses)[:, None]
        for step in range(1 + _SMOOTHINGS):
            if step:
                loads = self._mass @ self._responses(loads)
            if known.size:
                loads -= self._mass @ (known @ (known.T @ loads))
        return loads

    def extend(self, loads: Floats) -> None:
        """Add the responses to these loads, which must be orthogonal to V."""
        self._add(self._responses(loads))

    def ritz_pairs(self, count: int) -> tuple[Floats, Floats]:
        """The lowest values, and the coefficients of their mass-normalised vectors."""
        masses, energies = (one[: self.size, : self.size] for one in (self._masses, self._energies))
        inverses, vectors = graded_eigh(masses, _orthonormalizer(energies))
        largest = np.argsort(-inverses)[: min(count, int((inverses > 0).sum()))]
        return 1 / inverses[largest] - self._tau, vectors[:, largest] / np.sqrt(inverses[largest])

    def finish(self, coefficients: Floats) -> Floats:
        """These combinations of V. The search cannot go on, as its memory makes room for them."""
        del self._dielectric
        return tall_product(self._vectors[:, : self.size], coefficients)

    def residuals(self, values: Floats, coefficients: Floats) -> Floats:
        shapes = _combined(self._vectors[:, : self.size], coefficients, self._vacant)
        forces, inertia = self._stiffness.in_bands(shapes), self._mass.in_bands(shapes)
        residuals = self._block(len(values))

        def of_band(rows: slice) -> None:
            np.subtract(forces(rows), inertia(rows) * values, out=residuals[rows])

        in_bands(of_band, len(shapes))
        return residuals

    def columns(self, loads: Floats, chosen: Bools) -> Floats:
        if chosen.all():
            return loads
        kept = self._block(int(chosen.sum()))
        np.copyto(kept, _combined(loads, np.eye(len(chosen))[:, chosen], self._vacant))
        return kept

    def shrink(self, coefficients: Floats) -> Floats:
        """Keep only these combinations, and return their coefficients from now on."""
        old, kept = self.size, coefficients.shape[1]

        def combine(rows: slice) -> None:
            self._vectors[rows, :kept] = self._vectors[rows, :old] @ coefficients

        in_bands(combine, len(self._vectors))
        for matrix in (self._masses, self._energies):
            matrix[:kept, :kept] = coefficients.T @ matrix[:old, :old] @ coefficients
        self.size = kept
        return np.eye(kept)

    def _responses(self, loads: Floats) -> Floats:
        """A basis of them with unit energies, in which the low modes have columns of their own."""
        block = self._operator.solve_roughly(loads, self._vacant(loads.shape[1]))
        masses = self._operator.pencil.masses

        def of_band(rows: slice) -> tuple[Floats, Floats]:
            return (block[rows].T * masses[rows]) @ block[rows], block[rows].T @ loads[rows]

        # Low modes dominate every response. Left to cancel in VᵀAV, their rounding would stay.
        lumped, energies = np.sum(in_bands(of_band, len(block)), axis=0)
        return _combined(block, graded_eigh(lumped, _orthonormalizer(energies))[1], self._block)

    def _add(self, block: Floats) -> None:
        """Columns that are nearly A-orthogonal."""
        old = slice(self.size)
        for _ in range(_PASSES):
            new = slice(self.size, self.size + block.shape[1])
            masses, energies = self._stored(block)
            unit = _orthonormalizer(energies[new])
            parts = np.asarray(np.linalg.solve(self._energies[old, old], energies[old] @ unit))
            known = np.linalg.norm(parts.T @ energies[old] @ unit, 2)
            if known < _MOST_KNOWN and unit.shape == energies[new].shape:
                for matrix, columns in ((self._masses, masses), (self._energies, energies)):
                    matrix[: new.stop, new], matrix[new, old] = columns, columns[old].T
                self.size = new.stop
                return
            block = _combined(self._vectors[:, : new.stop], np.vstack([-parts, unit]), self._block)
        raise TooCoarseError

    def _stored(self, block: Floats) -> tuple[Floats, Floats]:
        """Put the block behind V, in equilibrium. Returns [V block]ᵀ M block, and that with A."""
        forces, inertia = self._stiffness.in_bands(block), self._mass.in_bands(block)
        vectors, new = self._vectors[:, : self.size + block.shape[1]], slice(self.size, None)
        potentials = self._dielectric.rows
        charges = np.empty((len(potentials), block.shape[1]))

        def of_band(rows: slice) -> Floats:
            vectors[rows, new], band = block[rows], forces(rows)
            own = slice(*np.searchsorted(potentials, (rows.start, rows.stop)))
            charges[own] = band[potentials[own] - rows.start]
            return np.hstack([inertia(rows), band]).T @ vectors[rows]

        masses, springs = np.hsplit(np.sum(in_bands(of_band, len(block)), axis=0).T, 2)
        # V has no charges, so this change shows only in the block's own energy.
        change = self._dielectric.potentials(charges)
        vectors.T[new, potentials] -= change.T
        springs[new] -= change.T @ charges
        return masses, springs + self._tau * masses

    def _block(self, width: int) -> Floats:
        rows = len(self._vectors)
        return self._scratch[: rows * width].reshape(rows, width)

    def _vacant(self, width: int) -> Floats:
        """The memory of V's next columns, as a block in C order."""
        return self._vectors.T[self.size : self.size + width].reshape(len(self._vectors), width)


def _combined(tall: Floats, coefficients: Floats, memory: Callable[[int], Floats]) -> Floats:
    block = memory(coefficients.shape[1])
    in_bands(lambda rows: np.matmul(tall[rows], coefficients, out=block[rows]), len(block))
    return block


def _orthonormalizer(gram: Floats) -> Floats:
    """T with Tᵀ gram T = I, without the directions that are lost in rounding."""
    if not (np.diag(gram) > 0).all():
        raise TooCoarseError
    lengths = np.sqrt(np.diag(gram))
    weights, directions = la.eigh(symmetrized(gram) / np.outer(lengths, lengths), driver="evd")
    kept = weights > 1e-10
    return np.asarray(directions[:, kept] / np.sqrt(weights[kept]) / lengths[:, None])
