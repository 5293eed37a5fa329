"""The part of a response that the known modes leave out, as a few poles and a constant."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import count

import numpy as np
import scipy.linalg as la

from piezoembed.arrays import Floats
from piezoembed.linalg.dense import symmetrized, weighted_squares, with_columns
from piezoembed.linalg.threads import tall_product
from piezoembed.model import Modes
from piezoembed.response.modal import ModalSum
from piezoembed.response.ports import Ports, Signal
from piezoembed.solve import ShiftInvert

_DEPENDENT, _MOSTLY = 1e-10, 0.5
_RESOLVED = 1e-14
"""The least eigenvalue of a Gram matrix that rounding leaves alone, against its largest."""
_FIELDS = 6
_NO_CHARGE = 1e-18
"""A share of an electrode's response this small is the square of a rounding error."""
_SAMPLES = 2


class Remainder(ABC):
    """Each step is one solve with the operator's factor, for all inputs at once.

    Attributes
    ----------
    precision : float
        The relative change of an electrode's own response below which rounding takes over.
    """

    precision: float

    def __init__(self, operator: ShiftInvert, modes: Modes, ports: Ports) -> None:
        self._operator, self._mass, self._ports = operator, operator.model.mass, ports
        self._shapes, self._masses = modes.shapes, np.ones(len(modes))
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
        self._loads = ports.loads.T.toarray()
        self._loads -= self._mass @ self._in_modes(self._loads)

    @abstractmethod
    def sums(self) -> Iterator[ModalSum]:
        """Ever better sums, one for each step."""

    @abstractmethod
    def fields(self, known: int) -> Floats:
        """`ModalSum.fields` of the last sum, outside so many of the first modes."""

    def _sum(self, poles: Floats, left: Floats, right: Floats, constant: Floats) -> ModalSum:
        return ModalSum(
            self._ports,
            np.concatenate([self._poles, np.maximum(poles, 0.0)]),
            np.hstack([self._left, left]),
            np.vstack([self._right.T, right]),
            constant,
            len(self._poles),
        )

    def _in_modes(self, forces: Floats) -> Floats:
        """X (XᵀMX)⁻¹ Xᵀ f. For f = M y, this is the part of y that lies in the modes."""
        return np.asarray(self._shapes @ (self._shapes.T @ forces / self._masses[:, None]))

    def _without_modes(self, block: Floats) -> Floats:
        return block - self._in_modes(self._mass @ block)


class LanczosRemainder(Remainder):
    """From accurate solves, each with a relative error of at most `accuracy`.

    With G = (K − σM)⁻¹ and y the static response outside the modes, the remainder is
    (I − (μ − σ) G M)⁻¹ y. Block Lanczos steps on G M replace it by a few poles.
    """

    precision = 1e-13

    def __init__(self, operator: ShiftInvert, modes: Modes, ports: Ports, accuracy: float) -> None:
        super().__init__(operator, modes, ports)
        self._accuracy, self._massless = accuracy, ~operator.model.massive
        self._fields: Floats = self._loads[:, :0]

    def sums(self) -> Iterator[ModalSum]:
        readings = self._ports.readings
        block = self._operator.solve(self._loads, self._accuracy)
        self._fields = static = self._without_modes(block)
        at_shift, mass_times_static = readings @ static + self._ports.direct, self._mass @ static
        basis, flexibility, read = block[:, :0], np.zeros((0, 0)), at_shift[:, :0]
        while True:
            yield self._in_poles(at_shift, flexibility, read, basis.T @ mass_times_static)
            old, basis = basis.shape[1], self._extended(basis, block)
            if basis.shape[1] == old:
                return
            block = self._operator.solve(self._mass @ basis[:, old:], self._accuracy)
            clean = self._without_modes(block)
            if self._fields.shape[1] < _FIELDS * static.shape[1]:
                self._fields = np.hstack([self._fields, clean])
            columns = basis.T @ (self._mass @ clean)
            flexibility = np.pad(flexibility, (0, basis.shape[1] - old))
            flexibility[:, old:], flexibility[old:, :old] = columns, columns[:old].T
            read = np.hstack([read, readings @ clean])

    def fields(self, known: int) -> Floats:
        return self._fields

    def _in_poles(
        self, at_shift: Floats, flexibility: Floats, read: Floats, driven: Floats
    ) -> ModalSum:
        values, vectors = la.eigh(symmetrized(flexibility))
        values, vectors = values[values > 0][::-1], vectors[:, values > 0][:, ::-1]
        left, right = read @ vectors / values, vectors.T @ driven / values[:, None]
        for port, signal in enumerate(self._ports.inputs[::-1], 1):
            # A rigid mode that is not among the known ones would get a charge of rounding size.
            if signal.is_electrical and self._is_read(signal, -port):
                share = np.abs(left[-port] * right[:, -port] * values)
                unseen = share <= _NO_CHARGE * abs(at_shift[-port, -port])
                left[-port, unseen] = right[unseen, -port] = 0.0
        poles = (self._operator.shift or 0.0) + 1 / values
        return self._sum(poles, left, right, at_shift - left * values @ right)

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


