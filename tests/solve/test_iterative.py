import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracles import dense_modes
from small_models import beam

import piezoembed as pe
from piezoembed.gallery.grids import grid
from piezoembed.linalg import threads
from piezoembed.solve import ModalSolver
from piezoembed.solve.backends import choice, cholmod, pardiso, rslab
from piezoembed.solve.backends.choice import estimated_fill
from piezoembed.solve.drivers import lanczos, lobpcg


def elastic(model):
    motions = np.flatnonzero(~model.potentials)
    dofs = pe.DofMap(model.dofs.nodes[motions], model.dofs.components[motions])
    matrices = model.sparse_mass, model.sparse_stiffness
    return pe.Model(*(matrix[motions][:, motions] for matrix in matrices), dofs)


@pytest.mark.parametrize("supported", [True, False])
@pytest.mark.parametrize("variant", [lambda model: model, elastic], ids=["coupled", "elastic"])
def test_multigrid_agrees_with_the_direct_route(supported, variant, caplog):
    model = variant(pe.gallery.block(7, supported))
    modes, exact = pe.solve_modes(model, 9, backend="amg"), pe.solve_modes(model, 9)
    assert_allclose(modes.hz, exact.hz, rtol=1e-10)
    assert (modes.backend, modes.driver, modes.complete) == ("amg", "lobpcg", None)
    assert "could not count" in caplog.text


def test_an_update_on_multigrid_is_certified_and_verified():
    model = pe.gallery.block(7).with_electrodes(top="grounded")
    modes = pe.solve_modes(model, 5, backend="amg")[[0, 3]]
    updated = pe.embed(model, modes, hz=modes.hz * 1.03, electrode="top", backend="amg")
    assert 0 < pe.certify(updated).spillover_bound < 1e-7
    assert pe.verify(updated, backend="amg", neighbours=3).passed
    assert pe.verify(updated).drift < 1e-10


def test_multigrid_reaches_modes_near_a_frequency():
    model = pe.gallery.block(6)
    exact = pe.solve_modes(model, 12)
    modes = pe.solve_modes(model, 1, near_hz=exact.hz[8], backend="amg")
    assert_allclose(modes.hz, exact.hz[8], rtol=1e-10)
    assert modes.indices[0] == 8


def test_multigrid_says_when_it_does_not_converge(monkeypatch):
    monkeypatch.setattr(lobpcg, "MAX_STEPS", 2)
    with pytest.raises(pe.SolveError, match="did not converge in 2 steps"):
        pe.solve_modes(pe.gallery.block(7), 4, backend="amg")


def test_multigrid_refuses_what_it_cannot_solve():
    with pytest.raises(pe.InputError, match="massless rotations"):
        pe.solve_modes(pe.Model(*beam(50)), 2, backend="amg")
    with pytest.raises(pe.InputError, match="positive mass"):
        pe.solve_modes(pe.gallery.paper_system()[0], 2, backend="amg")


@pytest.mark.external
@pytest.mark.skipif(not cholmod.library(), reason="scikit-sparse is not installed")
@pytest.mark.parametrize("supported", [True, False])
def test_cholmod_on_the_two_definite_blocks(monkeypatch, supported):
    monkeypatch.setattr(cholmod, "SPLIT_FROM", 0)
    model = pe.gallery.block(6, supported).with_electrodes(bottom="floating")
    modes = pe.solve_modes(model, 10, backend="cholmod")
    assert_allclose(modes.hz, pe.solve_modes(model, 10, backend="superlu").hz, rtol=1e-12)
    assert modes.driver == "lobpcg" and modes.complete
    updated = pe.embed(model, modes[9], hz=modes.hz[9] * 1.01)
    assert pe.certify(updated).spillover_bound < 1e-9
    assert pe.verify(updated, backend="cholmod").passed


def test_auto_switches_or_refuses_when_the_factor_would_not_fit(monkeypatch, backend, caplog):
    model = pe.gallery.block(18)
    monkeypatch.setattr(choice, "available_bytes", lambda: 30 * model.sparse_stiffness.nnz)
    monkeypatch.setattr(choice, "_MULTIGRID_BYTES_PER_ENTRY", 20)
    monkeypatch.setattr(choice, "_has_disk_mode", lambda _: False)
    for name, module in (("pardiso", pardiso), ("rslab", rslab), ("cholmod", cholmod)):
        if name != backend:
            monkeypatch.setattr(module, "library", lambda: None)
    assert ModalSolver(model).operator.factorization.name == "amg"
    assert f"{backend} would need about" in caplog.text
    with pytest.raises(pe.SolveError, match="GB are free"):
        ModalSolver(model, backend)


