import subprocess
import sys

from piezoembed.cli.examples import examples

# Each of these takes a noticeable part of a small job's time.
HEAVY = (
    "matplotlib", "meshio", "pyamg", "openpyxl", "pandas", "distributed",
    "scipy.signal", "scipy.stats", "scipy.interpolate", "scipy.integrate", "scipy.ndimage",
)  # fmt: skip


def test_a_small_run_imports_no_heavy_package(tmp_path):
    job = examples()["cube"] / "job.toml"
    command = [sys.executable, "-X", "importtime", "-m", "piezoembed", "run", job, "-o", tmp_path]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "h5py" in imported and "<svg" in (tmp_path / "report.html").read_text("utf-8")
    unwanted = {name for name in HEAVY for one in imported if f"{one}.".startswith(f"{name}.")}
    assert not unwanted, "import these inside the functions that need them"
