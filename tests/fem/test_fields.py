"""Strain, stress and field at the nodes, against closed forms and the assembled matrices."""

from dataclasses import replace

import numpy as np
import pytest
from fem_tools import (
    PLANES,
    SOLIDS,
    STEEL,
    VOIGT,
    box,
    distorted,
    lowest_modes,
    mapped,
    tensors,
    together,
    triclinic,
)
from scipy.optimize import brentq
from scipy.special import j0, j1

import piezoembed as pe
from piezoembed import Electrode, Material, Region, Support, assemble, fields
from piezoembed.fem import amplitudes, elements
from piezoembed.fem.axes import triad
from piezoembed.gallery.grids import carved, grid
from piezoembed.model.cells import CELL_TYPES

PZT = Material.named("PZT-4")
PAIRS = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]
SHEARS = np.array([1, 1, 1, 2, 2, 2])


def forms(names):
    return [(name, form) for name in names for form in CELL_TYPES[name].formulations]


def quick(cases, *names):
    """The cases of other cell types than these are slow."""
    rows = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [pytest.param(*row, marks=() if row[0] in names else pytest.mark.slow) for row in rows]


def shape_of(model, nodal):
    """The unknowns that give these ux, uy, uz and φ, of a model with no ties."""
    expansion = model.expansion()
    return expansion.T @ nodal.ravel() / (expansion**2).sum(axis=0)


def linear_shape(model, gradient):
    """With the potential zero where the model pins it."""
    nodal = model.geometry.points @ gradient.T
    pinned = np.flatnonzero(np.diff(model.expansion().indptr)[3::4] == 0)
    nodal[:, 3] -= nodal[pinned[0], 3] if pinned.size else 0
    return shape_of(model, nodal)


def error(found, exact):
    return np.abs(found - exact).max() / np.abs(exact).max()


def order(errors):
    return np.log2(errors[0] / errors[1])


@pytest.mark.parametrize(
    ("name", "form"), quick(forms(SOLIDS), "hexahedron", "hexahedron20", "pyramid")
)
def test_a_uniform_state_is_exact_in_every_solid_cell(name, form):
    material, poling, first = triclinic(), np.array([1, 2, 2]) / 3, np.array([1.0, 0, 0])
    region = Region("all", material, poling, first_axis=first, formulation=form)
    model = assemble(distorted(box(name, (2, 2, 2), (2, 2, 2)), 0.1), [region], unit="mm")
    gradient = np.random.default_rng(1).normal(size=(4, 3)) * [[1e-4], [1e-4], [1e-4], [1e5]]
    found = fields(model, linear_shape(model, gradient))
    c, e, _ = tensors(material, triad(poling, first))
    strain = (gradient[:3] + gradient[:3].T) / 2
    stress = np.einsum("ijkl,kl", c, strain) + np.einsum("kij,k", e, gradient[3])
    assert error(found.strain, strain[PAIRS] * SHEARS) < 1e-10
    assert error(found.stress, stress[PAIRS]) < 1e-10
    assert error(found.electric_field, -gradient[3]) < 1e-10
    deviator = stress - np.trace(stress) / 3 * np.eye(3)
    assert error(found.von_mises, np.sqrt(1.5 * (deviator**2).sum())) < 1e-10
    assert error(found.principal_stress, np.abs(np.linalg.eigvalsh(stress)).max()) < 1e-10
    line = found.along([0.1, 0, 0.3], [2, 1.7, 2], points=23)
    assert error(line.displacement, 1e-3 * line.points @ gradient[:3].T) < 1e-9
    assert error(line.stress, stress[PAIRS]) < 1e-9


