"""The files of SPSS, Stata and SAS."""

import io
import re

import pyarrow as pa

from mixpyro.data.files import extras
from mixpyro.data.files.grid import Declared, Sheet
from mixpyro.data.files.options import Options

_XPORT_RECORD = 80
# pyreadstat converts only the commonest of these formats, and gives numbers for the others.
_DATE_FORMAT = re.compile(r"%-?(t|d)|.*(DAT[EM]|YY|YR|YEAR|8601|YMDHMS|JULIAN)")


def readstat_sheet(function: str, data: bytes, options: Options, kind: str) -> Sheet:
    """Read a file with the named function of pyreadstat, which makes its missing codes NaN."""
    read = getattr(extras.reader("pyreadstat", kind), function)
    if function == "read_xport" and len(data) % _XPORT_RECORD:
        # The format does not count its rows, so the reader would return those that are left.
        raise ValueError("its last record is incomplete")
    encoding = {"encoding": options.encoding} if options.encoding else {}
    frame, about = read(io.BytesIO(data), **encoding)
    declared = [
        Declared(
            role="dates" if _DATE_FORMAT.match(about.original_variable_types[name] or "") else None,
            labels=about.variable_value_labels.get(name, {}),
            is_ordinal=about.variable_measure.get(name) == "ordinal",
        )
        for name in frame
    ]
    columns = [pa.array(column.to_numpy(), from_pandas=True) for _, column in frame.items()]
    return Sheet.typed(list(frame), columns, declared)
