"""The delta method for a function written in Python, of the coefficients or of the categories' probabilities."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from pccdsl._arrays import Floats
from pccdsl._errors import ModelError, counted
from pccdsl._lower.xla import double_precision_on_cpu
from pccdsl._results.estimability import at_alternatives, judge, missing_error_notes
from pccdsl._results.fitted import Fitted, interval_table
from pccdsl._results.probabilities import Probabilities


def delta_method(
    fitted: Fitted,
    function: Callable[[Any], Any],
    jacobian: Callable[[Floats], Any] | None,
    probabilities: Probabilities | None,
    labels: Sequence[str] | None,
    level: float | None,
) -> pd.DataFrame:
    """The function is of the coefficients, unless `probabilities` are given."""
    estimates = fitted.estimates
    if probabilities is None:
        point, inner, others = estimates.values, np.eye(len(estimates.values)), at_alternatives(fitted, np.copy)
    else:
        point, inner, others = probabilities.values, probabilities.jacobian, probabilities.alternatives
    with double_precision_on_cpu(), np.errstate(all="ignore"):
        values, *alternatives = (np.array(function(argument.copy()), float).ravel() for argument in (point, *others))
        slopes = np.array((jacobian or _by_jax(function))(point.copy()), float)
        if slopes.size != len(values) * len(point) or (slopes.ndim == 2 and len(slopes) != len(values)):
            raise ModelError(f"the Jacobian must have the shape {len(values), len(point)}, not {slopes.shape}")
        gradients = slopes.reshape(len(values), -1) @ inner
        estimability = judge(fitted, values, alternatives, gradients)
        values, errors = estimability.blank(values), estimability.blank(estimates.errors(gradients))
    names = [str(label) for label in (range(1, len(values) + 1) if labels is None else labels)]
    if len(names) != len(values):
        raise ModelError(f"there are {counted(len(names), 'label')} for {counted(len(values), 'result')}")
    if (invalid := ~np.isfinite(values) & ~estimability.undetermined).any():
        raise ModelError(f"at the estimates the function is not a finite number: see result {names[invalid.argmax()]}")
    notes = [*(probabilities.population.notes if probabilities else ()), *estimability.notes(names)]
    notes += estimability.boundary_notes(names, errors)
    notes += missing_error_notes(fitted, names, gradients, np.isnan(errors) & np.isfinite(values))
    return interval_table(names, values, errors, fitted.critical(level), notes)


def _by_jax(function: Callable[[Any], Any]) -> Callable[[Floats], Any]:
    def jacobian(point: Floats) -> Any:
        try:
            return jax.jacfwd(lambda argument: jnp.asarray(function(argument)).ravel())(point)
        except (jax.errors.JAXTypeError, TypeError) as error:
            raise ModelError(
                "JAX cannot differentiate this function; write it with jax.numpy, or give its jacobian="
            ) from error

    return jacobian
