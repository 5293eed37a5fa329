"""A superelement's files: read back, read by pyYeti, and run in CalculiX."""

import csv
import os
import re
import shutil
import subprocess
from functools import cache
from itertools import chain

import numpy as np
import pytest
import scipy.linalg as la
from deck_tools import METAL, mesh_lines
from fem_tools import box, mapped
from numpy.testing import assert_allclose
from oracles import dense, dense_hz
from response_cases import small_plate
from scipy.io import loadmat

import piezoembed as pe
from piezoembed.io.abaqus import read_deck
from piezoembed.io.exports import superelements
from piezoembed.io.matrices import read_matrix

SOLID = "*SOLID SECTION, ELSET={}, MATERIAL=METAL\n"
FREQUENCIES = "*STEP\n*FREQUENCY\n{}\n*END STEP\n"


@cache
def piezo_part(kind="nodes"):
    sensor = pe.Sensor([3, 0, 2], "z")
    return pe.superelement(small_plate(), pe.Interface({"x": 6}, kind), sensors=sensor)


def hz_of(stiffness, mass, count):
    return la.eigvalsh(mass, stiffness)[::-1][:count] ** -0.5 / (2 * np.pi)


def bar_text():
    mesh = box("hexahedron20", (0.3, 0.02, 0.01), (6, 1, 1))
    text = mesh_lines(mesh, "C3D20", ROOT={"x": 0}) + METAL + SOLID.format("ALL")
    return text + "*BOUNDARY\nROOT, 1, 3\n"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A slender cantilever from a deck, fitted and embedded."""
    deck = tmp_path_factory.mktemp("bar") / "bar.inp"
    deck.write_text(bar_text())
    design = read_deck(deck)
    hz = dense_hz(design.model())[:4] * [0.93, 0.96, 0.95, 0.97]
    measured = [pe.MeasuredMode(place, one) for place, one in enumerate(hz)]
    result = pe.update(design, measured, [pe.Parameter("METAL", "density")])
    assert result.updated.fitted and result.certificate.passed
    return result


@pytest.fixture(scope="module")
def bar_part(run):
    return pe.superelement(run.updated, {"x": 0.3}, max_hz=3e3)


def table(path):
    with path.open(encoding="utf-8") as file:
        headings, *rows = csv.reader(file)
    return dict(zip(headings, zip(*rows, strict=True), strict=True))


@pytest.mark.parametrize(("format", "names"), [("dmig", ["KAAX", "KREST"]), ("abaqus", ["KAAX"])])
def test_read_back_the_cards_give_the_certified_frequencies(tmp_path, run, bar_part, format, names):
    file, rows = pe.save_superelement(bar_part, tmp_path, format)
    stiffness = sum(read_matrix(file, name=name).matrix.toarray() for name in names)
    mass = read_matrix(file, name="MAAX")
    assert_allclose(hz_of(stiffness, mass.matrix.toarray(), 4), run.certificate.after_hz, rtol=1e-6)
    assert mass.rows.nodes.tolist() == list(map(int, table(rows)["node"]))
    assert "fitted and updated model" in file.read_text()


@pytest.mark.parametrize("format", ["npz", "mat"])
def test_arrays_hold_everything(tmp_path, format):
    part = piezo_part("distributing")
    (file,) = pe.save_superelement(part, tmp_path, format, first_point=500)
    arrays = dict(np.load(file)) if format == "npz" else loadmat(file, simplify_cells=True)
    for name in ("mass", "stiffness", "coupling", "capacitance", "recovery"):
        assert np.array_equal(np.squeeze(arrays[name]), np.squeeze(getattr(part, name)))
    assert list(arrays["ports"]) == ["bottom", "top"]
    assert arrays["node"][:8].tolist() == [500] * 6 + [501, 502]
    assert_allclose(arrays["position"][0], [6e-3, 1e-3, 1e-3])
    assert "bottom grounded, top grounded" in " ".join(str(arrays["header"]).split())


def test_in_millimetres_the_tables_give_the_same_physics(tmp_path):
    part = piezo_part("distributing")
    arrays = np.load(pe.save_superelement(part, tmp_path, "npz", unit="mm")[0])
    *_, rows, ports = pe.save_superelement(part, tmp_path, "op4", unit="mm")
    rows, ports = table(rows), table(ports)
    assert_allclose(hz_of(arrays["stiffness"], arrays["mass"], 3), part.hz[:3], rtol=1e-9)
    forces = np.array(rows["force per volt on top"], float)
    x, in_si = la.solve(arrays["stiffness"], forces), la.solve(part.stiffness, part.coupling[:, 1])
    assert_allclose(x[0], 1e3 * in_si[0])
    assert_allclose(np.array(rows[part.outputs[0]], float) @ x, 1e3 * part.recovery[0] @ in_si)
    farads = part.coupling[:, 1] @ in_si + part.capacitance[1, 1]
    assert_allclose(forces @ x + float(ports["charge top"][1]), 1e3 * farads)
    # A moment in N mm turns the point as a thousandth of one in N m does.
    assert_allclose(la.inv(arrays["stiffness"])[4, 4], 1e-3 * la.inv(part.stiffness)[4, 4])


def test_an_electrodes_name_stays_a_comment(tmp_path):
    mesh, name = box("hexahedron", (2, 1, 1), (2, 1, 1)), "oben ü\n*STEP"
    electrodes = [pe.Electrode(name, {"z": 1}), pe.Electrode("b", {"z": 0})]
    model = pe.assemble(mesh, [pe.Region("all", "PZT-4", "z")], unit="mm", electrodes=electrodes)
    file = pe.save_superelement(pe.superelement(model, {"x": 2}, max_hz=1e5), tmp_path, "abaqus")[0]
    assert not re.search(r"^\*STEP", file.read_text("ascii"), re.M)


def test_what_would_be_wrong_is_refused(tmp_path, bar_part, monkeypatch):
    ring = pe.assemble(
        box("quad", (2, 4), (1, 4)), [pe.Region("all", "steel")], unit="mm", analysis="axisymmetric"
    )
    monkeypatch.setattr(superelements, "_MOST_CALCULIX_NODES", 8)
    for part, format, options, message in [
        (bar_part, "dmig", {"unit": "mm"}, "not known"),
        (bar_part, "dmig", {"first_point": int(bar_part.nodes[0])}, "label of node"),
        (bar_part, "vtu", {}, "no format 'vtu'"),
        (pe.superelement(ring, {"y": 4}, max_hz=1e5), "calculix", {}, "axisymmetric"),
        (bar_part, "calculix", {}, "at most 8 nodes"),
    ]:
        with pytest.raises(pe.InputError, match=message):
            pe.save_superelement(part, tmp_path, format, **options)
    assert not list(tmp_path.iterdir())


def test_the_command(cli, tmp_path):
    pe.save(small_plate(), tmp_path / "model.h5")
    common = "export", tmp_path / "model.h5", "-o", tmp_path / "out", "--format"
    done = cli(*common, "npz", "--interface", "{ x = 6 }", "--sensor", "3,0,2:z", "--json")
    assert done.json["warnings"] == [one.to_dict() for one in small_plate().warnings]
    assert done.status == 0 and done.json["interface_coordinates"] == 27
    assert_allclose(done.json["hz"], piezo_part().hz, rtol=1e-9)
    assert np.load(done.json["files"][0])["outputs"].tolist() == ["displacement 3,0,2:z"]
    two = "--interface", "x=0:rigid", "--interface", str(piezo_part().nodes[0]), "--max-hz", 1e5
    assert cli(*common, "op4", *two, "--json").json["interface_coordinates"] == 9
    for arguments, message in [
        (["op4"], "--interface x=60"),
        (["dmig", "--max-hz", 5], "--max-hz is for a superelement"),
        (["npz", "--interface", "tip"], "no group 'tip'"),
        (["npz", "--interface", "7,x"], "node labels"),
        (["npz", "--interface", "x=6:stiff"], "rigid"),
        (["npz", "--interface", "x=6", "-n", 3], "no --count"),
    ]:
        refused = cli(*common, *arguments)
        assert refused.status == 2 and message in " ".join(refused.err.split())


@pytest.mark.external
def test_pyyeti_finds_the_certified_frequencies(tmp_path, run, bar_part):
    nastran = pytest.importorskip("pyyeti.nastran")
    cards = nastran.rddmig(str(pe.save_superelement(bar_part, tmp_path, "dmig")[0]))
    stiffness = cards["kaax"].add(cards["krest"], fill_value=0).to_numpy()
    hz = hz_of(stiffness, cards["maax"].to_numpy(), 4)
    assert_allclose(hz, run.certificate.after_hz, rtol=1e-7)
    op4 = nastran.op4.read(str(pe.save_superelement(bar_part, tmp_path, "op4")[0]))
    assert_allclose(hz_of(op4["kaa"], op4["maa"], 4), run.certificate.after_hz, rtol=1e-7)

    part = piezo_part("distributing")
    file, points, *_ = pe.save_superelement(part, tmp_path, "op4")
    op4 = nastran.op4.read(str(file))
    for name, matrix in [("coupling", part.coupling), ("recovery", part.recovery)]:
        assert np.array_equal(op4[name], matrix)
    assert_allclose(nastran.rdgrids(str(points))[0, :5], [9000001, 0, 6e-3, 1e-3, 1e-3])


@pytest.fixture
def calculix(tmp_path):
    """Runs a deck in the temporary folder, and gives its frequencies."""
    if not (program := shutil.which(os.environ.get("PIEZOEMBED_CCX", "ccx"))):
        pytest.skip("CalculiX (ccx) is not installed")
    said = subprocess.run([program, "-v"], capture_output=True, text=True, check=False).stdout
    if int(re.search(r"Version 2\.(\d+)", said)[1]) < 23:
        pytest.skip("PIEZOEMBED_CCX does not name CalculiX 2.23 or later")

    def frequencies(job):
        done = subprocess.run([program, job], cwd=tmp_path, capture_output=True, text=True)
        faults = re.findall(r"\*(?:ERROR|WARNING(?!.*\n.*material superelement)).*", done.stdout)
        assert not faults and not done.returncode
        printed = (tmp_path / f"{job}.dat").read_text().partition("P A R T I C I")[0]
        return np.array(re.findall(r"^ +\d+(?: +\S+){2} +(\S+) +\S+ *$", printed, re.M), float)

    return frequencies


def joined_hz(*models):
    """Of the whole assembly, in which rows with the same node and direction are one."""
    names = [list(zip(one.dofs.nodes, one.dofs.components, strict=True)) for one in models]
    place = {name: row for row, name in enumerate(dict.fromkeys(chain(*names)))}
    whole = np.zeros((2, len(place), len(place)))
    for model, own in zip(models, names, strict=True):
        rows = np.array([place[name] for name in own])
        whole[:, rows[:, None], rows] += dense(model)
    return dense_hz(pe.Model(*whole, repair=False))


@pytest.mark.external
def test_joined_to_a_meshed_part_in_calculix(tmp_path, calculix, run, bar_part):
    pe.save_superelement(bar_part, tmp_path, "calculix")
    assert_allclose(calculix("alone")[:4], run.certificate.after_hz, rtol=1e-6)

    geometry = run.updated.geometry
    mesh = box("hexahedron20", (0.2, 0.02, 0.01), (4, 1, 1))
    mesh = mapped(mesh, lambda x, y, z: (x + 0.3, y + 0.3 * x, z * (1 + 8 * x)))
    same = np.linalg.norm(mesh.points[:, None] - geometry.points, axis=2) < 1e-9
    labels = np.where(same.any(axis=1), geometry.labels[same.argmax(axis=1)], 1000 + mesh.labels)
    other = mesh_lines(pe.Mesh(mesh.points, mesh.cells, labels=labels), "C3D20")
    other += METAL + SOLID.format("ALL")
    (tmp_path / "other.inp").write_text(other)
    truth = joined_hz(run.updated, pe.load(tmp_path / "other.inp"))
    truth = truth[truth < 3e3]
    include = "*INCLUDE, INPUT=superelement.inp\n"
    (tmp_path / "both.inp").write_text(other + include + FREQUENCIES.format(len(truth)))
    assert len(truth) > len(bar_part.hz) > 4
    assert_allclose(calculix("both"), truth, rtol=1e-3)


@pytest.mark.external
@pytest.mark.parametrize("kind", ["nodes", "distributing"])
def test_a_piezoelectric_part_runs_in_calculix(tmp_path, calculix, kind):
    model = small_plate("floating")
    part = pe.superelement(model, pe.Interface({"z": 2} if kind == "nodes" else {"x": 6}, kind))
    pe.save_superelement(part, tmp_path, "calculix", unit="mm")
    assert_allclose(calculix("alone"), dense_hz(model)[: len(part.hz)], rtol=1e-6)


@pytest.mark.external
def test_supported_directions_of_the_interface_are_held_in_calculix(tmp_path, calculix):
    model = pe.gallery.cube(1, 1, 2)
    part = pe.superelement(model, {"z": 0}, max_hz=1e5)
    assert part.joints[0].held
    pe.save_superelement(part, tmp_path, "calculix")
    assert_allclose(calculix("alone")[1:], dense_hz(model)[1 : len(part.hz)], rtol=1e-6)


@pytest.mark.external
@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX (ccx) is not installed")
@pytest.mark.parametrize(("cell", "element"), [("quad8", "S8"), ("quad", "S4")])
def test_a_shell_that_calculix_assembled(tmp_path, calculix, cell, element):
    text = mesh_lines(box(cell, (0.3, 0.1), (6, 2)), element, ROOT={"x": 0}) + METAL
    text += "*SHELL SECTION, ELSET=ALL, MATERIAL=METAL\n0.002\n*BOUNDARY\nROOT, 1, 6\n"
    (tmp_path / "shell.inp").write_text(text + FREQUENCIES.format(4))
    model = pe.load(tmp_path / "shell.inp", assemble_with="calculix")
    modes = pe.solve_modes(model, 3)
    updated = pe.embed(model, modes, 0.96 * modes.hz)
    strip = {"x": [0.25, 0.3]}
    for nodes in (strip, pe.Interface(strip, "distributing")):
        part = pe.superelement(updated, nodes)
        assert not part.warnings
        pe.save_superelement(part, tmp_path, "calculix")
        assert_allclose(calculix("alone")[:3], 0.96 * modes.hz, rtol=1e-5)
    assert "hinge" in pe.superelement(updated, {"x": 0.3}).warnings[0].message


@pytest.mark.external
def test_tested_on_a_fixed_base_and_mounted_on_a_meshed_post_in_calculix(tmp_path, calculix):
    """A uniform error is one that an update predicts on any mount, as far as its modes reach."""
    (tmp_path / "bar.inp").write_text(bar_text())
    model = pe.load(tmp_path / "bar.inp")
    modes = pe.solve_modes(model, 8)
    updated = pe.embed(model, modes, 0.9**0.5 * modes.hz)
    part = pe.superelement(updated, pe.Interface({"x": 0}, "rigid"), max_hz=600)
    pe.save_superelement(part, tmp_path, "calculix")

    post = mapped(
        box("hexahedron20", (0.1, 0.02, 0.01), (2, 1, 1)), lambda x, y, z: (x - 0.1, y, z)
    )
    text = mesh_lines(post, "C3D20", "POST", 500, FOOT={"x": -0.1}, HEAD={"x": 0})
    text += METAL + SOLID.format("POST") + "*BOUNDARY\nFOOT, 1, 3\n"
    rigid = "*RIGID BODY, NSET=HEAD, REF NODE=100001, ROT NODE=100002\n"
    include = "*INCLUDE, INPUT=superelement.inp\n"
    (tmp_path / "mounted.inp").write_text(text + include + rigid + FREQUENCIES.format(3))
    soft = bar_text().partition("*BOUNDARY")[0].replace("200e9", "180e9").replace("METAL", "SOFT")
    joint = "*NODE\n100001, 0, 0.01, 0.005\n100002, 0, 0, 0\n*NSET, NSET=HEAD\nROOT\n"
    (tmp_path / "truth.inp").write_text(soft + text + joint + rigid + FREQUENCIES.format(3))
    assert_allclose(calculix("mounted"), calculix("truth"), rtol=1e-3)
