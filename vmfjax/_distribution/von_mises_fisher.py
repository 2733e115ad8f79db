"""The von Mises-Fisher distribution."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from vmfjax import _checks
from vmfjax._arrays import as_array, common_dtype, dot, floating, normalize, widen
from vmfjax._backend import HIGHEST, is_traced, to_host
from vmfjax._checks import as_shape, check_dim, check_positive, check_same_dim, vector_dim
from vmfjax._distribution import angle, parameters, sampler
from vmfjax._distribution.concentration import ESTIMATORS, Estimator
from vmfjax._radial.log_partition import (
    circular_variance,
    kl_to_uniform,
    log_density_at_mode,
    log_normalizer,
    mean_length,
    moments,
)
from vmfjax._radial.negative_entropy import Pair, log_area
from vmfjax._radial.operator import IdentityPlusRankOne
from vmfjax._radial.vector import covariance_at, divergence
from vmfjax._rows import checks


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
    _origin: Array  # See `parameters`.
    dtype: np.dtype

    def __init__(self, mean_direction: ArrayLike, concentration: ArrayLike) -> None:
        direction, kappa = floating(mean_direction, concentration)
        vector_dim("mean_direction", direction)
        try:
            jnp.broadcast_shapes(direction.shape[:-1], kappa.shape)
        except ValueError:
            raise ValueError(
                f"The leading axes of mean_direction {direction.shape} do not broadcast with "
                f"concentration {kappa.shape}."
            ) from None
        if not is_traced(concentration):
            given = np.asarray(jax.device_get(concentration))
            if np.any(given < 0):
                raise ValueError(
                    f"concentration must not be negative, got {np.nanmin(given)}. "
                    "For mass on the opposite side, negate mean_direction."
                )
            if not is_traced(mean_direction) and np.any(
                ~np.asarray(jax.device_get(mean_direction)).any(axis=-1) & (given > 0)
            ):
                raise ValueError("mean_direction is zero, so it has no direction.")
        self._fill(direction.dtype, *parameters.from_polar(direction, kappa))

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

    def __getitem__(self, index: Any) -> Self:
        """The members at `index`, which is as for an array of shape `batch_shape`."""
        parts = index if isinstance(index, tuple) else (index,)
        parts = tuple(np.asarray(part) if isinstance(part, list) else part for part in parts)
        if not any(isinstance(part, Array) for part in parts):
            try:  # JAX would clamp an index that is out of range.
                np.broadcast_to(False, self.batch_shape)[parts]
            except IndexError as error:
                raise IndexError(f"For batch shape {self.batch_shape}: {error}") from None
        kappa, vectors = self.concentration[parts], (*parts, slice(None))
        leaves = self.mean_direction[vectors], kappa, self._origin[vectors]
        return self.tree_unflatten(self.dtype, leaves)

    __iter__ = None  # Indexing does not make it a sequence.

    @classmethod
    def from_natural(cls, natural: ArrayLike) -> Self:
        """The distribution with natural parameter η = κm. Gradients are right at η = 0."""
        (eta,) = floating(natural)
        vector_dim("natural", eta)
        return cls.tree_unflatten(eta.dtype, parameters.from_natural(eta))

    @classmethod
    def from_mean(cls, mean: ArrayLike) -> Self:
        """The distribution with mean μ, ‖μ‖ < 1. Gradients are right at μ = 0."""
        (mu,) = floating(mean)
        vector_dim("mean", mu)
        leaves, r = parameters.from_mean(mu)
        if not is_traced(r) and np.any((r := to_host(r)) >= 1):
            raise ValueError(
                f"A mean must lie inside the unit ball, got one of length {np.nanmax(r)}. "
                "For a unit direction, use VonMisesFisher(mean_direction, concentration)."
            )
        return cls.tree_unflatten(mu.dtype, leaves)

    @classmethod
    def from_unconstrained(cls, outputs: ArrayLike, *, max_concentration: float = 1e8) -> Self:
        """A smooth map from any vector v of length D, such as an encoder's output.

        The mean is v/√(D + ‖v‖²), held back so that κ levels off at `max_concentration`.
        Zero gives the uniform law. For small v the divergence from it is ‖v‖²/2, as for a
        unit Gaussian centered at v.
        """
        (v,) = floating(outputs)
        dim = vector_dim("outputs", v)
        check_positive("max_concentration", max_concentration)
        limit = parameters.largest_ratio(max_concentration, dim)
        limit = as_array(limit, common_dtype(v, np.float32), [v])
        return cls.tree_unflatten(v.dtype, parameters.from_unconstrained(v, limit))

    @classmethod
    def uniform(cls, dim: int, dtype: DTypeLike = float) -> Self:
        """The uniform distribution on the sphere in `dim` dimensions."""
        return cls.from_natural(np.zeros(check_dim(dim), dtype))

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
        weight, unit = None, 1.0
        if sample_weight is not None:
            weight, unit = checks.sample_weights(sample_weight, given.shape[0], dtype)
            if not is_traced(weight):
                checks.check_some_weight(np.count_nonzero(weight))
        rows = checks.dense_rows(given, weight)
        put = partial(as_array, dtype=dtype, beside=[rows])
        weight = None if weight is None else put(weight)
        half = jnp.issubdtype(given.dtype, jnp.floating) and given.dtype.itemsize < 4
        leaves = parameters.from_rows(rows, weight, put(unit), put(max_concentration), estimator)
        return cls.tree_unflatten(given.dtype if half else dtype, leaves)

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
    def mean(self) -> Array:
        """The mean parameter μ = E[x] = φ′(κ) m."""
        return _mean(self).astype(self.dtype)

    @property
    def mode(self) -> Array:
        """The point of highest density, m. For the uniform law it is one of many."""
        return self.mean_direction.astype(self.dtype)

    @property
    def natural(self) -> Array:
        """The natural parameter η = κm."""
        return _natural(self).astype(self.dtype)

    def covariance(self) -> Array:
        """The covariance, of shape (..., D, D). `variance_function` holds it in O(D)."""
        return _dense_covariance(self)

    def variance(self) -> Array:
        """The variance of each coordinate, of shape (..., D)."""
        return _variance(self)

    def stddev(self) -> Array:
        """The standard deviation of each coordinate."""
        return jnp.sqrt(self.variance())

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Exact draws of shape `sample_shape + batch_shape + (D,)`, with unbiased gradients."""
        _checks.check_key(key)
        return _sample(self, key, as_shape(sample_shape))

    def sample_and_log_prob(
        self, key: Array, sample_shape: int | Sequence[int] = ()
    ) -> tuple[Array, Array]:
        """The draws of `sample`, and their log densities from before they were rounded."""
        _checks.check_key(key)
        return _sample_and_log_prob(self, key, as_shape(sample_shape))

    def log_prob(self, x: ArrayLike) -> Array:
        """The log density at the direction of `x`, of shape (..., D). Zero gives NaN.

        It is accurate at any κ, and forms x − m for each pair. For every row against every
        member of a batch, `pairwise_log_prob` and `pairwise_kl` take far less time and memory.
        """
        return _log_prob(self, self._points(x))

    def prob(self, x: ArrayLike) -> Array:
        """The density. In many dimensions it overflows, where `log_prob` does not."""
        return jnp.exp(self.log_prob(x))

    def pairwise_log_prob(self, x: ArrayLike) -> Array:
        """`log_prob` of every row under every member, of shape `x.shape[:-1] + batch_shape`.

        It is one matrix product, whose rounding adds an absolute error of up to about 1e-6 κ in
        float32 and 3e-15 κ in float64.
        """
        return _pairwise_log_prob(self, self._points(x))

    def entropy(self) -> Array:
        """The differential entropy −ψ(r)."""
        return _entropy(self).astype(self.dtype)

    def kl_to_uniform(self) -> Array:
        """KL(self ‖ uniform) = ψ(r) − ψ(0), accurate relative to its own size."""
        return _kl_to_uniform(self).astype(self.dtype)

    def kl_divergence(self, p: "VonMisesFisher") -> Array:
        """KL(self ‖ p): never negative, and 0 for equal arguments. Batch shapes broadcast."""
        dtype, pair = self._paired_with(p)
        return _kl_divergence(*pair).astype(dtype)

    def cross_entropy(self, p: "VonMisesFisher") -> Array:
        """−E[log p(x)] for x drawn from this distribution. Batch shapes broadcast."""
        dtype, pair = self._paired_with(p)
        return _cross_entropy(*pair).astype(dtype)

    def pairwise_kl(self, p: "VonMisesFisher") -> Array:
        """KL from every member to every member of `p`, of shape `batch_shape + p.batch_shape`.

        It is never negative. Its error is that of `pairwise_log_prob`, with the κ of `p`.
        """
        dtype, pair = self._paired_with(p)
        return _pairwise_kl(*pair).astype(dtype)

    def angle_cdf(self, theta: ArrayLike) -> Array:
        """The probability that a draw is within `theta` radians of the mean direction.

        `theta` broadcasts with the batch. A small result is accurate relative to its own size.
        """
        return self._of_angle(partial(angle.probability, upper=False), "theta", theta)

    def angle_sf(self, theta: ArrayLike) -> Array:
        """1 − `angle_cdf`, accurate where it is small: the p-value of a point at that angle."""
        return self._of_angle(partial(angle.probability, upper=True), "theta", theta)

    def angle_quantile(self, p: ArrayLike) -> Array:
        """The half-angle of the cone that holds probability `p`. Outside [0, 1], it is NaN."""
        return self._of_angle(angle.quantile, "p", p)

    def _of_angle(self, f: Callable[..., Array], name: str, value: ArrayLike) -> Array:
        (x,) = floating(value, at_least=self.dtype, beside=[self.concentration])
        _check_broadcast(name, x.shape, self.batch_shape)
        # A Python number is not rounded to half precision on its way.
        (wide,) = floating(value, at_least=common_dtype(x, np.float32), beside=[x])
        return f(wide, self.concentration, self.dim).astype(x.dtype)

    def _points(self, value: ArrayLike) -> Array:
        (x,) = floating(value, at_least=self.dtype, beside=[self.concentration])
        check_same_dim("x", vector_dim("x", x), self.dim)
        return x

    def _paired_with(self, p: "VonMisesFisher") -> tuple[np.dtype, tuple[Any, Any]]:
        """The dtype of a result, and the two distributions in one precision."""
        if not isinstance(p, VonMisesFisher):
            raise TypeError(f"p must be a VonMisesFisher, got {type(p).__name__}.")
        check_same_dim("p", p.dim, self.dim)
        dtype = common_dtype(self.dtype, p.dtype)
        return dtype, (_in_precision(self, dtype), _in_precision(p, dtype))


