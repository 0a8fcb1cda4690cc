"""Which variables are differences, such as a temperature rise, and so are converted without their unit's offset."""

from __future__ import annotations

from pyfmi_ctl.export.frontend.screening.library import Class, Library
from pyfmi_ctl.export.frontend.screening.references import declarations_along
from pyfmi_ctl.export.tokens import first_of


def is_difference(name: str, root: Class, library: Library) -> bool:
    """Whether the variable or its type has ``annotation(absoluteValue=false)``, which rumoca does not pass on."""
    if not (path := declarations_along(name, root, library)):
        return False
    element, owner = path[-1]
    declared = owner.file.words[element.at : first_of(owner.file.words, element.at, {","})]
    cls = library.look_up(element.type_name, owner)
    types = [base for base in library.ancestry(cls) if base] if cls else []
    for words in [declared, *([token.text for token in base.file.slice(base.found.tokens)] for base in types)]:
        if "absoluteValue" in words:
            return words[words.index("absoluteValue") + 2] == "false"
    return False
