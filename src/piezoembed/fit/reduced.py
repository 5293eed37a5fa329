"""A model on a small basis, at any value of its parameters."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Self

import numpy as np
import scipy.linalg as la

from piezoembed.arrays import Bools, Floats, Numbers
from piezoembed.fit.parameter import Priors
from piezoembed.linalg.dense import symmetrized
from piezoembed.linalg.secular import own_zeros

STEP = 1e-5
"""Of ln(factor), for a derivative by differences."""
_REPEATED = 1e-9
_FAR = 1e4
"""Poles this many times above the known modes act as plain capacitors when zeros are paired."""


@dataclass(frozen=True, eq=False)
class Reduced:
    """Plain arrays. The coordinates are motions, then inner potentials, then every electrode.

    Attributes
    ----------
    stiffness, mass : (1 + parameters, …) arrays
        The matrices at the weights `anchor`, and then their slopes. M is for the motions only.
    floating, prepared : arrays
        Which electrodes are unknowns of the modes, and which can be measured on this basis.
    nominal_hz, nominal_shapes : arrays
        The modes by which measurements are numbered, with M x for a shape x; 0 Hz if rigid.
    readings : (sensors, coordinates) array
    kinds : (nominal modes, 9) array
        How each mode moves, for the errors of the predictions. Empty if that is not known.
    mesh_errors : (nominal modes,) array
        The relative error in frequency that the mesh gives each. Empty if that is not known.
    """

    priors: Priors
    anchor: Floats
    stiffness: Floats
    mass: Floats
    electrodes: Numbers
    floating: Bools
    prepared: Bools
    nominal_hz: Floats
    nominal_shapes: Floats
    readings: Floats
    kinds: Floats = field(default_factory=lambda: np.zeros((0, 9)))
    mesh_errors: Floats = field(default_factory=lambda: np.zeros(0))

    def kinds_of(self, modes: Iterable[int | None]) -> Floats:
        """Zeros, which are like no other kind, for a mode whose kind is not known."""
        known = dict(enumerate(self.kinds))
        return np.reshape([known.get(mode or 0, np.zeros(9)) for mode in modes], (-1, 9))

    def to_arrays(self) -> dict[str, Numbers]:
        """Everything, by name. The arrays "names", "properties" and "electrodes" hold text."""
        return {name: x for name, x in (vars(self) | vars(self.priors)).items() if name != "priors"}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Numbers]) -> Self:
        priors = Priors(*(np.asarray(arrays[one.name]) for one in fields(Priors)))
        absent = {"kinds", "mesh_errors"} - set(arrays)
        names = [one.name for one in fields(cls)[1:] if one.name not in absent]
        own = {name: np.asarray(arrays[name]) for name in names}
        flags = {name: own[name].astype(bool) for name in ("floating", "prepared")}  # even if empty
        return cls(priors, **own | flags)


@dataclass(frozen=True)
class ElectrodeResponse:
    """An electrode's response g(a) = constant − Σ θᵢ² / (μᵢ − a), which is 0 in its other state.

    g is the charge for 1 V if the electrode is grounded, and the potential for a unit charge if
    it floats. `static` is the state with the modes held still, and `load` what drives it.
    """

    constant: float
    couplings: Floats
    static: Floats
    load: Floats


class Spectrum:
    """All modes of a reduced model at x = ln(factor). Raises LinAlgError if it is not stable."""

    def __init__(self, reduced: Reduced, x: Floats) -> None:
        self.reduced, self._x, self._chain = reduced, x, reduced.priors.weight_slopes(x)
        weights = np.append(1.0, reduced.priors.weights(x) - reduced.anchor)
        self._stiffness = K = np.tensordot(weights, reduced.stiffness, 1)
        self.mass = M = np.tensordot(weights, reduced.mass, 1)
        self._first_electrode = len(K) - len(reduced.electrodes)
        motions = slice(len(M))
        live = np.r_[
            len(M) : self._first_electrode, self._first_electrode + np.flatnonzero(reduced.floating)
        ]
        self._dielectric = np.zeros_like(K)
        self._dielectric[np.ix_(live, live)] = _inverse(K[np.ix_(live, live)])
        expansion = np.eye(len(K), len(M)) - self._dielectric @ K[:, motions]
        # The flexibility form keeps the digits of the lowest modes, and allows massless motions.
        elastic = reduced.nominal_hz[reduced.nominal_hz > 0]
        shift = (2 * np.pi * elastic.min()) ** 2
        inverses, vectors = la.eigh(M, symmetrized(K[motions] @ expansion) + shift * M)
        inverses = np.maximum(inverses[::-1], 1e-15 * inverses[-1])
        self.values = 1 / inverses - shift
        self.shapes = expansion @ vectors[:, ::-1] / np.sqrt(inverses)
        self.rigid = len(reduced.nominal_hz) - len(elastic)
        if self.values[self.rigid] <= 0:
            raise la.LinAlgError("a mode has no stiffness")
        self._top = _FAR * (2 * np.pi * elastic.max()) ** 2
        self._split_repeated()
        self._ports: dict[str, ElectrodeResponse] = {}
        self._distances: dict[str, Floats] = {}

    @cached_property
    def neighbours(self) -> list[tuple[Spectrum, Spectrum]]:
        """For each parameter, the spectra one `STEP` up and one down."""
        reduced, x = self.reduced, self._x
        return [
            (Spectrum(reduced, x + at), Spectrum(reduced, x - at)) for at in STEP * np.eye(len(x))
        ]

    def forces(self, vector: Floats, shift: float) -> Floats:
        """(∂K − σ ∂M) v for each parameter's x, one row each."""
        reduced, motions = self.reduced, len(self.mass)
        forces = reduced.stiffness[1:] @ vector
        forces[:, :motions] -= shift * (reduced.mass[1:] @ vector[:motions])
        return np.asarray(self._chain.T @ forces)

    def value_slopes(self, mode: int) -> Floats:
        """∂μ = xᵀ(∂K − μ ∂M) x."""
        shape = self.shapes[:, mode]
        return np.asarray(self.forces(shape, self.values[mode]) @ shape)

    def shape_slopes(self, mode: int, group: Numbers) -> Floats:
        """∂x, one column for each parameter, without its part along the modes of its group."""
        value = self.values[mode]
        forces = self.forces(self.shapes[:, mode], value).T
        others = np.delete(np.arange(len(self.values)), group)
        gaps = (self.values[others] - value)[:, None]
        shapes = self.shapes[:, others]
        along = np.divide(
            shapes.T @ forces, gaps, where=gaps != 0, out=np.zeros((len(gaps), forces.shape[1]))
        )
        return np.asarray(-shapes @ along - self._dielectric @ forces)

    def modal_mass(self, vector: Floats) -> float:
        motion = vector[: len(self.mass)]
        return float(motion @ self.mass @ motion)

    def port(self, electrode: str) -> ElectrodeResponse:
        if electrode not in self._ports:
            place = self.reduced.electrodes.tolist().index(electrode)
            unit = np.eye(len(self._stiffness))[self._first_electrode + place]
            given = 0 * unit if self.reduced.floating[place] else unit
            load = self._stiffness @ given if given.any() else unit
            static = given - self._dielectric @ load
            couplings = load @ self.shapes
            couplings[: self.rigid] = 0
            self._ports[electrode] = ElectrodeResponse(
                float(load @ static), couplings, static, load
            )
        return self._ports[electrode]

    def response(self, electrode: str, gaps: Floats) -> tuple[float, Floats]:
        """g(a) and the state z there, given each μ − a. Then ∂g = zᵀ(∂K − a ∂M) z."""
        port = self.port(electrode)
        amplitudes = np.divide(port.couplings, gaps, where=port.couplings * gaps != 0, out=0 * gaps)
        return float(
            port.constant - port.couplings @ amplitudes
        ), port.static - self.shapes @ amplitudes

    def shares(self, electrode: str) -> Floats:
        """Each mode's share of an electrode's static response, which is about its k_eff²."""
        port = self.port(electrode)
        static = port.couplings**2 / np.where(port.couplings == 0, 1.0, self.values)
        return np.asarray(np.abs(static / (port.constant - static.sum())))

    def distances(self, electrode: str) -> Floats:
        """Nearly each mode's own eigenvalue in the electrode's other state, less its μ."""
        if electrode not in self._distances:
            port, near = self.port(electrode), self.values < self._top
            squares, distances = port.couplings**2, np.zeros(len(near))
            if constant := port.constant - (squares[~near] / self.values[~near]).sum():
                distances[near] = own_zeros(self.values[near], -squares[near] / constant)
            self._distances[electrode] = distances
        return self._distances[electrode]

    def exact_distance(self, electrode: str, mode: int) -> float | None:
        """By Newton's method; None for a weak mode whose own zero a strong neighbour hides."""
        port, first = self.port(electrode), float(self.distances(electrode)[mode])
        squares, gaps = (
            np.delete(port.couplings**2, mode),
            np.delete(self.values, mode) - self.values[mode],
        )
        distance = first
        for _ in range(3):
            terms = squares / (gaps - distance)
            rest = port.constant - terms.sum()
            slope = rest - distance * (terms / (gaps - distance)).sum()
            distance -= (distance * rest + port.couplings[mode] ** 2) / slope
        return float(distance) if abs(distance - first) < 1e-3 * abs(first) else None

    def _split_repeated(self) -> None:
        """Turn each repeated mode to the shapes into which the parameters would split it."""
        values = self.values[self.rigid :][self.values[self.rigid :] < self._top]
        apart = np.flatnonzero(np.diff(values) > _REPEATED * values[1:]) + 1
        direction = np.sqrt(np.arange(len(self._chain)) + 2.0)
        for group in np.split(self.rigid + np.arange(len(values)), apart):
            if len(group) > 1:
                shapes = self.shapes[:, group]
                change = [direction @ self.forces(one, self.values[group[0]]) for one in shapes.T]
                self.shapes[:, group] = shapes @ la.eigh(symmetrized(change @ shapes))[1]


def _inverse(dielectric: Floats) -> Floats:
    """It may be singular: the potential of a body without ground is free up to a constant."""
    if not dielectric.size:
        return dielectric
    scaling = np.abs(np.diag(dielectric)) + np.finfo(float).tiny
    scaling = np.outer(scaling**-0.5, scaling**-0.5)
    return np.asarray(scaling * np.linalg.pinv(scaling * dielectric, 1e-13, hermitian=True))
