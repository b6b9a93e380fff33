"""The paper's contour and coverage figures for each model, and the overview of them all."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fisher.report.style import journal_style, save_figure
from fisher.study.planning.plan import Plan, plan_of
from fisher.study.recipes import Recipe
from fisher.study.specification import Setting, of_model
from fisher.study.summaries.contours import contour_figure, default_pairs
from fisher.study.summaries.coverage_curves import draw_coverage
from fisher.study.summaries.overview import overview_figure
from fisher.study.summaries.palette import add_legend, looks_of, setting_grid
from fisher.study.summaries.simulation_results import SimulationResults


def make(recipe: Recipe) -> list[str]:
    plan = plan_of(recipe)
    dpi = plan.study.figures["dpi"]
    with journal_style():
        for model in plan.study.models:
            results = SimulationResults(plan.part(model))
            figures = {
                "contours": _contours(plan, model),
                "coverage": _coverage(results, as_gap=False),
                "coverage_gap": _coverage(results, as_gap=True),
            }
            for name, figure in figures.items():
                save_figure(figure, Path(plan.figures, of_model(model, name)), dpi)
        if plan.has_overview:
            figure = overview_figure(SimulationResults(plan))
            save_figure(figure, Path(plan.figures, "overview"), dpi)
    return []


def _contours(plan: Plan, model: str) -> Figure:
    options = plan.study.figures["contours"]
    number, d = options["dataset"], options["d"]
    blocks = plan.blocks(Setting(model, options["design"], options["n"], d))
    block = blocks[(number - 1) // plan.study.block_size]
    names = [rf"$\theta_{{{j + 1}}}$" for j in range(d)]
    pairs = options["pairs"] or default_pairs(d)
    return contour_figure(block, number, pairs, names, looks_of(plan.study), np.eye(d))


def _coverage(results: SimulationResults, as_gap: bool) -> Figure:
    plan = results.plan
    looks = looks_of(plan.study)
    figure, panels = setting_grid(plan.study, 2.3, sharex=True, sharey=True)
    for setting, panel in panels.items():
        draw_coverage(panel, plan.blocks(setting), results.reference_of(setting), looks, as_gap)
        panel.label_outer()
    add_legend(figure, looks, results.labels, markersize=4)
    return figure
