"""What a run found of its updated model, so that questions to it need no factorization.

An update moves some modes and leaves all the others, so the modes from before it give those after
it. Whatever they do not settle is solved for.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from piezoembed.arrays import Floats, Ints
from piezoembed.doubts import repeat
from piezoembed.linalg.dense import column_dots
from piezoembed.model import Model, Modes, Residuals, Step, to_hz
from piezoembed.model.losses import same_frequency
from piezoembed.model.update import cores_after
from piezoembed.progress import stage
from piezoembed.response.modal import ModalSum
from piezoembed.response.ports import Ports, check_model, signal_of
from piezoembed.response.reduction import TOLERANCE, reduce_model
from piezoembed.solve import Backend, Request, quality, ritz, rounding, solve_modes
from piezoembed.solve.pencil import ScaledPencil
from piezoembed.solve.request import Band

_FEWEST = 12
"""The modes of a response with no band."""
_NO_LEAK = 1e-9
_SAME = 1e-7
"""How far, relatively, the Rayleigh quotient of a kept shape may lie from its eigenvalue."""


@dataclass(frozen=True, eq=False)
class Kept:
    """A model carries this until its matrices change. It holds for the last step's states.

    Attributes
    ----------
    before : Modes
        Neighbours in the spectrum of the model before its last step.
    places : array
        Those of them that the step moved, in the order of its targets.
    response : ModalSum or None
        Of the electrodes, also before the step. Its first poles are those modes.
    """

    before: Modes
    places: Ints
    response: ModalSum | None


def keep(model: Model, before: Modes, places: Ints, response: ModalSum | None) -> Model:
    """The model with what its last step started from, if that tells its modes."""
    assert model.update is not None
    step, numbers = model.update.steps[-1], before.indices
    is_definite = (
        before.residuals is not None
        and np.isrealobj(step.targets)
        and step.targets.min() > 0
        and np.linalg.eigvalsh(step.gamma)[0] > 0
    )
    are_neighbours = numbers[0] >= 0 and (np.diff(numbers) == 1).all()
    if before.given or not (is_definite and are_neighbours):
        return model
    response = response and replace(response.without_sensors(), fields=None)
    return model.with_kept(Kept(before, places, response))


def kept_of(model: Model) -> Kept | None:
    """None also if the electrodes are in other states than in the run."""
    if not isinstance(model.kept, Kept) or model.update is None:
        return None
    return model.kept if model.update.steps[-1].floating == model.dofs.electrodes else None


def modes_of(
    model: Model,
    count: int | None = None,
    *,
    near_hz: float | None = None,
    band_hz: Sequence[float] | None = None,
    backend: Backend = "auto",
    driver: str = "auto",
    check_complete: bool = True,
) -> Modes:
    """As `solve_modes`, but without a solve if the model keeps these modes from its run.

    Another `backend` or `driver` than the run's asks for a solve.
    """
    options: dict[str, Any] = {
        "near_hz": near_hz,
        "band_hz": band_hz,
        "backend": backend,
        "driver": driver,
    }
    modes = None
    if count is not None or band_hz is not None:
        modes = kept_modes(model, count, check_complete=check_complete, **options)
    if modes is None:
        modes = solve_modes(model, count, check_complete=check_complete, **options)
    return modes


def mode_of(model: Model, index: int, backend: Backend = "auto") -> Modes:
    """The one mode with this place in the spectrum, from 0: kept, or else solved for."""
    if _is_as_in_the_run(model, backend) and (spectrum := _Spectrum.of(model, counted=True)):
        chosen = np.flatnonzero(spectrum.indices == index)
        if index >= 0 and chosen.size and (modes := spectrum.modes(chosen)):
            return modes
    return solve_modes(model, index + 1, backend=backend)[index]


def kept_modes(
    model: Model,
    count: int | None = None,
    *,
    near_hz: float | None = None,
    band_hz: Sequence[float] | None = None,
    backend: Backend = "auto",
    driver: str = "auto",
    check_complete: bool = False,
) -> Modes | None:
    """The modes that `solve_modes` would give, or None if those that are kept do not settle it.

    With no `count` and no band, they are all that are kept and have a number.
    `check_complete` takes them only if a count has shown that none was missed.
    """
    if not _is_as_in_the_run(model, backend, driver):
        return None
    if (spectrum := _Spectrum.of(model, check_complete)) is None:
        return None
    places = np.flatnonzero(spectrum.indices >= 0)
    if band_hz is None and count is None and near_hz is None:
        return spectrum.modes(places) if places.size else None
    if band_hz is not None:
        if count is not None or near_hz is not None:
            return None
        band = Band.of(band_hz, model, spectrum.pencil)
        if not spectrum.covers(*band.counted_interval) or not spectrum.before.complete:
            return None
        modes = spectrum.modes(places) if places.size else None
        return None if modes is None else modes[band.holds(modes, spectrum.pencil)]
    request = Request.of(count, near_hz, model, spectrum.pencil)
    values = spectrum.values[places]
    if len(places) < request.count:
        return None
    chosen = places[request.choose(values)]
    low, high = request.interval(values)
    # An end of that interval is a chosen mode, but for rounding.
    is_settled = spectrum.covers(low + 1e-12 * abs(low), high - 1e-12 * high)
    return spectrum.modes(chosen) if is_settled else None


def reduce_or_recall(
    model: Model,
    ports: Ports,
    band: tuple[float, float | None],
    modes: Modes | int | None,
    backend: Backend,
    named_hz: Floats,
    with_fields: bool = False,
) -> tuple[ModalSum, Modes | None]:
    """`reduce_model`, which takes the kept sum, or else the kept modes, if they will do.

    The sum has the modes at `named_hz`. Modes come with it only if something was solved, which
    `with_fields` asks for.
    """
    (min_hz, max_hz), reach = band, 1.001 * named_hz.max(initial=0.0)
    if isinstance(modes, Modes):
        top = max_hz or float(modes.hz.max())
        if not with_fields and (total := sum_with(model, ports, modes, top, backend)):
            return total, None
    elif count := _enough(model, max_hz, modes, backend, named_hz):
        total = None if with_fields else kept_sum(model, ports, count, max_hz)
        if total is not None:
            return total, None
        if max_hz is None or modes is not None or max_hz <= kept_hz(model)[count - 1]:
            modes = kept_modes(model, count) or modes
    return reduce_model(model, ports, max_hz, modes, backend, reach, min_hz)


def sum_with(
    model: Model, ports: Ports, modes: Modes, max_hz: float, backend: Backend
) -> ModalSum | None:
    """The kept sum, if it holds up to `max_hz`, and these are its first modes."""
    are_first = modes.kept and np.array_equal(modes.indices, np.arange(len(modes)))
    if not (are_first and _is_as_in_the_run(model, backend)):
        return None
    return kept_sum(model, ports, len(modes), max_hz)


def kept_hz(model: Model) -> Floats:
    """The frequencies of the lowest modes, as far as they are kept."""
    if (spectrum := _Spectrum.of(model, counted=False)) is None or spectrum.before.indices[0]:
        return np.zeros(0)
    return spectrum.hz[spectrum.indices >= 0]


def kept_sum(model: Model, ports: Ports, count: int, max_hz: float | None) -> ModalSum | None:
    """Between these ports, with the lowest `count` modes first. None if what is kept cannot tell.

    It holds from 0 Hz to `max_hz`, by default to the last of these modes.
    """
    kept, hz = kept_of(model), kept_hz(model)
    if kept is None or kept.response is None or not 0 < count <= len(hz):
        return None
    if (max_hz if max_hz is not None else hz[count - 1]) > valid_hz(kept.response):
        return None
    if not all(one.is_at_electrode for one in ports.inputs + ports.outputs):
        return None
    total = after_the_step(model, kept, kept.response)
    if not {*ports.inputs} <= {*total.ports.inputs}:
        total = _with_return(model, total)
    inputs, outputs = total.ports.inputs, total.ports.outputs
    if not ({*ports.inputs} <= {*inputs} and {*ports.outputs} <= {*outputs}):
        return None
    rows = np.array([outputs.index(one) for one in ports.outputs])
    columns = np.array([inputs.index(one) for one in ports.inputs])
    order = np.arange(len(total.poles))
    order[: len(kept.before)] = np.argsort(total.poles[: len(kept.before)], kind="stable")
    return replace(
        total,
        ports=ports,
        poles=total.poles[order],
        left=total.left[np.ix_(rows, order)],
        right=total.right[np.ix_(order, columns)],
        constant=total.constant[np.ix_(rows, columns)],
        known=count,
        fields=None,
    )


def after_the_step(model: Model, kept: Kept, total: ModalSum) -> ModalSum:
    """A step changes the terms of the modes that it moves, and the electrodes' own block of K."""
    assert model.update is not None
    step, earlier = model.update.steps[-1], [None, *model.update.steps][-2]
    names = [one.place for one in total.ports.outputs]
    ports = Ports.unchecked(model, [*total.electrodes], [*names])
    shapes = model.update.shapes @ _mixing(step)
    poles, left, right = total.poles.copy(), total.left.copy(), total.right.copy()
    poles[kept.places] = step.targets
    left[:, kept.places], right[kept.places] = ports.readings @ shapes, (ports.loads @ shapes).T
    sizes = len(step.mass_core), len(model.states)
    gain = cores_after(step, *sizes)[-1] - cores_after(earlier, *sizes)[-1]
    rows, columns = ([model.electrodes.index(x) for x in own] for own in (names, total.electrodes))
    constant = total.constant - gain[rows][:, columns]
    return replace(total, ports=ports, poles=poles, left=left, right=right, constant=constant)


