"""A fitted mixed probit, seen as a function of age."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special, stats

from pccdsl import Fit
from pccdsl._arguments import setting, single_covariate
from pccdsl._arrays import Flags, Floats
from pccdsl._data.files import read_table
from pccdsl._data.table import Table
from pccdsl._errors import DataError, ModelError, caution, listing, muted, suggestion
from pccdsl._normal import log_mass
from pccdsl._paths import PathLike
from pccdsl._report.files import write_picture
from pccdsl.age._cases import (
    TYPED,
    Cases,
    Covariates,
    assignments,
    likely_misspellings,
    means_unknown,
    read_chances,
    stated_for,
    without_side,
)
from pccdsl.age._posterior import LONGEST_LIFE, AgeGrid, read_prior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OLDEST_IN_YEARS = 125
"""A reference with higher ages counts them in months, weeks or days."""
_OTHER_UNITS = {"months": "months?|mos?|mths?|monaten?|mois", "weeks": "weeks?|wks?|wochen", "days": "days?|tagen?"}


def unit_named_in(column: str) -> str | None:
    """Find a unit other than years in the name of a column of ages, such as age_months or age (weeks)."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column).casefold()
    return next(
        (unit for unit, words in _OTHER_UNITS.items() if re.search(rf"(^|[\W_]|age)({words})($|[\W_])", name)), None
    )


@dataclass(frozen=True)
class FittedTrait:
    """`stages` is None for a measurement. `cuts` are the thresholds around the stages, from −∞ to ∞.

    `df` is infinite unless the tails are t.
    """

    name: str
    stages: list[str] | None
    cuts: Floats
    df: float = np.inf

    def limits_of(self, values: Floats) -> Floats:
        """2 × values: the thresholds around stages that are numbered from 0, or measurements twice."""
        return self.cuts[np.array([values, values + 1], dtype=int)] if self.stages else np.array([values, values])

    def stages_between(self, limits: Floats) -> tuple[Any, Any]:
        """The first and the last stage within these thresholds, numbered from 0."""
        return np.searchsorted(self.cuts, limits[0]), np.searchsorted(self.cuts, limits[1], side="right") - 2

    def log_likelihood(self, limits: Floats, mean: Floats, sd: Floats) -> Floats:
        """Of this trait by itself. `limits` is 2 × anything."""
        low, high = standardised(limits, mean, sd)
        with np.errstate(all="ignore"):
            return (
                log_mass(low, high, self.df) if self.stages else np.asarray(stats.t.logpdf(low, self.df) - np.log(sd))
            )


def traits_of(fit: Fit, df: float = np.inf) -> list[FittedTrait]:
    def cuts(name: str, count: int) -> Floats:
        return np.array([-np.inf, *fit.params[[f"{name}.tau{stage}:_cons" for stage in range(1, count)]], np.inf])

    return [FittedTrait(name, stages, cuts(name, len(stages or ())), df) for name, stages in fit.responses.items()]


def limits_in(latent: pd.DataFrame) -> Floats:
    """Traits × 2 × rows, from the table of `Fit.latent`."""
    return np.stack([latent[end].to_numpy().T for end in ("lowest", "highest")], axis=1)


