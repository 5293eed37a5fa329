"""The sections of a job file that describe a structure: a mesh or a deck, and what goes on it."""

import inspect
import logging
from dataclasses import replace
from typing import Any

import numpy as np

from piezoembed.errors import suggest
from piezoembed.fem import Electrode, Material, Region, Support, Tie, assemble
from piezoembed.fem.analysis import ANALYSES
from piezoembed.fem.assembly import MASSES, UNITS
from piezoembed.fem.catalogue import CATALOGUE
from piezoembed.fem.selection import select_nodes
from piezoembed.io.decks import Deck, is_deck, read_deck
from piezoembed.io.meshes import read_mesh
from piezoembed.model import Model
from piezoembed.model.electrodes import STATES
from piezoembed.workflow.table import Table

log = logging.getLogger(__name__)

SECTIONS = ("mesh", "deck", "material", "region", "support", "electrode", "tie")

_MATERIAL_KEYS = [key for key in inspect.signature(Material).parameters if key != "permittivity"]
_REGION_OPTIONS = ("poling", "first_axis", "axis", "origin", "formulation", "thickness")
_SOUND_SPEEDS = (10.0, 30e3)
"""In m/s, from below a gel's to above diamond's."""


def build_model(job: Table) -> Model:
    """Assemble the model of a job with ``[mesh]`` or ``[deck]``."""
    return _from_mesh(job) if job.one_of("mesh", "deck") == "mesh" else _from_deck(job)


def _from_mesh(job: Table) -> Model:
    settings = job.table("mesh").allow("file", "unit", "analysis", "mass", "thickness")
    if "unit" not in settings:
        raise settings.error("'unit' is missing; give that of the coordinates, as unit = \"mm\"")
    unit = settings.choice("unit", UNITS)
    analysis = settings.choice("analysis", ANALYSES, "solid")
    mass = settings.choice("mass", MASSES, "consistent")
    usual = {"thickness": settings.positive("thickness")} if "thickness" in settings else {}
    own = job.table("material")
    materials = {name: _material(own, name) for name in own.values}
    regions = [_region(table, materials, usual) for table in job.tables("region")]
    if not regions:
        raise job.error(
            'a mesh needs at least one [[region]], such as cells = "all" and a material'
        )
    supports, ties = _supports(job), _ties(job)
    electrodes = [_electrode(table) for table in job.tables("electrode")]
    mesh = read_mesh(settings.path("file"))
    with job.blamed():
        return assemble(
            mesh,
            regions,
            unit=unit,
            supports=supports,
            electrodes=electrodes,
            ties=ties,
            analysis=analysis,
            mass=mass,
        )


def _from_deck(job: Table) -> Model:
    settings = job.table("deck").allow("file", "mass")
    if "material" in job or "region" in job:
        raise job.error("a deck brings its materials; to give others, name it under [mesh]")
    path, mass = settings.path("file"), settings.choice("mass", MASSES, "consistent")
    if path.is_file() and not is_deck(path):
        raise settings.error(f"{path} is not an Abaqus or CalculiX deck; a mesh goes under [mesh]")
    deck = read_deck(path)
    deck = replace(
        deck,
        supports=[*_supports(job), *deck.supports],  # the job's first, so that they count from 1
        ties=[*_ties(job), *deck.ties],
        electrodes=_rewired(deck, job.tables("electrode")),
    )
    with job.blamed():
        return deck.assemble(mass)


def _rewired(deck: Deck, tables: list[Table]) -> list[Electrode]:
    """The deck's electrodes and the job's, which replace those that they name or cover."""
    kept = {electrode.name.casefold(): electrode for electrode in deck.electrodes}
    added = []
    for table in tables:
        name = table.text("name")
        if "nodes" not in table and name.casefold() not in kept:
            hint = suggest(name, [electrode.name for electrode in deck.electrodes])
            raise table.error(f"'nodes' is missing, and the deck has no electrode {name!r}; {hint}")
        added.append(electrode := _electrode(table, kept.pop(name.casefold(), None)))
        with table.blamed():
            nodes = select_nodes(deck.mesh, electrode.nodes)
        for key, one in list(kept.items()):
            own = np.asarray(one.nodes)
            if np.isin(own[deck.mesh.used[own]], nodes).all():
                del kept[key]
    return [*kept.values(), *added]


def _material(materials: Table, name: str) -> Material:
    table = replace(materials.table(name), place=f"[material.{name}]").allow(*_MATERIAL_KEYS)
    table.positive("density")
    with table.blamed():
        material = Material(**table.values)
    speed = np.sqrt(material.stiffness.max() / material.density)
    if not _SOUND_SPEEDS[0] < speed < _SOUND_SPEEDS[1]:
        log.warning(
            "%s: sound would travel at %.3g m/s; are the constants in Pa and kg/m³?",
            table.place,
            speed,
        )
    return material


def _region(table: Table, materials: dict[str, Material], usual: dict[str, Any]) -> Region:
    table.allow("cells", "material", *_REGION_OPTIONS)
    name = table.text("material")
    if name not in materials:
        name = table.choice("material", [*CATALOGUE, *materials])
    options = {key: table.value(key) for key in _REGION_OPTIONS if key in table}
    return Region(table.value("cells"), materials.get(name, name), **(usual | options))


def _supports(job: Table) -> list[Support]:
    tables = [table.allow("nodes", "fix") for table in job.tables("support")]
    return [Support(table.value("nodes"), table.value("fix", "all")) for table in tables]


def _electrode(table: Table, former: Electrode | None = None) -> Electrode:
    table.allow("name", "nodes", "state")
    return Electrode(
        table.text("name"),
        table.value("nodes", former.nodes if former else None),
        table.choice("state", STATES, former.state if former else "grounded"),
    )


def _ties(job: Table) -> list[Tie]:
    return [
        Tie(
            table.allow("nodes", "to", "tolerance", "adjust").value("nodes"),
            table.value("to"),
            tolerance=table.positive("tolerance") if "tolerance" in table else None,
            adjust=table.flag("adjust", True),
        )
        for table in job.tables("tie")
    ]
