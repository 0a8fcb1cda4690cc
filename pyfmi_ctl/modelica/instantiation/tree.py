"""Classes, their instances, and the elements of those. Each is made when it is first asked for.

An `Instance` has one `Scope` for its class and one for each base class. All of them share the instance's elements, so
a name in a base class finds what a derived class or a modifier has redeclared.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyfmi_ctl._support.lazy import cached_property
from pyfmi_ctl.modelica import limits
from pyfmi_ctl.modelica.instantiation import duplicates, lookup, restrictions
from pyfmi_ctl.modelica.instantiation.conversion import Conversion, conversions, unconverted
from pyfmi_ctl.modelica.instantiation.modifiers import Index, Layer, layers_of, says_the_same
from pyfmi_ctl.modelica.library import Library
from pyfmi_ctl.modelica.places import LimitError, Place, Warnings, near_matches
from pyfmi_ctl.modelica.syntax import nodes
from pyfmi_ctl.modelica.syntax.nodes import ClassDefinition, Component, Declaration, annotated, annotated_value
from pyfmi_ctl.modelica.syntax.parser import parse

if TYPE_CHECKING:
    from pyfmi_ctl.modelica.types.typed import Type

_PREDEFINED = """
type Real end Real; type Integer end Integer; type Boolean end Boolean; type String end String; type Clock end Clock;
type StateSelect = enumeration(never, avoid, default, prefer, always);
type AssertionLevel = enumeration(warning, error);
partial class ExternalObject end ExternalObject;
"""
VARIABILITIES = frozenset(("constant", "parameter", "discrete"))
CAUSALITIES = frozenset(("input", "output"))
_KEPT_BY_REDECLARATION = (VARIABILITIES, CAUSALITIES, frozenset(("flow", "stream")), frozenset(("inner", "outer")))
_KEPT_BY_SHORT_CLASS = frozenset(("partial", "expandable", "operator", "impure", "flow", "stream"))

Dimension = tuple[nodes.Expression, "Scope"]


class Program:
    """The top level. `root` is the model, and `implicit_inners` are what its outer elements lack."""

    def __init__(self, library: Library) -> None:
        self.library = library
        self.warnings = Warnings()
        self.root: Instance | None = None
        self.classes_pending = 0
        self.implicit_inners: dict[str, Element] = {}
        self.settings: dict[str, Layer] = {}  # values of single variables in arrays of components, by their path
        self.conversions: dict[tuple[str, str], list[Conversion] | None] = {}
        self.other_versions: dict[str, tuple[Place, str]] = {}  # a warning for each library, due when that is used
        predefined = parse(Path("(predefined)"), _PREDEFINED, False).classes
        top = ClassDefinition(0, "", "package", frozenset(), predefined[0].source)
        self.scope = Instance(self, Class("", "package", top, None)).scope
        self.predefined = {found.name: Element(found, self.scope) for found in predefined}
        for name, element in self.predefined.items():
            if name != "ExternalObject":
                element.cls.primitive = element.cls.primitive or name
        self._top_level: dict[str, Element | None] = {}

    def top_level(self, name: str) -> Element | None:
        if name in self.other_versions:
            self.warnings.breach(*self.other_versions.pop(name))
        if name not in self._top_level:
            found = None if name in self.predefined else self.library.top_level(name)
            self._top_level[name] = Element(found, self.scope) if found else self.predefined.get(name)
        return self._top_level[name]


@dataclass(eq=False)
class Class:
    """A class with its short definitions followed to the end. `scope` is the one around `definition`.

    `primitive` names the predefined type that it is, if any. `names` are its own and those that it was reached by.
    """

    name: str
    kind: str
    definition: ClassDefinition
    scope: Scope | None
    prefixes: frozenset[str] = frozenset()
    layers: tuple[Layer, ...] = ()
    dimensions: tuple[Dimension, ...] = ()
    primitive: str = ""
    replaced: Element | None = None  # what `class extends` extends
    same_as: Class | None = None  # an unmodified class shares its instance
    steps: tuple[tuple[str, ClassDefinition], ...] = ()
    constraint_owner: Class | None = None  # of a primitive type with an equalityConstraint
    _instance: Instance | None = None
    memo: dict[str, Any] = field(default_factory=dict)  # for later passes

    @property
    def instance(self) -> Instance:
        """The class as a package: what its dotted names are looked up in."""
        if self.same_as:
            return self.same_as.instance
        if self._instance is None:
            assert self.scope is not None
            self._instance = Instance(self.scope.program, self)
            self._instance.expand()
        return self._instance

    @property
    def place(self) -> Place:
        return (self.steps[0][1] if self.steps else self.definition).place

    def annotation(self, name: str) -> nodes.Modification | None:
        return next(filter(None, (annotated(definition.annotation, name) for _, definition in self.steps)), None)


class Scope:
    """One class definition within one instance. `layers` and `clause` are those of the extends-clause that led here."""

    def __init__(self, cls: Class, instance: Instance, derived: Scope | None, clause: nodes.Extends | None) -> None:
        self.cls, self.instance, self.derived, self.clause = cls, instance, derived, clause
        self.definition, self.parent, self.program = cls.definition, cls.scope, instance.program
        self.name = cls.steps[-1][0] if cls.steps else ""
        self.bases: list[Scope] = []
        self.layers: list[Layer] = []
        self.found: dict[str, tuple[Element, Scope | None] | None] = {}  # by lookup
        self.classes: dict[tuple[int, bool], tuple[Class, nodes.Name]] = {}  # by lookup, for the scopes within
        self.memo: dict[int, Any] = {}  # for later passes, by the identity of a node
        self.uses: dict[str, str] = self.parent.uses if self.parent else {}
        self.conversions: list[Conversion] = self.parent.conversions if self.parent else []
        self._has_files = self.program.library.has_files(self.definition)
        if self.definition.annotation and (uses := annotated(self.definition.annotation, "uses")):
            self._use(uses)

    def _use(self, uses: nodes.Modification) -> None:
        program = self.program
        versions = {name: str(annotated_value(uses, name, "version") or "") for name in uses.arguments}
        self.uses = self.uses | {name: version for name, version in versions.items() if version}
        for name, version in self.uses.items():
            program.library.want(name, version)
        for key in self.uses.items():
            if key not in program.conversions:
                program.conversions[key] = conversions(program.library, *key)
                if program.conversions[key] is None and self.definition.source.own:
                    cause = unconverted(program.library, *key)
                    program.other_versions[key[0]] = self.at(uses.arguments[key[0]].at), cause
        self.conversions = [step for key in self.uses.items() for step in program.conversions[key] or ()]

    @property
    def path(self) -> str:
        return self.instance.path

    @property
    def place(self) -> Place | None:
        if self.derived and self.clause:
            return self.derived.at(self.clause.at)
        return self.instance.element.place if self.instance.element else self.instance.cls.place

    def at(self, token: int) -> Place:
        return Place(self.definition.source, token, self)

    def breach(self, token: int, cause: str) -> None:
        if self.definition.source.own:
            self.program.warnings.breach(self.at(token), cause)

    def member(self, name: str) -> Declaration | None:
        found = self.definition.members.get(name)
        if type(found) is Component or (found is None and not self._has_files):
            return found
        return self.program.library.member(self.definition, self.name, name)

    def declares(self, name: str) -> bool:
        """Whether the class has such an element, its own or inherited."""
        if name in self.definition.members or (self._has_files and self.member(name)):
            return True
        for base in self.bases:  # noqa: SIM110
            if base.declares(name) and not (base.clause and name in base.clause.deselected):
                return True
        return False

    def with_bases(self) -> list[Scope]:
        found = [self]
        for base in self.bases:
            found += base.with_bases()
        return found

    def class_names(self) -> list[str]:
        return [name for scope in self.with_bases() for name, _ in scope.cls.steps]

    def member_names(self) -> list[str]:
        return [name for scope in self.with_bases() for name in self.program.library.member_names(scope.definition)]

    def expand(self, depth: int = 0) -> None:
        definition = self.definition
        if depth > limits.NESTING:
            raise LimitError(self.at(definition.at), f"base classes are nested more than {limits.NESTING} deep.")
        if definition.extends_inherited:
            if self.cls.replaced is None or not self.cls.replaced.is_class:
                raise self.at(definition.at).error(f"no class {definition.name} is inherited that this could extend.")
            base = nodes.Name(definition.at, (definition.name,), ((),))
            self._extend(self.cls.replaced.cls, nodes.Extends(definition.at, base, definition.modification), [], depth)
        for clause in definition.extends:
            cls, added = lookup.find_class(self, clause.base, as_base=True)
            self._extend(cls, clause, added, depth)
        restrictions.check_class(self)

    def _extend(self, cls: Class, clause: nodes.Extends, added: list[Layer], depth: int) -> None:
        derived: Scope | None = self
        while derived:
            if derived.definition is cls.definition and derived.parent is cls.scope:
                raise self.at(clause.at).error(f"{cls.name} extends itself.")
            derived = derived.derived
        self.instance.base_count += 1
        if self.instance.base_count > limits.BASE_CLASSES:
            cause = f"{self.instance.cls.name} inherits more than {limits.BASE_CLASSES:,} times."
            raise LimitError(self.at(clause.at), cause)
        base = Scope(cls, self.instance, self, clause)
        self.bases.append(base)
        base.layers = [*cls.layers, *added, *layers_of(clause.modification, self)]
        if not cls.primitive:
            base.expand(depth + 1)
            base.layers = base.accepted(base.layers)

    def accepted(self, layers: list[Layer]) -> list[Layer]:
        """The layers in the names of this class, once it is sure that each argument names an element."""
        found = []
        for layer in layers:
            if not layer.from_record:
                for conversion in layer.scope.conversions:
                    layer = replace(layer, node=conversion.modification(self.class_names(), layer.node))
                restrictions.check_not_repeated(layer)
                for name, argument in layer.node.arguments.items():
                    if not self.declares(name):
                        hint = near_matches(name, self.member_names())
                        raise layer.scope.at(argument.at).error(
                            f"{self.definition.name} has no element {name!r}.{hint}"
                        )
            found.append(layer)
        return found

    def build(self, name: str) -> Element | None:
        """The element as this class has it, with all that its bases and its extends-clause say."""
        element = None
        for base in self.bases:
            if not (base.clause and name in base.clause.deselected) and (inherited := base.build(name)):
                inherited.protected |= bool(base.clause and base.clause.protected)
                element = duplicates.one_of(element, inherited) if element else inherited
        if declaration := self.member(name):
            extends_it = isinstance(declaration, ClassDefinition) and declaration.extends_inherited
            if element and (extends_it or "redeclare" in declaration.prefixes):
                element = element.redeclared(declaration, self)
            elif element:
                element = duplicates.one_of(Element(declaration, self), element)
            else:
                element = Element(declaration, self)
                if "redeclare" in declaration.prefixes:
                    self.breach(declaration.at, f"no {name} is inherited that this could redeclare.")
        for layer in self.layers if element else ():
            if not layer.gives_value and name not in layer.node.arguments:
                continue
            # An extends-clause is written for one element, even if its class is that of an array.
            index = () if self.derived and layer.type_rank is None else self.instance.index
            if element and (argument := layer.argument(name, index)):
                element = element.modified(argument, from_outside=not self.derived and layer.type_rank is None)
            if element and layer.gives_value and not element.is_class:
                element.layers.append(layer.field())
        return element


class Instance:
    """A component of a class with elements, or one array element of it; without an `element`, a class as a package.

    One that is `local` belongs to a function, where each call gives its variables new values.
    """

    def __init__(
        self, program: Program, cls: Class, element: Element | None = None, index: Index = (), local: bool = False
    ) -> None:
        self.program, self.cls, self.element, self.index = program, cls, element, index
        self.parent = element.owner if element else None
        self.depth: int = self.parent.depth + 1 if self.parent else 0
        self.local: bool = local or bool(self.parent and self.parent.local)
        self.scope = Scope(cls, self, None, None)
        self.added: dict[str, Element] = {}  # to an expandable connector
        self.elements: dict[str, Element | None] = {}
        self._expanded = False
        self.base_count = 0
        if element and self.depth > limits.NESTING:
            raise LimitError(
                element.place, f"components are nested more than {limits.NESTING} deep. Does {cls.name} contain itself?"
            )

    def expand(self, layers: list[Layer] | None = None) -> Instance:
        self.scope.layers = [*self.cls.layers, *(layers or ())]
        if not self.cls.primitive:
            self.scope.expand()
            self.scope.layers = self.scope.accepted(self.scope.layers)
        self._expanded = True
        return self

    @cached_property
    def path(self) -> str:
        if self.element is None:
            return ""
        subscripts = f"[{','.join(':' if at is None else str(at + 1) for at in self.index)}]" if self.index else ""
        return self.element.path + subscripts

    @cached_property
    def in_model(self) -> bool:
        """Whether its variables are the model's, and not the constants of a package."""
        return self.parent.in_model if self.parent else self is self.program.root

    @cached_property
    def is_prototype(self) -> bool:
        return None in self.index or bool(self.parent and self.parent.is_prototype)

    def find(self, name: str) -> Element | None:
        if name in self.elements:
            return self.elements[name] or self.added.get(name)
        element = self.scope.build(name)
        if element and self.program.settings and self.in_model and (setting := self.program.settings.get(element.path)):
            element = element.modified(setting, from_outside=True)
        if self._expanded or (element and "redeclare" not in element.declaration.prefixes):
            self.elements[name] = element
        return element or self.added.get(name)

    @cached_property
    def _declared(self) -> list[Element]:
        scopes = [*self.scope.with_bases()[1:], self.scope]
        names = [entry.name for scope in scopes for entry in scope.definition.order if type(entry) is Component]
        found = map(self.find, dict.fromkeys(names))
        return [element for element in found if element and not element.is_class]

    @property
    def components(self) -> list[Element]:
        """The inherited ones first, of which those of a base class come before those of its bases.

        This is the order of an FMU's variables, and so of a plant's ports.
        """
        return [*self._declared, *self.added.values()] if self.added else self._declared

    def components_in_order_of_inheritance(self) -> list[Element]:
        """Those of a base class stand where its extends-clause does. Arguments by position follow this order."""

        def names(scope: Scope) -> Iterator[str]:
            bases = iter(scope.bases)
            yield from names(next(bases)) if scope.definition.extends_inherited else ()
            for entry in scope.definition.order:
                yield from [entry.name] if isinstance(entry, Component) else names(next(bases))

        found = map(self.find, dict.fromkeys(names(self.scope)))
        return [element for element in found if element and not element.is_class]

    @cached_property
    def scopes(self) -> list[Scope]:
        """Base classes first. One that is inherited twice stands once."""
        if not self.scope.bases:
            return [self.scope]

        def walk(scope: Scope) -> Iterator[Scope]:
            for base in scope.bases:
                yield from walk(base)
            yield scope

        found: dict[ClassDefinition, Scope] = {}
        for scope in walk(self.scope):
            found.setdefault(scope.definition, scope)
        return list(found.values())

    @cached_property
    def is_external_object(self) -> bool:
        return any(scope.name == "ExternalObject" for scope in self.scopes)


