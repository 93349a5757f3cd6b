"""Files read with the wrong options, summaries, and columns of dates."""

import re

import numpy as np
import pandas as pd
import pytest

from pyomo_odr import ODRError
from pyomo_odr.data.samples import read_outcomes
from tests.data.tables import COUNTS, MONTHS, RETURNS, SALES, assert_reads_as, csv, read

pytestmark = pytest.mark.filterwarnings("error")
SECONDS = MONTHS.as_unit("s").astype("int64").to_numpy()


@pytest.mark.parametrize("separator", [";", "\t", "|", " "])
@pytest.mark.parametrize(
    ("decimal", "dated", "index_col"),
    [(".", True, None), (".", True, 0), (".", False, None), (",", True, None), (",", False, None)],
)
def test_the_wrong_separator_is_refused_with_the_options_that_work(separator, decimal, dated, index_col):
    text = RETURNS.to_csv(sep=separator, decimal=decimal, index=dated)
    with pytest.raises(ODRError, match="not split into columns") as refusal:
        read(csv(text, index_col=index_col))
    options = re.search(r"read_csv\(path, (.*)\)", str(refusal.value))[1]
    assert_reads_as(csv(text, **eval(f"dict({options})")), RETURNS)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (csv("Monthly returns,,,\n" + RETURNS.to_csv(), index_col=0), "header=1"),
        (csv(RETURNS.to_csv(index=False), header=None), "header=0"),
        (csv(SALES.to_csv().replace("\n", "\n,t,t,kg\n", 1), index_col=0), r"table.iloc\[1:\]"),
        ([list(RETURNS), *RETURNS.to_numpy().tolist()], r"rows\[1:\], columns=rows\[0\]"),
        (RETURNS.T.rename_axis("Date"), "table.T"),
    ],
)
def test_a_misplaced_header_is_refused(table, message):
    with pytest.raises(ODRError, match=message):
        read(table)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (csv(RETURNS.to_csv(header=False), index_col=0), "header=None"),
        (RETURNS.T, "table.T"),
        (RETURNS.stack(), "unstack"),
    ],
)
def test_a_doubtful_layout_gets_a_warning(table, message):
    with pytest.warns(UserWarning, match=message):
        read(table)


@pytest.mark.parametrize("clean", [SALES[["oil"]], (SALES[["gas"]] / 100).round(1), RETURNS[["oil"]]])
def test_one_column_that_was_split_at_its_decimal_commas_gets_a_warning(clean):
    text = clean.to_csv(sep=";", decimal=",", index=False)
    with pytest.warns(UserWarning, match="sep=';', decimal=','"):
        read(csv(text))
    assert_reads_as(csv(text, sep=";", decimal=","), clean)


@pytest.mark.parametrize("rate", [0.5, 4, 50, 700])
def test_one_column_of_counts_may_be_filtered_shuffled_or_resampled(rate):
    counts = pd.DataFrame({"sold": np.random.default_rng(0).poisson(rate, 80)})
    drawn = [counts.sample(50, replace=again, random_state=0) for again in (False, True)]
    for table in [counts[counts.sold != rate], pd.concat([counts, counts]), *drawn]:
        assert_reads_as(table, table)


def test_a_last_delimiter_that_the_header_lacks_is_not_blamed_on_the_last_column():
    text = SALES.to_csv(index=False, lineterminator=",\n").replace(",\n", "\n", 1)
    with pytest.raises(ODRError, match="index_col=False"):
        read(csv(text))
    assert_reads_as(csv(text, index_col=False), SALES)


@pytest.mark.parametrize("table", [SALES.cov(), SALES.corr(), SALES.describe(), SALES.agg(["mean", "var"])])
def test_moments_in_place_of_observations_are_refused(table):
    with pytest.raises(ODRError, match=r"Pass the observations, or give the moments to MomentSet\(mean="):
        read(table)


def test_scenarios_may_be_named_after_entries_or_statistics():
    for table in (SALES[:3].set_axis(SALES.columns), SALES.agg(["min", "median", "max"])):
        assert_reads_as(table, table)


def test_empty_lines_and_a_last_delimiter_are_no_data():
    assert_reads_as(csv(RETURNS.to_csv(lineterminator=",\n") + ",,,,\n", index_col=0), RETURNS)


def below(table, **rows):
    return pd.concat([table.set_axis(table.index.astype(str)), pd.DataFrame(rows).T])


SUMMARISED = {
    "a total": lambda t: below(t, Total=t.sum()),
    "a total in another language": lambda t: below(t, Итого=t.sum()),
    "a total that is out of date": lambda t: below(t, **{"Grand total": t[:40].sum()}),
    "an average": lambda t: below(t, Average=t.mean().round(4)),
    "a description": lambda t: pd.concat([t, t.describe()]),
    "no label": lambda t: np.r_[t, [t.sum()]],
    "no label, on top": lambda t: np.r_[[t.sum()], t],
    "no label, in the middle": lambda t: np.insert(t.to_numpy(), 20, t.sum(), axis=0),
    "no label, each year": lambda t: np.vstack([np.r_[y, [y.sum(0)]] for y in np.split(t.to_numpy(), 4)]),
}


