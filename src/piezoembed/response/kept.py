"""What a run found of its updated model, so that questions to it need no factorization.

An update moves some modes and leaves all the others, so the modes from before it give those after
it. Whatever they do not settle is solved for.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from piezoembed.arrays import Floats, Ints
from piezoembed.doubts import repeat
from piezoembed.linalg.dense import column_dots
from piezoembed.model import Model, Modes, Residuals, Step
from piezoembed.progress import stage
from piezoembed.response.modal import ModalSum
from piezoembed.response.ports import check_model
from piezoembed.solve import Backend, Request, quality, ritz, rounding, solve_modes
from piezoembed.solve.pencil import ScaledPencil
from piezoembed.solve.request import Band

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
        Of the electrodes, after the step. Its first poles are the modes, in the order of `before`.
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

    Naming a `backend` or a `driver` asks for a solve.
    """
    if backend == "auto" and driver == "auto" and (count is not None or band_hz is not None):
        modes = kept_modes(model, count, near_hz=near_hz, band_hz=band_hz, counted=check_complete)
        if modes is not None:
            return modes
    return solve_modes(
        model,
        count,
        near_hz=near_hz,
        band_hz=band_hz,
        backend=backend,
        driver=driver,
        check_complete=check_complete,
    )


def mode_of(model: Model, index: int, backend: Backend = "auto") -> Modes:
    """The one mode with this place in the spectrum, from 0: kept, or else solved for."""
    check_model(model)
    if backend == "auto" and (spectrum := _Spectrum.of(model, counted=True)):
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
    counted: bool = False,
) -> Modes | None:
    """The modes that `solve_modes` would give, or None if those that are kept do not settle it.

    With no `count` and no band, they are all that are kept and have a number.
    `counted` takes them only if a count has shown that none was missed.
    """
    check_model(model)
    if (spectrum := _Spectrum.of(model, counted)) is None:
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
    return (
        spectrum.modes(chosen)
        if spectrum.covers(low + 1e-12 * abs(low), high - 1e-12 * high)
        else None
    )


class _Spectrum:
    """The kept modes after the step, in ascending order. Shapes are formed only when asked for.

    Every mode between the lowest and the highest from before is known. One that has moved out of
    that range has unknown neighbours, and so no number.
    """

    def __init__(self, model: Model, kept: Kept, step: Step) -> None:
        self.model, self.before, self._places = model, kept.before, kept.places
        self.pencil = ScaledPencil(model.sparse_mass, model.sparse_stiffness, model.massive)
        old, first = kept.before.eigenvalues, int(kept.before.indices[0])
        self._low, self._high = old[0] if first else -np.inf, old[-1]
        values, self._mixing = old.copy(), np.eye(len(old))
        values[kept.places] = step.targets
        unit_masses = np.linalg.inv(np.linalg.cholesky(step.gamma)).T
        self._mixing[np.ix_(kept.places, kept.places)] = step.theta @ unit_masses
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
