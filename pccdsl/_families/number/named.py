"""The named distributions of dist(). Each is short for a text in `distributions.toml`."""

from __future__ import annotations

import re
import tomllib
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from pccdsl._errors import listing
from pccdsl._expand import numlist
from pccdsl._expand.expander import Expander
from pccdsl._expand.symbols import Symbols
from pccdsl._syntax import options
from pccdsl._syntax.arguments import ParameterSpec
from pccdsl._syntax.model import ModelSpec, read_model
from pccdsl._syntax.parser import Node
from pccdsl._syntax.source import Span, span_of

_OTHER_NAMES = {
    "gaussian": "normal",
    "student": "t",
    "negbin": "nbinomial",
    "nbinom": "nbinomial",
    "nbinom2": "nbinomial",
    "lnormal": "lognormal",
    "llogistic": "loglogistic",
}
"""What R and Stata call them. They serve only for advice."""


@cache
def _table() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("distributions.toml").read_text(encoding="utf-8"))


@dataclass(frozen=True)
class Named:
    """A model with dist(), written out. `spec` has the parameters and the cdf() or mass() that `text` shows."""

    name: str
    modifier: str | None
    spec: ModelSpec
    text: str

    @property
    def title(self) -> str:
        return ", ".join(filter(None, [self.name, self.modifier]))

    def lies_within(self, larger: Named, has_covariates: bool) -> bool:
        """Say whether the larger distribution can take this form, perhaps with a parameter at a limit."""
        holds = larger.name in (self.name, *_table()["distributions"][self.name].get("within", ()))
        # A hurdle's share of zeros is free, so it holds the other forms only where no covariate moves theirs.
        if larger.modifier == "hurdle" and self.modifier != "hurdle":
            return holds and not has_covariates
        return holds and self.modifier in (None, larger.modifier)

    @property
    def _of_whom(self) -> str:
        return f" ({_table()['modifiers'][self.modifier]['of']})" if self.modifier else ""

    @property
    def facts(self) -> list[tuple[str, str]]:
        meaning = _table()["distributions"][self.name]["beta"] + self._of_whom
        return [("Distribution", self.title), ("beta is", meaning)]

    @property
    def ratios(self) -> tuple[str, str, str] | None:
        if (ratio := _table()["distributions"][self.name].get("ratio")) is None:
            return None
        return "beta", ratio[0], f"The ratios{self._of_whom} are of {ratio[1]}, given the other parameters."


def written_out(spec: ModelSpec) -> Named:
    assert spec.dist is not None
    place, (name, modifier) = spec.places["dist"], _choices(spec.dist)
    entry = _table()["distributions"][name]
    option, expression = entry["formula"][:-1].split("(", 1)
    others = [entry.get("others")]
    if modifier:
        whole = expression if re.fullmatch(r"\w+\(_*\)", options.outline(span_of(expression))) else f"({expression})"
        expression = (
            _table()["modifiers"][modifier]["formula"].replace("#0", whole.replace("{y}", "0")).replace("#", whole)
        )
        others.append(_table()["modifiers"][modifier]["others"])
    if ("{trials}" in expression) != spec.has("trials"):
        if spec.has("trials"):
            raise spec.places["trials"].error("trials() is for dist(binomial)")
        raise place.error("say out of how many: add trials(COLUMN), or trials(1) for outcomes that are 0 or 1")
    if effects := [f"{{{effect.name}}}" for part in spec.random for effect in part.effects]:
        predictor = " + ".join(["{beta}", *effects])
        expression = re.sub(r"\(\{beta\}\)|\{beta\}", lambda _: f"({predictor})", expression)
    own = read_model(f"params({' | '.join(filter(None, ['beta:', *others]))})\n{option}({expression})")
    parameters, of_effects = _parameters(spec, own.params)
    definitions = [Node("definition", spec.places["trials"], ("trials",), (spec.trials,))] if spec.trials else []
    merged = replace(
        spec,
        places={**spec.places, option: place},
        covariates=None,
        offset=None,
        params=(*parameters, *of_effects),
        let=(*spec.let, *definitions),
        cdf=own.cdf,
        mass=own.mass,
        is_ready=True,
    )
    is_from_zero = entry.get("kind") == "duration" and not spec.has("support")
    if is_from_zero:
        merged = replace(merged, places={**merged.places, "support": place}, support=(0.0, float("inf")))
    lines = [f"params({' | '.join(map(_as_text, merged.params))})"]
    lines += [f"let(trials = {_one_line(spec.trials)})"] if spec.trials else []
    return Named(
        name, modifier, merged, "\n".join([*lines, f"{option}({expression})", *["support(0 .)"] * is_from_zero])
    )


