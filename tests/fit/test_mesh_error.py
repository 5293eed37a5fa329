"""A coarse mesh is named, and not blamed on a material. The truths have far finer meshes."""

from dataclasses import replace

import numpy as np
import pytest
from parameter_cases import ceramic, kinds

import piezoembed as pe
from piezoembed.fem.refinement import refine
from piezoembed.gallery.grids import grid
from piezoembed.measure import Curve, Sweep

STIFFNESS = [pe.Parameter("ceramic", "stiffness", 0.1)]


def disc(cell, counts, material=None):
    mesh = grid(cell, np.linspace(0, 10, counts[0] + 1), np.linspace(0, 1, counts[1] + 1))
    return pe.Design.from_mesh(
        mesh,
        [pe.Region("all", "ceramic", "y", formulation="full")],
        {"ceramic": material or ceramic()},
        unit="mm",
        analysis="axisymmetric",
        electrodes=[pe.Electrode("bottom", {"y": 0}), pe.Electrode("top", {"y": 1})],
    )


def listed(design, places=(1, 3, 4)):
    hz = pe.solve_modes(design.model(), 8).hz
    return [pe.MeasuredMode(at, hz[at]) for at in places], hz


@pytest.fixture(scope="module")
def softer():
    return listed(disc("quad9", (30, 3), ceramic(stiffness=0.96)))


def test_a_run_names_the_mesh_and_no_material():
    measured, true = listed(disc("quad9", (30, 3)))
    run = pe.update(disc("quad9", (4, 1)), measured)
    assert run.mesh_errors[1:5] == pytest.approx(
        run.modes.hz[1:5] / true[1:5] - 1, rel=0.5, abs=2e-3
    )
    assert "mesh" in kinds(run) and "refine = 1" in str(run.warnings)
    assert "mesh" in str(run.causes) and not run.causes.causes
    facts = run.to_dict()
    assert facts["targets"][0]["mesh_error"] == facts["mesh_errors"][1] == run.mesh_errors[1]
    assert "mesh&#x27;s error" in run._repr_html_()


def test_a_finer_mesh_leaves_the_material_as_the_cause(softer):
    run = pe.update(refine(disc("quad9", (4, 1)), 2), softer[0])
    assert not run.warnings and "mesh" not in str(run.causes)
    assert str(run.causes.causes[0]) in ("ceramic stiffness", "ceramic density")


def test_a_fit_keeps_the_error_out_and_still_meets_the_measurements(softer):
    (measured, true), coarse = softer, disc("quad9", (4, 1))
    held = [pe.MeasuredMode(2, true[2])]
    run = pe.update(coarse, measured, STIFFNESS, check=held)
    (factor,), fit = run.calibration.factors, run.calibration
    blind = pe.calibrate(coarse, STIFFNESS, pe.Measurements(measured, same_mesh=True)).factors[0]
    assert abs(factor.factor - 0.96) < min(factor.standard_error, abs(blind.factor - 0.96) / 5)
    assert "mesh" in kinds(run) and "misfit" not in kinds(fit)
    assert pe.solve_modes(run.updated, 8).hz[[1, 3, 4]] == pytest.approx(true[[1, 3, 4]], 1e-9)
    (predicted,) = (one for one in fit.predictions if one.mode == 2)
    assert abs(predicted.hz - true[2]) < abs(fit.modes.hz[2] - true[2]) / 3
    (checked,) = run.check.modes
    assert abs(checked.after_hz - true[2]) < 2 * checked.standard_error_hz


def test_values_from_the_same_mesh_are_seen_to_have_its_error():
    measured = listed(disc("quad9", (4, 1), ceramic(stiffness=0.96)))[0]
    fit = pe.calibrate(disc("quad9", (4, 1)), STIFFNESS, measured)
    assert fit.factors[0].factor == pytest.approx(0.96, 1e-4) and not fit.warnings


def test_a_factor_s_error_holds_what_one_mode_cannot_show():
    nominal = disc("quad9", (10, 1))
    mesh = nominal.definition.mesh
    true = nominal.redefined(
        mesh=replace(mesh, points=mesh.points * [1, 1.01, 1]),
        electrodes=[pe.Electrode("bottom", {"y": 0}), pe.Electrode("top", {"y": 1.01})],
    )
    (factor,) = pe.calibrate(nominal, STIFFNESS, listed(true, [1])[0]).factors
    assert 0.015 < abs(factor.factor - 1) < 2 * factor.standard_error < 0.1


@pytest.mark.slow
def test_a_curve_keeps_the_error_out_and_predicts_what_was_not_swept():
    material = ceramic(stiffness=0.96).with_losses(mechanical_q=80, tan_delta=0.015)
    true, hz = disc("quad9", (30, 3), material).model(), np.linspace(50e3, 600e3, 500)
    swept = pe.Measurements(sweep=Sweep.of(Curve(hz, pe.admittance(true, hz)), "top", 1.0, 0.0))
    coarse = disc("quad", (14, 2))
    run = pe.update(coarse, swept, STIFFNESS, modes=18)
    blind = pe.calibrate(coarse, STIFFNESS, replace(swept, same_mesh=True)).factors[0].factor
    assert abs(run.calibration.factors[0].factor - 0.96) < min(0.003, abs(blind - 0.96) / 4)
    assert run.misfit_db < 0.3 and "mesh" in kinds(run)

    modes = pe.solve_modes(true, 18)
    k_eff = pe.coupling_factors(true, modes, "top")
    one = run.calibration.couplings[0]
    (predicted,) = (x for x in run.calibration.predictions if x.mode == one.mode)
    at = np.abs(np.where(k_eff > 0.01, modes.hz, 0) - predicted.hz).argmin()
    assert abs(one.k_eff - k_eff[at]) < 2 * one.standard_error < k_eff[at]
    assert abs(predicted.hz - modes.hz[at]) < 2 * predicted.standard_error_hz

    wider = np.linspace(50e3, 750e3, 300)
    curve, sizes = run.predicted_curve(wider), np.abs(pe.admittance(true, wider))
    assert ((curve.low < sizes) & (sizes < curve.high)).mean() > 0.85
    widths = curve.high / curve.low
    assert np.median(widths[wider < 500e3]) < 1.1 < widths[wider > 600e3].max()
    with pytest.raises(pe.InputError, match="solve for more modes"):
        run.predicted_curve([5e6])
