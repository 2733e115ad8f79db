"""How much Figure 3's cells at the true K depend on the subsample, and on the ten seeds.

The paper does not say which 100 documents of each class its small sets hold.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

from bench import corpora
from bench.figure3 import PAPERS_VARIANTS, SEEDS, TRUE_K, Cell, Table, allowance, read_table, score


def measure(name: str, draw: int, seed_set: int, paper: Table | None) -> float:
    """The mean NMI of the paper's nine algorithms on one subsample, from one set of seeds."""
    x, labels, _ = corpora.load(name, draw)
    cells = [Cell(name, *variant, TRUE_K[name]) for variant in PAPERS_VARIANTS]
    ours = {cell: score(x, labels, cell, seed_set * SEEDS) for cell in cells}
    mean = float(np.mean([nmi for nmi, _ in ours.values()]))
    line = f"  subsample {draw:2}, seed set {seed_set:2}: {x.shape[1]} words, NMI {mean:.3f}"
    if paper:
        gaps = np.array([ours[cell][0] - paper[cell][0] for cell in cells])
        allowed = [allowance(ours[cell][1], paper[cell][1]) for cell in cells]
        line += f", {gaps.mean():+.3f} from the paper; {np.sum(abs(gaps) <= allowed)} of 9 agree"
    print(line, flush=True)
    return mean


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dataset", choices=corpora.NAMES, default="news20-small")
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--paper", type=Path, help="the authors' results, as for figure3")
    args = parser.parse_args()
    if args.draws < 2:
        parser.error("--draws must be at least 2")
    if args.paper and not args.paper.is_file():
        parser.error(f"--paper: {args.paper} is not a file")
    paper = read_table(args.paper) if args.paper else None
    warnings.filterwarnings("ignore", "The concentration")  # The paper's cap is low.
    draws = range(args.draws)
    studies = {"the same rows, with other seeds": [(0, i) for i in draws]}
    if args.dataset in corpora.SUBSAMPLED:
        studies["subsamples, each with its own seeds"] = [(i, i) for i in draws]
    for what, runs in studies.items():
        means = [measure(args.dataset, *run, paper) for run in runs]
        print(f"{what}: {np.mean(means):.3f}, deviation {np.std(means, ddof=1):.3f}")


if __name__ == "__main__":
    corpora.run(main)
