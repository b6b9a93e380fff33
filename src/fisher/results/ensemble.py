"""Joint draws of all that a regression's rows depend on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fisher.algorithms.estimate import Draws
from fisher.model.cases import Cases, Observed
from fisher.model.likelihoods.likelihood import Likelihood, Row
from fisher.model.model import Model, Predictor
from fisher.model.terms.term import Term
from fisher.results.draws import interval, thinned
from fisher.support import progress
from fisher.support.arrays import Array

# Arrays of rows × draws are kept to this many cells, so that they stay in the CPU's cache.
_PIECE_CELLS = 2**17


@dataclass(frozen=True, eq=False)
class Ensemble:
    """``draws`` hold the rows of the ``model``'s summary. ``effects`` are draws × levels × columns
    for each of its terms, and then draws × labels × 1 for each hidden block. ``normals`` are the
    standard normals that the draws were made of, if they were.
    """

    model: Model
    draws: Draws
    effects: Sequence[np.ndarray] = ()
    normals: Array | None = None

    def __len__(self) -> int:
        return len(self.draws.points)

    @property
    def likelihood(self) -> Likelihood:
        return self.model.likelihood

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
        return Ensemble(self.model, Draws(mean[None]), effects)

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
        """The main linear predictor, as rows × draws."""
        return self._predictor(self.model.predictors[0], rows)

    def arguments(self, rows: Cases) -> list[Array]:
        """What the likelihood takes: each is rows × draws, or has an entry for each draw."""
        pairs = zip(self.model.predictors, self.model.cases_by_predictor(rows), strict=True)
        return self.model.arguments([self._predictor(*pair) for pair in pairs], self._linked)

    def expected(self, rows: Cases) -> Array:
        with np.errstate(over="ignore"):
            return self.likelihood.expected(_row(rows), *self.arguments(rows))

    def total(self, rows: Cases, multipliers: Array) -> Array:
        """For each draw, the sum of the rows' expected responses times these multipliers."""
        return sum(
            (multipliers[part] @ self.expected(rows[part]) for part in self.pieces(len(rows))),
            np.zeros(len(self)),
        )

    def log_likelihoods(self, data: Observed) -> Array:
        """Of one copy of each row, as rows × draws."""
        row = _row(data.cases, y=data.y, trials=data.trials)
        with np.errstate(over="ignore"):
            return self.likelihood.log_density(row, *self.arguments(data.cases))

    def replicates(self, data: Observed, rng: np.random.Generator) -> Array:
        """New responses for these rows, as rows × draws."""
        row = _row(data.cases, trials=data.trials)
        return self.likelihood.draw(rng, row, *self.arguments(data.cases))

    def _predictor(self, predictor: Predictor, rows: Cases) -> Array:
        """Rows for the whole population have no inputs for the groups."""
        values = rows.fixed_part(self._coefficients[predictor.name])
        groups = zip(predictor.groups, rows.groups, strict=False)
        for term, inputs in (*groups, *zip(predictor.latent, rows.latent, strict=False)):
            linked = [value for block in term.blocks for value in self._linked[block.name]]
            values += term.contribution(inputs, self._flat_effects[term], linked)
        return values

    @cached_property
    def _coefficients(self) -> dict[str, Array]:
        """For each predictor, terms × draws."""
        points, columns = self.draws.points, self.model.layout.columns
        return {
            each.name: np.ascontiguousarray(points[:, columns[each.coefficients.name]].T)
            for each in self.model.predictors
        }

    @cached_property
    def _linked(self) -> dict[str, list[Array]]:
        """The values of the other blocks, as their owners take them."""
        layout, hidden = self.model.layout, iter(self.effects[len(self.model.terms) :])
        linked = {}
        for block in layout.blocks[len(self.model.predictors) :]:
            own = self.draws.points[:, layout.columns[block.name]]
            values = next(hidden)[:, :, 0] if block.hidden else own
            linked[block.name] = block.linked(list(np.array(values.T, float, order="C")))
        return linked

    @cached_property
    def _flat_effects(self) -> dict[Term, np.ndarray]:
        """For each term, effects × draws."""
        return {
            term: np.ascontiguousarray(each.reshape(len(each), -1).T)
            for term, each in zip(self.model.terms, self.effects, strict=False)
        }


def _row(rows: Cases, **more: Array | None) -> Row:
    """Each column is rows × 1, to go with arguments that are rows × draws."""
    columns = {**rows.columns, **more}
    return Row(**{name: each[:, None] for name, each in columns.items() if each is not None})
