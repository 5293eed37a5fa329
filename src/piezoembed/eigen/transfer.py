"""An electrode's charge as a rational function of the eigenvalue, from one factorization."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from piezoembed.arrays import Floats, Ints
from piezoembed.eigen.solver import ModalSolver
from piezoembed.errors import InputError, SolveError
from piezoembed.linalg.threads import serial_numpy
from piezoembed.model import Modes
from piezoembed.progress import stage

_MAX_STEPS = 400


@dataclass(frozen=True)
class Transfer:
    """g(a) = c − bᵀ(K − aM)⁻¹b = constant − Σ couplings² / (poles − a), for a grounded electrode.

    The admittance is −iω g(ω²), and the roots of g are the antiresonances. The first poles are
    known modes; the rest stand in for all the others.
    """

    constant: float
    poles: Floats
    couplings: Floats

    def __call__(self, values: Floats) -> Floats:
        seen = self.couplings != 0
        terms = self.couplings[seen] ** 2 / (self.poles[seen] - values[:, None])
        return np.asarray(self.constant - terms.sum(axis=1))

    @property
    def capacitance(self) -> float:
        """The static capacitance."""
        return -float(self(np.zeros(1))[0])

    def replacing(self, places: Ints, poles: Floats, couplings: Floats) -> "Transfer":
        all_poles, all_couplings = self.poles.copy(), self.couplings.copy()
        all_poles[places], all_couplings[places] = poles, couplings
        return replace(self, poles=all_poles, couplings=all_couplings)

    def open_circuit(self) -> tuple[Floats, Floats]:
        """The eigenvalues with the electrode floating, and each pole's share (row) in each."""
        # The inverse of diag(poles) − θθᵀ / constant, whose largest values are the ones wanted.
        flexibilities = np.divide(
            1, self.poles, out=np.zeros(len(self.poles)), where=self.couplings != 0
        )
        deflections = self.couplings * flexibilities
        inverse = np.diag(flexibilities) - np.outer(deflections, deflections) / self.capacitance
        values, vectors = la.eigh(inverse)
        finite = values > 1e-15 * values.max(initial=0.0)
        return 1 / values[finite], vectors[:, finite] ** 2


def electrode_transfer(
    solver: ModalSolver, modes: Modes, electrode: str, probes: Floats
) -> Transfer:
    """The transfer of a definite model, accurate to rounding at the eigenvalues `probes`.

    The modes that are not among the M-orthogonal `modes` are replaced by a Gauss quadrature:
    Lanczos steps from the static response to one volt, with the known modes projected out.
    """
    model = solver.model
    column, diagonal = model.electrode_column(electrode)
    if model.states[electrode] != "grounded":
        raise InputError(
            f"electrode {electrode!r} is floating, so the model's modes are its antiresonances. "
            "Ground it, so that they are its resonances"
        )
    operator, mass = solver.at_base(), model.mass
    shift = operator.shift or 0.0
    with stage("electrode response"), serial_numpy():
        shapes = modes.shapes / np.sqrt(np.einsum("ij,ij->j", modes.shapes, mass @ modes.shapes))
        vector = operator.solve(column)
        at_shift = diagonal - float(column @ vector)
        known = np.where(modes.rigid, 0.0, column @ shapes)

        def transfer(flexibilities: Floats, weights: Floats) -> Transfer:
            # A rigid mode that is not among the known ones has a weight of rounding size.
            real = np.abs(weights**2) > 1e-18 * abs(at_shift) * np.abs(flexibilities)
            poles = np.concatenate([modes.eigenvalues, shift + 1 / flexibilities[real]])
            couplings = np.concatenate([known, weights[real] / flexibilities[real]])
            return Transfer(
                at_shift + float(couplings**2 @ (1 / (poles - shift))), poles, couplings
            )

        basis, lengths, rayleigh = shapes, [], []
        history = [transfer(np.zeros(0), np.zeros(0))]
        for _ in range(_MAX_STEPS):
            before = np.sqrt(vector @ (mass @ vector))
            for _ in range(2):
                vector = vector - basis @ (basis.T @ (mass @ vector))
            momentum = mass @ vector
            lengths.append(np.sqrt(abs(vector @ momentum)))
            if lengths[-1] <= 1e-12 * before or _settled(history[-3:], probes):
                return history[-1]
            basis = np.column_stack([basis, vector / lengths[-1]])
            vector = operator.solve(momentum / lengths[-1])
            rayleigh.append(vector @ momentum / lengths[-1])
            flexibilities, vectors = la.eigh_tridiagonal(rayleigh, lengths[1:])
            history.append(transfer(flexibilities, lengths[0] * vectors[0]))
    raise SolveError(
        f"the response of electrode {electrode!r} did not converge: an antiresonance lies "
        "hundreds of modes above those that were found"
    )


def _settled(last: list[Transfer], probes: Floats) -> bool:
    if len(last) < 3:
        return False
    newest = last[-1]
    distances = newest.poles - probes[:, None]
    sensitivity = abs(newest.constant) + newest.couplings**2 @ np.abs(newest.poles / distances**2).T
    return all((np.abs(one(probes) - newest(probes)) <= 1e-13 * sensitivity).all() for one in last)
