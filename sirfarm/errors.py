"""The errors that reach users: input that is refused, and work that fails."""


class InputError(ValueError):
    """Bad input. The message names the cause and the cure, and is fit to show with no traceback."""


class RunError(RuntimeError):
    """The work failed or left the store incomplete. The message is fit to show with no traceback."""
