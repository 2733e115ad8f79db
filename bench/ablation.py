"""What each part of the start and of the loop's guards buys: switch it off, and compare.

For each switch it prints the sets whose objective, NMI, rare cluster or work it changes. Work is
the multiplications in passes over rows, which unlike time repeats exactly. It leaves out those of
a population, which holds its own sample.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache, partial
from typing import Any
from unittest import mock

import jax
import numpy as np
from sklearn.decomposition import PCA
from sklearn.metrics import normalized_mutual_info_score

import vmfjax as vmf
from bench import cluster, corpora, embeddings, optimum
from vmfjax._em.starts import annealing
from vmfjax._rows.host.rows import HostRows

SWITCHES: dict[str, dict[str, float]] = {
    "no exchanges": {"ROUNDS": 0},
    "exchanges in place of a population": {"FEW_COMPONENTS": 0},
    "no early end of a population, and no margin on samples": {"NOISE_NATS": 0},
    "no second sample": {"SECOND_ROWS": 0},
    "no worst rows in it": {"WORST_SHARE": 0},
    "no light clusters in it": {"LIGHT_SHARE": 0},
    "no larger sparse sample": {"SPARSE_ROWS": 0},
    "annealing for any K": {"MANY_COMPONENTS": 10**6},
    "no slow rate": {"SLOW_RATE": annealing.RATE},
    "only the slow rate": {"RATE": annealing.SLOW_RATE},
    "no jitter": {"JITTER": 0},
    "no early end of annealing": {"DECIDED": -1},
    "no cut across the axis": {"AXIS_STEPS": 0, "POWER_AXIS_STEPS": 0},
    "no power steps in it": {"POWER_AXIS_STEPS": 0},
    "no cut around the worst row": {"OUTLIER_STEPS": 0},
    "no round that promises a loss": {"RECOVERABLE_LOSS": 0},
    "every round, whatever it promises": {"RECOVERABLE_LOSS": 1e30},
    "any gain earns a round": {"LEAST_GAIN": 0},
    "no stop at noise": {"NOISE_SHARE": 0},
    "no annealing in sweeps": {"FIRST_TEMPERATURE": 1},
    "no quota in sweeps": {"INTAKE": 1e9},
    "clusters never count as separate": {"SEPARATE_SHARE": 2},
    "no power steps in quick cuts": {"QUICK_POWER_STEPS": 0},
    "no shrinkage": {"ENOUGH_ROWS": 1e-3},
}
FITS = {
    "tied": partial(vmf.fit_mixture, tied=True),
    "free": vmf.fit_mixture,
    "k-means": vmf.spherical_kmeans,
    "fastest": partial(vmf.fit_mixture, tied=True, effort=0),
}
Labelled = tuple[Any, np.ndarray]


@cache
def planted(dim: int, sizes: tuple[int, ...], low: float, high: float, seed: int) -> Labelled:
    rng = np.random.default_rng(seed)
    kappa = low * (high / low) ** rng.uniform(size=len(sizes))
    truth = vmf.VonMisesFisher(rng.normal(size=(len(sizes), dim)), kappa)
    labels = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    return np.asarray(truth[labels].sample(jax.random.key(seed))), labels


def uneven(count: int, largest: int) -> tuple[int, ...]:
    return tuple(np.geomspace(30, largest, count).astype(int).tolist())


def peaked(seed: int) -> Labelled:
    x, truth = optimum.planted("peak beside another", 3, seed)
    mixture = vmf.Mixture(truth.weights, vmf.VonMisesFisher.from_natural(truth.natural))
    return x, np.asarray(mixture.predict(x))


def components(dim: int, seed: int) -> Labelled:
    """200 digits, by their first principal components."""
    (x, labels), rng = cluster.load("digits", 0), np.random.default_rng(seed)
    chosen = rng.choice(len(x), 200, replace=False)
    return np.float32(PCA(dim, svd_solver="full").fit_transform(x))[chosen], labels[chosen]


def embedded(name: str, n_rows: int | None, _seed: int) -> Labelled:
    return embeddings.load(name)[:n_rows], embeddings.labels(name)[:n_rows]


# The rows for a seed, K, the kinds of fit, and the number of seeds.
SETS: dict[str, tuple[Callable[[int], Labelled], int, tuple[str, ...], int]] = {
    "classic300": (partial(cluster.load, "classic300"), 3, ("tied",), 6),
    "news20-small": (lambda _: cluster.load("news20-small", 0), 20, ("tied",), 4),
    "news20": (lambda _: cluster.load("news20", 0), 20, ("tied",), 2),
    "minilm": (partial(embedded, "minilm", None), 20, ("tied",), 4),
    "minilm100": (partial(embedded, "minilm", None), 100, ("tied",), 3),
    "minilm100 free": (partial(embedded, "minilm", None), 100, ("free",), 1),
    "classic3 words": (lambda _: cluster.load("classic3", 0), 500, ("k-means",), 2),
    "many": (partial(planted, 64, (600,) * 66 + (15,) * 4, 200, 200), 70, ("tied", "fastest"), 3),
    "fashion": (partial(embedded, "fashion", 20_000), 10, ("k-means",), 3),
    "digits": (partial(cluster.load, "digits"), 10, ("tied", "free"), 8),
    "circle": (partial(planted, 2, uneven(4, 1000), 10, 500), 4, ("tied", "free"), 16),
    "planted3": (partial(planted, 3, uneven(8, 1000), 10, 500), 8, ("tied", "free"), 12),
    "planted384": (partial(planted, 384, uneven(12, 1000), 80, 1000), 12, ("free",), 4),
    "planted64": (partial(planted, 64, uneven(30, 5000), 60, 400), 30, ("tied", "free"), 4),
    "long": (partial(planted, 4096, (*range(25, 76, 5),), 1200, 1200), 11, ("tied",), 16),
    "light": (partial(planted, 64, (8000,) * 8 + (40,) * 8, 60, 400), 16, ("tied", "free"), 8),
    "projected": (partial(components, 4), 4, ("k-means",), 60),
    "components": (partial(components, 3), 6, ("tied", "free"), 20),
    "peak": (peaked, 3, ("free",), 16),
    "few rows": (partial(planted, 3, (40, 40), 20, 20), 3, ("free",), 12),
    "rare": (partial(planted, 64, (15_000,) * 4 + (30,), 100, 120), 5, ("tied", "free"), 6),
    "rarer": (partial(planted, 64, (100_000,) * 4 + (30,), 100, 120), 5, ("tied", "free"), 4),
}


def scores(rows: Callable[[int], Labelled], count: int, kind: str, seeds: int) -> np.ndarray:
    """The means of the objective, NMI, whether the smallest class is a cluster, work and time."""
    results, over_blocks = [], HostRows._over_blocks
    for seed in range(seeds):
        (x, truth), work = rows(seed), []

        def counted(self: HostRows, f: Any, width: int, work: list[int] = work) -> Any:
            work.append(self.whole.x.size * width)
            return over_blocks(self, f, width)

        start = time.perf_counter()
        with mock.patch.object(HostRows, "_over_blocks", counted):
            fit = FITS[kind](jax.random.key(seed), x, count)
        seconds = time.perf_counter() - start
        labels = np.asarray(fit.labels if kind == "k-means" else fit.mixture.predict(x))
        objective = 100 * fit.similarity if kind == "k-means" else fit.log_likelihood
        rare = truth == np.bincount(truth).argmin()
        found = labels == np.bincount(labels[rare]).argmax()
        whole = (rare & found).sum() > 0.8 * (rare | found).sum()
        nmi = normalized_mutual_info_score(truth, labels)
        results.append((float(objective), nmi, whole, sum(work), seconds))
    return np.mean(results, axis=0)


def all_scores(names: list[str]) -> Iterator[tuple[str, np.ndarray]]:
    for name in names:
        rows, count, kinds, seeds = SETS[name]
        yield from ((f"{name}, {kind}", scores(rows, count, kind, seeds)) for kind in kinds)


def switched(constants: dict[str, float]) -> ExitStack:
    """A context in which these constants have other values, in every module of the engine."""
    stack, modules = ExitStack(), [m for n, m in sys.modules.items() if n.startswith("vmfjax._em")]
    for name, value in constants.items():
        owner, *users = (module for module in modules if hasattr(module, name))
        for module in owner, *users:
            stack.enter_context(mock.patch.object(module, name, value))
    return stack


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--switches", nargs="+", choices=SWITCHES, default=list(SWITCHES))
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "The concentration")
    default = dict(all_scores(args.sets))
    for switch in args.switches:
        with switched(SWITCHES[switch]):
            changed = dict(all_scores(args.sets))
        print(switch, flush=True)
        for name, values in changed.items():
            gain, nmi, rare = values[:3] - default[name][:3]
            work, seconds = values[3:] / default[name][3:]
            if abs(gain) > 0.01 or abs(nmi) > 0.005 or rare or abs(work - 1) > 0.15:
                print(
                    f"  {name:22} objective {gain:+.3f}  NMI {nmi:+.3f}  rare {rare:+.2f}  "
                    f"work {work:.2f}x  time {seconds:.2f}x"
                )


if __name__ == "__main__":
    corpora.run(main)
