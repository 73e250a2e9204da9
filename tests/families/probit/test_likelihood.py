import json

import jax
import numpy as np
import pytest
from pytest import approx
from scipy import stats
from support import TRAITS, fit, probit_data, scipy_rectangle

import pccdsl

DATA = probit_data(300, 0)


@pytest.fixture(scope="module")
def joint():
    return fit(TRAITS + " corr(full)", DATA)


def test_likelihood_against_scipy(joint):
    values, total = joint.params, 0
    matrix = np.eye(4)
    matrix[np.triu_indices(4, 1)] = matrix.T[np.triu_indices(4, 1)] = values[-6:]
    rows = DATA.dropna()[:40]
    for row in rows.itertuples():
        z = (row.W - values["W.m:x"] * row.x - values["W.m:_cons"]) / values["W.s:_cons"]
        cuts = [np.r_[-99, values.filter(like=f"{name}.tau"), 99][int(getattr(row, name)) :][:2] for name in "ABC"]
        low, high = np.array(
            [
                (each - row.x ** values[f"{name}.b:_cons"]) / values[f"{name}.s:_cons"]
                for each, name in zip(cuts, "ABC", strict=True)
            ]
        ).T
        inside = scipy_rectangle(low, high, matrix[3, :3] * z, matrix[:3, :3] - np.outer(matrix[3, :3], matrix[3, :3]))
        total += np.log(inside) + stats.norm.logpdf(z) - np.log(values["W.s:_cons"])
    module = {}
    exec(pccdsl.compile(TRAITS + " corr(full)").to_jax(DATA), module)
    like = pccdsl.compile(TRAITS + " corr(full)").bind(DATA)
    with jax.enable_x64(True):
        by_row = np.array(jax.jit(like.loglik_rows)(values.to_numpy()))
        assert by_row[DATA.index.get_indexer(rows.index)].sum() == approx(total, abs=5e-3)
        assert by_row.sum() == approx(joint.llf, abs=0.02)
        assert float(jax.jit(lambda theta: module["loglik"](theta, DATA))(values.to_numpy())) == approx(
            joint.llf, abs=0.02
        )
        assert np.array(like.constrain(like.unconstrain(values.to_numpy()))) == approx(values.to_numpy())


@pytest.mark.parametrize("corr", ["full", "factor(1)", "groups(A C | W)"])
def test_hessian_is_the_derivative_of_the_gradient(corr):
    from pccdsl._estimate.optimiser.objective import Objective

    problem = pccdsl.compile(f"{TRAITS} corr({corr})")._compiled.problem(DATA[:60])
    surface, random = Objective(problem.likelihood, problem.transform), np.random.default_rng(1)
    u, step = 0.2 * random.normal(size=problem.transform.size), 1e-6 * random.normal(size=problem.transform.size)
    here, above, below = (surface.point(u + side * step) for side in (0, 1, -1))
    assert above.value - below.value == approx(2 * here.gradient @ step, rel=1e-6)
    assert above.gradient - below.gradient == approx(2 * here.hessian @ step, rel=1e-5, abs=1e-9)


def test_results_repeat_whatever_the_order_of_the_rows(joint):
    assert fit(TRAITS + " corr(full)", DATA[::-1]).llf == approx(joint.llf, abs=1e-4)
    assert fit(TRAITS + " corr(full)", DATA).llf == joint.llf


def test_saved_fit_predicts_and_simulates(joint, tmp_path):
    joint.save(tmp_path / "fit.json")
    loaded = pccdsl.load(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["integration"]["largest_shift"] < 0.1
    assert str(loaded.summary()) == str(joint.summary())
    drawn = loaded.simulate({"x": np.full(40_000, 4.0)}, seed=1)
    table = loaded.predict({"x": [4]})
    assert list(table.filter(like="B=").iloc[0]) == approx(
        list(drawn.B.value_counts(normalize=True).reindex(range(4), fill_value=0)), abs=0.01
    )
    given, chosen = loaded.predict({"x": [4], "A": [2]}, posterior=True), drawn[drawn.A == 2]
    assert (given.W[0], given["B=2"][0], given["A=2"][0]) == approx(
        (chosen.W.mean(), (chosen.B == 2).mean(), 1), abs=0.03
    )


def test_a_rough_refit_is_near_the_exact_one(joint):
    kept = np.arange(len(DATA)) % 4 > 0
    exact, rough = (joint.refit(kept, checks=False, rough=each) for each in (False, True))
    assert (abs(rough.params - exact.params) < 0.25 * exact.bse).all()
    assert list(rough.bse) == approx(list(exact.bse), rel=0.15)
    assert "rough fit" in str(rough.summary())
