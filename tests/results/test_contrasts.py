"""Contrasts, joint tests of terms and exponentials, against statsmodels and closed forms on simulated data."""

import json
from functools import cache

import numpy as np
import pytest
import statsmodels.formula.api as smf
from pytest import approx
from scipy import special, stats
from support import POISSON, delta_by_differences, doubtful_fit, fit, notes_of, number_data, ordinal_data

import pccdsl

DATA = ordinal_data().assign(high=lambda data: 1 * (data.y > 2), s=lambda data: 1 * (data.z > 0.5))
CELLS = {"a": list("ppqqqqrrrr"), "b": list("vvuuvvuuvv"), "y": [0, 1] * 5, "n": [30, 20, 25, 25, 10, 40, 12, 30, 9, 8]}


@cache
def logit(covariates="x g s"):
    return fit(f"pccfit {covariates}, outcome(high) logit", DATA)


@cache
def peer(formula="x + g + s"):
    return smf.logit(f"high ~ {formula}", DATA).fit(disp=0, tol=1e-12)


@pytest.mark.parametrize(("scale", "link"), [("difference", None), ("ratio", np.log), ("odds", special.logit)])
def test_pairwise_contrasts_of_a_factor(scale, link):
    def average(theta, level):
        shift = {"a": 0, "b": theta[1], "c": theta[2]}[level]
        return special.expit(theta[0] * DATA.x + shift + theta[3] * DATA.s + theta[4]).mean()

    table = logit().contrast("g", scale=scale, compare="pairwise").query("label == '1'").set_index("contrast")
    assert list(table.index) == ["a", "b", "c", "b vs a", "c vs a", "c vs b"]
    assert table.est["c"] == approx(peer().predict(DATA.assign(g="c")).mean())
    assert list(table.loc["c", ["lb", "ub"]]) == approx(list(logit().prob(at="g=c").loc[1, ["lb", "ub"]]))
    forth, back = (link, np.exp) if link else (float, np.array)
    gap, error = delta_by_differences(logit(), lambda theta: forth(average(theta, "c")) - forth(average(theta, "b")))
    assert list(table.loc["c vs b", ["est", "lb", "ub"]]) == approx(back(gap + 1.959964 * error * np.array([0, -1, 1])))
    assert table.p["c vs b"] == approx(2 * stats.norm.sf(abs(gap) / error))


def test_the_base_is_the_first_stated_value_or_the_factor_s_own():
    assert list(logit().contrast("x = 1 -1", expr="{beta}").contrast) == ["1", "-1", "-1 vs 1"]
    assert list(logit().contrast('g = c "a"', expr="{beta}").contrast) == ["c", "a", "a vs c"]
    assert list(logit("ib(last).g").contrast("i.g", expr="{beta}").contrast[3:]) == ["a vs c", "b vs c"]


def test_the_ratio_of_a_poisson_model_s_means_is_its_rate_ratio():
    result = fit(POISSON, number_data())
    columns = ["est", "se", "p", "lb", "ub"]
    ratio = result.contrast("g", scale="ratio").iloc[-1]
    assert list(ratio[columns]) == approx(list(result.eform().loc["b:b.g", columns]))
    assert (ratio.label, result.eform().columns.name) == ("mean", "exponential")


@pytest.mark.parametrize(
    ("variable", "options", "cause"),
    [
        ("z", {}, "'z' is not one of the model's covariates"),
        ("x", {}, 'x has 400 values; state some, as in "x = '),
        ("x = 1", {}, "two or more values"),
        ("x = 1 1", {}, "two or more values"),
        ("g = a d", {}, "'d'"),
        ("s", {"at": "s=1"}, "sets s, which is to be contrasted"),
        ("s", {"scale": "log"}, "scale= is"),
        ("s", {"compare": "all"}, "compare= is"),
        ("s", {"scale": "odds", "expr": "2 + {prob(2)}"}, "between 0 and 1"),
        ("s", {"scale": "ratio", "expr": "-{prob(2)}"}, "above 0"),
    ],
)
def test_a_contrast_that_cannot_be_made(variable, options, cause):
    with pytest.raises(pccdsl.Error, match=cause):
        logit().contrast(variable, **options)


def test_what_the_data_do_not_determine_is_blank():
    result = doubtful_fit("pccfit a##b [fw=n], outcome(y) logit", CELLS)
    with pytest.warns(pccdsl.Caution, match="Not estimable"):
        table = result.contrast("a", at="b=u", compare="pairwise", scale="ratio", expr="{prob(2)}")
    assert list(table.est.isna()) == [True, False, False, True, True, False]
    assert table.est.iloc[-1] == approx(30 / 42 / 0.5)
    with pytest.warns(pccdsl.Caution, match="Not estimable"):
        assert result.eform().est.isna().any()
    with pytest.warns(pccdsl.Caution, match="Not estimable"):
        assert result.nlcom("{average({beta})}", at="b=u").est.isna().all()
    assert result.nlcom("{average({beta})}", at="b=u", among='a != "p"').se[0] > 0
    # The one interaction that can be estimated is tested, as lrtest would test it.
    log_ratio, variance = np.log(40 / 10 / (25 / 25) / (8 / 9) * (30 / 12)), (1 / np.array(CELLS["n"][2:])).sum()
    assert list(result.wald("a#b")[:2]) == approx([log_ratio**2 / variance, 1])
    with pytest.raises(pccdsl.ModelError, match="Not estimable"):
        result.wald("i.a")


