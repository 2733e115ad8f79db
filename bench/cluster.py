"""Clustering quality and cost of the three starts, over 10 seeds, at the true K."""

import argparse
import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.stats import vonmises_fisher
from sklearn.datasets import load_digits
from sklearn.metrics import normalized_mutual_info_score

import vmfjax as vmf
from bench import corpora
from bench.timing import timed

# Dimension, components, and the range of their concentrations.
PLANTED = {"planted3": (3, 6, (10, 500)), "planted384": (384, 12, (80, 1000))}
NAMES = (*corpora.NAMES, "digits", *PLANTED)


def load(name: str, seed: int) -> tuple[Any, np.ndarray]:
    if name == "digits":
        return load_digits(return_X_y=True)
    if name not in PLANTED:
        return corpora.load(name, seed)[:2]
    dim, count, (low, high) = PLANTED[name]
    rng = np.random.default_rng(seed)
    sizes = 30 + rng.multinomial(4000, rng.dirichlet(np.ones(count)))
    parts = []
    for size in sizes:
        direction, kappa = rng.normal(size=dim), low * (high / low) ** rng.uniform()
        parts.append(vonmises_fisher(direction / np.linalg.norm(direction), kappa).rvs(size, rng))
    return np.float32(np.concatenate(parts)), np.repeat(np.arange(count), sizes)


def measure(x: Any, labels: np.ndarray, tied: bool, init: str) -> str:
    fit = partial(vmf.fit_mixture, x=x, n_components=len(set(labels)), tied=tied, init=init)
    fits, seconds = zip(*(timed(partial(fit, jax.random.key(s))) for s in range(10)), strict=True)
    nmi = [normalized_mutual_info_score(labels, f.mixture.predict(x)) for f in fits]
    uniform = vmf.VonMisesFisher.uniform(x.shape[1]).entropy()
    gains = [float(f.log_likelihood + uniform) for f in fits]
    return (
        f"NMI mean {np.mean(nmi):.3f} median {np.median(nmi):.3f} | log-likelihood over uniform "
        f"{np.mean(gains):7.3f} ± {np.std(gains):.3f} | {np.mean(seconds):.3f} s"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", nargs="+", choices=NAMES, default=NAMES)
    starts = "anneal", "kmeans++", "random"
    parser.add_argument("--starts", nargs="+", choices=starts, default=starts)
    parser.add_argument("--tied-only", action="store_true")
    parser.add_argument("--draws", nargs="+", type=int, default=[0], help="subsample seeds")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "The concentration")  # The random start collapses some.
    for name in args.datasets:
        for draw in args.draws:
            x, labels = load(name, draw)
            print(f"{name}, draw {draw}: {x.shape[0]} x {x.shape[1]}")
            for tied in (True,) if args.tied_only else (True, False):
                for init in args.starts:
                    result = measure(x, labels, tied, init)
                    print(f"  {'tied' if tied else 'free'} {init:8} {result}", flush=True)


if __name__ == "__main__":
    corpora.run(main)
