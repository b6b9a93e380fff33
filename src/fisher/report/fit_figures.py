"""The pictures in a fit's report: a column's effect, the groups' effects, and predictive checks."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fisher.report.style import BLUE, RED, shortened
from fisher.results.quantities.checking import Comparison

_WIDTH, _HEIGHT, _ROW_INCHES = 3.5, 2.6, 0.17
_MOST_NAMED, _MOST_DRAWN = 40, 300
_LONGEST_NAME, _LONGEST_LEVEL = 44, 22


def response_curve(curve: pd.DataFrame, name: str, quantity: str) -> Figure:
    """Numbers give a line in a band, and labels a row each."""
    if curve.index.dtype.kind != "f":
        return _named_rows(curve, name, quantity)[0]
    figure, axes = _panel(name, quantity)
    axes.fill_between(curve.index, curve["lower"], curve["upper"], color=BLUE, alpha=0.2, lw=0)
    axes.plot(curve.index, curve["mean"], color=BLUE)
    return figure


def group_effects(effects: pd.DataFrame, group: str, term: str) -> Figure:
    """The levels in order of their effects. Of very many, evenly spaced ranks are drawn."""
    effects, quantity = effects.sort_values("mean"), f"Departure in {term}"
    if len(effects) <= _MOST_NAMED:
        figure, axes = _named_rows(effects[::-1], group, quantity)
        axes.axvline(0, color="0.4", linewidth=0.8, linestyle="--", zorder=0)
        return figure
    ranks = np.unique(np.linspace(0, len(effects) - 1, _MOST_DRAWN).round().astype(int))
    drawn = effects.iloc[ranks]
    figure, axes = _panel(f"{len(effects):,} levels of {group}, by rank", quantity)
    axes.vlines(ranks + 1, drawn["lower"], drawn["upper"], color=BLUE, alpha=0.3, linewidth=0.7)
    axes.plot(ranks + 1, drawn["mean"], ".", color=BLUE, markersize=2.5)
    axes.axhline(0, color="0.4", linewidth=0.8, linestyle="--")
    return figure


def calibration(check: Comparison, quantity: str) -> Figure:
    figure, axes = _panel(f"Expected {quantity}", f"Observed {quantity}")
    ends = [check.places.min(), check.places.max()]
    axes.plot(ends, ends, color="0.6", linewidth=0.8, linestyle="--", zorder=0)
    axes.vlines(
        check.places, check.lower, check.upper, color=BLUE, alpha=0.3, lw=5, label="simulated"
    )
    _observed(axes, check.places, check)
    return figure


def distribution(check: Comparison, response: str) -> Figure:
    edges = check.places
    figure, axes = _panel(response, "Share of the rows in the bin")
    axes.stairs(
        check.upper,
        edges,
        baseline=check.lower,
        fill=True,
        color=BLUE,
        alpha=0.3,
        lw=0,
        label="simulated",
    )
    _observed(axes, (edges[1:] + edges[:-1]) / 2, check)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set_ylim(bottom=-0.03 * max(check.upper.max(), check.observed.max()))
    return figure


def _observed(axes: Axes, places: np.ndarray, check: Comparison) -> None:
    kinds = (~check.outside, "o", "0.1", "observed"), (check.outside, "D", RED, "observed, outside")
    for chosen, marker, colour, label in kinds:
        if chosen.any():
            axes.plot(places[chosen], check.observed[chosen], marker, c=colour, ms=3.5, label=label)
    legend = {"ncols": 3, "frameon": False, "fontsize": "x-small", "columnspacing": 0.8}
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), **legend)


def _panel(across: str, up: str, height: float = _HEIGHT) -> tuple[Figure, Axes]:
    figure = Figure((_WIDTH, height), layout="constrained")
    axes = figure.subplots()
    axes.set_xlabel(shortened(across, _LONGEST_NAME))
    axes.set_ylabel(shortened(up, int(_LONGEST_NAME * height / _WIDTH)))
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(scilimits=(-3, 5))
    return figure, axes


def _named_rows(table: pd.DataFrame, name: str, quantity: str) -> tuple[Figure, Axes]:
    rows = np.arange(len(table))
    figure, axes = _panel(quantity, name, max(_HEIGHT, 0.6 + _ROW_INCHES * len(table)))
    axes.hlines(rows, table["lower"], table["upper"], color=BLUE, linewidth=1.5)
    axes.plot(table["mean"], rows, "o", color=BLUE, markersize=4)
    axes.set_yticks(rows, [shortened(str(label), _LONGEST_LEVEL) for label in table.index])
    axes.set_ylim(len(table) - 0.5, -0.5)
    return figure, axes
