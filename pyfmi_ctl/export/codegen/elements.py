"""Writing XML elements, with any text from a model."""

from __future__ import annotations

import math
import re
from typing import Any

from lxml import etree

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def text_of(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and math.isinf(value):
        return "INF" if value > 0 else "-INF"
    return _NOT_XML.sub("\ufffd", str(value))


def set_attributes(element: etree._Element, /, **attributes: Any) -> etree._Element:
    for name, value in attributes.items():
        if value is not None and value != "":
            element.set(name, text_of(value))
    return element


def add(parent: etree._Element, tag: str, /, **attributes: Any) -> etree._Element:
    return set_attributes(etree.SubElement(parent, tag), **attributes)


def document(root: etree._Element) -> bytes:
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8", pretty_print=True)
