"""Choosing the terms of a circuit: add what the data demand, and drop what they do not."""

from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise

import numpy as np
import scipy  # which loads scipy.ndimage on first use

from piezoembed.arrays import Bools, Floats, Numbers
from piezoembed.measure.circuit.problem import REACH, Problem, excess, inverse_gram, isolated
from piezoembed.measure.circuit.terms import (
    CLAMPED,
    DAMPING,
    ETA,
    FREQUENCY,
    LEADS,
    LOSS,
    SIZE,
    Terms,
    resonators,
)

_ONE_VALUE = 12.0
"""The fall of χ² that earns one more value its place. Noise gives it once in 2,000 tries."""
_FAINT = 0.03
"""A real part's curve may differ by this share from any circuit's, with no mode to blame."""
_MOST_DOUBT = 30.0
_NO_CIRCUIT = 1e4
"""With a misfit this far above the noise, another round only adds and drops the same terms."""
_TRIES, _PATIENCE, _ROUNDS = 3, 4, 2
_ALIKE = 3.0
"""Branches whose widths differ by more than this factor are no parts of one peak."""
_SHORTLIST = 10
_HALF_WINDOW = 6
_BLOCK = 32


@dataclass(frozen=True)
class FurtherTerm:
    """A fit with one more term, and the fall of χ² that a linearization promises for it.

    `row` is the branch that the term belongs to, or 0. `searched` marks a branch whose place was
    searched for, and which therefore needs stronger evidence.
    """

    terms: Terms
    gain: float
    row: int
    searched: bool


def search(problem: Problem, terms: Terms, most: int) -> tuple[Problem, Terms]:
    """The circuit that the sweep supports, with at most `most` branches, and the sweep's noise."""
    for _ in range(2):
        problem = problem.reweighted(terms)
        terms = problem.solve(terms, 10)
    for _ in range(_ROUNDS):
        before = terms
        problem, grown = _grow(problem, terms, most)
        problem, terms = _prune(problem, _blame_leads(problem, grown), grown)
        is_settled = any(np.array_equal(terms.free, other.free) for other in (before, grown))
        if is_settled or problem.noise.misfit > _NO_CIRCUIT:
            break
    for _ in range(2):
        problem = problem.reweighted(terms, settled=True)
        terms = problem.solve(terms, 40, 1e-3)
    return _prune(problem, terms, grown)


def with_one_branch_a_peak(problem: Problem, terms: Terms) -> Terms:
    """Two branches that only make a peak lopsided become one mode, with their joint capacitance.

    Kept apart, the first would get an antiresonance that the sweep does not show. All else stays
    as it was fitted, or it would bend to mend the line shape.
    """
    while (rows := _halves_of_a_peak(problem, terms)) is not None:
        halves, (first, second) = terms.values[rows], rows
        joined = np.average(halves, axis=0, weights=halves[:, SIZE])
        joined[SIZE] = halves[:, SIZE].sum()
        values, shape = terms.values.copy(), np.zeros_like(terms.free)
        values[first], shape[first, [FREQUENCY, DAMPING]] = joined, True
        free = terms.free.copy()
        free[first] |= free[second]
        fitted = problem.solve(Terms(values, shape).without(second), 40, 1e-3)
        terms = Terms(fitted.values, np.delete(free, second, axis=0))
    return terms


def _halves_of_a_peak(problem: Problem, terms: Terms) -> list[int] | None:
    """The rows of two modes that share one peak of the conductance."""
    modes = np.flatnonzero(problem.modes(terms))
    modes = modes[np.argsort(terms.branches[modes, FREQUENCY])]
    for pair in pairwise(modes):
        frequency, sizes, damping, _ = terms.branches[list(pair)].T
        overlap = frequency[1] / frequency[0] - 1 < damping.mean()
        if overlap and damping.max() < _ALIKE * damping.min():
            between = np.linspace(frequency[0], frequency[1], 50)
            loss = -(sizes @ resonators(between, frequency, damping)).imag
            has_dip = ((loss[1:-1] < loss[:-2]) & (loss[1:-1] < loss[2:])).any()
            if not has_dip:
                return [1 + int(place) for place in pair]
    return None


