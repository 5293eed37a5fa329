"""Checks of the small arguments that describe a structure."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from piezoembed.arrays import Floats
from piezoembed.errors import InputError, suggest


def numbers(value: Any, name: str, *shapes: tuple[int, ...]) -> Floats:
    """Finite numbers in one of these shapes."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.shape not in shapes or not np.isfinite(array).all():
        wanted = " or ".join(
            f"{' × '.join(map(str, shape))} numbers" if shape else "a number" for shape in shapes
        )
        raise InputError(f"{name} must be {wanted}, not {value!r:.60}")
    return array.astype(float)


def positive(value: Any, name: str) -> float:
    if (number := float(numbers(value, name, ()))) <= 0:
        raise InputError(f"{name} must be positive, not {number:g}")
    return number


def position(value: Any, name: str) -> Floats:
    """A point or a vector; two numbers mean z = 0."""
    return np.append(numbers(value, name, (3,), (2,)), 0.0)[:3]


def direction(value: Any, name: str) -> Floats:
    """A unit vector from its components, or from a word such as "-z"."""
    if isinstance(value, str):
        word = choice(value.removeprefix("+"), name, ["x", "y", "z", "-x", "-y", "-z"])
        return np.asarray(np.eye(3)["xyz".index(word[-1])] * (-1 if word[0] == "-" else 1))
    vector = position(value, name)
    if not vector.any():
        raise InputError(f"{name} is a direction, so it cannot be zero")
    vector /= np.abs(vector).max()
    return vector / np.linalg.norm(vector)


def choice(value: Any, name: str, choices: Iterable[str]) -> str:
    """One of `choices`, in any letter case."""
    by_folded = {one.casefold(): one for one in choices}
    if (word := str(value).strip().casefold()) not in by_folded:
        raise InputError(f"{name} cannot be {value!r:.60}; {suggest(word, by_folded.values())}")
    return by_folded[word]


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Put the subject in front of any input error."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None
