"""Estimates of κ from a mean's length r and its complement c = 1 − r², the rows' variance.

The two are kept apart because either may be too small to recover from the other.
"""

from typing import Any, Literal

from vmfjax._backend import namespace
from vmfjax._backend.control import fixed_point
from vmfjax._radial.log_partition import circular_variance, mean_length, moments
from vmfjax._radial.negative_entropy import residual_at
from vmfjax._types import Array

Estimator = Literal["ml", "marginal"]
ESTIMATORS = "ml", "marginal"


def capped_dpsi(r: Array, c: Array, dim: int, cap: Any, method: Any = "table") -> Any:
    """κ = ψ′(r), which is the maximum-likelihood estimate; or `cap` if that is less."""
    xp = namespace(r, c, cap)
    # A c below this is capped anyway, and 0 would make the derivatives NaN.
    c = xp.maximum(c, xp.minimum((dim - 1) / 4 / cap, 0.25))
    # XLA stores a quotient, whereas it would sum the series in `kappa_over_r` again for each use.
    return xp.minimum(
        r * (dim - 1 + c * residual_at(xp.minimum(r * r, 1), c, dim, method)) / c, cap
    )


def pool(shares: Array, r: Array, c: Array) -> tuple[Array, Array]:
    """r and c for one κ that the groups along the last axis share. `shares` sum to 1."""
    pooled = (shares * r).sum(axis=-1)
    return pooled, (shares * c / (1 + r)).sum(axis=-1) * (1 + pooled)


def marginal(counts: Array, r: Array, c: Array, dim: int, cap: Any) -> Any:
    """The κ that maximizes the likelihood with the directions integrated out (Schou, 1978).

    The groups along the last axis share it, and have `counts` rows each. With sums S, it solves
    Σ n φ′(κ) = Σ ‖S‖ φ′(κ‖S‖), and is 0 if Σ ‖S‖² ≤ Σ n.

    At the solution, φ′(κ)² = (r² − a)/(1 − a) for an `a` that is near 1/n and hardly depends
    on κ. So iterating on `a` converges in a few steps, the fewer the larger D is.
    """
    xp = namespace(counts, r, c, cap)
    total = counts.sum(axis=-1)
    shares = counts / xp.maximum(total, 0.5)[..., None]  # Less than a row shows no direction.
    resultants = counts * r
    signal = (resultants**2).sum(axis=-1) > total * (1 + 16 * xp.finfo(r.dtype).eps)
    # Where there is none, harmless stand-ins keep the derivatives finite.
    r, c = xp.where(signal[..., None], r, 0.6), xp.where(signal[..., None], c, 0.64)
    resultants = xp.where(signal[..., None], resultants, 60)
    shares = xp.where(signal[..., None], shares, 1 / counts.shape[-1])
    pooled_r, pooled_c = pool(shares, r, c)

    def step(kappa: Array) -> Array:
        posterior = kappa[..., None] * resultants
        kept = (shares * r * mean_length(posterior, dim)).sum(axis=-1)
        lost = (shares * r * circular_variance(posterior, dim)).sum(axis=-1)
        a = lost * (pooled_r + kept) / moments(kappa, dim).c * mean_length(kappa, dim) / kept
        a = xp.minimum(a, pooled_r**2 * (1 - 1e-6))
        return capped_dpsi(xp.sqrt((pooled_r**2 - a) / (1 - a)), pooled_c / (1 - a), dim, cap)

    start = capped_dpsi(pooled_r, pooled_c, dim, cap)
    return xp.where(signal, fixed_point(step, start, 12 if dim > 16 else 40), 0)
