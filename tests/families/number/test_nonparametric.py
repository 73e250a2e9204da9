"""The estimate that a plot sets beside the fit. The data are simulated."""

import numpy as np
from pytest import approx
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight
from support import WEIBULL, fit, number_data

from pccdsl._families.number.outcomes import Observations
from pccdsl._families.number.plots import estimated_distribution

DATA = number_data(150)


def test_late_entry_is_as_in_statsmodels_by_either_method():
    entry, upper = np.where(DATA.index % 2, DATA.time / 3, 0), np.where(DATA.died, DATA.time, np.inf)
    peer = SurvfuncRight(DATA.time, DATA.died, entry=entry)
    for ceiling in (np.inf, 1e9):
        seen = Observations(DATA.time.to_numpy(), np.minimum(upper, ceiling), entry, np.full(150, ceiling))
        places, shares = estimated_distribution(seen, np.ones(150), 0)
        assert shares[np.searchsorted(places, peer.surv_times)] == approx(1 - peer.surv_prob, abs=1e-5)


def test_current_status_data_give_the_isotonic_regression():
    from scipy.optimize import isotonic_regression

    visit = np.sort(np.random.default_rng(1).uniform(0, 20, 150))
    has_come, open_end = (DATA.time < visit).to_numpy(), np.full(150, np.inf)
    seen = Observations(np.where(has_come, -np.inf, visit), np.where(has_come, visit, np.inf), -open_end, open_end)
    assert estimated_distribution(seen, np.ones(150), 0)[1] == approx(
        isotonic_regression(has_come).x[has_come], abs=5e-3
    )


def test_the_plot_draws_the_fitted_distribution_of_each_group():
    result = fit(WEIBULL, DATA)
    shape, slope, _, constant = result.params
    y, drawn = result.plot(over="g").axes[0].lines[1].get_data()
    law = stats.weibull_min(shape, scale=np.exp(constant + slope * DATA.x[DATA.g == "a"].to_numpy()))
    assert drawn == approx(law.cdf(y[:, None]).mean(axis=1), abs=1e-12)
