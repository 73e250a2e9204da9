"""Every family in latent classes: of rows, of groups, and of groups with a random effect. The data are simulated."""

from dataclasses import dataclass
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from cases import DOUBLE, FAMILIES, SD, Case, plain
from pytest import approx
from scipy import special, stats
from support import delta_by_differences, exported, fit, kernel_derivatives, notes_of

import pccdsl

OF_THE_CLASSES = {"d:_cons": 3.0, "logit_share_c2:v": 0.8, "logit_share_c2:_cons": -0.9}
START = "from(d = 2) starts(1)"
"""It says which class is which. The search for other maxima has tests of its own."""


@dataclass(frozen=True, eq=False)
class Mixture(Case):
    """In class 2 the family's effect is greater by d. The share of that class depends on the group's v."""

    is_by_row: bool = False

    def __str__(self):
        return f"{self.family.name}-{'rows' if self.is_by_row else 'stacked' if self.has_effect else 'groups'}"

    def text(self, weight_kind=None, options=""):
        body = self.family.text.replace("EFFECT", "({cond({c} == 1, 0, {d})}" + " + {u}" * self.has_effect + ")")
        classes = f"classes(c 1/2{'' if self.is_by_row else ': g'}) params(d: | share_c 1/2: v, simplex)"
        head = f"pccfit [{weight_kind}=w], " if weight_kind else ""
        return f"{head}{body} {classes} {'random(u: g)' * self.has_effect} {options}"

    @property
    def truth(self):
        return pd.concat([super().truth, pd.Series(OF_THE_CLASSES)])

    @staticmethod
    def second_share(theta, v):
        return special.expit(theta["logit_share_c2:_cons"] + theta["logit_share_c2:v"] * v)

    def data(self, groups, size, seed=1):
        random = np.random.default_rng(seed)
        group = np.arange(groups * size) if self.is_by_row else np.tile(np.arange(groups), size)
        x, v = random.normal(size=len(group)).round(1), random.normal(size=len(group)).round(1)[group]
        is_second = random.uniform(size=len(group))[group] < self.second_share(self.truth, v)
        effect = self.truth["d:_cons"] * is_second + SD * random.normal(size=len(group))[group] * self.has_effect
        outcome = self.family.draw(self.family.truth, x, effect, random)
        return pd.DataFrame({"g": group, "x": x, "v": v, "w": 1 + group % 3, "site": group // 2, **outcome})

    def units(self, data):
        return data.drop_duplicates("g")

    def by_class(self, theta, data):
        """Nodes of the effect, and classes × nodes × groups: the joint probability of all three with the outcomes."""
        data, step = plain(data), 0.2
        nodes = np.arange(-7.2, 7.21, step)[:, None] if self.has_effect else np.zeros((1, 1))
        weights = stats.norm.pdf(nodes) * step if self.has_effect else 1
        effects, order = theta.get("sd_u:_cons", 0) * nodes, np.argsort(data.g, kind="stable")
        starts = np.unique(data.g[order], return_index=True)[1]
        share = self.second_share(theta, data.v[order][starts])
        rows = [self.family.likelihood(DOUBLE, theta, data, effects + shift) for shift in (0, theta["d:_cons"])]
        groups = np.multiply.reduceat(np.array(rows)[..., order], starts, axis=-1)
        return effects, groups * weights * np.array([1 - share, share])[:, None]

    def logliks(self, theta, data):
        return np.log(self.by_class(theta, data)[1].sum(axis=(0, 1)))

    def hessian(self, theta, data, weights):
        steps = 1e-4 * np.eye(len(theta))
        return np.array([weights @ (self.scores(theta + s, data) - self.scores(theta - s, data)) / 2e-4 for s in steps])


GROUPS = [Mixture(family, False) for family in FAMILIES]
STACKED = [Mixture(family, True) for family in FAMILIES]
ROWS = [Mixture(family, False, True) for family in FAMILIES]
# One category in each row says too little of its class.
FITTED = [*GROUPS, *ROWS[1:], STACKED[0], STACKED[2], STACKED[4]]
WITH_AN_OUTCOME = [case for case in FITTED if case.family.hidden]


@cache
def fitted(case):
    data = case.data(*((200, 12) if case is STACKED[0] else (80, 6)))
    return fit(case.text(options=START), data), data


@pytest.mark.parametrize("case", [*GROUPS, *STACKED, *ROWS], ids=str)
def test_every_form_has_the_value_and_derivatives_of_the_sum_by_hand(case):
    data, model = case.data(6, 2), pccdsl.compile(case.text("fw", "intpoints(31)" * case.has_effect))
    like, weights = model.bind(data), case.units(data).w.to_numpy()
    theta = case.truth[list(like.names)]
    value, gradient, hessian = kernel_derivatives(model, data, theta)
    expected = weights @ case.logliks(theta, data), weights @ case.scores(theta, data)
    assert value == approx(expected[0], abs=1e-7)
    assert gradient == approx(expected[1], abs=1e-6)
    assert hessian == approx(case.hessian(theta, data, weights), abs=2e-4)
    with jax.enable_x64(True):
        module, batch = exported(model, data), like.encode(data)
        for form in (lambda at: module.loglik(at, dict(data)), lambda at: like.loglik(at, batch)):
            value, gradient = jax.jit(jax.value_and_grad(form))(theta.to_numpy())
            assert value == approx(expected[0], abs=1e-6)
            assert np.array(gradient) == approx(expected[1], abs=1e-5)


@pytest.mark.parametrize("case", FITTED, ids=str)
def test_a_fit_is_the_maximum_with_the_errors_and_posteriors_by_hand(case, tmp_path):
    result, data = fitted(case)
    theta, ones = result.params, np.ones(len(case.units(data)))
    assert list(result.loglik_rows()) == approx(case.logliks(theta, data), abs=1e-5)
    assert ones @ case.scores(theta, data) == approx(0, abs=1e-4)
    assert result.cov_params().to_numpy() == approx(np.linalg.inv(-case.hessian(theta, data, ones)), rel=2e-3, abs=1e-6)
    assert (abs(theta - case.truth[theta.index]) < 3.5 * result.bse).all()
    effects, joint = case.by_class(theta, data)
    joint /= joint.sum(axis=(0, 1))
    result.save(tmp_path / "fit.json")
    assert pccdsl.load(tmp_path / "fit.json").classes(data).to_numpy() == approx(joint.sum(axis=1).T, abs=1e-6)
    if case.has_effect:
        means = (joint * effects).sum(axis=(0, 1))
        assert list(result.effects().est) == approx(means, abs=1e-6)
        assert list(result.effects().se) == approx(np.sqrt((joint * (effects - means) ** 2).sum(axis=(0, 1))), abs=1e-6)


@pytest.mark.parametrize("case", WITH_AN_OUTCOME, ids=str)
def test_draws_and_checks_follow_the_mixture(case):
    result, data = fitted(case)
    drawn = result.simulate(case.data(150, 6, seed=2), seed=3)
    again = fit(case.text(options=START), drawn)
    assert (abs(again.params - result.params) < 3.5 * again.bse).all()
    for _, residuals in pd.DataFrame(result.residuals(seed=1)).items():
        assert stats.kstest(residuals.dropna(), "norm").pvalue > 0.01
    # Each seed draws other classes, and so gives another uniform p-value.
    assert np.mean([result.gof(seed=seed, reps=99).pvalue for seed in range(5)]) > 0.1
    if not case.is_by_row:
        unknown = data.drop_duplicates("g").assign(x=0.0, **case.family.hidden)
        ranks = np.mean([frame.y.astype(float).rank() for frame in result.impute(unknown, m=10, seed=1)], axis=0)
        assert np.corrcoef(ranks, result.classes()["2"])[0, 1] > 0.7


def test_the_sandwich_counts_groups_by_their_weights():
    case = GROUPS[3]
    data = case.data(60, 4)
    result, weights = fit(case.text("pw"), data), case.units(data).w.to_numpy()
    scores, bread = case.scores(result.params, data), np.linalg.inv(case.hessian(result.params, data, weights))
    expected = bread @ (scores.T * weights**2 @ scores) @ bread * 60 / 59
    assert result.cov_params().to_numpy() == approx(expected, rel=1e-3, abs=1e-6)


def probability(case, theta, x, v, shares=None):
    """That of category 3, or for a duration of ending by 4, with any effect averaged over."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    x, share = np.atleast_1d(x), case.second_share(theta, v) if shares is None else shares
    seen = pd.DataFrame({"x": x, "y": "3", "lo": 0.0, "hi": 4.0, "entry": 0.0})
    effects = theta.get("sd_u:_cons", 0) * nodes[:, None]
    each = [case.family.likelihood(DOUBLE, theta, plain(seen), effects + shift) for shift in (0, theta["d:_cons"])]
    return weights @ ((1 - share) * each[0] + share * each[1]) / weights.sum()


@pytest.mark.parametrize("case", [GROUPS[0], STACKED[0], ROWS[2], STACKED[2]], ids=str)
def test_errors_of_averages_hold_those_of_the_shares(case):
    result, data = fitted(case)
    term, x, v = "{prob(3)}" if case.family.name == "categorical" else "{cdf(4)}", data.x.to_numpy(), data.v.to_numpy()

    def expected(function):
        return approx(
            delta_by_differences(result, lambda at: function(dict(zip(result.params.index, at, strict=True)))), rel=2e-4
        )

    def slope(theta):
        return (probability(case, theta, x, v + 1e-3) - probability(case, theta, x, v - 1e-3)).mean() / 2e-3

    def first(table):
        return list(table.iloc[0][["est", "se"]])

    overall = result.nlcom(term)
    assert first(overall) == expected(lambda theta: probability(case, theta, x, v).mean())
    assert "over the classes" in notes_of(overall)
    assert first(result.nlcom(term, at={"c": 2})) == expected(lambda theta: probability(case, theta, x, v, 1).mean())
    assert first(result.predict(data[:1], expr=term)) == expected(lambda theta: probability(case, theta, x[0], v[0])[0])
    assert first(result.margins("v", expr=term)) == expected(slope)
    assert first(result.nlcom("{c}", at="v=1")) == expected(lambda theta: 1 + case.second_share(theta, 1))
    with pytest.raises(pccdsl.ModelError, match="whose shares depend on v"):
        result.nlcom("{c}")
    if term == "{prob(3)}":
        assert first(result.prob("3")) == approx(first(overall))
        assert first(result.margins("v")[2:]) == expected(slope)
        assert list(result.prob("3", over="c").est)[1] == approx(result.nlcom(term, at="c=2").est[0])


def test_the_mean_and_the_quantiles_of_a_number_are_those_of_the_mixture():
    case = ROWS[2]
    result, data = fitted(case)
    theta, row = result.params, data[:1]

    def mean(at):
        own = dict(zip(theta.index, at, strict=True))
        share, first = (
            case.second_share(own, row.v[0]),
            own["m:_cons"] + own["m:x"] * row.x[0] + own["s:_cons"] ** 2 / 2,
        )
        return np.exp(first) * (1 - share + share * np.exp(own["d:_cons"]))

    assert list(result.predict(row, expr="{mean()}").iloc[0][:2]) == approx(
        delta_by_differences(result, mean), rel=1e-5
    )
    median, error = result.predict(row, expr="{quantile(0.5)}").iloc[0][:2]
    there, density = (result.predict(row, expr=f"{{{name}({median})}}").iloc[0] for name in ("cdf", "density"))
    assert [there.est, there.se / density.est] == approx([0.5, error], rel=1e-5)
    assert result.predict(row)["median"][0] == approx(median)


@pytest.mark.parametrize("case", [GROUPS[0], STACKED[0]], ids=str)
def test_predictions_in_a_fitted_group_follow_its_posterior(case):
    result, data = fitted(case)
    theta, (effects, joint) = result.params, case.by_class(result.params, data)
    joint = joint[:, :, 0] / joint[:, :, 0].sum()
    row = plain(data[:1].assign(y="3"))
    shifts = np.array([[0], [theta["d:_cons"]]])
    at_means = (joint @ effects) / joint.sum(axis=1, keepdims=True) + shifts
    expected = joint.sum(axis=1) @ case.family.likelihood(DOUBLE, theta, row, at_means)
    assert result.predict(data[:1], conditional=True)["3"][0] == approx(expected[0], abs=1e-6)
    unknown = pd.concat([data, data[:1].assign(y=None)], ignore_index=True)
    with pytest.warns(pccdsl.Caution, match="without an outcome"):
        found = result.predict(unknown, posterior=True)["3"].iloc[-1]
    assert found == approx((joint * case.family.likelihood(DOUBLE, theta, row, effects.T + shifts)).sum(), abs=1e-6)
