"""Each odd input has one right outcome: a checked answer, or a refusal that names the cause."""

import contextlib
import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import special, stats

import mixpyro
from tests.causes import against_table, against_weights, as_floats, as_numbers, refused_for
from tests.clusters import FAMILIES, ROWS, quiet_fit, two_clusters
from tests.data.files import forms
from tests.pairs import SHORT_METHODS, every_pair, same_partition

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mixpyro.MixpyroWarning")]
FRAME, LABELS = two_clusters()
X = FRAME.to_numpy()
# A cluster that lies beyond a limit has only its prior there, where trajectories have no end.
BRIEF_METHODS = SHORT_METHODS | {
    "nuts": mixpyro.NUTS(draws=100, warmup=150, chains=1, max_tree_depth=5)
}


def repeats(weights):
    return {} if weights is None else {"sample_weight": weights, "weighting": "repeats"}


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
def small_tables(draw, columns):
    """Few objects of ANYTHING are tables of numbers, so these supply the accepted side."""
    shape = (6, draw(columns))
    x = np.random.default_rng(draw(st.integers(0, 99))).normal(0, 20, shape)
    x = x.astype(draw(st.sampled_from([float, np.float16, np.float32, np.int8, object])))
    return draw(st.sampled_from([x, x > 0, x.tolist(), np.asfortranarray(x), pd.DataFrame(x)]))


@st.composite
def odd_tables(draw):
    """Of one shape, so that the backends compile little. Their far cells are no codes."""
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


def assert_beats_one_gaussian(fit, x, weights=None):
    """A random table has no true clusters, but any sound mixture explains it this well.

    The rival has independent columns and the same limits. The prior may cost what BIC charges for
    two components.
    """
    weights = np.ones(len(x)) if weights is None else weights
    x, weights = x[weights > 0], weights[weights > 0]
    rival = 0.0
    for at, column in enumerate(x.T):
        seen, counts = column[~np.isnan(column)], weights[~np.isnan(column)]
        mean = np.average(seen, weights=counts)
        hidden = np.diff(np.unique(seen)).min() ** 2 / 12  # by rounding
        spread = np.sqrt(np.average((seen - mean) ** 2, weights=counts) + hidden)
        law, (low, high) = stats.norm(mean, spread), fit.record.recording.cuts[:, at]
        inside = np.where(seen >= high, law.logsf(high), law.logpdf(seen))
        rival += counts @ np.where(seen <= low, law.logcdf(low), inside)
    assert weights @ fit.log_prob(x) > rival - 11 / 2 * np.log(weights.sum())


SMALL_WEIGHTS = st.lists(st.sampled_from([0, 0.1, 1, 3]), min_size=6, max_size=6)


@seeded(600)
@given(
    st.tuples(ANYTHING, st.none() | ANYTHING)
    | st.tuples(small_tables(st.integers(1, 2)), st.one_of(st.none(), SMALL_WEIGHTS, ANYTHING))
)
@example((X[:6].tolist(), [1, 2, 3, 0, 1, 1]))
def test_any_object_as_data(inputs):
    x, weights = inputs
    # The answer of this model is the mean and the variance of each column.
    model = mixpyro.GaussianMixture(k=1, covariance="VVI", prior=None)
    values, causes = as_numbers(x)
    if causes and weights is not None and columns_of(x):
        causes += against_weights(weights, len(next(iter(x.values())) if type(x) is dict else x))
    if causes := causes or against_table(values, weights):
        with refused_for(*causes, *["table is empty"] * (getattr(x, "size", 1) == 0)):
            mixpyro.fit(x, model, **repeats(weights))
        return
    # With gaps, EM nears the answer step by step, so it must not stop early.
    fit = mixpyro.fit(x, model, mixpyro.EM(tol=1e-14), **repeats(weights), as_is=True)
    counts = np.ones(len(values)) if weights is None else as_floats(np.asarray(weights))
    values = np.ma.masked_invalid(values)
    means = np.ma.average(values, axis=0, weights=counts).data
    variances = np.ma.average((values - means) ** 2, axis=0, weights=counts).data
    np.testing.assert_allclose((fit.means[0] - means) / np.sqrt(variances), 0, atol=1e-5)
    np.testing.assert_allclose(fit.variances[0], variances, rtol=1e-5)


