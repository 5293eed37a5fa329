"""Trims against closed forms, and against parts that are then really cut."""

import numpy as np
import pytest
from fem_tools import box
from oracles import dense_hz

import piezoembed as pe
from piezoembed.gallery.grids import carved, grid, write_gmsh

SPEED = 5000.0
LENGTH = pe.Parameter("length", dimension="x")
ALONG = pe.Support("all", ["y", "z"])


def rod(speed=SPEED, length=100.0, **parts):
    """It only stretches, so that its first elastic mode has speed / 2 L."""
    metal = pe.Material(2800, youngs_modulus=2800 * speed**2, poisson_ratio=0.0)
    mesh = grid("quad8", np.linspace(0, length, 11), [0, 10])
    options = {"unit": "mm", "analysis": "plane-stress", "supports": [pe.Support("all", ["y"])]}
    regions = [pe.Region("all", "metal", thickness=10)]
    return pe.Design.from_mesh(mesh, regions, {"metal": metal}, **options | parts)


def measured_on(design, count=1, uncertainty=1e-4):
    hz = dense_hz(design.model())
    return [pe.MeasuredMode(n, hz[n], uncertainty=uncertainty) for n in range(1, count + 1)]


def test_what_was_embedded_stays():
    updated = pe.update(rod(), measured_on(rod(4900))).updated
    cut = pe.trim(updated, LENGTH, 1, 25000)
    assert (cut.before_hz, cut.factor, cut.before_size) == pytest.approx((24500, 0.98, 100), 1e-5)
    assert (cut.size, cut.change, cut.hz_per_percent) == pytest.approx((98, -2, -250), 1e-3)
    assert cut.unit == "mm" and cut.mode_after == 1 and not cut.warnings
    heavier = pe.modify(updated, masses=[pe.PointMass({"x": 100}, 28e-5)])
    assert pe.trim(heavier, LENGTH, 1, 24500).change == pytest.approx(-1, rel=2e-3)
    assert [one.kind for one in pe.trim(updated, LENGTH, 1, 30000).warnings] == ["embedded"]


def test_a_fitted_dimension_has_the_error_of_the_fit_but_its_cut_has_not(tmp_path):
    """A frequency cannot tell a length from a modulus, but a cut in per cent needs neither."""
    parameters = [LENGTH, pe.Parameter("metal", "stiffness", 0.02)]
    updated = pe.update(rod(), measured_on(rod(length=101)), parameters).updated
    fitted = updated.fitted[0]
    pe.save(updated, tmp_path / "model.h5")
    cut = pe.trim(pe.load(tmp_path / "model.h5"), "Length", 1, 1.002 * dense_hz(updated)[1])
    assert cut == pe.trim(updated, "length", 1, cut.hz)
    assert (cut.before_factor, cut.factor) == pytest.approx(fitted.factor / np.array([1, 1.002]))
    assert cut.size == pytest.approx(100 * cut.factor)
    assert cut.standard_error == pytest.approx(fitted.standard_error, rel=0.01)
    assert fitted.standard_error > 0.007
    assert 100 * 1e-4 < cut.change_error < 100 * 1.3e-4


def test_a_mode_that_was_not_measured_has_the_error_of_its_prediction():
    run = pe.update(rod(), measured_on(rod(4900), 2), [pe.Parameter("metal", "stiffness")], modes=5)
    predicted = next(one for one in run.calibration.predictions if one.mode == 3)
    cut = pe.trim(run.updated, LENGTH, 3, predicted.hz)
    assert cut.factor == pytest.approx(1) and cut.hz_error == pytest.approx(
        predicted.standard_error_hz, rel=1e-3
    )


@pytest.mark.slow
def test_the_covariance_reaches_the_effect_of_a_tool():
    """The test shows the speed of sound, and the tool's effect depends on the density."""
    tool, errors = [pe.PointMass({"x": 100}, 0.002, name="tool")], []
    for prior in (1e-3, 0.3):
        parameters = [
            pe.Parameter("metal", "stiffness", 0.5),
            pe.Parameter("metal", "density", prior),
        ]
        updated = pe.update(rod(), measured_on(rod()), parameters).updated
        cut = pe.trim(pe.modify(updated, masses=tool), LENGTH, 1, 25000)
        errors.append(cut.change_error)
    # tan(kL) = −k m / (ρA), with k = π / 100 mm
    assert cut.change == pytest.approx(-100 * np.arctan(np.pi * 0.002 / 0.028) / np.pi, rel=1e-3)
    density = updated.fitted[1].standard_error
    slope = 100 * 0.002 / 0.028 / (1 + (np.pi * 0.002 / 0.028) ** 2)
    assert np.sqrt(errors[1] ** 2 - errors[0] ** 2) == pytest.approx(density * slope, rel=0.02)

    lighter = pe.trim(pe.modify(updated, masses=tool), "tool", 1, 24500)
    truth = rod(masses=[pe.PointMass({"x": 100}, lighter.size)])
    assert lighter.unit == "kg" and dense_hz(truth.model())[1] == pytest.approx(24500)


def beam(height=3.0, width=4.0):
    mesh = box("hexahedron", (40, width, height), (8, 1, 1))
    return pe.assemble(
        mesh, [pe.Region("all", "steel")], unit="mm", supports=[pe.Support({"x": 0})]
    )


def test_a_slender_strip_is_trimmed_through_the_rounding_of_its_stiffness():
    metal = pe.Material(2700, youngs_modulus=70e9, poisson_ratio=0.0)
    mesh = grid("quad8", np.linspace(0, 300, 61), [0, 0.2])
    options = {"unit": "mm", "analysis": "plane-stress", "supports": [pe.Support({"x": 0})]}
    strip = pe.assemble(mesh, [pe.Region("all", metal, thickness=10)], **options)
    cut = pe.trim(strip, LENGTH, 0, 1.1 * pe.solve_modes(strip, 1).hz[0])
    assert cut.factor == pytest.approx(1.1**-0.5, rel=2e-3)
    assert cut.hz_per_percent == pytest.approx(-0.02 * cut.hz, rel=0.05)


