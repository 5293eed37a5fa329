import base64
import io
import json
import os
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from matplotlib.image import imread
from oracles import dense_modes
from scipy.io import mmwrite

import piezoembed as pe
from piezoembed import runner
from piezoembed.charts.style import COLOURS
from piezoembed.cli.examples import examples
from piezoembed.io.exports import export
from piezoembed.report import electrical, page
from piezoembed.response import admittance
from piezoembed.solve import ShiftInvert
from piezoembed.updating.drift import Comparison

FIRST = ["Measured, nominal and updated"]
USUAL = ["The other modes", "Likely causes of the misfit", "Spectrum"]
LAST = ["Model, solver and inputs"]


class Page(HTMLParser):
    """The text in each kind of element, and all attributes."""

    def __init__(self, path):
        super().__init__()
        self.texts, self.tags, self._open = {}, [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self._open = tag
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.setdefault(self._open, []).append(data)

    def attributes(self, tag):
        return [attributes for name, attributes in self.tags if name == tag]

    @property
    def prose(self):
        return " ".join(self.texts["p"] + self.texts["b"])


@pytest.fixture
def drawn(monkeypatch):
    """The curves of the last admittance chart."""
    curves, chart = {}, electrical._chart
    monkeypatch.setattr(
        electrical, "_chart", lambda *given: curves.update(given[1]) or chart(*given)
    )
    return curves


def pixels_of(file):
    return np.round(255 * imread(file)[..., :3])


def plate_job(folder, more="", state="floating", moved=(0, 3)):
    job = pe.gallery.write_plate(folder, 6, 2, 2)
    job.write_text(job.read_text().replace("floating", state))
    hz = pe.solve_modes(pe.load(job), 6).hz
    targets = "".join(f"\n[[target]]\nmode = {at + 1}\nhz = {1.03 * hz[at]}\n" for at in moved)
    job.write_text(job.read_text() + targets + more)
    return job


def reported(job, folder):
    run = pe.run_job(job, folder / "out")
    report = Page(folder / "out/report.html")
    assert not any("nan" in one["d"] or "inf" in one["d"] for one in report.attributes("path"))
    return run, report


@pytest.mark.parametrize("name", ["cube", "disc"])
def test_a_report_has_its_parts_in_order_and_needs_no_other_file(tmp_path, name):
    run, report = reported(examples()[name] / "job.toml", tmp_path)
    assert report.texts["h2"] == [*FIRST, "Admittance of top", *USUAL, "Moved mode shapes", *LAST]
    assert "Certified." in report.prose
    for target in run.to_dict()["targets"]:
        assert f"{target['after_hz']:,.7g}" in report.texts["td"]
        assert f"{target['antiresonances'][0]['k_eff_after']:.4f}" in report.texts["td"]
    assert not {"script", "link", "a", "iframe"} & {tag for tag, _ in report.tags}
    assert "url(" not in report.texts["style"][0]
    ids = [one["id"] for _, one in report.tags if "id" in one]
    assert len(set(ids)) == len(ids)
    assert {one["href"] for _, one in report.tags if "href" in one} <= {f"#{one}" for one in ids}
    sources = [
        image["src"].removeprefix("data:image/png;base64,") for image in report.attributes("img")
    ]
    first, second = (pixels_of(io.BytesIO(base64.b64decode(one))) for one in sources)
    assert (np.ptp(first, axis=2) > 40).mean() > 0.1 and (first != second).mean() > 0.1


@pytest.mark.parametrize("state", ["grounded", "floating"])
def test_the_curves_are_the_exact_admittances_of_both_models(tmp_path, monkeypatch, drawn, state):
    monkeypatch.setattr(electrical, "_DAMPING", 1e-12)
    job = plate_job(tmp_path, "[update]\ngamma = [0.8, 1.3, 1.1]\n", state, moved=[0, 3, 4])
    run, report = reported(job, tmp_path)
    assert "k_eff after" in report.texts["th"]
    for side, model in (("before", run.model), ("after", run.updated)):
        even = np.searchsorted(drawn[side].hz, np.linspace(*run.basis.band_hz, 16)[:-1])
        hz, values = drawn[side].hz[even], drawn[side].admittance[even]
        assert values == pytest.approx(admittance(model, hz, exact=True), rel=5e-3, abs=0)
    assert np.abs(drawn["after"].admittance / drawn["before"].admittance - 1).max() > 1


@pytest.mark.parametrize("steps", [2, 200])
def test_a_window_of_the_spectrum_gives_a_true_curve_or_none(tmp_path, monkeypatch, drawn, steps):
    monkeypatch.setattr("piezoembed.updating.basis._STEPS", (steps, steps))
    window = "[solve]\nnear_hz = 1.2e6\n[[target]]\nnear_hz = 1.2e6\nhz = 1.21e6\n"
    run, report = reported(plate_job(tmp_path, window, moved=()), tmp_path)
    assert run.modes.indices[0] > 20
    assert ("too few for this curve" in report.prose) == (not drawn) == (steps == 2)
    for curve in list(drawn.values())[1:]:
        from_all_modes = admittance(run.updated, curve.hz, damping=0.003, modes=162)
        assert curve.admittance == pytest.approx(from_all_modes, rel=1e-2, abs=0)


def test_the_drift_is_computed_and_so_shows_a_spoilt_update(tmp_path):
    run = pe.run_job(plate_job(tmp_path))
    sound = Comparison.of(run.model, run.updated, run.modes, run.pairing.places)
    assert sound.drift[~sound.moved].max() < 1e-13
    basis = run.updated.update.basis.copy()
    basis[:, 0] += 0.1 * (run.model.mass @ run.modes.shapes[:, 2])[: len(basis)]
    spoilt = run.updated.with_update(replace(run.updated.update, basis=basis))
    found = Comparison.of(run.model, spoilt, run.modes, run.pairing.places)
    assert found.drift[2] > 1e-6
    assert np.sort(found.after) == pytest.approx(dense_modes(spoilt)[0][: len(run.modes)], 1e-9)


def test_the_report_needs_no_factorization_of_its_own(tmp_path, monkeypatch):
    job, shifts, factor = plate_job(tmp_path), [], ShiftInvert._factor
    monkeypatch.setattr(
        ShiftInvert, "_factor", lambda *given, **named: shifts.append(1) or factor(*given, **named)
    )
    pe.run_job(job)
    without = len(shifts)
    pe.run_job(job, tmp_path / "out")
    assert len(shifts) == 2 * without > 0


def test_measured_shapes_give_a_mac_matrix(tmp_path):
    job = plate_job(tmp_path, '[measurements]\nshapes = "modes.uff"\n', moved=())
    modes = pe.solve_modes(model := pe.load(job), 4)
    measured = pe.Modes(1.05 * modes.eigenvalues[2:], modes.shapes[:, 2:])
    export(model, tmp_path, "uff", modes=measured)
    run, report = reported(job, tmp_path)
    assert "Measured shapes" in report.texts["h2"]
    cells = [one.get("class") for one in report.attributes("td") if "style" in one]
    assert np.flatnonzero(np.array(cells) == "paired").tolist() == [2, len(run.modes) + 3]


@pytest.mark.parametrize("fraction", [0.25, 1])
@pytest.mark.slow
def test_a_measured_curve_is_drawn_on_the_models_scale_or_else_warned_of(tmp_path, drawn, fraction):
    sweep = f'[measurements]\ncurve = "sweep.csv"\nfraction = {fraction}\nsame_mesh = true\n'
    job = plate_job(tmp_path, sweep, "grounded", range(4))
    hz = np.linspace(1e4, 2e5, 5000)
    unmeasured = job.with_name("plain.toml")
    unmeasured.write_text(job.read_text().partition("[measurements]")[0])
    values = 4 * admittance(pe.run_job(unmeasured).updated, hz, damping=0.01)
    table = np.column_stack([hz, values.real, values.imag])
    np.savetxt(tmp_path / "sweep.csv", table, delimiter=",", header="f (Hz),G,B", comments="")
    run, report = reported(job, tmp_path)
    assert (
        sum(COLOURS["measured"] in one.get("style", "") for one in report.attributes("path")) == 2
    )
    measured, after = drawn["measured"], drawn["after"]
    ratios = abs(measured.admittance) / np.interp(measured.hz, after.hz, abs(after.admittance))
    assert f"within {run.misfit_db:.2g} dB" in report.prose
    assert np.sqrt(np.mean((20 * np.log10(ratios)) ** 2)) == pytest.approx(run.misfit_db, abs=0.1)
    assert report.texts.get("li", []) == [one.message for one in run.warnings]
    assert ("doubt" in report.texts["b"][0]) == (fraction == 1) == ("times" not in report.prose)


@pytest.mark.parametrize("state", ["grounded", "floating"])
def test_the_curve_has_the_stored_losses_and_the_adjusted_electrode(tmp_path, drawn, state):
    more = "q = 40\n"
    if state == "grounded":
        more += "k_eff = 0.25\ncoupling_loss = 0.02\n[[capacitance]]\ntan_delta = 0.03\n"
        more += f"farads = {1.1 * pe.capacitance(pe.gallery.plate(6, 2, 2), 'top')}\n"
    run, report = reported(plate_job(tmp_path, more, state, moved=[3]), tmp_path)
    hz, values = drawn["after"].hz, drawn["after"].admittance
    assert values == pytest.approx(admittance(run.updated, hz, "top"), rel=1e-2)
    assert str(run.updated.losses) in report.prose
    assert ("Capacitances" in report.texts["h3"]) == (state == "grounded")


def test_a_caveat_stands_under_the_verdict(tmp_path):
    run = pe.run_job(plate_job(tmp_path))
    shaky = replace(run, certificate=replace(run.certificate, uncertainty=1e-3))
    assert shaky.certificate.caveat[1:] in Page(pe.report(shaky, tmp_path / "r.html")).texts["p"][1]


def test_an_elastic_model_has_no_admittance(tmp_path):
    job = pe.gallery.write_plate(tmp_path, 6, 2, 2)
    job.write_text(
        '[mesh]\nfile = "plate.msh"\nunit = "mm"\n[[region]]\ncells = "all"\n'
        'material = "aluminium"\n[[target]]\nmode = 7\nhz = 2e5\n'
    )
    report = reported(job, tmp_path)[1]
    assert report.texts["h2"] == [*FIRST, *USUAL, "Moved mode shapes", *LAST]
    assert "k_eff after" not in report.texts["th"] and "6 of them are rigid" in report.prose


def test_a_body_with_no_ground_has_no_admittance(tmp_path):
    job = plate_job(tmp_path)
    job.write_text(job.read_text().replace("grounded", "floating"))
    assert reported(job, tmp_path)[1].texts["h2"] == [*FIRST, *USUAL, "Moved mode shapes", *LAST]


def test_matrices_with_complex_eigenvalues(tmp_path):
    model, _ = pe.gallery.with_spectrum([1 + 1j, 1 - 1j, -2, 3, 4 + 1j, 4 - 1j, 9], 2)
    mmwrite(tmp_path / "M.mtx", model.sparse_mass)
    mmwrite(tmp_path / "K.mtx", model.sparse_stiffness)
    (tmp_path / "job.toml").write_text(
        '[matrices]\nmass = "M.mtx"\nstiffness = "K.mtx"\n'
        "[[target]]\nmode = 1\neigenvalue = [1.5, 0.5]\n"
        "[[target]]\nmode = 2\neigenvalue = [1.5, -0.5]\n"
    )
    report = reported(tmp_path / "job.toml", tmp_path)[1]
    assert report.texts["h2"] == FIRST + USUAL[::2] + LAST and "1.5-0.5i" in report.texts["td"]
    assert "no bound holds" in report.prose and "K.mtx" in report.texts["td"]
    drifts = [float(tip.split(": ")[1]) for tip in report.texts["title"] if " at " in tip]
    assert len(drifts) == 5 and max(drifts) < 1e-12


@pytest.mark.parametrize("count", [1, 4])
def test_given_modes(tmp_path, count):
    job = plate_job(tmp_path, '[modes]\nfile = "modes.npz"\npolish = false\n', moved=[0])
    modes = pe.solve_modes(pe.load(job), count)
    np.savez(tmp_path / "modes.npz", eigenvalues=modes.eigenvalues, shapes=7 * modes.shapes)
    report = reported(job, tmp_path)[1]
    assert "Admittance of top" in report.texts["h2"] and "not counted" in str(report.texts["dd"])
    assert ("none can be shown" in report.prose) == (count == 1)


def test_names_stay_text(tmp_path):
    name = "<script>alert(1)</script>\"'&amp;$x_$"
    job = plate_job(tmp_path / "<b>&lt;")
    job.write_text(job.read_text().replace('"top"', json.dumps(name)))
    report = reported(job, tmp_path)[1]
    assert f"Admittance of {name}" in report.texts["h2"] and not report.attributes("script")
    assert "<b>&lt;/job.toml" in report.texts["span"]


@pytest.mark.parametrize("failing", [(page, "spectrum_section"), (runner, "write_model")])
@pytest.mark.slow
def test_all_three_files_are_written_or_none(tmp_path, monkeypatch, failing):
    job, out = plate_job(tmp_path), tmp_path / "out"
    pe.run_job(job, out)
    earlier = {file: file.read_bytes() for file in out.iterdir()}
    assert sorted(file.name for file in earlier) == ["model.h5", "report.html", "summary.json"]

    def full_disk(*_):
        raise OSError(28, "")

    monkeypatch.setattr(*failing, full_disk)
    with pytest.raises(pe.PiezoEmbedError, match="No space"):
        pe.run_job(plate_job(tmp_path, moved=[1]), out)
    assert {file: file.read_bytes() for file in out.iterdir()} == earlier


def test_the_report_is_the_same_whatever_matplotlibs_settings(tmp_path):
    run = pe.run_job(plate_job(tmp_path))
    first = pe.report(run, tmp_path / "first.html").read_bytes()
    odd = {"text.usetex": True, "font.size": 30, "savefig.bbox": "tight", "axes.facecolor": "k"}
    with matplotlib.rc_context(odd):
        assert pe.report(run, tmp_path / "second.html").read_bytes() == first
        assert {key: matplotlib.rcParams[key] for key in odd} == odd


@pytest.mark.external
def test_a_browser_shows_the_report(tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    pe.run_job(plate_job(tmp_path, "[measurements]\nsame_mesh = true\n"), tmp_path)
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync"]
    flags += ["disable-background-networking", "disable-component-update", "window-size=1000,3000"]
    flags += [f"user-data-dir={tmp_path / 'profile'}", f"screenshot={tmp_path / 'shot.png'}"]
    flags += ["no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *(f"--{flag}" for flag in flags), (tmp_path / "report.html").as_uri()]
    subprocess.run(command, check=True, capture_output=True, timeout=120)
    pixels = pixels_of(tmp_path / "shot.png")
    verdict, curves, shapes = (237, 248, 241), (24, 96, 184), (245, 220, 90)
    for colour, within in ((verdict, 1), (curves, 1), (shapes, 25)):
        assert (np.abs(pixels - colour).max(axis=2) < within).sum() > 100


def test_a_run_without_a_folder_is_reported_later_with_no_solve(tmp_path, monkeypatch):
    job = plate_job(tmp_path)
    run, at_once = pe.run_job(job), reported(job, tmp_path)[1]
    monkeypatch.delattr(ShiftInvert, "solve")
    monkeypatch.delattr(ShiftInvert, "__init__")
    later = Page(pe.report(run, tmp_path / "new/later.html"))
    assert "Admittance of top" in later.texts["h2"] and later.texts["td"] == at_once.texts["td"]
    with pytest.raises(pe.InputError, match="is a folder"):
        pe.report(run, tmp_path)
    with pytest.raises(pe.InputError, match="not Model"):
        pe.report(run.updated, tmp_path / "report.html")
