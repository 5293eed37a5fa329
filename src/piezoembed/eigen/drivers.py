"""Choosing the iteration that suits a factorization."""

from collections.abc import Callable
from typing import TypeAlias

from piezoembed.arrays import Floats
from piezoembed.eigen import arpack
from piezoembed.eigen.lobpcg import lobpcg
from piezoembed.eigen.operator import ShiftInvert

Driver: TypeAlias = Callable[[ShiftInvert, int, Floats], Floats]
"""Gives a basis of the modes nearest the shift, other than the M-orthonormal known ones."""


def choose(operator: ShiftInvert) -> tuple[str, Driver]:
    """The name and the function of the driver for a definite M, at the present shift."""
    if operator.factorization.name == "slepc" and operator.model.update is None:
        from piezoembed.eigen.slepc import krylov_schur

        return "krylov-schur", krylov_schur
    if operator.blocks is not None:
        return "lobpcg", lobpcg
    return "arpack", arpack.lanczos
