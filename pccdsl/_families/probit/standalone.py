"""How a module from `to_jax()` reads a mixed probit's responses. It is copied, and never imported."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pccdsl._arrays import Array
from pccdsl._data.category_sets import category_set
from pccdsl._families.probit.exported.jax_form import probit_logliks, unplanned_integrals
from pccdsl._families.probit.exported.sides import combine_sides
from pccdsl._likelihood.formulas.jax_form import RowLogliks
from pccdsl._report.standalone import read_column

if TYPE_CHECKING:
    # The generated module defines these, from `ProbitModel.export`.
    RESPONSES: Any = ...
    FORMULAS: Any = ...
    CORRELATION: Any = ...
    CORRELATED: Any = ...
    FACTORS_TO_INTEGRATE: Any = ...


def read_response(data: Any, response: Any) -> Array:
    """Read a response as 2 × rows: its lowest and highest possible stage, from 0, or its value twice."""
    lookup: Any = {code: stage for stage, codes in enumerate(response["stages"] or ()) for code in codes}
    present, sides = [name.casefold() for name in data], []
    for name in (
        response["sides"] if response["sides"] and response["sides"][0].casefold() in present else [response["name"]]
    ):
        cells = ["" if cell in response["missing"] else cell for cell in read_column(data, name, "text")]
        sets: Any = [(category_set(cell, lookup) if lookup else [float(cell)]) if cell else [np.nan] for cell in cells]
        sides.append(np.array([[min(members), max(members)] for members in sets], float).reshape(-1, 2).T)
    return combine_sides(sides, response["rule"])


def has_outcome(data: Any, rows: int) -> Array:
    return ~np.isnan([read_response(data, response)[0] for response in RESPONSES]).all(axis=0)


def jax_form_on(data: Any, rows: int) -> RowLogliks:
    observed = np.array([read_response(data, response) for response in RESPONSES])
    is_seen, is_ordinal = ~np.isnan(observed[:, 0].T), np.array([bool(response["stages"]) for response in RESPONSES])
    shifts = np.random.default_rng(0).uniform(size=(rows, FACTORS_TO_INTEGRATE or is_ordinal.sum()))
    integrals = unplanned_integrals(is_ordinal, CORRELATED, FACTORS_TO_INTEGRATE, is_seen, shifts)
    return partial(probit_logliks, FORMULAS, CORRELATION, observed, integrals)
