"""The precision matrix H of all the standardised effects given the data: I plus a small block from each row.

The effects of the largest part, the main ones, make a block-diagonal matrix D. With B their links to the rest, and C
the rest's own block, only the Schur complement S = C − B′ D⁻¹ B needs a factorisation. S is itself block-diagonal, with
a block for each connected component of the groups, as under nested groups.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import scipy

from pccdsl import _limits
from pccdsl._arrays import Floats, Indices
from pccdsl._errors import DataError
from pccdsl._likelihood.effects.grouping import Grouping, of_groups

_SMALLEST_BLOCK = 48
"""Small components are joined until a block of S has about this many rows, which trades arithmetic for fewer calls."""
_DENSE_NUMBERS = 2_000_000
"""The most numbers in one dense product while the covariances are computed, which keeps it within 16 MB."""


class _Entries:
    """The sparsity pattern of a matrix that the rows add to. `slots` maps each given (row, column) to its entry."""

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> None:
        keys = rows.astype(np.int64) * shape[1] + columns
        distinct, slots = np.unique(keys, return_inverse=True)
        self.slots, self.shape = slots.reshape(keys.shape), shape
        self.rows, self.columns = np.divmod(distinct, max(shape[1], 1))
        self.starts = np.searchsorted(self.rows, np.arange(shape[0] + 1))

    def summed(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.slots.ravel(), values.ravel(), len(self.rows)), float)

    def matrix(self, values: Floats) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((values, self.columns, self.starts), self.shape)


class Pattern:
    """The order of all effects in one vector, and the sparsity pattern of their precision matrix.

    The vector has the main effects first and then the rest, each sorted by connected component.
    """

    main: Indices
    """Which of a row's effects are those of the largest part."""
    rest: Indices
    """Which of a row's effects are not."""
    shape: tuple[int, int]
    """The largest part's numbers of groups and of effects. Their product is `split`, where the rest begin."""
    places: list[Indices]
    """For each part, groups × effects of positions in the vector."""
    index: Indices
    """The same positions for each row, as effects × rows."""
    units: Indices
    """The independent unit of each position."""
    groups: Indices
    """Each row's group in the largest part, numbered in the order of the vector."""
    blocks: list[tuple[slice, slice]]
    """The diagonal blocks of S, each as a range of the main groups and a range of the rest."""

    def __init__(self, grouping: Grouping, spans: Sequence[slice]) -> None:
        sizes = [span.stop - span.start for span in spans]
        totals = [size * count for size, count in zip(sizes, grouping.counts, strict=True)]
        main = int(np.argmax(totals))
        others = [part for part in range(len(spans)) if part != main]
        self.main = np.arange(spans[main].start, spans[main].stop)
        self.rest = np.setdiff1d(np.arange(spans[-1].stop), self.main)
        self.shape = grouping.counts[main], sizes[main]
        self.split = totals[main]
        self.size = sum(totals)
        # The component of each main group, and of each effect among the rest.
        components = _components(grouping)
        of_main = components[main]
        of_rest = np.concatenate([np.zeros(0, np.intp), *(np.repeat(components[part], sizes[part]) for part in others)])
        if (largest := int(np.bincount(of_rest).max(initial=0))) > _limits.LINKED_EFFECTS:
            raise DataError(
                f"beside the largest grouping of random(), the rows link {largest:,} effects to each other, which is "
                f"over the limit of {_limits.LINKED_EFFECTS:,}; merge rare levels, or leave a grouping out"
            )
        main_ranks = _ranks(of_main)
        pieces = np.split(self.split + _ranks(of_rest), np.cumsum([totals[part] for part in others]))
        self.places = [piece.reshape(-1, sizes[part]) for part, piece in zip(others, pieces, strict=False)]
        self.places.insert(main, main_ranks[:, None] * sizes[main] + np.arange(sizes[main]))
        self.index = np.vstack([places[codes].T for places, codes in zip(self.places, grouping.codes, strict=True)])
        self.units = of_groups(np.tile(grouping.units, len(self.index)), self.index.ravel())
        self.groups = main_ranks[grouping.codes[main]]
        # The entries of B, as main groups × the rest, and those of C.
        rest, width = self.index[self.rest] - self.split, len(of_rest)
        self.links = _Entries(self.groups[None], rest, (self.shape[0], width))
        self.among_the_rest = _Entries(rest[:, None], rest[None], (width, width))
        self.blocks = _blocks(of_main, of_rest) if width else []

    def summed(self, values: Floats) -> Floats:
        """Add up effects × rows into the vector of all effects."""
        return np.asarray(np.bincount(self.index.ravel(), values.ravel(), self.size), float)


def _ranks(labels: Indices) -> Indices:
    """Return the position that each label has once they are sorted. Equal ones keep their order."""
    return np.argsort(np.argsort(labels, kind="stable"))


