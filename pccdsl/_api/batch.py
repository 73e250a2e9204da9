"""Rows as JAX code holds them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from pccdsl._errors import DataError, listing
from pccdsl._likelihood.batches import POSITION, UNIT, WEIGHT, Layout, by_position

__all__ = ["Batch"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """Rows of data, from ``Bound.encode``.

    It is a pytree of arrays with the rows first. So it passes through ``jit``, ``vmap``, ``scan``, ``grad`` and
    ``device_put``, and ``jax.tree.map`` can cut or reshape it. ``batch[rows]`` takes a slice, positions or flags, and
    ``len(batch)`` counts the rows.

    Examples
    --------
    >>> like = pccdsl.compile("pccfit x, outcome(test1) logit").bind("gallery_simulated.csv")
    >>> like.encode()[:64]
    <pccdsl.Batch: 64 rows of x, test1>
    """

    _matrix: jax.Array
    _layout: Layout = field(metadata={"static": True})

    def __repr__(self) -> str:
        shape = " × ".join(f"{size:,}" for size in getattr(self._matrix, "shape", (0, 0))[:-1])
        rows = f"{shape} rows" if shape else "a row"
        return f"<pccdsl.Batch: {rows} of {listing(self._places) or 'outcomes'}>"

    def __len__(self) -> int:
        return len(self._matrix)

    def __getitem__(self, rows: slice | ArrayLike | jax.Array) -> Batch:
        is_traced = isinstance(rows, jax.core.Tracer)
        if isinstance(rows, str):
            raise DataError(f"batch[…] takes rows; for a column, write batch.columns[{rows!r}]")
        if not isinstance(rows, slice | jax.Array):
            rows = np.asarray(by_position(rows, "the choice of rows"))
        if isinstance(rows, slice):
            taken = self._matrix[rows]
        else:
            if (
                not is_traced
                and rows.dtype != bool
                and rows.size
                and not -len(self) <= rows.min() <= rows.max() < len(self)
            ):
                raise IndexError(f"the batch has {len(self):,} rows")
            # JAX would put the last row in place of one that is not there.
            taken = jnp.asarray(self._matrix).at[rows].get(mode="fill", fill_value=np.nan)
        if taken.ndim > 1:
            self._layout.refuse_to_cut(taken.shape[-2])
        return Batch(taken, self._layout)

    @cached_property
    def _places(self) -> dict[str, int]:
        layout = self._layout
        inputs = enumerate(layout.inputs, layout.first_input)
        shown = {name: place for place, name in enumerate(layout.shown, layout.first_shown)}
        return {key.column: place for place, key in inputs if key.reading == "value"} | shown

    @property
    def columns(self) -> Mapping[str, jax.Array]:
        """The numeric columns that the model reads, and its outcome, by name. An outcome that is not exact is NaN.

        In the gradient with respect to a batch, they are the derivatives in those columns.

        Examples
        --------
        >>> like = pccdsl.compile("pccfit x, outcome(y) logit").bind({"x": [0.5, 2, 1], "y": [0, 1, 1]})
        >>> like.encode().columns["x"].tolist()
        [0.5, 2.0, 1.0]
        """
        return MappingProxyType({name: self._matrix[..., place] for name, place in self._places.items()})

    @property
    def index(self) -> jax.Array:
        """Each row's position in the data, from 0. Rows that lack a value or fail the ``if`` are not in a batch.

        Examples
        --------
        >>> like = pccdsl.compile("pccfit x if x < 2, outcome(y) logit").bind({"x": [0.5, 2, 1], "y": [0, 1, 1]})
        >>> like.encode().index.tolist()
        [0, 2]
        """
        return self._matrix[..., POSITION].astype(int)

    @property
    def groups(self) -> jax.Array:
        """Each row's outermost group, numbered from 0 as they first appear. Without ``random()``, each row is one.

        Examples
        --------
        >>> data = {"y": [0, 1, 1, 0], "g": ["b", "a", "b", "a"]}
        >>> pccdsl.compile("outcome(y) logit random(u: g)").bind(data).encode().groups.tolist()
        [0, 1, 0, 1]
        """
        return self._matrix[..., UNIT].astype(int)

    @property
    def weights(self) -> jax.Array:
        """Each row's weight in ``loglik``.

        Examples
        --------
        >>> like = pccdsl.compile("pccfit [fw=n], outcome(y) logit").bind({"y": [0, 1], "n": [3, 5]})
        >>> like.encode().weights.tolist()
        [3.0, 5.0]
        """
        return self._matrix[..., WEIGHT]

    def replace(self, /, **columns: ArrayLike | jax.Array) -> Batch:
        """Give covariates other values. Whatever is computed from them follows, such as ``ln(x)`` and splines.

        Parameters
        ----------
        **columns
            By name, one number or a value for each row. Censoring, truncation, weights and groups stay as they were
            encoded, even if they were read from the same column.

        Returns
        -------
        Batch
            A changed copy.

        Examples
        --------
        >>> like = pccdsl.compile("pccfit x, outcome(y) logit").bind({"x": [0.5, 2, 1], "y": [0, 1, 1]})
        >>> like.encode().replace(x=0).columns["x"].tolist()
        [0.0, 0.0, 0.0]
        """
        layout, matrix = self._layout, jnp.asarray(self._matrix)
        for name, given in columns.items():
            places = {
                place: key.reading
                for place, key in enumerate(layout.inputs, layout.first_input)
                if key.column.casefold() == name.casefold()
            }
            if not places or set(places.values()) != {"value"}:
                numeric = listing(key.column for key in layout.inputs if key.reading == "value") or "none"
                raise DataError(
                    f"'{name}' cannot be replaced, as the model does not read it just as a numeric covariate (those "
                    f"are: {numeric}). Change it in the data, and encode them again"
                )
            values = jnp.asarray(
                given if isinstance(given, jax.Array) else np.asarray(by_position(given, name)), matrix.dtype
            )
            if values.shape not in ((), matrix.shape[:-1], matrix.shape[-2:-1]):
                raise DataError(f"'{name}' needs the shape {matrix.shape[:-1]}, or one number, not {values.shape}")
            for place in places:
                matrix = matrix.at[..., place].set(values)
        return Batch(matrix, layout)
