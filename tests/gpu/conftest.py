import shutil
import sys
from functools import cache
from importlib import import_module
from importlib.util import find_spec

import pytest

from tests.gpu.stand_in import StandIn
from tests.needs import need


@cache
def real_cupy():
    """CuPy's own modules, which import without a device. None if it is not installed."""
    if find_spec("cupy") is None:
        return None
    import_module("cupyx.scipy.fft")
    return {name: import_module(name) for name in ("cupy", "cupyx")}


@pytest.fixture
def emulate(monkeypatch):
    """Call it, with the options of a StandIn, to have one in CuPy's place."""
    need(shutil.which("g++"), "g++")
    real = real_cupy()

    def install(**options):
        stand_in = StandIn(real, **options)
        for name, module in stand_in.modules.items():
            monkeypatch.setitem(sys.modules, name, module)
        return stand_in

    return install


@pytest.fixture(params=["emulated", pytest.param("real", marks=pytest.mark.gpu)])
def device(request):
    """A test that takes this runs on the stand-in, and under `pytest -m gpu` on a real device."""
    if request.param == "emulated":
        request.getfixturevalue("emulate")()
    return request.param
