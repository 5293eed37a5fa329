"""Finding enough of a model's modes for a job, on one factorization."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from piezoembed.eigen import ModalSolver
from piezoembed.eigen.solver import MAX_MODES
from piezoembed.embedding.polish import adopt
from piezoembed.errors import InputError
from piezoembed.io.eigenpairs import read_eigenpairs
from piezoembed.linalg.backends import BACKENDS, Backend
from piezoembed.model import Model, Modes
from piezoembed.workflow.table import Table

Result = TypeVar("Result")

_FEWEST, _BEYOND = 12, 4
_MOST_FROM_THE_BOTTOM = 100
"""If the frequencies lie higher than this many modes, the search goes to them."""


@dataclass(frozen=True)
class Survey:
    """A job's ``[solve]`` and ``[modes]`` tables."""

    backend: Backend
    check_complete: bool
    count: int | None
    near_hz: float | None
    given: Table | None

    @classmethod
    def of(cls, job: Table, backend: Backend | None = None) -> "Survey":
        table = job.table("solve").allow("backend", "check_complete", "modes", "near_hz")
        if not 1 <= table.integer("modes", 1) <= MAX_MODES:
            raise table.error(f"modes must be from 1 to {MAX_MODES}")
        return cls(
            backend or table.choice("backend", BACKENDS, "auto"),
            table.flag("check_complete", True),
            table.integer("modes") if "modes" in table else None,
            table.positive("near_hz") if "near_hz" in table else None,
            job.table("modes").allow("file", "polish") if "modes" in job else None,
        )

    def run(
        self,
        model: Model,
        numbers: Collection[int],
        hz: Sequence[float],
        work: Callable[[ModalSolver, Modes], Result],
    ) -> tuple[Modes, Result]:
        """Modes that include these numbers and span these frequencies, and `work`'s result.

        `work` runs before the count, while the factor is alive; and again if the count finds more.
        """
        with ModalSolver(model, self.backend) as solver:
            if self.given is not None:
                modes = _given_modes(solver, self.given)
                return modes, work(solver, modes)
            modes = self._find(solver, max(numbers, default=0), hz)
            try:
                result = work(solver, modes)
            except InputError:
                if not self.check_complete or _same(modes, modes := solver.confirm()):
                    raise
                return modes, work(solver, modes)  # a missed mode had shifted the numbers
            if not self.check_complete or _same(modes, modes := solver.confirm()):
                return modes, result
            return modes, work(solver, modes)

    def _find(self, solver: ModalSolver, highest: int, hz: Sequence[float]) -> Modes:
        available = min(int(solver.model.massive.sum()), MAX_MODES)
        count = min(self.count or _FEWEST, available)
        near_hz = self.near_hz
        if near_hz is None:
            count = min(max(count, highest + _BEYOND * (self.count is None)), available)
        while True:
            modes = solver.find(count, near_hz=near_hz)
            reached = not hz or (
                max(hz) <= modes.hz.max() and (modes.indices[0] == 0 or modes.hz.min() <= min(hz))
            )
            if reached or len(modes) < count or count == available:
                return modes
            count = min(2 * count, available)
            if near_hz is None and not highest and count > _MOST_FROM_THE_BOTTOM:
                count, near_hz = _FEWEST, (min(hz) + max(hz)) / 2


def _same(found: Modes, confirmed: Modes) -> bool:
    return np.array_equal(found.eigenvalues, confirmed.eigenvalues)


def _given_modes(solver: ModalSolver, table: Table) -> Modes:
    given = read_eigenpairs(table.path("file"))
    with table.blamed():
        return adopt(solver, given, table.flag("polish", True))
