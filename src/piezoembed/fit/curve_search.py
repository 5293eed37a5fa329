"""The factors, losses and leads that best explain the sweeps of one part or of several."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from piezoembed.arrays import Floats, Ints, Numbers
from piezoembed.errors import InputError
from piezoembed.fem.design import Design
from piezoembed.fem.discretisation import has_estimate
from piezoembed.fem.material import LOSSES, Material
from piezoembed.fit import mesh_error
from piezoembed.fit.driven import DrivenCurve, DrivenModel
from piezoembed.fit.family import Family, main_material, share_of, thickness_share_of
from piezoembed.fit.narrowing import (
    WIDTHS,
    Trial,
    Weighing,
    descend,
    independent_points,
    log_ratio,
    rms,
)
from piezoembed.fit.parameter import LEADS, passive_thickness_loss, stated_losses
from piezoembed.measure import Measurements, Sweep
from piezoembed.measure.values import CAPACITANCE, COUPLING, FREQUENCY
from piezoembed.model import Model, to_hz
from piezoembed.progress import stage
from piezoembed.solve import Backend
from piezoembed.updating.basis import compared_hz

REST = ""
"""The name of the group of all that has no losses of its own."""
_MOST_POINTS = 1000
_LEAST_MISFIT, _MOST_MISS = 0.002, 0.02
_MODAL_LOSS, _MODAL_PHASE = 0.2, 0.01
"""How far a mode's loss, relatively, and the phase of its coupling may be from the materials'."""
_THICKNESS_LOSS = 0.7
"""The prior of the logarithm of the loss of a ceramic's c33 over its other mechanical loss."""
_NEAR, _FAR = 0.02, 0.15
"""In ln(factor): a move beyond the first renews the basis, and beyond the second repeats a step."""
_MAX_REPEATS, _MAX_LAST_STEPS = 2, 8
SETTLED = 0.2
"""In standard errors, the most that the last step may move the unknowns."""
_UNSTATED = 2.0
"""The prior of ln(loss) where the material states none."""
_USUAL_TAN_DELTA, _USUAL_RATIO = 0.01, 1.3
_LOSSES = 1e-7, 0.9
_LARGEST = np.log(1e4)


