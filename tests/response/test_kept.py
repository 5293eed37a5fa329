"""What a model keeps from its run answers as a solve does, and never when it no longer holds."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from factor_count import by_factoring, without_factoring
from numpy.testing import assert_allclose, assert_array_equal
from oracles import dense, dense_modes
from parameter_cases import strip
from response_cases import dense_drive, evaluate
from small_models import chain, free_block

import piezoembed as pe
from piezoembed.response.kept import keep, kept_hz, kept_modes, mode_of, modes_of
from piezoembed.response.reduction import superpose
from piezoembed.solve import ModalSolver
from piezoembed.updating.basis import basis_ports


@cache
def plate(state="grounded", **measured):
    """Its first mode passes the second, and a coupled one has a new antiresonance."""
    model = pe.gallery.plate(6, 2, 2).with_electrodes(top=state)
    modes = pe.solve_modes(model, 8)
    targets = [pe.MeasuredMode(0, 1.02 * modes.hz[1])]
    if state == "grounded":
        k = pe.coupling_factors(model, modes, "top")
        at = 3 + k[3:].argmax()
        targets.append(pe.MeasuredMode(at, 0.98 * modes.hz[at], k_eff=1.1 * k[at], **measured))
        targets.append(pe.MeasuredCapacitance(1.05 * pe.capacitance(model, "top"), "top"))
    return pe.update(model, targets, rank_causes=False).updated


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    pe.save(plate(q=80), path := tmp_path_factory.mktemp("kept") / "model.h5")
    return path


def assert_are_dense_modes(model, modes):
    values, (M, K) = dense_modes(model)[0], dense(model)
    assert_allclose(modes.eigenvalues[~modes.rigid], values[modes.indices[~modes.rigid]], 1e-8)
    X, scale = modes.shapes, modes.eigenvalues.max()
    assert_allclose(X.T @ M @ X, np.eye(len(modes)), atol=1e-9)
    assert_allclose(X.T @ K @ X, np.diag(modes.eigenvalues), atol=1e-8 * scale)


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(x, marks=pytest.mark.slow) for x in range(2, 12))]
)
def test_kept_modes_are_the_updated_models_whatever_is_asked(seed):
    """Targets pass other modes and leave the range that was searched, also in a window."""
    random = np.random.default_rng(seed)
    model = pe.Model(np.diag(random.uniform(0.5, 2, 30)), chain(30))
    every = pe.solve_modes(model, 30).hz
    found = pe.solve_modes(model, 8, near_hz=every[15] if seed % 2 else None)
    moved = found.indices[np.sort(random.choice(8, 3, replace=False))]
    measured = [pe.MeasuredMode(at, every[at] * random.uniform(0.7, 1.4)) for at in moved]
    options = {"theta": np.eye(3) + 0.2 * random.random((3, 3)), "gamma": random.uniform(0.5, 2, 3)}
    options |= {"modes": 8, "near_hz": every[15] if seed % 2 else None, "rank_causes": False}
    updated = pe.update(model, measured, **options).updated
    kept = without_factoring(kept_modes, updated)
    assert len(kept) >= 5
    assert_are_dense_modes(updated, kept)
    middle = float(np.median(kept.hz))
    questions = [{"count": 3}, {"count": 12}, {"count": 2, "near_hz": middle}]
    questions += [{"count": 6, "near_hz": kept.hz[-1]}, {"band_hz": (0, middle)}]
    questions += [{"band_hz": (kept.hz[1], kept.hz[-2])}, {"band_hz": (middle, 1.2 * kept.hz[-1])}]
    answers = [modes_of(updated, **one) for one in questions]
    for question, answer in zip(questions, answers, strict=True):
        solved = pe.solve_modes(updated, **question)
        assert_array_equal(answer.indices, solved.indices)
        assert_allclose(answer.shapes, solved.shapes, atol=1e-7)
    assert {one.kept for one in answers} == {True, False}


@pytest.mark.slow
def test_rigid_and_repeated_modes_are_kept_as_such():
    modes = pe.solve_modes(free_block(), 14)
    pair = int(np.flatnonzero((modes.multiplicities == 2) & ~modes.rigid)[0])
    updated = pe.update(free_block(), [pe.MeasuredMode(pair, 0.9 * modes.hz[pair])]).updated
    kept, solved = without_factoring(modes_of, updated, 12), pe.solve_modes(updated, 12)
    assert_are_dense_modes(updated, kept)
    assert_array_equal([kept.rigid, kept.multiplicities], [solved.rigid, solved.multiplicities])
    assert_allclose(kept.uncertainties, solved.uncertainties, rtol=0.3)


@pytest.mark.parametrize(
    ("state", "electrode"), [("grounded", "top"), ("grounded", "bottom"), ("floating", "top")]
)
def test_a_loaded_models_admittance_matches_dense_solves(state, electrode, tmp_path):
    pe.save(plate(state), tmp_path / "model.h5")
    model = pe.load(tmp_path / "model.h5")
    hz = np.linspace(0.01, 0.99, 7) * kept_hz(model)[-1]
    volts = {"top": 0.0, "bottom": 0.0} | {electrode: 1.0}
    expected = [2j * np.pi * f * dense_drive(model, f, volts)[2][electrode] for f in hz]
    assert_allclose(without_factoring(pe.admittance, model, hz, electrode), expected, rtol=1e-4)
    system = without_factoring(pe.state_space, model, electrode, electrode, max_hz=hz[-1])
    values = evaluate(vars(system), hz).ravel() ** (1 if state == "grounded" else -1)
    assert_allclose(2j * np.pi * hz * values, expected, rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"damping": [0.01, 0.03, 0.02, 0.05, 0.04, 0.005]},
        {"damping": pe.Losses(q=50, tan_delta={"top": 0.02, "bottom": 0.02})},
        {"shunts": {"top": pe.Shunt(1e3, 1e-2)}},
        {"modes": 9},
    ],
)
@pytest.mark.slow
def test_both_ways_agree_with_losses_and_circuits(file, options):
    model = pe.load(file)
    hz = np.linspace(0, 0.9 * kept_hz(model)[8], 300)
    ports = ["top", "bottom"], ["top", "bottom", pe.Output("power", "top")]
    kept = without_factoring(pe.frequency_response, model, hz, *ports, **options)
    solved = by_factoring(pe.frequency_response, model.with_kept(None), hz, *ports, **options)
    sizes = np.abs(solved.values)
    assert (np.abs(kept.values - solved.values) <= 3e-4 * (sizes + np.median(sizes, 0))).all()
    assert (kept.inputs, kept.outputs, kept.units) == (solved.inputs, solved.outputs, solved.units)


def test_the_return_electrode_is_solved_for_if_there_is_another_ground():
    """Held potentials ground the ceramic beside its two electrodes."""
    whole = pe.gallery.plate(6, 2, 2).with_floating(["bottom", "top"])
    rows = np.delete(np.arange(whole.size), np.flatnonzero(whole.potentials)[0])
    M, K = (matrix[np.ix_(rows, rows)] for matrix in dense(whole))
    dofs = pe.DofMap(whole.dofs.nodes[rows], whole.dofs.components[rows], ("bottom", "top"))
    model = pe.Model(M, K, dofs, repair=False).with_floating([])
    hz = pe.solve_modes(model, 1).hz[0]
    updated = pe.update(model, [pe.MeasuredMode(0, 1.05 * hz)], rank_causes=False).updated
    without_factoring(pe.capacitance, updated, "top")
    expected = dense_drive(updated, 0.0, {"top": 0.0, "bottom": 1.0})[2]["bottom"]
    assert_allclose(pe.capacitance(updated, "bottom"), expected, rtol=1e-6)


@pytest.mark.slow
def test_what_lies_outside_is_solved_for():
    model, tip = plate(), pe.Sensor([6, 0, 2], "z")
    top = kept_hz(model)[-1]
    for hz in (0.5 * top, 3 * top):
        whole, x, charges = dense_drive(model, hz, {"top": 1.0, "bottom": 0.0})
        expected = [(pe.model.sensor_matrix(whole, [tip]) @ x)[0], charges["top"]]
        response = by_factoring(pe.frequency_response, model, hz, "top", [tip, "top"])
        assert_allclose(response.values.ravel(), expected, rtol=1e-4)
    assert_allclose(by_factoring(pe.capacitance, model, "top", hz=3 * top), expected[1], 1e-4)
    by_factoring(pe.admittance, model, 1e3, damping=[0.01] * 12, backend="superlu")
    assert without_factoring(mode_of, model, 4).indices == 4
    assert by_factoring(mode_of, model, 30).indices == 30


def test_a_changed_model_never_answers_with_the_old_results():
    model = plate()
    first = kept_modes(model)[[0]]
    stiffer = replace(model.electrodes, block=2 * model.electrodes.block)
    changed = [
        model.with_electrodes(top="floating"),
        model.with_update(None),
        model.before_steps(1).with_floating([]),
        model.with_rigid_modes(0),
        model.with_update(None).with_electrode_rows(stiffer).with_update(model.update),
    ]
    for one in changed:
        assert_are_dense_modes(one, by_factoring(modes_of, one, 6))
        by_factoring(pe.capacitance, one, "top")
    again = pe.embed(model, first, 1.1 * first.hz)
    assert_are_dense_modes(again, modes_of(again, 6))
    assert pe.verify(again).passed
    back = model.with_electrodes(top="floating").with_floating([]).with_losses(pe.Losses(q=9))
    without_factoring(pe.admittance, back, 1e4)


def test_results_that_belong_to_another_model_are_not_handed_out():
    model = plate()
    wrong = replace(model.kept.before, eigenvalues=model.kept.before.eigenvalues * (1 + 1e-5))
    stale = model.with_kept(replace(model.kept, before=wrong))
    assert_are_dense_modes(model, by_factoring(modes_of, stale, 6))


@pytest.mark.slow
def test_verify_finds_each_kind_of_fault_in_kept_results():
    model = plate()
    before, total = model.kept.before, model.kept.response
    louder = total.left * np.where(np.arange(len(total.poles)) < total.known, 1.02, 1.0)
    faults = {
        "not its modes": {"before": replace(before, shapes=np.roll(before.shapes, 1, axis=1))},
        "but has mode": {"before": replace(before, indices=before.indices + 1)},
        "response": {"response": replace(total, constant=1.01 * total.constant)},
        "is off by": {"response": replace(total, left=louder)},
    }
    assert pe.verify(model).passed
    for words, change in faults.items():
        wrong = model.with_kept(replace(model.kept, **change))
        assert words in "".join(pe.verify(wrong).failures)


def test_a_second_update_keeps_its_own_results():
    model = plate()
    hz = kept_hz(model)
    again = pe.update(model, [pe.MeasuredMode(0, 1.1 * hz[0])], rank_causes=False).updated
    assert_are_dense_modes(again, without_factoring(modes_of, again, 10))
    expected = dense_drive(again, 0.7 * hz[8], {"top": 1.0, "bottom": 0.0})[2]["top"]
    assert_allclose(without_factoring(pe.capacitance, again, hz=0.7 * hz[8]), expected, 1e-4)


@pytest.mark.slow
def test_three_electrodes_with_one_of_them_measured():
    model = strip().model()
    modes = pe.solve_modes(model, 3)
    k = pe.coupling_factors(model, modes, "A")[0]
    measured = pe.MeasuredMode(0, 1.03 * modes.hz[0], k_eff=0.9 * k, electrode="A")
    updated, hz = pe.update(model, [measured], rank_causes=False).updated, 1.5 * modes.hz[1]
    without_factoring(pe.frequency_response, updated, hz, "A", ["A", "B", "ground"])
    for name in model.states:
        charges = dense_drive(updated, hz, dict.fromkeys(model.states, 0.0) | {name: 1.0})[2]
        response = pe.frequency_response(updated, hz, name, list(charges))
        assert_allclose(response.values.ravel(), list(charges.values()), rtol=1e-4)


@pytest.mark.parametrize(
    "command",
    [
        "info",
        "modes",
        "modes -n 6 --coupling --effective-mass",
        "modes --band 0 2e5",
        "response -o {} --state-space",
        "export -o {} --format vtu",
        "export -o {} --format uff",
        "export -o {} --format spice -n 8",
    ],
)
def test_commands_need_no_factorization(cli, file, tmp_path, command):
    name, *options = (word.format(tmp_path) for word in command.split())
    assert without_factoring(cli, name, file, *options).status == 0


@pytest.mark.slow
def test_the_listing_is_the_same_both_ways(cli, file):
    ask = "modes", file, "-n", 6, "--coupling", "--json"
    kept, solved = cli(*ask).json, by_factoring(cli, *ask, "--solve-again").json
    assert kept["kept"] and not solved["kept"] and kept["complete"]
    assert_allclose(kept["frequencies_hz"], solved["frequencies_hz"], rtol=1e-10)
    assert_allclose(kept["k_eff"], solved["k_eff"], rtol=1e-4, atol=1e-7)
    assert "kept from the run" in cli("modes", file).out


@pytest.mark.slow
def test_the_return_electrode_lifts_a_floating_one_with_it():
    model = strip(state="floating").model()
    modes = pe.solve_modes(model, 12)
    with ModalSolver(model) as solver:
        ports = basis_ports(model, ["A", "B"], ())
        total = superpose(solver, modes, ports, (0.0, modes.hz[-1]))
    updated = pe.embed(model, modes[[0]], 1.02 * modes.hz[[0]])
    updated, hz = keep(updated, modes, np.array([0]), total), 1.3 * modes.hz[1]
    kept = without_factoring(pe.frequency_response, updated, hz, "ground", ["A", "ground"])
    _, x, charges = dense_drive(updated, hz, {"ground": 1.0, "B": 0.0})
    assert_allclose(kept.values.ravel(), [x[-2], charges["ground"]], rtol=1e-4)
