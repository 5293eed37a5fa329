from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracles import dense_hz
from slender import ceramic_strip, exported, hermite, steel_strip
from small_models import chain, free_block, plate, rounded

import piezoembed as pe


@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize("count", [1, 6, 10, 30])
def test_a_free_strip_with_14_digits_has_six_for_any_count(count, labelled, caplog):
    strip = steel_strip(100, 8, free=True, solid=True)
    modes = pe.solve_modes(exported(strip, 14, labelled), count)
    assert_array_equal(modes.rigid, np.arange(count) < 6)
    assert_allclose(modes.hz[6:], dense_hz(strip)[6:count], rtol=1e-4)
    assert not caplog.text


def test_a_tip_mass_with_seven_digits_keeps_its_frequency(caplog):
    length, bending, density = 0.0873, 0.0123456789123, 0.04321987654
    matrices = hermite(100, length, bending, density, tip=10)
    modes = pe.solve_modes(pe.Model(*(rounded(one, 7) for one in matrices)), 3)
    rayleigh = np.sqrt(3 * bending / length**4 / density / (10 + 33 / 140)) / (2 * np.pi)
    assert not modes.rigid.any()
    assert_allclose(modes.hz[0], rayleigh, rtol=0.01)
    assert "taken as elastic, at 6.0" in caplog.text and "about 7 digits" in caplog.text


@pytest.mark.parametrize("free", [False, True])
def test_a_film_is_judged_by_its_supports(free, caplog):
    film, sheet = (ceramic_strip(40, 10, t, 12, free=free, across=1) for t in (0.015, 0.03))
    modes, thicker = pe.solve_modes(film, 8), pe.solve_modes(sheet, 8)
    assert_array_equal(modes.rigid, np.arange(8) < 6 * free)
    first = 6 * free
    miss = abs((2 * modes.hz[first] / thicker.hz[first]) ** 2 - 1)
    assert miss < modes.uncertainties[first] + thicker.uncertainties[first] + 0.003  # locking
    assert "rigid" not in caplog.text and "too slender" in caplog.text


def test_a_search_near_a_frequency_gives_the_same_labels():
    model = exported(steel_strip(100, 8, free=True, solid=True), 14, labelled=False)
    modes = pe.solve_modes(model, 8, near_hz=1.0)
    assert_array_equal(modes.rigid, np.arange(8) < 6)
    step = pe.embed(model, modes[[7]], 1.01 * modes.hz[[7]]).update.steps[-1]
    assert step.residuals.lowest == pytest.approx(modes.eigenvalues[6], rel=1e-9)


def test_the_stated_number_ends_the_doubt(caplog):
    model = exported(steel_strip(60, 8, free=True, solid=True), 8, labelled=False)
    pe.solve_modes(model, 8)
    assert "rigid_modes" in caplog.text
    caplog.clear()
    assert_array_equal(pe.solve_modes(model.with_rigid_modes(6), 8).rigid, np.arange(8) < 6)
    assert not pe.solve_modes(model.with_rigid_modes(0), 3).rigid.any()
    assert "rigid" not in caplog.text


def test_a_stated_number_that_takes_in_an_elastic_mode_is_questioned(caplog):
    modes = pe.solve_modes(plate().with_rigid_modes(1), 3)
    assert_array_equal(modes.rigid, [True, False, False])
    assert f"{dense_hz(plate())[0]:.6g} Hz" in caplog.text


@pytest.mark.parametrize("factor", [1e-3, 386.088])
def test_a_change_of_units_does_not_hide_the_rounding(factor):
    model = free_block()
    export = pe.Model(model.sparse_mass * factor, rounded(model.sparse_stiffness, 7) * factor)
    assert_array_equal(pe.solve_modes(export, 8).rigid, np.arange(8) < 6)


def test_single_precision_is_recognised():
    model = free_block()
    export = pe.Model(model.sparse_mass, model.sparse_stiffness.astype(np.float32))
    assert_array_equal(pe.solve_modes(export, 8).rigid, np.arange(8) < 6)


def test_many_free_bodies():
    model = pe.Model(sp.eye_array(30 * 10), sp.block_diag([chain(10, grounded=False)] * 30))
    assert pe.solve_modes(model, 5).rigid.all()
    assert_array_equal(pe.solve_modes(model, 33).rigid, np.arange(33) < 30)


def test_rows_whose_diagonal_is_only_rounding(backend):
    """A loose rigid body, as CalculiX exports its reference node."""
    random = np.random.default_rng(0)
    noise, inertia = 1e-11 * random.standard_normal((6, 6)), random.standard_normal((6, 6))
    model = pe.Model(
        sp.block_diag([1e-9 * sp.eye_array(12), 1e-9 * (inertia @ inertia.T + np.eye(6))]),
        sp.block_diag([1e5 * chain(12), noise + noise.T]),
    )
    modes = pe.solve_modes(model, 18, backend=backend)
    assert_array_equal(modes.rigid, np.arange(18) < 6)
    assert_allclose(modes.eigenvalues[6:], 1e14 * np.linalg.eigvalsh(chain(12).toarray()))


@pytest.mark.parametrize("slenderness", [60, 100, 150, 200])
def test_rotations_that_rounded_coordinates_hide_are_rigid_like_the_translations(slenderness):
    """With ten digits in K, rounding mixes all six and spreads them on both sides of zero."""
    strip = steel_strip(slenderness, 6, free=True, solid=True)
    points, export = strip.geometry.points, exported(strip, 10, labelled=True)
    points = points * (1 + 1e-5 * np.random.default_rng(0).uniform(-1, 1, points.shape))
    geometry = replace(strip.geometry, points=points)
    model = pe.Model(export.sparse_mass, export.sparse_stiffness, strip.dofs, geometry=geometry)
    modes = pe.solve_modes(model, 8)
    assert_array_equal(modes.rigid, np.arange(8) < 6)
    misses = abs((modes.hz[6:] / dense_hz(strip)[6:8]) ** 2 - 1)
    assert (misses < modes.uncertainties[6:]).all()


@pytest.mark.parametrize(("slenderness", "digits"), [(30, 8), (60, 9), (100, 10)])
def test_six_suspects_of_bare_matrices_are_rigid_below_a_modest_gap(slenderness, digits):
    strip = steel_strip(slenderness, 6, free=True, solid=True)
    modes = pe.solve_modes(exported(strip, digits, labelled=False), 8)
    assert modes.eigenvalues[6] < 300 * abs(modes.eigenvalues[5])
    assert_array_equal(modes.rigid, np.arange(8) < 6)
    assert modes.warnings[0].kind == "rigid"


@pytest.mark.parametrize("copies", [3, 6])
def test_so_many_equal_cantilevers_are_not_taken_for_a_free_body(copies):
    beam = hermite(100, 0.0873, 0.0123456789123, 0.04321987654)
    model = pe.Model(*(rounded(sp.block_diag([one] * copies), 8) for one in beam))
    modes = pe.solve_modes(model, copies + 1)
    assert modes.uncertainties[0] > 1 and not modes.rigid.any()
