"""The study's tables as a reader sees them, in the files and in the report."""

from typing import Any

import pandas as pd

from fisher.study.specification import REFERENCES, Setting
from fisher.study.summaries.averages import MEASURES, NOISE_FACTOR
from fisher.study.summaries.collecting import SETTING
from fisher.study.summaries.typesetting import NOISE_MARK, Table, number, with_error

DESIGN_NAMES = {"isotropic": "isotropic", "ar1": "AR(1)"}
REFERENCE_NAMES = {"mcmc": "MCMC", "importance": "importance sampling"}
MEASURE_NAMES = {"mean": "Mean", "cov": "Covariance", "coverage": "Coverage"}
TARGET_NAMES = {"student_t": "Student t", "mixture": "Normal mixture", "skew_normal": "Skew normal"}


def setting_name(setting: Setting, with_d: bool = True) -> str:
    return f"{DESIGN_NAMES[setting.design]}, n = {setting.n}" + with_d * f", d = {setting.d}"


def accuracy_table(accuracy: pd.DataFrame, design: str) -> Table:
    """The paper's Table 1 or 2, against both references."""
    accuracy = accuracy[accuracy["design"] == design]
    keys = ["d", "n"] if accuracy["d"].nunique() > 1 else ["n"]
    sections = []
    for key, setting in accuracy.groupby(keys, sort=False):
        rows = [_method_row(pair) for _, pair in setting.groupby("method", sort=False)]
        rows.append(_reference_row(setting))
        blank = [""] * len(keys)
        sections.append([[*(blank if at else map(str, key)), *row] for at, row in enumerate(rows)])
    columns = [
        *(("", name) for name in (*keys, "Method")),
        *(
            (f"against {REFERENCE_NAMES[reference]}", MEASURE_NAMES[measure])
            for reference in REFERENCES
            for measure in MEASURES
        ),
        ("", "Unconv."),
    ]
    dimension = "" if "d" in keys else f", d = {accuracy['d'].iloc[0]}"
    caption = (
        f"Errors with {DESIGN_NAMES[design]} covariates{dimension}, averaged over "
        f"{accuracy['datasets'].iloc[0]} data sets: Euclidean for the mean, Frobenius for the "
        "covariance, and the largest gap between nominal and actual coverage. In brackets is the "
        f"standard error of the last digits. {NOISE_MARK} Below {NOISE_FACTOR} times the "
        "reference's own error. Unconv. counts the fits that did not converge."
    )
    if accuracy["failed"].any():
        caption += " Those that failed gave no result, and are not in the averages."
    return Table(caption, columns, sections, len(keys) + 1)


def _method_row(pair: pd.DataFrame) -> list[str]:
    first = pair.iloc[0]
    cells = [_error(row, measure) for _, row in pair.iterrows() for measure in MEASURES]
    failed = f" ({first['failed']} failed)" if first["failed"] else ""
    return [first["method"], *cells, f"{first['not_converged']}{failed}"]


def _error(row: Any, measure: str) -> str:
    value, error = row[f"{measure}_error"], row[f"{measure}_error_se"]
    text = number(value) if measure == "coverage" else with_error(value, error)
    return text + NOISE_MARK * bool(row[f"{measure}_within_noise"])


def _reference_row(setting: pd.DataFrame) -> list[str]:
    rows = [row for _, row in setting.drop_duplicates("reference").iterrows()]
    cells = [number(row[f"reference_{measure}_error"]) for row in rows for measure in MEASURES]
    return [
        "reference's own",
        *cells,
        ", ".join(str(row["reference_not_converged"]) for row in rows),
    ]


def _by_setting(caption: str, frame: pd.DataFrame, index: str, cells: pd.Series) -> Table:
    """A row for each value of ``index``, and a column per setting."""
    settings = [Setting(*key) for key in frame[SETTING].drop_duplicates().to_numpy()]
    with_d = frame["d"].nunique() > 1
    columns = [
        (DESIGN_NAMES[one.design] + with_d * f", d = {one.d}", f"n = {one.n}") for one in settings
    ]
    rows = [[name, *values] for name, values in cells.groupby(frame[index], sort=False)]
    return Table(caption, [("", index.capitalize()), *columns], [rows], 1)


def timing_table(timing: pd.DataFrame) -> Table:
    caption = "Median milliseconds per data set on one core, without compilation."
    return _by_setting(caption, timing, "method", (1000 * timing["median_seconds"]).map(number))


def differences_table(differences: pd.DataFrame, measure: str) -> Table:
    """``differences`` has one baseline and one reference."""
    chosen = differences[differences["measure"] == f"{measure}_error"]
    cells = [
        number(row.difference) + (row.datasets > 1) * f" ± {number(row.upper - row.difference, 1)}"
        for row in chosen.itertuples()
    ]
    caption = (
        f"{MEASURE_NAMES[measure]} error minus that of {chosen['baseline'].iloc[0]} on the same "
        "data sets, with the half-width of a 95% interval. Negative is better."
    )
    return _by_setting(caption, chosen, "method", pd.Series(cells, chosen.index))


def references_table(references: pd.DataFrame) -> Table:
    rows = [
        [
            setting_name(Setting(*key)),
            f"{group['mcmc_acceptance'].median():.2f}",
            f"{group['mcmc_ess'].min():,.0f}",
            f"{group['mcmc_rhat'].max():.4f}",
            str((~group["mcmc_converged"]).sum()),
            f"{group['importance_pareto_k'].max():.2f}",
            str((~group["importance_converged"]).sum()),
            number(group["importance_mean_error"].mean() / group["mcmc_mean_error"].mean()),
            number(group["importance_cov_error"].mean() / group["mcmc_cov_error"].mean()),
            str(group["disagree"].sum()),
        ]
        for key, group in references.groupby(SETTING, sort=False)
    ]
    chain = ("Median acceptance", "Least ESS", "Largest R-hat", "Flagged")
    columns = [
        ("", "Setting"),
        *(("Chain", heading) for heading in chain),
        *(("Importance sampling", heading) for heading in ("Largest Pareto k", "Flagged")),
        *(("Its error over the chain's", heading) for heading in ("Mean", "Covariance")),
        ("", "Disagree"),
    ]
    return Table("Diagnostics of the references over the data sets.", columns, [rows], 1)


def targets_table(targets: pd.DataFrame) -> Table:
    fits = {"kl": "Minimum KL", "irls": "IRLS", "fisher": "Minimum Fisher divergence"}
    sections = [
        [
            [row["target"], row["parameter"]]
            + [f"{row[f'{fit}_{moment}']:z.4f}" for fit in fits for moment in ("mean", "sd")]
            for _, row in group.iterrows()
        ]
        for _, group in targets.groupby("target", sort=False)
    ]
    columns = [(name, symbol) for name in fits.values() for symbol in "μσ"]
    caption = "Normal fits to the univariate targets."
    if not targets["converged"].all():
        caption += f" On {(~targets['converged']).sum()} targets a fit did not converge."
    return Table(caption, [("", "Target"), ("", "Parameter"), *columns], sections, 2)
