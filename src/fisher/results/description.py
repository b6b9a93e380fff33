"""What was fitted, and to what, in words."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from fisher.algorithms.diagnosis import Diagnosis
from fisher.formula.evaluation.expressions import columns_in
from fisher.formula.syntax.variables import spell
from fisher.model.distributions import DEFAULT_VARIANCE, Distribution
from fisher.model.layout import Block, Scalar
from fisher.model.likelihoods.likelihood import LOG_SHAPE_SD
from fisher.model.residual_correlations import ResidualCorrelations
from fisher.results.aligned_text import as_table
from fisher.results.joint_record import JointRecord
from fisher.results.quantity import MEAN, Quantity
from fisher.results.record import Record
from fisher.support.arrays import Array
from fisher.support.escaping import printable
from fisher.tables.cells import quote

UNCHECKED = "Not checked: call diagnose()."
# Beyond this share of the rows, the heading says how to keep them.
_MANY_DROPPED = 0.1
# How the methods that give no plain normal come by their answers.
_WAYS = {
    "fisher_refined": "a normal approximation, corrected by importance sampling",
    "nested": "numerical integration, without draws",
    "hmc": "Hamiltonian Monte Carlo",
    "mcmc": "a Metropolis-Hastings chain",
}


def heading(record: Record | None, method: str, converged: bool) -> dict[str, str]:
    """The lines above a fit's summary, by their titles."""
    method += f" ({_WAYS.get(method, 'a normal approximation')})"
    if not converged:
        method += ", which DID NOT CONVERGE"
    if record is None:
        return {"Method": method}
    lines = {
        "Formula": _on_one_line(record.formula),
        "Family": _of_each(record, lambda each: f"{each.family}, {each.link} link"),
        "Success": "; ".join(_success(each) for each in record.parts if each.likelihood.has_trials),
        "Labels": _of_each(record, _labels),
        "Weights": record.weights or "",
        "Rows": _rows(record),
        "Missing": _missing(record),
        "Pooled": f"{record.imputations} imputed tables" * bool(record.imputations),
        **_level_counts(record),
        "Basis": _grown_bases(record),
        "Prior": _prior(record),
        "Method": method,
    }
    return {name: printable(text) for name, text in lines.items() if text}


def _of_each(record: Record, describe: Callable[[Record], str], between: str = "; ") -> str:
    """A description of each response after its name, or just one if all are the same."""
    texts = {each.response: describe(each) for each in record.parts}
    if len(set(texts.values())) == 1:
        return describe(record.parts[0])
    return between.join(f"for {name}, {text}" for name, text in texts.items() if text)


def _missing(record: Record) -> str:
    """The heading's line on missing values: how many are inferred, and how to drop fewer rows."""
    parts = []
    if isinstance(record, JointRecord):
        cells = record.joining.cells.items()
        parts += [
            f"the model infers {count:,} unknown value{'s' * (count != 1)} of {quote(name)}"
            for name, count in cells
        ]
    cures = {
        each.response: cure
        for each in record.parts
        if (cure := _cure_for_dropping(each, is_alone=len(record.parts) == 1))
    }
    parts += [f"for {name}, " * (len(record.parts) > 1) + cure for name, cure in cures.items()]
    return "; ".join(parts)


def _cure_for_dropping(record: Record, is_alone: bool) -> str:
    """Advice on keeping incomplete rows, if many were dropped, and otherwise "".

    Unless the response ``is_alone``, a row that lacks only this response is not lost.
    """
    share = record.rows_dropped / (record.rows_dropped + record.rows_used)
    if share <= _MANY_DROPPED:
        return ""
    variables, dropped = record.coding.all_variables, f"{share:.0%} of the rows are dropped"
    needed = set(record.coding.source_columns)
    if not (lacking := [name for name in record.missing if name in needed]):
        return f"{dropped}. They lack no covariate, so mi() would not change the fit" * is_alone
    x = max(lacking, key=record.missing.__getitem__)
    uses = {(each.kind, each.expression) for each in variables if x in columns_in(each.expression)}
    cure = f"pass a list of imputed tables as the data, since mi() cannot take {quote(x)} here"
    if uses == {("number", ("column", x))}:
        x = spell(x)
        cure = f"write mi({x}) and add '; {x} | mi() ~ ...', or pass a list of imputed tables"
    # Without its response a row says nothing of the fit, whatever is imputed.
    if len(lacking) == len(record.missing):
        return f"{dropped}, which may bias the fit. To keep them, {cure}"
    count = min(record.rows_dropped, sum(map(record.missing.__getitem__, lacking)))
    return (
        f"{dropped}, which may bias the fit. To keep up to {count:,} that lack a covariate, {cure}"
    )


