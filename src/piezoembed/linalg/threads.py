"""One thread pool at a time: OpenBLAS's idle threads spin, and take cores from MKL's."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


def serial_numpy() -> AbstractContextManager[Any]:
    """Keep the OpenBLAS that NumPy and SciPy bring to one thread."""
    limiter: AbstractContextManager[Any] = _bundled_pools().limit(limits=1)
    return limiter


@cache
def _bundled_pools() -> Any:
    import scipy.linalg  # noqa: F401 (loads SciPy's copy, so that it is found)

    return ThreadpoolController().select(prefix="libscipy_openblas")
