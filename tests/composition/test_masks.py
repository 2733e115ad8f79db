"""What a loss leaves out adds nothing to its gradient. What it uses is never a silent zero."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import vmfjax as vmf
from tests.composition.cases import X, started
from tests.helpers import KEY, all_finite, close, same_mixture
from vmfjax import Mixture
from vmfjax import VonMisesFisher as V

pytestmark = pytest.mark.usefixtures("light")

E = np.eye(3, dtype=np.float32)


def mixture(kappa, batch=()):
    return Mixture(np.ones((*batch, 1)), V(E[:1], kappa))


@pytest.mark.parametrize(
    "log_prob",
    [
        lambda kappa, x: V(E[0], kappa).log_prob(x),
        lambda kappa, x: V(E[0], kappa).pairwise_log_prob(x),
        lambda kappa, x: mixture(kappa).log_prob(x),
        lambda kappa, x: mixture(kappa, [3]).log_prob(x),
        lambda kappa, x: mixture(kappa).log_prob(BCOO.fromdense(x, nse=9)),
    ],
    ids=["log_prob", "pairwise", "mixture", "batch of mixtures", "sparse"],
)
def test_a_row_with_no_direction(log_prob):
    @jax.jit
    def gradients(x, used):
        values, pull = jax.vjp(log_prob, jnp.float32(5), x)
        return values, *pull(used)

    for bad in 0, np.nan, np.inf:
        x = np.float32([E[0], E[1] + 1e-9, [bad, 0, 0]])  # A sparse row stores no zeros.
        values, by_kappa, by_rows = gradients(x, np.float32([1, 1, 0]))
        close(np.isnan(values), [False, False, True])
        close(by_kappa, 1 - 2 * (1 / np.tanh(5) - 1 / 5), 1e-5)
        close(by_rows, [[0, 0, 0], [5, 0, 0], [0, 0, 0]], atol=1e-5)
        assert np.isnan(gradients(x, np.float32([0, 0, 1]))[1])


def test_an_infinite_concentration_is_a_constant():
    def loss(direction, kappa):
        q = V(direction, kappa)
        return q.mean[1] + q.sample(KEY)[1] + q.variance().sum()

    by_direction, by_kappa = jax.jit(jax.grad(loss, (0, 1)))(E[0], np.float32(np.inf))
    close([*by_direction, by_kappa], [0, 2, 0, 0], atol=1e-6)


def test_a_class_that_is_no_distribution():
    def loss(x, kappa):
        q = V(E, kappa)
        pairs = q.pairwise_log_prob(x), V.from_natural(x).pairwise_kl(q), q.log_prob(x[:, None])
        return sum(scores[:, 0].sum() for scores in pairs) + q.sample(KEY)[0].sum()

    gradient = jax.jit(jax.grad(loss, (0, 1)))
    found, expected = (gradient(X, np.float32([5, *k])) for k in ([-1, np.inf], [1, 1]))
    jax.tree.map(partial(close, rtol=1e-6), found, expected)


ESTIMATES = {
    "fit": lambda x, w: V.fit(x, w).natural,
    "em_step": lambda x, w: vmf.em_step(started(), x, sample_weight=w).means,
    "fit_mixture": lambda x, w: vmf.fit_mixture(KEY, x, 2, sample_weight=w).mixture.means,
}


@pytest.mark.parametrize("name", ESTIMATES)
def test_sets_that_are_empty_or_bad(name):
    @jax.jit
    def gradients(shift, xs, weights, used):
        def f(shift, weights):
            return jax.vmap(ESTIMATES[name])(xs + shift, weights).reshape(len(xs), -1)[:, 0]

        values, pull = jax.vjp(f, shift, weights)
        return values, *pull(used)

    xs, zero = np.float32([X, X, X, 0 * X, X]), np.zeros(3, np.float32)
    weights = np.float32([1, 0, 1e-42, 0, -1])[:, None] * np.ones(len(X), np.float32)
    first = np.float32([1, 0, 0, 0, 0])
    values, by_shift, by_weights = gradients(zero, xs, weights, first)
    close(np.isnan(values), 1 - first)
    expected = gradients(zero, np.float32([X] * 5), np.ones_like(weights), first)[1:]
    jax.tree.map(partial(close, rtol=1e-5, atol=1e-7), (by_shift, by_weights), expected)
    assert np.abs(by_shift).min() > 0
    assert np.isnan(gradients(zero, xs, weights, first[::-1])[1]).all()


@pytest.mark.parametrize("step", [vmf.online_step, jax.jit(vmf.online_step)], ids=["host", "jit"])
def test_a_batch_with_no_weight_leaves_the_state(step):
    fresh = vmf.online_init(started())
    for state in fresh, vmf.online_step(fresh, X):
        after = step(state, 0 * X, sample_weight=np.zeros(len(X)))
        jax.tree.map(close, after, state)
    same_mixture(*(vmf.online_step(s, X).mixture for s in (after, state)), 1e-6)
    assert all_finite(after)


def test_fits_that_are_left_out_add_nothing_to_two_derivatives(x64):
    """The second set is empty, and the third is noise, whose fit stops too soon."""
    noise, step = np.random.default_rng(0).normal(size=(2, 40, 3))
    sets = jnp.array([noise + 3 * E[np.arange(40) % 2], 0 * noise, noise])
    weights = jnp.outer(jnp.array([1.0, 0, 1]), jnp.ones(40))

    def loss(t, masked):
        def one(x, weight):
            options = {"init": E[:2], "sample_weight": weight, "tol": 1e-14, "max_iter": 12}
            fit = vmf.fit_mixture(KEY, x + t * step * weight[:, None], 2, **options)
            value = fit.log_likelihood + fit.log_evidence + fit.mixture.log_prob(E[0])
            return jnp.where(fit.converged | (~masked & weight.any()), value, 0), fit.converged

        values, converged = jax.vmap(one)(sets, weights)
        return values.sum(), converged

    @jax.jit
    def derivatives(t, masked):
        slope = partial(jax.grad(loss, has_aux=True), masked=masked)
        return jax.jvp(slope, (t,), (1.0,), has_aux=True)

    (up, *_), (down, *_), (_, curvature, converged) = (
        derivatives(t, True) for t in (1e-4, -1e-4, 0.0)
    )
    close(converged, [True, False, False])
    close(curvature, (up - down) / 2e-4, 3e-4)
    assert np.isnan(derivatives(0.0, False)[:2]).all()
