"""The rivals of ``fit_model``. Each run is kept in a cache, as together they take a long time.

NUTS is each library's own, with its defaults. nutpie and BlackJAX get the same log density and
gradient as ``fit_model``. They are given their best: several settings are tried, and the best is
chosen with hindsight, by the reference.
"""

import itertools
import json
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from models.own import Problem
from scipy import special, stats

import fisher
from peers.references import CACHE


class Run(NamedTuple):
    """``mean`` and ``sd`` are those of the terms of the problem's reference."""

    setting: str
    mean: list[float]
    sd: list[float]
    evaluations: int
    seconds: float


def runs(peer: Callable[[Problem], Iterator[Run]], problem: Problem) -> list[Run]:
    path = CACHE / "own" / f"{peer.__name__}-{problem.name}.json"
    if not path.exists():
        import jax

        # For good, and not in a context, as callbacks run on other threads.
        jax.config.update("jax_enable_x64", True)
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            problem.model.score(problem.model._definition.origin[None])  # which compiles it
            text = json.dumps(list(peer(problem)))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return [Run(*row) for row in json.loads(path.read_text())]


def _moments(problem: Problem, points: Any, weights: Any = None) -> tuple[list[float], list[float]]:
    values = problem.model._definition.natural(np.array(points, dtype=float))[:, problem.rows]
    mean = np.average(values, 0, weights)
    return mean.tolist(), (np.average((values - mean) ** 2, 0, weights) ** 0.5).tolist()


def _laplace(problem: Problem) -> tuple[Any, Any]:
    estimate = fisher.fit_model(problem.model, "laplace").parts.answer.estimate
    return estimate.mean, estimate.root


def long_run(problem: Problem) -> Iterator[Run]:
    """Plain importance sampling from a wide t, refitted twice. Nothing if the weights are poor."""
    (centre, root), d = _laplace(problem), problem.model.d
    for seed, power in enumerate((13, 13, 17)):
        uniform = stats.qmc.Sobol(d + 1, seed=seed).random_base2(power).clip(1e-12, 1 - 1e-12)
        z = special.ndtri(uniform[:, :d]) / np.sqrt(stats.chi2.ppf(uniform[:, d:], 5) / 5)
        points = centre + z @ root.T
        logs = problem.model.log_density(points) - stats.multivariate_t(
            shape=np.eye(d), df=5
        ).logpdf(z)
        weights = special.softmax(np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf))
        if seed and len(weights) * weights @ weights > 5:
            return
        centre = weights @ points
        root = np.linalg.cholesky(np.cov(points.T, aweights=weights, ddof=0) + 1e-3 * root @ root.T)
    yield Run("", *_moments(problem, points[weights > 0], weights[weights > 0]), len(points), 0.0)


def nuts(problem: Problem, counted: bool = True) -> Iterator[Run]:
    """Four chains of 1,000 warm-up and 1,000 kept draws, one after another. Compiling is timed."""
    start, model = time.process_time(), problem.model
    if problem.library == "stan":
        import stanli

        fit = problem.source.sample(seed=1, save_warmup=True, parallel_chains=1, refresh=0)
        steps = fit.sampler_stats[..., stanli.SAMPLER_COLUMNS.index("n_leapfrog__")].sum()
        draws = {name: np.reshape(fit[name], (4, 2000))[:, 1000:] for name in problem.reference}
    else:
        run = _pymc_nuts if problem.library == "pymc" else partial(_numpyro_nuts, counted=counted)
        steps, arrays = run(problem.source)
        draws = {
            model.names[column]: np.reshape(arrays[name], (4000, -1))[:, place]
            for name, columns in model._definition.variables
            for place, column in enumerate(columns.ravel())
        }
    seconds = time.process_time() - start
    values = np.array([np.ravel(draws[name]) for name in problem.reference])
    yield Run("defaults", values.mean(1).tolist(), values.std(1).tolist(), int(steps), seconds)


def _pymc_nuts(source: Any) -> tuple[int, Any]:
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    settings = {"progressbar": False, "compute_convergence_checks": False, "nuts_sampler": "pymc"}
    with source:
        fit = pm.sample(chains=4, cores=1, random_seed=1, discard_tuned_samples=False, **settings)
    steps = fit.sample_stats["n_steps"].sum() + fit.warmup_sample_stats["n_steps"].sum()
    return int(steps), {name: values.values for name, values in fit.posterior.data_vars.items()}


def _numpyro_nuts(source: Any, counted: bool) -> tuple[int, Any]:
    """To count the warm-up's gradients takes a second compilation, which no user would pay."""
    import jax
    from numpyro.infer import MCMC, NUTS

    sizes = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
    if not counted:
        chains = MCMC(NUTS(source), **sizes, progress_bar=False, chain_method="sequential")
        chains.run(jax.random.key(1))
        return 0, jax.device_get(chains.get_samples())
    chains = MCMC(NUTS(source), **sizes, progress_bar=False, chain_method=jax.vmap)
    chains.warmup(jax.random.key(1), extra_fields=("num_steps",), collect_warmup=True)
    steps = chains.get_extra_fields()["num_steps"].sum()
    chains.run(jax.random.key(2), extra_fields=("num_steps",))
    return int(steps + chains.get_extra_fields()["num_steps"].sum()), chains.get_samples()


