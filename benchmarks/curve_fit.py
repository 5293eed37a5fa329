"""The fit of a material to a sweep: on a real disc, and on seeded ones whose truth is known.

    python benchmarks/curve_fit.py --real FOLDER   # with job.toml, its mesh and its sweep
    python benchmarks/curve_fit.py --seeds 20

The seeded sweeps come from direct complex solves on a finer mesh than the one that is fitted.
"""

import argparse
import logging
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import piezoembed as pe
from piezoembed.gallery.grids import grid

NAMES = "c11", "c12", "c13", "c33", "c44", "e31", "e33", "e15", "eps11", "eps33"
VACUUM = 8.8541878128e-12
TAN_DELTA = 0.015


def constants_of(material):
    c, e, eps = material.stiffness, material.piezo_stress, material.permittivity / VACUUM
    return np.array(
        [*c[[0, 0, 0, 2, 3], [0, 1, 2, 2, 3]], e[2, 0], e[2, 2], e[0, 4], *np.diag(eps)[1:]]
    )


def table_of(values, density):
    named = dict(zip(NAMES, map(float, values), strict=True))
    return {
        "density": density,
        "stiffness": {name: named[name] for name in NAMES[:5]},
        "piezo_stress": {name: named[name] for name in NAMES[5:8]},
        "relative_permittivity_clamped": [named["eps11"], named["eps11"], named["eps33"]],
    }


def ring(material, inner, cells):
    """20 mm across and 2 mm thick."""
    mesh = grid("quad9", np.linspace(inner, 10, cells[0] + 1), np.linspace(0, 2, cells[1] + 1))
    return pe.Design.from_mesh(
        mesh,
        [pe.Region("all", "ceramic", poling="y")],
        {"ceramic": material},
        unit="mm",
        analysis="axisymmetric",
        electrodes=[pe.Electrode("bottom", {"y": 0}), pe.Electrode("top", {"y": 2})],
    )


def solved_admittance(model, hz, q):
    """Of "top", with cE (1 + i / Q) and εS (1 − i tan δ).

    It is exact at 40 frequencies. Between them it is projected on those fields, and checked.
    """
    model = model.with_electrodes(top="floating")
    K, M = model.sparse_stiffness, model.sparse_mass
    u, phi = (sp.diags_array(1.0 * rows) for rows in (~model.potentials, model.potentials))
    scaling = sp.diags_array(np.abs(K.diagonal()) ** -0.5)
    K = scaling @ (K + 1j / q * (u @ K @ u) - 1j * TAN_DELTA * (phi @ K @ phi)) @ scaling
    M, load = scaling @ M @ scaling, scaling @ np.eye(model.size, 1, 1 - model.size)[:, 0]

    def field(f):
        matrix = sp.csc_array(K - (2 * np.pi * f) ** 2 * M)
        return splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve(load + 0j)

    fields = np.column_stack([field(f) for f in np.linspace(hz[0], hz[-1], 40)])
    basis = np.linalg.qr(np.hstack([fields.real, fields.imag]))[0]
    k, m, b = basis.T @ (K @ basis), basis.T @ (M @ basis), basis.T @ load
    volts = np.array([b @ np.linalg.solve(k - (2 * np.pi * f) ** 2 * m, b) for f in hz])
    middle = 3 * len(hz) // 4
    assert abs(volts[middle] / (load @ field(hz[middle])) - 1) < 1e-4
    return -2j * np.pi * hz / volts


def measurements(hz, admittance):
    with tempfile.TemporaryDirectory() as folder:
        table = np.column_stack([hz, admittance.real, admittance.imag])
        file = Path(folder) / "sweep.csv"
        np.savetxt(file, table, delimiter=",", header="f (Hz),G (S),B (S)", comments="")
        return pe.read_measurements(file)


def drawn_material(start, random):
    while True:
        values = constants_of(start) * np.exp(0.08 * random.standard_normal(10))
        try:
            return pe.Material(**table_of(values, start.density))
        except pe.InputError:  # its stiffness is not definite
            continue


def seeded(seeds, cells):
    start, hz, passed = pe.Material.named("PZT-5A"), np.linspace(50e3, 1.3e6, 1601), 0
    print("seed    Q  c, %  e, %  in 2σ  fit, dB  embedded, dB  ring, dB  CPU s  warnings")
    for seed in seeds:
        random, q = np.random.default_rng(seed), (80, 600)[seed % 2]
        truth = drawn_material(start, random)
        noise = 0.003 * (random.standard_normal((len(hz), 2)) @ [1, 1j])
        swept = solved_admittance(ring(truth, 0, (54, 12)).model(), hz, q) * (1 + noise)
        began = time.process_time()
        run = pe.update(
            ring(start, 0, cells), measurements(hz, swept), [pe.Parameter("ceramic", "all")]
        )
        seconds, fit = time.process_time() - began, run.calibration
        fitted = fit.design.parts["ceramic"]
        errors = np.abs(constants_of(fitted) / constants_of(truth) - 1)
        covered = sum(errors < [2 * one.standard_error / one.factor for one in fit.factors])
        predicted = pe.admittance(ring(fitted, 4, (30, 4)).model(), hz)
        true = solved_admittance(ring(truth, 4, (30, 4)).model(), hz, q)
        ring_db = np.sqrt(np.mean((20 * np.log10(np.abs(predicted / true))) ** 2))
        passed += errors[:5].max() < 0.005 and errors[5:8].max() < 0.02
        print(
            f"{seed:4} {q:4} {100 * errors[:5].max():5.2f} {100 * errors[5:8].max():5.2f} "
            f"{covered:3}/10 {fit.curve.after_db[0]:8.3f} {run.misfit_db:13.3f} {ring_db:9.2f} "
            f"{seconds:6.1f}  {' '.join(one.kind for one in run.warnings)}",
            flush=True,
        )
    print(f"{passed} of {len(seeds)} have c within 0.5% and e within 2%")


def real(folder):
    """The job's material, of which it must have one, is the first start."""
    job = pe.Job.read(folder / "job.toml").replace(parameter=None)
    ((name, own),) = job.values["material"].items()
    began = time.process_time()
    pe.run_job(job)
    print(f"a run without parameters: {(plain := time.process_time() - began):.1f} s of CPU")
    print("start    " + " ".join(f"{name:>7}" for name in NAMES), " dB: start, fit, embedded")
    for start in ("the job", "PZT-5A", "PZT-4"):
        if start != "the job":
            own = table_of(constants_of(pe.Material.named(start)), own["density"])
        began = time.process_time()
        run = pe.run_job(
            job.replace(material={name: own}, parameter=[{"material": name, "property": "all"}])
        )
        cost, fit = (time.process_time() - began) / plain, run.calibration
        values = constants_of(fit.design.parts[name]) / np.repeat([1e9, 1], 5)
        print(
            f"{start:8} {' '.join(f'{x:7.2f}' for x in values)}  {fit.curve.before_db[0]:.2f} "
            f"{fit.curve.after_db[0]:.3f} {run.misfit_db:.3f}  {cost:.1f} runs  "
            + " ".join(one.kind for one in run.warnings),
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--real", type=Path, help="a folder with the job of a measured disc")
    parser.add_argument("--seeds", type=int, default=0, help="how many seeded discs")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--cells", type=int, nargs=2, default=(36, 8), help="of the fitted mesh")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    if arguments.real:
        real(arguments.real)
    if arguments.seeds:
        seeded(range(arguments.first, arguments.first + arguments.seeds), arguments.cells)
