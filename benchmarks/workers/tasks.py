"""One timed task a process. It prints its figures as one line of JSON.

tasks.py TASK '{"keyword": "arguments"}'
"""

import json
import resource
import sys
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

import piezoembed as pe
from piezoembed.progress import timed

PLATES = {
    "plate-3k": (20, 8, 4),
    "plate-30k": (44, 22, 7),
    "plate-33k": (60, 20, 6),
    "plate-105k": (100, 30, 8),
    "plate-106k": (84, 36, 8),
    "plate-335k": (180, 54, 8),
    "plate-1m": (320, 96, 8),
    "plate-2m": (444, 132, 8),
    "square-92k": (64, 64, 5),
    "bar-98k": (130, 14, 12),
    "sheet-92k": (180, 50, 2),
}
BLOCKS = {"block-59k": 24, "block-1m": 63}
PARTS = {"part-86k": (5, 0), "part-144k": (6, 3)}


def build(name):
    if name in BLOCKS:
        return pe.gallery.block(BLOCKS[name])
    if name in PARTS:
        return pe.gallery.patched_part(*PARTS[name])
    return pe.gallery.plate(*PLATES[name])


def clocked(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def modes(model, count=20, **options):
    """From bare matrices, as a peer gets them. Only multigrid keeps the mesh, for its rotations."""
    if options.get("backend") in ("rslab", "cholmod", "superlu"):  # as on a machine without MKL
        from piezoembed.linalg import mkl

        mkl.search = lambda: mkl.Search(None)
    model = build(model)
    matrices = model.sparse_mass, model.sparse_stiffness
    model = model if options.get("backend") == "amg" else None
    with timed() as stages:
        found, seconds = clocked(
            lambda: pe.solve_modes(model or pe.Model(*matrices), count, **options)
        )
    return {
        "seconds": seconds,
        "hz": found.hz.tolist(),
        "first": int(found.indices[0]) + 1,
        "error": found.errors.max(),
        "backend": found.backend,
        **stages,
    }


def plain_eigsh(model):
    model = build(model)
    (values, _), seconds = clocked(eigsh, model.sparse_stiffness, 20, model.sparse_mass, sigma=0)
    return {"seconds": seconds, "hz": (np.sqrt(np.sort(values)) / (2 * np.pi)).tolist()}


def scaled_matrices(model, path):
    """For SLEPc: a unit diagonal in K, and eigenvalues in units of the highest."""
    model = build(model)
    scaling = sp.diags_array(abs(model.sparse_stiffness.diagonal()) ** -0.5)
    stiffness, mass = (
        scaling @ one @ scaling for one in (model.sparse_stiffness, model.sparse_mass)
    )
    unit = 1 / mass.diagonal().max()
    matrices = {
        "K": stiffness.tocsr().sorted_indices(),
        "M": (unit * mass).tocsr().sorted_indices(),
    }
    parts = "data", "indices", "indptr"
    arrays = {f"{name}_{part}": getattr(matrices[name], part) for name in "KM" for part in parts}
    np.savez(path, unit=unit, **arrays)
    return {}


def update(model, count=20, **options):
    """Move every mode found by 1%, and certify that."""
    model = build(model)
    found, solving = clocked(pe.solve_modes, model, count, check_complete=False, **options)
    updated, embedding = clocked(pe.embed, model, found, 1.01 * found.hz)
    certificate, certifying = clocked(pe.certify, updated)
    assert certificate.passed, certificate.failures
    return {
        "seconds": embedding + certifying,
        "embedding": embedding,
        "eigensolve": solving,
        "dofs": model.size,
        "bound": certificate.spillover_bound,
        "hz": certificate.after_hz.tolist(),
    }


def dense_update(model):
    """The paper's corrected Theorem 2 with n × n inverses, on the scaled matrices."""
    model = build(model)
    found, motions = pe.solve_modes(model, 20), np.ix_(model.massive, model.massive)
    scaling = abs(model.sparse_stiffness.diagonal()) ** -0.5
    matrices = model.sparse_mass, model.sparse_stiffness
    mass, stiffness = (one.toarray() * np.outer(scaling, scaling) for one in matrices)
    shapes, old = found.shapes / scaling[:, None], found.eigenvalues

    def formulas():
        flexibility = np.linalg.inv(stiffness) + shapes * (1 / (1.01**2 * old) - 1 / old) @ shapes.T
        return np.linalg.inv(np.linalg.inv(mass[motions])), np.linalg.inv(flexibility)

    (_, new_stiffness), seconds = clocked(formulas)
    values = np.einsum("ij,ij->j", shapes, new_stiffness @ shapes)
    return {"seconds": seconds, "hz": (np.sqrt(values) / (2 * np.pi)).tolist()}


def plate_job(model, folder):
    """A job that finds 20 modes and moves the first ten to a coarser plate's."""
    nx, ny, nz = PLATES[model]
    job = pe.gallery.write_plate(folder, nx, ny, nz)
    coarse = pe.gallery.plate(20, 6, 2)
    hz = pe.solve_modes(coarse, 10).hz * (nz / 2) * (20 / nx) ** 2
    targets = (f"\n[[target]]\nmode = {i}\nhz = {one:.4g}\n" for i, one in enumerate(hz, 1))
    job.write_text(job.read_text() + "\n[solve]\nmodes = 20\n" + "".join(targets))
    return {}


def write_jobs(model, folder):
    import jobs  # here, since another version's source may lack what it imports

    if model in PLATES:
        jobs.of_plate(folder, PLATES[model])
    else:
        jobs.of_part(folder, *PARTS[model])
    return {}


def verify(folder):
    result, seconds = clocked(lambda: pe.verify(pe.load(Path(folder) / "out/model.h5")))
    assert result.passed
    return {"seconds": seconds}


def run(folder, job="job", **options):
    output = Path(folder) / "out"
    result, seconds = clocked(pe.run_job, Path(folder) / f"{job}.toml", output, **options)
    assert result.modes.complete
    return {
        "seconds": seconds,
        "hz": result.modes.hz.tolist(),
        "dofs": result.model.size,
        "backend": result.modes.backend,
        "bound": result.certificate.spillover_bound,
        "file": (output / "model.h5").stat().st_size,
        **result.seconds,
    }


if __name__ == "__main__":
    pe.solve_modes  # noqa: B018 (the package loads on first use, and no peer's imports are timed)
    figures = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps(figures | {"peak": peak * (1 if sys.platform == "darwin" else 1024)}))
