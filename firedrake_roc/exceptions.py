"""The package's own warning and error."""


class ROCWarning(UserWarning):
    """A result may be less accurate than was asked for, or is missing."""


class ReducedSolveError(RuntimeError):
    """The reduced equations could not be solved at the given parameter."""
