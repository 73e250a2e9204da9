"""`compare`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import pandas as pd

from pccdsl._api.fit import Fit
from pccdsl._errors import DataError, Doubt, ModelError, listing
from pccdsl._results.checks.hypotheses import estimates_side_by_side, sign_of_other_rows, unlike_integration
from pccdsl._tables import table_of, with_doubts_said

__all__ = ["compare"]


def compare(*fits: Fit | Iterable[Fit] | Mapping[str, Fit]) -> pd.DataFrame:
    """Set fits of the same rows side by side.

    Parameters
    ----------
    *fits : Fit
        Two or more, one by one or in a list; or a dict from their labels to the fits.

    Returns
    -------
    DataFrame
        A row for each fit: ``label``, ``nobs``, ``llf``, the number of free ``coefficients``, ``aic`` and ``bic``.
        Lower is better in the last two. ``attrs["estimates"]["rows"]`` has the estimates themselves.

    Raises
    ------
    DataError
        If the fits are not of the same rows.

    Examples
    --------
    >>> links = ("ologit", "oprobit")
    >>> models = {link: pccdsl.compile(f"pccfit x treated, outcome(grade) {link}") for link in links}
    >>> pccdsl.compare({link: model.fit("gallery_simulated.csv") for link, model in models.items()}).round(1)
         label  nobs    llf  coefficients     aic     bic
    0   ologit   600 -769.7             5  1549.3  1571.3
    1  oprobit   600 -771.1             5  1552.1  1574.1
    """
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Iterable) else fits
    named = given.items() if isinstance(given, Mapping) else enumerate(given, 1)
    by_label = {str(label): fit for label, fit in named if isinstance(fit, Fit)}
    if len(by_label) < 2 or (isinstance(given, tuple | list | Mapping) and len(by_label) < len(given)):
        raise ModelError("compare takes two or more fits")
    (first_label, first), *others = by_label.items()
    for label, fit in others:
        if sign := sign_of_other_rows((first._fitted, fit._fitted), (first._sample, fit._sample)):
            raise DataError(f"fits {first_label} and {label} are not of the same rows: {sign}")
    columns = {"nobs": "nobs", "llf": "llf", "coefficients": "rank", "aic": "aic", "bic": "bic"}
    values = {column: [getattr(fit, member) for fit in by_label.values()] for column, member in columns.items()}
    table = table_of({"label": list(by_label), **values}, _doubts(by_label))
    table.attrs["estimates"] = {"rows": estimates_side_by_side({label: fit._fitted for label, fit in by_label.items()})}
    return with_doubts_said(table)


def _doubts(fits: Mapping[str, Fit]) -> list[str]:
    doubts: list[str] = []
    kinds = dict.fromkeys(fit._fitted.model.expansion.outcome_kind for fit in fits.values())
    if len(kinds) > 1:
        doubts.append(
            Doubt(
                f"These are likelihoods of {listing(kind or 'an unstated outcome' for kind in kinds)}, so their "
                "outcomes could not be checked to be the same. A density cannot be compared with a probability."
            )
        )
    if failed := [label for label, fit in fits.items() if not fit.converged]:
        doubts.append(Doubt(f"Not converged, so not to be compared: {listing(failed)}."))
    if unlike := unlike_integration(fit._fitted for fit in fits.values()):
        doubts.append(Doubt(unlike))
    if any(fit._fitted.has_sampling_weights or fit._fitted.estimates.vce.cluster for fit in fits.values()):
        doubts.append(
            Doubt("AIC and BIC take the rows as independent, which with sampling weights or clusters they are not.")
        )
    return doubts