def _mixing(step: Step) -> Floats:
    """The moved shapes times this are the new ones, with unit masses."""
    return np.asarray(step.theta @ np.linalg.inv(np.linalg.cholesky(step.gamma)).T)


def valid_hz(total: ModalSum) -> float:
    """Up to where a run's sum is as accurate as a response that is solved for."""
    return max(total.max_hz if total.change <= TOLERANCE else 0.0, total.exact_hz)


def _with_return(model: Model, total: ModalSum) -> ModalSum:
    """The sum with one more input, if only one grounded electrode was not driven.

    Where nothing else is grounded, a volt on all of them only raises every potential by a volt.
    """
    grounded = [name for name, state in model.states.items() if state == "grounded"]
    idle = [name for name in grounded if name not in total.electrodes]
    if len(idle) != 1 or not _has_no_other_ground(model):
        return total
    ports = total.ports
    others = np.array([-1.0 * (one.quantity == "voltage") for one in ports.inputs])
    raised = np.array([1.0 * (one.quantity == "voltage") for one in ports.outputs])
    return replace(
        total,
        ports=replace(ports, inputs=(*ports.inputs, signal_of(model, idle[0], driven=True))),
        right=np.column_stack([total.right, total.right @ others]),
        constant=np.column_stack([total.constant, total.constant @ others + raised]),
    )


