"""The posterior of any model, as a target for the methods."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from fisher.kernels.logistic.expectations import AT_MEAN
from fisher.kernels.simd import LANES
from fisher.kernels.sparse.general import DENSITY, GRADIENT
from fisher.model.cases import Observed
from fisher.model.layout import Block
from fisher.model.likelihoods.observations import Outcomes
from fisher.model.missing_cells import MissingCells
from fisher.model.model import Model
from fisher.model.terms.term import Residuals, Term
from fisher.support import progress
from fisher.support.arrays import Array, Indices
from fisher.targets import warps
from fisher.targets.accelerators import HasOwnFit, OwnFit
from fisher.targets.cures import Cure, group_cure, uncentred
from fisher.targets.effort import Effort
from fisher.targets.exemptions import Candidate, Exemptions, Reason
from fisher.targets.latent.centring import centred, in_data_units
from fisher.targets.latent.density import Density
from fisher.targets.latent.first_fit import (
    FirstFit,
    find_first_fit,
    in_warps,
    laplace_fit,
    with_coefficients,
)
from fisher.targets.latent.frame import Frame
from fisher.targets.latent.hidden_cells import flaw_of_cells
from fisher.targets.latent.marginals.choice import find_marginal, worth_of_joint_draws
from fisher.targets.latent.marginals.marginal import Marginal
from fisher.targets.latent.wide import WideDensity
from fisher.targets.protocols import (
    MOST_FREE,
    Fitted,
    Target,
    Whitened,
    in_proportion,
)

# Draws of all the unknowns are made in pieces of about this many cells.
_PIECE_CELLS = 2**20
# In more dimensions, draws from far and wide would all be wasted.
_MOST_FOR_WIDEST = 6
# With the effects integrated out: draws that take this much work are quicker made than judged.
_CHEAP_WORK, _FIRST_DRAWS = 2**28, (512, 4096)
# A normal proposal gets more draws if the terms have so few hyperparameters, or a draw is so cheap.
_MOST_FOR_A_NORMAL, _CHEAP_DRAW = 2, 5e4
# A shrunk slope has a kurtosis of 50 or so, and its sd needs as many times 3,000 draws.
_KEPT_CELLS, _KEPT = 2**25, (2**16, 2**18)
# The effects of a column so many sds from zero cancel in a prediction, and need every digit.
_CANCELLING = 1e3


def build_general(model: Model, data: Observed) -> Target:
    """The latent engine's target. Each X of the ``data`` is on its coefficients' standard scale."""
    return (LatentTarget if model.is_hierarchical else GeneralTarget)(model, data)


class GeneralTarget(Target):
    """The posterior of a model without latent effects. Its coordinates are the z of the
    coefficients with normal priors, and then the warped coordinates of all other parameters.
    """

    linear, starts_at_mode = False, True
    fewest_draws, normal_pairs = 1024, 1024
    # Where a normal proposal needs more draws, a mixture for the few hard coordinates needs fewer.
    effort = Effort(
        first_fit_tolerance=0.04, draw_growth=(4, 2), adaptation_draws=1024, favours_mixtures=True
    )
    # Then the likelihood's form was chosen for other rows, and is not judged by these.
    _is_reweighted = False
    _derived = frozenset({"unfitted", "_first_fit", "marginal"})

    def __init__(self, model: Model, data: Observed) -> None:
        self.model, self._data, self.names = model, data, model.layout.labels
        self.d = model.layout.size
        if not self.d:
            raise ValueError("every parameter is fixed by its prior, so there is nothing to fit")

    def __getstate__(self) -> dict[str, Any]:
        """The state without machine addresses, which cannot be pickled. The fit is redone on
        demand.
        """
        return {name: vars(self)[name] for name in vars(self).keys() - self._derived}

    @cached_property
    def unfitted(self) -> Density:
        """The density, whose warps and sites the first fit will set."""
        return self._new_density()

    def _new_density(self) -> Density:
        data = self._data.counted()
        # A latent term may check its own basis against each row's residual.
        is_plain = not any(predictor.latent for predictor in self.model.predictors)
        kind = WideDensity if self.model.shrinkages else Density
        if is_plain:
            return kind(centred(self.model, data), data.merged())
        return kind(self.model, data)

    @cached_property
    def _first_fit(self) -> FirstFit:
        return find_first_fit(self.unfitted)

    @property
    def density(self) -> Density:
        """The density, with the first fit's warps and sites."""
        _ = self._first_fit
        return self.unfitted

    @property
    def cost(self) -> float:
        return self.density.cost

    def with_weights(self, weights: Array) -> Target:
        target = type(self)(self.model, replace(self._data, weights=weights))
        target.names, target._is_reweighted = self.names, True
        return target

    def start(self) -> tuple[Array, Array]:
        return self._first_fit[:2]

    @property
    def free_coordinates(self) -> int:  # type: ignore[override]
        return self.d if self.d <= MOST_FREE else 0

    @property
    def _vanishing(self) -> Indices:
        """The coordinates of the sds that may vanish, counted back from the last."""
        return self.density.parameters.vanishing - self.density.k

    @property
    def _shapes(self) -> Indices:
        return self.density.parameters.shapes - self.density.k

    def compact(self, free: Array) -> Array:
        return warps.compact(free, self.density.warps, self._vanishing, self._shapes)

    def from_compact(self, values: Array) -> tuple[Array, Array]:
        return warps.from_compact(values, self.density.warps, self._vanishing, self._shapes)

    def widest(self) -> tuple[Array, Array] | None:
        """Wide means and sds for the compact coordinates: where a term's sd vanishes, its other
        parameters are free and other sds take its part.
        """
        if not len(self._shapes) or (k := self.free_coordinates) > _MOST_FOR_WIDEST:
            return None
        means, sds = np.zeros(k), np.full(k, 2.0)
        means[self._vanishing], sds[self._vanishing] = 0.9, 0.7
        return means, sds

    def is_bounded(self, column: int) -> bool:
        return [
            each for block in self.model.layout if not block.hidden for each in block.bounded()
        ][column]

    @property
    def _is_concave(self) -> bool:
        """Whether the log density is concave in the coefficients and effects, given the rest."""
        return self.model.log_concave or self.density.has_exact_sites

    def exemptions(self, mean: Array, root: Array) -> Exemptions:
        held = None if self.has_density else Reason.MOVE_WITH_EFFECTS
        if self.model.terms and self.has_density and self._is_concave:
            held = Reason.LOG_CONCAVE
        modes = [Candidate(mass, *self._working(*own)) for mass, *own in self._first_fit.modes]
        # Where effects can take the noise's part, their sd falls only once the scale has risen.
        cornered = range(self.density.p, self.d) if self.density.has_sites_at_peaks else ()
        return Exemptions(held, self.density.p, Reason.SEARCHED, modes, cornered)

    def _working(self, mean: Array, root: Array) -> tuple[Array, Array]:
        """A plain normal in the target's coordinates."""
        return in_warps(self.density, mean, root)

    def natural(self, columns: Array) -> Array:
        """From points in columns to the coefficients' z and t."""
        return columns

    def flaw(self, mean: Array, root: Array) -> str | None:
        if self.model.shrinkages and not self._first_fit.converged:
            # Its normal may then be so far off that draws lose their digits in its coordinates.
            return (
                "the search for the scales of the shrinkage prior did not end. Standardise the "
                "columns, and leave sigma its default prior"
            )
        return self._of_terms(mean, root) or self._of_likelihood(mean)

    def _of_likelihood(self, point: Array) -> str | None:
        if self._is_reweighted or not self.model.likelihood.is_checked:
            return None
        return self.model.likelihood.flaw(*self.rows_at(point))

    def rows_at(self, point: Array) -> tuple[Outcomes, Array, Array]:
        """The outcomes, the main predictor's columns, and its values at this point."""
        data, predictors = self.density.observed, self.density.predictors_at(point)[2]
        rows = Outcomes(data.y, data.trials, data.weights, None, data.cases.columns)
        return rows, data.cases.X, predictors[0]

    def _of_terms(self, mean: Array, root: Array) -> str | None:
        if not (terms := [term for each in self.model.predictors for term in each.latent]):
            return None
        points = mean + np.random.default_rng(0).standard_normal((256, self.d)) @ root.T
        flaws = [term.flaw(list(self._values(points, term.blocks).T)) for term in terms]
        flaws += [term.overlooked(*own) for term, *own in self._with_residuals(lambda: mean)]
        return next(filter(None, flaws), None)

    def stiff_terms(self) -> list[str]:
        return self._stiff_terms

    @cached_property
    def _stiff_terms(self) -> list[str]:
        terms = self._with_residuals(self._typical_point)
        with np.errstate(all="ignore"):
            return list(dict.fromkeys(x.name for x, *own in terms if x.is_too_stiff(*own)))

    def _typical_point(self) -> Array:
        return self.start()[0]

    def _with_residuals(
        self, point: Callable[[], Array]
    ) -> Iterator[tuple[Term, Any, Callable[[], Residuals]]]:
        """Each term that is called by name, with its inputs and a function for its residuals.

        Those have the unknowns at their means given the point, which is found only if need be.
        """
        data, count = self._data.counted(), len(self.model.predictors)

        @cache
        def fitted() -> tuple[Array, list[Array]]:
            at, density = point(), self.density
            followed, x, own = density.predictors_at(at)
            symbols = density.symbols(followed, 0.0 * followed.shared[None])(slice(None))
            symbols |= zip(density.functions.predictors, own, strict=True)
            return x, list(np.broadcast_arrays(own[0], *density.functions.curvatures(symbols))[1:])

        def residuals(k: int, term: Term) -> Residuals:
            x, found = fitted()
            slopes, weights = (
                np.nan_to_num(found[at].ravel()) for at in (k, count + k * count + k)
            )
            effects = x[self.density.arrangement.positions[self.model.terms.index(term)]]
            return Residuals(effects, slopes, weights, data.weights)

        rows = self.model.cases_by_predictor(data.cases)
        for k, (predictor, cases) in enumerate(zip(self.model.predictors, rows, strict=True)):
            for term, inputs in zip(predictor.latent, cases.latent, strict=True):
                yield term, inputs, partial(residuals, k, term)

    def density_and_score(self, points: Array) -> tuple[Array, Array]:
        densities, gradients, _ = self.density.evaluate(points.T, GRADIENT, whitened=False)
        return densities, np.where(np.isfinite(densities)[:, None], gradients.T, 0.0)

    def log_density(self, points: Array) -> Array:
        return self.density.evaluate(points.T, DENSITY, whitened=False).densities

    def whitened(self, centre: Array, root: Array) -> Whitened:
        return self._joint_frame(centre, root)

    def _joint_frame(self, centre: Array, root: Array) -> Frame:
        return Frame(self, self.density, (centre, root), (centre, root))

    def for_chains(self, centre: Array, root: Array) -> Frame:
        return self._joint_frame(centre, root).tilted()

    def for_weighing(self, centre: Array, root: Array) -> Whitened:
        return self.whitened(centre, root)

    def reported(self, points: Array) -> Array:
        if points.ndim == 1:
            return self.reported(points[None])[0]
        return self._values(points, [block for block in self.model.layout if not block.hidden])

    def _values(self, points: Array, blocks: Sequence[Block]) -> Array:
        """What these blocks report, as (points, labels)."""
        density = self.density
        with np.errstate(all="ignore"):
            columns = self.natural(np.ascontiguousarray(points.T))
            z, others = (
                iter(columns),
                iter(density.parameters.reported(columns[density.p :], density.warps.ravel())),
            )
            own = {id(b): [next(others) for _ in b.labels] for b in density.parameters.blocks}
            for coefficients in self.model.coefficients:
                parts = coefficients.parts
                normal = [next(z) for _ in parts.normal.T]
                given = [own[id(scalar)][0] for scalar in parts.scalars]
                own[id(coefficients)] = coefficients.combined([*normal, *given])
            moved = self.model.moved({b.name: own[id(b)] for b in self.model.layout})
            found = [value for block in blocks for value in moved[block.name]]
        values = np.empty((len(found), len(points)))
        for row, value in zip(values, found, strict=True):
            row[:] = value
        return values.T

    def joint_draws(
        self, estimate: Fitted, size: int, rng: np.random.Generator
    ) -> tuple[Array, list[Array], int]:
        """At most so many draws of what is reported; those of each term's effects and each hidden
        block, as (draws, levels, columns); and the number of chains, if there are any.
        """
        points, effects, chains = self._joint_points(estimate, size, rng)
        hidden = [self._values(points, [b])[:, :, None] for b in self.model.layout if b.hidden]
        return self.reported(points), [*effects, *hidden], chains

    def _joint_points(
        self, estimate: Fitted, size: int, rng: np.random.Generator
    ) -> tuple[Array, list[Array], int]:
        if estimate.draws is None:
            return estimate.mean + rng.standard_normal((size, self.d)) @ estimate.root.T, [], 0
        points, weights, chains = estimate.draws
        if weights is not None:
            return points[rng.choice(len(points), size, p=weights)], [], 0
        size = min(len(points), max(chains, size - size % max(chains, 1)))
        return points[in_proportion(np.ones(len(points)), size)], [], chains


