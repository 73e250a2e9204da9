"""Draws of a mixed probit's latent values, unconditional or given what each row shows, and their conditional means.

"Noise" is a latent value standardised by its response's mean and sd. Given a row, it is drawn in two steps. The
observed responses are drawn within their rectangle by importance resampling, from the points of Genz's separation of
variables. The missing ones are then drawn given those, by kriging. With more than `RESPONSES_IN_PAIRS` responses,
`latent_draws_given` instead leaves the whole draw to `FactorChunk`, which integrates over the factors.

A "job" is one integral: a row with a set of its responses that depend on each other. A `table` is rows × (low limits,
high limits, correlations, any df, 0), from `Rectangles.table`. The limits are standardised, with one of each kind for
each response, and a measurement stands in the place of its low limit. `Rectangles.count` counts responses, not rows.
"""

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
"""The number of weighted points from which one draw is resampled. More lessen the bias, and are slower.

Keep it a multiple of `BLOCK`: over the factors, points come in whole blocks, and the number is rounded down.
"""
_ROWS_AT_ONCE = 64
"""How many rows' candidates are held at a time, which bounds the memory."""


def responses_from(model: ProbitModel, rows: Rows, coefficients: Floats, noise: Floats) -> Floats:
    """Turn standardised latent values into stages, numbered from 0, or measurements.

    Both arrays are responses × rows.
    """
    if not rows.count:
        return noise
    means, sds = model.moments(rows, coefficients)
    latent = means + np.where(sds > 0, sds, np.nan) * noise
    for values, response in zip(latent, model.expansion.responses, strict=True):
        if response.stages:
            stages = np.searchsorted(model.thresholds(coefficients, response), values)
            values[:] = np.where(np.isnan(values), np.nan, stages)
    return np.asarray(latent)


def latent_draws_given(
    model: ProbitModel, rows: Rows, observed: Floats, coefficients: Floats, random: np.random.Generator
) -> Floats:
    """Draw standardised latent values given each row's outcome, as responses × rows, with NaN in an impossible row.

    `observed` is responses × 2 × rows, as `read_response` gives it.
    """
    noise = np.full((rows.count, len(observed)), np.nan)
    t_scales = drawn_scales(model.df(coefficients), rows.count, random)
    if not rows.count:
        return noise.T
    rectangles = Rectangles(model, rows, observed)
    matrix = model.correlation_matrix(coefficients)
    with np.errstate(all="ignore"):
        if len(observed) > _limits.RESPONSES_IN_PAIRS:
            rule = SimulationSettings(_CANDIDATES // BLOCK, seed=int(random.integers(2**31)), max_jitter=0)
            chunk = FactorChunk.planned(slice(0, rows.count), rectangles, coefficients, rule, rule)
            return chunk.at(coefficients, with_derivatives=False).drawn(random).T
        table, log_scales, _ = rectangles.table(coefficients)
        for jobs in rectangles.plan(coefficients, SimulationSettings(neglect=0, max_jitter=0)):
            _draw_observed(noise, t_scales, table, jobs, random)
    # Given the observed responses and the scale, the missing responses are normal.
    unconditional = random.normal(size=noise.shape) @ np.linalg.cholesky(matrix).T / t_scales[:, None]
    _krige_missing(noise, unconditional, rectangles.observed, matrix)
    return np.where(np.isfinite(log_scales), noise.T, np.nan)


def drawn_scales(df: float, count: int, random: np.random.Generator) -> Floats:
    """Draw the scales s = √(χ²/df) that divide normal values to make them Student's t. For normal tails they are 1."""
    return np.sqrt(random.chisquare(df, count) / df) if df < np.inf else np.ones(count)


def expected_noise(likelihood: ProbitLikelihood, coefficients: Floats) -> Floats:
    """Compute the mean of the standardised latent values given each row's outcome, as responses × rows."""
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
                # After the measurements' places come those of the stages' low limits, which are the responses' numbers.
                ordinal = piece.places[:, piece.continuous : piece.continuous + stages]
                noise[piece.rows[:, None], ordinal] = sweep.means()[:, -stages:]
        matrix = likelihood.model.correlation_matrix(coefficients)
        _krige_missing(noise, np.zeros(noise.shape), rectangles.observed, matrix)
        parts.append(noise)
    return np.concatenate(parts).T


def _krige_missing(noise: Floats, unconditional: Floats, observed: Flags, matrix: Floats) -> None:
    """Condition a draw on the observed values by kriging, and write its missing responses into `noise`.

    With R the correlation `matrix`, o the observed responses and m the missing ones, the result is unconditional_m +
    R_mo R_oo⁻¹ (noise_o − unconditional_o). An `unconditional` of zeros gives the conditional mean. The other three
    arrays are rows × responses.
    """
    patterns, pattern_of = np.unique(observed, axis=0, return_inverse=True)
    for number, seen in enumerate(patterns):
        alike = np.flatnonzero(pattern_of.ravel() == number)
        slopes = np.linalg.solve(matrix[np.ix_(seen, seen)], matrix[np.ix_(seen, ~seen)])
        noise[np.ix_(alike, ~seen)] = (
            unconditional[:, ~seen][alike] + (noise[alike] - unconditional[alike])[:, seen] @ slopes
        )


def _draw_observed(noise: Floats, t_scales: Floats, table: Floats, jobs: Jobs, random: np.random.Generator) -> None:
    """Draw the responses of each job within its rectangle, by importance resampling.

    The draws are written into `noise`, which is rows × responses, and under tails(t) their scales into `t_scales`. The
    points of the likelihood's own integral are tilted so that their weights are nearly equal. So one of them, chosen by
    its weight, is close to an exact draw, with a bias that falls as `_CANDIDATES` grows.
    """
    size = jobs.dimensions
    # In one dimension a draw is exact, and needs a single candidate.
    candidates, step = (_CANDIDATES, _ROWS_AT_ONCE) if size > 1 else (1, _ROWS_AT_ONCE * _CANDIDATES)
    for piece in in_pieces(jobs, places_of(jobs, noise.shape[1]), step):
        rows = piece.rows
        responses = piece.places[:, : piece.continuous + piece.tilt.shape[1]]
        if piece.scales and not size:
            # Without stages only the scale is unknown, and its square has a gamma posterior.
            drawn = table[rows[:, None], responses]
            df = piece.scales.df
            t_scales[rows] = np.sqrt(random.chisquare(df + piece.scales.count) / (df + piece.scales.distance))
        else:
            u = random.uniform(1e-12, 1, size=(max(size - 1, 0), len(rows), candidates))
            drawn, t_scales[rows] = sweep_of(piece, table, Points(u, 1 - u, np.zeros(candidates))).drawn(random)
        # The place of a missing measurement lies beyond the responses, and is skipped.
        job, position = np.nonzero(responses < noise.shape[1])
        noise[rows[job], responses[job, position]] = drawn[job, position]
