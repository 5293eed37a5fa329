"""Parameters in jobs, runs and batches."""

import csv
import json
import shutil
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.io import mmwrite

import piezoembed as pe
from piezoembed.solve import ModalSolver

TRUTH = [0.96, 0.9]
PARAMETERS = [
    {"material": "aluminium", "property": "stiffness", "uncertainty": 0.05},
    {"material": "pzt-5a", "property": "piezo"},
]


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """The example cantilever, with what a softer one with a weaker patch would show."""
    folder = tmp_path_factory.mktemp("job") / "cantilever"
    shutil.copytree(Path(__file__).parents[2] / "meshes/cantilever", folder)
    nominal, usual = pe.Job.read(folder / "job.toml"), pe.Material.named("PZT-5A")
    own = {
        "aluminium": {"density": 2700, "youngs_modulus": 70e9 * TRUTH[0], "poisson_ratio": 0.33},
        "PZT-5A": {
            "density": usual.density,
            "stiffness": usual.stiffness.tolist(),
            "piezo_stress": (TRUTH[1] * usual.piezo_stress).tolist(),
            "relative_permittivity_clamped": [919.1, 919.1, 826.6],
            "voigt": "ieee",
        },
    }
    model = pe.load(nominal.replace(material=own))
    modes = pe.solve_modes(model, 8)
    k = pe.coupling_factors(model, modes)
    targets = [{"mode": 1, "hz": modes.hz[0], "k_eff": k[0]}, {"mode": 2, "hz": modes.hz[1]}]
    targets.append({"near_hz": 2950, "hz": modes.hz[4], "k_eff": k[4], "uncertainty": 0.002})
    capacitance = [{"farads": pe.capacitance(model)}]
    return nominal.replace(target=targets, capacitance=capacitance, parameter=PARAMETERS), modes.hz


def test_a_run_fits_and_then_embeds(job, tmp_path):
    job, hz = job
    run = pe.run_job(job, tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text("utf-8"))
    np.testing.assert_allclose([one["factor"] for one in summary["parameters"]], TRUTH, 1e-3)
    predicted = {one["mode"]: one["hz"] for one in summary["predictions"]}
    np.testing.assert_allclose([predicted[mode] for mode in (3, 4, 6)], hz[[2, 3, 5]], 1e-4)
    assert [x.uncertainty for x in run.calibration.residuals[2:4]] == [0.001, 0.002]
    saved = pe.load(tmp_path / "model.h5")
    np.testing.assert_allclose(pe.solve_modes(saved, 5).hz[[0, 1, 4]], hz[[0, 1, 4]], 1e-9)
    assert [one.to_dict() for one in saved.fitted] == summary["parameters"] and not run.warnings
    for certificate in (pe.certify(saved), pe.certify(run.calibration.embed())):
        assert certificate.to_dict()["fitted"] == summary["parameters"]
        assert all(
            "relative to the fitted model" in x
            for x in (repr(certificate), certificate._repr_html_())
        )
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Each fitted factor against its prior" in page and "The fit took the rms misfit" in page
    assert f"{predicted[3]:,.7g}" in page and "aluminium stiffness × 0.96" in page
    pasted = job.folder / "next.toml"
    pasted.write_bytes(job.file.read_bytes() + (tmp_path / "materials.toml").read_bytes())
    np.testing.assert_allclose(pe.solve_modes(pe.load(pasted), 5).hz, run.modes.hz[:5], 1e-7)


def test_shapes_are_fitted_beside_targets(job):
    job, hz = job
    model, places = pe.load(job), (20, 40, 60, 80, 100)
    sensors = [pe.Sensor([x, 0, 0], "z") for x in places]
    readings = pe.model.sensor_matrix(model, sensors) @ pe.solve_modes(model, 2).shapes[:, 1]
    rows = (f"{x},0,0,z,{value}" for x, value in zip(places, readings, strict=True))
    (job.folder / "shapes.csv").write_text("\n".join([f"x,y,z,direction,{hz[1]} Hz", *rows]))
    targets = job.values["target"][::2]
    run = pe.run_job(job.replace(target=targets, measurements={"shapes": "shapes.csv"}))
    np.testing.assert_allclose([one.factor for one in run.calibration.factors], TRUTH, 2e-3)
    assert [one.mode for one in run.calibration.residuals if one.kind == "shape"] == [1]
    np.testing.assert_allclose(np.sort(run.certificate.after_hz), hz[[0, 1, 4]], 1e-9)


def test_a_run_without_parameters_ranks_the_causes(job, tmp_path):
    plain = job[0].replace(parameter=None)
    causes = pe.run_job(plain, tmp_path).to_dict()["causes"]
    assert causes["summary"] in (tmp_path / "report.html").read_text("utf-8")
    assert causes["mesh"] == pytest.approx(0.5, abs=0.1) and "would explain" in causes["summary"]
    assert pe.run_job(plain.replace(solve={"rank_causes": False})).causes is None