@pytest.mark.parametrize("analysis", ["plane-stress", "plane-strain", "axisymmetric"])
@pytest.mark.parametrize(("name", "form"), quick(forms(PLANES), "quad"))
def test_a_uniform_state_is_exact_in_every_plane_cell(name, form, analysis):
    mesh = distorted(box(name, (2, 2), (2, 2)), 0.1)
    model = assemble(
        mesh, [Region("all", PZT, "y", formulation=form)], unit="mm", analysis=analysis
    )
    gradient = np.array([[2e-4, 0, 0], [0, -3e-4, 0], [0, 0, 0], [0, 1e5, 0]])
    found = fields(model, linear_shape(model, gradient))
    c, e, _ = tensors(PZT, triad(np.eye(3)[1]))

    def stress(zz):
        return np.einsum("ijkl,kl", c, np.diag([2e-4, -3e-4, zz])) + 1e5 * e[1]

    free = -stress(0)[2, 2] / c[2, 2, 2, 2]
    zz = {"plane-stress": free, "plane-strain": 0, "axisymmetric": 2e-4}[analysis]
    assert error(found.strain, np.array([2e-4, -3e-4, zz, 0, 0, 0])) < 1e-10
    assert error(found.stress, stress(zz)[PAIRS]) < 1e-10


@pytest.mark.parametrize("poling", [[1, 2, 0], "radial"])
@pytest.mark.parametrize(
    ("name", "form", "analysis"),
    [(*one, "solid") for one in forms(["hexahedron", "hexahedron20"])]
    + [(*one, x) for one in forms(["quad"]) for x in ("plane-stress", "axisymmetric")],
)
def test_the_values_in_a_cell_have_the_energy_of_its_stiffness(name, form, analysis, poling):
    """So the internal modes and the averaged strains are those that K was made with."""
    kind, random = CELL_TYPES[name], np.random.default_rng(2)
    points = 3 + kind.nodes + 0.1 * random.uniform(-1, 1, kind.nodes.shape)
    region = Region("all", PZT, poling, formulation=form)
    design = pe.Design.from_mesh(
        pe.Mesh(points, {name: [range(kind.size)]}), [region], unit="m", analysis=analysis
    )
    model = design.model(quiet=True)
    (section,) = design.cells.sections(model)["region 1"]
    shape = random.normal(size=(model.size, 2)) @ [1, 1j] * np.where(model.potentials, 1e9, 1)
    cell, kind_of = model.geometry.points[section.nodes], elements.ANALYSES[analysis]
    nodal = model.nodal_values(shape)[section.nodes]
    gradients, fluxes = elements.point_values(section, cell, kind_of, nodal)
    rule = elements.stiffness_rule(section)
    weights = rule.weights * np.linalg.det(cell[0, :, : kind.dimension].T @ kind.gradients(rule[0]))
    if analysis == "axisymmetric":
        weights *= 2 * np.pi * kind.values(rule.points) @ cell[0, :, 0]
    energy = weights @ (gradients * fluxes).sum(axis=2)[0]
    assert energy == pytest.approx(shape @ (model.sparse_stiffness @ shape), rel=1e-11)


def test_plane_stress_frees_the_faces_of_any_crystal():
    material = triclinic(3)
    region = Region("all", material, "y", first_axis="x")
    model = assemble(box("quad", (2, 1), (2, 1)), [region], unit="m", analysis="plane-stress")
    shape = np.random.default_rng(0).normal(size=model.size) * np.where(model.potentials, 1e9, 1)
    found = fields(model, shape)
    c, e, eps = tensors(material, triad(np.eye(3)[1], np.eye(3)[0]))
    strain, field = (found.strain / SHEARS)[:, VOIGT], found.electric_field
    stress = np.einsum("ijkl,nkl->nij", c, strain) - np.einsum("kij,nk->nij", e, field)
    charge = np.einsum("kij,nij->nk", e, strain) + field @ eps
    assert error(found.stress[:, VOIGT], stress) < 1e-11
    assert np.abs(stress[:, 2]).max() < 1e-11 * np.abs(stress).max()
    assert np.abs(charge[:, 2]).max() < 1e-11 * np.abs(charge).max()


def bar(name, cells, state="floating"):
    """20 mm along its poling, held at the sides, so that the motion is that of one dimension."""
    sides = [Support({axis: end}, [axis]) for axis in "xy" for end in (0, 10 / cells)]
    return assemble(
        box(name, (10 / cells, 10 / cells, 20), (1, 1, cells)),
        [Region("all", PZT)],
        unit="mm",
        supports=sides,
        electrodes=[Electrode("bottom", {"z": 0}), Electrode("top", {"z": 20}, state)],
    )