def _has_no_other_ground(model: Model) -> bool:
    """Whether a potential that is the same everywhere gives no force and no charge."""
    electrodes, interior = model.electrodes, model.dofs.interior
    volts = model.potentials * (np.arange(model.size) < interior) * 1.0
    inside = (model.sparse_stiffness @ volts)[:interior] + electrodes.coupling.sum(axis=0)
    on_them = electrodes.coupling @ volts[:interior] + electrodes.block.sum(axis=1)
    sizes = np.abs(
        np.append(model.sparse_stiffness.diagonal()[:interior], np.diag(electrodes.block))
    )
    return bool(
        (np.append(inside, on_them) ** 2 <= _NO_LEAK**2 * sizes * sizes[interior:].min()).all()
    )


def _enough(
    model: Model, max_hz: float | None, count: int | None, backend: Backend, named_hz: Floats
) -> int:
    """How many kept modes stand for those that `reduce_model` would find; 0 if they are too few."""
    hz = kept_hz(model)
    if not (len(hz) and _is_as_in_the_run(model, backend)):
        return 0
    named = same_frequency(named_hz, hz)
    if (named_hz[~named.any(axis=1)] > hz[-1]).any():
        return 0
    if count is None and max_hz is not None:
        return len(hz)
    wanted = min(_FEWEST, int(model.massive.sum())) if count is None else count
    if not isinstance(wanted, Integral) or not 1 <= wanted <= len(hz):
        return 0
    return len(hz) if named[:, wanted:].any() else int(wanted)


