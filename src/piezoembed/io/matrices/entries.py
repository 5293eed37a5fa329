"""What every format's reader returns: the entries of a matrix as the file has them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from piezoembed.arrays import Bools, Ints, Numbers
from piezoembed.errors import InputError
from piezoembed.io.matrices.limits import MAX_LABEL, check_counts

_DOFS_A_NODE = 64


class Labels(NamedTuple):
    """The node label and the dof number of each row: 1 to 6, 9 for a potential, 0 for a scalar."""

    nodes: Ints
    components: Ints

    @classmethod
    def from_keys(cls, keys: Ints) -> "Labels":
        return cls(*np.divmod(keys, _DOFS_A_NODE))

    @property
    def keys(self) -> Ints:
        return label_keys(self.nodes, self.components)


@dataclass(frozen=True, eq=False)
class Entries:
    """Triplets, with indices from 0.

    Attributes
    ----------
    symmetric : bool
        The file says that one triangle stands for both.
    sized : bool
        False if the file has no header, so that empty last rows would not show.
    format : str
        Set if the entries tell more about the format than the file's first bytes did.
    fixed : array of bool, optional
        The rows that the file marks as constrained.
    """

    rows: Ints
    columns: Ints
    values: Numbers
    shape: tuple[int, int]
    name: str = ""
    symmetric: bool = False
    sized: bool = True
    format: str = ""
    row_labels: Labels | None = None
    column_labels: Labels | None = None
    fixed: Bools | None = None


def joined(pieces: Iterable[Numbers], dtype: Any) -> Numbers:
    """The pieces end to end; there may be none."""
    return np.concatenate([np.zeros(0, dtype), *pieces])


def label_keys(nodes: Numbers, components: Numbers) -> Ints:
    """One integer for each pair of a node and a dof, which sorts by node."""
    for numbers, what, low, high in (
        (nodes, "node label", -MAX_LABEL, MAX_LABEL),
        (components, "dof number", 0, _DOFS_A_NODE - 1),
    ):
        good = (numbers >= low) & (numbers <= high) & (numbers == np.floor(numbers))
        if not good.all():
            raise InputError(
                f"{numbers[np.argmin(good)]:.15g} cannot be a {what}: "
                f"it must be a whole number within the limits of {low:,} and {high:,}"
            )
    return nodes.astype(np.int64) * _DOFS_A_NODE + components.astype(np.int64)


def numbered(*keys: Ints) -> tuple[Labels, list[Ints]]:
    """The distinct labels in order, and each key's place among them."""
    if not any(map(len, keys)):
        return Labels.from_keys(np.zeros(0, np.int64)), [np.zeros(0, np.int32) for _ in keys]
    low = min(int(some.min()) for some in keys if len(some))
    span = max(int(some.max()) for some in keys if len(some)) - low + 1
    if span > 2 * sum(map(len, keys)):  # labels far apart: a table would be larger than the file
        ordered = np.sort(np.concatenate(keys))
        distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
        places = [np.searchsorted(distinct, some).astype(np.int32) for some in keys]
        return Labels.from_keys(distinct), list(places)
    used = np.zeros(span, bool)
    for some in keys:
        used[some - low] = True
    table = np.cumsum(used, dtype=np.int32) - 1
    return Labels.from_keys(np.flatnonzero(used) + low), [table[some - low] for some in keys]


def expanded(pointers: Numbers, lines: int, count: int) -> Ints:
    """The row (or column) of each entry, from the pointers of compressed storage."""
    check_counts(lines, count)
    lengths: Ints = np.diff(pointers).astype(np.int64)
    if (
        len(pointers) != lines + 1
        or pointers[0] != 0
        or pointers[-1] != count
        or (lengths < 0).any()
    ):
        raise InputError("its row or column pointers do not match its entries; it is damaged")
    return np.repeat(np.arange(lines, dtype=np.int32), lengths)


def from_array(array: Any, name: str) -> Entries:
    """The entries of a dense or a sparse array."""
    if not sp.issparse(array):
        rows, columns = np.nonzero(array)
        return Entries(rows, columns, array[rows, columns], array.shape, name)
    array = array.tocoo()
    return Entries(array.row, array.col, array.data, array.shape, name)
