"""Drive networks, against a nodal analysis of the structure and all its circuits at once."""

import csv
from itertools import count

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from oracles import dense
from response_cases import evaluate, random_device, small_plate

import piezoembed as pe
from piezoembed.response import Ladder, Output, Shunt

PUSH = pe.Sensor(1, "x")
QUANTITIES = "voltage", "charge", "source-charge"


def impedance_of(element, s):
    R, L, C = element.resistance, element.inductance, element.capacitance
    parts = np.array([z for z in (R, L and s * L, C and 1 / (s * C)) if z])
    return 1 / (1 / parts).sum() if element.parallel else parts.sum()


def nodal_solve(model, ladders, hz, volts=None, force=0.0):
    """The first motion, and for each ladder V and Q of its electrode, Qs, and the power lost in it.

    Each element is stamped between its two nodes. Electrodes with no ladder are grounded.
    """
    whole, s, volts = model.with_floating(list(model.states)), 2j * np.pi * hz, volts or {}
    M, K = dense(whole)
    rows = dict(zip(model.states, count(whole.dofs.interior)))
    new, branches, sources = count(whole.size + 1), [], {}
    ground = whole.size
    for name, ladder in ladders.items():
        node = rows[name]
        for place, element in reversed(ladder.rungs):
            other = next(new) if place == "series" else ground
            branches.append((name, node, other, 1 / (s * impedance_of(element, s))))
            node = other if place == "series" else node
        sources[name] = node
    size = next(new)
    structure = np.pad(K + s**2 * M, (0, size - whole.size))
    A = structure.copy()
    for _, one, other, farads in branches:
        A[np.ix_([one, other], [one, other])] -= farads * np.array([[1, -1], [-1, 1]])
    held = {ground: 0.0} | {row: 0.0 for name, row in rows.items() if name not in ladders}
    held |= {node: volts.get(name, 0.0) for name, node in sources.items()}
    x, free = np.zeros(size, complex), np.setdiff1d(np.arange(size), list(held))
    x[list(held)] = list(held.values())
    d = 1 / np.sqrt(np.abs(np.diag(A)[free]))
    load = (force * np.eye(size)[0] - A @ x)[free]
    x[free] = d * np.linalg.solve(A[np.ix_(free, free)] * np.outer(d, d), d * load)
    values = [x[0]]
    for name, source in sources.items():
        lost = [(s * c).real * abs(x[i] - x[j]) ** 2 / 2 for n, i, j, c in branches if n == name]
        values += [x[rows[name]], -(structure @ x)[rows[name]], -(A @ x)[source], sum(lost)]
    return values


def random_ladder(random, first, decades=1.0):
    ladder = Ladder()
    for place in [first, *random.choice(["series", "parallel"], random.integers(0, 5))]:
        present = [bool(bit) for bit in np.unpackbits(np.uint8(random.integers(1, 8)))[-3:]]
        values = 10 ** random.uniform(-decades, decades, 3)
        parts = [value if has else None for value, has in zip(values, present, strict=True)]
        ladder = getattr(ladder, place)(Shunt(*parts, parallel=bool(random.integers(2))))
    return ladder


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(x, marks=pytest.mark.slow) for x in range(6, 40))]
)
def test_random_ladders_match_dense_solves(seed):
    random, model = np.random.default_rng(seed), random_device(seed)
    driven = random_ladder(random, random.choice(["series", "parallel"]))
    ladders = {"a": driven, "b": random_ladder(random, "series")}
    hz = random.uniform(0.02, 0.8, 4)
    expected = [
        [nodal_solve(model, ladders, f, {"a": 1.0}), nodal_solve(model, ladders, f, force=1.0)]
        for f in hz
    ]
    expected = np.transpose(expected, (0, 2, 1))
    reads = [PUSH, *(Output(x, name) for name in ladders for x in (*QUANTITIES, "power"))]
    model = model.with_floating(["a", "b"][: seed % 3])
    floor = 1e-11 * np.abs(expected).max()
    for exact in (True, False):
        found = pe.frequency_response(model, hz, ["a", PUSH], reads, shunts=ladders, exact=exact)
        slack = 1e-8 if exact else 1e-5  # the sum gives every mode a least damping
        assert_allclose(found.values, expected, rtol=slack, atol=floor if exact else 1e4 * floor)
    assert_allclose(found.admittance("a"), 2j * np.pi * hz * expected[:, 3, 0], rtol=1e-5)
    if any(place == "series" for place, _ in driven.rungs):
        linear = [0, 1, 2, 3, 5, 6, 7]
        system = pe.state_space(model, ["a", PUSH], [reads[x] for x in linear], shunts=ladders)
        assert_allclose(evaluate(vars(system), hz), expected[:, linear], 1e-7, 100 * floor)
        poles = np.linalg.eigvals(system.A)
        assert poles.real.max() < 1e-7 * np.abs(poles).max()


