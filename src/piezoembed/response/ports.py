"""Where a model is driven and read, and the quantities that can be read there."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from piezoembed.arrays import Floats, Sparse
from piezoembed.doubts import warn
from piezoembed.errors import InputError, suggest
from piezoembed.model import Component, Model, Sensor, sensor_matrix
from piezoembed.response.loads import AXES, BaseAcceleration, Face, Load, translation

Port: TypeAlias = str | Sensor | Load
"""An electrode's name, a node and a direction, or a load on many nodes."""

MAX_INPUTS, MAX_OUTPUTS = 100, 10_000
ELECTRICAL = ("voltage", "charge", "current", "power", "source-charge", "source-current")
MOTIONS = ("displacement", "velocity", "acceleration")
_UNITS = {
    **dict.fromkeys(("voltage", "potential", "source"), "V"),
    **dict.fromkeys(("charge", "source-charge"), "C"),
    **dict.fromkeys(("current", "source-current"), "A"),
    "power": "W",
    "force": "N",
    "pressure": "Pa",
    "displacement": "m",
    "velocity": "m/s",
    "acceleration": "m/s^2",
    "volume": "m^3",
}
_DERIVATIVES = {"velocity": 1, "acceleration": 2, "current": 1, "source-current": 1}
_ROTATIONS = {Component.RX, Component.RY, Component.RZ}
_ROUNDING = 1e-5
"""What the rounding of an export can leave of a sum that should vanish."""


class Signal(NamedTuple):
    """An input or an output. Its unit is empty unless the model is known to be in SI."""

    quantity: str
    place: str
    unit: str

    @classmethod
    def named(cls, name: str, units: Mapping[str, str]) -> Signal:
        quantity, place, *_ = *re.split("(?<!^absolute) ", name, maxsplit=1), ""
        return cls(quantity, place, units.get(name, ""))

    @property
    def name(self) -> str:
        return f"{self.quantity} {self.place}"

    @property
    def is_electrical(self) -> bool:
        return self.quantity in ("voltage", "charge", "potential", "source")

    @property
    def is_at_electrode(self) -> bool:
        return self.quantity in ("voltage", "charge")

    @property
    def derivatives(self) -> int:
        """How many it is, in time, from a displacement or a charge."""
        return _DERIVATIVES.get(self.quantity.removeprefix("absolute "), 0)

    def unit_per(self, drive: Signal) -> str:
        """The unit of this output over an input. Power goes with the input's square."""
        if not (self.unit and drive.unit):
            return ""
        per = f"({drive.unit})" if "/" in drive.unit else drive.unit
        return f"{self.unit}/{per}^2" if self.quantity == "power" else f"{self.unit}/{per}"

    def title_per(self, drive: Signal) -> str:
        """Such as "displacement 12:z / voltage top (m/V)"."""
        title = f"{self.name} / {drive.name}"
        if self.quantity == "power":
            title += " squared"
        unit = self.unit_per(drive)
        return f"{title} ({unit})" if unit else title


@dataclass(frozen=True, eq=False)
class Ports:
    """H(μ) = readings (K − μM)⁻¹ loadsᵀ + direct.

    An electrode's row of K x is minus its charge. A grounded electrode takes a voltage and gives
    its charge; a floating one takes a charge and gives its voltage.
    """

    inputs: tuple[Signal, ...]
    outputs: tuple[Signal, ...]
    loads: Sparse
    readings: Sparse
    direct: Floats

    @classmethod
    def of(
        cls, model: Model, inputs: Port | Sequence[Port], outputs: Port | Sequence[Port]
    ) -> Ports:
        driven = listed(inputs, "input", MAX_INPUTS)
        for port in driven:
            check_drive(model, port)
        return cls.unchecked(model, driven, listed(outputs, "output", MAX_OUTPUTS))

    @classmethod
    def unchecked(cls, model: Model, driven: list[Port], read: list[Port]) -> Ports:
        """Also for an electrode whose way back to ground a circuit will make."""
        return cls(
            tuple(signal_of(model, port, driven=True) for port in driven),
            tuple(signal_of(model, port, driven=False) for port in read),
            _rows(model, driven, floating_sign=-1.0),
            _rows(model, read, floating_sign=1.0),
            np.column_stack([_direct(model, port, read) for port in driven]),
        )


