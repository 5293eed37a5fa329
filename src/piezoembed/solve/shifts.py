"""Placing the shift for the lowest modes.

The base shift σ = −τ lies below every mode of a stable model. It must be near the lowest elastic
mode, or the modes under τ look alike to the iteration and the spillover bound grows by τ/μ. It must
also stay clear of rounding, and of rigid modes.

Where it is known how high the wanted modes reach, a shift above them can take its place. One
factorization then serves the search, the bound and the count.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from piezoembed.arrays import Numbers
from piezoembed.errors import SolveError
from piezoembed.linalg.dense import column_dots, weighted_squares
from piezoembed.progress import stage
from piezoembed.solve.estimate import Estimate
from piezoembed.solve.operator import LEAST_SINGLE_TAU, ShiftInvert, TooCoarseError
from piezoembed.solve.rigid import RigidEvidence, RigidVerdict
from piezoembed.solve.rounding import EPS
from piezoembed.solve.routes import Route
from piezoembed.solve.search import Found, polish, search, search_below_shift

_FIRST_GUESS = 1e-8
"""In units of the pencil's scale: far above rounding, and below the first mode of most parts."""
_ABOVE_NOISE = 30
_MAX_SHIFTS = 5
_CROWD = 10
"""More modes than this under τ do not fit the smallest Krylov space."""
_TOO_HIGH, _TOO_HIGH_IN_SINGLE, _TOO_LOW = 30, 5000, 1e-9
"""τ against the lowest elastic μ. Rigid modes swamp the others at a τ that is too low."""
_SWAMPED = 4e-12
"""A backward error that shows a mode so near the shift that it has spoilt the others."""


@dataclass(frozen=True, eq=False)
class Bottom:
    """What a search has shown of the bottom of the spectrum.

    Attributes
    ----------
    precision : float
        The relative rounding of K.
    lowest : float
        The least |μ| of an elastic mode; 0 if that is not known.
    floor : float
        The least τ that stays clear of rounding.
    is_definite : bool
        Whether M is definite and all modes lie above the base shift.
    missing : int
        How many more modes the verdict needs.
    """

    verdict: RigidVerdict
    precision: float
    lowest: float
    floor: float
    is_definite: bool
    missing: int

    @classmethod
    def of(cls, operator: ShiftInvert, found: Found, is_definite: bool) -> "Bottom":
        evidence = RigidEvidence(operator.model, operator.pencil, found)
        verdict = evidence.verdict()
        elastic = found.values[~verdict.labels(found.values)]
        lowest = float(np.abs(elastic).min()) if (elastic.real > 0).any() else 0.0
        noise = EPS * found.cell_energies[np.isin(found.values, verdict.values)].max()
        below_zero = -found.values.real.min() if evidence.is_stable else 0.0
        floor = max(_ABOVE_NOISE * noise, 6 * below_zero)
        return cls(verdict, evidence.precision, lowest, floor, is_definite, evidence.missing)

    @property
    def above_rigid(self) -> float:
        """A μ in the gap above the rigid modes; 0 if there are none."""
        if not self.verdict.rigid.any():
            return 0.0
        highest = float(np.abs(self.verdict.values[self.verdict.rigid]).max())
        if self.lowest > highest:
            return (highest + self.lowest) / 2
        return max(2 * highest, self.floor)

    def better_tau(self, tau: float, single: bool) -> float | None:
        """None if this τ will do."""
        least = self.floor / 3
        if self.verdict.rigid.any():
            least = max(least, _TOO_LOW * self.lowest)
        too_high = _TOO_HIGH_IN_SINGLE if single else _TOO_HIGH
        if least <= tau <= max(too_high * (self.lowest or np.inf), 10 * self.floor):
            return None
        return max(self.lowest, self.floor)


def least_single_tau(operator: ShiftInvert) -> float:
    return LEAST_SINGLE_TAU * operator.pencil.scale


def is_too_thin_for_single(operator: ShiftInvert, lowest: float) -> bool:
    """Whether the first elastic μ lies far under the least τ of single precision."""
    return 0 < _TOO_HIGH_IN_SINGLE * lowest < least_single_tau(operator)


def factor_at_base(operator: ShiftInvert, route: Route, tau: float | None) -> float:
    """Factor at about −τ, or at a first guess, and return the τ that was used."""
    with stage("factorization"):
        if operator.is_single:
            shift = -max(tau or 0.0, least_single_tau(operator))
            if _single_will_do(operator, shift, is_guess=tau is None):
                return -operator.move_to(shift)
        used = -operator.move_near(-(tau or _FIRST_GUESS * operator.pencil.scale))
        if tau is None and route.definite_mass:
            while lower := _uncrowded_tau(operator):
                used = -operator.move_near(-lower)
                if used != lower:  # rounding allows no less
                    break
        return used


