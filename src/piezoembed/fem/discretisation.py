"""How far the mesh has put each mode from where a converged one would have it.

μ is too high by the energy of the error in the mode's field. Two parts of that are estimated:

- The *jumps*: the energy of the difference between each cell's strain and the strain that is
  averaged at the nodes (Zienkiewicz and Zhu, 1987). It shows locking, and coarse linear cells.
- The *residual*: the averaged stress is not in equilibrium with the mode's inertia, nor free of
  traction where it should be. Each shape function of the next order would gain r² / k from that.
  It shows coarse quadratic cells, and the thin layers at clamps and free edges.

Neither solves a problem on a cell. Such estimates are sharper in a block, but a hundred times too
large in a thin plate, whose single cells bend far more easily than it does. Lumping changes the
kinetic energy too, which is simply integrated. A large mesh is sampled around some of its nodes.

Index letters are those of `elements`, with b for a function of the next order and m for a mode.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Floats, Ints, frozen
from piezoembed.fem import elements
from piezoembed.fem.design import Definition, design_of
from piezoembed.fem.elements import ANALYSES, Analysis, Integrand, Section
from piezoembed.fem.mesh import joined
from piezoembed.fem.next_order import next_order
from piezoembed.fem.parts import Lumped
from piezoembed.fem.recovery import extrapolation
from piezoembed.fem.selection import select_nodes
from piezoembed.linalg.threads import serial_numpy
from piezoembed.model import Geometry, Model, Modes
from piezoembed.progress import stage

_QUADRATIC_JUMPS, _QUADRATIC_RESIDUAL = 1.5, 1.25
"""Both parts fall short in quadratic cells. These factors centre the estimate on trial meshes."""
_MOST_LOCKED = 0.97
"""The largest share of a mode's energy that is taken to be in the jumps."""
_LEAST_WORK, _WORK_EACH, _MOST_WORK = 8_000, 2.2, 100_000
"""The work that is allowed: at least, for each unknown, and at most. A cell's is its nodes."""
_CHUNK, _MODES_AT_ONCE = 1024, 24
_FREE, _BOUND = 0, -1
_LAST: WeakKeyDictionary[Geometry, tuple[bytes, Floats]] = WeakKeyDictionary()
"""The ranking of causes, the verdict, the summary and each case of a batch ask for the same."""


