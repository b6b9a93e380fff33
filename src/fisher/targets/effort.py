"""How the algorithms should spend evaluations on a target."""

import math
from typing import NamedTuple

from fisher.support.thresholds import EFFECTS_NOISE_FAR_OUT, LARGEST_WEIGHTS_K


class Effort(NamedTuple):
    """Settings for how the algorithms spend evaluations on a target. The defaults suit a compiled
    density, where some thousands of points cost next to nothing.
    """

    # In sds: the tolerance of the fit that ``auto`` begins with, and the aim of any fit on points.
    first_fit_tolerance: float = 1e-6
    point_fit_accuracy: float = 0.003
    # A step of a fit on points may use this multiple of the fewest, however costly they are.
    point_fit_growth: int = 2
    # ``auto`` returns the uncorrected fit only if its errors are within this share of the limits,
    # or if the draws at hand can do no better.
    uncorrected_share: float = 1.0
    # Importance draws may grow to these multiples of their first number: before the proposal is
    # adapted, and after.
    draw_growth: tuple[float, float] = (math.inf, math.inf)
    # What an importance draw costs, beside the usual. Costly ones give way to chains sooner.
    draw_cost: float = 1.0
    # Up to this share of the most draws, they are too few to foretell how many it will take.
    pilot_share: float = 0.0
    # The rounds in which ``auto`` may adapt a proposal that fails.
    adapting_rounds: int = 4
    # The most draws in a round of adapting the proposal. A small target takes fewer.
    adaptation_draws: int = 8192
    # Where what is reported is not linear, weights must have a Pareto k below this.
    largest_pareto_k: float = LARGEST_WEIGHTS_K
    # Whether a mixture is always tried before chains, or only where there is far mass to reach.
    favours_mixtures: bool = False
    # The draws from all mixtures, beyond which chains are cheaper.
    mixture_draws: int = 2**17
    # The sd that the coordinates outside a mixture may give its log weights, far out in its tails.
    most_far_noise: float = math.inf
    # Whether the ends of intervals use a control variate too, which saves draws but not time.
    controlled_ends: bool = False
    # The most draws from a mixture, and the number of chains.
    most_mixture_draws: float = math.inf
    chains: int = 32
    # In default runs of NUTS: the work after which chains go on only if they are on course to
    # finish, and the work within which they must.
    nuts_runs: tuple[float, float] = (math.inf, math.inf)
    # Chains that make more draws than this are thinned.
    kept_draws: int = 2**16
    # Chains call a tail heavy only after so many draws.
    draws_to_judge_tails: int = 0
    # Whether chains move in the normal that is nearest to their draws in Fisher divergence, or KL.
    fisher_frame: bool = False
    # The share of paths that chains first aim to accept.
    first_acceptance: float = 0.8
    # Whether mixtures and chains give up on a term once it is plain that the budget will not do.
    gives_up_early: bool = False
    # Metropolis–Hastings evaluates so many proposals at once, and may waste all but one.
    proposals_ahead: int = 8
    # Up to so many dimensions the guard for far mass follows ridges, at 2d gradients a step.
    # Beyond, it walks only in straight lines.
    most_for_ridges: int = 200


# For a user's model, where each evaluation counts. The fit is rough, so its correction is better.
SPARING = Effort(
    first_fit_tolerance=0.1,
    point_fit_accuracy=0.03,
    point_fit_growth=8,
    uncorrected_share=0.0,
    draw_growth=(16, 64),
    pilot_share=1 / 8,
    adaptation_draws=2048,
    largest_pareto_k=math.inf,
    controlled_ends=True,
    # A chain that lingers in a funnel's mouth looks like a heavy tail until it is thinned.
    draws_to_judge_tails=2**17,
    fisher_frame=True,
    first_acceptance=0.9,
    gives_up_early=True,
    proposals_ahead=1,
    most_for_ridges=32,
)
# The same, where a mixture can follow the posterior. That soon does better than any one normal.
FOR_MIXTURES = SPARING._replace(draw_growth=(16, 0), favours_mixtures=True)
# There the mixture is of a few coordinates, and cannot mend what the others do to its weights.
# A normal gets only its first draws. In many dimensions, further ones look precise long before they
# reach a log sd's lower tail: on the radon model they put that sd 6% too low.
# The arm in which a residual sd vanishes is bent, so only a walk along its ridge finds it.
FOR_HIERARCHIES = FOR_MIXTURES._replace(
    draw_growth=(1, 0),
    most_mixture_draws=2**16,
    most_far_noise=EFFECTS_NOISE_FAR_OUT,
    most_for_ridges=200,
)


def held_to_nuts(effort: Effort) -> Effort:
    """The effort where the user has set no budget. It counts gradients and never reads a clock, so
    that a seed fixes the result. A default run of NUTS seldom takes fewer than 50,000.
    """
    most = min(effort.most_mixture_draws, 2**17)
    return effort._replace(most_mixture_draws=most, nuts_runs=(2.5, 8.0))
