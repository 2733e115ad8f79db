"""Scores with their gradients: every row against every class, beside the bare matrix product; and
a mixture for each row, beside a `logsumexp` written by hand."""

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


def log_mgf(x: Array, directions: Array, kappa: Array) -> Array:
    return vmf.VonMisesFisher(directions, kappa).pairwise_log_mgf(x)


def overlap(x: Array, directions: Array, kappa: Array) -> Array:
    q = vmf.VonMisesFisher.from_natural(x)
    return q.pairwise_log_overlap(vmf.VonMisesFisher(directions, kappa))


def with_gradient(scores: Callable[..., Array]) -> Callable[..., Array]:
    """Of a softmax cross-entropy, in every argument."""

    def loss(*arguments: Array) -> Array:
        return -jnp.trace(jax.nn.log_softmax(scores(*arguments)))

    return jax.jit(jax.value_and_grad(loss, (0, 1, 2)))


def by_hand(logits: Array, outputs: Array, x: Array) -> Array:
    scores = vmf.VonMisesFisher.from_unconstrained(outputs).log_prob(x[:, None])
    return jax.nn.logsumexp(jax.nn.log_softmax(logits) + scores, axis=-1).mean()


def batched(logits: Array, outputs: Array, x: Array) -> Array:
    components = vmf.VonMisesFisher.from_unconstrained(outputs)
    return vmf.Mixture.from_logits(logits, components).log_prob(x).mean()


def mixtures() -> None:
    shapes = (1024, 8), (1024, 8, 128), (1024, 128)
    arguments = [jax.random.normal(jax.random.key(i), shape) for i, shape in enumerate(shapes)]
    steps = {f.__name__: jax.jit(jax.value_and_grad(f, (0, 1))) for f in (by_hand, batched)}
    times, _ = race(301, **{name: partial(f, *arguments) for name, f in steps.items()})
    ratio = times["batched"] / times["by_hand"]
    print(f"a batch of mixtures: {times['batched'] * 1e3:.1f} ms, {ratio:.2f}x by hand")


def classes() -> None:
    both = jax.random.normal(jax.random.key(0), (ROWS + CLASSES, DIM)) / DIM**0.5
    arguments = both[:ROWS], both[ROWS:], jnp.full(CLASSES, 30.0)
    steps = {f.__name__: with_gradient(f) for f in (product, log_prob, kl, log_mgf, overlap)}
    times, _ = race(101, **{name: partial(f, *arguments) for name, f in steps.items()})
    for name, f in steps.items():
        memory = f.lower(*arguments).compile().memory_analysis().temp_size_in_bytes
        print(
            f"{name:<8}: {times[name] * 1e3:5.1f} ms, {times[name] / times['product']:.2f}x the "
            f"product | memory {memory / 1e6:.0f} MB"
        )


if __name__ == "__main__":
    classes()
    mixtures()
