"""A small model that has one electrode's admittance over a band, and its exact derivatives.

With z the field for one volt, Y = −iω zᵀ(K − ω²M)z. That is stationary in z, so a derivative by
anything in K or M needs no further solve, and an error in z enters only by its square. The basis
spans the driven fields, and so leaves out every mode that the electrode cannot see.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from piezoembed.arrays import Bools, Floats, Ints, Numbers
from piezoembed.errors import InputError
from piezoembed.fem.discretisation import SampledMesh
from piezoembed.fem.material import THICKNESS_STEP
from piezoembed.fit.slopes import Share, Slopes, combined, electric_rows
from piezoembed.model import Model, to_eigenvalues
from piezoembed.solve import Backend, ShiftInvert

MAX_VECTORS = 600
_MAX_SHIFTS, _RATIO = 5, 3.0
"""Each factorization serves a band whose ends are in this ratio."""
_BEYOND = 1.2
"""The basis reaches past the sweep by this factor, for the modes that the fit moves into it."""
_FADED, _RIGID = 1.35, 1e-2
"""Times the highest swept frequency, and the lowest swept μ: the modes whose error is estimated."""
_CHECK_EVERY, _CONVERGED = 8, 1e-5
_OFF_AXIS = 1 - 0.03j
_KEPT = 1e-3
"""The part of a field, in the norm of its energy, that the basis may lack."""
_DRAWS, _MOVE, _LOSS = 2, 0.03, 0.01
"""The basis also has how the fields bend when each weight, and each loss, changes by so much."""
_SIGNS = np.array([1j, -1j, -1j])
"""A loss factor η multiplies Kuu, Kuφ and Kφφ by 1 + η times these."""


@dataclass(frozen=True, eq=False)
class DrivenModel:
    """Projected matrices, on the motions, then the potentials, and last the driven electrode.

    Attributes
    ----------
    anchor : array
        The weights at which it was made. Its curve and first derivatives are exact there.
    stiffness : (groups + parameters, m, m) array
        The part of K that has each group's losses, and then the slope by each weight.
    mass : (1 + parameters, motions, motions) array
        M, and its slopes.
    owners : array
        The group whose losses each slope has.
    thickness : (groups, motions, motions) array
        The part of each group's K that has the loss of c33, if that is its own; or zeros.
    mesh : (motions, motions) array
        The further mass that would put the swept modes where a converged mesh has them.
    farads : float
        The unit of zᵀ(K − ω²M)z.
    """

    anchor: Floats
    stiffness: Floats
    mass: Floats
    owners: Ints
    thickness: Floats
    mesh: Floats
    farads: float

    @classmethod
    def of(
        cls,
        model: Model,
        electrode: str,
        band_hz: tuple[float, float],
        anchor: Floats,
        slopes: Slopes,
        groups: Sequence[Share],
        owners: Ints,
        backend: Backend,
        with_mesh: bool = False,
        thickness: Sequence[Share | None] = (),
    ) -> DrivenModel:
        """`groups` have losses of their own, and whatever else is in K is a last group."""
        fields = _Fields(model, electrode, band_hz, slopes, backend)
        motions, potentials, farads = fields.basis()
        if max(motions.shape[1], potentials.shape[1]) > MAX_VECTORS:
            raise _too_many(band_hz[1])
        basis, count = np.hstack([motions, potentials]), motions.shape[1]
        shares = [Share.whole(model), *slopes.shares]
        parts = np.array([basis.T @ share.stiffness(basis) for share in shares])
        masses = np.array([motions.T @ share.mass(motions) for share in shares])
        own = [basis.T @ share.stiffness(basis) for share in groups]
        blocks = _block_numbers(count, basis.shape[1])
        by_weight = sum(
            np.tensordot(slopes.mix[..., b], parts * (blocks == b), 1) for b in range(3)
        )
        stiffness = np.concatenate([[*own, parts[0] - sum(own)], by_weight])
        mass = np.concatenate([masses[:1], np.tensordot(slopes.mix[..., 3], masses, 1)])
        stiffness, mass = (stiffness + stiffness.mT) / 2, (mass + mass.mT) / 2
        mesh = np.zeros_like(mass[0])
        if with_mesh:
            mesh = _mesh_mass(model, basis[fields.rows], parts[0], mass[0], band_hz)
        of_thickness = np.zeros((len(groups) + 1, count, count))
        for group, share in enumerate(thickness):
            if share:
                of_thickness[group] = motions.T @ share.stiffness(motions) / THICKNESS_STEP
        return cls(anchor, stiffness, mass, owners, of_thickness, mesh, farads)

    @cached_property
    def blocks(self) -> list[tuple[int, int, slice, slice, Floats]]:
        """Those of `stiffness` that are more than rounding: the matrix, the block, its place."""
        motions, potentials = slice(self.mass.shape[1]), slice(self.mass.shape[1], None)
        places = [(motions, motions), (motions, potentials), (potentials, potentials)]
        return [
            (number, block, rows, columns, np.ascontiguousarray(matrix[rows, columns]))
            for number, matrix in enumerate(self.stiffness)
            for block, (rows, columns) in enumerate(places)
            if np.abs(matrix[rows, columns]).max() > 1e-10
        ]


class DrivenCurve:
    """The response of a `DrivenModel` at some weights, with each group's four loss factors.

    `mesh` is the scale on the mesh's estimated error. One complex eigensolve gives every frequency.

    Attributes
    ----------
    farads : array
        Y / iω.
    poles : array
        μ (1 + i / Q) of each mode.
    """

    def __init__(
        self, small: DrivenModel, weights: Floats, losses: Floats, hz: Floats, mesh: float = 0.0
    ) -> None:
        self._small, self._values = small, to_eigenvalues(hz)
        self._moves, count = weights - small.anchor, small.mass.shape[1]
        self._owners = np.concatenate([np.arange(len(losses)), small.owners])
        self._amounts = np.concatenate([np.ones(len(losses)), self._moves])
        self._lossy = (1 + _SIGNS * losses[:, :3])[self._owners]
        K = np.zeros(small.stiffness.shape[1:], complex)
        for number, block, rows, columns, values in small.blocks:
            K[rows, columns] += self._amounts[number] * self._lossy[number, block] * values
        K[:count, :count] += 1j * np.tensordot(losses[:, 3] - losses[:, 0], small.thickness, 1)
        K[count:, :count] = K[:count, count:].T
        self._mass = small.mass[0] + np.tensordot(self._moves, small.mass[1:], 1)
        self._mass += mesh * small.mesh

        outer, inner = np.r_[:count, -1], slice(count, -1)
        self._potentials = -np.linalg.solve(K[inner, inner], K[inner][:, outer])
        condensed = K[np.ix_(outer, outer)] + K[outer][:, inner] @ self._potentials
        # Shifted and inverted, since a free body has no inverse of K, and a massless row none of M.
        shift, load = np.sqrt(self._values[0] * self._values[-1]), condensed[:count, -1]
        solved = np.linalg.solve(
            condensed[:count, :count] + shift * self._mass, np.column_stack([self._mass, -load])
        )
        inverses, self._shapes = np.linalg.eig(solved[:, :-1])
        self.poles: Numbers = 1 / np.where(inverses == 0, 1e-300, inverses) - shift
        static = np.linalg.solve(self._shapes, solved[:, -1])
        self._amplitudes = static[:, None] / (1 - np.outer(inverses, self._values + shift))
        self._charges = load @ self._shapes
        self._energies = condensed[-1, -1] + self._charges @ self._amplitudes
        self.farads: Numbers = -small.farads * self._energies

    @property
    def _swept(self) -> Bools:
        return np.asarray(
            (self._values[0] < self.poles.real) & (self.poles.real < self._values[-1])
        )

    def mesh_errors(self) -> Floats:
        """The estimated relative error in each swept mode's frequency, at a scale of 1."""
        shapes = self._shapes[:, self._swept]
        own, whole = (
            (shapes.conj() * (x @ shapes)).sum(axis=0) for x in (self._small.mesh, self._mass)
        )
        return np.asarray(own.real / whole.real / 2)

    def modal_slopes(self) -> tuple[Numbers, Numbers, Numbers]:
        """Of ln(farads), by the logarithms of each swept mode's frequency, coupling and loss."""
        swept = self._swept
        terms = 2 * self._charges[swept, None] * self._amplitudes[swept] / self._energies
        poles = self.poles[swept, None]
        by_pole = -terms / (poles - self._values)
        return by_pole * self._values, terms, 0.5j * by_pole * poles.imag

    def slopes(self) -> tuple[Numbers, Numbers, Numbers]:
        """Of ln(farads), with the frequencies last.

        They are by each weight, by each loss factor, and by three scales: that of the mesh's
        error, and the logarithms of the frequency and of every piezoelectric constant at once.
        """
        small, points = self._small, len(self._values)
        motions = self._shapes @ self._amplitudes
        potentials = self._potentials[:, :-1] @ motions + self._potentials[:, -1:]
        z = np.vstack([motions, potentials, np.ones(points)])
        forms = np.zeros((*self._lossy.shape, points), complex)
        for number, block, rows, columns, values in small.blocks:
            forms[number, block] = (2 if block == 1 else 1) * _form(z[rows], values, z[columns])
        by_weight = (self._lossy[..., None] * forms).sum(axis=1)[-len(self._moves) :]
        for slope, mass in zip(by_weight, small.mass[1:], strict=True):
            if mass.any():
                slope -= self._values * _form(motions, mass, motions)
        forms *= self._amounts[:, None, None]
        by_loss = np.zeros((len(forms) - len(by_weight), 4, points), complex)
        np.add.at(by_loss[:, :3], self._owners, _SIGNS[:, None] * forms)
        for own, part in zip(by_loss, small.thickness, strict=True):
            if part.any():
                own[3] = 1j * _form(motions, part, motions)
                own[0] -= own[3]
        by_frequency = -2 * self._values * _form(motions, self._mass, motions)
        by_mesh = -self._values * _form(motions, small.mesh, motions)
        by_scale = np.array([by_mesh, by_frequency, self._lossy[:, 1] @ forms[:, 1]])
        return by_weight / self._energies, by_loss / self._energies, by_scale / self._energies


