"""The fields of a mode or of a response, at the scale that is asked for.

A shape is held on the *whole rows*: the model's interior rows, and then one for every electrode,
so that it has the voltage of a driven one too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from piezoembed.arrays import Numbers
from piezoembed.doubts import collecting, repeat, warn
from piezoembed.errors import InputError
from piezoembed.fem.amplitudes import peak_length
from piezoembed.fem.design import design_of
from piezoembed.fem.fields import Drive, Fields
from piezoembed.fem.lines import locate
from piezoembed.fem.recovery import CutMesh
from piezoembed.fem.values import numbers, position, positive
from piezoembed.model import Component, Geometry, Losses, Model, Modes, Sensor, to_hz
from piezoembed.model.sensors import nearest_node
from piezoembed.progress import stage
from piezoembed.response.kept import mode_of
from piezoembed.response.modal import ModalSum
from piezoembed.response.network import Network, Shunts
from piezoembed.response.ports import Output, Port, Signal, chosen_electrode
from piezoembed.response.reduction import check_own_modes
from piezoembed.response.sweep import checked_sweep
from piezoembed.solve import Backend

_STILL, _NEARLY_STILL = 1e-6, 0.01
"""Shares of the largest displacement."""
_AT_RESONANCE, _NEAR_RESONANCE = 1e-6, 0.01


def fields(
    model: Model,
    shape: Modes | int | ArrayLike | None = None,
    *,
    hz: float | None = None,
    amplitude: float | None = None,
    at: Sensor | Sequence[float] | int | None = None,
    volts: float | None = None,
    load: float | None = None,
    drive: Port | None = None,
    shunts: Shunts | None = None,
    damping: ArrayLike | Losses | None = None,
    backend: Backend = "auto",
) -> Fields:
    """Strain, stress and electric field of a mode, or of the response at a frequency.

    Parameters
    ----------
    model : Model
        From a mesh or a deck. Stresses come from its materials, as fitted if there was a fit.
    shape : Modes, int or array
        One mode such as ``modes[2]``, a mode's place from 0, or a value for each unknown.
        With `volts`, `load` or `drive`, a mode stands for the response at its frequency.
    hz : float
        In place of `shape`, the frequency of a response. It is complex if there are losses.
    amplitude : float, optional
        Scale to this displacement, in metres. Without a scale, a shape is taken as it is, and a
        response is for one unit of its input.
    at : Sensor, position or node label, optional
        Where the `amplitude` is, and with a `Sensor` in which direction. A position is in the
        mesh's unit, and may lie inside a cell. By default it is the largest displacement.
    volts, load : float, optional
        Scale a response to this amplitude of the electrode's voltage, or of another input.
    drive, shunts, damping
        One input, and the rest as in `frequency_response`. A device with two electrodes needs no
        `drive`.

    Examples
    --------
    >>> from piezoembed import gallery
    >>> result = fields(gallery.plate(8, 2, 2), 0, amplitude=1e-6)
    >>> result.stress.shape, result.peak().position[0] < 2
    ((81, 6), True)
    """
    cells = design_of(model, "a stress").cells
    geometry = model.geometry
    assert cells is not None
    assert geometry is not None
    _check_scale(at, volts=volts, load=load, amplitude=amplitude)
    if (shape is None) == (hz is None):
        raise InputError("give either a shape, or the frequency of a response as hz")
    is_driven = any(one is not None for one in (hz, volts, load, drive))
    if not is_driven and (shunts or damping is not None):
        raise InputError("shunts and damping act on a response; give a frequency, or a drive")
    with collecting() as warnings:
        repeat(model.warnings)
        mode, source = _mode(model, shape, backend), None
        hz = hz if mode is None else float(mode.hz[0])
        if not is_driven:
            whole = _on_whole_rows(model, _checked(model, shape if mode is None else mode.shapes))
        elif hz is None:
            raise InputError("a bare shape has no frequency to drive it at; give a mode, or hz")
        else:
            port = chosen_electrode(model, None) if drive is None else drive
            network = _network(model, port, shunts, damping, volts, load)
            level = load if volts is None else volts
            whole, source = _response(network, hz, level, backend)
            if mode is not None:
                _warn_if_undriven(model, mode, whole, source)
        with stage("fields"):
            nodal = (geometry.expansion @ whole).reshape(-1, 4)
            if amplitude is not None:
                factor = amplitude / _motion_at(geometry, nodal[:, :3], at)
                if source is not None:  # phases stay those against the input
                    factor = abs(factor)
                    source = source._replace(amplitude=float(factor * source.amplitude))
                nodal = nodal * factor
            result = Fields.of(CutMesh.of(model, cells), nodal)
            share = _embedded_stiffness(model, whole)
    frequency = None if hz is None else float(hz)
    return replace(
        result, hz=frequency, drive=source, embedded_stiffness=share, warnings=tuple(warnings)
    )


def _check_scale(at: object, **scales: float | None) -> None:
    given = [name for name, value in scales.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{given[0]} and {given[1]} both set the scale; give one of them")
    if at is not None and given != ["amplitude"]:
        raise InputError("`at` says where the amplitude is; give that amplitude too")
    for name in given:
        if name == "amplitude":
            positive(scales[name], name)
        if not 1e-30 < abs(numbers(scales[name], name, ())) < 1e30:
            raise InputError(f"{name} cannot be {scales[name]:g}")


def _mode(model: Model, shape: object, backend: Backend) -> Modes | None:
    """None for a bare vector, and for no shape."""
    if isinstance(shape, Integral) and not isinstance(shape, bool):
        if int(shape) < 0:
            raise InputError(f"modes count from 0, so there is none at {shape}")
        return mode_of(model, int(shape), backend)
    if not isinstance(shape, Modes):
        return None
    if len(shape) != 1:
        raise InputError(f"these are {len(shape)} modes; choose one, as in modes[0]")
    if shape.source:
        check_own_modes(model, shape)
    repeat(shape.warnings)
    return shape


def _checked(model: Model, shape: object) -> Numbers:
    try:
        vector = np.asarray(shape)
    except ValueError:
        vector = np.asarray(None)
    if vector.dtype.kind not in "iufc" or not np.isfinite(vector).all():
        raise InputError(f"a shape is a mode, its place or finite numbers, not {shape!r:.60}")
    if vector.shape not in ((model.size,), (model.size, 1)):
        raise InputError(
            f"a shape has one value for each of the model's {model.size:,} unknowns, but this has "
            f"{' × '.join(map(str, vector.shape)) or 1}; give one column of its modes, with the "
            "electrodes in the same state"
        )
    return vector.ravel()


def _on_whole_rows(model: Model, vector: Numbers) -> Numbers:
    interior = model.dofs.interior
    whole = np.zeros(interior + len(model.states), np.result_type(vector, float))
    whole[:interior] = vector[:interior]
    whole[[interior + model.electrodes.index(x) for x in model.dofs.electrodes]] = vector[interior:]
    return whole


def _network(
    model: Model,
    drive: Port,
    shunts: Shunts | None,
    damping: ArrayLike | Losses | None,
    volts: float | None,
    load: float | None,
) -> Network:
    """One whose ports read every unknown, and then the terminals."""
    if isinstance(drive, list | tuple):
        raise InputError("the fields are those of one input; give one drive")
    if (load if isinstance(drive, str) else volts) is not None:
        raise InputError("volts scale an electrode, and load a force, a pressure or a base")
    read = Output("voltage", drive) if isinstance(drive, str) else _any_motion(model)
    network = Network.of(model, drive, read, shunts, damping)
    ports, size = network.ports, network.reference.size
    first = len(ports.outputs) - len(network.terminals)
    # In these units of energy, displacements and potentials weigh alike when the sum is judged.
    unknowns = sp.diags_array(_energy_scale(network.reference), format="csr")
    everything = replace(
        ports,
        outputs=(Signal("unknown", "", ""),) * size + ports.outputs[first:],
        readings=sp.vstack([unknowns, ports.readings[first:]], format="csr"),
        direct=np.pad(ports.direct[first:], ((size, 0), (0, 0))),
    )
    return replace(network, ports=everything)


def _any_motion(model: Model) -> Sensor:
    """A network needs an output, and warns of one that is held."""
    assert model.geometry is not None
    moves = np.diff(model.geometry.expansion.indptr).reshape(-1, 4)[:, :3]
    node, axis = np.argwhere(moves)[0]
    return Sensor(int(model.geometry.labels[node]), "xyz"[axis])


def _energy_scale(model: Model) -> Numbers:
    diagonal = np.abs(model.sparse_stiffness.diagonal())
    return np.asarray(np.sqrt(np.where(diagonal > 0, diagonal, 1.0)))


def _response(
    network: Network, hz: float, level: float | None, backend: Backend
) -> tuple[Numbers, Drive]:
    """The shape for this `level` of the input, or of a floating electrode's voltage."""
    sweep = checked_sweep(numbers(hz, "hz", ()), network)
    reference, (signal,) = network.reference, network.inputs
    reduced = network.reduce(float(hz), None, backend, min_hz=float(hz))
    unloaded = network.unloaded(reduced, sweep)
    others, volts, _ = network.solved(sweep, unloaded, reduced.dielectric)
    whole = _on_whole_rows(reference, others[0, :, 0] / _energy_scale(reference))
    rows = [reference.dofs.interior + reference.electrodes.index(x) for x in network.terminals]
    whole[rows] = volts[0, :, 0]
    if signal.quantity == "charge":
        whole /= volts[0, network.terminals.index(signal.place), 0]
        signal = Signal("voltage", signal.place, signal.unit and "V")
    if not (network.shunts or reduced.ratios.any()):
        if network.inputs[0].quantity != "charge":  # which was scaled to a finite voltage
            _check_resonances(reduced.total, float(hz))
        if not reduced.dielectric.any():
            whole = whole.real
    level = 1.0 if level is None else float(level)
    whole = whole if whole.imag.any() else whole.real
    return level * whole, Drive(signal.name, level, signal.unit)


