"""Joint draws of all that a regression's rows depend on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from fisher.algorithms.estimate import Draws
from fisher.model.cases import Cases, Observed
from fisher.model.likelihoods.one_predictor import OnePredictor
from fisher.results.draws import interval, thinned
from fisher.support import progress
from fisher.support.arrays import Array

# Arrays of rows × draws are kept to this many cells, so that they stay in the CPU's cache.
_PIECE_CELLS = 2**17


@dataclass(frozen=True, eq=False)
class Ensemble:
    """``draws`` hold the rows of a summary: ``p`` coefficients, any scale, then the sds and
    correlations of each grouping term. ``effects`` are draws × levels × columns for each such
    term. ``normals`` are the standard normals that the draws were made of, if they were.
    """

    likelihood: OnePredictor
    p: int
    draws: Draws
    effects: Sequence[np.ndarray] = ()
    normals: Array | None = None

    def __len__(self) -> int:
        return len(self.draws.points)

    @cached_property
    def weights(self) -> Array:
        given = self.draws.weights
        return np.full(len(self), 1.0 / len(self)) if given is None else given

    def thinned(self, size: int, rng: np.random.Generator) -> "Ensemble":
        chosen, chains = thinned(self.draws, size, rng)
        draws = Draws(self.draws.points[chosen], None, chains)
        effects = [each[chosen] for each in self.effects]
        return replace(self, draws=draws, effects=effects, normals=None)

    def centre(self) -> "Ensemble":
        """One draw, at the posterior mean."""
        effects = [np.tensordot(self.weights, each, 1)[None] for each in self.effects]
        mean = self.weights @ self.draws.points
        return Ensemble(self.likelihood, self.p, Draws(mean[None]), effects)

    def summary(self, values: Array, level: float) -> dict[str, Array]:
        """Of quantities that have a draw in each row of ``values``."""
        mean = self.weights @ values
        lower, upper = interval(values, level, self.draws.weights, self.normals)
        sd = np.sqrt(self.weights @ (values - mean) ** 2)
        return {"mean": mean, "sd": sd, "lower": lower, "upper": upper}

    def pieces(self, n: int) -> Iterator[slice]:
        step = max(1, _PIECE_CELLS // len(self))
        for first in range(0, n, step):
            if first:
                progress.report("rows", first, n)
            yield slice(first, first + step)

    def predictors(self, rows: Cases) -> Array:
        """The linear predictor, as rows × draws. A new level's effect is drawn afresh."""
        values = rows.fixed_part(self._coefficients)
        for term, (codes, Z) in enumerate(rows.groups):
            new = codes < 0
            for column, effects in zip(Z.T, self._effects_by_level[term], strict=True):
                values += np.where(new, 0.0, column)[:, None] * effects[codes]
            if new.any():
                values[new] += Z[new] @ self._new_effects[term]
        return values

    def expected(self, rows: Cases) -> Array:
        with np.errstate(over="ignore"):
            return self.likelihood.mean(self.predictors(rows))

    def total(self, rows: Cases, multipliers: Array) -> Array:
        """For each draw, the sum of the rows' expected responses times these multipliers."""
        return sum(
            (multipliers[part] @ self.expected(rows[part]) for part in self.pieces(len(rows))),
            np.zeros(len(self)),
        )

    def log_likelihoods(self, data: Observed) -> Array:
        """Of one copy of each row, as rows × draws."""
        a = self.predictors(data.cases)
        with np.errstate(over="ignore"):
            return self.likelihood.log_pmf(a, data.y[:, None], _trials(data), self._log_scales)

    def replicates(self, data: Observed, rng: np.random.Generator) -> Array:
        """New responses for these rows, as rows × draws."""
        a = self.predictors(data.cases)
        return self.likelihood.simulate(rng, a, _trials(data), self._log_scales)

    @cached_property
    def _coefficients(self) -> Array:
        return np.ascontiguousarray(self.draws.points[:, : self.p].T)

    @cached_property
    def _log_scales(self) -> Array | float:
        if not self.likelihood.scale_name:
            return 0.0
        return np.log(self.draws.points[:, self.p]) / self.likelihood.scale_power

    @cached_property
    def _effects_by_level(self) -> list[np.ndarray]:
        return [np.ascontiguousarray(each.transpose(2, 1, 0)) for each in self.effects]

    @cached_property
    def _new_effects(self) -> list[Array]:
        """For each grouping term, columns × draws from the distribution of its levels."""
        from scipy.special import ndtri

        rng, found = np.random.default_rng(0), []
        # Evenly spread, which takes most of the noise out of averages and intervals.
        scores = ndtri((np.arange(len(self)) + 0.5) / len(self))
        reported = iter(self.draws.points.T[self.p + bool(self.likelihood.scale_name) :])
        for q in (each.shape[2] for each in self.effects):
            sds = np.array([next(reported) for _ in range(q)])
            correlations = np.tile(np.eye(q), (len(self), 1, 1))
            for i, j in combinations(range(q), 2):
                correlations[:, i, j] = correlations[:, j, i] = next(reported)
            # Not Cholesky's factor, which rounding breaks at a correlation near 1.
            sizes, axes = np.linalg.eigh(correlations)
            normals = rng.permuted(np.tile(scores, (q, 1)), axis=1)
            found.append(sds * np.einsum("kij,kj,jk->ik", axes, np.sqrt(sizes.clip(0)), normals))
        return found


def _trials(data: Observed) -> Array | None:
    return None if data.trials is None else data.trials[:, None]
