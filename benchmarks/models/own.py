"""Posteriors with known answers, each written as a user of its library would write it.

Nine are from stan-dev/posteriordb. The variable POSTERIORDB names a folder with a JSON file for
each, such as ``garch.json``: its ``data`` as Stan takes them, and a ``reference`` with the lists
``names``, ``mean`` and ``sd``. The folder above it holds ``wells.csv``, whose response is
``switched``. Some have exact moments, or moments by quadrature, and the rest a long run of Stan.
"""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from peers.references import CACHE
from scipy import special

import fisher
from models import own_costly, own_twins
from models.own_twins import IN_STAN

# Each term's mean and sd.
Reference = dict[str, tuple[float, float]]


@dataclass
class Problem:
    """``source`` is the library's own model."""

    name: str
    library: str
    source: Any
    reference: Reference

    @cached_property
    def model(self) -> fisher.Model:
        return getattr(fisher.Model, f"from_{self.library}")(self.source)

    @cached_property
    def rows(self) -> list[int]:
        """The places of the reference's terms among the model's."""
        return list(map(self.model.names.index, self.reference))


def mesquite(data: Any) -> Any:
    import pymc as pm

    sizes = [data[name] for name in ("diam1", "diam2", "canopy_height", "total_height", "density")]
    X = np.column_stack([np.ones(data["N"]), *np.log(sizes), data["group"]])
    with pm.Model() as model:
        mean = X @ pm.Flat("beta", shape=7)
        pm.Normal("y", mean, pm.HalfFlat("sigma"), observed=np.log(data["weight"]))
    return model


def mixture(data: Any) -> Any:
    import pymc as pm

    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        mu = pm.Normal("mu", 0, 2, shape=2, transform=ordered, initval=np.array([-1.0, 1.0]))
        sigma, theta = pm.HalfNormal("sigma", 2, shape=2), pm.Beta("theta", 5, 5)
        pm.NormalMixture("y", pm.math.stack([theta, 1 - theta]), mu, sigma, observed=data["y"])
    return model


def _flat(name: str, shape: tuple[int, ...] = (), positive: bool = False) -> Any:
    from numpyro import distributions as dist
    from numpyro import sample

    support = dist.constraints.positive if positive else dist.constraints.real
    return sample(name, dist.ImproperUniform(support, (), shape))


def autoregression(data: Any) -> None:
    from numpyro import distributions as dist
    from numpyro import sample

    y, order = data["y"], data["K"]
    lags = np.column_stack([y[order - lag : -lag] for lag in range(1, order + 1)])
    alpha = sample("alpha", dist.Normal(0, 10))
    beta = sample("beta", dist.Normal(0, 10).expand([order]))
    sigma = sample("sigma", dist.HalfCauchy(2.5))
    sample("y", dist.Normal(alpha + lags @ beta, sigma), obs=y[order:])


def kilpisjarvi(data: Any) -> None:
    from numpyro import distributions as dist
    from numpyro import sample

    alpha = sample("alpha", dist.Normal(data["pmualpha"], data["psalpha"]))
    beta = sample("beta", dist.Normal(data["pmubeta"], data["psbeta"]))
    sample("y", dist.Normal(alpha + beta * data["x"], _flat("sigma", positive=True)), obs=data["y"])


def earnings(data: Any) -> None:
    from numpyro import distributions as dist
    from numpyro import sample

    beta, sigma = _flat("beta", (2,)), _flat("sigma", positive=True)
    sample("earn", dist.Normal(beta[0] + beta[1] * data["height"], sigma), obs=data["earn"])


