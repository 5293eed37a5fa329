import json
import tomllib
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from fem_tools import triclinic
from oracles import dense_hz
from parameter_cases import (
    FOUR,
    SENSORS,
    TRUTH,
    ceramic,
    factors_of,
    kinds,
    measure,
    noisy,
    simulated,
    strip,
)

import piezoembed as pe
from piezoembed import (
    Design,
    MeasuredCapacitance,
    MeasuredMode,
    Parameter,
    calibrate,
    circuit_measurements,
)
from piezoembed.fit.job_text import job_text
from piezoembed.gallery.grids import carved, grid, write_gmsh
from piezoembed.job.models import build_model
from piezoembed.measure import Curve
from piezoembed.model import Factor

TRUE_FACTORS = list(TRUTH.values())


@pytest.fixture(scope="module")
def truth():
    return measure(strip(**TRUTH).model())


@pytest.fixture(scope="module")
def fit(truth):
    return calibrate(strip(), FOUR, noisy(truth[0], np.random.default_rng(0)), count=10)


def test_the_unmeasured_modes_improve_tenfold(truth, fit):
    before, after = (
        np.linalg.norm(hz[3:10] / truth[1].hz[3:] - 1)
        for hz in (dense_hz(strip().model()), dense_hz(fit.model))
    )
    assert after < before / 10 and fit.solves == 2 and not fit.warnings
    assert [one.mode for one in fit.predictions] == list(range(3, 10))
    np.testing.assert_allclose([one.hz for one in fit.predictions], fit.modes.hz[3:], 1e-8)
    assert fit.misfit_before > 10 and fit.misfit_after < 1.5 and fit.left_to_embed["hz"] < 2e-3


def test_what_remains_is_embedded_exactly(fit):
    updated = fit.embed()
    assert pe.certify(updated).passed
    *modes, capacitance = measure(updated)[0]
    for own, given in zip(modes, fit.measured.modes, strict=True):
        np.testing.assert_allclose(own.hz, given.hz, 1e-9)
        np.testing.assert_allclose(own.couplings["A"], given.couplings["A"], 1e-6)
    np.testing.assert_allclose(capacitance.farads, fit.measured.capacitances[0].farads, 1e-9)
    np.testing.assert_allclose(dense_hz(updated)[3:10], [x.hz for x in fit.predictions], 1e-8)


def test_the_result_as_json(fit):
    values = json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    assert values["parameters"][2] == {
        "material": "bond",
        "property": "stiffness",
        "factor": fit.factors[2].factor,
        "standard_error": fit.factors[2].standard_error,
        "prior": 0.7,
    }
    assert values["predictions"][0].keys() == {"mode", "hz", "standard_error_hz"}
    assert values["predictions"][0]["mode"] == 4 and values["fit"]["residuals"][0]["mode"] == 1
    assert repr(fit).startswith("<Calibration: ceramic piezo × 0.9")


@pytest.mark.parametrize(
    "options",
    [
        {"more": {"analysis": "plane-stress"}},
        {"cell": "quad"},
        {"state": "floating"},
        {"more": {"supports": []}},
    ],
    ids=str,
)
def test_exact_measurements_give_the_truth(options):
    first = 3 if "supports" in str(options) else 0
    model = strip(**TRUTH, **options).model()
    measured = measure(model, range(first, first + 3), electrodes="AB", hz=50.0, scale=0.01)[0]
    found = calibrate(strip(**options), FOUR, measured)
    np.testing.assert_allclose(factors_of(found), TRUE_FACTORS, 1e-4)
    assert found.solves <= 4 and not found.warnings


def test_overlapping_factors_multiply():
    measured = measure(strip(stiffness=1.1, c33=0.95).model(), range(5), scale=1e-3)[0]
    found = calibrate(strip(), [Parameter("CERAMIC", x) for x in ("c33", "stiffness")], measured)
    np.testing.assert_allclose(factors_of(found), [0.95, 1.1], 1e-4)
    expected = ceramic(stiffness=1.1, c33=0.95).stiffness
    np.testing.assert_allclose(found.design.parts["ceramic"].stiffness, expected, 1e-4)


