"""What a model needs to know of its likelihood."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from types import MappingProxyType, SimpleNamespace
from typing import Any

import numpy as np

from fisher.errors import ExactFitError
from fisher.kernels.tracing.graph import Value
from fisher.model.distributions import exponential, normal
from fisher.model.layout import Block, Scalar
from fisher.model.likelihoods.observations import Rows
from fisher.model.likelihoods.responses import Response
from fisher.model.links import LOG, Link
from fisher.support.arrays import Array

# A response whose sd is this small beside its mean differs only by rounding.
_CONSTANT = 1e-13

SIGMA = Scalar("sigma", LOG, exponential(1.0), in_response_units=True, first=-0.3)
SHAPE = Scalar("shape", LOG, normal(0.0, 5.0), prior_on=LOG)


class Row(SimpleNamespace):
    """The response ``y`` and what goes with it, as arrays or as symbols."""

    trials: Value = 1.0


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
    # What exp of a coefficient is called, under the links for which it means something.
    ratio_names: Mapping[str, str] = MappingProxyType({"logit": "odds_ratio", "log": "rate_ratio"})
    # Whether the log density is concave in all that it takes, so that no second mode can exist.
    log_concave = False

    def __init__(self, link: Link | None = None) -> None:
        self.link_function = link or self.links[0]
        self.link = self.link_function.name
        self.ratio_name = self.ratio_names.get(self.link)

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, as compiled code does not survive pickling."""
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

    @cached_property
    def traced(self) -> dict[Any, Any]:
        """Where targets keep what they have derived from ``log_density``."""
        return {}

    @property
    def has_trials(self) -> bool:
        return self.response.has_trials

    def check(self, rows: Rows, labels: Sequence[Any] | None) -> None:
        """Raise a ValueError that names the first row whose response is impossible."""
        self.response.check(rows, labels, self.family)

    def prior_units(self, y: Array, trials: Any, weights: Any, offset: Any) -> tuple[float, float]:
        """Where the intercept's default prior is centred, and the unit of all default priors."""
        if self.link == "identity":
            return centre_and_sd(y, weights, offset)
        if self.link != "log":
            return 0.0, 1.0
        # The log of the overall rate. If there are no events, half of one keeps it finite.
        rows = Rows(y, None, weights)
        offset = np.zeros(len(y)) if offset is None else offset
        exposure = np.log(rows.total(np.exp(offset - offset.max()))) + offset.max()
        return float(np.log(rows.total(y) or 0.5) - exposure), 1.0


def centre_and_sd(y: Array, weights: Array | None, offset: Array | None) -> tuple[float, float]:
    y = y if offset is None else y - offset
    centre = float(np.average(y, weights=weights))
    sd = math.sqrt(np.average((y - centre) ** 2, weights=weights))
    if not sd > _CONSTANT * abs(centre):
        raise ExactFitError(f"the response is {centre:g} in every row, so it has no sd to estimate")
    return centre, sd