def _mesh_mass(
    model: Model, basis: Floats, stiffness: Floats, mass: Floats, band_hz: tuple[float, float]
) -> Floats:
    """From the estimate for the small model's modes, with the terms between them that unmix them.

    As a mass, it leaves each mode's k_eff and the static capacitance. It fades above the sweep,
    where the small model's modes are not the full one's.
    """
    count, (low, high) = len(mass), to_eigenvalues(band_hz)
    motions, inner = slice(count), slice(count, -1)
    potentials = -np.linalg.solve(stiffness[inner, inner], stiffness[inner, motions])
    condensed = stiffness[motions, motions] + stiffness[motions, inner] @ potentials
    inverses, shapes = la.eigh(mass, (condensed + condensed.T) / 2 + low * mass)
    kept = (inverses > 1 / (low + _FADED**2 * high)) & (inverses < 1 / (low * (1 + _RIGID)))
    values, shapes = 1 / inverses[kept] - low, shapes[:, kept] / np.sqrt(inverses[kept])
    if not kept.any():
        return np.zeros_like(mass)
    whole = basis[:, :-1] @ np.vstack([shapes, potentials @ shapes])
    excess = SampledMesh(model).energies(whole, values).flexibility() - np.eye(len(values))
    momenta = mass @ shapes * np.interp(np.sqrt(values / high), [_BEYOND, _FADED], [1, 0])
    return np.asarray(momenta @ excess @ momenta.T)


