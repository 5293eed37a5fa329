"""A deck that gives the certified model in CalculiX as it stands.

A solid that was assembled here is written anew, with CalculiX's own elements. What those lack goes
into springs and masses with the update: potentials, attachments, and other formulations.
A deck that CalculiX assembled stays as it is, and the update acts on its nodes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from piezoembed import __version__
from piezoembed.arrays import Floats, Ints, Sparse
from piezoembed.doubts import collecting
from piezoembed.errors import InputError
from piezoembed.fem import Material
from piezoembed.fem.axes import Axes
from piezoembed.fem.design import design_of
from piezoembed.fem.elements import ANALYSES, Section
from piezoembed.fem.mesh import LabelIndex
from piezoembed.fem.scatter import nodal_matrices
from piezoembed.io.abaqus.calculix import assemble_with_calculix
from piezoembed.io.abaqus.copies import DeckCopy, between_decks, elastic_lines
from piezoembed.io.atomic import Files
from piezoembed.io.exports import headers
from piezoembed.io.exports.additions import Addition, whole_dofs
from piezoembed.io.exports.cards import calculix_number
from piezoembed.io.exports.increments import COPY, extra_points, fitted_deck
from piezoembed.io.exports.matrices import typical_entries
from piezoembed.io.exports.springs import (
    NewLabels,
    boundary_cards,
    equation,
    matrix_cards,
    node_cards,
)
from piezoembed.linalg.dense import symmetrized
from piezoembed.model import Component, Geometry, Model, Modes
from piezoembed.model.cells import CELL_TYPES, box, product, simplex
from piezoembed.solve import Backend, solve_modes
from piezoembed.solve.reactions import Reactions, static_deflections
from piezoembed.solve.structure import ungrounded_rows

DECK, UPDATE, MOUNTS = "model.inp", "update.inp", "mounts.inp"
_ELEMENTS = {
    "tetra": "C3D4",
    "wedge": "C3D6",
    "hexahedron": "C3D8",
    "tetra10": "C3D10",
    "wedge15": "C3D15",
    "hexahedron20": "C3D20",
}
_ROUNDING = 3e-14
"""What two assemblies of the same element differ by, against its diagonal."""
_SPARE_MODES = 10
_SAME_MODES, _SAME_DECK = 3e-7, 1e-5
"""On a frequency. The second allows for the 14 digits in which CalculiX gives a thin shell's K."""


def calculix_files(model: Model, count: int, first_point: int | None, backend: Backend) -> Files:
    """`count` is the number of modes that the deck asks for."""
    origin, geometry = model.origin, model.geometry
    has_cells = origin.eliminated is not None and (origin.design or origin.nominal)
    if geometry is not None and geometry.analysis == "solid" and has_cells:
        deck = _SolidDeck(model, geometry, first_point)
        return {**deck.files(count, backend), **fitted_deck(model)}
    if geometry is not None and origin.deck and origin.eliminated is None:
        return _own_deck_files(model, geometry, count, first_point, backend)
    if geometry is not None and geometry.analysis not in ("", "solid"):
        raise InputError(
            f"CalculiX expands the elements of a {geometry.analysis} model into solids, and so "
            "would give other frequencies; the format 'abaqus' holds its increment"
        )
    raise InputError(
        "a deck for CalculiX needs the elements and their materials, which matrices do not have, "
        "nor a file that version 0.1 saved. Run the job of a mesh or a deck again, or write a "
        "superelement (--interface)"
    )


def _text_file(lines: Iterable[str]) -> Callable[[Path], None]:
    return partial(_write, lines)


