"""Which mode each measurement belongs to, with the reasons for what is left out or in doubt."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg as la
from numpy.typing import ArrayLike

from piezoembed.arrays import Floats, Ints
from piezoembed.doubts import RunWarning, collecting, warn
from piezoembed.errors import InputError
from piezoembed.measure import MeasuredMode, Measurements
from piezoembed.measure.slips import capacitance_slip, frequency_slip
from piezoembed.measure.values import merged
from piezoembed.model import Model, Modes, Sensor
from piezoembed.response.participation import effective_coupling
from piezoembed.updating.assignment import (
    FAINT,
    MAX_IMAGINARY,
    Assigner,
    Candidates,
    complement,
    pair_costs,
)
from piezoembed.updating.basis import NEAR, Basis
from piezoembed.updating.curves import with_clear_capacitance
from piezoembed.updating.electrodes import Equations
from piezoembed.updating.options import UpdateOptions
from piezoembed.updating.shapes import (
    column_macs,
    fitted_theta,
    turned_theta,
)

__all__ = ["Candidates", "Pairing", "pair", "pair_modes"]

log = logging.getLogger(__name__)

_CLEARLY = 0.05
"""By so much less cost, another mode suits a named measurement better."""
_FAINT_PEAK = 30 * FAINT
"""A sweep's peak with a k² below this may well be of a mode that the electrode hardly sees."""


@dataclass(frozen=True, eq=False)
class Pairing:
    """Modes and their targets, ready for ``embed(model, p.modes, p.hz, theta=p.theta)``.

    Attributes
    ----------
    places : array
        Where the paired `modes` stand among those that were `offered`. A repeated mode with a
        measured shape comes whole, even if only part of it was measured.
    measured : array
        Which measurement each mode is paired with; −1 for such a partner.
    measurements : Measurements
        One for each of `modes`, with all that was measured of it. A partner has its own frequency.
    theta : array
        Turns repeated modes onto the measured shapes; with ``fit=True``, fits all of them.
    mac_before, mac_after : array
        Each pair's MAC without and with the fit. NaN where no shape was measured.
    outside : array
        The part of each measured shape, by norm, outside the span of `modes`: no Θ reaches it.
    mac : array
        The MAC of every measurement (rows) with every mode offered (columns); NaN without a shape.
    unpaired : dict
        Why each remaining measurement was left out.
    sensor_distances : array
        From each sensor to the node that stands for it, in the mesh's unit. Empty without a mesh.
    warnings : tuple of RunWarning
    """

    offered: Modes
    numbers: Ints
    places: Ints
    measured: Ints
    measurements: Measurements
    theta: Floats
    mac_before: Floats
    mac_after: Floats
    outside: Floats
    mac: Floats
    given: Sequence[MeasuredMode]
    unpaired: dict[int, str]
    sensor_distances: Floats
    warnings: tuple[RunWarning, ...] = ()

    @property
    def modes(self) -> Modes:
        return self.offered[self.places]

    @property
    def hz(self) -> Floats:
        """The measured frequency of each of `modes`."""
        return np.array([one.hz for one in self.measurements.modes])

    @property
    def measured_hz(self) -> Floats:
        """Of every measurement, in the order given."""
        return np.array([one.hz for one in self.given])

    @property
    def has_shapes(self) -> bool:
        return bool(np.isfinite(self.mac_before).any())

    def without_partners(self) -> Measurements:
        """Only what was really measured."""
        pairs = zip(self.measurements.modes, self.measured, strict=True)
        return replace(self.measurements, modes=[one for one, row in pairs if row >= 0])

    def after(self, first: Pairing) -> Pairing:
        """This pairing of what `first` had paired, in terms of the measurements given to that."""
        rows = first.measured[first.measured >= 0]
        mac = np.full((len(first.given), len(self.offered)), np.nan)
        mac[rows] = self.mac
        return replace(
            self,
            measured=np.where(self.measured >= 0, rows[self.measured], -1),
            mac=mac,
            given=first.given,
            unpaired=first.unpaired | {int(rows[row]): why for row, why in self.unpaired.items()},
            warnings=first.warnings + self.warnings,
        )

    def announce(self) -> None:
        """Log each pair that only a frequency and a coupling have decided."""
        if self.sensor_distances.any():
            log.info("sensors are up to %.3g from their nodes", self.sensor_distances.max())
        for place, row in zip(self.places.tolist(), self.measured.tolist(), strict=True):
            if row >= 0 and (one := self.given[row]).mode is one.near_hz is one.shape is None:
                taken = f"{one.hz:g} Hz is taken to be {self.offered.name(place)}"
                log.warning("%s", one.error(taken))

    def __repr__(self) -> str:
        paired = len(self.given) - len(self.unpaired)
        return f"<Pairing: {paired} of {len(self.given)} measurements paired>"

    def to_dict(self) -> dict[str, Any]:
        """The pairing as JSON values, with modes and measurements counted from 1."""

        def known(value: float) -> float | None:
            return None if np.isnan(value) else float(value)

        return {
            "pairs": [
                {
                    "measurement": int(self.measured[at]) + 1,
                    "mode": int(self.numbers[self.places[at]]) + 1 or None,
                    "measured_hz": self.measurements.modes[at].hz,
                    "model_hz": float(self.offered.hz[self.places[at]]),
                    "mac_before": known(self.mac_before[at]),
                    "mac_after": known(self.mac_after[at]),
                    "outside_span": known(self.outside[at]),
                }
                for at in np.flatnonzero(self.measured >= 0).tolist()
            ],
            "unpaired": [
                {"measurement": row + 1, "measured_hz": self.given[row].hz, "reason": why}
                for row, why in self.unpaired.items()
            ],
            "mac": [[known(x) for x in row] for row in self.mac] if self.has_shapes else [],
            "sensor_distances": self.sensor_distances.tolist(),
            "measured_hz": self.measured_hz.tolist(),
            "model_hz": self.offered.hz.tolist(),
        }


