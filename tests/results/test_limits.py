"""Intervals and tests of coefficients that have limits. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats
from support import MEASURED, POWER, doubtful_fit, fit, probit_data, quiet

import pccdsl

Z = np.array([-1, 1]) * stats.norm.ppf(0.975)
RANDOM = np.random.default_rng(3)
DATA = pd.DataFrame({"x": RANDOM.normal(size=120), "v": RANDOM.uniform(0.2, 1, 120)})
DATA["y"] = 0.2 * DATA.x + RANDOM.normal(0, np.sqrt(DATA.v + 0.2))
DATA["n"] = RANDOM.poisson(3 * RANDOM.gamma(8, 1 / 8, 120))
DATA["time"] = RANDOM.weibull(1.2, 120)
NORMAL = "outcome(y) params(b: %s) cdf(normal(({y} - {b})/sqrt(v + %s)))"


def test_intervals_are_symmetric_in_the_logarithm_or_the_logit(tmp_path):
    counts = np.array([3, 9, 1])
    shares = fit(
        "pccfit [fw=n], numcat(3) outcome(y) params(p 1/3:, simplex) expr({p[{k}]})", {"y": [1, 2, 3], "n": counts}
    )
    expected = special.expit(special.logit(counts / 13)[:, None] + np.sqrt(1 / counts + 1 / (13 - counts))[:, None] * Z)
    assert shares.conf_int().to_numpy() == approx(expected)
    ranged = fit("params(a:, range(2 6)) loglik(ln(cond(y, {a} - 2, 6 - {a})))", {"y": [1, 0, 0, 0]})
    assert list(ranged.conf_int().iloc[0]) == approx(2 + 4 * special.expit(-np.log(3) + np.sqrt(4 / 3) * Z))
    rate = fit("outcome(n) params(r:, positive) mass(poissonp({r}, {y}))", {"n": [0, 2]})
    rate.save(tmp_path / "fit.json")
    for table in (rate.table, rate.conf_int(), pccdsl.load(tmp_path / "fit.json").table):
        assert [table.lb.iloc[0], table.ub.iloc[0]] == approx(np.exp(Z / np.sqrt(2)))
    assert list(rate.conf_int(method="wald").iloc[0]) == approx(1 + Z / np.sqrt(2))
    ends = rate.conf_int(method="profile").iloc[0].to_numpy()
    assert 4 * (ends - 1 - np.log(ends)) == approx(Z**2, rel=1e-5)
    assert pccdsl.pool([rate, rate]).lb[0] == approx(rate.table.lb.iloc[0])
    with pytest.raises(pccdsl.ModelError, match="method= is"):
        rate.conf_int(method="score")


def test_z_and_p_are_printed_only_where_0_is_within_the_limits(run):
    result = fit(f"ordinal(A, {POWER}) {MEASURED} corr(full)", probit_data(150, 1))
    rho = result.table.loc["rho:A,W"]
    assert [rho.lb, rho.ub] == approx(np.tanh(np.arctanh(rho.est) + Z * rho.se / (1 - rho.est**2)))
    assert result.table.p.notna().all()
    result.save("fit.json")
    for printed in (str(result.summary()), run("table", "fit.json").stdout):
        cells = {line.split()[0]: len(line.split()) for line in printed.splitlines() if line}
        assert [cells[name] for name in ("W.s:_cons", "W.m:x", "rho:A,W")] == [5, 7, 7]


@pytest.mark.parametrize(
    ("larger", "smaller", "df"),
    [
        (NORMAL % ("x | t:, positive", "{t}"), NORMAL % ("x", "0"), 1),
        (NORMAL % ("x | t:, positive", "{t}"), NORMAL % ("x | t:, fixed(0)", "{t}"), 1),
        (NORMAL % ("x | t:, positive", "{t}"), NORMAL % ("", "0"), 2),
        (NORMAL % ("x | t:", "exp({t})"), NORMAL.replace("{b}", "{m}").replace("b:", "m:") % ("x", "0"), 1),
        (NORMAL % ("x | t:, init(1)", "{t}^2"), NORMAL % ("x", "0"), 1),
        (
            "outcome(n) params(b: | r:, positive) mass(nbinomialp({r}, {y}, {r}/({r} + exp({b}))))",
            "outcome(n) params(b:) mass(poissonp(exp({b}), {y}))",
            1,
        ),
    ],
)
def test_a_smaller_model_at_a_limit_gets_the_mixture(larger, smaller, df):
    with quiet():
        larger, smaller = fit(larger, DATA), fit(smaller, DATA)
    test = larger.lrtest(smaller)
    fewer = stats.chi2.sf(test["statistic"], df - 1) if df > 1 else 0
    assert test["pvalue"] == approx((stats.chi2.sf(test["statistic"], df) + fewer) / 2)
    assert "at a limit" in test.name


@pytest.mark.parametrize(
    ("larger", "smaller"),
    [
        (NORMAL % ("x | t:, positive", "{t}"), NORMAL % ("x | t:, fixed(0.05)", "{t}")),
        (NORMAL % ("x | t:, positive", "{t}"), NORMAL % ("x", "1")),
        (
            "outcome(time) params(b: x | a:, positive) cdf(weibull({a}, exp({b}), {y}))",
            "outcome(time) params(mean:, positive) cdf(exponential({mean}, {y}))",
        ),
    ],
)
def test_one_within_the_limits_does_not(larger, smaller):
    test = fit(larger, DATA).lrtest(fit(smaller, DATA))
    assert test["pvalue"] == approx(stats.chi2.sf(test["statistic"], test["df"]))


def test_where_it_cannot_be_told_or_no_mixture_holds_there_is_a_warning(tmp_path):
    fit(NORMAL % ("x | t:, positive", "{t}"), DATA).save(tmp_path / "fit.json")
    with pytest.warns(pccdsl.Caution, match="may be the larger with t:_cons at a limit.*give the larger fit its data"):
        pccdsl.load(tmp_path / "fit.json").lrtest(fit(NORMAL % ("x", "0"), DATA))
    data = {"y": DATA.x + 4 * (DATA.index < 20)}
    mixed = "outcome(y) params(a: | b: | p:, range(0 0.5)) cdf((1 - {p})*normal({y} - {a}) + {p}*normal({y} - {b}))"
    with quiet():
        larger = pccdsl.compile(mixed).fit(data, init={"a": 0, "b": 4})
    with pytest.warns(pccdsl.Caution, match="may be the larger with .*p:_cons at a limit"):
        assert larger.lrtest(fit("outcome(y) params(a:) cdf(normal({y} - {a}))", data)).name is None


def test_an_estimate_at_the_limit_has_the_p_value_1():
    data = DATA.assign(y=DATA.y / 3)
    larger = doubtful_fit(NORMAL % ("x | t:, positive", "{t}"), data)
    assert larger.lrtest(fit(NORMAL % ("x", "0"), data))["pvalue"] == approx(1, abs=1e-3)


def test_a_wald_test_at_a_limit_warns():
    result = fit(NORMAL % ("x | tau2:, positive", "{tau2}"), DATA)
    for hypothesis in ("_b[tau2] = 0", "{tau2}^2 = 0, _b[b:x] = 0"):
        with pytest.warns(pccdsl.Caution, match="puts tau2:_cons at a limit"):
            result.wald(hypothesis)
    assert not result.wald("_b[tau2] = 1").attrs["notes"]
    with pytest.raises(pccdsl.ModelError, match="alpha is 1 less the confidence level"):
        result.conf_int(95)
