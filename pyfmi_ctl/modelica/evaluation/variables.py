"""The model's variables. Each gets its size, its scalars and its value when they are first needed."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import product
from typing import TYPE_CHECKING, Any

from pyfmi_ctl.core.errors import listing
from pyfmi_ctl.modelica import limits
from pyfmi_ctl.modelica.evaluation import arrays
from pyfmi_ctl.modelica.evaluation.arrays import Record, Shape, Value, elements, elementwise, shape_of, shaped
from pyfmi_ctl.modelica.evaluation.constants import Constants
from pyfmi_ctl.modelica.evaluation.context import Context, Effect, Mode
from pyfmi_ctl.modelica.evaluation.events import Events
from pyfmi_ctl.modelica.evaluation.expressions import evaluate, located
from pyfmi_ctl.modelica.flat import FlatModel, Operator, Role, Scalar
from pyfmi_ctl.modelica.instantiation.modifiers import FirstPosition
from pyfmi_ctl.modelica.instantiation.tree import Element, Instance, Program
from pyfmi_ctl.modelica.places import LimitError, ModelError, Place
from pyfmi_ctl.modelica.syntax.nodes import annotated_value
from pyfmi_ctl.modelica.types import declarations
from pyfmi_ctl.modelica.types.typed import Node, Statement, type_of

if TYPE_CHECKING:
    from pyfmi_ctl.modelica.connections import Connections
    from pyfmi_ctl.modelica.evaluation.loops import Loop
    from pyfmi_ctl.modelica.evaluation.signatures import Signature

_STATE_SELECT = ("never", "avoid", "default", "prefer", "always")
_MOST = {"variables": limits.SCALARS, "components": limits.COMPONENTS}
_FIXED = (Role.PARAMETER, Role.CONSTANT)
_FIELDS = {"displayUnit": "display_unit", "stateSelect": "state_select"}


class Variables:
    """`effects` collects the assertions and calls of parameters' bindings."""

    def __init__(self, program: Program, model: FlatModel) -> None:
        self.program = program
        self.model: FlatModel = model
        self.events = Events(model)
        self.constants = Constants(self._bind_scalar)
        self.connections: Connections | None = None
        self.signatures: dict[tuple[Any, ...], Signature] = {}
        self.operators: set[str] = set()  # the names of those that `operator` has given
        self.has_routines = False  # whether any call is left to be compiled
        self.loops: dict[Statement, Loop] = {}  # those of algorithms that are compiled
        self.data: set[Element] = set()  # arrays that are built in, and have no scalars
        self.effects: list[Effect] = []
        self.shapes: dict[Element, Shape] = {}
        self._sizes: dict[tuple[Element, int], int] = {}
        self.present: dict[Element, bool] = {}
        self.made_instances: dict[Element, Value] = {}
        self._scalars: dict[Element, Value] = {}
        self.values: dict[Element, Value] = {}
        self.element_of: dict[Scalar, Element] = {}
        self._bound: set[Element] = set()
        self._described: set[Element] = set()
        self._open: dict[tuple[Element, str], None] = {}
        self._counts = {"variables": 0, "components": 0}

    def context(self, mode: Mode = Mode.MODEL) -> Context:
        """For an expression whose assertions say nothing about the run, such as a size or a start value."""
        return Context(self, [], mode)

    def operator(self, name: str, place: Place) -> Operator:
        """The passes that look for operators are spared where there is none."""
        self.operators.add(name)
        return Operator(name, place)

    def fixed(self, node: Node, what: str) -> Value:
        return self.constants.fixed(evaluate(node, self.context()), node.place, what)

    @contextmanager
    def _working_on(self, element: Element, what: str) -> Iterator[None]:
        if (element, what) in self._open:
            cycle = list(self._open)
            names = [f"the {part} of {one.path}" for one, part in cycle[cycle.index((element, what)) :]]
            raise element.place.error(
                f"{listing(names)} depend on each other." if names[1:] else f"{names[0]} depends on itself."
            )
        self._open[element, what] = None
        try:
            yield
        except RecursionError:
            raise element.too_deep() from None
        finally:
            del self._open[element, what]

    def is_present(self, element: Element) -> bool:
        """Whether no condition has removed it, or a component that it lies in."""
        if element not in self.present:
            present = element.owner.element is None or self.is_present(element.owner.element)
            if present and element.condition and not element.owner.is_prototype:
                node = declarations.written_in(element.condition[1], element.condition[0])
                if node.type.kind != "Boolean" or node.type.rank:
                    raise node.place.error(
                        f"the condition of {element.name} must be a scalar Boolean, not {node.type}."
                    )
                with self._working_on(element, "condition"):
                    present = bool(self.fixed(node, f"the condition of {element.name}"))
            self.present[element] = present
        return self.present[element]

    def shape(self, element: Element) -> Shape:
        if not element.dimensions:
            return ()
        if element not in self.shapes:
            shape = tuple(self.size(element, dimension) for dimension in range(len(element.dimensions)))
            with located(element.place):
                self.shapes[element] = arrays.checked_shape(shape)
        return self.shapes[element]

    def size(self, element: Element, dimension: int) -> int:
        if element in self.shapes:
            return self.shapes[element][dimension]
        if (element, dimension) not in self._sizes:
            with self._working_on(element, f"size {dimension + 1}" if element.dimensions[1:] else "size"):
                self._sizes[element, dimension] = self._size(element, dimension)
        return self._sizes[element, dimension]

    def _size(self, element: Element, dimension: int) -> int:
        if node := declarations.sizes_of(element)[dimension]:
            with located(node.place):
                return arrays.whole_number(self.fixed(node, f"the size of {element.name}"), "a size")
        given = declarations.binding_of(element)
        if given is None and element.cls.primitive:
            given = declarations.attributes_of(element).get("start")
        if not isinstance(given, Node) or given.type.rank != len(element.dimensions):
            if element.owner.cls.prefixes & {"expandable"}:
                return 0
            raise element.place.error(f"{element.name} has a size that is left open, and no value to take it from.")
        return int(shape_of(evaluate(given, self.context(Mode.SIZES)))[dimension])

    def require_room(self, element: Element, copies: int) -> None:
        """Refuse an element before it is made, if the model cannot hold this many of it."""
        if copies <= limits.COMPONENTS and not element.dimensions:
            return
        what = "components" if type_of(element).kind == "Record" else "variables"
        if copies * math.prod(self.shape(element)) > _MOST[what]:
            raise _too_many(element, what)

    def _count(self, what: str, shape: Shape, element: Element) -> None:
        self._counts[what] += math.prod(shape)
        if self._counts[what] > _MOST[what]:
            raise _too_many(element, what)

    def instances(self, element: Element) -> Value:
        """The instance of a component with elements, or the array of them."""
        if element not in self.made_instances:
            shape = self.shape(element)
            self._count("components", shape, element)
            positions = ([FirstPosition.of(element.path, size), *range(1, size)][:size] for size in shape)
            made = map(element.instance_at, product(*positions)) if shape else [element.prototype]
            self.made_instances[element] = shaped(made, shape)
        return self.made_instances[element]

    def scalars(self, element: Element) -> Value:
        """The scalar of a variable of a simple type, or the array of them."""
        if element not in self._scalars:
            shape = self.shape(element)
            self._count("variables", shape, element)
            role, of, place = _role(element), type_of(element), element.place
            path = element.path if element.owner.in_model else f"{_package_of(element)}.{element.path}"
            labels = _labels(element, role)
            made = [Scalar(name, role, place, of.kind, **labels) for name in _names(path, shape)]
            if role in _FIXED or "stream" in element.all_prefixes:
                self.element_of.update(dict.fromkeys(made, element))
            self._scalars[element] = shaped(made, shape)
        return self._scalars[element]

    def value(self, element: Element) -> Value:
        """What stands for a variable in expressions: its scalars, or their values where those are fixed."""
        if element in self.values:
            return self.values[element]
        if type_of(element).kind == "Record":
            found = elementwise(self.record, self.instances(element))
        elif not _is_evaluated(element):
            found = self.scalars(element)
        elif (element, "value") in self._open:  # its elements follow from each other
            return self.scalars(element)
        else:
            found = self._evaluated(element)
        self.values[element] = found
        return found

    def is_made(self, element: Element) -> bool:
        return element in self._scalars or element in self.data

    def build_in(self, element: Element, numbers: Value) -> None:
        self.data.add(element)
        self.values[element] = numbers

    def record(self, instance: Instance) -> Record:
        present = (field.target for field in instance.components if self.is_present(field))
        return Record({field.name: self.value(field) for field in present})

    def _evaluated(self, element: Element) -> Value:
        scalars = self.scalars(element)
        if _role(element) is Role.CONSTANT:
            found = self.constants.fixed(scalars, element.place, f"the constant {element.name}")
        else:
            found = scalars
            with suppress(ModelError):  # Evaluate=true is only a wish
                found = self.constants.fixed_if_possible(scalars)
        return found

    def _bind_scalar(self, scalar: Scalar) -> None:
        if element := self.element_of.get(scalar):
            self.bind(element)
            if scalar.binding is None:
                self.describe(element)

    def bind(self, element: Element) -> None:
        """Give a parameter, a constant or an input its binding."""
        if element in self._bound:
            return
        if node := declarations.binding_of(element):
            self.shape(element)
            with self._working_on(element, "value"):
                effects: list[Effect] = []
                value = evaluate(node, Context(self, effects))
                if element.layers[-1].from_record and not all(map(self.constants.is_parametric, elements(value))):
                    # The value of a changing record says nothing of its parameters.
                    node = declarations.own_binding_of(element) or node
                    value = evaluate(node, Context(self, effects))
            self.effects += effects if element.owner.in_model else ()
            for scalar, item in self.shares(element, value, node):
                scalar.binding = item
        self._bound.add(element)

    def shares(self, element: Element, value: Value, node: Node, what: str = "") -> list[tuple[Scalar, Any]]:
        """Each scalar of a variable with its part of a value. That of an attribute may be for each of the rows."""
        shape, given = self.shape(element), shape_of(value)
        if not shape and not given:
            return [(self.scalars(element), value)]
        if not arrays.same_size(shape[len(shape) - len(given) :], given):
            raise node.place.error(
                f"{element.path} has the size {list(shape)}, but {what or 'its value'} {list(given)}."
            )
        scalars = elements(self.scalars(element))
        return list(zip(scalars, elements(value) * (len(scalars) // max(math.prod(given), 1)), strict=False))

    def describe(self, element: Element) -> None:
        """Give a variable's scalars their attributes."""
        if element in self._described:
            return
        self._described.add(element)
        try:
            self._describe(element)
        except ModelError:
            self._described.remove(element)
            raise

    def _describe(self, element: Element) -> None:
        attributes = declarations.attributes_of(element)
        if not math.prod(self.shape(element)):
            return
        scalars = elements(self.scalars(element))
        for name, node in attributes.items():
            if name == "unbounded":
                continue
            field, value = _FIELDS.get(name, name), node
            if isinstance(node, Node):
                value = evaluate(node, self.context())
                if name not in ("start", "min", "max", "nominal"):
                    value = self.constants.fixed(value, node.place, f"the attribute {name}")
                if name == "stateSelect":
                    value = elementwise(lambda ordinal: _STATE_SELECT[ordinal - 1], value)
                if shape_of(value):
                    for scalar, item in self.shares(element, value, node, f"its {name}"):
                        setattr(scalar, field, item)
                    continue
            for scalar in scalars:
                setattr(scalar, field, value)
        if "start" in attributes and declarations.has_start_of_type(element):
            for scalar in scalars:
                scalar.start_of_type = True
        if element.cls.primitive == "Real" and _is_difference(element):
            for scalar in scalars:
                scalar.relative = scalar.unit in ("K", "degC", "degF", "degRk")


def _names(path: str, shape: Shape) -> list[str]:
    if len(shape) < 2:
        return [f"{path}[{at}]" for at in range(1, shape[0] + 1)] if shape else [path]
    positions = product(*(map(str, range(1, size + 1)) for size in shape))
    return [f"{path}[{','.join(position)}]" for position in positions]


def _too_many(element: Element, what: str) -> LimitError:
    return LimitError(
        element.place, f"with {element.name}, the model has more than the limit of {_MOST[what]:,} {what}."
    )


def _role(element: Element) -> Role:
    prefixes = element.all_prefixes
    if "constant" in prefixes or not element.owner.in_model:
        return Role.CONSTANT
    if "parameter" in prefixes or type_of(element).kind == "Object":
        return Role.PARAMETER
    return Role.INPUT if "input" in prefixes and _is_port(element) else Role.ALGEBRAIC


def _is_port(element: Element) -> bool:
    """Whether it is a public variable of the model itself, or of one of the model's own connectors or records."""
    outer = element.owner.element
    if element.protected or "expandable" in element.owner.cls.prefixes:
        return False
    if outer is None:
        return True
    return (outer.cls.kind == "connector" or bool(outer.all_prefixes & {"input", "output"})) and _is_port(outer)


def _labels(element: Element, role: Role) -> dict[str, Any]:
    labels: dict[str, Any] = {"description": element.description}
    for layer in element.layers:
        if layer.node.description and not layer.from_record:
            labels["description"] = layer.node.description
    if literals := type_of(element).literals:
        labels |= {"literals": literals, "type_name": element.cls.steps[-1][0]}
    if "output" in element.all_prefixes:
        labels["output"] = _is_port(element)
    for one in outwards(element):
        if one.protected:
            labels["protected"] = True
        if one.final:
            labels["final"] = True
    if role in _FIXED:
        labels["fixed"] = True
    return labels


def outwards(element: Element | None) -> list[Element]:
    """The element, and then the components that it lies in."""
    found = []
    while element:
        found.append(element)
        element = element.owner.element
    return found


def _package_of(element: Element) -> str:
    return outwards(element)[-1].owner.cls.name


def _is_evaluated(element: Element) -> bool:
    role = _role(element)
    if role is not Role.PARAMETER or type_of(element).kind == "Object":
        return role is Role.CONSTANT
    if element.cls.primitive == "String":
        return True
    for one in outwards(element):
        if one.annotation and (wish := annotated_value(one.annotation, "Evaluate")) is not None:
            return wish is True
    return False


def _is_difference(element: Element) -> bool:
    """Whether it is one such as a temperature rise, which is converted without its unit's offset."""
    if element.annotation and (own := annotated_value(element.annotation, "absoluteValue")) is not None:
        return own is False
    memo = element.cls.memo
    if "difference" not in memo:
        memo["difference"] = annotated_value(element.cls.annotation("absoluteValue")) is False
    return bool(memo["difference"])
