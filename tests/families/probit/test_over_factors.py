import jax
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats

import pccdsl
from pccdsl import _limits
from pccdsl._families.probit.points import SimulationSettings
from pccdsl._families.probit.predictive import expected_noise, latent_draws_given

NAMES, CUTS = list("ABCDEFGH"), np.array([-np.inf, -0.5, 0.6, np.inf])
MARGINS = f"""ordinal({" ".join(NAMES)}, levels(1/3) params(b: x, nocons) mean({{b}}))
continuous(W, params(m: | s:, positive) mean({{m}}) sd({{s}}))"""
MODEL = f"{MARGINS} corr(factor(2))"
LOADINGS = np.column_stack([np.linspace(0.75, 0.3, 9), [0, 0.4, -0.4, 0.5, -0.3, 0.6, 0.2, -0.6, 0.7]])
VALUES = {"W.m:_cons": 1.0, "W.s:_cons": 1.5}
for name, (first, second) in zip([*NAMES, "W"], LOADINGS, strict=True):
    VALUES |= {f"{name}.b:x": 0.7, f"{name}.tau1:_cons": CUTS[1], f"{name}.tau2:_cons": CUTS[2]}
    VALUES |= {f"loading1:{name}": first, f"loading2:{name}": second}


def simulated(rows):
    """With missing responses, and some stages known only as a range."""
    random = np.random.default_rng(0)
    x, unique = random.normal(size=rows), np.sqrt(1 - (LOADINGS**2).sum(axis=1))
    noise = random.normal(size=(rows, 2)) @ LOADINGS.T + unique * random.normal(size=(rows, 9))
    data = pd.DataFrame(np.searchsorted(CUTS, 0.7 * x[:, None] + noise[:, :8]).astype(str), columns=NAMES)
    data.loc[:4, "B"], data["W"] = "2-3", 1 + 1.5 * noise[:, 8]
    return data.mask(random.uniform(size=data.shape) < 0.15).assign(x=x)


DATA = simulated(40)


def on_a_grid(loadings):
    """Each row's log-likelihood, and its expected standardised W, by the trapezoid rule over both factors."""
    axis = np.arange(-7, 7, 0.2)
    factors = np.array(np.meshgrid(axis, axis)).reshape(2, -1)
    means, sds = loadings @ factors, np.sqrt(1 - (loadings**2).sum(axis=1))
    joint = np.tile(0.2**2 * stats.norm.pdf(factors).prod(axis=0), (len(DATA), 1))
    for name, mean, sd in zip(NAMES, means, sds, strict=False):
        cells, shift = DATA[name].fillna("1-3"), 0.7 * DATA.x.to_numpy()
        low, high = CUTS[cells.str[0].astype(int) - 1] - shift, CUTS[cells.str[-1].astype(int)] - shift
        joint *= special.ndtr((high[:, None] - mean) / sd) - special.ndtr((low[:, None] - mean) / sd)
    joint *= np.nan_to_num(stats.norm.pdf(DATA.W.to_numpy()[:, None], 1 + 1.5 * means[8], 1.5 * sds[8]), nan=1)
    expected = np.where(DATA.W.isna(), joint @ means[8] / joint.sum(axis=1), (DATA.W - 1) / 1.5)
    return np.log(joint.sum(axis=1)), expected


def user_values(problem, **changes):
    return np.array([{"df:_cons": 5, **VALUES, **changes}[name] for name in problem.coefficients.names])


def planned(problem, rule, **changes):
    scaled = problem.scaling.scaled(user_values(problem, **changes))
    return problem.by_row.with_rule(scaled, rule), scaled


@pytest.fixture(scope="module")
def problem():
    return pccdsl.compile(MODEL)._compiled.problem(DATA)


