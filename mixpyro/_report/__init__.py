"""A fit as one HTML page that needs no other file and no network."""

import base64
import io
import os
import warnings
from collections.abc import Iterator, Sequence
from importlib.resources import files
from typing import NamedTuple

import jinja2
import matplotlib
from markupsafe import Markup
from matplotlib import pyplot

from mixpyro._report import prose
from mixpyro.data.atomic import replacing
from mixpyro.results import plots, scores
from mixpyro.results.fit import Fit
from mixpyro.results.plots.canvas import colour
from mixpyro.results.record import Record
from mixpyro.results.storage.netcdf import library_versions
from mixpyro.results.summary import table_html
from mixpyro.results.summary_parts import candidate_table, summary_parts

# Text stays text, so the browser's fonts can show any script. A fixed salt repeats the file.
_SVG_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "mixpyro", "text.usetex": False}
_RASTER_DPI = 150


class Picture(NamedTuple):
    title: str
    caption: str
    address: str
    is_wide: bool


def write_report(fit: Fit, path: str | os.PathLike[str], source: str, notes: Sequence[str]) -> None:
    page = report(fit._record, os.path.basename(source), notes)
    with replacing(path) as draft:
        draft.write_bytes(page.encode(errors="replace"))


def report(record: Record, source: str, notes: Sequence[str]) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string((files(__name__) / "page.html").read_text("utf-8"))
    parts = summary_parts(record)
    components, *candidates = (Markup(table_html(table)) for table in parts.tables)
    return template.render(
        source="standard input" if source == "-" else source,
        headline=prose.headline(record),
        caveat=prose.caveat(record),
        groups=[(colour(label), text) for label, text in prose.groups(record)],
        summary_parts=parts,
        components=components,
        best_candidates=candidates,
        all_candidates=Markup(
            table_html(candidate_table("All candidates", scores.own_columns(record.selection)))
        ),
        pictures=list(_pictures(record)),
        notes=notes,
        record=record,
        versions=library_versions(),
    )


def _pictures(record: Record) -> Iterator[Picture]:
    offered = plots.kinds(record)
    pyplot.switch_backend("agg")  # the command line owns its process, and may have no display
    for kind, (title, caption) in prose.captions(record).items():
        if kind not in offered:
            continue
        image = io.BytesIO()
        with matplotlib.rc_context(_SVG_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure = offered[kind](record)
            figure.savefig(image, format="svg", dpi=_RASTER_DPI, metadata={"Date": None})
        pyplot.close(figure)
        address = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
        yield Picture(title, caption, address, is_wide=len(figure.axes) > 1)
