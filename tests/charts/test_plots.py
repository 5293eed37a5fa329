import io
import subprocess
import sys
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure
from matplotlib.image import imread

import piezoembed as pe
from piezoembed.charts.figure import png, save
from piezoembed.charts.scales import frequency_axis
from piezoembed.charts.shapes import MeshView
from piezoembed.measure import Curve
from piezoembed.model import Geometry

HZ = np.linspace(150, 1200, 300)
TIP = pe.Sensor([100, 0, 0], "z")


@pytest.fixture(scope="module")
def beam():
    model = pe.gallery.cantilever()
    return model, pe.solve_modes(model, 5)


@pytest.fixture(scope="module")
def circuit():
    hz = np.array([1e4, 3e4])
    return pe.Circuit.from_modes(1e-9, (2 * np.pi * hz) ** 2, [1.0, 0.5], q=[50, 40_000])


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def pixels_of(ax):
    return imread(io.BytesIO(png(ax.figure, 50)))[..., :3]


def test_a_response_has_a_panel_for_each_kind_of_curve(beam):
    model, modes = beam
    outputs = [TIP, "top", pe.Output("power", "top")]
    response = pe.frequency_response(model, HZ, "top", outputs, damping=0.01, modes=modes)
    axes = response.plot().figure.axes
    admittance, (motion, _, power) = response.admittance("top"), response.values[..., 0].T
    expected = [abs(admittance), np.angle(admittance, True), abs(motion), np.angle(motion, True)]
    for ax, values in zip(axes, [*expected, power.real], strict=True):
        np.testing.assert_allclose(ax.lines[0].get_xydata(), np.c_[HZ, values])
    assert legend_of(axes[2]) == ["displacement 100,0,0:z / voltage top (m/V)"]
    assert [ax.get_ylim()[1] > 180 for ax in axes[1:4:2]] == [False, True]


def test_a_load_sweep_marks_its_best_resistor(beam):
    ohms, base = np.geomspace(1e3, 1e7, 21), pe.BaseAcceleration("z")
    swept = pe.sweep_load(beam[0], np.linspace(190, 205, 50), base, "top", ohms, damping=0.01)
    power, hz = (ax.lines[1] for ax in swept.plot(ax=swept.plot()).figure.axes)
    (best,) = power.get_markevery()
    assert power.get_xydata()[best].tolist() == [swept.best_resistance, swept.power.max()]
    assert hz.get_ydata()[best] == swept.best_hz and "W/(m/s^2)^2" in power.axes.get_ylabel()


def test_a_circuit_is_drawn_to_the_top_of_a_narrow_peak(circuit):
    (line,) = circuit.plot().lines
    hz, heights = line.get_xydata()[line.get_markevery()].T
    np.testing.assert_allclose(hz, [1e4, 3e4])
    np.testing.assert_allclose(heights, [1 / one.ohms for one in circuit.branches], rtol=0.01)


def test_a_fitted_circuit_lies_on_the_sweep_with_its_fixture(circuit):
    hz = np.linspace(8e3, 14e3, 400)
    curve = Curve(hz, circuit.admittance(hz) + 2j * np.pi * hz * 5e-10)
    measured, fitted = pe.fit_circuit(curve, fixture_farads=5e-10).plot(curve).lines
    np.testing.assert_allclose(np.interp(hz, *fitted.get_data()), measured.get_ydata(), rtol=1e-2)


def test_a_plot_goes_into_an_earlier_one_or_into_the_users_axes(circuit):
    curve = Curve(HZ, 1j * HZ, "folder/part.csv")
    first = curve.plot()
    assert circuit.plot(ax=first) is first and legend_of(first) == ["part.csv", "circuit"]
    assert [len(ax.lines) for ax in first.figure.axes] == [2, 2]
    axes = Figure().subplots(3)
    assert curve.plot(ax=axes[0]) is axes[0] and curve.plot(ax=axes[1:]) is axes[1]
    assert [len(ax.lines) for ax in axes] == [1, 1, 1] and not hasattr(axes[1], "_repr_png_")
    for wrong, message in ((axes, "needs 2 axes, or 1"), (axes[0].figure, "must be Matplotlib")):
        with pytest.raises(pe.InputError, match=message):
            curve.plot(ax=wrong)


def test_spectra_become_rows_without_their_rigid_modes():
    modes = pe.solve_modes(pe.gallery.cube(), 6)
    ax = modes[3:].plot(ax=modes.plot(label="all"), label="some")
    assert [one.get_text() for one in ax.get_yticklabels()] == ["all", "some"]
    for bars, hz in zip(ax.collections, (modes.hz[~modes.rigid], modes.hz[3:]), strict=True):
        assert [bar[0, 0] for bar in bars.get_segments()] == hz.tolist()
    assert modes.rigid[0] and [text.get_text() for text in ax.texts][-3:] == ["4", "5", "6"]


def test_the_copies_of_a_repeated_mode_are_one_bar():
    ax = pe.Modes([1e8, 1e8 + 1e-3], np.eye(2)).plot()
    assert np.ptp(ax.get_xlim()) > 1


def test_a_cantilevers_first_shape_is_cold_at_the_root_and_hot_at_the_tip(beam):
    model, modes = beam
    assert [ax.get_title()[:6] for ax in modes[1:].plot(model).figure.axes] == [
        f"mode {number}" for number in (2, 3, 4, 5)
    ]
    red, _, blue = pixels_of(modes[0].plot(model)).T
    hot, cold = np.nonzero(red - blue > 0.6)[0], np.nonzero(blue - red > 0.3)[0]
    assert cold.size > 100 and hot.size > 100 and cold.max() < hot.min()


