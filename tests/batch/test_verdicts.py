"""A batch finds the units that differ, says why, and reports on the line."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from batch_helpers import chain_hz, chain_job, summary_rows, write_table
from devices import branches, modal_job, write_sweep, written

import piezoembed as pe
from piezoembed.batch import verdicts
from piezoembed.batch.spread import spreads_of

HEADINGS = ["case", "mode_1_hz", "mode_2_hz", "mode_3_hz"]


def line(path, count=40, seed=0, level=1.0, names=None, **odd):
    """A table of units whose modes scatter by 0.3%. `odd` has factors for some of them."""
    random, rows = np.random.default_rng(seed), []
    for place in range(count):
        scatter = 1 + 0.002 * random.standard_normal() + 0.002 * random.standard_normal(3)
        hz = level * chain_hz()[:3] * scatter * odd.get(f"u{place}", 1.0)
        rows.append([(names or {}).get(place, f"u{place}"), *hz.round(5)])
    return write_table(path, HEADINGS, *rows)


def messages(batch, kind="outlier"):
    return {one.name: x.message for one in batch.warned for x in one.warnings if x.kind == kind}


def page_text(batch):
    return batch.report.read_text("utf-8")


@pytest.fixture
def job(tmp_path):
    return chain_job(tmp_path / "job")


def test_bad_units_are_named_with_their_causes(job, tmp_path, cli):
    second, third = chain_hz()[1:3]
    odd = {
        "u3": 0.97,
        "u9": np.array([1, third / second, second / third]),
        "u20": np.array([1, 1.05, 1]),
        "u31": np.array([1e-3, 1, 1]),
    }
    table = line(tmp_path / "units.csv", **odd)
    batch = pe.run_cases(job, table, tmp_path / "out")
    said = messages(batch)
    assert list(said) == ["u3", "u9", "u20"] == [one.name for one in batch.flagged]
    assert "another dimension" in said["u3"] and "below" in said["u3"]
    assert "a swap of the values of modes 2 and 3" in said["u9"]
    assert said["u20"].startswith("mode_2_hz is") and "mistyped" in said["u20"]
    assert float(re.search(r"([\d.]+) standard", said["u20"])[1]) == pytest.approx(17, rel=0.3)
    assert "kHz" in batch.failed[0].reason
    given = {row["case"]: row["verdict"] for row in summary_rows(tmp_path / "out")}
    assert [given[x] for x in ("u0", "u3", "u31")] == ["pass", "outlier", "fail"]
    page = page_text(batch)
    assert "36 of 40 pass" in page and page.index("u31") < page.index("u9") < page.index("u3<")
    assert "36 of 40 pass" in batch._repr_html_()


@pytest.mark.parametrize(("count", "columns"), [(12, 20), (50, 4), (50, 20), (300, 80)])
def test_false_alarms_stay_rare_and_faults_are_found(count, columns):
    random, alarms, found, lines = np.random.default_rng(count), 0, 0, 3000 // count
    bad = count // 10 if count >= 50 else 0
    for _ in range(lines):
        scores = random.standard_normal((count, columns))
        scores[:bad, 0] = 5
        values = {f"mode_{n}_hz": np.exp(0.01 * one) for n, one in enumerate(scores.T)}
        spreads = spreads_of(values).items()
        is_out = np.any([abs(one.scores(values[x])) > one.limit for x, one in spreads], axis=0)
        alarms, found = alarms + is_out[bad:].sum(), found + is_out[:bad].sum()
    assert alarms <= 0.01 * lines * (count - bad) and found >= 0.95 * lines * bad


def test_an_instrument_that_shows_few_digits_raises_no_alarm():
    values = np.repeat([1000.0, 1002.5, 997.5, 1050.0], [41, 4, 4, 1])
    [spread] = spreads_of({"mode_1_hz": values}).values()
    assert np.flatnonzero(abs(spread.scores(values)) > spread.limit).tolist() == [49]


def test_too_few_units_are_not_judged_and_that_is_said(job, tmp_path, cli):
    table = line(tmp_path / "units.csv", 6, u2=0.97)
    result = cli("batch", job, "--cases", table, "-o", tmp_path / "out", "--strict")
    assert result.status == 0 and "takes 10 finished ones" in result.out
    assert {row["verdict"] for row in summary_rows(tmp_path / "out")} == {""}


def test_what_all_units_share_is_said_once(job, tmp_path, cli):
    table = line(tmp_path / "units.csv", 20, level=1.12, u5=np.array([1.5, 1, 1]))
    result = cli("batch", job, "--cases", table, "-o", tmp_path / "out", "--strict", "--json")
    assert result.status == 1 and result.json["flagged"] == ["u5"]
    shared = result.json["shared_warnings"]
    assert [one["kind"] for one in shared] == ["move"] * 3
    assert shared[0]["message"].startswith("all 19 good units have this, such as u0: mode 1 moves")
    assert [row["case"] for row in summary_rows(tmp_path / "out") if row["warnings"]] == ["u5"]
    assert [one.kind for one in pe.load(tmp_path / "out", case="u0").warnings] == ["move"] * 3


def test_limits_decide_and_changing_them_repeats_no_case(job, tmp_path, cli):
    rows = ["low", 5.4, 11], ["edge", 5.5, 11], ["high", 5.7, 11], ["blank", "", 11]
    table, text = write_table(tmp_path / "units.csv", HEADINGS[:3], *rows), job.read_text()

    def run(limits):
        job.write_text(f"{text}\n[limits]\n{limits}")
        return cli("batch", job, "--cases", table, "-o", tmp_path / "out", "--strict", "--json")

    assert run("mode_1_hz = [5.5, 5.6]").status == 1
    summary = summary_rows(tmp_path / "out")
    assert [row["verdict"] for row in summary] == ["fail", "pass", "fail", "fail"]
    assert summary[0]["warnings"] == "limit: mode_1_hz is 5.4, below its limit of 5.5"
    assert "not measured" in summary[3]["warnings"]
    wrong = run("mode_2hz = [10, inf]")
    assert wrong.status == 2 and "did you mean 'mode_2_hz'" in wrong.err
    passed = run("mode_2_hz = [10, inf]")
    assert (passed.status, passed.json["skipped"], passed.json["passed"]) == (0, 4, 4)


def test_a_resumed_batch_gives_the_verdicts_of_a_fresh_one(job, tmp_path):
    odd = {"u3": 0.97, "u25": 1.03}
    pe.run_cases(job, line(tmp_path / "units.csv", 8, **odd), tmp_path / "resumed")
    table = line(tmp_path / "units.csv", 30, **odd)
    resumed, fresh = (pe.run_cases(job, table, tmp_path / one) for one in ("resumed", "fresh"))
    assert sum(one.skipped for one in resumed.outcomes) == 8 and len(fresh.flagged) == 2
    assert summary_rows(resumed.folder) == summary_rows(fresh.folder)
    assert page_text(resumed) == page_text(fresh)


def test_a_later_batch_is_judged_against_an_earlier_one(job, tmp_path):
    monday = pe.run_cases(job, line(tmp_path / "a.csv"), tmp_path / "monday").folder
    few = pe.run_cases(job, line(tmp_path / "b.csv", 3, 1, u1=1.03), tmp_path / "b", against=monday)
    assert list(messages(few)) == ["u1"] and "40 units" in few.judged and not few.warnings
    table = line(tmp_path / "c.csv", 12, 2, level=0.98)
    assert not pe.run_cases(job, table, tmp_path / "c").flagged
    moved = pe.run_cases(job, table, tmp_path / "c", against=monday)
    assert len(moved.flagged) == 12 and "the whole batch has moved" in moved.warnings[0].message
    for earlier, cause in [("b", "only 3 finished"), ("job", "holds no cases"), ("d", "itself")]:
        with pytest.raises(pe.InputError, match=cause):
            pe.run_cases(job, table, tmp_path / "d", against=tmp_path / earlier)


@pytest.mark.parametrize("version", [1, 2])
def test_the_batch_of_an_earlier_release_can_be_the_measure(tmp_path, monkeypatch, version):
    monkeypatch.setattr(verdicts, "FEWEST", 1)
    folder = shutil.copytree(Path(__file__).with_name(f"saved-version-{version}"), tmp_path / "old")
    assert np.nanmin(verdicts.Earlier.read(folder).columns["mode_1_hz"]) > 0


def test_names_stay_text_and_a_runs_report_stays(job, tmp_path):
    name = '<script>alert("x")</script>'
    table = line(tmp_path / "units.csv", 12, names={4: name}, u4=0.9)
    pe.run_job(chain_job(tmp_path / "job", [{"mode": 1, "hz": 5.6}]), tmp_path / "out")
    before = (tmp_path / "out/report.html").read_bytes()
    batch = pe.run_cases(job, table, tmp_path / "out")
    assert "<script" not in page_text(batch) + batch._repr_html_()
    assert "&lt;script&gt;" in page_text(batch)
    assert (tmp_path / "out/report.html").read_bytes() == before


@pytest.mark.slow
def test_sweeps_show_electrical_faults(tmp_path):
    job = modal_job(tmp_path, [20e3, 45e3], {"top": [0.1, 0.05]}, measurements={"electrode": "top"})
    random, hz = np.random.default_rng(0), np.geomspace(15e3, 55e3, 400)
    (tmp_path / "sweeps").mkdir()

    def unit(name, poled=1.0, ohms=0.0, siemens=0.0, modes=2):
        f, k, q, c, d = 1 + random.standard_normal(5) * [0.001, 0.02, 0.04, 0.015, 0.05]
        peaks = [(20e3 * f, 0.1 * k * poled, 80 * q), (45e3 * f, 0.05 * k * poled, 90 * q)]
        own = branches(hz, *peaks[:modes], farads=1e-9 * c, tan_delta=0.01 * d) + siemens
        write_sweep(tmp_path / f"sweeps/{name}.csv", hz, 1 / (1 / own + ohms))

    for number in range(20):
        unit(f"good-{number}")
    unit("depoled", poled=0.7)
    unit("solder joint", ohms=300)
    unit("leak", siemens=3e-6)
    unit("lacks", modes=1)
    batch = pe.run_cases(job, tmp_path / "sweeps", tmp_path / "out")
    said = messages(batch)
    assert said.keys() == {"depoled", "solder joint", "leak", "lacks"}
    assert all(name in message for name, message in said.items())
    row = next(row for row in summary_rows(batch.folder) if row["case"] == "solder joint")
    assert float(row["lead_ohms"]) == pytest.approx(300, rel=0.05)
    assert float(row["mode_1_ohms"]) == pytest.approx(995, rel=0.15)
    assert float(row["tan_delta"]) == pytest.approx(0.01, rel=0.2)
    assert page_text(batch).count('aria-label="The sweep of') == 4


@pytest.mark.slow
def test_jobs_have_their_frequencies_and_their_own_limits(tmp_path):
    jobs = [chain_job(tmp_path / name, [{"mode": 1, "hz": 5.6}]) for name in "ab"]
    jobs[1].write_text(jobs[1].read_text() + "\n[limits]\nmode_1_hz = [5, 5.5]\n")
    batch = pe.run_jobs(jobs, tmp_path / "out")
    rows = [(row["mode_1_hz"], row["verdict"]) for row in summary_rows(batch.folder)]
    assert rows == [("5.6", ""), ("5.6", "fail")] and "above its limit" in page_text(batch)


def test_a_job_that_no_case_could_meet_is_refused(tmp_path):
    hz = np.geomspace(15e3, 25e3, 100)
    (tmp_path / "sweeps").mkdir()
    write_sweep(tmp_path / "sweeps/a.csv", hz, branches(hz, (20e3, 0.1, 50)))
    job = modal_job(tmp_path, [20e3], {"top": [0.1]}, measurements={"check": "sweeps/a.csv"})
    with pytest.raises(pe.InputError, match="remove check"):
        pe.run_cases(written(job), tmp_path / "sweeps", tmp_path / "out")
