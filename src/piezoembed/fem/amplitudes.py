"""The peaks over a cycle of quantities that are given as amplitudes, real or complex.

The parts of a complex amplitude z peak at different times. A quadratic form Q of Re(z exp(iωt))
swings between (Q(z, z̄) ± |Q(z, z)|) / 2.
"""

import numpy as np

from piezoembed.arrays import Floats, Numbers

_TENSOR = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
_PHASES, _ASCENTS = 12, 3


def peak_length(vectors: Numbers) -> Floats:
    """The greatest length that each vector, along the last axis, has during the cycle."""
    squares = (np.abs(vectors) ** 2).sum(axis=-1) + np.abs((vectors**2).sum(axis=-1))
    return np.asarray(np.sqrt(squares / 2))


def von_mises(stress: Numbers) -> Floats:
    """The greatest during the cycle, of stresses (…, 6) in IEEE order."""
    normal = stress[..., :3]
    differences = (normal - np.roll(normal, 1, axis=-1)) / np.sqrt(2)
    return peak_length(np.concatenate([differences, np.sqrt(3) * stress[..., 3:]], axis=-1))


def principal_stress(stress: Numbers) -> Floats:
    """The greatest tension on any plane during the cycle, of stresses (n, 6).

    A compression is a tension half a cycle later. For complex stresses the best of some phases is
    improved in turns: the plane for that phase, and then the phase for that plane. That is
    at most 1% too low, and exact where the stress is nearly in phase.
    """
    tensors = stress[:, _TENSOR]
    if not np.iscomplexobj(stress):
        return _largest_eigenvalue(tensors)
    turns = np.exp(1j * np.pi * np.arange(_PHASES) / _PHASES)
    turn = turns[np.argmax([_largest_eigenvalue((one * tensors).real) for one in turns], axis=0)]
    for _ in range(_ASCENTS):
        values, vectors = np.linalg.eigh((turn[:, None, None] * tensors).real)
        normal = vectors[np.arange(len(values)), :, np.abs(values).argmax(axis=1)]
        tension = np.einsum("ni,nij,nj->n", normal, tensors, normal)
        turn = np.exp(-1j * np.angle(tension))
    return np.asarray(np.abs(tension))


def phase_turn(values: Numbers) -> complex:
    """exp(iωt) of the instant when the values are largest together. NaNs do not count."""
    return complex(np.exp(-0.5j * np.angle(np.nansum(values**2))))


def in_phase(values: Numbers) -> Floats:
    """The values at that instant."""
    return np.asarray((values * phase_turn(values)).real)


def _largest_eigenvalue(tensors: Floats) -> Floats:
    return np.asarray(np.abs(np.linalg.eigvalsh(tensors)).max(axis=1, initial=0.0))