def plainly_better(problem: Problem, one: Terms, other: Terms) -> bool:
    """Whether one fit beats another by more than one value's worth."""
    return _lead(problem, one, other) > 1


def _lead(problem: Problem, one: Terms, other: Terms) -> float:
    doubt = excess(problem.residual(one), 0, len(problem.x))
    return (problem.cost(other) - problem.cost(one)) / (_ONE_VALUE * doubt)


def _price(problem: Problem, searched: bool) -> float:
    """A longer sweep offers noise more places to look like a mode."""
    return 18 + 2 * float(np.log(len(problem.x))) if searched else _ONE_VALUE


def _grow(problem: Problem, terms: Terms, most: int) -> tuple[Problem, Terms]:
    doubtful = 0
    for _ in range(3 * most):
        if doubtful == _PATIENCE or terms.free.sum() + 3 > len(problem.x):
            break
        problem = problem.reweighted(terms)
        terms = problem.solve(terms, 4)
        for addition in _promising(problem, terms, most):
            trusting = problem.trusting_peaks(addition.terms)
            trial = trusting.solve(addition.terms)
            price = _price(problem, addition.searched)
            gain, doubt = _evidence(trusting, terms, trial, trial, addition.row)
            if gain > price:
                break
        else:
            break
        # While many modes are missing, each looks like noise beside the others. So go on a while.
        plain = gain > price * doubt or not _faint(problem, terms, trial)
        terms, doubtful = trial, 0 if plain else doubtful + 1
    return problem, terms


def _promising(problem: Problem, terms: Terms, most: int) -> list[FurtherTerm]:
    def merit(addition: FurtherTerm) -> float:
        return addition.gain / _price(problem, addition.searched)

    # A searched branch has yet to find its best place and width, so it promises too little.
    found = [
        one
        for one in _additions(problem, terms)
        if merit(one) > (0.5 if one.searched else 1) and len(one.terms.branches) <= most
    ]
    return sorted(found, key=merit, reverse=True)[:_TRIES]


def _evidence(
    problem: Problem, without: Terms, within: Terms, richest: Terms, row: int
) -> tuple[float, float]:
    """The fall of χ² by a term of a row, and the factor on its price for what stays unexplained.

    No outlier can earn a term: the point that gains most is left out, and so are those that stay
    outliers. A term must stand out from what the `richest` fit leaves. A faint one must all but
    end the misfit around it, as enough faint terms would mend any line shape.
    """
    before, after = problem.residual(without), problem.residual(within)
    was, now = np.abs(before.view(complex)), np.abs(after.view(complex))
    gains = np.where(isolated(was) & isolated(now), 0, was**2 - now**2)
    doubt = _excess(problem, within, problem.residual(richest), row)
    if (misfit := _excess(problem, within, after, row)) > 1 and _faint(problem, without, within):
        doubt = misfit * min(misfit, _MOST_DOUBT)
    return float(gains.sum() - gains.max()), doubt


def _faint(problem: Problem, without: Terms, within: Terms) -> bool:
    fitted = problem.fitted(within)
    size = np.abs(fitted) + 10 * np.sqrt(problem.noise.variance)
    return bool((np.abs(problem.fitted(without) - fitted) < _FAINT * size).all())


def _excess(problem: Problem, terms: Terms, residual: Floats, row: int) -> float:
    """Of the residual over white noise, at the place and the width of a row's branch."""
    if not row or not problem.modes(terms)[row - 1]:
        return excess(residual, 0, len(problem.x))
    places, widths = problem.places(terms)
    return excess(residual, places[row - 1], 2 * widths[row - 1])


