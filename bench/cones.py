"""The errors of the angle's smaller tail and of its quantiles against mpmath, down to 1e-30.

It takes a few minutes.
"""

import jax
import numpy as np

import vmfjax as vmf
from tests import reference

DIMS = 2, 3, 4, 9, 64, 400, 1500, 5000, 28571, 10**6


def errors(dim: int, dtype: type) -> tuple[float, float]:
    """Both are relative. A quantile's is the step to the exact angle, over that angle."""
    rng = np.random.default_rng(dim)
    kappa = np.r_[0, 1e8, dim * 10 ** rng.uniform(-1.5, 1.5, 7), 10 ** rng.uniform(-3, 8, 3)]
    kappa = np.float32(kappa).astype(dtype)
    q = vmf.VonMisesFisher(np.ones(dim, dtype), kappa)
    p = dtype([1e-30, 1e-12, 0.02, 0.45, 0.55, 0.99, 1 - np.finfo(dtype).eps])[:, None]
    quantiles = np.asarray(q.angle_quantile(p))
    # No p is near enough to 1 for the far outer tail, so that is found by bisection.
    low, high = quantiles[-1], np.full_like(kappa, 3.1415925)
    for _ in range(40):
        middle = (low + high) / 2
        above = np.asarray(q.angle_sf(middle)) > 1e-30
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    theta = np.minimum(np.vstack([quantiles, low]), dtype(3.1415925))
    ours = np.minimum(q.angle_cdf(theta), q.angle_sf(theta))
    tail_errors, quantile_errors = [], []
    for (i, j), angle in np.ndenumerate(theta):
        cdf, sf, density = reference.angle_law(float(angle), float(kappa[j]), dim)
        tail_errors.append(abs(float(ours[i, j]) / min(cdf, sf) - 1))
        if i < len(p) and angle == quantiles[i, j]:
            quantile_errors.append(abs(cdf - float(p[i, 0])) / density / float(angle))
    return float(np.max(np.float64(tail_errors))), float(np.max(np.float64(quantile_errors)))


def main() -> None:
    for dim in DIMS:
        line = f"D={dim:<7}"
        for dtype in np.float32, np.float64:
            with jax.enable_x64(dtype is np.float64):
                line += " | {}: tail {:.0e}, quantile {:.0e}".format(
                    dtype.__name__, *errors(dim, dtype)
                )
        print(line, flush=True)


if __name__ == "__main__":
    main()
