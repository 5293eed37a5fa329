import csv

import numpy as np
import pytest
from matplotlib.image import imread
from response_cases import ANTIRESONANCES, RESONANCES, small_plate, updated_cube

import piezoembed as pe
from piezoembed.model.losses import Losses
from piezoembed.response import (
    BaseAcceleration,
    Face,
    Output,
    Pressure,
    Shunt,
    admittance,
    best_shunt,
    frequency_response,
    sweep_load,
)
from piezoembed.response.modal import ModalSum


@pytest.fixture
def plate(tmp_path):
    pe.save(small_plate(), tmp_path / "plate.h5")
    return tmp_path / "plate.h5"


def test_the_written_admittance_reads_back_as_a_measured_curve(cli, tmp_path):
    pe.save(updated_cube(), tmp_path / "model.h5")
    options = "--damping", 0.002, "--check", 4, "--state-space", "--json"
    facts = cli("response", tmp_path / "model.h5", "-o", tmp_path, *options).json
    assert facts["passed"] and facts["check_error"] < 1e-4
    curve = pe.read_curve(tmp_path / "admittance.csv")
    expected = admittance(updated_cube(), curve.hz, damping=0.002, modes=12)
    assert len(curve.hz) == 2000 and curve.admittance == pytest.approx(expected, abs=0)
    pairs = pe.pick_resonances(curve)
    assert [pair.resonance_hz for pair in pairs[:2]] == pytest.approx(RESONANCES, rel=1e-4)
    assert [pair.antiresonance_hz for pair in pairs[:2]] == pytest.approx(ANTIRESONANCES, rel=1e-4)
    assert np.load(tmp_path / "state_space.npz")["A"].shape == (facts["states"],) * 2
    assert imread(tmp_path / "response.png")[..., :3].std() > 0.04


def test_ports_are_named_by_label_or_position(cli, plate, tmp_path):
    label = int(small_plate().geometry.labels[-1])
    ports = "--drive", f"{label}:-z", "--read", "6,0,2:1,0,1", "--read", "top"
    band = "--hz", 1e3, 1e5, "--points", 5, "--log", "--exact"
    assert cli("response", plate, "-o", tmp_path, *ports, *band).status == 0
    header, *rows = csv.reader((tmp_path / "response.csv").read_text().splitlines())
    assert header[3] == f"Re charge top / force {label}:-z (C/N)"
    table, outputs = np.array(rows, float), [pe.Sensor([6, 0, 2], [1, 0, 1]), "top"]
    assert table[:, 0] == pytest.approx(np.geomspace(1e3, 1e5, 5))
    expected = frequency_response(small_plate(), table[:, 0], pe.Sensor(label, "-z"), outputs)
    assert table[:, 1::2] == pytest.approx(expected.values[:, :, 0].real, rel=1e-4, abs=0)
    assert not (tmp_path / "admittance.csv").exists()


def read_table(path):
    header, *rows = csv.reader(path.read_text("utf-8").splitlines())
    return header, np.array(rows, float)


def test_loads_shunts_and_quantities_are_those_of_the_library(cli, plate, tmp_path):
    options = (
        "--drive base:x --drive x=6,z=0..1:-x --drive top:pressure --drive top --read top "
        "--read absolute-acceleration@6,0,2:x --read power@top --shunt top:R=35k,l=2m,parallel "
        "--hz 1e4 2e5 --points 7 --damping 0.01 --check 2 --state-space --json"
    )
    outcome = cli("response", plate, "-o", tmp_path, *options.split())
    assert outcome.json["passed"] and "neither power" in outcome.err
    header, table = read_table(tmp_path / "response.csv")
    assert header[17] == "Mean power top / base acceleration x squared (W/(m/s^2)^2)"
    inputs = [BaseAcceleration("x"), Face({"x": 6, "z": [0, 1]}, "-x"), Pressure({"z": 2}), "top"]
    outputs = ["top", Output("acceleration", pe.Sensor([6, 0, 2], "x"), absolute=True)]
    options = {"shunts": {"top": Shunt(35e3, 2e-3, parallel=True)}, "damping": 0.01}
    expected = frequency_response(
        pe.load(plate), table[:, 0], inputs, [*outputs, Output("power", "top")], **options
    ).values.reshape(7, -1)
    np.testing.assert_allclose(table[:, 1:17:2] + 1j * table[:, 2:17:2], expected[:, :8], rtol=1e-3)
    np.testing.assert_allclose(table[:, 17:21], expected[:, 8:].real, rtol=1e-3)
    saved = np.load(tmp_path / "state_space.npz")
    assert list(saved["outputs"]) == ["voltage top", "absolute acceleration 6,0,2:x", "charge top"]


