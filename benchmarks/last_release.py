"""First and later calls in a new process, beside those of version 0.2.0."""

from collections.abc import Iterator

from benchmarks.harness import LAST_RELEASE, Figure, fits_in_a_new_process, public_table

_TARGETS = {"first call": 3, "later call": 1 / 1.5}


def beside_last_release(work, x, arguments="", targets=_TARGETS) -> Iterator[Figure]:
    times, choice = fits_in_a_new_process(x, arguments, len(targets))
    earlier, old_choice = fits_in_a_new_process(x, arguments, len(targets), LAST_RELEASE)
    for (call, target), ours, theirs in zip(targets.items(), times, earlier, strict=True):
        detail = f"{ours:.2f} s against {theirs:.2f} s; {choice}, and was {old_choice}"
        yield Figure(f"{work}, {call}", theirs / ours, "times faster", target, detail=detail)


def figures() -> Iterator[Figure]:
    for name in ("faithful", "penguins", "wine"):
        x = public_table(name)
        x = (x - x.mean(axis=0)) / x.std(axis=0)
        for model in ("StudentMixture", "MultiScaleMixture"):
            yield from beside_last_release(f"{model} on {name}", x, f"mixpyro.{model}()")
    if (wdbc := public_table("wdbc")) is not None:
        yield from beside_last_release("Default fit of wdbc", wdbc, targets={"first call": 6})
