"""Commands that start from a model."""

from __future__ import annotations

import sys
from dataclasses import replace
from enum import StrEnum
from json import dumps
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from pccdsl._cli.arguments import (
    At,
    DataArgument,
    Eform,
    Expression,
    Jobs,
    Json,
    ModelArgument,
    Out,
    Plot,
    Response,
    Scheduler,
    Seed,
    executor_from,
    model_from,
    overrides,
    reads_tables,
    table_from,
)
from pccdsl._cli.output import already_shown, check_targets, deliver, files_first, show
from pccdsl._errors import Error
from pccdsl._paths import expanded, is_folder, reason
from pccdsl._shipping import shipped

NOT_CONVERGED = 3


class Emit(StrEnum):
    text = "text"
    latex = "latex"
    jax = "jax"


@reads_tables
def compile_model(
    model: ModelArgument,
    emit: Annotated[Emit, Option(metavar="text|latex|jax", help="What to print.")] = Emit.text,
    data: Annotated[
        str | None,
        Option(
            "--data", metavar="DATA", help="Check against these data, which also settle the base outcome and levels."
        ),
    ] = None,
    json: Json = False,
) -> None:
    """Check a model, and print its parameters and each category's expression.

    Example: pccdsl compile diagnostic.pcc --emit latex
    """
    check_targets([model, data])
    from pccdsl._expand.printing import as_text
    from pccdsl._report.listing import as_listing
    from pccdsl._report.text import printable

    compiled, table = model_from(model), None if data is None else table_from(data)
    expansion = compiled._compiled.expansion_for(table)
    if emit is Emit.text:
        text = as_listing(expansion)
    else:
        text = compiled.to_latex(table) if emit is Emit.latex else compiled.to_jax(table)
    if json:
        rows = [{"label": name, "expression": as_text(formula)} for name, formula in expansion.formulas]
        equations = [name for parameter in expansion.symbols.parameters for name in parameter.equations]
        text = dumps({"rows": rows, "equations": equations, emit.value: text}, indent=1)
    show(printable(text))


