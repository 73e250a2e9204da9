"""A result's number and its notes agree: on the rows, the order of averaging, the effects, and the categories' codes.

The data are simulated, and the expected values are computed by hand from the estimates.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import brentq
from scipy.special import expit
from support import delta_by_differences, fit, notes_of

import pccdsl

RANDOM = np.random.default_rng(4)
DATA = pd.DataFrame({"x": RANDOM.normal(size=480), "g": np.arange(480) // 12, "h": np.arange(480) % 12})
DATA["t"] = 1 * (RANDOM.logistic(size=480) < DATA.x)
DATA["w"], DATA["other"] = 1 + DATA.h % 3, np.where(DATA.h == 0, np.nan, DATA.h)
_EFFECTS = RANDOM.normal(size=40)[DATA.g] + RANDOM.normal(size=40)[DATA.g] * DATA.x + RANDOM.normal(size=12)[DATA.h]
DATA["y"] = 1 * (RANDOM.logistic(size=480) < DATA.x + 0.7 * DATA.t - 0.5 + _EFFECTS)
X, T, W = (DATA[name].to_numpy() for name in "xtw")
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(80)
WEIGHTS /= WEIGHTS.sum()


@cache
def logit(options="", weight=""):
    return fit(f"pccfit x t {weight}, outcome(y) logit {options}", DATA)


def predictor(theta, x=X, t=T):
    return theta[0] * x + theta[1] * t + theta[2]


def over_a_normal(function, mean, sd):
    return function(np.asarray(mean)[..., None] + np.asarray(sd)[..., None] * NODES) @ WEIGHTS


def assert_is(table, result, function, row=0, rel=1e-6):
    assert [table.est.iloc[row], table.se.iloc[row]] == approx(delta_by_differences(result, function), rel=rel)


def test_the_order_of_averaging_can_be_written_out_and_is_said():
    result = logit(weight="[fw=w]")
    of_a_mean, a_mean_of = result.nlcom("ln({prob(2)})"), result.nlcom("{average(ln({prob(2)}))}")
    assert_is(of_a_mean, result, lambda theta: np.log(np.average(expit(predictor(theta)), weights=W)))
    assert_is(a_mean_of, result, lambda theta: np.average(np.log(expit(predictor(theta))), weights=W))
    assert "this is the expression of a mean" in notes_of(of_a_mean)
    assert "expression of a mean" not in notes_of(a_mean_of)
    assert "values of x, t" in notes_of(a_mean_of)

    def slope_of_the_log_of_the_mean(theta):
        shares = expit(predictor(theta))
        return theta[0] * (W @ (shares * (1 - shares))) / (W @ shares)

    slope = result.margins("x", expr="ln({average(invlogit({beta}))})")
    assert_is(slope, result, slope_of_the_log_of_the_mean)
    assert "computed in each row" not in notes_of(slope)
    centred = result.predict(expr="{beta} - {average({beta})}")
    assert_is(centred, result, lambda theta: predictor(theta)[5] - np.average(predictor(theta), weights=W), 5)


def test_each_note_names_the_expressions_that_it_is_about():
    table = logit("random(u: g)").nlcom("a: invlogit({beta})", "b: invlogit({beta} + {u})", at="x=0 t=1")
    assert [note.split(":")[0] for note in table.attrs["notes"]] == ["a", "b"]


def test_among_takes_the_rows_as_they_were_before_at():
    result, treated = logit(weight="[fw=w]"), T == 1

    def untreated(theta):
        return np.average(expit(predictor(theta, t=0))[treated], weights=W[treated])

    options = {"at": {"t": 0}, "among": "t == 1"}
    for table in (result.prob("2", **options), result.nlcom("{prob(2)}", **options)):
        assert_is(table, result, untreated)
        assert f"among the {W[treated].sum()} observations with t == 1" in notes_of(table)
    effect = result.contrast("t", among="t == 1", expr="{prob(2)}")
    treated_mean = result.nlcom("{prob(2)}", among="t == 1").est[0]
    assert effect.est.iloc[-1] == approx(treated_mean - untreated(result.params.to_numpy()))
    slope = result.margins("x", among="y == 1 & g < 20", expr="{beta}^2")
    chosen = (DATA.y == 1) & (DATA.g < 20)
    assert_is(slope, result, lambda theta: 2 * theta[0] * np.average(predictor(theta)[chosen], weights=W[chosen]))
    in_the_text = fit("pccfit x t [fw=w], outcome(y) logit\npccprob 2, at(t=0) among(t == 1)", DATA)
    assert_is(in_the_text.reports[0], result, untreated)


def test_among_says_what_is_wrong():
    result = logit()
    with pytest.raises(pccdsl.DataError, match="selects nobody: this holds in none of the 480"):
        result.margins(among="t == 2")
    with pytest.raises(pccdsl.DataError, match="no column 'tt'"):
        result.prob(among="tt == 1")
    with pytest.raises(pccdsl.ModelError, match="a condition on the columns"):
        result.contrast("t", among=T == 1)
    with pytest.warns(pccdsl.Caution, match="leaves out 40 rows"):
        assert result.prob(among="other > 5").est[1] == approx(result.prob(among="h > 5").est[1])
    with pytest.warns(pccdsl.Caution, match="among changes nothing"):
        result.nlcom("_b[beta:x]", among="t == 1")
    with pytest.raises(pccdsl.ModelError, match="other is missing in some rows"):
        result.nlcom("{average(other*{beta})}")


def test_over_sets_everybody_and_says_so():
    result = logit()
    table = result.margins("x", over="t", expr="{prob(2)}")
    assert list(table.t) == [0, 1]
    assert table.est[1] == approx(result.margins("x", at="t=1").est[1])
    assert all("sets everybody's t" in notes_of(each) for each in (table, result.prob(over="t")))


@pytest.mark.parametrize("options", ["random(u: g)", "random(u: g) intpoints(1)"])
def test_an_effect_counts_only_where_it_is_written(options):
    result = logit(f"{options} let(risk = invlogit({{beta}} + {{u}}))")
    at_zero, averaged = (result.nlcom(text, at="x=1 t=0") for text in ("invlogit({beta})", "ln({risk})"))
    assert_is(at_zero, result, lambda theta: expit(predictor(theta, 1, 0)))
    assert_is(
        averaged, result, lambda theta: over_a_normal(lambda b: np.log(expit(b)), predictor(theta, 1, 0), theta[3])
    )
    assert "with {u} at 0" in notes_of(at_zero)
    assert "whole expression is averaged over the random effect {u}" in notes_of(averaged)
    for ask in (result.predict, result.margins):
        written, plain = (ask(expr=text)[["est", "se"]].to_numpy() for text in ("{risk}", "{prob(2)}"))
        assert written == approx(plain, rel=1e-6)
    assert result.nlcom("{average({risk})}").est[0] == approx(result.prob().est[1])


def test_effects_may_enter_an_expression_otherwise_than_the_model():
    result = logit("random(u: g | v: h)")
    table = result.nlcom("{u}^2", "exp({u} - 2*{v})", "({u} + {v})^2*{u}^2")
    assert_is(table, result, lambda theta: theta[3] ** 2)
    assert_is(table, result, lambda theta: np.exp(theta[3] ** 2 / 2 + 2 * theta[4] ** 2), 1)
    assert_is(table, result, lambda theta: 3 * theta[3] ** 4 + (theta[3] * theta[4]) ** 2, 2)
    assert "with {v} at 0" in notes_of(result.predict(expr="{beta} + {u}"))
    with pytest.raises(pccdsl.ModelError, match="compares or rounds a random effect"):
        result.nlcom("{u} > 1")


@pytest.mark.parametrize("expr", [None, "{prob(2)}", "invlogit({beta} + {u} + {v})"])
def test_the_error_of_a_slope_in_the_column_of_a_random_slope(expr):
    result = logit("random(u v(x): g)")

    def slope(theta):
        u, v, rho = theta[3:]
        sd = np.sqrt(u**2 + 2 * rho * u * v * X + (v * X) ** 2)
        moving = theta[0] + ((rho * u * v + v**2 * X) / sd)[:, None] * NODES
        return over_a_normal(lambda b: expit(b) * expit(-b) * moving, predictor(theta), sd).mean()

    assert_is(result.margins("x", expr=expr), result, slope, -1, rel=2e-5)


def test_a_category_s_code_is_named_and_a_position_that_is_a_code_gets_a_warning():
    result = logit()
    asks = [
        lambda k: result.nlcom(f"{{prob({k})}}"),
        lambda k: result.prob(k),
        lambda k: result.margins("x", expr=f"{{prob({k})}}"),
        lambda k: result.predict(expr=f"{{prob({k})}}"),
        lambda k: result.contrast("t", expr=f"{{prob({k})}}"),
        lambda k: result.profile(f"prob({k})"),
    ]
    for ask in asks:
        assert "prob(2) is the probability that the outcome is 1." in notes_of(ask(2))
        with pytest.warns(pccdsl.Caution, match=r"prob\(1\) is the probability that the outcome is 0.*write prob\(2\)"):
            ask(1)
    assert result.nlcom("{prob(2)}/{prob(1)}").est[0] == approx(DATA.y.mean() / (1 - DATA.y.mean()))
    with pytest.warns(pccdsl.Caution):
        assert result.nlcom("{prob(1)}").est[0] == approx(1 - DATA.y.mean())
    assert "prob(" not in notes_of(fit("pccfit x, outcome(y) logit", DATA.assign(y=DATA.y + 1)).nlcom("{prob(1)}"))


def test_a_name_that_the_user_defines_wins():
    text = (
        "params(average: | b: x, nocons) let(root(a) = sqrt({a}) | censoredmean = 2) loglik(-(y - {average} - {b})^2)"
    )
    result = fit(text, DATA)
    assert result.nlcom("{average}*{root(9)}*{censoredmean}").est[0] == approx(6 * result.params.iloc[0])


def test_a_root_has_the_derivatives_of_the_closed_form():
    result, columns = logit(), ["est", "se", "lb", "ub"]
    root, closed = "{root(d, -1000, 1000, invlogit(_b[_cons] + _b[x]*{d}) - 0.9)}", "(logit(0.9) - _b[_cons])/_b[x]"
    table = result.nlcom(root, closed)[columns].to_numpy()
    assert table[0] == approx(table[1], rel=1e-10)
    assert list(result.profile(root).iloc[0, 1:]) == approx(list(result.profile(closed).iloc[0, 1:]), rel=1e-5)
    for ask in (result.predict, result.margins):
        found = ask(expr="{root(r, 0, 50, ln({r}) - {beta}*(1 + t)/4)}")[columns].to_numpy()
        assert found == approx(ask(expr="exp({beta}*(1 + t)/4)")[columns].to_numpy(), rel=1e-9)


def test_a_root_of_an_average_over_rows_and_effects():
    result = logit("random(u: g)")

    def shift(theta):
        return brentq(lambda d: over_a_normal(expit, predictor(theta) + d, theta[3]).mean() - 0.8, -9, 9, xtol=1e-14)

    assert_is(result.nlcom("{root(d, -9, 9, {average(invlogit({beta} + {u} + {d}))} - 0.8)}"), result, shift)


@pytest.mark.parametrize(
    ("root", "cause"),
    [
        ("d, 5, 9, {d} - _b[x]", "between 5 and 9 the expression does not change its sign"),
        ("d, 0, 9, 1/({d} - _b[x])", "only by a jump"),
        ("d, 0, 9, cond({d} > _b[x], 1, -1)", "only by a jump"),
        ("d, 0, 9e3, exp(-_b[x]*{d})", "does not change its sign"),
        ("d, 9, 0, {d} - _b[x]", "the first is the lower"),
        ("d, 0, 9, d - _b[x]", "write it as {d}"),
        ("0, 9, _b[x]", "write {root"),
    ],
)
def test_a_root_that_is_not_there_is_an_error(root, cause):
    with pytest.raises(pccdsl.ModelError, match=cause):
        logit().nlcom(f"{{root({root})}}")


def test_several_roots_get_a_warning_and_a_profile_that_meets_an_end_does_too():
    result = logit()
    slope = result.params.iloc[0]
    with pytest.warns(pccdsl.Caution, match="several times"):
        assert result.nlcom("{root(d, 0, 1e4, ({d} - _b[x])*({d} - 5))}").est[0] == approx(slope, rel=1e-12)
    with pytest.warns(pccdsl.Caution, match="may be wider"):
        result.profile(f"{{root(d, 0, {slope + 0.05}, {{d}} - _b[x])}}")


def test_the_profile_of_a_ratio_is_fieller_s_interval_under_a_known_variance():
    result = fit("params(b: x) loglik(-(y - {b})^2/2)", DATA)
    (b, a), ((bb, ab), (_, aa)), z = result.params, result.cov_params().to_numpy(), 1.959963984540054
    expected = np.sort(np.roots([b**2 - z**2 * bb, 2 * (a * b - z**2 * ab), a**2 - z**2 * aa]))
    table = result.profile("zero: -_b[_cons]/_b[x]")
    assert table.label[0] == "zero"
    assert [table.lb[0], table.ub[0]] == approx(expected, rel=1e-5)


def test_normaltrans_on_nlcom():
    result = fit("pccfit x t, outcome(y) logit\nnlcom exp(_b[t]), normaltrans(ln(#) | exp(#))", DATA)
    asked = result.nlcom("odds: exp(_b[t])", normaltrans="ln(#) | exp(#)", post="normaltrans")
    for table in (asked, result.reports[0]):
        assert [table.lb[0], table.ub[0]] == approx(list(np.exp(result.conf_int().loc["beta:t"])))
    assert list(result.nlcom("_b[odds]").iloc[0, 1:3]) == approx([result.params["beta:t"], result.bse["beta:t"]])
    with pytest.raises(pccdsl.ModelError, match="posted estimate has no profile"):
        result.profile("2*_b[odds]")
    with pytest.warns(pccdsl.Caution, match="normaltrans is not finite"):
        result.nlcom("-exp(_b[t])", normaltrans="ln(#) | exp(#)")
