"""The verdict on a fit, as users see it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

from fisher.support.thresholds import USABLE_K

_HARMLESS_K = (
    "\nThe large Pareto k warns only against reweighting draws from this normal. "
    "The verdict does not rest on such draws."
)

_EVIDENCE = "log_evidence", "log_evidence_error"


@dataclass(frozen=True)
class Diagnosis:
    """Whether a fit can be trusted, and the figures behind that.

    ``reliable`` is the verdict, and ``advice`` says it in words. ``unreliable`` names the terms
    that fail the limits: all of them, if the check broke down.

    ``mean_error``, ``sd_error`` and ``interval_error`` are the errors of the worst mean, sd and end
    of a 95% interval, in posterior sds. For a sampler they are bounds on its Monte Carlo error.
    What could not be estimated is NaN.

    ``pareto_k``, ``ess`` and ``fisher_divergence`` describe the normal with the fit's mean and
    covariance. The effective sample size ``ess`` is out of 4,096 draws, though fewer may have been
    used to estimate it.

    ``log_evidence`` is the log marginal likelihood, and ``log_evidence_error`` its error. After
    chains they are worked out when first read.
    """

    pareto_k: float
    ess: float
    fisher_divergence: float
    mean_error: float
    sd_error: float
    log_evidence: float
    log_evidence_error: float
    reliable: bool
    advice: str
    interval_error: float = math.nan
    unreliable: tuple[str, ...] = ()

    # A type checker that saw this would accept any misspelt field.
    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> float:
            """Work out a deferred log evidence when it is first read."""
            own = vars(self)
            if name not in _EVIDENCE or "_evidence" not in own:
                raise AttributeError(f"a Diagnosis has no {name!r}")
            own.update(zip(_EVIDENCE, own["_evidence"](), strict=True))
            del own["_evidence"]
            return float(own[name])

    def __getstate__(self) -> dict[str, Any]:
        """For pickling: with the evidence worked out, and so without the model."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __str__(self) -> str:
        figures: list[tuple[Any, ...]] = [
            ("error of the worst mean {:.2g} sd", self.mean_error),
            ("of the worst sd {:.2g}%", 100 * self.sd_error),
            ("of the worst end of a 95% interval {:.2g} sd", self.interval_error),
            ("Pareto k {:.2f}", self.pareto_k),
            ("effective sample size {:.0f}", self.ess),
            ("Fisher divergence {:.3g}", self.fisher_divergence),
            ("log evidence {:.4f} ± {:.2g}", self.log_evidence, self.log_evidence_error),
        ]
        line = "; ".join(text.format(*x) for text, *x in figures if math.isfinite(sum(x)))
        line = line.replace("; of the", ", of the")
        harmless = _HARMLESS_K if self.reliable and self.pareto_k > USABLE_K else ""
        return f"{self.advice}\n{line[:1].upper()}{line[1:]}{harmless}".strip()


def with_evidence(diagnosis: Diagnosis, evidence: Callable[[], tuple[float, float]]) -> Diagnosis:
    """A copy whose log evidence and its error come from this function, if they are ever read."""
    deferred = object.__new__(Diagnosis)
    others = {name: value for name, value in vars(diagnosis).items() if name not in _EVIDENCE}
    vars(deferred).update(others, _evidence=evidence)
    return deferred
