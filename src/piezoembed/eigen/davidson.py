"""Block Davidson in double precision, on a factor in single precision.

The factor only proposes directions. Residuals and Ritz pairs come from M and K themselves, so its
rounding costs no accuracy. With an exact factor this would be block Lanczos.
"""

import numpy as np
import scipy.linalg as la

from piezoembed.arrays import Floats
from piezoembed.eigen.operator import ShiftInvert, TooCoarseError
from piezoembed.eigen.rounding import EPS
from piezoembed.eigen.space import SearchSpace
from piezoembed.linalg.dense import weighted_squares
from piezoembed.linalg.factorization import Threaded
from piezoembed.linalg.lowrank import SparsePlusLowRank

_NARROWEST = 4
_BLOCKS, _ROOM_BYTES = (3, 10), 400e6
"""A restart costs steps, so the basis takes as many blocks as fit."""
_FEWEST = 9
"""So that the last one is elastic, and shows whether the shift suits."""
_MAX_STEPS = 60
_TOLERANCE, _SPARE_TOLERANCE = 1e-9, 1e-3
"""On a bound of the residual in the energy norm. An eigenvalue's error is about its square."""
_BACKWARD_ERROR, _COPY = 2e-12, 1e-5
_BOUND = 1e-6
"""What a mode's residual may add to the spillover bound, which grows by τ over the lowest μ."""


def davidson(operator: ShiftInvert, count: int, known: Floats, spare: int = 0) -> Floats:
    """A basis of the `count` lowest modes other than the M-orthonormal `known`.

    The last `spare` of them only show where the next gap is, and are left rough.
    """
    model, pencil, tau = operator.model, operator.pencil, -(operator.shift or 0.0)
    wanted = max(known.shape[1] + count, _FEWEST)
    assert isinstance(operator.factorization, Threaded)
    width = operator.factorization.block_width
    if operator.modes_below or model.massive.sum() < 2 * wanted + _BLOCKS[1] * width:
        raise TooCoarseError  # it needs a definite pencil, and room for its basis
    blocks = int(np.clip(_ROOM_BYTES / (8 * width * model.size), *_BLOCKS))
    space = SearchSpace(operator, wanted + blocks * width, width)
    loads = space.start(known)
    weights = np.divide(1, pencil.masses, out=np.zeros(model.size), where=pencil.masses > 0)
    settled = np.full(wanted + width, np.nan)
    for _ in range(_MAX_STEPS):
        if loads.size:
            space.extend(loads)
        values, vectors = space.ritz_pairs(len(settled))
        if space.size + width > space.room:
            vectors = space.shrink(vectors)
        top, places = values[:wanted][-1], np.arange(len(values))
        if len(values) > wanted and top < tau / 3:
            break  # the wanted modes lie beneath the least shift that single precision allows
        lowest = values[values > 1e-5 * tau].min(initial=tau)
        # A spare copy of a wanted mode will be mixed with it, and so must be as good.
        needed = values + tau <= (values[: wanted - spare][-1] + tau) * (1 + _COPY)
        tolerances = np.where(needed, min(_TOLERANCE, _BOUND * lowest / tau), _SPARE_TOLERANCE)
        # A value that has changed since it settled is another mode's, which turned up below it.
        done = np.abs(values - settled[places]) <= 10 * tolerances * (values + tau)
        # A few beyond the wanted ones speed up the last of them.
        active = places[~done][: np.clip((~done[:wanted]).sum(), _NARROWEST, width)]
        loads = space.residuals(values[active], vectors[:, active])
        limits = tolerances * np.sqrt((top + tau) * (values + tau)) + 30 * EPS * pencil.scale
        limits[needed] = np.minimum(limits[needed], _BACKWARD_ERROR * pencil.scale)
        converged = (np.sqrt(weighted_squares(loads, weights)) <= limits[active]) & (
            active < wanted
        )
        done[active[converged]], settled[active[converged]] = True, values[active[converged]]
        if done[:wanted].sum() == wanted:
            return _besides(model.mass, space.finish(vectors[:, :wanted]), known)
        loads = space.columns(loads, ~converged)
    raise TooCoarseError


def _besides(mass: SparsePlusLowRank, shapes: Floats, known: Floats) -> Floats:
    """The part of their span that is M-orthogonal to `known`."""
    if not known.size:
        return shapes
    return np.asarray(shapes @ la.svd(known.T @ (mass @ shapes))[2][known.shape[1] :].T)
