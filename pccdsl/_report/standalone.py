"""The part of a module from `to_jax()` that is the same for every model. It is copied, and never imported.

It only reads the data. The likelihood is that of `bind`, whose source is copied with it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array
from pccdsl._likelihood.formulas.jax_form import evaluate
from pccdsl._likelihood.integrators.jax_form import unit_logliks, unit_of_each_row

if TYPE_CHECKING:
    # The rest of the module defines these.
    PARAMETERS: Any = ...
    INPUTS: Any = ...
    LEVELS: Any = ...
    REQUIRED_COLUMNS: Any = ...
    WEIGHT: Any = ...
    ROW_COUNTS: Any = ...
    RANDOM: Any = ...
    CLASSES: Any = ...
    NODES: Any = ...
    MODES: Any = ...
    CONDITION: Any = ...
    has_outcome: Any = ...
    jax_form_on: Any = ...


def cell_text(cell: Any) -> str:
    if isinstance(cell, str):
        return "" if cell.strip() in ("NA", ".") else cell.strip()
    if isinstance(cell, int | np.integer):
        return str(int(cell))
    return "" if cell is None or str(cell) in ("nan", "<NA>") else repr(float(cell) + 0.0).removesuffix(".0")


def read_column(data: Any, name: str, reading: str = "value", text: str = "") -> Array:
    if name not in data:
        name = next((heading for heading in data if heading.casefold() == name.casefold()), name)
    cells = np.asarray(data[name])
    if cells.dtype in (np.float16, np.float32):
        cells = cells.astype(str).astype(float)  # As in the fit, a stored 0.30000001 is the 0.3 that was typed.
    if reading == "value" and cells.dtype.kind in "iufb":
        return cells.astype(float)
    texts = np.array([cell_text(cell) for cell in cells])
    if reading == "value":
        return np.where(texts == "", "nan", texts).astype(float)
    if reading == "missing":
        return 1.0 * (texts == "")
    return texts if reading == "text" else np.where(texts == "", np.nan, texts == text)


def read_input(data: Any, name: str, reading: str, text: str) -> Array:
    if reading != "level":
        return read_column(data, name, reading, text)
    numbers = {level: number for number, level in enumerate(LEVELS[name])}
    return np.array([numbers.get(cell, -1) for cell in read_column(data, name, "text")])


def values_of(formula: Any, data: Any, rows: int) -> Array:
    """Of an expression without parameters."""
    with jax.ensure_compile_time_eval():
        inputs = {key: read_input(data, *key) for key in formula[-1]}
        return np.asarray(evaluate([formula], [], inputs, rows, jnp.zeros(0).dtype)[0][0], float)


def rows_used(data: Any) -> tuple[dict[str, Array], Array]:
    """The columns and weights of the rows that meet the condition and lack nothing."""
    rows = len(data[next(iter(data))])
    keep = np.ones(rows, bool)
    for name in REQUIRED_COLUMNS:
        keep &= read_column(data, name, "missing") == 0
    if CONDITION:
        keep &= np.abs(values_of(CONDITION[0], data, rows)) > 0
    weights = read_column(data, WEIGHT[1]) if WEIGHT else np.ones(rows)
    keep &= weights > 0
    keep[keep] = has_outcome({name: np.asarray(data[name])[keep] for name in data}, int(keep.sum()))
    weights = weights[keep] / (weights[keep].mean() if WEIGHT and WEIGHT[0] == "aw" else 1)
    repeats = read_column(data, ROW_COUNTS)[keep].round().astype(int) if ROW_COUNTS else 1
    return {name: np.repeat(np.asarray(data[name])[keep], repeats) for name in data}, np.repeat(weights, repeats)


def groups_of(data: Any, columns: list[str]) -> Array:
    """Numbered in order of first appearance."""
    numbers: dict[tuple[str, ...], int] = {}
    cells = zip(*(read_column(data, column, "text") for column in columns), strict=True)
    return np.array([numbers.setdefault(cell, len(numbers)) for cell in cells])


def loglik_rows(theta: Any, data: Any) -> Array:
    data, weights = rows_used(data)
    inputs = {key: read_input(data, *key) for key in INPUTS}
    parts = [(effects, groups_of(data, columns)) for effects, columns in RANDOM]
    row_logliks = jax_form_on(data, len(weights))
    classes = CLASSES and (CLASSES[0], groups_of(data, CLASSES[1]) if CLASSES[1] else None)
    inputs |= {CLASSES[0][0]: np.zeros(len(weights))} if CLASSES else {}
    return unit_logliks(row_logliks, PARAMETERS, 1.0 * jnp.asarray(theta), inputs, parts, NODES, MODES, classes)


def loglik(theta: Any, data: Any) -> Array:
    values, (data, weights) = loglik_rows(theta, data), rows_used(data)
    if groupings := [part[1] for part in [*RANDOM, CLASSES] if part and part[1]]:
        units = unit_of_each_row([groups_of(data, columns) for columns in groupings])
        weights = weights[np.unique(units, return_index=True)[1]]
    return values @ jnp.asarray(weights, values.dtype)
