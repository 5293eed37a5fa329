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
from piezoembed.fit.model_error import usual_scatter
from piezoembed.fit.parameter import Parameter, is_extra
from piezoembed.fit.variants import NEARBY, SAME_SHAPE, VariantMode, Variants
from piezoembed.measure.values import FREQUENCY
from piezoembed.model import Model, Modes, Step, to_hz
from piezoembed.progress import stage
from piezoembed.response.kept import mode_of
from piezoembed.solve import MAX_MODES, Backend
from piezoembed.updating.carried import LEANING, novelty, warn_of_leaning

_WIDEST, _WIDEST_ATTACHED = 4.0, 1e3
"""The most by which a trim multiplies or divides a value; and a mass or a spring."""
_STRIDES = 4
"""The least number of steps in which the search goes that far."""
_MAX_SOLVES = 24
_FLAT = 1e-8
_CLOSE = 3e-4
"""A last step of ln(factor) that needs no solve, since it errs only by its square."""
_CLEAR_SHAPE, _UNSPLIT = 0.8, 0.99


@dataclass(frozen=True)
class Trim:
    """The value of a parameter that brings a mode to a frequency.

    Attributes
    ----------
    parameter : str
    mode, before_hz, hz
        The mode, counted from 0, its frequency, and the one that it is brought to. A mode that was
        not measured starts at the fit's prediction, which allows for the error of the mesh.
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
    models = Variants(history.nominal, parameters, model, backend)
    start = np.zeros(len(parameters))
    start[: len(history.parameters)] = fitted_logarithms(model, history)
    with collecting() as warnings:
        repeat(model.warnings)
        present = mode_of(model, int(mode), backend)
        if present.rigid[0]:
            raise InputError(f"{present.name(0)} is a rigid-body mode; choose an elastic one")
        with stage("trimming"):
            own_hz, shape = float(present.hz[0]), present.shapes[:, 0]
            first = models.follow(model.with_update(None), start, shape, own_hz, int(mode))
            if first is None:
                raise InputError(f"the update has mixed {present.name(0)} with other modes")
            anchor = _anchor(model, history, models, first, own_hz)
            before_hz = own_hz * anchor.correction
            last, slope = _search(models, first, place, (before_hz, hz), present)
            goal = last.logarithms.copy()
            goal[place] += np.log(hz / before_hz * first.hz / last.hz) / slope
            errors = _errors(history, models, anchor, first, last, (place, slope), own_hz)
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


def _search(
    models: Variants, first: VariantMode, place: int, hz: tuple[float, float], present: Modes
) -> tuple[VariantMode, float]:
    """A state close to the goal, and its slope. `hz` is the part's frequency now, and the goal.

    This is Newton's method on ln f against ln(factor), which bisects once it has passed the goal.
    """
    parameter, name = models.family.parameters[place], present.name(0)
    widest = np.log(_WIDEST_ATTACHED if _is_attached(models.family.design, parameter) else _WIDEST)
    start, goal = first.logarithms[place], first.hz * hz[1] / hz[0]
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
        if abs(miss) <= max(_CLOSE * abs(slope), 2 * state.noise):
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
    raise InputError(
        f"{parameter} cannot bring {name} to {hz[1]:.6g} Hz. With a factor of "
        f"{np.exp(state.logarithms[place]):.4g} it has {state.hz * hz[1] / goal:.6g} Hz, and "
        f"{problem}. Check the mode and the frequency, or trim another parameter"
    )


def _has_split(models: Variants, state: VariantMode) -> bool:
    return bool(_among(state.hz, models.near(state.model, state.hz, NEARBY[0]).hz).sum() == 1)


class _Anchor(NamedTuple):
    """The mode where the most is known of it: on the part as it was tested.

    `error` is the relative one of its measurement, or else of its prediction; None with neither.
    `correction` is the factor by which that prediction takes the mesh's error off the frequency.
    """

    models: Variants
    state: VariantMode
    is_measured: bool
    error: float | None = None
    correction: float = 1.0


def _anchor(
    model: Model, history: History, models: Variants, first: VariantMode, hz: float
) -> _Anchor:
    """`hz` is the mode's frequency with the update."""
    steps = model.update.steps if model.update else ()
    reached = [x for step in steps if not step.carried for x in _measured_hz(step, before=False)]
    state, is_measured = first, bool(_among(hz, reached).any())
    if history.tested is not None and not is_measured:
        count = len(history.parameters)
        parameters, logarithms = history.parameters, first.logarithms[:count]
        models = Variants(history.tested, parameters, model.with_rigid_modes(None), models.backend)
        tested = models.at(logarithms)
        modes = models.near(tested, first.hz, NEARBY[1], first.number)
        macs = _nodal_macs(first, tested, modes.shapes)
        best = int(macs.argmax())
        state = VariantMode.of(logarithms, tested, modes[best], macs[best])
        if steps and steps[0].carried:
            is_measured = bool(_among(state.hz, _measured_hz(steps[0], before=True)).any())
    if is_measured:
        errors = [error for at, error in history.measured if _among(state.hz, at, 1e-3)]
        return _Anchor(models, state, True, max(errors, default=FREQUENCY))
    if state.mac >= SAME_SHAPE and tuple(history.floating) == model.dofs.electrodes:
        for number, predicted, error in history.predicted:
            if number == state.number:
                return _Anchor(models, state, False, error / predicted, predicted / state.hz)
    return _Anchor(models, state, False)


def _measured_hz(step: Step, before: bool) -> list[float]:
    """The resonances and antiresonances that a step was given, before it or after it."""
    listed = [one for own in step.antiresonances for one in own if one.target_hz]
    resonances = to_hz(step.eigenvalues if before else step.targets).tolist()
    return [*resonances, *(one.before_hz if before else one.after_hz for one in listed)]


def _among(hz: float, others: Any, tolerance: float = 1e-5) -> Any:
    return np.abs(np.asarray(others, float) - hz) <= tolerance * hz


def _nodal_macs(state: VariantMode, model: Model, shapes: Floats) -> Floats:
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
    models: Variants,
    anchor: _Anchor,
    first: VariantMode,
    last: VariantMode,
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
    scatter = max(usual_scatter("hz"), history.correction, correction)
    gradient, own = slopes.copy(), scatter
    if anchor.error is not None and mac >= SAME_SHAPE:
        variance = anchor.error**2
        if anchor.is_measured:
            gradient[:count] -= at_anchor
        else:  # the prediction's error has the share of the factors in it
            variance = max(variance - at_anchor @ history.covariance @ at_anchor, 0.0)
        own = float(np.sqrt(variance + (scatter * distance) ** 2))
    covariance = np.pad(history.covariance, (0, size - count))
    own = float(np.linalg.norm([own, first.noise, last.noise]))
    return _Errors(covariance, gradient, own, slope, place)


def _sizes(models: Variants, place: int, points: Sequence[Floats]) -> tuple[list[float], str]:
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