def hazards(failing: dict[str, float]) -> dict[str, str]:
    """A line for the heading, if the hazards of any term are clearly not proportional."""
    terms = ", ".join(f"{quote(term)} (p = {p:.1g})" for term, p in failing.items())
    line = (
        f"not proportional for {terms}, so one ratio is only an average over time. Put such a "
        "term in strata(), or split the rows in time."
    )
    return {"Hazards": printable(line)} if failing else {}


def as_lines(heading: dict[str, str]) -> str:
    return "\n".join(f"{name + ':':9}{text}" for name, text in heading.items())


def as_text(
    heading: dict[str, str], summary: pd.DataFrame, level: float, verdict: Diagnosis | None
) -> str:
    """A fit as the command prints it."""
    table = as_table(summary.rename(columns=interval_names(level)), absent="")
    return f"{as_lines(heading)}\n\n{table}\n{verdict.advice if verdict else UNCHECKED}"


def title(record: Record) -> str:
    if record.likelihood.has_trials:
        return f"Success: {_success(record)}"
    return f"Response: {record.response}"


def group_sizes(record: Record) -> dict[str, int]:
    subjects = record.joining.subjects if isinstance(record, JointRecord) else {}
    return subjects | {each.name: len(each.levels) for each in record.listed_effects}


def _labels(record: Record) -> str:
    if not (labels := list(map(quote, record.likelihood.categories))):
        return ""
    if record.likelihood.response.labels == "ordered":
        return " < ".join(labels)
    return f"{', '.join(labels[1:])}, each against {labels[0]}"


def _success(record: Record) -> str:
    if _counts_successes(record):
        return f"a trial is counted in {record.response}"
    return f"{record.response} is {quote(record.success)}"


def in_words(record: Record, quantity: Quantity = MEAN) -> str:
    """The quantity that ``predict`` gives, in words, such as "expected weight"."""
    response, likelihood = record.response, record.likelihood
    times = np.empty(0) if quantity.times is None else quantity.times
    time = f"{times[0]:.6g}" if len(times) == 1 else "each time"
    words = {
        "mean": f"expected {response}",
        "median": f"median {'rank of ' * bool(likelihood.categories)}{response}",
        "link": f"predictor, on the scale of the {record.link} link",
        "survival": f"chance of surviving beyond {time}",
        "rmst": f"restricted mean {response} up to {time}",
        "hazard": f"hazard at {time}",
    }
    if likelihood.has_trials:
        words["mean"] = f"probability that {_success(record)}"
    if likelihood.categories:
        words["mean"] = f"probability of each value of {response}"
    given = "" if quantity.given is None else f", given survival to {quantity.given:.6g}"
    return words.get(quantity.name, f"parameter {quantity.name}") + given


def interval_names(level: float) -> dict[str, str]:
    """Headings for a summary's columns."""
    tail = 50 * (1 - level)
    names = {"lower": f"{tail:g}%", "upper": f"{100 - tail:g}%"}
    for ratio in (f"{kind}_ratio" for kind in ("odds", "risk", "rate", "mean", "time", "hazard")):
        names |= {f"{ratio}_{end}": names[end] for end in ("lower", "upper")}
        names[ratio] = ratio.replace("_", " ")
    return names


def _counts_successes(record: Record) -> bool:
    return record.coding.trial_count is not None or record.success == record.response


def _rows(record: Record) -> str:
    parts = [f"{record.rows_used:,} used"]
    if fewer := [each for each in record.parts if each.rows_used < record.rows_used]:
        parts[0] += f" ({', '.join(f'{x.rows_used:,} with {quote(x.response)}' for x in fewer)})"
    if record.rows_dropped and fewer:
        parts.append(f"{record.rows_dropped:,} dropped, as they serve no response")
    elif record.rows_dropped:
        counts = [f"{count:,} in {quote(name)}" for name, count in record.missing.items()]
        listed = ", ".join(counts[:6]) + (", ..." if len(counts) > 6 else "")
        parts.append(f"{record.rows_dropped:,} dropped for missing values ({listed})")
    if record.rows_empty:
        parts.append(f"{record.rows_empty:,} with no weight or no trials")
    return ", ".join(parts) if len(parts) > 1 else f"{parts[0]}, none dropped"


