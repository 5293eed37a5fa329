"""What a model is assembled from, with its materials, springs and masses as named parts."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from piezoembed.arrays import Bools, Ints
from piezoembed.doubts import RunWarning, collecting, repeat
from piezoembed.errors import InputError, suggest
from piezoembed.fem.assembly import Definition
from piezoembed.fem.cells import PartCells
from piezoembed.fem.elements import ANALYSES
from piezoembed.fem.material import CATALOGUE, Material
from piezoembed.fem.mesh import Mesh, as_mesh, joined
from piezoembed.fem.parts import (
    Coupling,
    ElasticSupport,
    Lumped,
    PointMass,
    Region,
    Spring,
)
from piezoembed.fem.selection import select_nodes
from piezoembed.fem.values import about, choice
from piezoembed.model import Model

log = logging.getLogger(__name__)

__all__ = ["Definition", "Design", "Part", "design_of"]

Part = Material | PointMass | Spring | ElasticSupport | Lumped
_Place = tuple[str, int]
"""The name of a part, and which of its pieces."""


@dataclass(frozen=True, eq=False)
class _Layout:
    """A definition, and the piece that fills each of its regions, masses and springs."""

    definition: Definition
    regions: Sequence[_Place]
    masses: Sequence[_Place]
    springs: Sequence[_Place]

    def filled(self, parts: Mapping[str, Any]) -> Definition:
        def pieces(places: Sequence[_Place]) -> list[Any]:
            return [_as_tuple(parts[name])[number] for name, number in places]

        regions = zip(self.definition.regions, pieces(self.regions), strict=True)
        return replace(
            self.definition,
            regions=[replace(region, material=material) for region, material in regions],
            masses=pieces(self.masses),
            springs=pieces(self.springs),
        )

    def build(self, parts: Mapping[str, Any]) -> Model:
        return self.filled(parts).model()


class Design:
    """Named parts, and a function that builds a model from them. See also `Design.from_mesh`.

    Parameters
    ----------
    build : callable
        Takes a dictionary like `parts`, and returns a `Model` whose rows are always the same.
    parts : mapping
        By name, a `Material`, a built-in's name, a `PointMass`, a `Spring` or an
        `ElasticSupport`. Several of one kind that share their factors come as a tuple.
    complete : bool
        Whether all of the model's stiffness and mass comes from these parts.

    Attributes
    ----------
    warnings : tuple of RunWarning
        Doubts about the design itself, as from reading a deck. Each of its models has them too.
    """

    def __init__(
        self,
        build: Callable[[dict[str, Any]], Model],
        parts: Mapping[str, Any],
        *,
        complete: bool = False,
    ) -> None:
        if not (callable(build) and isinstance(parts, Mapping)):
            raise InputError("a Design takes a function and a dictionary; or use Design.from_mesh")
        self._build, self.complete = build, complete
        self._layout: _Layout | None = None
        self._last_steps: tuple[Callable[[Model], Model], ...] = ()
        self._deck = ""
        self.warnings: tuple[RunWarning, ...] = ()
        self.parts = {
            name: Material.named(part) if isinstance(part, str) else part
            for name, part in parts.items()
        }
        for name in self.parts:
            if not (pieces := self.pieces(name)) or not all(isinstance(x, Part) for x in pieces):
                raise InputError(f"the part {name!r} is no material, spring or mass")
        self.masses = {x for x in self.parts if isinstance(self.pieces(x)[0], PointMass)}

    @classmethod
    def from_mesh(
        cls,
        mesh: Any,
        regions: Sequence[Region],
        materials: Mapping[str, Material | tuple[Material, ...]] | None = None,
        **options: Any,
    ) -> Self:
        """The design that `assemble` builds from the same arguments.

        A region's material is one of `materials`, by name or as the object, or a built-in. What
        has no name gets one by its place, such as "region 2", "spring 1" or "mass 1". A spring
        with the name of a material or a mass becomes "spring NAME".
        """
        definition = Definition(as_mesh(mesh), regions, **options)
        found: dict[str, list[Any]] = {}
        layout = _Layout(
            definition,
            regions=_place_materials(regions, materials or {}, found),
            masses=_place_attachments(definition.masses, "mass", found),
            springs=_place_attachments(definition.springs, "spring", found),
        )
        parts = {name: own[0] if len(own) == 1 else tuple(own) for name, own in found.items()}
        design = cls(layout.build, parts, complete=True)
        design._layout = layout
        design.masses |= {name for name, _ in layout.masses}
        return design

    @property
    def definition(self) -> Definition:
        """The mesh, regions, supports, electrodes and so on, of a design from `from_mesh`."""
        if self._layout is None:
            raise InputError("this design is built by a function, so it has no mesh of its own")
        return self._layout.filled(self.parts)

    @property
    def cells(self) -> PartCells | None:
        """The cells of each material; None for a design that a function builds."""
        if self._layout is None:
            return None
        definition, names = self.definition, [name for name, _ in self._layout.regions]
        return PartCells(definition.mesh, definition.regions, names, str(definition.mass).lower())

    @property
    def materials(self) -> list[str]:
        """The names of the parts that are materials."""
        return [name for name in self.parts if isinstance(self.pieces(name)[0], Material)]

    def pieces(self, name: str) -> tuple[Any, ...]:
        return _as_tuple(self.parts[name])

    def spelled(self, name: str) -> str:
        """The part that a name means, in any letter case."""
        matches = [one for one in self.parts if one.casefold() == name.casefold()]
        if name not in self.parts and len(matches) != 1:
            raise InputError(
                f"there is no material, spring or mass {name!r}; {suggest(name, self.parts)}"
            )
        return name if name in self.parts else matches[0]

    def redefined(self, **changes: Any) -> Design:
        """The same design with other arguments of `assemble`, such as ``mass="lumped"``."""
        materials = {name: self.parts[name] for name in self.materials}
        design = Design.from_mesh(materials=materials, **vars(self.definition) | changes)
        design._last_steps, design.warnings = self._last_steps, self.warnings
        design._deck = self._deck
        return design

    def with_pieces(self, changed: Mapping[str, Sequence[Part]]) -> Design:
        """The same design with other values for some parts.

        A material that does not say whether it conducts does as before, so the rows stay.
        """
        design = copy(self)
        design.parts = dict(self.parts)
        for name, given in changed.items():
            pieces = list(given)
            for number, (new, old) in enumerate(zip(given, self.pieces(name), strict=False)):
                if isinstance(new, Material) and new.conductor is None:
                    pieces[number] = new.with_conductor(getattr(old, "conductor", None))
            design.parts[name] = tuple(pieces) if isinstance(self.parts[name], tuple) else pieces[0]
        return design

    def with_warnings(self, warnings: Sequence[RunWarning]) -> Design:
        """The same design, with these reasons to doubt it after those that it has."""
        design = copy(self)
        design.warnings = tuple(dict.fromkeys([*self.warnings, *warnings]))
        return design

    def with_deck(self, text: str) -> Design:
        """The same design, known to be read from this deck, which its models keep for exports."""
        design = copy(self)
        design._deck = text
        return design

    def then(self, change: Callable[[Model], Model]) -> Design:
        """The same design, with a last step after each build."""
        design = copy(self)
        design._last_steps = (*self._last_steps, change)
        return design

    def model(self, *, quiet: bool = False) -> Model:
        """Build the model. With `quiet`, its notes and warnings are kept, but not shown again."""
        with collecting(pass_on=not quiet) as doubts:
            repeat(self.warnings)
            model = self._build(dict(self.parts))
            if not isinstance(model, Model):
                kind = type(model).__name__
                raise InputError(f"a Design's function must return a Model, not {kind}")
            if self._deck:
                model = model.with_origin(deck=self._deck)
            model = self.kept_by(model)
            for change in self._last_steps:
                model = change(model)
        if not quiet:
            for note in model.notes:
                log.info("%s", note)
        return model.with_warnings(doubts)

    def kept_by(self, model: Model) -> Model:
        """A model with this design's matrices, now knowing it. A function cannot be kept."""
        if self._layout is None:
            return model
        plain = copy(self)
        plain._last_steps, plain.warnings = (), ()
        return model.with_origin(design=plain)

    def __repr__(self) -> str:
        return f"<Design of {', '.join(self.parts)}>"


