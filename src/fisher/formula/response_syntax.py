"""Read the left side of a formula, in the spellings of R, statsmodels, bambi and brms."""

from collections.abc import Callable
from itertools import pairwise

from fisher.formula.expressions import COMPARISONS
from fisher.formula.syntax import Token, Variable, as_typed, outermost, read_variable
from fisher.tables.cells import quote

_WITH_FAILURES = ("cbind",)
_WITH_TRIALS = ("p", "prop", "proportion")


def read_response(
    formula: str, tokens: list[Token], find: Callable[[str], str], counts: bool
) -> tuple[Variable, Variable | None]:
    """The response, and its number of trials if it has one. That needs ``counts``."""
    typed = as_typed(formula, tokens)

    def read(part: list[Token]) -> Variable:
        if not part:
            raise ValueError(f"cannot read the response {quote(typed)}")
        variable = read_variable(formula, part, find)
        if variable.transform not in (None, "C") or variable.options:
            raise ValueError(f"{quote(variable.label)} cannot be a response")
        return variable

    if len(tokens) > 1 and tokens[1].text == "[":
        raise ValueError(
            "name the value that counts as success with --success (success= in Python)"
        )
    parts, with_failures = _split_counts(tokens, counts)
    if not parts:
        return read(tokens), None
    if not counts:
        raise ValueError(
            f"{quote(typed)} counts successes out of trials, which needs the family 'binomial'"
        )
    if len(parts) != 2:
        raise ValueError(f"{quote(typed)} must have two parts, as cbind(successes, failures) does")
    successes, other = map(read, parts)
    if not with_failures:
        return successes, other
    match other.expression:
        # New rows then need no successes to have trials.
        case ("-", total, subtracted) if subtracted == successes.expression:
            return successes, Variable(typed, total)
    return successes, Variable(typed, ("+", successes.expression, other.expression))


def _split_counts(tokens: list[Token], counts: bool) -> tuple[list[list[Token]], bool]:
    """The parts of a response of counts, and whether the second is failures rather than trials."""
    if arguments := _arguments(tokens, _WITH_FAILURES + _WITH_TRIALS):
        return arguments, tokens[0].text in _WITH_FAILURES
    for at in outermost(tokens, {"|"}):
        if arguments := _arguments(tokens[at + 1 :], ("trials",)):
            return [tokens[:at], *arguments], False
        if any(token.text == "weights" and after.text == "(" for token, after in pairwise(tokens)):
            raise ValueError("name the weights with --weights (weights= in Python)")
    is_sum = outermost(tokens, {"+"}) and not outermost(tokens, COMPARISONS)
    return _split(tokens, "+") if counts and is_sum else [], True


def _arguments(tokens: list[Token], functions: tuple[str, ...]) -> list[list[Token]]:
    """The arguments, less their names, if ``tokens`` are one call of one of ``functions``."""
    is_call = len(tokens) > 2 and tokens[0].text in functions and tokens[1].text == "("
    if not is_call or outermost(tokens, {")"}) != [len(tokens) - 1]:
        return []
    parts = _split(tokens[2:-1], ",")
    return [part[2:] if len(part) > 2 and part[1].text == "=" else part for part in parts]


def _split(tokens: list[Token], symbol: str) -> list[list[Token]]:
    cuts = [-1, *outermost(tokens, {symbol}), len(tokens)]
    return [tokens[start + 1 : end] for start, end in pairwise(cuts)]