def test_a_spring_and_a_mass():
    def design(spring=1.0, mass=1.0):
        masses, springs = (
            [pe.PointMass({"x": 60}, 0.02 * mass)],
            [pe.Spring({"x": 60}, 2e4 * spring, name="wire")],
        )
        return strip(more={"masses": masses, "springs": springs})

    measured = measure(design(2.0, 0.8).model(), electrodes="", scale=0.01)[0]
    found = calibrate(
        design(), [Parameter("wire", "", 1.0), Parameter("mass 1", "", 0.3)], measured
    )
    np.testing.assert_allclose(factors_of(found), [2.0, 0.8], 1e-4)
    assert tomllib.loads(found.job_text()) == {} and "# kg = 0.01" in found.job_text()


def test_exported_matrices_give_the_fit_of_their_mesh(truth, fit):
    def export(**factors):
        model = strip(**factors).model().with_floating(["ground", "A", "B"])
        return pe.Model(model.sparse_mass, model.sparse_stiffness, model.dofs).with_floating([])

    parameters = [
        replace(one, export=export(**{key: 1.5}), export_factor=1.5)
        for one, key in zip(FOUR, TRUTH, strict=True)
    ]
    found = calibrate(export(), parameters, noisy(truth[0], np.random.default_rng(0)), count=10)
    np.testing.assert_allclose(factors_of(found), factors_of(fit), 1e-5)
    np.testing.assert_allclose(found.modes.hz, fit.modes.hz, 5e-6)  # the root of those factors
    assert found.design is None and "# bond stiffness × 0." in found.job_text()


def test_a_circuit_is_paired_and_fitted(truth):
    model, hz = strip(**TRUTH).model(), truth[1].hz
    sweep = np.geomspace(hz[0] / 3, 1.2 * hz[2], 1500)
    random = np.random.default_rng(1)
    values = pe.admittance(model, sweep, "A", damping=0.005) * (
        1 + 1e-3 * random.standard_normal((1500, 2)) @ [1, 1j]
    )
    circuit = pe.fit_circuit(Curve(sweep, values))
    measured = circuit_measurements(circuit, "A")
    assert circuit.branches[0].errors["resonance_hz"] / measured[0].hz < 1e-5
    assert measured[0].uncertainty == 1e-3  # no model comes as near as the noise would allow
    measured = [replace(one, uncertainty=one.uncertainty / 100) for one in measured]
    measured[:3] = [replace(one, k_uncertainty=1e-4) for one in measured[:3]]
    found = calibrate(strip(), FOUR, simulated(measured))
    assert [one.mode for one in found.measured.modes] == [0, 1, 2]
    np.testing.assert_allclose(factors_of(found), TRUE_FACTORS, 5e-3)


def test_shapes_tell_what_frequencies_cannot():
    def design(mass):
        return strip(more={"masses": [pe.PointMass({"x": 30, "y": 0}, 0.1 * mass, name="lump")]})

    measured = measure(design(1.5).model(), [1], electrodes="", sensors=SENSORS)[0][0]
    parameters = [Parameter("lump", "", 0.5), Parameter("host", "stiffness", 0.3)]
    blind = calibrate(design(1), parameters, replace(measured, shape=None))
    assert blind.confounded == (("lump", "host stiffness"),) or blind.confounded == (
        ("lump mass", "host stiffness"),
    )
    sharp = replace(measured, mode=None, shape=-3j * measured.shape, shape_uncertainty=1e-4)
    found = calibrate(design(1), parameters, sharp, sensors=SENSORS)
    np.testing.assert_allclose(factors_of(found), [1.5, 1], 5e-3)
    assert not found.confounded


def test_what_the_data_cannot_tell_apart(truth):
    both = [
        Parameter("host", "stiffness"),
        Parameter("host", "density"),
        Parameter("bond", "density"),
    ]
    found = calibrate(strip(), both, MeasuredMode(0, truth[1].hz[0]))
    assert found.confounded == (("host stiffness", "host density"),)
    assert kinds(found) == {"confounded", "unseen", "unchecked"}
    assert found.factors[2].standard_error == pytest.approx(0.1, rel=0.01)


