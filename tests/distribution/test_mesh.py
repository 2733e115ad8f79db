"""The distribution on two devices: under explicit sharding, and in the caller's `shard_map`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import vmfjax as vmf
from tests.helpers import KEY, close
from vmfjax import VonMisesFisher

pytestmark = pytest.mark.usefixtures("light")

RNG = np.random.default_rng(0)
DATA = np.float32(RNG.normal(size=(8, 6)))
WEIGHTS = tuple(np.float32(RNG.normal(size=shape)) for shape in [(6, 4), (4, 6)])


def vae_loss(weights, rows, key):
    q = VonMisesFisher.from_unconstrained(rows @ weights[0])
    z = q.sample(key)
    return jnp.mean(((z @ weights[1] - rows) ** 2).sum(axis=-1) + q.kl_to_uniform()), z


STEP = jax.jit(jax.value_and_grad(vae_loss, has_aux=True))


def same(a, b):
    jax.tree.map(lambda a, b: close(a, b, 1e-4, 1e-5), a, b)


@pytest.fixture
def mesh():
    return jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Explicit,))


@pytest.fixture
def split(mesh):
    return lambda a: jax.device_put(a, NamedSharding(mesh, P("rows")))


def test_explicit_vae_step(mesh, split):
    with jax.set_mesh(mesh):
        (_, z), _ = result = STEP(jax.device_put(WEIGHTS, P()), split(DATA), KEY)
    assert z.sharding.spec[0] == "rows"
    same(result, STEP(WEIGHTS, DATA, KEY))


def test_explicit_axis_along_the_vectors(mesh, split):
    def draw(v):
        return VonMisesFisher.from_natural(v).sample(KEY)

    with jax.set_mesh(mesh):
        x = jax.jit(draw)(split(DATA[0]))
    assert x.sharding.spec[0] == "rows"
    same(x, jax.jit(draw)(DATA[0]))


def test_manual_vae_step(mesh, split):
    def local(weights, rows, keys):
        return jax.lax.pmean(vae_loss(weights, rows, keys[0])[0], "rows")

    keys = jax.random.split(KEY)
    loss = jax.shard_map(local, mesh=mesh, in_specs=(P(), P("rows"), P("rows")), out_specs=P())
    ours = jax.jit(jax.value_and_grad(loss))(WEIGHTS, split(DATA), split(keys))
    halves = [STEP(WEIGHTS, rows, k) for rows, k in zip(np.split(DATA, 2), keys, strict=True)]
    same(ours, jax.tree.map(lambda a, b: (a + b) / 2, *((v[0], g) for v, g in halves)))


def test_one_distribution_and_a_key_for_each_device(mesh, split):
    def total(kappa, key):
        return VonMisesFisher(np.ones(4), kappa).sample(key, 3)[:, 0].sum()

    def summed(kappa, keys):
        return jax.lax.psum(total(kappa, keys[0]), "rows")

    keys = jax.random.split(KEY)
    f = jax.shard_map(summed, mesh=mesh, in_specs=(P(), P("rows")), out_specs=P())
    each = jax.jit(jax.vmap(jax.value_and_grad(total), (None, 0)))(5.0, keys)
    same(jax.jit(jax.value_and_grad(f))(5.0, split(keys)), tuple(a.sum() for a in each))


def test_densities_cones_and_the_ode(mesh, split):
    def values(v):
        q, classes = VonMisesFisher.from_natural(v), VonMisesFisher(WEIGHTS[1], 3.0)
        kappa = vmf.dpsi(jnp.tanh(v[:, 0]) ** 2, 5, method="ode")
        densities = q.log_prob(DATA[0]), classes.pairwise_log_prob(v), q.pairwise_kl(classes)
        return kappa, q.angle_quantile(0.9), q.variance(), *densities

    expected = jax.jit(values)(DATA)
    with jax.set_mesh(mesh):
        for f in values, jax.shard_map(values, in_specs=P("rows"), out_specs=P("rows")):
            same(jax.jit(f)(split(DATA)), expected)


def test_eager_calls_with_no_implicit_transfer(split):
    rows = split(DATA)
    with jax.transfer_guard("disallow"):
        q, fitted = VonMisesFisher(rows, 2.0), VonMisesFisher.fit(rows)
    assert q.sample(KEY, 3).sharding.spec[1] == "rows"
    close(fitted.mean, (DATA / np.linalg.norm(DATA, axis=1, keepdims=True)).mean(axis=0), atol=1e-6)
