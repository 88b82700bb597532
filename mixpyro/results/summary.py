"""The summary of a fit, as text and as HTML."""

import textwrap
from collections.abc import Iterator
from html import escape

from mixpyro.results.record import Record
from mixpyro.results.summary_parts import SummaryParts, summary_parts
from mixpyro.results.text_tables import TextTable

_WIDTH = 92
_GAP = "  "


class Summary(str):
    """A string that displays at a prompt without quotes or escaped line ends."""

    def __repr__(self) -> str:
        return str(self)


def summary(record: Record) -> str:
    return Summary(as_text(summary_parts(record)))


def as_text(parts: SummaryParts) -> str:
    blocks = [parts.title, textwrap.fill(" ".join(parts.sentences), _WIDTH)]
    blocks += ["\n".join([table.caption, *_lines(table)]) for table in parts.tables]
    blocks += [
        textwrap.fill(f"Warning: {notice}", _WIDTH, subsequent_indent=_GAP)
        for notice in parts.warnings
    ]
    return "\n\n".join(blocks)


def summary_html(record: Record) -> str:
    parts = summary_parts(record)
    # These classes tell Jupyter not to read dollar signs in the user's names as formulas.
    blocks = [
        '<div class="mixpyro tex2jax_ignore mathjax_ignore">',
        f"<p><strong>{escape(parts.title)}</strong></p>",
        f"<p>{escape(' '.join(parts.sentences))}</p>",
        *(table_html(table) for table in parts.tables),
        *(f"<p><strong>Warning:</strong> {escape(notice)}</p>" for notice in parts.warnings),
        "</div>",
    ]
    return "\n".join(blocks)


def table_html(table: TextTable) -> str:
    header = "".join(f'<th scope="col">{escape(cell)}</th>' for cell in table.header)
    rows = "".join(
        f'<tr><th scope="row">{escape(first)}</th>'
        + "".join(f"<td>{escape(cell)}</td>" for cell in rest)
        + "</tr>"
        for first, *rest in table.rows
    )
    return (
        f"<table><caption>{escape(table.caption)}</caption>"
        f"<thead><tr>{header}</tr></thead><tbody>{rows}</tbody></table>"
    )


def _lines(table: TextTable) -> Iterator[str]:
    """Yield the lines of a table with aligned columns.

    Columns that do not fit continue in a block below, which repeats the first column.
    """
    first, *rest = zip(table.header, *table.rows, strict=True)
    stubs = [_GAP + cell.ljust(max(map(len, first))) for cell in first]
    lines = stubs
    for column in rest:
        width = max(map(len, column))
        if len(lines[0]) + len(_GAP) + width > _WIDTH and lines is not stubs:
            yield from (*(line.rstrip() for line in lines), "")
            lines = stubs
        lines = [line + _GAP + cell.rjust(width) for line, cell in zip(lines, column, strict=True)]
    yield from (line.rstrip() for line in lines)
