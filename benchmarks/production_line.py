"""Does a batch find the bad units of a seeded production line, and name their faults?

    python benchmarks/production_line.py [--lines 50 50 100 500] [--seed 0] [-o FOLDER]

Each unit is a Langevin transducer, known by a sweep with 0.3% of noise. The true parts have a finer
mesh and other constants than the job. Their modes follow from that mesh's derivatives by each
property, and every property scatters from unit to unit. A tenth of the units have one of eight
faults. Its size puts the unit's most telling true quantity 5 to 8 standard deviations from the
good units'. Their leads have no resistance, so a poor joint adds 20 to 100% of the part's own.
"""

import argparse
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

import piezoembed as pe
from piezoembed.fit.family import family_of
from piezoembed.response.ports import Ports
from piezoembed.response.reduction import reduce_model

EXAMPLE = Path(__file__).parents[1] / "meshes/langevin"
HZ, NOISE, MODES = np.geomspace(20e3, 58e3, 700), 0.003, 8
RINGS = "lower_ring", "upper_ring"
SCATTER = {
    "stiffness": 0.01,
    "piezo": 0.02,
    "permittivity": 0.02,
    "one ring": 0.005,
    "aluminium": 0.005,
    "length": 0.001,
    "q": 0.06,
    "tan_delta": 0.08,
    "cable": 3e-12,
    "leak": 0.0,
    "leads": 0.0,
}
"""Of the logarithm, but for the last three: in farads, in siemens and in ohms."""
FAULTS = {
    "depoled": {"one ring": -0.1},
    "dimension": {"length": 0.01},
    "leak": {"leak": 1e-6},
    "solder joint": {"leads": 1.0},
    "loose bolt": {"stiffness": -0.06, "q": -0.3},
    "crack": {"q": -0.3, "aluminium": -0.002},
    "cable": {"cable": 1e-10},
    "another ceramic": {"permittivity": 0.1, "piezo": 0.06},
}
"""Each by the words that name it rightly, with the direction in which it changes the properties."""


class Truth:
    """A unit's circuit, from the changes of its properties in the order of `SCATTER`."""

    def __init__(self):
        ceramic = pe.Material.named("PZT-8")
        design = pe.Design.from_mesh(
            pe.read_mesh(EXAMPLE / "langevin.msh"),
            [
                pe.Region("front", "aluminium"),
                pe.Region(["back", "bolt"], "steel"),
                *(pe.Region(ring, ring, way) for ring, way in zip(RINGS, ("y", "-y"), strict=True)),
            ],
            dict.fromkeys(RINGS, ceramic),
            unit="mm",
            analysis="axisymmetric",
            electrodes=[
                pe.Electrode("ground", [{"y": 45}, {"y": 55}]),
                pe.Electrode("drive", {"y": 50}),
            ],
        )
        words = "stiffness", "piezo", "permittivity"
        parameters = [pe.Parameter(ring, word) for word in words for ring in RINGS]
        parameters += [pe.Parameter("aluminium", "stiffness")]
        parameters += [pe.Parameter("length", dimension="y", between=(0, 35))]
        self._family = family_of(pe.refine(design, 1), parameters)
        ways = np.zeros((6, 8))
        ways[[0, 0, 1, 1, 2, 2, 3, 4, 5], [0, 1, 2, 3, 4, 5, 3, 6, 7]] = 1
        usual = np.array([-0.08, -0.05, 0.07, 0, 0.02, 0]) @ ways
        self._usual = self._solved(usual)
        self._slopes = (
            np.array([self._solved(usual + 0.005 * x) - self._usual for x in ways]) / 0.005
        )
        self._q = np.geomspace(500, 900, MODES)

    def _solved(self, x):
        """ln of the clamped capacitance, of each μ, and of each |θ|."""
        model = self._family.model(self._family.priors.weights(x))
        total, _ = reduce_model(model, Ports.of(model, "drive", "drive"), None, MODES + 1, "auto")
        values, squares = total.poles[1 : MODES + 1], total.residues("drive")[1 : MODES + 1]
        clamped = total.farads("drive") - (squares / values).sum()
        return np.log([clamped, *values, *squares**0.5])

    def circuit(self, changes, own_q):
        first = np.exp(self._usual + changes[:6] @ self._slopes)
        q, tan_delta, cable = changes[6:9]
        return pe.Circuit.from_modes(
            first[0] + cable,
            *np.split(first[1:], 2),
            q=self._q * np.exp(q + own_q),
            dielectric_loss=0.004 * np.exp(tan_delta) * first[0] / (first[0] + cable),
        )

    def quantities(self, changes, own_q):
        """ln of those that a perfect analyser would show."""
        circuit = self.circuit(changes, own_q)
        seen = [one for one in circuit.branches if HZ[0] < one.resonance_hz < HZ[-1] / 1.05]
        main = max(seen, key=lambda one: one.farads)
        leak = changes[9] / (2 * np.pi * main.resonance_hz * circuit.clamped_farads)
        values = [x for one in seen for x in (one.resonance_hz, one.k_eff, one.q, one.ohms)]
        return np.log([*values, circuit.static_farads, circuit.dielectric_loss + leak])

    def admittance(self, changes, own_q):
        return 1 / (1 / (self.circuit(changes, own_q).admittance(HZ) + changes[9]) + changes[10])


