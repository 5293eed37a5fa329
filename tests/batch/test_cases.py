import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
from batch_helpers import (
    chain_hz,
    chain_job,
    chain_table,
    difference,
    plate_job,
    statuses,
    summary_rows,
    targets_text,
    write_table,
)
from oracles import dense_hz
from scipy.io import mmread

import piezoembed as pe
from piezoembed import run_cases

CUBE = Path(__file__).parents[2] / "meshes" / "cube" / "job.toml"
SAVED = Path(__file__).with_name("saved-version-1")


@pytest.fixture
def chain(tmp_path):
    """The arguments of a batch of three cases."""
    return chain_job(tmp_path), chain_table(tmp_path / "units.csv", 3), tmp_path / "out"


def skipped(batch):
    return [outcome.skipped for outcome in batch.outcomes]


def test_other_parts_are_refused_and_not_left_out_of_the_fit(chain):
    job = pe.Job.read(chain[0]).replace(measurements={"other_parts": ["rod.toml"]})
    with pytest.raises(pe.InputError, match="remove other_parts"):
        run_cases(job, *chain[1:])


def test_cases_equal_separate_runs(tmp_path):
    job = plate_job(tmp_path)
    hz = dense_hz(pe.load(job))
    opened = dense_hz(pe.load(job).with_electrodes(top="floating"))
    seen = int(np.argmax(opened / hz > 1.001))
    assert seen > 1
    cases = {
        "one": [{"mode": 2, "hz": 1.03 * hz[1]}],
        "two": [{"mode": 1, "hz": 0.98 * hz[0]}, {"mode": seen + 1, "hz": 1.01 * hz[seen]}],
        "both": [
            {"mode": 1, "hz": 1.02 * hz[0]},
            {"mode": seen + 1, "hz": 0.99 * hz[seen], "antiresonance_hz": 1.03 * hz[seen]},
        ],
        "coupling": [{"mode": seen + 1, "hz": hz[seen], "k_eff": 0.2}],
    }
    cells = {
        name: {f"mode_{x['mode']}_{key}": x[key] for x in targets for key in x if key != "mode"}
        for name, targets in cases.items()
    }
    header = sorted({heading for row in cells.values() for heading in row})
    rows = ([name, *(row.get(heading, "") for heading in header)] for name, row in cells.items())
    table = write_table(tmp_path / "units.csv", ["case", *header], *rows)
    batch = run_cases(job, table, tmp_path / "out")
    for outcome, (name, targets) in zip(batch.outcomes, cases.items(), strict=True):
        (alone := tmp_path / "alone.toml").write_text(job.read_text() + targets_text(targets))
        run, case = pe.run_job(alone), pe.load(tmp_path / "out", case=name)
        assert case.basis.shape[1] == len(targets)
        assert difference(case, run.updated) < 1e-12
        assert pe.certify(case).passed
        expected = run.certificate.to_dict()
        assert outcome.certificate["rec_mk"] == pytest.approx(expected["rec_mk"], rel=1e-9)
        for ours, theirs in zip(outcome.certificate["targets"], expected["targets"], strict=True):
            for key in ("before_hz", "after_hz"):
                wanted = pytest.approx(theirs["antiresonances"][0][key], rel=1e-12)
                assert ours["antiresonances"][0][key] == wanted


def test_the_cube_meets_its_measurements_and_a_wild_row_fails_alone(tmp_path, cli):
    header = ["case", *(f"mode_{n}_{x}" for n in (3, 8) for x in ("hz", "antiresonance_hz"))]
    rows = ["good", 66560, 81590, 88010, 93410], ["slip", 66560, 8159000, "", ""]
    table = write_table(
        tmp_path / "units.csv", [*header, "mode_1_hz"], *rows, ["rigid", *[""] * 4, 9]
    )
    result = cli("batch", CUBE, "--cases", table, "-o", tmp_path, "--json")
    assert (result.status, result.json["done"], result.json["failed"]) == (1, 1, 2)
    assert "own targets are not applied" in result.err
    good, slip, rigid = summary_rows(tmp_path)
    assert [good[heading] for heading in header] == list(map(str, rows[0]))
    assert "far above" in slip["reason"] and "rigid" in rigid["reason"]
    opened = cli("modes", tmp_path, "--case", "good", "--electrode", "top=floating", "--json")
    assert np.array(opened.json["frequencies_hz"])[[4, 8]] == pytest.approx([81590, 93410], 1e-9)


