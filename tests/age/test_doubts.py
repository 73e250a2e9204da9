"""Cases that no age explains. The reference is simulated."""

import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import fit, quiet

import pccdsl
from pccdsl import age
from pccdsl.age._contradictions import chances_given_the_rest

BONES = """ordinal(tooth fusion, params(s:, positive) mean(sqrt(x)) sd({s}))
continuous(FDL HDL, params(c: | d: | s:, positive | h:, positive) mean({c}*x^0.7 + {d}) sd({s}*(1 + {h}*x)))"""


def children(rows, seed):
    random = np.random.default_rng(seed)
    x = random.uniform(0, 21, rows)
    data = {
        name: np.searchsorted(np.arange(1, 4.5, 0.4), x**0.5 + 0.15 * random.normal(size=rows))
        for name in ("tooth", "fusion")
    }
    for name, size in (("FDL", 1), ("HDL", 0.72)):
        data[name] = size * (75 + 50 * x**0.7 + (4 + x) * random.normal(size=rows))
    return pd.DataFrame(data).assign(x=x)


@pytest.fixture(scope="module")
def reference():
    return fit(BONES, children(400, 0))


def one(reference, case):
    with pytest.warns(pccdsl.Caution, match="no estimate"):
        return age.estimate(reference, case).iloc[0]


@pytest.mark.parametrize(
    ("case", "at_fault", "words"),
    [
        ("FDL=25", "FDL", ["outside the reference", "FDL = 250 would fit"]),
        ("FDL=25 HDL=180", "FDL", ["outside the reference", "FDL = 250 would fit"]),
        ("FDL=25 HDL=18 tooth=4", "FDL, HDL", ["FDL = 250, HDL = 180 would fit"]),
        ("FDL=2500 tooth=4", "FDL", ["FDL = 250 would fit"]),
        ("FDL=120 HDL=180 tooth=4 fusion=4", "FDL", ["contradict", "FDL is at fault"]),
        ("FDL=250 HDL=180 tooth=9 fusion=4", "tooth", ["tooth is at fault"]),
        ("tooth=0 fusion=9", "", ["check tooth, fusion"]),
    ],
)
def test_a_case_that_no_age_explains(reference, case, at_fault, words):
    row = one(reference, case)
    assert row[["mean", "median", "mode", "lb", "ub"]].isna().all()
    assert row.at_fault == at_fault
    assert all(word in row.warning for word in words), row.warning
    if rest := " ".join(word for word in case.split() if at_fault and word.partition("=")[0] not in at_fault):
        expected = age.estimate(reference, rest).iloc[0]
        assert list(row[["mean_without", "lb_without", "ub_without"]]) == approx(list(expected[["mean", "lb", "ub"]]))
    else:
        assert np.isnan(row.mean_without)


def test_a_wide_prior_does_not_explain_a_slip(reference):
    with quiet():
        assert age.estimate(reference, "FDL=25", prior="uniform(0 100)").status[0] == "no estimate"


def test_a_batch_gets_one_summary(reference):
    cases = children(300, 1)
    cases.loc[[5, 6], "FDL"] /= 10
    with pytest.warns(pccdsl.Caution) as said:
        table = age.estimate(reference, cases)
    assert len(said) == 1
    assert re.search(r"no estimate \d \(6, 7", str(said[0].message))
    assert table.status.drop([5, 6]).isin(["doubtful", "no estimate"]).mean() < 0.01
    assert table[table.status == "open-ended"].ub.min() > 20


def test_the_chance_of_a_measurement_is_that_given_the_stages():
    """At one known age, against draws from the model."""
    matrix, random = np.full((4, 4), 0.8) + 0.2 * np.eye(4), np.random.default_rng(0)
    low, high = np.array([[0.5, 0.2, -1e7, -0.9]]), np.array([[1e7, 1, 1.5, -0.9]])
    draws = random.multivariate_normal(np.zeros(4), matrix, 3_000_000)
    alike = draws[((draws > low) & (draws < high))[:, :3].all(axis=1), 3]
    chances = chances_given_the_rest(low, high, np.arange(4) == 3, matrix, np.inf, np.zeros((1, 4)), np.ones(1))
    assert chances[3] == approx(2 * 4 * (alike < -0.9).mean(), rel=0.3)


def test_a_trait_is_judged_at_the_age_of_the_others(reference):
    with quiet():
        row = age.estimate(reference, "FDL=250 HDL=180 fusion=4 tooth=7").iloc[0]
    assert (row.at_fault, row.status != "ok") == ("tooth", True)
