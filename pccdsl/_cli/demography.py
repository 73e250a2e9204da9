"""`pccdsl demography …`"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option, Typer

from pccdsl._cli.arguments import (
    At,
    Data,
    Json,
    Level,
    Out,
    Plot,
    Seed,
    overrides,
    reads_tables,
    table_from,
    warn_unless_converged,
)
from pccdsl._cli.models import NOT_CONVERGED
from pccdsl._cli.output import check_targets, deliver, files_first, show
from pccdsl._errors import ModelError, caution

app = Typer(
    help=("A past population's ages and mortality.\n\nExample: pccdsl demography cemetery graves_simulated.csv"),
    no_args_is_help=True,
    rich_markup_mode=None,
)
Ages = Annotated[
    str | None, Option(metavar="NUMLIST", help="The classes' lower limits; one more number closes the last.")
]
IntervalLevel = Annotated[float, Option(metavar="PERCENT", help="The intervals' level.")]
ShowModel = Annotated[
    bool, Option("--show-model", help="Print the method's model text instead; --out then writes its data.")
]


@app.command()
@reads_tables
def cemetery(
    file: Annotated[str, Argument(metavar="FILE", help="The grave list: a row for each person, or a table of counts.")],
    age: Annotated[str | None, Option(metavar="COLUMN", help="The ages, such as 20-30, >60 or inf_I.")] = None,
    from_: Annotated[
        str | None, Option("--from", metavar="COLUMN", help="In place of --age: the lower limits.")
    ] = None,
    to: Annotated[str | None, Option(metavar="COLUMN", help="With --from: the upper limits.")] = None,
    count: Annotated[str | None, Option(metavar="COLUMN", help="Each row's number of people.")] = None,
    by: Annotated[str | None, Option(metavar="COLUMN", help="Groups, such as sexes, sites or phases.")] = None,
    ages: Annotated[
        str | None, Option(metavar="NUMLIST", help="The lower limits of the table's classes; by default every 5 years.")
    ] = None,
    classes: Annotated[str | None, Option(metavar="FILE", help="Further classes: a name and a range each.")] = None,
    upper: Annotated[
        str | None, Option(metavar="included|excluded", help="A range's upper year; by default as the ranges suggest.")
    ] = None,
    method: Annotated[str, Option(metavar="M", help="smooth, siler, gompertz, makeham, free or spread.")] = "smooth",
    oldest: Annotated[float | None, Option(metavar="AGE", help="The age at which open ranges end.")] = None,
    reference: Annotated[
        str | None, Option(metavar="FIT", help="What age build wrote. The rows then hold traits in place of ages.")
    ] = None,
    covariates: Annotated[str | None, Option(metavar="COLUMNS", help='Proportional hazards, as "sex lesion".')] = None,
    at: At = None,
    growth: Annotated[float, Option(metavar="R", help="The yearly growth of a stable population, as 0.005.")] = 0.0,
    level: IntervalLevel = 95,
    show_model: ShowModel = False,
    save: Annotated[Path | None, Option(metavar="FIT", help="Save the fit, for lifetable and for age --prior.")] = None,
    json: Json = False,
    out: Out = None,
    plot: Plot = None,
    report: Annotated[Path | None, Option(metavar="FILE", help="Write a self-contained HTML page.")] = None,
) -> None:
    """From a grave list, or scored skeletons, to a life table.

    Example: pccdsl demography cemetery graves_simulated.csv --by phase --plot phases.png
    """
    check_targets([file, classes, reference], out, plot, report, save)
    import pandas as pd

    from pccdsl import demography
    from pccdsl.demography._cemetery import prepared
    from pccdsl.demography._page import cemetery_sections

    rows = table_from(file)
    options: dict[str, Any] = {"age": age, "from_": from_, "to": to, "count": count, "by": by, "ages": ages}
    options |= {"classes": classes, "upper": upper, "method": method, "oldest": oldest}
    options |= {"reference": reference, "covariates": covariates, "growth": growth}
    if show_model:
        graves, plan, _ = prepared(rows, **options)
        if not plan.models:
            raise ModelError(
                f"spread fits no model{'' if method == 'spread' else ', and there are too few ranges for one'}"
            )
        for message in graves.warnings:
            caution(message)
        _show_model(plan.model_text, pd.concat([model.data for model in plan.models.values()]), json, out)
        return
    table = demography.cemetery(
        rows, at=" ".join(at or ()), level=level, plot=plot, report=report, save=save, **options
    )
    deliver(table, json, out, shown=cemetery_sections(table))
    if not table.attrs["converged"]:
        raise Exit(NOT_CONVERGED)


def _show_model(text: str, data: Any, json: bool, out: Path | None) -> None:
    from pccdsl._report.files import write_table

    if json:
        deliver(data, json, out, model=text)
    else:
        with files_first((out, lambda path: write_table(path, data))):
            show(text, end="")


@app.command()
@reads_tables
def estimate(
    reference: Annotated[
        str, Argument(metavar="REFERENCE", help="A file of counts: stages as rows, age classes as columns.")
    ],
    site: Annotated[
        str, Argument(metavar="SITE", help="The site's count for each stage: a file, or numbers in quotes.")
    ],
    method: Annotated[
        str, Option(metavar="M", help="alk, ialk, ibfp, ls, gompertz, makeham, siler, bayes, iterage or all.")
    ],
    ages: Ages = None,
    prior: Annotated[
        str | None, Option(metavar="NUMLIST", help="The Dirichlet prior of bayes, and the start of ibfp.")
    ] = None,
    candidates: Annotated[
        str | None, Option(metavar="FILE", help="Candidate distributions, for bayes and iterage.")
    ] = None,
    coeff: Annotated[
        float, Option(metavar="X", help="The reduction coefficient: the weight of the reference in bayes.")
    ] = 1.0,
    seed: Seed = 0,
    draws: Annotated[
        int | None, Option(metavar="N", help="Random draws: by default 16,000 for bayes, and 1,000 for iterage.")
    ] = None,
    quantiles: Annotated[
        str, Option(metavar="NUMLIST", help="For bayes and iterage: further quantiles, in percent.")
    ] = "5 10 25 50 75 90 95",
    level: IntervalLevel = 95,
    show_model: ShowModel = False,
    save: Annotated[Path | None, Option(metavar="FIT", help="Save the estimate, for lifetable.")] = None,
    json: Json = False,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """A site's age distribution.

    Example: pccdsl demography estimate maubuisson_reference.txt "6 2 4 5 3 9 8" --method all --ages "20(10)80"
    """
    check_targets([reference, site, candidates], out, plot, save)
    from pccdsl import demography
    from pccdsl._data.matrices import read_matrix
    from pccdsl.demography._inputs import is_numlist

    counts = reference if is_numlist(reference) else read_matrix(reference, "the reference", overrides())
    if show_model:
        _show_model(*demography.model(counts, site, method, ages=ages), json, out)
        return
    table = demography.estimate(
        counts,
        site,
        method,
        ages=ages,
        prior=prior,
        candidates=candidates,
        coeff=coeff,
        seed=seed,
        draws=draws,
        quantiles=quantiles,
        level=level,
        plot=plot,
        save=save,
    )
    deliver(table, json, out)
    if table.attrs.get("converged") is False:
        raise Exit(NOT_CONVERGED)


@app.command()
@reads_tables
def lifetable(
    fit: Annotated[str, Argument(metavar="FIT", help="What fit, cemetery or estimate wrote with --save.")],
    ages: Ages = None,
    wide: Annotated[bool, Option("--wide", help="A row for each class, as cemetery prints it.")] = False,
    living: Annotated[
        str, Option(metavar="person-years|survivors", help="What the living population is in proportion to.")
    ] = "person-years",
    at: At = None,
    level: Level = None,
    data: Data = None,
    json: Json = False,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Life table, mean age, and the living population's ages.

    Example: pccdsl demography lifetable fit.json --ages "0(7)70" --plot lifetable.png
    """
    check_targets([fit, data], out, plot)
    from pccdsl import Fit, demography
    from pccdsl.demography._lifetable import fit_or_table
    from pccdsl.demography._wide import sections

    source = fit_or_table(fit, None if data is None else table_from(data))
    if isinstance(source, Fit):
        warn_unless_converged(source, fit)
    setting = " ".join(at or ())
    table = demography.lifetable(source, ages, living=living, wide=wide, at=setting, level=level, plot=plot)
    deliver(table, json, out, shown=sections(table, table.attrs["notes"]) if wide else None)