def joint_log_densities(fit, rows):
    """Of each row and each component, by SciPy."""
    densities = np.zeros((len(rows), fit.k))
    for at, k in np.ndindex(densities.shape):
        gaps, seen = rows[at] - fit.means[k], ~np.isnan(rows[at])
        among = fit.covariances[k][np.ix_(seen, seen)]
        if not seen.any():
            continue
        if isinstance(fit.model, mixpyro.MultiScaleMixture):
            law = stats.t(2 * fit.tail_weights[k], scale=fit.scales[k])
            units = fit.parameters["column_scales"][k]
            densities[at, k] = law.logpdf(gaps / units @ fit.axes[k]).sum() - np.log(units).sum()
        elif isinstance(fit.model, mixpyro.StudentMixture):
            densities[at, k] = stats.multivariate_t(shape=among, df=fit.df[k]).logpdf(gaps[seen])
        else:
            densities[at, k] = stats.multivariate_normal(cov=among).logpdf(gaps[seen])
    return densities + np.log(fit.weights)


@pytest.mark.parametrize("family", FAMILIES)
@seeded(100)
@given(ANYTHING | arrays.arrays(float, (3, 2)) | small_tables(st.just(2)))
@example([[0, -4], [0, 0], [1e30, 4]])
@example([[np.nan, -4], [np.nan, np.nan]])
def test_any_object_as_new_rows(fits, family, x):
    fit = fits[family]
    rows, causes = as_numbers(x)
    if columns_of(x) not in (2, None):
        causes.append(f"The fit has 2 columns .* the new rows have {columns_of(x)}")
    if causes:
        for method in (fit.predict_proba, fit.log_prob):
            with refused_for(*causes):
                method(x)
        return
    joint = joint_log_densities(fit, rows)
    densities, shares = fit.log_prob(x), fit.predict_proba(x)
    assert np.isfinite(densities).all() and np.allclose(shares.sum(axis=1), 1)
    # A multiple-scale row with a hole has no closed form, and is tested against its integral.
    known = ~np.isnan(joint[:, 0])
    np.testing.assert_allclose(
        densities[known], special.logsumexp(joint[known], axis=1), 1e-9, 1e-9
    )
    np.testing.assert_allclose(shares[known], special.softmax(joint, axis=1)[known], atol=1e-9)


def columns_of(x):
    if isinstance(x, dict):
        return len(x)
    try:
        shape = np.shape(x)
    except ValueError:
        return None
    return (*shape, 1)[1] if len(shape) in (1, 2) else None


@pytest.fixture(scope="module")
def fits():
    return {name: quiet_fit(X, family(k=2), "em") for name, family in FAMILIES.items()}


def with_cell(value):
    x = X.copy()
    x[7, 1] = value
    return x


# Every family must find the two clusters in these.
FITTED = {
    "tiny": X * 1e-40,
    "huge": X * 1e40,
    "far from zero": X + 1e8,
    "mirrored": X * -3,
    "sheared": X + [0, 1e4] * X[:, :1],
    "a cell near zero": np.where(X[7, 0] == X, 1e-300, X),
}
REFUSED = {
    "constant": (X * [1, 0], "'x2' is constant"),
    "constant but for rounding": (X * [1, 1e-15] + 1, "'x2' is constant"),
    "duplicates": (X[:, :1] * [1, -3], "'x1'.*'x2' are duplicates"),
    "one distinct row": (X[[0] * ROWS], "only 1 distinct row, too few for 2"),
    "two rows": (X[:2], "only 2 rows"),
    "infinite": (with_cell(np.inf), "'x2' holds inf in row 7 "),
    "too large": (with_cell(1e61), r"'x2' holds 1e\+61 in row 7 .* limit is 1e\+60"),
    "too small": (X * [1e-62, 1], "'x1' varies by less than the limit of 1e-60"),
    "empty column": (X * [1, np.nan], "'x2' has no values"),
}


@every_pair
@pytest.mark.parametrize("case", FITTED)
def test_odd_tables_that_are_fitted(family, method, case):
    x = FITTED[case]
    fit = mixpyro.fit(x, FAMILIES[family](k=2), SHORT_METHODS[method])
    assert_is_finite(fit, x)
    assert same_partition(fit.labels, LABELS)
    for label in (0, 1):
        rows, at = x[label == LABELS], fit.labels[label == LABELS][0]
        # The same rows give both means, so they differ by less than a standard error.
        np.testing.assert_array_less(np.abs(fit.means[at] - rows.mean(axis=0)), stats.sem(rows))


