"""Time a plate's `run` with all the memory there is, and then with too little for its factor.

    python benchmarks/out_of_core.py [--model plate-1m] [--gb 5.5] [--only usual|limited]

The limited run has default options, and learns its limit from PIEZOEMBED_MEMORY_GB, as it would
from a container. That alone would flatter it, since the system would cache the whole file in the
memory that the run was to do without. So a watcher drops the file from the cache whenever the
process and its cached pages together could exceed the limit. It runs on Linux only.
"""

import argparse
import json
import logging
import os
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

import psutil
from compare import task

MOST_SLOWER = 5
LOOK_SECONDS = 0.05


def peak_and_reset():
    lines = Path("/proc/self/status").read_text().splitlines()
    peak = next(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))
    Path("/proc/self/clear_refs").write_text("5")
    return 1024 * peak


class Peaks(logging.Handler):
    """The most resident memory in each stage, and between the stages."""

    def __init__(self):
        super().__init__()
        self.bytes = {}

    def emit(self, record):
        if hasattr(record, "stage"):
            self.note(record.stage if hasattr(record, "seconds") else "between stages")
        else:
            print(record.getMessage(), file=sys.stderr, flush=True)

    def note(self, name):
        self.bytes[name] = max(self.bytes.get(name, 0), peak_and_reset())


def factor_files():
    for link in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            if "mkl_pardiso" in str(link.readlink()):
                yield link


def keep_cache_within(limit):
    """Empty the factor's cache when as much has passed through it as there is room for."""
    process, emptied_at = psutil.Process(), 0
    while not threading.Event().wait(LOOK_SECONDS):
        counters = process.io_counters()
        cached = counters.read_bytes + counters.write_bytes - emptied_at
        if process.memory_info().rss + cached > limit:
            for link in factor_files():
                with suppress(OSError), link.open("rb") as file:
                    os.fdatasync(file.fileno())
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            emptied_at += cached


def measure(folder):
    sys.path.insert(0, str(Path(__file__).parent / "workers"))
    import tasks

    if limit := os.environ.get("PIEZOEMBED_MEMORY_GB"):
        threading.Thread(target=keep_cache_within, args=[float(limit) * 1e9], daemon=True).start()
    log, peaks = logging.getLogger("piezoembed"), Peaks()
    log.addHandler(peaks)
    log.setLevel(logging.INFO)
    figures = tasks.run(folder)
    peaks.note("between stages")
    read = psutil.Process().io_counters().read_bytes
    print(json.dumps(figures | {"peaks": peaks.bytes, "read": read}))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", default="plate-1m")
    parser.add_argument("--gb", type=float, default=5.5)
    parser.add_argument("--only", choices=["usual", "limited"])
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        return measure(arguments.measure)
    limits = {"usual": {}, "limited": {"PIEZOEMBED_MEMORY_GB": str(arguments.gb)}}
    runs = {}
    with tempfile.TemporaryDirectory() as folder:
        task("plate_job", model=arguments.model, folder=folder)
        for name in [arguments.only] if arguments.only else limits:
            command = [sys.executable, __file__, "--measure", folder]
            runs[name] = json.loads(subprocess.check_output(command, env=os.environ | limits[name]))

    print("| stage |", *(f"{name}, s | peak GB |" for name in runs))
    print("|---" * (1 + 2 * len(runs)) + "|")
    for one in runs.values():
        one["all"], one["peaks"]["all"] = one["seconds"], max(one["peaks"].values())
    for stage in list(runs.values())[-1]["peaks"]:
        pairs = ((one.get(stage, 0), one["peaks"].get(stage, 0)) for one in runs.values())
        print(f"| {stage} |", *(f"{seconds:.3g} | {peak / 1e9:.2f} |" for seconds, peak in pairs))
    if not (limited := runs.get("limited")):
        return 0
    print(f"\nOn {limited['backend']}, with {limited['read'] / 1e9:.0f} GB read from the disk.")
    is_met = limited["peaks"]["all"] <= arguments.gb * 1e9
    if usual := runs.get("usual"):
        ratio = limited["seconds"] / usual["seconds"]
        pairs = zip(limited["hz"], usual["hz"], strict=True)
        difference = max(abs(own / other - 1) for own, other in pairs)
        print(f"It took {ratio:.2g} times as long; the frequencies differ by {difference:.0e}.")
        is_met = is_met and ratio <= MOST_SLOWER and difference < 1e-8
    return 0 if is_met else 1


if __name__ == "__main__":
    sys.exit(main())
