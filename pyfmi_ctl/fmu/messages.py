"""What an FMU logs."""

from __future__ import annotations

import itertools
from collections import deque
from weakref import WeakValueDictionary

import fmpy
from fmpy import fmi1, fmi2, fmi3

WARNING: int = fmi2.fmi2Warning
ALLOCATE, FREE = fmi2.fmi2CallbackAllocateMemoryTYPE(fmpy.calloc), fmi2.fmi2CallbackFreeMemoryTYPE(fmpy.free)

_MOST_WARNINGS = 20
_keys = itertools.count(1)


class Log:
    """An instance's complaints. FMPy's proxy, which formats them, has one target in a process, so a key tells whose."""

    def __init__(self) -> None:
        self.key = next(_keys)
        self.warnings: dict[str, None] = {}
        self._recent: deque[tuple[int, str]] = deque(maxlen=50)
        _logs[self.key] = self

    def add(self, status: int, message: bytes | None) -> None:
        text = (message or b"").decode(errors="replace").strip()
        self._recent.append((status, text))
        if status == WARNING and len(self.warnings) < _MOST_WARNINGS:
            self.warnings[text] = None

    def cause(self) -> str:
        """The last errors, or else the last that was said."""
        texts = [text for status, text in self._recent if status > WARNING] or [text for _, text in self._recent]
        self._recent.clear()
        return "; ".join(text.rstrip(".") for text in list(dict.fromkeys(texts))[-3:])


_logs: WeakValueDictionary[int, Log] = WeakValueDictionary()


def _by_instance_name(_: int, instance: bytes | None, status: int, category: bytes, message: bytes | None) -> None:
    """FMI 1 has no pointer for the importer's use, so the key is the end of the instance's name."""
    key = (instance or b"").rpartition(b"_")[2]
    _by_key(int(key) if key.isdigit() else 0, status, category, message and message.replace(b"##", b"#"))


def _by_key(key: int, status: int, category: bytes, message: bytes | None) -> None:
    if status and (log := _logs.get(key)):
        log.add(status, message)


LOGGER_1 = fmi1.fmi1CallbackLoggerTYPE(_by_instance_name)
LOGGER_2 = fmi2.fmi2CallbackLoggerTYPE(_by_instance_name)
LOGGER_3 = fmi3.fmi3LogMessageCallback(_by_key)
