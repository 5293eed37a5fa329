"""Natural frequencies as numbered bars."""

import numpy as np
from matplotlib.axes import Axes

from piezoembed.arrays import Floats, Ints
from piezoembed.charts.figure import Target, drawing, literal
from piezoembed.charts.scales import frequency_axis
from piezoembed.charts.style import numbers_with_room

_HALF_BAR = 0.25


def plot_spectrum(hz: Floats, numbers: Ints, label: str, ax: Target) -> Axes:
    """A row of numbered bars, below any rows that the axes have. A number of 0 is not shown."""
    with drawing(ax, [190]) as (axes, *_):
        rows = [*(str(one.get_label()) for one in axes.collections), literal(label) or " "]
        row = len(rows) - 1
        bars = axes.vlines(hz, row - _HALF_BAR, row + _HALF_BAR, f"C{row}", label=rows[-1])
        bars.set_linewidth(1.5)
        axes.set_yticks(range(len(rows)), rows)
        axes.set(ylim=(len(rows) - 0.55, -0.65), xmargin=0.04)
        # Or the axis would spread the copies of a repeated mode apart by their rounding.
        axes.update_datalim(np.c_[axes.dataLim.intervalx * [0.999, 1.001], [0, 0]])
        frequency_axis(axes)
        axes.autoscale(axis="x")
        scaled = axes.xaxis.get_transform().transform
        low, high = scaled(np.array(axes.get_xlim()))
        for place in numbers_with_room((scaled(hz) - low) / (high - low), numbers.tolist()):
            axes.text(hz[place], row - 1.4 * _HALF_BAR, str(numbers[place]), ha="center")
    return axes
