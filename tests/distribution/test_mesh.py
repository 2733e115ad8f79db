"""Checks that need several devices, and so a process of their own. `test_modes` runs them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import vmfjax as vmf
from tests.helpers import close
from vmfjax import VonMisesFisher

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


def explicit_vae_step(mesh, split, key):
    with jax.set_mesh(mesh):
        (_, z), _ = result = STEP(jax.device_put(WEIGHTS, P()), split(DATA), key)
    assert z.sharding.spec[0] == "rows"
    same(result, STEP(WEIGHTS, DATA, key))


def explicit_axis_along_the_vectors(mesh, split, key):
    def draw(v):
        return VonMisesFisher.from_natural(v).sample(key)

    with jax.set_mesh(mesh):
        x = jax.jit(draw)(split(DATA[0]))
    assert x.sharding.spec[0] == "rows"
    same(x, jax.jit(draw)(DATA[0]))


def manual_vae_step(mesh, split, key):
    def local(weights, rows, keys):
        return jax.lax.pmean(vae_loss(weights, rows, keys[0])[0], "rows")

    keys = jax.random.split(key)
    loss = jax.shard_map(local, mesh=mesh, in_specs=(P(), P("rows"), P("rows")), out_specs=P())
    ours = jax.jit(jax.value_and_grad(loss))(WEIGHTS, split(DATA), split(keys))
    halves = [STEP(WEIGHTS, rows, k) for rows, k in zip(np.split(DATA, 2), keys, strict=True)]
    same(ours, jax.tree.map(lambda a, b: (a + b) / 2, *((v[0], g) for v, g in halves)))


def one_distribution_and_a_key_for_each_device(mesh, split, key):
    def total(kappa, key):
        return VonMisesFisher(np.ones(4), kappa).sample(key, 3)[:, 0].sum()

    def summed(kappa, keys):
        return jax.lax.psum(total(kappa, keys[0]), "rows")

    keys = jax.random.split(key)
    f = jax.shard_map(summed, mesh=mesh, in_specs=(P(), P("rows")), out_specs=P())
    each = jax.jit(jax.vmap(jax.value_and_grad(total), (None, 0)))(5.0, keys)
    same(jax.jit(jax.value_and_grad(f))(5.0, split(keys)), tuple(a.sum() for a in each))


def everything_else(mesh, split, key):
    def values(v):
        q, classes = VonMisesFisher.from_natural(v), VonMisesFisher(WEIGHTS[1], 3.0)
        kappa = vmf.dpsi(jnp.tanh(v[:, 0]) ** 2, 5, method="ode")
        densities = q.log_prob(DATA[0]), classes.pairwise_log_prob(v), q.pairwise_kl(classes)
        return kappa, q.angle_quantile(0.9), q.variance(), *densities

    expected = jax.jit(values)(DATA)
    with jax.set_mesh(mesh):
        for f in values, jax.shard_map(values, in_specs=P("rows"), out_specs=P("rows")):
            same(jax.jit(f)(split(DATA)), expected)


def eager_calls_with_no_implicit_transfer(mesh, split, key):
    rows = split(DATA)
    with jax.transfer_guard("disallow"):
        q, fitted = VonMisesFisher(rows, 2.0), VonMisesFisher.fit(rows)
    assert q.sample(key, 3).sharding.spec[1] == "rows"
    close(fitted.mean, (DATA / np.linalg.norm(DATA, axis=1, keepdims=True)).mean(axis=0), atol=1e-6)


def main():
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Explicit,))
    for check in (
        explicit_vae_step,
        explicit_axis_along_the_vectors,
        manual_vae_step,
        one_distribution_and_a_key_for_each_device,
        everything_else,
        eager_calls_with_no_implicit_transfer,
    ):
        check(mesh, lambda a: jax.device_put(a, NamedSharding(mesh, P("rows"))), jax.random.key(0))
