import dataclasses

import numpy as np
import pytest

import mixpyro
from mixpyro.results.summary import as_text
from mixpyro.results.summary_parts import SummaryParts, summary_parts
from mixpyro.results.text_tables import TextTable, with_spread
from tests.clusters import FAMILIES, ROWS, quiet_fit, two_clusters

X, LABELS = two_clusters()


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(X, mixpyro.GaussianMixture(k=range(1, 4), covariance=["EEE", "VVV"]))


def words(fit):
    return " ".join(fit.summary().split())


def test_the_summary_gives_the_choice_and_its_margin(fit):
    best = fit.selection.groupby("k")["bic"].max().sort_values(ascending=False)
    assert fit.summary().startswith("Gaussian mixture with 2 components\n")
    assert "300 rows and 2 columns by EM" in words(fit) and "among 6 candidates" in words(fit)
    assert f"has 3 components and scores {best.iloc[0] - best.iloc[1]:.1f} lower" in words(fit)
    assert repr(fit) == repr(fit.summary()) == str(fit.summary())


def test_the_table_of_components_holds_the_fit(fit):
    grid = summary_parts(fit.record).tables[0]
    assert grid.header == ["component", "weight", "rows", "across", "up"]
    for label, (_, weight, rows, _, up) in enumerate(grid.rows):
        assert float(weight) == pytest.approx(fit.weights[label], abs=5e-4)
        assert int(rows) == (fit.labels == label).sum()
        assert float(up.split()[0]) == pytest.approx(fit.means[label, 1], abs=5e-3)


def test_the_choice_leads_the_candidates_even_when_the_prior_on_k_decides():
    fit = quiet_fit(X, mixpyro.GaussianMixture(k={2: 1e-30, 3: 1}, covariance="VVV"))
    assert [row[1] for row in summary_parts(fit.record).candidates.rows] == ["3", "2"]
    assert "higher" in words(fit) and "evidence" not in words(fit)


def test_weights_noise_and_doubts_are_stated():
    model = FAMILIES["gaussian"](k=2, noise=True)
    fit = quiet_fit(X, model, mixpyro.EM(max_iter=1), sample_weight=np.full(ROWS, 2))
    for expected in ("and noise", "worth 600", "did NOT converge", "Warning: EM stopped"):
        assert expected in words(fit)
    assert sum(int(row[2]) for row in summary_parts(fit.record).tables[0].rows) == 600


def test_names_stay_text(fit):
    table = dataclasses.replace(fit.record.table, columns=("<b>$x$", "a\n\x1b[2J"))
    odd = mixpyro.Fit(dataclasses.replace(fit.record, table=table))
    assert "&lt;b&gt;$x$" in odd._repr_html_() and "<b>" not in odd._repr_html_()
    assert "<b>$x$" in odd.summary() and "\x1b" not in odd.summary()


@pytest.mark.parametrize(
    ("value", "spread", "text"),
    [
        (2.0364, 0.2651, "2.04 (0.27)"),
        (-0.001, 0.996, "0.0 (1.0)"),
        (1e7 + 0.26, 1.04, "10000000.3 (1.0)"),
        (4.04e9, 6.1e8, "4.04e+09 (6.1e+08)"),
        (0.0, 1e-9, "0.0e+00 (1.0e-09)"),
    ],
)
def test_digits_follow_the_spread(value, spread, text):
    assert with_spread(value, spread) == text


def test_a_wide_table_continues_below():
    cells = [f"value {at:02}" for at in range(30)]
    text = as_text(SummaryParts("", [], [TextTable("", ["name", *cells], [["row", *cells]])], []))
    assert max(map(len, text.splitlines())) <= 92
    assert all(text.count(cell) == 2 for cell in cells)