def _check_broadcast(name: str, shape: tuple[int, ...], batch_shape: tuple[int, ...]) -> None:
    try:
        jnp.broadcast_shapes(shape, batch_shape)
    except ValueError:
        raise ValueError(
            f"The batch axes {shape} of {name} do not broadcast with those of the distribution, "
            f"{batch_shape}."
        ) from None


def _in_precision(q: VonMisesFisher, dtype: np.dtype) -> VonMisesFisher:
    """`q` with the leaves that a result of `dtype` is computed from."""
    wide = common_dtype(dtype, np.float32)
    return q if q.concentration.dtype == wide else jax.tree.map(lambda a: a.astype(wide), q)


def _with_rank(q: VonMisesFisher, rank: int) -> VonMisesFisher:
    """`q` with leading axes of length 1, so that broadcasting promotes no rank."""
    return jax.tree.map(partial(jnp.expand_dims, axis=range(rank - len(q.batch_shape))), q)


def tilt(q: VonMisesFisher) -> Array:
    """η − κm: zero in value, with the tangent of η where κ = 0."""
    return jnp.where((q.concentration == 0)[..., None], q._origin, 0)


def tilt_energy(q: VonMisesFisher) -> Array:
    """Φ(η) − Φ(0), and also Ψ(μ) − Ψ(0), to third order about the origin."""
    return dot(tilt(q), tilt(q)) / (2 * q.dim)


