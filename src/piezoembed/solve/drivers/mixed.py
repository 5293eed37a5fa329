"""Block Lanczos in single precision, whose modes Newton's method then takes to double.

All solves and the whole Krylov space are in single precision. Only the shapes and their residuals
are in double. These come from M and K themselves, so the factor's rounding costs no accuracy.

A Ritz pair (μ, x) with the residual r needs the correction d with (K − μM) d = r, M-orthogonal
to all the shapes. With λ = μ − σ that is (I − λT) d = (K − σM)⁻¹r. A few digits of d will do, so it
is solved in single precision, in the Krylov space that found the modes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import scipy.linalg as la

from piezoembed.arrays import Bools, Floats, Numbers
from piezoembed.linalg.dense import symmetrized, weighted_squares
from piezoembed.linalg.lowrank import SparsePlusLowRank
from piezoembed.linalg.threads import by_rows, in_bands, recombine, tall_product
from piezoembed.solve.backends.memory import available_bytes, return_freed_memory
from piezoembed.solve.estimate import Estimate
from piezoembed.solve.operator import LEAST_SINGLE_TAU, ShiftInvert, TooCoarseError
from piezoembed.solve.ritz import graded_eigh
from piezoembed.solve.rounding import EPS

_FEWEST = 9
"""So that the last one is elastic, and shows whether the shift suits."""
_WIDTH, _WIDER_FROM = 16, 32
"""A solve of 16 columns takes little longer than one of two, and one of 32 half as long again."""
_ROUGH, _GUESSED_ROUGH, _SPARE_ROUGH = 1e-4, 1e-3, 1e-2
"""Relative residuals of T. The first is near what single precision can reach. A guess brings the
next modes along, with which Newton's method can take over sooner."""
_WIDE_BYTES = 2300
"""For each unknown: what a search of about twenty modes takes with the wider blocks."""
_MAX_STEPS = 100
_BLOCKS, _ROOM_BYTES = (5, 9), 400e6
"""A restart costs steps, so the space takes as many blocks as fit, beyond two for each mode."""
_TOO_FLAT = 0.75
"""τ / (μ + τ) of the last mode. Above this, all lie under the least shift of single precision."""
_PASSES = 8
_RESOLVED, _INDEPENDENT, _KNOWN = 1e-6, 1e-2, 0.25
"""Parts of a block's mass: the least that single precision resolves; and, if one pass is to do,
the least in any new direction and the most in the old ones."""
_FAIRLY_INDEPENDENT = 1e-3
"""One pass then leaves three digits of orthogonality, which is all that a correction can use."""
_TOLERANCE, _SPARE_TOLERANCE = 1e-9, 1e-3
"""On a bound of the residual in the energy norm. An eigenvalue's error is about its square."""
_BACKWARD_ERROR, _ROUNDING, _COPY = 2e-12, 30 * EPS, 1e-5
_BOUND = 1e-6
"""What a mode's residual may add to the spillover bound, which grows by τ over the lowest μ."""
_MOST_CHARGE = 0.03
"""Of a residual. The energy of charges is negative, and would take from the spillover bound."""
_MAX_ROUNDS = 10
_FIRST_AIM, _AIM = 10.0, 0.5
"""In units of the limits. Rounding calls for a second round, whose first solve gains a digit."""
_MOST_GAIN = 1e-3
"""Of one round. Beyond this, the factor's rounding outweighs what more steps would gain."""
_NO_GAP = 1e-4
"""A Ritz value this near to a mode's own belongs to a copy of it, which is no error."""


