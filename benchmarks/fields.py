"""The time and memory of `piezoembed fields` on a saved plate, beside those of a plain run.

Run as ``python benchmarks/fields.py [MODEL]``; the default, plate-335k, takes about a minute.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from workers.tasks import plate_job

MOST = 0.3


def command(*arguments):
    """Its result, and its seconds and peak GB with the start of Python."""
    words = [sys.executable, "-m", "piezoembed", *map(str, arguments), "--json", "-q"]
    start = time.perf_counter()
    with subprocess.Popen(words, stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{arguments[0]} failed")
    return json.loads(output), time.perf_counter() - start, usage.ru_maxrss / 1e6


def main(model="plate-335k"):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        plate_job(model, folder)
        _, plain, peak = command("run", folder / "job.toml", "-o", folder / "out")
        print(f"a plain run of {model}: {plain:.1f} s, {peak:.2f} GB")
        shares = []
        for title, options in {
            "the stress of one mode": [],
            "with a line, VTU and pictures": ["--line", "x", "-o", folder / "fields"],
        }.items():
            facts, seconds, peak = command("fields", folder / "out", "--mode", 3, *options)
            assert facts["peaks"]["von_mises"]["value"] > 0
            shares.append(seconds / plain)
            print(f"{title}: {seconds:.1f} s, {peak:.2f} GB, {shares[-1]:.2f} of the run")
    return int(shares[0] > MOST)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
