"""The cheap evidence for an update: products with the operators, and no factorization."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.optimize import linear_sum_assignment

from piezoembed.arrays import Floats, Ints, Numbers
from piezoembed.charts.tables import certificate_html
from piezoembed.errors import InputError
from piezoembed.linalg.dense import column_dots, equilibration, symmetrized, triangle
from piezoembed.linalg.realform import complex_shapes
from piezoembed.linalg.threads import in_background, multiply, serial_numpy
from piezoembed.model import CapacitanceChange, Model, Step, Update, to_hz
from piezoembed.model.update import cores_after
from piezoembed.progress import stage
from piezoembed.solve.pencil import ScaledPencil
from piezoembed.solve.ritz import graded_eigh
from piezoembed.solve.rounding import (
    EPS,
    NOTICEABLE,
    cell_energies,
    forces_of,
    is_slender,
    precision_of,
    uncertainty_in_words,
)
from piezoembed.updating.smallest import ChangeNorms
from piezoembed.updating.subspace import inverse_mass_weights, spillover_bound


@dataclass(frozen=True, eq=False)
class Certificate:
    """What `certify` found. The arrays are in the order of the last update's targets.

    Attributes
    ----------
    after : array
        The moved eigenvalues, as Ritz values of the updated operators.
    target_error : float
        The largest relative miss of a target's μ, of an antiresonance's, or of a capacitance.
    residual : float
        The largest backward error of the new eigenpairs, in the diagonally scaled system.
    spillover_bound : float or None
        No other elastic μ changed by more than this fraction. None if the model is not definite.
    mass_change, stiffness_change, rec_mk : float
        ‖ΔM‖₂/‖M‖₂ and ‖ΔK‖₂/‖K‖₂ against the original model, and their weighted sum.
    failures : tuple of str
        Why it did not pass.
    leak : float
        How far the update acts outside the moved modes, against the lowest μ. The bound has it.
    coupling_error : float
        The largest change of any mode's k_eff, or of a capacitance, other than those recorded.
    uncertainty : float
        How far the rounding of K's own entries may have moved a target's mode, relative to its μ.
        The targets hold for the matrices as they are stored.
    fitted : tuple of dict
        The factors that were fitted before the update. No-spillover is relative to that model.
    """

    step: Step
    after: Numbers
    target_error: float
    residual: float
    spillover_bound: float | None
    definite: bool
    mass_change: float
    stiffness_change: float
    rec_mk: float
    failures: tuple[str, ...]
    leak: float = 0.0
    coupling_error: float = 0.0
    uncertainty: float = 0.0
    fitted: tuple[dict[str, Any], ...] = ()

    @property
    def passed(self) -> bool:
        return not self.failures

    @property
    def caveat(self) -> str:
        """What a pass does not show, if the rounding of K matters."""
        if self.uncertainty <= NOTICEABLE:
            return ""
        return (
            "the targets are met by these very matrices, but their rounding leaves a moved "
            f"frequency {uncertainty_in_words(self.uncertainty)}: the update need not fit "
            "another assembly or export of the same model"
        )

    @property
    def after_hz(self) -> Floats:
        return to_hz(self.after)

    def to_dict(self) -> dict[str, Any]:
        """The certificate as JSON values, with modes counted from 1."""
        figures = "target_error", "residual", "spillover_bound", "definite", "leak"
        changes = "mass_change", "stiffness_change", "rec_mk"
        return {
            "passed": self.passed,
            "failures": list(self.failures),
            "targets": self._targets(),
            **{name: getattr(self, name) for name in figures + changes},
            "adjust": self.step.adjust,
            "coupling_error": self.coupling_error,
            "uncertainty": self.uncertainty,
            "caveat": self.caveat,
            "fitted": list(self.fitted),
            "capacitance": {name: _stated(one) for name, one in self.step.capacitances.items()},
        }

    def _targets(self) -> list[dict[str, Any]]:
        step = self.step
        values = {"before": step.eigenvalues, "target": step.targets, "after": self.after}
        columns = {"mode": [index + 1 or None for index in step.indices.tolist()]}
        columns |= {f"{side}_hz": to_hz(value).tolist() for side, value in values.items()}
        if any(np.iscomplexobj(value) for value in values.values()):
            for side, value in values.items():
                columns[f"{side}_eigenvalue"] = np.column_stack([value.real, value.imag]).tolist()
        columns["gamma"] = np.diag(step.gamma).tolist()
        entries = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
        for entry, listed in zip(entries, step.antiresonances, strict=True):
            entry["antiresonances"] = [one._asdict() for one in listed]
        return entries

    def __repr__(self) -> str:
        bound = "none" if self.spillover_bound is None else f"{self.spillover_bound:.1e}"
        if self.fitted:
            bound += " relative to the fitted model"
        if self.caveat:
            bound += f"; rounding leaves it {uncertainty_in_words(self.uncertainty)}"
        return (
            f"<Certificate {'passed' if self.passed else 'FAILED'}: targets met to "
            f"{self.target_error:.1e}, residual {self.residual:.1e}, spillover bound {bound}>"
        )

    def _repr_html_(self) -> str:
        return certificate_html(self.to_dict())


def as_updated(model: Model) -> tuple[Model, Update]:
    """The model with its electrodes as in its last update, and that update."""
    if not isinstance(model, Model) or model.update is None:
        raise InputError("this model has not been updated, so there is nothing to check")
    if model.update.steps[-1].carried is not None:
        raise InputError(
            "this model was modified after its update, so its modes are predictions, and no target "
            "or certificate holds for them. Check the model that it was made from, or measure the "
            "modified part and update again"
        )
    if not model.update.shapes.size:
        raise InputError("only a model's latest update keeps the shapes that a check needs")
    return model.with_floating(model.update.steps[-1].floating), model.update


def comparable_steps(steps: Sequence[Step]) -> Sequence[Step]:
    """The last steps, back to the last change in the structure or the state of the electrodes."""
    start, first = len(steps) - 1, 0 if steps[0].carried is None else 1
    while start > first and steps[start - 1].floating == steps[-1].floating:
        start -= 1
    return steps[start:]


MAX_TARGET_ERROR = 1e-9
MAX_RESIDUAL = 1e-8
MAX_SPILLOVER = 1e-5


def certify(model: Model) -> Certificate:
    """Check an updated model by products with its operators alone.

    It holds for the state of the electrodes in which the update was made.
    """
    model, update = as_updated(model)
    with stage("certificate"), serial_numpy():
        return Certifier(model, update.basis, update.shapes).certify(update.steps)


class Certifier:
    """Reduces the sparse matrices, U and X once. A certificate then costs O(p³)."""

    def __init__(self, model: Model, basis: Floats, shapes: Floats) -> None:
        self._model = model
        self._norms = ChangeNorms(model, basis)
        # ‖K‖ waits on memory and the projection on arithmetic, so they overlap well.
        norm = in_background(lambda: self._norms.norm(1))
        self._projection = _Projection(model, basis, shapes)
        norm.result()

    def certify(self, steps: Sequence[Step], chosen: Ints | None = None) -> Certificate:
        """The certificate of the last step, which moved all columns of X or those `chosen`."""
        projection = self._projection
        step, previous = steps[-1], steps[-2] if len(steps) > 1 else None
        chosen = np.arange(projection.count) if chosen is None else chosen
        before, after = (projection.matrices(one, chosen) for one in (previous, step))
        is_positive = bool(np.linalg.eigvalsh(after[0])[0] > 0)
        values, miss = _matched(_ritz_values(*after, is_positive), step.targets)
        miss = max(miss, _electrical_miss(step))
        mixing = complex_shapes(step.targets, step.theta)
        mixing = mixing / np.sqrt(np.abs(column_dots(mixing, after[0] @ mixing)))
        residual = projection.residual(step, chosen, mixing)
        lowest = step.residuals.lowest if step.residuals else np.abs(step.eigenvalues).min()
        leak = projection.leak(previous, step, chosen, mixing, lowest)
        coupling_error = self._coupling_error(previous, step, chosen, mixing, lowest)
        bounds = [earlier.spillover_bound for earlier in comparable_steps(steps)[:-1]]
        bound = _compounded([*bounds, spillover_bound(step.residuals, before, after), leak])
        changes = self._norms.relative([step.mass_core, step.stiffness_core])
        checks = {
            f"a target is missed by {miss:.1e}": miss <= MAX_TARGET_ERROR,
            f"the new eigenpairs have a residual of {residual:.1e}": residual <= MAX_RESIDUAL,
            f"the update acts outside the moved modes, by {leak:.1e}": leak <= MAX_SPILLOVER,
            f"other modes may have moved by {bound or 0:.1e}": (bound or 0) <= MAX_SPILLOVER,
            f"the electrodes change otherwise than recorded, by {coupling_error:.1e}": (
                coupling_error <= MAX_RESIDUAL
            ),
        }
        return Certificate(
            step=step,
            after=values if np.iscomplexobj(step.targets) else values.real,
            target_error=miss,
            residual=residual,
            spillover_bound=bound,
            definite=step.residuals is not None and is_positive and bool(values.real.min() > 0),
            mass_change=changes[0],
            stiffness_change=changes[1],
            rec_mk=float(np.dot(step.weights, changes)),
            failures=tuple(failure for failure, holds in checks.items() if not holds),
            leak=leak,
            coupling_error=coupling_error,
            uncertainty=float((projection.rounding(chosen, mixing) / np.abs(step.targets)).max()),
            fitted=tuple(one.to_dict() for one in self._model.fitted),
        )

    def _coupling_error(
        self, previous: Step | None, step: Step, chosen: Ints, mixing: Numbers, lowest: float
    ) -> float:
        """The largest change of any mode's k_eff, or of a capacitance, beyond what is recorded."""
        projection, electrodes = self._projection, self._model.electrodes
        changed = {name: entry for name, entry in step.capacitances.items() if entry.voltage}
        if step.coupling_core is None and not changed:
            return 0.0
        before, after = (mixing.T @ projection.couplings(one, chosen) for one in (previous, step))
        (core, block), (old_core, old_block) = (
            projection.cores(one)[2:] for one in (step, previous)
        )
        unexplained, block = after - before, block - old_block
        for name, entry in changed.items():
            pattern, factors = np.array(entry.voltage), np.ones(len(chosen))
            for place, listed in enumerate(step.antiresonances):
                for one in listed:
                    if one.electrode == name:
                        factors[place] = one.coupling_factor
            unexplained -= np.outer((factors - 1) * before[:, electrodes.index(name)], pattern)
            block -= entry.diagonal_change * np.outer(pattern, pattern)
        least = min([*np.abs(np.diag(electrodes.block)), *(x.after for x in changed.values())])
        of_moved = np.abs(unexplained.T / np.sqrt(np.abs(step.targets))).max()
        of_others = np.linalg.norm(projection.outside(previous, chosen) @ (core - old_core))
        errors = of_moved / np.sqrt(least), of_others / np.sqrt(lowest * least)
        return float(max(*errors, np.abs(block).max() / least))