def test_the_mode_is_followed_past_its_neighbour():
    hz = dense_hz(beam(5.0))
    cut = pe.trim(beam(), pe.Parameter("height", dimension="z"), 0, hz[1])
    assert cut.size == pytest.approx(5.0) and cut.mode_after == 1


def test_a_slab_is_given_on_the_drawing_and_measured_on_the_fitted_part():
    updated = pe.update(rod(), measured_on(rod(length=101), 2), [LENGTH]).updated
    cut = pe.trim(updated, pe.Parameter("end", dimension="x", between=(80, 100)), 1, 25000)
    assert (cut.before_size, cut.change) == pytest.approx((20.2, -1), rel=2e-3)


def test_an_antiresonance_is_trimmed_with_its_electrode_floating():
    def bar(length=40.0):
        electrodes = [pe.Electrode("bottom", {"z": 0}), pe.Electrode("top", {"z": 1})]
        mesh = box("hexahedron", (length, 2, 1), (8, 1, 1))
        regions = [pe.Region("all", "PZT-4", "z")]
        return pe.assemble(mesh, regions, unit="mm", electrodes=electrodes, supports=[ALONG])

    measured = pe.MeasuredMode(1, 55000, antiresonance_hz=55900, electrode="top")
    floating = pe.update(bar(), [measured]).updated.with_electrodes(top="floating")
    cut = pe.trim(floating, LENGTH, 1, 1.001 * 55900)
    assert cut.factor == pytest.approx(1 / 1.001) and cut.hz_error < 0.0011 * cut.hz


@pytest.mark.parametrize(
    ("parameter", "mode", "hz", "message"),
    [
        (LENGTH, 0, 100, "rigid-body mode"),
        (LENGTH, 1, 25, "factor of 4 it has 6250.* no further"),
        (LENGTH, 1, -1, "hz must be positive"),
        (LENGTH, 1.0, 25000, "number of a mode"),
        (pe.Parameter("width", dimension="y"), 1, 26000, "does not depend on it"),
        (pe.Parameter("end", dimension="x", between=(80, 97)), 1, 26000, "planes of nodes"),
        (pe.Parameter("end", dimension="x", between=(90, 100)), 1, 30000, "cannot bring mode 2"),
        ("lenght", 1, 26000, "no parameter 'lenght'.*--dimension"),
        ("metal", 1, 26000, "must be one of stiffness"),
        ("metal mechanical_q", 1, 26000, "no single value"),
    ],
)
def test_what_cannot_be_trimmed(parameter, mode, hz, message):
    with pytest.raises(pe.InputError, match=message):
        pe.trim(rod().model(), parameter, mode, hz)


def test_twins_and_matrices_are_refused():
    square = beam(4.0)
    hz = 0.9 * dense_hz(square)[0]
    assert pe.trim(square, LENGTH, 0, hz).factor == pytest.approx(0.9**-0.5, rel=2e-3)
    with pytest.raises(pe.InputError, match="a trim needs the model's mesh"):
        pe.trim(pe.Model(square.sparse_mass, square.sparse_stiffness), LENGTH, 0, hz)
    with pytest.raises(pe.InputError, match="one of 2 modes"):
        pe.trim(square, pe.Parameter("height", dimension="z"), 0, hz)


def test_the_command(cli, tmp_path):
    path = tmp_path / "model.h5"
    pe.save(pe.update(rod(), measured_on(rod(length=101), 2), [LENGTH]).updated, path)
    saved, goal = path.read_bytes(), ("--mode", 2, "--hz", 25000)
    found = cli("trim", path, "--parameter", "length", *goal, "--json").json
    assert (found["factor"], found["size"], found["mode"]) == pytest.approx((1, 100, 2), rel=1e-4)
    assert (
        "from 50.5 to 49.5" in cli("trim", path, "--dimension", "x", "--between", 0, 50, *goal).out
    )
    for options in ((), ("--parameter", "width"), ("--parameter", "length", "--between", 0, 50)):
        assert cli("trim", path, *options, *goal).status == 2
    assert path.read_bytes() == saved


@pytest.mark.slow
def test_a_case_of_a_batch_is_trimmed_like_a_run_of_its_own(tmp_path):
    write_gmsh(tmp_path / "rod.msh", carved(rod().definition.mesh, bar="all"))
    job = pe.Job(
        tmp_path / "job.toml",
        mesh={"file": "rod.msh", "unit": "mm", "analysis": "plane-stress", "thickness": 10},
        region=[{"cells": "all", "material": "aluminium"}],
        support=[{"nodes": "all", "fix": ["y"]}],
        target=[{"mode": 2, "hz": 26500}, {"mode": 3, "hz": 53000}],
        parameter=[{"material": "aluminium", "property": x} for x in ("stiffness", "density")],
        solve={"modes": 5},
    )
    (tmp_path / "cases.csv").write_text("case,mode_2_hz,mode_3_hz\nfirst,26500,53000\n")
    pe.run_cases(job, tmp_path / "cases.csv", tmp_path / "batch")
    models = pe.load(tmp_path / "batch", case="first"), pe.run_job(job).updated
    for mode, hz in ((1, 27000), (3, 80000)):
        case, own = (pe.trim(model, LENGTH, mode, hz) for model in models)
        assert case.factor == pytest.approx(own.factor, rel=1e-4)
        assert case.standard_error == pytest.approx(own.standard_error, rel=0.1)
