"""Cox fits of any shape of hazard, ties, entry, splits and strata, against coxph and survfit."""

import re

import numpy as np
import pandas as pd
from numpy.random import Generator

from audit.problems import pick
from audit.r_session import in_r
from audit.tied_times import exact_moments
from audit.trials import Finding, Problem, term_key, worst
from fisher import FormulaPosterior

# In R's standard errors; and of an sd, as a share of R's.
LIMITS = {"estimate": 0.3, "sd": 0.15, "curve": 0.5}
# Ties are heavy if most events are tied, and on average with this share of their risk sets. Among
# mostly untied events, a free step for each would inflate the effects.
_HEAVY = 0.05
# Curves are read at these quantiles of the events' times. Nearer an end, a curve rests on so few
# events that a posterior mean is not near a maximum.
_SHARES, _FEWEST_EVENTS, _FEWEST_AT_RISK = (0.03, 0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 0.95), 5, 10
_LEAST_CURVE = 0.05
# Beyond these, the likelihood of grouped times takes R minutes and gigabytes.
_MOST_STEPS, _MOST_PAIRS = 700, 2e6
# From the hazard's integral to the time.
_SHAPES = {
    "constant": lambda u: u,
    "falling": lambda u: u**2,
    "plunging": lambda u: u**4,
    "rising": lambda u: u**0.3,
    "bathtub": lambda u: np.interp(u, [0, 0.2, 0.5, 50], [0, 0.02, 2, 12]),
    "hump": lambda u: np.expm1(np.minimum(u, 50)) ** 0.4,
    "delayed": lambda u: 2 + u,
    "cure": lambda u: np.where(u < 0.8, u, 1e3),
    "spike": lambda u: np.where(u < 0.3, u, np.maximum(0.3, u - 0.4)),
    "burst": lambda u: np.interp(u, [0, 0.3, 0.7, 50], [0, 0.3, 0.3001, 50]),
}
_CODED = """d$X <- model.matrix(~ {right}, d)[, -1]
new <- d[!is.na(d$at), ]; d <- d[is.na(d$at), ]
"""
_EFRON = """f <- coxph({left} ~ X{strata}, d, timefix = FALSE, model = TRUE)
curves <- lapply(seq_len(nrow(new)), function(i) summary(survfit(f, new[i, ]), times = new$at[i]))
c(estimates(f, setNames(coef(f), colnames(d$X))),
  list(curve = I(sapply(curves, `[[`, 'surv')),
       curve_se = I(sapply(curves, `[[`, 'std.err'))))"""
# A row for each event time that a row was at risk at. Times at which all fail say nothing.
_GROUPED = """ends <- unique(d[d$event == 1, c('g', 'stop')]); names(ends)[2] <- 'end'
pairs <- which(outer(d$g, ends$g, '==') & outer(d$start, ends$end, '<') &
               outer(d$stop, ends$end, '>='), arr.ind = TRUE)
s <- d[pairs[, 1], ]; s$end <- ends$end[pairs[, 2]]
s$y <- s$event == 1 & s$end == s$stop; s$step <- paste(s$g, s$end)
s <- s[ave(1 * s$y, s$step) < 1, ]
steps <- unique(s[c('step', 'g', 'end')]); X <- new$X
Z <- cbind(Matrix::sparseMatrix(seq_along(s$y), match(s$step, steps$step), x = 1), s$X)
k <- seq_len(nrow(steps)); link <- binomial('cloglog'); eta <- link$linkfun(ave(1 * s$y, s$step))
for (round in 1:99) {{  # glm's own steps, which on a dense matrix would take minutes
  mu <- link$linkinv(eta); w <- link$mu.eta(eta)^2 / link$variance(mu)
  v <- solve(as.matrix(Matrix::crossprod(Z * sqrt(w))))
  b <- c(v %*% as.vector(Matrix::crossprod(Z, w * (eta + (s$y - mu) / link$mu.eta(eta)))))
  change <- as.vector(Z %*% b) - eta; eta <- eta + change * min(1, 3 / max(abs(change)))
  if (max(abs(change)) < 1e-5) break }}
stopifnot(round < 99)
curves <- vapply(seq_len(nrow(new)), FUN.VALUE = c(0, 0), function(i) {{
  h <- exp(b[k] + sum(X[i, ] * b[-k])) * (steps$g == new$g[i] & steps$end <= new$at[i])
  slope <- c(h, sum(h) * X[i, ]); exp(-sum(h)) * c(1, sqrt(slope %*% v %*% slope)) }})
c(estimates(NULL, setNames(b[-k], colnames(X)), v[-k, -k]),
  list(curve = I(curves[1, ]), curve_se = I(curves[2, ])))"""


