"""From a formula and a table to the matrix and response that a method fits."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import is_
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd

from fisher.formula.checks.suspect_columns import (
    screen_collinear,
    screen_spellings,
    screen_swept_numbers,
    screen_text,
    screen_unnamed_codes,
)
from fisher.formula.checks.suspect_times import screen_time_codes
from fisher.formula.coding.chosen_rows import ChosenRows, choose_rows
from fisher.formula.coding.coding import CodedMean, CodedVariable, Coding, Grouping
from fisher.formula.coding.fixed_terms import learn_coding
from fisher.formula.coding.grouping import GroupColumns, learn_groups
from fisher.formula.coding.latent_terms import learn_coefficients, learn_terms
from fisher.formula.coding.standardising import Standardised, standardise, standardise_each
from fisher.formula.coding.survival import refuse_own_time, stratified, with_strata
from fisher.formula.evaluation.columns import (
    Header,
    as_labels,
    as_numbers,
    describe_text,
    has_codes,
    is_categorical,
    is_logical,
)
from fisher.formula.evaluation.expressions import Expression
from fisher.formula.evaluation.missing import any_in_row
from fisher.formula.evaluation.scaling import Spread, measure_spread
from fisher.formula.evaluation.tidy import Tidy
from fisher.formula.response.values import (
    are_proportions,
    code_categories,
    code_censoring,
    code_labels,
    code_proportions,
)
from fisher.formula.syntax.foreign_spellings import advising_on_curves, screen_peers
from fisher.formula.syntax.parsing import Bar, ParsedFormula, RightSide, parse_formula
from fisher.formula.syntax.term_syntax import Call
from fisher.model.cases import Cases, Membership, Observed
from fisher.model.likelihoods.censoring import CODES
from fisher.model.likelihoods.likelihood import Form
from fisher.support.arrays import Array
from fisher.support.limits import (
    MAX_CORRELATED,
    MAX_UNCORRELATED,
    MOST_CATEGORIES,
    check_coefficients,
    check_size,
)
from fisher.tables.cells import is_numeral, quote, quote_some

# A coefficient's variance goes as the inverse square of its column, and must stay a float.
_LARGEST, _SMALLEST = 1e100, 1e-100
# A prediction sums terms in the data's units. If they are this many times its size, rounding shows.
# Group effects are summed as variances, which takes twice the digits.
_MOST_CANCELLED, _MOST_CANCELLED_IN_GROUPS = 1e10, 1e7


@dataclass(frozen=True)
class PredictorDesign:
    """One predictor's coded rows.

    ``X`` is its design matrix on the scale that the prior is put on.

    ``term_sds`` are in the data's units, and so are ``to_original`` times the coefficients of X.
    If the likelihood has its own intercept, ``origin`` holds the terms' values where X is zero.
    """

    X: Array
    terms: list[str]
    coding: Coding
    to_original: Array
    offset: Array | None
    groups: list[GroupColumns]
    term_sds: Array
    latent: list[Any]
    origin: Array | None

    def cases(self, table: Tidy, standardised: bool) -> Cases:
        """The predictor's inputs for the fitted rows, which ``table`` holds."""
        groups = [Membership(group.codes, group.Z) for group in self.groups]
        X = self.X if standardised else self.coding.matrix(table)
        parametric = self.coding.parametric_columns(table)
        return Cases(X, self.offset, groups, self.latent, parametric=parametric)


Designed = TypeVar("Designed", bound=PredictorDesign)


@dataclass(frozen=True)
class Design(PredictorDesign):
    """A coded table: the main predictor, any ``others``, and the response ``y``.

    ``y`` counts successes if there are ``trials``.

    A row stands for ``repeats`` rows: its weight times its trials. ``tidy`` has the rows' own
    columns. Of the rest, ``rows_dropped`` lack a value, which ``missing`` counts by column, and
    ``rows_empty`` have no weight or no trials.
    """

    others: dict[str, PredictorDesign]
    y: Array
    response: str
    success: str
    rows_dropped: int
    missing: dict[str, int]
    trials: Array | None
    weights: Array | None
    repeats: Array | None
    tidy: Tidy
    rows_empty: int
    # Which rows of the user's table these are, and how the response is made of its columns.
    used: np.ndarray
    response_expression: Expression
    # The other columns of the likelihood's rows, and what the left side says of the likelihood.
    companions: dict[str, Array]
    form: Form
    # Whether a censored count may be its bound itself.
    inclusive: bool

    def observed(self, standardised: bool = False) -> Observed:
        """The fitted rows, with each X in the data's units or on the scale of its prior."""
        others = {name: each.cases(self.tidy, standardised) for name, each in self.others.items()}
        columns = self.companions | self.coding.curve_columns(self.tidy)
        cases = replace(self.cases(self.tidy, standardised), others=others, columns=columns)
        weights = np.ones(self.rows_used) if self.weights is None else self.weights
        return Observed(cases, self.y, self.trials, weights, self.tidy.index)

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.tidy.to_frame()

    @property
    def rows_used(self) -> int:
        return len(self.y)


