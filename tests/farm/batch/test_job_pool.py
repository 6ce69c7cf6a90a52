"""When a job counts as ended."""

from types import SimpleNamespace

import pytest

from sirfarm.farm.batch import job_pool
from sirfarm.farm.batch.schedulers import JobId, JobState
from tests.farm.runs import wait_until

PENDING, FINISHED = JobState(pending=True), JobState(pending=False, finished=True)


class Queue:
    """Each listing takes `seconds`, and gives the first job's next state, or omits it for None."""

    workers = 1

    def __init__(self, states, seconds):
        self.states, self.seconds, self.now, self.submitted = list(states), seconds, 0.0, 0

    def script(self, *_):
        return ""

    def submit(self, *_):
        self.submitted += 1
        return JobId(str(self.submitted))

    def list_jobs(self, sites):
        if not sites:
            return {}
        self.now += self.seconds
        state = self.states.pop(0) if self.states else PENDING
        return {JobId("2"): PENDING} | ({JobId("1"): state} if state else {})

    def cancel(self, ids):
        pass

    def clock(self):
        self.now += 0.2
        return self.now


@pytest.mark.parametrize(
    ("states", "seconds", "jobs"),
    [
        ([None, None, PENDING, None], 60, 1),
        ([None, None, None, None], 0, 1),
        ([None, None, None], 20, 2),
        ([FINISHED], 0, 2),
    ],
)
def test_a_job_is_replaced_only_once_it_is_finished_or_long_absent(
    monkeypatch, tmp_path, states, seconds, jobs
):
    queue = Queue([*states, PENDING], seconds)
    monkeypatch.setattr(job_pool, "monotonic", queue.clock)
    registry = job_pool.WorkerRegistry()
    with job_pool.JobPool(SimpleNamespace(jobs=1), queue, tmp_path, "", registry, lambda: 9):
        wait_until(lambda: setattr(registry, "changed", queue.now) or not queue.states)
    assert queue.submitted == jobs