GARCH = """
data { int T; vector[T] y; real sigma1; }
parameters {
  real mu; real<lower=0> alpha0; real<lower=0, upper=1> alpha1;
  real<lower=0, upper=1 - alpha1> beta1;
}
model {
  vector[T] s;
  s[1] = sigma1;
  for (t in 2:T) s[t] = sqrt(alpha0 + alpha1 * square(y[t - 1] - mu) + beta1 * square(s[t - 1]));
  y ~ normal(mu, s);
}"""
GP_POISSON = """
data { int N; array[N] real x; array[N] int k; }
parameters { real<lower=0> rho; real<lower=0> alpha; vector[N] z; }
transformed parameters {
  vector[N] f = cholesky_decompose(add_diag(gp_exp_quad_cov(x, alpha, rho), 1e-10)) * z;
}
model { rho ~ gamma(25, 4); alpha ~ normal(0, 2); z ~ std_normal(); k ~ poisson_log(f); }"""
LOTKA_VOLTERRA = """
functions {
  vector change(real t, vector z, array[] real theta) {
    return [(theta[1] - theta[2] * z[2]) * z[1], (theta[4] * z[1] - theta[3]) * z[2]]';
  }
}
data { int N; array[N] real ts; vector[2] y_init; array[N] vector[2] y; }
parameters { array[4] real<lower=0> theta; vector<lower=0>[2] z_init; vector<lower=0>[2] sigma; }
model {
  array[N] vector[2] z = ode_rk45_tol(change, z_init, 0, ts, 1e-6, 1e-6, 1000, theta);
  theta[{1, 3}] ~ normal(1, 0.5);
  theta[{2, 4}] ~ normal(0.05, 0.05);
  sigma ~ lognormal(-1, 1);
  z_init ~ lognormal(log(10), 1);
  y_init ~ lognormal(log(z_init), sigma);
  for (n in 1:N) y[n] ~ lognormal(log(z[n]), sigma);
}"""


def centred_schools(data: Any) -> None:
    from numpyro import distributions as dist
    from numpyro import sample

    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    theta = sample("theta", dist.Normal(mu, tau).expand([8]))
    sample("y", dist.Normal(theta, data["sigma"]), obs=data["y"])


MESQUITE = """
data {
  int N; vector[N] weight; vector[N] diam1; vector[N] diam2; vector[N] canopy_height;
  vector[N] total_height; vector[N] density; vector[N] group;
}
transformed data {
  matrix[N, 7] X;
  vector[N] y = log(weight);
  X[:, 1] = rep_vector(1, N); X[:, 2] = log(diam1); X[:, 3] = log(diam2);
  X[:, 4] = log(canopy_height); X[:, 5] = log(total_height); X[:, 6] = log(density);
  X[:, 7] = group;
}
parameters { vector[7] beta; real<lower=0> sigma; }
model { y ~ normal(X * beta, sigma); }"""


# The same posteriors in forms on which NUTS reaches the tails, for their references.
_FOR_NUTS = {
    "seeds": {"vector[I] b": "vector<multiplier=inv_sqrt(tau)>[I] b"},
    "robust_groups": {"vector[J] alpha": "vector<offset=mu, multiplier=tau>[J] alpha"},
    "random_walk": {
        "vector[N] level; }": "real first; vector[N - 1] z; } transformed parameters { "
        "vector[N] level = first + append_row(0, step * cumulative_sum(z)); }",
        "level[1] ~": "first ~",
        "level[2:N] ~ normal(level[1:N - 1], step)": "z ~ std_normal()",
    },
    "one_heavy_tail": {
        "vector[3] w;": "vector[3] shift;",
        "vector[3] shift = mu + spread * w": "vector[3] w = (shift - mu) / spread",
        "w ~ std_normal()": "shift ~ normal(mu, spread)",
    },
}


def _stored(file: str) -> tuple[Any, Any]:
    """The data, and the reference. Without a published one, a long run of Stan stands in."""
    folder = Path(os.environ["POSTERIORDB"])
    if file == "wells":
        table = pd.read_csv(folder.parent / "wells.csv")
        y = table.pop("switched").to_numpy(int)
        X = np.column_stack([np.ones(len(table)), table])
        stored: Any = {"data": {"N": len(X), "K": X.shape[1], "X": X, "y": y}}
    else:
        stored = json.loads((folder / f"{file}.json").read_text())
    data = {k: np.array(v) if isinstance(v, list) else v for k, v in stored["data"].items()}
    if "reference" in stored:
        return data, stored["reference"]
    length = 3_000 if file == "wells" else 30_000
    return data, _long_run(file, IN_STAN[getattr(own_twins, file)], data, length)


def _long_run(name: str, code: str, data: Any, length: int) -> Any:
    """The ``names``, ``mean`` and ``sd`` from four of Stan's chains of this length."""
    if not (kept := CACHE / "own" / f"reference-{name}.json").exists():
        import stanli

        for written, easier in _FOR_NUTS.get(name, {}).items():
            code = code.replace(written, easier)
        model = stanli.Model(stan_code=code, data=data)
        fit = model.sample(seed=2, samples=length, delta=0.95, parallel_chains=1, refresh=0)
        names = fisher.Model.from_stan(model).names
        moments = {f.__name__: [f(fit[name]) for name in names] for f in (np.mean, np.std)}
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.write_text(json.dumps({"names": names, "mean": moments["mean"], "sd": moments["std"]}))
    return json.loads(kept.read_text())


