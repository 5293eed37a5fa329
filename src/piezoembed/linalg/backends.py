"""Choosing a factorization."""

from collections.abc import Callable
from typing import TypeAlias

from piezoembed.errors import InputError, suggest
from piezoembed.linalg import pardiso
from piezoembed.linalg.factorization import Factorization
from piezoembed.linalg.pencil import ScaledPencil
from piezoembed.linalg.superlu import SuperLU

BACKENDS = ("auto", "pardiso", "cholmod", "superlu", "amg", "slepc")
Backend: TypeAlias = str | Callable[[ScaledPencil], Factorization]
"""A name, or settings that make a factorization."""


def choose(pencil: ScaledPencil, backend: Backend) -> Factorization:
    if callable(backend):
        return backend(pencil)
    if backend not in BACKENDS:
        raise InputError(f"unknown backend {backend!r}; {suggest(backend, BACKENDS)}")
    if backend == "slepc":
        from piezoembed.linalg.slepc import Slepc

        return Slepc()(pencil)
    if backend != "superlu" and pardiso.library():
        return pardiso.Pardiso(pencil)
    return SuperLU(pencil)