def _stated(change: CapacitanceChange) -> dict[str, Any]:
    """As JSON values, without those that do not apply."""
    facts: dict[str, Any] = {"before": change.before, "after": change.after}
    if change.target:
        facts |= {"target": change.target, "hz": change.hz, "reached": change.reached}
    if change.voltage:
        facts |= {"diagonal_change": change.diagonal_change, "voltage": list(change.voltage)}
    return facts


def _electrical_miss(step: Step) -> float:
    """The largest of the antiresonances, in μ, and of the capacitances."""
    measured = [one for listed in step.antiresonances for one in listed]
    ratios = [(one.after_hz / one.target_hz) ** 2 for one in measured if one.target_hz]
    ratios += [(x.reached or 0.0) / x.target for x in step.capacitances.values() if x.target]
    return max((abs(ratio - 1) for ratio in ratios), default=0.0)


def _ritz_values(mass: Floats, stiffness: Floats, is_positive: bool) -> Numbers:
    sizes = equilibration(mass)
    mass, stiffness = mass / np.outer(sizes, sizes), stiffness / np.outer(sizes, sizes)
    if is_positive:
        return graded_eigh(stiffness, np.linalg.inv(np.linalg.cholesky(mass)).T)[0]
    return np.asarray(la.eigvals(stiffness, mass))


