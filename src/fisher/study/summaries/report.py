"""One self-contained HTML page of everything that the study found, and its findings as text."""

import base64
import platform
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from fisher.errors import StorageError
from fisher.study import arguments, store
from fisher.study.planning.plan import Plan, plan_of
from fisher.study.planning.staleness import summary_is_current
from fisher.study.recipes import Recipe
from fisher.study.specification import Dataset, Setting, of_model
from fisher.study.summaries import findings, layouts
from fisher.study.summaries.dataset_results import DatasetResults
from fisher.study.summaries.simulation_results import SimulationResults
from fisher.support.escaping import printable
from fisher.support.storage import write_atomically
from fisher.version import __version__


def make(recipe: Recipe) -> list[str]:
    plan = plan_of(recipe)
    _check_parts(plan, recipe)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    models = [_model(plan, model) for model in plan.study.models]
    datasets = [_dataset(plan, dataset) for dataset in plan.study.datasets]
    page = environment.from_string(template).render(
        plan=plan,
        study=plan.study,
        models=models,
        targets=layouts.targets_table(pd.read_csv(f"{plan.tables}/targets.csv"))
        if models
        else None,
        datasets=datasets,
        provenance=_provenance(plan, recipe),
        image=_image,
        layouts=layouts,
        of_model=of_model,
        decode=arguments.decode,
    )
    write_atomically(plan.report, page)
    write_atomically(plan.findings, "\n".join(map(_as_text, [*models, *datasets])))
    return []


def _as_text(part: dict[str, Any]) -> str:
    count = len(part["warnings"])
    flags = [f"{count} warning{'s' * (count > 1)}: see the report."] * bool(count)
    lines = [part["title"], *(f"- {sentence}" for sentence in (*part["leaders"], *flags))]
    return "".join(f"{printable(line)}\n" for line in lines)


def _check_parts(plan: Plan, recipe: Recipe) -> None:
    for summary in plan.summaries.values():
        path = summary.recipe.path
        if path != recipe.path and not summary_is_current(summary):
            raise StorageError(f"{path} does not match the config. Run the workflow again.")


def _image(folder: str, name: str) -> str:
    content = Path(folder, f"{name}.png").read_bytes()
    return f"data:image/png;base64,{base64.b64encode(content).decode()}"


def _model(plan: Plan, model: str) -> dict[str, Any]:
    results = SimulationResults(plan.part(model))
    differences = results.ranked_differences
    from_baseline = differences[differences["baseline"] == results.baseline]
    errors, contours = results.errors, plan.study.figures["contours"]
    return {
        "name": model,
        "title": f"{layouts.MODEL_NAMES[model].capitalize()} regression",
        "leaders": findings.leaders(results),
        "warnings": findings.warnings_about(errors, results.references),
        "accuracy": [
            layouts.accuracy_table(results.accuracy, design)
            for design in results.accuracy["design"].unique()
        ],
        "differences": [
            layouts.differences_table(from_baseline, measure)
            for measure in ("mean", "cov")
            if len(from_baseline)
        ],
        "timing": layouts.timing_table(results.timing),
        "rungs": list(map(layouts.rungs_table, results.answers)),
        "references": layouts.references_table(results.references),
        "contours": layouts.setting_name(
            Setting(model, contours["design"], contours["n"], contours["d"])
        ),
    }


def _dataset(plan: Plan, dataset: Dataset) -> dict[str, Any]:
    results = DatasetResults(plan, dataset)
    reference = results.reference
    return {
        "dataset": dataset,
        "title": dataset.name,
        "data": results.data,
        "file": Path(dataset.path).name,
        "folder": plan.dataset_folder(dataset),
        "reference": reference and layouts.REFERENCE_NAMES[reference],
        "ess": reference and results.references[f"{reference}_ess"].iloc[0],
        "leaders": findings.nearest(results.errors),
        "warnings": findings.warnings_about(results.errors, results.references),
        "tables": [results.coefficients_table()]
        + ([results.accuracy_table(reference)] if reference else []),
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
