"""What a fit says of its latent classes: how well they are told apart, and what is doubtful about them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pccdsl._arrays import Floats, Unconstrained
from pccdsl._errors import counted, listing
from pccdsl._estimate.inference.diagnostics import Diagnostic
from pccdsl._estimate.inference.estimates import Findings
from pccdsl._likelihood.effects.grouping import of_groups
from pccdsl._likelihood.effects.shares import NEGLIGIBLE_MASS, ClassShares
from pccdsl._likelihood.integrators.choice import integrator_for
from pccdsl._likelihood.integrators.classes import ClassLikelihood, mixture_in
from pccdsl._likelihood.problem import Problem

_EMPTY = 1e-3
"""A class is empty if it is expected to hold fewer groups than this."""
_FEWEST_GROUPS = 5
"""A class of fewer may be a chance cluster, which often gives a higher maximum than the true classes do."""
_ALIKE = 1e-3
"""Two classes coincide if no group's likelihoods in them differ by this share of its likelihood in the mixture."""
_MOST_CHECKED = 6
"""A family's checks are made in so many classes at most: those with the largest shares."""
_ABOUT_TRUNCATION = (
    "Each row is truncated given its class, so the shares are those among the rows in the data. If the truncation has "
    "hidden more of some classes, as late entry hides the frail, write truncated(…, groups) for the shares before it. "
    "Otherwise write truncated(…, rows)."
)


def _mixture(problem: Problem) -> ClassLikelihood:
    """Give the sum over the classes for the rows at hand, which in a sharded fit are a pilot sample."""
    if problem.sample.whole:
        return mixture_in(integrator_for(problem.model, problem.sample, problem.outcome).likelihood(problem.by_row))
    return mixture_in(problem.integrated)


def _shares_by_unit(problem: Problem, u: Unconstrained) -> tuple[Floats, Floats]:
    """Compute the prior probabilities as classes × units, with the units' weights."""
    mixture = _mixture(problem)
    rows = problem.by_row.rows.take(of_groups(np.arange(problem.by_row.rows.count), mixture.grouping.codes[-1]))
    return mixture.classes.by_row(rows, problem.scaled(u)), mixture.weights


def mean_shares(problem: Problem, u: Unconstrained) -> Floats:
    shares, weights = _shares_by_unit(problem, u)
    return np.asarray(shares @ weights / weights.sum())


def in_each_class(problem: Problem, u: Unconstrained) -> Iterator[tuple[str, Problem]]:
    """Yield each class's label with the problem of the rows that can be in it, or else the problem itself."""
    if (classes := problem.model.effects.classes) is None:
        yield "", problem
        return
    by_row = problem.by_row
    for place in np.sort(np.argsort(-mean_shares(problem, u), kind="stable")[:_MOST_CHECKED]):
        rows = by_row.rows.with_inputs({classes.input: np.full(by_row.rows.count, classes.numbers[place])})
        in_class = problem.with_rows(by_row.on(rows, by_row.outcome, by_row.weights))
        with np.errstate(all="ignore"):
            is_possible = in_class.by_row.values(problem.scaled(u)) != -np.inf
        is_kept = is_possible if problem.distinct is None else is_possible[problem.distinct]
        if is_kept.all():
            yield classes.labels[place], in_class
        elif is_kept.any():
            yield classes.labels[place], in_class.part(problem.model, is_kept, problem.outcome.take(is_kept))


def report_on_classes(problem: Problem, findings: Findings) -> None:
    if (classes := problem.model.effects.classes) is None:
        return
    u, spec = findings.optimum.point.u, problem.spec
    shares, weights = _shares_by_unit(problem, u)
    unit = f"group of {classes.spec.part.grouping}" if classes.spec.columns else "row"
    if not spec.random and any(
        each.has("truncated") and not each.truncated.of for each in (spec, *dict(spec.blocks).values())
    ):
        findings.warnings.append(_ABOUT_TRUNCATION)
    if classes.spec.mass:
        findings.notes.append(
            f"Each {unit} has one {classes.spec.name}, from {classes.labels[0]} to {classes.labels[-1]}."
        )
        _check_mass(problem, findings, shares.sum(axis=0))
        return
    posterior = np.nan_to_num(_mixture(problem).posterior(problem.scaled(u)))
    entropy = -(posterior * np.log(np.maximum(posterior, 1e-300))).sum(axis=0) @ weights / weights.sum()
    means = listing((f"{share:.3f}" for share in shares @ weights / weights.sum()), 12)
    findings.notes.append(
        f"Each {unit} is in one of {len(classes)} classes, with the {'mean ' * bool(classes.covariates)}shares "
        f"{means}. The relative entropy is {1 - entropy / np.log(len(classes)):.2f}, where 1 means that every class "
        "is certain."
    )
    if findings.optimum.converged:
        scale = problem.sample.unit_weight if problem.sample.weight_kind == "fw" else 1.0
        _check_identification(problem, findings, classes, posterior @ weights * scale, _coinciding(posterior, shares))