def _choices(words: tuple[Span, ...]) -> tuple[str, str | None]:
    """Check the name of the distribution, and that of any modifier."""
    first, *rest = words
    if first.text in _OTHER_NAMES:
        raise first.error(f"that distribution is called {_OTHER_NAMES[first.text]} here")
    name = options.choice(first, _table()["distributions"])
    if not rest:
        return name, None
    modifier = options.choice(rest[0], _table()["modifiers"])
    if len(rest) > 1:
        raise rest[1].error("dist() takes a distribution and at most one modifier, as in dist(poisson, hurdle)")
    kind = _table()["modifiers"][modifier]["kind"]
    if _table()["distributions"][name].get("kind") != kind:
        fitting = [each for each, entry in _table()["distributions"].items() if entry.get("kind") == kind]
        raise rest[0].error(f"{modifier} is for a {kind}: {listing(fitting)}")
    return name, modifier


def _parameters(spec: ModelSpec, own: tuple[ParameterSpec, ...]) -> tuple[list[ParameterSpec], list[ParameterSpec]]:
    """Merge the user's params() with the distribution's `own`. Also return those of the mixing distribution."""
    # Errors about these parameters must point at the user's own text.
    merged = {parameter.name: replace(parameter, span=spec.places["dist"]) for parameter in own}
    of_effects, seen = [], set()
    for stated in spec.params:
        if stated.name in seen:
            raise stated.span.error(f"the parameter '{stated.name}' is declared twice")
        seen.add(stated.name)
        if stated.name in merged:
            merged[stated.name] = _within_its_limits(stated, merged[stated.name])
        elif spec.is_of_the_mixing(stated.name):
            of_effects.append(stated)
        else:
            hint = f"; it has {listing(merged)}"
            for modifier, entry in _table()["modifiers"].items():
                hint += f", and with the modifier {modifier} also {stated.name}" * entry["others"].startswith(
                    f"{stated.name}:"
                )
            raise stated.span.error(f"this distribution has no parameter '{stated.name}'{hint}")
    beta = merged["beta"]
    for name, given, declared in (("covariates", spec.covariates, beta.varlist), ("offset", spec.offset, beta.offset)):
        if given and declared:
            raise declared.span.error(f"beta already has its {name} from outside params(); give them in one place")
    flags = beta.flags | {"prior_is_for_slopes"} if beta.prior and spec.covariates else beta.flags
    merged["beta"] = replace(
        beta, varlist=spec.covariates or beta.varlist, offset=spec.offset or beta.offset, flags=flags
    )
    return list(merged.values()), of_effects


def _within_its_limits(stated: ParameterSpec, own: ParameterSpec) -> ParameterSpec:
    """Give a declared parameter the limits that it has in the distribution, unless it states narrower ones."""
    if stated.indices:
        raise stated.indices.span.error(f"{stated.name} is one number in each row, and no vector")
    if "range" not in stated.numlists:
        flags = stated.flags - {"positive"} if "range" in own.numlists else stated.flags
        return replace(stated, flags=flags | own.flags, numlists=stated.numlists | own.numlists)
    constant = Expander(Symbols()).constants()
    limits = numlist.numbers(stated.numlists["range"], constant)
    widest = numlist.numbers(own.numlists["range"], constant) if own.numlists else [0, float("inf")]
    if (own.flags or own.numlists) and (limits[0] < widest[0] or limits[-1] > widest[1]):
        allowed = f"between {widest[0]:g} and {widest[1]:g}" if own.numlists else "positive"
        raise stated.numlists["range"].span.error(f"{stated.name} is {allowed}, and its range must lie within that")
    return stated


def _one_line(node: Node) -> str:
    return " ".join(node.span.text.split())


def _as_text(parameter: ParameterSpec) -> str:
    nodes = {**parameter.numlists, "offset": parameter.offset, "prior": parameter.prior}
    given = sorted(parameter.flags - {"prior_is_for_slopes"})
    given += [f"{name}({_one_line(node)})" for name, node in nodes.items() if node]
    variables = f" {_one_line(parameter.varlist)}" if parameter.varlist else ""
    return f"{parameter.name}:{variables}" + (f", {' '.join(given)}" if given else "")
