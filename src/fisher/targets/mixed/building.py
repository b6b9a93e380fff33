"""Arrange a regression's grouping terms for the sparse algebra, and refuse hopeless ones."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np

from fisher.kernels.rows.templates import OFFSET
from fisher.support.arrays import Array
from fisher.targets.building import build_model
from fisher.targets.mixed.conditional import SparseIrls
from fisher.targets.mixed.hyperparameters import Hyperparameters
from fisher.targets.mixed.mixed_model import GroupingTerm, MixedModel
from fisher.targets.mixed.precision import Factor, SparseDesign, elimination_order
from fisher.targets.regression import Regression

# In a column's sds.
_FAR_FROM_ZERO = 2.0


class Group(Protocol):
    """Row i has the effects of level ``codes[i]``. The priors are for ``standard.X``."""

    @property
    def name(self) -> str: ...
    @property
    def levels(self) -> Sequence[str]: ...
    @property
    def codes(self) -> Any: ...
    @property
    def standard(self) -> Any: ...
    @property
    def terms(self) -> Sequence[str]: ...
    @property
    def Z(self) -> Array: ...


def build_mixed(
    X: Any,
    y: Any,
    prior_variance: Any,
    prior_mean: Any = 0.0,
    basis: Array | None = None,
    *,
    groups: Sequence[Group],
    group_sd_prior: float = 1.0,
    lkj_shape: float = 1.0,
    **keywords: Any,
) -> MixedModel:
    """``group_sd_prior`` is the prior mean of each sd. Other keywords are ``build_model``'s."""
    regression = build_model(X, y, prior_variance, prior_mean, basis, **keywords)
    scaled = [group.standard.X for group in groups]
    members = [
        [at for at, group in enumerate(groups) if group.name == name]
        for name in dict.fromkeys(group.name for group in groups)
    ]
    factors = [_factor(groups[own[0]], [scaled[at] for at in own]) for own in members]
    _refuse_twins(regression, factors)
    order, nested = elimination_order(factors)
    design = SparseDesign(regression.X, [factors[f] for f in order], nested)
    terms, column = {}, 0
    for place, f in enumerate(order):
        for at in members[f]:
            own = range(column, column + scaled[at].shape[1])
            to_original = groups[at].standard.to_original
            terms[at] = GroupingTerm(place, own, to_original, _uncentred(groups[at]))
            column = own.stop
    scale_prior = getattr(regression, "scale_prior", None)
    hyper = Hyperparameters(
        [term.columns for term in terms.values()], scale_prior, group_sd_prior, lkj_shape
    )
    columns = regression.rows.columns()
    columns[OFFSET, : design.n] += regression.X @ regression.prior_mean
    columns[:, : design.n] = columns[:, design.order]
    keywords |= {"groups": groups, "group_sd_prior": group_sd_prior, "lkj_shape": lkj_shape}
    rebuild = partial(build_mixed, X, y, prior_variance, prior_mean, basis, **keywords)
    irls = SparseIrls(regression, design, hyper, columns)
    in_order = [terms[at] for at in range(len(groups))]
    return MixedModel(irls, in_order, _first_guess(irls), rebuild)


def _factor(group: Group, columns: list[Array]) -> Factor:
    return Factor(group.name, group.codes, len(group.levels), np.hstack(columns))


def _uncentred(group: Group) -> list[str]:
    sds = group.Z.std(axis=0)
    far = (np.ptp(group.Z, axis=0) > 0) & (np.abs(group.Z.mean(axis=0)) > _FAR_FROM_ZERO * sds)
    return list(itertools.compress(group.terms, far))


def _refuse_twins(regression: Regression, factors: Sequence[Factor]) -> None:
    """Of two sds with the same role the data know only the sum of squares, a thin bent ridge."""
    for one, other in itertools.combinations(factors, 2):
        alike = one.levels == other.levels and one.nested_in(other)
        if alike and any(np.array_equal(a, b) for a in one.Z.T for b in other.Z.T):
            raise ValueError(
                f"{one.name!r} and {other.name!r} group the rows alike, so their sds cannot be "
                "told apart. Leave one of them out"
            )
    weights = regression.rows.weights
    if regression.likelihood.quadratic and (weights is None or weights.max() <= 1):
        for factor in factors:
            if factor.levels == regression.n and not np.ptp(factor.Z, axis=0).all():
                raise ValueError(
                    f"every level of {factor.name!r} has one row, so its sd cannot be told apart "
                    "from sigma. Leave that term out"
                )


def _first_guess(irls: SparseIrls) -> Array:
    """Each column's effects spread the predictor by about half of its natural unit."""
    regression, hyper = irls.regression, irls.hyper
    guess = np.zeros(hyper.k)
    unit = regression.likelihood.first_log_scale(regression.rows)
    guess[: hyper.scales] = unit + math.log(0.6)
    sizes = np.sqrt(np.mean(irls.design.values[:, : hyper.columns] ** 2, axis=0))
    guess[hyper.first_sd : hyper.scales] -= np.log(np.where(sizes > 0, sizes, 1.0))
    return guess
