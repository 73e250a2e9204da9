"""Posterior draws by NumPyro's NUTS, for any model, and the checks of their convergence.

The checks are the rank-normalised R-hat and the bulk and tail effective sample sizes of Vehtari, Gelman, Simpson,
Carpenter and Bürkner (2021), which ArviZ and Stan report. NumPyro has only the older forms, without ranks.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy import stats

from pccdsl._arrays import Array, Flags, Floats
from pccdsl._errors import ModelError
from pccdsl._estimate.inference.estimates import Estimates
from pccdsl._expand.parameters import Parameter, Prior
from pccdsl._likelihood.coordinates.constraints import inside
from pccdsl._likelihood.priors import log_density, stated_priors
from pccdsl._likelihood.problem import Problem, bound_form
from pccdsl._likelihood.smooths import Rotated
from pccdsl._lower.xla import compile_whole, double_precision_on_cpu

_LEAST_SCALE = 5.0
"""The least scale of the default Student's t prior. It is wide for a standardised covariate on the logit scale."""
_TAILS = (0.05, 0.95)
"""The quantiles at which the tail effective sample size is defined."""


@dataclass(frozen=True)
class Chains:
    """The sampler's output. `draws` is chains × draws × coefficients, and `priors` words each coefficient's prior."""

    draws: Floats
    diverging: Flags
    priors: list[str]


def _default_prior(parameter: Parameter) -> Prior | None:
    """Return a uniform prior for a bounded range. None stands for the default Student's t."""
    if parameter.simplex:
        return Prior("dirichlet", (1.0,))
    return Prior("flat", ()) if parameter.upper < math.inf or parameter.is_correlation else None


def _priors(problem: Problem, estimates: Estimates) -> tuple[Callable[[Array, Array], Array], list[str]]:
    """Return the log prior as a function of the scaled and the user's coefficients, and each one's prior in words."""
    scaled = problem.scaling.scaled(estimates.values)
    # Wide enough for the coefficient's own units, as the estimate shows them.
    scales = np.maximum(_LEAST_SCALE, 2 * np.abs(scaled) * ~np.isnan(estimates.standard_errors))
    held, penalty = {*problem.fixed, *problem.scaling.omitted}, problem.penalty
    smoothed = {int(position) for smooth in (penalty.smooths if penalty else ()) for position in smooth.positions}
    given = stated_priors(problem.coefficients, held)
    stated = {position: prior for prior, positions in given for position in positions.tolist()}
    by_default, words = [], [""] * len(scaled)
    for block in problem.coefficients.blocks:
        for position in sorted(set(block.positions.ravel().tolist()) - held):
            # The uniform defaults add nothing to the log-prior.
            prior = stated.get(position) or _default_prior(block.parameter)
            if position in smoothed:
                words[position] = "the smooth's penalty, with its weight as fitted" + (
                    f"; and {prior}" if prior else ""
                )
            elif prior is None:
                by_default.append(position)
                words[position] = str(Prior("student_t", (3, 0, scales[position])))
                words[position] += "" if block.is_constant else " on standardised covariates"
            else:
                words[position] = str(prior)

    def log_prior(scaled: Array, theta: Array) -> Array:
        total = jnp.sum(stats.t.logpdf(scaled[np.array(by_default, int)], 3, 0, scales[by_default]))
        if penalty is not None:
            total -= problem.observations_per_weight * (scaled @ penalty.penalised_basis) ** 2 @ penalty.precisions / 2
        return total + sum(jnp.sum(log_density(prior, theta[positions])) for prior, positions in given)

    return log_prior, words


