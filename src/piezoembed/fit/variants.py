"""One mode, followed by its shape through the models that a design's parameters lead to."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from piezoembed.arrays import Floats
from piezoembed.doubts import collecting
from piezoembed.fem.design import Design
from piezoembed.fit.family import Assembled
from piezoembed.fit.parameter import Parameter
from piezoembed.model import Model, Modes
from piezoembed.model.losses import same_frequency
from piezoembed.solve import Backend, ModalSolver

SAME_SHAPE = 0.5
"""The least MAC with which a mode counts as the one that is followed."""
_LOW_MODES = 12
"""A mode below this place is found from the bottom of the spectrum, which is quicker."""
NEARBY = 6, 24, 96
_TANGENT_STEP, _LONGEST_STEP = 1e-4, 0.1
_BLURRED = 1e-3
"""The most that rounding may change a slope that is taken over the tangent step."""


class VariantMode(NamedTuple):
    """The mode on a model without an update.

    `mac` is with the shape that it was followed from. `noise` is how far the rounding of K may have
    moved its frequency, relatively.
    """

    logarithms: Floats
    model: Model
    shape: Floats
    hz: float
    number: int
    mac: float
    noise: float

    @classmethod
    def of(cls, logarithms: Floats, model: Model, mode: Modes, mac: float) -> VariantMode:
        noise = 0.0 if mode.uncertainties is None else float(mode.uncertainties[0]) / 2
        found = float(mode.hz[0]), int(mode.indices[0]), min(float(mac), 1.0), noise
        return cls(logarithms, model, mode.shapes[:, 0], *found)


class Variants:
    """Those of a design at any ln(factors), with the electrodes and rigid modes of `like`."""

    def __init__(
        self, design: Design, parameters: Sequence[Parameter], like: Model, backend: Backend
    ) -> None:
        self.family, self._like, self.backend = Assembled(design, parameters), like, backend

    def admit(self, logarithms: Floats) -> bool:
        return self.family.priors.admit(self.family.priors.weights(logarithms))

    def at(self, logarithms: Floats) -> Model:
        design = self.family.design
        if logarithms.size:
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
    ) -> VariantMode | None:
        """The mode that is most like a shape, looked for near a frequency; None if none is."""
        inertia = model.mass @ shape
        for count in NEARBY:
            modes = self.near(model, hz, count, number)
            parts = modes.shapes.T @ inertia / np.sqrt(shape @ inertia)
            twins = same_frequency(modes.hz, modes.hz)
            macs = twins @ parts**2
            if len(modes) and macs.max() >= SAME_SHAPE:
                best = int(macs.argmax())
                found = VariantMode.of(logarithms, model, modes[best], macs[best])
                return found._replace(shape=modes.shapes @ (twins[best] * parts))
            if (parts**2).sum() > 1 - SAME_SHAPE:  # no further mode can have enough of it
                break
        return None

    def slope(self, state: VariantMode, place: int) -> float:
        """∂ ln f / ∂ ln(factor), from the Rayleigh quotient, which is stationary in the shape."""
        shape, unit = state.shape, np.eye(len(state.logarithms))[place]
        if state.noise > _BLURRED * _TANGENT_STEP:  # a slender part needs a long step, and a solve
            length = min(np.sqrt(state.noise), _LONGEST_STEP)
            there = state.logarithms + length * unit
            if found := self.follow(self.at(there), there, shape, state.hz, state.number):
                return float(np.log(found.hz / state.hz) / length)
        step = _TANGENT_STEP * unit
        # A fixed shape on moved nodes shears a slender part, which a central difference cancels.
        is_central = place in self.family.dimensions
        far = self.at(state.logarithms + step)
        near = self.at(state.logarithms - step) if is_central else state.model
        value = (2 * np.pi * state.hz) ** 2
        stiffer = shape @ ((far.sparse_stiffness - near.sparse_stiffness) @ shape) / value
        heavier = shape @ ((far.sparse_mass - near.sparse_mass) @ shape)
        span = 2 * _TANGENT_STEP if is_central else np.expm1(_TANGENT_STEP)
        return float((stiffer - heavier) / (shape @ (state.model.mass @ shape)) / (2 * span))
