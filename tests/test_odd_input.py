"""Whatever comes in, the outcome is a finite result or an InputError."""

import contextlib
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import mixpyro
from mixpyro.data.checks import check_fittable
from mixpyro.data.intake import as_table
from tests.clusters import FAMILIES, ROWS, quiet_fit, two_clusters
from tests.data.files import forms
from tests.pairs import SHORT_METHODS, every_pair

pytestmark = pytest.mark.filterwarnings("ignore::mixpyro.MixpyroWarning")
X = two_clusters()[0].to_numpy()


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


SIZES = st.sampled_from([1.0, 1e-9, 1e9, 1e-40, 1e40, -3.0])
SCALARS = st.one_of(
    st.floats(), st.integers(), st.none(), st.text(max_size=3), st.dates(), st.decimals()
)
ANYTHING = st.one_of(
    st.recursive(SCALARS, lambda inner: st.lists(inner, max_size=4), max_leaves=12),
    st.dictionaries(SCALARS.map(str), st.lists(SCALARS, max_size=4), max_size=3),
    arrays.arrays(arrays.scalar_dtypes(), arrays.array_shapes(min_dims=0, min_side=0, max_side=4)),
    arrays.arrays(float, st.tuples(st.integers(3, 8), st.integers(1, 3))).map(pd.DataFrame),
)


@st.composite
def odd_tables(draw):
    """Of one shape, so that each backend compiles once."""
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    x = draw(
        st.sampled_from([X, X.round(), X.clip(0), rng.standard_cauchy(X.shape), np.exp(3 * X)])
    )
    x = x[rng.integers(draw(st.sampled_from([ROWS, 2, 3, 5, 20])), size=ROWS)]
    x[:, 1] += draw(st.sampled_from([0, 1, 1e4])) * x[:, 0]
    for _ in range(draw(st.integers(0, 2))):
        x[rng.integers(ROWS), rng.integers(2)] = draw(st.sampled_from([1e3, -1e12, 1e-300, 0.0]))
    return (x + draw(st.sampled_from([0, 1e8]))) * [draw(SIZES), draw(SIZES)]


@st.composite
def damaged(draw, originals):
    content = bytearray(draw(st.sampled_from(originals)))
    pieces = st.sampled_from([b",", b";", b'"', b"\n", b" ", b"#", b"NA", b"\0", b"%", b"-", b"e"])
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(content)))
        content[at : at + draw(st.sampled_from([0, 1, 5, 10**6]))] = draw(
            pieces | st.binary(max_size=4)
        )
    return bytes(content)


def assert_is_finite(fit, x):
    members = [fit.weights, fit.means, fit.covariances, fit.trace, fit.log_likelihood]
    for values in (*members, fit.uncertainty, fit.log_prob(x), fit.sample(5, seed=0)):
        assert np.isfinite(values).all()
    assert "nan" not in fit.summary().split()


@seeded(400)
@given(ANYTHING, st.none() | ANYTHING)
def test_any_object_as_data(x, weights):
    with contextlib.suppress(mixpyro.InputError):
        table = as_table(x, weights)
        check_fittable(table, 1, 9)
        assert np.isfinite(table.covariance).all() and (np.diag(table.covariance) > 0).all()


@pytest.mark.parametrize("family", FAMILIES)
@seeded(100)
@given(ANYTHING | arrays.arrays(float, (3, 2)))
def test_any_object_as_new_rows(fits, family, x):
    with contextlib.suppress(mixpyro.InputError):
        np.testing.assert_allclose(fits[family].predict_proba(x).sum(axis=1), 1)
        assert np.isfinite(fits[family].log_prob(x)).all()


@pytest.fixture(scope="module")
def fits():
    return {name: quiet_fit(X, family(k=2), "em") for name, family in FAMILIES.items()}


@every_pair
def test_odd_tables(family, method):
    fitted = []

    @seeded(20 if method in ("em", "variational") else 5)
    @given(odd_tables())
    def check(x):
        with contextlib.suppress(mixpyro.InputError):
            fitted.append(mixpyro.fit(x, FAMILIES[family](k=2), SHORT_METHODS[method]))
            assert_is_finite(fitted[-1], x)

    check()
    assert fitted, "Every table was refused, so nothing was tested."


@pytest.mark.slow
@seeded(25)
@given(odd_tables(), st.sampled_from([0, 0.3]), st.booleans())
def test_odd_tables_with_gaps_and_weights_under_every_structure(x, gaps, is_weighted):
    rng = np.random.default_rng(0)
    x = np.where(rng.random(x.shape) < gaps, np.nan, x)
    weights = rng.choice([0, 0.5, 1, 1e6], ROWS) if is_weighted else None
    with contextlib.suppress(mixpyro.InputError):
        fit = mixpyro.fit(x, mixpyro.GaussianMixture(k=[1, 2]), sample_weight=weights)
        assert_is_finite(fit, x)
        assert np.isfinite(fit.impute()).all()


FILES = [*forms.QUIET.values(), *(content for content, _ in forms.REPORTED.values())]
FILES = [content.encode() if isinstance(content, str) else content for content in FILES]


@seeded(500)
@given(damaged(FILES) | st.binary() | st.text('019,.;e-"# a\t\n').map(str.encode))
def test_odd_bytes_as_a_table(content):
    with contextlib.suppress(mixpyro.InputError):
        frame = mixpyro.read_table(io.BytesIO(content))
        assert frame.size and (frame.dtypes == np.float64).all()
        assert not np.isinf(frame.to_numpy()).any()


def test_odd_bytes_as_a_saved_fit(fits, tmp_path):
    original, path = fits["gaussian"], tmp_path / "fit.nc"
    original.save(path)

    @seeded(150)
    @given(damaged([path.read_bytes()]) | st.binary())
    def check(content):
        path.write_bytes(content)
        with contextlib.suppress(mixpyro.InputError):
            np.testing.assert_array_equal(mixpyro.load(path).log_prob(X), original.log_prob(X))

    check()
