"""Recursive descent through expressions (appendix A.2.7 of the specification)."""

from __future__ import annotations

import math
from collections.abc import Callable

from pyfmi_ctl.modelica import limits
from pyfmi_ctl.modelica.places import LimitError, ModelError, Place, SourceFile
from pyfmi_ctl.modelica.syntax import nodes
from pyfmi_ctl.modelica.syntax.lexer import KEYWORDS, is_closed, is_identifier, string_value
from pyfmi_ctl.modelica.syntax.nodes import Expression
from pyfmi_ctl.modelica.syntax.numbers import numbers_at
from pyfmi_ctl.modelica.syntax.outline import Body

_OR, _AND, _NOT, _RELATION, _SUM, _PRODUCT, _POWER = range(1, 8)
_PRECEDENCE = {
    "or": _OR,
    "and": _AND,
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "<>"), _RELATION),
    **dict.fromkeys(("+", "-", ".+", ".-"), _SUM),
    **dict.fromkeys(("*", "/", ".*", "./"), _PRODUCT),
    **dict.fromkeys(("^", ".^"), _POWER),
}
_SIGNS = frozenset(("not", "+", "-", ".+", ".-"))
_CLOSERS = frozenset(",)]};")
_NO_OPERANDS = _SIGNS | {"if", "(", "[", "{"}
_DIGITS = frozenset("0123456789")


