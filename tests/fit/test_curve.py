"""The fit to a whole sweep, on truths from dense complex solves."""

import json
import tomllib

import numpy as np
import pytest
from devices import disc_job, kinds, rms_db, write_sweep, written
from lossy_parts import ceramic, exact_admittance, ring, swept
from numpy.testing import assert_allclose

import piezoembed as pe
from piezoembed.fit.driven import DrivenCurve, DrivenModel
from piezoembed.fit.family import family_of, thickness_share_of
from piezoembed.fit.job_text import job_text
from piezoembed.gallery.grids import grid
from piezoembed.job.arguments import measurements_of, source_of
from piezoembed.model import Factor

HZ = np.linspace(40e3, 450e3, 300)
LOSSES = {"mechanical_q": 90, "tan_delta": 0.018, "piezo_loss": 0.006}
TRUE = 0.85, 1.1, 1.15
THREE = [pe.Parameter("ceramic", x) for x in ("stiffness", "piezo", "permittivity")]


def factors(fit):
    return np.array([one.factor for one in fit.factors])


def values(fit):
    return {str(one): one.value for one in fit.curve.values}


def test_the_small_model_has_the_curve_and_its_slopes():
    names = "c11", "e31", "eps33", "density"
    design = ring(ceramic(**LOSSES, thickness_q=200))
    family = family_of(design, [pe.Parameter("ceramic", x) for x in names])
    zero, losses = np.zeros(4), np.array([[1 / 90, 0.006, 0.018, 1 / 200]])
    model, hz, owners = family.model(zero), HZ[::10], np.zeros(4, int)
    slopes = family.slopes(zero, model)
    band, along = hz[[0, -1]], [thickness_share_of(design, "ceramic", model)]
    small = DrivenModel.of(model, "top", band, zero, slopes, [], owners, "auto", False, along)
    curve = DrivenCurve(small, zero, losses, hz)

    def exact(weights):
        return np.log(exact_admittance(family.design_at(weights), hz) / (2j * np.pi * hz))

    assert_allclose(np.log(curve.farads), exact(zero), atol=1e-4)
    by_weight, by_loss, _ = curve.slopes()
    for slope, step in zip(by_weight, 1e-6 * np.eye(4), strict=True):
        assert_allclose(slope, (exact(step) - exact(-step)) / 2e-6, rtol=2e-3, atol=2e-3)
    for slope, step in zip(by_loss[0], 1e-7 * np.eye(4), strict=True):
        change = np.log(DrivenCurve(small, zero, losses + step, hz).farads / curve.farads)
        assert_allclose(slope, change / 1e-7, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_factors_and_losses_are_found_from_far_off(tmp_path):
    truth = ring(ceramic(*TRUE, **LOSSES))
    run = pe.update(ring(ceramic()), swept(tmp_path, truth, HZ), THREE)
    fit = run.calibration
    assert_allclose(factors(fit), TRUE, rtol=1e-3)
    assert values(fit) == pytest.approx({f"ceramic {x}": y for x, y in LOSSES.items()}, rel=0.06)
    assert fit.curve.before_db[0] > 5 and fit.curve.after_db[0] < 0.012 and not run.warnings
    assert rms_db(pe.admittance(run.updated, HZ), exact_admittance(truth, HZ)) < 0.03
    json.dumps(run.to_dict(), allow_nan=False)

    carried = pe.Material(**tomllib.loads(fit.job_text())["material"]["ceramic"])
    other = exact_admittance(ring(truth.parts["ceramic"], inner=3), HZ)
    assert rms_db(exact_admittance(ring(carried, inner=3), HZ), other) < 0.05


def test_what_the_parameters_miss_is_embedded_and_said(tmp_path):
    truth = ring(ceramic(1.0, 1.25, 0.8, **LOSSES))
    run = pe.update(ring(ceramic(**LOSSES)), swept(tmp_path, truth, HZ), THREE[:1])
    assert "misfit" in kinds(run) and not run.calibration.curve.values
    left = rms_db(pe.admittance(run.updated, HZ), exact_admittance(truth, HZ))
    assert left < run.calibration.curve.after_db[0] / 10  # the modes above the sweep stay wrong


@pytest.mark.slow
def test_a_job_fits_a_material_whole_from_two_parts(tmp_path):
    def job(name, material, size, **tables):
        (folder := tmp_path / name).mkdir()
        own = disc_job(folder, "PZT-5A", *size, measurements={"curve": "sweep.csv"})
        truth = source_of(own).with_pieces({"PZT-5A": [material]})
        hz = np.linspace(50e3, 900e3, 400)
        write_sweep(folder / "sweep.csv", hz, exact_admittance(truth, hz))
        return own.replace(**tables)

    material = ceramic(0.95, 1.08, 1.05, **LOSSES)
    parameter = [{"material": "PZT-5A", "property": "all"}]
    disc, rod = job("disc", material, (10, 0.5), parameter=parameter), job("rod", material, (2, 3))
    both = disc.replace(measurements={"curve": "sweep.csv", "other_parts": [written(rod)]})
    alone, joint = pe.run_job(disc).calibration, pe.run_job(both, tmp_path / "out").calibration
    assert len(joint.factors) == 10 and max(joint.curve.after_db) < 0.015
    errors = [np.array([x.standard_error for x in fit.factors]) for fit in (alone, joint)]
    true = np.repeat([0.95, 1.08, 1.05], [5, 3, 2])
    assert (np.abs(factors(joint) - true) < 2 * errors[1]).all()
    assert errors[1][3] < min(0.02, errors[0][3] / 3)  # a thin disc does not show c33


@pytest.mark.slow
def test_a_solid_of_linear_cells_with_a_floating_electrode(tmp_path):
    def bar(material):
        return pe.Design.from_mesh(
            grid("hexahedron", np.linspace(0, 20, 9), np.linspace(0, 4, 2), np.linspace(0, 1, 2)),
            [pe.Region("all", "ceramic", poling="z")],
            {"ceramic": material},
            unit="mm",
            electrodes=[
                pe.Electrode("bottom", {"z": 0}),
                pe.Electrode("output", {"z": 1, "x": [15, 20]}, "floating"),
                pe.Electrode("top", {"z": 1, "x": [0, 10]}),
            ],
        )

    measured = swept(tmp_path, bar(ceramic(*TRUE, **LOSSES)), HZ / 2, electrode="top")
    run = pe.update(bar(ceramic()), measured, THREE)
    assert_allclose(factors(run.calibration), TRUE, rtol=2e-3)
    assert run.misfit_db < 0.03


@pytest.mark.slow
def test_leads_are_stated_or_fitted(tmp_path):
    truth = exact_admittance(ring(ceramic(0.95, **LOSSES)), HZ)
    file = write_sweep(tmp_path / "sweep.csv", HZ, 1 / (3 + 1 / (truth + 2j * np.pi * HZ * 2e-10)))
    parameters = [THREE[0], pe.Parameter("fixture_farads"), pe.Parameter("lead_ohms")]
    measured = pe.read_measurements(file, fixture_farads=1e-10)
    run = pe.update(ring(ceramic(**LOSSES)), measured, parameters)
    wanted = {"fixture_farads": 2e-10, "lead_ohms": 3}
    assert list(values(run.calibration)) == list(wanted)
    for one in run.calibration.curve.values:
        assert abs(one.value - wanted[one.property]) < 2 * one.standard_error < 0.3 * one.value
    assert rms_db(pe.admittance(run.updated, HZ), truth) < 0.03

    stated = {"curve": file, "fixture_farads": 2e-10, "lead_ohms": 3}
    curve = measurements_of(disc_job(tmp_path, "PZT-5A", measurements=stated)).curve
    assert rms_db(curve.admittance, truth) < 0.02


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ([pe.Parameter("ceramic", "tan_delta")], "name one more"),
        ([THREE[0], pe.Parameter("ceramic", "mechanical_q")], "only the fit of a whole sweep"),
        ([THREE[0], pe.Parameter("brass", "mechanical_q")], "no material"),
    ],
)
def test_a_loss_needs_a_curve_and_a_material(parameters, cause):
    with pytest.raises(pe.InputError, match=cause):
        pe.calibrate(ring(ceramic()), parameters, [pe.MeasuredMode(2, 1e5)])


