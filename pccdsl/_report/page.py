"""Accounts of results that can be printed, shown in a notebook, or put on a self-contained HTML page."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import jinja2
from markupsafe import Markup

from pccdsl._expand.build import Expr
from pccdsl._report.files import picture_bytes
from pccdsl._report.listing import as_mathml
from pccdsl._report.reading import fact_for_reading, for_reading
from pccdsl._report.text import Section, paragraph, printable, render
from pccdsl._shipping import version

__all__ = ["Summary"]

_MOST_FORMULAS = 40


@cache
def _template(package: str, name: str) -> jinja2.Template:
    loader = jinja2.PackageLoader(package, ".")
    return jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    ).get_template(name)


def from_template(package: str, name: str, /, **values: Any) -> str:
    """Users' text in the `values` stays text."""
    return printable(_template(package, name).render(**values), keep="\n\t")


def _for_reading(summary: Summary) -> Summary:
    facts = [fact_for_reading(name, value) for name, value in summary.facts]
    return Summary(facts, list(map(for_reading, summary.sections)), summary.cautions)


def page(
    title: str,
    summary: Summary,
    pictures: Sequence[tuple[str, Any]],
    model: str,
    formulas: Sequence[tuple[str, Expr]] = (),
    meaning: str = "",
) -> str:
    """`pictures` are captions with figures. `formulas` are names with expressions, which `meaning` explains."""
    shown = list(formulas) if len(formulas) <= _MOST_FORMULAS else [*formulas[:5], *formulas[-2:]]
    if len(shown) < len(formulas):
        meaning += f" The first five and the last two of {len(formulas)} are shown."
    return from_template(
        "pccdsl._report",
        "page.html",
        whole_page=True,
        title=title,
        summary=_for_reading(summary),
        model=model.strip("\n"),
        meaning=meaning,
        formulas=[(name, Markup(as_mathml(expression))) for name, expression in shown],
        pictures=[(caption, base64.b64encode(picture_bytes(figure, "png")).decode()) for caption, figure in pictures],
        version=version(),
    )


@dataclass(frozen=True, repr=False)
class Summary:
    """The account of a fit, from ``Fit.summary``. Print it, or let a notebook show it.

    Examples
    --------
    >>> fit = pccdsl.compile("numcat(2) outcome(y) mlogit").fit({"y": [1, 2, 2]})
    >>> str(fit.summary()).splitlines()[0]
    'Observations     3'
    """

    facts: list[tuple[str, str]]
    sections: list[Section]
    cautions: list[tuple[str, str]]
    """Each with its kind."""

    def __str__(self) -> str:
        width = max(len(name) for name, _ in self.facts)
        heading = "\n".join(f"{name:<{width}}  {value}" for name, value in self.facts)
        cautions = [paragraph(f"{kind}: {message}", "  ") for kind, message in self.cautions]
        return printable("\n\n".join([heading, *map(render, self.sections), *cautions]))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return from_template("pccdsl._report", "page.html", summary=_for_reading(self), whole_page=False)