def _write(lines: Iterable[str], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(lines)


def _new_labels(nodes: Ints, last_element: int, first_point: int | None) -> NewLabels:
    """CalculiX allocates memory up to the highest label, so the new ones start close by."""
    node, element = (1000 * (int(last) // 1000 + 1) + 1 for last in (nodes.max(), last_element))
    if first_point is not None:
        node = extra_points(nodes, first_point, 1).start
        if node < nodes.max():
            raise InputError(f"the first extra point must come after the last node, {nodes.max()}")
    return NewLabels(node, element)


def _step(count: int) -> str:
    return f"*STEP\n*FREQUENCY\n{count}\n*NODE FILE, NSET=NALL\nU\n*END STEP\n"


class _Places:
    """The node and the direction in the deck of each of an addition's rows.

    A row that is no displacement of a node, and each extra unknown, is direction 1 of a new node.
    """

    def __init__(self, nodes: Ints, directions: Ints, new: NewLabels) -> None:
        self.nodes, self.directions = nodes.copy(), directions.copy()
        unnamed = directions == 0
        self.added = self.nodes[unnamed] = new.nodes(int(unnamed.sum()))
        self.directions[unnamed] = 1
        self._labels, places = np.unique(self.nodes, return_inverse=True)
        entries = np.ones(len(nodes)), (np.arange(len(nodes)), 3 * places + self.directions - 1)
        self._spread, self._new = sp.csr_array(entries, (len(nodes), 3 * len(self._labels))), new

    def added_cards(self) -> Iterator[str]:
        yield from node_cards(self.added)
        yield from boundary_cards(self.added.repeat(2), np.tile([2, 3], len(self.added)))

    def cards(self, name: str, matrix: Sparse, typical: float) -> Iterator[str]:
        """Those of a mass if the name starts with M."""
        spread = sp.csr_array(self._spread.T @ matrix @ self._spread)
        is_mass = name.startswith("M")
        return matrix_cards(name, spread, self._labels, typical, self._new, is_mass=is_mass)

    def update_cards(self, model: Model, addition: Addition) -> Iterator[str]:
        spring, mass = typical_entries(model)
        yield from headers.comments("**", [f"A part of {DECK}, which says what it holds for."])
        yield from self.added_cards()
        yield from self.cards("KEMBED", addition.stiffness, spring)
        yield from self.cards("MEMBED", addition.mass, mass)


class _CellBlock(NamedTuple):
    """Cells of one type and material. `stiffness` is the mean of their cE in global axes."""

    kind: str
    formulation: str
    labels: Ints
    cells: Ints
    density: float
    stiffness: Floats


def _cell_blocks(model: Model, geometry: Geometry) -> list[_CellBlock]:
    """After a fit between exports they are the nominal ones; the deck adds what they lack."""
    cells = design_of(model.with_origin(design=model.origin.design or model.origin.nominal)).cells
    assert cells is not None
    blocks = []
    for one in chain.from_iterable(cells.sections(model).values()):
        some = one.nodes[:: 1 + len(one.nodes) // 100]
        axes = one.axes.at(geometry.points[some].mean(axis=1)[: 1 if one.axes.is_fixed else None])
        moduli, density = one.material.moduli(axes).mean(axis=0)[:6, :6], one.material.density
        blocks.append(
            _CellBlock(one.kind.name, one.formulation, one.labels, one.nodes, density, moduli)
        )
    return blocks


class _SolidDeck:
    """A solid model that was assembled here."""

    def __init__(self, model: Model, geometry: Geometry, first_point: int | None) -> None:
        assert model.origin.eliminated is not None
        self._model, self._geometry, self._eliminated = model, geometry, model.origin.eliminated
        blocks = _cell_blocks(model, geometry)
        self._blocks = [block for block in blocks if block.kind in _ELEMENTS]
        if not self._blocks:
            raise InputError(
                f"CalculiX has no {blocks[0].kind} elements; write a superelement "
                "(--interface), or the format 'mtx'"
            )
        self._dofs = whole_dofs(model)
        self._moves = np.isin(self._dofs.components, (Component.X, Component.Y, Component.Z))
        # Cells of different types may share a label, which elements may not.
        labels = np.concatenate([block.labels for block in self._blocks])
        unique = len(np.unique(labels)) == len(labels) and labels.min() > 0
        self._elements = labels if unique else np.arange(1, len(labels) + 1)
        self._new = _new_labels(geometry.labels, self._elements.max(), first_point)

    def files(self, count: int, backend: Backend) -> Files:
        model = self._model
        original = Addition.of_original(model).on_nodes(self._eliminated.follows)
        update = Addition.of_update(model, backend).on_nodes(self._eliminated.follows)
        units = self._units(original)
        addition = update.plus(self._beyond_elements(original)).on(sp.diags_array(units))
        directions = np.where(self._moves, self._dofs.components, 0).astype(np.int64)
        padding = 0, addition.extra
        places = _Places(np.pad(self._dofs.nodes, padding), np.pad(directions, padding), self._new)
        has_mounts = bool(addition.mounts.count_nonzero())
        files = {
            DECK: _text_file(self._lines(places, units, has_mounts, count)),
            UPDATE: _text_file(places.update_cards(model, addition)),
        }
        if has_mounts:
            cards = places.cards("KMOUNT", addition.mounts, typical_entries(model)[0])
            about = f"The springs to the ground of {DECK}, with their share of the update."
            files[MOUNTS] = _text_file([*headers.comments("**", [about]), *cards])
        return files

    def _units(self, original: Addition) -> Floats:
        """What one unit of each row stands for. CalculiX does not scale its matrices."""
        spring, units = typical_entries(self._model)[0], np.ones(len(self._dofs))
        potentials = self._dofs.components == Component.POTENTIAL
        if potentials.any():
            farads = np.median(np.abs(original.stiffness.diagonal()[potentials]))
            units[potentials] = 10.0 ** np.round(np.log10(spring / farads) / 2)
        units[~potentials & ~self._moves] = 1 / np.ptp(self._geometry.points, axis=0).max()
        return units

    def _beyond_elements(self, original: Addition) -> Addition:
        """The model's matrices less those that CalculiX gets from its elements."""
        points = self._geometry.points
        sections = [_as_in_calculix(block) for block in self._blocks]
        nodal = nodal_matrices(sections, points, ANALYSES["solid"], 3, "consistent")
        rows, every = np.flatnonzero(self._moves), np.arange(len(points))
        nodes = LabelIndex(self._geometry.labels).find(self._dofs.nodes[rows])
        entries = np.ones(len(rows)), (3 * nodes + self._dofs.components[rows] - 1, rows)
        gather = sp.csr_array(entries, (3 * len(points), len(self._dofs)))

        def less(own: Sparse, of_elements: Sparse) -> Sparse:
            rest = sp.coo_array(own - gather.T @ of_elements @ gather)
            sizes = np.sqrt(np.abs(own.diagonal()))
            rest.data[np.abs(rest.data) <= _ROUNDING * sizes[rest.row] * sizes[rest.col]] = 0.0
            rest.eliminate_zeros()
            return sp.csr_array(rest)

        mass = less(original.mass, nodal.mass_rows(every))
        stiffness = less(original.stiffness, nodal.stiffness_rows(every))
        return Addition(mass, stiffness, original.mounts)

    def _lines(self, places: _Places, units: Floats, has_mounts: bool, count: int) -> Iterator[str]:
        yield from headers.comments("**", self._header(has_mounts))
        yield "*NODE, NSET=NALL\n"
        geometry = self._geometry
        for label, point in zip(geometry.labels.tolist(), geometry.points.tolist(), strict=True):
            yield f"{label}, {', '.join(map(calculix_number, point))}\n"
        yield from self._element_lines()
        yield f"*INCLUDE, INPUT={UPDATE}\n"
        if has_mounts:
            yield f"*INCLUDE, INPUT={MOUNTS}\n"
        yield from self._electrode_lines(places, units)
        yield from self._constraint_lines(places, units)
        yield _step(count)

    def _header(self, has_mounts: bool) -> Iterator[str]:
        model = self._model
        yield f"A whole model for CalculiX, from piezoembed {__version__}."
        yield f"It has {headers.contents(model)} in it, and is added to nothing. Run it with:"
        yield f"    ccx {Path(DECK).stem}"
        yield (
            f"{UPDATE} holds the update, and all that the elements lack, as pairs of positive and "
            "negative springs and masses. Those belong together, and to these elements."
        )
        yield headers.supports(model)
        if self._eliminated.follows.nnz:
            yield (
                "But where a tie or a coupling touches a supported node, its equations below have "
                "that support in them. Write those anew with the supports."
            )
        if has_mounts:
            yield f"{MOUNTS} holds the springs to the ground. Without them, leave it out."
        if model.states:
            yield (
                f"Electrodes: it holds in every state, and is written with {headers.states(model)}."
                + headers.tested_states(model)
            )
            yield "The stresses that CalculiX gives lack their piezoelectric part."
        unit = "in N, m and kg" if self._geometry.unit else "in the units of the deck that was read"
        yield f"It is {unit}."

    def _element_lines(self) -> Iterator[str]:
        labels = iter(self._elements.tolist())
        for number, block in enumerate(self._blocks, 1):
            name, reduced = f"REGION{number}", "R" if block.formulation == "reduced" else ""
            yield f"*ELEMENT, TYPE={_ELEMENTS[block.kind]}{reduced}, ELSET={name}\n"
            for nodes in self._geometry.labels[block.cells].tolist():
                words = [str(label) for label in (next(labels), *nodes)]
                rows = (", ".join(words[at : at + 11]) for at in range(0, len(words), 11))
                yield ",\n".join(rows) + "\n"
            yield f"*MATERIAL, NAME={name}\n"
            yield from (f"{line}\n" for line in elastic_lines(block.stiffness, calculix_number))
            yield f"*DENSITY\n{calculix_number(block.density)}\n"
            yield f"*SOLID SECTION, ELSET={name}, MATERIAL={name}\n"

    def _electrode_lines(self, places: _Places, units: Floats) -> Iterator[str]:
        model, interior = self._model, self._model.dofs.interior
        for row, (name, state) in enumerate(model.states.items(), interior):
            node = places.nodes[row]
            yield from headers.comments(
                "**",
                [
                    f"The electrode {headers.quoted(name)} is direction 1 of node {node}, in units "
                    f"of {units[row]:g} V. It is grounded while that is fixed, and else it floats."
                ],
            )
            if state == "grounded":
                yield f"*BOUNDARY\n{node},1\n"
        floating = [interior + model.electrodes.index(name) for name in model.dofs.electrodes]
        rows = np.append(np.arange(interior), floating).astype(int)[ungrounded_rows(model)[0]]
        if rows.size:
            yield "** A dielectric with no ground has one potential fixed, which changes no mode.\n"
            yield from boundary_cards(places.nodes[rows], places.directions[rows])

    def _constraint_lines(self, places: _Places, units: Floats) -> Iterator[str]:
        follows = self._eliminated.follows
        rows = len(self._dofs) - follows.shape[0] + np.arange(follows.shape[0])
        follows = sp.csr_array(follows / units[rows, None] * units[: follows.shape[1]])
        follows.eliminate_zeros()
        fixed = np.diff(follows.indptr) == 0
        names = list(zip(places.nodes.tolist(), places.directions.tolist(), strict=True))
        if not fixed.all():
            yield "** Ties, couplings, and supports that are not along an axis\n*EQUATION\n"
        for place in np.flatnonzero(~fixed):
            own = slice(*follows.indptr[place : place + 2])
            terms = zip(follows.indices[own], follows.data[own].tolist(), strict=True)
            yield from equation(names[rows[place]], {names[row]: x for row, x in terms})
        if fixed.any():
            yield "** The tested supports\n"
            yield from boundary_cards(places.nodes[rows[fixed]], places.directions[rows[fixed]])


def _as_in_calculix(block: _CellBlock) -> Section:
    """CalculiX integrates an element's mass at the points of its stiffness."""
    kind = CELL_TYPES[block.kind]
    rule = (kind.reduced_rule if block.formulation == "reduced" else None) or kind.rule
    if block.kind == "wedge":
        rule = product(simplex(1, 2), box(2, 1))
    material = Material(block.density, stiffness=block.stiffness, voigt="ieee")
    kind = replace(kind, rule=rule, mass_rule=rule)
    return Section(kind, block.cells, block.labels, material, Axes(), "full", 1.0)


def _own_deck_files(
    model: Model, geometry: Geometry, count: int, first_point: int | None, backend: Backend
) -> Files:
    """For a deck that CalculiX assembled, which may have shells and beams."""
    text = between_decks(model.origin.deck, model.origin.deck_steps)
    if model.fitted and not model.origin.deck_steps:
        raise InputError(
            "this model was fitted between exports that are not all decks, so no deck has its "
            "values; write a superelement (--interface), or the format 'mtx'"
        )
    deck = DeckCopy(text)
    last = max(int(x.indices.max()) for x in model.update.steps) if model.update else 0
    checked = min(max(count, last + 1) + _SPARE_MODES, int(model.massive.sum()))
    modes = solve_modes(model, checked, backend=backend)
    if model.fitted:
        _check_deck(text, model, len(modes), backend)
    header = [
        f"The deck that piezoembed {__version__} was given, with {headers.contents(model)} in it.",
        "It is added to nothing. Run it in the version of CalculiX that assembled it:",
        f"    ccx {Path(DECK).stem}",
    ]
    files = {}
    if model.update is not None:
        deck.check_takes_springs()
        nodes, directions, motions = _nodal_motions(model, geometry)
        forces = _nodal_forces(model, motions, modes)
        written = _with_forces(model, motions.T @ forces, modes, backend)
        addition = Addition.of_forces(written, Reactions(forces, np.zeros_like(forces)), forces)
        new, padding = _new_labels(deck.nodes, deck.last_element, first_point), (0, addition.extra)
        places = _Places(np.pad(nodes, padding), np.pad(directions, padding), new)
        files[UPDATE] = _text_file(places.update_cards(model, addition))
        header += [
            f"{UPDATE} holds the update as pairs of positive and negative springs and masses. It "
            "cannot reach the nodes that CalculiX adds to shells and beams. The lowest "
            f"{len(modes)} modes are the certified ones; higher ones may move a little.",
            headers.TESTED_SUPPORTS_ONLY,
        ]
    runnable = deck.with_include(UPDATE if files else None, count)
    files = {DECK: _text_file([*headers.comments("**", header), runnable]), **files}
    if model.fitted:
        about = "The deck with the fitted values, but without the update that remained after them."
        files[COPY] = _text_file([*headers.comments("**", [about]), text])
    return files


def _nodal_motions(model: Model, geometry: Geometry) -> tuple[Ints, Ints, Sparse]:
    """The nodes and directions that a deck can name, and their motions from the model's rows."""
    places = np.flatnonzero(np.diff(geometry.expansion.indptr))
    nodes, components = model.dofs.nodes, model.dofs.components
    moves = np.isin(components, (Component.X, Component.Y, Component.Z))
    others = np.flatnonzero(moves & ~np.isin(nodes, geometry.labels))  # such as masses on springs
    motions = [geometry.expansion[places], sp.eye_array(model.size, format="csr")[others]]
    return (
        np.append(geometry.labels[places // 4], nodes[others]),
        np.append(places % 4 + 1, components[others]),
        sp.csr_array(sp.vstack(motions)),
    )


def _nodal_forces(model: Model, motions: Sparse, modes: Modes) -> Floats:
    """Forces on the nodes that do the same work as U in each of these modes.

    A shell's U also has moments. The nearest forces lack those, and so are corrected in the modes.
    """
    forces = np.column_stack([lsqr(motions.T, x, atol=1e-12, btol=1e-12)[0] for x in model.basis.T])
    shapes = motions @ modes.shapes
    weighted = (abs(motions) @ np.abs(model.sparse_mass.diagonal()))[:, None] * shapes
    missing = modes.shapes.T @ model.basis - shapes.T @ forces
    forces += weighted @ np.linalg.lstsq(shapes.T @ weighted, missing, rcond=1e-10)[0]
    return np.asarray(forces)


def _with_forces(model: Model, basis: Floats, modes: Modes, backend: Backend) -> Model:
    """The model with this basis in place of U, checked to have the same `modes`.

    The difference E loads higher modes only. They yield by G = EᵀK⁻¹E, in series with the core.
    """
    assert model.update is not None
    *earlier, step = steps = model.update.steps
    remedy = "Write a superelement (--interface), or the format 'mtx'"
    if any((one.indices < 0).any() for one in steps):
        raise InputError(f"a moved mode has no number, so the deck cannot be checked. {remedy}")
    extra, core = basis - model.basis, step.stiffness_core
    if (np.linalg.norm(extra, axis=0) > 1e-8 * np.linalg.norm(basis, axis=0)).any():
        if step.mass_core.any():
            raise InputError(
                "this update changes modal masses, which the nodes of shells and beams cannot "
                f"carry, as they have no moments. {remedy}"
            )
        highest = float(modes.eigenvalues.max())
        yielding = extra.T @ static_deflections(model.with_update(None), extra, highest, backend)
        core = symmetrized(la.solve(np.eye(len(core)) - core @ yielding, core))
    steps = (*earlier, replace(step, stiffness_core=core))
    written = model.with_update(replace(model.update, basis=basis, steps=steps))
    with collecting(pass_on=False):
        error = _largest_change(modes, solve_modes(written, len(modes), backend=backend))
    if error > _SAME_MODES:
        raise InputError(
            f"forces on the deck's own nodes miss a certified frequency by {error:.1e}, as when a "
            f"beam's torsion was moved. {remedy}"
        )
    return written


def _check_deck(text: str, model: Model, count: int, backend: Backend) -> None:
    """A fit takes K and M as linear in the values of the decks, which they need not be."""
    with TemporaryDirectory(prefix="piezoembed-") as folder, collecting(pass_on=False):
        _write([text], path := Path(folder) / COPY)
        models = model.with_update(None), assemble_with_calculix(path)
        error = _largest_change(*(solve_modes(one, count, backend=backend) for one in models))
    if error > _SAME_DECK:
        raise InputError(
            f"a deck with the fitted values misses the fitted model's frequencies by {error:.1e}, "
            "since M and K are not linear in those values, as with a thickness. Put the values "
            "into the deck and update that, or write a superelement (--interface)"
        )


def _largest_change(modes: Modes, others: Modes) -> float:
    if len(others) < len(modes):
        return np.inf
    elastic = ~modes.rigid
    return float(np.abs(others.hz[: len(modes)][elastic] / modes.hz[elastic] - 1).max(initial=0.0))
