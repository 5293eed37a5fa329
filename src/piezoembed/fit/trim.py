"""The value of one parameter that brings a mode to a frequency, and its standard error.

The search runs on the fitted model without its update. What was embedded stays as a factor on
the mode's frequency. So a measured mode starts at its measurement, and only the change is
predicted.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from piezoembed.arrays import Floats
from piezoembed.doubts import RunWarning, collecting, repeat, warn
from piezoembed.errors import InputError, suggest
from piezoembed.fem import Material, PointMass, Spring
from piezoembed.fem.design import Design
from piezoembed.fem.values import positive
from piezoembed.fit.dimension import Stretch
from piezoembed.fit.family import Assembled
from piezoembed.fit.history import History, fitted_logarithms, history_of
from piezoembed.fit.parameter import Parameter, is_extra
from piezoembed.measure.values import FREQUENCY
from piezoembed.model import Model, Modes, Step, to_hz
from piezoembed.model.losses import same_frequency
from piezoembed.progress import stage
from piezoembed.response.kept import mode_of
from piezoembed.solve import MAX_MODES, Backend, ModalSolver
from piezoembed.updating.carried import LEANING, novelty, warn_of_leaning

_WIDEST, _WIDEST_ATTACHED = 4.0, 1e3
"""The most by which a trim multiplies or divides a value; and a mass or a spring."""
_STRIDES = 4
"""The least number of steps in which the search goes that far."""
_MAX_SOLVES = 24
_FLAT = 1e-8
_CLOSE = 3e-4
"""A last step of ln(factor) that needs no solve, since it errs only by its square."""
_LOW_MODES = 12
"""A mode below this place is found from the bottom of the spectrum, which is quicker."""
_NEARBY = 6, 24, 96
_SAME_SHAPE, _CLEAR_SHAPE, _UNSPLIT = 0.5, 0.8, 0.99
_TANGENT_STEP = 1e-4
_USUAL_ERROR = 0.015
"""Of a model's frequencies, from faults that its fit did not show."""


