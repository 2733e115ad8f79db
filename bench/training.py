"""Steps and time to a given loss: natural gradients beside Adam, each at the best of its rates.

The goal is a share of the way from the first loss to the lowest that any run reaches. Each rate is
tried constant and falling as 1/√t, and Adam in three parametrizations. All see the same batches.
"""

import argparse
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import vmfjax as vmf
from bench import corpora, embeddings
from bench.timing import timed
from vmfjax.optax import natural_gradient

V = vmf.VonMisesFisher
CHECKPOINTS = np.unique(np.geomspace(1, 400, 48).astype(int))
SHARES = 0.9, 0.99
BATCH = 1024


class Problem(NamedTuple):
    start: Any
    loss: Callable[[Any, Array], Array]  # On a batch that the key picks.
    whole_loss: Callable[[Any], Array]
    coordinates: Any


def on_batches(start: Any, loss: Callable[..., Array], *rows: Any) -> Problem:
    rows = tuple(map(jnp.asarray, rows))

    def batch_loss(model: Any, key: Array) -> Array:
        index = jax.random.randint(key, BATCH, 0, len(rows[0]))
        return loss(model, *(a[index] for a in rows))

    return Problem(start, batch_loss, lambda model: loss(model, *rows), "mean")


def mixture(key: Array) -> Problem:
    """Twenty components on sentence embeddings, from k-means++."""
    x = embeddings.load("minilm")
    start = vmf.fit_mixture(key, x[:: len(x) // BATCH], 20, init="kmeans++", max_iter=0).mixture
    return on_batches(start, lambda model, x: -model.log_prob(x).mean(), x)


def head(key: Array) -> Problem:
    """The cross-entropy of the newsgroups, with a vMF for each."""

    def loss(classes: V, x: Array, labels: Array) -> Array:
        logits = classes.pairwise_log_prob(x)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    x = embeddings.load("minilm")
    start = V(jax.random.normal(key, (20, x.shape[1])), 1.0)
    return on_batches(start, loss, x, embeddings.labels("minilm"))


def inference(key: Array) -> Problem:
    """The direction of a logistic regression between the first two newsgroups."""
    x, labels = embeddings.load("minilm"), embeddings.labels("minilm")
    signed = jnp.asarray((x * (1 - 2 * labels[:, None]))[labels < 2], np.float32)

    def loss(q: V, key: Array, draws: int = 16) -> Array:
        logits = x.shape[1] ** 0.5 * signed @ q.sample(key, draws).T  # Of size 1 under the prior.
        return q.kl_to_uniform() - jax.nn.log_sigmoid(logits).sum() / draws

    start = V(jax.random.normal(key, x.shape[1]), 1.0)
    return Problem(start, loss, partial(loss, key=key, draws=512), "natural")


def _unconstrained(q: V) -> Array:
    return q.mean * jnp.sqrt(q.dim / (1 - jnp.sum(q.mean**2, axis=-1, keepdims=True)))


# From a distribution to Adam's arrays, and back.
FORMS: dict[str, tuple[Callable[[V], Any], Callable[[Any], V]]] = {
    "direction, log κ": (
        lambda q: (q.mean_direction, jnp.log(q.concentration)),
        lambda arrays: V(arrays[0], jnp.exp(arrays[1])),
    ),
    "from_natural": (lambda q: q.natural, V.from_natural),
    "from_unconstrained": (_unconstrained, V.from_unconstrained),
}


def in_form(start: Any, form: str) -> tuple[Any, Callable[[Any], Any]]:
    there, back = FORMS[form]
    if isinstance(start, V):
        return there(start), back
    arrays = start.log_weights, there(start.components)
    return arrays, lambda arrays: vmf.Mixture.from_logits(arrays[0], back(arrays[1]))


class Run(NamedTuple):
    name: str
    losses: np.ndarray  # At the checkpoints.
    seconds: float  # Of a step.


def sweep(
    problem: Problem, name: str, optimizer: Any, rates: Any, start: Any, build: Callable[..., Any]
) -> Iterator[Run]:
    @jax.jit
    def advance(state: Any, rate: float, power: float, first: int, last: int) -> Any:
        def step(i: Array, state: Any) -> Any:
            key = jax.random.fold_in(jax.random.key(1), i)
            gradient = jax.grad(lambda params: problem.loss(build(params), key))(state[0])
            updates, own = optimizer(rate / (i + 1) ** power).update(gradient, state[1], state[0])
            return optax.apply_updates(state[0], updates), own

        return jax.lax.fori_loop(first, last, step, state)

    whole_loss = jax.jit(lambda params: problem.whole_loss(build(params)))
    for rate, power in itertools.product(map(float, rates), (0.0, 0.5)):
        state, losses = (start, optimizer(rate).init(start)), []
        for first, last in itertools.pairwise([0, *CHECKPOINTS.tolist()]):
            state, seconds = timed(partial(advance, state, rate, power, first, last))
            losses.append(float(whole_loss(state[0])))
        label = f"{name}, rate {rate:.2g}{'/√t' if power else ''}"
        yield Run(label, np.array(losses), seconds / (last - first))


def fastest(runs: list[Run], goal: float) -> tuple[float, Run]:
    steps = [min(CHECKPOINTS[run.losses <= goal], default=np.inf) for run in runs]
    return min(zip(steps, runs, strict=True), key=lambda pair: (pair[0], pair[1].losses[-1]))


def compare(problem: Problem, limits: list[dict[str, float]]) -> None:
    rivals: dict[str, list[Run]] = {"Adam": []}
    for form in FORMS:
        rates = np.logspace(-2.5, 0, 6) * (30 if form == "from_natural" else 1)
        rivals["Adam"] += sweep(problem, form, optax.adam, rates, *in_form(problem.start, form))
    for limit in limits:
        optimizer = partial(natural_gradient, coordinates=problem.coordinates, **limit)
        rates = np.logspace(-1.5, 1, 9)
        runs = sweep(problem, "natural", optimizer, rates, problem.start, lambda model: model)
        rivals[f"natural {limit or ''}"] = list(runs)
    first = float(problem.whole_loss(problem.start))
    lowest = {name: np.nanmin([run.losses for run in runs]) for name, runs in rivals.items()}
    print(f"  from {first:.3f}; lowest:", *(f"{name} {loss:.3f} " for name, loss in lowest.items()))
    for share in SHARES:
        goal = first + share * (min(lowest.values()) - first)
        for name, runs in rivals.items():
            steps, run = fastest(runs, goal)
            print(f"  {share:.0%}, {name}: {steps} steps, {steps * run.seconds:.3f} s ({run.name})")


def main() -> None:
    problems = {f.__name__: f for f in (mixture, head, inference)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=problems, nargs="+", default=list(problems))
    parser.add_argument("--max-kl", type=float, nargs="+", help="in place of the default")
    parser.add_argument("--seed", type=int, default=0, help="of the start")
    args = parser.parse_args()
    for name in args.only:
        print(name, flush=True)
        limits = [{"max_kl": limit} for limit in args.max_kl or ()] or [{}]
        compare(problems[name](jax.random.key(args.seed)), limits)


if __name__ == "__main__":
    corpora.run(main)
