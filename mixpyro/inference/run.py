"""The circumstances of one fit: its seed, its progress bar and where its tasks run."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro.inference.progress import Stage, stage
from mixpyro.numerics.context import Caller
from mixpyro.numerics.machine import usable_cores

T = TypeVar("T")
_QUIET_SECONDS = 2.0


@dataclass(frozen=True)
class Run:
    seed: int = 0
    progress: bool | None = None
    executor: Any = None
    has_threads: bool = True  # whether tasks may share the cores where there is no executor

    @classmethod
    def checked(cls, seed: Any, progress: Any, executor: Any) -> "Run":
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(
                "executor must be a concurrent.futures executor or a Dask client, not "
                f"{executor!r}."
            )
        progress = None if progress is None else arguments.flag("progress", progress)
        return cls(arguments.integer("seed", seed, 0), progress, executor)

    def rng(self, *stream: int) -> np.random.Generator:
        """Return an independent generator for each ``stream``, the same on every worker."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))

    def bar(self, total: float, label: str) -> AbstractContextManager[Stage]:
        """Enter a stage, which by default shows only on long work in a terminal or a notebook."""
        watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        is_shown = bool(label) and (watched if self.progress is None else self.progress)
        return stage(label, total, (0.0 if self.progress else _QUIET_SECONDS) if is_shown else None)

    def map(self, function: Callable[..., T], tasks: Sequence[tuple], label: str = "") -> list[T]:
        return list(self.each(function, tasks, label))

    def each(
        self,
        function: Callable[..., T],
        tasks: Sequence[tuple],
        label: str = "",
        work: Sequence[float] | None = None,
    ) -> Iterator[T]:
        """Yield ``function(*task)`` for each task, run on the executor or on threads.

        The function, tasks and results must pickle, and hold NumPy rather than JAX arrays. With a
        label, a bar adds up the tasks' ``work``. Results come in order, except that Ctrl-C first
        yields any later ones that are ready.
        """
        work = [1.0] * len(tasks) if work is None else [own / sum(work) for own in work]
        call = Caller.here().call
        with self.bar(sum(work), label) as bar, self.pool(len(tasks)) as pool:
            calls = [
                partial(bar.call, own, call) if self.executor is None else call for own in work
            ]
            if pool is None:
                for own, one, task in zip(work, calls, tasks, strict=True):
                    yield one(function, *task)
                    bar.update(own)
                return
            waiting = deque[Future[T]]()
            try:
                for own, one, task in zip(work, calls, tasks, strict=True):
                    waiting.append(pool.submit(one, function, *task))
                    waiting[-1].add_done_callback(partial(_counted, bar, own))
                while waiting:
                    yield waiting.popleft().result()
            except KeyboardInterrupt:
                yield from (one.result() for one in waiting if one.done() and not one.exception())
                raise
            finally:
                for future in waiting:
                    future.cancel()

    def compile_ahead(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Make a cheap call on a spare core, so that a later stage finds its program compiled.

        The result is dropped, and so is any error, which that stage will meet again.
        """
        if self.executor is None and usable_cores() > 1:
            pool = ThreadPoolExecutor(1)
            pool.submit(Caller.here().call, function, *arguments)
            pool.shutdown(wait=False)

    @contextmanager
    def pool(self, tasks: int) -> Iterator[Executor | None]:
        """Yield the executor for this many tasks, or None if they should run in this thread."""
        if hasattr(self.executor, "get_executor"):
            # Unless told otherwise, Dask merges calls that look alike.
            yield self.executor.get_executor(pure=False)
        elif self.executor is not None:
            yield self.executor
        elif self.has_threads and min(tasks, usable_cores()) > 1:
            pool = ThreadPoolExecutor(min(tasks, usable_cores()))
            try:
                yield pool
            finally:
                pool.shutdown(wait=False, cancel_futures=True)
        else:
            yield None


def _counted(bar: Stage, work: float, _: Future[Any]) -> None:
    bar.update(work)


def until_interrupted(answers: Iterable[T], is_usable: Callable[[T], Any]) -> tuple[T, bool]:
    """Return the last of a search's successive answers, and whether Ctrl-C cut the search short.

    If there is no usable answer yet, Ctrl-C interrupts as usual.
    """
    latest: list[T] = []
    try:
        for answer in answers:
            latest = [answer]
    except KeyboardInterrupt:
        if not (latest and is_usable(latest[0])):
            raise
        return latest[0], True
    return latest[0], False
