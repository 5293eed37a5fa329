"""A reduced model for control and circuit simulation."""

from __future__ import annotations

import logging
import re
from dataclasses import dataclass, replace
from itertools import chain, compress, count
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la
from numpy.typing import ArrayLike

from piezoembed.arrays import Floats
from piezoembed.doubts import warn
from piezoembed.errors import InputError, missing_extra
from piezoembed.model import Model, Modes
from piezoembed.model.losses import Losses
from piezoembed.response.lossy import LossySum
from piezoembed.response.modal import ModalSum
from piezoembed.response.network import Inputs, Network, Outputs, Shunts
from piezoembed.response.ports import Signal, base_share, names_of, port_of
from piezoembed.solve import Backend

log = logging.getLogger(__name__)

_FAST, _FAST_RATIO = 300.0, 0.05
"""The poles that carry the static correction for rates: their factor above the band, and ζ."""
_NOT_LINEAR = (
    "a state-space model gives neither power, which is not linear, nor an absolute displacement or "
    "velocity, which drifts; read voltage and current, or the absolute acceleration"
)


@dataclass(frozen=True, eq=False)
class StateSpace:
    """ż = A z + B u and y = C z + D u, in the model's units, with two states for each mode.

    Attributes
    ----------
    inputs, outputs : tuple of str
        The names of u and y, such as "voltage top" or "displacement 12:z".
    """

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    @classmethod
    def of(cls, total: ModalSum, damping: ArrayLike) -> StateSpace:
        """The states are multiples of ωq and q̇, so that A holds ω and not ω²."""
        seen = total.seen()
        omega, ratios = np.sqrt(total.poles[seen]), total.ratios(damping)[seen]
        rates = np.where(omega > 0, omega, 1.0)
        left, right = total.left[:, seen] / rates, total.right[seen]
        balance = np.sqrt(np.linalg.norm(left, axis=0) / np.linalg.norm(right, axis=1))
        size, first = 2 * len(omega), 2 * np.arange(len(omega))
        A = np.zeros((size, size))
        B, C = np.zeros((size, right.shape[1])), np.zeros((len(left), size))
        A[first, first + 1], A[first + 1, first] = rates, -omega
        A[first + 1, first + 1] = -2 * ratios * omega
        B[first + 1], C[:, first] = balance[:, None] * right, left / balance
        ports = total.ports
        return cls(A, B, C, total.constant, names_of(ports.inputs), names_of(ports.outputs))

    def to_scipy(self) -> Any:
        """The same system as a ``scipy.signal.StateSpace``. For `freqresp`, see `scaled`."""
        from scipy import signal

        return signal.StateSpace(self.A, self.B, self.C, self.D)

    def to_control(self) -> Any:
        """The same system for python-control, with names such as "displacement_12_z".

        In a name, a decimal point becomes "p" and a minus sign "m".
        """
        try:
            import control
        except ImportError:
            raise missing_extra("StateSpace.to_control", "control") from None
        inputs, outputs = _identifiers(self.inputs), _identifiers(self.outputs)
        return control.ss(self.A, self.B, self.C, self.D, inputs=inputs, outputs=outputs)

    def scaled(self) -> ScaledStateSpace:
        """The same system in units in which its gains and its frequencies are near 1.

        `scipy.signal.freqresp` and `bode` go through polynomials, which lose gains of 1e-10.
        """
        poles = np.abs(la.eigvals(self.A))
        poles = poles[poles > 1e-12 * poles.max(initial=0.0)]
        omega = float(np.exp(np.log(poles).mean())) if poles.size else 1.0
        # On the real axis, where no pole of a stable system comes near.
        places = np.geomspace(poles.min(initial=omega), omega, 5)
        unit = np.eye(len(self.A))
        gains = np.mean(
            [abs(self.C @ np.linalg.solve(s * unit - self.A, self.B)) for s in places], 0
        )
        gains = np.where(gains > 0, gains, np.abs(self.D))
        inputs = 1 / _largest(gains / _largest(gains, axis=1)[:, None], axis=0)
        outputs = _largest(gains * inputs, axis=1)
        B, C = self.B * inputs / omega, self.C / outputs[:, None]
        system = replace(self, A=self.A / omega, B=B, C=C, D=self.D * inputs / outputs[:, None])
        return ScaledStateSpace(system, outputs[:, None] / inputs, omega)

    def __repr__(self) -> str:
        return f"<StateSpace: {len(self.A)} states, {list(self.inputs)} → {list(self.outputs)}>"


class ScaledStateSpace(NamedTuple):
    """The true response at ω is `gains`, entry by entry, times that of `system` at ω/`omega`."""

    system: StateSpace
    gains: Floats
    omega: float


def _largest(gains: Floats, axis: int) -> Floats:
    largest = gains.max(axis=axis)
    return np.where(largest > 0, largest, 1.0)


def _identifiers(names: tuple[str, ...]) -> list[str]:
    """python-control reads dots, signs and brackets in a name, and merges names that are equal."""
    taken: list[str] = []
    for name in names:
        word = re.sub(r"-(?=[\dxyz]|r[xyz])", "m", re.sub(r"(?<=\d)\.(?=\d)", "p", name))
        word = re.sub(r"\W+", "_", word)
        numbered = (f"{word}_{number}" for number in count(2))
        taken.append(next(one for one in chain([word], numbered) if one not in taken))
    return taken


