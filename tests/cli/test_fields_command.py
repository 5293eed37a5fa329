"""The command ``fields``, and the files that it writes."""

import csv
import shutil
import subprocess
from pathlib import Path

import meshio
import numpy as np
import pytest
from fem_tools import box, distorted

import piezoembed as pe
from piezoembed import fields, save_fields
from piezoembed.solve import ModalSolver

LANGEVIN = Path(__file__).parents[2] / "meshes/langevin/job.toml"


@pytest.fixture(scope="module")
def horn():
    return pe.run_job(LANGEVIN).updated


@pytest.mark.slow
def test_a_horn_is_read_at_an_amplitude(cli, horn, tmp_path):
    options = "--near-hz", 27000, "--amplitude", "20um", "--at", "0,0:y", "--line", "y"
    facts = cli("fields", LANGEVIN, *options, "-o", tmp_path, "--json", "--strict").json
    own = fields(horn, 1, amplitude=2e-5, at=pe.Sensor([0, 0], "y"))
    assert (facts["mode"], facts["hz"], facts["warnings"]) == (2, pytest.approx(26450), [])
    assert facts["peaks"]["von_mises"]["value"] == pytest.approx(own.von_mises.max())
    names = [(one["name"], one["material"]) for one in facts["regions"]]
    assert names[1:3] == [("back, bolt", "steel"), ("lower_ring", "PZT-8")]
    ends = own.displacement[(horn.geometry.points[:, 0] == 0), 1]
    assert facts["line"]["gain"] == pytest.approx(-ends.min() / ends.max())
    assert len(facts["line"]["nodes"]) == 1
    written = sorted(path.name for path in tmp_path.iterdir())
    assert written == ["fields.png", "fields.vtu", "line.csv", "line.png"]
    with (tmp_path / "line.csv").open(encoding="utf-8") as file:
        first = next(csv.DictReader(file))
    assert (float(first["y (mm)"]), float(first["Motion (m)"])) == (0, pytest.approx(2e-5))


def test_a_saved_model_gives_the_same_fields_without_a_solve(cli, horn, tmp_path, monkeypatch):
    pe.save(horn, tmp_path / "model.h5")
    before = (tmp_path / "model.h5").read_bytes()
    own = fields(horn.with_kept(None), 1, amplitude=1e-6)
    monkeypatch.delattr(ModalSolver, "find")
    for choice in (["--mode", 2], ["--near-hz", 27e3]):
        facts = cli("fields", tmp_path / "model.h5", *choice, "--json").json
        assert [one["name"] for one in facts["regions"]] == list(own.regions)
        found = [one["peaks"]["von_mises"]["value"] for one in facts["regions"]]
        assert found == pytest.approx([own.peak(region=name).value for name in own.regions])
    assert (tmp_path / "model.h5").read_bytes() == before


def test_the_text_names_the_drive_and_marks_corners(cli):
    outcome = cli("fields", LANGEVIN, "--mode", 2, "--volts", 100, "--line", "0,81:0,0:y")
    assert outcome.status == 0
    for words in ("amplitude 100 V", "MPa at (7.5, 45, 0) *", "from start to end", "upper_ring"):
        assert words in outcome.out


@pytest.mark.slow
def test_a_ladder_stands_between_the_volts_and_the_electrode(cli, horn, tmp_path):
    pe.save(horn, tmp_path / "model.h5")
    ladder = "--series", "drive:L=5m,R=20", "--parallel", "drive:C=400p"
    facts = cli("fields", tmp_path, "--hz", 26400, "--volts", 30, *ladder, "--json").json
    options = "--hz", 26400, 26400, "--drive", "drive", "--read", "0,0:y", "-o", tmp_path / "frf"
    assert cli("response", tmp_path, *options, *ladder).status == 0
    tip = np.loadtxt(tmp_path / "frf/response.csv", delimiter=",", skiprows=1, encoding="utf-8")[
        1:3
    ]
    assert facts["drive"] == {"name": "source drive", "amplitude": 30, "unit": "V"}
    assert facts["peaks"]["displacement"]["value"] == pytest.approx(30 * np.hypot(*tip), rel=1e-3)


