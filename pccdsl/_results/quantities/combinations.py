"""Any function of the coefficients by the delta method: nlcom's expressions, and functions written in Python."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from pccdsl._arrays import Floats
from pccdsl._errors import Doubt, ModelError, counted, listing
from pccdsl._lower.xla import double_precision_on_cpu
from pccdsl._results.fitted import Fitted, Quantity
from pccdsl._results.pooling import coding_of
from pccdsl._results.quantities.estimability import at_alternatives, judge, wald_table
from pccdsl._results.quantities.estimand import Estimand, Order
from pccdsl._results.quantities.probabilities import Probabilities
from pccdsl._results.quantities.scales import stated_scale
from pccdsl._results.quantities.subjects import Written
from pccdsl._syntax.reports import NlcomRequest


def estimand_of(fitted: Fitted, request: NlcomRequest) -> Estimand:
    """Describe nlcom's expressions, and check that at() sets whatever they read outside an average."""
    subject = Written(fitted, request.expressions, request.response)
    estimand = Estimand(fitted, subject, Order.FIRST, request.at, request.among)
    assert estimand.setting.count == 1
    return estimand


def at_the_estimates(estimand: Estimand, request: NlcomRequest) -> tuple[Floats, Floats]:
    """Evaluate the expressions with their gradients, and refuse any that has no finite value."""
    values, gradients = estimand.evaluate(estimand.fitted.estimates.values)
    for (_, node), value in zip(request.expressions, values, strict=True):
        if not np.isfinite(value):
            raise node.span.error(f"at the estimates this expression is not a finite number{estimand.likely_fault}")
    return values, gradients


def nlcom(fitted: Fitted, request: NlcomRequest) -> pd.DataFrame:
    """Tabulate the requested expressions with their standard errors by the delta method, and post them if asked."""
    estimand = estimand_of(fitted, request)
    values, gradients = at_the_estimates(estimand, request)
    estimability = estimand.estimability(values, gradients)
    values, notes = estimability.blank(values), estimand.notes
    scale = None if request.normaltrans is None else stated_scale(request.normaltrans, fitted, values)
    table = wald_table(fitted, estimand.labels, values, gradients, estimability, request.level, scale)
    if scale is not None and request.normaltrans is not None:
        notes.append(f"The intervals are symmetric in {request.normaltrans[0].span.text}.")
        if (lacks := (table.se > 0) & table.lb.isna()).any():
            notes.append(Doubt(f"No interval for {listing(table.label[lacks])}: normaltrans is not finite there."))
        if request.post == "normaltrans":
            values, slopes = scale.forth(values)
            gradients = gradients * slopes[:, None]
    if request.post:
        for label, value, gradient in zip(estimand.labels, values, gradients, strict=True):
            fitted.posted[label] = Quantity(float(value), gradient)
    table.attrs["notes"][:0] = notes
    if any(form.has_coefficients or not form.statistics for form in estimand.subject.forms):
        # For `pool`. Statistics alone do not depend on the choice of a base.
        table.attrs["_coding"] = tuple(coding_of(fitted.model).items())
    return table


class Expressions:
    """nlcom's expressions as the argument of a Python function, with the members that `Probabilities` has for that."""

    def __init__(self, fitted: Fitted, request: NlcomRequest) -> None:
        self.estimand = estimand_of(fitted, request)
        self.values, self.jacobian = at_the_estimates(self.estimand, request)
        self.alternatives = at_alternatives(fitted, lambda coefficients: self.estimand.evaluate(coefficients)[0])


def delta_method(
    fitted: Fitted,
    function: Callable[[Any], Any],
    jacobian: Callable[[Floats], Any] | None,
    quantities: Probabilities | Expressions | None,
    labels: Sequence[str] | None,
    level: float | None,
) -> pd.DataFrame:
    """Apply the delta method to a Python function of the coefficients, or of `quantities` if those are given."""
    estimates = fitted.estimates
    point: Floats
    if quantities is None:
        point, inner, others = estimates.values, np.eye(len(estimates.values)), at_alternatives(fitted, np.copy)
    else:
        point, inner, others = quantities.values, quantities.jacobian, quantities.alternatives
    with double_precision_on_cpu(), np.errstate(all="ignore"):
        values, *alternatives = (np.array(function(argument.copy()), float).ravel() for argument in (point, *others))
        slopes = np.array((jacobian or _by_jax(function))(point.copy()), float)
        if slopes.size != len(values) * len(point) or (slopes.ndim == 2 and len(slopes) != len(values)):
            raise ModelError(f"the Jacobian must have the shape {len(values), len(point)}, not {slopes.shape}")
        gradients = slopes.reshape(len(values), -1) @ inner
        estimability = judge(fitted, values, alternatives, gradients)
    names = [str(label) for label in (range(1, len(values) + 1) if labels is None else labels)]
    if len(names) != len(values):
        raise ModelError(f"there are {counted(len(names), 'label')} for {counted(len(values), 'result')}")
    if (invalid := ~np.isfinite(values) & ~estimability.undetermined).any():
        raise ModelError(f"at the estimates the function is not a finite number: see result {names[invalid.argmax()]}")
    table = wald_table(fitted, names, values, gradients, estimability, level)
    table.attrs["notes"][:0] = quantities.estimand.notes if quantities else []
    return table


def _by_jax(function: Callable[[Any], Any]) -> Callable[[Floats], Any]:
    """Make a function's Jacobian by JAX's forward mode, with an error that says what to do if that fails."""

    def jacobian(point: Floats) -> Any:
        try:
            return jax.jacfwd(lambda argument: jnp.asarray(function(argument)).ravel())(point)
        except (jax.errors.JAXTypeError, TypeError) as error:
            raise ModelError(
                "JAX cannot differentiate this function; write it with jax.numpy, or give its jacobian="
            ) from error

    return jacobian
