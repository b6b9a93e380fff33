"""A response that is seen only between two bounds, lb and ub, either of which may be absent."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fisher.kernels.tracing.functions import logaddexp
from fisher.kernels.tracing.graph import Value
from fisher.model.likelihoods.likelihood import Likelihood, NearNormal, Row, Wrapper
from fisher.model.likelihoods.observations import Outcomes, refuse
from fisher.model.likelihoods.tails import Tails, given, log_between
from fisher.support.arrays import Array

_REJECTIONS = 24


class Truncated(Wrapper):
    """A likelihood truncated to the row's lb and ub. A count may equal either bound."""

    def _ends(self, row: Row) -> tuple[Row | None, Row | None]:
        lower = None if row.lb is None else row.at(row.lb - float(self.response.discrete))
        return lower, None if row.ub is None else row.at(row.ub)

    def log_density(self, row: Row, *values: Any) -> Value:
        seen = self.base.log_chance_within(*self._ends(row), *values)
        return given(self.base.log_density(row, *values), seen)

    def near_normal(self, row: Row, *values: Any) -> NearNormal | None:
        return self.base.near_normal(row, *values)

    def tails(self, row: Row, *values: Any) -> Tails:
        lower, upper = self.base.tails_at(self._ends(row), *values)
        own, seen = self.base.tails(row, *values), log_between(lower, upper)
        return Tails(given(log_between(lower, own), seen), given(log_between(own, upper), seen))

    def expected(self, row: Row, *values: Any) -> Array:
        return self.base.mean_within(*self._ends(row), *values)

    def draw(self, rng: np.random.Generator, row: Row, *values: Any) -> Array:
        lower, upper = (end and end.y for end in self._ends(row))
        return draw_within(self.base, rng, row, lower, upper, values)

    def check(self, rows: Outcomes, labels: Sequence[Any] | None) -> None:
        self.base.check(rows, labels)
        lower, upper = rows.companions.get("lb", -np.inf), rows.companions.get("ub", np.inf)
        refuse((rows.y < lower) | (rows.y > upper), rows.y, "y", "lie within trunc()", labels)
        refuse(rows.y - rows.y + upper <= lower, rows.y, "y", "have lb below ub", labels)
        for name in rows.companions.keys() & {"lb", "ub"} if self.response.discrete else ():
            bound = rows.companions[name]
            refuse(bound % 1 != 0, bound, name, "be whole for counts", labels)


def draw_within(
    likelihood: Likelihood,
    rng: np.random.Generator,
    row: Row,
    lower: Value,
    upper: Value,
    values: Sequence[Array],
) -> Array:
    """Draws with lower < y ≤ upper: by rejection, and where that fails, by inversion."""
    found = np.array(likelihood.draw(rng, row, *values))
    least, most = (-np.inf if lower is None else lower), (np.inf if upper is None else upper)
    found[(found <= least) | (found > most)] = np.nan
    for left in range(_REJECTIONS, -1, -1):
        if not (waiting := np.isnan(found)).any():
            break

        def of(array: Value, waiting: np.ndarray = waiting) -> Array:
            return np.broadcast_to(array, waiting.shape)[waiting]

        own, arguments = Row(**{k: of(x) for k, x in vars(row).items()}), list(map(of, values))
        if left:
            trials = likelihood.draw(rng, own, *arguments)
            found[waiting] = np.where((trials > of(least)) & (trials <= of(most)), trials, np.nan)
        else:
            ends = [None if end is None else own.at(of(end)) for end in (lower, upper)]
            found[waiting] = _invert(likelihood, rng, own, ends[0], ends[1], arguments)
    return found


def _invert(
    likelihood: Likelihood,
    rng: np.random.Generator,
    row: Row,
    lower: Row | None,
    upper: Row | None,
    values: Sequence[Array],
) -> Array:
    """Draws between two ends, by bisection of the distribution function in asinh(y / 10⁻¹⁵⁰)."""
    shape = np.broadcast_shapes(*map(np.shape, values))
    shares, ends = (
        rng.random(shape),
        likelihood.tails_at((lower, upper), *values),
    )
    within = log_between(*ends)
    below = logaddexp(ends[0].below if ends[0] else -1e300, within + np.log(shares))
    above = logaddexp(ends[1].above if ends[1] else -1e300, within + np.log1p(-shares))
    low, high = (
        np.broadcast_to(
            np.arcsinh(1e150 * (end.y if end else np.clip(bound, -1e100, 1e100))), shape
        )
        for end, bound in zip((lower, upper), likelihood.response.bounds, strict=True)
    )
    rounded = np.floor if likelihood.response.discrete else np.positive
    with np.errstate(all="ignore"):
        for _ in range(52):
            middle = 0.5 * (low + high)
            tails = likelihood.tails(row.at(rounded(1e-150 * np.sinh(middle))), *values)
            is_past = np.where(below < above, tails.below >= below, ~(tails.above > above))
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    found = 1e-150 * np.sinh(high)
    return np.rint(found) if likelihood.response.discrete else found
