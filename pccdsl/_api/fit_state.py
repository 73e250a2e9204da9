"""What a Fit holds, and the way to and from its saved form. Its public members are in the files beside this one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from pccdsl._api.compiled import Compiled
from pccdsl._api.requests import prob_request
from pccdsl._arrays import Floats
from pccdsl._data.files import read_table
from pccdsl._data.identities import fingerprint
from pccdsl._data.table import Table
from pccdsl._errors import DataError, ModelError, listing, muted
from pccdsl._estimate.inference.alternatives import collinear_alternatives
from pccdsl._likelihood.problem import Problem
from pccdsl._lower.user_functions import Frozen
from pccdsl._report.presentation import Presentation
from pccdsl._results import saved
from pccdsl._results.fitted import Fitted
from pccdsl._results.quantities.pccprob import prob
from pccdsl._results.saved import Report, covariate_summaries

_MOST_CATEGORIES_PROFILED = 60
Weights = tuple[Floats, str | None]
"""The weights of a refit, with their kind. They are in no column of its data."""


def _fingerprints(problem: Problem) -> dict[str, str]:
    outcome = [problem.sample.weights, *problem.outcome.columns()]
    grouping = problem.integrator.grouping
    return {
        "groups": fingerprint([1.0 * codes for codes in grouping.codes]) if grouping else "",
        "fingerprint": fingerprint([*outcome, *problem.sample.inputs.values()]),
        "outcome_fingerprint": fingerprint(outcome),
    }


def checksums(problem: Problem) -> dict[str, Any]:
    inputs = problem.sample.inputs
    columns = {key.column: fingerprint([inputs[key]]) for key in inputs if key.reading == "value"}
    return {**_fingerprints(problem), "columns": columns}


def describe_sample(problem: Problem, is_reweighted: bool) -> dict[str, Any]:
    return {
        **checksums(problem),
        "is_reweighted": is_reweighted,
        "weight_kind": problem.sample.weight_kind,
        "sum_of_weights": float(problem.sample.weights.sum()),
        "covariates": covariate_summaries(problem.sample),
    }


def work_out_boundary_limits(fitted: Fitted) -> None:
    """Profile the probabilities on a boundary now, so that a saved fit without covariates needs no data for them."""
    on_boundary = any(diagnostic.kind == "boundary" for diagnostic in fitted.estimates.diagnostics)
    if not on_boundary or fitted.model.inputs or fitted.estimation_problem() is None:
        return
    marginals = fitted.predictive.marginals
    if len(marginals) == 1 and 1 < len(marginals[0].labels) <= _MOST_CATEGORIES_PROFILED:
        prob(fitted, prob_request("probs | cprobs | tprobs", None, None, {}))


def with_rows(
    compiled: Compiled, fitted: Fitted, sample: Mapping[str, Any], data: Any, weights: Weights | None = None
) -> Fitted:
    """Give a fit its estimation data. They are read at once, and checked against the fit when first needed."""
    table = read_table(data)

    @cache
    def rows() -> Problem:
        cluster = fitted.estimates.vce.cluster
        with muted():
            problem = compiled.problem(table, [cluster] if cluster else [], fitted.model)
            problem = problem if weights is None else problem.reweighted(*weights)
        found = _fingerprints(problem)
        # Format 1 and sharded fits have no fingerprint of the groups.
        if any(found[key] != sample.get(key, found[key]) for key in ("fingerprint", "groups")):
            sizes = f"{problem.sample.nobs:,} observations against {fitted.estimates.nobs:,}"
            difference = sizes if problem.sample.nobs != fitted.estimates.nobs else "some values differ"
            difference += "; it is a refit, and its weights were not saved" * bool(sample.get("is_reweighted"))
            raise DataError(f"{table.name}: these are not the data that the model was fitted to ({difference})")
        if problem.penalty is None or (smoothing := fitted.estimates.smoothing) is None:
            return problem
        chosen = np.array(smoothing.weights) / problem.sample.unit_weight
        return problem.penalised_by(replace(problem.penalty, weights=chosen, tilt=np.array(smoothing.tilt)))

    estimates = fitted.estimates
    if estimates.alternatives is not None and estimates.alternatives.collinear is None:
        collinear = collinear_alternatives(rows(), estimates.interior)
        estimates = replace(estimates, alternatives=replace(estimates.alternatives, collinear=collinear))
    return replace(fitted, estimates=estimates, estimation_problem=rows)


def _values_of_functions(compiled: Compiled) -> dict[str, dict[str, list[float | None]]]:
    """Compute a few values of each function that the fit has called, by its name and its number of arguments."""
    return {
        name: {str(count): function.probes(count) for count in list(function.snapshots)}
        for name, function in compiled.user_functions.items()
        if isinstance(function, Frozen) and function.snapshots
    }


def _check_functions(compiled: Compiled, saved_values: Mapping[str, Mapping[str, Any]], name: str) -> None:
    for function_name, by_count in saved_values.items():
        function = compiled.user_functions.get(function_name)
        for count, stored in by_count.items() if isinstance(function, Frozen) else ():
            assert isinstance(function, Frozen)
            now, then = (np.array(values, float) for values in (function.probes(int(count)), stored))
            # A solver's last digits may differ between machines and versions.
            if not np.allclose(now, then, rtol=1e-6, atol=1e-12, equal_nan=True):
                place = int(np.argmin(np.isclose(now, then, rtol=1e-6, atol=1e-12, equal_nan=True)))
                raise ModelError(
                    f"{name} was fitted with another function {function_name}: where that gave {then[place]:.7g}, this "
                    f"one gives {now[place]:.7g}. Give the function as it was, with the variables that it read"
                )


def from_document(
    document: saved.Document, name: str, functions: Mapping[str, Callable[..., Any]]
) -> tuple[Compiled, Fitted, list[saved.Report], Mapping[str, Any]]:
    try:
        saved.check_intact(document)
        document = saved.migrated(document)
        try:
            compiled = Compiled(document["model"], "", functions).frozen()
            model = compiled.restored(document["settled"], saved.design_from(document, compiled.functions))
        except ModelError as error:
            if absent := [function for function in document["functions"] if function not in functions]:
                raise ModelError(
                    f"{name} calls your own {listing(absent)}; open it with pccdsl.load(path, functions=…)"
                ) from None
            if document["functions"]:
                raise  # The fault may lie in the functions that were given, and not in the file.
            raise ValueError(str(error)) from None
        saved.check_agrees(document, model)
        _check_functions(compiled, document["sample"].get("functions", {}), name)
        limits = {key: float(value) for key, value in document["boundary_limits"].items()}
        fitted = Fitted(
            compiled.family.parts.predictive(model),
            saved.estimates_from(document),
            compiled.functions,
            lambda: None,
            saved.posted_from(document),
            limits,
            document["sample"].get("weight_kind", compiled.spec.weight and compiled.spec.weight.kind),
        )
        return compiled, fitted, saved.reports_from(document), saved.sample_from(document)
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        problem = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise DataError(f"{name}: this saved fit is damaged ({problem}); fit the model again") from None


class FitState:
    """The estimates, and the way to their rows, which a loaded fit has only if it is given them."""

    def __init__(
        self,
        compiled: Compiled,
        fitted: Fitted,
        reports: Sequence[Report],
        sample: Mapping[str, Any] | None = None,
        is_reweighted: bool = False,
        attachments: Mapping[str, Any] | None = None,
    ) -> None:
        self._is_reweighted, self._attachments = is_reweighted, dict(attachments or {})
        self._compiled, self._fitted, self._reports, self._saved_sample = compiled, fitted, list(reports), sample

    def _document(self, with_limits: bool = True) -> saved.Document:
        if with_limits:
            work_out_boundary_limits(self._fitted)
        sample = self._sample
        if probes := _values_of_functions(self._compiled):
            sample = {"functions": probes, **sample}
        return saved.to_document(
            self._fitted, self._reports, sample, list(self._compiled.user_functions), self._attachments
        )

    @cached_property
    def _sample(self) -> Mapping[str, Any]:
        return self._saved_sample or describe_sample(self._fitted.problem("Saving"), self._is_reweighted)

    def _with(self, data: Any) -> Fitted:
        return self._fitted if data is None else with_rows(self._compiled, self._fitted, self._sample, data)

    def _presentation(self, data: Any) -> Presentation:
        return self._compiled.family.parts.presentation(self._with(data))

    def _table(self, data: Any, purpose: str) -> Table:
        if data is None and self._fitted.estimation_problem() is None:
            raise DataError(f"a saved or sharded fit holds no rows; give {purpose} the data")
        return read_table(data) if data is not None else self._fitted.problem(purpose).sample.selection.unsplit
