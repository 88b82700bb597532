import base64
import dataclasses
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from mixpyro import InputError
from mixpyro.api.report import prose, report
from mixpyro.results.hierarchy import Hierarchy
from tests.clusters import FAMILIES, quiet_fit, two_clusters
from tests.pairs import SHORT_METHODS

X, _ = two_clusters()


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data

    def labels(self, picture):
        image = base64.b64decode(self.addresses[picture].partition(",")[2])
        return list(ElementTree.fromstring(image).itertext())


def test_the_page_stands_alone_and_users_text_stays_text(run):
    names = ["<script>alert(1)</script>", r"cost $\a_{$ & {{ 7 * 7 }}"]
    X.set_axis(names, axis=1).assign(**{"<b>": "x"}).to_csv("<i>.csv", index=False)
    assert run("fit <i>.csv -k 1-3 --covariance VVV --report report.html").status == 0
    page = Page(Path("report.html").read_text("utf-8"))
    assert not page.tags & {"script", "b", "i", "link"}
    assert len(page.addresses) == 6
    assert all(address.startswith("data:image/svg+xml") for address in page.addresses)
    assert set(names) <= set(page.labels(0))
    for words in (
        "best described as 2 components",
        f"the higher {names[1]}",
        "'<b>' (text)",
        "<i>.csv",
    ):
        assert words in page.text


def test_warnings_are_on_the_page():
    x = X.assign(across=np.arange(len(X)) % 2)
    fit = quiet_fit(x, FAMILIES["gaussian"](k=1))
    page = Page(report(fit.record, "table.csv", []))
    assert "described as 1 component" in page.text and "'across' has only two values" in page.text


@pytest.mark.parametrize(
    ("scores", "words"),
    [
        ({"bic": [-90, -50, -51, -70]}, "It is a close call: a fit with 3 components"),
        ({"probability": [0.01, 0.5, 0.3, 0.19]}, "of 50%, and anything from 2 to 4"),
        ({"bic": [-90, -50, -60, -70]}, None),
        ({"probability": [0.01, 0.95, 0.03, 0.01]}, None),
    ],
)
def test_a_doubtful_count_is_called_doubtful(scores, words):
    selection = pd.DataFrame({"k": [1, 2, 3, 4], "status": "ok", **scores})
    record = quiet_fit(X, FAMILIES["gaussian"](k=2)).record
    caveat = prose.caveat(dataclasses.replace(record, selection=selection), Hierarchy.of(record))
    assert words in caveat if words else caveat == ""


@pytest.mark.parametrize(
    ("family", "method", "words"),
    [
        ("multi-scale", "variational", "location (scale)"),
        pytest.param(
            "shared-axes", "reversible-jump", "K = 2 is the most probable", marks=pytest.mark.slow
        ),
    ],
)
def test_the_other_families(family, method, words):
    fit = quiet_fit(X, FAMILIES[family](k=range(1, 5)), SHORT_METHODS[method])
    page = Page(report(fit.record, "-", []))
    assert words in page.text and "standard input" in page.text
    assert len(page.addresses) == 7 and "How precise the estimates are" in page.text


def test_a_fit_writes_its_report_and_replaces_no_other_file(tmp_path):
    fit, path = quiet_fit(X, FAMILIES["gaussian"](k=2)), tmp_path / "report.html"
    figures = pyplot.get_fignums()
    for _ in range(2):
        fit.report(path)
    page = Page(path.read_text("utf-8"))
    assert "described as 2 components" in page.text and len(page.addresses) > 2
    assert pyplot.get_fignums() == figures
    path.write_text("my notes")
    with pytest.raises(InputError, match="not a mixpyro report"):
        fit.report(path)
    assert path.read_text() == "my notes"
