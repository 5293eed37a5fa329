"""A modal test that was set up in axes and a unit of its own."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import piezoembed as pe
from piezoembed import MeasuredMode, Measurements, Sensor
from piezoembed.gallery.grids import grid

POINTS = {n: [x, y, 2.0] for n, (x, y) in enumerate([(x, y) for x in (20, 40, 60) for y in (0, 9)])}
THREE = {label: POINTS[label] for label in (0, 1, 5)}
TURN = Rotation.from_rotvec([0.4, -1.1, 2.0]).as_matrix()


@pytest.fixture(scope="module")
def model():
    mesh = grid("hexahedron20", [0, 20, 40, 60], [0, 9], [0, 2])
    return pe.assemble(
        mesh, [pe.Region("all", "steel")], unit="mm", supports=[pe.Support({"x": 0})]
    )


@pytest.fixture(scope="module")
def rig(model):
    """Four modes, 2% lower than the model's, in inches and in turned axes."""
    modes, own = pe.solve_modes(model, 4), [Sensor(at, x) for at in POINTS.values() for x in "xyz"]
    readings = (pe.model.sensor_matrix(model, own) @ modes.shapes).reshape(-1, 3, 4)
    shapes = (TURN @ readings).reshape(-1, 4).T
    sensors = [
        Sensor(tuple(TURN @ at / 25.4 + [3, -1, 2]), axis, label=label)
        for label, at in POINTS.items()
        for axis in "xyz"
    ]
    measured = [
        MeasuredMode(None, 0.98 * f, shape=x) for f, x in zip(modes.hz, shapes, strict=True)
    ]
    return Measurements(measured, sensors=sensors, same_mesh=True)


def test_three_points_bring_a_test_onto_the_model(model, rig):
    with pytest.raises(pe.InputError, match="Check the sensors"):
        pe.update(model, rig)
    run = pe.update(model, rig.aligned(THREE))
    assert run.pairing.places.tolist() == [0, 1, 2, 3] and not run.warnings
    assert run.pairing.mac_before.min() > 1 - 1e-9 and run.pairing.sensor_distances.max() < 1e-9


def test_the_distances_that_remain_are_reported(model, rig):
    raised = {label: [x, y, z + 0.3] for label, (x, y, z) in THREE.items()}
    summary = pe.update(model, rig.aligned(raised)).to_dict()
    np.testing.assert_allclose(summary["pairing"]["sensor_distances"], np.full(18, 0.3))


def test_a_point_that_is_somewhat_off_warns(rig):
    (warning,) = rig.aligned(POINTS | {5: [60, 9, 8]}).warnings
    assert warning.kind == "sensor" and "align: point" in warning.message


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ({0: POINTS[0], 5: POINTS[5]}, "three points"),
        ({label: POINTS[label] for label in (0, 2, 4)}, "in a line"),
        (THREE | {7: [0, 0, 0]}, "labelled 7"),
        (THREE | {1: POINTS[5], 5: POINTS[1]}, "from its place"),
        ({label: np.multiply(at, 2) for label, at in THREE.items()}, "from its place"),
        (THREE | {1: [0, np.nan, 0]}, "finite"),
    ],
)
def test_points_that_do_not_fix_the_test_are_refused(rig, points, message):
    with pytest.raises(pe.InputError, match=message):
        rig.aligned(points)


def test_positions_are_converted_to_a_decks_unit():
    sensors = [Sensor((75, 0, 2), "z", unit_length=1e-3), Sensor((1, 2, 3), "z"), Sensor(4, "z")]
    converted = Measurements(sensors=sensors).in_unit(1.0).sensors
    assert converted[0].at == pytest.approx((0.075, 0, 0.002)) and [*converted[1:]] == sensors[1:]


def test_a_named_pair_holds_whatever_its_mac(model, rig):
    first, *rest = (aligned := rig.aligned(THREE)).modes
    spoilt = replace(aligned, modes=[replace(first, shape=np.arange(18.0) % 4), *rest])
    assert list(pe.update(model, spoilt).pairing.unpaired) == [0]
    pairing = pe.update(model, spoilt.numbered({round(first.hz): 0})).pairing
    assert pairing.places.tolist() == [0, 1, 2, 3] and pairing.mac_before[0] < 0.7
    with pytest.raises(pe.InputError, match="within 1% of"):
        spoilt.numbered({1.05 * first.hz: 0})
    with pytest.raises(pe.InputError, match="two pairs"):
        spoilt.numbered({first.hz: 0, first.hz + 0.1: 1})
