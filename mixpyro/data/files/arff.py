"""Weka's ARFF format: delimited text below a header that declares each column.

SciPy's reader refuses text columns, sparse rows and any letter beyond ASCII.
"""

import re

import numpy as np
import pyarrow as pa

from mixpyro._errors import InputError
from mixpyro.data.files.decoding import decoded
from mixpyro.data.files.grid import Declared, Sheet
from mixpyro.data.files.options import Options
from mixpyro.data.wording import counted

_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_ATTRIBUTE = re.compile(rf"(?im)^\s*@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.*)")
_DATA = re.compile(r"(?im)^[ \t]*@data\b.*")
_VALUE = re.compile(rf"{_QUOTED}|%.*|[^\s,{{}}%]+")
_ROLES = {"{": "categories", "string": "text", "date": "dates"}


def arff_sheet(data: bytes, options: Options, kind: str) -> Sheet:
    text, notes = decoded(data, options.encoding)
    if (start := _DATA.search(text)) is None:
        raise InputError(f"This is {kind} with no @data line. It may be cut off.")
    attributes = _ATTRIBUTE.findall(text, endpos=start.start())
    types = [declared.lower() for _, declared in attributes]
    roles = [next((_ROLES[key] for key in _ROLES if one.startswith(key)), None) for one in types]
    # A sparse row leaves out zeros, and a category's zero is its first value.
    zeros = [_values(declared)[0] if declared[:1] == "{" else "0" for _, declared in attributes]
    rows, numbers = [], []
    first = text.count("\n", 0, start.end()) + 1
    for number, line in enumerate(text[start.end() :].split("\n"), first):
        cells = _values(line)
        if line.lstrip().startswith("{"):
            given = dict(zip(map(int, cells[::2]), cells[1::2], strict=False))
            extra = cells[2 * len(given) :]
            cells = [
                *(given.pop(at, zero) for at, zero in enumerate(zeros)),
                *given.values(),
                *extra,
            ]
        if line.strip()[:1] in ("", "%"):
            continue
        if len(cells) != len(attributes):
            raise InputError(
                f"Line {number} of this ARFF file has {counted(len(cells), 'value')}, but its "
                f"header declares {len(attributes)}. Correct the line, and remove any row weight."
            )
        rows.append(cells)
        numbers.append(number)
    sheet = Sheet.typed(
        [_unquoted(name) for name, _ in attributes],
        [pa.array(cells, pa.large_string()) for cells in zip(*rows, strict=True)],
        [Declared(role, is_stored=True) for role in roles],
    )
    return sheet._replace(rows=np.array(numbers), notes=notes)


def _values(line: str) -> list[str]:
    return [_unquoted(value) for value in _VALUE.findall(line) if value[0] != "%"]


def _unquoted(value: str) -> str:
    is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    return re.sub(r"\\(.)", r"\1", value[1:-1]) if is_quoted else value
