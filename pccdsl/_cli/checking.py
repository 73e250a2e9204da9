"""Commands that judge saved fits."""

from __future__ import annotations

from typing import Annotated

from typer import Argument, Option

from pccdsl._cli.arguments import At, Data, DataArgument, FitArgument, Json, Out, Plot, Seed, fit_from, table_from
from pccdsl._cli.output import check_targets, deliver
from pccdsl._cli.reading import reads_tables


@reads_tables
def loglik_rows(fit: FitArgument, data: DataArgument, at: At = None, json: Json = False, out: Out = None) -> None:
    """Each row's log-likelihood, in the order of the file; with random(), each group's.

    Example: pccdsl loglik-rows fit.json diagnostic.csv
    """
    check_targets([fit, data], out)
    values = fit_from(fit).loglik_rows(table_from(data), at=" ".join(at or ()))
    deliver(values.reset_index() if values.index.name else values.to_frame(), json, out)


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
        from pccdsl._report.fit_plots import goodness_plot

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
    import pccdsl

    check_targets(fits, out)
    deliver(pccdsl.compare({path: fit_from(path) for path in fits}), json, out)
