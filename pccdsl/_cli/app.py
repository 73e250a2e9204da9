"""The commands, in the order of --help."""

import re
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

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


class WithExpressions(TyperCommand):
    """A command among whose arguments "-_b[a]/_b[b]" is an expression, and no option."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        return super().parse_args(ctx, [f" {each}" if re.match(r"-[^-]*[\[{(]", each) else each for each in args])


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
    afterwards.lrtest,
    afterwards.profile,
    afterwards.effects,
    afterwards.classes,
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
    # An expression may begin with a minus, as that of an LD50 does.
    takes_expressions = command in (afterwards.nlcom, afterwards.wald, afterwards.profile)
    app.command(cls=WithExpressions if takes_expressions else None)(command)
app.add_typer(age.app, name="age")
app.add_typer(demography.app, name="demography")
