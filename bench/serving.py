"""One query at a time, beside NumPy's bare product; and the memory of a stream's start."""

import argparse
import tracemalloc
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import vmfjax as vmf
from bench.timing import race

KEY = jax.random.key(0)


def queries(count: int = 512, dim: int = 256) -> None:
    x = np.random.default_rng(0).standard_normal((100_000, dim), np.float32)
    fit = vmf.spherical_kmeans(KEY, x[:20_000], count, effort=0)
    mixture = vmf.fit_mixture(KEY, x[:20_000], count, init=fit.labels, max_iter=0).mixture
    centers = np.asarray(fit.centers)
    methods = {
        "KMeansFit.predict": fit.predict,
        "Mixture.predict": mixture.predict,
        "log_prob": mixture.log_prob,
        "nearest(x, 8)": partial(fit.nearest, n=8),
        "peer": lambda rows: jax.device_put((rows @ centers.T).argmax(axis=1)),
    }
    for size, rounds in (1, 2001), (64, 201), (100_000, 5):
        times, _ = race(rounds, **{name: partial(f, x[:size]) for name, f in methods.items()})
        peer = times.pop("peer")
        ratios = ", ".join(f"{name} {seconds / peer:.2f}" for name, seconds in times.items())
        print(f"{size} rows, over NumPy's {peer * 1e6:.0f} µs: {ratios}", flush=True)


def memory(count: int = 1024, dim: int = 384, batch: int = 4096) -> None:
    def batches() -> Iterator[np.ndarray]:
        rng = np.random.default_rng(0)
        return (rng.standard_normal((batch, dim), np.float32) for _ in range(72))

    rows = vmf.stream(batches)
    for size in 8 * count, 16 * count, 32 * count, 64 * count:
        tracemalloc.start()
        vmf.spherical_kmeans(KEY, rows, count, init_size=size, max_iter=1)
        peak = tracemalloc.get_traced_memory()[1] / (4 * dim * (size + count + batch))
        tracemalloc.stop()
        print(f"init_size = {size // count} K: {peak:.2f} times those rows, centers and a batch")


def main() -> None:
    parts = {"queries": queries, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    for name in parser.parse_args().only:
        parts[name]()


if __name__ == "__main__":
    main()
