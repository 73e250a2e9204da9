"""tails(t), against SciPy's Student distributions and the simulated data's own parameters."""

import jax
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from support import doubtful_fit, exported, fit, kinds

import pccdsl
from pccdsl._estimate.optimiser.objective import Objective

CUTS = np.array([-np.inf, 2, 5, 8, np.inf])
STAGES = "ordinal(%s, levels(0 1 2 3) params(s:, positive) mean(x) sd({s}))"
MEASURES = "continuous(%s, params(m: x | s:, positive) mean({m}) sd({s}))"
ALL = f"{STAGES % 'A B C'} {MEASURES % 'V W'} corr(factor(1)) tails(t)"


def heavy(rows, seed, df=4):
    random = np.random.default_rng(seed)
    x, noise = random.uniform(0, 10, rows), (random.normal(size=rows) + random.normal(size=(5, rows))) / np.sqrt(2)
    latent = x + 1.5 * noise / np.sqrt(random.chisquare(df, rows) / df)
    data = pd.DataFrame(np.vstack([np.searchsorted(CUTS[1:], latent[:3]), latent[3:]]).T, columns=list("ABCVW"))
    return data.mask(random.uniform(size=data.shape) < 0.2).assign(x=x).dropna(thresh=2)


DATA = heavy(400, 0)


@pytest.fixture(scope="module")
def joint():
    return fit(ALL, DATA)


def by_quadrature(result, rows):
    """With one factor, a row is a double integral over that and the scale."""
    latent, loadings, df = (
        result.latent(rows),
        result.params.filter(like="loading").to_numpy(),
        result.params["df:_cons"],
    )
    factor, s = np.linspace(-9, 9, 241)[:, None, None], np.exp(np.linspace(-7, 2, 300))[:, None]
    weights = stats.norm.pdf(factor[..., 0]) * 0.075 * (stats.chi.pdf(s, df, scale=df**-0.5) * s * 9 / 299)[:, 0]
    logs, rest = [], np.sqrt(1 - loadings**2)
    for _, row in latent.iterrows():
        low, high = (
            (((row[end] - row["mean"]) / row["sd"]).to_numpy() * s - loadings * factor) / rest
            for end in ("lowest", "highest")
        )
        each = np.where(
            np.arange(5) < 3,
            stats.norm.cdf(high) - stats.norm.cdf(low),
            stats.norm.pdf(low) * s / rest / row["sd"].to_numpy(),
        )
        logs.append(np.log((np.nanprod(each, axis=2) * weights).sum()))
    return np.array(logs)


def test_every_form_of_the_likelihood(joint):
    rows = pd.concat(
        [DATA[:25], DATA[:5].assign(W=60), DATA[:5].assign(x=9.5, A=0), DATA[:5].assign(A=None, B=None, C=None)]
    )
    rows = rows.dropna(thresh=2).reset_index(drop=True)
    exact, stages = by_quadrature(joint, rows), rows[list("ABC")].count(axis=1).to_numpy()
    fast, values = joint.loglik_rows(rows).to_numpy(), joint.params.to_numpy()
    with jax.enable_x64(True):
        bound = np.array(jax.jit(joint.model.bind(rows).loglik_rows)(values))
        assert float(jax.jit(lambda at: exported(joint.model).loglik(at, rows))(values)) == approx(
            exact.sum(), abs=0.05
        )
    assert fast == approx(exact, abs=0.01)
    assert bound == approx(exact, abs=0.03)
    assert fast[stages < 2] == approx(exact[stages < 2], abs=1e-6)
    assert bound[stages < 3] == approx(exact[stages < 3], abs=1e-6)


def test_estimates_recover_the_truth(joint):
    truth = pd.Series({"df:_cons": 4, "A.s:_cons": 1.5, "W.s:_cons": 1.5, "B.tau2:_cons": 5, "loading1:V": 0.5**0.5})
    assert (abs(joint.params.abs() - truth).dropna() < 3 * joint.bse[truth.index][sorted(truth.index)]).all()
    assert joint.bse["df:_cons"] < 1


