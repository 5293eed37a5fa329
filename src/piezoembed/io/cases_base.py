"""What all cases of a batch share, in one HDF5 file. Its layout is given in docs/saved-model.md."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from piezoembed.arrays import Floats, Ints
from piezoembed.errors import InputError
from piezoembed.fit.reduced import Reduced
from piezoembed.io.archive import damaged, read_archive, write_archive
from piezoembed.io.atomic import replacing
from piezoembed.io.saved import (
    Arrays,
    pack_model,
    pack_modes,
    pack_sum,
    unpack_model,
    unpack_modes,
    unpack_sum,
)
from piezoembed.model import Modes, Sensor
from piezoembed.updating import Basis
from piezoembed.updating.basis import basis_ports

FORMAT, VERSION = "piezoembed base of cases", 3
_REDUCED = "cases/reduced/"


@dataclass(frozen=True, eq=False)
class CaseBase:
    """A solved model: enough to load its cases, and to add more without a solve.

    Attributes
    ----------
    movable, thin_factor : arrays
        The places of the modes that cases may move, and their U.
    reduced : Reduced or None
        The small model on which each case's parameters are fitted, if one is accurate.
    job, files
        With parameters, what a case's own model is built from: the job's folder and its tables,
        and the content of each file by its path. The paths are relative to a common folder.
    """

    basis: Basis
    movable: Ints
    thin_factor: Floats
    reduced: Reduced | None = None
    job: tuple[str, Mapping[str, Any]] | None = None
    files: Mapping[str, bytes] = field(default_factory=dict)


def write_base(base: CaseBase, path: Path) -> None:
    basis, response = base.basis, base.basis.response
    facts, arrays = pack_model(basis.model)
    own, modes = pack_modes(basis.modes, "cases")
    facts["cases"] = own
    own |= {
        "movable": base.movable.tolist(),
        "by_place": basis.by_place,
        "job": base.job,
        "files": list(base.files),
    }
    arrays |= {"cases/basis": base.thin_factor} | modes
    if response:
        own["response"], sums = pack_sum(response, "cases/response")
        own["response"] |= {
            "sensors": [vars(one) for one in basis.sensors],
            "band_hz": basis.band_hz,
            "returns": basis.returns,
        }
        arrays |= sums
    for place, content in enumerate(base.files.values()):
        arrays[f"cases/files/{place}"] = np.frombuffer(content, np.uint8)
    for name, values in (base.reduced.to_arrays() if base.reduced else {}).items():
        if values.dtype.kind in "Ub":
            own.setdefault("reduced", {})[name] = values.tolist()
        else:
            arrays[_REDUCED + name] = values
    with replacing(path) as scratch:
        write_archive(scratch, FORMAT, VERSION, facts, arrays)


def read_base(path: Path) -> CaseBase:
    version, facts, arrays = read_archive(path, FORMAT, VERSION)
    try:
        if version < 3:  # it has the movable modes only, and serves the cases that it has
            modes = Modes(arrays["cases/eigenvalues"], arrays["cases/shapes"])
            basis = Basis(unpack_model(facts, arrays), modes)
            return CaseBase(basis, np.arange(len(modes)), arrays["cases/basis"])
        return _unpack(facts, arrays)
    except (KeyError, IndexError, ValueError, TypeError) as error:
        raise damaged(path, error) from None


def is_of_earlier_release(path: Path) -> bool:
    try:
        return read_archive(path, FORMAT, VERSION)[0] < VERSION
    except InputError:
        return False


def _unpack(facts: dict[str, Any], arrays: Arrays) -> CaseBase:
    model, own = unpack_model(facts, arrays), facts["cases"]
    modes = unpack_modes(own, arrays, "cases")
    basis = Basis(model, modes, by_place=own["by_place"])
    if stored := own.get("response"):
        sensors = tuple(Sensor(**one) for one in stored["sensors"])
        ports = basis_ports(model, stored["electrodes"], sensors)
        response = unpack_sum(stored, arrays, "cases/response", ports, len(modes))
        band_hz, returns = tuple(stored["band_hz"]), stored["returns"]
        basis = replace(basis, response=response, sensors=sensors, band_hz=band_hz, returns=returns)
    reduced = None
    if "reduced" in own:
        parts = {x.removeprefix(_REDUCED): y for x, y in arrays.items() if x.startswith(_REDUCED)}
        reduced = Reduced.from_arrays(parts | own["reduced"])
    files = {name: arrays[f"cases/files/{at}"].tobytes() for at, name in enumerate(own["files"])}
    job = own["job"] and tuple(own["job"])
    return CaseBase(
        basis, np.array(own["movable"], int), arrays["cases/basis"], reduced, job, files
    )