def names_of(signals: Iterable[Signal]) -> tuple[str, ...]:
    return tuple(signal.name for signal in signals)


def usual_electrode(model: Model) -> str | None:
    """The electrode to take when none is named: the live terminal of a two-terminal device."""
    floating = model.dofs.electrodes
    return model.drive_electrode or (floating[0] if len(floating) == 1 else None)


def chosen_electrode(model: Model, name: str | None) -> str:
    check_model(model)
    name = usual_electrode(model) if name is None else name
    if name is None and not model.states:
        raise InputError("the model has no electrodes, so it can be driven by forces only")
    if name is None:
        raise InputError(f"name one of the electrodes {', '.join(map(repr, model.states))}")
    check_electrode(model, name)
    return name


def check_electrode(model: Model, name: object) -> None:
    if not isinstance(name, str):
        raise InputError(f"give one electrode by its name, such as 'top', not {name!r:.60}")
    model.electrodes.index(name)


def check_model(model: Model) -> None:
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, not {type(model).__name__}")


def has_return_path(model: Model, name: str) -> bool:
    """Whether the dielectric under an electrode also touches ground somewhere else."""
    rows = np.flatnonzero(model.potentials)
    dielectric = model.sparse_stiffness[rows][:, rows]
    if name in model.dofs.electrodes:
        own = len(rows) - len(model.dofs.electrodes) + model.dofs.electrodes.index(name)
    else:
        column, diagonal = model.electrode_column(name)
        border, own = sp.csr_array(column[None, rows]), len(rows)
        corner = sp.csr_array([[diagonal]])
        dielectric = sp.block_array([[dielectric, border.T], [border, corner]], format="csr")
    dielectric.eliminate_zeros()
    body = connected_components(dielectric, directed=False)[1]
    leaks = np.abs(dielectric.sum(axis=1)) > _ROUNDING * np.abs(dielectric.diagonal())
    return bool(leaks[body == body[own]].any())


def listed(ports: Any, what: str, limit: int, also: type = str) -> list[Any]:
    """One port or many as a list, in which objects of the type `also` may stand too."""
    ports = list(ports) if isinstance(ports, list | tuple) else [ports]
    if not 1 <= len(ports) <= limit:
        raise InputError(f"give from 1 to {limit:,} {what}s, not {len(ports):,}")
    for port in ports:
        if not isinstance(port, str | Sensor | Load | also):
            raise InputError(
                f"an {what} is an electrode's name, a Sensor or a load such as Face, not {port!r}"
            )
    return list(ports)


def check_drive(model: Model, port: Port) -> None:
    if isinstance(port, Sensor):
        if Component.POTENTIAL in port.weights():
            raise InputError("a node's potential can be read, but not driven; drive an electrode")
    elif isinstance(port, str) and not has_return_path(model, port):
        raise InputError(
            f"no current can flow into electrode {port!r}, because no other electrode on its "
            "body is grounded; ground one"
        )


def signal_of(model: Model, port: Port, driven: bool, quantity: str = "") -> Signal:
    """A port's name and unit, for its own quantity or for the one that is given."""
    place, as_input, as_output = _quantities(model, port)
    if not (driven or as_output):
        raise InputError(f"a {as_input} is an input, and cannot be read")
    quantity = quantity or (as_input if driven else as_output)
    in_si = model.geometry is not None and model.geometry.unit
    return Signal(quantity, place, _UNITS.get(quantity.split()[-1], "") if in_si else "")


def _quantities(model: Model, port: Port) -> tuple[str, str, str]:
    """A port's place, and what it is as an input and as an output."""
    if isinstance(port, Load):
        return port.place, *port.quantities
    if isinstance(port, str):
        check_electrode(model, port)
        if port in model.dofs.electrodes:
            return port, "charge", "voltage"
        return port, "voltage", "charge"
    components = port.weights().keys()
    if Component.POTENTIAL in components:
        return port.name, "potential", "potential"
    if components & _ROTATIONS:
        return port.name, "moment", "rotation"
    return port.name, "force", "displacement"


