"""The fields of modes and responses: their scale, their drive, and what is refused."""

import numpy as np
import pytest
from fem_tools import STEEL, box

import piezoembed as pe
from piezoembed import Electrode, InputError, Region, Sensor, Support, fields

TIP = Sensor([20, 0, 0], "z")


def strip(material="PZT-5A", top="grounded"):
    """A ceramic strip on a steel one, clamped at x = 0."""
    return pe.Design.from_mesh(
        box("hexahedron", (20, 3, 1), (6, 1, 2)),
        [
            Region({"box": [[0, 0, 0], [20, 3, 0.5]]}, "steel"),
            Region({"box": [[0, 0, 0.5], [20, 3, 1]]}, material),
        ],
        unit="mm",
        supports=[Support({"x": 0})],
        electrodes=[Electrode("bottom", {"z": 0.5}), Electrode("top", {"z": 1}, top)],
    )


@pytest.fixture(scope="module")
def model():
    return strip().model(quiet=True)


@pytest.fixture(scope="module")
def modes(model):
    return pe.solve_modes(model, 3)


@pytest.fixture(scope="module")
def updated(model, modes):
    hz = 0.97 * modes.hz[0]
    measured = pe.MeasuredMode(mode=0, hz=hz, antiresonance_hz=1.015 * hz, q=60)
    return pe.update(model, pe.Measurements([measured], same_mesh=True)).updated


def close(found, exact, tolerance):
    return np.abs(found - exact).max() < tolerance * np.abs(exact).max()


def dense_response(model, hz, ratio):
    """With one volt on the top, and this damping in every mode, by dense algebra."""
    K, M = (one @ np.eye(model.size) for one in (model.stiffness, model.mass))
    modes = pe.solve_modes(model, int(model.massive.sum()))
    weighted, omega = M @ modes.shapes, 2 * np.pi * hz
    C = weighted * 2 * ratio * np.sqrt(modes.eigenvalues) @ weighted.T
    scale = np.abs(np.diag(K)) ** -0.5
    matrix = scale[:, None] * (K - omega**2 * M + 1j * omega * C) * scale
    return scale * np.linalg.solve(matrix, -scale * model.electrode_column("top")[0])


@pytest.mark.parametrize("factor", [0.0, 1.0, 30.0])
def test_a_response_is_that_of_a_dense_solve(updated, modes, factor):
    hz = factor * 0.97 * modes.hz[0]
    found = fields(updated, hz=hz, volts=5, damping=0.01)
    nodal = 5 * updated.nodal_values(dense_response(updated, hz, 0.01))
    nodal[updated.geometry.points[:, 2] == 1e-3, 3] = 5
    assert close(found.displacement, nodal[:, :3], 1e-4)
    assert close(found.potential, nodal[:, 3], 1e-4)
    assert found.drive == ("voltage top", 5, "V")


LOSSY = pe.Material.named("PZT-5A").with_losses(50, 0.005, 0.02)


@pytest.mark.parametrize(
    ("source", "drive", "shunts"),
    [
        ("updated", "top", None),
        ("updated", "top", {"top": pe.Shunt(resistance=3e4, inductance=2.0)}),
        ("updated", pe.BaseAcceleration("z"), {"top": pe.Shunt(resistance=3e4)}),
        ("floating", pe.Face({"x": 20}, "z"), None),
        ("materials", "top", None),
    ],
)
def test_a_response_has_the_losses_and_circuits_of_a_sweep(updated, modes, source, drive, shunts):
    model = updated.with_electrodes(top="floating") if source == "floating" else updated
    model = strip(LOSSY).model(quiet=True) if source == "materials" else model
    hz, reads = 0.98 * modes.hz[0], [TIP, pe.Output("voltage", "top")]
    tip, volts = pe.frequency_response(model, [hz], drive, reads, shunts=shunts).values[0, :, 0]
    found = fields(model, hz=hz, drive=drive, shunts=shunts)
    points = model.geometry.points
    assert found.displacement[(points == [0.02, 0, 0]).all(axis=1), 2] == pytest.approx(tip, 1e-4)
    assert found.potential[points[:, 2] == 1e-3] == pytest.approx(volts, 1e-4)
    assert not found.warnings


def test_an_amplitude_gives_the_voltage_that_it_needs(updated):
    wanted = fields(updated, 0, drive="top", amplitude=2e-5, at=TIP)
    driven = fields(updated, 0, volts=wanted.drive.amplitude)
    assert close(driven.stress, wanted.stress, 1e-9)
    assert abs(wanted.along([0, 0, 0], [20, 0, 0]).motion[-1]) == pytest.approx(2e-5)
    # At a sharp resonance, the response is nearly the mode.
    mode = fields(updated, 0, amplitude=2e-5, at=TIP)
    assert wanted.peak(region="steel").value == pytest.approx(mode.peak(region=0).value, rel=0.01)


def test_an_open_circuit_mode_is_scaled_to_its_voltage(model):
    floating = model.with_electrodes(top="floating")
    mode = pe.solve_modes(floating, 1)
    expected = fields(floating, 7 * mode.shapes[:, 0] / mode.shapes[-1, 0])
    assert close(fields(floating, mode, volts=7).stress, expected.stress, 1e-6)
    assert expected.potential[model.geometry.points[:, 2] == 1e-3] == pytest.approx(7)


