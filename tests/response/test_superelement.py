"""Superelements, against dense solves of the whole model and of whole assemblies."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg as la
from fem_tools import box
from numpy.testing import assert_allclose
from oracles import dense, dense_hz
from response_cases import dense_drive, dense_solve, small_plate

import piezoembed as pe
from piezoembed.model import sensor_matrix
from piezoembed.response import craig_bampton, interface
from piezoembed.solve.backends.rslab import Rslab
from piezoembed.solve.operator import ShiftInvert

BAND, TIP = 1.5e5, {"x": 6}
STEEL = pe.Material(7800, youngs_modulus=200e9, poisson_ratio=0.3)


def hz_of(stiffness, mass, top=BAND):
    shift = (2 * np.pi * top) ** 2
    inverses = la.eigvalsh(mass, stiffness + shift * mass)[::-1]
    return np.sqrt(np.abs(1 / inverses[inverses > 0.5 / shift] - shift)) / (2 * np.pi)


def in_band(model, top=BAND):
    hz = dense_hz(model)
    return hz[hz < top]


def bar(*supports, **options):
    mesh, regions = box("hexahedron", (6, 2, 1), (6, 2, 1)), [pe.Region("all", "PZT-4", "z")]
    electrodes = [pe.Electrode("bottom", {"z": 0}), pe.Electrode("top", {"z": 1})]
    return pe.assemble(
        mesh, regions, unit="mm", supports=supports, electrodes=electrodes, **options
    )


@cache
def measured():
    """A cantilever with a resonance, an antiresonance and a coupling that the update changed."""
    model = bar(pe.Support({"x": 0}))
    modes = pe.solve_modes(model, 8)
    coupled = int(np.abs(model.electrode_column("top")[0] @ modes.shapes).argmax())
    hz = modes.hz[[0, coupled]] * [0.95, 0.98]
    return pe.embed(model, modes[[0, coupled]], hz, antiresonance_hz=[None, 1.04 * hz[1]])


@pytest.mark.parametrize("kind", ["nodes", "distributing"])
@pytest.mark.parametrize("state", ["grounded", "floating"])
def test_every_frequency_in_the_band_is_the_models(kind, state):
    model = small_plate(state)
    part = pe.superelement(model, pe.Interface(TIP, kind), max_hz=BAND)
    assert len(part.nodes) == {"nodes": 27, "distributing": 6}[kind]
    assert part.warnings == model.warnings
    assert len(part.mass) < model.size / 3
    assert_allclose(hz_of(part.stiffness, part.mass), in_band(model), rtol=1e-8)
    assert_allclose(part.hz, in_band(model), rtol=1e-8)


def test_a_moved_mode_above_the_band_is_exact_too():
    model = small_plate(gamma=(0.8, 1.1))
    targets = np.sqrt(model.update.steps[0].targets) / (2 * np.pi)
    part = pe.superelement(model, TIP, max_hz=targets[0] / 2)
    hz = hz_of(part.stiffness, part.mass, 2 * targets[1])
    assert np.abs(hz[:, None] / targets - 1).min(axis=0).max() < 1e-9
    assert pe.superelement(model, TIP).max_hz == pytest.approx(1.25 * targets[1])


@pytest.mark.parametrize("seed", range(4))
def test_whatever_is_joined_the_band_holds_to_a_thousandth(seed):
    random, model = np.random.default_rng(seed), small_plate("floating")
    part = pe.superelement(model, {"z": 2, "x": [3, 6]}, max_hz=BAND)
    count, (mass, stiffness) = len(part.nodes), dense(model)
    rows = [model.dofs.row(*one) for one in zip(part.nodes, part.components.tolist(), strict=True)]
    reduced = [part.stiffness.copy(), part.mass.copy()]
    for whole, small, size in zip([stiffness, mass], reduced, [3e5, 3e-6], strict=True):
        root = random.standard_normal((count, count))
        other = root @ root.T / count * size * 10 ** random.uniform(-1, 1)
        whole[np.ix_(rows, rows)] += other
        small[:count, :count] += other
    truth = in_band(pe.Model(mass, stiffness, model.dofs, repair=False))
    assert len(truth) > 2
    assert_allclose(hz_of(*reduced, 2 * BAND)[: len(truth)], truth, rtol=1e-3)


def test_ports_and_sensors_give_the_updated_response():
    model = measured()
    sensors = [pe.Sensor([3, 0, 1], "x"), pe.Sensor([3, 0, 1], "potential")]
    part = pe.superelement(model, TIP, max_hz=2e5, sensors=sensors)
    assert part.ports == ("bottom", "top") and part.outputs[0] == "displacement 3,0,1:x"
    for hz, tolerance in [(0.0, 1e-9), (9e4, 1e-4)]:
        whole, fields, charges = dense_drive(model, hz, {"bottom": 0.0, "top": 1.0})
        x = dense_solve(part.stiffness - (2 * np.pi * hz) ** 2 * part.mass, part.coupling[:, 1])
        charge = part.coupling.T @ x + part.capacitance[:, 1]
        assert_allclose(charge, list(charges.values()), rtol=tolerance)
        read = part.recovery @ x + part.feedthrough[:, 1]
        assert_allclose(read, sensor_matrix(whole, sensors) @ fields, rtol=10 * tolerance)
    opened = part.stiffness + np.outer(*[part.coupling[:, 1]] * 2) / part.capacitance[1, 1]
    expected = in_band(model.with_floating(["top"]), 2e5)
    assert_allclose(hz_of(opened, part.mass, 2e5), expected, rtol=1e-8)


@pytest.mark.parametrize("floating", [["top"], ["bottom", "top"]])
def test_a_floating_electrode_is_read(floating):
    model, force = measured().with_floating(floating), pe.Sensor([6, 0, 0], "x")
    part = pe.superelement(model, TIP, max_hz=BAND, sensors=force)
    assert part.outputs[-1] == "voltage top" and "top" not in part.ports
    loads = sensor_matrix(measured(), [force]).toarray()[0]
    fields = dense_drive(measured(), 0.0, {"bottom": 0.0}, loads)[1]
    volts = (part.recovery @ dense_solve(part.stiffness, part.recovery[0]))[1:]
    assert volts[-1] - volts[:-1].sum() == pytest.approx(fields[-1], rel=1e-8)


@pytest.mark.parametrize("kind", ["rigid", "distributing"])
def test_a_reference_point_is_that_of_an_assembled_coupling(kind):
    clamp, at = pe.Support({"x": 0}), [7, 0, 2]
    part = pe.superelement(bar(clamp), pe.Interface(TIP, kind, at=at), max_hz=BAND)
    assert part.nodes.tolist() == [-1] * 6 and part.components.tolist() == [1, 2, 3, 4, 5, 6]
    mass = part.mass.copy()
    mass[range(6), range(6)] += [5e-5] * 3 + [1e-10] * 3
    body = pe.PointMass(TIP, 5e-5, inertia=1e-10, at=at, coupling=kind)
    assert_allclose(hz_of(part.stiffness, mass), in_band(bar(clamp, masses=[body])), rtol=1e-4)


def test_a_rigid_interface_that_moves_the_certified_frequencies_warns():
    (warning,) = pe.superelement(measured(), pe.Interface({"x": [4, 6]}, "rigid")).warnings
    assert warning.kind == "superelement" and "stiffens" in warning.message


@pytest.mark.parametrize("nodes", [TIP, {"x": 6, "z": 0}, [1]], ids=["face", "hinge", "ball"])
def test_a_free_part_keeps_its_rigid_modes(nodes):
    model = bar()
    part, truth = pe.superelement(model, nodes, max_hz=BAND), in_band(model)
    assert part.hz[:6].max() < 1e-4 * part.hz[6]
    assert_allclose(part.hz[6:], truth[6:], rtol=1e-8)


@pytest.mark.parametrize("kind", ["nodes", "rigid"])
def test_an_interface_takes_the_place_of_a_clamp(kind):
    part = pe.superelement(measured(), pe.Interface({"x": 0}, kind), max_hz=BAND)
    count = len(part.nodes)
    assert part.replaces_supports and not part.warnings
    held = hz_of(part.stiffness[count:, count:], part.mass[count:, count:])
    assert_allclose(held, in_band(measured()), rtol=1e-8)
    assert part.hz[:6].max() < 1e-4 * part.hz[6]
    along_z = np.pad(part.components == 3, (0, len(part.mass) - count))
    assert along_z @ part.mass @ along_z == pytest.approx(measured().geometry.total_mass, rel=1e-9)
    assert np.abs(along_z @ part.coupling).max() < 1e-10 * np.abs(part.coupling).max()


def test_without_its_clamp_a_nominal_part_is_the_free_one():
    part = pe.superelement(bar(pe.Support({"x": 0})), {"x": 0}, max_hz=BAND)
    assert_allclose(part.hz[6:], in_band(bar())[6:], rtol=1e-8)


def test_a_lighter_mode_takes_its_share_of_the_mass_off_a_moving_base():
    model = bar(pe.Support({"x": 0}))
    first = pe.solve_modes(model, 1)
    part = pe.superelement(pe.embed(model, first, 0.9 * first.hz, gamma=[0.5]), {"x": 0})
    along_z = np.pad(part.components == 3, (0, len(part.mass) - 18))
    share = ((model.dofs.components == 3) @ (model.mass @ first.shapes[:, 0])) ** 2
    assert along_z @ part.mass @ along_z == pytest.approx(model.geometry.total_mass - share / 2)
    assert hz_of(part.stiffness[18:, 18:], part.mass[18:, 18:])[0] == pytest.approx(
        0.9 * first.hz[0]
    )
    with pytest.raises(pe.InputError, match="negative mass"):
        pe.superelement(pe.embed(model, first, first.hz, gamma=[1e-6]), {"x": 0})


def test_labelled_matrices_give_what_their_mesh_gives():
    model = bar(pe.Support({"x": 0}), pe.Support({"y": 0}, ["y"]))
    meshed = pe.superelement(model, TIP, max_hz=BAND)
    bare = pe.Model(model.sparse_mass, model.sparse_stiffness, model.dofs)
    part = pe.superelement(bare, np.unique(meshed.nodes).tolist(), max_hz=BAND)
    assert part.joints[0].held == meshed.joints[0].held and len(part.joints[0].held) == 2
    assert_allclose(part.stiffness[:16, :16], meshed.stiffness[:16, :16], rtol=1e-8, atol=1)
    assert_allclose(part.hz, in_band(model), rtol=1e-8)


@pytest.mark.parametrize("analysis", ["plane-stress", "axisymmetric"])
def test_a_plane_model(analysis):
    mesh, regions = box("quad8", (2, 8), (1, 6)), [pe.Region("all", STEEL)]
    model = pe.assemble(
        mesh, regions, unit="mm", analysis=analysis, supports=[pe.Support({"y": 0})]
    )
    part = pe.superelement(model, pe.Interface({"y": 8}, "distributing"), max_hz=5e5)
    assert part.components.tolist() == ([2] if analysis == "axisymmetric" else [1, 2, 6])
    assert_allclose(part.hz, in_band(model, 5e5), rtol=1e-8)


def test_only_the_interior_is_factored_and_its_modes_need_one_ordering(monkeypatch):
    model, sizes, honest = measured(), [], ShiftInvert.__init__

    def noted(self, model, *arguments):
        sizes.append(model.size)
        honest(self, model, *arguments)

    monkeypatch.setattr(ShiftInvert, "__init__", noted)
    part = pe.superelement(model, TIP)
    assert sizes == [model.size - len(part.nodes)]


@pytest.mark.parametrize(
    ("nodes", "options", "message"),
    [
        ({"x": 7}, {}, "no node of the structure matches"),
        ([1, 999], {}, "no node 999"),
        ("tip", {}, "has no group 'tip'"),
        ([], {}, "needs an interface"),
        ({"x": [0, 6]}, {}, "takes in the whole model"),
        (pe.Interface({"x": 6, "z": 0}, "rigid"), {}, "on one line"),
        (pe.Interface({"z": 0}, "rigid"), {}, "some are supported"),
        ([TIP, pe.Interface(TIP, "distributing")], {}, "in two interfaces"),
        (TIP, {"max_hz": -1}, "positive frequency"),
        (TIP, {"sensors": ["top"]}, "every electrode is in it"),
    ],
)
def test_bad_input(nodes, options, message):
    with pytest.raises(pe.InputError, match=message):
        pe.superelement(measured(), nodes, **options)


def test_the_limit_and_the_band_are_stated(monkeypatch):
    with pytest.raises(pe.InputError, match="give max_hz"):
        pe.superelement(bar(), TIP)
    monkeypatch.setattr(interface, "MAX_INTERFACE", 17)
    with pytest.raises(pe.InputError, match=r"18 coordinates, and the limit is 17.*rigid"):
        pe.superelement(measured(), TIP)


@pytest.mark.parametrize("nodes", [{"x": 10}, [1]], ids=["held", "loose"])
def test_a_large_model_takes_one_factor_in_single_precision(nodes, in_single, monkeypatch):
    """If the interface leaves it loose, it goes on in double precision."""
    is_held = isinstance(nodes, dict)
    model = pe.gallery.plate(10, 6, 3) if is_held else pe.gallery.block(5, supported=False)
    modes = pe.solve_modes(model, 12)
    updated = pe.embed(model, modes[6], 0.98 * modes.hz[6:7])
    truth = pe.solve_modes(updated, 12).hz
    in_single("rslab")
    monkeypatch.setattr(craig_bampton, "_FIRST_MODES", 10)  # so that it has to search again
    factors, honest = [], Rslab.factor
    monkeypatch.setattr(
        Rslab, "factor", lambda self, *a: factors.append(self.is_single) or honest(self, *a)
    )
    part = pe.superelement(updated, nodes, max_hz=1.01 * truth[-1])
    assert_allclose(part.hz[:12][truth > 0], truth[truth > 0], rtol=1e-8)
    assert part.warnings == updated.warnings and (factors == [True]) == is_held
