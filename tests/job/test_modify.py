"""Modified models against dense solves that share none of their algebra."""

from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from fem_tools import box
from increment_tools import eigenvalues_with
from oracles import dense, dense_capacitance, dense_hz, dense_modes

import piezoembed as pe

MESH = box("hexahedron", (30, 6, 3), (5, 1, 2))
CLAMP, TIP, ROOT = pe.Support({"x": 0}), {"x": 30}, {"x": 0}
SLOW = pytest.mark.slow
SUPPORTS = {
    "clamped": [CLAMP],
    "free": [],
    "both ends": [CLAMP, pe.Support(TIP, ["z"])],
    "inclined": [pe.Support({"x": 6, "z": 0}), pe.Support({"x": 24}, [[1, 0, 2]])],
}


def bender(ceramic="PZT-5A", metal="brass", **parts):
    regions = [
        pe.Region({"box": [[0, 0, 0], [30, 6, 1.5]]}, metal),
        pe.Region({"box": [[0, 0, 1.5], [30, 6, 3]]}, ceramic, "z"),
    ]
    electrodes = [pe.Electrode("bottom", {"z": 1.5}), pe.Electrode("top", {"z": 3})]
    return pe.Design.from_mesh(MESH, regions, unit="mm", electrodes=electrodes, **parts)


def elastic_hz(model, count=8):
    hz = dense_hz(model)
    return hz[hz > 5][:count]


def measured_on(model, factor=0.97, adjust="coupling", **extra):
    """Three modes, with an antiresonance of the strongest, and a capacitance."""
    modes = pe.solve_modes(model, 9)
    first = int(modes.rigid.sum())
    k_eff = pe.coupling_factors(model, modes[first : first + 3], "top")
    hz = modes.hz[first : first + 3] * factor ** np.array([1, 0.5, 1.3])
    coupled = {"k_eff": 1.05 * k_eff.max(), "electrode": "top", **extra}
    listed = [
        pe.MeasuredMode(first + number, hz[number], **coupled if k == k_eff.max() else {})
        for number, k in enumerate(k_eff)
    ]
    if adjust == "coupling":
        listed.append(pe.MeasuredCapacitance(1.04 * pe.capacitance(model, "top"), "top"))
    return pe.update(model, listed, adjust=adjust, rank_causes=False).updated


def kinds(result):
    """But for that of the mesh, which is as coarse as dense solves need it."""
    return [one.kind for one in result.warnings if one.kind != "mesh"]


def dense_remounted(updated, free, new):
    """`new` with the update, from the forces K_free K⁻¹ U on all nodes. Electrodes float."""
    tested, step = updated.with_update(None), updated.update.steps[-1]
    K, U = dense(tested)[1], updated.basis
    if tested.origin.eliminated.dofs.nodes.size:
        scale = np.abs(np.diag(K))[:, None] ** -0.5
        deflections = tested.expansion() @ (scale * la.solve(scale * K * scale.T, scale * U))
        to_free = free.expansion().T
        forces = dense(free)[1] @ (to_free @ deflections)
        forces[free.potentials] = 0
        forces = to_free.T @ forces
    else:
        forces = tested.expansion() @ U
    inertia = np.zeros_like(forces)
    points = np.searchsorted(MESH.labels, tested.dofs.nodes)
    moves = ~tested.potentials
    inertia[(4 * points + tested.dofs.components - 1)[moves]] = U[moves]
    new = new.with_floating(new.electrodes.names)
    (M, K), T = dense(new), new.expansion()[: len(forces)].toarray()
    forces, inertia = T.T @ forces, T.T @ inertia
    M, K = M + inertia @ step.mass_core @ inertia.T, K + forces @ step.stiffness_core @ forces.T
    if step.coupling_core is not None:
        K[:, -2:] += forces @ step.coupling_core
        K[-2:] += (forces @ step.coupling_core).T
        K[-2:, -2:] += step.block_change
    return pe.Model(M, K, new.dofs, repair=False).with_floating([])


def random_change(random):
    place = {"x": float(random.choice([12, 18, 30]))}
    masses = [
        pe.PointMass(place, random.uniform(1e-4, 2e-3)),
        pe.PointMass(TIP, 1e-3, inertia=2e-8, at=[33, 3, 2]),
        pe.PointMass({"z": 0}, 5e-4, coupling="distributing"),
    ]
    springs = [
        pe.Spring(place, random.uniform(1e4, 1e6, 3)),
        pe.Spring({"x": 12, "z": 0}, 1e7, to={"x": 24, "z": 0}),
        pe.ElasticSupport({"z": 0}, 1e9, 3e8),
    ]
    return {
        "masses": [one for one in masses if random.random() < 0.5],
        "springs": [one for one in springs if random.random() < 0.4],
    }


