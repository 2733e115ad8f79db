"""At a weight of 0 and at η = 0, derivatives are those of the points nearby."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

import vmfjax as vmf
from tests.helpers import KEY, close
from vmfjax import Mixture
from vmfjax import VonMisesFisher as V

pytestmark = pytest.mark.usefixtures("light")

E = np.eye(3, dtype=np.float32)
SMALL = 0, 1e-30, 1e-8, 1e-3


def first_and_second(f):
    return jax.jit(lambda w: (jax.grad(f)(w), jax.hessian(f)(w)))


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("method", ["log_prob", "responsibilities"])
def test_a_density_at_a_zero_weight(method, batched):
    def f(w):
        mixture = Mixture(w[None] if batched else w, V(E[:2], 2.0))
        return jax.jit(lambda m: getattr(m, method)(E[1]))(mixture).ravel()[-1]

    def plain(w):
        odds = w / w.sum() * np.float32([1, np.exp(2)])
        return jnp.log(odds.sum()) if method == "log_prob" else odds[1] / odds.sum()

    ours, theirs = first_and_second(f), first_and_second(plain)
    for small in SMALL:
        w = np.float32([1, small])
        for found, expected in zip(ours(w), theirs(w), strict=True):
            close(found, expected, 1e-3 if small == 1e-3 else 1e-5, 1e-4)


def test_weights_through_a_jit():
    def through(w):
        return jax.jit(lambda m: m)(Mixture(w, V(E, 2.0)))

    derivatives = first_and_second(lambda w: through(w).weights @ np.float32([1, 2, 3]))
    for small in SMALL[:3]:
        first, second = derivatives(np.float32([0.5, 0.5, small]))
        close(first, [-0.5, 0.5, 1.5], 1e-5)
        close(second, -first[:, None] - first[None], 1e-5, 1e-6)
    by_log = jax.grad(lambda w: through(w).log_weights[2])(np.float32([0.5, 0.5, 1e-8]))
    close(by_log, [-1, -1, 1e8], 1e-5)


def test_an_em_step_at_a_zero_weight():
    def new_weight(w):
        return vmf.em_step(Mixture(w, V(E[:2], 2.0)), E, max_concentration=50).weights[1]

    # It is w times the mean ratio of the two densities.
    close(jax.jit(jax.grad(new_weight))(np.float32([1, 0])), [0, (2 * np.cosh(2) + 1) / 3], 1e-5)


def test_rows_that_cancel_give_a_derivative():
    def natural(w):
        start, x = Mixture([1.0], V(E[:1], 1.0)), np.concatenate([E, -E])
        return vmf.em_step(start, x, sample_weight=w).components.natural[0, 0]

    close(jax.jit(jax.grad(natural))(np.ones(6, np.float32)), [0.5, 0, 0, -0.5, 0, 0], atol=1e-6)


def test_variance_near_the_origin():
    second = jax.jacfwd(jax.jacfwd(lambda t: V.from_natural(t * E[0]).variance()))(0.0)
    close(second, [-2 / 15, -2 / 45, -2 / 45], 1e-5)


@pytest.mark.parametrize("dim", [3, 5])
def test_second_derivatives_of_draws_at_the_origin_are_unbiased(dim):
    def moment(t):
        return jnp.mean(V.from_natural(t * np.eye(dim)[0]).sample(KEY, 200_000)[:, 0] ** 2)

    # The second derivative of E[x²] is E[x⁴] − E[x²]² under the uniform law.
    close(jax.jit(jax.hessian(moment))(0.0), 3 / dim / (dim + 2) - 1 / dim**2, 0.02)


@pytest.mark.parametrize("batched", range(3))
def test_one_argument_of_a_draw_is_batched(batched):
    def loss(direction, kappa, key):
        return V(direction, kappa).sample_and_log_prob(key)[1]

    single = [jnp.ones(4), jnp.float32(0.5), KEY]
    many = [jnp.eye(4), jnp.arange(4.0), jax.random.split(KEY, 4)][batched]
    arguments, axes = list(single), [None] * 3
    arguments[batched], axes[batched] = many, 0
    found = jax.jit(jax.grad(lambda *a: jax.vmap(loss, axes)(*a).sum(), (0, 1)))(*arguments)
    gradient = jax.jit(jax.grad(loss, (0, 1)))
    each = [gradient(*single[:batched], a, *single[batched + 1 :]) for a in many]
    for i, parts in enumerate(zip(*each, strict=True)):
        close(found[i], np.array(parts) if i == batched else sum(parts), 1e-4, 1e-5)


def test_a_hard_step_has_a_derivative_in_weights_of_0_and_1():
    x = np.random.default_rng(0).normal(size=(200, 20)).astype(np.float32)
    start = Mixture(np.ones(9), V(x[:9], 5.0))

    def loss(w):
        return vmf.em_step(start, x, assignment="hard", sample_weight=w).means[0, 0]

    labels, unit = start.predict(x), x[:, 0] / np.linalg.norm(x, axis=1)
    expected = (labels == 0) * (unit - unit[labels == 0].mean()) / np.sum(labels == 0)
    close(jax.jit(jax.grad(loss))(np.ones(200, np.float32)), expected, atol=1e-6)


def test_a_batch_of_mixtures_is_sampled_on_an_explicit_mesh():
    def draw(outputs):
        return Mixture.from_logits(outputs[..., 0], V.from_natural(outputs)).sample(KEY, 2)

    outputs = np.random.default_rng(0).normal(size=(6, 2, 4)).astype(np.float32)
    expected = jax.jit(draw)(outputs)
    with jax.set_mesh(jax.make_mesh((3,), ("rows",), axis_types=(AxisType.Explicit,))):
        close(jax.jit(draw)(jax.device_put(outputs, PartitionSpec("rows"))), expected, atol=1e-5)


@pytest.mark.parametrize("chart", ["from_natural", "from_mean", "from_unconstrained"])
@pytest.mark.parametrize("modes", ["fff", "rrr", "ffr"])
def test_a_third_derivative_at_the_origin_is_nan_and_spoils_no_other(chart, modes):
    def f(t):
        return getattr(V, chart)(t * E[0] + np.float32([0, 0.2])[:, None] * E[1]).mean[:, 0].sum(0)

    def g(t):
        return getattr(V, chart)(t * E[0] + 0.2 * E[1]).mean[0] + V.uniform(3).log_prob(E[0] + t)

    for mode in modes[::-1]:
        f, g = map(jax.jacfwd if mode == "f" else jax.grad, (f, g))
    at_origin, elsewhere = jax.jit(lambda t: (f(t), g(t)))(0.0)
    assert np.isnan(at_origin) and np.isfinite(elsewhere)