@dataclass(frozen=True)
class Trim:
    """The value of a parameter that brings a mode to a frequency.

    Attributes
    ----------
    parameter : str
    mode, before_hz, hz
        The mode, counted from 0, its frequency in the model, and the one that it is brought to.
    factor, standard_error, before_factor : float
        The factor on the nominal value that does so, its error, and the factor that the model has.
    size, before_size, unit
        The same as a length in the mesh's unit, a mass or a stiffness. None for a material.
    change, change_error : float or None
        What to add to the part's present size, so a cut is negative, and its standard error.
    hz_per_percent : float
        How far the frequency then moves if the value is 1% larger.
    hz_error : float
        The standard error of the frequency that the part has after exactly this change.
    mode_after : int or None
        The mode's number after the change, if it is known.
    mac : float
        How alike its shapes are before and after.
    warnings : tuple of RunWarning
    """

    parameter: str
    mode: int
    before_hz: float
    hz: float
    factor: float
    standard_error: float
    before_factor: float
    size: float | None
    before_size: float | None
    unit: str
    change: float | None
    change_error: float | None
    hz_per_percent: float
    hz_error: float
    mode_after: int | None
    mac: float
    warnings: tuple[RunWarning, ...]

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with modes counted from 1."""
        after = None if self.mode_after is None else self.mode_after + 1
        warnings = [one.to_dict() for one in self.warnings]
        return asdict(self) | {"mode": self.mode + 1, "mode_after": after, "warnings": warnings}

    def __repr__(self) -> str:
        factor = f"{self.parameter} × {self.factor:.5g} ± {self.standard_error:.2g}"
        return f"<Trim: {factor} moves {self.before_hz:.6g} to {self.hz:.6g} Hz>"


def trim(
    model: Model, parameter: str | Parameter, mode: int, hz: float, *, backend: Backend = "auto"
) -> Trim:
    """The value of a dimension or another parameter that brings a mode to a frequency.

    The mode is followed by its shape, in the model's present state of the electrodes. The errors
    take in the covariance of the fit, the measurement of the mode, and the model's own error.

    Parameters
    ----------
    parameter : str or Parameter
        The name of a fitted parameter, a mass or a spring, or a material and its property, as in
        "steel density". A dimension that was not fitted is a `Parameter`, whose `between` is on
        the mesh as it was drawn.
    mode : int
        Counted from 0.
    """
    history = history_of(model, "a trim")
    hz = positive(hz, "hz")
    if isinstance(mode, bool) or not (isinstance(mode, Integral) and 0 <= mode < MAX_MODES):
        raise InputError(f"mode must be the number of a mode, not {mode!r:.40}")
    parameters, place = _with_parameter(history, parameter)
    models = _Models(history.nominal, parameters, model, backend)
    start = np.zeros(len(parameters))
    start[: len(history.parameters)] = fitted_logarithms(model, history)
    with collecting() as warnings:
        repeat(model.warnings)
        present = mode_of(model, int(mode), backend)
        if present.rigid[0]:
            raise InputError(f"{present.name(0)} is a rigid-body mode; choose an elastic one")
        with stage("trimming"):
            before_hz = float(present.hz[0])
            shape = present.shapes[:, 0]
            first = models.follow(model.with_update(None), start, shape, before_hz, int(mode))
            if first is None:
                raise InputError(f"the update has mixed {present.name(0)} with other modes")
            last, slope = _search(models, first, place, hz / before_hz, present)
            goal = last.logarithms.copy()
            goal[place] += np.log(hz / before_hz * first.hz / last.hz) / slope
            anchor = _anchor(model, history, models, first, before_hz)
            errors = _errors(history, models, anchor, first, last, (place, slope), before_hz)
        if last.mac < _CLEAR_SHAPE:
            warn(
                "mode",
                f"{present.name(0)} changes its shape in this trim (MAC {last.mac:.2f}), as it "
                "does beside another mode; look at the modes of the trimmed part",
            )
    before, after = np.exp([start[place], goal[place]]).tolist()
    sizes, unit = _sizes(models, place, [start, goal])
    per_factor = _sizes(models, place, [0 * start])[0][0] if sizes else None
    return Trim(
        parameter=str(models.family.parameters[place]),
        mode=int(mode),
        before_hz=before_hz,
        hz=hz,
        factor=after,
        standard_error=errors.factor(after, 0.0),
        before_factor=before,
        size=sizes[1] if sizes else None,
        before_size=sizes[0] if sizes else None,
        unit=unit,
        change=sizes[1] - sizes[0] if sizes else None,
        change_error=per_factor and per_factor * errors.factor(after, before),
        hz_per_percent=hz * errors.slope / 100,
        hz_error=hz * errors.frequency,
        mode_after=last.number if last.number >= 0 else None,
        mac=last.mac,
        warnings=tuple(warnings),
    )


def _with_parameter(history: History, wanted: str | Parameter) -> tuple[list[Parameter], int]:
    """The fitted parameters, with this one after them if it is none of those; and its place."""
    fitted, design = list(history.parameters), history.nominal
    if isinstance(wanted, str):
        wanted = _named(wanted.strip(), fitted, design)
    if not isinstance(wanted, Parameter):
        raise InputError(f"parameter is a name or a Parameter, not {wanted!r:.60}")
    if is_extra(wanted) or wanted.property.casefold() == "all":
        raise InputError(f"{wanted} is no single value that moves a frequency; name a constant")
    (wanted,) = Assembled(design, [wanted]).parameters
    for place, one in enumerate(fitted):
        if one.name == wanted.name and (
            one.property == wanted.property or _is_attached(design, one)
        ):
            if (one.dimension, one.between) != (wanted.dimension, wanted.between):
                raise InputError(
                    f"the fit has another dimension called {one.name!r}; give its name alone, or "
                    "give this one a name of its own"
                )
            return fitted, place
    return [*fitted, wanted], len(fitted)


def _named(text: str, fitted: Sequence[Parameter], design: Design) -> Parameter:
    same = [one for one in fitted if text.casefold() == str(one).casefold()]
    same = same or [one for one in fitted if text.casefold() == one.name.casefold()]
    if len(same) == 1:
        return same[0]
    parts = {name.casefold(): name for name in design.parts}
    name, _, word = (text, "", "") if text.casefold() in parts else text.rpartition(" ")
    if name.casefold() not in parts:
        known = [*map(str, fitted), *(x for x in design.parts if x not in design.materials)]
        raise InputError(
            f"the model has no parameter {text!r:.60}; {suggest(text, known)}. A dimension that "
            "was not fitted needs its direction: --dimension, or in Python a Parameter"
        )
    return Parameter(parts[name.casefold()], word)


def _is_attached(design: Design, one: Parameter) -> bool:
    return not one.dimension and not isinstance(design.pieces(one.name)[0], Material)


class _State(NamedTuple):
    """The mode on a model without an update. `mac` is with the shape that it was followed from."""

    logarithms: Floats
    model: Model
    shape: Floats
    hz: float
    number: int
    mac: float


class _Models:
    """Those of a design at any ln(factors), with the electrodes and rigid modes of `like`."""

    def __init__(
        self, design: Design, parameters: Sequence[Parameter], like: Model, backend: Backend
    ) -> None:
        self.family, self._like, self.backend = Assembled(design, parameters), like, backend

    def admit(self, logarithms: Floats) -> bool:
        return self.family.priors.admit(self.family.priors.weights(logarithms))

    def at(self, logarithms: Floats) -> Model:
        design = self.family.design_at(self.family.priors.weights(logarithms))
        model = design.model(quiet=True).with_floating(self._like.dofs.electrodes)
        return model.with_rigid_modes(self._like.rigid_modes)

    def near(self, model: Model, hz: float, count: int, number: int = -1) -> Modes:
        """Elastic modes near a frequency. `number` is that of the one to expect there, if known."""
        is_low = 0 <= number < _LOW_MODES
        count = min(number + count // 2 if is_low else count, int(model.massive.sum()))
        with (
            collecting(pass_on=False),  # a trial's doubts are not the result's
            ModalSolver(model, self.backend, with_residuals=False) as solver,
        ):
            modes = solver.find(count, near_hz=None if is_low else hz)
        return modes[np.flatnonzero(~modes.rigid)]

    def follow(
        self, model: Model, logarithms: Floats, shape: Floats, hz: float, number: int
    ) -> _State | None:
        """The mode that is most like a shape, looked for near a frequency; None if none is."""
        inertia = model.mass @ shape
        for count in _NEARBY:
            modes = self.near(model, hz, count, number)
            parts = modes.shapes.T @ inertia / np.sqrt(shape @ inertia)
            twins = same_frequency(modes.hz, modes.hz)
            macs = twins @ parts**2
            if len(modes) and macs.max() >= _SAME_SHAPE:
                best = int(macs.argmax())
                own = modes.shapes @ (twins[best] * parts)
                found = float(modes.hz[best]), int(modes.indices[best]), min(float(macs[best]), 1.0)
                return _State(logarithms, model, own, *found)
            if (parts**2).sum() > 1 - _SAME_SHAPE:  # no further mode can have enough of it
                break
        return None

    def slope(self, state: _State, place: int) -> float:
        """∂ ln f / ∂ ln(factor), from the Rayleigh quotient, which is stationary in the shape."""
        shape, step = state.shape, _TANGENT_STEP * np.eye(len(state.logarithms))[place]
        # A fixed shape on moved nodes shears a slender part, which a central difference cancels.
        is_central = place in self.family.dimensions
        far = self.at(state.logarithms + step)
        near = self.at(state.logarithms - step) if is_central else state.model
        value = (2 * np.pi * state.hz) ** 2
        stiffer = shape @ ((far.sparse_stiffness - near.sparse_stiffness) @ shape) / value
        heavier = shape @ ((far.sparse_mass - near.sparse_mass) @ shape)
        span = 2 * _TANGENT_STEP if is_central else np.expm1(_TANGENT_STEP)
        return float((stiffer - heavier) / (shape @ (state.model.mass @ shape)) / (2 * span))


def _search(
    models: _Models, first: _State, place: int, ratio: float, present: Modes
) -> tuple[_State, float]:
    """A state close to the goal, and its slope.

    This is Newton's method on ln f against ln(factor), which bisects once it has passed the goal.
    """
    parameter, name = models.family.parameters[place], present.name(0)
    widest = np.log(_WIDEST_ATTACHED if _is_attached(models.family.design, parameter) else _WIDEST)
    start, goal = first.logarithms[place], first.hz * ratio
    noise = 0.0 if present.uncertainties is None else float(present.uncertainties[0])
    state, sides, stride, heading = first, {}, widest / _STRIDES, 0.0
    problem = "it mixes with another mode there"
    for _ in range(_MAX_SOLVES):
        miss, here = np.log(goal / state.hz), state.logarithms[place]
        if present.multiplicities[0] > 1 and state.mac < _UNSPLIT and _has_split(models, state):
            raise InputError(
                f"{name} is one of {present.multiplicities[0]} modes with that frequency, which "
                f"{parameter} moves apart, so it is not clear which is meant; trim the model of a "
                "part in which they differ"
            )
        sides[miss > 0], slope = here, models.slope(state, place)
        if abs(slope) < _FLAT:
            problem = "the mode does not depend on it there"
            break
        if abs(miss) <= max(_CLOSE * abs(slope), noise):
            return state, slope
        there = here + np.clip(miss / slope, -stride, stride)
        if len(sides) == 2:
            low, high = sorted(sides.values())
            if high - low < abs(miss / slope) / 100:  # the frequency jumps from one to the other
                break
            there = there if low < there < high else (low + high) / 2
        elif heading * (there - here) < 0:
            problem = "the frequency turns back there"
            break
        elif abs(here - start) >= widest * (1 - _FLAT):
            problem = "a trim goes no further"
            break
        there, heading = np.clip(there, start - widest, start + widest), there - here
        logarithms = np.where(np.arange(len(first.logarithms)) == place, there, first.logarithms)
        expected, found = state.hz * np.exp(slope * (there - here)), None
        if is_possible := models.admit(logarithms):
            found = models.follow(
                models.at(logarithms), logarithms, first.shape, expected, state.number
            )
        if found is not None:
            state = found
        elif (stride := abs(there - here) / 2) < widest / 100:
            problem = "it loses its shape there" if is_possible else "no material lies beyond"
            break
    to_present = present.hz[0] / first.hz
    raise InputError(
        f"{parameter} cannot bring {name} to {goal * to_present:.6g} Hz. With a factor of "
        f"{np.exp(state.logarithms[place]):.4g} it has {state.hz * to_present:.6g} Hz, and "
        f"{problem}. Check the mode and the frequency, or trim another parameter"
    )


def _has_split(models: _Models, state: _State) -> bool:
    return bool(_among(state.hz, models.near(state.model, state.hz, _NEARBY[0]).hz).sum() == 1)


class _Anchor(NamedTuple):
    """The mode where the most is known of it: on the part as it was tested.

    `error` is the relative one of its measurement, or else of its prediction; None with neither.
    """

    models: _Models
    state: _State
    is_measured: bool
    error: float | None


def _anchor(model: Model, history: History, models: _Models, first: _State, hz: float) -> _Anchor:
    """`hz` is the mode's frequency with the update."""
    steps = model.update.steps if model.update else ()
    reached = [x for step in steps if not step.carried for x in _measured_hz(step, before=False)]
    state, is_measured = first, bool(_among(hz, reached).any())
    if history.tested is not None and not is_measured:
        count = len(history.parameters)
        parameters, logarithms = history.parameters, first.logarithms[:count]
        models = _Models(history.tested, parameters, model.with_rigid_modes(None), models.backend)
        tested = models.at(logarithms)
        modes = models.near(tested, first.hz, _NEARBY[1], first.number)
        best = int(_nodal_macs(first, tested, modes.shapes).argmax())
        state = _State(logarithms, tested, modes.shapes[:, best], float(modes.hz[best]), -1, 1.0)
        if steps and steps[0].carried:
            is_measured = bool(_among(state.hz, _measured_hz(steps[0], before=True)).any())
    known = np.reshape(history.measured if is_measured else history.predicted, (-1, 2))
    errors = known[_among(state.hz, known[:, 0], 1e-3), 1]
    error = float(errors.max()) if errors.size else FREQUENCY if is_measured else None
    return _Anchor(models, state, is_measured, error)