def _blocks(of_main: Indices, of_rest: Indices) -> list[tuple[slice, slice]]:
    """Cut the sorted components into runs. A run ends where the rest's count passes a multiple of `_SMALLEST_BLOCK`."""
    main_ends, rest_ends = (
        np.cumsum(np.bincount(labels, minlength=of_main.max() + 1)) for labels in (of_main, of_rest)
    )
    is_last = np.diff(rest_ends // _SMALLEST_BLOCK, prepend=0) > 0
    is_last[-1] = True
    cuts = [itertools.pairwise([0, *ends[is_last].tolist()]) for ends in (main_ends, rest_ends)]
    return [(slice(*main), slice(*rest)) for main, rest in zip(*cuts, strict=True)]


def _components(grouping: Grouping) -> list[Indices]:
    """Label each part's groups by their connected component. Two groups are linked if they share a row."""
    starts = np.cumsum([0, *grouping.counts])
    ends = np.concatenate([codes + start for codes, start in zip(grouping.codes, starts, strict=False)])
    edges = np.ones(len(ends), bool), (np.tile(grouping.codes[0], len(grouping.codes)), ends)
    return np.split(
        scipy.sparse.csgraph.connected_components(scipy.sparse.coo_array(edges, (starts[-1],) * 2), directed=False)[1],
        starts[1:-1],
    )


class Precision:
    """The factorised precision matrix, from the rows' blocks as effects × effects × rows.

    It raises a LinAlgError if the matrix is not positive definite.
    """

    def __init__(self, pattern: Pattern, by_row: Floats) -> None:
        self.pattern = pattern
        count, size = pattern.shape
        sums = [np.bincount(pattern.groups, by_row[i, j], count) for i in pattern.main for j in pattern.main]
        diagonal = np.stack(sums, axis=1).reshape(count, size, size) + np.eye(size)
        if not np.isfinite(diagonal).all():
            raise np.linalg.LinAlgError
        self._roots = np.linalg.cholesky(diagonal)
        self._inverses = np.linalg.inv(diagonal)
        links = np.array([pattern.links.summed(by_row[effect, pattern.rest]) for effect in pattern.main])
        # D⁻¹ B has the same pattern as B. Both are held as main effects × the entries of that pattern.
        self._regressions = np.einsum("pij,jp->ip", self._inverses[pattern.links.rows], links)
        self._matrices = list(map(pattern.links.matrix, self._regressions))
        schur = pattern.among_the_rest.matrix(pattern.among_the_rest.summed(by_row[np.ix_(pattern.rest, pattern.rest)]))
        for of_effect, regression in zip(links, self._matrices, strict=True):
            schur = schur - pattern.links.matrix(of_effect).T.tocsr() @ regression
        self._factors = [
            np.linalg.cholesky(schur[rest, rest].toarray() + np.eye(rest.stop - rest.start))
            for _, rest in pattern.blocks
        ]

    @property
    def half_log_determinant(self) -> Floats:
        """ln |H|/2, split into one term for each effect so that it can be summed by unit."""
        main = self._roots.diagonal(axis1=1, axis2=2).ravel()
        return np.asarray(np.log(np.concatenate([main, *(factor.diagonal() for factor in self._factors)])))

    def solve(self, vector: Floats) -> Floats:
        """Return H⁻¹ @ `vector`, by block elimination."""
        main, rest = vector[: self.pattern.split].reshape(self.pattern.shape), vector[self.pattern.split :].copy()
        for column, regression in zip(main.T, self._matrices, strict=True):
            rest -= column @ regression
        for (_, block), factor in zip(self.pattern.blocks, self._factors, strict=True):
            rest[block] = scipy.linalg.cho_solve((factor.T, False), rest[block], check_finite=False)
        return self._given_the_rest(np.einsum("gij,gj->gi", self._inverses, main), rest)

    def draw(self, random: np.random.Generator) -> Floats:
        """Draw from the normal distribution with mean 0 and this precision."""
        main, rest = random.normal(size=self.pattern.shape), random.normal(size=self.pattern.size - self.pattern.split)
        for (_, block), factor in zip(self.pattern.blocks, self._factors, strict=True):
            rest[block] = scipy.linalg.solve_triangular(factor.T, rest[block], check_finite=False)
        return self._given_the_rest(np.linalg.solve(self._roots.swapaxes(1, 2), main[:, :, None])[:, :, 0], rest)

    def _given_the_rest(self, main: Floats, rest: Floats) -> Floats:
        """Back-substitute: subtract D⁻¹ B @ `rest` from the main effects, and join both into one vector."""
        return np.concatenate(
            [(main - np.stack([regression @ rest for regression in self._matrices], axis=1)).ravel(), rest]
        )

    def covariances(self) -> Floats:
        """Compute the entries of the inverse that belong to some row, as effects × effects × rows."""
        pattern, links, own = self.pattern, self.pattern.links, self.pattern.among_the_rest
        between, among = np.zeros_like(self._regressions), np.zeros(len(own.rows))
        for (groups, rest), factor in zip(pattern.blocks, self._factors, strict=True):
            inverse = np.ascontiguousarray(
                scipy.linalg.cho_solve((factor.T, False), np.eye(len(factor)), check_finite=False)
            )
            span = slice(own.starts[rest.start], own.starts[rest.stop])
            among[span] = inverse[own.rows[span] - rest.start, own.columns[span] - rest.start]
            for start in range(groups.start, groups.stop, step := max(1, _DENSE_NUMBERS // max(len(factor), 1))):
                stop = min(start + step, groups.stop)
                span = slice(links.starts[start], links.starts[stop])
                for effect, regression in enumerate(self._matrices):
                    product = regression[start:stop, rest] @ inverse
                    between[effect, span] = -product[links.rows[span] - start, links.columns[span] - rest.start]
        covariances = np.empty((len(pattern.index), *pattern.index.shape))
        for (i, one), (j, other) in itertools.product(enumerate(pattern.main), repeat=2):
            through_the_rest = np.bincount(links.rows, between[i] * self._regressions[j], pattern.shape[0])
            covariances[one, other] = (self._inverses[:, i, j] - through_the_rest)[pattern.groups]
        for effect, values in zip(pattern.main, between, strict=True):
            covariances[effect, pattern.rest] = covariances[pattern.rest, effect] = values[links.slots]
        covariances[np.ix_(pattern.rest, pattern.rest)] = among[own.slots]
        return covariances
