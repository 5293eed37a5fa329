"""Single measurements, checked when they are made. Modes count from 0."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from piezoembed.doubts import warn
from piezoembed.errors import InputError
from piezoembed.measure.circuit.result import Branch
from piezoembed.measure.slips import frequency_slip
from piezoembed.model import Sensor

FREQUENCY, COUPLING, CAPACITANCE, SHAPE = 0.001, 0.01, 0.01, 0.05
"""The relative standard uncertainties of measurements that state none."""
SAME_MODE = 0.01
"""Two measured frequencies this near, relatively, may be those of one mode."""
_LARGEST = 1e30
_BY_ELECTRODE = "antiresonance_hz", "k_eff", "coupling_loss"

ByElectrode = float | Mapping[str, float]


@dataclass(frozen=True)
class Stroke:
    """The motion of a point for one volt at a resonance, which shows the mode's mass.

    Parameters
    ----------
    sensor : Sensor
        Where it was measured, and in which direction.
    metres_per_volt, velocity_per_volt : float
        One of the two: the amplitude of the displacement, or of the velocity in m/s.
    electrode : str, optional
        The one that was driven. By default, that of the mode's antiresonance.
    """

    sensor: Sensor
    metres_per_volt: float | None = None
    _: KW_ONLY
    velocity_per_volt: float | None = None
    electrode: str | None = None

    def __post_init__(self) -> None:
        given = [one for one in (self.metres_per_volt, self.velocity_per_volt) if one is not None]
        if not isinstance(self.sensor, Sensor):
            raise InputError(f"a stroke is measured at a Sensor, not at {self.sensor!r:.60}")
        if len(given) != 1 or not _is_positive(given[0]):
            raise InputError("a stroke takes one positive metres_per_volt or velocity_per_volt")

    def amplitude(self, eigenvalue: float) -> float:
        """In metres for each volt."""
        return float(self.metres_per_volt or (self.velocity_per_volt or 0) / np.sqrt(eigenvalue))


class Peak(NamedTuple):
    """What a sweep says of a mode besides its values.

    `share` is the branch's part of the static capacitance, if that is known.
    `own_k_eff` is the coupling factor that it has if no neighbour takes its antiresonance. A weak
    peak may be spurious.
    """

    branch: Branch
    share: float | None
    own_k_eff: float
    is_weak: bool
    uncertainty: float
    k_uncertainty: float


@dataclass(frozen=True, eq=False, repr=False)
class MeasuredMode:
    """A natural frequency, with whatever else was measured of its mode.

    Parameters
    ----------
    mode : int or None
        Which mode of the nominal model, from 0. None pairs it by frequency, coupling and shape.
    hz : float
        With the electrodes in the model's states: the resonance, if they are grounded.
    antiresonance_hz, k_eff : float or mapping
        One of the two, for `electrode` or by the names of several.
    q, coupling_loss
        The mode's quality factor, and the loss factor of its coupling, which goes by electrode.
    stroke : Stroke
        With an antiresonance and a Q, it sets the modal mass too.
    shape : array
        One reading for each sensor, in any scale; real or nearly so.
    near_hz, strongest_near_hz : float
        In place of `mode`: the model's mode nearest to this frequency, or the one that the
        electrode sees best within 10% of it.
    eigenvalue : complex
        μ = (2πf)² where it is not real and positive; see `at_eigenvalue`.
    uncertainty, k_uncertainty : float
        One standard deviation, relative, of `hz` and of k_eff; by default 0.001 and 0.01. An
        antiresonance counts through its k_eff, since what shifts a resonance mostly shifts it too.
    shape_uncertainty : float
        Of each reading, relative to their rms; by default 0.05.
    place : str
        Where it was read, for messages.
    """

    mode: int | None
    hz: float
    _: KW_ONLY
    antiresonance_hz: ByElectrode | None = None
    k_eff: ByElectrode | None = None
    electrode: str | None = None
    q: float | None = None
    coupling_loss: ByElectrode | None = None
    stroke: Stroke | None = None
    shape: ArrayLike | None = None
    near_hz: float | None = None
    strongest_near_hz: float | None = None
    eigenvalue: complex | None = None
    uncertainty: float | None = None
    k_uncertainty: float | None = None
    shape_uncertainty: float | None = None
    place: str = ""
    peak: Peak | None = None
    """Set if all of it comes from one branch of a sweep's circuit."""

    def __post_init__(self) -> None:
        try:
            self._check()
        except InputError as error:
            raise self.error(str(error)) from None
        vars(self).update(hz=float(self.hz), mode=None if self.mode is None else int(self.mode))

    @classmethod
    def at_eigenvalue(cls, mode: int | None, eigenvalue: complex, **values: Any) -> MeasuredMode:
        """One whose target is given as μ, which may be negative or complex."""
        if not 0 < abs(eigenvalue) < _LARGEST**2:
            raise _placed(values.get("place", ""), "target eigenvalues must be finite and not zero")
        hz = math.sqrt(abs(eigenvalue)) / (2 * math.pi)
        return cls(mode, hz, eigenvalue=complex(eigenvalue), **values)

    @property
    def target(self) -> complex:
        """The μ that the mode is to have."""
        return complex((2 * math.pi * self.hz) ** 2 if self.eigenvalue is None else self.eigenvalue)

    @property
    def is_physical(self) -> bool:
        return self.eigenvalue is None or (self.target.imag == 0 and self.target.real > 0)

    @property
    def is_named(self) -> bool:
        """Whether it says which mode it is, so that it needs no pairing."""
        return not (self.mode is self.near_hz is self.strongest_near_hz is None)

    @property
    def antiresonances(self) -> dict[Any, float]:
        """By electrode, the μ that the mode has while that electrode floats."""
        by_hz, by_factor = self.by_electrode("antiresonance_hz"), self.by_electrode("k_eff")
        values = {name: (2 * math.pi * hz) ** 2 for name, hz in by_hz.items()}
        return values | {name: self.target.real / (1 - k**2) for name, k in by_factor.items()}

    @property
    def couplings(self) -> dict[Any, float]:
        """k_eff by electrode."""
        by_hz = self.by_electrode("antiresonance_hz")
        factors = {name: math.sqrt(1 - (self.hz / hz) ** 2) for name, hz in by_hz.items()}
        return factors | self.by_electrode("k_eff")

    @property
    def electrodes(self) -> list[str]:
        """Those that it names, with `electrode` first."""
        names = [
            self.electrode,
            *(name for key in _BY_ELECTRODE for name in self.by_electrode(key)),
        ]
        return [name for name in dict.fromkeys(names) if name is not None]

    @property
    def has_unnamed_electrode(self) -> bool:
        return any(None in self.by_electrode(key) for key in _BY_ELECTRODE)

    @property
    def hz_deviation(self) -> float:
        """The relative standard deviation that holds for `hz`."""
        return self.uncertainty or (self.peak.uncertainty if self.peak else FREQUENCY)

    @property
    def k_deviation(self) -> float:
        return self.k_uncertainty or (self.peak.k_uncertainty if self.peak else COUPLING)

    @property
    def shape_deviation(self) -> float:
        return self.shape_uncertainty or SHAPE

    def by_electrode(self, key: str) -> dict[Any, float]:
        """The values of an attribute that goes by electrode. The key is None for one unnamed."""
        given = getattr(self, key)
        if given is None:
            return {}
        if isinstance(given, Mapping):
            return {name: value for name, value in given.items() if value is not None}
        return {self.electrode: given}

    def error(self, message: str) -> InputError:
        return _placed(self.place, message)

    def __eq__(self, other: object) -> bool:
        """Whether the values are the same, wherever they were read."""
        if not isinstance(other, MeasuredMode):
            return NotImplemented
        apart = {"place": "", "shape": None}
        same_shape = np.array_equal(np.asarray(self.shape), np.asarray(other.shape))
        return same_shape and vars(self) | apart == vars(other) | apart

    def __hash__(self) -> int:
        return hash((self.mode, self.hz))

    def __repr__(self) -> str:
        hidden = "mode", "hz", "place", "peak"
        given = {
            key: one for key, one in vars(self).items() if one is not None and key not in hidden
        }
        more = "".join(f", {key}={'…' if key == 'shape' else repr(x)}" for key, x in given.items())
        return f"MeasuredMode({self.mode}, {self.hz:.9g}{more})"

    def _check(self) -> None:
        if not _is_positive(self.hz):
            raise InputError(f"a frequency must be positive and finite, not {self.hz!r:.40} Hz")
        if self.mode is not None and not (isinstance(self.mode, Integral) and self.mode >= 0):
            raise InputError(f"mode must be None or a whole number from 0, not {self.mode!r:.40}")
        for name in ("near_hz", "strongest_near_hz"):
            if getattr(self, name) is not None:
                _check_positive(getattr(self, name), name)
        for name in ("uncertainty", "k_uncertainty", "shape_uncertainty"):
            check_relative(getattr(self, name), name)
        if self.stroke is not None and not isinstance(self.stroke, Stroke):
            raise InputError(f"a stroke is a Stroke, with its sensor, not {self.stroke!r:.60}")
        by_hz, by_factor = self.by_electrode("antiresonance_hz"), self.by_electrode("k_eff")
        if not self.is_physical and (by_hz or by_factor or self.q or self.coupling_loss):
            raise InputError("antiresonances, capacitances and losses need real, positive targets")
        if by_hz.keys() & by_factor.keys():
            raise InputError("give either antiresonance_hz or k_eff, not both")
        if not all(_is_positive(k) and k < 1 for k in by_factor.values()):
            raise InputError("a coupling factor k_eff must lie between 0 and 1 (not in per cent)")
        for hz in by_hz.values():
            low, high = sorted([_check_positive(hz, "antiresonance_hz"), self.hz])
            other = "resonance" if high == self.hz else "antiresonance"
            if slip := frequency_slip(low, high, f"a mode whose {other} is {high:g} Hz"):
                raise InputError(slip)
            if hz <= self.hz:
                raise InputError(
                    f"the antiresonance {hz:g} Hz is not above its resonance: "
                    "opening the circuit can only stiffen a structure"
                )


