"""The posteriors of models/wider.py in JAX, from the docs' definitions, with none of our code.

The likelihoods are NumPyro's where it has them, and the smooths' bases are mgcv's. A point has the
two parts of ``PeerDensity``: ``shared`` is a coordinate for each row of the summary.
"""

import re
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from harness import PRIOR_VARIANCE
from jax.nn import log_sigmoid, sigmoid
from jax.scipy.special import gammaln, log_ndtr
from models.real_data import RealModel
from numpyro import distributions as dist

from fisher.support.arrays import Array
from peers.peer_density import exponential_prior
from peers.peer_design import Columns, code
from peers.wider_terms import Latent, latent

numpyro.enable_validation(False)


class Constant(NamedTuple):
    """From a coordinate: its log prior with the Jacobian, and the parameter."""

    log_prior: Callable[[Any], Any]
    value: Callable[[Any], Any]


_SHARE = Constant(lambda u: log_sigmoid(u) + log_sigmoid(-u), sigmoid)
_SHAPE = Constant(lambda u: -u * u / 50, jnp.exp)
_CONSTANTS = {
    "sigma": Constant(exponential_prior, jnp.exp),
    "nu": Constant(lambda u: 2 * u - 0.1 * jnp.exp(u), jnp.exp),
    "dispersion": Constant(exponential_prior, lambda u: jnp.exp(2 * u)),
    **dict.fromkeys(("shape", "phi"), _SHAPE),
    **dict.fromkeys(("rho", "zi", "hu"), _SHARE),
}
_PARAMETERS = {
    **dict.fromkeys(("gaussian", "lognormal"), "sigma"),
    **dict.fromkeys(("gamma", "inverse_gaussian", "weibull"), "shape"),
    **dict.fromkeys(("negative_binomial", "nbinom1"), "dispersion"),
    **{"student_t": "sigma nu", "beta": "phi", "beta_binomial": "rho"},
}
_LOG_LINK = [
    "poisson",
    "negative_binomial",
    "nbinom1",
    "gamma",
    "inverse_gaussian",
    "weibull",
    "exponential",
]


class Part(NamedTuple):
    """One predictor. Without an intercept of its own, the first of its columns stays unused."""

    name: str
    prefix: str
    fixed: Columns
    has_intercept: bool
    centre: float
    unit: float
    offset: Array
    latents: list[Latent]

    @property
    def names(self) -> list[str]:
        return [self.prefix + name for name in self.fixed.names[not self.has_intercept :]]


