"""Time questions to a saved model against the plain run that made it, and compare file sizes.

    python benchmarks/saved_model.py [--cells 180 54 8] [--repeats 3] [--baseline SRC] [--fitted]

The default is plate-335k. Every command is a process of its own, so its time includes start-up,
loading and writing. They take turns, and each ratio is to the run of the same turn. `--baseline`
is the `src` folder of another version, which runs the same job for the size of its file.
The exit status is 1 if a limit is missed.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np

from piezoembed import gallery

MOVED, POINTS = [0, 1, 2, 4, 6, 9], 2000
PARAMETER = '\n[[parameter]]\nmaterial = "ceramic"\nproperty = "stiffness"\n'


def command(*arguments, source=None):
    """Its seconds, and what it prints."""
    words = [sys.executable, "-m", "piezoembed", *map(str, arguments), "--json", "-q"]
    environment = os.environ | ({"PYTHONPATH": str(source)} if source else {})
    start = time.perf_counter()
    printed = subprocess.check_output(words, env=environment)
    return time.perf_counter() - start, json.loads(printed)


def judged(title, ratio, limit, more=""):
    verdict = "" if limit is None else f" (limit {limit}: {'met' if ratio <= limit else 'MISSED'})"
    print(f"{title}: {ratio:.3f}{verdict}{more}", flush=True)
    return limit is None or ratio <= limit


def admittance_in(folder):
    table = np.loadtxt(folder / "admittance.csv", delimiter=",", skiprows=1, encoding="utf-8-sig")
    return table[:, 1] + 1j * table[:, 2]


def compare_files(title, job, ours, baseline):
    """`ours` is the folder that this version's run of the job wrote."""
    theirs = ours.with_name(f"{ours.name}-baseline")
    command("run", job, "-o", theirs, source=baseline)
    new, old = ((one / "model.h5").stat().st_size for one in (ours, theirs))
    summaries = (json.loads((one / "summary.json").read_text()) for one in (ours, theirs))
    seconds = " against ".join(f"{one['seconds']['saving']:.2f} s" for one in summaries)
    more = f"; {new / 1e6:.1f} against {old / 1e6:.1f} MB, saved in {seconds}"
    return judged(f"{title}, over the baseline's", new / old, 1, more)


def main(options, folder):
    job, model = gallery.write_plate(folder, *options.cells), folder / "run" / "model.h5"
    hz = command("modes", job, "--no-count")[1]["frequencies_hz"]
    targets = (f"\n[[target]]\nmode = {at + 1}\nhz = {1.02 * hz[at]}\n" for at in MOVED)
    job.write_text(job.read_text() + "".join(targets))
    sweep = (
        "response",
        model,
        "--hz",
        hz[0] / 2,
        1.02 * hz[-1],
        "--points",
        POINTS,
        "--damping",
        0.01,
    )
    questions = {
        f"admittance at {POINTS:,} frequencies": ((*sweep, "-o", folder / "kept"), 0.2),
        "stress of one mode": (("fields", model, "--mode", 1), 0.3),
        "the same, with VTU and pictures": (
            ("fields", model, "--mode", 1, "-o", folder / "f"),
            None,
        ),
        "list of modes": (("modes", model), None),
    }
    runs, seconds = [], {title: [] for title in questions}
    for _ in range(options.repeats):
        elapsed, summary = command("run", job, "-o", model.parent)
        runs.append(elapsed)
        for title, (arguments, _) in questions.items():
            seconds[title].append(command(*arguments)[0])
    print(f"{summary['dofs']:,} unknowns; the run takes {median(runs):.1f} s. Over that:")
    passed = []
    for title, (_, limit) in questions.items():
        ratios = np.divide(seconds[title], runs)
        more = f"; {ratios.min():.3f} to {ratios.max():.3f}, {median(seconds[title]):.2f} s"
        passed.append(judged(title, median(ratios), limit, more))
    solving = command(*sweep, "-o", folder / "solved", "--solve-again")[0]
    miss = np.abs(admittance_in(folder / "kept") / admittance_in(folder / "solved") - 1).max()
    judged("the admittance by solving", solving / median(runs), None, f"; differs by {miss:.0e}")
    passed.append(miss < 1e-3)
    if options.baseline:
        passed.append(compare_files("file", job, model.parent, options.baseline))
    if options.baseline and options.fitted:
        job.write_text(job.read_text() + PARAMETER)
        command("run", job, "-o", folder / "fitted")
        passed.append(compare_files("fitted file", job, folder / "fitted", options.baseline))
    return int(not all(passed))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, nargs=3, default=[180, 54, 8])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--baseline", type=Path, metavar="SRC")
    parser.add_argument("--fitted", action="store_true", help="also compare a fitted model's file")
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(parser.parse_args(), Path(scratch)))
