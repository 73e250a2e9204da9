"""The one place that chooses how a model's random effects are integrated, and its classes summed over."""

from __future__ import annotations

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._data.identities import group_codes
from pccdsl._errors import DataError
from pccdsl._expand.effects import allows_quadrature
from pccdsl._likelihood.effects.grouping import Grouping, of_groups, read_grouping
from pccdsl._likelihood.effects.layout import EffectLayout
from pccdsl._likelihood.effects.shares import ClassShares
from pccdsl._likelihood.integrators.classes import OverClasses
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


def over_groups(
    model: LikelihoodModel, grouping: Grouping | None, weights: Floats | None = None, repeats: Floats | None = None
) -> Integrator:
    """Apply the model's rule and classes to the groups of `spec.groupings`. Without `weights`, a unit counts once."""
    layout = model.effects
    if grouping is None:
        return OverClasses(None, repeats) if layout.classes else Integrator()
    weights = np.ones(int(grouping.units.max()) + 1) if weights is None else weights
    rule = rule_for(model) if layout.parts else None
    if rule is not None and not layout.classes:
        rule = rule.for_groups(grouping, layout.spans)
    copies = len(layout.classes) if layout.classes else 1
    if isinstance(rule, Quadrature) and rule.dimensions > 1 and not rule.fits_in_memory(copies * len(weights)):
        raise DataError(
            f"{len(weights):,} groups with {rule.points:,} nodes each are too many for quadrature; "
            "give fewer intpoints(), or intpoints(1) for Laplace's approximation"
        )
    if layout.classes:
        _require_nesting(layout, grouping)
        return OverClasses(weights, repeats, grouping, rule)
    assert rule is not None
    return OverEffects(weights, repeats, rule=rule, grouping=grouping)


def _require_nesting(layout: EffectLayout, grouping: Grouping) -> None:
    assert layout.classes is not None
    *of_effects, of_classes = grouping.codes
    for part, codes in zip(layout.parts, of_effects, strict=True):
        if (of_groups(of_classes, codes)[codes] != of_classes).any():
            cause = (
                f"the groups of {part.grouping} are not nested in those of {layout.classes.spec.part.grouping}, which "
                "share a class. An effect that spans several of those would tie all their classes together"
            )
            raise DataError(str(part.columns[0].span.error(cause)))
    if of_effects and Grouping(tuple(of_effects)).outermost is None:
        cause = "crossed effects do not go with classes(), which needs each group's integral by itself"
        raise DataError(str(layout.parts[-1].columns[0].span.error(cause)))


def _require_constant_shares(classes: ClassShares, sample: Sample, groups: Indices) -> None:
    first = of_groups(np.arange(len(groups)), groups)[groups]
    for key in classes.covariates:
        values = sample.inputs[key]
        if (varies := (values != values[first]) & ~(np.isnan(values) & np.isnan(values[first]))).any():
            cause = (
                f"this covariate of the classes' shares varies within a group of {classes.spec.part.grouping}, which "
                "has one class. Use a value for each group, such as its first or its mean"
            )
            raise sample.selection.table.refuse(varies, key.column, cause)


def integrator_for(model: LikelihoodModel, sample: Sample, outcome: Outcome) -> Integrator:
    """Read the groups of an estimation sample, and check that its weights are those of whole groups."""
    if not (parts := model.expansion.spec.groupings):
        return over_groups(model, None)
    table, weights = sample.selection.table, sample.weights / sample.unit_weight
    for column in dict.fromkeys(node.word for part in parts for node in part.columns):
        group_codes(table, column)  # For its warnings.
    grouping = read_grouping(parts, table)
    by_unit, instead = weights[np.unique(grouping.units, return_index=True)[1]], "; to count rows, use rowcounts()"
    integrator = over_groups(model, grouping, by_unit)
    if grouping.outermost is None and model.expansion.spec.weight:
        raise model.expansion.spec.weight.column.span.error(
            f"a weight counts whole groups, and with crossed effects no group is independent of the others{instead}"
        )
    if (uneven := weights != by_unit[grouping.units]).any():
        option = "classes() of groups" if model.effects.classes else "random()"
        problem = f"with {option}, a weight counts whole groups, so it must be the same in all rows of one{instead}"
        raise table.refuse(uneven, [node.word for node in parts[grouping.outermost or 0].columns], problem)
    if model.effects.classes:
        _require_constant_shares(model.effects.classes, sample, grouping.codes[-1])
    rule = integrator.rule
    if isinstance(rule, Quadrature) and not rule.is_fixed and model.is_normal_in_effects(outcome):
        return integrator.with_rule(NormalQuadrature(rule.dimensions))
    return integrator
