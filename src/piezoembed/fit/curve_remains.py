"""What a fitted model still lacks of a sweep, as measurements of its own modes.

Its resonances lie on the sweep's peaks already. So each that the sweep shows is set free, and
follows its peak. Nothing is paired, and modes that overlap need not be told apart.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from piezoembed.arrays import Floats, Ints, Numbers
from piezoembed.errors import InputError
from piezoembed.fit.narrowing import WIDTHS, Trial, Weighing, descend, log_ratio
from piezoembed.measure import MeasuredCapacitance, MeasuredMode
from piezoembed.measure.values import CAPACITANCE
from piezoembed.model import to_eigenvalues, to_hz
from piezoembed.response.modal import ModalSum

_HEIGHTS = 0.02, 0.3
"""A mode is shown if its peak is twice the misfit, within these limits of the curve's level."""
_REACH = 0.1
"""So far outside the swept frequencies, relatively, a mode may still belong to a peak."""
_MODE_PRIORS = 0.03, 0.2, 0.5, 0.03
"""Of ln μ, ln θ², ln(1 / Q) and the loss of coupling, where the fit has left little."""
_COMMON_PRIORS = 0.1, 1.5, 0.5
"""Of the change of C₀, relatively, of ln(tan δ), and of ln(1 / Q) of all the other modes."""
_LEAST_MISFIT, _MAX_ADDITIONS = 1e-4, 3
_PASSIVE, _STEEPNESS = 0.8, 8
"""The passivity ratio that costs as much as one standard deviation, and the power of that cost."""


