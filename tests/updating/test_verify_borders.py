"""`verify` solves the updated model and its electrodes on the original's factor."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import dense, dense_hz, dense_modes

import piezoembed as pe
from piezoembed.solve import ModalSolver
from piezoembed.solve.backends import pardiso, rslab
from piezoembed.solve.border import Border, Drive


@cache
def plate():
    return pe.gallery.plate(10, 3, 2).with_electrodes(top="grounded")


@cache
def updated_plate():
    modes = pe.solve_modes(plate(), 8)
    k_eff = pe.coupling_factors(plate(), modes)
    measured = [
        pe.MeasuredMode(place, 0.99 * hz, k_eff=1.05 * k if k > 0.02 else None)
        for place, (hz, k) in enumerate(zip(modes.hz, k_eff, strict=True))
    ]
    measured.append(pe.MeasuredCapacitance(1.03 * pe.capacitance(plate(), "top"), "top"))
    return pe.update(plate(), measured, modes=20, rank_causes=False).updated


@pytest.fixture
def factored(monkeypatch):
    shifts = []
    for kind in (pardiso.Pardiso, rslab.Rslab):

        def recorded(self, shift, careful, factor=kind.factor):
            shifts.append(shift)
            return factor(self, shift, careful)

        monkeypatch.setattr(kind, "factor", recorded)
    return shifts


def bordered(original, updated, count=10):
    solver = ModalSolver(original)
    solver.find(count)
    before = solver.confirm()
    border = Border(solver.operator, updated, before)
    return border, border.modes_below(solver.found, int(before.rigid.sum()), 1e-12)


def with_cores(model, basis, mass, stiffness):
    (step,) = model.update.steps
    step = replace(step, mass_core=np.diag(mass), stiffness_core=np.diag(stiffness))
    return model.with_update(replace(model.update, basis=basis, steps=(step,)))


@pytest.mark.parametrize("backend", ["pardiso", "rslab"])
def test_one_factorization_serves_modes_antiresonances_and_capacitance(
    in_single, factored, backend
):
    updated = updated_plate()
    in_single(backend)
    factored.clear()
    result = pe.verify(updated)
    assert result.passed and result.complete and len(factored) == 1
    assert result.target_error < 1e-10 and "capacitance" in [x.kind for x in result.electrodes]
    floating = dense_hz(updated.with_electrodes(top="floating"))
    found = [one for one in result.comparisons if one.kind == "antiresonance"]
    assert found
    assert_allclose([x.found_hz for x in found], floating[[x.mode - 1 for x in found]], rtol=1e-9)


def test_kept_modes_are_only_a_start(in_single, factored):
    """Here they lack one, and those above it have closed ranks."""
    updated = updated_plate()
    before = updated.kept.before
    before = replace(before[np.delete(np.arange(len(before)), 12)], indices=before.indices[:-1])
    lacking = updated.with_kept(replace(updated.kept, before=before, response=None))
    in_single("pardiso")
    factored.clear()
    result = pe.verify(lacking)
    (failure,) = result.failures
    assert "the model keeps mode 13" in failure and len(factored) == 1
    assert all(one.passed for one in result.comparisons)


def test_a_free_body_and_a_second_step_need_no_factor_of_their_own(factored):
    model = pe.gallery.block(3, supported=False)
    for place, factor in ((7, 1.01), (6, 0.98)):
        modes = pe.solve_modes(model, 9)
        model = pe.embed(model, modes[place], hz=factor * modes.hz[place])
    factored.clear()
    pe.solve_modes(model.with_update(None), 16)
    alone = len(factored)
    result = pe.verify(model)
    assert result.passed and len(factored) == 2 * alone
    assert [one.kind for one in result.comparisons].count("rigid") == 6


def test_the_modes_and_responses_are_those_of_dense_solves():
    updated = updated_plate()
    border, modes = bordered(plate(), updated)
    assert len(modes) >= 10
    assert_allclose(modes.hz, dense_hz(updated)[: len(modes)], rtol=1e-9)
    column, diagonal = updated.electrode_column("top")
    values = [0.0, modes.eigenvalues[:2].mean(), modes.eigenvalues[7:9].mean()]
    drives = [Drive(0, value) for value in values]
    charges, slopes = border.responses(
        modes, column[:, None], np.array([[-diagonal]]), drives, 1e-12
    )
    mass, stiffness = dense(updated)
    scaling = abs(np.diag(stiffness)) ** -0.5
    for value, charge, slope in zip(values, charges[:, 0], slopes, strict=True):
        matrix = (stiffness - value * mass) * np.outer(scaling, scaling)
        field = scaling * np.linalg.solve(matrix, scaling * column)
        assert charge == pytest.approx(column @ field - diagonal, rel=1e-9, abs=0)
        assert slope == pytest.approx(field @ mass @ field, rel=1e-4, abs=0)


@pytest.mark.parametrize("fault", ["a high mode drops", "a high mode leaks in"])
def test_a_fault_outside_the_modes_that_were_found_is_not_proved(fault):
    """Rayleigh-Ritz on the original's low modes sees neither: the count and the residuals do."""
    values, shapes = dense_modes(plate())
    good = pe.embed(plate(), pe.solve_modes(plate(), 1), eigenvalues=1.1 * values[:1])
    low, high = (plate().mass @ shapes[:, [0, 60]]).T
    low, high = low / np.sqrt(shapes[:, 0] @ low), high / np.sqrt(shapes[:, 60] @ high)
    right = with_cores(good, np.c_[low, high], [0, 0], [0.1 * values[0], 0])
    if fault == "a high mode drops":
        drop = values[2:4].mean() - values[60]
        wrong = with_cores(good, np.c_[low, high], [0, 0], [0.1 * values[0], drop])
    else:
        leak = 0.01 * values[60] / values[0]
        wrong = with_cores(good, np.c_[low + leak * high, high], [0, 0], [0.1 * values[0], 0])
    assert bordered(plate(), right)[1] is not None and pe.verify(right).passed
    assert bordered(plate(), wrong)[1] is None and not pe.verify(wrong).passed


def test_an_antiresonance_that_is_claimed_at_its_resonance_fails():
    """Newton's step on the charge is as short beside a pole as beside a zero."""
    updated = updated_plate()
    (step,) = updated.update.steps
    place = next(at for at, one in enumerate(step.antiresonances) if one and one[0].target_hz)
    hz = (1 + 1e-12) * np.sqrt(step.targets[place]) / (2 * np.pi)
    step = replace(step, antiresonances=((step.antiresonances[place][0]._replace(target_hz=hz),),))
    (failure,) = pe.verify(updated.with_update(replace(updated.update, steps=(step,)))).failures
    assert f"due at {hz:.12g} Hz" in failure


def test_a_capacitance_above_all_modes_that_were_found():
    hz = dense_hz(plate())[30:32].mean()
    updated = updated_plate()
    (step,) = updated.update.steps
    farads = pe.admittance(updated, [hz], "top", exact=True, damping=0.0)[0].imag / (2 * np.pi * hz)
    for factor in (1.0, 1 + 1e-7):
        claimed = {"top": step.capacitances["top"]._replace(target=factor * farads, hz=hz)}
        steps = (replace(step, capacitances=claimed),)
        result = pe.verify(updated.with_update(replace(updated.update, steps=steps)))
        assert result.passed == (factor == 1)
