"""The saved model: one HDF5 file. Its layout is given in docs/saved-model.md."""

from __future__ import annotations

import logging
import os
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from piezoembed import __version__
from piezoembed.arrays import Numbers, Sparse
from piezoembed.doubts import RunWarning
from piezoembed.errors import InputError
from piezoembed.io.archive import damaged, read_archive, write_archive
from piezoembed.io.atomic import replacing
from piezoembed.io.text.limits import MAX_MESH_BYTES
from piezoembed.model import (
    Antiresonance,
    CapacitanceChange,
    DofMap,
    Electrodes,
    Factor,
    Geometry,
    Losses,
    Model,
    Residuals,
    Step,
    Update,
)
from piezoembed.model.origin import CellBlock, DeckMaterial, Eliminated, FitChange, Origin
from piezoembed.model.update import Carried
from piezoembed.progress import stage
from piezoembed.solve import ModalSolver
from piezoembed.updating.verdict import judge

log = logging.getLogger(__name__)

FORMAT, VERSION = "piezoembed model", 3
_STEP_ARRAYS = "indices", "eigenvalues", "targets", "theta", "gamma", "mass_core", "stiffness_core"
_ELECTRODE_ARRAYS = "coupling_core", "block_change"
_ORIGIN_MATRICES = "follows", "mass", "stiffness", "springs"

