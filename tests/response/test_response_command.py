import csv

import numpy as np
import pytest
from PIL import Image
from response.response_cases import ANTIRESONANCES, RESONANCES, small_plate, updated_cube

import piezoembed as pe
from piezoembed.response import admittance, frequency_response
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
    assert np.asarray(Image.open(tmp_path / "response.png").convert("L")).std() > 10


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
        ("--read tpo", "did you mean 'top'"),
    ],
)
def test_bad_options_write_nothing(cli, plate, tmp_path, options, message):
    outcome = cli("response", plate, "-o", tmp_path / "out", *options.split())
    assert outcome.status == 2 and message in outcome.err
    assert not (tmp_path / "out").exists()
