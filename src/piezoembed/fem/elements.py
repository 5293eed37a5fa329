"""Stiffness, mass, strain and stress of many cells at once, in each kind of analysis.

Index letters: e cell, q quadrature point, a and b node, i and j field, k and l slot
(see `Analysis.strains`), s and t strain.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from piezoembed.arrays import Floats, Ints, Numbers
from piezoembed.fem.axes import Axes
from piezoembed.fem.material import Material
from piezoembed.model.cells import CellType, Rule

_STRAIN_OF = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
_IN_PLANE = [0, 1, 5, 6, 7]
_OUT_OF_PLANE = [2, 3, 4, 8]
MASSES = ("consistent", "lumped", "abaqus")
"""The last lumps the mass of first-order cells only."""
_AVERAGED = {"mean-dilatation": [slice(0, 3)], "mean-area-strain": [slice(0, 2), slice(2, 3)]}


@dataclass(frozen=True)
class Analysis:
    """A kind of analysis, as a map from derivatives of the unknowns to strain and field.

    A plane mesh lies in x and y. If it is axisymmetric, x is the radius and y the axis.
    """

    name: str
    dimension: int

    @property
    def is_axisymmetric(self) -> bool:
        return self.name == "axisymmetric"

    @property
    def is_plane(self) -> bool:
        """Whether it is plane stress or plane strain, and so has a thickness."""
        return self.name.startswith("plane")

    @property
    def motions(self) -> list[int]:
        """Which of x, y, z and the rotations about them a rigid body has."""
        if self.dimension == 3:
            return [0, 1, 2, 3, 4, 5]
        return [1] if self.is_axisymmetric else [0, 1, 5]

    @cached_property
    def strains(self) -> Floats:
        """(9, fields, slots): six strains and ∇φ from the slots of each field.

        The fields are the displacements and then the potential. The slots are the derivatives
        of a field, and in an axisymmetric analysis also its value over the radius.
        """
        d = self.dimension
        slots = d + 1 if self.is_axisymmetric else d
        strains = np.zeros((9, d + 1, slots))
        for slot in range(d):
            strains[_STRAIN_OF[slot, :d], range(d), slot] = 1
            strains[6 + slot, d, slot] = 1
        if self.is_axisymmetric:
            strains[2, 0, 2] = 1
        return strains

    def condensed(self, moduli: Floats) -> Floats:
        """For plane stress, the moduli (…, 9, 9) with no stress or charge on the two faces."""
        if self.name != "plane-stress":
            return moduli
        moduli = moduli.copy()
        for row in _OUT_OF_PLANE:
            column, pivot = moduli[..., row].copy(), moduli[..., row, row, None, None].copy()
            if pivot.all():
                moduli -= column[..., None] * column[..., None, :] / pivot
        return moduli

    def relaxed(self, moduli: Floats, gradients: Numbers) -> Numbers:
        """For plane stress, strain and ∇φ (…, 9) with the parts that free the two faces."""
        if self.name != "plane-stress":
            return gradients
        free = [row for row in _OUT_OF_PLANE if moduli[..., row, row].all()]
        rows, gradients = moduli[..., free, :], gradients.copy()
        follows = solved(rows[..., free], rows[..., _IN_PLANE])
        gradients[..., free] = -(follows @ gradients[..., _IN_PLANE, None])[..., 0]
        return gradients

    def leaves_the_plane(self, moduli: Floats) -> bool:
        """Whether strain or field in the plane would cause shear out of it, which is held."""
        if self.name in ("solid", "plane-stress"):
            return False
        scale = np.sqrt(np.abs(np.diag(moduli)))
        return bool((np.abs(moduli) > 0.02 * np.outer(scale, scale))[3:5, _IN_PLANE].any())


ANALYSES = {
    name: Analysis(name, 3 if name == "solid" else 2)
    for name in ("solid", "axisymmetric", "plane-stress", "plane-strain")
}


@dataclass(frozen=True, eq=False)
class Section:
    """Cells of one type, material, orientation and formulation.

    Lengths are in the model's unit.
    """

    kind: CellType
    nodes: Ints
    labels: Ints
    material: Material
    axes: Axes
    formulation: str
    thickness: float


class Integrand(NamedTuple):
    """What K and the fields need at the quadrature points of some cells.

    The `slots` (e, q, a, k) of the nodes are followed by those of the internal modes, if any.
    """

    slots: Floats
    weights: Floats
    strains: Floats
    moduli: Floats
    averaged: list[slice]

    @classmethod
    def of(cls, section: Section, points: Floats, analysis: Analysis) -> "Integrand":
        kind, material = section.kind, section.material
        rule, values, gradients = _tabulated(kind, section.formulation)
        jacobian = jacobians(gradients, points)
        determinant = determinants(jacobian)
        slots = gradients @ inverses(jacobian, determinant)
        weights = _weights(section, points, analysis, rule.weights * determinant, values)
        if analysis.is_axisymmetric:
            radii = points[..., 0] @ values.T
            slots = np.concatenate([slots, (values / radii[..., None])[..., None]], axis=-1)
        if section.formulation == "incompatible":
            bubbles = _bubble_slots(kind, rule, points, weights, slots.shape[-1])
            slots = np.concatenate([slots, bubbles], axis=2)
        strains = analysis.strains if material.is_dielectric else analysis.strains[:, :-1]
        axes = section.axes.turn if section.axes.is_fixed else section.axes.at(values @ points)
        averaged = [] if analysis.name == "plane-stress" else _AVERAGED.get(section.formulation, [])
        return cls(slots, weights, strains, material.moduli(axes), averaged)

    def matrices(self, analysis: Analysis) -> Floats:
        moduli = analysis.condensed(self.moduli)
        if moduli.ndim == 2 and not self.averaged:
            return _with_fixed_moduli(self.slots, self.weights, self.strains, moduli)
        return _point_by_point(self.slots, self.weights, self.strains, moduli, self.averaged)

    def gradients(self, values: Numbers) -> Numbers:
        """B u as (e, q, 9), from the values (e, a, fields)."""
        by_slot = values.mT[:, None] @ self.slots
        gradients = by_slot.reshape(*by_slot.shape[:2], -1) @ self.strains.reshape(9, -1).T
        average_strains(gradients[..., None], self.weights, self.averaged)
        return np.asarray(gradients)


def stiffness(section: Section, points: Floats, analysis: Analysis) -> Floats:
    """K as (e, a, b, i, j), for the cells whose nodes are at `points`, (e, a, 3).

    Without a dielectric, the fields are the displacements alone.
    """
    matrices = Integrand.of(section, points, analysis).matrices(analysis)
    if section.formulation == "incompatible":
        return _condensed(matrices, section.kind.size)
    return matrices


def point_values(
    section: Section, points: Floats, analysis: Analysis, nodal: Numbers
) -> tuple[Numbers, Numbers]:
    """Strain and ∇φ, and stress and D, each as (e, q, 9) at the points of `stiffness_rule`.

    `nodal` (e, a, 4) has ux, uy, uz and φ. The strain is the one that `stiffness` integrates.
    """
    whole, size = Integrand.of(section, points, analysis), section.kind.size
    fields = [*range(analysis.dimension), 3][: whole.strains.shape[1]]
    gradients = whole._replace(slots=whole.slots[:, :, :size]).gradients(nodal[..., fields])
    if section.formulation == "incompatible":
        inner = whole._replace(slots=whole.slots[:, :, size:])
        gradients += inner.gradients(_internal_modes(inner, gradients, analysis))
    gradients = analysis.relaxed(whole.moduli, gradients)
    return gradients, _times(whole.moduli, gradients)


def stiffness_rule(section: Section) -> Rule:
    return _tabulated(section.kind, section.formulation)[0]


def _internal_modes(inner: Integrand, gradients: Numbers, analysis: Analysis) -> Numbers:
    """The amplitudes (e, a, fields) at which they balance the stress of these `gradients`."""
    e, q, a, k = inner.slots.shape
    fluxes = _times(analysis.condensed(inner.moduli), gradients) * inner.weights[..., None]
    by_slot = (fluxes @ inner.strains.reshape(9, -1)).reshape(e, q, -1, k)
    forces = (inner.slots @ by_slot.mT).sum(axis=1).reshape(e, -1, 1)
    K = inner.matrices(analysis).transpose(0, 1, 3, 2, 4).reshape(e, forces.shape[1], -1)
    return -solved(K, forces).reshape(e, a, -1)


def _times(moduli: Floats, vectors: Numbers) -> Numbers:
    """The moduli are symmetric, and either one matrix or one for each vector."""
    return vectors @ moduli if moduli.ndim == 2 else (moduli @ vectors[..., None])[..., 0]


def solved(matrices: Floats, right: Numbers) -> Numbers:
    """Scaled first, since elastic and dielectric entries differ by twenty orders."""
    scale = np.abs(np.einsum("...ii->...i", matrices))[..., None] ** -0.5
    return np.asarray(scale * np.linalg.solve(scale * matrices * scale.mT, scale * right))


def mass(section: Section, points: Floats, analysis: Analysis, form: str) -> Floats:
    """M of one direction, as (e, a, b), in one of the forms of `MASSES`."""
    kind = section.kind
    rule, values, gradients = _tabulated(kind, "mass")
    volumes = rule.weights * determinants(jacobians(gradients, points))
    masses = section.material.density * _weights(section, points, analysis, volumes, values)
    if form == "consistent" or (form == "abaqus" and not kind.is_linear):
        products = (values[:, :, None] * values[:, None, :]).reshape(len(values), -1)
        return (masses @ products).reshape(-1, kind.size, kind.size)
    # Row sums of a quadratic cell can be negative, so its diagonal is scaled instead (HRZ).
    shares = masses @ (values if kind.is_linear else values**2)
    if section.material.density:
        shares *= (masses.sum(axis=1) / shares.sum(axis=1))[:, None]
    return shares[:, :, None] * np.eye(kind.size)


@cache
def _tabulated(kind: CellType, purpose: str) -> tuple[Rule, Floats, Floats]:
    rule = {"mass": kind.mass_rule, "reduced": kind.reduced_rule}.get(purpose) or kind.rule
    return rule, kind.values(rule.points), kind.gradients(rule.points)


def _weights(
    section: Section, points: Floats, analysis: Analysis, volumes: Floats, values: Floats
) -> Floats:
    if analysis.is_axisymmetric:
        return volumes * 2 * np.pi * (points[..., 0] @ values.T)
    return volumes * section.thickness


def _with_fixed_moduli(slots: Floats, weights: Floats, strains: Floats, moduli: Floats) -> Floats:
    """Integrate the products of slots first: the moduli then enter in one large product."""
    e, q, a, k = slots.shape
    fields = strains.shape[1]
    flat = slots.reshape(e, q, a * k)
    products = ((flat * weights[..., None]).mT @ flat).reshape(e, a, k, a, k)
    law = np.einsum("sik,st,tjl->klij", strains, moduli, strains, optimize=True)
    matrices = products.transpose(0, 1, 3, 2, 4).reshape(-1, k * k) @ law.reshape(k * k, -1)
    return np.asarray(matrices.reshape(e, a, a, fields, fields))


def _point_by_point(
    slots: Floats, weights: Floats, strains: Floats, moduli: Floats, averaged: list[slice]
) -> Floats:
    """Σ w Bᵀ C B."""
    e, q, a, _ = slots.shape
    fields = strains.shape[1]
    B = np.einsum("eqak,sik->eqsai", slots, strains, optimize=True).reshape(e, q, 9, -1)
    average_strains(B, weights, averaged)
    CB = (moduli * weights[..., None, None]) @ B
    matrices = B.reshape(e, 9 * q, -1).mT @ CB.reshape(e, 9 * q, -1)
    return np.asarray(matrices.reshape(e, a, fields, a, fields).transpose(0, 1, 3, 2, 4))


def average_strains(B: Numbers, weights: Floats, groups: list[slice]) -> None:
    """In B (e, q, 9, columns), make the sum of each group of strains its mean over the cell."""
    for group in groups:
        dilatation = B[:, :, group].mean(axis=2)
        mean = (weights / weights.sum(axis=1, keepdims=True))[:, None] @ dilatation
        B[:, :, group] += (mean - dilatation)[:, :, None]


def _bubble_slots(
    kind: CellType, rule: Rule, points: Floats, weights: Floats, count: int
) -> Floats:
    """Gradients of Wilson's modes 1 − ξ², with Taylor's correction for the patch test.

    They use the Jacobian of the centre, and are weighted so that they integrate to zero.
    """
    centre = jacobians(kind.gradients(np.zeros((1, kind.dimension))), points)
    slots = -2 * rule.points[:, :, None] * inverses(centre, determinants(centre))
    slots *= (weights.mean(axis=1, keepdims=True) / weights)[..., None, None]
    return np.pad(slots, [(0, 0)] * 3 + [(0, count - kind.dimension)])


def _condensed(matrices: Floats, nodes: int) -> Floats:
    """Eliminate the unknowns of all but the first `nodes`."""
    e, a, _, fields, _ = matrices.shape
    K = matrices.transpose(0, 1, 3, 2, 4).reshape(e, a * fields, -1)
    kept = nodes * fields
    scale = np.abs(np.einsum("eii->ei", K)[:, kept:, None]) ** -0.5
    coupling = scale * K[:, kept:, :kept]
    inner = scale * K[:, kept:, kept:] * scale.mT
    K = K[:, :kept, :kept] - coupling.mT @ np.linalg.solve(inner, coupling)
    K = (K + K.mT) / 2
    return np.asarray(K.reshape(e, nodes, fields, nodes, fields).transpose(0, 1, 3, 2, 4))


def jacobians(gradients: Floats, points: Floats) -> Floats:
    """J[i, k, e, q] = ∂xᵢ/∂ξₖ, from reference gradients (q, a, k) and points (e, a, 3)."""
    dimension = gradients.shape[-1]
    local = (points - points[:, :1])[..., :dimension]  # keeps the digits of a far, small cell
    by_axis = np.ascontiguousarray(local.transpose(2, 0, 1))
    return by_axis[:, None] @ np.ascontiguousarray(gradients.transpose(2, 1, 0))


def determinants(J: Floats) -> Floats:
    """(e, q)."""
    return np.asarray(sum(J[0, k] * _cofactor(J, 0, k) for k in range(len(J))))


def inverses(J: Floats, determinant: Floats) -> Floats:
    """∂ξₖ/∂xᵢ as (e, q, k, i). Cofactors beat LAPACK on so many tiny matrices."""
    inverse = np.empty((*determinant.shape, len(J), len(J)))
    for i, k in np.ndindex(len(J), len(J)):
        inverse[..., k, i] = _cofactor(J, i, k) / determinant
    return inverse


def _cofactor(J: Floats, i: int, k: int) -> Floats:
    if len(J) == 2:
        return np.asarray((-1) ** (i + k) * J[1 - i, 1 - k])
    return np.asarray(J[i - 2, k - 2] * J[i - 1, k - 1] - J[i - 2, k - 1] * J[i - 1, k - 2])
