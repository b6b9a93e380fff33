"""A scenario's fits against the truth, with Monte Carlo errors (Morris et al., 2019)."""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fisher.study import store
from fisher.study.planning.plan import Plan
from fisher.study.specification import Scenario
from fisher.support.arrays import Array

MEASURES = "bias", "rmse", "coverage", "power", "width"
ENOUGH_POWER = 0.8
# Of a false alarm, over all of a method's terms and cells in one scenario.
FALSE_ALARM = 0.001
_POSITIVE = r"(sd|length|share)\(.*|sigma|nu|shape|phi|zi|hu|dispersion"
_NO_SLOPE = rf"(.*_)?Intercept|cor\(.*|cut\[.*|rho|{_POSITIVE}"
# So many values of the terms show whether a contrast can have either sign.
_PROBES = 512
_BY_TERM = "truth", "estimate", "posterior_sd", "lower", "upper", "rank"
_BY_FIT = "reliable", "failed", "seconds", "message"


def read_replicates(plan: Plan, scenario: Scenario) -> pd.DataFrame:
    """A row for each cell, method, data set and term. A fit that failed has no figures."""
    parts = []
    for cell in scenario.cells:
        blocks = plan.scenario_blocks(scenario, cell)
        for method in scenario.methods:
            links = [block.fits[method.label].link for block in blocks]
            stored = [store.read(link, "number", "terms", *_BY_TERM, *_BY_FIT) for link in links]
            # A block in which every fit failed does not know the method's terms.
            fitted = [each for each in stored if not each["failed"].all()] or stored
            terms = list(dict.fromkeys(term for each in fitted for term in each["terms"]))
            for own in stored:
                columns = {
                    **cell,
                    "method": method.label,
                    "replicate": own["number"].repeat(len(terms)),
                }
                columns["term"] = terms * len(own["number"])
                for name in _BY_TERM:
                    by_term = pd.DataFrame(own[name], columns=own["terms"]).reindex(columns=terms)
                    columns[name] = by_term.to_numpy().ravel()
                parts.append(
                    pd.DataFrame(columns | {k: own[k].repeat(len(terms)) for k in _BY_FIT})
                )
    return pd.concat(parts, ignore_index=True)


def _groups(replicates: pd.DataFrame, scenario: Scenario) -> Iterator[tuple[dict[str, Any], Any]]:
    keys = [*scenario.grid, "method", "term"]
    for values, rows in replicates.groupby(keys, sort=False):
        yield dict(zip(keys, values, strict=True)), rows


def performance(replicates: pd.DataFrame, scenario: Scenario) -> pd.DataFrame:
    """Over the fits that gave a figure, reliable or not. ``replicates`` counts all."""
    found = []
    for labels, rows in _groups(replicates, scenario):
        own = rows[rows["estimate"].notna()]
        truth, estimate, lower, upper = own[["truth", "estimate", "lower", "upper"]].to_numpy().T
        known = ~np.isnan(truth)
        square, error = _mean((estimate - truth)[known] ** 2)
        measures = {
            "bias": _mean((estimate - truth)[known]),
            "rmse": (square**0.5, 0.5 * error / square**0.5 if square else error),
            "coverage": _share(((lower <= truth) & (truth <= upper))[known]),
            "power": _share((lower > 0) | (upper < 0)),
            "width": _mean(upper - lower),
        }
        labels["truth"] = rows["truth"].mean() if scenario.truth is not None else np.nan
        for name, (value, error) in measures.items():
            labels |= {name: value, f"{name}_se": error}
        labels |= {"replicates": len(rows), "not_reliable": int((~own["reliable"]).sum())}
        found.append(labels | {"failed": len(rows) - len(own), "seconds": own["seconds"].mean()})
    return pd.DataFrame(found)


def _mean(values: Array) -> tuple[float, float]:
    count = len(values)
    error = values.std(ddof=1) / count**0.5 if count > 1 else np.nan
    return (values.mean() if count else np.nan), error


