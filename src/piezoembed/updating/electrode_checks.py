"""What `verify` checks at the electrodes."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from piezoembed.arrays import Floats
from piezoembed.errors import SolveError
from piezoembed.linalg.dense import column_dots
from piezoembed.linalg.threads import serial_numpy
from piezoembed.model import Model, Modes, to_hz
from piezoembed.progress import stage
from piezoembed.response.ports import Ports
from piezoembed.solve import Backend, ShiftInvert
from piezoembed.solve.border import Border, Drive
from piezoembed.solve.rounding import EPS

_Point: TypeAlias = tuple[str, float]
"""An electrode, and a μ at which it is driven."""

_CLEAR_OF_POLES = 100
"""Beside a resonance too, Newton's step on the charge is short: as long as the way to that."""
_MOST_ROUNDING = 1e-7


@dataclass(frozen=True)
class ElectrodeCheck:
    """`kind` is "capacitance", with its relative `error`, or "coupling".

    For "coupling", `error` is the largest change in an untouched mode's charge on the electrode,
    relative to the largest charge of a mode with as much energy.
    """

    kind: str
    electrode: str
    error: float
    passed: bool

    @property
    def failure(self) -> str:
        what = "the capacitance" if self.kind == "capacitance" else "an untouched mode's coupling"
        return f"{what} on electrode {self.electrode!r} is off by {self.error:.1e}"


def column_rounding(model: Model, name: str) -> float:
    """How far the last digits of an electrode's column move its capacitance and antiresonances.

    A thin bender's charge is the difference of terms 1e7 times as large, which makes this 1e-9.
    """
    assert model.update is not None
    step, shapes = model.update.steps[-1], model.update.shapes
    column = model.electrode_column(name)[0]
    energies = np.abs(step.targets * np.diag(step.gamma))
    blur = np.abs(column @ shapes) * (np.abs(column) @ np.abs(shapes)) / energies
    capacitance = step.capacitances[name].after
    return float(min(20 * EPS * blur.sum() / capacitance, _MOST_ROUNDING))


class ElectrodeResponse:
    """The updated model's charges, or its voltages where they float, at electrodes and μ."""

    def __init__(self, model: Model, modes: Modes, names: list[str], tolerance: float) -> None:
        self._model, self._modes, self._tolerance = model, modes, tolerance
        self._names = names
        ports = Ports.unchecked(model, [*self._names], [*self._names])
        self._loads, self._direct = ports.loads.T.toarray(), ports.direct
        # A floating electrode's reading has the other sign than its load.
        self._signs = np.where(np.isin(self._names, model.dofs.electrodes), -1.0, 1.0)
        self._values: dict[_Point, Floats] = {}
        self._slopes: dict[_Point, float] = {}

    def __contains__(self, point: _Point) -> bool:
        return point in self._values

    def __getitem__(self, point: _Point) -> Floats:
        """At each of the electrodes."""
        return self._values[point]

    def own(self, point: _Point) -> float:
        return float(self._values[point][self._names.index(point[0])])

    def solve(self, border: Border, points: list[_Point]) -> None:
        if not points:
            return
        drives = [Drive(self._names.index(name), value) for name, value in points]
        with stage("electrodes"), serial_numpy():
            results = border.responses(
                self._modes, self._loads, self._direct, drives, self._tolerance
            )
        for point, values, slope in zip(points, *results, strict=True):
            if np.isfinite(slope):
                self._values[point], self._slopes[point] = self._signs * values, float(slope)

    def solve_near(self, point: _Point, backend: Backend) -> None:
        """On a factor of its own."""
        with closing(ShiftInvert(self._model, backend)) as operator:
            with stage("factorization"):
                operator.move_near(point[1])
            self.solve(Border(operator, self._model, self._modes), [point])
        if point not in self:
            raise SolveError(
                f"the response of electrode {point[0]!r} at {to_hz(point[1]):.6g} Hz did not "
                "converge; allow a larger tolerance"
            )

    def antiresonance(self, point: _Point) -> Modes | None:
        """The zero of the charge, if one of Newton's steps from the point is sure to reach it.

        It is a mode of the floating model, and those lie one between each two of the grounded.
        """
        if point not in self:
            return None
        step, poles = self.own(point) / self._slopes[point], self._modes.eigenvalues
        distance = np.abs(poles - point[1]).min()
        if not (
            _CLEAR_OF_POLES * abs(step) < distance
            and step**2 <= self._tolerance * point[1] * distance
        ):
            return None
        place = int((poles < point[1]).sum()) - 1
        return Modes(np.array([point[1] - step]), np.zeros((1, 1)), indices=np.array([place]))


def check_couplings(
    original: Model, updated: Model, untouched: Sequence[Modes], tolerance: float
) -> Iterator[ElectrodeCheck]:
    """On each electrode whose column has changed. Like shapes, they are held to √tolerance."""
    assert updated.update is not None
    moved, values = updated.update.shapes, updated.update.steps[-1].eigenvalues
    energies = np.abs(values * column_dots(moved, original.mass @ moved))
    for name in updated.states:
        before, after = (model.electrode_column(name)[0] for model in (original, updated))
        if untouched and (after != before).any():
            charges, changes = np.abs(
                [
                    np.stack([before, after - before]) @ one.shapes / np.sqrt(abs(one.eigenvalues))
                    for one in untouched
                ]
            ).max(axis=(0, 2))
            error = float(changes / max(charges, np.abs(before @ moved / np.sqrt(energies)).max()))
            yield ElectrodeCheck("coupling", name, error, error <= tolerance**0.5)
