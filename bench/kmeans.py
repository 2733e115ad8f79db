"""Whole fits of real rows, time beside objective, against scikit-learn, faiss, SuperKMeans.

Each k-means ends by labelling all the rows. The objective is the mean cosine between a row and the
nearest center. Held-out rows also serve as the queries of an inverted index on the clusters.
"""

import argparse
import csv
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.sparse import issparse
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_info

import vmfjax as vmf
from bench import corpora, embeddings
from bench.timing import timed

Rival = Callable[[np.ndarray, int, int], Any]  # From rows, K and a seed to the centers.
CASES = [*embeddings.CASES, ("sentences", 2048), ("words", 500), ("million", 16384)]
DENSE_ONLY = "faiss", "faiss, 10", "SuperKMeans"
COLUMNS = "dataset", "k", "rival", "seconds", "cosine", "held_out", "recall"
QUERIES, NEIGHBOURS, SCANNED = 2000, 10, 0.01


def ours(x: np.ndarray, k: int, seed: int, effort: float = 1) -> Any:
    return vmf.spherical_kmeans(jax.random.key(seed), x, k, effort=effort).centers


def soft(x: np.ndarray, k: int, seed: int) -> Any:
    return vmf.fit_mixture(jax.random.key(seed), x, k, tied=True).mixture.mean_directions


def scikit_learn(x: np.ndarray, k: int, seed: int) -> Any:
    return KMeans(k, random_state=seed).fit(x).cluster_centers_


def faiss(x: np.ndarray, k: int, seed: int, steps: int = 25) -> Any:
    from faiss import Kmeans

    model = Kmeans(x.shape[1], k, niter=steps, spherical=True, seed=seed, min_points_per_centroid=1)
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
    "faiss, 10": partial(faiss, steps=10),  # Its indexes train with this many iterations.
    "SuperKMeans": superkmeans,
    "effort=0": partial(ours, effort=0),
    "effort=0.2": partial(ours, effort=0.2),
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


class Split(NamedTuple):
    """The rows that are fitted, queries that are held out, and each query's nearest rows."""

    x: Any
    queries: Any
    neighbours: np.ndarray

    @classmethod
    def of(cls, x: Any) -> "Split":
        order = np.random.default_rng(0).permutation(x.shape[0])
        x, queries = x[np.sort(order[QUERIES:])], x[order[:QUERIES]]
        products = (queries[i : i + 50] @ x.T for i in range(0, QUERIES, 50))
        cosines = (a.toarray() if issparse(a) else a for a in products)
        nearest = [np.argpartition(-a, NEIGHBOURS)[:, :NEIGHBOURS].copy() for a in cosines]
        return cls(x, queries, np.concatenate(nearest))


def recall(split: Split, labels: np.ndarray, cosines: np.ndarray) -> float:
    """The share of neighbours found by scanning clusters, nearest first, up to 1% of the rows.

    The last cluster counts by the share of it that is scanned.
    """
    order, sizes = np.argsort(-cosines), np.bincount(labels, minlength=cosines.shape[1])
    before = np.empty(cosines.shape)
    np.put_along_axis(before, order, np.cumsum(sizes[order], axis=1) - sizes[order], axis=1)
    scanned = np.clip((SCANNED * len(labels) - before) / np.maximum(sizes, 1), 0, 1)
    return np.take_along_axis(scanned, labels[split.neighbours], axis=1).mean()


def measure(rival: Rival, split: Split, k: int, seed: int) -> tuple[float, ...]:
    """The seconds, the mean cosine of the fitted rows and of the queries, and the recall."""
    x = split.x
    centers, seconds = timed(lambda: np.asarray(rival(x, k, seed)), pause=0.2)
    columns = np.ascontiguousarray((centers / np.linalg.norm(centers, axis=1, keepdims=True)).T)
    blocks = (x[start : start + 4096] @ columns for start in range(0, x.shape[0], 4096))
    best, labels = map(np.concatenate, zip(*((a.max(1), a.argmax(1)) for a in blocks), strict=True))
    cosines = split.queries @ columns
    return seconds, best.mean(dtype=float), cosines.max(1).mean(), recall(split, labels, cosines)


def blas_kernels() -> str:
    """A BLAS that does not know the processor, or is told another, can take twice as long."""
    libraries = (lib for lib in threadpool_info() if lib["user_api"] == "blas")
    return ", ".join(
        f"{Path(a['filepath']).parent.name}: {a.get('architecture')}" for a in libraries
    )


def main() -> None:
    cases = {f"{name}{k}": (name, k) for name, k in CASES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=cases, default=list(cases)[:-1])
    parser.add_argument("--rivals", nargs="+", choices=RIVALS, default=list(RIVALS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--output", type=Path, help="a CSV file for the results")
    args, table = parser.parse_args(), []
    for name, k in map(cases.get, args.cases):
        split = Split.of(load(name))
        rivals = {n: RIVALS[n] for n in args.rivals if name != "words" or n not in DENSE_ONLY}
        for rival in rivals.values():  # Imports are not counted.
            rival(split.x[:2000], 5, 0)
        print(f"{name}, {split.x.shape}, K = {k}; BLAS kernels: {blas_kernels()}")
        runs = [{n: measure(r, split, k, s) for n, r in rivals.items()} for s in range(args.seeds)]
        times = {n: statistics.median(run[n][0] for run in runs) for n in rivals}
        for n, seconds in times.items():
            quality = [f"{a:.5f}" for a in np.mean([run[n][1:] for run in runs], axis=0)]
            ratio = (
                f"{seconds / times['faiss, 10']:.2f} x faiss, 10" if "faiss, 10" in times else ""
            )
            figures = "cosine {}  held out {}  recall {}".format(*quality)
            print(f"  {n:12} {seconds:6.2f} s  {figures}  {ratio}", flush=True)
            table.append((name, k, n, f"{seconds:.3f}", *quality))
    if args.output:
        with args.output.open("w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([COLUMNS, *table])


if __name__ == "__main__":
    corpora.run(main)