@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(x, marks=SLOW) for x in range(3, 8))])
def test_a_modified_model_matches_a_dense_solve(seed):
    random = np.random.default_rng(seed)
    tested, mounted = (SUPPORTS[name] for name in random.choice(list(SUPPORTS), 2))
    own = {"masses": [pe.PointMass({"x": 6}, 3e-4)], "springs": []}
    if tested and seed % 2:
        own["springs"] = [pe.Spring({"x": 18}, [0, 0, 2e4])]
    adjust = "mass" if seed % 3 == 0 else "coupling"
    updated = measured_on(
        bender(supports=tested, **own).model(), random.uniform(0.93, 1.05), adjust
    )
    change = random_change(random)
    modified = pe.modify(updated, supports=mounted, **change)

    new = bender(supports=mounted, **{key: own[key] + change[key] for key in own}).model()
    expected = dense_remounted(updated, bender(**own).model(), new)
    assert abs(elastic_hz(expected) / elastic_hz(new) - 1).max() > 3e-3
    for state in ("grounded", "floating"):
        modes = pe.solve_modes(modified.with_electrodes(top=state), 12)
        wanted = elastic_hz(expected.with_electrodes(top=state), int((~modes.rigid).sum()))
        assert modes.hz[~modes.rigid] == pytest.approx(wanted, rel=1e-7)
    farads = pe.admittance(modified, [500.0], "top", damping=0)[0].imag / (2 * np.pi * 500)
    assert farads == pytest.approx(dense_capacitance(expected, "top", 500), rel=1e-7)


def softer(factor, **parts):
    mesh = box("hexahedron", (20, 5, 4), (2, 1, 1))
    metal = pe.Material(2700, youngs_modulus=factor * 70e9, poisson_ratio=0.3)
    return pe.assemble(mesh, [pe.Region("all", metal)], unit="mm", **parts)


def test_with_every_mode_measured_the_modified_model_is_the_truth():
    """The new coupling takes the label that the old rigid body had."""
    body = [pe.PointMass({"x": 20}, 2e-3, inertia=1e-8, at=[23, 1, 1])]
    model, values = softer(1.0, masses=body), dense_hz(softer(0.9, masses=body))
    modes = pe.solve_modes(model, len(values))
    updated = pe.embed(model, modes[6:], hz=values[6:])
    change = {
        "couplings": [pe.Coupling({"x": 0}, "foot")],
        "supports": [pe.Support("foot", ["x", "y", "z", "rx"])],
        "springs": [pe.Spring("foot", rotational=300.0)],
    }
    truth = softer(0.9, masses=body, **change)
    assert dense_hz(pe.modify(updated, **change)) == pytest.approx(dense_hz(truth), rel=1e-8)


def test_the_way_to_a_mounting_does_not_matter():
    mount = [pe.Spring({"x": 18}, [0, 0, 2e4])]
    updated = measured_on(bender(supports=[CLAMP], springs=mount).model(), adjust="mass")
    model = updated
    for name in ("both ends", "free", "inclined"):
        model = pe.modify(model, supports=SUPPORTS[name])
    direct = pe.modify(updated, supports=[])
    assert elastic_hz(pe.modify(model, supports=[])) == pytest.approx(elastic_hz(direct), rel=1e-8)
    back = pe.modify(model, supports=[CLAMP])
    assert elastic_hz(back) == pytest.approx(elastic_hz(updated), rel=1e-8)
    assert back.basis.shape == updated.basis.shape


@pytest.fixture(scope="module")
def updated():
    return measured_on(bender(supports=[CLAMP]).model(), q=80)


def test_a_modified_model_is_saved_and_modified_again(updated, tmp_path):
    first = pe.modify(updated, supports=SUPPORTS["both ends"], masses=[pe.PointMass(TIP, 1e-3)])
    pe.save(first, tmp_path / "model.h5")
    loaded = pe.load(tmp_path / "model.h5")
    assert loaded.fingerprint == first.fingerprint
    assert str(loaded.losses) == str(first.losses)
    assert "modified: with a mass, other supports" in loaded.notes
    again, direct = (pe.modify(one, supports=[]) for one in (loaded, first))
    assert elastic_hz(again) == pytest.approx(elastic_hz(direct), rel=1e-9)