def bar_errors(name, cells):
    """Open-circuited, D = 0: u = cos(πz / L), E = −e S / ε, and T = (c + e² / ε) S."""
    model = bar(name, cells)
    found = fields(model, 1, amplitude=1e-6, at=pe.Sensor([0, 0, 0], "z"))
    z = model.geometry.points[:, 2]
    strain = -1e-6 * np.pi / 0.02 * np.sin(np.pi * z / 0.02)
    field = -PZT.piezo_stress[2, 2] / PZT.permittivity[2, 2] * strain
    stress = np.outer(strain, PZT.stiffness[2]) - np.outer(field, PZT.piezo_stress[2])
    return error(found.stress, stress), error(found.electric_field, np.outer(field, [0, 0, 1]))


@pytest.mark.parametrize("name", quick(SOLIDS, "hexahedron", "tetra10"))
def test_a_bar_converges_at_the_order_of_its_cells(name):
    """In the largest error of any node: h for first-order cells, and h² for second-order ones."""
    errors = np.array([bar_errors(name, cells) for cells in (8, 16)])
    expected = 1 if CELL_TYPES[name].is_linear else 2
    assert order(errors).min() > expected - 0.15
    assert errors[1].max() < {1: 0.15, 2: 0.01}[expected]


def beam_errors(name, form, cells):
    """A shorted ceramic strip on hinges has D = 0, so T = S / (s (1 − k²)), E = −d T / εT."""
    length, thickness = 100, 0.2
    mesh = grid(name, np.linspace(0, length / 2, cells + 1), [-thickness / 2, thickness / 2])
    model = assemble(
        mesh,
        [Region("all", PZT, "y", formulation=form)],
        unit="mm",
        analysis="plane-stress",
        supports=[Support({"x": 0}, ["y"]), Support({"x": length / 2}, ["x"])],
        electrodes=[Electrode(x, {"y": y * thickness / 2}) for x, y in (("a", -1), ("b", 1))],
    )
    found = fields(model, 0, amplitude=1e-5, at=pe.Sensor([length / 2, 0], "y"))
    s = np.linalg.inv(PZT.stiffness)
    d = PZT.piezo_stress @ s
    free = (PZT.permittivity + d @ PZT.piezo_stress.T)[2, 2]
    x, y, _ = model.geometry.points.T
    k = np.pi / (1e-3 * length)
    stress = 1e-5 * k**2 * y * np.sin(k * x) / (s[0, 0] - d[2, 0] ** 2 / free)
    field = -d[2, 0] * stress / free
    return error(found.stress[:, 0], stress), error(found.electric_field[:, 1], field)


@pytest.mark.parametrize(
    ("name", "form", "expected"), [("quad", None, 1), ("quad8", "reduced", 2), ("quad9", None, 1)]
)
def test_a_beam_of_one_layer_converges(name, form, expected):
    """The quad has its bending, and its field across the strip, from its internal modes.

    So slender a quad9 cannot shear, which leaves it one curvature, and the order of a quad.
    """
    errors = np.array([beam_errors(name, form, cells) for cells in (4, 8)])
    assert order(errors).min() > expected - 0.15
    assert errors[1].max() < {1: 0.11, 2: 0.005}[expected]


def disc_errors(name, cells):
    """A thin disc with 10 V across it, at 0.8 of its radial resonance: u = A J₁(kr)."""
    radius, thickness, volts = 0.01, 2e-5, 10
    s = np.linalg.inv(PZT.stiffness)
    nu, d31 = -s[0, 1] / s[0, 0], (PZT.piezo_stress @ s)[2, 0]
    modulus, field = 1 / (s[0, 0] * (1 - nu**2)), -volts / thickness
    k = 0.8 * brentq(lambda x: x * j0(x) - (1 - nu) * j1(x), 1, 3) / radius
    model = assemble(
        box(name, (radius, thickness), (cells, 1)),
        [Region("all", PZT, "y")],
        unit="m",
        analysis="axisymmetric",
        supports=[Support({"y": 0}, ["y"])],
        electrodes=[Electrode("bottom", {"y": 0}), Electrode("top", {"y": thickness})],
    )
    found = fields(model, hz=k * np.sqrt(modulus / PZT.density) / (2 * np.pi), volts=volts)
    r, free = np.maximum(model.geometry.points[:, 0], 1e-12), (1 + nu) * d31 * field
    size = free / (k * j0(k * radius) - (1 - nu) * j1(k * radius) / radius)
    hoop = size * j1(k * r) / r
    radial = size * k * j0(k * r) - hoop
    stress = modulus * (np.c_[radial + nu * hoop, hoop + nu * radial] - free)
    assert found.electric_field[:, 1].mean() == pytest.approx(field, rel=0.01)
    return error(found.stress[:, [0, 2]], stress), error(found.strain[:, 2], hoop)


