"""The variable list of the R package yada, and the model text that it stands for."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pccdsl._arguments import in_model_text
from pccdsl._data import cells
from pccdsl._data.columns import FrameColumns
from pccdsl._data.files import read_table
from pccdsl._data.table import Table
from pccdsl._errors import DataError, listing, respelling, suggestion

_SIDE_RULES = ("left", "right", "mean", "lowest", "highest")
"""Those of yada. sides() has the same names for them."""
_OPTIONAL_COLUMNS = (
    "Categories",
    "Missing_Value",
    "Left_Right_Side",
    "Left_Label",
    "Right_Label",
    "Left_Right_Approach",
)


@dataclass(frozen=True)
class Form:
    """`mean` is "power", "log", "linear" or "spline"."""

    mean: str
    widens: bool

    @property
    def name(self) -> str:
        return f"{self.mean} mean, {'widening' if self.widens else 'constant'} sd"


@dataclass(frozen=True)
class Trait:
    name: str
    is_ordinal: bool
    stages: tuple[tuple[str, ...], ...]
    missing: tuple[str, ...]
    sides: str
    covariates: tuple[str, ...] = ()
    knots: tuple[float, ...] = ()
    """Of a spline in the square root of age. Without them, none is tried."""

    @property
    def forms(self) -> list[Form]:
        """The simplest first."""
        means = ["linear", "log"] * self.is_ordinal + ["power"] + ["spline"] * bool(self.knots)
        forms = [Form(mean, widens) for widens in (False, True) for mean in means]
        return sorted(forms, key=lambda form: form.widens + (form.mean == "power") + 3 * (form.mean == "spline"))

    def _mean(self, form: Form, x: str) -> tuple[str, list[str]]:
        """With its parameters. A covariate changes the pace of stages, and a measurement's level and growth."""
        factors = "".join(f" i.{in_model_text(name)}" for name in self.covariates)
        spline = f"rcs(sqrt({x}), {' '.join(f'{knot:g}' for knot in self.knots)})"
        if not self.is_ordinal and form.mean == "power":
            return f"{{c}}*{x}^{{b}} + {{d}}", ["b:, positive", f"c:{factors}", f"d:{factors}"]
        pace = [f"g:{factors}, nocons"] * bool(factors)
        if form.mean == "spline":
            own = f"m: {spline}, nocons" if self.is_ordinal else f"m: {spline}{factors}"
            return "{m}" + f" + {{g}}*{f'sqrt({x})' if self.is_ordinal else x}" * bool(pace), [own, *pace]
        paced = f"{x}*exp({{g}})" if pace else x
        means = {
            "linear": paced,
            "log": f"ln({x})" + " + {g}" * bool(pace),
            "power": f"{f'({paced})' if pace else x}^{{b}}",
        }
        return means[form.mean], ["b:, positive"] * (form.mean == "power") + pace

    def block(self, form: Form, age: str) -> str:
        mean, parameters = self._mean(form, x := in_model_text(age))
        # A spline's own coefficients set the scale of a trait in stages.
        has_scale = not (self.is_ordinal and form.mean == "spline")
        parameters += ["s:, positive"] * has_scale + ["h:, positive"] * form.widens
        widening = f"1 + {{h}}*{x}"
        sd = (f"{{s}}*({widening})" if form.widens else "{s}") if has_scale else widening if form.widens else "1"
        levels = " ".join(stage[0] if len(stage) == 1 else f"({' '.join(stage)})" for stage in self.stages)
        missing = " ".join(self.missing)
        reading = [levels and f"levels({levels})", self.sides, missing and f"missing({missing})"]
        lines = [
            f"{'ordinal' if self.is_ordinal else 'continuous'}({in_model_text(self.name)},",
            " ".join(filter(None, reading)),
            f"params({' | '.join(parameters)})",
            f"mean({mean}) sd({sd}))",
        ]
        return "\n    ".join(filter(None, lines))


@dataclass(frozen=True)
class VariableList:
    age: str
    missing_ages: tuple[str, ...]
    traits: tuple[Trait, ...]
    covariates: dict[str, list[str]]
    """For each covariate, its codes for a missing value."""