@reads_tables
def fit(
    model: ModelArgument,
    data: DataArgument,
    save: Annotated[Path | None, Option(metavar="FIT", help="Save the fit, for the other commands.")] = None,
    vce: Annotated[
        str | None, Option(metavar="V", help='oim, opg, robust, "cluster COLUMN" or "bootstrap, reps(500)".')
    ] = None,
    cluster: Annotated[str | None, Option(metavar="COLUMN", help="Clustered standard errors.")] = None,
    report: Annotated[Path | None, Option(metavar="FILE.html", help="Write a self-contained page.")] = None,
    eform: Eform = False,
    seed: Annotated[int | None, Option(min=0, metavar="N", help="The bootstrap's seed.")] = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    json: Json = False,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Fit a model; print its table, then its reports. DATA may also be a folder of Parquet files.

    Example: pccdsl fit diagnostic.pcc diagnostic.csv --save fit.json
    """
    check_targets([model, data], out, plot, save, report)
    if is_folder(data) and (plot or report):
        raise Error("--plot and --report need the rows in one table; for a folder, use --save, and then prob --at")
    compiled, table = model_from(model), data if is_folder(data) else table_from(data)
    from pccdsl._api.fit import fit_model
    from pccdsl._api.fitting import asked_vce
    from pccdsl._report import files
    from pccdsl._report.fit_summary import fit_page, summarise
    from pccdsl._results import saved
    from pccdsl._results.coefficients import coefficient_table, exponentials

    chosen = asked_vce(compiled._compiled, vce, cluster)
    with executor_from(jobs, scheduler) as executor:
        chosen = chosen if seed is None else replace(chosen, seed=seed)
        result = fit_model(compiled._compiled, table, chosen, None, True, executor, overrides().missing)
    with files_first(
        (save, result.save),
        (out, lambda path: files.write_table(path, (exponentials if eform else coefficient_table)(result._fitted))),
        (report, lambda path: files.write_whole(path, fit_page(result._presentation(None), result._reports, eform))),
        (plot, lambda path: files.write_picture(path, result.plot())),
    ):
        if json:
            show(saved.as_json(result._document()), end="")
        else:
            summary = summarise(result._presentation(None), result._reports, eform)
            show(str(summary))
            if sys.stdout is not None and sys.stdout.isatty():
                already_shown(text for kind, message in summary.cautions for text in (message, f"{kind}: {message}"))
    if not result.converged:
        raise Exit(NOT_CONVERGED)


class Task(StrEnum):
    predict = "predict"
    prob = "prob"
    simulate = "simulate"


@reads_tables
def given(
    task: Annotated[Task, Argument(metavar="predict|prob|simulate", help="What to do with the model.")],
    model: ModelArgument,
    coefficients: Annotated[str, Argument(metavar="COEFFICIENTS", help='In quotes, as "beta:x=0.5 beta:_cons=-1".')],
    data: DataArgument,
    expr: Expression = None,
    at: At = None,
    response: Response = None,
    seed: Seed = 0,
    json: Json = False,
    out: Out = None,
) -> None:
    """Predict, average the probabilities or simulate, with coefficients of your choice. DATA needs no outcome.

    Example: pccdsl given simulate "pccfit x, outcome(y) logit" "beta:x=0.5 beta:_cons=-1" gallery_simulated.csv
    """
    check_targets([model, data], out)
    if (expr and task is not Task.predict) or ((at or response) and task is Task.simulate):
        raise Error("--expr goes with predict, and --at and --response with predict and prob")
    compiled, rows, setting = model_from(model), table_from(data), " ".join(at or ())
    chosen = compiled.given(coefficients, rows)
    if task is Task.simulate:
        labelled = chosen._fitted.predictive.labels_after_imputation(rows)
        deliver(chosen.simulate(seed=seed), json, out, labels_from=labelled)
    elif task is Task.prob:
        deliver(chosen.prob(at=setting, response=response), json, out)
    else:
        deliver(chosen.predict(at=setting, expr=expr, response=response), json, out)


@reads_tables
def sensitivity(
    model: ModelArgument,
    data: DataArgument,
    noise: Annotated[float, Option(metavar="SD", help="The noise on the logarithm of each stated probability.")] = 0.5,
    reps: Annotated[int, Option(min=1, metavar="N", help="How many noisy copies are fitted.")] = 20,
    seed: Seed = 0,
    json: Json = False,
    out: Out = None,
    plot: Plot = None,
) -> None:
    """Show how much the distribution owes to the stated probabilities.

    Example: pccdsl sensitivity cemetery_spline.pcc cemetery_simulated.csv
    """
    check_targets([model, data], out, plot)
    result = model_from(model).fit(table_from(data), progress=True)
    from pccdsl._api.fitting import estimate
    from pccdsl._parallel.workers import Progress
    from pccdsl._syntax.arguments import Vce

    def draw() -> object:
        from pccdsl._report.plots import estimates_plot

        methods = table.melt("label", ["ml", "car", "naive", "noise"], "method", "est")
        return estimates_plot(methods, "probability", "bars", "method", "category")

    table, spread = result._presentation(None).sensitivity(
        lambda problem: estimate(result._compiled, problem, Vce("oim"), None, Progress(False)),
        noise,
        reps,
        seed,
    )
    deliver(table, json, out, plot, draw, diagnostics=result.diagnostics, stated_probabilities=spread)
    if not result.converged:
        raise Exit(NOT_CONVERGED)


def examples(folder: Annotated[Path, Argument(metavar="DIR", help="Where to put them.")]) -> None:
    """Copy the example models and data into a folder.

    Example: pccdsl examples pccdsl-examples
    """
    from pccdsl._report.files import write_whole

    source = shipped("examples")
    files = [
        path.relative_to(source)
        for path in sorted(source.rglob("*"))
        if path.is_file() and "__pycache__" not in path.parts
    ]
    try:
        folder = expanded(folder)
        for name in files:
            if (folder / name).exists() and (folder / name).read_bytes() != (source / name).read_bytes():
                raise Error(
                    f"{folder / name} exists and differs from the example; nothing was copied. Choose another folder"
                )
        for name in files:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            if not (folder / name).exists():
                write_whole(folder / name, (source / name).read_bytes())
    except OSError as error:
        raise Error(f"{folder} cannot be written: {reason(error)}") from None
    show(f"{len(files)} files are in {folder}. Go there, and try: pccdsl fit diagnostic.pcc diagnostic.csv")
