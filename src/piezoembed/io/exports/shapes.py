"""Mode shapes for ParaView (VTU), and for modal test software (UFF)."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from piezoembed import __version__
from piezoembed.arrays import Ints, Numbers
from piezoembed.errors import InputError
from piezoembed.io.atomic import Files
from piezoembed.linalg.dense import column_dots
from piezoembed.model import Component, Geometry, Model, Modes
from piezoembed.model.losses import same_frequency
from piezoembed.model.surface import surface

_END = "    -1\n"
_STRUCTURAL, _NORMAL_MODE, _COMPLEX_MODE = 1, 2, 3
_GENERAL, _DISPLACEMENT = 1, 8
_REAL, _COMPLEX = 2, 5
_CHARACTERISTIC = {1: 1, 3: 2, 6: 3}
"""By the number of values at a node: a scalar, a translation, or that and a rotation."""
_LINEAR_SHELL = {3: 91, 4: 94}


def vtu_files(model: Model, modes: Modes) -> Files:
    return {"modes.vtu": partial(_write_vtu, model, modes)}


def _write_vtu(model: Model, modes: Modes, path: Path) -> None:
    geometry, values = model.geometry, model.nodal_values(modes.shapes)
    assert geometry is not None
    numbers = np.where(modes.indices >= 0, modes.indices, np.arange(len(modes))) + 1
    parts = {"": values.real} | ({" imaginary": values.imag} if np.iscomplexobj(values) else {})
    fields: dict[str, Any] = {"node": geometry.labels}
    for place, (number, hz) in enumerate(zip(numbers, modes.hz, strict=True)):
        name = f"mode {number:0{len(str(numbers.max()))}d} at {hz:.7g} Hz"
        for suffix, part in parts.items():
            fields[f"{name} displacement{suffix}"] = part[:, :3, place]
            if model.potentials.any() or model.states:
                fields[f"{name} potential{suffix}"] = part[:, 3, place]
    write_vtu(path, geometry.points, geometry.cells, fields)


def write_vtu(
    path: Path,
    points: Numbers,
    cells: Mapping[str, Ints],
    point_data: dict[str, Any],
    cell_data: dict[str, Any] | None = None,
) -> None:
    """Each entry of `cell_data` is a list of arrays, one for each type of cell."""
    import meshio

    for name in ("wedge15", "pyramid13"):  # meshio 5.3 writes them, but one table lacks them
        meshio._mesh.topological_dimension.setdefault(name, 3)
    blocks = [  # VTK has no pyramid with a node in the middle of its base
        ("pyramid13", nodes[:, :13]) if name == "pyramid14" else (name, nodes)
        for name, nodes in cells.items()
    ]
    meshio.vtu.write(path, meshio.Mesh(points, blocks, point_data, cell_data))


def uff_files(model: Model, modes: Modes) -> Files:
    """Potentials get a file of their own, since test software takes every dataset for a shape."""
    labels, values = _nodal_table(model, modes)
    files = {"modes.uff": partial(_write_uff, model, modes, labels, values[:, :-1])}
    if model.potentials.any():
        files["potentials.uff"] = partial(_write_uff, model, modes, labels, values[:, -1:])
    return files


def check_directions(model: Model) -> None:
    if not np.isin(model.dofs.components, range(Component.X, Component.RZ + 1)).any():
        raise InputError(
            "UFF needs the node and direction of each row; give the matrices a dof map"
        )


def _nodal_table(model: Model, modes: Modes) -> tuple[Ints, Numbers]:
    """The labels, and for each node and mode 3 or 6 motions and then the potential."""
    if model.geometry is not None:
        return model.geometry.labels, model.nodal_values(modes.shapes)
    nodes, components = model.dofs.nodes, model.dofs.components
    rows = np.flatnonzero((nodes > 0) & (components != Component.SCALAR))
    labels, places = np.unique(nodes[rows], return_inverse=True)
    width = 6 if np.isin(components, (Component.RX, Component.RY, Component.RZ)).any() else 3
    values = np.zeros((len(labels), width + 1, len(modes)), modes.shapes.dtype)
    values[places, np.minimum(components[rows] - 1, width)] = modes.shapes[rows]
    return labels, values


def _write_uff(model: Model, modes: Modes, labels: Ints, values: Numbers, path: Path) -> None:
    masses = column_dots(modes.shapes, model.mass @ modes.shapes).real
    ratios = np.zeros(len(modes))  # the format's value for a damping that is not known
    if model.losses and model.losses.holds_in(model.dofs.electrodes):
        ratios = model.losses.loss_factors(same_frequency(model.losses.hz, modes.hz)) / 2
        ratios[modes.rigid] = 0.0
    with path.open("w", encoding="ascii", newline="\n") as file:
        if model.geometry is not None:
            file.writelines(_geometry(model.geometry))
        for place, mass in enumerate(masses):
            head = _mode_heading(modes[place], place, values.shape[1], mass, ratios[place])
            file.writelines(_dataset(55, head, _records(labels, values[..., place])))


def _dataset(kind: int, *parts: Iterable[str]) -> Iterator[str]:
    yield f"{_END}{kind:6d}\n"
    for lines in parts:
        yield from lines
    yield _END


def _geometry(geometry: Geometry) -> Iterator[str]:
    """The units if they are known, the nodes, and the outer faces as shells to draw."""
    if geometry.unit:
        one, zero = (f"{value:25.17E}".replace("E", "D") for value in (1.0, 0.0))
        yield from _dataset(164, [f"{1:10d}{'SI: metre, newton':20}{2:10d}\n{one * 3}\n{zero}\n"])
    nodes = (
        _integers(label, 0, 0, 1) + f"{x:25.16E}{y:25.16E}{z:25.16E}\n".replace("E", "D")
        for label, (x, y, z) in zip(geometry.labels.tolist(), geometry.points.tolist(), strict=True)
    )
    yield from _dataset(2411, nodes)
    faces = (
        corners
        for kind, cells in surface(geometry).items()
        for corners in geometry.labels[cells[:, : 4 if kind.startswith("quad") else 3]].tolist()
    )
    shells = (
        _integers(number, _LINEAR_SHELL[len(corners)], 1, 1, 7, len(corners)) + _integers(*corners)
        for number, corners in enumerate(faces, 1)
    )
    yield from _dataset(2412, shells)


def _mode_heading(mode: Modes, place: int, width: int, mass: float, damping: float) -> list[str]:
    number = int(mode.indices[0] if mode.indices[0] >= 0 else place) + 1
    quantity, what = (_GENERAL, "Potential") if width == 1 else (_DISPLACEMENT, "Displacement")
    titles = f"Mode {number} at {mode.hz[0]:.9g} Hz", what, f"piezoembed {__version__}"
    if np.iscomplexobj(mode.shapes):
        pole = 1j * np.sqrt(complex(mode.eigenvalues[0]))
        analysis, data, reals = _COMPLEX_MODE, _COMPLEX, [pole.real, pole.imag, 0, 0, 0, 0]
    else:
        analysis, data, reals = _NORMAL_MODE, _REAL, [mode.hz[0], mass, damping, 0]
    return [
        *(f"{title}\n" for title in (*titles, "NONE", "NONE")),
        _integers(_STRUCTURAL, analysis, _CHARACTERISTIC[width], quantity, data, width),
        _integers(2, len(reals), 1, number),
        _reals(reals),
    ]


def _records(labels: Ints, values: Numbers) -> Iterator[str]:
    table = np.ascontiguousarray(values).view(float) if values.imag.any() else values.real
    table = np.where(np.abs(table) < 1e-99, 0.0, table)  # a third digit would not fit the exponent
    for label, row in zip(labels.tolist(), table.tolist(), strict=True):
        yield f"{label:10d}\n{_reals(row[:6])}{_reals(row[6:]) if row[6:] else ''}"


def _integers(*values: int) -> str:
    return "%10d" * len(values) % values + "\n"


def _reals(values: list[float]) -> str:
    return "%13.5E" * len(values) % tuple(values) + "\n"
