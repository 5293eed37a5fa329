"""Choosing a factorization that is installed, and whose factor fits in memory or on disk."""

import logging
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from piezoembed.arrays import Ints, Sparse
from piezoembed.errors import InputError, SolveError, missing_extra, suggest
from piezoembed.linalg import mkl
from piezoembed.solve.backends import cholmod, pardiso, rslab
from piezoembed.solve.backends.amg import Multigrid
from piezoembed.solve.backends.blocks import splits
from piezoembed.solve.backends.disk import PardisoOnDisk
from piezoembed.solve.backends.factorization import Factorization, Threaded
from piezoembed.solve.backends.memory import available_bytes
from piezoembed.solve.backends.slepc import Slepc
from piezoembed.solve.backends.superlu import SuperLU
from piezoembed.solve.pencil import ScaledPencil

log = logging.getLogger(__name__)

BACKENDS = ("auto", "pardiso", "rslab", "cholmod", "superlu", "amg", "slepc")
Backend: TypeAlias = str | Callable[[ScaledPencil], Factorization]
"""A name, or settings that make a factorization."""

_SMALL = 5000
"""Up to this many unknowns any backend is quick, and any factor fits."""
_VECTOR_BYTES = 1000
"""For each unknown: the Lanczos basis and the shapes of about twenty modes."""
_BYTES_PER_FILL = {"cholmod": 14, "superlu": 95}
_MULTIGRID_BYTES_PER_ENTRY, _RSLAB_NUMBERS_PER_ENTRY = 45, 15
"""For each entry of K, as is typical of a solid."""
_RSLAB_FROM = 50_000
"""For fewer unknowns, its slower analysis cancels what its kernels gain."""
_SUPERLU_ENTRIES = 70_000_000
"""Beyond this many in the matrix, its 32-bit sizes overflow."""
_LEAF = 200
_FLATTER = 0.75
"""METIS finds flatter cuts. With this, plates and blocks come out at 0.65 to 1.6 of its fill."""


def choose(pencil: ScaledPencil, backend: Backend, single: bool = False) -> Factorization:
    """`single` prefers a factor in single precision, which is also taken if only that fits."""
    if callable(backend):
        return backend(pencil)
    if backend not in BACKENDS:
        raise InputError(f"unknown backend {backend!r}; {suggest(backend, BACKENDS)}")
    if backend == "slepc":
        return Slepc()(pencil)
    if backend == "amg":
        return _multigrid(pencil, "")
    if backend == "auto" and (faster := _faster(pencil, single and splits(pencil))):
        return faster
    direct = _direct(pencil, backend)
    problem = _fit(pencil, direct, single)
    if not problem:
        if direct.name == "superlu" and pencil.size > _SMALL:
            log.warning(
                "SuperLU is slow at this size. Faster: PARDISO on x86-64 (pip install mkl), "
                "or rslab on any machine (the 'rslab' extra)"
            )
        return direct
    direct.close()
    if _has_disk_mode(backend):
        for in_single in _precisions(pencil, single):
            on_disk = PardisoOnDisk(pencil, in_single)
            if not (shortage := why_too_big(pencil, on_disk)):
                return _announced(on_disk, problem)
            on_disk.close()
        problem = f"{problem}; {shortage}"
    if backend != "auto" or not splits(pencil):
        raise SolveError(f"{problem}; the backend 'amg' needs less, and 'slepc' uses a cluster")
    multigrid = _multigrid(pencil, f"{problem}, and ")
    log.warning("%s, so the backend 'amg' is used", problem)
    return multigrid


def in_double(
    pencil: ScaledPencil, backend: Backend, single: Threaded, required: bool = False
) -> Factorization:
    """What takes the place of a factorization in single precision. It may not fit.

    It leaves memory for the disk only if double precision is `required`.
    """
    double = single.in_double()
    if double.is_on_disk:
        return double
    if backend == "auto" and double.name == "rslab" and pardiso.library():
        if _has_room_to_spare(pencil, double):
            return double
        double = pardiso.Pardiso(pencil)
    if required and _has_disk_mode(backend) and (problem := why_too_big(pencil, double)):
        double.close()
        on_disk = PardisoOnDisk(pencil, single=False)
        return on_disk if why_too_big(pencil, on_disk) else _announced(on_disk, problem)
    return double


def _has_disk_mode(backend: Backend) -> bool:
    return backend in ("auto", "pardiso") and pardiso.library() is not None


def _precisions(pencil: ScaledPencil, single: bool) -> list[bool]:
    """Whether the factor is in single precision, for each choice from the best down."""
    if not splits(pencil):
        return [False]
    return [True] if single else [False, True]


def _announced(on_disk: PardisoOnDisk, problem: str) -> PardisoOnDisk:
    log.warning("%s, so the factor is kept on disk, in %s", problem, on_disk.folder())
    return on_disk


def _faster(pencil: ScaledPencil, single: bool) -> Factorization | None:
    """rslab where it outruns PARDISO, if there is memory to spare: it takes a little more."""
    runtime = pardiso.library() if pencil.size >= _RSLAB_FROM else None
    if not (runtime and mkl.runs_generic_kernels(runtime) and rslab.library()):
        return None
    faster = rslab.Rslab(pencil)
    faster.is_single = single
    return faster if not pencil.multipliers.any() and _has_room_to_spare(pencil, faster) else None


