"""Write synthetic_sweep.csv: what an analyser might show for the transducer. It is no measurement.

The sweep is that of a made-up real part, which has other constants than the data sheets and a
finer mesh than the model.
"""

from pathlib import Path

import numpy as np

import piezoembed as pe

HERE = Path(__file__).parent
NOISE = 0.002


def real_part(seed=1917, refine=2):
    """The design of job.toml, with each constant drawn near its data sheet's."""
    random = np.random.default_rng(seed)

    def near(value, scatter):
        return value * np.exp(scatter * random.standard_normal(np.shape(value)))

    def metal(density, modulus, poisson, q):
        constants = {"youngs_modulus": near(modulus, 0.03), "poisson_ratio": near(poisson, 0.02)}
        return pe.Material(near(density, 0.003), **constants, conductor=True, mechanical_q=q)

    c11, c12, c13, c33, c44 = near(np.array([146.9, 81.1, 81.1, 131.7, 31.3]) * 1e9, 0.02)
    stiffness = {"c11": c11, "c12": c12, "c13": c13, "c33": c33, "c44": c44}
    softer = near(0.94, 0.03)  # as the joints make a stack
    across, along = near(np.array([904.4, 561.6]), 0.06)
    ceramic = pe.Material(
        near(7600, 0.005),
        stiffness={name: softer * value for name, value in stiffness.items()},
        piezo_stress={"e31": near(-3.88, 0.08), "e33": near(13.9, 0.05), "e15": near(10.3, 0.05)},
        relative_permittivity_clamped=[across, across, along],
        mechanical_q=200,
        tan_delta=0.004,
    )
    aluminium, steel = metal(2700, 70e9, 0.33, 1500), metal(7850, 210e9, 0.3, 1000)
    regions = [
        pe.Region("front", aluminium),
        pe.Region(["back", "bolt"], steel),
        pe.Region("lower_ring", ceramic, "y"),
        pe.Region("upper_ring", ceramic, "-y"),
    ]
    electrodes = [pe.Electrode("ground", [{"y": 45}, {"y": 55}]), pe.Electrode("drive", {"y": 50})]
    mesh = pe.read_mesh(HERE / "langevin.msh")
    options = {"unit": "mm", "analysis": "axisymmetric", "electrodes": electrodes}
    return pe.refine(pe.Design.from_mesh(mesh, regions, **options), refine)


def write_sweep(part, path):
    hz = np.geomspace(20e3, 58e3, 1601).round()
    noise = np.random.default_rng(0).standard_normal((2, len(hz)))
    impedance = pe.impedance(part.model(), hz, "drive") * (1 + NOISE * (noise[0] + 1j * noise[1]))
    np.savetxt(
        path,
        np.column_stack([hz, np.abs(impedance), np.angle(impedance, deg=True)]),
        fmt=["%.0f", "%.5g", "%.2f"],
        delimiter=",",
        header="Synthetic sweep from make_sweep.py; not a measurement\n"
        "Frequency (Hz),|Z| (ohm),Phase (deg)",
        comments="",
    )


if __name__ == "__main__":
    write_sweep(real_part(), HERE / "synthetic_sweep.csv")
