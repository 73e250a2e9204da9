"""One site by any method, or by all of them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from pccdsl import Fit, compile
from pccdsl._arguments import numbers_in
from pccdsl._arrays import Floats
from pccdsl._errors import DataError, ModelError, caution, listing, muted
from pccdsl._paths import PathLike, check_outputs
from pccdsl._report.files import write_picture
from pccdsl._tables import p_statement, table_of
from pccdsl._types import Counts, Numlist
from pccdsl.demography import _classical
from pccdsl.demography._inputs import Study, read_candidates, read_study
from pccdsl.demography._lifetable import save_shares
from pccdsl.demography._likelihoods import LIKELIHOOD_METHODS, check_method, model_data, model_text
from pccdsl.demography._sampler import ISLANDS, Target, sample

__all__ = ["estimate", "model"]

METHODS = ("alk", "ialk", "ibfp", "ls", "gompertz", "makeham", "siler", "bayes", "iterage")
_FREE_SHARES = ("ialk", "ibfp", "ls")


@dataclass(frozen=True)
class Settings:
    prior: Floats
    candidates: Floats | None
    coeff: float
    seed: int
    draws: int | None
    quantiles: list[float]
    level: float


@dataclass
class Result:
    """`free` counts the parameters fitted to the site, where that has a meaning. `tables` go with the main one."""

    columns: dict[str, Any]
    free: int | None = None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tables: dict[str, Any] = field(default_factory=dict)
    expected: Floats | None = None
    draws: Floats | None = None
    fit: Fit | None = None
    covariance: Floats | None = None


def _from_draws(draws: Floats, settings: Settings) -> dict[str, Any]:
    lower, upper = np.percentile(draws, [50 - settings.level / 2, 50 + settings.level / 2], axis=0)
    quantiles = {f"q{level:g}": np.percentile(draws, level, axis=0) for level in settings.quantiles}
    return {"est": draws.mean(axis=0), "se": draws.std(axis=0, ddof=1), "lb": lower, "ub": upper, **quantiles}


def _bayes(study: Study, settings: Settings) -> Result:
    target = Target(1 + settings.coeff * study.reference, study.site, settings.prior, settings.candidates)
    by_island, stages = sample(target, settings.draws or 16_000, settings.seed)
    draws = by_island.reshape(-1, len(study.labels))
    errors = by_island.mean(axis=1).std(axis=0, ddof=1) / np.sqrt(ISLANDS)
    result = Result(_from_draws(draws, settings) | {"mcse": errors}, expected=stages, draws=draws)
    result.covariance = np.cov(draws.T)
    result.notes.append("se is the posterior standard deviation, and mcse the Monte Carlo error of est.")
    if errors.max() > 0.005:
        result.warnings.append(f"the Monte Carlo error is up to {errors.max():.2g}; raise the number of draws")
    with np.errstate(all="ignore"):
        correlations = np.corrcoef(draws.T)
    result.tables["correlations"] = pd.DataFrame(correlations, columns=study.labels).rename(columns={"label": "label "})
    result.tables["correlations"].insert(0, "label", study.labels)
    if study.ages is None:
        result.notes.append("With the classes' ages, Gompertz and Makeham curves are fitted too.")
    elif curves := _classical.fit_curves(draws, study.limits("a curve"), weighted=settings.candidates is None):
        result.tables["curves"] = pd.DataFrame(curves)
    return result


def _covariance_of_shares(fit: Fit, count: int) -> Floats | None:
    """From the variances of the sums of two shares. Where one of them has none, there is no matrix."""
    sums = (np.eye(count)[:, None] + np.eye(count)).reshape(-1, count)
    with muted():
        results = fit.delta_method(lambda shares: sums @ shares, of="probs", jacobian=lambda _: sums)
    variances = results.se.to_numpy().reshape(count, count) ** 2
    own = np.diag(variances) / 4
    return (variances - own - own[:, None]) / 2 if np.isfinite(variances).all() else None


def _likelihood(study: Study, method: str, settings: Settings) -> Result:
    with muted():  # The fit's diagnostics are put in the field's own words below.
        fit = compile(model_text(study, method)).fit(model_data(study))
        table = fit.prob(level=settings.level)
    result = Result({name: table[name].to_numpy() for name in ("est", "se", "lb", "ub")}, fit.rank, fit=fit)
    result.covariance = _covariance_of_shares(fit, len(study.labels))
    result.notes += [
        *table.attrs["notes"],
        "Standard errors take the reference as exact; bayes allows for its sampling error.",
    ]
    said_below = ("boundary", "empty_category") if method == "ialk" else ()
    result.warnings += [str(diagnostic) for diagnostic in fit.diagnostics if diagnostic.kind not in said_below]
    result.tables |= {"loglik": fit.llf, "converged": fit.converged}
    if method != "ialk":
        names = [name.partition(":")[0] for name in fit.params.index]
        result.tables["parameters"] = pd.DataFrame({"name": names, "est": fit.params.array, "se": fit.bse.array})
    if method == "siler" and study.limits(method)[0] >= 10:
        result.warnings.append("Siler's extra hazard is for infants, and these classes have none; use makeham")
    return result


def _by_method(study: Study, method: str, settings: Settings) -> Result:
    if method != "bayes" and (unseen := (study.site > 0) & ~study.reference.any(axis=1)).any():
        raise DataError(
            f"the site has stage {study.stage_labels[unseen.argmax()]}, which nobody in the "
            f"reference has; merge it with a neighbour, or use bayes"
        )
    if method in LIKELIHOOD_METHODS:
        return _likelihood(study, method, settings)
    if method == "bayes":
        return _bayes(study, settings)
    if method == "iterage":
        notes = ["The spread allows for the reference's sampling error, but not for the site's."]
        if (candidates := settings.candidates) is None:
            candidates = _classical.default_candidates(study.limits("iterage without candidates"))
            notes.append(f"The {len(candidates):,} candidates are Gompertz–Makeham curves with {_classical.GRID}.")
        draws = _classical.iterage(study, candidates, settings.draws or 1000, np.random.default_rng(settings.seed))
        return Result(_from_draws(draws, settings), notes=notes, covariance=np.cov(draws.T))
    if method == "alk":
        by_class = listing((f"{share:.2f}" for share in study.reference.sum(axis=0) / study.reference.sum()), 30)
        return Result(
            {"est": _classical.age_length_key(study)},
            warnings=[f"alk is pulled toward the reference's own ages ({by_class}), however large the site"],
        )
    if method == "ls":
        return Result({"est": _classical.least_squares(study)}, len(study.labels) - 1)
    shares, reached = _classical.iterative_fitting(study, settings.prior)
    result = Result({"est": shares}, len(study.labels) - 1)
    if reached:
        result.notes.append("ibfp stops early, so its result depends on its start.")
    else:
        result.warnings.append(
            f"the iteration stopped moving before the squared distance fell below {_classical.IBFP_TOLERANCE:g}: "
            f"no distribution gives the site's stages exactly"
        )
    return result


def _checked(study: Study, method: str, settings: Settings) -> Result:
    """With the warnings that several methods share, and the comparison of fitted and observed stages."""
    result, labels = _by_method(study, method, settings), np.array(study.labels)
    shares, (stages, classes) = result.columns["est"], study.reference.shape
    if method in _FREE_SHARES:
        if (rank := np.linalg.matrix_rank(study.stage_given_age)) < classes:
            cause = (
                f"there are fewer stages ({stages}) than age classes ({classes})"
                if stages < classes
                else f"the stages tell only {rank} of the {classes} classes apart"
            )
            result.warnings.append(
                f"unidentified: {cause}, so many distributions can fit equally well; use bayes or gompertz"
            )
        if (outside := (shares < -1e-9) | (shares > 1 + 1e-9)).any():
            result.warnings.append(
                f"the estimate is outside [0, 1] for {listing(labels[outside])}, "
                f"and so is no distribution; use ialk or bayes"
            )
        elif (zero := shares < 1e-5).any():
            result.warnings.append(
                f"boundary: the estimate is 0 for {listing(labels[zero])}, "
                f"which is no evidence that nobody died then; use bayes or gompertz"
            )
    expected = study.site.sum() * (study.stage_given_age @ shares if result.expected is None else result.expected)
    result.tables["stages"] = pd.DataFrame({"stage": study.stage_labels, "observed": study.site, "fitted": expected})
    counted = study.site > 0
    deviance = np.inf
    if (expected[counted] > 0).all():
        deviance = max(0.0, 2 * float(study.site[counted] @ np.log(study.site[counted] / expected[counted])))
    df = max(1, stages - 1 - min(result.free or 0, int((shares > 1e-5).sum()) - 1))
    pvalue = float(chdtrc(df, deviance))
    result.tables |= {"deviance": deviance, "df": df, "pvalue": pvalue}
    result.notes.append(
        f"Fitted against observed stages: deviance {deviance:.2f} on {df} degrees "
        f"of freedom, {p_statement(pvalue, 3)} (approximate)."
    )
    if pvalue < 0.01:
        result.warnings.append(
            f"the fitted stage counts do not match the site's ({p_statement(pvalue)}); "
            f"the method or the reference does not suit this site"
        )
    return result


def model(reference: Counts, site: Counts, method: str, *, ages: Numlist | None = None) -> tuple[str, pd.DataFrame]:
    """Write one of the likelihood methods of ``estimate`` as a model, to change and fit yourself.

    Parameters
    ----------
    reference : path, DataFrame or array
        Counts of people of known age, with stages as rows and age classes as columns.
    site : str, path or array
        The site's count for each stage, as ``"6 2 4 5 3 9 8"``, a list or a file. Counts may be fractional.
    method : {"ialk", "gompertz", "makeham", "siler"}
        Free shares, or a hazard of death.
    ages : str or list, optional
        The lower limits of the age classes, as ``"20(10)80"``. One more number closes the last class. The methods with
        a hazard need them.

    Returns
    -------
    text : str
        The model, for ``pccdsl.compile``.
    data : DataFrame
        A row for each ``stage``: the site's ``count``, and in ``f1``, ``f2`` and so on the stage's probability in each
        age class.

    Examples
    --------
    >>> text, data = pccdsl.demography.model([[40, 10], [10, 40]], [60, 40], "ialk")
    >>> pccdsl.compile(text).fit(data).params.round(3).tolist()
    [0.667, 0.333]
    """
    check_method(method, LIKELIHOOD_METHODS)
    study = read_study(reference, site, ages)
    return model_text(study, method), model_data(study)


def estimate(
    reference: Counts,
    site: Counts,
    method: str,
    *,
    ages: Numlist | None = None,
    prior: Numlist | None = None,
    candidates: Counts | None = None,
    coeff: float = 1.0,
    seed: int = 0,
    draws: int | None = None,
    quantiles: Numlist = (5, 10, 25, 50, 75, 90, 95),
    level: float = 95,
    plot: PathLike | None = None,
    save: PathLike | None = None,
) -> pd.DataFrame:
    """Estimate a site's distribution of ages from its counts of stages, with a reference of known ages.

    Parameters
    ----------
    reference : path, DataFrame or array
        Counts of people of known age, with stages as rows and age classes as columns.
    site : str, path or array
        The site's count for each stage, as ``"6 2 4 5 3 9 8"``, a list or a file. Counts may be fractional.
    method : str
        ``"alk"``, ``"ialk"``, ``"ibfp"``, ``"ls"``, ``"gompertz"``, ``"makeham"``, ``"siler"``, ``"bayes"`` or
        ``"iterage"``; or ``"all"`` to set them side by side. The manual's page on palaeodemography describes them.
    ages : str or list, optional
        The lower limits of the age classes, as ``"20(10)80"``. One more number closes the last class. The methods with
        a hazard need them.
    prior : str or list, optional
        A positive number for each class: the Dirichlet prior of bayes, and the start of ibfp. By default all are 1.
    candidates : path, DataFrame or array, optional
        For bayes and iterage, the distributions of age to choose among, as rows or as columns.
    coeff : float, default 1
        For bayes, the weight of the reference. Its counts are multiplied by this.
    seed : int, default 0
        The seed of the random numbers.
    draws : int, optional
        How many random draws are made. By default 16,000 for bayes, and 1,000 for iterage.
    quantiles : str or list, default (5, 10, 25, 50, 75, 90, 95)
        For bayes and iterage, percentages of the draws. Each adds a column, such as ``q50``.
    level : float, default 95
        The level of the intervals, in percent.
    plot : str or Path, optional
        A file for the picture.
    save : str or Path, optional
        A file for the estimate, which ``lifetable`` reads.

    Returns
    -------
    DataFrame
        A row for each class: its ``label`` and its share of the deaths ``est``, with ``se``, ``lb`` and ``ub`` where
        the method has them. With ``"all"`` there is a column for each method. ``attrs`` has the ``warnings``, the
        ``notes``, and further tables such as the fitted ``stages``.

    Examples
    --------
    In this reference, the first stage has 80% of the young and 20% of the old. At the site it has 60%:

    >>> pccdsl.demography.estimate([[40, 10], [10, 40]], [60, 40], "ialk").round(2)
      label   est    se    lb    ub
    0     1  0.67  0.08  0.49  0.80
    1     2  0.33  0.08  0.20  0.51
    """
    check_method(method, (*METHODS, "all"))
    check_outputs([reference, site, candidates], [plot, save])
    study = read_study(reference, site, ages)
    classes, levels = len(study.labels), numbers_in(quantiles, "quantiles")
    weights = np.ones(classes) if prior is None else np.array(numbers_in(prior, "prior"))
    if len(weights) != classes or (weights <= 0).any():
        raise DataError(f"the prior needs a positive number for each of the {classes} age classes")
    if not (
        0 < coeff < np.inf
        and 10 <= level < 100
        and all(0 <= percent <= 100 for percent in levels)
        and 200 <= (draws or 200) <= 2_000_000
    ):
        raise ModelError("coeff is above 0, level and quantiles are percentages, and draws are from 200 to 2,000,000")
    if save is not None and method == "all":
        raise ModelError("only the estimate of one method can be saved")
    for name, value, users in (("prior", prior, ("ibfp", "bayes")), ("candidates", candidates, ("bayes", "iterage"))):
        if value is not None and method not in (*users, "all"):
            caution(f"{name} is for {listing(users)}, and has no effect on {method}")
    settings = Settings(
        weights, None if candidates is None else read_candidates(candidates, classes), coeff, seed, draws, levels, level
    )
    for_lifetable = {"people": float(study.site.sum()), "ages": None if ages is None else numbers_in(ages, "ages")}
    if method == "all":
        table, result = _comparison(study, settings), None
    else:
        result = _checked(study, method, settings)
        table = table_of({"label": study.labels, **result.columns}, result.notes)
        covariance = None if result.covariance is None else result.covariance.tolist()
        table.attrs |= {"warnings": result.warnings, "method": method, "covariance": covariance, **for_lifetable}
        table.attrs |= {
            name: {"rows": extra.to_dict("records")} if isinstance(extra, pd.DataFrame) else extra
            for name, extra in result.tables.items()
        }
    for message in table.attrs["warnings"]:
        caution(message)
    if save is not None and result is not None and result.fit is not None:
        result.fit.attach("demography", for_lifetable).save(save)
    elif save is not None:
        save_shares(save, table)
    if plot is not None:
        from pccdsl._report.plots import with_warnings
        from pccdsl.demography._plots import bayes_plot, distribution_plot

        if result is not None and result.draws is not None:
            figure = bayes_plot(study, table, result.draws, weights, settings.candidates)
        else:
            figure = distribution_plot(table, study.ages)
        write_picture(plot, with_warnings(figure, table.attrs["warnings"]))
    return table


def _comparison(study: Study, settings: Settings) -> pd.DataFrame:
    results, notes = {}, []
    for method in METHODS:
        try:
            results[method] = _checked(study, method, settings)
        except DataError as error:
            notes.append(f"{method} is left out: {error}.")
    table = table_of(
        {"label": study.labels, **{method: result.columns["est"] for method, result in results.items()}}, notes
    )
    table.attrs["warnings"] = [
        f"{method}: {message}" for method, result in results.items() for message in result.warnings
    ]
    rows = [
        {"method": method, **{key: result.tables[key] for key in ("deviance", "df", "pvalue")}}
        for method, result in results.items()
    ]
    table.attrs["fit_of_stages"] = {"rows": rows}
    return table