def _has_room_to_spare(pencil: ScaledPencil, direct: Threaded) -> bool:
    spare = available_bytes() / 2
    typical = _RSLAB_NUMBERS_PER_ENTRY * pencil.stiffness.nnz * np.dtype(direct.precision).itemsize
    # That comes first, since an analysis takes time and memory too.
    return typical <= spare and direct.predicted_bytes() + _VECTOR_BYTES * pencil.size <= spare


def _direct(pencil: ScaledPencil, backend: str) -> Factorization:
    if backend in ("auto", "pardiso") and pardiso.library():
        return pardiso.Pardiso(pencil)
    if backend in ("auto", "pardiso") and (problem := mkl.search().problem):
        fact = f"PARDISO cannot be used ({problem})"
        remedy = "reinstall MKL (pip install --force-reinstall mkl), or unset MKL_THREADING_LAYER"
        if backend == "pardiso":
            raise InputError(f"{fact}; {remedy}")
        log.warning("%s, so another backend is. To use it, %s", fact, remedy)
    if backend == "pardiso":
        raise InputError("the backend 'pardiso' needs MKL (pip install mkl), which is x86-64 only")
    if backend in ("auto", "rslab") and rslab.library():
        return rslab.Rslab(pencil)
    if backend == "rslab":
        raise missing_extra("the backend 'rslab'", "rslab")
    if backend in ("auto", "cholmod") and cholmod.library():
        return cholmod.Cholmod(pencil)
    if backend == "cholmod":
        raise missing_extra("the backend 'cholmod', once SuiteSparse is installed,", "cholmod")
    return SuperLU(pencil)


def _fit(pencil: ScaledPencil, direct: Factorization, single: bool) -> str:
    """Choose the precision, and say why the factor does not fit, if it does not."""
    if (
        not isinstance(direct, Threaded)
        or not (single or pencil.size > _SMALL)
        or not splits(pencil)
    ):
        return why_too_big(pencil, direct)
    if not single and not why_too_big(pencil, direct):
        return ""
    direct.close()
    direct.is_single = True
    return why_too_big(pencil, direct)


def why_too_big(pencil: ScaledPencil, direct: Factorization) -> str:
    if pencil.size <= _SMALL:
        return ""
    if direct.name == "superlu" and pencil.stiffness.nnz > _SUPERLU_ENTRIES:
        return f"SuperLU cannot take a matrix of {pencil.stiffness.nnz:,} entries"
    if isinstance(direct, Threaded):
        factor = direct.predicted_bytes()
    else:
        factor = _BYTES_PER_FILL[direct.name] * estimated_fill(pencil.stiffness)
    if not isinstance(direct, PardisoOnDisk):
        return _shortage(direct.name, factor + _VECTOR_BYTES * pencil.size)
    try:
        direct.folder()
    except SolveError as error:
        return str(error)
    return _shortage("with its factor on disk it", factor + _VECTOR_BYTES * pencil.size)


def _multigrid(pencil: ScaledPencil, context: str) -> Multigrid:
    if problem := _shortage("amg", _MULTIGRID_BYTES_PER_ENTRY * pencil.stiffness.nnz):
        raise SolveError(f"{context}{problem}; the backend 'slepc' uses a cluster")
    return Multigrid(pencil)


def _shortage(name: str, needed: int) -> str:
    if needed <= (available := available_bytes()):
        return ""
    return f"{name} would need about {needed / 1e9:.2g} GB, but {available / 1e9:.2g} GB are free"


def estimated_fill(matrix: Sparse) -> int:
    """Entries of L under nested dissection, from one branch of it.

    Each part is halved along a breadth-first search. A cut of s rows, in a part that touches b
    rows outside, fills s²/2 + s b entries, and the other parts at that depth are taken as alike.
    """
    lengths = np.diff(matrix.indptr)
    ordinary = lengths <= 20 * np.median(lengths)  # an electrode's row would be a short cut
    part: Ints = np.flatnonzero(ordinary)
    copies, entries = 1.0, 0.0
    while len(part) > _LEAF:
        order = _sweep(matrix, part)
        copies *= len(part) / len(order)  # bodies that this one does not touch
        near, far = order[: len(order) // 2], order[len(order) // 2 :]
        cut = np.intersect1d(_touched(matrix, far), near)
        border = np.setdiff1d(_touched(matrix, order), order)
        entries += copies * len(cut) * (len(cut) / 2 + ordinary[border].sum())
        part, copies = far, copies * (len(order) - len(cut)) / len(far)
    return int(_FLATTER * (entries + copies * len(part) * len(_touched(matrix, part)) / 2))


def _touched(matrix: Sparse, rows: Ints) -> Ints:
    seen = np.zeros(matrix.shape[0], bool)
    for chunk in np.array_split(rows, len(rows) // 50_000 + 1):
        seen[matrix[chunk].indices] = True
    return np.flatnonzero(seen)


def _sweep(matrix: Sparse, part: Ints) -> Ints:
    """The rows of one connected body of the part, from one of its far ends to the other."""
    graph = sp.csr_array(matrix[part][:, part])
    start = int(np.diff(graph.indptr).argmax())
    for _ in range(2):
        order = breadth_first_order(graph, start, return_predecessors=False)
        start = order[-1]
    return np.asarray(part[order])
