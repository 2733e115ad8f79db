"""Time and memory as the rows grow, and the accuracy of float32 sums over ten million rows."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
from sklearn.cluster import KMeans

import vmfjax as vmf
from bench.timing import timed


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def embeddings(n_rows: int) -> np.ndarray:
    """Rows of 384 around 20 overlapping centers, of any length, made with no large temporary."""
    rng = np.random.default_rng(0)
    centers, x = rng.standard_normal((20, 384), np.float32), np.empty((n_rows, 384), np.float32)
    for part in np.array_split(x, n_rows // 10_000):
        rng.standard_normal(dtype=np.float32, out=part)
        part += 0.3 * centers[rng.integers(20, size=len(part))]
    return x


def fit(n_rows: int, rival: str) -> tuple[float, float]:
    """Seconds, and the rise in the process's peak memory over the size of the rows."""
    x = embeddings(n_rows)
    fits = {
        "vmfjax": lambda: vmf.fit_mixture(jax.random.key(0), x, 20, tied=True),
        "KMeans": lambda: KMeans(20, random_state=0).fit(x).inertia_,
    }
    before = peak_bytes()
    return timed(fits[rival])[1], (peak_bytes() - before) / x.nbytes


def passes() -> None:
    x, count = embeddings(10**5), []
    source = vmf.stream(lambda: count.append(1) or np.array_split(x, 10))
    count.clear()
    vmf.fit_mixture(jax.random.key(0), source, 20, tied=True, max_iter=0)
    print(f"a stream of 10^5 rows: {len(count) - 2} passes for the start")  # Two score its result.


def accuracy() -> None:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((10**7, 8), np.float32) + np.float32(3 * np.eye(8)[0])
    start = vmf.Mixture([1, 2], [[0.6, 0.3, *[0] * 6], [0.6, -0.3, *[0] * 6]])
    for assignment in "soft", "hard":
        single = vmf.em_step(start, x, assignment=assignment)
        weights, means = np.float64(single.weights), np.float64(single.means)
        with jax.enable_x64(True):
            double = vmf.em_step(start, x.astype(float), assignment=assignment)
            errors = np.abs(weights - double.weights).max(), np.abs(means - double.means).max()
        print(f"10^7 rows, {assignment}: weights within {errors[0]:.1e}, means {errors[1]:.1e}")


def main() -> None:
    for n_rows in 10**5, 10**6:
        results = {}
        for rival in "vmfjax", "KMeans":
            # A process of its own, so that the peak is this fit's alone.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                results[rival] = pool.submit(fit, n_rows, rival).result()
        (seconds, memory), (peer_seconds, peer_memory) = results.values()
        print(
            f"{n_rows:>7} x 384, K = 20, tied: {seconds:.1f} s = {seconds / peer_seconds:.2f} x "
            f"KMeans's {peer_seconds:.1f} s | memory {memory:.2f} x the rows ({peer_memory:.2f})"
        )
    passes()
    accuracy()


if __name__ == "__main__":
    main()
