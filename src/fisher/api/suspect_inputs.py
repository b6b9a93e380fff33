"""Inputs that state a valid model, but probably not the one that the user meant."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from fisher.api.formula_model import FormulaModel
from fisher.api.suspect_offsets import doubt_offset
from fisher.formula.checks.suspect_weights import doubt_weights
from fisher.formula.coding.coding import INTERCEPT
from fisher.formula.syntax.variables import spell
from fisher.model.distributions import Distribution
from fisher.model.named_priors import read_prior
from fisher.model.residual_correlations import EXCHANGEABLE
from fisher.results.answer import Answer
from fisher.results.joint_design import JointDesign
from fisher.support.arrays import Array
from fisher.tables.cells import as_text, quote_some

# How fast a prior moves the slopes' sum in sds, or its log precision grows, as its power passes 1.
_SHIFT, _SHARE = 0.5, 0.5


class Doubts(NamedTuple):
    weights: str | None
    offset: str | None

    @property
    def messages(self) -> list[str]:
        return list(filter(None, self))


def doubts_of(model: FormulaModel, frame: pd.DataFrame) -> Doubts:
    design, likelihood = model.design, model.record.likelihood
    weights = offset = None
    if design.weights is not None:
        name = "" if model.record.weights == "given" else str(model.record.weights)
        is_measured = not (likelihood.response.discrete or likelihood.response.labels)
        columns = _UsedColumns(frame, design.used)
        weights = doubt_weights(design.weights, name, design.y, is_measured, columns)
    if likelihood.link in ("log", "cloglog"):
        offset = doubt_offset(design, likelihood.link == "log" and not design.companions)
    return Doubts(weights, offset)


def doubt_bases(model: FormulaModel) -> Iterator[str]:
    """A warning if a smooth's basis is too stiff, since its k is given or can grow no further."""
    if not (names := model.target.stiff_terms()):
        return
    yield (
        f"the basis of {quote_some(names)} is too stiff for these data: on a larger one the curve "
        "moves by more than its band allows for. Give the term a larger k, or transform a column "
        "that has far outliers. If the pattern is noise that neighbouring rows share, add a term "
        "for that, such as ar1(t) or (1 | g)"
    )


def doubt_correlations(model: FormulaModel) -> Iterator[str]:
    """A warning if too few rows are complete to rule out singular residual correlations.

    If some sum of the complete rows' residuals can be zero in all of them, the likelihood has no
    bound where the correlations' matrix is singular. An LKJ shape of half their number offsets it.
    """
    design = model.design
    if not (isinstance(design, JointDesign) and (joining := design.record.joining).structure):
        return
    bound = [at for at, (_, name) in enumerate(joining.components) if name in joining.bound]
    places = design.places[bound][:, (design.places[bound] >= 0).all(axis=0)]
    names, count = [joining.components[at][1] for at in bound], places.shape[1]
    columns = [design.responses[name].design.X[at] for name, at in zip(names, places, strict=True)]
    free = 0 if joining.structure == EXCHANGEABLE else len(bound) - 1
    if not 2 * model.record.prior_lkj <= count <= free + sum(X.shape[1] for X in columns):
        return
    # Visits share their coefficients, so their columns add up, with any weights.
    weights = np.sqrt(np.arange(2, 2 + len(columns)))
    X = np.tensordot(weights, columns, 1) if joining.visits else np.hstack(columns)
    if count <= free + np.linalg.matrix_rank(X):
        what = "subjects have every visit" if joining.visits else "rows have every response"
        yield (
            f"only {count} {what}, which is too few to rule out residuals that depend on each "
            f"other exactly. If the fit is not reliable, set --prior-lkj {count // 2 + 1} "
            "(prior_lkj= in Python), which pulls the correlations towards zero"
        )


class _UsedColumns(Mapping[str, np.ndarray]):
    """The used rows of a table, as floats or as codes for text. Each is made when it is read."""

    def __init__(self, frame: pd.DataFrame, used: np.ndarray) -> None:
        self._frame, self._used = frame, used
        self._places = {spell(as_text(name)): at for at, name in enumerate(frame.columns)}

    def __getitem__(self, name: str) -> np.ndarray:
        cells = self._frame.iloc[self._used, self._places[name]]
        if cells.dtype.kind in "iuf":
            return cells.to_numpy(float, na_value=np.nan)
        return pd.factorize(cells.astype(str))[0]

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


def doubt_intercepts(model: FormulaModel, answer: Answer) -> Iterator[str]:
    """A warning for each named prior on an intercept that also moves or narrows the slopes.

    A named prior holds where the columns are 0, and brms' and rstanarm's at their means. Where 0
    lies outside the data, such a prior also bears on the slopes.
    """
    design, terms = model.design, model.terms
    if not model.record.priors or answer.estimate.failure:
        return
    for own in design, *design.others.values():
        cuts = [t for t in terms if t.startswith("cut[")] if own is design else []
        priors = {key.replace(" ", ""): text for key, text in model.record.priors.items()}
        named = {
            term: read_prior(term, text)
            for term in [own.coding.prefix + INTERCEPT, *cuts]
            if (text := priors.get(term.replace(" ", "")) or (term in cuts and priors.get("cut")))
        }
        if not named:
            continue
        X = own.coding.matrix(design.tidy)
        far = np.flatnonzero((np.ptp(X, axis=0) > 0) & (X.min(axis=0) * X.max(axis=0) > 0))
        names, means = [own.terms[at] for at in far], X[:, far].mean(axis=0)
        # What the far terms add between 0 and the data.
        added = means @ answer.root[[terms.index(name) for name in names]]
        names = [name.removeprefix(own.coding.prefix) for name in names]
        pulls = [_pull(prior, answer, terms.index(term), added) for term, prior in named.items()]
        shift, share = np.sum(pulls, axis=0)
        if names and (abs(shift) > _SHIFT or share > _SHARE):
            yield (
                f"the prior of {quote_some(named, 3)} is for a row in which {quote_some(names, 4)} "
                "is 0. That lies outside the data, so it also moves or narrows the slopes. brms "
                "and rstanarm put that prior on the intercept at the columns' means: for that, "
                f"centre the columns, as in center({names[0]})"
            )


def _pull(
    prior: Distribution | float, answer: Answer, at: int, added: Array
) -> tuple[float, float]:
    """How fast power-scaling a prior moves ``added``, in sds, and raises its log precision.

    The posterior is taken to be normal.
    """
    if not isinstance(prior, Distribution):
        # A line through the origin is chosen on purpose.
        return 0.0, float(prior != 0)
    if not (size := answer.sd[at] * np.linalg.norm(added)):
        return 0.0, 0.0
    z, weights = np.polynomial.hermite_e.hermegauss(15)
    values, (lower, upper) = answer.mean[at] + answer.sd[at] * z, prior.support()
    correlation, inside = added @ answer.root[at] / size, (lower < values) & (values < upper)
    if not inside[np.abs(z) < 2.5].all():
        return 0.0, correlation**2
    logs = prior.log_density(values.clip(values[inside].min(), values[inside].max()))
    weights = weights / weights.sum()
    return correlation * (weights @ (z * logs)), correlation**2 * (weights @ ((1 - z * z) * logs))