def mesh_errors(model: Model, modes: Modes) -> Floats | None:
    """Each mode's estimated relative error in frequency, positive if the mesh makes it too high.

    A rigid mode has 0. None for a model without a design, and for one that is updated.
    """
    if not has_estimate(model) or np.iscomplexobj(modes.shapes):
        return None
    assert model.geometry is not None
    key = modes.eigenvalues.tobytes() + modes.shapes[:: 1 + model.size // 50].tobytes()
    known, errors = _LAST.get(model.geometry, (b"", np.zeros(0)))
    if key != known:
        errors = frozen(_errors(model, modes))
        _LAST[model.geometry] = key, errors
    return errors


def _errors(model: Model, modes: Modes) -> Floats:
    errors, elastic = np.zeros(len(modes)), np.flatnonzero(modes.hz > 0)
    with stage("mesh errors"), serial_numpy():
        mesh = SampledMesh(model)
        for start in range(0, len(elastic), _MODES_AT_ONCE):
            some = elastic[start : start + _MODES_AT_ONCE]
            shapes = modes.shapes[:, some]
            if modes.given or modes.residuals is None:  # their scaling is free
                shapes = shapes / np.sqrt((shapes * (model.mass @ shapes)).sum(axis=0))
            parts = mesh.energies(shapes, modes.eigenvalues[some])
            errors[some] = np.sqrt(np.diag(parts.diagonal().flexibility())) - 1
    return errors


def has_estimate(model: Model) -> bool:
    return model.origin.design is not None and model.update is None


class ErrorEnergies(NamedTuple):
    """Symmetric matrices on some modes, relative to their own strain or kinetic energy.

    `kinetic` is what the consistent mass has more than the model's.
    """

    jumps: Floats
    residual: Floats
    kinetic: Floats

    def diagonal(self) -> ErrorEnergies:
        return ErrorEnergies(*(np.diag(np.diag(part)) for part in self))

    def flexibility(self) -> Floats:
        """G, for which the converged modes solve diag(μ) q = μ* G q.

        Jumps hold energy that the true mode does without, and a residual is a further compliance.
        """
        shares, directions = np.linalg.eigh(self.jumps)
        stiff = directions / (1 - np.minimum(shares, _MOST_LOCKED)) @ directions.T
        heavy = _power(np.eye(len(shares)) + self.kinetic, 0.5)
        return _power(heavy @ (stiff + self.residual) @ heavy, 1.0)


def _power(matrix: Floats, exponent: float) -> Floats:
    """Of the nearest matrix that is safely positive definite."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, 1 - _MOST_LOCKED) ** exponent @ vectors.T)


class SampledMesh:
    """The cells on which a model's errors are estimated. They do not depend on the modes."""

    def __init__(self, model: Model) -> None:
        design, geometry = design_of(model), model.geometry
        assert geometry is not None
        assert design.cells is not None
        sections = [one for some in design.cells.sections(model).values() for one in some]
        self._geometry, self._analysis = geometry, ANALYSES[geometry.analysis]
        self._mass, self._bonds = design.cells.mass, _bonds(model, geometry, design.definition)
        self._weights = _sample(geometry, sections, self._bonds)
        inner = [self._weights[one.nodes].any(axis=1) for one in sections]
        is_inner = np.zeros(len(geometry.points), bool)
        is_inner[joined([one.nodes[rows] for one, rows in zip(sections, inner, strict=True)])] = (
            True
        )
        self._sections = [
            (
                replace(one, nodes=one.nodes[rows]),
                one.nodes[~rows & is_inner[one.nodes].any(axis=1)],
            )
            for one, rows in zip(sections, inner, strict=True)
            if rows.any()
        ]
        nodes = np.unique(joined([x for one, ring in self._sections for x in (one.nodes, ring)]))
        self._place = np.zeros(len(geometry.points), np.int64)
        self._place[nodes] = np.arange(len(nodes))
        self._expansion = model.expansion()[(4 * nodes[:, None] + np.arange(4)).ravel()]
        self._numbers, self._function_weights = self._number_functions()

    def energies(self, shapes: Floats, eigenvalues: Floats) -> ErrorEnergies:
        """Of elastic modes with a modal mass of 1."""
        count = len(eigenvalues)
        nodal = (self._expansion @ shapes).reshape(-1, 4, count)
        jumps, residual, kinetic = np.zeros((3, count, count))
        forces = np.zeros((len(self._function_weights), 4, count))
        stiffness = np.zeros((len(forces), 4))
        for (section, ring), numbers in zip(self._sections, self._numbers, strict=True):
            extra = 0.0 if section.kind.is_linear else _QUADRATIC_JUMPS - 1
            for rows, cells, strains in self._cells(section, ring, nodal):
                own = cells.jumps(strains)
                jumps += own
                residual += extra * own + np.sqrt(np.outer(*[eigenvalues] * 2)) * cells.sag(strains)
                kinetic += cells.kinetic(strains.values, self._mass)
                own, diagonal = cells.residuals(strains, eigenvalues)
                own *= self._signs(cells.section)[..., None]
                _add(forces, numbers[rows], own)
                _add(stiffness, numbers[rows], diagonal)
        gains = self._function_weights[:, None] / np.where(stiffness == 0, np.inf, stiffness)
        residual += _product(forces * gains[..., None], forces)
        scale = np.sqrt(np.outer(eigenvalues, eigenvalues))
        return ErrorEnergies(jumps / scale, residual / scale, kinetic)

    def _cells(
        self, section: Section, ring: Ints, nodal: Floats
    ) -> Iterator[tuple[slice, _Cells, _Strains]]:
        """A section's sampled cells by chunks. The `ring` around them only serves the averages."""
        points, step = self._geometry.points, _CHUNK // section.kind.size
        fields, every = _fields(section, self._analysis), np.vstack([section.nodes, ring])
        nodes, places = np.unique(every, return_inverse=True)
        places, values = places.reshape(every.shape), nodal[self._place[nodes]][:, fields]
        is_wanted = np.isin(nodes, section.nodes)  # the others share one place, which is not read
        slots: Ints = np.where(is_wanted, np.cumsum(is_wanted), 0).take(places)
        volumes = np.zeros(1 + is_wanted.sum())
        sums = np.zeros((len(volumes), 9, nodal.shape[-1]))
        kept = []
        for start in range(0, len(every), step):
            some = places[start : start + step]
            own, sizes = _strains(section, points[nodes[some]], self._analysis, values[some])
            sizes = np.repeat(sizes, some.shape[1])
            _add(sums, slots[start : start + step], own.own, sizes)
            np.add.at(volumes, slots[start : start + step].ravel(), sizes)
            if (count := min(len(section.nodes) - start, step)) > 0:
                rows = slice(start, start + count)
                kept.append((rows, _Strains(*(one[:count] for one in own))))
        sums[1:] /= volumes[1:, None, None]
        for rows, own in kept:
            chunk = replace(section, nodes=section.nodes[rows])
            weights = self._weights[chunk.nodes[:, : len(section.kind.shape.corners)]].mean(axis=1)
            cells = _Cells(chunk, points[chunk.nodes], self._analysis, weights)
            yield rows, cells, own._replace(averaged=sums[slots[rows]])

    def _number_functions(self) -> tuple[list[Ints], Floats]:
        """The number of each cell's functions among all, and the weight of each in the sample."""
        seeds = np.random.default_rng(0).integers(2**59, size=len(self._weights))
        names, weights = [], []
        for section, _ in self._sections:
            higher = next_order(section.kind)
            corners = section.nodes[:, : higher.corners.shape[1]]
            names.append(seeds[corners] @ higher.corners.T.astype(np.int64) + higher.orders)
            own = self._weights[corners] @ higher.corners.T / higher.corners.sum(axis=1)
            weights.append(own.ravel() * (1.0 if section.kind.is_linear else _QUADRATIC_RESIDUAL))
        every = np.concatenate([one.ravel() for one in names])
        _, first, numbers = np.unique(every, return_index=True, return_inverse=True)
        parts = np.split(numbers, np.cumsum([one.size for one in names])[:-1])
        shaped: list[Ints] = [x.reshape(one.shape) for x, one in zip(parts, names, strict=True)]
        return shaped, np.concatenate(weights)[first]

    def _signs(self, section: Section) -> Floats:
        """(e, b, i): an odd function runs from its lower node, and one that is bound has 0."""
        higher = next_order(section.kind)
        bonds = self._bonds[section.nodes][..., _fields(section, self._analysis)].astype(float)
        count, sums, squares = (
            higher.nodes.sum(axis=1)[:, None],
            *(higher.nodes @ one for one in (bonds, bonds**2)),
        )
        is_one_bond = (count * squares == sums**2) | (higher.nodes @ (bonds == _BOUND) > 0)
        is_bound = is_one_bond & (higher.nodes @ (bonds == _FREE) == 0)
        start, end = np.moveaxis(section.nodes[:, higher.ends], -1, 0)
        return np.asarray(np.where(start > end, -1.0, 1.0)[..., None] * ~is_bound)


def _bonds(model: Model, geometry: Geometry, definition: Definition) -> Ints:
    """(nodes, 4): `_FREE`, an electrode's number from 1, or `_BOUND` where other forces act.

    Those are the forces of supports, ties, couplings, masses and springs.
    """
    expansion, interior = geometry.expansion, model.dofs.interior
    counts = np.diff(expansion.indptr)
    columns = expansion.indices[np.minimum(expansion.indptr[:-1], expansion.nnz - 1)]
    is_shared = np.bincount(expansion.indices)[columns] > 1
    bonds = np.where(
        columns >= interior, columns - interior + 1, np.where(is_shared, _BOUND, _FREE)
    )
    bonds = np.where(counts == 1, bonds, _BOUND).reshape(-1, 4)
    points = {one.name for one in definition.couplings}

    def nodes_of(selector: object) -> Ints:
        if isinstance(selector, list | tuple):
            return joined([nodes_of(one) for one in selector])
        if selector is None or (isinstance(selector, str) and selector in points):
            return joined([])
        return select_nodes(definition.mesh, selector)  # type: ignore[arg-type]

    loaded = [
        one.nodes if isinstance(one, Lumped) else nodes_of([one.nodes, getattr(one, "to", None)])
        for one in (*definition.masses, *definition.springs)
    ]
    bonds[np.isin(geometry.labels, definition.mesh.labels[joined(loaded)]), :3] = _BOUND
    return bonds


def _sample(geometry: Geometry, sections: Sequence[Section], bonds: Ints) -> Floats:
    """For each corner node that is drawn, how many it stands for; 0 for all other nodes.

    Nodes of supports, of joints between regions and of large cells are drawn more often, since
    much of the error is there. So many are drawn that the cells two deep around them fit the work.
    """
    count = len(geometry.points)
    work = sum(one.nodes.size * (3 if one.formulation == "incompatible" else 1) for one in sections)
    corners = [one.nodes[:, : len(one.kind.shape.corners)] for one in sections]
    regions = np.bincount(joined([np.unique(one) for one in corners]), minlength=count)
    is_corner = regions > 0
    share = min(_LEAST_WORK + _WORK_EACH * geometry.expansion.shape[1], _MOST_WORK) / work
    if share >= 1:
        return is_corner.astype(float)
    sizes = np.zeros(count)
    for one in corners:
        cells = geometry.points[one[:, [0, one.shape[1] // 2, -1]]]
        sizes[one] = np.linalg.norm(np.ptp(cells, axis=1), axis=1, keepdims=True) ** 3
    importance = is_corner + sizes / sizes[is_corner].mean()
    for special in (is_corner & (bonds[:, :3] == _BOUND).all(axis=1), regions > 1):
        importance += special * is_corner.sum() / max(special.sum(), 1)
    turns = np.full(count, np.inf)
    turns[is_corner] = np.random.default_rng(0).random(is_corner.sum()) / importance[is_corner]
    beside = turns.copy()
    for one in corners:
        np.minimum.at(beside, one.ravel(), np.repeat(turns[one].min(axis=1), one.shape[1]))
    last = np.quantile(np.concatenate([beside[one].min(axis=1) for one in corners]), share)
    chances, is_drawn = np.minimum(last * importance, 1), turns <= last
    return np.asarray(is_drawn / np.where(is_drawn, chances, 1) * chances.sum() / is_drawn.sum())


class _Strains(NamedTuple):
    """At the nodes of some cells: the modes' `values` (e, a, i, m), and strain and ∇φ (e, a, 9, m).

    `internal` has the amplitudes of incompatible modes, and `relief` the strain that averaging the
    dilatation or reducing the integration has added. Either is empty for other cells.
    """

    values: Floats
    own: Floats
    averaged: Floats
    internal: Floats
    relief: Floats


def _strains(
    section: Section, points: Floats, analysis: Analysis, values: Floats
) -> tuple[_Strains, Floats]:
    """Each cell's own, which stand in for the averaged ones too; and its volume."""
    whole, (e, _, i, m) = Integrand.of(section, points, analysis), values.shape
    internal = relief = np.zeros((e, 0, i, m))
    if section.formulation == "incompatible":
        internal = _internal_modes(whole, analysis, values)
    to_nodes = extrapolation(section.kind, section.formulation == "reduced")
    q, k = whole.slots.shape[1], whole.slots.shape[3]
    slots, every = whole.slots.mT.reshape(e, q, -1), np.concatenate([values, internal], axis=1)
    if not whole.averaged:
        slots = to_nodes @ slots
    by_slot = slots.reshape(e, -1, every.shape[1]) @ every.reshape(e, -1, i * m)
    own = whole.strains.mT.reshape(9, -1) @ by_slot.reshape(e, -1, k * i, m)
    if whole.averaged:
        compatible = own.copy()
        elements.average_strains(own, whole.weights, whole.averaged)
        own, relief = (_mixed(to_nodes, one) for one in (own, own - compatible))
    elif section.formulation == "reduced":
        full = replace(section, formulation="full")
        relief = own - _strains(full, points, analysis, values)[0].own
    return _Strains(values, own, own, internal, relief), whole.weights.sum(axis=1)


def _internal_modes(whole: Integrand, analysis: Analysis, values: Floats) -> Floats:
    """The amplitudes of the incompatible modes, from their rows of K with a cell's mean moduli."""
    (e, q, _, k), (_, a, i, m) = whole.slots.shape, values.shape
    moduli = analysis.condensed(whole.moduli if whole.moduli.ndim == 2 else whole.moduli.mean(1))
    inner = (whole.slots[:, :, a:] * whole.weights[..., None, None]).reshape(e, q, -1)
    products = (inner.mT @ whole.slots.reshape(e, q, -1)).reshape(e, analysis.dimension, k, -1, k)
    law = _law(whole.strains, moduli)
    K = products.transpose(0, 1, 3, 2, 4).reshape(e, -1, k * k) @ law.reshape(-1, k * k, i * i)
    K = K.reshape(e, analysis.dimension, -1, i, i).swapaxes(2, 3)
    K = K.reshape(e, analysis.dimension * i, -1)
    forces = K[..., : a * i] @ values.reshape(e, -1, m)
    return -elements.solved(K[..., a * i :], forces).reshape(e, -1, i, m)


def _law(table: Floats, moduli: Floats) -> Floats:
    """(…, k, l, i, j): the moduli between the slots of the fields."""
    return np.asarray(np.einsum("sik,...sjl->...klij", table, np.tensordot(moduli, table, 1)))


class _Cells:
    """Integrals over some cells of a section. `weights` are theirs in the sample."""

    def __init__(self, section: Section, points: Floats, analysis: Analysis, weights: Floats):
        kind, self._higher = section.kind, next_order(section.kind)
        self.section = section
        self._points, self._analysis, self._weights = points, analysis, weights[:, None, None]
        self._values = values = self._higher.own_values
        jacobian = elements.jacobians(self._higher.own_gradients, points)
        determinant = elements.determinants(jacobian)
        self._sides = np.linalg.norm(jacobian.mean(axis=-1), axis=0).T
        inverse = elements.inverses(jacobian, determinant)
        self._slots, self._steep = self._higher.gradients @ inverse, self._higher.steep @ inverse
        self._volumes = kind.mass_rule.weights * determinant * section.thickness
        if analysis.is_axisymmetric:
            radii = points[..., 0] @ values.T
            hoop = self._higher.values / radii[..., None]
            self._slots = np.concatenate([self._slots, hoop[..., None]], axis=-1)
            self._steep = np.concatenate([self._steep, hoop[..., None]], axis=-1)
            self._volumes *= 2 * np.pi * radii
        self._overlaps = self._integrals(values)
        axes = section.axes
        turn = axes.turn if axes.is_fixed else axes.at(points)
        self._moduli = analysis.condensed(section.material.moduli(turn))

    def jumps(self, strains: _Strains) -> Floats:
        """Less the work of the true stress on a relief, which makes such cells softer."""
        difference, overlaps = strains.averaged - strains.own, self._weights * self._overlaps
        energy = _product(_mixed(overlaps, difference), self._moduli @ difference)
        if strains.relief.size:
            energy += 2 * _product(
                _mixed(overlaps, strains.relief), self._moduli @ strains.averaged
            )
        return energy

    def sag(self, strains: _Strains) -> Floats:
        """The kinetic energy that M lacks as a long incompatible cell bends between its nodes."""
        count, d = strains.values.shape[-1], self._analysis.dimension
        if not strains.internal.size:
            return np.zeros((count, count))
        is_long = 1 - (self._sides.min(axis=1, keepdims=True) / self._sides) ** 2
        masses = self._integrals(1 - self.section.kind.mass_rule.points**2) * is_long[..., None]
        momenta = _mixed(self.section.material.density * self._weights * masses, strains.values)
        return 2 * _product(momenta[:, :, :d], strains.internal[:, :, :d])

    def kinetic(self, values: Floats, form: str) -> Floats:
        motions = values[:, :, : self._analysis.dimension]
        if form == "consistent":
            return np.zeros((values.shape[-1],) * 2)
        lacking = self.section.material.density * self._overlaps
        lacking -= elements.mass(self.section, self._points, self._analysis, form)
        return _product(_mixed(self._weights * lacking, motions), motions)

    def residuals(self, strains: _Strains, eigenvalues: Floats) -> tuple[Floats, Floats]:
        """The force (e, b, i, m) on each function of the next order, and its stiffness."""
        (e, q, b, k), (_, a, i, m) = self._slots.shape, strains.values.shape
        d, table = self._analysis.dimension, self._analysis.strains[:, :i]
        weighted = self._slots * self._volumes[..., None, None]
        tested = (self._values.T @ weighted.reshape(e, q, -1)).reshape(e, a, b, k)
        fluxes = table.mT.reshape(9, -1).T @ self._moduli @ strains.averaged
        forces = tested.transpose(0, 2, 1, 3).reshape(e, b, -1) @ fluxes.reshape(e, a * k, -1)
        forces = forces.reshape(e, b, i, m)
        masses = self.section.material.density * self._integrals(self._higher.values)
        forces[:, :, :d] -= eigenvalues * _mixed(masses, strains.values[:, :, :d])
        moduli = self._moduli if self._moduli.ndim == 2 else self._moduli.mean(axis=1)
        law = np.einsum("...ii->...i", _law(table, moduli))
        steep = self._steep.transpose(0, 2, 1, 3)
        products = (steep * self._volumes[:, None, :, None]).mT @ steep
        return forces, products.reshape(e, b, -1) @ law.reshape(*law.shape[:-3], -1, i)

    def _integrals(self, functions: Floats) -> Floats:
        """(e, functions, a): of each of these, given as (q, functions), times each node's."""
        products = functions[:, :, None] * self._values[:, None]
        return np.tensordot(self._volumes, products, 1)


def _fields(section: Section, analysis: Analysis) -> list[int]:
    """Among ux, uy, uz and φ."""
    return [*range(analysis.dimension), 3][: analysis.dimension + section.material.is_dielectric]


def _mixed(matrices: Floats, arrays: Floats) -> Floats:
    """Matrices (…, b, a) times arrays (e, a, s, m)."""
    e, a, s, m = arrays.shape
    return (matrices @ arrays.reshape(e, a, s * m)).reshape(e, -1, s, m)


def _product(first: Floats, second: Floats) -> Floats:
    """The symmetric part of the products of their modes, summed over all else."""
    count = first.shape[-1]
    product = first.reshape(-1, count).T @ second.reshape(-1, count)
    return np.asarray(product + product.T) / 2


def _add(totals: Floats, places: Ints, arrays: Floats, weights: Floats | None = None) -> None:
    """Add arrays (e, a, i, …) to the first i entries of the totals at their places (e, a)."""
    met, index = np.unique(places.ravel(), return_inverse=True)
    entries = np.ones(places.size) if weights is None else weights
    summing = sp.csc_array((entries, index, np.arange(places.size + 1)), (len(met), places.size))
    sums = summing @ arrays.reshape(places.size, -1)
    totals[met, : arrays.shape[2]] += sums.reshape(-1, *arrays.shape[2:])