def _rows(model: Model, ports: list[Port], floating_sign: float) -> Sparse:
    sensors = [port for port in ports if isinstance(port, Sensor)]
    nodal = sensor_matrix(model, sensors) if sensors else sp.csr_array((0, model.size))
    for place in np.flatnonzero(np.diff(nodal.indptr) == 0):
        if not (signal := signal_of(model, sensors[place], driven=False)).is_electrical:
            warn("port", f"{signal.place} is held or not in the model, so its response is zero")
    places, rows = iter(range(len(sensors))), []
    for port in ports:
        if isinstance(port, Sensor):
            rows.append(nodal[[next(places)]])
        elif isinstance(port, Load):
            rows.append(sp.csr_array(port.forces(model)[None]))
        elif port in model.dofs.electrodes:
            row = model.dofs.interior + model.dofs.electrodes.index(port)
            rows.append(floating_sign * sp.eye_array(1, model.size, k=row))
        else:
            rows.append(sp.csr_array(-model.electrode_column(port)[0][None]))
    return sp.vstack(rows, format="csr")


def _direct(model: Model, driven: Port, read: list[Port]) -> Floats:
    """What one volt on a grounded electrode gives with all the model's unknowns at zero."""
    direct = np.zeros(len(read))
    if not isinstance(driven, str) or driven in model.dofs.electrodes:
        return direct
    index, probes = model.electrodes.index, {}
    for place, port in enumerate(read):
        if isinstance(port, Sensor):
            if model.geometry and Component.POTENTIAL in port.weights():
                probes[place] = port
        elif isinstance(port, str) and port not in model.dofs.electrodes:
            direct[place] = -model.electrodes.block[index(port), index(driven)]
    if probes:  # they may stand on the electrode itself
        on_it = sensor_matrix(model.with_floating([driven]), list(probes.values()))[:, [-1]]
        direct[list(probes)] = on_it.toarray().ravel()
    return direct


@dataclass(frozen=True)
class Output:
    """A chosen quantity at a port, such as ``Output("power", "top")``.

    Parameters
    ----------
    quantity : str
        At an electrode "voltage", "charge", "current" (into it) or "power". At a `Sensor` or a
        `Face` "displacement", "velocity" or "acceleration". Power is the mean over a cycle for an
        input of amplitude 1: into the electrode's shunt if it has one, else into the electrode.
        "source-charge" and "source-current" are what the source of a `Ladder` gives.
    absolute : bool
        Add the motion of the base. Without it, a motion is relative to the supports.
    """

    quantity: str
    at: str | Sensor | Face
    _: KW_ONLY
    absolute: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.quantity, str) or self.quantity not in ELECTRICAL + MOTIONS:
            hint = suggest(str(self.quantity), ELECTRICAL + MOTIONS)
            raise InputError(f"unknown quantity {self.quantity!r}; {hint}")
        if self.quantity in ELECTRICAL and (self.absolute or not isinstance(self.at, str)):
            raise InputError(f"{self.quantity} is read at an electrode, and is never absolute")
        if self.quantity in MOTIONS and not _moves(self.at):
            raise InputError(
                f"{self.quantity} is read at a node or a face, along x, y, z or a vector"
            )


def port_of(output: Port | Output) -> Port:
    return output.at if isinstance(output, Output) else output


def base_share(output: Port | Output, drive: Port) -> float:
    """What an output's acceleration gains from one unit of an input that moves the base."""
    if not (isinstance(output, Output) and output.absolute and isinstance(drive, BaseAcceleration)):
        return 0.0
    assert not isinstance(output.at, str)
    weights = Sensor(0, output.at.direction).weights()
    return float(np.dot([weights.get(axis, 0.0) for axis in AXES], translation(drive.direction)))


def _moves(port: object) -> bool:
    if isinstance(port, Sensor):
        return port.weights().keys() <= {*AXES, Component.SCALAR}
    return isinstance(port, Face)
