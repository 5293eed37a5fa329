"""A model on the factor of another, from which it differs by a term of low rank.

Woodbury's formula gives its solves, and Haynsworth's theorem its count. The factor may be rough:
every result comes from the model's own M and K, and the solves only bound its error.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from piezoembed.arrays import Floats, Ints
from piezoembed.linalg.dense import column_dots, with_columns
from piezoembed.linalg.threads import tall_product
from piezoembed.model import Model, Modes
from piezoembed.solve import ritz
from piezoembed.solve.operator import ShiftInvert, Woodbury
from piezoembed.solve.pencil import ScaledPencil
from piezoembed.solve.rounding import EPS, cell_energies, forces_of
from piezoembed.solve.search import Found

_POWER_STEPS, _ROUGHEST = 2, 0.3
_RIGID = 30 * EPS
"""Of a mode's cell energy: what rounding may add to the μ of a rigid one."""
_SLENDER = 1e-11
"""A strain energy under this share of its cell energy needs the most exact products."""
_COLUMNS, _MAX_STEPS, _DEPENDENT = 4, 40, 1e-8


class Drive(NamedTuple):
    """One of the loads, at a μ."""

    column: int
    eigenvalue: float


class Border:
    """It never factors, and holds for as long as the operator stays at its shift.

    The `lowest` modes, of either model, show how much of a product with K cancels.
    """

    def __init__(self, operator: ShiftInvert, model: Model, lowest: Modes) -> None:
        assert operator.shift is not None
        self._operator, self._model, self._shift = operator, model, operator.shift
        energies = cell_energies(operator.pencil, lowest.shapes)
        cancels = ~lowest.rigid & (_SLENDER * energies > np.abs(lowest.eigenvalues))
        self._is_slender = operator.compensated or bool(cancels.any())
        core, own = (
            one.stiffness.core - self._shift * one.mass.core for one in (model, operator.model)
        )
        core[: len(own), : len(own)] -= own
        self._woodbury = Woodbury(operator.solve_roughly, model.basis, core)

    @staticmethod
    def suits(operator: ShiftInvert, updated: Model) -> bool:
        """Whether the operator counts, and an update of its model has left the sparse rows."""
        own = operator.model
        return operator.modes_below is not None and all(
            np.array_equal(
                np.append(*own.electrode_column(name)), np.append(*updated.electrode_column(name))
            )
            for name in updated.dofs.electrodes
        )

    def modes_below(self, found: Found, rigid: int, tolerance: float) -> Modes | None:
        """All the model's modes below the shift, if they lie in the span of those `found`.

        None unless each is proved, with a relative error in μ of at most `tolerance`, and the count
        agrees. Let r be the residual of a Ritz pair, and d = (K − σM)⁻¹r. All modes outside the
        span lie above σ, so the mass of d bounds the error of the shape, and rᵀd that of μ.
        """
        model, operator = self._model, self._operator
        span = found.shapes[:, found.values < self._shift]
        if not span.size or (count := self._count()) is None:
            return None
        try:
            values, shapes, forces = ritz.definite_pairs(
                model, operator.pencil, span, self._is_slender
            )
        except la.LinAlgError:
            return None
        if len(values) < span.shape[1] or (values < self._shift).sum() != count or count <= rigid:
            return None
        values, shapes = values[:count], shapes[:, :count]
        residuals = ritz.residuals(model, values, shapes, forces[:, :count])
        del span, forces
        corrections = self._woodbury.solve(residuals)
        noise = _RIGID * cell_energies(operator.pencil, shapes[:, :rigid])
        sizes = np.maximum(values, values[rigid])
        is_proved = (
            values[rigid] > noise.max(initial=0)
            and (
                np.abs(values[:rigid]) <= noise + 2 * np.abs(found.values[:rigid]).max(initial=0)
            ).all()
            and (column_dots(corrections, model.mass @ corrections) <= tolerance).all()
            and (self._energies(residuals, corrections) <= tolerance * sizes).all()
        )
        numbers = np.arange(count)
        shapes.flags.writeable = False  # so that they are shared
        return Modes(values, shapes, indices=numbers, rigid=numbers < rigid) if is_proved else None

    def responses(
        self, modes: Modes, loads: Floats, direct: Floats, drives: Sequence[Drive], tolerance: float
    ) -> tuple[Floats, Floats]:
        """For each drive its column of H = direct + loadsᵀ (K − μM)⁻¹ loads, and the slope of H.

        The slope is that of the drive's own entry, by μ. That entry's error is at most about
        `tolerance` (|H| + μ slope); it is second order in the field's. The model is projected on
        its `modes` and on the solves of the residuals. A drive that does not converge gives NaN.
        """
        space = _Projection(self._model, self._operator.pencil, modes, loads)
        columns, eigenvalues = (np.array(one) for one in zip(*drives, strict=True))
        values = np.full((len(drives), loads.shape[1]), np.nan)
        slopes = np.full(len(drives), np.nan)
        pending, widest = np.argsort(eigenvalues, kind="stable"), _COLUMNS
        for _ in range(_MAX_STEPS):
            # Neighbours gain from each other's steps, so a few lead until they have converged.
            tried = pending[np.unique(np.linspace(0, len(pending) - 1, widest).astype(int))]
            work, masses, fields = space.solve(columns[tried], eigenvalues[tried])
            residuals = loads[:, columns[tried]] - self._forces(fields)
            residuals += self._model.mass @ fields * eigenvalues[tried]
            corrections = self._woodbury.solve(residuals)
            own = work + np.diag(direct)[columns[tried]]
            allowed = tolerance * (np.abs(own) + eigenvalues[tried] * masses)
            met = self._energies(residuals, corrections) <= allowed
            if met.any():
                done, fields = tried[met], fields[:, met]
                values[done] = (direct[:, columns[done]] + loads.T @ fields).T
                # With the work of the residual it is stationary, so that the rounding of the
                # projection drops out.
                residuals = loads[:, columns[done]] - self._exact_forces(fields)
                residuals += self._model.mass @ fields * eigenvalues[done]
                values[done, columns[done]] += column_dots(fields, residuals)
                slopes[done] = masses[met]
            pending = pending[~np.isin(pending, tried[met])]
            widest = 4 * _COLUMNS if met.all() else _COLUMNS
            if not pending.size or not (
                met.all() or space.extend(corrections[:, ~met], self._exact_forces)
            ):
                break
        return values, slopes

    def _count(self) -> int | None:
        """None unless refinement on these solves converges, which makes their inertia right."""
        model, scaling = self._model, self._operator.pencil.scaling[:, None]
        error = self._woodbury.solve(
            np.random.default_rng(1).standard_normal(scaling.shape) / scaling
        )
        for _ in range(_POWER_STEPS):
            error /= np.linalg.norm(error / scaling)
            error -= self._woodbury.solve(self._forces(error) - self._shift * (model.mass @ error))
            if not (size := np.linalg.norm(error / scaling)) < _ROUGHEST:
                return None
            if not size:
                break
        assert self._operator.modes_below is not None
        return self._operator.modes_below + self._woodbury.added_negatives

    def _forces(self, fields: Floats) -> Floats:
        """Exact enough for a residual."""
        return self._exact_forces(fields) if self._is_slender else self._model.stiffness @ fields

    def _exact_forces(self, fields: Floats) -> Floats:
        """Exact enough for a strain energy."""
        return forces_of(self._model, self._operator.pencil, fields, self._is_slender)

    def _energies(self, residuals: Floats, corrections: Floats) -> Floats:
        """|rᵀd|, in which the negative energy of charges cannot hide that of forces."""
        is_charge = self._operator.pencil.negative_rows
        both = np.array([is_charge, ~is_charge], float) @ (residuals * corrections)
        return np.asarray(np.abs(both).sum(axis=0))


