"""What a model gets wrong whatever its parameters are, and what that does to its predictions.

Each mode is taken to be off by an unknown relative amount, the scatter, for a mesh, a dimension or
a support that no parameter stands for. Measurements that the parameters do not use up show its
size, but only for modes like the measured ones.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import softmax

from piezoembed.arrays import Bools, Floats
from piezoembed.fit.posterior import Posterior
from piezoembed.fit.reduced import Spectrum
from piezoembed.model import Model

_LARGE = {"hz": 0.03, "k_eff": 0.1, "farads": 0.05}
"""A relative scatter that few models exceed. Below it, every decade is as likely as another."""
_SIZES = np.geomspace(0.01, 20, 34)
"""The scatters that are weighed, in units of those."""
_CHANCES = 1 / (1 + _SIZES**4)
_FARTHEST = 4.0
"""A mesh's error grows with the frequency, and so does the scatter, up to this many times."""
_MOST_CELLS = 2000
_FLAT = 1e-6


def motion_kinds(model: Model, shapes: Floats) -> Floats:
    """For each mode, the shares of the nine ∂uᵢ/∂xⱼ in its mean square displacement gradient.

    They tell bending from torsion, stretching and shear, and one direction from another, and change
    little from a mode to its overtones. A model without a mesh has zeros.
    """
    kinds = np.zeros((shapes.shape[1], 9))
    if (geometry := model.geometry) is None:
        return kinds
    expansion = model.expansion()
    stride = 1 + sum(map(len, geometry.cells.values())) // _MOST_CELLS
    for every in (cells for cells in geometry.cells.values() if len(cells)):
        cells = every[np.random.default_rng(0).permutation(len(every))[::stride]]
        arms = geometry.points[cells] - geometry.points[cells].mean(axis=1, keepdims=True)
        arms /= np.ptp(geometry.points, axis=0).max() or 1.0
        sides = np.linalg.svd(arms, compute_uv=False)
        sizes = np.where(sides > _FLAT * sides[:, :1], sides, _FLAT).prod(axis=1)
        inverses = np.linalg.pinv(arms, _FLAT)
        for axis in range(3):
            motions = (expansion[4 * cells.ravel() + axis] @ shapes).reshape(*cells.shape, -1)
            kinds[:, 3 * axis : 3 * axis + 3] += np.tensordot(sizes, (inverses @ motions) ** 2, 1).T
    return np.asarray(kinds / np.maximum(kinds.sum(axis=1, keepdims=True), np.finfo(float).tiny))


@dataclass(frozen=True)
class ModelError:
    """The model's own error in one kind of quantity: "hz", "k_eff" or "farads". All is relative.

    Attributes
    ----------
    seen, unseen : float
        The scatter of modes like the measured ones, and that of a mode of another kind.
    spread : array
        S, for which S Sᵀ is the covariance of what the factors take up of the scatter.
    kinds, top_hz
        The `motion_kinds` and the highest frequency of the modes on which it was measured.
    """

    seen: float
    unseen: float
    spread: Floats
    kinds: Floats
    top_hz: float

    @classmethod
    def of(cls, found: Posterior, before: list[float], kind: str) -> Self:
        """`before` are the nominal model's values of the quantities that were fitted."""
        misfit = found.misfit
        owners = [misfit.quantities[owner] for owner in misfit.owners]
        rows = np.array([one.kind == kind for one in owners])
        deviations = misfit.deviations[rows]
        seen = _scatter(found, rows, deviations, _LARGE[kind] * _SIZES)
        # The widening has put a part of the scatter into the errors of the factors already.
        rest = np.sqrt(np.maximum((seen / deviations) ** 2 + 1 - found.widening**2, 0))
        gain = found.spread @ found.spread.T @ misfit.jacobian[rows].T / found.widening**2

        # What was not fitted is as likely to be wrong as what was.
        own = [pair for pair in zip(misfit.quantities, before, strict=True) if pair[0].kind == kind]
        corrected = np.sqrt(np.mean([np.log(one.value / was) ** 2 for one, was in own] or [0]))
        modes = [one.mode for one, _ in own]
        hz = [one.value for one in misfit.quantities if one.kind == "hz" and one.mode in modes]
        return cls(
            seen=seen,
            unseen=float(max(seen, corrected, usual_scatter(kind))),
            spread=gain * rest,
            kinds=misfit.spectrum.reduced.kinds_of(modes),
            top_hz=max(hz, default=np.inf),
        )

    def variance(self, hz: float, kind: Floats, slopes: Floats) -> float:
        """Of a mode's quantity. `slopes` are those of its logarithm, by ln(factor)."""
        likeness = (np.sqrt(self.kinds) @ np.sqrt(kind)).max(initial=0.0) ** 2
        like = self.seen * np.clip(hz / self.top_hz, 1, _FARTHEST)
        taken_up = slopes @ self.spread
        return float(like**2 + ((1 - likeness) * self.unseen) ** 2 + taken_up @ taken_up)


def usual_scatter(kind: str) -> float:
    """That of a model of which nothing was measured."""
    return float(_LARGE[kind] * np.sqrt(np.average(_SIZES**2, weights=_CHANCES)))


def borrowed_coupling(spectrum: Spectrum, electrode: str, place: int, scatter: float) -> float:
    """The k_eff that a mode may gain or lose by mixing with the others, as weak ones do.

    A fault that moves frequencies by `scatter` also links the modes by about as much.
    """
    others = np.delete(np.arange(len(spectrum.values)), [*range(spectrum.rigid), place])
    value, values = spectrum.values[place], spectrum.values[others]
    links = 2 * scatter * np.sqrt(value * values)
    mixed = np.sin(np.arctan2(2 * links, np.abs(values - value)) / 2)
    return float(np.sqrt(mixed**2 @ (np.abs(spectrum.distances(electrode)[others]) / value)))


def _scatter(found: Posterior, rows: Bools, deviations: Floats, sizes: Floats) -> float:
    """The rms of these sizes, each weighed by how probable it makes the measurements."""
    misfit = found.misfit
    priors = misfit.spectrum.reduced.priors.uncertainties
    measured = np.column_stack([misfit.jacobian * priors, misfit.residuals])
    known = np.column_stack([np.eye(len(priors)), found.x / priors])
    widths, costs = np.full(len(rows), found.widening), []
    for size in sizes:
        widths[rows] = np.hypot(1, size / deviations)
        *pivots, left = np.diag(np.linalg.qr(np.vstack([measured / widths[:, None], known]), "r"))
        costs.append(left**2 + 2 * np.log(np.abs(pivots)).sum() + 2 * np.log(widths).sum())
    return float(np.sqrt(softmax(np.log(_CHANCES) - np.array(costs) / 2) @ sizes**2))