class LatentTarget(GeneralTarget, HasOwnFit):
    """The posterior of a model with latent effects.

    Where those can be integrated out it has a ``marginal`` density, in whose coordinates the
    coefficients are standardised. Otherwise only draws that include the effects can check it.
    """

    has_score = False

    @cached_property
    def marginal(self) -> Marginal | None:
        return find_marginal(self.density, self._plain_normal, not self._first_fit.modes)

    @property
    def has_density(self) -> bool:  # type: ignore[override]
        return self.marginal is not None

    @property
    def cost(self) -> float:
        return self.marginal.cost if self.marginal else self.density.cost

    @property
    def effort(self) -> Effort:  # type: ignore[override]
        if self.model.shrinkages:
            return super().effort._replace(kept_draws=int(np.clip(_KEPT_CELLS / self.d, *_KEPT)))
        if not self.marginal:
            return super().effort
        # A mixture serves better than an adapted normal, and the sooner the more sds there are.
        of_terms = self.density.k - self.density.parameters.first_of_terms
        is_easy = of_terms <= _MOST_FOR_A_NORMAL or self.cost < _CHEAP_DRAW
        effort = super().effort._replace(
            uncorrected_share=0.5, draw_growth=(8, 2) if is_easy else (1, 1), adapting_rounds=0
        )
        # The mixture is for the hyperparameters, and cannot mend coefficients far from normal.
        return effort if self._is_concave else effort._replace(mixture_draws=2**13)

    @property
    def fewest_draws(self) -> int:  # type: ignore[override]
        if not self.marginal:
            return super().fewest_draws
        return int(np.clip(_CHEAP_WORK / self.cost, *_FIRST_DRAWS))

    @property
    def free_coordinates(self) -> int:  # type: ignore[override]
        density, has_cells = self.density, any(type(x) is MissingCells for x in self.model.terms)
        # Where effects can take the noise's part, the coefficients too are far from normal.
        if (has_cells or density.has_sites_at_peaks) and self.marginal and self.d <= MOST_FREE:
            return self.d
        # Weighted draws probe how far latent effects are from normal, but not shrunk slopes. Nor
        # do the probes see an effect run out along a curve's plateau, which widens its sd's tail.
        is_curve = any(each.of_curve for each in self.model.coefficients)
        is_probed = self.has_density if is_curve else density.latent or density.has_exact_sites
        return density.k if density.k <= MOST_FREE and is_probed else 0

    def flaw(self, mean: Array, root: Array) -> str | None:
        found = super().flaw(mean, root)
        return found if found or self.marginal else flaw_of_cells(self.density, mean, root)

    @cached_property
    def _uncentred(self) -> dict[str, list[str]]:
        """For each label of the groups' sds and correlations: its term's columns far from zero."""
        rows = self.model.cases_by_predictor(self._data.cases)
        return {
            label: uncentred(term.covariance.terms, inputs.Z)
            for predictor, cases in zip(self.model.predictors, rows, strict=True)
            for term, inputs in zip(predictor.groups, cases.groups, strict=True)
            for label in term.covariance.labels
        }

    def cure(self, column: int) -> Cure | None:
        far = self._uncentred.get(self.model.layout.labels[column])
        return None if far is None else group_cure(far, self.is_bounded(column))

    @property
    def cure_for_funnels(self) -> Cure:  # type: ignore[override]
        far = [name for names in self._uncentred.values() for name in names]
        return group_cure(far) or super().cure_for_funnels

    def density_and_score(self, points: Array) -> tuple[Array, Array]:
        raise ValueError("the score of a model with latent terms needs their effects")

    def log_density(self, points: Array) -> Array:
        if not self.marginal:
            raise ValueError("the density of this model needs its latent effects")
        return self.marginal.log_density(points)

    def natural(self, columns: Array) -> Array:
        return self.marginal.coordinates.natural(columns)[0] if self.marginal else columns

    @cached_property
    def _plain_normal(self) -> tuple[Array, Array]:
        """The first fit for the coefficients themselves, whose mean moves with t."""
        (mean, root, *_), p = self._first_fit, self.density.p
        return with_coefficients(self.density, mean[p:], root[p:, p:])

    def _standard(self, mean: Array, root: Array) -> tuple[Array, Array]:
        return self.marginal.coordinates.normal(mean, root) if self.marginal else (mean, root)

    def _working(self, mean: Array, root: Array) -> tuple[Array, Array]:
        return self._standard(*super()._working(mean, root))

    @cached_property
    def _normal(self) -> tuple[Array, Array]:
        return self._standard(*self._plain_normal)

    def start(self) -> tuple[Array, Array]:
        return self._normal

    def own_fit(
        self, rule: int, rho: float | None, tolerance: float, max_iterations: int
    ) -> OwnFit:
        """The first fit. It chooses its own steps, and ends within a fifth of an sd of its peak."""
        fit, density = self._first_fit, self.density
        normal = self._working(*fit.bound) if fit.bound else self._normal
        # With several predictors the effects may have no mode. For normal rows it is their mean.
        if rule == AT_MEAN and len(self.model.predictors) == 1 and not density.has_exact_sites:
            fit = laplace_fit(self._new_density())
            normal = self._working(fit.mean, fit.root)
        has_converged = fit.converged and fit.iterations <= max_iterations
        failure = None if has_converged else "the sds or the effects were still moving"
        return OwnFit(*normal, min(fit.iterations, max_iterations), failure)

    def proposal(self, mean: Array, root: Array) -> tuple[Array, Array]:
        return self.marginal.normal if self.marginal else self._normal

    def whitened(self, centre: Array, root: Array) -> Whitened:
        if not self.marginal:
            return self._joint_frame(centre, root)
        frame = Whitened(self, centre, root)
        frame.rounding = self.marginal.error
        return frame

    def with_latents(self, centre: Array, root: Array) -> tuple[Whitened, int] | None:
        # In the joint frame, a mixture cannot take the coefficients.
        if not self.marginal or self.free_coordinates > self.density.k:
            return None
        frame = cache(partial(self._joint_frame, centre, root))
        draws = worth_of_joint_draws(self.marginal, self.fewest_draws, frame)
        return (frame(), draws) if draws else None

    def _joint_frame(self, centre: Array, root: Array) -> Frame:
        (mean, axes), first = self._normal, self._first_fit
        change = np.linalg.solve(axes, np.column_stack([centre - mean, root]))
        inner = first.mean + first.root @ change[:, 0], first.root @ change[:, 1:]
        working = self.marginal.coordinates.standard if self.marginal else np.asarray
        return Frame(self, self.density, (centre, root), inner, working)

    def _joint_points(
        self, estimate: Fitted, size: int, rng: np.random.Generator
    ) -> tuple[Array, list[Array], int]:
        density, marginal, chains = self.density, None, 0
        if not density.latent:
            return super()._joint_points(estimate, size, rng)
        points: Array
        if estimate.states:
            frame: Any = estimate.states[0]
            states = estimate.states[1]
            chains, length = states.shape[2], min(len(states), max(1, size // states.shape[2]))
            own = states[:, : self.d].transpose(1, 2, 0).reshape(self.d, -1)
            weights = frame.weights(frame.points(own))
            shares = np.ones(own.shape[1]) if weights is None else weights
            chain, place = divmod(in_proportion(shares, chains * length), len(states))
            z = states[place, :, chain].T
            points = np.empty((z.shape[1], self.d))
        elif marginal := self.marginal:
            points = super()._joint_points(estimate, size, rng)[0]
        else:
            frame, points = self._joint_frame(*self._normal), np.empty((size, self.d))
            z = rng.standard_normal((frame.d, size), np.float32)
        effects: list[Array] = [
            np.empty((len(points), x.size), self._precision) for x in self.model.terms
        ]
        step = LANES * max(1, _PIECE_CELLS // (LANES * (self.d + density.latent)))
        for first in range(0, len(points), step):
            progress.report("draws of the effects", first, len(points))
            part = slice(first, first + step)
            if marginal:
                x = marginal.effects(points[part], rng)
            else:
                points[part], x = frame.place(z[:, part], density.arrangement.size)
            for own, positions in zip(effects, density.arrangement.positions, strict=True):
                own[part] = x[positions].T
        pairs = zip(effects, self.model.terms, strict=True)
        shaped = in_data_units(density.model, [own.reshape(-1, *x.shape) for own, x in pairs])
        # Weighted draws are kept as one column, and are no chain.
        return points, shaped, chains * (chains > 1)

    @cached_property
    def _precision(self) -> type:
        """The floating-point type in which draws of the effects are kept."""
        loadings = self.density.arrangement.loadings
        varying = loadings[np.ptp(loadings, axis=1) > 0]
        is_far = np.abs(varying.mean(axis=1)) > _CANCELLING * varying.std(axis=1)
        return np.float64 if is_far.any() else np.float32
