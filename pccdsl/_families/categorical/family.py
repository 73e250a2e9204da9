"""The categorical family: every model that no other family claims."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pccdsl._arrays import Floats
from pccdsl._data.table import Table
from pccdsl._errors import ModelError, caution
from pccdsl._expand.expansion import Categories, Expansion
from pccdsl._expand.functions import Function
from pccdsl._families.categorical.expansion import (
    CategoricalExpansion,
    data_decide_categories,
    expand_categories,
    read_categories,
    uses_base_outcome,
)
from pccdsl._families.categorical.outcomes import Outcomes, observations_in, outcome_columns, read_counts, read_outcomes
from pccdsl._families.categorical.ready import BINARY_MODELS, READY_MODELS, categories_in
from pccdsl._families.family import Family
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._syntax.model import ModelSpec

if TYPE_CHECKING:
    from pccdsl._families.parts import Parts
    from pccdsl._likelihood.observations.sample import Selection


class CategoricalFamily(Family):
    """The family of expr() and the ready models. The data may decide its categories and its base outcome."""

    title = "expr() or a ready model"
    options = (
        *("expr", *READY_MODELS, "covariates", "offset", "numcat", "labels", "categories", "exact", "baseoutcome"),
        *("outcome", "between", "prefix", "q", "evidence", "counts", "nooutcome", "car"),
    )

    def __init__(self, spec: ModelSpec, functions: Mapping[str, Function]) -> None:
        super().__init__(spec, functions)
        self._categories = read_categories(spec)
        self._needs_base = spec.baseoutcome is None and uses_base_outcome(spec)
        self._expansions: dict[tuple[Categories, int], CategoricalExpansion] = {}

    @staticmethod
    def accepts(spec: ModelSpec) -> bool:
        return True

    @property
    def parts(self) -> Parts:
        from pccdsl._families.categorical.parts import PARTS

        return PARTS

    def expansion(self) -> CategoricalExpansion:
        return next(iter(self._expansions.values()), None) or self._provisional_expansion()

    def _for_base(self, base: int, categories: Categories | None = None) -> CategoricalExpansion:
        """Return the cached expansion for these categories. `base` counts only if the data decide the base outcome."""
        key = (categories or self._categories, base if self._needs_base else self.spec.baseoutcome or 1)
        if key not in self._expansions:
            self._expansions[key] = expand_categories(self.spec, *key, self.functions)
        return self._expansions[key]

    def _provisional_expansion(self) -> CategoricalExpansion:
        """Expand with the first base outcome that works.

        A model written for its data's base, such as `alpha 1/5 7/10`, is valid with that base only.
        """
        try:
            return self._for_base(1)
        except ModelError as error:
            may_be_the_base = self._needs_base and "has no element" in str(error)
            for base in range(2, min(self._categories.count, 100) + 1) if may_be_the_base else ():
                try:
                    return self._for_base(base)
                except ModelError:
                    continue
            raise

    def expansion_without_data(self, must_be_complete: bool) -> CategoricalExpansion:
        if data_decide_categories(self.spec):
            advice = "give data= or --data, or state them with numcat(), categories() or labels()"
            if must_be_complete:
                raise self.spec.source.whole().part(0).error(f"the data decide the categories; {advice}")
            caution(f"the data decide the categories, and {self._categories.count} are shown; {advice}")
        elif self._needs_base:
            caution(
                f"the data decide the base outcome; without data or baseoutcome(), {self.expansion().base} is shown"
            )
        return self.expansion()

    def expansion_without_outcomes(self) -> CategoricalExpansion:
        """Code the outcome of logit and probit as 0 and 1."""
        start = self.spec.source.whole().part(0)
        if data_decide_categories(self.spec):
            if any(map(self.spec.has, BINARY_MODELS)):
                return self._for_base(1, Categories(2, (0.0, 1.0), None))
            raise start.error("there are no outcomes to show the categories; state numcat(), categories() or labels()")
        if self._needs_base:
            raise start.error("there are no outcomes to decide the base outcome; state baseoutcome()")
        return self.expansion()

    def restored(self, settled: Mapping[str, Any]) -> CategoricalExpansion:
        base, categories = settled["baseoutcome"], self._categories
        if data_decide_categories(self.spec):
            codes, labels = settled["categories"]["codes"], settled["categories"]["labels"]
            if not len(set(labels or codes)) == len(labels or codes) == len(set(codes)) == len(codes):
                raise ValueError("the categories and their labels do not match")
            categories = Categories(len(codes), tuple(map(float, codes)), labels and tuple(map(str, labels)))
        if type(base) is not int or not 1 <= base <= categories.count:
            raise ValueError("the base outcome is not a category")
        return self._for_base(base, categories)

    def require_outcome(self, table: Table) -> None:
        from pccdsl._likelihood.observations.sample import require_columns

        named = [node for node in (self.spec.outcome, *(self.spec.between or self.spec.counts or ())) if node]
        require_columns(table, {node.word: node.span for node in named})
        table.expect(outcome_columns(self.spec, self._categories.count), as_typed=bool(named) and not self.spec.counts)

    def read_outcome(self, selection: Selection, settled: Expansion | None) -> tuple[Expansion, Outcomes]:
        """Read the outcome. Unless it is given, the base outcome is the most frequent category."""
        from pccdsl._families.preparation import weights_of

        if isinstance(settled, CategoricalExpansion):
            categories = settled.categories
        elif data_decide_categories(self.spec):
            categories = categories_in(selection.table, self.spec)
        else:
            categories = self._categories
        outcomes = self._split_by_category(selection) if self.spec.counts else self._read(selection, categories)
        weights, _ = weights_of(self, selection)
        return settled or self._for_base(_most_frequent(self.tallies(outcomes, weights)), categories), outcomes

    def deciding_columns(self, table: Table) -> list[str]:
        return [node.word for node in self.spec.between or (self.spec.outcome,) if node]

    def tallies(self, outcome: Outcome, weights: Floats) -> Floats:
        assert isinstance(outcome, Outcomes)
        return outcome.totals(outcome.stated, weights)

    def settled_by(self, expansion: Expansion, tallies: Floats | float) -> Expansion:
        assert isinstance(expansion, CategoricalExpansion)
        return self._for_base(_most_frequent(np.asarray(tallies)), expansion.categories)

    def _read(self, selection: Selection, categories: Categories) -> Outcomes:
        outcomes = read_outcomes(selection.table, self.spec, categories)
        columns = outcome_columns(self.spec, categories.count)
        name = f" '{columns[0]}'" if len(columns) == 1 else ""
        selection.drop(outcomes.is_missing, f"the outcome{name} is missing")
        return outcomes.take(~outcomes.is_missing)

    def _split_by_category(self, selection: Selection) -> Outcomes:
        """Turn each row of counts() into one row for each category that occurs in it."""
        counts = read_counts(selection.table, self.spec)
        totals = counts.sum(axis=1)
        selection.drop(np.isnan(totals), "the counts are missing")
        selection.drop(totals[~np.isnan(totals)] == 0, "all counts are 0")
        observed = observations_in(counts[totals > 0], self.spec)
        selection.split(observed.row, observed.frequencies)
        assert isinstance(observed.outcome, Outcomes)
        return observed.outcome


def _most_frequent(totals: Floats) -> int:
    """Return the most frequent category, counted from 1. Of those that differ only by rounding, take the first."""
    return int(np.argmax(totals >= totals.max() * (1 - 1e-12))) + 1
