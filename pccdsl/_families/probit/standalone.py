"""How a module from `to_jax()` reads a mixed probit's responses. It is copied, and never imported."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from pccdsl._arrays import Array
from pccdsl._data.category_sets import category_set
from pccdsl._families.probit.exported.jax_form import NO_STAGE, NO_VALUE, Integrals, OverFactors, probit_logliks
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

POINTS = 2048
"""The points of an integral over more than two stages. Without a tilt many are needed, and each costs time."""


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


def richtmyer_points(shifts: Array) -> Array:
    """Make a shifted Richtmyer sequence, as dimensions × POINTS, folded so that the integrand is periodic."""
    primes = [n for n in range(2, 300) if all(n % d for d in range(2, n))][: len(shifts)]
    lattice = jnp.asarray(np.sqrt(primes)[:, None] * np.arange(1, POINTS + 1) % 1, shifts.dtype)
    return jnp.abs(2 * ((lattice + shifts[:, None]) % 1) - 1)


def integrals_over(together: Any, observed: Any) -> Integrals:
    """Lay out an integral for each row, over these responses. Beyond two ordinal ones it is an estimate from POINTS."""
    seen, rows = ~np.isnan(observed[:, 0].T), observed.shape[2]
    ordinal = np.array([number for number in together if RESPONSES[number]["stages"]], int)
    continuous = np.array([number for number in together if number not in ordinal], int)
    shifts = np.random.default_rng(0).uniform(size=(rows, len(ordinal)))
    return Integrals(
        np.arange(rows),
        np.where(seen[:, continuous], continuous, NO_VALUE),
        np.where(seen[:, ordinal], ordinal, NO_STAGE),
        0 * shifts,
        shifts,
        richtmyer_points if len(ordinal) > 2 else None,
    )


def jax_form_on(data: Any, rows: int) -> RowLogliks:
    observed = np.array([read_response(data, response) for response in RESPONSES])
    if FACTORS_TO_INTEGRATE:
        seen, is_ordinal = ~np.isnan(observed[:, 0].T), np.array([bool(response["stages"]) for response in RESPONSES])
        shifts = np.random.default_rng(0).uniform(size=(rows, FACTORS_TO_INTEGRATE))
        over_factors = OverFactors(seen & is_ordinal, seen & ~is_ordinal, shifts)
        return partial(probit_logliks, FORMULAS, CORRELATION, observed, over_factors)
    alone = [[number] for number in range(len(RESPONSES)) if number not in CORRELATED]
    integrals = [integrals_over(together, observed) for together in [CORRELATED, *alone] if together]
    return partial(probit_logliks, FORMULAS, CORRELATION, observed, integrals)
