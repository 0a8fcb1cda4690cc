"""Reading back what the screening has passed through rumoca in disguise."""

from __future__ import annotations

from pyfmi_ctl.export.frontend.nodes import (
    Node,
)
from pyfmi_ctl.export.frontend.screening.operators import MARKS


def unmasked(node: Node) -> Node:
    """The operator that screening/operators.py has passed through under a mark."""
    if node.kind == "operator" and node.children[-1].kind == "sample":
        return Node("tick", None, node.children[-1].children, node.span)
    inner, depth = node, 0
    while inner.kind == "builtin" and inner.data == "no_event":
        inner, depth = inner.children[0], depth + 1
    if depth == 3 and inner.kind in ("variable", "index", "array"):
        return _pre_of(inner)
    if node.kind != "builtin" or node.data != "smooth" or node.children[0].data not in MARKS:
        return node
    name, operand = MARKS[node.children[0].data], node.children[1]
    if name == "sample":
        return Node(name, None, operand.children[0].children[1:], node.span)
    return _pre_of(operand) if name == "pre" else Node(name, None, (operand,), node.span)


def _pre_of(reference: Node) -> Node:
    if reference.kind == "variable":
        return Node("pre", reference.data, (), reference.span)
    if reference.kind not in ("index", "array", "literal", "time"):
        return Node("unsupported", "pre() of anything but a variable", (), reference.span)
    count = 1 if reference.kind == "index" else len(reference.children)
    children = (*map(_pre_of, reference.children[:count]), *reference.children[count:])
    return Node(reference.kind, reference.data, children, reference.span)


def carried(node: Node) -> tuple[Node, ...] | None:
    """The operands in ``time + size({a}, 1) + ...``; None where rumoca has ruled the branch out."""
    if node.kind in ("conditional", "literal"):
        values = (*node.children[1::2], *node.children[-1:])
        return next((found for found in map(carried, values) if found is not None), None)
    operands: list[Node] = []
    link = node
    while link.kind != "time":
        link, size = link.children
        operands.append(size.children[0].children[0])
    return tuple(reversed(operands))
