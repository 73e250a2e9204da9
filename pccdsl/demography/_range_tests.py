"""Tests on ages that are known only as ranges: of equal mortality in groups, and of a fitted distribution."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc, xlogy

from pccdsl._arrays import Floats
from pccdsl.demography._graves import Deaths, pooled

_BROAD_CLASSES = np.array([0, 1, 5, 10, 15, 20, 30, 40, 50, 60, 70])


def _likeliest_shares(evidence: Floats, counts: Floats, start: Floats) -> Floats:
    """By Turnbull's self-consistency algorithm. `evidence` is each range's probability given each class."""
    shares = start
    for _ in range(5000):
        before, shares = shares, shares * ((counts / (evidence @ shares)) @ evidence) / counts.sum()
        if np.abs(shares - before).max() < 1e-10:
            break
    return shares


def equal_mortality(groups: dict[str, Deaths]) -> dict[str, float] | None:
    """The log-rank test for interval-censored ages, with Finkelstein's scores and their permutation variance."""
    everyone = pooled(groups)
    limits = np.unique([*everyone.low, *everyone.high])
    covers = (everyone.low[:, None] <= limits[:-1]) & (limits[1:] <= everyone.high[:, None])
    shares = _likeliest_shares(covers.astype(float), everyone.count, np.full(len(limits) - 1, 1 / (len(limits) - 1)))
    survival = np.append(np.cumsum(shares[::-1])[::-1], 0)
    before, after = (survival[np.searchsorted(limits, ages)] for ages in (everyone.low, everyone.high))
    scores = (xlogy(before, before) - xlogy(after, after)) / (before - after)
    scores -= everyone.count @ scores / everyone.people
    if (spread := everyone.count @ scores**2) < 1e-9 or everyone.people <= len(groups):
        return None
    group = np.repeat(np.arange(len(groups)), [len(deaths.count) for deaths in groups.values()])
    between = np.sum(np.bincount(group, everyone.count * scores) ** 2 / np.bincount(group, everyone.count))
    statistic, df = float((everyone.people - 1) * between / spread), len(groups) - 1
    return {"statistic": statistic, "df": df, "pvalue": float(chdtrc(df, statistic))}


def lack_of_fit(deaths: Deaths, cells: Floats, shares: Floats) -> float:
    """The p-value of the fitted shares, against the same with a free total in each broad class.

    The fit's own coefficients are not taken from the degrees of freedom, so it errs on the large side.
    """
    broad = np.searchsorted(_BROAD_CLASSES, cells[:-1], side="right")
    members = (broad[:, None] == np.unique(broad)) * np.maximum(shares, 1e-200)[:, None]
    totals = members.sum(axis=0)
    evidence = (deaths.overlaps(cells) > 0) @ members / totals
    best = _likeliest_shares(evidence, deaths.count, np.full(len(totals), 1 / len(totals)))
    statistic = 2 * deaths.count @ np.log(evidence @ best / (evidence @ totals))
    return float(chdtrc(max(1, int(np.linalg.matrix_rank(evidence)) - 1), max(0, statistic)))