def pair_modes(
    model: Model,
    modes: Modes,
    hz: ArrayLike,
    shapes: ArrayLike,
    sensors: Sequence[Sensor],
    *,
    mac_limit: float = 0.7,
    frequency_limit: float = 0.3,
    fit: bool = False,
) -> Pairing:
    """Pair measured shapes with modes one to one, by MAC and frequency, as `update` does.

    Parameters
    ----------
    modes : Modes
        The candidates, from `solve_modes`.
    hz, shapes : arrays
        The m measured frequencies, and their shapes as sensors × m; real or nearly so.
    mac_limit, frequency_limit : float
        No pair has a lower MAC, or frequencies further apart relative to the measured one.
        A measurement without a partner is left out, with a warning.
    fit : bool
        Choose Θ so that the new shapes come as near the measured ones as their span allows.
    """
    options = UpdateOptions(mac_limit=mac_limit, frequency_limit=frequency_limit, fit_shapes=fit)
    frequencies, values = np.atleast_1d(hz).tolist(), np.asarray(shapes)
    values = values[:, None] if values.ndim == 1 else values
    if values.shape != (len(sensors), len(frequencies)) or not values.size:
        raise InputError(
            f"{len(sensors)} sensors and {len(frequencies)} frequencies need shapes of that many "
            f"rows and columns, not {' × '.join(map(str, values.shape))}"
        )
    given = [MeasuredMode(None, f, shape=x) for f, x in zip(frequencies, values.T, strict=True)]
    measured = Measurements(given, sensors=sensors).for_model(model)
    return pair(Candidates.of(Basis(model, modes), measured.sensors), measured, options)


def pair(
    candidates: Candidates,
    measured: Measurements,
    options: UpdateOptions,
    chosen: Mapping[int, int] | None = None,
) -> Pairing:
    """The pairing of resolved measurements. One that suits no mode is left out, with a warning.

    `chosen` is an assignment that a fit has decided, and whose rivals it has weighed.
    """
    with collecting() as warnings:
        pairing = _Pairer(candidates, measured, options).pairing(chosen)
    return replace(pairing, warnings=tuple(warnings))


