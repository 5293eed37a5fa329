"""Fields for ParaView (VTU), and those along a line as CSV."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from piezoembed.arrays import Numbers
from piezoembed.errors import InputError
from piezoembed.fem.fields import Fields
from piezoembed.fem.lines import LineFields
from piezoembed.io.atomic import replacing
from piezoembed.io.exports.shapes import write_vtu
from piezoembed.io.spreadsheet import write_table

_VTK_ORDER = [0, 1, 2, 5, 3, 4]
"""VTK has a symmetric tensor as xx, yy, zz, xy, yz, xz."""
_TENSOR_STRAIN = np.array([1, 1, 1, 0.5, 0.5, 0.5])


def save_fields(fields: Fields | LineFields, path: str | os.PathLike[str]) -> None:
    """Save `Fields` as .vtu, or what their `along` gives as .csv.

    In the VTU file each material has its own points, so that a jump stays sharp. Its tensors are
    as ParaView takes them: xx, yy, zz, xy, yz, xz, with half the engineering shear strains.
    """
    if not isinstance(fields, Fields | LineFields):
        raise InputError(f"expected Fields and then a path, not {type(fields).__name__}")
    suffix = ".vtu" if isinstance(fields, Fields) else ".csv"
    if Path(path).suffix.lower() != suffix:
        raise InputError(f"{path}: the name must end in {suffix}")
    with replacing(Path(path)) as scratch:
        if isinstance(fields, Fields):
            write_fields(fields, scratch)
        else:
            write_line(fields, scratch)


def write_fields(fields: Fields, path: Path) -> None:
    cut, sides = fields.cut, fields.sides
    amplitudes = {
        "displacement": sides.displacement,
        "strain": (sides.strain * _TENSOR_STRAIN)[:, _VTK_ORDER],
        "stress": sides.stress[:, _VTK_ORDER],
    }
    data: dict[str, Numbers] = {
        "node": cut.geometry.labels[cut.nodes],
        "von_mises": sides.von_mises,
        "principal_stress": sides.principal_stress,
    }
    if dielectrics := [one.sides for one in cut.blocks if one.section.material.is_dielectric]:
        # The model has no potential inside a metal, and a zero would look like one.
        potential = np.nan * fields.potential[cut.nodes]
        for own in dielectrics:
            potential[own] = fields.potential[cut.nodes[own]]
        amplitudes |= {"potential": potential, "electric_field": sides.electric_field}
        data["electric_field_peak"] = sides.size_of("electric_field")
    for name, values in amplitudes.items():
        data[name] = values.real
        if np.iscomplexobj(values):
            data[f"{name}_imaginary"] = values.imag
    of_cells = {
        "cell": [one.section.labels for one in cut.blocks],
        "region": [np.full(len(one.sides), one.region + 1) for one in cut.blocks],
    }
    cell_data = {name: list(cut.by_type(arrays).values()) for name, arrays in of_cells.items()}
    write_vtu(path, cut.points, cut.cells, data, cell_data)


def write_line(line: LineFields, path: Path) -> None:
    """The cells of a point in a gap are empty."""
    columns: dict[str, Numbers] = {}

    def add(names: list[str], values: Numbers, unit: str) -> None:
        for name, column in zip(names, values.reshape(len(values), -1).T, strict=True):
            title = f"{name} ({unit})" if line.unit and unit else name
            if np.iscomplexobj(column):
                column = np.where(np.isnan(column), complex(np.nan, np.nan), column)
                columns.update({f"Re {title}": column.real, f"Im {title}": column.imag})
            else:
                columns[title] = column

    pairs = ["xx", "yy", "zz", "yz", "xz", "xy"]
    add(["Distance", *"xyz"], np.column_stack([line.distance, line.points]), line.unit)
    add(["Motion"], line.motion, "m")
    add(["von Mises"], line.von_mises, "Pa")
    add([f"Displacement {axis}" for axis in "xyz"], line.displacement, "m")
    add([f"Strain {pair}" for pair in pairs], line.strain, "")
    add([f"Stress {pair}" for pair in pairs], line.stress, "Pa")
    add([f"Electric field {axis}" for axis in "xyz"], line.electric_field, "V/m")
    table = np.column_stack(list(columns.values())).tolist()
    write_table(path, columns, ([None if np.isnan(x) else x for x in row] for row in table))
