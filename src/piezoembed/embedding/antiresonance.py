"""Choosing Γ̃ so that the antiresonances are met as well."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from piezoembed.arrays import Floats, Ints
from piezoembed.eigen.transfer import Transfer
from piezoembed.embedding.goal import Goal
from piezoembed.errors import InputError
from piezoembed.model import Model, to_hz

_VISIBLE = 1e-10
"""The least θ² / (μ C), about k_eff², of a mode that an electrode can see."""


def drive_electrode(model: Model) -> str | None:
    """The electrode to take when none is named: either terminal of a two-terminal device."""
    grounded = [name for name, state in model.states.items() if state == "grounded"]
    return grounded[-1] if len(grounded) == 2 or len(model.states) == len(grounded) == 1 else None


def named_electrodes(model: Model, goal: Goal) -> list[str | None]:
    """The electrode of each target that has one."""
    default = drive_electrode(model) if goal.matches_antiresonances else None
    names = [name or default for name in goal.electrodes]
    for name, value in zip(names, goal.antiresonances, strict=True):
        if name is None and np.isfinite(value):
            listed = ", ".join(f"{name!r} ({state})" for name, state in model.states.items())
            raise InputError(
                "an antiresonance needs the name of the grounded electrode that it was measured "
                f"on; the model has {listed or 'no electrodes'}"
            )
    return names


def modal_masses(
    goal: Goal, transfers: Sequence[Transfer | None], places: Ints, theta: Floats, names: list[str]
) -> Floats:
    """The γ of mass-normalised modes that puts a root of g̃ at each antiresonance a.

    With g₀ the transfer without the moved modes, Σᵢ θ̃ᵢ² / (γᵢ (μ̃ᵢ − a)) = g₀(a) is linear in 1/γ.
    """
    asked = np.isfinite(goal.antiresonances)
    rows, rest = [], []
    for j in np.flatnonzero(asked).tolist():
        transfer, value = transfers[j], goal.antiresonances[j]
        assert transfer is not None
        couplings = theta.T @ transfer.couplings[places]
        if not couplings[j] ** 2 > _VISIBLE * transfer.poles[places[j]] * abs(transfer.constant):
            raise InputError(
                f"{names[j]} puts no charge on its electrode, so it has no antiresonance. "
                "Is it the mode that was measured?"
            )
        if (goal.targets == value).any():
            raise InputError(f"the antiresonance of {names[j]} is also a target resonance")
        others = transfer.replacing(places, goal.targets, np.zeros(len(places)))
        rows.append(couplings**2 / (goal.targets - value) / transfer.constant)
        rest.append(others(np.array([value]))[0] / transfer.constant)
    system = np.array(rows)
    free = system[:, asked]
    if np.linalg.cond(free / np.abs(free).max(axis=0)) > 1e10:
        raise InputError("the antiresonances cannot be met: two of them ask for the same thing")
    inverses = np.ones(len(places))
    inverses[asked] = np.linalg.solve(free, rest - system[:, ~asked].sum(axis=1))
    if (inverses <= 0).any():
        worst = int(inverses.argmin())
        raise InputError(
            f"the antiresonance of {names[worst]} at {to_hz(goal.antiresonances[worst]):.8g} Hz "
            "cannot be met: the mode would need a negative mass. Resonances and antiresonances "
            "must alternate, also with those of the coupled modes that stay"
        )
    return 1 / inverses


def electrical_report(
    goal: Goal,
    electrodes: Sequence[str | None],
    before: Mapping[str, Transfer],
    after: Mapping[str, Transfer],
    places: Ints,
) -> dict[str, Any]:
    """Each target's antiresonance and k_eff, and each static capacitance, before and after."""
    sides = {"before": before, "after": after}
    roots = {
        (side, name): transfer.open_circuit()
        for side, transfers in sides.items()
        for name, transfer in transfers.items()
    }
    entries: list[dict[str, Any] | None] = []
    for name, place, asked in zip(electrodes, places, goal.antiresonances, strict=True):
        if name is None:
            entries.append(None)
            continue
        entry: dict[str, Any] = {
            "electrode": name,
            "target_hz": float(to_hz(asked)) if np.isfinite(asked) else None,
        }
        for side, transfers in sides.items():
            pole = transfers[name].poles[place]
            near = asked if side == "after" else np.nan
            root = _antiresonance(transfers[name], *roots[side, name], place, near)
            entry[f"{side}_hz"] = float(to_hz(root))
            entry[f"k_eff_{side}"] = float(np.sqrt(max(1 - pole / root, 0.0)))
        entries.append(entry)
    capacitances = {
        name: {side: transfers[name].capacitance for side, transfers in sides.items()}
        for name in before
    }
    return {"antiresonances": entries, "capacitance": capacitances}


def _antiresonance(
    transfer: Transfer, roots: Floats, shares: Floats, place: int, near: float
) -> float:
    """The root nearest `near`, or else the one above the mode in which it has the most part."""
    pole = transfer.poles[place]
    if not transfer.couplings[place] ** 2 > _VISIBLE * pole * abs(transfer.constant):
        return float(pole)
    if np.isfinite(near):
        return float(roots[np.abs(roots - near).argmin()])
    return float(roots[np.where(roots > pole, shares[place], -1).argmax()])
