"""Sizes past which a matrix file is refused before memory is spent on it."""

from piezoembed.errors import InputError

MAX_SIZE = 2**31 - 1
"""Rows, columns and stored entries: the factorizations count in 32 bits."""
MAX_LABEL = 10**13
"""Node labels. A label costs no memory, however large."""
MAX_STRUCT_DEPTH = 8
"""MATLAB structs nested deeper are not searched for matrices."""
_FREE_ROWS = 2_000_000
_ROWS_PER_ENTRY = 10
_FREE_BYTES = 256 * 2**20
_PACKING_RATIO = 200


def check_counts(*counts: int) -> None:
    """Refuse a header's rows, columns or entries if no matrix could have that many."""
    for count in counts:
        if not 0 <= count <= MAX_SIZE:
            raise InputError(
                f"it claims a size of {count:,}, outside the limit of 0 to {MAX_SIZE:,}; "
                "the file is damaged"
            )


def check_filled(shape: tuple[int, int], entries: int) -> None:
    """Keep memory proportional to the entries, whatever size is claimed."""
    if max(shape) > _FREE_ROWS + _ROWS_PER_ENTRY * entries:
        raise InputError(
            f"it claims a size of {shape[0]:,} × {shape[1]:,} but has only {entries:,} entries; "
            f"the limit is {_FREE_ROWS:,} rows and {_ROWS_PER_ENTRY} more for each entry. "
            "Are the size and the row numbers right?"
        )


def check_unpacked(unpacked: int, packed: int) -> None:
    """Refuse compressed data that grows far more than matrices do."""
    if unpacked > _FREE_BYTES + _PACKING_RATIO * packed:
        raise InputError(
            f"it unpacks past the limit of {_FREE_BYTES >> 20} MiB plus {_PACKING_RATIO} times "
            "its packed size; if it is sound, save it as a sparse matrix without compression"
        )


def cut_off(detail: str) -> InputError:
    return InputError(f"the file is cut off: {detail}. Copy or export it again")
