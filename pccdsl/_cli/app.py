"""The commands, in the order of --help."""

from typing import Annotated

import typer

from pccdsl import _cache, _shipping
from pccdsl._cli import afterwards, age, demography, models
from pccdsl._cli.output import show

# Plain help: Rich's would take longer to import than everything else that --help needs.
app = typer.Typer(
    help="Compile likelihood models and fit them. To start: pccdsl examples DIR",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        show(f"pccdsl {_shipping.version()}")
        raise typer.Exit


@app.callback()
def before_any_command(
    context: typer.Context,
    no_cache: Annotated[bool, typer.Option("--no-cache", help="Keep no compiled code on disk.")] = False,
    _: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    if no_cache:
        context.with_resource(_cache.turned_off())


app.command("compile")(models.compile_model)
for command in (
    models.fit,
    afterwards.table,
    afterwards.prob,
    afterwards.nlcom,
    afterwards.predict,
    afterwards.margins,
    afterwards.contrast,
    afterwards.wald,
    afterwards.profile,
    afterwards.effects,
    afterwards.residuals,
    afterwards.gof,
    afterwards.compare,
    afterwards.loglik_rows,
    models.given,
    models.sensitivity,
    afterwards.sample,
    afterwards.impute,
    models.examples,
):
    app.command()(command)
app.add_typer(age.app, name="age")
app.add_typer(demography.app, name="demography")