def run_nuts(
    problem: Problem, estimates: Estimates, seed: int, draws: int, warmup: int, chains: int, acceptance: float
) -> Chains:
    """Draw the user's coefficients, by sampling in unconstrained coordinates from starts around the estimates."""
    from numpyro.infer import MCMC, NUTS
    from numpyro.infer.util import ParamInfo

    transform = problem.model.transform(problem.scaling.omitted, one_to_one=True)
    if rotations := [each for each in problem.transform.constraints if isinstance(each, Rotated)]:
        transform = transform.with_constraints([*transform.constraints, *rotations])
    transform = problem.transform if problem.spec.constraints else transform
    if not transform.size or min(draws, warmup) < 10 or chains < 1 or not 0 < acceptance < 1:
        raise ModelError(
            "sampling needs a free coefficient, 10 or more draws and warm-up steps, "
            "a chain, and an acceptance rate below 1"
        )
    rows, weights = bound_form(problem.prepared_at(problem.unconstrained(estimates.interior)))
    log_prior, words = _priors(problem, estimates)
    matrix = problem.scaling.matrix

    @jax.jit
    def potential(u: Array) -> Array:
        scaled = transform.constrain(u, jnp)
        theta = matrix @ scaled
        return -(rows(theta) @ weights + log_prior(scaled, theta) + transform.log_jacobian(u, jnp))

    centre = inside(transform, problem.scaling.scaled(estimates.interior))
    starts = centre + 0.3 * np.random.default_rng(seed).normal(size=(chains, len(centre)))

    def draws_from(first: Any) -> tuple[Array, Array]:
        kernel = NUTS(potential_fn=potential, dense_mass=len(centre) <= 60, target_accept_prob=acceptance)
        # Side by side, the chains are compiled once.
        sizes = {"num_warmup": warmup, "num_samples": draws, "num_chains": chains}
        sampler = MCMC(kernel, **sizes, chain_method="vectorized", progress_bar=False)
        sampler.run(jax.random.PRNGKey(seed), init_params=first)
        return sampler.get_samples(group_by_chain=True), sampler.get_extra_fields(group_by_chain=True)["diverging"]

    with double_precision_on_cpu():
        evaluated = compile_whole(jax.vmap(jax.value_and_grad(potential)), starts)
        starts = np.where(np.isfinite(np.asarray(evaluated(starts)[0]))[:, None], starts, centre)
        first = ParamInfo(*(part if chains > 1 else part[0] for part in (starts, *evaluated(starts))))
        # Left to itself, NumPyro would compile each operation of its first step separately.
        unconstrained, diverging = map(np.asarray, compile_whole(draws_from, first)(first))
    return Chains(np.apply_along_axis(transform.constrain, 2, unconstrained) @ matrix.T, diverging, words)


def logliks_of_units(problem: Problem, estimates: Estimates, draws: Floats) -> Floats:
    """Compute the log-likelihood of each row, or outermost group, as chains × draws × units."""
    rows = bound_form(problem.prepared_at(problem.unconstrained(estimates.interior)))[0]
    every = draws.reshape(-1, draws.shape[2])
    with double_precision_on_cpu():
        logliks = compile_whole(lambda thetas: jax.lax.map(rows, thetas), every)(every)
        return np.asarray(logliks).reshape(*draws.shape[:2], -1)


# The checks of convergence. Each function takes one coefficient's draws, as chains × draws.


def rhat(draws: Floats) -> float:
    """Compute the larger of the R-hats for the chains' locations and for their spreads."""
    from numpyro.diagnostics import gelman_rubin

    if len(draws) == 1:
        draws = draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1)
    halves = _halves(draws)
    distances = np.abs(halves - np.median(halves))
    return max(float(gelman_rubin(_normal_scores(transformed))) for transformed in (halves, distances))


def effective_sample_size(draws: Floats) -> float:
    """Compute the least of the effective sample sizes for the bulk and for the two tails."""
    in_tails = [(draws <= limit).astype(float) for limit in np.quantile(draws, _TAILS)]
    return min(map(_effective_size, [_normal_scores(_halves(draws)), *map(_halves, in_tails)]))


def _halves(draws: Floats) -> Floats:
    """Split each chain in two, so that a drift within it shows as a disagreement."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    """Replace the draws by Blom's normal scores, which have a variance even where the posterior has none."""
    ranks = scipy.stats.rankdata(draws).reshape(draws.shape)
    return np.asarray(scipy.stats.norm.ppf((ranks - 3 / 8) / (draws.size + 1 / 4)))


def _effective_size(draws: Floats) -> float:
    """Divide the number of draws by the autocorrelation time, from Geyer's initial monotone sequence."""
    if not np.ptp(draws):
        return float(draws.size)
    length = draws.shape[1]
    # NumPyro's autocovariance is NaN in some versions for a chain that is constant, as a tail's indicator can be.
    centred = draws - draws.mean(axis=1, keepdims=True)
    covariances = scipy.signal.fftconvolve(centred, centred[:, ::-1], axes=1)[:, length - 1 :].mean(axis=0) / length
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
