"""The only module that knows rumoca's JSON. It turns the DAE, with its arrays and loops, into plain objects."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pyfmi_ctl.errors import ExportError
from pyfmi_ctl.export.frontend.marks import carried, unmasked
from pyfmi_ctl.export.frontend.nodes import (
    Assignments,
    Check,
    Declaration,
    Domain,
    EquationSet,
    Function,
    Loop,
    Node,
    SourceFile,
    Span,
    Statement,
    Transcript,
)
from pyfmi_ctl.export.frontend.screening import Screened
from pyfmi_ctl.export.frontend.screening.assertions import OUT_OF_RANGE
from pyfmi_ctl.export.frontend.screening.transcripts import FIRST_TAG, Line

SCHEMA_VERSION = 43

Json = dict[str, Any]

# rumoca stores one record for a div, mod or rem with events, but numbers the six helper nodes behind it too.
_HIDDEN_QUOTIENT_NODES = 6
_VARIABLE_COORDINATES = {"parameter", "input", "state", "algebraic", "discrete_real", "discrete_value"}
_UNSUPPORTED_COORDINATES = {
    "delay": "delay()",
    "previous": "previous()",
    "clock_interval": "clocks",
}
_UNSUPPORTED_SECTIONS = {
    "clocks": "clocks",
    "delays": "delay()",
    "previous_values": "previous()",
    "model_event_transactions": "this when-statement",
}


class Dae:
    """A flattened model. `files` holds the files by the names that rumoca saw."""

    def __init__(self, dae: Json, flat: Json, files: Mapping[str, Screened], lines: Sequence[Line]) -> None:
        if dae["schema_version"] != SCHEMA_VERSION:
            raise ExportError(
                f"The installed rumoca writes format {dae['schema_version']}, and pyfmi-ctl reads {SCHEMA_VERSION}. "
                "Install pyfmi-ctl again to get the rumoca that it needs."
            )
        self._storage = storage = dae["storage"]
        self.files = {
            key: SourceFile(files.get(Path(name).name) or Screened(Path(name), text, text))
            for key, name, text in dae["source_map"]["files"]
        }
        self._domains = [
            Domain(key, tuple(_inclusive(b["lower"], b["upper"], b["step"]) for b in entry["domain"]["binders"]))
            for key, entry in enumerate(storage["domains"])
        ]
        self.nodes: list[Node] = []
        self._read_nodes(storage["expressions"])
        for section, construct in _UNSUPPORTED_SECTIONS.items():
            if storage[section]:
                raise self._first_span(storage[section]).place.unsupported(construct)
        self.declarations = [self._declaration(entry, flat) for entry in storage["variables"]]
        self.functions = [self._function(entry) for entry in storage["functions"]]
        self._transcripts: dict[tuple[Line, str], Transcript] = {}
        self.tables: dict[int, dict[str, Node]] = {}
        self.equations = [
            replace(
                found, residuals=tuple(r for r in found.residuals if not self._take_carrier(r, found.domain, lines))
            )
            for found in map(self._equations, storage["continuous_equation_operations"])
        ]
        self.transcripts = list(self._transcripts.values())
        self.initial_equations = [self._equations(entry) for entry in storage["initialization_equation_operations"]]
        self.initial_equations += map(self._initial_value, storage["initial_parameter_values"])
        for entry in storage["discrete_real_equations"]:
            _require_always(entry["activation"], self._span(entry))
            self.equations.append(EquationSet((self.nodes[entry["residual"]],), None))
        self.initial_equations += map(self._initial_value, storage["initial_discrete_values"])
        self.discrete_definitions = dict(self._discrete_definitions())
        initial_spans = [self._span(entry) for entry in flat["initial_assert_equations"] + flat["initial_algorithms"]]
        checks = [self._check(entry, initial_spans) for entry in storage["event_actions"]]
        self.checks = [check for check in checks if check.message.data != OUT_OF_RANGE]
        self.connection_checks = [check for check in checks if check.message.data == OUT_OF_RANGE]
        self.records: list[str] = list(flat["record_instances"])
        self.connection_sets = [
            [(term.removeprefix("-"), -1 if term.startswith("-") else 1) for term in text[: -len(" = 0")].split(" + ")]
            for entry in flat["equations"]
            if "FlowSum" in entry["origin"] and (text := entry["origin"]["FlowSum"]["description"])
        ]

    def _take_carrier(self, residual: Node, domain: Domain | None, lines: Sequence[Line]) -> bool:
        """Whether an equation only carries the operands of a transcript's line. If so, they are filed."""
        marked = next((node for node in (residual, *residual.children) if node.data == "smooth"), None)
        tag = marked.children[0].data if marked and marked.kind == "builtin" else None
        if not (marked and isinstance(tag, int) and tag >= FIRST_TAG):
            return False
        line, found = lines[tag - FIRST_TAG], carried(marked.children[1].children[0])
        if found is None:
            return True
        instance, *operands = found
        if line.kind == "table":
            self.tables[operands[0].data] = dict(zip(line.names, operands[1:], strict=True))
            return True
        assert instance.kind == "literal"
        whole = next(other for other in lines[tag - FIRST_TAG :: -1] if other.kind in ("equation", "algorithm"))
        transcript = self._transcripts.setdefault((whole, instance.data), Transcript(whole, []))
        transcript.operands.append((line, tuple(operands), domain))
        return True

    def _span(self, holder: Json) -> Span:
        span = holder.get("provenance", holder)["span"]
        return Span(self.files[span["source"]], span["start"], span["end"])

    def _first_span(self, value: Any) -> Span:
        queue = [value]
        for item in queue:
            if isinstance(item, dict) and "span" in item:
                return self._span(item)
            queue += item.values() if isinstance(item, dict) else item if isinstance(item, list) else ()
        return Span(next(iter(self.files.values())), 0, 0)

    def _read_nodes(self, pool: Json) -> None:
        operands, subscripts = iter(pool["operands"]), iter(pool["subscripts"])
        for record, provenance in zip(pool["nodes"], pool["provenance"], strict=True):
            ((kind, body),) = record.items()
            span = self._span(provenance)
            listed = list(itertools.islice(operands, body["operand_count"])) if "operand_count" in body else []
            kind, data, children = self._node(kind, body, listed, subscripts, span)
            self.nodes.append(unmasked(Node(kind, data, tuple(self.nodes[child] for child in children), span)))
            if "runtime_quotient_owner" in record and "model" in body["kind"]:
                self.nodes += [self.nodes[-1]] * _HIDDEN_QUOTIENT_NODES

    def _node(
        self, kind: str, body: Any, listed: list[int], subscripts: Iterator[Json], span: Span
    ) -> tuple[str, Any, list[int]]:
        match kind:
            case "literal":
                ((type_, value),) = body.items()
                return kind, float(value) if type_ == "real" else value, []
            case "coordinate" if isinstance(body, dict) and "condition" in body:
                initial = self._storage["conditions"][body["condition"]]["node"] == "initial"
                return ("initial", None, []) if initial else ("unsupported", "clocks", [])
            case "coordinate":
                return *_coordinate(body), []
            case "unary":
                return "operator", body["operator"], [body["operand"]]
            case "binary":
                return "operator", body["operator"], [body["lhs"], body["rhs"]]
            case "runtime_quotient_owner":
                return "builtin", body["builtin"], [body["lhs"], body["rhs"]]
            case "builtin":
                disguised = body["builtin"] == "smooth" and span.text.startswith(("inStream", "actualStream"))
                if disguised:
                    return "in_stream" if span.text.startswith("in") else "actual_stream", None, listed[1:]
                return kind, body["builtin"], listed
            case "conditional" | "record":
                return kind, None, listed
            case "array":
                types = self._storage["value_types"]
                return kind, None if listed else tuple(types[body["value_type"]]["dimensions"]), listed
            case "field":
                return kind, body["field"], [body["base"]]
            case "range":
                parts = (body["start_expression"], body["explicit_step_expression"], body["stop_expression"])
                return kind, None, [part for part in parts if part is not None]
            case "comprehension":
                return kind, self._domains[body["domain"]], [body["body"]]
            case "index" | "array_update":
                taken = [entry["kind"] for entry in itertools.islice(subscripts, body["subscript_count"])]
                given = [next(iter(entry.values())) for entry in taken if entry != "whole"]
                operands = [body["base"], body["value"]] if kind == "array_update" else [body["base"]]
                return kind, tuple(entry != "whole" for entry in taken), operands + given
            case "call" if body["derivative"] is None:
                # Only the first output of a call lists the arguments; the others point to it.
                shared = body["owner"] < len(self.nodes)
                return (
                    "output" if shared else kind,
                    (body["function"], body["output"]),
                    listed or [body["owner"]] * shared,
                )
            case "string_conversion":
                return "string", None, [body["value"]]
            case "function_value":
                return "definition", body["definition_ordinal"], []
            case "function_fold_parameter" | "function_fold_output":
                return "unused", None, []
        raise span.place.unsupported("clocks" if kind == "clock_transfer" else kind.replace("_", " "))

    def _declaration(self, entry: Json, flat: Json) -> Declaration:
        name, given = entry["name"], entry["attributes"]
        value_type = self._storage["value_types"][entry["value_type"]]
        declared = flat["variables"].get(name, {})
        attributes = {
            key: self.nodes[given[key]]
            for key in ("binding", "start", "min", "max", "nominal")
            if given[key] is not None
        }
        span = self._span(entry["declaration"])
        # rumoca fills in a start value where there is none, and gives it the span of the declaration.
        if "start" in attributes and attributes["start"].span == span:
            del attributes["start"]
        type_ = value_type["scalar"].capitalize()
        type_name = flat["variable_type_names"].get(name, "")
        labels = {
            "description": given["description"] or "",
            "unit": given["unit"] or "",
            "display_unit": declared.get("display_unit") or "",
            "quantity": declared.get("quantity") or "",
            "output": given["declared_causality"] == "output" and _is_top_level(given, flat),
            "protected": declared.get("is_protected", False),
            "final": flat["variable_final_flags"].get(name, False),
            "type_name": type_name,
            "state_select": given["state_select"].lower(),
            "literals": _literals(type_name, flat) if type_ == "Enumeration" else (),
        }
        role = entry["role"] if entry["role"] in ("parameter", "constant", "input", "state") else "algebraic"
        dimensions = tuple(value_type["dimensions"])
        return Declaration(name, role, type_, dimensions, span, attributes, given["fixed"], given["evaluable"], labels)

    def _equations(self, entry: Json) -> EquationSet:
        if "residual" in entry:
            return EquationSet((self.nodes[entry["residual"]["residual"]],), None)
        entry = entry["structured"]
        return EquationSet(tuple(self.nodes[body] for body in entry["bodies"]), self._loops(entry))

    def _loops(self, entry: Json) -> Domain | None:
        """The part of a domain that the body is repeated over. The rest are the body's own array dimensions."""
        domain, view = self._domains[entry["domain"]], entry["scalar_view"]
        if view == "RowMajorProjection":
            return None
        if view == "BinderSubstitution":
            return domain
        return Domain(domain.key, domain.ranges[: view["BinderPrefixProjection"]["binder_count"]])

    def _initial_value(self, entry: Json) -> EquationSet:
        span = self._span(entry)
        operands = (Node("variable", entry["target"], (), span), self.nodes[entry["value"]])
        return EquationSet((Node("operator", "subtract", operands, span),), None)

    def _discrete_definitions(self) -> Iterator[tuple[int, Node]]:
        for owner in self._storage["discrete_value_owners"]:
            span = self._span(owner)
            for branch in owner["branches"]:
                _require_always(branch["activation"], span)
            domain = owner["structure"] and self._loops(owner["structure"])
            for target, value in zip(owner["targets"], owner["branches"][0]["values"], strict=True):
                node = self.nodes[value["value"]]
                if not _is_stand_in(node, value):
                    yield target, Node("comprehension", domain, (node,), span) if domain else node

    def _check(self, action: Json, initial_spans: list[Span]) -> Check:
        span = self._span(action)
        ((kind, body),) = action["kind"].items()
        if kind not in ("assert", "warning"):
            raise span.place.unsupported("reinit()" if kind == "reinitialize" else f"{kind}()")
        if self._storage["conditions"][action["trigger"]]["node"] not in ("always", "initial"):
            raise span.place.unsupported("this when-equation")
        violated = self._condition(action["guard"], span)
        if kind == "warning":
            negation = Node("operator", "not", (self.nodes[body["condition"]],), span)
            violated = Node("operator", "and", (violated, negation), span)
        initial = any(s.file is span.file and s.start <= span.start <= s.end for s in initial_spans)
        message = self.nodes[body["message"]]
        if not span.text.startswith("assert"):  # inside a for-loop, the action has the span of the loop's index
            span = message.span
        return Check(violated, message, span, kind == "warning", initial)

    def _condition(self, index: int, span: Span) -> Node:
        node = self._storage["conditions"][index]["node"]
        match node:
            case "always":
                return Node("literal", True, (), span)
            case "initial":
                return Node("initial", None, (), span)
            case {"relation": int(relation)}:
                return self.nodes[int(self._storage["relations"][relation]["relation"]["expression"])]
            case {"discrete": int(expression)}:
                return self.nodes[expression]
            case {"not": operand}:
                return Node("operator", "not", (self._condition(operand, span),), span)
            case {"and": operands} | {"or": operands}:
                operands = operands.values() if isinstance(operands, dict) else operands
                return Node("operator", next(iter(node)), tuple(self._condition(o, span) for o in operands), span)
        raise span.place.unsupported("this when-equation")

    def _function(self, entry: Json) -> Function:
        latest: dict[int, int] = {}
        numbers = itertools.count()

        def define(target: int) -> int:
            latest[target] = next(numbers)
            return latest[target]

        body = self._statements(entry["statements"], define, latest)
        types = self._storage["value_types"]
        return Function(
            entry["name"],
            tuple(types[parameter["value_type"]]["scalar"] == "real" for parameter in entry["parameters"]),
            body,
            tuple(latest.get(target) for target in range(len(entry["outputs"]))),
            entry["external"]["symbol"] if entry["external"] else "",
            tuple(derivative["target"] for derivative in entry["derivatives"]),
            self._span(entry["declaration"]),
        )

    def _statements(
        self, entries: list[Json], define: Callable[[int], int], latest: dict[int, int]
    ) -> tuple[Statement, ...]:
        statements: list[Statement] = []
        for entry in entries:
            ((kind, body),) = entry.items()
            if kind in ("assignment", "assignment_group"):
                group = body.get("assignments", [body])
                statements.append(Assignments(tuple((define(a["target"]), self.nodes[a["rhs"]]) for a in group)))
            elif kind == "assertion":
                span = self._span(body)
                violated = Node("operator", "not", (self.nodes[body["condition"]],), span)
                statements.append(Check(violated, self.nodes[body["message"]], span, body["level"] != "error"))
            elif kind == "for":
                before = [latest.get(target) for target in body["targets"]]
                top = [define(target) for target in body["targets"]]
                inner = self._statements(body["statements"], define, latest)
                bottom = [latest[target] for target in body["targets"]]
                after = [define(target) for target in body["targets"]]
                carried = tuple(zip(before, top, bottom, after, strict=True))
                statements.append(Loop(self._domains[body["domain"]], carried, inner))
            else:
                raise self._first_span(body).place.unsupported(f"the statement {kind}")
        return tuple(statements)


