"""Measurements that are held back from a run, and compared with its models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from piezoembed.doubts import collecting, warn
from piezoembed.errors import InputError
from piezoembed.fit.calibration import Calibration
from piezoembed.measure import MeasuredMode, Measurements
from piezoembed.model import Losses, Model
from piezoembed.updating import (
    Basis,
    Candidates,
    ModeSearch,
    Needs,
    UpdateOptions,
    pair,
    solve_basis,
)
from piezoembed.updating.basis import compared_hz
from piezoembed.updating.curves import curve_misfit

_WORSE, _NOTICEABLE = 1.25, {"%": 0.1, "dB": 0.1}
"""An update does harm if it raises an error by this factor, and by this much."""


class CheckedMode(NamedTuple):
    """A held-back frequency, and that of the nominal and of the updated model.

    `mode` counts the updated model's from 0. It and the frequencies are None where no mode suits.
    The standard error is that of a fit's prediction. `mac` is the updated mode's, with a shape.
    """

    measured_hz: float
    mode: int | None
    before_hz: float | None
    after_hz: float | None
    standard_error_hz: float | None
    mac: float | None


@dataclass(frozen=True)
class Check:
    """How well a run's models meet measurements that had no part in them.

    Attributes
    ----------
    modes : tuple of CheckedMode
    before_db, after_db : float or None
        For a sweep, the rms difference of |Y|, of the nominal and of the updated model.
    """

    modes: tuple[CheckedMode, ...] = ()
    before_db: float | None = None
    after_db: float | None = None

    @property
    def before_rms(self) -> float | None:
        """Of the nominal model's relative errors in frequency."""
        return self._rms([one.before_hz for one in self.modes])

    @property
    def after_rms(self) -> float | None:
        """Of the updated model's."""
        return self._rms([one.after_hz for one in self.modes])

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with modes counted from 1."""
        return {
            "modes": [
                one._asdict() | {"mode": None if one.mode is None else one.mode + 1}
                for one in self.modes
            ],
            "before_rms": self.before_rms,
            "after_rms": self.after_rms,
            "before_db": self.before_db,
            "after_db": self.after_db,
        }

    def _rms(self, values: Sequence[float | None]) -> float | None:
        pairs = zip(values, self.modes, strict=True)
        errors = [hz / one.measured_hz - 1 for hz, one in pairs if hz is not None]
        return float(np.sqrt(np.mean(np.square(errors)))) if errors else None


class Checker:
    """Solves the nominal model at once, so that a wrong file is refused before the fit.

    Attributes
    ----------
    count : int
        How many modes the measurements reach over.
    """

    def __init__(
        self, nominal: Model, held: Measurements, search: ModeSearch, options: UpdateOptions
    ) -> None:
        self._held, self._options = held.for_model(nominal), options
        if not all(one.is_physical for one in self._held.modes):
            raise InputError("only real frequencies can be checked")
        self._search = ModeSearch(backend=search.backend, driver=search.driver)
        self._before = self._solved(nominal)
        self.count = len(self._before.modes) if self._before.modes.indices[0] == 0 else 0

    def check(self, updated: Model, fit: Calibration | None) -> Check:
        """It warns if the updated model is the worse one."""
        after = self._solved(updated)
        found = self._of_curve(after) if self._held.sweep else self._of_modes(after, fit)
        percent = [None if x is None else 100 * x for x in (found.before_rms, found.after_rms)]
        for unit, (old, new) in {"%": percent, "dB": [found.before_db, found.after_db]}.items():
            if old is not None and new and new > max(_WORSE * old, old + _NOTICEABLE[unit]):
                warn(
                    "misfit",
                    f"the held-back measurements are missed by {new:.2g} {unit} rms, and by only "
                    f"{old:.2g} before the update. Check the pairing, and whether the parameters "
                    "are those in which the model is wrong",
                )
        if lost := [f"{one.measured_hz:g}" for one in found.modes if one.after_hz is None]:
            warn(
                "unpaired",
                f"no mode suits the held-back {', '.join(lost)} Hz, so the score lacks it",
            )
        return found

    def _solved(self, model: Model) -> Basis:
        with collecting(pass_on=False):  # the run has its own model's
            needs = Needs.of(self._held, self._options.frequency_limit)
            return solve_basis(model, self._search, needs)[0]

    def _of_curve(self, after: Basis) -> Check:
        """A model without losses gets those of the sweep."""
        sweep, dbs = self._held.sweep, []
        assert sweep is not None
        q = float(np.median([one.q or np.inf for one in sweep.modes()]))
        swept = Losses(
            q=q, tan_delta={x.electrode or "": x.tan_delta or 0.0 for x in self._held.capacitances}
        )
        for basis in (self._before, after):
            if basis.response is None:
                raise InputError(
                    "a sweep can be checked only on a stable model with a positive mass"
                )
            losses = basis.model.losses or swept.for_states(basis.model.states)
            misfit = curve_misfit(sweep, basis.response, losses, compared_hz(self._held))
            dbs.append(misfit.db if misfit else None)
        return Check((), *dbs)

    def _of_modes(self, after: Basis, fit: Calibration | None) -> Check:
        """A number names a nominal mode, which the update may have moved past others."""
        before, held = self._before, self._held.modes
        products = before.modes.shapes.T @ (before.model.mass @ after.modes.shapes)
        rows, columns = linear_sum_assignment(np.abs(products), maximize=True)
        now = dict(zip(before.numbers[rows].tolist(), after.numbers[columns].tolist(), strict=True))
        old = self._paired(before, held)
        new = self._paired(after, [replace(x, mode=now.get(x.mode, x.mode)) for x in held])
        predictions, fitted_hz = (fit.predictions, fit.modes.hz) if fit else ((), np.zeros(0))
        found = []
        for row, one in enumerate(held):
            was = float(before.modes.hz[old[row][0]]) if row in old else None
            if row not in new:
                found.append(CheckedMode(one.hz, None, was, None, None, None))
                continue
            (place, mac), hz = new[row], float(after.modes.hz[new[row][0]])
            # The updated model still has the mesh's error, which a prediction is without.
            own = [x for x in predictions if abs(fitted_hz[x.mode] / hz - 1) < 1e-6]
            error = float(np.hypot(own[0].standard_error_hz, own[0].hz - hz)) if own else None
            number = int(after.numbers[place])
            found.append(CheckedMode(one.hz, number if number >= 0 else None, was, hz, error, mac))
        return Check(tuple(found))

    def _paired(
        self, basis: Basis, modes: Sequence[MeasuredMode]
    ) -> dict[int, tuple[int, float | None]]:
        """For each measurement that has a mode, its place and its MAC."""
        held = replace(self._held, modes=modes)
        with collecting(pass_on=False):
            pairing = pair(Candidates.of(basis, held.sensors), held, self._options)
        pairs = zip(
            pairing.measured.tolist(), pairing.places.tolist(), pairing.mac_before, strict=True
        )
        return {
            row: (at, None if np.isnan(mac) else float(mac)) for row, at, mac in pairs if row >= 0
        }
