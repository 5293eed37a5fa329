"""Masses, springs and supports on a model that has no design, by the labels of its nodes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Floats, Ints, Sparse
from piezoembed.errors import InputError
from piezoembed.fem import ElasticSupport, PointMass, Spring, Support
from piezoembed.fem.attachments import amount_of, inertia_of, titled
from piezoembed.fem.mesh import LabelIndex
from piezoembed.fem.node_table import motions_named
from piezoembed.fem.values import about, direction
from piezoembed.model import Component, DofMap, Model

_NO_DESIGN = (
    "this model has no design, as it came from matrices, from CalculiX or from a file that "
    "version 0.1 saved"
)
_UNSUPPORTED = 1e-6
"""Of its entries' sizes, the most that a row of a free model's K leaves of a translation."""


def attached(
    model: Model,
    masses: Sequence[PointMass],
    springs: Sequence[Spring | ElasticSupport],
    supports: Sequence[Support] | None,
    note: str,
) -> tuple[Model, Ints]:
    """The model with these and without its update, and which of its interior rows remain."""
    bare = model.with_update(None).with_floating(())
    M, K, geometry = bare.sparse_mass, bare.sparse_stiffness, bare.geometry
    for subject, mass in titled("mass", masses, PointMass):
        with about(subject):
            M = M + _mass(bare, mass)
        if geometry is not None:
            weights = geometry.nodal_masses
            if weights is not None:
                carries = np.isin(geometry.labels, _labels(mass.nodes))
                weights = weights + mass.kg * carries / carries.sum()
            total = geometry.total_mass + mass.kg
            geometry = replace(geometry, total_mass=total, nodal_masses=weights)
    for subject, spring in titled("spring", springs, Spring, ElasticSupport):
        with about(subject):
            K = K + _spring(bare, spring)
    kept: Ints = np.arange(bare.size)
    electrodes = bare.electrodes
    change = model.origin.change if model.origin.eliminated is None else None
    if supports is not None:
        kept = _not_held(bare, supports)
        M, K, change = M[kept][:, kept], K[kept][:, kept], None
        electrodes = replace(electrodes, coupling=electrodes.coupling[:, kept])
        if geometry is not None:
            columns = np.append(kept, np.arange(bare.size, geometry.expansion.shape[1]))
            geometry = replace(geometry, expansion=geometry.expansion[:, columns])
    dofs = DofMap(bare.dofs.nodes[kept], bare.dofs.components[kept])
    new = Model(M, K, dofs, geometry=geometry, notes=[*model.notes, note], repair=False)
    new = new.with_electrode_rows(electrodes).with_fitted(model.fitted)
    return new.with_origin(change=change), kept


def _labels(nodes: Any) -> Ints:
    if isinstance(nodes, Mapping) and nodes.keys() == {"labels"}:
        nodes = nodes["labels"]
    labels = np.ravel(np.array(nodes, dtype=object))
    is_whole = all(isinstance(x, int | float | np.integer) and x % 1 == 0 for x in labels)
    if not (labels.size and is_whole and np.abs(labels).max() < 2**62):
        raise InputError(f"{_NO_DESIGN}, so nodes must be labels such as [1, 2, 7]")
    return np.array(list(dict.fromkeys(labels)), np.int64)


def _is_unnamed(model: Model, labels: Ints) -> bool:
    """Whether these are rows without a direction, as all are where there was no dof map."""
    own = np.isin(model.dofs.nodes, labels) & ~model.potentials
    if not (model.dofs.components[own] == Component.SCALAR).any():
        return False
    if len(labels) > 1:
        raise InputError(
            "its rows have no directions, so it acts on one row only; give one for each row, or "
            "give the matrices a dof map"
        )
    return True


def _motions(model: Model, labels: Ints) -> Sparse:
    """Six rows for each node: its displacements and rotations. An unnamed row counts as x."""
    nodes, components = model.dofs.nodes, model.dofs.components.astype(int)
    known = nodes[~model.potentials] if model.geometry is None else model.geometry.labels
    for label in labels[~np.isin(labels, known)]:
        raise InputError(f"the model has no node {label} that can move")
    if model.geometry is not None:
        places = 4 * LabelIndex(model.geometry.labels).find(labels)[:, None] + np.arange(3)
        spread = sp.kron(sp.eye_array(len(labels)), sp.eye_array(6, 3))
        return sp.csr_array(spread @ model.expansion()[places.ravel()])
    columns = np.flatnonzero(np.isin(nodes, labels) & ~model.potentials)
    rows = 6 * LabelIndex(labels).find(nodes[columns]) + np.maximum(components[columns] - 1, 0)
    if len(np.unique(rows)) < len(rows):
        raise InputError("several rows have the same node and direction, so a label is not enough")
    return sp.csr_array((np.ones(len(rows)), (rows, columns)), (6 * len(labels), model.size))


def _shared(motions: Sparse, matrix: Floats) -> Sparse:
    """A 6 × 6 matrix, in equal parts on the nodes."""
    count = motions.shape[0] // 6
    if matrix[3:].any() and not motions[np.flatnonzero(np.arange(6 * count) % 6 >= 3)].nnz:
        raise InputError("its nodes have no rows of rotation")
    added = sp.csr_array(motions.T @ sp.kron(sp.eye_array(count), matrix / count) @ motions)
    if matrix.any() and not added.count_nonzero():
        raise InputError("its nodes cannot move that way, so it would change nothing")
    return added


def _mass(model: Model, mass: PointMass) -> Sparse:
    if mass.at is not None or mass.coupling:
        raise InputError(f"{_NO_DESIGN}, so it cannot take a rigid body; remove at and coupling")
    labels, matrix = _labels(mass.nodes), np.zeros((6, 6))
    _is_unnamed(model, labels)
    matrix[:3, :3] = amount_of(mass.kg, "kg", ()) * np.eye(3)
    if mass.inertia is not None:
        matrix[3:, 3:] = inertia_of(mass.inertia)
    return _shared(_motions(model, labels), matrix)


def _spring(model: Model, spring: Spring | ElasticSupport) -> Sparse:
    if isinstance(spring, ElasticSupport):
        raise InputError(f"{_NO_DESIGN}, so it has no faces; use a spring")
    labels, matrix = _labels(spring.nodes), np.zeros((6, 6))
    is_unnamed = _is_unnamed(model, labels)
    rotational = 0.0 if spring.rotational is None else spring.rotational
    for first, name, value in ((0, "stiffness", spring.stiffness), (3, "rotational", rotational)):
        amount = amount_of(value, name, (), (3,), (2,))
        if is_unnamed and (amount.ndim or spring.direction is not None):
            raise InputError("its row has no direction; give one stiffness, and no direction")
        if amount.ndim and spring.direction is not None:
            raise InputError("with a direction, give one stiffness")
        if spring.direction is not None:
            line = direction(spring.direction, "direction")
            block = amount * np.outer(line, line)
        elif amount.ndim:
            block = np.diag(np.append(amount, 0)[:3])
        elif spring.to is None or is_unnamed or not amount:
            block = amount * np.eye(3)
        else:
            raise InputError("labels do not say where its ends are; give a direction")
        matrix[first : first + 3, first : first + 3] = block
    if spring.to is None:
        return _shared(_motions(model, labels), matrix)
    others = _labels(spring.to)
    if np.isin(labels, others).any() or len(others) not in (1, len(labels)):
        raise InputError("to must be one other node, or a partner for each of its nodes in order")
    far = sp.vstack([_motions(model, others)] * (len(labels) // len(others)))
    return _shared(sp.csr_array(_motions(model, labels) - far), matrix)


def _not_held(model: Model, supports: Sequence[Support]) -> Ints:
    """Matrices have lost the rows of their old supports, so only a free model can get others."""
    K, components = model.sparse_stiffness, model.dofs.components
    translations = (components[:, None] == (Component.X, Component.Y, Component.Z)).astype(float)
    forces = np.abs(K @ translations) - _UNSUPPORTED * abs(K).sum(axis=1)[:, None]
    if not translations.any() or (forces[~model.potentials] > 0).any():
        raise InputError(
            f"{_NO_DESIGN}, and it lacks the rows of the supports that it has, so they cannot be "
            "replaced. Update it from [mesh] or [deck], or add stiff springs to the ground"
        )
    held = np.zeros(model.size, bool)
    for number, support in enumerate(supports, 1):
        with about(f"support {number}"):
            labels = _labels(support.nodes)
            _motions(model, labels)
            directions = Component.X + np.array(motions_named(support.fix, "fix"))
            rows = np.isin(model.dofs.nodes, labels) & np.isin(components, directions)
            if not rows.any():
                raise InputError("it fixes nothing: its nodes have no such rows")
            held |= rows
    if not (model.massive & ~held).any():
        raise InputError("the supports fix every node, so nothing can vibrate")
    return np.flatnonzero(~held)
