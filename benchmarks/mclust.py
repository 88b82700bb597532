"""mclust as a peer, through Rscript."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks import harness

_SCRIPT = """
suppressMessages(library(mclust)); set.seed(1)
x <- as.matrix(read.csv("{path}", header = FALSE))
seconds <- Inf
for (repeat_ in 1:{repeats}) seconds <- min(seconds,
  sum(system.time(table <- mclustBIC(x, G = 1:{largest_k}, verbose = FALSE))[1:2]))
cat(seconds, max(table, na.rm = TRUE))
"""
WHOLE_PROCESS = """
suppressMessages(library(mclust)); summary(Mclust(read.csv("{path}"), verbose = FALSE))
"""
_BOOTSTRAP = """
suppressMessages(library(mclust)); set.seed(1)
fit <- Mclust(read.csv("{path}", header = FALSE), {k}, "{structure}", verbose = FALSE)
cat(sum(system.time(MclustBootstrap(fit, {replicates}, verbose = FALSE))[1:2]), fit$classification)
"""


def table_seconds_and_bic(x: np.ndarray, largest_k: int, repeats: int) -> tuple[float, float]:
    """The CPU time of ``mclustBIC`` with its defaults, and its best BIC."""
    seconds, bic = _numbers(_SCRIPT, x, largest_k=largest_k, repeats=repeats)
    return seconds, bic


def bootstrap_seconds_and_labels(x: np.ndarray, structure: str, k: int, replicates: int):
    """The CPU time of ``MclustBootstrap`` with its defaults, and the partition that it refits."""
    seconds, *labels = _numbers(_BOOTSTRAP, x, structure=structure, k=k, replicates=replicates)
    return seconds, labels


def _numbers(script: str, x: np.ndarray, **settings) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "x.csv"
        np.savetxt(path, x, delimiter=",")
        script = script.format(path=path, **settings).replace("\n  ", " ")
        return [float(word) for word in harness.command(["Rscript", "-e", script]).split()]
