"""String(), as section 3.7.1.2 of the specification defines it."""

from __future__ import annotations

import re

FORMAT = re.compile(r"[-+ #0]*\d{0,3}(\.\d{0,3})?[diouxXeEfFgGc]")


def formatted(value: bool | int | float | str, form: str) -> str:
    """`form` is a format of C without its percent sign, or one for a string."""
    return f"%{form}" % (int(value) if form[-1] in "diouxXc" else value)
