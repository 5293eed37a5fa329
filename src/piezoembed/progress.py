"""Named stages of a long computation: logged as they run, and timed on request."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger(__name__)
_seconds: ContextVar[dict[str, float] | None] = ContextVar("seconds", default=None)
_inside_stage: ContextVar[bool] = ContextVar("inside_stage", default=False)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Mark a step. A stage within a stage is part of the outer one."""
    if _inside_stage.get():
        yield
        return
    token = _inside_stage.set(True)
    log.info("%s", name, extra={"stage": name})
    start = time.perf_counter()
    try:
        yield
    finally:
        elapsed = time.perf_counter() - start
        _inside_stage.reset(token)
        if (seconds := _seconds.get()) is not None:
            seconds[name] = seconds.get(name, 0.0) + elapsed
        log.info("%s took %.1f s", name, elapsed, extra={"stage": name, "seconds": elapsed})


@contextmanager
def timed() -> Iterator[dict[str, float]]:
    """Collect the seconds that each stage takes."""
    seconds: dict[str, float] = {}
    token = _seconds.set(seconds)
    try:
        yield seconds
    finally:
        _seconds.reset(token)