def _measured_hz(step: Step, before: bool) -> list[float]:
    """The resonances and antiresonances that a step was given, before it or after it."""
    listed = [one for own in step.antiresonances for one in own if one.target_hz]
    resonances = to_hz(step.eigenvalues if before else step.targets).tolist()
    return [*resonances, *(one.before_hz if before else one.after_hz for one in listed)]


def _among(hz: float, others: Any, tolerance: float = 1e-5) -> Any:
    return np.abs(np.asarray(others, float) - hz) <= tolerance * hz


def _nodal_macs(state: _State, model: Model, shapes: Floats) -> Floats:
    """Of a mode with those of a model that has the same mesh, and perhaps other rows."""
    assert model.geometry is not None and model.geometry.nodal_masses is not None
    nodes = np.unique(np.concatenate([one.ravel() for one in model.geometry.cells.values()]))
    weights = np.sqrt(np.abs(model.geometry.nodal_masses[nodes]))[:, None, None]
    own, others = (
        (weights * owner.nodal_values(vectors)[nodes, :3]).reshape(-1, vectors.shape[1])
        for owner, vectors in ((state.model, state.shape[:, None]), (model, shapes))
    )
    return np.asarray((own.T @ others)[0] ** 2 / (own**2).sum() / (others**2).sum(axis=0))


