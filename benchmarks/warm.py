"""Compiled code against compiled code, at the paper's size: n = 200, d = 5, eight data sets."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import plain_loop
from harness import (
    PRIOR_VARIANCE,
    Case,
    Comparison,
    duration,
    errors,
    paper_cases,
    point_estimate,
    print_comparisons,
    side_by_side,
)

import fisher
from fisher.engines.chain_diagnostics import mixing

CASES = paper_cases()


def _on_all(work: Callable[[int, Case], Any]) -> Callable[[], list[Any]]:
    return lambda: [work(seed, case) for seed, case in enumerate(CASES)]


def _ours(method: str) -> Callable[[], list[Any]]:
    return _on_all(lambda seed, case: fisher.fit(case.X, case.y, method, PRIOR_VARIANCE, seed))


def _times(*works: Callable[[], Any], rounds: int) -> list[float]:
    return [time / len(CASES) for time in side_by_side(*works, rounds=rounds)]


def _with_errors(time: float, both: Any) -> str:
    return f"{duration(time)}, errors {both[0]:.2g} and {both[1]:.2g}"


def _errors_of(posteriors: list[Any]) -> Any:
    return errors(CASES, [(post.mean, post.cov) for post in posteriors])


def _plain_chain(seed: int, case: Case) -> Any:
    start = case.mean, np.linalg.cholesky(case.cov)
    rng = np.random.default_rng(seed)
    return plain_loop.chain(case.X, case.y, PRIOR_VARIANCE, *start, 100_000, rng)


def _comparisons() -> Iterator[Comparison]:
    import jax
    import jax_peers

    def peer(work: Callable[..., Any], inputs: Callable[[Case], tuple]) -> Callable[[], list[Any]]:
        ready = [(jax_peers.on_device(case.X, case.y), *jax.device_put(inputs(case))) for case in CASES]
        return _on_all(lambda seed, _: jax.block_until_ready(work(*ready[seed], seed)))

    walk = peer(jax_peers.metropolis, lambda case: (case.mean, np.linalg.cholesky(case.cov)))
    nuts = peer(jax_peers.nuts, lambda case: (case.mean,))
    works = _ours("mcmc"), _on_all(_plain_chain), walk, nuts, _ours("fisher_refined")
    chain, plain, walked, sampled, refined = _times(*works, rounds=5)
    work = "Metropolis–Hastings, 10⁵ steps"
    yield Comparison(work, duration(chain), f"Plain numba loop, {duration(plain)}", plain / chain, 15)
    yield Comparison("The same", duration(chain), f"BlackJAX, {duration(walked)}", walked / chain, 8)

    draws = [np.asarray(chains, dtype=float) for chains in nuts()]
    ours = np.mean([post.info["ess"].min() for post in works[0]()]) / chain
    sizes = [min(sum(mixing(one)[0] for one in term.T) for term in chains.T) for chains in draws]
    theirs = np.mean(sizes) / sampled
    work = "Smallest effective sample size per second"
    yield Comparison(work, f"{ours:,.0f}", f"NumPyro NUTS, {theirs:,.0f}", ours / theirs, 40)

    pooled = [chains.reshape(-1, chains.shape[-1]) for chains in draws]
    their_errors = errors(CASES, [(each.mean(axis=0), np.cov(each.T)) for each in pooled])
    our_errors = _errors_of(works[-1]())
    yield Comparison(
        "`fisher_refined`, with errors 5 times smaller",
        _with_errors(refined, our_errors),
        f"NumPyro NUTS, {_with_errors(sampled, their_errors)}",
        sampled / refined,
        20,
        all(5 * our_errors <= their_errors),
    )

    fit, vi = _ours("fisher"), peer(jax_peers.fullrank_vi, lambda case: ())
    mode = _on_all(lambda _, case: point_estimate(case.X, case.y))
    fitted, optimised, solved = _times(fit, vi, mode, rounds=21)
    our_errors, their_errors = _errors_of(fit()), errors(CASES, vi())
    yield Comparison(
        "`fisher.fit`, with errors no larger",
        _with_errors(fitted, our_errors),
        f"BlackJAX `fullrank_vi`, {_with_errors(optimised, their_errors)}",
        optimised / fitted,
        150,
        all(our_errors <= their_errors),
    )
    peer_text = f"scikit-learn's point estimate, {duration(solved)}"
    yield Comparison("`fisher.fit`", duration(fitted), peer_text, solved / fitted, 8)


def main() -> None:
    print_comparisons(_comparisons())
