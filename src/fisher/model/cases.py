"""Rows to predict and rows that were fitted, in the data's units."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fisher.model.likelihoods.observations import Outcomes
from fisher.support.arrays import Array, equal_rows

Chosen = slice | np.ndarray


class Membership(NamedTuple):
    """Each row's level of a grouping term, and the columns whose effects vary by level.

    Each new level has a negative code of its own.
    """

    codes: np.ndarray
    Z: Array


@dataclass(frozen=True, eq=False)
class Cases:
    """The inputs of the predictors for some rows, without their responses.

    ``X``, ``offset`` and ``groups`` are the main predictor's; without ``groups``, group effects are
    left out. ``latent`` has the inputs of its other terms, or None to leave one out. ``others`` has
    the ``Cases`` of each other predictor. ``columns`` go with the response, as its censoring does,
    and are in the likelihood's ``Row``. ``parametric`` has the columns of each term that has no
    latent effects, such as mo(k).
    """

    X: Array
    offset: Array | None = None
    groups: Sequence[Membership] = ()
    latent: Sequence[Any] = ()
    others: Mapping[str, "Cases"] = field(default_factory=dict)
    columns: Mapping[str, Array] = field(default_factory=dict)
    parametric: Sequence[Array] = ()

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, chosen: Chosen) -> "Cases":
        def of(terms: Sequence[Any]) -> list[Any]:
            return [inputs and inputs._make(each[chosen] for each in inputs) for inputs in terms]

        return Cases(
            self.X[chosen],
            None if self.offset is None else self.offset[chosen],
            of(self.groups),
            of(self.latent),
            {name: cases[chosen] for name, cases in self.others.items()},
            {name: column[chosen] for name, column in self.columns.items()},
            [each[chosen] for each in self.parametric],
        )

    def inputs(self) -> Iterator[np.ndarray]:
        """Every array that has an entry for each row."""
        yield from (self.X, *self.columns.values(), *([] if self.offset is None else [self.offset]))
        yield from self.parametric
        for inputs in (*self.groups, *self.latent):
            yield from inputs or ()
        for cases in self.others.values():
            yield from cases.inputs()

    def fixed_part(self, coefficients: Array) -> Array:
        """X β + offset, for one vector of coefficients or for a matrix with one in each column."""
        values = self.X @ coefficients
        if self.offset is not None:
            values += self.offset if values.ndim == 1 else self.offset[:, None]
        return values


@dataclass(frozen=True, eq=False)
class Shift:
    """A change to some rows' X alone: the dense or sparse ``change`` at the columns ``places``."""

    change: Any
    places: Chosen

    def __getitem__(self, chosen: Chosen) -> "Shift":
        return Shift(self.change[chosen], self.places)


@dataclass(frozen=True, eq=False)
class Observed:
    """The rows that were fitted. ``y`` counts successes if there are ``trials``."""

    cases: Cases
    y: Array
    trials: Array | None
    weights: Array
    labels: Any

    @classmethod
    def of(cls, X: Array, rows: Outcomes) -> "Observed":
        weights = np.ones(len(X)) if rows.weights is None else rows.weights
        return cls(Cases(X, rows.offset), rows.y, rows.trials, weights, np.arange(len(X)))

    def outcomes(self) -> Outcomes:
        """The responses in the form that a likelihood takes. Weights that are all 1 become None."""
        weights = self.weights if np.count_nonzero(self.weights != 1.0) else None
        return Outcomes(self.y, self.trials, weights, self.cases.offset, self.cases.columns)

    def counted(self) -> "Observed":
        """These rows, without those that have no weight or no trials."""
        return self if self.repeats.all() else self[self.repeats > 0]

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, chosen: Chosen) -> "Observed":
        trials = None if self.trials is None else self.trials[chosen]
        return Observed(
            self.cases[chosen], self.y[chosen], trials, self.weights[chosen], self.labels[chosen]
        )

    @property
    def repeats(self) -> Array:
        """How many single observations each row stands for."""
        return self.weights if self.trials is None else self.weights * self.trials

    def merged(self) -> "Observed":
        """These rows with duplicates merged into weighted rows, if that leaves far fewer."""
        inputs = [self.y, *self.cases.inputs(), *([] if self.trials is None else [self.trials])]
        order, firsts = equal_rows(inputs)
        if len(firsts) > 0.8 * len(self):
            return self
        return replace(self[order[firsts]], weights=np.add.reduceat(self.weights[order], firsts))


def representatives(sizes: Array, count: int) -> tuple[np.ndarray, Array]:
    """At most ``count`` rows, taken in proportion to their sizes, and how many each stands for."""
    if len(sizes) <= count:
        return np.arange(len(sizes)), np.ones(len(sizes))
    # A fixed shuffle first, or rows of equal size would be taken in step with the file's order.
    order = np.random.default_rng(0).permutation(len(sizes))
    order = order[np.argsort(sizes[order], kind="stable")]
    ends = np.cumsum(sizes[order])
    spacing = ends[-1] / count
    taken = order[np.searchsorted(ends, (np.arange(count) + 0.5) * spacing)]
    chosen, times = np.unique(taken, return_counts=True)
    return chosen, times * spacing / sizes[chosen]
