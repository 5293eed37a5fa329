"""Judging the units of a batch: against each other or an earlier batch, and against limits.

Nothing here is stored. It is worked out from the records each time, so that a resumed batch gives
the verdicts of a fresh one.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from piezoembed.arrays import Floats
from piezoembed.batch.faults import likeliest_cause
from piezoembed.batch.spread import FEWEST, SYMPTOMS, Spread, spreads_of, symptom_of
from piezoembed.batch.summary import Outcome
from piezoembed.doubts import RunWarning
from piezoembed.errors import InputError, counted, suggest
from piezoembed.io.cases import FILE_NAME, CaseStore

Limits = Mapping[str, tuple[float, float]]
Columns = dict[str, Floats]

_MOST_LISTED = 3
_SHARED, _FEWEST_SHARING = 0.25, 3
"""A warning belongs to the batch if this share of the good units has it, and so many."""
_STRONG, _NEARLY_ALL = 0.25, 0.9
"""A sweep must show a mode that has this part of the largest k_eff in so many of the others."""
_SHIFTED = 2.0
"""In standard deviations of an earlier batch: a move of the whole line that is worth a warning."""
_FIGURE = re.compile(r"(?<!mode )(?<![\w.])[-+]?\d[\d.,]*(e[-+]?\d+)?|too high|too low")


@dataclass(frozen=True, eq=False)
class Earlier:
    """The quantities of a batch to judge by, and the digests of the jobs that gave them."""

    folder: Path
    columns: Columns
    inputs: frozenset[str]

    @classmethod
    def read(cls, folder: Path) -> Earlier:
        if not (folder / FILE_NAME).is_file():
            raise InputError(f"{folder}: holds no cases of an earlier batch to judge against")
        with CaseStore(folder) as store:
            bases = store.bases()
            records = {name: entry.facts() for name in bases if (entry := store.get(name))}
        done = [
            Outcome.of_record(name, facts, skipped=True).quantities
            for name, facts in records.items()
            if facts and "certificate" in facts
        ]
        if len(done) < FEWEST:
            raise InputError(
                f"{folder}: has only {counted(len(done), 'finished case')}, and judging against "
                f"it takes {FEWEST}"
            )
        columns = columns_of(done, dict.fromkeys(name for one in done for name in one))
        return cls(folder, columns, frozenset(base.split("-")[1] for base in bases.values()))

    def comparable(self, names: Collection[str], inputs: str) -> Columns:
        """A misfit or a factor means the same only if the job is the same."""
        symptoms = {name: symptom_of(name) for name in names if name in self.columns}
        return {
            name: self.columns[name]
            for name, symptom in symptoms.items()
            if symptom and (self.inputs == {inputs} or not SYMPTOMS[symptom].needs_model)
        }


@dataclass(frozen=True, eq=False)
class Verdicts:
    """The outcomes with their verdicts, and what holds for the whole batch.

    Attributes
    ----------
    columns : dict of arrays
        Each quantity of each unit, or NaN.
    spreads : dict
        For each quantity that was judged.
    warnings : tuple of RunWarning
        Those that the units share, and those about the whole line.
    basis : str
        What the units were judged against, or why they were not.
    """

    outcomes: list[Outcome]
    columns: Columns
    spreads: dict[str, Spread]
    limits: Limits
    warnings: tuple[RunWarning, ...]
    basis: str


def columns_of(units: Sequence[Mapping[str, float]], names: Collection[str]) -> Columns:
    return {name: np.array([one.get(name, np.nan) for one in units], float) for name in names}


def judge_cases(
    outcomes: Sequence[Outcome],
    names: Sequence[str],
    limits: Limits,
    earlier: Earlier | None,
    inputs: str,
) -> Verdicts:
    """`names` are the summary's columns, and `inputs` is the digest of the job."""
    units = [one.quantities for one in outcomes]
    columns = columns_of(units, names)
    reference = earlier.comparable(names, inputs) if earlier else columns
    spreads, done = spreads_of(reference), sum(one.status == "done" for one in outcomes)
    if done:
        _check_limits(limits, [name for name in names if np.isfinite(columns[name]).any()])
    if earlier and done and not spreads:
        raise InputError(
            f"{earlier.folder}: has none of this batch's quantities, so it cannot judge them. The "
            "cases are stored; run the batch again with another earlier one, or with none"
        )
    whom = "the earlier units" if earlier else "the others"
    expected = _expected_modes(spreads)
    judged = [
        _with_outlier(one, unit, spreads, expected, whom) if unit and spreads else one
        for one, unit in zip(outcomes, units, strict=True)
    ]
    judged, shared = _without_shared(judged, is_judged=bool(spreads))
    judged = [with_limits(one, limits, unit) for one, unit in zip(judged, units, strict=True)]
    if earlier:
        shared += _shifts(columns, spreads)
    basis = f"no unit is judged against the others, since that takes {FEWEST} finished ones"
    if spreads:
        count = max(one.count for one in spreads.values())
        others = f"the {count:,} units of {earlier.folder}" if earlier else "the others"
        basis = f"each unit is judged against {others}, in {_quantities(len(spreads))}"
    return Verdicts(judged, columns, spreads, limits, tuple(shared), basis)


