"""A refined design is the same structure: it agrees with a finer mesh that was made directly."""

from dataclasses import replace

import numpy as np
import pytest

import piezoembed as pe
from piezoembed.fem import Equation, Group
from piezoembed.fem.elements import determinants, jacobians
from piezoembed.fem.faces import face_integrals
from piezoembed.fem.refinement import refine
from piezoembed.gallery.grids import carved, grid, jittered
from piezoembed.model.cells import CELL_TYPES

ASSEMBLED = [name for name, kind in CELL_TYPES.items() if kind.dimension > 1]


def plain(mesh, **options):
    analysis = "solid" if mesh.dimension == 3 else "plane-strain"
    regions = [pe.Region("all", "steel")]
    return pe.Design.from_mesh(mesh, regions, unit="mm", analysis=analysis, **options)


def volumes(mesh):
    found = []
    for name, nodes, _ in mesh.blocks(mesh.dimension):
        kind = CELL_TYPES[name]
        sizes = determinants(jacobians(kind.gradients(kind.mass_rule.points), mesh.points[nodes]))
        found.append(sizes @ kind.mass_rule.weights)
    return np.concatenate(found)


@pytest.mark.parametrize("name", ASSEMBLED)
def test_the_children_fill_the_cells_and_share_their_faces(name):
    dimension = CELL_TYPES[name].dimension
    mesh = grid(name, *[[0, 1, 3]] * dimension)
    mesh = jittered(mesh, [0.04, 0.04, 0.04 * (dimension == 3)])
    mesh = replace(mesh, labels=3 * mesh.labels)
    assert (volumes(mesh) > 0).all()
    fine = refine(plain(mesh), 2 if dimension == 2 else 1).definition.mesh
    assert (volumes(fine) > 0).all()
    assert volumes(fine).sum() == pytest.approx(3**dimension, 1e-4)
    outer = face_integrals(fine.points, fine.cells, fine.used, False)[0]
    assert outer.sum() == pytest.approx(2 * dimension * 3 ** (dimension - 1))
    assert fine.used.all()
    assert len(np.unique(fine.points.round(9), axis=0)) == len(fine.points)
    assert np.array_equal(fine.labels[: len(mesh.labels)], mesh.labels)
    assert np.array_equal(fine.points[: len(mesh.labels)], mesh.points)
    assert len(np.unique(fine.cell_labels)) == len(fine.cell_labels)


def bender(name, n):
    ticks = np.linspace(0, 12, 3 * n + 1), np.linspace(0, 4, n + 1), np.linspace(0, 2, 2 * n + 1)
    mesh = carved(grid(name, *ticks), patch={"box": [[0, 0, 1], [8, 4, 2]]}, host="all")
    root = Group("root", 0, nodes=np.flatnonzero(mesh.points[:, 0] == 0))
    return pe.Design.from_mesh(
        replace(mesh, groups=[*mesh.groups, root]),
        [
            pe.Region("patch", "PZT-5A", "z"),
            pe.Region(
                [{"box": [[0, 0, 0], [12, 4, 1]]}, {"box": [[8, 0, 1], [12, 4, 2]]}], "brass"
            ),
        ],
        unit="mm",
        supports=[pe.Support("root")],
        electrodes=[
            pe.Electrode("bottom", {"z": 1}),
            pe.Electrode("top", {"z": 2, "x": [0, 4]}, "floating"),
        ],
        couplings=[pe.Coupling({"x": 12}, "tip", kind="distributing")],
        masses=[pe.PointMass("tip", 1e-4), pe.PointMass({"z": 0}, 1e-4)],
        springs=[pe.ElasticSupport({"y": 0}, 1e10)],
    )


@pytest.mark.parametrize("name", ["hexahedron", "hexahedron20"])
def test_it_is_the_model_of_a_finer_grid(name):
    refined, direct = refine(bender(name, 1)).model(), bender(name, 2).model()
    assert refined.size == direct.size
    assert refined.states == direct.states
    assert pe.solve_modes(refined, 5).hz == pytest.approx(pe.solve_modes(direct, 5).hz, 1e-8)


def ring(name):
    mesh = grid(name, [4, 5], np.linspace(0, np.pi / 2, 4))
    radii, angles = mesh.points[:, :2].T
    return replace(mesh, points=np.column_stack([radii * np.cos(angles), radii * np.sin(angles)]))


def test_a_curved_edge_keeps_its_curve():
    mesh = ring("quad8")
    fine = refine(plain(mesh), 2).definition.mesh
    assert volumes(fine).sum() == pytest.approx(volumes(mesh).sum(), 1e-12)
    assert np.linalg.norm(fine.points, axis=1).min() == pytest.approx(4, 2e-4)


def test_a_support_on_a_circle_holds_the_new_nodes_on_its_chords():
    design = refine(plain(ring("quad"), supports=[pe.Support({"radius": 5})]), 2)
    assert design.model().size == 2 * 4 * 13


def test_a_group_of_faces_does_not_take_in_the_nodes_between_them():
    mesh = grid("quad", [0, 1, 2], [0, 1])
    sides = np.array([[0, 2], [2, 4], [1, 3], [3, 5]])
    group = Group("sides", 1, cells=np.arange(4))
    mesh = pe.Mesh(mesh.points, {"line": sides, "vertex": [[0]], **mesh.cells}, [group])
    assert refine(plain(mesh, supports=[pe.Support("sides")])).model().size == 2 * 5


def test_a_single_node_stays_single():
    design = plain(
        grid("quad", [0, 1, 2], [0, 1]), supports=[pe.Support({"box": [[0, 0], [0.6] * 2]})]
    )
    assert refine(design).model().size == 2 * 14


def test_an_edge_without_its_middle_node_stays_linear():
    mesh = grid("quad8", [0, 1], [0, 1])
    edge = mesh.cells["quad8"][:, [4, 0, 1]]
    assert refine(plain(replace(mesh, linear_edges=edge)), 2).model().size == 2 * (65 - 7)


def test_what_cannot_be_refined_is_refused():
    mesh = grid("hexahedron", *[[0, 1]] * 3)
    for times in (-1, 1.5, True):
        with pytest.raises(pe.InputError, match="whole number"):
            refine(plain(mesh), times)
    with pytest.raises(pe.InputError, match="the most for this mesh is refine = 6"):
        refine(plain(mesh), 10**9)
    with pytest.raises(pe.InputError, match="equations"):
        refine(plain(mesh, equations=[Equation([(0, 0, 1.0), (1, 0, -1.0)])]))
    wedge = pe.Mesh(
        mesh.points, {"hexahedron": mesh.cells["hexahedron"][:, [0, 1, 2, 2, 4, 5, 6, 6]]}
    )
    with pytest.raises(pe.InputError, match=r"cell 1 .* is collapsed"):
        refine(plain(wedge))
    with pytest.raises(pe.InputError, match="support 1: no node"):
        refine(plain(mesh, supports=[pe.Support({"x": 0.5})]))
