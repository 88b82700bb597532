"""A fit as one HTML page that needs no other file and no network."""

import base64
import io
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import jinja2
import matplotlib
from markupsafe import Markup
from matplotlib import pyplot

from mixpyro.api.report import prose
from mixpyro.data.atomic import refuse_to_replace, write_files
from mixpyro.results import plots, scores
from mixpyro.results.hierarchy import Hierarchy
from mixpyro.results.plots.canvas import colour
from mixpyro.results.record import Record
from mixpyro.results.storage.netcdf import library_versions
from mixpyro.results.summary import table_html
from mixpyro.results.summary_parts import candidate_table, summary_parts
from mixpyro.results.text_tables import TextTable

# Text stays text, so the browser's fonts can show any script. A fixed salt repeats the file.
_SVG_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "mixpyro", "text.usetex": False}
_RASTER_DPI = 150
_END = re.compile(rb"<p>mixpyro \S+, python [^<]*</p>\s*</footer>\s*</body>\s*</html>\s*\Z")
_LONGEST_FOOTER = 2**10


class Picture(NamedTuple):
    title: str
    caption: str
    address: str
    is_wide: bool


def report(
    record: Record, source: str, notes: Sequence[str], tables: Sequence[TextTable] = ()
) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string((files(__name__) / "page.html").read_text("utf-8"))
    parts = summary_parts(record)
    shown = [Markup(table_html(table)) for table in parts.tables]
    end = len(shown) - (parts.candidates is not None)
    components, candidates = shown[:end], shown[end:]
    hierarchy = Hierarchy.of(record)
    leading, later = prose.captions(record, hierarchy)
    return template.render(
        source="standard input" if source == "-" else source,
        headline=prose.headline(record, hierarchy),
        caveat=prose.caveat(record, hierarchy),
        descriptions=[
            (colour(label), text) for label, text in prose.descriptions(record, hierarchy)
        ],
        summary_parts=parts,
        components=components + [Markup(table_html(table)) for table in tables],
        best_candidates=candidates,
        all_candidates=Markup(
            table_html(
                candidate_table("All candidates", scores.own_columns(record, record.selection))
            )
        ),
        leading=list(_pictures(record, leading)),
        later=list(_pictures(record, later)),
        notes=notes,
        record=record,
        versions=library_versions(),
    )


def write(record: Record, path: str | os.PathLike[str]) -> None:
    refuse_to_replace(path, is_report, "a mixpyro report")
    write_files({path: report(record, record.model.title, ()).encode(errors="replace")})


def is_report(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _LONGEST_FOOTER, 0))
        return bool(_END.search(file.read()))


def _pictures(record: Record, captions: dict[str, tuple[str, str]]) -> Iterator[Picture]:
    offered = plots.kinds(record)
    for kind, (title, caption) in captions.items():
        if kind not in offered:
            continue
        image = io.BytesIO()
        with matplotlib.rc_context(_SVG_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
            warnings.filterwarnings("ignore", "Glyph .* missing")
            with pyplot.ioff():
                figure = offered[kind](record)
            figure.savefig(image, format="svg", dpi=_RASTER_DPI, metadata={"Date": None})
        pyplot.close(figure)
        address = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
        yield Picture(title, caption, address, is_wide=len(figure.axes) > 1)
