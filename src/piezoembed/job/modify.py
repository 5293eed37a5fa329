"""What if: an updated model with more masses and springs, or on other supports."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Ints, Sparse
from piezoembed.doubts import collecting, repeat
from piezoembed.errors import InputError
from piezoembed.fem import Coupling, ElasticSupport, Equation, PointMass, Spring, Support
from piezoembed.fem.design import Design
from piezoembed.fit.history import fitted_logarithms, history_of, model_at
from piezoembed.io.exports.additions import whole_dofs
from piezoembed.io.matrices.attachments import attached
from piezoembed.model import Component, Model
from piezoembed.progress import stage
from piezoembed.solve import Backend
from piezoembed.updating.carried import carry_over

_POTENTIAL_TERM = 3


def modify(
    model: Model,
    *,
    masses: Sequence[PointMass] = (),
    springs: Sequence[Spring | ElasticSupport] = (),
    supports: Sequence[Support] | None = None,
    couplings: Sequence[Coupling] = (),
    backend: Backend = "auto",
) -> Model:
    """The model with more masses and springs, or on other supports. Its update and losses stay.

    The measurements are not applied again, so the new modes are predictions. A warning says if
    they rest on a correction that was embedded, and not fitted.

    Parameters
    ----------
    masses, springs, couplings : sequences
        They join those that the model has. Positions are those of the mesh as it was drawn, also
        after a dimension was fitted. On bare matrices, nodes are labels.
    supports : sequence of Support, optional
        They replace all the old ones, planes of symmetry too. An empty list frees the part.

    Examples
    --------
    >>> from piezoembed import MeasuredMode, solve_modes, update
    >>> model = Model(sp.eye_array(2), sp.diags_array([1e4, 9e4]))
    >>> updated = update(model, [MeasuredMode(0, 16.0)]).updated
    >>> solve_modes(modify(updated, masses=[PointMass([1], kg=0.01)]), 1).hz.round(2)
    array([15.92])
    """
    if not isinstance(model, Model):
        raise InputError(
            f"modify takes a Model, such as a run's `updated`, not a {type(model).__name__}"
        )
    change = _Change(
        _listed(masses, "masses", PointMass),
        _listed(springs, "springs", Spring, ElasticSupport),
        _listed(couplings, "couplings", Coupling),
        None if supports is None else _listed(supports, "supports", Support),
    )
    if not (change.masses or change.springs or change.couplings) and supports is None:
        return model
    with stage("modifying"), collecting(pass_on=False) as doubts:
        new, transfer = (_on_matrices if model.origin.design is None else _on_design)(model, change)
        only_weighs = not (change.springs or change.couplings) and supports is None
        new = new.with_rigid_modes(model.rigid_modes if only_weighs else None)
        new = carry_over(model, new, transfer, backend)
    new = new.with_warnings([*model.warnings, *doubts])
    repeat(one for one in new.warnings if one not in model.warnings)
    return new


@dataclass(frozen=True)
class _Change:
    masses: list[PointMass]
    springs: list[Spring | ElasticSupport]
    couplings: list[Coupling]
    supports: list[Support] | None

    @property
    def note(self) -> str:
        kinds: dict[str, list[Any]] = {
            "mass": self.masses,
            "spring": self.springs,
            "coupling": self.couplings,
        }
        words = [
            f"{kind} {one.name!r}" if one.name else f"a {kind}"
            for kind, parts in kinds.items()
            for one in parts
        ]
        if self.supports is not None:
            words.append("other supports" if self.supports else "no supports")
        return f"modified: with {', '.join(words)}"


def _listed(parts: Any, name: str, *kinds: type) -> list[Any]:
    listed = list(parts) if isinstance(parts, list | tuple) else [parts]
    for one in listed:
        if not isinstance(one, kinds):
            raise InputError(f"{name} is a list of {kinds[0].__name__}, and not of {one!r:.60}")
    return listed


def _on_design(model: Model, change: _Change) -> tuple[Model, Sparse]:
    """The new model without the update, and the transfer of forces to its whole rows."""
    history = history_of(model, "a modification")
    nominal, logarithms = history.nominal, fitted_logarithms(model, history)
    old = nominal.definition
    taken = {*nominal.parts, *(one.name for one in history.parameters)}
    parts: dict[str, Any] = {
        "masses": [*old.masses, *_named(change.masses, "mass", taken)],
        "springs": [*old.springs, *_named(change.springs, "spring", taken)],
        "couplings": [*old.couplings, *change.couplings],
    }
    if change.supports is not None:
        equations = [one for one in old.equations if not _is_support(one)]
        parts |= {"supports": change.supports, "equations": equations}
    changed = nominal.redefined(**parts, notes=[*old.notes, change.note])
    new = model_at(changed, history.parameters, logarithms).with_fitted(model.fitted)
    history = replace(history, nominal=changed, tested=history.tested or nominal)
    labels = _new_labels(whole_dofs(model).nodes, nominal, change.couplings)
    return new.with_origin(history=history), _transfer(model, new, labels)


def _named(parts: Sequence[Any], kind: str, taken: set[str]) -> Iterator[Any]:
    """A part with the name of an old one would get that one's fitted factor."""
    free = (name for number in count(1) if (name := f"added {kind} {number}") not in taken)
    for one in parts:
        if one.name.casefold() in {name.casefold() for name in taken}:
            raise InputError(
                f"{kind} {one.name!r}: the model has a part or a parameter of that name already. "
                "This one would be added to it, so give it another name"
            )
        yield one if one.name else replace(one, name=next(free))