@pytest.mark.parametrize("corr", ["none", "full"])
def test_derivatives(corr):
    problem = pccdsl.compile(ALL.replace("factor(1)", corr))._compiled.problem(DATA[:80])
    random = np.random.default_rng(1)
    u, step = 0.2 * random.normal(size=problem.transform.size), 1e-6 * random.normal(size=problem.transform.size)
    (df,) = (part for each, part in problem.transform.parts if each.positions[0] == 0)
    u[df] = -4
    surface = Objective(problem.prepared_at(u).likelihood, problem.transform)
    here, above, below = (surface.point(u + side * step) for side in (0, 1, -1))
    assert above.value - below.value == approx(2 * here.gradient @ step, rel=1e-6)
    assert above.gradient - below.gradient == approx(2 * here.hessian @ step, rel=1e-5, abs=1e-9)


def test_one_response_is_a_t_regression_or_a_robit():
    one = fit(f"{MEASURES % 'W'} tails(t)", DATA.dropna(subset="W"))
    by_hand = fit(
        "outcome(W) params(df:, positive | m: x | s:, positive) cdf(t({df}, ({y} - {m})/{s}))", DATA.dropna(subset="W")
    )
    assert [one.llf, *one.params, *one.bse] == approx([by_hand.llf, *by_hand.params, *by_hand.bse], rel=1e-5)
    rows = DATA.dropna(subset="A")
    robit = fit(f"{STAGES % 'A'} tails(t) params(df:, fixed(3))", rows)
    chances = robit.predict().to_numpy()[np.arange(len(rows)), rows.A.astype(int)]
    cuts = (np.r_[-np.inf, robit.params.filter(like="tau"), np.inf] - rows.x.to_numpy()[:, None]) / robit.params[
        "A.s:_cons"
    ]
    assert chances == approx(np.diff(stats.t.cdf(cuts, 3))[np.arange(len(rows)), rows.A.astype(int)])
    assert robit.llf == approx(np.log(chances).sum(), abs=1e-5)


def test_draws_residuals_and_predictions(joint):
    drawn = joint.simulate({"x": np.full(60_000, 4.0)}, seed=1)
    slope, level, scale = joint.params.filter(like="W.")
    df = joint.params["df:_cons"]
    assert stats.kstest(drawn.W, stats.t(df, 4 * slope + level, scale).cdf).pvalue > 0.01
    chosen, case = drawn[drawn.A == 3], pd.DataFrame({"x": [4], "A": [3], **dict.fromkeys("BCVW", np.nan)})
    given = joint.predict(case, posterior=True)
    assert given.W[0] == approx(chosen.W.mean(), abs=3.5 * chosen.W.sem())
    assert given["B=3"][0] == approx((chosen.B == 3).mean(), abs=0.04)
    imputed = pd.concat(joint.impute(pd.concat([case] * 200, ignore_index=True), m=5, seed=1))
    assert stats.ks_2samp(imputed.W, chosen.W).pvalue > 0.01
    measured = joint.impute(pd.concat([case.assign(A=np.nan, V=20.0)] * 500, ignore_index=True), m=1, seed=1)[0]
    assert stats.iqr(measured.W) > 3 * stats.iqr(drawn.W) / 1.5
    assert stats.kstest(joint.residuals().stack().dropna(), "norm").statistic < 0.03
    assert joint.gof(reps=199).pvalue > 0.01


def test_normal_data_are_a_boundary():
    data = DATA.assign(
        V=DATA.x + np.random.default_rng(9).uniform(-2, 2, len(DATA)), A=lambda d: (d.x + np.cos(d.index) * 3 > 5) * 1
    )
    result = doubtful_fit(f"{MEASURES % 'V'} ordinal(A, params(s:, positive) mean(x) sd({{s}})) tails(t)", data)
    assert kinds(result) == {"boundary": ["df:_cons"]}
    assert "leave out tails(t)" in result.diagnostics[0].message


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{ALL} random(u: g)", "does not go with random"),
        (ALL.replace("(t)", "(cauchy)"), "normal or t"),
        (f"{ALL} params(df: x)", "one number"),
        ("outcome(y) logit tails(t)", "tails"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(pccdsl.ModelError, match=message):
        pccdsl.compile(text)
