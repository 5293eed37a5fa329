"""The part of `verify` that compares what a model keeps from its run with fresh solves."""

from collections.abc import Iterator, Sequence

import numpy as np

from piezoembed.doubts import collecting
from piezoembed.linalg.threads import serial_numpy
from piezoembed.model import Model, Modes, to_eigenvalues, to_hz
from piezoembed.response.kept import after_the_step, kept_modes, kept_of, valid_hz
from piezoembed.response.modal import ModalSum
from piezoembed.response.reduction import TOLERANCE
from piezoembed.solve import Backend, ModalSolver

_BACKWARD = 1e-8
_MARGIN = 10
"""A sum's tolerance is met by an estimate, and before the update."""


def kept_failures(
    model: Model, solved: Sequence[Modes], tolerance: float, backend: Backend
) -> Iterator[str]:
    """`solved` are modes of this model. A kept response takes one more factorization."""
    if (kept := kept_of(model)) is None:
        return
    remedy = "run its job again, or ask with --solve-again"
    with collecting(pass_on=False):
        modes = kept_modes(model)
    if modes is None and len(kept.places) == len(kept.before):
        return  # all have left the range that was searched, so none is ever handed out
    if modes is None or modes.errors is None or modes.errors.max() > _BACKWARD:
        yield f"the modes that the model keeps are not its modes; {remedy}"
        return
    for fresh in solved:
        for own, other in np.argwhere(modes.indices[:, None] == fresh.indices).tolist():
            miss = abs(modes.eigenvalues[own] / fresh.eigenvalues[other] - 1)
            if modes.rigid[own] != fresh.rigid[other] or (
                not modes.rigid[own] and miss > tolerance
            ):
                yield f"the model keeps {modes.name(own)}, but has {fresh.name(other)}; {remedy}"
                return
    if kept.response and not kept.before.indices[0] and valid_hz(kept.response):
        error = _response_error(model, after_the_step(model, kept, kept.response), modes, backend)
        if error > _MARGIN * TOLERANCE:
            yield f"the response that the model keeps is off by {error:.1e}; {remedy}"


def _response_error(model: Model, total: ModalSum, modes: Modes, backend: Backend) -> float:
    """In each mode's own term, and in an exact solve at the top, where the rest counts most."""
    ports = total.ports
    top = float(min(to_eigenvalues(valid_hz(total)), 4 * modes.eigenvalues.max()))
    edges = np.unique(np.clip([0.0, *total.poles, top], top / 2, top))
    widest = int(np.diff(edges).argmax())
    shift = float(edges[widest : widest + 2].mean())
    with collecting(pass_on=False), ModalSolver(model, backend) as solver, serial_numpy():
        exact = ports.readings @ solver.operator.solve_at(shift, ports.loads.T.toarray())
    terms = np.abs(total.left) / np.abs(total.poles - shift) @ np.abs(total.right)
    sizes = terms + np.abs(total.constant) + 1e-300
    errors = [np.abs(total(to_hz([shift]))[0] - exact - ports.direct) / sizes]
    read, driven = ports.readings @ modes.shapes, ports.loads @ modes.shapes
    # The last may have copies that were not found. Copies share a term in any proportion.
    for value in modes.eigenvalues[~modes.rigid & (modes.hz < 0.999 * modes.hz.max())]:
        own, poles = (np.isclose(x, value, 1e-5, 0) for x in (modes.eigenvalues, total.poles))
        miss = read[:, own] @ driven[:, own].T - total.left[:, poles] @ total.right[poles]
        errors.append(np.abs(miss) / value / sizes)
    return float(np.max(errors))
