"""`Measurements`: all that was measured on one part, by whichever way it came in."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from piezoembed.arrays import Floats, Numbers
from piezoembed.doubts import RunWarning, collecting
from piezoembed.errors import InputError, counted, suggest
from piezoembed.measure.alignment import aligned_sensors, converted_sensor
from piezoembed.measure.circuit.result import Circuit
from piezoembed.measure.sweep import Curve, Sweep, capacitance_of, modes_of
from piezoembed.measure.values import SAME_MODE, MeasuredCapacitance, MeasuredMode, check_relative
from piezoembed.model import Component, Model, Sensor, to_hz

log = logging.getLogger(__name__)

NO_RESONANCE = "the curve shows no resonance followed by an antiresonance"
_ROTATIONS = {Component.RX, Component.RY, Component.RZ}
_UNCERTAINTIES = "uncertainty", "k_uncertainty", "shape_uncertainty"


@dataclass(frozen=True, eq=False, repr=False)
class Measurements:
    """All that was measured on one part. `read_measurements` makes it from files; ``+`` joins two.

    Parameters
    ----------
    modes : sequence of MeasuredMode
    capacitances : sequence of MeasuredCapacitance
        Of the part of the device that the model is.
    sensors : sequence of Sensor
        Where the modes' shapes were read.
    sweep
        A curve with its equivalent circuit. With no `modes`, each branch of the circuit is a mode.
        Otherwise a mode within 1% of a branch takes from it what it lacks.
    uncertainty, k_uncertainty, shape_uncertainty, capacitance_uncertainty : float
        Relative standard deviations for the measurements that state none.
    same_mesh : bool
        They were simulated on the model's own mesh, whose error then has no part in the misfit.
    warnings : tuple of RunWarning
        Doubts that arose in reading them.
    """

    modes: Sequence[MeasuredMode] = ()
    capacitances: Sequence[MeasuredCapacitance] = ()
    _: KW_ONLY
    sensors: Sequence[Sensor] = ()
    sweep: Sweep | None = None
    uncertainty: float | None = None
    k_uncertainty: float | None = None
    shape_uncertainty: float | None = None
    capacitance_uncertainty: float | None = None
    same_mesh: bool = False
    warnings: tuple[RunWarning, ...] = ()

    def __post_init__(self) -> None:
        kinds = {"modes": MeasuredMode, "capacitances": MeasuredCapacitance, "sensors": Sensor}
        for name, kind in kinds.items():
            vars(self)[name] = values = tuple(getattr(self, name))
            if wrong := [one for one in values if not isinstance(one, kind)]:
                raise InputError(f"each of {name} must be a {kind.__name__}, not {wrong[0]!r:.60}")
        for name in (*_UNCERTAINTIES, "capacitance_uncertainty"):
            check_relative(getattr(self, name), name)

    @classmethod
    def of(cls, measured: Measured, sensors: Sequence[Sensor] = ()) -> Measurements:
        """From one measurement or several, of any kind."""
        whole = cls(sensors=sensors)
        modes: list[MeasuredMode] = []
        capacitances: list[MeasuredCapacitance] = []
        is_many = isinstance(measured, Iterable) and not isinstance(measured, str)
        for given in measured if is_many else [measured]:  # type: ignore[union-attr]
            if isinstance(given, Circuit):
                own = filter(None, [capacitance_of(given, None, 1.0)])
                given = cls(modes_of(given, None), list(own), warnings=given.warnings)
            if isinstance(given, Measurements):
                whole += cls(modes, capacitances) + given
                modes, capacitances = [], []
            elif isinstance(given, MeasuredMode):
                modes.append(given)
            elif isinstance(given, MeasuredCapacitance):
                capacitances.append(given)
            else:
                raise InputError(
                    "a measurement is a MeasuredMode, a MeasuredCapacitance, a Circuit or what "
                    f"read_measurements returns, not a {type(given).__name__}"
                )
        return whole + cls(modes, capacitances)

    def __add__(self, other: Measurements) -> Measurements:
        if not isinstance(other, Measurements):
            return NotImplemented
        if self.sweep and other.sweep:
            raise InputError("an update takes one sweep; read the files of one sweep together")
        if self.sensors and other.sensors and self.sensors != other.sensors:
            raise InputError("all shapes must be measured at the same sensors")
        defaults = (*_UNCERTAINTIES, "capacitance_uncertainty")
        return Measurements(
            (*self.modes, *other.modes),
            (*self.capacitances, *other.capacitances),
            sensors=self.sensors or other.sensors,
            sweep=self.sweep or other.sweep,
            same_mesh=self.same_mesh or other.same_mesh,
            warnings=tuple(dict.fromkeys(self.warnings + other.warnings)),
            **{name: getattr(self, name) or getattr(other, name) for name in defaults},
        )

    @property
    def hz(self) -> Floats:
        """The frequencies of the modes, or else of the sweep's branches."""
        modes = self.modes or (self.sweep.modes() if self.sweep else ())
        return np.array([one.hz for one in modes])

    @property
    def values(self) -> Numbers:
        """The shapes, as sensors × the modes that have one."""
        shapes = [np.asarray(one.shape) for one in self.modes if one.shape is not None]
        return np.reshape(shapes, (len(shapes), len(self.sensors))).T

    @property
    def curve(self) -> Curve | None:
        """The sweep as the model should see it: without fixture and leads, times its fraction."""
        return self.sweep.curve if self.sweep else None

    @property
    def circuit(self) -> Circuit | None:
        """The equivalent circuit of the sweep, for the whole device."""
        return self.sweep.circuit if self.sweep else None

    @property
    def targets(self) -> Numbers:
        """μ of each mode; real if they all are."""
        values = np.array([one.target for one in self.modes], complex)
        return values if values.imag.any() else values.real.copy()

    @property
    def electrodes(self) -> list[str]:
        """Those that any measurement names, the sweep's first."""
        names = [self.sweep.electrode if self.sweep else None]
        names += [name for one in self.modes for name in one.electrodes]
        names += [one.stroke.electrode for one in self.modes if one.stroke]
        names += [one.electrode for one in self.capacitances]
        return [name for name in dict.fromkeys(names) if name is not None]

    @property
    def driven(self) -> list[str]:
        """The electrodes on which a coupling or a capacitance was measured."""
        names = [name for one in self.modes for name in one.couplings]
        names += [one.electrode for one in self.capacitances if one.farads]
        return list(dict.fromkeys(names))

    @property
    def highest_hz(self) -> float:
        """Up to where the electrodes' response bears on the measured values."""
        values = [x for one in self.modes for x in one.antiresonances.values()]
        values += [1.1 * abs(one.target) for one in self.modes if not one.couplings]
        return max([*to_hz(values).tolist(), *(one.hz for one in self.capacitances)], default=0.0)

    def on(self, electrode: str | None) -> Measurements:
        """With this electrode for every measurement that names none."""
        if electrode is None:
            return self
        modes = [
            one
            if one.electrodes and not one.has_unnamed_electrode
            else replace(one, electrode=electrode)
            for one in self.modes
        ]
        capacitances = [replace(x, electrode=x.electrode or electrode) for x in self.capacitances]
        sweep = self.sweep and replace(self.sweep, electrode=self.sweep.electrode or electrode)
        return replace(self, modes=modes, capacitances=capacitances, sweep=sweep)

    def aligned(self, points: Mapping[int, ArrayLike]) -> Measurements:
        """With the sensors carried from the test's axes and unit into the model's.

        `points` gives the positions in the model of three or more of the test's points, by their
        labels. They must not lie in a line. Measured rotations are left out.
        """
        measured = self._without_rotations()
        with collecting() as warnings:
            sensors = aligned_sensors(measured.sensors, points)
        return replace(measured, sensors=sensors, warnings=(*self.warnings, *warnings))

    def in_unit(self, metres: float) -> Measurements:
        """For a deck, which does not know its unit: with positions in a unit of this length.

        Only sensors whose file states its own unit are converted.
        """
        if not 0 < metres < np.inf:
            raise InputError(f"a unit's length in metres must be positive, not {metres!r}")
        return replace(self, sensors=[converted_sensor(one, metres) for one in self.sensors])

    def numbered(self, modes: Mapping[float, int]) -> Measurements:
        """With pairs named: for a measured frequency, its mode of the nominal model, from 0.

        The nearest measurement within 1% is meant. It gets that mode whatever its MAC is.
        """
        numbers: dict[int, int] = {}
        for hz, mode in modes.items():
            distances = [abs(hz / one.hz - 1) for one in self.modes]
            if not min(distances, default=np.inf) <= SAME_MODE:
                raise InputError(f"no listed frequency or shape is within 1% of {hz:g} Hz")
            if (row := int(np.argmin(distances))) in numbers:
                raise self.modes[row].error("two pairs name it; give their frequencies in full")
            numbers[row] = mode
        named = [
            replace(one, mode=numbers[row], near_hz=None, strongest_near_hz=None)
            if row in numbers
            else one
            for row, one in enumerate(self.modes)
        ]
        return replace(self, modes=named)

    def for_model(self, model: Model, adjust: str = "coupling") -> Measurements:
        """`resolved` for a model, and with the sensors that it has."""
        floating = model.dofs.electrodes
        usual = model.drive_electrode or (floating[0] if len(floating) == 1 else None)
        measured = self.resolved(model.states, usual, adjust)
        if model.geometry is None:
            return measured
        if model.geometry.thickness_assumed and (
            measured.sweep or any(one.farads for one in measured.capacitances)
        ):
            raise InputError(
                "a plane model's capacitance goes with its depth, which was not stated; give "
                "thickness under [mesh] or [deck], or in each region"
            )
        return measured._without_rotations()

    def _without_rotations(self) -> Measurements:
        usable = [not _ROTATIONS & one.weights().keys() for one in self.sensors]
        if all(usable) or sum(usable) < 2:  # too few are refused where they are read
            return self
        log.warning("measured rotations are left out, because a solid mesh has none")
        modes = [
            one if one.shape is None else replace(one, shape=np.asarray(one.shape)[usable])
            for one in self.modes
        ]
        sensors = [one for one, used in zip(self.sensors, usable, strict=True) if used]
        return replace(self, modes=modes, sensors=sensors)

    def resolved(
        self, states: Mapping[str, str], usual: str | None, adjust: str = "coupling"
    ) -> Measurements:
        """The form that all later steps take. Resolving it again changes nothing.

        Every electrical value has the name of its electrode, the sweep's values are among the
        modes and capacitances, and each electrode has one capacitance. A value without a name is
        on the only electrode that the others name, or else on the `usual` one.
        """
        for name in (named := self.electrodes):
            if name not in states:
                raise InputError(f"the model has no electrode {name!r}; {suggest(name, states)}")

        def unnamed(what: str) -> str:
            if (name := named[0] if len(named) == 1 else usual) is None:
                listed = ", ".join(f"{name!r} ({state})" for name, state in states.items())
                raise InputError(
                    f"{what} needs the name of the grounded electrode that it was measured on; "
                    f"the model has {listed or 'no electrodes'}"
                )
            return name

        modes = [
            replace(one, electrode=unnamed("an antiresonance"))
            if one.has_unnamed_electrode
            else one
            for one in self.modes
        ]
        capacitances = [
            replace(one, electrode=one.electrode or unnamed("a capacitance"))
            for one in self.capacitances
        ]
        sweep = self.sweep
        if sweep and not any(one.peak for one in modes):
            sweep = replace(sweep, electrode=sweep.electrode or unnamed("a curve"))
            if modes:
                sweep = sweep.for_targets(modes)
                modes = [sweep.completed(one, adjust == "coupling") for one in modes]
            elif not (modes := sweep.modes()):
                raise InputError(f"{sweep.curve.place or 'the sweep'}: {NO_RESONANCE}")
            if own := sweep.capacitance():
                capacitances.insert(0, own)
        for one in modes:
            _check_shape(one, len(self.sensors))
        if not modes and not capacitances:
            raise InputError("there are no measurements")
        return replace(
            self,
            modes=[self._with_uncertainties(one) for one in modes],
            capacitances=self._one_for_each_electrode(capacitances),
            sweep=sweep,
        )

    def with_sweep(self, sweep: Sweep) -> Measurements:
        """Resolved measurements, after the circuit that their sweep keeps has changed."""
        now = {one.hz: one for one in sweep.modes()}
        modes = [
            replace(one, antiresonance_hz=now[one.hz].antiresonance_hz, peak=now[one.hz].peak)
            if one.peak
            else one
            for one in self.modes
            if not one.peak or one.hz in now
        ]
        own = sweep.capacitance()
        capacitances = [
            replace(one, farads=own.farads, hz=own.hz) if own and one.swept else one
            for one in self.capacitances
        ]
        return replace(self, modes=modes, capacitances=capacitances, sweep=sweep)

    def without(self, left_out: Collection[MeasuredMode]) -> Measurements:
        """Without some modes. A sweep's other branches get the antiresonances they have alone."""
        rest = replace(self, modes=[one for one in self.modes if id(one) not in map(id, left_out)])
        branches = [one.peak.branch for one in left_out if one.peak]
        return rest.with_sweep(self.sweep.without(branches)) if self.sweep and branches else rest

    def __repr__(self) -> str:
        counts = {"mode": self.modes, "capacitance": self.capacitances, "sensor": self.sensors}
        parts = [counted(len(values), word) for word, values in counts.items() if values]
        if self.sweep:
            parts.append(f"a sweep with {counted(len(self.sweep.circuit.branches), 'peak')}")
        return f"<Measurements: {', '.join(parts) or 'none'}>"

    def _with_uncertainties(self, one: MeasuredMode) -> MeasuredMode:
        given = {key: getattr(self, key) for key in _UNCERTAINTIES if getattr(one, key) is None}
        return replace(one, **given) if any(given.values()) else one

    def _one_for_each_electrode(
        self, capacitances: Iterable[MeasuredCapacitance]
    ) -> list[MeasuredCapacitance]:
        """A stated value takes the place of the sweep's."""
        found: dict[str | None, MeasuredCapacitance] = {}
        for one in capacitances:
            if earlier := found.get(one.electrode):
                if earlier.farads and one.farads and not earlier.swept:
                    raise InputError(f"electrode {one.electrode!r} has two capacitances; keep one")
                tan_delta = earlier.tan_delta if one.tan_delta is None else one.tan_delta
                one = replace(one if one.farads else earlier, tan_delta=tan_delta)
            uncertainty = one.uncertainty or self.capacitance_uncertainty
            found[one.electrode] = replace(one, uncertainty=uncertainty)
        return list(found.values())


