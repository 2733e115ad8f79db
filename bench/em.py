"""Speed of EM beside bare matrix products, scikit-learn's KMeans and a Python loop."""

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


def per_step(many: int, peer: Callable[[], Any], **fits: Callable[..., Any]) -> dict[str, float]:
    """Seconds for one step of each fit, from a long fit less a short one; and for `peer`."""
    rivals = {f"{name}{n}": partial(f, max_iter=n) for name, f in fits.items() for n in (FEW, many)}
    times, compiles = race(5, peer=peer, **rivals)
    print(f"  (compile {max(compiles.values()):.1f} s)")
    steps = {name: (times[f"{name}{many}"] - times[f"{name}{FEW}"]) / (many - FEW) for name in fits}
    return steps | {"peer": times["peer"]}


def scikit_learn(x: Any, centers: np.ndarray, max_iter: int) -> None:
    fitted = KMeans(len(centers), init=centers, n_init=1, max_iter=max_iter, tol=0).fit(x)
    assert fitted.n_iter_ == max_iter, "KMeans stopped early, which spoils the timing"


def report(what: str, ours: float, peer: str, theirs: float) -> None:
    print(f"  {what}: {ours * 1e3:.1f} ms = {ours / theirs:.2f} x {peer} ({theirs * 1e3:.1f} ms)")


def dense() -> None:
    print("dense 100,000 x 384, K = 64, float32")
    x = jax.random.normal(KEY, (100_000, 384))
    x /= jnp.linalg.norm(x, axis=1, keepdims=True)
    start = vmf.Mixture(jnp.ones(64), x[:64] / 4)
    columns, shares = x[:64].T, x[:, :64]
    forward, back = jax.jit(jnp.matmul), jax.jit(lambda shares, x: shares.T @ x)
    times = per_step(
        32,
        lambda: (forward(x, columns).block_until_ready(), back(shares, x)),
        soft=partial(vmf.fit_mixture, KEY, x, 64, init=start, tol=0),
        hard=partial(vmf.fit_mixture, KEY, x, 64, init=start, tol=0, assignment="hard"),
        kmeans=partial(vmf.spherical_kmeans, KEY, x, 64, init=start, tol=0),
        sklearn=partial(scikit_learn, np.array(x), np.array(x[:64])),
    )
    report("soft step", times["soft"], "its two bare products", times["peer"])
    for name in "hard", "kmeans":
        report(f"{name} step", times[name], "a KMeans step", times["sklearn"])


def sparse() -> None:
    print("news20, K = 20, float32")
    x = corpora.load("news20").x
    packed = vmf.pack(x)
    start = vmf.fit_mixture(KEY, packed, 20, init="random", max_iter=0).mixture
    columns = np.ascontiguousarray(start.means.T)
    shares = x @ columns
    times = per_step(
        12,  # KMeans converges soon after.
        lambda: (x @ columns, x.T @ shares),
        soft=partial(vmf.fit_mixture, KEY, packed, 20, init=start, tol=0),
        sklearn=partial(scikit_learn, x, np.array(start.means)),
    )
    report("soft step", times["soft"], "SciPy's two products", times["peer"])
    seeds = iter(range(100))

    def whole(tied: bool) -> vmf.MixtureFit:
        return vmf.fit_mixture(jax.random.key(next(seeds)), x, 20, tied=tied)

    fits, compiles = race(7, free=partial(whole, False), tied=partial(whole, True))
    for name, seconds in fits.items():
        what = f"whole default fit, {name}, with packing (compile {compiles[name]:.1f} s)"
        report(what, seconds, "a KMeans step", times["sklearn"])


def batched() -> None:
    print("1,000 data sets of 200 x 16, K = 4")
    keys = jax.random.split(KEY, 1002)
    truth = vmf.VonMisesFisher(jax.random.normal(keys[-1], (1000, 1, 4, 16)), 20.0)
    xs = jax.vmap(lambda q, key: q.sample(key, 50).reshape(200, 16))(truth, keys[:1000])
    pairs = list(zip(keys[:1000], xs, strict=True))
    for name, options in {
        "default": {},
        "kmeans++": {"init": "kmeans++"},
        "kmeans++, 20 steps": {"init": "kmeans++", "tol": 0, "max_iter": 20},
    }.items():
        fit = jax.jit(partial(vmf.fit_mixture, n_components=4, **options))
        times, compiles = race(
            5,
            loop=lambda fit=fit: [fit(*pair) for pair in pairs],
            vmap=partial(jax.jit(jax.vmap(fit)), keys[:1000], xs),
        )
        print(
            f"  {name}: vmap {times['vmap'] * 1e3:.0f} ms, {times['loop'] / times['vmap']:.2f} x "
            f"the speed of a loop (compile {compiles['vmap']:.1f} s)"
        )


def main() -> None:
    parts = {part.__name__: part for part in (dense, sparse, batched)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    for name in parser.parse_args().only:
        parts[name]()


if __name__ == "__main__":
    corpora.run(main)
