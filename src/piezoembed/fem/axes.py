"""Local axes, fixed or varying with position. The rows of each 3 × 3 matrix are the axes."""

from dataclasses import dataclass, field

import numpy as np

from piezoembed.arrays import Floats
from piezoembed.errors import InputError


@dataclass(frozen=True, eq=False)
class Axes:
    """The axes ``turn @ base``.

    The base is the global (x, y, z) for the system "rectangular", (radial, tangential, axial)
    for "cylindrical", and (radial, azimuthal, toward the pole) for "spherical".
    """

    turn: Floats = field(default_factory=lambda: np.eye(3))
    system: str = "rectangular"
    origin: Floats = field(default_factory=lambda: np.zeros(3))
    axis: Floats = field(default_factory=lambda: np.array([0.0, 0.0, 1.0]))

    @property
    def is_fixed(self) -> bool:
        return self.system == "rectangular"

    def at(self, points: Floats) -> Floats:
        """(…, 3, 3) for points (…, 3)."""
        if self.is_fixed:
            return np.broadcast_to(self.turn, (*points.shape[:-1], 3, 3))
        offsets = points - self.origin
        around = _unit(np.cross(self.axis, offsets), triad(self.axis)[1])
        outward = np.cross(around, self.axis)
        if self.system == "spherical":
            outward = _unit(offsets, self.axis)
        return self.turn @ np.stack([outward, around, np.cross(outward, around)], axis=-2)

    def moved(self, rotation: Floats, shift: Floats) -> "Axes":
        """The axes of a body whose points went to ``rotation @ x + shift``."""
        if self.is_fixed:
            return Axes(self.turn @ rotation.T)
        return Axes(self.turn, self.system, rotation @ self.origin + shift, rotation @ self.axis)


def triad(third: Floats, first: Floats | None = None) -> Floats:
    """Right-handed axes with this third one, and the first as near to `first` as it can be."""
    if first is None:
        first = np.eye(3)[0 if abs(third[0]) < 0.9 else 1]
    second = np.cross(third, first)
    if np.linalg.norm(second) < 1e-6:
        raise InputError("the first axis cannot be parallel to the third, the poling direction")
    second /= np.linalg.norm(second)
    return np.array([np.cross(second, third), second, third])


def rotation_about(axis: Floats, degrees: float) -> Floats:
    """The matrix that turns vectors about a unit vector, by the right-hand rule."""
    cross, angle = np.cross(np.eye(3), axis), np.radians(degrees)
    return np.asarray(np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross)


def _unit(vectors: Floats, fallback: Floats) -> Floats:
    """On the axis a direction is not defined, and any will do."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    defined = lengths > 1e-12 * lengths.max(initial=0.0)
    return np.where(defined, vectors / np.where(defined, lengths, 1.0), fallback)
