"""A question never overwrites the model that it is put to."""

import os
from pathlib import Path

import numpy as np
import pytest
from devices import branches, write_sweep
from small_models import chain

import piezoembed as pe

QUESTIONS = {
    "response --hz 1e4 2e4 --points 3": "admittance.csv",
    "export --format vtu": "modes.vtu",
    "export --format uff": "potentials.uff",
    "export --format mtx": "mass.mtx",
    "export --format npz --interface x=4": "superelement.npz",
    "fields --mode 1": "fields.vtu",
}


@pytest.fixture(scope="module")
def run():
    model = pe.gallery.plate(4, 2, 2)
    hz = pe.solve_modes(model, 1).hz[0]
    return pe.update(model, [pe.MeasuredMode(0, 1.02 * hz)], rank_causes=False)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.skipif(os.name != "posix", reason="needs links")
@pytest.mark.parametrize(
    ("question", "link"),
    [
        pytest.param(question, link, marks=[pytest.mark.slow] * (question != "export --format mtx"))
        for question in QUESTIONS
        for link in ["none", "symbolic", "hard", "to the output"]
    ],
)
def test_a_model_under_the_name_of_an_output_stays(cli, run, tmp_path, question, link):
    source, output = tmp_path / "model.h5", tmp_path / "out" / QUESTIONS[question]
    output.parent.mkdir()
    if link in ("symbolic", "hard"):
        pe.save(run.updated, source)
        (output.symlink_to if link == "symbolic" else output.hardlink_to)(source)
    else:
        pe.save(run.updated, output)
        source.symlink_to(output)
    before, (command, *options) = contents(tmp_path), question.split()
    result = cli(command, output if link == "none" else source, "-o", output.parent, *options)
    assert result.status == 2 and str(output) in result.err
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_no_writer_of_one_file_replaces_a_saved_model(cli, run, tmp_path):
    hz = np.linspace(800, 1500, 200)
    sweep = write_sweep(tmp_path / "sweep.csv", hz, branches(hz, (1000, 0.1, 50)))
    system = pe.state_space(run.updated, "top", "top")
    writers = {
        "a.h5": lambda path: pe.report(run, path),
        "b.mat": lambda path: pe.save_state_space(system, path),
    }
    for name in (*writers, "c.h5"):
        pe.save(run.updated, tmp_path / name)
    before = contents(tmp_path)
    for name, write in writers.items():
        with pytest.raises(pe.InputError, match="this is a saved model"):
            write(tmp_path / name)
    assert cli("info", sweep, "--spice", tmp_path / "c.h5").status == 2
    assert contents(tmp_path) == before
    pe.save(run.model, tmp_path / "a.h5")
    assert pe.load(tmp_path / "a.h5").update is None


def test_an_export_spares_the_matrices_that_it_reads(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pe.export(pe.Model(chain(4), chain(4) @ chain(4)), ".", "mtx")
    job = '[matrices]\nmass = "mass.mtx"\nstiffness = "stiffness.mtx"\n'
    Path("job.toml").write_text(f"{job}[[target]]\nmode = 1\nhz = 0.1\n")
    before = contents(tmp_path)
    for source in (["job.toml"], ["--mass", "mass.mtx", "--stiffness", "stiffness.mtx"]):
        result = cli("export", *source, "--format", "mtx", "-o", tmp_path)
        assert result.status == 2 and "the model is read from this file" in result.err
    assert contents(tmp_path) == before
