"""Predictions within the fitted groups, against the linear mixed model's closed forms on simulated data."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import linalg, stats
from support import fit, notes_of

import pccdsl

RANDOM = np.random.default_rng(8)
DATA = pd.DataFrame({"g": np.arange(90) // 6, "h": RANDOM.permutation(90) % 9, "x": RANDOM.normal(size=90)})
DATA["y"] = DATA.x * (1 + 0.6 * RANDOM.normal(size=15)[DATA.g]) + RANDOM.normal(size=15)[DATA.g]
DATA["y"] += RANDOM.normal(size=9)[DATA.h] + RANDOM.normal(0, 0.8, 90)
NEW = pd.DataFrame({"g": np.repeat([0, 7], 9), "h": np.tile(np.arange(9), 2), "x": np.linspace(-2, 2, 18)})
Z = stats.norm.ppf(0.975)


@cache
def fitted(random):
    return fit(
        f"outcome(y) params(b: x | s:, positive) cdf(normal(({{y}} - {{b}} - {{u}} - {{v}})/{{s}})) {random}", DATA
    )


def designs(rows, is_crossed):
    of_u = np.eye(15)[rows.g]
    return of_u, np.eye(9)[rows.h] if is_crossed else of_u * rows.x.to_numpy()[:, None]


@pytest.mark.parametrize("random", ["random(u v(x): g)", "random(u v(x): g) intpoints(1)", "random(u: g | v: h)"])
@pytest.mark.parametrize(("expr", "of_b", "of_v"), [("{b} + {u} + {v}", 1, 1), ("{mean()}", 1, 1), ("{u}", 0, 0)])
def test_the_error_is_the_conditional_mean_squared_error_of_prediction(random, expr, of_b, of_v):
    result, is_crossed = fitted(random), "|" in random
    own, new = (np.hstack(designs(rows, is_crossed)) for rows in (DATA, NEW))
    new[:, 15:] *= of_v

    def posterior(theta):
        slope, constant, s, u, v, *rho = theta
        if is_crossed:
            prior = linalg.block_diag(u**2 * np.eye(15), v**2 * np.eye(9))
        else:
            prior = np.kron([[u**2, rho[0] * u * v], [rho[0] * u * v, v**2]], np.eye(15))
        covariance = np.linalg.inv(np.linalg.inv(prior) + own.T @ own / s**2)
        means = covariance @ own.T @ (DATA.y - slope * DATA.x - constant) / s**2
        return of_b * (slope * NEW.x.to_numpy() + constant) + new @ means, np.diag(new @ covariance @ new.T)

    theta = result.params.to_numpy()
    means, variances = posterior(theta)
    slopes = np.array([posterior(theta + step)[0] - posterior(theta - step)[0] for step in 1e-5 * np.eye(len(theta))])
    errors = np.sqrt(variances + np.diag(slopes.T @ result.cov_params().to_numpy() @ slopes) / 4e-10)
    table = result.predict(NEW, conditional=True, expr=expr)
    assert approx(np.array([means, errors, means - Z * errors, means + Z * errors]), abs=2e-5) == table.to_numpy().T
    assert "posterior mean" in notes_of(table)


def test_the_interval_of_a_monotone_function_is_that_of_the_predictor():
    result = fitted("random(u: g | v: h)")
    linear, bent = (
        result.predict(NEW, conditional=True, expr=f"{name}({{b}} + {{u}} + {{v}})") for name in ("", "-exp")
    )
    assert bent[["est", "ub", "lb"]].to_numpy() == approx(-np.exp(linear[["est", "lb", "ub"]].to_numpy()), rel=1e-4)
    # Here the effects are a small part, and bend much sooner than the whole does.
    mixed = result.predict(NEW, conditional=True, expr="10*{b} + invlogit({u})")
    assert list(mixed.ub - mixed.lb) == approx(list(2 * Z * mixed.se))


def test_a_group_that_the_fit_has_not_seen_is_averaged_over():
    result, rows = fitted("random(u: g | v: h)"), {"g": [0, 99], "h": [1, 1], "x": [0, 0]}
    with pytest.warns(pccdsl.Caution, match="in 1 row a group is not one of the fit's"):
        table = result.predict(rows, conditional=True, expr="exp({u} + {v})")
    effects = result.effects().set_index(["effect", "group"]).est
    expected = effects["v", "1"] + np.array([effects["u", "0"], result.params["sd_u:_cons"] ** 2 / 2])
    assert list(table.est) == approx(np.exp(expected))