def test_a_missing_parameter_warns_and_widens_the_errors(truth, fit, caplog):
    found = calibrate(strip(), [*FOUR[:2], FOUR[3]], simulated(truth[0]), count=10)
    assert "misfit" in kinds(found) and "a parameter is missing" in caplog.text
    assert (
        found.widening > 3 and found.factors[0].standard_error > 2 * fit.factors[0].standard_error
    )
    misses = [abs(x.hz - truth[1].hz[x.mode]) / x.standard_error_hz for x in found.predictions]
    assert np.median(misses) < 2


def oscillators(first, second, link=0.0):
    stiffness = [[first + link, -link, 0], [-link, second + link, 0], [0, 0, 9.0]]
    return pe.Model(
        sp.eye_array(3), sp.csr_array(1e4 * np.array(stiffness)), pe.DofMap([1, 2, 3], [1] * 3)
    )


def springs(first, second, link=0.0):
    exports = oscillators(2 * first, second, link), oscillators(first, 2 * second, link)
    return [
        Parameter(name, "", 0.3, export=x, export_factor=2)
        for name, x in zip("ab", exports, strict=True)
    ]


def test_modes_are_followed_through_a_crossing():
    hz = dense_hz(oscillators(1.3, 0.99))
    found = calibrate(
        oscillators(1, 1.1), springs(1, 1.1), [MeasuredMode(0, hz[1]), MeasuredMode(1, hz[0])]
    )
    np.testing.assert_allclose(factors_of(found), [1.3, 0.9], 1e-4)
    assert [one.mode for one in found.measured.modes] == [1, 0]


@pytest.mark.parametrize("true", [(1.2, 0.9), (0.9, 1.2)])
def test_a_repeated_mode_splits_as_its_shapes_say(true):
    sensors, truth = [pe.Sensor(node, "x") for node in (1, 2, 3)], oscillators(*true)
    measured = measure(truth, (0, 1), electrodes="", sensors=sensors, count=3)[0]
    found = calibrate(oscillators(1, 1), springs(1, 1), measured, sensors=sensors)
    np.testing.assert_allclose(factors_of(found), true, 1e-4)


def test_a_frequency_given_to_the_wrong_neighbour_is_moved():
    measured = [MeasuredMode(0, dense_hz(oscillators(1, 1.06))[1])]
    narrow = [replace(one, uncertainty=0.003) for one in springs(1, 1.06)]
    found = calibrate(oscillators(1, 1.06), narrow, measured)
    assert found.measured.modes[0].mode == 1 and "pairing" in kinds(found)


def test_a_mode_may_rise_above_those_first_solved_for():
    def model(first):
        return pe.Model(sp.eye_array(30), sp.diags_array(np.r_[first, 1.02 + 0.02 * np.arange(29)]))

    spring = Parameter("spring", "", 0.3, export=model(2), export_factor=2)
    found = calibrate(model(1), [spring], MeasuredMode(0, 1.31**0.5 / (2 * np.pi)))
    assert found.factors[0].factor == pytest.approx(1.31, 1e-4)
    assert found.measured.modes[0].mode == 15


def test_a_free_block_whose_repeated_modes_cross_others():
    def design(**factors):
        mesh = grid("hexahedron", *(np.linspace(0, *x) for x in ((4, 4), (4, 4), (6, 5))))
        ends = [pe.Electrode("ground", {"z": 0}), pe.Electrode("A", {"z": 6})]
        regions = [pe.Region("all", ceramic(**factors), "z")]
        return Design.from_mesh(mesh, regions, unit="mm", electrodes=ends)

    true = {"piezo": 0.9, "stiffness": 1.05, "c33": 0.96}
    hz = dense_hz(design(**true).model())
    measured = [MeasuredMode(at, hz[at], uncertainty=1e-5) for at in range(6, 16)]
    found = calibrate(design(), [Parameter("region 1", word) for word in true], measured)
    np.testing.assert_allclose(factors_of(found), list(true.values()), 1e-4)


