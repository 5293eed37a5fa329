"""From a mesh and its description to a `Model`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from threadpoolctl import threadpool_limits

from piezoembed.arrays import Floats, Sparse
from piezoembed.doubts import collecting, warn
from piezoembed.fem import quality, scatter
from piezoembed.fem.attachments import Attachments
from piezoembed.fem.conductors import with_conductors
from piezoembed.fem.constraints import ConstraintSet, Unknowns, without_idle_motions
from piezoembed.fem.elements import ANALYSES, MASSES
from piezoembed.fem.losses import with_material_losses
from piezoembed.fem.mesh import Mesh, as_mesh
from piezoembed.fem.node_table import NodeTable
from piezoembed.fem.parts import (
    Coupling,
    ElasticSupport,
    Electrode,
    Equation,
    Lumped,
    PointMass,
    Region,
    Spring,
    Support,
    Tie,
)
from piezoembed.fem.sections import make_sections
from piezoembed.fem.ties import bond, linear_edges
from piezoembed.fem.values import choice
from piezoembed.model import DofMap, Electrodes, Geometry, Model
from piezoembed.model.origin import Eliminated
from piezoembed.progress import stage

UNITS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "nm": 1e-9, "in": 0.0254}


@dataclass(frozen=True, eq=False)
class Definition:
    """The arguments of `assemble`."""

    mesh: Mesh
    regions: Sequence[Region]
    _: KW_ONLY
    unit: str | None
    supports: Sequence[Support] = ()
    electrodes: Sequence[Electrode] = ()
    ties: Sequence[Tie] = ()
    equations: Sequence[Equation] = ()
    masses: Sequence[PointMass | Lumped] = ()
    springs: Sequence[Spring | ElasticSupport | Lumped] = ()
    couplings: Sequence[Coupling] = ()
    analysis: str = "solid"
    mass: str = "consistent"
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        # A model keeps this, while its caller may go on to change the lists.
        vars(self).update({key: [*x] for key, x in vars(self).items() if isinstance(x, list)})

    def model(self, *, quiet: bool = False) -> Model:
        with collecting(pass_on=not quiet):
            return assemble(**vars(self))


def assemble(
    mesh: Any,
    regions: Sequence[Region],
    *,
    unit: str | None,
    supports: Sequence[Support] = (),
    electrodes: Sequence[Electrode] = (),
    ties: Sequence[Tie] = (),
    equations: Sequence[Equation] = (),
    masses: Sequence[PointMass | Lumped] = (),
    springs: Sequence[Spring | ElasticSupport | Lumped] = (),
    couplings: Sequence[Coupling] = (),
    analysis: str = "solid",
    mass: str = "consistent",
    notes: Sequence[str] = (),
) -> Model:
    """Assemble M and the coupled K.

    Parameters
    ----------
    mesh : Mesh or meshio.Mesh
    regions : sequence of Region
        Every cell must be in exactly one.
    unit : {"m", "cm", "mm", "um", "nm", "in"} or None
        Of the mesh and of all positions; materials are in SI. None converts nothing, for
        data in any consistent system of units.
    electrodes : sequence of Electrode
        A conductor that touches a dielectric where there is none is one too: a floating one after
        these, or part of the one that it touches.
    masses : sequence of PointMass
    springs : sequence of Spring and ElasticSupport
    couplings : sequence of Coupling
        Their points get the labels after the mesh's highest, in this order, and have rotations.
    analysis : {"solid", "axisymmetric", "plane-stress", "plane-strain"}
        A plane mesh lies in x and y. If it is axisymmetric, y is the axis.
    mass : {"consistent", "lumped", "abaqus"}
        "abaqus" lumps the mass of first-order cells only.
    notes : sequence of str
        Facts to keep with the model.

    Examples
    --------
    >>> from piezoembed import Mesh
    >>> corners = Mesh([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]], {"tetra": [[0, 1, 2, 3]]})
    >>> assemble(corners, [Region("all", "PZT-4")], unit="mm", supports=[Support({"z": 0})])
    <Model: 7 unknowns, 4 of them potentials>
    """
    # Threads only slow such small products.
    with stage("assembly"), threadpool_limits(1, "blas"), collecting() as doubts:
        kind, facts = ANALYSES[choice(analysis, "analysis", ANALYSES)], list(notes)
        unit = "" if unit is None else choice(unit, "unit", UNITS)
        length, mass = UNITS.get(unit, 1.0), choice(mass, "mass", MASSES)
        given = mesh = as_mesh(mesh)
        quality.check_fit(mesh, kind)
        if unit:
            quality.check_sound_speeds(regions)
        bonds = []
        for number, tie in enumerate(ties, 1):
            mesh, found = bond(mesh, tie, number, facts)
            bonds.append(found)
        mesh = quality.upright(mesh)
        sections = make_sections(mesh, regions, kind, length)

        table = NodeTable(given, mesh, sections, kind, length)
        attached = Attachments(table, masses, springs, couplings)
        constraints = ConstraintSet(table)
        for link in attached.links:
            constraints.add_link(link)
        for number, support in enumerate(supports, 1):
            constraints.add_support(support, number)
        for electrode in with_conductors(given, sections, bonds, electrodes, facts):
            constraints.add_electrode(electrode)
        for equation in equations:
            constraints.add_equation(equation)
        for found in [linear_edges(mesh), *bonds]:
            constraints.add_bond(found)
        unknowns = constraints.unknowns()
        if table.turning.any():
            unknowns = without_idle_motions(unknowns, table, attached.felt())

        quality.check_hourglass(sections)
        quality.check_locking(mesh, sections, table.points[: len(mesh.points)])
        nodal = scatter.nodal_matrices(
            sections, table.points[table.owners], kind, table.fields, mass
        )
        _check_joined(table, nodal.mass, unknowns, attached.stiffness)
        weights = nodal.mass.sum(axis=1)
        weights += attached.mass[:: table.fields, :: table.fields].sum(axis=1)
        geometry = _geometry(table, unknowns, weights[: len(table.points)], unit, regions)
        model = _model(table, nodal, attached, unknowns, constraints.states, geometry, facts)
    definition = Definition(
        given,
        regions,
        unit=unit or None,
        supports=supports,
        electrodes=electrodes,
        ties=ties,
        equations=equations,
        masses=masses,
        springs=springs,
        couplings=couplings,
        analysis=kind.name,
        mass=mass,
        notes=notes,
    )
    model = model.with_origin(design=definition)
    return with_material_losses(model, given, regions, sections, mass).with_warnings(doubts)


def _model(
    table: NodeTable,
    nodal: scatter.NodalMatrices,
    attached: Attachments,
    unknowns: Unknowns,
    states: dict[str, str],
    geometry: Geometry,
    notes: list[str],
) -> Model:
    """K is built for the given states at once, as changing them would copy it."""
    floating = tuple(name for name, state in states.items() if state == "floating")
    eliminated = _eliminated(table, nodal, attached, unknowns)  # while there are the blocks
    mass = scatter.reduced_mass(nodal, unknowns, attached.mass)
    stiffness, rows = scatter.reduced_stiffness(
        nodal, unknowns, attached.stiffness, np.isin(list(states), floating)
    )
    labels = table.labels[table.owners[unknowns.kept // table.fields]]
    dofs = DofMap(labels, table.components.ravel()[unknowns.kept]).with_electrodes(floating)
    model = Model(mass, stiffness, dofs, geometry=geometry, notes=notes, repair=False, copy=False)
    coupling, block = rows[:, : dofs.interior], rows[:, dofs.interior :].toarray()
    model = model.with_electrode_rows(Electrodes(tuple(states), coupling, block))
    return model.with_origin(eliminated=eliminated)


def _eliminated(
    table: NodeTable, nodal: scatter.NodalMatrices, attached: Attachments, unknowns: Unknowns
) -> Eliminated:
    """The rows of M and K that supports, ties and equations take away."""
    motions = table.places(np.flatnonzero(table.moving))
    is_gone = np.zeros(table.size, bool)
    is_gone[motions[motions >= 0]] = True
    is_gone[unknowns.kept] = False
    gone = np.flatnonzero(is_gone)
    nodes, place = np.unique(gone // table.fields, return_inverse=True)
    chosen = table.fields * place + gone % table.fields
    departures = sp.eye_array(table.size, format="csr")[gone].T.tocsr()
    whole = sp.csr_array(sp.hstack([unknowns.expansion, departures], format="csr"))

    def rows(of_cells: scatter.RowsOf, lumped: Sparse) -> Sparse:
        own = lumped[gone] + of_cells(nodes)[chosen] if gone.size else lumped[gone]
        return sp.csr_array(own @ whole)

    return Eliminated(
        DofMap(table.labels[table.owners[gone // table.fields]], table.components.ravel()[gone]),
        follows=sp.csr_array(unknowns.expansion[gone][:, : len(unknowns.kept)]),
        mass=rows(nodal.mass_rows, attached.mass),
        stiffness=rows(nodal.stiffness_rows, attached.stiffness),
        springs=sp.csr_array(whole.T @ (attached.to_ground() @ whole)),
    )


def _geometry(
    table: NodeTable, unknowns: Unknowns, masses: Floats, unit: str, regions: Sequence[Region]
) -> Geometry:
    mesh, analysis, moving = table.mesh, table.analysis, table.moving
    fields = np.array([*range(mesh.dimension), 3], np.int32)
    index = (np.cumsum(moving) - 1).astype(np.int32)
    terms = unknowns.expansion[: table.fields * len(moving)].tocoo()
    nodes, field = np.divmod(terms.row, table.fields)
    shape = (4 * int(moving.sum()), terms.shape[1])
    thicknesses = {one.thickness for one in table.sections if analysis.is_plane}
    axes, added = mesh.nodal_axes, np.tile(np.eye(3), (len(moving) - len(mesh.points), 1, 1))
    return Geometry(
        points=table.points[moving],
        labels=table.labels[moving],
        cells={name: index[nodes] for name, nodes, _ in mesh.blocks(mesh.dimension)},
        expansion=sp.csr_array((terms.data, (4 * index[nodes] + fields[field], terms.col)), shape),
        total_mass=float(masses.sum()),
        unit=unit,
        unit_length=table.unit,
        nodal_masses=masses[moving],
        nodal_axes=None if axes is None else np.vstack([axes, added])[moving],
        analysis=analysis.name,
        thickness=thicknesses.pop() if len(thicknesses) == 1 else None,
        thickness_assumed=analysis.is_plane and any(one.thickness is None for one in regions),
    )


def _check_joined(table: NodeTable, graph: Sparse, unknowns: Unknowns, springs: Sparse) -> None:
    """Warn if parts of the mesh are not joined, as when touching nodes were never merged."""
    _, body = connected_components(graph, connection="strong")
    of_cells = body[np.flatnonzero(table.in_cell)]
    if len(np.unique(of_cells)) == 1:
        return
    terms, sprung = unknowns.expansion.tocoo(), springs.tocoo()
    moving = terms.row % table.fields < table.analysis.dimension
    places = np.hstack([[terms.row[moving], unknowns.kept[terms.col[moving]]], sprung.coords])
    pairs = body[table.owners[places // table.fields]]
    links = sp.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), graph.shape)
    count = len(np.unique(connected_components(links, directed=False)[1][of_cells]))
    if count > 1:
        warn(
            "bodies",
            f"the mesh has {count} bodies that nothing joins; "
            "if they should be bonded, merge their nodes or add a tie",
        )
