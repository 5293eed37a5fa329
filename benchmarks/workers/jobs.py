"""Three jobs on one mesh: with resonances only, with electrical values too, and with parameters.

Each finds 20 modes and moves the first ten. In the plain job the top electrode floats, which spares
it that electrode's exact response. The measurements are from the same mesh with six constants
changed by a few percent, and have 0.1% of noise.
"""

from pathlib import Path

import numpy as np

import piezoembed as pe
from piezoembed.fit.family import family_of
from piezoembed.gallery.grids import bracket_mesh, write_gmsh
from piezoembed.job import as_job
from piezoembed.job.arguments import parameters_of, source_of

FACTORS = 1.04, 0.97, 0.95, 1.05, 0.96, 1.06
OF_PLATE = [("ceramic", word) for word in ("c11", "c12", "c13", "c44", "e31", "eps33")]
OF_PART = [("aluminium", word) for word in ("stiffness", "density")]
OF_PART += [("PZT-5A", word) for word in ("stiffness", "density", "piezo", "permittivity")]
PART = """\
mesh = {{ file = "part.msh", unit = "mm" }}
region = [
  {{ cells = "bracket", material = "aluminium" }},
  {{ cells = "patch", material = "PZT-5A", poling = [0, 0, 1] }},
]
support = [{{ nodes = {{ x = 0 }}, fix = ["x", "y", "z"] }}]
electrode = [
  {{ name = "bottom", nodes = {{ z = 10 }}, state = "grounded" }},
  {{ name = "top", nodes = {{ z = {top} }}, state = "grounded" }},
]
"""


def of_plate(folder, cells):
    text = pe.gallery.write_plate(folder, *cells).read_text()
    _write(Path(folder), text.replace('"floating"', '"grounded"'), OF_PLATE)


def of_part(folder, cells, seed):
    mesh = bracket_mesh(cells, seed)
    Path(folder).mkdir(parents=True, exist_ok=True)
    write_gmsh(Path(folder) / "part.msh", mesh, binary=True)
    top = mesh.points[mesh.nodes_of(mesh.groups[0].cells), 2].max()
    _write(Path(folder), PART.format(top=top), OF_PART)


def _write(folder, model, constants):
    model += "\n[solve]\nmodes = 20\n"
    parameters = "".join(
        f'\n[[parameter]]\nmaterial = "{name}"\nproperty = "{word}"\nuncertainty = 0.1\n'
        for name, word in constants
    )
    (folder / "fit.toml").write_text(model + parameters)
    job = as_job(folder / "fit.toml")
    family = family_of(source_of(job), parameters_of(job))
    truth = family.model(family.priors.weights(np.log(FACTORS)))
    modes = pe.solve_modes(truth, 12)
    k_eff = pe.coupling_factors(truth, modes, "top")[:10]
    farads = abs(pe.admittance(truth, [1.0], "top", modes=modes)[0]) / (2 * np.pi)
    hz = modes.hz[:10] * (1 + 1e-3 * np.random.default_rng(0).standard_normal(10))
    plain = electrical = ""
    for mode, (one, k) in enumerate(zip(hz, k_eff, strict=True), 1):
        plain += (target := f"\n[[target]]\nmode = {mode}\nhz = {one:.7g}\n")
        electrical += target
        if k > k_eff.max() / 5:
            electrical += f'antiresonance_hz = {one / (1 - k**2) ** 0.5:.7g}\nelectrode = "top"\n'
    electrical += f'\n[[capacitance]]\nelectrode = "top"\nfarads = {farads:.5g}\n'
    floating = '"floating"'.join(model.rsplit('"grounded"', 1))
    (folder / "plain.toml").write_text(floating + plain)
    (folder / "electrical.toml").write_text(model + electrical)
    (folder / "fit.toml").write_text(model + electrical + parameters)
