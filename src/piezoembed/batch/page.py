"""The report of a batch: its yield, the units that need a look, and how the line scatters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from piezoembed.arrays import Bools, Floats
from piezoembed.batch.spread import SYMPTOMS, Spread, symptom_of
from piezoembed.batch.summary import FILE_NAME, Batch, Outcome, report_path
from piezoembed.batch.verdicts import Verdicts
from piezoembed.charts.markup import Markup, definitions, note, records, section, table, tag
from piezoembed.charts.style import COLOURS
from piezoembed.charts.svg import Axis, Panel, chart, legend
from piezoembed.io.atomic import replacing
from piezoembed.measure import Curve
from piezoembed.progress import stage
from piezoembed.report.page import framed, write_html

_MOST_LISTED, _MOST_CHARTS, _MOST_SWEEPS, _IN_THE_BAND = 100, 60, 8, 60
_MOST_DOTS, _MOST_POINTS, _LONGEST_NAME = 250, 1200, 200
"""Together these keep the page small, however many units there are."""
_USUAL = "#eef1f5"
_VIEW = 3
"""A chart reaches so many times as far as the usual values. Units beyond it stand at its edge."""

CurveOf = Callable[[int], Curve | None]


def reported(folder: Path, name: str, verdicts: Verdicts, curve: CurveOf | None = None) -> Batch:
    """Write the report. `curve` gives the sweep of the unit at a place."""
    outcomes = verdicts.outcomes
    with stage("report"):
        odd = [at for at, one in enumerate(outcomes) if one.warnings or one.status != "done"]
        odd.sort(key=lambda at: _urgency(outcomes[at]))
        is_flagged = np.array([_is_flagged(one) for one in outcomes])
        sections = [
            _yield(verdicts),
            *_units([outcomes[at] for at in odd]),
            *(_sweeps(outcomes, odd, is_flagged, curve) if curve else ()),
            *_quantities(verdicts, is_flagged),
        ]
        page = framed("Batch", name, sections)
        with replacing(report_path(folder)) as scratch:
            write_html(scratch, page)
    return Batch(folder, tuple(outcomes), verdicts.warnings, verdicts.basis, page)


def _is_flagged(outcome: Outcome) -> bool:
    return outcome.status != "done" or outcome.is_flagged


def _urgency(outcome: Outcome) -> tuple[bool, bool, float]:
    """Those that fail come first, then the outliers from the worst down, then other warnings."""
    return outcome.verdict != "fail", not outcome.is_flagged, -(outcome.deviations or 0.0)


def _yield(verdicts: Verdicts) -> Markup:
    outcomes = verdicts.outcomes
    kinds = [{warning.kind for warning in one.warnings} for one in outcomes]
    passed = sum(one.verdict in ("pass", "") for one in outcomes)
    verb = "pass" if any(one.verdict in ("pass", "outlier") for one in outcomes) else "are done"
    counts = {
        "without a result": sum(one.status != "done" for one in outcomes),
        "beyond a limit": sum("limit" in one for one in kinds),
        "outliers": sum("outlier" in one for one in kinds),
        "with other warnings": sum(bool(one - {"limit", "outlier"}) for one in kinds),
    }
    shown = {"yield": f"{np.floor(1000 * passed / len(outcomes)) / 10:g}%"}
    shown |= {words: f"{count:,}" for words, count in counts.items() if count}
    lead = tag("b", f"{passed:,} of {len(outcomes):,} {verb}.")
    shared = [tag("li", one.message) for one in verdicts.warnings]
    return tag(
        "div",
        tag("p", lead, f" {verdicts.basis[0].upper()}{verdicts.basis[1:]}."),
        *([tag("p", "These concern the whole batch:"), tag("ul", *shared)] if shared else []),
        definitions(shown, "figures"),
        class_="verdict doubtful" if shared or any(counts.values()) else "verdict",
    )


def _units(odd: Sequence[Outcome]) -> list[Markup]:
    def reasons(one: Outcome) -> Markup:
        texts = [one.reason] if one.reason else [warning.message for warning in one.warnings]
        return tag("td", *(tag("p", text[:2000]) for text in texts[:5]))

    if not odd:
        return []
    rows = ([one.name[:_LONGEST_NAME], one.verdict, reasons(one)] for one in odd[:_MOST_LISTED])
    parts = [table(["unit", "verdict", "why"], rows, "units")]
    if len(odd) > _MOST_LISTED:
        parts.append(note(f"{len(odd) - _MOST_LISTED:,} more are in {FILE_NAME}."))
    return [section("Units to look at", *parts)]


def _sweeps(
    outcomes: Sequence[Outcome], odd: Sequence[int], is_flagged: Bools, curve: CurveOf
) -> list[Markup]:
    """The worst units, each over the band of the good ones."""
    good = np.flatnonzero(~is_flagged)
    sampled = good[np.linspace(0, len(good) - 1, min(len(good), _IN_THE_BAND)).astype(int)]
    if not (curves := [one for at in sampled.tolist() if (one := curve(at))]):
        return []
    low_hz, high_hz = np.median([one.hz[[0, -1]] for one in curves], axis=0)
    axis = Axis.frequency(low_hz, high_hz)
    edges = (np.geomspace if axis.log else np.linspace)(low_hz, high_hz, _MOST_POINTS // 2 + 1)
    ranges = np.array([_extremes(one, edges) for one in curves])
    low, high = np.fmin.reduce(ranges[:, 0]), np.fmax.reduce(ranges[:, 1])
    middles, known = (edges[1:] + edges[:-1]) / 2, np.isfinite(low)
    if not known.any():
        return []
    title = "G, S" if curves[0].conductance_only else "|Y|, S"

    def drawn(name: str, own: Floats | None) -> Markup:
        shown = np.concatenate([low, high, *([] if own is None else own)])
        panel = Panel(axis, Axis.magnitude(np.nanmin(shown), np.nanmax(shown), title, 0.05), 190)
        panel.band(middles[known], low[known], high[known], COLOURS["measured"])
        if own is not None:
            is_falling = np.gradient(np.nan_to_num(own.sum(axis=0))) < 0
            heights = np.where(is_falling, own[::-1], own).T.ravel()
            panel.line(np.c_[edges[:-1], edges[1:]].ravel(), heights, COLOURS["bound"], 1.2)
        return chart(f"The sweep of {name}", panel)

    parts = []
    for at in [at for at in odd if is_flagged[at]][:_MOST_SWEEPS]:
        if own := curve(at):
            name = outcomes[at].name[:_LONGEST_NAME]
            parts += [tag("h3", name), drawn(name, _extremes(own, edges))]
    keys = {"measured": f"{len(curves)} good units"} | ({"bound": "flagged unit"} if parts else {})
    return [section("Sweeps", legend(keys), *(parts or [drawn("the good units", None)]))]


def _extremes(curve: Curve, edges: Floats) -> Floats:
    """The least and the greatest |Y| between each two edges; NaN where it was not measured."""
    sizes = np.abs(curve.admittance)
    at_edges = np.interp(edges, curve.hz, sizes, left=np.nan, right=np.nan)
    low, high = np.fmin(at_edges[:-1], at_edges[1:]), np.fmax(at_edges[:-1], at_edges[1:])
    bins = np.searchsorted(edges, curve.hz) - 1
    inside = (bins >= 0) & (bins < len(low))
    np.fmin.at(low, bins[inside], sizes[inside])
    np.fmax.at(high, bins[inside], sizes[inside])
    return np.where(low > 0, [low, high], np.nan)


def _quantities(verdicts: Verdicts, is_flagged: Bools) -> list[Markup]:
    columns = {
        name: values
        for name, values in verdicts.columns.items()
        if np.isfinite(values).any()
        and (symptom_of(name) or name in verdicts.limits or "_mac" in name)
    }
    if not columns:
        return []
    rows = [_statistics(name, values, verdicts) for name, values in columns.items()]
    parts = records("", rows, "listed")
    if verdicts.spreads:
        parts.append(
            note(
                "Typical value and scatter are the mean and standard deviation of the good units. "
                "The drift is the median of the table's last third less that of its first, in "
                "standard deviations."
            )
        )
    charts = [
        one
        for name in list(columns)[:_MOST_CHARTS]
        for one in (tag("h3", name), _drift(name, columns[name], verdicts, is_flagged))
    ]
    keys = {"after": "good", "bound": "flagged"} | ({"before": "limit"} if verdicts.limits else {})
    remark = (
        [note("The shaded band has the values that are not flagged.")] if verdicts.spreads else []
    )
    return [section("Spread", *parts), section("Along the table", legend(keys), *remark, *charts)]


def _statistics(name: str, values: Floats, verdicts: Verdicts) -> dict[str, str]:
    known = values[np.isfinite(values)]
    row = {"quantity": name, "units": f"{len(known):,}"}
    row |= {"lowest": f"{known.min():.6g}", "typical": f"{np.median(known):.6g}"}
    row["highest"] = f"{known.max():.6g}"
    if spread := verdicts.spreads.get(name):
        scatter = (spread.at(1) - spread.at(-1)) / 2
        row["typical"] = f"{spread.typical:.6g}"
        row["scatter"] = f"{scatter:.2g}" if spread.offset else f"{100 * spread.deviation:.2g}%"
        if len(known) >= 9:
            first, _, last = (np.median(x) for x in np.array_split(spread.scores(known), 3))
            row["drift"] = f"{last - first:+.1f} σ"
    return row


def _drift(name: str, values: Floats, verdicts: Verdicts, is_flagged: Bools) -> Markup:
    """A quantity against the place in the table. Many good units are drawn as their range."""
    spread, is_known = verdicts.spreads.get(name), np.isfinite(values)
    limits = [one for one in verdicts.limits.get(name, ()) if np.isfinite(one)]
    low, high = _view(values[is_known], spread, limits)
    places, count = np.arange(1.0, len(values) + 1), len(values)
    across = Axis.numbers(0.5, count + 0.5, "place in the table", min(count, 10))
    panel = Panel(across, Axis.numbers(low, high, "", 4), 110)
    if spread:
        usual = np.clip(_usual(spread), low, high)
        panel.box((across.start, across.end), (usual[0], usual[1]), _USUAL)
    for limit in limits:
        panel.line([across.start, across.end], [limit] * 2, COLOURS["before"], dashed=True)
    heights, good = np.clip(values, low, high), np.flatnonzero(is_known & ~is_flagged)
    flagged = np.flatnonzero(is_known & is_flagged)
    if len(good) > _MOST_DOTS:
        groups = np.array_split(good, min(_MOST_DOTS, len(good) // 4))
        middles = np.array([places[one].mean() for one in groups])
        ranges = np.array([np.percentile(heights[one], [0, 50, 100]) for one in groups]).T
        panel.band(middles, ranges[0], ranges[2], "#b9d0ec")
        panel.line(middles, ranges[1], COLOURS["after"], 1.2)
        good = good[:0]
    worst = flagged[np.argsort(-np.abs(heights[flagged] - (low + high) / 2))[: _MOST_DOTS // 2]]
    for chosen, colour in ((good, "after"), (worst, "bound")):
        for at in chosen.tolist():
            tip = f"{verdicts.outcomes[at].name[:40]}: {values[at]:.6g}"
            panel.dot(places[at], heights[at], COLOURS[colour], tip, radius=2.5)
    return chart(f"{name} of each unit", panel)


def _usual(spread: Spread, times: float = 1.0) -> Floats:
    low, high = (spread.at(side * times * spread.limit) for side in (-1, 1))
    return np.array([0.0 if SYMPTOMS[spread.symptom].only_high else low, high])


def _view(values: Floats, spread: Spread | None, limits: Sequence[float]) -> tuple[float, float]:
    shown = values
    if spread:
        shown = np.concatenate([np.clip(values, *_usual(spread, _VIEW)), _usual(spread)])
    low, high = min([shown.min(), *limits]), max([shown.max(), *limits])
    margin = 0.05 * (high - low) or 0.01 * abs(high) or 1.0
    return float(low - margin), float(high + margin)
