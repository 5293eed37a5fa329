"""`Basis`: the modes and the electrodes' response that an update needs, from one factorization."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, TypeVar

import numpy as np

from piezoembed.arrays import Ints
from piezoembed.doubts import collecting, repeat
from piezoembed.errors import InputError
from piezoembed.fem.losses import MaterialLosses
from piezoembed.measure import Measurements, Sweep
from piezoembed.model import Model, Modes, Sensor
from piezoembed.response.material_losses import losses_in_modes
from piezoembed.response.modal import ModalSum
from piezoembed.response.ports import Ports, has_return_path, usual_electrode
from piezoembed.response.reduction import TOLERANCE, superpose
from piezoembed.solve import MAX_MODES, Backend, ModalSolver, expected_count
from piezoembed.solve.estimate import Estimate
from piezoembed.updating.polish import adopt

Result = TypeVar("Result")

NEAR = 0.1
"""The relative distance within which a mode is near a frequency."""
DRAWN = 1e-2
"""The accuracy of a response that is enough for a picture."""
ABOVE_THE_MODES = 1.15
"""A picture, and the level of a sweep, reach this far above what was measured."""
_FEWEST, _BEYOND = 12, 4
_FARTHEST, _MARGIN = 2.5, 1.2
"""A guess reaches this many times as far as the known modes, and aims this much too high."""
_MOST_FROM_THE_BOTTOM = 100
"""If the frequencies lie higher than this many modes, the search goes to them."""
_MOST_DRAWN = 4
_STEPS, _ROWS_TO_SOLVE = (20, 200), 2_000_000
"""The smaller a model, the more solves a picture can be given."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ModeSearch:
    """How the modes are found, as under ``[solve]`` in a job.

    `given` modes take the place of the search. `from_bottom` keeps it from leaving out the lowest.
    It starts from a `guess`, which a large mesh otherwise gets from its own estimate.
    """

    backend: Backend = "auto"
    driver: str = "auto"
    modes: int | None = None
    near_hz: float | None = None
    band_hz: Sequence[float] | None = None
    check_complete: bool = True
    given: Modes | None = None
    polish: bool = True
    from_bottom: bool = False
    guess: Estimate | None = None

    def __post_init__(self) -> None:
        if self.from_bottom and (
            self.near_hz or (self.band_hz or [0])[0] or self.given is not None
        ):
            raise InputError(
                "a fit solves for the modes from the lowest up, so it cannot go with near_hz, a "
                "band above 0 Hz or given modes"
            )


