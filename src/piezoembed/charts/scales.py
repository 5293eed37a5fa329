"""Matplotlib's axes of frequencies and of magnitudes, with labels that need no typesetting."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, Locator, NullLocator

from piezoembed.arrays import Floats
from piezoembed.charts.style import decimal, frequency_unit, phase_ticks, power_of_ten, round_ticks
from piezoembed.charts.style import is_wide as is_wide


class _RoundTicks(Locator):
    def __init__(self, log: bool, most: int) -> None:
        self._log, self._most = log, most

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        return round_ticks(low, high, self._most, self._log)


def frequency_axis(ax: Axes, log: bool | None = None) -> None:
    """For what is drawn so far. The data stay in Hz, whatever the unit of the labels."""
    low, high = ax.dataLim.intervalx
    size, unit = frequency_unit(high)
    log = is_wide(low, high) if log is None else log
    ax.set_xscale("log" if log else "linear")
    ax.set_xlabel(f"frequency, {unit}")
    ax.xaxis.set_major_locator(_RoundTicks(log, 10))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_formatter(FuncFormatter(lambda hz, _: decimal(hz / size)))


def magnitude_axis(ax: Axes, log: bool = True) -> None:
    ax.set_yscale("log" if log else "linear")
    ax.yaxis.set_major_locator(_RoundTicks(log, 6))
    ax.yaxis.set_minor_locator(NullLocator())
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: power_of_ten(value)))


def phase_axis(ax: Axes, degrees: Floats) -> None:
    ticks = phase_ticks(degrees)
    ax.set_yticks(list(ticks), list(ticks.values()))
    ax.set(ylabel="phase", ylim=(1.11 * min(ticks), 1.11 * max(ticks)))
