"""From a model to a modal sum, with a few solves on the eigensolve's factorization."""

from dataclasses import replace
from numbers import Integral

import numpy as np

from piezoembed.arrays import Floats, Numbers
from piezoembed.doubts import warn
from piezoembed.errors import InputError
from piezoembed.linalg.threads import serial_numpy
from piezoembed.model import Model, Modes, to_eigenvalues, to_hz
from piezoembed.progress import stage
from piezoembed.response.modal import ModalSum
from piezoembed.response.ports import Ports
from piezoembed.response.remainder import GalerkinRemainder, LanczosRemainder, Remainder
from piezoembed.solve import MAX_MODES, Backend, ModalSolver

TOLERANCE = 1e-4
_FEWEST = 12
_MAX_STEPS, _MAX_VECTORS = 150, 1000
_PROBES, _OFF_AXIS = 400, 1 - 0.003j
"""Convergence is judged beside the real axis, where no pole or zero comes near."""
_EXACT_STEPS = 400
_ANY_HZ = 1e30


def reduce_model(
    model: Model,
    ports: Ports,
    max_hz: float | None,
    modes: Modes | int | None,
    backend: Backend,
    reach: float = 0.0,
    min_hz: float = 0.0,
) -> tuple[ModalSum, Modes]:
    """A sum that holds from `min_hz` to `max_hz`, or to the highest mode; and its modes.

    Modes that have to be found go up to the frequency `reach` at least.
    """
    if isinstance(modes, Modes):
        check_own_modes(model, modes)
    elif modes is not None and not isinstance(modes, Integral):
        raise InputError(f"modes must be a number or Modes, not {type(modes).__name__}")
    with ModalSolver(model, backend) as solver:
        if not isinstance(modes, Modes):
            hz = max(reach, max_hz or 0.0) if modes is None else reach
            modes = _modes_up_to(solver, hz, modes)
        top = max_hz or float(modes.hz.max())
        return warn_if_unsettled(superpose(solver, modes, ports, (min_hz, top))), modes


def warn_if_unsettled(total: ModalSum) -> ModalSum:
    if total.change > TOLERANCE:
        warn(
            "response",
            f"with these {total.known} modes the response is uncertain by {total.change:.0e}; "
            "use more, from the lowest up",
        )
    return total


def check_own_modes(model: Model, modes: Modes) -> None:
    if not isinstance(modes, Modes) or modes.source != model.fingerprint or not len(modes):
        raise InputError(
            "the modes must come from solve_modes of this very model, with the same update and "
            "the same state of the electrodes"
        )
    if len(set(modes.indices[modes.indices >= 0])) < (modes.indices >= 0).sum():
        raise InputError("one of the modes is given twice")


