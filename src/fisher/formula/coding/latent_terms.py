"""Learn from the rows that are fitted the terms that a formula calls by name."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import reduce
from operator import eq
from typing import Any

import numpy as np

from fisher.formula.coding.chosen_rows import ChosenRows, unspaced
from fisher.formula.coding.coding import CodedTerm, CodedVariable, Coding
from fisher.formula.coding.fixed_terms import learn_coding
from fisher.formula.coding.matrices import read_matrix
from fisher.formula.evaluation import weighted
from fisher.formula.evaluation.columns import (
    as_labels,
    as_numbers,
    has_codes,
    is_categorical,
    is_logical,
    level_key,
)
from fisher.formula.evaluation.dates import DURATION
from fisher.formula.evaluation.expressions import Expression, evaluate
from fisher.formula.evaluation.level_matching import match_levels
from fisher.formula.syntax.parsing import RightSide, Term, variables_in
from fisher.formula.syntax.term_syntax import Call
from fisher.formula.syntax.variables import Variable
from fisher.model.terms.registry import KINDS
from fisher.support.arrays import Array
from fisher.tables.cells import quote, quote_some

MOST_CURVES = 50
_UNLIKE_RANGES = 20
# Codes the effects before a bar, and finds the matrix that takes them from their standard scale.
EffectsCoder = Callable[[Call], tuple[Coding, Array]]


def learn_coefficients(side: RightSide, rows: ChosenRows, learnt: Coding | None) -> Coding:
    """The coding of a side's coefficients: its terms, and the unpenalised parts of its smooths."""
    terms = {frozenset(term): term for term in side.terms}
    # The straight parts of the curves: their inputs, by the whole product.
    straight: dict[frozenset[Variable], Term] = {}
    for call in side.calls:
        kind = KINDS[call.kind]
        is_factor = bool(call.by and _is_factor(call.by, rows))
        # Each level's curve is centred. Without the levels' own terms, so must their slopes be.
        is_centred = is_factor and frozenset([call.by]) not in terms
        variables = call.centred if is_centred else call.variables
        for own in kind.unpenalised(len(variables), {**kind.options, **dict(call.options)}):
            term = (*(variables[at] for at in own), *filter(None, [call.by]))
            if own and frozenset(term) not in terms:
                straight[frozenset(term)] = term[: len(own)]
            if own or (call.by and not is_factor):
                terms.setdefault(frozenset(term), term)
    ordered = sorted(terms.values(), key=len)
    coding = _centred(learn_coding(ordered, rows), variables_in(ordered), straight, rows)
    return _as_learnt(coding, learnt) if learnt else coding


def _centred(
    coding: Coding,
    variables: list[Variable],
    straight: Mapping[frozenset[Variable], Term],
    rows: ChosenRows,
) -> Coding:
    """The coding with each smooth's linear part less its mean, under the same name.

    A curve then sums to zero over all the rows, as in mgcv. So the intercept and the coefficient of
    its ``by`` are averages over those, and not the values where the inputs are zero.
    """
    coded, blocks = list(coding.variables), []
    for block in coding.blocks:
        if inputs := straight.get(frozenset(variables[at] for at, _ in block)):
            product = reduce(lambda a, b: ("*", a, b), (rows.frozen[each] for each in inputs))
            label = ":".join(each.label for each in inputs)
            mean = weighted.mean(as_numbers(evaluate(product, rows.table, label)), rows.repeats)
            coded.append(CodedVariable(label, ("-", product, ("value", mean)), "number"))
            own = (len(coded) - 1, False)
            block = tuple(dict.fromkeys(own if variables[p[0]] in inputs else p for p in block))
        blocks.append(block)
    return Coding(coded, blocks)


def _as_learnt(coding: Coding, learnt: Coding) -> Coding:
    """The ``learnt`` coding if its terms have the same names, and otherwise ``coding``.

    The learnt one may lack the intercept, where the likelihood has its own.
    """
    blocks = [()] * coding.has_intercept + list(filter(None, learnt.blocks))
    earlier = Coding(learnt.variables, blocks)
    names = (set(map(unspaced, each.terms)) for each in (coding, earlier))
    return earlier if eq(*names) else coding


def _is_factor(variable: Variable, rows: ChosenRows) -> bool:
    if (known := rows.known.get(variable)) and known.kind == "factor":
        return True
    values = rows.values(variable)
    return variable.transform == "C" or is_categorical(values) or is_logical(values)


