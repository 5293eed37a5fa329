"""Telling rigid-body modes from the lowest elastic ones."""

import numpy as np

from piezoembed.arrays import Bools, Floats, Numbers, Sparse
from piezoembed.eigen.ritz import EPS

_COARSEST = 1e-5
"""The relative rounding of a matrix exported with six digits."""
_GAP = 300
"""More than any beam or plate has between two elastic eigenvalues."""


def rigid_modes(values: Numbers, noise: Floats, stiffness: Sparse) -> Bools:
    """Modes whose strain energy is no more than the rounding of K leaves behind.

    A slender part bends with as little energy as a rounded export leaves in a rigid motion. So
    above machine precision, rigid modes must also stand clear of the elastic ones.
    """
    share = EPS * np.abs(values) / np.maximum(noise, np.finfo(float).tiny)
    rigid: Bools = (share <= 20 * EPS) | (noise == 0)
    negative = (values.real < 0) & (values.imag == 0) & ~rigid & (share <= _COARSEST)
    precision = _COARSEST if negative.any() else _printed_precision(stiffness)
    order = np.argsort(np.abs(values))
    suspects = int(np.cumprod(share[order] <= precision).sum())
    sizes = np.append(np.abs(values[order]), np.inf if negative.any() else 0.0)
    for count in range(suspects, 0, -1):
        if sizes[count] >= _GAP * sizes[count - 1]:
            rigid[order[:count]] = True
            break
    return rigid


def _printed_precision(matrix: Sparse) -> float:
    """The relative rounding of a matrix that went through a text file, else 0."""
    sample = matrix.data[:: max(matrix.nnz // 200, 1)]
    digits = [len(np.format_float_scientific(abs(x)).split("e")[0]) - 1 for x in sample if x]
    usual = int(np.percentile(digits, 75)) if digits else 0
    return min(10.0 ** (1 - usual), _COARSEST) if 5 <= usual <= 14 else 0.0
