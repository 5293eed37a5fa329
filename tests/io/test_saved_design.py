"""A saved model keeps its design, and each symmetric matrix once and to the last bit."""

import json
import zlib
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from parameter_cases import FOUR, TRUTH, measure, strip
from small_models import chain

import piezoembed as pe
from piezoembed.cli.sweep import parse_port
from piezoembed.fem import Equation, Group, Lumped
from piezoembed.fem.axes import Axes
from piezoembed.fem.design import design_of
from piezoembed.gallery.grids import carved, grid
from piezoembed.io.saved_matrices import pack_symmetric, unpack_symmetric

DATA = Path(__file__).parents[1] / "data"


def reloaded(model, folder):
    pe.save(model, folder / "model.h5")
    return pe.load(folder / "model.h5")


@pytest.mark.parametrize("seed", range(20))
def test_a_matrix_comes_back_to_the_last_bit(seed, monkeypatch):
    """With stored zeros, empty rows, a missing diagonal, and triangles that differ."""
    random = np.random.default_rng(seed)
    monkeypatch.setattr("piezoembed.io.saved_matrices._BAND_ENTRIES", 1)
    size = random.integers(1, 25)
    pattern = np.triu(random.random((size, size)) < random.random() ** 2)
    pattern |= pattern.T
    values = np.triu(random.normal(size=pattern.shape) * 10.0 ** random.integers(-60, 60, size))
    values *= random.random(pattern.shape) < 0.8
    values += np.triu(values, 1).T
    if seed % 2:
        values += np.spacing(values) * random.integers(-3, 4, pattern.shape)
    if seed % 5 == 4:
        pattern[0, -1] = not pattern[-1, 0]
    matrix = sp.csr_array((values[pattern], np.nonzero(pattern)), pattern.shape)
    arrays = pack_symmetric("K", matrix)
    back = unpack_symmetric("K", arrays)
    for part in ("data", "indices", "indptr"):
        assert_array_equal(getattr(back, part), getattr(matrix, part))
    if (pattern == pattern.T).all():
        assert len(arrays["K/upper/data"]) == np.triu(pattern).sum()


@pytest.mark.slow
def test_the_file_is_smaller_than_the_matrices_that_it_holds(tmp_path):
    design = design_of(pe.gallery.plate(16, 6, 4))
    hz = pe.solve_modes(design.model(), 3).hz
    measured = [pe.MeasuredMode(at, 1.02 * one) for at, one in enumerate(hz)]
    fitted = pe.update(design, measured, [pe.Parameter("region 1", "stiffness")]).updated
    pe.save(fitted, tmp_path / "model.h5")
    whole = 12 * (fitted.sparse_mass.nnz + fitted.sparse_stiffness.nnz)
    assert (tmp_path / "model.h5").stat().st_size < whole


def everything():
    """A design with each kind of part, and with selectors in all their forms."""
    mesh = carved(
        grid("hexahedron", np.arange(5.0), [0, 1, 2], [0, 1, 2]),
        metal={"box": [[0, 0, 0], [4, 2, 1]]},
        ceramic={"box": [[0, 0, 1], [4, 2, 2]]},
    )
    lossy = pe.Material.named("PZT-4").with_losses(80, 0.001, 0.02)
    metal = pe.Material(2700, youngs_modulus=70e9, poisson_ratio=0.3, conductor=False)
    ceramic = pe.fem.selection.select_cells(mesh, "ceramic")
    left = pe.fem.selection.select_cells(mesh, {"box": [[0, 0, 0], [2, 2, 1]]})
    return pe.Design.from_mesh(
        mesh,
        [
            pe.Region("ceramic", "PZT µ", Axes(np.eye(3)[[1, 2, 0]], "cylindrical", -np.ones(3))),
            pe.Region(left, "left", formulation="full"),
            pe.Region(np.flatnonzero(~ceramic & ~left), "right"),
        ],
        {"PZT µ": lossy, "left": metal, "right": metal},
        unit="mm",
        supports=[
            pe.Support({"x": np.float32(0)}, ("x", [0, 1, 1])),
            pe.Support({"labels": range(1, 3)}),
        ],
        electrodes=[pe.Electrode("a", {"z": 1}), pe.Electrode("b", [{"z": 2}], "floating")],
        equations=[Equation([(np.int32(20), 0, 1.0), (21, 0, -1.0)])],
        couplings=[pe.Coupling({"x": 4}, "tool", kind="distributing", at=(5, 1, 1))],
        masses=[
            pe.PointMass("tool", 1e-4, inertia=np.full(3, 1e-10)),
            Lumped(np.array([[22]]), 1e-5 * np.eye(3).reshape(1, 1, 3, 1, 3)),
        ],
        springs=[pe.Spring("tool", [1e5, 0, 0], name="left"), pe.ElasticSupport({"z": 0}, 1e9)],
        mass="lumped",
        notes=["made up"],
    )


