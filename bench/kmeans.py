"""Whole fits of real dense rows, time beside objective, against scikit-learn, faiss, SuperKMeans.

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


def measure(rival: Rival, x: np.ndarray, k: int, seed: int) -> tuple[float, float]:
    centers, seconds = timed(lambda: np.asarray(rival(x, k, seed)), pause=0.2)
    cosines = x @ (centers / np.linalg.norm(centers, axis=1, keepdims=True)).T
    return seconds, float(cosines.max(axis=1).mean(dtype=float))


def main() -> None:
    cases = {f"{name}{k}": (name, k) for name, k in embeddings.CASES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=cases, default=list(cases))
    parser.add_argument("--rivals", nargs="+", choices=RIVALS, default=list(RIVALS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--output", type=Path, help="a CSV file for the results")
    args, table = parser.parse_args(), []
    rivals = {name: RIVALS[name] for name in args.rivals}
    for name, k in map(cases.get, args.cases):
        x = embeddings.load(name)
        print(f"{name}, {x.shape[0]} x {x.shape[1]}, K = {k}")
        for rival in rivals.values():  # Imports are not counted.
            rival(x[:2000], 5, 0)
        runs = [{n: measure(r, x, k, s) for n, r in rivals.items()} for s in range(args.seeds)]
        times = {n: statistics.median(run[n][0] for run in runs) for n in rivals}
        for n, seconds in times.items():
            cosine = statistics.mean(run[n][1] for run in runs)
            peer = {"effort=0": "faiss", "tied soft": "default"}.get(n, "KMeans")
            ratio = f"{seconds / times[peer]:.2f} x {peer}" if peer in times else ""
            print(f"  {n:12} {seconds:6.2f} s  cosine {cosine:.5f}  {ratio}", flush=True)
            table.append((name, k, n, f"{seconds:.3f}", f"{cosine:.5f}"))
    if args.output:
        with args.output.open("w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([COLUMNS, *table])


if __name__ == "__main__":
    corpora.run(main)
