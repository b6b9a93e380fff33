"""The interface of a likelihood, and of a wrapper that modifies one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property, partial
from types import MappingProxyType, SimpleNamespace
from typing import Any, NamedTuple, Self

import numpy as np

from fisher.errors import ExactFitError
from fisher.kernels.tracing.functions import exp
from fisher.kernels.tracing.graph import Value
from fisher.model.distributions import exponential, normal
from fisher.model.layout import Block, Scalar
from fisher.model.likelihoods.lookups import Lookups
from fisher.model.likelihoods.observations import Outcomes
from fisher.model.likelihoods.responses import Response
from fisher.model.likelihoods.tails import Tails, log_between
from fisher.model.links import LOG, Link
from fisher.support.arrays import Array

# A response whose sd is this small beside its mean differs only by rounding.
_CONSTANT = 1e-13

SIGMA = Scalar("sigma", LOG, exponential(1.0), in_response_units=True, first=-0.3)
LOG_SHAPE_SD = 5.0
SHAPE = Scalar("shape", LOG, normal(0.0, LOG_SHAPE_SD), prior_on=LOG)

# What a likelihood learns from the response, or from the left side of its formula, as plain data:
# its "categories", "strata", a baseline's "pieces", kinds of "censoring", "truncated" and "se".
Form = dict[str, Any]


class Row(SimpleNamespace):
    """The response ``y`` and the columns that go with it, as arrays or as symbols."""

    trials: Value = 1.0
    # Its standard error; the bounds of truncation; and the time at which it came under study.
    se: Value = None
    lb: Value = None
    ub: Value = None
    entry: Value = None
    # How it is censored, as in ``censoring``; and for an interval, the upper end.
    censoring: Value = None
    upper: Value = None
    # Its level of strata(), counted from 0.
    stratum: Value = 0.0

    def at(self, y: Value) -> "Row":
        return Row(**vars(self) | {"y": y})


class NearNormal(NamedTuple):
    """The normal that a likelihood resembles as a function of its first predictor.

    It peaks a ``residual`` above that predictor, which is on the scale of y, of its log if it is
    positive, or of its logit if it is a proportion. A t also has its ``degrees`` of freedom. The
    ``weight`` is 0 in a row where the likelihood has no peak.
    """

    residual: Value
    variance: Value
    degrees: Value | None = None
    weight: Value = 1.0


class Likelihood(ABC):
    """The distribution of a response, given a row's predictors and the other parameters.

    The abstract methods take a ``Row``, a value for each of the ``predictors``, and the values of
    the ``parameters`` on the scales of their links. Those are constants, unless a formula gives one
    a predictor of its own. All broadcast as NumPy does.

    ``log_density`` is also run on symbols, to derive its gradient and its vector code. So it may
    use only arithmetic and ``fisher.kernels.tracing.functions``.
    """

    family: str
    response: Response
    # The first is the default.
    links: Sequence[Link]
    predictors: Sequence[str] = ("mu",)
    parameters: Sequence[Block] = ()
    # The labels of a response that is one of several. Its y counts them from 0.
    categories: Sequence[str] = ()
    # Whether some of its ``parameters`` take the place of the main predictor's intercept.
    has_own_intercept = False
    # What exp of a coefficient is called, under the links for which it means something.
    ratio_names: Mapping[str, str] = MappingProxyType({"logit": "odds_ratio", "log": "rate_ratio"})
    # Whether the log density is concave in all that it takes, so that no second mode can exist.
    log_concave = False
    # Whether the log likelihood is −½ (y − a)² / scale², so that normal effects integrate out.
    quadratic = False
    # If its mean fixes its variance: the family to use where the responses vary more.
    with_more_spread: str | None = None
    # Whether a response of zero has a chance of its own, which a parameter sets.
    has_own_zeros = False
    # The work of ``expected``, beside that of a link.
    cost_of_mean = 1.0
    # Whether it is for times to an event, and whether its main predictor multiplies their hazard.
    is_time = proportional_hazards = False
    # The times at which the hazard is not smooth. The survival curve may fall there in a step.
    breaks: Sequence[float] = ()
    # The parameter of which strata() gives each level its own.
    by_stratum: str | None = None
    # If ``log_density`` cannot be run on symbols, it is fitted through its ``lookups``.
    is_traceable = True
    # Whether ``tails`` can be run on symbols too, as censoring and truncation need.
    has_traced_tails = True
    # Whether its median is its mean.
    is_symmetric = False
    # Whether its form is an approximation, which ``flaw`` checks against the rows.
    is_checked = False

    def __init__(self, link: Link | None = None) -> None:
        self.link_function = link or self.links[0]
        self.link = self.link_function.name
        self.ratio_name = self.ratio_names.get(self.link)

    def __getstate__(self) -> dict[str, Any]:
        """The attributes without cached properties, as compiled code does not survive pickling."""
        cached = partial(getattr, type(self))
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(cached(name, None), cached_property)
        }

    def __repr__(self) -> str:
        return f"{self.family}({self.link})"

    @abstractmethod
    def log_density(self, row: Row, /, *values: Any, **_: Any) -> Value: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator, row: Row, /, *values: Any, **_: Any) -> Array: ...

    def expected(self, row: Row, /, *values: Any, **_: Any) -> Array:
        """The mean of the response, or of one trial."""
        return self.link_function.inverse(values[0])

    def chances(self, row: Row, numbers: Sequence[int], /, *values: Any) -> Array:
        """The probabilities of the categories with these numbers, as numbers × rows × draws."""
        return np.array([np.exp(self.log_density(row.at(float(k)), *values)) for k in numbers])

    def tails(self, row: Row, /, *values: Any, **_: Any) -> Tails:
        """The distribution function at y, for medians, censoring and truncation."""
        raise ValueError(f"the family {self.family!r} cannot be censored or truncated")

    def log_survival(self, row: Row, /, *values: Any, **_: Any) -> Array:
        """log P(Y > y) for a y within the response's bounds, in arrays only.

        Survival tables take it many times a draw, so it may have a quicker form than ``tails``.
        """
        return self.tails(row, *values).above

    def near_normal(self, row: Row, /, *values: Any, **_: Any) -> NearNormal | None:
        """For a family whose scale can vanish, if it then resembles a normal."""
        return None

    def hazard(self, row: Row, /, *values: Any, **_: Any) -> Array:
        """The rate of events at y, among those who have had none."""
        return np.exp(self.log_density(row, *values) - self.tails(row, *values).above)

    def size_biased(self, row: Row, /, *values: Any, **_: Any) -> Tails:
        """The tails at y of the size-biased distribution, with a density ∝ y f(y)."""
        raise ValueError(f"the family {self.family!r} cannot be truncated")

    def mean_within(self, lower: Row | None, upper: Row | None, *values: Any) -> Array:
        """The mean of the response, given that lower.y < Y ≤ upper.y. None is no bound."""
        biased = [None if row is None else self.size_biased(row, *values) for row in (lower, upper)]
        ratio = exp(log_between(*biased) - self.log_chance_within(lower, upper, *values))
        return ratio * self.expected(lower or upper or Row(), *values)

    def log_chance_within(self, lower: Row | None, upper: Row | None, *values: Any) -> Value:
        return log_between(*self.tails_at((lower, upper), *values))

    def tails_at(self, rows: Sequence[Row | None], *values: Any) -> list[Tails | None]:
        return [None if row is None else self.tails(row, *values) for row in rows]

    def learn(self, rows: Outcomes, events: Array) -> Form:
        """The form that the responses alone settle. ``events`` marks those seen exactly."""
        return {}

    def learn_given(self, rows: Outcomes, X: Array) -> Form:
        """The form that depends on the main predictor's columns X as well as on the responses."""
        return {}

    def generating(self, form: Form) -> Form:
        """The form under which to draw new responses from the prior, and to fit those."""
        return form

    def shaped(self, form: Form) -> "Likelihood":
        return self

    def lookups(self, data: Mapping[str, Array]) -> Lookups | None:
        """The log likelihood of such rows as ``Lookups``, censoring included; or None."""
        return None

    def flaw(self, rows: Outcomes, X: Array, predictors: Array) -> str | None:
        """Why its form is too stiff for the rows, given the fit's main predictor in each."""
        return None

    def relearn(self, rows: Outcomes, X: Array, predictors: Array) -> Form:
        """What must change in its form for that fit to have no ``flaw``."""
        return {}

    def _copy_with(self, **attributes: Any) -> Self:
        changed = copy(self)
        vars(changed).update(attributes)
        return changed

    @cached_property
    def traced(self) -> dict[Any, Any]:
        """A cache in which targets keep what they have derived from ``log_density``."""
        return {}

    @property
    def has_trials(self) -> bool:
        return self.response.has_trials

    def check(self, rows: Outcomes, labels: Sequence[Any] | None) -> None:
        """Raise a ValueError that names the first row whose response is impossible."""
        self.response.check(rows, labels, self.family)

    def measure(self, y: Array) -> Array:
        """y on the main predictor's scale under the identity link, such as log y."""
        return y

    def residuals(self, y: Array, *values: Array) -> Array:
        """The residuals, on the scale of the main predictor."""
        return self.link_function.forward(self.measure(y)) - values[0]

    def parameter_unit(self, rows: Outcomes) -> float:
        """Under the log link, the unit of the parameters that are in the response's units."""
        return rows.total(rows.y) / rows.repeats.sum()

    def prior_units(self, rows: Outcomes) -> tuple[float, float]:
        """Where the intercept's default prior is centred, and the unit of all default priors."""
        y, _, weights, offset, _ = rows
        if self.link == "identity":
            return centre_and_sd(self.measure(y), weights, offset)
        if self.link != "log":
            return 0.0, 1.0
        # The log of the overall rate. If there are no events, half of one keeps it finite.
        offset = np.zeros(len(y)) if offset is None else offset
        exposure = np.log(rows.total(np.exp(offset - offset.max()))) + offset.max()
        return float(np.log(rows.total(y) or 0.5) - exposure), 1.0


