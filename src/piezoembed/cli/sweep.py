"""What the command ``response`` parses, computes and writes."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from piezoembed.arrays import Floats
from piezoembed.charts.figure import save
from piezoembed.doubts import warn
from piezoembed.errors import InputError, suggest
from piezoembed.fem.design import group_names
from piezoembed.io.atomic import write_files
from piezoembed.io.exports import responses
from piezoembed.model import Model, Sensor, to_hz
from piezoembed.model.losses import Losses
from piezoembed.progress import stage
from piezoembed.response import (
    BaseAcceleration,
    Face,
    FrequencyResponse,
    Ladder,
    Output,
    Pressure,
    Shunt,
    best_shunt,
)
from piezoembed.response.lossy import LossySum
from piezoembed.response.modal import ModalSum, damping_ratios
from piezoembed.response.network import Network, Shunts
from piezoembed.response.ports import Port, chosen_electrode
from piezoembed.response.reduction import relative_error
from piezoembed.response.statespace import realize
from piezoembed.response.sweep import (
    MAX_POINTS,
    admittance_output,
    check_exact,
    checked_sweep,
    exact_damping,
    exact_values,
)
from piezoembed.response.tuning import CIRCUITS, checked_resistances, swept_resistor, swept_shunt

CHECK_TOLERANCE = 0.005
_POINTS, _EXACT_POINTS, _MAX_CHECKS = 2000, 50, 1000
_LOADS = 201

_PORTS = (
    "an electrode, NODE:DIRECTION such as 12:z, a position such as 0,0,20:z, a face such as "
    "x=100:z, GROUP:z or z=0..2,x=100:pressure, or base:z"
)
_PARTS = {"R": "resistance", "L": "inductance", "C": "capacitance"}
_PREFIXES = {
    "": 1.0, "p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "m": 1e-3, "k": 1e3, "M": 1e6, "G": 1e9
}  # fmt: skip
_VALUE = re.compile(
    rf"(\d+\.?\d*(?:[eE][-+]?\d+)?|\.\d+(?:[eE][-+]?\d+)?)([{''.join(_PREFIXES)}]?)"
)

_Writers = dict[str, Callable[[Path], object]]


class LoadRange(NamedTuple):
    """The resistances of --sweep-load."""

    electrode: str
    ohms: Floats

    @classmethod
    def parse(cls, electrode: str, *ends: str) -> "LoadRange":
        low, high = (parse_value(end, "--sweep-load") for end in ends)
        if not 0 < low < high < 1e30:
            raise InputError("--sweep-load takes the lower resistance and then the higher, above 0")
        return cls(electrode, np.geomspace(low, high, _LOADS))


class Tune(NamedTuple):
    """What --tune asks for. The mode counts from 1."""

    electrode: str
    mode: int
    circuit: str

    @classmethod
    def parse(cls, electrode: str, mode: str, circuit: str) -> "Tune":
        if not (mode.isdecimal() and len(mode) < 10 and int(mode)):
            raise InputError(f"--tune takes a mode's number, from 1, not {mode!r}")
        if circuit not in CIRCUITS:
            raise InputError(f"--tune: unknown circuit {circuit!r}; {suggest(circuit, CIRCUITS)}")
        return cls(electrode, int(mode), circuit)


@dataclass(frozen=True)
class SweepCommand:
    """The command's options, checked before a model is read."""

    band: tuple[float, ...] | None
    points: int | None
    log: bool
    damping: Sequence[float] | None
    shunts: Shunts
    loads: LoadRange | None
    tune: Tune | None
    modes: int | None
    exact: bool
    check: int | None
    state_space: bool
    backend: str = "auto"

    def __post_init__(self) -> None:
        damping_ratios(self.damping or 0.0)
        if self.tune and self.tune.electrode in self.shunts:
            raise InputError(
                f"--tune chooses the shunt on {self.tune.electrode!r}; drop its --shunt"
            )
        if self.band and not (0 <= self.band[0] <= self.band[1] < 1e30 and self.band[1]):
            raise InputError("--hz takes the lower frequency and then the higher, neither negative")
        if self.band and self.log and not self.band[0]:
            raise InputError("a sweep with --log cannot start at 0 Hz")
        if self.points is not None and not 1 <= self.points <= MAX_POINTS:
            raise InputError(f"--points must be from 1 to {MAX_POINTS:,}")
        if self.check is not None and not 1 <= self.check <= _MAX_CHECKS:
            raise InputError(f"--check must be from 1 to {_MAX_CHECKS}")
        if self.exact:
            check_exact(self.damping, self.modes)
            if self.band is None:
                raise InputError("--exact needs --hz")
            if self.check or self.state_space or self.loads or self.tune:
                raise InputError(
                    "--exact goes with none of --check, --state-space, --sweep-load and --tune"
                )

    def write(
        self, model: Model, inputs: list[Port], outputs: list[Port | Output], folder: Path
    ) -> dict[str, Any]:
        """Write the files, and return what was done as JSON values."""
        network = self._network(model, inputs, outputs)
        hz = self._frequencies(self.band or (1.0, 2.0), network)  # refuses a size before any solve
        facts: dict[str, Any] = {"method": "exact" if self.exact else "modal"}
        files: _Writers = {}
        if self.tune:
            network, facts["tuning"] = self._tuned(network, self.tune)
        if self.exact:
            values = exact_values(network, hz, self.backend)
        else:
            top = self.band[1] if self.band else None
            reduced = network.reduce(top, self.modes, self.backend)
            total = reduced.total
            hz = self._frequencies(self.band or _band_of(total), network)
            if self.loads:
                network, facts["best_load"], files = _best_load(network, reduced, hz, self.loads)
            values = network.sweep(reduced, hz)
            facts |= {"modes": total.known, "residual_vectors": len(total.poles) - total.known}
            facts |= self._checked(network, total, hz) if self.check else {}
            if self.state_space:
                system = realize(network, reduced, top)
                facts["states"] = len(system.A)
                save = partial(responses.write_state_space, system)
                files |= {"state_space.mat": save, "state_space.npz": save}
        response = FrequencyResponse.of(network, hz, values)
        with stage("writing"):
            written = write_files(folder, _sweep_files(response, network, self.log) | files)
        return facts | {
            "inputs": list(response.inputs),
            "outputs": list(response.outputs),
            "losses": _losses_of(network),
            "shunts": {name: shunt.to_dict() for name, shunt in network.shunts.items()},
            "band_hz": [float(hz[0]), float(hz[-1])],
            "points": len(hz),
            "files": [str(path) for path in written],
        }

    def _network(self, model: Model, inputs: list[Port], outputs: list[Port | Output]) -> Network:
        """With no input, the usual electrode. With no output, the inputs and the shunts.

        A shunt that is still to be chosen starts as any resistor.
        """
        chosen = [one.electrode for one in (self.loads, self.tune) if one]
        shunts = {**dict.fromkeys(chosen, Shunt(1.0)), **self.shunts}
        inputs = inputs or [chosen_electrode(model, None)]
        if not outputs:
            outputs = [port for port in inputs if not isinstance(port, BaseAcceleration)]
            outputs += [name for name in shunts if name not in outputs]
        if not outputs:
            raise InputError("a base acceleration has no output of its own; name one with --read")
        needed = [admittance_output(port, shunts) for port in inputs if isinstance(port, str)]
        if self.loads:
            swept_shunt(shunts, self.loads.electrode)
            needed += [self.loads.electrode, Output("power", self.loads.electrode)]
        outputs = outputs + [port for port in dict.fromkeys(needed) if port not in outputs]
        damping = exact_damping(model, self.damping, self.modes) if self.exact else self.damping
        return Network.of(model, inputs, outputs, shunts, damping)

    def _tuned(self, network: Network, tune: Tune) -> tuple[Network, dict[str, Any]]:
        name, mode, circuit = tune
        options: dict[str, Any] = {"shunts": network.shunts, "damping": self.damping}
        best = best_shunt(network.model, mode - 1, name, circuit, backend=self.backend, **options)
        before = best.unshunted_peak if best.unshunted_peak < np.inf else None
        facts = {"mode": mode, "hz": best.hz, "peak": best.peak, "unshunted_peak": before}
        return network.with_shunt(name, best.shunt), {"electrode": name, **facts}

    def _frequencies(self, band: Sequence[float], network: Network) -> Floats:
        points = self.points or (_EXACT_POINTS if self.exact else _POINTS)
        if self.loads:
            checked_resistances(self.loads.ohms, points)
        spaced = np.geomspace if self.log else np.linspace
        return checked_sweep(spaced(band[0], band[1], points if band[0] < band[1] else 1), network)

    def _checked(self, network: Network, total: ModalSum, hz: Floats) -> dict[str, Any]:
        """Undamped, at the frequency furthest from any pole in each of some parts of the sweep."""
        assert self.check is not None
        poles = np.concatenate([[-np.inf], np.sort(to_hz(total.poles)), [np.inf]])
        above = np.searchsorted(poles, hz)
        room = np.minimum(poles[above] - hz, hz - poles[above - 1])
        parts = np.array_split(np.arange(len(hz)), min(self.check, len(hz)))
        probes = hz[[part[room[part].argmax()] for part in parts]]
        error = relative_error(
            network.respond(probes, total(probes)), exact_values(network, probes, self.backend)
        )
        return {"check_error": error, "passed": error <= CHECK_TOLERANCE}