def test_a_loaded_design_builds_the_same_model(tmp_path):
    model = everything().model()
    loaded = reloaded(model, tmp_path)
    design = design_of(loaded)
    assert list(design.parts) == list(everything().parts)
    assert design.model().fingerprint == model.fingerprint == loaded.fingerprint
    assert design.definition.regions[0].cells == "ceramic"
    assert design_of(reloaded(loaded, tmp_path)).model().fingerprint == model.fingerprint


def test_the_losses_of_materials_stay_in_their_cells(tmp_path):
    model = everything().model()
    hz = pe.solve_modes(model, 3).hz
    assert_allclose(pe.admittance(reloaded(model, tmp_path), hz), pe.admittance(model, hz), 1e-9)


def test_a_list_that_changes_later_is_not_the_models():
    supports = [pe.Support({"x": 0})]
    mesh = grid("hexahedron", [0, 1, 2], [0, 1], [0, 1])
    model = pe.assemble(mesh, [pe.Region("all", "steel")], unit="mm", supports=supports)
    supports.clear()
    assert design_of(model).model().fingerprint == model.fingerprint


@pytest.mark.slow
def test_a_fit_keeps_its_constants_its_nodes_and_its_change(tmp_path):
    parameters = [*FOUR[2:], pe.Parameter("length", dimension="x", uncertainty=0.02)]
    measured = measure(strip(bond=TRUTH["bond"]).model())[0]
    updated = pe.update(strip(), measured, parameters).updated
    loaded = reloaded(updated, tmp_path)
    rebuilt = design_of(loaded).model()
    assert rebuilt.fingerprint == loaded.with_update(None).fingerprint
    assert rebuilt.geometry.extent[0] == pytest.approx(60 * loaded.fitted[2].factor)
    interior, nominal = loaded.dofs.interior, strip().model()
    change = loaded.fit_change.stiffness[:interior, :interior]
    assert (change != sp.tril(loaded.sparse_stiffness - nominal.sparse_stiffness)).nnz == 0


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda: pe.Model(chain(3), chain(3)), "came from matrices"),
        (lambda: pe.load(DATA / "model-v1.h5"), "version 0.1"),
        (lambda: pe.load(DATA / "model-v2.h5"), "Run its job again"),
    ],
)
def test_a_model_without_a_design_says_what_it_lacks(model, words):
    with pytest.raises(pe.InputError, match=f"a stress needs .* materials .*{words}"):
        design_of(model(), "a stress")