@dataclass(frozen=True)
class MeasuredCapacitance:
    """An electrode's capacitance to ground: static, or at `hz` as an LCR meter gives it.

    `tan_delta` is its dielectric loss, which may stand without `farads`. `uncertainty` is one
    standard deviation, relative; by default 0.01.
    """

    farads: float | None
    electrode: str | None = None
    _: KW_ONLY
    hz: float = 0.0
    tan_delta: float | None = None
    uncertainty: float | None = None
    swept: float | None = field(default=None, repr=False)
    """If `farads` comes from a sweep's circuit, its relative standard deviation."""

    def __post_init__(self) -> None:
        if self.farads is not None or self.tan_delta is None:
            vars(self).update(farads=_check_positive(self.farads, "a capacitance in farads"))
        if self.hz != 0:
            _check_positive(self.hz, "the hz of a capacitance")
        check_relative(self.uncertainty, "uncertainty")

    @property
    def deviation(self) -> float:
        """The relative standard deviation that holds for `farads`."""
        return self.uncertainty or self.swept or CAPACITANCE


def merged(group: Sequence[MeasuredMode]) -> MeasuredMode:
    """One mode's measurements on several electrodes and by its shape, as one.

    Its frequency counts once. Where they differ it is their mean, and each keeps its k_eff.
    """
    first = group[0]
    if len(group) == 1:
        return first
    shaped = next((one for one in group if one.shape is not None), first)
    driven = [one for one in group if one.couplings]
    strokes = [one for one in group if one.stroke]
    if len(strokes) > 1:
        raise strokes[1].error("a mode has one modal mass, so it takes one stroke; keep one")
    hz = _common_hz(group)
    keys = _BY_ELECTRODE if all(one.hz == hz for one in group) else ("coupling_loss",)
    values: dict[str, Any] = {"antiresonance_hz": None, "k_eff": None}
    for key in keys:
        values[key] = {
            name: x for one in group for name, x in one.by_electrode(key).items()
        } or None
    if "k_eff" not in keys:
        values["k_eff"] = {name: k for one in group for name, k in one.couplings.items()} or None
    if strokes and (stroke := strokes[0].stroke):
        values["stroke"] = replace(stroke, electrode=stroke.electrode or strokes[0].electrode)
    known_q = [one.q for one in group if one.q is not None]
    return replace(
        first,
        hz=hz,
        eigenvalue=None,
        q=float(np.mean(known_q)) if known_q else None,
        shape=shaped.shape,
        shape_uncertainty=shaped.shape_uncertainty,
        uncertainty=min(one.hz_deviation for one in group),
        k_uncertainty=max((one.k_deviation for one in driven), default=None),
        peak=None,
        **values,
    )


