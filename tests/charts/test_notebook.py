"""What a notebook shows: the example in docs/, tables, reprs and signatures."""

import inspect
import json
import os
import re
from html import unescape
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import piezoembed as pe
from piezoembed.cli.examples import examples

NOTEBOOK = Path(__file__).parents[2] / "docs" / "scikit-fem.ipynb"


@pytest.fixture(scope="module")
def run():
    return pe.run_job(examples()["cube"] / "sweep.toml")


def rows_of(result):
    return rows_in(result._repr_html_())


def rows_in(html):
    rows = re.findall("<tr>(.*?)</tr>", html)
    return [[unescape(one) for one in re.findall("<t[dh]>(.*?)</t[dh]>", row)] for row in rows]


def test_the_notebook_is_stored_without_outputs():
    cells = json.loads(NOTEBOOK.read_text("utf-8"))["cells"]
    assert cells and not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


@pytest.mark.external
def test_the_notebook_runs_and_shows_each_plot_once(tmp_path, monkeypatch):
    nbclient, nbformat, _ = map(pytest.importorskip, ["nbclient", "nbformat", "ipykernel"])
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    # A bar that is fixed at one end has its first stretching mode near √(1 / ρ s₁₁) / 4L.
    more = [
        "speed = (density * np.linalg.inv(c)[0, 0]) ** -0.5",
        "assert abs(stretching.hz[0] / (speed / 0.16) - 1) < 0.01",
        "import matplotlib.pyplot as plt\nmodes.plot(ax=plt.gca())",
        "modes.plot()",
        "modes.plot().figure",
    ]
    notebook.cells += map(nbformat.v4.new_code_cell, more)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(Path(pe.__file__).parents[1]), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=120)
    shown = ""
    for cell in (one for one in notebook.cells if one.cell_type == "code"):
        assert not [one.text for one in cell.outputs if one.output_type == "stream"]
        pictures = sum("image/png" in one.data for one in cell.outputs)
        assert pictures == (".plot(" in cell.source), cell.source
        shown += "".join(one.data.get("text/html", "") for one in cell.outputs)
    assert "Certified." in shown and "Verification passed" in shown


def test_modes_are_a_table(run):
    header, *rows = rows_of(run.modes[::-1])
    assert header[:3] == ["place", "mode", "Hz"] and rows[-1][-1] == "rigid"
    assert rows[0][:3] == ["0", str(len(run.modes)), f"{run.modes.hz[-1]:,.7g}"]
    many = rows_of(pe.Modes(np.arange(500) + 1j, np.ones((2, 500))))
    assert len(many) < 70 and many[-1][:2] == ["499", "?"] and "499+1i" in many[-1]


def test_evidence_is_a_table(run):
    for result in (run, run.certificate, pe.verify(run.updated)):
        cells = {cell for row in rows_of(result) for cell in row}
        assert {f"{hz:,.7g}" for hz in run.certificate.after_hz} <= cells


def test_several_electrodes_and_capacitances_have_rows_of_their_own():
    name = "<b>&amp;"
    stiffness = [[4e6, 0, 0.02, 0.01], [0, 9e7, 0.05, -0.1], [0.02, 0.05, -1e-8, 0]]
    stiffness.append([0.01, -0.1, 0, -2e-8])
    dofs = pe.DofMap([1, 2, 0, 0], [1, 1, 9, 9], ("A", name))
    model = pe.Model(sp.eye_array(2), sp.csr_array(stiffness), dofs).with_floating([])
    k_eff = {"A": [0.11], name: [0.04]}
    updated = pe.embed(
        model, pe.solve_modes(model, 1), [320], k_eff=k_eff, capacitance={"A": 1.2e-8}
    )
    rows = rows_of(certificate := pe.certify(updated))
    assert "<b>&" not in certificate._repr_html_()
    shown = {row[5]: row[6:] for row in rows if row[5:6] in (["A"], [name])}
    for electrode, (target,) in k_eff.items():
        before, after = (one.electrode_column(electrode)[0][0] for one in (model, updated))
        assert shown[electrode][0].endswith(f"→ {target:.4f}")
        assert shown[electrode][1] == f"{after / before:.4f}"
    assert rows[-3][0] == "A" and rows[-3][2:4] == ["1.2e-08"] * 2


def test_fitted_parameters_have_a_table():
    model, stiffer = (pe.Model(np.eye(2), np.diag([k, 4 * k])) for k in (1e4, 2e4))
    spring = pe.Parameter("<b>", export=stiffer, export_factor=2)
    fit = pe.calibrate(model, [spring], [pe.MeasuredMode(0, 17.0)], count=2)
    rows = rows_in(fit._repr_html_())
    assert ["<b>", "1.1409", "0.028", "0.1"] in rows
    error = fit.predictions[0].standard_error_hz
    assert ["2", "33.9991", f"{error:.2g}", f"{100 * error / 33.9991:.2g}%"] in rows


def test_results_have_short_reprs(run):
    model, hz = run.updated, np.linspace(5e4, 1e5, 500)
    mesh = pe.read_mesh(examples()["cube"] / "cube.msh")
    sensors = [pe.Sensor([0, 0, z], "z") for z in (0, 5, 20)]
    results = [
        *(run, model, model.geometry, model.update, model.electrodes, model.dofs, mesh),
        *(*mesh.groups, run.modes, run.modes.residuals, run.certificate, run.certificate.step),
        *(run.measurements.curve, pe.fit_circuit(run.measurements.curve)),
        pe.pair_modes(run.model, run.modes, [66e3], [[-1], [-0.7], [1]], sensors),
        pe.frequency_response(model, hz, "top", sensors),
        pe.state_space(model, "top", sensors),
    ]
    lengths = {type(one): len(repr(one).replace(str(examples()["cube"]), "")) for one in results}
    assert not {kind: length for kind, length in lengths.items() if length > 160}


def test_signatures_show_types_as_they_are_written():
    """A module that fails needs ``from __future__ import annotations``."""
    things = [getattr(module, name) for module in (pe, pe.gallery) for name in module.__all__]
    for kind in list(filter(inspect.isclass, things)):
        things += [getattr(kind, name) for name in vars(kind) if not name.startswith("_")]
    spelt_out = {
        one.__module__
        for one in things
        if inspect.isfunction(getattr(one, "__func__", one))
        or (inspect.isclass(one) and inspect.isfunction(one.__init__))
        if re.search(r"\b(numpy|piezoembed)\.", str(inspect.signature(one)))
    }
    assert spelt_out <= {pe.Job.__module__}  # whose signature pydantic writes
