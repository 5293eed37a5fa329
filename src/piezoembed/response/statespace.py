"""A reduced model for control and circuit simulation."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from piezoembed.arrays import Floats
from piezoembed.errors import InputError
from piezoembed.linalg.backends import Backend
from piezoembed.model import Model, Modes
from piezoembed.response.modal import ModalSum, damping_ratios
from piezoembed.response.ports import Port, Ports, check_model
from piezoembed.response.reduction import reduce_model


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
    def of(cls, total: ModalSum, damping: ArrayLike) -> "StateSpace":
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
        inputs = tuple(signal.name for signal in total.ports.inputs)
        outputs = tuple(signal.name for signal in total.ports.outputs)
        return cls(A, B, C, total.constant, inputs, outputs)

    def to_scipy(self) -> Any:
        """The same system as a ``scipy.signal.StateSpace``."""
        from scipy import signal

        return signal.StateSpace(self.A, self.B, self.C, self.D)

    def __repr__(self) -> str:
        return f"<StateSpace: {len(self.A)} states, {list(self.inputs)} → {list(self.outputs)}>"


def state_space(
    model: Model,
    inputs: Port | Sequence[Port],
    outputs: Port | Sequence[Port],
    *,
    max_hz: float | None = None,
    damping: ArrayLike = 0.0,
    modes: Modes | int | None = None,
    backend: Backend = "auto",
) -> StateSpace:
    """A state-space model with the response of `frequency_response`, whose arguments it shares.

    It holds up to `max_hz`; by default up to the highest of `modes`, or of the first 12. Modes
    that the inputs cannot drive or the outputs cannot see are left out.
    """
    check_model(model)
    if max_hz is not None and not (isinstance(max_hz, Real) and 0 < max_hz < 1e30):
        raise InputError(f"max_hz must be a positive frequency, not {max_hz!r}")
    damping_ratios(damping)
    total = reduce_model(model, Ports.of(model, inputs, outputs), max_hz, modes, backend)
    return StateSpace.of(total, damping)
