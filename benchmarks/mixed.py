"""Real models with random effects, against NumPyro's NUTS, lme4 and pylgm."""

from collections.abc import Iterator

import numpy as np
from accuracy import Outcome
from against_nuts import compare, print_ratios
from harness import duration, print_table
from mixed_peers import has_lme4, lme4_seconds, pylgm_fit
from real_models import MIXED
from references import reference


def _against_lme4(outcomes: dict[str, Outcome], reuse_times: bool) -> None:
    times = {
        name: (ours.seconds, lme4_seconds(name, reuse_times)) for name, ours in outcomes.items()
    }
    ratios = {name: theirs / ours for name, (ours, theirs) in times.items()}
    print_table(
        ("Model", "fisher-vi", "lme4's point estimate", "Ratio"),
        ((name, *map(duration, both), f"{ratios[name]:.2f}") for name, both in times.items()),
    )
    print_ratios("lme4's time over ours", ratios)


def _pylgm_rows(outcomes: dict[str, Outcome], reuse_times: bool) -> Iterator[tuple[str, ...]]:
    for name, ours in outcomes.items():
        if ours.errors is None or (theirs := pylgm_fit(name, reuse_times)) is None:
            continue
        if "failure" in theirs:
            yield name, duration(ours.seconds), "", f"Failed: {theirs['failure']}", ""
            continue
        p = len(theirs["mean"])
        truth = np.array(reference(name)["summary"])[:p, :2]
        their_gaps = (np.column_stack([theirs["mean"], theirs["sd"]]) - truth) / truth[:, 1:]
        our_errors, their_errors = (
            "{:.3f} sd, {:.1%}".format(*np.abs(gaps).max(axis=0))
            for gaps in (ours.errors.gaps.to_numpy()[:p, :2], their_gaps)
        )
        yield name, duration(ours.seconds), our_errors, duration(theirs["seconds"]), their_errors


def main(reuse_times: bool) -> None:
    fitted = {name: ours for name, ours in compare(MIXED, reuse_times).items() if ours.errors}
    if has_lme4():
        _against_lme4(fitted, reuse_times)
    else:
        print("lme4 is skipped, as R or the package is not installed.\n")
    errors = "Coefficients' errors: mean, sd"
    print_table(("Model", "fisher-vi", errors, "pylgm", errors), _pylgm_rows(fitted, reuse_times))
