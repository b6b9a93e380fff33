"""Write the simulation's tables."""

import pandas as pd

from fisher.study.planning.plan import TABLES, plan_of
from fisher.study.recipes import Recipe
from fisher.study.summaries import averages, collecting, layouts
from fisher.study.summaries.findings import warnings_about
from fisher.study.summaries.typesetting import write_csv, write_typeset


def make(recipe: Recipe) -> str:
    plan = plan_of(recipe)
    if not plan.study.settings:
        # Emptied, so that those of an earlier simulation do not pass as this study's.
        write_csv(pd.DataFrame(columns=averages.ACCURACY_COLUMNS), f"{TABLES}/accuracy.csv")
        return "no simulation"
    errors = collecting.over_settings(plan, collecting.errors)
    references = collecting.over_settings(plan, collecting.references)
    accuracy = averages.accuracy(errors, references)
    timing = averages.timing(collecting.over_settings(plan, collecting.times))
    frames = {
        "accuracy": accuracy,
        "per_dataset": errors,
        "differences": averages.differences(errors),
        "references": references,
        "timing": timing,
    }
    for name, frame in frames.items():
        write_csv(frame, f"{TABLES}/{name}.csv")
    for design in plan.study.designs:
        write_typeset(layouts.accuracy_table(accuracy, design), f"{TABLES}/{design}")
    write_typeset(layouts.timing_table(timing), f"{TABLES}/timing")
    return " ".join(warnings_about(errors, references)) or "nothing flagged"