def test_no_certificate_holds_until_it_is_updated_again(updated):
    modified = pe.modify(updated, masses=[pe.PointMass(TIP, 1e-3)])
    for check in (pe.certify, pe.verify, pe.paper_residuals):
        with pytest.raises(pe.InputError, match="modified after its update"):
            check(modified)
    before = dense_hz(modified)[:6]
    again = pe.update(modified, [pe.MeasuredMode(1, 1.01 * before[1])])
    assert again.certificate.passed and pe.verify(again.updated).passed
    assert dense_hz(again.updated)[:6] == pytest.approx(before * [1, 1.01, 1, 1, 1, 1], rel=1e-8)
    held = pe.modify(pe.modify(again.updated, supports=[]), supports=[CLAMP])
    assert dense_hz(held)[:6] == pytest.approx(dense_hz(again.updated)[:6], rel=1e-8)


def test_the_old_measurements_are_noticed(updated):
    old = [pe.MeasuredMode(0, dense_hz(updated)[0])]
    for kg, is_undone in ((1e-4, True), (1e-9, False)):
        again = pe.update(pe.modify(updated, masses=[pe.PointMass(TIP, kg)]), old)
        assert any("undoes" in one.message for one in again.warnings) == is_undone


@SLOW
def test_an_increment_is_for_the_modified_nominal_model(tmp_path):
    supports = SUPPORTS["inclined"]
    design, parts = bender(supports=[CLAMP]), {"masses": [pe.PointMass(TIP, 1e-3, at=[33, 3, 2])]}
    hz = 0.96 * dense_hz(design.model())[:3] * [1, 1.01, 0.99]
    parameters = [pe.Parameter("brass", "stiffness"), pe.Parameter("length", dimension="x")]
    fitted = pe.update(design, list(map(pe.MeasuredMode, range(3), hz)), parameters).updated
    modified = pe.modify(fitted, supports=supports, masses=[pe.PointMass(TIP, 1e-3)])
    (file,) = pe.export(modified, tmp_path, "abaqus")
    assert "modified after its update" in " ".join(file.read_text().replace("**", "").split())
    nominal = bender(supports=supports, masses=[pe.PointMass(TIP, 1e-3)]).model()
    found = np.sqrt(np.abs(eigenvalues_with(nominal, file))) / (2 * np.pi)
    assert found[found > 50][:6] == pytest.approx(elastic_hz(modified, 6), rel=1e-6)

    # Positions are those of the drawing, although the fitted part is longer.
    factor = fitted.fitted[1].factor
    points = pe.modify(fitted, **parts).geometry.points
    assert factor > 1.003 and 1e3 * points[-1, 0] == pytest.approx(30 * factor + 3)


@SLOW
def test_it_gives_every_other_result(updated, tmp_path):
    modified = pe.modify(updated, supports=SUPPORTS["inclined"], masses=[pe.PointMass(TIP, 1e-3)])
    for name in ("mtx", "factors", "calculix", "vtu", "uff", "spice"):
        assert pe.export(modified, tmp_path / name, name)
    hz = dense_hz(modified)
    part = pe.superelement(modified, pe.Interface(TIP, "distributing"), max_hz=1.1 * hz[2])
    assert part.hz[:3] == pytest.approx(hz[:3], rel=1e-6)
    assert pe.fields(modified, 0).von_mises.max() > 0


def test_losses_follow_the_energy():
    """A chain with modal damping. To first order, a new mode has xᵀ Im(K) x."""
    K = 1e6 * (2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1))
    model = pe.Model(np.diag([1.0, 2, 1, 3, 1]), K)
    values, shapes = dense_modes(model)
    q = np.array([40.0, 300, 90, 500, 150])
    lossy = model.with_losses(pe.Losses(dense_hz(model), q))
    modified = pe.modify(lossy, masses=[pe.PointMass([1], 4.0)])
    forces = dense(model)[0] @ shapes
    new_values, new_shapes = dense_modes(modified)
    widths = (new_shapes.T @ forces) ** 2 @ (values / q)
    assert modified.losses.hz == pytest.approx(dense_hz(modified))
    assert modified.losses.q == pytest.approx(new_values / widths)


def test_a_slight_change_leaves_the_admittance(updated):
    lossy = updated.with_losses(
        pe.Losses(
            dense_hz(updated)[:3], [80, 120, 60], tan_delta={"top": 0.02}, coupling={"top": 0.01}
        )
    )
    hz = np.linspace(1e3, 2e4, 300)
    modified = pe.modify(lossy, masses=[pe.PointMass(TIP, 1e-14)])
    assert pe.admittance(modified, hz) == pytest.approx(pe.admittance(lossy, hz), rel=1e-5)


