"""Run the audit's cases, count how they end, and fail if too many wrong answers pass."""

import dis
import multiprocessing
import os
import re
import signal
import sys
import time
import traceback
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np
from harness import print_table
from numpy.random import Generator

from audit import (
    against_r,
    bases,
    combinations,
    funnels,
    further,
    grid,
    hard_groups,
    joint,
    modes,
    nested,
    routes,
    shortcuts,
    survival,
)
from audit.trials import Finding, Problem

USUAL_CASES, MOST_SECONDS = 2000, 20
# Of the answers that pass, this share may be over the first excess, and none over the second.
MOST_MISSES, MISS, GROSS = 0.01, 1.2, 2.0


class Check(NamedTuple):
    """``share`` is its number of cases in each round. The costly checks have few."""

    draw: Callable[[Generator, int], Problem]
    judge: Callable[[Generator, Problem], Finding]
    share: int


CHECKS = {
    "grid": Check(grid.draw, grid.check, 14),
    "groups": Check(hard_groups.draw, hard_groups.check, 2),
    "r": Check(against_r.draw, against_r.check, 4),
    "bases": Check(bases.draw, bases.check, 1),
    "loaded": Check(routes.draw, routes.live_and_loaded, 1),
    "named": Check(routes.draw, routes.default_and_named, 1),
    "weights": Check(routes.draw, routes.weighted_and_repeated, 1),
    "pooled": Check(routes.draw, routes.pooled_and_mixed, 1),
    "simulated": Check(routes.draw_without_latent_terms, routes.simulated_and_predicted, 1),
    "ends": Check(routes.draw, routes.tables_and_draws, 1),
    "shortcuts": Check(shortcuts.draw, shortcuts.check, 1),
    "left_out": Check(shortcuts.draw_series, shortcuts.left_out_and_refitted, 1),
    "combined": Check(combinations.draw, combinations.check, 1),
    "survival": Check(survival.draw, survival.check, 1),
    "modes": Check(modes.draw, modes.check, 1),
    "hard": Check(further.draw_hard, further.check_hard, 1),
    "further": Check(further.draw_any, further.check_any, 1),
    "joint": Check(joint.draw, joint.check, 1),
    "funnels": Check(funnels.draw, joint.check, 1),
    "filter": Check(nested.draw_counts, nested.against_filter, 1),
    "nested": Check(nested.draw, nested.against_chains, 1),
}
NEED_R = {"r", "survival"}
# How a case can end. A refusal is an error of our own, which names its cause.
ENDINGS = (
    "right",
    "wrong",
    "flagged",
    "false alarm",
    "unjudged pass",
    "unjudged alarm",
    "refused",
    "raw error",
    "time-out",
)
Case = tuple[str, int]


class Outcome(NamedTuple):
    case: Case
    problem: str
    ending: str
    excess: float
    detail: str
    seconds: float

    def __str__(self) -> str:
        size = f" ({self.excess:.2f})" * (not np.isnan(self.excess))
        return (
            "{}-{}".format(*self.case) + f": {self.ending}{size}: {self.problem}\n    {self.detail}"
        )


class _OutOfTime(BaseException):
    """Not an Exception, which the code under test might catch."""


def _stop(*_: Any) -> None:
    raise _OutOfTime


def drawn(case: Case) -> tuple[Generator, Problem]:
    name, seed = case
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    with np.errstate(all="ignore"):
        return rng, CHECKS[name].draw(rng, seed)


def _ending(finding: Finding) -> str:
    if np.isnan(finding.excess):
        return "unjudged pass" if finding.passed else "unjudged alarm"
    if finding.passed:
        return "wrong" if finding.excess > MISS else "right"
    return "flagged" if finding.excess > 1 else "false alarm"


