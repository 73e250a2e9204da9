"""`pccdsl age …`"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer

from pccdsl._cli.arguments import (
    At,
    DataArgument,
    FitArgument,
    Jobs,
    Json,
    Out,
    Plot,
    Scheduler,
    Seed,
    executor_from,
    fit_from,
    reads_tables,
    table_from,
)
from pccdsl._cli.output import check_targets, deliver, show
from pccdsl._errors import Error

_MOST_QUOTED = 20
_VAR_INFO = Option(metavar="FILE", help="The variable list, as for the R package yada.")

app = Typer(
    help="Age at death from skeletal traits.\n\nExample: pccdsl age estimate fit.json cases.csv",
    no_args_is_help=True,
    rich_markup_mode=None,
)
Prior = Annotated[
    str,
    Option(metavar="P", help='weibull, "uniform(a b)", a saved fit of ages at death, or a file of age and density.'),
]
Interval = Annotated[
    str,
    Option(
        metavar="equal|hdi|likelihood", help="Equal tails, highest density, or from the likelihood without a prior."
    ),
]
Corr = Annotated[
    str | None, Option(metavar="C", help='none, full, "factor(2)" or "groups(A B | C)"; by default chosen by BIC.')
]
Tails = Annotated[str | None, Option(metavar="normal|t", help="The latent distribution; by default chosen by BIC.")]
Folds = Annotated[int, Option(min=2, metavar="N", help="Folds of the cross-validation.")]
Assume = Annotated[
    str | None,
    Option(metavar="TEXT", help='Probabilities for an unknown covariate, as in "SEX_F=0.7"; by default equal.'),
]
Plain = Annotated[bool, Option("--plain", help="Take the coefficients as known, and leave out the fit's calibration.")]
Level = Annotated[float, Option(metavar="PERCENT", help="The interval's level.")]
Over = Annotated[str | None, Option(metavar="COLUMN", help="The age, where the model has several covariates.")]


def _age() -> Any:
    import pccdsl.age

    return pccdsl.age


@app.command()
@reads_tables
def build(
    data: DataArgument,
    save: Annotated[Path, Option(metavar="FIT", help="The file for the fit.")],
    var_info: Annotated[str | None, _VAR_INFO] = None,
    model: Annotated[Path | None, Option(metavar="FILE", help="A model of your own, in place of selection.")] = None,
    corr: Corr = None,
    tails: Tails = None,
    folds: Folds = 4,
    seed: Seed = 0,
    over: Over = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    json: Json = False,
    plot: Plot = None,
) -> None:
    """Select a model, fit it, and find and store its error rates and calibration.

    Example: pccdsl age build reference_simulated.csv --var-info reference_variables.csv --save traits.json
    """
    check_targets([data, var_info, str(model) if model else None], None, plot, save)
    table = table_from(data)
    choices = {"model": model, "corr": corr, "tails": tails, "folds": folds, "seed": seed, "over": over}
    with executor_from(jobs, scheduler) as executor:
        fit = _age().build(table, var_info, **choices, save=save, plot=plot, progress=True, executor=executor)
    over = over or next(name for name, bins in fit.covariates.items() if bins is not None)
    rates = {by: _age().evaluate(fit, by=by, over=over) for by in ("estimated", "true")}
    rates["true"].attrs["notes"] = []
    deliver(rates["estimated"], json, None, by_true_age=rates["true"], model=fit.model.text)
    if not json:
        show(f"\nThe fit is in {save}. Next: pccdsl age estimate {save} CASES --report FILE.html")


@app.command()
@reads_tables
def select(
    data: DataArgument,
    var_info: Annotated[str, _VAR_INFO],
    out: Annotated[Path, Option(metavar="MODEL", help="The model file to write.")],
    corr: Corr = None,
    tails: Tails = None,
    folds: Folds = 4,
    seed: Seed = 0,
    tolerance: Annotated[
        float, Option(metavar="X", help="A simpler form wins if its loss is this close to the lowest.")
    ] = 0.05,
    min_b: Annotated[float, Option(metavar="X", help="A form with a lower power b is ruled out.")] = 0.01,
    max_h: Annotated[float, Option(metavar="X", help="A form whose sd widens faster is ruled out.")] = 5.0,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    json: Json = False,
    plot: Plot = None,
) -> None:
    """Choose each trait's form and the correlations, and write a model.

    Example: pccdsl age select reference_simulated.csv --var-info reference_variables.csv --out traits.pcc
    """
    check_targets([data, var_info], None, plot, out)
    from pccdsl._report.files import write_whole

    table = table_from(data)
    rules = {"folds": folds, "seed": seed, "tolerance": tolerance, "min_b": min_b, "max_h": max_h}
    with executor_from(jobs, scheduler) as executor:
        selected = _age().select(
            table, var_info, corr=corr, tails=tails, **rules, plot=plot, progress=True, executor=executor
        )
    model_file = (out, lambda path: write_whole(path, selected.text))
    deliver(
        selected.forms, json, None, also_write=[model_file], correlations=selected.correlations, model=selected.text
    )
    if not json:
        show(f"\nThe model is in {out}. Next: pccdsl age build {data} --model {out} --save FIT")


@app.command()
@reads_tables
def estimate(
    fit: FitArgument,
    cases: Annotated[
        list[str],
        Argument(metavar="CASES", help='A data file with a row for each skeleton, or one as "FDL=250 HDL=180".'),
    ],
    prior: Prior = "weibull",
    interval: Interval = "equal",
    level: Level = 95,
    older_than: Annotated[
        str | None, Option(metavar="NUMLIST", help="Also the probability of an age above each.")
    ] = None,
    assume: Assume = None,
    plain: Plain = False,
    over: Over = None,
    id: Annotated[str | None, Option(metavar="COLUMN", help="The column that names the cases.")] = None,
    report: Annotated[Path | None, Option(metavar="FILE.html", help="Write a printable page for each case.")] = None,
    analyst: Annotated[str | None, Option(metavar="NAME", help="The analyst's name, for the report.")] = None,
    notes: Annotated[str | None, Option(metavar="TEXT", help="Case notes for the report, or their column.")] = None,
    units: Annotated[str | None, Option(metavar="TEXT", help="The measurements' units, for the report.")] = None,
    age_unit: Annotated[
        str | None, Option(metavar="TEXT", help="The unit of age, for the report; by default years.")
    ] = None,
    json: Json = False,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Each case's age, with an interval.

    Example: pccdsl age estimate traits.json cases_simulated.csv --id case --report cases.html
    """
    from pccdsl.age._cases import is_typed

    typed = " ".join(cases) if is_typed(cases[0]) else None
    if typed is None and len(cases) > 1:
        raise Error('CASES is one file, or one case as "FDL=250 HDL=180"')
    check_targets([fit, None if typed else cases[0], prior], out, plot, report)
    method = {"prior": prior, "interval": interval, "level": level, "over": over, "assume": assume, "plain": plain}
    paperwork = {"report": report, "analyst": analyst, "notes": notes, "units": units, "age_unit": age_unit}
    result = _age().estimate(
        fit_from(fit), typed or table_from(cases[0]), **method, **paperwork, older_than=older_than, id=id, plot=plot
    )
    deliver(result, json, out, shown=_for_reading(result))


