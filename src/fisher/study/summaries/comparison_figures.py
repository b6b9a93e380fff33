"""Figures that compare the methods, and that show the chains' quality."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from fisher.escaping import for_plot
from fisher.plotting.style import journal_style, save_figure
from fisher.study.planning.plan import FIGURES, plan_of
from fisher.study.recipes import Recipe
from fisher.study.specification import Setting, Study
from fisher.study.summaries import averages, collecting
from fisher.study.summaries.findings import main_reference
from fisher.study.summaries.palette import add_legend, looks_of, new_grid, title_of

_MEASURES = {"mean_error": "Mean error", "cov_error": "Covariance error"}


def make(recipe: Recipe) -> str:
    plan = plan_of(recipe)
    study = plan.study
    references = collecting.over_settings(plan, collecting.references)
    reference = main_reference(references)
    errors = collecting.over_settings(plan, collecting.errors)
    errors = errors[errors["reference"] == reference]
    timing = averages.timing(collecting.over_settings(plan, collecting.times))
    with journal_style():
        figures = {
            "errors": _distributions(study, errors, references, reference),
            "differences": _differences(study, averages.differences(errors)),
            "accuracy_time": _accuracy_against_time(study, errors, references, timing),
            "chains": _chains(study, references),
        }
        for name, figure in figures.items():
            save_figure(figure, Path(FIGURES, name), study.figures["dpi"])
    return ", ".join(figures)


def _rows_of(frame: pd.DataFrame, setting: Setting) -> pd.DataFrame:
    return frame[(frame[collecting.SETTING] == [setting.design, setting.n, setting.d]).all(axis=1)]


def _panels(study: Study, height: float, **sharing: Any) -> tuple[Figure, list[Any]]:
    """A panel for each setting and measure: up to three settings across, measures in pairs."""
    sizes = len({setting.n for setting in study.settings})
    columns = sizes if sizes > 1 else min(2, len(study.settings))
    while len(study.settings) % columns:
        columns -= 1
    figure, axes = new_grid(2 * len(study.settings) // columns, columns, height, **sharing)
    cells = [(measure, setting) for measure in _MEASURES for setting in study.settings]
    for (_, setting), panel in zip(cells, axes.flat, strict=True):
        panel.set_title(title_of(study, setting))
    return figure, [(panel, *cell) for cell, panel in zip(cells, axes.flat, strict=True)]


def _name_rows(panel: Any, labels: list[str]) -> None:
    panel.set_yticks(range(len(labels)), map(for_plot, labels))
    panel.set_ylim(len(labels) - 0.4, -0.6)


def _few_decades(axis: Any) -> None:
    axis.set_major_locator(LogLocator(numticks=5))
    axis.set_minor_locator(NullLocator())


def _distributions(
    study: Study, errors: pd.DataFrame, references: pd.DataFrame, reference: str
) -> Figure:
    looks = looks_of(study)
    figure, panels = _panels(study, 0.75 + 0.13 * len(study.labels), sharex=True, sharey=True)
    for panel, measure, setting in panels:
        by_method = _rows_of(errors, setting).groupby("method", sort=False)[measure]
        for row, (label, values) in enumerate(by_method):
            if len(values := values[values > 0]):
                least, low, median, high, most = np.quantile(values, [0, 0.25, 0.5, 0.75, 1])
                panel.hlines([row, row], [least, low], [most, high], looks[label].color, lw=[1, 5])
                panel.plot(median, row, "|", color="white", markersize=5, markeredgewidth=1.2)
                panel.plot([least, most], [row, row], "|", color=looks[label].color, markersize=4)
        noise = _rows_of(references, setting)[f"{reference}_{measure}"].median()
        panel.axvline(noise, color="0.4", linestyle=":", linewidth=0.8)
        panel.set(xscale="log", xlabel=_MEASURES[measure])
        panel.tick_params(labelbottom=True)
        _few_decades(panel.xaxis)
        _name_rows(panel, study.labels)
    return figure


def _differences(study: Study, differences: pd.DataFrame) -> Figure:
    looks, baseline = looks_of(study), study.figures["baseline"]
    differences = differences[differences["baseline"] == baseline]
    labels = [label for label in study.labels if label != baseline]
    figure, panels = _panels(study, 0.75 + 0.13 * len(labels), sharey=True)
    for panel, measure, setting in panels:
        rows = _rows_of(differences[differences["measure"] == measure], setting)
        for at, row in enumerate(rows.itertuples()):
            color, marker, _ = looks[row.method]
            panel.plot([row.lower, row.upper], [at, at], color=color, marker="|", linewidth=1.2)
            panel.plot(row.difference, at, color=color, marker=marker, markersize=3.5)
        panel.axvline(0, color="0.4", linestyle=":", linewidth=0.8)
        _signed_log_scale(panel, differences[differences["measure"].isin(list(_MEASURES))])
        panel.set_xlabel(_MEASURES[measure])
        _name_rows(panel, labels)
    figure.suptitle(f"Each method minus {for_plot(baseline)}", fontsize="medium")
    return figure


def _signed_log_scale(panel: Any, differences: pd.DataFrame) -> None:
    """Four decades on either side of a linear middle."""
    values = differences[["difference", "lower", "upper"]].to_numpy(float)
    values = values[np.isfinite(values) & (values != 0)]
    top = int(np.ceil(np.log10(np.abs(values).max()))) if len(values) else 0
    panel.set_xscale("symlog", linthresh=10.0 ** (top - 4))
    panel.set_xlim(-1.5 * 10.0**top, 1.5 * 10.0**top)
    ticks = [sign * 10.0**power for sign in (-1, 1) for power in range(top - 4, top + 1)]
    panel.set_xticks([ticks[4], ticks[2], 0, ticks[7], ticks[9]])
    panel.set_xticks(ticks, minor=True)
    panel.tick_params(axis="x", labelsize="x-small")


def _accuracy_against_time(
    study: Study, errors: pd.DataFrame, references: pd.DataFrame, timing: pd.DataFrame
) -> Figure:
    """A reference stands at its own Monte Carlo error."""
    looks = looks_of(study)
    figure, panels = _panels(study, 1.8, sharex=True, sharey=True)
    for panel, measure, setting in panels:
        heights = _rows_of(errors, setting).groupby("method")[measure].mean().to_dict()
        own = _rows_of(references, setting)
        for row in _rows_of(timing, setting).itertuples():
            color, marker, _ = looks[row.method]
            is_method = row.method in heights
            error = heights[row.method] if is_method else own[f"{row.method}_{measure}"].mean()
            panel.plot(1000 * row.median_seconds, error, color=color, marker=marker, alpha=0.85)
        panel.set(xscale="log", yscale="log", xlabel="Milliseconds", ylabel=_MEASURES[measure])
        _few_decades(panel.xaxis)
        _few_decades(panel.yaxis)
        panel.label_outer()
    add_legend(figure, looks, looks, linestyle="")
    return figure


def _chains(study: Study, references: pd.DataFrame) -> Figure:
    titles = {
        "mcmc_acceptance": "Acceptance rate",
        "mcmc_ess": "Least effective sample size",
        "mcmc_rhat": "Largest split R-hat",
    }
    names = [title_of(study, setting) for setting in study.settings]
    frame = references.assign(setting=np.repeat(names, study.replicates))
    frame = frame.replace(np.inf, np.nan)
    figure, axes = new_grid(1, 3, 0.4 + 0.28 * len(names), sharey=True)
    for panel, (column, title) in zip(axes.flat, titles.items(), strict=True):
        sns.boxplot(frame, x=column, y="setting", ax=panel, color="0.85", fliersize=2, width=0.6)
        panel.set(xlabel=title, ylabel="")
        panel.xaxis.set_major_locator(MaxNLocator(3))
        panel.ticklabel_format(axis="x", useOffset=False, style="plain")
    return figure