def superpose(
    solver: ModalSolver,
    modes: Modes,
    ports: Ports,
    band: tuple[float, float],
    tolerance: float = TOLERANCE,
    max_steps: int = _MAX_STEPS,
    settled_steps: int = 2,
    exact_hz: float = 0.0,
) -> ModalSum:
    """The modes, the static correction, and as many residual vectors as the band needs.

    Each step is one solve. They end when the last `settled_steps` changed less than `tolerance`.
    With `exact_hz` they also go on until the electrodes' own responses up to that frequency no
    longer change, as is needed to meet an antiresonance. The sum says how far that was reached.
    """
    if modes.residuals is None:  # they are from inside the spectrum, far from the next factor
        solver.operator.use_double()
        modes = solver.with_bound(modes)
    if modes.residuals is None:
        raise InputError(
            "modal superposition needs a stable model with a positive mass; only the exact "
            "sweep can take this one"
        )
    probes = np.unique(np.linspace(*band, _PROBES + 1)[1:]) if band[1] else np.zeros(0)
    exact_values = _exact_values(modes, exact_hz)
    history: list[Numbers] = []
    exact_history: list[Floats] = []
    with serial_numpy():
        operator, known = solver.factor_for_deflation(modes)  # a stage of its own, if it factors
    with stage("static correction"), serial_numpy():
        remainder: Remainder
        if operator.is_single and np.array_equal(known.indices, np.arange(len(known))):
            eigenvalues = np.concatenate([[0.0], to_eigenvalues(probes), exact_values])
            remainder = GalerkinRemainder(operator, known, ports, eigenvalues)
        else:
            accuracy = LanczosRemainder.precision / 100 if exact_hz else tolerance / 1e3
            remainder = LanczosRemainder(operator, known, ports, accuracy)
        for step, total in enumerate(remainder.sums()):
            history = [*history[-settled_steps:], total(_OFF_AXIS * probes)]
            change = max(relative_error(earlier, history[-1]) for earlier in history)
            settled = step >= max_steps or (step >= settled_steps and change <= tolerance)
            reached = 0.0
            if exact_hz:
                values, sensitivity = _own_responses(total, exact_values)
                exact_history = [*exact_history[-2:], values]
                still = (np.ptp(exact_history, axis=0) <= remainder.precision * sensitivity).all(
                    axis=1
                )
                if step >= 2:
                    reached = float(
                        to_hz(exact_values[np.logical_and.accumulate(still)]).max(initial=0)
                    )
                settled &= step >= _EXACT_STEPS or (step >= 2 and bool(still.all()))
            if settled or len(total.poles) - len(modes) >= _MAX_VECTORS:
                break
        else:  # the sum has every mode that the inputs can drive
            change, reached = 0.0, _ANY_HZ
        fields = remainder.fields(len(modes))
    max_hz = 0.0 if band[0] else band[1]
    return replace(
        total, known=len(modes), change=change, max_hz=max_hz, exact_hz=reached, fields=fields
    )


def _exact_values(modes: Modes, exact_hz: float) -> Floats:
    """The μ at which convergence to rounding is checked. The last lies just above `exact_hz`."""
    if not exact_hz:
        return np.zeros(0)
    highest = float(to_eigenvalues(exact_hz)) * (1 + 1e-6)
    return np.geomspace(modes.eigenvalues[~modes.rigid].min(initial=highest) / 2, highest, 100)


def _own_responses(total: ModalSum, eigenvalues: Floats) -> tuple[Floats, Floats]:
    """Each electrode's, as (values, electrodes), and how far rounding in the poles carries."""
    residues = np.column_stack([total.residues(name) for name in total.electrodes])
    blocked = np.array([total.blocked(name) for name in total.electrodes])
    kernel = 1 / (total.poles - eigenvalues[:, None])
    return blocked + kernel @ residues, np.abs(blocked) + kernel**2 * total.poles @ np.abs(residues)


def relative_error(values: Numbers, reference: Numbers) -> float:
    """The largest over a sweep. Near a zero it is relative to the curve's usual level."""
    sizes = np.abs(reference)
    if not sizes.size:
        return 0.0
    # An output that is zero by symmetry holds only rounding, which never settles.
    floors = 1e-2 * np.median(sizes, axis=0) + 1e-7 * np.median(sizes, axis=0).max(axis=0)
    return float((np.abs(values - reference) / (sizes + floors + 1e-300)).max())


def _modes_up_to(solver: ModalSolver, hz: float, fewest: int | None) -> Modes:
    """No count is needed: a missed mode that matters turns up among the residual vectors."""
    available = int(solver.model.massive.sum())
    if hz and available > MAX_MODES and hz > to_hz(solver.operator.pencil.scale):
        raise _too_many(hz)
    count = min(_FEWEST, available) if fewest is None else fewest
    while True:
        modes = solver.find(count)
        reach = float(modes.hz.max())
        if reach >= hz or len(modes) < count or count >= available or modes.residuals is None:
            return modes
        if count == MAX_MODES:
            raise _too_many(hz)
        growth = np.clip(1.2 * (hz / reach) ** 1.5, 1.5, 5) if reach > 0 else 2
        count = min(int(count * growth), available, MAX_MODES)


def _too_many(hz: float) -> InputError:
    return InputError(
        f"{hz:g} Hz is beyond the first {MAX_MODES} modes, or beyond what the mesh resolves. "
        "Is it in Hz? The exact sweep needs no modes"
    )
