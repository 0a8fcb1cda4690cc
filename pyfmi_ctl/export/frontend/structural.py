"""Which parameters are structural: their value is built into the equations, so a new value needs a new export.

rumoca flags some of them. It also folds others without a word: the condition of a component, the size of a component
array, a loop range. A parameter stays settable only where the source shows that this has not happened.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator

from pyfmi_ctl.export.frontend.dae import Dae
from pyfmi_ctl.export.frontend.nodes import Node
from pyfmi_ctl.export.frontend.screening.library import Class
from pyfmi_ctl.export.frontend.screening.transcripts import Line
from pyfmi_ctl.export.model import Place
from pyfmi_ctl.export.tokens import closing_bracket, first_of, tokenize

_SIZE_BUILTINS = {"zeros", "ones", "fill", "linspace", "identity"}
_TABLE_NUMBERS = {"table", "startTime", "shiftTime"}
_ROUNDINGS = {"integer", "floor", "ceil", "div"}
_OPERATOR_WORDS = {"if", "then", "else", "elseif", "and", "or", "not", "in", "loop", "equation", "algorithm", "when"}


def structural_declarations(dae: Dae, used: Iterable[Class]) -> set[int]:
    """The indices of the parameters and constants whose values are fixed at export."""
    # References are counted by line, since the text that rumoca saw may have been rewritten.
    added = _below(check.violated for check in dae.connection_checks)
    surviving = Counter(
        (span.place, token.text)
        for span in {node.span for node in dae.nodes if node.kind in ("variable", "pre") and node not in added}
        # A generated reference carries the span of a whole expression, which proves nothing about the names in it.
        if all(token.kind == "name" or token.text == "." for token in tokenize(span.text))
        for token in tokenize(span.text)
    )
    uses: Counter[tuple[Place, str]] = Counter()
    suspect = set()
    for cls in (cls for cls in used if cls.found.kind != "function"):
        may_fold = _folding_positions(cls)
        for at in _references(cls):
            key = cls.file.place(cls.file.tokens[at]), cls.file.words[at]
            uses[key] += 1
            suspect |= {key} if at in may_fold else set()
    lost = {name for _, name in uses - surviving}
    folded = {name for _, name in suspect & (uses - surviving).keys()}
    # Where a whole record's name has gone missing, rumoca has copied its values.
    copied = [record for record in dae.records if _last_name(record) in lost]

    shaping = _below(child for node in dae.nodes for child in _shaping_children(node))
    rounded = _below(node for node in shaping if node.kind == "builtin" and node.data in _ROUNDINGS)
    ranged = _below(node for node in dae.nodes if node.kind == "range")
    pinned = {"Real": _variables(rounded | ranged), "other": _variables(shaping)}
    choices = [node for table in dae.tables.values() for name, node in table.items() if name not in _TABLE_NUMBERS]
    pending = [*_deciding_branches(dae), *_variables(_below(choices))]
    for index, declaration in enumerate(dae.declarations):
        real = declaration.type == "Real"
        if declaration.role == "input":  # FMI gives an input a number to start from, which no parameter can move
            pending += _variables(
                _below(declaration.attributes[key] for key in ("binding", "start") if key in declaration.attributes)
            )
        elif declaration.role == "constant" or (
            declaration.role == "parameter"
            and all(declaration.fixed or ())
            and (
                declaration.evaluated
                or declaration.type == "String"
                or _last_name(declaration.name) in (folded if real else lost)
                or any(declaration.name.startswith(f"{record}.") for record in copied)
                or index in pinned["Real" if real else "other"]
            )
        ):
            pending.append(index)
    structural: set[int] = set()
    while pending:
        index = pending.pop()
        if index not in structural and index not in dae.tables:
            structural.add(index)
            attributes = dae.declarations[index].attributes
            pending += _variables(_below([attributes[key] for key in ("binding", "start") if key in attributes][:1]))
    return structural


def _deciding_branches(dae: Dae) -> Iterator[int]:
    """The parameters that choose among transcribed equations, which need not be as many in each branch."""
    for transcript in (transcript for transcript in dae.transcripts if transcript.whole.kind == "equation"):
        branches = set(_if_branches(transcript.whole))
        for line, operands, _ in transcript.operands:
            nodes = _below(operands[line.depth :]) if line in branches else set()
            read = [dae.declarations[index] for index in _variables(nodes)]
            changing = any(node.kind in ("time", "pre", "derivative", "initial", "terminal", "tick") for node in nodes)
            if not changing and all(d.role in ("parameter", "constant") and all(d.fixed or ()) for d in read):
                yield from _variables(nodes)


def _if_branches(line: Line) -> Iterator[Line]:
    for inner in line.body if line.kind != "when" else ():
        if line.kind == "if":
            yield inner
        yield from _if_branches(inner)


def _last_name(path: str) -> str:
    return [token.text for token in tokenize(path) if token.kind == "name"][-1]


def _shaping_children(node: Node) -> tuple[Node, ...]:
    """The operands that may decide a size, a loop or an element."""
    if node.kind in ("call", "range") or (node.kind == "builtin" and node.data in _SIZE_BUILTINS):
        return node.children
    return node.children[1:] if node.kind == "index" or (node.kind == "operator" and node.data == "power") else ()


def _below(nodes: Iterable[Node]) -> set[Node]:
    seen = set(nodes)
    for node in (queue := list(seen)):
        if not (node.kind == "builtin" and node.data == "size"):
            queue += [child for child in node.children if child not in seen]
            seen.update(node.children)
    return seen


def _variables(nodes: set[Node]) -> set[int]:
    return {node.data for node in nodes if node.kind == "variable"}


def _references(cls: Class) -> Iterator[int]:
    """The index of the last name of each reference whose value is read."""
    words, tokens = cls.file.words, cls.file.tokens
    skipped = {at for inner in cls.inner for at in inner.tokens} | {element.at for element in cls.outline.elements}
    for at in cls.found.tokens[2:]:
        if words[at] == "annotation":
            skipped.update(range(at, closing_bracket(words, at + 1)))
        elif words[at] == "size" and words[at + 1] == "(":
            skipped.update(range(at, first_of(words, at + 2, {","})))
        elif tokens[at].kind == "name" and at not in skipped and words[at + 1] not in ("=", "("):
            member_follows = words[at + 1] == "." and tokens[at + 2].kind == "name"
            if not member_follows and (tokens[at - 1].kind != "name" or words[at - 1] in _OPERATOR_WORDS):
                yield at


def _folding_positions(cls: Class) -> set[int]:
    """The tokens where rumoca may fold even a Real. Elsewhere a missing reference was overridden or switched off."""
    words, outline = cls.file.words, cls.outline
    positions = set(cls.found.tokens if outline.short else ())
    for element in outline.elements:
        positions.update(element.condition)
    for statement in [*outline.statements("equation"), *outline.statements("algorithm")]:
        positions.update(at for header, _ in statement.branches for at in header)
    for at in cls.found.tokens:
        if words[at] in _ROUNDINGS | {"fill"} and words[at + 1] == "(":
            positions.update(range(at, closing_bracket(words, at + 1)))
        elif words[at] == "in":
            positions.update(range(at, first_of(words, at + 1, {"loop"})))
        elif words[at] == ":":
            positions.update(range(at - 3, first_of(words, at + 1, {",", "loop"})))
    return positions