class Remains:
    """The admittance of `Losses`, with some modes' four values and three common ones unknown.

    Parameters
    ----------
    response
        Of the fitted model.
    loss_factors
        1 / Q of each of its poles, as its materials give them.
    mesh_errors
        The relative error that the mesh gives the frequency of each known mode.
    left
        The rms of ln Y that the fit has left.
    """

    def __init__(
        self,
        response: ModalSum,
        electrode: str,
        hz: Floats,
        admittance: Numbers,
        loss_factors: Floats,
        mesh_errors: Floats,
        left: float,
    ) -> None:
        self._electrode, self._hz, self._measured = electrode, hz, admittance
        self._values, self._loss_factors = to_eigenvalues(hz), loss_factors
        self._poles = np.where(response.poles > 0, response.poles, np.inf)
        self._residues, self._blocked = response.residues(electrode), response.blocked(electrode)
        static = self._residues / self._poles
        heights = static / loss_factors / (self._blocked + static.sum())
        self._shifts = np.ones(len(self._poles))
        self._shifts[: len(mesh_errors)] = (1 + mesh_errors) ** -2
        is_near = self._gaps(self._poles * self._shifts) < _REACH
        is_shown = (heights > np.clip(2 * left, *_HEIGHTS)) & is_near
        self.places: Ints = np.flatnonzero(is_shown[: response.known])
        self._widths = [width for width in WIDTHS if width < left / 4]
        self._slack = max(1.0, left / 0.1)
        self._floor, self._known = 0.0, response.known
        self._v = self._centres()

    def fit(self) -> None:
        """Modes that end where nothing was swept go back to where the model has them."""
        self._narrow([*self._widths, 0.0])
        poles = self._modes(self._v)[0]
        is_inside = (self._values[0] < poles) & (poles < self._values[-1])
        if not (is_swept := is_inside & (self._gaps(poles) < _REACH / 2)).all():
            own = self._v[:-3].reshape(4, -1)[:, is_swept]
            self.places, self._v = self.places[is_swept], np.append(own, self._v[-3:])
            self._narrow([0.0, 0.0])
        for _ in range(_MAX_ADDITIONS):
            # An antiresonance that is mostly a faint neighbour's can be met only along with that.
            owners = self._zeros()[1]
            if not len(added := np.setdiff1d(owners[owners < self._known], self.places)):
                break
            kept, own = self.places, self._v[:-3].reshape(4, -1)
            self.places = np.union1d(kept, added)
            start = self._centres()[:-3].reshape(4, -1)
            start[:, np.isin(self.places, kept)] = own
            self._v = np.append(start, self._v[-3:])
            self._narrow([0.0])

    @property
    def other_q(self) -> float:
        return max(float(np.exp(-self._v[-1])), 0.5)

    def measured_modes(self) -> list[MeasuredMode]:
        """Numbered by their places, in the order of those."""
        poles, _, losses, etas = self._modes(self._v)
        etas = etas / np.sqrt(max(self._passivity(self._v)[0] / 0.99, 1.0))
        rows = zip(self.places, to_hz(poles), to_hz(self._zeros()[0]), losses, etas, strict=True)
        return [
            MeasuredMode(
                int(place),
                float(hz),
                antiresonance_hz=float(zero),
                electrode=self._electrode,
                q=max(1 / float(loss), 0.5),
                coupling_loss=float(np.clip(eta, -1, 1)),
            )
            for place, hz, zero, loss, eta in rows
        ]

    def capacitance(self) -> MeasuredCapacitance:
        """The static one, which with the antiresonances fixes every coupling."""
        poles, residues, _, _ = self._modes(self._v)
        farads = self._clamped(self._v) + (residues / poles).sum()
        tan_delta = min(float(np.exp(self._v[-2])), 1.0)
        return MeasuredCapacitance(farads, self._electrode, tan_delta=tan_delta, swept=CAPACITANCE)

    def _gaps(self, poles: Floats) -> Floats:
        """From each to the nearest point of the sweep, in ln f."""
        return np.asarray(np.abs(np.log(poles[:, None] / self._values)).min(axis=1) / 2)

    def _centres(self) -> Floats:
        if not len(self.places):
            raise InputError(
                "the fitted model has no resonance within the sweep. Is the sweep of this part, "
                "and the mesh's unit right? Compare `piezoembed modes --coupling` with its peaks"
            )
        own = np.log([x[self.places] for x in (self._poles, self._residues, self._loss_factors)])
        own[:2] += np.log(self._shifts[self.places])
        dielectric = np.clip(
            np.quantile(self._measured.real / np.abs(self._measured), 0.1), 1e-5, 1
        )
        common = [0.0, np.log(dielectric), np.median(own[2])]
        return np.concatenate([own.ravel(), np.zeros(len(self.places)), common])

    def _narrow(self, widths: list[float]) -> None:
        centres, count = self._centres(), len(self.places)
        priors = np.append(np.repeat(_MODE_PRIORS, count), _COMMON_PRIORS)
        priors[: 2 * count] *= self._slack

        def penalty(v: Floats) -> tuple[Floats, Floats]:
            ratio, slopes = self._passivity(v)
            cost = (ratio / _PASSIVE) ** _STEEPNESS
            slopes = _STEEPNESS * (ratio / _PASSIVE) ** (_STEEPNESS - 1) / _PASSIVE * slopes
            return np.append((v - centres) / priors, cost), np.vstack([np.diag(1 / priors), slopes])

        for width in widths:
            self._floor = min(self._passivity(self._v)[0], 1.0)
            weigh = Weighing(self._hz, width, self._trial(self._v).residuals[0], _LEAST_MISFIT)
            self._v = descend(self._trial, self._v, [weigh], penalty, priors / 3, 1e-4)

    def _modes(self, v: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """μ, θ², 1 / Q and the loss of coupling."""
        own = v[:-3].reshape(4, -1)
        return np.exp(own[0]), np.exp(own[1]), np.exp(own[2]), own[3]

    def _staying(self) -> Ints:
        stays = (self._residues != 0) & np.isfinite(self._poles)
        stays[self.places] = False
        return np.flatnonzero(stays)

    def _others(self) -> tuple[Floats, Floats]:
        return self._poles[stays := self._staying()], self._residues[stays]

    def _clamped(self, v: Floats) -> float:
        """C₀, which holds the static capacitance of the other modes."""
        poles, residues = self._others()
        return float((self._blocked + (residues / poles).sum()) * np.exp(v[-3]))

    def _passivity(self, v: Floats) -> tuple[float, Floats]:
        """The share of the dielectric loss that the losses of coupling need, and its slopes."""
        poles, residues, losses, etas = self._modes(v)
        each = residues / (4 * losses * poles * self._clamped(v) * np.exp(v[-2]))
        shares, ratio = each * etas**2, float(each @ etas**2)
        return ratio, np.concatenate([-shares, shares, -shares, 2 * each * etas, [-ratio] * 2, [0]])

    def _trial(self, v: Floats) -> Trial:
        poles, residues, losses, etas = (one[:, None] for one in self._modes(v))
        rates = np.maximum(np.sqrt(self._values * poles), self._floor * poles)
        kernels = 1 / (poles - self._values + 1j * losses * rates)
        terms = residues * (1 - 1j * etas) * kernels
        other_poles, other_residues = (one[:, None] for one in self._others())
        friction = 1j * np.exp(v[-1]) * np.sqrt(self._values * other_poles)
        others = other_residues / (other_poles - self._values + friction)
        clamped, tan_delta = self._clamped(v), np.exp(v[-2])
        farads = clamped * (1 - 1j * tan_delta) + terms.sum(axis=0)
        farads += (others - other_residues / other_poles).sum(axis=0)

        def jacobians() -> list[Numbers]:
            by_loss = -terms * kernels * 1j * losses * rates
            is_floored = rates == self._floor * poles
            slopes = [
                -terms * kernels * poles + by_loss * np.where(is_floored, 1.0, 0.5),
                terms,
                by_loss,
                -1j * residues * kernels,
                np.outer([1 - 1j * tan_delta, -1j * tan_delta], np.full(len(farads), clamped)),
                -(others**2 / other_residues * friction).sum(axis=0),
            ]
            return [(np.vstack(slopes) / farads).T]

        return Trial([log_ratio(2j * np.pi * self._hz * farads, self._measured)], jacobians)

    def _zeros(self) -> tuple[Floats, Ints]:
        """An antiresonance for each free mode, below the next one; and the mode that it is most of.

        Of several there, it is the one that owes least to the modes that stay.
        """
        (poles, residues, _, _), (other_poles, other_residues) = (
            self._modes(self._v),
            self._others(),
        )
        blocked = self._clamped(self._v) - (other_residues / other_poles).sum()
        if not blocked > 0:
            raise InputError("the sweep leaves the model no clamped capacitance; check fraction")
        roots = np.sqrt(np.append(residues, other_residues) / blocked)
        zeros, vectors = la.eigh(np.diag(np.append(poles, other_poles)) + np.outer(roots, roots))
        shares = (vectors[: len(poles)] ** 2).sum(axis=0)
        ends = [poles[poles > pole].min(initial=np.inf) for pole in poles]
        between = (zeros > poles[:, None]) & (zeros < np.array(ends)[:, None])
        chosen = (between * shares).argmax(axis=1)
        owners = np.append(self.places, self._staying())[np.abs(vectors[:, chosen]).argmax(axis=0)]
        return zeros[chosen], owners