def test_massless_rows_and_multipliers():
    def chain(first_half):
        steps = sp.eye_array(40) - sp.eye_array(40, k=-1)
        stiffness = steps.T @ sp.diags_array(np.repeat([first_half, 1.0], 20)) @ steps
        link = sp.csr_array(([1.0, -1.0], ([0, 0], [10, 30])), (1, 40))
        mass = sp.diags_array(np.append(np.arange(40) % 3 > 0, 0.0))
        return pe.Model(mass, sp.block_array([[stiffness, link.T], [link, None]]))

    measured = measure(chain(0.6), electrodes="")[0]
    found = calibrate(
        chain(1), [Parameter("k", "", 0.5, export=chain(2), export_factor=2)], measured
    )
    assert found.factors[0].factor == pytest.approx(0.6, 1e-4)


def test_a_material_stays_admissible(truth):
    softer = [replace(one, hz=0.3 * one.hz, k_eff=None, uncertainty=0.05) for one in truth[0][:3]]
    found = calibrate(strip(), [Parameter("host", "c12", 2.0)], softer)
    assert found.factors[0].factor > 1.5
    assert np.linalg.eigvalsh(found.design.parts["host"].stiffness)[0] > 0


def test_a_slender_foil():
    def design(modulus):
        mesh = grid("quad8", np.linspace(0, 100, 41), [0, 0.2])
        steel = pe.Material(7850, youngs_modulus=modulus, poisson_ratio=0.3)
        options = {"unit": "mm", "analysis": "plane-strain", "supports": [pe.Support({"x": 0})]}
        return Design.from_mesh(mesh, [pe.Region("all", steel)], **options)

    measured, modes = measure(design(190e9).model(), (1, 2), electrodes="")
    found = calibrate(design(200e9), [Parameter("region 1", "stiffness")], measured)
    assert found.factors[0].factor == pytest.approx(0.95, rel=1e-4) and not found.warnings
    np.testing.assert_allclose(found.modes.hz[1:10], modes.hz[1:], 1e-4)


def test_the_job_text_gives_the_fitted_model(tmp_path):
    mesh = carved(
        grid("hexahedron", [0, 4, 8, 12], [0, 3], [0, 1, 2]),
        host={"box": [[0, 0, 0], [12, 3, 1]]},
        patch="all",
    )
    write_gmsh(tmp_path / "part.msh", mesh)
    job = """
        mesh = { file = "part.msh", unit = "mm" }
        region = [{ cells = "host", material = "steel" }, { cells = "patch", material = "PZT-4" }]
        support = [{ nodes = { x = 0 } }]
        electrode = [{ name = "ground", nodes = { z = 1 } }, { name = "A", nodes = { z = 2 } }]
    """
    design = Design.from_mesh(
        mesh,
        [pe.Region("host", "steel"), pe.Region("patch", "pzt-4")],
        unit="mm",
        supports=[pe.Support({"x": 0})],
        electrodes=[pe.Electrode("ground", {"z": 1}), pe.Electrode("A", {"z": 2})],
    )
    mode, capacitance = measure(design.model(), [0])[0]
    measured = [
        replace(mode, hz=0.95 * mode.hz),
        replace(capacitance, farads=1.1 * capacitance.farads),
    ]
    words = [
        ("steel", "c12"),
        ("steel", "density"),
        ("PZT-4", "c11"),
        ("PZT-4", "e31"),
        ("PZT-4", "eps33"),
    ]
    found = calibrate(design, [Parameter(*pair) for pair in words], measured)
    (tmp_path / "job.toml").write_text(job + found.job_text(), "utf-8")
    pasted = build_model(pe.Job.read(tmp_path / "job.toml"))
    np.testing.assert_allclose(dense_hz(pasted), dense_hz(found.model), 1e-8)
    assert pe.capacitance(pasted) == pytest.approx(pe.capacitance(found.model), rel=1e-8)
    assert "youngs_modulus" in found.job_text() and "{ c11 = " in found.job_text()


