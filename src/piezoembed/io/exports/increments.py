"""The fit and the update on the user's node labels, to add to their Nastran or Abaqus model."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from piezoembed import __version__
from piezoembed.arrays import Bools, Ints, Sparse
from piezoembed.errors import InputError
from piezoembed.fem.design import design_of
from piezoembed.fem.mesh import LabelIndex
from piezoembed.io.abaqus.copies import fitted_copy
from piezoembed.io.atomic import Files
from piezoembed.io.exports import headers
from piezoembed.io.exports.additions import Addition, whole_dofs
from piezoembed.io.exports.cards import as_in_dmig, dmig_cards, matrix_input
from piezoembed.model import Component, DofMap, Model
from piezoembed.model.origin import DeckMaterial
from piezoembed.solve import Backend

log = logging.getLogger(__name__)

MAX_LABEL = 99_999_999
COPY = "fitted.inp"
_DMIG_FILE, _ABAQUS_FILE = "update.pch", "update.inp"


@dataclass(frozen=True, eq=False)
class Increment:
    """What is added to the nominal model, with a label for each row and each extra point.

    `left_out` are the grounded electrodes whose own rows have changed, but cannot be named.
    """

    model: Model
    addition: Addition
    dofs: DofMap
    points: range
    left_out: list[str]

    @property
    def labels(self) -> tuple[Ints, Ints]:
        """The node and the component of each row. An extra point's component is 0."""
        nodes = np.append(self.dofs.nodes, self.points).astype(np.int64)
        return nodes, np.pad(self.dofs.components, (0, len(self.points)))

    @property
    def has_potentials(self) -> bool:
        return bool(self.addition.touched[self.dofs.components == Component.POTENTIAL].any())

    def matrices(self) -> dict[str, Sparse]:
        """Those that are not zero, by their names in the file."""
        addition = self.addition
        named = {"KEMBED": addition.stiffness, "KMOUNT": addition.mounts, "MEMBED": addition.mass}
        return {name: matrix for name, matrix in named.items() if matrix.count_nonzero()}

    def header(self, scaling: str) -> Iterator[str]:
        """What the file is. `scaling` tells how the program scales a matrix."""
        model, geometry = self.model, self.model.geometry
        yield f"An increment from piezoembed {__version__}: {headers.contents(model)}."
        yield (
            "Add it to the NOMINAL model, with the elements, matrices and node labels that "
            "piezoembed was given" + (", and no fitted values." if model.fitted else ".")
        )
        if model.potentials.any() or model.states:
            yield "That model must have its piezoelectric coupling, and not be elastic only."
        if self.points:
            yield f"It adds the points {self.points[0]} to {self.points[-1]}. Leave them free."
        yield headers.supports(model)
        if "KMOUNT" in self.matrices():
            yield "KMOUNT belongs to the springs to the ground. Without them, leave it out."
        if self.left_out:
            yield (
                f"Electrodes: it holds ONLY with {', '.join(map(headers.quoted, self.left_out))} "
                "grounded and not driven. It lacks their new couplings and capacitances, and so "
                "does not give the certified antiresonances." + headers.tested_states(model)
            )
        elif model.states:
            yield f"Electrodes: it holds in every state.{headers.tested_states(model)}"
        if self.has_potentials:
            yield (
                "The potentials' block of K is negative. An electrode's terms stand at one of its "
                "nodes, so all its nodes must have one potential."
            )
        if geometry is None or not geometry.unit:
            yield "Its units and axes are those of the model that was read."
            return
        axes = "global" if geometry.nodal_axes is None else "each grid's CD"
        yield f"It is in N, m and kg, on {axes} axes."
        translations = np.isin(self.dofs.components, (Component.X, Component.Y, Component.Z))
        if not self.addition.touched[~translations].any():
            yield f"For a deck in N, mm and tonnes, multiply each matrix by 0.001 ({scaling})."


def dmig_files(model: Model, first_point: int | None, backend: Backend) -> Files:
    """Nastran has no potentials, but for those that matrices hold as scalar points."""
    dofs = whole_dofs(model)
    potentials = dofs.components == Component.POTENTIAL
    scalar = potentials & ~np.isin(dofs.nodes, dofs.nodes[~potentials]) & (model.geometry is None)
    dofs = DofMap(dofs.nodes, np.where(scalar, Component.SCALAR, dofs.components))
    addition, left_out = _addition(model, dofs, ~potentials | scalar, backend)
    increment = _labelled(model, addition.with_positive_diagonal(), dofs, left_out, first_point)
    return {_DMIG_FILE: partial(_write_dmig, increment)}