@dataclass(frozen=True)
class Needs:
    """What some measurements ask of a basis. It can be said before the model is built.

    Attributes
    ----------
    named : mapping
        The modes that are named by number, each with its measured frequency.
    span_hz, widest_hz
        The modes must span the former, and reach the latter unless that takes very many.
    electrodes
        Those whose response must be exact. None stands for the model's usual one.
    sensors
        Those of strokes.
    exact_hz
        Up to where it must be exact. Values over `most_exact` times the highest mode's frequency
        are passed over, so that one wild case does not stall a batch.
    drawn_hz, has_curve
        The band of a picture of the response, and whether a sweep is compared with it.
    """

    named: Mapping[int, float] = field(default_factory=dict)
    span_hz: tuple[float, ...] = ()
    widest_hz: float = 0.0
    electrodes: tuple[str | None, ...] = ()
    sensors: tuple[Sensor, ...] = ()
    exact_hz: tuple[float, ...] = ()
    most_exact: float = np.inf
    drawn_hz: tuple[float, ...] = ()
    has_curve: bool = False

    @classmethod
    def of(cls, measured: Measurements, frequency_limit: float) -> Self:
        sweep = measured.sweep
        if sweep and not measured.modes:  # it is not resolved yet
            own = sweep.capacitance()
            capacitances = [*measured.capacitances, *([own] if own else [])]
            measured = replace(measured, modes=sweep.modes(), capacitances=capacitances)
        modes, highest_hz = measured.modes, measured.highest_hz
        loose = [one.hz for one in modes if not one.is_named]
        around = [(hz, min(frequency_limit, NEAR)) for hz in loose]
        around += [(one.near_hz, 0.0) for one in modes if one.near_hz]
        around += [(one.strongest_near_hz, NEAR) for one in modes if one.strongest_near_hz]
        electrodes: list[str | None] = [*measured.electrodes]
        if not all(one.electrodes for one in modes) or None in measured.driven:
            electrodes.append(None)
        drawn = [0.8 * one.hz for one in modes] + [ABOVE_THE_MODES * highest_hz]
        if sweep:
            drawn += [float(sweep.curve.hz[0]), compared_hz(measured)]
        return cls(
            named={one.mode: one.hz for one in modes if one.mode is not None},
            span_hz=_ends(hz * (1 + side * width) for hz, width in around for side in (-1, 1)),
            widest_hz=(1 + frequency_limit) * max(loose, default=0.0),
            electrodes=tuple(electrodes),
            sensors=tuple(one.stroke.sensor for one in modes if one.stroke),
            exact_hz=(highest_hz * _headroom(sweep),),
            drawn_hz=_ends(drawn),
            has_curve=sweep is not None,
        )

    @classmethod
    def of_all(cls, each: Sequence[Needs]) -> Self:
        """What serves every one of these."""
        return cls(
            named={mode: hz for one in each for mode, hz in one.named.items()},
            span_hz=_ends(hz for one in each for hz in one.span_hz),
            widest_hz=max((one.widest_hz for one in each), default=0.0),
            electrodes=tuple(dict.fromkeys(name for one in each for name in one.electrodes)),
            sensors=tuple({x.name: x for one in each for x in one.sensors}.values()),
            exact_hz=tuple(hz for one in each for hz in one.exact_hz),
            drawn_hz=_ends(hz for one in each for hz in one.drawn_hz),
            has_curve=any(one.has_curve for one in each),
        )

    def exact_electrodes(self, model: Model) -> list[str]:
        names = dict.fromkeys(name or model.drive_electrode for name in self.electrodes)
        return [name for name in names if name and name in model.states]

    def highest_exact_hz(self, modes: Modes) -> float:
        limit = self.most_exact * (np.abs(modes.hz).max() or 1.0)
        return max((hz for hz in self.exact_hz if hz <= limit), default=0.0)

    def are_named_among(self, numbers: Ints) -> bool:
        """Whether every named mode is there that a search from the lowest one could reach."""
        return numbers[0] != 0 or all(x in numbers or x >= MAX_MODES for x in self.named)

    def are_spanned_by(self, modes: Modes) -> bool:
        if not self.span_hz:
            return True
        low, high = self.span_hz
        from_bottom = modes.indices[0] == 0
        if from_bottom and 2 * len(modes) <= _MOST_FROM_THE_BOTTOM:
            high = max(high, self.widest_hz)
        return bool(high <= modes.hz.max() and (from_bottom or modes.hz.min() <= low))


def compared_hz(measured: Measurements) -> float:
    """Up to where a model is compared with the sweep: its end, or twice the highest mode."""
    assert measured.sweep is not None
    return min(float(measured.sweep.curve.hz[-1]), 2 * measured.highest_hz)


def _headroom(sweep: Sweep | None) -> float:
    """A conductance does not show its antiresonances, which lie this far up at most."""
    if sweep is None:
        return 1.0
    return 1.5 if sweep.curve.conductance_only else ABOVE_THE_MODES


def _ends(values: Iterable[float]) -> tuple[float, ...]:
    listed = list(values)
    return (min(listed), max(listed)) if listed else ()


