"""The folder of ``fisher-vi fit --out``."""

import warnings
from pathlib import Path

from fisher.api.formula_posterior import FormulaPosterior
from fisher.cli.formats import as_csv
from fisher.results import describing
from fisher.results.saving import FILE_NAME, is_saved_fit
from fisher.support.storage import write_atomically

_TABLE, _PLOT, _REPORT = "coefficients.csv", "forest", "report.html"
_OUTPUTS = (FILE_NAME, _TABLE, f"{_PLOT}.pdf", f"{_PLOT}.png")


def check_folder(folder: Path, source: Path) -> None:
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


def save(post: FormulaPosterior, folder: Path, level: float, warned: list[str]) -> list[str]:
    """Returns the names of the files. ``warned`` has the warnings that the report should repeat."""
    # Seaborn takes a second to import.
    from fisher.report.forest import save_forest
    from fisher.report.page import is_report, report

    table, record, page = post.summary(level), post.record, folder / _REPORT
    if is_report(page):
        page.unlink()  # If this is interrupted, no report of an earlier fit may stay beside it.
    post.save(folder / FILE_NAME)
    write_atomically(folder / _TABLE, as_csv(table))
    coefficients, title = table[: record.coding.width], describing.title(record)
    ratio = record.likelihood.ratio_name
    save_forest(folder / _PLOT, coefficients, record.term_sds, level, title, ratio)
    if page.exists():
        warnings.warn(
            f"no report is written, as {page} is not that of an earlier fit. Move it, or choose "
            "another folder.",
            stacklevel=1,
        )
        return list(_OUTPUTS)
    write_atomically(page, report(post.parts, level, warned))
    return [*_OUTPUTS, _REPORT]