def _best_load(
    network: Network, reduced: LossySum, hz: Floats, loads: LoadRange
) -> tuple[Network, dict[str, Any], _Writers]:
    """The network with the resistor that takes the most power from the first input."""
    name, ohms = loads
    swept = swept_resistor(network, reduced, hz, name, ohms)
    if swept.best_resistance in ohms[[0, -1]]:
        warn("load", "the most power is at an end of --sweep-load; a wider range may give more")
    power = next(one for one in network.outputs if one.name == f"power {name}")
    drive = network.inputs[0]
    facts = {
        "electrode": name,
        "resistance": swept.best_resistance,
        "hz": swept.best_hz,
        "power": float(swept.power.max()),
        "unit": swept.unit,
    }
    files: _Writers = {
        "load_sweep.csv": partial(responses.write_load_sweep, swept, power, drive),
        "load_sweep.png": lambda path: save(swept.plot(), path),
    }
    best = replace(swept_shunt(network.shunts, name), resistance=swept.best_resistance)
    return network.with_shunt(name, best), facts, files


def _losses_of(network: Network) -> str:
    if isinstance(network.damping, Losses):
        return str(network.damping)
    ratios = damping_ratios(network.damping)
    return "damping " + ", ".join(f"{ratio:g}" for ratio in ratios) if ratios.any() else "none"


