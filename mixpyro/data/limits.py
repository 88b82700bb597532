"""The sizes past which a request is refused before any work is done."""

from mixpyro._errors import InputError
from mixpyro.numerics.machine import usable_memory

MAX_COLUMNS = 10_000
# Squared distances between such values, in units of such spreads, still fit in float64.
LARGEST_VALUE = 1e60
SMALLEST_SPREAD = 1e-60
LARGEST_WEIGHT = 1e15

_ALWAYS_FITS = 2**27
COMPILER_BYTES = 2**29  # what XLA takes to compile a sampler
_WORKING_BYTES = 2**27  # the blocks that any computation holds, whatever its size
# Each of several starts holds scatters, covariances, their factors and inverses, old and new.
_WORKING_MATRICES, _KEPT_MATRICES = 64, 6
# The bytes, their text and its cells; and each cell's offset, its number and some temporaries.
_PER_BYTE_READ, _PER_CELL_READ = 5, 32


def check_shape(n: int, d: int) -> None:
    if d > MAX_COLUMNS:
        hint = " If each column is one observation, transpose the table." if n < d else ""
        raise InputError(
            f"The data have {d:,} columns, and the limit is {MAX_COLUMNS:,}. Choose fewer, or "
            f"reduce them first, for example to their principal components.{hint}"
        )
    check_memory(
        8 * n * d,
        f"A table of {n:,} rows and {d:,} columns",
        "Use a sample of the rows, or pass a Dask array.",
    )


def check_reading(size: int, cells: int = 0) -> None:
    """Refuse to read a file that holds so many bytes once unpacked, and so many cells."""
    check_memory(
        _PER_BYTE_READ * size + _PER_CELL_READ * cells,
        "Reading this file",
        "Use a sample of its rows, or load it with Dask and pass that to mixpyro.fit.",
    )


def check_fit_size(local_rows: int, d: int, k: int, kept: int = 0) -> None:
    """Refuse a fit of up to K components, which ``kept`` counts over all its candidates."""
    check_memory(
        local_rows * (24 * d + 48) + 8 * d * d * (_WORKING_MATRICES * k + _KEPT_MATRICES * kept),
        f"Fitting {k:,} components to {local_rows:,} rows in {d:,} columns",
        "Use fewer components, structures, columns or rows.",
    )


def most_that_fit(each: float) -> int:
    """Return how many things of ``each`` bytes ``check_memory`` would allow."""
    return int(max(usable_memory() - _WORKING_BYTES, _ALWAYS_FITS) // each)


def check_memory(size: float, request: str, remedy: str) -> None:
    """Refuse a ``request`` for ``size`` bytes that even an idle machine could not meet."""
    if size > _ALWAYS_FITS and size + _WORKING_BYTES > (limit := usable_memory()):
        raise InputError(
            f"{request} needs about {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{limit / 1e9:,.1f} GB to spare. {remedy}"
        )
