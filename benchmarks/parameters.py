"""How well fitted parameters predict a known truth, and how honest their errors are.

    python benchmarks/parameters.py [prediction] [coverage] [other_parts] [unflattering] [causes]

The truth is a model of its own, with other constants. Its measurements come from `solve_modes`,
`coupling_factors` and `capacitance`, with noise of 0.1% in frequency and 1% in the others.
"""

import argparse
import logging
from dataclasses import dataclass
from functools import partial

import numpy as np

import piezoembed as pe
from piezoembed import Design, MeasuredCapacitance, MeasuredMode, Parameter, calibrate, rank_causes
from piezoembed.gallery.grids import carved, grid

TRUTH = {"piezo": 0.92, "permittivity": 1.1, "bond": 0.4, "host": 0.97}
PARAMETERS = {
    "piezo": Parameter("ceramic", "piezo", 0.1),
    "permittivity": Parameter("ceramic", "permittivity", 0.1),
    "bond": Parameter("bond", "stiffness", 0.7),
    "host": Parameter("host", "stiffness", 0.05),
}
ELASTIC_MODES = 10


def materials(kind, piezo=1.0, permittivity=1.0, bond=1.0, host=1.0, density=1.0):
    usual = pe.Material.named(kind)
    return {
        "host": pe.Material(2700 * density, youngs_modulus=70e9 * host, poisson_ratio=0.33),
        "bond": pe.Material(1200, youngs_modulus=3e9 * bond, poisson_ratio=0.36),
        "ceramic": pe.Material(
            usual.density,
            stiffness=usual.stiffness,
            piezo_stress=piezo * usual.piezo_stress,
            permittivity=permittivity * usual.permittivity,
            voigt="ieee",
        ),
    }


def box(low, high, sizes):
    return {"box": np.multiply([low, high], sizes).tolist()}


def ticks(ends, cells, split=1):
    spans = zip(ends, ends[1:], cells, strict=False)
    return np.unique([x for a, b, n in spans for x in np.linspace(a, b, n * split + 1).round(9)])


def cantilever(split=1, clamp=None, cells=(2, 10, 1, 10), across=2, sizes=(1, 1, 1), **factors):
    """150 × 20 × 2 mm, with a bonded patch of 40 × 20 × 0.5 mm.

    `clamp` is a bed, in N/m³. `sizes` are factors on the length, the width and the thickness.
    """
    x, y = ticks([0, 5, 45, 50, 150], cells, split), ticks([0, 20], [across], split)
    z = sizes[2] * np.array([0, 2, 2.05, 2.55])
    mesh = carved(
        grid("hexahedron20", sizes[0] * x, sizes[1] * y, z),
        host=box([0, 0, 0], [150, 20, 2], sizes),
        bond=box([5, 0, 2], [45, 20, 2.05], sizes),
        ceramic=box([5, 0, 2.05], [45, 20, 2.55], sizes),
    )
    return Design.from_mesh(
        mesh,
        [
            pe.Region("host", "host"),
            pe.Region("bond", "bond"),
            pe.Region("ceramic", "ceramic", "z"),
        ],
        materials("PZT-5A", **factors),
        unit="mm",
        supports=[] if clamp else [pe.Support({"x": 0})],
        springs=[pe.ElasticSupport({"x": 0}, clamp, clamp)] if clamp else [],
        electrodes=[pe.Electrode("ground", {"z": z[2]}), pe.Electrode("top", {"z": z[3]})],
    )


coarse_cantilever = partial(cantilever, cells=(1, 3, 1, 4), across=1)


def langevin(split=1, sizes=(1, 1), **factors):
    """Free and axisymmetric: steel, two bonded rings round a bolt, and an aluminium front."""
    radii = ticks([0, 6, 15], [3, 3], split)
    heights = ticks([0, 24.95, 25, 35, 35.05, 90], [6, 1, 4, 1, 12], split)
    mesh = carved(
        grid("quad8", sizes[0] * radii, sizes[1] * heights),
        host=box([0, 35.05], [15, 90], sizes),
        steel=[box([0, 0], [15, 24.95], sizes), box([0, 0], [4, 90], sizes)],
        lower=box([6, 25], [15, 30], sizes),
        upper=box([6, 30], [15, 35], sizes),
        bond=box([6, 0], [15, 90], sizes),
    )
    regions = [pe.Region(name, name) for name in ("host", "steel", "bond")]
    low, middle, high = ({"y": sizes[1] * y} for y in (25, 30, 35))
    return Design.from_mesh(
        mesh,
        [*regions, pe.Region("lower", "ceramic", "y"), pe.Region("upper", "ceramic", "-y")],
        materials("PZT-8", **factors),
        unit="mm",
        analysis="axisymmetric",
        electrodes=[pe.Electrode("ground", [low, high]), pe.Electrode("top", middle)],
    )


