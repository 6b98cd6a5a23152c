"""`jax_layer`, where JAX is installed: ``make test-frameworks``."""

import numpy as np
import pytest

import fbtn_layers
from tests.layer_problems import N, elastic_net, library, portfolio

jax = library("jax")
Q = np.random.default_rng(0).uniform(-1, 1, (3, N))


def expected_gradients():
    """Of the sum of the squares of x, for each member."""
    problem = portfolio()
    batch = problem.solve_batch(q=Q, cap=np.full(3, 0.4))
    return problem.vjp(batch, 2 * batch.x)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("compiled", [lambda each: each, jax.jit], ids=["plain", "jit"])
def test_transformations(compiled, x64):
    solve, expected = fbtn_layers.jax_layer(portfolio()), expected_gradients()

    def loss(q, cap):
        return (solve(q=q, cap=cap) ** 2).sum()

    def mapped(Q, cap):
        return jax.vmap(loss, (0, None))(Q, cap).sum()

    def assert_close(found, *wanted):
        for each, other in zip(found, wanted, strict=True):
            assert each.dtype == (np.float64 if x64 else np.float32)
            np.testing.assert_allclose(each, other, atol=1e-9 if x64 else 1e-5)

    with jax.enable_x64(x64):
        q, cap = jax.numpy.asarray(Q), jax.numpy.asarray(0.4)
        for total in (loss, mapped):
            assert_close(
                compiled(jax.grad(total, (0, 1)))(q, cap), expected["q"], sum(expected["cap"])
            )
        each = compiled(jax.vmap(jax.grad(loss, (0, 1)), (0, None)))(q, cap)
        assert_close(each, expected["q"], expected["cap"])
        jacobian = compiled(jax.jacrev(lambda q: solve(q=q, cap=cap)))(q[0])
        assert_close([2 * solve(q=q[0], cap=cap) @ jacobian], expected["q"][0])


def test_against_differences():
    from jax.test_util import check_grads

    solve = fbtn_layers.jax_layer(elastic_net(grouped=True))
    values = np.random.default_rng(0).uniform(-1, 1, (2, 7)), 0.2
    with jax.enable_x64(True):
        check_grads(lambda b, weight: solve(b=b, weight=weight), values, 1, ["rev"])


def test_a_member_that_fails():
    solve, caps = fbtn_layers.jax_layer(portfolio()), np.array([0.5, 0.01, 0.5])
    with pytest.raises(fbtn_layers.LayerError, match="member 1"):
        solve(q=Q, cap=caps)
    with pytest.raises((RuntimeError, ValueError), match="member 1"):
        jax.jit(solve)(q=Q, cap=caps).block_until_ready()
