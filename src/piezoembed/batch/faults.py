"""The likeliest cause of an outlier, from which of its quantities are out and which are not."""

import math
import re
from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np

from piezoembed.batch.spread import Spread

_CLEAR, _ORDINARY, _CAP = 4.0, 2.5, 6.0
"""In standard deviations: plainly out, within the usual scatter, and as far out as counts."""
_MOST_NAMED, _NEARLY_AS_LIKELY = 2, 3.0
_FREEDOM = 1.0
"""The price of each symptom that a cause may or may not have, so that the simpler one wins."""


class Fault(NamedTuple):
    """What it does to each symptom: "+" raises it, "-" lowers it, and "±" does either.

    The first of `always` must have been measured. Any symptom that is not listed stays as it is.
    The fault leaves at most `most_capacitance` of the usual capacitance.
    """

    name: str
    always: Mapping[str, str]
    sometimes: Mapping[str, str]
    most_capacitance: float = math.inf


FAULTS = (
    Fault(
        "a resistance in series, such as a poor solder joint or contact",
        {"leads": "+"},
        {"q": "±", "dielectric loss": "+"},
    ),
    Fault("a leak across the electrodes, as from moisture or flux", {"dielectric loss": "+"}, {}),
    Fault(
        "a depoled or reversed ceramic",
        {"coupling": "-"},
        {"capacitance": "-", "frequency": "±", "q": "±"},
    ),
    Fault(
        "an open electrode or a disconnected layer",
        {"capacitance": "-", "coupling": "-"},
        {"frequency": "+"},
        most_capacitance=0.88,  # one layer of eight
    ),
    Fault(
        "a capacitance in parallel, such as another cable",
        {"capacitance": "+", "coupling": "-"},
        {"dielectric loss": "±"},
    ),
    Fault(
        "another ceramic, or another thickness of it",
        {"capacitance": "±"},
        {"coupling": "±", "frequency": "±", "q": "±", "dielectric loss": "±"},
    ),
    Fault(
        "a loose bolt, a poor bond or a soft clamp",
        {"frequency": "-", "q": "-"},
        {"coupling": "-", "capacitance": "±"},
    ),
    Fault("a crack, or something that rubs or damps", {"q": "-"}, {"frequency": "-"}),
    Fault("another dimension, mass or material", {"frequency": "±"}, {"coupling": "±"}),
    Fault(
        "a more strongly poled ceramic", {"coupling": "+"}, {"capacitance": "±", "frequency": "±"}
    ),
    Fault("a tighter joint, or another way of holding it", {"q": "+"}, {"frequency": "+"}),
)
_TOLD_APART = {symptom for one in FAULTS for symptom in one.always}


def likeliest_cause(
    values: Mapping[str, float], scores: Mapping[str, float], spreads: Mapping[str, Spread]
) -> str:
    """For a unit with these values, which lie so many standard deviations from the others'."""
    if swapped := _swapped(values, scores, spreads):
        return f"a swap of the values of modes {swapped[0]} and {swapped[1]}"
    symptoms: dict[str, float] = {}
    for column, score in scores.items():
        name = spreads[column].symptom
        symptoms[name] = max(symptoms.get(name, 0.0), score, key=abs)
    measured = {name: score for name, score in symptoms.items() if name in _TOLD_APART}
    if max(map(abs, measured.values()), default=0.0) < _ORDINARY:
        if symptoms.get("curve", 0.0) > _ORDINARY:
            return "a further resonance, or a disturbed sweep"
        if symptoms.get("fit", 0.0) > _ORDINARY:
            return "a fit that ended at other factors, since all that was measured is as usual"
        return "several small differences, which together do not suit the others"
    shares = [values[x] / spreads[x].typical for x in scores if spreads[x].symptom == "capacitance"]
    costs = {
        one.name: _cost(one, measured)
        for one in FAULTS
        if next(iter(one.always)) in measured and min(shares, default=1.0) <= one.most_capacitance
    }
    ranked = sorted(costs, key=costs.__getitem__)[:_MOST_NAMED]
    named = [name for name in ranked if costs[name] < costs[ranked[0]] + _NEARLY_AS_LIKELY]
    if _is_one_frequency_alone(scores, spreads):
        named = ["a misread or mistyped frequency", named[0]]
    return "; or ".join(named)


def _cost(fault: Fault, symptoms: Mapping[str, float]) -> float:
    """About the χ² of the symptoms, if that is the fault."""
    cost = 0.0
    for name, score in symptoms.items():
        way = fault.always.get(name) or fault.sometimes.get(name)
        along = {"+": score, "-": -score}.get(way or "", abs(score))
        if name in fault.always:
            cost += min(max(_CLEAR - along, 0.0), _CAP) ** 2
        elif way and along > 0:
            cost += min(along**2, _FREEDOM)
        else:  # the largest of several scores is about 1 even if nothing is wrong
            cost += min(max(abs(score) - 1, 0.0), _CAP) ** 2
    return cost


def _frequencies(scores: Mapping[str, float], spreads: Mapping[str, Spread]) -> dict[str, float]:
    return {name: score for name, score in scores.items() if spreads[name].symptom == "frequency"}


def _swapped(
    values: Mapping[str, float], scores: Mapping[str, float], spreads: Mapping[str, Spread]
) -> tuple[str, ...]:
    """The numbers of two modes that are out, and each of which has the other's usual frequency."""
    out = [name for name, score in _frequencies(scores, spreads).items() if abs(score) > _CLEAR]
    for pair in combinations(out, 2):
        crossed = zip(pair, reversed(pair), strict=True)
        if all(abs(spreads[a].scores(np.array(values[b]))) < _CLEAR for a, b in crossed):
            return tuple(re.sub(r"\D", "", name) for name in pair)
    return ()


def _is_one_frequency_alone(scores: Mapping[str, float], spreads: Mapping[str, Spread]) -> bool:
    """Any real change moves more than one of several modes, or something else besides."""
    frequencies = _frequencies(scores, spreads)
    unusual = [name for name, score in scores.items() if abs(score) > _ORDINARY]
    is_typed = "curve" not in {one.symptom for one in spreads.values()}
    return is_typed and len(frequencies) > 2 and len(unusual) == 1 and unusual[0] in frequencies
