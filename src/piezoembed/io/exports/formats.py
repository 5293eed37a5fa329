"""The table of export formats."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable
from numbers import Integral
from pathlib import Path

from piezoembed.doubts import repeat
from piezoembed.errors import InputError, suggest
from piezoembed.io.atomic import Files, check_folder, write_files
from piezoembed.io.exports import calculix
from piezoembed.io.exports.increments import COPY, abaqus_files, dmig_files
from piezoembed.io.exports.matrices import factor_files, matlab_files, pencil_files
from piezoembed.io.exports.shapes import check_directions, uff_files, vtu_files
from piezoembed.io.exports.spice import driven_electrodes, spice_files
from piezoembed.model import Model, Modes
from piezoembed.progress import stage
from piezoembed.response.kept import modes_of
from piezoembed.response.reduction import check_own_modes
from piezoembed.solve import Backend

log = logging.getLogger(__name__)

_MATRICES: dict[str, Callable[[Model], Files]] = {
    "mtx": pencil_files,
    "factors": factor_files,
    "factors-mat": matlab_files,
}
_INCREMENTS = {"dmig": dmig_files, "abaqus": abaqus_files}
_SHAPES = {"vtu": vtu_files, "uff": uff_files}
_FROM_MODES = (*_SHAPES, "spice")
_WITH_MODES, _WITH_POINTS = (*_FROM_MODES, "calculix"), (*_INCREMENTS, "calculix")
FORMATS = (*_MATRICES, *_WITH_POINTS, *_FROM_MODES)

_OPTIONAL_FILES = {
    "factors": ("K_ue.mtx", "K_ee.mtx", "losses.json"),
    "factors-mat": ("losses.json",),
    "calculix": (calculix.MOUNTS, COPY),
    "abaqus": (COPY,),
    "uff": ("potentials.uff",),
}
"""Left from an earlier export of another model, they would pass for a part of this one."""
_FEWEST_MODES, _MOST_BY_DEFAULT = 10, 100


def export(
    model: Model,
    folder: str | os.PathLike[str],
    format: str,
    *,
    modes: Modes | int | None = None,
    first_point: int | None = None,
    backend: Backend = "auto",
) -> list[Path]:
    """Write a model for another program, and return the files. No dense n × n matrix is formed.

    A format that would give another model than this one is refused.

    Parameters
    ----------
    format : str
        "mtx" for a bordered sparse pencil; "factors" or "factors-mat" for M, K, U, C_M and C_K;
        "dmig" or "abaqus" for what must be added to the nominal model; "calculix" for a deck
        that runs as it stands; "vtu" or "uff" for mode shapes; "spice" for an equivalent circuit.
    modes : Modes or int, optional
        For shapes, a circuit or a deck: the modes, or how many. By default 10, or up to the last
        moved.
    first_point : int, optional
        For an increment: the label of the first extra point. By default 9000001, or in a deck
        for CalculiX a little after the last node.
    """
    if not isinstance(model, Model):
        raise InputError(f"export takes a Model and then a folder, not a {type(model).__name__}")
    format = check_options(format, modes, first_point)
    path = check_folder(folder)
    repeat(model.warnings)
    if format in _FROM_MODES:
        modes = _modes(model, format, modes, backend)
        repeat(modes.warnings)
    with stage("exporting"):
        if isinstance(modes, Modes) and format == "spice":
            files = spice_files(model, modes, backend)
        elif isinstance(modes, Modes):
            files = _SHAPES[format](model, modes)
        elif format in _INCREMENTS:
            files = _INCREMENTS[format](model, first_point, backend)
        elif format == "calculix":
            files = calculix.calculix_files(model, _count(model, modes), first_point, backend)
        else:
            files = _MATRICES[format](model)
        _note_what_is_left_out(model, format)
        replaces_export = (path / next(iter(files))).is_file()
        return write_files(path, files, _OPTIONAL_FILES.get(format, ()) if replaces_export else ())


def check_options(format: str, modes: Modes | int | None, first_point: int | None) -> str:
    """The format's name in lower case, if it exists and takes these options."""
    name = str(format).lower()
    if name not in FORMATS:
        raise InputError(f"unknown format {format!r}; {suggest(name, FORMATS)}")
    if modes is not None and name not in _WITH_MODES:
        raise InputError(f"the format {name!r} holds no modes; {', '.join(_WITH_MODES)} do")
    if first_point is not None and name not in _WITH_POINTS:
        raise InputError(f"the format {name!r} labels no points; {', '.join(_WITH_POINTS)} do")
    return name


def _note_what_is_left_out(model: Model, format: str) -> None:
    """These formats hold the undamped eigenproblem of the electrodes' present state."""
    if format != "mtx" and format not in _WITH_POINTS:
        return
    if model.losses is not None:
        log.warning("the format %r holds no losses; 'factors' and 'spice' do", format)
    changes_electrodes = model.update and model.update.steps[-1].coupling_core is not None
    if format == "mtx" and changes_electrodes and "grounded" in model.states.values():
        log.warning(
            "the format 'mtx' leaves out grounded electrodes, and so their updated couplings and "
            "capacitances; 'factors' holds them, and 'mtx' those of the electrodes that float"
        )


def _modes(model: Model, format: str, modes: Modes | int | None, backend: Backend) -> Modes:
    if format == "vtu" and model.geometry is None:
        raise InputError("a model from matrices has no mesh to show; 'uff' needs only a dof map")
    if format == "spice":
        driven_electrodes(model)  # refuses before the solve
    else:
        check_directions(model)
    if isinstance(modes, Modes):
        if len(modes.shapes) != model.size or not len(modes):
            raise InputError(f"give one or more modes with the model's {model.size} rows")
        if modes.source:  # else they come from another program
            check_own_modes(model, modes)
        return modes
    return modes_of(model, _count(model, modes), backend=backend)


def _count(model: Model, modes: Modes | int | None) -> int:
    if modes is not None:
        count = len(modes) if isinstance(modes, Modes) else modes
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"the number of modes must be a positive integer, not {count!r:.40}")
        return int(count)
    steps = model.update.steps if model.update else ()
    last = max((int(step.indices.max()) + 1 for step in steps), default=0)
    return min(max(_FEWEST_MODES, last), _MOST_BY_DEFAULT, int(model.massive.sum()))
