import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from scipy.stats import vonmises_fisher

ROOT = Path(__file__).parents[1]
KEY = jax.random.key(0)


def by_dtype(dtype, single, double):
    return single if dtype == np.float32 else double


def close(actual, expected, rtol=0.0, atol=0.0):
    """Unlike NumPy's default, NaN equals nothing."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def all_finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def unit(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def planted(dim=6, sizes=(70, 50, 31), kappas=(12, 25, 40), seed=0):
    """Shuffled rows from SciPy's sampler, their labels, and the true directions."""
    rng = np.random.default_rng(seed)
    directions = unit(rng.normal(size=(len(sizes), dim)))
    parts = zip(directions, kappas, sizes, strict=True)
    x = np.concatenate([vonmises_fisher(m, k).rvs(n, random_state=rng) for m, k, n in parts])
    order = rng.permutation(len(x))
    return x[order], np.repeat(np.arange(len(sizes)), sizes)[order], directions


def same_mixture(a, b, tol):
    close(a.weights, b.weights, atol=tol)
    close(a.means, b.means, atol=tol)
    close(a.concentrations, b.concentrations, rtol=30 * tol)


def start_python(code, *args):
    """A fresh interpreter that sees this checkout."""
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, args)],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process):
    try:
        output, _ = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == 0, output
    return output
