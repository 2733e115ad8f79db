"""EM as a layer: ten steps under `scan` and `vmap`, and their gradient, beside code by hand.

The peer is soft k-means with one fixed κ. Every rival scales the rows to unit length, begins at the
first rows of each set, and ends with the same loss on the responsibilities. Memory is the compiled
program's working memory.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import vmfjax as vmf
from bench.small_fits import COUNT, planted
from bench.timing import race

KAPPA, STEPS = 20.0, 10


def repeated(step: Callable[[Any], Any], start: Any) -> Any:
    return jax.lax.scan(lambda state, _: (step(state), None), start, length=STEPS)[0]


def unit(x: jax.Array) -> jax.Array:
    return x / jnp.linalg.norm(x, axis=-1, keepdims=True)


def by_hand(x: jax.Array) -> jax.Array:
    x = unit(x)
    centers = repeated(lambda m: unit(jax.nn.softmax(KAPPA * x @ m.T).T @ x), x[:COUNT])
    return jax.nn.softmax(KAPPA * x @ centers.T)


def layer(step: Callable[..., vmf.Mixture], x: jax.Array, **options: Any) -> jax.Array:
    start = vmf.Mixture(np.ones(COUNT), vmf.VonMisesFisher(x[:COUNT], KAPPA))
    return repeated(lambda mixture: step(mixture, x, **options), start).responsibilities(x)


def two_steps(mixture: vmf.Mixture, x: jax.Array, **options: Any) -> vmf.Mixture:
    return mixture.statistics(x).mixture(**options)


RIVALS = {
    "by hand": by_hand,
    "em_step, fixed κ": partial(layer, vmf.em_step, concentration=KAPPA),
    "em_step, free κ": partial(layer, vmf.em_step),
    "statistics, fixed κ": partial(layer, two_steps, concentration=KAPPA),
    "statistics, free κ": partial(layer, two_steps),
}


def loss(responsibilities: Callable[..., jax.Array], sets: jax.Array) -> jax.Array:
    return (jax.vmap(responsibilities)(sets) ** 2).mean()


def one_query() -> None:
    centers = np.random.default_rng(0).standard_normal((32_768, 64), np.float32)
    mixture = vmf.Mixture(np.ones(len(centers)), vmf.VonMisesFisher(centers, 1.0))
    program = jax.jit(vmf.Mixture.nearest).lower(mixture, centers[:1]).compile()
    size = program.memory_analysis().temp_size_in_bytes
    print(f"nearest of one row, K = 32,768: {size / 1e6:.0f} MB")


def main() -> None:
    sets = planted(jax.random.key(0), 64, 200, 16, KAPPA)
    for what, transform in ("forward", lambda f: f), ("gradient", jax.grad):
        losses = {name: jax.jit(transform(partial(loss, f))) for name, f in RIVALS.items()}
        programs = {name: f.lower(sets).compile() for name, f in losses.items()}
        times, _ = race(41, **{name: partial(f, sets) for name, f in programs.items()})
        sizes = {name: f.memory_analysis().temp_size_in_bytes for name, f in programs.items()}
        for name, seconds in times.items():
            print(
                f"{what}, {name}: {1e3 * seconds:.1f} ms = {seconds / times['by hand']:.2f} x, "
                f"{sizes[name] / 1e6:.1f} MB = {sizes[name] / sizes['by hand']:.2f} x",
                flush=True,
            )
    one_query()


if __name__ == "__main__":
    main()