def judge_jobs(outcomes: Sequence[Outcome], names: Sequence[str]) -> Verdicts:
    columns = columns_of([one.quantities for one in outcomes], names)
    basis = "jobs are different models, so they are not judged against each other"
    return Verdicts(list(outcomes), columns, {}, {}, (), basis)


def with_limits(
    outcome: Outcome, limits: Limits, unit: Mapping[str, float] | None = None
) -> Outcome:
    """With its verdict. A unit that lacks a value cannot pass a limit on it."""
    if outcome.status != "done":
        return replace(outcome, verdict="fail")
    if not limits:
        return outcome
    unit, broken = unit or outcome.quantities, []
    for name, (low, high) in limits.items():
        if name not in unit:
            broken.append(f"{name} has a limit, but was not measured")
        elif unit[name] < low:
            broken.append(f"{name} is {unit[name]:.7g}, below its limit of {low:.7g}")
        elif unit[name] > high:
            broken.append(f"{name} is {unit[name]:.7g}, above its limit of {high:.7g}")
    if not broken:
        return replace(outcome, verdict="pass")
    warning = RunWarning("limit", "; ".join(broken))
    return replace(outcome, verdict="fail", warnings=(warning, *outcome.warnings))


def _check_limits(limits: Limits, names: Sequence[str]) -> None:
    for name in limits:
        if name not in names:
            raise InputError(
                f"[limits]: no unit has a value of {name!r:.60}; {suggest(name, names)}. The cases "
                "are stored, so the batch will not repeat them"
            )


def _quantities(count: int) -> str:
    return "1 quantity" if count == 1 else f"{count} quantities"


def _expected_modes(spreads: Mapping[str, Spread]) -> list[str]:
    """The frequencies that no good sweep lacks. In a table, an empty cell is no fault."""
    if "lead_ohms" not in spreads:
        return []
    couplings = {x: one.typical for x, one in spreads.items() if one.symptom == "coupling"}
    least = _STRONG * max(couplings.values(), default=0.0)
    return [
        name
        for name, one in spreads.items()
        if one.symptom == "frequency"
        and one.count >= _NEARLY_ALL * spreads["lead_ohms"].count
        and couplings.get(name.replace("_hz", "_k_eff"), math.inf) >= least
    ]


def _with_outlier(
    outcome: Outcome,
    unit: Mapping[str, float],
    spreads: Mapping[str, Spread],
    expected: Sequence[str],
    whom: str,
) -> Outcome:
    scores = {x: float(one.scores(np.array(unit[x]))) for x, one in spreads.items() if x in unit}
    for name, score in scores.items():
        if SYMPTOMS[spreads[name].symptom].only_high:
            scores[name] = max(score, 0.0)
    out = sorted(
        (x for x in scores if abs(scores[x]) > spreads[x].limit), key=lambda x: -abs(scores[x])
    )
    lacking = [name for name in expected if name not in unit]
    outcome = replace(outcome, deviations=max(map(abs, scores.values()), default=None))
    if not out and not lacking:
        return replace(outcome, verdict="pass")
    # What was measured says more than the fit, and one of each kind more than four frequencies.
    firsts = {spreads[name].symptom: name for name in reversed(out)}.values()
    out.sort(key=lambda x: (SYMPTOMS[spreads[x].symptom].needs_model, x not in firsts))
    facts = [f"its sweep lacks the mode at {spreads[x].typical:.6g} Hz" for x in lacking[:1]]
    facts += [_stated(x, unit[x], scores[x], spreads[x], whom) for x in out[:_MOST_LISTED]]
    if len(out) > _MOST_LISTED:
        facts.append(f"{len(out) - _MOST_LISTED} more of its quantities are out")
    cause = likeliest_cause(unit, scores, spreads) if out else "a broken contact, or another part"
    message = f"{'; '.join(facts)}. The likeliest cause is {cause}"
    factors = [name for name in out if spreads[name].symptom == "factor"]
    if factors and scores.get("misfit_after_fit", 0.0) < _SHIFTED:
        name = max(factors, key=lambda x: abs(scores[x]))
        ratio = unit[name] / spreads[name].typical
        message += f". Its fit has {name.removeprefix('factor ')} at {ratio:.3g} times the usual"
    warnings = (RunWarning("outlier", message), *outcome.warnings)
    return replace(outcome, verdict="outlier", warnings=warnings)


