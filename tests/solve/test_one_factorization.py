"""With the shift above the wanted modes, the search's own factor counts them."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose, assert_array_equal
from oracles import dense_hz, dense_modes
from slender import beam_hz, hermite

import piezoembed as pe
from piezoembed.gallery.grids import grid
from piezoembed.gallery.structures import plate_mesh
from piezoembed.response.participation import effective_coupling
from piezoembed.solve import ModalSolver, counting, routes
from piezoembed.solve.backends import pardiso, rslab
from piezoembed.solve.drivers import mixed
from piezoembed.solve.estimate import Estimate
from piezoembed.solve.search import Found
from piezoembed.updating.basis import guessed_hz


@cache
def plate():
    return pe.gallery.plate(10, 3, 2)


@cache
def free_block():
    return pe.gallery.block(4, supported=False)


@pytest.fixture(params=["pardiso", "rslab"])
def shifts(request, in_single, monkeypatch):
    """Those of all factorizations, in order."""
    in_single(request.param)
    kind, made = {"pardiso": pardiso.Pardiso, "rslab": rslab.Rslab}[request.param], []
    factor = kind.factor

    def recorded(self, shift, careful):
        made.append(shift)
        return factor(self, shift, careful)

    monkeypatch.setattr(kind, "factor", recorded)
    return made


@pytest.fixture
def estimating(monkeypatch):
    monkeypatch.setattr(routes, "ESTIMATED_FROM", 0)


def gap_above(model, count):
    return float(np.mean(dense_hz(model)[count - 1 : count + 1]))


@pytest.mark.parametrize("count", [0, 3, 17])
def test_a_band_from_zero(shifts, count):
    model, exact = plate(), dense_hz(plate())
    top = gap_above(model, count) if count else exact[0] / 2
    modes = pe.solve_modes(model, band_hz=(0, top))
    assert len(shifts) == 1 and modes.complete
    assert_array_equal(modes.indices, np.arange(count))
    assert_allclose(modes.hz, exact[:count], rtol=1e-11)


def test_a_band_of_a_free_body_with_repeated_modes(shifts):
    exact = dense_hz(free_block())
    modes = pe.solve_modes(free_block(), band_hz=(0, 1.01 * exact[15]))
    assert len(shifts) == 1 and modes.rigid.sum() == 6
    assert_allclose(modes.hz[6:], exact[exact < 1.01 * exact[15]][6:], rtol=1e-11)
    updated = pe.embed(free_block(), modes[[6]], 0.9 * modes.hz[[6]])
    assert pe.certify(updated).spillover_bound < 1e-8 and pe.verify(updated).passed


@pytest.mark.parametrize(("make", "count"), [(plate, 1), (plate, 30), (free_block, 8)])
def test_a_band_from_zero_that_is_searched_from_below_takes_two(shifts, make, count):
    modes = pe.solve_modes(make(), band_hz=(0, gap_above(make(), count)), driver="lanczos")
    assert np.sign(shifts).tolist() == [1, -1] and modes.complete
    assert_allclose(modes.hz[~modes.rigid], dense_hz(make())[:count][~modes.rigid], rtol=1e-11)


def test_a_band_of_a_slender_beam_takes_the_careful_way(shifts):
    modes = pe.solve_modes(pe.Model(*hermite(1500)), band_hz=(0, 200))
    assert_allclose(modes.hz, beam_hz(3), rtol=1e-8)


@pytest.mark.parametrize(("below", "factorizations"), [(5, 2), (12, 1), (20, 1), (40, 3)])
def test_a_guess_changes_only_the_cost(shifts, below, factorizations):
    with ModalSolver(plate(), lowest=12) as solver:
        solver.find(12, below_hz=gap_above(plate(), below))
        modes = solver.confirm()
    assert len(shifts) == factorizations and modes.complete and modes.errors.max() < 4e-12
    assert_allclose(modes.hz, dense_hz(plate())[:12], rtol=1e-11)


@pytest.mark.parametrize("offset", [0, 1e-12, -1e-8, 1e-5])
def test_a_guess_that_hits_a_mode(shifts, offset):
    exact = dense_hz(plate())
    with ModalSolver(plate(), lowest=12) as solver:
        solver.find(12, below_hz=exact[13] * (1 + offset))
        modes = solver.confirm()
    assert modes.complete and modes.errors.max() < 4e-12
    assert_allclose(modes.hz, exact[:12], rtol=1e-11)


@pytest.mark.parametrize("make", [plate, free_block])
@pytest.mark.parametrize("below", [11, 24])
def test_the_evidence_bounds_that_of_a_definite_factor(shifts, monkeypatch, make, below):
    # Rough modes, whose residuals plain arithmetic can show.
    monkeypatch.setattr(mixed, "_TOLERANCE", 1e-5)
    monkeypatch.setattr(mixed, "_BACKWARD_ERROR", 5e-9)
    monkeypatch.setattr("piezoembed.solve.shifts._SWAMPED", 1e-8)
    model, (values, exact) = make(), dense_modes(make())
    with ModalSolver(model, lowest=15) as solver:
        modes = solver.find(15, below_hz=1.004 * dense_hz(model)[below])
    assert len(shifts) == 1 and shifts[0] > 0
    residual = model.stiffness @ modes.shapes - model.mass @ modes.shapes * modes.eigenvalues
    parts = exact.T @ residual
    true = parts.T / (values + modes.residuals.tau) @ parts
    ours, true = (la.eigvalsh(one)[-1] for one in (modes.residuals.gram, true))
    assert 0.99 * true < ours < 200 * true


def test_a_job_places_its_shift_by_its_targets(shifts, monkeypatch, tmp_path):
    job, exact = pe.gallery.write_plate(tmp_path, 10, 3, 2), dense_hz(plate())
    targets = "".join(f"[[target]]\nmode = {i + 1}\nhz = {1.01 * exact[i]}\n" for i in range(7))
    job.write_text(f"{job.read_text()}\n{targets}")
    run = pe.run_job(job)
    assert len(shifts) == 1 and run.modes.complete and pe.verify(run.updated).passed
    monkeypatch.setattr(routes, "SINGLE_FROM", 10**9)
    plain = pe.run_job(job)
    assert run.seconds.keys() == plain.seconds.keys()
    assert_allclose(run.modes.hz, plain.modes.hz, rtol=1e-11)
    ours, theirs = (
        effective_coupling(one.updated_response.between_electrodes()) for one in (run, plain)
    )
    assert len(ours) == 12
    assert_allclose(ours, theirs, atol=2e-3 * theirs.max())


@pytest.mark.parametrize("count", [1, 12])
def test_a_mesh_places_the_shift_by_an_estimate(shifts, estimating, count):
    modes = pe.solve_modes(plate(), count)
    assert len(shifts) == 1 and shifts[0] > 0 and modes.complete
    assert_allclose(modes.hz, dense_hz(plate())[:count], rtol=1e-11)


@pytest.mark.parametrize(("driver", "signs"), [("auto", [1]), ("arpack", [-1, 1])])
def test_only_the_default_driver_takes_a_free_body_from_above(shifts, estimating, driver, signs):
    modes = pe.solve_modes(free_block(), 12, driver=driver)
    assert np.sign(shifts).tolist() == signs and modes.complete and modes.rigid.sum() == 6
    assert_allclose(modes.hz[6:], dense_hz(free_block())[6:12], rtol=1e-11)


def test_without_a_count_the_search_stays_below(shifts, estimating):
    pe.solve_modes(plate(), 12, check_complete=False)
    assert len(shifts) == 1 and shifts[0] < 0


def test_an_update_that_the_estimate_does_not_know(shifts, estimating):
    modes = pe.solve_modes(plate(), 6)
    updated = pe.embed(plate(), modes, 20 * modes.hz)
    found = pe.solve_modes(updated, 12)
    assert found.complete
    assert_allclose(found.hz, dense_hz(updated)[:12], rtol=1e-10)


def strip(thickness, supports):
    mesh = grid("hexahedron20", np.linspace(0, 100, 31), [0, 2, 4], [0, thickness])
    return pe.assemble(mesh, [pe.Region("all", "steel")], unit="mm", supports=supports)


@pytest.mark.parametrize(("thickness", "is_free"), [(0.3, False), (0.1, False), (0.1, True)])
@pytest.mark.slow
def test_the_estimate_sends_a_thin_part_straight_to_double(shifts, estimating, thickness, is_free):
    model = strip(thickness, [] if is_free else [pe.Support({"x": 0})])
    modes = pe.solve_modes(model, 30)
    assert np.sign(shifts).tolist() == [-1, 1] and modes.complete
    plain = pe.solve_modes(model, 30, driver="lanczos")
    assert_array_equal(modes.rigid, plain.rigid)
    assert_allclose(modes.hz[~modes.rigid], plain.hz[~plain.rigid], rtol=1e-10)


@pytest.mark.slow
def test_a_part_that_proves_too_thin_from_above_goes_on_in_double(shifts):
    model = strip(0.3, [pe.Support({"x": 0})])
    plain = pe.solve_modes(model, 31, driver="lanczos").hz
    shifts.clear()
    with ModalSolver(model, lowest=30) as solver:
        modes = solver.find(30, below_hz=plain[29:].mean())
    assert np.sign(shifts).tolist() == [1, -1]
    assert_allclose(modes.hz, plain[:30], rtol=1e-10)


@pytest.mark.parametrize("top", ["floating", "grounded"])
def test_a_job_with_poor_targets_goes_by_the_estimate(shifts, estimating, tmp_path, top):
    job, exact = pe.gallery.write_plate(tmp_path, 10, 3, 2), dense_hz(plate())
    targets = "".join(f"[[target]]\nmode = {i + 1}\nhz = {0.6 * exact[i]}\n" for i in range(7))
    job.write_text(f"{job.read_text().replace('floating', top)}\n{targets}")
    run = pe.run_job(job)
    assert len(shifts) == 1 and run.modes.complete and pe.verify(run.updated).passed


@pytest.mark.parametrize("power", [1 / 3, 1.0])
def test_the_guess_follows_the_rise_of_the_known_frequencies(power):
    known = {number: 70.0 * number**power for number in (1, 4, 5, 9)}
    assert guessed_hz(known, 20) == pytest.approx(70 * 24**power)


@pytest.mark.parametrize("known", [{}, {12: 5e3}, {1: 10.0, 2: 60.0, 3: 170.0}])
def test_too_little_gives_no_guess(known):
    assert guessed_hz(known, 12) is None


def test_a_guess_that_lacks_a_mode_changes_only_the_cost(shifts):
    values, shapes = dense_modes(plate())
    kept = np.delete(np.arange(33), 4)
    guess = Estimate(values[kept], lambda which: shapes[:, kept[which]])
    with ModalSolver(plate(), lowest=12, estimate=guess) as solver:
        solver.find(12)
        modes = solver.confirm()
    assert modes.complete
    assert_allclose(modes.eigenvalues, values[:12], rtol=1e-10)


def ceramic_plate(supports):
    return pe.Design.from_mesh(
        plate_mesh(10, 3, 2),
        [pe.Region("all", "ceramic", "z", formulation="full")],
        {"ceramic": pe.Material.named("PZT-5A")},
        unit="mm",
        supports=supports,
        electrodes=[pe.Electrode("bottom", {"z": 0}), pe.Electrode("top", {"z": 2})],
    )


@pytest.mark.parametrize("supports", [[pe.Support({"x": 0})], []])
def test_antiresonances_and_a_capacitance_need_no_other_factor(shifts, estimating, supports):
    model = ceramic_plate(supports).model()
    short, farads = dense_hz(model), 1.1 * pe.capacitance(model, "top")
    opened = dense_hz(model.with_electrodes(top="floating"))
    mode = int(np.flatnonzero((opened > 1.001 * short) & (short > 1e3))[0])
    hz, antiresonance_hz = 1.002 * short[mode], 1.004 * short[mode]
    shifts.clear()
    run = pe.update(
        model,
        [
            pe.MeasuredMode(mode, hz, antiresonance_hz=antiresonance_hz, electrode="top"),
            pe.MeasuredCapacitance(farads, electrode="top"),
        ],
    )
    assert len(shifts) == 1 and shifts[0] > 0 and run.modes.complete
    floating = dense_hz(run.updated.with_electrodes(top="floating"))
    assert np.abs(floating / antiresonance_hz - 1).min() < 1e-10
    assert pe.capacitance(run.updated, "top") == pytest.approx(farads, rel=1e-9)


def test_a_fit_factors_the_nominal_model_and_the_fitted_one(shifts, estimating, monkeypatch):
    design = ceramic_plate([pe.Support({"x": 0})])
    parameters = [
        pe.Parameter("ceramic", x, 0.1) for x in ("c11", "c44", "e31", "eps33", "density")
    ]
    hz = dense_hz(design.model())[:8] * np.linspace(1.02, 1.03, 8)
    measured = [pe.MeasuredMode(mode, one) for mode, one in enumerate(hz)]
    measured.append(pe.MeasuredCapacitance(1.1 * pe.capacitance(design.model(), "top")))
    shifts.clear()
    run = pe.update(design, measured, parameters)
    assert len(shifts) == 2 and min(shifts) > 0 and run.modes.complete
    monkeypatch.setattr(routes, "SINGLE_FROM", 10**9)
    monkeypatch.setattr("piezoembed.fit.family._has_linear_cells", lambda *_: False)
    plain = pe.update(design, measured, parameters)
    for ours, theirs in zip(run.calibration.factors, plain.calibration.factors, strict=True):
        assert ours.factor == pytest.approx(theirs.factor, abs=0.05 * theirs.standard_error)
        assert ours.standard_error == pytest.approx(theirs.standard_error, rel=0.01)


@pytest.mark.parametrize(("make", "first"), [(plate, 40), (free_block, 30)])
def test_modes_inside_the_spectrum_need_no_factor_near_zero(shifts, make, first):
    exact = dense_hz(make())
    near = pe.solve_modes(make(), 12, near_hz=exact[first + 6])
    assert len(shifts) == 3 and min(shifts) > 0 and near.complete
    assert near.driver == "mixed-lanczos"
    assert_allclose(near.hz, exact[near.indices], rtol=1e-11)
    assert_allclose(
        np.sort(abs(near.hz - exact[first + 6])),
        np.sort(abs(exact - exact[first + 6]))[:12],
        atol=1e-9 * exact[first],
    )
    for count, factorizations in ((4, 2), (12, 3)):
        shifts.clear()
        low, high = exact[first] * 0.99999, exact[first + count - 1] * 1.00001
        band = pe.solve_modes(make(), band_hz=(low, high))
        assert len(shifts) == factorizations and band.complete and band.driver == "mixed-lanczos"
        assert_allclose(band.hz, exact[(exact > low) & (exact < high)], rtol=1e-11)


def test_a_search_inside_that_stalls_goes_on_in_double(shifts, monkeypatch):
    monkeypatch.setattr(mixed, "_MAX_ROUNDS", 1)
    exact = dense_hz(plate())
    with ModalSolver(plate(), lowest=6) as solver:
        solver.find(6, near_hz=exact[45])
        modes = solver.confirm()
        assert not solver.operator.is_single and modes.complete
    assert_allclose(modes.hz, exact[modes.indices], rtol=1e-11)


def test_an_update_inside_the_spectrum_still_has_its_bound(shifts):
    exact = dense_hz(plate()).copy()
    modes = pe.solve_modes(plate(), 4, near_hz=exact[50])
    by_modes = pe.embed(plate(), modes[[1]], 1.0001 * modes.hz[[1]])
    measured = pe.MeasuredMode(int(modes.indices[1]), 1.0001 * modes.hz[1])
    by_run = pe.update(plate(), measured, near_hz=exact[50]).updated
    exact[modes.indices[1]] *= 1.0001
    for updated in (by_modes, by_run):
        assert 0 < pe.certify(updated).spillover_bound < 1e-8
        assert_allclose(dense_hz(updated)[:80], np.sort(exact)[:80], rtol=1e-9)


def test_a_band_whose_search_misses_a_mode_is_filled(shifts, monkeypatch):
    exact, honest = dense_hz(plate()), counting.search

    def forgetful(operator, route, count, known=None, below=0):
        found = honest(operator, route, count, known, below=below)
        return Found.from_basis(operator, np.delete(found.shapes, 2, 1), "") if below else found

    monkeypatch.setattr(counting, "search", forgetful)
    band = pe.solve_modes(plate(), band_hz=(exact[40] * 0.99999, exact[47] * 1.00001))
    assert_allclose(band.hz, exact[40:48], rtol=1e-11)