@SLOW
def test_only_a_change_that_leans_on_the_update_is_warned_of():
    design, tool = bender(supports=[CLAMP]), [pe.PointMass(TIP, 2e-3)]
    brass = pe.Material(8500, youngs_modulus=80e9, poisson_ratio=0.34)
    hz = dense_hz(bender(metal=brass, supports=[CLAMP]).model())[:3]
    measured = list(map(pe.MeasuredMode, range(3), hz))
    embedded = pe.update(design, measured).updated
    fitted = pe.update(design, measured, [pe.Parameter("brass", "stiffness", 0.3)]).updated
    assert kinds(embedded) == kinds(fitted) == []
    for change in ({"masses": tool}, {"supports": []}):
        assert kinds(pe.modify(embedded, **change)) == ["embedded"]
        assert kinds(pe.modify(fitted, **change)) == []
        assert kinds(pe.modify(design.model(), **change)) == []
    assert kinds(pe.modify(embedded, masses=[pe.PointMass(TIP, 2e-6)])) == []
    assert kinds(pe.modify(embedded, masses=[pe.PointMass(ROOT, 1.0)], supports=[CLAMP])) == []


def test_an_embedded_coupling_is_leant_on_too():
    model = bender(supports=[CLAMP]).model()
    mode = pe.solve_modes(model, 1)
    for factor, expected in ((1.2, ["embedded"]), (1.01, [])):
        k_eff = factor * pe.coupling_factors(model, mode, "top")[0]
        measured = pe.MeasuredMode(0, mode.hz[0], k_eff=k_eff, electrode="top")
        assert kinds(pe.modify(pe.update(model, measured).updated, supports=[])) == expected


def as_matrices(model):
    floating = model.with_floating(model.electrodes.names)
    return pe.Model(floating.sparse_mass, floating.sparse_stiffness, floating.dofs).with_floating(
        []
    )


def label(**place):
    return int(MESH.labels[np.flatnonzero((MESH.points == list(place.values())).all(axis=1))[0]])


@pytest.mark.parametrize("tested", ["clamped", "free"])
def test_bare_matrices_give_what_the_mesh_gives(tested):
    model = bender(supports=SUPPORTS[tested]).model()
    ends = [label(x=30, y=0, z=0), label(x=18, y=6, z=3)]
    change = {
        "masses": [pe.PointMass({"labels": ends}, 1e-3)],
        "springs": [
            pe.Spring({"labels": ends[:1]}, [1e5, 0, 3e5]),
            pe.Spring({"labels": ends[:1]}, 1e7, to={"labels": ends[1:]}, direction=[1, 0, 1]),
        ],
    }
    if tested == "free":
        change["supports"] = [pe.Support({"labels": MESH.labels[MESH.points[:, 0] == 0].tolist()})]
    bare, meshed = (pe.modify(measured_on(x), **change) for x in (as_matrices(model), model))
    for state in ("grounded", "floating"):
        hz = [elastic_hz(one.with_electrodes(top=state)) for one in (bare, meshed)]
        assert hz[0] == pytest.approx(hz[1], rel=1e-7)


def test_rows_without_a_direction_take_masses_and_springs():
    model = pe.Model(sp.eye_array(2), sp.diags_array([1e4, 9e4]))
    model = pe.embed(model, pe.solve_modes(model, 1), hz=[16])
    modified = pe.modify(model, masses=pe.PointMass(2, 3.0), springs=pe.Spring(1, 5e3, to=2))
    mass, stiffness = dense(modified)
    assert mass == pytest.approx(np.diag([1, 4]), abs=1e-12)
    assert stiffness == pytest.approx(
        np.diag([(32 * np.pi) ** 2, 9e4]) + 5e3 * np.array([[1, -1], [-1, 1]])
    )


def test_a_model_with_complex_eigenvalues_takes_a_mass():
    model = pe.Model(np.diag([1.0, 2, 3]), np.diag([1e3, 5e3, 2e4]))
    model = pe.embed(model, pe.solve_modes(model, 2), eigenvalues=[1e3 + 50j, 1e3 - 50j])
    mass, stiffness = dense(pe.modify(model, masses=[pe.PointMass(1, 0.5)]))
    assert mass - dense(model)[0] == pytest.approx(np.diag([0.5, 0, 0]), abs=1e-12)
    assert stiffness == pytest.approx(dense(model)[1], abs=1e-9)


def test_a_file_of_the_release_takes_a_mass_on_a_label():
    old = pe.load(Path(__file__).parents[1] / "data/model-v2.h5")
    modified = pe.modify(old, masses=[pe.PointMass([old.dofs.nodes[-1]], 1e-6)])
    added = np.diag(1e-6 * (old.dofs.nodes == old.dofs.nodes[-1]))
    assert dense(modified)[0] == pytest.approx(dense(old)[0] + added, abs=1e-18)
    assert modified.geometry.total_mass == pytest.approx(old.geometry.total_mass + 1e-6)


