"""A scenario and its results in sentences and in a table."""

from pathlib import Path

import pandas as pd

from fisher.report.typesetting import MISSING, Table, number, with_margin
from fisher.study.specification import Scenario
from fisher.study.summaries.scenario_results import (
    ENOUGH_POWER,
    FALSE_ALARM,
    MEASURES,
    ScenarioResults,
    spelt,
)
from fisher.study.summaries.wording import counted, listed

_MOST_EFFECTS, _MOST_FINDINGS = 6, 12
# A coverage or a bias is called off if it is this many standard errors away.
_SURE = 3.0


def described(scenario: Scenario) -> str:
    modelling = scenario.modelling
    family = modelling.get("family", "binomial") + f" ({modelling.get('link')})" * (
        "link" in modelling
    )
    design = f"The function {Path(scenario.function or '').name} makes each table."
    if scenario.path:
        design = f"The rows come from the pilot data in {Path(scenario.path).name}."
    truth = (
        "Each data set has a truth of its own, drawn from the prior that it is then fitted under."
    )
    if scenario.truth is not None:
        values = [
            f"{term} = {value:.4g}"
            for term, value in scenario.truth.items()
            if term not in scenario.grid
        ]
        truth = f"The truth is {listed(values)}." if values else ""
    grid = [f"{key} over {listed(map(spelt, own))}" for key, own in scenario.grid.items()]
    contrasts = [f"{name} is {text}" for name, text in scenario.contrasts.items()]
    sentences = [
        f"The model is {scenario.formula}, with the family {family}.",
        design,
        truth,
        f"The grid varies {'; and '.join(grid)}." * bool(grid),
        f"The contrast {'; and '.join(contrasts)}." * bool(contrasts),
        f"There are {scenario.replicates:,} data sets{' for each combination' * bool(grid)}, each "
        f"fitted by {listed(method.label for method in scenario.methods)}.",
    ]
    return " ".join(filter(None, sentences))


def findings(results: ScenarioResults, calibration: pd.DataFrame | None) -> list[str]:
    if calibration is not None:
        return [_of_calibration(*each) for each in calibration.groupby("method", sort=False)]
    found = [
        f"For {term} by {method}{f' at {words}' * bool(words)}, {_of_power(results, rows)}."
        for term in results.effects[:_MOST_EFFECTS]
        for method, words, rows in results.curves(term)
        if rows["power"].notna().any()
    ]
    if len(found) > _MOST_FINDINGS:
        found[_MOST_FINDINGS:] = ["The table has the power of the other terms and settings."]
    found += [
        f"The contrast {name} is never 0, so its power means nothing. To test a ratio against 1, "
        "name the ratio less 1."
        for name in results.one_signed
    ]
    table = results.performance.dropna(subset="coverage")
    for method, rows in table[table["term"].isin(results.effects)].groupby("method", sort=False):
        fits = rows["replicates"] - rows["failed"]
        short = rows[rows["coverage"] < 0.95 - _SURE * (0.95 * 0.05 / fits) ** 0.5]
        ends = " to ".join(dict.fromkeys(f"{x:.1%}" for x in rows["coverage"].agg(["min", "max"])))
        verdict = (
            f"too seldom for {listed(short['term'].unique())}"
            if len(short)
            else "nowhere clearly too seldom"
        )
        found.append(
            f"The 95% intervals of {method} cover the truth in {ends} of the data sets: {verdict}."
        )
    return found


def _of_power(results: ScenarioResults, rows: pd.DataFrame) -> str:
    key, rows = results.size_key, rows.dropna(subset="power")

    def power(row: pd.Series) -> str:
        # At 0 or 100% the standard error is 0, however few the data sets.
        error, lost = f"standard error {row['power_se']:.1%}", int(row["failed"])
        if not row["power_se"]:
            error = f"of {counted(int(row['replicates']) - lost, 'data set')}"
        failed = f", leaving out {counted(lost, 'failed fit')}" * bool(lost)
        return f"{row['power']:.1%} ({error}{failed})"

    if (rows["truth"] == 0).all():
        ends = " to ".join(dict.fromkeys(f"{x:.1%}" for x in rows["power"].agg(["min", "max"])))
        return f"the truth is 0, and {ends} of the intervals wrongly exclude it"
    if key is None:
        return f"the power is {power(rows.iloc[0])}"
    enough = rows[rows["power"] >= ENOUGH_POWER]
    if enough.empty:
        best = rows.loc[rows["power"].idxmax()]
        return (
            f"no value of {key} reaches 80% power. The best, {spelt(best[key])}, has {power(best)}"
        )
    first = enough.iloc[0] if results.sets_size else enough.loc[enough[key].abs().idxmin()]
    smallest = f"the smallest value of {key} that reaches 80% power is {spelt(first[key])}"
    return f"{smallest}, which has {power(first)}"


