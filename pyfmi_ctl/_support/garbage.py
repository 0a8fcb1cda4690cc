"""Keeping the garbage collector away from work that builds many objects and drops few."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collection_paused() -> Iterator[None]:
    """Each collection would walk all that has been built, so that the time would grow faster than the size."""
    was_collecting = gc.isenabled()
    if was_collecting:  # or a thread might undo the end of another's pause
        gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()