def _check_identification(
    problem: Problem, findings: Findings, classes: ClassShares, sizes: Floats, twins: list[int]
) -> None:
    """Name too many classes as the cause of what is empty or not identified.

    `sizes` are the classes' expected numbers of groups, and `twins` the places of those that coincide.
    """
    names, labels, noun = (
        problem.coefficients.names,
        np.array(classes.labels),
        "group" if classes.spec.columns else "row",
    )
    of_shares = [
        int(position)
        for block in problem.coefficients.blocks_in([classes.expression], classes.symbols)
        for position in block.positions.flat
    ]
    remedy = "state a prior() and add penalised, or use fewer classes"
    findings.advice = dict.fromkeys(findings.status, remedy) | findings.advice
    unidentified = [names[position] for position, reason in sorted(findings.status.items()) if reason == "unidentified"]
    if (is_empty := sizes < _EMPTY).any():
        message = (
            f"Class {listing(labels[is_empty])} is empty, so its own coefficients mean nothing. The rest is the fit of "
            f"{len(classes) - is_empty.sum()} classes, and stands. The data support no more."
        )
        findings.diagnostics.append(Diagnostic("boundary", [names[position] for position in of_shares], message))
    elif twins:
        own = _coefficients_of(problem, classes.numbers[twins])
        findings.status = dict.fromkeys(own, "unidentified") | findings.status
        findings.explained |= {*own, *of_shares}
        message = (
            f"Classes {listing(labels[twins])} coincide with each other, so the data do not support {len(classes)} "
            "classes. Their shares are split arbitrarily, and no standard error of a result for one of them, or of a "
            "difference between them, means anything. Use fewer classes."
        )
        concerned = [names[position] for position, why in sorted(findings.status.items()) if why == "unidentified"]
        findings.diagnostics.append(Diagnostic("unidentified", concerned, message))
    elif unidentified:
        message = (
            f"These data may not identify {len(classes)} classes: the outcomes may be "
            "too few to tell so many apart. Use fewer classes or more outcomes, or tie some with constraints()."
        )
        findings.diagnostics.append(Diagnostic("unidentified", unidentified, message))
    elif (is_small := sizes < _FEWEST_GROUPS).any() and sizes.sum() > 10 * _FEWEST_GROUPS and not problem.sample.whole:
        few = counted(max(1, round(sizes.min())), noun)
        message = (
            f"Class {listing(labels[is_small])} holds very few, as few as {few}. It may be a chance cluster or some "
            "outliers, and its standard errors mean little. Compare the fit with fewer classes."
        )
        findings.diagnostics.append(Diagnostic("weak", [names[position] for position in of_shares], message))


def _coinciding(posterior: Floats, shares: Floats) -> list[int]:
    """Find the places of the classes that give every group the same likelihood as another class does."""
    with np.errstate(all="ignore"):
        likelihoods = posterior / shares
    are_alike = np.array([(np.abs(likelihoods - own) < _ALIKE).all(axis=1) for own in likelihoods])
    return [int(place) for place in np.flatnonzero(are_alike.sum(axis=1) > 1)]


def _coefficients_of(problem: Problem, numbers: Floats) -> list[int]:
    """Find the coefficients that are these classes' own, and that no other class uses."""
    symbols, blocks = problem.model.expansion.symbols, problem.coefficients.blocks
    used: dict[bool, set[int]] = {True: set(), False: set()}
    for branches in symbols.by_class:
        for number, expression in branches.items():
            held = symbols.symbols_in(expression) & symbols.equations.keys()
            for parameter, element in map(symbols.equations.__getitem__, held):
                used[number in numbers] |= set(blocks[parameter].positions[element].tolist())
    return sorted(used[True] - used[False])


def _check_mass(problem: Problem, findings: Findings, totals: Floats) -> None:
    """Warn unless the mass() of the listed classes is 1 in every group."""
    assert problem.spec.classes is not None
    if totals.max() > 1 + NEGLIGIBLE_MASS:
        message = (
            f"The mass() of the classes sums to {totals.max():.7g}, so it is no distribution, and the estimates may be "
            "wrong. Divide it by its total."
        )
        findings.diagnostics.append(Diagnostic("distribution", [], message))
    elif (lost := 1 - totals.min()) > NEGLIGIBLE_MASS:
        message = (
            f"Up to {lost:.2g} of the mass() lies beyond the classes {problem.spec.classes.numbers.span.text}, and is "
            "left out, which holds the estimates within them. List more classes. If the estimates then keep moving, "
            "the data do not determine them."
        )
        findings.diagnostics.append(Diagnostic("integration", [], message))