@pytest.mark.parametrize("name", quick(PLANES, "quad", "quad8"))
def test_a_driven_thin_disc_converges_also_on_its_axis(name):
    errors = np.array([disc_errors(name, cells) for cells in (8, 16)])
    expected = 1 if CELL_TYPES[name].is_linear else 2
    assert order(errors).min() > expected - 0.15
    assert errors[1].max() < {1: 0.06, 2: 0.002}[expected]


def test_a_radially_poled_ring_has_its_stress_in_global_axes():
    """Stretched around and held flat, with a radial field: the same in its own axes everywhere."""
    mesh = mapped(
        box("hexahedron20", (1, np.pi / 2, 1), (1, 12, 1)),
        lambda r, turn, z: ((20 + r) * np.cos(turn), (20 + r) * np.sin(turn), z),
    )
    inner = Electrode("inner", {"radius": 20})
    model = assemble(mesh, [Region("all", PZT, "radial")], unit="mm", electrodes=[inner])
    points = model.geometry.points * [1, 1, 0]
    r = np.linalg.norm(points, axis=1)
    found = fields(model, shape_of(model, np.c_[1e-4 * points, 1e5 * (r - 0.02)]))
    own = PZT.stiffness @ [0, 1e-4, 1e-4, 0, 0, 0] + 1e5 * PZT.piezo_stress[2]
    radial = np.einsum("ni,nij,nj->n", points, found.stress[:, VOIGT], points) / r**2
    assert error(radial, own[2]) < 1e-3
    assert error(found.stress[:, 2], own[0]) < 1e-3


def test_a_collapsed_cell_has_finite_and_exact_values():
    wedge = box("wedge", (1, 1, 1), (1, 1, 1))
    mesh = pe.Mesh(wedge.points, {"hexahedron": wedge.cells["wedge"][:, [0, 1, 2, 2, 3, 4, 5, 5]]})
    model = assemble(mesh, [Region("all", STEEL)], unit="m")
    found = fields(model, linear_shape(model, np.diag([1e-3, 0, 0, 0])[:, :3]))
    assert error(found.stress, 1e-3 * STEEL.stiffness[0]) < 1e-10
    assert not found.peak().at_corner


def two_bars(first, second, **options):
    half = box("hexahedron", (1, 1, 2), (1, 1, 2))
    mesh = together(True, lower=half, upper=mapped(half, lambda x, y, z: (x, y, z + 2)))
    return assemble(mesh, [Region("lower", *first), Region("upper", *second)], unit="m", **options)


def test_two_materials_are_never_averaged():
    model = two_bars(["aluminium"], ["steel"])
    found = fields(model, linear_shape(model, np.diag([1e-3, 0, 0, 0])[:, :3]))
    soft, hard = (1e-3 * Material.named(one).stiffness[0] for one in ("aluminium", "steel"))
    assert found.regions == ("lower", "upper")
    assert error(found.region("lower").stress, soft) < 1e-12
    assert error(found.region("steel").stress, hard) < 1e-12
    z = model.geometry.points[:, 2]
    assert error(found.stress, np.where(z[:, None] < 2, soft, hard)) < 1e-12
    assert (z[np.intersect1d(found.region(0).nodes, found.region(1).nodes)] == [2] * 4).all()
    assert found.peak(region=0).value == pytest.approx(amplitudes.von_mises(soft))
    on_the_joint = found.along([0, 0.3, 2], [1, 0.6, 2], points=9)
    assert error(on_the_joint.stress, hard) < 1e-12


def test_two_regions_of_one_material_are_averaged_as_one():
    split = two_bars(["steel"], ["steel", "x"])
    mesh = pe.Mesh(split.geometry.points, split.geometry.cells)
    whole = assemble(mesh, [Region("all", "steel")], unit="m")
    shape = np.random.default_rng(0).normal(size=whole.size)
    assert error(fields(split, shape).stress, fields(whole, shape).stress) < 1e-12