def abaqus_files(model: Model, first_point: int | None, backend: Backend) -> Files:
    dofs = whole_dofs(model)
    addition, left_out = _addition(model, dofs, dofs.components != Component.SCALAR, backend)
    increment = _labelled(model, addition, dofs, left_out, first_point)
    return {_ABAQUS_FILE: partial(_write_abaqus, increment), **fitted_deck(model)}


def fitted_deck(model: Model) -> Files:
    """A copy of the deck that was read and assembled here, if values of it were fitted."""
    if not (model.fitted and model.origin.deck and model.origin.design):
        return {}
    design, materials = design_of(model), {}
    for name in design.materials:
        # A deck's material is one piece in cells with a potential, and another in cells without.
        one = max(design.pieces(name), key=lambda piece: piece.is_dielectric)
        materials[name] = DeckMaterial(
            one.density, one.stiffness, one.piezo_stress, one.permittivity
        )
    text = fitted_copy(model.origin.deck, materials, model.fitted)
    return {COPY: lambda path: path.write_text(text, "utf-8", newline="\n")}


def _addition(
    model: Model, dofs: DofMap, known: Bools, backend: Backend
) -> tuple[Addition, list[str]]:
    """All that the nominal model lacks, less the rows of grounded electrodes that have no name.

    `known` are the rows of a kind that the format has.
    """
    _check_changed(model)
    _check_labels(model)
    addition, change = Addition.of_update(model, backend), model.fit_change
    if change is not None:
        addition = addition.plus(Addition.of_fit(change))
    if source := change or model.origin.eliminated:
        addition = addition.on_nodes(source.follows)
    if not addition.touched.any():
        raise InputError("this update changes nothing, so there is no increment")
    named = known & (dofs.nodes > 0) & (dofs.nodes <= MAX_LABEL)
    left_out, interior = [], model.dofs.interior
    for row in np.flatnonzero(addition.touched & ~named).tolist():
        if not interior <= row < interior + len(model.states):
            raise _no_name_for(dofs, row)
        if (name := model.electrodes.names[row - interior]) in model.dofs.electrodes:
            raise InputError(
                f"the coupling or the capacitance of the floating electrode {name!r} has changed, "
                "and this file cannot name its potential, so it would not give the certified "
                f"frequencies. Export it grounded (--electrode {name}=grounded), or in the format "
                "'mtx' or 'factors', or 'abaqus' or 'calculix' if the model has a mesh"
            )
        left_out.append(name)
    if left_out:
        log.warning(
            "this file cannot hold the new couplings and capacitances of %s, and so is for them "
            "grounded only; 'factors' holds them, as do 'abaqus' and 'calculix' for a mesh",
            ", ".join(map(repr, left_out)),
        )
    return addition.on(sp.diags_array(named.astype(float))), left_out


def _check_changed(model: Model) -> None:
    if model.fitted and model.fit_change is None:
        raise InputError(
            "this model was fitted, but does not know its difference from the nominal model, as "
            "with a file that version 0.1 saved. An increment would lack the fit. Run its job "
            "again; the formats 'mtx' and 'factors' hold the whole fitted model"
        )
    if model.update is None and not model.fitted:
        raise InputError(
            "this model has no update, so there is no increment; give a job with targets, or the "
            "model.h5 of a run"
        )


def _check_labels(model: Model) -> None:
    moving = model.massive & (model.dofs.nodes > 0)
    nodes, components = model.dofs.nodes[moving], model.dofs.components[moving]
    if not components.any():
        raise InputError(
            "an increment needs the node and direction of each row; give the matrices a dof map"
        )
    if len(np.unique(np.column_stack([nodes, components]), axis=0)) < len(nodes):
        raise InputError(
            "several rows have the same node and direction, as in CalculiX's shells and beams, so "
            "an increment cannot name them; the format 'calculix' takes such a deck, and 'mtx' any "
            "model"
        )


def _no_name_for(dofs: DofMap, row: int) -> InputError:
    if dofs.components[row] == Component.POTENTIAL and dofs.nodes[row] > 0:
        return InputError(
            "the fit changes the rows of the potentials, which this format does not have, so it "
            "would not give the certified frequencies. The formats 'abaqus', 'calculix' and 'mtx' "
            "hold them, and so does a superelement (--interface)"
        )
    return InputError(
        f"the update acts on {dofs.describe(row)}, which this format cannot name; the format 'mtx' "
        "takes any model"
    )