def _form(left: Numbers, matrix: Floats, right: Numbers) -> Numbers:
    """lᵀ A r of each column, with a real product for the real A."""
    return np.asarray(np.einsum("ij,ij->j", left, (matrix @ right.view(float)).view(complex)))


def _block_numbers(motions: int, size: int) -> Ints:
    electric = (np.arange(size) >= motions).astype(int)
    return np.asarray(np.add.outer(electric, electric))


class _Fields:
    """The full model's driven fields. They have the interior rows, then one for every electrode."""

    def __init__(
        self,
        model: Model,
        electrode: str,
        band_hz: tuple[float, float],
        slopes: Slopes,
        backend: Backend,
    ) -> None:
        self._model, self._electrode, self._slopes = model, electrode, slopes
        self._shares, self._electric = [Share.whole(model), *slopes.shares], electric_rows(model)
        interior, index = model.dofs.interior, model.electrodes.index
        self.rows = np.array(
            [*range(interior), *(interior + index(x) for x in model.dofs.electrodes)]
        )
        self._driven, self._lowest = interior + index(electrode), float(to_eigenvalues(band_hz[0]))
        self._random, self._backend = np.random.default_rng(0), backend
        low, high = band_hz[0] / _BEYOND, band_hz[1] * _BEYOND
        count = min(int(np.ceil(np.log(high / low) / np.log(_RATIO))), _MAX_SHIFTS)
        self._edges = np.geomspace(max(low, high / _RATIO**count), high, count + 1)
        self._edges[0] = low

    def basis(self) -> tuple[Floats, Floats, float]:
        """Motions and potentials, each of unit energy, and the capacitance of the last potential.

        That one alone has a voltage on the driven electrode.
        """
        fields = np.hstack(list(self._weighted_fields()))
        motions, potentials = fields * ~self._electric[:, None], fields * self._electric[:, None]
        volts = potentials[self._driven].copy()
        lifting = potentials @ volts[:, None] / (volts @ volts)
        farads = float(self._energies(lifting)[0, 0])
        potentials -= lifting * volts
        bases = []
        for vectors in (motions, potentials):
            squares, directions = la.eigh(self._energies(vectors))
            kept = squares > _KEPT**2
            bases.append(vectors @ (directions[:, kept] / np.sqrt(squares[kept])))
        if not bases[0].shape[1]:
            raise InputError(
                f"a voltage on {self._electrode!r} moves nothing; check the poling and the wiring"
            )
        return bases[0], np.hstack([bases[1], lifting / np.sqrt(farads)]), farads

    def _weighted_fields(self) -> Iterator[Floats]:
        """Columns, each as large as its share in the fields of unit energy."""
        operator = ShiftInvert(self._model, self._backend)
        # Every field meets the constraints, so their multipliers do no work.
        working = np.ones((len(self._electric), 1))
        working[self.rows[operator.pencil.multipliers]] = 0.0
        try:
            for low, high in zip(self._edges[:-1], self._edges[1:], strict=True):
                shift = operator.move_near(float(to_eigenvalues([low, high]).mean()))
                vectors, amplitudes = self._krylov(operator, shift, low, high)
                vectors *= working
                energies = (amplitudes.conj() * (self._energies(vectors) @ amplitudes)).sum(axis=0)
                unit = amplitudes / np.sqrt(energies.real)
                directions, sizes, _ = la.svd(np.hstack([unit.real, unit.imag]), False)
                fields = vectors @ (directions * sizes)
                fields = fields[:, np.diag(self._energies(fields)) > (_KEPT / 10) ** 2]
                yield fields
                for _ in range(_DRAWS):
                    yield working * self._bending(operator, shift, fields)
        finally:
            operator.close()

    def _krylov(
        self, operator: ShiftInvert, shift: float, low: float, high: float
    ) -> tuple[Floats, Numbers]:
        """Vectors, and the amplitudes with which they make the fields across a band.

        The field at μ is (I − (μ − σ) (K − σM)⁻¹M)⁻¹ times that at σ. Arnoldi's method shrinks it.
        """
        scaling, mass = operator.pencil.scaling[:, None], self._model.mass
        first = operator.solve(-self._model.electrode_column(self._electrode)[0][:, None]) / scaling
        basis = first / np.linalg.norm(first)
        small = np.zeros((MAX_VECTORS + 1, MAX_VECTORS))
        for size in range(1, MAX_VECTORS + 1):
            new = operator.solve(mass @ (scaling * basis[:, -1:])) / scaling
            whole = np.linalg.norm(new)
            for _ in range(2):
                small[:size, size - 1 : size] += (known := basis.T @ new)
                new -= basis @ known
            rest = small[size, size - 1] = np.linalg.norm(new)
            is_whole = rest <= 1e-12 * whole
            if is_whole or size % _CHECK_EVERY == 0:
                distances = _OFF_AXIS * to_eigenvalues(np.linspace(low, high, 40 + size)) - shift
                values, shapes = np.linalg.eig(small[:size, :size])
                start = np.linalg.solve(shapes, np.linalg.norm(first) * np.eye(size, 1))
                amplitudes = shapes @ (start / (1 - np.outer(values, distances)))
                errors = np.abs(rest * distances * amplitudes[-1])
                if is_whole or (errors < _CONVERGED * np.linalg.norm(amplitudes, axis=0)).all():
                    vectors = np.zeros((len(self._electric), size + 1))
                    vectors[self.rows, :size], vectors[self._driven, size] = scaling * basis, 1.0
                    return vectors, np.vstack([amplitudes, np.ones(len(distances))])
            basis = np.hstack([basis, new / rest])
        raise _too_many(high / _BEYOND)

    def _bending(self, operator: ShiftInvert, shift: float, fields: Floats) -> Floats:
        """What a random change of the weights and of the losses adds to these fields."""
        mix = self._slopes.mix
        blocks = np.tensordot(self._random.choice([-_MOVE, _MOVE], len(mix)), mix, 1)
        blocks[0, :3] += _LOSS * self._random.standard_normal(3)
        loads = combined(self._shares, blocks, self._electric, fields, np.array([shift]))
        bending = np.zeros_like(fields)
        bending[self.rows] = operator.solve(loads[self.rows], _CONVERGED)
        return bending

    def _energies(self, vectors: Floats) -> Floats:
        """VᵀEV, with the elastic and the dielectric energy, and enough mass to make E definite."""
        blocks, lowest = np.array([[1.0, 0.0, -1.0, -1.0]]), np.array([self._lowest])
        return vectors.T @ combined(self._shares[:1], blocks, self._electric, vectors, lowest)


def _too_many(hz: float) -> InputError:
    return InputError(
        f"up to {hz:.4g} Hz the electrode sees more modes than the {MAX_VECTORS} that the fit of a "
        "curve can hold. Cut the sweep, or use the part's symmetry. Is the mesh's unit right?"
    )