def nutpie(problem: Problem) -> Iterator[Run]:
    """With its low-rank mass matrix, which needs far fewer gradients than its default one."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    model = problem.model

    def both(point: Any) -> tuple[float, Any]:
        density, score = model._definition.density_and_score(point[None])
        return float(density[0]), np.ascontiguousarray(score[0])

    def first_point(seed: int) -> Any:
        return model._definition.origin + np.random.default_rng(seed).uniform(-1, 1, model.d)

    compiled = from_pyfunc(
        model.d,
        lambda: both,
        lambda *_: lambda point: {"point": point.copy()},
        [np.dtype(float)],
        [(model.d,)],
        ["point"],
        make_initial_point_fn=first_point,
    )
    start = time.process_time()
    fit = nutpie.sample(
        compiled, chains=4, cores=1, seed=1, adaptation="low_rank", progress_bar=False
    )
    seconds = time.process_time() - start
    groups = fit.sample_stats, fit.warmup_sample_stats
    steps = sum(group["n_steps"].values.sum(axis=1) for group in groups)
    for chains in (4, 2, 1):
        points = fit.posterior["point"].values[:chains].reshape(-1, model.d)
        cost = int(steps[:chains].sum()), seconds * chains / 4
        yield Run(f"{chains} chains", *_moments(problem, points), *cost)


def _in_jax(problem: Problem) -> Callable[[Any], Any]:
    import jax
    from jax.flatten_util import ravel_pytree
    from numpyro.infer.util import initialize_model

    model = problem.model
    if problem.library == "numpyro":
        first, potential, *_ = initialize_model(jax.random.key(0), problem.source)
        unravel = ravel_pytree(first.z)[1]
        return lambda point: -potential(unravel(point))

    def outside(points: Any) -> tuple[Any, Any]:
        with np.errstate(all="ignore"):
            rows = np.array(points).reshape(-1, model.d)
            densities, scores = model._definition.density_and_score(rows)
        valid = np.isfinite(densities) & np.isfinite(scores).all(axis=1)
        densities, scores = np.where(valid, densities, -1e30), np.where(valid[:, None], scores, 0.0)
        return densities.reshape(points.shape[:-1]), scores.reshape(points.shape)

    def both(point: Any) -> Any:
        shapes = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((model.d,), float)
        return jax.pure_callback(outside, shapes, point, vmap_method="broadcast_all")

    log_density = jax.custom_vjp(lambda point: both(point)[0])
    log_density.defvjp(both, lambda score, pull: (pull * score,))
    return log_density


def pathfinder(problem: Problem) -> Iterator[Run]:
    """Eight long paths. Each path's own normal is tried, and all together with PSIS weights."""
    import jax
    from blackjax.util import psis_weights
    from blackjax.vi import pathfinder

    model, start, log_density = problem.model, time.process_time(), _in_jax(problem)
    settings = {"num_samples": 25, "maxiter": 100, "maxcor": 20, "maxls": 50, "ftol": 1e-12}

    @jax.jit
    def follow(key: Any, first: Any) -> Any:
        state, _ = pathfinder.approximate(key, log_density, first, **settings)
        points, own = pathfinder.sample(jax.random.fold_in(key, 1), state, 1000)
        return points, jax.vmap(log_density)(points) - own

    firsts = model._definition.origin + np.random.default_rng(0).uniform(-2, 2, (8, model.d))
    paths = [follow(jax.random.key(seed), first) for seed, first in enumerate(firsts)]
    paths = [path for path in paths if np.isfinite(path[1]).all()]
    cost = 8 * (100 * 25 + 1000), time.process_time() - start
    if paths:
        points, ratios = (jax.numpy.concatenate(part) for part in zip(*paths, strict=True))
        weights = special.softmax(psis_weights(ratios)[0])
        yield Run("PSIS", *_moments(problem, points, weights), *cost)
    for number, (points, _) in enumerate(paths):
        yield Run(f"path {number}", *_moments(problem, points), *cost)


def advi(problem: Problem) -> Iterator[Run]:
    """Full rank, with Adam and a falling rate, from the origin and from the Laplace normal."""
    import jax
    import optax
    from blackjax.vi import fullrank_vi

    model, log_density, steps, draws = problem.model, _in_jax(problem), 2000, 8

    @jax.jit
    def descend(rate: Any, centre: Any, root: Any) -> Any:
        optimizer = optax.chain(
            optax.zero_nans(),
            optax.clip_by_global_norm(100.0),
            optax.adam(optax.cosine_decay_schedule(rate, steps)),
        )

        def step(state: Any, key: Any) -> Any:
            def moved(z: Any) -> Any:
                return log_density(centre + root @ z)

            return fullrank_vi.step(key, state, moved, optimizer, draws)[0], None

        keys = jax.random.split(jax.random.key(0), steps)
        state, _ = jax.lax.scan(step, fullrank_vi.init(centre, optimizer), keys)
        return centre + fullrank_vi.sample(jax.random.key(1), state, 20_000) @ root.T

    starts = {"origin": (model._definition.origin, np.eye(model.d)), "Laplace": _laplace(problem)}
    for name, rate in itertools.product(starts, (0.01, 0.1)):
        start = time.process_time()
        points = np.asarray(descend(rate, *starts[name]))
        cost = steps * draws, time.process_time() - start
        yield Run(f"{name}, rate {rate}", *_moments(problem, points), *cost)