def test_the_sweep_takes_the_best_load_or_the_tuned_shunt(cli, tmp_path):
    model = small_plate().with_losses(Losses(q=30, tan_delta={"top": 0.02}))
    pe.save(model, saved := tmp_path / "lossy.h5")
    band = "--hz", 1e5, 1.6e5, "--points", 61
    command = "response", saved, "-o", tmp_path, "--drive", "x=6:x", *band
    facts = cli(*command, "--sweep-load", "top", "1k", "1M", "--json").json
    table = read_table(tmp_path / "load_sweep.csv")[1]
    swept = sweep_load(model, np.linspace(1e5, 1.6e5, 61), Face({"x": 6}, "x"), "top", table[:, 0])
    np.testing.assert_allclose(table[:, 2], swept.power.max(axis=1), rtol=1e-4)
    assert facts["shunts"]["top"]["resistance"] == swept.best_resistance
    assert read_table(tmp_path / "response.csv")[1][:, -1].max() == facts["best_load"]["power"]
    assert imread(tmp_path / "load_sweep.png")[..., :3].std() > 0.04

    mode = int(pe.coupling_factors(model, pe.solve_modes(model, 6)).argmax())
    printed = cli(*command, "--tune", "top", mode + 1, "series").out
    assert str(best_shunt(model, mode).shunt) in printed and "Q 30, tan δ 0.02 on top" in printed


def test_warnings_go_with_the_result_and_fail_a_strict_run(cli, plate, tmp_path):
    held = "response", plate, "-o", tmp_path, "--read", "0,0,0:z", "--points", 3
    assert "warning (port): 0,0,0:z is held" in (outcome := cli(*held)).out and not outcome.status
    outcome = cli(*held, "--strict", "--json")
    own = outcome.json["warnings"][len(pe.load(plate).warnings) :]
    assert outcome.status == 1 and [one["kind"] for one in own] == ["port"]


def test_a_name_stays_text_in_the_tables(cli, tmp_path):
    dofs = pe.DofMap(np.array([1, 0]), np.array([1, 9]), ("a;=1+1",))
    pe.save(pe.Model(np.diag([1.0, 0]), np.array([[4, 1], [1, -1.0]]), dofs), tmp_path / "m.h5")
    assert not cli("response", tmp_path / "m.h5", "-o", tmp_path, "--points", 3).status
    files = pe.export(pe.load(tmp_path / "m.h5"), tmp_path, "mtx")
    for name in ("response.csv", "dofs.csv"):
        text = (tmp_path / name).read_text("utf-8")
        assert "a;'=1+1" in text and ";=" not in text
    assert pe.load_matrices(*files).dofs.electrodes == ("a;=1+1",)


def test_the_check_fails_on_a_wrong_sweep(cli, plate, tmp_path, monkeypatch):
    right = ModalSum.__call__
    monkeypatch.setattr(ModalSum, "__call__", lambda *arguments: 1.01 * right(*arguments))
    outcome = cli("response", plate, "-o", tmp_path, "--check", 2, "--points", 20)
    assert outcome.status == 1 and "FAILED" in outcome.out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--hz 5 1", "lower frequency"),
        ("--hz nan 1", "lower frequency"),
        ("--hz 0 5 --log", "cannot start at 0"),
        ("--points 0", "--points must be"),
        ("--exact", "needs --hz"),
        ("--damping 5", "ratio from 0 to 1"),
        ("--drive 12", "needs a direction"),
        ("--drive a:z", "is no port"),
        ("--drive 12:w", "unknown direction"),
        ("--drive 9999:z", "no node"),
        ("--drive 12:potential", "not driven"),
        ("--read speed@12:z", "unknown quantity"),
        ("--drive base:z", "name one with --read"),
        ("--drive x=6", "needs a direction"),
        ("--drive x=6,x=5:z", "is no port"),
        ("--drive q=6:z", "unknown key"),
        ("--shunt top", "each part once"),
        ("--shunt top:R=4,7k", "decimal points"),
        ("--shunt top:R=1,R=2", "each part once"),
        ("--shunt top:R=-1", "no positive number"),
        ("--shunt top:R=1 --shunt top:L=1", "twice"),
        ("--shunt tpo:R=1", "did you mean 'top'"),
        ("--sweep-load top 1M 1k", "lower resistance"),
        ("--tune top 0 series", "from 1"),
        ("--tune top 1 series --shunt top:R=1", "drop its --shunt"),
        ("--read tpo", "did you mean 'top'"),
        ("--nominal", "needs a job"),
    ],
)
def test_bad_options_write_nothing(cli, plate, tmp_path, options, message):
    outcome = cli("response", plate, "-o", tmp_path / "out", *options.split())
    assert outcome.status == 2 and message in outcome.err
    assert not (tmp_path / "out").exists()
