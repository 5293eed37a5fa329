"""What the eigensolver asks of a sparse factorization."""

from abc import ABC, abstractmethod
from copy import copy
from typing import Protocol, Self

import numpy as np

from piezoembed.arrays import Floats
from piezoembed.solve.pencil import ScaledPencil

_LEAN_FROM = 500_000


class Factorization(Protocol):
    """Solves with one shift of a `ScaledPencil` at a time."""

    name: str

    def factor(self, shift: float, careful: bool) -> int | None:
        """Replace the factor by that of A(shift), and return how many eigenvalues are negative.

        None means that the count is unknown or cannot be trusted. `careful` gives up speed, and
        perhaps the count, for stable pivoting.

        Raises
        ------
        BreakdownError
            If a pivot is zero.
        """

    def solve(self, rhs: Floats) -> Floats:
        """A(shift)⁻¹ rhs, for a block of columns."""

    def close(self) -> None:
        """Free the factor's memory."""


class Threaded(ABC):
    """A threaded LDLᵀ, whose factor can be kept in single precision. Close it to change that."""

    name: str
    is_single = is_on_disk = False

    def __init__(self, pencil: ScaledPencil) -> None:
        self._pencil = pencil

    @property
    def is_lean(self) -> bool:
        """Whether memory comes before time. What only factoring needs is then not kept."""
        return self.is_on_disk or (self.is_single and self._pencil.size >= _LEAN_FROM)

    @property
    def precision(self) -> type:
        return np.float32 if self.is_single else np.float64

    def in_double(self) -> Self:
        """One in double precision, with no factor yet. This one is closed."""
        self.close()
        double = copy(self)
        double.is_single = False
        return double

    @abstractmethod
    def predicted_bytes(self) -> int:
        """The memory that the factor will take, from the analysis alone."""

    @abstractmethod
    def factor(self, shift: float, careful: bool) -> int | None: ...

    @abstractmethod
    def solve(self, rhs: Floats) -> Floats: ...

    @abstractmethod
    def close(self) -> None: ...


class BreakdownError(ArithmeticError):
    """A factorization met a zero pivot."""