def test_a_memory_limit_that_nothing_meets_is_refused(monkeypatch):
    monkeypatch.setenv("PIEZOEMBED_MEMORY_GB", "0.01")
    with pytest.raises(pe.SolveError, match="amg would need"):
        pe.solve_modes(pe.gallery.block(11), 2)


def test_without_faster_libraries_superlu_says_how_to_get_them(monkeypatch, caplog):
    for module in (pardiso, rslab, cholmod):
        monkeypatch.setattr(module, "library", lambda: None)
    model = pe.gallery.block(11)
    assert ModalSolver(model).operator.factorization.name == "superlu"
    assert "pip install mkl" in caplog.text
    for name in ("pardiso", "rslab", "cholmod"):
        with pytest.raises(pe.InputError, match="pip install"):
            ModalSolver(model, name)


@pytest.mark.skipif(not pardiso.library(), reason="MKL is not installed")
@pytest.mark.parametrize("cells", [(16, 16, 16), (60, 20, 4)])
def test_the_fill_estimate_is_near_what_metis_gives(cells):
    model = pe.gallery.plate(*cells)
    entries = ModalSolver(model, "pardiso").operator.factorization.predicted_bytes() / 8
    assert 0.5 < estimated_fill(model.sparse_stiffness) / entries < 2


@pytest.mark.parametrize("shape", [(), (3,)])
def test_threaded_products_equal_plain_ones(monkeypatch, shape):
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(threads, "cores", lambda: 3)
    mass = pe.gallery.plate(4, 2, 2).sparse_mass  # its last rows are empty
    x = np.random.default_rng(0).standard_normal((mass.shape[0], *shape))
    np.testing.assert_array_equal(threads.multiply(mass, x), mass @ x)


def test_lanczos_resolves_the_high_modes_of_a_thin_plate():
    """Their flexibilities are a millionth of the first mode's, against which LAPACK works."""
    with ModalSolver(pe.gallery.plate(100, 4, 1)) as solver:
        space = lanczos._Krylov(solver.factor_at_base(), np.zeros((solver.model.size, 0)), 320, 16)
        assert all(space.extend() for _ in range(20))
    upper, vectors = np.triu(space._projected[:320]), space.ritz_vectors(320)[:, 100:]
    flexibilities = vectors.T @ (upper + np.triu(upper, 1).T) @ vectors
    sizes = np.sqrt(np.diag(flexibilities))
    assert_allclose(flexibilities / np.outer(sizes, sizes), np.eye(220), rtol=0, atol=5e-10)


@pytest.mark.parametrize("count", [3, 12, 20])
@pytest.mark.slow
def test_lanczos_copes_with_the_rigid_modes_of_several_bodies(count):
    """So many of them draw the shift down to where they swamp every other mode."""
    body = pe.gallery.block(3, supported=False)
    matrices = (sp.block_diag([one] * 3) for one in (body.sparse_mass, body.sparse_stiffness))
    modes = pe.solve_modes(pe.Model(*matrices), count, driver="lanczos")
    assert modes.complete and modes.rigid.sum() == min(count, 18) and modes.errors.max() < 1e-11
    assert_allclose(modes.eigenvalues[18:], dense_modes(body)[0][6], rtol=1e-11)


@pytest.mark.parametrize(
    ("cells", "count"),
    [((5, 4, 3), 40), ((5, 4, 3), 44), ((4, 4, 4), 40), ((4, 4, 4), 48), ((6, 4, 3), 62)],
)
def test_block_lanczos_converges_beside_rigid_modes(cells, count):
    """Their flexibility is 1e8 times the others', whose residuals then stall at its rounding."""
    ticks = [step * np.arange(one + 1) for one, step in zip(cells, (1, 1.1, 0.9), strict=True)]
    steel = pe.Region("all", "steel", formulation="full")
    model = pe.assemble(grid("hexahedron", *ticks), [steel], unit="mm")
    modes = pe.solve_modes(model, count, driver="lanczos")
    assert modes.complete and modes.rigid.sum() == 6 and modes.errors.max() < 1e-11
    assert_allclose(modes.eigenvalues[6:], dense_modes(model)[0][6:count], rtol=1e-10)