def rewrite_manifest(path, change):
    """As a program would that edits the file and keeps its checksums right."""
    with h5py.File(path, "r+") as file:
        content = json.loads(file["manifest"][...].tobytes())
        change(content)
        del file["manifest"]
        file["manifest"] = np.frombuffer(text := json.dumps(content).encode(), np.uint8)
        file.attrs["manifest_crc32"] = zlib.crc32(text)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x["facts"]["design"]["records"].append(["Path", {}]),
        lambda x: x["facts"]["design"]["records"].reverse(),
        lambda x: x["facts"]["design"]["records"][0][1].update(start=10**9),
        lambda x: x["facts"]["design"]["values"].update(design={"record": 0}),
        lambda x: x["facts"]["design"]["values"].update(design="mesh.msh"),
        lambda x: x["facts"]["kept"].update(places=[99]),
        lambda x: x["facts"]["kept"].update(places=[1]),
        lambda x: x["facts"]["kept"].update(tau=None),
        lambda x: x["facts"]["kept"]["response"].update(electrodes=["middle"]),
        lambda x: x["facts"]["kept"]["response"].update(outputs=["top"]),
        lambda x: x["facts"].update(steps=[]),
        lambda x: x["arrays"].pop("stiffness/odd_places"),
        lambda x: x["arrays"].pop("stiffness/skew"),
        lambda x: x["arrays"].pop("modes/shapes"),
    ],
)
@pytest.mark.slow
def test_a_file_whose_parts_do_not_fit_is_refused(change, whole_file, tmp_path, cli):
    (path := tmp_path / "model.h5").write_bytes(whole_file)
    rewrite_manifest(path, change)
    result = cli("modes", path)
    assert result.status == 2 and f"{path}: the file is damaged" in result.err


@pytest.mark.parametrize(
    "name", ["design/float64", "modes/shapes", "response/poles", "stiffness/upper/data"]
)
def test_an_edited_array_is_named(name, whole_file, tmp_path):
    (path := tmp_path / "model.h5").write_bytes(whole_file)
    with h5py.File(path, "r+") as file:
        file[name][...] *= 1.001
    with pytest.raises(pe.InputError, match=f"checksum of {name} is wrong"):
        pe.load(path)


@pytest.fixture(scope="module")
def whole_file(tmp_path_factory):
    model = pe.gallery.plate(4, 2, 2).with_electrodes(top="grounded")
    measured = [pe.MeasuredMode(0, 1.02 * pe.solve_modes(model, 1).hz[0])]
    path = tmp_path_factory.mktemp("whole") / "model.h5"
    pe.save(pe.update(model, measured, rank_causes=False).updated, path)
    return path.read_bytes()


def test_a_saved_model_knows_the_groups_of_its_mesh(tmp_path, cli):
    mesh = grid("hexahedron", np.arange(5.0), [0, 1], [0, 1])
    tip = Group("Tip", 0, nodes=np.flatnonzero(mesh.points[:, 0] == 4))
    regions, supports = [pe.Region("all", "steel")], [pe.Support({"x": 0})]
    model = pe.assemble(replace(mesh, groups=[tip]), regions, unit="mm", supports=supports)
    model = reloaded(model, tmp_path)
    named, placed = (parse_port(model, f"{place}:z") for place in ("tip", "x=4"))
    assert_array_equal(named.forces(model), placed.forces(model))
    with pytest.raises(pe.InputError, match="did you mean 'Tip'"):
        pe.Face("Tipp", "z").forces(model)
    ask = "export", tmp_path / "model.h5", "-o", tmp_path, "--format", "npz", "--max-hz", 1e5
    assert cli(*ask, "--interface", "tip", "--json").json["interface_coordinates"] == 12


def test_the_sample_with_a_design_opens():
    """It fails if a class or a field that files name has been renamed."""
    model = pe.load(DATA / "model-v3-design.h5")
    rebuilt, original = design_of(model).model(), model.with_update(None)
    assert_allclose(pe.solve_modes(rebuilt, 4).hz, pe.solve_modes(original, 4).hz, rtol=1e-9)
    kept = pe.modes_of(model, 8)
    assert kept.kept and model.fit_change and model.origin.history.parameters
    assert_allclose(kept.hz, pe.solve_modes(model, 8).hz, rtol=1e-9)
    both = (pe.admittance(one, kept.hz, "b") for one in (model, model.with_kept(None)))
    assert_allclose(*both, rtol=1e-3)
