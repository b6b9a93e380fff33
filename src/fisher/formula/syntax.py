"""Read the variables of a formula, such as ``log(dose + 1)``, into trees of plain data.

Nothing here or downstream is run as Python. An expression is ``("column", name)``,
``("value", constant)`` or ``(operation, *expressions)``, and only listed operations exist.
"""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from fisher.formula.expressions import FUNCTIONS, Expression
from fisher.tables.cells import quote

_WORD = r"""[^\s\-+*/:^~|&!=<>(){}\[\],`'"%$#@;\\]"""
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?!{_WORD}))
    |(?P<name>{_WORD}+)|(?P<quoted>`[^`]+`)|(?P<text>"[^"]*"|'[^']*')
    |(?P<symbol>%in%|[<>=!]=|\*\*|\S)""",
    re.VERBOSE,
)
# R's operators, as the Python ones that have the same precedence.
_SYMBOLS = {"^": "**", "&": "and", "|": "or", "!": "not", "{": "(", "}": ")"}
_OPERATORS = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "^",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.And: "&",
    ast.Or: "|",
    ast.Not: "!",
    ast.USub: "negative",
    ast.UAdd: "I",
}
_TRUTH = {"TRUE": 1.0, "True": 1.0, "FALSE": 0.0, "False": 0.0}
_SYNONYMS = {"factor": "C", "as.factor": "C", "relevel": "C", "as.numeric": "I"}
# The transforms that give several columns, with their options in order.
_TRANSFORMS = {
    "C": ("ref", "levels"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree"),
    "ns": ("df", "knots"),
}


@dataclass(frozen=True)
class Token:
    kind: str
    text: str
    start: int
    end: int


@dataclass(frozen=True)
class Variable:
    """One factor of a term. ``label`` is how it was typed, and is no part of its identity."""

    label: str = field(compare=False)
    expression: Expression
    transform: str | None = None
    options: tuple[tuple[str, Any], ...] = ()


def tokenize(formula: str) -> list[Token]:
    return [Token(str(m.lastgroup), m[0], m.start(), m.end()) for m in _TOKEN.finditer(formula)]


def spell(column: str) -> str:
    """A column's name as it must be typed in a formula."""
    return column if [token.kind for token in tokenize(column)] == ["name"] else f"`{column}`"


def read_variable(formula: str, tokens: list[Token], find: Callable[[str], str]) -> Variable:
    """Parse ``tokens``, a stretch of ``formula``. ``find`` maps a typed name to a column."""
    if len(tokens) == 1 and tokens[0].kind in ("name", "quoted"):
        name = tokens[0].text.strip("`")
        return Variable(name, ("column", find(name)))
    label = " ".join(formula[tokens[0].start : tokens[-1].end].split())
    # Python's parser sees only operators and numbered stand-ins for everything else.
    source = " ".join(
        _SYMBOLS.get(token.text, token.text) if token.kind == "symbol" else f"_{at}"
        for at, token in enumerate(tokens)
    )
    try:
        if "#" in source:
            raise SyntaxError
        return _Reader(tokens, find).variable(label, ast.parse(source, mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(
            f"cannot read {quote(label)} in the formula. Put backticks around a column name "
            "that has spaces or symbols, as in `blood pressure`."
        ) from None


@dataclass(frozen=True)
class _Reader:
    tokens: list[Token]
    find: Callable[[str], str]

    def variable(self, label: str, node: ast.expr) -> Variable:
        if not isinstance(node, ast.Call) or (name := self.function(node)) not in _TRANSFORMS:
            return Variable(label, self.expression(node))
        options = dict(zip(_TRANSFORMS[name], node.args[1:], strict=False))
        options |= {self.token(keyword.arg).text: keyword.value for keyword in node.keywords}
        given = len(node.args) + len(node.keywords)
        if not node.args or given != len(options) + 1 or set(options) - set(_TRANSFORMS[name]):
            raise ValueError(
                f"{quote(label)}: {name}() takes a column and the options "
                + ", ".join(_TRANSFORMS[name])
            )
        values = {option: self.constant(value) for option, value in options.items()}
        inner = self.variable(label, node.args[0])
        if inner.transform == name == "C":  # relevel(factor(x), ref = "b")
            values = dict(inner.options) | values
        elif inner.transform is not None:
            raise ValueError(f"{quote(label)}: {inner.transform}() cannot be inside a function")
        return Variable(label, inner.expression, name, tuple(sorted(values.items())))

    def expression(self, node: ast.expr) -> Expression:
        match node:
            case ast.Name(id=stand_in):
                token = self.token(stand_in)
                if token.kind in ("number", "text") or token.text in _TRUTH:
                    return ("value", self.constant(node))
                return ("column", self.find(token.text.strip("`")))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return (_OPERATORS[type(op)], self.expression(left), self.expression(right))
            case ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
                return (_OPERATORS[type(op)], self.expression(left), self.expression(right))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return (_OPERATORS[type(op)], self.expression(operand))
            case ast.BoolOp(op, [*first, last]):
                left = ast.BoolOp(op, first) if len(first) > 1 else first[0]
                return (_OPERATORS[type(op)], self.expression(left), self.expression(last))
            case ast.Call():
                return self.call(node)
        raise SyntaxError

    def call(self, node: ast.Call) -> Expression:
        name = self.function(node)
        if name in _TRANSFORMS:
            raise ValueError(f"{name}() cannot be inside a function or a response")
        known = [*FUNCTIONS, "center", "scale", "Q"]
        if name not in known:
            raise ValueError(
                f"{quote(name)} is not a function that a formula can use. "
                f"Those are {', '.join([*known, *_TRANSFORMS])}."
            )
        if len(node.args) != 1 or node.keywords:
            raise ValueError(f"{name}() takes one argument in a formula")
        if name == "Q":
            return ("column", self.find(str(self.constant(node.args[0]))))
        return (name, self.expression(node.args[0]))

    def constant(self, node: ast.expr) -> Any:
        match node:
            case ast.Name(id=stand_in):
                token = self.token(stand_in)
                if token.kind == "text":
                    return token.text[1:-1]
                if token.kind == "number" or token.text in _TRUTH:
                    return float(_TRUTH.get(token.text, token.text))
                raise ValueError(f'expected a number or quoted text, as in "{token.text}"')
            case ast.UnaryOp(ast.USub(), operand) if type(size := self.constant(operand)) is float:
                return -size
            case ast.List(items) | ast.Tuple(items):
                return tuple(map(self.constant, items))
            case ast.Call(_, items, []) if self.function(node) == "c":
                return tuple(map(self.constant, items))
            case ast.Call(_, items, keywords) if "treatment" in self.function(node).lower():
                # formulaic's and patsy's way to name the reference level.
                for value in [*items, *(keyword.value for keyword in keywords)]:
                    return self.constant(value)
        raise ValueError("an option in a formula must be a number, quoted text or a list of them")

    def function(self, node: ast.Call) -> str:
        if not isinstance(node.func, ast.Name):
            raise SyntaxError
        name = self.token(node.func.id).text.removeprefix("np.")
        return _SYNONYMS.get(name, name)

    def token(self, stand_in: str | None) -> Token:
        if stand_in is None:
            raise SyntaxError
        return self.tokens[int(stand_in[1:])]
