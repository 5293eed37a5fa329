"""How the units of a batch scatter, by statistics that the bad ones among them do not spoil."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from piezoembed.arrays import Floats

FEWEST = 10
"""With fewer units, only a gross fault could be told from their scatter."""
FALSE_ALARMS = 0.006
"""The chance that a good unit is flagged for any quantity, if each scatters normally."""
_MAD = 1.4826
_FIRST_CUT, _LAST_CUT = 0.02, 0.001
"""The chance of a good value beyond each cut. Such values do not count towards the spread."""
_EFFICIENCY = 0.8
"""Such an estimate is as uncertain as a plain one from this share of the units."""
_OF_MOTIONAL_OHMS = 0.3


class Symptom(NamedTuple):
    """A kind of column. Its scatter is that of ln(value + offset), and counts as at least `least`.

    The offset keeps a value that may be zero from being judged by its noise.
    """

    pattern: str
    least: float
    only_high: bool = False
    offset: float = 0.0
    needs_model: bool = False


SYMPTOMS = {
    "frequency": Symptom(r"mode_\d+_hz", 5e-5),
    "coupling": Symptom(r"mode_\d+_k_eff(@.*)?", 1e-3),
    "q": Symptom(r"mode_\d+_q", 5e-3),
    "resistance": Symptom(r"mode_\d+_ohms", 5e-3),
    "capacitance": Symptom(r"capacitance_farads(@.*)?", 1e-3),
    "dielectric loss": Symptom(r"tan_delta(@.*)?", 0.01, only_high=True, offset=1e-3),
    "leads": Symptom("lead_ohms", 0.05, only_high=True),
    "curve": Symptom("misfit_db", 0.1, only_high=True, offset=0.1, needs_model=True),
    "fit": Symptom("misfit_after_fit", 0.1, only_high=True, offset=1.0, needs_model=True),
    "factor": Symptom("factor .*", 1e-4, needs_model=True),
}


def symptom_of(column: str) -> str | None:
    """None for a column that is not judged, because it follows from the others."""
    return next((name for name, one in SYMPTOMS.items() if re.fullmatch(one.pattern, column)), None)


@dataclass(frozen=True)
class Spread:
    """Of one quantity among the good units.

    Attributes
    ----------
    centre, deviation : float
        The mean and the standard deviation of ln(value + offset).
    count : int
        How many units have it.
    limit : float
        A value is out beyond so many standard deviations.
    """

    symptom: str
    offset: float
    centre: float
    deviation: float
    count: int
    limit: float

    @property
    def typical(self) -> float:
        return self.at(0.0)

    def at(self, score: float) -> float:
        """The value that lies so many standard deviations from the centre."""
        value = math.exp(self.centre + score * self.deviation) - self.offset
        return value if value > 1e-9 * self.offset else 0.0

    def scores(self, values: Floats) -> Floats:
        """Each value's distance from the centre, in standard deviations."""
        return np.asarray((_logarithms(values, self.offset) - self.centre) / self.deviation)


def spreads_of(columns: Mapping[str, Floats]) -> dict[str, Spread]:
    """For each column that is judged and has enough values. NaN is one that was not measured.

    The chance of a false alarm is shared out among the columns, so it does not grow with their
    number. Student's distribution allows for the error of a spread that is taken from few units.
    """
    known = {name: values[np.isfinite(values)] for name, values in columns.items()}
    judged = {
        name: symptom
        for name, values in known.items()
        if len(values) >= FEWEST and (symptom := symptom_of(name))
    }
    resistances = [np.median(known[name]) for name, own in judged.items() if own == "resistance"]
    spreads = {}
    for name, symptom in judged.items():
        values, offset = known[name], SYMPTOMS[symptom].offset
        if symptom == "leads":  # they matter against the part's own resistance
            offset = _OF_MOTIONAL_OHMS * float(min(resistances, default=1.0))
        logarithms = _logarithms(values, offset)
        least = max(SYMPTOMS[symptom].least, _last_digit(logarithms))
        centre, deviation = _robust_normal(logarithms, least)
        limit = _student(FALSE_ALARMS / len(judged), len(values))
        spreads[name] = Spread(symptom, offset, centre, deviation, len(values), limit)
    return spreads


def _logarithms(values: Floats, offset: float) -> Floats:
    return np.asarray(np.log(np.maximum(values + offset, 1e-300)))


def _student(chance: float, count: int) -> float:
    """The distance, either way, that a further good unit exceeds with this chance."""
    return float(-stdtrit(_EFFICIENCY * (count - 1), chance / 2) * math.sqrt(1 + 1 / count))


def _robust_normal(values: Floats, least: float) -> tuple[float, float]:
    """From the median, the mean and the deviation of the values within ever better cuts."""
    centre = float(np.median(values))
    deviation = max(_MAD * float(np.median(np.abs(values - centre))), least)
    first = _student(_FIRST_CUT, len(values) // 3)  # a median deviation is that uncertain
    for cut in (first, *[_student(_LAST_CUT, len(values))] * 2):
        kept = values[np.abs(values - centre) <= cut * deviation]
        # A normal distribution loses this share of its variance with its tails.
        lost = cut * math.sqrt(2 / math.pi) * math.exp(-(cut**2) / 2) / (2 * ndtr(cut) - 1)
        centre, deviation = kept.mean(), max(kept.std(ddof=1) / math.sqrt(1 - lost), least)
    return float(centre), float(deviation)


def _last_digit(values: Floats) -> float:
    """The scatter that rounding may hide, if an instrument shows only a few different values."""
    distinct, counts = np.unique(values.round(9), return_counts=True)
    if 2 * len(distinct) > len(values) or len(repeated := distinct[counts > 1]) < 2:
        return 0.0
    return float(np.diff(repeated).min() / 2)
