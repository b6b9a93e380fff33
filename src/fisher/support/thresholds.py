"""Every number on which a verdict turns, each beside its reason or the case that set it.

They stand in the lowest layer because the samplers stop by them, and the first fit's search for
modes uses them too. A number that only sets how fast an algorithm is stays with that algorithm.
"""

import numpy as np

# The promise
# -----------

# In posterior sds: for every mean, every sd, and every end of a 95% interval. A sampler with 400
# effective draws, the usual minimum, has standard errors of about half of these.
MEAN_LIMIT, SD_LIMIT, INTERVAL_LIMIT = 0.1, 0.05, 0.2
LIMITS = np.array([MEAN_LIMIT, SD_LIMIT, INTERVAL_LIMIT])
# A bound on the worst error fails with this chance.
RISK = 0.01
# A fit passes only if, allowing for the check's own noise, it is surely within so many limits.
# With no such margin, a fit right at a limit would need endless draws to be told apart.
MARGIN = 1.2
# Fewer draws give worse intervals than the normal with the same moments.
FEWEST_DRAWS = 400
# A discrete value's errors are in sds too, but an sd counts as at least so many of its steps: for
# the mean, the sd and the two ends. The limits are then 0.01, 0.05 and 1 step.
LEAST_SDS = np.array([[0.1], [1.0], [5.0], [5.0]])
# A value that is not a number on a smaller share of the posterior still has its figures.
UNDEFINED_SHARE = 1e-6
# Equally weighted draws with a smaller kurtosis have no tail to extrapolate. Those whose squares
# have a Pareto k of 0.7 show one well above it.
LIGHT_KURTOSIS = 4.5
# A bounded value's tail ends, however it begins. So its Pareto k counts as no more than this.
BOUNDED_K = 0.5

# Importance sampling about a normal
# ----------------------------------

# Above this Pareto k, importance sampling converges too slowly to be of use (Vehtari and others).
USABLE_K = 0.7
# In sds. A thorough check aims for a tenth of the tightest limit, and with a standard error above
# half of that limit no check can tell a pass from a failure.
CHECK_AIM, NOISIEST_CHECK = 0.005, 0.025
# The standard error that chains aim for where they only judge a fit, so that the margin holds it.
CHAIN_CHECK_AIM = 0.01

# Importance sampling from a mixture
# ----------------------------------

# The share of its draws that a run's weights must keep. Below it the standard errors rest on a few
# draws, and are too small as often as not.
LEAST_EFFICIENCY = 0.1
# A scale that may be zero has a long, thin tail in its logarithm, which weights with a larger
# Pareto k have barely found. Mixed models with three or four levels set it below ``USABLE_K``.
LARGEST_WEIGHTS_K = 0.6
# Unless no weight exceeds this share. The shape of their tail is then that of the proposal's tilt.
SLIGHT_WEIGHT = 0.002
# The sd that latent variables may give the log weights, with all else held still. In the middle,
# an sd of 1 leaves 37% of the draws, and no mixture for the other coordinates can mend that.
LATENT_NOISE_AT_CENTRE = 1.0
# The same with this share of the posterior beyond, where an sd's variance lies: for a first run
# that may answer, and for another once that has failed, whose cause is then likely to be this.
FAR_SHARE, LATENT_NOISE_FAR_OUT, LATENT_NOISE_TO_RETRY = 0.003, 2.2, 1.0
# The same for the effects of a user's model. Sound hierarchies show up to 1.4. A random walk under
# a t's noise shows 1.8 or more, and there weighted draws put its steps' sd up to 11% too low.
EFFECTS_NOISE_FAR_OUT = 1.6
# Above this kurtosis, an sd rests on a long tail. The noise is then measured where these shares of
# its variance lie beyond. With more of it than this, weighted draws put the sd of a binary smooth's
# sd up to 7% too low.
LONG_TAILED_KURTOSIS, LONG_TAIL_SHARES, LATENT_NOISE_IN_TAIL = 12.0, (0.02, 0.1), 0.55
# A bounded value's tail does not lead to ever wider latent variables, and chains seldom reach it:
# the correlation of a drifting series of counts is the case.
LATENT_NOISE_IN_BOUNDED_TAIL = 1.3

# Chains
# ------

