"""Numbers as they are written, and cells that hold none. Any warning that is not expected is an error."""

import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from pyomo_odr import ODRError
from tests.data.tables import COUNTS, RETURNS, SALES, assert_reads_as, csv, read

pytestmark = pytest.mark.filterwarnings("error")


def european(text):
    return text.translate(str.maketrans(".,", ",."))


def saved(table, style):
    return csv(table.map(style).to_csv(sep=";"), sep=";", index_col=0)


STYLES = {
    "-1.25%": (RETURNS, "{:.2%}".format),
    "-1,25 %": (RETURNS, lambda v: european(f"{100 * v:.2f} %")),
    "(1.25%)": (RETURNS, lambda v: f"({-v:.2%})" if v < 0 else f"{v:.2%}"),
    "0.0125-": (RETURNS, lambda v: f"{-v}-" if v < 0 else f"+{v}"),
    "−0.0125": (RETURNS, lambda v: f" {v} ".replace("-", "−")),
    "-0,0125": (RETURNS, lambda v: european(str(v))),
    "-1,25E-02": (RETURNS, lambda v: european(f"{v:.4E}")),
    "1,010.00": (SALES, "{:,.2f}".format),
    "($1,010.00)": (-SALES, lambda v: f"(${-v:,.2f})"),
    "1.010,00 €": (SALES, lambda v: european(f"{v:,.2f} €")),
    "1 010,00": (SALES, lambda v: european(f"{v:,.2f}").replace(".", "\u202f")),
    "CHF 1'010.00": (SALES, lambda v: f"CHF {v:,.2f}".replace(",", "'")),
    "$1,010": (COUNTS, "${:,}".format),
    "1,010,000": (1000 * COUNTS, "{:,}".format),
}


@pytest.mark.parametrize("style", STYLES)
def test_text_that_can_mean_one_number_is_read(style):
    assert_reads_as(saved(*STYLES[style]), STYLES[style][0])


def test_a_last_zero_beside_whole_numbers_shows_thousands():
    assert_reads_as({"sales": ["987", "1,010", "1,234"]}, [[987], [1010], [1234]])


def test_an_ambiguous_comma_is_refused_with_two_remedies_that_work():
    texts = pd.DataFrame({"sales": ["1,234", "2,567", "3,001"]})
    with pytest.raises(ODRError, match=r"could be 1234 or 1\.234") as refusal:
        read(texts)
    remedies = re.findall(r"set (table.*?\))\.(?: |$)", str(refusal.value))
    for remedy, unit in zip(remedies, (1, 1e-3), strict=True):
        table = texts.copy()
        exec(remedy, {"table": table})
        assert_reads_as(table, unit * np.array([[1234], [2567], [3001]]))


def test_a_unit_is_refused_with_a_remedy_that_works():
    table = SALES.assign(gas=SALES.gas.map("{} kg".format))
    with pytest.raises(ODRError, match="Remove the unit") as refusal:
        read(table)
    exec(str(refusal.value).split(" with ")[1].removesuffix("."), {"table": table})
    assert_reads_as(table, SALES)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.5%", "2.5", "3%"], "mixes units.*'2.5' in row 1"),
        (["$1", "€2", "$3"], "mixes units"),
        (["1.5", "2,5", "3"], "mixes decimal marks"),
        (["1.5", "2", "about 3"], "'about 3' in row 2, which is no number"),
        (["1.5", "2", "1.2.3"], "'1.2.3' in row 2"),
        (["1.5", "2", "(-3)"], r"'\(-3\)' in row 2"),
        (["Jan-19", "Feb-19", "Mar-19"], "holds dates"),
        (["oil", "gas", "oil", "gas"], r"table.pivot\(columns='x'\)"),
    ],
)
def test_other_text_is_named(cells, message):
    with pytest.raises(ODRError, match=message):
        read({"x": cells})


def test_points_that_pandas_took_for_decimals():
    thousands = saved(COUNTS, lambda v: european(f"{v:,}"))
    with pytest.warns(UserWarning, match=r"thousands='\.'"):
        read(thousands)
    with pytest.raises(ODRError, match=r"decimal commas.*thousands='\.'"):
        read(thousands.assign(oil="0,5"))


@pytest.mark.parametrize("mark", ["-", "—", "n.a.", "#N/A", "#DIV/0!", "?", ".", "NULL", "$ -"])
def test_a_placeholder_is_an_empty_cell_in_its_own_row(mark):
    table = csv(f"{RETURNS.to_csv()}2022-01-31,0.1,{mark},0.1", index_col=0, keep_default_na=False)
    with pytest.raises(ODRError, match=f"'gas' is empty \\('{re.escape(mark)}'\\) in row '2022-01-31'"):
        read(table)
    with pytest.warns(UserWarning, match="loses 1 of 49 rows"):
        assert_reads_as(table, RETURNS, missing="drop")


def test_a_code_for_missing_is_named_only_if_it_stands_out():
    with pytest.warns(UserWarning, match=r"'gas' holds -99\.99 in row 2018-03-31"):
        read(RETURNS.assign(gas=RETURNS.gas.mask(RETURNS.index == "2018-03-31", -99.99)))
    read({"profit": [-99, 40, -310, 250, 12]})


@pytest.mark.parametrize("kind", ["Float64", "category", "string", object, pd.SparseDtype(float)])
def test_pandas_dtypes(kind):
    assert_reads_as(RETURNS.astype(kind), RETURNS)


def test_decimals_and_nullable_integers():
    assert_reads_as(SALES.map(lambda v: Decimal(str(v))), SALES)
    with pytest.raises(ODRError, match=r"'x' is empty.*row 1"):
        read(pd.DataFrame({"x": pd.array([1, None, 3], "Int64")}))


def test_arrow_and_polars():
    arrow, polars = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
    columns, order = RETURNS.to_dict("list"), ["coal", "oil", "gas"]
    backed = RETURNS.convert_dtypes(dtype_backend="pyarrow")
    for table in backed, arrow.table(columns), polars.DataFrame(columns):
        assert_reads_as(table, RETURNS[order], over=order)
    with pytest.raises(ODRError, match="has not run"):
        read(polars.LazyFrame(columns))
