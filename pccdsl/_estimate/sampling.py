"""Posterior draws by NumPyro's NUTS, for any model."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

from pccdsl._arrays import Array, Flags, Floats
from pccdsl._errors import ModelError
from pccdsl._estimate.estimates import Estimates
from pccdsl._expand.priors import Prior
from pccdsl._likelihood.constraints import inside
from pccdsl._likelihood.problem import Problem
from pccdsl._likelihood.smooths import Rotated
from pccdsl._lower.xla import compile_whole, double_precision_on_cpu

_LOG_DENSITIES: dict[str, Callable[..., Array]] = {
    "normal": stats.norm.logpdf,
    "student_t": stats.t.logpdf,
    "cauchy": stats.cauchy.logpdf,
    "lognormal": lambda x, mean, sd: stats.norm.logpdf(jnp.log(x), mean, sd) - jnp.log(x),
    "gamma": lambda x, shape, rate: (shape - 1) * jnp.log(x) - rate * x,
    "exponential": lambda x, rate: -rate * x,
    "beta": stats.beta.logpdf,
    "dirichlet": lambda x, *weights: (jnp.array(weights) - 1) * jnp.log(x),
    "flat": lambda x: 0 * x,
}
_LEAST_SCALE = 5.0


@dataclass(frozen=True)
class Chains:
    """`draws` is chains × draws × coefficients. `priors` says each coefficient's prior in words."""

    draws: Floats
    diverging: Flags
    priors: list[str]


def _priors(problem: Problem, estimates: Estimates) -> tuple[Callable[[Array, Array], Array], list[str]]:
    """The log prior of the scaled and the user's coefficients, and its description."""
    scaled = problem.scaling.scaled(estimates.values)
    # Wide enough for the coefficient's own units, as the estimate shows them.
    scales = np.maximum(_LEAST_SCALE, 2 * np.abs(scaled) * ~np.isnan(estimates.standard_errors))
    by_default, given, words = [], [], [""] * len(scaled)
    penalty = problem.penalty
    smoothed = {int(position) for smooth in (penalty.smooths if penalty else ()) for position in smooth.positions}
    for block in problem.coefficients.blocks:
        parameter, free = (
            block.parameter,
            [
                int(place)
                for place in block.positions.ravel()
                if place not in (*problem.fixed, *problem.scaling.omitted)
            ],
        )
        prior = parameter.prior or (
            Prior("dirichlet", (1.0,))
            if parameter.simplex
            else Prior("flat", ())
            if parameter.upper < math.inf or parameter.is_correlation
            else None
        )
        given += [(prior, np.array(free))] if prior and free else []
        by_default += [position for position in free if position not in smoothed] if prior is None else []
        for position in free:
            words[position] = str(prior or Prior("student_t", (3, 0, scales[position]))) + (
                " on standardised covariates" * (prior is None and not block.is_constant)
            )
            if position in smoothed:
                words[position] = "the smooth's penalty, with its weight as fitted" + f"; and {prior}" * bool(prior)

    def log_prior(scaled: Array, theta: Array) -> Array:
        total = jnp.sum(stats.t.logpdf(scaled[np.array(by_default, int)], 3, 0, scales[by_default]))
        if penalty is not None:
            total -= problem.observations_per_weight * (scaled @ penalty.bends) ** 2 @ penalty.precisions / 2
        return total + sum(
            jnp.sum(_LOG_DENSITIES[prior.family](theta[positions], *prior.arguments)) for prior, positions in given
        )

    return log_prior, words


def run_nuts(
    problem: Problem, estimates: Estimates, seed: int, draws: int, warmup: int, chains: int, acceptance: float
) -> Chains:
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
    rows, weights = problem.with_integration_rule(problem.unconstrained(estimates.interior)).jax_form()
    (log_prior, words), matrix = _priors(problem, estimates), problem.scaling.matrix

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
        sampler = MCMC(
            kernel,
            num_warmup=warmup,
            num_samples=draws,
            num_chains=chains,
            chain_method="vectorized",
            progress_bar=False,
        )
        sampler.run(jax.random.PRNGKey(seed), init_params=first)
        return sampler.get_samples(group_by_chain=True), sampler.get_extra_fields(group_by_chain=True)["diverging"]

    with double_precision_on_cpu():
        evaluated = compile_whole(jax.vmap(jax.value_and_grad(potential)), starts)
        starts = np.where(np.isfinite(np.asarray(evaluated(starts)[0]))[:, None], starts, centre)
        first = ParamInfo(*(part if chains > 1 else part[0] for part in (starts, *evaluated(starts))))
        # Left to itself, NumPyro would compile each operation of its first step separately.
        unconstrained, diverging = map(np.asarray, compile_whole(draws_from, first)(first))
    return Chains(np.apply_along_axis(transform.constrain, 2, unconstrained) @ matrix.T, diverging, words)