@every_pair
@pytest.mark.covering(
    "gaussian-em",
    "gaussian-variational",
    "student-variational",
    "multi-scale-em",
    "shared-axes-em",
    "student-reversible-jump",
)
def test_a_cluster_that_is_zero_in_one_column(family, method):
    fit = mixpyro.fit(x := X.clip(0), FAMILIES[family](k=2), BRIEF_METHODS[method])
    assert_is_finite(fit, x)
    assert same_partition(fit.labels, LABELS)


@every_pair
@pytest.mark.parametrize("case", REFUSED)
def test_odd_tables_that_are_refused(family, method, case):
    x, cause = REFUSED[case]
    with refused_for(cause):
        mixpyro.fit(x, FAMILIES[family](k=2), SHORT_METHODS[method])


@every_pair
@pytest.mark.covering(
    "gaussian-em",
    "gaussian-variational",
    "multi-scale-variational",
    "shared-axes-em",
    "shared-axes-reversible-jump",
)
def test_random_odd_tables(family, method):
    model = FAMILIES[family](k=2)

    @seeded(20 if method in ("em", "variational") else 5)
    @given(odd_tables())
    @example(X)
    def check(x):
        if causes := against_table(x, k=2):
            with refused_for(*causes):
                mixpyro.fit(x, model, BRIEF_METHODS[method], as_is=True)
            return
        fit = mixpyro.fit(x, model, BRIEF_METHODS[method], as_is=True)
        assert_is_finite(fit, x)
        assert_beats_one_gaussian(fit, x)

    check()


@seeded(25)
@given(odd_tables(), st.sampled_from([0, 0.3]), st.booleans())
@example(X, 0.3, True)
def test_odd_tables_with_gaps_and_weights_under_every_structure(x, gaps, is_weighted):
    rng = np.random.default_rng(0)
    x = np.where(rng.random(x.shape) < gaps, np.nan, x)
    weights = rng.choice([0, 0.5, 1, 1e6], ROWS) if is_weighted else None
    model = mixpyro.GaussianMixture(k=[1, 2])
    if causes := against_table(x, weights):
        with refused_for(*causes):
            mixpyro.fit(x, model, **repeats(weights), as_is=True)
        return
    fit = mixpyro.fit(x, model, **repeats(weights), as_is=True)
    assert_is_finite(fit, x)
    assert_beats_one_gaussian(fit, x, weights)
    filled, is_seen = np.asarray(fit.impute()), ~np.isnan(x)
    assert np.isfinite(filled).all()
    np.testing.assert_array_equal(filled[is_seen], x[is_seen])


@pytest.mark.parametrize("gaps", [0, 0.5])
def test_gaps_do_not_widen_a_rounded_column(gaps):
    column = np.where(np.random.default_rng(0).random(ROWS) < gaps, np.nan, LABELS)
    x, seen = np.column_stack([X[:, 0], column]), column[~np.isnan(column)]
    fit = mixpyro.fit(x, mixpyro.GaussianMixture(k=1, covariance="VVI"))
    # To one standard error of the share.
    share = stats.norm.sf(0.5, fit.means[0, 1], np.sqrt(fit.variances[0, 1]))
    assert share == pytest.approx(seen.mean(), abs=seen.std() / np.sqrt(len(seen)))
    assert fit.variances[0, 1] < seen.var()


# What a cell of a CSV file is changed to, and the number that it is read as or the refusal.
READ_CELLS = {"": np.nan, "NA": np.nan, "-": np.nan, " 7 ": 7, '"7"': 7, "7e-3": 0.007, "7\0": 7}
REFUSED_CELLS = {
    "7x": "Row {row} of column '{name}' holds '7x', which is not a number",
    "7e": "Row {row} of column '{name}' holds '7e', which is not a number",
    "--7": "Row {row} of column '{name}' holds '--7', which is not a number",
    "inf": "Row {row} of column '{name}' holds 'inf', which is infinite",
    "7e99": "Row {row} of column '{name}' holds '7e99', which is infinite or too large",
    "7,7": "Row {row} has 3 cells, but the header has 2",
    '"7': "Row {row} .* quotation mark that is not closed",
}


