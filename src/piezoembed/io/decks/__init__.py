"""Abaqus and CalculiX decks as whole models.

meshio's reader knows neither instances nor piezoelectric elements, so this one is our own.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np

from piezoembed.errors import InputError
from piezoembed.fem import Electrode, Equation, Material, Mesh, Region, Support, Tie, assemble
from piezoembed.fem.cells import CELL_TYPES
from piezoembed.fem.mesh import joined
from piezoembed.io.decks.constraints import Constraints
from piezoembed.io.decks.element_types import element_type
from piezoembed.io.decks.files import head_of
from piezoembed.io.decks.keywords import read_keywords
from piezoembed.io.decks.mesh import mesh_of
from piezoembed.io.decks.outline import Outline, outline_of
from piezoembed.io.decks.regions import Sections
from piezoembed.io.decks.topology import Topology
from piezoembed.model import Model
from piezoembed.progress import stage

__all__ = ["SIGN", "Deck", "is_deck", "load_deck", "read_deck", "read_deck_mesh"]

SIGN = r"(?i)\A(?:\s|\*\*[^\n]*+)*+\*[ \t]*[a-z]"
"""After any comments, a deck starts with a keyword."""


@dataclass(frozen=True, eq=False)
class Deck:
    """What a deck describes, in its own units."""

    mesh: Mesh
    analysis: str
    regions: Sequence[Region]
    supports: Sequence[Support]
    electrodes: Sequence[Electrode]
    ties: Sequence[Tie]
    equations: Sequence[Equation]
    notes: Sequence[str]

    def assemble(self, mass: str = "consistent") -> Model:
        notes = list(self.notes)
        kinds = [CELL_TYPES[name] for name, _, _ in self.mesh.blocks(self.mesh.dimension)]
        if mass == "consistent" and any(kind.is_linear for kind in kinds):
            notes.append(
                "the mass is consistent; Abaqus lumps that of first-order elements, "
                'as mass = "abaqus" in a job does'
            )
        return assemble(
            self.mesh,
            self.regions,
            unit=None,
            supports=self.supports,
            electrodes=self.electrodes,
            ties=self.ties,
            equations=self.equations,
            analysis=self.analysis,
            mass=mass,
            notes=notes,
        )


def is_deck(path: str | PathLike[str]) -> bool:
    return bool(re.match(SIGN, head_of(Path(path))))


def load_deck(path: str | PathLike[str], mass: str = "consistent") -> Model:
    """The model of a deck's first frequency step. `mass` is as for `assemble`."""
    deck = read_deck(Path(path))
    try:
        return deck.assemble(mass)
    except InputError as error:
        raise deck.mesh.error(str(error).removeprefix(f"{deck.mesh.source}: ")) from None


def read_deck(path: Path) -> Deck:
    with stage("reading"):
        outline = outline_of(read_keywords(path))
        if outline.unsupported:
            _refuse(outline)
        topology = Topology(outline)
        mesh, cell_of = mesh_of(topology, str(path))
        sections = Sections(outline, topology, cell_of)
        live = [
            np.asarray(region.cells)
            for region in sections.regions
            if isinstance(region.material, Material) and region.material.is_dielectric
        ]
        held = Constraints(topology, mesh, mesh.nodes_of(joined(live)))
    notes = [*outline.notes, *topology.notes, *sections.notes, *held.notes]
    if held.ties:
        notes.append("ties bond nodes to a surface, as in CalculiX; Abaqus averages over faces")
    return Deck(
        mesh,
        sections.analysis,
        sections.regions,
        held.supports,
        held.electrodes,
        held.ties,
        held.equations,
        list(dict.fromkeys(notes)),
    )


def read_deck_mesh(path: Path) -> Mesh:
    """The nodes, elements, sets and surfaces alone."""
    outline = outline_of(read_keywords(path))
    outline.require_known_mesh()
    return mesh_of(Topology(outline), str(path))[0]


def _refuse(outline: Outline) -> None:
    """Name an unsupported element before the keywords that go with it."""
    for body in (*outline.instances, outline.root):
        for keyword in body.all("ELEMENT"):
            element_type(keyword)
    raise outline.unsupported[0].unsupported()
