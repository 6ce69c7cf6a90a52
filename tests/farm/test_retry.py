from types import SimpleNamespace

from sirfarm.farm import retry


def test_the_tolerated_duration_of_errors_grows_with_the_run(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(retry, "monotonic", lambda: clock.now)
    errors = retry.ErrorHistory()
    clock.now = 86400
    for worker in "aab":
        errors.add(worker)
    clock.now += 800
    assert not errors.is_persistent(["a", "b"])
    clock.now += 200
    assert errors.is_persistent(["a", "b"])
    assert not errors.is_persistent(["a", "b", "c"])
