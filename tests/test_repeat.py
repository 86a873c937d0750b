"""The differentiable loop, against the same passes written out in Python."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jsdectrl.numerics.repeat import repeat

AT = jnp.array([0.7, -0.4])


def advance(at, y, number):
    return y + 0.02 * jnp.sin(at[0] * y[::-1] + number)


def looped(at, passes):
    def body(state):
        number, y, clock = state
        return number + 1, advance(at, y, number), clock + 0.5

    _, y, clock = repeat(lambda now: now[0] < passes, body, (jnp.array(0), at**2, jnp.zeros(())))
    return jnp.sum(y**3) + clock


def scanned(at, passes):
    y = jax.lax.fori_loop(0, passes, lambda number, y: advance(at, y, number), at**2)
    return jnp.sum(y**3) + passes / 2


def test_reverse_mode_is_right_for_any_number_of_passes_in_one_batch():
    passes = [0, 1, 2, 7, 150]
    each = jax.vmap(looped, (None, 0))
    found = jax.jit(jax.jacrev(each))(AT, jnp.array(passes))
    np.testing.assert_allclose(found, [jax.grad(scanned)(AT, n) for n in passes], rtol=1e-4)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.hessian])
def test_forward_mode_and_second_derivatives_are_right(derivative):
    found = jax.jit(derivative(jax.checkpoint(looped)))(AT, jnp.array(9))
    np.testing.assert_allclose(found, derivative(scanned)(AT, 9), rtol=1e-4)
