"""Draws beside SciPy's, and a VAE's latent step (sample, KL, gradient) beside a Gaussian's."""

import itertools
import statistics
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import vonmises_fisher

import vmfjax as vmf
from bench.timing import race, timed

BATCH, DRAWS = 4096, 500_000


def spherical(outputs: Array, key: Array, target: Array) -> Array:
    q = vmf.VonMisesFisher.from_unconstrained(outputs)
    return jnp.sum(q.sample(key) * target) + q.kl_to_uniform().sum()


def gaussian(outputs: Array, key: Array, target: Array) -> Array:
    """One normal for each coordinate. Its mean is `outputs`, and its log scale a tenth of them."""
    scale = jnp.exp(outputs / 10)
    z = outputs + scale * jax.random.normal(key, outputs.shape)
    return jnp.sum(z * target) + jnp.sum((outputs**2 + scale**2 - 1) / 2 - outputs / 10)


def compile_time(f: Callable[..., Array], *arguments: Array) -> float:
    """Of tracing, lowering and compiling the gradient, with nothing cached."""
    jax.clear_caches()
    return timed(lambda: jax.jit(jax.value_and_grad(f)).lower(*arguments).compile())[1]


def draws(dim: int, key: Array) -> None:
    direction, rng = np.full(dim, dim**-0.5), np.random.default_rng(0)
    ratios = []
    for kappa in 1.0, 10.0, 1000.0:
        times, _ = race(
            9,
            ours=partial(vmf.VonMisesFisher(direction, kappa).sample, key, DRAWS),
            scipy=partial(vonmises_fisher(direction, kappa).rvs, DRAWS, random_state=rng),
        )
        ratios.append(f"{times['ours'] / times['scipy']:.2f}x")
    print(f"D={dim:<3}: {DRAWS} draws take {', '.join(ratios)} SciPy's time at κ = 1, 10, 1000")


def latent_step(dim: int, key: Array) -> None:
    outputs, target = jax.random.normal(key, (2, BATCH, dim))
    arguments = outputs, key, target
    ours, theirs = (jax.jit(jax.value_and_grad(f)) for f in (spherical, gaussian))
    keys = itertools.cycle(
        list(jax.random.split(key, 401))
    )  # They decide how long rejection takes.
    times, _ = race(
        401,
        ours=lambda: ours(outputs, next(keys), target),
        gaussian=lambda: theirs(outputs, next(keys), target),
    )
    memory = ours.lower(*arguments).compile().memory_analysis().temp_size_in_bytes
    compiles = [[compile_time(f, *arguments) for f in (spherical, gaussian)] for _ in range(3)]
    own, peer = map(statistics.median, zip(*compiles, strict=True))
    print(
        f"D={dim:<3}: a step takes {times['ours'] * 1e3:5.2f} ms, "
        f"{times['ours'] / times['gaussian']:.2f}x the Gaussian's | compiling {own:.1f} s, "
        f"{own / peer:.1f}x | memory {memory / outputs.nbytes:.1f} x batch x D"
    )


def main() -> None:
    key = jax.random.key(0)
    for dim in 2, 3, 5:
        draws(dim, key)
    for dim in 2, 3, 8, 16, 32, 64, 512:
        latent_step(dim, key)


if __name__ == "__main__":
    main()