@dataclass
class Truth:
    """A device, and the modes of it that an impedance analyser would show first."""

    modes: pe.Modes
    seen: np.ndarray
    k_eff: np.ndarray
    farads: float
    same_mesh: bool

    @classmethod
    def of(cls, design, branches, same_mesh=True):
        model = design.model()
        modes = pe.solve_modes(model, ELASTIC_MODES + 1)
        modes = modes[: ELASTIC_MODES + modes.rigid.sum()]
        k_eff = pe.coupling_factors(model, modes, "top")
        seen = np.flatnonzero(k_eff > 0.012)[:branches]
        return cls(modes, seen, k_eff, pe.capacitance(model, "top", modes=modes), same_mesh)

    def measured(self, random):
        def noisy(value, share):
            return value * np.exp(share * random.standard_normal())

        hz, k = self.modes.hz, self.k_eff
        modes = [
            MeasuredMode(at, noisy(hz[at], 1e-3), k_eff=noisy(k[at], 0.01)) for at in self.seen
        ]
        capacitance = MeasuredCapacitance(noisy(self.farads, 0.01))
        return pe.Measurements(modes, [capacitance], same_mesh=self.same_mesh)

    def error(self, hz):
        """The rms over the elastic modes that were not measured."""
        others = np.setdiff1d(np.flatnonzero(~self.modes.rigid), self.seen)
        return np.sqrt(np.mean((hz[others] / self.modes.hz[others] - 1) ** 2))

    def covered(self, fit):
        predicted = [one for one in fit.predictions if one.mode < len(self.modes)]
        return [abs(x.hz - self.modes.hz[x.mode]) <= 2 * x.standard_error_hz for x in predicted]


def worst_miss(updated, measured, count):
    """Of any measurement by the updated model, solved afresh."""
    modes, each = pe.solve_modes(updated, count), measured.modes
    (capacitance,) = measured.capacitances
    floating = pe.solve_modes(updated.with_electrodes(top="floating"), count).hz
    misses = [modes.hz[one.mode] / one.hz - 1 for one in each]
    misses += [np.abs(floating * np.sqrt(1 - x.k_eff**2) / x.hz - 1).min() for x in each]
    return np.abs([*misses, pe.capacitance(updated, "top") / capacitance.farads - 1]).max()


def trial(title, design, truth, keys, seeds, embedded=False):
    count, rows = len(truth.modes), []
    nominal = truth.error(pe.solve_modes(design.model(), count).hz)
    for seed in seeds:
        measured = truth.measured(np.random.default_rng(seed))
        fit = calibrate(design, [PARAMETERS[key] for key in keys], measured, count=count)
        miss = worst_miss(fit.embed(), measured, count) if embedded else np.nan
        factors = [x for one in fit.factors for x in (one.factor, one.standard_error)]
        figures = truth.error(fit.modes.hz), fit.widening, np.mean(truth.covered(fit))
        rows.append([*figures, miss, fit.solves, *factors])
    errors, widening, covered, misses, solves, *factors = np.transpose(rows)
    print(
        f"{title}: rms error of the unmeasured modes {nominal:.2%}, fitted {np.median(errors):.3%} "
        f"(worst {errors.max():.3%}), {nominal / np.median(errors):.1f} times less; "
        f"warned {(widening > 1).sum()} of {len(rows)}, widening {np.median(widening):.1f}; "
        f"predictions covered {covered.mean():.0%}; at most {solves.max():.0f} solves"
        + (f"; measurements met to {misses.max():.0e}" if embedded else "")
    )
    medians = zip(keys, np.median(factors, axis=1).reshape(-1, 2), strict=True)
    print(
        "   ", ", ".join(f"{key} {x:.3f} ± {error:.3f}" for key, (x, error) in medians), flush=True
    )


def prediction(first, devices):
    for make, branches in devices:
        truth = Truth.of(make(**TRUTH), branches)
        trial(
            f"{make.__name__}, {branches} modes",
            make(),
            truth,
            PARAMETERS,
            range(first, first + 20),
            embedded=True,
        )


def unflattering(first, devices):
    seeds = range(first, first + 10)
    for make, branches in devices:
        name, without_bond = (
            f"{make.__name__}, {branches} modes",
            [key for key in PARAMETERS if key != "bond"],
        )
        trial(
            f"{name}, finer truth",
            make(),
            Truth.of(make(2, **TRUTH), branches, False),
            PARAMETERS,
            seeds,
        )
        trial(f"{name}, no bond", make(), Truth.of(make(**TRUTH), branches), without_bond, seeds)
        if make is cantilever:
            truth = Truth.of(make(clamp=2e13, **TRUTH), branches)
            trial(f"{name}, softer clamp", make(), truth, PARAMETERS, seeds)


