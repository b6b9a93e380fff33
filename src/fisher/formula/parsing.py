"""Expand a formula into terms, by formulaic's algebra.

formulaic evaluates the Python in a formula, so it is shown only operators and the stand-in
names v0, v1, ...: never a function call, a column's name or a cell.
"""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from fisher.formula.columns import Header
from fisher.formula.expressions import columns_in
from fisher.formula.response_syntax import read_response
from fisher.formula.syntax import (
    COMPARISONS,
    Token,
    Variable,
    as_typed,
    outermost,
    read_variable,
    tokenize,
)
from fisher.limits import check_size
from fisher.tables.cells import clean, quote

MAX_PRODUCTS = 200_000
MAX_FACTORS_IN_TERM = 8

Term = tuple[Variable, ...]
# The variables multiplied in some columns, each with whether its first level is left out.
Block = tuple[tuple[int, bool], ...]

_ALGEBRA = {"+", "-", "*", ":", "/", "^", "**", "%in%", "(", ")", "."}
_BARS = {"|", "||"}
_PARSER = DefaultFormulaParser()


@dataclass(frozen=True)
class Bar:
    """(effects | factors). The effects of a double bar are not ``correlated``."""

    effects: tuple[Term, ...]
    factors: Term
    correlated: bool


@dataclass(frozen=True)
class ParsedFormula:
    """The empty term is the intercept. ``swept`` are there only through the dot."""

    response: Variable
    trials: Variable | None
    terms: list[Term]
    offsets: list[Variable]
    bars: list[Bar]
    swept: set[Variable]

    @property
    def predictors(self) -> list[Variable]:
        return variables_in([*self.terms, *(term for bar in self.bars for term in bar.effects)])

    @property
    def grouping_factors(self) -> list[Variable]:
        return variables_in(bar.factors for bar in self.bars)


def variables_in(terms: Iterable[Term]) -> list[Variable]:
    return list(dict.fromkeys(variable for term in terms for variable in term))


def parse_formula(
    formula: str, header: Header, counts: bool, reserved: Iterable[str] = ()
) -> ParsedFormula:
    """With ``counts``, the response may be successes out of trials. The dot skips ``reserved``."""
    formula = clean(formula) if isinstance(formula, str) else ""
    tokens = tokenize(formula)
    tildes = [at for at, token in enumerate(tokens) if token.text == "~"]
    if len(tildes) != 1 or tildes[0] in (0, len(tokens) - 1):
        raise ValueError("a formula is a response, one ~ and predictors, as in 'y ~ x + z'")
    response, trials = read_response(formula, tokens[: tildes[0]], header.find, counts)
    reader = _TermReader(formula, header)
    words = reader.words(tokens[tildes[0] + 1 :])
    named = list(reader.numbers)
    offsets = [each for each in named if isinstance(each, Variable) and each.transform == "offset"]
    bars = list(dict.fromkeys(bar for each in named if isinstance(each, tuple) for bar in each))

    others = [response, *filter(None, [trials]), *offsets, *variables_in(b.factors for b in bars)]
    taken = {*reserved, *(name for each in others for name in columns_in(each.expression))}
    dot = [Variable(name, ("column", name)) for name in header.names if name not in taken]
    terms = reader.expand(words, dot if "." in words else [])
    for each in named:
        is_added = isinstance(each, tuple) or each in offsets
        if is_added and [term for term in terms if each in term] != [(each,)]:
            raise ValueError("an offset, or a term such as (1 | g), can only be added with +")
        if is_added:
            terms.remove((each,))
    if not terms:
        raise ValueError("the formula has no terms, not even an intercept")
    parsed = ParsedFormula(response, trials, terms, offsets, bars, set(dot) - set(named))
    if response in parsed.predictors + parsed.grouping_factors:
        raise ValueError(f"the response {quote(response.label)} is also among the predictors")
    return parsed


class _TermReader:
    """Numbers each variable, and each bracket with a bar, so that the algebra sees only those."""

    def __init__(self, formula: str, header: Header) -> None:
        self.formula, self.header = formula, header
        self.numbers: dict[Variable | tuple[Bar, ...], int] = {}

    def words(self, tokens: list[Token]) -> list[str]:
        words = [
            part if isinstance(part, str) else self._stand_in(self._read(part))
            for part in _split(tokens)
        ]
        _refuse_arithmetic(words)
        return words

    def expand(self, words: list[str], dot: list[Variable]) -> list[Any]:
        terms = _expand(words, [self._stand_in(variable) for variable in dot], self.formula)
        everything = list(self.numbers)
        return [tuple(everything[at] for at in term) for term in terms]

    def _stand_in(self, item: Variable | tuple[Bar, ...]) -> str:
        return f"v{self.numbers.setdefault(item, len(self.numbers))}"

    def _read(self, tokens: list[Token]) -> Variable | tuple[Bar, ...]:
        if tokens[0].text != "(" or outermost(tokens[1:-1], COMPARISONS):
            return read_variable(self.formula, tokens, self.header.find)
        typed, inside = quote(as_typed(self.formula, tokens)), tokens[1:-1]
        at, *more = outermost(inside, _BARS)
        if more or at in (0, len(inside) - 1) or outermost(inside, {"."}):
            raise ValueError(f"cannot read {typed}. Write effects, one bar and a group: (x | g).")
        effects = self._plain_terms(inside[:at], typed)
        groups = [term for term in self._plain_terms(inside[at + 1 :], typed) if term]
        if not effects or not groups:
            raise ValueError(f"{typed} needs an effect before the bar, and a column after it")
        for factor in variables_in(groups):
            if factor.transform not in (None, "C") or factor.expression[0] in COMPARISONS:
                raise ValueError(
                    f"{quote(factor.label)} cannot name groups. Put a condition with | inside I()."
                )
        return tuple(Bar(tuple(effects), group, inside[at].text == "|") for group in groups)

    def _plain_terms(self, tokens: list[Token], typed: str) -> list[Term]:
        if any(token.text == "offset" and after.text == "(" for token, after in pairwise(tokens)):
            raise ValueError(f"{typed} cannot hold an offset")
        reader = _TermReader(self.formula, self.header)
        terms = reader.expand(reader.words(tokens), [])
        if any(isinstance(each, tuple) for each in reader.numbers):
            raise ValueError(f"{typed} cannot hold another bar. Nest groups as in (1 | a/b).")
        return terms