def build_design(
    formula: str,
    frame: pd.DataFrame,
    success: object = None,
    standardize: bool = True,
    *,
    response: Literal["successes", "number", "ordered", "unordered"] = "successes",
    weights: Any = None,
    each_term: bool = False,
    own_intercept: bool = False,
    is_time: bool = False,
    matrices: Mapping[str, Any] | None = None,
    learnt: Coding | None = None,
    prefix: str = "",
) -> Design:
    """Code ``frame``, leaving out the rows that lack a value which the formula uses.

    ``weights`` are frequencies, or the trials of proportions: a column's name, or one a row.
    With ``each_term`` a product keeps its margins, as a prior stated for each coefficient needs.
    If the likelihood has its ``own_intercept``, the main predictor gets none. The variables and
    terms that a ``learnt`` coding has are coded as there, and not learnt from these rows. Each
    term's name begins with the ``prefix``.
    """
    header, counts = Header(frame), response == "successes"
    if isinstance(weights, str):
        weights = header.find(weights)
    named_weights = [weights] if isinstance(weights, str) else []
    if not learnt:
        screen_peers(formula, header)
    with advising_on_curves(formula, header):
        parsed = with_strata(parse_formula(formula, header, counts, named_weights))
    if learnt is None and (is_time or "event" in parsed.companions):
        refuse_own_time(parsed)
    if parsed.nonlinear and response == "unordered":
        raise ValueError("labels in no order have a predictor each, and so no nonlinear mean")
    own_intercept = own_intercept and not parsed.nonlinear
    check_size(len(frame), len(parsed.terms), "the model")
    rows = choose_rows(parsed, header, weights, response == "unordered", learnt)
    companions, form = _code_companions(parsed, rows)
    sides: dict[str, RightSide] = dict(parsed.others)
    first, trials = "", None
    if response in ("ordered", "unordered"):
        _refuse_success(success, parsed.response.label)
        is_listed = _lists_levels(parsed.response.expression)
        y, labels = code_categories(rows.values(parsed.response), response == "ordered", is_listed)
        success, form["categories"] = "", labels
        screen_spellings(labels, parsed.response.label)
        if response == "unordered" and len(labels) <= MOST_CATEGORIES:
            first = f"mu[{labels[1]}]_"
            sides = {f"mu[{label}]": parsed for label in labels[2:]} | sides
    else:
        y, trials, success = _code_response(parsed, rows, counts, success)
    if "upper" in companions:
        is_interval = companions["censoring"] == CODES["interval"]
        companions["upper"] = np.where(is_interval, companions["upper"], y)
    _screen(parsed, rows.whole)

    earlier, matrices = ({"": learnt, **learnt.others} if learnt else {}), matrices or {}
    main_side = sides.pop(first[:-1], parsed)
    if own_intercept and () not in main_side.terms:
        main_side = replace(parsed, terms=[(), *parsed.terms])
    main = _code_predictor(
        main_side, prefix + first, rows, standardize, each_term, matrices, learnt
    )
    main = _without_intercept(main) if own_intercept else main
    if first:
        check_coefficients(len(y), main.coding.width * (len(form["categories"]) - 1))
    if main.coding.strata:
        companions |= main.coding.stratum(rows.table)
        form["strata"] = main.coding.strata.levels
    others = {
        name: _code_predictor(
            side, f"{prefix}{name}_", rows, standardize, False, matrices, earlier.get(name)
        )
        for name, side in sides.items()
    }
    trial_count = None
    if parsed.trials is not None:
        trial_count = CodedVariable(parsed.trials.label, rows.frozen[parsed.trials], "number")
    elif trials is not None and named_weights:
        trial_count = CodedVariable(weights, ("column", weights), "number")
    codings = {name: each.coding for name, each in others.items()}
    kept = {
        name: CodedVariable(each.label, rows.frozen[each], "number")
        for name, each in parsed.companions.items()
        if name in ("lb", "ub", "se")
    }
    coding = replace(main.coding, trial_count=trial_count, others=codings, companions=kept)
    if mean := parsed.nonlinear:
        inputs = [CodedVariable(each.label, rows.frozen[each], "number") for each in mean.inputs]
        coding = replace(coding, nonlinear=CodedMean(mean.tree, inputs))
    dropped = int(any_in_row(rows.absent, len(frame)).sum())
    return Design(
        **vars(replace(main, coding=coding)),
        others=others,
        y=y,
        response=parsed.response.label,
        success=success,
        rows_dropped=dropped,
        missing=rows.missing,
        trials=trials,
        weights=None if trials is not None and parsed.trials is None else rows.weights,
        repeats=rows.repeats,
        tidy=rows.table,
        used=rows.used,
        response_expression=rows.frozen[parsed.response],
        companions=companions,
        form=form,
        inclusive=parsed.inclusive,
        rows_empty=len(frame) - dropped - len(y),
    )


