"""Make the manual's pictures."""

import base64
import contextlib
import csv
import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.ticker import LogLocator

ROOT = Path(__file__).parents[1]
OURS = "effort=0", "effort=0.2", "effort=0.5", "default"
PEERS = {"KMeans": "s", "faiss": "^", "faiss, 10": "<", "SuperKMeans": "v"}


def objective_and_time() -> None:
    """From the table that `bench.kmeans --output` wrote."""
    cases: dict[str, dict[str, tuple[float, float]]] = {}
    with (ROOT / "bench/kmeans.csv").open(newline="") as file:
        for row in csv.DictReader(file):
            points = cases.setdefault(f"{row['dataset']}, K = {row['k']}", {})
            points[row["rival"]] = float(row["seconds"]), float(row["cosine"])
    cases = {title: points for title, points in cases.items() if "tied soft" in points}
    figure, axes = plt.subplots(1, len(cases), figsize=(13, 3), layout="constrained")
    for ax, (title, points) in zip(axes, cases.items(), strict=True):
        ours = zip(*(points[name] for name in OURS), strict=True)
        ax.semilogx(*ours, "o-", label="vmfjax, effort 0, 0.2, 0.5 and 1")
        for name, marker in PEERS.items():
            ax.plot(*points[name], marker, label=name)
        ax.set(title=title, xlabel="seconds")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.minorticks_off()
    axes[0].set(ylabel="mean cosine")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(ROOT / "docs/objective-and-time.png", dpi=90)


def latent_sphere() -> None:
    """The last figure of the executed VAE notebook."""
    cells = json.loads((ROOT / "notebooks/vae.ipynb").read_text("utf-8"))["cells"]
    image = cells[-1]["outputs"][-1]["data"]["image/png"]
    (ROOT / "docs/latent-sphere.png").write_bytes(base64.b64decode(image))


def examples() -> None:
    """The pictures that the first two pages' own code draws."""
    with contextlib.chdir(ROOT / "docs"):
        for page in "index.md", "idea.md":
            blocks = re.findall(r"```python\n(.*?)```", Path(page).read_text("utf-8"), re.DOTALL)
            exec("\n".join(blocks), {})


if __name__ == "__main__":
    objective_and_time()
    latent_sphere()
    examples()