@dataclass(frozen=True, eq=False)
class Basis:
    """All that a factorization gave. An update on it costs O(p³), whatever the model's size.

    Attributes
    ----------
    response : ModalSum or None
        Between the electrodes in use, and from them to `sensors`, which are its first outputs.
        Its first poles are `modes`.
    band_hz : (float, float)
        Where the response holds well enough for a picture, if its ``change`` is small.
    returns : mapping
        For each grounded electrode in use, the share of its charge that each other takes back.
    """

    model: Model
    modes: Modes
    response: ModalSum | None = None
    sensors: tuple[Sensor, ...] = ()
    band_hz: tuple[float, float] = (0.0, 0.0)
    returns: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    by_place: bool = False
    """Whether measurements count the modes as they stand here, and not in the whole spectrum."""

    @classmethod
    def of(cls, solver: ModalSolver, modes: Modes, needs: Needs, ports: Ports | None) -> Self:
        """With a few solves on the factor that found the modes."""
        model = solver.model
        if modes.residuals is None:
            return cls(model, modes)
        if ports is None:
            return cls(_with_modal_losses(model, modes, None), modes)
        band = _drawn_band(needs, modes)
        exact_hz = 0.0
        if needs.exact_electrodes(model):
            exact_hz = needs.highest_exact_hz(modes) or float(modes.hz.max())
        steps = int(np.clip(_ROWS_TO_SOLVE / model.size, *_STEPS))
        if needs.has_curve:
            steps = _STEPS[1]
        whole, tolerance, settled_steps = band, TOLERANCE, 3
        if modes.indices[0] == 0:  # the saved model then answers up to its highest mode
            whole = 0.0, max(band[1], float(modes.hz.max()))
            if band[1] < modes.hz.max():  # no pole can turn up late
                settled_steps = 2
        elif not needs.has_curve:
            tolerance = DRAWN / 10
        response = superpose(solver, modes, ports, whole, tolerance, steps, settled_steps, exact_hz)
        model = _with_modal_losses(model, modes, response)
        return cls(model, modes, response, needs.sensors, band, _returns(model, response))

    @property
    def numbers(self) -> Ints:
        """What a measurement calls each mode, from 0; −1 if it has no number."""
        return np.arange(len(self.modes)) if self.by_place else self.modes.indices

    @property
    def electrodes(self) -> list[str]:
        return self.response.electrodes if self.response else []

    @property
    def exact_hz(self) -> float:
        return self.response.exact_hz if self.response else 0.0


def solve_basis(
    model: Model,
    search: ModeSearch,
    needs: Needs,
    use_factor: Callable[[ModalSolver, Basis], Result] | None = None,
) -> tuple[Basis, Result | None]:
    """Find the modes, use their factorization, and count them last.

    The count overwrites the factorization. So whatever else needs it is passed as `use_factor`,
    and is done again in the rare case that the count finds a missed mode.
    """
    ports = _ports_for(model, needs)  # this takes memory, so it comes before the factorization
    lowest = expected_count(search.modes or _FEWEST, search.band_hz)

    def on_the_factor(modes: Modes) -> tuple[Basis, Result | None]:
        basis = replace(Basis.of(solver, modes, needs, ports), by_place=search.given is not None)
        return basis, use_factor(solver, basis) if use_factor else None

    is_counted = search.check_complete and search.given is None
    is_from_bottom = not (search.band_hz or search.near_hz)
    with ModalSolver(
        model,
        search.backend,
        driver=search.driver,
        lowest=lowest if search.given is None else None,
        estimate=(search.guess or True) if is_counted and is_from_bottom else False,
    ) as solver:
        with collecting(pass_on=False):  # the modes keep those of the last search
            found = _find(solver, search, needs)
            if found.residuals is None:  # the bound needs another factor, so the count comes first
                found, is_counted = solver.confirm() if is_counted else found, False
                if ports:  # a response so far from that factor's shift takes many accurate solves
                    solver.operator.use_double()
                found = solver.with_bound(found)
        outcome: tuple[Basis, Result | None] | InputError
        with collecting(pass_on=False) as doubts:
            try:
                outcome = on_the_factor(found)
            except InputError as error:
                outcome = error
        with collecting(pass_on=False):
            modes = solver.confirm() if is_counted else found
        repeat(modes.warnings)
        if not np.array_equal(found.eigenvalues, modes.eigenvalues):
            return on_the_factor(modes)
    repeat(doubts)
    if isinstance(outcome, InputError):
        raise outcome
    return replace(outcome[0], modes=modes), outcome[1]


def _with_modal_losses(model: Model, modes: Modes, response: ModalSum | None) -> Model:
    """An update moves modes, and each takes along the losses that its materials gave it."""
    if not isinstance(model.losses, MaterialLosses):
        return model
    return model.with_losses(losses_in_modes(model.losses, model, modes, response))


def _ports_for(model: Model, needs: Needs) -> Ports | None:
    """For the electrodes that were measured, or else for those to draw."""
    names = needs.exact_electrodes(model)
    if not names and needs.drawn_hz:
        usual = usual_electrode(model)
        names = [usual] if usual else list(model.states)[::-1][:_MOST_DRAWN]
    driven = [name for name in names if has_return_path(model, name)]
    return basis_ports(model, driven, needs.sensors) if driven else None


