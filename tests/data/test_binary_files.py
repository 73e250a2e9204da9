"""Binary files and data frames keep their meaning, and what they have lost is named."""

import datetime
import gzip

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from pytest import approx
from support import fit

import pccdsl
from pccdsl._data.columns import with_typed_digits
from pccdsl._data.files import read_table

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=120).round(1)
ROWS = pd.DataFrame({"x": X, "y": 1 + np.searchsorted([-1, 1], X + RANDOM.logistic(size=120))})
ORDERED = "pccfit x, outcome(y) ologit"
PROBIT = "ordinal(y, params(b: x, nocons) mean({b}) sd(1))"
DESCENDING = ROWS.assign(y=pd.Categorical(ROWS.y, [3, 2, 1], ordered=True))


@pytest.mark.parametrize("model", [ORDERED, PROBIT])
def test_a_descending_order_of_numbers_reverses_the_slope(model, tmp_path):
    DESCENDING.assign(y=DESCENDING.y.cat.rename_categories(str)).to_parquet(tmp_path / "text.parquet")
    slope = fit(model, ROWS).params.filter(like=":x").item()
    for data in (DESCENDING, tmp_path / "text.parquet"):
        assert fit(model, data).params.filter(like=":x").item() == approx(-slope)


@pytest.mark.parametrize("way", ["file", "folder", "arrow", "read"])
def test_an_order_that_parquet_does_not_hold_is_warned_of(way, tmp_path):
    path = tmp_path / "rows.parquet"
    pq.write_table(pa.table(DESCENDING).replace_schema_metadata() if way == "arrow" else pa.table(DESCENDING), path)
    with pytest.warns(pccdsl.Caution, match="'y' was saved as ordered categories, but the file does not hold"):
        pccdsl.read(path) if way == "read" else fit(ORDERED, tmp_path if way == "folder" else path)


def test_a_categorical_of_numbers_is_still_a_factor(tmp_path):
    rows = ROWS.assign(g=pd.Categorical(np.arange(120) % 3), unused=DESCENDING.y)
    rows.to_parquet(tmp_path / "rows.parquet")
    text = "pccfit g, outcome(y) ologit"
    for data in (tmp_path / "rows.parquet", tmp_path):
        assert dict(fit(text, data).params) == approx(dict(fit(text, rows).params))


@pytest.mark.parametrize(
    "make",
    [
        lambda x: pd.DataFrame({"x": x}),
        lambda x: pd.DataFrame({"x": x.astype(np.float16)}),
        lambda x: pd.DataFrame({"x": x}, dtype="Float32"),
        lambda x: pd.DataFrame({"x": x}, dtype="float32[pyarrow]"),
        lambda x: pd.DataFrame({"x": pd.Categorical(x)}),
        lambda x: pd.DataFrame({"x": pd.arrays.SparseArray(x)}),
        lambda x: {"x": x},
        lambda x: pl.DataFrame({"x": x}),
        lambda x: pa.table({"x": x}),
    ],
)
def test_single_precision_is_the_decimals_that_were_typed(make):
    assert list(read_table(make(X.astype(np.float32))).numbers("x")) == list(X)


def test_a_condition_takes_the_same_rows_of_a_frame_and_its_file(tmp_path):
    (rows := ROWS.astype({"x": "float32"})).to_parquet(tmp_path / "rows.parquet")
    for data in (rows, tmp_path / "rows.parquet"):
        assert fit("pccfit x if x <= 0.3, outcome(y) ologit", data).nobs == (X <= 0.3).sum()


@pytest.mark.parametrize(("kind", "bits"), [(np.float32, np.uint32), (np.float16, np.uint16)])
def test_typed_digits_are_the_shortest_that_give_the_number_back(kind, bits):
    narrow = np.random.default_rng(1).integers(0, np.iinfo(bits).max, 50_000, bits).view(kind)
    narrow = narrow[np.isfinite(narrow) & (np.abs(narrow) >= np.finfo(kind).smallest_normal)]
    assert np.array_equal(with_typed_digits(pd.Series(narrow)).to_numpy(kind), narrow)
    # A power of two is nearer to its neighbour below, so NumPy may find a shorter form that is not the nearest.
    narrow = narrow[np.abs(np.frexp(narrow)[0]) != 0.5]
    assert np.array_equal(with_typed_digits(pd.Series(narrow)), narrow.astype(str).astype(float))


@pytest.mark.parametrize("make", [dict, lambda columns: pd.DataFrame(columns, copy=False), pl.DataFrame, pa.table])
def test_a_table_keeps_its_own_copy_of_large_data(make):
    x = np.ones(5_000_000)
    table = read_table(make({"x": x}))
    before = table.numbers("x")
    x[:] = 2
    assert before[0] == table.numbers("x")[0] == 1


@pytest.mark.parametrize(
    ("shown", "seconds", "message"),
    [
        ("DATE11", 1.37e10, "holds dates or times"),
        ("DATETIME20", 1.37e10, "holds dates or times"),
        ("TIME8", 3600, "holds dates or times"),
        ("TIME8", 90_000, "is a duration"),
    ],
)
def test_dates_and_times_of_spss_are_named_as_such(shown, seconds, message, tmp_path):
    pyreadstat.write_sav(ROWS.assign(x=seconds + X), str(tmp_path / "rows.sav"), variable_format={"x": shown})
    with pytest.raises(pccdsl.DataError, match=message) as caught:
        fit(ORDERED, tmp_path / "rows.sav")
    assert "spreadsheet" not in str(caught.value)


def test_a_date_in_a_frame_is_not_blamed_on_a_spreadsheet():
    with pytest.raises(pccdsl.DataError, match=r"holds dates or times.*since a start \("):
        fit(ORDERED, ROWS.assign(x=datetime.date(2020, 1, 1)))


def test_a_portable_file_of_spss(tmp_path):
    pyreadstat.write_por(ROWS, str(tmp_path / "rows.por"))
    assert fit(ORDERED, tmp_path / "rows.por").llf == approx(fit(ORDERED, ROWS).llf)


def test_a_format_that_is_not_read_is_named(tmp_path):
    pyreadstat.write_xport(ROWS, str(tmp_path / "SAS"))
    (tmp_path / "R data").write_bytes(gzip.compress(b"X\n\0\0\0\3\0\4"))
    for path in tmp_path.iterdir():
        with pytest.raises(pccdsl.DataError, match=f"is an? {path.name} file"):
            pccdsl.read(path)


def test_integers_of_128_bits():
    table = read_table(
        pl.DataFrame({"id": [2**100, 2**100 + 1, None], "x": [1, -2, 3]}, dict.fromkeys(["id", "x"], pl.Int128))
    )
    assert list(table.numbers("x")) == [1, -2, 3]
    assert table.distinct("id").texts == [str(2**100), str(2**100 + 1)]


@pytest.mark.parametrize("cells", [["(1,200)", "300"], ["$(1,200)", "$300"], ["(1.5)", "(2.5)"], ["(5%)", "7%"]])
def test_a_number_in_brackets_is_neither_guessed_at_nor_a_level(cells):
    with pytest.raises(pccdsl.DataError, match="brackets may mark a negative amount or an uncertain value"):
        fit(ORDERED, ROWS.assign(x=cells * 60))


def test_an_exported_module_takes_the_same_rows_in_single_precision():
    rows = ROWS.astype({"x": "float32"})
    result, module = fit("pccfit x if x <= 0.3, outcome(y) ologit", rows), {}
    exec(result.model.to_jax(rows), module)
    with jax.enable_x64():
        assert float(module["loglik"](result.params.to_numpy(), rows)) == approx(result.llf)
