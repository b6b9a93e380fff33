"""What was fitted, to what, and how well: in words and as plain data."""

from dataclasses import asdict
from typing import Any

from fisher.algorithms.verdict import Diagnosis
from fisher.arrays import Array
from fisher.cli.formats import as_records, as_table
from fisher.escaping import printable
from fisher.formula.coding import INTERCEPT
from fisher.formula_posterior import FormulaPosterior
from fisher.record import Record
from fisher.tables.cells import quote


def heading(post: FormulaPosterior) -> str:
    record = post.record
    outcome = "converged" if post.converged else "DID NOT CONVERGE"
    lines = {
        "Formula": " ".join(record.formula.split()),
        "Success": success(record),
        "Rows": _rows(record),
        "Prior": _prior(post),
        "Method": f"{post.method}, {outcome} after {post.iterations:,} iteration(s)",
    }
    return "\n".join(f"{name + ':':9}{printable(text)}" for name, text in lines.items())


def success(record: Record) -> str:
    return f"{record.response} is {quote(record.success)}"


def report(post: FormulaPosterior, diagnosis: Diagnosis, level: float) -> str:
    tail = 50 * (1 - level)
    names = {"lower": f"{tail:g}%", "upper": f"{100 - tail:g}%", "odds_ratio": "odds ratio"}
    names |= {f"odds_ratio_{end}": names[end] for end in ("lower", "upper")}
    table = as_table(post.summary(level).rename(columns=names))
    return f"{heading(post)}\n\n{table}\n{diagnosis}\n"


def as_data(post: FormulaPosterior, diagnosis: Diagnosis, level: float) -> dict[str, Any]:
    record = post.record
    return {
        "formula": record.formula,
        "response": record.response,
        "success": record.success,
        "rows_used": record.rows_used,
        "rows_dropped": record.rows_dropped,
        "missing": record.missing,
        "prior_mean": record.prior_mean,
        "prior_variance": record.prior_variance,
        "standardized": record.standardized,
        "method": post.method,
        "converged": post.converged,
        "iterations": post.iterations,
        "level": level,
        "coefficients": as_records(post.summary(level)),
        "diagnosis": asdict(diagnosis),
    }


def _rows(record: Record) -> str:
    if not record.rows_dropped:
        return f"{record.rows_used:,} used, none dropped"
    counts = [f"{count:,} in {quote(name)}" for name, count in record.missing.items()]
    listed = ", ".join(counts[:6]) + (", ..." if len(counts) > 6 else "")
    return (
        f"{record.rows_used:,} used, {record.rows_dropped:,} dropped for missing values ({listed})"
    )


def _prior(post: FormulaPosterior) -> str:
    def listed(values: Array) -> str:
        return " ".join(f"{value:g}" for value in values.flat)

    record, terms = post.record, "the terms as they are"
    if record.standardized:
        terms = "centred and scaled terms" if post.terms[0] == INTERCEPT else "scaled terms"
    mean, variance = listed(record.prior_mean), listed(record.prior_variance)
    return f"normal with mean {mean} and variance {variance}, on {terms}"
