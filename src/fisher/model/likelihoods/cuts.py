"""The cut points of a response with ordered labels, and what the likelihoods of such share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from fisher.kernels.tracing.functions import exp, where_negative
from fisher.kernels.tracing.graph import Value
from fisher.model.distributions import Distribution, normal
from fisher.model.layout import Block, Placed
from fisher.model.likelihoods.likelihood import Form, Likelihood, Row
from fisher.model.likelihoods.observations import Rows
from fisher.model.links import FOR_CHANCES, Link
from fisher.support.arrays import Array
from fisher.support.limits import MOST_RANKS

_DEFAULT = normal(0.0, 5.0)


@dataclass(frozen=True, eq=False)
class Cuts(Block):
    """``firsts`` are rough values. If they are ``ordered``, the coordinates are the one nearest
    to 0 and the logs of the gaps on either side, so that a rare label disturbs only its own gap.

    Once some have a prior in ``named``, that of the others is centred on the mean of those.
    """

    categories: Sequence[str]
    firsts: Array
    ordered: bool
    named: Mapping[str, Distribution] = field(default_factory=dict)
    name: str = "cut"
    intercept_sign: float = -1.0

    @property
    def labels(self) -> list[str]:
        return [f"cut[{low}|{high}]" for low, high in pairwise(self.categories)]

    @property
    def _anchor(self) -> int:
        return int(np.abs(self.firsts).argmin())

    def start(self) -> list[float]:
        if not self.ordered:
            return self.firsts.tolist()
        gaps = np.log(np.diff(self.firsts))
        return np.insert(gaps, self._anchor, self.firsts[self._anchor]).tolist()

    def place(self, coordinates: Sequence[Value]) -> Placed:
        cuts, anchor = list(coordinates), self._anchor
        log_prior: Value = math.lgamma(len(cuts) + 1) if self.ordered else 0.0
        for k in (*range(anchor + 1, len(cuts)), *range(anchor - 1, -1, -1)) * self.ordered:
            step = 1 if k > anchor else -1
            cuts[k] = cuts[k - step] + step * exp(coordinates[k])
            log_prior = log_prior + coordinates[k]
        own = dict(zip(self.labels, cuts, strict=True))
        log_prior = log_prior + sum(each.log_density(own[k]) for k, each in self.named.items())
        return Placed(cuts, cuts, log_prior + self._log_default(cuts))

    def _log_default(self, cuts: Sequence[Value]) -> Value:
        own = dict(zip(self.labels, cuts, strict=True))
        centre = sum(own[label] for label in self.named) / max(1, len(self.named))
        return sum(_DEFAULT.log_density(own[k] - centre) for k in own if k not in self.named)

    def log_default_prior(self, reported: Sequence[Array]) -> Array | None:
        return self._log_default(reported) if len(self.named) < len(self.labels) else None

    def draw(self, rng: np.random.Generator, count: int) -> list[Array]:
        priors = [self.named.get(label, _DEFAULT) for label in self.labels]
        is_named = np.array([label in self.named for label in self.labels])
        alike, found = len(set(priors)) == 1, np.empty((len(priors), 0))
        for _ in range(100):
            size = count if alike or not self.ordered else max(count, 4096)
            cuts = np.array([prior.quantile(rng.random(size)) for prior in priors])
            cuts[~is_named] += cuts[is_named].sum(axis=0) / max(1, is_named.sum())
            if self.ordered:
                cuts = (
                    np.sort(cuts, axis=0) if alike else cuts[:, (np.diff(cuts.T) > 0).all(axis=1)]
                )
            if (found := np.hstack([found, cuts])).shape[1] >= count:
                return list(found[:, :count])
        raise ValueError("the priors of the cut points hardly ever put them in order")

    def with_priors(self, named: Mapping[str, Distribution | float]) -> "Cuts":
        own = {}
        for label in (label for label in self.labels if label in named):
            prior = named[label]
            if not isinstance(prior, Distribution) or np.isfinite(prior.support()).any():
                raise ValueError(
                    f"the prior of {label!r} must allow any number: use normal, student_t, cauchy "
                    "or laplace"
                )
            own[label] = prior
        return replace(self, named=own, intercept_sign=0.0) if own else self


class OfLabels(Likelihood):
    """y numbers the ``categories`` from 0."""

    links: Sequence[Link] = FOR_CHANCES
    most_categories = MOST_RANKS

    def draw(self, rng: np.random.Generator, row: Row, *values: Array) -> Array:
        shares = rng.random(np.broadcast_shapes(*map(np.shape, values)))
        found = np.zeros(shares.shape)
        for k in range(len(self.categories) - 1):
            shares -= exp(self.log_density(row.at(float(k)), *values))
            found += shares > 0
        return found

    def expected(self, row: Row, *values: Array) -> Array:
        """The mean of the label's number."""
        numbers = range(1, len(self.categories))
        return np.sum([k * exp(self.log_density(row.at(float(k)), *values)) for k in numbers], 0)

    def learn(self, rows: Rows, events: Array) -> Form:
        return {"counts": np.bincount(rows.y.astype(int), rows.weights).tolist()}

    def _counts(self, form: Form) -> Array:
        """Of each label, and half a row more."""
        if len(form["categories"]) > self.most_categories:
            raise ValueError(
                f"the response has {len(form['categories']):,} different values, and the family "
                f"{self.family!r} takes {self.most_categories}. Merge some, or for measurements "
                "use the family 'gaussian'."
            )
        return np.pad(form["counts"], (0, len(form["categories"]) - len(form["counts"]))) + 0.5


def chosen(y: Value, values: Sequence[Value]) -> Value:
    """The y-th of the values, as a sum: its derivative in each is then a column of the data."""
    return sum(where_negative(abs(y - k) - 0.5, 1.0, 0.0) * value for k, value in enumerate(values))