class Element:
    """A component or a class of an instance.

    `layers` modify it, and `lasting` are those of them that a redeclaration keeps (section 7.3.2).
    """

    def __init__(self, declaration: Declaration, scope: Scope, indices: Index = ()) -> None:
        self.declaration, self.scope, self.owner = declaration, scope, scope.instance
        self.name, self.prefixes = declaration.name, declaration.prefixes
        self.is_class = isinstance(declaration, ClassDefinition)
        self.protected = "protected" in self.prefixes
        self.final = "final" in self.prefixes
        self.description, self.annotation = declaration.description, declaration.annotation
        self.own_dimensions: tuple[Dimension, ...] = ()
        if declaration.dimensions:
            self.own_dimensions = tuple([(size, scope) for size in declaration.dimensions])
        self.condition: Dimension | None = None
        self.type: Type | None = None  # as `types.type_of` finds it
        self.replaced: Element | None = None
        self.constrained: Element = self  # the declaration that has the constraining type
        self.memo: dict[str, Any] = {}  # for later passes
        own: list[Layer] = []
        if isinstance(declaration, Component):
            self.condition = (declaration.condition, scope) if declaration.condition else None
            own = layers_of(declaration.modification, scope, indices)
        elif declaration.base:
            own = layers_of(declaration.modification, scope, indices)
        constraint = declaration.constraint
        self.constraining = layers_of(constraint.modification, scope, indices) if constraint else []
        for layer in self.constraining:  # it modifies the type, which has no dimensions
            layer.each = True
        self.own_layers = own
        self.layers = self.constraining + own
        self.lasting = list(self.constraining if constraint else own)
        self._resolving = False

    def __repr__(self) -> str:
        return self.path

    @property
    def place(self) -> Place:
        return self.scope.at(self.declaration.at)

    @cached_property
    def path(self) -> str:
        return f"{self.owner.path}.{self.name}" if self.owner.path else self.name

    def redeclared(self, declaration: Declaration, scope: Scope, indices: Index = ()) -> Element:
        new = Element(declaration, scope, indices)
        restrictions.check_redeclaration(self, new)
        new.owner, new.replaced, new.protected = self.owner, self, self.protected
        new.constrained = new if declaration.constraint else self.constrained
        for group in _KEPT_BY_REDECLARATION:
            new.prefixes |= frozenset() if new.prefixes & group else self.prefixes & group
        if not (isinstance(declaration, ClassDefinition) and declaration.extends_inherited):
            new.lasting = self.lasting + new.constraining
            new.layers = new.lasting + new.own_layers
        new.own_dimensions = new.own_dimensions or self.own_dimensions
        new.condition = self.condition or new.condition
        new.description = new.description or self.description
        new.annotation = new.annotation or (None if new.is_class else self.annotation)
        return new

    def modified(self, layer: Layer, from_outside: bool) -> Element:
        node, element = layer.node, self
        if self.final and (node.redeclaration or node.arguments or node.spelling):
            cause = f"{self.name} is final, and cannot be modified."
            if not (self.layers and says_the_same(node, self.layers[-1].node)):
                raise layer.place.error(cause)
            layer.scope.breach(node.at, cause)
        if self.protected and from_outside:
            layer.scope.breach(node.at, f"{self.name} is protected, so only a derived class may modify it.")
        if node.redeclaration:
            element = self.redeclared(node.redeclaration, layer.scope, layer.indices)
        if node.arguments or node.spelling:
            element.layers.append(layer)
            element.lasting.append(layer)
        element.final |= node.final
        return element

    @cached_property
    def target(self) -> Element:
        """What its name stands for: itself, or the inner element of an outer one (section 5.4)."""
        return lookup.inner_of(self) if "outer" in self.prefixes else self

    @cached_property
    def cls(self) -> Class:
        """The class that it is, or that the component has."""
        if self._resolving:
            raise self.place.error(f"the definition of {self.name} leads back to itself.")
        program = self.scope.program
        if program.classes_pending >= limits.NESTING:  # each takes room on the C stack, which Python does not guard
            raise self.too_deep()
        self._resolving = True
        program.classes_pending += 1
        try:
            declaration = self.declaration
            if isinstance(declaration, ClassDefinition):
                found = self._short(declaration, declaration.base) if declaration.base else self._long(declaration)
            else:
                found, added = lookup.find_class(self.scope, declaration.type)
                self.layers[:0] = added
            self.cls = found
            if self.is_class and not found.primitive and found.kind in ("type", "connector", "class"):
                self.cls = found = _as_primitive(found)
        finally:
            self._resolving = False
            program.classes_pending -= 1
        if self.replaced or declaration.constraint:
            restrictions.check_constraint(self)
        return found

    def too_deep(self) -> LimitError:
        return LimitError(self.place, f"the definition of {self.name} leads through too many others.")

    def _qualified(self) -> str:
        outer = self.scope.name
        return f"{outer}.{self.name}" if outer else self.name

    def _class_layers(self, rank: int) -> tuple[Layer, ...]:
        return tuple(replace(layer, type_rank=rank) for layer in self.layers)

    def _long(self, definition: ClassDefinition) -> Class:
        name = self._qualified()
        found = Class(name, definition.kind, definition, self.scope, definition.prefixes, self._class_layers(0))
        found.steps, found.replaced = ((name, definition),), self.replaced
        if definition.literals is not None:
            found.primitive = "Enumeration"
            restrictions.check_enumeration(definition, self.scope)
        return found

    def _short(self, definition: ClassDefinition, base_name: nodes.Name) -> Class:
        base, added = lookup.find_class(self.scope, base_name)
        restrictions.check_short_class(definition, base, self.scope)
        self.layers[:0] = added
        dimensions = self.own_dimensions + base.dimensions
        kept = _KEPT_BY_SHORT_CLASS | VARIABILITIES | (frozenset() if self.prefixes & CAUSALITIES else CAUSALITIES)
        return replace(
            base,
            name=self._qualified(),
            kind=base.kind if definition.kind == "class" else definition.kind,
            prefixes=definition.prefixes | (base.prefixes & kept),
            layers=base.layers + self._class_layers(len(dimensions)),
            dimensions=dimensions,
            same_as=None if self.layers else base,
            steps=((self._qualified(), definition), *base.steps),
            _instance=None,
            memo={},
        )

    @cached_property
    def dimensions(self) -> tuple[Dimension, ...]:
        return self.own_dimensions + self.cls.dimensions

    @cached_property
    def all_prefixes(self) -> frozenset[str]:
        """With those of its class, and those that the enclosing records and connectors hand down (section 4.4.4)."""
        outer = self.owner.element
        return _with_handed_down(self.prefixes, self.cls.prefixes, outer.all_prefixes if outer else frozenset())

    def instance_at(self, index: Index) -> Instance:
        cls = self.cls
        return Instance(self.scope.program, cls, self, index).expand(self.layers)

    @cached_property
    def prototype(self) -> Instance:
        """A scalar component's instance. For an array, one that stands for any element, and serves for types."""
        return self.cls.instance if self.is_class else self.instance_at((None,) * len(self.dimensions))