def _share(marks: np.ndarray) -> tuple[float, float]:
    share = _mean(marks)[0]
    return share, (share * (1 - share) / max(1, len(marks))) ** 0.5


def calibration(replicates: pd.DataFrame, scenario: Scenario) -> pd.DataFrame:
    """Whether the truths' ranks are uniform, as they are under the exact posterior.

    Kolmogorov's test of the ranks sees a shift, and that of their distances from 1/2 a wrong width.
    """
    from scipy.stats import kstest

    found = []
    for labels, rows in _groups(replicates, scenario):
        ranks = rows["rank"].dropna().to_numpy()
        tests = [kstest(x, "uniform").pvalue for x in (ranks, np.abs(2 * ranks - 1)) if len(x)]
        p_value = min(1.0, 2 * min(tests)) if tests else np.nan
        found.append(labels | {"replicates": len(ranks), "p_value": p_value})
    table = pd.DataFrame(found)
    tested = table.groupby("method")["p_value"].transform("count")
    return table.assign(
        uniform=(table["p_value"] * tested > FALSE_ALARM).where(table["p_value"].notna())
    )


class ScenarioResults:
    """What the figures and the report show, from the tables that have been written."""

    def __init__(self, scenario: Scenario, table: pd.DataFrame) -> None:
        self.scenario, self.performance = scenario, table
        self.labels = [method.label for method in scenario.methods]

    @cached_property
    def size_key(self) -> str | None:
        """The first of the grid's keys that has several numbers, and is no term if any is not."""
        grid, terms = self.scenario.grid, set(self.performance["term"])
        numeric = [
            k for k, own in grid.items() if len(own) > 1 and {*map(type, own)} <= {int, float}
        ]
        return min(numeric, key=terms.__contains__, default=None)

    @property
    def sets_size(self) -> bool:
        return self.size_key is not None and self.size_key not in set(self.performance["term"])

    @cached_property
    def effects(self) -> list[str]:
        """The terms that a study is sized for: those on the grid and contrasts, or else slopes."""
        every = list(self.performance["term"].unique())
        terms = [term for term in every if term not in self.one_signed] or every
        named = [term for term in terms if term in {*self.scenario.grid, *self.scenario.contrasts}]
        slopes = list(pd.Series(terms)[~pd.Series(terms).str.fullmatch(_NO_SLOPE)])
        return [term for term in named if term in slopes] or slopes or terms

    @cached_property
    def one_signed(self) -> list[str]:
        """Contrasts such as an odds ratio, whose intervals exclude 0 whatever the data."""
        if not (contrasts := self.scenario.contrasts):
            return []
        from fisher.results.quantities.deriving import read_expression

        terms = [term for term in self.performance["term"].unique() if term not in contrasts]
        rng, shape = np.random.default_rng(0), (_PROBES, len(terms))
        values = rng.standard_normal(shape) * 10 ** rng.uniform(-2, 0.7, shape)
        positive = [bool(re.fullmatch(_POSITIVE, term)) for term in terms]
        values, found = np.where(positive, np.abs(values), values), []
        for name, text in contrasts.items():
            with suppress(ValueError):
                own = read_expression(name, text, terms)(values)
                found += [name] * bool((own > 0).all() or (own < 0).all())
        return found

    def curves(self, term: str) -> Iterator[tuple[str, str, pd.DataFrame]]:
        """For each method and each choice of the grid's other values, in words: rows by size."""
        others = [k for k, own in self.scenario.grid.items() if k != self.size_key and len(own) > 1]
        rows = self.performance[self.performance["term"] == term]
        for (method, *values), own in rows.groupby(["method", *others], sort=False):
            words = ", ".join(
                f"{k} = {spelt(value)}" for k, value in zip(others, values, strict=True)
            )
            yield method, words, own.sort_values(self.size_key) if self.size_key else own


def spelt(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