def _code_predictor(
    side: RightSide,
    prefix: str,
    rows: ChosenRows,
    standardize: bool,
    each_term: bool,
    matrices: Mapping[str, Any],
    learnt: Coding | None,
) -> PredictorDesign:
    def code_effects(call: Call) -> tuple[Coding, Array]:
        effects = replace(learn_coding(list(call.effects), rows), prefix=prefix)
        if effects.width > MAX_CORRELATED:
            raise ValueError(f"{effects.width:,} effects vary in it; the limit is {MAX_CORRELATED}")
        Z = effects.matrix(rows.table)
        return effects, _standard_effects(Z, effects, effects.terms, rows, standardize).to_original

    called = learn_terms(side, prefix, rows, matrices, code_effects, learnt)
    latent = [term for term in called if term.is_latent]
    grouped = [each for bar in side.bars for each in _code_bar(bar, prefix, rows, standardize)]
    groups = [columns for _, columns in grouped]
    _check_groups(groups)
    for (shared, name), count in Counter((each.shared, each.name) for each, _ in grouped).items():
        if shared and count > 1:
            raise ValueError(
                f"|{shared}| stands twice with {quote(name)} in one formula. Join the two terms, "
                f"as in (1 + x |{shared}| g)."
            )
    coding = replace(
        stratified(learn_coefficients(side, rows, learnt), side),
        offsets=[CodedVariable(each.label, rows.frozen[each], "number") for each in side.offsets],
        groups=[grouping for grouping, _ in grouped],
        prefix=prefix,
        latent=latent,
        parametric=[term for term in called if not term.is_latent],
    )
    X, terms, offset = coding.matrix(rows.table), coding.terms, coding.offset(rows.table)
    inputs = [term.inputs(rows.table, rows.table) for term in latent]
    if not terms:
        return PredictorDesign(X, [], coding, np.eye(0), offset, groups, np.empty(0), inputs, None)
    spread = measure_spread(X, rows.repeats)
    _check_columns(spread, terms, coding.has_intercept)
    if standardize and not each_term:
        standard = standardise(X, spread, coding, rows.table, rows.repeats)
    else:
        standard = _term_by_term(X, spread, coding.has_intercept, standardize)
    _screen_standardised(standard, spread, coding, rows.repeats)
    return PredictorDesign(
        standard.X, terms, coding, standard.to_original, offset, groups, spread.sds, inputs, None
    )


def with_larger_bases(design: Design, names: Sequence[str]) -> Design:
    """The design with a larger basis for each of these terms; itself if none of them can grow."""
    table = design.tidy

    def enlarged(own: Designed) -> Designed:
        terms, inputs = list(own.coding.latent), list(own.latent)
        for at, term in enumerate(terms):
            if term.name in names and (larger := term.enlarged(table, design.repeats)) is not term:
                terms[at], inputs[at] = larger, larger.inputs(table, table)
        if all(map(is_, terms, own.coding.latent)):
            return own
        return replace(own, coding=replace(own.coding, latent=terms), latent=inputs)

    main, others = enlarged(design), {name: enlarged(own) for name, own in design.others.items()}
    if main is design and all(map(is_, others.values(), design.others.values())):
        return design
    codings = {name: own.coding for name, own in others.items()}
    return replace(main, others=others, coding=replace(main.coding, others=codings))