def test_a_sweep_points_to_a_permittivity_that_the_update_does_not_meet():
    job = pe.Job.read(Path(__file__).parents[2] / "meshes/cube/sweep.toml")
    ceramic = job.material["ceramic"].build()
    own = {
        "density": ceramic.density,
        "stiffness": ceramic.stiffness,
        "piezo_stress": ceramic.piezo_stress,
        "relative_permittivity_clamped": 1.5 * ceramic.permittivity / 8.8541878e-12,
        "voigt": "ieee",
    }
    targets = {"curve": job.values["measurements"]["curve"], "fraction": job.measurements.fraction}
    job = job.replace(material={"ceramic": own}, update={"adjust": "mass"}, measurements=targets)
    assert str(pe.run_job(job).causes.causes[0]) == "ceramic permittivity"


def test_modes_that_change_places_are_named(tmp_path, cli):
    result = cli("run", Path(__file__).parents[2] / "meshes/cube/parameters.toml", "-o", tmp_path)
    assert "nominal mode 8 is the fitted model's mode 9" in result.out


@pytest.mark.parametrize("error", [MemoryError, np.linalg.LinAlgError, pe.SolveError])
def test_the_ranking_never_ends_a_run(springs, monkeypatch, error):
    plain = pe.Job.read(springs).replace(parameter=None)
    assert pe.run_job(plain).causes is not None
    monkeypatch.setattr("piezoembed.job.run.rank_on_factor", Mock(side_effect=error))
    assert pe.run_job(plain).causes is None


def test_a_second_update_keeps_the_factors_and_ranks_nothing(springs, tmp_path):
    first = pe.run_job(springs, tmp_path)
    again = pe.run_job(
        pe.Job(model={"file": tmp_path / "model.h5"}, target=[{"mode": 3, "hz": 50}])
    )
    assert again.certificate.fitted == first.certificate.fitted != () and again.causes is None


def test_an_earlier_fit_leaves_no_materials_but_a_users_file_stays(springs, tmp_path):
    job, materials = pe.Job.read(springs), tmp_path / "out/materials.toml"
    pe.run_job(job, materials.parent)
    assert materials.exists()
    pe.run_job(job.replace(parameter=None), materials.parent)
    assert not materials.exists()
    materials.write_text("# mine")
    pe.run_job(job.replace(parameter=None), materials.parent)
    assert materials.read_text() == "# mine"


def test_new_cases_need_no_solve(springs, tmp_path, monkeypatch):
    table = tmp_path / "cases.csv"
    table.write_text("case,mode_1_hz\na,17\n")
    pe.run_cases(springs, table, tmp_path / "out")
    table.write_text("case,mode_1_hz\na,17\nb,17\n")
    monkeypatch.setattr(ModalSolver, "find", Mock(side_effect=AssertionError))
    first, second = pe.run_cases(springs, table, tmp_path / "out").done
    assert first.skipped and not second.skipped and first.figures == second.figures


def test_each_case_gets_its_own_factors(job, tmp_path):
    job, hz = job
    nominal = pe.solve_modes(pe.load(job), 2).hz
    rows = [("soft", *hz[:2]), ("nominal", *nominal), ("odd", 1.05 * hz[0], hz[1])]
    lines = ["case,mode_1_hz,mode_2_hz", *(",".join(map(str, row)) for row in rows)]
    (tmp_path / "cases.csv").write_text("\n".join(lines))
    for _ in range(2):  # the second time, from what is stored
        batch = pe.run_cases(
            job.replace(parameter=PARAMETERS[:1]), tmp_path / "cases.csv", tmp_path / "out"
        )
        with (tmp_path / "out/summary.csv").open(encoding="utf-8-sig") as file:
            soft, usual, odd = csv.DictReader(file)
        factors = [float(row["factor aluminium stiffness"]) for row in (soft, usual)]
        assert factors == pytest.approx([TRUTH[0], 1], 2e-3) and len(batch.done) == 3
        assert "misfit:" in odd["warnings"] and not soft["warnings"]


@pytest.fixture
def springs(tmp_path):
    for name, diagonal in {"M": [1, 1, 1], "K": [1e4, 4e4, 9e4], "K2": [2e4, 8e4, 9e4]}.items():
        mmwrite(tmp_path / f"{name}.mtx", sp.diags_array(np.array(diagonal, float)))
    (tmp_path / "job.toml").write_text(
        'matrices = { mass = "M.mtx", stiffness = "K.mtx" }\n'
        "target = [{ mode = 1, hz = 17 }]\n"
        'parameter = [{ name = "bond", export = { stiffness = "K2.mtx" }, export_factor = 2 }]\n'
    )
    return tmp_path / "job.toml"


def test_exported_matrices(springs, tmp_path, cli):
    summary = cli("run", springs, "-o", tmp_path / "out", "--json", "--driver", "lanczos").json
    assert summary["parameters"][0]["factor"] == pytest.approx((17 * 2 * np.pi) ** 2 / 1e4, 1e-3)
    assert summary["predictions"][0]["hz"] == pytest.approx(34, 1e-3)


@pytest.mark.parametrize(
    ("parameter", "message"),
    [
        ({"material": "aluminum", "property": "density"}, "did you mean 'aluminium'"),
        ({"material": "aluminium"}, "'property' is missing"),
        ({"name": "x", "export": {"stiffness": "K"}, "export_factor": 2}, "is for matrices"),
        ({"material": "aluminium", "property": "piezo"}, "must be one of stiffness, density"),
    ],
)
def test_bad_parameters(job, parameter, message):
    with pytest.raises(pe.InputError, match=f"job.toml: .*{message}"):
        pe.run_job(job[0].replace(parameter=[parameter]))
