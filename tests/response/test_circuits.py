"""Shunts and losses, against dense complex solves of the whole circuit."""

import json
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import dense, dense_modes
from response_cases import (
    RESONANCES,
    dense_solve,
    evaluate,
    random_device,
    small_plate,
    updated_cube,
)

import piezoembed as pe
from piezoembed.doubts import collecting
from piezoembed.model import sensor_matrix
from piezoembed.model.losses import Losses
from piezoembed.response import Output, Shunt, admittance, capacitance, frequency_response

PULL = pe.Sensor([6, 0, 2], [1, 0, 1])
R, L, C = 3e4, 0.02, 2e-10
CIRCUITS = [
    (Shunt(R), lambda s: R),
    (Shunt(inductance=L), lambda s: s * L),
    (Shunt(capacitance=C), lambda s: 1 / (s * C)),
    (Shunt(R, capacitance=C), lambda s: R + 1 / (s * C)),
    (Shunt(R, L, C), lambda s: R + s * L + 1 / (s * C)),
    (Shunt(R, capacitance=C, parallel=True), lambda s: 1 / (1 / R + s * C)),
    (Shunt(R, L, C, parallel=True), lambda s: 1 / (1 / R + 1 / (s * L) + s * C)),
]


@cache
def plate_modes():
    return dense_modes(small_plate())


def coupled_modes():
    """The plate's first mode, which is not coupled, and its two most coupled of the first 12."""
    values, shapes = plate_modes()
    thetas = small_plate().electrode_column("top")[0] @ shapes
    places = [0, *np.sort(np.argsort(thetas[:12] ** 2 / values[:12])[-2:])]
    return places, values[places], thetas[places]


def lossy_plate(q=(40, 80, 25), eta=(0, 0.02, 0.01)):
    hz = np.sqrt(coupled_modes()[1]) / (2 * np.pi)
    return small_plate().with_losses(Losses(hz, q, tan_delta={"top": 0.02}, coupling={"top": eta}))


def dense_plate(hz, impedance, q=np.inf, tan_delta=0.0, eta=0.0):
    """The motion at PULL and the voltage of "top" under a force there, with losses as matrices."""
    (M, K), (values, shapes) = dense(small_plate("grounded").with_floating(["top"])), plate_modes()
    places, poles, thetas = coupled_modes()
    momenta, omega = M[:-1, :-1] @ shapes, 2 * np.pi * hz
    qs = np.full(len(values), np.median(q))
    qs[places] = q
    column = K[:-1, -1]
    static = column @ dense_solve(K[:-1, :-1], column) - K[-1, -1]
    A = K - omega**2 * M + 0j
    A[:-1, :-1] += 1j * omega * momenta * (np.sqrt(values) / qs) @ momenta.T
    change = momenta[:, places] @ (thetas * (np.sqrt(1 - 1j * np.array(eta)) - 1))
    A[:-1, -1] += change
    A[-1, :-1] += change
    A[-1, -1] += 1j * tan_delta * (static - (thetas**2 / poles).sum())
    A[-1, -1] -= 1 / (1j * omega * impedance(1j * omega))
    force = np.append(sensor_matrix(small_plate(), [PULL]).toarray(), 0)
    x = dense_solve(A, force)
    return force @ x, x[-1]


@pytest.mark.parametrize(("shunt", "impedance"), CIRCUITS, ids=lambda one: str(one)[:9])
def test_every_circuit_agrees_with_a_dense_solve(shunt, impedance):
    hz = np.array([20e3, 110e3, 135e3])
    s, (motion, volts) = 2j * np.pi * hz, np.transpose([dense_plate(f, impedance) for f in hz])
    current = volts / impedance(s)
    expected = [motion, s * motion, s**2 * motion, volts, -current]
    outputs = [PULL, Output("velocity", PULL), Output("acceleration", PULL), "top"]
    outputs, options = [*outputs, Output("current", "top")], {"shunts": {"top": shunt}}
    for state, exact in [("grounded", True), ("floating", True), ("floating", False)]:
        model, read = small_plate().with_electrodes(top=state), [*outputs, Output("power", "top")]
        *found, power = frequency_response(model, hz, PULL, read, exact=exact, **options).values.T[
            0
        ]
        assert_allclose(found, expected, rtol=1e-8 if exact else 1e-4)
        apparent = np.abs(volts * current).max()
        assert_allclose(power, (volts * current.conj()).real / 2, rtol=1e-4, atol=1e-12 * apparent)
    system = pe.state_space(small_plate(), PULL, outputs, max_hz=hz[-1], **options)
    assert_allclose(evaluate(vars(system), hz).T[0], expected, rtol=2e-4)