@jax.jit
def _mean(q: VonMisesFisher) -> Array:
    return mean_length(q.concentration, q.dim)[..., None] * q.mean_direction + tilt(q) / q.dim


@jax.jit
def _natural(q: VonMisesFisher) -> Array:
    return q.concentration[..., None] * q.mean_direction + tilt(q)


def _covariance(q: VonMisesFisher) -> IdentityPlusRankOne:
    _, across, along = moments(q.concentration, q.dim)
    return covariance_at(_mean(q), q.mean_direction, along, across, q.dtype)


_dense_covariance = jax.jit(lambda q: _covariance(q).to_dense())
_variance = jax.jit(lambda q: _covariance(q).diagonal())


def _log_density(q: VonMisesFisher, x: Array, versine: Array) -> Array:
    """At the unit vectors `x`, given 1 − m·x."""
    q = _with_rank(q, versine.ndim)
    value = log_density_at_mode(q.concentration, q.dim) - q.concentration * versine
    return value + dot(tilt(q), x) - tilt_energy(q) - log_area(q.dim)


@jax.jit
def _log_prob(q: VonMisesFisher, x: Array) -> Array:
    _check_broadcast("x", x.shape[:-1], q.batch_shape)
    q = _with_rank(_in_precision(q, x.dtype), x.ndim - 1)
    unit = jnp.expand_dims(normalize(widen(x)), range(q.mean_direction.ndim - x.ndim))
    chord = unit - q.mean_direction  # 1 − m·x = ‖x − m‖²/2, which does not cancel.
    return _log_density(q, unit, dot(chord, chord) / 2).astype(x.dtype)