def test_the_vtu_shows_the_jump_between_materials(horn, tmp_path):
    found = fields(horn, hz=26450, volts=10)
    save_fields(found, tmp_path / "horn.vtu")
    mesh = meshio.read(tmp_path / "horn.vtu")
    data, (cells,), (regions,) = mesh.point_data, mesh.cells, mesh.cell_data["region"]
    stress = data["stress"] + 1j * data["stress_imaginary"]
    for place in range(4):
        points, own = np.unique(cells.data[regions == place + 1]), found.region(place)
        assert (mesh.points[points] == horn.geometry.points[own.nodes]).all()
        assert (stress[points][:, [0, 1, 2, 3]] == own.stress[:, [0, 1, 2, 5]]).all()
        assert (data["strain"][points, 3] == own.strain[:, 5].real / 2).all()
        assert np.isnan(data["potential"][points]).all() == (place < 2)
    on_drive = np.isclose(mesh.points[:, 1], 0.05) & (mesh.points[:, 0] > 0.007)
    assert data["potential"][on_drive] == pytest.approx(10)
    assert on_drive.sum() == 2 * len(np.unique(data["node"][on_drive]))
    with pytest.raises(pe.InputError, match=r"must end in \.vtu"):
        save_fields(found, tmp_path / "model.h5")


@pytest.mark.slow
def test_a_picture_has_the_outside_alone_and_a_panel_for_each_quantity():
    model = pe.gallery.cantilever()
    found = fields(model, 0, amplitude=1e-4)
    titles = [ax.get_title() for ax in found.plot().figure.axes if ax.get_title()]
    assert titles[0] == "displacement, up to 100 µm"
    assert [title.split(",")[0] for title in titles[1:]] == ["von Mises stress", "electric field"]
    own = pe.model.tiles.Tiles.of(model.geometry)
    assert sum(len(x) for x, _ in found._tiles().faces) == sum(len(x) for x, _ in own.faces)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--mode 0", "counts from 1"),
        ("--mode 1", "is a rigid motion"),
        ("--mode 99999999", "has only"),
        ("--mode 2 --amplitude 20", "a bare number is in metres"),
        ("--mode 2 --amplitude 2,5um", "a positive length"),
        ("--mode 2 --at 0,0:y", "give --amplitude too"),
        ("--mode 2 --amplitude 1um --at 0,0:w", "--at 0,0:w"),
        ("--mode 2 --amplitude 1um --at 0,0:x", "does not move at"),
        ("--mode 2 --line 0,0", "--line 0,0"),
        ("--mode 2 --line z", "starts and ends"),
        ("--mode 2 --line 50,0:50,9", "misses the model"),
    ],
)
def test_bad_options_are_refused_and_nothing_is_written(cli, tmp_path, options, message):
    outcome = cli("fields", LANGEVIN, "--nominal", *options.split(), "-o", tmp_path / "out")
    assert (outcome.status, outcome.out, list(tmp_path.iterdir())) == (2, "", [])
    assert message in outcome.err


def test_the_model_is_never_overwritten(cli, horn, tmp_path):
    pe.save(horn, tmp_path / "model.h5")
    source = (tmp_path / "model.h5").rename(tmp_path / "fields.vtu")
    before = source.read_bytes()
    outcome = cli("fields", source, "--mode", 2, "-o", tmp_path)
    assert (outcome.status, source.read_bytes()) == (2, before)
    assert "nothing was written" in outcome.err


def test_a_model_without_a_design_says_what_it_lacks(cli, horn, tmp_path):
    pe.save(pe.Model(horn.sparse_mass, horn.sparse_stiffness), tmp_path / "bare.h5")
    outcome = cli("fields", tmp_path / "bare.h5", "--mode", 2)
    assert outcome.status == 2
    assert "bare.h5: a stress needs the model's mesh, materials and supports" in outcome.err
    for version in (1, 2):
        old = Path(__file__).parents[1] / f"data/model-v{version}.h5"
        outcome = cli("fields", old, "--mode", 2)
        assert outcome.status == 2
        assert "Run its job again" in outcome.err