def _blame_leads(problem: Problem, terms: Terms) -> Terms:
    """One resistance in place of all losses of coupling, if that explains the sweep better.

    On a single mode the two look alike, and the part's own loss stays.
    """
    count = terms.free[1:, ETA].sum()
    if not count:
        return terms
    trial = terms.setting(slice(1, None), ETA, 0.0, free=False)
    trial = problem.solve(trial.setting(0, LEADS, terms.values[0, LEADS] + 1e-6, free=True))
    saved = count + terms.free[0, LEADS] - 1
    return trial if _lead(problem, trial, terms) + saved > 1 else terms


def _prune(problem: Problem, terms: Terms, richest: Terms) -> tuple[Problem, Terms]:
    """Try the circuit without each doubtful term once, the weakest first."""
    tried = np.zeros_like(terms.free)
    suspects = _suspects(problem, terms, tried)
    while suspects:
        row, column = suspects.pop(0)
        tried[row, column] = True
        smaller = terms.setting(row, column, 0.0, free=False)
        if _is_branch(row, column):
            smaller = _merged(problem, terms, row)
        doubting = problem.doubting(smaller)
        smaller = doubting.solve(smaller, 15)
        gain, doubt = _evidence(problem, smaller, terms, richest, row)
        if gain < _price_of(problem, terms, row, column) * doubt:
            problem, terms = doubting.trusting_peaks(smaller), smaller
            tried = np.delete(tried, row, axis=0) if _is_branch(row, column) else tried
            suspects = _suspects(problem, terms, tried)
    return problem, terms


def _is_branch(row: int, column: int) -> bool:
    return row > 0 and column == SIZE


def _price_of(problem: Problem, terms: Terms, row: int, column: int) -> float:
    return _price(problem, _is_branch(row, column) and terms.free[row, FREQUENCY])


def _suspects(problem: Problem, terms: Terms, tried: Bools) -> list[tuple[int, int]]:
    """The terms that may not be worth their price, by their standard errors; the weakest first."""
    optional = np.zeros_like(terms.free)
    optional[0, LEADS] = optional[1:, SIZE] = optional[1:, ETA] = True
    residual, widths = problem.residual(terms), problem.places(terms)[1]
    strength = (terms.values / np.where(terms.free, problem.errors(terms), 1)) ** 2
    doubts, merits = cache(partial(_excess, problem, terms, residual)), {}
    for row, column in np.argwhere(optional & terms.free & ~tried).tolist():
        gain, doubt = strength[row, column], doubts(row)
        if _is_branch(row, column):
            gain /= 2  # the error is only a hint: it may rest on a neighbour, or on one point
            if widths[row - 1] < 2:
                gain = min(gain, _evidence(problem, terms.without(row), terms, terms, row)[0] / 5)
        price = _price_of(problem, terms, row, column) * doubt * min(doubt, _MOST_DOUBT)
        if gain < price:
            merits[row, column] = gain / price
    return sorted(merits, key=merits.__getitem__)


def _merged(problem: Problem, terms: Terms, row: int) -> Terms:
    """Without a branch. The capacitor takes over a background, and an overlapping mode a mode.

    A mode may have stood in for a loss of coupling, so the strongest one that it overlaps gets one.
    """
    frequency, size, damping, _ = terms.values[row]
    rest = terms.without(row)
    if not problem.modes(terms)[row - 1]:
        middle = np.median(problem.x, keepdims=True)
        lost = (terms.part().at(middle) - rest.part().at(middle))[0]
        rest.values[0, [CLAMPED, LOSS]] += lost.real, -lost.imag
        return rest
    distance = np.abs(rest.branches[:, FREQUENCY] / frequency - 1)
    distance /= min(damping, 0.5) + np.minimum(rest.branches[:, DAMPING], 0.5)
    near = np.flatnonzero((distance < 1) & problem.modes(rest))
    if near.size:
        heir = rest.branches[near[np.argmin(distance[near])]]
        share = size / (size + heir[SIZE])
        heir[[FREQUENCY, DAMPING]] += share * ([frequency, damping] - heir[[FREQUENCY, DAMPING]])
        heir[SIZE] += size
        rest.free[1 + near[np.argmax(rest.branches[near, SIZE])], ETA] = True
    return rest