def _level_counts(record: Record) -> dict[str, str]:
    """A line for each kind of level: groups, times and areas."""
    kinds = {each.name: record.model.terms[each.place].level_kind for each in record.listed_effects}
    counts: dict[str, list[str]] = {}
    for name, count in group_sizes(record).items():
        kind = kinds.get(name, "groups").capitalize()
        counts.setdefault(kind, []).append(f"{count:,} of {quote(name)}")
    return {kind: ", ".join(each) for kind, each in counts.items()}


def _grown_bases(record: Record) -> str:
    terms = (term for each in record.parts for term in each.coding.all_latent)
    sizes = ", ".join(f"{term.growth} for {quote(term.name)}" for term in terms if term.growth)
    return sizes and f"{sizes}, as the default was too stiff for these data"


def _prior(record: Record) -> str:
    named = "; ".join(f"{key} ~ {prior}" for key, prior in record.priors.items())
    parts = [_of_each(record, _default_priors, ". And ")]
    if any(term.shape[1] > 1 for each in record.model.predictors for term in each.groups):
        parts.append(f"correlations LKJ({record.prior_lkj:g})")
    for block in (b for b in record.model.constants if isinstance(b, ResidualCorrelations)):
        parts.append(block.prior_in_words)
    return ". Otherwise ".join(filter(None, [named, "; ".join(filter(None, parts))]))


def _default_priors(record: Record) -> str:
    def listed(values: Array) -> str:
        return " ".join(f"{value:g}" for value in values.flat)

    terms, has_intercept = "the terms as they are", record.coding.has_intercept
    if record.standardized:
        is_centred = has_intercept or record.likelihood.has_own_intercept
        terms = "centred and scaled terms" if is_centred else "scaled terms"
        overall = "rate" if record.likelihood.response.discrete else "mean"
        terms += {
            "identity": " and response",
            "log": f", around the overall {overall}" if has_intercept else "",
        }.get(record.link, "")
    mean, variance = listed(record.prior_mean), listed(record.prior_variance)
    parts = [f"normal with mean {mean} and variance {variance}, on {terms}"]
    model, of_curve = record.model, record.coding.curve_parameters
    if of_curve:
        unit = " in units of the spread of their intercept's prior" * record.standardized
        parts = [f"a curve's other terms normal with mean {mean} and variance {variance}{unit}"]
        parts *= any(each.coefficients.terms[1:] for each in model.predictors)
    of_mean = [*model.likelihood.predictors, *of_curve]
    if others := [n for n in record.coding.others if n not in of_mean]:
        parts.append(
            f"the terms of {' and '.join(others)} normal with variance {DEFAULT_VARIANCE:g}"
            + f", but an intercept of shape or phi with sd {LOG_SHAPE_SD:g}"
            * bool({"shape", "phi"} & set(others))
        )
    if model.parametric:
        parts.append("the shares of a monotonic effect uniform")
    parts += filter(None, map(_default_prior, model.constants))
    if record.likelihood.response.labels == "ordered":
        parts.append("cut points normal(0, 5)")
    if any(not term.effects for term in record.coding.all_latent):
        parts.append("the sds of smooths, series and maps exponential with mean 1")
    codings = [coding for name, coding in record.codings.items() if name in of_mean]
    if any(own.groups or any(term.effects for term in own.latent) for own in codings):
        parts.append(f"group sds exponential with mean {record.prior_group_sd:g}")
    for name in (name for name in others if record.coding.others[name].groups):
        parts.append(f"the group sds of {name} exponential with mean 1")
    return "; ".join(parts)


def _default_prior(block: Block) -> str:
    if not isinstance(block, Scalar) or block.is_named:
        return ""
    prior, scale = block.prior, block.prior_on.name
    name = block.name if scale == "identity" else f"{scale}({block.name})"
    if isinstance(prior, Distribution) and prior.name == "exponential":
        return f"{name} exponential with mean {1 / prior.arguments[0]:g}"
    return f"{name} {prior}"


def _on_one_line(formula: str) -> str:
    """The formula on one line, with a semicolon where a new line began another formula."""
    return " ".join(re.sub(r"(?<=[^\s;,(+])\s*\n(?=\s*[^\s~][^\n~]*~)", "; ", formula).split())