class Wrapper(Likelihood):
    """A likelihood that modifies a ``base`` one, to which it delegates all it does not override."""

    def __init__(self, base: Likelihood) -> None:
        self.base, self.family, self.response = base, base.family, base.response
        self.links, self.predictors = base.links, base.predictors
        self.parameters, self.has_own_intercept = base.parameters, base.has_own_intercept
        super().__init__(base.link_function)
        self.ratio_name, self.cost_of_mean = base.ratio_name, base.cost_of_mean
        self.is_time, self.breaks = base.is_time, base.breaks
        self.proportional_hazards, self.is_traceable = base.proportional_hazards, base.is_traceable
        self.is_checked, self.has_own_zeros = base.is_checked, base.has_own_zeros
        # Lookups take in the censoring, so what holds for them holds here.
        self.log_concave = base.log_concave and not base.is_traceable

    def lookups(self, data: Mapping[str, Array]) -> Lookups | None:
        return self.base.lookups(data)

    def flaw(self, rows: Outcomes, X: Array, predictors: Array) -> str | None:
        return self.base.flaw(rows, X, predictors)

    def relearn(self, rows: Outcomes, X: Array, predictors: Array) -> Form:
        return self.base.relearn(rows, X, predictors)

    def log_density(self, row: Row, *values: Any) -> Value:
        return self.base.log_density(row, *values)

    def draw(self, rng: np.random.Generator, row: Row, *values: Any) -> Array:
        return self.base.draw(rng, row, *values)

    def expected(self, row: Row, *values: Any) -> Array:
        return self.base.expected(row, *values)

    def tails(self, row: Row, *values: Any) -> Tails:
        return self.base.tails(row, *values)

    def measure(self, y: Array) -> Array:
        return self.base.measure(y)

    def residuals(self, y: Array, *values: Array) -> Array:
        return self.base.residuals(y, *values)

    def parameter_unit(self, rows: Outcomes) -> float:
        return self.base.parameter_unit(rows)

    def prior_units(self, rows: Outcomes) -> tuple[float, float]:
        return self.base.prior_units(rows)

    def check(self, rows: Outcomes, labels: Sequence[Any] | None) -> None:
        self.base.check(rows, labels)


