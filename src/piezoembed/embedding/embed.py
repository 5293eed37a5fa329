"""Moving chosen modes to their targets."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
from numpy.typing import ArrayLike

from piezoembed.arrays import Floats, Ints
from piezoembed.eigen import ModalSolver
from piezoembed.eigen.transfer import Transfer, electrode_transfer
from piezoembed.embedding import antiresonance
from piezoembed.embedding.basis import extended_basis
from piezoembed.embedding.bound import spillover_bound
from piezoembed.embedding.change import ChangeNorms
from piezoembed.embedding.goal import Goal
from piezoembed.embedding.parameters import Subspace, block_part
from piezoembed.embedding.polish import adopt
from piezoembed.embedding.smallest import smallest_change
from piezoembed.errors import InputError
from piezoembed.linalg.backends import Backend
from piezoembed.linalg.dense import equilibration
from piezoembed.linalg.realform import conjugate_pairs, real_eigenvalues, real_shapes
from piezoembed.model import Model, Modes, Step, Update
from piezoembed.progress import stage

log = logging.getLogger(__name__)


def embed(
    model: Model,
    modes: Modes,
    hz: ArrayLike | None = None,
    *,
    eigenvalues: ArrayLike | None = None,
    antiresonance_hz: Sequence[float | None] | ArrayLike | None = None,
    k_eff: Sequence[float | None] | ArrayLike | None = None,
    electrode: str | Sequence[str | None] | None = None,
    theta: ArrayLike | None = None,
    gamma: ArrayLike | None = None,
    minimize: str | None = None,
    weights: tuple[float, float] = (1.0, 1.0),
    allow_indefinite: bool = False,
    polish: bool = True,
    backend: Backend = "auto",
) -> Model:
    """A model in which `modes` have the target frequencies and all other modes are unchanged.

    Parameters
    ----------
    model : Model
        It may be an updated one.
    modes : Modes
        The p modes to move, from `solve_modes` or computed elsewhere.
    hz, eigenvalues : sequence
        The targets, as frequencies or as μ = (2πf)². Complex μ come in conjugate pairs.
    antiresonance_hz, k_eff : sequence, optional
        Further targets with `electrode` floating; None for a mode that has none.
    electrode : str or sequence, optional
        The grounded electrode that was measured, for all targets or for each. It can be left
        out for a device with two. Naming it also records k_eff and the capacitance.
    theta : (p, p) array, optional
        The new shapes are X Θ. The default keeps them.
    gamma : (p, p) array or its diagonal, optional
        Γ̃, the new modal masses. The default keeps M, where the targets allow that.
    minimize : "gamma" or "both", optional
        Search from the given Θ and Γ̃ for the smallest change τ₁‖ΔM‖/‖M‖ + τ₂‖ΔK‖/‖K‖.
    weights : (τ₁, τ₂)
    allow_indefinite : bool
        Let that search give a definite model an indefinite mass.
    polish : bool
        Check modes from elsewhere, and restore their digits. With False they are used as they
        are, and the spillover bound shows what that costs.
    backend : str
        For the solves that antiresonances and modes from elsewhere need.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> from piezoembed import solve_modes
    >>> model = Model(sp.eye_array(3), sp.diags_array([1.0, 4.0, 9.0]))
    >>> updated = embed(model, solve_modes(model, 2)[1], eigenvalues=[5.0])
    >>> solve_modes(updated, 3).eigenvalues.round(12)
    array([1., 5., 9.])
    """
    if not isinstance(model, Model) or not isinstance(modes, Modes):
        raise InputError("embed takes a Model, and then the Modes to move, such as modes[[2, 7]]")
    goal = Goal.of(
        len(modes),
        hz,
        eigenvalues=eigenvalues,
        antiresonance_hz=antiresonance_hz,
        k_eff=k_eff,
        electrode=electrode,
        theta=theta,
        gamma=gamma,
        minimize=minimize,
        weights=weights,
        allow_indefinite=allow_indefinite,
    )
    foreign = modes.source != model.fingerprint
    electrodes = sorted(set(filter(None, antiresonance.named_electrodes(model, goal))))
    transfers = {}
    with ExitStack() as stack:
        if foreign or electrodes:
            solver = stack.enter_context(ModalSolver(model, backend))
            modes = adopt(solver, modes, polish) if foreign else modes
            check_movable(modes)
            for name in electrodes:
                transfers[name] = electrode_transfer(solver, modes, name, goal.probes)
    embedding = Embedding(model, modes, transfers)
    return embedding.apply(embedding.step(goal))


class Embedding:
    """The part of an update that does not depend on the targets. Each `step` then costs O(p³).

    Parameters
    ----------
    modes : Modes
        Modes that `solve_modes` found for this model.
    transfers : dict
        For each electrode that a goal may name, its transfer, made with these modes.
    places : array, optional
        Which of the modes a goal may move; all by default.
    """

    def __init__(
        self,
        model: Model,
        modes: Modes,
        transfers: dict[str, Transfer] | None = None,
        places: Ints | None = None,
    ) -> None:
        self.model, self._transfers = model, transfers or {}
        self._places = np.arange(len(modes)) if places is None else np.asarray(places)
        self.modes = modes if places is None else modes[places]
        check_movable(self.modes)
        _note_split_eigenspaces(self.modes)
        with stage("embedding"):
            self.shapes = real_shapes(self.modes.eigenvalues, self.modes.shapes)
            momenta = model.mass @ self.shapes
            self._gram = block_part(self.shapes.T @ momenta, self.modes.eigenvalues)
            _refuse_repeats(self.shapes.T @ momenta)
            self.basis, self._coefficients = extended_basis(model, self.shapes, momenta)
        padding = (0, self.basis.shape[1] - model.basis.shape[1])
        self._earlier_cores = [np.pad(old.core, padding) for old in (model.mass, model.stiffness)]

    def step(self, goal: Goal, chosen: Ints | None = None) -> Step:
        """The cores that meet a goal for all the modes, or for those at the places `chosen`."""
        chosen = np.arange(len(self.modes)) if chosen is None else np.asarray(chosen)
        values = self.modes.eigenvalues[chosen]
        subspace = Subspace(values, self._gram[np.ix_(chosen, chosen)])
        electrodes = antiresonance.named_electrodes(self.model, goal)
        residuals = self.modes.residuals[chosen] if self.modes.residuals else None
        if residuals is None and any(electrodes):
            raise InputError("antiresonances can be matched on a definite model only")
        theta, gamma = self._parameters(goal, subspace, chosen, electrodes)
        lever = self._coefficients[:, chosen]
        cores = subspace.cores(goal.targets, theta, gamma)
        mass_core, stiffness_core = (
            earlier + lever @ core @ lever.T
            for earlier, core in zip(self._earlier_cores, cores, strict=True)
        )
        gram = subspace.gram
        before = gram, gram @ real_eigenvalues(values)
        after = before[0] + gram @ cores[0] @ gram, before[1] + gram @ cores[1] @ gram
        if residuals and np.linalg.eigvalsh(gamma)[0] < 0:
            log.warning("the updated mass matrix is indefinite, so it is no physical structure's")
        return Step(
            indices=self.modes.indices[chosen],
            eigenvalues=values,
            targets=goal.targets,
            theta=theta,
            gamma=gamma,
            mass_core=mass_core,
            stiffness_core=stiffness_core,
            floating=self.model.dofs.electrodes,
            residuals=residuals,
            spillover_bound=spillover_bound(residuals, before, after),
            details={"weights": [float(weight) for weight in goal.weights]}
            | self._electrical_report(goal, electrodes, chosen, gram, after),
        )

    def apply(self, step: Step, chosen: Ints | None = None) -> Model:
        """The updated model of a step that was made for the same `chosen`."""
        earlier = self.model.update.steps if self.model.update else ()
        shapes = self.shapes if chosen is None else self.shapes[:, chosen]
        return self.model.with_update(Update(self.basis, shapes, (*earlier, step)))

    @cached_property
    def norms(self) -> ChangeNorms:
        return ChangeNorms.of(self.model, self.basis)

    @cached_property
    def _spectra(self) -> dict[str, antiresonance.Spectrum]:
        return {name: antiresonance.Spectrum(one) for name, one in self._transfers.items()}

    def _parameters(
        self, goal: Goal, subspace: Subspace, chosen: Ints, electrodes: list[str | None]
    ) -> tuple[Floats, Floats]:
        theta, gamma = subspace.parameters(goal.targets, goal.theta, goal.gamma)
        if goal.matches_antiresonances:
            lengths = np.sqrt(np.diag(subspace.gram))
            masses = antiresonance.modal_masses(
                goal,
                [self._transfers[name] if name else None for name in electrodes],
                self._places[chosen],
                lengths[:, None] * theta / lengths,
                [self.modes.name(place) for place in chosen],
            )
            return subspace.parameters(goal.targets, theta, masses * lengths**2)
        if goal.minimize is None:
            return theta, gamma
        definite = all(np.linalg.eigvalsh(matrix)[0] > 0 for matrix in (subspace.gram, gamma))
        lever = self._coefficients[:, chosen]
        return smallest_change(
            subspace,
            goal.targets,
            (theta, gamma),
            self.norms.terms(subspace, lever, self._earlier_cores, goal.weights),
            free_theta=goal.minimize == "both",
            keep_definite=definite and not goal.allow_indefinite,
        )

    def _electrical_report(
        self,
        goal: Goal,
        electrodes: list[str | None],
        chosen: Ints,
        gram: Floats,
        after: tuple[Floats, Floats],
    ) -> dict[str, Any]:
        if (
            not any(electrodes)
            or np.linalg.eigvalsh(after[0])[0] <= 0
            or (goal.targets.real < 0).any()
        ):
            return {}
        poles, vectors = la.eigh(after[1], after[0])
        order = np.argsort(np.argsort(goal.targets, kind="stable"))
        places, mixing = self._places[chosen], np.sqrt(np.diag(gram))[:, None] * vectors[:, order]
        before, moved = {name: self._spectra[name] for name in electrodes if name}, {}
        for name in before:
            transfer = self._transfers[name]
            couplings = transfer.couplings[places] @ mixing
            moved[name] = antiresonance.Spectrum(
                transfer.replacing(places, poles[order], couplings)
            )
        return antiresonance.electrical_report(goal, electrodes, before, moved, places)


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


def _note_split_eigenspaces(modes: Modes) -> None:
    for place in np.flatnonzero(modes.multiplicities > 1).tolist():
        copies = np.isclose(modes.eigenvalues, modes.eigenvalues[place], rtol=1e-8, atol=0).sum()
        if copies < modes.multiplicities[place]:
            log.warning(
                "%s is one of %d with that frequency. Only the direction of its shape moves, "
                "which is the same on every run; a measured shape can choose another",
                modes.name(place),
                modes.multiplicities[place],
            )
