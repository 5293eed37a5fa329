"""Pivots for Lagrange multipliers, in a factorization that cannot look for them.

Each multiplier's row and column take in a share of those of one dof that it holds. TᵀAT then has a
diagonal there, and by Sylvester's law the inertia of A. Unlike a penalty, it changes no solution.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching

from piezoembed.arrays import Sparse
from piezoembed.linalg.pencil import ScaledPencil

_SHARE = 0.25
"""Of what would eliminate the dof. With all of it, the block of neighbours could be singular."""
_STRONG = 0.1
"""Against the largest entry of a constraint, one that may give it its pivot."""


def congruence(pencil: ScaledPencil) -> Sparse:
    """T for the scaled pencil, at any shift. It is unit triangular, up to the order of its rows."""
    multipliers, scaling = np.flatnonzero(pencil.multipliers), pencil.scaling
    diagonal = np.where(pencil.multipliers, 0.0, pencil.diagonal * scaling**2)
    has_pivot = np.abs(diagonal) > _STRONG
    held = sp.csr_array(pencil.stiffness[multipliers] @ sp.diags_array(scaling * has_pivot))
    sizes = abs(held)
    largest = np.repeat(sizes.max(axis=1).toarray().ravel(), np.diff(sizes.indptr))
    sizes.data[sizes.data < _STRONG * largest] = 0.0
    sizes.eliminate_zeros()
    # A dof serves once, or the ties to one node would fill in a dense and singular block.
    partners = maximum_bipartite_matching(sizes, perm_type="column")
    matched = np.flatnonzero(partners >= 0)
    rows, columns = partners[matched], multipliers[matched]
    entries = held[matched][:, rows].diagonal() * scaling[columns]
    shares = sp.csr_array((_SHARE * entries / diagonal[rows], (rows, columns)), (pencil.size,) * 2)
    return sp.csr_array(sp.eye_array(pencil.size) - shares)
