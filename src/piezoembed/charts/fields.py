"""Fields in colour on a mesh, and as curves along a line."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.patheffects import withStroke

from piezoembed.arrays import Floats
from piezoembed.charts.figure import COLOURS, INK, Target, drawing
from piezoembed.charts.quantities import QUANTITY_TITLES, prefixed
from piezoembed.charts.shapes import RAMP, MeshView
from piezoembed.errors import InputError

_RAMP = LinearSegmentedColormap.from_list("motion", RAMP)
_WIDE = 0.45
"""Pictures that are flatter than this stand above each other, and others side by side."""


class Contour(NamedTuple):
    """A quantity's size on each tile, its peak and the place of that, and any motion to show."""

    quantity: str
    sizes: Floats
    peak: float
    place: Floats
    motion: Floats | None


def plot_contours(view: MeshView, contours: Sequence[Contour], in_si: bool, ax: Target) -> Axes:
    """A picture with a colour bar for each. Returns the first axes."""
    count, is_wide = len(contours), view.aspect < _WIDE
    if is_wide:
        heights, columns = [50 + min(760 * view.aspect, 260)] * count, 1
    else:
        heights, columns = [100 + min(860 / count * view.aspect, 560)], count
    with drawing(ax, heights, columns) as axes:
        _check_axes(axes, count)
        for one, (quantity, sizes, peak, place, motion) in zip(axes, contours, strict=False):
            view.draw(one, motion, sizes / (peak or 1.0))
            title, size, unit = _scale(quantity, peak, in_si)
            one.set_title(f"{title}, up to {peak / size:.4g} {unit}".rstrip())
            if motion is None and peak:
                halo = [withStroke(linewidth=3.5, foreground="white")]
                one.plot(*view.projected(place), "o", ms=11, mfc="none", mec=INK, path_effects=halo)
            bar = one.figure.colorbar(
                ScalarMappable(Normalize(0, peak / size or 1.0), _RAMP),
                ax=one,
                location="right" if is_wide else "bottom",
                shrink=0.8,
                aspect=10 if is_wide else 25,
                pad=0.02,
                label=unit,
            )
            bar.ax.spines[:].set_visible(False)
    return axes[0]


def plot_line(
    points: Floats,
    nodes: Floats,
    direction: Floats,
    curves: Mapping[str, Floats],
    unit: str,
    ax: Target,
) -> Axes:
    """A panel for each curve, by its quantity, with the `nodes` of the motion marked in all."""
    span = points[-1] - points[0]
    if axis := _axis_of(span):
        label, places = axis, [one[:, "xyz".index(axis)] for one in (points, nodes)]
    else:
        label = "distance along the line"
        places = [np.linalg.norm(one - points[0], axis=1) for one in (points, nodes)]
    with drawing(ax, [190] * len(curves)) as axes:
        _check_axes(axes, len(curves))
        for one, (quantity, values) in zip(axes, curves.items(), strict=False):
            title, size, own = _scale(quantity, np.nanmax(np.abs(values)), bool(unit))
            if quantity == "displacement":
                title = f"motion along {_axis_of(direction) or direction.round(2).tolist()}"
            one.plot(places[0], values / size)
            one.axhline(0, color=COLOURS["still"], linewidth=0.8)
            one.set(ylabel=f"{title}, {own}" if own else title, xmargin=0)
            for place in places[1]:
                one.axvline(place, color=COLOURS["before"], linewidth=0.8, linestyle="--")
        for place in places[1][:12]:
            axes[0].annotate(f"{place:.4g}", (place, 0), (4, 4), textcoords="offset points")
        axes[len(curves) - 1].set_xlabel(f"{label}, {unit}" if unit else label)
    return axes[0]


def _axis_of(vector: Floats) -> str:
    """The axis that it is parallel to; empty if there is none."""
    (along,) = np.nonzero(np.abs(vector) > 1e-9 * np.abs(vector).max())
    return "xyz"[along[0]] if len(along) == 1 else ""


def _scale(quantity: str, largest: float, in_si: bool) -> tuple[str, float, str]:
    """Its title, and the size and name of a unit that suits it."""
    title, unit = QUANTITY_TITLES[quantity]
    return (title, *prefixed(largest, unit)) if in_si else (title, 1.0, "")


def _check_axes(axes: Sequence[Axes], count: int) -> None:
    if len(axes) < count:
        raise InputError(f"{count} quantities need as many axes, not {len(axes)}")