class _Pairer(Assigner):
    """Measurements keep their first row numbers, also after some have been left out."""

    def pairing(self, chosen: Mapping[int, int] | None) -> Pairing:
        unpaired: dict[int, str] = {}
        while True:
            self._factor = self._common_factor()
            places = chosen or self._assignment(self._named_places())
            if self._measured.sweep and (response := self._candidates.response):
                self._measured = with_clear_capacitance(self._measured, response, places.values())
            left_out = {row: self._why_not(row) for row in self._rows if row not in places}
            if not (left_out := left_out or self._in_the_way(places)):
                break
            unpaired |= left_out
            self._leave_out(left_out)
        for row, why in sorted(unpaired.items()):
            one = self._given[row]
            warn("unpaired", str(one.error(f"{one.hz:g} Hz is left out: {why}")))
        groups: dict[int, list[int]] = {}
        for row, one in self._rows.items():
            self._check_free(row, places[row], groups.get(places[row], []))
            groups.setdefault(places[row], []).append(row)
            if not chosen or one.is_named or one.shape is not None:
                self._warn_of_rivals(row, places[row], list(places.values()))
        self._check_capacitances()
        return self._result(groups, dict(sorted(unpaired.items())))

    def _leave_out(self, reasons: Mapping[int, str]) -> None:
        if len(reasons) == len(self._rows):
            row, why = next(iter(reasons.items()))
            one = self._given[row]
            remedy = "Give its mode number" if one.shape is None else "Check the sensors"
            if one.peak:
                remedy = "Is the sweep of this part? frequency_limit widens the search"
            raise one.error(f"no measurement matches a mode; for {one.hz:g} Hz, {why}. {remedy}")
        self._measured = self._measured.without([self._rows[row] for row in reasons])
        kept = [row for row in self._rows if row not in reasons]
        self._rows = dict(zip(kept, self._measured.modes, strict=True))

    def _why_not(self, row: int) -> str:
        one, options = self._rows[row], self._options
        in_range = self._distances(one.hz) <= options.frequency_limit
        if row in self._shapes and (imaginary := self._shapes[row][1]) > MAX_IMAGINARY:
            return f"its shape is far from real ({imaginary:.0%} is out of phase)"
        if one.peak and one.peak.is_weak:
            return "no mode suits this weak peak of the sweep"
        if not in_range.any() or row not in self._shapes:
            why = f"no free mode is within {options.frequency_limit:.0%} of its frequency"
            slips = (frequency_slip(one.hz, hz, "the model") for hz in self._hz.tolist())
            slip = "" if in_range.any() else next(filter(None, slips), "")
            return f"{why}. {slip}" if slip else why
        if (best := self._mac[row, in_range].max()) < options.mac_limit:
            return f"its best MAC is {best:.2f}, below the limit of {options.mac_limit:g}"
        return "another measurement fits its mode better"

    def _in_the_way(self, places: Mapping[int, int]) -> dict[int, str]:
        """A sweep's weakest peak, if the modes that stay keep its antiresonances from being met."""
        measured, response = self._measured, self._candidates.response
        sizes = {row: one.peak.branch.farads for row, one in self._rows.items() if one.peak}
        if len(sizes) < 2 or not (measured.sweep and response):
            return {}
        if not set(measured.driven) <= set(response.electrodes):
            return {}
        at = np.array([places[row] for row in self._rows])
        moved = response.updated(at, measured.targets, np.eye(len(at)))
        try:
            Equations(measured, self._options.adjust, moved, at, [""] * len(at)).solve()
        except InputError:
            return {
                min(sizes, key=sizes.__getitem__): "it is the sweep's weakest peak, and the "
                "model's other modes keep the antiresonances from all being met"
            }
        return {}

    def _check_free(self, row: int, place: int, earlier: list[int]) -> None:
        one, modes = self._rows[row], self._candidates.modes
        if modes.rigid[place]:
            raise one.error(
                f"{modes.name(place)} is a rigid-body mode, and cannot be moved. Rigid modes "
                "count; `piezoembed modes` lists them"
            )
        if one.eigenvalue is None and frequency_slip(one.hz, self._hz[place], ""):
            slip = frequency_slip(one.hz, self._hz[place], f"the model's {modes.name(place, 6)}")
            raise one.error(f"{slip}. If all are that far off, check the model's unit of length")
        for other in (self._rows[at] for at in earlier):
            if not complement(one, other):
                where = other.place.removeprefix(one.place.rpartition(": ")[0] + ": ")
                if other.shape is not None or not where:
                    where = "another measurement" if other.shape is None else "a measured shape"
                raise one.error(f"a duplicate: {modes.name(place)} is also the target of {where}")

    def _check_capacitances(self) -> None:
        response = self._candidates.response
        for one in self._measured.capacitances:
            if response and one.farads and not one.swept and one.electrode in response.electrodes:
                own = response.farads(one.electrode)
                named = f"{one.electrode!r}, which has {own:.4g} F in the model"
                if slip := capacitance_slip(one.farads, own, named):
                    raise InputError(slip)

    def _warn_of_rivals(self, row: int, place: int, used: list[int]) -> None:
        one = self._rows[row]
        electrode, is_loose = self._electrode(one), not one.is_named
        if not (is_loose or electrode or row in self._shapes) or not one.is_physical:
            return
        if one.strongest_near_hz:  # a rival has over half of the chosen mode's k²
            costs, margin = -self._near_shares(one), 0.0
            costs[place] /= 2
        else:
            macs = self._mac[row] if row in self._shapes else None
            costs = pair_costs(one, self._hz / self._factor, self._shares, macs)
            margin = self._distances(self._factor * one.hz)[place] / 2 if is_loose else -_CLEARLY
        reach = self._options.frequency_limit if is_loose or one.couplings else NEAR
        is_copy = np.isclose(self._hz, self._hz[place], rtol=1e-6, atol=0)
        if row in self._shapes:
            is_copy[next(group for group in self._copies if place in group)] = True
        rivals = np.where((self._distances(one.hz) > reach) | is_copy, np.inf, costs)
        rivals[used] = np.inf
        if rivals.min() < costs[place] + margin:
            warn(
                "mode",
                f"{one.hz:g} Hz went to {self._described(place, electrode)}, but "
                f"{self._described(int(rivals.argmin()), electrode)} suits it "
                f"{'better' if margin < 0 else 'about as well'}. Compare their shapes, and name "
                "the mode that was measured",
            )
        elif (
            is_loose
            and electrode
            and row not in self._shapes
            and self._shares(electrode)[place] < FAINT
            and not (one.peak and one.peak.own_k_eff**2 < _FAINT_PEAK)
        ):
            warn(
                "mode",
                f"{one.hz:g} Hz went to {self._described(place, electrode)}, which {electrode!r} "
                "hardly sees. Is it the mode that was measured?",
            )

    def _described(self, place: int, electrode: str | None) -> str:
        name = f"mode {self._candidates.numbers[place] + 1 or '?'} ({self._hz[place]:.6g} Hz"
        if electrode is None or (response := self._candidates.response) is None:
            return name + ")"
        port = response.electrodes.index(electrode) - len(response.electrodes)
        return f"{name}, k_eff {effective_coupling(response, port)[place]:.3f})"

    def _result(self, groups: Mapping[int, list[int]], unpaired: dict[int, str]) -> Pairing:
        """The modes with a shape come first, each with its copies, and then the others."""
        candidates, numbers = self._candidates, self._candidates.numbers
        shaped = {at: row for at, rows in groups.items() for row in rows if row in self._shapes}
        copies = [group for group in self._copies if np.isin(group, list(shaped)).any()]
        first = [place for group in copies for place in group.tolist()]
        places = first + [place for place in groups if place not in first]
        modes = []
        for place in places:
            if place in groups:
                one = merged([self._rows[row] for row in groups[place]])
            else:
                one = MeasuredMode.at_eigenvalue(None, candidates.modes.eigenvalues[place])
            if numbers[place] >= 0 and not (one.mode == numbers[place] and one.is_named):
                one = replace(one, mode=int(numbers[place]), near_hz=None, strongest_near_hz=None)
            modes.append(one)

        theta, (before, after, outside) = np.eye(len(places)), np.full((3, len(places)), np.nan)
        if first:
            paired, readings = np.isin(first, list(shaped)), candidates.readings[:, first]
            targets = np.zeros_like(readings)
            targets[:, paired] = np.transpose(
                [self._shapes[shaped[x]][0] for x in first if x in shaped]
            )
            turned = best = turned_theta(readings, targets, paired, list(map(len, copies)))
            if self._options.fit_shapes:
                best = fitted_theta(readings, targets, paired, turned)
            theta[: len(first), : len(first)], at = best, np.flatnonzero(paired)
            before[at] = column_macs(targets, readings @ turned)[at]
            after[at] = column_macs(targets, readings @ best)[at]
            outside[at] = np.linalg.norm(
                targets - readings @ la.lstsq(readings, targets)[0], axis=0
            )[at]
        return Pairing(
            offered=candidates.modes,
            numbers=numbers,
            places=np.array(places, int),
            measured=np.array([shaped.get(at, groups.get(at, [-1])[0]) for at in places], int),
            measurements=replace(self._measured, modes=modes),
            theta=theta,
            mac_before=before,
            mac_after=after,
            outside=outside,
            mac=self._mac,
            given=self._given,
            unpaired=unpaired,
            sensor_distances=candidates.sensor_distances,
        )
