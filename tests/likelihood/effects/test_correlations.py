import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

from pccdsl._likelihood.coordinates.constraints import CorrelationMatrix


@pytest.mark.parametrize("size", [3, 5])
def test_any_numbers_give_a_correlation_matrix_and_back(size):
    upper = np.triu_indices(size, 1)
    constraint, u = CorrelationMatrix(np.arange(len(upper[0]))), np.random.default_rng(size).normal(0, 2, len(upper[0]))
    matrix = np.eye(size)
    matrix[upper] = constraint.constrain(u, np)
    assert np.linalg.eigvalsh(matrix, "U").min() > 0
    assert constraint.unconstrain(matrix[upper], np) == approx(u)
    with jax.enable_x64(True):
        jacobian = jax.jit(jax.jacfwd(lambda at: constraint.constrain(at, jnp)))(u)
    assert constraint.log_jacobian(u, np) == approx(np.linalg.slogdet(np.asarray(jacobian))[1])
