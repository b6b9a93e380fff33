"""The text of every finding. No other code edits that text or parses it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from fisher.algorithms import findings as found
from fisher.algorithms.diagnosis import Diagnosis, with_evidence
from fisher.algorithms.estimate import Estimate
from fisher.algorithms.findings import Failure, Finding, Verdict
from fisher.support.escaping import printable
from fisher.support.thresholds import INTERVAL_LIMIT, MEAN_LIMIT, SD_LIMIT
from fisher.targets.cures import Cure, Remedy

_MOST_NAMED = 5
_USE_AUTO = "use the method 'auto'"
_REMEDIES = {
    Remedy.TIGHTEN_PRIORS: "Set tighter priors, or leave out a term that the data cannot inform",
    Remedy.NON_CENTRED_FORM: "Give the model a non-centred form, or tighter priors",
    Remedy.CENTRE_COLUMNS: "The groups' intercepts are those where {0} is 0, far from the data: "
    "centre {0}, by subtracting a typical value",
    Remedy.SHRINK_CORRELATION: "Set a prior_lkj above 1, or leave the correlation out by writing "
    "|| for |",
    Remedy.READ_INTERVAL: "Read its interval instead, or give it a prior that rules those values "
    "out",
}
_Kind = TypeVar("_Kind", bound=Finding)


def concluded(estimate: Estimate, verdict: Verdict) -> Estimate:
    """The estimate with this verdict, and with its diagnosis in words."""
    return replace(estimate, verdict=verdict, diagnosis=diagnosis(verdict))


def with_findings(estimate: Estimate, more: Sequence[Finding]) -> Estimate:
    """The estimate with further findings from outside its checks, which also join its verdict."""
    estimate = replace(estimate, findings=(*estimate.findings, *more))
    if (verdict := estimate.verdict) is None or not more:
        return estimate
    return concluded(estimate, replace(verdict, findings=(*verdict.findings, *more)))


def diagnosis(verdict: Verdict) -> Diagnosis:
    (mean, sd, interval), evidence, failing = verdict.errors, verdict.evidence, verdict.failing
    if modes := _first(verdict, found.ModesLeftOut):
        # An error within the fit's own mode that is unknown stays so.
        mean, sd = max(mean, modes.errors[0]), max(sd, modes.errors[1])
        interval, evidence = math.nan, (math.nan, math.nan)
    if modes or _first(verdict, found.PoorApproximation):
        failing = verdict.terms
    unreliable = () if verdict.reliable else failing or verdict.terms
    numbers = (
        *verdict.proposal,
        mean,
        sd,
        *((math.nan, math.nan) if callable(evidence) else evidence),
    )
    worded = Diagnosis(*numbers, verdict.reliable, _advice(verdict), interval, unreliable)
    return with_evidence(worded, evidence) if callable(evidence) else worded


def not_converged(method: str, estimate: Estimate) -> str:
    some = _for_some(estimate.verdict) if estimate.verdict else ""
    return f"{method} did not converge{some}: {failure_of(estimate)}"


def failure_of(estimate: Estimate) -> str:
    """Why the estimate did not converge, in words. Empty if it did."""
    return explain(estimate.failure) if estimate.failure else ""


def explain(failure: Failure) -> str:
    """A failure in words: a clause, with no capital and no full stop."""
    match failure:
        case str(account) | found.PoorApproximation(account):
            return account
        case found.NotConverged(cause, is_final=True):
            return explain(cause)
        case found.NotConverged(cause):
            return f"the fit did not converge, as {explain(cause)}; {_USE_AUTO}"
        case found.OutOfBudget(budget, enough, early):
            return (
                f"it {'stopped, as it would have run' if early else 'ran'} out of its {budget:,} "
                f"evaluations; to finish, set the option max_evaluations={enough}"
            )
        case found.FewDraws(terms, count):
            return (
                f"the generated quantities are many, and were worked out on {count:,} draws, "
                f"which are too few for {_listed(terms)}; the method 'hmc' takes more"
            )
        case found.NotNumbers(terms):
            return (
                f"in some draws there is no finite value of {_listed(terms)}, and so no mean. "
                "Mend the formula, bound its parameters, or take it out of the model"
            )
        case found.ModesLeftOut() | found.ModesAveraged() | found.MinorModes():
            return _of_modes(failure)
    return _of_chains(failure)


def _of_chains(finding: Finding) -> str:
    match finding:
        case found.ChainsStuck():
            return "the chains are stuck, or some of the model's values overflow"
        case found.Divergences(count, cure, budget):
            tried = "" if budget else ", and shorter steps did not mend that"
            return (
                f"{count:,} of the chains' paths diverged{tried}, so they may miss a narrow part "
                f"of the posterior, such as a funnel's neck. {_cure(cure)}"
            ) + (f". A max_evaluations above {budget:,} may also help" if budget else "")
        case found.RareValues(term, None):
            return f"the sd of {term} rests on values too rare for any number of draws to measure"
        case found.RareValues(term, Cure(remedy) as cure):
            where = ", far from its usual ones" * (remedy is Remedy.READ_INTERVAL)
            return (
                f"the sd of {term} rests on values too rare for draws to measure{where}. "
                f"{_cure(cure)}"
            )
        case found.HeavyTail(term):
            return (
                f"{term} has so heavy a tail that its sd cannot be estimated, and may not exist. "
                "Give it a lighter prior, or report it on another scale, such as its logarithm"
            )
        case found.UnreachedMass(term, rise, cure):
            return (
                "the chains seldom reach a far part of the posterior, such as a funnel's neck, "
                f"which would raise the sd of {term} by about {rise:.0%}. {_cure(cure)}"
            )
    raise TypeError(f"{finding} is no clause")


def _of_modes(finding: found.ModesLeftOut | found.ModesAveraged | found.MinorModes) -> str:
    if isinstance(finding, found.MinorModes):
        return f"there are {finding.count} modes or more; the others would not change these figures"
    if isinstance(finding, found.ModesAveraged):
        return (
            f"these figures average over {finding.count} separate modes, which differ most in "
            f"{finding.term}, and so describe none of them. Look at the draws"
        )
    return (
        f"the posterior has {finding.count} separate modes or more, which differ most in "
        f"{finding.term}. This fit is of one alone, and leaves out about "
        f"{100 * finding.share:.2g}% of the mass. If they are mirror images, keep one by a "
        "constraint such as an ordering; otherwise fit each under a prior that excludes the others"
    )


def _advice(verdict: Verdict) -> str:
    """The verdict's text: first on the fit within its own mode, then on any other modes."""
    own = replace(
        verdict, findings=tuple(f for f in verdict.findings if type(f) is not found.ModesLeftOut)
    )
    sentences = _within_its_mode(own)
    if modes := _first(verdict, found.ModesLeftOut):
        rest = [] if own.reliable else ["Within its own mode:", *sentences]
        sentences = [f"Not reliable: {explain(modes)}.", *rest]
    elif minor := _first(verdict, found.ModesAveraged) or _first(verdict, found.MinorModes):
        sentences.append(f"But {explain(minor)}.")
    said = _first(verdict, found.LibraryMessage)
    return " ".join([*sentences, *([said.text] if said else [])])


