"""MATLAB files: version 5 (``save -v6``, ``-v7``) and 7.3, which is HDF5.

A matrix within a struct is named as MATLAB would name it, such as ``Problem.A``.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Numbers
from piezoembed.errors import InputError
from piezoembed.io.matrices.entries import Entries, expanded, from_array
from piezoembed.io.matrices.limits import check_unpacked, cut_off
from piezoembed.io.matrices.source import library_errors, size_of

_MAX_DEPTH = 8
"""Structs nested deeper are not searched."""
_HEADER_BYTES = 128
_COMPRESSED = 15
_NOT_NUMBERS = (b"char", b"logical", b"cell", b"string")


def recognises_v5(head: bytes) -> bool:
    return head[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


def recognises_v73(head: bytes) -> bool:
    return head.startswith(b"MATLAB 7.3") or head[124:128] == b"\x00\x02IM"


def read_v5(file: IO[bytes]) -> list[Entries]:
    from scipy.io import loadmat

    _check_variables(file)
    file.seek(0)
    with library_errors("MATLAB file"):
        variables = loadmat(file, spmatrix=False)
        named = {name: value for name, value in variables.items() if not name.startswith("__")}
        return [found for name, value in named.items() for found in _search_v5(value, name)]


def read_v73(file: IO[bytes]) -> list[Entries]:
    import h5py

    with library_errors("MATLAB 7.3 file"), h5py.File(file, "r") as root:
        return list(_Hdf5Search(size_of(file)).matrices(root, ""))


def _check_variables(file: IO[bytes]) -> None:
    """Walk the variables' headers, to learn their sizes without unpacking them."""
    order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
    position, size, unpacked = _HEADER_BYTES, size_of(file), 0
    while position < size:
        file.seek(position)
        kind, length = struct.unpack(f"{order}II", file.read(8).ljust(8, b"\xff"))
        position += 8 + length
        if position > size:
            raise cut_off(f"a variable reaches to byte {position:,}, but it has {size:,}")
        if kind == _COMPRESSED:
            tag = zlib.decompressobj().decompress(file.read(min(length, 1024)), 8)
            length = struct.unpack(f"{order}II", tag.ljust(8, b"\0"))[1]
        unpacked += length
        check_unpacked(unpacked, size)


def _search_v5(value: Any, name: str) -> Iterator[Entries]:
    if not (sp.issparse(value) or isinstance(value, np.ndarray)):
        return
    if value.dtype.kind in "iufc" and value.ndim == 2:
        yield from_array(value, name)
    elif value.dtype.names and value.size == 1 and name.count(".") < _MAX_DEPTH:
        for field in value.dtype.names:
            yield from _search_v5(value[field].item(), f"{name}.{field}")


class _Hdf5Search:
    """Reads only what lies in the file itself, each group once, up to the unpacking limit."""

    def __init__(self, packed: int) -> None:
        self._packed, self._unpacked = packed, 0
        self._seen: set[Any] = set()

    def matrices(self, group: Any, prefix: str) -> Iterator[Entries]:
        import h5py

        for key in group:
            if key.startswith("#") or (item := self._member(group, key)) is None:
                continue
            if item.attrs.get("MATLAB_class") in _NOT_NUMBERS or "MATLAB_empty" in item.attrs:
                continue
            if isinstance(item, h5py.Dataset):
                if item.ndim == 2 and (item.dtype.kind in "iuf" or item.dtype.names):
                    yield from_array(self._numbers(item).T, prefix + key)
            elif "jc" in item:
                yield self._sparse(item, prefix + key)
            elif prefix.count(".") < _MAX_DEPTH and item.id not in self._seen:
                self._seen.add(item.id)
                yield from self.matrices(item, f"{prefix}{key}.")

    def _sparse(self, group: Any, name: str) -> Entries:
        members = (self._member(group, key) for key in ("jc", "ir", "data"))
        pointers, rows, values = (
            np.zeros(0) if member is None else self._numbers(member).ravel() for member in members
        )
        width, count = len(pointers) - 1, int(pointers[-1])
        if min(len(rows), len(values)) < count:
            raise InputError(f"{name} has fewer entries than its pointers claim; it is damaged")
        shape = (int(np.ravel(group.attrs.get("MATLAB_sparse", width))[0]), width)
        columns = expanded(pointers, width, count)
        return Entries(rows[:count].astype(np.int64), columns, values[:count], shape, name)

    def _member(self, group: Any, key: str) -> Any:
        import h5py

        return group[key] if isinstance(group.get(key, getlink=True), h5py.HardLink) else None

    def _numbers(self, dataset: Any) -> Numbers:
        if dataset.external or dataset.is_virtual:
            raise InputError(f"{dataset.name} is stored in another file, which MATLAB never does")
        self._unpacked += dataset.size * dataset.dtype.itemsize
        check_unpacked(self._unpacked, self._packed)
        numbers = dataset[()]
        return np.asarray(
            numbers["real"] + 1j * numbers["imag"] if numbers.dtype.names else numbers
        )
