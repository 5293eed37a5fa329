"""Where a model is driven and read: electrodes, and nodes with a direction."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from piezoembed.arrays import Floats, Sparse
from piezoembed.errors import InputError
from piezoembed.model import Component, Model, Sensor, sensor_matrix

log = logging.getLogger(__name__)

Port: TypeAlias = str | Sensor
"""An electrode's name, or a node and a direction."""

MAX_INPUTS, MAX_OUTPUTS = 100, 10_000
_UNITS = {"voltage": "V", "charge": "C", "potential": "V", "force": "N", "displacement": "m"}
_ROTATIONS = {Component.RX, Component.RY, Component.RZ}
_ROUNDING = 1e-5
"""What the rounding of an export can leave of a sum that should vanish."""


class Signal(NamedTuple):
    """An input or an output. Its unit is empty unless the model is known to be in SI."""

    quantity: str
    place: str
    unit: str

    @property
    def name(self) -> str:
        return f"{self.quantity} {self.place}"

    @property
    def is_electrical(self) -> bool:
        return self.quantity in ("voltage", "charge", "potential")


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
    ) -> "Ports":
        driven = _listed(inputs, "input", MAX_INPUTS)
        read = _listed(outputs, "output", MAX_OUTPUTS)
        for port in driven:
            _check_drive(model, port)
        return cls(
            tuple(_signal(model, port, driven=True) for port in driven),
            tuple(_signal(model, port, driven=False) for port in read),
            _rows(model, driven, floating_sign=-1.0),
            _rows(model, read, floating_sign=1.0),
            np.column_stack([_direct(model, port, read) for port in driven]),
        )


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
    model.electrodes.index(name)
    return name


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


def _listed(ports: Port | Sequence[Port], what: str, limit: int) -> list[Port]:
    listed = list(ports) if isinstance(ports, list | tuple) else [ports]
    if not 1 <= len(listed) <= limit:
        raise InputError(f"give from 1 to {limit:,} {what}s, not {len(listed):,}")
    checked: list[Port] = []
    for port in listed:
        if not isinstance(port, str | Sensor):
            raise InputError(f"an {what} is an electrode's name or a Sensor, not {port!r}")
        checked.append(port)
    return checked


def _check_drive(model: Model, port: Port) -> None:
    if isinstance(port, Sensor):
        if Component.POTENTIAL in port.weights():
            raise InputError("a node's potential can be read, but not driven; drive an electrode")
    elif not has_return_path(model, port):
        raise InputError(
            f"no current can flow into electrode {port!r}, because no other electrode on its "
            "body is grounded; ground one"
        )


def _signal(model: Model, port: Port, driven: bool) -> Signal:
    if isinstance(port, str):
        model.electrodes.index(port)
        place = port
        quantity = "charge" if (port in model.dofs.electrodes) == driven else "voltage"
    else:
        place, components = f"{_spelled(port.at)}:{_spelled(port.direction)}", port.weights()
        kinds = ("rotation", "moment") if _ROTATIONS & {*components} else ("displacement", "force")
        quantity = "potential" if Component.POTENTIAL in components else kinds[driven]
    in_si = model.geometry is not None and model.geometry.unit
    return Signal(quantity, place, _UNITS.get(quantity, "") if in_si else "")


def _spelled(value: int | str | Sequence[float]) -> str:
    if isinstance(value, str | int | np.integer):
        return str(value)
    return ",".join(f"{part:g}" if np.isreal(part) else str(part) for part in np.ravel(value))


def _rows(model: Model, ports: list[Port], floating_sign: float) -> Sparse:
    sensors = [port for port in ports if isinstance(port, Sensor)]
    nodal = sensor_matrix(model, sensors) if sensors else sp.csr_array((0, model.size))
    for place in np.flatnonzero(np.diff(nodal.indptr) == 0):
        if not (signal := _signal(model, sensors[place], driven=False)).is_electrical:
            log.warning("%s is held or not in the model, so its response is zero", signal.place)
    places, rows = iter(range(len(sensors))), []
    for port in ports:
        if isinstance(port, Sensor):
            rows.append(nodal[[next(places)]])
        elif port in model.dofs.electrodes:
            row = model.dofs.interior + model.dofs.electrodes.index(port)
            rows.append(floating_sign * sp.eye_array(1, model.size, k=row))
        else:
            rows.append(sp.csr_array(-model.electrode_column(port)[0][None]))
    return sp.vstack(rows, format="csr")


def _direct(model: Model, driven: Port, read: list[Port]) -> Floats:
    """What one volt on a grounded electrode gives with all the model's unknowns at zero."""
    direct = np.zeros(len(read))
    if isinstance(driven, Sensor) or driven in model.dofs.electrodes:
        return direct
    index, probes = model.electrodes.index, {}
    for place, port in enumerate(read):
        if isinstance(port, Sensor):
            if model.geometry and Component.POTENTIAL in port.weights():
                probes[place] = port
        elif port not in model.dofs.electrodes:
            direct[place] = -model.electrodes.block[index(port), index(driven)]
    if probes:  # they may stand on the electrode itself
        on_it = sensor_matrix(model.with_floating([driven]), list(probes.values()))[:, [-1]]
        direct[list(probes)] = on_it.toarray().ravel()
    return direct
