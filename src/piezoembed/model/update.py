"""The low-rank term of an updated model, and the record of how it was made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from piezoembed.arrays import Floats, Ints, Numbers
from piezoembed.errors import counted
from piezoembed.model.losses import Losses
from piezoembed.model.modes import Residuals


class Factor(NamedTuple):
    """A fitted parameter. `prior` is the uncertainty of ln(factor) that it was given."""

    name: str
    property: str
    factor: float
    standard_error: float
    prior: float

    def __str__(self) -> str:
        return f"{self.name} {self.property}".strip()

    def to_dict(self) -> dict[str, Any]:
        return dict(zip(("material", *self._fields[1:]), self, strict=True))


class Antiresonance(NamedTuple):
    """What a step did to one mode on one electrode. `target_hz` is None if none was measured.

    `neighbour_hz` is set if the antiresonance's shape is mostly that of an unmeasured mode.
    """

    electrode: str
    before_hz: float
    target_hz: float | None
    after_hz: float
    k_eff_before: float
    k_eff_after: float
    coupling_factor: float = 1.0
    neighbour_hz: float | None = None


class CapacitanceChange(NamedTuple):
    """What a step did to an electrode's capacitance.

    `before` and `after` are static. A measured `target` was taken at `hz`, where the model has
    `reached`. If the electrode's row of K changed, `voltage` has the weight of each electrode in
    the voltage across it, and its diagonal has gained `diagonal_change`.
    """

    before: float
    after: float
    target: float | None = None
    hz: float | None = None
    reached: float | None = None
    diagonal_change: float = 0.0
    voltage: Sequence[float] = ()


class Carried(NamedTuple):
    """The rows of U that are no unknowns of a model that `modify` gave this update.

    `forces` and `inertia` are on its eliminated rows, for K and for M. `springs` is the share of
    springs to the ground on its whole rows, and has no rows if there is none. `measured` are the
    targets that the updates had.
    """

    forces: Floats
    inertia: Floats
    springs: Floats
    measured: Numbers


@dataclass(frozen=True, eq=False)
class Step:
    """One update. Nothing here is larger than rank × rank.

    Attributes
    ----------
    indices, eigenvalues, targets : (p,) arrays
        The moved modes' places in the spectrum (−1 if unknown), and their μ before and as asked.
    theta, gamma : (p, p) arrays
        Θ and Γ̃.
    mass_core, stiffness_core : arrays
        C_M and C_K of this step and all earlier ones, on the leading columns of the basis.
    floating : tuple of str
        The electrodes that were floating. No-spillover holds for this state.
    residuals : Residuals or None
        Of the moved modes; None where the model is not definite.
    spillover_bound : float or None
        On the relative change of every other elastic μ in this step.
    adjust, weights
        The options of those names.
    mass_factors : (p,) array
        The factor on the modal mass of each new shape; 1 where the model is not definite.
    antiresonances : tuple
        For each target, a tuple with an `Antiresonance` for each of its electrodes.
    capacitances : mapping
        A `CapacitanceChange` for each of those electrodes.
    coupling_core, block_change : arrays or None
        D, rank × electrodes, and ΔC, after this step and all earlier ones: the electrodes' columns
        of K gain U D, and their block ΔC. None if no step has changed them.
    losses : Losses or None
        The model's, after this step.
    carried : Carried or None
        Set if the step stands for all updates before a `modify`. Its `targets` are then the μ that
        the measured modes have after the change, and nothing certifies them.
    """

    indices: Ints
    eigenvalues: Numbers
    targets: Numbers
    theta: Floats
    gamma: Floats
    mass_core: Floats
    stiffness_core: Floats
    floating: tuple[str, ...]
    residuals: Residuals | None
    spillover_bound: float | None
    adjust: str
    weights: tuple[float, float]
    mass_factors: Floats
    antiresonances: tuple[tuple[Antiresonance, ...], ...]
    capacitances: Mapping[str, CapacitanceChange]
    coupling_core: Floats | None = None
    block_change: Floats | None = None
    losses: Losses | None = None
    carried: Carried | None = None

    def __repr__(self) -> str:
        return f"<Step: {len(self.targets)} modes moved>"

    def on_columns(self, columns: Ints) -> "Step":
        """The same step on a basis of only these columns of U."""
        kept, coupling = np.ix_(columns, columns), self.coupling_core
        return replace(
            self,
            mass_core=self.mass_core[kept],
            stiffness_core=self.stiffness_core[kept],
            coupling_core=None if coupling is None else coupling[columns],
        )


@dataclass(frozen=True, eq=False)
class Update:
    """M̃ = M + U C_M Uᵀ and K̃ = K + U C_K Uᵀ, with the cores of the last step.

    Attributes
    ----------
    basis : (interior rows, rank) array
        U. It is zero in potential rows, so it serves every state of the electrodes.
    shapes : (rows, p) array
        X, the modes that the last step moved, in real form and in that step's state.
    """

    basis: Floats
    shapes: Floats
    steps: tuple[Step, ...]

    def __repr__(self) -> str:
        steps = counted(len(self.steps), "step")
        return f"<Update of rank {self.basis.shape[1]}, in {steps}>"


def cores_after(step: Step | None, rank: int, electrodes: int) -> list[Floats]:
    """C_M, C_K, D and ΔC after a step, or before the first, on a basis that has grown to `rank`."""
    shapes = (rank, rank), (rank, rank), (rank, electrodes), (electrodes, electrodes)
    cores = [np.zeros(shape) for shape in shapes]
    if step is not None:
        own = step.mass_core, step.stiffness_core, step.coupling_core, step.block_change
        for core, part in zip(cores, own, strict=True):
            if part is not None:
                core[: part.shape[0], : part.shape[1]] = part
    return cores
