"""Recursive descent through classes, modifications, equations and statements (appendix A of the specification)."""

from __future__ import annotations

import threading
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path

from pyfmi_ctl.modelica.places import ModelError, SourceFile
from pyfmi_ctl.modelica.recursion import deep_recursion
from pyfmi_ctl.modelica.syntax import nodes
from pyfmi_ctl.modelica.syntax.expressions import ExpressionParser
from pyfmi_ctl.modelica.syntax.nodes import ClassDefinition, Clause, Component, Modification
from pyfmi_ctl.modelica.syntax.outline import Body, bodies_in

_KINDS = frozenset(("class", "model", "record", "block", "connector", "type", "package", "function"))
_CLASS_PREFIXES = frozenset(("encapsulated", "partial", "expandable", "pure", "impure", "operator"))
_CLASS_STARTS = _KINDS | _CLASS_PREFIXES
_ELEMENT_PREFIXES = frozenset(("redeclare", "final", "inner", "outer", "replaceable"))
_TYPE_PREFIXES = (("flow", "stream"), ("discrete", "parameter", "constant"), ("input", "output"))
_SECTION_ENDS = frozenset(
    ("end", "public", "protected", "equation", "algorithm", "external", "else", "elseif", "elsewhen", "annotation", "")
)
# All other annotations, which is nearly all graphics and HTML, are skipped unread.
_KEPT_ANNOTATIONS = frozenset(
    """experiment Evaluate absoluteValue derivative inverse InlineAfterIndexReduction GenerateEvents version uses
    conversion Include IncludeDirectory Library LibraryDirectory __ModelicaAssociation_Impure""".split()  # noqa: SIM905
)
_OF_A_BODY = "annotation spelling modification members repeated order extends imports sections external".split()  # noqa: SIM905
_READING = threading.Lock()
_OWN_ARRAY = frozenset((0,))
_DEPTH_CHANGE = {"(": 1, "{": 1, "[": 1, ")": -1, "}": -1, "]": -1}


@lru_cache(maxsize=4096)
@deep_recursion()
def parse(path: Path, text: str, own: bool = True) -> nodes.StoredDefinition:
    """The classes of a file. The tree is shared between models, and only ever grows.

    The user's own files are read whole, so that each of their faults is told.
    """
    if not own and (bodies := bodies_in(text)):
        with suppress(ModelError):  # the outline may be wrong, and else the fault is found again
            return Parser(SourceFile(path, text, own), Body(0, len(text), bodies)).stored_definition()
    return Parser(SourceFile(path, text, own)).stored_definition()


@deep_recursion()
def _read_body(definition: ClassDefinition, body: Body, depth: int) -> None:
    with _READING:
        if definition.read_body is None:
            return
        try:
            whole = Parser(definition.source, body).body_of(definition, depth)
        except ModelError:
            whole = Parser(definition.source, body._replace(inner=[])).body_of(definition, depth)
        for name in _OF_A_BODY:
            setattr(definition, name, getattr(whole, name))
        definition.description = whole.description or definition.description
        definition.read_body = None


