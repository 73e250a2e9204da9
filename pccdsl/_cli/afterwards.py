"""Commands that start from a saved fit."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import pccdsl
from pccdsl._cli.arguments import (
    ABOUT_A_CEMETERY,
    Among,
    At,
    Data,
    DataArgument,
    Eform,
    Expression,
    FitArgument,
    Json,
    Level,
    ModelArgument,
    NormalTrans,
    Out,
    Over,
    Plot,
    Response,
    Seed,
    fit_from,
    is_a_cemetery_without_its_rows,
    model_from,
    reads_tables,
    table_from,
)
from pccdsl._cli.models import NOT_CONVERGED
from pccdsl._cli.output import check_targets, deliver, drop_cautions, files_first, post_target, show
from pccdsl._errors import DataError, caution
from pccdsl._paths import check_target


def _plots() -> Any:
    from pccdsl._report import plots

    return plots


@reads_tables
def prob(
    fit: FitArgument,
    subsets: Annotated[
        list[str] | None, Argument(help='probs (the default), cprobs, tprobs, or numbers as in "1 2 | 3/5".')
    ] = None,
    at: At = None,
    among: Among = None,
    over: Over = None,
    level: Level = None,
    trans: Annotated[str | None, Option(metavar="EXPR", help="Transform the probability, written #.")] = None,
    normaltrans: NormalTrans = None,
    add: Annotated[list[str] | None, Option(metavar="NUMLIST=VALUE", help="Add a row without an interval.")] = None,
    numlabel: Annotated[str | None, Option(metavar="min|max", help="Label a subset by one of its ends.")] = None,
    post: Annotated[
        str | None, Option(metavar="nonormaltrans|normaltrans", help="Store the estimates in FIT, for nlcom.")
    ] = None,
    exact: Annotated[bool, Option("--exact", help="Do not normalise the expressions.")] = False,
    response: Response = None,
    data: Data = None,
    json: Json = False,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Probabilities of categories, or of sets of them.

    Example: pccdsl prob fit.json cprobs --at x=1.5 --plot curve.png
    """
    check_targets([fit, data], out, plot)
    posted_to = post_target(fit) if post else None
    result = fit_from(fit, data)
    table = result.prob(
        " ".join(subsets or ["probs"]),
        at=" ".join(at or ()),
        among=among,
        level=level,
        trans=trans,
        normaltrans=normaltrans,
        add=add or None,
        numlabel=numlabel,
        post=post or False,
        exact=exact,
        over=over,
        response=response,
    )
    deliver(
        table,
        json,
        out,
        plot,
        lambda: _plots().probability_plot(table),
        also_write=[(posted_to, result.save)],
        diagnostics=result.diagnostics,
    )


