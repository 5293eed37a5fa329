"""Time piezoembed and its peers in turn, on the same matrices and cores, each in its own process.

    python benchmarks/compare.py [--only PART ...] [--repeats 3] [--baseline SRC] [-o FOLDER]

It checks that all agree on the frequencies, and writes results.md and scaling.png. All parts take
an hour or more, and 20 GB. They need the extras `test` and `cholmod`. SLEPc is Debian's
python3-slepc4py-real, under the system Python.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median

HERE = Path(__file__).parent
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
PAUSE = 4
"""Seconds before each timed process. Some virtual machines give freed memory back to their host
within that time, and it is slow to get again. A peer that starts sooner would be spared that."""
NEAR_THE_500TH = {"plate-335k": (144e3, "plate-105k"), "part-144k": (336e3, "part-86k")}
"""A frequency, and a smaller model of the same kind on which to tune SLEPc."""
STAGES = [
    "reading", "assembly", "ordering", "factorization", "eigensolve", "residuals",
    "static correction", "causes", "parameters", "mode count", "embedding", "certificate",
    "report", "saving",
]  # fmt: skip


def process(command, **environment):
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def task(name, source=None, **arguments):
    """`source` is the src folder of another version, to be run in place of the installed one."""
    command = [sys.executable, HERE / "workers/tasks.py", name, json.dumps(arguments)]
    return process(command, **({"PYTHONPATH": str(source)} if source else {}))


def slepc(matrices, ordering, ranks, count=20, near_hz=0):
    environment = {
        "OPENBLAS_NUM_THREADS": str(CORES // ranks),
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    }
    if "avx512f" in Path("/proc/cpuinfo").read_text():  # which an older OpenBLAS may not detect
        environment["OPENBLAS_CORETYPE"] = "SkylakeX"
    packages = []
    for name in ("petsc", "slepc"):
        for folder in Path(f"/usr/lib/{name}dir").glob("*/*-real"):
            environment[f"{name.upper()}_DIR"] = str(folder)
            packages.append(str(folder / "lib/python3/dist-packages"))
    environment["PYTHONPATH"] = os.pathsep.join(packages)
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    worker = ["/usr/bin/python3", HERE / "workers/slepc_peer.py", matrices]
    return process([*launcher, *worker, str(count), ordering, str(near_hz)], **environment)


def cube(folder, source=None):
    """`run` as a command, from its start to its end."""
    environment = os.environ | ({"PYTHONPATH": str(source)} if source else {})
    command = [sys.executable, "-m", "piezoembed", "run", folder / "job.toml", "-o", folder / "out"]
    start = time.perf_counter()
    subprocess.run(command, env=environment, check=True, capture_output=True)
    return {"seconds": time.perf_counter() - start, "peak": math.nan}


def nearest(route, hz):
    """With the 16 modes nearest in Hz, since a peer that goes by μ may differ in the last few."""
    figures = route()
    return figures | {"hz": sorted(sorted(figures["hz"], key=lambda one: abs(one - hz))[:16])}


class Benchmark:
    def __init__(self, repeats, scratch, output, baseline):
        self.repeats, self.scratch, self.output, self.baseline = repeats, scratch, output, baseline
        self.lines, self.missed, self.peers = [], [], {}

    def say(self, *cells):
        self.lines.append(cells[0] if len(cells) == 1 else f"| {' | '.join(cells)} |")
        print(self.lines[-1], flush=True)

    def heading(self, title, *columns):
        self.say(f"\n## {title}\n")
        self.say(*columns)
        self.say(*["---"] * len(columns))

    def judge(self, what, value, most=math.inf, least=0):
        met = least <= value <= most
        target = f"at least {least}" if least else f"at most {most}"
        self.say(f"\n{what}: {value:.3g} (target: {target}{'' if met else '; MISSED'})")
        self.missed += [] if met else [what]

    def race(self, title, routes, agreement=1e-8, repeats=None):
        """Run the routes in turn, and return each one's medians. Ratios are to the first.

        They are taken within each turn, since a shared host's speed drifts between turns. With
        `agreement` None, the routes do different things and need not find the same frequencies.
        """
        runs = [
            [_rested(route) for route in routes.values()] for _ in range(repeats or self.repeats)
        ]
        for turn in runs:
            for one in turn:
                one["ratio"] = one["seconds"] / turn[0]["seconds"]
        self.heading(title, "route", "seconds", "ratio", "its range", "peak GB", "differs in Hz by")
        medians = []
        for name, figures in zip(routes, zip(*runs, strict=True), strict=True):
            medians.append(middle := _medians(figures))
            pairs = zip(middle["hz"], medians[0]["hz"], strict=True) if agreement else ()
            difference = max((abs(own / first - 1) for own, first in pairs), default=0)
            if agreement and difference > agreement:
                sys.exit(f"{name} disagrees with the first route by {difference:.1e}")
            ratios = [one["ratio"] for one in figures]
            self.say(
                name,
                f"{middle['seconds']:.3g}",
                f"{middle['ratio']:.3g}",
                f"{min(ratios):.3g} to {max(ratios):.3g}",
                f"{middle['peak'] / 1e9:.2f}",
                f"{difference:.0e}" if agreement else "",
            )
        return medians

    def tuned_slepc(self, model, count):
        """Its name and route, with the ordering and the ranks that are fastest for 20 modes."""
        matrices = str(self.scratch / f"{model}.npz")
        if model not in self.peers:
            task("scaled_matrices", model=model, path=matrices)
            settings = [(order, ranks) for order in ("pord", "scotch") for ranks in {1, CORES}]
            trials = [(slepc(matrices, *one)["seconds"], one) for one in settings]
            # A slow minute must not decide between the best two.
            trials += [(slepc(matrices, *one)["seconds"], one) for _, one in sorted(trials)[:2]]
            self.peers[model] = min(trials)[1]
        order, ranks = self.peers[model]
        return {f"SLEPc ({order}, {ranks} ranks)": partial(slepc, matrices, order, ranks, count)}

    def against_slepc(self, model, most=None, count=20, repeats=None):
        ours = {"piezoembed": partial(task, "modes", model=model, count=count)}
        routes = self.tuned_slepc(model, count) | ours
        _, result = self.race(f"{count} modes of {model}", routes, repeats=repeats)
        self.say(
            f"\nOn {result['backend']}, backward error {result['error']:.0e}; {_stages(result)}"
        )
        if most is not None:
            self.judge(f"{count} modes of {model} against SLEPc", result["ratio"], most=most)

    def jobs(self):
        """What users run, against a plain run."""
        for model in NEAR_THE_500TH:
            folder = str(self.scratch / model)
            task("write_jobs", model=model, folder=folder)
            routes = {
                "plain": partial(task, "run", folder=folder, job="plain"),
                "electrical": partial(task, "run", folder=folder, job="electrical"),
                "verify": partial(task, "verify", folder=folder),
                "fit": partial(task, "run", folder=folder, job="fit"),
            }
            if self.baseline:
                routes = {
                    "plain": routes["plain"],
                    "baseline": partial(task, "run", self.baseline, folder=folder, job="plain"),
                } | routes
            results = dict(zip(routes, self.race(f"Jobs on {model}", routes, None), strict=True))
            for name, result in results.items():
                self.say(f"\n{name}: {_stages(result)}")
            for name, most in (("electrical", 1.1), ("verify", 1.3), ("fit", 2)):
                self.judge(f"{name} on {model}", results[name]["ratio"], most=most)
            if self.baseline:
                ratio = 1 / results["baseline"]["ratio"]
                self.judge(f"a plain run of {model} against the baseline", ratio, most=0.9)

    def small(self):
        if not self.baseline:
            return
        folder = self.scratch / "cube"
        command = [sys.executable, "-m", "piezoembed", "example", "cube", folder]
        subprocess.run(command, check=True, capture_output=True)
        routes = {
            "baseline": partial(cube, folder, self.baseline),
            "this source": partial(cube, folder),
        }
        _, ours = self.race("`run` of the cube", routes, None, max(self.repeats, 5))
        self.judge("the cube against the baseline", ours["ratio"], most=0.7)

    def inside(self):
        """Twenty modes around the 500th: near a frequency, and as the band that holds them."""
        for model, (hz, smaller) in NEAR_THE_500TH.items():
            [(name, tuned)] = self.tuned_slepc(smaller, 20).items()
            matrices, found = str(self.scratch / f"{model}.npz"), {}
            task("scaled_matrices", model=model, path=matrices)

            def near(model=model, hz=hz, found=found):
                found.update(task("modes", model=model, near_hz=hz))
                return found

            def band(model=model, found=found):
                edges = [found["hz"][0] * (1 - 1e-4), found["hz"][-1] * (1 + 1e-4)]
                return task("modes", model=model, count=None, band_hz=edges)

            peer = partial(slepc, matrices, *tuned.args[1:], hz)
            routes = {name: peer, "near a frequency": near, "as a band": band}
            routes = {key: partial(nearest, route, hz) for key, route in routes.items()}
            _, ours, _ = self.race(f"20 modes of {model} near {hz:g} Hz", routes)
            self.say(f"\nFrom mode {ours['first']}; {_stages(ours)}")
            self.judge(f"20 modes inside the spectrum of {model}", ours["ratio"], most=0.6)

    def twenty(self):
        for model in ("plate-105k", "plate-106k", "block-59k"):
            self.against_slepc(model, most=0.55)
        self.against_slepc("part-86k", most=0.85)

    def shapes(self):
        """Models that have no target, and on which nothing was tuned."""
        for model in ("square-92k", "bar-98k", "sheet-92k", "part-144k"):
            self.against_slepc(model)

    def many(self):
        self.against_slepc("plate-105k", most=0.5, count=200, repeats=1)

    def options(self):
        for model in ("plate-105k", "part-86k"):
            ours = partial(task, "modes", model=model)
            band = partial(ours, count=None, band_hz=[0, 1.01 * ours()["hz"][-1]])
            routes = {
                "defaults": ours,
                "PARDISO": partial(ours, backend="pardiso"),
                "rslab": partial(ours, backend="rslab"),
                "no count": partial(ours, check_complete=False),
                "ARPACK": partial(ours, driver="arpack"),
                "as a band": band,
            }
            _, pardiso, rslab, *_ = self.race(f"Options for 20 modes of {model}", routes)
            self.judge(f"rslab on {model}", rslab["seconds"] / pardiso["seconds"], most=1.5)

    def eigsh(self):
        for model in ("plate-30k", "plate-33k"):
            routes = {
                "piezoembed": partial(task, "modes", model=model),
                "eigsh(K, 20, M, sigma=0)": partial(task, "plain_eigsh", model=model),
            }
            # Without scaling, eigsh loses digits of the first mode.
            _, peer = self.race(f"20 modes of {model}", routes, agreement=1e-5, repeats=1)
            self.judge(f"speed against eigsh, {model}", peer["ratio"], least=10)

    def without_mkl(self):
        routes = {
            backend: partial(
                task, "modes", model="plate-105k", backend=backend, check_complete=False
            )
            for backend in ("superlu", "cholmod", "amg")
        }
        routes["cholmod, with the count"] = partial(routes["cholmod"], check_complete=True)
        superlu, cholmod, *_ = self.race("20 modes of plate-105k without MKL", routes, repeats=1)
        self.judge(
            "CHOLMOD's speed against SuperLU", superlu["seconds"] / cholmod["seconds"], least=3
        )

    def assembly(self):
        command = [sys.executable, HERE / "assembly.py", "--repeats", str(self.repeats)]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
        self.say(f"\n## Assembly\n\n```\n{done.stdout}```")
        self.missed += ["assembly"] if done.returncode else []

    def update(self):
        routes = {
            "embed and certify": partial(task, "update", model="plate-3k"),
            "the paper's n × n formulas": partial(task, "dense_update", model="plate-3k"),
        }
        self.race("Moving 20 modes of plate-3k", routes)
        large = _medians([task("update", model="plate-105k") for _ in range(self.repeats)])
        share = large["seconds"] / large["eigensolve"]
        self.judge("embed and certify on plate-105k, against its eigensolve", share, most=0.2)

    def run(self, models=("plate-105k",)):
        results = []
        for model in models:
            folder = str(self.scratch / model)
            task("plate_job", model=model, folder=folder)
            repeats = self.repeats if model in ("plate-33k", "plate-105k") else 1
            results.append(_medians([task("run", folder=folder) for _ in range(repeats)]))
        self.heading("Seconds of `run`", "stage", *models)
        for name in (*filter(results[0].__contains__, STAGES), "seconds"):
            self.say(name.replace("seconds", "all"), *(f"{one[name]:.3g}" for one in results))
        for name, key in (("peak GB", "peak"), ("saved GB", "file")):
            self.say(name, *(f"{one[key] / 1e9:.3g}" for one in results))
        self.say("spillover bound", *(f"{one['bound']:.0e}" for one in results))
        self.say("backend", *(one["backend"] for one in results))
        plate = results[models.index("plate-105k")]
        self.judge("peak GB on plate-105k", plate["peak"] / 1e9, most=1.5)
        self.judge("its share of reading and saving", _files(plate) / plate["seconds"], most=0.15)
        return results

    def scaling(self):
        results = self.run(("plate-33k", "plate-105k", "plate-335k", "plate-1m"))
        small, large = results[1], results[3]
        self.judge("peak GB on plate-1m", large["peak"] / 1e9, most=9)
        for name, measure in {
            "assembly": lambda one: one["assembly"],
            "embedding with certificate": lambda one: one["embedding"] + one["certificate"],
            "file time": _files,
            "file size": lambda one: one["file"],
        }.items():
            self.judge(f"growth of {name} for 10 × n", measure(large) / measure(small), most=12)
        _plot(results, self.output / "scaling.png")

    def largest(self):
        folder = str(self.scratch / "plate-2m")
        task("plate_job", model="plate-2m", folder=folder)
        result = task("run", folder=folder)
        self.say(f"\n## `run` on plate-2m\n\n{result['dofs']:,} unknowns on {result['backend']}")
        self.say(f"\n{result['seconds']:.0f} s: {_stages(result)}; bound {result['bound']:.0e}")
        self.judge("peak GB on plate-2m", result["peak"] / 1e9, most=20)

    def multigrid(self):
        routes = {
            backend: partial(
                task, "modes", model="block-59k", count=10, backend=backend, check_complete=False
            )
            for backend in ("auto", "amg")
        }
        self.race("10 modes of block-59k", routes, repeats=1)
        large = task("update", model="block-1m", count=10, backend="amg")
        self.say(
            f"\n10 modes of block-1m ({large['dofs']:,} unknowns) by multigrid: "
            f"{large['eigensolve']:.0f} s; spillover bound after moving them {large['bound']:.0e}"
        )
        self.judge("its peak GB", large["peak"] / 1e9, most=8)


PARTS = (
    "jobs", "small", "inside", "twenty", "shapes", "many", "options", "eigsh", "without_mkl",
    "assembly", "update", "scaling", "largest", "multigrid",
)  # fmt: skip


def _rested(route):
    time.sleep(PAUSE)
    return route()


def _medians(runs):
    return {
        key: median(run[key] for run in runs)
        if isinstance(value, float) or key == "peak"
        else value
        for key, value in runs[0].items()
    }


def _stages(figures):
    return ", ".join(f"{name} {figures[name]:.2f} s" for name in STAGES if name in figures)


def _files(figures):
    return figures["reading"] + figures["saving"]


def _plot(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    seconds, memory = figure.subplots(1, 2)
    sizes = [one["dofs"] for one in results]
    for name in ("seconds", "eigensolve", "factorization", "assembly", "saving", "certificate"):
        seconds.loglog(
            sizes, [one[name] for one in results], "o-", label=name.replace("seconds", "all")
        )
    for name, key in (("peak memory", "peak"), ("saved model", "file")):
        memory.loglog(sizes, [one[key] / 1e9 for one in results], "o-", label=name)
    for axes, unit in ((seconds, "seconds"), (memory, "GB")):
        axes.set(xlabel="unknowns", ylabel=unit)
        axes.legend(fontsize="small")
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=[*PARTS, "run"], default=PARTS)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--baseline", type=Path, help="another version's src, to race against")
    parser.add_argument("-o", "--output", type=Path, default=HERE / "results")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = Benchmark(
            arguments.repeats, Path(scratch), arguments.output, arguments.baseline
        )
        for part in arguments.only:
            getattr(benchmark, part)()
            (arguments.output / "results.md").write_text("\n".join(benchmark.lines) + "\n", "utf-8")
    return 1 if benchmark.missed else 0


if __name__ == "__main__":
    sys.exit(main())
