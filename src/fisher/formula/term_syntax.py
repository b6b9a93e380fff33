"""Read the terms that a formula calls by name, such as s(x, k=20) or (1 | gr(g, cov=A))."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from fisher.formula.syntax import (
    Token,
    Variable,
    as_typed,
    call_arguments,
    read_constant,
    read_variable,
    split_at,
)
from fisher.model.terms.registry import GROUPINGS, KINDS
from fisher.tables.cells import quote

# Other programs' terms that are not the same model as any here.
_NEAREST = {
    **dict.fromkeys(("t2", "ti"), "te(x, z)"),
    **dict.fromkeys(("ar", "ma", "arma", "ou"), "ar1(t | g), a series beside the residuals"),
    **dict.fromkeys(("car", "sar", "besag"), "icar(region, graph=W) or bym2(region, graph=W)"),
    **dict.fromkeys(("hsgp", "mat", "gau"), "gp(x)"),
    **dict.fromkeys(("cosy", "us", "diag", "toep"), "(x | g) or (x || g)"),
    "f": "ar1(t), rw1(t), rw2(t), bym2(region, graph=W) or (1 | g)",
}
_SYNONYMS = {"gp": {"cov": "kernel"}}


@dataclass(frozen=True)
class Call:
    """``name`` is what the summary calls it. ``by`` is also the g of ar1(t | g).

    After a bar it has the ``effects`` that stand before the bar.
    """

    label: str = field(compare=False)
    name: str
    kind: str
    variables: tuple[Variable, ...]
    by: Variable | None
    weights: tuple[Variable, ...]
    options: tuple[tuple[str, Any], ...]
    effects: tuple[tuple[Variable, ...], ...] = ()

    @property
    def centred(self) -> list[Variable]:
        """Its variables less their means, if a smooth for each level may need such slopes."""
        if self.by is None or KINDS[self.kind].takes != "numbers":
            return []
        return [Variable(f"center({v.label})", ("center", v.expression)) for v in self.variables]


def is_call(tokens: list[Token], after_bar: bool = False) -> bool:
    if not call_arguments(tokens):
        return False
    if (kind := tokens[0].text) in _NEAREST:
        raise ValueError(f"{kind}() cannot be stated here. The nearest is {_NEAREST[kind]}.")
    if kind in KINDS and (kind in GROUPINGS) != after_bar:
        place = f"after a bar, as in (1 | {kind}(…))" if kind in GROUPINGS else "by itself"
        raise ValueError(f"{kind}() must stand {place}")
    return kind in KINDS


def read_call(formula: str, tokens: list[Token], find: Callable[[str], str]) -> Call:
    kind, label = tokens[0].text, as_typed(formula, tokens)
    term, arguments = KINDS[kind], call_arguments(tokens)
    plain = [value for name, value in arguments if not name]
    named = {_SYNONYMS.get(kind, {}).get(name, name): value for name, value in arguments if name}
    if term.matrix and len(plain) == 2 and term.matrix not in named:
        named[term.matrix] = plain.pop()
    if len(plain) == 1 and len(sides := split_at(plain[0], "|")) == 2:
        plain, named["|"] = [_without_zero(sides[0])], sides[1]
    if unknown := [name for name in named if name not in term.options]:
        offered = ", ".join(name for name in term.options if name != "|") or "none"
        fault = "no bar" if unknown[0] == "|" else f"no option {quote(unknown[0])}"
        raise ValueError(f"{quote(label)}: {kind}() takes {fault}. Its options are: {offered}.")
    if len(plain) not in term.variables or not all([*plain, *named.values()]):
        counts = " to ".join(map(str, sorted({term.variables[0], term.variables[-1]})))
        raise ValueError(f"{quote(label)}: {kind}() takes {counts} column(s), and options by name")

    def read(part: list[Token], as_labels: bool = False) -> Variable:
        variable = read_variable(formula, part, find)
        if variable.transform and not (variable.transform == "C" and as_labels):
            raise ValueError(f"{quote(label)}: {quote(variable.label)} cannot stand there")
        return variable

    variables = [read(part, term.takes != "numbers") for part in plain]
    if len(set(variables)) < len(variables):
        raise ValueError(f"{quote(label)} has one column twice")
    name = ", ".join(each.label for each in variables)
    if term.takes == "times":
        variables = [Variable(each.label, ("as.numeric", each.expression)) for each in variables]
    by = named.pop("by", None) or named.pop("|", None)
    own = named.pop("weights", [])
    weights = [read(part) for _, part in call_arguments(own)]
    if own and (own[0].text != "cbind" or len(weights) != len(variables)):
        raise ValueError(f"{quote(label)}: give a weight for each member, as in cbind(w1, w2)")
    options = {
        option: as_typed(formula, part).strip("`\"'")
        if option == term.matrix
        else read_constant(formula, part)
        for option, part in named.items()
    }
    return Call(
        *(label, name if kind == "gr" else f"{kind}({name})", kind, tuple(variables)),
        *(read(by, True) if by else None, tuple(weights), tuple(sorted(options.items()))),
    )


def _without_zero(tokens: list[Token]) -> list[Token]:
    """glmmTMB writes ar1(times + 0 | g)."""
    texts = [token.text for token in tokens]
    if texts[:2] == ["0", "+"]:
        return tokens[2:]
    return tokens[:-2] if texts[-2:] in (["+", "0"], ["-", "1"]) else tokens
