"""The von Mises-Fisher distribution."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from vmfjax import _checks
from vmfjax._arrays import dot, floating, nan_unless, normalize, polar, widen
from vmfjax._backend import is_traced
from vmfjax._checks import (
    as_shape,
    check_dim,
    check_positive,
    check_same_dim,
    vector_dim,
)
from vmfjax._distribution import sampler
from vmfjax._distribution.concentration import ESTIMATORS, Estimator, marginal, maximum_likelihood
from vmfjax._radial.log_partition import (
    circular_variance,
    kl_to_uniform,
    log_density_at_mode,
    mean_length,
    moments,
)
from vmfjax._radial.negative_entropy import dpsi, kappa_over_r, log_area
from vmfjax._radial.operator import IdentityPlusRankOne
from vmfjax._radial.vector import divergence, precision


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False, init=False, repr=False)
class VonMisesFisher:
    """The distribution of density exp(κ m·x − φ(κ)) on the unit sphere, by surface area.

    An immutable pytree. Its batch shape is the broadcast of its parameters' leading axes.

    Args:
        mean_direction: m, of shape (..., D). It is scaled to unit length.
        concentration: κ ≥ 0, of shape (...).

    Raises:
        ValueError: For D < 2, a negative concentration, or a zero direction with κ > 0.
            Traced values cannot be checked, and give NaN.
    """

    mean_direction: Array
    concentration: Array
    # (m, κ) is not a chart at η = 0. There this leaf, zero in value, carries the tangent of η.
    _origin: Array
    dtype: np.dtype

    def __init__(self, mean_direction: ArrayLike, concentration: ArrayLike) -> None:
        direction, kappa = floating(mean_direction, concentration)
        dim = vector_dim("mean_direction", direction)
        try:
            batch = jnp.broadcast_shapes(direction.shape[:-1], kappa.shape)
        except ValueError:
            raise ValueError(
                f"The leading axes of mean_direction {direction.shape} do not broadcast with "
                f"concentration {kappa.shape}."
            ) from None
        if not is_traced(concentration) and np.any(np.asarray(concentration) < 0):
            raise ValueError(
                f"concentration must not be negative, got {np.nanmin(np.asarray(concentration))}. "
                "For mass on the opposite side, negate mean_direction."
            )
        if not is_traced(mean_direction, concentration) and np.any(
            ~np.asarray(mean_direction).any(axis=-1) & (np.asarray(concentration) > 0)
        ):
            raise ValueError("mean_direction is zero, so it has no direction.")
        unit, norm = polar(widen(direction))
        kappa = jnp.broadcast_to(widen(kappa), batch)
        kappa = nan_unless((kappa == 0) | ((kappa > 0) & (norm > 0)), kappa)
        unit = jnp.broadcast_to(unit, (*batch, dim))
        self._fill(direction.dtype, unit, kappa, jnp.zeros_like(unit))

    def _fill(self, dtype: np.dtype, direction: Any, kappa: Any, origin: Any) -> Self:
        self.__dict__.update(
            mean_direction=direction, concentration=kappa, _origin=origin, dtype=dtype
        )
        return self

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], np.dtype]:
        names = "mean_direction", "concentration", "_origin"
        return [(jax.tree_util.GetAttrKey(n), getattr(self, n)) for n in names], self.dtype

    @classmethod
    def tree_unflatten(cls, dtype: np.dtype, leaves: Sequence[Any]) -> Self:
        return object.__new__(cls)._fill(dtype, *leaves)

    def __repr__(self) -> str:
        return (
            f"VonMisesFisher(mean_direction={self.mean_direction!r}, "
            f"concentration={self.concentration!r})"
        )

    @classmethod
    def _from_polar(cls, dtype: np.dtype, direction: Array, kappa: Array, linear: Array) -> Self:
        """`linear` is η to first order about the origin."""
        origin = jnp.where((kappa == 0)[..., None], linear, 0)
        return cls.tree_unflatten(dtype, (direction, kappa, origin))

    @classmethod
    def from_natural(cls, natural: ArrayLike) -> Self:
        """The distribution with natural parameter η = κm. Gradients are right at η = 0."""
        (eta,) = floating(natural)
        vector_dim("natural", eta)
        return cls._from_polar(eta.dtype, *polar(widen(eta)), widen(eta))

    @classmethod
    def from_mean(cls, mean: ArrayLike) -> Self:
        """The distribution with mean μ, ‖μ‖ < 1. Gradients are right at μ = 0."""
        (mu,) = floating(mean)
        dim = vector_dim("mean", mu)
        direction, r = polar(widen(mu))
        if not is_traced(r) and np.any(np.asarray(r) >= 1):
            raise ValueError(
                f"A mean must lie inside the unit ball, got one of length {np.nanmax(r)}. "
                "For a unit direction, use VonMisesFisher(mean_direction, concentration)."
            )
        return cls._from_polar(mu.dtype, direction, dpsi(r, dim), dim * widen(mu))

    @classmethod
    def from_unconstrained(cls, outputs: ArrayLike, *, max_concentration: float = 1e8) -> Self:
        """A smooth map from any vector v of length D, such as an encoder's output.

        The mean is v/√(D + ‖v‖²), held back so that κ levels off at `max_concentration`.
        Zero gives the uniform law. For small v the divergence from it is ‖v‖²/2, as for a
        unit Gaussian centred at v.
        """
        (v,) = floating(outputs)
        dim = vector_dim("outputs", v)
        check_positive("max_concentration", max_concentration)
        direction, norm = polar(widen(v))
        cap = jnp.asarray(max_concentration, norm.dtype)
        limit = mean_length(cap, dim) / jnp.sqrt(moments(cap, dim).c)  # Of t = r/√c.
        t = jnp.minimum(norm / dim**0.5, 1e9 * limit)
        t /= jnp.sqrt(1 + (t / limit) ** 2)
        c = 1 / (1 + t * t)
        kappa = t * jnp.sqrt(c) * kappa_over_r(t * t * c, c, dim)
        return cls._from_polar(v.dtype, direction, kappa, dim**0.5 * widen(v))

    @classmethod
    def uniform(cls, dim: int, dtype: DTypeLike = float) -> Self:
        """The uniform distribution on the sphere in `dim` dimensions."""
        return cls.from_natural(jnp.zeros(check_dim(dim), dtype))

    @classmethod
    def fit(
        cls,
        x: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        estimator: Estimator = "ml",
        max_concentration: float = 1e10,
    ) -> Self:
        """The distribution that fits the rows. By default its mean is their weighted mean.

        Args:
            x: Dense rows of shape (N, ..., D), as `sample` returns; they are normalized.
            sample_weight: N weights, not negative and not all zero, that count as repeats.
            estimator: "ml" for maximum likelihood. With few rows in many dimensions its κ is
                far too high; "marginal" integrates the direction out, which removes that bias.
            max_concentration: The result for identical rows, whose likelihood has no maximum.
                Rows that cancel give the uniform law.
        """
        if hasattr(x, "todense"):
            raise ValueError("x must be dense. For sparse rows, use fit_mixture(key, x, 1).")
        given = _checks.as_numbers("x", x)
        _checks.check_shape(given.shape[:1] + given.shape[1:][-1:])
        check_positive("max_concentration", max_concentration)
        _checks.check_option("estimator", estimator, ESTIMATORS)
        dtype = _checks.working_dtype(given.dtype)
        weight, unit = _checks.sample_weights(sample_weight, len(given), dtype)
        if not is_traced(weight):
            _checks.check_some_weight(np.count_nonzero(weight))
        rows = normalize(_checks.dense_rows(given, None if sample_weight is None else weight))
        count = jnp.sum(weight) * unit
        weight = (weight / jnp.sum(weight)).reshape((-1,) + (1,) * (rows.ndim - 1))
        mean = jnp.sum(weight * rows, axis=0)
        # The spread about the mean is 1 − r², and is accurate even where r rounds to 1.
        centred = rows - mean[None]
        error = jnp.sum(weight * centred, axis=0)
        c = jnp.sum(weight[..., 0] * dot(centred, centred), axis=0) - dot(error, error)
        dim = rows.shape[-1]
        direction, r = polar(mean)
        cap = jnp.asarray(max_concentration, dtype)
        if estimator == "ml":
            kappa, linear = maximum_likelihood(r, c, dim, cap), dim * mean
        else:  # Its κ is 0 all around the origin.
            counts = jnp.broadcast_to(count, (*r.shape, 1))
            kappa, linear = marginal(counts, r[..., None], c[..., None], dim, cap), 0 * mean
        half = jnp.issubdtype(given.dtype, jnp.floating) and given.dtype.itemsize < 4
        return cls._from_polar(given.dtype if half else c.dtype, direction, kappa, linear)

    @property
    def dim(self) -> int:
        return self.mean_direction.shape[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.concentration.shape

    @property
    def event_shape(self) -> tuple[int]:
        return (self.dim,)

    @property
    def _tilt(self) -> Array:
        return jnp.where((self.concentration == 0)[..., None], self._origin, 0)

    @property
    def _tilt_energy(self) -> Array:
        """Φ(η) − Φ(0), and also Ψ(μ) − Ψ(0), to third order about the origin."""
        return dot(self._tilt, self._tilt) / (2 * self.dim)

    @property
    def _mean(self) -> Array:
        r = mean_length(self.concentration, self.dim)
        return r[..., None] * self.mean_direction + self._tilt / self.dim

    @property
    def mean(self) -> Array:
        """The mean parameter μ = E[x] = φ′(κ) m."""
        return self._mean.astype(self.dtype)

    @property
    def natural(self) -> Array:
        """The natural parameter η = κm."""
        eta = self.concentration[..., None] * self.mean_direction + self._tilt
        return eta.astype(self.dtype)

    def log_prob(self, x: ArrayLike) -> Array:
        """The log density at the direction of `x`, of shape (..., D). Zero gives NaN."""
        x, like = floating(x, jnp.zeros((), self.dtype))
        check_same_dim("x", vector_dim("x", x), self.dim)
        return self._log_prob(widen(x)).astype(like.dtype)

    @jax.jit
    def _log_prob(self, x: Array) -> Array:
        x, kappa = normalize(x), self.concentration
        chord = x - self.mean_direction  # m·x − 1 = −‖x − m‖²/2, which does not cancel.
        value = log_density_at_mode(kappa, self.dim) - kappa / 2 * dot(chord, chord)
        return value + dot(self._tilt, x) - self._tilt_energy - log_area(self.dim)

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Exact draws of shape `sample_shape + batch_shape + (D,)`, with unbiased gradients."""
        shape = as_shape(sample_shape) + self.batch_shape
        x = sampler.sample(key, self.mean_direction, self.concentration, self._tilt, shape)
        return x.astype(self.dtype)

    @property
    def _kl_to_uniform(self) -> Array:
        return kl_to_uniform(self.concentration, self.dim) + self._tilt_energy

    def entropy(self) -> Array:
        """The differential entropy −ψ(r)."""
        return (log_area(self.dim) - self._kl_to_uniform).astype(self.dtype)

    def kl_to_uniform(self) -> Array:
        """KL(self ‖ uniform) = ψ(r) − ψ(0), accurate relative to its own size."""
        return self._kl_to_uniform.astype(self.dtype)

    def _covariance(self) -> IdentityPlusRankOne:
        _, across, along = moments(self.concentration, self.dim)
        return precision(
            self._mean, self.mean_direction, 1 / along, 1 / across, self.dtype
        ).inverse()

    def covariance(self) -> Array:
        """The covariance, of shape (..., D, D). `variance_function` holds it in O(D)."""
        return self._covariance().to_dense()

    def kl_divergence(self, p: "VonMisesFisher") -> Array:
        """KL(self ‖ p): never negative, and 0 for equal arguments. Batch shapes broadcast."""
        if not isinstance(p, VonMisesFisher):
            raise TypeError(f"p must be a VonMisesFisher, got {type(p).__name__}.")
        check_same_dim("p", p.dim, self.dim)
        return self._kl_divergence(p).astype(jnp.promote_types(self.dtype, p.dtype))

    @jax.jit
    def _kl_divergence(self, p: "VonMisesFisher") -> Array:
        dim = self.dim
        kappa = jnp.stack(jnp.broadcast_arrays(self.concentration, p.concentration))
        r, short, c = mean_length(kappa, dim), circular_variance(kappa, dim), moments(kappa, dim).c
        dr = jnp.where(r[0] < 0.5, r[0] - r[1], short[1] - short[0])
        dr = dr - jax.lax.stop_gradient(jnp.where(kappa[0] == kappa[1], dr, 0))  # Exactly 0.
        difference = dr[..., None] * self.mean_direction + (self._tilt - p._tilt) / dim
        difference += r[1][..., None] * (self.mean_direction - p.mean_direction)
        u_a, u_b = 2 / dim * self._tilt_energy, 2 / dim * p._tilt_energy
        a, b = (r[0] ** 2 + u_a, c[0] - u_a), (r[1] ** 2 + u_b, c[1] - u_b)
        return divergence(a, b, dr * (r[0] + r[1]) + u_a - u_b, dot(difference, difference), dim)
