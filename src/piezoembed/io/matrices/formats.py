"""The table of formats, each recognised by its content, and the choice of a matrix in a file."""

import logging
import os
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, NamedTuple

from piezoembed.errors import InputError
from piezoembed.io.matrices import (
    abaqus,
    ansys_full,
    dmig,
    harwell,
    market,
    matlab,
    matlab_hdf5,
    npz,
    op4,
    petsc,
    triplets,
)
from piezoembed.io.matrices.entries import Entries
from piezoembed.io.matrices.source import blaming, head_text, opened, read_head
from piezoembed.io.matrices.stored import StoredMatrix, assemble

log = logging.getLogger(__name__)


class _Format(NamedTuple):
    name: str
    text: bool
    recognises: Callable[[Any], bool]
    """Given the start of the file, decoded if the format is text."""
    read: Callable[[IO[bytes]], list[Entries]]


_DMIG = _Format("Nastran DMIG", True, dmig.recognises, dmig.read)
_FORMATS = (
    _Format("MATLAB v7.3", False, matlab_hdf5.recognises, matlab_hdf5.read),
    _Format("MATLAB v5", False, matlab.recognises, matlab.read),
    _Format("NumPy npz", False, npz.recognises, npz.read),
    _Format("PETSc binary", False, petsc.recognises, petsc.read),
    _Format("ANSYS full", False, ansys_full.recognises, ansys_full.read),
    _Format("Nastran OP4", False, op4.recognises_binary, op4.read_binary),
    _Format("Matrix Market", True, market.recognises, market.read),
    _Format("Harwell-Boeing", True, harwell.recognises, harwell.read),
    _Format("Nastran OP4", True, op4.recognises_text, op4.read_text),
    _DMIG,
    _Format("Abaqus matrix input", True, abaqus.recognises, abaqus.read),
    _Format("Abaqus coordinate or CalculiX", True, triplets.recognises, triplets.read),
)
_NASTRAN_SETS = ("aax", "xx", "aa", "gg", "ggx", "ll", "ff", "hh")
_USUAL_NAMES = {
    "mass": {"m", "mass", "mu", "muu", *(f"m{rows}" for rows in _NASTRAN_SETS)},
    "stiffness": {
        "k",
        "stiffness",
        "stif",
        "stiff",
        "ku",
        "kuu",
        *(f"k{r}" for r in _NASTRAN_SETS),
    },
    "coupling": {"coupling", "kuphi", "kup", "kuv", "kuf"},
    "dielectric": {"dielectric", "kphi", "kphiphi", "kpp", "kvv"},
}


@dataclass(frozen=True)
class MatrixFile:
    """All matrices of one file."""

    path: Path
    matrices: list[Entries]

    @classmethod
    def read(cls, path: Path) -> "MatrixFile":
        with blaming(path):
            head = read_head(path)
            if not head_text(head).strip():
                raise InputError("the file is empty; a static analysis exports no mass matrix")
            found = _recognise(head) or (_DMIG if dmig.may_follow(head_text(head)) else None)
            if found is None:
                names = ", ".join(dict.fromkeys(known.name for known in _FORMATS))
                raise InputError(
                    f"it begins with {head_text(head).strip()[:40]!r}, which is none of the "
                    f"matrix formats: {names}"
                )
            with opened(path, found.text) as file:
                matrices = found.read(file)
            if not matrices:
                raise InputError("it holds no matrix")
        return cls(path, [replace(one, format=one.format or found.name) for one in matrices])

    def choose(self, name: str | None, role: str | None = None) -> Entries:
        """The matrix of that name; else the one with a usual name for its role, or the only one."""
        if name is not None:
            found = [one for one in self.matrices if one.name == name] or self._named(
                {name.lower()}
            )
            problem = f"{len(found) or 'no'} matrices are named {name!r}"
        else:
            found = self._named(_USUAL_NAMES.get(role or "", set())) or self._unclaimed(role)
            problem = f"cannot tell which is the {role or 'wanted'} matrix; give its name"
            if not found and role == "mass":
                problem = "it has no mass matrix; was it exported from a static analysis?"
        if len(found) != 1:
            listed = [
                f"{m.name or 'a matrix'} ({m.shape[0]} × {m.shape[1]})" for m in self.matrices
            ]
            more = ", …" if len(listed) > 30 else ""
            stop = "" if problem.endswith("?") else "."
            raise InputError(
                f"{self.path}: {problem}{stop} It holds {', '.join(listed[:30])}{more}"
            )
        return found[0]

    def holds(self, *roles: str) -> bool:
        return all(len(self._named(_USUAL_NAMES[role])) == 1 for role in roles)

    def assemble(self, entries: Entries, complete: bool = True) -> StoredMatrix:
        with blaming(self.path):
            return assemble(entries, complete)

    def _named(self, names: set[str]) -> list[Entries]:
        def spellings(name: str) -> set[str]:
            last = name.rpartition(".")[2]
            return {name, last, last.replace("_", "")}

        return [one for one in self.matrices if spellings(one.name.lower()) & names]

    def _unclaimed(self, role: str | None) -> list[Entries]:
        """Those whose names suit no other role; scalars and vectors only if there is no matrix."""
        if collected := self._named({"problem.a"}):  # the SuiteSparse collection's layout
            return collected
        others = [names for other, names in _USUAL_NAMES.items() if role and other != role]
        taken = self._named(set().union(*others))
        larger = [one for one in self.matrices if min(one.shape) > 1] or self.matrices
        free = [one for one in larger if one not in taken]
        # Beside K, a matrix called B or C is as likely to be the damping as the mass.
        return larger if free and len(larger) > 1 else free


def is_matrix_file(path: str | os.PathLike[str]) -> bool:
    """Whether a file begins as one of the matrix formats does, whatever its extension."""
    try:
        return _recognise(read_head(Path(path))) is not None
    except (EOFError, zlib.error):  # damaged gzip data, which reading the file will report
        return True
    except OSError:
        return False


def read_matrix(path: str | os.PathLike[str], name: str | None = None) -> StoredMatrix:
    """One matrix with its labels, before any repair that needs both M and K.

    A square matrix of which the file holds one triangle comes back with both.

    Parameters
    ----------
    path : path
        A file in any of the formats, gzipped or not.
    name : str, optional
        Needed if the file holds several matrices.
    """
    file = MatrixFile.read(Path(path))
    stored = file.assemble(file.choose(name))
    for repair in stored.repairs:
        log.warning("%s: %s", path, repair)
    return stored


def _recognise(head: bytes) -> _Format | None:
    text = head_text(head)
    return next((one for one in _FORMATS if one.recognises(text if one.text else head)), None)