class Parser(ExpressionParser):
    def stored_definition(self) -> nodes.StoredDefinition:
        within: tuple[str, ...] = ()
        if self.accept("within"):
            within = () if self.word == ";" else self.name(with_subscripts=False).parts
            self.expect(";")
        classes = []
        while self.word:
            classes.append(self._class({"final"} if self.accept("final") else set()))
            self.expect(";")
        self._require_classes_for_bodies()
        return nodes.StoredDefinition(within, classes)

    def body_of(self, head: ClassDefinition, depth: int) -> ClassDefinition:
        """A copy of a class with the body that was left out, which is this parser's text."""
        self._depth, first = depth, self.at
        found = ClassDefinition(head.at, head.name, head.kind, head.prefixes, self.source)
        found.extends_inherited = head.extends_inherited
        self.words[-2:] = "end", head.name, "", ""
        self.go_to(first)
        self._long_class(found)
        if self.word:
            raise self.expected("';'")
        self._require_classes_for_bodies()
        if head.kind != "package":
            found.spelling = (head.name, *self.words[first : self.at])
        return found

    def _require_classes_for_bodies(self) -> None:
        for at in self.left_out:
            raise self.error("a class should begin here.", at)

    def _class(self, prefixes: set[str]) -> ClassDefinition:
        self.descend()
        while self.word in _CLASS_PREFIXES:
            prefixes.add(self.advance())
        if self.word not in _KINDS and "operator" not in prefixes:
            raise self.expected("a class, such as a model or a package,")
        kind = self.advance() if self.word in _KINDS else "operator"
        inherited = self.accept("extends")
        found = ClassDefinition(self.at, self.identifier(), kind, frozenset(prefixes), self.source)
        if not inherited and self.accept("="):
            self._short_class(found)
        else:
            found.extends_inherited = inherited
            if body := self.left_out.pop(self.at, None):
                found.read_body = partial(_read_body, found, body, self._depth)
            left_out = len(self.left_out)
            self._long_class(found)
            if kind != "package" and len(self.left_out) < left_out:  # its spelling would have gaps
                raise self.error("only a package can be read in parts.")
        if kind != "package" or found.base:
            found.spelling = tuple(self.words[found.at : self.at])
        self.ascend()
        return found

    def _long_class(self, found: ClassDefinition) -> None:
        if found.extends_inherited and self.word == "(":
            found.modification = self._arguments(Modification(self.at))
        found.description = self._description()
        self._composition(found)
        self.expect("end")
        if self.word != found.name:
            raise self.expected(f"the name {found.name}, whose class ends here,")
        self.advance()

    def _short_class(self, found: ClassDefinition) -> None:
        if self.accept("enumeration"):
            self.expect("(")
            literals: list[str] = []
            while self.word != ")" and not self.accept(":") and (not literals or self.accept(",")):
                literals.append(self.identifier())
                self._comment()
            found.literals = tuple(literals)
            self.expect(")")
        elif self.accept("der"):
            self.expect("(")
            found.base = self.name(with_subscripts=False)
            while self.accept(","):
                found.differentiated_by += (self.identifier(),)
            self.expect(")")
        else:
            found.prefixes |= self._type_prefixes()
            found.base = self.name(with_subscripts=False)
            found.dimensions = self.subscripts()
            found.modification = self._arguments(Modification(self.at)) if self.word == "(" else None
        found.description, found.annotation = self._comment()

    def _composition(self, owner: ClassDefinition) -> None:
        protected = False
        while self.word != "end":
            at = self.at
            if self.word in ("public", "protected"):
                protected = self.advance() == "protected"
            elif self.word in ("initial", "equation", "algorithm"):
                initial = self.accept("initial")
                if self.word not in ("equation", "algorithm"):
                    raise self.expected("'equation' or 'algorithm'")
                is_algorithm = self.advance() == "algorithm"
                body = self._clauses(is_algorithm)
                while self.word == "annotation":  # older tools wrote it anywhere
                    self._class_annotation(owner)
                    body += self._clauses(is_algorithm)
                owner.sections.append(nodes.Section(at, is_algorithm, initial, body))
            elif self.word == "annotation":
                self._class_annotation(owner)
            elif self.accept("external"):
                owner.external = self._external(at)
            elif not self.word:
                raise self.expected(f"'end {owner.name};'")
            else:
                self._element(owner, protected)
                self.expect(";")

    def _class_annotation(self, owner: ClassDefinition) -> None:
        found = self._annotation()
        if found and owner.annotation:
            found.arguments |= owner.annotation.arguments
        owner.annotation = found or owner.annotation
        self.expect(";")

    def _external(self, at: int) -> nodes.External:
        language = self.string() if self.word[:1] == '"' else "C"
        result = call = None
        if self.word not in (";", "annotation"):
            name = self.name()
            if self.accept("="):
                result, name = name, self.name()
            call = self._call(name)
        found = nodes.External(at, language, result, call, self._annotation())
        self.expect(";")
        return found

    def _element(self, owner: ClassDefinition, protected: bool) -> None:
        at = self.at
        if self.accept("import"):
            owner.imports += self._imports(at)
            self._comment()
        elif self.accept("extends"):
            clause = nodes.Extends(self.at, self.name(with_subscripts=False), None, protected)
            if self.word == "(":
                clause.modification = self._arguments(Modification(self.at), clause)
            self._annotation()
            owner.extends.append(clause)
            owner.order.append(clause)
        else:
            for declaration in self._declarations({"protected"} if protected else set(), several=True):
                if owner.members.setdefault(declaration.name, declaration) is not declaration:
                    owner.repeated.append(declaration)
                elif isinstance(declaration, Component):
                    owner.order.append(declaration)

    def _imports(self, at: int) -> list[nodes.Import]:
        if self.words[self.at + 1] == "=":
            alias = self.identifier()
            self.advance()
            return [nodes.Import(at, self.name(with_subscripts=False).parts, alias)]
        self.accept(".")
        path = [self.identifier()]
        while self.word in (".", ".*"):
            if self.advance() == ".*" or self.accept("*"):
                return [nodes.Import(at, tuple(path), "")]
            if self.accept("{"):
                names = [self.identifier()]
                while self.accept(","):
                    names.append(self.identifier())
                self.expect("}")
                return [nodes.Import(at, (*path, name), name) for name in names]
            path.append(self.identifier())
        return [nodes.Import(at, tuple(path), path[-1])]

    def _type_prefixes(self) -> set[str]:
        return {self.advance() for group in _TYPE_PREFIXES if self.word in group}

    def _declarations(self, prefixes: set[str], several: bool) -> list[nodes.Declaration]:
        while self.word in _ELEMENT_PREFIXES:
            prefixes.add(self.advance())
        found: list[nodes.Declaration] = []
        if self.word in _CLASS_STARTS:
            found.append(self._class(prefixes))
        else:
            start = self.at
            all_prefixes = frozenset(prefixes | self._type_prefixes())
            type_, dimensions = self.name(with_subscripts=False), self.subscripts()
            head = self.words[start : self.at]
            while not found or (several and self.accept(",")):
                at, name = self.at, self.identifier()
                component = Component(at, name, all_prefixes, type_, self.subscripts() + dimensions, None)
                if self.word in ("(", "=", ":="):
                    component.modification = self._modification(Modification(at))
                component.condition = self.expression() if self.accept("if") else None
                component.spelling = (*head, *self.words[at : self.at])
                component.description, component.annotation = self._comment()
                found.append(component)
        if self.accept("constrainedby"):
            constraint = nodes.Extends(self.at, self.name(with_subscripts=False), None)
            constraint.modification = self._arguments(Modification(self.at)) if self.word == "(" else None
            description, _ = self._comment()
            for declaration in found:
                declaration.constraint, declaration.description = constraint, declaration.description or description
        return found

    def _modification(self, found: Modification) -> Modification:
        if self.word == "(":
            self._arguments(found)
        if self.accept("=") or self.accept(":="):
            start = self.at
            found.removes_value = self.accept("break")
            found.value = None if found.removes_value else self.expression()
            found.spelling = tuple(self.words[start : self.at])
        return found

    def _arguments(self, found: Modification, clause: nodes.Extends | None = None) -> Modification:
        self.descend()
        self.expect("(")
        more = self.word != ")"
        while more:
            if clause and self.accept("break"):
                clause.deselected += (self._connect() if self.word == "connect" else self.identifier(),)
            else:
                _add_argument(found, *self._argument_of_modification())
            more = self.accept(",")
        self.expect(")")
        self.ascend()
        return found

    def class_modification(self) -> Modification:
        """A whole text such as ``(cells=40)``."""
        found = self._arguments(Modification(self.at))
        if self.word:
            raise self.expected("the end")
        return found

    def _argument_of_modification(self) -> tuple[str, Modification]:
        redeclare, each, final = self.accept("redeclare"), self.accept("each"), self.accept("final")
        if redeclare or self.word == "replaceable":
            (declaration,) = self._declarations({"redeclare", "final"} if final else {"redeclare"}, several=False)
            arrays = _OWN_ARRAY if each else frozenset()
            return declaration.name, Modification(declaration.at, each=arrays, final=final, redeclaration=declaration)
        name = self.name(with_subscripts=False)
        if self.word == "[":
            raise self.error("a modifier cannot have subscripts. Give the whole array.")
        self._depth += len(name.parts) - 1
        found = self._modification(Modification(name.at + 2 * len(name.parts) - 2, final=final))
        self._depth -= len(name.parts) - 1
        found.description = self._description()
        for count in range(len(name.parts) - 1, 0, -1):
            found = Modification(name.at + 2 * count - 2, {name.parts[count]: found})
        found.each = _OWN_ARRAY if each else frozenset()
        return name.parts[0], found

    def _description(self) -> str:
        if self.word[:1] != '"':
            return ""
        text = self.string()
        while self.accept("+"):
            text += self.string()
        return text

    def _comment(self) -> tuple[str, Modification | None]:
        return ("", None) if self.word == ";" else (self._description(), self._annotation())

    def _annotation(self) -> Modification | None:
        if not self.accept("annotation"):
            return None
        found = Modification(self.at)
        self.expect("(")
        while True:
            start, depth = self.at, self._depth
            if self.word in _KEPT_ANNOTATIONS:
                try:
                    name, argument = self._argument_of_modification()
                    if found.arguments.setdefault(name, argument) is not argument:
                        found.repeated += ((name, argument),)
                except ModelError:
                    if self.words[start] == "experiment":
                        raise
                    self._depth = depth
                    self.go_to(start)
            self._skip_argument()
            if not self.accept(","):
                self.expect(")")
                return found if found.arguments else None

    def _skip_argument(self) -> None:
        words, depth = self.words, 0
        for at in range(self.at, len(words)):
            word = words[at]
            if word in _DEPTH_CHANGE:
                depth += _DEPTH_CHANGE[word]
                if depth < 0:
                    return self.go_to(at)
            elif word == "," and not depth:
                return self.go_to(at)
        raise self.error("this annotation is never closed.")

    def _clauses(self, algorithm: bool) -> list[Clause]:
        self.descend()
        found = []
        while self.word not in _SECTION_ENDS and not (self.word == "initial" and self.words[self.at + 1] != "("):
            found.append(self._clause(algorithm))
            self._comment()
            self.expect(";")
        self.ascend()
        return found

    def _clause(self, algorithm: bool) -> Clause:
        word, at = self.word, self.at
        if word in ("if", "when"):
            branches: list[tuple[nodes.Expression, list[Clause]]] = []
            while self.accept(f"else{word}" if branches else word):
                condition = self.expression()
                self.expect("then")
                branches.append((condition, self._clauses(algorithm)))
            otherwise = self._clauses(algorithm) if word == "if" and self.accept("else") else []
            self._end(word)
            return nodes.If(at, branches, otherwise) if word == "if" else nodes.When(at, branches)
        if self.accept("for"):
            return nodes.For(at, self.for_indices(), self._loop("for", algorithm))
        if algorithm and self.accept("while"):
            return nodes.While(at, self.expression(), self._loop("while", algorithm))
        if algorithm and word in ("break", "return"):
            return nodes.Jump(at, self.advance())
        if word == "connect" and not algorithm:
            return self._connect()
        left = self.simple_expression()
        if self.word == ("=" if algorithm else ":="):
            raise self.error("an algorithm assigns with :=." if algorithm else "an equation has =, and not :=.")
        if isinstance(left, nodes.Call) and self.word not in ("=", ":="):
            return nodes.Invocation(at, left)
        self.expect(":=" if algorithm else "=")
        return (nodes.Assignment if algorithm else nodes.Equality)(at, left, self.expression())

    def _loop(self, keyword: str, algorithm: bool) -> list[Clause]:
        self.expect("loop")
        body = self._clauses(algorithm)
        self._end(keyword)
        return body

    def _end(self, keyword: str) -> None:
        if self.word != "end" or self.words[self.at + 1] != keyword:
            raise self.expected(f"'end {keyword}'")
        self.go_to(self.at + 2)

    def _connect(self) -> nodes.Connect:
        at = self.at
        self.advance()
        self.expect("(")
        left = self.name()
        self.expect(",")
        right = self.name()
        sides = (self.words[left.at : right.at - 1], self.words[right.at : self.at])
        self.expect(")")
        return nodes.Connect(at, left, right, frozenset(map(" ".join, sides)))


def _add_argument(owner: Modification, name: str, new: Modification) -> None:
    """Two arguments may name one element, as in ``x.start=1, x.fixed=true``, if they set different things."""
    old = owner.arguments.setdefault(name, new)
    if old is new:
        return
    if (old.spelling and new.spelling) or (old.redeclaration and new.redeclaration):
        owner.repeated += ((name, new),)
        return
    for side in (old, new) if old.each != new.each else ():  # it goes with the argument that it stands before
        for argument in side.arguments.values():
            argument.each |= {level + 1 for level in side.each - (old.each & new.each)}
        old.value_is_for_each |= bool(side.spelling and side.each)
    old.each &= new.each
    if new.spelling:
        old.at, old.value, old.spelling, old.removes_value = new.at, new.value, new.spelling, new.removes_value
    old.redeclaration = old.redeclaration or new.redeclaration
    old.final |= new.final
    old.repeated += new.repeated
    for inner_name, argument in new.arguments.items():
        _add_argument(old, inner_name, argument)
