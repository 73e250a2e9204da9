"""A family that pccdsl does not have, in one file: Poisson counts whose mean is expr().

It says nothing of weights, standard errors, random effects, starting values or saving, and gets them all.
docs/architecture.md walks through it.
"""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import special, stats
from support import doubtful_fit, fit, kinds

import pccdsl
from pccdsl._expand import build
from pccdsl._expand.effects import declared_symbols, model_expander
from pccdsl._expand.expansion import Expansion
from pccdsl._expand.symbols import Input
from pccdsl._families import table
from pccdsl._families.family import Family
from pccdsl._families.parts import Parts
from pccdsl._likelihood.engine import RowLikelihood
from pccdsl._likelihood.formulas.jax_form import evaluate
from pccdsl._likelihood.model import LikelihoodModel
from pccdsl._likelihood.observations.outcome import Outcome

OBSERVED = Input("count", "response")


@dataclass(frozen=True)
class Counts(Outcome):
    values: np.ndarray

    def take(self, rows):
        return Counts(self.values[rows])

    @property
    def is_missing(self):
        return np.isnan(self.values)

    def columns(self):
        return [self.values]


@dataclass(frozen=True)
class PoissonExpansion(Expansion):
    probability: build.Expr
    meaning = "Probability of the observed count."

    @property
    def formulas(self):
        return [("probability", self.probability)]


class PoissonModel(LikelihoodModel):
    @cached_property
    def formulas(self):
        return self.formulas_of([self.expansion.probability], scaled=True)

    def read_outcome(self, table):
        return Counts(table.numbers(self.expansion.spec.outcome.word))

    def likelihood(self, rows, outcome, weights, near=None):
        with_counts = rows.with_inputs({OBSERVED: outcome.values})
        chunks = self.formula_set(self.formulas, rows.count).whole_chunks(with_counts)
        return RowLikelihood(self, rows, outcome, weights, chunks)

    def jax_form(self, likelihood):
        formulas, counts = [formula.for_jax for formula in self.formulas], likelihood.outcome.values

        def row_logliks(predictors, inputs, dtype):
            mantissas, logs = evaluate(formulas, predictors, {**inputs, OBSERVED: counts}, len(counts), dtype)
            return jnp.log(mantissas[0]) + logs[0]

        return row_logliks


class PoissonFamily(Family):
    parts = Parts(PoissonModel)
    options = ("outcome", "expr")

    @staticmethod
    def accepts(spec):
        return bool(spec.outcome and spec.expr and not spec.numcat and not spec.labels)

    def expansion(self):
        symbols = declared_symbols(self.spec)
        mean = model_expander(self.spec, symbols, symbols.parameters, self.functions).expand(self.spec.expr)
        probability = build.apply(self.functions["poissonp"], [mean, symbols.observed(OBSERVED.column)])
        return PoissonExpansion(self.spec, symbols, (), probability)

    def require_outcome(self, table):
        table.expect([self.spec.outcome.word])

    def read_outcome(self, selection, settled):
        selection.drop_missing([self.spec.outcome.word])
        return settled or self.expansion(), Counts(selection.table.numbers(self.spec.outcome.word))


@pytest.fixture(autouse=True)
def listed_among_the_families(monkeypatch):
    monkeypatch.setattr(table, "FAMILIES", [PoissonFamily, *table.FAMILIES])


PLAIN = "outcome(y) params(b: x) expr(exp({b}))"
WITH_EFFECT = "outcome(y) params(b: x) random(u: g) expr(exp({b} + {u}))"


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    groups, x = np.arange(240) % 40, random.normal(size=240).round(1)
    return pd.DataFrame(
        {"g": groups, "x": x, "y": random.poisson(np.exp(1 + x / 2 + random.normal(0, 0.6, 40)[groups]))}
    )


@pytest.mark.parametrize(("vce", "theirs", "factor"), [("oim", "nonrobust", 1), ("robust", "HC0", 240 / 239)])
def test_estimates_and_errors_are_those_of_statsmodels(data, vce, theirs, factor):
    result = fit(PLAIN, data, vce=vce)
    peer = sm.Poisson(data.y, sm.add_constant(data.x, prepend=False)).fit(cov_type=theirs, disp=False, tol=1e-12)
    assert result.llf == approx(peer.llf, abs=1e-8)
    assert list(result.params) == approx(list(peer.params), abs=1e-8)
    assert result.cov_params().to_numpy() == approx(peer.cov_params().to_numpy() * factor, rel=1e-7)


def test_a_random_effect_and_bind(data):
    result = fit(WITH_EFFECT, data)
    slope, constant, sd = result.params
    nodes = np.linspace(-8, 8, 801)
    by_row = stats.poisson.logpmf(
        data.y.to_numpy()[:, None], np.exp(constant + slope * data[["x"]].values + sd * nodes)
    )
    by_group = pd.DataFrame(by_row).groupby(data.g).sum().to_numpy() + stats.norm.logpdf(nodes) + np.log(0.02)
    assert list(result.loglik_rows()) == approx(special.logsumexp(by_group, axis=1), abs=1e-6)
    assert result.llf == approx(result.loglik_rows().sum(), abs=1e-6)
    assert list(result.effects().est) == approx(special.softmax(by_group, axis=1) @ nodes * sd, abs=1e-7)
    like = result.model.bind(data)
    with jax.enable_x64(True):
        assert jax.jit(like.loglik)(result.params.to_numpy()) == approx(result.llf, abs=1e-6)
        hessian = jax.jit(jax.hessian(like.loglik))(result.params.to_numpy())
    assert np.linalg.inv(-np.array(hessian)) == approx(result.cov_params().to_numpy(), rel=1e-3, abs=1e-7)


def test_a_saved_fit_opens(data, tmp_path):
    result = fit(WITH_EFFECT, data, vce="robust")
    result.save(tmp_path / "fit.json")
    loaded = pccdsl.load(tmp_path / "fit.json", data=data)
    assert str(loaded.summary()) == str(result.summary())
    pd.testing.assert_frame_equal(loaded.effects(), result.effects())


def test_a_doubtful_fit_is_diagnosed():
    result = doubtful_fit(PLAIN, {"x": [0, 0, 0, 1, 1, 1], "y": [1, 3, 2, 0, 0, 0]})
    assert [names for kind, names in kinds(result).items() if kind in ("separation", "boundary")] == [["b:x"]]


@pytest.mark.parametrize("method", ["predict", "prob", "margins", "simulate", "impute", "latent"])
def test_what_it_does_not_supply_is_refused_with_the_reason(data, method):
    with pytest.raises(pccdsl.ModelError, match=rf"{method}.* does not apply to this model: it has no"):
        getattr(fit(PLAIN, data), method)()
