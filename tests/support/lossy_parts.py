"""Small parts with lossy materials, and their admittance by dense complex solves."""

import numpy as np
from devices import write_sweep

import piezoembed as pe
from piezoembed.gallery.grids import grid

PZT = pe.Material.named("PZT-5A")


def ceramic(c=1.0, e=1.0, eps=1.0, **losses):
    """PZT-5A with factors on its three matrices."""
    constants = {"stiffness": c * PZT.stiffness, "piezo_stress": e * PZT.piezo_stress}
    return pe.Material(
        PZT.density, **constants, permittivity=eps * PZT.permittivity, voigt="ieee", **losses
    )


def ring(material, inner=0.0, outer=10.0, thickness=2.0, cells=(6, 1)):
    axes = np.linspace(inner, outer, cells[0] + 1), np.linspace(0, thickness, cells[1] + 1)
    return pe.Design.from_mesh(
        grid("quad9", *axes),
        [pe.Region("all", "ceramic", poling="y")],
        {"ceramic": material},
        unit="mm",
        analysis="axisymmetric",
        electrodes=[pe.Electrode("bottom", {"y": 0}), pe.Electrode("top", {"y": thickness})],
    )


def exact_admittance(design, hz):
    """Of "top". Each material's share of K is what doubling it adds."""
    model = design.model().with_electrodes(top="floating")
    K, M = model.sparse_stiffness.toarray(), model.sparse_mass.toarray()
    blocks, lossy = np.add.outer(*[model.potentials.astype(int)] * 2), K + 0j
    for name in design.materials:
        one = design.parts[name]
        doubled = pe.Material(
            one.density,
            stiffness=2 * one.stiffness,
            piezo_stress=2 * one.piezo_stress,
            permittivity=2 * one.permittivity if one.is_dielectric else None,
            voigt="ieee",
        )
        other = design.with_pieces({name: [doubled]}).model().with_electrodes(top="floating")
        factors = 1 / (one.mechanical_q or np.inf), -(one.piezo_loss or 0), -(one.tan_delta or 0)
        lossy += 1j * np.array(factors)[blocks] * (other.sparse_stiffness.toarray() - K)
        if one.thickness_q:  # c33 has its own loss, and the rest of its row and column the mean
            along = np.arange(6) == 2
            stiffer = pe.Material(
                one.density,
                stiffness=one.stiffness * (1 + 0.05 * np.add.outer(1.0 * along, along)),
                piezo_stress=one.piezo_stress,
                permittivity=one.permittivity,
                voigt="ieee",
            )
            other = design.with_pieces({name: [stiffer]}).model().with_electrodes(top="floating")
            extra = 1 / one.thickness_q - 1 / one.mechanical_q
            lossy += 1j * extra / 0.1 * (other.sparse_stiffness.toarray() - K)
    sizes = np.abs(np.diag(K)) ** -0.5
    lossy, M = (np.outer(sizes, sizes) * matrix for matrix in (lossy, M))
    charge = np.eye(len(K))[-1]
    volts = [np.linalg.solve(lossy - (2 * np.pi * f) ** 2 * M, charge)[-1] for f in hz]
    return -2j * np.pi * hz / (np.array(volts) * sizes[-1] ** 2)


def swept(folder, design, hz, name="sweep.csv", **options):
    return pe.read_measurements(
        write_sweep(folder / name, hz, exact_admittance(design, hz)), **options
    )
