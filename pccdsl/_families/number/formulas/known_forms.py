"""What can be proved from the way in which F or a mass is written. In each case, False means only "not known"."""

from __future__ import annotations

import math
from collections.abc import Collection

from pccdsl._expand import structure
from pccdsl._expand.algebra import call, inverse, is_reciprocal, minus, name_of, product
from pccdsl._expand.build import Expr
from pccdsl._expand.structure import Signs, factors_of
from pccdsl._expand.substitution import Dependence
from pccdsl._expand.symbols import Symbols
from pccdsl._families.number.expansion import NumberExpansion

_CONTINUOUS = (
    *("normal", "invlogit", "invcloglog", "logistic", "cauchy", "t"),
    *("exponential", "weibull", "gammap", "chi2", "ibeta"),
)
"""The functions that rise without a jump from 0 to 1 in their last argument."""
_MASSES = ("poissonp", "binomialp", "nbinomialp")
"""The functions that sum to 1 over their second argument."""


def is_a_distribution(expansion: NumberExpansion) -> bool:
    """Say whether the formula is one of the language's own distributions, over its whole support.

    A continuous one may be that of a rising function of y, such as (ln y − m)/s with s positive.
    """
    written, holds_y, signs = expansion.written, Dependence(expansion.y), Signs(expansion.symbols)
    if expansion.integrated or sum(map(holds_y, written.args)) != 1:
        return False
    if expansion.is_count:
        return name_of(written) in _MASSES and written.args[1] == expansion.y and expansion.support == (0, math.inf)

    def rises_without_limit(part: Expr) -> bool:
        """Say whether this part rises with y and takes every real value."""
        if part == expansion.y:
            return True
        inner, others = list(filter(holds_y, part.args)), [each for each in part.args if not holds_y(each)]
        keeps_order = part.is_Add or name_of(part) == "ln" or (part.is_Mul and all(map(signs.is_positive, others)))
        return len(inner) == 1 and keeps_order and rises_without_limit(inner[0])

    is_whole = expansion.support == (-math.inf, math.inf)
    return is_whole and name_of(written) in _CONTINUOUS and rises_without_limit(written.args[-1])


def is_normal_in_effects(expansion: NumberExpansion) -> bool:
    """Say whether F is Φ(a(y) + b′z) in the random effects z, with b free of y. Then its density is normal in z."""
    if expansion.form != "cdf" or name_of(expansion.written) != "normal":
        return False
    symbols, (argument,) = expansion.symbols, expansion.written.args
    effects = symbols.standard_effects
    slope = [factor for factor in factors_of(expansion.density) if factor != call("normalden", argument, 0, 1)]
    return structure.degree(argument, effects, symbols) == 1 and not structure.degree(product(*slope), effects, symbols)


def is_concave_in_effects(expansion: NumberExpansion) -> bool:
    """Say whether the effects only shift a log-concave distribution, or the natural parameter of a count.

    The probability of any range is then log-concave in them too. Truncation spoils that.
    """
    written, symbols, effects = expansion.written, expansion.symbols, expansion.symbols.standard_effects
    if expansion.spec.has("truncated") or expansion.integrated or expansion.is_normalised:
        return False
    match name_of(written), written.args:
        case "poissonp", (mean, count) if count == expansion.y:
            return structure.is_log_linear(mean, effects, symbols)
        case "binomialp", (_, count, share) if count == expansion.y and name_of(share) in ("invlogit", "normal"):
            return structure.degree(share.args[0], effects, symbols) == 1
    if (standardised := _standardised(written)) is None:
        return False
    # A product of two factors that hold y and the effects would make the effects a scale.
    factors = [factor for factor in factors_of(standardised) if symbols.symbols_in(factor) & {expansion.y, *effects}]
    terms = [term for factor in factors for term in structure.linear_form(factor) if Dependence(expansion.y)(term)]
    is_a_shift = len(factors) == 1 and not any(structure.degree(term, effects, symbols) for term in terms)
    return is_a_shift and structure.degree(standardised, effects, symbols) == 1


def is_location_and_scale(distribution: Expr, symbols: Symbols, constants: Collection[Expr]) -> bool:
    """Recognise a location–scale model with only one maximum. `constants` are the predictors that have no variables.

    Let F be G((g(y) − location)/scale), where the density of G is log-concave, the location is linear in the
    coefficients, and the scale is one number. Then the log-likelihood is concave in location/scale and 1/scale, under
    any censoring (Burridge 1981). Truncation spoils that.
    """
    standardised = _standardised(distribution)
    if standardised is None:
        return False
    factors = [factor for factor in factors_of(standardised) if symbols.holds_parameter(factor)]
    scales = [factor for factor in factors if _scale_parameter(factor) in constants]
    others = [factor for factor in factors if factor not in scales]
    if len(scales) > 1 or len(others) != 1:
        return False
    if scales and _scale_parameter(scales[0]) in symbols.symbols_in(others[0]):
        return False
    return structure.degree(others[0], set(symbols.equations), symbols) == 1


def _standardised(distribution: Expr) -> Expr | None:
    """Return z if F is G(z) for a G whose density is known to be log-concave, and otherwise None."""
    match name_of(distribution), distribution.args:
        case "normal" | "invlogit" | "invcloglog", (argument,):
            return argument
        case "logistic", (location, scale, y):
            return product(minus(y, location), inverse(scale))
        case "weibull", (shape, scale, start, y) if name_of(scale) == "exp" and start.is_Number:
            return product(minus(call("ln", y), scale.args[0]), shape)
        case "exponential", (scale, y) if name_of(scale) == "exp":
            return minus(call("ln", y), scale.args[0])
    return None


def _scale_parameter(factor: Expr) -> Expr:
    """Return the s of a factor such as s, 1/s or exp(s). Those functions only reparameterise a scale."""
    while is_reciprocal(factor) or name_of(factor) == "exp":
        factor = factor.args[0]
    return factor
