"""Choosing Γ̃ so that the antiresonances are met as well."""

import math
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


def named_electrodes(model: Model, goal: Goal) -> list[str | None]:
    """The electrode of each target that has one."""
    default = model.drive_electrode if goal.matches_antiresonances else None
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


class Spectrum:
    """A transfer with its antiresonances, which take an eigensolve and so are found once."""

    def __init__(self, transfer: Transfer) -> None:
        self.transfer, self.capacitance = transfer, transfer.capacitance
        self._roots, self._shares = transfer.open_circuit()

    def antiresonances(self, places: Ints, near: Floats) -> tuple[list[float], list[float]]:
        """Hz and k_eff of the modes at `places`.

        Each takes the root nearest `near`, or else the one above it in which it has the most part.
        """
        transfer, roots = self.transfer, self._roots
        poles = values = transfer.poles[places]
        seen = transfer.couplings[places] ** 2 > _VISIBLE * poles * abs(transfer.constant)
        if seen.any():
            nearest = np.abs(roots - near[:, None]).argmin(axis=1)
            own = np.where(roots > poles[:, None], self._shares[places], -1).argmax(axis=1)
            values = np.where(seen, roots[np.where(np.isfinite(near), nearest, own)], poles)
        return to_hz(values).tolist(), np.sqrt(np.maximum(1 - poles / values, 0.0)).tolist()


def electrical_report(
    goal: Goal,
    electrodes: Sequence[str | None],
    before: Mapping[str, Spectrum],
    after: Mapping[str, Spectrum],
    places: Ints,
) -> dict[str, Any]:
    """Each target's antiresonance and k_eff, and each static capacitance, before and after."""
    asked = goal.antiresonances
    entries: list[Any] = [
        {"electrode": name, "target_hz": None if math.isnan(hz) else hz} if name else None
        for name, hz in zip(electrodes, to_hz(asked).tolist(), strict=True)
    ]
    capacitances: dict[str, dict[str, float]] = {name: {} for name in before}
    for side, spectra, near in (("before", before, asked * np.nan), ("after", after, asked)):
        for name, spectrum in spectra.items():
            capacitances[name][side] = spectrum.capacitance
            for entry, hz, k_eff in zip(
                entries, *spectrum.antiresonances(places, near), strict=True
            ):
                if entry and entry["electrode"] == name:
                    entry |= {f"{side}_hz": hz, f"k_eff_{side}": k_eff}
    return {"antiresonances": entries, "capacitance": capacitances}