class Part:
    """One part's models and its sweep. `places` are its factors among those of all the parts.

    Attributes
    ----------
    hz, measured : arrays
        The points that are fitted, with the cable and the leads still in them.
    deviations
        Relative, of the frequencies, the couplings and the capacitance.
    """

    small: DrivenModel

    def __init__(self, family: Family, model: Model, data: Measurements, places: Ints) -> None:
        assert data.sweep is not None
        self.family, self.nominal, self.data, self.places = family, model, data, places
        self.sweep: Sweep = data.sweep
        self.electrode = str(self.sweep.electrode)
        curve, circuit = self.sweep.curve, self.sweep.circuit
        usable = (curve.hz > 0) & (curve.hz <= compared_hz(data)) & (curve.admittance != 0)
        self.usable = np.flatnonzero(usable & ~np.isin(curve.hz, circuit.outliers_hz))
        points = self.usable[:: -(-len(self.usable) // _MOST_POINTS)]
        self.hz, self.measured = curve.hz[points], self._as_measured()[points]
        self.deviations = (
            data.uncertainty or FREQUENCY,
            data.k_uncertainty or COUPLING,
            data.capacitance_uncertainty or CAPACITANCE,
        )
        self.design = family.design_at(np.zeros(len(places)))
        self.fitted_thickness: set[str] = set()
        self.groups = _groups(self.design, family)
        self.with_mesh = has_estimate(model) and not data.same_mesh

    def renew(self, x: Floats, backend: Backend) -> None:
        """Make the small model anew, at these logarithms of the factors."""
        family = self.family
        weights = family.priors.weights(x[self.places])
        model = family.model(weights) if weights.any() else self.nominal
        design = family.design_at(weights)
        shares = [share_of(design, name, model) for name in self.groups[:-1] if design]
        last = len(self.groups) - 1
        owners = [self.groups.index(x) if x in self.groups else last for x in family.priors.names]
        self.small = DrivenModel.of(
            model,
            self.electrode,
            (float(self.hz[0]), float(self.hz[-1])),
            weights,
            family.slopes(weights, model),
            shares,
            np.array(owners),
            backend,
            self.with_mesh,
            [
                thickness_share_of(design, name, model)
                if design and self.has_thickness_loss(name)
                else None
                for name in self.groups
            ],
        )

    def has_thickness_loss(self, name: str) -> bool:
        """Whether a material's c33 has a loss of its own, stated or to be fitted."""
        if self.design is None or name == REST:
            return False
        return name in self.fitted_thickness or bool(main_material(self.design, name).thickness_q)

    def sweep_without(self, farads: float, ohms: float) -> Sweep:
        """As the model should see it, with this cable and these leads."""
        curve, values = self.sweep.curve, self._as_measured()
        values = values / (1 - ohms * values) - 2j * np.pi * curve.hz * farads
        return replace(self.sweep, curve=replace(curve, admittance=self.sweep.fraction * values))

    def _as_measured(self) -> Numbers:
        curve, circuit = self.sweep.curve, self.sweep.circuit
        values = curve.admittance / self.sweep.fraction
        values = values + 2j * np.pi * curve.hz * circuit.fixture_farads
        return np.asarray(values / (1 + circuit.series_ohms * values))


def _groups(design: Design | None, family: Family) -> list[str]:
    """The materials with losses of their own, and last what is left: one material, or `REST`."""
    if design is None:
        return [REST]
    named = {*family.priors.names, *(name for name, _ in family.extras.named)}
    own = [
        name
        for name in design.materials
        if name in named or stated_losses(main_material(design, name)) != [None] * len(LOSSES)
    ]
    others = [name for name in design.parts if name not in own and name not in design.masses]
    if design.complete and len(others) <= 1 and set(others) <= set(design.materials):
        return own + others
    return [*own, REST]


class Unknown(NamedTuple):
    """A loss or a lead. Its unknown is the logarithm of its value, with this prior.

    That of a piezo loss is artanh of its share of the most that is passive, and the loss of c33 is
    taken over the mechanical one. `owner` is a material, or the number of a part.
    """

    owner: str | int
    word: str
    centre: float
    prior: float


@dataclass(frozen=True, eq=False)
class CurveSolution:
    """The unknowns, which begin with ln(factor), and what is known of their errors.

    Attributes
    ----------
    root : array
        R, for which RᵀR is their inverse covariance in units of their priors.
    spread : array
        S, for which S Sᵀ is their covariance, with what the sweeps' own calibration adds.
    before, after
        Each part's residuals. The nominal model has the fitted losses and leads.
    moved : float
        The last step, in standard errors.
    """

    unknowns: Floats
    root: Floats
    spread: Floats
    before: Sequence[Numbers]
    after: Sequence[Numbers]
    moved: float
    solves: int


class CurveSearch:
    """The first part has every factor. Materials of one name have the same losses in all parts.

    The unknowns are ln(factor), then each part's scale on its mesh's error, then the `extras`.
    """

    def __init__(self, parts: Sequence[Part], backend: Backend) -> None:
        self.parts, self._backend, self._solves = parts, backend, 0
        self._priors, self._asked = parts[0].family.priors, parts[0].family.extras
        self.extras: list[Unknown] = []
        self._stated: dict[str, Sequence[float | None]] = {}
        self._materials: dict[str, Material | None] = {}
        for number, part in enumerate(parts):
            for name in part.groups:
                if name not in self._stated:
                    self._add_losses(part, name)
            part.fitted_thickness = {str(x.owner) for x in self.extras if x.word == LOSSES[3]}
            self._add_leads(part, number)
        self._count, meshes = len(self._priors), np.ones(len(parts))
        self._first_extra = self._count + len(parts)
        centres, widths = ([getattr(x, key) for x in self.extras] for key in ("centre", "prior"))
        self._centres = np.concatenate([np.zeros(self._count), meshes, centres])
        self._widths = np.concatenate(
            [self._priors.uncertainties, mesh_error.COMMON * meshes, widths]
        )

    def run(self) -> CurveSolution:
        """Narrow the smoothing, and then renew the basis until the full model moves nothing."""
        v = self._centres
        self._renew(v)
        nominal = [part.small for part in self.parts]
        for width in WIDTHS[:-1]:
            with stage(f"curve, smoothed over {width:.1%}"):
                for _ in range(1 + _MAX_REPEATS):
                    v = self._step(v, self._smoothing(v, width), 1e-2)
                    if (move := np.abs(v - self._anchor)[: self._count].max()) > _NEAR:
                        self._renew(v)
                    if move < _FAR:
                        break
        with stage("curve"):
            v = self._step(v, self._smoothing(v, 0.0), 1e-3)
            self._renew(v)
            v = self._step(v, self._smoothing(v, 0.0), 1e-3)
            weighings = [self._last_weighing(v, number) for number in range(len(self.parts))]
            for steps in range(_MAX_LAST_STEPS):
                if steps:
                    self._renew(v)
                last, v = v, self._step(v, weighings, 1e-5)
                root, spread = self._errors(v, weighings)
                if (
                    moved := float(np.linalg.norm(root @ ((v - last) / self._widths)))
                ) < SETTLED and steps:
                    break
            if self.extras:  # the losses that suit these factors best, with no allowance
                v = self._step(v, self._smoothing(v, 0.0), 1e-5, first=self._first_extra)
            after = [self._curve(number, v).residuals for number in range(len(self.parts))]
            unchanged = np.where(np.arange(len(v)) < self._first_extra, 0.0, v)
            before = [self._curve(n, unchanged, x).residuals for n, x in enumerate(nominal)]
        return CurveSolution(v, root, spread, before, after, moved, self._solves)

    def losses(self, v: Floats, name: str) -> Floats:
        """As `Material.loss_factors`."""
        own = self._own(v, name)
        values = np.array([value or 0.0 for value in self._stated[name]])
        for block in (0, 2):
            if LOSSES[block] in own:
                values[block] = np.exp(np.clip(own[LOSSES[block]], *np.log(_LOSSES)))
        if LOSSES[3] in own:
            values[3] = values[0] * np.exp(np.clip(own[LOSSES[3]], -10, 10))
        if material := self._materials[name]:
            values[3] = passive_thickness_loss(material, values[0], values[3] or values[0])
            most = material.most_piezo_loss(values)
        else:
            values[3], most = values[0], np.sqrt(values[0] * values[2] / _USUAL_RATIO)
        values[1] = most * np.tanh(own[LOSSES[1]]) if LOSSES[1] in own else values[1]
        values[1] = np.clip(values[1], -most, most)
        return values

    def leads(self, v: Floats, number: int) -> Floats:
        """The farads across a part, and the ohms in series with both."""
        own, circuit = self._own(v, number), self.parts[number].sweep.circuit
        pairs = zip(LEADS, (circuit.fixture_farads, circuit.series_ohms), strict=True)
        return np.array([np.exp(own[word]) if word in own else value for word, value in pairs])

    def mesh_place(self, number: int) -> int:
        """That of a part's scale among the unknowns."""
        return self._count + number

    def poles(self, v: Floats) -> Numbers:
        """μ (1 + i / Q) of the first part's modes, with the error of its mesh."""
        v = np.where(np.arange(len(v)) == self.mesh_place(0), 0.0, v)
        return self._curve(0, v).curve.poles

    def _own(self, v: Floats, owner: str | int) -> dict[str, float]:
        pairs = zip(self.extras, v[self._first_extra :], strict=True)
        return {one.word: value for one, value in pairs if one.owner == owner}

    def _add_losses(self, part: Part, name: str) -> None:
        """One that is stated stays, unless it is a parameter. A curve needs the others too."""
        material = main_material(part.design, name) if part.design and name != REST else None
        stated: Sequence[float | None] = (
            stated_losses(material) if material else [None] * len(LOSSES)
        )
        self._stated[name] = stated
        self._materials[name], is_piezoelectric = (
            material,
            not material or material.is_piezoelectric,
        )
        swept = float(np.median([1 / one.q for one in part.sweep.circuit.branches]))
        usual = max(swept, 10 * _LOSSES[0]), 0.0, _USUAL_TAN_DELTA
        has = True, is_piezoelectric, material is None or material.is_dielectric
        for block, word in enumerate(LOSSES[:3]):
            asked = self._asked.prior(name, word)
            if has[block] and (asked or stated[block] is None):
                centre = 0.0 if block == 1 else np.log(stated[block] or usual[block])
                prior = asked if asked and stated[block] and block != 1 else _UNSTATED
                self.extras.append(Unknown(name, word, centre, prior))
        # A curve that tells c33 from the other stiffnesses also shows its loss.
        has_c33 = ((self._priors.names == name) & (self._priors.properties == "c33")).any()
        is_asked = self._asked.prior(name, LOSSES[3]) or (has_c33 and stated[0] is None)
        if material and is_piezoelectric and is_asked:
            ratio = stated[3] / stated[0] if stated[3] and stated[0] else 1.0
            self.extras.append(Unknown(name, LOSSES[3], np.log(ratio), _THICKNESS_LOSS))

    def _add_leads(self, part: Part, number: int) -> None:
        """A resistance that the sweep's circuit has found is fitted again, on the model."""
        circuit, (cable, leads) = part.sweep.circuit, map(self._asked.prior, LEADS)
        if cable and circuit.fixture_farads:
            self.extras.append(Unknown(number, LEADS[0], np.log(circuit.fixture_farads), cable))
        elif cable and not number:
            raise InputError("the parameter fixture_farads needs a value to start from; state one")
        if leads or circuit.series_ohms > 0:
            ohms = max(circuit.series_ohms, 0.0) or 0.1 / np.abs(part.measured).max()
            self.extras.append(Unknown(number, LEADS[1], np.log(ohms), leads or _UNSTATED))

    def _renew(self, v: Floats) -> None:
        self._anchor, self._solves = v, self._solves + 1
        for part in self.parts:
            part.renew(v, self._backend)
        if design := self.parts[0].family.design_at(self.parts[0].small.anchor):
            for name in set(design.materials) & set(self._materials):
                self._materials[name] = main_material(design, name)

    def _smoothing(self, v: Floats, width: float) -> list[Weighing]:
        return [
            Weighing(part.hz, width, self._curve(number, v).residuals, _LEAST_MISFIT)
            for number, part in enumerate(self.parts)
        ]

    def _last_weighing(self, v: Floats, number: int) -> Weighing:
        """A residual that is alike over many points counts as few.

        A model may miss sharp peaks by more than their width. It would then be bent to hit some of
        them exactly. So the smoothing stays that wide, and each mode may be off by as much.
        Three numbers never give a real material's every Q, so those may be off too.
        """
        part, compared = self.parts[number], self._curve(number, v)
        peaks = [one for one in part.sweep.modes() if one.peak and not one.peak.is_weak]
        own_hz = np.abs(to_hz(compared.curve.poles.real))
        misses = [min(np.abs(own_hz / one.hz - 1).min(), _MOST_MISS) for one in peaks]
        half_width = np.median([0.5 / (one.q or np.inf) for one in peaks])
        miss = rms(np.array(misses))
        width = 2 * miss if miss > half_width else 0.0
        points = independent_points(compared.residuals)
        weighing = Weighing(part.hz, width, compared.residuals, _LEAST_MISFIT, points)
        weighing.allow(compared.modal_errors(*((miss, part.deviations[1]) if width else (0, 0))))
        return weighing

    def _step(
        self, v: Floats, weighings: Sequence[Weighing], tolerance: float, first: int = 0
    ) -> Floats:
        """The unknowns before the `first` stay."""

        def priors(v: Floats) -> tuple[Floats, Floats]:
            return (v - self._centres) / self._widths, np.diag(1 / self._widths)

        strides = np.minimum(self._widths / 2, np.where(self._widths < 1, 0.05, 0.5))
        strides[self._count : self._first_extra] = mesh_error.COMMON
        strides[:first] = 0.0
        return descend(self._trial, v, weighings, priors, strides, tolerance)

    def _trial(self, v: Floats) -> Trial | None:
        x = v[: self._count]
        if np.abs(x).max() > _LARGEST or not self._priors.admit(self._priors.weights(x)):
            return None
        curves = [self._curve(number, v) for number in range(len(self.parts))]
        return Trial([one.residuals for one in curves], lambda: [x.slopes()[0] for x in curves])

    def _curve(self, number: int, v: Floats, small: DrivenModel | None = None) -> _Compared:
        return _Compared(self, number, v, small or self.parts[number].small)

    def _errors(self, v: Floats, weighings: Sequence[Weighing]) -> tuple[Floats, Floats]:
        """A sweep's scales of frequency, coupling and capacitance are uncertain too.

        They are further unknowns here, whose errors pass to the factors that could stand for them.
        """
        jacobians, scales = [], []
        for number, weigh in enumerate(weighings):
            compared = self._curve(number, v)
            by_unknown, by_scale = compared.slopes()
            jacobians.append(weigh(by_unknown) * self._widths)
            scales.append(weigh(by_scale) * self.parts[number].deviations)
        root = np.asarray(np.linalg.qr(np.vstack([*jacobians, np.eye(len(v))]), mode="r"))
        both = np.hstack([np.vstack(jacobians), la.block_diag(*scales)])
        identity = np.eye(both.shape[1])
        whole = np.linalg.qr(np.vstack([both, identity]), mode="r")
        spread = la.solve_triangular(whole, identity)[: len(v)]
        return root, self._widths[:, None] * spread


class _Compared:
    """One part's curve at some unknowns, as its analyser would have seen it."""

    def __init__(self, search: CurveSearch, number: int, v: Floats, small: DrivenModel) -> None:
        self._search, self._number, self._v = search, number, v
        self._part = part = search.parts[number]
        values, self._iw = self._extras(v), 2j * np.pi * part.hz
        weights = part.family.priors.weights(v[part.places])
        self._mesh = float(v[search.mesh_place(number)])
        self.curve = DrivenCurve(small, weights, values[:-2].reshape(-1, 4), part.hz, self._mesh)
        self._own = self._iw * self.curve.farads / part.sweep.fraction
        self._across = self._own + self._iw * values[-2]
        self._whole = self._across / (1 + values[-1] * self._across)
        self.residuals = log_ratio(self._whole, part.measured)

    def slopes(self) -> tuple[Numbers, Numbers]:
        """By the unknowns, and by the logarithms of the frequency, the coupling and the level."""
        part, v, (by_weight, by_loss, by_scale) = self._part, self._v, self.curve.slopes()
        passed = self._whole / self._across**2
        by_loss = by_loss.reshape(-1, len(passed)) * self._own * passed
        by_extra = np.vstack([by_loss, self._iw * passed, -self._whole])
        jacobian = by_extra.T @ slopes_of(self._extras, v)
        by_factor = by_weight.T @ part.family.priors.weight_slopes(v[part.places])
        jacobian[:, part.places] = by_factor * (self._own * passed)[:, None]
        jacobian[:, self._search.mesh_place(self._number)] = by_scale[0] * self._own * passed
        return jacobian, (np.vstack([by_scale[1:], np.ones(len(passed))]) * self._own * passed).T

    def modal_errors(self, frequency: float, coupling: float) -> Numbers:
        """What these relative errors in each mode, and its mesh's, do to the residuals: columns."""
        by_frequency, by_coupling, by_loss = self.curve.modal_slopes()
        mesh = self._mesh * self.curve.mesh_errors()[:, None]
        real = [
            np.hypot(frequency, mesh_error.OWN * mesh) * by_frequency,
            np.hypot(coupling, mesh_error.COUPLING * mesh) * by_coupling,
        ]
        slopes = np.vstack([*real, _MODAL_LOSS * by_loss, 1j * _MODAL_PHASE * by_coupling])
        return np.asarray((slopes * self._own * self._whole / self._across**2).T)

    def _extras(self, v: Floats) -> Floats:
        losses = [self._search.losses(v, name) for name in self._part.groups]
        return np.concatenate([*losses, self._search.leads(v, self._number)])


def slopes_of(function: Callable[[Floats], Floats], v: Floats) -> Floats:
    """By differences, for the cheap and smooth functions from the unknowns to losses and leads."""
    step, value = 1e-7, function(v)
    return np.column_stack([function(v + one) - value for one in step * np.eye(len(v))]) / step
