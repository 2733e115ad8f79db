"""How a draw moves as κ grows and its quantile stays: R = (dw/dκ)/(1 − w²), for w = m·x.

R is the one bounded solution of (1 − w²) R′ + (κ(1 − w²) − (D − 1) w) R = r − w. With ρ an explicit
approximation to r, and y = (w + ρ)/(1 + ρw), the function G = (D − 1) R/(1 − ρy) is smooth and near
1 for all κ and w, even far out in a tail. So it is a polynomial in ρ and y, found once for each D.
"""

from functools import cache, partial

import jax
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from vmfjax._arrays import polynomial
from vmfjax._distribution.sampling.latitude import Latitude
from vmfjax._radial.log_partition import circular_variance
from vmfjax._radial.series import approximation_scale, chebyshev_sum


@cache
def _coefficients(dim: int, double: bool) -> np.ndarray:
    """A row for each Chebyshev polynomial of 2ρ − 1, and a column for each power of y."""
    count, negligible = (56, 1e-11) if double else (32, 1e-6)
    y, a = chebyshev.chebpts1(count), approximation_scale(dim)
    rho, values = (1 + y[:, None]) / 2, chebyshev.chebvander(y, count - 1)
    slopes = chebyshev.chebval(y, chebyshev.chebder(np.eye(count))).T
    # For each ρ, solve the equation at the nodes by least squares. In terms of y,
    # (1 − w²) d/dw is (1 − y²) d/dy.
    sin2, scale = 1 - y * y, 1 - rho * y
    factor = a * rho * sin2 / scale - (dim - 1) * (y - rho) - rho * sin2
    q, r = np.linalg.qr(((sin2 * scale)[..., None] * slopes + factor[..., None] * values)[..., :-4])
    gap = (1 - y) * (1 + rho) / scale - circular_variance(a * rho / (1 - rho * rho), dim)
    series = np.linalg.solve(values, np.linalg.solve(r, q.mT @ gap[..., None])[..., 0])
    series[np.abs(series) < negligible / a] = 0
    rows = [chebyshev.cheb2poly(row) for row in series[: np.nonzero(series)[0][-1] + 1]]
    return np.array([np.pad(row, (0, max(2, *map(len, rows)) - len(row))) for row in rows])


@partial(jax.jit, static_argnums=2)
def rate(latitude: Latitude, kappa: Array, dim: int) -> Array:
    """R at these draws. 1 − ρ is kept as `short`, since ρ rounds to 1 at a large κ."""
    half, size = approximation_scale(dim) / 2, lax.stop_gradient(1 + kappa)
    root = size * lax.sqrt((half / size) ** 2 + (kappa / size) ** 2)
    rho, short = kappa / (half + root), (half + half * half / (root + kappa)) / (half + root)
    scale = short + rho * latitude.above  # 1 + ρw
    y = (latitude.above - short) / scale
    table = _coefficients(dim, y.dtype == np.float64).astype(y.dtype)
    terms = polynomial(list(np.expand_dims(table.T, tuple(range(2, 2 + y.ndim)))), y[None])
    return chebyshev_sum(list(terms), rho) * short * (1 + rho) / scale
