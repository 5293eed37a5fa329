"""Counting modes by the inertia of K − sM, and finding every mode between two such counts.

Counts cut a band into slices. The modes of a slice are the ones nearest to its middle, so one
search there finds them; a large model's few modes are found from the upper count's own factor. Only
one factor and one slice's search are alive at a time.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from piezoembed.arrays import Floats
from piezoembed.errors import SolveError
from piezoembed.model import Modes, to_hz
from piezoembed.progress import stage
from piezoembed.solve.operator import ShiftInvert, SingularError
from piezoembed.solve.request import MAX_MODES
from piezoembed.solve.routes import Route
from piezoembed.solve.search import MAX_SEARCHES, SPARE, Found, polish, search

MOST_IN_A_SLICE = 100
_MOST_FROM_THE_EDGE = 8
"""From a count's own factor, a search must also resolve as many modes beyond the edge. For more
than these, that costs more than a factorization in the middle."""
_OFF_CENTRE, _NARROWEST = 0.4987, 1e-4


class Count(NamedTuple):
    """How many modes lie below a μ. It is not certain if rounding blurs a mode across that μ."""

    value: float
    below: int
    is_certain: bool = True


class Slice(NamedTuple):
    """Two counts, and a search that holds all the modes between them."""

    low: Count
    high: Count
    found: Found

    @property
    def places(self) -> slice:
        """Of those modes in the search."""
        return slice(self.found.below(self.low.value), self.found.below(self.high.value))

    @property
    def missing(self) -> int:
        found = self.found.below(self.high.value) - self.found.below(self.low.value)
        return self.high.below - self.low.below - found


def count_around(
    operator: ShiftInvert, found: Found, low: float, high: float, is_definite: bool
) -> tuple[Count, Count] | None:
    """Count in the gaps next to an interval of μ. None if the factorization cannot tell."""
    if found.modes_below is None:
        return None
    margin = max(1e-6 * max(high, abs(found.shift)), operator.blur(found.cell_energies.max()))
    first: Count | None = Count(-math.inf, 0)
    with stage("mode count"), suppress(SingularError):
        if not (is_definite and low < margin):
            operator.move_to(-_gap_above(-low, -found.values, margin))
            first = _present_count(operator)
        elif found.shift > high:  # the search's own factor has counted them
            return Count(-math.inf, 0), Count(found.shift, found.modes_below)
        operator.move_to(_gap_above(high, found.values, margin))
        if first and (last := _present_count(operator)):
            return first, last
    return None


def count_beside(operator: ShiftInvert, value: float, downward: bool = False) -> Count:
    """Count at this μ. If a mode is in the way, count above it, or with `downward` below it."""
    with stage("mode count"):
        operator.move_near(value, downward)
    if (count := _present_count(operator)) is None:
        raise SolveError(
            f"a band is found by counting, but {why_no_count(operator)}; "
            "ask for modes near a frequency"
        )
    return count._replace(is_certain=operator.is_clear_of_modes)


def why_no_count(operator: ShiftInvert) -> str:
    if operator.shift is None:
        return "the rounding of K blurs the gaps between them"
    return f"the backend {operator.factorization.name} gives no inertia for this model"


def search_slices(operator: ShiftInvert, route: Route, low: Count, high: Count) -> Iterator[Slice]:
    """All the modes between two counts, from the lowest slice up."""
    if not (count := high.below - low.below):
        return

    def further(found: Found, more: int) -> Found:
        return polish(operator, route, search(operator, route, more, found.shapes))

    if operator.is_single and operator.shift == high.value and count <= _MOST_FROM_THE_EDGE:
        yield fill(Slice(low, high, search(operator, route, count, below=count)), further)
        return
    width = high.value - low.value
    middle = count_beside(operator, low.value + _OFF_CENTRE * width)
    # A cluster cannot be cut, and rounding drives the middle out of one.
    can_be_cut = width > _NARROWEST * abs(high.value) and low.value < middle.value < high.value
    if count > MOST_IN_A_SLICE and can_be_cut and middle.is_certain:
        yield from search_slices(operator, route, low, middle)
        yield from search_slices(operator, route, middle, high)
        return
    found = polish(operator, route, search(operator, route, count + SPARE))
    yield fill(Slice(low, high, found), further)


def fill(part: Slice, further: Callable[[Found, int], Found]) -> Slice:
    """Search on until all the modes that were counted are there."""
    for _ in range(MAX_SEARCHES):
        if part.missing <= 0 or len(part.found) > MAX_MODES:
            break
        # A count far above what was found may be wrong, so the search at most doubles.
        more = min(part.missing, len(part.found)) + SPARE
        part = part._replace(found=further(part.found, more))
    if part.missing:
        count, low, high = part.high.below - part.low.below, part.low.value, part.high.value
        start = f"from {to_hz(low):.6g}" if math.isfinite(low) else "up"
        raise SolveError(
            f"the inertia count shows {count} modes {start} to {to_hz(high):.6g} Hz, "
            f"but {count - part.missing} were found"
        )
    return part


def gather(
    operator: ShiftInvert, route: Route, low: Count, high: Count, slices: Iterable[Slice]
) -> tuple[Modes, list[slice]]:
    """The modes between two counts, and the places among them that each slice has filled."""
    count = high.below - low.below
    values, shapes = np.empty(count), np.empty((operator.model.size, count), order="F")
    multiplicities, driver, parts = np.empty(count, int), route.fallback, []
    for one in slices:
        found, places = one.found, one.places
        part = slice(one.low.below - low.below, one.high.below - low.below)
        values[part], shapes[:, part] = found.values[places], found.shapes[:, places]
        multiplicities[part], driver = found.multiplicities[places], found.driver
        if part.stop > part.start:
            parts.append(part)
        del one, found  # before the next search
    shapes.flags.writeable = False
    modes = Modes(
        values,
        shapes,
        indices=low.below + np.arange(count),
        multiplicities=multiplicities,
        backend=operator.factorization.name,
        driver=driver,
        source=operator.model.fingerprint,
    )
    return modes, parts


def _present_count(operator: ShiftInvert) -> Count | None:
    if operator.shift is None or operator.modes_below is None:
        return None
    return Count(operator.shift, operator.modes_below)


def _gap_above(edge: float, values: Floats, margin: float) -> float:
    """A point above `edge` with no known eigenvalue near it, and few in between."""
    for value in np.sort(values[values > edge - margin]):
        if value > edge + 2 * margin:
            return float(edge + value) / 2
        edge = max(edge, float(value))
    return edge + 4 * margin
