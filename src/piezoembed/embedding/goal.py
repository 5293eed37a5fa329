"""What an update is asked to do, checked before any work is done."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from piezoembed.arrays import Floats, Numbers
from piezoembed.errors import InputError, suggest
from piezoembed.linalg.realform import conjugate_pairs
from piezoembed.model import to_eigenvalues

MINIMIZE = ("gamma", "both")
_HIGHEST_HZ = 1e30


@dataclass(frozen=True)
class Goal:
    """The targets and parameters of one update. `embed` describes them."""

    targets: Numbers
    antiresonances: Floats
    """Target eigenvalues with the electrode floating; NaN where there is none."""
    electrodes: tuple[str | None, ...]
    theta: ArrayLike | None = None
    gamma: ArrayLike | None = None
    minimize: str | None = None
    weights: tuple[float, float] = (1.0, 1.0)
    allow_indefinite: bool = False

    @classmethod
    def of(
        cls,
        count: int,
        hz: ArrayLike | None = None,
        *,
        eigenvalues: ArrayLike | None = None,
        antiresonance_hz: Any = None,
        k_eff: Any = None,
        electrode: str | Sequence[str | None] | None = None,
        **parameters: Any,
    ) -> "Goal":
        """A goal for `count` modes, from the arguments of `embed`."""
        targets = _targets(count, hz, eigenvalues)
        antiresonances = _antiresonances(targets, antiresonance_hz, k_eff)
        same = electrode is None or isinstance(electrode, str)
        electrodes: Any = (electrode,) * count if same else tuple(electrode or ())
        if len(electrodes) != count:
            raise InputError(f"{count} modes need one electrode, or one each")
        return cls(targets, antiresonances, electrodes, **parameters)

    def __post_init__(self) -> None:
        if self.minimize is not None and self.minimize not in MINIMIZE:
            hint = suggest(str(self.minimize), MINIMIZE)
            raise InputError(f"minimize cannot be {self.minimize!r}; {hint}")
        weights = _numbers(self.weights, "weights", 2)
        if np.iscomplexobj(weights) or not (np.isfinite(weights) & (weights > 0)).all():
            raise InputError(f"the weights must be two positive numbers, not {self.weights!r}")
        if self.matches_antiresonances and (self.minimize or self.gamma is not None):
            raise InputError(
                "antiresonance targets decide Γ̃, so they cannot go with gamma or minimize"
            )

    def on(self, electrodes: Sequence[str | None]) -> "Goal":
        return replace(self, electrodes=tuple(electrodes))

    @property
    def matches_antiresonances(self) -> bool:
        return bool(np.isfinite(self.antiresonances).any())

    @property
    def probes(self) -> Floats:
        """The eigenvalues at which an electrode's transfer must be accurate for this goal."""
        above = 1.1 * np.abs(self.targets)
        return np.where(np.isfinite(self.antiresonances), self.antiresonances, above)


def _targets(count: int, hz: ArrayLike | None, eigenvalues: ArrayLike | None) -> Numbers:
    if not count:
        raise InputError("no mode was chosen to be moved")
    if (hz is None) == (eigenvalues is None):
        raise InputError("give the targets either as hz or as eigenvalues")
    if hz is not None:
        return to_eigenvalues(_frequencies(_numbers(hz, "target frequencies", count)))
    values = _numbers(eigenvalues, "target eigenvalues", count)
    if not np.isfinite(values).all() or not values.all():
        raise InputError("target eigenvalues must be finite and not zero")
    for first, second in conjugate_pairs(values, "targets"):
        values[second] = values[first].conjugate()
    return values


def _antiresonances(targets: Numbers, antiresonance_hz: Any, k_eff: Any) -> Floats:
    count = len(targets)
    hz, factors = (
        np.full(count, np.nan) if given is None else _numbers(given, what, count)
        for given, what in ((antiresonance_hz, "antiresonances"), (k_eff, "coupling factors"))
    )
    by_hz, by_factor = ~np.isnan(hz), ~np.isnan(factors)
    if (by_hz & by_factor).any():
        raise InputError("a target takes an antiresonance or a coupling factor, not both")
    if np.iscomplexobj(factors) or ((factors <= 0) | (factors >= 1)).any():
        raise InputError("a coupling factor k_eff must lie between 0 and 1 (not in per cent)")
    values: Floats = targets.real / (1 - factors**2)
    values[by_hz] = to_eigenvalues(_frequencies(hz[by_hz]))
    if (by_hz | by_factor).any() and (np.iscomplexobj(targets) or (targets < 0).any()):
        raise InputError("antiresonances need real, positive targets")
    if (low := np.flatnonzero(values <= targets.real)).size:
        raise InputError(
            f"the antiresonance {hz[low[0]]:g} Hz is not above its resonance: "
            "opening the circuit can only stiffen a structure"
        )
    return values


def _frequencies(hz: Numbers) -> Floats:
    if np.iscomplexobj(hz):
        raise InputError("frequencies must be real; give complex targets as eigenvalues")
    if (wrong := hz[~((hz > 0) & (hz < _HIGHEST_HZ))]).size:
        raise InputError(f"a target frequency must be positive and finite, not {wrong[0]:g} Hz")
    return hz


def _numbers(values: Any, what: str, count: int) -> Numbers:
    """A new array of `count` numbers, real if they all are. None stands for NaN."""
    try:
        array = np.atleast_1d(np.array(values, dtype=complex))
    except (TypeError, ValueError):
        raise InputError(f"the {what} must be numbers, not {values!r:.80}") from None
    if array.shape != (count,):
        raise InputError(f"expected {count} {what}, but {array.size} were given")
    return array if np.nan_to_num(array.imag).any() else array.real.copy()