def drawn(random):
    spreads = np.array(list(SCATTER.values()))
    return spreads * random.standard_normal(len(spreads)), 0.03 * random.standard_normal(MODES)


def with_fault(truth, unit, fault, usual, random):
    """The least change in the fault's direction that takes the unit as far out as is drawn."""
    (changes, own_q), (centre, deviation) = unit, usual
    way = np.array([FAULTS[fault].get(name, 0.0) for name in SCATTER])
    if fault == "solder joint":
        ohms = min(one.ohms for one in truth.circuit(*unit).branches if one.resonance_hz < HZ[-1])
        return changes + way * ohms * random.uniform(0.2, 1)
    if fault == "dimension":
        way *= random.choice([-1, 1])
    wanted = random.uniform(5, 8)
    for size in np.geomspace(0.02, 10, 200):
        if (
            np.abs((truth.quantities(changes + size * way, own_q) - centre) / deviation).max()
            > wanted
        ):
            break
    return changes + size * way


def write_line(folder, truth, usual, count, random):
    """The sweeps, and each unit's fault or None."""
    folder.mkdir(parents=True, exist_ok=True)
    faults = [None] * count
    kinds = np.resize(random.permutation(list(FAULTS)), count // 10)
    for place, kind in zip(random.choice(count, len(kinds), replace=False), kinds, strict=True):
        faults[place] = str(kind)
    for place, fault in enumerate(faults):
        changes, own_q = unit = drawn(random)
        if fault:
            changes = with_fault(truth, unit, fault, usual, random)
        noise = NOISE * (random.standard_normal(len(HZ)) + 1j * random.standard_normal(len(HZ)))
        values = truth.admittance(changes, own_q) * (1 + noise)
        columns, heading = np.c_[HZ, values.real, values.imag], "Frequency (Hz),G (S),B (S)"
        np.savetxt(folder / f"SN{place:03}.csv", columns, "%.8g", ",", header=heading, comments="")
    return faults


def main(folder, lines, seed):
    truth, random = Truth(), np.random.default_rng(seed)
    good = np.array([truth.quantities(*drawn(random)) for _ in range(1000)])
    usual = good.mean(axis=0), good.std(axis=0)
    job = pe.Job.read(EXAMPLE / "job.toml")
    job = job.replace(target=None, capacitance=None, measurements={"electrode": "drive"})
    units, flagged, named = Counter(), Counter(), Counter()
    for number, count in enumerate(lines, 1):
        faults = write_line(folder / f"sweeps-{number}", truth, usual, count, random)
        batch = pe.run_cases(job, folder / f"sweeps-{number}", folder / f"line-{number}")
        for fault, one in zip(faults, batch.outcomes, strict=True):
            message = one.reason or " ".join(x.message for x in one.warnings if x.kind == "outlier")
            is_named = bool(fault) and fault in message.partition("likeliest cause")[2]
            units[fault] += 1
            flagged[fault] += bool(message)
            named[fault] += is_named
            if bool(message) != bool(fault) or (fault and not is_named):
                print(f"line {number}, {one.name}, {fault or 'good'}: {message or one.deviations}")
    print("\n| fault | units | flagged | rightly named |\n|---|---|---|---|")
    for fault in (*FAULTS, None):
        print(f"| {fault or 'none'} | {units[fault]} | {flagged[fault]} | {named[fault]} |")
    bad = units.total() - units[None]
    found, alarms = (flagged.total() - flagged[None]) / bad, flagged[None] / units[None]
    print(f"\nfound {found:.1%}, false alarms {alarms:.2%}, named {named.total() / bad:.1%}")
    return int(found < 0.95 or alarms > 0.01 or named.total() / bad < 0.8)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--lines", type=int, nargs="+", default=[50, 50, 50, 100, 500])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("-o", "--output", type=Path, help="keep the sweeps and the batches here")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        raise SystemExit(main(options.output or Path(scratch), options.lines, options.seed))
