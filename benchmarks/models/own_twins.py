"""Four posteriors, each written in Stan, PyMC and NumPyro. Three are hierarchical."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Library(NamedTuple):
    """What PyMC and NumPyro spell differently. ``draw`` takes a name, a law and its arguments."""

    draw: Callable[..., Any]
    derive: Callable[[str, Any], Any]


def in_pymc(model: Callable[[Library, Any], None], data: Any) -> Any:
    import pymc as pm

    def draw(name: str, law: str, *arguments: Any, size: Any = None, seen: Any = None) -> Any:
        if law == "BinomialLogits":
            return pm.Binomial(name, arguments[1], logit_p=arguments[0], observed=seen)
        if law == "BernoulliLogits":
            return pm.Bernoulli(name, logit_p=arguments[0], observed=seen)
        return getattr(pm, law)(name, *arguments, shape=size, observed=seen)

    with pm.Model() as built:
        model(Library(draw, pm.Deterministic), data)
    return built


def in_numpyro(model: Callable[[Library, Any], None], data: Any) -> None:
    import numpyro

    def draw(name: str, law: str, *arguments: Any, size: Any = None, seen: Any = None) -> Any:
        distribution = getattr(numpyro.distributions, law)(*arguments)
        return numpyro.sample(name, distribution.expand([size]) if size else distribution, obs=seen)

    model(Library(draw, numpyro.deterministic), data)


def eight_schools(library: Library, data: Any) -> None:
    draw, derive = library
    mu, tau = draw("mu", "Normal", 0, 5), draw("tau", "HalfCauchy", 5)
    theta = derive("theta", mu + tau * draw("z", "Normal", 0, 1, size=8))
    draw("y", "Normal", theta, data["sigma"], seen=data["y"])


def radon(library: Library, data: Any) -> None:
    draw, derive = library
    mu, beta = draw("mu", "Normal", 0, 10), draw("beta", "Normal", 0, 10, size=2)
    spread, noise = draw("sigma_alpha", "HalfNormal", 1), draw("sigma_y", "HalfNormal", 1)
    alpha = derive("alpha", mu + spread * draw("z", "Normal", 0, 1, size=data["J"]))
    slopes = beta[0] * data["log_uppm"] + beta[1] * data["floor_measure"]
    draw("y", "Normal", alpha[data["county_idx"] - 1] + slopes, noise, seen=data["log_radon"])


def seeds(library: Library, data: Any) -> None:
    draw, derive = library
    a, x1, x2 = draw("a", "Normal", 0, 1000, size=4), data["x1"], data["x2"]
    sigma = derive("sigma", draw("tau", "Gamma", 0.001, 0.001) ** -0.5)
    odds = np.column_stack([np.ones(21), x1, x2, x1 * x2]) @ a
    odds += draw("b", "Normal", 0, sigma, size=21)
    draw("n", "BinomialLogits", odds, data["N"], seen=data["n"])


def wells(library: Library, data: Any) -> None:
    beta = library.draw("beta", "Normal", 0, 5, size=data["X"].shape[1])
    library.draw("y", "BernoulliLogits", data["X"] @ beta, seen=data["y"])


IN_STAN = {
    eight_schools: """
data { int J; vector[J] y; vector[J] sigma; }
parameters { real mu; real<lower=0> tau; vector[J] z; }
transformed parameters { vector[J] theta = mu + tau * z; }
model { mu ~ normal(0, 5); tau ~ cauchy(0, 5); z ~ std_normal(); y ~ normal(theta, sigma); }""",
    radon: """
data {
  int N; int J; array[N] int county_idx;
  vector[N] log_uppm; vector[N] floor_measure; vector[N] log_radon;
}
parameters {
  real mu; vector[2] beta; real<lower=0> sigma_alpha; real<lower=0> sigma_y; vector[J] z;
}
transformed parameters { vector[J] alpha = mu + sigma_alpha * z; }
model {
  mu ~ normal(0, 10); beta ~ normal(0, 10); z ~ std_normal();
  sigma_alpha ~ std_normal(); sigma_y ~ std_normal();
  log_radon ~ normal(alpha[county_idx] + beta[1] * log_uppm + beta[2] * floor_measure, sigma_y);
}""",
    seeds: """
data { int I; array[I] int n; array[I] int N; vector[I] x1; vector[I] x2; }
parameters { vector[4] a; real<lower=0> tau; vector[I] b; }
transformed parameters { real sigma = inv_sqrt(tau); }
model {
  a ~ normal(0, 1000); tau ~ gamma(0.001, 0.001); b ~ normal(0, sigma);
  n ~ binomial_logit(N, a[1] + a[2] * x1 + a[3] * x2 + a[4] * x1 .* x2 + b);
}""",
    wells: """
data { int N; int K; matrix[N, K] X; array[N] int y; }
parameters { vector[K] beta; }
model { beta ~ normal(0, 5); y ~ bernoulli_logit(X * beta); }""",
}
