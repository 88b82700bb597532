"""mclust as a peer, through Rscript (Debian's r-cran-mclust)."""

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


def table_seconds_and_bic(x: np.ndarray, largest_k: int, repeats: int) -> tuple[float, float]:
    """The CPU time of ``mclustBIC`` with its defaults, and its best BIC."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "x.csv"
        np.savetxt(path, x, delimiter=",")
        script = _SCRIPT.format(path=path, largest_k=largest_k, repeats=repeats)
        seconds, bic = harness.command(["Rscript", "-e", script.replace("\n  ", " ")]).split()
    return float(seconds), float(bic)
