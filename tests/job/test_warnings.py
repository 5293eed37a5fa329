"""Certified results that are hard to believe."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from devices import kinds, modal_job, written

import piezoembed as pe
from piezoembed.cli.examples import examples
from piezoembed.gallery.grids import carved, grid, write_gmsh

K = np.sqrt(0.04 / 1.04)
JOBS = [f"{name}/{job.name}" for name, at in examples().items() for job in at.glob("*.toml")]
JOBS.remove("langevin/tool.toml")  # it modifies an earlier result, as test_how_to.py does


@pytest.fixture
def job(tmp_path):
    return modal_job(tmp_path, [1000, 5000], {"top": [0.04, 0]}, measurements={"electrode": "top"})


@pytest.mark.parametrize(
    ("target", "tables", "expected"),
    [
        ({"hz": 1090}, {}, []),
        ({"hz": 1110}, {}, ["move"]),
        ({"hz": 880}, {}, ["move"]),
        ({"k_eff": 0.99 * K}, {}, []),
        ({"k_eff": 0.92 * K}, {}, []),
        ({"k_eff": 0.92 * K}, {"update": {"adjust": "mass"}}, []),
        ({"k_eff": 0.92 * K}, {"update": {"adjust": "coupling"}}, []),
        ({"hz": 1080}, {"update": {"gamma": [1.2]}}, ["compliance"]),
        ({}, {"update": {"gamma": [4.0], "theta": [[2.0]]}}, []),
        ({"k_eff": 0.7 * K}, {"update": {"adjust": "coupling"}}, ["coupling"]),
        ({"k_eff": K}, {"capacitance": [{"farads": 1.2e-9}]}, []),
        ({"k_eff": K}, {"capacitance": [{"farads": 4.1e-9}]}, ["capacitance"]),
        ({"k_eff": K}, {"capacitance": [{"farads": 0.6e-9}]}, ["capacitance"]),
    ],
)
def test_each_kind_and_its_limit(job, target, tables, expected):
    run = pe.run_job(job.replace(target=[{"mode": 1, "hz": 1000} | target], **tables))
    assert kinds(run) == expected


def test_strict_fails_on_a_warning_and_keeps_the_result(cli, job, tmp_path):
    file, out = written(job.replace(target=[{"mode": 1, "hz": 2000}])), tmp_path / "out"
    strict = cli("run", file, "-o", out, "--strict")
    assert strict.status == 1 and "warning (move): mode 1 moves by +100%" in strict.out
    assert json.loads((out / "summary.json").read_text())["warnings"][0]["kind"] == "move"
    assert cli("run", file, "-o", out).status == 0


@pytest.mark.parametrize("adjust", ["mass", "coupling"])
def test_a_series_bimorph_that_is_wired_wrongly(tmp_path, adjust):
    z = [0, 0.25, 0.4, 0.65]
    layers = {name: {"box": [[0, 0, z[i]], [30, 5, z[i + 1]]]} for i, name in enumerate("abc")}
    write_gmsh(
        tmp_path / "b.msh", carved(grid("hexahedron20", [0, 3, 12, 30], [0, 5], z), **layers)
    )
    faces = [{"name": "bottom", "nodes": {"z": 0}}, {"name": "top", "nodes": {"z": z[3]}}]
    shim = {"name": "shim", "nodes": "b"}
    right = pe.Job(
        mesh={"file": tmp_path / "b.msh", "unit": "mm"},
        region=[
            {"cells": "a", "material": "PZT-5A", "poling": "z"},
            {"cells": "b", "material": "brass"},
            {"cells": "c", "material": "PZT-5A", "poling": "-z"},
        ],
        support=[{"nodes": {"x": 0}}],
        electrode=[*faces, shim | {"state": "floating"}],
        update={"adjust": adjust},
    )
    modes = pe.solve_modes(model := pe.load(right), 1)
    k_eff = pe.coupling_factors(model, modes, "top")[0]
    right = right.replace(
        target=[{"mode": 1, "hz": modes.hz[0], "k_eff": k_eff, "electrode": "top"}]
    )
    assert not pe.run_job(right).warnings
    warnings = pe.run_job(right.replace(electrode=[*faces, shim])).warnings
    assert any(re.search("wiring.*poling", one.message) for one in warnings)
    assert not pe.run_job(right.replace(electrode=faces)).warnings  # the brass floats by itself
    glass = {"density": 8500, "youngs_modulus": 100e9, "poisson_ratio": 0.34, "conductor": False}
    with pytest.raises(pe.InputError, match=r"no mode puts a charge.*wiring"):
        pe.run_job(right.replace(electrode=faces, material={"brass": glass}))


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.slow
def test_an_example_verifies_without_warnings_and_its_commands_run(cli, tmp_path, monkeypatch, job):
    monkeypatch.chdir(tmp_path)
    name, file = job.split("/")
    cli("example", name, ".")
    result = cli("run", file, "-o", "result", "--strict", "--json")
    assert result.status == 0 and result.json["adjust"] == "coupling"
    assert result.json["mass_change"] == 0
    assert cli("verify", "result/model.h5", "--json").json["passed"]
    commands = re.findall(r"^# +piezoembed (response .*)", Path(file).read_text("utf-8"), re.M)
    assert len(commands) >= 2 * (name in ("harvester", "shunt"))
    for command in commands:
        assert cli(*shlex.split(command)).status == 0
