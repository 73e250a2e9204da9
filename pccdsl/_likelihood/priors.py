"""The priors that prior() states: their log-densities for the sampler, and their derivatives for a penalised fit."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

from pccdsl._arrays import Array, Floats, Indices
from pccdsl._expand.parameters import Prior
from pccdsl._likelihood.coordinates.coefficients import Coefficients
from pccdsl._likelihood.formulas.assembly import Totals
from pccdsl._lower.xla import compile_for, own_settings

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


def log_density(prior: Prior, values: Array) -> Array:
    """Evaluate a prior at each of some coefficients, in JAX and up to a constant."""
    return _LOG_DENSITIES[prior.family](values, *prior.arguments)


def stated_priors(coefficients: Coefficients, held: Collection[int]) -> list[tuple[Prior, Indices]]:
    """List each prior() with the positions of the coefficients that it is for, apart from those that are `held`."""
    found = []
    for block in coefficients.blocks:
        if prior := block.parameter.prior:
            is_meant = [bool(term.factors) or not block.parameter.prior_is_for_slopes for term in block.regressors]
            if positions := [place for place in block.positions[:, is_meant].ravel().tolist() if place not in held]:
                found.append((prior, np.array(positions)))
    return found


@lru_cache(maxsize=64)
def _differentiated(prior: Prior, size: int) -> Callable[[Floats], Array]:
    """Compile the log-densities of so many coefficients with their first and second derivatives, as 3 × size."""

    def with_slopes(values: Array) -> Array:
        return jax.jvp(lambda at: log_density(prior, at), (values,), (jnp.ones(size),))

    def all_three(values: Array) -> Array:
        (logs, first), (_, second) = jax.jvp(with_slopes, (values,), (jnp.ones(size),))
        return jnp.stack([logs, first, second])

    return compile_for(all_three, jax.ShapeDtypeStruct((size,), np.float64), key=None, optimised=False)


@dataclass(frozen=True, eq=False)
class LogPrior:
    """The sum of the stated log-priors, as a function of the scaled coefficients, over the optimiser's `unit_weight`.

    The priors are densities of the user's own coefficients, to which `to_user` maps. No Jacobian is added, so the
    maximum is the posterior mode on the scale that a fit reports.
    """

    priors: list[tuple[Prior, Indices]]
    to_user: Floats
    unit_weight: float

    def totals(self, coefficients: Floats, derivatives: bool) -> Totals:
        values = self.to_user @ coefficients
        terms = np.zeros((3, len(values)))
        with own_settings():
            for prior, positions in self.priors:
                terms[:, positions] = _differentiated(prior, len(positions))(values[positions])
        logs, first, second = terms / self.unit_weight
        half_hessian = (self.to_user.T * second) @ self.to_user / 2 if derivatives else np.zeros((0, 0))
        return Totals(float(logs.sum()), float(np.abs(logs).sum()), first @ self.to_user, half_hessian)