@dataclass(frozen=True)
class _Errors:
    """ln f after the trim errs by `gradient` times the errors of ln(factors), and by `own`."""

    covariance: Floats
    gradient: Floats
    own: float
    slope: float
    place: int

    @property
    def frequency(self) -> float:
        return float(np.sqrt(self.gradient @ self.covariance @ self.gradient + self.own**2))

    def factor(self, after: float, before: float) -> float:
        """The standard error of the factor `after` less the fitted one, `before`."""
        gradient = -after * self.gradient / self.slope
        gradient[self.place] += after - before
        own = after * self.own / self.slope
        return float(np.sqrt(gradient @ self.covariance @ gradient + own**2))


def _errors(
    history: History,
    models: _Models,
    anchor: _Anchor,
    first: _State,
    last: _State,
    trimmed: tuple[int, float],
    hz: float,
) -> _Errors:
    """A measurement corrects the model's errors for as far as the mode stays what it was.

    `trimmed` is the parameter's place and slope, and `hz` the frequency of `first` with the update.
    """
    count, size = len(history.parameters), len(last.logarithms)
    place, slope = trimmed
    slopes = np.array([slope if one == place else models.slope(last, one) for one in range(size)])
    at_anchor = np.array([anchor.models.slope(anchor.state, one) for one in range(count)])
    mac = float(_nodal_macs(last, anchor.state.model, anchor.state.shape[:, None])[0])
    # A cut that makes up for a tool leaves the frequency, but the errors of the two do not cancel.
    shifts = np.diff(np.log([anchor.state.hz, first.hz, last.hz]))
    distance, embedded = float(novelty(mac, np.hypot(*shifts))), hz / first.hz
    correction = abs(float(np.log(embedded)))
    if correction * distance > LEANING:
        warn_of_leaning(last.hz * embedded, correction, correction * distance)
    scatter = max(_USUAL_ERROR, history.correction, correction)
    gradient, own = slopes.copy(), scatter
    if anchor.error is not None and mac >= _SAME_SHAPE:
        variance = anchor.error**2
        if anchor.is_measured:
            gradient[:count] -= at_anchor
        else:  # the prediction's error has the share of the factors in it
            variance = max(variance - at_anchor @ history.covariance @ at_anchor, 0.0)
        own = float(np.sqrt(variance + (scatter * distance) ** 2))
    covariance = np.pad(history.covariance, (0, size - count))
    return _Errors(covariance, gradient, own, slope, place)