def test_a_matching_inductor_and_a_cable_in_real_units():
    model, hz = small_plate().with_losses(pe.Losses(q=60, tan_delta={"top": 0.02})), [9e4, 1.3e5]
    ladder = Ladder().series(resistance=50, inductance=4e-3).parallel(capacitance=3e-10)
    s, own = 2j * np.pi * np.array(hz), pe.admittance(model, hz, "top")
    seen = 1 / (50 + s * 4e-3 + 1 / (own + s * 3e-10))
    assert_allclose(pe.admittance(model, hz, "top", shunts={"top": ladder}), seen, rtol=1e-7)
    reads, options = [Output("source-current", "top"), "top"], {"shunts": {"top": ladder}}
    system = pe.state_space(small_plate(), "top", reads, max_hz=2e5, damping=0.01, **options)
    swept = pe.frequency_response(small_plate(), hz, "top", reads, damping=0.01, **options)
    assert_allclose(evaluate(vars(system), hz), swept.values, rtol=2e-4)
    assert swept.units["source-current top"] == "A"


def test_a_ladder_of_one_element_in_series_is_a_shunt():
    shunt, hz = Shunt(2.0, 0.5, 3.0, parallel=True), [0.1, 0.3]
    both = [
        pe.admittance(random_device(0), hz, "a", shunts={"a": circuit})
        for circuit in (shunt, Ladder().series(shunt))
    ]
    assert_allclose(*both, rtol=1e-12)


def test_a_long_line_in_its_stop_band_and_a_trap_at_its_resonance():
    line, model, hz = Ladder(), random_device(1), 1 / (2 * np.pi)
    for _ in range(50):
        line = line.series(inductance=1e4).parallel(capacitance=1e4)
    assert_allclose(pe.admittance(model, hz, "a", shunts={"a": line}), -1e-4j, rtol=1e-7)
    trap = Ladder().parallel(resistance=4).series(Shunt(None, 1, 1, parallel=True))
    assert_allclose(pe.admittance(model, hz, "a", shunts={"a": trap}), 0.25)


def test_what_would_mislead_is_refused():
    model, cable = random_device(0), Ladder().parallel(capacitance=1.0)
    matched = {"a": Ladder().series(1.0).parallel(capacitance=1.0)}
    at_electrode = pe.frequency_response(model, 0.1, "a", Output("charge", "a"), shunts=matched)
    refusals = {
        "source-charge": lambda: at_electrode.admittance("a"),
        "short circuit": lambda: pe.frequency_response(model, 1, PUSH, "a", shunts={"a": cable}),
        "above 0 Hz": lambda: pe.admittance(model, [0, 1], "a", shunts=matched),
        "is empty": lambda: pe.admittance(model, 1, "a", shunts={"a": Ladder()}),
        "in series in each": lambda: pe.state_space(model, "a", PUSH, shunts={"a": cable}),
        "has a ladder": lambda: pe.sweep_load(model, 1, PUSH, "a", [1, 2], shunts=matched),
        "build a ladder": lambda: Ladder([Shunt(1.0)]),
        "either as a Shunt": lambda: Ladder().series(Shunt(1.0), 2.0),
        "at most 100": lambda: Ladder((("series", Shunt(1.0)),) * 101),
    }
    for words, ask in refusals.items():
        with pytest.raises(pe.InputError, match=words):
            ask()


@pytest.mark.slow
def test_the_command_keeps_the_order_of_the_elements(cli, tmp_path):
    pe.save(small_plate(), file := tmp_path / "model.h5")
    ask = "response", file, "-o", tmp_path, "--hz", 9e4, 1e5, "--points", 2
    circuit = "--series top:R=50,L=4m --parallel top:C=300p --parallel top:R=9,L=20m,series"
    result = cli(*ask, *circuit.split(), "--series", "top:R=1k")
    ladder = Ladder().series(50, 4e-3).parallel(capacitance=3e-10).parallel(Shunt(9, 0.02))
    ladder = ladder.series(1e3)
    assert result.status == 0 and str(ladder) in " ".join(result.out.split())
    with (tmp_path / "admittance.csv").open(encoding="utf-8-sig") as table:
        row = next(csv.DictReader(table))
    expected = 2j * np.pi * 9e4 * nodal_solve(small_plate(), {"top": ladder}, 9e4, {"top": 1})[3]
    assert_allclose(complex(float(row["G (S)"]), float(row["B (S)"])), expected, rtol=1e-4)
    for wrong in ("--shunt top:R=1 --series top:L=1", "--series top:L=1 --shunt top:R=1"):
        assert "beside a ladder" in cli(*ask, *wrong.split()).err
    assert "--parallel top:C=1,5n: write" in cli(*ask, "--parallel", "top:C=1,5n").err


def test_a_plot_gives_each_quantity_its_own_axis():
    tip, root = pe.Sensor([6, 0, 2], "z"), pe.Sensor([1, 0, 2], "z")
    reads = [tip, Output("current", "top"), root, Output("velocity", tip, absolute=True), "top"]
    response = pe.frequency_response(small_plate(), [1e4, 2e4], "top", reads)
    magnitudes = response.plot().figure.axes[::2]
    assert {ax.get_ylabel(): len(ax.lines) for ax in magnitudes} == {
        "|Y|, S": 1,
        "displacement, m/V": 2,
        "current, A/V": 1,
        "velocity, m/s/V": 1,
    }
    motions = pe.frequency_response(small_plate(), [1e4, 2e4], "top", reads[2:4])
    assert len(motions.plot(ax=Figure().add_subplot()).lines) == 2
