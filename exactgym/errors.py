"""The errors that exactgym raises on purpose. Each says what was given and what to do."""


class ExactGymError(Exception):
    """The base of every deliberate error. The command line prints these without a traceback."""


class InputError(ExactGymError, ValueError):
    """An argument, action or file is malformed or impossible."""


class UnknownArgumentError(InputError, TypeError):
    """An environment has no such argument.

    TorchRL tries arguments out, and drops one only after a `TypeError` in Python's own words.
    """


class InfeasibleError(ExactGymError, ValueError):
    """An action was asked for at a state from which no policy meets the constraints."""


class UnsolvableError(ExactGymError):
    """No method here can guarantee this problem's optimum: it is non-convex or unbounded."""


class TooLargeError(ExactGymError):
    """The work would pass a limit on size or memory."""


class NotApplicableError(ExactGymError):
    """A baseline or a method does not apply to this problem."""


class AgentError(ExactGymError):
    """The agent being scored raised an error or returned something that is not an action."""


class MissingExtraError(ExactGymError, ImportError):
    """An optional dependency is not installed."""
