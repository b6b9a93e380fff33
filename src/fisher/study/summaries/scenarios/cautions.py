"""What a reader must know before trusting a scenario's figures."""

from statistics import NormalDist

import pandas as pd

from fisher.model.likelihoods.by_response import EVERY, find_likelihoods
from fisher.study import decision_rules
from fisher.study.specification import Scenario, analysis_of
from fisher.study.summaries.scenarios.results import ScenarioResults


def warnings_about(results: ScenarioResults) -> list[str]:
    """How many fits failed or are not reliable, with the commonest cause."""
    found, replicates = [], results.replicates
    undecided = ". No decision holds in them" * bool(results.scenario.decisions)
    fits = replicates.drop_duplicates([*results.scenario.grid, "method", "replicate"])
    for method, rows in fits.groupby("method", sort=False):
        kinds = {
            f"failed, and are left out of the measures{undecided}": rows["failed"],
            "are not reliable, and count in the measures": ~rows["reliable"] & ~rows["failed"],
        }
        for words, marks in kinds.items():
            if marks.any():
                cause = rows["message"][marks].fillna("").mode().iloc[0]
                found.append(
                    f"{marks.sum():,} of the {len(rows):,} fits by {method} {words}. "
                    f"For example: {cause}"
                )
    found += _about_terms(results.scenario, replicates[~replicates["failed"]])
    data = (f"About the data: {note}" for each in results.first_blocks for note in each["warnings"])
    return [*found, *_about_methods(results), *results.notes, *list(dict.fromkeys(data))[:5]]


def _about_terms(scenario: Scenario, fitted: pd.DataFrame) -> list[str]:
    """Warnings on what a fit's verdict does not cover: contrasts, and a user's names for terms."""
    found, users = [], {method.label for method in scenario.methods if not method.built_in}
    # An interval's width is judged as if it were the 95% one.
    stretch = NormalDist().inv_cdf(0.975) / NormalDist().inv_cdf((1 + scenario.level) / 2)
    models = set(fitted["term"][~fitted["method"].isin(users)])
    for (method, term), rows in fitted.groupby(["method", "term"], sort=False):
        if method in users and rows["truth"].isna().all() and term not in models:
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
            "or RMSE": (rows["posterior_sd"] > width * stretch) & (width > 0),
        }
        found += [
            f"In {marks.sum():,} of the {len(rows):,} fits by {method}, {term} {words}."
            for words, marks in kinds.items()
            if marks.any()
        ]
    return found


def _about_methods(results: ScenarioResults) -> list[str]:
    """Warnings on what a method could not answer, or answers on another scale."""
    scenario, found = results.scenario, []
    for method in scenario.methods:
        label = method.label
        cure = "Its model lacks a term of it."
        if not method.built_in:
            cure = "Let its function return a fitted model, or a row named as a contrast."
        fits = [each for each in results.trials if each.method == label]
        if not (count := sum(int((~each.failed).sum()) for each in fits)):
            continue
        given = set(results.performance["term"][results.performance["method"] == label])
        found += [
            f"{label} does not give the contrast {name}. {cure}"
            for name in scenario.contrasts
            if name not in given
        ]
        for name in scenario.decisions:
            if unknown := sum(int((pd.isna(e.held[name]) & ~e.failed).sum()) for e in fits):
                found.append(
                    f"In {unknown:,} of the {count:,} fits by {label}, the decision {name} cannot "
                    f"be judged, and so does not hold. {cure}"
                )
        if method.built_in:
            pair = scenario.modelling, analysis_of(scenario.modelling, method.analysis)
            true, own = (find_likelihoods(m.get("family", "binomial"), m.get("link")) for m in pair)
            found += [
                f"{label} has the link {each.link} and the truth {other.link}, so its bias and "
                "coverage compare terms on two scales."
                for name, each in own.items()
                if (other := true.get(name, true.get(EVERY))) and other.link != each.link
            ]
    interim = len(scenario.looks["at"]) if scenario.looks else 0
    for name, rule in scenario.decisions.items():
        if interim > 1 and interim in {
            len(t.thresholds) for t in decision_rules.tests_of({name: rule})
        }:
            found.append(
                f"{name} lists no threshold for the final analysis, so that of the last look is "
                f"used. List {interim + 1} thresholds to give it its own."
            )
    return found