# For each split R-hat (Vehtari and others, 2021).
LARGEST_RHAT = 1.01
# Above this the chains are far from agreeing on a term, and vouch for none that depends on it.
UNMIXED_RHAT = 1.1
# A path whose energy rose by more has left the posterior's contours altogether, as in Stan.
DIVERGENT_RISE = 1000.0
# Paths that diverge turn back at a narrow region. With a larger share of them, that region holds
# enough of the posterior to move an interval's end.
DIVERGENT_SHARE = 0.001
# A coordinate marks where they diverge if its mean square there, in sds, exceeds this. One that has
# nothing to do with it has 1, and one whose outer sixth they all begin in has more than 2.
DISPLACED = 2.0
# Such chains are taken to miss this share of the posterior, a hundred times what makes them fail.
# Terms that it would hardly move can still be used.
MISSED_SHARE = 0.1
# Squares with a Pareto k above 1/2 have no variance. A bounded value's is given as 1/2 at most.
HEAVY_TAIL_K = 0.6
# With this share of a variance beyond the draws, no number of them gives its sd within the limit.
UNREACHED_VARIANCE = 0.08
# Chains that need the first multiple of their draws would be thinned long before. No budget would
# reach the second.
FAR_OFF, OUT_OF_REACH = 100.0, 1e3

# Far mass
# --------

# In sds of a margin: where the first look goes. A normal has fallen by 12.5 there, and the log
# shape of a Weibull with three events by 2.4.
FIRST_LOOK = 5.0
# Shares of a reported variance. The first starts a walk, as it is a tenth of what the limit for an
# sd allows; at 5 sds a normal has 7e-5. The second ends the walk.
SUSPECT_VARIANCE, NEGLIGIBLE_VARIANCE = 0.01, 5e-4
# A straight walk leaves the ridge and so understates the mass. It goes on to a smaller share.
NEGLIGIBLE_ON_A_LINE = 1e-4
# A stretch with so many effective draws is theirs to measure. With the second number its mass is
# known to a sixth, and sets the scale of a walk's heights.
SEEN_DRAWS, WELL_SEEN_DRAWS = 8.0, 40.0
# Where draws hold over so many times the mass that a walk found, that slice was fitted poorly.
# Beside a steep wall, a walk that was scaled to it had an enormous middle.
MOST_DRIFT = 2.0
# An inexact density that rises so far above the middle of the draws shows only its own errors.
ABOVE_THE_DRAWS = 1.0
# A derived value jumps if it changes by so many times as much as in any stride before.
ABRUPT_CHANGE = 8.0
# A bounded value leaps if it moves by so many of its sds for each of a margin's. The correlation of
# effects at an x of 2,000 moves by millions; a small probability, by a few.
LEAP = 10.0

# Other modes
# -----------

# A scale at so many times its prior mean shows a conflict of the prior and the data. An
# exponential prior puts 0.7% there.
STRAIN = 5.0
# So do coefficients whose squared distance from their prior mean, in prior sds, exceeds this share
# of the rows or levels: a second mode must make up for all those that its scale would fit worse.
CONFLICT_SHARE = 0.25
# In log density. Chains and importance sampling cross a valley that is no deeper.
SHALLOW_VALLEY = 1.0
# The same between two evidence bounds, whose interpolation fills a valley in.
SHALLOW_BETWEEN_BOUNDS = 0.5
# The same between the means of two fitted normals, as a straight line may leave a bent ridge.
SHALLOW_BETWEEN_NORMALS = 1.5
# Below the higher of two peaks of a shrinkage prior's scales. Collinear columns give many such
# peaks. The chains' first thousands of paths cross a valley of this depth some twenty times, so
# their R-hat judges it.
SHALLOW_FOR_SHRINKAGE = 6.0
# A climb that ends beside a known peak takes its place if it is so much higher. Less may be the
# noise of a bound on sixteen draws.
HIGHER_PEAK = 2.0
# A mode so much lower than the best would have to lie 2,000 sds off to move an sd by 1%.
HOPELESS_DROP = 20.0
# So many ends of short climbs get a whole one in each round, and the search has so many rounds.
MOST_LEADS, SEARCH_ROUNDS = 3, 3
# An evidence bound can be this far below the log evidence, so a mode may be heavier than it seems.
EVIDENCE_DOUBT = 3.0
# A mode with less of the mass gets no guard for its own far arms, which hold a small part of it.
SLIGHT_MODE = 1e-4
# Modes that are left out may take this share of the limits. The rest is for Monte Carlo error.
HARMLESS_SHARE = 0.2
# So many of a mixture's draws weigh a mode that it came upon by itself, to a tenth of its mass.
DRAWS_TO_WEIGH_A_MODE = 100

