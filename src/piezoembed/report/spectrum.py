"""The sections on what moved, and on what did not."""

from __future__ import annotations

import numpy as np

from piezoembed.charts.markup import Markup, definitions, hz_text, note, section, tag
from piezoembed.charts.style import COLOURS, INK, RULE, numbers_with_room
from piezoembed.charts.svg import Axis, Panel, chart, legend
from piezoembed.charts.tables import Facts, figures
from piezoembed.updating.drift import Comparison

_HALF_BAR = 0.25
_FLOOR = 1e-17
"""No drift at all stands there, on the axis."""


def spectrum_section(comparison: Comparison) -> Markup:
    modes = comparison.modes
    remarks = [f"The {len(modes)} modes that the run worked with."]
    if rigid := int(modes.rigid.sum()):
        remarks.append(f"{rigid} of them {'is' if rigid == 1 else 'are'} rigid, and not drawn.")
    if np.iscomplexobj(comparison.after):
        remarks.append("A complex μ stands at √|μ| / 2π, and a negative one left of zero.")
    return section(
        "Spectrum",
        legend({"before": "moved from", "after": "moved to", "still": "untouched"}),
        chart("Natural frequencies before and after the update", _moves_panel(comparison)),
        note(" ".join(remarks)),
    )


def spillover_section(comparison: Comparison, facts: Facts) -> Markup:
    """The certificate's figures, and the drift of the untouched modes against its bound."""
    title, still = "The other modes", np.flatnonzero(~comparison.moved)
    bound, evidence = facts["spillover_bound"], definitions(figures(facts), "figures")
    limit = (
        "The model is not definite, so there is no bound."
        if bound is None
        else "The bound is on the relative change of μ itself, for every other elastic mode, found "
        "or not."
    )
    if not still.size:
        return section(
            title, evidence, note(f"Every mode at hand was moved, so none can be shown. {limit}")
        )
    drift = comparison.drift
    keys = {"still": "computed drift"} | ({} if bound is None else {"bound": f"bound, {bound:.1e}"})
    return section(
        title,
        evidence,
        tag("h3", "Their drift"),
        legend(keys),
        chart("The drift of each untouched mode, and the bound", _drift_panel(comparison, bound)),
        note(
            f"The largest is {drift[still].max():.1e}, by Rayleigh-Ritz on the updated matrices "
            f"with the modes at hand; a dot on the axis is no change at all. {limit} "
            "The command “piezoembed verify” solves the updated model afresh."
        ),
    )


def _moves_panel(comparison: Comparison) -> Panel:
    """Two rows of bars, with each mode joined to itself and the moved ones numbered."""
    modes, moved = comparison.modes, comparison.moved
    hz, shown = np.c_[modes.hz, comparison.after_hz], np.flatnonzero(~modes.rigid)
    frequencies = Axis.frequency(hz[shown].min(), hz[shown].max(), margin=0.04)
    panel = Panel(frequencies, Axis(1.45, -0.65, "", {0: "before", 1: "after"}), 116)
    for place in shown[np.argsort(moved[shown], kind="stable")].tolist():  # moved ones on top
        before, after = hz[place]
        tip = f"{comparison.label(place)}: {hz_text(before)} Hz → {hz_text(after)} Hz"
        link = INK if moved[place] else RULE
        panel.line(hz[place], [_HALF_BAR, 1 - _HALF_BAR], link, 1, dashed=moved[place])
        for row, side in enumerate(("before", "after")):
            colour, width = (COLOURS[side], 3) if moved[place] else (COLOURS["still"], 1.6)
            ends = row - _HALF_BAR, row + _HALF_BAR
            panel.line(hz[place, [row, row]], ends, colour, width, tip=tip)
    starts, numbers = modes.hz[moved], (modes.indices[moved] + 1).tolist()
    for place in numbers_with_room(frequencies.shares(starts), numbers):
        panel.text(starts[place], -1.4 * _HALF_BAR, numbers[place], bold=True)
    return panel


def _drift_panel(comparison: Comparison, bound: float | None) -> Panel:
    """A dot for each untouched mode."""
    modes, drift, still = comparison.modes, comparison.drift, np.flatnonzero(~comparison.moved)
    numbers = np.where(modes.indices >= 0, modes.indices, np.arange(len(modes))) + 1
    ends = numbers.min() - 0.5, numbers.max() + 0.5
    top = 10.0 ** np.ceil(np.log10(max(drift[still].max(), bound or 0, 1e-14)) + 0.7)
    panel = Panel(
        Axis.numbers(*ends, "mode", most=min(24, np.ptp(numbers) + 1)),
        Axis.magnitude(_FLOOR, top, "relative change of μ"),
        176,
    )
    if bound is not None:
        panel.line(ends, [max(bound, _FLOOR)] * 2, COLOURS["bound"], dashed=True)
    for place in still.tolist():
        tip = f"{comparison.label(place)} at {hz_text(modes.hz[place])} Hz: {drift[place]:.1e}"
        panel.dot(numbers[place], max(drift[place], _FLOOR), COLOURS["still"], tip)
    return panel
