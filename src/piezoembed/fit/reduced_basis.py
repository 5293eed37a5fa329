"""The reduced basis, which grows until the full model agrees with it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from piezoembed.arrays import Floats, Ints
from piezoembed.errors import InputError
from piezoembed.fem.discretisation import mesh_errors
from piezoembed.fit.misfit import Followed, Misfit, State, misfit_at
from piezoembed.fit.model_error import motion_kinds
from piezoembed.fit.parameter import Priors
from piezoembed.fit.posterior import Posterior, estimate
from piezoembed.fit.reduced import Reduced, Spectrum
from piezoembed.fit.slopes import Share, Slopes, combined, electric_rows
from piezoembed.linalg.dense import column_dots
from piezoembed.linalg.threads import tall_product
from piezoembed.measure import Measurements
from piezoembed.model import Model, Sensor, sensor_matrix
from piezoembed.solve import ModalSolver
from piezoembed.solve.estimate import Estimate
from piezoembed.solve.rounding import cell_energies, forces_of, is_slender
from piezoembed.updating import Basis

MAX_ROUNDS = 25
_NEW = 1e-9
"""The least part of a vector that must lie outside the basis for it to be added."""
_CHUNK = 10
"""Vectors that are added at once. More would raise the peak of a run's memory."""


class NominalModes(NamedTuple):
    """What a later basis needs to find the first one's modes again."""

    hz: Floats
    mass_times_shapes: Floats
    kinds: Floats
    mesh_errors: Floats


