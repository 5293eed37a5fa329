"""Sweeps: magnitudes over phases against frequency, and power against resistance."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from piezoembed.arrays import Floats, Numbers
from piezoembed.charts.figure import COLOURS, Target, drawing, literal
from piezoembed.charts.scales import frequency_axis, magnitude_axis, phase_axis
from piezoembed.errors import InputError

_MOST_TRACES = 8
_MAGNITUDE, _PHASE = 310, 130
_FEW_POINTS = 50
_LOOKS: dict[str, dict[str, Any]] = {
    "": {},
    "before": {"color": COLOURS["before"]},
    "after": {"color": COLOURS["after"]},
    "measured": {"color": COLOURS["measured"], "linewidth": 4.5, "markersize": 11, "zorder": 1.9},
}


class Trace(NamedTuple):
    """One curve. Real values have no phase.

    A `role` fixes its look: before, after or measured. The points `marked` get a dot.
    """

    label: str
    hz: Floats
    values: Numbers
    role: str = ""
    marked: Sequence[int] = ()


def plot_panels(
    panels: Mapping[str, Sequence[Trace]],
    ax: Target,
    log: bool | None = None,
    fewer: Mapping[str, Sequence[Trace]] | None = None,
) -> Axes:
    """A magnitude over a phase for each panel, by the title of its y-axis. Returns the first axes.

    Given axes may be one for each magnitude and each phase, or for the magnitudes alone. If they
    are neither, they may suit the same traces in `fewer` panels.
    """
    phased = [any(np.iscomplexobj(one.values) for one in traces) for traces in panels.values()]
    heights = [height for one in phased for height in (_MAGNITUDE, _PHASE)[: 1 + one]]
    with drawing(ax, heights) as axes:
        if len(axes) not in (len(heights), len(panels)):
            if fewer and len(fewer) < len(panels):
                return plot_panels(fewer, ax, log)
            raise InputError(
                f"this plot needs {len(heights)} axes, or {len(panels)} without the phases, "
                f"not {len(axes)}"
            )
        unused = iter(axes)
        for (title, traces), has_phase in zip(panels.items(), phased, strict=True):
            upper = next(unused)
            lower = next(unused) if has_phase and len(axes) == len(heights) else None
            draw_traces(upper, lower, traces[:_MOST_TRACES], title)
            _legend(upper, len(traces) - _MOST_TRACES)
            if ax is None:  # the last row of a tall figure is far away
                (lower or upper).tick_params(labelbottom=True)
        for one in axes:
            frequency_axis(one, log)
        for one in axes[:-1]:
            one.set_xlabel("")
        if ax is None:
            axes[0].figure.align_ylabels()
    return axes[0]


def draw_traces(upper: Axes, lower: Axes | None, traces: Sequence[Trace], title: str) -> None:
    for label, hz, values, role, marked in traces:
        sizes = np.where(np.isfinite(values) & (values != 0), np.abs(values), np.nan)
        look: dict[str, Any] = {"marker": "." if len(hz) < _FEW_POINTS else "", **_LOOKS[role]}
        (line,) = upper.plot(hz, sizes, label=literal(label), **look)
        if marked:
            line.set(marker="o", markersize=4, markevery=list(marked))
        if lower is not None:
            lower.plot(hz, np.angle(values, deg=True), **look)[0].set_color(line.get_color())
    upper.set(ylabel=literal(title), xmargin=0)
    magnitude_axis(upper, log=bool(np.isfinite(upper.dataLim.y1)))
    if lower is not None:
        lower.set_xmargin(0)
        phase_axis(lower, np.nan_to_num(lower.dataLim.intervaly))


def plot_power(ohms: Floats, power: Floats, hz: Floats, title: str, ax: Target) -> Axes:
    """Against resistance, a power with its peak marked, over the frequency at which it flows."""
    with drawing(ax, [_MAGNITUDE, _PHASE]) as axes:
        best = int(power.argmax())
        label = f"best: {EngFormatter('Ω')(float(f'{ohms[best]:.3g}'))} at {hz[best]:.6g} Hz"
        (line,) = axes[0].plot(ohms, power, marker="o", markevery=[best], label=label)
        axes[0].set_ylabel(literal(title))
        axes[0].update_datalim([(ohms[best], 0)])
        magnitude_axis(axes[0], log=False)
        _legend(axes[0])
        for lower in axes[1:2]:
            lower.plot(ohms, hz, color=line.get_color())
            lower.set_ylabel("at, Hz")
            lower.ticklabel_format(axis="y", useOffset=False)
        for one in axes[:2]:
            one.set(xscale="log", xmargin=0)
            one.xaxis.set_major_formatter(EngFormatter("Ω"))
            one.xaxis.set_minor_formatter(EngFormatter("Ω") if ohms.max() < 10 * ohms.min() else "")
        axes[:2][-1].set_xlabel("resistance")
    return axes[0]


def _legend(ax: Axes, left_out: int = 0) -> None:
    """Above the axes, where it hides nothing."""
    if labels := ax.get_legend_handles_labels()[1]:
        ax.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=max(1, 90 // (6 + max(map(len, labels)))),
            borderaxespad=0,
            title=f"{left_out} more are not drawn" if left_out > 0 else None,
        )
