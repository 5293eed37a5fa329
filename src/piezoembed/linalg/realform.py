"""Conjugate pairs of eigenvalues in real arithmetic.

If μ = α + iβ stands at place i and its conjugate at a later place j, columns i and j of the
real X are Re x and Im x, and Ω has the block [[α, β], [−β, α]] on those places. Then K X = M X Ω.
"""

import numpy as np

from piezoembed.arrays import Floats, Numbers
from piezoembed.errors import InputError


def conjugate_pairs(
    values: Numbers, what: str = "eigenvalues", tolerance: float = 1e-9
) -> list[tuple[int, int]]:
    """The places (i, j) of each conjugate pair."""
    waiting = [int(place) for place in np.flatnonzero(values.imag)]
    pairs = []
    while waiting:
        first = waiting.pop(0)
        distances = np.abs(values[waiting] - np.conj(values[first]))
        if not waiting or distances.min() > tolerance * abs(values[first]):
            raise InputError(
                f"the {what} are not closed under conjugation: {values[first]:.6g} needs "
                f"{np.conj(values[first]):.6g} beside it, or the model would not be real"
            )
        pairs.append((first, waiting.pop(int(distances.argmin()))))
    return pairs


def real_eigenvalues(values: Numbers) -> Floats:
    """Ω."""
    omega = np.diag(values.real).astype(float)
    for i, j in conjugate_pairs(values):
        omega[j, j], omega[i, j], omega[j, i] = values[i].real, values[i].imag, -values[i].imag
    return omega


def real_shapes(values: Numbers, shapes: Numbers) -> Floats:
    """X."""
    real = np.array(shapes.real, dtype=float)
    for i, j in conjugate_pairs(values):
        real[:, j] = shapes[:, i].imag
    return real


def complex_shapes(values: Numbers, real: Floats) -> Numbers:
    """The eigenvectors that the real X stands for."""
    pairs = conjugate_pairs(values)
    shapes = real.astype(complex) if pairs else real
    for i, j in pairs:
        shapes[:, i] = real[:, i] + 1j * real[:, j]
        shapes[:, j] = shapes[:, i].conj()
    return shapes
