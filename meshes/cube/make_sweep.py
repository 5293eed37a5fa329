"""Write synthetic_sweep.csv: what an analyser might show for the cube. It is not a measurement.

An equivalent circuit has the four published frequencies and the capacitance of the quarter
model. Its losses and the noise are made up.
"""

from pathlib import Path

import numpy as np

PAIRS = [(66560, 81590), (88010, 93410)]
"""Each resonance and its antiresonance, in Hz."""
CAPACITANCE, QUALITY, NOISE = 53.3e-12, 200, 0.002

hz = np.linspace(55e3, 105e3, 1001)
admittance = 2j * np.pi * hz * CAPACITANCE
for pair in PAIRS:
    series, parallel = (1 - (hz / f) ** 2 + 1j * hz / (f * QUALITY) for f in pair)
    admittance *= parallel / series
noise = np.random.default_rng(1981).standard_normal((2, len(hz)))
impedance = (1 + NOISE * (noise[0] + 1j * noise[1])) / admittance

np.savetxt(
    Path(__file__).with_name("synthetic_sweep.csv"),
    np.column_stack([hz, np.abs(impedance), np.angle(impedance, deg=True)]),
    fmt=["%.0f", "%.5g", "%.2f"],
    delimiter=",",
    header="Synthetic sweep from make_sweep.py; not a measurement\n"
    "Frequency (Hz),|Z| (ohm),Phase (deg)",
    comments="",
)