def _band_of(total: ModalSum) -> tuple[float, float]:
    hz = to_hz(total.poles[: total.known])
    if not hz.any():
        raise InputError("all these modes are rigid; ask for more, or give the band with --hz")
    return float(hz[hz > 0].min() / 2), float(hz.max())


def _sweep_files(response: FrequencyResponse, network: Network, log_axis: bool) -> _Writers:
    files: _Writers = {"response.csv": partial(responses.write_response, response, network)}
    if electrodes := [signal for signal in network.inputs if signal.is_electrical]:
        name, in_si = electrodes[0].place, bool(electrodes[0].unit)
        files["admittance.csv"] = partial(responses.write_admittance, response, name, in_si)
    return files | {"response.png": lambda path: save(response.plot(log=log_axis), path)}


def parse_port(model: Model, text: str) -> Port:
    place, colon, direction = text.rpartition(":")
    if text in model.states or not colon:
        if text not in model.states and (text[:1].isdecimal() or "=" in text or text == "base"):
            raise InputError(f"{text!r} needs a direction, as in {text}:z")
        return text
    try:
        along = _numbers(direction) if "," in direction else direction
        is_named = place in model.states or _is_group(model, place)
        if is_named or "=" in place:
            face = place if is_named else parse_conditions(place)
            return Pressure(face) if along == "pressure" else Face(face, along)
        if place == "base":
            return BaseAcceleration(along)
        return Sensor(_numbers(place) if "," in place else int(place), along)
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{text!r} is no port; give {_PORTS}") from None


