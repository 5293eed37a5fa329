"""The charts of a report, as SVG that stands inside the page.

They are written directly, because importing Matplotlib takes longer than a small job's arithmetic.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from piezoembed.arrays import Floats
from piezoembed.charts import style
from piezoembed.charts.markup import Markup, tag
from piezoembed.charts.style import COLOURS, INK, RULE, SOFT

_WIDTH = 960
_LEFT, _RIGHT, _TOP, _BOTTOM, _GAP = 78, 16, 10, 44, 22
"""In pixels. All charts have the same margins, so that they line up."""


@dataclass(frozen=True)
class Axis:
    """It runs from `start` at the left or the bottom to `end`. `ticks` are values with labels."""

    start: float
    end: float
    title: str
    ticks: Mapping[float, str]
    log: bool = False

    @classmethod
    def numbers(cls, low: float, high: float, title: str, most: int = 10) -> Axis:
        ticks = style.round_ticks(low, high, most)
        return cls(low, high, title, {one: style.decimal(one) for one in ticks})

    @classmethod
    def frequency(cls, low: float, high: float, margin: float = 0.0) -> Axis:
        """In Hz, whatever the unit of its labels."""
        (size, unit), log = style.frequency_unit(high), style.is_wide(low, high)
        low, high = _widened(low, high, margin, log)
        ticks = {one: style.decimal(one / size) for one in style.round_ticks(low, high, 10, log)}
        return cls(low, high, f"frequency, {unit}", ticks, log)

    @classmethod
    def magnitude(cls, low: float, high: float, title: str, margin: float = 0.0) -> Axis:
        low, high = _widened(low, high, margin, log=True)
        ticks = {one: style.power_of_ten(one) for one in style.round_ticks(low, high, 6, log=True)}
        return cls(low, high, title, ticks, log=True)

    def shares(self, values: ArrayLike) -> Floats:
        """How far along the axis these lie, from 0 to 1."""
        scaled = np.log if self.log else np.asarray
        start, end = scaled(self.start), scaled(self.end)
        return np.asarray((scaled(np.asarray(values, float)) - start) / (end - start))


def _widened(low: float, high: float, margin: float, log: bool) -> tuple[float, float]:
    """By a share of the span, and so that the axis does not spread values apart by rounding."""
    if high - low <= 1e-6 * abs(high):
        low, high = low - (1e-3 * abs(low) or 1.0), high + (1e-3 * abs(high) or 1.0)
    if log:
        return low / (high / low) ** margin, high * (high / low) ** margin
    return low - margin * (high - low), high + margin * (high - low)


class Panel:
    """Marks over a grid, in the order of drawing. A `tip` shows when the pointer rests on one."""

    def __init__(self, x: Axis, y: Axis, height: float) -> None:
        self.x, self.y, self.height = x, y, height
        self._marks: list[Markup] = []
        for tick in x.ticks:
            self.line([tick, tick], [y.start, y.end], RULE, 1)
        for tick in y.ticks:
            self.line([x.start, x.end], [tick, tick], RULE, 1)
        self.line([x.start, x.end], [y.start, y.start], COLOURS["still"], 1)

    def line(
        self,
        x: ArrayLike,
        y: ArrayLike,
        colour: str,
        width: float = 1.6,
        dashed: bool = False,
        tip: str = "",
    ) -> None:
        """It is broken where a value is not finite."""
        points = np.column_stack([self._across(x), self._down(y)])
        finite = np.isfinite(points[:, 0]) & np.isfinite(points[:, 1])
        commands = np.where(np.r_[False, finite[:-1]], "L", "M")
        steps = zip(commands[finite].tolist(), points[finite].tolist(), strict=True)
        path = "".join(f"{command}{across:.2f} {down:.2f}" for command, (across, down) in steps)
        look = f"fill: none; stroke: {colour}; stroke-width: {width}"
        self._add("path", tip, d=path, style=look, stroke_dasharray="4 3" if dashed else None)

    def dot(self, x: float, y: float, colour: str, tip: str = "", radius: float = 4) -> None:
        centre = {"cx": f"{self._across(x):.2f}", "cy": f"{self._down(y):.2f}"}
        self._add("circle", tip, **centre, r=radius, fill=colour)

    def band(self, x: Floats, low: Floats, high: Floats, colour: str) -> None:
        """The area between two lines."""
        across, down = self._across(np.r_[x, x[::-1]]), self._down(np.r_[low, high[::-1]])
        corners = (f"{a:.1f} {b:.1f}" for a, b in zip(across.tolist(), down.tolist(), strict=True))
        self._add("path", "", d=f"M{'L'.join(corners)}Z", fill=colour, stroke=colour)

    def box(
        self, x: tuple[float, float], y: tuple[float, float], colour: str, tip: str = ""
    ) -> None:
        (left, right), (bottom, top) = self._across(x), self._down(y)
        path = f"M{left:.2f} {bottom:.2f}H{right:.2f}V{top:.2f}H{left:.2f}Z"
        self._add("path", tip, d=path, fill=colour)

    def text(
        self, x: float, y: float, words: object, anchor: str = "middle", bold: bool = False
    ) -> None:
        look = {"fill": INK, "font_weight": "bold" if bold else None}
        self._marks.append(_text(self._across(x), self._down(y), words, anchor, **look))

    def drawn(self, top: float, is_last: bool) -> Markup:
        """Only the last panel of a chart labels the x-axis."""
        labels = [
            _text(_LEFT - 8, self._down(tick) + 4, words, "end")
            for tick, words in self.y.ticks.items()
        ]
        if self.y.title:
            labels.append(_text(-self.height / 2, 14, self.y.title, transform="rotate(-90)"))
        if is_last:
            below = self.height + 19
            labels += [_text(self._across(at), below, words) for at, words in self.x.ticks.items()]
            labels.append(_text((_LEFT + _WIDTH - _RIGHT) / 2, below + 19, self.x.title))
        return tag("g", *self._marks, *labels, transform=f"translate(0 {top:g})")

    def _add(self, name: str, tip: str, **attributes: object) -> None:
        self._marks.append(tag(name, tag("title", tip) if tip else "", **attributes))

    def _across(self, x: ArrayLike) -> Floats:
        return _LEFT + (_WIDTH - _LEFT - _RIGHT) * self.x.shares(x)

    def _down(self, y: ArrayLike) -> Floats:
        return self.height * (1 - self.y.shares(y))


def _text(
    x: float | Floats, y: float | Floats, words: object, anchor: str = "middle", **more: object
) -> Markup:
    place = {"x": f"{x:.1f}", "y": f"{y:.1f}", "text_anchor": anchor}
    return tag("text", style.printable(words), **place, **more)


def chart(description: str, *panels: Panel) -> Markup:
    """The panels, from the top down, as wide as the page."""
    parts, top = [], float(_TOP)
    for panel in panels:
        parts.append(panel.drawn(top, panel is panels[-1]))
        top += panel.height + _GAP
    box = f"0 0 {_WIDTH} {top - _GAP + _BOTTOM:g}"
    return tag(
        "svg", *parts, viewBox=box, role="img", aria_label=description, font_size=13, fill=SOFT
    )


def legend(entries: Mapping[str, str]) -> Markup:
    """The words for each of the named colours, to stand beside a section's heading."""
    keys = (tag("span", words, style=f"--mark: {COLOURS[name]}") for name, words in entries.items())
    return tag("div", *keys, class_="legend")