class ExpressionParser:
    """`word` is the token at `at`. It reads the whole text or one `body`, without the bodies that are inside that."""

    def __init__(self, source: SourceFile, body: Body | None = None) -> None:
        self.source, self.words = source, source.words
        self.at = len(self.words)
        self.left_out: dict[int, Body] = {}  # by the token that follows
        start, stop, inner = body or (0, len(source.text), [])
        for one in inner:
            source.read(start, one.start)
            self.left_out[len(self.words)], start = one, one.stop
        source.read(start, stop)
        self.words += ("", "")
        self.word = self.words[self.at]
        self._depth = 0

    def advance(self) -> str:
        taken = self.word
        self.at += 1
        self.word = self.words[self.at]
        return taken

    def go_to(self, at: int) -> None:
        self.at, self.word = at, self.words[at]

    def accept(self, word: str) -> bool:
        if self.word != word:
            return False
        self.at += 1
        self.word = self.words[self.at]
        return True

    def expect(self, word: str) -> None:
        if self.word != word:
            raise self.expected(f"'{word}'", after_previous=word == ";")
        self.at += 1
        self.word = self.words[self.at]

    def error(self, cause: str, at: int | None = None) -> ModelError:
        return Place(self.source, self.at if at is None else at).error(f"syntax error: {cause}")

    def expected(self, what: str, after_previous: bool = False) -> ModelError:
        word = self.word
        if word.startswith("/*") or (word[:1] in ('"', "'") and not is_closed(word)):
            kind = {"/": "comment", '"': "string", "'": "quoted name"}[word[0]]
            return self.error(f"this {kind} is never closed.")
        found = f"the keyword '{word}'" if word in KEYWORDS else repr(word[:40]) if word else "the end of the file"
        if after_previous and self.at:
            return self.error(f"{what} is missing after this, before {found}.", self.at - 1)
        return self.error(f"{what} should come here, not {found}.")

    def descend(self) -> None:
        self._depth += 1
        if self._depth > limits.NESTING:
            raise LimitError(Place(self.source, self.at), f"this is nested more than {limits.NESTING} levels deep.")

    def ascend(self) -> None:
        self._depth -= 1

    def identifier(self) -> str:
        if not is_identifier(self.word):
            raise self.expected("a name")
        return self.advance()

    def string(self) -> str:
        if self.word[:1] != '"' or not is_closed(self.word):
            raise self.expected("a string")
        return string_value(self.advance())

    def name(self, with_subscripts: bool = True) -> nodes.Name:
        at, words = self.at, self.words
        last = at
        while words[last + 1] == "." and is_identifier(words[last + 2]):
            last += 2
        if words[last + 1] not in (".", "[") and is_identifier(self.word) and last - at < limits.NESTING:
            self.at, self.word = last + 1, words[last + 1]
            plain = tuple(words[at : last + 1 : 2])
            return nodes.Name(at, plain, ((),) * len(plain))
        is_global = self.accept(".")
        parts, subscripts = [], []
        while True:
            parts.append(self.identifier())
            subscripts.append(self.subscripts() if with_subscripts and self.word == "[" else ())
            if len(parts) > limits.NESTING:
                raise LimitError(Place(self.source, at), f"this name has more than {limits.NESTING} parts.")
            if not self.accept("."):
                return nodes.Name(at, tuple(parts), tuple(subscripts), is_global)

    def subscripts(self) -> tuple[Expression, ...]:
        if self.word != "[":
            return ()
        self.advance()
        found = self._listed(lambda: nodes.Colon(self.at - 1) if self.accept(":") else self.expression())
        self.expect("]")
        return tuple(found)

    def _listed(self, item: Callable[[], Expression]) -> list[Expression]:
        found = [item()]
        while self.accept(","):
            found.append(item())
        return found

    def expression(self) -> Expression:
        if self.words[self.at + 1] in _CLOSERS and self.word not in _NO_OPERANDS and self._depth < limits.NESTING:
            return self._primary()
        self.descend()
        found = self._conditional() if self.word == "if" else self.simple_expression()
        self._depth -= 1
        return found

    def _conditional(self) -> Expression:
        at, branches = self.at, []
        while True:
            self.advance()
            condition = self.expression()
            self.expect("then")
            branches.append((condition, self.expression()))
            if self.word != "elseif":
                self.expect("else")
                if self.word != "if":
                    return nodes.Conditional(at, branches, self.expression())

    def simple_expression(self) -> Expression:
        at, first = self.at, self._binary(_OR)
        if self.word != ":":
            return first
        bounds = [first]
        while len(bounds) < 3 and self.accept(":"):
            bounds.append(self._binary(_OR))
        return nodes.Range(at, bounds)

    def _binary(self, lowest: int) -> Expression:
        """Operators of this precedence or above."""
        at = self.at
        left = self._unary(lowest) if self.word in _SIGNS else self._primary()
        while (level := _PRECEDENCE.get(self.word, 0)) >= lowest:
            rest: list[tuple[str, int, Expression]] = []
            while _PRECEDENCE.get(self.word) == level:
                if rest and level in (_RELATION, _POWER):
                    raise self.error(f"{self.word} cannot follow {rest[0][0]} without brackets.")
                rest.append((self.advance(), self.at - 1, self._binary(level + 1)))
            left = nodes.Chain(at, left, rest)
        return left

    def _unary(self, lowest: int) -> Expression:
        """The grammar has no sign after an operator, as in 2*-x, but its meaning is plain."""
        word, at = self.word, self.at
        self.advance()
        self.descend()
        operand = self._binary(_RELATION if word == "not" else max(lowest, _PRODUCT))
        self.ascend()
        return nodes.Unary(at, word.lstrip("."), operand)

    def _primary(self) -> Expression:
        word, at = self.word, self.at
        if word[:1] in _DIGITS or (word[:1] == "." and word[1:2] in _DIGITS):
            return self._number()
        if word == "." or is_identifier(word):
            name = self.name()
            return self._call(name) if self.word == "(" else name
        if word[:1] == '"':
            return nodes.Literal(at, self.string())
        if word in ("true", "false"):
            return nodes.Literal(at, self.advance() == "true")
        if word in ("der", "initial", "pure") and self.words[at + 1] == "(":
            return self._call(nodes.Name(at, (self.advance(),), ((),)))
        if self.accept("("):
            return self._bracketed(at)
        if word in ("{", "[") and (found := numbers_at(self.words, at)):
            self.go_to(found[1])
            return found[0]
        if self.accept("{"):
            items = [] if self.word == "}" else self._listed(self.expression)
            indices = self.for_indices() if len(items) == 1 and self.accept("for") else []
            self.expect("}")
            return nodes.Array(at, items, indices)
        if self.accept("["):
            rows = [self._listed(self.expression)]
            while self.accept(";"):
                rows.append(self._listed(self.expression))
            self.expect("]")
            return nodes.Matrix(at, rows)
        if word == "end" and not is_identifier(self.words[at + 1]):
            self.advance()
            return nodes.End(at)
        raise self.expected("an expression")

    def _number(self) -> Expression:
        word, at = self.word, self.at
        if math.isinf(value := float(word)):
            raise self.error(f"{word[:40]} is too large for a number.")
        self.advance()
        return nodes.Literal(at, int(word) if word.isdigit() and len(word) < 19 else value)

    def _bracketed(self, at: int) -> Expression:
        items: list[Expression | None] = []
        while not items or self.accept(","):
            items.append(None if self.word in (",", ")") else self.expression())
        self.expect(")")
        found = items[0] if len(items) == 1 and items[0] else nodes.Outputs(at, items)
        if self.word == "[":
            found = nodes.Selection(at, found, self.subscripts())
        if self.accept("."):
            found = nodes.Selection(at, found, (), self.identifier())
        return found

    def _call(self, function: nodes.Name) -> nodes.Call:
        self.expect("(")
        call = nodes.Call(function.at, function, [], {}, [])
        more = self.word != ")"
        while more:
            if self.words[self.at + 1] == "=":
                if (name := self.identifier()) in call.named:
                    raise self.error(f"the argument {name} is given twice.", self.at - 1)
                self.advance()
                call.named[name] = self._argument()
            elif call.named:
                raise self.error("an argument without a name cannot follow one with a name.")
            else:
                call.arguments.append(self._argument())
            more = self.accept(",")
        if len(call.arguments) == 1 and not call.named and self.accept("for"):
            call.indices = self.for_indices()
        self.expect(")")
        return call

    def _argument(self) -> Expression:
        at = self.at
        if not self.accept("function"):
            return self.expression()
        self.descend()
        call = self._call(self.name(with_subscripts=False))
        self.ascend()
        if call.arguments:
            raise self.error("the arguments of a function that is passed on need names.", call.arguments[0].at)
        return nodes.PartialApplication(at, call.function, call.named)

    def for_indices(self) -> list[nodes.ForIndex]:
        found: list[nodes.ForIndex] = []
        while not found or self.accept(","):
            self.descend()
            found.append(nodes.ForIndex(self.at, self.identifier(), self.expression() if self.accept("in") else None))
        self._depth -= len(found)
        return found
