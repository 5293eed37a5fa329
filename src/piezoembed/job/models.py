"""The model of a job, a deck or a saved file: its source, and what a job puts on it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from piezoembed import fem
from piezoembed.doubts import collecting
from piezoembed.errors import InputError, suggest
from piezoembed.fem.design import Definition, Design
from piezoembed.fem.refinement import refine
from piezoembed.fem.selection import select_nodes
from piezoembed.fem.values import about, choice
from piezoembed.io.abaqus import load_deck, read_deck
from piezoembed.io.formats import Kind, recognise
from piezoembed.io.matrices import NodeElectrode, NodeSupport, load_matrices
from piezoembed.io.meshes import read_mesh
from piezoembed.io.text import read_text
from piezoembed.job import Job, tables
from piezoembed.job.modify import modify
from piezoembed.job.section import JobTable
from piezoembed.job.values import LabelSelection
from piezoembed.model import Model
from piezoembed.solve import Backend

_PARTS = ("support", "electrode", "tie", "coupling", "mass", "spring", "elastic_support")


def build_model(job: Job) -> Model:
    """The model as it is before the job's targets are applied."""
    model, rigid = _from_source(job), job.solve.rigid_modes
    return model if rigid is None else model.with_rigid_modes(rigid)


def _from_source(job: Job) -> Model:
    if job.mesh:
        return _from_mesh(job, job.mesh)
    if job.deck:
        return _from_deck(job, job.deck)
    if job.matrices:
        return _from_matrices(job, job.matrices)
    return modified(saved_model(job), job)


def saved_model(job: Job) -> Model:
    """That under ``[model]``, with the job's states of the electrodes."""
    assert job.model
    model: Model = recognise(job.model.file, Kind.MODEL).read(job.model.file)
    for number, electrode in enumerate(job.electrode, 1):
        with job.blamed(f"[[electrode]] {number}"):
            model = model.with_electrodes({electrode.name: electrode.state or "grounded"})
    return model


def modified(model: Model, job: Job, backend: Backend | None = None) -> Model:
    """The saved model of a job, with that job's masses, springs and supports."""
    parts = _parts(job)
    with job.blamed():
        return modify(
            model,
            masses=parts["masses"],
            springs=parts["springs"],
            couplings=parts["couplings"],
            supports=parts["supports"] if job.given("support") else None,
            backend=backend or job.solve.backend,
        )


def build_design(job: Job) -> Design | None:
    """The job's model as named parts; None where it is not assembled here."""
    if job.mesh:
        return _mesh_design(job, job.mesh)
    if job.deck and not job.deck.assemble_with:
        return _deck_design(job, job.deck)
    return None


def _mesh_design(job: Job, source: tables.MeshFile) -> Design:
    own = {name: table.build() for name, table in job.material.items()}
    regions = [
        fem.Region(**source.given("thickness") | _plain(region) | {"material": name})
        for region, name in zip(job.region, job.material_names(), strict=True)
    ]
    with collecting(pass_on=False) as doubts:  # the design gives them when it is built
        mesh = read_mesh(source.file)
    with job.blamed():
        design = Design.from_mesh(
            mesh,
            regions,
            own,
            unit=source.unit,
            electrodes=[fem.Electrode(**_plain(one)) for one in job.electrode],
            analysis=source.analysis,
            mass=source.mass,
            **_parts(job),
        )
        design = refine(design, source.refine)
    return design.with_warnings(doubts)


def _from_mesh(job: Job, source: tables.MeshFile) -> Model:
    design = _mesh_design(job, source)
    with job.blamed():
        return design.model()


def _from_deck(job: Job, source: tables.DeckFile) -> Model:
    if source.assemble_with:
        if given := [name for name in _PARTS if getattr(job, name)]:
            with job.blamed(f"[[{given[0]}]]"):
                raise InputError("CalculiX assembles the deck as it is; put this in the deck")
        return load_deck(source.file, assemble_with=source.assemble_with, dialect=source.dialect)
    design = _deck_design(job, source)
    with job.blamed():
        return design.model()


