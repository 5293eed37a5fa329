"""A factor that does not fit in memory is kept on disk, and still counts."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from functools import cache
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracles import dense_hz
from slender import hermite
from small_models import chain

import piezoembed as pe
from piezoembed.solve import ModalSolver, ShiftInvert
from piezoembed.solve.backends import choice, disk, pardiso
from piezoembed.solve.backends.disk import PardisoOnDisk

pytestmark = pytest.mark.skipif(not pardiso.library(), reason="MKL is not installed")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


@cache
def plate():
    return pe.gallery.plate(10, 3, 2)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """The only folder for factors. Nothing may stay there, or in the working folder."""
    (folder := tmp_path / "scratch é").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr(disk, "_LARGE_TEMPORARY", folder)
    monkeypatch.setattr(disk, "_IN_MEMORY", ("the test's memory",))
    monkeypatch.chdir(tmp_path)
    yield folder
    assert not list(folder.iterdir()) and not list(tmp_path.glob("*.bin"))


@pytest.fixture
def short_of_memory(monkeypatch):
    """No factor fits in memory, whatever the size of the model."""
    monkeypatch.setattr(choice, "_SMALL", 0)
    monkeypatch.setattr(pardiso.Pardiso, "predicted_bytes", lambda _: 10**15)


def open_factors():
    links = (os.path.realpath(entry.path) for entry in os.scandir("/proc/self/fd"))
    return [link for link in links if "mkl_pardiso" in link]


@pytest.mark.parametrize("backend", ["auto", "pardiso"])
@pytest.mark.parametrize("single", [False, True])
def test_the_modes_are_found_and_counted(short_of_memory, monkeypatch, caplog, backend, single):
    monkeypatch.setattr("piezoembed.solve.routes.SINGLE_FROM", 0 if single else 10**9)
    with ModalSolver(plate(), backend, lowest=8) as solver:
        solver.find(8)
        modes = solver.confirm()
        assert solver.operator.factorization.is_on_disk and solver.operator.is_single == single
    assert modes.complete and not modes.warnings and "kept on disk" in caplog.text
    assert_allclose(modes.hz, dense_hz(plate())[:8], rtol=1e-9)


def test_an_update_is_certified_and_verified(short_of_memory):
    modes = pe.solve_modes(plate(), 3)
    updated = pe.embed(plate(), modes[1], hz=1.02 * modes.hz[1])
    result = pe.verify(updated)
    assert pe.certify(updated).passed and result.passed and result.complete


def test_multipliers_are_counted(short_of_memory):
    tie = sp.csr_array(([1.0, -1.0], ([0, 0], [10, 70])), shape=(1, 100))
    model = pe.Model(
        sp.diags_array([1.0] * 100 + [0.0]), sp.block_array([[chain(100), tie.T], [tie, None]])
    )
    free = np.linalg.svd(tie.toarray())[2][1:]
    modes = pe.solve_modes(model, 5)
    assert modes.complete
    assert_allclose(modes.eigenvalues, np.linalg.eigvalsh(free @ chain(100) @ free.T)[:5], 1e-9)


def test_a_model_that_needs_double_precision_goes_to_disk_for_it(monkeypatch):
    monkeypatch.setattr(choice, "_SMALL", 0)
    monkeypatch.setattr(
        pardiso.Pardiso, "predicted_bytes", lambda one: 10**15 * (not one.is_single)
    )
    operator = ShiftInvert(pe.Model(*hermite(300)), "pardiso", single=True)
    operator.use_double()
    assert operator.is_single and not operator.factorization.is_on_disk
    single = operator.factorization
    double = choice.in_double(operator.pencil, "pardiso", single, required=True)
    assert double.is_on_disk and not double.is_single and double.factor(-1.0, careful=False) == 0
    double.close()


@on_linux
def test_each_factor_takes_the_place_of_the_last_and_has_no_name(scratch, monkeypatch):
    monkeypatch.setenv("MKL_PARDISO_OOC_MAX_CORE_SIZE", "0")
    operator, hz = ShiftInvert(plate(), lambda one: PardisoOnDisk(one, False)), dense_hz(plate())
    for count in (2, 30, 7):
        operator.move_to((2 * np.pi * hz[count - 1 : count + 1].mean()) ** 2)
        assert operator.modes_below == count and not list(scratch.iterdir())
        (file,) = open_factors()
        assert file.startswith(str(scratch)) and file.endswith("(deleted)")
    operator.close()
    assert not open_factors() and os.environ["MKL_PARDISO_OOC_MAX_CORE_SIZE"] == "0"


@on_linux
def test_a_block_of_columns_takes_two_passes_over_the_factor():
    operator = ShiftInvert(plate(), lambda one: PardisoOnDisk(one, False))
    operator.move_to(-1.0)
    (file,) = operator.factorization._descriptors
    size = os.fstat(file).st_size - 2**17  # less the probe of the disk's room
    before = psutil.Process().io_counters().read_chars
    operator.factorization.solve(np.ones((plate().size, 16)))
    read = psutil.Process().io_counters().read_chars - before
    operator.close()
    assert size < read < 2.9 * size


@pytest.mark.parametrize("single", [False, True])
def test_solves_hold_with_pivots_of_two_rows(single):
    pencil = ShiftInvert(plate(), "pardiso").pencil
    factor, shift = PardisoOnDisk(pencil, single), 0.3 * pencil.scale
    assert (
        factor.factor(shift, False) == (np.linalg.eigvalsh(pencil.full(shift).toarray()) < 0).sum()
    )
    assert factor._inverse_pivots.nnz > pencil.size
    loads = np.random.default_rng(0).standard_normal((pencil.size, 3))
    solution = factor.solve(loads)
    factor.close()
    residual = np.linalg.norm(pencil.multiply(shift, solution) - loads)
    assert residual < 1e3 * np.finfo(factor.precision).eps * np.linalg.norm(solution)


@pytest.mark.parametrize("fault", ["GB free", "is itself in memory", "pardiso_ooc.cfg"])
def test_without_a_disk_multigrid_takes_over(short_of_memory, scratch, monkeypatch, caplog, fault):
    if fault == "GB free":
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    elif fault == "is itself in memory":
        mounts = {"/": "ext4", str(scratch.parent): "the test's memory", f"{scratch}2": "ext4"}
        listed = [SimpleNamespace(mountpoint=at, fstype=kind) for at, kind in mounts.items()]
        monkeypatch.setattr(psutil, "disk_partitions", lambda _: listed)
    else:
        (scratch.parent / fault).write_text("MKL_PARDISO_OOC_MAX_CORE_SIZE = 1")
    assert ModalSolver(plate()).operator.factorization.name == "amg" and fault in caplog.text
    with pytest.raises(pe.SolveError, match=fault):
        ModalSolver(plate(), "pardiso")


CHILD = """
import logging, os, resource, signal, sys
import piezoembed as pe
from piezoembed.solve import ShiftInvert
from piezoembed.solve.backends import disk
disk._IN_MEMORY, disk._PROGRESS_SECONDS = (), 0.001
operator = ShiftInvert(pe.gallery.plate(30, 12, 5), lambda one: disk.PardisoOnDisk(one, False))
if sys.argv[1] == "full":
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6))
else:
    disk.log.setLevel(logging.INFO)
    disk.log.addFilter(lambda _: os.kill(os.getpid(), signal.SIGKILL))
operator.move_to(1e9)
"""


@on_linux
@pytest.mark.slow
@pytest.mark.parametrize("fault", ["full", "kill"])
def test_a_full_disk_or_a_kill_while_factoring_leaves_nothing(scratch, fault):
    command, environment = (
        [sys.executable, "-c", CHILD, fault],
        os.environ | {"TMPDIR": str(scratch)},
    )
    child = subprocess.run(command, env=environment, capture_output=True, text=True)
    if fault == "kill":
        assert child.returncode == -signal.SIGKILL
    else:
        assert "the factor could not be written" in child.stderr.splitlines()[-1]