@pytest.mark.parametrize("state", ["grounded", "floating"])
def test_stored_losses_agree_with_a_dense_solve_in_either_state(state):
    model = lossy_plate().with_electrodes(top=state)
    hz = np.append(model.losses.hz[1] * np.array([0.8, 1, 1.03]), model.losses.hz[2])
    cases = [({"top": Shunt(R, L)}, lambda s: R + s * L)]
    cases += [(None, lambda s: 1e30)] if state == "floating" else []
    for shunts, impedance in cases:
        expected = [dense_plate(f, impedance, (40, 80, 25), 0.02, (0, 0.02, 0.01)) for f in hz]
        modes = pe.solve_modes(model, 3)  # too few for the losses, and perhaps of the other state
        found = frequency_response(model, hz, PULL, [PULL, "top"], shunts=shunts, modes=modes)
        assert_allclose(found.values[:, :, 0], expected, rtol=2e-4)


def test_the_admittance_is_that_of_the_circuit_and_an_explicit_damping_wins(caplog):
    mu, theta, blocked, q, tangent, eta = 4.0, 1.1, 0.8, 82, 0.0151, 0.0228
    dofs = pe.DofMap(np.array([1, 0]), np.array([1, 9]), ("top",))
    bare = pe.Model(np.diag([1.0, 0]), np.array([[mu, theta], [theta, -blocked]]), dofs)
    bare, omega = bare.with_floating([]), np.linspace(1, 4, 61)
    losses = Losses([1 / np.pi], q, tan_delta={"top": tangent}, coupling={"top": eta})
    model, hz = bare.with_losses(losses), omega / (2 * np.pi)
    motional = theta**2 * (1 - 1j * eta) / (mu - omega**2 + 2j * omega / q)
    expected = 1j * omega * (blocked * (1 - 1j * tangent) + motional)
    assert_allclose(admittance(model, hz), expected, rtol=1e-12)
    assert_allclose(admittance(model.with_floating(["top"]), hz), expected, rtol=1e-12)
    assert_allclose(admittance(model, hz, shunts={"top": Shunt(3)}), 1 / (3 + 1 / expected))
    assert (admittance(model, hz, damping=0) == admittance(bare, hz)).all()
    for one in (model, model.with_floating(["top"])):
        assert_allclose(capacitance(one), blocked + theta**2 / mu)
        assert_allclose(capacitance(one, hz=hz[0]), expected[0].imag)
    assert not caplog.text
    with pytest.raises(pe.InputError, match="has losses"):
        admittance(model, hz[0], exact=True)
    assert_allclose(admittance(model, hz[0], exact=True, damping=0), admittance(bare, hz[0]))
    pe.state_space(model, pe.Sensor(1, "x"), pe.Sensor(1, "x"))  # no voltage, so nothing is lost
    assert not caplog.text
    system = pe.state_space(model, "top", "top")
    assert_allclose(np.sort(np.linalg.eigvals(system.A).real), [-1 / q] * 2)
    assert "but not tan δ" in caplog.text


def test_the_lost_current_comes_back_through_the_other_electrode():
    floating = small_plate("floating").with_losses(Losses(q=50, tan_delta={"top": 0.03}))
    for model, tangent in ((lossy_plate(), 0.02), (floating, 0.03)):
        hz = [100.0, 120e3]
        top = admittance(model, hz, "top")
        assert_allclose(admittance(model.with_floating([]), hz, "bottom"), top, rtol=1e-4)
        assert_allclose(top[0].real / top[0].imag, tangent, rtol=0.05)