class Reparameterised(Wrapper):
    """A wrapper that only works out the base's parameters, from its own and from the row."""

    @abstractmethod
    def _of_base(self, row: Row, a: Value, *values: Value) -> list[Value]:
        """The base's predictor and parameters, given this likelihood's."""

    def log_density(self, row: Row, *values: Any) -> Value:
        return self.base.log_density(row, *self._of_base(row, *values))

    def near_normal(self, row: Row, *values: Any) -> NearNormal | None:
        return self.base.near_normal(row, *self._of_base(row, *values))

    def tails(self, row: Row, *values: Any) -> Tails:
        return self.base.tails(row, *self._of_base(row, *values))

    def log_survival(self, row: Row, *values: Any) -> Array:
        return self.base.log_survival(row, *self._of_base(row, *values))

    def mean_within(self, lower: Row | None, upper: Row | None, *values: Any) -> Array:
        return self.base.mean_within(lower, upper, *self._of_base(lower or upper or Row(), *values))

    def draw(self, rng: np.random.Generator, row: Row, *values: Any) -> Array:
        return self.base.draw(rng, row, *self._of_base(row, *values))


def signed_ends(lower: Row | None, upper: Row | None) -> list[tuple[float, Row]]:
    """The bounds that there are, each with its sign in an integral from the lower one."""
    return [(sign, row) for sign, row in ((1.0, lower), (-1.0, upper)) if row is not None]


def centre_and_sd(y: Array, weights: Array | None, offset: Array | None) -> tuple[float, float]:
    y = y if offset is None else y - offset
    centre = float(np.average(y, weights=weights))
    sd = math.sqrt(np.average((y - centre) ** 2, weights=weights))
    if not sd > _CONSTANT * abs(centre):
        raise ExactFitError(f"the response is {centre:g} in every row, so it has no sd to estimate")
    return centre, sd
