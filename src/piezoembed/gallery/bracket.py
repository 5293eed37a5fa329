"""An unstructured tet10 mesh of an L-shaped bracket with a patch."""

import numpy as np

from piezoembed.arrays import Floats, Ints
from piezoembed.fem import Mesh
from piezoembed.gallery.grids import carved, raised

_PATCH_THICKNESS = 2.0
_JITTER = 0.3


def bracket_mesh(n: int, seed: int) -> Mesh:
    """A foot of 60 × 30 × 10 mm, a leg 30 mm high at its end, and a patch of 20 × 10 × 2 mm.

    The plan is a Delaunay triangulation of jittered points. Its prisms are cut into tetrahedra
    by a random ranking of the nodes, so valences vary and the numbering has no order, yet there
    are no slivers.
    """
    random = np.random.default_rng(seed)
    plan, triangles = _plan(n, random)
    levels = np.concatenate(
        [np.linspace(0, 10, n + 1), np.linspace(10 + _PATCH_THICKNESS, 30, 2 * n + 1)]
    )
    points = np.column_stack([np.tile(plan, (len(levels), 1)), np.repeat(levels, len(plan))])
    loose = ~np.isin(points[:, 2], [0, 10, 10 + _PATCH_THICKNESS, 30])
    points[:, 2] += loose * random.uniform(-1, 1, len(points)) * _JITTER * 9 / n
    layers = []
    for level in range(len(levels) - 1):
        rank = random.permutation(len(plan))
        low = np.take_along_axis(triangles, rank[triangles].argsort(axis=1), 1) + level * len(plan)
        prisms = np.hstack([low, low + len(plan)])
        layers.append(prisms[:, [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]]].reshape(-1, 4))
    order = random.permutation(len(points))
    return carved(
        raised("tetra10", points[order], np.argsort(order)[np.vstack(layers)]),
        patch={"box": [[10, 10, 10], [30, 20, 10 + _PATCH_THICKNESS]]},
        bracket=[{"box": [[0, 0, 0], [60, 30, 10]]}, {"box": [[50, 0, 10], [60, 30, 30]]}],
    )


def _plan(n: int, random: np.random.Generator) -> tuple[Floats, Ints]:
    """Each square of 10 mm is triangulated by itself, so that no triangle crosses an outline."""
    from scipy.spatial import Delaunay

    ticks = np.indices((6 * n + 1, 3 * n + 1)).reshape(2, -1).T
    plan = (ticks + (ticks % n != 0) * random.uniform(-_JITTER, _JITTER, ticks.shape)) * 10 / n
    triangles = []
    for corner in n * np.indices((6, 3)).reshape(2, -1).T:
        inside = np.flatnonzero(((corner <= ticks) & (ticks <= corner + n)).all(axis=1))
        triangles.append(inside[Delaunay(plan[inside]).simplices])
    return plan, np.vstack(triangles)
