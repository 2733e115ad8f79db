"""Natural-gradient steps for a distribution and for a mixture.

The natural gradient in μ is ∂L/∂η, and in η it is ∂L/∂μ. Either lies in the plane of the mean
direction m and one other axis, so each step is worked out on two coordinates: along m and across.

A step has three parts. `_slope` reads ∂L/∂η from the gradient in the leaves. `_mean_path` or
`_natural_path` gives the straight line of the whole step. `_share_within` finds how far along that
line the limit on the KL divergence lets it go.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmfjax._arrays import polar, widen
from vmfjax._backend.arrays import dot
from vmfjax._backend.control import while_loop
from vmfjax._distribution.concentration import capped_dpsi
from vmfjax._distribution.formulas import kl_divergence
from vmfjax._distribution.parameters import Parameters
from vmfjax._distribution.von_mises_fisher import VonMisesFisher
from vmfjax._em.distances import rounding_variance
from vmfjax._mixture.conversions import assemble
from vmfjax._mixture.mixture import Mixture
from vmfjax._mixture.weights import Weights, from_logits
from vmfjax._radial.log_partition import mean_length, moments
from vmfjax._radial.negative_entropy import Pair

Coordinates = Literal["mean", "natural"]

_HUGE = 1e15  # Rates are limited to this, so that their products stay finite.
_WIDEST_GAP = 1e7  # A logit that fell further behind would make its component count as dead.


class _Slope(NamedTuple):
    """∂L/∂η = along × m + across × axis."""

    along: Array
    across: Array
    axis: Array


def _slope(q: VonMisesFisher, gradient: VonMisesFisher) -> _Slope:
    """∂L/∂η, by the chain rule from the gradient in the leaves: η = factor × vector + shift."""
    (m, kappa, _), (vector, factor, shift) = q._constrained, map(widen, q._leaves)
    by_vector, by_factor, by_shift = (a.astype(m.dtype) for a in gradient._leaves)
    shifted, length = (shift != 0).any(axis=-1), dot(vector, m)
    direct = (shifted | (kappa == 0))[..., None]
    whole = jnp.where(direct, by_shift, by_vector / jnp.where(direct, 1, factor[..., None]))
    along = dot(whole, m)
    axis, across = polar(whole - along[..., None] * m)
    # At a large κ the part along m is by far the smaller, and only its own leaf resolves it.
    lost = shifted | (length == 0)
    return _Slope(jnp.where(lost, along, by_factor / jnp.where(lost, 1, length)), across, axis)


def _share_within(limit: Any, divergence: Callable[[Array], Array], like: Array) -> Array:
    """The largest share of each step whose `divergence` is within `limit`, to half a percent."""
    if limit is None:
        return jnp.ones_like(like)

    def bisect(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        far, near, middle = state  # The share lies between 2^−near and 2^−far.
        trial = middle * (far + near)
        within = divergence(jnp.exp2(-trial)) <= jnp.asarray(limit, like.dtype)
        return jnp.where(within, far, trial), jnp.where(within, trial, near), 0 * middle + 0.5

    least = jnp.full_like(like, -np.finfo(like.dtype).minexp - 1)
    start = jnp.zeros_like(like), least, jnp.zeros((), like.dtype)
    return jnp.exp2(-while_loop(lambda s: jnp.any(s[1] - s[0] > 2**-7), bisect, start, like)[1])


def _heading(along: Array, across: Array) -> tuple[Array, Array, Array]:
    """The unit vector of descent, and the length of the gradient."""
    size = jnp.hypot(along, across)
    divisor = jnp.where(size == 0, 1, size)
    return -along / divisor, -across / divisor, size


# A path maps a share of the whole step to the new direction, as a point in the plane, and its κ.
Path = Callable[[Array], tuple[Pair, Array]]


def _mean_path(kappa: Array, slope: _Slope, rate: Array, cap: Array, dim: int) -> Path:
    """The line μ − rate × ∂L/∂η. It carries c = 1 − r² along, which r alone would round away."""
    r, c = mean_length(kappa, dim), moments(kappa, dim).c
    a, b, size = _heading(slope.along, slope.across)
    length, outward = jnp.minimum(rate * size, 4), r * a
    # A step that would leave the unit ball, or end within rounding of its edge, goes half way.
    rounding = 4 * float(np.finfo(c.dtype).eps) * (c + length * (2 * abs(outward) + length))
    root = jnp.sqrt(outward**2 + c)
    edge = jnp.where(outward > 0, c / (root + abs(outward)), root - outward)
    length = jnp.where(c - length * (2 * outward + length) <= rounding, edge / 2, length)

    def path(share: Array) -> tuple[Pair, Array]:
        t = share * length
        point, new_c = (r + t * a, t * b), c - t * (2 * outward + t)
        return point, capped_dpsi(jnp.hypot(*point), new_c, dim, cap)

    return path


def _natural_path(kappa: Array, slope: _Slope, rate: Array, cap: Array, dim: int) -> Path:
    """The line η − rate × ∂L/∂μ, where ∂L/∂μ is ∂L/∂η over the variance along each axis."""
    _, across, along = moments(kappa, dim)
    a, b, size = _heading(slope.along * jnp.minimum(across / along, cap), slope.across)
    length = jnp.minimum(rate * size / across, 2 * cap)

    def path(share: Array) -> tuple[Pair, Array]:
        point = kappa + share * length * a, share * length * b
        return point, jnp.minimum(jnp.hypot(*point), cap)

    return path


def _divergences(kappa: Array, point: Pair, new_kappa: Array, dim: int) -> Array:
    """KL(old ‖ new) and KL(new ‖ old), stacked."""
    new = polar(jnp.stack(point, axis=-1))[0]
    directions = jnp.stack([jnp.zeros_like(new).at[..., 0].set(1), new])
    both = Parameters(directions, jnp.stack([kappa, new_kappa]), jnp.zeros_like(directions))
    return kl_divergence(both, jax.tree.map(lambda a: a[::-1], both), dim)


def _moved(
    q: Parameters, slope: _Slope, rate: Array, coordinates: Coordinates, max_kl: Any
) -> tuple[Parameters, Array]:
    """The new parameters, and KL(old ‖ new)."""
    # As in a fit, κ does not grow beyond what the precision of a direction can resolve.
    cap = jnp.maximum(q.kappa, (q.dim - 1) / rounding_variance(q.kappa.dtype))
    make_path = _mean_path if coordinates == "mean" else _natural_path
    path = make_path(q.kappa, slope, rate, cap, q.dim)
    share = _share_within(
        max_kl, lambda share: _divergences(q.kappa, *path(share), q.dim).max(axis=0), q.kappa
    )
    point, kappa = path(share)
    direction = polar(point[0][..., None] * q.direction + point[1][..., None] * slope.axis)[0]
    still = rate * (abs(slope.along) + slope.across) == 0
    direction = jnp.where(still[..., None], q.direction, direction)
    new = Parameters(direction, jnp.where(still, q.kappa, kappa), jnp.zeros_like(direction))
    return new, jnp.where(still, 0, _divergences(q.kappa, point, kappa, q.dim)[0])


def _rate(rate: Any, like: Array) -> Array:
    return jnp.minimum(jnp.asarray(rate).astype(like.dtype), _HUGE)


def step_distribution(
    q: VonMisesFisher, gradient: VonMisesFisher, rate: Any, coordinates: Coordinates, max_kl: Any
) -> VonMisesFisher:
    """One step for each member of the batch, each within its own `max_kl`."""
    old = q._constrained
    new, _ = _moved(old, _slope(q, gradient), _rate(rate, old.kappa), coordinates, max_kl)
    return VonMisesFisher.tree_unflatten(q.dtype, new)


def _reweighted(old: Weights, logits: Callable[[Array], Array], max_kl: Any) -> tuple[Any, Array]:
    """The weights after the largest share of a step that `max_kl` allows, and that share."""
    dead = old.log == -np.inf

    def at(share: Array) -> Weights:
        new = logits(share[..., None])
        new = jnp.maximum(new - new.max(axis=-1, keepdims=True), -_WIDEST_GAP)
        return from_logits(jnp.where(dead, -np.inf, new))[1]

    def divergence(share: Array) -> Array:
        change = jnp.where(dead, 0, (new := at(share)).log - jnp.where(dead, 0, old.log))
        return jnp.maximum(dot(new.plain, change), -dot(old.plain, change))

    share = _share_within(max_kl, divergence, old.log[..., 0])
    return at(share), share[..., None]


def _rates_in_simplex(weights: Array, slope: Array, rate: Array) -> Array:
    """A rate for each weight, so that the weights stay positive and keep their sum.

    A weight that would fall below 0 is halved, and those that grow share what was given up.
    """
    beyond = rate * slope > weights * (1 + float(np.finfo(slope.dtype).eps) ** 0.5)
    rates = jnp.where(beyond, weights / 2 / jnp.where(beyond, slope, 1), rate)
    given = jnp.sum(rates * jnp.maximum(slope, 0), axis=-1, keepdims=True)
    asked = jnp.sum(jnp.maximum(-slope, 0), axis=-1, keepdims=True)
    short = beyond.any(axis=-1, keepdims=True) & (slope < 0)
    return jnp.where(short, jnp.minimum(given / jnp.where(asked == 0, 1, asked), rate), rates)


def step_mixture(
    mixture: Mixture, gradient: Mixture, rate: Any, coordinates: Coordinates, max_kl: Any
) -> Mixture:
    """A step for the joint law of a row and its component. Its two parts share `max_kl`."""
    old, q = mixture._constrained, mixture.components._constrained
    slope = _slope(mixture.components, gradient.components)
    by_logits, rate = gradient._leaves[0].astype(old.log.dtype), _rate(rate, q.kappa)
    tiny, eps = (float(getattr(np.finfo(q.kappa.dtype), name)) for name in ("tiny", "eps"))
    weights, half = jnp.maximum(old.plain, tiny), None if max_kl is None else max_kl / 2

    def move(rates: Array, weights: Array) -> tuple[Parameters, Array]:
        rates = jnp.minimum(rates / jnp.maximum(weights, tiny), _HUGE**2)
        return _moved(q, slope, rates, coordinates, half)

    if coordinates == "mean":
        rates = _rates_in_simplex(weights, by_logits, rate)

        def straight(share: Array) -> Array:
            change = share * rates * by_logits
            new = jnp.maximum(weights - change, jnp.maximum(eps * weights, tiny))
            return jnp.where(change == 0, old.log, jnp.log(new))

        new, share = _reweighted(old, straight, half)
        components, _ = move(share * rates, new.plain)
    else:
        # The joint law's natural parameter for a component is log w − Φ(η). A straight step in
        # that changes log w by the gradient's term, and by the divergence of the component's step.
        components, divergence = move(rate, weights)
        change = jnp.clip(divergence - rate * by_logits / weights, -_WIDEST_GAP, _WIDEST_GAP)
        new, _ = _reweighted(old, lambda share: old.log + share * change, half)
    return assemble(new, *components[:2])
