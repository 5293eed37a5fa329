"""The increment as Nastran bulk data: scalar points, and DMIG cards in large fields."""

from pathlib import Path

from piezoembed.io.exports.folder import Files
from piezoembed.io.exports.increment import Increment
from piezoembed.model import Model

_NAME = "update.pch"
_SYMMETRIC, _DOUBLE = 6, 2


def dmig_files(model: Model, first_point: int | None) -> Files:
    increment = Increment.of(model, first_point, scalar_rows=True)
    return {_NAME: lambda path: _write(increment, path)}


def _write(increment: Increment, path: Path) -> None:
    edges = increment.edges()
    comments = [
        *increment.heading("PARAM,CK2 and PARAM,CM2"),
        "In the case control section, above any subcase:",
        *(f"    {name[0]}2GG = {name}" for name in edges),
        "In the bulk data:",
        f"    INCLUDE '{_NAME}'",
        "Keep AUTOSPC off the extra points, whose diagonal may not be positive.",
    ]
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.writelines(f"$ {line}\n" for line in comments)
        file.writelines(f"SPOINT  {point:8d}\n" for point in increment.points)
        for name, edge in edges.items():
            file.write(f"DMIG    {name:8}{0:8d}{_SYMMETRIC:8d}{_DOUBLE:8d}{0:8d}\n")
            for point, entries in increment.columns(edge):
                file.write(f"DMIG*   {name:16}{point:16d}{0:16d}\n")
                file.writelines(
                    f"*       {node:16d}{component:16d}{value:16.9E}\n".replace("E", "D")
                    for node, component, value in entries
                )
