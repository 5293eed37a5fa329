"""Names for the array types used throughout."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Numbers: TypeAlias = NDArray[Any]
"""Real or complex."""
Sparse: TypeAlias = Any
"""A SciPy sparse array, CSR unless said otherwise."""


def frozen(values: Any, dtype: Any = None) -> Numbers:
    """A read-only array that does not change when the caller's does."""
    array = np.asarray(values, dtype=dtype)
    if array.flags.writeable:
        array = array.copy(order="K")
        array.flags.writeable = False
    return array