Measurement: TypeAlias = MeasuredMode | MeasuredCapacitance | Circuit | Measurements
Measured: TypeAlias = Measurement | Iterable[Measurement]


def circuit_measurements(
    circuit: Circuit,
    electrode: str | None = None,
    *,
    modes: Sequence[int | None] | None = None,
    fraction: float = 1.0,
) -> list[MeasuredMode | MeasuredCapacitance]:
    """A circuit's resonances, couplings, losses and capacitance.

    Each has the usual uncertainty, or the standard error of the circuit where that is larger.

    Parameters
    ----------
    modes : sequence
        The model's mode for each branch. By default they are paired.
    fraction : float
        The model's admittance over the device's: 0.25 for a quarter, or 2 for a part that is
        halved between its electrodes.
    """
    if modes is not None and len(modes) != len(circuit.branches):
        raise InputError(
            f"the circuit has {len(circuit.branches)} branches, but {len(modes)} modes"
        )
    found: list[MeasuredMode | MeasuredCapacitance] = []
    for place, one in enumerate(modes_of(circuit, electrode)):
        mode = None if modes is None else modes[place]
        found.append(
            replace(one, mode=mode, uncertainty=one.hz_deviation, k_uncertainty=one.k_deviation)
        )
    if own := capacitance_of(circuit, electrode, fraction):
        found.append(replace(own, uncertainty=own.deviation))
    return found


def _check_shape(one: MeasuredMode, sensors: int) -> None:
    if one.shape is None:
        return
    values = np.asarray(one.shape)
    if values.dtype.kind not in "iufc" or not (np.isfinite(values).all() and values.any()):
        raise one.error(f"the shape at {one.hz:g} Hz must be finite numbers, and not all zero")
    if values.shape != (sensors,):
        raise one.error(
            f"the shape at {one.hz:g} Hz has {values.size} readings and there are {sensors} "
            "sensors; give a reading for each"
        )
    if sensors < 2:
        raise one.error("one sensor cannot tell shapes apart: its MAC is 1 with every mode")