def _simulated(name: str) -> tuple[Any, Reference]:
    """Where the gradient is costly, the reference is rougher."""
    import stanli

    code, data = own_costly.PROGRAMS[name]()
    is_cheap = name in ("six_groups", "random_walk", "robust_groups", "beta_rates")
    known = _long_run(name, code, data, 30_000 if is_cheap else 4_000)
    rows = zip(known["names"], known["mean"], known["sd"], strict=True)
    # A rare event's sd has limits of its own.
    reference = {term: (mean, sd) for term, mean, sd in rows if sd > 0.3 or "state" not in term}
    source = stanli.Model(stan_code=code, data=data)
    # The reference's form of the program may have terms of its own.
    terms = fisher.Model.from_stan(source).names
    return source, {term: reference[term] for term in terms if term in reference}


def _from_posteriordb(file: str, library: str, program: Any) -> tuple[Any, Reference]:
    data, reference = _stored(file)
    names = reference["names"]
    if library == "stan":
        import stanli

        source = stanli.Model(stan_code=program, data=data)
    else:
        source = program(data) if library == "pymc" else partial(program, data)
        parts = [name.rstrip("]").partition("[") for name in names]
        names = [f"{name}[{int(index) - 1}]" if index else name for name, _, index in parts]
    moments = zip(reference["mean"], reference["sd"], strict=True)
    return source, dict(zip(names, moments, strict=True))


def _vector(name: str, means: Any, sds: Any) -> Reference:
    return {f"{name}[{j}]": pair for j, pair in enumerate(np.broadcast(means, sds))}


def funnel(spread: float) -> tuple[Any, Reference]:
    from numpyro import distributions as dist
    from numpyro import sample

    def model() -> None:
        scale = np.e ** (sample("v", dist.Normal(0, spread)) / 2)
        sample("x", dist.Normal(0, scale).expand([9]))

    exact = _vector("x", np.zeros(9), np.exp(spread**2 / 4)) | {"v": (0.0, spread)}
    return model, exact


def banana() -> tuple[Any, Reference]:
    from numpyro import distributions as dist
    from numpyro import sample

    def model() -> None:
        sample("y", dist.Normal(sample("x", dist.Normal(0, 1)) ** 2, 0.5))

    return model, {"x": (0.0, 1.0), "y": (1.0, 1.5)}


def heavy_tail(freedom: float) -> tuple[Any, Reference]:
    from numpyro import distributions as dist
    from numpyro import sample

    def model() -> None:
        sample("x", dist.StudentT(freedom).expand([3]))

    return model, _vector("x", np.zeros(3), np.sqrt(freedom / (freedom - 2)))


def two_modes() -> tuple[Any, Reference]:
    from numpyro import distributions as dist
    from numpyro import sample

    weights, centres = np.array([0.8, 0.2]), np.array([[3.0, 1.0], [-5.0, -2.0]])

    def model() -> None:
        parts = dist.Normal(centres, 0.7).to_event(1)
        sample("x", dist.MixtureSameFamily(dist.Categorical(weights), parts))

    mean = weights @ centres
    sds = np.sqrt(weights @ (centres - mean) ** 2 + 0.7**2)
    return model, _vector("x", mean, sds)


def state_space(length: int = 60) -> tuple[Any, Reference]:
    """A local level. Given the two sds the states are normal, so a grid gives the answer."""
    from numpyro import deterministic, sample
    from numpyro import distributions as dist

    rng = np.random.default_rng(0)
    y = np.cumsum(0.5 * rng.normal(size=length)) + rng.normal(size=length)

    def model() -> None:
        drift, noise = sample("drift", dist.HalfNormal(1)), sample("noise", dist.HalfNormal(2))
        steps = sample("steps", dist.Normal(0, 1).expand([length]))
        sample("y", dist.Normal(deterministic("level", drift * steps.cumsum()), noise), obs=y)

    times = np.arange(1.0, length + 1)
    values, vectors = np.linalg.eigh(np.minimum.outer(times, times))
    axis = np.arange(0.005, 2.5, 0.01)
    drift, noise = (grid.reshape(-1, 1) for grid in np.meshgrid(axis, axis))
    signal, turned = drift**2 * values, y @ vectors
    total = signal + noise**2
    logs = -0.5 * (np.log(total) + turned**2 / total).sum(axis=1)
    weights = special.softmax(logs - (drift**2 / 2 + noise**2 / 8)[:, 0])
    means = np.hstack([drift, noise, (signal / total * turned) @ vectors.T])
    within = np.pad(weights @ (signal * noise**2 / total) @ vectors.T**2, (2, 0))
    mean = weights @ means
    sds = np.sqrt(weights @ (means - mean) ** 2 + within)
    exact = {"drift": (mean[0], sds[0]), "noise": (mean[1], sds[1])}
    return model, exact | _vector("level", mean[2:], sds[2:])


