"""Arguments and flags that several commands share."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import pccdsl
from pccdsl._errors import DataError, Error, ModelError, caution, missing_extra
from pccdsl._paths import exists

if TYPE_CHECKING:
    from pccdsl._data.layout import Overrides
    from pccdsl._data.table import Table

ModelArgument = Annotated[str, Argument(metavar="MODEL", help="A model file, or the model's text in quotes.")]
DataArgument = Annotated[
    str, Argument(metavar="DATA", help="A text, Excel, Stata, SPSS or Parquet file; - for standard input.")
]
FitArgument = Annotated[str, Argument(metavar="FIT", help="A fit saved with fit --save.")]
Data = Annotated[str | None, Option("--data", metavar="DATA", help="The estimation data, for what needs the rows.")]
Json = Annotated[bool, Option("--json", help="Print one JSON document.")]
Out = Annotated[Path | None, Option(metavar="FILE", help="Write the table: .csv, .xlsx, .dta, .tex or .md.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Draw it: .png, .svg or .pdf.")]
At = Annotated[list[str] | None, Option(metavar="X=VALUE", help="Set a covariate. May be repeated.")]
Expression = Annotated[
    str | None, Option("--expr", metavar="EXPR", help='An expression, such as "exp({b})" or "{mean()}".')
]
Among = Annotated[
    str | None, Option(metavar="CONDITION", help='Average only over the rows that meet it, such as "treated == 1".')
]
Over = Annotated[str | None, Option(metavar="X[=NUMLIST]", help="Repeat with every row given each value of X.")]
NormalTrans = Annotated[str | None, Option(metavar='"F | G"', help="The interval's scale, and the way back.")]
Eform = Annotated[bool, Option("--eform", help="Give the exponentials of the coefficients, such as odds ratios.")]
Response = Annotated[str | None, Option(metavar="NAME", help="One response of a mixed probit.")]
Level = Annotated[float | None, Option(metavar="PERCENT", help="The confidence level.")]
Seed = Annotated[int, Option(min=0, metavar="N", help="The seed of the random numbers.")]
Jobs = Annotated[int, Option(min=1, metavar="N", help="Spread the fits over this many processes.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Spread the fits over a Dask cluster.")]


def model_from(argument: str) -> pccdsl.Model:
    is_file = exists(argument)
    if not is_file and "(" in argument:
        return pccdsl.compile(argument)
    if is_file and re.search(r"\.(csv|tsv|xlsx?|dta|sav|parquet|json)$", argument, re.IGNORECASE):
        kind = "a saved fit" if argument.lower().endswith(".json") else "a data file"
        raise ModelError(f"{argument} is {kind}, but the model comes first: MODEL DATA")
    return pccdsl.compile(Path(argument))


def overrides() -> Overrides:
    from pccdsl._data.cells import listed_codes
    from pccdsl._data.layout import Overrides

    flags = dict(stated.get({}))
    return Overrides(missing=listed_codes(" ".join(flags.pop("missing", None) or ())), **flags)


def table_from(path: str) -> Table:
    from pccdsl._data.files import read_table

    if "(" in path and not exists(path) and not re.search(r"\.\w{2,7}$", path):
        raise DataError("this looks like a model, but data are expected here; check the order of the arguments")
    return read_table(path, overrides())


def fit_from(path: str, data: str | None = None) -> pccdsl.Fit:
    rows = None if data is None else table_from(data)
    fit = pccdsl.load(path, data=rows)
    if rows is not None and is_a_cemetery_without_its_rows(fit, rows):
        raise pccdsl.DataError(f"{path} {ABOUT_A_CEMETERY}")
    warn_unless_converged(fit, path)
    return fit


ABOUT_A_CEMETERY = (
    "is a cemetery's curve, fitted to rows that demography cemetery makes from a list, and writes with --show-model "
    "--out. That command checks the fit itself. For each skeleton's age, use age estimate with --prior"
)


def is_a_cemetery_without_its_rows(fit: pccdsl.Fit, rows: Table) -> bool:
    return "deaths" in fit.attachments.get("demography", {}) and not (rows.has("first") or rows.has("f1"))


def warn_unless_converged(fit: pccdsl.Fit, path: str) -> None:
    if not fit.converged:
        caution(f"the fit in {path} did not converge, so do not report these numbers")


@contextmanager
def executor_from(jobs: int, scheduler: str | None) -> Iterator[Any]:
    if scheduler is not None:
        try:
            from distributed import Client
        except ImportError:
            raise missing_extra("--scheduler", "cluster") from None
        try:
            client = Client(scheduler, timeout=10)
        except (OSError, ValueError) as error:
            raise Error(f"no Dask scheduler answers at {scheduler} ({error})") from None
        with client:
            yield client
    elif jobs > 1:
        from pccdsl._parallel.workers import process_pool

        with process_pool(jobs) as pool:
            yield pool
    else:
        yield None


# The flags that override the data reader's guesses, added to every command that reads a table.

Command = Callable[..., None]
_FLAGS = {
    "encoding": Annotated[str | None, Option(metavar="NAME", help="The data file's encoding, such as cp1252.")],
    "delimiter": Annotated[str | None, Option(metavar="CHAR", help="What separates the columns; also tab or space.")],
    "decimal": Annotated[str | None, Option(metavar=".|,", help="The data file's decimal mark.")],
    "header": Annotated[int | None, Option(metavar="LINE", help="The line that holds the column names.")],
    "sheet": Annotated[str | None, Option(metavar="NAME", help="The spreadsheet's sheet.")],
    "missing": Annotated[
        list[str] | None,
        Option(metavar="CODES", help="Further codes for a missing value, such as -99. May be repeated."),
    ],
}
stated: ContextVar[dict[str, Any]] = ContextVar("stated")


def reads_tables(command: Command) -> Command:
    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        stated.set({name: arguments.pop(name) for name in _FLAGS})
        command(**arguments)

    signature = inspect.signature(command, eval_str=True)
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in _FLAGS.items()
    ]
    parameters = [*signature.parameters.values(), *added]
    run.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