def _additions(problem: Problem, terms: Terms) -> list[FurtherTerm]:
    """Every term worth a thought. The gains allow for what the fitted terms can take over."""
    far, scanned, modes = problem.far_poles, _scan(problem, terms), problem.modes(terms)
    poles = np.vstack([far, background_poles(problem.x), scanned, _beside(problem, terms)])
    spacing = np.interp(poles[:, 0], problem.x, np.gradient(problem.x))
    problem = problem.condensed(terms, scanned)
    x, noise = problem.x, problem.noise
    residual, fitted = problem.residual(terms), problem.jacobian(terms, terms.free)
    inverse = inverse_gram(fitted)
    residual -= (inverse @ (fitted @ residual)) @ fitted

    def judge(rows: Floats) -> tuple[Floats, Floats]:
        """The best multiple of each row, and the squared length of what is new in it."""
        overlap, whole = rows @ fitted.T, np.einsum("ij,ij->i", rows, rows)
        new = whole - np.einsum("ij,ij->i", overlap @ inverse, overlap)
        new = np.maximum(new, 0) + 1e-9 * whole + 1e-300
        return -(rows @ residual) / new, new

    found = []
    wanted = np.zeros_like(terms.free)
    wanted[0, LEADS], wanted[1:, ETA] = True, modes
    wanted &= ~terms.free
    steps, lengths = judge(problem.jacobian(terms, wanted))
    for (row, column), step, new in zip(np.argwhere(wanted), steps, lengths, strict=True):
        if row or step > 0:
            freed = terms.setting(row, column, 0.0 if row else step / 10, free=True)
            # The leads and a loss of coupling look alike; the part's own loss goes first.
            found.append(FurtherTerm(freed, step**2 * new / (1 if row else 2), row, False))

    factor = terms.gain(x) * noise.turn
    blocks = np.split(poles, range(_BLOCK, len(poles), _BLOCK))
    sizes, lengths = np.hstack([judge(noise.whiten(resonators(x, *b.T) * factor)) for b in blocks])
    for index in np.flatnonzero(sizes > 0):
        searched = bool(index >= len(far))
        start = _with_room(terms, poles[index], sizes[index], spacing[index], x[-1], searched)
        size = start.values[-1, SIZE]
        gain = size * (2 * sizes[index] - size) * lengths[index]
        if poles[index, 0] < x[0]:
            gain /= 2  # modes far above give the same slope, and every part has those
        found.append(FurtherTerm(start, gain, len(terms.values), searched))
    return found


def _with_room(
    terms: Terms, pole: Floats, size: float, step: float, top: float, moves: bool
) -> Terms:
    """With a branch whose size comes from what it overlaps, and is at most half of that."""
    (frequency, damping), (f, sizes, g, _) = pole, terms.branches.T
    reach = np.maximum(f * np.minimum(g + damping, 3 * g), step / 2)
    overlaps = np.flatnonzero((np.abs(f - frequency) < reach) & terms.free[1:, FREQUENCY] & moves)
    if frequency / max(damping, 1) > top:  # it is nearly a plain capacitor within the sweep
        # The fixed branch far above is nearly one too, and may have taken all the capacitance.
        held = np.append(terms.values[0, CLAMPED], sizes * (f > top) * ~terms.free[1:, FREQUENCY])
        row = int(held.argmax())
        size = min(size, held[row] / 2)
        terms = terms.setting(row, SIZE if row else CLAMPED, held[row] - size, free=True)
    elif overlaps.size and sizes[k := overlaps[np.argmax(sizes[overlaps])]]:
        size = min(size, sizes[k] / 2)
        terms = terms.setting(k + 1, SIZE, sizes[k] - size, free=True)
        terms.branches[k, FREQUENCY] -= (frequency - f[k]) * size / (sizes[k] - size)  # in balance
    return terms.with_branch(frequency, size, damping, moves=moves)


