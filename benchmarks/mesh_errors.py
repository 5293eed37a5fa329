"""The estimated error of a mesh against its true one, and what the estimate adds to a run.

    python benchmarks/mesh_errors.py [accuracy] [cost] [--large]

The truth is the same part on a far finer mesh of quadratic cells, whose modes are matched by their
shapes. None of these parts was among those on which the estimate's two factors were chosen.
"""

import argparse
import logging
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import piezoembed as pe
from piezoembed.fem.discretisation import mesh_errors
from piezoembed.gallery import structures
from piezoembed.gallery.grids import carved, grid, jittered, raised

MODES, MATTERS = 6, 0.003


def ticks(*spans):
    """From 0, each (end, cells) in turn."""
    starts = [0, *(end for end, _ in spans)]
    return np.unique(
        [x for a, (b, n) in zip(starts, spans, strict=False) for x in np.linspace(a, b, n + 1)]
    )


def mapped(mesh, move):
    return replace(mesh, points=np.column_stack(move(*mesh.points.T)))


def design(mesh, regions, formulation=None, **options):
    regions = [replace(one, formulation=formulation) for one in regions]
    return pe.Design.from_mesh(mesh, regions, unit="mm", **options)


def bimorph(cell, n, **options):
    """Two ceramic layers on a brass shim, clamped, with a mass on its tip."""
    mesh = grid(cell, ticks((32, 6 * n)), ticks((7, 2 * n)), [0, 0.25, 0.4, 0.65])
    layers = {"low": [0, 0.25], "shim": [0.25, 0.4], "high": [0.4, 0.65]}
    mesh = carved(mesh, **{x: {"box": [[0, 0, a], [32, 7, b]]} for x, (a, b) in layers.items()})
    return design(
        mesh,
        [pe.Region(["low", "high"], "PZT-5H", "z"), pe.Region("shim", "brass")],
        supports=[pe.Support({"x": 0})],
        electrodes=[pe.Electrode("out", [{"z": 0}, {"z": 0.65}]), pe.Electrode("in", "shim")],
        masses=[pe.PointMass({"x": 32}, 3e-4)],
        **options,
    )