def _is_as_in_the_run(model: Model, backend: Backend, driver: str = "auto") -> bool:
    check_model(model)
    if (kept := kept_of(model)) is None:
        return False
    return backend in ("auto", kept.before.backend) and driver in ("auto", kept.before.driver)


class _Spectrum:
    """The kept modes after the step, in ascending order. Shapes are formed only when asked for.

    Every mode between the lowest and the highest from before is known. One that has moved out of
    that range has unknown neighbours, and so no number.
    """

    def __init__(self, model: Model, kept: Kept, step: Step) -> None:
        self.model, self.before, self._places = model, kept.before, kept.places
        old, first = kept.before.eigenvalues, int(kept.before.indices[0])
        self._low, self._high = old[0] if first else -np.inf, old[-1]
        values, self._mixing = old.copy(), np.eye(len(old))
        values[kept.places] = step.targets
        self._mixing[np.ix_(kept.places, kept.places)] = _mixing(step)
        self._order = np.lexsort((values, ~kept.before.rigid))
        self.values: Floats = values[self._order]
        is_inside = (self.values >= self._low) & (self.values <= self._high)
        self.indices: Ints = np.where(is_inside, first + np.arange(len(old)), -1)

    @classmethod
    def of(cls, model: Model, counted: bool) -> _Spectrum | None:
        if (kept := kept_of(model)) is None or (counted and not kept.before.complete):
            return None
        assert model.update is not None
        return cls(model, kept, model.update.steps[-1])

    @cached_property
    def pencil(self) -> ScaledPencil:
        return ScaledPencil(self.model.sparse_mass, self.model.sparse_stiffness, self.model.massive)

    @property
    def hz(self) -> Floats:
        return np.where(self.before.rigid[self._order], 0.0, to_hz(self.values))

    def covers(self, low: float, high: float) -> bool:
        """Whether every mode between these μ is known."""
        return bool(self._low <= low and high <= self._high)

    def modes(self, chosen: Ints) -> Modes | None:
        """With errors that are measured on the model. None if they are no modes of it."""
        model, before, values = self.model, self.before, self.values[chosen]
        columns = self._order[chosen]
        mixing = self._mixing[:, columns]
        with stage("kept modes"):
            shapes = before.shapes @ mixing
            forces = model.stiffness @ shapes
            ritz.fix_directions(model, shapes, forces, [])
            residual = ritz.residuals(model, values, shapes, forces)
            accuracy = quality.measure(model, self.pencil, Modes(values, shapes), residual)
        noise = 100 * rounding.EPS * accuracy.cell_energies
        if (np.abs(column_dots(shapes, residual)) > _SAME * np.abs(values) + noise).any():
            return None
        assert before.residuals is not None
        rigid = before.rigid[columns]
        repeat(before.warnings)
        return Modes(
            values,
            shapes,
            errors=accuracy.errors,
            indices=self.indices[chosen],
            rigid=rigid,
            uncertainties=~rigid * accuracy.precision / np.maximum(accuracy.shares, 1e-30),
            multiplicities=self._multiplicities()[columns],
            complete=before.complete,
            backend=before.backend,
            driver=before.driver,
            kept=True,
            warnings=before.warnings,
            # The step mixes the residuals as it mixes the shapes.
            residuals=Residuals(
                mixing.T @ before.residuals.gram @ mixing,
                before.residuals.tau,
                min(before.residuals.lowest, self.values[~before.rigid[self._order]][0]),
            ),
            source=model.fingerprint,
        )

    def _multiplicities(self) -> Ints:
        """In the order from before. A mode that stays loses the copies that have left."""
        old, new = self.before.eigenvalues, self.values[np.argsort(self._order)]
        is_moved = np.isin(np.arange(len(old)), self._places)
        left = np.isclose(old[:, None], old[is_moved], 1e-6, 0).sum(axis=1)
        staying = np.maximum(self.before.multiplicities - left, 1)
        come = np.isclose(new[:, None], new, 1e-11, 0)
        staying += come[:, is_moved].sum(axis=1)
        return np.asarray(np.where(is_moved, come.sum(axis=1), staying))