def draw(rng: Generator, seed: int) -> Problem:
    n, size = pick(rng, [80, 200, 200, 500, 500, 1500, 5000]), pick(rng, [0.3, 0.7, 1.5])
    strata = pick(rng, [1, 1, 1, 2, 4, max(6, min(n // 40, 25))])
    x, z, g = rng.normal(size=n), rng.integers(0, 2, n), rng.integers(0, strata, n)
    shapes = np.roll(list(_SHAPES), -seed)[np.arange(strata) % pick(rng, [1, 3])]
    levels = rng.normal(0, 0.5 * (strata > 1), strata)
    passed = rng.exponential(size=n) * np.exp(-size * x + 0.5 * z - levels[g])
    times = np.select([g == k for k in range(strata)], [_SHAPES[each](passed) for each in shapes])
    end = np.quantile(times[times < 1e3], pick(rng, [0.3, 0.7, 0.95])) * 1.5
    ends = pick(rng, [np.full(n, np.inf), np.full(n, end), end * rng.uniform(0.2, 2, n)])
    ends = np.minimum(ends, 1.5 * times[times < 1e3].max())
    starts = pick(rng, [0, 0, 1]) * np.median(np.minimum(times, ends)) * rng.uniform(-0.5, 1, n)
    stops, starts = np.minimum(times, ends), starts.clip(0)
    if visits := pick(rng, [0, 0, 0, 4, 12, 50, 400]):
        unit = np.quantile(stops, 0.9) / visits
        stops, starts = np.ceil(stops / unit), np.floor(starts / unit)
        ends = np.minimum(np.ceil(ends / unit), 2 * visits)
        stops, times = np.minimum(stops, ends), np.ceil(times / unit)
    # Few digits, so that R reads the very same ties.
    stops, starts = (np.array([float(f"{t:.9g}") for t in each]) for each in (stops, starts))
    table = pd.DataFrame({"start": starts, "stop": stops, "event": 1 * (times <= ends)})
    table = table.assign(x=pick(rng, [0, 0, 6]) + x, z=z, g=g).query("start < stop")
    right = "x + z"
    if rng.random() < 0.3:
        cuts = np.unique(np.quantile(table.stop[table.event == 1], [0.3, 0.7], method="lower"))
        table = _split(table, cuts[cuts < table.stop[table.event == 1].max()])
        right = "z + x:period" if table.period.nunique() > 1 else right
    left = "Surv(start, stop, event)" if table.start.any() else "Surv(stop, event)"
    formula = f"{left} ~ {right}" + " + strata(g)" * (strata > 1)
    return Problem(formula, table.reset_index(drop=True), {"family": "cox", "seed": seed})


def _split(table: pd.DataFrame, cuts: np.ndarray) -> pd.DataFrame:
    parts = [
        table.assign(
            start=table.start.clip(lower=low),
            stop=table.stop.clip(upper=high),
            event=table.event * (table.stop <= high),
            period=f"p{k}",
        )
        for k, (low, high) in enumerate(zip([0, *cuts], [*cuts, np.inf], strict=True))
    ]
    return pd.concat(parts).query("start < stop")


def _at_risk(table: pd.DataFrame, time: float, g: int) -> pd.DataFrame:
    return table[(table.start < time) & (time <= table.stop) & (table.g == g)]


def _has_heavy_ties(table: pd.DataFrame, heavy: float = _HEAVY) -> bool:
    counts = table[table.event == 1].groupby(["stop", "g"]).size()
    tied = counts[counts > 1]
    shares = [(count - 1) / len(_at_risk(table, *key)) for key, count in tied.items()]
    return tied.sum() > 0.5 * counts.sum() and tied @ np.array(shares) > heavy * counts.sum()


def _new_rows(rng: Generator, table: pd.DataFrame) -> pd.DataFrame:
    """Rows of the table, each with a time ``at`` which to read its curve. With periods it is one
    in the first, as a row's terms hold for no other.
    """
    found = []
    first = table[table.period == "p0"] if "period" in table else table
    for share in _SHARES:
        own = first[first.g == pick(rng, first.g[first.event == 1].tolist())]
        events = own.stop[own.event == 1]
        time = np.quantile(events, share, method="lower")
        later = _at_risk(table, np.nextafter(time, np.inf), g := own.g.iloc[0])
        if (events <= time).sum() >= _FEWEST_EVENTS and len(later) >= _FEWEST_AT_RISK:
            found.append(_at_risk(own, time, g).sample(random_state=rng).assign(at=time))
    return pd.concat(found or [table[:0].assign(at=0.0)], ignore_index=True)


def _reference(problem: Problem, new: pd.DataFrame, heavy: float = _HEAVY) -> dict | None:
    left, right, strata = re.fullmatch(r"(.*) ~ (.*?)( \+ strata\(g\)|)", problem.formula).groups()
    table, is_grouped = problem.table, _has_heavy_ties(problem.table, heavy)
    steps = table[table.event == 1].groupby(["g", "stop"]).ngroups
    if is_grouped and (steps > _MOST_STEPS or steps * len(table) > _MOST_PAIRS):
        return None
    code = _CODED + (_GROUPED if is_grouped else _EFRON)
    both = pd.concat([new, problem.table], ignore_index=True)
    return in_r(code.format(left=left, right=right, strata=strata), both)


def _made_exact(table: pd.DataFrame, theirs: dict) -> dict:
    """R's answer, with the exact posterior's means and sds for its coefficients if they are known.

    A skewed likelihood's mean is not at its peak, and Efron's rule shrinks a strong effect.
    """
    parts = (term.partition(":period") for term in theirs["term"])
    X = np.column_stack([table[x] * (table.period == k if k else 1) for x, _, k in parts])
    near, errors = np.array(theirs["estimate"]), np.array(theirs["se"])
    found = exact_moments(table, X, near, errors, _has_heavy_ties(table))
    return theirs | dict(zip(("estimate", "se"), found or (near, errors), strict=True))


def _errors(post: FormulaPosterior, new: pd.DataFrame, theirs: dict) -> pd.DataFrame:
    places = [list(map(term_key, post.terms)).index(term_key(term)) for term in theirs["term"]]
    errors = pd.DataFrame(index=theirs["term"])
    errors["estimate"] = (post.mean[places] - theirs["estimate"]) / theirs["se"]
    errors["sd"] = post.sd[places] / theirs["se"] - 1
    for k, row in new[np.array(theirs["curve"], float) >= _LEAST_CURVE].iterrows():
        ours = post.predict(new.loc[[k]], times=[row["at"]])["mean"].item()
        gap = (ours - theirs["curve"][k]) / theirs["curve_se"][k]
        errors.loc[f"{theirs['curve'][k]:.3f} at {row['at']:.3g}", "curve"] = gap
    return errors / pd.Series(LIMITS)


def check(rng: Generator, problem: Problem) -> Finding:
    new = _new_rows(rng, problem.table)
    if not (theirs := _reference(problem, new)):
        return Finding(problem.fit().diagnose().reliable, np.nan)
    post = problem.fit()
    excess, where = worst(_errors(post, new, theirs))
    if excess > 1:
        # The targets hold where the prior is weak and R is near exact, and here they may not be.
        post = problem.fit(prior_variance=1e4)
        # On many rows, Efron's rule is several standard errors off even for lighter ties.
        theirs = _reference(problem, new, 0.5 * _HEAVY) or theirs
        excess, where = worst(_errors(post, new, _made_exact(problem.table, theirs)))
        where += " under a flat prior"
    verdict = post.diagnose()
    return Finding(verdict.reliable, excess, f"{where}; {verdict.advice * (not verdict.reliable)}")
