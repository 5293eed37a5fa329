"""The second verdict. The certificate vouches for the algebra, and warnings for the physics."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from piezoembed.doubts import RunWarning
from piezoembed.errors import InputError, PiezoEmbedError, counted
from piezoembed.fem.discretisation import mesh_errors
from piezoembed.model import Antiresonance, Step, to_hz
from piezoembed.response.modal import ModalSum
from piezoembed.updating.basis import Basis
from piezoembed.updating.curves import CurveMisfit
from piezoembed.updating.electrodes import ElectrodeError
from piezoembed.updating.pairing import Pairing

MOVE = 0.10
"""Of a frequency."""
COUPLING, CAPACITANCE, COMPLIANCE, MASS = 1.25, 1.3, 1.3, 1.25
"""Factors, either way. Data sheets give piezoelectric constants and permittivities to 10 or 20%."""
MESH = 0.015
"""The least error of a mesh, in frequency, that is worth a warning."""
_CLOSE, _FAINT = 0.1, 0.005
"""Modes this near in frequency trade their couplings. So small a part of the whole k² is faint."""
_LACKING = 0.01
"""Of a measured k²."""
_WIRING = (
    "Check the wiring (which electrodes are joined, grounded or floating), the poling of each "
    "layer, and that it is the mode that was measured"
)
_CAUSES_FIRST = "mode", "move", "coupling", "capacitance", "mass", "compliance", "fit"


def judge(
    step: Step, misfit: CurveMisfit | None = None, numbers: Sequence[int] | None = None
) -> list[RunWarning]:
    """What is hard to believe about a step. `numbers` are its modes', if not their indices."""
    warnings: list[RunWarning] = []
    before, after = to_hz(step.eigenvalues).tolist(), to_hz(step.targets).tolist()
    for place, number in enumerate(step.indices.tolist() if numbers is None else numbers):
        name = f"mode {number + 1 or '?'}"
        warnings += _of_mechanics(name, before[place], after[place], step.mass_factors[place])
        for one in step.antiresonances[place]:
            if one.target_hz:
                is_shared = _is_shared_out(step, place, one)
                warnings += _of_coupling(name, one, step.mass_factors[place], is_shared)
    for name, change in step.capacitances.items():
        farads = change.after if change.target else None
        if farads is None and misfit and misfit.electrode == name:
            farads = misfit.farads
        if farads and farads > 0 and _beyond(farads / change.before, CAPACITANCE):
            warnings.append(_of_capacitance(name, farads, change.before))
    if misfit and misfit.is_poor:
        warnings.append(_of_fit(misfit, step.adjust))
    return sorted(warnings, key=lambda one: _CAUSES_FIRST.index(one.kind))


def judge_mesh(basis: Basis, pairing: Pairing) -> list[RunWarning]:
    """Of a model that was not fitted. A fit has weighed the mesh's error itself."""
    if basis.model.fitted or pairing.measurements.same_mesh:
        return []
    if (errors := mesh_errors(basis.model, basis.modes)) is None:
        return []
    modes = basis.modes
    numbers = np.where(modes.indices >= 0, modes.indices, basis.numbers).tolist()
    pairs = zip(pairing.places, pairing.measurements.modes, pairing.measured, strict=True)
    return mesh_warnings(
        MeshShare(numbers[at], errors[at], modes.hz[at] / one.hz - 1, one.hz_deviation)
        for at, one, row in pairs
        if row >= 0 and one.is_physical
    )


class MeshShare(NamedTuple):
    """A mode's number from 0, and three relative amounts of its frequency.

    They are how much too high the mesh puts it, how much higher than its measurement the nominal
    model has it, and the deviation of that measurement.
    """

    mode: int
    error: float
    misfit: float
    deviation: float


def mesh_warnings(shares: Iterable[MeshShare], is_fitted: bool = False) -> list[RunWarning]:
    """One for all the modes in which the mesh's error rivals what is corrected."""
    corrected = [one for one in sorted(shares) if abs(one.misfit) > 3 * one.deviation]
    rivals = [one for one in corrected if abs(one.error) > max(MESH, abs(one.misfit) / 2)]
    if not rivals:
        return []
    first, *others = rivals
    message = (
        f"the mesh puts mode {first.mode + 1 or '?'} about {_too(first.error)}, and the model has "
        f"it {_too(first.misfit)} against its measurement"
    )
    if others:
        worst = max(others, key=lambda one: abs(one.error))
        message += (
            f"; the mesh's error also rivals the misfit of {counted(len(others), 'other mode')}, "
            f"with {_too(worst.error)} in mode {worst.mode + 1 or '?'}"
        )
    if is_fitted:
        message += (
            ". The fit keeps that estimate out of its factors, at the price of wider errors, but "
            "the modes that were not measured still have it"
        )
    remedy = "Use a finer mesh (refine = 1 under [mesh]) or quadratic cells"
    if first.error < 0:
        remedy += ', or mass = "consistent"'
    return [RunWarning("mesh", f"{message}. {remedy}")]


def _too(share: float) -> str:
    return f"{abs(share):.1%} too {'high' if share > 0 else 'low'}"


