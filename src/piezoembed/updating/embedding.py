"""From paired measurements to the cores of an update, at a cost that does not depend on n."""

from functools import cached_property

import numpy as np

from piezoembed.arrays import Floats, Ints
from piezoembed.doubts import warn
from piezoembed.errors import InputError
from piezoembed.linalg.dense import equilibration
from piezoembed.linalg.realform import conjugate_pairs, real_eigenvalues, real_shapes
from piezoembed.measure import Measurements
from piezoembed.model import Losses, Model, Modes, Step, Update, to_hz
from piezoembed.model.update import cores_after
from piezoembed.progress import stage
from piezoembed.response.modal import ModalSum
from piezoembed.updating import theorem
from piezoembed.updating.basis import Basis
from piezoembed.updating.electrodes import ElectrodeAdjuster
from piezoembed.updating.options import UpdateOptions
from piezoembed.updating.smallest import ChangeNorms, smallest_change
from piezoembed.updating.subspace import Subspace, block_part, extended_basis, spillover_bound


class Embedding:
    """The part of an update that does not depend on the targets. Each `step` then costs O(p³).

    `movable` are the places of the basis's modes that a step may move. `thin_factor` is their U.
    """

    def __init__(self, basis: Basis, movable: Ints) -> None:
        self.basis, self.movable, self._electrodes = basis, movable, ElectrodeAdjuster(basis)
        model, every = basis.model, np.array_equal(movable, np.arange(len(basis.modes)))
        self._modes = modes = basis.modes if every else basis.modes[movable]
        check_movable(modes)
        with stage("embedding"):
            self.shapes = real_shapes(modes.eigenvalues, modes.shapes)
            mass_times_shapes = model.mass @ self.shapes
            gram = self.shapes.T @ mass_times_shapes
            _refuse_repeats(gram)
            self._gram = block_part(gram, modes.eigenvalues)
            self.thin_factor, self._coefficients = extended_basis(
                model, self.shapes, mass_times_shapes
            )
        self.earlier = model.update.steps if model.update else ()
        self._earlier_cores = cores_after(
            self.earlier[-1] if self.earlier else None, self.thin_factor.shape[1], len(model.states)
        )

    def columns(self, places: Ints) -> Ints:
        """Where the basis's modes at these places stand among the movable ones."""
        movable = self.movable.tolist()
        for place in places.tolist():
            if place not in movable:
                raise InputError(
                    f"{self.basis.modes.name(place)} is one of a complex pair, which needs a job "
                    "with complex targets"
                )
        return np.array([movable.index(place) for place in places.tolist()], int)

    def step(
        self, measured: Measurements, places: Ints, options: UpdateOptions
    ) -> tuple[Step, ModalSum | None]:
        """The step that gives each mode at `places` its measurement, and the response after it."""
        _check_modal_masses(measured, options)
        model, modes, chosen = self.basis.model, self._modes, self.columns(places)
        values, targets = modes.eigenvalues[chosen], measured.targets
        for first, second in conjugate_pairs(targets, "targets"):
            targets[second] = targets[first].conjugate()
        gram, coefficients = self._gram[np.ix_(chosen, chosen)], self._coefficients[:, chosen]
        residuals = modes.residuals[chosen] if modes.residuals else None
        subspace, losses = Subspace(values, gram), _measured_losses(measured)

        theta, gamma = subspace.parameters(targets, options.theta, options.gamma)
        if options.minimize:
            definite = all(np.linalg.eigvalsh(matrix)[0] > 0 for matrix in (gram, gamma))
            theta, gamma = smallest_change(
                subspace,
                targets,
                (theta, gamma),
                self._norms.terms(subspace, coefficients, self._earlier_cores, options.weights),
                free_theta=options.minimize == "both",
                keep_definite=definite and not options.allow_indefinite,
            )
        masses = np.diag(gram)
        change = self._electrodes.change(
            measured, options.adjust, losses, places, masses, theta, gamma
        )
        if (change.masses != 1).any():
            gamma = gamma * change.masses
            subspace.check_condition(theta, gamma)

        omega = real_eigenvalues(values)
        cores = theorem.cores(gram, omega, real_eigenvalues(targets), theta, gamma)
        mass_core, stiffness_core, coupling_core, block = self._earlier_cores
        coupling_core, block = coupling_core + coefficients @ change.columns, block + change.block
        changes_electrodes = coupling_core.any() or block.any()
        before = gram, gram @ omega
        after = before[0] + gram @ cores[0] @ gram, before[1] + gram @ cores[1] @ gram
        mass_factors = np.ones(len(chosen))
        if residuals and np.linalg.eigvalsh(gamma)[0] < 0:
            warn("mass", "the updated mass matrix is indefinite, so it is no physical structure's")
        elif residuals:
            mass_factors = np.diag(gamma) / (masses @ theta**2)
        step = Step(
            indices=modes.indices[chosen],
            eigenvalues=values,
            targets=targets,
            theta=theta,
            gamma=gamma,
            mass_core=mass_core + coefficients @ cores[0] @ coefficients.T,
            stiffness_core=stiffness_core + coefficients @ cores[1] @ coefficients.T,
            floating=model.dofs.electrodes,
            residuals=residuals,
            spillover_bound=spillover_bound(residuals, before, after),
            adjust=options.adjust,
            weights=options.weights,
            mass_factors=mass_factors,
            antiresonances=change.antiresonances,
            capacitances=change.capacitances,
            coupling_core=coupling_core if changes_electrodes else None,
            block_change=block if changes_electrodes else None,
            losses=self._with_own_losses(losses, chosen, to_hz(targets)),
        )
        return step, change.response

    def model(self, step: Step, places: Ints) -> Model:
        """The updated model of a step that was made for the same `places`."""
        every = np.array_equal(places, self.movable)
        shapes = self.shapes if every else self.shapes[:, self.columns(places)]
        return self.basis.model.with_update(Update(self.thin_factor, shapes, (*self.earlier, step)))

    @cached_property
    def _norms(self) -> ChangeNorms:
        return ChangeNorms(self.basis.model, self.thin_factor)

    def _with_own_losses(self, losses: Losses | None, chosen: Ints, hz: Floats) -> Losses | None:
        """The model's own follow their modes, and the measured ones take their place."""
        model = self.basis.model
        losses = losses and losses.for_states(model.states)
        if model.losses is None:
            return losses
        old_hz, copies = self._modes.hz[chosen], self._modes.multiplicities[chosen]
        kept = model.losses.moved(old_hz, copies, hz, model.dofs.electrodes)
        return kept.merged(losses) if losses else kept