@pytest.mark.parametrize("cell", [*READ_CELLS, *REFUSED_CELLS])
def test_an_odd_cell_in_a_file(cell):
    # Not the first or last row, where words may be taken for units or a footnote.
    for at, column in np.ndindex(6, 2):
        rows, expected = [list(row) for row in forms.ROWS], forms.CLEAN.copy()
        rows[at + 2][column] = cell
        file = io.StringIO(forms.text(rows))
        if cell in READ_CELLS:
            expected.iloc[at + 1, column] = READ_CELLS[cell]
            pd.testing.assert_frame_equal(mixpyro.read_table(file), expected)
        else:
            with refused_for(REFUSED_CELLS[cell].format(row=at + 3, name=forms.HEADER[column])):
                mixpyro.read_table(file)


FILES = [*forms.QUIET.values(), *(content for content, _ in forms.REPORTED.values())]
FILES = [content.encode() if isinstance(content, str) else content for content in FILES]
FAULTS_OF_FILES = (
    "The file is empty",
    "The file has no (values|rows|column of numbers)",
    "The text in this file.* is not valid",
    "looks like a code for a missing value",
    "The file cannot be read as",
    "The file holds an array of",
    "neither text nor",
    "This is (an old .xls|an HDF5|a PDF|a MATLAB|a Feather|an SQLite)",
    "looks like JSON",
    r"Row \d+ cannot be split",
    r"Row \d+ has \d+ cell",
    r"Row \d+ of column .* holds",
)


def test_odd_bytes_as_a_table():
    """Only a second reader could say which of these are tables, so the check is weaker."""

    @seeded(500)
    @given(damaged(FILES) | st.binary() | st.text('019,.;e-"# a\t\n').map(str.encode))
    @example(FILES[0])
    def check(content):
        if content in FILES:
            frame = mixpyro.read_table(io.BytesIO(content))
            np.testing.assert_allclose(frame, forms.CLEAN, rtol=1e-12)
            return
        try:
            frame = mixpyro.read_table(io.BytesIO(content))
        except mixpyro.InputError as error:
            assert re.search("|".join(FAULTS_OF_FILES), str(error)), error
        else:
            assert frame.size and (frame.dtypes == np.float64).all()
            assert not np.isinf(frame.to_numpy()).any()

    check()


def test_odd_bytes_as_a_saved_fit(fits, tmp_path):
    original, path = fits["gaussian"], tmp_path / "fit.nc"
    original.save(path)
    whole = path.read_bytes()
    means = original.means.tobytes()
    assert means in whole
    other_means = whole.replace(means, (original.means + 1).tobytes())

    def assert_loads():
        np.testing.assert_array_equal(mixpyro.load(path).log_prob(X), original.log_prob(X))

    @seeded(150)
    @given(damaged([whole]) | st.binary())
    @example(whole)
    @example(whole[:-1])
    @example(other_means)
    def check(content):
        path.write_bytes(content)
        if content.startswith(whole):
            assert_loads()
        elif not whole.startswith(content[:8]):  # the signature of HDF5
            with refused_for("fit.nc' is not a saved mixpyro fit"):
                mixpyro.load(path)
        elif len(content) < len(whole) or content == other_means:
            with refused_for("fit.nc' is cut off or damaged"):
                mixpyro.load(path)
        else:
            # Harmless if it fell on padding or on the view for ArviZ, which only HDF5 can tell.
            try:
                assert_loads()
            except mixpyro.InputError as error:
                assert "fit.nc' is cut off or damaged" in str(error)

    check()


@seeded(25)
@given(odd_tables(), st.sampled_from([0, 0.3]), st.sampled_from(["weights", "subjects", "both"]))
def test_odd_tables_under_a_design(x, gaps, design):
    rng = np.random.default_rng(0)
    x = np.where(rng.random(x.shape) < gaps, np.nan, x)
    weights = None if design == "subjects" else rng.choice([0, 0.5, 1, 6], ROWS)
    given = {"subjects": None if design == "weights" else np.arange(ROWS) // 3}
    causes = against_table(x, weights)
    with refused_for(*causes) if causes else contextlib.nullcontext():
        model = mixpyro.GaussianMixture(k=[1, 2])
        assert_is_finite(mixpyro.fit(x, model, sample_weight=weights, as_is=True, **given), x)