@pytest.mark.parametrize("kind", SUMMARISED)
@pytest.mark.parametrize("clean", [RETURNS, COUNTS], ids=["returns", "counts"])
def test_summary_rows_are_left_out_with_a_warning(kind, clean):
    with pytest.warns(UserWarning, match="summary rows, which were left out"):
        assert_reads_as(SUMMARISED[kind](clean), clean)


def test_a_total_below_a_trend():
    trend = 100 + np.arange(30)[:, None] * [2, 3, 7]
    with pytest.warns(UserWarning, match="row 30 holds the sum"):
        assert_reads_as(np.r_[trend, [trend.sum(axis=0)]], trend)


def test_a_last_row_that_may_be_a_total_stays():
    table = np.array([3, 5, 4, 6, 2, 5, 7, 3, 4, 6, 5, 50])[:, None]
    with pytest.warns(UserWarning, match=r"row 11 holds the sum of other rows\. Remove it unless"):
        assert_reads_as(table, table)


def test_a_row_that_may_be_a_filled_gap_stays():
    table = np.r_[SALES, [SALES.mean()]]
    with pytest.warns(UserWarning, match="row 48 holds the mean"):
        assert_reads_as(table, table)


@pytest.mark.parametrize(("name", "statistic"), [("Total", "sum"), ("rest", "sum"), ("Average", "mean")])
def test_a_summary_column_stays_with_a_warning_that_over_silences(name, statistic):
    table = SALES.assign(**{name: SALES.agg(statistic, axis=1).round(2)})
    with pytest.warns(UserWarning, match=f"'{name}' holds the {statistic}"):
        assert_reads_as(table, table)
    assert_reads_as(table, table, over=table.columns)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *(("x", SECONDS * 1000**power) for power in range(4)),
        ("x", SECONDS[::-1] / 1.0),
        ("x", 1_700_000_000 + 60 * np.arange(48)),
        ("created_at", 1.6e9 + np.arange(48) ** 3.5),
        ("x", MONTHS.strftime("%Y%m%d").astype(int)),
        ("Datum", SECONDS // 86400 + 25569),
        ("Month", MONTHS.month),
        ("year", MONTHS.year),
        ("order_id", 1001 + np.arange(48)),
    ],
)
def test_a_column_of_times_or_row_numbers_is_refused(name, values):
    with pytest.raises(ODRError, match=f"'{name}' holds (dates|row numbers).*set_index"):
        read(RETURNS.assign(**{name: values}))


@pytest.mark.parametrize(
    "values",
    [
        *(SECONDS // 86400 + origin for origin in (0, 25569, 719163, 2440587.5)),
        MONTHS.year + MONTHS.month / 12,
        1.6e9 + np.random.default_rng(0).exponential(5000, 48).cumsum(),
    ],
)
def test_a_column_that_may_be_times_gets_a_warning(values):
    with pytest.warns(UserWarning, match="'x' seems to hold dates"):
        read(RETURNS.assign(x=values))


def clean_tables(rng, rows, columns):
    time, shape = np.arange(rows)[:, None], (rows, columns)
    noise = rng.normal(size=shape)
    yield (0.03 * rng.standard_t(3, shape)).round(rng.choice([2, 4, 15]))
    yield from (rng.poisson(rate, shape) for rate in (0.2, 5, 2000, 40_000))
    yield from (
        (size * (1 + 0.01 * time + 0.004 * noise)).round() for size in (100, 2000, 3e4, 1.2e9, 1.5e12)
    )
    yield 50 + time * rng.uniform(2, 9, columns)
    yield 2.0**time * rng.uniform(1, 2, columns)
    yield np.c_[noise, np.full((rows, 4), [0, 2020, 1.6e9, -999])]
    yield np.r_[noise, 0 * noise[:1], -noise]


@pytest.mark.parametrize("rows", [4, 5, 12, 60])
@pytest.mark.parametrize("columns", [1, 2, 6])
def test_a_clean_table_is_read_whole_and_in_silence(rows, columns):
    for values in clean_tables(np.random.default_rng([rows, columns]), rows, columns):
        dates = pd.date_range("2020", periods=len(values)).astype(str)
        assert_reads_as(values, values)
        assert_reads_as(pd.DataFrame(values, dates).add_prefix("store "), values)


def test_outcomes_keep_every_row_and_ignore_other_columns():
    order = ["gas", "oil"]
    table = below(SALES, Total=SALES.sum()).assign(note="checked")
    with pytest.warns(UserWarning, match="count as outcomes: row 'Total'"):
        np.testing.assert_array_equal(read_outcomes("Term 't'", table, order), table[order])
    with pytest.raises(ODRError, match="Term 't': table is missing the column 'wind'"):
        read_outcomes("Term 't'", SALES, [*order, "wind"])
    with pytest.raises(ODRError, match=r"column 1 is empty.*row 0.*remove the row"):
        read_outcomes("Term 't'", [[1, None]], order)
