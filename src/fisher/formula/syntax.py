"""Read the variables of a formula, such as ``log(dose + 1)``, into trees of plain data.

Nothing here or downstream is run as Python. An expression is ``("column", name)``,
``("value", constant)`` or ``(operation, *expressions)``, and only listed operations exist.
"""

import ast
import math
import re
from collections.abc import Callable, Container
from dataclasses import dataclass, field
from typing import Any

from fisher.formula.expressions import FUNCTIONS, SUMMARIES, Expression
from fisher.tables.cells import as_text, quote

MAX_DEPTH = 100
COMPARISONS = {"<", "<=", ">", ">=", "==", "!="}

_WORD = r"""[^\s\-+*/:^~|&!=<>(){}\[\],`'"“”%$#@;\\]"""
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?!{_WORD}))
    |(?P<name>(?:splines::)?{_WORD}+)|(?P<quoted>`[^`]+`)
    |(?P<text>"[^"]*"|'[^']*'|“[^”]*”)
    |(?P<symbol>%in%|[<>=!]=|\*\*|&&|\|\||\S)""",
    re.VERBOSE,
)
# R's operators, as the Python ones that have the same precedence.
_SYMBOLS = {"^": "**", "!": "not", "%in%": "in", "{": "(", "}": ")"}
_SYMBOLS |= dict.fromkeys(("&", "&&", "and"), "and") | dict.fromkeys(("|", "||", "or"), "or")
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
# In an option, where no column can be meant.
_WORDS = _TRUTH | {"T": 1.0, "F": 0.0} | dict.fromkeys(("Inf", "inf", "np.inf"), math.inf)
_PACKAGE = re.compile(r"^(np\.|numpy\.|math\.|splines::)")
_SYNONYMS = {
    "factor": "C",
    "as.factor": "C",
    "relevel": "C",
    "as.numeric": "I",
    "ln": "log",
    "ceil": "ceiling",
    "minimum": "pmin",
    "maximum": "pmax",
    "where": "ifelse",
    "standardize": "scale",
}
_ARGUMENTS = (
    {name: function.nin for name, function in FUNCTIONS.items()}
    | dict.fromkeys((*SUMMARIES, "center", "scale", "Q"), 1)
    | {"ifelse": 3, "cut": 2}
)
# The one keyword that a function's second argument may have.
_KEYWORDS = {"log": "base", "cut": "breaks"}
# What can only be a whole variable, with its options in order.
_TRANSFORMS = {
    "C": ("ref", "levels"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree"),
    "ns": ("df", "knots"),
    "offset": (),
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


def outermost(tokens: list[Token], symbols: Container[str]) -> list[int]:
    """The positions of those ``symbols`` that are inside no bracket."""
    found, depth = [], 0
    for at, token in enumerate(tokens):
        depth += (token.text in ("(", "{", "[")) - (token.text in (")", "}", "]"))
        if depth == 0 and token.text in symbols:
            found.append(at)
    return found


def as_typed(formula: str, tokens: list[Token]) -> str:
    return " ".join(formula[tokens[0].start : tokens[-1].end].split())


def spell(column: str) -> str:
    """A column's name as it must be typed in a formula."""
    return column if [token.kind for token in tokenize(column)] == ["name"] else f"`{column}`"


def read_variable(formula: str, tokens: list[Token], find: Callable[[str], str]) -> Variable:
    """Parse ``tokens``, a stretch of ``formula``. ``find`` maps a typed name to a column."""
    if len(tokens) == 1 and tokens[0].kind in ("name", "quoted"):
        name = tokens[0].text.strip("`")
        return Variable(name, ("column", find(name)))
    label = as_typed(formula, tokens)
    # Python's parser sees only operators and numbered stand-ins for everything else.
    source = " ".join(
        _SYMBOLS.get(token.text, token.text if token.kind == "symbol" else f"_{at}")
        for at, token in enumerate(tokens)
    )
    try:
        if "#" in source or '"' in source or "'" in source:
            raise SyntaxError
        variable = _Reader(tokens, find).variable(label, ast.parse(source, mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(
            f"cannot read {quote(label)} in the formula. The operators are + - * / ^, single "
            "comparisons, %in%, &, | and !. Put backticks around a column name that has spaces or "
            "symbols, as in `blood pressure`."
        ) from None
    _check_depth(variable)
    return variable


def _check_depth(variable: Variable) -> None:
    layer = [variable.expression]
    for _ in range(MAX_DEPTH):
        layer = [part for node in layer for part in node if isinstance(part, tuple)]
    if layer:
        raise ValueError(
            f"{quote(variable.label)} has over {MAX_DEPTH} operations in a chain. "
            "Compute it as a column of the data."
        )


def _any_of(tests: list[Expression]) -> Expression:
    """A balanced tree, so that a long list is not a deep one."""
    half = len(tests) // 2
    return ("|", _any_of(tests[:half]), _any_of(tests[half:])) if half else tests[0]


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
            offered = ", ".join(_TRANSFORMS[name])
            raise ValueError(
                f"{quote(label)}: {name}() takes a column and "
                + (f"the options {offered}" if offered else "no options")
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
                return self.name(token.text)
            case ast.Compare(left, [ast.In()], [right]):
                subject = self.expression(left)
                return _any_of([("==", subject, ("value", each)) for each in self.constants(right)])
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

    def name(self, text: str) -> Expression:
        try:
            return ("column", self.find(text.strip("`")))
        except ValueError:
            if _PACKAGE.sub("", text) == "pi":
                return ("value", math.pi)
            raise

    def call(self, node: ast.Call) -> Expression:
        name = self.function(node)
        if name in _TRANSFORMS:
            raise ValueError(f"{name}() cannot be inside a function or a response")
        if name not in _ARGUMENTS:
            raise ValueError(
                f"{quote(name)} is not a function that a formula can use. "
                f"Those are {', '.join(sorted([*_ARGUMENTS, *_TRANSFORMS], key=str.lower))}."
            )
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        for keyword in node.keywords:
            if (text := self.token(keyword.arg).text) != _KEYWORDS.get(name) or not node.args:
                raise ValueError(f"{name}() has no option {quote(text)} in a formula")
        if name == "log" and len(arguments) == 2:
            return ("/", *(("log", self.expression(argument)) for argument in arguments))
        if len(arguments) != _ARGUMENTS[name]:
            raise ValueError(f"{name}() takes {_ARGUMENTS[name]} argument(s) in a formula")
        if name == "Q":
            return ("column", self.find(as_text(self.constant(arguments[0]))))
        if name == "cut":
            return (name, self.expression(arguments[0]), *self.breaks(arguments[1]))
        return (name, *map(self.expression, arguments))

    def breaks(self, node: ast.expr) -> list[Expression]:
        ends = self.constants(node)
        if len(set(ends)) < max(2, len(ends)) or str in map(type, ends):
            raise ValueError("cut() needs a list of different breaks, as in cut(x, c(0, 40, Inf))")
        return [("value", as_text(end).replace("inf", "Inf")) for end in sorted(ends)]

    def constants(self, node: ast.expr) -> tuple[Any, ...]:
        """A flat list that is not empty. One constant is a list of one."""
        found = self.constant(node)
        items = found if isinstance(found, tuple) else (found,)
        if not items or tuple in map(type, items):
            raise SyntaxError
        return items

    def constant(self, node: ast.expr) -> Any:
        match node:
            case ast.Name(id=stand_in):
                token = self.token(stand_in)
                if token.kind == "text":
                    return token.text[1:-1]
                if token.kind == "number" or token.text in _WORDS:
                    return float(_WORDS.get(token.text, token.text))
                if re.fullmatch(r"contr\.\w+|Treatment|Sum|Helmert|Poly|Diff", token.text):
                    raise ValueError(
                        "a factor is always compared with one of its levels, and other contrasts "
                        'are not supported. To choose that level, write C(x, ref="level").'
                    )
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
        name = _PACKAGE.sub("", self.token(node.func.id).text)
        return _SYNONYMS.get(name, name)

    def token(self, stand_in: str | None) -> Token:
        if stand_in is None:
            raise SyntaxError
        return self.tokens[int(stand_in[1:])]