def state_space(
    model: Model,
    inputs: Inputs,
    outputs: Outputs,
    *,
    max_hz: float | None = None,
    shunts: Shunts | None = None,
    damping: ArrayLike | Losses | None = None,
    modes: Modes | int | None = None,
    backend: Backend = "auto",
) -> StateSpace:
    """A state-space model with the response of `frequency_response`, whose arguments it shares.

    It holds up to `max_hz`; by default up to the highest of `modes`, or of the first 12. Modes
    that the inputs cannot drive or the outputs cannot see are left out. Of a model's losses it
    holds each Q, but neither tan δ nor the loss of coupling.
    """
    if max_hz is not None and not (isinstance(max_hz, Real) and 0 < max_hz < 1e30):
        raise InputError(f"max_hz must be a positive frequency, not {max_hz!r}")
    network = Network.of(model, inputs, outputs, shunts, damping)
    if not all(map(_is_linear, network.outputs)):
        raise InputError(_NOT_LINEAR)
    return realize(network, network.reduce(max_hz, modes, backend), max_hz)


def realize(network: Network, reduced: LossySum, max_hz: float | None) -> StateSpace:
    """The reduced structure and its circuits as one system, with the outputs that one can have."""
    kept = list(map(_is_linear, network.outputs))
    if not any(kept):
        raise InputError(_NOT_LINEAR)
    if not all(kept):
        log.warning(_NOT_LINEAR)
    if (reduced.dielectric.any() or reduced.coupling_change.any()) and _has_voltages(network):
        warn(
            "losses",
            "a state-space model holds each Q, but not tan δ or the loss of coupling, which are "
            "the same at all frequencies; a shunt of 1 / (ω C tan δ) ohms has that tan δ at one ω",
        )
    total, ratios = reduced.total, reduced.ratios
    rates = [one.derivatives for one in network.outputs]
    if any(rates):
        top = max((2 * np.pi * (max_hz or 0.0)) ** 2, total.poles[: total.known].max()) or 1.0
        total = _without_jumps(total, _FAST**2 * top)
        ratios = np.pad(ratios, (0, len(total.poles) - len(ratios)), constant_values=_FAST_RATIO)
    structure = StateSpace.of(replace(total, known=len(ratios)), ratios)
    dynamics, readings = _connected(network, structure)
    size = len(dynamics)
    for row, (signal, read) in enumerate(zip(network.outputs, network.reads, strict=True)):
        for _ in range(rates[row]):
            if readings[row, size:].any():
                raise InputError(
                    f"the {signal.name} follows the rate of an electrical input, which a "
                    "state-space model cannot; read the charge, or put a resistor in series"
                )
            readings[row] = readings[row, :size] @ dynamics
        readings[row, size:] += [base_share(read, drive) for drive in network.drives]
    A, B, C, D = *np.hsplit(dynamics, [size]), *np.hsplit(readings[kept], [size])
    if network.shunts and size:  # a circuit's states are charges, of a size of their own
        A, (scales, _) = la.matrix_balance(A, permute=False, separate=True)
        B, C = B / scales[:, None], C * scales
    outputs = names_of(compress(network.outputs, kept))
    return StateSpace(A, B, C, D, names_of(network.inputs), outputs)


def _has_voltages(network: Network) -> bool:
    """Without any, the electrical losses change nothing."""
    at_electrodes = any(isinstance(port_of(one), str) for one in [*network.drives, *network.reads])
    return bool(at_electrodes or network.shunts or network.model.dofs.electrodes)


def _is_linear(output: Signal) -> bool:
    return output.quantity not in ("power", "absolute displacement", "absolute velocity")


def _without_jumps(total: ModalSum, pole: float) -> ModalSum:
    """The sum with its constant, but for the capacitances, on a fast pole for each input.

    A constant lets a motion jump with a load, and then it has no rate.
    """
    read = [one.is_electrical for one in total.ports.outputs]
    electrical = np.outer(read, [one.is_electrical for one in total.ports.inputs])
    inputs = len(total.ports.inputs)
    return replace(
        total,
        poles=np.pad(total.poles, (0, inputs), constant_values=pole),
        left=np.hstack([total.left, pole * total.constant * ~electrical]),
        right=np.vstack([total.right, np.eye(inputs)]),
        constant=total.constant * electrical,
    )


def _connected(network: Network, structure: StateSpace) -> tuple[Floats, Floats]:
    """[A B] and [C D] with the circuits, whose states follow those of the modes."""
    A, B, C, D = structure.A, structure.B, structure.C, structure.D
    circuits = {
        network.terminals.index(name): shunt.realization() for name, shunt in network.shunts.items()
    }
    modal = len(A)
    size = modal + sum(len(circuit.A) for circuit in circuits.values())
    direct, sources = (np.pad(one, ((0, 0), (size, 0))) for one in network.wiring())
    states = np.eye(size, direct.shape[1])
    a, b = (side.copy() for side in network.unshunted_laws)
    given, own, first = sources.copy(), {}, modal
    for place, circuit in circuits.items():
        own[place], first = states[first : first + len(circuit.A)], first + len(circuit.A)
        a[place], b[place] = -circuit.D[0, 0], 1.0
        given[place] = circuit.C[0] @ own[place] + circuit.D[0, 1] * sources[place]
    inputs, others, volts, charges = network.solve_terminals(
        D, C @ states[:modal] + D @ direct, (a, b, given)
    )
    direct[len(direct) - len(inputs) :] = inputs
    dynamics, supplied = [A @ states[:modal] + B @ direct], charges.copy()
    for place, circuit in circuits.items():
        ends = np.array([volts[place], sources[place]])
        dynamics.append(circuit.A @ own[place] + circuit.B @ ends)
        supplied[place] = circuit.C[1] @ own[place] + circuit.D[1] @ ends
    return np.vstack(dynamics), network.pick(others, volts, charges, supplied)
