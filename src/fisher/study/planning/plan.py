"""Every file of a study: its path and its recipe."""

from dataclasses import asdict
from functools import cached_property
from typing import Any, NamedTuple

from fisher.study.recipes import Recipe
from fisher.study.specification import Dataset, Method, Setting, Study, folder_name

TABLES = "results/tables"
FIGURES = "results/figures"
DATASETS = "results/datasets"
REPORT = "results/report.html"

TARGET_FIGURES = ("student_t", "mixture", "skew_normal")
PAPER_FIGURES = ("contours", "coverage", "coverage_gap")
COMPARISON_FIGURES = ("errors", "differences", "accuracy_time", "chains")
DATASET_FIGURES = ("coefficients", "contours", "coverage")
_CSV_TABLES = ("per_dataset", "differences", "references", "timing")


class Block(NamedTuple):
    """The recipes for some data sets of one setting. Those of methods are keyed by label."""

    data: Recipe
    references: dict[str, Recipe]
    fits: dict[str, Recipe]
    metrics: dict[str, Recipe]


class Summary(NamedTuple):
    """A job with several outputs. It writes its recipe to ``recipe.path`` after them."""

    recipe: Recipe
    inputs: list[str]
    outputs: list[str]


def figure_files(folder: str, names: tuple[str, ...]) -> list[str]:
    return [f"{folder}/{name}.{suffix}" for name in names for suffix in ("pdf", "png")]


def dataset_folder(dataset: Dataset) -> str:
    return f"{DATASETS}/{folder_name(dataset.name)}"


class Plan:
    def __init__(self, study: Study) -> None:
        self.study = study

    def blocks(self, setting: Setting) -> list[Block]:
        study = self.study
        design = {"n": setting.n, "d": setting.d, "design": study.designs[setting.design]}
        blocks = []
        for first in range(1, study.replicates + 1, study.block_size):
            last = min(first + study.block_size - 1, study.replicates)
            shared = {"seed": study.seed, "setting": setting.folder, "first": first, "last": last}
            path = f"results/data/{setting.folder}/{first}-{last}.h5"
            data = Recipe("data", path, shared | design, study.sources["simulation"])
            blocks.append(self._block(data, shared, study.prior_variance))
        return blocks

    def dataset_block(self, dataset: Dataset) -> Block:
        shared = {"seed": self.study.seed, "setting": dataset.folder, "first": 1, "last": 1}
        path = f"results/data/{dataset.folder}/1-1.h5"
        reading = asdict(dataset)
        prior_variance = reading.pop("prior_variance")
        data = Recipe("data", path, shared | reading, self.study.sources["own_data"])
        return self._block(data, shared, prior_variance)

    def _block(self, data: Recipe, shared: dict[str, Any], prior_variance: float) -> Block:
        def path(stage: str, label: str) -> str:
            name = f"{shared['first']}-{shared['last']}.h5"
            return f"results/{stage}/{shared['setting']}/{folder_name(label)}/{name}"

        def estimate(kind: str, method: Method) -> Recipe:
            values = shared | {"prior_variance": prior_variance, "method": vars(method)}
            inputs = {"data": data.link}
            return Recipe(kind, path(f"{kind}s", method.label), values, method.source, inputs)

        references = {each.label: estimate("reference", each) for each in self.study.references}
        fits = {each.label: estimate("fit", each) for each in self.study.methods}
        links = {label: recipe.link for label, recipe in references.items()}
        source = self.study.sources["metrics"]
        metrics = {
            label: Recipe(
                "metrics", path("metrics", label), shared, source, links | {"fit": fit.link}
            )
            for label, fit in fits.items()
        }
        return Block(data, references, fits, metrics)

    @cached_property
    def simulated_blocks(self) -> list[Block]:
        return [block for setting in self.study.settings for block in self.blocks(setting)]

    @cached_property
    def block_recipes(self) -> dict[str, Recipe]:
        """By path."""
        blocks = self.simulated_blocks + list(map(self.dataset_block, self.study.datasets))
        return {recipe.path: recipe for recipe in _recipes(blocks)}

    @cached_property
    def summaries(self) -> dict[str, Summary]:
        """By name, which for a user's data set is its ``folder``."""
        study = self.study
        simulated = [recipe.path for recipe in _recipes(self.simulated_blocks)]
        tables = [f"{TABLES}/accuracy.csv"]
        if study.settings:
            typeset = [*sorted(study.designs), "timing"]
            tables += [f"{TABLES}/{name}.csv" for name in _CSV_TABLES]
            tables += [f"{TABLES}/{name}.{suffix}" for name in typeset for suffix in ("md", "tex")]
        summaries = [self._summary("tables", simulated, tables)]
        if study.settings:
            targets = [f"{TABLES}/targets.{suffix}" for suffix in ("csv", "md", "tex")]
            values = {"name": "target_figures", "dpi": study.figures["dpi"]}
            path = _recipe_path("target_figures")
            recipe = Recipe("summary", path, values, study.sources["targets"])
            summaries.append(Summary(recipe, [], targets + figure_files(FIGURES, TARGET_FIGURES)))
            groups = {"paper_figures": PAPER_FIGURES, "comparison_figures": COMPARISON_FIGURES}
            for name, figures in groups.items():
                summaries.append(self._summary(name, simulated, figure_files(FIGURES, figures)))
        for dataset in study.datasets:
            folder = dataset_folder(dataset)
            outputs = [f"{folder}/coefficients.{suffix}" for suffix in ("csv", "md", "tex")]
            outputs += [f"{folder}/accuracy.csv", *figure_files(folder, DATASET_FIGURES)]
            inputs = [recipe.path for recipe in _recipes([self.dataset_block(dataset)])]
            summaries.append(self._summary(dataset.folder, inputs, outputs))
        parts = [path for summary in summaries for path in (summary.recipe.path, *summary.outputs)]
        summaries.append(self._summary("report", parts, [REPORT]))
        return {summary.recipe.parameters["name"]: summary for summary in summaries}

    def _summary(self, name: str, inputs: list[str], outputs: list[str]) -> Summary:
        values = {"name": name, "study": asdict(self.study)}
        recipe = Recipe("summary", _recipe_path(name), values, self.study.sources["summaries"])
        return Summary(recipe, inputs, outputs)


def plan_of(summary: Recipe) -> Plan:
    return Plan(Study.from_plain(summary.parameters["study"]))


def _recipe_path(name: str) -> str:
    return f"results/recipes/{name}.json"


def _recipes(blocks: list[Block]) -> list[Recipe]:
    return [
        recipe
        for block in blocks
        for recipe in (
            block.data,
            *block.references.values(),
            *block.fits.values(),
            *block.metrics.values(),
        )
    ]