@cache
def _with_handed_down(own: frozenset[str], of_class: frozenset[str], outer: frozenset[str]) -> frozenset[str]:
    handed_down = VARIABILITIES | {"flow", "stream"}
    found = own | (of_class & (handed_down | CAUSALITIES)) | (outer & handed_down)
    return found - CAUSALITIES | outer & CAUSALITIES if outer & CAUSALITIES else found


def _as_primitive(cls: Class) -> Class:
    """``type T extends Real(unit="m"); end T`` is a short definition in other words."""
    if not (cls.definition.extends or cls.definition.extends_inherited) or cls.scope is None:
        return cls
    probe = replace(cls, layers=(), same_as=None, _instance=None)
    scope = probe.instance.scope
    base = next((base for base in scope.bases if base.cls.primitive), None)
    if base is None:
        return cls
    if other := next((e for s in scope.with_bases() for e in s.definition.order if isinstance(e, Component)), None):
        raise cls.place.error(f"{cls.name} extends the simple type {base.cls.name}, so it cannot have {other.name}.")
    rank = len(base.cls.dimensions)
    return replace(
        base.cls,
        name=cls.name,
        kind=cls.kind,
        prefixes=cls.prefixes | (base.cls.prefixes & (CAUSALITIES | VARIABILITIES)),
        layers=(*(x if x.type_rank is not None else replace(x, type_rank=rank) for x in base.layers), *cls.layers),
        dimensions=cls.dimensions + base.cls.dimensions,
        same_as=None,
        steps=cls.steps + base.cls.steps,
        constraint_owner=probe if scope.declares("equalityConstraint") else base.cls.constraint_owner,
        _instance=None,
        memo={},
    )


def breach(place: Place, cause: str) -> None:
    """Warn of a harmless breach at a place that was read in a scope."""
    if isinstance(place.origin, Scope):
        place.origin.breach(place.token, cause)
