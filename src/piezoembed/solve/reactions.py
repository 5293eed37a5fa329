"""The forces with which the supports hold the modes of an update.

U = M X has entries on the free rows only, so by itself it would tie an unsupported structure to
the ground. With the deflections Y = K⁻¹U, which are X Ω⁻¹, the forces K Y on all rows are U and its
reactions. A rigid motion does no work against them, and K + U C_K Uᵀ stays semidefinite.
"""

from typing import NamedTuple

import numpy as np

from piezoembed.arrays import Floats
from piezoembed.model import Model
from piezoembed.solve.backends.choice import Backend
from piezoembed.solve.solver import ModalSolver

_SHIFT = 1e-3
"""Of the lowest moved μ. The supports may leave rigid modes, so K itself is not factored."""
_CORRECTIONS = 40
_SETTLED = 1e-13


class Reactions(NamedTuple):
    """For each column of U, on the model's whole rows.

    `forces` is U, and below it the reactions on the eliminated rows. `springs` is the share of
    `forces` that springs to the ground carry; the rest is in equilibrium.
    """

    forces: Floats
    springs: Floats


def reactions(model: Model, backend: Backend = "auto") -> Reactions:
    """Those of an updated model, at the cost of one factorization for each state that was tested.

    Bare matrices have no eliminated rows, and so get U alone.
    """
    assert model.update is not None
    basis, eliminated = model.update.basis, model.origin.eliminated
    forces = np.pad(basis, ((0, len(model.states)), (0, 0)))
    if eliminated is None or not (len(eliminated.dofs) or eliminated.springs.nnz):
        return Reactions(forces, np.zeros_like(forces))
    deflections = np.zeros((eliminated.springs.shape[0], basis.shape[1]))
    steps = model.update.steps
    added = np.diff([0, *(len(step.mass_core) for step in steps)])
    tested = [steps[number].floating for number in np.arange(len(steps)).repeat(added)]
    lowest = min(float(np.abs(step.eigenvalues).min()) for step in steps)
    carried = steps[0].carried
    known = 0 if carried is None else added[0]  # `modify` has kept the reactions of these columns
    for floating in dict.fromkeys(tested[known:]):
        columns = known + np.flatnonzero([state == floating for state in tested[known:]])
        original = model.with_update(None).with_floating(floating)
        electrodes = [len(basis) + model.electrodes.index(name) for name in floating]
        rows = np.append(np.arange(len(basis)), electrodes).astype(int)
        loads = forces[np.ix_(rows, columns)]
        deflections[np.ix_(rows, columns)] = static_deflections(original, loads, lowest, backend)
    held, springs = eliminated.stiffness @ deflections, eliminated.springs @ deflections
    if carried is not None:
        held[:, :known], springs[: len(carried.springs), :known] = carried.forces, carried.springs
    return Reactions(np.vstack([forces, held]), springs)


def static_deflections(model: Model, loads: Floats, lowest: float, backend: Backend) -> Floats:
    """K⁻¹ loads, as the fixed point of Y = (K − σM)⁻¹ (loads − σ M Y).

    The loads drive no rigid mode, and few if any with a μ below `lowest`.
    """
    with ModalSolver(model, backend) as solver:
        shift = solver.operator.move_near(-_SHIFT * lowest, downward=True)
        inertia = np.zeros_like(loads)
        for _ in range(_CORRECTIONS):
            deflections = solver.operator.solve(loads - inertia)
            before, inertia = inertia, shift * (model.mass @ deflections)
            if (np.abs(inertia - before).max(axis=0) <= _SETTLED * np.abs(loads).max(axis=0)).all():
                break
    return deflections