def drawn(random):
    return {key: np.exp(random.normal(0, one.uncertainty)) for key, one in PARAMETERS.items()}


def report(title, misses):
    """`misses` are relative errors, each with its standard error."""
    errors, deviations = np.transpose(misses)
    rms, covered = np.sqrt(np.mean(errors**2)), np.mean(np.abs(errors) <= 2 * deviations)
    print(
        f"    {title}: {covered:.0%} of {len(errors)} within two standard errors; rms error "
        f"{rms:.2%}, median standard error {np.median(deviations):.2%}",
        flush=True,
    )


def honesty(title, design, truths):
    """`truths` gives a `Truth`, its factors and a source of noise, for each trial."""
    factors, hz, k_eff, warned = [], [], [], []
    for truth, true, random in truths:
        fit = calibrate(design, list(PARAMETERS.values()), truth.measured(random))
        pairs = zip(fit.factors, true.values(), strict=True)
        factors.append([abs(one.factor - x) <= 2 * one.standard_error for one, x in pairs])
        warned.append(fit.widening > 1)
        for mode, value, error in (one for one in fit.predictions if one.mode < len(truth.modes)):
            hz.append((value / truth.modes.hz[mode] - 1, error / truth.modes.hz[mode]))
        for mode, _, value, error in (one for one in fit.couplings if one.mode < len(truth.modes)):
            k_eff.append((1 - truth.k_eff[mode] / value, error / value))
    each = zip(PARAMETERS, np.mean(factors, axis=0), strict=True)
    print(f"{title}: `misfit` in {sum(warned)} of {len(warned)}")
    print("    factors covered:", ", ".join(f"{key} {share:.0%}" for key, share in each))
    report("frequencies", hz)
    report("k_eff", k_eff)


def coverage(first, _, draws=100):
    """The truths are the model itself, with factors drawn from the priors."""

    def truth(seed):
        true = drawn(random := np.random.default_rng(seed))
        return Truth.of(coarse_cantilever(**true), 3), true, random

    honesty("the model itself", coarse_cantilever(), map(truth, range(first, first + draws)))


def other_parts(first, _, draws=20):
    """The truths also have cells half as large, dimensions 1% off, and a clamp that gives."""

    def truth(make, axes, seed):
        true = drawn(random := np.random.default_rng(seed))
        faults = {"split": 2, "sizes": np.exp(random.normal(0, 0.01, axes))}
        if make is coarse_cantilever:
            faults["clamp"] = 10 ** random.uniform(13.5, 15.5)
        return Truth.of(make(**true, **faults), 3, False), true, random

    for title, make, axes in (("cantilever", coarse_cantilever, 3), ("Langevin", langevin, 2)):
        truths = (truth(make, axes, seed) for seed in range(first, first + draws))
        honesty(f"{title} with another mesh, dimensions and clamp", make(), truths)


def causes(first, devices):
    planted = {key: (str(PARAMETERS[key]), factor) for key, factor in TRUTH.items()}
    for make, branches in devices:
        design = make()
        for key, (cause, factor) in (planted | {"density": ("host density", 1.05)}).items():
            truth, places, factors = Truth.of(make(**{key: factor}), branches), [], []
            for seed in range(first, first + 10):
                ranking = rank_causes(design, truth.measured(np.random.default_rng(seed)))
                named = [str(one) for one in ranking.causes]
                places.append((cause in named[:1], cause in named[: ranking.tied], ranking.tied))
                factors += [one.factor for one in ranking.causes if str(one) == cause]
            top, named, tied = np.transpose(places)
            print(
                f"{make.__name__}, {branches} modes, {cause} × {factor}: first {top.sum()}, "
                f"among the tied {named.sum()} of 10, which are {np.median(tied):g}; "
                f"× {np.median(factors):.3f}\n    {ranking}",
                flush=True,
            )


if __name__ == "__main__":
    parts = {one.__name__: one for one in (prediction, coverage, other_parts, unflattering, causes)}
    known = {"cantilever": (cantilever, 3), "langevin": (langevin, 2), "veering": (langevin, 3)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default, all")
    parser.add_argument("--device", choices=known)
    parser.add_argument("--seed", type=int, default=0, help="the first")
    options = parser.parse_args()
    logging.getLogger("piezoembed").setLevel(logging.ERROR)
    for part in options.parts or parts:
        parts[part](options.seed, [known[options.device]] if options.device else known.values())
