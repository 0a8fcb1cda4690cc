"""Writing XML elements, with any text from a model."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

from lxml import etree

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_ESCAPES = str.maketrans(
    {c: f"&#{ord(c)};" for c in "\t\n\r"} | {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;"}
)
_NEEDS_CARE = re.compile("[^ !#-%'-;=?-~]")


def text_of(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and math.isinf(value):
        return "INF" if value > 0 else "-INF"
    return _NOT_XML.sub("\ufffd", str(value))


def escaped(text: str) -> str:
    """The text as it stands between the quotes of an attribute."""
    return text_of(text).translate(_ESCAPES) if _NEEDS_CARE.search(text) else text


def attribute_text(**attributes: Any) -> str:
    """For the elements of variables, which are so many that a tree of them would take too much time and memory."""
    given = ((name, value) for name, value in attributes.items() if value is not None and value != "")
    return "".join(f' {name}="{escaped(text_of(value))}"' for name, value in given)


def set_attributes(element: etree._Element, /, **attributes: Any) -> etree._Element:
    for name, value in attributes.items():
        if value is not None and value != "":
            element.set(name, text_of(value))
    return element


def add(parent: etree._Element, tag: str, /, **attributes: Any) -> etree._Element:
    return set_attributes(etree.SubElement(parent, tag), **attributes)


def document(root: etree._Element, **contents: Sequence[str]) -> bytes:
    """`contents` has lines of XML for empty children of the root, by their tags."""
    text = etree.tostring(root, xml_declaration=True, encoding="UTF-8", pretty_print=True)
    for tag, lines in contents.items():
        if lines:
            text = text.replace(f"<{tag}/>".encode(), "\n".join([f"<{tag}>", *lines, f"  </{tag}>"]).encode(), 1)
    return text
