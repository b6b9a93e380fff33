"""Fit real models, and compare every row of ``summary()`` with a long NUTS run.

As a program it times no peer, and each fit only once:
cd benchmarks; python -m accuracy.real epil binary --method hmc --seeds 0 1 2 --rows
"""

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import duration, print_table, timed
from models.real import KINDS, MODELS, chosen
from peers.references import reference

import fisher
from fisher.support.thresholds import MEAN_LIMIT, SD_LIMIT

HEADINGS = "Answered by", "Reliable", "Mean error, sd", "sd error", "95% end error, sd", "Time"
_COLUMNS = ["mean", "sd", "lower", "upper"]


class Errors(NamedTuple):
    """By row and column of the summary, in posterior sds, and the reference's standard errors."""

    gaps: pd.DataFrame
    noise: pd.DataFrame

    @property
    def excess(self) -> float:
        """The worst error over the verdict's limit for it. A NaN comes with a warning."""
        shares = self.gaps[["mean", "sd"]].abs() / [MEAN_LIMIT, SD_LIMIT]
        return float(shares.max(axis=None))

    def worst(self, *columns: str, style: str = ".3f") -> str:
        gaps, noise = (table[list(columns)].abs().to_numpy().ravel() for table in self)
        at, withheld = np.nanargmax(gaps), np.isnan(gaps).sum()
        return f"{gaps[at]:{style}} ± {noise[at]:{style}}" + f"; {withheld} NaN" * bool(withheld)


class Outcome(NamedTuple):
    """A fit that raised has no errors, and its exception in place of the rung."""

    rung: str
    reliable: bool = False
    seconds: float = np.nan
    errors: Errors | None = None

    def cells(self) -> tuple[str, ...]:
        if self.errors is None:
            return self.rung, "**no**", "", "", "", ""
        worst = self.errors.worst
        errors = worst("mean"), worst("sd", style=".1%"), worst("lower", "upper", style=".2f")
        return (
            f"`{self.rung}`",
            "yes" if self.reliable else "**no**",
            *errors,
            duration(self.seconds),
        )


def errors_of(name: str, summary: pd.DataFrame) -> Errors:
    run = reference(name)
    truth, noise = (pd.DataFrame(run[key], run["names"], _COLUMNS) for key in ("summary", "errors"))
    if set(summary.index) != set(truth.index):
        raise ValueError(f"{name} has the rows {list(summary.index)}, not {run['names']}")
    gaps = summary.reindex(index=truth.index, columns=_COLUMNS) - truth
    return Errors(gaps.div(truth.sd, axis=0), noise.div(truth.sd, axis=0))


def timed_fit(name: str, repeat: bool = True, **options: Any) -> tuple[float, tuple[Any, bool]]:
    """The CPU seconds of the whole default call, its result and its verdict."""
    model = MODELS[name]
    frame = model.frame()
    described = {"family": model.family, "link": model.link, "weights": model.weights}
    described |= {"priors": model.priors} if model.priors else {}
    described |= {"matrices": {"W": model.matrix()}} if model.matrix else {}

    def fit() -> tuple[Any, bool]:
        post = fisher.fit_formula(model.typed or model.formula, frame, **described, **options)
        return post, post.diagnose().reliable

    with warnings.catch_warnings():
        # Hard data draw warnings about themselves, and the tables show the verdict.
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("ignore", fisher.ConvergenceWarning)
        return timed(fit, long=2.0 if repeat else 0.0)


def measure(name: str, **options: Any) -> Outcome:
    try:
        seconds, (post, reliable) = timed_fit(name, **options)
    except (ValueError, ArithmeticError) as error:
        return Outcome(f"**{type(error).__name__}**: {error}".replace("|", "\\|"))
    return Outcome(post.method, reliable, seconds, errors_of(name, reported(name, post)))


def reported(name: str, post: Any) -> pd.DataFrame:
    """The summary, and the predictions for the model's ``checked_rows``."""
    if not (rows := MODELS[name].checked_rows):
        return post.summary()
    predictions = post.predict(MODELS[name].frame().iloc[rows])
    return pd.concat([post.summary(), predictions.rename("row {}".format)])


def print_tally(outcomes: dict[str, Outcome]) -> None:
    passed = {name: o.errors.excess for name, o in outcomes.items() if o.errors and o.reliable}
    print(f"{len(passed)} of {len(outcomes)} fits are called reliable.", end=" ")
    if passed:
        worst = max(passed, key=passed.__getitem__)
        over = [name for name, excess in passed.items() if excess > 1]
        print(
            f"Their worst error is {passed[worst]:.2f} of its limit ({worst}), the reference's own "
            f"error included. Over a limit: {'; '.join(over) or 'none'}.",
            end="",
        )
    print("\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="+", metavar="NAME", help=" ".join([*KINDS, *chosen(KINDS)]))
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--rows", action="store_true", help="show each row's errors, in sds")
    given = parser.parse_args()
    outcomes: dict[str, Outcome] = {}

    def row(name: str, seed: int) -> tuple[str, ...]:
        label = f"{name}, seed {seed}"
        outcomes[label] = measure(name, repeat=False, method=given.method, seed=seed)
        return label, *outcomes[label].cells()

    rows = (row(name, seed) for name in chosen(given.names) for seed in given.seeds)
    print_table(("Model", *HEADINGS), rows)
    print_tally(outcomes)
    for label, outcome in outcomes.items():
        if given.rows and outcome.errors:
            print(label, outcome.errors.gaps.round(3).to_string(), sep="\n", end="\n\n")


if __name__ == "__main__":
    main()