class _Projection:
    """M, K and the loads on a model's elastic modes, and on further vectors outside all its modes.

    A rigid mode moves no charge, and would make the static problem singular.
    """

    def __init__(self, model: Model, pencil: ScaledPencil, modes: Modes, loads: Floats) -> None:
        self._model, self._pencil, self._loads = model, pencil, loads
        self._modes, self._elastic = modes.shapes, ~modes.rigid
        self._further = np.zeros((model.size, 0))
        self._stiffness = np.diag(modes.eigenvalues[self._elastic])
        self._mass = np.eye(len(self._stiffness))
        self._driven = self._projected(loads)

    def solve(self, columns: Ints, eigenvalues: Floats) -> tuple[Floats, Floats, Floats]:
        """For each drive: the work of its load on its field, the field's mass, and the field."""
        small = np.zeros((len(self._mass), len(columns)))
        for place, (column, value) in enumerate(zip(columns, eigenvalues, strict=True)):
            sizes = np.sqrt(np.abs(np.diag(self._stiffness)) + value * np.diag(self._mass))
            matrix = (self._stiffness - value * self._mass) / np.outer(sizes, sizes)
            matrix[np.diag(np.diag(matrix) == 0)] = EPS  # a pole that is hit exactly
            small[:, place] = np.linalg.solve(matrix, self._driven[:, column] / sizes) / sizes
        known = int(self._elastic.sum())
        modal = np.zeros((len(self._elastic), len(columns)))
        modal[self._elastic] = small[:known]
        fields = tall_product(self._modes, modal) + tall_product(self._further, small[known:])
        work = column_dots(small, self._driven[:, columns])
        return work, column_dots(small, self._mass @ small), fields

    def extend(self, block: Floats, forces: Callable[[Floats], Floats]) -> bool:
        """Add the leading new directions of a block, and tell whether it has any."""
        model, weights = self._model, self._pencil.scaling[:, None] ** -2.0
        block = block / np.sqrt(column_dots(block, weights * block))
        for _ in range(2):
            block -= tall_product(self._modes, tall_product(self._modes.T, model.mass @ block))
            block -= tall_product(self._further, tall_product(self._further.T, weights * block))
            shares, turn = la.eigh(block.T @ (weights * block))
            new = np.flatnonzero(shares > max(_DEPENDENT * shares[-1], EPS))[-_COLUMNS:]
            if not new.size:
                return False
            block = block @ (turn[:, new] / np.sqrt(shares[new]))
        self._further = np.hstack([self._further, block])
        self._stiffness = with_columns(self._stiffness, self._projected(forces(block)))
        self._mass = with_columns(self._mass, self._projected(model.mass @ block))
        self._driven = np.vstack([self._driven, block.T @ self._loads])
        return True

    def _projected(self, forces: Floats) -> Floats:
        on_modes = tall_product(self._modes.T, forces)[self._elastic]
        return np.vstack([on_modes, tall_product(self._further.T, forces)])
