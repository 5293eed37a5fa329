"""Counting the sparse factorizations of a piece of work."""

from contextlib import contextmanager
from unittest.mock import patch

from piezoembed.solve.pencil import ScaledPencil


@contextmanager
def factorizations():
    """Yields a list that gains an entry whenever a backend is handed a matrix to factor."""
    shifts, upper = [], ScaledPencil.upper

    def counted(self, shift, *more):
        shifts.append(shift)
        return upper(self, shift, *more)

    with patch.object(ScaledPencil, "upper", counted):
        yield shifts


def without_factoring(function, *arguments, **options):
    with factorizations() as made:
        result = function(*arguments, **options)
    assert not made
    return result


def by_factoring(function, *arguments, **options):
    with factorizations() as made:
        result = function(*arguments, **options)
    assert made
    return result
