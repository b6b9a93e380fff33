"""Check a user's data and prior, and choose the model's working coordinates."""

import math
from typing import Any

import numpy as np

from fisher.arrays import Array, as_floats, require_finite
from fisher.kernels import tiles
from fisher.limits import check_size
from fisher.targets.logistic import LogisticModel

# Above this bound on the precision's condition number, rounding could make it singular.
_ROTATE_ABOVE = 1e9
# The kernels form third powers of zᵀθ, which must not overflow.
_LARGEST_SCALE = 1e60
# Small data are copied, so that a posterior does not change when its user edits X afterwards.
_COPY_CELLS = 2**20


def build_model(
    X: Any, y: Any, prior_variance: Any, prior_mean: Any = 0.0, basis: Array | None = None
) -> LogisticModel:
    """The model of y given X. ``basis`` maps the coefficients of X to those to be reported."""
    X, squares = _checked_design(X)
    n, d = X.shape
    signs = _checked_signs(y, n)
    mean = _checked_prior_mean(prior_mean, d)
    variance, change = _checked_prior_variance(prior_variance, d)
    if change is not None:
        squares = float(np.sum((X.T @ X @ change) * change))
    if not squares * variance < _LARGEST_SCALE**2 or not squares < _LARGEST_SCALE**4:
        raise ValueError(f"X times the prior's sd exceeds {_LARGEST_SCALE:g}: rescale X")
    if squares * variance > _ROTATE_ABOVE:
        change = _rotated(X, change)
    if change is not None:
        X, mean = X @ change, np.linalg.solve(change, mean)
        X.flags.writeable = False
        basis = change if basis is None else basis @ change
    return LogisticModel(X, signs, mean, variance, basis, change)


def _checked_design(values: Any) -> tuple[Array, float]:
    shape: Any = getattr(values, "shape", ())
    if len(shape) == 2:
        check_size(shape[0], shape[1], "X")
    X = as_floats(values, "X")
    if X.ndim != 2 or X.size == 0:
        raise ValueError(
            f"X must be a matrix with a row per observation, and not empty; its shape is {X.shape}"
            + (". For a single predictor, pass X[:, None]" if X.ndim == 1 and X.size else "")
        )
    if not shape:
        check_size(X.shape[0], X.shape[1], "X")
    # Always read-only, so that the kernels see one type of array and compile once.
    X = X.copy() if X.size <= _COPY_CELLS else X.view()
    X.flags.writeable = False
    squares = tiles.sum_of_squares(X.ravel())
    if not math.isfinite(squares):
        require_finite(X, "X")
    return X, squares


def _checked_signs(values: Any, n: int) -> Array:
    y = as_floats(values, "y")
    if y.shape not in ((n,), (n, 1)):
        raise ValueError(f"y must have one value for each of X's {n} rows; its shape is {y.shape}")
    signs = y.flatten()
    wrong = tiles.to_signs(signs)
    if wrong >= 0:
        require_finite(y, "y")
        raise ValueError(f"y must hold only 0 and 1, but y[{wrong}] is {y.flat[wrong]:g}")
    return signs


def _checked_prior_mean(values: Any, d: int) -> Array:
    if type(values) is float and values == 0.0:
        return np.zeros(d)
    mean = as_floats(values, "prior_mean")
    if mean.shape not in ((), (d,)):
        raise ValueError(f"prior_mean must be a number or {d} numbers; its shape is {mean.shape}")
    require_finite(mean, "prior_mean")
    return np.full(d, mean)


def _checked_prior_variance(values: Any, d: int) -> tuple[float, Array | None]:
    """A variance τ², and a matrix T (None for the identity) with prior covariance τ² T Tᵀ."""
    if type(values) is float and 1e-100 < values < 1e100:
        return values, None
    variance = as_floats(values, "prior_variance")
    if variance.shape not in ((), (d,), (d, d)):
        raise ValueError(
            f"prior_variance must be a number, {d} numbers or a {d} × {d} matrix; "
            f"its shape is {variance.shape}"
        )
    require_finite(variance, "prior_variance")
    diagonal = np.diag(variance) if variance.ndim == 2 else np.full(d, variance)
    if diagonal.min() <= 0:
        raise ValueError(f"prior_variance must be positive, but holds {diagonal.min():g}")
    if variance.ndim == 0:
        if not 1e-100 < variance < 1e100:
            raise ValueError(f"prior_variance must lie between 1e-100 and 1e100, not {variance:g}")
        return float(variance), None
    sd = np.sqrt(diagonal)
    if variance.ndim == 1:
        return 1.0, np.diag(sd)
    if np.any(np.abs(variance - variance.T) > 1e-6 * np.outer(sd, sd)):
        raise ValueError("prior_variance must be a symmetric matrix")
    try:
        return 1.0, np.linalg.cholesky(variance)
    except np.linalg.LinAlgError:
        raise ValueError("prior_variance must be a positive definite matrix") from None


def _rotated(X: Array, change: Array | None) -> Array:
    """Turn onto the principal axes of the design, which leaves the prior as it is.

    Directions that the data fix tightly and directions that only the prior fixes then have
    coordinates of their own, and a Cholesky factorisation copes with any ratio between them.
    """
    d = X.shape[1]
    change = np.eye(d) if change is None else change
    triangle: Any = np.empty((0, d))
    step = max(4096, 4 * d)
    for first in range(0, len(X), step):
        triangle = np.linalg.qr(np.vstack([triangle, X[first : first + step] @ change]), mode="r")
    return change @ np.linalg.svd(triangle)[2].T