def test_a_ratio_under_separation_is_not_reported_in_silence():
    result = doubtful_fit("pccfit x, outcome(y) logit", {"x": [0, 0, 0, 1, 1, 1], "y": [0, 0, 0, 0, 1, 1]})
    with pytest.warns(pccdsl.Caution):
        assert np.isnan(result.contrast("x", scale="ratio").est.iloc[-1])
    with pytest.warns(pccdsl.Caution):
        assert result.eform().est.isna().all()


def test_the_joint_test_of_a_term():
    terms = peer("x*g + s").wald_test_terms(scalar=True).table
    result = logit("c.x##i.g s")
    for ours, theirs in [("i.g", "g"), ("g#c.x", "x:g"), ("s", "s")]:
        assert list(result.wald(ours)) == approx(list(terms.loc[theirs, ["statistic", "df_constraint", "pvalue"]]))
    assert "interaction" in notes_of(result.wald("i.g"))
    assert result.wald("c.x##i.g")["df"] == result.wald("x", "g", "_b[c.x#b.g] = _b[c.x#c.g] = 0")["df"] == 5
    with pytest.raises(pccdsl.ModelError, match="no term z"):
        result.wald("z")


def test_a_term_is_a_whole_spline_in_every_equation(ours):
    spline = logit("rcs(x, 4) s")
    by_hand = spline.wald("_b[beta:x] = _b[beta:rcs(x, 4)2] = _b[beta:rcs(x, 4)3] = 0")
    assert list(spline.wald("rcs(x,4)")) == list(spline.wald("x")) == approx(list(by_hand))
    assert ours.wald("i.g")["df"] == 6
    with pytest.raises(pccdsl.ModelError, match="penalised, so it has no Wald test"):
        fit("pccfit s(x), outcome(high) logit", DATA[["x", "high"]]).wald("x")


def test_odds_ratios_in_python_in_the_text_and_by_a_flag(run):
    table = logit().eform()
    assert table.columns.name == "odds ratio"
    assert list(table.loc["beta:s", ["lb", "ub"]]) == approx(list(np.exp(peer().conf_int().loc["s"])))
    assert table.se["beta:s"] == approx(np.exp(peer().params["s"]) * peer().bse["s"])
    assert list(fit("pccfit x, outcome(y) ologit", DATA).eform().index) == ["beta:x"]
    assert "Odds ratios" in str(fit("pccfit x, outcome(y) ologit eform", DATA).summary())
    assert "dds" not in str(fit("pccfit x, outcome(y) oprobit eform", DATA).summary())
    DATA.to_csv("data.csv")
    printed = run("fit", "pccfit x g s, outcome(high) logit", "data.csv", "--eform", "--save", "fit.json").stdout
    assert f"{table.est['beta:x']:.6f}" in printed
    assert f"{table.est['beta:x']:.6f}" in run("table", "fit.json", "--eform").stdout
    assert f"{logit().wald('g')['statistic']:.5f}" in run("wald", "fit.json", "i.g").stdout
    printed = run("contrast", "fit.json", "s", "--scale", "odds", "--data", "data.csv", "--plot", "s.png").stdout
    assert f"{logit().contrast('s', scale='odds').est.iloc[-1]:.6f}"[:7] in printed


def test_tests_and_ratios_from_the_command_line(run):
    logit().save("large.json")
    logit("x").save("small.json")
    test = json.loads(run("lrtest", "large.json", "small.json", "--json").stdout)
    assert (test["statistic"], test["df"]) == (approx(2 * (peer().llf - peer("x").llf)), 3)
    middle = -peer("x").params["Intercept"] / peer("x").params["x"]
    assert f"{middle:.4f}"[:-1] in run("nlcom", "small.json", "-_b[beta:_cons]/_b[beta:x]").stdout


def test_odds_ratios_say_of_what_they_are():
    assert "those of 1, against 0" in notes_of(logit().eform())
    assert "of a later category" in notes_of(fit("pccfit x, outcome(y) ologit", DATA).eform())
    assert "against the base a, and of b in alpha2" in notes_of(
        fit("pccfit x, outcome(g) mlogit baseoutcome(1)", DATA).eform()
    )
    with pytest.warns(pccdsl.Caution, match="beta:x is out of range"):
        fit("pccfit x, outcome(high) logit", DATA.assign(x=DATA.x * 1e-6)).eform()
