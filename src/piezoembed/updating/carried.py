"""An update and its losses, carried over to a structure with other attachments or supports.

The columns of U are forces on nodes. With their reactions they are in equilibrium, so they keep
their meaning however the structure is held, and only their rows change. The cores stay.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la

from piezoembed.arrays import Bools, Floats, Ints, Sparse
from piezoembed.doubts import collecting, warn
from piezoembed.fem.losses import MaterialLosses
from piezoembed.linalg.dense import column_dots, symmetrized
from piezoembed.model import Losses, Model, Modes, Step, Update, to_hz
from piezoembed.model.losses import mean_by_mode, same_frequency
from piezoembed.model.update import Carried, cores_after
from piezoembed.response.kept import modes_of
from piezoembed.solve import MAX_MODES, Backend
from piezoembed.solve.reactions import reactions
from piezoembed.updating.subspace import inverse_mass_weights

LEANING = 0.002
"""The doubt in a frequency, from not knowing where an embedded error lies, that is warned of."""
_DEPENDENT, _ROUNDING = 1e-8, 1e-12
_NEIGHBOURS = 12
_AS_BEFORE = 2e-4
"""Of μ. A sweep that is fitted again does not give the very same frequencies."""
_HEIR = 0.05
"""A new mode gets losses of its own if it has this share of its energy in modes that had some."""


def carry_over(old: Model, new: Model, transfer: Sparse, backend: Backend) -> Model:
    """`new`, which has no update, with the update, the losses and the electrodes' states of `old`.

    `transfer` turns forces on the whole rows of `old` into those on the whole rows of `new`.
    """
    losses = old.losses
    if isinstance(losses, MaterialLosses) and isinstance(new.losses, MaterialLosses):
        losses = new.losses
    steps = old.update.steps if old.update else ()
    floating = steps[-1].floating if steps else ()
    targets = np.concatenate([np.zeros(0), *(step.targets for step in steps)])
    named = losses.hz if losses else np.zeros(0)
    if losses and named.size:
        floating = losses.floating or ()
    tested, forces = old.with_floating(floating), np.zeros((transfer.shape[1], 0))
    new = new.with_floating(floating)
    if steps:
        forces, springs = reactions(old, backend)
        new = new.with_update(_on_new_rows(old, new, transfer, forces, springs))
    if all(map(_is_physical, steps)) and (targets.size or named.size):
        hz = np.concatenate([to_hz(targets), named])
        descent = _Descent.of(tested, new, transfer, forces, hz, backend)
        losses = descent.losses(losses) if losses and named.size else losses
        if steps:
            descent.warn_of_leaning(tested)
            targets = descent.heirs(to_hz(targets))
    if new.update:
        step = replace(new.update.steps[0], targets=targets, floating=floating, losses=losses)
        new = new.with_update(replace(new.update, steps=(step,)))
    return new.with_floating(old.dofs.electrodes).with_losses(losses)


def _is_physical(step: Step) -> bool:
    """Whether the model stayed definite, so that its modes have shares of energy."""
    is_stable = bool((np.isreal(step.targets) & (step.targets.real > 0)).all())
    return step.residuals is not None and is_stable and np.linalg.eigvalsh(step.gamma)[0] > 0


def _on_new_rows(
    old: Model, new: Model, transfer: Sparse, forces: Floats, springs: Floats
) -> Update:
    """All steps as one, which certifies nothing.

    M takes no reactions, so on rows that were freed its columns differ from those of K. The new
    U has both, less those that depend on the others.
    """
    assert old.update is not None
    steps, rank, interior = old.update.steps, forces.shape[1], new.dofs.interior
    mass_core, stiffness_core, coupling_core, _ = cores_after(steps[-1], rank, len(old.states))
    inertia = np.pad(old.update.basis, ((0, len(forces) - old.dofs.interior), (0, 0)))
    if earlier := steps[0].carried:
        inertia[len(inertia) - len(earlier.inertia) :, : earlier.inertia.shape[1]] = earlier.inertia
    of_mass = np.asarray(mass_core.any(axis=0))
    of_stiffness = stiffness_core.any(axis=0) | coupling_core.any(axis=1) | ~of_mass
    forces, springs = (transfer @ one[:, of_stiffness] for one in (forces, springs))
    inertia = transfer @ inertia[:, of_mass]
    basis, coefficients = _independent(new, np.hstack([forces[:interior], inertia[:interior]]))
    for_stiffness, for_mass = np.hsplit(coefficients, [forces.shape[1]])
    first = interior + len(new.states)

    def on_basis(core: Floats, used: Bools, mix: Floats) -> Floats:
        return symmetrized(mix @ core[np.ix_(used, used)] @ mix.T)

    def joined(name: str) -> Any:
        return np.concatenate([getattr(step, name) for step in steps])

    step = replace(
        steps[-1],
        indices=joined("indices"),
        eigenvalues=joined("eigenvalues"),
        targets=joined("targets"),
        theta=la.block_diag(*(step.theta for step in steps)),
        gamma=la.block_diag(*(step.gamma for step in steps)),
        mass_factors=joined("mass_factors"),
        antiresonances=tuple(listed for step in steps for listed in step.antiresonances),
        capacitances={name: x for step in steps for name, x in step.capacitances.items()},
        spillover_bound=None,
        mass_core=on_basis(mass_core, of_mass, for_mass),
        stiffness_core=on_basis(stiffness_core, of_stiffness, for_stiffness),
        carried=Carried(
            forces[first:] @ np.linalg.pinv(for_stiffness),
            inertia[first:] @ np.linalg.pinv(for_mass),
            springs[: None if springs.any() else 0] @ np.linalg.pinv(for_stiffness),
            np.concatenate([x.carried.measured if x.carried else x.targets for x in steps]),
        ),
    )
    if step.coupling_core is not None:
        step = replace(step, coupling_core=for_stiffness @ coupling_core[of_stiffness])
    return Update(basis, np.zeros((new.size, 0)), (step,))


def _independent(model: Model, columns: Floats) -> tuple[Floats, Floats]:
    """Some of the columns, B, and the A for which B A gives them all."""
    scaled = inverse_mass_weights(model)[: len(columns), None] * columns
    lengths = np.linalg.norm(scaled, axis=0)
    lengths[lengths == 0] = 1.0
    scaled /= lengths
    triangle, order = la.qr(scaled, mode="raw", pivoting=True)[1:]
    kept = np.sort(order[: max(int((np.abs(np.diag(triangle)) > _DEPENDENT).sum()), 1)])
    coefficients = la.lstsq(scaled[:, kept], scaled)[0]
    coefficients[np.abs(coefficients) < _ROUNDING] = 0.0  # so that unused columns stay unused
    coefficients[:, kept] = np.eye(len(kept))
    return columns[:, kept], coefficients * lengths / lengths[kept, None]


@dataclass(frozen=True)
class _Descent:
    """The modes before and after a change, around those that were measured.

    `shares[i, j]` is the part of the new mode j's strain energy that lies in the old mode i.
    """

    before: Modes
    after: Modes
    shares: Floats

    @classmethod
    def of(
        cls, old: Model, new: Model, transfer: Sparse, forces: Floats, hz: Floats, backend: Backend
    ) -> _Descent:
        """`forces` are the old U with its reactions."""
        before, after = (_modes_around(model, hz, backend) for model in (old, new))
        elastic = transfer @ _elastic_forces(old, before.shapes, forces)
        work = elastic[: new.dofs.interior].T @ after.shapes[: new.dofs.interior]
        return cls(before, after, work**2 / np.outer(before.eigenvalues, after.eigenvalues))

    def heirs(self, hz: Floats) -> Floats:
        """For the old modes at these frequencies, μ of the new ones that have most of each."""
        return np.asarray(self.after.eigenvalues[self.shares[self._nearest(hz)].argmax(axis=1)])

    def losses(self, losses: Losses) -> Losses:
        """A new mode loses what the old ones do, in the shares of its energy."""
        named = same_frequency(self.before.hz[self._nearest(losses.hz)], self.before.hz)
        shares = self.shares * named.any(axis=0, keepdims=True).T
        excess = (losses.loss_factors(named) - losses.other_loss) @ shares
        factors = np.maximum(losses.other_loss + excess, 0.0)
        chosen = shares.sum(axis=0) > _HEIR
        return Losses(
            self.after.hz[chosen],
            [max(1 / factor, 0.5) if factor else None for factor in factors[chosen]],
            tan_delta=losses.tan_delta,
            coupling={
                name: np.clip(mean_by_mode(named, etas, 0.0) @ shares[:, chosen], -1, 1)
                for name, etas in losses.coupling.items()
            },
            other_q=1 / losses.other_loss if losses.other_loss else None,
            floating=losses.floating,
        )

    def warn_of_leaning(self, old: Model) -> None:
        """An update is right for the shapes that were measured, wherever the model's error lies.

        So a new mode is in doubt by what was embedded in it, times how far it is from those.
        """
        before, after = self.before, self.after
        embedded = _corrections(old, before) @ self.shares
        alike = same_frequency(before.hz, before.hz) @ self.shares
        shifts = np.log(after.hz / before.hz[alike.argmax(axis=0)])
        doubts = embedded * novelty(alike.max(axis=0), shifts)
        if doubts.max() > LEANING:
            worst = int(doubts.argmax())
            warn_of_leaning(after.hz[worst], embedded[worst], doubts[worst])

    def _nearest(self, hz: Floats) -> Ints:
        return np.asarray(np.abs(self.before.hz - hz[:, None]).argmin(axis=1))


def _corrections(model: Model, modes: Modes) -> Floats:
    """The update's relative effect on each mode's resonance, antiresonances or root of its mass."""
    assert model.update is not None
    overlap, shapes = model.basis.T @ modes.shapes, modes.shapes[: model.dofs.interior]
    mass = column_dots(overlap, model.mass.core @ overlap)
    stiffness = column_dots(overlap, model.stiffness.core @ overlap) / modes.eigenvalues
    changes = [stiffness - mass, mass]
    now, then = (one.electrodes.coupling @ shapes for one in (model, model.with_update(None)))
    for step in model.update.steps:
        for name, capacitance in step.capacitances.items():
            if model.states[name] == "grounded":
                row = model.electrodes.index(name)
                gained = (now[row] ** 2 - then[row] ** 2) / modes.eigenvalues
                changes.append(gained / capacitance.after)
    return np.asarray(np.abs(changes).max(axis=0) / 2)


def novelty(likeness: Floats | float, shifts: Floats | float) -> Floats:
    """From 0 to 1, how far modes are from measured ones, by their MAC and their change of ln f."""
    return np.asarray(np.sqrt(np.clip(1 - likeness + (2 * shifts) ** 2, 0, 1)))


def warn_of_leaning(hz: float, embedded: float, doubt: float) -> None:
    warn(
        "embedded",
        f"the changed part's mode at {hz:.6g} Hz has a correction of {embedded:.1%} that was "
        "embedded, and not fitted. An update cannot tell where the model is wrong, so this "
        f"frequency may be off by about {doubt:.1%}. Fit parameters that explain the measurements",
    )


def warn_if_undone(model: Model, step: Step) -> None:
    """A step on a modified model should not bring its modes back to the old measurements."""
    if model.update is None or (carried := model.update.steps[0].carried) is None:
        return
    is_old = (np.abs(step.targets[:, None] / carried.measured - 1) < _AS_BEFORE).any(axis=1)
    has_moved = np.abs(step.eigenvalues / step.targets - 1) > 10 * _AS_BEFORE
    for hz in to_hz(step.targets[is_old & has_moved])[:1]:
        warn(
            "move",
            f"{hz:.6g} Hz was measured before the model was modified, so this update undoes the "
            "modification. Leave the old measurements out: the model has them already",
        )


def _modes_around(model: Model, hz: Floats, backend: Backend) -> Modes:
    """The elastic modes near these frequencies, each once, from as few solves as will do."""
    available = int(model.massive.sum())
    count = min(2 * len(np.unique(hz.round(6))) + _NEIGHBOURS, available, MAX_MODES)
    values, shapes, covered = [], [], 0.0
    for centre in np.sort(hz).tolist():
        if centre < covered:
            continue
        with collecting(pass_on=False):  # whoever solves the model is told of its modes' doubts
            modes = modes_of(model, count, near_hz=centre, backend=backend, check_complete=False)
        # The highest may have a twin that was not found.
        top = max(0.9999 * modes.hz.max(), 1.0001 * centre)
        if len(modes) < count or count == available:
            top = np.inf
        chosen = ~modes.rigid & (modes.hz >= covered) & (modes.hz < top)
        values.append(modes.eigenvalues[chosen])
        shapes.append(modes.shapes[:, chosen])
        covered = top
    return Modes(np.concatenate(values), np.hstack(shapes))


def _elastic_forces(model: Model, shapes: Floats, forces: Floats) -> Floats:
    """K̃ x on the whole rows. `forces` are U with its reactions."""
    interior, eliminated = model.dofs.interior, model.origin.eliminated
    first = interior + len(model.states)
    whole = np.zeros((len(forces), shapes.shape[1]))
    floating = [interior + model.electrodes.index(name) for name in model.dofs.electrodes]
    whole[[*range(interior), *floating]] = shapes
    elastic = np.zeros_like(whole)
    elastic[:interior] = (model.stiffness @ shapes)[:interior]
    if eliminated is not None:
        last = model.update.steps[-1] if model.update else None
        _, core, coupling, _ = cores_after(last, forces.shape[1], len(model.states))
        amounts = core @ (model.basis.T @ shapes) + coupling @ whole[interior:first]
        elastic[first:] = eliminated.stiffness @ whole + forces[first:] @ amounts
    return elastic