@pytest.mark.parametrize("name", ["hexahedron", "tetra", "tetra10"])
def test_the_field_jumps_at_an_electrode_inside_a_region(name):
    electrodes = [Electrode("ground", [{"z": 0}, {"z": 2}]), Electrode("middle", {"z": 1})]
    mesh = box(name, (2, 2, 2), (2, 2, 2))
    glass = Material(2500, youngs_modulus=7e10, poisson_ratio=0.2, relative_permittivity_free=5)
    model = assemble(
        mesh, [Region("all", glass)], unit="mm", electrodes=electrodes, supports=[Support({"x": 0})]
    )
    found = fields(model, hz=0, volts=3, drive="middle")
    sides, z = found.region(0), model.geometry.points[:, 2]
    assert error(np.abs(sides.electric_field), np.array([0, 0, 3e3])) < 1e-9
    middle = z[sides.nodes] == 1e-3
    assert middle.sum() == 2 * (z == 1e-3).sum()
    assert sides.electric_field[middle, 2].sum() == pytest.approx(0, abs=1e-3)
    assert error(found.potential, 3 - 3e3 * np.abs(z - 1e-3)) < 1e-9


def test_peaks_over_the_cycle_match_a_fine_search():
    stress = np.random.default_rng(0).normal(size=(200, 6, 2)) @ [1, 1j]
    instants = (np.exp(1j * np.linspace(0, 2 * np.pi, 360))[:, None, None] * stress).real
    principal = np.linalg.eigvalsh(instants[..., VOIGT])
    mises = np.sqrt(((principal - np.roll(principal, 1, axis=2)) ** 2).sum(axis=2) / 2)
    assert amplitudes.von_mises(stress) == pytest.approx(mises.max(axis=0), rel=1e-4)
    misses = amplitudes.principal_stress(stress) / principal.max(axis=(0, 2)) - 1
    assert -0.01 < misses.min() <= misses.max() < 1e-4
    assert abs(np.median(misses)) < 1e-4
    assert amplitudes.peak_length(np.array([1, 1j, 0])) == pytest.approx(1)  # a circle


def corners_of(mesh, regions, **options):
    analysis = "solid" if mesh.dimension == 3 else options.pop("analysis", "plane-strain")
    model = assemble(mesh, regions, unit="m", analysis=analysis, **options)
    cut = fields(model, np.ones(model.size)).cut
    return {tuple(point) for point in cut.points[cut._corners(), :2].round(9).tolist()}


@pytest.mark.parametrize("name", quick(["quad", "triangle6", "hexahedron20", "tetra"], "quad"))
def test_corners_are_where_the_exact_fields_are_singular(name):
    dimension = CELL_TYPES[name].dimension
    square, steel = box(name, (4, 4, 2)[:dimension], (4, 4, 2)[:dimension]), [Region("all", STEEL)]
    halves = {"a": {"box": [[0, 0], [4, 2]]}, "b": {"box": [[0, 2], [2, 4]]}}
    assert corners_of(square, steel) == set()
    assert corners_of(square, steel, supports=[Support({"x": 0}, ["x"])]) == set()
    assert corners_of(square, steel, supports=[Support({"x": 0, "y": 1})]) == {(0, 1)}
    assert corners_of(carved(square, **halves), steel) == {(2, 2)}
    partial = [Electrode("top", {"y": 4, "x": [0, 2]}), Electrode("bottom", {"y": 0})]
    assert corners_of(square, [Region("all", PZT, "y")], electrodes=partial) == {(2, 4)}
    if dimension == 2:
        assert corners_of(square, steel, supports=[Support({"x": 0})]) == {(0, 0), (0, 4)}
        two = [Region("a", "steel"), Region("b", "brass")]
        assert corners_of(carved(square, **halves), two) == {(0, 2), (2, 2)}
        assert corners_of(carved(square, **halves), two, analysis="axisymmetric") == {(2, 2)}


