"""Where a universal file's nodes are, and how their axes lie."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from piezoembed.arrays import Floats
from piezoembed.errors import InputError
from piezoembed.io.measurements.uff_datasets import Dataset
from piezoembed.io.measurements.values import Vector

KINDS = {15, 18, 164, 2411, 2420}


class _Frame(NamedTuple):
    origin: Floats
    axes: Floats
    """A row for each of x, y and z."""


class _Node(NamedTuple):
    coordinates: Floats
    position_frame: int
    motion_frame: int


_GLOBAL = _Frame(np.zeros(3), np.eye(3))


@dataclass
class UffGeometry:
    """Nodes (datasets 15, 2411), coordinate systems (18, 2420) and units (164)."""

    unit_length: float | None = None
    _nodes: dict[int, _Node] = field(default_factory=dict)
    _frames: dict[int, _Frame | None] = field(default_factory=dict)
    """None for a system that is not Cartesian, or not given in global coordinates."""

    def add(self, dataset: Dataset) -> None:
        if dataset.kind == 164:
            dataset.skip(1)
            if (per_metre := dataset.record(1)[0]) <= 0:
                raise dataset.error("the factor for lengths must be positive")
            self.unit_length = 1 / per_metre
            return
        if dataset.kind == 2420:
            dataset.skip(2)
        while not dataset.finished:
            (self._add_node if dataset.kind in (15, 2411) else self._add_frame)(dataset)

    def position(self, label: int) -> Vector | None:
        if (node := self._nodes.get(label)) is None:
            return None
        frame = self._frame(node.position_frame, label)
        x, y, z = (frame.origin + node.coordinates @ frame.axes).tolist()
        return x, y, z

    def axes(self, label: int) -> Floats:
        """The directions in which a node's x, y and z were measured, as rows."""
        node = self._nodes.get(label)
        return self._frame(node.motion_frame if node else 0, label).axes

    def _frame(self, number: int, label: int) -> _Frame:
        if (frame := self._frames.get(number, _GLOBAL)) is None:
            raise InputError(
                f"node {label} uses coordinate system {number}, which is curvilinear or nested; "
                "export the shapes in global coordinates"
            )
        return frame

    def _add_node(self, dataset: Dataset) -> None:
        if dataset.kind == 15:
            numbers = dataset.record(7)
            node = _Node(np.array(numbers[4:7]), int(numbers[1]), int(numbers[2]))
        else:  # always in the part's own system
            numbers = dataset.record(3)
            node = _Node(np.array(dataset.numbers(3)), -1, int(numbers[2]))
        self._nodes[int(numbers[0])] = node

    def _add_frame(self, dataset: Dataset) -> None:
        number, shape, parent = dataset.integers(3)[:3]
        dataset.skip(1)
        if dataset.kind == 2420:
            rows = np.reshape(dataset.numbers(12), (4, 3))
            origin, axes, parent = rows[3], rows[:3], 0
        else:
            origin, on_x, in_xz = np.reshape(dataset.numbers(9), (3, 3))
            y = np.cross(in_xz - origin, on_x - origin)
            axes = np.array([on_x - origin, y, np.cross(on_x - origin, y)])
        lengths = np.hypot.reduce(axes, axis=1, keepdims=True)
        if not lengths.all():
            raise dataset.error(f"the axes of coordinate system {number} are degenerate")
        self._frames[number] = None if shape or parent else _Frame(origin, axes / lengths)