def _without_intercept(own: PredictorDesign) -> PredictorDesign:
    """The predictor without its intercept. The other terms keep their coding and centring."""
    to_original = own.to_original[1:, 1:]
    return replace(
        own,
        X=np.ascontiguousarray(own.X[:, 1:]),
        terms=own.terms[1:],
        coding=replace(own.coding, blocks=own.coding.blocks[1:]),
        to_original=to_original,
        term_sds=own.term_sds[1:],
        origin=-np.linalg.solve(to_original.T, own.to_original[0, 1:]),
    )


def _lists_levels(typed: Expression) -> bool:
    return typed[0] in ("factor", "ordered") and len(typed[2]) > 1


def _code_companions(parsed: ParsedFormula, rows: ChosenRows) -> tuple[dict[str, Array], Form]:
    columns = {name: rows.values(each) for name, each in parsed.companions.items()}
    kinds = columns.keys() & {"event", "censoring"}
    found = {name: as_numbers(each) for name, each in columns.items() if name not in kinds}
    form: Form = {"truncated": True} if found.keys() & {"lb", "ub"} else {}
    if "se" in found:
        form["se"] = "with sigma" if parsed.keeps_sigma else "alone"
    if kinds:
        found["censoring"] = codes = code_censoring(columns)
        form["censoring"] = [kind for kind, code in CODES.items() if code and code in codes]
    return found, form


def _refuse_success(success: object, label: str) -> None:
    if success is not None:
        raise ValueError(
            f"--success (success= in Python) chooses one of two labels, but {quote(label)} is "
            "read as numbers here, or as one of several labels"
        )


def _code_response(
    parsed: ParsedFormula, rows: ChosenRows, counts: bool, success: object
) -> tuple[Array, Array | None, str]:
    """The response, its trials, and what a success is called."""
    outcome, label = rows.values(parsed.response), parsed.response.label
    if counts and parsed.trials is None and (rows.weights is None or not are_proportions(outcome)):
        y, success = code_labels(outcome, success, lambda: rows.explain_one_class(parsed.response))
        return y, None, success
    _refuse_success(success, label)
    if parsed.trials is not None:
        return np.rint(as_numbers(outcome)), np.rint(as_numbers(rows.values(parsed.trials))), label
    if counts and rows.weights is not None:
        return code_proportions(outcome, rows.weights), rows.weights, label
    labels = as_labels(outcome).levels if outcome.has_labels else []
    if len(labels) == 2 and not (is_logical(outcome) or has_codes(outcome)):
        raise ValueError(
            f"the response {quote(label)} has two labels, {quote_some(labels)}, where "
            "numbers are needed. For labels, use the family 'binomial'."
        )
    if labels and not (is_logical(outcome) or has_codes(outcome) or any(map(is_numeral, labels))):
        raise ValueError(
            f"{describe_text(outcome)} For labels, use the family 'categorical', or 'cumulative' "
            "if they are in order."
        )
    return np.array(as_numbers(outcome)), None, ""


def _code_bar(
    bar: Bar, prefix: str, rows: ChosenRows, standardize: bool
) -> list[tuple[Grouping, GroupColumns]]:
    """One block of correlated effects, or for a double bar a block for each column."""
    labels, codes = learn_groups([rows.values(factor) for factor in bar.factors])
    factors = [
        CodedVariable.factor(factor.label, rows.frozen[factor], levels, rows.values(factor))
        for factor, levels in zip(bar.factors, labels, strict=True)
    ]
    effects = replace(learn_coding(list(bar.effects), rows), prefix=prefix)
    if effects.width > (limit := MAX_CORRELATED if bar.correlated else MAX_UNCORRELATED):
        name = ":".join(factor.label for factor in factors)
        raise ValueError(
            f"{effects.width:,} effects vary by {quote(name)} in one term; the limit is {limit}. "
            "For a factor k with many levels, write (1 | g) + (1 | g:k), which has one sd for all."
        )
    every = list(range(effects.width))
    blocks = []
    for positions in [every] if bar.correlated else [[at] for at in every]:
        group = Grouping(factors, effects, positions, bar.shared)
        if len(labels[0]) == 1 or not positions:
            what = "one level" if positions else "no effect that varies"
            raise ValueError(f"the group {quote(group.name)} has only {what} in the rows used")
        Z, terms, has_intercept = group.matrix(rows.table), group.terms, group.has_intercept
        standard = _standard_effects(Z, effects, terms, rows, standardize, bar.correlated)
        columns = GroupColumns(group.name, group.levels, codes, terms, Z, has_intercept, standard)
        blocks.append((group, columns))
    return blocks


