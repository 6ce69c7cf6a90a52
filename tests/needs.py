import os

import pytest


def need(found, what):
    """A user's run skips a test for which something is not installed. CI's fails."""
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")