def _is_refusal(error: BaseException) -> bool:
    """A ValueError that a line of the package raises, and not for its own arithmetic."""
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    frame = last.tb_frame
    is_ours = frame.f_globals["__name__"].startswith("fisher.")
    is_meant = dis.opname[frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
    return isinstance(error, ValueError) and is_ours and is_meant and "broke down" not in str(error)


def run_case(case: Case) -> Outcome:
    (rng, problem), excess, start = drawn(case), np.nan, time.process_time()
    signal.signal(signal.SIGPROF, _stop)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            signal.setitimer(signal.ITIMER_PROF, MOST_SECONDS)
            finding = CHECKS[case[0]].judge(rng, problem)
            ending, excess, detail = _ending(finding), finding.excess, finding.where
        except (Exception, _OutOfTime) as error:
            ending = "refused" if _is_refusal(error) else "raw error"
            ending = "time-out" if isinstance(error, _OutOfTime) else ending
            places = traceback.extract_tb(error.__traceback__)
            ours = [f"{p.name}:{p.lineno}" for p in places if "site-packages" not in p.filename]
            detail = " ".join(traceback.format_exception_only(error)).replace("\n", " ")
            detail += f" at {' > '.join(ours[-5:])}" * (ending != "refused")
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
    for each in (each for each in caught if issubclass(each.category, RuntimeWarning)):
        ending, detail = "raw error", f"{each.message} at {each.filename}:{each.lineno}"
    return Outcome(case, str(problem), ending, excess, detail, time.process_time() - start)


def cases(names: Sequence[str], first: int = 0) -> Iterator[Case]:
    """Without end, each check in its share."""
    seeds = {name: count(first) for name in names}
    while True:
        for name in names:
            yield from ((name, next(seeds[name])) for _ in range(CHECKS[name].share))


def chosen_cases(arguments: Sequence[str]) -> list[Case]:
    """From a number of cases, checks, a first seed as from-N, words that a problem must hold, or
    single cases such as grid-17.
    """
    numbered = [
        found.groups() for each in arguments if (found := re.fullmatch(r"(\w+)-(\d+)", each))
    ]
    if single := [(name, int(seed)) for name, seed in numbered if name in CHECKS]:
        return single
    total = next((int(each) for each in arguments if each.isdigit()), USUAL_CASES)
    names = [each for each in arguments if each in CHECKS] or list(CHECKS)
    words = [x for x in arguments if x not in CHECKS and not re.fullmatch(r"(from-)?\d+", x)]
    candidates = islice(cases(names, int(dict(numbered).get("from", 0))), 200 * total)
    suited = (c for c in candidates if all(word in str(drawn(c)[1]) for word in words))
    return list(islice(suited, total))


def faults(outcomes: Iterable[Outcome]) -> list[str]:
    """The targets that these miss."""
    endings = Counter(each.ending for each in outcomes)
    passed = endings["right"] + endings["wrong"]
    gross = sum(each.ending == "wrong" and each.excess > GROSS for each in outcomes)
    missed = {
        f"{endings['wrong']} of {passed} answers that passed are wrong": (
            endings["wrong"] > max(1, MOST_MISSES * passed)
        ),
        f"{gross} passed at over {GROSS:g} times a limit": gross,
        f"{endings['raw error']} gave a raw error or NumPy's warning": endings["raw error"],
    }
    return [text for text, is_missed in missed.items() if is_missed]


def _row(name: str, outcomes: Sequence[Outcome]) -> list[Any]:
    endings = Counter(each.ending for each in outcomes)
    excesses = [each.excess for each in outcomes if each.ending in ("right", "wrong")]
    figures = f"{max(excesses, default=0):.2f}", round(sum(each.seconds for each in outcomes))
    return [name, len(outcomes), *(endings[each] for each in ENDINGS), *figures]


def main(*arguments: str) -> None:
    if not (chosen := chosen_cases(arguments)):
        sys.exit(f"no case suits {', '.join(arguments)}. The checks are {', '.join(CHECKS)}.")
    outcomes, cores = [], min(len(os.sched_getaffinity(0)), len(chosen))
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        for outcome in pool.map(run_case, chosen):
            outcomes.append(outcome)
            if len(outcomes) % 100 == 0:
                print(f"{len(outcomes)} of {len(chosen)} cases", file=sys.stderr, flush=True)
            if outcome.ending != "right" or len(chosen) < 10:
                print(outcome, flush=True)
    by_check = {name: [each for each in outcomes if each.case[0] == name] for name in CHECKS}
    rows = [_row(name, own) for name, own in (by_check | {"All": outcomes}).items() if own]
    headings = "Check", "Cases", *map(str.capitalize, ENDINGS), "Worst passed", "CPU seconds"
    print("\nRun a case again by its name, as in: run.py audit:{}-{}\n".format(*chosen[-1]))
    print_table(headings, rows)
    if missed := faults(outcomes):
        sys.exit("; ".join(missed))
