"""The `sirfarm` command."""

from sirfarm.cli.commands import main

__all__ = ["main"]
