"""A design with many indicators is kept sparse, and gives the fit of the dense one."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from support import doubtful_fit, fit

import pccdsl
from pccdsl._data import design

LEVELS = 110


def sites():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"site": np.arange(30 * LEVELS) % LEVELS, "x": random.normal(2000, 3, 30 * LEVELS)})
    data["n"] = random.poisson(np.exp(1 + 0.1 * (data.x - 2000) + np.sin(data.site) / 2))
    return data.assign(
        y=1 + (data.index // LEVELS + (data.n > 3)) % 3, height=np.cos(data.site) + 50, region=data.site // 10
    )


def test_against_statsmodels():
    data, model = sites(), pccdsl.compile("outcome(n) params(b: x i.site) mass(poissonp(exp({b}), {y}))")
    assert not isinstance(model._compiled.problem(data).by_row.rows.designs[0], np.ndarray)
    columns = np.column_stack([data.x, np.eye(LEVELS)[data.site][:, 1:], np.ones(len(data))])
    peer, own = (
        sm.GLM(data.n, columns, sm.families.Poisson()).fit(tol=1e-9, cov_type="HC0"),
        model.fit(data, vce="robust"),
    )
    assert list(own.params) == approx(list(peer.params), rel=1e-7, abs=1e-8)
    assert list(own.bse) == approx(list(peer.bse * np.sqrt(len(data) / (len(data) - 1))), rel=1e-6)


@pytest.mark.parametrize("ready", ["mlogit", "ologit"])
def test_the_same_terms_are_omitted_and_the_rest_are_equal(monkeypatch, ready):
    data, text = sites(), f"pccfit i.site height x i.region, outcome(y) {ready}"
    sparse = doubtful_fit(text, data)
    monkeypatch.setattr(design, "_MANY_INDICATORS", 10_000)
    dense = doubtful_fit(text, data)
    pd.testing.assert_frame_equal(sparse.table[["est", "se"]], dense.table[["est", "se"]], rtol=1e-6, atol=1e-8)
    assert sparse.diagnostics == dense.diagnostics
    pd.testing.assert_frame_equal(sparse.prob(), dense.prob(), rtol=1e-6)


def test_cells_of_two_factors():
    data = sites().assign(row=lambda own: own.site % 10)
    result = fit("outcome(n) params(b: ibn.region#ibn.row, nocons) mass(poissonp(exp({b}), {y}))", data)
    assert list(np.exp(result.params)) == approx(list(data.groupby(["region", "row"]).n.mean()))
