"""Cases with capacitances, losses and strokes, cases that are sweeps, and their warnings."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from batch_helpers import chain_hz, chain_job, chain_table, summary_rows
from devices import branches, kinds, modal_job, write_sweep, written
from factor_count import without_factoring
from numpy.testing import assert_allclose

import piezoembed as pe
from piezoembed.io.cases_table import read_cases
from piezoembed.measure import sweep
from piezoembed.response.kept import modes_of

HZ = np.linspace(800, 1500, 351)
SHARES = {"A": [0.02, 0.01, 0.004], "B": [0.01, 0.03, 0.002]}


def test_a_row_gives_what_its_own_job_gives(tmp_path):
    stroke = {"at": 1, "direction": "x", "metres_per_volt": 3.3e-8}
    job = modal_job(
        tmp_path,
        [1000, 2000, 3000],
        SHARES,
        target=[
            {"mode": 1, "hz": 990, "k_eff": {"A": 0.13, "B": 0.11}, "electrode": "A"}
            | {"q": 50, "stroke": stroke}
        ],
        capacitance=[{"electrode": "A", "farads": 2.2e-9, "hz": 100, "tan_delta": 0.02}],
        measurements={"fraction": 0.5},
    )
    (table := tmp_path / "units.csv").write_text(
        "case,mode_1_hz,mode_1_k_eff@A,mode_1_k_eff@B,mode_1_q,Mode 1 stroke (nm/V),"
        "capacitance@A (nF),tan_delta@A\nfull,990,0.13,0.11,50,33,2.2,2%\nbare,990,0.13,,,,,\n"
    )
    batch = pe.run_cases(job, table, tmp_path / "out")
    assert len(batch.done) == 2, batch.failed
    ports = ["A", "B", pe.Sensor(1, "x")]
    ours, theirs = (
        pe.frequency_response(model, HZ, ports, ports).values
        for model in (pe.load(tmp_path / "out", case="full"), pe.run_job(job).updated)
    )
    assert_allclose(ours, theirs, rtol=1e-9)
    assert batch.done[1].certificate["mass_change"] == 0
    row = summary_rows(tmp_path / "out")[0]
    assert_allclose(float(row["mode_1_antiresonance_hz@B"]), 990 / np.sqrt(1 - 0.11**2))
    assert_allclose(float(row["capacitance_farads@A"]), 1.1e-9, rtol=1e-3)
    table.write_text(table.read_text().replace(",50,", ",51,"))
    assert [x.skipped for x in pe.run_cases(job, table, tmp_path / "out").done] == [False, True]


@pytest.mark.parametrize(
    ("heading", "cell"),
    [("capacitance_pf", 4700), ("Capacitance (nF)", 4.7), ("capacitance [µF]", 0.0047),
     ("capacitance_farads", 4.7e-9)],
)  # fmt: skip
def test_the_units_of_a_capacitance(tmp_path, heading, cell):
    table = tmp_path / "units.csv"
    table.write_text(
        f"case,mode_1_hz,mode_1_antiresonance_khz@top,{heading}\na,5000,6,{cell}", "utf-8"
    )
    ((_, case),) = read_cases(table)
    assert_allclose(case.capacitances[0].farads, 4.7e-9)
    assert [one.antiresonance_hz for one in case.modes] == [{"top": 6000}]


@pytest.mark.parametrize("heading", ["mode_1_stroke", "capacitance (kg)", "mode_1_q@top"])
def test_a_heading_that_could_be_misread_is_refused(tmp_path, heading):
    (tmp_path / "units.csv").write_text(f"case,mode_1_hz,{heading}\na,5,6")
    with pytest.raises(pe.InputError, match=r"unit is missing or unknown|remove the @"):
        read_cases(tmp_path / "units.csv")


def test_a_total_or_a_mean_warns_also_after_a_rerun(cli, tmp_path):
    hz, table = chain_hz()[0], tmp_path / "units.csv"
    table.write_text(f"case,mode_1_hz\na,{hz}\nb,{hz}\nSumme,{2 * hz}\nAverage,{hz}\n")
    command = "batch", chain_job(tmp_path), "--cases", table, "-o", tmp_path / "out"
    first = cli(*command)
    assert first.status == 0 and "warning (move): Summe: mode 1 moves by +100%" in first.out
    again = cli(*command, "--strict", "--json")
    assert again.status == 1 and (again.json["skipped"], again.json["warned"]) == (4, 2)
    listed = [row["warnings"].partition(":")[0] for row in summary_rows(tmp_path / "out")]
    assert listed == ["", "", "move", "case"]


def test_a_folder_of_version_1_takes_new_cases_and_keeps_those_that_left_the_table(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("saved-version-1"), tmp_path / "saved")
    arguments = chain_job(tmp_path), chain_table(tmp_path / "units.csv", 1), folder
    first, second = pe.run_cases(*arguments), pe.run_cases(*arguments)
    assert [one.skipped for one in first.done + second.done] == [False, True]
    assert all(pe.verify(pe.load(folder, case=name)).passed for name in ("u0", "u1"))


def test_cases_saved_in_format_version_2_load(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("saved-version-2"), tmp_path / "saved")
    case = pe.load(folder, case="u1")
    opened = pe.solve_modes(case.with_electrodes(top="floating"), 1)
    assert_allclose(opened.hz, 990 / np.sqrt(1 - 0.18**2), rtol=1e-10)
    assert_allclose(pe.capacitance(case, "top"), 1.1e-9, rtol=1e-10)
    assert case.losses.q.tolist() == [50] and case.losses.tan_delta == {"top": 0.02}


def test_a_folder_of_sweeps(cli, tmp_path, monkeypatch):
    job = modal_job(
        tmp_path, [1000, 1090, 9000], {"top": [0.2, 0, 0]}, measurements={"electrode": "top"}
    )
    (folder := tmp_path / "sweeps").mkdir()
    truths = {
        "unit 2": branches(HZ, (1020, 0.22, 80), farads=1.1e-9),
        "unit 10": branches(HZ, (985, 0.19, 60)),
        "unpoled": branches(HZ, (1000, 0.05, 60)),
    }
    for name, admittance in truths.items():
        write_sweep(folder / f"{name}.csv", HZ, admittance)
    (folder / "z notes.txt").write_text("lot 12")
    (folder / ".DS_Store").write_text("x")
    out = tmp_path / "out"
    batch = pe.run_cases(job, folder, out)
    assert [one.name for one in batch.done] == list(truths) and len(batch.failed) == 1
    assert [kinds(one) for one in batch.done] == [[], [], ["coupling"]]
    for row, (name, truth) in zip(summary_rows(out), truths.items(), strict=False):
        assert_allclose(pe.admittance(pe.load(out, case=name), HZ, "top"), truth, rtol=5e-3)
        assert 0.005 < float(row["misfit_db"]) < 0.012  # the noise is 0.0087 dB
    assert_allclose(float(summary_rows(out)[0]["mode_1_q"]), 80, rtol=5e-3)

    fitted, fit = [], sweep.fit_circuit
    monkeypatch.setattr(sweep, "fit_circuit", lambda x, **k: fitted.append(x.place) or fit(x, **k))
    write_sweep(folder / "unit 10.csv", HZ, truths["unit 2"])
    again = cli("batch", written(job), "--cases", folder, "-o", out, "--json").json
    assert fitted == ["unit 10.csv"] and again["skipped"] == 2
    assert cli("batch", job.file, "--cases", folder, "-o", folder).status == 2


@pytest.mark.parametrize(("kind", "factors"), [("embedded", []), ("fitted", [1.0462, 0.9697])])
def test_cases_saved_in_format_version_3_load(tmp_path, kind, factors):
    folder = shutil.copytree(Path(__file__).with_name("saved-version-3") / kind, tmp_path / "saved")
    case = pe.load(folder, case="u1")
    mode = pe.solve_modes(case, 1, near_hz=128e3)
    assert_allclose([mode.hz, pe.coupling_factors(case, mode, "top")], [[128e3], [0.63]], rtol=1e-8)
    assert_allclose([one.factor for one in case.fitted], factors, rtol=1e-4)
    assert case.losses.q.tolist() == [80] and pe.certify(case).passed


def test_a_loaded_case_answers_without_a_factorization(tmp_path):
    job = modal_job(tmp_path, [1000, 2000, 3000], SHARES)
    (table := tmp_path / "units.csv").write_text("case,mode_1_hz,mode_1_k_eff@A\nu1,990,0.13\n")
    pe.run_cases(job, table, tmp_path / "out")
    case = pe.load(tmp_path / "out", case="u1")
    assert_allclose(without_factoring(modes_of, case, 3).hz, [990, 2000, 3000], rtol=1e-12)
    kept = without_factoring(pe.admittance, case, HZ + 0.5, "A")
    assert_allclose(kept, pe.admittance(case, HZ + 0.5, "A", exact=True), rtol=1e-8)
