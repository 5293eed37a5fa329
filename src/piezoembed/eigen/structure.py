"""What can be told about a model's pencil before it is factored."""

import logging

import numpy as np
from scipy.sparse.csgraph import connected_components

from piezoembed.arrays import Ints
from piezoembed.linalg.extremes import extreme_eigenvalues
from piezoembed.linalg.scaling import diagonal_scaling
from piezoembed.model import Model

log = logging.getLogger(__name__)

_ROUNDING = 1e-5
"""What the rounding of an export can leave of a sum that should vanish."""


def reference_potentials(model: Model) -> Ints:
    """One row for each dielectric body whose potential is free up to a constant."""
    rows = np.flatnonzero(model.potentials)
    if not rows.size:
        return rows
    dielectric = model.sparse_stiffness[rows][:, rows]
    dielectric.eliminate_zeros()
    count, body = connected_components(dielectric, directed=False)
    leaks = np.abs(dielectric.sum(axis=1)) > _ROUNDING * np.abs(dielectric.diagonal())
    grounded = np.zeros(count, bool)
    grounded[body[leaks | (dielectric.diagonal() == 0)]] = True
    electrodes_first = np.argsort(rows < model.dofs.interior, kind="stable")
    firsts = np.unique(body[electrodes_first], return_index=True)[1]
    references: Ints = rows[electrodes_first[firsts]][~grounded]
    if references.size:
        log.warning(
            "%s no grounded electrode; potentials are measured from %s",
            "a dielectric body has" if len(references) == 1 else "some dielectric bodies have",
            ", ".join(model.dofs.describe(row) for row in references[:5]),
        )
    return references


def has_definite_mass(model: Model) -> bool:
    """Whether M is positive semidefinite, so that it gives Lanczos an inner product."""
    for step in model.update.steps if model.update else ():
        if np.linalg.eigvalsh(step.gamma)[0] <= 0:
            return False
    mass, diagonal = model.sparse_mass, model.sparse_mass.diagonal()
    if (diagonal[model.massive] <= 0).any():
        return False
    if model.geometry is not None:  # assembled from positive densities
        return True
    scaling = diagonal_scaling(mass, np.where(model.massive, diagonal, 1.0))
    lowest, _ = extreme_eigenvalues(lambda x: scaling * (mass @ (scaling * x)), model.size)
    return lowest > -_ROUNDING
