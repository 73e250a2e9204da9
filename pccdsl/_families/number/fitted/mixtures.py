"""The rows' distributions as mixtures over any random effects, in pieces of bounded size.

Within a piece, each distinct distribution is computed once, however many rows and nodes have it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pccdsl._arrays import Floats, Indices
from pccdsl._data.identities import distinct_rows
from pccdsl._expand.symbols import Input
from pccdsl._families.number.fitted.arguments import Settings
from pccdsl._families.number.fitted.distribution import Mixture
from pccdsl._families.number.model import NumberModel
from pccdsl._likelihood.effects.averaging import Averaging, Blocks, NormalEffects, RowEffects
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._results.derivatives import Partials, Variables

_NEGLIGIBLE_SHARE = 1e-9
"""A node of the effects with less weight is left out if the formula is not valid there."""


@dataclass(frozen=True, eq=False)
class Piece:
    """The `mixture` of the rows that are numbered `unit`. `repeated` has those rows at each node of the effects."""

    mixture: Mixture
    unit: Indices
    repeated: Rows
    coefficients: Floats

    def means(self, variables: Variables) -> Floats:
        """Compute the jets of each unit's mean."""
        means = self.mixture.distribution.means_with_derivatives(variables.order)
        return self._averaged(variables, means.take(self.mixture.members.ravel()))

    def cdf(self, variables: Variables, y: Floats, with_density: bool = False) -> tuple[Floats, Floats]:
        """Compute the jets of each unit's F from those of its y. Also return the density, or zeros if it is unused."""
        mixture, at = self.mixture, np.tile(y, (len(self.mixture.shares), 1, 1))
        row, values, in_y = mixture.members.ravel(), at[:, 0, 0], with_density or bool(y[:, 0, 1:].any())
        firsts, kinds = distinct_rows([row, values], len(row)) or (np.arange(len(row)),) * 2
        parts = np.split(firsts, range(size := mixture.distribution.most_rows, len(firsts), size))
        each = [mixture.distribution.cdf(row[part], values[part], variables.order, in_y) for part in parts]
        seconds = [part.second for part in each if part.second is not None]
        value, first = np.hstack([part.value for part in each]), np.hstack([part.first for part in each])
        partials = Partials(value, first, np.hstack(seconds) if seconds else None, each[0].of).take(kinds)
        return self._averaged(variables, partials, at), mixture.average(partials.first[partials.of < 0].sum(axis=0))

    def _averaged(self, variables: Variables, partials: Partials, *y: Floats) -> Floats:
        arguments = self.mixture.distribution.law.jets(variables, self.repeated, self.coefficients)
        return self.mixture.average(variables.composed(partials, [*arguments, *y]))


@dataclass(frozen=True, eq=False)
class Mixtures:
    """The distributions of some rows, mixed over any `effects`. They can be differentiated in the `moving` inputs."""

    model: NumberModel
    rows: Rows
    coefficients: Floats
    effects: RowEffects | None = None
    moving: tuple[Input, ...] = ()
    ends: tuple[Floats, ...] | None = None
    """For means, any ends between which they are taken. Rows are then alike only if these are too."""

    def for_means(self, *ends: Floats) -> Mixtures:
        """Prepare for a result that is costly in each component, and is the same for all rows that share one."""
        return replace(self, ends=ends)

    @cached_property
    def _with_shared_nodes(self) -> NormalEffects | None:
        """The effects with their nodes moved so that rows can share them, where that is possible and saves work.

        A continuous quantile gains nothing, and its median is found far sooner on nodes that are symmetric.
        """
        effects, is_costly = self.effects, self.ends is not None or self.model.expansion.is_count
        if not (is_costly and isinstance(effects, NormalEffects) and effects.basis.shape[2] == 1):
            return None
        return replace(effects, phases=self.model.law(self.moving).phases(self.rows, self.coefficients, effects))

    def of_each_row(
        self, averaging: Averaging, results: Callable[[Piece], Floats], among: Indices | None = None
    ) -> Floats:
        """Compute the `results` of each row's distribution, or of those `among` them, whose numbers ascend."""

        def of_block(repeated: Rows, shares: Floats, unit: Indices) -> Floats:
            units, parts = zip(
                *((each.unit, results(each)) for each in self._pieces(repeated, shares, unit)), strict=True
            )
            return np.concatenate(parts)[np.argsort(np.concatenate(units))]

        return averaging.of_each_row(self.rows, self._with_shared_nodes or self.effects, of_block, among)

    def of_all_rows(self, averaging: Averaging, result: Callable[[Callable[[], Iterator[Piece]]], Floats]) -> Floats:
        """Compute one vector from all the rows. `result` is given a function that starts a pass over their pieces."""

        def of_blocks(blocks: Blocks) -> Floats:
            return result(lambda: (piece for block in blocks() for piece in self._pieces(*block)))

        return averaging.of_all_rows(self.rows, self._with_shared_nodes or self.effects, of_blocks)

    def _pieces(
        self, repeated: Rows, shares: Floats, unit: Indices, settings: Settings | None = None
    ) -> Iterator[Piece]:
        """Yield the units in as many pieces as their distinct distributions need, keeping like ones together."""
        law, nodes = self.model.law(self.moving), len(shares)
        settings = settings or law.at(repeated, self.coefficients)
        ends = [np.tile(end[unit], nodes) for end in self.ends or ()]
        firsts, kinds = settings.distinct(ends, but_for_rounding=self._with_shared_nodes is not None)
        # Rows that share their nodes have somewhat more of them together than each has alone.
        most = max(self.model.distribution_type.most_rows, 2 * nodes)
        if len(firsts) > most:
            for part in np.array_split(np.argsort(kinds[: len(unit)], kind="stable"), -(-len(firsts) // most)):
                cells = (len(unit) * np.arange(nodes)[:, None] + part).ravel()
                yield from self._pieces(repeated.take(cells), shares[:, part], unit[part], settings.take(cells))
            return
        distribution, members = self.model.distribution_type(law, settings.take(firsts)), kinds.reshape(shares.shape)
        if (is_remote := shares < _NEGLIGIBLE_SHARE).any():
            shares = np.where(is_remote & ~distribution.is_valid[members], 0, shares)
        yield Piece(Mixture(distribution, shares, members), unit, repeated, self.coefficients)