def _split(tokens: list[Token]) -> Iterator[str | list[Token]]:
    """Yield the words of the term algebra as text, and each variable as its tokens."""
    at = 0
    while at < len(tokens):
        token, end = tokens[at], at + 1
        if token.text == "{" or (token.text == "(" and _is_one_term(tokens, at)):
            end = _after_bracket(tokens, at)
            yield tokens[at:end]
        elif token.text in _ALGEBRA or re.fullmatch("[0-9]{1,3}", token.text):
            yield token.text
        elif token.kind in ("name", "quoted"):
            if token.kind == "name" and end < len(tokens) and tokens[end].text == "(":
                end = _after_bracket(tokens, end)
            yield tokens[at:end]
        elif token.text in _BARS:
            raise ValueError("put brackets around a term with a bar, as in y ~ x + (1 | group)")
        else:
            raise ValueError(
                f"unexpected {quote(token.text)} in the formula. Put arithmetic inside I(), and "
                "backticks around a column name that has spaces or symbols."
            )
        at = end


def _is_one_term(tokens: list[Token], opening: int) -> bool:
    """Whether the bracket holds a bar, or a term such as (age > 50), which R takes without I()."""
    inside = tokens[opening + 1 : _after_bracket(tokens, opening) - 1]
    return bool(outermost(inside, COMPARISONS | _BARS))


def _refuse_arithmetic(words: list[str]) -> None:
    """The algebra of terms would read both x^2 and 1/x as x, without a word."""
    if re.search(r"v\d+ (\^|\*\*) |(?<![\^*] )\b\d+ [*/:] | [*/:] \d", " ".join(words)):
        raise ValueError("put arithmetic in a formula inside I(), as in I(x^2) or I(x / 100)")


def _after_bracket(tokens: list[Token], opening: int) -> int:
    depth = 0
    for at in range(opening, len(tokens)):
        depth += (tokens[at].text in ("(", "{")) - (tokens[at].text in (")", "}"))
        if depth == 0:
            return at + 1
    raise ValueError("a bracket in the formula is never closed")


def _expand(words: list[str], dot: list[str], formula: str) -> list[tuple[int, ...]]:
    algebra, context = " ".join(words), {"__formulaic_variables_available__": dot}
    try:
        if _count_products(_PARSER.get_ast(algebra), len(dot)) > MAX_PRODUCTS:
            raise ValueError(f"the formula expands to more than {MAX_PRODUCTS:,} products")
        terms = [
            [factor.expr for factor in term.factors if factor.expr != "1"]
            for term in Formula.from_spec(algebra, context=context)
        ]
    except (FormulaicError, SyntaxError, TypeError, StopIteration):
        raise ValueError(
            f"cannot read the formula {quote(formula)}. Check its brackets, and that an operator "
            "such as + stands between each two terms."
        ) from None
    if any(name.isdigit() for term in terms for name in term):
        raise ValueError("put arithmetic in a formula inside I(), as in I(2 * x)")
    check_size(1, len(terms), "the model")
    return [tuple(int(name[1:]) for name in term) for term in terms]


def _count_products(node: Any, dot: int) -> float:
    """Bound the work of expanding a node of formulaic's syntax tree."""
    total = 0.0
    # A long sum is a deep tree, so walk down its left side without recursion.
    while hasattr(node, "operator") and node.operator.symbol in "+-":
        total += sum(_count_products(operand, dot) for operand in node.args[1:])
        node = node.args[0]
    if not hasattr(node, "operator"):
        return total + 1
    if node.operator.symbol == ".":
        return total + dot
    left, right = (_count_products(operand, dot) for operand in node.args)
    if node.operator.symbol in ("^", "**"):
        power = str(node.args[1])
        if not power.isdigit():
            raise SyntaxError
        return total + math.exp(min(int(power) * math.log(max(left, 1)), 100))
    return total + left * right + (0 if node.operator.symbol == ":" else left + right)


def full_rank_blocks(terms: list[tuple[int, ...]], is_factor: list[bool]) -> list[Block]:
    """Decide where a factor's first level must be left out for the columns to be independent."""
    if any(sum(is_factor[at] for at in term) > MAX_FACTORS_IN_TERM for term in terms):
        raise ValueError(f"a term can multiply at most {MAX_FACTORS_IN_TERM} factors")
    # The answer depends only on which variables are factors, so two made-up rows are enough.
    factor, number = pd.Categorical(["a", "b"]), [0.0, 1.0]
    probe = pd.DataFrame(
        {f"v{at}": factor if flag else number for at, flag in enumerate(is_factor)}, index=[0, 1]
    )
    names = [":".join(f"v{at}" for at in term) or "1" for term in terms]
    matrix: Any = Formula.from_spec(names).get_model_matrix(probe, output="numpy")
    return [
        tuple((int(part.factor.expr[1:]), part.reduced) for part in scoped.factors)
        for encoded in matrix.model_spec.structure
        for scoped in encoded.scoped_terms
    ]