def test_likelihood_and_latent_means_against_a_grid(problem):
    (likelihood, scaled), (logs, expected) = planned(problem, SimulationSettings(8)), on_a_grid(LOADINGS)
    assert likelihood.is_over_factors and likelihood.simulation.has_error
    assert likelihood.values(scaled) == approx(logs, abs=1e-6)
    assert expected_noise(likelihood, scaled)[8] == approx(expected, abs=1e-6)


def test_nodes_follow_coefficients_far_from_the_plan(problem):
    likelihood, scaled = planned(problem, SimulationSettings(1))
    scaled[problem.model.correlation_positions] *= -1
    assert likelihood.values(scaled) == approx(on_a_grid(-LOADINGS)[0], abs=3e-3)


def test_hessian_is_the_derivative_of_the_gradient(problem):
    (likelihood, scaled), random = planned(problem, SimulationSettings(1)), np.random.default_rng(1)
    step, weights = 1e-6 * random.normal(size=len(scaled)), random.uniform(0, 3, len(DATA))
    here, above, below = (likelihood.totals(scaled + side * step, True, weights) for side in (0, 1, -1))
    assert above.value - below.value == approx(2 * here.gradient @ step, rel=1e-6)
    assert above.gradient - below.gradient == approx(2 * here.hessian @ step, rel=1e-5, abs=1e-10)


def test_slopes_in_the_correlations_are_those_over_the_stages(problem):
    (over_factors, scaled), (over_stages, _) = (
        planned(problem, SimulationSettings(4)),
        planned(problem, SimulationSettings(32, neglect=0)),
    )
    assert not over_stages.is_over_factors
    assert over_factors.correlation_slopes(scaled) == approx(over_stages.correlation_slopes(scaled), abs=0.05)


def test_what_does_not_suit_the_factors_is_integrated_over_the_stages(problem):
    assert not planned(problem, SimulationSettings(), **{"loading1:A": 0.999})[0].is_over_factors
    assert not planned(pccdsl.compile(f"{MODEL} tails(t)")._compiled.problem(DATA), SimulationSettings())[
        0
    ].is_over_factors


def test_beyond_the_limit_of_pairs(problem, monkeypatch):
    monkeypatch.setattr(_limits, "RESPONSES_IN_PAIRS", 4)
    (logs, expected), theta, module = on_a_grid(LOADINGS), user_values(problem), {}
    exec(pccdsl.compile(MODEL).to_jax(DATA), module)
    assert module["FACTORS_TO_INTEGRATE"] == 2
    likelihood, scaled = planned(problem, SimulationSettings())
    with jax.enable_x64(True):
        assert float(jax.jit(lambda theta: module["loglik"](theta, DATA))(theta)) == approx(logs.sum(), abs=1e-3)

    copies = np.tile(np.arange(len(DATA)), 100)
    rows, observed = likelihood.rows.take(copies), likelihood.responses[:, :, copies]
    noise = latent_draws_given(problem.model, rows, observed, scaled, np.random.default_rng(0))
    assert noise[8].reshape(100, -1).mean(axis=0) == approx(expected, abs=0.25)
    stages = np.searchsorted(CUTS, noise[:8] + 0.7 * DATA.x.to_numpy()[copies]) - 1
    assert not ((stages < observed[:8, 0]) | (stages > observed[:8, 1])).any()

    independent, scaled = planned(pccdsl.compile(MARGINS)._compiled.problem(DATA), SimulationSettings())
    assert independent.is_over_factors and not independent.simulation.has_error
    assert independent.values(scaled) == approx(on_a_grid(0 * LOADINGS)[0], abs=1e-9)


@pytest.mark.parametrize(
    "count, options, limit",
    [(201, "corr(factor(1))", 200), (61, "corr(full)", 60), (61, "corr(factor(1)) tails(t)", 60)],
)
def test_limits_on_the_responses(count, options, limit):
    names = " ".join(f"y{number}" for number in range(count))
    with pytest.raises(pccdsl.ModelError, match=f"limit of {limit} responses"):
        pccdsl.compile(f"ordinal({names}, levels(0 1) params(b: x, nocons) mean({{b}})) {options}")