def block_deck(name, element):
    """A distorted block of a turned orthotropic material, clamped at one end and loaded."""
    # CalculiX's C3D8I fails the patch test on distorted cells.
    mesh = distorted(box(name, (12, 3, 2), (5, 2, 2)), 0 if element == "C3D8I" else 0.15)
    lines = ["*NODE, NSET=NALL"]
    lines += [f"{n}, {x:.10f}, {y:.10f}, {z:.10f}" for n, (x, y, z) in enumerate(mesh.points, 1)]
    lines.append(f"*ELEMENT, TYPE={element}, ELSET=EALL")
    for number, nodes in enumerate(mesh.cells[name] + 1, 1):
        words = [str(one) for one in (number, *nodes)]
        lines.append(",\n".join(", ".join(words[at : at + 12]) for at in range(0, len(words), 12)))
    lines += ["*NSET, NSET=ROOT", *(str(n + 1) for n in np.flatnonzero(mesh.points[:, 0] == 0))]
    return "\n".join(lines) + (
        "\n*MATERIAL, NAME=WOOD\n*ELASTIC, TYPE=ENGINEERING CONSTANTS\n"
        "90e3, 60e3, 40e3, 0.3, 0.25, 0.2, 25e3, 20e3\n15e3\n*DENSITY\n3e-9\n"
        "*ORIENTATION, NAME=GRAIN\n1, 0.4, 0.2, 0, 1, 0.3\n"
        "*SOLID SECTION, ELSET=EALL, MATERIAL=WOOD, ORIENTATION=GRAIN\n*BOUNDARY\nROOT, 1, 3\n"
        "*STEP\n*STATIC\n*CLOAD\nNALL, 2, 1.\nNALL, 3, 1.\n*EL FILE\nS\n*END STEP\n"
    )


def test_a_deck_keeps_its_units_and_names_its_regions(cli, tmp_path):
    (deck := tmp_path / "block.inp").write_text(block_deck("tetra10", "C3D10"))
    facts = cli("fields", deck, "--mode", 1, "--amplitude", 0.01, "--json").json
    assert [(one["name"], one["material"]) for one in facts["regions"]] == [("EALL", "WOOD")]
    tip = facts["peaks"]["displacement"]
    assert (facts["unit"], tip["value"], tip["position"][0]) == ("", pytest.approx(0.01), 12)
    assert "is not known" in cli("fields", deck, "--mode", 1, "--amplitude", "10um").err


def frd_block(text, name):
    lines = text.partition(f" -4  {name}")[2].partition("\n -3")[0].splitlines()
    rows = [line[13:] for line in lines if line.startswith(" -1")]
    return np.array([[float(row[at : at + 12]) for at in range(0, len(row), 12)] for row in rows])


@pytest.mark.external
@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX (ccx) is not installed")
@pytest.mark.parametrize(
    ("name", "element", "tolerance"),
    [
        ("hexahedron", "C3D8", 1e-4),
        ("hexahedron", "C3D8I", 1e-4),
        ("hexahedron20", "C3D20R", 1e-4),
        ("hexahedron20", "C3D20", 5e-4),
        ("tetra", "C3D4", 1e-4),
        ("tetra10", "C3D10", 1e-4),
        ("wedge15", "C3D15", 2e-3),
    ],
)
def test_the_nodal_stress_is_that_of_calculix(tmp_path, name, element, tolerance):
    """Under a static load, since CalculiX has other masses for most of these elements.

    Its file has six digits. For C3D20 and C3D15 its weights of extrapolation differ a little.
    """
    (tmp_path / "block.inp").write_text(block_deck(name, element))
    subprocess.run(["ccx", "block"], cwd=tmp_path, capture_output=True, timeout=60, check=True)
    stress = frd_block((tmp_path / "block.frd").read_text(), "STRESS")[:, [0, 1, 2, 4, 5, 3]]
    model = pe.load(tmp_path / "block.inp", dialect="calculix")
    forces = 1.0 * (model.dofs.components != pe.Component.X)
    found = fields(model, np.linalg.solve(model.sparse_stiffness.toarray(), forces))
    assert np.abs(found.stress - stress).max() < tolerance * np.abs(stress).max()
