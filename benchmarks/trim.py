"""Does the standard error of a trim hold? Made-up Langevin transducers are measured, and cut.

    python benchmarks/trim.py [PARTS]

Each has its own constants, a finer mesh than the model, and a soft joint that the model lacks.
Three modes are measured. The part is then cut as `trim` says, and solved.
"""

import logging
import runpy
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import piezoembed as pe
from piezoembed.fem.selection import select_cells
from piezoembed.fit.family import Assembled
from piezoembed.job.arguments import parameters_of, source_of

EXAMPLE = Path(__file__).parents[1] / "meshes/langevin"
NECK = pe.Parameter("neck", dimension="y", between=(35, 45))
TOOL = pe.PointMass({"y": 0}, 0.02)
NOISE = 2e-4
QUESTIONS = {
    "fitted; the measured mode, up by 4%": (True, [], 1, 1.04),
    "fitted; the same, back to its frequency with a tool": (True, [TOOL], 1, 1.0),
    "fitted; a mode that was not measured, up by 0.5%": (True, [], 4, 1.005),
    "only embedded; the measured mode, up by 4%": (False, [], 1, 1.04),
}


def real_part(seed):
    part = runpy.run_path(EXAMPLE / "make_sweep.py")["real_part"](seed, refine=1)
    front, *others = part.definition.regions
    mesh, metal = part.definition.mesh, front.material
    heights = mesh.points[mesh.cells["quad8"]][..., 1].mean(axis=1)
    joint = (heights > 43.75) & (heights < 45)
    is_front = select_cells(mesh, "front")
    factor = np.random.default_rng(seed).uniform(0.5, 1)
    soft = pe.Material(metal.density, stiffness=factor * metal.stiffness, voigt="ieee")
    halves = [
        replace(front, cells=is_front & ~joint),
        replace(front, cells=is_front & joint, material=soft.with_conductor(True)),
    ]
    return part.redefined(regions=halves + others)


def measured_on(model, random):
    modes = pe.solve_modes(model, 4)[1:]
    factors = pe.coupling_factors(model, modes, "drive") * (1 + 0.01 * random.standard_normal(3))
    hz = modes.hz * (1 + NOISE * random.standard_normal(3))
    listed = [
        pe.MeasuredMode(number + 1, hz[number], k_eff=k, electrode="drive", uncertainty=NOISE)
        for number, k in enumerate(factors)
    ]
    return [*listed, pe.MeasuredCapacitance(pe.capacitance(model, "drive"), "drive")]


def main(count):
    logging.disable(logging.WARNING)
    job = pe.Job.read(EXAMPLE / "sweep.toml")
    design = source_of(job.replace(mesh=job.values["mesh"] | {"refine": 0}))
    found = {title: [] for title in QUESTIONS}
    for seed in range(count):
        part = real_part(seed)
        measured = measured_on(part.model(), np.random.default_rng(seed))
        models = [pe.update(design, measured, some).updated for some in ((), parameters_of(job))]
        for title, (is_fitted, masses, mode, ratio) in QUESTIONS.items():
            hz = ratio * pe.modes_of(models[is_fitted], mode + 1).hz[mode]
            cut = pe.trim(pe.modify(models[is_fitted], masses=masses), NECK, mode, hz)
            family = Assembled(part.redefined(masses=masses), [NECK])
            real = family.design_at(np.array([cut.factor - 1])).model()
            miss = pe.solve_modes(real, mode + 1, check_complete=False).hz[mode] - hz
            found[title].append((miss / hz, cut.hz_error / hz))
    print("| question | rms miss | mean standard error | within two of those |\n|---|---|---|---|")
    for title, pairs in found.items():
        misses, errors = np.transpose(pairs)
        rms, within = np.sqrt(np.mean(misses**2)), (np.abs(misses) < 2 * errors).sum()
        print(f"| {title} | {rms:.2%} | {errors.mean():.2%} | {within} of {count} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 12)
