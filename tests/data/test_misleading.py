"""Codes, frequencies and IDs are refused, and what only looks like them is not."""

import io

import numpy as np
import pandas as pd
import pytest

import mixpyro
from mixpyro import InputError
from mixpyro.data.codes import far_codes_in
from mixpyro.data.tallies import frequency_column
from mixpyro.sklearn import MixtureEstimator
from tests.clusters import quiet_fit, two_clusters

RNG, N = np.random.default_rng(0), 400
X, MODEL = two_clusters()[0], mixpyro.GaussianMixture(2, "VVV")
NORMAL, AGES = RNG.normal(12, 2, N), RNG.integers(18, 80, N)
RATINGS, INCOMES = RNG.integers(1, 6, N), RNG.lognormal(10, 1, N).round()
BARS = pd.DataFrame({"length": np.arange(25.0, 56)}).assign(
    freq=np.histogram(RNG.normal(40, 5, 1000), np.arange(24.5, 56))[0]
)


@pytest.mark.parametrize(
    ("values", "codes", "repeats"),
    [
        *(
            (NORMAL, [code], 1)
            for code in (-999, 9999, -99.99, 99.9, 888, -32768, 1e30, 9.96921e36)
        ),
        (NORMAL, [float(np.float32(-99.99))], 1),
        (NORMAL, [-999, 999], 2),
        (NORMAL, [500], 5),
        (NORMAL * 10, [-999.25], 1),
        (RATINGS, [90], 10),
        (AGES, list(range(994, 1000)), 2),
        *((np.append(AGES, typo), [999], 10) for typo in (450, 1200)),
        (AGES, [99], 8),
        (AGES, [-1], 4),
        (AGES, [997, 998, 999], 1),
        (RATINGS, [8, 9], 10),
        (RATINGS, [-9, -8, -7], 5),
        (RATINGS % 2, [9], 10),
        (INCOMES, [-99], 1),
        (INCOMES, [9999999], 3),
    ],
)
def test_codes_are_found(values, codes, repeats):
    assert far_codes_in(np.append(values, np.repeat(codes, repeats)).astype(float)) == codes


@pytest.mark.parametrize(
    "values",
    [
        np.append(NORMAL, 1234.5),
        np.append(NORMAL + 1000, [0] * 50),
        np.append(AGES, 88),
        np.minimum(RNG.integers(1, 130, N), 99),
        RNG.integers(1, 10, N),
        RNG.integers(-1, 2, N),
        2 * RATINGS - 1,
        np.tanh(NORMAL - 12).round(1),
        np.append(RNG.integers(1, 20, N) - 0.01, [99.99] * 9).round(2),
        np.append(AGES, [8] * 30),
        np.round(np.resize([-5, 5], N) + (NORMAL - 12) / 3),
        np.resize([1, 2, 3, 7, 8, 9], N),
    ],
)
def test_outliers_zeros_ceilings_scales_and_prices_are_no_codes(values):
    assert far_codes_in(values.astype(float)) == []


def test_false_alarms_are_rare_in_counts_and_long_tails():
    rng = np.random.default_rng(1)
    draws = (rng.poisson, rng.exponential, lambda size, n: size * rng.pareto(2, n))
    columns = [
        np.round(draw(size, n)).astype(float)
        for draw in draws
        for size in np.geomspace(0.5, 300, 200)
        for n in (20, 100, 1000)
    ]
    assert np.mean([bool(far_codes_in(column)) for column in columns]) < 0.005


def counts_in(frame):
    return frequency_column({name: frame[name].to_numpy(float) for name in frame})


