"""The increment as an Abaqus include file: extra nodes, and ``*MATRIX INPUT``."""

from pathlib import Path

from piezoembed.io.exports.folder import Files
from piezoembed.io.exports.increment import Increment
from piezoembed.model import Model

_NAME = "update.inp"
_ROLES = {"KEMBED": "STIFFNESS", "MEMBED": "MASS"}


def abaqus_files(model: Model, first_point: int | None) -> Files:
    increment = Increment.of(model, first_point, scalar_rows=False)
    return {_NAME: lambda path: _write(increment, path)}


def _write(increment: Increment, path: Path) -> None:
    edges = increment.edges()
    comments = [
        *increment.heading("SCALE FACTOR on *MATRIX INPUT"),
        "In the model data of a deck without parts, before the first *STEP:",
        f"    *INCLUDE, INPUT={_NAME}",
        "Leave dof 1 of the extra nodes free.",
    ]
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.writelines(f"** {line}\n" for line in comments)
        for name, edge in edges.items():
            file.write(f"*MATRIX INPUT, NAME={name}, TYPE=SYMMETRIC\n")
            for point, entries in increment.columns(edge):
                file.writelines(  # Abaqus reads 20 characters of a number
                    f"{point},1, {node},{component or 1}, {value:.13e}\n"
                    for node, component, value in entries
                )
        file.write("*NODE, NSET=EMBED_POINTS\n")
        file.writelines(f"{point}, 0., 0., 0.\n" for point in increment.points)
        roles = ", ".join(f"{_ROLES[name]}={name}" for name in edges)
        file.write(f"*MATRIX ASSEMBLE, {roles}\n")