def _of_calibration(method: str, rows: pd.DataFrame) -> str:
    rows = rows.dropna(subset="p_value")
    if rows.empty:
        return f"{method} gives no ranks, so its calibration is not tested."
    least = f"the least p-value of {counted(len(rows), 'test')} is {number(rows['p_value'].min())}"
    if len(wrong := rows[~rows["uniform"].astype(bool)]):
        terms = listed(wrong["term"].unique())
        return f"{method} is NOT calibrated: the ranks of {terms} are not uniform ({least})."
    return f"{method} passes: {least}, above the limit of {number(FALSE_ALARM / len(rows), 1)}."


def warnings_about(results: ScenarioResults, replicates: pd.DataFrame) -> list[str]:
    """How many fits failed or are not reliable, with the commonest cause."""
    found = []
    fits = replicates.drop_duplicates([*results.scenario.grid, "method", "replicate"])
    for method, rows in fits.groupby("method", sort=False):
        kinds = {
            "failed, and are left out of the measures": rows["failed"],
            "are not reliable, and count in the measures": ~rows["reliable"] & ~rows["failed"],
        }
        for words, marks in kinds.items():
            if marks.any():
                cause = rows["message"][marks].fillna("").mode().iloc[0]
                found.append(
                    f"{marks.sum():,} of the {len(rows):,} fits by {method} {words}. "
                    f"For example: {cause}"
                )
    return found + _about_terms(results.scenario, replicates[~replicates["failed"]])


def _about_terms(scenario: Scenario, fitted: pd.DataFrame) -> list[str]:
    """What the verdict on a fit does not cover: its contrasts, and a user's names for its terms."""
    found, users = [], {method.label for method in scenario.methods if not method.built_in}
    for (method, term), rows in fitted.groupby(["method", "term"], sort=False):
        if method in users and rows["truth"].isna().all():
            found.append(
                f"{method} returns {term}, which has no true value, so it has no bias or coverage. "
                "Is it spelt as the model's term is?"
            )
        if term not in scenario.contrasts:
            continue
        undefined, width = rows["estimate"].isna(), rows["upper"] - rows["lower"]
        kinds = {
            "is not a number in some draws, and is left out of the measures": undefined,
            "has so heavy a tail that its mean may not exist. Read its coverage, and not its bias "
            "or RMSE": (rows["posterior_sd"] > width) & (width > 0),
        }
        found += [
            f"In {marks.sum():,} of the {len(rows):,} fits by {method}, {term} {words}."
            for words, marks in kinds.items()
            if marks.any()
        ]
    return found


def performance_table(results: ScenarioResults) -> Table:
    keys = [*results.scenario.grid, "method", "term"]

    def measure(row: dict[str, float], name: str) -> str:
        value, error = row[name], row[f"{name}_se"]
        if name in ("coverage", "power") and not pd.isna(value):
            return f"{100 * value:.1f} ± {100 * error:.1f}"
        return with_margin(value, error)

    sections = [
        [
            [
                *(spelt(row[key]) for key in keys),
                MISSING if pd.isna(row["truth"]) else f"{row['truth']:.4g}",
                *(measure(row, name) for name in MEASURES),
                *(f"{row[name]:,}" for name in ("not_reliable", "failed")),
                number(1000 * row["seconds"]),
            ]
            for row in rows.to_dict("records")
        ]
        for _, rows in results.performance.groupby("term", sort=False)
    ]
    headings = (
        "Truth",
        "Bias",
        "RMSE",
        "Coverage, %",
        "Power, %",
        "Width",
        "Not reliable",
        "Failed",
        "ms",
    )
    caption = (
        "Each measure ± its Monte Carlo standard error. The estimate is the posterior mean, and "
        "RMSE its root mean squared error. Coverage is the share of 95% intervals that hold the "
        "truth, power the share that exclude 0, and width their mean. The time is CPU time per fit."
    )
    return Table(caption, [("", each) for each in (*keys, *headings)], sections, len(keys))
