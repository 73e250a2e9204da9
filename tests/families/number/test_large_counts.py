"""Results of counts that are large or mixed over effects, against SciPy, and the work that they take."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from support import fit

from pccdsl._families.number.fitted.counts import CountDistribution, RunningSums
from pccdsl._families.number.likelihood.masses import Summation

NODES = np.linspace(-9, 9, 3601)
WEIGHTS = stats.norm.pdf(NODES) / stats.norm.pdf(NODES).sum()


def test_running_sums_of_any_negative_binomial():
    random = np.random.default_rng(1)
    size, mean = 10 ** random.uniform(-1, 3, 100), 10 ** random.uniform(-1, 4, 100)
    share, row = size / (size + mean), np.repeat(np.arange(100), 20)
    counts = stats.nbinom.ppf(random.uniform(size=2000), size[row], share[row])
    with np.errstate(all="ignore"):
        whole = Summation(
            lambda owner, at: stats.nbinom.logpmf(at, size[owner], share[owner]),
            *(np.full(100, value) for value in (0.0, np.inf, 1 - 1e-8)),
        )
        found = RunningSums(whole, 100).up_to(row, counts)
    assert found == approx(stats.nbinom.cdf(counts, size[row], share[row]), abs=1e-10)


@pytest.fixture(scope="module")
def in_groups():
    random, g = np.random.default_rng(0), np.arange(200) // 10
    x = random.normal(size=200)
    data = pd.DataFrame({"g": g, "x": x, "y": random.poisson(20 * np.exp(0.4 * x + random.normal(size=20)[g]))})
    result = fit("outcome(y) params(b: x) mass(poissonp(exp({b} + {u}), {y})) random(u: g)", data)
    slope, constant, sd = result.params
    return result, np.exp((constant + slope * x)[:, None] + sd * NODES)


@pytest.fixture
def sizes(monkeypatch):
    """The number of rows in each distribution that is built."""
    found, build = [], CountDistribution.__init__

    def counted(self, law, settings):
        found.append(settings.count)
        build(self, law, settings)

    monkeypatch.setattr(CountDistribution, "__init__", counted)
    return found


def test_means_and_medians_over_an_effect_whose_nodes_the_rows_share(in_groups, sizes):
    result, means = in_groups
    table = result.predict()
    assert list(table["mean"]) == approx(means @ WEIGHTS, rel=1e-9)
    below, at = (stats.poisson.cdf(table[["median"]] - step, means) @ WEIGHTS for step in (1, 0))
    assert (below < 0.5).all() and (at >= 0.5).all()
    assert sum(sizes) < 10 * len(means)


def test_the_curve_and_a_quantile_of_all_rows(in_groups):
    result, means = in_groups
    y, heights = result.plot().axes[0].lines[1].get_data()
    expected = [(stats.poisson.cdf(count, means[:, ::5]) @ WEIGHTS[::5] * 5).mean() for count in y[::15]]
    assert heights[::15] == approx(expected, abs=2e-4)
    with pytest.warns(Warning, match="moves in steps"):
        quantile = result.nlcom("{quantile(0.9)}").est[0]
    below, at = ((stats.poisson.cdf(quantile - step, means) @ WEIGHTS).mean() for step in (1, 0))
    assert below < 0.9 <= at


def test_results_do_not_depend_on_the_size_of_the_pieces(monkeypatch, sizes):
    random = np.random.default_rng(2)
    x = random.normal(size=30)
    data = pd.DataFrame({"x": x, "y": random.poisson(1000 * np.exp(0.2 * x) * random.gamma(2, 0.5, 30))})
    text = "outcome(y) params(b: x | alpha:, positive) mass(nbinomialp(1/{alpha}, {y}, 1/(1 + {alpha}*exp({b}))))"
    result = fit(text, data)
    slope, constant, alpha = result.params
    law = stats.nbinom(1 / alpha, 1 / (1 + alpha * np.exp(constant + slope * x)))
    monkeypatch.setattr(CountDistribution, "most_rows", 8)
    sizes.clear()
    assert result.predict().to_numpy() == approx(np.column_stack([law.mean(), law.median()]), rel=1e-9)
    levels = stats.norm.cdf(result.residuals())
    assert ((law.cdf(data.y - 1) < levels) & (levels < law.cdf(data.y))).all()
    with pytest.warns(Warning, match="moves in steps"):
        median = result.nlcom("{quantile(0.5)}").est[0]
    assert law.cdf(median - 1).mean() < 0.5 <= law.cdf(median).mean()
    assert max(sizes) <= 8
