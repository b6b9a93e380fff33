"""Expand a formula into terms, by formulaic's algebra.

formulaic evaluates the Python in a formula, so it is shown only operators and the stand-in
names v0, v1, ...: never a function call, a column's name or a cell.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from fisher.formula.columns import Header
from fisher.formula.expressions import columns_in
from fisher.formula.syntax import Token, Variable, read_variable, tokenize
from fisher.limits import check_size
from fisher.tables.cells import clean, quote

MAX_PRODUCTS = 200_000
MAX_FACTORS_IN_TERM = 8

# The variables multiplied in some columns, each with whether its first level is left out.
Block = tuple[tuple[int, bool], ...]

_ALGEBRA = {"+", "-", "*", ":", "/", "^", "**", "%in%", "(", ")", "."}
_COMPARISONS = {"<", "<=", ">", ">=", "==", "!="}
_PARSER = DefaultFormulaParser()


@dataclass(frozen=True)
class ParsedFormula:
    """``terms`` hold positions in ``variables``; ``swept`` are there only through the dot."""

    response: Variable
    variables: list[Variable]
    terms: list[tuple[int, ...]]
    swept: set[Variable]


def parse_formula(formula: str, header: Header) -> ParsedFormula:
    formula = clean(formula) if isinstance(formula, str) else ""
    tokens = tokenize(formula)
    tildes = [at for at, token in enumerate(tokens) if token.text == "~"]
    if len(tildes) != 1 or tildes[0] in (0, len(tokens) - 1):
        raise ValueError("a formula is a response, one ~ and predictors, as in 'y ~ x + z'")
    response = _read_response(formula, tokens[: tildes[0]], header)
    numbers: dict[Variable, int] = {}

    def stand_in(variable: Variable) -> str:
        return f"v{numbers.setdefault(variable, len(numbers))}"

    words = [
        part if isinstance(part, str) else stand_in(read_variable(formula, part, header.find))
        for part in _split(tokens[tildes[0] + 1 :])
    ]
    _refuse_arithmetic(words)
    named, explained = len(numbers), columns_in(response.expression)
    others = [name for name in header.names if name not in explained] if "." in words else []
    dot = [stand_in(Variable(name, ("column", name))) for name in others]
    terms, everything = _expand(words, dot, formula), list(numbers)
    used = {old: new for new, old in enumerate(dict.fromkeys(at for term in terms for at in term))}
    variables = [everything[at] for at in used]
    if response in variables:
        raise ValueError(f"the response {quote(response.label)} is also among the predictors")
    terms = [tuple(used[at] for at in term) for term in terms]
    return ParsedFormula(response, variables, terms, set(everything[named:]))


def _read_response(formula: str, tokens: list[Token], header: Header) -> Variable:
    if tokens[0].text == "cbind" or (len(tokens) > 1 and tokens[1].text == "+"):
        raise ValueError("the response must be one column with two values, one row per trial")
    if len(tokens) > 1 and tokens[1].text == "[":
        raise ValueError(
            "name the value that counts as success with --success (success= in Python)"
        )
    response = read_variable(formula, tokens, header.find)
    if response.transform not in (None, "C") or response.options:
        raise ValueError(f"{quote(response.label)} cannot be a response")
    return response


def _split(tokens: list[Token]) -> Iterator[str | list[Token]]:
    """Yield the words of the term algebra as text, and each variable as its tokens."""
    at = 0
    while at < len(tokens):
        token, end = tokens[at], at + 1
        if token.text == "{" or (token.text == "(" and _opens_comparison(tokens, at)):
            end = _after_bracket(tokens, at)
            yield tokens[at:end]
        elif token.text in _ALGEBRA or re.fullmatch("[0-9]{1,3}", token.text):
            yield token.text
        elif token.kind in ("name", "quoted"):
            if token.kind == "name" and end < len(tokens) and tokens[end].text == "(":
                end = _after_bracket(tokens, end)
            yield tokens[at:end]
        elif token.text == "|":
            raise ValueError("random effects, as in (1 | group), are not supported: try C(group)")
        else:
            raise ValueError(
                f"unexpected {quote(token.text)} in the formula. Put arithmetic inside I(), and "
                "backticks around a column name that has spaces or symbols."
            )
        at = end


def _opens_comparison(tokens: list[Token], opening: int) -> bool:
    """Whether the bracket holds a term such as (age > 50), which R accepts without I()."""
    depth = 0
    for token in tokens[opening : _after_bracket(tokens, opening)]:
        depth += (token.text in ("(", "{")) - (token.text in (")", "}"))
        if depth == 1 and token.text in _COMPARISONS:
            return True
    return False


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
    if not terms:
        raise ValueError("the formula has no terms, not even an intercept")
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
