"""Every row against every class, with its gradient, beside the bare matrix product."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

import vmfjax as vmf
from bench.timing import race

ROWS, CLASSES, DIM = 256, 1000, 512


def product(x: Array, directions: Array, kappa: Array) -> Array:
    return jnp.matmul(x, directions.T, precision="highest")


def log_prob(x: Array, directions: Array, kappa: Array) -> Array:
    return vmf.VonMisesFisher(directions, kappa).pairwise_log_prob(x)


def kl(x: Array, directions: Array, kappa: Array) -> Array:
    return vmf.VonMisesFisher.from_natural(x).pairwise_kl(vmf.VonMisesFisher(directions, kappa))


def with_gradient(scores: Callable[..., Array]) -> Callable[..., Array]:
    """Of a softmax cross-entropy, in every argument."""

    def loss(*arguments: Array) -> Array:
        return -jnp.trace(jax.nn.log_softmax(scores(*arguments)))

    return jax.jit(jax.value_and_grad(loss, (0, 1, 2)))


def main() -> None:
    both = jax.random.normal(jax.random.key(0), (ROWS + CLASSES, DIM)) / DIM**0.5
    arguments = both[:ROWS], both[ROWS:], jnp.full(CLASSES, 30.0)
    steps = {f.__name__: with_gradient(f) for f in (product, log_prob, kl)}
    times, _ = race(101, **{name: partial(f, *arguments) for name, f in steps.items()})
    for name, f in steps.items():
        memory = f.lower(*arguments).compile().memory_analysis().temp_size_in_bytes
        print(
            f"{name:<8}: {times[name] * 1e3:5.1f} ms, {times[name] / times['product']:.2f}x the "
            f"product | memory {memory / 1e6:.0f} MB"
        )


if __name__ == "__main__":
    main()
