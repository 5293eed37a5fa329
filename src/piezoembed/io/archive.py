"""An HDF5 file of plain arrays, with a manifest that holds a checksum of each."""

import io
import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from piezoembed.arrays import Numbers
from piezoembed.errors import InputError
from piezoembed.linalg.threads import shared_out

_BYTES_PER_THREAD = 2**24


def write_archive(
    path: Path, kind: str, version: int, facts: Mapping[str, Any], arrays: Mapping[str, Numbers]
) -> None:
    """Write arrays by name, and `facts` as JSON. The caller makes it atomic."""
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    listing = _listing(arrays)
    content = {"format": kind, "format_version": version, "facts": facts, "arrays": listing}
    manifest = np.frombuffer(json.dumps(content, allow_nan=False).encode(), np.uint8)
    # From this layout on, HDF5 keeps checksums of its own bookkeeping.
    with _PatientFile(path, "w+") as raw, h5py.File(raw, "w", libver=("v110", "v110")) as file:
        file.attrs["format"] = np.bytes_(kind)
        file.attrs["format_version"] = version
        file.attrs["manifest_crc32"] = _checksum(manifest)
        for name, array in {"manifest": manifest, **arrays}.items():
            file.create_dataset(name, data=array)


class _PatientFile(io.FileIO):
    """Raises a failed write only when it is closed: HDF5 can crash if it learns of one."""

    _error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self._error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0

    def __exit__(self, *error: object) -> None:
        self.close()
        if self._error:
            raise self._error


def read_archive(
    path: Path, kind: str, newest: int
) -> tuple[int, dict[str, Any], dict[str, Numbers]]:
    """The format version, the facts and the arrays of a file that is whole."""
    try:
        size = path.stat().st_size
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    try:
        with h5py.File(path, "r", locking=False) as file:
            if file.attrs.get("format") != kind.encode():
                raise InputError(f"{path}: this HDF5 file is not a {kind}")
            if (version := int(file.attrs["format_version"])) > newest:
                raise InputError(
                    f"{path}: has format version {version}, but this release reads up to "
                    f"{newest}; upgrade piezoembed"
                )
            manifest = _stored_array(file, "manifest", size)
            if _checksum(manifest) != file.attrs["manifest_crc32"]:
                raise ValueError("the checksum of the manifest is wrong")
            content = json.loads(manifest.tobytes())
            arrays = {name: _stored_array(file, name, size) for name in content["arrays"]}
        for name, description in _listing(arrays).items():
            if description != content["arrays"][name]:
                raise ValueError(f"the checksum of {name} is wrong")
        return int(content["format_version"]), content["facts"], arrays
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise damaged(path, error) from None


def damaged(path: Path, cause: object) -> InputError:
    return InputError(f"{path}: the file is damaged or cut off ({cause}); restore or remake it")


def _listing(arrays: Mapping[str, Numbers]) -> dict[str, dict[str, Any]]:
    threads = sum(array.nbytes for array in arrays.values()) // _BYTES_PER_THREAD
    return dict(zip(arrays, shared_out(_description, [*arrays.values()], threads), strict=True))


def _description(array: Numbers) -> dict[str, Any]:
    return {"dtype": array.dtype.str, "shape": list(array.shape), "crc32": _checksum(array)}


def _checksum(array: Numbers) -> int:
    return zlib.crc32(array.reshape(-1).view(np.uint8).data)


def _stored_array(file: h5py.File, name: str, file_size: int) -> Numbers:
    """Read numbers that lie in this very file, so that no more is read than it holds."""
    parts = name.split("/")
    for depth in range(1, len(parts) + 1):
        if not isinstance(file.get("/".join(parts[:depth]), getlink=True), h5py.HardLink):
            raise ValueError(f"{name} is missing")
    dataset = file[name]
    plain = isinstance(dataset, h5py.Dataset) and not dataset.external and not dataset.is_virtual
    if not plain or dataset.dtype.kind not in "biufc" or dataset.nbytes > file_size:
        raise ValueError(f"{name} is not a plain array")
    return np.asarray(dataset[...])