@contextmanager
def explained(pairing: Pairing, response: ModalSum | None) -> Iterator[None]:
    """Add the likely cause to a failure, if the model lacks a coupling that was measured."""
    try:
        yield
    except ElectrodeError:
        raise
    except PiezoEmbedError as error:
        for place, one in zip(pairing.places, pairing.measurements.modes, strict=True):
            for name, k_eff in one.couplings.items():
                if response and name in response.electrodes:
                    own = 1 - response.poles[place] / response.own_antiresonances(name)[place]
                    if own < _LACKING * k_eff**2:
                        raise InputError(
                            f"{error}. The mode for {one.hz:g} Hz has a k_eff of only "
                            f"{own**0.5:.2g} on {name!r}, against a measured {k_eff:.2g}. {_WIRING}"
                        ) from None
        raise


def _beyond(ratio: float, factor: float) -> bool:
    return not 1 / factor <= ratio <= factor


def _of_mechanics(name: str, before: float, after: float, mass: float) -> Iterator[RunWarning]:
    compliance = (before / after) ** 2 / mass
    if moved := abs(after / before - 1) > MOVE:
        yield RunWarning(
            "move",
            f"{name} moves by {after / before - 1:+.0%}, from {before:.6g} to {after:.6g} "
            "Hz. Is it the mode that was measured? Check the units, supports and materials",
        )
    if _beyond(mass, MASS):
        yield RunWarning(
            "mass",
            f"the modal mass of {name} is multiplied by {mass:.3g}, and its static compliance by "
            f"{compliance:.3g}. Check the density, any added mass, and the Q and the sensor of a "
            "stroke",
        )
    elif not moved and _beyond(compliance, COMPLIANCE):
        yield RunWarning(
            "compliance",
            f"the static compliance of {name} is multiplied by {compliance:.3g}, since its mass "
            "and its frequency change the same way. Check the supports and the moduli",
        )


def _is_shared_out(step: Step, place: int, own: Antiresonance) -> bool:
    """Whether a mode's coupling has changed only as close modes share theirs out differently.

    That is so if they have together what they had, or if it is faint beside all that was measured.
    """
    hz, squares, near = to_hz(step.targets), [], []
    for at, others in enumerate(step.antiresonances):
        for one in (x for x in others if x.electrode == own.electrode and x.target_hz):
            factor = one.coupling_factor**2 / abs(step.mass_factors[at])
            squares.append(one.k_eff_before**2 * np.array([1, factor]))
            near.append(abs(hz[at] / hz[place] - 1) < _CLOSE)
    before, after = np.sum(squares, axis=0, where=np.array(near)[:, None])
    is_faint = max(before, after) < _FAINT * np.sum(squares, axis=0).min()
    return bool(is_faint or (sum(near) > 1 and not _beyond(after / max(before, 1e-30), COUPLING)))


def _of_coupling(
    name: str, one: Antiresonance, mass: float, is_shared: bool
) -> Iterator[RunWarning]:
    if one.neighbour_hz is not None:
        yield RunWarning(
            "mode",
            f"the antiresonance of {name} at {one.target_hz:.6g} Hz is met, but its shape is "
            f"mostly that of the mode at {one.neighbour_hz:.6g} Hz, which has no measured one. So "
            "the coupling rests on where the model has that mode, and a list of each mode's own "
            "k_eff will show another value. Measure both modes",
        )
    before, after = one.k_eff_before, one.k_eff_after
    # A neighbour can take a mode's antiresonance, so its own charge must have changed too.
    charge = one.coupling_factor / abs(mass) ** 0.5
    is_changed = _beyond(after / max(before, 1e-30), COUPLING) and _beyond(charge, COUPLING**0.5)
    if is_changed and not is_shared:
        message = (
            f"{name} has a k_eff of {after:.3g} on {one.electrode!r}, where the model had "
            f"{before:.3g}. {_WIRING}; then the planes of symmetry and the material"
        )
        if after < before:
            message += (
                ". A lower one also comes from a cable's capacitance (fixture_farads), a soft bond "
                "or a depoled ceramic"
            )
        yield RunWarning("coupling", message)


def _of_capacitance(name: str, farads: float, before: float) -> RunWarning:
    ratio = farads / before
    causes = (
        "layers wired in series or in parallel unlike the model's, and the material's permittivity"
    )
    if ratio > 1:
        causes = (
            "a cable or holder (fixture_farads), a model of part of the device (fraction), "
            + causes
        )
    if _beyond(ratio, 100):
        causes += ". Is it in farads?"
    return RunWarning(
        "capacitance",
        f"the measured capacitance of {name!r} is {ratio:.3g} times the model's: {farads:.4g} "
        f"against {before:.4g} F, static. Likely causes are {causes}",
    )


def _of_fit(misfit: CurveMisfit, adjust: str) -> RunWarning:
    if adjust == "mass" and abs(misfit.level_db) > misfit.db / 2:
        cause = 'Without adjust = "mass", the capacitance is met too'
    elif hz := misfit.model_only_hz:
        cause = (
            f"Most of that comes from the model's mode at {hz:.6g} Hz, which the sweep does not "
            "show there. Measure that mode too; until then the coupling and the capacitance are "
            "in doubt"
        )
    elif hz := misfit.sweep_only_hz:
        cause = (
            f"Most of that comes from the sweep's mode at {hz:.6g} Hz, which the updated model "
            "lacks. Give it a target, or check what the model's symmetry leaves out"
        )
    else:
        cause = "A mode may be paired wrongly, or be missing from the model or from the sweep"
    return RunWarning(
        "fit",
        f"the updated admittance misses the sweep by {misfit.db:.2g} dB rms, where the sweep's "
        f"own circuit misses it by {misfit.circuit_db:.2g}. {cause}",
    )
