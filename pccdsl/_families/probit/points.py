"""The points at which rectangles are integrated."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from pccdsl._arrays import Floats, Indices
from pccdsl._families.probit.exported.factors import korobov_lattice, widening
from pccdsl._normal import log_normal_mass

BLOCK = 64
_BITS = 30


@dataclass(frozen=True)
class SimulationSettings:
    """BLOCK × `blocks` points. Another `seed` gives an independent estimate.

    A stage that is all but certain given the rest of its row is taken by itself, at a relative error of about
    `neglect`. `max_jitter` is the variance that is lent to a response which the others determine: see `make_plan`.
    """

    blocks: int = 1
    seed: int = 0
    neglect: float = 1e-6
    max_jitter: float = 5e-4
    is_rough: bool = False
    """With a quarter of the points, which is enough to tell which way is up."""

    @property
    def points(self) -> int:
        return self.blocks * BLOCK // (4 if self.is_rough else 1)

    def points_in(self, dimensions: int) -> int:
        """In two dimensions the error falls so fast that more than a few blocks change nothing."""
        return 1 if dimensions < 2 else min(self.points, 4 * BLOCK) if dimensions == 2 else self.points


@dataclass(frozen=True)
class Points:
    """`u` and `rest`, which is 1 − u with all its digits, are dimensions × jobs × points. The last dimension needs
    none.
    """

    u: Floats
    rest: Floats
    log_weights: Floats


@lru_cache(maxsize=128)
def _sobol(size: int, seed: int, count: int) -> NDArray[np.uint64]:
    from scipy.stats import qmc

    points = qmc.Sobol(size, bits=_BITS, rng=np.random.default_rng([2023, seed])).random(count)
    return np.asarray(np.round(points.T * 2**_BITS).astype(np.uint64))


def _shifts(keys: NDArray[np.uint64], dimensions: int, seed: int) -> NDArray[np.uint64]:
    """Dimensions × rows of whole numbers that are as good as random, with _BITS bits."""
    odd = np.arange(1, 2 * dimensions, 2, dtype=np.uint64)
    mixed = (np.uint64(0x9E3779B97F4A7C15) * odd)[:, None] * (keys + np.uint64(seed))
    return np.asarray(((mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)) >> np.uint64(64 - _BITS))


def points_for(keys: NDArray[np.uint64], dimensions: int, rule: SimulationSettings) -> Points:
    """One dimension is exact. Two are one integral, for the tanh-sinh rule. More take a scrambled Sobol sequence."""
    count = rule.points_in(dimensions)
    if dimensions < 2:
        return Points(np.zeros((0, 1, 1)), np.zeros((0, 1, 1)), np.zeros(1))
    if dimensions == 2:
        step = 6.4 / count
        t = step * (np.arange(count) - count / 2 + 0.25 + 0.5 * (rule.seed % 2))
        u, rest = (1 / (1 + np.exp(sign * np.pi * np.sinh(t))) for sign in (-1, 1))
        return Points(u[None, None], rest[None, None], np.log(step * np.pi * np.cosh(t) * u * rest))
    # Each row has its own digital shift, so that the rows' errors cancel in the sum.
    shifts = _shifts(keys, dimensions - 1, rule.seed)
    u = ((_sobol(dimensions - 1, rule.seed, count)[:, None] ^ shifts[:, :, None]) + 0.5) / 2**_BITS
    return Points(u, 1 - u, np.full(count, -np.log(count)))


_lattice = lru_cache(maxsize=64)(korobov_lattice)


def lattice_shifts(keys: NDArray[np.uint64], dimensions: int, seed: int) -> Floats:
    """Rows × dimensions, uniform between 0 and 1."""
    return np.asarray((_shifts(keys, dimensions, seed).T + 0.5) / 2**_BITS)


def normal_nodes(keys: NDArray[np.uint64], dimensions: int, rule: SimulationSettings) -> tuple[Floats, Floats]:
    """A rule for the standard normal distribution: rows × dimensions × nodes, and log-weights as rows × nodes.

    Each row shifts the lattice in its own way, so that the rows' errors cancel in the sum.
    """
    if not dimensions:
        return np.zeros((len(keys), 0, 1)), np.zeros((len(keys), 1))
    shifts = lattice_shifts(keys, dimensions, rule.seed)[:, :, None]
    width, quantiles = widening(dimensions, rule.points), ndtri((_lattice(dimensions, rule.points) + shifts) % 1)
    logs = 0.5 * (1 - width**2) * (quantiles**2).sum(axis=1)
    return width * quantiles, logs - np.log(np.exp(logs).sum(axis=1, keepdims=True))


def in_panels(points: Points, low: Floats, high: Floats, cuts: Floats) -> Points:
    """One dimension's rule, repeated on each stretch between the `cuts` (2 × jobs) of a normal variable's interval.

    The tanh-sinh rule crowds its points at the ends, so it resolves a step there, however steep, and none elsewhere.
    """
    edges = np.stack([low, *np.clip(np.sort(cuts, axis=0), low, high), high])
    logs = log_normal_mass(edges[:-1], edges[1:])
    logs -= np.logaddexp.reduce(logs, axis=0)
    shares = np.exp(logs)[:, :, None]
    nothing = np.zeros_like(shares[:1])
    before = np.concatenate([nothing, np.cumsum(shares[:-1], axis=0)])
    after = np.concatenate([np.cumsum(shares[:0:-1], axis=0)[::-1], nothing])
    u, rest = (
        np.clip(np.hstack(list(outside + shares * inside[0])), 1e-300, 1)[None]
        for outside, inside in ((before, points.u), (after, points.rest))
    )
    return Points(u, rest, np.hstack(list(logs[:, :, None] + points.log_weights)))


def log_total_and_shares(logs: Floats) -> tuple[Floats, Floats]:
    """From rows × points of the logarithms of an integral's terms: that of each row's sum, and each term's share."""
    top = logs.max(axis=1, keepdims=True)
    shares = np.exp(logs - top)
    total = shares.sum(axis=1, keepdims=True)
    shares /= total
    return (top + np.log(total))[:, 0], shares


def chosen_by_share(shares: Floats, random: np.random.Generator) -> Indices:
    """One point for each row, with its share as its probability."""
    below = (random.uniform(size=(len(shares), 1)) > shares.cumsum(axis=1)).sum(axis=1)
    return np.asarray(np.minimum(below, shares.shape[1] - 1))