def test_a_free_lossy_body_with_no_ground_moves_as_with_one_open_electrode():
    model = updated_cube().with_losses(Losses(RESONANCES, [82, 200], tan_delta={"top": 0.015}))
    hz, corner = [1e3, 66e3, 81.6e3], pe.Sensor([0, 0, 20], "z")
    both, one = (
        frequency_response(model.with_floating(names), hz, corner, [corner, "top", "bottom"]).values
        for names in (["top", "bottom"], ["top"])
    )
    assert_allclose([both[:, 0], both[:, 1] - both[:, 2]], [one[:, 0], one[:, 1]], rtol=1e-6)


def test_an_undamped_resonance_that_is_hit_exactly_is_damped_by_its_shunt():
    hz = np.sqrt(coupled_modes()[1][1]) / (2 * np.pi)
    found = frequency_response(small_plate(), hz, PULL, [PULL, "top"], shunts={"top": Shunt(R)})
    assert_allclose(found.values.ravel(), dense_plate(hz, lambda s: R), rtol=1e-4)


def test_at_rest_a_resistor_or_an_inductor_passes_the_source():
    static = frequency_response(small_plate(), 0.0, "top", [PULL, Output("voltage", "top")]).values
    for shunt in (Shunt(R, L), Shunt(R, L, C, parallel=True)):
        found = frequency_response(lossy_plate(), 0.0, "top", [PULL, "top"], shunts={"top": shunt})
        assert found.inputs == ("source top",)
        assert_allclose(found.values, static, rtol=1e-5)


def random_case(seed):
    """A device with random losses, which may ask for too much, and then random electrodes."""
    random = np.random.default_rng(seed)
    model = random_device(seed).with_floating(["c"] if seed % 3 == 0 else [])
    hz = pe.solve_modes(model, 4).hz[[0, 1, 3]]
    losses = Losses(
        hz,
        random.uniform(5, 200, 3),
        tan_delta={name: random.uniform(0, 0.05) for name in "abc" if random.random() < 0.8},
        coupling={name: random.uniform(-0.1, 0.1, 3) for name in "ab"},
    )
    parts = [value if random.random() < 0.6 else None for value in random.uniform(0.05, 2, 2)]
    shunt = Shunt(random.uniform(0.05, 2), *parts, parallel=bool(seed % 2))
    floating = [name for name in "bc" if random.random() < 0.5]
    return model.with_losses(losses).with_floating(floating), {"a": shunt}


@given(st.integers(0, 9999))
def test_lossy_shunted_devices_are_passive_and_reciprocal(seed):
    model, shunts = random_case(seed)
    hz, forces = np.geomspace(1e-4, 30, 300), [pe.Sensor(node, "x") for node in range(1, 7)]
    inputs, outputs = [*forces, *"abc"], [*forces, Output("charge", "a"), *"bc"]
    H = frequency_response(model, hz, inputs, outputs, shunts=shunts).values
    # Power goes in with a force times a velocity, and with a voltage times a current.
    floats = np.array([False] * 7 + [model.states[name] == "floating" for name in "bc"])
    signed = np.where(floats, -1, 1)[:, None] * H
    sizes = np.abs(H).max(axis=(1, 2))
    assert (np.abs(signed - signed.mT).max(axis=(1, 2)) < 1e-9 * sizes).all()
    work = 1j * signed
    assert (np.linalg.eigvalsh(work + work.conj().mT)[:, 0] > -1e-10 * sizes).all()


@given(st.integers(0, 9999))
def test_the_state_space_is_stable_and_has_the_response_of_the_sweep(seed):
    model, shunts = random_case(seed)
    model = model.with_losses(
        Losses(model.losses.hz, model.losses.q, floating=model.losses.floating)
    )
    hz, node = np.geomspace(0.01, 2, 25), pe.Sensor(2, "x")
    ports = [node, *"abc"], [Output("velocity", node), Output("charge", "a"), *"abc"]
    system = pe.state_space(model, *ports, shunts=shunts, max_hz=2)
    sweep = frequency_response(model, hz, *ports, shunts=shunts)
    assert (system.inputs, system.outputs) == (sweep.inputs, sweep.outputs)
    assert_allclose(evaluate(vars(system), hz), sweep.values, rtol=1e-6, atol=1e-9)
    assert np.linalg.eigvals(system.A).real.max() < 1e-9


