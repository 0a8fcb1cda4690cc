"""Functions and record constructors, with their statements typed on first use (chapter 12 of the specification)."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple, TypeVar

from pyfmi_ctl._support.lazy import cached_property
from pyfmi_ctl.modelica.instantiation import lookup
from pyfmi_ctl.modelica.instantiation.tree import Class, Element, Instance, Scope
from pyfmi_ctl.modelica.places import ModelError
from pyfmi_ctl.modelica.syntax import nodes
from pyfmi_ctl.modelica.syntax.nodes import annotated, annotated_value
from pyfmi_ctl.modelica.types import declarations, expressions, statements, typed
from pyfmi_ctl.modelica.types.typed import NOTHING, RecordType, Type, type_of


def function_of(cls: Class) -> Function:
    while cls.same_as and not cls.steps[0][1].differentiated_by:
        cls = cls.same_as
    if "function" not in cls.memo:
        cls.memo["function"] = Function(cls)
    return cls.memo["function"]  # type: ignore[no-any-return]


_Value = TypeVar("_Value")


class Derivative(NamedTuple):
    """A first derivative from an annotation. It needs the inputs in `zero` constant, and leaves out `ignored`."""

    function: Function
    zero: frozenset[str]
    ignored: frozenset[str]


class Function:
    """`variables` are all its components. A record's constructor has no `outputs`, and gives them all as one."""

    def __init__(self, cls: Class) -> None:
        assert cls.scope is not None
        self.cls, self.name, self.place = cls, cls.name, cls.place
        self.is_constructor = cls.kind != "function"
        self.instance = Instance(cls.scope.program, cls, local=True).expand()
        self.variables = self.instance.components_in_order_of_inheritance()
        if self.is_constructor:
            self.inputs = [element for element in self.variables if _is_settable(element)]
            self.outputs = []
        else:
            self.inputs = [element for element in self.variables if "input" in element.all_prefixes]
            self.outputs = [element for element in self.variables if "output" in element.all_prefixes]
            self._check()

    def __repr__(self) -> str:
        return self.name

    @cached_property
    def type(self) -> Type:
        """That of its first output."""
        if self.is_constructor:
            return Type("Record", 0, RecordType(self.instance))
        return type_of(self.outputs[0]) if self.outputs else NOTHING

    @cached_property
    def _implementation(self) -> Scope | None:
        """A derived function with a body of its own replaces the body of its base."""
        return next((s for s in reversed(self.instance.scopes) if s.definition.sections or s.definition.external), None)

    @cached_property
    def body(self) -> list[typed.Statement]:
        scope = self._implementation
        if scope is None or self.is_constructor:
            return []
        clauses = [clause for section in scope.definition.sections for clause in section.body]
        return statements.StatementTyper(expressions.Typer(scope), in_function=True).block(clauses)

    @cached_property
    def differentiated_by(self) -> tuple[str, ...]:
        """The inputs in ``function f = der(g, x, y)``. Its body is that of g."""
        return tuple(name for _, definition in self.cls.steps for name in definition.differentiated_by)

    @property
    def is_missing(self) -> bool:
        """Whether it is only an interface."""
        return "partial" in self.cls.prefixes and not self._implementation and not self.is_constructor

    @cached_property
    def external(self) -> nodes.External | None:
        return self._implementation.definition.external if self._implementation else None

    @cached_property
    def external_name(self) -> str:
        if self.external is None or self._implementation is None:
            return ""
        return str(self.external.call.function) if self.external.call else self._implementation.definition.name

    @cached_property
    def external_arguments(self) -> list[typed.Node]:
        """Without a call in the external clause, they are the inputs."""
        assert self.external is not None
        assert self._implementation is not None
        if self.external.call is None:
            return [typed.Local(type_of(element), element.place, element) for element in self.inputs]
        return list(map(expressions.Typer(self._implementation), self.external.call.arguments))

    @cached_property
    def external_result(self) -> Element | None:
        """The output that takes what the external function returns."""
        assert self.external is not None
        if self.external.call is None:
            return self.outputs[0] if len(self.outputs) == 1 else None
        return self.instance.find(self.external.result.parts[0]) if self.external.result else None

    @property
    def implementation_name(self) -> str:
        """The full name of the class that has its body."""
        return self._implementation.name if self._implementation else self.name

    @cached_property
    def is_impure(self) -> bool:
        """C without inputs or without outputs can be called only for what it does or finds outside."""
        if "impure" in self.cls.prefixes or self.flag("__ModelicaAssociation_Impure"):
            return True
        return bool(self.external) and "pure" not in self.cls.prefixes and not (self.inputs and self.outputs)

    def passed(self, interface: Function, bound: dict[str, _Value], given: dict[str, _Value]) -> dict[str, _Value]:
        """Its arguments by its own names, when it is called as a function argument that is declared as `interface`."""
        free = [formal.name for formal in self.inputs if formal.name not in bound]
        names = {} if set(given) <= set(free) else dict(zip((x.name for x in interface.inputs), free, strict=False))
        return bound | {names.get(name, name): value for name, value in given.items()}

    @cached_property
    def takes_only_reals(self) -> bool:
        """Whether each input is a scalar Real, so that its arguments are its operands as they stand."""
        return all(type_of(formal) == typed.REAL for formal in self.inputs)

    @cached_property
    def generates_events(self) -> bool:
        return self.flag("GenerateEvents")

    def flag(self, annotation: str) -> bool:
        return any(annotated_value(scope.definition.annotation, annotation) is True for scope in self.instance.scopes)

    def _derivative_annotations(self) -> Iterator[tuple[Function, nodes.Modification]]:
        for scope in self.instance.scopes:
            whole = scope.definition.annotation
            for key, entry in [*whole.arguments.items(), *whole.repeated] if whole else ():
                if key == "derivative" and isinstance(entry.value, nodes.Name):
                    yield function_of(lookup.find_class(scope, entry.value)[0]), entry

    def derivatives(self) -> Iterator[Derivative]:
        for function, entry in self._derivative_annotations():
            options = [*entry.arguments.items(), *entry.repeated]
            zero, ignored = (
                frozenset(str(x.value) for key, x in options if key == kind)
                for kind in ("zeroDerivative", "noDerivative")
            )
            if annotated_value(entry, "order") in (None, 1):
                yield Derivative(function, zero, ignored)

    @property
    def has_inverses(self) -> bool:
        return any(annotated(scope.definition.annotation, "inverse") for scope in self.instance.scopes)

    @cached_property
    def inverses(self) -> list[tuple[Element, typed.Node]]:
        """Each input that an `inverse` annotation gives, with its expression. A faulty one is left out."""
        found = []
        for scope in self.instance.scopes:
            given = annotated(scope.definition.annotation, "inverse")
            for formal in self.inputs if given else ():
                if (entry := annotated(given, formal.name)) and entry.value:
                    with suppress(ModelError):
                        found.append((formal, expressions.Typer(scope)(entry.value)))
        return [(formal, node) for formal, node in found if type_of(formal) == node.type]

    @cached_property
    def rates(self) -> list[Function]:
        """The derivative functions that tell of a derivative which the statements do not show (`noDerivative`)."""
        given = self._derivative_annotations() if self.flag("InlineAfterIndexReduction") else ()
        return [found for found, entry in given if annotated(entry, "noDerivative")]

    def _check(self) -> None:
        sections = [(scope, section) for scope in self.instance.scopes for section in scope.definition.sections]
        for scope, section in sections:
            if not section.is_algorithm or section.initial:
                raise scope.at(section.at).error("a function can have one algorithm, and no other section.")
        for scope, section in sections[1:]:
            scope.breach(section.at, "a function can have only one algorithm.")
        for element in (element for element in self.variables if element.scope.definition.source.own):
            at, is_formal = element.declaration.at, bool({"input", "output"} & element.all_prefixes)
            if element.cls.kind in ("model", "block"):
                raise element.place.error(f"a function cannot hold a {element.cls.kind}.")
            if is_formal == element.protected:
                cause = "an input or output must be public" if is_formal else "what is public must be input or output"
                element.scope.breach(at, f"in a function, {cause}.")


def _is_settable(field: Element) -> bool:
    fixed = field.final or "constant" in field.prefixes
    return not field.protected and not (fixed and declarations.binding_of(field))
