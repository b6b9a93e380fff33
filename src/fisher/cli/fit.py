"""``fisher-vi fit``."""

import sys
from argparse import Namespace
from pathlib import Path

from fisher.cli import describing
from fisher.cli.arguments import reading_options
from fisher.cli.formats import as_csv, as_json
from fisher.cli.terminal import say, stage
from fisher.formula_fitting import fit_formula
from fisher.formula_posterior import FormulaPosterior
from fisher.methods.registry import check_options, find_method
from fisher.saving import FILE_NAME, is_saved_fit
from fisher.storage import write_atomically
from fisher.tables import read_table

_TABLE, _PLOT = "coefficients.csv", "forest"
_OUTPUTS = (FILE_NAME, _TABLE, f"{_PLOT}.pdf", f"{_PLOT}.png")


def run(arguments: Namespace) -> None:
    options = dict(arguments.option)
    check_options(find_method(arguments.method), options, f"{arguments.method}'s option ")
    folder = arguments.out and arguments.out.expanduser()
    if folder:
        _check_folder(folder, arguments.file.expanduser())
    with stage("Reading"):
        frame = read_table(arguments.file, **reading_options(arguments))
    with stage("Fitting"):
        post = fit_formula(
            arguments.formula,
            frame,
            arguments.method,
            _one_or_all(arguments.prior_variance),
            arguments.seed,
            prior_mean=_one_or_all(arguments.prior_mean),
            success=arguments.success,
            standardize=arguments.standardize,
            **options,
        )
    with stage("Checking"):
        diagnosis = post.diagnose(arguments.seed)
    # Each of printing and saving should survive the failure of the other.
    try:
        if arguments.format == "table":
            sys.stdout.write(describing.report(post, diagnosis, arguments.level))
        elif arguments.format == "json":
            sys.stdout.write(as_json(describing.as_data(post, diagnosis, arguments.level)))
        else:
            say(f"{describing.heading(post)}\n{diagnosis}")
            sys.stdout.write(as_csv(post.summary(arguments.level)))
        sys.stdout.flush()
    finally:
        if folder:
            with stage("Saving"):
                _save(post, folder, arguments.level)
            say(f"Saved {', '.join(_OUTPUTS)} in {folder}")


def _one_or_all(values: list[float]) -> float | list[float]:
    return values[0] if len(values) == 1 else values


def _check_folder(folder: Path, source: Path) -> None:
    """Only the outputs of an earlier fit may be replaced, and never the input."""
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    if not nearest.is_dir():
        raise ValueError(f"--out takes a folder, and {nearest} is a file")
    for path in filter(Path.exists, (folder / name for name in _OUTPUTS)):
        if source.exists() and path.samefile(source):
            raise ValueError(f"--out would overwrite the input, {path}. Choose another folder.")
        if not is_saved_fit(folder / FILE_NAME):
            raise ValueError(
                f"--out would overwrite {path}, which is not part of a saved fit. "
                "Move it, or choose another folder."
            )


def _save(post: FormulaPosterior, folder: Path, level: float) -> None:
    from fisher.plotting.forest import save_forest  # seaborn takes a second to import

    table = post.summary(level)
    post.save(folder / FILE_NAME)
    write_atomically(folder / _TABLE, as_csv(table))
    title = f"Success: {describing.success(post.record)}"
    save_forest(folder / _PLOT, table, post.record.term_sds, level, title)
