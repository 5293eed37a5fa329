"""A response as a sum over modes, and a constant for whatever lies far above them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from piezoembed.arrays import Floats, Ints, Numbers
from piezoembed.errors import InputError
from piezoembed.linalg.secular import own_zeros
from piezoembed.response.ports import Ports

_CHUNK = 2048
_UNSEEN = 1e-18
"""A share of the response this small is the square of a rounding error."""


@dataclass(frozen=True, eq=False)
class ModalSum:
    """H(ω) = constant + Σᵢ left[:, i] right[i] / (polesᵢ − ω² + 2iζᵢ √polesᵢ ω).

    Attributes
    ----------
    known : int
        So many of the poles, the first ones, are modes. The others stand in for all the rest.
    change : float
        The relative change of H over the last steps of the reduction: an estimate of its error.
    max_hz : float
        `change` holds from 0 Hz up to here.
    exact_hz : float
        Up to here, each electrode's own response is accurate to rounding.
    fields : array or None
        The first responses of the model outside its known modes, as columns: the static one for
        each input, and then a few that show how it changes with μ.
    """

    ports: Ports
    poles: Floats
    left: Floats
    right: Floats
    constant: Floats
    known: int
    change: float = 0.0
    max_hz: float = 0.0
    exact_hz: float = 0.0
    fields: Floats | None = None

    def __call__(self, hz: Numbers, damping: ArrayLike = 0.0) -> Numbers:
        """H at each frequency: (frequencies, outputs, inputs)."""
        return self.at(hz, self.ratios(damping))

    def at(self, hz: Numbers, ratios: Floats) -> Numbers:
        """The same, given ζ of every pole."""
        if not hz.all() and (self.seen() & (self.poles == 0)).any():
            raise InputError("a free structure has no static deflection; start above 0 Hz")
        damping = 2 * ratios * np.sqrt(self.poles)
        values = np.empty((len(hz), *self.constant.shape), complex)
        for start in range(0, len(hz), _CHUNK):
            omega = 2 * np.pi * hz[start : start + _CHUNK, None]
            distances = self.poles - omega**2 + 1j * omega * damping
            # An undamped pole that is hit exactly gives a peak as high as rounding allows.
            hit = np.finfo(float).eps * np.where(self.poles > 0, self.poles, 1.0)
            kernel = 1 / np.where(distances == 0, hit, distances)
            for index, column in enumerate(self.right.T):
                values[start : start + _CHUNK, :, index] = kernel * column @ self.left.T
        return values + self.constant

    def ratios(self, damping: ArrayLike) -> Floats:
        """ζ of each pole. The last one given holds for all further poles."""
        given = damping_ratios(damping)
        if len(given) > max(self.known, 1):
            raise InputError(f"there are {len(given)} damping ratios for {self.known} modes")
        return np.pad(given, (0, len(self.poles) - len(given)), mode="edge")

    def seen(self) -> Numbers:
        """Which poles are both driven and read, by more than rounding."""
        reference = np.maximum(self.poles, self.poles[self.poles > 0].min(initial=np.inf))
        reference[np.isinf(reference)] = 1.0
        seen = np.zeros(len(self.poles), bool)
        for column, constant in zip(self.right.T, self.constant.T, strict=True):
            shares = np.abs(self.left * column) / reference
            seen |= (shares > _UNSEEN * (shares.sum(axis=1) + np.abs(constant))[:, None]).any(0)
        return seen

    def updated(self, places: Ints, poles: Floats, mixing: Floats) -> "ModalSum":
        """The sum after the modes at `places` have moved, and become combinations of themselves."""
        all_poles, left, right = self.poles.copy(), self.left.copy(), self.right.copy()
        all_poles[places] = poles
        left[:, places], right[places] = left[:, places] @ mixing, mixing.T @ right[places]
        return replace(self, poles=all_poles, left=left, right=right)

    def recoupled(self, places: Ints, couplings: Floats, diagonals: Floats) -> "ModalSum":
        """The sum after its electrodes' rows of K have changed.

        The modes at `places` gain these `couplings`, in a column for each electrode, and the
        electrodes' own block of K gains `diagonals`.
        """
        count = len(self.electrodes)
        left, right, constant = self.left.copy(), self.right.copy(), self.constant.copy()
        left[-count:, places] -= couplings.T
        right[places, -count:] -= couplings
        constant[-count:, -count:] -= diagonals
        return replace(self, left=left, right=right, constant=constant)

    @cached_property
    def electrodes(self) -> list[str]:
        """Those that are driven. They are the last inputs, and also the last outputs."""
        return [one.place for one in self.ports.inputs if one.is_electrical]

    def between_electrodes(self) -> "ModalSum":
        """The same sum without any other port."""
        last, ports = slice(-len(self.electrodes), None), self.ports
        own = Ports(
            ports.inputs[last],
            ports.outputs[last],
            ports.loads[last],
            ports.readings[last],
            ports.direct[last, last],
        )
        left, right, constant = self.left[last], self.right[:, last], self.constant[last, last]
        return replace(self, ports=own, left=left, right=right, constant=constant)

    def without_sensors(self) -> "ModalSum":
        """The same sum with only the outputs that are electrodes."""
        ports = self.ports
        rows = [row for row, one in enumerate(ports.outputs) if one.is_at_electrode]
        outputs = tuple(ports.outputs[row] for row in rows)
        own = replace(
            ports, outputs=outputs, readings=ports.readings[rows], direct=ports.direct[rows]
        )
        return replace(self, ports=own, left=self.left[rows], constant=self.constant[rows])

    def couplings(self, electrode: str) -> Floats:
        """θ = xᵀb of each pole, for a grounded electrode's column b of K."""
        return -self.right[:, self._port(electrode)]

    def residues(self, electrode: str) -> Floats:
        """Each pole's numerator in an electrode's own response: θ² if it is grounded."""
        port = self._port(electrode)
        return np.asarray(self.left[port] * self.right[:, port])

    def blocked(self, electrode: str) -> float:
        """An electrode's own response with all the poles held still."""
        port = self._port(electrode)
        return float(self.constant[port, port])

    def farads(self, electrode: str, eigenvalue: float = 0.0) -> float:
        """A grounded electrode's capacitance without losses. It is zero at an antiresonance."""
        residues = self.residues(electrode)
        seen = residues != 0
        return self.blocked(electrode) + float(
            residues[seen] @ (1 / (self.poles[seen] - eigenvalue))
        )

    def shares(self, electrode: str) -> Floats:
        """Each pole's share of an electrode's static response, which is about its k_eff²."""
        static = self.residues(electrode) / np.where(self.poles > 0, self.poles, np.inf)
        return np.asarray(np.abs(static / (self.blocked(electrode) + static.sum())))

    def own_antiresonances(self, electrode: str) -> Floats:
        """μ of each pole's own; the pole itself if a grounded electrode cannot see it."""
        weights = np.abs(self.residues(electrode) / self.blocked(electrode))
        return self.poles + own_zeros(self.poles, weights)

    def antiresonance_near(self, electrode: str, eigenvalue: float) -> float:
        """The μ that one step of Newton's method gives from a value close to an antiresonance."""
        residues = self.residues(electrode)
        seen = residues != 0
        slope = residues[seen] @ (self.poles[seen] - eigenvalue) ** -2
        return float(eigenvalue - self.farads(electrode, eigenvalue) / slope)

    def _port(self, electrode: str) -> int:
        """Counted from the end, where it is the same among the inputs and the outputs."""
        return self.electrodes.index(electrode) - len(self.electrodes)


def damping_ratios(damping: ArrayLike) -> Floats:
    ratios = np.atleast_1d(np.asarray(damping))
    numeric = ratios.dtype.kind in "iuf" and ratios.ndim == 1 and ratios.size
    if not (numeric and ((ratios >= 0) & (ratios <= 1)).all()):
        raise InputError(
            f"damping is a ratio from 0 to 1, such as 0.01 for 1% or Q = 50, not {damping!r}"
        )
    return ratios.astype(float)