def mixed_lanczos(
    operator: ShiftInvert,
    count: int,
    known: Floats,
    spare: int = 0,
    guess: Estimate | None = None,
    below: int = 0,
) -> Floats:
    """A basis of `count` modes other than the M-orthonormal `known`.

    They are the next so many `below` the shift, and then those nearest to it. The last `spare` of
    them only show where the next gap is, and are left rough. The search starts from a `guess`.
    """
    model, wanted = operator.model, max(known.shape[1] + count, _FEWEST)
    # On disk the number of solves counts, so they are wide if there is memory for that.
    saves_passes = operator.is_on_disk and available_bytes() > _WIDE_BYTES * model.size
    width = 2 * _WIDTH if wanted >= _WIDER_FROM or saves_passes else _WIDTH
    blocks = int(np.clip(_ROOM_BYTES / (4 * width * model.size), *_BLOCKS))
    room = 2 * wanted + known.shape[1] + blocks * width
    # Room for a guess and its images, or for the modes on the other side of the shift.
    if guess or 0 < below < (operator.modes_below or 0):
        room = max(room, 4 * wanted + 3 * width)
    tau = -(operator.shift or 0.0) / operator.pencil.scale
    if (tau > 0 and operator.modes_below) or model.massive.sum() < room:
        raise TooCoarseError  # it needs a stable model, and room for its basis
    space = RoughSpace(operator, room, width, below)
    _start(space, known, guess, wanted)
    values, weights = _iterate(space, wanted, spare, max(tau, 0.0), is_guessed=bool(guess))
    shapes = space.scaling * space.images_of(weights[:, :wanted] / values[:wanted])
    # The modes next above are what slows a correction. The rest make room for its steps.
    needed = space.frontier.shape[1] + wanted + 3 * width
    space.shrink(weights[:, : min(3 * wanted, room - needed)])
    shapes = Newton(operator, space, shapes).refine(values[:wanted], spare)
    return _deflated(model.mass, shapes, known)


def _start(space: RoughSpace, known: Floats, guess: Estimate | None, wanted: int) -> None:
    width = space.width
    guessed = min(len(guess), width * round(2 * wanted / width)) if guess else 0
    if guessed < wanted + width // 2:
        _add_random(space, known.shape[1])
    for first in range(0, guessed, width):
        assert guess is not None
        block = guess.shapes(slice(first, min(first + width, guessed))) / space.scaling
        space.extend(space.add(block.astype(np.float32, order="C")), block.shape[1])
    for first in range(0, known.shape[1], space.width):
        block = (known[:, first : first + space.width] / space.scaling).astype(
            np.float32, order="C"
        )
        space.extend(space.add(block), block.shape[1])


def _add_random(space: RoughSpace, seed: int) -> None:
    shape = len(space.scaling), space.width
    block: Numbers = np.random.default_rng(seed).random(shape, np.float32) - 0.5
    # The lowest modes swamp the images of random vectors, whose rounding would spoil the rest.
    # So the space starts from those images, and knows nothing of how they were made.
    space.extend(space.add(space.solve(space.mass @ block)))


