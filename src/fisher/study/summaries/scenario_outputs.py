"""Write the tables and figures of one scenario."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from fisher.report.style import (
    COLOURS,
    journal_style,
    save_figure,
    shortened,
    without_glyph_warnings,
)
from fisher.report.typesetting import write_csv, write_typeset
from fisher.study.planning.plan import plan_of
from fisher.study.recipes import Recipe
from fisher.study.summaries import scenario_results
from fisher.study.summaries.palette import new_grid
from fisher.study.summaries.scenario_results import ENOUGH_POWER, ScenarioResults, spelt
from fisher.study.summaries.scenario_words import performance_table, warnings_about

_MOST_PANELS, _LONGEST = 12, 34
# For each measure: its axis, and the line that it should reach or keep to.
_AXES = {
    "power": ("Power", ENOUGH_POWER),
    "bias": ("Bias", 0.0),
    "coverage": ("Coverage of the 95% interval", 0.95),
}
_DASHES, _MARKERS = ("-", "--", ":", "-."), "osD^v"


def make(recipe: Recipe) -> list[str]:
    plan = plan_of(recipe)
    (scenario,) = plan.study.scenarios
    folder, replicates = (
        plan.scenario_folder(scenario),
        scenario_results.read_replicates(plan, scenario),
    )
    results = ScenarioResults(scenario, scenario_results.performance(replicates, scenario))
    write_csv(replicates, f"{folder}/replicates.csv")
    write_csv(results.performance, f"{folder}/performance.csv")
    write_typeset(performance_table(results), f"{folder}/performance")
    with journal_style(), without_glyph_warnings():
        if scenario.truth is None:
            write_csv(
                scenario_results.calibration(replicates, scenario), f"{folder}/calibration.csv"
            )
            figures = {"ranks": _ranks(results, replicates)}
        else:
            figures = {name: _measure(results, name) for name in _AXES}
        for name, figure in figures.items():
            save_figure(figure, Path(folder, name), plan.study.figures["dpi"])
    return [f"{scenario.name}: {warning}" for warning in warnings_about(results, replicates)]


def _panels(
    terms: list[str], quantity: str, **sharing: Any
) -> tuple[Figure, list[tuple[str, Any]]]:
    shown = terms[:_MOST_PANELS]
    rows = -(-len(shown) // 3)
    figure, axes = new_grid(rows, -(-len(shown) // rows), 2.4, **sharing)
    for panel in axes.flat[len(shown) :]:
        panel.set_visible(False)
    for term, panel in zip(shown, axes.flat, strict=False):
        panel.set_title(shortened(term, _LONGEST))
    for panel in axes[:, 0]:
        panel.set_ylabel(quantity)
    if len(shown) < len(terms):
        figure.suptitle(f"The first {len(shown)} of {len(terms)} terms", fontsize="medium")
    return figure, list(zip(shown, axes.flat, strict=False))


def _legend(figure: Figure) -> None:
    pairs = (zip(*panel.get_legend_handles_labels()[::-1], strict=True) for panel in figure.axes)
    lines = {label: handle for own in pairs for label, handle in own}
    columns = max(1, min(4, 70 // (6 + max(map(len, lines), default=0))))
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=columns, frameon=False)


def _measure(results: ScenarioResults, name: str) -> Figure:
    """With bars of two standard errors. A colour is a method, unless there is only one."""
    (quantity, goal), key = _AXES[name], results.size_key
    terms = results.effects if name == "power" else list(results.performance["term"].unique())
    figure, panels = _panels(terms, quantity, sharey=name != "bias")
    for term, panel in panels:
        curves = list(results.curves(term))
        settings = list(dict.fromkeys(words for _, words, _ in curves))
        for at, (method, words, rows) in enumerate(curves):
            x = rows[key].to_numpy(float) if key else np.array([at])
            x = x + 0.012 * np.ptp(x) * (at - len(curves) / 2 + 0.5) * (name != "power")
            first, second = results.labels.index(method), settings.index(words)
            colour = COLOURS[(first if len(results.labels) > 1 else second) % len(COLOURS)]
            look = {"color": colour, "ls": _DASHES[second % 4], "marker": _MARKERS[second % 5]}
            label = " " + shortened(", ".join(filter(None, [method, words])), 2 * _LONGEST)
            panel.errorbar(
                x,
                rows[name],
                2 * rows[f"{name}_se"],
                markersize=3.5,
                elinewidth=0.8,
                label=label,
                **look,
            )
        panel.axhline(goal, color="0.6", linewidth=0.8, zorder=0)
        if key:
            panel.set_xticks(results.scenario.grid[key], map(spelt, results.scenario.grid[key]))
            panel.set_xlabel(shortened(key, _LONGEST))
        else:
            panel.set(xticks=[], xlim=(-1, len(curves)))
        if name != "bias":
            panel.yaxis.set_major_formatter(PercentFormatter(1))
        if name == "power":
            panel.set_ylim(0, 1.02)
    _legend(figure)
    return figure


def _ranks(results: ScenarioResults, replicates: pd.DataFrame) -> Figure:
    """The gap between the ranks' distribution function and a uniform's, over all cells."""
    figure, panels = _panels(list(replicates["term"].unique()), "Excess share below", sharey=True)
    shares = np.linspace(0, 1, 101)
    for term, panel in panels:
        counts = []
        for method, rows in replicates[replicates["term"] == term].groupby("method", sort=False):
            if len(ranks := np.sort(rows["rank"].dropna())):
                gaps = np.searchsorted(ranks, shares, "right") / len(ranks) - shares
                colour = COLOURS[results.labels.index(method) % len(COLOURS)]
                panel.plot(shares, gaps, color=colour, label=" " + shortened(method, _LONGEST))
                counts.append(len(ranks))
        band = 3.0 * np.sqrt(shares * (1 - shares) / min(counts, default=np.inf))
        panel.fill_between(shares, -band, band, color="0.9", linewidth=0, zorder=0)
        panel.set_xlabel("Rank of the truth")
    _legend(figure)
    return figure
