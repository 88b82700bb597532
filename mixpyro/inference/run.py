"""The circumstances of one fit: its seed, its progress bar and where its tasks run."""

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from mixpyro import _arguments as arguments
from mixpyro._errors import InputError
from mixpyro._forks import refuse_if_forked
from mixpyro._numerics.context import Caller
from mixpyro._numerics.machine import usable_cores

T = TypeVar("T")
_QUIET_SECONDS = 2.0


@dataclass(frozen=True)
class Run:
    seed: int = 0
    progress: bool | None = None
    executor: Any = None

    @classmethod
    def checked(cls, seed: Any, progress: Any, executor: Any) -> "Run":
        refuse_if_forked()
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

    def bar(self, total: int, label: str) -> Any:
        """Return a tqdm bar, which by default shows only on long work in a terminal or notebook."""
        from tqdm import tqdm

        watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        return tqdm(
            total=total,
            desc=label,
            leave=False,
            disable=not (watched if self.progress is None else self.progress),
            delay=0.0 if self.progress else _QUIET_SECONDS,
        )

    def map(
        self, function: Callable[..., T], tasks: Sequence[tuple], label: str | None = None
    ) -> list[T]:
        """Return ``function(*task)`` for each task, run in float64 on the executor or on threads.

        The function, tasks and results must pickle, and hold NumPy rather than JAX arrays.
        With a label, a bar counts the finished tasks.
        """
        shown, call = self if label else Run(progress=False), Caller.here().call
        with shown.bar(len(tasks), label or "") as bar, self.pool(len(tasks)) as pool:
            if pool is None:
                return [_counted(call(function, *task), bar) for task in tasks]
            futures = [pool.submit(call, function, *task) for task in tasks]
            try:
                return [_counted(future.result(), bar) for future in futures]
            finally:
                for future in futures:
                    future.cancel()

    @contextmanager
    def pool(self, tasks: int) -> Iterator[Executor | None]:
        """Yield the executor for this many tasks, or None if they should run in this thread."""
        if hasattr(self.executor, "get_executor"):
            # Unless told otherwise, Dask merges calls that look alike.
            yield self.executor.get_executor(pure=False)
        elif self.executor is not None:
            yield self.executor
        elif min(tasks, usable_cores()) > 1:
            pool = ThreadPoolExecutor(min(tasks, usable_cores()))
            try:
                yield pool
            finally:
                pool.shutdown(wait=False, cancel_futures=True)
        else:
            yield None


def _counted(result: T, bar: Any) -> T:
    bar.update()
    return result
