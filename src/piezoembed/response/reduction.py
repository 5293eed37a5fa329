"""From a model to a modal sum, with a few solves on the eigensolve's factorization."""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral

import numpy as np
import scipy.linalg as la

from piezoembed.arrays import Floats, Numbers
from piezoembed.doubts import warn
from piezoembed.errors import InputError
from piezoembed.linalg.dense import symmetrized
from piezoembed.linalg.threads import serial_numpy
from piezoembed.model import Model, Modes, to_eigenvalues, to_hz
from piezoembed.progress import stage
from piezoembed.response.modal import ModalSum
from piezoembed.response.ports import Ports, Signal
from piezoembed.solve import MAX_MODES, Backend, ModalSolver, ShiftInvert

TOLERANCE = 1e-4
_FEWEST = 12
_MAX_STEPS, _MAX_VECTORS = 150, 1000
_PROBES, _OFF_AXIS = 400, 1 - 0.003j
"""Convergence is judged beside the real axis, where no pole or zero comes near."""
_DEPENDENT = 1e-10
_EXACT, _EXACT_STEPS = 1e-13, 400
_FIELDS = 6
_ANY_HZ = 1e30
_NO_CHARGE = 1e-18
"""A share of an electrode's response this small is the square of a rounding error."""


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
        operator, known = solver.factor_for_deflation(
            modes
        )  # a stage of its own, if it has to factor
    with stage("static correction"), serial_numpy():
        accuracy = _EXACT / 100 if exact_hz else tolerance / 1e3
        for step, total in enumerate(_Remainder(operator, known, ports).sums(accuracy)):
            history = [*history[-settled_steps:], total(_OFF_AXIS * probes)]
            change = max(relative_error(earlier, history[-1]) for earlier in history)
            settled = step >= max_steps or (step >= settled_steps and change <= tolerance)
            reached = 0.0
            if exact_hz:
                values, sensitivity = _own_responses(total, exact_values)
                exact_history = [*exact_history[-2:], values]
                still = (np.ptp(exact_history, axis=0) <= _EXACT * sensitivity).all(axis=1)
                if step >= 2:
                    reached = float(
                        to_hz(exact_values[np.logical_and.accumulate(still)]).max(initial=0)
                    )
                settled &= step >= _EXACT_STEPS or (step >= 2 and bool(still.all()))
            if settled or len(total.poles) - len(modes) >= _MAX_VECTORS:
                return replace(total, known=len(modes), change=change, exact_hz=reached)
    # The sum has every mode that the inputs can drive.
    return replace(total, known=len(modes), exact_hz=_ANY_HZ)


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


class _Remainder:
    """The part of a response that the known modes leave out.

    With G = (K − σM)⁻¹ and y the static response outside the modes, that part is
    (I − (μ − σ) G M)⁻¹ y. Block Lanczos steps on G M replace it by a few poles.
    """

    def __init__(self, operator: ShiftInvert, modes: Modes, ports: Ports) -> None:
        self._operator, self._mass, self._ports = operator, operator.model.mass, ports
        self._massless, self._shapes = ~operator.model.massive, modes.shapes
        self._masses = np.ones(len(modes))
        # Column by column, since the factor may leave no room for a second set of shapes.
        if modes.given:
            self._masses = np.array([shape @ (self._mass @ shape) for shape in modes.shapes.T])
        self._poles = np.where(modes.rigid, 0.0, np.maximum(modes.eigenvalues, 0.0))
        self._left, self._right = (
            np.column_stack([rows @ shape for shape in modes.shapes.T]) / np.sqrt(self._masses)
            for rows in (ports.readings, ports.loads)
        )
        for factors, signals in ((self._left, ports.outputs), (self._right, ports.inputs)):
            electrical = np.array([one.is_electrical for one in signals])
            factors[np.ix_(electrical, modes.rigid)] = 0.0  # a rigid motion moves no charge

    def sums(self, accuracy: float) -> Iterator[ModalSum]:
        """Ever better sums: first with the static correction alone, then one for each step.

        `accuracy` is the relative error that each solve may have.
        """
        readings, loads = self._ports.readings, self._ports.loads.T.toarray()
        loads -= self._mass @ self._in_modes(loads)
        block = self._operator.solve(loads, accuracy)
        static = self._without_modes(block)
        at_shift, mass_times_static = readings @ static + self._ports.direct, self._mass @ static
        basis, flexibility, read = block[:, :0], np.zeros((0, 0)), at_shift[:, :0]
        fields = static
        while True:
            total = self._sum(at_shift, flexibility, read, basis.T @ mass_times_static)
            yield replace(total, fields=fields)
            old, basis = basis.shape[1], self._extended(basis, block)
            if basis.shape[1] == old:
                return
            block = self._operator.solve(self._mass @ basis[:, old:], accuracy)
            clean = self._without_modes(block)
            if fields.shape[1] < _FIELDS * static.shape[1]:
                fields = np.hstack([fields, clean])
            columns = basis.T @ (self._mass @ clean)
            flexibility = np.pad(flexibility, (0, basis.shape[1] - old))
            flexibility[:, old:], flexibility[old:, :old] = columns, columns[:old].T
            read = np.hstack([read, readings @ clean])

    def _sum(self, at_shift: Floats, flexibility: Floats, read: Floats, driven: Floats) -> ModalSum:
        values, vectors = la.eigh(symmetrized(flexibility))
        values, vectors = values[values > 0][::-1], vectors[:, values > 0][:, ::-1]
        left, right = read @ vectors / values, vectors.T @ driven / values[:, None]
        poles = np.maximum((self._operator.shift or 0.0) + 1 / values, 0.0)
        for port, signal in enumerate(self._ports.inputs[::-1], 1):
            # A rigid mode that is not among the known ones would get a charge of rounding size.
            if signal.is_electrical and self._is_read(signal, -port):
                share = np.abs(left[-port] * right[:, -port] * values)
                unseen = share <= _NO_CHARGE * abs(at_shift[-port, -port])
                left[-port, unseen] = right[unseen, -port] = 0.0
        return ModalSum(
            self._ports,
            np.concatenate([self._poles, poles]),
            np.hstack([self._left, left]),
            np.vstack([self._right.T, right]),
            at_shift - left * values @ right,
            len(self._poles),
        )

    def _is_read(self, signal: Signal, port: int) -> bool:
        outputs = self._ports.outputs
        return (
            len(outputs) >= -port
            and outputs[port].is_electrical
            and outputs[port].place == signal.place
        )

    def _extended(self, basis: Floats, block: Floats) -> Floats:
        """The M-orthonormal basis, with what is new in the block."""
        for vector in block.T:
            before = abs(vector @ (self._mass @ vector))
            for _ in range(2):
                weighted = self._mass @ vector[:, None]
                vector = vector - (self._in_modes(weighted) + basis @ (basis.T @ weighted))[:, 0]
            vector[self._massless] = 0.0
            if (after := vector @ (self._mass @ vector)) > _DEPENDENT**2 * before:
                basis = np.column_stack([basis, vector / np.sqrt(after)])
        return basis

    def _in_modes(self, forces: Floats) -> Floats:
        """X (XᵀMX)⁻¹ Xᵀ f. For f = M y, this is the part of y that lies in the modes."""
        return np.asarray(self._shapes @ (self._shapes.T @ forces / self._masses[:, None]))

    def _without_modes(self, block: Floats) -> Floats:
        return block - self._in_modes(self._mass @ block)