def standardised(limits: Floats, mean: Floats, sd: Floats) -> Floats:
    """In standard deviations from the mean."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.clip(np.where(np.isinf(limits), limits, (limits - mean) / sd), -1e7, 1e7))


def _warnings_about(fit: Fit) -> list[str]:
    """Other diagnostics, such as a boundary, are common in a good reference and do not spoil an age."""
    if not fit.converged:
        return ["the reference fit did not converge, so do not report these numbers"]
    return [
        f"the reference fit does not determine {listing(doubt.coefficients, 6)}, so for a case unlike all of the "
        "reference the result can be arbitrary"
        for doubt in fit.diagnostics
        if doubt.kind in ("collinear", "unidentified")
    ][:1]


class Reference:
    def __init__(self, fit: Fit, over: str | None) -> None:
        if not isinstance(fit, Fit) or not any(fit.responses):
            raise ModelError("ages are estimated from the fit of a model with ordinal() or continuous() traits")
        self.warnings = _warnings_about(fit)
        for message in self.warnings:
            caution(message)
        self.fit, self.levels, covariates = fit, fit.levels, fit.covariates
        binned = {name: bins for name, bins in covariates.items() if bins is not None}
        self.age = _age_among(list(binned), single_covariate(over))
        bins = binned[self.age]
        self.summary = {"edges": [*bins["low"], float(bins["high"].iloc[-1])], "counts": list(bins["count"])}
        self.others = [name for name in covariates if name != self.age]
        for name, levels in self.levels.items():
            for level in filter(lambda level: means_unknown(level, ()), levels):
                caution(
                    f"the reference fit takes '{level}' as one more level of {name}, so such a case is not "
                    "averaged. If "
                    f'it means unknown, start the model with: pccfit if {name} != "{level}",'
                )
        self.ages = float(self.summary["edges"][0]), float(self.summary["edges"][-1])
        self._any_setting = {
            name: float(binned[name]["high"].iloc[-1]) if name in binned else self.levels.get(name, ["?"])[0]
            for name in covariates
        }
        with muted():
            self.df = float(self._latent(read_table({self.age: [0.0]})).attrs["df"])
        self.traits, self.correlations = traits_of(fit, self.df), fit.correlations().to_numpy()

    @property
    def may_be_in_years(self) -> bool:
        return self.ages[1] <= _OLDEST_IN_YEARS and unit_named_in(self.age) is None

    def require_years(self, what: str) -> None:
        if not self.may_be_in_years:
            unit = unit_named_in(self.age)
            sign = f"'{self.age}' says {unit}" if unit else f"reach {self.ages[1]:.4g}"
            raise ModelError(f"{what} ages in years, and the reference's {sign}; fit the reference again in years")

    def write_picture(self, path: PathLike, figure: Figure) -> None:
        """With the warnings about this reference under it, since a picture travels without them."""
        from pccdsl._report.plots import with_warnings

        write_picture(path, with_warnings(figure, self.warnings))

    def grid(self, prior: Any) -> AgeGrid:
        """Make the grid of ages under this prior, which is cut at the longest human life if ages are in years."""
        chosen = read_prior(prior, self.summary)
        if chosen.is_in_years:
            self.require_years("a cemetery's curve is of")
        if self.may_be_in_years and chosen.low < (longest := max(LONGEST_LIFE, self.ages[1])) < chosen.high:
            chosen = replace(chosen, name=f"{chosen.name}, cut at {longest:g} years", high=longest)
        return AgeGrid(chosen)

    def _latent(self, table: Table) -> pd.DataFrame:
        """For what does not depend on the covariates."""
        return self.fit.latent(table, at=self._any_setting)

    def read_cases(
        self,
        table: Table,
        assume: str | None = None,
        unknown_codes: Mapping[str, Sequence[str]] | None = None,
        also_read: Sequence[str | None] = (),
    ) -> Cases:
        """`assume` has probabilities for unknown covariates. `also_read` are columns that are no misspelt traits."""
        with muted():
            columns = self._latent(table).attrs["columns"]
        assumed = read_table(
            {name: [value] for name, value in assignments(assume, "assume").items()} if assume else {"": [0]}
        )
        assumed = replace(assumed, name="assume")
        for name in set(assumed.names) - set(self._stating(assumed, self.others)) if assume else ():
            known = [f"{covariate}_{level}" for covariate, levels in self.levels.items() for level in levels]
            raise DataError(
                f"assume: '{name}' is no covariate with one of its levels; the model has {listing(known) or 'none'}"
            )
        self._check_columns(table, columns, [*filter(None, also_read), *self._stating(table, self.others)])
        chances = [
            read_chances(table, name, self.levels.get(name, ()), (unknown_codes or {}).get(name, ()), assumed)
            for name in self.others
        ]
        covariates = Covariates.of(self.others, list(zip(*chances, strict=True)) or [()] * len(table))
        # Read once more, now with the warnings about doubtful cells.
        return Cases(table, limits_in(self._latent(table)), list(columns.values()), covariates)

    def _stating(self, table: Table, covariates: Sequence[str]) -> list[str]:
        """List the columns that state probabilities for the levels of these covariates."""
        by_level = (stated_for(name, self.levels.get(name, ()), table.names) for name in covariates)
        return [column for columns in by_level for column in columns.values()]

    def _check_columns(self, table: Table, columns: Mapping[str, Sequence[str]], also_read: Sequence[str]) -> None:
        used = {name.casefold() for name in (*itertools.chain(*columns.values()), *self._any_setting, *also_read)}
        unused = [name for name in table.names if name.casefold() not in used]
        absent = [name for name in columns if not columns[name]]
        lacking = [name for name in self.others if not table.has(name) and not self._stating(table, [name])]
        alike = likely_misspellings(unused, [*absent, *lacking])
        if table.name == TYPED and unused:
            name, known = unused[0], listing([*columns, *self.others], 30)
            hint = f"did you mean '{alike[name]}'?" if name in alike else f"it has {known}"
            raise DataError(f"{TYPED}: the model has no trait or covariate '{name}'; {hint}")
        hints = [f"is the column '{column}' a misspelling of {name}?" for column, name in alike.items()]
        if len(absent) == len(columns):
            raise DataError(
                "; ".join([f"{table.name} has no column for any of the model's traits ({listing(absent)})", *hints[:3]])
            )
        by_letters = {"".join(sorted(name.casefold())): name for name in columns if columns[name]}
        for column in unused:
            if (trait := by_letters.get("".join(sorted(without_side(column))))) and not table.is_missing(column).all():
                caution(
                    f"{table.name}: the column '{column}' is not read; {trait} comes from {listing(columns[trait])}"
                )
        if (absent or lacking) and table.name != TYPED:
            taken = "not scored" + " or unknown" * bool(lacking)
            said = f"{table.name} has no column for {listing([*absent, *lacking], 20)}; taken as {taken}"
            caution("; ".join([said, *hints[:6]]))

    def setting(self, at: Any) -> dict[str, Any]:
        """The user's values of all the covariates beside age."""
        values = {name: value for name, value in setting(at).items() if name.casefold() != self.age.casefold()}
        if unset := [name for name in self.others if name.casefold() not in map(str.casefold, values)]:
            raise ModelError(f"the model also depends on {listing(unset)}; set that with at= or --at")
        if self.fit.latent({self.age: [self.ages[1]]}, at=values).isna().all(axis=None):
            raise DataError("at=: a covariate cannot be set to a missing value")
        return values

    def moments(self, at: Mapping[str, Any], ages: Floats) -> tuple[Floats, Floats]:
        """Traits × ages of the latent means and sds."""
        with muted():
            latent = self.fit.latent({self.age: ages}, at=at)
        return latent["mean"].to_numpy().T, latent["sd"].to_numpy().T

    def _variants(self, cases: Cases, ages: Floats, chosen: Flags) -> tuple[Table, dict[str, Any]]:
        """A row for each of the `chosen` cases × variants, with its covariates."""
        case = np.nonzero(chosen)[0]
        at = cases.covariates.values(cases.covariates.setting[chosen])
        return cases.table.take(case), at | {self.age: ages[case]}

    def _joint_logs(self, cases: Cases, ages: Floats, chosen: Flags) -> Floats:
        """Cases × variants: ln of the likelihood times the variant's share."""
        logs, (table, at) = np.full(chosen.shape, -np.inf), self._variants(cases, ages, chosen)
        if chosen.any():
            with muted():
                logs[chosen] = self.fit.loglik_rows(table, at=at).to_numpy() + np.log(cases.covariates.shares[chosen])
        return logs

    def log_likelihood(self, cases: Cases, ages: Floats) -> Floats:
        """Of each case at its own age; 0 for one without traits."""
        has_traits = cases.trait_counts > 0
        logs = self._joint_logs(cases, ages, (cases.covariates.shares > 0) & has_traits[:, None])
        with np.errstate(invalid="ignore"):
            return np.where(has_traits, np.logaddexp.reduce(logs, axis=1), 0.0)

    def scores(self, cases: Cases, ages: Floats) -> Floats:
        """Of that log-likelihood, in uncorrelated coefficients whose standard errors are 1."""
        chosen = (cases.covariates.shares > 0) & (cases.trait_counts > 0)[:, None]
        if not chosen.any():
            return np.zeros((len(cases), 1))
        (table, at), shares = self._variants(cases, ages, chosen), 1.0 * chosen
        with muted(), np.errstate(all="ignore"):
            if chosen.shape[1] > 1:
                shares = special.softmax(self._joint_logs(cases, ages, chosen), axis=1)
            scores = self.fit.score_rows(table, at=at, whitened=True).to_numpy() * shares[chosen][:, None]
        total = np.zeros((len(cases), scores.shape[1]))
        np.add.at(total, np.nonzero(chosen)[0], scores)
        return total


def _age_among(numeric: list[str], over: str | None) -> str:
    fitting = [name for name in numeric if over is None or name.casefold() == over.casefold()]
    if len(fitting) == 1:
        return fitting[0]
    if not numeric:
        raise ModelError("the model has no covariate that could be the age")
    problem = "say which covariate is the age"
    if over:
        problem = f"'{over}' is not a numeric covariate of the model{suggestion(over, numeric)}"
    raise ModelError(f"{problem}: give over= or --over, one of {listing(numeric)}")
