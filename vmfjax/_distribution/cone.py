"""A confidence cone for the mean direction, with κ unknown."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from vmfjax import _checks
from vmfjax._arrays import as_array, polar
from vmfjax._backend import is_traced
from vmfjax._backend.control import while_loop
from vmfjax._backend.placement import to_host
from vmfjax._distribution import estimation
from vmfjax._masking import nan_unless, stand_in

_WIDEST = 80.0  # The largest |log F| that is searched. Its exponential is finite in float32.


def _log_density(t: Array, n: Array, a: float) -> Array:
    """The log density of t = log F, minus its value at the mode t = 0.

    F has 2a and 2a(n − 1) degrees of freedom.
    """
    near = jnp.minimum(t, _WIDEST)
    return a * (t - n * (jnp.log1p(jnp.expm1(near) / n) + (t - near)))


def _log_tail(t: Array, side: Any, n: Array, a: float) -> Array:
    """The log of that density's integral from `t` outward, by a double-exponential rule."""
    u, step = np.linspace(-3.6, 9, 400 if t.dtype == np.float64 else 160, retstep=True)
    nodes = np.exp(u - np.exp(-u))
    nodes, weights = (v.astype(t.dtype) for v in (nodes, step * nodes * (1 + np.exp(-u))))
    slope = a * (n - 1) * abs(jnp.expm1(t)) / (n + jnp.expm1(t))
    scale = lax.stop_gradient(1 / (slope + jnp.sqrt(a * (n - 1) / n)))
    values = _log_density(t + side * scale * nodes, n, a)
    return jnp.log(scale) + jax.nn.logsumexp(values, b=weights)


def log_f_quantile(p: Array, n: Array, dim: int) -> Array:
    """The log of the p-quantile of F with D − 1 and (D − 1)(n − 1) degrees of freedom.

    The arguments are scalars. JAX has no such function, and its `betainc` loses all digits in
    float32 at the sizes that occur here.
    """
    a, zero = (dim - 1) / 2, jnp.zeros_like(p)
    below, above = jax.vmap(lambda side: _log_tail(zero, side, n, a))(np.array([-1, 1], p.dtype))
    whole = jnp.logaddexp(below, above)
    side = jnp.where(jnp.log(p) + whole > below, 1 + zero, -1)
    target = whole + jnp.log(jnp.where(side > 0, 1 - p, p))

    fixed_n, fixed_target = lax.stop_gradient((n, target))

    def bisect(state: tuple[Array, Array]) -> tuple[Array, Array]:
        trial = state[0] + side * state[1]
        short = _log_tail(trial, side, fixed_n, a) > fixed_target
        return jnp.where(short, trial, state[0]), state[1] / 2

    least = float(np.finfo(p.dtype).eps)
    t, _ = while_loop(lambda state: state[1] > least, bisect, (zero, zero + _WIDEST / 2), (p, n))
    # A Newton step of length zero carries the derivatives.
    tail = _log_tail(t, side, n, a)
    miss, ratio = tail - target, lax.stop_gradient(jnp.exp(tail - _log_density(t, n, a)))
    return t + side * ratio * (miss - lax.stop_gradient(miss))


@jax.jit
def _cone(rows: estimation.WeightedRows, p: Array) -> tuple[Array, Array]:
    valid, n, mean, c = rows.moments()
    (direction, r), eps = polar(mean), float(np.finfo(c.dtype).eps)
    several, inside = n > 1 + 8 * eps, (p > 0) & (p < 1)
    n = jnp.where(several, n, 2)
    with jax.numpy_rank_promotion("allow"):
        levels, sizes = jnp.broadcast_arrays(stand_in(inside, p, 0.5), jnp.minimum(n, 1e15))
    quantile = jax.vmap(partial(log_f_quantile, dim=mean.shape[-1]))
    log_f = quantile(levels.ravel(), sizes.ravel()).reshape(levels.shape)
    with jax.numpy_rank_promotion("allow"):
        point = (c <= 0) | (p == 0)
        across = jnp.where(
            point, 0, jnp.exp(log_f / 2) * jnp.sqrt(jnp.where(point, 1, c) / (n - 1))
        )
        bounded = several & (across < r) & (p < 1)
        angle = jnp.arcsin(jnp.where(bounded, across, 0) / jnp.where(bounded, r, 1))
        angle = nan_unless(valid & (p >= 0) & (p <= 1), jnp.where(bounded, angle, np.pi))
        return nan_unless(valid, direction), angle


def confidence_cone(
    x: ArrayLike, p: ArrayLike = 0.95, sample_weight: ArrayLike | None = None
) -> tuple[Array, Array]:
    """The rows' mean direction, and the half-angle of a cone about it that covers the true one.

    With n rows whose sum has length R, and F the p-quantile of the F distribution with D − 1 and
    (D − 1)(n − 1) degrees of freedom, sin² α = F (n² − R²) / ((n − 1) R²). This is Hotelling's
    test in the tangent space. The half-angle α is in radians. It is π where the right side exceeds
    1, as for rows that cancel, and for n ≤ 1.

    Args:
        x: Dense rows of shape (N, ..., D); they are normalized.
        p: The confidence level. It broadcasts with the batch axes.
        sample_weight: N weights that count as repeats, or (N, ...) for a batch. Their sum is n,
            unless the effective number of rows (Σ √w)² / Σ w is larger.

    Returns:
        `(direction, half_angle)`, of shapes (..., D) and (...).
    """
    rows, _ = estimation.read(x, sample_weight)
    level = _checks.as_numbers("p", p)
    if not is_traced(level):
        known = to_host(level)
        if known.dtype.kind in "cSUMm" or not np.all((known >= 0) & (known <= 1)):
            raise ValueError(f"p must be a probability in [0, 1], such as 0.95; got {p!r}.")
    _checks.broadcast("p", level.shape, rows.x.shape[1:-1])
    return _cone(rows, as_array(level, rows.x.dtype, [rows.x]))
