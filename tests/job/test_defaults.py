"""What a user gets who states the measurements and nothing else."""

import tomllib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import dense, dense_hz
from small_models import patched

import piezoembed as pe
from piezoembed.gallery.grids import carved, grid, write_gmsh


def test_every_spelling_of_a_coupling_leaves_the_mass_alone():
    model = pe.gallery.cube(2, 2, 4)
    mode = pe.solve_modes(model, 3)[[2]]
    spellings = [
        {"k_eff": [0.5]},
        {"k_eff": {"top": [0.5]}},
        {"k_eff": [0.5], "q": [80]},
        {"antiresonance_hz": [66e3 / np.sqrt(0.75)]},
    ]
    first, *others = (dense(pe.embed(model, mode, [66e3], **one)) for one in spellings)
    assert_allclose(first[0], dense(model)[0], rtol=1e-12, atol=1e-20)
    for other in others:
        assert_allclose(other, first, rtol=1e-9, atol=1e-20)
    asked = pe.embed(model, mode, [66e3], k_eff=[0.5], adjust="mass")
    assert abs(mode.shapes.T @ (asked.mass @ mode.shapes) - 1) > 0.05


@pytest.mark.parametrize("constant", ["c11", "c12", "c44"])
def test_a_cubic_crystal_stays_cubic(constant):
    own = {"c11": 166e9, "c33": 166e9, "c12": 64e9, "c13": 64e9, "c44": 80e9, "c66": 80e9}
    twin = {"c11": "c33", "c12": "c13", "c44": "c66"}[constant]
    true = own | {name: 1.03 * own[name] for name in (constant, twin)}

    def block(stiffness):
        mesh = grid("hexahedron20", [0, 2], [0, 3], [0, 5])
        region = pe.Region("all", "silicon")
        crystal = pe.Material(2330, stiffness=stiffness)
        return pe.Design.from_mesh(mesh, [region], {"silicon": crystal}, unit="mm")

    hz = dense_hz(block(true).model())
    measured = [pe.MeasuredMode(at, hz[at], uncertainty=1e-6) for at in range(6, 14)]
    fit = pe.calibrate(
        block(own), [pe.Parameter("silicon", constant)], pe.Measurements(measured, same_mesh=True)
    )
    found = tomllib.loads(fit.job_text())["material"]["silicon"]["stiffness"]
    assert found == pytest.approx(true, rel=1e-5)


def strip(**region):
    """A plane ceramic strip with three electrodes on a common ground."""
    spans = {"A": [0, 10], "B": [15, 25], "C": [30, 40]}
    return pe.Design.from_mesh(
        grid("quad8", np.linspace(0, 40, 9), [0, 1, 1.5]),
        [
            pe.Region(np.arange(16) % 2 == 0, "steel", **region),
            pe.Region(np.arange(16) % 2 == 1, "PZT-5A", "y", **region),
        ],
        unit="mm",
        analysis="plane-strain",
        supports=[pe.Support({"x": 0})],
        electrodes=[
            pe.Electrode("ground", {"y": 1}),
            *(pe.Electrode(name, {"x": span, "y": 1.5}) for name, span in spans.items()),
        ],
    )


def test_a_frequency_counts_once_however_many_electrodes_saw_it():
    design = strip(thickness=10)
    model = design.model()
    mode = pe.solve_modes(model, 1)
    k_eff = {name: float(pe.coupling_factors(model, mode, name)[0]) for name in "ABC"}
    errors = []
    for names in ("A", "ABC"):
        couplings = {name: k_eff[name] for name in names}
        measured = pe.MeasuredMode(0, mode.hz[0], k_eff=couplings, uncertainty=1e-3)
        run = pe.update(design, measured, [pe.Parameter("steel", "density")])
        errors.append(run.updated.fitted[0].standard_error)
    share = 7850 / (7850 + 7750 / 2)  # of the mass; the frequency goes with its inverse root
    assert_allclose(errors, 2e-3 / share, rtol=0.02)


def test_a_plane_model_needs_its_thickness_for_a_capacitance():
    hz = 1.01 * dense_hz(strip().model())[0]
    farads = 1.02 * pe.capacitance(strip(thickness=10).model(), "A")
    measured = [pe.MeasuredMode(0, hz), pe.MeasuredCapacitance(farads, "A")]
    with pytest.raises(pe.InputError, match="goes with its depth, which was not stated"):
        pe.update(strip(), measured)
    assert not pe.update(strip(), measured[0]).warnings
    run = pe.update(strip(thickness=10), measured)
    assert pe.capacitance(run.updated, "A") == pytest.approx(farads) and not run.warnings


def universal_file(path, nodes, hz, shapes, damping):
    """Datasets 55, each with the motion of these nodes."""
    lines = []
    for number, (frequency, shape) in enumerate(zip(hz, shapes, strict=True), 1):
        lines += ["    -1", "    55", *["NONE"] * 5]
        lines += [
            "".join(f"{x:10}" for x in row) for row in ((1, 2, 2, 8, 2, 3), (2, 4, 1, number))
        ]
        lines.append("".join(f"{x:13.5E}" for x in (frequency, 1, damping, 0)))
        for node, motion in zip(nodes, shape, strict=True):
            lines += [f"{node:10}", "".join(f"{x:13.5E}" for x in motion)]
        lines.append("    -1")
    path.write_text("\n".join(lines) + "\n")
    return path


def test_the_damping_of_a_universal_file_reaches_the_saved_model(tmp_path):
    cells = grid("hexahedron", np.linspace(0, 60, 7), [0, 5], [0, 2])
    write_gmsh(tmp_path / "beam.msh", carved(cells, beam="all"))
    job = pe.Job(
        tmp_path / "job.toml",
        mesh={"file": "beam.msh", "unit": "mm"},
        region=[{"cells": "all", "material": "steel"}],
        support=[{"nodes": {"x": 0}}],
    )
    model = pe.load(job)
    modes, nodes = pe.solve_modes(model, 4), np.unique(model.dofs.nodes)[::3].tolist()
    rows = [np.flatnonzero(model.dofs.nodes == node) for node in nodes]
    shapes = np.moveaxis(modes.shapes[np.array(rows)][..., [0, 2]], 2, 0)
    path = universal_file(tmp_path / "test.unv", nodes, 0.98 * modes.hz[[0, 2]], shapes, 0.01)
    pe.run_job(job.replace(measurements={"shapes": path}), tmp_path / "out")
    assert_allclose(pe.load(tmp_path / "out").losses.q, [50, 50])
    read = pe.read_shapes(path)
    assert pe.pair_modes(model, modes, read.hz, read.values, read.sensors).places.tolist() == [0, 2]


def test_a_large_move_warns_and_the_file_keeps_the_warning(tmp_path):
    mode = pe.solve_modes(patched(), 1)
    updated = pe.embed(patched(), mode, 1.5 * mode.hz)
    pe.save(updated, tmp_path / "model.h5")
    assert [warning.kind for warning in updated.warnings] == ["move"]
    assert pe.load(tmp_path / "model.h5").warnings == updated.warnings