def _stated(name: str, value: float, score: float, spread: Spread, whom: str) -> str:
    digits = 6 if spread.symptom == "frequency" else 3
    far = f"{abs(score):.1f}" if abs(score) < 100 else f"{abs(score):,.0f}"
    return (
        f"{name} is {value:.{digits}g}, which is {far} standard deviations "
        f"{'above' if score > 0 else 'below'} the {spread.typical:.{digits}g} of {whom}"
    )


def _without_shared(
    outcomes: Sequence[Outcome], is_judged: bool
) -> tuple[list[Outcome], list[RunWarning]]:
    """What good units have in common is the model's error or the rig's, and is said once.

    Warnings are alike if only their figures differ. Unless an odd figure would be flagged as an
    outlier, they must be the very same.
    """

    def key(outcome: Outcome, warning: RunWarning) -> tuple[str, str]:
        if not is_judged:
            return warning.kind, warning.message
        if warning.kind == "mesh":  # it is the model's, whichever modes it names
            return warning.kind, warning.message.partition(" mode ")[0]
        place, colon, text = warning.message.partition(": ")
        is_its_file = colon and place.startswith(outcome.name)
        message = text if is_its_file else warning.message
        return warning.kind, _FIGURE.sub("#", message.replace(f" {outcome.name}.", " #."))

    good = [one for one in outcomes if one.status == "done" and one.verdict != "outlier"]
    keys = [[key(one, warning) for warning in one.warnings] for one in outcomes]
    counts: Counter[tuple[str, str]] = Counter()
    examples: dict[tuple[str, str], tuple[str, RunWarning]] = {}
    for one, own in zip(outcomes, keys, strict=True):
        if one.status == "done" and one.verdict != "outlier":
            counts.update(set(own))
            for alike, warning in zip(own, one.warnings, strict=True):
                examples.setdefault(alike, (one.name, warning))
    least = max(_SHARED * len(good) if is_judged else len(good), _FEWEST_SHARING)
    shared = {alike: examples[alike] for alike in examples if counts[alike] >= least}
    said = []
    for alike, (name, warning) in shared.items():
        whom = "all" if counts[alike] == len(good) else f"{counts[alike]:,} of the"
        lead = f"{whom} {len(good):,} {'good ' if is_judged else ''}units have this, such as {name}"
        said.append(RunWarning(warning.kind, f"{lead}: {warning.message}"))
    kept = [
        replace(
            one,
            warnings=tuple(
                x for x, alike in zip(one.warnings, own, strict=True) if alike not in shared
            ),
        )
        if shared
        else one
        for one, own in zip(outcomes, keys, strict=True)
    ]
    return kept, said


def _shifts(columns: Columns, spreads: Mapping[str, Spread]) -> list[RunWarning]:
    """One warning, if the middle of this batch is far from the earlier one's."""
    medians = {
        name: float(np.nanmedian(columns[name]))
        for name in spreads
        if np.isfinite(columns[name]).sum() >= FEWEST
    }
    scores = {name: float(spreads[name].scores(np.array(x))) for name, x in medians.items()}
    moved = [
        name
        for name, score in scores.items()
        if (score if SYMPTOMS[spreads[name].symptom].only_high else abs(score)) > _SHIFTED
    ]
    if not moved:
        return []
    name = max(moved, key=lambda one: abs(scores[one]))
    fact = _stated(name, medians[name], scores[name], spreads[name], "the earlier units")
    cause = likeliest_cause(medians, scores, spreads)
    message = f"the whole batch has moved: its median {fact}. The likeliest cause is {cause}"
    return [RunWarning("outlier", message)]
