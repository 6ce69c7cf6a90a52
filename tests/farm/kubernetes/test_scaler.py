from contextlib import suppress

import pytest

from sirfarm.farm.kubernetes.scaler import Scaler

RUNNING = {"workers": 7, "scheduler": 1, "scaler": 1}
STOPPED = dict.fromkeys(RUNNING, 0)


def job(**conditions):
    return {"status": {"conditions": [{"type": name, "status": value} for name, value in conditions.items()]}}


class MockApi:
    """`before(number)` is called before each request."""

    def __init__(self, job):
        self.job, self.replicas, self.data, self.clusters = job, dict(RUNNING), {}, {"dask"}
        self.calls, self.before = 0, lambda number: None

    def call(self, method, group, path, patch=None):
        self.calls += 1
        self.before(self.calls)
        kind, name, *_ = path.split("/")
        if kind == "jobs":
            return self.job
        if kind == "daskclusters":
            found, self.clusters = name in self.clusters, self.clusters - {name}
            return {"kind": "Status"} if found else None
        if kind == "configmaps":
            merged = self.data | (patch["data"] if patch else {})
            self.data = {key: value for key, value in merged.items() if value is not None}
            return {"data": dict(self.data)} if self.data else {}
        if patch:
            self.replicas[name] = patch["spec"]["replicas"]
        return {"spec": {"replicas": self.replicas[name]} if self.replicas[name] else {}}

    def apply(self):
        self.job = {"status": {}}
        self.replicas |= {"scheduler": 1, "scaler": 1}

    def step(self, *times):
        """A new scaler's steps, for as long as it has a pod."""
        scaler = Scaler(self, "scaler", "generate", ["workers", "scheduler"], ["dask"])
        for now in times or [0]:
            if self.replicas["scaler"]:
                with suppress(OSError):
                    scaler.step(now)
        return self.replicas


@pytest.mark.parametrize("ending", ["Complete", "Failed"])
def test_an_ended_job_stops_every_pod_and_the_next_job_gets_them_back(ending):
    api = MockApi(job(**{ending: "True"}))
    assert api.step() == STOPPED and not api.clusters
    api.apply()
    assert api.step() == RUNNING


@pytest.mark.parametrize("state", [{}, job(), job(Failed="False"), job(FailureTarget="True")])
def test_a_job_that_has_not_ended_keeps_its_pods(state):
    api = MockApi(state)
    assert api.step(0, 1000) == RUNNING and api.clusters


def test_a_deleted_job_counts_as_ended_unless_it_is_soon_replaced():
    assert MockApi(None).step(100, 120) == RUNNING
    assert MockApi(None).step(100, 120, 140) == STOPPED


@pytest.mark.parametrize("count", [0, 3])
def test_the_users_own_number_of_workers_stays(count):
    api = MockApi(job(Failed="True"))
    api.step()
    api.apply()
    if not count:  # before the scaler has started, 0 cannot be told from its own 0
        api.step()
    api.replicas["workers"] = count
    assert api.step(0, 1)["workers"] == count


@pytest.mark.parametrize("failing", range(1, 17))
def test_a_failure_of_any_request_loses_nothing(failing):
    def fail(number):
        if number == failing:
            raise OSError

    api = MockApi(job(Complete="True"))
    api.before = fail
    assert api.step(0, 1) == STOPPED
    api.apply()
    assert api.step(0, 1) == RUNNING


@pytest.mark.parametrize("moment", range(1, 10))
def test_a_job_that_starts_during_the_release_gets_its_pods(moment):
    api = MockApi(job(Failed="True"))
    api.before = lambda number: api.apply() if number == moment else None
    assert api.step(0, 1) == RUNNING
