"""A scenario's findings, in sentences."""

from collections.abc import Iterable
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr

from fisher.report.typesetting import number
from fisher.study.summaries.phrases import counted, listed
from fisher.study.summaries.scenarios.decisions import is_false
from fisher.study.summaries.scenarios.measures import FALSE_ALARM
from fisher.study.summaries.scenarios.results import (
    ENOUGH_POWER,
    ScenarioResults,
    is_slope,
    percent,
    spelt,
    spelt_cell,
)

_MOST_EFFECTS, _MOST_FINDINGS = 6, 12

# A method's label, and a sentence about it.
Said = tuple[str, str]


def findings(results: ScenarioResults) -> list[str]:
    scenario = results.scenario
    found = _few(results, of_sizes(results)) + _few(results, of_decisions(results))
    if scenario.truth is None:
        groups = results.calibration.groupby("method", sort=False)
        return found + [_of_calibration(*each) for each in groups]
    if not (scenario.decisions or scenario.size):
        found += _few(results, of_power(results))
        found += [
            f"The contrast {name} is never 0, so its power means nothing. To test a ratio against "
            "1, name the ratio less 1."
            for name in results.one_signed
        ]
    return found + _of_coverage(results) + _of_precision(results)


def _few(results: ScenarioResults, sentences: Iterable[Said]) -> list[str]:
    """The first few sentences, equally many for each method so that none drops out of sight."""
    ordered = sorted(sentences, key=lambda said: results.labels.index(said[0]))
    most = max(2, _MOST_FINDINGS // len(results.labels))
    groups = [[text for _, text in own] for _, own in groupby(ordered, lambda said: said[0])]
    more = ["The tables have the other terms and settings."] * any(len(g) > most for g in groups)
    return [text for own in groups for text in own[:most]] + more


def _opening(results: ScenarioResults, method: str, words: str) -> str:
    """Such as "By auto at arm = 0, ", without what goes without saying."""
    parts = [f"by {method}"] * (len(results.labels) > 1) + [f"at {words}"] * bool(words)
    return f"{' '.join(parts)}, " if parts else ""


def _sentence(text: str, is_ours: bool = True) -> str:
    return f"{text[0].upper() if is_ours else text[0]}{text[1:]}."


def _rate(share: float, error: float, count: int, more: str = "") -> str:
    # At 0 or 100% the standard error is 0, however few the data sets.
    doubt = f"standard error {error:.1%}" if error else f"of {counted(int(count), 'data set')}"
    return f"{share:.1%} ({doubt}{more})"


def _span(values: pd.Series, form: str = ".1%") -> str:
    return " to ".join(dict.fromkeys(format(x, form) for x in values.agg(["min", "max"])))


def of_sizes(results: ScenarioResults) -> list[Said]:
    if not (size := results.scenario.size):
        return []
    key, goal, found = size["key"], percent(size["rate"]), []
    curves = results.curves(results.searched)
    for (method, words, rows), (_, own) in zip(curves, results.sizes.iterrows(), strict=True):
        if (rows := rows.dropna(subset="_rate")).empty:
            continue
        kind = "assurance" if results.is_assurance(rows.iloc[0]) else "power"
        what = f"the {kind} for {size['term']}"
        if name := size["decision"]:
            what = f"the {'assurance' if kind == 'assurance' else 'probability'} of {name}"
        if np.isnan(own["size"]):
            cells = rows.to_dict("records")
            if name and all(_is_error(results, results.scenario.decisions[name], c) for c in cells):
                continue  # No size should make a wrong decision likely.
            ends = f"{key} = {spelt(rows[key].iloc[0])} to {spelt(rows[key].iloc[-1])}"
            side = "below" if rows["_rate"].mean() < size["rate"] else "above"
            text = f"{what} stays {side} {goal} from {ends}: it is {_span(rows['_rate'])}"
        else:
            low, high = (
                "beyond the grid" if np.isnan(own[end]) else spelt(own[end])
                for end in ("lower", "upper")
            )
            text = (
                f"{what} is {goal} at {key} = {spelt(own['size'])} (95% Monte Carlo interval "
                f"{low} to {high})"
            )
            if results.scenario.looks and name:
                expected, early = (
                    np.interp(own["size"], rows[key].to_numpy(float), each)
                    for each in (rows["mean_rows"], _early(rows))
                )
                text += f". There a trial has about {expected:,.0f} rows on average"
                text += f", and {early:.0%} stop early" * bool(results.scenario.looks["at"])
        found.append((method, _sentence(_opening(results, method, words) + text)))
    return found


def of_decisions(results: ScenarioResults) -> list[Said]:
    """A sentence for each cell, or for each curve if there is a search or there are many cells."""
    scenario, found = results.scenario, []
    if not (scenario.decisions or scenario.looks):
        return []
    is_brief = scenario.size or len(scenario.cells) * len(results.labels) > _MOST_FINDINGS
    varied = [key for key, own in scenario.grid.items() if len(own) > 1]
    for method, words, rows in results.curves(results.decisions):
        parts = [(words, rows)]
        if (key := results.across) and is_brief:
            ends = f"{key} from {spelt(rows[key].iloc[0])} to {spelt(rows[key].iloc[-1])}"
            parts = [(", ".join(filter(None, [words, ends])), rows)]
        elif key:
            cells = (own for _, own in rows.groupby(key))
            parts = [(spelt_cell({k: own[k].iloc[0] for k in varied}), own) for own in cells]
        for place, own in parts:
            if text := _of_trials(results, own):
                opening = _opening(results, method, place)
                found.append((method, _sentence(opening + text, bool(opening))))
    return found


def _of_trials(results: ScenarioResults, rows: pd.DataFrame) -> str:
    scenario, said = results.scenario, []
    for name, own in rows.dropna(subset="rate").groupby("decision", sort=True):
        first, cells = own.iloc[0], own.to_dict("records")
        rate = _span(own["rate"]) + " of the trials"
        if len(own) == 1:
            rate = _rate(first["rate"], first["rate_se"], first["replicates"])
        wrongly = all(_is_error(results, scenario.decisions[name], cell) for cell in cells)
        if wrongly and len(own) > 1:
            error = (own["rate_se"] ** 2).sum() ** 0.5 / len(own)
            rate += f", or on average {_rate(own['rate'].mean(), error, own['replicates'].sum())}"
        said.append(f"{name} holds{' wrongly' * wrongly} in {rate}")
    text = "; ".join(said)
    if said and results.is_assurance(rows.iloc[0]):
        text += ", with the truth drawn for each trial"
    if scenario.looks and rows["mean_rows"].notna().any():
        text += f"{'; ' * bool(said)}a trial has {_span(rows['mean_rows'], ',.0f')} rows on average"
        text += f", and {_span(_early(rows), '.0%')} stop early" * bool(scenario.looks["at"])
    return text


def _early(rows: pd.DataFrame) -> pd.Series:
    return rows.filter(regex=r"^stopped_\d+$").iloc[:, :-1].sum(axis=1)


def _is_error(results: ScenarioResults, rule: str, row: dict[str, Any]) -> bool:
    scenario = results.scenario
    if scenario.truth is None or results.is_assurance(row):
        return False
    truth = results.first_blocks[scenario.cells.index({k: row[k] for k in scenario.grid})]["truth"]
    return is_false(rule, truth, scenario)


def of_power(results: ScenarioResults) -> list[Said]:
    return [
        (
            method,
            f"For {term} by {method}{f' at {words}' * bool(words)}, {_of_power(results, rows)}.",
        )
        for term in results.effects[:_MOST_EFFECTS]
        for method, words, rows in results.curves(results.of_term(term))
        if rows["power"].notna().any()
    ]


def _of_power(results: ScenarioResults, rows: pd.DataFrame) -> str:
    key, rows = results.across, rows.dropna(subset="power")
    kind = "assurance" if results.is_assurance(rows.iloc[0]) else "power"

    def power(row: pd.Series) -> str:
        lost = int(row["failed"])
        failed = f", leaving out {counted(lost, 'failed fit')}" * bool(lost)
        return _rate(row["power"], row["power_se"], row["replicates"] - lost, failed)

    if (rows["truth"] == 0).all():
        return f"the truth is 0, and {_span(rows['power'])} of the intervals wrongly exclude it"
    if key is None:
        return f"the {kind} is {power(rows.iloc[0])}"
    if key != results.size_key:
        shown = rows if len(rows) <= 4 else rows.iloc[[0, -1]]
        each = (f"{power(row)} at {key} = {spelt(row[key])}" for _, row in shown.iterrows())
        return f"the {kind} is {listed(each)}"
    enough = rows[rows["power"] >= ENOUGH_POWER]
    if enough.empty:
        best = rows.loc[rows["power"].idxmax()]
        return (
            f"no value of {key} reaches 80% {kind}. The best, {spelt(best[key])}, has {power(best)}"
        )
    first = enough.iloc[0]
    smallest = f"the smallest value of {key} on the grid that reaches 80% {kind}"
    return f"{smallest} is {spelt(first[key])}, which has {power(first)}"


def _of_coverage(results: ScenarioResults) -> list[str]:
    """A sentence on each method's coverage, over the slopes.

    An sd's truth may lie on its bound, and an intercept's is one formula's.
    """
    level, found = results.scenario.level, []
    for method, rows in results.performance.dropna(subset="coverage").groupby("method", sort=False):
        rows = rows[rows["term"].map(is_slope) | rows["term"].isin(results.effects)]
        if rows.empty:
            continue
        fits = (rows["replicates"] - rows["failed"]).to_numpy(int)
        chances = bdtr(np.rint(rows["coverage"].to_numpy() * fits), fits, level)
        short = rows["term"][chances < FALSE_ALARM].unique()
        verdict = f"too seldom for {listed(short)}" if len(short) else "no clear shortfall"
        found.append(
            f"The {percent(level)} intervals of {method} cover the truth in "
            f"{_span(rows['coverage'])} of the data sets: {verdict}."
        )
    return found


def _of_precision(results: ScenarioResults) -> list[str]:
    """Sentences on where a method clearly differs from the first, or misstates its own spread."""
    found, first = [], results.labels[0]
    table = results.performance[results.performance["term"].isin(results.effects)]
    for method, every in table.groupby("method", sort=False) if len(results.labels) > 1 else ():
        term = min(every["term"], key=results.effects.index)
        rows, said = every[every["term"] == term], []
        ratios, errors = rows["relative_precision"], rows["relative_precision_se"]
        if (((ratios - 1).abs() > 3 * errors) & ((ratios - 1).abs() > 0.02)).any():
            said.append(f"is {_span(ratios, '.2f')} times as precise as {first}")
        claimed = rows["model_se"] / rows["empirical_se"]
        noise = rows["empirical_se_se"] / rows["empirical_se"]
        if ((claimed - 1).abs() > np.maximum(3 * noise, 0.1)).any():
            said.append(f"claims a standard error {_span(claimed, '.2f')} times its true one")
        found += [f"For {term}, {method} {listed(said)}."] if said else []
    return found


def _of_calibration(method: str, rows: pd.DataFrame) -> str:
    rows = rows.dropna(subset="p_value")
    if rows.empty:
        return f"{method} gives no ranks, so its calibration is not tested."
    least = f"the least p-value of {counted(len(rows), 'test')} is {number(rows['p_value'].min())}"
    if len(wrong := rows[~rows["uniform"].astype(bool)]):
        terms = listed(wrong["term"].unique())
        return f"{method} is NOT calibrated: the ranks of {terms} are not uniform ({least})."
    return f"{method} passes: {least}, above the limit of {number(FALSE_ALARM / len(rows), 1)}."
