"""The map from reference cells to space. Cofactors beat LAPACK on so many tiny matrices."""

import numpy as np

from piezoembed.arrays import Floats


def jacobians(gradients: Floats, points: Floats) -> Floats:
    """J[i, k, e, q] = ∂xᵢ/∂ξₖ, from reference gradients (q, a, k) and points (e, a, 3)."""
    dimension = gradients.shape[-1]
    local = (points - points[:, :1])[..., :dimension]  # keeps the digits of a far, small cell
    by_axis = np.ascontiguousarray(local.transpose(2, 0, 1))
    return by_axis[:, None] @ np.ascontiguousarray(gradients.transpose(2, 1, 0))


def determinants(J: Floats) -> Floats:
    """(e, q)."""
    return np.asarray(sum(J[0, k] * _cofactor(J, 0, k) for k in range(len(J))))


def inverses(J: Floats, determinant: Floats) -> Floats:
    """∂ξₖ/∂xᵢ as (e, q, k, i)."""
    inverse = np.empty((*determinant.shape, len(J), len(J)))
    for i, k in np.ndindex(len(J), len(J)):
        inverse[..., k, i] = _cofactor(J, i, k) / determinant
    return inverse


def _cofactor(J: Floats, i: int, k: int) -> Floats:
    if len(J) == 2:
        return np.asarray((-1) ** (i + k) * J[1 - i, 1 - k])
    return np.asarray(J[i - 2, k - 2] * J[i - 1, k - 1] - J[i - 2, k - 1] * J[i - 1, k - 2])
