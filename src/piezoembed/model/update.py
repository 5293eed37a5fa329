"""The low-rank term of an updated model, and the record of how it was made."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from piezoembed.arrays import Floats, Ints, Numbers
from piezoembed.model.losses import Losses
from piezoembed.model.modes import Residuals


@dataclass(frozen=True, eq=False)
class Step:
    """One call of `embed`. Nothing here is larger than rank × rank.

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
        On the relative change of every other elastic μ in this step. It is on μ + τ where the
        residuals have no `lowest`.
    details : mapping
        What else was asked for and found, as JSON values.
    coupling_core, block_change : arrays or None
        D, rank × electrodes, and ΔC, after this step and all earlier ones: the electrodes' columns
        of K gain U D, and their block ΔC. None if no step has changed them.
    losses : Losses or None
        The model's, after this step.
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
    details: Mapping[str, Any] = field(default_factory=dict)
    coupling_core: Floats | None = None
    block_change: Floats | None = None
    losses: Losses | None = None

    def __repr__(self) -> str:
        return f"<Step: {len(self.targets)} modes moved>"

    @property
    def is_of_version_1(self) -> bool:
        """Whether its residuals show that it was made for version 1 of the saved model."""
        return self.residuals is not None and self.residuals.lowest is None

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
        steps = f"{len(self.steps)} step{'s' * (len(self.steps) > 1)}"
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
