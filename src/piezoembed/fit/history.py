"""How a model came from its drawing, which questions about a changed part need to know."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from piezoembed.arrays import Floats
from piezoembed.fem.design import Design, design_of
from piezoembed.fit.family import Assembled, Family
from piezoembed.fit.parameter import Parameter
from piezoembed.fit.result import Fit
from piezoembed.model import Model


@dataclass(frozen=True, eq=False)
class History:
    """A model's sparse matrices are those of `nominal`, with the factors of ``Model.fitted``.

    Attributes
    ----------
    nominal : Design
        As it was drawn, with what `modify` has added.
    tested : Design or None
        The same before any `modify`. None if there was none.
    parameters : sequence of Parameter
        One for each factor.
    covariance : array
        Of the logarithms of the factors.
    measured : sequence of (float, float)
        The fitted model's frequency of each measured mode, and the measurement's relative error.
    predicted : sequence of (int, float, float)
        The `Prediction` of each other mode.
    floating : sequence of str
        The electrodes that float in those modes.
    correction : float
        The rms relative error of the nominal model's frequencies.
    """

    nominal: Design
    tested: Design | None = None
    parameters: Sequence[Parameter] = ()
    covariance: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    measured: Sequence[Sequence[float]] = ()
    predicted: Sequence[Sequence[float]] = ()
    floating: Sequence[str] = ()
    correction: float = 0.0


def with_history(model: Model, family: Family, fit: Fit | Mapping[str, Any]) -> Model:
    """The fitted model, knowing its fit or its `errors_of`.

    Exports and a design's function cannot be kept.
    """
    if not isinstance(family, Assembled) or family.design.cells is None:
        return model
    errors = errors_of(fit) if isinstance(fit, Fit) else dict(fit)
    errors |= {"covariance": np.array(errors["covariance"]), "floating": model.dofs.electrodes}
    return model.with_origin(history=History(family.design, None, family.parameters, **errors))


def errors_of(fit: Fit) -> dict[str, Any]:
    """The fields of a `History` that a fit gives, as JSON values."""
    frequencies = [one for one in fit.residuals if one.kind == "hz"]
    squares = [np.log(one.measured / one.before) ** 2 for one in frequencies]
    return {
        "covariance": fit.covariance.tolist(),
        "measured": [[one.after, one.uncertainty] for one in frequencies],
        "predicted": [list(one) for one in fit.predictions],
        "correction": float(np.sqrt(np.mean(squares or [0.0]))),
    }


def history_of(model: Model, purpose: str) -> History:
    """That of a model that keeps none starts at its own design. `purpose` is for the error."""
    if isinstance(model, Model) and isinstance(model.origin.history, History):
        return model.origin.history
    return History(design_of(model, purpose))


def fitted_logarithms(model: Model, history: History) -> Floats:
    """ln(factor) of each of the history's parameters."""
    return np.log([one.factor for one in model.fitted] if history.parameters else [])


def model_at(nominal: Design, parameters: Sequence[Parameter], logarithms: Floats) -> Model:
    """It knows its difference from the nominal model, once it is given its factors."""
    if not parameters:
        return nominal.model(quiet=True)
    family = Assembled(nominal, parameters)
    return family.model(family.priors.weights(logarithms))