def _is_group(model: Model, place: str) -> bool:
    """A number is a node's label, and "base" the supports, even if a group has that name."""
    is_word = place[:1].isalpha() and place != "base"
    return is_word and place.casefold() in map(str.casefold, group_names(model))


def parse_output(model: Model, text: str) -> Port | Output:
    """A port, or QUANTITY@PORT such as power@top and absolute-velocity@12:z."""
    quantity, at, port = text.partition("@")
    if not at or text in model.states:
        return parse_port(model, text)
    place: Any = parse_port(model, port)
    absolute = quantity.startswith("absolute-")
    return Output(quantity.removeprefix("absolute-"), place, absolute=absolute)


def parse_shunts(texts: Sequence[str | tuple[str, str]]) -> dict[str, Shunt | Ladder]:
    """From what `add_circuits` gathers: a --shunt, or the place and the text of a ladder's rung."""
    circuits: dict[str, Shunt | Ladder] = {}
    for given in texts:
        place, text = ("shunt", given) if isinstance(given, str) else given
        name, element = _parse_element(place, text)
        ladder = circuits.get(name, Ladder())
        if not isinstance(ladder, Ladder) or (place == "shunt" and name in circuits):
            raise InputError(
                f"--shunt names {name!r} twice, or beside a ladder; give all its parts at once, or "
                "build the whole circuit of --series and --parallel"
            )
        circuits[name] = element if place == "shunt" else Ladder((*ladder.rungs, (place, element)))
    return circuits


def _parse_element(place: str, text: str) -> tuple[str, Shunt]:
    """From ELECTRODE:R=35k,L=2.5,C=1n, with a last word "parallel" or "series"."""
    name, _, parts = text.rpartition(":")
    words = [word.strip() for word in parts.split(",")]
    joint = words.pop().lower() if words[-1].lower() in ("series", "parallel") else place
    pairs = [word.partition("=")[::2] for word in words]
    values = {_PARTS.get(letter.strip().upper(), ""): value for letter, value in pairs}
    if not name or "" in values or len(values) < len(words):
        raise InputError(
            f"--{place} {text}: write the electrode and each part once, with decimal points, "
            "as in top:R=35k or top:R=1.2e4,L=2.5,parallel"
        )
    given = {part: parse_value(value, f"--{place} {text}") for part, value in values.items()}
    return name, Shunt(**given, parallel=joint == "parallel")


def parse_value(text: str, option: str) -> float:
    """A number, perhaps with an SI prefix.

    >>> parse_value("4.7k", "--shunt")
    4700.0
    """
    if not (match := _VALUE.fullmatch(text.strip())):
        raise InputError(f"{option}: {text!r} is no positive number such as 4700, 4.7e3 or 4.7k")
    return float(match[1]) * _PREFIXES[match[2]]


def _numbers(text: str) -> list[float]:
    return [float(word) for word in text.split(",")]


def parse_conditions(text: str) -> dict[str, Any]:
    conditions: dict[str, Any] = {}
    for key, value in (word.split("=") for word in text.split(",")):
        if key in conditions:
            raise ValueError(key)
        span = [float(end) for end in value.split("..")] if key != "axis" else [value]
        conditions[key] = span[0] if len(span) == 1 else span
    return conditions
