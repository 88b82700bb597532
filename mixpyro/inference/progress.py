"""The line that shows a fit's stage and the time left, and the reports of its tasks.

A thread redraws the line, so it also moves while XLA compiles.
"""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

_TICK_SECONDS = 0.2
_COMPILATION = "/jax/core/compile/"

_here = threading.local()
_compiling: set[int] = set()  # the threads that are tracing or compiling


class _AbandonedError(Exception):
    """The signal that ends a task whose result is no longer wanted."""


@dataclass
class Stage:
    """One part of a fit. Its ``total`` is a count of steps, 1 for a share, or 0 if unknown."""

    label: str
    total: float = 0.0
    done: float = 0.0
    running: dict[int, float] = field(default_factory=dict)  # what each thread's task has done
    seconds: float = 0.0  # spent on the work, without compilation
    has_ended: bool = False

    def update(self, amount: float = 1.0) -> None:
        self.done += amount

    def call(self, work: float, function: Callable[..., T], *arguments: Any) -> T:
        """Run a task in this thread, and let it ``report`` on its share of the stage."""
        outer, _here.task = getattr(_here, "task", None), (self, 0.0, work)
        try:
            return function(*arguments)
        finally:
            _here.task = outer
            self.running.pop(threading.get_ident(), None)

    @property
    def share(self) -> float:
        return min((self.done + sum(list(self.running.values()))) / (self.total or math.inf), 1.0)


def report(share: float = 0.0) -> None:
    """Say what share of the current task is done. After Ctrl-C this ends the task."""
    if (task := getattr(_here, "task", None)) is not None:
        stage, before, work = task
        if stage.has_ended:
            raise _AbandonedError
        thread = threading.get_ident()
        stage.running[thread] = max(stage.running.get(thread, 0.0), before + share * work)


def share_of_climb(trace: np.ndarray, least_gain: float, max_iter: int) -> float:
    """Estimate how far an ascent has come, from gains that shrink geometrically."""
    gains, by_count = np.abs(np.diff(trace)), len(trace) / max_iter
    if not (len(gains) and 0 < least_gain < gains[-1] <= gains.max() < math.inf):
        return by_count
    return max(by_count, math.log(gains.max() / gains[-1]) / math.log(gains.max() / least_gain))


@contextmanager
def stage(label: str, total: float, quiet_seconds: float | None) -> Iterator[Stage]:
    """Enter a stage. It is shown after ``quiet_seconds``, or at once inside one that is shown."""
    report()
    if quiet_seconds is not None and "jax" in sys.modules:
        _listen_for_compilation()
    own, line = Stage(label, total), getattr(_here, "line", None)
    try:
        if quiet_seconds is None:
            yield own
        elif line is not None:
            with line.showing(own):
                yield own
        else:
            with _Line(own, quiet_seconds):
                yield own
    finally:
        own.has_ended = True


class _Line:
    def __init__(self, first: Stage, quiet_seconds: float) -> None:
        from tqdm import tqdm

        self._stage, self._closed = first, threading.Event()
        self._bar = tqdm(
            total=1.0,
            leave=False,
            disable=False,
            delay=quiet_seconds,
            mininterval=0,
            miniters=0,
            bar_format=first.label,
        )
        self._thread = threading.Thread(target=self._keep_drawn, daemon=True)

    def __enter__(self) -> None:
        _here.line = self
        self._thread.start()

    def __exit__(self, *_: object) -> None:
        _here.line = None
        self._closed.set()
        self._thread.join()
        self._bar.close()

    @contextmanager
    def showing(self, inner: Stage) -> Iterator[None]:
        outer, self._stage = self._stage, inner
        try:
            if not self._bar.delay:
                self._draw(inner)
            yield
        finally:
            self._stage = outer

    def _keep_drawn(self) -> None:
        last = time.monotonic()
        while not self._closed.wait(_TICK_SECONDS):
            now, shown = time.monotonic(), self._stage
            shown.seconds += 0.0 if _compiling else now - last
            last = now
            self._draw(shown)

    def _draw(self, shown: Stage) -> None:
        share, notes = shown.share, ["{elapsed} so far"] + ["compiling"] * bool(_compiling)
        # The first moments of a stage say little about its pace.
        if share and shown.seconds > (0 if share > 0.05 else 5):
            left = self._bar.format_interval(math.ceil(shown.seconds * (1 - share) / share))
            notes.append(f"about {left} left")
        bar = "{percentage:3.0f}%|{bar}| " if shown.total else ""
        bar += f"{shown.done:.0f}/{shown.total:.0f}, " if shown.total > 1.5 else ""
        self._bar.bar_format, self._bar.n = f"{shown.label}: {bar}{', '.join(notes)}", share
        self._bar.update(0)


@cache
def _listen_for_compilation() -> None:
    """Follow JAX's events, which come in nested pairs: a start, and then a duration."""
    import jax.monitoring

    depths = threading.local()

    def listener(step: int) -> Callable[..., None]:
        def listen(event: str, *_: Any, **__: Any) -> None:
            if event.startswith(_COMPILATION):
                depths.here = max(getattr(depths, "here", 0) + step, 0)
                (_compiling.add if depths.here else _compiling.discard)(threading.get_ident())

        return listen

    jax.monitoring.register_scalar_listener(listener(1))
    jax.monitoring.register_event_duration_secs_listener(listener(-1))