def test_a_peak_says_whether_it_will_converge():
    mesh = box("quad8", (20, 2), (10, 2))
    clamp, hinges = [Support({"x": 0})], [Support({"x": x}, ["y"]) for x in (0, 20)]
    for supports, place, x in ((clamp, 0, 0), (hinges, 1, 10)):
        model = assemble(
            mesh, [Region("all", STEEL)], unit="mm", analysis="plane-stress", supports=supports
        )
        found = fields(model, place)
        peak, line = found.peak(), found.along([0, 0], [20, 0], points=5)
        assert line.at_corner.tolist() == [x == 0] + [False] * 4
        assert (peak.position[0], peak.at_corner) == (pytest.approx(x), x == 0)
        assert 1e3 * model.geometry.points[peak.node - 1] == pytest.approx(peak.position)


def test_a_stepped_horn_has_the_gain_and_the_node_of_its_areas():
    """Two quarter waves, with depths of 3 and 1, and no lateral contraction."""
    metal = Material(2700, youngs_modulus=70e9, poisson_ratio=0.0)
    mesh = carved(box("quad8", (100, 4), (20, 1)), thick={"box": [[0, 0], [50, 4]]}, thin="all")
    regions = [Region("thick", metal, thickness=3), Region("thin", metal, thickness=1)]
    held = [Support("all", ["y"])]
    model = assemble(mesh, regions, unit="mm", analysis="plane-stress", supports=held)
    found = fields(model, 1, amplitude=2e-5, at=pe.Sensor([100, 0], "x"))
    line = found.along([-7.3, 1], [131, 1])
    assert line.points[[0, -1], 0] == pytest.approx([0, 100], abs=1e-3)
    assert line.gain == pytest.approx(3, rel=1e-6)
    assert line.nodes == pytest.approx(np.array([[50, 1, 0]]), abs=1e-4)
    assert found.along("-x").gain == pytest.approx(1 / 3, rel=1e-6)
    stress = 70e9 * 2e-5 * np.pi / 0.1
    assert found.peak(region="thin").value == pytest.approx(stress, rel=3e-3)
    assert found.peak(region="thick").value == pytest.approx(stress / 3, rel=3e-3)


def test_a_line_finds_the_nodes_of_a_free_beam_between_those_of_the_mesh():
    mesh = box("hexahedron20", (100, 1, 0.5), (13, 1, 1))
    model = assemble(mesh, [Region("all", STEEL)], unit="mm")
    line = fields(model, lowest_modes(model, 7)[1][:, 6] * np.exp(1j)).along("x")
    assert line.direction.tolist() == [0, 0, 1]
    assert line.nodes[:, 0] == pytest.approx([22.416, 77.584], abs=0.02)
    assert line.gain == pytest.approx(1, rel=1e-5)


def test_a_gap_in_a_line_is_no_node():
    ring = mapped(
        box("quad8", (1, np.pi), (1, 8)),
        lambda r, turn, z: ((4 + r) * np.cos(turn), (4 + r) * np.sin(turn), z),
    )
    model = assemble(ring, [Region("all", STEEL)], unit="m", analysis="plane-stress")
    line = fields(model, linear_shape(model, np.eye(4, 3))).along([-9, 1], [9, 1])
    radii = np.linalg.norm(line.points, axis=1)
    assert radii[[0, -1]] == pytest.approx(5, abs=2e-3)
    clear = np.abs(radii - 4) > 2e-3
    assert (np.isnan(line.motion) == (radii < 4))[clear].all()
    assert line.motion[radii > 4.01] == pytest.approx(line.points[radii > 4.01, 0])
    assert not len(line.nodes)


def test_nodes_of_no_cell_and_local_axes_leave_the_fields_alone():
    mesh, steel = box("hexahedron", (4, 1, 1), (4, 1, 1)), [Region("all", STEEL)]
    options = {"unit": "mm", "supports": [Support({"x": 0})]}
    plain = fields(assemble(mesh, steel, **options), 4, amplitude=1e-6)
    points, turn = np.vstack([[9, 9, 9], mesh.points]), triad(np.array([1, 2, 2]) / 3)
    spare = pe.Mesh(
        points, {"hexahedron": mesh.cells["hexahedron"][:, [4, 5, 6, 7, 0, 1, 2, 3]] + 1}
    )
    spare = replace(spare, nodal_axes=np.tile(turn, (len(points), 1, 1)))
    found = fields(assemble(spare, steel, **options), 4, amplitude=1e-6)
    assert error(found.von_mises, plain.von_mises) < 1e-8