def test_an_amplitude_holds_inside_a_cell_and_sets_the_sign(model, modes):
    at = [11.3, 1, 0.2]
    found = fields(model, modes[0], amplitude=1e-6, at=Sensor(at, "-z"))
    assert found.along(at, [20, 1, 0.2]).motion[0] == pytest.approx(-1e-6)
    whole = fields(model, modes[0], amplitude=1e-6, at=at).along(at, [20, 1, 0.2])
    assert np.linalg.norm(whole.displacement[0]) == pytest.approx(1e-6)
    assert fields(model, 0, amplitude=3e-6).peak("displacement").value == pytest.approx(3e-6)


def test_an_update_changes_no_stress_and_says_what_it_holds(model, modes):
    moved = pe.update(model, [pe.MeasuredMode(mode=0, hz=0.97 * modes.hz[0])]).updated
    before, after = (fields(one, 0, amplitude=1e-6, at=TIP) for one in (model, moved))
    assert close(after.stress, before.stress, 1e-7)
    assert after.embedded_stiffness == pytest.approx(0.97**2 - 1, rel=1e-6)
    assert fields(moved, 1).embedded_stiffness == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
def test_a_fit_gives_the_stress_its_constants_and_its_nodes():
    def bar(length, material):
        mesh, held = box("hexahedron", (length, 1, 1.3), (6, 1, 1)), [Support({"x": 0})]
        regions = [Region("all", "metal")]
        return pe.Design.from_mesh(mesh, regions, {"metal": material}, unit="mm", supports=held)

    truth = bar(10.2, pe.Material(8000, youngs_modulus=190e9, poisson_ratio=0.3)).model()
    hz = pe.solve_modes(truth, 8).hz
    measured = [pe.MeasuredMode(mode=k, hz=hz[k], uncertainty=1e-6) for k in range(8)]
    parameters = [pe.Parameter("metal", "stiffness"), pe.Parameter("length", dimension="x")]
    measured = pe.Measurements(measured, same_mesh=True)
    fitted = pe.update(bar(10, STEEL), measured, parameters=parameters).updated
    found, exact = (fields(one, 0, amplitude=1e-6) for one in (fitted, truth))
    assert close(found.stress, exact.stress, 1e-3)
    assert found.along("x").points[-1, 0] == pytest.approx(10.2, rel=1e-4)


def test_doubtful_scales_are_warned_of(model, modes):
    def kinds(*shape, **options):
        return [one.kind for one in fields(model, *shape, **options).warnings]

    assert kinds(0, amplitude=1e-6, at=[0.1, 0, 0.5]) == ["port"]
    assert kinds(hz=1.005 * modes.hz[0]) == ["losses"]
    assert kinds(hz=1.005 * modes.hz[0], damping=0.01) == kinds(hz=1.1 * modes.hz[0]) == []
    assert np.isrealobj(fields(model, hz=1.1 * modes.hz[0]).stress)
    assert kinds(1, volts=1, damping=0.01) == ["port"]  # it bends sideways


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either a shape"),
        ({"shape": 0, "hz": 10}, "either a shape"),
        ({"shape": -1}, "count from 0"),
        ({"shape": "first"}, "a mode, its place or finite numbers"),
        ({"shape": np.ones(5)}, "one value for each of the model's"),
        ({"shape": 0, "amplitude": 0}, "amplitude must be positive"),
        ({"shape": 0, "amplitude": 1, "volts": 1}, "both set the scale"),
        ({"shape": 0, "at": TIP}, "give that amplitude"),
        ({"shape": 0, "amplitude": 1, "at": [0, 0, 0]}, "does not move at 0,0,0"),
        ({"shape": 0, "amplitude": 1, "at": [0, 0, 90]}, "from the nearest node"),
        ({"shape": 0, "amplitude": 1, "at": Sensor(9, "potential")}, "along x, y, z"),
        ({"shape": 0, "volts": 1}, "no finite response at a resonance"),
        ({"shape": 0, "damping": 0.01}, "act on a response"),
        ({"hz": -1}, "cannot be -1 Hz"),
        ({"hz": [1, 2]}, "hz must be a number"),
        ({"hz": 10, "volts": np.nan}, "volts must be a number"),
        ({"hz": 10, "load": 1}, "volts scale an electrode"),
        ({"hz": 10, "drive": "tpo"}, "did you mean 'top'"),
    ],
)
def test_bad_arguments_are_refused(model, options, message):
    with pytest.raises(InputError, match=message):
        fields(model, **options)


def test_what_has_no_fields_says_so(model, modes, updated):
    with pytest.raises(InputError, match=r"a stress needs .* came from matrices"):
        fields(pe.Model(model.sparse_mass, model.sparse_stiffness), 0)
    with pytest.raises(InputError, match="these are 3 modes"):
        fields(model, modes)
    with pytest.raises(InputError, match="of this very model"):
        fields(updated, modes[0])
    found = fields(model, modes[0])
    for ask, message in {
        lambda: found.peak("mises"): "did you mean 'von_mises'",
        lambda: found.region("stell"): "did you mean 'steel'",
        lambda: found.region(2): "not among the 2 regions",
        lambda: found.along([0, 9, 0], [20, 9, 0]): r"misses the model, which spans \(0, 0, 0\)",
        lambda: found.along([30, 1, 0], [40, 1, 0]): "misses the model",
        lambda: found.along([1, 1, 0], [1, 1, 0]): "starts and ends",
        lambda: found.along("x", points=1): "from 2 to",
    }.items():
        with pytest.raises(InputError, match=message):
            ask()
