"""From the config's ``scenarios`` to the study's, with the checks that need no data."""

import json
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from fisher.study.digests import Digests, file_digest, project_files, users_files
from fisher.study.planning.method_entries import MethodEntries
from fisher.study.planning.validation import ConfigError, Folders, find_file
from fisher.study.specification import READING_KEYS, Scenario
from fisher.support.storage import open_hdf5

DEFAULT_REPLICATES, MOST_CELLS = 1000, 1000
# Columns of performance.csv, which the grid's keys stand beside.
_TAKEN = {"method", "term", "truth", "bias", "rmse", "coverage", "power", "width", "replicates"}
_TAKEN |= {"not_reliable", "failed", "seconds", "replicate", "estimate", "lower", "upper", "rank"}
_TAKEN |= {"reliable", "message", "posterior_sd", "p_value", "uniform"}


def read_scenario(
    key: str,
    entry: dict[str, Any],
    config: dict[str, Any],
    folders: Folders,
    digests: Digests,
    entries: MethodEntries,
    model_files: set[Path],
    likelihood: tuple[str, str],
) -> Scenario:
    """The schema allows no other key that is not for reading or for modelling."""
    rest = {"prior_variance": config["prior_variance"]} | entry
    function, path, files = None, None, project_files("fisher.study.jobs.scenario_data")
    if re.fullmatch(r".+:\w+", design := rest.pop("design")):
        where, _, name = design.rpartition(":")
        where = find_file(f"{key}.design", where, folders) if where.endswith(".py") else where
        try:
            function, files = f"{where}:{name}", files | users_files(where)
        except (SyntaxError, ImportError, ValueError) as error:
            raise ConfigError(f"{key}.design", f"cannot be loaded: {error}") from None
        for name in rest.keys() & READING_KEYS:
            raise ConfigError(
                f"{key}.{name}", "is for reading a file, and the design is a function"
            )
    else:
        path = find_file(f"{key}.design", design, folders)
    matrices = {
        str(name): find_file(f"{key}.matrices.{name}", file, folders)
        for name, file in rest.pop("matrices", {}).items()
    }
    grid = rest.pop("grid", None) or {}
    for name in grid.keys() & _TAKEN:
        raise ConfigError(f"{key}.grid.{name}", "is the name of a column of the results. Rename it")
    if math.prod(map(len, grid.values())) > MOST_CELLS:
        raise ConfigError(f"{key}.grid", f"has more than {MOST_CELLS:,} combinations")
    fitting = project_files("fisher.study.jobs.scenario_fits") | model_files
    methods = [
        replace(each, source=digests.of(fitting | set(map(Path, digests.files[each.source]))))
        for each in entries.of_scenario(f"{key}.methods", rest.pop("methods", ["auto"]))
    ]
    return Scenario(
        name=rest.pop("name"),
        formula=rest.pop("formula"),
        function=function,
        path=path,
        reading={name: rest.pop(name) for name in READING_KEYS if name in rest},
        matrices=matrices,
        digests={file: file_digest(file) for file in filter(None, [path, *matrices.values()])},
        truth=_truth(f"{key}.truth", rest.pop("truth"), folders, likelihood),
        source=digests.of(files | model_files),
        time_limit=config["time_limit"],
        grid=grid,
        replicates=rest.pop("replicates", DEFAULT_REPLICATES),
        contrasts={str(name): text for name, text in rest.pop("contrasts", {}).items()},
        methods=methods,
        modelling=rest,
    )


def _truth(
    key: str, given: Any, folders: Folders, likelihood: tuple[str, str]
) -> dict[str, float] | None:
    if not isinstance(given, str):
        return given
    if given == "prior":
        return None
    try:
        path = find_file(key, given if given.endswith(".h5") else f"{given}/fit.h5", folders)
        with open_hdf5(path, "fit", "") as file:
            means = dict(zip(file["terms"].asstr()[()], file["mean"][()].tolist(), strict=True))
            record = json.loads(file["record"][...].tobytes()) if "record" in file else {}
            fitted = record.get("family", "binomial"), record.get("link", "logit")
    except ValueError as error:
        problem = "must be terms and their values, 'prior', or a saved fit"
        cause = "" if isinstance(error, ConfigError) else f": {error}"
        raise ConfigError(key, f"{problem}, and {given!r} is none of these{cause}") from None
    if fitted != likelihood:  # Its terms may have the same names, on another scale.
        raise ConfigError(
            key,
            f"is a fit with the family {fitted[0]} and the link {fitted[1]}, but the scenario has "
            f"{' and '.join(likelihood)}. Give it the same family and link, or state the values",
        )
    return means