def _standard_effects(
    Z: Array,
    effects: Coding,
    terms: list[str],
    rows: ChosenRows,
    standardize: bool,
    whole: bool = True,
) -> Standardised:
    """The standardised columns of these ``terms``: the ``whole`` of the effects, or one alone."""
    spread, has_intercept = measure_spread(Z, rows.repeats), effects.has_intercept
    has_intercept = has_intercept and terms[0] == effects.terms[0]
    _check_columns(spread, terms, has_intercept)
    if standardize and whole:
        standard = standardise(Z.copy(), spread, effects, rows.table, rows.repeats)
    else:
        standard = _term_by_term(Z.copy(), spread, has_intercept, standardize)
    _screen_digits(standard, spread, terms, _MOST_CANCELLED_IN_GROUPS)
    return standard


def _check_groups(groups: list[GroupColumns]) -> None:
    seen = set()
    for group in groups:
        for term in group.terms:
            if (key := (term, *sorted(group.name.split(":")))) in seen:
                raise ValueError(
                    f"{quote(term)} varies by {quote(group.name)} in two terms of the formula. A "
                    "term such as (x | g) includes an intercept; (0 + x | g) does not."
                )
            seen.add(key)


def _term_by_term(X: Array, spread: Spread, has_intercept: bool, standardize: bool) -> Standardised:
    if standardize:
        return standardise_each(X, spread, has_intercept)
    return Standardised(X, np.eye(X.shape[1]), [])


def _screen_standardised(
    standard: Standardised, spread: Spread, coding: Coding, repeats: Array | None
) -> None:
    """Warn of collinear standardised columns, and of digits lost to rounding.

    ``spread`` is of the original columns. Being near its margins does not harm a product.
    """
    fitted = measure_spread(standard.X, repeats) if standard.residuals else spread
    spanned = [at for at in standard.residuals if spread.sds[at] and not standard.X[:, at].any()]
    screen_collinear(fitted, coding.terms, coding.has_intercept, spanned)
    _screen_digits(standard, spread, coding.terms, _MOST_CANCELLED)


def _screen_digits(standard: Standardised, spread: Spread, terms: list[str], limit: float) -> None:
    sizes = np.maximum(-spread.low, spread.high) @ np.abs(
        standard.to_original[:, standard.residuals]
    )
    if names := [
        terms[at] for at, size in zip(standard.residuals, sizes, strict=True) if size > limit
    ]:
        warnings.warn(
            f"the inputs of {quote_some(names)} are so far from zero, for their range, that "
            "rounding may spoil predictions, effects and leave-one-out. The summary is not harmed. "
            "Subtract a typical value from each input, or use poly().",
            stacklevel=2,
        )


def _screen(parsed: ParsedFormula, table: Tidy) -> None:
    numbers = [each.expression for each in parsed.predictors if each.transform != "C"]
    numbers += [
        each.expression[1] for each in parsed.held_numbers if each.expression[0] == "as.numeric"
    ]
    for _, name in dict.fromkeys(each for each in numbers if each[0] == "column"):
        screen_time_codes(table[name])
    for variable in parsed.predictors:
        operation, name, *_ = variable.expression
        if operation != "column" or variable.transform is not None:
            continue
        if is_categorical(table[name]):
            if has_codes(table[name]):
                screen_unnamed_codes(table[name])
            elif not table[name].declared:
                screen_text(table[name], variable in parsed.swept)
        elif variable in parsed.swept and not table[name].has_labels:
            screen_swept_numbers(table[name])


def _check_columns(spread: Spread, terms: list[str], has_intercept: bool) -> None:
    if repeated := [term for term, count in Counter(terms).items() if count > 1]:
        raise ValueError(f"two terms would be called {quote(repeated[0])}. Rename the column.")
    low, high = spread.low, spread.high
    for term, size in zip(terms, np.maximum(-low, high), strict=True):
        if size > _LARGEST or 0 < size < _SMALLEST:
            raise ValueError(f"{quote(term)} reaches {size:.3g}. Change its units.")
    constant = (low == high) & (has_intercept | (high == 0))
    if names := [terms[at] for at in np.flatnonzero(constant) if at > 0 or not has_intercept]:
        warnings.warn(
            f"only the prior informs a term that is the same in every row: {quote_some(names)}",
            stacklevel=2,
        )
