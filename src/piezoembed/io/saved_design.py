"""A design and its parts as plain data: a table of records in JSON, and a few long arrays.

Only the classes that are listed here are ever made from a file, each by its own constructor. The
names of these classes and of their fields are therefore part of the file format.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import fields
from math import isfinite, prod
from numbers import Integral, Real
from pathlib import PurePath
from typing import Any

import numpy as np

from piezoembed import fem
from piezoembed.arrays import Numbers
from piezoembed.doubts import collecting
from piezoembed.errors import InputError
from piezoembed.fem.axes import Axes
from piezoembed.fem.cells import PartCells
from piezoembed.fem.design import Definition, Design
from piezoembed.fit.history import History
from piezoembed.fit.parameter import Parameter

_CLASSES: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(Design, Definition, PartCells, History, Parameter, Axes),
        *(fem.Mesh, fem.Group, fem.Material, fem.Region, fem.Support, fem.Electrode, fem.Tie),
        *(fem.Equation, fem.Coupling, fem.PointMass, fem.Spring, fem.ElasticSupport, fem.Lumped),
    )
}
_GROUP = "design"


def pack_records(values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Numbers]]:
    """An object that several of the values share, such as a mesh, is stored once."""
    packer = _Packer()
    facts = {"values": packer.by_name(values), "records": packer.records}
    return facts, {f"{_GROUP}/{kind}": np.concatenate(x) for kind, x in packer.pools.items()}


def unpack_records(facts: Mapping[str, Any], arrays: Mapping[str, Numbers]) -> dict[str, Any]:
    made: list[Any] = []

    def value_of(item: Any) -> Any:
        match item:
            case list():
                return [value_of(one) for one in item]
            case {"record": int(place)} if place >= 0:
                return made[place]
            case {"table": dict(table)}:
                return by_name(table)
            case {"number": str(text)}:
                return float(text)
            case dict():
                raise ValueError("the design has an entry of no known kind")
        return item

    def by_name(table: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value_of(item) for name, item in table.items()}

    with collecting(pass_on=False):  # the model has these warnings already
        for kind, own in facts["records"]:
            if kind == "array":
                pool = arrays[f"{_GROUP}/{own['type']}"]
                made.append(pool[own["start"] :][: prod(own["shape"])].reshape(own["shape"]))
            else:
                made.append(_made(_CLASSES[kind], by_name(own)))
    return by_name(facts["values"])


class _Packer:
    """A deck may have thousands of sets, so all arrays of one type are stored end to end."""

    def __init__(self) -> None:
        self.records: list[tuple[str, dict[str, Any]]] = []
        self.pools: dict[str, list[Numbers]] = defaultdict(list)
        self._lengths: dict[str, int] = defaultdict(int)
        self._seen: dict[int, tuple[int, object]] = {}  # with the object, so that its id stays

    def by_name(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {str(name): self.plain(value) for name, value in values.items()}

    def plain(self, value: Any) -> Any:
        if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
            value = value.item()
        if value is None or isinstance(value, str | int):
            return value
        if isinstance(value, Real):
            number = int(value) if isinstance(value, Integral) else float(value)
            return number if isfinite(number) else {"number": str(number)}
        is_array = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
        if is_array or isinstance(value, (*_CLASSES.values(),)):
            if id(value) not in self._seen:
                self.records.append(self._array(value) if is_array else self._record(value))
                self._seen[id(value)] = len(self.records) - 1, value
            return {"record": self._seen[id(value)][0]}
        if isinstance(value, Mapping):
            return {"table": self.by_name(value)}
        if isinstance(value, Iterable):
            return [self.plain(one) for one in value]
        raise InputError(
            f"the model's design holds a {type(value).__name__}, which cannot be saved; give "
            "that value as a float, a list or an array"
        )

    def _array(self, array: Numbers) -> tuple[str, dict[str, Any]]:
        kind, start = array.dtype.name, self._lengths[array.dtype.name]
        self.pools[kind].append(array.ravel())
        self._lengths[kind] += array.size
        return "array", {"type": kind, "start": start, "shape": array.shape}

    def _record(self, value: Any) -> tuple[str, dict[str, Any]]:
        name, kind = next(one for one in _CLASSES.items() if isinstance(value, one[1]))
        if isinstance(value, Design):
            # Two names may share one material, and must stay two parts.
            own = {x: [copy(piece) for piece in value.pieces(x)] for x in value.materials}
            design = value.with_pieces(own)
            materials = {x: design.pieces(x) for x in own}
            return name, self.by_name({"definition": design.definition, "materials": materials})
        given = {one.name: getattr(value, one.name) for one in fields(kind)}
        if isinstance(value, fem.Mesh):  # a file that is passed on should not tell its folders
            given["source"] = PurePath(value.source).name
        return name, self.by_name(given)


def _made(kind: type, given: dict[str, Any]) -> Any:
    if kind is Design:
        materials = {name: tuple(pieces) for name, pieces in given["materials"].items()}
        return Design.from_mesh(materials=materials, **vars(given["definition"]))
    if kind is fem.Material:
        if not np.any(given["permittivity"]):
            given["permittivity"] = None
        given["voigt"] = "ieee"
    return kind(**given)
