"""The one place that chooses how a model's random effects are integrated."""

from __future__ import annotations

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._data.identities import group_codes
from pccdsl._errors import DataError
from pccdsl._expand.effects import allows_quadrature
from pccdsl._likelihood.effects.grouping import Grouping, read_grouping
from pccdsl._likelihood.integrators.integrator import EffectsRule, Integrator, OverEffects
from pccdsl._likelihood.integrators.laplace import Laplace
from pccdsl._likelihood.integrators.quadrature import NormalQuadrature, Quadrature
from pccdsl._likelihood.model import LikelihoodModel
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.sample import Sample


def rule_for(model: LikelihoodModel) -> EffectsRule:
    """Return the rule that the text of a model with random effects asks for."""
    asked, may_use_nodes = model.expansion.spec.intpoints, allows_quadrature(model.effects.parts)
    if asked == 1 or not may_use_nodes:
        return Laplace(is_by_choice=may_use_nodes)
    return Quadrature.first(len(model.effects), asked)


def over_effects(
    model: LikelihoodModel, grouping: Grouping, weights: Floats | None = None, repeats: Floats | None = None
) -> OverEffects:
    """Apply the model's rule to these groups. Without `weights`, each unit counts once."""
    weights = np.ones(int(grouping.units.max()) + 1) if weights is None else weights
    rule = rule_for(model)
    if isinstance(rule, Quadrature) and rule.dimensions > 1 and not rule.fits_in_memory(len(weights)):
        raise DataError(
            f"{len(weights):,} groups with {rule.points:,} nodes each are too many for quadrature; "
            "give fewer intpoints(), or intpoints(1) for Laplace's approximation"
        )
    return OverEffects(weights, repeats, rule=rule, grouping=grouping)


def integrator_for(model: LikelihoodModel, sample: Sample, outcome: Outcome) -> Integrator:
    """Read the groups of an estimation sample, and check that its weights are those of whole groups."""
    if not (parts := model.effects.parts):
        return Integrator()
    table, weights = sample.selection.table, sample.weights / sample.unit_weight
    for column in dict.fromkeys(node.word for part in parts for node in part.columns):
        group_codes(table, column)  # For its warnings.
    grouping = read_grouping(parts, table)
    by_unit, instead = weights[np.unique(grouping.units, return_index=True)[1]], "; to count rows, use rowcounts()"
    if grouping.outermost is None and model.expansion.spec.weight:
        raise model.expansion.spec.weight.column.span.error(
            f"a weight counts whole groups, and with crossed effects no group is independent of the others{instead}"
        )
    if (uneven := weights != by_unit[grouping.units]).any():
        problem = f"with random(), a weight counts whole groups, so it must be the same in all rows of one{instead}"
        raise table.refuse(uneven, [node.word for node in parts[grouping.outermost or 0].columns], problem)
    integrator = over_effects(model, grouping, by_unit)
    rule = integrator.rule
    if isinstance(rule, Quadrature) and not rule.is_fixed and model.is_normal_in_effects(outcome):
        return integrator.with_rule(NormalQuadrature(rule.dimensions))
    return integrator
