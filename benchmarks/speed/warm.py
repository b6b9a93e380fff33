"""Compiled code against compiled code, at the paper's size: n = 200, d = 5, eight data sets."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from harness import (
    PRIOR_VARIANCE,
    Case,
    Comparison,
    duration,
    errors,
    paper_data,
    point_estimate,
    print_comparisons,
    side_by_side,
    with_reference,
)
from peers import jax_peers, plain_loop

import fisher
from fisher.algorithms.mcmc.chain_diagnostics import mixing

CASES = [with_reference(*paper_data(seed), seed) for seed in range(8)]
PRECISIONS = {"double": True, "single": False}


def _on_all(work: Callable[[int, Case], Any]) -> Callable[[], list[Any]]:
    return lambda: [work(seed, case) for seed, case in enumerate(CASES)]


def _ours(method: str) -> Callable[[], list[Any]]:
    return _on_all(lambda seed, case: fisher.fit(case.X, case.y, method, PRIOR_VARIANCE, seed))


def _times(*works: Callable[[], Any], rounds: int) -> list[float]:
    return [time / len(CASES) for time in side_by_side(*works, rounds=rounds)]


def _with_errors(time: float, both: Any) -> str:
    return f"{duration(time)}, errors {both[0]:.2g} and {both[1]:.3g}"


def _errors_of(posteriors: list[Any]) -> Any:
    return errors(CASES, [(post.mean, post.cov) for post in posteriors])


def _start(case: Case) -> tuple[Any, Any]:
    return case.mean, np.linalg.cholesky(case.cov)


def _plain_chain(seed: int, case: Case) -> Any:
    rng = np.random.default_rng(seed)
    return plain_loop.chain(case.X, case.y, PRIOR_VARIANCE, *_start(case), 100_000, rng)


def _peer(
    work: Callable[..., Any], double: bool, inputs: Callable[[Case], tuple] = lambda case: ()
) -> Callable[[], list[Any]]:
    with jax.enable_x64(double):
        ready = [
            (jax_peers.on_device(case.X, case.y), *jax.device_put(inputs(case))) for case in CASES
        ]

    def run() -> list[Any]:
        with jax.enable_x64(double):
            return [jax.device_get(work(*given, seed)) for seed, given in enumerate(ready)]

    return run


def _walks() -> Iterator[Comparison]:
    peers = {"Plain numba loop": _on_all(_plain_chain)}
    for precision, double in PRECISIONS.items():
        peers[f"BlackJAX, {precision}"] = _peer(jax_peers.metropolis, double, _start)
    ours, *theirs = _times(_ours("mcmc"), *peers.values(), rounds=5)
    for name, time in zip(peers, theirs, strict=True):
        work = "Metropolis–Hastings, 10⁵ steps"
        yield Comparison(work, duration(ours), f"{name}, {duration(time)}", time / ours)


def _against_nuts(precision: str) -> Iterator[Comparison]:
    nuts = _peer(jax_peers.nuts, PRECISIONS[precision], lambda case: (case.mean,))
    chain, refined = _ours("mcmc"), _ours("fisher_refined")
    chain_time, refined_time, nuts_time = _times(chain, refined, nuts, rounds=9)
    draws = [np.asarray(chains, dtype=float) for chains in nuts()]
    ours = np.mean([post.info["ess"].min() for post in chain()]) / chain_time
    sizes = [min(sum(mixing(one)[0] for one in term.T) for term in chains.T) for chains in draws]
    theirs, name = np.mean(sizes) / nuts_time, f"NumPyro NUTS, {precision}"
    work = "Smallest effective sample size per second"
    yield Comparison(work, f"{ours:,.0f}", f"{name}, {theirs:,.0f}", ours / theirs)

    pooled = [chains.reshape(-1, chains.shape[-1]) for chains in draws]
    their_errors = errors(CASES, [(each.mean(axis=0), np.cov(each.T)) for each in pooled])
    our_errors = _errors_of(refined())
    yield Comparison(
        "`fisher_refined`",
        _with_errors(refined_time, our_errors),
        f"{name}, {_with_errors(nuts_time, their_errors)}",
        nuts_time / refined_time,
    )


def _against_vi(precision: str) -> Comparison:
    fit, vi = _ours("fisher"), _peer(jax_peers.fullrank_vi, PRECISIONS[precision])
    ours, theirs = _times(fit, vi, rounds=21)
    our_errors, their_errors = _errors_of(fit()), errors(CASES, vi())
    return Comparison(
        "`fisher.fit`",
        _with_errors(ours, our_errors),
        f"BlackJAX `fullrank_vi`, {precision}, {_with_errors(theirs, their_errors)}",
        theirs / ours,
    )


def _against_point_estimate() -> Comparison:
    mode = _on_all(lambda _, case: point_estimate(case.X, case.y))
    ours, theirs = _times(_ours("fisher"), mode, rounds=21)
    peer = f"scikit-learn's point estimate, {duration(theirs)}"
    return Comparison("`fisher.fit`", duration(ours), peer, theirs / ours)


def _comparisons() -> Iterator[Comparison]:
    yield from _walks()
    for precision in PRECISIONS:
        yield from _against_nuts(precision)
    yield from map(_against_vi, PRECISIONS)
    yield _against_point_estimate()


def main() -> None:
    print_comparisons(_comparisons())
