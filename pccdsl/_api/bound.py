"""A likelihood for use in other people's JAX code."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pccdsl._api import binding
from pccdsl._api.batch import Batch
from pccdsl._errors import DataError, ModelError, caution, counted, listing
from pccdsl._likelihood.batches import Batches
from pccdsl._likelihood.problem import bound_form
from pccdsl._results.pooling import coding_of
from pccdsl._types import Data

__all__ = ["Bound"]

Vector = jax.Array | ArrayLike | Mapping[str, jax.Array | float]
Offsets = Mapping[str, jax.Array | ArrayLike]


class Bound:
    """A log-likelihood as JAX functions, from ``Fit.bind`` or ``Model.bind``.

    Its methods are pure functions, which JAX's ``jit``, ``grad``, ``hessian`` and ``vmap`` accept. They compute in your
    precision, so turn on JAX's 64 bits. A vector may also be a dict or a Series, which is matched by its labels.

    It shows what its data have decided, and it can be pickled, with those data.

    Attributes
    ----------
    names : list of str
        The names of all the coefficients, in the order of ``theta``.
    free_names : list of str
        For each unconstrained number in turn, the coefficient that it stands for. Those without constraints come first.
    start : ndarray
        The estimates of the fit, or else values of the coefficients at which the model is valid.

    Examples
    --------
    >>> import jax
    >>> like = pccdsl.compile("outcome(y) params(rate:, positive) mass(poissonp({rate}, {y}))").bind({"y": [0, 3]})
    >>> with jax.enable_x64(True):
    ...     print(jax.grad(like.loglik)(jax.numpy.array([1.0])))
    [1.]
    """

    def __init__(self, bound: binding.Binding) -> None:
        self._binding, problem = bound, bound.problem
        self.names, self.start = list(problem.coefficients.names), bound.start.copy()
        self._rows, self._weights = bound_form(problem)
        self._transform, self._penalty = problem.model.bijection, problem.penalty
        self.free_names = [self.names[position] for position in self._transform.named_positions]
        self._to_penalised_basis = self._penalty and np.linalg.solve(
            problem.scaling.matrix.T, self._penalty.penalised_basis
        )
        self._decided = {subject: choice for subject, (choice, _) in coding_of(problem.model).items()}
        self._has_warned_of_precision = False

    def __repr__(self) -> str:
        sizes = (
            f"{counted(len(self._binding.problem.sample.weights), 'row')}, {counted(len(self.names), 'coefficient')}"
        )
        return (
            f"<pccdsl.Bound: {sizes}{''.join(f'; {subject}: {own}' for subject, own in self._decided.items() if own)}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Bound, (self._binding,)

    def _vector(self, values: Any, names: Sequence[str]) -> jax.Array:
        if isinstance(values, pd.Series):
            self._check_coding(dict(values.attrs.get("_coding", ())))
            if values.index.isin(names).any():
                values = values.to_dict()
            elif values.index.inferred_type == "string":
                caution(f"none of these labels is among {listing(names)}, so the values are taken in their order")
        if isinstance(values, Mapping):
            if differing := [name for name in (*names, *values) if name not in names or name not in values]:
                raise ModelError(
                    f"the labels must be {listing(names)}, but they differ in {listing(map(str, differing))}. For the "
                    "coefficients of a fit on other rows, use fit.bind(data)"
                )
            values = [values[name] for name in names]
        vector = jnp.asarray(values if isinstance(values, jax.Array | list | tuple) else np.asarray(values))
        if vector.shape != (len(names),):
            raise ModelError(
                f"a vector of {len(names)} numbers is expected, not the shape {vector.shape}; use jax.vmap for many"
            )
        return vector if jnp.issubdtype(vector.dtype, jnp.floating) else vector.astype(float)

    def _check_coding(self, of_a_fit: Mapping[str, tuple[str, str]]) -> None:
        for subject, (choice, _) in of_a_fit.items():
            if subject != "the model" and self._decided.get(subject, choice) != choice:
                caution(
                    f"these coefficients are from a fit with other choices for {subject} ({choice}, and here "
                    f"{self._decided[subject]}), so they do not mean the same here; use fit.bind(data)"
                )

    def _check_precision(self, *arrays: jax.Array) -> None:
        if not self._has_warned_of_precision and any(array.dtype != np.float64 for array in arrays):
            self._has_warned_of_precision = True
            caution(
                "this likelihood is computed in 32 bits, which keep about six digits. For all of them, call "
                'jax.config.update("jax_enable_x64", True) before you encode any rows'
            )

    @cached_property
    def _batches(self) -> Batches:
        return self._binding.batches()

    def _on_a_batch(self, theta: Vector, batch: Batch | None, offsets: Offsets | None) -> tuple[Any, ...]:
        """Check the arguments, and return them as `Batches` takes them."""
        vector, batch = self._vector(theta, self.names), self.encode() if batch is None else batch
        if not isinstance(batch, Batch):
            raise ModelError(f"a batch comes from like.encode(data), and is no {type(batch).__name__}")
        matrix, layout = jnp.asarray(batch._matrix), batch._layout
        if layout.model != self._batches.signature:
            raise ModelError(
                "this batch was encoded for another model, or other levels or knots; encode the data again"
            )
        # One row, as batch[i] and jax.vmap over the rows give it, is a batch of one.
        matrix = jnp.atleast_2d(matrix)
        if matrix.ndim != 2:
            raise ModelError(
                f"a batch needs one axis of rows, not the shape {matrix.shape[:-1]}; use jax.vmap for many"
            )
        if not len(matrix):
            raise DataError("this batch is empty")
        if not isinstance(offsets, Mapping | None):
            raise ModelError('offsets= maps the names of parameters to their values in each row, as {"beta": values}')
        self._check_precision(vector, matrix)
        return vector, matrix, layout, offsets or {}

    def _by_unit(self, theta: Vector, batch: Batch | None, offsets: Offsets | None) -> tuple[jax.Array, jax.Array]:
        if batch is not None or offsets is not None:
            return self._batches.logliks(*self._on_a_batch(theta, batch, offsets))
        self._check_precision(vector := self._vector(theta, self.names))
        return jnp.asarray(self._rows(vector)), jnp.asarray(np.asarray(self._weights), vector.dtype)

    def encode(self, data: Data | None = None) -> Batch:
        """Read rows into a batch, with the categories, levels and knots of this likelihood.

        Parameters
        ----------
        data : table or path, optional
            By default the rows that were bound. As in a fit, those that lack a value are dropped, with a warning.

        Returns
        -------
        Batch
            The rows in their order, in the precision that JAX has now.

        Examples
        --------
        >>> like = pccdsl.compile("pccfit x, outcome(test1) logit").bind("gallery_simulated.csv")
        >>> len(like.encode({"x": [0.3, 1.2], "test1": [0, 0]}))
        2
        """
        return Batch(*self._batches.encoded(*self._binding.rows_of(data)))

    def loglik_rows(self, theta: Vector, batch: Batch | None = None, offsets: Offsets | None = None) -> jax.Array:
        """Compute each row's log-likelihood, without its weight.

        Parameters
        ----------
        theta : array, dict or Series
            Every coefficient, in the order of ``names``.
        batch : Batch, optional
            The rows, from ``encode``. By default those that were bound. With ``random()`` it must hold whole groups:
            otherwise there is an error, or under ``jit`` NaN.
        offsets : dict, optional
            By the name of a parameter or of one of its equations, a value for each row of the batch, which is added to
            it. For a vector it may be rows × equations.

        Returns
        -------
        jax.Array
            A value for each row that is used. With ``random()``, a value for each outermost group, in ascending
            order of ``Batch.groups``. If a batch was cut from groups of unequal sizes, zeros follow.

        Examples
        --------
        >>> import jax
        >>> like = pccdsl.compile("outcome(y) params(rate:, positive) mass(poissonp({rate}, {y}))").bind({"y": [0, 3]})
        >>> with jax.enable_x64(True):
        ...     print(like.loglik_rows([1.0]).round(3), like.loglik_rows([1.0], like.encode({"y": [1]})))
        [-1.    -2.792] [-1.]
        """
        return self._by_unit(theta, batch, offsets)[0]

    def loglik(self, theta: Vector, batch: Batch | None = None, offsets: Offsets | None = None) -> jax.Array:
        """Compute the log-likelihood, as the weighted sum over the rows.

        Parameters
        ----------
        theta, batch, offsets
            As for ``loglik_rows``.

        Returns
        -------
        jax.Array
            One number. It holds no prior, and no penalty of a smooth: see ``roughness``.

        Examples
        --------
        >>> import jax
        >>> like = pccdsl.compile("outcome(y) params(b:) mass(poissonp(exp({b}), {y}))").bind({"y": [0, 3]})
        >>> with jax.enable_x64(True):
        ...     print(f"{like.loglik([0.0]):.3f} {like.loglik({'b:_cons': 1}, offsets={'b': [-1, -1]}):.3f}")
        -3.792 -3.792
        """
        values, weights = self._by_unit(theta, batch, offsets)
        return jnp.sum(values * weights)

    def simulate(
        self, key: jax.Array, theta: Vector, batch: Batch | None = None, offsets: Offsets | None = None
    ) -> Batch:
        """Draw new outcomes, and new effects for any groups.

        The outcomes are exact, and within each row's truncation. They are NaN where the model is not valid.

        Parameters
        ----------
        key : jax.Array
            A key from ``jax.random``.
        theta, batch, offsets
            As for ``loglik_rows``.

        Returns
        -------
        Batch
            The same rows with the outcomes that were drawn.

        Examples
        --------
        >>> import jax
        >>> model = pccdsl.compile("outcome(y) params(rate:, positive) mass(poissonp({rate}, {y}))")
        >>> like = model.bind({"y": [0] * 999})
        >>> with jax.enable_x64(True):
        ...     print(round(like.simulate(jax.random.key(0), [4.0]).columns["y"].mean()))
        4
        """
        return Batch(*self._batches.drawn(key, *self._on_a_batch(theta, batch, offsets)))

    def unpack(self, theta: Vector) -> dict[str, jax.Array]:
        """Name the entries of a vector of coefficients.

        Parameters
        ----------
        theta : array
            Every coefficient, in the order of ``names``.

        Returns
        -------
        dict
            Each coefficient by its name.

        Examples
        --------
        >>> like = pccdsl.compile("pccfit x, outcome(test1) logit").bind("gallery_simulated.csv")
        >>> float(like.unpack([0.5, -1])["beta:x"])
        0.5
        """
        return dict(zip(self.names, self._vector(theta, self.names), strict=True))

    def roughness(self, theta: Vector) -> jax.Array:
        """Compute the roughness of each smooth.

        Parameters
        ----------
        theta : array
            Every coefficient, in the order of ``names``.

        Returns
        -------
        jax.Array
            In the order of ``Fit.smooths``. A smooth's penalty is half its ``weight`` there times its roughness.

        Examples
        --------
        >>> model = pccdsl.compile("numcat(4) outcome(y) params(a 1/4:, smooth) expr(exp({a[{k}]}))")
        >>> like = model.bind({"y": [1, 2, 3, 4]})
        >>> straight, bent = [-3, -1, 1, 3], [-1, 1, 1, -1]
        >>> bool(like.roughness(straight)[0] < 1e-6 < like.roughness(bent)[0])
        True
        """
        vector = self._vector(theta, self.names)
        if self._penalty is None:
            return vector[:0]
        squares = (
            vector @ jnp.asarray(self._to_penalised_basis * np.sqrt(self._penalty.eigenvalues), vector.dtype)
        ) ** 2
        return jax.ops.segment_sum(squares, self._penalty.owners, len(self._penalty.smooths))

    def constrain(self, u: Vector) -> jax.Array:
        """Map any numbers to coefficients that keep the model's constraints.

        An optimiser or a sampler can then move freely.

        Parameters
        ----------
        u : array
            Unconstrained numbers, in the order of ``free_names``.

        Returns
        -------
        jax.Array
            Every coefficient, in the order of ``names``.

        Examples
        --------
        >>> like = pccdsl.compile("outcome(y) params(rate:, positive) mass(poissonp({rate}, {y}))").bind({"y": [0, 3]})
        >>> like.constrain([0.0]).tolist()
        [1.0]
        """
        return jnp.asarray(self._transform.constrain(self._vector(u, self.free_names), jnp))

    def unconstrain(self, theta: Vector) -> jax.Array:
        """Map coefficients to unconstrained numbers, as the inverse of ``constrain``.

        Parameters
        ----------
        theta : array
            Every coefficient, in the order of ``names``.

        Returns
        -------
        jax.Array
            In the order of ``free_names``. A fixed coefficient has no entry, nor has the last share of a simplex.

        Examples
        --------
        >>> like = pccdsl.compile("outcome(y) params(rate:, positive) mass(poissonp({rate}, {y}))").bind({"y": [0, 3]})
        >>> like.unconstrain([1.0]).tolist()
        [0.0]
        """
        return jnp.asarray(self._transform.unconstrain(self._vector(theta, self.names), jnp))

    def log_jacobian(self, u: Vector) -> jax.Array:
        """Compute the logarithm of the determinant of the Jacobian of ``constrain``.

        A sampler in the unconstrained numbers adds this to a log-prior that is stated for the coefficients.

        Parameters
        ----------
        u : array
            Unconstrained numbers, in the order of ``free_names``.

        Returns
        -------
        jax.Array
            One number, over the coefficients that are free.

        Examples
        --------
        >>> like = pccdsl.compile("outcome(y) params(rate:, positive) mass(poissonp({rate}, {y}))").bind({"y": [0, 3]})
        >>> float(like.log_jacobian([0.5]))
        0.5
        """
        return jnp.asarray(self._transform.log_jacobian(self._vector(u, self.free_names), jnp))
