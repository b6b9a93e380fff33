"""The warnings and errors that callers may want to catch by type."""


class ConvergenceWarning(UserWarning):
    """A fit stopped without meeting its stopping rule; its ``converged`` is False."""


class StorageError(ValueError):
    """A file cannot be read or written. The message names the file and the cure."""


class ExactFitError(ValueError):
    """A response of measurements leaves no residuals, so their sd has no posterior."""
