"""`embed`: moving chosen modes to their targets, in one call."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from piezoembed.errors import InputError
from piezoembed.measure import MeasuredCapacitance, MeasuredMode, Measurements, Stroke
from piezoembed.model import Model, Modes
from piezoembed.solve import Backend
from piezoembed.updating.basis import Basis, ModeSearch, Needs, solve_basis
from piezoembed.updating.embedding import check_movable
from piezoembed.updating.options import UpdateOptions
from piezoembed.updating.updater import update_basis

PerTarget = Sequence[float | None] | ArrayLike


def embed(
    model: Model,
    modes: Modes,
    hz: ArrayLike | None = None,
    *,
    eigenvalues: ArrayLike | None = None,
    antiresonance_hz: PerTarget | Mapping[str, PerTarget] | None = None,
    k_eff: PerTarget | Mapping[str, PerTarget] | None = None,
    electrode: str | Sequence[str | None] | None = None,
    adjust: str = "coupling",
    capacitance: Mapping[str, float | tuple[float, float]] | None = None,
    strokes: Sequence[Stroke | None] | None = None,
    q: PerTarget | None = None,
    tan_delta: Mapping[str, float] | None = None,
    coupling_loss: Mapping[str, PerTarget] | None = None,
    theta: ArrayLike | None = None,
    gamma: ArrayLike | None = None,
    minimize: str | None = None,
    weights: tuple[float, float] = (1.0, 1.0),
    allow_indefinite: bool = False,
    polish: bool = True,
    backend: Backend = "auto",
) -> Model:
    """A model in which `modes` have the target frequencies and all other modes are unchanged.

    This is `update` for modes that you have chosen. The result's ``warnings`` say what is hard to
    believe about it, and `certify` checks its algebra.

    Parameters
    ----------
    model : Model
        It may be an updated one.
    modes : Modes
        The p modes to move, from `solve_modes` or computed elsewhere.
    hz, eigenvalues : sequence
        The targets, as frequencies or as μ = (2πf)². Complex μ come in conjugate pairs.
    antiresonance_hz, k_eff : sequence, or dict of them by electrode, optional
        Further targets with an electrode floating; None for a mode that has none.
    electrode : str or sequence, optional
        The grounded electrode that was measured, for all targets or for each. It can be left
        out for a device with two. Naming it also records k_eff and the capacitance.
    adjust : "coupling" or "mass"
        What changes to meet them. "coupling" leaves the mechanics alone, and is right unless the
        density is what is wrong.
    capacitance : dict, optional
        By electrode, the static capacitance in farads, or (farads, hz) as an LCR meter gives it.
    strokes : sequence of Stroke or None, optional
        For a mode with an antiresonance and a Q. It sets both the coupling and the modal mass.
    q, tan_delta, coupling_loss : optional
        Each mode's Q, and by electrode the other two `Losses`. Responses then use them.
    theta : (p, p) array, optional
        The new shapes are X Θ. The default keeps them.
    gamma : (p, p) array or its diagonal, optional
        Γ̃, the new modal masses. The default keeps M, where the targets allow that.
    minimize : "gamma" or "both", optional
        Search from the given Θ and Γ̃ for the smallest change τ₁‖ΔM‖/‖M‖ + τ₂‖ΔK‖/‖K‖.
    weights : (τ₁, τ₂)
    allow_indefinite : bool
        Let that search give a definite model an indefinite mass.
    polish : bool
        Check modes from elsewhere, and restore their digits. With False they are used as they
        are, and the spillover bound shows what that costs.
    backend : str
        For the solves that antiresonances and modes from elsewhere need.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> from piezoembed import solve_modes
    >>> model = Model(sp.eye_array(3), sp.diags_array([1.0, 4.0, 9.0]))
    >>> updated = embed(model, solve_modes(model, 2)[1], eigenvalues=[5.0])
    >>> solve_modes(updated, 3).eigenvalues.round(12)
    array([1., 5., 9.])
    """
    if not isinstance(model, Model) or not isinstance(modes, Modes):
        raise InputError("embed takes a Model, and then the Modes to move, such as modes[[2, 7]]")
    if not len(modes):
        raise InputError("no mode was chosen to be moved")
    check_movable(modes)
    options = UpdateOptions(
        adjust=adjust,
        theta=theta,
        gamma=gamma,
        minimize=minimize,
        weights=weights,
        allow_indefinite=allow_indefinite,
    )
    count = len(modes)
    columns = {
        "antiresonance_hz": _by_electrode(antiresonance_hz, "antiresonances", count),
        "k_eff": _by_electrode(k_eff, "coupling factors", count),
        "coupling_loss": _by_electrode(coupling_loss, "losses of coupling", count),
        "q": _each(np.full(count, q) if np.isscalar(q) else q, "quality factors", count),
        "electrode": _listed(electrode, str, "one electrode, or one each", count),
        "stroke": _listed(strokes, Stroke, "a Stroke or None each", count),
    }
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    measured = Measurements(_modes(hz, eigenvalues, rows), _capacitances(capacitance, tan_delta))
    measured = measured.for_model(model, adjust)
    basis = Basis(model, modes, by_place=True)
    solves_electrodes = measured.driven or any(one.electrodes for one in measured.modes)
    is_ready = modes.source == model.fingerprint and modes.residuals and not modes.kept
    if solves_electrodes or not is_ready:
        needs = Needs.of(measured, options.frequency_limit) if solves_electrodes else Needs()
        search = ModeSearch(backend=backend, given=modes, polish=polish)
        basis = solve_basis(model, search, replace(needs, drawn_hz=()))[0]
    return update_basis(basis, measured, options).model()


def _modes(hz: Any, eigenvalues: Any, rows: list[dict[str, Any]]) -> list[MeasuredMode]:
    if (hz is None) == (eigenvalues is None):
        raise InputError("give the targets either as hz or as eigenvalues")
    if hz is None:
        values = _numbers(eigenvalues, "target eigenvalues", len(rows))
        return [MeasuredMode.at_eigenvalue(at, values[at], **row) for at, row in enumerate(rows)]
    values = _numbers(hz, "target frequencies", len(rows))
    if any(isinstance(value, complex) for value in values):
        raise InputError("frequencies must be real; give complex targets as eigenvalues")
    return [MeasuredMode(at, values[at], **row) for at, row in enumerate(rows)]


def _capacitances(capacitance: Any, tan_delta: Any) -> list[MeasuredCapacitance]:
    for what, given in (("a capacitance", capacitance), ("tan_delta", tan_delta)):
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f"{what} is given by electrode, as in {{'top': {given!r:.30}}}")
    found = []
    for name, value in (capacitance or {}).items():
        farads, hz = value if isinstance(value, Sequence) and len(value) == 2 else (value, 0.0)
        found.append(MeasuredCapacitance(farads, name, hz=hz))
    losses = (tan_delta or {}).items()
    return found + [MeasuredCapacitance(None, name, tan_delta=value) for name, value in losses]


def _numbers(values: Any, what: str, count: int) -> list[Any]:
    """`count` numbers, real if they all are. None becomes NaN."""
    try:
        array = np.atleast_1d(np.array(values, dtype=complex))
    except (TypeError, ValueError):
        raise InputError(f"the {what} must be numbers, not {values!r:.80}") from None
    if array.shape != (count,):
        raise InputError(f"expected {count} {what}, but {array.size} were given")
    return list((array if (np.abs(array.imag) > 0).any() else array.real).tolist())


def _each(values: Any, what: str, count: int) -> list[Any]:
    """A number or None for each mode."""
    if values is None:
        return [None] * count
    return [None if np.isnan(one) else one for one in _numbers(values, what, count)]


def _by_electrode(values: Any, what: str, count: int) -> list[Any]:
    """As `_each`, or from a list for each electrode, a dictionary for each mode."""
    if not isinstance(values, Mapping):
        return _each(values, what, count)
    columns = {name: _each(own, what, count) for name, own in values.items()}
    return [{name: own[place] for name, own in columns.items()} for place in range(count)]


def _listed(given: Any, kind: type, what: str, count: int) -> list[Any]:
    if given is None or (isinstance(given, kind) and (kind is str or count == 1)):
        return [given] * count
    if not isinstance(given, Sequence) or len(given) != count:
        raise InputError(f"{count} modes need {what}")
    return list(given)
