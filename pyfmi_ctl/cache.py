"""A cache of folders on disk, which processes can share and a kill cannot damage."""

from __future__ import annotations

import hashlib
import os
import shutil
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import platformdirs

from pyfmi_ctl.errors import UsageError

CACHE_VARIABLE = "PYFMI_CTL_CACHE"


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode(errors="replace")).hexdigest()[:32]


def cache_root() -> Path:
    root = os.environ.get(CACHE_VARIABLE) or platformdirs.user_cache_path("pyfmi-ctl", appauthor=False)
    return Path(root).expanduser().absolute()


def is_cached(kind: str, key: str, file_name: str) -> bool:
    return os.path.isfile(cache_root() / kind / key / file_name)


def cached(kind: str, key: str, file_name: str, make: Callable[[Path], object]) -> Path:
    """The path of a cached file. If it is not there, `make` is given that path in a new folder to write to."""
    root = cache_root()
    entry = root / kind / key
    if os.path.isfile(entry / file_name):
        return entry / file_name
    from filelock import FileLock

    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        # The system releases the lock of a killed process, and an entry appears only by a rename, so it is whole.
        with FileLock(entry.with_suffix(".lock")):
            if not (entry / file_name).is_file():
                for leftover in [entry, *entry.parent.glob(f"{key}.*.partial")]:
                    shutil.rmtree(leftover, ignore_errors=True)
                scratch = entry.with_suffix(f".{uuid.uuid4().hex[:8]}.partial")
                scratch.mkdir()
                try:
                    make(scratch / file_name)
                    scratch.rename(entry)
                finally:
                    shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise UsageError(
            f"Cannot write to the cache {root}: {error.strerror or error}. Set {CACHE_VARIABLE} to another folder."
        ) from error
    return entry / file_name


def discard(entry: Path) -> None:
    """Remove an entry's folder. The rename keeps a kill from leaving half of it."""
    leftover = entry.with_suffix(f".{uuid.uuid4().hex[:8]}.partial")
    with suppress(OSError):
        entry.rename(leftover)
    shutil.rmtree(leftover, ignore_errors=True)
