"""The verdict in words."""

import math

from fisher.algorithms.accuracy import INTERVAL_LIMIT, MEAN_LIMIT, SD_LIMIT
from fisher.algorithms.estimate import Estimate
from fisher.support.escaping import printable

_MOST_NAMED = 5


def advice(estimate: Estimate, reliable: bool, mean: float, sd: float, interval: float) -> str:
    if reliable:
        skewed = (
            f" But an end of a 95% interval may be off by {interval:.3g} sd; "
            "for right ones use the method 'auto'."
        )
        return (
            f"Reliable: every mean is within {MEAN_LIMIT} posterior sd of the exact one, "
            f"and every sd within {SD_LIMIT:.0%}."
        ) + (skewed if interval > INTERVAL_LIMIT else "")
    sampled = estimate.errors is not None
    if estimate.failure and (estimate.method or sampled):
        # These go as far as any method can, and their failures name the cure.
        return f"Not reliable: {estimate.failure}."
    are = "may be" if sampled else "are"
    excesses = [
        *[f"means {are} off by up to {mean:.3g} posterior sd"] * (mean > MEAN_LIMIT),
        *[f"sds {are} off by up to {sd:.1%}"] * (sd > SD_LIMIT),
    ]
    if estimate.failure:
        cause = f"the fit did not converge, as {estimate.failure}"
    elif math.isnan(mean + sd):
        cause = "the posterior is too far from normal to be checked"
    else:
        cause = (
            ", and ".join(excesses) or "the errors are too near the limits for the check to tell"
        )
    return f"Not reliable: {cause}; use the method 'auto'."


def concerning_only(terms: tuple[str, ...]) -> str:
    more = f" and {len(terms) - _MOST_NAMED} more" if len(terms) > _MOST_NAMED else ""
    named = ", ".join(map(printable, terms[:_MOST_NAMED]))
    return f"This concerns only {named}{more}; the other terms are within the limits."
