"""What a user of JAX waits for, beside release 0.2.0. It needs the repository's history.

Every timing is of a fresh process, with default options, and the two versions take turns.
"""

import argparse
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import vmfjax as vmf
from bench import corpora, embeddings
from bench.timing import timed

ROOT, RELEASE = Path(__file__).parents[1], "5e4b9cd"
Times = dict[str, float]


def on_devices(count: int) -> Times:
    jax.config.update("jax_num_cpu_devices", count)
    x, key = embeddings.load("minilm"), jax.random.key(0)
    first = timed(lambda: vmf.fit_mixture(key, vmf.shard(x), 20, tied=True))[1]
    fit = partial(vmf.fit_mixture, key, vmf.shard(x), tied=True)
    later = {"again": 20, "K = 21": 21, "K = 30": 30}
    return {"first": first} | {name: timed(partial(fit, k))[1] for name, k in later.items()}


def selection() -> Times:
    x, key = embeddings.load("minilm"), jax.random.key(0)
    select = partial(vmf.select_mixture, key, candidates=range(4, 44, 4), tied=True)
    return {"shard": timed(lambda: select(vmf.shard(x)))[1], "host": timed(lambda: select(x))[1]}


def likelihood(key: jax.Array, x: jax.Array) -> jax.Array:
    return vmf.fit_mixture(key, x, 4).log_likelihood


def compiling(f: Callable[..., Any], shape: tuple[int, int]) -> Times:
    arguments = jax.random.key(0), jax.ShapeDtypeStruct(shape, np.float32)
    return {"trace and compile": timed(lambda: jax.jit(f).lower(*arguments).compile())[1]}


def on_host() -> Times:
    sets = {f"{name}, K = {k}": (embeddings.load(name), k) for name, k in embeddings.CASES[:3]}
    sets["news20, K = 20"] = corpora.load("news20").x, 20
    keys, times = jax.random.split(jax.random.key(0), 3), {}
    for name, (x, k) in sets.items():
        for kind, fit in (
            ("k-means", vmf.spherical_kmeans),
            ("tied", partial(vmf.fit_mixture, tied=True)),
        ):
            times[f"{name}, {kind}"] = statistics.mean(
                timed(partial(fit, s, x, k))[1] for s in keys
            )
    return times


def batched() -> Times:
    keys = jax.random.split(jax.random.key(0), 1000)
    truth = vmf.VonMisesFisher(jax.random.normal(keys[0], (1000, 4, 16)), 20.0)
    xs = truth.sample(keys[1], 50).swapaxes(0, 1).reshape(1000, 200, 16)
    fit = partial(jax.jit(jax.vmap(partial(vmf.fit_mixture, n_components=4))), keys, xs)
    return {"1,000 fits of 200 x 16": min(timed(fit)[1] for _ in range(4))}


TASKS: dict[str, Callable[[], Times]] = {
    "shard1": partial(on_devices, 1),
    "shard2": partial(on_devices, 2),
    "select": selection,
    "jit": partial(compiling, likelihood, (200, 16)),
    "jit-whole-fit": partial(compiling, partial(vmf.fit_mixture, n_components=4), (200, 16)),
    "jit-sampled": partial(compiling, likelihood, (20_000, 64)),
    "jit-kmeans": partial(compiling, partial(vmf.spherical_kmeans, n_clusters=4), (200, 16)),
    "jit-globe": partial(compiling, likelihood, (200, 3)),
    "jit-gradient": partial(compiling, jax.grad(likelihood, 1), (200, 16)),
    "host": on_host,
    "vmap": batched,
}


def in_fresh_process(task: str, package: Path) -> Times:
    code = f"from bench.release import *; print(json.dumps(TASKS[{task!r}]()))"
    path = {"PYTHONPATH": os.pathsep.join([str(package), str(ROOT)])}
    output = subprocess.check_output([sys.executable, "-P", "-c", code], env=os.environ | path)
    return json.loads(output)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=TASKS, nargs="+", default=list(TASKS))
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    archive = subprocess.check_output(["git", "archive", RELEASE, "vmfjax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        for task in args.only:
            rounds = range(args.rounds)
            runs = [[in_fresh_process(task, p) for p in (ROOT, Path(folder))] for _ in rounds]
            for what in runs[0][0]:
                now, then = (statistics.median(run[i][what] for run in runs) for i in (0, 1))
                print(f"{task}, {what}: {now:.2f} s = {now / then:.2f} x {then:.2f} s", flush=True)


if __name__ == "__main__":
    corpora.run(main)
