"""Sentences about the results, each computed from them."""

import pandas as pd

from fisher.study.specification import Setting
from fisher.study.summaries import soundness
from fisher.study.summaries.averages import SETTING
from fisher.study.summaries.layouts import DIVERGENCE_NAMES, REFERENCE_NAMES, setting_name
from fisher.study.summaries.simulation_results import SimulationResults
from fisher.study.summaries.typesetting import number

_LISTED = 3
_NOUNS = {"mean": "mean", "cov": "covariance"}


def warnings_about(errors: pd.DataFrame, references: pd.DataFrame) -> list[str]:
    sentences = []
    names = soundness.names_in(references)
    fits = errors[(errors["reference"] == names[0]) & errors["applicable"]]
    for label, group in fits.groupby("method", sort=False):
        unconverged = ~group["converged"] & ~group["failed"]
        for verb, flags in (("failed", group["failed"]), ("did not converge", unconverged)):
            if flags.any():
                message = group[flags]["message"].iloc[0].rstrip(".")
                sentences.append(f"{label} {verb} {_where(group, flags)}. First reason: {message}.")
    for name in names:
        if (flags := ~references[f"{name}_converged"]).any():
            place = _where(references, flags)
            sentences.append(f"The {REFERENCE_NAMES[name]} reference is flagged as poor {place}.")
    if (flags := soundness.unexplained_disagreements(references)).any():
        place = _where(references, flags)
        sentences.append(f"The references disagree beyond their errors {place}.")
    return sentences + _unranked(errors, "hmc" in names)


def _unranked(errors: pd.DataFrame, has_hmc: bool) -> list[str]:
    cure = "Give the references more draws in options." if has_hmc else "Add hmc to references."
    if "design" not in errors:
        return [f"No reference is sound, so no error is shown. {cure}"] * (
            not errors["ranked"].any()
        )
    ranked = errors.groupby(SETTING, sort=False)["ranked"].any()
    places = "; ".join(_name(Setting(*key)) for key in ranked.index[~ranked])
    return [f"No reference is sound, so nothing is ranked, for {places}. {cure}"] * bool(places)


def _name(setting: Setting) -> str:
    return setting_name(setting, with_model=setting.model != "logistic")


def _where(frame: pd.DataFrame, flags: pd.Series) -> str:
    if "design" not in frame:
        return "on this data set"
    listed = frame[flags].head(_LISTED)[[*SETTING, "dataset"]].to_numpy()
    places = [f"{_name(Setting(*key))}, no. {dataset}" for *key, dataset in listed]
    more = "; …" if flags.sum() > _LISTED else ""
    return f"on {flags.sum()} of {len(frame)} data sets ({'; '.join(places)}{more})"


def leaders(results: SimulationResults) -> list[str]:
    """Who is best, in the settings that have a sound reference."""
    accuracy = results.accuracy[results.accuracy["ranked"]]
    if accuracy.empty:
        return ["Nothing is ranked, since no setting has a sound reference."]
    chosen = accuracy.drop_duplicates(SETTING)["reference"].map(REFERENCE_NAMES)
    sentences = [f"The reference: {_tally(chosen, len(results.study.settings))}."]
    # A method that gave up on the hard data sets must not win on the easy ones.
    complete = accuracy[accuracy["applicable"] & (accuracy["failed"] == 0)]
    if complete.empty:
        return sentences
    sentences += [_most_accurate(results, complete, measure, len(chosen)) for measure in _NOUNS]
    rivals = complete[complete["method"].isin(list(DIVERGENCE_NAMES))]
    if 1 < rivals["method"].nunique() < complete["method"].nunique():
        sentences.append(_best_divergences(results, rivals, len(chosen)))
    for rows in results.answers:
        rungs = _tally(rows["rung"], len(rows), "data set")
        sentences.append(f"The rung of {rows['method'].iloc[0]} that answered: {rungs}.")
    timed = results.timing.merge(complete[[*SETTING, "method"]])
    fastest = timed.loc[timed.groupby(SETTING, sort=False)["median_seconds"].idxmin()]
    times = _range(1000 * fastest["median_seconds"])
    sentence = f"The fastest: {_tally(fastest['method'], len(chosen))}, at {times} ms."
    chain = results.timing[results.timing["method"] == "mcmc"]["median_seconds"]
    if len(chain):
        sentence += f" A chain takes {_range(1000 * chain)} ms."
    return [*sentences, sentence]


def _most_accurate(
    results: SimulationResults, complete: pd.DataFrame, measure: str, settings: int
) -> str:
    error = f"{measure}_error"
    best = _winners(results, complete, error)
    sentence = f"The smallest error in the {_NOUNS[measure]}: {_tally(best['method'], settings)}"
    sentence += f", at {_range(best[error])}."
    if results.study.replicates > 1 and complete["method"].nunique() > 1:
        clear = best["is_clear"].sum()
        sentence += f" In {clear} of them the 95% interval of every paired difference excludes 0."
    if noisy := best[f"{measure}_within_noise"].sum():
        sentence += f" In {noisy} it is within the reference's noise."
    return sentence


def _best_divergences(results: SimulationResults, rivals: pd.DataFrame, settings: int) -> str:
    parts = []
    for measure, noun in _NOUNS.items():
        best = _winners(results, rivals, f"{measure}_error")
        names = best["method"].map(DIVERGENCE_NAMES).where(best["is_clear"], "none clearly")
        parts.append(f"for the {noun}, {_tally(names, settings)}")
    return f"The best divergence {'; '.join(parts)}."


def _winners(results: SimulationResults, rivals: pd.DataFrame, error: str) -> pd.DataFrame:
    """Each setting's best row. It ``is_clear`` if every paired interval favours it."""
    best = rivals.loc[rivals.groupby(SETTING, sort=False)[error].idxmin()]
    keys = [*SETTING, "method"]
    pairs = results.ranked_differences[results.ranked_differences["measure"] == error]
    pairs = pairs.merge(rivals[keys].rename(columns={"method": "baseline"}))
    clear = pairs.assign(is_clear=pairs["upper"] < 0).groupby(keys)["is_clear"].all()
    return best.assign(is_clear=[clear.get(tuple(key), False) for key in best[keys].to_numpy()])


def nearest(errors: pd.DataFrame) -> list[str]:
    """Who is best on one of a user's data sets."""
    rows = errors[errors["ranked"] & errors["applicable"] & ~errors["failed"]]
    if rows.empty:
        return ["Nothing is ranked."]
    mean, sd = (rows.loc[rows[f"worst_{moment}_error"].idxmin()] for moment in ("mean", "sd"))
    return [
        f"Against {REFERENCE_NAMES[mean['reference']]}, the nearest means are {mean['method']}'s, "
        f"within {number(mean['worst_mean_error'])} sd, and the nearest sds {sd['method']}'s, "
        f"within {number(100 * sd['worst_sd_error'])}%."
    ]


def _tally(winners: pd.Series, total: int, noun: str = "setting") -> str:
    counts = ", ".join(f"{label} in {count}" for label, count in winners.value_counts().items())
    return f"{counts} of {total} {noun}{'s' * (total > 1)}"


def _range(values: pd.Series) -> str:
    return " to ".join(dict.fromkeys([number(values.min()), number(values.max())]))
