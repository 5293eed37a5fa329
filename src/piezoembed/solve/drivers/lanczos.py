"""Thick-restart block Lanczos on the Schur-reduced pencil, for large models.

It needs fewer solves than ARPACK: it tests for convergence after every step, and it keeps each
solve's potentials, so that they need not be recovered afterwards. For many modes it solves blocks
of columns, which cost far less for each, since the factor is read once for all of them.

SLEPc's Krylov-Schur is the same method, run on the ranks that hold the factor.
"""

import numpy as np
import scipy.linalg as la

from piezoembed.arrays import Floats
from piezoembed.errors import SolveError
from piezoembed.linalg.threads import by_rows, in_bands, recombine, tall_product
from piezoembed.solve.backends.slepc import Mumps
from piezoembed.solve.drivers import arpack
from piezoembed.solve.operator import ShiftInvert
from piezoembed.solve.ritz import graded_eigh
from piezoembed.solve.rounding import EPS

_TOLERANCE = 1e-11
_SWAMPED = 1e-9
"""Below this part of the largest Ritz value, as beside rigid modes, its rounding sets the limit.
The modes are then polished with the large ones projected out."""
_MAX_RESTARTS, _DIGITS_PER_STEP = 100, 3
_BLOCKS_FROM, _ON_DISK, _WIDEST = 40, 8, 32
_ROOM_BYTES = 1e9
"""A restart costs steps, so the basis grows beyond its least size while it fits in this."""
_FEWEST_SUBSPACES = 3
"""A model with fewer modes than fill this many subspaces may exhaust the Krylov space."""