def learn_terms(
    side: RightSide,
    prefix: str,
    rows: ChosenRows,
    matrices: Mapping[str, Any],
    coder: EffectsCoder,
    learnt: Coding | None,
) -> list[CodedTerm]:
    """The coded terms that a side calls by name.

    Those that are ``learnt`` already stay as they are, unless they are given a matrix.
    """
    found = []
    for call in side.calls:
        name = _name(call, side, prefix)
        earlier = [*learnt.latent, *learnt.parametric] if learnt else []
        own = [term for term in earlier if _is_of(term, call, name)]
        if own and dict(call.options).get(KINDS[call.kind].matrix) not in matrices:
            found += own
            continue
        try:
            found += _learn(call, name, rows, matrices, coder)[_is_difference(call, side, rows) :]
        except ValueError as error:
            raise ValueError(f"{quote(call.label)}: {error}") from None
    return found


def _name(call: Call, side: RightSide, prefix: str) -> str:
    """The shortest name that tells a called term from the side's other terms."""
    kind = KINDS[call.kind]
    name = call.name if kind.follows_bar else prefix + call.name
    if kind.extends_groups and _shares_an_effect(call, side):
        return f"{call.kind}({name}, {kind.matrix}={dict(call.options)[kind.matrix]})"
    if call.within and call.by and sum(c.name == call.name for c in side.calls) > 1:
        return f"{name[:-1]}|{call.by.label})"
    return name


def _is_of(term: CodedTerm, call: Call, name: str) -> bool:
    """Whether the call makes this term, or makes one for each level and this is one of those."""

    def spelt(*variables: Variable | CodedVariable | None) -> list[str]:
        return [unspaced(each.label) for each in variables if each]

    ours, theirs = unspaced(name), unspaced(term.name)
    is_named = theirs.startswith(f"{ours}:") if term.by and not term.is_by_group else theirs == ours
    effects = term.effects.variables if term.effects else []
    return is_named and spelt(term.by, *effects) == spelt(call.by, *variables_in(call.effects))


def _shares_an_effect(call: Call, side: RightSide) -> bool:
    """Whether another term of the same groups has one of this term's effects.

    So a species may have its own effect beside its ancestry's.
    """
    others = [bar.effects for bar in side.bars if bar.factors == call.variables]
    others += [c.effects for c in side.calls if c != call and c.variables == call.variables]
    return any(set(effects) & set(call.effects) for effects in others)


def _is_difference(call: Call, side: RightSide, rows: ChosenRows) -> bool:
    """Whether a smooth by an ordered factor holds differences from s(x).

    As in mgcv, the first level then has no curve of its own.
    """
    if not (call.by and KINDS[call.kind].has_reference_level):
        return False
    is_ordered = call.by.expression[0] == "ordered" or rows.values(call.by).ordered
    return is_ordered and any(not c.by and c.name == call.name for c in side.calls)


def _learn(
    call: Call, name: str, rows: ChosenRows, matrices: Mapping[str, Any], coder: EffectsCoder
) -> list[CodedTerm]:
    """The coded term of a call, or for a smooth by a factor one for each level."""
    kind = KINDS[call.kind]
    options = {**kind.options, **dict(call.options), "names": [v.label for v in call.variables]}
    options |= {"repeats": rows.repeats, "within": call.within}
    kind = kind.variant(options)

    def number(variable: Variable) -> CodedVariable:
        return CodedVariable(variable.label, rows.frozen[variable], "number")

    def factor(variable: Variable, levels: list[str] | None = None) -> CodedVariable:
        values = rows.values(variable)
        levels = levels or as_labels(values).levels
        return CodedVariable.factor(variable.label, rows.frozen[variable], levels, values)

    variables = list(map(number, call.variables))
    if kind.takes == "times":
        options["dates"] = _are_dates(variables[0].expression)
        if steps := _steps_of_factor(call, rows):
            ranks = "rank", variables[0].expression[1], ("labels", *steps)
            variables, options["steps"] = [replace(variables[0], expression=ranks)], steps
    elif kind.takes == "ranks":
        options["levels"] = _levels_in_order(call.variables[0], rows)
        variables = [factor(call.variables[0], options["levels"])]
        options["levels"] = list(map(str, options["levels"]))
    elif kind.matrix:
        if options[kind.matrix] is None:
            raise ValueError(f"name its matrix, as in {kind.matrix}=W")
        values = rows.values(call.variables[0])
        matrix = read_matrix(options[kind.matrix], matrices, values, kind.matrix == "graph")
        if options.get("spelling") == "car":  # brms leaves out the areas that have no data
            matrix = matrix.within(values)
        variables, options[kind.matrix] = [factor(call.variables[0], matrix.levels)], matrix.entries
    elif kind.takes == "labels":
        levels: list[str] = []
        for values in map(rows.values, call.variables):
            labels = as_labels(values)
            new = np.unique(labels.values[match_levels(values, levels) < 0])
            levels += [labels.levels[at] for at in new if at >= 0]
        variables = [factor(each, levels) for each in call.variables]
    by = None
    if call.by:
        by = (factor if call.within or _is_factor(call.by, rows) else number)(call.by)
    coded = CodedTerm(
        call.kind, name, variables, by, list(map(number, call.weights)), within=call.within
    )
    state: dict[str, Any] = {}
    if call.effects:
        effects, to_original = coder(call)
        coded, state = (
            replace(coded, effects=effects),
            {"to_original": to_original, "terms": effects.terms},
        )
    given = coded.given_to_learn(rows.table)
    coded = replace(coded, state=state | kind.state_from(given, options))
    if kind.is_isotropic(options):
        _warn_of_units(call, np.ptp(given.values, axis=0))
    if by is None or call.within:
        return [coded]
    if len(names := by.names(reduced=False)) > MOST_CURVES:
        raise ValueError(
            f"{quote(by.label)} has {len(names):,} levels, and by= takes at most {MOST_CURVES}. "
            "For many groups, write s(x) + (x | g)"
        )
    return [replace(coded, name=f"{name}:{own}", level=at) for at, own in enumerate(names)]


