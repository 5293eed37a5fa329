"""Eigenvalues estimated from polynomials on a few pieces of the mesh, against solved ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import dense_modes
from scipy.spatial.transform import Rotation

import piezoembed as pe
from piezoembed.gallery.grids import carved, grid
from piezoembed.gallery.structures import plate_mesh
from piezoembed.solve.estimate import Estimate, pieces_of


def steel(mesh, **options):
    return pe.assemble(mesh, [pe.Region("all", "steel", formulation="full")], unit="mm", **options)


def fork():
    """Free, with a slit that is narrow against its tines."""
    mesh = grid("hexahedron", np.arange(0, 81, 2), np.arange(14), np.arange(5))
    boxes = [[0, 0, 0], [20, 13, 4]], [[0, 0, 0], [80, 6, 4]], [[0, 7, 0], [80, 13, 4]]
    return steel(carved(mesh, fork=[{"box": box} for box in boxes]))


def half_pipe():
    """Of 20:1 in radius and wall, at a slant, and far from the origin."""
    mesh = grid("hexahedron20", np.linspace(0, 3, 21), np.linspace(0, 80, 11), [30, 31.5])
    angle, along, radius = mesh.points.T
    points = np.c_[radius * np.sin(angle), along, radius * np.cos(angle)]
    return steel(pe.Mesh(Rotation.random(random_state=1).apply(points) + 5000, mesh.cells))


def without_ground():
    regions = [pe.Region("all", "PZT-5A", "z", formulation="full")]
    mesh = plate_mesh(20, 12, 5)
    return pe.assemble(mesh, regions, unit="mm", supports=[pe.Support({"x": 0})])


@pytest.mark.parametrize(
    ("make", "rigid", "most"),
    [
        (lambda: pe.gallery.plate(40, 12, 3), 0, 1.1),
        (lambda: pe.gallery.cantilever(30, 6), 0, 1.1),
        (lambda: pe.gallery.patched_part(2), 0, 1.1),
        (without_ground, 0, 1.1),
        (fork, 6, 1.1),
        (half_pipe, 6, 1.4),
    ],
)
@pytest.mark.slow
def test_it_lies_a_little_above_the_modes(make, rigid, most):
    model = make()
    estimate, exact = Estimate.of(model), pe.solve_modes(model, 30).eigenvalues
    assert len(estimate.values) < model.massive.sum() / 2
    ratios = estimate.values[rigid:20] / exact[rigid:20]
    assert ratios.min() > 0.995 and ratios[-1] < most
    assert estimate.lowest == estimate.values[rigid]
    for count in (7, 12, 20):
        assert count <= (exact < estimate.shift_above(count)).sum() <= count + 6


@pytest.mark.parametrize("cells", [(1, 1, 1), (6, 2, 1)])
def test_it_is_exact_where_the_polynomials_can_do_all_that_the_mesh_can(cells):
    model = pe.gallery.plate(*cells)
    estimate = Estimate.of(model, 200)
    assert_allclose(estimate.values, dense_modes(model)[0], rtol=1e-6)
    assert estimate.shift_above(len(estimate) + 1) == 0
    shapes = estimate.shapes(slice(3)).astype(float)
    assert_allclose(abs(shapes.T @ (model.mass @ dense_modes(model)[1][:, :3])).max(), 1, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_the_numbering_of_the_nodes_does_not_matter(seed):
    mesh, random = plate_mesh(3, 2, 2), np.random.default_rng(seed)
    order = random.permutation(len(mesh.points))
    cells = {name: np.argsort(order)[nodes] for name, nodes in mesh.cells.items()}
    labels = random.choice(10**6, len(order), replace=False) + 1
    model = steel(pe.Mesh(mesh.points[order], cells, labels=labels))
    assert_allclose(Estimate.of(model, 200).values[6:], dense_modes(steel(mesh))[0][6:], rtol=1e-6)


def test_pieces_hold_each_node_once_and_keep_tines_apart():
    geometry = fork().geometry
    pieces = pieces_of(geometry, 16)
    assert len(pieces) == 16
    assert_array_equal(np.sort(np.concatenate(pieces)), np.arange(len(geometry.points)))
    on_tines = [one for one in (geometry.points[nodes] for nodes in pieces) if one[0, 0] > 0.03]
    assert len(on_tines) >= 6 and all(np.ptp(one[:, 1]) < 0.0061 for one in on_tines)