def search_from_below(
    operator: ShiftInvert, route: Route, tau: float | None, count: int, spare: int = 0
) -> tuple[Found, Bottom]:
    """At least this many modes, and enough to tell the rigid ones, at a base shift that suits."""
    for _ in range(_MAX_SHIFTS):
        found, bottom = search_at_base(operator, route, tau, count, spare=spare)
        asked = count
        while bottom.missing and len(found) >= asked:
            asked = len(found) + bottom.missing
            found, bottom = search_at_base(
                operator, route, -found.shift, bottom.missing, found.shapes
            )
        tau = bottom.better_tau(-found.shift, operator.is_single)
        if not (tau and route.definite_mass):
            break
        if tau < -found.shift:
            operator.use_double()
        tau = factor_at_base(operator, route, tau)
        if 0.5 < tau / -found.shift < 2:  # rounding has driven the shift back to where it was
            break
    return found, bottom


def search_at_base(
    operator: ShiftInvert,
    route: Route,
    tau: float | None,
    count: int,
    known: Numbers | None = None,
    spare: int = 0,
) -> tuple[Found, Bottom]:
    """One `search` at the base shift, and again in double precision if single will not do."""
    factor_at_base(operator, route, tau)
    with suppress(TooCoarseError):  # not a handler, which would keep the search's memory
        found = polish(operator, route, search(operator, route, count, known, spare))
        return found, Bottom.of(operator, found, route.definite_mass and not found.modes_below)
    operator.use_double(required=True)
    return search_at_base(operator, route, None, count, known, spare)


def search_from_above(
    operator: ShiftInvert, shift: float, count: int, spare: int, most: int, guess: Estimate
) -> tuple[Found, Bottom] | None:
    """The lowest `count` modes and all others below a shift, from a factor there.

    None if more than `most` lie below it, or if the search in single precision fails.
    """
    if not operator.is_single or shift <= least_single_tau(operator):
        return None
    try:
        with stage("factorization"):
            operator.move_to(shift, strictly=True)
        if (below := operator.modes_below) is None or below > most:
            return None
        found = search_below_shift(operator, count, spare, guess)
    except (TooCoarseError, SolveError):
        return None
    is_swamped = found.errors[: max(below, count)].max(initial=0.0) > _SWAMPED
    if is_swamped or found.below(found.shift) != below:
        return None
    bottom = Bottom.of(operator, found, is_definite=True)
    return None if bottom.missing else (found, bottom)


def _single_will_do(operator: ShiftInvert, shift: float, is_guess: bool) -> bool:
    """Try it, and go to double precision if the model needs that or is plainly too thin."""
    try:
        operator.move_to(shift, strictly=True)
    except TooCoarseError:
        operator.use_double(required=True)
    if is_guess and operator.is_single and _is_thin(operator):
        operator.use_double()
    return operator.is_single


def _is_thin(operator: ShiftInvert) -> bool:
    """Whether many modes lie under τ. A model that is short of memory tries all the same."""
    if operator.is_lean or operator.crowd < _CROWD / 3:
        return False
    return _crowd(operator, 16)[0] > _CROWD


def _uncrowded_tau(operator: ShiftInvert) -> float | None:
    """A lower τ if many modes lie under the present one, before any of them is sought."""
    if operator.blocks is not None and not operator.blocks.exact:
        return None
    if _crowd(operator, 1)[0] < _CROWD / 8:  # one load is enough to clear most models
        return None
    crowd, noise = _crowd(operator, 8)
    tau, least = -(operator.shift or 0.0), _ABOVE_NOISE * max(noise, EPS * operator.pencil.scale)
    return max(tau / crowd**2, least) if crowd > _CROWD and tau > 3 * least else None


def _crowd(operator: ShiftInvert, loads: int) -> tuple[float, float]:
    """About how many modes lie under τ, and how much rounding blurs them.

    For a random load M^½ g, the response x has τ² xᵀMx = Σ g² τ² / (μ + τ)².
    """
    pencil = operator.pencil
    random = np.random.default_rng(0).standard_normal((pencil.size, loads))
    response = operator.solve_roughly(np.sqrt(pencil.masses)[:, None] * random)
    mass = column_dots(response, pencil.mass @ response).mean()
    diagonal, springs = (
        weighted_squares(response, weights).mean() for weights in (pencil.masses, pencil.springs)
    )
    # The diagonal stood in for M in the load, and holds only a part of a smooth motion's mass.
    return float(((operator.shift or 0.0) * mass) ** 2 / diagonal), float(EPS * springs / mass)
