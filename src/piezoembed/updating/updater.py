"""The one path from measurements to an updated model: pair, embed, compare and judge."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from piezoembed.doubts import RunWarning, collecting, repeat, warn
from piezoembed.errors import InputError, SolveError
from piezoembed.measure import Measurements
from piezoembed.model import Model, Step
from piezoembed.progress import stage
from piezoembed.response.kept import keep
from piezoembed.response.modal import ModalSum
from piezoembed.updating.basis import DRAWN, Basis, compared_hz
from piezoembed.updating.carried import warn_if_undone
from piezoembed.updating.certificate import Certificate, Certifier, certify
from piezoembed.updating.curves import CurveMisfit, curve_misfit, levelled_step
from piezoembed.updating.embedding import Embedding
from piezoembed.updating.options import UpdateOptions
from piezoembed.updating.pairing import Candidates, Pairing, pair
from piezoembed.updating.verdict import explained, judge, judge_mesh


@dataclass(frozen=True, eq=False)
class Embedded:
    """What an update gave. Nothing of the model's size is formed until it is asked for.

    Attributes
    ----------
    response : ModalSum or None
        That of the basis, after the step.
    warnings : tuple of RunWarning
        All of them: those of the model, its modes and the measurements, and the update's own.
    """

    embedding: Embedding
    pairing: Pairing
    step: Step
    response: ModalSum | None
    misfit: CurveMisfit | None
    warnings: tuple[RunWarning, ...]

    def model(self) -> Model:
        basis, places = self.embedding.basis, self.pairing.places
        model = self.embedding.model(self.step, places).with_warnings(self.warnings)
        return keep(model, basis.modes, places, basis.response)

    def certificate(self, certifier: Certifier | None = None) -> Certificate:
        """Raises an error unless it passes. A `certifier` of the embedding makes this O(p³)."""
        embedding = self.embedding
        with explained(self.pairing, embedding.basis.response):
            if certifier is None:
                certificate = certify(self.model())
            else:
                columns = embedding.columns(self.pairing.places)
                certificate = certifier.certify((*embedding.earlier, self.step), columns)
            if failures := "; ".join(certificate.failures):
                raise SolveError(f"the update failed its certificate: {failures}")
        return certificate


def update_basis(
    basis: Basis, measured: Measurements, options: UpdateOptions, shared: Embedding | None = None
) -> Embedded:
    """Update a basis to measurements that are resolved for its model. Nothing is solved.

    Many updates of one basis can have a `shared` embedding.
    """
    if not measured.modes:
        raise InputError("no mode was measured, so there is nothing to move")
    if options.adjust == "mass":  # only what is stated is met, so the electrodes' rows can stay
        kept = [replace(x, farads=None) if x.swept else x for x in measured.capacitances]
        measured = replace(measured, capacitances=kept)
    with collecting() as own:
        pairing = pair(Candidates.of(basis, measured.sensors), measured, options)
        measured, places = pairing.measurements, pairing.places
        if pairing.has_shapes:
            if options.theta is not None:
                raise InputError("measured shapes decide Θ, so theta cannot be given too")
            options = replace(options, theta=pairing.theta)
        _warn_of_split_eigenspaces(pairing, basis.response)
        embedding = shared or Embedding(basis, places)
        with stage("embedding"), explained(pairing, basis.response):
            step_for = partial(embedding.step, places=places, options=options)
            step, response = levelled_step(step_for, measured)
            misfit = _misfit(measured, step, response)
        numbers = np.where(step.indices >= 0, step.indices, basis.numbers[places])
        repeat([*judge_mesh(basis, pairing), *judge(step, misfit, numbers.tolist())])
        warn_if_undone(basis.model, step)
    inherited = basis.model.warnings + measured.warnings + basis.modes.warnings
    warnings = tuple(dict.fromkeys([*inherited, *own]))
    return Embedded(embedding, pairing, step, response, misfit, warnings)


def _misfit(measured: Measurements, step: Step, response: ModalSum | None) -> CurveMisfit | None:
    if (sweep := measured.sweep) is None:
        return None
    misfit = None
    if response and sweep.electrode in response.electrodes and response.change <= DRAWN:
        misfit = curve_misfit(sweep, response, step.losses, compared_hz(measured))
    if misfit is None:
        warn(
            "fit",
            "the updated model could not be compared with the sweep, which reaches far from the "
            "modes that were found; raise modes under [solve], or cut the sweep to them",
        )
    return misfit


def _warn_of_split_eigenspaces(pairing: Pairing, response: ModalSum | None) -> None:
    """Unless the electrode on which a mode was measured sees none of the copies that stay."""
    modes, places = pairing.offered, pairing.places
    for place, one in zip(places.tolist(), pairing.measurements.modes, strict=True):
        if modes.multiplicities[place] == 1:
            continue
        copies = np.flatnonzero(np.isclose(modes.eigenvalues, modes.eigenvalues[place], 1e-8, 0))
        staying = np.setdiff1d(copies, places)
        shares = [
            response.shares(x) for x in one.electrodes if response and x in response.electrodes
        ]
        is_told_apart = any(x[staying].sum() < 1e-12 * x[place] for x in shares)
        if len(copies) - len(staying) < modes.multiplicities[place] and not is_told_apart:
            warn(
                "mode",
                f"{modes.name(place)} is one of {modes.multiplicities[place]} with that frequency. "
                "Only the direction of its shape moves, which is arbitrary but the same on every "
                "run; give the others a target too, or a measured shape to choose the direction",
            )
