"""Where the effects' precision matrix has entries, and the order in which `precision.py` eliminates the effects."""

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
    linked: int
    """The most effects among the rest that are in one connected component."""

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
        self.linked = largest = int(np.bincount(of_rest).max(initial=0))
        if largest > _limits.LINKED_EFFECTS:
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
