"""The source of a module that computes a model's log-likelihood with JAX alone."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pccdsl._expand.effects import takes_laplace
from pccdsl._expand.expander import Expander
from pccdsl._expand.functions import Function, Partial
from pccdsl._expand.symbols import Symbols
from pccdsl._likelihood.formulas import Formula, formulas_of
from pccdsl._likelihood.model import Model
from pccdsl._lower import numerics
from pccdsl._lower.program import Program
from pccdsl._report.source import definitions_needed

_HEAD = '''"""A log-likelihood in JAX, written by pccdsl. It needs only JAX (and NumPy, which comes with it).

    loglik(theta, data)         the weighted sum
    loglik_rows(theta, data)    one value for each row used; with random(), for each outermost group
    COEFFICIENTS                the names of theta's entries

`data` maps column names to arrays, with NaN or None for what is missing; it is not checked for other faults.
Both functions can be differentiated in theta. Turn on JAX's 64-bit mode for full precision.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial, reduce
from math import inf, nan
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

FUNCTIONS = {}  # If the model calls functions of your own, put them here by name.
'''


_NODES_UNLESS_GIVEN = {1: 63, 2: 17, 3: 9}
"""By the number of effects. A module cannot add nodes as a fit does, so it has as many as nearly any data need."""


def _own_function(name: str, function: Any) -> str:
    if isinstance(function, Partial):
        return f"jax.grad({_own_function(function.of.name, function.of.user_callable)}, {function.position})"
    return f"FUNCTIONS[{name!r}]"


def _function(name: str, program: Program) -> str:
    lines = [f"def {name}(arguments, dtype):"]
    for position, (operation, operands, detail) in enumerate(program.steps):
        given = [f"v{operand}" for operand in operands]
        if operation == "argument":
            code = f"arguments[{detail}]"
        elif operation == "literal":
            code = f"jnp.asarray({detail!r}, dtype)"
        elif operation == "item":
            code = f"{given[0]}[{detail}]"
        elif operation == "user":
            function = _own_function(detail.name, detail.function)
            code = f"jnp.vectorize({function})(*jnp.broadcast_arrays({', '.join(given)}))"
        else:
            code = f"{operation}({', '.join(given + ([] if detail is None else [repr(detail)]))})"
        lines.append(f"    v{position} = {code}")
    return "\n".join([*lines, f"    return v{program.mantissa}, v{program.log}"])


def _as_source(value: Any, names: dict[Formula, str]) -> str:
    """Plain data. A formula is written as the name of its function, which is added to `names`."""
    if isinstance(value, Formula):
        return names.setdefault(value, f"formula_{len(names)}")
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_as_source(item, names)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        items = ", ".join(_as_source(item, names) for item in value)
        return f"[{items}]" if isinstance(value, list) else f"({items}{',' * (len(value) == 1)})"
    return repr(value)


def _nodes(model: Model) -> int | None:
    parts, asked = model.effects.parts, model.expansion.spec.intpoints
    if not parts:
        return None
    if takes_laplace(parts, asked):
        return 1
    return asked or _NODES_UNLESS_GIVEN[len(model.effects)]


def as_module(model: Model, functions: Mapping[str, Function]) -> str:
    export, spec, symbols, tested = model.export(), model.expansion.spec, model.expansion.symbols, Symbols()
    conditions = [Expander(tested, functions=functions).expand(spec.condition)] if spec.condition else []
    layout = model.effects
    needed = [column for read in (symbols, tested) for column in read.places if column not in read.tested_for_missing]
    needed += [*model.design.required_columns, *spec.grouping_columns]
    constants = {
        "MODEL": spec.source.original,
        "COEFFICIENTS": model.coefficients.names,
        "PARAMETERS": model.coefficients.for_jax,
        "INPUTS": model.inputs,
        "LEVELS": dict(model.design.levels),
        "REQUIRED_COLUMNS": list(dict.fromkeys(needed)),
        "WEIGHT": spec.weight and (spec.weight.kind, spec.weight.column.word),
        "ROW_COUNTS": spec.rowcounts and spec.rowcounts.word,
        "RANDOM": [
            (layout.inputs[span], [column.word for column in part.columns])
            for part, span in zip(layout.parts, layout.spans, strict=True)
        ],
        "NODES": _nodes(model),
        "CONDITION": [formula.for_jax for formula in formulas_of(conditions, tested, scaled=False)],
        **export.constants,
    }
    names: dict[Formula, str] = {}
    assignments = "\n".join(f"{name} = {_as_source(value, names)}" for name, value in constants.items())
    formulas = [_function(name, formula.program) for formula, name in names.items()]
    files = [
        *(Path(numerics.__file__).with_name(f"{name}.py") for name in numerics.MODULES),
        Path(__file__).with_name("standalone.py"),
        export.source,
    ]
    library = definitions_needed({"loglik", *re.findall(r"= (\w+)\(", "\n".join(formulas))}, files)
    return "\n\n\n".join([_HEAD.rstrip(), *library, *formulas, assignments]) + "\n"
