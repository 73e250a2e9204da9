"""A run of neighbouring categories as one interval, against the sum over its categories. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special
from support import fit

from pccdsl._families.categorical import model
from pccdsl._families.categorical.runs import merged_into_runs

PATTERNS = np.array(
    [
        [1, 1, 0, 0, 0],
        [0, 1, 1, 1, 0],
        [0, 0, 0, 1, 1],
        [1, 0, 0, 1, 1],
        [0, 0, 0, 0, 1],
        [1, 1, 1, 1, 1],
        [0, 0.5, 0.5, 0.2, 0],
    ]
)


def test_only_neighbours_with_one_weight_are_merged():
    runs, merged = merged_into_runs(PATTERNS, 10_000)
    assert runs == ((0, 1), (1, 2), (1, 3), (3, 4))
    members = np.vstack([np.eye(5), [[first <= k <= last for k in range(5)] for first, last in runs]])
    assert merged @ members == approx(PATTERNS)
    assert np.count_nonzero(merged, axis=1).tolist() == [1, 1, 1, 2, 1, 5, 2]
    assert merged_into_runs(PATTERNS, 100)[0] == ()


@pytest.mark.parametrize(("name", "link"), [("ologit", special.expit), ("oprobit", special.ndtr)])
def test_each_row_and_the_sandwich_are_those_of_the_sum(name, link, monkeypatch):
    random = np.random.default_rng(1)
    x = random.normal(size=3000)
    category = np.searchsorted([-1.5, -0.5, 0.5, 1.5], x + random.normal(size=3000))
    patterns = np.vstack([PATTERNS, np.eye(5)])
    weights = patterns[(patterns.T[category] * random.uniform(size=(3000, 12))).argmax(axis=1)]
    data = pd.DataFrame(weights, columns=[f"w{k}" for k in range(1, 6)]).assign(x=x, w=random.uniform(1, 2, 3000))
    text = f"pccfit x [pw=w], numcat(5) evidence(w) {name}"
    monkeypatch.setattr(model, "_ROWS_WORTH_SETTING_APART", 10)
    merged = fit(text, data)
    cumulative = link(merged.params.filter(like="kappa").to_numpy() - merged.params["beta:x"] * x[:, None])
    by_hand = np.log((np.diff(cumulative, prepend=0, append=1) * weights).sum(axis=1))
    assert merged.llf == approx(by_hand @ data.w, abs=1e-8)
    monkeypatch.setattr(model, "_ROWS_WORTH_SETTING_APART", 10**9)
    monkeypatch.setattr(model, "merged_into_runs", lambda weights, rows: ((), weights))
    assert merged.cov_params().to_numpy() == approx(fit(text, data).cov_params().to_numpy(), rel=1e-6)