def _inclusive(lower: int, upper: int, step: int) -> range:
    return range(lower, upper + (1 if step > 0 else -1), step)


def _coordinate(body: Any) -> tuple[str, Any]:
    if body == "time":
        return "time", None
    ((kind, value),) = body.items()
    if kind in _VARIABLE_COORDINATES:
        return "variable", value
    if kind == "derivative":
        return kind, value
    if kind.startswith("pre_"):
        return "pre", value
    if kind == "terminal":
        return kind, None
    if kind == "binder":
        return "index_of_loop", (value["domain"], value["ordinal"])
    if kind == "function_parameter":
        return "argument", value["ordinal"]
    return "unsupported", _UNSUPPORTED_COORDINATES.get(kind, kind)


def _require_always(activation: Any, span: Span) -> None:
    """The screening takes the when-equations out of every class that it can tell is used."""
    if activation != "always":
        raise span.place.unsupported("this when-equation")


def _is_stand_in(value: Node, entry: Json) -> bool:
    """Whether a definition is rumoca's or the screening's, for a variable that a transcript defines."""
    if value.kind == "pre":
        return entry["provenance"]["origin"] != "source" and not re.search(r"\bpre\s*\(", value.span.text)
    return bool(value.data == "no_event" and value.children[0].data == "no_event")


def _is_top_level(attributes: Json, flat: Json) -> bool:
    if attributes["causality"] == "output":
        return True
    parts = attributes["component_ref"]["parts"]
    return len(parts) == 1 or parts[0]["ident"] in flat["top_level_connectors"]


def _literals(type_name: str, flat: Json) -> tuple[str, ...]:
    by_ordinal: dict[int, str] = {}
    for qualified, ordinal in flat["enum_literal_ordinals"].items():
        owner, _, literal = qualified.rpartition(".")
        if f".{owner}".endswith(f".{type_name}"):
            by_ordinal.setdefault(ordinal, literal)
    return tuple(by_ordinal[ordinal] for ordinal in sorted(by_ordinal))