def check_movable(modes: Modes) -> None:
    """Refuse a choice of modes that no target can be given to."""
    if (rigid := np.flatnonzero(modes.rigid)).size:
        raise InputError(
            f"{modes.name(rigid[0])} is a rigid-body mode, and cannot be moved. "
            "Rigid modes count, so the first elastic mode comes after them"
        )
    for place, index in enumerate(modes.indices):
        if index >= 0 and index in modes.indices[:place]:
            raise InputError(f"{modes.name(place)} is given twice as a target")
    conjugate_pairs(modes.eigenvalues, "chosen modes")


def _refuse_repeats(gram: Floats) -> None:
    sizes = equilibration(gram)
    if np.abs(np.linalg.eigvalsh(gram / np.outer(sizes, sizes))).min() < 1e-8:
        raise InputError("the modes are not independent: one is given twice as a target")


def _check_modal_masses(measured: Measurements, options: UpdateOptions) -> None:
    """Each must be set by one thing at most, and by enough to tell it."""
    stroked = [one for one in measured.modes if one.stroke]
    counts = [len(one.couplings) for one in measured.modes]
    if options.adjust == "mass" and (stroked or max(counts) > 1):
        raise InputError(
            "one modal mass can meet one measurement only; a stroke, or several electrodes "
            'on one mode, need adjust="coupling"'
        )
    sets_masses = stroked or (options.adjust == "mass" and any(counts))
    if sets_masses and (options.minimize or options.gamma is not None):
        what = "strokes" if stroked else "antiresonances that are met by mass"
        raise InputError(f"{what} decide Γ̃, so they cannot go with gamma or minimize")
    for one in stroked:
        if not (one.couplings and one.q):
            raise InputError(
                f"the stroke at {one.hz:g} Hz shows the mode's mass only together with its Q and "
                "its antiresonance; give both"
            )


def _measured_losses(measured: Measurements) -> Losses | None:
    """None if there are none. A sweep gives its Q to all modes, if it is no measured mode's."""
    modes, other_q = measured.modes, None
    each = [one.by_electrode("coupling_loss") for one in modes]
    coupling = {name: [one.get(name) for one in each] for own in each for name in own}
    tan_delta = {
        str(x.electrode): x.tan_delta for x in measured.capacitances if x.tan_delta is not None
    }
    q = [one.q for one in modes]
    has_q = any(one is not None for one in q)
    if measured.sweep and not has_q and (swept := measured.sweep.modes()):
        other_q = 1 / float(np.median([1 / (one.q or np.inf) for one in swept]) or 1e-300)
    if not (has_q or other_q or coupling or tan_delta):
        return None
    return Losses(
        [one.hz for one in modes], q, tan_delta=tan_delta, coupling=coupling, other_q=other_q
    )
