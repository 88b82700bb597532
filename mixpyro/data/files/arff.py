"""Weka's ARFF format: delimited text below a header that declares each column.

SciPy's reader refuses text columns, sparse rows and any letter beyond ASCII, and liac-arff dates.
"""

import re
from array import array
from collections.abc import Iterator
from itertools import takewhile

import numpy as np

from mixpyro._errors import InputError
from mixpyro.data.files.delimited import lines_of
from mixpyro.data.files.grid import Declared, Grid, Sheet
from mixpyro.data.files.options import Options
from mixpyro.data.wording import counted

_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_ATTRIBUTE = re.compile(rf"(?im)^\s*@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.*)")
_DATA = re.compile(r"(?im)^[ \t]*@data\b.*")
_VALUE = re.compile(rf"{_QUOTED}|%.*|[^\s,{{}}%]+")
_ROLES = {"{": "categories", "string": "text", "date": "dates"}


def arff_sheet(data: bytes, options: Options) -> Sheet:
    found, notes = lines_of(data, options)
    lines = enumerate(found, 1)
    header = "".join(line for _, line in takewhile(lambda one: not _DATA.match(one[1]), lines))
    attributes = _ATTRIBUTE.findall(header)
    types = [declared.lower() for _, declared in attributes]
    roles = [next((_ROLES[key] for key in _ROLES if one.startswith(key)), None) for one in types]
    # A sparse row leaves out zeros, and a category's zero is its first value.
    zeros = [_values(declared)[0] if declared[:1] == "{" else "0" for _, declared in attributes]
    numbers = array("i")

    def rows() -> Iterator[list[str]]:
        for number, line in (one for one in lines if one[1].strip()[:1] not in ("", "%")):
            cells = _values(line)
            if line.lstrip().startswith("{"):
                given = dict(zip(map(int, cells[::2]), cells[1::2], strict=False))
                extra = cells[2 * len(given) :]
                cells = [given.pop(at, zero) for at, zero in enumerate(zeros)] + [
                    *given.values(),
                    *extra,
                ]
            if len(cells) != len(attributes):
                raise InputError(
                    f"Row {number} of this ARFF file has {counted(len(cells), 'value')}, but its "
                    f"header declares {len(attributes)}. Correct it, and remove any row weight."
                )
            numbers.append(number)
            yield ["" if cell == "?" else cell for cell in cells]

    columns = Grid.of_rows(rows(), len(data)).columns
    if not numbers:
        raise InputError("This is an ARFF file with no @data line, or no rows. It may be cut off.")
    declared = [Declared(role, is_stored=True) for role in roles]
    sheet = Sheet.typed([_unquoted(name) for name, _ in attributes], columns, declared)
    return sheet._replace(rows=np.array(numbers), notes=notes)


def _values(line: str) -> list[str]:
    return [_unquoted(value) for value in _VALUE.findall(line) if value[0] != "%"]


def _unquoted(value: str) -> str:
    is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    return re.sub(r"\\(.)", r"\1", value[1:-1]) if is_quoted else value
