"""Threaded LDLᵀ with inertia from rslab, whose kernels suit the processors that MKL's do not."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Floats, Sparse
from piezoembed.linalg import pardiso
from piezoembed.linalg.factorization import BreakdownError, Threaded
from piezoembed.linalg.memory import return_freed_memory
from piezoembed.linalg.pencil import ScaledPencil
from piezoembed.linalg.superlu import SuperLU
from piezoembed.linalg.threads import cores, in_background


@cache
def library() -> Any:
    """The module ``rslab``, or None."""
    try:
        import rslab
    except ImportError:
        return None
    return rslab


class Rslab(Threaded):
    """One ordering and symbolic analysis serve every shift, unless the model `is_lean`."""

    name, layout = "rslab", "C"

    def __init__(self, pencil: ScaledPencil) -> None:
        super().__init__(pencil)
        library().set_threads(cores())
        self._analysis: Any = None
        self._solve: Any = None
        self._dielectric: Future[tuple[Any, Floats]] | None = None

    def predicted_bytes(self) -> int:
        if self._analysis is None and self.is_single and self._pencil.negative_rows.any():
            # The search will need this too, and an analysis leaves cores idle.
            self._dielectric = in_background(self._analysed_dielectric)
        return int(self._analysed().memory_plan(np.dtype(self.precision).name)["peak_bytes"])

    def factor(self, shift: float, careful: bool) -> int | None:
        self._solve = None
        if careful or self._pencil.multipliers.any():  # rslab pivots within a supernode only
            pivoting = (pardiso.Pardiso if pardiso.library() else SuperLU)(self._pencil)
            self._solve = pivoting.solve
            return pivoting.factor(shift, careful=True)
        analysis, values = self._analysed(), self._pencil.upper(shift, self.precision).data
        if self.is_lean:
            self._pencil.forget_upper()
            self._analysis = None
            return_freed_memory()
        factor = _factor(analysis, values)
        self._solve = lambda rhs: factor.solve_many(np.ascontiguousarray(rhs, self.precision))
        _, negative, zero = factor.inertia
        return None if zero else int(negative)

    def solve(self, rhs: Floats) -> Floats:
        if self.is_lean:
            return_freed_memory()
        return np.asarray(self._solve(rhs)) if rhs.size else rhs.copy()

    def close(self) -> None:
        self._analysis = self._solve = self._dielectric = None

    def dielectric_inverse(self) -> Callable[[Floats], Floats]:
        early, self._dielectric = self._dielectric, None
        factor = _factor(*(early.result() if early else self._analysed_dielectric()))
        return lambda rhs: factor.solve_many(np.ascontiguousarray(rhs, factor.dtype))

    def _analysed(self) -> Any:
        self._analysis = self._analysis or _analysis(self._pencil.upper(0.0, self.precision))
        return self._analysis

    def _analysed_dielectric(self) -> tuple[Any, Floats]:
        upper = self._pencil.dielectric_upper(self.dielectric_precision)
        return _analysis(upper), upper.data


def _analysis(upper: Sparse) -> Any:
    lower = sp.csc_array((upper.data, upper.indices, upper.indptr), shape=upper.shape)
    return library().analyze(lower, path="ldlt", ordering="metis", scaling="identity")


def _factor(analysis: Any, values: Floats) -> Any:
    try:
        return analysis.factor(values)
    except RuntimeError:
        raise BreakdownError from None
