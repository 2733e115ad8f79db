"""The paper's Figure 3: NMI against K for nine algorithms from its start, and our default.

Each finished cell is appended to a CSV file, so an interrupted run goes on where it stopped.
"""

import argparse
import csv
import itertools
import math
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from sklearn.metrics import normalized_mutual_info_score
from tqdm import tqdm

import vmfjax as vmf
from bench import corpora

TRUE_K = {"classic3": 3, "classic300": 3, "news20": 20, "news20-small": 20}
COLUMNS = "dataset", "algorithm", "tied", "k", "nmi_mean", "nmi_sd"
SEEDS = 10
PAPERS_VARIANTS = [
    ("spherical_kmeans", ""),
    *itertools.product(("soft_bregman", "soft_natural", "hard_bregman", "hard_natural"), "01"),
]
VARIANTS = [*PAPERS_VARIANTS, ("default", "1")]


class Cell(NamedTuple):
    dataset: str
    algorithm: str
    tied: str
    k: int


Table = dict[Cell, tuple[float, float]]


def cluster(key: jax.Array, x: Any, cell: Cell) -> jax.Array:
    options: dict[str, Any] = {"init": "random", "max_iter": 100, "tol": 0}  # Plain steps.
    if cell.algorithm == "spherical_kmeans":
        return vmf.spherical_kmeans(key, x, cell.k, **options).labels
    if cell.algorithm == "default":
        options = {}
    else:
        assignment, form = cell.algorithm.split("_")
        method = "closed_form" if form == "bregman" else "natural"
        options |= {"assignment": assignment, "method": method, "max_concentration": 1e4}
    return vmf.fit_mixture(key, x, cell.k, tied=cell.tied == "1", **options).mixture.predict(x)


def score(x: Any, labels: np.ndarray, cell: Cell, first_seed: int = 0) -> tuple[float, float]:
    """The mean and deviation of NMI over seeds."""
    runs = (cluster(jax.random.key(first_seed + i), x, cell) for i in range(SEEDS))
    values = [normalized_mutual_info_score(labels, found) for found in runs]
    return float(np.mean(values)), float(np.std(values))


def read_table(path: Path) -> Table:
    with path.open(newline="", encoding="utf-8-sig") as file:
        reader = csv.DictReader(file)
        if missing := set(COLUMNS) - set(reader.fieldnames or ()):
            raise ValueError(f"{path} lacks the comma-separated columns {sorted(missing)}.")
        return {
            Cell(r["dataset"], r["algorithm"], r["tied"], int(r["k"])): (
                float(r["nmi_mean"]),
                float(r["nmi_sd"]),
            )
            for r in reader
        }


def fill(path: Path, cells: Iterable[Cell]) -> Table:
    """Compute the cells that the file at `path` lacks."""
    path.parent.mkdir(parents=True, exist_ok=True)
    text = path.read_text() if path.exists() else ""
    if not text.endswith("\n"):  # New, or stopped in the middle of a line.
        path.write_text(text[: text.rfind("\n") + 1] or ",".join(COLUMNS) + "\n")
    done = read_table(path)
    for cell in tqdm([cell for cell in cells if cell not in done], unit="cell"):
        corpus = corpora.load(cell.dataset)
        mean, deviation = score(corpus.x, corpus.labels, cell)
        with path.open("a") as file:
            print(*cell, f"{mean:.4f}", f"{deviation:.4f}", sep=",", file=file)
    return read_table(path)


def allowance(deviation: float, other: float) -> float:
    """How far two means over seeds may differ and still agree: 0.03, or two standard errors."""
    return max(0.03, 2 * math.hypot(deviation, other) / math.sqrt(SEEDS))


def compare(ours: Table, paper: Table) -> None:
    shared = [cell for cell in ours if cell in paper]
    print("At the true K; allowed is the larger of 0.03 and two standard errors.")
    for cell in shared:
        if cell.k == TRUE_K[cell.dataset]:
            (a, sd_a), (b, sd_b) = ours[cell], paper[cell]
            allowed = allowance(sd_a, sd_b)
            print(
                f"{cell.dataset:13}{cell.algorithm:17}tied={cell.tied:2} ours {a:.3f}  "
                f"paper {b:.3f}  {a - b:+.3f}  allowed {allowed:.3f}",
                "OUTSIDE" if abs(a - b) > allowed else "",
            )
    for name in sorted({cell.dataset for cell in shared}):
        gaps = np.array([ours[c][0] - paper[c][0] for c in shared if c.dataset == name])
        print(f"{name}, all K: mean difference {gaps.mean():+.3f}, in size {abs(gaps).mean():.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results/figure3.csv"))
    parser.add_argument("--datasets", nargs="+", choices=corpora.NAMES, default=corpora.NAMES)
    parser.add_argument("--true-k", action="store_true", help="only the true number of clusters")
    parser.add_argument("--paper", type=Path, help="the authors' results, in the same columns")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "The concentration")  # The paper's cap is low.
    grids = {3: range(2, 12), 20: range(4, 41, 4)}
    cells = [
        Cell(name, *variant, k)
        for name in args.datasets
        for k in ([TRUE_K[name]] if args.true_k else grids[TRUE_K[name]])
        for variant in VARIANTS
    ]
    if args.paper and not args.paper.is_file():
        parser.error(f"--paper: {args.paper} is not a file")
    paper = read_table(args.paper) if args.paper else None
    ours = fill(args.output, cells)
    print(f"{len(ours)} cells are in {args.output}")
    if paper:
        compare(ours, paper)


if __name__ == "__main__":
    corpora.run(main)
