"""How often the evidence and BIC find the planted K, and what they do on real text."""

import argparse
import warnings

import jax
import numpy as np

import vmfjax as vmf
from bench import corpora, embeddings

CRITERIA = "evidence", "bic"
# For each D, a κ at which a dozen random directions make clusters that are seldom near.
CONCENTRATIONS = {3: 3000, 16: 100, 128: 150, 1024: 500, 4096: 1200}


def planted(rng: np.random.Generator, dim: int, count: int) -> np.ndarray:
    """Clusters of 25 to 75 rows, no two closer than eight times their width."""
    kappa = CONCENTRATIONS[dim]
    while True:
        directions = rng.normal(size=(count, dim))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        if (np.triu(directions @ directions.T, 1) < 1 - 32 / kappa).all():
            break
    q = vmf.VonMisesFisher(np.resize(directions, (12, dim)), kappa)  # One shape, compiled once.
    draws = np.asarray(q.sample(jax.random.key(rng.integers(2**31)), 75))
    return np.concatenate([draws[: rng.integers(25, 76), k] for k in range(count)])


def on_planted(repeats: int) -> None:
    print("The share of planted mixtures, K from 1 to 12, for which each picks K among K ± 3")
    for dim in CONCENTRATIONS:
        rng, right = np.random.default_rng(dim), {}
        for seed, count in enumerate([*range(1, 13)] * repeats):
            x, candidates = planted(rng, dim, count), range(max(count - 3, 1), count + 4)
            for tied in True, False:
                for name in CRITERIA:
                    key = jax.random.key(seed)
                    chosen = vmf.select_mixture(key, x, candidates, criterion=name, tied=tied)
                    label = f"{'tied' if tied else 'free'} {name}"
                    right.setdefault(label, []).append(chosen.n_components == count)
        print(
            f"  D = {dim:<5}", *(f"{n} {np.mean(v):4.0%} |" for n, v in right.items()), flush=True
        )


def on_text() -> None:
    print("The K that each picks, tied, among 1, 2, 3, 5, 10, 20, 40, 80 and 160")
    sets = {name: corpora.load(name).x for name in ("classic300", "classic3", "news20-small")}
    for name, x in (sets | {"news20-minilm": embeddings.load("minilm")}).items():
        candidates = [1, 2, 3, 5, 10, 20, 40, 80, 160]
        fits = {k: vmf.fit_mixture(jax.random.key(0), x, k, tied=True) for k in candidates}
        by_evidence = max(fits, key=lambda k: fits[k].log_evidence)
        by_bic = min(fits, key=lambda k: fits[k].bic)
        gains = [(f.log_evidence - fits[1].log_evidence) / x.shape[0] for f in fits.values()]
        print(f"  {name}: evidence {by_evidence}, BIC {by_bic} | gain per row", np.round(gains, 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--only", choices=("planted", "text"))
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "BIC chose|The concentration")
    if args.only != "text":
        on_planted(args.repeats)
    if args.only != "planted":
        on_text()


if __name__ == "__main__":
    corpora.run(main)
