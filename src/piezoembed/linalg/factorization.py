"""What the eigensolver asks of a sparse factorization."""

from typing import Protocol

from piezoembed.arrays import Floats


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


class BreakdownError(ArithmeticError):
    """A factorization met a zero pivot."""
