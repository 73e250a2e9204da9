"""What each trait says about age by itself, and the prior."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pccdsl import Fit
from pccdsl._arguments import numbers_in
from pccdsl._arrays import Floats
from pccdsl._errors import ModelError
from pccdsl._paths import PathLike
from pccdsl._report.files import write_picture
from pccdsl._tables import table_of
from pccdsl._types import AgePrior, At, Numlist
from pccdsl.age._assessment import interval_share
from pccdsl.age._posterior import OFFSET, AgeGrid, Posteriors, weibull_mixture
from pccdsl.age._reference import Reference

__all__ = ["information", "prior", "stages"]

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(31)


def _logs(reference: Reference, trait: int, values: Floats, along: tuple[Floats, Floats]) -> Floats:
    """Values × ages."""
    fitted = reference.traits[trait]
    return fitted.log_likelihood(fitted.limits_of(values)[:, :, None], along[0][trait], along[1][trait])


def stages(
    fit: Fit,
    *,
    prior: AgePrior | Fit = "weibull",
    interval: str = "equal",
    level: float = 95,
    over: str | None = None,
    at: At = None,
    plot: PathLike | None = None,
) -> pd.DataFrame:
    """Give the age that each stage of each ordinal trait points to by itself.

    Parameters
    ----------
    fit : Fit
        The fit of a mixed probit to a reference collection, best from ``build``.
    prior : str, Fit, table, path or SciPy distribution, default "weibull"
        What is believed of the age before the traits are seen. ``"weibull"`` follows the reference's own ages. Or give
        ``"uniform(a b)"``, a table with the columns ``age`` and ``density``, a frozen SciPy distribution, or a fit of
        ages at death, as from ``demography.cemetery``.
    interval : {"equal", "hdi"}, default "equal"
        Equal tails, or the highest density.
    level : float, default 95
        The level of the intervals, in percent.
    over : str, optional
        The column of ages. It is needed only where the model has several numeric covariates.
    at : dict or str, optional
        The value of each covariate other than age, as ``{"SEX": "F"}``.
    plot : str or Path, optional
        A file for a picture of the intervals.

    Returns
    -------
    DataFrame
        A row for each ``response`` and ``stage``, which is counted from 0: its ``codes`` in the data, the posterior
        ``mean`` age, and the limits ``lb`` and ``ub``.

    Examples
    --------
    >>> from pathlib import Path
    >>> fit = pccdsl.compile(Path("skeletons.pcc")).fit("reference_simulated.csv")
    >>> pccdsl.age.stages(fit).tail(4).round(1)
       response  stage codes  mean    lb    ub
    7    fusion      0     0   3.4   0.0   7.7
    8    fusion      1     1   9.6   5.6  13.7
    9    fusion      2     2  13.8  10.1  17.5
    10   fusion      3     3  17.6  13.9  20.0
    """
    reference, share = Reference(fit, over), interval_share(interval, level, ("equal", "hdi"))
    grid = reference.grid(prior)
    along, parts = reference.moments(reference.setting(at), grid.told(grid.ages)), []
    for number, trait in enumerate(reference.traits):
        if trait.stages:
            numbers = np.arange(len(trait.stages))
            posteriors = Posteriors(grid, _logs(reference, number, numbers.astype(float), along))
            lower, upper = posteriors.interval(share, interval)
            names = {"response": trait.name, "stage": numbers, "codes": trait.stages}
            parts.append(pd.DataFrame(names).assign(mean=posteriors.mean, lb=lower, ub=upper))
    if not parts:
        raise ModelError("this model has no ordinal trait")
    table = table_of(pd.concat(parts).to_dict("list"), [f"Prior: {grid.prior.name}."])
    if plot is not None:
        from pccdsl.age._plots import stages_plot

        reference.write_picture(plot, stages_plot(table))
    return table


def _information(
    reference: Reference, grid: AgeGrid, trait: int, along: tuple[Floats, Floats], there: tuple[Floats, Floats]
) -> Floats:
    if stages := reference.traits[trait].stages:
        numbers = np.arange(len(stages), dtype=float)
        return np.asarray(
            np.nan_to_num(Posteriors(grid, _logs(reference, trait, numbers, along)).kl)
            @ np.exp(_logs(reference, trait, numbers, there))
        )
    nodes = -np.sign(_NODES) * special.stdtrit(reference.df, special.ndtr(-np.abs(_NODES)))
    drawn = (mean + sd * nodes for mean, sd in zip(there[0][trait], there[1][trait], strict=True))
    return np.array(
        [Posteriors(grid, _logs(reference, trait, values, along)).kl @ _WEIGHTS / _WEIGHTS.sum() for values in drawn]
    )


def information(
    fit: Fit,
    *,
    ages: Numlist | None = None,
    prior: AgePrior | Fit = "weibull",
    over: str | None = None,
    at: At = None,
    plot: PathLike | None = None,
) -> pd.DataFrame:
    """Measure how much each trait tells about age, at each age.

    Parameters
    ----------
    fit : Fit
        The fit of a mixed probit to a reference collection, best from ``build``.
    ages : str or list, optional
        The ages. By default 21 across the reference.
    prior : str, Fit, table, path or SciPy distribution, default "weibull"
        What is believed of the age before the traits are seen. ``"weibull"`` follows the reference's own ages. Or give
        ``"uniform(a b)"``, a table with the columns ``age`` and ``density``, a frozen SciPy distribution, or a fit of
        ages at death, as from ``demography.cemetery``.
    over : str, optional
        The column of ages. It is needed only where the model has several numeric covariates.
    at : dict or str, optional
        The value of each covariate other than age, as ``{"SEX": "F"}``.
    plot : str or Path, optional
        A file for a picture of the curves.

    Returns
    -------
    DataFrame
        A row for each ``response`` and ``age``, with the ``information``: the bits that the trait is expected to add to
        the prior, in a person of that age.

    Examples
    --------
    >>> from pathlib import Path
    >>> fit = pccdsl.compile(Path("skeletons.pcc")).fit("reference_simulated.csv")
    >>> pccdsl.age.information(fit, ages=[5]).round(1)
      response  age  information
    0    molar  5.0          2.1
    1   fusion  5.0          1.0
    2    femur  5.0          3.4
    """
    reference = Reference(fit, over)
    grid, case, edges = reference.grid(prior), reference.setting(at), reference.summary["edges"]
    chosen: Any = (
        np.round(np.linspace(edges[0], edges[-1], 21), 3) if ages is None else np.array(numbers_in(ages, "ages"))
    )
    along, there = reference.moments(case, grid.told(grid.ages)), reference.moments(case, chosen)
    values = [_information(reference, grid, number, along, there) for number in range(len(reference.traits))]
    names = [trait.name for trait in reference.traits for _ in chosen]
    table = table_of(
        {"response": names, "age": np.tile(chosen, len(values)), "information": np.concatenate(values)},
        [f"In bits. Prior: {grid.prior.name}."],
    )
    if plot is not None:
        from pccdsl.age._plots import information_plot

        reference.write_picture(plot, information_plot(table))
    return table


def prior(fit: Fit, *, over: str | None = None, plot: PathLike | None = None) -> pd.DataFrame:
    """Describe the default prior of age, a mixture of three Weibull distributions fitted to the reference's ages.

    Parameters
    ----------
    fit : Fit
        The fit of a mixed probit to a reference collection, best from ``build``.
    over : str, optional
        The column of ages. It is needed only where the model has several numeric covariates.
    plot : str or Path, optional
        A file for a picture of the prior over the reference's ages.

    Returns
    -------
    DataFrame
        A row for each component: its ``share``, ``shape`` and ``scale``.

    Examples
    --------
    >>> from pathlib import Path
    >>> fit = pccdsl.compile(Path("skeletons.pcc")).fit("reference_simulated.csv")
    >>> print(pccdsl.age.prior(fit)["share"].sum().round(3))
    1.0
    """
    reference = Reference(fit, over)
    if plot is not None:
        from pccdsl.age._plots import prior_plot

        write_picture(plot, prior_plot(reference.grid("weibull"), reference.summary))
    columns = dict(zip(("share", "shape", "scale"), weibull_mixture(reference.summary), strict=True))
    bins = len(reference.summary["counts"])
    note = f"Fitted to the reference's ages plus {OFFSET}, in the {bins} bins that a fit keeps."
    return table_of(columns, [f"{note} Each is cut to those ages."])
