"""From a model's name to its scalar variables and equations."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from pyfmi_ctl._support.garbage import collection_paused
from pyfmi_ctl.modelica import clocks
from pyfmi_ctl.modelica.connections import Connections
from pyfmi_ctl.modelica.evaluation.context import Context
from pyfmi_ctl.modelica.evaluation.variables import Variables
from pyfmi_ctl.modelica.flat import FlatModel, Scalar
from pyfmi_ctl.modelica.flattening import components, data, discrete, finishing, inlining
from pyfmi_ctl.modelica.flattening.algorithms import Algorithm
from pyfmi_ctl.modelica.flattening.equations import Equations
from pyfmi_ctl.modelica.flattening.structure import Structure
from pyfmi_ctl.modelica.instantiation.modifiers import Layer
from pyfmi_ctl.modelica.instantiation.tree import Class, Instance, Program
from pyfmi_ctl.modelica.library import Library
from pyfmi_ctl.modelica.places import LimitError, ModelError, Place, SourceFile
from pyfmi_ctl.modelica.recursion import deep_recursion
from pyfmi_ctl.modelica.summary import EXPERIMENT_KEYS, ModelicaClass, usable_experiment
from pyfmi_ctl.modelica.syntax.nodes import ClassDefinition, annotated
from pyfmi_ctl.modelica.syntax.parser import Parser
from pyfmi_ctl.modelica.types import declarations

if TYPE_CHECKING:
    from pyfmi_ctl.modelica.clocks.discretisation import IndexReduction


@dataclass(frozen=True)
class Flattened:
    """A model whose calls are still calls."""

    model: FlatModel
    _variables: Variables
    _has_clocks: bool
    _assigned: frozenset[Scalar]  # by algorithms

    def lowered(self, reduce_index: IndexReduction) -> FlatModel:
        """The same model, changed so that it has only operations that the back end knows.

        The back end lends `reduce_index`, for clocked partitions that have constraints between their states.
        """
        with _room(self.model.place):
            if self._has_clocks:
                clocks.lower(self._variables, self._assigned, reduce_index)
            inlining.write_out(self._variables)
        self.model.warnings = list(self._variables.program.warnings)
        return self.model


def flatten(library: Library, chosen: ModelicaClass, modifiers: str = "") -> Flattened:
    """`modifiers` is a Modelica modification of the model, such as ``cells=40``.

    Modelica cannot modify one element of an array of components. Here ``'pipe[2].cells'=40`` does.
    """
    return _flatten(library, chosen, modifiers, frozenset())


def _flatten(library: Library, chosen: ModelicaClass, modifiers: str, clocked: frozenset[str]) -> Flattened:
    """`clocked` names the Real variables of algorithms that an earlier pass has found to be clocked."""
    with _room(chosen.place):
        library.open()
        program = Program(library)
        root = _instantiate(program, chosen, modifiers)
        model = FlatModel(chosen.name, chosen.description, chosen.place, dict(chosen.experiment))
        variables = Variables(program, model)
        instances = components.instances_in(root, variables)
        data.build_in_tables(instances, variables)
        structure, connections = Structure(variables), Connections(variables)
        structure.connect(instances, connections)
        declared = components.declare(root, variables, connections)
        algorithms = list(Algorithm.all_in(instances, variables))
        structure.mark_discrete(instances, algorithms)
        for scalar in (scalar for scalars in declared.elements.values() for scalar in scalars) if clocked else ():
            scalar.discrete |= scalar.name in clocked
        if modifiers or algorithms or structure.has_when:  # released FMUs have this order, and programs rely on it
            declared.put_own_first(root)

        running = Context(variables, variables.effects, events=True, split_sums=True)
        starting = Context(variables, variables.effects, guard=model.initial)
        equations = Equations(structure)
        equalities = [*components.bindings(declared, running), *equations.of(instances, running, initial=False)]
        equalities += connections.equalities(declared.flows, running)
        assignments = [one for algorithm in algorithms for one in algorithm.run(running, initial=False)]
        assigned = frozenset(one.left for one in assignments if isinstance(one.left, Scalar))
        equalities += assignments
        initial = [*equations.of(instances, starting, initial=True)]
        initial += (one for algorithm in algorithms for one in algorithm.run(starting, initial=True))

        present = declared.present(equalities, variables.effects, connections)
        model.variables = list(dict.fromkeys([*present, *model.variables]))
        model.equations += discrete.equations_from(equalities, model)
        model.initial_equations += (one.equation() for one in initial)
        _read_experiment(root, variables)
        finishing.collect_effects(variables)
        has_clocks = clocks.has_clocks(variables)
        if has_clocks and (late := assigned.intersection(clocks.mark_discrete(variables))):
            # An algorithm starts from previous() of a clocked variable, and from the start value of a continuous one.
            return _flatten(library, chosen, modifiers, clocked | {variable.name for variable in late})
        finishing.finish(variables, declared)
    model.files, model.warnings = list(library.files), list(program.warnings)
    return Flattened(model, variables, has_clocks, assigned)


@contextmanager
def _room(place: Place) -> Iterator[None]:
    try:
        with collection_paused(), deep_recursion():
            yield
    except RecursionError:
        raise LimitError(place, "the definitions in this model lead through each other too deeply.") from None


def _instantiate(program: Program, chosen: ModelicaClass, modifiers: str) -> Instance:
    element = program.top_level(chosen.parts[0])
    for part in chosen.parts[1:]:
        element = element and element.prototype.find(part)
    if element is None or not element.is_class:
        raise chosen.place.error(f"{chosen.name} is not where its within-clause says.")
    cls = element.cls
    if cls.primitive or "partial" in cls.prefixes:
        raise chosen.place.error(
            f"{chosen.name} is {'a simple type' if cls.primitive else 'partial'}, and cannot be run."
        )
    program.root = Instance(program, cls)
    return program.root.expand([_settings(program, modifiers)] if modifiers else [])


def _settings(program: Program, modifiers: str) -> Layer:
    source = SourceFile(Path("(settings)"), f"({modifiers})", own=False)
    scope = Class("", "package", ClassDefinition(0, "", "package", frozenset(), source), program.scope).instance.scope
    given = Parser(source).class_modification()
    for name in [name for name in given.arguments if name.startswith("'") and "]." in name]:
        program.settings[name[1:-1]] = Layer(given.arguments.pop(name), scope)
    return Layer(given, scope)


def _read_experiment(root: Instance, variables: Variables) -> None:
    """What is more than numbers, such as a constant or a parameter, at its value now."""
    scope, found = root.scope, variables.model.experiment
    for key, name in EXPERIMENT_KEYS.items():
        given = annotated(scope.definition.annotation, "experiment", key)
        if given and given.value and name not in found:
            with suppress(ModelError):
                found |= usable_experiment({name: variables.fixed(declarations.written_in(scope, given.value), key)})
