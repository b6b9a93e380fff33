"""Stan programs on simulated data, each of a kind that can make a fit slow.

Each function gives the program and its data.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, special

Program = tuple[str, dict[str, Any]]

_ELIMINATION = """
functions {
  vector change(real t, vector c, real k_a, real K_m, real V_m) {
    return [15 * k_a * exp(-k_a * t) - 0.5 * V_m * c[1] / (K_m + c[1])]';
  }
}
data { int N; array[N] real times; vector[N] y; }
parameters { real<lower=0> k_a; real<lower=0> K_m; real<lower=0> V_m; real<lower=0> sigma; }
model {
  array[N] vector[1] c = ode_bdf(change, [0]', 0, times, k_a, K_m, V_m);
  k_a ~ PRIOR; K_m ~ PRIOR; V_m ~ PRIOR; sigma ~ PRIOR;
  for (n in 1:N) y[n] ~ lognormal(log(c[n, 1]), sigma);
}"""


def elimination(prior: str) -> Program:
    """A drug's concentration by a stiff solver. K_m keeps its prior's tail."""
    times = np.arange(1, 21) / 2

    def change(t: float, c: Any) -> Any:
        return 15 * 0.75 * np.exp(-0.75 * t) - 0.5 * c / (0.25 + c)

    curve = integrate.solve_ivp(change, (0, 10), [0.0], t_eval=times, rtol=1e-8).y[0]
    y = curve * np.exp(0.12 * np.random.default_rng(0).normal(size=20))
    return _ELIMINATION.replace("PRIOR", prior), {"N": 20, "times": times, "y": y}


def survey(rows: int = 10_000) -> Program:
    """A poll, with centred effects of 50 states, and of a few regions, ages and educations."""
    rng, sizes = np.random.default_rng(1), {"state": 50, "region": 5, "age": 4, "school": 4}
    data: dict[str, Any] = {name: rng.integers(size, size=rows) for name, size in sizes.items()}
    data["region"] = data["state"] % 5
    X = np.column_stack([np.ones(rows), rng.random((rows, 2)) < [0.12, 0.55]])
    effects = sum(0.3 * rng.normal(size=size)[data[name]] for name, size in sizes.items())
    y = rng.random(rows) < special.expit(X @ [0.4, -1.7, -0.1] + effects)
    code = """
data {
  int N; matrix[N, 3] X; array[N] int y;
  array[N] int state; array[N] int region; array[N] int age; array[N] int school;
}
parameters {
  vector[3] beta; vector<lower=0>[4] sigma; vector[50] a; vector[5] b; vector[4] c; vector[4] d;
}
model {
  beta ~ normal(0, 10); sigma ~ std_normal();
  a ~ normal(0, sigma[1]); b ~ normal(0, sigma[2]);
  c ~ normal(0, sigma[3]); d ~ normal(0, sigma[4]);
  y ~ bernoulli_logit(X * beta + a[state] + b[region] + c[age] + d[school]);
}"""
    return code, {name: at + 1 for name, at in data.items()} | {"N": rows, "X": X, "y": 1 * y}


def _intercepts(group: Any, x: Any, y: Any, prior: str) -> Program:
    code = f"""
data {{ int N; int J; array[N] int group; vector[N] x; vector[N] y; }}
parameters {{ real mu; real beta; real<lower=0> tau; real<lower=0> sigma; vector[J] z; }}
transformed parameters {{ vector[J] alpha = mu + tau * z; }}
model {{
  mu ~ normal(0, 10); beta ~ normal(0, 10); tau ~ {prior}; sigma ~ {prior}; z ~ std_normal();
  y ~ normal(alpha[group] + beta * x, sigma);
}}"""
    return code, {"N": len(y), "J": int(group.max()) + 1, "group": group + 1, "x": x, "y": y}


def counties(rows: int = 10_000, count: int = 300) -> Program:
    """Non-centred intercepts, of groups with from one row to hundreds."""
    rng = np.random.default_rng(2)
    group = rng.choice(count, rows, p=special.softmax(1.2 * rng.normal(size=count)))
    x = 1.0 * (rng.random(rows) < 0.3)
    y = 1 + 0.6 * rng.normal(size=count)[group] - 0.6 * x + 0.9 * rng.normal(size=rows)
    return _intercepts(group, x, y, "std_normal()")


def six_groups() -> Program:
    """Non-centred, though the data fix each group's mean: a ridge that bends and narrows."""
    rng, group = np.random.default_rng(3), np.arange(72) % 6
    x = rng.normal(size=72)
    y = 3 + 1.2 * rng.normal(size=6)[group] + 0.5 * x + 0.6 * rng.normal(size=72)
    return _intercepts(group, x, y, "normal(0, 2.5)")


def hidden_states(length: int = 100, new: int = 600) -> Program:
    """A hidden Markov model, whose generated quantities decode the states of a longer series."""
    rng, states = np.random.default_rng(4), [0]
    for chance in rng.random(length + new - 1):
        states.append(states[-1] ^ (chance < (0.1, 0.2)[states[-1]]))
    code = """
data { int N; vector[N] y; int M; vector[M] later; }
parameters { array[2] simplex[2] theta; ordered[2] mu; }
model {
  array[2] vector[2] moves = log(theta);
  vector[2] before = [normal_lpdf(y[1] | mu[1], 1), normal_lpdf(y[1] | mu[2], 1)]';
  for (t in 2:N) {
    vector[2] now;
    for (k in 1:2) {
      now[k] = log_sum_exp(before[1] + moves[1, k], before[2] + moves[2, k])
               + normal_lpdf(y[t] | mu[k], 1);
    }
    before = now;
  }
  target += log_sum_exp(before);
  mu ~ normal(0, 5);
}
generated quantities {
  array[M] int state;
  {
    array[M, 2] int from;
    array[M, 2] real best;
    for (k in 1:2) best[1, k] = normal_lpdf(later[1] | mu[k], 1);
    for (t in 2:M) for (k in 1:2) {
      best[t, k] = negative_infinity();
      for (j in 1:2) {
        real path = best[t - 1, j] + log(theta[j, k]) + normal_lpdf(later[t] | mu[k], 1);
        if (path > best[t, k]) { from[t, k] = j; best[t, k] = path; }
      }
    }
    state[M] = best[M, 1] > best[M, 2] ? 1 : 2;
    for (t in 1:(M - 1)) state[M - t] = from[M - t + 1, state[M - t + 1]];
  }
}"""
    y = 3.0 * np.array(states) + rng.normal(size=length + new)
    return code, {"N": length, "y": y[:length], "M": new, "later": y[length:]}


def one_heavy_tail(count: int = 70) -> Program:
    """Many well-behaved rates, beside the sd of three batches, which has a half-Cauchy's tail."""
    rng, group = np.random.default_rng(5), np.arange(5 * count) % count
    code = """
data { int N; int J; array[N] int group; array[N] int batch; array[N] int y; }
parameters { real mu; real<lower=0> tau; real<lower=0> spread; vector[J] z; vector[3] w; }
transformed parameters { vector[J] rate = exp(tau * z); vector[3] shift = mu + spread * w; }
model {
  mu ~ normal(0, 10); tau ~ std_normal(); spread ~ cauchy(0, 2.5);
  z ~ std_normal(); w ~ std_normal();
  y ~ poisson(rate[group] .* exp(shift[batch]));
}"""
    batch = rng.integers(3, size=len(group))
    y = rng.poisson(np.exp(0.4 * rng.normal(size=count)[group] + np.array([0.5, 1, 1.3])[batch]))
    return code, {"N": len(y), "J": count, "group": group + 1, "batch": batch + 1, "y": y}


def random_walk(length: int = 40) -> Program:
    """Centred states, one a row: a funnel where the steps vanish, and one where the noise does."""
    rng = np.random.default_rng(2)
    code = """
data { int N; vector[N] y; }
parameters { real<lower=0, upper=10> step; real<lower=0, upper=10> noise; vector[N] level; }
model {
  level[1] ~ normal(0, 5); level[2:N] ~ normal(level[1:N - 1], step);
  y ~ normal(level, noise);
}"""
    return code, {
        "N": length,
        "y": np.cumsum(0.4 * rng.normal(size=length)) + rng.normal(size=length),
    }


def robust_groups(rows: int = 60, count: int = 10) -> Program:
    """Centred effects with a t's tails, whose funnel no change of coordinates here undoes."""
    rng, group = np.random.default_rng(6), np.arange(rows) % count
    code = """
data { int N; int J; array[N] int group; vector[N] y; }
parameters { real mu; real<lower=0> tau; real<lower=0> sigma; vector[J] alpha; }
model {
  mu ~ normal(0, 5); tau ~ std_normal(); sigma ~ normal(0, 2); alpha ~ student_t(4, mu, tau);
  y ~ normal(alpha[group], sigma);
}"""
    y = 1 + 0.3 * rng.standard_t(4, count)[group] + rng.normal(size=rows)
    return code, {"N": rows, "J": count, "group": group + 1, "y": y}


def beta_rates(count: int = 20) -> Program:
    """Rates from one beta. Its concentration has no variance, and far out rounding rules."""
    rng = np.random.default_rng(0)
    code = """
data { int J; array[J] int n; array[J] int y; }
parameters { real<lower=0, upper=1> mu; real<lower=1> kappa; vector<lower=0, upper=1>[J] p; }
model { kappa ~ pareto(1, 1.5); p ~ beta(mu * kappa, (1 - mu) * kappa); y ~ binomial(n, p); }"""
    n = rng.integers(10, 50, count)
    return code, {"J": count, "n": n, "y": rng.binomial(n, rng.beta(3, 12, count))}


PROGRAMS: dict[str, Callable[[], Program]] = {
    "elimination": lambda: elimination("lognormal(0, 1)"),
    "elimination_cauchy": lambda: elimination("cauchy(0, 1)"),
    "survey": survey,
    "counties": counties,
    "six_groups": six_groups,
    "hidden_states": hidden_states,
    "one_heavy_tail": one_heavy_tail,
    "random_walk": random_walk,
    "robust_groups": robust_groups,
    "beta_rates": beta_rates,
}