def _matched(values: Numbers, targets: Numbers) -> tuple[Numbers, float]:
    """The values in the order of the targets, and their largest relative miss."""
    misses = np.abs(values / targets[:, None] - 1)
    places, order = linear_sum_assignment(np.fmin(misses, 1e30))
    return values[order], float(misses[places, order].max())


def _compounded(bounds: list[float | None]) -> float | None:
    total = 0.0
    for bound in bounds:
        if bound is None:
            return None
        total += bound * (1 + total)
    return total


_UNSEEN_NOISE = 1e-10
"""If plain arithmetic blurs no xᵀK x by more, even at worst, it cannot decide a certificate."""


class _Projection:
    """Each method takes a step, or None for the sparse matrices, and the `chosen` columns of X.

    Norms of combinations of M X, K X and U are kept as the triangles of their QR factors.
    """

    def __init__(self, model: Model, basis: Floats, shapes: Floats) -> None:
        pencil = ScaledPencil(model.sparse_mass, model.sparse_stiffness, model.massive)
        original, interior = model.with_update(None), model.dofs.interior
        self.count, self._scale = shapes.shape[1], pencil.scale
        basis = np.pad(basis, ((0, len(shapes) - len(basis)), (0, 0)))
        inertia, forces = multiply(pencil.mass, shapes), multiply(pencil.stiffness, shapes)
        energies, cells = column_dots(shapes, forces), cell_energies(pencil, shapes)
        if (EPS * cells > _UNSEEN_NOISE * np.abs(energies)).any():
            forces = forces_of(original, pencil, shapes, is_slender(energies, cells))
        products, splits = np.hstack([inertia, forces, basis]), [self.count, 2 * self.count]
        self._mass, self._stiffness, self._overlap = np.hsplit(shapes.T @ products, splits)
        products *= pencil.scaling[:, None]
        self._scaled = np.hsplit(triangle(products), splits)
        del products, forces
        weighted = np.hstack([inertia, basis]) * inverse_mass_weights(model)[:, None]
        self._by_mass = np.hsplit(triangle(weighted), [self.count])
        self._lengths = shapes.T @ (shapes / pencil.scaling[:, None] ** 2)
        self._rounding = precision_of(pencil.stiffness) * (shapes.T * pencil.springs) @ shapes
        self._couplings = (original.electrodes.coupling @ shapes[:interior]).T
        self._block, self._voltages = original.electrodes.block, shapes[interior:]
        self._floating = [model.electrodes.index(name) for name in model.dofs.electrodes]

    def cores(self, step: Step | None) -> list[Floats]:
        return cores_after(step, self._overlap.shape[1], len(self._block))

    def matrices(self, step: Step | None, chosen: Ints) -> tuple[Floats, Floats]:
        """XᵀMX and XᵀKX."""
        overlap, cores = self._overlap[chosen], self.cores(step)
        mass, stiffness = (
            symmetrized(part[np.ix_(chosen, chosen)] + overlap @ core @ overlap.T)
            for part, core in zip((self._mass, self._stiffness), cores, strict=False)
        )
        return mass, stiffness

    def couplings(self, step: Step | None, chosen: Ints) -> Floats:
        """Xᵀb, with a column for each electrode."""
        core, block_change = self.cores(step)[2:]
        floating = self._voltages[:, chosen].T @ (self._block + block_change)[self._floating]
        return np.asarray(self._couplings[chosen] + self._overlap[chosen] @ core + floating)

    def residual(self, step: Step, chosen: Ints, mixing: Numbers) -> float:
        """The largest ‖D (K̃ − μ̃M̃) x̃‖ / ((1 + |μ̃| / scale) ‖D⁻¹x̃‖) of the shapes X `mixing`."""
        mass_times_shapes, forces, basis = self._scaled
        overlap = self._overlap[chosen].T
        inertia = (mass_times_shapes[:, chosen] + basis @ step.mass_core @ overlap) @ mixing
        elastic = (forces[:, chosen] + basis @ step.stiffness_core @ overlap) @ mixing
        norms = np.linalg.norm(elastic - inertia * step.targets, axis=0)
        lengths = np.sqrt(_forms(self._lengths, chosen, mixing))
        return float((norms / lengths / (1 + np.abs(step.targets) / self._scale)).max())

    def rounding(self, chosen: Ints, mixing: Numbers) -> Floats:
        """How far the rounding of K's entries may change xᵀK x for the shapes X `mixing`."""
        return _forms(self._rounding, chosen, mixing)

    def outside(self, step: Step | None, chosen: Ints) -> Floats:
        """E = U − M X Γ⁻¹XᵀU, weighted by 1/√mass: Uᵀy = Eᵀy for every y with yᵀM X = 0."""
        inertia, basis = self._by_mass
        overlap, gram = self._overlap[chosen], self.matrices(step, chosen)[0]
        inertia = inertia[:, chosen] + basis @ self.cores(step)[0] @ overlap.T
        return np.asarray(basis - inertia @ np.linalg.solve(gram, overlap))

    def leak(
        self, previous: Step | None, step: Step, chosen: Ints, mixing: Numbers, lowest: float
    ) -> float:
        """How a step changes M and K among the other modes, and between them and the moved ones.

        The shapes X `mixing` must have unit mass. The result is relative to the `lowest` μ.
        """
        outside, inside = self.outside(previous, chosen), self._overlap[chosen].T @ mixing
        scales: list[tuple[Numbers | float, float]] = [(1.0, 1.0), (step.targets, lowest)]
        sides = zip(self.cores(step), self.cores(previous), scales, strict=False)
        leak = 0.0
        for now, then, (own, others) in sides:
            acting = outside @ (now - then)
            leak += np.linalg.norm(acting @ outside.T) / others
            leak += np.linalg.norm(acting @ inside / np.sqrt(others * np.abs(own)))
        return float(leak)


def _forms(gram: Floats, chosen: Ints, mixing: Numbers) -> Floats:
    return np.asarray(np.abs(column_dots(mixing.conj(), gram[np.ix_(chosen, chosen)] @ mixing)))
