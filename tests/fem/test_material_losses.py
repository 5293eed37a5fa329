"""A material's losses, and those that its models inherit."""

import numpy as np
import pytest
from devices import rms_db
from lossy_parts import PZT, ceramic, exact_admittance, ring

import piezoembed as pe
from piezoembed.gallery.grids import grid

HZ = np.linspace(30e3, 450e3, 200)
LOSSY = ceramic(mechanical_q=300, tan_delta=0.02, piezo_loss=0.004)


@pytest.mark.parametrize(
    ("losses", "cause"),
    [
        ({"mechanical_q": 0.02}, "quality factor"),
        ({"tan_delta": 2}, "2% is 0.02"),
        ({"tan_delta": np.nan}, "tan_delta"),
        ({"piezo_loss": 0.01}, "give out energy"),
        ({"mechanical_q": 80, "thickness_q": 800}, "give out energy"),
        ({"thickness_q": 80}, "with a mechanical_q"),
        ({"mechanical_q": 80, "tan_delta": 0.015, "piezo_loss": -0.02}, "at most 0.01"),
    ],
)
def test_impossible_losses_are_refused(losses, cause):
    with pytest.raises(pe.InputError, match=cause):
        ceramic(**losses)


@pytest.mark.parametrize("thickness_q", [80, 250])
def test_the_largest_piezo_loss_is_just_passive(thickness_q):
    most = PZT.most_piezo_loss([1 / 80, 0, 0.02, 1 / thickness_q])
    c, e, eps = PZT.stiffness, PZT.piezo_stress, PZT.permittivity
    factors = 1 / np.array([80, 80, thickness_q, 80, 80, 80])
    for share, is_passive in ((0.999, True), (1.001, False)):
        coupled = -share * most * e
        lost = np.block(
            [[c * np.add.outer(factors, factors) / 2, coupled.T], [coupled, 0.02 * eps]]
        )
        sizes = np.sqrt(np.diag(lost))
        assert (np.linalg.eigvalsh(lost / np.outer(sizes, sizes))[0] > 0) == is_passive
    assert PZT.with_losses(80, 0.999 * most, 0.02, thickness_q).piezo_loss > 0
    with pytest.raises(pe.InputError):
        PZT.with_losses(80, 1.001 * most, 0.02, thickness_q)


def test_the_range_of_the_thickness_loss_is_just_passive():
    for ratio, outward in zip(PZT.thickness_loss_range, (0.999, 1.001), strict=True):
        for share, is_passive in ((1 / outward, True), (outward, False)):
            factors = np.array([1, 1, share * ratio, 1, 1, 1])
            lost = PZT.stiffness * np.add.outer(factors, factors)
            assert (np.linalg.eigvalsh(lost)[0] > 0) == is_passive


ROD = ring(ceramic(mechanical_q=60, thickness_q=200, tan_delta=0.02), 0, 2, 8, (2, 4))


def backed_disc():
    """Its modes keep their energy in the ceramic or in the backing, in different shares."""
    backing = pe.Material(1200, youngs_modulus=9e9, poisson_ratio=0.35, mechanical_q=30)
    return pe.Design.from_mesh(
        grid("quad9", np.linspace(0, 5, 4), np.array([0.0, 2, 4])),
        [
            pe.Region({"box": [[0, 0, -1], [5, 2, 1]]}, "ceramic", poling="y"),
            pe.Region({"box": [[0, 2, -1], [5, 4, 1]]}, "backing"),
        ],
        {"ceramic": LOSSY, "backing": backing},
        unit="mm",
        analysis="axisymmetric",
        electrodes=[pe.Electrode("bottom", {"y": 0}), pe.Electrode("top", {"y": 2})],
    )


@pytest.mark.parametrize(
    "design",
    [ring(LOSSY), backed_disc(), ROD],
    ids=["one", "two", "thickness"],
)
def test_a_model_has_the_admittance_of_its_complex_constants(design):
    model, exact = design.model(), exact_admittance(design, HZ)
    response = pe.frequency_response(model, HZ, "top", "top")
    assert rms_db(response.admittance("top"), exact) < 0.05 and not response.warnings
    assert np.abs(np.angle(response.admittance("top") / exact)).mean() < 0.005
    floating = pe.admittance(model.with_electrodes(top="floating"), HZ, "top")
    assert rms_db(floating, exact) < 0.05


def test_an_update_keeps_them_and_so_does_its_file(tmp_path):
    design = backed_disc()
    hz = pe.solve_modes(design.model(), 4).hz[3]
    run = pe.update(design, [pe.MeasuredMode(3, hz * (1 + 1e-6))])
    pe.save(run.updated, tmp_path / "model.h5")
    admittance = pe.admittance(pe.load(tmp_path / "model.h5"), HZ, "top")
    assert rms_db(admittance, exact_admittance(design, HZ)) < 0.1 and not run.warnings


def test_a_circuit_of_the_lowest_modes_takes_no_q_of_a_higher_one(tmp_path, caplog):
    model = ring(ceramic()).model()
    hz = pe.solve_modes(model, 16).hz
    texts = []
    for named, q in (([2], [80]), ([2, 15], [80, 5])):
        pe.export(
            model.with_losses(pe.Losses(hz[named], q, other_q=200)), tmp_path, "spice", modes=4
        )
        texts.append((tmp_path / "circuit.cir").read_text())
    assert texts[0] == texts[1] and not caplog.text