class ReducedBasis:
    """Motions and inner potentials, each with vectors of their own, so that K stays quasi-definite.

    A state's residual in the full model, solved with the factorization at hand, both measures
    its error and gives the vector that it lacks, whatever the parameters are.

    Parameters
    ----------
    solver, basis
        Of the model at the weights `anchor`. The basis gives the first vectors.
    nominal : NominalModes, optional
        The modes by which measurements are numbered, if those are not the basis's.
    """

    accuracy = 0.003
    """Of each reduced quantity, in standard deviations of its measurement."""

    def __init__(
        self,
        solver: ModalSolver,
        basis: Basis,
        priors: Priors,
        slopes: Slopes,
        anchor: Floats,
        sensors: Sequence[Sensor] = (),
        nominal: NominalModes | None = None,
    ) -> None:
        model, modes, pencil = solver.model, basis.modes, solver.operator.pencil
        if not solver.definite_mass or (modes.hz < 0).any() or not modes.hz.any():
            raise InputError(
                "parameters need a stable model with a positive mass, and elastic modes"
            )
        self._solver, self._priors, self._anchor, self._mix = solver, priors, anchor, slopes.mix
        interior, names = model.dofs.interior, model.electrodes.names
        elastic = ~modes.rigid
        energies = cell_energies(pencil, modes.shapes[:, elastic])
        slender = is_slender(modes.eigenvalues[elastic], energies)
        forces = partial(forces_of, model, pencil, slender=True) if slender else None
        self._shares = [Share.whole(model, forces), *slopes.shares]
        self._electric = electric_rows(model)
        inner = self._electric[:interior]
        # Every vector meets the constraints, so their multipliers do no work.
        self._rows = [
            np.flatnonzero(~inner & ~pencil.multipliers[:interior]),
            np.flatnonzero(inner),
            interior + np.arange(len(names)),
        ]
        self._vectors = [np.zeros((len(rows), 0)) for rows in self._rows]
        self._stiffness, self._mass = np.zeros((2, len(self._shares), 0, 0))
        self._sensors = sensor_matrix(model, sensors) if len(sensors) else None
        self.mass_times_shapes = (model.mass @ modes.shapes)[self._rows[0]]
        """M X of the basis's modes."""
        self.nominal = nominal or NominalModes(
            modes.hz,
            self.mass_times_shapes,
            motion_kinds(model, modes.shapes),
            np.zeros(0) if (errors := mesh_errors(model, modes)) is None else errors,
        )
        self._modes, self._prepared = modes, basis.electrodes
        self._append(2, np.eye(len(names)))
        # With all modes below the factor's shift, no residual has a negative energy.
        known = solver.factor_for_deflation(modes)[1]
        self._known = len(known)
        self.extend(known.shapes)
        if basis.response and basis.response.fields is not None:
            self.extend(basis.response.fields)

    @property
    def reduced(self) -> Reduced:
        """The model on the basis as it is now."""
        model, motions = self._solver.model, self._vectors[0].shape[1]
        electric = (np.arange(self._stiffness.shape[1]) >= motions).astype(int)
        mix = np.concatenate([np.zeros_like(self._mix[:1]), self._mix])
        mix[0, 0] = 1
        blocks = np.add.outer(electric, electric)
        stiffness = sum(
            np.tensordot(mix[..., b], np.where(blocks == b, self._stiffness, 0.0), 1)
            for b in range(3)
        )
        floating = np.isin(model.electrodes.names, model.dofs.electrodes)
        readings = np.zeros((0, len(electric)))
        if self._sensors is not None:
            interior, sensors = model.dofs.interior, self._sensors.tocsc()
            parts = [sensors[:, self._rows[b]] @ self._vectors[b] for b in (0, 1)]
            readings = np.hstack([*parts, sensors[:, interior:] @ np.eye(len(floating))[floating]])
        return Reduced(
            priors=self._priors,
            anchor=self._anchor,
            stiffness=np.asarray(stiffness),
            mass=np.tensordot(mix[..., 3], self._mass, 1),
            electrodes=np.array(model.electrodes.names, str),
            floating=floating,
            prepared=np.isin(model.electrodes.names, self._prepared),
            nominal_hz=self.nominal.hz,
            nominal_shapes=self._vectors[0].T @ self.nominal.mass_times_shapes,
            readings=readings,
            kinds=self.nominal.kinds,
            mesh_errors=self.nominal.mesh_errors,
        )

    def mac_with(self, spectrum: Spectrum) -> Floats:
        """The mass-weighted MAC of the modes that were solved (rows) with the reduced ones."""
        own = self._vectors[0].T @ self.mass_times_shapes
        return np.asarray((own.T @ spectrum.shapes[: len(own)]) ** 2)

    def guess(self, spectrum: Spectrum) -> Estimate | None:
        """The modes that the next full model will have, if its search can start from them."""
        if self._solver.route.shift == "below":
            return None
        motions = self._expand(spectrum.shapes[:, : self._known])[: self._solver.model.size]
        shapes: Floats = motions.astype(np.float32)
        values = spectrum.values[: self._known].copy()
        values[: spectrum.rigid] = 0.0
        return Estimate(values, lambda which: shapes[:, which], np.finfo(float).tiny)

    def prepare_shapes(self, data: Measurements, x: Floats) -> None:
        """Add how the parameters bend the modes whose shapes were measured, at the anchor x."""
        if shaped := [one.mode or 0 for one in data.modes if one.shape is not None]:
            spectrum = Spectrum(self.reduced, x)
            groups = Followed(spectrum, data.modes).groups
            self.add_shape_slopes(
                spectrum, np.unique(np.concatenate([groups[at] for at in shaped]))
            )

    def misfit(self, data: Measurements, x: Floats) -> Misfit:
        """As the full model has it."""
        return self.converged(lambda _: Posterior(x, misfit_at(self.reduced, data, x)), x).misfit

    def fitted(self, data: Measurements, start: Floats, by_order: bool = False) -> Posterior:
        return self.converged(lambda x: estimate(self.reduced, data, x, by_order), start)

    def add_shape_slopes(self, spectrum: Spectrum, modes: Ints) -> None:
        """How each parameter bends these modes: residuals alone would not bring that in."""
        shapes, values = self._expand(spectrum.shapes[:, modes]), spectrum.values[modes]
        for blocks in self._mix:
            self.extend(self._solve(combined(self._shares, blocks, self._electric, shapes, values)))

    def converged(self, fit: Callable[[Floats], Posterior], x: Floats) -> Posterior:
        """Fit from x and enrich in turn, until the basis is good at the fit."""
        for _ in range(MAX_ROUNDS - 1):
            found = fit(x)
            x, accuracy = found.x, self.accuracy * found.widening
            if self.enrich(x, found.misfit.states, accuracy) <= accuracy:
                return found
        return fit(x)

    def enrich(self, x: Floats, states: Sequence[State], accuracy: float) -> float:
        """Add what these states lack. Returns their largest error, or 0 if that added nothing."""
        blocks = np.tensordot(self._priors.weights(x) - self._anchor, self._mix, 1)
        blocks[0] += 1
        vectors = self._expand(np.column_stack([state.vector for state in states]))
        shifts = np.array([state.shift for state in states])
        residuals = combined(self._shares, blocks, self._electric, vectors, shifts)
        steps = self._solve(residuals)
        # The two energies have opposite signs, and must not cancel.
        errors = sum(np.abs(column_dots(residuals[rows], steps[rows])) for rows in self._rows[:2])
        errors = np.asarray(errors)
        poor = errors > accuracy
        return 0.0 if poor.any() and not self.extend(steps[:, poor]) else float(errors.max())

    def departure(self, model: Model, x: Floats, states: Sequence[State]) -> float:
        """The largest error that the straight slopes leave in these states, against the model."""
        blocks = np.tensordot(self._priors.weights(x) - self._anchor, self._mix, 1)
        blocks[0] += 1
        vectors = self._expand(np.column_stack([state.vector for state in states]))
        shifts = np.array([state.shift for state in states])
        shares, blocks = [*self._shares, Share.whole(model)], np.vstack([blocks, -np.ones(4)])
        forces = combined(shares, blocks, self._electric, vectors, shifts)
        return float(np.abs(column_dots(vectors, forces)).max())

    def _solve(self, loads: Floats) -> Floats:
        """For loads on the inner rows: the electrodes' own rows are exact on any basis."""
        model = self._solver.model
        inner = np.pad(loads[: model.dofs.interior], ((0, len(model.dofs.electrodes)), (0, 0)))
        return self._solver.factor_for_deflation(self._modes)[0].solve_roughly(inner)

    def _expand(self, coordinates: Floats) -> Floats:
        full = np.zeros((len(self._electric), coordinates.shape[1]))
        ends = np.cumsum([vectors.shape[1] for vectors in self._vectors])
        for rows, vectors, end in zip(self._rows, self._vectors, ends, strict=True):
            full[rows] = vectors @ coordinates[end - vectors.shape[1] : end]
        return full

    def extend(self, vectors: Floats) -> bool:
        """Add these, and tell whether any was new."""
        size = self._stiffness.shape[1]
        for block, rows in enumerate(self._rows[:2]):
            scaling = self._solver.operator.pencil.scaling[rows, None]
            for start in range(0, vectors.shape[1], _CHUNK):
                some = vectors[rows, start : start + _CHUNK]
                self._append(block, _orthonormal(some, self._vectors[block], scaling))
        return bool(self._stiffness.shape[1] > size)

    def _projected(self, product: Floats, blocks: int) -> Floats:
        """On the motions, or on so many of the three blocks."""
        rows = zip(self._vectors[:blocks], self._rows, strict=False)
        return np.vstack([tall_product(own.T, product.take(at, axis=0)) for own, at in rows])

    def _append(self, block: int, new: Floats) -> None:
        if not (count := new.shape[1]):
            return
        start = sum(vectors.shape[1] for vectors in self._vectors[: block + 1])
        self._vectors[block] = np.hstack([self._vectors[block], new])
        full = np.zeros((len(self._electric), count))
        full[self._rows[block]] = new
        columns = [self._projected(share.stiffness(full), 3) for share in self._shares]
        self._stiffness = _bordered(self._stiffness, np.array(columns), start)
        if block == 0:
            columns = [self._projected(share.mass(full), 1) for share in self._shares]
            self._mass = _bordered(self._mass, np.array(columns), start)