def thick_restart(operator: ShiftInvert, count: int, known: Floats) -> Floats:
    """A basis of the `count` modes nearest the shift, other than the M-orthonormal `known`."""
    width = 1 if count < _BLOCKS_FROM else min(8 * (count // _BLOCKS_FROM + 1), _WIDEST)
    if operator.is_on_disk:
        width = max(width, _ON_DISK)
    least, ample = 2 * count + 20 + 4 * (width - 1), 2.5 * count + 10 * width
    room = width * int(max(least, min(ample, _ROOM_BYTES / 8 / operator.model.size)) // width)
    if operator.model.massive.sum() - known.shape[1] <= 2 * least:
        return arpack.lanczos(operator, count, known)
    space = _Krylov(operator, known, room, width)
    untested = count // width  # a test costs nearly as much as a step, so some are left out
    digits = at_restart = np.inf
    is_stalled = False
    for _ in range(_MAX_RESTARTS):
        while space.size + width <= room:
            if not space.extend():  # the space is invariant; ARPACK knows how to go on from there
                return arpack.lanczos(operator, count, known)
            if untested:
                untested -= 1
            elif digits := space.missing_digits(count, is_stalled):
                untested = int(digits / _DIGITS_PER_STEP)
            else:
                basis = space.images(space.ritz_vectors(count))
                if width > 1:  # the first blocks are ill-conditioned, and roughen these
                    basis[:, :width] = space.applied(basis[:, :width])
                return basis
        is_stalled, at_restart = is_stalled or digits > at_restart - 1, digits
        space.shrink(space.ritz_vectors((count + room) // 2))
    raise SolveError("the eigensolve did not converge; try the driver 'arpack'")


def krylov_schur(operator: ShiftInvert, count: int, known: Floats) -> Floats:
    """The same from SLEPc."""
    model, factorization = operator.model, operator.factorization
    assert isinstance(factorization, Mumps)
    subspace = max(2 * count + 1, 20)
    if model.massive.sum() - known.shape[1] <= _FEWEST_SUBSPACES * subspace:
        return arpack.lanczos(operator, count, known)
    scaling = operator.pencil.scaling[:, None]
    start = np.random.default_rng(known.shape[1]).standard_normal(model.size)
    basis = scaling * factorization.nearest_modes(count, subspace, known / scaling, start)
    if basis.shape[1] < count:
        raise SolveError(
            f"SLEPc converged on only {basis.shape[1]} of {count} modes; ask for fewer modes"
        )
    return np.asarray(basis - known @ (known.T @ (model.mass @ basis)))


class _Krylov:
    """M-orthonormal rows V, on which (K − σM)⁻¹M maps V[:size] to Hᵀ V[:size + width].

    M does not see a vector's massless entries, so they store those of its image.
    """

    def __init__(self, operator: ShiftInvert, known: Floats, room: int, width: int) -> None:
        model = operator.model
        self._solve, self._mass, self._width = operator.solve, model.mass, width
        self._massless = ~model.massive
        self._known, self._mass_times_known = known, model.mass @ known if known.size else known
        self._vectors = np.zeros((room + width, model.size))
        self._projected = np.zeros((room + width, room))
        self.size = self._coupled_from = 0
        start = np.random.default_rng(known.shape[1]).standard_normal((model.size, width))
        start = self._without_known(start * operator.pencil.scaling[:, None])
        self._append(start, self._mass @ start)

    def extend(self) -> bool:
        """Add the image of the last block. False if that leads nowhere new."""
        last = slice(self.size, self.size + self._width)
        column, basis = self._projected[:, last], self._vectors[: last.stop]
        image = self._without_known(np.ascontiguousarray(self._solve(self._mass_times_last)))
        self._vectors[last, self._massless] = image[self._massless].T
        # The large terms of the recurrence first; one full pass then mostly does.
        column[last] = tall_product(self._mass_times_last.T, image)
        before = slice(self._coupled_from, last.start)
        column[before] = self._projected[last, before].T
        image -= tall_product(basis[before.start :].T, column[before.start : last.stop])
        weighted = self._mass @ image
        for _ in range(3):
            parts = tall_product(basis, weighted)
            image -= tall_product(basis.T, parts)
            column[: last.stop] += parts
            weighted = self._mass @ image
            least = la.eigvalsh(tall_product(image.T, weighted))[0]
            if least > (parts**2).sum():
                break
        if not least > 1e-26 * (column[last] ** 2).sum():
            return False
        self._coupled_from, self.size = last.start, last.stop
        try:
            column[last.stop : last.stop + self._width] = self._append(image, weighted)
        except np.linalg.LinAlgError:
            return False
        return True

    def missing_digits(self, count: int, is_stalled: bool) -> float:
        """Of the Ritz pairs with the largest values; 0 once they have converged.

        A residual below the rounding of the largest value is a matter of luck. It is asked for only
        until a restart has gained no digit.
        """
        size = self.size
        values, vectors = la.eigh(self._projected[:size, :size], lower=False, driver="evd")
        largest = np.argsort(-np.abs(values))[:count]
        beyond = self._projected[size : size + self._width, :size] @ vectors[:, largest]
        sizes = np.abs(values[largest])
        limits = np.where(sizes > _SWAMPED * sizes[0], _TOLERANCE * sizes, EPS * sizes[0])
        if is_stalled:
            limits = np.maximum(limits, EPS * sizes[0])
        return float(np.log10((np.linalg.norm(beyond, axis=0) / limits).max(initial=1.0)))

    def ritz_vectors(self, count: int) -> Floats:
        """Those of the largest values, in this basis. On a thin part these span many decades."""
        upper = np.triu(self._projected[: self.size, : self.size])
        values, vectors = graded_eigh(upper + np.triu(upper, 1).T, np.eye(self.size))
        return vectors[:, np.argsort(-np.abs(values))[:count]]

    def images(self, coefficients: Floats) -> Floats:
        """The operator applied to these combinations, on all rows."""
        size, end = self.size, self.size + self._width
        weights, massless = self._projected[:end, :size] @ coefficients, self._massless

        def of_band(rows: slice) -> Floats:
            vectors = self._vectors[:end, rows]
            images: Floats = vectors.T @ weights
            images[massless[rows]] = vectors[:size, massless[rows]].T @ coefficients
            return images

        return by_rows(of_band, (len(massless), coefficients.shape[1]))

    def applied(self, block: Floats) -> Floats:
        return self._without_known(self._solve(self._mass @ block))

    def shrink(self, coefficients: Floats) -> None:
        """Keep only these Ritz vectors, and the directions in which they go on."""
        (size, kept), width = coefficients.shape, self._width
        products = self._projected[: size + width, :size] @ coefficients
        recombine(self._vectors, coefficients)
        self._vectors[kept : kept + width] = self._vectors[size : size + width]
        self._projected[:] = 0.0
        self._projected[:kept, :kept] = coefficients.T @ products[:size]
        self._projected[kept : kept + width, :kept] = products[size:]
        self.size, self._coupled_from = kept, 0

    def _without_known(self, block: Floats) -> Floats:
        if self._known.size:
            block -= self._known @ (self._mass_times_known.T @ block)
        return block

    def _append(self, block: Floats, weighted: Floats) -> Floats:
        """Make a block M-orthonormal and the last one, and return R of block = V R."""
        upper = np.eye(self._width)
        for _ in range(2):  # Cholesky QR loses the square of the block's condition
            factor = np.linalg.cholesky(tall_product(block.T, weighted)).T
            inverse, upper = np.linalg.inv(factor), factor @ upper
            block, weighted = tall_product(block, inverse), tall_product(weighted, inverse)
            if np.linalg.cond(factor) < 10:
                break
        if self._known.size:
            weighted -= self._mass_times_known @ (self._known.T @ weighted)
        new = self._vectors[self.size : self.size + self._width]
        in_bands(lambda rows: np.copyto(new[:, rows], block[rows].T), len(block))
        self._mass_times_last = weighted
        return upper
