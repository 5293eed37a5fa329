"""Small designs, and measurements of them that owe nothing to the fit."""

import numpy as np

import piezoembed as pe
from piezoembed import Design, MeasuredCapacitance, MeasuredMode, Parameter
from piezoembed.gallery.grids import carved, grid

FOUR = [
    Parameter("ceramic", "piezo", 0.1),
    Parameter("ceramic", "permittivity", 0.1),
    Parameter("bond", "stiffness", 0.7),
    Parameter("host", "stiffness", 0.05),
]
TRUTH = {"piezo": 0.92, "permittivity": 1.1, "bond": 0.4, "host": 0.97}
SENSORS = [pe.Sensor([x, 0], "y") for x in (10, 20, 30, 40, 50, 60)]


def ceramic(piezo=1.0, permittivity=1.0, stiffness=1.0, c33=1.0):
    usual = pe.Material.named("PZT-5A")
    c = stiffness * usual.stiffness
    c[2, 2] *= c33
    return pe.Material(
        usual.density,
        stiffness=c,
        piezo_stress=piezo * usual.piezo_stress,
        permittivity=permittivity * usual.permittivity,
        voigt="ieee",
    )


def strip(bond=1.0, host=1.0, density=1.0, *, cell="quad8", state="grounded", more=None, **factors):
    """A plane cantilever with two bonded patches. `more` are further arguments of `assemble`."""
    x, y = np.linspace(0, 60, 7), [0, 1, 1.1, 1.6]
    mesh = carved(
        grid(cell, x, y),
        host={"box": [[0, 0], [60, 1]]},
        bond=[{"box": [[0, 1], [20, 1.1]]}, {"box": [[30, 1], [40, 1.1]]}],
        ceramic=[{"box": [[0, 1.1], [20, 1.6]]}, {"box": [[30, 1.1], [40, 1.6]]}],
    )
    formulation = "incompatible" if cell == "quad" else "full"
    options = {
        "unit": "mm",
        "analysis": "plane-strain",
        "supports": [pe.Support({"x": 0})],
        "electrodes": [
            pe.Electrode("ground", {"y": 1.1}),
            pe.Electrode("A", {"x": [0, 20], "y": 1.6}, state),
            pe.Electrode("B", {"x": [30, 40], "y": 1.6}),
        ],
    }
    return Design.from_mesh(
        mesh,
        [
            pe.Region(x, x, "y", formulation=formulation, thickness=1e3)
            for x in ("host", "bond", "ceramic")
        ],
        {
            "host": pe.Material(2700 * density, youngs_modulus=70e9 * host, poisson_ratio=0.33),
            "bond": pe.Material(1200, youngs_modulus=0.3e9 * bond, poisson_ratio=0.36),
            "ceramic": ceramic(**factors),
        },
        **options | (more or {}),
    )


def measure(model, places=(0, 1, 2), *, electrodes="A", sensors=(), hz=0.0, scale=1.0, count=10):
    """Exact measurements, with the usual uncertainties times `scale`, and the true modes."""
    modes = pe.solve_modes(model, count)
    k = {name: pe.coupling_factors(model, modes, name) for name in electrodes}
    readings = pe.model.sensor_matrix(model, sensors) @ modes.shapes if sensors else None
    measured = [
        MeasuredMode(
            at,
            modes.hz[at],
            k_eff={name: k[name][at] for name in k},
            shape=readings[:, at] if sensors else None,
            uncertainty=1e-3 * scale,
            k_uncertainty=1e-2 * scale,
        )
        for at in places
    ]
    for name in electrodes:
        farads = pe.frequency_response(model, hz, name, name, exact=True).values.item().real
        farads = 1 / farads if name in model.dofs.electrodes else farads
        measured.append(MeasuredCapacitance(farads, name, hz=hz, uncertainty=1e-2 * scale))
    return measured, modes


def simulated(measured):
    """For what they cannot show themselves: that they were made on the mesh that is fitted."""
    return pe.Measurements.of(measured) + pe.Measurements(same_mesh=True)


def noisy(measured, random):
    def scatter(value, share):
        return value * np.exp(share * random.standard_normal())

    return [
        MeasuredMode(
            one.mode,
            scatter(one.hz, 1e-3),
            k_eff={name: scatter(k, 1e-2) for name, k in one.couplings.items()},
        )
        if isinstance(one, MeasuredMode)
        else MeasuredCapacitance(scatter(one.farads, 1e-2), one.electrode)
        for one in measured
    ]


def factors_of(fit):
    return np.array([one.factor for one in fit.factors])


def kinds(fit):
    return {one.kind for one in fit.warnings}