def test_tables_of_frequencies_are_found():
    faithful = mixpyro.datasets.load("faithful")
    assert counts_in(BARS) == "freq" and counts_in(BARS.set_axis(["x1", "x2"], axis=1)) == "x2"
    assert counts_in(BARS.assign(upper=BARS["length"] + 1)) == "freq"
    assert counts_in(BARS[:9]) == counts_in(BARS.assign(freq=BARS["freq"] / 1000)) == "freq"
    assert counts_in(BARS.assign(percent=BARS["freq"] / 10, total=BARS["freq"].cumsum())) == "freq"
    assert counts_in(faithful.groupby([*faithful], as_index=False).size()) == "size"
    for rows in (faithful, faithful.round(), pd.DataFrame({"a": AGES // 5, "b": RATINGS})):
        assert counts_in(rows.value_counts().reset_index()) == "count"


def test_counts_that_were_measured_are_no_frequencies():
    purchases = 1 + RNG.poisson(0.7, N)
    platelets = RNG.normal(250, 20, 50).round()
    assert counts_in(pd.DataFrame({"age": np.arange(20, 70), "platelet count": platelets})) is None
    assert counts_in(pd.DataFrame({"spent": INCOMES, "frequency": purchases})) is None
    assert counts_in(pd.DataFrame({"age": AGES, "count": purchases})) is None
    assert (
        counts_in(pd.DataFrame({"height": np.arange(58, 73), "mass": np.arange(15) ** 2})) is None
    )


def test_a_file_of_frequencies_keeps_its_bins_and_is_fitted_only_with_weights():
    both = pd.concat([BARS.assign(sex=sex) for sex in "fm"]).rename(columns={"length": "x"})
    with pytest.warns(mixpyro.DataWarning, match="'sex'"):
        frame = mixpyro.read_table(io.StringIO(both.to_csv(index=False)))
    with pytest.raises(InputError, match=r"'freq' seems to count.*sample_weight"):
        mixpyro.fit(frame)
    fit = quiet_fit(frame[["x"]], mixpyro.GaussianMixture(1), sample_weight=frame["freq"])
    assert fit.means.item() == pytest.approx(np.average(BARS["length"], weights=BARS["freq"]))


def test_a_column_that_restates_the_weights_is_refused():
    with pytest.raises(InputError, match="'total' restates the weights"):
        mixpyro.fit(
            BARS[["length"]].assign(total=BARS["freq"].cumsum()), sample_weight=BARS["freq"]
        )


def test_a_code_among_known_classes_is_refused():
    labels = np.resize([0, 1, -999], len(X))
    with pytest.raises(InputError, match="-999 looks like a code"):
        mixpyro.fit(X, labels=labels)
    assert (
        len(quiet_fit(X, mixpyro.GaussianMixture(3, "EII"), labels=labels.astype(str)).classes) == 3
    )


FAULTS = {
    "hhid": (X.assign(hhid=RNG.choice(10**5, len(X), False) + 10**5), "'hhid' must hold IDs"),
    "up": (X.assign(up=X["up"].mask(X.index % 20 == 0, -999)), "'up' holds -999"),
    "id": (X.assign(id=RNG.permutation(5 * len(X))[: len(X)]), "'id' must hold IDs"),
    "year": (X.assign(year=2007 + X.index % 3), "'year' must hold years"),
    0: (np.column_stack([X.index, X]), "'x1' must hold row numbers"),
    "freq": (BARS, "'freq' seems to count"),
}


@pytest.mark.filterwarnings("ignore::mixpyro.MixpyroWarning")
@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.parametrize(
    "call",
    [
        lambda x, **options: mixpyro.fit(x, MODEL, **options).columns,
        lambda x, **options: mixpyro.compare(x, {"a": MODEL}, folds=2, **options).fits["a"].columns,
        lambda x, **options: MixtureEstimator(MODEL, **options).fit(x).fit_.columns,
    ],
    ids=["fit", "compare", "estimator"],
)
def test_a_fit_is_refused_unless_the_column_is_taken_as_it_is(name, call):
    x, words = FAULTS[name]
    with pytest.raises(InputError, match=f"{words}.*as_is="):
        call(x)
    assert len(call(x, as_is=name)) == len(call(x, as_is=True)) == x.shape[1]


def test_as_is_settles_only_the_columns_that_it_names():
    x = FAULTS["up"][0].assign(id=X.index)
    with pytest.raises(InputError, match=r"-999.*'id'"):
        mixpyro.fit(x)
    with pytest.raises(InputError, match="-999") as refusal:
        mixpyro.fit(x, as_is=["id"])
    assert "'id'" not in str(refusal.value)
    with pytest.raises(InputError, match="as_is names 'down'"):
        mixpyro.fit(x, as_is="down")


def test_what_was_settled_in_reading_stays_settled():
    content = FAULTS["up"][0].assign(id=X.index).to_csv(index=False)
    frame = mixpyro.read_table(io.StringIO(content), as_is=["up", "id"])
    assert quiet_fit(frame.dropna(), MODEL).columns == [*X, "id"]


def test_a_code_is_found_in_a_dask_frame():
    import dask.dataframe

    with pytest.raises(InputError, match="'up' holds -999"):
        mixpyro.fit(dask.dataframe.from_pandas(FAULTS["up"][0], npartitions=3))


def test_ranks_are_no_row_numbers():
    assert quiet_fit(X.rank(), MODEL).columns == list(X)


@pytest.mark.parametrize("digits", [17, 7])
def test_every_standardised_copy_is_named_at_once(digits):
    x = pd.DataFrame(RNG.normal(50, 10, (150, 12))).add_prefix("size ")
    copies = ((x - x.mean()) / x.std()).add_prefix("z ").round(digits)
    catch = pytest.raises(InputError) if digits == 17 else pytest.warns(mixpyro.DataWarning)
    with catch as caught:
        mixpyro.fit(x.join(copies), mixpyro.GaussianMixture(1, "EII"))
    remedy = str(caught.value if digits == 17 else caught[0].message).partition("Leave out")[2]
    assert [name for name in [*x, *copies] if f"'{name}'" in remedy] == list(copies)
