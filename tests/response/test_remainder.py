"""A response from rough solves on a factor above the modes, against dense solves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import piezoembed as pe
from piezoembed.gallery.structures import plate_mesh
from piezoembed.response.reduction import superpose
from piezoembed.solve import ModalSolver, routes
from piezoembed.updating.basis import basis_ports


def plate(layers=2, material="PZT-5A", supports=({"x": 0},), split=False):
    tops = {"top": {"z": layers}}
    if split:
        tops = {
            "top": {"box": [[0, 0, layers], [4, 3, layers]]},
            "tip": {"box": [[7, 0, layers], [12, 3, layers]]},
        }
    return pe.assemble(
        plate_mesh(12, 3, layers),
        [pe.Region("all", material, "z", formulation="full")],
        unit="mm",
        supports=[pe.Support(one) for one in supports],
        electrodes=[pe.Electrode(name, at) for name, at in ({"bottom": {"z": 0}} | tops).items()],
    )


def updated():
    modes = pe.solve_modes(plate(), 4)
    return pe.embed(plate(), modes, 1.05 * modes.hz)


CAPACITOR = pe.Material(
    density=3900, youngs_modulus=3e11, poisson_ratio=0.22, relative_permittivity_clamped=9
)
MODELS = {
    "clamped": plate,
    "free": lambda: plate(supports=()),
    "no inner potential": lambda: plate(layers=1),
    "few inner potentials": lambda: plate(layers=1, split=True),
    "two driven, one floating": lambda: plate(split=True).with_electrodes(tip="floating"),
    "no coupling": lambda: plate(material=CAPACITOR),
    "updated": updated,
}


@pytest.mark.parametrize("reach", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", MODELS)
def test_it_equals_a_dense_solve(in_single, monkeypatch, kind, reach):
    model = MODELS[kind]()
    in_single("rslab")
    monkeypatch.setattr(routes, "ESTIMATED_FROM", 0)
    ports = basis_ports(model, list(model.states)[1:], [])
    with ModalSolver(model, lowest=9, estimate=True) as solver:
        modes = solver.find(9)
        top = reach * modes.hz[-1]
        total = superpose(solver, modes, ports, (0.0, top), exact_hz=top)
        assert solver.operator.is_single and solver.operator.shift > 0
    assert total.exact_hz >= top
    mass, stiffness = (one @ np.eye(model.size) for one in (model.mass, model.stiffness))
    scaling = abs(np.diag(stiffness))[:, None] ** -0.5
    count = len(total.electrodes)
    for hz in top * np.array([0.13, 0.55, 0.97]):
        matrix = scaling * (stiffness - (2 * np.pi * hz) ** 2 * mass) * scaling.T
        field = scaling * np.linalg.solve(matrix, scaling * ports.loads.T.toarray())
        exact, ours = ports.readings @ field + ports.direct, total(np.array([hz]))[0]
        assert_allclose(np.diag(ours[-count:]), np.diag(exact[-count:]), rtol=1e-9)
        assert_allclose(ours, exact, rtol=1e-4)
