"""Arrays and names in the HDF5 and NetCDF files of meshes."""

from typing import Any

import numpy as np

from piezoembed.arrays import Numbers
from piezoembed.errors import InputError

MAX_ENTRIES = 2**30


def array_in(dataset: Any) -> Numbers:
    """A dataset's values. A small compressed file can claim any size, so that is checked first."""
    if np.prod(dataset.shape, dtype=float) > MAX_ENTRIES:
        raise InputError(f"an array has more entries than the limit of {MAX_ENTRIES:,}")
    return np.array(dataset[:])


def name_in(characters: Any) -> str:
    """A name from a padded array of characters."""
    return np.asarray(characters).tobytes().split(b"\0")[0].decode(errors="replace").strip()
