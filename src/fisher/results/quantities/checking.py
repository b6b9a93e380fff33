"""Whether the data look like data from the fitted model."""

from typing import NamedTuple

import numpy as np

from fisher.model.cases import Observed
from fisher.model.likelihoods.likelihood import Likelihood
from fisher.model.likelihoods.one_predictor import OnePredictor
from fisher.results.draws import interval
from fisher.results.ensemble import Ensemble
from fisher.support.arrays import Array

# Counts must vary this many times more than their family allows, and by this many standard errors.
_DISPERSED_RATIO, _DISPERSED_SCORE = 1.5, 4.0
REPLICATES = 400
_MOST_ROWS, _GROUPS, _BINS = 20_000, 10, 30


def may_be_dispersed(likelihood: Likelihood) -> bool:
    """Whether the mean alone fixes the variance, so that the data can have more."""
    return isinstance(likelihood, OnePredictor) and not likelihood.parameters


def overdispersion(
    y: Array, trials: Array | None, weights: Array | None, expected: Array, fitted: int
) -> str | None:
    """A warning for Poisson counts, or successes out of ``trials``, that vary too much.

    ``expected`` is the fitted rate or probability, from so many ``fitted`` coefficients. Pearson's
    statistic alone would be thrown by one event in a row that expects next to none, so a score test
    must agree (Dean, 1992).
    """
    weights = np.ones(len(y)) if weights is None else weights
    if trials is None:
        squares, variances = (y - expected) ** 2, expected
        excess, spread = squares - y, expected
    else:
        # A single trial cannot vary too much, and would only dilute the others.
        weights, gaps = weights * (trials > 1), y - trials * expected
        squares, variances = gaps**2, trials * expected * (1 - expected)
        excess = squares - (1 - 2 * expected) * gaps - variances
        spread = variances * np.sqrt(1 - 1 / np.maximum(trials, 1))
    pearson, free = weights @ (squares / np.maximum(variances, 1e-300)), weights.sum() - fitted
    if free < 1 or not pearson > _DISPERSED_RATIO * free:
        return None
    if not weights @ excess > _DISPERSED_SCORE * np.sqrt(2 * weights @ spread**2):
        return None
    family, cure = "poisson", "Use the family 'negative_binomial'."
    if trials is not None:
        family = "binomial"
        cure = "Give each row an effect of its own: number the rows in a column, and add (1 | row)."
    return (
        f"the counts vary {pearson / free:,.1f} times as much as the family {family!r} allows "
        f"(they are overdispersed), so its intervals are too narrow. {cure}"
    )


class Comparison(NamedTuple):
    """Statistics of the data, and the range of each over data simulated from the fit."""

    places: Array
    observed: Array
    lower: Array
    upper: Array

    @property
    def outside(self) -> np.ndarray:
        slack = 1e-9 * (np.abs(self.lower) + np.abs(self.upper))
        return (self.observed < self.lower - slack) | (self.observed > self.upper + slack)


class PredictiveCheck(NamedTuple):
    """The mean response in groups of rows, placed at what the fit expects of each; and, unless the
    response is binary, the share of the rows in each bin of it, placed at the bins' edges.
    """

    calibration: Comparison
    distribution: Comparison | None
    rows: int


def predictive_check(data: Observed, ensemble: Ensemble, level: float) -> PredictiveCheck:
    rng = np.random.default_rng(0)
    data, ensemble = _single_rows(data, rng), ensemble.thinned(REPLICATES, rng)
    trials = np.ones(len(data)) if data.trials is None else data.trials
    expected = ensemble.expected(data.cases).mean(axis=1)
    responses = np.column_stack([data.y, ensemble.replicates(data, rng)])

    def compared(places: Array, statistics: Array) -> Comparison:
        return Comparison(places, statistics[:, 0], *interval(statistics[:, 1:].T, level))

    # Rows that the fit cannot tell apart stay together.
    count = max(1, min(_GROUPS, int(trials.sum()) // 5))
    cuts = np.quantile(expected, np.arange(1, count) / count)
    groups = np.searchsorted(cuts, expected)
    members = (groups == np.unique(groups)[:, None]) * data.weights
    members /= (members @ trials)[:, None]
    calibration = compared(members @ (trials * expected), members @ responses)
    if ensemble.likelihood.has_trials and trials.max() == 1:
        return PredictiveCheck(calibration, None, len(data))
    edges = _edges(responses, whole=ensemble.likelihood.response.discrete)
    inside = responses.clip(edges[0], edges[-1])
    shares = [np.histogram(each, edges, weights=data.weights)[0] for each in inside.T]
    distribution = compared(edges, np.array(shares).T / data.weights.sum())
    return PredictiveCheck(calibration, distribution, len(data))


def _single_rows(data: Observed, rng: np.random.Generator) -> Observed:
    """A row of weight w is w rows, each with noise of its own. Of very many, a sample serves."""
    total = data.weights.sum()
    if (data.weights % 1).any() and total <= _MOST_ROWS:
        return data
    if total <= _MOST_ROWS:
        chosen = np.repeat(np.arange(len(data)), data.weights.astype(int))
    else:
        ranks = rng.choice(max(int(total), _MOST_ROWS), _MOST_ROWS, replace=False)
        chosen = np.searchsorted(np.cumsum(data.weights), ranks, side="right")
    few = data[chosen]
    return Observed(few.cases, few.y, few.trials, np.ones(len(few)), few.labels)


def _edges(responses: Array, whole: bool) -> Array:
    """Bins over the data and most of the replicates. Those of counts widen as the counts grow."""
    low, high = np.quantile(responses[:, 1:], [0.002, 0.998], method="nearest")
    low, high = min(low, responses[:, 0].min()), max(high, responses[:, 0].max())
    count = int(np.clip(np.sqrt(len(responses)) + 2, 5, _BINS))
    if not whole:
        return np.linspace(low, high, count + 1)
    roots = np.linspace(np.sqrt(low), np.sqrt(high + 1), count + 1)
    return np.unique(np.rint(roots**2)) - 0.5
