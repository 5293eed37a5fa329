"""The cheap evidence for an update: no factorization and no eigensolve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.optimize import linear_sum_assignment

from piezoembed.arrays import Floats, Ints, Numbers
from piezoembed.eigen.ritz import EPS
from piezoembed.embedding.bound import spillover_bound
from piezoembed.embedding.change import ChangeNorms
from piezoembed.errors import InputError
from piezoembed.linalg.dense import equilibration, symmetrized, triangle
from piezoembed.linalg.pencil import ScaledPencil
from piezoembed.linalg.realform import complex_shapes
from piezoembed.linalg.threads import multiply, serial_numpy
from piezoembed.model import Model, Step, Update, to_hz
from piezoembed.progress import stage

MAX_TARGET_ERROR = 1e-9
MAX_RESIDUAL = 1e-8
MAX_SPILLOVER = 1e-5


@dataclass(frozen=True, eq=False)
class Certificate:
    """What `certify` found. The arrays are in the order of the last update's targets.

    Attributes
    ----------
    after : array
        The moved eigenvalues, as Ritz values of the updated operators.
    target_error : float
        Their largest relative distance from the targets.
    residual : float
        The largest backward error of the new eigenpairs, in the diagonally scaled system.
    spillover_bound : float or None
        No other μ + τ changed by more than this fraction, up to rounding. τ is a small shift
        that keeps rigid modes from dividing by zero. None if the model is not definite.
    mass_change, stiffness_change, rec_mk : float
        ‖ΔM‖₂/‖M‖₂ and ‖ΔK‖₂/‖K‖₂ against the original model, and their weighted sum.
    failures : tuple of str
        Why it did not pass.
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

    @property
    def passed(self) -> bool:
        return not self.failures

    @property
    def after_hz(self) -> Floats:
        return to_hz(self.after)

    def to_dict(self) -> dict[str, Any]:
        """The certificate as JSON values, with modes counted from 1."""
        figures = "target_error", "residual", "spillover_bound", "definite"
        changes = "mass_change", "stiffness_change", "rec_mk"
        return {
            "passed": self.passed,
            "failures": list(self.failures),
            "targets": self._targets(),
            **{name: getattr(self, name) for name in figures + changes},
            "capacitance": self.step.details.get("capacitance", {}),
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
        for entry, electrical in zip(entries, step.details.get("antiresonances", ()), strict=False):
            if electrical:
                entry["antiresonance"] = electrical
        return entries

    def __repr__(self) -> str:
        bound = "none" if self.spillover_bound is None else f"{self.spillover_bound:.1e}"
        return (
            f"<Certificate {'passed' if self.passed else 'FAILED'}: targets met to "
            f"{self.target_error:.1e}, residual {self.residual:.1e}, spillover bound {bound}>"
        )


def certify(model: Model) -> Certificate:
    """Check an updated model by products with its operators alone.

    It holds for the state of the electrodes in which the update was made.
    """
    model, update = as_updated(model)
    with stage("certificate"), serial_numpy():
        return Certifier(model, update.basis, update.shapes).certify(update.steps)


def as_updated(model: Model) -> tuple[Model, Update]:
    """The model with its electrodes as in its last update, and that update."""
    if not isinstance(model, Model) or model.update is None:
        raise InputError("this model has not been updated, so there is nothing to check")
    if not model.update.shapes.size:
        raise InputError("only a model's latest update keeps the shapes that a check needs")
    return model.with_floating(model.update.steps[-1].floating), model.update


def comparable_steps(steps: Sequence[Step]) -> Sequence[Step]:
    """The last steps, back to the last change in the state of the electrodes."""
    start = len(steps) - 1
    while start and steps[start - 1].floating == steps[-1].floating:
        start -= 1
    return steps[start:]


class Certifier:
    """Reduces the sparse matrices, U and X once. A certificate then costs O(p³)."""

    def __init__(self, model: Model, basis: Floats, shapes: Floats) -> None:
        pencil = ScaledPencil(
            model.sparse_mass, model.sparse_stiffness, model.massive, np.zeros(0, int)
        )
        self._norms, self._scale = ChangeNorms.of(model, basis), pencil.scale
        basis = np.pad(basis, ((0, len(shapes) - len(basis)), (0, 0)))
        products = np.hstack(
            [multiply(pencil.mass, shapes), multiply(pencil.stiffness, shapes), basis]
        )
        splits = [shapes.shape[1], 2 * shapes.shape[1]]
        self._mass, self._stiffness, self._overlap = np.hsplit(shapes.T @ products, splits)
        products *= pencil.scaling[:, None]
        self._products = np.hsplit(triangle(products), splits)
        scaled = shapes / pencil.scaling[:, None]
        self._lengths = scaled.T @ scaled

    def certify(self, steps: Sequence[Step], chosen: Ints | None = None) -> Certificate:
        """The certificate of the last step, which moved all columns of X or those `chosen`."""
        step = steps[-1]
        chosen = np.arange(len(self._mass)) if chosen is None else chosen
        before = self._projected(steps[-2] if len(steps) > 1 else None, chosen)
        mass, stiffness = after = self._projected(step, chosen)
        sizes = equilibration(mass)
        values = la.eigvals(stiffness / np.outer(sizes, sizes), mass / np.outer(sizes, sizes))
        misses = np.abs(values / step.targets[:, None] - 1)
        places, order = linear_sum_assignment(np.nan_to_num(misses, nan=1e30, posinf=1e30))
        values, misses = values[order], misses[places, order]
        mixing = complex_shapes(step.targets, step.theta)
        lengths = np.sqrt(np.diag(mixing.conj().T @ self._lengths[np.ix_(chosen, chosen)] @ mixing))
        noise = EPS * np.abs(lengths**2 / np.diag(mixing.T @ mass @ mixing) / step.targets)
        residual = float(np.max(self._residuals(step, chosen, mixing) / lengths.real))
        bounds = [earlier.spillover_bound for earlier in comparable_steps(steps)[:-1]]
        bound = _compounded([*bounds, spillover_bound(step.residuals, before, after)])
        changes = self._norms.relative([step.mass_core, step.stiffness_core])
        checks = {
            f"a target is missed by {misses.max():.1e}": (misses <= MAX_TARGET_ERROR + noise).all(),
            f"the new eigenpairs have a residual of {residual:.1e}": residual <= MAX_RESIDUAL,
            f"other modes may have moved by {bound or 0:.1e}": (bound or 0) <= MAX_SPILLOVER,
        }
        return Certificate(
            step=step,
            after=values if np.iscomplexobj(step.targets) else values.real,
            target_error=float(misses.max()),
            residual=residual,
            spillover_bound=bound,
            definite=step.residuals is not None and all(la.eigvalsh(one)[0] > 0 for one in after),
            mass_change=changes[0],
            stiffness_change=changes[1],
            rec_mk=float(np.dot(step.details.get("weights", (1.0, 1.0)), changes)),
            failures=tuple(failure for failure, holds in checks.items() if not holds),
        )

    def _projected(self, step: Step | None, chosen: Ints) -> tuple[Floats, Floats]:
        """XᵀMX and XᵀKX after a step, or of the sparse matrices alone."""
        mass, stiffness = (part[np.ix_(chosen, chosen)] for part in (self._mass, self._stiffness))
        if step is not None:
            overlap = self._overlap[chosen, : len(step.mass_core)]
            mass = mass + overlap @ step.mass_core @ overlap.T
            stiffness = stiffness + overlap @ step.stiffness_core @ overlap.T
        return symmetrized(mass), symmetrized(stiffness)

    def _residuals(self, step: Step, chosen: Ints, mixing: Numbers) -> Floats:
        """‖D (K̃ − μ̃M̃) x̃‖ / (1 + |μ̃| / scale) for each new eigenvector x̃ = X `mixing`."""
        momenta, forces, basis = self._products
        overlap = self._overlap[chosen].T
        inertia = (momenta[:, chosen] + basis @ step.mass_core @ overlap) @ mixing
        elastic = (forces[:, chosen] + basis @ step.stiffness_core @ overlap) @ mixing
        norms = np.linalg.norm(elastic - inertia * step.targets, axis=0)
        return np.asarray(norms / (1 + np.abs(step.targets) / self._scale))


def _compounded(bounds: list[float | None]) -> float | None:
    total = 0.0
    for bound in bounds:
        if bound is None:
            return None
        total += bound * (1 + total)
    return total
