"""Sparse products that are not spoilt by cancellation.

A bending mode of a slender part is nearly a rigid motion of each cell, so the terms of K x cancel
to one part in 1e10 or more. Following Ozaki, Ogita, Oishi and Rump, both factors are cut into
slices of few bits, whose products and sums are exact in double precision.
"""

import numpy as np

from piezoembed.arrays import Floats, Numbers, Sparse
from piezoembed.linalg.threads import band_of, by_bands, multiply

_BITS = 23
"""Of each slice. Two make 46, which leaves 7 of a double's 53 for the sum along a row."""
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
    sizes = np.abs(x / scaling[:, None]).max(axis=0, initial=0.0)
    x_slices, x_rests = _sliced(
        np.ascontiguousarray(x), np.outer(scaling, power_of_two(sizes)), slices
    )
    units = 1 / scaling

    def multiply_band(rows: slice) -> Floats:
        band = band_of(matrix, rows)
        grid = units[band.indices]
        grid *= np.repeat(units[rows], np.diff(band.indptr))
        own_slices, own_rests = _sliced(band.data, grid, slices)

        def times(values: Floats, block: Floats) -> Floats:
            band.data = values
            return multiply(band, block, threaded=False)

        total = np.zeros((band.shape[0], x.shape[1]))
        for order in range(slices):  # the exact terms, from the largest down
            total += sum(times(own_slices[i], x_slices[order - i]) for i in range(order + 1))
        for own, rest in zip([*own_slices, own_rests[-1]], x_rests[::-1], strict=True):
            total += times(own, rest)
        return total

    return by_bands(matrix, multiply_band, np.empty(x.shape), matrix.nnz // _BAND_ENTRIES + 1)


def power_of_two(values: Floats) -> Floats:
    """The nearest one to each value; multiplying by it rounds nothing."""
    return np.asarray(np.ldexp(1.0, np.frexp(values * np.sqrt(0.5))[1]))


def _sliced(values: Floats, sizes: Floats, count: int) -> tuple[list[Floats], list[Floats]]:
    """The leading slices, and what is left before the first and after each. `sizes` is used up."""
    slices, rests = [], [values]
    sizes *= 1.5 * 2.0**52
    for _ in range(count):
        sizes *= 2.0**-_BITS
        leading = rests[-1] + sizes  # this addition rounds to the slice's last bit
        leading -= sizes
        slices.append(leading)
        rests.append(rests[-1] - leading)
    return slices, rests
