"""The von Mises-Fisher distribution."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from vmfjax import _checks
from vmfjax._arrays import as_array, common_dtype, floating
from vmfjax._backend import is_traced
from vmfjax._backend.control import optimization_barrier
from vmfjax._backend.placement import to_host
from vmfjax._checks import as_shape, check_dim, check_positive, check_same_dim, vector_dim
from vmfjax._distribution import angle, estimation, formulas, pairwise, parameters, products
from vmfjax._distribution.concentration import ESTIMATORS, Estimator
from vmfjax._distribution.parameters import Parameters
from vmfjax._leaves import Unconstrained, are_arrays, are_shapes, computed

# Checkpoints and pickles know the leaves by these names. `of_leaves` says what they mean.
_LEAVES = "mean_direction", "concentration", "_origin"
# XLA would normalize rows that a jit closes over while it compiles, at 4 s for a million entries.
_FOLDED = 2**14
_FOR_A_MIXTURE = (
    " With a mixture there is no closed form. Estimate KL(q ‖ p) from draws, as "
    "-q.entropy() - p.log_prob(q.sample(key, n)).mean(axis=0), or pass p.moment_matched()."
)


def _not_negative(concentration: Any) -> np.ndarray:
    if np.any((given := np.asarray(jax.device_get(concentration))) < 0):
        raise ValueError(
            f"concentration must not be negative, got {np.nanmin(given)}. "
            "For mass on the opposite side, negate mean_direction."
        )
    return given


@jax.tree_util.register_pytree_with_keys_class
class VonMisesFisher(Unconstrained[Parameters]):
    """The distribution of density exp(κ m·x − φ(κ)) on the unit sphere, by surface area.

    An immutable pytree. Its batch shape is the broadcast of its parameters' leading axes.
    Whatever an optimizer does to its leaves, it remains a distribution.

    That is because the attributes are computed from all the leaves: κ is one leaf times the length
    of another. So an attribute of a *gradient* is no derivative, and freezing one leaf does not
    freeze κ. To read or to freeze a parameter, make it an argument of your own:

        jax.grad(lambda kappa: VonMisesFisher(direction, kappa).entropy())(5.0)
        jax.grad(lambda direction: VonMisesFisher(direction, 20.0).log_prob(x))(direction)

    Args:
        mean_direction: m, of shape (..., D). It is scaled to unit length.
        concentration: κ ≥ 0, of shape (...).

    Raises:
        ValueError: For D < 2, a negative concentration, a zero direction with κ > 0, or a
            concentration of shape (..., 1).
            Traced values cannot be checked, and give NaN.

    Examples:
        >>> q = vmf.VonMisesFisher([0.0, 0.0, 1.0], 10.0)
        >>> x = q.sample(jax.random.key(0), 1000)
        >>> x.shape, q.log_prob(x).shape
        ((1000, 3), (1000,))
        >>> print(f"{q.mean[2]:.2f}")  # The mean is shorter than 1.
        0.90
    """

    dtype: np.dtype

    _constrain = parameters.of_leaves

    def __init__(self, mean_direction: ArrayLike, concentration: ArrayLike) -> None:
        direction = floating(mean_direction, concentration)[0]
        vector_dim("mean_direction", direction)
        kappa = _checks.checked_concentration(concentration, direction, direction.shape[:-1])
        try:
            jnp.broadcast_shapes(direction.shape[:-1], kappa.shape)
        except ValueError:
            raise ValueError(
                f"The leading axes of mean_direction {direction.shape} do not broadcast with "
                f"concentration {kappa.shape}."
            ) from None
        if not is_traced(concentration):
            given = _not_negative(concentration)
            if not is_traced(mean_direction) and np.any(
                ~np.asarray(jax.device_get(mean_direction)).any(axis=-1) & (given > 0)
            ):
                raise ValueError("mean_direction is zero, so it has no direction.")
        self._fill(direction.dtype, parameters.from_polar(direction, kappa))

    def _fill(self, dtype: np.dtype, leaves: Sequence[Any]) -> Self:
        known = leaves if isinstance(leaves, Parameters) else None
        self.__dict__.update(dtype=dtype, _leaves=leaves, _known=known)
        return self

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], np.dtype]:
        keys = map(jax.tree_util.GetAttrKey, _LEAVES)
        return list(zip(keys, self._leaves, strict=True)), self.dtype

    @classmethod
    def tree_unflatten(cls, dtype: np.dtype, leaves: Sequence[Any]) -> Self:
        """Leaves that come as `Parameters` are taken to be valid."""
        return object.__new__(cls)._fill(dtype, leaves)

    def __getstate__(self) -> dict[str, Any]:
        return dict(zip(_LEAVES, self._leaves, strict=True), dtype=self.dtype)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._fill(state["dtype"], tuple(state[name] for name in _LEAVES))

    def __repr__(self) -> str:
        shown = (
            (self.mean_direction, self.concentration) if are_arrays(self._leaves) else self._leaves
        )
        return f"VonMisesFisher(mean_direction={shown[0]!r}, concentration={shown[1]!r})"

    def _rearranged(self, f: Callable[[Array, int], Array]) -> Self:
        """With `f(leaf, the number of its axes beyond the batch's)` for each leaf."""
        leaves = tuple(map(f, self._leaves, (1, 0, 1)))
        valid = isinstance(self._leaves, Parameters)
        return self.tree_unflatten(self.dtype, Parameters(*leaves) if valid else leaves)

    def __getitem__(self, index: Any) -> Self:
        """The members at `index`, which is as for an array of shape `batch_shape`."""
        parts = _checks.batch_index(index, self.batch_shape)
        return self._rearranged(lambda leaf, rank: leaf[parts + (slice(None),) * rank])

    __iter__ = None  # Indexing does not make it a sequence.

    @classmethod
    def from_natural(cls, natural: ArrayLike) -> Self:
        """The distribution with the natural parameter η = κm. Zero gives the uniform law.

        Args:
            natural: Natural parameters η of shape (..., D).

        Returns:
            A distribution of batch shape (...).
        """
        (eta,) = floating(natural)
        vector_dim("natural", eta)
        return cls.tree_unflatten(eta.dtype, parameters.from_natural(eta))

    @classmethod
    def from_mean(cls, mean: ArrayLike) -> Self:
        """The distribution whose mean E[x] is μ. Zero gives the uniform law.

        Args:
            mean: Mean parameters μ of shape (..., D), in the unit ball. A length of 1, to
                rounding, gives κ = ∞.

        Returns:
            A distribution of batch shape (...).
        """
        (mu,) = floating(mean)
        vector_dim("mean", mu)
        leaves, r = parameters.from_mean(mu)
        if not is_traced(r) and (r := to_host(r)).any():
            raise ValueError(
                f"A mean must lie inside the unit ball, got one of length {np.nanmax(r)}. "
                "For a unit direction, use VonMisesFisher(mean_direction, concentration)."
            )
        return cls.tree_unflatten(mu.dtype, leaves)

    @classmethod
    def from_unconstrained(cls, outputs: ArrayLike, *, max_concentration: float = 1e8) -> Self:
        """A smooth map from any vector v, such as an encoder's output, to a distribution.

        The mean is v/√(D + ‖v‖²), held back so that κ levels off at `max_concentration`. Zero gives
        the uniform law. For a small v the divergence from that is ‖v‖²/2, as for a unit Gaussian
        centered at v.

        Args:
            outputs: Vectors v of shape (..., D).
            max_concentration: The limit of κ as v grows.

        Returns:
            A distribution of batch shape (...).

        Examples:
            >>> q = vmf.VonMisesFisher.from_unconstrained(jnp.zeros((128, 16)))
            >>> q.batch_shape, float(q.kl_to_uniform().sum())
            ((128,), 0.0)
        """
        (v,) = floating(outputs)
        dim = vector_dim("outputs", v)
        check_positive("max_concentration", max_concentration)
        limit = parameters.largest_ratio(max_concentration, dim)
        limit = as_array(limit, common_dtype(v, np.float32), [v])
        return cls.tree_unflatten(v.dtype, parameters.from_unconstrained(v, limit))

    @classmethod
    def uniform(cls, dim: int, dtype: DTypeLike = float) -> Self:
        """The uniform distribution on the unit sphere in `dim` dimensions. It has κ = 0."""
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
            sample_weight: N weights, not negative and not all zero, that count as repeats. With
                the shape (N, ...), each member of the batch has its own.
            estimator: "ml" for maximum likelihood. With few rows in many dimensions its κ is
                far too high; "marginal" integrates the direction out, which removes that bias.
            max_concentration: The result for identical rows, whose likelihood has no maximum.
                Rows that cancel give the uniform law.

        Returns:
            A distribution whose batch shape is that of the axes between the first and the last.

        Examples:
            >>> q = vmf.VonMisesFisher.fit([[1.0, 0.0], [0.6, 0.8]])
            >>> print(jnp.allclose(q.mean, jnp.array([0.8, 0.4])))
            True
        """
        check_positive("max_concentration", max_concentration)
        _checks.check_option("estimator", estimator, ESTIMATORS)
        rows, dtype = estimation.read(x, sample_weight)
        cap = as_array(max_concentration, rows.x.dtype, [rows.x])
        return cls.tree_unflatten(dtype, estimation.estimate(rows, cap, estimator))

    @property
    def mean_direction(self) -> Array:
        """The unit vector m, of shape (..., D). For η = 0 it is the first axis."""
        if are_shapes(self._leaves):
            return self._leaves[0]
        return computed(parameters.mean_direction, *self._constrained[:2])

    @property
    def concentration(self) -> Array:
        """The concentration κ, of shape (...). For half-precision input it is float32."""
        return self._leaves[1] if are_shapes(self._leaves) else self._constrained.kappa

    @property
    def dim(self) -> int:
        """D, the length of the vectors."""
        return self._leaves[0].shape[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape (...) of the batch."""
        return self._leaves[1].shape

    @property
    def event_shape(self) -> tuple[int]:
        """The shape (D,) of one draw."""
        return (self.dim,)

    @property
    def mean(self) -> Array:
        """The mean parameter μ = E[x] = φ′(κ) m, of shape (..., D)."""
        return formulas.mean(self._constrained).astype(self.dtype)

    @property
    def mode(self) -> Array:
        """The point of highest density, m, of shape (..., D)."""
        return self.mean_direction.astype(self.dtype)

    @property
    def natural(self) -> Array:
        """The natural parameter η = κm, of shape (..., D)."""
        return formulas.natural(self._constrained).astype(self.dtype)

    def covariance(self) -> Array:
        """The covariance, of shape (..., D, D). `variance_function` holds it in O(D)."""
        return formulas.covariance(self._constrained, self.dtype)

    def variance(self) -> Array:
        """The variance of each coordinate, of shape (..., D)."""
        return formulas.variance(self._constrained, self.dtype)

    def stddev(self) -> Array:
        """The standard deviation of each coordinate, of shape (..., D)."""
        return formulas.stddev(self._constrained, self.dtype)

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Exact draws, whose gradients in the parameters are unbiased.

        Args:
            key: One JAX random key.
            sample_shape: The number of draws for each member of the batch, or their shape.

        Returns:
            Unit vectors of shape `sample_shape + batch_shape + (D,)`.
        """
        _checks.check_key(key)
        shape = as_shape(sample_shape, self.batch_shape, self.dim)
        return formulas.sample(self._constrained, key, shape, self.dtype)

    def sample_and_log_prob(
        self, key: Array, sample_shape: int | Sequence[int] = ()
    ) -> tuple[Array, Array]:
        """The draws of `sample`, and their log densities.

        The densities are computed before the draws are rounded, so they are accurate at any κ.

        Args:
            key: One JAX random key.
            sample_shape: The number of draws for each member of the batch, or their shape.

        Returns:
            `(x, log_prob)`. The second has the shape `sample_shape + batch_shape`.
        """
        _checks.check_key(key)
        shape = as_shape(sample_shape, self.batch_shape, self.dim)
        return formulas.sample_and_log_prob(self._constrained, key, shape, self.dtype)

    def log_prob(self, x: ArrayLike) -> Array:
        """The log density κ m·x − φ(κ), with respect to surface area.

        It is accurate at any κ, and forms x − m for each pair. For every row against every member
        of a batch, `pairwise_log_prob` takes far less time and memory.

        Args:
            x: Vectors of shape (..., D), whose leading axes broadcast with the batch. They are
                scaled to unit length, and a zero vector gives NaN.

        Returns:
            An array of the broadcast shape (...).
        """
        return formulas.log_prob(*self._with_broadcast_points(x))

    def prob(self, x: ArrayLike) -> Array:
        """exp(`log_prob(x)`). In many dimensions it overflows, where `log_prob` does not."""
        return formulas.prob(*self._with_broadcast_points(x))

    def pairwise_log_prob(self, x: ArrayLike) -> Array:
        """`log_prob` of every row under every member, of shape `x.shape[:-1] + batch_shape`.

        It is one matrix product, or a few if a κ is large. In float32 its error is below 0.03 nats
        or its own rounding, up to κ = 10⁸; more if `jax.default_matmul_precision` asks for less.

        Args:
            x: Vectors of shape (..., D). They are scaled to unit length.

        Returns:
            An array of shape `x.shape[:-1] + batch_shape`.
        """
        return pairwise.log_prob(*self._with_points(x))

    def entropy(self) -> Array:
        """The differential entropy −ψ(r), of shape `batch_shape`."""
        return formulas.entropy(self._constrained)

    def kl_to_uniform(self) -> Array:
        """KL(self ‖ uniform) = ψ(r) − ψ(0), of shape `batch_shape`.

        This is the KL term of a VAE with a uniform prior. It is accurate relative to its own size.
        """
        return formulas.kl_to_uniform(self._constrained)

    def kl_divergence(self, p: "VonMisesFisher") -> Array:
        """KL(self ‖ p) = E[log q(x) − log p(x)]. It is never negative, and 0 for equal laws.

        Args:
            p: A distribution of the same dimension. The batch shapes broadcast.

        Returns:
            An array of the broadcast batch shape.
        """
        return formulas.kl_divergence(*self._paired_with(p), self.dim)

    def cross_entropy(self, p: "VonMisesFisher") -> Array:
        """−E[log p(x)], for x drawn from this distribution.

        Args:
            p: A distribution of the same dimension. The batch shapes broadcast.

        Returns:
            An array of the broadcast batch shape.
        """
        return formulas.cross_entropy(*self._paired_with(p))

    def pairwise_kl(self, p: "VonMisesFisher") -> Array:
        """KL from every member to every member of `p`, of shape `batch_shape + p.batch_shape`.

        It is never negative. Its error is that of `pairwise_log_prob`, with the κ of `p`.

        Args:
            p: A batch of distributions of the same dimension.

        Returns:
            An array of shape `batch_shape + p.batch_shape`.
        """
        return pairwise.kl(*self._paired_with(p, broadcast=False))

    def log_mgf(self, t: ArrayLike) -> Array:
        """The log moment generating function, log E[exp(t·x)] = Φ(η + t) − Φ(η).

        It is accurate at any κ, where that difference would cancel.

        Args:
            t: Vectors of shape (..., D), whose leading axes broadcast with the batch.

        Returns:
            An array of the broadcast shape. Its gradient in `t` is the mean at η + t.
        """
        return products.log_mgf(*self._with_broadcast_points(t, "t"))

    def pairwise_log_mgf(self, t: ArrayLike) -> Array:
        """`log_mgf` of every vector under every member, by one matrix product.

        Its error is that of `pairwise_log_prob`, and the rounding of ‖t‖. If some t is close to −η,
        it keeps that accuracy by a slower sum.

        Args:
            t: Vectors of shape (..., D).

        Returns:
            An array of shape `t.shape[:-1] + batch_shape`.
        """
        return pairwise.log_mgf(*self._with_points(t, "t"))

    def pairwise_log_overlap(self, p: "VonMisesFisher") -> Array:
        """log ∫ q(x) p(x) dx for every member and every member of `p`, by one matrix product.

        This is the `log_z` of `product`. Its error is that of `pairwise_log_prob`.

        Args:
            p: A batch of distributions of the same dimension.

        Returns:
            An array of shape `batch_shape + p.batch_shape`.
        """
        return pairwise.log_overlap(*self._paired_with(p, broadcast=False))

    def product(self, p: "VonMisesFisher") -> tuple["VonMisesFisher", Array]:
        """Multiply two densities: q(x) p(x) = exp(log_z) product(x).

        Args:
            p: A distribution of the same dimension. The batch shapes broadcast.

        Returns:
            `(product, log_z)`. The natural parameter of the product is the sum of the two, and
            exp(log_z) is the integral of q(x) p(x) over the sphere.
        """
        both, log_z = products.product(*self._paired_with(p))
        return VonMisesFisher.tree_unflatten(common_dtype(self.dtype, p.dtype), both), log_z

    def prod(self, axis: int = 0) -> tuple["VonMisesFisher", Array]:
        """Multiply the densities along a batch axis. It is accurate at any κ.

        Args:
            axis: A static integer. Negative ones count from the end of `batch_shape`.

        Returns:
            `(product, log_z)` as for `product`, without that axis.

        Examples:
            >>> readings = vmf.VonMisesFisher(jnp.eye(2), [3.0, 4.0])
            >>> print(readings.prod()[0].concentration)
            5.0
        """
        axis, rank = _checks.check_integer("axis", axis, -np.inf), len(self.batch_shape)
        if not -rank <= axis < rank:
            raise ValueError(f"axis {axis} is not an axis of the batch shape {self.batch_shape}.")
        whole, log_z = products.prod(self._constrained, axis % rank)
        return VonMisesFisher.tree_unflatten(self.dtype, whole), log_z

    def convolve(self, concentration: ArrayLike) -> "VonMisesFisher":
        """The vMF that has the mean of this: a draw from here, and then a draw about that.

        The lengths of the two means multiply. It is a filter's prediction step, and is accurate at
        any κ.

        Args:
            concentration: κ ≥ 0 of the second draw, which broadcasts with the batch. 0 gives the
                uniform law, and ∞ changes nothing.

        Returns:
            A distribution with the same mean direction, of the broadcast batch shape.

        Examples:
            >>> print(f"{vmf.VonMisesFisher([0.0, 0.0, 1.0], 1e8).convolve(1e8).concentration:.3g}")
            5e+07
        """
        kappa = _checks.checked_concentration(concentration, self._leaves[1], self.batch_shape)
        _checks.broadcast("concentration", kappa.shape, self.batch_shape)
        if not is_traced(concentration):
            _not_negative(concentration)
        new = products.convolve(self._in_precision(kappa.dtype), kappa)
        dtype = kappa.dtype if kappa.dtype == np.float64 else self.dtype
        return VonMisesFisher.tree_unflatten(dtype, new)

    def angle_cdf(self, theta: ArrayLike) -> Array:
        """The probability that a draw lies within the angle `theta` of the mean direction.

        Args:
            theta: Angles in radians, which broadcast with the batch.

        Returns:
            Probabilities of the broadcast shape. A small one is accurate relative to its own size.
        """
        return self._of_angle(partial(angle.probability, upper=False), "theta", theta)

    def angle_sf(self, theta: ArrayLike) -> Array:
        """1 − `angle_cdf(theta)`: the p-value of a point at that angle from the mean direction.

        Args:
            theta: Angles in radians, which broadcast with the batch.

        Returns:
            Probabilities of the broadcast shape. A small one is accurate relative to its own size.
        """
        return self._of_angle(partial(angle.probability, upper=True), "theta", theta)

    def angle_quantile(self, p: ArrayLike) -> Array:
        """The half-angle of the cone around the mean direction that holds the probability `p`.

        Args:
            p: Probabilities, which broadcast with the batch. Outside [0, 1] the result is NaN.

        Returns:
            Angles in radians, of the broadcast shape.

        Examples:
            >>> q = vmf.VonMisesFisher([0.0, 0.0, 1.0], 50.0)
            >>> print(f"{jnp.degrees(q.angle_quantile(0.95)):.1f}")
            19.9
        """
        return self._of_angle(angle.quantile, "p", p)

    def _of_angle(self, f: Callable[..., Array], name: str, value: ArrayLike) -> Array:
        wide = common_dtype(self.dtype, np.float32)
        (x,) = floating(value, at_least=wide, beside=self._leaves)
        _checks.broadcast(name, x.shape, self.batch_shape)
        return f(x, self.concentration, self.dim)

    def _in_precision(self, dtype: np.dtype) -> Parameters:
        """The parameters to combine with values of `dtype`."""
        q, wide = self._constrained, common_dtype(self.dtype, dtype, np.float32)
        return q if q.kappa.dtype == wide else jax.tree.map(lambda a: a.astype(wide), q)

    def _with_points(self, value: ArrayLike, name: str = "x") -> tuple[Parameters, Array]:
        wide = common_dtype(self.dtype, np.float32)
        (x,) = floating(value, at_least=wide, beside=self._leaves)
        check_same_dim(name, vector_dim(name, x), self.dim)
        if not is_traced(value) and is_traced(self) and x.size > _FOLDED:
            x = optimization_barrier(x, x)
        return self._in_precision(x.dtype), x

    def _with_broadcast_points(self, value: ArrayLike, name: str = "x") -> tuple[Parameters, Array]:
        q, points = self._with_points(value, name)
        _checks.broadcast(name, points.shape[:-1], self.batch_shape)
        return q, points

    def _paired_with(
        self, p: "VonMisesFisher", broadcast: bool = True
    ) -> tuple[Parameters, Parameters]:
        if not isinstance(p, VonMisesFisher):
            hint = _FOR_A_MIXTURE if hasattr(p, "moment_matched") else ""
            raise TypeError(f"p must be a VonMisesFisher, got {type(p).__name__}.{hint}")
        check_same_dim("p", p.dim, self.dim)
        if broadcast:
            _checks.broadcast("p", p.batch_shape, self.batch_shape)
        return self._in_precision(p.dtype), p._in_precision(self.dtype)