def _bordered(matrices: Floats, columns: Floats, start: int) -> Floats:
    """Symmetric matrices with further columns, and their rows, from `start` on."""
    new = slice(start, start + columns.shape[2])
    places = [start] * columns.shape[2]
    grown = np.insert(np.insert(matrices, places, 0, axis=1), places, 0, axis=2)
    grown[:, :, new], grown[:, new] = columns, columns.mT
    grown[:, new, new] = (columns[:, new] + columns[:, new].mT) / 2
    return np.asarray(grown)


def _orthonormal(vectors: Floats, basis: Floats, scaling: Floats) -> Floats:
    """What is new in these vectors, in the norm of the scaled system.

    They keep their order, so that no rough vector's rounding reaches the smooth modes before it.
    """
    rest = np.asfortranarray(vectors / scaling)
    least = _NEW * np.linalg.norm(rest, axis=0)
    for _ in range(2):
        rest -= basis @ (basis.T @ (rest / scaling)) / scaling
        count = 0
        for column, limit in zip(rest.T, least, strict=True):
            for _ in range(2):
                column -= rest[:, :count] @ (rest[:, :count].T @ column)
            if (length := np.linalg.norm(column)) > limit:
                rest[:, count] = column / length
                count += 1
        rest, least = rest[:, :count], np.full(count, 0.5)
    return np.asarray(scaling * rest)
