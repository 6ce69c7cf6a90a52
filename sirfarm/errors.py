"""The public exceptions."""


class InputError(ValueError):
    """Invalid input. The message names the cause and the remedy, and needs no traceback.

    Example:
        >>> try:
        ...     sirfarm.Surface.disc(-1)
        ... except sirfarm.InputError as error:
        ...     print(error)
        diameter is -1, but must be above 0.
    """


class RunError(RuntimeError):
    """A run failed, or a store is incomplete or damaged. The message needs no traceback.

    Example:
        >>> try:
        ...     summary = sirfarm.generate("quickstart.toml", "quickstart.zarr", progress=False)
        ... except sirfarm.RunError as error:
        ...     print(f"{error} Finished samples are kept.")
    """