def wide_regression(rows: int = 600, columns: int = 200) -> tuple[Any, Reference]:
    """Correlated columns and an unknown variance, with the conjugate prior."""
    from numpyro import distributions as dist
    from numpyro import sample

    rng = np.random.default_rng(1)
    X = (rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))) / 4
    y = X @ rng.normal(size=columns) + rng.normal(size=rows)

    def model() -> None:
        sd = sample("variance", dist.InverseGamma(2, 2)) ** 0.5
        beta = sample("beta", dist.Normal(0, sd).expand([columns]))
        sample("y", dist.Normal(X @ beta, sd), obs=y)

    cov = np.linalg.inv(X.T @ X + np.eye(columns))
    mean, shape = cov @ X.T @ y, 2 + rows / 2
    variance = (2 + y @ (y - X @ mean) / 2) / (shape - 1)
    exact = {"variance": (variance, variance / np.sqrt(shape - 2))}
    return model, exact | _vector("beta", mean, np.sqrt(variance * cov.diagonal()))


def many_rates(count: int = 250) -> tuple[Any, Reference]:
    """Each is a little skewed, which adds up to more than importance sampling can bear."""
    from numpyro import distributions as dist
    from numpyro import sample

    y = np.random.default_rng(2).poisson(4.0, count)

    def model() -> None:
        sample("y", dist.Poisson(sample("rate", dist.Gamma(2, 0.5).expand([count]))), obs=y)

    return model, _vector("rate", (2 + y) / 1.5, np.sqrt(2 + y) / 1.5)


POSTERIORDB = {
    "eight_schools": ("pymc", partial(own_twins.in_pymc, own_twins.eight_schools)),
    "mesquite": ("pymc", mesquite),
    "mixture": ("pymc", mixture),
    "autoregression": ("numpyro", autoregression),
    "kilpisjarvi": ("numpyro", kilpisjarvi),
    "earnings": ("numpyro", earnings),
    "garch": ("stan", GARCH),
    "gp_poisson": ("stan", GP_POISSON),
    "lotka_volterra": ("stan", LOTKA_VOLTERRA),
}
EXACT: dict[str, Callable[[], tuple[Any, Reference]]] = {
    "funnel_1": partial(funnel, 1.0),
    "funnel_3": partial(funnel, 3.0),
    "banana": banana,
    "t_3": partial(heavy_tail, 3.0),
    "t_6": partial(heavy_tail, 6.0),
    "two_modes": two_modes,
    "state_space": state_space,
    "regression_201": wide_regression,
    "rates_250": many_rates,
}
# The same data in other programs: the file, the library and the program.
_TWINS = {
    f"{model.__name__}_{library}": (model.__name__, library, program)
    for model, code in IN_STAN.items()
    for library, program in {
        "stan": code,
        "pymc": partial(own_twins.in_pymc, model),
        "numpyro": partial(own_twins.in_numpyro, model),
    }.items()
} | {
    "centred_schools": ("eight_schools", "numpyro", centred_schools),
    "mesquite_stan": ("mesquite", "stan", MESQUITE),
}
NAMES = [*POSTERIORDB, "centred_schools", *EXACT]
HIERARCHICAL = [*list(_TWINS)[:9], "gp_poisson", "state_space"]
OTHERS = [name for name in POSTERIORDB if name not in ("eight_schools", "gp_poisson")]
OTHERS += [*list(_TWINS)[9:12], "mesquite_stan"]
COSTLY = list(own_costly.PROGRAMS)


def problem(name: str) -> Problem | None:
    """None if its data are not at hand."""
    if name in EXACT:
        return Problem(name, "numpyro", *EXACT[name]())
    if name in COSTLY:
        return Problem(name, "stan", *_simulated(name))
    if "POSTERIORDB" not in os.environ:
        return None
    file, library, program = _TWINS.get(name) or (name, *POSTERIORDB[name])
    return Problem(name, library, *_from_posteriordb(file, library, program))
