"""What a user waits for, from a cold start. Every timing is of a fresh process."""

import argparse
import json
import statistics
import subprocess
import sys
import time

# Each script defines `Model(K)`, and is followed by one of the tasks below.
MODELS = {
    "ours": """
from vmfjax.sklearn import VonMisesFisherMixture
Model = lambda k: VonMisesFisherMixture(k, random_state=0)
""",
    "peer": """
from sklearn.mixture import GaussianMixture
Model = lambda k: GaussianMixture(k, covariance_type="spherical", random_state=0)
""",
}
FIRST_FIT = """
import numpy as np
from sklearn.datasets import load_digits
x = load_digits().data
x /= np.linalg.norm(x, axis=1, keepdims=True)
Model(10).fit(x).predict(x)
"""
LATER_FITS = """
import json, sys, time, scipy.sparse
from sklearn.model_selection import GridSearchCV
ours = "vmfjax" in sys.modules

def ten_fits(rows):
    for i, k in enumerate([3, 4, 5, 6, 8, 9, 11, 12, 14, 17]):
        Model(k).fit(rows[: -37 * i - 1]).predict(rows[: 53 * i + 900])

def select():
    if ours:
        import jax, vmfjax
        return vmfjax.select_mixture(jax.random.key(0), x, range(2, 12))
    return min(Model(k).fit(x).bic(x) for k in range(2, 12))

wide = np.hstack([x, x[:, ::-1]])
wide = scipy.sparse.csr_array(wide) if ours else wide  # The peer takes no sparse rows.
tasks = {
    "ten fits and predictions": lambda: ten_fits(x),
    "the same on sparse rows of 128": lambda: ten_fits(wide),
    "choosing among ten K": select,
    "GridSearchCV, 5 K x 3 folds": lambda: GridSearchCV(
        Model(1), {"n_components": [4, 7, 10, 13, 16]}, cv=3
    ).fit(x),
}
seconds = {}
for name, task in tasks.items():
    start = time.perf_counter()
    task()
    seconds[name] = time.perf_counter() - start
print(json.dumps(seconds))
"""
FIRST_CALL = {
    "ours": "import vmfjax; vmfjax.dpsi(0.5, 64).block_until_ready()",
    "peer": "import jax.numpy as jnp; jnp.exp(0.5).block_until_ready()",
}
FIRST_DISTRIBUTION = FIRST_CALL | {
    "ours": """
import jax, numpy as np, vmfjax
q = vmfjax.VonMisesFisher(np.ones(16), 10.0)
x = q.sample(jax.random.key(0), 1000)
jax.block_until_ready((vmfjax.VonMisesFisher.fit(x), q.log_prob(x), q.covariance()))
"""
}


def run(code: str) -> tuple[float, str]:
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    return time.perf_counter() - start, done.stdout


def report(what: str, rounds: list[dict[str, float]]) -> None:
    ours, peer = (statistics.median(r[side] for r in rounds) for side in ("ours", "peer"))
    print(f"{what}: {ours:.2f} s = {ours / peer:.2f} x the peer's {peer:.2f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    rounds = range(parser.parse_args().rounds)
    first_fit = {side: model + FIRST_FIT for side, model in MODELS.items()}
    for what, scripts in {
        "import and first dpsi": FIRST_CALL,
        "import, construct, sample, fit, log_prob, covariance": FIRST_DISTRIBUTION,
        "import, fit, predict": first_fit,
    }.items():
        report(what, [{side: run(code)[0] for side, code in scripts.items()} for _ in rounds])
    later = [
        {side: json.loads(run(code + LATER_FITS)[1]) for side, code in first_fit.items()}
        for _ in rounds
    ]
    for what in later[0]["ours"]:
        report(what, [{side: r[side][what] for side in r} for r in later])


if __name__ == "__main__":
    main()
