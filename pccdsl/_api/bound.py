"""A likelihood for use in other people's JAX code."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from pccdsl._errors import ModelError, caution
from pccdsl._estimate.inference.diagnostics import about_rows
from pccdsl._estimate.search.starts import given_values
from pccdsl._estimate.search.strategy import Strategy
from pccdsl._likelihood.problem import Problem, bound_form

__all__ = ["Bound"]

Vector = jax.Array | ArrayLike


class Bound:
    """A log-likelihood on given data, from ``Model.bind``.

    Its methods are pure functions, which JAX's ``jit``, ``grad``, ``hessian`` and ``vmap`` accept. They compute in your
    precision, so turn on JAX's 64 bits.

    Attributes
    ----------
    names : list of str
        The names of all the coefficients, in the order of ``theta``.
    start : ndarray
        Values of the coefficients at which the model is valid.

    Examples
    --------
    >>> import jax
    >>> like = pccdsl.compile("outcome(y) params(rate:, positive) mass(poissonp({rate}, {y}))").bind({"y": [0, 3]})
    >>> with jax.enable_x64(True):
    ...     print(jax.grad(like.loglik)(jax.numpy.array([1.0])))
    [1.]
    """

    def __init__(self, problem: Problem, strategy: Strategy[Any]) -> None:
        for diagnostic in about_rows(problem):
            caution(diagnostic.message)
        self.names = list(problem.coefficients.names)
        bound_form(problem)  # One that is too large is refused here, before the search for starting values.
        u = strategy.starting_point(problem, given_values(problem, {}), None)
        self.start, problem = problem.user_coefficients(u), problem.prepared_at(u)
        self._rows, self._weights = bound_form(problem)
        self._transform, self._penalty = problem.model.bijection, problem.penalty
        self._to_penalised_basis = self._penalty and np.linalg.solve(
            problem.scaling.matrix.T, self._penalty.penalised_basis
        )

    def _vector(self, values: Vector, size: int) -> jax.Array:
        vector = _as_floats(values)
        if vector.shape != (size,):
            raise ModelError(
                f"a vector of {size} numbers is expected, not the shape {vector.shape}; use jax.vmap for many"
            )
        return vector

    def loglik_rows(self, theta: Vector) -> jax.Array:
        """Compute each row's log-likelihood, without its weight.

        Parameters
        ----------
        theta : array
            Every coefficient, in the order of ``names``.

        Returns
        -------
        jax.Array
            A value for each row that is used. With ``random()``, a value for each outermost group.

        Examples
        --------
        >>> like = pccdsl.compile("outcome(y) params(rate:, positive) mass(poissonp({rate}, {y}))").bind({"y": [0, 3]})
        >>> [round(float(value), 3) for value in like.loglik_rows([1.0])]
        [-1.0, -2.792]
        """
        return jnp.asarray(self._rows(self._vector(theta, len(self.names))))

    def loglik(self, theta: Vector) -> jax.Array:
        """Compute the log-likelihood, as the weighted sum over the rows.

        Parameters
        ----------
        theta : array
            Every coefficient, in the order of ``names``.

        Returns
        -------
        jax.Array
            One number. It takes a smooth's coefficients as given, and holds no penalty: see ``roughness``.

        Examples
        --------
        >>> like = pccdsl.compile("outcome(y) params(rate:, positive) mass(poissonp({rate}, {y}))").bind({"y": [0, 3]})
        >>> round(float(like.loglik([1.0])), 3)
        -3.792
        """
        values = self.loglik_rows(theta)
        return jnp.sum(values * jnp.asarray(np.asarray(self._weights), values.dtype))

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
        vector = self._vector(theta, len(self.names))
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
            Unconstrained numbers, as from ``unconstrain``.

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
        return jnp.asarray(self._transform.constrain(self._vector(u, self._transform.size), jnp))

    def unconstrain(self, theta: Vector) -> jax.Array:
        """Map coefficients to unconstrained numbers, as the inverse of ``constrain``.

        Parameters
        ----------
        theta : array
            Every coefficient, in the order of ``names``.

        Returns
        -------
        jax.Array
            It has no entry for a fixed coefficient, and one fewer than a simplex has shares.

        Examples
        --------
        >>> like = pccdsl.compile("outcome(y) params(rate:, positive) mass(poissonp({rate}, {y}))").bind({"y": [0, 3]})
        >>> like.unconstrain([1.0]).tolist()
        [0.0]
        """
        return jnp.asarray(self._transform.unconstrain(self._vector(theta, len(self.names)), jnp))

    def log_jacobian(self, u: Vector) -> jax.Array:
        """Compute the logarithm of the determinant of the Jacobian of ``constrain``.

        A sampler in the unconstrained numbers adds this to a log-prior that is stated for the coefficients.

        Parameters
        ----------
        u : array
            Unconstrained numbers, as from ``unconstrain``.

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
        return jnp.asarray(self._transform.log_jacobian(self._vector(u, self._transform.size), jnp))


def _as_floats(values: Vector) -> jax.Array:
    """Convert to an array of floats in the caller's precision."""
    array = jnp.asarray(values if isinstance(values, jax.Array | list | tuple) else np.asarray(values))
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