@partial(jax.jit, static_argnums=2)
def _sample(q: VonMisesFisher, key: Array, shape: tuple[int, ...]) -> Array:
    return sampler.sample(key, q.mean_direction, q.concentration, tilt(q), shape)[0].astype(q.dtype)


@partial(jax.jit, static_argnums=2)
def _sample_and_log_prob(q: VonMisesFisher, key: Array, shape: tuple[int, ...]) -> Pair:
    x, versine = sampler.sample(key, q.mean_direction, q.concentration, tilt(q), shape)
    return x.astype(q.dtype), _log_density(q, x, versine).astype(q.dtype)


@jax.jit
def _kl_to_uniform(q: VonMisesFisher) -> Array:
    return kl_to_uniform(q.concentration, q.dim) + tilt_energy(q)


@jax.jit
def _entropy(q: VonMisesFisher) -> Array:
    return log_area(q.dim) - _kl_to_uniform(q)


@jax.jit
def _kl_divergence(q: VonMisesFisher, p: VonMisesFisher) -> Array:
    _check_broadcast("p", p.batch_shape, q.batch_shape)
    dim, q, p = q.dim, _with_rank(q, len(p.batch_shape)), _with_rank(p, len(q.batch_shape))
    kappa = jnp.stack(jnp.broadcast_arrays(q.concentration, p.concentration))
    r, short, c = mean_length(kappa, dim), circular_variance(kappa, dim), moments(kappa, dim).c
    dr = jnp.where(r[0] < 0.5, r[0] - r[1], short[1] - short[0])
    dr = dr - jax.lax.stop_gradient(jnp.where(kappa[0] == kappa[1], dr, 0))  # Exactly 0.
    difference = dr[..., None] * q.mean_direction + (tilt(q) - tilt(p)) / dim
    difference += r[1][..., None] * (q.mean_direction - p.mean_direction)
    u_a, u_b = 2 / dim * tilt_energy(q), 2 / dim * tilt_energy(p)
    a, b = (r[0] ** 2 + u_a, c[0] - u_a), (r[1] ** 2 + u_b, c[1] - u_b)
    return divergence(a, b, dr * (r[0] + r[1]) + u_a - u_b, dot(difference, difference), dim)


@jax.jit
def _cross_entropy(q: VonMisesFisher, p: VonMisesFisher) -> Array:
    return _kl_divergence(q, p) + _entropy(_with_rank(q, len(p.batch_shape)))


def _scores(q: VonMisesFisher, x: Array) -> Array:
    """η·x − Φ(η) + Φ(0), for every row and every member."""
    offset = log_normalizer(q.concentration, q.dim) + tilt_energy(q)
    products = jnp.inner(x, _natural(q), precision=HIGHEST)
    return products - jnp.expand_dims(offset, range(x.ndim - 1))


@jax.jit
def _pairwise_log_prob(q: VonMisesFisher, x: Array) -> Array:
    scores = _scores(_in_precision(q, x.dtype), normalize(widen(x)))
    return (scores - log_area(q.dim)).astype(x.dtype)


@jax.jit
def _pairwise_kl(q: VonMisesFisher, p: VonMisesFisher) -> Array:
    own = jnp.expand_dims(_kl_to_uniform(q), range(-len(p.batch_shape), 0))
    kl = own - _scores(p, _mean(q))
    return kl - jax.lax.stop_gradient(jnp.minimum(kl, 0))
