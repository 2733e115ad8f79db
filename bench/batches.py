"""One pass of `partial_fit`, beside `fit` with the same options and beside `MiniBatchKMeans`."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.cluster import MiniBatchKMeans
from sklearn.metrics import normalized_mutual_info_score

from bench import corpora, embeddings
from bench.timing import race
from vmfjax.sklearn import SphericalKMeans, VonMisesFisherMixture

MODELS: dict[str, Callable[..., Any]] = {
    "k-means": SphericalKMeans,
    "tied": partial(VonMisesFisherMixture, tied=True),
    "free": VonMisesFisherMixture,
}
SETS = "minilm", "fashion", "news20", "news20-small", "classic3"


def one_pass(model: Any, x: Any, size: int) -> Any:
    for start in range(0, x.shape[0], size):
        model.partial_fit(x[start : start + size])
    return model


def quality(name: str, sizes: list[int], seeds: int) -> None:
    if name in corpora.NAMES:
        x, labels = corpora.load(name).x, corpora.load(name).labels
    else:
        x, labels = embeddings.load(name), embeddings.labels(name)
    count = len(np.unique(labels))

    def nmi(make: Callable[..., Any], size: int | None, by_class: bool = False) -> str:
        values = []
        for seed in range(seeds):
            order = np.random.default_rng(seed).permutation(len(labels))
            order = order[np.argsort(labels[order], kind="stable")] if by_class else order
            model = make(count, random_state=seed)
            one_pass(model, x[order], size) if size else model.fit(x[order])
            values.append(normalized_mutual_info_score(labels, model.predict(x)))
        return f"{np.mean(values):.3f}"

    print(f"{name}: NMI of fit | in batches of {sizes} | of {sizes[-1]}, sorted by class")
    for label, make in (MODELS | {"MiniBatchKMeans": MiniBatchKMeans}).items():
        passes = [nmi(make, size) if label in MODELS or size >= count else "-" for size in sizes]
        whole, by_class = nmi(make, None), nmi(make, sizes[-1], by_class=True)
        print(f"  {label:16}{whole} |", *passes, "|", by_class, flush=True)


def speed(name: str, x: np.ndarray, count: int) -> None:
    def run(make: Callable[..., Any]) -> Any:
        return one_pass(make(count, random_state=0), x, 1024).labels_

    rivals = {label: partial(run, make) for label, make in MODELS.items()}
    times, _ = race(3, peer=partial(run, MiniBatchKMeans), **rivals)
    ratios = (f"{label} {times[label] / times['peer']:.2f}x" for label in MODELS)
    print(f"{name}, K = {count}: MiniBatchKMeans {times['peer']:.2f} s;", *ratios, flush=True)


def speeds() -> None:
    rng, x = np.random.default_rng(0), embeddings.load("minilm")
    speed("MiniLM, drawn 10⁶ times", x[rng.integers(len(x), size=10**6)], 20)
    for dim, count in (128, 10), (64, 100), (16, 8):
        x = 1.5 * rng.standard_normal((10**6, dim), np.float32)
        x += rng.standard_normal((count, dim), np.float32)[rng.integers(count, size=10**6)]
        speed(f"planted, 10⁶ × {dim}", x / np.linalg.norm(x, axis=1, keepdims=True), count)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=(*SETS, "speed"), nargs="+", default=(*SETS, "speed"))
    parser.add_argument("--sizes", type=int, nargs="+", default=[1, 1024, 32])
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "The concentration")  # Real text has duplicates.
    for name in args.only:
        speeds() if name == "speed" else quality(name, args.sizes, args.seeds)


if __name__ == "__main__":
    corpora.run(main)
