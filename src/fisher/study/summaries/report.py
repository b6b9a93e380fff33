"""One self-contained HTML page of everything that the study found."""

import base64
import platform
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from fisher.errors import StorageError
from fisher.storage import write_atomically
from fisher.study import store
from fisher.study.planning.plan import FIGURES, REPORT, TABLES, Plan, dataset_folder, plan_of
from fisher.study.planning.staleness import summary_is_stale
from fisher.study.recipes import Recipe
from fisher.study.specification import Dataset, Setting
from fisher.study.summaries import averages, collecting, findings, layouts
from fisher.study.summaries.dataset_results import DatasetResults
from fisher.version import __version__


def make(recipe: Recipe) -> str:
    plan = plan_of(recipe)
    _check_parts(plan, recipe)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    page = environment.from_string(template).render(
        study=plan.study,
        simulation=_simulation(plan) if plan.study.settings else None,
        datasets=[_dataset(plan, dataset) for dataset in plan.study.datasets],
        provenance=_provenance(plan, recipe),
        image=_image,
        figures=FIGURES,
        layouts=layouts,
    )
    write_atomically(REPORT, page)
    return REPORT


def _check_parts(plan: Plan, recipe: Recipe) -> None:
    for summary in plan.summaries.values():
        path = Path(summary.recipe.path)
        if summary.recipe.path != recipe.path and (not path.exists() or summary_is_stale(summary)):
            raise StorageError(f"{path} does not match the config. Run the workflow again.")


def _image(folder: str, name: str) -> str:
    content = Path(folder, f"{name}.png").read_bytes()
    return f"data:image/png;base64,{base64.b64encode(content).decode()}"


def _simulation(plan: Plan) -> dict[str, Any]:
    study = plan.study
    errors = collecting.over_settings(plan, collecting.errors)
    references = collecting.over_settings(plan, collecting.references)
    timing = averages.timing(collecting.over_settings(plan, collecting.times))
    accuracy = averages.accuracy(errors, references)
    reference = findings.main_reference(references)
    differences = averages.differences(errors[errors["reference"] == reference])
    from_baseline = differences[differences["baseline"] == study.figures["baseline"]]
    contours = study.figures["contours"]
    return {
        "reference": layouts.REFERENCE_NAMES[reference],
        "leaders": findings.leaders(
            accuracy[accuracy["reference"] == reference], differences, timing
        ),
        "warnings": findings.warnings_about(errors, references),
        "accuracy": [
            layouts.accuracy_table(accuracy, design) for design in accuracy["design"].unique()
        ],
        "differences": [
            layouts.differences_table(from_baseline, measure)
            for measure in ("mean", "cov")
            if len(from_baseline)
        ],
        "timing": layouts.timing_table(timing),
        "references": layouts.references_table(references),
        "targets": layouts.targets_table(pd.read_csv(f"{TABLES}/targets.csv")),
        "contours": layouts.setting_name(Setting(contours["design"], contours["n"], contours["d"])),
    }


def _dataset(plan: Plan, dataset: Dataset) -> dict[str, Any]:
    results = DatasetResults(plan, dataset)
    return {
        "dataset": dataset,
        "data": results.data,
        "file": Path(dataset.path).name,
        "folder": dataset_folder(dataset),
        "reference": layouts.REFERENCE_NAMES[results.reference],
        "chain": results.references.iloc[0],
        "warnings": findings.warnings_about(results.errors, results.references),
        "tables": [results.coefficients_table(), results.accuracy_table()],
    }


def _provenance(plan: Plan, recipe: Recipe) -> dict[str, str]:
    """Files that a change did not touch are kept, so several releases may have had a part."""
    versions = {
        "package_version": {__version__},
        "python_version": {platform.python_version()},
        "numpy_version": {np.__version__},
    }
    for block in plan.block_recipes.values():
        with store.open_block(block.link) as file:
            for name, seen in versions.items():
                seen.add(file.attrs[name])
    listed = [", ".join(sorted(seen)) for seen in versions.values()]
    return dict(zip(("fisher-vi", "Python", "NumPy"), listed, strict=True)) | {
        "Seed": str(plan.study.seed),
        "HDF5 files": str(len(plan.block_recipes)),
        "Digest of the config and code": recipe.link.digest,
    }