def _warn_of_units(call: Call, ranges: Array) -> None:
    """Warn if the columns of a term with one length for all directions differ much in range."""
    if ranges.max() > _UNLIKE_RANGES * ranges.min():
        wide, narrow = (call.variables[at].label for at in (ranges.argmax(), ranges.argmin()))
        warnings.warn(
            f"{quote(call.label)} takes its columns to have one unit, but {quote(wide)} spans over "
            f"{_UNLIKE_RANGES} times as much as {quote(narrow)}, so it can hardly bend along that. "
            "If their units differ, put each inside scale(), or use te()",
            stacklevel=2,
        )


def _steps_of_factor(call: Call, rows: ChosenRows) -> list[str]:
    """The levels of a series' times if they are a factor, as in glmmTMB: one step apart."""
    (variable,) = call.variables
    typed, frozen = variable.expression[1], rows.frozen[variable][1]
    values, is_ordered = evaluate(frozen, rows.table, variable.label), typed[0] == "ordered"
    if values.ordered or (is_ordered and typed[2] != ("labels",)):
        return list(map(str, values.levels))
    is_text = values.has_labels and not (has_codes(values) or is_logical(values))
    if not (is_text or dict(call.options).get("is_factor")):
        return []
    levels = {level_key(level): str(level) for level in as_labels(values).levels}
    if not (numbers := sorted(key for key in levels if not isinstance(key, str))):
        raise ValueError(
            f"the order of {quote_some(levels.values())} is not known. Give it from the first, as "
            'in ordered(t, levels=c("spring", "summer", "autumn"))'
        )
    if len(numbers) < len(levels) or (is_text and not (values.declared or is_ordered)):
        return []  # The usual error for text among numbers follows.
    if not (is_ordered or np.allclose(np.diff(numbers, 2), 0.0, atol=1e-6 * np.ptp(numbers))):
        raise ValueError(
            f"the levels of {quote(variable.label)} are unevenly spaced. For a series with gaps "
            "give them as numbers. For one step between each two, as in glmmTMB, write ordered(t)"
        )
    # Whole numbers stay as they are, which allows forecasts.
    return [levels[key] for key in numbers] if is_text or np.any(np.mod(numbers, 1)) else []


def _levels_in_order(variable: Variable, rows: ChosenRows) -> list[str]:
    """The levels that occur, in order. Numbers, intervals and value labels have their own order."""
    values, (operation, *operands) = rows.values(variable), variable.expression
    is_listed = operation in ("factor", "ordered") and len(operands[1]) > 1
    levels = as_labels(values).levels
    if not (is_listed or operation == "cut" or values.ordered or has_codes(values)):
        if any(isinstance(level_key(level), str) for level in levels):
            raise ValueError(
                f"the order of {quote_some(levels)} is not known. Give it from the lowest, as in "
                'ordered(k, levels=c("low", "mid", "high")), or make the column an ordered '
                "categorical"
            )
        return sorted(levels, key=lambda level: float(level_key(level)))
    return levels


def _are_dates(expression: Expression) -> bool:
    while expression[0] in ("as.numeric", "floor"):
        expression = expression[1]
    return expression[0] == "days" and expression[2][1] != DURATION
