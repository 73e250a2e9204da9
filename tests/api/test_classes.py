"""All that any fit has, in a model of three tests without a reference. The data are simulated."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special
from support import EXAMPLES, fit, quiet

import pccdsl

TESTS = "classes(c 1/2) response(test1 test2 test3, logit) starts(2)"
GALLERY = EXAMPLES / "gallery_simulated.csv"


@cache
def three_tests():
    return fit(TESTS, GALLERY), pd.read_csv(GALLERY)


def test_a_new_person_is_classified_by_bayes_rule_from_the_tests_that_were_made():
    result, _ = three_tests()
    positive = special.expit(result.params[["test1.c1.beta:_cons", "test1.c2.beta:_cons"]].to_numpy())
    joint = result.params[:2].to_numpy() * positive
    person = {"test1": [1], "test2": [None], "test3": [None]}
    assert list(result.classes(person).iloc[0]) == approx(joint / joint.sum())
    second = special.expit(result.params[["test2.c1.beta:_cons", "test2.c2.beta:_cons"]].to_numpy())
    found = result.predict(person, posterior=True).iloc[0]
    assert [found["test1=1"], found["test2=1"]] == approx([1, second @ joint / joint.sum()])
    assert result.contrast("c", response="test1").est.iloc[-1] == approx(positive[1] - positive[0])


def test_frequencies_stand_for_people_who_each_have_a_class():
    result, data = three_tests()
    table = data.value_counts(["test1", "test2", "test3"]).rename("n").reset_index()
    weighted = fit(f"pccfit [fw=n], {TESTS}", table)
    assert [*weighted.params, *weighted.bse] == approx([*result.params, *result.bse], rel=1e-6)
    drawn = weighted.simulate(table.assign(n=20 * table.n), seed=1)
    shares = drawn.value_counts(["test1", "test2", "test3"], normalize=True)
    assert list(shares[list(map(tuple, table.to_numpy()[:, :3]))]) == approx(list(table.n / 600), abs=0.012)


def test_other_errors_and_intervals_agree_with_the_hessian():
    result, data = three_tests()
    assert list(fit(TESTS, data, vce="bootstrap, reps(60)").bse[:2]) == approx(list(result.bse[:2]), rel=0.3)
    found = result.profile("share_c2")
    assert [found.lb[0], found.ub[0]] == approx(list(result.conf_int().loc["share_c2:_cons"]), abs=0.01)
    assert list(result.refit(np.full(600, 4)).bse) == approx(list(result.bse / 2), rel=1e-5)


def test_given_coefficients_simulate_and_predict():
    model = pccdsl.compile("classes(c 1/2) outcome(y) dist(poisson)")
    chosen = {"c1.beta:_cons": 0, "c2.beta:_cons": np.log(10), "share_c1:_cons": 0.7, "share_c2:_cons": 0.3}
    study = model.given(chosen, {"id": range(20_000)})
    assert study.predict()["mean"][0] == approx(3.7)
    assert study.simulate(seed=1).y.mean() == approx(3.7, abs=0.1)


def test_a_batch_is_drawn_from_the_mixture(in_64_bits):
    import jax

    result, data = three_tests()
    like = result.bind()
    drawn = like.simulate(jax.random.key(1), like.start, like.encode(pd.concat([data] * 20))).columns
    assert np.mean(drawn["test1"] * drawn["test2"]) == approx((data.test1 * data.test2).mean(), abs=0.012)


def test_smooths_and_priors_are_each_class_s_own():
    random = np.random.default_rng(1)
    x, is_second = random.uniform(-3, 3, 500), random.uniform(size=500) < 0.4
    data = {"x": x, "y": random.normal(np.where(is_second, 6 + np.sin(2 * x), 0.3 * x), 0.5)}
    result = fit("pccfit s(x, 16), classes(c 1/2) outcome(y) dist(normal)", data)
    grid = np.linspace(-2.5, 2.5, 6)
    for number, truth in ((1, 0.3 * grid), (2, 6 + np.sin(2 * grid))):
        assert list(result.predict({"x": grid}, at={"c": number})["mean"]) == approx(truth, abs=0.3)
    items = "classes(c 1/2) response(a b d, params(beta:, prior(normal(0, 2))) logit) penalised starts(2)"
    certain = fit(items, dict.fromkeys("abd", [0] * 30 + [1] * 20))
    assert certain.bse.gt(0).all()


def test_a_mean_share_counts_each_group_once():
    random = np.random.default_rng(1)
    v = random.normal(size=100)
    g = np.repeat(np.arange(100), np.where(v > 0, 8, 2))
    y = random.poisson(np.where(v + random.logistic(size=100) > 0, 9, 2)[g])
    text = "classes(c 1/2: g) params(share_c 1/2: v, simplex) outcome(y) dist(poisson) starts(1)"
    result = fit(text, data := pd.DataFrame({"g": g, "v": v[g], "y": y}))
    shares = special.expit(result.params["logit_share_c2:_cons"] + result.params["logit_share_c2:v"] * v)
    assert result.nlcom("{average({share_c[2]})}").est[0] == approx(shares.mean())
    slope = result.params["logit_share_c2:v"] * (shares * (1 - shares)).mean()
    assert result.margins(expr="{share_c[2]}").est[0] == approx(slope)
    with pytest.warns(pccdsl.Caution, match="a group with more rows counts more"):
        result.nlcom("(a: {average({share_c[2]})}) (b: {mean()})")
    with pytest.warns(pccdsl.Caution, match="no result for 1 group without"):
        assert result.classes(data.assign(y=data.y.mask(data.g == 0))).isna().any(axis=1).sum() == 1


def test_the_commands_classify_draw_and_report(run):
    run("fit", TESTS, GALLERY, "--save", "fit.json", "--report", "fit.html", "--plot", "fit.png")
    rows = json.loads(run("classes", "fit.json", GALLERY, "--json", "--plot", "classes.svg").stdout)["rows"]
    assert pd.DataFrame(rows).to_numpy() == approx(three_tests()[0].classes().to_numpy())
    with open("fit.html", encoding="utf-8") as page:
        assert "what each class is like" in page.read()
    assert "with a copy of beta for each class" in run("compile", TESTS).stdout


def test_the_picture_shows_each_class_s_probabilities():
    result, _ = three_tests()
    shares, profiles = result.plot("classes").axes[:2]
    assert [bar.get_height() for bar in shares.patches] == approx(list(result.params[:2]))
    assert list(profiles.lines[1].get_ydata()) == approx(list(special.expit(result.params.filter(like=".c2."))))


def test_what_needs_classes_or_rules_them_out_says_so():
    result, _ = three_tests()
    with pytest.raises(pccdsl.DataError, match="c is the number of a class: 1, 2"):
        result.prob(response="test1", at="c=3")
    with pytest.raises(pccdsl.ModelError, match="no random"):
        result.effects()
    with pytest.raises(pccdsl.ModelError, match="cannot choose one"):
        result.predict(posterior=True, at={"c": 1})
    with quiet(), pytest.raises(pccdsl.ModelError, match="has no classes"):
        fit("outcome(test1) logit", GALLERY).classes()