@pytest.mark.slow
def test_the_sweep_of_another_part_ends_with_a_cause(tmp_path):
    measured = swept(tmp_path, ring(ceramic(**LOSSES), outer=1000, thickness=200), HZ / 100)
    with pytest.raises(pe.InputError, match="no resonance within the sweep"):
        pe.update(ring(ceramic()), measured, THREE[1:])


def sheet_of(material):
    factor = Factor("ceramic", "density", 1.0, 0.1, 0.1)
    text = job_text(ring(material), [factor], True).partition("gives it:\n")[2]
    return tomllib.loads(text.replace("# ", ""))


def test_the_data_sheet_of_a_ceramic_is_the_published_one():
    sheet = sheet_of(ceramic())
    published = {"k31": 0.344, "k33": 0.705, "k15": 0.685, "kp": 0.60, "kt": 0.486}
    assert sheet.pop("coupling_factors") == pytest.approx(published, rel=0.01)
    assert sheet["piezo_strain"]["d33"] == pytest.approx(374e-12, rel=1e-3, abs=0)
    again = pe.Material(7750, **sheet)
    assert_allclose(again.piezo_stress, ceramic().piezo_stress, rtol=1e-3, atol=1e-9)


def test_that_of_wood_has_its_moduli():
    moduli = {
        "youngs_modulus": [11e9, 0.9e9, 0.5e9],
        "poisson_ratio": [0.37, 0.47, 0.43],
        "shear_modulus": [0.7e9, 0.65e9, 0.04e9],
    }
    sheet = sheet_of(pe.Material(420, **moduli))
    assert_allclose([sheet[key] for key in moduli], list(moduli.values()), rtol=1e-4)
