import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from support import MEASURED, fit, probit_data, quiet

import pccdsl
from pccdsl import age

TRAITS = "ordinal(A B C, params(b:, positive | s:, positive) mean(x^{b}) sd({s})) " + MEASURED + " corr(factor(1))"


@pytest.fixture(scope="module")
def reference():
    return fit(TRAITS, probit_data(800, 1))


def test_one_measurement_gives_a_truncated_normal_posterior(reference):
    slope, constant, sd = reference.params.filter(like="W.")
    centre, spread = (4 - constant) / slope, sd / slope
    exact = stats.truncnorm(-centre / spread, (12 - centre) / spread, centre, spread)
    with quiet():
        row = age.estimate(reference, {"W": [4]}, prior="uniform(0 12)", plain=True).iloc[0]
        densest = age.estimate(reference, {"W": [13]}, prior="uniform(0 12)", interval="hdi", plain=True).iloc[0]
        evidence = age.evidence(reference, {"W": [4]}, [0, 1, 3], close=8)
    assert list(row[["mean", "median", "lb", "ub"]]) == approx(
        [exact.mean(), *exact.ppf([0.5, 0.025, 0.975])], abs=1e-4
    )
    assert row.kl == approx((np.log(12) - exact.entropy()) / np.log(2), abs=1e-4)
    assert list(densest[["mode", "ub"]]) == approx((13 - constant) / slope + np.array([0, 1.96 * spread]), abs=0.01)
    assert list(evidence.iloc[0, :3]) == approx(
        np.diff(stats.norm.cdf([0, 1, 3, 8], centre, spread)) / slope / [1, 2, 5], rel=1e-3
    )


@pytest.mark.parametrize(("interval", "level"), [("equal", 95), ("hdi", 80)])
def test_intervals_cover_at_their_nominal_rate(reference, interval, level):
    cases = reference.simulate({"x": np.random.default_rng(2).uniform(0.1, 12, 600)}, seed=3)
    table = age.evaluate(reference, cases, prior="uniform(0.1 12)", interval=interval, level=level, bands="0 6")
    assert table.n[0] == table.n[1:].sum() == 600
    assert table.coverage[0] == approx(level / 100, abs=3 * np.sqrt(level * (100 - level) / 600) / 100)


def test_warnings_about_cases(reference):
    cases = pd.DataFrame(
        {"name": list("abcd"), "A": [1, 0, 3, None], "B": [1, 0, 3, None], "C": None, "W": [6, 24, None, None]}
    )
    with pytest.warns(pccdsl.Caution):
        table = age.estimate(reference, cases, id="name", prior=stats.uniform(0, 14)).set_index("id")
    assert table.warning["a"] == ""
    assert "contradict" in table.warning["b"]
    assert "presses against" in table.warning["c"]
    assert "this is the prior" in table.warning["d"]
    assert list(table.status) == ["ok", "no estimate", "open-ended", "no traits"]
    assert list(table.loc["d", ["mean", "kl"]]) == approx([7, 0], abs=1e-6)


def test_a_likelihood_interval_needs_no_prior(reference):
    slope, constant, sd = reference.params.filter(like="W.")
    ends = (13 - constant + np.array([-1, 1]) * stats.norm.ppf(0.95) * sd) / slope
    for prior in ("weibull", "uniform(5.5 9)"):
        row = age.estimate(reference, "W=13", interval="likelihood", level=90, prior=prior, plain=True).iloc[0]
        assert [row.lb, row.ub] == approx(ends, abs=1e-3)
        assert row["mode"] == approx(ends.mean(), abs=0.01)


def test_older_than(reference):
    slope, constant, sd = reference.params.filter(like="W.")
    row = age.estimate(reference, "W=13", prior="uniform(0 12)", older_than="5 7.5", plain=True).iloc[0]
    assert [row["older_than_5"], row["older_than_7.5"]] == approx(
        stats.norm.sf([5, 7.5], (13 - constant) / slope, sd / slope), abs=1e-4
    )
    with pytest.raises(pccdsl.ModelError, match="cannot tell who is older than 18"):
        age.estimate(reference, "W=13", older_than=18)


def test_an_interval_reaches_birth_and_keeps_its_level(reference):
    slope, constant, sd = reference.params.filter(like="W.")
    centre, spread = (1.5 - constant) / slope, sd / slope
    row = age.estimate(reference, "W=1.5", prior="uniform(0 12)", plain=True).iloc[0]
    assert row.lb == 0
    assert row.ub == approx(stats.truncnorm(-centre / spread, np.inf, centre, spread).ppf(0.95), abs=1e-3)


def test_the_errors_of_the_coefficients_widen_an_interval_as_in_a_regression():
    """Against the t distribution of a new measurement, with the sd as maximum likelihood has it."""
    x = np.linspace(20, 60, 15)
    small = fit(MEASURED, {"x": x, "W": 2 * x + 6 * np.random.default_rng(0).normal(size=15)})
    (slope, constant, sd), ages = small.params, np.linspace(20, 60, 4001)
    spread = sd * np.sqrt(1 + 1 / 15 + (ages - 40) ** 2 / ((x - 40) ** 2).sum())
    cumulative = np.cumsum(stats.t.pdf((96 - constant - slope * ages) / spread, 15) / spread)
    exact = np.interp([0.025, 0.975], cumulative / cumulative[-1], ages)
    full, plain = (age.estimate(small, "W=96", prior="uniform(20 60)", plain=each).iloc[0] for each in (False, True))
    assert full.ub - full.lb == approx(exact[1] - exact[0], rel=0.025)
    assert plain.ub - plain.lb < 0.9 * (exact[1] - exact[0])


def test_the_default_prior_ends_where_the_reference_does():
    x = np.random.default_rng(0).gamma(2, 12, 300).round().clip(max=75) + 15
    adults = fit(MEASURED, {"x": x, "W": x + 12 * np.random.default_rng(1).normal(size=300)})
    with quiet():
        table = age.estimate(adults, {"W": [-5, 50, 110]})
    assert x.min() <= table.lb.min() < table.ub.max() <= x.max() + 0.1
    assert list(table.status[:2]) == ["open-ended", "ok"]
    assert "youngest" in table.warning[0]


def test_heavy_tails_carry_over_to_the_posterior():
    data = probit_data(400, 1).dropna(subset="W")
    heavy, ages = fit(f"{MEASURED} tails(t) params(df:, fixed(3))", data), np.linspace(0, 12, 6001)
    slope, constant, sd = heavy.params.filter(like="W.")
    density = stats.t.pdf((9 - constant - slope * ages) / sd, 3)
    row = age.estimate(heavy, "W=9", prior="uniform(0 12)", plain=True).iloc[0]
    assert [row.lb, row.ub] == approx(np.interp([0.025, 0.975], density.cumsum() / density.sum(), ages), abs=3e-3)