def _for_reading(result: Any) -> Any:
    """Long warnings would make the table too wide, so they go under it."""
    shown = result.drop(columns=["warning", "at_fault", "mean_without", "lb_without", "ub_without"])
    grave = result[result.status.isin(["doubtful", "no estimate"])]
    quoted = [f"Case {row.id}: {row.warning}." for row in grave[:_MOST_QUOTED].itertuples()] if len(result) > 1 else []
    quoted += ["The column warning of --out has all the others."] * (len(grave) > _MOST_QUOTED)
    shown.attrs["notes"] = [*result.attrs["notes"], *quoted * int((result.status != "ok").sum() > 3)]
    return shown


@app.command()
def stages(
    fit: FitArgument,
    prior: Prior = "weibull",
    interval: Annotated[str, Option(metavar="equal|hdi", help="Equal tails, or highest density.")] = "equal",
    level: Level = 95,
    over: Over = None,
    at: At = None,
    json: Json = False,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """The posterior age for each stage of each ordinal trait.

    Example: pccdsl age stages traits.json
    """
    check_targets([fit, prior], out, plot)
    method = {"prior": prior, "interval": interval, "level": level, "over": over}
    deliver(_age().stages(fit_from(fit), **method, at=" ".join(at or ()), plot=plot), json, out)


@app.command()
@reads_tables
def evaluate(
    fit: FitArgument,
    data: Annotated[str | None, Argument(help="People of known age; by default what age build found.")] = None,
    bands: Annotated[str | None, Option(metavar="NUMLIST", help="Also by age bands with these lower limits.")] = None,
    by: Annotated[str, Option(metavar="true|estimated", help="The age that the bands are of.")] = "true",
    assume: Assume = None,
    plain: Plain = False,
    prior: Prior = "weibull",
    interval: Interval = "equal",
    level: Level = 95,
    over: Over = None,
    json: Json = False,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Coverage and error on cases of known age.

    Example: pccdsl age evaluate traits.json reference_simulated.csv --bands "0 2 12"
    """
    check_targets([fit, data, prior], out, plot)
    method = {"prior": prior, "interval": interval, "level": level, "over": over, "assume": assume, "plain": plain}
    reference, people = fit_from(fit), None if data is None else table_from(data)
    deliver(_age().evaluate(reference, people, **method, by=by, bands=bands, plot=plot), json, out)


@app.command()
def information(
    fit: FitArgument,
    ages: Annotated[str | None, Option(metavar="NUMLIST", help="The ages; by default 21 across the reference.")] = None,
    prior: Prior = "weibull",
    over: Over = None,
    at: At = None,
    json: Json = False,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """How much each trait tells about age, at each age.

    Example: pccdsl age information traits.json --plot information.png
    """
    check_targets([fit, prior], out, plot)
    table = _age().information(fit_from(fit), ages=ages, prior=prior, over=over, at=" ".join(at or ()), plot=plot)
    deliver(table, json, out)


@app.command()
@reads_tables
def evidence(
    fit: FitArgument,
    cases: Annotated[str, Argument(metavar="CASES", help="A data file with a row for each skeleton.")],
    ages: Annotated[str, Option(metavar="NUMLIST", help="The age classes' lower limits.")],
    close: Annotated[
        float | None, Option(metavar="AGE", help="The end of the last class; by default as wide as the one before.")
    ] = None,
    over: Over = None,
    json: Json = False,
    out: Out = None,
) -> None:
    """Columns e1 to eK, for a model with evidence(e).

    Example: pccdsl age evidence traits.json cases_simulated.csv --ages "0(3)18" --out evidence.csv
    """
    check_targets([fit, cases], out)
    reference, table = fit_from(fit), table_from(cases)
    deliver(_age().evidence(reference, table, ages, close=close, over=over), json, out, labels_from=table)


@app.command()
def prior(fit: FitArgument, over: Over = None, json: Json = False, out: Out = None, plot: Plot = None) -> None:
    """The default prior, a mixture of three Weibulls.

    Example: pccdsl age prior traits.json --plot prior.png
    """
    check_targets([fit], out, plot)
    deliver(_age().prior(fit_from(fit), over=over, plot=plot), json, out)
