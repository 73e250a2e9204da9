import datetime
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from support import fit

import pccdsl
from pccdsl._data.category_sets import category_lookup, category_set


@pytest.mark.parametrize(
    ("options", "cell", "message"),
    [
        ("numcat(5)", datetime.datetime(2024, 3, 5), "into a date"),
        ("numcat(5)", "05. Mrz", "into a date"),
        ("numcat(5)", 2.4, r"write it 2\|4"),
        ('labels("2" "x" "1")', "1|2", "as a label and another as a code"),
    ],
)
def test_changed_or_ambiguous_outcome_cells(options, cell, message):
    with pytest.raises(pccdsl.DataError, match=message):
        fit(f"{options} outcome(y) mlogit", {"y": pd.Series([3, cell], dtype=object)})


def test_every_way_to_give_the_outcome():
    possible = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [0, 1, 1], [1, 1, 1]])
    even, prior = possible / possible.sum(axis=1, keepdims=True), np.array([0.5, 0.3, 0.2])
    tilted = possible * prior / (possible @ prior)[:, None]
    data = {
        "y": ["0", "1", "2", "0 1", "1-2", "0,1,2"],
        "words": ["a b", "c", "D", "a b-c", "c | d", "a b - d"],
        "lo": [None, 2, 3, 1, 2, None],
        "hi": [1, 2, None, 2, 3, None],
        "n": [5, 7, 9, 3, 8, 2],
    }
    data |= {
        f"{stem}{k + 1}": matrix[:, k]
        for stem, matrix in {"p": even, "t": tilted, "q": np.tile(prior, (6, 1)), "e": 3 * even}.items()
        for k in range(3)
    }
    ways = [
        "",
        "outcome(y) categories(0/2)",
        'outcome(words) labels("a b" "c" "d")',
        "between(lo hi)",
        "prefix(t) q(.5 .3 .2)",
        "prefix(t) q(q)",
        "prefix(t) car",
        "evidence(e)",
    ]
    logliks = [fit(f"pccfit [fw=n], numcat(3) mlogit {way}", data).llf for way in ways]
    assert logliks == approx([logliks[0]] * 7 + [logliks[0] + 34 * np.log(3)])


@settings(max_examples=500, derandomize=True, deadline=None, database=None)
@given(st.text("0123-,| ab.(to)", max_size=12))
def test_any_outcome_cell_gives_categories_or_a_reason(cell):
    try:
        assert category_set(cell, category_lookup([1, 2, 3], ["a", "a-b", "b"])) <= {0, 1, 2}
    except ValueError as error:
        assert "categor" in str(error)


def test_ranges_that_all_touch_are_probably_limits():
    model = pccdsl.compile("outcome(y) categories(20(10)60) mlogit")
    with pytest.warns(pccdsl.Caution, match="every range touches the next, as 20-30 and 30-40"):
        model._compiled.problem({"y": ["20-30", "30-40", "40-60", "60"]})
    for codes in (["20-30", "40-60"], ["20-30", "30-40", "30", "50-60"], ["20-40", "30-50", "50-60"]):
        model._compiled.problem({"y": codes})


def test_too_many_ranges_are_refused_before_they_are_spelt_out():
    model = pccdsl.compile("numcat(5000) outcome(y) params(a:) expr(exp({a}))")
    ranges = [f"{1 + row % 200}-{4700 + row // 200}" for row in range(41_000)]
    tracemalloc.start()
    try:
        with pytest.raises(pccdsl.DataError, match="41,000 outcomes × 5,000 categories is over the limit"):
            model.fit({"y": ranges})
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()
