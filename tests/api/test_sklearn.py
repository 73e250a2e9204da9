"""The estimator within scikit-learn's own tools, beside its own models. The data are simulated."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV, cross_val_score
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
