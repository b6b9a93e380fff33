"""``fit_model`` against the default NUTS of the model's own library, in CPU time.

Both start from the library's model, so both pay for its compiling. Each is run once beforehand, to
fill the caches that last between a user's runs.
"""

import statistics
import time
import warnings
from dataclasses import replace

from accuracy.own import excess, problems, published
from harness import duration, print_table
from models.own import COSTLY, HIERARCHICAL, OTHERS, Problem
from peers import own_peers
from peers.own_peers import Run

import fisher
from fisher.targets import own_model
from fisher.targets.effort import Effort

_SHORT = 30.0


def _fit(problem: Problem, seed: int) -> tuple[Run, tuple[str, ...]]:
    start, fresh = time.process_time(), replace(problem)
    with warnings.catch_warnings(action="ignore", category=fisher.ConvergenceWarning):
        post = fisher.fit_model(fresh.model, seed=seed)
    cost = post.info["evaluations"], time.process_time() - start
    moments = post.mean[fresh.rows].tolist(), post.sd[fresh.rows].tolist()
    return Run(post.method, *moments, *cost), post.diagnose().unreliable


def _row(problem: Problem, ratios: list[float]) -> list[str]:
    _, *fits = (_fit(problem, seed) for seed in range(4))
    rivals = (next(own_peers.nuts(problem, counted=False)) for _ in range(2))
    theirs = next(rivals)
    # Filling caches takes some seconds, which matter only to a short run.
    if theirs.seconds < _SHORT:
        theirs = min(theirs, next(rivals), key=lambda run: run.seconds)
    passed = [excess(run, published(problem)) for run, unreliable in fits if not unreliable]
    run, _ = sorted(fits, key=lambda fit: fit[0].seconds)[1]
    ratios.append(theirs.seconds / run.seconds)
    return [
        *(problem.name, problem.library, str(problem.model.d), f"`{run.setting}`"),
        f"{len(passed)} of {len(fits)}",
        f"{max(passed):.2f}" if passed else "",
        f"{duration(run.seconds)}, {run.evaluations:,}",
        duration(theirs.seconds),
        f"{excess(theirs, published(problem)):.2f}",
        f"{ratios[-1]:.2f}",
    ]


def main(*names: str) -> None:
    headings = "Model", "Library", "d", "Answered by", "Reliable", "Worst passed, in limits"
    headings += "Time, gradients", "NUTS", "Its worst, in limits", "Ratio"
    kinds = {"hierarchical": HIERARCHICAL, "other": OTHERS, "costly": COSTLY}
    for kind, members in kinds.items():
        ratios: list[float] = []
        if chosen := problems([name for name in members if name in names or not names]):
            print_table(headings, (_row(problem, ratios) for problem in chosen))
            print(
                f"NUTS's time over ours on {len(ratios)} {kind} models: geometric mean "
                f"{statistics.geometric_mean(ratios):.2f}, least {min(ratios):.2f}.\n"
            )


def preconditioners(*names: str) -> None:
    """The gradients that chains take in the normal nearest their draws by either divergence."""
    efforts = {name: x for name, x in vars(own_model).items() if isinstance(x, Effort)}
    ratios = []

    def row(problem: Problem) -> list[str]:
        cells, costs = [problem.name], []
        for by_fisher in (False, True):
            for name, effort in efforts.items():
                setattr(own_model, name, effort._replace(fisher_frame=by_fisher))
            with warnings.catch_warnings(action="ignore", category=fisher.ConvergenceWarning):
                fits = [fisher.fit_model(problem.model, "hmc", seed) for seed in range(5)]
            costs.append(statistics.median(post.info["evaluations"] for post in fits))
            cells.append(f"{costs[-1]:,}, {sum(post.converged for post in fits)} of 5")
        ratios.append(costs[0] / costs[1])
        return [*cells, f"{ratios[-1]:.2f}"]

    usual_names = (
        "eight_schools_stan",
        "radon_stan",
        "gp_poisson",
        "state_space",
        "garch",
        "funnel_1",
    )
    headings = "Model", "KL: gradients, converged", "Fisher", "Ratio"
    print_table(headings, map(row, problems(names or usual_names)))
    print(
        f"KL's gradients over Fisher's: geometric mean {statistics.geometric_mean(ratios):.2f}.\n"
    )
