"""From a config to a Study, with the checks that a schema cannot make."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from itertools import product
from pathlib import Path
from typing import Any

from fisher.limits import MAX_CELLS, check_size
from fisher.methods.registry import METHODS, check_options, default_options, suggestion
from fisher.study.digests import file_digest, project_digest, users_digest
from fisher.study.planning.validation import ConfigError, validated, whole_if_possible
from fisher.study.specification import REFERENCES, Dataset, Method, Setting, Study

_SUMMARIES = Path(__file__).parents[1] / "summaries"
_READING_KEYS = ("sheet", "header_row", "delimiter", "decimal", "encoding", "missing")


def load_study(config: Mapping[str, Any], folders: Sequence[str | Path] = ()) -> Study:
    """A relative path is looked for in the working directory, and then in ``folders``."""
    config = validated(config)
    settings = _settings(config)
    datasets = [
        _dataset(f"datasets[{index}]", entry, config["prior_variance"], folders)
        for index, entry in enumerate(config["datasets"] or [])
    ]
    _refuse_repeats("datasets", [dataset.name for dataset in datasets], "name")
    if not settings and not datasets:
        keys = ("replicates", "sample_sizes", "dimensions", "designs")
        empty = next(key for key in keys if not config[key])
        raise ConfigError(empty, f"is {config[empty]} and there are no datasets: nothing to run")
    methods = _methods(config, folders)
    references = [_built_in(name, name, config["options"].get(name) or {}) for name in REFERENCES]
    if settings and references[0].options["iterations"] * settings[-1].d > MAX_CELLS:
        raise ConfigError("options.mcmc.iterations", f"times d must be at most {MAX_CELLS:,}")
    return Study(
        seed=config["seed"],
        replicates=config["replicates"],
        block_size=config["block_size"],
        prior_variance=config["prior_variance"],
        designs={design: _design(design, config["simulation"]) for design in config["designs"]},
        settings=settings,
        datasets=datasets,
        references=references,
        methods=methods,
        figures=_figures(config, settings, [method.label for method in methods]),
        sources=_sources(),
    )


def _sources() -> dict[str, str]:
    summaries = [f"fisher.study.summaries.{file.stem}" for file in _SUMMARIES.glob("*.py")]
    return {
        "simulation": project_digest("fisher.study.jobs.simulation"),
        "own_data": project_digest("fisher.study.jobs.own_data"),
        "metrics": project_digest("fisher.study.jobs.metrics"),
        "targets": project_digest("fisher.study.summaries.univariate_figures"),
        "summaries": project_digest(*summaries, data=[_SUMMARIES / "report.html"]),
    }


def _settings(config: dict[str, Any]) -> list[Setting]:
    dimensions, sizes = sorted(config["dimensions"]), sorted(config["sample_sizes"])
    if not config["replicates"]:
        return []
    if dimensions and sizes:
        check_size(sizes[-1], dimensions[-1], "config keys sample_sizes and dimensions: X")
    return [Setting(design, n, d) for design, d, n in product(config["designs"], dimensions, sizes)]


def _design(design: str, simulation: dict[str, float]) -> dict[str, float]:
    return {
        "coefficient_variance": simulation["coefficient_variance"],
        "variance": simulation[f"{design}_variance"],
        "correlation": simulation.get(f"{design}_correlation", 0),
    }


def _dataset(
    key: str, entry: dict[str, Any], prior_variance: float, folders: Sequence[str | Path]
) -> Dataset:
    path = _find_file(f"{key}.path", entry["path"], folders)
    return Dataset(
        name=entry.get("name", Path(path).stem[:40]),
        path=path,
        source=file_digest(path),
        formula=entry["formula"],
        success=entry.get("success"),
        standardize=entry.get("standardize", True),
        prior_variance=entry.get("prior_variance", prior_variance),
        reading={name: entry[name] for name in _READING_KEYS if name in entry},
    )


def _find_file(key: str, name: str, folders: Sequence[str | Path]) -> str:
    path = Path(name).expanduser()
    for candidate in (path, *(Path(folder, path) for folder in folders)):
        if candidate.is_file():
            return str(candidate)
    raise ConfigError(key, f"names the file {name!r}, which does not exist")


def _refuse_repeats(key: str, names: list[str], what: str) -> None:
    for name in names:
        if names.count(name) > 1:
            raise ConfigError(key, f"lists {name!r} twice. Give each entry a {what} of its own.")


def _methods(config: dict[str, Any], folders: Sequence[str | Path]) -> list[Method]:
    methods = [
        _method(f"methods[{index}]", entry, config["options"], folders)
        for index, entry in enumerate(config["methods"])
        if entry not in REFERENCES  # They always run.
    ]
    if not methods:
        raise ConfigError("methods", "must list a method besides the references")
    labels = [method.label for method in methods]
    _refuse_repeats("methods", labels, "label")
    known = dict.fromkeys([*labels, *METHODS, *REFERENCES])
    for name, options in config["options"].items():
        if name not in known:
            raise ConfigError(f"options.{name}", f"is no method. {suggestion(name, known)}")
        if name not in labels:
            _built_in(name, name, options or {})
    return methods


def _method(key: str, entry: Any, options: dict[str, Any], folders: Sequence[str | Path]) -> Method:
    name_key = f"{key}.method" if isinstance(entry, dict) else key
    if not isinstance(entry, dict):
        entry = {"label": entry, "method": entry}
    label, own_options = entry["label"], entry.get("options") or {}
    if ("method" in entry) == ("function" in entry):
        raise ConfigError(key, "must have either a method or a function")
    if label in REFERENCES or (label in METHODS and entry.get("method") != label):
        raise ConfigError(f"{key}.label", f"must not be {label!r}, which is a built-in name")
    merged = (options.get(label) or {}) | own_options
    if "function" in entry:
        return _users_method(f"{key}.function", label, entry["function"], merged, folders)
    name = entry["method"]
    if name not in METHODS:
        raise ConfigError(name_key, f"is {name!r}, which is no method. {suggestion(name, METHODS)}")
    return _built_in(label, name, merged, f"{key}.options" if own_options else None)


def _built_in(label: str, name: str, options: dict[str, Any], key: str | None = None) -> Method:
    key = key or f"options.{label}"
    module = (
        "fisher.study.jobs.importance_reference"
        if name == "importance"
        else f"fisher.methods.{name}"
    )
    function = import_module(module).fit
    options = {name: whole_if_possible(value) for name, value in options.items()}
    check_options(function, options, f"config key {key}.")
    if options.get("threads", 1) != 1:
        raise ConfigError(f"{key}.threads", "must be 1: a study runs many jobs, on one core each")
    source = project_digest(module, "fisher.study.jobs.fits")
    return Method(label, f"{module}:fit", True, default_options(function) | options, source)


def _users_method(
    key: str, label: str, function: str, options: dict[str, Any], folders: Sequence[str | Path]
) -> Method:
    where, _, name = function.rpartition(":")
    if where.endswith(".py"):
        where = _find_file(key, where, folders)
    try:
        source = users_digest(where) + project_digest("fisher.study.jobs.fits")
    except (SyntaxError, ImportError, ValueError) as error:
        raise ConfigError(key, f"cannot be loaded: {error}") from None
    return Method(label, f"{where}:{name}", False, options, source)


def _figures(config: dict[str, Any], settings: list[Setting], labels: list[str]) -> dict[str, Any]:
    figures = config["figures"]
    baseline = figures["baseline"] or ("fisher" if "fisher" in labels else labels[0])
    if baseline not in labels:
        raise ConfigError("figures.baseline", f"is not in methods. {suggestion(baseline, labels)}")
    contours = _contours(figures["contours"], settings, config["replicates"]) if settings else None
    return {"dpi": figures["dpi"], "baseline": baseline, "contours": contours}


def _contours(wanted: dict[str, Any], settings: list[Setting], replicates: int) -> dict[str, Any]:
    """What is left open is chosen as near to the paper's figure as the study allows."""
    for name in ("design", "n", "d"):
        settings = [one for one in settings if wanted[name] in (None, getattr(one, name))]
        if not settings:
            raise ConfigError(f"figures.contours.{name}", f"is {wanted[name]!r}, which is not run")
    chosen = min(settings, key=lambda one: (abs(one.d - 5), abs(one.n - 200)))
    if wanted["dataset"] > replicates:
        raise ConfigError("figures.contours.dataset", f"must be at most replicates, {replicates}")
    if wanted["pairs"] and max(map(max, wanted["pairs"])) > chosen.d:
        raise ConfigError("figures.contours.pairs", f"must name coefficients 1 to {chosen.d}")
    return wanted | {"design": chosen.design, "n": chosen.n, "d": chosen.d}
