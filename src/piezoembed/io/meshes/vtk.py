"""VTU, legacy VTK and XDMF, through meshio's reader for each format."""

import contextlib
import io
from pathlib import Path
from tempfile import TemporaryDirectory

from piezoembed.errors import InputError
from piezoembed.fem.from_meshio import as_mesh
from piezoembed.fem.mesh import Mesh
from piezoembed.io.decks.files import head_of, needs_recoding, read_long_text


def read_legacy(path: Path) -> Mesh:
    """meshio takes UTF-8 only, also in the title of the second line."""
    recoded = needs_recoding(path)
    if not recoded and "".join(head_of(path).split("\n", 3)[:3]).isascii():
        return read_with_meshio(path, "vtk")
    data = read_long_text(path).encode() if recoded else path.read_bytes()
    version, _, rest = data.split(b"\n", 2)
    with TemporaryDirectory() as folder:
        (plain := Path(folder) / "plain.vtk").write_bytes(version + b"\ntitle\n" + rest)
        return read_with_meshio(plain, "vtk")


def read_with_meshio(path: Path, module: str) -> Mesh:
    """`meshio.read` would print and exit, and its readers skip unknown cells with a remark."""
    import meshio

    for name, size in (("wedge15", 15), ("pyramid13", 13)):  # missing from its tables
        meshio._mesh.topological_dimension.setdefault(name, 3)
        meshio._common.num_nodes_per_cell.setdefault(name, size)
    remarks = io.StringIO()
    try:
        with contextlib.redirect_stderr(remarks), contextlib.redirect_stdout(remarks):
            mesh = getattr(meshio, module).read(str(path))
    except MemoryError:
        raise InputError("it claims more cells or points than fit in memory") from None
    except Exception as error:
        raise InputError(f"damaged, or not an unstructured grid ({error!r:.200})") from None
    if "cannot handle" in " ".join(remarks.getvalue().split()):
        raise InputError("it has a type of cell that cannot be read, such as voxels or strips")
    return as_mesh(mesh)
