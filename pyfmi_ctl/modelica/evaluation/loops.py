"""A loop of a model's own algorithm as a function, so that it can be compiled and has no fixed number of rounds."""

from __future__ import annotations

from dataclasses import fields, replace
from types import SimpleNamespace
from typing import Any

from pyfmi_ctl.modelica.instantiation.tree import Element
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.types import typed
from pyfmi_ctl.modelica.types.functions import Function
from pyfmi_ctl.modelica.types.typed import INTEGER, LoopIndex, Node, Statement, Type, type_of
from pyfmi_ctl.modelica.types.walking import parts_of

# What only a model knows. It is evaluated before the loop, and handed in.
_OF_VARIABLES = frozenset(("pre", "der", "previous", "inStream", "actualStream"))
_OF_THE_MODEL = _OF_VARIABLES | {"time", "initial", "terminal", "edge", "change", "sample", "delay", "interval"}


class CannotCompileError(Exception):
    """The message names what in the loop a function cannot do."""


class _Variable(Element):
    def __init__(self, name: str, prefix: str, of: Type, place: Place, value: Node | None = None) -> None:
        self.name = self.path = name
        self.prefixes = self.all_prefixes = frozenset([prefix])
        self._place = place
        numbers = (typed.Constant(INTEGER, place, k + 1) for k in range(of.rank))
        sizes = [value and typed.Operation(INTEGER, place, "size", (value, k)) for k in numbers]
        self.type = of
        self.memo = {"binding": value, "sizes": sizes}

    @property
    def place(self) -> Place:
        return self._place

    def local(self) -> typed.Local:
        return typed.Local(type_of(self), self._place, self)


class Loop(Function):
    """`arguments` are the model's expressions for its inputs, and `targets` the variables for its outputs."""

    def __init__(self, loop: Statement) -> None:
        no_class: Any = SimpleNamespace(prefixes=frozenset(), steps=(), scopes=(), memo={})
        self.cls = self.instance = no_class
        self.name, self.place, self.is_constructor = "a loop", loop.place, False
        self.inputs, self.outputs = [], []
        self.arguments: dict[str, Node] = {}
        self.targets: list[typed.Reference] = []
        self._assigned: dict[Any, typed.Local] = {}
        self._indices = {part: replace(part) for part in parts_of(loop) if isinstance(part, LoopIndex)}
        for part in parts_of(loop):
            for target in [part.target] if isinstance(part, typed.Assign) else getattr(part, "targets", ()):
                self._add_output(target) if target else None
        for old, new in self._indices.items():
            new.range = self._inside(old.range)
        self.body = [self._inside(loop)]
        self.variables = [*self.inputs, *self.outputs]

    def _add_output(self, target: Node) -> None:
        if not isinstance(target, typed.Reference):
            raise CannotCompileError("this left side")
        if (whole := _whole(target)).steps not in self._assigned:
            output = _Variable(target.steps[-1][0].name, "output", whole.type, target.place, self._input(whole))
            self.outputs.append(output)
            self.targets.append(whole)
            self._assigned[whole.steps] = output.local()

    def _input(self, argument: Node) -> typed.Local:
        if argument.type.kind in ("Record", "String"):
            raise CannotCompileError(f"a {argument.type.kind.lower()} of the model")
        self.inputs.append(variable := _Variable(f"input {len(self.inputs)}", "input", argument.type, argument.place))
        self.arguments[variable.name] = argument
        return variable.local()

    def _is_steady(self, node: Any) -> bool:
        """Whether it is the same in every round."""
        return not any(
            (isinstance(part, typed.Local) and part.variable in self._indices)
            or (isinstance(part, typed.Reference) and _whole(part).steps in self._assigned)
            for part in parts_of(node)
        )

    def _inside(self, node: Any) -> Any:
        """As it is written in the function."""
        if isinstance(node, typed.When) or getattr(node, "name", "") in ("reinit", "terminate"):
            raise CannotCompileError(getattr(node, "name", "when"))
        if isinstance(node, LoopIndex):
            return self._indices[node]
        if isinstance(node, typed.Local):
            index = self._indices.get(node.variable)  # type: ignore[arg-type]
            return replace(node, variable=index) if index else self._input(node)
        if isinstance(node, typed.Reference):
            whole = _whole(node)
            if whole.steps in self._assigned:
                return self._part(self._assigned[whole.steps], node)
            is_plain = all(isinstance(one, typed.Constant) for _, subscripts in node.steps for one in subscripts)
            return self._input(node) if is_plain else self._part(self._input(whole), node)
        if isinstance(node, typed.Operation) and node.name in _OF_THE_MODEL:
            if node.name in _OF_VARIABLES and isinstance(variable := node.operands[0], typed.Reference):
                whole = _whole(variable)
                if not self._is_steady(variable.steps):
                    return self._part(self._input(replace(node, type=whole.type, operands=(whole,))), variable)
            elif not self._is_steady(node):
                raise CannotCompileError(f"{node.name}() of what changes in it")
            return self._input(node)
        if isinstance(node, Node | Statement) and not isinstance(node, typed.Constant):
            names = (one.name for one in fields(node) if one.name not in ("type", "place"))
            return replace(node, **{name: self._inside(getattr(node, name)) for name in names})
        if isinstance(node, dict):
            return {key: self._inside(item) for key, item in node.items()}
        return type(node)(map(self._inside, node)) if type(node) in (list, tuple) else node

    def _part(self, whole: typed.Local, reference: typed.Reference) -> Node:
        subscripts = [s for x, given in reference.steps for s in (*given, *[None] * (len(x.dimensions) - len(given)))]
        if not any(subscripts):
            return whole
        return typed.Index(reference.type, reference.place, whole, tuple(map(self._inside, subscripts)))


def _whole(reference: typed.Reference) -> typed.Reference:
    rank = sum(len(element.dimensions) for element, _ in reference.steps)
    return typed.Reference(reference.type.with_rank(rank), reference.place, tuple((x, ()) for x, _ in reference.steps))
