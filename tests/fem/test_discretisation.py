"""The estimated error of a mesh, against closed forms and finer meshes."""

import numpy as np
import pytest

import piezoembed as pe
from piezoembed.fem import discretisation
from piezoembed.fem.discretisation import mesh_errors
from piezoembed.gallery.grids import grid
from piezoembed.model.cells import CELL_TYPES

ROD = pe.Material(1000, youngs_modulus=1e9, poisson_ratio=0.0)
ASSEMBLED = [name for name, kind in CELL_TYPES.items() if kind.dimension > 1]


def box(cell, sides, counts, material=ROD, formulation=None, **options):
    mesh = grid(cell, *(np.linspace(0, a, n + 1) for a, n in zip(sides, counts, strict=True)))
    options = {"analysis": "solid" if len(sides) == 3 else "plane-stress"} | options
    region = pe.Region("all", material, "y", formulation=formulation)
    return pe.assemble(mesh, [region], unit="m", **options)


def estimated(model, count):
    modes = pe.solve_modes(model, count, check_complete=False)
    return modes.hz, mesh_errors(model, modes)


def rod(cell, **options):
    """Fixed at one end, and held so that it can only stretch."""
    kind = CELL_TYPES[cell]
    sides, counts = (1, 0.2, 0.2), (10 if kind.is_linear else 3, 1, 1)
    held = [pe.Support({"x": 0}), pe.Support("all", ["y", "z"][: kind.dimension - 1])]
    return box(cell, sides[: kind.dimension], counts[: kind.dimension], supports=held, **options)


@pytest.mark.parametrize("cell", ASSEMBLED)
def test_every_cell_in_a_rod(cell):
    hz, errors = estimated(rod(cell), 2)
    assert 0.5 < errors[1] / (hz[1] / 750 - 1) < 2


def test_a_lumped_mass_puts_the_modes_too_low():
    hz, errors = estimated(rod("quad", mass="lumped"), 2)
    true = hz / [250, 750] - 1
    assert (true < 0).all() and errors == pytest.approx(true, rel=0.25)


@pytest.mark.parametrize(
    ("cell", "count", "formulation"),
    [("quad", 40, "full"), ("quad", 8, None), ("quad8", 5, None), ("hexahedron20", 5, None)],
)
def test_a_thin_cantilever_whether_it_locks_or_not(cell, count, formulation):
    size = CELL_TYPES[cell].dimension
    held = [pe.Support({"x": 0}), *([pe.Support("all", ["z"])] if size == 3 else [])]
    model = box(cell, (1, 0.01, 0.1)[:size], (count, 1, 1)[:size], ROD, formulation, supports=held)
    hz, errors = estimated(model, 2)
    euler = 4.694091**2 / (2 * np.pi) * 1000 * 0.01 / np.sqrt(12)
    assert 0.6 < errors[1] / (hz[1] / euler - 1) < 1.6


def disc(cell, counts):
    wires = [pe.Electrode("low", {"y": 0}), pe.Electrode("high", {"y": 0.2}, "floating")]
    return box(cell, (1, 0.2), counts, "PZT-5A", analysis="axisymmetric", electrodes=wires)


def test_a_free_piezoelectric_disc():
    fine = pe.solve_modes(disc("quad9", (24, 5)), 5).hz
    hz, errors = estimated(disc("quad9", (5, 1)), 5)
    assert errors[0] == 0
    flexural = [1, 2, 4]
    assert errors[flexural] == pytest.approx(hz[flexural] / fine[flexural] - 1, rel=0.7)


def test_the_forces_of_a_tie_a_spring_and_a_mass_are_no_error():
    left, right = (
        grid("quad8", np.linspace(x, x + 1, 7), np.linspace(0, 0.2, 2 + x)) for x in (0, 1)
    )
    cells = np.vstack([left.cells["quad8"], len(left.points) + right.cells["quad8"]])
    mesh = pe.Mesh(np.vstack([left.points, right.points]), {"quad8": cells})
    at_joint = np.flatnonzero(mesh.points[:, 0] == 1)
    is_left = at_joint < len(left.points)
    model = pe.assemble(
        mesh,
        [pe.Region("all", ROD)],
        unit="m",
        analysis="plane-stress",
        supports=[pe.Support("all", ["y"])],
        ties=[pe.Tie(at_joint[~is_left], at_joint[is_left])],
        springs=[pe.ElasticSupport({"x": 0}, 1e9)],
        masses=[pe.PointMass({"x": 2}, 400.0)],
    )
    assert np.abs(estimated(model, 2)[1]).max() < 1e-4


def test_a_sample_of_the_cells_gives_about_the_same(monkeypatch):
    model = box("quad", (1, 0.03), (400, 4), "steel", "full", supports=[pe.Support({"x": 0})])
    modes = pe.solve_modes(model, 3, check_complete=False)
    whole = mesh_errors(model, modes)
    monkeypatch.setattr(discretisation, "_MOST_WORK", 5000)
    sampled = mesh_errors(model, modes[::-1])[::-1]
    assert sampled == pytest.approx(whole, rel=0.3) and sampled != pytest.approx(whole, rel=1e-3)


def test_the_scale_of_given_shapes_and_the_order_of_the_nodes_do_not_matter():
    mesh = grid("tetra10", [0, 1, 2, 3], [0, 1], [0, 0.5])
    order = np.random.default_rng(0).permutation(len(mesh.points))
    other = pe.Mesh(mesh.points[order], {"tetra10": np.argsort(order)[mesh.cells["tetra10"]]})
    found = []
    for one in (mesh, other):
        held = [pe.Support({"x": 0})]
        model = pe.assemble(one, [pe.Region("all", "steel")], unit="mm", supports=held)
        modes = pe.solve_modes(model, 3)
        found.append(
            mesh_errors(model, pe.Modes(modes.eigenvalues, (1 + len(found)) * modes.shapes))
        )
    assert found[1] == pytest.approx(found[0], rel=1e-6)


def test_matrices_have_no_estimate():
    model = rod("quad")
    assert estimated(pe.Model(model.sparse_mass, model.sparse_stiffness), 2)[1] is None
