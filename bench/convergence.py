"""Small, faint and rounded sets: do default fits converge, and what does shrinkage buy there?"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from scipy.stats import vonmises_fisher
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

import vmfjax as vmf
from bench import corpora, directions

Draw = Callable[[np.random.Generator], tuple[np.ndarray, np.ndarray]]  # Rows, and held-out rows.


def blobs(n_rows: int, dim: int, count: int, signal: float) -> Draw:
    def draw(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        centers = signal * rng.normal(size=(count, dim))
        x = rng.normal(size=(n_rows + 1000, dim)) + rng.choice(centers, n_rows + 1000)
        return tuple(np.split(np.float32(x), [n_rows]))

    return draw


def subsample(x: np.ndarray, n_rows: int) -> Draw:
    return lambda rng: tuple(np.split(rng.permutation(np.float32(x)), [n_rows]))


def fits(name: str, draw: Draw, count: int, n_sets: int, n_compared: int) -> None:
    rng, outcomes, gains = np.random.default_rng(0), [], []
    for seed in range(n_sets):
        x, held_out = draw(rng)
        fit = partial(vmf.fit_mixture, jax.random.key(seed), x, count)
        found = fit()
        outcomes.append((not found.converged, found.at_cap.any(), found.n_iter))
        if seed < n_compared:
            scores = [np.mean(f.mixture.log_prob(held_out)) for f in (found, fit(shrinkage=3))]
            gains.append(scores[1] - scores[0])
    unfinished, capped, steps = np.array(outcomes, int).T
    print(
        f"{name}, K = {count}: of {n_sets} fits, {unfinished.sum()} do not converge and "
        f"{capped.sum()} reach the cap; median {np.median(steps):.0f} steps, most {steps.max()} | "
        f"shrinkage=3 gains {np.median(gains):.3f} nats for each held-out row in the median, and "
        f"gains in {np.mean(np.greater(gains, 0)):.0%}",
        flush=True,
    )


def choosing(n_sets: int) -> None:
    """Sets of 10 to 60 rows, padded to 60, from one to three clusters at right angles."""

    def chosen(key: jax.Array, x: jax.Array, present: jax.Array) -> jax.Array:
        scores = [vmf.fit_mixture(key, x, k, sample_weight=present).bic for k in range(1, 5)]
        return 1 + jax.numpy.array(scores).argmin()

    rng = np.random.default_rng(0)
    counts, sizes = rng.integers(1, 4, n_sets), rng.integers(10, 61, n_sets)
    sets = np.empty((n_sets, 60, 3), np.float32)
    for x, count in zip(sets, counts, strict=True):
        for k, axis in enumerate(np.linalg.qr(rng.normal(size=(3, 3)))[0][:count]):
            x[k::count] = vonmises_fisher(axis, 30).rvs(60 // count, rng)
    keys = jax.random.split(jax.random.key(0), n_sets)
    found = jax.jit(jax.vmap(chosen))(keys, sets, np.arange(60) < sizes[:, None])
    print(f"the plain bic under vmap is right in {np.mean(found == counts):.1%} of {n_sets} sets")


def gradients(n_sets: int) -> None:
    def spread(x: jax.Array, key: jax.Array, tol: float) -> tuple[jax.Array, jax.Array]:
        fit = vmf.fit_mixture(key, x, 4, tol=tol)
        return jax.numpy.log(fit.mixture.concentrations).mean(), fit.converged

    rng, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0), n_sets)
    sets = np.stack([blobs(60, 3, 4, signal)(rng)[0] for signal in np.resize([0.5, 2], n_sets)])
    slopes = jax.jit(jax.vmap(jax.grad(spread, has_aux=True), (0, 0, None)))
    for tol in 1e-3, 1e-8:
        found, converged = slopes(sets, keys, tol)
        lost = converged & ~np.isfinite(found).all(axis=(1, 2))
        print(
            f"60 × 3, tol={tol}: {converged.sum()} converge; {lost.sum()} of them lack a gradient"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = "fits", "choosing", "gradients"
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    only = parser.parse_args().only
    warnings.filterwarnings("ignore", "The concentration")
    if "fits" in only:
        digits = PCA(4, svd_solver="full").fit_transform(load_digits().data)
        fits("faint clusters, 100 × 8", blobs(100, 8, 4, 0.5), 4, 2000, 200)
        fits("100 digits in four dimensions", subsample(digits, 100), 6, 200, 200)
        for name in "saturna", "crossbeds", "dragonfly":
            fits(f"60 angles of {name}", subsample(directions.load(name), 60), 3, 200, 200)
        fits("overlapping clusters, 5,000 × 3", blobs(5000, 3, 20, 2.5), 20, 50, 10)
    if "choosing" in only:
        choosing(1000)
    if "gradients" in only:
        gradients(400)


if __name__ == "__main__":
    corpora.run(main)