# Nested integrals
# ----------------

# What rounding may add to the log posterior of the sds. Its slopes are fitted to about 0.01.
NESTED_ROUNDING = 0.02
# In sds. Another peak that is no farther off lies among the points that the surface is fitted to.
NESTED_OTHER_PEAK = 4.0
# Of an effect or a row's predictor. Four cumulants then give a gamma variable's ends to 0.01 sd.
NESTED_SKEWNESS = 0.8
# The share of the pairs' correction that is taken for what triples would add. Beside a filter on
# a grid, sparse counts left about a tenth.
LEFT_BY_PAIRS = 0.12
# The share of the limits by which the last batch of points may move the answer.
NESTED_CHANGE = 0.3
# At points that the surface had not seen: its slopes' error in sds, half of whose square is what
# it may take from an sd; and how much higher than foretold a far ridge may be, in log density.
NESTED_MISS, NESTED_FAR_MISS = 0.25, 1.5
# The standard error that the surface's own uncertainty may give an sd, as a share of it. With twice
# this, a bulge where no point had been put the sd of a series' correlation 6% too high.
NESTED_DOUBT = 0.02
# Where the sds are integrated in parts: how much a coefficient's mean, in its sds, and the log of
# its sd may vary with them beyond what is known in closed form. A few dozen points miss a long tail
# of either, which once left the sd of a slope beside ten curves 19% off.
NESTED_UNEXPLAINED = 0.2, 0.1
# An effect is summarised by draws if, over the sds' posterior, the log of its variance varies by
# more than the first, or its mean by more than the second share of that variance. Its margin is
# then a mixture that four cumulants do not describe.
NESTED_SPREAD, NESTED_BETWEEN = 0.1, 0.3
# Or if a polynomial in the sds misses its mean by more than this share of that variance. Beyond it,
# the sd of an effect near the end of a second-order walk was up to 12% too high.
NESTED_MISFIT = 0.005
# The root mean square by which the rows' log weights may depart from the peak's, for all draws to
# use its sites. With more, the sds of a negative binomial's fitted counts were up to 14% off, and
# those of a binary series' effects 8%.
NESTED_SITE_DRIFT = 0.08

# Tables
# ------

# What an interpolant's last terms may add to a draw, in sds where the draws crowd most. That is a
# fifth of the limit for a mean, and the whole series errs far less than those terms.
INTERPOLATION_ERROR = 0.02
# Leave-one-out neglects the change in the intercept's prior as one value of a series that sums to
# zero moves by its sd, if that shifts the intercept by no more of its prior's sds than this. A
# row's log density then errs by less than the 0.01 that its Monte Carlo error aims for.
NEGLECTED_INTERCEPT_SHIFT = 0.01
# A row's variance given a draw comes from nodes for its group's effect, unless the two outermost
# hold more than this share of it. What lies beyond them is less, and moves an sd by half as much.
QUADRATURE_RIM_SHARE = 0.005
# Or unless more than this share of the whole variance is between the draws. A hundred draws may
# miss a fifth of that part in its tails, which then moves the sd by half of its limit.
SHARE_BETWEEN_DRAWS = 0.25

# The evidence
# ------------

# Bridge sampling anneals while its standard error is above this, which is a Bayes factor's 10%.
EVIDENCE_AIM = 0.1
# With fewer draws where its two ends overlap, a bridge cannot estimate its own error. Half the gap
# between its lower and upper bounds is given instead.
LEAST_OVERLAP = 3.0

# Of a row's unknown value: chains seldom cross a valley this deep in its log density, or enter a
# peak that is so many times narrower than is usual for that row.
DEEP_VALLEY, NARROW_PEAK = 4.0, 5.0
# Chains turn back at a funnel's mouth, so their own draws show only so much narrowing of many rows.
FUNNEL_MOUTH = 2.0

# The basis of a smooth
# ---------------------

# A basis is too stiff if on a larger one the curve moves by so many posterior sds somewhere, and
# the log evidence gains so much.
STIFF_MOVE, STIFF_EVIDENCE = 1.0, 2.0
# A default one is also too stiff if the curve's moves have this root mean square over the rows. The
# evidence can favour a small basis whose band is too narrow: in 260 simulated curves, 95% bands
# held the truth at 96% of the rows below this, and at 86% above it.
STIFF_TYPICAL_MOVE = 0.5
