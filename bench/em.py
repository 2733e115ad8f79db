"""Speed of EM beside bare matrix products, scikit-learn's KMeans and GaussianMixture."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.cluster import KMeans

import vmfjax as vmf
from bench import corpora
from bench.timing import race

KEY = jax.random.key(0)
FEW = 2


def per_step(
    many: int, peer: Callable[[], Any] = lambda: None, **fits: Callable[..., Any]
) -> dict[str, float]:
    """Seconds for one step of each fit, from a long fit less a short one; and for `peer`."""
    rivals = {f"{name}{n}": partial(f, max_iter=n) for name, f in fits.items() for n in (FEW, many)}
    times, _ = race(5, peer=peer, **rivals)
    steps = {name: (times[f"{name}{many}"] - times[f"{name}{FEW}"]) / (many - FEW) for name in fits}
    return steps | {"peer": times["peer"]}


def scikit_learn(x: Any, centers: np.ndarray, max_iter: int) -> None:
    fitted = KMeans(len(centers), init=centers, n_init=1, max_iter=max_iter, tol=0).fit(x)
    assert fitted.n_iter_ == max_iter, "KMeans stopped early, which spoils the timing"


def report(what: str, ours: float, peer: str, theirs: float) -> None:
    print(f"  {what}: {ours * 1e3:.1f} ms = {ours / theirs:.2f} x {peer} ({theirs * 1e3:.1f} ms)")


def steps_of(x: jax.Array, count: int) -> dict[str, Callable[..., Any]]:
    """Fits from a fixed start that take exactly `max_iter` steps."""
    start = vmf.Mixture(jnp.ones(count), x[:count] / 4)
    soft = partial(vmf.fit_mixture, KEY, n_components=count, init=start, tol=0)
    kmeans = partial(vmf.spherical_kmeans, KEY, n_clusters=count, init=start, tol=0)
    fits = {"soft": soft, "k-means": kmeans}
    fits |= {f"{n} under jit": jax.jit(f, static_argnames="max_iter") for n, f in fits.items()}
    return {name: partial(fit, x) for name, fit in fits.items()}


def unit_rows(n_rows: int, dim: int) -> jax.Array:
    x = jax.random.normal(KEY, (n_rows, dim))
    return x / jnp.linalg.norm(x, axis=1, keepdims=True)


def soft() -> None:
    print("dense 100,000 x 384, K = 64, float32")
    x = unit_rows(100_000, 384)
    product = partial(jax.jit(jnp.matmul), x, x[:64].T)
    times = per_step(14, product, **{n: f for n, f in steps_of(x, 64).items() if "soft" in n})
    for name in "soft", "soft under jit":
        report(f"{name} step", times[name], "twice one bare product", 2 * times["peer"])


def statistics() -> None:
    print("the two public steps, beside em_step")
    for n_rows, dim, count in (2000, 64, 10), (100_000, 384, 64), (10**6, 3, 16):
        x = unit_rows(n_rows, dim)
        start = vmf.Mixture(jnp.ones(count), x[:count] / 4)
        steps = {"ours": lambda m, x: m.statistics(x).mixture(), "em_step": vmf.em_step}
        for how, wrap in ("concrete", lambda f: f), ("under jit", jax.jit):
            times, _ = race(21, **{n: partial(wrap(f), start, x) for n, f in steps.items()})
            report(f"{n_rows:,} x {dim}, {how}", times["ours"], "em_step", times["em_step"])


def kmeans() -> None:
    for n_rows, dim, count in (100_000, 384, 64), (32_000, 256, 1000), (10**6, 3, 16):
        print(f"dense {n_rows:,} x {dim}, K = {count}, float32")
        x = unit_rows(n_rows, dim)
        fits = {name: f for name, f in steps_of(x, count).items() if "soft" not in name}
        peer = partial(scikit_learn, np.array(x), np.array(x[:count]))
        times = per_step(8 if count > 100 else 22, sklearn=peer, **fits)
        for name in fits:
            report(f"{name} step", times[name], "a KMeans step", times["sklearn"])


def sparse() -> None:
    print("news20, K = 20, float32")
    x = corpora.load("news20").x
    start = vmf.fit_mixture(KEY, x, 20, init="random", max_iter=0).mixture
    columns = np.ascontiguousarray(start.means.T)
    shares, fit = x @ columns, partial(vmf.fit_mixture, KEY, n_components=20, init=start, tol=0)
    times = per_step(
        12,
        lambda: (x @ columns, x.T @ shares),
        soft=partial(fit, x),
        compiled=partial(jax.jit(fit, static_argnames="max_iter"), vmf.pack(x)),
    )
    report("soft step", times["soft"], "SciPy's two products", times["peer"])
    report("soft step under jit", times["compiled"], "SciPy's two products", times["peer"])


def tight() -> None:
    for n_rows, dim in (10**6, 3), (100_000, 384):
        print(f"dense {n_rows:,} x {dim}, K = 16, float32")
        directions, fits = np.asarray(unit_rows(16, dim)), {}
        for name, kappa in ("broad", 100.0 * dim), ("tight", 1e9):
            start = vmf.Mixture(np.ones(16), vmf.VonMisesFisher(directions, kappa))
            fits[name] = partial(
                vmf.fit_mixture, KEY, start.sample(KEY, n_rows), 16, init=start, tol=0
            )
        times = per_step(12, **fits)
        report("soft step at κ = 1e9", times["tight"], "one at κ = 100 D", times["broad"])


def main() -> None:
    parts = {part.__name__: part for part in (soft, statistics, kmeans, sparse, tight)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    for name in parser.parse_args().only:
        parts[name]()


if __name__ == "__main__":
    corpora.run(main)