def test_a_case_is_verified_by_name(chain, cli):
    job, table, output = chain
    assert cli("batch", job, "--cases", table, "-o", output).status == 0
    assert dense_hz(pe.load(output, case="u2")) == pytest.approx([5.002, 11.002, *chain_hz()[2:]])
    assert cli("verify", output, "--case", "u2", "--json").json["passed"]
    assert "did you mean 'u2'" in cli("verify", output, "--case", "U2").err
    assert "--case" in cli("verify", output).err
    assert cli("info", output, "--case", "u2", "--json").json["update_rank"] == 2
    assert cli("verify", job, "--case", "u2").status == 2


def test_a_case_is_exported_by_name(chain, cli, tmp_path):
    run_cases(*chain)
    result = cli("export", chain[2], "--case", "u1", "--format", "mtx", "-o", tmp_path / "u1")
    assert result.status == 0, result.err
    mass, stiffness = (
        mmread(tmp_path / "u1" / f"{x}.mtx").toarray() for x in ("mass", "stiffness")
    )
    lowest = np.sort(np.abs(la.eigvals(stiffness, mass)))[:3]
    assert np.sqrt(lowest) / (2 * np.pi) == pytest.approx([5.001, 11.001, chain_hz()[2]])


def test_random_cases_move_their_own_modes_and_no_others(chain):
    job, table, output = chain
    random = np.random.default_rng(0)
    moved = random.random((20, 8)) < 0.4
    moved[:, 0] |= ~moved.any(axis=1)
    hz = chain_hz() * np.where(moved, random.uniform(0.5, 1.5, moved.shape), 1)
    rows = ([f"u{i}", *row] for i, row in enumerate(np.where(moved, hz.astype(str), "")))
    write_table(table, ["case", *(f"mode_{n}_hz" for n in range(1, 9))], *rows)
    run_cases(job, table, output)
    for i, expected in enumerate(np.sort(hz)):
        assert dense_hz(pe.load(output, case=f"u{i}")) == pytest.approx(expected, rel=1e-12)


def test_cases_go_on_top_of_an_earlier_update(chain, tmp_path):
    _, table, output = chain
    first = chain_job(tmp_path / "first", [{"mode": 2, "hz": 10}, {"mode": 4, "hz": 21}])
    pe.run_job(first, first.parent)
    (job := tmp_path / "second.toml").write_text('[model]\nfile = "first/model.h5"\n')
    assert len(run_cases(job, table, output).done) == 3
    case, hz = pe.load(output, case="u0"), chain_hz()
    assert dense_hz(case) == pytest.approx([5, 11, hz[2], 21, *hz[4:]], rel=1e-12)
    assert pe.verify(case).passed


def test_the_job_s_parameters_apply_to_every_case(chain):
    job, table, output = chain
    job.write_text(job.read_text() + "[update]\ngamma = [2, 3]\n")
    run_cases(job, table, output)
    assert np.diag(pe.load(output, case="u1").update.steps[0].gamma).tolist() == [2, 3]


def test_each_bad_row_fails_alone_with_its_reason(chain, cli):
    job, table, output = chain
    rows = {
        "not a number": ["word", "five"],
        "must be positive": ["negative", -5],
        "no frequency": ["empty"],
        "needs mode_1_hz": ["half", "", 6],
        "not above its resonance": ["low", 5, 4],
        "no electrodes": ["dry", 5, 6],
        "no mode 99": ["high", 5, "", 700],
        "needs a name": ["", 5],
        "row 11 has the same name": ["twin", 5],
        "row 10 has the same name": ["twin", 6],
        "": ["good", 5, "n/a", "-"],
    }
    header = ["case", "mode_1_hz", "mode_1_antiresonance_hz", "mode_99_hz"]
    result = cli("batch", job, "--cases", write_table(table, header, *rows.values()), "-o", output)
    assert result.status == 1 and "word failed" in result.out
    assert statuses(output) == ["failed"] * 10 + ["done"]
    for reason, row in zip(rows, summary_rows(output), strict=True):
        assert reason in row["reason"]
    with pytest.raises(pe.InputError, match=r"failed: .*not a number"):
        pe.load(output, case="word")


def test_a_table_of_bad_rows_only_still_gets_a_summary(chain):
    job, table, output = chain
    run_cases(job, write_table(table, ["case", "mode_9_hz"], ["a", 5], ["b", "x"]), output)
    assert statuses(output) == ["failed", "failed"]


