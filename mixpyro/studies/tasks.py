"""Whole fits as tasks, whose results are wanted as soon as each is ready."""

from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import as_completed
from typing import TypeVar

from mixpyro.inference.run import Run
from mixpyro.numerics.context import Caller

Key = TypeVar("Key")
T = TypeVar("T")


def as_finished(
    function: Callable[..., T], tasks: Mapping[Key, tuple], run: Run, label: str
) -> Generator[tuple[Key, T], None, None]:
    """Yield each task's key and result as soon as it finishes.

    Without an executor the tasks run in turn, so each fit has every core and its time is its own.
    """
    with run.bar(len(tasks), label) as bar:
        for finished in _finished(function, tasks, run):
            yield finished
            bar.update()


def _finished(
    function: Callable[..., T], tasks: Mapping[Key, tuple], run: Run
) -> Iterator[tuple[Key, T]]:
    if run.executor is None:
        yield from ((key, function(*task)) for key, task in tasks.items())
        return
    with run.pool(len(tasks)) as pool:
        assert pool is not None
        call = Caller.here().call
        futures = {pool.submit(call, function, *task): key for key, task in tasks.items()}
        try:
            yield from ((futures[future], future.result()) for future in as_completed(futures))
        finally:
            for future in futures:
                future.cancel()
