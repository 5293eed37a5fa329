"""The commands of docs/transducer.md, against the part behind its sweep, and of docs/what-if.md."""

import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest

import piezoembed as pe
from piezoembed.fit.family import Assembled

ROOT = Path(__file__).parents[1]
EXAMPLE, PAGE = ROOT / "meshes/langevin", (ROOT / "docs/transducer.md").read_text("utf-8")
NECK = pe.Parameter("neck", dimension="y", between=(35, 45))

pytestmark = pytest.mark.slow


def answers(cli):
    """What the page's commands find, by the rows of its table."""
    printed = []
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL):
        assert language == "sh" or code in (EXAMPLE / "tool.toml").read_text("utf-8")
        for program, *arguments in map(shlex.split, code.splitlines() * (language == "sh")):
            outcome = cli(*arguments, "--json")
            assert (program, outcome.status) == ("piezoembed", 0), outcome.err
            assert not outcome.json.get("warnings")
            printed.append(outcome.json)
    _, _, fields, cut, tool, second_cut = printed
    line, shift = fields["line"], tool["modified"][0]
    return {
        "gain": line["gain"],
        "node, mm": line["nodes"][0][1],
        "stress on the axis, MPa": line["peak_von_mises"]["value"] / 1e6,
        "cut, mm": -cut["change"],
        "the tool's shift, Hz": shift["before_hz"] - shift["after_hz"],
        "cut with the tool, mm": -second_cut["change"],
    }


def working_mode(model):
    return pe.solve_modes(model, 2, check_complete=False)[1]


def real_cut(part, start):
    """Between cuts 2% either side of `start`, the frequency is as good as straight."""
    cuts, family = start * np.array([0.98, 1.02]), Assembled(part, [NECK])
    hz = [working_mode(family.design_at(np.array([-cut / 10])).model()).hz[0] for cut in cuts]
    return np.interp(28000, hz, cuts, np.nan, np.nan)


def test_the_page_finds_what_the_real_part_does(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = answers(cli)
    part = runpy.run_path(EXAMPLE / "make_sweep.py")["real_part"]()
    with_tool = part.redefined(masses=[pe.PointMass({"y": 0, "x": [0, 5]}, 0.005)])
    model = part.model()
    mode = working_mode(model)
    swept = pe.certify(pe.load("langevin/result")).after_hz[0]
    assert swept == pytest.approx(mode.hz[0], rel=2e-5), "run make_sweep.py"
    fields = pe.fields(model, mode, amplitude=20e-6, at=pe.Sensor([0, 0], "y"))
    line = fields.along([0, 81], [0, 0])
    real = [line.gain, line.nodes[0][1], line.von_mises.max() / 1e6]
    real.append(real_cut(part, found["cut, mm"]))
    real.append(mode.hz[0] - working_mode(with_tool.model()).hz[0])
    real.append(real_cut(with_tool, found["cut with the tool, mm"]))
    assert list(found.values()) == pytest.approx(real, rel=0.02)
    for (title, value), truth in zip(found.items(), real, strict=True):
        row = re.search(rf"^\| {title} \| ([\d.]+) \| ([\d.]+) \|", PAGE, re.MULTILINE)
        assert list(map(float, row.groups())) == pytest.approx([value, truth], rel=0.005)


def test_the_examples_of_what_if_run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("example", "cantilever")
    page, variables = (ROOT / "docs/what-if.md").read_text("utf-8"), {}
    for language, file, code in re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", page, re.M | re.S):
        if file:
            Path(file).write_text(code, "utf-8")
        elif language == "python":
            exec(code, variables)
        else:
            for _, *arguments in map(shlex.split, code.splitlines()):
                assert cli(*arguments).status == 0
    assert variables["cut"].factor == pytest.approx((188.5 / 190) ** 0.5, rel=2e-3)
