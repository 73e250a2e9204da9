"""The estimator within scikit-learn's own tools, beside its own models. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score
from statsmodels.miscmodels.ordinal_model import OrderedModel
from support import ordinal_data

import pccdsl
from pccdsl.sklearn import Estimator

DATA = ordinal_data()
X = DATA[["x", "z"]]


@pytest.mark.parametrize(
    ("model", "y"),
    [
        ("logit", DATA.y > 2),
        ("mlogit", DATA.y * 10),
        ('mlogit labels("low" "high" "Mid")', DATA.y.map({1: "low", 2: "Mid", 3: "Mid", 4: "high"})),
    ],
)
def test_a_classifier_scores_as_logistic_regression_does(model, y):
    own, peer = Estimator(f"pccfit x z, outcome(y) {model}"), LogisticRegression(C=np.inf, tol=1e-10)
    for ours, theirs in ((None, "neg_log_loss"), ("neg_log_loss",) * 2, ("accuracy",) * 2):
        assert cross_val_score(own, X, y, scoring=ours, cv=3) == approx(
            cross_val_score(peer, X, y, scoring=theirs, cv=3), abs=1e-5
        )


def test_a_search_over_texts_with_a_coarsened_outcome_in_the_frame():
    data = DATA.assign(y=DATA.y.astype(str).where(DATA.y > 2, "1-2").where(DATA.index % 2 > 0, DATA.y.astype(str)))
    texts = [f"pccfit {covariates}, numcat(4) outcome(y) ologit" for covariates in ("", "x")]
    search = GridSearchCV(Estimator(texts[0]), {"text": texts}, cv=3).fit(data)
    assert search.best_params_ == {"text": texts[1]}
    assert search.score(data) == approx(search.best_estimator_.fit_.llf / len(data))


def test_a_count_is_predicted_by_its_mean():
    own = Estimator("outcome(y) params(b: x z) mass(poissonp(exp({b}), {y}))").fit(X, DATA.y.to_numpy())
    means = PoissonRegressor(alpha=0, tol=1e-10).fit(X, DATA.y).predict(X)
    assert own.predict(X) == approx(means, rel=1e-6)
    assert own.score(X, DATA.y) == approx(stats.poisson.logpmf(DATA.y, means).mean())
    assert not hasattr(own, "predict_proba")
    with pytest.raises(pccdsl.DataError, match="X must be a data frame"):
        own.fit(X.to_numpy(), DATA.y)


def test_cross_val_predict_keeps_the_order_of_categories_that_are_in_the_frame():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.normal(size=300)})
    data["y"] = pd.cut(data.x + random.logistic(size=300), [-99, -1, 1, 99], labels=["low", "mid", "high"])
    halves = [(np.arange(150), np.arange(150, 300)), (np.arange(150, 300), np.arange(150))]
    found = cross_val_predict(Estimator("pccfit x, outcome(y) ologit"), data, data.y, cv=halves, method="predict_proba")
    peer = OrderedModel(data.y[:150], data[["x"]][:150], distr="logit").fit(method="newton", disp=0)
    assert found[150:] == approx(np.asarray(peer.predict(data[["x"]][150:]))[:, [2, 0, 1]], abs=1e-5)
    with pytest.raises(pccdsl.DataError, match="Keep the outcome's column in X"):
        Estimator('pccfit x, outcome(y) labels("low" "mid" "high") ologit').fit(data[["x"]], data.y.cat.codes)


def test_a_score_that_leaves_out_rows_says_so():
    data = pd.DataFrame({"x": [1.0, 2, 3, 4, 5], "y": [0, 1, 1, 0, 1]})
    with pytest.warns(pccdsl.Caution, match="leaves out some rows"):
        assert Estimator("pccfit if x < 5, outcome(y) logit").fit(data).score(data) == approx(np.log(0.5))
