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

from piezoembed import __version__
from piezoembed.arrays import Numbers, Sparse
from piezoembed.doubts import RunWarning
from piezoembed.errors import InputError
from piezoembed.fem.design import Definition, Design
from piezoembed.fem.losses import MaterialLosses
from piezoembed.io.archive import damaged, read_archive, write_archive
from piezoembed.io.atomic import replacing
from piezoembed.io.saved_design import pack_records, unpack_records
from piezoembed.io.saved_matrices import (
    pack_sparse,
    pack_symmetric,
    unpack_sparse,
    unpack_symmetric,
)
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
    Modes,
    Residuals,
    Step,
    Update,
)
from piezoembed.model.origin import Eliminated, FitChange, Origin
from piezoembed.model.update import Carried
from piezoembed.progress import stage
from piezoembed.response.kept import Kept
from piezoembed.response.modal import ModalSum
from piezoembed.response.ports import Ports
from piezoembed.solve import ModalSolver
from piezoembed.updating.verdict import judge

log = logging.getLogger(__name__)

Arrays = dict[str, Numbers]

FORMAT, VERSION = "piezoembed model", 3
_STEP_ARRAYS = "indices", "eigenvalues", "targets", "theta", "gamma", "mass_core", "stiffness_core"
_ELECTRODE_ARRAYS = "coupling_core", "block_change"
_ORIGIN_MATRICES = "follows", "mass", "stiffness", "springs"
_MODE_ARRAYS = "eigenvalues", "shapes", "indices", "multiplicities", "rigid"
_MODE_FACTS = "complete", "backend", "driver", "given"
_SUM_FACTS = "change", "exact_hz", "max_hz"
_SUM_ARRAYS = "poles", "left", "right", "constant"
_DESIGNS = "design", "nominal", "history"


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Save a model, updated or not. If that fails, an earlier file of the name stays whole."""
    if not isinstance(model, Model):
        raise InputError(f"save takes a Model and then a path, not a {type(model).__name__}")
    with stage("saving"), replacing(Path(path)) as scratch:
        write_model(model, scratch)


def write_model(model: Model, path: Path, matrices: Arrays | None = None) -> None:
    write_archive(path, FORMAT, VERSION, *pack_model(model, matrices))


def load_model(path: Path) -> Model:
    with stage("reading"):
        _, facts, arrays = read_archive(path, FORMAT, VERSION)
        try:
            return unpack_model(facts, arrays)
        except (
            KeyError,
            IndexError,
            ValueError,
            TypeError,
            AttributeError,
            RecursionError,
            zlib.error,
        ) as error:
            raise damaged(path, error) from None


def pack_matrices(model: Model) -> Arrays:
    """The costly part of `pack_model`, which can be done ahead."""
    original = model.with_update(None)
    mass = pack_symmetric("mass", original.sparse_mass)
    return mass | pack_symmetric("stiffness", original.sparse_stiffness)


def pack_model(model: Model, matrices: Arrays | None = None) -> tuple[dict[str, Any], Arrays]:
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
        **(pack_matrices(original) if matrices is None else matrices),
        **pack_sparse("electrodes/coupling", original.electrodes.coupling),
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
        arrays |= pack_sparse("geometry/expansion", geometry.expansion)
    if update := model.update:
        arrays |= {"update/basis": update.basis, "update/shapes": update.shapes}
        for number, step in enumerate(update.steps):
            step_facts, step_arrays = pack_step(step, f"update/steps/{number}")
            facts["steps"].append(step_facts)
            arrays |= step_arrays
    if isinstance(model.kept, Kept):
        facts["kept"], kept = _pack_kept(model.kept)
        arrays |= kept
    records = {name: getattr(model.origin, name) for name in _DESIGNS}
    if isinstance(model.losses, MaterialLosses):
        records["lossy_cells"] = model.losses.cells
    facts["design"], design = pack_records(records)
    facts["origin"], origin = _pack_origin(model.origin)
    return facts, arrays | design | origin


def unpack_model(facts: Mapping[str, Any], arrays: Arrays) -> Model:
    geometry = None
    if "geometry" in facts:
        cells = {kind: arrays[f"geometry/cells/{kind}"] for kind in facts["geometry"]["cells"]}
        # Versions 1 and 2 took a depth of 1 m where none was stated.
        assumed = facts["geometry"].get("thickness") == 1.0 and bool(facts["geometry"].get("unit"))
        geometry = Geometry(
            points=arrays["geometry/points"],
            labels=arrays["geometry/labels"],
            expansion=unpack_sparse("geometry/expansion", arrays),
            nodal_masses=arrays.get("geometry/nodal_masses"),
            nodal_axes=arrays.get("geometry/nodal_axes"),
            **{"thickness_assumed": assumed} | facts["geometry"] | {"cells": cells},
        )
    coupling = unpack_sparse("electrodes/coupling", arrays)
    model = Model(
        unpack_symmetric("mass", arrays),
        unpack_symmetric("stiffness", arrays),
        DofMap(arrays["dofs/nodes"], arrays["dofs/components"], tuple(facts["floating"])),
        geometry=geometry,
        notes=facts["notes"],
        rigid_modes=facts.get("rigid_modes"),
        repair=False,
        copy=False,
    ).with_electrode_rows(
        Electrodes(tuple(facts["electrodes"]), coupling, arrays["electrodes/block"])
    )
    records = unpack_records(facts["design"], arrays) if "design" in facts else {}
    if "origin" in facts:
        model = model.with_origin(**vars(_unpack_origin(facts["origin"], arrays, records)))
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
    if "kept" in facts:
        model = model.with_kept(_unpack_kept(facts["kept"], arrays, model))
    if "lossy_cells" in records:
        return model.with_losses(MaterialLosses(cells=records["lossy_cells"], **facts["losses"]))
    return model.with_losses(_unpack_losses(facts))


def _pack_kept(kept: Kept) -> tuple[dict[str, Any], Arrays]:
    """The shapes that moved are in the update already."""
    facts, arrays = pack_modes(kept.before, "modes")
    arrays["modes/shapes"] = np.delete(kept.before.shapes, kept.places, axis=1)
    facts["places"] = kept.places.tolist()
    if response := kept.response:
        facts["response"], sums = pack_sum(response, "response")
        facts["response"]["outputs"] = [one.place for one in response.ports.outputs]
        arrays |= sums
    return facts, arrays


def _unpack_kept(facts: Mapping[str, Any], arrays: Arrays, model: Model) -> Kept:
    if model.update is None:
        raise ValueError("it has the modes of an update, but no update")
    tested, places = model.with_floating(model.update.steps[-1].floating), np.array(facts["places"])
    shapes = np.empty((tested.size, len(arrays["modes/eigenvalues"])))
    shapes[:, places] = model.update.shapes
    shapes[:, np.delete(np.arange(shapes.shape[1]), places)] = arrays["modes/shapes"]
    shapes.flags.writeable = False  # so that they are not copied
    before, response = unpack_modes(facts, arrays | {"modes/shapes": shapes}, "modes"), None
    step = model.update.steps[-1]
    if before.residuals is None or not np.array_equal(before.eigenvalues[places], step.eigenvalues):
        raise ValueError("its modes are not those that its update started from")
    if stored := facts.get("response"):
        ports = Ports.unchecked(tested, stored["electrodes"], stored["outputs"])
        response = unpack_sum(stored, arrays, "response", ports, len(before))
    return Kept(before, places, response)


def pack_modes(modes: Modes, group: str) -> tuple[dict[str, Any], Arrays]:
    facts, arrays = pack_residuals(modes.residuals, group)
    facts |= {name: getattr(modes, name) for name in _MODE_FACTS}
    facts["warnings"] = [one.to_dict() for one in modes.warnings]
    arrays |= {f"{group}/{name}": getattr(modes, name) for name in _MODE_ARRAYS}
    return facts, arrays | {f"{group}/rigid": modes.rigid.astype(np.uint8)}


def unpack_modes(facts: Mapping[str, Any], arrays: Arrays, group: str) -> Modes:
    given: dict[str, Any] = {name: arrays[f"{group}/{name}"] for name in _MODE_ARRAYS}
    if len({values.shape[-1] for values in given.values()}) > 1:
        raise ValueError("the arrays of its modes differ in length")
    given |= {name: facts[name] for name in _MODE_FACTS if name in facts}
    given["rigid"] = given["rigid"].astype(bool)
    residuals = unpack_residuals(facts, arrays, group)
    return Modes(**given, residuals=residuals, warnings=unpack_warnings(facts))


def pack_sum(total: ModalSum, group: str) -> tuple[dict[str, Any], Arrays]:
    facts = {"electrodes": total.electrodes} | {x: getattr(total, x) for x in _SUM_FACTS}
    return facts, {f"{group}/{name}": getattr(total, name) for name in _SUM_ARRAYS}


def unpack_sum(
    facts: Mapping[str, Any], arrays: Arrays, group: str, ports: Ports, known: int
) -> ModalSum:
    poles, left, right, constant = (arrays[f"{group}/{name}"].real for name in _SUM_ARRAYS)
    if not (left @ right).shape == constant.shape == ports.direct.shape or len(poles) != len(right):
        raise ValueError("the arrays of its response do not fit its electrodes")
    accuracy: dict[str, Any] = {name: float(facts[name]) for name in _SUM_FACTS if name in facts}
    return ModalSum(ports, poles, left, right, constant, known, **accuracy)


def _pack_origin(origin: Origin) -> tuple[dict[str, Any], Arrays]:
    arrays: Arrays = {}
    for group, part in (("eliminated", origin.eliminated), ("fit", origin.change)):
        for name in _ORIGIN_MATRICES if part else ():
            arrays |= pack_sparse(f"origin/{group}/{name}", getattr(part, name))
    if origin.eliminated:
        arrays["origin/eliminated/nodes"] = origin.eliminated.dofs.nodes
        arrays["origin/eliminated/components"] = origin.eliminated.dofs.components
    texts = [origin.deck, *(text for _, text in origin.deck_steps)] if origin.deck else []
    for number, text in enumerate(texts):
        # As plain text, it would make the whole file look like a deck.
        arrays[f"origin/decks/{number}"] = np.frombuffer(zlib.compress(text.encode(), 1), np.uint8)
    return {"deck_steps": [weight for weight, _ in origin.deck_steps]}, arrays


def _unpack_origin(facts: Mapping[str, Any], arrays: Arrays, records: Mapping[str, Any]) -> Origin:
    def matrices(group: str) -> dict[str, Sparse]:
        return {x: unpack_sparse(f"origin/{group}/{x}", arrays) for x in _ORIGIN_MATRICES}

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
    text = deck(0) if "origin/decks/0" in arrays else ""
    designs = {name: records.get(name) for name in _DESIGNS}
    if not all(isinstance(designs[x], Design | Definition | None) for x in ("design", "nominal")):
        raise ValueError("its design is none")
    if isinstance(design := designs["design"], Design):
        designs["design"] = design.with_deck(text)
    return Origin(
        eliminated,
        **designs,
        deck=text,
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