@pytest.mark.parametrize(
    ("bare", "change", "message"),
    [
        (False, {"masses": [pe.PointMass({"x": 31}, 1.0)]}, "added mass 1.*mesh spans"),
        (False, {"masses": [pe.PointMass(TIP, -1.0)]}, "kg cannot be negative"),
        (False, {"masses": [pe.PointMass(TIP, 1.0, name="Brass")]}, "another name"),
        (False, {"masses": [{"kg": 1.0}]}, "masses is a list of PointMass"),
        (False, {"supports": [pe.Support("all")]}, "nothing can vibrate"),
        (True, {"supports": []}, "lacks the rows of the supports"),
        (True, {"masses": [pe.PointMass(TIP, 1.0)]}, "nodes must be labels"),
        (True, {"masses": [pe.PointMass([9999], 1.0)]}, "no node 9999"),
        (True, {"masses": [pe.PointMass([36], 1.0, inertia=1.0)]}, "no rows of rotation"),
        (True, {"masses": [pe.PointMass([36], 1.0, at=[0, 0, 0])]}, "rigid body"),
        (True, {"springs": [pe.Spring([36], 1.0, to=[35])]}, "give a direction"),
        (True, {"springs": [pe.ElasticSupport([36], 1.0)]}, "no faces"),
    ],
)
def test_bad_changes(updated, bare, change, message):
    with pytest.raises(pe.InputError, match=message):
        pe.modify(as_matrices(updated) if bare else updated, **change)


def test_a_decks_inclined_supports_are_replaced_too():
    along = [pe.Equation([(node, 0, 1.0), (node, 2, 2.0)]) for node in range(len(MESH.points))[:6]]
    held = bender(equations=along).model()
    assert elastic_hz(pe.modify(held, supports=[])) == pytest.approx(elastic_hz(bender().model()))


WHAT_IF = '[model]\nfile = "result/model.h5"\n[[mass]]\nnodes = { x = 30 }\nkg = 0.001\n'


@pytest.fixture
def folder(updated, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pe.save(updated, "result/model.h5")
    (tmp_path / "tool.toml").write_text(WHAT_IF)
    return tmp_path


def test_a_job_modifies_its_saved_model(updated, folder, cli):
    expected = dense_hz(pe.modify(updated, masses=[pe.PointMass(TIP, 1e-3)]))
    listed = cli("modes", "tool.toml", "-n", 4, "--json").json
    assert listed["frequencies_hz"] == pytest.approx(expected[:4])
    ran = cli("run", "tool.toml", "-o", "tool", "--json", "--strict")
    assert ran.status == 1 and [x["kind"] for x in ran.json["warnings"]] == ["mesh", "embedded"]
    assert [x["before_hz"] for x in ran.json["modified"]] == pytest.approx(dense_hz(updated)[:3])
    assert [x["after_hz"] for x in ran.json["modified"]] == pytest.approx(expected[:3])
    assert dense_hz(pe.load("tool")) == pytest.approx(expected)
    assert "and now has" in cli("run", "tool.toml", "-o", "tool").out
    with pytest.raises(pe.InputError, match=r"pe\.load"):
        pe.run_job("tool.toml")
    refused = cli("verify", "tool")
    assert refused.status == 2 and "modified after its update" in refused.err

    (folder / "free.toml").write_text("support = []\n" + WHAT_IF)
    assert cli("modes", "free.toml", "--json").json["rigid"].count(True) == 6


@pytest.mark.parametrize("targets", ["", "[[target]]\nmode = 1\nhz = 1300\n"])
def test_a_job_never_replaces_the_model_that_it_modifies(folder, cli, targets):
    saved = (folder / "result/model.h5").read_bytes()
    (folder / "tool.toml").write_text(WHAT_IF + targets)
    outcome = cli("run", "tool.toml", "-o", "./result/../result")
    assert outcome.status == 2 and "choose another folder" in outcome.err
    assert (folder / "result/model.h5").read_bytes() == saved


@SLOW
def test_a_mass_beside_the_measurements_is_said_to_be_part_of_the_test(cli, tmp_path):
    cli("example", "cantilever", tmp_path)
    job = tmp_path / "job.toml"
    assert "part of the test" not in cli("run", job, "-o", tmp_path / "plain").err
    job.write_text(job.read_text() + "\n[[mass]]\nnodes = { x = 60 }\nkg = 1e-6\n")
    assert "[model]" in cli("run", job, "-o", tmp_path / "heavy").err
