"""Time and memory as the rows grow, and the accuracy of float32 sums over ten million rows."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import vmfjax as vmf
from bench.timing import race

KEY = jax.random.key(0)


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def grow(n_rows: int) -> tuple[float, float, float, float]:
    """Seconds for three steps; then MB of data, of peak memory, and of XLA's working memory."""

    def fill(i: jax.Array) -> jax.Array:
        return jax.random.uniform(jax.random.fold_in(KEY, i), (10_000, 384), minval=-1)

    x = jax.jit(lambda: jax.lax.map(fill, jnp.arange(n_rows // 10_000)).reshape(-1, 384))()
    start = vmf.Mixture(jnp.ones(256), vmf.VonMisesFisher(x[:256], 100.0))
    fit = partial(vmf.fit_mixture, KEY, n_components=256, init=start, tol=0, max_iter=3)
    times, _ = race(3, fit=partial(fit, x))
    peak = peak_bytes()
    default = jax.jit(partial(vmf.fit_mixture, KEY, n_components=256)).lower(x).compile()
    return (
        times["fit"],
        x.nbytes / 1e6,
        peak / 1e6,
        default.memory_analysis().temp_size_in_bytes / 1e6,
    )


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
    results = []
    for n_rows in 10**5, 10**6:
        # A process of its own, so that the peak is this size's alone.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            results.append(pool.submit(grow, n_rows).result())
        seconds, data, peak, working = results[-1]
        print(
            f"{n_rows:>7} x 384, K = 256: 3 steps {seconds:.2f} s | data {data:.0f} MB, process "
            f"peak {peak:.0f} MB, working memory of a default fit {working:.0f} MB"
        )
    seconds, _, peak, working = np.divide(*results[::-1])
    print(
        f"10 x the rows: {seconds:.1f} x the time, {peak:.1f} x the peak, {working:.1f} x working"
    )
    accuracy()


if __name__ == "__main__":
    main()