def tube(cell, n, **options):
    """A quarter of a radially poled tube, on planes of symmetry."""
    mesh = grid(cell, 5 + ticks((1, -(-n // 2))), ticks((np.pi / 2, 3 * n)), ticks((13, 3 * n)))
    return design(
        mapped(mesh, lambda r, angle, z: (r * np.cos(angle), r * np.sin(angle), z)),
        [pe.Region("all", "PZT-4", "radial")],
        supports=[pe.Support({axis: 0}, [axis]) for axis in "xyz"],
        electrodes=[pe.Electrode("in", {"radius": 5}), pe.Electrode("out", {"radius": 6})],
        **options,
    )


def angle(cell, n, **options):
    """A steel angle, clamped at one end, with a sharp inner corner."""
    side = ticks((3, n), (12, 2 * n))
    mesh = grid(cell, ticks((45, 5 * n)), side, 0.8 * side)
    mesh = carved(
        mesh, one={"box": [[0, 0, 0], [45, 12, 2.4]]}, two={"box": [[0] * 3, [45, 3, 10]]}
    )
    return design(mesh, [pe.Region("all", "steel")], supports=[pe.Support({"x": 0})], **options)


def horn(cell, n, **options):
    """A free ceramic ring stack with a tapered aluminium horn."""
    mesh = grid(cell, ticks((10, n)), ticks((8, n), (60, 4 * n)))
    mesh = carved(mesh, stack={"box": [[0, 0], [10, 8]]}, horn="all")
    return design(
        mapped(mesh, lambda r, y, z: (r * np.interp(y, [8, 60], [1, 0.4]), y, z)),
        [pe.Region("stack", "PZT-4", "y"), pe.Region("horn", "aluminium")],
        analysis="axisymmetric",
        electrodes=[pe.Electrode("low", {"y": 0}), pe.Electrode("high", {"y": 8}, "floating")],
        **options,
    )


def fork(cell, n, **options):
    """A tuning fork in plane stress, held at its foot."""
    mesh = grid(cell, ticks((2, n), (5, n), (7.5, n)), ticks((4, n), (24, 4 * n)))
    boxes = [[0, 0], [7.5, 4]], [[0, 0], [2, 24]], [[5, 0], [7.5, 24]]
    mesh = carved(mesh, fork=[{"box": box} for box in boxes])
    regions, held = [pe.Region("all", "steel")], [pe.Support({"y": 0})]
    return design(mesh, regions, analysis="plane-stress", supports=held, **options)


def slab(cell, n, rough=0.25, **options):
    """A free, skewed aluminium plate on an irregular grid."""
    layers = 1 + n // 4
    plan = grid(
        cell.rstrip("0123456789"), ticks((50, 4 * n)), ticks((35, 3 * n)), ticks((3, layers))
    )
    points = jittered(plan, [rough * 12 / n] * 2 + [0], seed=3).points.reshape(-1, layers + 1, 3)
    points[:, :, :2] = points[:, :1, :2]
    mesh = raised(cell, points.reshape(-1, 3), *plan.cells.values())
    mesh = mapped(mesh, lambda x, y, z: (x + 0.3 * y, y, z))
    return design(mesh, [pe.Region("all", "aluminium")], **options)


def tied(cell, n, **options):
    """A ceramic block that is tied to a steel bar, on a mesh that does not match."""
    bar = grid(cell, ticks((30, 5 * n)), ticks((6, n)), ticks((4, n)))
    block = grid(cell, 30 + ticks((10, 2 * n)), ticks((6, n + 1)), ticks((4, n + 1)))
    cells = np.vstack([bar.cells[cell], len(bar.points) + block.cells[cell]])
    mesh = pe.Mesh(np.vstack([bar.points, block.points]), {cell: cells})
    return design(
        carved(mesh, bar={"box": [[0, 0, 0], [30, 6, 4]]}, block="all"),
        [pe.Region("bar", "steel"), pe.Region("block", "PZT-5A", "x")],
        ties=[pe.Tie({"group": "block", "x": 30}, {"group": "bar", "x": 30})],
        springs=[pe.ElasticSupport({"x": 0}, 1e13, 1e13)],
        electrodes=[pe.Electrode("end", {"x": 40}), pe.Electrode("joint", {"x": 30})],
        **options,
    )


TRUTHS = {bimorph: 5, tube: 5, angle: 4, horn: 12, fork: 12, slab: 7, tied: 4}
MESHES = [
    (bimorph, "hexahedron20", 1, {}),
    (bimorph, "hexahedron", 2, {}),
    (bimorph, "tetra10", 1, {}),
    (tube, "hexahedron", 2, {}),
    (tube, "hexahedron20", 1, {"formulation": "reduced"}),
    (tube, "wedge15", 1, {}),
    (angle, "tetra", 3, {}),
    (angle, "tetra10", 1, {}),
    (angle, "hexahedron", 2, {"formulation": "mean-dilatation", "mass": "lumped"}),
    (angle, "hexahedron27", 1, {}),
    (horn, "quad", 2, {"formulation": "full"}),
    (horn, "quad", 2, {"mass": "lumped"}),
    (horn, "triangle6", 1, {}),
    (fork, "quad8", 1, {}),
    (fork, "triangle", 4, {}),
    (slab, "hexahedron", 3, {}),
    (slab, "wedge", 5, {}),
    (slab, "hexahedron20", 1, {"mass": "lumped"}),
    (tied, "hexahedron", 2, {"formulation": "full"}),
    (tied, "pyramid13", 1, {}),
]


def solved(part, count):
    model = part.model()
    modes = pe.solve_modes(model, count + 6, check_complete=False)
    return model, modes[np.flatnonzero(~modes.rigid)[:count]]


def true_errors(model, modes, fine, fine_modes):
    """NaN for a mode whose shape has no clear partner."""
    nearest = KDTree(fine.geometry.points).query(model.geometry.points)[1]
    own = model.nodal_values(modes.shapes)[:, :3].reshape(-1, len(modes))
    true = fine.nodal_values(fine_modes.shapes)[nearest, :3].reshape(len(own), -1)
    mac = (own.T @ true) ** 2 / np.outer((own**2).sum(axis=0), (true**2).sum(axis=0))
    return np.where(mac.max(axis=1) > 0.8, modes.hz / fine_modes.hz[mac.argmax(axis=1)] - 1, np.nan)


def accuracy(_):
    truths, every = {}, []
    print(f"{'mesh':52} modes  true error, %   estimate / truth")
    for make, cell, n, options in MESHES:
        if make not in truths:
            kind = "quad9" if make in (horn, fork) else "hexahedron20"
            truths[make] = solved(make(kind, TRUTHS[make]), MODES + 4)
        model, modes = solved(make(cell, n, **options), MODES)
        true = true_errors(model, modes, *truths[make])
        matters = np.abs(true) > MATTERS
        ratios, true = mesh_errors(model, modes)[matters] / true[matters], 100 * true[matters]
        every += ratios.tolist()
        print(
            f"{', '.join([make.__name__, cell, *options.values()]):52} {len(ratios):5} "
            f"{true.min():6.1f} to {true.max():5.1f}   {ratios.min():5.2f} to {ratios.max():4.2f}",
            flush=True,
        )
    within = [sum(1 / factor <= one <= factor for one in every) for factor in (3, 2)]
    print(f"of {len(every)} modes, {within[0]} are within a factor of 3, and {within[1]} of 2")


def cost(large):
    """Of a whole job: with its report and its files, but without Python's start."""
    examples = sorted((Path(__file__).parents[1] / "meshes").glob("*/job.toml"))
    with tempfile.TemporaryDirectory() as name:
        folder, jobs = Path(name), {x.parent.name: pe.Job.read(x) for x in examples}
        for size in [(10, 4, 2), (30, 12, 3), (60, 24, 4), *([(200, 84, 4)] if large else [])]:
            (own := folder / str(size[0])).mkdir()
            job = pe.Job.read(structures.write_plate(own, *size))
            target = [{"mode": 1, "hz": 2.95e6 * size[2] / 10 / size[0] ** 2}]
            regions = [job.values["region"][0] | {"formulation": "incompatible"}]
            jobs[f"plate of {size}"] = job.replace(target=target, region=regions)
        pe.run_job(next(iter(jobs.values())), folder / "first")  # which loads the modules
        for number, (title, job) in enumerate(jobs.items()):
            began = time.perf_counter()
            run = pe.run_job(job, folder / f"run {number}")
            whole, own = time.perf_counter() - began, run.seconds["mesh errors"]
            print(
                f"{title:24} {run.model.size:8,} unknowns {whole:6.2f} s, of which the estimate "
                f"{own:.3f} s, {own / (whole - own):.1%}",
                flush=True,
            )


if __name__ == "__main__":
    parts = {one.__name__: one for one in (accuracy, cost)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default, both")
    parser.add_argument("--large", action="store_true", help="also time 300,000 unknowns")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    for part in arguments.parts or parts:
        parts[part](arguments.large)
