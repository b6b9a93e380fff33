"""What a regression needs to know of its likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, ClassVar

import numpy as np

from fisher.kernels.compiling import inlined, kernel, specialised
from fisher.kernels.rows import batches, templates
from fisher.kernels.simd.tiles import padded
from fisher.model.likelihoods.observations import Rows
from fisher.support.arrays import Array

# Given log scales, the part of the log likelihood that is free of the predictors, and its slopes.
Normaliser = Callable[[Array], tuple[Any, Any]]


class Likelihood(ABC):
    """The distribution of a response y, given a linear predictor a and perhaps a scale.

    ``compiled`` holds three inlined functions of vectors:

    - ``terms(a, y, log_scale)``: the log likelihood but for its normaliser, its slope in a, minus
      its second derivative, and its slope in the log scale. In singles or doubles.
    - ``expected(m, v, y, log_scale)``: their expectations for a ~ N(m, v).
    - ``guess(y)``: a finite predictor that suits y.

    The other methods are NumPy's, and broadcast. exp(log scale) has an exponential prior.
    """

    family: ClassVar[str]
    link: ClassVar[str]
    compiled: ClassVar[tuple[Any, Any, Any]]
    ratio_name: ClassVar[str | None] = None
    scale_name: ClassVar[str | None] = None
    # The scale that users see is exp(log scale) to this power.
    scale_power: ClassVar[float] = 1.0
    has_trials: ClassVar[bool] = False
    # Whether the log likelihood is −½ (y − a)² / scale², so that normal effects integrate out.
    quadratic: ClassVar[bool] = False

    def __repr__(self) -> str:
        return f"{self.family}({self.link})"

    @abstractmethod
    def check(self, rows: Rows, labels: Sequence[Any] | None) -> None:
        """Raise a ValueError that names the first row whose response is impossible."""

    @abstractmethod
    def mean(self, a: Array) -> Array:
        """The inverse of the link: the expected response, of one trial."""

    @abstractmethod
    def average_mean(self, m: Array, v: Array) -> Array:
        """E mean(a) for a ~ N(m, v), for vectors m and v."""

    @abstractmethod
    def log_pmf(self, a: Array, y: Array, trials: Any = None, log_scale: Any = None) -> Array: ...

    @abstractmethod
    def simulate(
        self, rng: np.random.Generator, a: Array, trials: Any = None, log_scale: Any = None
    ) -> Array: ...

    @abstractmethod
    def normaliser(self, rows: Rows) -> Normaliser: ...

    def prior_units(self, y: Array, trials: Any, weights: Any, offset: Any) -> tuple[float, float]:
        """Where the intercept's default prior is centred, and the unit of all default priors."""
        return 0.0, 1.0

    def condensed(self, X: Array, rows: Rows) -> tuple[Array, Rows]:
        """Rows, perhaps fewer, whose ``terms`` have the same sum."""
        return X, rows

    def curvature(self, rows: Rows) -> float:
        """Roughly the most that a row's log likelihood bends, near the posterior."""
        return 1.0 if rows.weights is rows.trials is None else float(rows.repeats.max())

    def first_log_scale(self, rows: Rows) -> float:
        return 0.0

    def natural_scale(self, log_scale: Array) -> Array:
        return np.exp(self.scale_power * log_scale)

    def kernel(self, template: Callable[..., Any], **constants: Any) -> Any:
        """Compile a template with this likelihood's functions: a copy for each set of constants."""
        return _compiled(self.compiled, template, **constants)

    def expect(
        self, rule: int, m: Array, v: Array, columns: Array, first: int, log_scales: Any
    ) -> tuple[Array, Array, Array]:
        """For the rows from ``first``, with a row of means m for each of the ``log_scales``.

        Returns the sums of the values and of the slopes in the log scale, then each row's slope
        and weight.
        """
        count, n = m.shape
        slopes, weights = np.zeros((2, count, padded(n)))
        slopes[:, :n], weights[:, :n] = m, v
        expect_rows = self.kernel(templates.expect_rows)
        sums = [
            expect_rows(rule, slopes[k], weights[k], padded(n), columns, first, log_scales[k])
            for k in range(count)
        ]
        return np.array(sums).T, slopes[:, :n], weights[:, :n]


@cache
def _compiled(functions: tuple[Any, ...], template: Callable[..., Any], **constants: Any) -> Any:
    bindings = dict(zip(("terms", "expected", "guess"), functions, strict=True))
    bindings |= constants
    # Templates that other templates call.
    inner: dict[str, Any] = {
        "expect_rows": templates.expect_rows,
        "row_slopes": templates.row_slopes,
        "tilt": templates.tilt,
        "evaluate": batches.evaluate,
    }
    called = inner.keys() & set(template.__code__.co_names)
    bindings |= {name: inlined(specialised(inner[name], **bindings)) for name in sorted(called)}
    return kernel(specialised(template, **bindings))
