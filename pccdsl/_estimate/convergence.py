"""Whether chains have mixed: rank-normalised R-hat, and the bulk and tail effective sample sizes.

These are the definitions of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), which ArviZ and Stan report.
NumPyro has only the older forms, without ranks. Every function takes one coefficient's draws, as chains × draws.
"""

from __future__ import annotations

import numpy as np
from scipy import signal, stats

from pccdsl._arrays import Floats

_TAILS = (0.05, 0.95)


def rhat(draws: Floats) -> float:
    """The larger of the R-hats for the chains' locations and for their spreads."""
    from numpyro.diagnostics import gelman_rubin

    if len(draws) == 1:
        draws = draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1)
    halves = _halves(draws)
    distances = np.abs(halves - np.median(halves))
    return max(float(gelman_rubin(_normal_scores(transformed))) for transformed in (halves, distances))


def effective_sample_size(draws: Floats) -> float:
    """The least of the effective sample sizes for the bulk and for the two tails."""
    in_tails = [(draws <= limit).astype(float) for limit in np.quantile(draws, _TAILS)]
    return min(map(_effective_size, [_normal_scores(_halves(draws)), *map(_halves, in_tails)]))


def _halves(draws: Floats) -> Floats:
    """Each chain as two, so that a drift within it shows as a disagreement."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    """Blom's scores, which have a variance even where the posterior has none."""
    ranks = stats.rankdata(draws).reshape(draws.shape)
    return np.asarray(stats.norm.ppf((ranks - 3 / 8) / (draws.size + 1 / 4)))


def _effective_size(draws: Floats) -> float:
    """The number of draws over the autocorrelation time, by Geyer's initial monotone sequence."""
    if not np.ptp(draws):
        return float(draws.size)
    length = draws.shape[1]
    # NumPyro's autocovariance is NaN in some versions for a chain that is constant, as a tail's indicator can be.
    centred = draws - draws.mean(axis=1, keepdims=True)
    covariances = signal.fftconvolve(centred, centred[:, ::-1], axes=1)[:, length - 1 :].mean(axis=0) / length
    within = covariances[0] * length / (length - 1)
    total = covariances[0] + draws.mean(axis=1).var(ddof=1)
    correlations = 1 - (within - covariances) / total
    correlations[0] = 1
    # In a reversible chain the sums of neighbouring lags are positive and fall. Beyond that there is only noise.
    pairs = correlations[: (length - 1) // 2 * 2].reshape(-1, 2)
    sums = pairs.sum(axis=1)
    last = next(iter(np.flatnonzero(sums <= 0)), len(sums) - 1)
    # The next even lag steadies the estimate for chains whose draws alternate.
    remainder = pairs[last, 0] if sums[last] >= 0 else max(pairs[last, 0], 0)
    time = 2 * np.minimum.accumulate(sums[:last]).sum() - 1 + remainder
    return float(draws.size / max(time, 1 / np.log10(draws.size)))
