"""How far a reduced model is from the measurements, and the exact derivatives of that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from piezoembed.arrays import Floats, Ints
from piezoembed.errors import InputError
from piezoembed.fit import mesh_error
from piezoembed.fit.mesh_error import MeshAllowance
from piezoembed.fit.reduced import STEP, Reduced, Spectrum
from piezoembed.measure import MeasuredCapacitance, MeasuredMode, Measurements
from piezoembed.model import to_eigenvalues, to_hz
from piezoembed.updating.assignment import pair_costs
from piezoembed.updating.shapes import column_macs, real_shape, repeated_modes

_BLIND = 1e-12
"""The k² below which an electrode does not see a mode."""
_MIXED = 0.25
"""The MAC with a neighbour from which two modes have traded part of their shapes."""
_UNSEEN = 0.01
"""Of a repeated mode, a shape whose readings are this much weaker than the other's."""


class Followed:
    """The nominal modes, found again by their shapes, or `by_order` by their ranks.

    Attributes
    ----------
    places : array
        The mode of `spectrum` that each nominal one has become.
    groups : dict of arrays
        For each nominal mode, the places of all the copies of its repeated mode.
    likeness : array
        The mass-weighted MAC of each with its nominal shape, or with those of its group.
    """

    def __init__(
        self, spectrum: Spectrum, modes: Sequence[MeasuredMode] = (), by_order: bool = False
    ) -> None:
        reduced, hz = spectrum.reduced, spectrum.reduced.nominal_hz
        groups = repeated_modes(hz)
        mac = (reduced.nominal_shapes.T @ spectrum.shapes[: len(spectrum.mass)]) ** 2
        mac /= np.maximum(mac.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        for group in (group for group in groups if len(group) > 1):
            mac[group] = mac[group].sum(axis=0)
        self.places: Ints = linear_sum_assignment(mac, maximize=True)[1]
        labels = np.arange(len(hz))
        if by_order:
            self.places, mac = labels.copy(), np.eye(*mac.shape)
        for pair in np.argwhere((mac[:, self.places] > _MIXED) & ~np.eye(len(hz), dtype=bool)):
            labels[labels == labels[pair[0]]] = labels[pair[1]]
        for label in np.flatnonzero(np.bincount(labels) > 1):
            # Where the shapes leave it open, the measurements say which is which, or the order.
            group = np.flatnonzero(labels == label)
            copies = np.sort(self.places[group])
            costs = 1e-12 * np.subtract.outer(*[np.arange(len(group))] * 2) ** 2
            for one in (one for one in modes if one.mode in group):
                costs[group == one.mode] += spectrum_costs(spectrum, one, copies) ** 2
            self.places[group] = copies[linear_sum_assignment(costs)[1]]
        self.likeness: Floats = mac[np.arange(len(hz)), self.places]
        self.groups = {int(mode): self.places[group] for group in groups for mode in group}


def sensed(spectrum: Spectrum, group: Ints) -> tuple[Floats, Floats]:
    """The readings of a group of modes, and their pseudo-inverse."""
    readings = spectrum.reduced.readings @ spectrum.shapes[:, group]
    return readings, np.linalg.pinv(readings, _UNSEEN)


def spectrum_costs(spectrum: Spectrum, one: MeasuredMode, places: Ints) -> Floats:
    """The cost of pairing a measurement with each of these modes."""
    macs = None
    if one.shape is not None:
        readings = spectrum.reduced.readings @ spectrum.shapes[:, places]
        macs = column_macs(
            np.broadcast_to(real_shape(one.shape)[0][:, None], readings.shape), readings
        )
    hz = to_hz(np.abs(spectrum.values[places]) + 1e-100)
    if not one.couplings:  # a reduced model knows only the electrodes that were driven
        one = replace(one, electrode=None, peak=None)
    return pair_costs(one, hz, lambda name: spectrum.shares(name)[places], macs)


class Quantity(NamedTuple):
    """One thing that was measured, and the model's value of it. A shape's value is its MAC."""

    kind: str
    mode: int | None
    electrode: str | None
    measured: float
    uncertainty: float
    value: float


class State(NamedTuple):
    """A solution of (K − σM) v = 0 on the inner rows, on which a quantity depends.

    It is scaled so that the energy of its error is the quantity's error in standard deviations.
    """

    vector: Floats
    shift: float


@dataclass
class Misfit:
    """The model less the measurements at x = ln(factor), in standard deviations.

    `count` is the number of independent residuals: a shape loses one to its scale. `owners` has
    the place in `quantities` of each residual, and `deviations` its unit. With a `mesh`, the
    residuals have its error taken off, and `volume` is the logarithm of their further room.
    """

    spectrum: Spectrum
    followed: Followed
    quantities: list[Quantity]
    residuals: Floats
    jacobian: Floats
    states: list[State]
    count: int = 0
    owners: list[int] = field(default_factory=list)
    deviations: Floats = field(default_factory=lambda: np.zeros(0))
    mesh: MeshAllowance | None = None
    volume: float = 0.0
    is_simulated: bool = False

    @property
    def squares(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def rms(self) -> float:
        return float(np.sqrt(self.squares / self.count))

    def add(self, quantity: Quantity, slopes: Floats) -> None:
        """A positive quantity, with the derivatives of its logarithm."""
        residual = np.log(quantity.value / quantity.measured)
        self.add_rows(quantity, np.array([residual]), slopes[None], quantity.uncertainty, 1)

    def add_rows(
        self, quantity: Quantity, residuals: Floats, slopes: Floats, deviation: float, count: int
    ) -> None:
        self.owners += [len(self.quantities)] * len(residuals)
        self.quantities.append(quantity)
        self.residuals = np.append(self.residuals, residuals / deviation)
        self.jacobian = np.vstack([self.jacobian, slopes / deviation])
        self.deviations = np.append(self.deviations, np.full(len(residuals), deviation))
        self.count += count

    def allow_for_mesh(self, errors: Floats) -> None:
        """Take off these relative errors of the nominal modes, and make room for their doubt."""
        owners = [self.quantities[owner] for owner in self.owners]
        sizes = np.log1p([0.0 if one.mode is None else errors[one.mode] for one in owners])
        sizes, kinds = sizes / self.deviations, np.array([one.kind for one in owners])
        shifts = sizes * (kinds == "hz")
        scatter = mesh_error.OWN * shifts + mesh_error.COUPLING * sizes * (kinds == "k_eff")
        widths = np.hypot(1, scatter)
        self.mesh = mesh = MeshAllowance(
            mesh_error.COMMON * shifts / widths,
            (self.residuals - shifts) / widths,
            self.jacobian / widths[:, None],
        )
        self.residuals, self.jacobian = mesh.whitened(mesh.residuals), mesh.whitened(mesh.jacobian)
        self.deviations = self.deviations * widths
        self.volume = mesh.volume + float(np.log(widths).sum())

    def rests_on(self, vector: Floats, shift: float, deviation: float) -> None:
        """`deviation` is the change of vᵀ(K − σM) v that moves a residual by 1."""
        self.states.append(State(vector / np.sqrt(abs(deviation)), shift))


def misfit_at(reduced: Reduced, data: Measurements, x: Floats, by_order: bool = False) -> Misfit:
    """Of paired measurements. Raises an InputError where a quantity has no logarithm."""
    spectrum = Spectrum(reduced, x)
    followed = Followed(spectrum, data.modes, by_order)
    misfit = Misfit(spectrum, followed, [], np.zeros(0), np.zeros((0, len(x))), [])
    for one in data.modes:
        assert one.mode is not None
        place = int(followed.places[one.mode])
        value = spectrum.values[place]
        quantity = Quantity("hz", one.mode, None, one.hz, one.hz_deviation, float(to_hz(value)))
        misfit.add(quantity, spectrum.value_slopes(place) / (2 * value))
        deviations = [_add_coupling(misfit, one, str(name)) for name in one.couplings]
        misfit.rests_on(
            spectrum.shapes[:, place], value, min([2 * value * one.hz_deviation, *deviations])
        )
        if one.shape is not None:
            _add_shape(misfit, one, followed.groups[one.mode])
    for capacitance in data.capacitances:
        if capacitance.farads:
            _add_capacitance(misfit, capacitance)
    misfit.is_simulated = data.same_mesh
    if mesh_matters(reduced, data):
        misfit.allow_for_mesh(reduced.mesh_errors)
    return misfit


def mesh_matters(reduced: Reduced, data: Measurements) -> bool:
    """Whether the mesh's error is to be taken off. A measurement without a mode may be of any."""
    errors, modes = reduced.mesh_errors, [one.mode for one in data.modes]
    if data.same_mesh or not errors.size:
        return False
    own = (
        errors if None in modes else errors[[x for x in modes if x is not None and x < len(errors)]]
    )
    return bool((np.abs(own) > mesh_error.NEGLIGIBLE).any())


def _add_coupling(misfit: Misfit, one: MeasuredMode, name: str) -> float:
    """Returns the change of the mode's μ that moves this residual by 1."""
    assert one.mode is not None
    spectrum, mode = misfit.spectrum, one.mode
    place = int(misfit.followed.places[mode])
    value = spectrum.values[place]
    if not abs(spectrum.distances(name)[place]) > _BLIND * value:
        raise InputError(
            f"electrode {name!r} does not see mode {mode + 1} of the model, so the coupling "
            f"measured at {one.hz:g} Hz belongs to another mode"
        )
    k_eff, slopes, distance, vector = coupling_of(spectrum, place, name)
    deviation = 2 * abs(distance) * one.k_deviation
    misfit.rests_on(vector, value + distance, deviation * spectrum.modal_mass(vector))
    measured = one.peak.own_k_eff if one.peak else one.couplings[name]
    misfit.add(Quantity("k_eff", mode, name, measured, one.k_deviation, k_eff), slopes)
    return float(deviation)


class ModeCoupling(NamedTuple):
    """k_eff and the slopes of its logarithm; and the mode in the electrode's other state.

    That has the shape `vector`, and its μ is greater by `distance`.
    """

    k_eff: float
    slopes: Floats
    distance: float
    vector: Floats


def coupling_of(spectrum: Spectrum, place: int, name: str) -> ModeCoupling:
    """Of a mode that the electrode sees."""
    value, exact = spectrum.values[place], spectrum.exact_distance(name, place)
    distance = float(spectrum.distances(name)[place]) if exact is None else exact
    vector = spectrum.response(name, spectrum.values - value - distance)[1]
    if exact is None:  # no state of the model has this frequency, so there is no formula
        momentum = spectrum.mass @ spectrum.shapes[: len(spectrum.mass), place]

        def log_k(near: Spectrum) -> float:
            own = np.abs(momentum @ near.shapes[: len(momentum)]).argmax()
            return float(np.log(_k_eff(near.values[own], near.distances(name)[own])))

        slopes = np.array([log_k(up) - log_k(down) for up, down in spectrum.neighbours])
        slopes /= 2 * STEP
    else:
        own = spectrum.value_slopes(place)
        other = spectrum.forces(vector, value + distance) @ vector / spectrum.modal_mass(vector)
        higher = other / (value + distance) if distance > 0 else own / value
        slopes = ((other - own) / distance - higher) / 2
    return ModeCoupling(_k_eff(value, distance), slopes, distance, vector)


def _k_eff(value: float, distance: float) -> float:
    return float(np.sqrt(abs(distance) / (value + max(distance, 0.0))))


def _add_capacitance(misfit: Misfit, one: MeasuredCapacitance) -> None:
    spectrum, name, shift = misfit.spectrum, str(one.electrode), float(to_eigenvalues(one.hz))
    assert one.farads is not None
    response, vector = spectrum.response(name, spectrum.values - shift)
    floats = spectrum.reduced.floating[spectrum.reduced.electrodes == name].item()
    farads = 1 / response if floats else -response
    if not farads > 1e-6 * one.farads:
        raise InputError(
            f"the model's capacitance of {name!r} at {one.hz:g} Hz is {farads:.3g} F, against "
            f"{one.farads:.3g} F measured. It needs another electrode that is grounded, and a "
            "frequency away from the resonances"
        )
    slopes = spectrum.forces(vector, shift) @ vector / response
    quantity = Quantity("farads", None, name, one.farads, one.deviation, float(farads))
    misfit.add(quantity, -slopes if floats else slopes)
    misfit.rests_on(vector, shift, response * one.deviation)


def _add_shape(misfit: Misfit, one: MeasuredMode, group: Ints) -> None:
    """What the best multiple of the mode, or the best mix of its copies, leaves of the shape."""
    assert one.shape is not None
    spectrum, shape = misfit.spectrum, real_shape(one.shape)[0]
    readings, inverse = sensed(spectrum, group)
    amounts = inverse @ shape
    residuals = readings @ amounts - shape
    changes = np.array(
        [spectrum.reduced.readings @ spectrum.shape_slopes(at, group) for at in group]
    )
    moved = np.tensordot(amounts, changes, 1)
    slopes = moved - readings @ (inverse @ moved) - inverse.T @ (residuals @ changes)
    mac = float(1 - residuals @ residuals)
    misfit.add_rows(
        Quantity("shape", one.mode, None, 1.0, one.shape_deviation, mac),
        residuals,
        slopes,
        one.shape_deviation / np.sqrt(len(shape)),
        len(shape) - round(float(np.trace(inverse @ readings))),
    )
