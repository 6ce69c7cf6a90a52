"""A run's progress, shown on standard error: a bar in a terminal, plain lines anywhere else."""

import sys
from collections.abc import Callable, Mapping
from time import monotonic
from typing import Self

from rich import progress as bars
from rich.console import Console

from sirfarm.wording import format_duration

_BAR_SECONDS = 0.2
_LINE_SECONDS = (2.0, 60.0)  # between plain lines: at the start, and late in a long run
_WAIT_NOTICE_SECONDS = 5.0
_BETWEEN_KERNELS_SECONDS = 1.0
_MAX_FAILURES_KEPT = 20


class Progress:
    def __init__(self, total: int, done: int, *, show: bool) -> None:
        self.made = 0
        self.failed = 0
        self.failures: dict[int, str] = {}  # the first few
        # Why there are no workers. An executor that knows more replaces it.
        self.waiting_for: Callable[[], str] = lambda: "a worker to join"
        self._total, self._before, self._show = total, done, show
        self._began = self._shown = self._workers_seen = self._advanced = monotonic()
        self._compiling_until = 0.0
        self._bar: bars.Progress | None = None
        self._notes: set[str] = set()
        if show and sys.stderr.isatty():
            self._bar = bars.Progress(
                bars.BarColumn(),
                bars.TextColumn("{task.description}", markup=False),
                console=Console(stderr=True),
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
            )
            self._task = self._bar.add_task("", total=total)

    def stage(self, total: int, done: int) -> Self:
        """Start counting afresh, for the next pass over the samples."""
        self._total, self._before, self.made = total, done, 0
        self._began = self._shown = self._advanced = monotonic()
        if self._bar is not None:
            self._bar.reset(self._task, total=total)
        return self

    def __enter__(self) -> Self:
        if self._bar is not None:
            self._bar.start()
        self._display(self._status())
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def advance(self, made: int, failures: Mapping[int, str]) -> None:
        if made:
            self._advanced = monotonic()
        self.made += made
        self.failed += len(failures)
        self.failures.update(list(failures.items())[: _MAX_FAILURES_KEPT - len(self.failures)])

    def note(self, text: str | None, topic: str | None = None) -> None:
        """Print a message on its own line, once per text, or once per topic if that is given."""
        if text is None or (topic or text) in self._notes:
            return
        self._notes.add(topic or text)
        if self._bar is not None:
            self._bar.console.out(text, highlight=False)
        else:
            self._display(text)

    def refresh(self, *, idle: bool, compiling: bool = False) -> None:
        """Update the display if it is due. `idle` is true if the cluster has no workers."""
        now = monotonic()
        if compiling:
            self._compiling_until = now + _BETWEEN_KERNELS_SECONDS
        if not idle:
            self._workers_seen = now
        pause = min(max((now - self._began) / 10, _LINE_SECONDS[0]), _LINE_SECONDS[1])
        if now - self._shown >= (pause if self._bar is None else _BAR_SECONDS):
            self._shown = now
            waiting = now - self._workers_seen > _WAIT_NOTICE_SECONDS
            self._display(self._status() + (f", waiting for {self.waiting_for()}" if waiting else ""))

    def _status(self) -> str:
        done = self._before + self.made
        compiling = not self.made and monotonic() < self._compiling_until
        parts = [
            "Compiling kernels, which later runs reuse" if compiling else f"{done:,}/{self._total:,} samples"
        ]
        if self.made:
            # Between results the rate holds and the time counts down, unless the next result is overdue.
            taken = self._advanced - self._began
            waited = monotonic() - self._advanced
            rate = self.made / max(taken, waited, _BAR_SECONDS)
            left = max(0, self._total - done - self.failed) / rate
            left -= min(waited, left / 2)
            parts.append(f"{rate:,.1f} samples/s" if rate >= 1 else f"{1 / rate:,.1f} s/sample")
            parts.append(f"{format_duration(left)} left")
        elif (elapsed := monotonic() - self._began) >= 1:
            parts.append(f"{format_duration(elapsed)} so far")
        if self.failed:
            parts.append(f"{self.failed:,} failed")
        return ", ".join(parts)

    def _display(self, status: str) -> None:
        if self._bar is not None:
            self._bar.update(self._task, completed=self._before + self.made, description=status, refresh=True)
        elif self._show:
            try:
                print(status, file=sys.stderr, flush=True)
            except OSError:  # a closed pipe is no reason to lose a run
                self._show = False
