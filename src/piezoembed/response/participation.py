"""How strongly each mode answers to an electrode, and to a motion of the base."""

from __future__ import annotations

import numpy as np

from piezoembed.arrays import Floats
from piezoembed.errors import InputError
from piezoembed.linalg.dense import column_dots
from piezoembed.linalg.secular import own_coupling
from piezoembed.model import Model, Modes
from piezoembed.response.kept import sum_with
from piezoembed.response.loads import unit_translations
from piezoembed.response.modal import ModalSum
from piezoembed.response.ports import Ports, check_model, chosen_electrode
from piezoembed.response.reduction import check_own_modes, superpose, warn_if_unsettled
from piezoembed.solve import Backend, ModalSolver

_HEADROOM = 1.15
"""The last mode's antiresonance lies above it, by about this much if it is strongly coupled."""


def coupling_factors(
    model: Model, modes: Modes, electrode: str | None = None, *, backend: Backend = "auto"
) -> Floats:
    """k_eff = √(1 − (resonance / antiresonance)²) of each mode; 0 if the electrode cannot see it.

    A mode is one of the two. The other is the frequency, with the electrode in its other state,
    in which the mode has the largest part. No two modes share one: a weak mode between a strong
    one's resonance and antiresonance gets the k_eff that it would have without that neighbour.
    """
    name = chosen_electrode(model, electrode)
    check_own_modes(model, modes)
    ports = Ports.of(model, name, name)
    if (total := sum_with(model, ports, modes, _HEADROOM * modes.hz.max(), backend)) is not None:
        return effective_coupling(total)
    with ModalSolver(model, backend) as solver:
        return solved_coupling_factors(solver, modes, ports)


def solved_coupling_factors(solver: ModalSolver, modes: Modes, ports: Ports) -> Floats:
    """`coupling_factors` on a factorization at hand."""
    band = float(modes.hz.min()), _HEADROOM * float(modes.hz.max())
    return effective_coupling(warn_if_unsettled(superpose(solver, modes, ports, band)))


def effective_coupling(total: ModalSum, port: int = 0) -> Floats:
    """k_eff of the known modes, at an electrode that is driven and read."""
    weights = total.left[port] * total.right[:, port] / total.constant[port, port]
    return own_coupling(total.poles, weights)[: total.known]


def effective_masses(model: Model, modes: Modes) -> Floats:
    """(xᵀM r)² / xᵀMx for a unit translation r along x, y and z: (modes, 3).

    Over all modes, each column sums to the mass that is free to move in its direction.
    """
    check_model(model)
    check_own_modes(model, modes)
    translations = unit_translations(model, "an effective mass")
    if np.iscomplexobj(modes.shapes):
        raise InputError("complex modes have no effective mass")
    mass_times_shapes = model.mass @ modes.shapes
    modal_masses = column_dots(modes.shapes, mass_times_shapes)
    return np.asarray((mass_times_shapes.T @ translations) ** 2 / modal_masses[:, None])
