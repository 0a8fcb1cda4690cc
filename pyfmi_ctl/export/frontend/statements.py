"""Running algorithms and when-equations on symbols, which makes plain equations (see screening/transcripts.py)."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from pyfmi_ctl.export.frontend import arrays
from pyfmi_ctl.export.frontend.arrays import Value, elementwise, scalars
from pyfmi_ctl.export.frontend.events import Events
from pyfmi_ctl.export.frontend.expressions import Scope, assigned, evaluate, outputs_of, written_variables
from pyfmi_ctl.export.frontend.nodes import Node, Transcript
from pyfmi_ctl.export.frontend.screening.loops import MOST_ITERATIONS
from pyfmi_ctl.export.frontend.screening.transcripts import Line
from pyfmi_ctl.export.model import Assertion, Level, Role, Scalar
from pyfmi_ctl.export.terms import Expr, apply, is_number

# An equation before it is known which side gives which.
Equality = tuple[Expr, Expr, Line]

_Indices = tuple[Any, ...]
_Branch = tuple[Expr, Callable[[Scope], None]]
_LEFT_LOOP: Any = object()


class Statements:
    """One instance of a transcript."""

    def __init__(self, transcript: Transcript, scope: Scope, events: Events) -> None:
        self._whole, self._scope, self._events = transcript.whole, scope, events
        self._is_algorithm = self._whole.kind == "algorithm"
        self._operands: dict[tuple[Line, _Indices], tuple[Sequence[Node], dict[Any, int]]] = {}
        self._iterations: dict[tuple[Line, _Indices], list[_Indices]] = defaultdict(list)
        # What has been assigned so far, in an algorithm or in a when-equation.
        self._store: dict[Any, Expr] = {}
        self._origins: dict[Scalar, Line] = {}
        self._equalities: list[Equality] = []
        self._in_when = False
        for line, operands, domain in transcript.operands:
            for inner in scope.iterations(domain):
                indices = tuple(evaluate(node, inner) for node in operands[: line.depth])
                if not all(map(is_number, indices)) or (line, indices) in self._operands:
                    raise line.place.unsupported("a loop over variables or repeated values here")
                self._operands[line, indices] = operands[line.depth :], inner.indices
                for known in range(len(indices)):
                    self._iterations[line, indices[:known]].append(indices)

    def mark_discrete(self) -> None:
        """What a when-clause assigns changes only at events. Relations need to know that before they are read."""
        in_when = set(_lines_in_when(self._whole, False))
        for line, indices in (key for key in self._operands if key[0] in in_when):
            for variable in self._targets(line, indices):
                variable.discrete = True

    def run(self) -> list[Equality]:
        for line, indices in self._operands if self._is_algorithm else ():
            for variable in self._targets(line, indices):
                self._origins.setdefault(variable, line)
                self._store[variable] = self._before(variable)
        self._block(self._whole.body, (), self._scope)
        return self._equalities + [(v, self._store[v], line) for v, line in self._origins.items() if v in self._store]

    def _targets(self, line: Line, indices: _Indices) -> list[Scalar]:
        """An algorithm that assigns an element defines the whole array."""
        nodes, scope = self._nodes(line, indices, self._scope)
        read = written_variables if self._is_algorithm else evaluate
        found = [v for node in nodes[: sum(line.targets)] for v in scalars(read(node, replace(scope, assigned={})))]
        for variable in found:
            if not isinstance(variable, Scalar):
                raise line.place.error("the left side here must be a variable.")
            solved = self._whole.initial and variable.role is Role.PARAMETER and not variable.fixed
            if variable.role not in (Role.ALGEBRAIC, Role.STATE) and not solved:
                raise line.place.error(f"{variable.name} is an input or has a value, so it cannot be assigned.")
        return found

    def _before(self, variable: Scalar) -> Any:
        if not self._whole.initial and not variable.continuous:
            return self._events.pre(variable)
        return variable.default_start if variable.start is None else variable.start

    def _block(self, lines: Sequence[Line], indices: _Indices, scope: Scope) -> None:
        for line in lines:
            staying = apply("not", self._store.get(_LEFT_LOOP, False))
            self._choose([(staying, partial(self._line, line, indices))], scope, line)

    def _line(self, line: Line, indices: _Indices, scope: Scope) -> None:
        match line.kind:
            case "for" | "while":
                self._loop(line, indices, scope)
            case "if":
                self._choose(self._branches(line, indices, scope), scope, line)
            case "when":
                self._when(line, indices, scope)
            case "break":
                self._store[_LEFT_LOOP] = True
            case "return":
                raise line.place.error("return can stand only in a function.")
            case "=":
                self._assign(line, *self._nodes(line, indices, scope))
            case _:
                self._act(line, *self._nodes(line, indices, scope))

    def _nodes(self, line: Line, indices: _Indices, scope: Scope) -> tuple[Sequence[Node], Scope]:
        """A line's operands, and a scope for them. In an algorithm, it reads what has been assigned up to now."""
        if (line, indices) not in self._operands:
            raise line.place.unsupported("this statement under a condition that is decided only in part at export")
        nodes, bound = self._operands[line, indices]
        store = self._store if self._is_algorithm else {}
        return nodes, replace(scope, indices=bound, assigned=store, invariant={}, varying={})

    def _condition(self, branch: Line, indices: _Indices, scope: Scope) -> Value:
        nodes, scope = self._nodes(branch, indices, scope)
        return evaluate(nodes[0], scope)

    def _branches(self, line: Line, indices: _Indices, scope: Scope) -> list[_Branch]:
        branches: list[_Branch] = []
        for branch in line.body:
            condition = self._condition(branch, indices, scope)
            branches.append((condition, partial(self._block, branch.body, indices)))
            if is_number(condition) and condition:
                break
            scope = scope.under(apply("not", condition))
        return branches

    def _choose(self, branches: Sequence[_Branch], scope: Scope, line: Line) -> None:
        """Run the first branch whose condition holds; where that is not known, run all and merge what they did."""
        if not branches:
            return
        (condition, run), *others = branches
        if is_number(condition):
            run(scope) if condition else self._choose(others, scope, line)
            return
        store, equalities = self._store, self._equalities
        self._store, self._equalities = dict(store), []
        run(scope.under(condition))
        then, then_equalities = self._store, self._equalities
        self._store, self._equalities = store, []
        self._choose(others, scope.under(apply("not", condition)), line)
        for key in {**then, **self._store}:
            values = (side[key] if key in side else self._unassigned(key) for side in (then, self._store))
            self._store[key] = apply("if", condition, *values)
        self._equalities = equalities + _merged(condition, then_equalities, self._equalities, line)

    def _unassigned(self, key: Any) -> Any:
        return False if key is _LEFT_LOOP else self._events.pre(key)

    def _loop(self, line: Line, indices: _Indices, scope: Scope) -> None:
        (branch,) = line.body
        self._store[_LEFT_LOOP] = False
        if line.kind == "for":
            for inner in self._iterations[branch, indices]:
                self._block(branch.body, inner, scope)
        else:
            self._while(branch, indices, 0, replace(scope, events=False))
        self._store[_LEFT_LOOP] = False

    def _while(self, branch: Line, indices: _Indices, count: int, scope: Scope) -> None:
        """Each round stands inside the one before, where a counter is still a known number."""

        def go_round(inner: Scope) -> None:
            if count == MOST_ITERATIONS:
                inner.require(Assertion(True, (f"The loop has not ended in {count} rounds",), branch.place))
            else:
                self._block(branch.body, indices, inner)
                self._while(branch, indices, count + 1, inner)

        if (staying := apply("not", self._store[_LEFT_LOOP])) is not False:
            condition = self._condition(branch, indices, scope.under(staying))
            self._choose([(apply("and", staying, condition), go_round)], scope, branch)

    def _when(self, line: Line, indices: _Indices, scope: Scope) -> None:
        if self._in_when or self._whole.initial or scope.guard is not True:
            raise line.place.error("a when-clause cannot stand in another, in an initial section or in a changing if.")
        branches: list[_Branch] = []
        for branch in line.body:
            conditions = scalars(self._condition(branch, indices, scope))
            branches.append((self._events.fires(conditions, branch.place), partial(self._block, branch.body, indices)))
        self._in_when = True
        self._choose(branches, replace(scope, events=False), line)
        self._in_when = False

    def _assign(self, line: Line, nodes: Sequence[Node], scope: Scope) -> None:
        targets, right = iter(nodes[: sum(line.targets)]), nodes[sum(line.targets) :]
        if line.is_tuple:
            values = [scalars(value) for value in outputs_of(right[0], scope)]
        else:
            values = [[scalar for node in right for scalar in scalars(evaluate(node, scope))]]
        if len(values) < len(line.targets):
            raise line.place.error(f"the function has {len(values)} outputs, and the left side takes more.")
        for count, given in zip(line.targets, values, strict=False):
            for node in (next(targets) for _ in range(count)):
                shape = arrays.as_array(evaluate(node, scope))
                taken, given = given[: shape.size], given[shape.size :]
                if len(taken) < shape.size:
                    raise line.place.error("the two sides differ in size.")
                self._give(node, arrays.stack(taken, shape.shape)[()], line, scope)
            if count and given:
                raise line.place.error("the two sides differ in size.")

    def _give(self, node: Node, value: Value, line: Line, scope: Scope) -> None:
        if self._is_algorithm:
            self._store.update(assigned(node, value, scope))
            return
        for left, right in zip(scalars(evaluate(node, scope)), scalars(value), strict=True):
            if not self._in_when:
                self._equalities.append((left, right, line))
            elif left in self._store:
                raise line.place.error(f"{left.name} is given twice in when-equations.")
            else:
                self._store[left] = right
                self._origins.setdefault(left, line)

    def _act(self, line: Line, nodes: Sequence[Node], scope: Scope) -> None:
        quiet = replace(scope, events=False)
        if line.kind == "call":
            evaluate(nodes[0], quiet)  # for the sake of its assertions
        elif line.kind == "reinit":
            if not self._in_when:
                raise line.place.error("reinit can stand only in a when-clause.")
            states = evaluate(nodes[0], replace(scope, assigned={}, invariant={}, varying={}))
            elementwise(partial(self._events.reinit, scope.guard, line.place), states, evaluate(nodes[1], scope))
        else:
            violated = True if line.kind == "terminate" else apply("not", evaluate(nodes[0], quiet))
            if violated is not False:
                message = arrays.text_parts(evaluate(nodes[-1], quiet.under(violated)))
                level = {"assert": Level.ERROR, "warning": Level.WARNING, "terminate": Level.TERMINATE}[line.kind]
                scope.require(Assertion(violated, message, line.place, level))


def _lines_in_when(line: Line, inside: bool) -> Iterator[Line]:
    if inside:
        yield line
    for inner in line.body:
        yield from _lines_in_when(inner, inside or line.kind == "when")


def _merged(condition: Expr, then: list[Equality], otherwise: list[Equality], line: Line) -> list[Equality]:
    """The equations of two branches as one set. Those with the same variable on the left go together."""
    if len(then) != len(otherwise):
        raise line.place.error("the branches of this if-equation differ in their number of equations.")
    rest, unpaired, merged = list(otherwise), [], []
    for left, right, origin in then:
        twin = next((at for at, other in enumerate(rest) if other[0] is left and isinstance(left, Scalar)), None)
        if twin is None:
            unpaired.append(apply("sub", left, right))
        else:
            merged.append((left, apply("if", condition, right, rest.pop(twin)[1]), origin))
    residuals = zip(unpaired, (apply("sub", left, right) for left, right, _ in rest), strict=True)
    return merged + [(apply("if", condition, first, second), 0, line) for first, second in residuals]