def _scan(problem: Problem, terms: Terms) -> Floats:
    """The poles whose shapes best match the residual nearby, over all places and widths.

    Each doubling of the width halves the points by averaging, so the work is linear in them.
    """
    x, gain = problem.x, terms.gain(problem.x)
    left = (problem.measured - problem.fitted(terms)) / gain
    weights = (problem.noise.kept + 1e-9) * np.abs(gain) ** 2 / problem.noise.variance
    found = [_matches(x, left, weights, place, 0.1) for place in (0.2, 0.8)]
    while len(x) >= 4:
        found.append(_matches(x, left, weights, 0.5, 0.7))
        pairs = np.arange(0, len(x), 2)
        total = np.add.reduceat(weights, pairs)
        x, left = (np.add.reduceat(weights * one, pairs) / total for one in (x, left))
        weights = total
    matches = np.vstack(found)
    chosen: list[Floats] = []
    for _ in range(_SHORTLIST):
        if len(matches):
            chosen.append(best := matches[np.argmax(matches[:, 2]), :2])
            frequency, damping = matches[:, 0], matches[:, 1]
            alike = np.abs(frequency / best[0] - 1) < np.maximum(damping, best[1]) / 2
            matches = matches[~(alike & (np.abs(np.log(damping / best[1])) < 1))]
    return np.reshape(chosen, (-1, 2))


def _matches(x: Floats, left: Numbers, weights: Floats, place: float, width: float) -> Floats:
    """Frequency, damping and gain of the best poles at a place and half-width within each step."""
    steps = np.diff(x)
    centre, half = x[:-1] + place * steps, width * steps
    window = np.arange(len(steps))[:, None] + np.arange(1 - _HALF_WINDOW, 1 + _HALF_WINDOW)
    near, w = x.take(window, mode="clip"), weights.take(window, mode="clip")
    w *= (window >= 0) & (window < len(x))
    weighted = w * left.take(window, mode="clip")
    u = (centre[:, None] - near) / half[:, None]
    lorentz = 1 / (1 + u * u)  # the shape is (u − i) times this; a constant is fitted beside it
    dispersion = u * lorentz

    def dot(a: Numbers, b: Numbers) -> Numbers:
        return np.asarray(np.einsum("ij,ij->i", a, b))

    total, absorbed = w.sum(axis=1), dot(w, lorentz)
    mean = (dot(w, dispersion) - 1j * absorbed) / total
    match = dot(weighted.real, dispersion) - dot(weighted.imag, lorentz)
    match -= (mean.conj() * weighted.sum(axis=1)).real
    length = np.maximum(absorbed - total * np.abs(mean) ** 2, 1e-9 * absorbed)
    gain = np.maximum(match, 0) ** 2 / length
    best = (gain == scipy.ndimage.maximum_filter1d(gain, 3)) & (gain > 0)
    return np.asarray(np.column_stack([centre, 2 * half / centre, gain])[best])


def _beside(problem: Problem, terms: Terms) -> Floats:
    """Poles within each mode's own peak, where the mode hides them from the scan."""
    modes = problem.modes(terms)
    frequency, damping = terms.branches[modes][:, [FREQUENCY, DAMPING]].T
    after = problem.places(terms)[0][modes]
    width = np.maximum(damping, (problem.x[after] - problem.x[after - 1]) / frequency / 5)
    width = np.minimum(width, 0.5)
    return np.vstack(
        [
            np.column_stack([frequency * (1 + shift * width), share * damping])
            for shift, share in ((-0.6, 1), (0.6, 1), (0, 0.4), (0, 2.5))
        ]
    )


def background_poles(x: Floats) -> Floats:
    """Modes beyond either end, and relaxations."""
    beyond = np.exp(min(np.log(x[-1] / x[0]), 1) * np.array([0.01, 0.05, 0.25]))
    outside = np.column_stack(
        [np.append(x[0] / beyond, x[-1] * beyond), np.tile(beyond - 1, 2) / 5]
    )
    corners = np.geomspace(x[0] / 10, x[-1], 2 + int(np.log10(x[-1] / x[0])))
    top = np.full_like(corners, x[-1] * REACH)
    return np.vstack([outside, np.column_stack([top, top / corners])])
