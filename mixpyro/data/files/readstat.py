"""The files of SPSS, Stata and SAS. SAS keeps its value labels in another file, not read here."""

import codecs
import io
import re
from functools import partial
from typing import Any

import pyarrow as pa

from mixpyro._errors import InputError
from mixpyro.data import limits
from mixpyro.data.files.grid import Declared, Sheet
from mixpyro.data.files.options import Options, named_sheet
from mixpyro.data.wording import listed

_XPORT_RECORD = 80
_XPORT_MEMBER = re.compile(rb"(?=HEADER RECORD\*{7}MEMB(?:ER|V8) +HEADER RECORD!{7})")
_DATE_FORMAT = re.compile(
    r"%-?(t|d)|.*(DAT[EM]|YY|YR|YEAR|8601|YMDHMS|JULIAN|TIME|TOD|HHMM|MMSS|WKDAY|MONTH)"
)
_ICONV_NAMES = {"utf-8-sig": "utf-8", "mac-roman": "macintosh"}


def readstat_sheet(function: str, data: bytes, options: Options) -> Sheet:
    """Read a file with the named function of pyreadstat, which makes its missing codes NaN."""
    import pyreadstat

    data = _member(data, options.sheet) if function == "read_xport" else data
    name = options.encoding and codecs.lookup(options.encoding).name.replace("_", "-")
    encoding = {"encoding": _ICONV_NAMES.get(name, name)} if name else {}

    def read(**settings: Any) -> Any:
        return getattr(pyreadstat, function)(io.BytesIO(data), **encoding, **settings)

    def dates(name: str) -> list[Any]:
        column = read(usecols=[name])[0][name]
        return column.astype(object).where(column.notna(), None).tolist()

    about = read(metadataonly=True)[1]
    limits.check_reading(
        len(data), (about.number_rows or 0) * about.number_columns or len(data) // 8
    )
    frame, about = read(disable_datetime_conversion=True)
    declared = [
        Declared("dates", shown=partial(dates, name))
        if _DATE_FORMAT.match(about.original_variable_types[name] or "")
        else Declared(
            labels=about.variable_value_labels.get(name, {}),
            is_ordinal=about.variable_measure.get(name) == "ordinal",
        )
        for name in frame
    ]
    columns = [pa.array(column.to_numpy(), from_pandas=True) for _, column in frame.items()]
    return Sheet.typed(list(frame), columns, declared)


def _member(library: bytes, wanted: str | int | None) -> bytes:
    """Return a transport file of one data set. It has no count of rows to say where that ends."""
    if len(library) % _XPORT_RECORD:
        raise ValueError("its last record is incomplete")
    head, *rest = _XPORT_MEMBER.split(library)
    # A member's name is in its third record, and has 8 letters or in version 8 has 32.
    members = {one[168 : 200 if b"V8" in one[:28] else 176].decode().strip(): one for one in rest}
    if wanted is None and len(rest) > 1:
        raise InputError(
            f"The data sets {listed(members)} each hold a table. Pick one with --sheet."
        )
    return head + (rest[0] if wanted is None else members[named_sheet(list(members), wanted)])
