"""The source of a module that computes a model's log-likelihood with JAX alone."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from pccdsl._expand.expander import Expander
from pccdsl._expand.functions import Function, Partial
from pccdsl._expand.symbols import Symbols
from pccdsl._likelihood.formulas.formula import Formula, formulas_of
from pccdsl._likelihood.integrators.choice import rule_for
from pccdsl._likelihood.model import LikelihoodModel
from pccdsl._lower import numerics
from pccdsl._lower.program import Program

_HEAD = '''"""A log-likelihood in JAX, written by pccdsl. It needs only JAX (and NumPy, which comes with it).

    loglik(theta, data)         the weighted sum
    loglik_rows(theta, data)    one value for each row used; with groups, for each outermost one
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


def _own_function(name: str, function: Any) -> str:
    if isinstance(function, Partial):
        return f"jax.grad({_own_function(function.of.name, function.of.user_callable)}, {function.position})"
    return f"FUNCTIONS[{name!r}]"


def _function(name: str, program: Program) -> str:
    lines, integrands = [f"def {name}(arguments, dtype):"], []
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
        elif operation == "integral":
            integrands.append(_function(f"{name}_{position}", detail.program))
            function = f"lambda at: {name}_{position}([at[place] for place in {detail.order}], dtype)"
            code = f"integral({function}, [{', '.join(given)}], {detail.form})"
        else:
            code = f"{operation}({', '.join(given + ([] if detail is None else [repr(detail)]))})"
        lines.append(f"    v{position} = {code}")
    return "\n\n\n".join([*integrands, "\n".join([*lines, f"    return v{program.mantissa}, v{program.log}"])])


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


def as_module(model: LikelihoodModel, functions: Mapping[str, Function]) -> str:
    export, spec, symbols, tested = model.export(), model.expansion.spec, model.expansion.symbols, Symbols()
    conditions = [Expander(tested, functions=functions).expand(spec.condition)] if spec.condition else []
    layout = model.effects
    rule = rule_for(model).for_any_data(model.is_concave_in_effects(None)) if layout.parts else None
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
        "CLASSES": layout.classes and (layout.classes.for_jax, [column.word for column in layout.classes.spec.columns]),
        "NODES": rule and rule.nodes,
        "MODES": rule and rule.modes,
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


# Copying definitions from the package's own files into one module. The files are read, and not imported.

_PACKAGE = Path(__file__).parent.parent


class _Definition(NamedTuple):
    names: set[str]
    uses: set[str]
    source: str


def definitions_needed(wanted: set[str], files: Sequence[Path]) -> list[str]:
    """The source of the wanted names and of all that they use, from these files and those that they import."""
    while True:
        needed = [item for item in _definitions_in(files, wanted, set()) if item.names & wanted]
        if not (more := {name for item in needed for name in item.uses} - wanted):
            return [item.source for item in needed]
        wanted = wanted | more


def _definitions_in(files: Sequence[Path], wanted: set[str], seen: set[Path]) -> Iterator[_Definition]:
    """An imported file comes first, since its names may be used as soon as the module is run.

    It is read only if a `wanted` name is imported from it. The other imports may lead to the whole compiler.
    """
    for path in files:
        if path in seen:
            continue
        seen.add(path)
        for node in _statements_in(path):
            if isinstance(node, _Definition):
                yield node
            elif any(alias.name in wanted for alias in node.names):
                imported = _PACKAGE.joinpath(*(node.module or "").split(".")[1:]).with_suffix(".py")
                yield from _definitions_in([imported], wanted, seen)


@cache
def _statements_in(path: Path) -> list[_Definition | ast.ImportFrom]:
    """List a file's definitions, and its imports from the package."""
    text = path.read_text(encoding="utf-8")
    lines = text.splitlines()
    statements: list[_Definition | ast.ImportFrom] = []
    for node in ast.parse(text).body:
        if isinstance(node, ast.ImportFrom) and (node.module or "").split(".")[0] == _PACKAGE.name:
            statements.append(node)
        elif isinstance(node, ast.FunctionDef | ast.ClassDef | ast.Assign):
            statements.append(_definition(node, lines))
    return statements


def _definition(node: ast.FunctionDef | ast.ClassDef | ast.Assign, lines: Sequence[str]) -> _Definition:
    mentioned = [part for part in ast.walk(node) if isinstance(part, ast.Name)]
    if isinstance(node, ast.Assign):
        names, start = {name.id for name in mentioned if isinstance(name.ctx, ast.Store)}, node.lineno
    else:
        # A derivative rule belongs to the function that it decorates.
        names = {node.name, node.name.removesuffix("_jvp")}
        start = min([node.lineno, *(decorator.lineno for decorator in node.decorator_list)])
    return _Definition(names, {name.id for name in mentioned}, "\n".join(lines[start - 1 : node.end_lineno]))
