"""Choosing nodes and cells by group, by position or by label."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from piezoembed.arrays import Bools, Floats, Ints
from piezoembed.errors import InputError, suggest
from piezoembed.fem.mesh import Group, Mesh, joined
from piezoembed.fem.values import direction, numbers, position, positive

Selector: TypeAlias = "str | int | Mapping[str, Any] | Sequence[Selector] | Ints | Bools"
"""A group, "all", a mapping of conditions that all hold, a list of selectors, or NumPy indices."""

_TOLERANCE = 1e-6
"""Of the mesh's largest side: above the rounding of single precision, below any cell."""
_CELL_CONDITIONS = ("group", "box", "labels")
_NODE_CONDITIONS = (*_CELL_CONDITIONS, "x", "y", "z", "radius")
_QUALIFIERS = ("dimension", "axis", "origin", "tolerance")


def select_nodes(mesh: Mesh, selector: Selector) -> Ints:
    """The indices of the chosen nodes, of which some must belong to the structure."""
    return np.flatnonzero(_select(mesh, selector, nodes=True))


def select_cells(mesh: Mesh, selector: Selector) -> Bools:
    """Which of the assembled cells are chosen. A box takes those whose centre it holds."""
    return _select(mesh, selector, nodes=False) & mesh.solid


def _select(mesh: Mesh, selector: Any, nodes: bool) -> Bools:
    eligible = mesh.used if nodes else mesh.solid
    if isinstance(selector, np.ndarray):
        return _indexed(selector, len(eligible))
    if isinstance(selector, list | tuple) and selector:
        return np.asarray(np.any([_select(mesh, one, nodes) for one in selector], axis=0))
    conditions = selector if isinstance(selector, Mapping) else {"group": selector}
    chosen = _meeting(mesh, conditions, nodes)
    if not (chosen & eligible).any():
        low, high = (", ".join(f"{x:.8g}" for x in corner) for corner in mesh.bounds)
        raise InputError(
            f"no {'node' if nodes else 'cell'} of the structure matches {selector!r:.120}; "
            f"the mesh spans ({low}) to ({high})"
        )
    return chosen


def _indexed(indices: Any, count: int) -> Bools:
    chosen = np.zeros(count, bool)
    try:
        chosen[indices] = True
    except IndexError:
        raise InputError(f"an array must hold indices below {count}, or {count} flags") from None
    return chosen


def _meeting(mesh: Mesh, conditions: Mapping[str, Any], nodes: bool) -> Bools:
    known = _NODE_CONDITIONS if nodes else _CELL_CONDITIONS
    for key in conditions:
        if key not in known + _QUALIFIERS:
            raise InputError(f"unknown key {key!r}; {suggest(str(key), known + _QUALIFIERS)}")
    if not any(key in conditions for key in known):
        raise InputError(f"a selection needs one of {', '.join(known)}")
    labels = mesh.labels if nodes else mesh.cell_labels
    chosen = np.ones(len(labels), bool)
    if "group" in conditions:
        chosen &= _members(mesh, conditions["group"], conditions.get("dimension"), nodes)
    if "labels" in conditions:
        wanted = np.array(conditions["labels"], dtype=object).ravel()
        wanted = numbers(wanted.tolist(), "labels", wanted.shape)
        if (missing := wanted[~np.isin(wanted, labels)]).size:
            raise InputError(f"the mesh has no {'node' if nodes else 'cell'} {missing[0]:.12g}")
        chosen &= np.isin(labels, wanted)
    if conditions.keys() - {"group", "dimension", "labels"}:
        chosen &= _placed(mesh.points if nodes else _centres(mesh), conditions, mesh.extent.max())
    return chosen


def _placed(points: Floats, conditions: Mapping[str, Any], size: float) -> Bools:
    tolerance = positive(conditions.get("tolerance", _TOLERANCE * size or 1.0), "tolerance")
    measures = dict(zip("xyz", points.T, strict=True))
    if "radius" in conditions:
        offsets = points - position(conditions.get("origin", [0, 0, 0]), "origin")
        axis = direction(conditions.get("axis", "z"), "axis")
        measures["radius"] = np.linalg.norm(np.cross(offsets, axis), axis=1)
    spans = [
        (measures[key], numbers(value, key, (), (2,)))
        for key, value in conditions.items()
        if key in measures
    ]
    if "box" in conditions:
        spans += zip(points.T, numbers(conditions["box"], "box", (2, 3), (2, 2)).T, strict=False)
    chosen = np.ones(len(points), bool)
    for measure, span in spans:
        chosen &= (measure >= span.min() - tolerance) & (measure <= span.max() + tolerance)
    return chosen


def _centres(mesh: Mesh) -> Floats:
    return np.vstack([mesh.points[nodes].mean(axis=1) for nodes in mesh.cells.values()])


def _members(mesh: Mesh, key: Any, dimension: Any, nodes: bool) -> Bools:
    groups = _find(mesh, key)
    if not groups:
        return mesh.used if nodes else mesh.solid
    present = sorted({group.dimension for group in groups})
    by_name = groups[0].name.casefold() == str(key).strip().casefold()
    if dimension is None and not nodes:
        dimension = mesh.dimension
    elif dimension is None and (len(present) == 1 or (present[0] == 0 and by_name)):
        dimension = present[0]  # a node set is meant before a set of cells with the same name
    elif dimension is None:
        raise InputError(
            f"the mesh has groups {key!r} of dimension {' and '.join(map(str, present))}; "
            f"choose one, as in {{ group = {key!r}, dimension = {present[0]} }}"
        )
    groups = [group for group in groups if group.dimension == dimension]
    if not groups:
        raise InputError(f"group {key!r} has dimension {present[0]}, but {dimension} is needed")
    if len({group.name for group in groups}) > 1:
        names = " and ".join(repr(group.title) for group in groups[:4])
        raise InputError(f"{key!r} could be group {names}; give the name")
    cells = joined([group.cells for group in groups])
    if not nodes:
        return _indexed(cells, len(mesh.solid))
    return mesh.nodes_of(cells) | _indexed(joined([one.nodes for one in groups]), len(mesh.points))


def _find(mesh: Mesh, key: Any) -> list[Group]:
    """The groups with this name or number; none for "all"."""
    if isinstance(key, bool) or not isinstance(key, str | int | np.integer):
        raise InputError(
            f"{key!r:.60} selects nothing; give a group's name or number, or a table "
            "such as { x = 0.0 }"
        )
    if key == "all":
        return []
    word = str(key).strip().casefold()
    found = (
        [group for group in mesh.groups if group.name == key]
        or [group for group in mesh.groups if str(group.number) == word]
        or [group for group in mesh.groups if group.name.casefold() == word]
    )
    if not found and word != "all":
        hint = suggest(word, [group.title for group in mesh.groups])
        raise InputError(f"{mesh.source or 'the mesh'} has no group {key!r}; {hint}")
    return found
