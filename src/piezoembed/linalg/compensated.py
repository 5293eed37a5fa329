"""Sparse products that are not spoilt by cancellation.

A bending mode of a slender part is nearly a rigid motion of each cell, so the terms of K x cancel
to one part in 1e10 or more. Following Ozaki, Ogita, Oishi and Rump, both factors are cut into
slices of few bits, whose products and sums are exact in double precision.
"""

import numpy as np

from piezoembed.arrays import Floats, Numbers, Sparse
from piezoembed.linalg.threads import band_of, by_bands, in_bands, multiply

_BITS = 23
"""Of each slice. Two make 46, which leaves 7 of a double's 53 for the sum along a row."""
_ROUNDER = 1.5 * 2.0 ** (52 - _BITS)
"""Adding this rounds a number of about 1 to the last bit of its first slice."""
_BAND_ENTRIES = 200_000
"""So that the slices of a band stay in the cache."""


def compensated_product(matrix: Sparse, scaling: Floats, x: Numbers, slices: int = 1) -> Numbers:
    """``matrix @ x`` for a block of columns, with 23 more bits for each of `slices`.

    `scaling` holds the powers of two that bring the symmetric matrix to entries of about 1.
    """
    if np.iscomplexobj(x):
        real, imaginary = (
            compensated_product(matrix, scaling, part, slices) for part in (x.real, x.imag)
        )
        return real + 1j * imaginary
    x, units = np.ascontiguousarray(x), 1 / scaling
    x_slices, x_rests = _sliced_block(x, scaling, slices)

    def multiply_band(rows: slice) -> Floats:
        band = band_of(matrix, rows)
        rounders = np.repeat(_ROUNDER * units[rows], np.diff(band.indptr))
        rounders *= units.take(band.indices)
        own_slices, own_rests = np.empty((2, slices, band.nnz))
        _slice(band.data, rounders, own_slices, own_rests)

        def times(values: Floats, block: Floats) -> Floats:
            band.data = values
            return multiply(band, block, threaded=False)

        total = np.zeros((band.shape[0], x.shape[1]))
        for order in range(slices):  # the exact terms, from the largest down
            total += sum(times(own_slices[i], x_slices[order - i]) for i in range(order + 1))
        for own, rest in zip([*own_slices, own_rests[-1]], [*x_rests[::-1], x], strict=True):
            total += times(own, rest)
        return total

    return by_bands(matrix, multiply_band, np.empty(x.shape), matrix.nnz // _BAND_ENTRIES + 1)


def power_of_two(values: Floats) -> Floats:
    """The nearest one to each value; multiplying by it rounds nothing."""
    return np.asarray(np.ldexp(1.0, np.frexp(values * np.sqrt(0.5))[1]))


def _sliced_block(x: Floats, scaling: Floats, count: int) -> tuple[Floats, Floats]:
    """The leading slices of a tall block, and what is left after each."""
    peaks = in_bands(lambda rows: np.abs(x[rows] / scaling[rows, None]).max(axis=0), len(x))
    rounders = _ROUNDER * power_of_two(np.max(peaks, axis=0))
    slices, rests = np.empty((2, count, *x.shape))

    def of_band(rows: slice) -> None:
        _slice(x[rows], np.outer(scaling[rows], rounders), slices[:, rows], rests[:, rows])

    in_bands(of_band, len(x))
    return slices, rests


def _slice(values: Floats, rounders: Floats, slices: Floats, rests: Floats) -> None:
    """Fill the leading slices, and what is left after each."""
    for order, (leading, rest) in enumerate(zip(slices, rests, strict=True)):
        if order:
            rounders = rounders * 2.0**-_BITS
        np.add(values, rounders, out=leading)
        leading -= rounders
        values = np.subtract(values, leading, out=rest)
