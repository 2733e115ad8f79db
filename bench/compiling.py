"""What a user of JAX waits for: compiling a fit, and a first fit on a mesh.

Compiling is timed beside a plain EM of twenty lines, and a mesh beside the same fit on the host.
Every timing is of a fresh process, with default options.
"""

import argparse
import json
import statistics
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import vmfjax as vmf
from bench import corpora, embeddings
from bench.timing import timed

Times = dict[str, float]
COUNT = 4


def plain_em(key: jax.Array, x: jax.Array) -> jax.Array:
    """100 steps from random rows, with Banerjee's approximations and no checks."""
    x, dim = x / jnp.linalg.norm(x, axis=1, keepdims=True), x.shape[1]

    def step(state: Any, _: None) -> Any:
        weights, means = state
        r = jnp.linalg.norm(means, axis=1)
        kappa = r * (dim - r**2) / (1 - r**2)
        psi = (r**2 - (dim - 1) * jnp.log1p(-(r**2))) / 2
        scores = x @ means.T * (kappa / r) + psi - kappa * r + jnp.log(weights)
        responsibilities = jax.nn.softmax(scores)
        counts = responsibilities.sum(axis=0)
        new = counts / len(x), responsibilities.T @ x / counts[:, None]
        return new, jax.nn.logsumexp(scores, axis=1).mean()

    start = jnp.ones(COUNT) / COUNT, jax.random.choice(key, x, (COUNT,)) / 2
    return jax.lax.scan(step, start, length=100)[1][-1]


def fit(key: jax.Array, x: jax.Array, **options: Any) -> vmf.MixtureFit:
    """With all its fields, since XLA would drop the code for those that are not returned."""
    return vmf.fit_mixture(key, x, COUNT, **options)


def likelihood(key: jax.Array, x: jax.Array) -> jax.Array:
    return fit(key, x).log_likelihood


def compiling(f: Callable[..., Any], shape: tuple[int, ...], plain: Callable[..., Any]) -> Times:
    arguments = jax.random.key(0), jax.ShapeDtypeStruct(shape, np.float32)
    ours, peer = (timed(lambda g=g: jax.jit(g).lower(*arguments).compile()) for g in (f, plain))
    counts = [program.as_text().count(" fusion(") for program, _ in (ours, peer)]
    return {f"{counts[0]} fusions against {counts[1]}": ours[1], "peer": peer[1]}


def on_mesh() -> Times:
    jax.config.update("jax_num_cpu_devices", 2)
    x, tied = embeddings.load("minilm"), partial(vmf.fit_mixture, jax.random.key(0), tied=True)
    counts = {"a first fit": 20, "the same again": 20, "then K = 21": 21, "then K = 30": 30}
    times = {name: timed(lambda k=k: tied(vmf.shard(x), k))[1] for name, k in counts.items()}
    return times | {"peer": timed(partial(tied, x, 20))[1]}


def batched(f: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(f, (None, 0))


TASKS: dict[str, Callable[[], Times]] = {
    "fit": partial(compiling, fit, (200, 16), plain_em),
    "kmeans++": partial(compiling, partial(fit, init="kmeans++"), (200, 16), plain_em),
    "sampled": partial(compiling, fit, (20_000, 64), plain_em),
    "kmeans": partial(compiling, partial(vmf.spherical_kmeans, n_clusters=4), (200, 16), plain_em),
    "sweeps": partial(
        compiling, partial(vmf.spherical_kmeans, n_clusters=100), (10_000, 64), plain_em
    ),
    "gradient": partial(compiling, jax.grad(likelihood, 1), (200, 16), jax.grad(plain_em, 1)),
    "vmap": partial(compiling, batched(fit), (8, 200, 16), batched(plain_em)),
    "mesh": on_mesh,
}


def in_fresh_process(task: str) -> Times:
    code = f"from bench.compiling import *; print(json.dumps(TASKS[{task!r}]()))"
    return json.loads(subprocess.check_output([sys.executable, "-c", code]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=TASKS, nargs="+", default=list(TASKS))
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    for task in args.only:
        runs = [in_fresh_process(task) for _ in range(args.rounds)]
        times = {what: statistics.median(run[what] for run in runs) for what in runs[0]}
        peer = times.pop("peer")
        for what, seconds in times.items():
            print(
                f"{task}, {what}: {seconds:.2f} s = {seconds / peer:.1f} x {peer:.2f} s", flush=True
            )


if __name__ == "__main__":
    corpora.run(main)
