"""Pictures of a deformed mesh: the tiles of its surface, painted from the back to the front."""

from __future__ import annotations

import io
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image, ImageColor, ImageDraw

from piezoembed.arrays import Bools, Floats, Ints
from piezoembed.charts.style import INK
from piezoembed.errors import InputError

if TYPE_CHECKING:  # a report does without Matplotlib, which is slow to import
    from matplotlib.axes import Axes
    from matplotlib.collections import PolyCollection

    from piezoembed.charts.figure import Target

RAMP = ("#26468c", "#268caa", "#7dc896", "#f5dc5a", "#eb782d")
"""From no motion to the most."""
_GHOST = "#e2e6ec"
_SWING = 0.07
"""The largest displacement as drawn, as a share of the model's diagonal."""
_WIDTH, _MOST_HEIGHT, _COLUMNS = 500, 350, 3


class MeshView:
    """One view of one mesh, for any number of shapes.

    Parameters
    ----------
    tiles : (tiles, 4, 3) array
        The corners at rest, anticlockwise from outside.
    outlined : (tiles, 4) array
        Whether to draw the side from each corner to the next.
    flat : bool
        A plane mesh is seen from above, and a solid at a slant.
    """

    def __init__(self, tiles: Floats, outlined: Bools, flat: bool) -> None:
        self._outlined, self._flat = outlined, flat
        self._view = np.eye(3) if flat else _oblique_view()
        self._tiles = tiles @ self._view.T
        self._swing = _SWING * float(np.linalg.norm(np.ptp(tiles.reshape(-1, 3), axis=0)))
        self._ghost = seen = self._tiles[self._facing(self._tiles)[0], :, :2]
        room = 1.15 * self._swing
        self._box = np.c_[seen.min(axis=(0, 1)) - room, seen.max(axis=(0, 1)) + room]

    @property
    def aspect(self) -> float:
        """The height of a picture over its width."""
        across, up = np.ptp(self._box, axis=1)
        return float(up / across)

    def draw(self, ax: Axes, motion: Floats | None, levels: Floats | None = None) -> None:
        """The shape over the mesh at rest, coloured by the size of each corner's `motion`.

        `levels` are other colours for the tiles, from 0 to 1. With them, the motion may be None.
        """
        from matplotlib.patches import PathPatch
        from matplotlib.path import Path

        ghost = Path.make_compound_path_from_polys(self._ghost)
        ax.add_artist(PathPatch(ghost, facecolor=_GHOST, linewidth=0, antialiased=False))
        motion = np.zeros_like(self._tiles) if motion is None else motion
        ax.add_collection(_polygons(*self._painted(motion, levels)), False)
        ax.set(xlim=self._box[0], ylim=self._box[1], aspect="equal")
        ax.set_axis_off()

    def projected(self, point: Floats) -> Floats:
        """Where a point of the mesh at rest is in the picture."""
        return np.asarray(self._view[:2] @ point)

    def pngs(self, motions: Iterable[Floats]) -> list[bytes]:
        """With twice the pixels that each takes on a page, which smooths the edges of the tiles."""
        size = np.array([2 * _WIDTH, 2 * max(self._height(_WIDTH, _MOST_HEIGHT), 1)])
        scale = (size / np.ptp(self._box, axis=1)).min()

        def pixels(corners: Floats) -> list[list[float]]:
            places = size / 2 + (corners - self._box.mean(axis=1)) * [scale, -scale]
            return list(places.reshape(len(corners), 8).tolist())

        at_rest = Image.new("RGB", (int(size[0]), int(size[1])), "white")
        pen = ImageDraw.Draw(at_rest)
        for tile in pixels(self._ghost):
            pen.polygon(tile, _GHOST)
        pictures = []
        for motion in motions:
            corners, colours, outlined = self._painted(motion)
            fills = np.round(255 * colours).astype(int).tolist()
            image, file = at_rest.copy(), io.BytesIO()
            pen = ImageDraw.Draw(image)
            for tile, fill, sides in zip(pixels(corners), fills, outlined.tolist(), strict=True):
                pen.polygon(tile, tuple(fill))
                for side in compress(range(4), sides):
                    pen.line((tile + tile[:2])[2 * side : 2 * side + 4], INK)
            image.save(file, "png")
            pictures.append(file.getvalue())
        return pictures

    def plot(self, motions: Iterable[Floats], titles: Sequence[str], ax: Target) -> Axes:
        """A picture for each title. Returns the first axes."""
        from piezoembed.charts.figure import drawing

        columns = min(len(titles), _COLUMNS)
        heights = [30 + self._height(860 / columns, 300)] * -(-len(titles) // columns)
        with drawing(ax, heights, columns) as axes:
            if len(axes) < len(titles):
                raise InputError(f"{len(titles)} shapes need as many axes, not {len(axes)}")
            for one, motion, title in zip(axes, motions, titles, strict=False):
                self.draw(one, motion)
                one.set_title(title)
            for spare in axes[len(titles) :] if ax is None else ():
                spare.remove()
        return axes[0]

    def _painted(
        self, motion: Floats, levels: Floats | None = None
    ) -> tuple[Floats, Floats, Bools]:
        """The corners, colours and outlined sides of the tiles in sight, from the furthest."""
        sizes = np.linalg.norm(motion, axis=2)
        peak = sizes.max() or 1.0
        tiles = self._tiles + self._swing / peak * motion @ self._view.T
        seen, light = self._facing(tiles)
        levels = sizes.mean(axis=1) / peak if levels is None else levels
        colours = _on_ramp(levels[seen]) * light[:, None]
        return tiles[seen, :, :2], colours, self._outlined[seen]

    def _height(self, width: float, most: float) -> int:
        return int(min(width * self.aspect, most))

    def _facing(self, tiles: Floats) -> tuple[Ints, Floats]:
        """The tiles that face the eye, from the furthest, and the light on each."""
        if self._flat:
            return np.arange(len(tiles)), np.ones(len(tiles))
        normals = np.cross(tiles[:, 2] - tiles[:, 0], tiles[:, 3] - tiles[:, 1])
        seen = np.flatnonzero(normals[:, 2] > 0)
        seen = seen[np.argsort(tiles[seen, :, 2].sum(axis=1), kind="stable")]
        cosines = normals[seen] @ [-0.35, 0.6, 0.72] / np.linalg.norm(normals[seen], axis=1)
        return seen, 0.7 + 0.3 * np.clip(cosines / 0.85, 0, 1)


def _on_ramp(shares: Floats) -> Floats:
    """Red, green and blue, from 0 to 1."""
    stops, colours = np.linspace(0, 1, len(RAMP)), [ImageColor.getrgb(one) for one in RAMP]
    return np.column_stack([np.interp(shares, stops, one) for one in np.transpose(colours)]) / 255


def _polygons(tiles: Floats, colours: Floats, outlined: Bools) -> PolyCollection:
    """Each outlined side follows its tile as a flat polygon, so that nearer tiles hide it.

    Tiles are not antialiased, which would let the paper shine through between them.
    """
    from matplotlib.collections import PolyCollection

    owners, parts = np.nonzero(np.c_[np.ones(len(tiles), bool), outlined])
    corners = np.array([(0, 1, 2, 3), (0, 1, 1, 0), (1, 2, 2, 1), (2, 3, 3, 2), (3, 0, 0, 3)])
    return PolyCollection(
        tiles[owners[:, None], corners[parts]],
        facecolors=colours[owners],
        edgecolors=(INK, 0.8),
        linewidths=np.where(parts > 0, 0.4, 0.0) if outlined.any() else 0.0,  # a list is slow
        antialiaseds=parts > 0,
        snap=False,
        rasterized=True,
    )


def _oblique_view() -> Floats:
    """Rows that point right, up and at the eye, which looks from +x, −y and above."""
    eye = np.array([0.48, -0.76, 0.44])
    eye /= np.linalg.norm(eye)
    right = np.cross([0, 0, 1], eye) / np.hypot(*eye[:2])
    return np.array([right, np.cross(eye, right), eye])
