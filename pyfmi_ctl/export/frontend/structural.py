"""Which parameters are structural: their value is built into the equations, so a new value needs a new export.

rumoca flags some of them. It also folds others without a word: the condition of a component, the size of a component
array, a loop range. A parameter stays settable only where the source shows that this cannot have happened.
"""

from __future__ import annotations

import bisect
from collections.abc import Iterator

from pyfmi_ctl.export.frontend.dae import Dae, Node, SourceFile
from pyfmi_ctl.export.tokens import Token, classes_in, closing_bracket, tokenize

_SIZE_BUILTINS = {"zeros", "ones", "fill", "linspace", "identity", "size"}


def structural_declarations(dae: Dae) -> set[int]:
    """The indices of the parameters and constants whose values are fixed at export."""
    folded_names: set[str] = set()  # a parameter of any type with this name may have been folded
    lost_names: set[str] = set()  # some use of this name is not in the equations
    surviving = _surviving_references(dae)
    for file in dae.files.values():
        starts, ends = surviving.get(file, ([], []))
        for token, decides_structure in _references(file.text):
            at = bisect.bisect_right(starts, token.offset) - 1
            if at < 0 or token.offset >= ends[at]:
                lost_names.add(token.text)
            if decides_structure:
                folded_names.add(token.text)

    shaping = _variables_in([child for node in dae.nodes for child in _shaping_children(node)])
    pending = []
    for index, declaration in enumerate(dae.declarations):
        if declaration.role not in ("parameter", "constant") or (declaration.fixed and not all(declaration.fixed)):
            continue
        name = tokenize(declaration.name)[-1].text
        if (
            declaration.role == "constant"
            or declaration.evaluated
            or declaration.type == "String"
            or name in folded_names
            or (declaration.type != "Real" and (name in lost_names or index in shaping))
        ):
            pending.append(index)
    structural: set[int] = set()
    while pending:
        index = pending.pop()
        if index not in structural:
            structural.add(index)
            attributes = dae.declarations[index].attributes
            pending += _variables_in([attributes[key] for key in ("binding", "start") if key in attributes][:1])
    return structural


def _shaping_children(node: Node) -> tuple[Node, ...]:
    """The operands that may decide a size, a loop or an element."""
    if node.kind in ("call", "range") or (node.kind == "builtin" and node.data in _SIZE_BUILTINS):
        return node.children
    if node.kind == "operator" and node.data == "power":
        return node.children[1:]
    return node.children[1:] if node.kind == "index" else ()


def _variables_in(nodes: list[Node]) -> set[int]:
    seen = set(nodes)
    for node in (queue := list(seen)):
        if not (node.kind == "builtin" and node.data == "size"):
            queue += [child for child in node.children if child not in seen]
            seen.update(node.children)
    return {node.data for node in queue if node.kind == "variable"}


def _surviving_references(dae: Dae) -> dict[SourceFile, tuple[list[int], list[int]]]:
    """For each file, where the references that are still in the equations start and end."""
    spans: dict[SourceFile, tuple[list[int], list[int]]] = {}
    references = {node.span for node in dae.nodes if node.kind == "variable"}
    for span in sorted(references, key=lambda span: span[1:]):
        file, start, end = span
        # A generated reference carries the span of a whole expression, which proves nothing about the names in it.
        if all(token.kind == "name" or token.text == "." for token in tokenize(span.text)):
            starts, ends = spans.setdefault(file, ([], []))
            starts.append(file.offset(start))
            ends.append(file.offset(end))
    return spans


def _references(text: str) -> Iterator[tuple[Token, bool]]:
    """Each name that is read outside functions and annotations, and whether it is in a range or a component's `if`."""
    tokens = tokenize(text)
    words = [token.text for token in tokens] + [";"]
    skipped = {at for found in classes_in(text) if found.kind == "function" for at in found.tokens}
    deciding: set[int] = set()
    for at, word in enumerate(words):
        if word == "annotation":
            skipped.update(range(at, closing_bracket(words, at + 1)))
        elif word == "size" and words[at + 1] == "(":
            skipped.update(range(at, _first_of(words, at + 2, {","})))
        elif word == "in":
            deciding.update(range(at, _first_of(words, at + 1, {"loop"})))
        elif word == "if" and words[at - 1] != "end":
            end = _first_of(words, at + 1, {"then", "annotation", ","})
            if words[end] != "then":
                deciding.update(range(at, end))
    for at, token in enumerate(tokens):
        if token.kind == "name" and at not in skipped and words[at + 1] not in ("=", "(", "."):
            declared = at > 0 and tokens[at - 1].kind == "name" and words[at - 1] not in _OPERATOR_WORDS
            if not declared:
                yield token, at in deciding


_OPERATOR_WORDS = {"if", "then", "else", "elseif", "and", "or", "not", "in", "loop", "equation", "algorithm", "when"}


def _first_of(words: list[str], start: int, wanted: set[str]) -> int:
    """The index of the first wanted word outside brackets, or of the end of the enclosing bracket or statement."""
    at = start
    while at < len(words) - 1 and words[at] not in wanted and words[at] not in (";", ")", "]", "}"):
        at = closing_bracket(words, at) + 1 if words[at] in ("(", "[", "{") else at + 1
    return min(at, len(words) - 1)
