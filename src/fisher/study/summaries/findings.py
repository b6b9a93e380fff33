"""Sentences about the results, each computed from them."""

import pandas as pd

from fisher.study.specification import REFERENCES, Setting
from fisher.study.summaries.collecting import SETTING
from fisher.study.summaries.layouts import REFERENCE_NAMES, setting_name
from fisher.study.summaries.typesetting import number

_LISTED = 5


def main_reference(references: pd.DataFrame) -> str:
    """The one for the figures: that flagged less often, and failing that the less noisy."""

    def quality(name: str) -> tuple[int, float]:
        return (~references[f"{name}_converged"]).sum(), references[f"{name}_mean_error"].mean()

    return min(REFERENCES, key=quality)


def warnings_about(errors: pd.DataFrame, references: pd.DataFrame) -> list[str]:
    sentences = []
    fits = errors[errors["reference"] == REFERENCES[0]]
    for label, group in fits.groupby("method", sort=False):
        unconverged = ~group["converged"] & ~group["failed"]
        for verb, flags in (("failed", group["failed"]), ("did not converge", unconverged)):
            if flags.any():
                message = group[flags]["message"].iloc[0].rstrip(".")
                sentences.append(f"{label} {verb} {_where(group, flags)}. First reason: {message}.")
    for name in REFERENCES:
        if (flags := ~references[f"{name}_converged"]).any():
            place = _where(references, flags)
            sentences.append(f"The {REFERENCE_NAMES[name]} reference is flagged as poor {place}.")
    if (flags := references["disagree"]).any():
        sentences.append(
            f"The references disagree beyond their errors {_where(references, flags)}."
        )
    return sentences


def _where(frame: pd.DataFrame, flags: pd.Series) -> str:
    if "design" not in frame:
        return "on this data set"
    places = [
        f"{setting_name(Setting(row.design, row.n, row.d))}, no. {row.dataset}"
        for row in frame[flags].head(_LISTED).itertuples()
    ]
    more = "; …" if flags.sum() > _LISTED else ""
    return f"on {flags.sum()} of {len(frame)} data sets ({'; '.join(places)}{more})"


def leaders(accuracy: pd.DataFrame, differences: pd.DataFrame, timing: pd.DataFrame) -> list[str]:
    """Who is best, given the rows of one reference."""
    settings = len(accuracy[SETTING].drop_duplicates())
    # A method that gave up on the hard data sets must not win on the easy ones.
    complete = accuracy[accuracy["failed"] == 0]
    if complete.empty:
        return []
    differences = differences[differences["datasets"] > 1]
    sentences = []
    for measure, noun in (("mean_error", "mean"), ("cov_error", "covariance")):
        best = complete.loc[complete.groupby(SETTING, sort=False)[measure].idxmin()]
        rivals = differences[differences["measure"] == measure].merge(best[[*SETTING, "method"]])
        clear = (rivals["upper"] < 0).groupby([rivals[key] for key in SETTING]).all().sum()
        sentence = f"The smallest error in the {noun}: {_tally(best['method'], settings)}"
        sentence += f", at {_range(best[measure])}."
        if len(rivals):
            sentence += (
                f" In {clear} of them the 95% interval of every paired difference excludes 0."
            )
        sentences.append(sentence)
    timed = timing.merge(complete[[*SETTING, "method"]])
    fastest = timed.loc[timed.groupby(SETTING, sort=False)["median_seconds"].idxmin()]
    chain = timing[timing["method"] == "mcmc"]["median_seconds"]
    sentences.append(
        f"The fastest: {_tally(fastest['method'], settings)}, at "
        f"{_range(1000 * fastest['median_seconds'])} ms. A chain takes {_range(1000 * chain)} ms."
    )
    return sentences


def _tally(winners: pd.Series, settings: int) -> str:
    counts = ", ".join(f"{label} in {count}" for label, count in winners.value_counts().items())
    return f"{counts} of {settings} setting{'s' * (settings > 1)}"


def _range(values: pd.Series) -> str:
    return " to ".join(dict.fromkeys([number(values.min()), number(values.max())]))
