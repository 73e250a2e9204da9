"""Random responses of a mixed probit, also given what a row shows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pccdsl import _limits
from pccdsl._arrays import Flags, Floats
from pccdsl._families.probit.likelihood import ProbitLikelihood
from pccdsl._families.probit.model import ProbitModel
from pccdsl._families.probit.over_factors.chunk import FactorChunk
from pccdsl._families.probit.over_stages.chunk import Rectangles
from pccdsl._families.probit.over_stages.integrals import in_pieces, places_of, sweep_of
from pccdsl._families.probit.over_stages.plan import Jobs
from pccdsl._families.probit.points import BLOCK, Points, SimulationSettings, points_for
from pccdsl._likelihood.observations.rows import Rows

_CANDIDATES = 256
_ROWS_AT_ONCE = 64


def responses_from(model: ProbitModel, rows: Rows, coefficients: Floats, noise: Floats) -> Floats:
    """Responses × rows of stages from 0 or values, from their standardised latent values."""
    if not rows.count:
        return noise
    means, sds = model.moments(rows, coefficients)
    latent = means + np.where(sds > 0, sds, np.nan) * noise
    for values, response in zip(latent, model.expansion.responses, strict=True):
        if response.stages:
            stages = np.searchsorted(model.thresholds(coefficients, response), values)
            values[:] = np.where(np.isnan(values), np.nan, stages)
    return np.asarray(latent)


def noise_given(
    model: ProbitModel, rows: Rows, observed: Floats, coefficients: Floats, random: np.random.Generator
) -> Floats:
    """Responses × rows of standardised latent values that agree with `observed`; NaN in an impossible row."""
    noise, s = np.full((rows.count, len(observed)), np.nan), drawn_scales(model.df(coefficients), rows.count, random)
    if not rows.count:
        return noise.T
    rectangles, matrix = Rectangles(model, rows, observed), model.correlation_matrix(coefficients)
    with np.errstate(all="ignore"):
        if len(observed) > _limits.RESPONSES_IN_PAIRS:
            rule = SimulationSettings(_CANDIDATES // BLOCK, seed=int(random.integers(2**31)), max_jitter=0)
            chunk = FactorChunk.planned(slice(0, rows.count), rectangles, coefficients, rule, rule)
            return chunk.at(coefficients, with_derivatives=False).drawn(random).T
        table, scales, _ = rectangles.table(coefficients)
        for jobs in rectangles.plan(coefficients, SimulationSettings(neglect=0, max_jitter=0)):
            _draw_observed(noise, s, table, jobs, random)
    # Given those and the scale, the missing responses are normal.
    free = random.normal(size=noise.shape) @ np.linalg.cholesky(matrix).T / s[:, None]
    _fill_in_missing(noise, free, rectangles.observed, matrix)
    return np.where(np.isfinite(scales), noise.T, np.nan)


def drawn_scales(df: float, count: int, random: np.random.Generator) -> Floats:
    return np.sqrt(random.chisquare(df, count) / df) if df < np.inf else np.ones(count)


def expected_noise(likelihood: ProbitLikelihood, coefficients: Floats) -> Floats:
    """Responses × rows: the mean of the standardised latent values, given each row."""
    parts = []
    if not likelihood.is_over_factors:
        # A stage that is taken by itself would get its own mean, and not that given the others.
        likelihood = likelihood.with_rule(coefficients, replace(likelihood.rule, neglect=0))
    for chunk in likelihood.chunks:
        if isinstance(chunk, FactorChunk):
            parts.append(chunk.at(coefficients, with_derivatives=False).means())
            continue
        rectangles = chunk.rectangles
        table = rectangles.table(coefficients)[0]
        noise = np.where(rectangles.observed, table[:, : rectangles.count], np.nan)
        for piece in chunk.pieces(chunk.rule, 0):
            if stages := piece.tilt.shape[1]:
                sweep = sweep_of(piece, table, points_for(rectangles.keys[piece.rows], piece.dimensions, chunk.rule))
                noise[piece.rows[:, None], piece.places[:, piece.continuous :][:, :stages]] = sweep.means()[:, -stages:]
        matrix = likelihood.model.correlation_matrix(coefficients)
        _fill_in_missing(noise, np.zeros(noise.shape), rectangles.observed, matrix)
        parts.append(noise)
    return np.concatenate(parts).T


def _fill_in_missing(noise: Floats, free: Floats, observed: Flags, matrix: Floats) -> None:
    """A `free` value is moved by its regression on what it got wrong."""
    patterns, pattern_of = np.unique(observed, axis=0, return_inverse=True)
    for number, seen in enumerate(patterns):
        alike = np.flatnonzero(pattern_of.ravel() == number)
        slopes = np.linalg.solve(matrix[np.ix_(seen, seen)], matrix[np.ix_(seen, ~seen)])
        noise[np.ix_(alike, ~seen)] = free[:, ~seen][alike] + (noise[alike] - free[alike])[:, seen] @ slopes


def _draw_observed(noise: Floats, s: Floats, table: Floats, jobs: Jobs, random: np.random.Generator) -> None:
    """Fills in `noise` within each job's rectangle, and the scales `s`.

    The points of the likelihood's own integral are tilted so that their weights are nearly equal. So one of them,
    chosen by its weight, is as good as an exact draw.
    """
    size = jobs.dimensions
    candidates, step = (_CANDIDATES, _ROWS_AT_ONCE) if size > 1 else (1, _ROWS_AT_ONCE * _CANDIDATES)
    for piece in in_pieces(jobs, places_of(jobs, noise.shape[1]), step):
        rows, responses = piece.rows, piece.places[:, : piece.continuous + piece.tilt.shape[1]]
        if piece.scales and not size:
            drawn, df = table[rows[:, None], responses], piece.scales.df
            s[rows] = np.sqrt(random.chisquare(df + piece.scales.count) / (df + piece.scales.distance))
        else:
            u = random.uniform(1e-12, 1, size=(max(size - 1, 0), len(rows), candidates))
            drawn, s[rows] = sweep_of(piece, table, Points(u, 1 - u, np.zeros(candidates))).drawn(random)
        job, position = np.nonzero(responses < noise.shape[1])
        noise[rows[job], responses[job, position]] = drawn[job, position]
