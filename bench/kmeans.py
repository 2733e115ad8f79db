"""Whole fits of real rows, time beside objective, against scikit-learn, faiss, SuperKMeans.

Every rival runs with its default options, and each k-means ends by labelling all the rows. The
objective is the mean cosine between a row and the nearest center.
"""

import argparse
import csv
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from sklearn.cluster import KMeans

import vmfjax as vmf
from bench import corpora, embeddings
from bench.timing import timed

Rival = Callable[[np.ndarray, int, int], Any]  # From rows, K and a seed to the centers.
CASES = [*embeddings.CASES, ("sentences", 2048), ("words", 500), ("million", 16384)]
DENSE_ONLY = "faiss", "SuperKMeans"
COLUMNS = "dataset", "k", "rival", "seconds", "cosine"


def ours(x: np.ndarray, k: int, seed: int, effort: float = 1) -> Any:
    return vmf.spherical_kmeans(jax.random.key(seed), x, k, effort=effort).centers


def soft(x: np.ndarray, k: int, seed: int) -> Any:
    return vmf.fit_mixture(jax.random.key(seed), x, k, tied=True).mixture.mean_directions


def scikit_learn(x: np.ndarray, k: int, seed: int) -> Any:
    return KMeans(k, random_state=seed).fit(x).cluster_centers_


def faiss(x: np.ndarray, k: int, seed: int) -> Any:
    from faiss import Kmeans

    model = Kmeans(x.shape[1], k, spherical=True, seed=seed, min_points_per_centroid=1)
    model.train(x)
    model.assign(x)
    return model.centroids


def superkmeans(x: np.ndarray, k: int, seed: int) -> Any:
    from superkmeans import SuperKMeans

    model = SuperKMeans(k, x.shape[1], angular=True, seed=seed)
    centers = model.train(x)
    model.assign(x, centers)
    return centers


RIVALS: dict[str, Rival] = {
    "KMeans": scikit_learn,
    "faiss": faiss,
    "SuperKMeans": superkmeans,
    "effort=0": partial(ours, effort=0),
    "effort=0.5": partial(ours, effort=0.5),
    "default": ours,
    "tied soft": soft,
}


def load(name: str) -> Any:
    if name == "words":
        return corpora.load("news20").x
    if name == "million":  # Each row is the sum of three random tokens, cut to 128 coordinates.
        tokens, rng = embeddings.load("tokens")[:, :128], np.random.default_rng(0)
        x = sum(tokens[rng.integers(len(tokens), size=10**6)] for _ in range(3))
        return x / np.linalg.norm(x, axis=1, keepdims=True)
    return embeddings.load(name)


def measure(rival: Rival, x: np.ndarray, k: int, seed: int) -> tuple[float, float]:
    centers, seconds = timed(lambda: np.asarray(rival(x, k, seed)), pause=0.2)
    columns = np.ascontiguousarray((centers / np.linalg.norm(centers, axis=1, keepdims=True)).T)
    blocks = (x[start : start + 4096] @ columns for start in range(0, x.shape[0], 4096))
    return seconds, sum(block.max(axis=1).sum(dtype=float) for block in blocks) / x.shape[0]


def main() -> None:
    cases = {f"{name}{k}": (name, k) for name, k in CASES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=cases, default=list(cases)[:-1])
    parser.add_argument("--rivals", nargs="+", choices=RIVALS, default=list(RIVALS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--output", type=Path, help="a CSV file for the results")
    args, table = parser.parse_args(), []
    for name, k in map(cases.get, args.cases):
        x = load(name)
        rivals = {n: RIVALS[n] for n in args.rivals if name != "words" or n not in DENSE_ONLY}
        print(f"{name}, {x.shape[0]} x {x.shape[1]}, K = {k}")
        for rival in rivals.values():  # Imports are not counted.
            rival(x[:2000], 5, 0)
        runs = [{n: measure(r, x, k, s) for n, r in rivals.items()} for s in range(args.seeds)]
        times = {n: statistics.median(run[n][0] for run in runs) for n in rivals}
        for n, seconds in times.items():
            cosine = statistics.mean(run[n][1] for run in runs)
            peer = "KMeans" if name == "words" else "SuperKMeans" if n == "effort=0" else "faiss"
            ratio = f"{seconds / times[peer]:.2f} x {peer}" if peer in times else ""
            print(f"  {n:12} {seconds:6.2f} s  cosine {cosine:.5f}  {ratio}", flush=True)
            table.append((name, k, n, f"{seconds:.3f}", f"{cosine:.5f}"))
    if args.output:
        with args.output.open("w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([COLUMNS, *table])


if __name__ == "__main__":
    corpora.run(main)
