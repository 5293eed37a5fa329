"""From supports, electrodes, ties and equations to the unknowns of a model."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from piezoembed.arrays import Floats, Ints
from piezoembed.errors import InputError
from piezoembed.fem.analysis import Analysis
from piezoembed.fem.constraints import Combination, Relation, Unknowns, eliminate
from piezoembed.fem.mesh import Mesh
from piezoembed.fem.parts import Electrode, Equation, Support
from piezoembed.fem.quality import AXIS_TOLERANCE
from piezoembed.fem.sections import Section
from piezoembed.fem.selection import select_nodes
from piezoembed.fem.ties import Bond
from piezoembed.fem.values import about, choice, direction
from piezoembed.model.electrodes import STATES

MAX_ELECTRODES = 4096
_TIE_SLACK = 0.1
"""A tied node that is also supported must not fix a neighbour through a small weight."""


class Conditions:
    """Collects the constraints on a table of nodal values, which has `fields` for each node."""

    def __init__(self, mesh: Mesh, sections: Sequence[Section], analysis: Analysis) -> None:
        self._mesh, self._dimension = mesh, analysis.dimension
        dielectrics = [section for section in sections if section.material.is_dielectric]
        self.fields = analysis.dimension + bool(dielectrics)
        self._active = np.zeros((len(mesh.points), self.fields), bool)
        self._active[mesh.used, : analysis.dimension] = True
        for section in dielectrics:
            self._active[section.nodes, -1] = True
        self._fixed = np.zeros_like(self._active)
        if analysis.is_axisymmetric:
            on_axis = mesh.points[:, 0] <= AXIS_TOLERANCE * mesh.extent.max()
            self._fixed[on_axis & mesh.used, 0] = True
        self._relations: list[Relation] = []
        self._electrodes: list[Ints] = []
        self._electrode_of = np.full(len(mesh.points), -1)
        self.states: dict[str, str] = {}

    def add_support(self, support: Support, number: int) -> None:
        with about(f"support {number}"):
            nodes = select_nodes(self._mesh, support.nodes)
            for vector in self._directions(support.fix):
                axes = np.flatnonzero(vector)
                if len(axes) == 1:
                    self._fixed[nodes, axes[0]] = True
                    continue
                for places in (self.fields * nodes[:, None] + axes).tolist():
                    self._relations.append(Relation(dict(zip(places, vector[axes], strict=True))))

    def _directions(self, fix: Any) -> Iterator[Floats]:
        if not isinstance(fix, str | list | tuple | np.ndarray) or not len(fix):
            raise InputError('fix must be "all" or a list of directions, such as ["x", "z"]')
        vectors = []
        for one in [fix] if isinstance(fix, str) else fix:
            if isinstance(one, str) and one.strip().lower() == "all":
                vectors += list(np.eye(3))
            else:
                word = one.lower().removeprefix("u") if isinstance(one, str) else one
                vectors.append(direction(word, "each direction in fix"))
        in_plane = [vector[: self._dimension] for vector in vectors]
        if not np.any(in_plane):
            raise InputError("a plane model moves in x and y only, so there is no z to fix")
        return (vector for vector in in_plane if vector.any())

    def add_electrode(self, electrode: Electrode) -> None:
        with about(f"electrode {electrode.name!r}"):
            if not isinstance(electrode.name, str) or not electrode.name.strip():
                raise InputError("the name must be text, and not empty")
            if electrode.name in self.states:
                raise InputError("the name is used twice; list both selections in one electrode")
            if len(self.states) == MAX_ELECTRODES:
                raise InputError(f"there are more electrodes than the limit of {MAX_ELECTRODES}")
            nodes = select_nodes(self._mesh, electrode.nodes)
            if self.fields == self._dimension or not self._active[nodes, -1].any():
                raise InputError("none of its nodes is on a piezoelectric or dielectric region")
            live = nodes[self._active[nodes, -1]]
            if (shared := live[self._electrode_of[live] >= 0]).size:
                other = list(self.states)[self._electrode_of[shared[0]]]
                raise InputError(
                    f"node {self._mesh.labels[shared[0]]} is also on electrode {other!r}; "
                    "leave a gap, or make them one electrode"
                )
            self._electrode_of[live] = len(self.states)
            self._electrodes.append(self.fields * nodes + self._dimension)
            self.states[electrode.name] = choice(electrode.state, "state", STATES)

    def add_equation(self, equation: Equation) -> None:
        factors: Combination = defaultdict(float)
        for node, component, factor in equation.terms:
            field = self._dimension if component == 3 else component
            if field < (self.fields if component == 3 else self._dimension):
                factors[self.fields * node + field] += factor
        self._relations.append(Relation(factors))

    def add_bond(self, bond: Bond) -> None:
        """Tie the displacements, and the potential where both sides have one."""
        weights = bond.weights
        for node, start, end in zip(bond.nodes, weights.indptr, weights.indptr[1:], strict=False):
            nodes = np.append(node, weights.indices[start:end])
            factors = [-1.0, *weights.data[start:end].tolist()]
            for field in np.flatnonzero(self._active[nodes].all(axis=0)):
                combination: Combination = defaultdict(float)
                for place, factor in zip(
                    (self.fields * nodes + field).tolist(), factors, strict=True
                ):
                    combination[place] += factor
                self._relations.append(Relation(combination, _TIE_SLACK))

    def unknowns(self, notes: list[str]) -> Unknowns:
        found = eliminate(
            self._active.ravel(), self._fixed.ravel(), self._electrodes, self._relations
        )
        if not (found.kept % self.fields < self._dimension).any():
            raise InputError("the supports fix every node, so nothing can vibrate")
        for numbers in sorted(found.shorted):
            names = [list(self.states)[number] for number in numbers]
            fact = f"a tie or an equation joins the electrodes {' and '.join(map(repr, names))}"
            if any(self.states[name] == "floating" for name in names):
                raise InputError(f"{fact}, so they cannot float apart; make them one electrode")
            notes.append(f"{fact}; that holds only while they are grounded")
        return found