def test_a_rerun_skips_what_is_finished_and_solves_nothing(chain, monkeypatch):
    job, table, output = chain
    run_cases(*chain)
    first = (output / "summary.csv").read_bytes()
    monkeypatch.setattr("piezoembed.solve.ModalSolver.find", None)
    job.write_text("# a remark is no change\n" + job.read_text())
    assert skipped(run_cases(*chain)) == [True] * 3
    assert (output / "summary.csv").read_bytes() == first
    table.write_text(chain_table(table, 4).read_text().replace("5.001", "5.5"))
    assert skipped(run_cases(*chain)) == [True, False, True, False]
    assert dense_hz(pe.load(output, case="u1"))[0] == pytest.approx(5.5)


def test_a_row_that_turns_bad_no_longer_loads_its_old_result(chain):
    _, table, output = chain
    run_cases(*chain)
    table.write_text(table.read_text().replace("5.001", "?"))
    run_cases(*chain)
    with pytest.raises(pe.InputError, match="failed"):
        pe.load(output, case="u1")


def test_a_changed_model_redoes_every_case_and_keeps_one_base(chain, tmp_path):
    _, table, output = chain
    run_cases(*chain)
    chain_job(tmp_path, size=9)
    chain_table(table, 2)
    assert skipped(run_cases(*chain)) == [False] * 2
    assert dense_hz(pe.load(output, case="u0"))[2:] == pytest.approx(chain_hz(9)[2:])
    assert len(list(output.glob("*.h5"))) == 1
    with pytest.raises(pe.InputError, match="no case 'u2'"):
        pe.load(output, case="u2")


def test_a_table_with_other_modes_leaves_earlier_cases_loadable(chain):
    job, table, output = chain
    run_cases(*chain)
    run_cases(job, write_table(table, ["case", "mode_3_hz"], ["new", 16]), output)
    assert dense_hz(pe.load(output, case="new"))[2] == pytest.approx(16)
    assert dense_hz(pe.load(output, case="u0"))[0] == pytest.approx(5)


def test_damage_is_reported_and_a_rerun_repairs_it(chain):
    output = chain[2]
    run_cases(*chain)
    with closing(sqlite3.connect(output / "cases.sqlite")) as database, database:
        database.execute("UPDATE cases SET record = substr(record, 1, 99) WHERE name = 'u1'")
    with pytest.raises(pe.InputError, match="damaged"):
        pe.load(output, case="u1")
    assert skipped(run_cases(*chain)) == [True, False, True]
    next(output.glob("*.h5")).write_bytes(b"lost")
    with pytest.raises(pe.InputError, match="damaged"):
        pe.load(output, case="u0")
    assert skipped(run_cases(*chain)) == [False] * 3
    assert pe.certify(pe.load(output, case="u1")).passed
    (output / "cases.sqlite").write_bytes(b"not a database" * 99)
    with pytest.raises(pe.InputError, match="damaged"):
        run_cases(*chain)


def test_cases_saved_in_format_version_1_load(tmp_path):
    folder = shutil.copytree(SAVED, tmp_path / "saved")
    case = pe.load(folder, case="u1")
    assert dense_hz(case) == pytest.approx([5.001, 11.001, *chain_hz()[2:]], rel=1e-12)
    assert pe.certify(case).passed
    with closing(sqlite3.connect(folder / "cases.sqlite")) as database:
        database.execute("PRAGMA user_version = 4")
    with pytest.raises(pe.InputError, match="upgrade"):
        pe.load(folder, case="u1")


def test_names_stay_text_and_never_become_paths(chain, tmp_path):
    _, table, output = chain
    guarded = [
        "=1+1",
        "+x",
        "-x",
        "@x",
        "'x",
        "007",
        "1e5",
        "3-4",
        "1.10",
        "MAR1",
        "TRUE",
        "1" * 16,
    ]
    plain = ["../escape", str(tmp_path / "escape"), "..", "CON", "a,b", 'say "a"', "Prüfling", "7"]
    write_table(table, ["case", "mode_1_hz"], *([name, 5] for name in guarded + plain))
    before = set(tmp_path.iterdir())
    assert not run_cases(*chain).failed
    assert [row["case"] for row in summary_rows(output)] == ["'" + x for x in guarded] + plain
    assert set(tmp_path.iterdir()) - before == {output} and len(list(output.iterdir())) <= 5
    assert all(pe.load(output, case=name).update for name in [*guarded, *plain, "'007"])


def test_the_summary_cannot_overwrite_the_table(chain, tmp_path):
    table = chain_table(tmp_path / "summary.csv", 2)
    with pytest.raises(pe.InputError, match="rename the table"):
        run_cases(chain[0], table, tmp_path)
