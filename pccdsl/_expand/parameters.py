"""Declared parameters, with their lists worked out, and their options and priors checked."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

from pccdsl import _limits
from pccdsl._errors import caution, listing, respelling
from pccdsl._expand import numlist
from pccdsl._syntax.arguments import ParameterSpec
from pccdsl._syntax.parser import Node
from pccdsl._syntax.source import Span

# Each family's arguments, of which those in capitals must be positive, and its support.
FAMILIES = {
    "normal": ("mean SD", -math.inf, math.inf),
    "student_t": ("DF centre SCALE", -math.inf, math.inf),
    "cauchy": ("centre SCALE", -math.inf, math.inf),
    "lognormal": ("mean SD", 0, math.inf),
    "gamma": ("SHAPE RATE", 0, math.inf),
    "exponential": ("RATE", 0, math.inf),
    "beta": ("A B", 0, 1),
    "dirichlet": ("A", 0, math.inf),
    "flat": ("", -math.inf, math.inf),
}


@dataclass(frozen=True)
class Prior:
    family: str
    arguments: tuple[float, ...]

    def __str__(self) -> str:
        arguments = ", ".join(f"{argument:.4g}" for argument in self.arguments)
        return f"{self.family}({arguments})" if arguments else self.family


def read_prior(node: Node, constant: numlist.Constant, limits: tuple[float, float], shares: int) -> Prior:
    """`shares` is the size of a simplex, and otherwise 0."""
    family = node.word if node.kind in ("call", "column") else node.span.text
    if family not in FAMILIES:
        hint = "; for a uniform prior, declare range(a b)" if family == "uniform" else respelling(family, FAMILIES)
        raise node.span.error(f"a prior is one of {listing(FAMILIES)}{hint}")
    if (family == "dirichlet") != bool(shares):
        raise node.span.error("dirichlet is the prior of a simplex, and of nothing else")
    text, lowest, highest = FAMILIES[family]
    arguments = tuple(map(constant, node.children))
    names = text.split() * (shares if shares and len(arguments) > 1 else 1)
    if len(arguments) != len(names) or not all(
        math.isfinite(value) and (value > 0 or name.islower()) for name, value in zip(names, arguments, strict=True)
    ):
        if not names:
            raise node.span.error(f"{family} takes no arguments")
        positive = " and ".join(name.lower() for name in text.split() if name.isupper())
        raise node.span.error(f"write {family}({', '.join(names).lower()}), with a positive {positive}")
    if limits[0] < lowest or limits[1] > highest:
        raise node.span.error(
            f"this prior needs the parameter declared {'positive' if highest == math.inf else 'range(0 1)'}"
        )
    return Prior(family, arguments)


RESERVED = ("k", "K", "baseoutcome")


@dataclass(frozen=True)
class Link:
    """How a parameter with limits depends on covariates. Its equations are then of its ln or its logit."""

    lower: float
    upper: float
    base: int | None = None
    """The first element of a simplex, against which the logits of the others are taken."""

    @property
    def name(self) -> str:
        return "ln" if self.upper == math.inf and self.base is None else "logit"


@dataclass(frozen=True, eq=False)
class Parameter:
    """A scalar, or a vector with one equation per index. `owner` is the response that it is local to."""

    name: str
    span: Span
    indices: tuple[int, ...] | None = None
    varlist: Node | None = None
    has_constant: bool = True
    lower: float = -math.inf
    upper: float = math.inf
    ordered: bool = False
    simplex: bool = False
    smooth: bool = False
    init: tuple[float, ...] | None = None
    fixed: tuple[float, ...] | None = None
    prior: Prior | None = None
    prior_is_for_slopes: bool = False
    """Whether the prior leaves out the constant, as one does that is given to a ready model's own parameter."""
    offset: Node | None = None
    owner: str = ""
    labels: tuple[str, ...] = ()
    """The coefficients' names, where they are not made from equations and regressors."""
    is_thresholds: bool = False
    """Cut points on a latent scale, which may lie orders of magnitude apart."""
    is_correlation: bool = False
    """Its coefficients lie between −1 and 1, by a constraint that the family supplies."""
    among_effects: tuple[str, ...] = ()
    """For a correlation of random effects, all the effects whose matrix it is part of."""
    link: Link | None = None
    """With one, all else here is on the link's scale, where there are no limits."""

    copy_for: tuple[str, int] | None = None
    """The index and the number of the latent class whose own copy of a ready model's parameter this is."""

    @property
    def prefix(self) -> str:
        """What tells it from other parameters of the same name, such as "A.c2."."""
        return "".join(f"{word}." for word in (self.owner, "".join(map(str, self.copy_for or ()))) if word)

    @property
    def full_name(self) -> str:
        return self.prefix + self.name

    @property
    def equations(self) -> list[str]:
        stem = self.prefix + (f"{self.link.name}_{self.name}" if self.link else self.name)
        return [stem] if self.indices is None else [f"{stem}{index}" for index in self.indices]

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and the highest value of each coefficient."""
        if self.is_correlation:
            return -1.0, 1.0
        return self.lower, 1.0 if self.simplex else self.upper

    @property
    def is_bounded(self) -> bool:
        return self.simplex or math.isfinite(self.lower) or math.isfinite(self.upper)


def declare(spec: ParameterSpec, constant: numlist.Constant, owner: str = "") -> Parameter:
    if spec.name in RESERVED:
        raise spec.span.error(f"{{{spec.name}}} has a meaning of its own; give the parameter another name")
    indices = None
    if spec.indices is not None:
        indices = tuple(numlist.whole_numbers(spec.indices, constant))
        if indices[0] < 0 or any(a >= b for a, b in itertools.pairwise(indices)):
            raise spec.indices.span.error("a vector's indices are 0 or more, and ascending")
    lists = {name: tuple(numlist.numbers(node, constant)) for name, node in spec.numlists.items()}
    _check_combination(spec, {*spec.flags, *lists}, indices)
    lower, upper = (0.0 if spec.flags & {"positive", "simplex"} else -math.inf), math.inf
    if "range" in lists:
        if len(lists["range"]) != 2 or lists["range"][0] >= lists["range"][1]:
            raise spec.numlists["range"].span.error("range() takes a lower and a higher limit, as in range(0 1)")
        lower, upper = lists["range"]
    link, is_simplex = None, "simplex" in spec.flags
    if spec.varlist is not None and (lower, upper) != (-math.inf, math.inf):
        link = Link(lower, upper, indices[0] if indices and is_simplex else None)
        indices = indices[1:] if indices and is_simplex else indices
        lower, upper, is_simplex = -math.inf, math.inf, False
        _check_link(spec, link, indices)
    elif spec.offset is not None and (lower, upper) != (-math.inf, math.inf):
        caution(
            f"{spec.name} has limits and no covariates, so it has no link, and its offset is added to its value. To "
            f"add the offset to its logarithm, declare it without limits and write exp({{{spec.name}}})"
        )
    shares = len(indices or ()) if is_simplex else 0
    return Parameter(
        spec.name,
        spec.span,
        indices,
        spec.varlist,
        has_constant="noconstant" not in spec.flags,
        lower=lower,
        upper=upper,
        ordered="ordered" in spec.flags,
        simplex=is_simplex,
        smooth="smooth" in spec.flags,
        init=lists.get("init"),
        fixed=lists.get("fixed"),
        prior=read_prior(spec.prior, constant, (lower, upper), shares) if spec.prior else None,
        prior_is_for_slopes="prior_is_for_slopes" in spec.flags,
        offset=spec.offset,
        owner=owner,
        link=link,
    )


def _check_link(spec: ParameterSpec, link: Link, indices: tuple[int, ...] | None) -> None:
    if indices == ():
        raise spec.span.error("a simplex with variables needs two or more elements")
    family = spec.prior.word if spec.prior and spec.prior.kind in ("call", "column") else ""
    if spec.prior and family in FAMILIES and FAMILIES[family][1] == 0:
        raise spec.prior.span.error(
            f"with variables, the prior is that of the coefficients of {link.name}_{spec.name}, which have no limits; "
            "use one such as normal(0, 2.5)"
        )


def _check_combination(spec: ParameterSpec, given: set[str], indices: tuple[int, ...] | None) -> None:
    for option in sorted(given):
        if spec.varlist is not None and option == "fixed":
            raise spec.span.error(
                "fixed is only for a parameter without variables; hold a coefficient with constraints() instead"
            )
        if indices is None and option in ("simplex", "ordered", "smooth"):
            raise spec.span.error(f"{option} is for a vector, as in {spec.name} 1/3:, {option}")
    if "noconstant" in given and (spec.varlist is None or "ordered" in given):
        raise spec.span.error("nocons needs variables, and does not go with ordered")
    clashes = [("positive", "range"), ("fixed", "init"), *(("simplex", other) for other in ("range", "ordered"))]
    clashes += [("smooth", other) for other in ("positive", "range", "simplex", "ordered", "fixed")]
    if "smooth" in given and not 3 <= len(indices or ()) <= _limits.SMOOTH_ELEMENTS:
        raise spec.span.error(f"smooth is for a vector of 3 to {_limits.SMOOTH_ELEMENTS} elements")
    for first, second in clashes:
        if {first, second} <= given:
            raise spec.span.error(f"{first} and {second} cannot be combined")


def check_penalised(parameters: Iterable[Parameter], place: Span) -> None:
    """Refuse the option penalised without a prior, or with one whose density has no maximum."""
    priors = [(each, each.prior) for each in parameters if each.prior and each.prior.family != "flat"]
    if not priors:
        raise place.error(
            "penalised needs a prior(), as in params(b: x z, prior(normal(0, 2.5))); "
            "for the slopes of a ready model, write params(beta:, prior(normal(0, 2.5)))"
        )
    for parameter, prior in priors:
        shapes = {"gamma": prior.arguments[:1], "beta": prior.arguments, "dirichlet": prior.arguments}
        if min(shapes.get(prior.family, (1,))) < 1:
            raise parameter.span.error(
                f"{prior} is infinite at a limit, so a penalised fit has no maximum; use shapes of 1 or more"
            )


def check_names(parameters: Iterable[Parameter]) -> None:
    """No two parameters, and no two equations such as a scalar `a1` and element 1 of `a`, may share a name."""
    declared: set[tuple[str, str]] = set()
    equations: set[str] = set()
    for parameter in parameters:
        if (parameter.prefix, parameter.name) in declared:
            raise parameter.span.error(f"the parameter '{parameter.name}' is declared twice")
        declared.add((parameter.prefix, parameter.name))
        if twice := equations.intersection(parameter.equations):
            raise parameter.span.error(f"two equations would be named '{min(twice)}'; rename one parameter")
        equations.update(parameter.equations)
        if len(equations) > _limits.COEFFICIENTS:
            raise parameter.span.error(f"the model is over the limit of {_limits.COEFFICIENTS:,} coefficients")