def design_of(model: Model, purpose: str = "this") -> Design:
    """The design that a model was assembled from: after a fit, with its constants and dimensions.

    Its `model` has no update, and the electrodes' states that the design gives.
    `purpose` says what needs the design, in the error for a model that has none.
    """
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, not {type(model).__name__}")
    match model.origin.design:
        case Design() as design:
            return design
        case Definition() as definition:
            return Design.from_mesh(**vars(definition))
    if model.geometry is not None:
        cause = (
            "this model has only the mesh's points and cells, as version 0.1 saved them (formats 1 "
            "and 2) and as CalculiX or a fit between exports leaves them. Run its job again, "
            "with [mesh] or [deck] as its source"
        )
    else:
        cause = "this model came from matrices, which hold none. Build it from [mesh] or [deck]"
    raise InputError(f"{purpose} needs the model's mesh, materials and supports, but {cause}")


def group_names(model: Model) -> list[str]:
    """Those of the mesh that a model was assembled from; none if it does not keep its design."""
    groups = design_of(model).definition.mesh.groups if model.origin.design else ()
    return [group.title for group in groups]


def group_labels(model: Model, name: str) -> Ints:
    """The labels of the nodes in a group of that mesh."""
    mesh = design_of(model, f"the group {name!r}").definition.mesh
    nodes = select_nodes(mesh, name)
    assert model.geometry is not None
    return np.intersect1d(mesh.labels[nodes], model.geometry.labels)


