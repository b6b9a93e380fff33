"""The warnings and errors that callers may want to catch by type."""

from collections.abc import Callable
from typing import Any, TypeVar

_Result = TypeVar("_Result")


class ConvergenceWarning(UserWarning):
    """A fit stopped without meeting its stopping rule; its ``converged`` is False."""


class StorageError(ValueError):
    """A file cannot be read or written. The message names the file and the cure."""


class ExactFitError(ValueError):
    """A response of measurements leaves no residuals, so their sd has no posterior."""


def explaining(compute: Callable[..., _Result], *arguments: Any, **options: Any) -> _Result:
    """Call it. An error of our own arithmetic or linear algebra becomes one that names a cure."""
    try:
        return compute(*arguments, **options)
    except (ValueError, ArithmeticError) as error:
        from traceback import walk_tb

        from numpy.linalg import LinAlgError

        modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__))
        ours = all(
            name.split(".")[0] in ("fisher", "numpy", "scipy", "functools") for name in modules
        )
        numerical = isinstance(error, LinAlgError | ArithmeticError) or "math domain" in str(error)
        if not (ours and numerical):
            raise
        raise ValueError(
            f"the computation broke down ({error}), as it can where the data are extreme or far "
            "from the priors. Rescale the columns and any offset, or set tighter priors"
        ) from error
