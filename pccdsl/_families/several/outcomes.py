"""The outcomes of several responses, of which a row may lack some, and the rule of once()."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pccdsl._arrays import Flags, Indices
from pccdsl._data.identities import distinct_rows, row_keys
from pccdsl._data.table import Table
from pccdsl._errors import caution
from pccdsl._expand.symbols import distinct_parts
from pccdsl._families.several.expansion import Member
from pccdsl._likelihood.effects.grouping import of_groups, read_groups
from pccdsl._likelihood.observations.outcome import Outcome
from pccdsl._likelihood.observations.sample import require_columns, variable_places
from pccdsl._syntax.arguments import RandomPart


@dataclass(frozen=True)
class SeveralOutcomes(Outcome):
    """For each response, its distinct `outcomes`, or None if no row has it.

    `places` is responses × rows: which of those a row counts with, and −1 if with none. For results given the
    outcomes, `as_read` has each response in every row, as its own family takes one that is missing.
    """

    outcomes: tuple[Outcome | None, ...]
    places: Indices
    as_read: tuple[Outcome | None, ...] = ()

    def take(self, rows: Flags | Indices) -> SeveralOutcomes:
        as_read = tuple(None if each is None else each.take(rows) for each in self.as_read)
        return replace(self, places=self.places[:, rows], as_read=as_read)

    @property
    def is_missing(self) -> Flags:
        return np.asarray((self.places < 0).all(axis=0))

    def observed(self) -> Iterator[tuple[int, Indices, Outcome]]:
        """Yield the number of each response that any row has, those rows, and their outcomes."""
        for number, (outcome, places) in enumerate(zip(self.outcomes, self.places, strict=True)):
            if outcome is not None and len(rows := np.flatnonzero(places >= 0)):
                yield number, rows, outcome.take(places[rows])

    def filled(self, number: int) -> Outcome | None:
        """Give one response in every row. Rows that lack it take those of the others in turn, as placeholders."""
        outcome, places = self.outcomes[number], self.places[number]
        if outcome is None or (places < 0).all():
            return None
        return outcome.take(np.where(places >= 0, places, np.resize(places[places >= 0], len(places))))

    def columns(self) -> Iterable[Any]:
        for outcome, places in zip(self.outcomes, self.places, strict=True):
            yield places >= 0
            for column in outcome.columns() if outcome is not None else ():
                yield np.where(places >= 0, column[places], 0)

    def merge_keys(self) -> Iterable[Any]:
        return list(self.places)


def joined_outcomes(
    table: Table, members: Sequence[Member], read: Sequence[tuple[Indices, Outcome] | None]
) -> SeveralOutcomes:
    """Join what was `read` of each response: the rows that have it, and their outcomes."""
    outcomes: list[Outcome | None] = []
    places = np.full((len(members), len(table)), -1)
    for member, own, found in zip(members, places, read, strict=True):
        if found is None or not len(rows := found[0]):
            outcomes.append(None)
            continue
        keys = list(found[1].merge_keys()) or [0 * rows]
        firsts, own[rows] = distinct_rows(keys, len(rows)) or (np.arange(len(rows)),) * 2
        outcomes.append(found[1].take(firsts))
        if member.once:
            kinds = np.unique(row_keys(keys), return_inverse=True)[1] if len(firsts) == len(rows) else own[rows]
            own[rows[~_is_first_of_its_group(table.take(rows), member, kinds)]] = -1
    return SeveralOutcomes(tuple(outcomes), places)


def _is_first_of_its_group(table: Table, member: Member, kinds: Indices) -> Flags:
    """Mark each group's first row, after checking that its other rows say the same of this response."""
    once = member.family.spec.once
    assert once is not None
    require_columns(table, {once.word: once.span})
    if (lacking := table.is_missing(once.word)).any():
        raise table.refuse(lacking, once.word, "the group of once() is missing")
    groups = table.distinct(once.word).codes
    firsts = np.unique(groups, return_index=True, return_inverse=True)
    first = firsts[1][firsts[2]]
    if (differs := kinds != kinds[first]).any():
        problem = f"{member.name} counts once for each {once.word}, but it differs from that in the group's first row"
        raise table.refuse(differs, once.word, problem)
    for column in filter(table.has, _columns_read(member)):
        codes = table.distinct(column).codes
        if (differs := codes != codes[first]).any():
            problem = f"{member.name} counts once for each {once.word}, but depends on this column, which varies there"
            raise table.refuse(differs, column, problem)
    return np.asarray(first == np.arange(len(first)))


def _columns_read(member: Member) -> list[str]:
    """List the columns on which a response's term of the likelihood depends, beside its outcome."""
    symbols, spec = member.expansion.symbols, member.family.spec
    held = [part for part in distinct_parts(member.expressions) if part.is_Symbol]
    parameters = [symbols.parameters[symbols.equations[part][0]] for part in held if part in symbols.equations]
    inputs = [symbols.inputs[part] for part in held if part in symbols.inputs]
    unseen = {key.column for key in inputs if key.reading in ("effect", "class")}
    parts = [part for part in spec.random if unseen & {effect.name for effect in part.effects}]
    parts += [spec.classes.part] if spec.classes and spec.classes.name in unseen else []
    lists = [node for each in parameters if each.varlist for node in each.varlist.walk() if node.kind == "column"]
    return [
        *(key.column for key in inputs if key in symbols.covariates),
        *variable_places(parameters),
        *(node.word for node in lists),
        *(node.word for part in parts for node in part.columns),
        *([spec.weight.column.word] if spec.weight else []),
    ]


def warn_of_repeated_responses(
    table: Table, members: Sequence[Member], outcome: SeveralOutcomes, groupings: Sequence[RandomPart]
) -> None:
    """Warn of a response without once() that is the same in all rows of every group, as a death in a long file is."""
    for part in groupings:
        groups = read_groups(part, table)[0]
        for number, rows, own in outcome.observed():
            member, kinds, codes = members[number], outcome.places[number, rows], groups[rows]
            is_repeated = len(np.unique(codes)) < len(rows) and (of_groups(kinds, codes)[codes] == kinds).all()
            if is_repeated and not member.once and list(own.columns()):
                caution(
                    f"{member.name} never varies within the groups of {part.grouping}, but counts in each of their "
                    f"rows. If each group has one observation, add once({part.columns[-1].word}) to its response()"
                )