def _iterate(
    space: RoughSpace, wanted: int, spare: int, tau: float, is_guessed: bool
) -> tuple[Floats, Floats]:
    """The Ritz pairs, once the leading ones are about as good as single precision makes them."""
    rough = _GUESSED_ROUGH if is_guessed else _ROUGH
    tolerances = np.repeat([rough, _SPARE_ROUGH], [wanted - spare, spare])
    for _ in range(_MAX_STEPS):
        values, weights = space.ritz_pairs()
        is_filled = len(values) >= wanted
        if is_filled:
            if tau * values[wanted - 1] > _TOO_FLAT:
                break
            residuals = space.images @ weights[:, :wanted] / (tolerances * values[:wanted])
            if (space.beyond(residuals) <= 1).all():
                return values, weights
        if space.is_full:
            space.shrink(weights[:, : (wanted + len(values)) // 2])
            residuals = space.images[:, :wanted] / (tolerances * values[:wanted])
        # A guess leaves a frontier of several blocks, of which only the wanted part is pursued.
        space.extend(residuals if is_guessed and is_filled else space.images)
    raise TooCoarseError


def _deflated(mass: SparsePlusLowRank, shapes: Floats, known: Floats) -> Floats:
    """The part of their span that is M-orthogonal to `known`."""
    if not known.size:
        return shapes
    _, overlaps, turn = la.svd(known.T @ (mass @ shapes))
    return np.asarray(shapes @ turn[int((overlaps > 0.5).sum()) :].T)


class RoughSpace:
    """M-orthonormal vectors Q, and what is known of T on them: T Q `applied` = Q `images`.

    `applied` and `frontier` are orthonormal coefficients that together span Q. Any vectors can
    join the frontier, and T can be applied to any directions in it, so one space serves an
    eigenproblem and then linear equations.

    Attributes
    ----------
    scaling : array
        A column that turns the vectors into shapes. T is in units of 1 / the pencil's `scale`.
    """

    def __init__(self, operator: ShiftInvert, room: int, width: int, below: int = 0) -> None:
        model, pencil = operator.model, operator.pencil
        self.solve, self.room, self.width = operator.solve_scaled, room, width
        self._below = below
        self.scaling = np.sqrt(pencil.scale) * pencil.scaling[:, None]
        self.mass = model.mass.in_single(self.scaling[:, 0])
        self._massive, self._massless = model.massive, np.flatnonzero(~model.massive)
        self._vectors: Floats = np.empty((room, model.size), np.float32)
        # M does not see these rows, so in Q they would drift. Those of the images are kept.
        self._potentials: Floats = np.empty((room, len(self._massless)), np.float32)
        self.applied = self.frontier = self.images = np.zeros((0, 0))
        self._is_borrowed = False

    def __len__(self) -> int:
        return len(self.frontier)

    @property
    def is_full(self) -> bool:
        return len(self) + self.width > self.room

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Whatever joins the space meanwhile leaves it again, and so may be less orthogonal."""
        before, self._is_borrowed = (self.applied, self.frontier, self.images), True
        yield
        (self.applied, self.frontier, self.images), self._is_borrowed = before, False

    def add(self, block: Floats) -> Floats:
        """Put what is new in a block into the frontier. Uses it up, and gives its coefficients."""
        old, width = len(self), block.shape[1]
        new, coefficients = self._vectors[old : old + width], np.eye(old + width, width, -old)
        for _ in range(_PASSES):
            if self._orthonormalize(block, coefficients):
                break
            in_bands(lambda rows: np.copyto(block[rows], new[:, rows].T), len(block))
        else:
            raise TooCoarseError
        self.frontier = la.block_diag(self.frontier, np.eye(width))
        self.applied, self.images = self.padded(self.applied), self.padded(self.images)
        return coefficients

    def extend(self, wanted: Floats, width: int | None = None) -> None:
        """Apply T to the directions of the frontier in which these coefficients are largest."""
        turn, width = np.linalg.svd(self.frontier.T @ wanted)[0], width or self.width
        directions, self.frontier = np.hsplit(self.frontier @ turn, [width])
        loads = self.mass @ self._combined(directions)
        block, count = self.solve(loads), self.applied.shape[1]
        self._potentials[count : count + width] = block.take(self._massless, axis=0).T
        # T is symmetric, which gives the large terms. One pass of Gram-Schmidt then mostly does.
        large = self.applied @ (self.images.T @ directions)
        large += directions @ tall_product(loads.T, block)
        known = self._in_bands(large)
        in_bands(lambda rows: np.subtract(block[rows], known(rows), out=block[rows]), len(block))
        self.applied = np.hstack([self.applied, directions])
        rest = self.add(block)
        self.images = np.hstack([self.images, self.padded(large) + rest])

    def padded(self, coefficients: Floats) -> Floats:
        """Those of the same vectors, now that the space has grown."""
        return np.pad(coefficients, ((0, len(self) - len(coefficients)), (0, 0)))

    def ritz_pairs(self) -> tuple[Floats, Floats]:
        """The Ritz values of T, and their weights on `applied`.

        Those of the modes wanted below the shift come first, and then the others by their distance.
        """
        values, weights = np.linalg.eigh(symmetrized(self.applied.T @ self.images))
        order = np.arange(len(values))
        order[self._below :] = self._below + np.argsort(-np.abs(values[self._below :]))
        return values[order], weights[:, order]

    def beyond(self, coefficients: Floats) -> Floats:
        """The length of each column's part in the frontier."""
        return np.asarray(np.linalg.norm(self.frontier.T @ coefficients, axis=0))

    def images_of(self, weights: Floats) -> Floats:
        """T Q `applied` `weights`, on all rows."""
        block = self._combined(self.images @ weights)
        block[self._massless] = tall_product(self._potentials[: len(weights)].T, _single(weights))
        return block

    def shrink(self, weights: Floats) -> None:
        """Keep only the frontier and these Ritz vectors."""
        kept = np.hstack([self.applied @ weights, self.frontier])
        recombine(self._vectors, kept)
        recombine(self._potentials, weights)
        self.applied, self.frontier = np.hsplit(np.eye(kept.shape[1]), [weights.shape[1]])
        self.images = kept.T @ self.images @ weights

    def _combined(self, coefficients: Floats) -> Floats:
        shape = len(self.scaling), coefficients.shape[1]
        return by_rows(self._in_bands(coefficients), shape, np.float32)

    def _in_bands(self, coefficients: Floats) -> Callable[[slice], Floats]:
        """Gives any band of the rows of Q `coefficients`."""
        first = int(coefficients.any(axis=1).argmax())  # most involve only the last blocks
        weights, vectors = _single(coefficients[first:].T), self._vectors[first : len(coefficients)]
        return lambda rows: (weights @ vectors[:, rows]).T  # BLAS is faster along the long rows

    def _orthonormalize(self, block: Floats, coefficients: Floats) -> bool:
        """Store the block behind Q, after one pass of Gram-Schmidt. True if that was enough.

        [Q block] `coefficients` stays what it was.
        """
        old, inertia = len(self), self.mass.in_bands(block)
        vectors = self._vectors[: len(coefficients)]

        def products(rows: slice) -> Floats:
            np.multiply(block[rows].T, self._massive[rows], out=vectors[old:, rows])
            return vectors[:, rows] @ inertia(rows)

        parts, gram = np.vsplit(np.sum(in_bands(products, len(block)), 0, float), [old])
        if not (np.isfinite(gram).all() and (np.diag(gram) > 0).all()):
            raise TooCoarseError
        lengths = np.sqrt(np.diag(gram))
        new = symmetrized(gram - parts.T @ parts) / np.outer(lengths, lengths)
        shares, turn = np.linalg.eigh(new)
        roots = np.sqrt(np.maximum(shares, _RESOLVED))
        unit = turn / roots / lengths[:, None]
        recombine(vectors, np.vstack([-parts @ unit, unit]), old)
        coefficients[:old] += parts @ coefficients[old:]
        coefficients[old:] = (turn * roots).T * lengths @ coefficients[old:]
        if self._is_borrowed:
            return bool(shares[0] > _FAIRLY_INDEPENDENT)
        return bool(shares[0] > _INDEPENDENT and ((parts @ unit) ** 2).sum() < _KNOWN)


def _single(small: Floats) -> Floats:
    return np.ascontiguousarray(small, np.float32)


class Newton:
    """Refines, in place, the `shapes` of the leading Ritz vectors of a space.

    Residuals are judged against K + τM. They are formed in double precision and kept in single,
    in the space's scaling and in units of the pencil's `scale`, as are the eigenvalues.
    """

    def __init__(self, operator: ShiftInvert, space: RoughSpace, shapes: Floats) -> None:
        self._operator, self._space, self._shapes = operator, space, shapes
        self._shift = (operator.shift or 0.0) / operator.pencil.scale
        self._tau = max(-self._shift, LEAST_SINGLE_TAU)

    def refine(self, values: Floats, spare: int) -> Floats:
        """The shapes, given their Ritz values of T. The last `spare` stay rough."""
        values = self._shift + 1 / values
        for round_ in range(_MAX_ROUNDS):
            values, block = self._rayleigh_ritz(values)
            sizes, excess, is_charged = self._judge(values, block, spare)
            if not (poor := (excess > 1) | is_charged).any():
                return self._shapes
            # Each at a size of 1, since a float32 has few exponents.
            unit, back = np.eye(len(values))[:, poor] / sizes[poor], np.diag(sizes)[poor]
            self._make_room()
            block = tall_product(block, unit.astype(np.float32))
            block = self._solve(block)
            self._subtract(block, back)
            aims = (_AIM if round_ else _FIRST_AIM) / excess[poor]
            with self._space.borrowed():
                right = self._space.add(block)
                del block
                self._subtract(self._galerkin(right, values[poor] - self._shift, aims), back)
        raise TooCoarseError

    def _make_room(self) -> None:
        """For two blocks at once, which set the peak of memory."""
        if self._operator.is_lean:
            return_freed_memory()

    def _solve(self, block: Floats) -> Floats:
        """Uses the block up. A backend's own copies of a wide one would set the peak of memory."""
        if not self._operator.is_lean:
            return self._space.solve(block)
        width = self._space.width
        for part in np.hsplit(block, range(width, block.shape[1], width)):
            part[:] = self._space.solve(part)
        return block

    def _rayleigh_ritz(self, guesses: Floats) -> tuple[Floats, Floats]:
        """Turn the shapes into Ritz vectors, and return their values and residuals."""
        model, shapes, scale = self._operator.model, self._shapes, self._operator.pencil.scale
        forces, inertia = model.stiffness.in_bands(shapes), model.mass.in_bands(shapes)
        self._make_room()
        residuals: Floats = np.empty(shapes.shape, np.float32)
        loads = np.empty_like(residuals)
        scaling = self._space.scaling

        def products(rows: slice) -> tuple[Floats, Floats]:
            springs, masses = forces(rows), inertia(rows)
            grams = np.dot(shapes[rows].T, masses), np.dot(shapes[rows].T, springs) / scale
            np.multiply(masses, scaling[rows], out=loads[rows])
            masses *= scale * guesses
            springs -= masses
            np.multiply(springs, scaling[rows] / scale, out=residuals[rows])
            return grams

        mass, stiffness = map(symmetrized, np.sum(in_bands(products, len(shapes)), axis=0))
        if not la.eigvalsh(mass)[0] > 0.1:  # they were to be orthonormal
            raise TooCoarseError
        values, turn = graded_eigh(stiffness, la.inv(la.cholesky(mass)))
        change = (guesses[:, None] * turn - turn * values).astype(np.float32)
        rough_turn = turn.astype(np.float32)

        def turned(rows: slice) -> None:
            np.add(residuals[rows] @ rough_turn, loads[rows] @ change, out=residuals[rows])
            np.matmul(shapes[rows], turn, out=shapes[rows])

        in_bands(turned, len(shapes))
        return values, residuals

    def _judge(self, values: Floats, residuals: Floats, spare: int) -> tuple[Floats, Floats, Bools]:
        """The residuals' sizes, those over their limits, and whether charges are part of them."""
        pencil, tau, squares = self._operator.pencil, self._tau, self._space.scaling[:, 0] ** 2
        lumped = np.where(pencil.masses > 0, pencil.masses * squares, np.inf)
        weights = np.array([1 / lumped, np.ones(pencil.size), pencil.negative_rows])
        sizes, errors, charges = np.sqrt(weighted_squares(residuals, weights))
        lengths = np.sqrt(weighted_squares(self._shapes, 1 / squares))
        lowest = values[values > 1e-5 * tau].min(initial=tau)
        # A spare copy of a wanted mode will be mixed with it, and so must be as good.
        needed = values + tau <= (values[-1 - spare] + tau) * (1 + _COPY)
        tolerances = np.where(needed, min(_TOLERANCE, _BOUND * lowest / tau), _SPARE_TOLERANCE)
        limits = tolerances * np.sqrt((values[-1] + tau) * (values + tau)) + _ROUNDING
        backward = np.where(needed, errors / lengths, 0.0)
        excess = np.maximum(sizes / limits, backward / _BACKWARD_ERROR)
        return sizes, excess, needed & (charges > _MOST_CHARGE * errors + _ROUNDING * lengths)

    def _subtract(self, block: Floats, coefficients: Floats) -> None:
        def of_band(rows: slice) -> None:
            self._shapes[rows] -= block[rows] @ coefficients * self._space.scaling[rows]

        in_bands(of_band, len(block))

    def _galerkin(self, right: Floats, distances: Floats, aims: Floats) -> Floats:
        """Solve (I − λT) d = `right`, and return d − `right`."""
        space, above = self._space, slice(self._shapes.shape[1], None)
        aims = np.maximum(aims, _MOST_GAIN * np.abs(distances) * np.linalg.norm(right, axis=0))
        while True:
            values, vectors = (one[..., above] for one in space.ritz_pairs())
            right, gaps = space.padded(right), 1 - np.outer(values, distances)
            parts = vectors.T @ (space.applied.T @ right) * gaps / (gaps**2 + _NO_GAP**2)
            weights = vectors @ parts * distances
            residuals = (right + space.images @ weights) * distances
            if (space.beyond(residuals) <= aims).all() or space.is_full:
                return space.images_of(weights)
            space.extend(residuals / aims)