Arrays = dict[str, Numbers]


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Save a model, updated or not. If that fails, an earlier file of the name stays whole."""
    if not isinstance(model, Model):
        raise InputError(f"save takes a Model and then a path, not a {type(model).__name__}")
    with stage("saving"), replacing(Path(path)) as scratch:
        write_model(model, scratch)


def write_model(model: Model, path: Path) -> None:
    write_archive(path, FORMAT, VERSION, *pack_model(model))


def load_model(path: Path) -> Model:
    with stage("reading"):
        _, facts, arrays = read_archive(path, FORMAT, VERSION)
        try:
            return unpack_model(facts, arrays)
        except (KeyError, IndexError, ValueError, TypeError, zlib.error) as error:
            raise damaged(path, error) from None


def pack_model(model: Model) -> tuple[dict[str, Any], Arrays]:
    facts: dict[str, Any] = {
        "written_by": f"piezoembed {__version__}",
        "electrodes": model.electrodes.names,
        "floating": model.dofs.electrodes,
        "notes": model.notes,
        "warnings": [one.to_dict() for one in model.warnings],
        "fitted": [one.to_dict() for one in model.fitted],
        "rigid_modes": model.rigid_modes,
        "losses": model.losses and model.losses.to_json(),
        "steps": [],
    }
    original = model.with_update(None)
    arrays = {
        **_pack_sparse("mass", original.sparse_mass),
        **_pack_sparse("stiffness", original.sparse_stiffness),
        **_pack_sparse("electrodes/coupling", original.electrodes.coupling),
        "electrodes/block": original.electrodes.block,
        "dofs/nodes": model.dofs.nodes,
        "dofs/components": model.dofs.components,
    }
    if geometry := model.geometry:
        facts["geometry"] = {
            "cells": list(geometry.cells),
            "total_mass": geometry.total_mass,
            "unit": geometry.unit,
            "unit_length": geometry.unit_length,
            "analysis": geometry.analysis,
            "thickness": geometry.thickness,
            "thickness_assumed": geometry.thickness_assumed,
        }
        for name in ("nodal_masses", "nodal_axes"):
            if (values := getattr(geometry, name)) is not None:
                arrays[f"geometry/{name}"] = values
        arrays |= {"geometry/points": geometry.points, "geometry/labels": geometry.labels}
        arrays |= {f"geometry/cells/{kind}": cells for kind, cells in geometry.cells.items()}
        arrays |= _pack_sparse("geometry/expansion", geometry.expansion)
    if update := model.update:
        arrays |= {"update/basis": update.basis, "update/shapes": update.shapes}
        for number, step in enumerate(update.steps):
            step_facts, step_arrays = pack_step(step, f"update/steps/{number}")
            facts["steps"].append(step_facts)
            arrays |= step_arrays
    facts["origin"], origin = _pack_origin(model.origin)
    return facts, arrays | origin


def unpack_model(facts: Mapping[str, Any], arrays: Arrays) -> Model:
    geometry = None
    if "geometry" in facts:
        cells = {kind: arrays[f"geometry/cells/{kind}"] for kind in facts["geometry"]["cells"]}
        # Versions 1 and 2 took a depth of 1 m where none was stated.
        assumed = facts["geometry"].get("thickness") == 1.0 and bool(facts["geometry"].get("unit"))
        geometry = Geometry(
            points=arrays["geometry/points"],
            labels=arrays["geometry/labels"],
            expansion=_unpack_sparse("geometry/expansion", arrays),
            nodal_masses=arrays.get("geometry/nodal_masses"),
            nodal_axes=arrays.get("geometry/nodal_axes"),
            **{"thickness_assumed": assumed} | facts["geometry"] | {"cells": cells},
        )
    coupling = _unpack_sparse("electrodes/coupling", arrays)
    model = Model(
        _unpack_sparse("mass", arrays),
        _unpack_sparse("stiffness", arrays),
        DofMap(arrays["dofs/nodes"], arrays["dofs/components"], tuple(facts["floating"])),
        geometry=geometry,
        notes=facts["notes"],
        rigid_modes=facts.get("rigid_modes"),
        repair=False,
        copy=False,
    ).with_electrode_rows(
        Electrodes(tuple(facts["electrodes"]), coupling, arrays["electrodes/block"])
    )
    if "origin" in facts:
        model = model.with_origin(**vars(_unpack_origin(facts["origin"], arrays)))
    steps = tuple(
        unpack_step(step_facts, arrays, f"update/steps/{number}")
        for number, step_facts in enumerate(facts["steps"])
    )
    if steps:
        model = with_steps(model, Update(arrays["update/basis"], arrays["update/shapes"], steps))
    if "warnings" in facts:
        warnings, fitted = unpack_warnings(facts), facts["fitted"]
    else:  # versions 1 and 2
        warnings = tuple(warning for step in steps for warning in judge(step))
        fitted = facts["steps"][0]["details"].get("fitted", ()) if steps else ()
    model = model.with_warnings(warnings).with_fitted(unpack_factors(fitted))
    return model.with_losses(_unpack_losses(facts))


def _pack_origin(origin: Origin) -> tuple[dict[str, Any], Arrays]:
    arrays: Arrays = {}
    for group, part in (("eliminated", origin.eliminated), ("fit", origin.change)):
        for name in _ORIGIN_MATRICES if part else ():
            arrays |= _pack_sparse(f"origin/{group}/{name}", getattr(part, name))
    if origin.eliminated:
        arrays["origin/eliminated/nodes"] = origin.eliminated.dofs.nodes
        arrays["origin/eliminated/components"] = origin.eliminated.dofs.components
    if blocks := origin.blocks:
        arrays["origin/blocks/labels"] = np.concatenate([one.labels for one in blocks])
        arrays["origin/blocks/cells"] = np.concatenate([one.cells.ravel() for one in blocks])
        arrays["origin/blocks/stiffness"] = np.array([one.stiffness for one in blocks])
    texts = [origin.deck, *(text for _, text in origin.deck_steps)] if origin.deck else []
    for number, text in enumerate(texts):
        # As plain text, it would make the whole file look like a deck.
        arrays[f"origin/decks/{number}"] = np.frombuffer(zlib.compress(text.encode(), 1), np.uint8)
    facts = {
        "blocks": [[one.kind, one.formulation, one.density, *one.cells.shape] for one in blocks],
        "materials": {
            name: [np.asarray(values).tolist() for values in one]
            for name, one in origin.materials.items()
        },
        "deck_steps": [weight for weight, _ in origin.deck_steps],
    }
    return facts, arrays


def _unpack_origin(facts: Mapping[str, Any], arrays: Arrays) -> Origin:
    def matrices(group: str) -> dict[str, Sparse]:
        return {x: _unpack_sparse(f"origin/{group}/{x}", arrays) for x in _ORIGIN_MATRICES}

    def deck(number: int) -> str:
        stream = zlib.decompressobj()
        text = stream.decompress(arrays[f"origin/decks/{number}"].tobytes(), 2 * MAX_MESH_BYTES)
        if not stream.eof:
            raise ValueError("a deck's text is not whole")
        return text.decode()

    eliminated = None
    if "origin/eliminated/nodes" in arrays:
        dofs = DofMap(arrays["origin/eliminated/nodes"], arrays["origin/eliminated/components"])
        eliminated = Eliminated(dofs, **matrices("eliminated"))
    blocks, cell, node = [], 0, 0
    for number, (kind, formulation, density, count, size) in enumerate(facts["blocks"]):
        labels = arrays["origin/blocks/labels"][cell : cell + count]
        cells = arrays["origin/blocks/cells"][node : node + count * size].reshape(count, size)
        stiffness = arrays["origin/blocks/stiffness"][number]
        blocks.append(CellBlock(kind, formulation, labels, cells, density, stiffness))
        cell, node = cell + count, node + count * size
    return Origin(
        eliminated,
        tuple(blocks),
        deck=deck(0) if "origin/decks/0" in arrays else "",
        materials={
            name: DeckMaterial(density, *map(np.array, constants))
            for name, (density, *constants) in facts["materials"].items()
        },
        deck_steps=tuple((x, deck(number)) for number, x in enumerate(facts["deck_steps"], 1)),
        change=FitChange(**matrices("fit")) if "origin/fit/mass/data" in arrays else None,
    )


def with_steps(model: Model, update: Update) -> Model:
    """The model with an update that was read.

    Version 1 has bounds on μ + τ. A bound on μ needs the lowest mode before each step, so for such
    a step that is solved for here.
    """
    steps = list(update.steps)
    for place, step in enumerate(steps):
        if step.residuals and np.isnan(step.residuals.lowest):
            so_far = model.with_update(replace(update, steps=tuple(steps[: place + 1])))
            with ModalSolver(so_far.before_steps(1).with_floating(step.floating)) as solver:
                lowest = solver.find_bottom().lowest or 1e-30
            bound = step.spillover_bound and step.spillover_bound * (
                1 + step.residuals.tau / lowest
            )
            residuals = replace(step.residuals, lowest=lowest)
            steps[place] = replace(step, residuals=residuals, spillover_bound=bound)
            log.warning(
                "this update comes from a file of version 1. It was made in plain arithmetic, "
                "which loses digits on slender parts; if it fails a check, run its job again"
            )
    return model.with_update(replace(update, steps=tuple(steps)))


def unpack_warnings(facts: Mapping[str, Any]) -> tuple[RunWarning, ...]:
    return tuple(RunWarning(**one) for one in facts["warnings"])


def unpack_factors(listed: Iterable[Mapping[str, Any]]) -> tuple[Factor, ...]:
    return tuple(
        Factor(one["material"], *map(one.__getitem__, Factor._fields[1:])) for one in listed
    )


def pack_step(step: Step, group: str) -> tuple[dict[str, Any], Arrays]:
    facts, arrays = pack_residuals(step.residuals, group)
    facts |= {
        "floating": step.floating,
        "spillover_bound": step.spillover_bound,
        "adjust": step.adjust,
        "weights": step.weights,
        "mass_factors": step.mass_factors.tolist(),
        "antiresonances": [[one._asdict() for one in listed] for listed in step.antiresonances],
        "capacitances": {name: one._asdict() for name, one in step.capacitances.items()},
        "losses": step.losses and step.losses.to_json(),
    }
    if step.carried:
        arrays |= {f"{group}/carried/{name}": x for name, x in step.carried._asdict().items()}
    names = [x for x in _STEP_ARRAYS + _ELECTRODE_ARRAYS if getattr(step, x) is not None]
    return facts, arrays | {f"{group}/{name}": getattr(step, name) for name in names}


def unpack_step(facts: Mapping[str, Any], arrays: Arrays, group: str) -> Step:
    names = [*_STEP_ARRAYS, *(x for x in _ELECTRODE_ARRAYS if f"{group}/{x}" in arrays)]
    if "details" in facts:
        facts = {**facts, **_from_details(facts["details"], arrays[f"{group}/gamma"])}
    carried = None
    if f"{group}/carried/forces" in arrays:
        carried = Carried(*(arrays[f"{group}/carried/{name}"] for name in Carried._fields))
    return Step(
        **{name: arrays[f"{group}/{name}"] for name in names},
        floating=tuple(facts["floating"]),
        residuals=unpack_residuals(facts, arrays, group),
        spillover_bound=facts["spillover_bound"],
        adjust=facts["adjust"],
        weights=tuple(facts["weights"]),
        mass_factors=np.array(facts["mass_factors"]),
        antiresonances=tuple(
            tuple(Antiresonance(**one) for one in listed) for listed in facts["antiresonances"]
        ),
        capacitances={name: CapacitanceChange(**x) for name, x in facts["capacitances"].items()},
        losses=_unpack_losses(facts),
        carried=carried,
    )


def _from_details(details: Mapping[str, Any], gamma: Numbers) -> dict[str, Any]:
    """A step's facts from versions 1 and 2, which list each target's first antiresonance apart."""
    count = len(gamma)
    firsts = details.get("antiresonances", [None] * count)
    further = details.get("further_antiresonances", [[]] * count)
    listed = [[first, *more] if first else [] for first, more in zip(firsts, further, strict=True)]
    measured = [any(one["target_hz"] for one in own) for own in listed]
    return {
        "adjust": details.get("adjust", "mass"),
        "weights": details.get("weights", (1.0, 1.0)),
        "mass_factors": details.get("mass_factors", np.where(measured, np.diag(gamma), 1.0)),
        "antiresonances": listed,
        "capacitances": details.get("capacitance", {}),
    }


def _unpack_losses(facts: Mapping[str, Any]) -> Losses | None:
    return Losses(**facts["losses"]) if facts.get("losses") else None


def pack_residuals(residuals: Residuals | None, group: str) -> tuple[dict[str, Any], Arrays]:
    if residuals is None:
        return {"tau": None}, {}
    facts = {"tau": residuals.tau, "lowest": residuals.lowest}
    return facts, {f"{group}/residual_gram": residuals.gram}


def unpack_residuals(facts: Mapping[str, Any], arrays: Arrays, group: str) -> Residuals | None:
    if facts["tau"] is None:
        return None
    return Residuals(arrays[f"{group}/residual_gram"], facts["tau"], facts.get("lowest") or np.nan)


def _pack_sparse(group: str, matrix: Sparse) -> Arrays:
    matrix = sp.csr_array(matrix)
    parts = "data", "indices", "indptr", "shape"
    return {f"{group}/{part}": getattr(matrix, part) for part in parts}


def _unpack_sparse(group: str, arrays: Arrays) -> Sparse:
    parts = tuple(arrays[f"{group}/{part}"] for part in ("data", "indices", "indptr"))
    matrix = sp.csr_array(parts, shape=tuple(arrays[f"{group}/shape"]))
    matrix.check_format(full_check=True)
    return matrix
