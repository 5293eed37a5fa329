"""The ranking of causes, on parts with one known error."""

import numpy as np
import pytest
from parameter_cases import measure, simulated, strip

import piezoembed as pe
from piezoembed.fem import Lumped

TIP = pe.PointMass({"x": 60}, 0.02, name="tip")
PROP = pe.Spring({"x": 60}, [0, 3e3, 0], name="prop")
DECK_MASS = Lumped(np.array([[5]]), 0.02 * np.eye(3).reshape(1, 1, 3, 1, 3), "tip")


@pytest.mark.parametrize(
    ("options", "places", "electrodes"),
    [
        ({}, (0, 1, 2), ""),
        ({"state": "floating", "more": {"mass": "lumped"}}, (0, 1, 2), "AB"),
        ({"more": {"supports": []}}, (3, 4, 6), "A"),
        ({"more": {"masses": [TIP], "springs": [PROP]}}, (0, 1, 2), "A"),
        ({"more": {"masses": [DECK_MASS]}, "cell": "triangle6"}, (0, 2), "A"),
    ],
)
def test_a_small_factor_is_found_whatever_else_the_model_has(options, places, electrodes):
    truth = strip(host=0.999, **options).model()
    measured = measure(truth, places, electrodes=electrodes, hz=100.0, scale=1e-3)[0]
    best = pe.rank_causes(strip(**options), measured).causes[0]
    assert str(best) == "host stiffness" and best.explained > 0.999
    assert best.factor == pytest.approx(0.999, abs=1e-5)


def test_a_run_gives_the_same_ranking_and_a_large_factor_exactly():
    measured = simulated(measure(strip(bond=0.4).model())[0])
    ranking = pe.update(strip(), measured).causes
    assert ranking.to_dict() == pe.rank_causes(strip(), measured).to_dict()
    assert str(ranking.causes[0]) == "bond stiffness"
    assert ranking.causes[0].factor == pytest.approx(0.4, abs=0.005)


def test_two_errors_are_not_passed_off_as_one():
    measured = simulated(measure(strip(host=0.94, piezo=0.95).model())[0])
    assert "would remain" in str(pe.rank_causes(strip(), measured))


def test_an_unbelievable_factor_is_not_named():
    """Every frequency is 35% low, as a mesh that locks would have it."""
    hz = pe.solve_modes(strip().model(), 3).hz
    ranking = pe.rank_causes(strip(), [pe.MeasuredMode(at, 0.65 * hz[at]) for at in range(3)])
    assert "no believable error" in str(ranking) and "mesh" in str(ranking)
    assert not {"host density", "host stiffness"} & set(map(str, ranking.causes))
