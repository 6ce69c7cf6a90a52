"""The error that every layer raises for input that it refuses."""


class InputError(ValueError):
    """Bad input. The message names the cause and the cure, and is fit to show with no traceback."""
