"""Lists of frequencies without numbers, against truths whose numbers are known."""

import logging

import numpy as np
import pytest
import scipy.sparse as sp
from oracles import dense_hz
from parameter_cases import factors_of, kinds, simulated

import piezoembed as pe
from piezoembed import MeasuredMode, Parameter, calibrate
from piezoembed.fit import pairing_search

# Each mode's stiffness from two springs. Their families interleave, as a wooden plate's do.
SHARES = 1e4 * np.array(
    [[1, 0], [0, 1.9], [3.1, 0], [2.4, 2.4], [0, 7.3], [9.9, 0], [7, 7], [0, 19], [26, 0], [20, 20]]
)


def part(factors=(1, 1), shares=SHARES):
    return pe.Model(sp.eye_array(len(shares)), sp.diags_array(shares @ factors))


def springs(shares=SHARES, prior=0.3):
    return [
        Parameter(name, "", prior, export=part(1 + unit, shares), export_factor=2)
        for name, unit in zip("ab", np.eye(2), strict=True)
    ]


def peaks(factors, modes, shares=SHARES):
    hz = np.sqrt(shares @ factors) / (2 * np.pi)
    return [MeasuredMode(None, hz[mode]) for mode in modes]


def test_the_fit_finds_a_pairing_that_the_nominal_model_gets_wrong(caplog):
    true, seen = (1.5, 0.7), [0, 1, 2, 4, 5, 6]
    measured = peaks(true, seen)
    assert pe.update(part(), measured).pairing.places.tolist() != seen
    with caplog.at_level(logging.INFO, "piezoembed"):
        run = pe.update(part(), measured, springs())
    assert run.calibration.pairing.places.tolist() == seen and not run.warnings
    assert "pairing: fit 1 of" in caplog.text
    np.testing.assert_allclose(factors_of(run.calibration), true, 1e-4)
    np.testing.assert_allclose(dense_hz(run.updated), dense_hz(part(true)), 1e-4)


def test_seeded_lists_with_missed_modes_are_paired_rightly():
    for seed in range(8):
        random = np.random.default_rng(seed)
        true = np.exp(random.normal(0, 0.3, 2))
        seen = np.sort(random.choice(8, 6, replace=False)).tolist()
        fit = calibrate(part(), springs(), peaks(true, seen))
        assert fit.pairing.places.tolist() == seen
        np.testing.assert_allclose(factors_of(fit), true, 1e-3)


def test_two_close_pairings_warn_and_the_errors_cover_both():
    shares = 1e4 * np.array([[1, 0], [0, 1.2], [9, 9]])
    true = (1.4, 0.9)  # the two modes have changed places, which their frequencies cannot show
    measured = peaks(true, [0, 1], shares)
    fit = calibrate(part(shares=shares), springs(shares), measured)
    assert "pairing" in kinds(fit) and "Hz to mode 1" in str(fit.warnings)
    errors = np.array([one.standard_error for one in fit.factors])
    assert (np.abs(factors_of(fit) - true) < 2 * errors).all()

    numbered = [MeasuredMode(mode, one.hz) for mode, one in enumerate(measured)]
    sure = calibrate(part(shares=shares), springs(shares), simulated(numbered))
    assert "pairing" not in kinds(sure) and sure.factors[0].standard_error < errors[0] / 20


def test_a_shared_model_gives_the_same_pairing_and_doubts():
    shares = 1e4 * np.array([[1, 0], [0, 1.2], [9, 9]])
    source, measured = (part(shares=shares), springs(shares)), peaks((1.4, 0.9), [0, 1], shares)
    case, full = (
        pe.fit_reduced(pe.reduce_design(*source, 3), measured),
        calibrate(*source, measured),
    )
    assert case.warnings == full.warnings
    np.testing.assert_allclose(case.covariance, full.covariance, 1e-3)


def test_a_numbered_mode_keeps_its_number_among_the_others():
    true, seen = (1.5, 0.7), [0, 1, 2, 4, 5]
    first, *rest = peaks(true, seen)
    fit = calibrate(part(), springs(), [MeasuredMode(0, first.hz), *rest])
    assert fit.pairing.places.tolist() == seen


def test_a_peak_is_left_out_only_for_want_of_a_mode():
    *good, last = peaks((1.1, 0.95), range(6))
    hum, wrong = MeasuredMode(None, 3.0), MeasuredMode(None, 1.04 * last.hz)
    fit = calibrate(part(), springs(), [hum, *good, wrong])
    assert list(fit.pairing.unpaired) == [0] and {"unpaired", "misfit"} <= kinds(fit)


def test_the_copies_of_a_repeated_mode_are_no_rivals():
    shares = 1e4 * np.array([[1, 0], [1, 0], [0, 3], [3, 3], [3, 3], [0, 12], [30, 0]])
    fit = calibrate(part(shares=shares), springs(shares), peaks((1.1, 0.9), [0, 2, 3, 5], shares))
    assert "pairing" not in kinds(fit)
    np.testing.assert_allclose(factors_of(fit), (1.1, 0.9), 1e-4)


@pytest.mark.parametrize(("numbered", "prior"), [(True, 0.3), (False, 0.01)])
def test_nothing_is_searched_where_there_is_no_doubt(numbered, prior, monkeypatch):
    monkeypatch.delattr(pairing_search._PairingSearch, "best")
    measured = peaks((1.01, 0.99), range(3))
    if numbered:
        measured = [MeasuredMode(mode, one.hz) for mode, one in enumerate(measured)]
    assert calibrate(part(), springs(prior=prior), measured).pairing.places.tolist() == [0, 1, 2]
