"""The posterior of Caussinus and Courgeau (2010), by sequential Monte Carlo.

Weighting draws from the prior fails on a large site, and Gibbs sampling crawls there and needs whole counts. So this is
tempering: the site's likelihood is raised to a power that grows to 1. After each rise the particles are resampled, and
moved by Hamiltonian steps in the logarithms of the gamma variables that make up each Dirichlet vector. Independent
islands give the Monte Carlo error.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import polygamma

from pccdsl._arrays import Floats, Indices
from pccdsl._parallel.lanes import map_in_lanes

ISLANDS = 16
_KEPT = 0.7
"""The effective share of the particles that each rise of the power leaves."""


@dataclass(frozen=True)
class Target:
    """`table` is stages × classes of Dirichlet parameters. The ages' prior is `prior`, or uniform over `candidates`."""

    table: Floats
    site: Floats
    prior: Floats
    candidates: Floats | None


class _Island:
    """The state is (stages + 1) × classes × particles; its last row is for the ages, and idle under candidates."""

    def __init__(self, target: Target, count: int, random: np.random.Generator) -> None:
        self.target, self.random = target, random
        self.shapes = np.vstack([target.table, target.prior])[:, :, None]
        self.scales = np.sqrt(np.minimum(polygamma(1, self.shapes), 4.0))
        size = (*self.shapes.shape[:2], count)
        # ln Gamma(a) as ln Gamma(a + 1) + ln(U)/a, which does not underflow for a small a.
        self.state = np.log(random.gamma(self.shapes + 1, size=size)) + np.log(random.uniform(size=size)) / self.shapes
        self.chosen: Indices = (
            random.permutation(np.resize(random.permutation(len(target.candidates)), count))
            if target.candidates is not None
            else np.zeros(count, np.intp)
        )
        self.step = 0.4

    def parts(self, state: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The gamma variables, P(stage | age), the ages' shares, and the stages' probabilities."""
        gammas = np.exp(state)
        table = gammas[:-1] / gammas[:-1].sum(axis=0)
        if self.target.candidates is None:
            shares = np.exp(state[-1] - state[-1].max(axis=0))
            shares /= shares.sum(axis=0)
        else:
            shares = self.target.candidates[self.chosen].T
        return gammas, table, shares, np.einsum("ijn,jn->in", table, shares)

    def _log_density(self, state: Floats, power: float) -> tuple[Floats, Floats]:
        gammas, table, shares, stages = self.parts(state)
        counts = power * self.target.site
        allotted = table * shares * (counts[:, None] / stages)[:, None]
        by_class, gradient = allotted.sum(axis=0), self.shapes - gammas
        gradient[:-1] += allotted - table * by_class
        if self.target.candidates is None:
            gradient[-1] += by_class - counts.sum() * shares
        value = counts @ np.log(stages) + self.shapes.ravel() @ state.reshape(-1, state.shape[2])
        return value - gammas.sum(axis=(0, 1)), gradient

    def move(self, power: float) -> None:
        momentum = self.random.normal(size=self.state.shape)
        steps = self.scales * (self.step * self.random.uniform(0.6, 1.2, self.state.shape[2]))
        value, gradient = self._log_density(self.state, power)
        before, state = value - 0.5 * (momentum**2).sum(axis=(0, 1)), self.state.copy()
        momentum += 0.5 * steps * gradient
        for _ in range(min(150, int(1.2 / self.step) + 1)):
            state += steps * momentum
            value, gradient = self._log_density(state, power)
            momentum += steps * gradient
        momentum -= 0.5 * steps * gradient
        accepted = np.log(self.random.uniform(size=len(value))) < value - 0.5 * (momentum**2).sum(axis=(0, 1)) - before
        self.state = np.where(accepted, state, self.state)
        self.step = min(0.6, self.step * float(np.exp(accepted.mean() - 0.75)))
        if self.target.candidates is not None:
            self._jump(power, self.target.candidates)

    def _jump(self, power: float, candidates: Floats) -> None:
        _, table, _, stages = self.parts(self.state)
        current = self.target.site @ np.log(stages)
        for _ in range(10):
            offered = self.random.integers(len(candidates), size=len(current))
            value = self.target.site @ np.log(np.einsum("ijn,nj->in", table, candidates[offered]))
            accepted = np.log(self.random.uniform(size=len(current))) < power * (value - current)
            self.chosen, current = np.where(accepted, offered, self.chosen), np.where(accepted, value, current)

    def run(self) -> tuple[Floats, Floats]:
        power, count = 0.0, self.state.shape[2]
        while power < 1:
            logs = self.target.site @ np.log(self.parts(self.state)[3])
            logs -= logs.max()
            rise = 1 - power
            while (weights := np.exp(rise * logs)).sum() ** 2 < _KEPT * count * (weights @ weights):
                rise *= 0.85
            positions = (np.arange(count) + self.random.uniform()) / count
            kept = np.minimum(np.searchsorted(np.cumsum(weights) / weights.sum(), positions), count - 1)
            self.state, self.chosen = self.state[:, :, kept], self.chosen[kept]
            power = 1.0 if rise == 1 - power else power + rise
            for _ in range(4 if power == 1 else 2):
                self.move(power)
        _, _, shares, stages = self.parts(self.state)
        return shares.T, stages.mean(axis=1)


def sample(target: Target, draws: int, seed: int) -> tuple[Floats, Floats]:
    """Return the shares as islands × draws × classes, and the posterior mean of the stages' probabilities."""
    count = -(-draws // ISLANDS)
    runs = map_in_lanes(lambda at: _Island(target, count, np.random.default_rng([seed, at])).run(), range(ISLANDS))
    shares, stages = zip(*runs, strict=True)
    return np.array(shares), np.mean(stages, axis=0)