def _common_hz(group: Sequence[MeasuredMode]) -> float:
    every = [one.hz for one in group]
    if min(every) == max(every):
        return every[0]
    mean = float(np.average(every, weights=[one.hz_deviation**-2 for one in group]))
    driven = [one.hz for one in group if one.shape is None]
    if np.ptp(driven) > SAME_MODE * mean:
        raise group[-1].error(
            f"one mode is given resonances of {min(driven):g} and {max(driven):g} Hz. It has one "
            "only, with all the electrodes grounded; were the others open during the measurement?"
        )
    if np.ptp(every) > SAME_MODE * mean:
        warn(
            "mode",
            f"one mode is measured at {min(every):g} and at {max(every):g} Hz, and gets their "
            "mean. Were the supports and the electrodes the same in both tests?",
        )
    return mean


def check_relative(value: float | None, name: str) -> None:
    if value is not None and _check_positive(value, name) > 1:
        raise InputError(f"{name} is relative, so 1% is 0.01; {value:g} is too large")


def _check_positive(value: Any, name: str) -> float:
    if not _is_positive(value):
        raise InputError(f"{name} must be positive and finite, not {value!r:.60}")
    return float(value)


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < _LARGEST


def _placed(place: str, message: str) -> InputError:
    return InputError(f"{place}: {message}" if place else message)