def basis_ports(model: Model, driven: Sequence[str], sensors: Sequence[Sensor]) -> Ports:
    """Every other grounded electrode is read too, for the charge that it takes back."""
    others = [x for x, state in model.states.items() if state == "grounded" and x not in driven]
    return Ports.unchecked(model, [*driven], [*sensors, *others, *driven])


def _find(solver: ModalSolver, search: ModeSearch, needs: Needs) -> Modes:
    model = solver.model
    if (given := search.given) is not None:
        is_exact = given.source == model.fingerprint and not given.kept
        return given if is_exact else adopt(solver, given, search.polish)
    if search.band_hz:
        if not len(modes := solver.find_band(search.band_hz)):
            raise InputError("the model has no mode within band_hz")
        return modes
    near_hz, available = search.near_hz, min(int(model.massive.sum()), MAX_MODES)
    highest = max((mode + 1 for mode in needs.named if mode < MAX_MODES), default=0)
    count = search.modes or _FEWEST
    if near_hz is None:
        count = max(count, highest if search.modes else highest + _BEYOND)
    count = min(count, available)
    known_hz = {mode + 1: hz for mode, hz in needs.named.items()}
    below_hz = guessed_hz(known_hz, count) if search.check_complete else None
    while True:
        modes, below_hz = solver.find(count, near_hz=near_hz, below_hz=below_hz), None
        if needs.are_spanned_by(modes) or len(modes) < count or count == available:
            return modes
        count = min(2 * count, available)
        if count > _MOST_FROM_THE_BOTTOM and not (near_hz or highest or search.from_bottom):
            count, near_hz = _FEWEST, sum(needs.span_hz) / 2


def guessed_hz(known_hz: Mapping[int, float], count: int) -> float | None:
    """A frequency somewhat above mode `count`, or None if the known ones are too far beneath.

    Frequencies rise as a power of the mode's number: 1/3 in a solid, and 1 in a plate or a rod.
    """
    if _FARTHEST * (last := max(known_hz, default=0)) < count:
        return None
    upper = {number: hz for number, hz in known_hz.items() if 3 * number >= last and hz > 0}
    if len(upper) < 2:
        return None
    numbers, hz = np.log(list(upper.items())).T
    power = np.clip(np.polyfit(numbers, hz, 1)[0], 1 / 3, 1.2)
    return float(np.exp(np.mean(hz + power * (np.log(_MARGIN * count) - numbers))))


def _drawn_band(needs: Needs, modes: Modes) -> tuple[float, float]:
    """What was measured, and where the model has the modes that are named."""
    if not needs.drawn_hz:
        return 0.0, 0.0
    named = modes.hz[np.isin(modes.indices, list(needs.named)) & ~modes.rigid].tolist()
    own = _ends([*named, *needs.span_hz]) or needs.drawn_hz
    low, high = needs.drawn_hz
    if named or needs.span_hz:
        low, high = min(low, 0.8 * own[0]), max(high, ABOVE_THE_MODES * own[1])
    if modes.indices[0] > 0 and not needs.has_curve:  # the neighbours of a window are unknown
        inner = needs.drawn_hz[0] / 0.8, needs.drawn_hz[1] / ABOVE_THE_MODES
        low = max(low, min(modes.hz.min(), 0.99 * inner[0]))
        high = min(high, max(modes.hz.max(), 1.01 * inner[1]))
    return float(low), float(high)


def _returns(model: Model, response: ModalSum) -> dict[str, dict[str, float]]:
    """From the charges that a static volt puts on all electrodes. Stray shares are left out."""
    poles = np.where(response.poles > 0, response.poles, np.inf)
    static = response.constant + response.left / poles @ response.right
    rows = {x.place: row for row, x in enumerate(response.ports.outputs) if x.quantity == "charge"}
    returns = {}
    for name, charges in zip(response.electrodes, static.T, strict=True):
        if model.states[name] == "grounded":
            shares = {other: -charges[row] / charges[rows[name]] for other, row in rows.items()}
            main = {other: float(share) for other, share in shares.items() if share > 0.05}
            total = sum(main.values())
            # Above this, no ground outside the electrodes takes a share.
            returns[name] = {x: share / total for x, share in main.items()} if total > 0.9 else main
    return returns