def peak_qs(model, port):
    """Q of each pole of the state-space model, by frequency."""
    poles = np.linalg.eigvals(pe.state_space(model, port, port).A)
    poles = poles[poles.imag > 0]
    return (np.abs(poles) / (-2 * poles.real))[np.argsort(np.abs(poles))]


def test_losses_follow_their_modes_through_later_updates():
    model = pe.Model(np.eye(4), np.diag([1.0, 4.0, 4.0, 9.0]))
    ports = [pe.Sensor(node, "scalar") for node in range(1, 5)]
    modes = pe.solve_modes(model, 4)
    losses = Losses(modes.hz[:2], [10, 40]).for_states({})
    assert_allclose(peak_qs(model.with_losses(losses), ports), [10, 40, 40, 16])
    hz = modes.hz[3] * np.array([2, 3])  # the first mode and one copy of the second pass the last
    updated = pe.embed(model, modes[:2], hz)
    moved = losses.moved(modes.hz[:2], modes.multiplicities[:2], hz, ())
    assert_allclose(peak_qs(updated.with_losses(moved), ports), [40, 40, 10, 40])
    merged = moved.merged(Losses([hz[0], modes.hz[3]], [20, 70], floating=()))
    assert_allclose(peak_qs(updated.with_losses(merged), ports), [40, 70, 20, 40])


def test_a_response_has_its_own_warnings_and_those_of_its_model():
    model = small_plate().with_losses(Losses([0.98 * lossy_plate().losses.hz[0]], 30))
    doubt = pe.RunWarning("move", "a mode moved far")
    *given, second = frequency_response(model.with_warnings([doubt]), 1e3, "top", "top").warnings
    assert given == [*model.warnings, doubt]
    assert second.kind == "losses" and "go to the nearest" in second.message
    assert frequency_response(lossy_plate(), 1e3, "top", "top").warnings == model.warnings


def test_a_mode_that_an_electrode_does_not_see_takes_its_q_along_in_either_state():
    model = lossy_plate().with_electrodes(top="floating")
    modes, unseen = pe.solve_modes(model, 12), model.losses.hz[0]
    updated = pe.embed(model, modes[0], 1.05 * unseen)
    assert_allclose(updated.losses.hz[updated.losses.q == 40], 1.05 * unseen)
    with collecting() as warnings:
        seen = modes[int(pe.coupling_factors(model, modes, "top").argmax())]
        model.losses.moved(seen.hz, seen.multiplicities, 1.01 * seen.hz, ["top"])
    assert [warning.kind for warning in warnings] == ["losses"]


def test_losses_survive_json():
    losses = Losses([1, 2], [None, np.inf], tan_delta={"a": 0.01}, coupling={"a": [0.02, None]})
    values = json.loads(json.dumps(losses.to_json(), allow_nan=False))
    assert Losses(**values).to_json() == values and values["coupling"] == {"a": [0.02, None]}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Shunt(), "needs a resistance"),
        (lambda: Shunt(0), "positive number"),
        (lambda: Shunt("35k"), "positive number"),
        (lambda: Losses([1, 2], [10]), "each of 2 modes"),
        (lambda: Losses([1], 0.01), "at least 0.5"),
        (lambda: Losses([None], 10), "positive frequency"),
        (lambda: Losses(tan_delta=0.02), "by electrode"),
        (lambda: Losses(tan_delta={"top": 2}), "such as 0.02"),
        (lambda: small_plate().with_losses(Losses(tan_delta={"tpo": 0.1})), "mean 'top'"),
        (lambda: small_plate("floating").with_losses(Losses([1], coupling={"top": 0.1})), "floats"),
        (lambda: Output("speed", PULL), "unknown quantity"),
        (lambda: Output("power", PULL), "at an electrode"),
        (lambda: Output("velocity", "top"), "at a node or a face"),
        (lambda: admittance(small_plate(), 1e3, shunts={"top": 5}), "by electrode"),
        (lambda: admittance(small_plate(), 1e3, shunts={"tpo": Shunt(5)}), "mean 'top'"),
        (lambda: pe.state_space(small_plate(), "top", Output("power", "top")), "not linear"),
        (lambda: pe.state_space(small_plate(), "top", Output("current", "top")), "in series"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(pe.InputError, match=message):
        make()
