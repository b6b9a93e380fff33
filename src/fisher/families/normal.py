"""The normal families: any covariance, a diagonal one, or a fixed one."""

from numbers import Integral
from typing import Any

import numpy as np
from scipy import linalg

from fisher.support.arrays import Array, as_floats


def _dimension(d: Any) -> int:
    if isinstance(d, bool) or not isinstance(d, Integral) or int(d) < 1:
        raise ValueError(f"d must be a whole number of at least 1, not {d!r}")
    return int(d)


class Normal:
    """N(μ, Ω⁻¹) in d dimensions, in the parameterisation of the paper's appendix.

    ψ holds −ω_jj / 2, then −ω_{j,j+k} for k = 1, …, d − 1, then Ωμ.
    """

    def __init__(self, d: int = 1) -> None:
        self.d = _dimension(d)
        lags = range(self._bands())
        self._rows = np.concatenate([np.arange(self.d - lag) for lag in lags])
        self._columns = np.concatenate([np.arange(lag, self.d) for lag in lags])

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.d})"

    def _bands(self) -> int:
        return self.d

    def parameters(self, mean: Array, precision: Array) -> Array:
        """ψ for this mean and precision matrix."""
        quadratic = -precision[self._rows, self._columns]
        quadratic[: self.d] *= 0.5
        return np.concatenate([quadratic, precision @ mean])

    def _precision(self, psi: Array) -> Array:
        upper = np.zeros((self.d, self.d))
        upper[self._rows, self._columns] = -psi[: -self.d]
        return upper + upper.T

    def start(self) -> Array:
        return self.parameters(np.zeros(self.d), np.eye(self.d))

    def valid(self, psi: Array) -> bool:
        try:
            np.linalg.cholesky(self._precision(psi))
        except np.linalg.LinAlgError:
            return False
        return True

    def statistics(self, theta: Array) -> Array:
        return np.hstack([theta[:, self._rows] * theta[:, self._columns], theta])

    def derivative(self, theta: Array) -> Array:
        unit = np.eye(self.d)
        quadratic = unit[:, self._rows] * theta[:, None, self._columns]
        quadratic += unit[:, self._columns] * theta[:, None, self._rows]
        return np.concatenate([quadratic, np.tile(unit, (len(theta), 1, 1))], axis=-1)

    def base_score(self, theta: Array) -> Array:
        return np.zeros_like(theta)

    def transform(self, psi: Array, z: Array) -> Array:
        mean, cov = self.moments(psi)
        return mean + z @ np.linalg.cholesky(cov).T

    def moments(self, psi: Array) -> tuple[Array, Array]:
        factor = linalg.cho_factor(self._precision(psi))
        return linalg.cho_solve(factor, psi[-self.d :]), linalg.cho_solve(factor, np.eye(self.d))


class DiagonalNormal(Normal):
    """Independent normal coordinates (mean field). ψ holds −ω_jj / 2, then Ωμ."""

    def _bands(self) -> int:
        return 1


class FixedVarianceNormal:
    """N(ψ, diag(variance)): only the mean is fitted. ``variance`` is one number, or d."""

    def __init__(self, d: int = 1, *, variance: Any = 1.0) -> None:
        self.d = _dimension(d)
        values = as_floats(variance, "variance")
        if values.shape not in ((), (self.d,)) or not np.all((values > 0.0) & (values < np.inf)):
            raise ValueError(f"variance must be a positive number, or {d} of them: {variance!r}")
        self.variance = np.full(self.d, values)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.d}, variance={self.variance.tolist()})"

    def start(self) -> Array:
        return np.zeros(self.d)

    def valid(self, psi: Array) -> bool:
        return True

    def statistics(self, theta: Array) -> Array:
        return theta / self.variance

    def derivative(self, theta: Array) -> Array:
        return np.tile(np.diag(1.0 / self.variance), (len(theta), 1, 1))

    def base_score(self, theta: Array) -> Array:
        return -theta / self.variance

    def transform(self, psi: Array, z: Array) -> Array:
        return psi + z * np.sqrt(self.variance)

    def moments(self, psi: Array) -> tuple[Array, Array]:
        return psi.copy(), np.diag(self.variance)
