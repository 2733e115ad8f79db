"""A VAE's latent step (sample, KL, gradient) for a batch of 4096, beside its peers."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from tensorflow_probability.substrates import jax as tfp

import vmfjax as vmf
from bench.timing import race

BATCH = 4096


def spherical(direction: Array, kappa: Array, key: Array, target: Array) -> Array:
    q = vmf.VonMisesFisher(direction, kappa)
    return jnp.sum(q.sample(key) * target) + q.kl_to_uniform().sum()


def gaussian(mean: Array, scale: Array, key: Array, target: Array) -> Array:
    z = mean + scale * jax.random.normal(key, mean.shape)
    return jnp.sum(z * target) + jnp.sum((mean**2 + scale**2 - 1) / 2 - jnp.log(scale))


def tfp_forward(direction: Array, kappa: Array, key: Array, target: Array) -> Array:
    q = tfp.distributions.VonMisesFisher(direction, kappa)
    uniform = tfp.distributions.SphericalUniform(direction.shape[-1])
    return jnp.sum(q.sample(seed=key) * target) + q.kl_divergence(uniform).sum()


def main() -> None:
    key, *keys = jax.random.split(jax.random.key(0), 4)
    for dim in 3, 8, 64, 512:
        mean, target = (jax.random.normal(k, (BATCH, dim)) for k in keys[:2])
        direction = mean / jnp.linalg.norm(mean, axis=1, keepdims=True)
        kappa = dim * jnp.exp(jax.random.normal(keys[2], (BATCH,)))
        ours, theirs = (jax.jit(jax.value_and_grad(f, (0, 1))) for f in (spherical, gaussian))
        arguments = direction, kappa, key, target
        times, compiles = race(
            101,
            ours=partial(ours, *arguments),
            gaussian=partial(theirs, mean, jnp.exp(mean), key, target),
        )
        forward, _ = race(9, tfp=partial(jax.jit(tfp_forward), *arguments))
        memory = ours.lower(*arguments).compile().memory_analysis().temp_size_in_bytes
        print(
            f"D={dim:<3}: {times['ours'] * 1e3:5.2f} ms, {times['ours'] / times['gaussian']:.2f}x "
            f"the Gaussian, {forward['tfp'] / times['ours']:.1f}x faster than TFP's forward pass | "
            f"memory {memory / mean.nbytes:.1f} x batch x D | compile {compiles['ours']:.1f} s"
        )


if __name__ == "__main__":
    main()
