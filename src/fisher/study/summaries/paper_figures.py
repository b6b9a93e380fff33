"""The paper's contour and coverage figures."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from fisher.plotting.style import journal_style, save_figure
from fisher.study.planning.plan import FIGURES, Plan, plan_of
from fisher.study.recipes import Recipe
from fisher.study.specification import Setting
from fisher.study.summaries import collecting
from fisher.study.summaries.contours import contour_figure, default_pairs
from fisher.study.summaries.coverage_curves import draw_coverage
from fisher.study.summaries.findings import main_reference
from fisher.study.summaries.palette import add_legend, looks_of, setting_grid


def make(recipe: Recipe) -> str:
    plan = plan_of(recipe)
    reference = main_reference(collecting.over_settings(plan, collecting.references))
    with journal_style():
        figures = {
            "contours": _contours(plan),
            "coverage": _coverage(plan, reference, as_gap=False),
            "coverage_gap": _coverage(plan, reference, as_gap=True),
        }
        for name, figure in figures.items():
            save_figure(figure, Path(FIGURES, name), plan.study.figures["dpi"])
    return ", ".join(figures)


def _contours(plan: Plan) -> Figure:
    options = plan.study.figures["contours"]
    number, d = options["dataset"], options["d"]
    blocks = plan.blocks(Setting(options["design"], options["n"], d))
    block = blocks[(number - 1) // plan.study.block_size]
    names = [rf"$\theta_{{{j + 1}}}$" for j in range(d)]
    pairs = options["pairs"] or default_pairs(d)
    return contour_figure(block, number, pairs, names, looks_of(plan.study), np.eye(d))


def _coverage(plan: Plan, reference: str, as_gap: bool) -> Figure:
    looks = looks_of(plan.study)
    figure, panels = setting_grid(plan.study, 2.3, sharex=True, sharey=True)
    for setting, panel in panels.items():
        draw_coverage(panel, plan.blocks(setting), reference, looks, as_gap)
        panel.label_outer()
    add_legend(figure, looks, plan.study.labels, markersize=4)
    return figure
