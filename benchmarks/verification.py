"""Time `verify` against a plain `run`, each in its own process, and count their factorizations.

    python benchmarks/verification.py [--models plate-335k part-144k]

The plain run finds 20 modes and moves ten. The other run also meets the antiresonances of
those that are coupled, and a capacitance. With the default models this takes about six minutes.
"""

import argparse
import json
import sys
import tempfile
import time
from pathlib import Path

from compare import process

MOST = 1.3


def measure(what, name, folder):
    """Loading or assembling the model is part of the time, and so are the report and the file."""
    sys.path.insert(0, str(Path(__file__).parent / "workers"))
    import tasks

    import piezoembed as pe
    from piezoembed.solve.backends import pardiso, rslab

    if what == "measurements":
        return synthetic(pe, tasks.build(name))
    counts = {"factorizations": 0, "solves": 0}
    for backend in (pardiso.Pardiso, rslab.Rslab):
        backend.factor = counting(backend.factor, counts, "factorizations")
        backend.solve = counting(backend.solve, counts, "solves")
    lab = json.loads((folder / "measured.json").read_text())
    pe.update  # noqa: B018 (the package loads on first use, which is not timed)
    start, cpu = time.perf_counter(), time.process_time()
    if what.startswith("verify"):
        result = pe.verify(pe.load(folder / f"{what.removeprefix('verify ')}.h5"))
        assert result.passed and result.complete, result.failures
    else:
        model = tasks.build(name).with_electrodes({lab["electrode"]: "grounded"})
        measured = [pe.MeasuredMode(place, hz) for place, hz in enumerate(lab["hz"])]
        if what == "antiresonances":
            for place, k_eff in lab["k_eff"]:
                measured[place] = pe.MeasuredMode(
                    place, lab["hz"][place], k_eff=k_eff, electrode=lab["electrode"]
                )
            measured.append(pe.MeasuredCapacitance(lab["farads"], electrode=lab["electrode"]))
        run = pe.update(model, measured, modes=20)
        pe.report(run, folder / "report.html")
        pe.save(run.updated, folder / f"{what}.h5")
    return counts | {"seconds": time.perf_counter() - start, "cpu": time.process_time() - cpu}


def counting(function, counts, key):
    def counted(*arguments, **options):
        counts[key] += 1
        return function(*arguments, **options)

    return counted


def synthetic(pe, model):
    name = model.dofs.electrodes[0] if model.dofs.electrodes else model.drive_electrode
    model = model.with_electrodes({name: "grounded"})
    modes = pe.solve_modes(model, 10, check_complete=False)
    k_eff = pe.coupling_factors(model, modes, name)
    return {
        "electrode": name,
        "hz": (0.99 * modes.hz).tolist(),
        "k_eff": [(place, 1.03 * k) for place, k in enumerate(k_eff) if k > 0.1 * k_eff.max()],
        "farads": 1.02 * pe.capacitance(model, name),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", nargs="+", default=["plate-335k", "part-144k"])
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        what, name, folder = arguments.measure
        print(json.dumps(measure(what, name, Path(folder))))
        return 0
    print("| model | task | seconds | plain runs | CPU seconds | factorizations | solves |")
    print("|---" * 7 + "|")
    worst = 0.0
    for name in arguments.models:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, __file__, "--measure"]
            lab = process([*command, "measurements", name, folder])
            (Path(folder) / "measured.json").write_text(json.dumps(lab))
            figures = {}
            for what in ("plain", "verify plain", "antiresonances", "verify antiresonances"):
                figures[what] = one = process([*command, what, name, folder])
                ratio = one["seconds"] / figures["plain"]["seconds"]
                worst = max(worst, ratio * what.startswith("verify"))
                print(
                    f"| {name} | {what} | {one['seconds']:.3g} | {ratio:.2f} | {one['cpu']:.3g} "
                    f"| {one['factorizations']} | {one['solves']} |",
                    flush=True,
                )
    return int(worst > MOST)


if __name__ == "__main__":
    sys.exit(main())