class _Row:
    def __init__(self, table: Table, number: int) -> None:
        self.table, self.number = table, number

    def text(self, column: str) -> str:
        return (cells.as_text(self.table.series(column).iloc[self.number]) if self.table.has(column) else None) or ""

    def refuse(self, column: str, problem: str) -> DataError:
        return self.table.refuse(np.arange(len(self.table)) == self.number, column, problem)

    def choice(self, column: str, choices: tuple[str, ...]) -> str:
        text = self.text(column).casefold()
        if text not in choices:
            raise self.refuse(column, f"'{text}' is not one of {listing(choices)}{respelling(text, choices)}")
        return text

    def codes(self, column: str, text: str) -> tuple[str, ...]:
        words = [word for word in re.split(r"[\s,;]+", text) if cells.as_text(word)]
        numbers = [cells.as_number(word) for word in words]
        if None in numbers or not np.isfinite(np.array(numbers, float)).all():
            advice = f"; {cells.DATE_ADVICE}" if cells.looks_like_date(self.text(column)) else ""
            raise self.refuse(column, f"'{self.text(column)}' is not a list of numbers{advice}")
        return tuple(cells.shortest(number) for number in numbers if number is not None)


def read_variable_list(source: Any) -> VariableList:
    table = read_table(source)
    # "Missing value" must not pass for some other column: its codes would be taken as measurements.
    headings = [re.sub(r"[\s._-]+", "_", name) for name in table.names]
    stored = pd.DataFrame({position: table.columns.stored(position) for position in range(len(headings))})
    table = replace(table, columns=FrameColumns(stored.set_axis(headings, axis=1)))
    others = [heading for heading in headings if heading.casefold() not in map(str.casefold, _OPTIONAL_COLUMNS)]
    for column in _OPTIONAL_COLUMNS:
        if not table.has(column) and (hint := suggestion(column, others)):
            raise DataError(f"{table.name} has no column '{column}'{hint}")
    for column in ("Variable", "Type"):
        if not table.has(column):
            raise DataError(
                f"{table.name} is not a variable list: it has no column '{column}', only {listing(table.names)}"
            )
    ages = []
    covariates: dict[str, list[str]] = {}
    traits: list[Trait] = []
    for row in (_Row(table, number) for number in range(len(table))):
        name, kind = row.text("Variable"), row.choice("Type", ("x", "ordinal", "continuous", "covariate", "other"))
        if not name or "`" in name or name in covariates or name in [trait.name for trait in traits]:
            raise row.refuse("Variable", f"'{name}' is empty, has a back-quote, or is listed twice")
        missing = row.codes("Missing_Value", row.text("Missing_Value")) if kind not in ("other", "covariate") else ()
        if kind == "covariate":
            words = re.split(r"[\s,;]+", row.text("Missing_Value"))
            codes = (word if (number := cells.as_number(word)) is None else cells.shortest(number) for word in words)
            covariates[name] = [code for code in codes if code and '"' not in code]
        elif kind == "x":
            ages.append((name, missing))
        elif kind != "other":
            traits.append(
                Trait(name, kind == "ordinal", _stages(row) if kind == "ordinal" else (), missing, _sides(row, kind))
            )
    if len(ages) != 1 or not traits:
        raise DataError(
            f"{table.name} must list one variable of the type x, the age, and at least one ordinal or continuous trait"
        )
    return VariableList(*ages[0], tuple(replace(trait, covariates=tuple(covariates)) for trait in traits), covariates)


def _stages(row: _Row) -> tuple[tuple[str, ...], ...]:
    stages: list[tuple[str, ...]] = []
    for position, part in enumerate(re.split(r"\{([^{}]*)\}", row.text("Categories"))):
        codes = row.codes("Categories", part)
        stages += [codes] * bool(codes) if position % 2 else [(code,) for code in codes]
    if len(stages) == 1:
        raise row.refuse("Categories", "an ordinal trait needs two or more stages, with spaces between them")
    return tuple(stages)


def _sides(row: _Row, kind: str) -> str:
    labels = [row.text("Left_Label"), row.text("Right_Label")]
    if not any(labels) and not row.text("Left_Right_Side"):
        return ""
    if not all(labels) or re.search(r'["`]', "".join(labels)):
        raise row.refuse("Left_Label", "a trait with two sides needs both labels, without quotation marks")
    rule = row.choice("Left_Right_Approach", tuple(rule for rule in _SIDE_RULES if rule != "mean" or kind != "ordinal"))
    shown = " ".join(label if re.fullmatch(r"\w+", label) else f'"{label}"' for label in labels)
    return f"sides({shown}, {rule})" + " side(start)" * (row.choice("Left_Right_Side", ("start", "end")) == "start")