def _labelled(
    model: Model, addition: Addition, dofs: DofMap, left_out: list[str], first_point: int | None
) -> Increment:
    labels = model.geometry.labels if model.geometry else model.dofs.nodes
    if first_point is None:
        first_point = 9_000_001 if labels.max() < 9_000_000 else 99_000_001
    points = extra_points(labels, first_point, addition.extra)
    if model.geometry is not None and model.geometry.nodal_axes is not None:
        dofs, turn = _in_nodal_axes(model, dofs)
        addition = addition.on(turn.T)
    return Increment(model, addition, dofs, points, left_out)


def extra_points(labels: Ints, first: int, count: int) -> range:
    """Labels from `first` on, which must not be among the model's."""
    if not isinstance(first, Integral) or not 0 < first <= MAX_LABEL - count:
        raise InputError(f"the first extra point must be from 1 to {MAX_LABEL - count}")
    points = range(first, first + count)
    if (taken := labels[(labels >= points.start) & (labels < points.stop)]).size:
        raise InputError(
            f"the extra points {points[0]} to {points[-1]} would take the label of node "
            f"{taken[0]}; choose another first point"
        )
    return points


def _in_nodal_axes(model: Model, dofs: DofMap) -> tuple[DofMap, Sparse]:
    """The rows as the user's program counts them, and the matrix that turns forces into those.

    A turned node gets all three directions, since a support may have left it fewer.
    """
    geometry, size = model.geometry, len(dofs)
    assert geometry is not None and geometry.nodal_axes is not None
    points = LabelIndex(geometry.labels).find(dofs.nodes)
    moving = np.isin(dofs.components, (Component.X, Component.Y, Component.Z)) & (points >= 0)
    rows, others = np.flatnonzero(moving), np.flatnonzero(~moving)
    count = 3 * len(geometry.labels)
    places = 3 * points[rows, None] + np.arange(3)
    cosines = geometry.nodal_axes[points[rows], :, dofs.components[rows] - Component.X]
    turn = sp.csr_array((cosines.ravel(), (places.ravel(), rows.repeat(3))), (count, size))
    turned = DofMap(
        np.append(geometry.labels.repeat(3), dofs.nodes[others]),
        np.append(Component.X + np.arange(count) % 3, dofs.components[others]),
    )
    return turned, sp.vstack([turn, sp.eye_array(size, format="csr")[others]], format="csr")


def _write_dmig(increment: Increment, path: Path) -> None:
    """Scalar points, and DMIG cards in large fields."""
    matrices, notes = increment.matrices(), []
    if increment.model.fitted and "KEMBED" in matrices:
        # A slender part feels the rounding of a change of its elements, as springs to the ground.
        written = as_in_dmig(matrices["KEMBED"])
        matrices |= {"KEMBED": written, "KDIGITS": matrices["KEMBED"] - written}
        notes.append("KDIGITS holds the digits of KEMBED that its fields have no room for.")
    chosen = {kind: ", ".join(x for x in matrices if x[0] == kind) for kind in "KM"}
    header = [
        *increment.header("PARAM,CK2 and PARAM,CM2"),
        *notes,
        "In the case control section, above any subcase:",
        *(f"    {kind}2GG = {names}" for kind, names in chosen.items() if names),
        "In the bulk data, where AUTOSPC may stay on:",
        f"    INCLUDE '{_DMIG_FILE}'",
    ]
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.writelines(headers.comments("$", header))
        file.writelines(f"SPOINT  {point:8d}\n" for point in increment.points)
        for name, matrix in matrices.items():
            file.writelines(dmig_cards(name, matrix, *increment.labels))


def _write_abaqus(increment: Increment, path: Path) -> None:
    """Extra nodes, and ``*MATRIX INPUT``."""
    matrices = increment.matrices()
    header = [
        *increment.header("SCALE FACTOR on *MATRIX INPUT"),
        "In the model data of a deck without parts, before the first *STEP:",
        f"    *INCLUDE, INPUT={_ABAQUS_FILE}",
    ]
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.writelines(headers.comments("**", header))
        for name, matrix in matrices.items():
            file.writelines(matrix_input(name, matrix, *increment.labels))
        if increment.points:
            file.write("*NODE, NSET=EMBED_POINTS\n")
            file.writelines(f"{point}, 0., 0., 0.\n" for point in increment.points)
        if "KMOUNT" in matrices:
            file.write("*MATRIX ASSEMBLE, STIFFNESS=KMOUNT\n")
        roles = {"KEMBED": "STIFFNESS", "MEMBED": "MASS"}
        if listed := [f"{role}={name}" for name, role in roles.items() if name in matrices]:
            file.write(f"*MATRIX ASSEMBLE, {', '.join(listed)}\n")
