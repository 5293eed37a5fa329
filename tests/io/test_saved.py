import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import dense, dense_modes
from small_models import plate

import piezoembed as pe
from piezoembed.io import saved

VERSION_1 = Path(__file__).parents[1] / "data" / "model-v1.h5"


@pytest.fixture
def updated():
    model = plate().with_electrodes(top="grounded")
    return pe.embed(model, pe.solve_modes(model, 2), hz=[19e3, 25e3], gamma=[1.1, 0.9])


def assert_same(first, second):
    assert first.fingerprint == second.fingerprint and first.states == second.states
    assert pe.certify(first).to_dict() == pe.certify(second).to_dict()


def test_a_saved_model_comes_back_whole(updated, tmp_path):
    pe.save(updated, tmp_path / "any name")
    loaded = pe.load(tmp_path / "any name")
    assert_same(loaded, updated)
    assert_array_equal(
        *(dense(one.with_electrodes(top="floating"))[1] for one in (loaded, updated))
    )
    assert_array_equal(*(one.nodal_values(one.update.shapes) for one in (loaded, updated)))
    assert_array_equal(loaded.dofs.nodes, updated.dofs.nodes)


def test_a_model_with_complex_targets_and_no_mesh(tmp_path):
    model, modes = pe.gallery.paper_system()
    updated = pe.embed(model, modes[:6], eigenvalues=pe.gallery.PAPER_TARGETS[2])
    pe.save(updated, tmp_path / "model.h5")
    assert_same(pe.load(tmp_path / "model.h5"), updated)


def test_format_version_3_opens():
    model = pe.load(VERSION_1.with_name("model-v3.h5"))
    mode = pe.solve_modes(model, 1, near_hz=128e3)
    assert_allclose([mode.hz, pe.coupling_factors(model, mode, "top")], [[128e3], [0.63]], 1e-8)
    assert_allclose([one.factor for one in model.fitted], [1.0462, 0.9697], rtol=1e-4)
    assert [one.kind for one in model.warnings] == ["unchecked"] and model.losses.q.tolist() == [80]
    assert pe.certify(model).passed


def test_format_version_2_opens():
    model = pe.load(VERSION_1.with_name("model-v2.h5"))
    antiresonance = 250e3 / np.sqrt(1 - 0.3**2)
    for state, hz in (("grounded", 250e3), ("floating", antiresonance)):
        mode = pe.solve_modes(model.with_electrodes(top=state), 1, near_hz=hz)
        assert_allclose(mode.hz, hz, rtol=1e-10)
    assert_allclose(pe.capacitance(model, "top"), 40e-12, rtol=1e-9)
    losses = model.losses
    assert (losses.q, losses.tan_delta, losses.coupling["top"]) == (80, {"top": 0.02}, 0.01)
    assert pe.certify(model).passed


def test_version_1_gets_its_bound_on_the_eigenvalue_itself():
    model = pe.load(VERSION_1)
    step, lowest = model.update.steps[-1], dense_modes(model.before_steps(1))[0][0]
    certificate = pe.certify(model)
    assert_allclose(certificate.step.residuals.lowest, lowest, rtol=1e-9)
    assert certificate.spillover_bound >= step.spillover_bound * (1 + step.residuals.tau / lowest)


def test_format_version_1_opens():
    model = pe.load(VERSION_1)
    assert model.states == {"bottom": "grounded", "top": "grounded"}
    assert_allclose(pe.solve_modes(model, 1).hz, 70e3, rtol=1e-10)
    assert pe.certify(model).passed and pe.verify(model).passed
    assert model.geometry.unit == "mm" and len(model.update.steps) == 2


@pytest.mark.slow
def test_damage_anywhere_is_refused_or_harmless(updated, tmp_path):
    path = tmp_path / "model.h5"
    pe.save(updated, path)
    whole, refused = path.read_bytes(), 0
    places = np.random.default_rng(0).integers(0, len(whole), 40)
    for place in [*places, *range(0, 6000, 97)]:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x41]) + whole[place + 1 :])
        try:
            assert_same(pe.load(path), updated)
        except pe.InputError:
            refused += 1
    assert refused > 40


@pytest.mark.parametrize("fraction", [0.0, 0.001, 0.5, 0.999])
def test_a_cut_off_file_gets_exit_2(updated, tmp_path, cli, fraction):
    path = tmp_path / "model.h5"
    pe.save(updated, path)
    os.truncate(path, int(fraction * path.stat().st_size))
    result = cli("verify", path)
    assert result.status == 2 and ("damaged or cut off" if fraction else "is empty") in result.err


def test_edited_newer_and_foreign_files_are_named(updated, tmp_path):
    path = tmp_path / "model.h5"
    pe.save(updated, path)
    with h5py.File(path, "r+") as file:
        file["update/basis"][3, 0] += 1e-9
    with pytest.raises(pe.InputError, match="checksum of update/basis"):
        pe.load(path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 4
    with pytest.raises(pe.InputError, match="upgrade"):
        pe.load(path)
    h5py.File(path, "w").close()
    with pytest.raises(pe.InputError, match="not a piezoembed model"):
        pe.load(path)


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(28, "full")])
def test_an_interrupted_save_leaves_the_old_file(updated, tmp_path, monkeypatch, error):
    pe.save(updated, tmp_path / "model.h5")

    def fail(model, path):
        path.write_bytes(b"half")
        raise error

    monkeypatch.setattr(saved, "write_model", fail)
    with pytest.raises((KeyboardInterrupt, pe.PiezoEmbedError)):
        pe.save(plate(), tmp_path / "model.h5")
    assert [path.name for path in tmp_path.iterdir()] == ["model.h5"]
    assert_same(pe.load(tmp_path / "model.h5"), updated)


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
@pytest.mark.parametrize("limit", [100, 20_000, 200_000])
@pytest.mark.slow
def test_a_full_disk_gives_an_error_and_no_crash(tmp_path, limit):
    program = f"""
import resource, piezoembed as pe
model = pe.gallery.plate(8, 3, 2)
resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))
try:
    pe.save(model, "model.h5")
except pe.PiezoEmbedError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0 and b"cannot be written" in done.stdout
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("check", [pe.certify, pe.verify])
@pytest.mark.parametrize("version", [1, 2])
def test_a_failed_check_of_version_1_names_the_remedy(check, version, caplog):
    model = pe.load(VERSION_1.with_name(f"model-v{version}.h5"))
    assert check(model).passed
    *earlier, last = model.update.steps
    missed = replace(last, targets=last.targets * (1 + 1e-8))
    assert not check(model.with_update(replace(model.update, steps=(*earlier, missed)))).passed
    assert ("run its job again" in caplog.text) == (version == 1)
