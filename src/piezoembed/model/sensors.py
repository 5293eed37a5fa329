"""Places where a motion is measured or a force applied."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Floats, Sparse
from piezoembed.errors import InputError
from piezoembed.model.dofs import Component
from piezoembed.model.geometry import Geometry
from piezoembed.model.model import Model

_NODAL = (Component.X, Component.Y, Component.Z, Component.POTENTIAL)


@dataclass(frozen=True)
class Sensor:
    """A node and a direction.

    Parameters
    ----------
    at : int or sequence of float
        A node label, or a position in the mesh's unit, for which the nearest node stands.
    direction : str or sequence of float
        Such as "z", "-x", "ry" or "potential", or a vector.
    label : int, optional
        Beside a position, the node's label, which a model without a mesh goes by.
    unit_length : float, optional
        The unit of the position in metres, if it may differ from the mesh's.
    """

    at: int | Sequence[float]
    direction: str | int | Sequence[float]
    _: KW_ONLY
    label: int | None = None
    unit_length: float | None = None

    @property
    def name(self) -> str:
        """Such as "12:z", as the command line spells it."""
        return ":".join(
            ",".join(f"{part:g}" if isinstance(part, float) else str(part) for part in parts)
            for parts in (np.ravel(self.at).tolist(), np.ravel(self.direction).tolist())
        )

    def weights(self) -> dict[Component, float]:
        """The components that make up the reading."""
        if isinstance(self.direction, str | int):
            word = str(self.direction).strip()
            sign = -1.0 if word.startswith("-") or word.endswith("-") else 1.0
            return {Component.parse(word.strip("+-")): sign}
        vector = _triple(self.direction, "a sensor's direction")
        if not vector.any():
            raise InputError("a sensor's direction cannot be zero")
        unit = vector / np.linalg.norm(vector)
        return {axis: float(part) for axis, part in zip(_NODAL, unit, strict=False) if part}


def sensor_matrix(model: Model, sensors: Sequence[Sensor]) -> Sparse:
    """The readings from the model's unknowns: sensors × n. Its transpose applies forces."""
    rows, columns, weights = [], [], []
    for row, sensor in enumerate(sensors):
        point = nearest_node(model.geometry, sensor) if model.geometry else None
        for component, weight in sensor.weights().items():
            if point is not None and component not in _NODAL:
                raise InputError(f"a solid mesh has no direction {component.name.lower()!r}")
            rows.append(row)
            weights.append(weight)
            columns.append(
                _row(model, sensor, component)
                if point is None
                else 4 * point + _NODAL.index(component)
            )
    expansion = model.expansion() if model.geometry else sp.eye_array(model.size, format="csr")
    picks = sp.csr_array((weights, (rows, columns)), shape=(len(sensors), expansion.shape[0]))
    return picks @ expansion


def nearest_node(geometry: Geometry, sensor: Sensor) -> int:
    if isinstance(sensor.at, int | np.integer):
        matches = np.flatnonzero(geometry.labels == sensor.at)
        if len(matches) != 1:
            problem = "more than one node" if len(matches) else "no node"
            raise InputError(f"the mesh has {problem} with the label {sensor.at}")
        return int(matches[0])
    position = _triple(sensor.at, "a sensor's position")
    if sensor.unit_length and geometry.unit:
        position *= sensor.unit_length / geometry.unit_length
    distances = np.linalg.norm(geometry.points / geometry.unit_length - position, axis=1)
    # On a coarse mesh, the middle of a cell is far from every node.
    reach = np.linalg.norm(geometry.extent) * max(0.02, 0.5 / len(distances) ** (1 / 3))
    if distances.min() > reach:
        raise InputError(
            f"the sensor at {position.tolist()} is {distances.min():.3g} {geometry.unit} from the "
            "nearest node; is its position in the mesh's unit and axes?"
        )
    return int(distances.argmin())


def _row(model: Model, sensor: Sensor, component: Component) -> int:
    label = int(sensor.at) if isinstance(sensor.at, int | np.integer) else sensor.label
    if label is None:
        raise InputError("a model from matrices has no positions; give sensors by node label")
    row = model.dofs.row(label, component)
    if row is None:
        raise InputError(
            f"the model has no row for node {label} {component.name.lower()}: "
            "it is supported, or the matrices came without a dof map"
        )
    return row


def _triple(values: Sequence[float], what: str) -> Floats:
    vector = np.asarray(values)
    if vector.shape not in ((2,), (3,)) or vector.dtype.kind not in "iuf":
        raise InputError(f"{what} must be two or three numbers, not {values!r}")
    if not np.isfinite(vector).all():
        raise InputError(f"{what} must be finite, not {values!r}")
    return np.pad(vector.astype(float), (0, 3 - len(vector)))
