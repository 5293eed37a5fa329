"""Figures in the project's style. They stay out of pyplot, and so need no backend or screen."""

import io
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import matplotlib.style
import numpy as np
from matplotlib import cycler  # type: ignore[attr-defined]
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from piezoembed.charts.style import COLOURS as COLOURS
from piezoembed.charts.style import INK as INK
from piezoembed.charts.style import RULE, SOFT, printable
from piezoembed.errors import InputError

Target: TypeAlias = Axes | Sequence[Axes] | None
"""Where to draw. None asks for a new figure."""

DPI = 96
"""That of a web page, so that sizes can be given in its pixels."""
_CYCLE = [*list(COLOURS.values())[:4], "#7a4fb0", "#268caa", "#8a5a00", COLOURS["still"]]
_STYLE: dict[Any, Any] = {
    "font.size": 9.75,
    "text.color": INK,
    "axes.prop_cycle": cycler(color=_CYCLE),
    "axes.edgecolor": COLOURS["still"],
    "axes.labelcolor": SOFT,
    "axes.titlesize": "medium",
    "axes.grid": True,
    "axes.axisbelow": True,
    **{f"axes.spines.{side}": False for side in ("left", "right", "top")},
    "grid.color": RULE,
    **{f"{axis}tick.labelcolor": SOFT for axis in "xy"},
    **{f"{axis}tick.{kind}.size": 0 for axis in "xy" for kind in ("major", "minor")},
    **{f"{axis}tick.major.pad": 6 for axis in "xy"},
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "legend.labelcolor": SOFT,
    "agg.path.chunksize": 20_000,  # or a long, noisy sweep overflows the renderer
    "svg.fonttype": "none",
}
_SETTINGS = threading.RLock()


@contextmanager
def styled(**more: Any) -> Iterator[None]:
    """The same settings whatever the user's are. They are global, so threads take turns."""
    extra: dict[Any, Any] = {key.replace("_", "."): value for key, value in more.items()}
    with _SETTINGS, matplotlib.style.context(["default", _STYLE | extra]):
        yield


class _ShownFigure(Figure):
    """A notebook shows it, or any of its axes, as the value of a cell."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        return png(self, 2 * DPI), {"width": round(self.get_figwidth() * DPI)}


class _ShownAxes(Axes):
    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        assert isinstance(self.figure, _ShownFigure)
        return self.figure._repr_png_()


def new_axes(
    heights: Sequence[float],
    *,
    width: float = 860,
    columns: int = 1,
    margins: tuple[float, float, float, float] | None = None,
) -> list[Axes]:
    """Rows of these heights in pixels, to be made and filled under `styled`.

    One column shares its x-axis. `margins` are left, right, top and bottom, inside those sizes;
    without them the labels get the room that they need.
    """
    height, grid = sum(heights), {}
    if margins:
        left, right, top, bottom = np.divide(margins, [width, width, height, height])
        grid = {"left": left, "right": 1 - right, "top": 1 - top, "bottom": bottom, "hspace": 0.12}
    figure = _ShownFigure(
        (width / DPI, height / DPI), DPI, layout=None if margins else "constrained"
    )
    axes = figure.subplots(
        len(heights),
        columns,
        sharex=columns == 1,
        squeeze=False,
        height_ratios=heights,
        subplot_kw={"axes_class": _ShownAxes},
        gridspec_kw=grid,
    )
    return list(axes.flat)


@contextmanager
def drawing(ax: Target, heights: Sequence[float], columns: int = 1) -> Iterator[list[Axes]]:
    """The user's axes, in the user's style, or else new ones."""
    given = [] if ax is None else list(np.ravel(np.array(ax, object)))
    if ax is not None and not (given and all(isinstance(one, Axes) for one in given)):
        raise InputError(f"ax must be Matplotlib axes, or a list of them, not {ax!r:.60}")
    if given and not isinstance(given[0], _ShownAxes):
        yield given
        return
    if len(given) == 1:  # an earlier plot returned it, and has its other panels below
        siblings = given[0].figure.axes
        given = siblings[siblings.index(given[0]) :][: len(heights)]
    with styled():
        yield given or new_axes(heights, columns=columns)


def literal(text: object) -> str:
    """A label that Matplotlib neither reads as mathematics nor hides for its leading underscore."""
    shown = printable(text)
    if shown.startswith("_"):
        shown = "\N{ZERO WIDTH SPACE}" + shown
    return shown.replace("$", r"\$")


def png(figure: Any, dpi: float) -> bytes:
    file = io.BytesIO()
    with styled():
        figure.savefig(file, format="png", dpi=dpi, metadata={"Software": None})
    return file.getvalue()


def save(ax: Axes, path: Path) -> None:
    """Write the whole figure as PNG, SVG or PDF, by the suffix, with no date in it."""
    kind = path.suffix.lower()
    undated = {".svg": {"Date": None}, ".pdf": {"CreationDate": None}}.get(kind)
    assert isinstance(ax.figure, Figure)
    with styled(svg_hashsalt="piezoembed", svg_fonttype="path"):
        ax.figure.savefig(path, dpi=1.5 * DPI, metadata=undated)