def _is_support(equation: Equation) -> bool:
    """A deck's support along an inclined axis is an equation on one node."""
    nodes, components, _ = zip(*equation.terms, strict=True)
    return len(set(nodes)) == 1 and _POTENTIAL_TERM not in components


def _new_labels(labels: Ints, design: Design, added: Sequence[Coupling]) -> Ints:
    """The points of new couplings take their labels before the centres of the old masses."""
    old = design.definition
    last = old.mesh.labels.max() + sum(one.node is None for one in old.couplings)
    return np.where(labels > last, labels + sum(one.node is None for one in added), labels)


def _transfer(old: Model, new: Model, labels: Ints) -> Sparse:
    """From forces on the old whole rows, by way of those on the nodes, to the new whole rows."""
    before, after = whole_dofs(old), whole_dofs(new)
    keys = [16 * labels + before.components, 16 * after.nodes + after.components]
    moving = [np.flatnonzero(one.components != Component.POTENTIAL) for one in (before, after)]
    _, columns, rows = np.intersect1d(keys[0][moving[0]], keys[1][moving[1]], return_indices=True)
    places = moving[1][rows], moving[0][columns]
    same = sp.csr_array((np.ones(len(rows)), places), (len(after), len(before)))
    to_nodes = sp.eye_array(len(before)) - _prescribed(old, len(before)).T
    from_nodes = sp.eye_array(len(after)) + _prescribed(new, len(after)).T
    return sp.csr_array(from_nodes @ same @ to_nodes)


def _prescribed(model: Model, size: int) -> Sparse:
    """The motion of each eliminated row that follows from the others, on the whole rows."""
    assert model.origin.eliminated is not None
    terms = model.origin.eliminated.follows.tocoo()
    return sp.csr_array((terms.data, (terms.row + size - terms.shape[0], terms.col)), (size, size))


def _on_matrices(model: Model, change: _Change) -> tuple[Model, Sparse]:
    """As `_on_design`. The rows stay, but for those that new supports take."""
    if change.couplings:
        raise InputError("a coupling needs the mesh, which this model does not have")
    new, kept = attached(model, change.masses, change.springs, change.supports, change.note)
    interior, size = model.dofs.interior, len(whole_dofs(model))
    rows = np.append(kept, interior + np.arange(len(model.states)))
    return new, sp.eye_array(size, format="csr")[rows]