@pytest.mark.parametrize("corners", [[0, 1, 2, 3], [3, 2, 1, 0]])
def test_a_shell_is_seen_at_a_slant_from_either_side(corners):
    points = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)], float)
    along_z = sp.eye_array(16, format="csr")[:, 2::4]
    geometry = Geometry(points, np.arange(4), {"quad": np.array([corners])}, along_z, 1.0)
    model = pe.Model(sp.eye_array(4), sp.diags_array([1.0, 2, 3, 4]), geometry=geometry)
    ax = pe.Modes([1.0], [0.0, 1, 1, 0]).plot(model)
    assert np.ptp(ax.get_ylim()) < 0.7 * np.ptp(ax.get_xlim())
    assert (np.ptp(pixels_of(ax), axis=2) > 0.2).mean() > 0.1


def test_shapes_need_their_own_model_and_its_mesh(beam):
    model, modes = beam
    for wrong, message in (
        (model.with_electrodes(top="floating"), "same state"),
        (pe.Model(model.sparse_mass, model.sparse_stiffness), "no mesh"),
        (Figure().subplots(), "give axes as ax="),
    ):
        with pytest.raises(pe.InputError, match=message):
            modes.plot(wrong)


def test_a_near_tile_hides_a_far_one_and_its_outline():
    wall = np.array([(0, 0, 0), (1, 0, 0), (1, 0, 1), (0, 0, 1)], float)
    near, far = 10 * wall - 5, wall + np.array([0, -4, 0])

    def picture(*tiles):
        outlined = np.array([[tile is far] * 4 for tile in tiles])
        view = MeshView(np.array(tiles), outlined, flat=False)
        return imread(io.BytesIO(view.pngs([np.zeros((len(tiles), 4, 3))])[0]))

    for tiles in ((near, far), (far, near)):
        assert (
            len(np.unique(picture(*tiles)[::2, ::2, :3].reshape(-1, 3), axis=0)) == 2
        )  # with the paper


def test_a_picture_keeps_nothing_of_the_one_before():
    wall = np.array([[(0, 0, 0), (1, 0, 0), (1, 0, 1), (0, 0, 1)]], float)
    view = MeshView(wall, np.ones((1, 4), bool), flat=False)
    first, second = view.pngs([wall, -wall])
    assert first != second and [second] == view.pngs([-wall])


@pytest.mark.parametrize("name", [r"$\nonsense{$", "_hidden", r"5\$ $x^2$", "a\0\udc80\n<b>"])
def test_a_name_stays_text(name, tmp_path):
    ax = Curve(HZ, 1j * HZ).plot(label=name)
    save(ax, tmp_path / "plot.pdf")
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file := io.StringIO(), format="svg")
    texts, parser = [], HTMLParser()
    parser.handle_data = texts.append
    parser.feed(file.getvalue())
    shown = "".join(one if one.isprintable() else " " for one in name)
    assert shown in [text.lstrip("\N{ZERO WIDTH SPACE}") for text in texts]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [[0, 0], [0, 1], [np.inf, 1], [1, 1], [1e-200, 1e100]])
def test_awkward_values_are_drawn_without_a_warning(values):
    response = pe.FrequencyResponse(np.array([0.0, 1]), np.reshape(values, (2, 1, 1)), ["u"], ["y"])
    assert pixels_of(response.plot()).std() > 0.01


@pytest.mark.parametrize("band", [(0.3, 0.31), (-2, 5), (55e3, 105e3), (20, 3e4), (1, 1e9)])
def test_an_axis_has_a_handful_of_different_ticks(band):
    ax = Figure().subplots()
    ax.plot(band, [0, 1])
    frequency_axis(ax)
    labels = [one.get_text() for one in ax.get_xticklabels()]
    assert 3 <= len(set(labels)) == len(labels) <= 11


@pytest.mark.parametrize("suffix", [".png", ".SVG", ".pdf"])
@pytest.mark.slow
def test_info_draws_a_sweep_and_always_alike(cli, tmp_path, circuit, suffix):
    hz, sweep = np.linspace(8e3, 14e3, 200), tmp_path / "sweep.csv"
    table = np.c_[hz, circuit.admittance(hz).real, circuit.admittance(hz).imag]
    np.savetxt(sweep, table, delimiter=",", header="f (Hz),G,B", comments="")
    files = [tmp_path / f"new/{name}{suffix}" for name in "ab"]
    assert [cli("info", sweep, "--plot", file).status for file in files] == [0, 0]
    assert files[0].read_bytes() == files[1].read_bytes()
    assert suffix[1:].lower().encode() in files[0].read_bytes()[:100].lower()
    assert "must end in" in cli("info", sweep, "--plot", tmp_path / "plot.txt").err
    assert "the sweep itself" in cli("info", sweep, "--plot", sweep).err


@pytest.mark.slow
def test_matplotlib_loads_late_and_pyplot_never(tmp_path):
    script = """
import sys, piezoembed as pe
model = pe.gallery.cantilever()
modes = pe.solve_modes(model, 2)
modes._repr_html_()
assert "matplotlib" not in sys.modules
import matplotlib
settings = dict(dict.items(matplotlib.rcParams))
assert modes.plot(model)._repr_png_() and modes.plot()._repr_png_()
assert "matplotlib.pyplot" not in sys.modules and dict(dict.items(matplotlib.rcParams)) == settings
"""
    subprocess.run([sys.executable, "-c", script], check=True)
