"""Monotonic effects, shrinkage and Gaussian processes.

Under normal rows the slopes and the processes are integrated out, which is NUTS at its best.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jax.scipy.linalg import cho_solve, solve_triangular
from numpyro import distributions as dist

from peers.twins.twin import LATENT, Twin

# The benchmark's models name these.
__all__ = [
    "cars",
    "crime",
    "heights",
    "oesophagus",
    "ovary",
    "sleep",
    "sleep_curves",
    "stretched_heights",
]


def _monotonic(twin: Twin, column: str, unit: float, weights: Any = None) -> Any:
    levels, ranks = np.unique(twin.d[column], return_inverse=True)
    spread, steps = np.sqrt(np.cov(ranks, aweights=weights, ddof=0)), len(levels) - 1
    average = twin.parameter(f"mo({column})", dist.Normal(0.0, unit * 5**0.5 / spread))
    shares = numpyro.sample(f"shares of {column}", dist.Dirichlet(jnp.ones(steps)))
    twin.rows |= zip((f"share(mo({column}))[{x}]" for x in levels[1:]), shares, strict=True)
    return average * steps * jnp.cumsum(jnp.r_[0.0, shares])[ranks]


def oesophagus(twin: Twin) -> None:
    trials, logit = twin["ncases"] + twin["ncontrols"], twin.default_predictor("", "1", 0.0, 1.0)
    logit += sum(_monotonic(twin, column, 1.0, trials) for column in ("age", "alcohol", "tobacco"))
    twin.observe("ncases", dist.Binomial(trials, logits=logit))


def sleep(twin: Twin) -> None:
    y, codes = twin["Reaction"], twin.codes("Subject")
    mean = twin.default_predictor("", "1", y.mean(), y.std()) + _monotonic(twin, "Days", y.std())
    sigma, sd = twin.scale("sigma", y.std()), twin.scale("sd(Intercept|Subject)", y.std())
    effects = numpyro.sample(f"{LATENT}subjects", dist.Normal(jnp.zeros(codes.max() + 1), sd))
    twin.observe("Reaction", dist.Normal(mean + effects[codes], sigma))


def _shrunk(twin: Twin, response: str, sds_given: Any) -> None:
    """``sds_given`` sigma and the numbers of rows and slopes, for the scaled columns."""
    y, columns = twin[response], twin.d.drop(columns=response)
    means, spreads = columns.mean().to_numpy(), columns.std(ddof=0).to_numpy()
    X, sigma = (columns.to_numpy(float) - means) / spreads, twin.scale("sigma", y.std())
    sds = jnp.r_[5**0.5 * y.std(), sds_given(sigma, *X.shape)]
    scaled, centred = np.column_stack([np.ones(len(y)), X]) * sds, y - y.mean()
    covariance = scaled @ scaled.T + sigma**2 * jnp.eye(len(y))
    numpyro.sample("observed", dist.MultivariateNormal(0.0 * y, covariance), obs=centred)
    # Only the summary needs the rest, and the compiler drops it from the density.
    root = jnp.linalg.cholesky(scaled.T @ scaled / sigma**2 + jnp.eye(len(sds)))
    z = numpyro.sample(f"{LATENT}slopes", dist.Normal(jnp.zeros(len(sds))))
    middle = cho_solve((root, True), scaled.T @ centred / sigma**2)
    standard = sds * (middle + solve_triangular(root.T, z))
    slopes = standard[1:] / spreads
    twin.rows["Intercept"] = y.mean() + standard[0] - means @ slopes
    twin.rows |= zip(columns, slopes, strict=True)


def cars(twin: Twin) -> None:
    def sds(sigma: Any, n: int, p: int) -> Any:
        overall = numpyro.sample("global", dist.HalfCauchy(1.0)) * 3 / (p - 3) * sigma / n**0.5
        own = overall * numpyro.sample("local", dist.HalfCauchy(jnp.ones(p)))
        return (own**-2 + 1 / (5 * twin["mpg"].var())) ** -0.5

    _shrunk(twin, "mpg", sds)


def crime(twin: Twin) -> None:
    def sds(sigma: Any, _: int, p: int) -> Any:
        explained = numpyro.sample("R2", dist.Beta(1.0, 1.0))
        shares = numpyro.sample("shares", dist.Dirichlet(jnp.full(p, 0.5)))
        return sigma * jnp.sqrt(shares * explained / (1 - explained))

    _shrunk(twin, "y", sds)


def _length(twin: Twin, name: str, median: float) -> Any:
    return twin.parameter(f"length({name})", dist.LogNormal(np.log(median), 0.7))


def _process(
    twin: Twin, response: str, name: str, kernel: Any, groups: Any, terms: str = "1"
) -> None:
    """``kernel`` takes the rows of each group, filled up with the first, as (groups, rows)."""
    y, counts = twin[response], np.bincount(groups)
    is_row, rows = (
        np.arange(counts.max()) < counts[:, None],
        np.zeros((len(counts), counts.max()), int),
    )
    rows[is_row] = np.argsort(groups, kind="stable")
    residuals = (y - twin.default_predictor("", terms, y.mean(), y.std()))[rows] * is_row
    sigma, sd = twin.scale("sigma", y.std()), twin.scale(f"sd({name})", y.std())
    covariance = sd**2 * kernel(rows) * is_row[:, None] * is_row[:, :, None]
    covariance += jnp.eye(counts.max()) * jnp.where(is_row, sigma**2, 1.0)[:, None]
    normal = dist.MultivariateNormal(np.zeros(counts.max()), covariance)
    numpyro.sample("observed", normal, obs=residuals)


def _gaps(values: Any) -> Any:
    return np.abs(values[:, None] - values[:, :, None])


def ovary(twin: Twin) -> None:
    length = _length(twin, "gp(Time)", 0.25 * np.ptp(time := twin["Time"]))
    groups = twin.codes("Mare")
    _process(
        twin, "follicles", "gp(Time)", lambda rows: jnp.exp(-_gaps(time[rows]) / length), groups
    )


def growth_series(twin: Twin) -> None:
    cor, steps = twin.parameter("cor(ar1(age))", dist.Uniform(-1.0, 1.0)), twin.codes("age")

    def kernel(rows: Any) -> Any:
        return jnp.array([cor**k for k in range(steps.max() + 1)])[_gaps(steps[rows])]

    _process(twin, "distance", "ar1(age)", kernel, twin.codes("Subject"), "age + Sex")


def sleep_curves(twin: Twin) -> None:
    length = _length(twin, "gp(Days)", 0.25 * np.ptp(days := twin["Days"]))

    def kernel(rows: Any) -> Any:
        return jnp.exp(-0.5 * (_gaps(days[rows]) / length) ** 2)

    _process(twin, "Reaction", "gp(Days)", kernel, twin.codes("Subject"))


def heights(twin: Twin) -> None:
    x, y = twin["x"], twin["y"]
    length = _length(twin, "gp(x, y)", 0.35 * np.hypot(np.ptp(x), np.ptp(y)))

    def kernel(rows: Any) -> Any:
        return jnp.exp(-np.hypot(_gaps(x[rows]), _gaps(y[rows])) / length)

    _process(twin, "z", "gp(x, y)", kernel, np.zeros(len(x), int))


def stretched_heights(twin: Twin) -> None:
    lengths = {x: _length(twin, f"gp(x, y)[{x}]", 0.35 * 2**0.5 * np.ptp(twin[x])) for x in "xy"}

    def kernel(rows: Any) -> Any:
        return jnp.exp(-0.5 * sum((_gaps(twin[x][rows]) / own) ** 2 for x, own in lengths.items()))

    _process(twin, "z", "gp(x, y)", kernel, np.zeros(len(twin.d), int))
