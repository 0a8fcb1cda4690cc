"""What FMI calls this machine, and where FMPy keeps the C headers. Importing FMPy for it would slow each export."""

from __future__ import annotations

import importlib.util
import platform
import sys
from pathlib import Path

_SYSTEM, _FOLDER, LIBRARY_EXTENSION = {
    "win32": ("windows", "win", ".dll"),
    "darwin": ("darwin", "darwin", ".dylib"),
}.get(sys.platform, ("linux", "linux", ".so"))
_IS_ARM = platform.machine().lower() in ("aarch64", "arm64")
_BITS = 64 if _IS_ARM or sys.maxsize > 2**32 else 32

PLATFORM = f"{_FOLDER}{_BITS}"  # the folder of binaries in FMI 2
PLATFORM_TUPLE = f"{'aarch64' if _IS_ARM else 'x86_64' if _BITS == 64 else 'x86'}-{_SYSTEM}"  # and in FMI 3
FMI_HEADERS = Path(importlib.util.find_spec("fmpy").origin).with_name("c-code")  # type: ignore[union-attr,arg-type]
