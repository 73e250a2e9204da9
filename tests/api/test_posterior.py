"""Sampling needs NumPyro alone, and its convergence figures are ArviZ's."""

import builtins
import sys
import types

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import signal, stats
from support import EXAMPLES, fit

import pccdsl
from pccdsl._api.posterior import Posterior
from pccdsl._estimate.inference.sampling import Chains, effective_sample_size, rhat


@pytest.fixture
def posterior(diagnostic_fit):
    draws = np.random.default_rng(0).normal(size=(4, 1000, 3))
    return Posterior(diagnostic_fit._fitted, Chains(draws, np.zeros((4, 1000), bool), ["flat"] * 3))


@pytest.fixture
def read_only_home(monkeypatch):
    real_import = builtins.__import__

    def failing(name, *arguments, **options):
        if name == "arviz":
            raise PermissionError(13, "Permission denied", "/home/.cache/arviz")
        return real_import(name, *arguments, **options)

    monkeypatch.setattr(builtins, "__import__", failing)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("shape", [(4, 500), (2, 41), (1, 201), (3, 10)])
@pytest.mark.parametrize("autocorrelation", [-0.7, 0, 0.6, 0.99])
def test_figures_are_those_of_arviz(shape, autocorrelation):
    import arviz

    random = np.random.default_rng(1)
    chains = signal.lfilter([1], [1, -autocorrelation], random.standard_t(3, shape))
    for draws in (chains, chains.round(), chains * np.arange(1, shape[0] + 1)[:, None]):
        assert effective_sample_size(draws) == approx(
            min(arviz.ess(draws), arviz.ess(draws, method="tail", prob=(0.05, 0.95))), rel=1e-9
        )
        assert rhat(draws) == approx(arviz.rhat(draws if len(draws) > 1 else draws[0, :-1].reshape(2, -1)), rel=1e-9)


def test_draws_are_kept_where_arviz_cannot_be_imported(run, read_only_home):
    flags = ["--draws", "20", "--warmup", "20", "--chains", "1", "--save-draws", "draws.csv"]
    assert "rhat" in run("sample", EXAMPLES / "diagnostic.pcc", EXAMPLES / "diagnostic.csv", *flags).stdout
    assert pd.read_csv("draws.csv").shape == (20, 5)


def test_to_arviz_says_why_it_fails(posterior, read_only_home):
    with pytest.raises(pccdsl.Error, match="XDG_CACHE_HOME"):
        posterior.to_arviz()


def test_to_arviz_says_what_to_install(posterior, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(pccdsl.Error, match=r"\[bayes\]"):
        posterior.to_arviz()


def test_arviz_1_takes_one_mapping_of_groups(posterior, monkeypatch):
    # ArviZ 1 needs Python 3.12, so its signature stands in for it.
    monkeypatch.setitem(sys.modules, "arviz", types.SimpleNamespace(__version__="1.0.0", from_dict=lambda data: data))
    groups = posterior.to_arviz()
    assert groups["posterior"]["lsens:_cons"].shape == groups["sample_stats"]["diverging"].shape == (4, 1000)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_loo_is_the_exact_leave_one_out_of_a_conjugate_model():
    import arviz

    y, n = np.array([0, 1, 2, 4]), np.array([9, 14, 11, 6])
    text = "pccfit [%s=n], outcome(y) params(r:, positive) mass(poissonp({r}, {y}))"
    draws = np.random.default_rng(0).gamma(1 + n @ y, 1 / n.sum(), (4, 1000, 1))
    chains = Chains(draws, np.zeros((4, 1000), bool), ["flat"])
    counted, weighted = (Posterior(fit(text % kind, {"y": y, "n": n})._fitted, chains) for kind in ("fw", "iw"))
    left_out = stats.nbinom.logpmf(y, 1 + n @ y - y, (n.sum() - 1) / n.sum())
    assert arviz.loo(counted.to_arviz(), pointwise=True).loo_i.values == approx(np.repeat(left_out, n), abs=0.02)
    with pytest.warns(pccdsl.Caution, match="weights other than frequencies"):
        assert "log_likelihood" not in weighted.to_arviz()