def _sizes(models: _Models, place: int, points: Sequence[Floats]) -> tuple[list[float], str]:
    """The parameter's value at each of these ln(factors), and its unit. A material has none."""
    family = models.family
    one, definition = family.parameters[place], family.design.definition
    if not one.dimension:
        pieces, factors = family.design.pieces(one.name), np.exp(points)[:, place]
        if all(isinstance(piece, PointMass) for piece in pieces):
            total, unit = sum(piece.kg for piece in pieces), "kg"
        elif len(pieces) == 1 and isinstance(pieces[0], Spring):
            total, unit = np.max(pieces[0].stiffness), "N/m"
        else:
            return [], ""
        return (factors * total).tolist() if total else [], unit if definition.unit else ""
    axis = np.eye(3)[0 if one.dimension == "radius" else "xyz".index(one.dimension)]
    mesh = definition.mesh
    drawn = float(np.linalg.norm(Stretch(one, definition)(mesh.points[mesh.used]), axis=1).max())
    lowest = 0.0 if one.dimension == "radius" else (mesh.points[mesh.used] @ axis).min()
    ends = np.outer((one.between or [lowest])[0] + np.array([0.0, drawn]), axis)
    # Another dimension may stretch the same slab.
    shares = np.zeros(len(family.parameters))
    for other in family.dimensions:
        moves = Stretch(family.parameters[other], definition)(ends) @ axis
        shares[other] = moves[1] - moves[0]
    return [float(drawn + shares @ np.expm1(x)) for x in points], definition.unit or ""