class WiderDensity:
    """It is its own ``design``. After the summary it reports the mean at the ``checked_rows``."""

    def __init__(self, model: RealModel, centred: tuple[str, ...]) -> None:
        self.design, self.centred, self._frame = self, centred, model.frame()
        main, *others = model.formula.split("; ")
        self._response, right = main.split(" ~ ")
        self._zeros, self._family = re.findall(r"(zero_inflated_|hurdle_)?(.*)", model.family)[0]
        self._weights = self._column(model.weights) if model.weights else np.ones(len(self._frame))
        self._read_response()
        formulas = dict(other.split(" ~ ") for other in others)
        own = _PARAMETERS.get(self._family, "").split() * ("se(" not in main)
        own += {"zero_inflated_": ["zi"], "hurdle_": ["hu"], "": []}[self._zeros]
        self._constants = [name for name in own if name not in formulas]
        self._parts = list(self._read_parts(model, right, formulas))
        self.fixed, self._rows = self._parts[0].fixed, model.checked_rows
        self._latents = [each for part in self._parts for each in part.latents]
        self.centrable = tuple(dict.fromkeys(each.key for each in self._latents))
        self.p = sum(len(part.names) for part in self._parts)
        ranks = self._labels if self._family in ("cumulative", "sratio") else []
        self._cuts = [f"cut[{low}|{high}]" for low, high in pairwise(ranks)]
        names = [name for part in self._parts for name in part.names] + self._cuts
        names += self._constants + [name for each in self._latents for name in each.names]
        self.shared, self.names = len(names), names + [f"row {row}" for row in self._rows]
        self.effects = sum(each.size for each in self._latents)

    def _column(self, name: str) -> Array:
        return self._frame[name].to_numpy(float)

    def _read_response(self) -> None:
        columns = [name for name in re.findall(r"\w+", self._response) if name in self._frame]
        values = list(map(self._column, columns))
        self._entry = values.pop(0) if len(values) == 3 else 0.0 * values[0]
        self._y, self._companion = values[0], values[-1]
        self._events = self._companion if "Surv" in self._response else 1.0
        self._labels = np.unique(self._y).astype(int).tolist()

    def _read_parts(self, model: RealModel, right: str, others: dict[str, str]) -> Iterator[Part]:
        found = re.search(r" \+ offset\(log\((\w+)\)\)", right)
        offset = np.log(self._column(found[1])) if found else 0.0 * self._y
        y, centre, unit = np.log(self._y) if self._family == "lognormal" else self._y, 0.0, 1.0
        if self._family in _LOG_LINK:
            centre = np.log(y.sum() / np.exp(offset).sum())
        elif self._family in ("gaussian", "student_t", "lognormal"):
            centre, unit = y.mean(), y.std()
        self._units = {"sigma": unit, "shape": y.mean() if "inverse" in self._family else 1.0}
        self._units["dispersion"] = max(1.0, y.mean()) if "nbinom1" in self._family else 1.0

        def part(name: str, terms: str, centre: float, unit: float, offset: Any) -> Part:
            prefix, plain, latents, frame = f"{name}_" * (name != "mu"), [], [], self._frame.copy()
            for term in terms.split(" + "):
                if re.match(r"(s|gp|ar1|rw1|icar|bym2|)\(", term):
                    latents.append(latent(term, prefix, model, self._frame, unit))
                    plain += latents[-1].lines
                    for line in latents[-1].lines:  # A whole curve sums to zero.
                        frame[line] = frame[line] - frame[line].mean()
                elif not term.startswith("offset"):
                    plain.append(term)
            fixed = code(" + ".join(["1", *plain]), frame, self._weights)
            has_intercept = self._family not in ("cox", "cumulative", "sratio")
            return Part(name, prefix, fixed, has_intercept, centre, unit, offset, latents)

        mains = [f"mu[{k}]" for k in self._labels[1:]] if self._family == "categorical" else ["mu"]
        for name in mains:
            yield part(name, right, centre, unit, offset)
        for name, terms in others.items():
            yield part(name, terms, np.log(self._units.get(name, 1.0)), 1.0, 0.0)

    def _at_risk(self, risks: Any) -> Any:
        """Their sum at each row's time, with Efron's rule for ties.

        So the reference for cox is the partial likelihood, and needs no baseline.
        """

        def later(values: Any, times: Array, side: Any) -> Any:
            order = np.argsort(times)
            sums = jnp.append(jnp.cumsum(values[order][::-1])[::-1], 0.0)
            return sums[np.searchsorted(times[order], self._y, side)]

        ties, failing = pd.Series(self._events).groupby(self._y), risks * self._events
        shares = (self._events * (ties.cumsum() - 1) / ties.transform("sum").clip(1)).to_numpy()
        tied = later(failing, self._y, "left") - later(failing, self._y, "right")
        return later(risks, self._y, "left") - later(risks, self._entry, "left") - shares * tied

    def data(self) -> dict[str, Any]:
        return {}

    def log_density(self, _: Any, shared: Any, effects: Any) -> Any:
        total, values, _ = self._unpack(shared, effects)
        return total + self._weights @ self._log_likelihood(values)

    def reported(self, shared: Any, effects: Any) -> Any:
        _, values, summary = self._unpack(shared, effects)
        if not self._rows:
            return summary
        inverse = {"gaussian": lambda a: a, "binomial": sigmoid}.get(self._family, jnp.exp)
        return jnp.concatenate([summary, inverse(values["mu"][np.array(self._rows)])])

    def _unpack(self, shared: Any, effects: Any) -> tuple[Any, dict[str, Any], Any]:
        """The log prior, the likelihood's arguments, and the rows of the summary."""
        take, take_effects = _reader(shared), _reader(effects)
        total, values, summary = -0.5 * shared[: self.p] @ shared[: self.p] / PRIOR_VARIANCE, {}, []
        for part in self._parts:
            own = part.unit * jnp.pad(take(len(part.names)), (int(not part.has_intercept), 0))
            own = own.at[0].add(part.centre)
            values[part.name] = own @ part.fixed.values + part.offset
            original = part.fixed.to_original @ own
            summary.append(original[not part.has_intercept :])
        if self._cuts:
            cuts = take(len(self._cuts))
            if self._family == "cumulative":
                total, cuts = total + cuts[1:].sum(), cuts.at[1:].set(jnp.exp(cuts[1:])).cumsum()
            total, values["cuts"] = total - cuts @ cuts / 50, cuts
            summary.append(cuts - original[0])
        for name in self._constants:
            (log_prior, value), u = _CONSTANTS[name], take(1)[0]
            total, values[name] = total + log_prior(u), value(u) * self._units.get(name, 1.0)
            summary.append(values[name][None])
        for part in self._parts:
            for each in part.latents:
                given = take(len(each.names)), take_effects(each.size)
                log_prior, added, reported = each.evaluate(*given, each.key in self.centred)
                total, values[part.name] = total + log_prior, values[part.name] + added
                summary.append(reported)
            if part.name in _CONSTANTS:
                values[part.name] = _CONSTANTS[part.name].value(values[part.name])
        return total, values, jnp.concatenate(summary)

    def _log_likelihood(self, values: dict[str, Any]) -> Any:
        y, base = self._y, self._base(self._y, values)
        if self._zeros == "zero_inflated_":
            other = jnp.log1p(-values["zi"]) + base
            return jnp.where(y == 0, jnp.logaddexp(jnp.log(values["zi"]), other), other)
        if self._zeros or "trunc(lb=1)" in self._response:
            base = base - jnp.log(-jnp.expm1(self._base(0 * y, values)))
        if self._zeros:
            return jnp.where(y == 0, jnp.log(values["hu"]), jnp.log1p(-values["hu"]) + base)
        return base

    def _base(self, y: Array, values: dict[str, Any]) -> Any:
        """Without some constants."""
        a, events, get = values.get("mu"), self._events, values.get
        ranks = np.searchsorted(self._labels, y)
        match self._family:
            case "gaussian":
                return dist.Normal(a, get("sigma", self._companion)).log_prob(y)
            case "student_t":
                return dist.StudentT(get("nu"), a, get("sigma")).log_prob(y)
            case "binomial":
                return log_sigmoid((2 * y - 1) * a)
            case "poisson":
                return y * a - jnp.exp(a)
            case "negative_binomial" | "nbinom1":
                size = (jnp.exp(a) if self._family == "nbinom1" else 1.0) / get("dispersion")
                odds, rising = a - jnp.log(size), gammaln(y + size) - gammaln(size)
                return rising + y * odds + (y + size) * log_sigmoid(-odds)
            case "gamma":
                return dist.Gamma(get("shape"), get("shape") * jnp.exp(-a)).log_prob(y)
            case "inverse_gaussian":
                return 0.5 * (jnp.log(get("shape")) - get("shape") * (y / jnp.exp(a) - 1) ** 2 / y)
            case "beta":
                return dist.BetaProportion(sigmoid(a), get("phi")).log_prob(y)
            case "beta_binomial":
                shapes = [sigmoid(way * a) * (1 / get("rho") - 1) for way in (1, -1)]
                return dist.BetaBinomial(*shapes, y + self._companion).log_prob(y)
            case "weibull" | "exponential":
                z = get("shape", 1.0) * (np.log(y) - a)
                return events * (jnp.log(get("shape", 1.0)) + z) - jnp.exp(z)
            case "lognormal":
                z = (np.log(y) - a) / get("sigma")
                return jnp.where(events, -0.5 * z * z - jnp.log(get("sigma")), log_ndtr(-z))
            case "cox":
                return events * (a - jnp.log(self._at_risk(jnp.exp(a))))
            case "cumulative":
                cuts = jnp.concatenate([jnp.array([-1e4]), get("cuts"), jnp.array([1e4])])
                low, high = cuts[ranks] - a, cuts[ranks + 1] - a
                return log_sigmoid(high) + log_sigmoid(-low) + jnp.log(-jnp.expm1(low - high))
            case "sratio":
                steps, odds = np.arange(len(self._cuts))[:, None], get("cuts")[:, None] - a
                return ((steps <= ranks) * log_sigmoid(np.where(steps < ranks, -1, 1) * odds)).sum(
                    0
                )
        odds = jnp.stack([0 * y, *(values[f"mu[{k}]"] for k in self._labels[1:])])
        return (pd.get_dummies(ranks).to_numpy().T * jax.nn.log_softmax(odds, axis=0)).sum(0)


def _reader(values: Any) -> Callable[[int], Any]:
    """Each call gives the next so many."""
    used = 0

    def take(count: int) -> Any:
        nonlocal used
        used += count
        return values[used - count : used]

    return take
