"""The errors that callers are meant to tell apart."""


class InputError(ValueError):
    """A setting, file or model that cannot be used. The message names the cause."""


class ModelError(RuntimeError):
    """The user's model failed during a run. Its own error is the `__cause__`."""

    #: From `assimilate`, the `Result` of the cycles that were finished.
    result: object = None


class Diverged(ArithmeticError):
    """The ensemble is no longer finite. This is recorded as a result, not passed on to users."""