@reads_tables
def nlcom(
    fit: FitArgument,
    expressions: Annotated[list[str], Argument(metavar="EXPR...", help="Each in quotes, with or without a name.")],
    at: At = None,
    among: Among = None,
    level: Level = None,
    normaltrans: NormalTrans = None,
    post: Annotated[bool, Option("--post", help="Store the estimates in FIT, for later nlcom commands.")] = False,
    response: Response = None,
    data: Data = None,
    json: Json = False,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Any expression in the coefficients, with a delta-method interval.

    Example: pccdsl nlcom fit.json "sensitivity: invlogit({lsens})"
    """
    check_targets([fit, data], out, plot)
    posted_to = post_target(fit) if post else None
    result = fit_from(fit, data)
    table = result.nlcom(
        *expressions,
        at=" ".join(at or ()),
        among=among,
        level=level,
        normaltrans=normaltrans,
        post=post,
        response=response,
    )
    deliver(
        table,
        json,
        out,
        plot,
        lambda: _plots().estimates_plot(table, "estimate"),
        also_write=[(posted_to, result.save)],
        diagnostics=result.diagnostics,
    )


@reads_tables
def predict(
    fit: FitArgument,
    data: DataArgument,
    posterior: Annotated[bool, Option("--posterior", help="Also use each row's own observation.")] = False,
    conditional: Annotated[bool, Option("--conditional", help="Use the effects of the groups in the fit.")] = False,
    fitted_to: Annotated[
        str | None,
        Option("--data", metavar="DATA", help="For --conditional: the estimation rows, if these are others."),
    ] = None,
    expr: Expression = None,
    at: At = None,
    level: Level = None,
    response: Response = None,
    json: Json = False,
    out: Out = None,
) -> None:
    """Each row's probabilities, or its mean and median, in the order of the file; or any expression, with its interval.

    Example: pccdsl predict fit.json diagnostic.csv --posterior --out rows.xlsx
    """
    check_targets([fit, data, fitted_to], out)
    result, rows, setting = fit_from(fit, fitted_to), table_from(data), " ".join(at or ())
    if is_a_cemetery_without_its_rows(result, rows):
        if posterior:
            raise DataError(f"{fit} {ABOUT_A_CEMETERY}")
        caution(f"these predictions use no trait or age of a row, since {fit} {ABOUT_A_CEMETERY}")
    table = result.predict(
        rows, posterior=posterior, conditional=conditional, at=setting, expr=expr, level=level, response=response
    )
    deliver(table, json, out)


@reads_tables
def table(
    fit: FitArgument,
    eform: Eform = False,
    method: Annotated[
        str | None, Option(metavar="wald|profile", help="Symmetric intervals, or those of the profile likelihood.")
    ] = None,
    data: Data = None,
    json: Json = False,
    out: Out = None,
) -> None:
    """The coefficients, with their standard errors, p-values and intervals.

    Example: pccdsl table fit.json --out table.tex
    """
    import numpy as np

    check_targets([fit, data], out)
    result = fit_from(fit, data)
    coefficients = result.eform() if eform else result.table
    if method is not None:
        limits = result.conf_int(method=method).loc[coefficients.index]
        coefficients[["lb", "ub"]] = np.exp(limits) if eform else limits
        coefficients.attrs["notes"].append(f"The intervals are by the method {method}.")
    deliver(coefficients.rename_axis(columns=None).reset_index(), json, out)


@reads_tables
def margins(
    fit: FitArgument,
    variables: Annotated[list[str] | None, Argument(help="Covariates; by default all.")] = None,
    expr: Expression = None,
    at: At = None,
    among: Among = None,
    over: Over = None,
    level: Level = None,
    response: Response = None,
    data: Data = None,
    json: Json = False,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Average effects of the covariates on each category's probability, on a mean, or on any expression.

    Example: pccdsl margins fit.json --data cemetery_simulated.csv
    """
    check_targets([fit, data], out, plot)
    result = fit_from(fit, data)
    table = result.margins(
        variables, at=" ".join(at or ()), among=among, over=over, expr=expr, level=level, response=response
    )
    deliver(
        table,
        json,
        out,
        plot,
        lambda: _plots().margins_plot(table),
        diagnostics=result.diagnostics,
    )


@reads_tables
def contrast(
    fit: FitArgument,
    variable: Annotated[str, Argument(metavar="X[=VALUES]", help="A covariate, perhaps with the values to compare.")],
    scale: Annotated[str, Option(metavar="difference|ratio|odds", help="How averages are compared.")] = "difference",
    compare: Annotated[str, Option(metavar="base|pairwise", help="Which values are compared.")] = "base",
    expr: Expression = None,
    at: At = None,
    among: Among = None,
    level: Level = None,
    response: Response = None,
    data: Data = None,
    json: Json = False,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """The average prediction at each value of a covariate, and then their differences, ratios or odds ratios.

    Example: pccdsl contrast fit.json treated --scale ratio --data gallery_simulated.csv
    """
    check_targets([fit, data], out, plot)
    result = fit_from(fit, data)
    options: dict[str, Any] = {"at": " ".join(at or ()), "among": among, "level": level, "response": response}
    table = result.contrast(variable, scale=scale, compare=compare, expr=expr, **options)
    deliver(table, json, out, plot, lambda: _plots().contrast_plot(table), diagnostics=result.diagnostics)


@reads_tables
def wald(
    fit: FitArgument,
    hypotheses: Annotated[list[str], Argument(metavar="WHAT...", help='Terms such as i.race, or "_b[beta:x] = 0".')],
    data: Data = None,
    json: Json = False,
    out: Out = None,
) -> None:
    """Wald's joint test of terms, or of equalities among the coefficients.

    Example: pccdsl wald fit.json i.mode
    """
    check_targets([fit, data], out)
    _deliver_test(", ".join(map(str.strip, hypotheses)), fit_from(fit, data).wald(*hypotheses), json, out)


@reads_tables
def lrtest(
    larger: Annotated[str, Argument(metavar="LARGER", help="The saved fit of the larger model.")],
    smaller: Annotated[str, Argument(metavar="SMALLER", help="That of the smaller model, on the same rows.")],
    data: Data = None,
    reps: Annotated[
        int | None, Option(help="Simulate so many data sets for p, as a number of classes needs. Give --data too.")
    ] = None,
    seed: Annotated[int, Option(help="The seed of those data sets.")] = 0,
    json: Json = False,
    out: Out = None,
) -> None:
    """The likelihood-ratio test of one model against a larger one.

    Example: pccdsl lrtest spline.json line.json
    """
    check_targets([larger, smaller, data], out)
    test = fit_from(larger, data).lrtest(fit_from(smaller), reps=reps, seed=seed)
    _deliver_test(f"{smaller} against {larger}", test, json, out)


def _deliver_test(label: str, test: Any, json: bool, out: Out) -> None:
    from pccdsl._tables import table_of, with_p_values

    columns = {"label": [label], "chi2": [test["statistic"]], "df": [test["df"]], "p": [test["pvalue"]]}
    deliver(with_p_values(table_of(columns, test.attrs.get("notes"))), json, out, **test)


@reads_tables
def profile(
    fit: FitArgument,
    what: Annotated[str, Argument(metavar="WHAT", help='A coefficient, "prob(1 2)", or an expression of nlcom.')],
    at: At = None,
    among: Among = None,
    level: Level = None,
    response: Response = None,
    data: Data = None,
    json: Json = False,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """A profile-likelihood interval.

    Example: pccdsl profile fit.json lsens --data diagnostic.csv --plot profile.png
    """
    check_targets([fit, data], out, plot)
    result = fit_from(fit, data)
    options: dict[str, Any] = {"at": " ".join(at or ()), "among": among, "level": level, "response": response}
    deliver(result.profile(what, **options), json, out, plot, lambda: result.plot(f"profile({what})", **options))


@reads_tables
def effects(fit: FitArgument, data: Data = None, json: Json = False, out: Out = None, plot: Plot = None) -> None:
    """Each group's predicted effect, in a model with random(). The plot is a caterpillar plot.

    Example: pccdsl effects fit.json --data gallery_simulated.csv
    """
    check_targets([fit, data], out, plot)
    result = fit_from(fit, data)
    deliver(result.effects(), json, out, plot, lambda: result.plot("effects"))


# Commands that judge saved fits.


@reads_tables
def loglik_rows(fit: FitArgument, data: DataArgument, at: At = None, json: Json = False, out: Out = None) -> None:
    """Each row's log-likelihood, in the order of the file; with random() or classes of groups, each group's.

    Example: pccdsl loglik-rows fit.json diagnostic.csv
    """
    check_targets([fit, data], out)
    values = fit_from(fit).loglik_rows(table_from(data), at=" ".join(at or ()))
    deliver(values.reset_index() if values.index.name else values.to_frame(), json, out)


@reads_tables
def classes(fit: FitArgument, data: DataArgument, json: Json = False, out: Out = None, plot: Plot = None) -> None:
    """Each row's or group's posterior probabilities of the latent classes. The plot shows what each class is like.

    Example: pccdsl classes fit.json gallery_simulated.csv
    """
    check_targets([fit, data], out, plot)
    result, rows = fit_from(fit), table_from(data)
    table = result.classes(rows)
    deliver(
        table.reset_index() if table.index.name else table, json, out, plot, lambda: result.plot("classes", data=rows)
    )


@reads_tables
def residuals(
    fit: FitArgument, data: DataArgument, seed: Seed = 0, json: Json = False, out: Out = None, plot: Plot = None
) -> None:
    """Randomised quantile residuals, in the order of the file. The plot is a normal Q-Q plot.

    Example: pccdsl residuals fit.json diagnostic.csv --plot qq.png
    """
    import pandas as pd

    check_targets([fit, data], out, plot)
    result, rows = fit_from(fit), table_from(data)
    table = pd.DataFrame(result.residuals(rows, seed=seed))
    if not table.index.is_unique:
        table.insert(0, "row", rows.index.get_indexer(table.index) + 1)
    deliver(table, json, out, plot, lambda: result.plot("residuals", data=rows, seed=seed))


@reads_tables
def gof(
    fit: FitArgument,
    data: Data = None,
    reps: Annotated[int, Option(min=19, metavar="N", help="How many data sets are simulated.")] = 1999,
    seed: Seed = 0,
    json: Json = False,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Observed beside expected, with a test of the model.

    Example: pccdsl gof fit.json --data cemetery_simulated.csv
    """
    check_targets([fit, data], out, plot)
    fitted = fit_from(fit, data)
    result = fitted.gof(seed=seed, reps=reps)

    def draw() -> object:
        from pccdsl._report.plots import goodness_plot

        return goodness_plot(result.table)

    deliver(
        result.table,
        json,
        out,
        plot,
        draw,
        diagnostics=fitted.diagnostics,
        statistic=result.statistic,
        df=result.df,
        pvalue=result.pvalue,
    )


def compare(
    fits: Annotated[list[str], Argument(metavar="FIT...", help="Two or more saved fits of the same rows.")],
    json: Json = False,
    out: Out = None,
) -> None:
    """Log-likelihood, coefficients, AIC and BIC side by side.

    Example: pccdsl compare weibull.json lognormal.json
    """
    check_targets(fits, out)
    deliver(pccdsl.compare({path: fit_from(path) for path in fits}), json, out)


# Commands that draw random numbers from a fitted model.


@reads_tables
def sample(
    model: ModelArgument,
    data: DataArgument,
    draws: Annotated[int, Option(min=10, metavar="N", help="Draws kept from each chain.")] = 1000,
    warmup: Annotated[int, Option(min=10, metavar="N", help="Steps of adaptation.")] = 1000,
    chains: Annotated[int, Option(min=1, metavar="N", help="How many chains are run.")] = 4,
    acceptance: Annotated[
        float, Option(metavar="X", help="The target acceptance rate; raise it against divergences.")
    ] = 0.85,
    seed: Seed = 0,
    save_draws: Annotated[Path | None, Option(metavar="FILE", help="Write every draw, in a format of --out.")] = None,
    json: Json = False,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Draw from the posterior; print its summary, then the model's reports.

    Example: pccdsl sample diagnostic.pcc diagnostic.csv --seed 1
    """
    from pccdsl._api.posterior import require_bayes
    from pccdsl._report import files, text
    from pccdsl._results.saved import plain

    check_targets([model, data], out, plot, save_draws)
    if save_draws is not None:
        check_target(save_draws, files.TABLE_WRITERS)
    require_bayes()
    compiled, table = model_from(model), table_from(data)
    fit = compiled.fit(table, progress=True)
    # The maximum is only the sampler's start, so a boundary there is no news.
    drop_cautions("boundary", "separation", "not_converged", "empty_category")
    posterior = fit.sample(seed=seed, draws=draws, warmup=warmup, chains=chains, acceptance=acceptance)

    def draw() -> object:
        from pccdsl._report.plots import estimates_plot

        return estimates_plot(posterior.summary(), "posterior mean")

    with files_first((save_draws, lambda path: files.write_table(path, posterior.draws.reset_index()))):
        reports = {
            " ".join(request.span.text.split()): posterior._answer(request) for request in fit._compiled.spec.reports
        }
        listed = [{"command": command, **plain(answer)} for command, answer in reports.items()]
        deliver(posterior.summary(), json, out, plot, draw, reports=listed, warnings=posterior.warnings)
        for command, report in () if json else reports.items():
            show("\n" + text.render(text.section_of(report, command)))


@reads_tables
def impute(
    model: ModelArgument,
    data: DataArgument,
    m: Annotated[int, Option("--m", "-m", min=1, metavar="N", help="How many completed data sets.")] = 20,
    seed: Seed = 0,
    json: Json = False,
    out: Out = None,
) -> None:
    """Completed data sets, one under the other, numbered in the column `imputation`.

    Example: pccdsl impute cemetery_spline.pcc cemetery_simulated.csv --m 20 --out completed.csv
    """
    check_targets([model, data], out)
    import pandas as pd

    compiled, table = model_from(model), table_from(data)
    fit = compiled.fit(table, progress=True)
    frames = fit.impute(m=m, seed=seed)
    stacked = pd.concat(frames, ignore_index=True)
    numbers = [number for number, frame in enumerate(frames, 1) for _ in range(len(frame))]
    stacked.insert(0, "imputation" + "_" * ("imputation" in stacked), numbers)
    deliver(stacked, json, out, labels_from=fit._fitted.predictive.labels_after_imputation(table))
    if not fit.converged:
        raise Exit(NOT_CONVERGED)
