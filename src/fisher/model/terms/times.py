"""The grid that a series' times lie on, and the paths that lead from fitted times to new ones."""

from collections.abc import Iterator, Sequence

import numpy as np

from fisher.model.terms.term import State
from fisher.support.arrays import Array, Indices

MOST_STEPS_AWAY = 10_000
_LARGEST_TIME = 1e15


def learn_grid(times: Array, are_dates: bool) -> State:
    """Whole numbers or days, in the longest step that they all share.

    Dates go by months if all are on one day of their months, or all at their ends.
    """
    if (wrong := (times % 1 != 0) | (np.abs(times) > _LARGEST_TIME)).any():
        example = "drop the clock, as in as.Date(t)" if are_dates else "as in I(round(12 * t))"
        raise ValueError(
            f"the time {times[wrong.argmax()]:.10g} is not on a grid: times must be whole numbers "
            f"or dates. Number the steps; {example}"
        )
    state: State = {"dates": are_dates, "day": None}
    if are_dates:
        for day in (int(_months(times[:1], 0)[1][0]), -1):
            if state["day"] is None and not _months(times, day)[1].any():
                state["day"] = day
    counts = np.unique(_counted(times, state))
    if len(counts) < 3:
        raise ValueError(f"a series needs at least 3 different times, and there are {len(counts)}")
    return state | {"first": int(counts[0]), "step": int(np.gcd.reduce(np.diff(counts)))}


def _months(days: Array, day: int) -> tuple[Indices, Indices]:
    """Since 1970, and how many days each date lies past that day of its month, counted from 0."""
    shifted = (days.astype(np.int64) - day).astype("datetime64[D]")
    months = shifted.astype("datetime64[M]")
    return months.astype(np.int64), (shifted - months).astype(np.int64)


def _counted(times: Array, grid: State) -> Indices:
    return times.astype(np.int64) if grid["day"] is None else _months(times, grid["day"])[0]


def steps_on(grid: State, times: Array) -> Indices:
    """From the first fitted time."""
    steps, left = np.divmod(_counted(times.clip(-1e17, 1e17), grid) - grid["first"], grid["step"])
    if grid["day"] is not None:
        left = left + _months(times, grid["day"])[1]
    if (wrong := (times % 1 != 0) | (left != 0)).any():
        time = times[wrong.argmax()]
        typed = np.datetime64(int(time), "D") if grid["dates"] else f"{time:.10g}"
        raise ValueError(
            f"the time {typed} is not on the grid of the fitted times, which goes "
            f"{', '.join(time_labels(grid, np.arange(3)))}, …"
        )
    return steps


def time_labels(grid: State, steps: Indices) -> list[str]:
    counts = grid["first"] + grid["step"] * steps
    if grid["day"] is not None:
        counts = counts.astype("datetime64[M]").astype("datetime64[D]").astype(int) + grid["day"]
    return (counts.astype("datetime64[D]") if grid["dates"] else counts).astype(str).tolist()


def innovations(
    rng: np.random.Generator, distances: Sequence[int] | Indices, draws: int
) -> Iterator[tuple[np.ndarray, Array]]:
    """For each step up to the longest distance: which of them it reaches, and its normals."""
    if (farthest := int(np.max(distances))) > MOST_STEPS_AWAY:
        raise ValueError(
            f"a new time lies {farthest:,} steps from the fitted ones; the limit is "
            f"{MOST_STEPS_AWAY:,}"
        )
    for step in range(1, farthest + 1):
        yield np.equal(distances, step), rng.standard_normal(draws)
