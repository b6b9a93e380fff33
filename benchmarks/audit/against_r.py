"""Default priors and bases on raw columns, against R's maximum likelihood estimates."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.random import Generator

from audit import problems
from audit.problems import pick
from audit.r_session import in_r
from audit.trials import Finding, Problem, term_key, told, worst
from fisher import FormulaPosterior
from fisher.model.family_names import WITH_ZEROS

LIMIT = 0.5
_IN_GLM = {
    "binomial": "binomial('{link}')",
    "poisson": "poisson()",
    "gaussian": "gaussian('{link}')",
    "gamma": "Gamma('{link}')",
    "inverse_gaussian": "inverse.gaussian('log')",
}
_IN_GLMMTMB = _IN_GLM | {
    "beta_binomial": "glmmTMB::betabinomial('{link}')",
    "negative_binomial": "glmmTMB::nbinom2()",
    "nbinom1": "glmmTMB::nbinom1()",
    "student_t": "glmmTMB::t_family()",
    "beta": "glmmTMB::beta_family('{link}')",
    "hurdle_poisson": "glmmTMB::truncated_poisson()",
    "hurdle_negative_binomial": "glmmTMB::truncated_nbinom2()",
    "hurdle_nbinom1": "glmmTMB::truncated_nbinom1()",
    "hurdle_gamma": "glmmTMB::ziGamma('{link}')",
    "tweedie": "glmmTMB::tweedie()",
    "ordered_beta": "glmmTMB::ordbeta(), start = list(psi = c(-1, 1))",
    "generalized_poisson": "glmmTMB::genpois()",
}
# Families that those packages lack, as brms defines them: the log density of y, given the
# predictor a and the other parameters p; and where the search starts, for the intercept and p.
_BY_DEFINITION = {
    "skew_normal": (
        "{{m <- sqrt(2 / pi) * p[2] / sqrt(1 + p[2]^2); s <- exp(p[1]) / sqrt(1 - m^2);"
        "z <- (y - a) / s + m; dnorm(z, log = TRUE) + pnorm(p[2] * z, log.p = TRUE) - log(s)}}",
        "c(0, 0, sign(mean(resid(lm(y ~ {right}, d))^3)))",
    ),
    "exgaussian": (
        "{{z <- (y - a + exp(p[2])) / exp(p[1]); k <- exp(p[1] - p[2]);"
        "pnorm(z - k, log.p = TRUE) + k * (k / 2 - z) - p[2]}}",
        "c(0, -0.7, -0.7)",
    ),
    "shifted_lognormal": (
        "dlnorm(y - min(y) * plogis(p[2]), a, exp(p[1]), log = TRUE)",
        "c(mean(log(d$y)), 0, 0)",
    ),
    "von_mises": (
        "exp(p) * (cos(y - 2 * atan(a)) - 1) - log(besselI(exp(min(p, 9)), 0, TRUE))",
        "c(tan(Arg(mean(exp(1i * d$y))) / 2), 0)",
    ),
}
_OTHERS = {
    **{
        name: f"maximised(~ {{right}}, d, function(y, a, p) {density}, {start})"
        for name, (density, start) in _BY_DEFINITION.items()
    },
    "lognormal": "estimates(lm(log(y) ~ {right}, d))",
    "hurdle_lognormal": "estimates(lm(log(y) ~ {right}, d[d$y > 0, ]))",
    "zero_one_inflated_beta": "f <- glmmTMB::glmmTMB(y ~ {right}, d[d$y > 0 & d$y < 1, ],"
    "glmmTMB::beta_family('{link}')); estimates(f, glmmTMB::fixef(f)$cond, vcov(f)$cond)",
    "cox": "estimates(coxph({timed} ~ {right}, d))",
    "cumulative": "f <- ordinal::clm(factor(y) ~ {right}, data = d, link = '{link}');"
    "estimates(f, f$beta, vcov(f)[names(f$beta), names(f$beta)])",
    "sratio": "s <- d[rep(seq_len(nrow(d)), pmin(d$y, max(d$y) - 1)), ];"
    "s$step <- sequence(pmin(d$y, max(d$y) - 1));"
    "f <- glm(y == step ~ factor(step) + {right}, binomial('{link}'), s); estimates(f, -coef(f))",
    "categorical": "f <- nnet::multinom(y ~ {right}, d, trace = FALSE, maxit = 999, reltol = 0);"
    "b <- t(coef(f)); estimates(f, setNames(c(b), outer(rownames(b), colnames(b),"
    "function(x, y) paste0('mu', y, '_', x))))",
    **{
        name: f"estimates(survreg({{timed}} ~ {{right}}, d, dist = '{name}'))"
        for name in ("weibull", "exponential", "loglogistic")
    },
}
_RIGHT_SIDES = "x", "x + z + k", "x * k", "x * z", "x + I(x^2)", "x + k + (1 | g)"
_SMOOTHS = "s(x)", "k + s(x)", "k + s(x, by=k)"


def draw(rng: Generator, seed: int) -> Problem:
    likelihood = problems.with_any_link(rng, problems.family_of(seed))
    right = pick(rng, _RIGHT_SIDES[: None if _in_glmmtmb(likelihood.family) else -1])
    if rng.random() < 0.12:
        likelihood = problems.find_likelihood(pick(rng, ["gaussian", "poisson", "binomial"]))
        right = pick(rng, _SMOOTHS)
    n = pick(rng, [60, 150, 150, 400, 400, 1200, 5000][2 * (right in _SMOOTHS) :])
    table = problems.predictors(rng, n, pick(rng, [8, 20]), 2)
    x, size = problems.standard(table["x"]), pick(rng, [0.2, 0.6, 1.2])
    signal = size * (np.sin(rng.uniform(1, 3) * x) if right in _SMOOTHS else x.clip(-3, 3))
    if "k" in right:
        signal = signal + problems.group_signal(rng, table["k"], size)
    if "|" in right:
        signal = signal + problems.group_signal(rng, table["g"], pick(rng, [0.3, 1.0]))
    timed = ["Surv"] * ("{timed}" in _OTHERS.get(likelihood.family, ""))
    labels = pick(rng, [4, 10, 60]) if likelihood.response.labels == "ordered" else 4
    found = problems.problem(
        rng, likelihood, table, right, signal, wrappers=timed, most_labels=labels
    )
    # survreg knows no late entry, and the check "survival" has it for cox.
    return replace(found, formula=found.formula.replace("entry, ", ""))


def _in_glmmtmb(family: str) -> str | None:
    return _IN_GLMMTMB.get(family.removeprefix("zero_inflated_"))


def _r_code(problem: Problem, link: str) -> str | None:
    family, (left, _, right) = problem.keywords["family"], problem.formula.partition(" ~ ")
    response = "cbind(y, n - y)" if "n" in problem.table else "y"
    if family in _OTHERS:
        code = _OTHERS[family]
    elif "s(x" in right:
        code = (
            f"f <- gam({response} ~ {right}, {_IN_GLM[family]}, d, method = 'REML');"
            "p <- predict(f, d[1:12, ], 'response', se.fit = TRUE, unconditional = TRUE);"
            "e <- estimates(f);"
            # At a straight line its errors leave out that the curve might bend, and we do not.
            "if (min(summary(f)$edf) < 1.05) p$se.fit <- p$se.fit * NA;"
            "own <- !startsWith(e$term, 's(') & e$term != '(Intercept)';"
            "list(term = c(e$term[own], paste('row', 1:12)), estimate = c(e$estimate[own], p$fit),"
            "se = c(e$se[own], p$se.fit))"
        )
    elif family in _IN_GLM and "|" not in right:
        code = f"estimates(glm({response} ~ {right}, {_IN_GLM[family]}, d, maxit = 200))"
        # glm takes the dispersion of these from Pearson's residuals, and we from the likelihood.
        if family in ("gamma", "inverse_gaussian"):
            code = code.replace("estimates(", "f <- ")[:-1]
            code += "; estimates(f, v = vcov(f, dispersion = deviance(f) / nobs(f)))"
    elif theirs := _in_glmmtmb(family):
        zeros = int(family.startswith(tuple(WITH_ZEROS)))
        code = (
            f"f <- glmmTMB::glmmTMB({response} ~ {right}, d, {theirs}, ziformula = ~{zeros});"
            "estimates(f, glmmTMB::fixef(f)$cond, vcov(f)$cond)"
        )
    else:
        return None
    return code.format(link=link, right=right, timed=left)


def _reference(problem: Problem, link: str) -> pd.DataFrame | None:
    """R's optimisers fail on raw columns, so they get them standardised. Its coefficients of the
    highest order are then scaled back, and the others left out, as the origins move them.
    """
    table, right = problem.table, problem.formula.partition(" ~ ")[2]
    scaled = table.assign(**{name: problems.standard(table[name]) for name in ("x", "z")})
    is_scaled = problem.keywords["family"] in ("student_t", "skew_normal", "exgaussian")
    unit = table["y"].std() if is_scaled else 1.0
    if unit != 1:
        scaled["y"] = problems.standard(table["y"])
    code = _r_code(problem, link)
    if not (found := code and in_r(code, scaled)):
        return None
    found = pd.DataFrame(found).set_index("term").astype(float)
    highest = ":" if "*" in right else r"\^2" if "^" in right else ""
    found = found[found.index.str.contains(highest) & ~found.index.str.contains("Intercept|step")]
    for name, pattern in {"x": r"(?:^|_|\()x", "z": r"(?:^|_|:)z"}.items():
        power = found.index.str.contains(pattern) * (1 + found.index.str.contains(r"\^2"))
        found = found.div(table[name].std() ** power, axis=0)
    return found * unit


def _gaps(post: FormulaPosterior, problem: Problem, theirs: pd.DataFrame) -> pd.Series:
    """In R's standard errors."""
    ours = dict(zip(map(term_key, post.terms), post.mean, strict=True))
    if theirs.index.str.startswith("row").any():
        medians = post.predict(problem.table[:12])["median"]
        ours |= {term_key(f"row {k}"): each for k, each in enumerate(medians, 1)}
    return ([ours[term_key(term)] for term in theirs.index] - theirs["estimate"]) / theirs["se"]


