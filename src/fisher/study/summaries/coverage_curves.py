"""Draw Π(R_c) against c."""

from typing import Any

import numpy as np

from fisher.study.jobs.coverage import LEVELS, STORED
from fisher.study.planning.plan import Block
from fisher.study.summaries.collecting import coverage_curves
from fisher.study.summaries.palette import UNRANKED, Look, write_across

# Gaps below this are drawn on a linear scale, and larger ones on a logarithmic one.
_LINEAR_GAP = 0.01


def draw_coverage(
    panel: Any, blocks: list[Block], reference: str | None, looks: dict[str, Look], as_gap: bool
) -> None:
    """Each method's average curve; with ``as_gap``, less the diagonal."""
    levels = LEVELS[STORED]
    diagonal = levels if as_gap else 0.0
    panel.plot(levels, levels - diagonal, color="black", linewidth=0.6, linestyle=":", zorder=3)
    if reference is None:
        write_across(panel, UNRANKED)
    for at, label in enumerate(blocks[0].metrics):
        curves = coverage_curves(blocks, label, reference) if reference else np.empty(0)
        if len(curves):
            # Staggered markers tell apart the curves that lie on one another.
            marks = {"markevery": (5 + 3 * at % 26, 26), "markersize": 3.5, "markeredgewidth": 0}
            average = curves.mean(axis=0) - diagonal
            panel.plot(levels, average, linewidth=1, **looks[label]._asdict(), **marks)
    panel.set(xlim=(0, 1), xlabel="$c$", ylabel=r"$\Pi(R_c) - c$" if as_gap else r"$\Pi(R_c)$")
    if as_gap:
        panel.set_yscale("symlog", linthresh=_LINEAR_GAP)
        panel.yaxis.set_major_formatter(lambda value, _: f"{value:g}".replace("-", "−"))
    else:
        panel.set_ylim(0, 1)
