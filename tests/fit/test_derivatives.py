"""The reduced misfit and its derivatives, against full models that are assembled afresh."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from parameter_cases import FOUR, SENSORS, measure, strip

import piezoembed as pe
from piezoembed import MeasuredMode, Parameter, reduce_design
from piezoembed.fit.family import family_of
from piezoembed.fit.misfit import misfit_at
from piezoembed.fit.reduced_basis import ReducedBasis
from piezoembed.updating import ModeSearch, Needs, solve_basis

OVERLAPPING = [Parameter("ceramic", word) for word in ("stiffness", "c11", "piezo", "e31", "eps33")]
ATTACHED = {
    "masses": [pe.PointMass({"x": 60}, 0.02, name="tip")],
    "springs": [pe.Spring({"x": 60}, 2e4, name="wire")],
}
MIXED = [Parameter(*words.split()) for words in ("tip", "wire", "host density", "host c12")]
CASES = {
    "overlapping": (strip(), OVERLAPPING),
    "attached": (strip(more=ATTACHED), MIXED),
    "plane stress": (strip(more={"analysis": "plane-stress"}), OVERLAPPING[:3]),
    "incompatible": (strip(cell="quad"), FOUR[:3]),
    "floating": (strip(state="floating"), FOUR[:3]),
    "free": (strip(more={"supports": []}), FOUR[1:]),
}


def logarithms(measured):
    *modes, first, second = measured
    values = [x for one in modes for x in (one.hz, *one.couplings.values())]
    return np.log([*values, first.farads, second.farads])


@pytest.mark.parametrize("case", CASES)
def test_derivatives_match_finite_differences_of_the_full_model(case):
    family = family_of(*CASES[case])
    priors, places = family.priors, (3, 4) if case == "free" else (0, 2)
    family.slopes(np.zeros(len(priors)), family.model(np.zeros(len(priors))))
    assert family.is_affine == (case not in ("plane stress", "incompatible"))

    def full(x):
        model = family.model(priors.weights(x))
        return measure(model, places, electrodes="AB", hz=100.0, scale=1e-4, count=6)[0]

    x = np.linspace(0.15, -0.1, len(priors))
    model = family.model(priors.weights(x))
    slopes = family.slopes(priors.weights(x), model)
    data = replace(pe.Measurements.of(full(x)), same_mesh=True).for_model(model)

    def misfit_here(solver, basis):
        return ReducedBasis(solver, basis, priors, slopes, priors.weights(x)).misfit(data, x)

    misfit = solve_basis(model, ModeSearch(from_bottom=True), Needs.of(data, 0.3), misfit_here)[1]
    deviations = np.array([one.uncertainty for one in misfit.quantities])
    np.testing.assert_allclose(misfit.residuals * deviations, 0, atol=2e-6)
    direction = np.random.default_rng(0).uniform(0.5, 1, len(x)) * (-1) ** np.arange(len(x))
    ahead, behind = (logarithms(full(x + step * direction)) for step in (2e-3, -2e-3))
    np.testing.assert_allclose(
        deviations * (misfit.jacobian @ direction), (ahead - behind) / 4e-3, rtol=1e-3, atol=1e-5
    )


def differences(reduced, data, x):
    steps = 1e-4 * np.eye(len(x))
    ahead, behind = (
        [misfit_at(reduced, data, x + s * h).residuals for h in steps] for s in (1, -1)
    )
    return np.subtract(ahead, behind).T / 2e-4


def test_derivatives_of_shapes():
    sensors = [*SENSORS, pe.Sensor([60, 0], "x")]
    reduced = reduce_design(strip(), FOUR, 5, electrodes=["A"], sensors=sensors)
    measured = measure(strip(bond=0.1, density=1.2).model(), sensors=sensors)[0]
    data, x = (
        pe.Measurements.of(measured, sensors).resolved({"A": "grounded"}, "A"),
        np.array([0.1, -0.1, -0.5, 0.05]),
    )
    exact = misfit_at(reduced, data, x).jacobian
    assert np.abs(exact[2:9]).max() > 0.01
    np.testing.assert_allclose(exact, differences(reduced, data, x), rtol=1e-4, atol=1e-4)


def test_a_weak_mode_between_a_strong_ones_resonance_and_antiresonance():
    def model(spring=1.0, coupling=1.0):
        b = [0.3, 0.002 * coupling, 0.1]
        stiffness = np.block([[np.diag([1, 1.02 * spring, 4]), np.c_[b]], [np.r_[b, -1.0]]])
        dofs = pe.DofMap([1, 2, 3], [1] * 3).with_electrodes(["A"])
        return pe.Model(sp.eye_array(3), sp.csr_array(stiffness), dofs).with_electrodes(
            A="grounded"
        )

    parameters = [
        Parameter("spring", "", 0.005, export=model(spring=2), export_factor=2),
        Parameter("coupling", export=model(coupling=2), export_factor=2),
    ]
    reduced, x = reduce_design(model(), parameters, 3), np.zeros(2)
    k = pe.coupling_factors(model(), pe.solve_modes(model(), 3), "A")
    measured = [MeasuredMode(at, 0.16, k_eff=k[at]) for at in (0, 1)]
    misfit = misfit_at(reduced, data := pe.Measurements(measured).for_model(model()), x)
    assert misfit.spectrum.exact_distance("A", 1) is None
    np.testing.assert_allclose(misfit.residuals[1::2], 0, atol=1e-6)
    np.testing.assert_allclose(misfit.jacobian, differences(reduced, data, x), 1e-4, 1e-4)
