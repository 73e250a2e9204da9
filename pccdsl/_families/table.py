"""The one place outside their folders where the families are named."""

from __future__ import annotations

from collections.abc import Mapping

from pccdsl._expand.functions import Function
from pccdsl._families.categorical.family import CategoricalFamily
from pccdsl._families.family import Family
from pccdsl._families.loglik.family import LoglikFamily
from pccdsl._families.number.family import NumberFamily
from pccdsl._families.probit.family import ProbitFamily
from pccdsl._families.several.expansion import models_of_responses
from pccdsl._families.several.family import SeveralFamily
from pccdsl._syntax.model import ModelSpec

FAMILIES: list[type[Family]] = [SeveralFamily, ProbitFamily, NumberFamily, LoglikFamily, CategoricalFamily]
"""A text belongs to the first family that accepts it. The categorical one accepts any, so it comes last."""


def family_of(spec: ModelSpec, functions: Mapping[str, Function]) -> Family:
    """Pick the family of a text, and refuse any option that belongs only to other families."""
    family = next(family for family in FAMILIES if family.accepts(spec))
    for option, place in spec.places.items():
        if option not in family.options and (
            owners := [other.title for other in FAMILIES[1:] if option in other.options]
        ):
            meant_for = f"it is for a model with {', or '.join(owners)}"
            advice = f". Here, put it on a parameter: params(xb: x, {option}(…))" if option == "offset" else ""
            raise place.error(f"{option} does not go with {family.title}; {meant_for}{advice}")
    if family is SeveralFamily:
        models = models_of_responses(spec, {option for other in FAMILIES for option in other.options})
        return SeveralFamily(spec, functions, [family_of(model, functions) for model in models])
    return family(spec, functions)
