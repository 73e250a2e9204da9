"""The methods that are likelihoods, each as a text for the compiler."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pccdsl._arrays import Floats
from pccdsl._data.cells import shortest
from pccdsl._errors import ModelError, listing, respelling
from pccdsl.demography._inputs import Study

LIKELIHOOD_METHODS = ("ialk", "gompertz", "makeham", "siler")
LOG_HAZARD_RATIO = "ln_hr"
ABOUT = {
    "ialk": "A free share for each age class.",
    "gompertz": "Gompertz mortality: the hazard is lambda*rho*exp(rho*x).",
    "makeham": "Gompertz-Makeham mortality: the hazard is lambda0 + lambda*rho*exp(rho*x).",
    "siler": (
        "Siler mortality: Gompertz-Makeham, plus an infant hazard that starts at alpha and falls at the rate beta."
    ),
}


@dataclass(frozen=True)
class Design:
    """What a curve depends on beside age: the `terms` of proportional hazards, and the population's yearly `growth`."""

    terms: tuple[str, ...] = ()
    growth: float = 0.0

    @property
    def parameters(self) -> list[str]:
        return [f"{LOG_HAZARD_RATIO}: {' '.join(self.terms)}, noconstant"] if self.terms else []

    def scaled(self, hazard: str) -> str:
        return f"exp({{{LOG_HAZARD_RATIO}}})*({hazard})" if self.terms else hazard

    def expr(self, deaths: str, sums_to_one: str = "") -> str:
        """Write expr() from a cohort's deaths in the category. Without growth, `sums_to_one` may follow it."""
        if not self.growth:
            return f"    expr({deaths}){sums_to_one}"
        middle = "({start({k})} + {start({cond({k} < {K}, {k} + 1, {K})})})/2"
        return f"    expr(({deaths})\n       * exp({shortest(-self.growth)}*{middle}))"


_AGE_ALONE = Design()


def check_method(method: str, known: tuple[str, ...]) -> None:
    if method not in known:
        raise ModelError(f"the method '{method}' is not one of {listing(known)}{respelling(method, known)}")


def model_text(study: Study, method: str) -> str:
    count, labels = len(study.labels), [label.replace('"', "'") for label in study.labels]
    names = " ".join(f'"{label}"' for label in labels) if all(labels) and len(set(labels)) == count else ""
    lines = [
        f"// {ABOUT[method]}",
        (
            f"// Its data have one row for each stage: the site's count, and in f1 to "
            f"f{count} the stage's probability in each age class."
        ),
        f"pccfit [iw=count], numcat({count}) evidence(f)",
        *[f"    labels({names})"] * bool(names),
    ]
    if method == "ialk":
        return "\n".join([*lines, "    params(p 1/{K}:, simplex)", "    expr({p[{k}]})", ""])
    return "\n".join([*lines, *hazard_lines(method, study.limits(method)), ""])


def hazard_lines(method: str, limits: Floats, design: Design = _AGE_ALONE) -> list[str]:
    """The params(), let() and expr() of gompertz, makeham or siler, for classes with these lower limits."""
    first, span = shortest(float(limits[0])), float(limits[-1] - limits[0])
    slope = 3 / span
    parameters = [
        f"lambda:, positive init({math.exp(-slope * (limits[0] + 0.7 * span)):.2g})",
        f"rho:, positive init({slope:.2g})",
    ]
    hazard = [f"{{lambda}}*(exp({{rho}}*{{x}}) - exp({{rho}}*{first}))"]
    if method != "gompertz":
        parameters.append(f"lambda0:, positive init({0.2 / span:.2g})")
        hazard.append(f"{{lambda0}}*({{x}} - {first})")
    if method == "siler":
        parameters += [
            f"alpha:, positive init({3 / span:.2g})",
            f"beta:, positive init({1.5 / max(1, limits[1] - limits[0]):.2g})",
        ]
        hazard.append(f"{{alpha}}/{{beta}}*(1 - exp(-{{beta}}*({{x}} - {first})))")
    return [
        "    params(" + "\n         | ".join([*parameters, *design.parameters]) + ")",
        f"    let(start(j) = {{pick({{j}}, {as_numlist(limits)})}}",
        "      | H(x) = " + design.scaled("\n             + ".join(hazard)),
        "      | S(j) = {cond({j} == 1, 1, {cond({j} > {K}, 0, exp(-{H({start({j})})}))})})",
        design.expr("{S({k})} - {S({k} + 1)}"),
    ]


def as_numlist(values: Floats) -> str:
    """With long runs of single years written as 20/99."""
    runs = np.split(values, np.flatnonzero((np.diff(values) != 1) | (values[1:] % 1 != 0)) + 1)
    texts = [[shortest(float(value)) for value in run] for run in runs]
    return " ".join(f"{run[0]}/{run[-1]}" if len(run) > 3 else " ".join(run) for run in texts)


def model_data(study: Study) -> pd.DataFrame:
    columns = {f"f{k}": column for k, column in enumerate(study.stage_given_age.T, 1)}
    return pd.DataFrame({"stage": study.stage_labels, "count": study.site, **columns})[study.site > 0]