class GalerkinRemainder(Remainder):
    """From rough solves, as a factor in single precision gives them, at any shift.

    M and K themselves are projected, so the factor only shows the way: each step adds its response
    to the residual at a few of the `eigenvalues`. The error of an electrode's own response is the
    square of the field's. Motions and potentials have bases of their own, which keeps the poles
    positive. Both are orthogonal to the known modes, in M and so in K.
    """

    precision = 1e-11

    def __init__(
        self, operator: ShiftInvert, modes: Modes, ports: Ports, eigenvalues: Floats
    ) -> None:
        super().__init__(operator, modes, ports)
        model, pencil = operator.model, operator.pencil
        self._eigenvalues = eigenvalues
        self._is_motion = model.massive[:, None]
        self._weights = np.where(model.massive, pencil.masses, pencil.springs)[:, None]
        # A row holds a motion and a field of potentials, since the two share no unknown.
        self._vectors = np.zeros((0, model.size))
        # Where each coordinate of the small matrices is, and whether it is a motion.
        self._rows, self._moves = np.zeros(0, int), np.zeros(0, bool)
        self._stiffness = self._inertia = np.zeros((0, 0))
        self._driven, self._read = self._loads[:0], np.zeros((len(ports.outputs), 0))

    def sums(self) -> Iterator[ModalSum]:
        model, residuals = self._operator.model, self._loads
        for step in count():
            if not self._extend(self._operator.solve_roughly(self._independent(residuals))):
                return
            poles, shapes, held = self._modes()
            left, right = self._read @ shapes, shapes.T @ self._driven
            yield self._sum(poles, left, right, self._read @ held + self._ports.direct)
            inputs = self._loads.shape[1]
            samples = self._samples(step, max(_SAMPLES // inputs, 1))
            fields = self._responses(samples)
            residuals = np.tile(self._loads, len(samples)) - model.stiffness @ fields
            residuals += self._mass @ fields * samples.repeat(inputs)

    def fields(self, known: int) -> Floats:
        top = self._eigenvalues.max()
        fields = self._responses(np.linspace(0, top, _FIELDS // 2))
        further = self._right[:, known:] / np.where(self._poles > 0, self._poles, np.inf)[known:]
        fields[:, : len(further)] += self._shapes[:, known:] @ further.T
        return fields

    def _samples(self, step: int, number: int) -> Floats:
        """The two ends, where the error is largest, and now and then a value between them."""
        low, high = self._eigenvalues.min(), self._eigenvalues.max()
        turns = step * number + np.arange(number)
        return np.asarray(low + (high - low) * np.array([0, 1, 0, 0.6, 0.2, 1, 0, 0.85])[turns % 8])

    def _modes(self) -> tuple[Floats, Floats, Floats]:
        """The small model's μ and shapes, and its response to each input with those held still."""
        moves, stiffness = self._moves, self._stiffness
        dielectric = np.zeros_like(stiffness)
        dielectric[np.ix_(~moves, ~moves)] = la.inv(stiffness[np.ix_(~moves, ~moves)])
        expansion = np.eye(len(moves))[:, moves] - dielectric @ stiffness[:, moves]
        # The flexibility form keeps the digits of the lowest poles.
        inertia, tau = self._inertia[np.ix_(moves, moves)], self._poles.max()
        inverses, vectors = la.eigh(
            inertia, symmetrized(stiffness[moves] @ expansion) + tau * inertia
        )
        inverses, vectors = inverses[::-1], vectors[:, ::-1]
        return (
            1 / inverses - tau,
            expansion @ vectors / np.sqrt(inverses),
            dielectric @ self._driven,
        )

    def _responses(self, eigenvalues: Floats) -> Floats:
        """The fields of all inputs at the first μ, then those at the next."""
        poles, shapes, held = self._modes()
        right = shapes.T @ self._driven
        small = np.hstack([held + shapes / (poles - value) @ right for value in eigenvalues])
        return self._expanded(small)

    def _expanded(self, small: Floats) -> Floats:
        both = np.zeros((len(self._vectors), 2, small.shape[1]))
        both[self._rows, self._moves.astype(int)] = small
        fields = tall_product(self._vectors.T, both.reshape(len(both), -1))
        potentials, motions = np.hsplit(fields, 2)
        return np.where(self._is_motion, motions, potentials)

    def _projected(self, forces: Floats) -> Floats:
        apart = np.hstack(self._apart(forces))
        both = tall_product(self._vectors, apart).reshape(-1, 2, forces.shape[1])
        return np.asarray(both[self._rows, self._moves.astype(int)])

    def _independent(self, residuals: Floats) -> Floats:
        """They are nearly parallel, and a rough solve would lose what tells them apart."""
        scaling = self._operator.pencil.scaling[:, None]
        return np.asarray(la.qr(scaling * residuals, mode="economic")[0] / scaling)

    def _extend(self, block: Floats) -> bool:
        """Add what is new in the block, and tell whether anything was."""
        block[self._operator.pencil.references] = 0.0  # a constant potential has no energy
        block = self._new_part(block, _DEPENDENT)
        block = np.where(self._is_motion, self._without_modes(block), block)
        block = self._new_part(block, _MOSTLY, sizes=np.ones((2, block.shape[1])))
        parts = [part[:, part.any(axis=0)] for part in self._apart(block)]
        first, new = len(self._vectors), np.hstack(parts)
        if not new.size:
            return False
        self._vectors = np.vstack([self._vectors, block[:, block.any(axis=0)].T])
        for moves, part in enumerate(parts):
            self._rows = np.append(self._rows, first + np.arange(part.shape[1]))
            self._moves = np.append(self._moves, np.full(part.shape[1], bool(moves)))
        self._stiffness = with_columns(
            self._stiffness, self._projected(self._operator.model.stiffness @ new)
        )
        self._inertia = with_columns(self._inertia, self._projected(self._mass @ new))
        self._driven = np.vstack([self._driven, new.T @ self._loads])
        self._read = np.hstack([self._read, self._ports.readings @ new])
        return True

    def _new_part(self, block: Floats, least: float, sizes: Floats | None = None) -> Floats:
        """Orthonormal motions and potentials outside the basis, followed by zeros.

        What is less than the `least` of its column is dropped, as when a small patch has no more.
        """
        if sizes is None:
            sizes = np.sqrt([weighted_squares(x, self._weights[:, 0]) for x in self._apart(block)])
        if len(self._rows):
            block = block - self._expanded(self._projected(self._weights * block))
        new = np.zeros_like(block)
        for part, size in zip(self._apart(block), sizes, strict=True):
            part /= np.where(size > 0, size, 1.0)
            squares, turn = la.eigh(part.T @ (self._weights * part))
            kept = squares > max(least**2, _RESOLVED * squares[-1])
            new[:, : kept.sum()] += part @ (turn[:, kept] / np.sqrt(squares[kept]))
        return new

    def _apart(self, block: Floats) -> tuple[Floats, Floats]:
        """The potentials, and the motions."""
        return block * ~self._is_motion, block * self._is_motion
