"""The circuits on an electrode: a shunt, or a ladder that leads to it from a source."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import KW_ONLY, asdict, dataclass
from itertools import count, pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from piezoembed.arrays import Floats, Numbers
from piezoembed.errors import InputError

MAX_RUNGS = 100
_PARTS = {"resistance": "Ω", "inductance": "H", "capacitance": "F"}
_PLACES = "series", "parallel"
_ELECTRODE, _SOURCE, _GROUND = 0, 1, -1


class TwoPort(NamedTuple):
    """scale (Vs, Qs) = [[a, b], [c, d]] (V, Q), at each frequency.

    V and Q are the electrode's voltage and charge, and Vs and Qs those that the source gives.
    """

    a: Numbers
    b: Numbers
    c: Numbers
    d: Numbers
    scale: Numbers

    def supplied(self, source: Floats, volts: Numbers, charges: Numbers) -> Numbers:
        """Qs, for values in columns. Reciprocity gives it too, and the larger divisor decides."""
        if not self.c.any():
            return charges
        a, _, c, d, scale = (one[:, None] for one in self)
        direct = np.abs(scale) > np.abs(a)
        terms = np.where(direct, c * volts + d * charges, c * source + scale * charges)
        return np.asarray(terms / np.where(direct, scale, a))


class Realization(NamedTuple):
    """ẋ = A x + B (V, Vs) and (Q, Qs) = C x + D (V, Vs), with the names of `TwoPort`."""

    A: Floats
    B: Floats
    C: Floats
    D: Floats


@dataclass(frozen=True)
class Shunt:
    """A circuit from an electrode to ground, of the parts that are given.

    Parameters
    ----------
    resistance, inductance, capacitance : float, optional
        In ohms, henries and farads, or in the model's own units if those are not SI.
    parallel : bool
        Whether the parts are side by side. By default they are in series.

    Examples
    --------
    >>> print(Shunt(resistance=35e3, inductance=2.5))
    35000 Ω and 2.5 H in series
    """

    resistance: float | None = None
    inductance: float | None = None
    capacitance: float | None = None
    _: KW_ONLY
    parallel: bool = False

    def __post_init__(self) -> None:
        if not self.parts:
            raise InputError("a shunt needs a resistance, an inductance or a capacitance")
        for name, value in self.parts.items():
            if not (isinstance(value, Real) and 1e-30 < float(value) < 1e30):
                raise InputError(
                    f"a shunt's {name} must be a positive number, not {value!r}; leave out a "
                    "part that is not there"
                )

    @property
    def parts(self) -> dict[str, float]:
        """The values that were given, by name."""
        return {name: value for name in _PARTS if (value := getattr(self, name)) is not None}

    def law(self, hz: Floats) -> tuple[Numbers, Numbers]:
        """a and b of a v + b q = 0, for the voltage v across it and the electrode's charge q.

        They are polynomials in iω, so that 0 Hz and a circuit's own resonance need no care.
        """
        s = 2j * np.pi * hz
        R, L, C = self.resistance, self.inductance, self.capacitance
        if not self.parallel:
            return np.ones_like(s), _inverse(C) + s * (R or 0.0) + s**2 * (L or 0.0)
        terms = [C or 0.0, _inverse(R), _inverse(L)][: 3 if L else 2 if R else 1]
        return np.polyval(terms, s), s ** (len(terms) - 1)

    def two_port(self, hz: Floats) -> TwoPort:
        a, b = self.law(hz)
        return TwoPort(a, b, np.zeros_like(a), a, a)

    def realization(self) -> Realization:
        return Ladder().series(self).realization()

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __str__(self) -> str:
        parts = [f"{value:.6g} {_PARTS[name]}" for name, value in self.parts.items()]
        if len(parts) == 1:
            return parts[0]
        return " and ".join(parts) + (" in parallel" if self.parallel else " in series")


def _inverse(value: float | None) -> float:
    return 1 / value if value else 0.0


@dataclass(frozen=True)
class Ladder:
    """A drive network, such as a matching inductor and a cable. It goes where a `Shunt` does.

    Add its elements in their order from the source to the electrode. If the electrode is not
    driven, the source is a short circuit.

    Examples
    --------
    >>> print(Ladder().series(resistance=2, inductance=1e-3).parallel(capacitance=4e-10))
    source, in series (2 Ω and 0.001 H in series), to ground (4e-10 F), electrode
    """

    rungs: tuple[tuple[str, Shunt], ...] = ()

    def __post_init__(self) -> None:
        match self.rungs:
            case tuple() | list() if all(map(_is_rung, self.rungs)):
                vars(self).update(rungs=tuple(map(tuple, self.rungs)))
            case _:
                raise InputError("build a ladder as in Ladder().series(inductance=1e-3)")
        if len(self.rungs) > MAX_RUNGS:
            raise InputError(f"a ladder has at most {MAX_RUNGS} elements")

    def series(
        self,
        resistance: float | Shunt | None = None,
        inductance: float | None = None,
        capacitance: float | None = None,
    ) -> Ladder:
        """The ladder with these parts next, one after another in the line.

        A `Shunt` in their place can join them otherwise.
        """
        return self._with("series", resistance, inductance, capacitance)

    def parallel(
        self,
        resistance: float | Shunt | None = None,
        inductance: float | None = None,
        capacitance: float | None = None,
    ) -> Ladder:
        """The ladder with these parts next, side by side from the line to ground.

        A `Shunt` in their place can join them otherwise, as for a coil with its resistance.
        """
        return self._with("parallel", resistance, inductance, capacitance)

    def _with(self, place: str, first: float | Shunt | None, *rest: float | None) -> Ladder:
        if not isinstance(first, Shunt):
            first = Shunt(first, *rest, parallel=place == "parallel")
        elif any(one is not None for one in rest):
            raise InputError("give an element either as a Shunt or by its values")
        return Ladder((*self.rungs, (place, first)))

    def two_port(self, hz: Floats) -> TwoPort:
        if not hz.all():
            raise InputError("a ladder may pass a direct current, so start its sweep above 0 Hz")
        chain, scale = np.tile(np.eye(2, dtype=complex), (len(hz), 1, 1)), np.ones(len(hz))
        for place, element in self.rungs:
            a, b = element.law(hz)
            hit = (a == 0) | (b == 0)  # a lossless element, exactly at its resonance
            a[hit], b[hit] = element.law(hz[hit] * (1 + 1e-15))
            if place == "series":
                chain[:, :, 1] += chain[:, :, 0] * (b / a)[:, None]
            else:
                chain[:, :, 0] += chain[:, :, 1] * (a / b)[:, None]
            sizes = np.maximum(np.abs(chain[:, 0, 0]), 1.0)  # a long stop band would overflow
            chain, scale = chain / sizes[:, None, None], scale / sizes
        return TwoPort(*chain.reshape(-1, 4).T, scale)  # type: ignore[call-arg]

    def realization(self) -> Realization:
        """By nodal analysis. The states are the charges that R and L have brought to the nodes, and
        the currents in the inductors, each as far as they are independent.
        """
        if all(place == "parallel" for place, _ in self.rungs):
            raise InputError("a state-space model needs an element in series in each ladder")
        (farads, on_c), (ohms, on_r), (henries, on_l) = map(
            self._incidence, ("capacitance", "resistance", "inductance")
        )
        C, G, reluctance = on_c * farads @ on_c.T, on_r / ohms @ on_r.T, on_l / henries @ on_l.T
        # The ways to move the inner nodes' voltages that no capacitor feels, nor any resistor.
        inner = np.eye(len(C))[:, 2:]
        uncharged = inner @ _null(on_c.T @ inner)
        coiled = uncharged @ _null(on_r.T @ uncharged)
        charged, damped = (
            inner @ _null(uncharged.T @ inner),
            uncharged @ _null(coiled.T @ uncharged),
        )
        stored = _null(np.vstack([_null(np.hstack([on_r, on_l]).T).T, uncharged.T]))
        flowing = _null(coiled.T @ on_l)

        # Everything from here on is a matrix on the states and then (V, Vs).
        size = stored.shape[1] + flowing.shape[1]
        charges, currents, given = np.vsplit(np.eye(size + 2), [stored.shape[1], size])
        charges, currents = stored @ charges, flowing @ currents
        laws = np.vstack([np.eye(2, len(C)), charged.T @ C, damped.T @ G, coiled.T @ reluctance])
        known = [given, -charged.T @ charges, -damped.T @ on_l @ currents]
        known.append(np.zeros((coiled.shape[1], size + 2)))
        sizes = np.abs(laws).max(axis=1, keepdims=True)
        volts = np.linalg.solve(laws / sizes, np.vstack(known) / sizes)
        rates = stored.T @ (G @ volts + on_l @ currents), flowing.T @ ((on_l / henries).T @ volts)
        taken = (C @ volts + charges)[:2] * [[-1], [1]]
        # Whether a charge follows a voltage at once decides if its current can be read.
        taken[:, size:] *= np.abs(taken[:, size:]) > 1e-12 * np.diag(C)[:2, None]
        A, B = np.hsplit(np.vstack(rates), [size])
        return Realization(A, B, *np.hsplit(taken, [size]))

    def _incidence(self, kind: str) -> tuple[Floats, Floats]:
        """The values of the parts of one kind, and (nodes, parts) with ±1 at the ends of each."""
        parts = list(self._parts())
        own = [one for one in parts if one[0] == kind]
        incidence = np.zeros((max(max(one[2:]) for one in parts) + 2, len(own)))
        for column, (_, _, start, end) in enumerate(own):
            incidence[[start, end], column] = 1.0, -1.0
        return np.array([one[1] for one in own], float), incidence[:_GROUND]

    def _parts(self) -> Iterator[tuple[str, float, int, int]]:
        """Each part's kind, value and two nodes."""
        last = max(at for at, (place, _) in enumerate(self.rungs) if place == "series")
        node, new = _SOURCE, count(2)
        for at, (place, element) in enumerate(self.rungs):
            end = _GROUND if place == "parallel" else _ELECTRODE if at == last else next(new)
            ends = [(node, end)] * len(element.parts)
            if not element.parallel:
                ends = list(pairwise([node, *(next(new) for _ in ends[1:]), end]))
            for (kind, value), pair in zip(element.parts.items(), ends, strict=True):
                yield kind, value, *pair
            if place == "series":
                node = end

    def to_dict(self) -> dict[str, Any]:
        return {"ladder": [{"place": place, **one.to_dict()} for place, one in self.rungs]}

    def __str__(self) -> str:
        words = {"series": "in series", "parallel": "to ground"}
        rungs = (f"{words[place]} ({element})" for place, element in self.rungs)
        return ", ".join(["source", *rungs, "electrode"])


def _is_rung(rung: object) -> bool:
    match rung:
        case (str(place), Shunt()):
            return place in _PLACES
    return False


def _null(matrix: Floats) -> Floats:
    """An orthonormal basis of the null space of a matrix whose entries are about 1, or rounding."""
    if not matrix.size:
        return np.eye(matrix.shape[1])
    _, values, rows = la.svd(matrix)
    return np.asarray(rows[(values > 1e-9).sum() :].T)