def _deck_design(job: Job, source: tables.DeckFile) -> Design:
    design = read_deck(source.file, source.dialect)
    if source.conductors is not None:
        with job.blamed("[deck] conductors"):
            design = _with_conductors(design, source.conductors)
    deck = design.definition
    if source.thickness is not None and all(one.thickness is not None for one in deck.regions):
        raise job.error("the deck gives its own thickness; remove this one", "[deck] thickness")
    regions = [
        replace(one, thickness=source.thickness) if one.thickness is None else one
        for one in deck.regions
    ]
    # The job's parts come first, so that they count from 1.
    parts: dict[str, Any] = {key: [*own, *getattr(deck, key)] for key, own in _parts(job).items()}
    return design.redefined(
        regions=regions, electrodes=_rewired(deck, job), **parts, **source.given("mass")
    )


def _from_matrices(job: Job, source: tables.MatrixFiles) -> Model:
    supports, electrodes = [], []
    for number, support in enumerate(job.support, 1):
        with job.blamed(f"[[support]] {number} nodes"):
            fix = {} if support.fix == "all" else _plain(support, "fix")
            supports.append(NodeSupport(_labels(support.nodes), **fix))
    for number, electrode in enumerate(job.electrode, 1):
        with job.blamed(f"[[electrode]] {number} nodes"):
            nodes = _labels(electrode.nodes)
            electrodes.append(NodeElectrode(electrode.name, nodes, **electrode.given("state")))
    with job.blamed():
        return load_matrices(**source.given(), supports=supports, electrodes=electrodes)


def _parts(job: Job) -> dict[str, Any]:
    """What holds, joins and weighs on a mesh, as arguments of `assemble`."""
    return {
        "supports": [fem.Support(**_plain(one)) for one in job.support],
        "ties": [fem.Tie(**_plain(one)) for one in job.tie],
        "couplings": [fem.Coupling(**_plain(one)) for one in job.coupling],
        "masses": [fem.PointMass(**_plain(one)) for one in job.mass],
        "springs": [fem.Spring(**_plain(one)) for one in job.spring]
        + [fem.ElasticSupport(**_plain(one)) for one in job.elastic_support],
    }


def _plain(value: Any, *keys: str) -> Any:
    """A table as the arguments of the library's class of that name: in dicts and lists."""
    if isinstance(value, JobTable):
        return {key: _plain(item) for key, item in value.given(*keys).items()}
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


def _with_conductors(design: Design, names: str | Sequence[str]) -> Design:
    """These materials conduct, and the others do not."""
    materials = {name: design.pieces(name) for name in design.materials}
    listed = [names] if isinstance(names, str) else names
    metals = {choice(name, "a conductor", materials) for name in listed}
    changed = {}
    for name, pieces in materials.items():
        with about(f"material {name!r}"):
            changed[name] = [piece.with_conductor(name in metals) for piece in pieces]
    return design.with_pieces(changed)


def _rewired(deck: Definition, job: Job) -> list[fem.Electrode]:
    """The deck's electrodes and the job's, which replace those that they name or cover."""
    kept = {electrode.name.casefold(): electrode for electrode in deck.electrodes}
    added = []
    for number, table in enumerate(job.electrode, 1):
        former, given = kept.pop(table.name.casefold(), None), _plain(table)
        with job.blamed(f"[[electrode]] {number}"):
            if table.nodes is None and former is None:
                hint = suggest(table.name, [electrode.name for electrode in deck.electrodes])
                raise InputError(
                    f"'nodes' is missing, and the deck has no electrode {table.name!r}; {hint}"
                )
            added.append(replace(former, **given) if former else fem.Electrode(**given))
            nodes = select_nodes(deck.mesh, added[-1].nodes)
        for key, one in list(kept.items()):
            own = np.asarray(one.nodes)
            if np.isin(own[deck.mesh.used[own]], nodes).all():
                del kept[key]
    return [*kept.values(), *added]


def _labels(nodes: Any) -> Sequence[int]:
    match nodes:
        case LabelSelection(range=(first, last)):
            return range(first, last + 1)
        case LabelSelection(file=Path() as path):
            return _labels_in_file(path)
    return list(nodes)


def _labels_in_file(path: Path) -> list[int]:
    """Labels between blanks, commas or semicolons. ANSYS's *VWRITE ends each with a point."""
    labels = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        for word in re.findall(r"[^\s,;]+", line.partition("#")[0]):
            if not (match := re.fullmatch(r"(-?\d{1,18})(?:\.0*)?", word)):
                raise InputError(f"{path}: line {number}: {word[:40]!r} is not a node label")
            labels.append(int(match[1]))
    return labels
