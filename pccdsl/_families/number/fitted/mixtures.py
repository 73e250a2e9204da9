"""The rows' distributions as mixtures over any random effects, in pieces of bounded size.

Within a piece, each distinct distribution is computed once, however many rows and nodes have it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from pccdsl._arrays import Floats, Indices
from pccdsl._data.identities import distinct_rows
from pccdsl._expand.symbols import Input
from pccdsl._families.number.fitted.arguments import Settings
from pccdsl._families.number.fitted.distribution import Mixture
from pccdsl._families.number.model import NumberModel
from pccdsl._likelihood.effects.averaging import Averaging, Blocks, NormalEffects, RowEffects
from pccdsl._likelihood.observations.rows import Rows
from pccdsl._results.derivatives import Partials, Variables, product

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
        return self.average(variables, self._composed(variables, means.take(self.mixture.members.ravel())))

    def average(self, variables: Variables, jets: Floats) -> Floats:
        """Average the jets of the `repeated` rows over the nodes."""
        return self.mixture.average(variables.weighted(jets, self.repeated, self.coefficients))

    def partial_means(self, variables: Variables, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Compute the jets of E[Y 1(lower < Y ≤ upper)] and of P(lower < Y ≤ upper), for each of the `repeated` rows.

        The units' ends are given as jets. One that moves adds the change in F there, times the mean of its old and its
        new place. That is the trapezoidal rule, which is exact in the first two derivatives.
        """
        distribution, members = self.mixture.distribution, self.mixture.members
        ends = np.empty((2, len(distribution.all_rows)))
        ends[:, members] = np.array([lower[:, 0, 0], upper[:, 0, 0]])[:, None]
        both = distribution.partial_means(ends[0], ends[1], variables.order)
        sums, totals = (self._composed(variables, each.take(members.ravel())) for each in both)
        for sign, end in ((-1, lower), (1, upper)):
            if _moves(end):
                fixed = variables.constant(end[:, 0, 0])
                change = sign * (self._cdf_by_node(variables, end)[0] - self._cdf_by_node(variables, fixed)[0])
                sums += product(np.tile(finite_part(end + fixed) / 2, (len(members), 1, 1)), change)
                totals += change
        return sums, totals

    def cdf(self, variables: Variables, y: Floats, with_density: bool = False) -> tuple[Floats, Floats]:
        """Compute the jets of each unit's F from those of its y. Also return the density, or zeros if it is unused."""
        jets, densities = self._cdf_by_node(variables, y, with_density)
        return self.average(variables, jets), self.mixture.average(densities)

    def density(self, variables: Variables, y: Floats) -> Floats:
        """Compute the jets of each unit's density, or for a count its mass, from those of its y."""
        return self.average(variables, self._by_node(self.mixture.distribution.density, variables, y)[0])

    def survival(self, variables: Variables, y: Floats) -> Floats:
        """Compute the jets of the probability of being still at risk at y: 1 − F, or for a count P(Y ≥ y)."""
        mixture, before = self.mixture, y.copy()
        before[:, 0, 0] = np.ceil(y[:, 0, 0]) - 1 if mixture.distribution.step else y[:, 0, 0]
        jets = -self.cdf(variables, before)[0]
        jets[:, 0, 0] = scipy.special.expit(-mixture.log_odds(mixture.all_units, before[:, 0, 0]))
        return jets

    def _cdf_by_node(self, variables: Variables, y: Floats, with_density: bool = False) -> tuple[Floats, Floats]:
        return self._by_node(self.mixture.distribution.cdf, variables, y, with_density)

    def _by_node(
        self,
        function: Callable[[Indices, Floats, int, bool], Partials],
        variables: Variables,
        y: Floats,
        with_slope: bool = False,
    ) -> tuple[Floats, Floats]:
        """Compute the jets of a function of the distribution at each node, and its slope in y or else zeros."""
        mixture, at = self.mixture, np.tile(y, (len(self.mixture.shares), 1, 1))
        row, values, in_y = mixture.members.ravel(), at[:, 0, 0], with_slope or _moves(y)
        firsts, kinds = distinct_rows([row, values], len(row)) or (np.arange(len(row)),) * 2
        parts = np.split(firsts, range(size := mixture.distribution.most_rows, len(firsts), size))
        each = [function(row[part], values[part], variables.order, in_y) for part in parts]
        seconds = [part.second for part in each if part.second is not None]
        value, first = np.hstack([part.value for part in each]), np.hstack([part.first for part in each])
        partials = Partials(value, first, np.hstack(seconds) if seconds else None, each[0].of).take(kinds)
        return self._composed(variables, partials, at), partials.first[partials.of < 0].sum(axis=0)

    def _composed(self, variables: Variables, partials: Partials, *y: Floats) -> Floats:
        arguments = self.mixture.distribution.law.jets(variables, self.repeated, self.coefficients)
        return variables.composed(partials, [*arguments, *y])


def _moves(jets: Floats) -> bool:
    return bool(jets[:, 0, 1:].any() or jets[:, 1:].any())


def finite_part(ends: Floats) -> Floats:
    """Set the jets of open ends to 0, since no probability lies there."""
    return np.where(np.isinf(ends[:, :1, :1]), 0, ends)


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
