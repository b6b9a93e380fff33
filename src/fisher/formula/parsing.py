"""Read a formula into its response, terms, offsets and grouping terms."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from fisher.formula import algebra
from fisher.formula.columns import Header
from fisher.formula.expressions import COMPARISONS, columns_in
from fisher.formula.response_syntax import read_response
from fisher.formula.splitting import split_formulas
from fisher.formula.syntax import Token, Variable, as_typed, outermost, read_variable
from fisher.support.limits import check_size
from fisher.tables.cells import clean, quote

Term = tuple[Variable, ...]

_ALGEBRA = {*algebra.OPERATORS, "(", ")", "."}
_BARS = {"|", "||"}


@dataclass(frozen=True)
class Bar:
    """(effects | factors). The effects of a double bar are not ``correlated``."""

    effects: tuple[Term, ...]
    factors: Term
    correlated: bool


@dataclass(frozen=True)
class RightSide:
    """The empty term is the intercept. ``swept`` are there only through the dot."""

    terms: list[Term]
    offsets: list[Variable]
    bars: list[Bar]
    swept: set[Variable]


@dataclass(frozen=True)
class ParsedFormula(RightSide):
    """``others`` are the formulas of other parameters, by name. The properties cover those too."""

    response: Variable
    trials: Variable | None
    others: dict[str, RightSide]

    @property
    def _sides(self) -> list[RightSide]:
        return [self, *self.others.values()]

    @property
    def predictors(self) -> list[Variable]:
        effects = [term for side in self._sides for bar in side.bars for term in bar.effects]
        return variables_in([*(term for side in self._sides for term in side.terms), *effects])

    @property
    def grouping_factors(self) -> list[Variable]:
        return variables_in(bar.factors for side in self._sides for bar in side.bars)

    @property
    def all_offsets(self) -> list[Variable]:
        return [offset for side in self._sides for offset in side.offsets]


def variables_in(terms: Iterable[Term]) -> list[Variable]:
    return list(dict.fromkeys(variable for term in terms for variable in term))


def parse_formula(
    formula: str, header: Header, counts: bool, reserved: Iterable[str] = ()
) -> ParsedFormula:
    """With ``counts``, the response may be successes out of trials. The dot skips ``reserved``."""
    formula = clean(formula) if isinstance(formula, str) else ""
    (left, right), others = split_formulas(formula)
    response, trials = read_response(formula, left, header.find, counts)
    outcomes = [response, *filter(None, [trials])]
    reserved = {*reserved, *(name for each in outcomes for name in columns_in(each.expression))}
    parsed = ParsedFormula(
        **vars(_read_side(formula, right, header, reserved)),
        response=response,
        trials=trials,
        others={name: _read_side(formula, side, header, reserved) for name, side in others.items()},
    )
    if response in parsed.predictors + parsed.grouping_factors:
        raise ValueError(f"the response {quote(response.label)} is also among the predictors")
    return parsed


def _read_side(formula: str, tokens: list[Token], header: Header, reserved: set[str]) -> RightSide:
    reader = _TermReader(formula, header)
    words = reader.words(tokens)
    named = list(reader.numbers)
    offsets = [each for each in named if isinstance(each, Variable) and each.transform == "offset"]
    bars = list(dict.fromkeys(bar for each in named if isinstance(each, tuple) for bar in each))

    others = [*offsets, *variables_in(bar.factors for bar in bars)]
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
    return RightSide(terms, offsets, bars, set(dot) - set(named))


def has_only_coefficients(formula: str) -> bool:
    """Whether it has no term such as (1 | g), and no second formula. This needs no table."""
    (_, right), others = split_formulas(clean(formula))
    return not others and not any(isinstance(p, list) and _is_bar(p) for p in _split(right))


class _TermReader:
    """Numbers each variable, and each bracket with a bar, so that the algebra sees only those."""

    def __init__(self, formula: str, header: Header) -> None:
        self.formula, self.header = formula, header
        self.numbers: dict[Variable | tuple[Bar, ...], int] = {}

    def words(self, tokens: list[Token]) -> list[str | int]:
        words = [
            part if isinstance(part, str) else self._number(self._read(part))
            for part in _split(tokens)
        ]
        _refuse_arithmetic(words)
        return words

    def expand(self, words: list[str | int], dot: list[Variable]) -> list[Any]:
        try:
            terms = algebra.expand(words, list(map(self._number, dot)))
        except (SyntaxError, RecursionError):
            raise ValueError(
                f"cannot read the formula {quote(self.formula)}. Check its brackets, and that an "
                "operator such as + stands between each two terms."
            ) from None
        check_size(1, len(terms), "the model")
        everything = list(self.numbers)
        return [tuple(everything[at] for at in term) for term in terms]

    def _number(self, item: Variable | tuple[Bar, ...]) -> int:
        return self.numbers.setdefault(item, len(self.numbers))

    def _read(self, tokens: list[Token]) -> Variable | tuple[Bar, ...]:
        if not _is_bar(tokens):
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
        if any(isinstance(part, list) and _is_bar(part) for part in _split(tokens)):
            raise ValueError(f"{typed} cannot hold another bar. Nest groups as in (1 | a/b).")
        reader = _TermReader(self.formula, self.header)
        return reader.expand(reader.words(tokens), [])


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


def _is_bar(part: list[Token]) -> bool:
    """With a comparison beside it, as in (x > 1 | z > 1), a bar means "or"."""
    return part[0].text == "(" and not outermost(part[1:-1], COMPARISONS)


def _is_one_term(tokens: list[Token], opening: int) -> bool:
    """Whether the bracket holds a bar, or a term such as (age > 50), which R takes without I()."""
    inside = tokens[opening + 1 : _after_bracket(tokens, opening) - 1]
    return bool(outermost(inside, {*COMPARISONS, *_BARS}))


def _refuse_arithmetic(words: list[str | int]) -> None:
    """The algebra of terms would read both x^2 and 1/x as x, without a word."""
    shape = " ".join(word if isinstance(word, str) else "v" for word in words)
    if re.search(r"v (\^|\*\*) |(?<![\^*] )\b\d+ [*/:] | [*/:] \d", shape):
        raise ValueError("put arithmetic in a formula inside I(), as in I(x^2) or I(x / 100)")


def _after_bracket(tokens: list[Token], opening: int) -> int:
    depth = 0
    for at in range(opening, len(tokens)):
        depth += (tokens[at].text in ("(", "{")) - (tokens[at].text in (")", "}"))
        if depth == 0:
            return at + 1
    raise ValueError("a bracket in the formula is never closed")
