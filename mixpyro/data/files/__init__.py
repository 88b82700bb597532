"""Tables from files, as people and spreadsheets really save them.

``formats`` turns bytes into a grid of cells, ``layout`` finds the table in that grid, ``reader``
reads its numbers, and ``columns`` decides which of its columns are measurements.
"""

import os
import re
import warnings
from collections.abc import Iterable
from typing import IO, Literal

import pandas as pd

from mixpyro import _arguments as arguments
from mixpyro._errors import DataWarning, InputError
from mixpyro.data.files.categories import Kinds
from mixpyro.data.files.columns import (
    AS_CATEGORIES,
    WITH_CATEGORIES,
    excluding,
    matching_names,
    measurements,
)
from mixpyro.data.files.formats import contents_of, sheet_in
from mixpyro.data.files.options import Options, texts
from mixpyro.data.roles import doubts
from mixpyro.data.wording import joined

_OPTION = re.compile(r"--(columns|exclude|sheet|header|delimiter|decimal|encoding|na|as-is)\b")


def read_table(
    source: str | os.PathLike[str] | IO,
    *,
    columns: str | Iterable[str] | None = None,
    exclude: str | Iterable[str] = (),
    sheet: str | int | None = None,
    header: int | Literal["auto"] | None = "auto",
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    na: str | float | Iterable[str | float] = (),
    as_is: str | Iterable[str] | Literal[True] = (),
    categories: bool | str | Iterable[str] = False,
) -> pd.DataFrame:
    """Read the measurements in a text, xlsx, Parquet, npy or ARFF file.

    With the extra ``mixpyro[formats]`` it also reads SPSS, Stata, SAS, R, xls and ods files.
    The format, encoding, delimiter, decimal mark and header are detected. Whatever is left out
    or had to be guessed is reported in a :class:`DataWarning`. Where a guess could change a
    number, an :class:`InputError` names the cell and the option that settles it.

    Parameters
    ----------
    source : path or open file
    columns : str or list of str, optional
        The columns to read. By default, all but text, dates, IDs, class codes, constants, and
        columns that are named as another's error, such as ``age_err``. A named column of labelled
        codes is read as its codes, and :func:`fit` does not refuse a named column as an ID.
    exclude : str or list of str, optional
        Further columns to leave out, in place of ``columns``.
    sheet : str or int, optional
        The name of a worksheet or of an R object, or its number counting from 1.
    header : int, "auto" or None
        The row that holds the names, counting from 1, or None if there is no such row.
    delimiter : str, optional
        One character, or ``"tab"``, or ``"space"`` for any run of white space.
    decimal : "." or ",", optional
        The decimal mark of numbers that are written as text. Stored numbers are left alone.
    encoding : str, optional
    na : str or list of str, optional
        Further spellings of a missing value, such as ``"-999"``, or ``"age=99"`` for one column.
    as_is : str, list of str or True, optional
        Columns to keep although they look like IDs or frequencies, or hold what look like codes.
        Their categories stay as they are spelled, even ``NA``.
    categories : bool, str or list of str
        Also read text, and codes that the file labels, as pandas categoricals. That suits
        :class:`LatentClassMixture` and covariates. IDs and free text are still left out.
        Names mean the same, and that those columns hold categories whatever they look like.
        ``TRUE`` and ``FALSE`` become booleans, and up to 12 steps such as ``1``, ``2`` and ``3+``
        are categories. Any other word among numbers is an error unless its column is named.

    Examples
    --------
    >>> import io
    >>> read_table(io.StringIO("length;mass\\n1,5;1.200\\n2,25;n/a\\n3;950\\n"), decimal=",")
       length    mass
    0    1.50  1200.0
    1    2.25     NaN
    2    3.00   950.0
    """
    options = Options(sheet, header, delimiter, decimal, encoding, texts("na", na))
    names = None if columns is None else texts("columns", columns)
    is_listed = isinstance(categories, Iterable)
    has_levels = is_listed or arguments.flag("categories", categories)
    declared = texts("categories", categories) if is_listed else ()
    try:
        whole = sheet_in(contents_of(source, options), options)
        taken = whole.names if as_is is True else matching_names(whole, texts("as_is", as_is))
        cells = excluding(whole, texts("exclude", exclude), names)
        named = dict.fromkeys(matching_names(whole, declared), "categorical")
        kinds = Kinds(named) if has_levels else None
        frame, notes, doubtful = measurements(cells, names, options, taken, kinds)
    except InputError as error:
        error.args = (_for_python(str(error)),)
        raise
    if doubtful:
        notes += (f"Kept as measurements, but {doubts(doubtful)}; --exclude leaves columns out.",)
    if notes:
        warnings.warn(DataWarning(_for_python(" ".join(notes)), code="reading"), stacklevel=2)
    return frame


def _for_python(message: str) -> str:
    """Add the arguments that stand for the command line's options in a reader's message."""
    message = message.replace(WITH_CATEGORIES, "categories=True")
    message = re.sub(AS_CATEGORIES.format("'?(.*?)'?"), r"categories=['\1']", message)
    names = [f"{name.replace('-', '_')}=" for name in dict.fromkeys(_OPTION.findall(message))]
    return f"{message} (In Python, use {joined(names)}.)" if names else message