def _check_resonances(total: ModalSum, hz: float) -> None:
    """Without losses, only its distance from a resonance sets the size of a response."""
    distances = np.abs(to_hz(total.poles[total.seen()]) - hz)
    remedy = "give a damping, or a Q to the mode or its materials, or scale the mode itself"
    if (distances < _AT_RESONANCE * hz).any():
        raise InputError(f"a model without losses has no finite response at a resonance; {remedy}")
    if (distances < _NEAR_RESONANCE * hz).any():
        warn(
            "losses",
            f"{hz:.7g} Hz is within {distances.min() / hz:.2%} of a resonance and there are no "
            f"losses, so the response to an input may be far too large; {remedy}",
        )


def _warn_if_undriven(model: Model, mode: Modes, whole: Numbers, source: Drive) -> None:
    motion = np.pad(whole[: model.dofs.interior], (0, len(model.dofs.electrodes)))
    shape, weighted = mode.shapes[:, 0], model.mass @ motion
    whole_size = abs(np.vdot(motion, weighted) * np.vdot(shape, model.mass @ shape))
    if mode.multiplicities[0] == 1 and abs(np.vdot(shape, weighted)) ** 2 < 0.5 * whole_size:
        warn(
            "port",
            f"the {source.name} hardly drives {mode.name(0)}, so these fields are mostly those of "
            "other modes. Choose another drive, or scale the mode to an amplitude",
        )


