"""One self-contained page about a fit from a formula."""

import base64
import io
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from fisher.formula.roles import interacting_columns, plain_columns
from fisher.report import fit_figures
from fisher.report.forest import forest
from fisher.report.style import journal_style, without_glyph_warnings
from fisher.results import describing
from fisher.results.fit import Fit
from fisher.results.layout import as_cell
from fisher.results.quantities.checking import REPLICATES, predictive_check
from fisher.results.quantities.curves import response_curves
from fisher.results.quantities.effects import average_effects
from fisher.results.quantities.group_effects import group_effects
from fisher.support.escaping import printable
from fisher.version import __version__

_MARK = b'<meta name="generator" content="fisher-vi fit'
MOST_CURVES = 18


class Picture(NamedTuple):
    source: str
    caption: str


def is_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return _MARK in stream.read(512)


def report(post: Fit, level: float, warned: Sequence[str] = ()) -> str:
    warned = list(dict.fromkeys([*warned, *post.warned]))
    record, table = post.record, post.summary(level)
    effects = average_effects(post, level)
    likelihood, names = record.likelihood, describing.interval_names(level)
    # The browser sets the letters, so any script shows. The salt makes equal fits equal pages.
    svg: Any = {"svg.fonttype": "none", "svg.hashsalt": "fisher"}
    with journal_style(), matplotlib.rc_context(svg), without_glyph_warnings():
        coefficients, title = table[: record.coding.width], describing.title(record)
        plot = forest(coefficients, record.term_sds, level, title, likelihood.ratio_name)
        pictures = {
            "forest": _picture(plot, "The coefficients and their intervals"),
            "curves": _curves(post, effects, level),
            "groups": _groups(post, level),
            **_checks(post, level),
        }
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["cell"] = as_cell
    template = Path(__file__).with_suffix(".html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        **pictures,
        heading=post.heading(),
        verdict=post.answer.verdict(),
        warned=[printable(text[:1].upper() + text[1:]) for text in warned],
        likelihood=likelihood,
        percent=f"{100 * level:g}%",
        quantity=printable(describing.expected_response(record)),
        coefficients=table.rename(columns=names),
        effects=effects.rename(columns=names),
        columns=effects.index.nunique(),
        plain=plain_columns(record.coding),
        interacting=interacting_columns(record.coding),
        replicates=REPLICATES,
        version=__version__,
    )


def _picture(figure: Figure, caption: str) -> Picture:
    image = io.BytesIO()
    figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    return Picture(source, printable(caption))


def _curves(post: Fit, effects: pd.DataFrame, level: float) -> list[Picture]:
    clarity = (effects["mean"] / effects["sd"]).abs().groupby(level=0, sort=False).max().fillna(0)
    names = clarity.index[clarity.rank(method="first", ascending=False) <= MOST_CURVES]
    inputs, curves = post.rows.inputs(), {}
    for name in names:
        with suppress(ValueError):
            found = response_curves(inputs, [next(post.ensembles())], level, name)
            curves[name] = found[""].rename(columns={"median": "mean"})
    record = post.record
    quantity = "Probability" if record.likelihood.has_trials else f"Expected {record.response}"
    return [
        _picture(fit_figures.response_curve(curve, name, quantity), f"The effect of {name}")
        for name, curve in curves.items()
    ]


def _groups(post: Fit, level: float) -> list[Picture]:
    if not post.record.coding.all_groups:
        return []
    return [
        _picture(
            fit_figures.group_effects(effects.droplevel(["group", "term"]), group, term),
            f"{term} by {group}",
        )
        for (group, term), effects in group_effects(post, level).groupby(
            ["group", "term"], sort=False
        )
    ]


def _checks(post: Fit, level: float) -> dict[str, Any]:
    record = post.record
    check = predictive_check(post.rows.observed(), next(post.ensembles())[0], level)
    quantity = "share of successes" if record.likelihood.has_trials else f"mean {record.response}"

    def picture(figure: Figure, outside: Any, places: str) -> Picture:
        return _picture(figure, f"Outside the range: {outside.sum()} of {len(outside)} {places}.")

    means, shares = check.calibration, check.distribution
    checks = [picture(fit_figures.calibration(means, quantity), means.outside, "groups of rows")]
    if shares:
        figure = fit_figures.distribution(shares, record.response)
        checks.append(picture(figure, shares.outside, "bins"))
    return {"checks": checks, "checked_rows": check.rows}
