"""Each kind of search beside random rows with exchanges, on embeddings, text and directions."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np
from sklearn.decomposition import PCA

import vmfjax as vmf
from bench import cluster, corpora, directions, embeddings
from bench.timing import timed
from vmfjax._em import plan
from vmfjax._em.starts.exchanges import Exchanges
from vmfjax._em.starts.search import Search
from vmfjax._em.starts.seeding import random_rows

SEEDS = 4


def plain_search(rows: Any, options: Any) -> Search:
    trials = plan._rough_stopping(options, plan.TRIAL_STEPS, 1)
    samples = plan._samples(rows, options, plan.LEAST_ROWS)
    return Search(random_rows, Exchanges(plan.ROUNDS, trials, False, False), samples)


def cases() -> Iterator[tuple[str, Any, int, dict[str, Any]]]:
    minilm, fashion = embeddings.load("minilm"), embeddings.load("fashion")[:20_000]
    tokens, tied = embeddings.load("tokens"), {"tied": True}
    for name, count in ("quakes", 6), ("comets", 5), ("wireless", 6), ("ile-chi1", 4):
        yield name, directions.load(name), count, {}
    for name, x in ("MiniLM", minilm), ("Fashion", fashion):
        short = np.float32(PCA(16, random_state=0).fit_transform(x))
        yield f"{name}, D = 16", short, 16, tied
        yield from ((name, x, 20, options) for options in ({}, tied))
        yield name, x, 200, tied
    yield "tokens", tokens, 50, tied
    yield "tokens", tokens, 500, tied
    for name, count in ("classic300", 3), ("news20-small", 20), ("news20", 20):
        yield name, cluster.load(name, 0)[0], count, tied


def outcome(fit: Callable[..., vmf.MixtureFit]) -> np.ndarray:
    """The log-likelihood for each row, and the seconds, for each seed."""
    runs = [timed(partial(fit, jax.random.key(seed))) for seed in range(SEEDS)]
    return np.array([(result.log_likelihood, seconds) for result, seconds in runs], float).T


def main() -> None:
    warnings.filterwarnings("ignore", "The concentration")
    search_for, used = plan._search, []

    def noted(*arguments: Any) -> Search:
        used.append(search := search_for(*arguments))
        return search

    for name, x, count, options in cases():
        fit = partial(vmf.fit_mixture, x=x, n_components=count, **options)
        with mock.patch.object(plan, "_search", noted):
            own, own_time = outcome(fit)
        with mock.patch.object(plan, "_search", plain_search):
            plain, plain_time = outcome(fit)
        parts = (
            getattr(p, "__name__", type(p).__name__)
            for p in (used[-1].seeding, used[-1].improvement)
        )
        print(
            f"{' + '.join(parts):28}{name:16} K = {count:<4}{'tied' if options else 'free'}: "
            f"{np.mean(own - plain):+.4f} ± {np.std(own - plain, ddof=1) / SEEDS**0.5:.4f} nats a "
            f"row, {np.median(own_time) / np.median(plain_time):.2f} x the time",
            flush=True,
        )


if __name__ == "__main__":
    corpora.run(main)
