"""``fisher.fit_formula``: Bayesian logistic regression on a table."""

from typing import Any

from fisher.arrays import Array, as_floats
from fisher.fitting import run_method
from fisher.formula.columns import Table, as_frame
from fisher.formula.design import build_design
from fisher.formula_posterior import FormulaPosterior
from fisher.methods.registry import find_method
from fisher.record import Record
from fisher.tables.cells import quote_some
from fisher.targets.building import build_model


def fit_formula(
    formula: str,
    data: Table,
    method: str = "fisher",
    prior_variance: Any = 5.0,
    seed: int | None = 0,
    *,
    prior_mean: Any = 0.0,
    success: object = None,
    standardize: bool = True,
    **options: Any,
) -> FormulaPosterior:
    """Fit a formula such as ``"y ~ age + C(group)"`` to a data frame, or to a CSV or xlsx file.

    The normal prior is on the coefficients of centred and scaled terms, or with
    ``standardize=False`` on those of the terms as they are. Results are in the data's units either
    way. ``success`` is the response's label that counts as 1, if that is not plain from the labels.
    Rows that lack a value which the formula uses are left out, and counted in ``record``.
    Further keywords are options of the method. Bad input raises ValueError.
    """
    find_method(method)  # before a long file is read
    frame = as_frame(data)
    design = build_design(formula, frame, success, standardize)
    mean = _prior_values(prior_mean, "mean", design.terms)
    variance = _prior_values(prior_variance, "variance", design.terms)
    basis = design.to_original if standardize else None
    model = build_model(design.X, design.y, variance, mean, basis)
    record = Record(
        formula=formula,
        response=design.response,
        success=design.success,
        rows_used=design.rows_used,
        rows_dropped=design.rows_dropped,
        missing=design.missing,
        missing_codes=list(frame.attrs.get("missing_codes", ())),
        standardized=bool(standardize),
        prior_mean=mean,
        prior_variance=variance,
        term_sds=design.term_sds,
        coding=design.coding,
    )
    return FormulaPosterior(model, run_method(model, method, seed, options), method, record)


def _prior_values(values: Any, part: str, terms: list[str]) -> Array:
    """A formula hides how many terms it has and their order, so a wrong length lists them."""
    array = as_floats(values, f"prior_{part}").copy()
    if array.ndim and len(array) != len(terms):
        raise ValueError(
            f"the prior {part} has {len(array)} values. Give one for all terms, or one for each "
            f"of these {len(terms)}: {quote_some(terms)}"
        )
    return array