def _as_tuple(part: Any) -> tuple[Any, ...]:
    return part if isinstance(part, tuple) else (part,)


def _place_materials(
    regions: Sequence[Region], materials: Mapping[str, Any], found: dict[str, list[Any]]
) -> list[_Place]:
    """Add each region's material to `found`, once, and tell where."""
    known = {name: _as_tuple(own) for name, own in materials.items()}
    names = {piece: name for name in reversed(known) for piece in known[name]}
    for name, own in known.items():  # one object under two names is two parts
        known[name] = tuple(piece if names[piece] == name else copy(piece) for piece in own)
    places = []
    for number, region in enumerate(regions, 1):
        if isinstance(material := region.material, Material):
            name = names.setdefault(material, f"region {number}")
        else:
            with about(f"region {number}"):
                name = choice(material, "material", [*CATALOGUE, *known])
            if name not in known:
                known[name] = (Material.named(name),)
            material = known[name][0]
        pieces = found.setdefault(name, [])
        if material not in pieces:
            pieces.append(material)
        places.append((name, pieces.index(material)))
    return places


def _place_attachments(
    attachments: Sequence[Any], word: str, found: dict[str, list[Any]]
) -> list[_Place]:
    """Add each mass or spring to `found`, and tell where."""
    places, taken = [], set(found)
    for number, one in enumerate(attachments, 1):
        name = getattr(one, "name", "") or f"{word} {number}"
        if name in taken:
            name = f"{word} {name}"
        found.setdefault(name, []).append(one)
        places.append((name, len(found[name]) - 1))
    return places


def motions_present(
    mesh: Mesh, analysis: str, lumped: list[Lumped], couplings: Sequence[Coupling] = ()
) -> Bools:
    """(nodes, 6): the displacements of all nodes, and the rotations of those that have them."""
    attached = joined([one.nodes for one in lumped] + [one.nodes for one in couplings])
    turning = [attached[~mesh.used[attached]]]
    turning += [one.nodes[one.matrices[:, :, 3:].any(axis=(2, 3, 4))] for one in lumped]
    turning += [np.array([one.node]) for one in couplings if one.node is not None]
    present = np.zeros((len(mesh.points), 6), bool)
    present[joined(turning)[:, None], ANALYSES[analysis].motions] = True
    present[:, : mesh.dimension] = True
    return present


def potentials_present(mesh: Mesh, regions: Sequence[Region]) -> Bools:
    """Which nodes have a potential. The regions give their cells as indices, as a deck's do."""
    live = [
        region.cells
        for region in regions
        if isinstance(region.material, Material) and region.material.is_dielectric
    ]
    return mesh.nodes_of(joined(live))
