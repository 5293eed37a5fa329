"""The ends of a large symmetric operator's spectrum, from products alone."""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from piezoembed.arrays import Floats

_CONVERGED_UP_TO = 2000
"""Operators up to this size get enough steps for full accuracy."""


def extreme_eigenvalues(multiply: Callable[[Floats], Floats], size: int) -> tuple[float, float]:
    """The lowest and highest Ritz values of a short Lanczos run. Both lie inside the spectrum.

    An FE spectrum is crowded at its ends, where ARPACK would spend hundreds of products on
    vectors that nobody needs. The values alone reach about three digits in 30 steps.
    """
    vector = np.random.default_rng(0).standard_normal(size)
    vector /= np.linalg.norm(vector)
    previous, diagonal, beside = np.zeros(size), [], [0.0]
    for _ in range(min(2 * size, 150) if size <= _CONVERGED_UP_TO else 30):
        product = multiply(vector) - beside[-1] * previous
        diagonal.append(float(vector @ product))
        product -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(product)))
        if beside[-1] <= 1e-12 * (abs(diagonal[-1]) + beside[-2]):
            break
        previous, vector = vector, product / beside[-1]
    values = la.eigvalsh_tridiagonal(diagonal, beside[1:-1])
    return float(values[0]), float(values[-1])


def spectral_norm(multiply: Callable[[Floats], Floats], size: int) -> float:
    """‖A‖₂ of a symmetric operator."""
    return max(map(abs, extreme_eigenvalues(multiply, size)))
