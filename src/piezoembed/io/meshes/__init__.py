"""Mesh files, recognised by their content."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from piezoembed.errors import InputError
from piezoembed.fem.mesh import Group, Mesh
from piezoembed.io import decks
from piezoembed.io.decks.files import head_of
from piezoembed.io.meshes import exodus, gmsh, med, nastran, vtk
from piezoembed.progress import stage

__all__ = ["describe_mesh", "format_of", "is_mesh", "read_mesh"]


class _Format(NamedTuple):
    sign: str
    """A pattern in the start of the file, or in the top-level names of an HDF5 file."""
    read: Callable[[Path], Mesh]


_FORMATS = {
    "Gmsh": _Format(r"(?m)^[ \t]*\$MeshFormat", gmsh.read),
    "VTU": _Format(r"<VTKFile", partial(vtk.read_with_meshio, module="vtu")),
    "VTK": _Format(r"\A# vtk DataFile", vtk.read_legacy),
    "XDMF": _Format(r"<Xdmf", partial(vtk.read_with_meshio, module="xdmf")),
    "MED": _Format(r"\AHDF5:.* ENS_MAA ", med.read),
    "Exodus": _Format(r"(?s)\A(CDF|HDF5:).*num_nodes", exodus.read),
    "Abaqus": _Format(decks.SIGN, decks.read_deck_mesh),
    "Nastran": _Format(
        r"(?mi)^((GRID|CTETRA|CHEXA|CPENTA)\*?[ \t,]+\d|[ \t]*BEGIN[ \t]+BULK|INCLUDE[ \t]+')",
        nastran.read,
    ),
}


def is_mesh(path: str | PathLike[str]) -> bool:
    """Whether `read_mesh` knows the file's format. A deck counts."""
    return format_of(Path(path)) is not None


def read_mesh(path: str | PathLike[str]) -> Mesh:
    """Read Gmsh, VTU, VTK, XDMF, MED, Exodus, Nastran bulk data, or the mesh of a deck."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            if not file.read(1):
                raise InputError(f"{path}: the file is empty")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if (name := format_of(path)) is None:
        raise InputError(f"{path}: not a mesh in a known format ({', '.join(_FORMATS)})")
    try:
        with stage("reading"):
            return replace(_FORMATS[name].read(path), format=name, source=str(path))
    except InputError as error:
        prefix = "" if str(error).startswith(f"{path}: ") else f"{path}: "
        raise InputError(f"{prefix}{error}") from None
    except (OSError, ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        raise InputError(
            f"{path}: this {name} file is damaged or cut off ({error!r:.200}); export it again"
        ) from None


def describe_mesh(path: str | PathLike[str]) -> dict[str, Any]:
    """The format, nodes, cells, groups and extent of a mesh or a deck, as JSON values."""
    mesh = read_mesh(path)
    return {
        "format": mesh.format,
        "dimension": mesh.dimension,
        "nodes": len(mesh.points),
        "cells": {name: len(nodes) for name, nodes in mesh.cells.items()},
        "groups": [_describe_group(mesh, group) for group in mesh.groups],
        "bounds": mesh.bounds.tolist(),
        "extent": mesh.extent.tolist(),
    }


def _describe_group(mesh: Mesh, group: Group) -> dict[str, Any]:
    nodes = mesh.nodes_of(group.cells)
    nodes[group.nodes] = True
    return {
        "name": group.name,
        "number": group.number,
        "dimension": group.dimension,
        "cells": len(group.cells),
        "nodes": int(nodes.sum()),
    }


def format_of(path: Path) -> str | None:
    head = head_of(path)
    if head[1:4] == "HDF":
        import h5py

        try:
            with h5py.File(path, "r") as file:
                head = f"HDF5: {' '.join(file)} "
        except OSError:
            return None
    return next((name for name, one in _FORMATS.items() if re.search(one.sign, head)), None)
