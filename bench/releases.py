"""This checkout against an earlier revision. Each has a process of its own, and they take turns."""

import argparse
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import vmfjax as vmf
from bench import corpora, pairwise, small_fits
from bench.timing import race, timed

ROOT, COUNT = Path(__file__).parents[1], small_fits.COUNT
_ready: list[Callable[[], Any]] = []  # In a worker, the compiled program with its arguments.


class Case(NamedTuple):
    name: str
    f: Callable[..., Any]  # The first of its results is an objective.
    arguments: tuple[Any, ...]
    calls: int = 1  # Short calls are timed several at a time.


def default_fit(x: jax.Array) -> Any:
    fit = vmf.fit_mixture(jax.random.key(0), x, COUNT)
    return fit.log_likelihood, fit


def given_fit(x: jax.Array, means: jax.Array) -> Any:
    fit = vmf.fit_mixture(jax.random.key(0), x, COUNT, init=vmf.Mixture(np.ones(COUNT), means))
    return fit.log_likelihood, fit


def batched(f: Callable[..., Any], *arguments: Any) -> Any:
    return jax.vmap(f)(*arguments)


def fits(shapes: list[tuple[int, ...]], seed: int) -> Iterator[Case]:
    for shape in shapes:
        x, name = np.asarray(small_fits.planted(jax.random.key(seed), *shape)), "{} of {} × {}"
        name = name.format(*shape)
        yield Case(f"one default fit, {shape[1]} × {shape[2]}", default_fit, (x[0],), 100)
        yield Case(f"default fits, {name}", partial(batched, default_fit), (x,))
        # These rows lie in different clusters.
        yield Case(f"fits from rows, {name}", partial(batched, given_fit), (x, 0.5 * x[:, :COUNT]))


def one_step(x: jax.Array, means: jax.Array) -> Any:
    mixture = vmf.em_step(vmf.Mixture(np.ones(len(means)), means), x)
    return mixture.concentrations, mixture


def kmeans_steps(x: jax.Array) -> Any:
    fit = vmf.spherical_kmeans(jax.random.key(0), x, 16, init=x[:16], max_iter=20, tol=0)
    return fit.similarity, fit


def sparse_steps(x: Any, means: jax.Array) -> Any:
    start = vmf.Mixture(np.ones(len(means)), means)
    fit = vmf.fit_mixture(jax.random.key(0), x, len(means), init=start, max_iter=20, tol=0)
    return fit.log_likelihood, fit


def pairwise_gradient(*arguments: jax.Array) -> Any:
    return pairwise.with_gradient(pairwise.log_prob)(*arguments)


def steps(seed: int) -> Iterator[Case]:
    def normal(*shape: int) -> np.ndarray:
        return np.random.default_rng(seed).standard_normal(shape, np.float32) / shape[-1] ** 0.5

    yield Case("em_step, 200 × 16", one_step, (normal(200, 16), normal(COUNT, 16) / 4), 1000)
    yield Case("20 steps of k-means, 10⁶ × 3", kmeans_steps, (normal(10**6, 3),))
    both, kappa = normal(1256, 512), np.full(1000, 30, np.float32)
    yield Case(
        "the gradient of pairwise_log_prob", pairwise_gradient, (*np.split(both, [256]), kappa), 20
    )
    x = corpora.load("news20").x
    yield Case("20 sparse steps, news20", sparse_steps, (x, x[::941].toarray() / 4))


def _compile(case: Case) -> tuple[float, int, float]:
    """The seconds and the fusions of compiling, and the mean objective."""
    arguments = [vmf.pack(a) if hasattr(a, "indptr") else jax.device_put(a) for a in case.arguments]
    program, seconds = timed(lambda: jax.jit(case.f).lower(*arguments).compile())
    _ready[:] = [partial(program, *arguments)]
    return seconds, program.as_text().count(" fusion("), float(np.mean(_ready[0]()[0]))


def _run(calls: int) -> None:
    for _ in range(calls):
        jax.block_until_ready(_ready[0]())


def worker(tree: Path) -> ProcessPoolExecutor:
    """A fresh process that imports vmfjax from `tree`."""
    with mock.patch.object(sys, "path", [str(tree), *sys.path]):
        pool = ProcessPoolExecutor(1, get_context("spawn"))
        assert Path(pool.submit(_location).result()).is_relative_to(tree)
    return pool


def _location() -> str:
    return vmf.__file__


def compare(case: Case, trees: dict[str, Path], n_compilations: int) -> None:
    found: dict[str, list[tuple[float, int, float]]] = {name: [] for name in trees}
    with ExitStack() as stack:
        for _ in range(n_compilations):
            stack.close()
            pools = {name: stack.enter_context(worker(tree)) for name, tree in trees.items()}
            for name, pool in pools.items():
                found[name].append(pool.submit(_compile, case).result())
        runs = {n: lambda p=p: p.submit(_run, case.calls).result() for n, p in pools.items()}
        times, _ = race(11, **runs)
    print(f"{case.name}: {times['then'] / times['now']:.2f} times as fast")
    for name, results in found.items():
        seconds, (_, fusions, objective) = statistics.median(r[0] for r in results), results[0]
        print(
            f"  {name}: {1e3 * times[name] / case.calls:.3g} ms; an objective of {objective:.5f}; "
            f"{fusions} fusions, compiled in {seconds:.2f} s",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="835fe96", help="a git revision; the default is 0.6.0")
    parser.add_argument("--only", default="", help="take the cases whose names have this text")
    parser.add_argument("--compilations", type=int, default=3)
    small_fits.add_arguments(parser)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", args.against, "vmfjax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for cases in fits(args.shapes, args.seed), steps(args.seed):
            for case in cases:
                if args.only in case.name:
                    compare(case, {"then": Path(folder), "now": ROOT}, args.compilations)


if __name__ == "__main__":
    corpora.run(main)
