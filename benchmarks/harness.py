"""What the benchmarks share: a figure beside its target, and ways to time work."""

import compileall
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

TABLES = "MIXPYRO_BENCHMARK_TABLES"  # the variable that passes the folder on to each process
LAST_RELEASE = "ee28ff7"  # 0.2.0, whose EM was compiled
_TIMED_FITS = """
import time, warnings, numpy as np, mixpyro
warnings.simplefilter("ignore")
x = np.load({path!r})
for _ in range({calls}):
    start, fit = time.process_time(), mixpyro.fit(x, {arguments})
    print(time.process_time() - start, fit.structure, fit.k)
"""


class Figure(NamedTuple):
    work: str  # what was measured, and against what
    value: float
    unit: str  # such as "times faster"
    target: float | None = None
    at_most: bool = False  # whether the target is a ceiling
    detail: str = ""  # the raw timings behind the value

    @property
    def is_met(self) -> bool:
        return self.value <= self.target if self.at_most else self.value >= self.target

    def row(self) -> str:
        target = verdict = ""
        if self.target is not None:
            target = f"{'at most' if self.at_most else 'at least'} {self.target:g}"
            verdict = "met" if self.is_met else "**missed**"
        value = f"{self.value:,.0f}" if self.value >= 100 else f"{self.value:.3g}"
        measured = f"{value} {self.unit}".strip()
        return f"| {self.work} | {measured} | {target} | {verdict} | {self.detail} |"


def seconds(work: Callable[[], object], repeats: int = 3, clock=time.perf_counter) -> float:
    """The least time that ``work`` takes, after a first call that imports or compiles."""
    work()
    return min(once(work, clock) for _ in range(repeats))


def once(work: Callable[[], object], clock=time.perf_counter) -> float:
    start = clock()
    work()
    return clock() - start


def in_turn(*measures: Callable[[], float], rounds: int = 5) -> list[float]:
    """The median of each measurement. They take turns, as a shared machine's speed drifts."""
    return np.median([[measure() for measure in measures] for _ in range(rounds)], axis=0).tolist()


def iteration_timer(run: Callable[[int], object], few: int, many: int) -> Callable[[], float]:
    """Measures the slope of ``run(iterations)``, which leaves out checks, starts and compiling."""
    run(few)
    return lambda: (once(partial(run, many)) - once(partial(run, few))) / (many - few)


def python(*arguments: str, cores: int | None = None, **environment: str) -> str:
    """The output of a fresh interpreter, held to ``cores`` cores if given."""
    return command([sys.executable, *arguments], cores, **environment)


def command(words: Sequence[str], cores: int | None = None, shows=False, **environment) -> str:
    if cores is not None:
        words = ["taskset", "-c", f"0-{cores - 1}", *words]
        environment |= {"OMP_NUM_THREADS": str(cores), "OPENBLAS_NUM_THREADS": str(cores)}
    output = None if shows else subprocess.PIPE
    done = subprocess.run(words, env=os.environ | environment, stdout=output, text=True, check=True)
    return done.stdout


def write_bytecode(package: Path = Path(__file__).parents[1] / "mixpyro") -> None:
    """Do as pip does on installing. Without bytecode, an import takes three times as long."""
    for folder in (sysconfig.get_path("purelib"), package):
        compileall.compile_dir(folder, quiet=2)


def peak_bytes() -> int:
    return resident_bytes("VmHWM:")


def resident_bytes(field: str = "VmRSS:") -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split(field)[1].split()[0])


def import_seconds() -> float:
    """The yardstick for compilation: a process that imports JAX and NumPyro."""
    write_bytecode()
    return seconds(lambda: python("-c", "import jax, numpyro"))


def clusters(n: int, d: int, k: int, seed: int = 0, spread: float = 3.0):
    """Rows from K correlated Gaussian clusters, and their labels."""
    rng = np.random.default_rng(seed)
    centres = spread * rng.standard_normal((k, d))
    factors = np.eye(d) + 0.3 * rng.standard_normal((k, d, d)) / np.sqrt(d)
    labels, x = rng.integers(k, size=n, dtype=np.int8), np.empty((n, d))
    for start in range(0, n, 100_000):
        piece, own = x[start : start + 100_000], labels[start : start + 100_000]
        for component in range(k):
            noise = rng.standard_normal(((own == component).sum(), d))
            piece[own == component] = centres[component] + noise @ factors[component]
    return x, labels


def real_tables(folder: str, *names: str) -> Iterator[tuple[str, np.ndarray]]:
    """The named CSV files of a folder, or all of them, without labels and constant columns."""
    import pandas as pd

    for name in names or sorted(path.stem for path in Path(folder).glob("*.csv")):
        frame = pd.read_csv(Path(folder) / f"{name}.csv").drop(columns="label")
        yield name, frame.loc[:, frame.nunique() > 1].to_numpy(dtype=float)


def public_table(name: str) -> np.ndarray | None:
    """A bundled table, or one from the folder that ``--tables`` named, or None if it named none."""
    from mixpyro import datasets

    if name in datasets.names():
        return datasets.load(name).to_numpy(dtype=float)
    return next(real_tables(os.environ[TABLES], name))[1] if TABLES in os.environ else None


def fits_in_a_new_process(x: np.ndarray, arguments="", calls=2, commit: str | None = None):
    """The CPU seconds of each call, of which the first includes the imports, and the chosen model.

    With a commit, the package is that commit's and not the checkout's.
    """
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/x.npy", x)
        root = Path(__file__).parents[1]
        if commit is not None:
            archive = f"{folder}/package.tar"
            command(["git", "-C", str(root), "archive", "-o", archive, commit, "mixpyro"])
            shutil.unpack_archive(archive, root := Path(folder), filter="data")
        write_bytecode(root / "mixpyro")
        script = _TIMED_FITS.format(path=path, calls=calls, arguments=arguments)
        lines = [line.split() for line in python("-Pc", script, PYTHONPATH=str(root)).splitlines()]
    return [float(line[0]) for line in lines], f"{lines[0][1]} with K = {lines[0][-1]}"