def _has_many_cuts(post: FormulaPosterior) -> bool:
    """No keyword flattens their prior, so the whole gap counts."""
    return sum(term.startswith("cut[") for term in post.terms) > 9


def check(rng: Generator, problem: Problem) -> Finding:
    with told() as texts:
        post = problem.fit()
        # mgcv's default does not grow, so both get a basis that leaves the curve free.
        if any(term.growth for term in post.record.coding.latent):
            problem = replace(problem, formula=problem.formula.replace("s(x", "s(x, k=40"))
            post = problem.fit()
    passed = post.diagnose().reliable and not any("default prior" in each for each in texts)
    if (theirs := _reference(problem, post.record.link)) is None:
        return Finding(passed, np.nan, " ".join(["R fails or warns.", *texts]))
    gaps = _gaps(post, problem, theirs)
    if gaps.abs().max() > LIMIT and "s(" not in problem.formula and not _has_many_cuts(post):
        # What a flat prior leaves is no fault: a skewed likelihood's mean is not at its peak.
        skew = _gaps(problem.fit(prior_variance=1e4, max_evaluations=200_000), problem, theirs)
        gaps = np.minimum(gaps.abs(), (gaps - skew).abs())
    excess, where = worst(gaps.to_frame("the estimate") / LIMIT)
    return Finding(passed, excess, f"{where}; {' '.join(texts)}")
