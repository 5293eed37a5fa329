"""Sorting a deck's keywords into instances, materials and the steps that count."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from piezoembed.io.decks.keywords import Keyword, squeezed


def _names(words: str) -> frozenset[str]:
    return frozenset(map(squeezed, words.split(",")))


_MESH = _names("node, element, nset, elset, surface")
_STRUCTURE = _MESH | _names("solid section, orientation, transform, boundary, equation, tie")
_PROPERTIES = _names("elastic, density, piezoelectric, dielectric")
_MOVES_NODES = _names("system, ngen, nfill, ncopy, nmap, elgen, elcopy, parameter, imperfection")
_PERTURBATIONS = _names(
    """frequency, buckle, modal dynamic, steady state dynamics, random response,
    response spectrum, complex frequency, matrix generate"""
)
_DAMPING = _names("damping, modal damping, global damping, piezoelectric damping, damping controls")
_HARMLESS = (
    _PERTURBATIONS
    | _DAMPING
    | _names(
        """heading, preprint, assembly, end assembly, amplitude, time points, restart, output,
        node output, element output, contact output, energy output, modal output,
        integrated output, integrated output section, node print, el print, node file, el file,
        section print, contact file, contact print, energy print, energy file, modal print,
        modal file, print, monitor, file format, matrix output, element matrix output, filter,
        static, dynamic, visco, heat transfer, no analysis, controls, solver controls,
        section controls, hourglass stiffness, constraint controls, bulk viscosity,
        select eigenmodes, load case, end load case, base motion, cload, dload, dsload, cecharge,
        decharge, dsecharge, cflux, dflux, dsflux, film, sfilm, radiate, temperature,
        physical constants, expansion, conductivity, specific heat, electrical conductivity,
        plastic, cyclic hardening, creep, surface interaction, surface behavior, friction"""
    )
)
"""Output, loads, and properties that a small vibration about the unloaded state does not feel."""


@dataclass
class Body:
    """An instance, or with no `placement` all that stands outside instances."""

    name: str = ""
    placement: Keyword | None = None
    keywords: list[Keyword] = field(default_factory=list)

    def all(self, *names: str) -> list[Keyword]:
        return [keyword for keyword in self.keywords if keyword.name in names]


@dataclass
class Outline:
    root: Body = field(default_factory=Body)
    instances: list[Body] = field(default_factory=list)
    materials: dict[str, list[Keyword]] = field(default_factory=dict)
    """The *MATERIAL keyword and its properties, by name in capitals."""
    notes: list[str] = field(default_factory=list)
    unsupported: list[Keyword] = field(default_factory=list)

    def require_known_mesh(self) -> None:
        """Refuse what makes or moves nodes, even if only the mesh is wanted."""
        for keyword in self.unsupported:
            if keyword.name in _MOVES_NODES:
                raise keyword.unsupported()


def outline_of(keywords: list[Keyword]) -> Outline:
    outline = Outline()
    parts: dict[str, list[Keyword]] = {}
    steps: list[list[Keyword]] = []
    properties: list[Keyword] | None = None
    stream = iter(keywords)
    for keyword in stream:
        if keyword.name == "PART":
            parts[keyword.require("NAME").upper()] = _block(keyword, stream)
        elif keyword.name == "INSTANCE":
            _add_instance(outline, keyword, parts, _block(keyword, stream))
        elif keyword.name == "STEP":
            steps.append([keyword, *_block(keyword, stream)])
        elif keyword.name == "MATERIAL":
            if (name := keyword.require("NAME").upper()) in outline.materials:
                raise keyword.error(f"{keyword.require('NAME')!r} is defined twice")
            properties = outline.materials[name] = [keyword]
        elif keyword.name in _PROPERTIES:
            if properties is None:
                raise keyword.error("must follow a *MATERIAL")
            properties.append(keyword)
        else:
            _file(outline, outline.root, keyword)
    _apply_steps(outline, steps)
    if any(keyword.name in _DAMPING for keyword in keywords):
        outline.notes.append("the deck's damping is left out: the model is undamped")
    return outline


def _block(opening: Keyword, stream: Iterator[Keyword]) -> list[Keyword]:
    inside: list[Keyword] = []
    for keyword in stream:
        if keyword.name == f"END{opening.name}":
            return inside
        if keyword.name == opening.name:
            break
        inside.append(keyword)
    raise opening.error(f"has no *END {opening.name}; is the file cut off?")


def _file(outline: Outline, body: Body, keyword: Keyword) -> None:
    if keyword.name in _STRUCTURE:
        body.keywords.append(keyword)
    elif not _is_harmless(keyword):
        outline.unsupported.append(keyword)


def _is_harmless(keyword: Keyword) -> bool:
    if keyword.name == "INITIALCONDITIONS":
        kind = squeezed(keyword.parameters.get("TYPE", ""))
        return kind in ("TEMPERATURE", "VELOCITY", "DISPLACEMENT", "FIELD")
    return keyword.name in _HARMLESS or (keyword.name == "SYSTEM" and not keyword.data)


def _add_instance(
    outline: Outline, keyword: Keyword, parts: dict[str, list[Keyword]], own: list[Keyword]
) -> None:
    body = Body(keyword.allow("NAME", "PART").require("NAME"), keyword)
    if (part := keyword.require("PART")).upper() not in parts:
        raise keyword.error(f"names the part {part!r}, which is not defined before it")
    for inner in parts[part.upper()] + own:
        _file(outline, body, inner)
    outline.instances.append(body)


def _apply_steps(outline: Outline, steps: list[list[Keyword]]) -> None:
    """Take the state of the first frequency step, or else of the first step."""
    modal = [i for i, step in enumerate(steps) if any(one.name == "FREQUENCY" for one in step)]
    if len(modal) > 1:
        outline.notes.append(
            f"the deck has {len(modal)} frequency steps; the boundary conditions are those of "
            f"the first, at line {steps[modal[0]][0].line.number}"
        )
    last = modal[0] if modal else 0
    earlier = [step for step in steps[:last] if not _is_perturbation(step)]
    for opening, *_ in earlier:
        if squeezed(opening.parameters.get("NLGEOM", "NO")) != "NO":
            raise opening.unsupported("with NLGEOM, as a preload before the frequency step,")
        for_abaqus = outline.instances or "NLGEOM" in opening.parameters
        if "PERTURBATION" in steps[last][0].parameters and not for_abaqus:
            raise opening.unsupported("before a PERTURBATION step, a preload in CalculiX,")
    if earlier:
        outline.notes.append("the loads of the steps before the frequency step do not stiffen K")
    for _, *step in earlier + steps[last : last + 1]:
        boundaries = [keyword for keyword in step if keyword.name == "BOUNDARY"]
        if any(squeezed(keyword.parameters.get("OP", "")) == "NEW" for keyword in boundaries):
            for body in (outline.root, *outline.instances):
                body.keywords = [one for one in body.keywords if one.name != "BOUNDARY"]
        for keyword in step:
            _file(outline, outline.root, keyword)


def _is_perturbation(step: list[Keyword]) -> bool:
    """Its boundary conditions end with it."""
    return "PERTURBATION" in step[0].parameters or any(one.name in _PERTURBATIONS for one in step)