def _motion_at(
    geometry: Geometry, displacement: Numbers, at: Sensor | Sequence[float] | int | None
) -> complex:
    """Along a sensor's direction with its sign or phase, and else the peak over the cycle."""
    largest = float(peak_length(displacement).max())
    if not largest:
        raise InputError("nothing moves in this shape, so it cannot be scaled to an amplitude")
    if at is None:
        return largest
    sensor = at if isinstance(at, Sensor) else Sensor(at, "x")
    vector = displacement[nearest_node(geometry, sensor)]
    if not isinstance(sensor.at, Integral):
        unit = (sensor.unit_length if geometry.unit else None) or geometry.unit_length
        weights = locate(geometry.points, geometry.cells, unit * position(sensor.at, "at")[None])[1]
        if weights.shape[0]:
            vector = (weights @ displacement)[0]
    motion = peak_length(vector).item()
    if isinstance(at, Sensor):
        along = at.weights()
        if not along.keys() <= {Component.X, Component.Y, Component.Z}:
            raise InputError("an amplitude is a displacement along x, y, z or a vector")
        motion = sum(weight * vector[axis - Component.X] for axis, weight in along.items())
    place = at.name if isinstance(at, Sensor) else sensor.name.removesuffix(":x")
    if abs(motion) < _STILL * largest:
        raise InputError(f"this shape does not move at {place}; choose another point or direction")
    if abs(motion) < _NEARLY_STILL * largest:
        warn(
            "port",
            f"the motion at {place} is only {abs(motion) / largest:.2g} of the largest, so the "
            "scale depends strongly on that place. Choose a point and a direction that move more",
        )
    return motion


def _embedded_stiffness(model: Model, whole: Numbers) -> float:
    """xᴴ ΔK x over the strain energy and the electric energy that the design gives the shape."""
    if model.update is None:
        return 0.0
    interior, electrodes = model.dofs.interior, model.electrodes
    added = stored = 0.0
    for part in (whole.real, whole.imag) if np.iscomplexobj(whole) else (whole,):
        inner, volts = np.pad(part[:interior], (0, model.size - interior)), part[interior:]
        motions, potentials = inner * ~model.potentials, inner * model.potentials
        in_basis = model.basis.T @ motions
        added += in_basis @ model.update.steps[-1].stiffness_core @ in_basis
        stored += motions @ (model.sparse_stiffness @ motions)
        stored -= potentials @ (model.sparse_stiffness @ potentials)
        stored -= volts @ (
            2 * (electrodes.coupling @ potentials[:interior]) + electrodes.block @ volts
        )
    return float(added / stored) if stored > 0 else 0.0
