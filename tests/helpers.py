import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
from scipy.integrate import cumulative_trapezoid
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


def at_offset(x, offset=0):
    """A copy that begins `offset` bytes after a multiple of 64. At 0, XLA would share it."""
    memory = np.empty(x.nbytes + 128, np.uint8)
    copy = np.ndarray(x.shape, x.dtype, memory, -memory.ctypes.data % 64 + offset)
    copy[...] = x
    return copy


def circle(angles):
    return np.column_stack([np.cos(angles), np.sin(angles)])


def axis(dim, dtype=np.float32, i=0):
    return (np.arange(dim) == i).astype(dtype)


def angle_grid(kappa, dim):
    """Angles over the bulk of their law, and the distribution function there."""
    mode = np.arccos(2 * kappa / (dim - 2 + np.hypot(dim - 2, 2 * kappa))) if kappa else np.pi / 2
    width = 12 / np.sqrt(np.hypot(kappa, dim))
    t = np.linspace(max(mode - width, 1e-12), min(mode + width, np.pi), 20_001)
    log_density = -2 * kappa * np.sin(t / 2) ** 2 + (dim - 2) * np.log(np.sin(t))
    cdf = cumulative_trapezoid(np.exp(log_density - log_density.max()), initial=0)
    return t, cdf / cdf[-1]


def draws(direction, kappa, count, rng):
    """vMF draws that owe nothing to vmfjax. SciPy's take O(D³), so they serve short vectors."""
    dim = len(direction)
    if dim <= 50:
        return vonmises_fisher(direction, kappa).rvs(count, random_state=rng)
    # The angle by inverting its distribution function on a grid, and the rest from normals.
    t, cdf = angle_grid(kappa, dim)
    angles = np.interp(rng.uniform(size=(count, 1)), cdf, t)
    across = rng.normal(size=(count, dim))
    across = unit(across - np.outer(across @ direction, direction))
    return np.cos(angles) * direction + np.sin(angles) * across


def planted(dim=6, sizes=(70, 50, 31), kappas=(12, 25, 40), seed=0):
    """Shuffled rows of a mixture, their labels, and the true directions."""
    rng = np.random.default_rng(seed)
    directions = unit(rng.normal(size=(len(sizes), dim)))
    parts = zip(directions, kappas, sizes, strict=True)
    x = np.concatenate([draws(m, k, n, rng) for m, k, n in parts])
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


def train(optimizer, loss, params, steps):
    def step(_, state):
        params, own = state
        updates, own = optimizer.update(jax.grad(loss)(params), own, params)
        return optax.apply_updates(params, updates), own

    return jax.lax.fori_loop(0, steps, step, (params, optimizer.init(params)))[0]