def _within_its_mode(verdict: Verdict) -> list[str]:
    if flaw := _first(verdict, found.PoorApproximation):
        return [f"Not reliable: {explain(flaw)}."]
    faults = [
        _of_errors(verdict, each) if isinstance(each, found.Inaccurate) else explain(each)
        for each in verdict.findings
        if each.fails
    ]
    opening = f"Not reliable{_for_some(verdict)}:"
    sentences = [f"{'Also,' if at else opening} {x}." for at, x in enumerate(faults)]
    if not faults:
        sentences.append(
            f"Reliable: every mean is within {MEAN_LIMIT} posterior sd of the exact one, "
            f"and every sd within {SD_LIMIT:.0%}."
        )
        if (interval := verdict.errors[2]) > INTERVAL_LIMIT:
            sentences.append(
                f"But an end of a 95% interval may be off by {interval:.3g} sd; "
                f"for right ones {_USE_AUTO}."
            )
    if discrete := _first(verdict, found.DiscreteTerms):
        sentences.append(
            f"For discrete quantities ({_listed(discrete.terms)}) the limits are at least 0.01 of "
            "a step for the mean, 0.05 for the sd and one for an interval's end."
        )
    if unjudged := _first(verdict, found.UnjudgedTerms):
        sentences.append(f"The verdict does not cover {_listed(unjudged.terms)}.")
    return sentences


def _for_some(verdict: Verdict) -> str:
    """A phrase that names the failing terms and the usable ones. Empty if all fail."""
    unjudged = _first(verdict, found.UnjudgedTerms)
    left_out = {*verdict.failing, *(unjudged.terms if unjudged else ())}
    usable = [term for term in verdict.terms if term not in left_out]
    if not (usable and _first(verdict, found.OthersPass)) or _first(verdict, found.ModesLeftOut):
        return ""
    rest = f"the other {len(usable):,} terms" if len(usable) > _MOST_NAMED else _listed(usable)
    return f" for {_listed(verdict.failing)} ({rest} can be used)"


def _of_errors(verdict: Verdict, finding: found.Inaccurate) -> str:
    (mean, sd, _), are = verdict.errors, "may be" if finding.bounds else "are"
    excesses = [
        *[f"means {are} off by up to {mean:.3g} posterior sd"] * (mean > MEAN_LIMIT),
        *[f"sds {are} off by up to {sd:.1%}"] * (sd > SD_LIMIT),
    ]
    cause = ", and ".join(excesses) or "the errors are too near the limits for the check to tell"
    if math.isnan(mean + sd):
        cause = "the posterior is too far from normal to be checked"
    return f"{cause}; {_USE_AUTO}"


def _cure(cure: Cure) -> str:
    return _REMEDIES[cure.remedy].format(" and ".join(cure.columns))


def _first(verdict: Verdict, kind: type[_Kind]) -> _Kind | None:
    return next((each for each in verdict.findings if isinstance(each, kind)), None)


def _listed(terms: Sequence[str]) -> str:
    more = f" and {len(terms) - _MOST_NAMED} more" if len(terms) > _MOST_NAMED else ""
    return ", ".join(map(printable, terms[:_MOST_NAMED])) + more