@pytest.mark.parametrize("material", [triclinic(), pe.Material.named("LiNbO3")])
def test_job_text_of_any_symmetry_and_name(material):
    name = 'my "own"\ncrystal'
    text = job_text(Design(print, {name: material}), [Factor(name, "piezo", 1, 0, 0.1)], True)
    read = pe.Material(**tomllib.loads(text)["material"][name])
    for key in ("stiffness", "piezo_stress", "permittivity"):
        np.testing.assert_allclose(getattr(read, key), getattr(material, key), 1e-9)


ONE = MeasuredMode(0, 300.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: calibrate(strip(), [Parameter("cermic", "piezo")], ONE), "did you mean 'ceramic'"),
        (
            lambda: calibrate(strip(), [Parameter("host", "piezo")], ONE),
            "stiffness, density, c11, c12",
        ),
        (lambda: calibrate(strip(), [Parameter("ceramic", "d33")], ONE), "one of .* e33"),
        (lambda: calibrate(strip(), [Parameter("host", "densty")], ONE), "did you mean 'density'"),
        (lambda: calibrate(strip(), FOUR + FOUR[:1], ONE), "ceramic piezo is given twice"),
        (lambda: calibrate(strip(), [], ONE), "rank_causes needs none"),
        (lambda: calibrate(strip(), FOUR, ONE, count=0), "count must be from 1"),
        (lambda: calibrate(strip(), FOUR, []), "no measurements"),
        (lambda: calibrate(strip(), FOUR, [300.0]), "not a float"),
        (lambda: calibrate(strip().model(), FOUR, ONE), "does not know its materials"),
        (lambda: calibrate(strip(), FOUR, MeasuredCapacitance(1e-9)), "needs the name"),
        (lambda: calibrate(strip(), FOUR, MeasuredMode(None, 1.0)), "no measurement matches"),
        (lambda: calibrate(strip(), FOUR, replace(ONE, shape=[1, 2])), "0 sensors"),
        (lambda: calibrate(strip(more={"supports": []}), FOUR, ONE), "rigid-body"),
        (lambda: calibrate(strip().model(), springs(1, 1), ONE), "rows of"),
        (lambda: calibrate(oscillators(2, 1), springs(1, 1), ONE), "same as the model"),
        (lambda: Parameter("host", "density", 10), "10% is 0.1"),
        (lambda: MeasuredMode(0, 300.0, antiresonance_hz=290.0), "above its resonance"),
        (lambda: MeasuredMode(0, 300.0, uncertainty=3), "1% is 0.01"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(pe.InputError, match=message):
        call()


def test_embedding_turns_a_repeated_mode_onto_its_measured_shape():
    def bar(young):
        mesh = pe.gallery.grids.grid("hexahedron20", [0, 20, 40], [0, 2], [0, 2])
        steel = pe.Material(7800, youngs_modulus=young, poisson_ratio=0.3)
        clamp = [pe.Support({"x": 0})]
        return pe.Design.from_mesh(mesh, [pe.Region("all", steel)], unit="mm", supports=clamp)

    sensors, shape = [pe.Sensor([40, 0, 0], axis) for axis in "yz"], np.array([0.6, 0.8])
    hz = pe.solve_modes(bar(190e9).model(), 4).hz * [1.001, 1, 1, 1]
    measured = [pe.MeasuredMode(1, hz[0], shape=shape), pe.MeasuredMode(2, hz[2])]
    fit = pe.calibrate(
        bar(200e9), [pe.Parameter("region 1", "stiffness")], measured, sensors=sensors
    )
    updated = fit.embed()
    modes = pe.solve_modes(updated, 2)
    readings = pe.model.sensor_matrix(updated, sensors) @ modes.shapes[:, 1]
    assert modes.hz[1] == pytest.approx(hz[0], rel=1e-9)
    assert readings[0] / readings[1] == pytest.approx(0.75, rel=1e-4)
