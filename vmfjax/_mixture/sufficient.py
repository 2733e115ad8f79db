"""Sufficient statistics as a public object: the E-step's result and the M-step's input."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vmfjax import _checks
from vmfjax._arrays import floating, widen
from vmfjax._backend import dot, is_traced, namespace, standard_rules, to_host
from vmfjax._distribution.concentration import Estimator
from vmfjax._distribution.parameters import Parameters
from vmfjax._distribution.von_mises_fisher import VonMisesFisher
from vmfjax._em.em import m_step
from vmfjax._em.options import Options, checked_options
from vmfjax._em.parameters import Params, at_cap
from vmfjax._em.statistics import Statistics
from vmfjax._leaves import computed
from vmfjax._masking import memberwise, nan_unless, stand_in
from vmfjax._mixture import summing
from vmfjax._mixture.model import Mixture, tilt_of
from vmfjax._mixture.precision import warn_of_cap_in_statistics
from vmfjax._rows.data import RowSummary

_LONGEST_MEAN = 1.001  # Rounding can make the mean of identical rows a little longer than 1.


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False, init=False)
class SufficientStatistics:
    """The number of some unit rows and their sum, which is all that a vMF fit needs of them.

    It is a plain pytree whose two leaves are its two fields. So statistics add: `s + t` describes
    both sets of rows, and `jax.lax.psum` or a moving average `0.99 * s + 0.01 * t` means what it
    says. A conjugate prior is the statistics `(n, n * mean)` of `n` imagined rows.

    Args:
        counts: The total weight of the rows, of shape (...).
        sums: Their weighted sum, of shape (..., D). The leading axes of the two broadcast.

    Examples:
        >>> s = vmf.SufficientStatistics.of([[1.0, 0.0], [0.6, 0.8]])
        >>> prior = vmf.SufficientStatistics(2.0, [0.0, 0.0])
        >>> print(jnp.allclose((s + prior).means, jnp.array([0.4, 0.2])))
        True
    """

    counts: Array
    sums: Array

    __array_ufunc__ = None  # NumPy defers `array * self` to this class.
    __iter__ = None  # Indexing does not make it a sequence.

    def __init__(self, counts: ArrayLike, sums: ArrayLike) -> None:
        counts, sums = floating(counts, sums)
        dim = _checks.vector_dim("sums", sums)
        if counts.shape != sums.shape[:-1]:
            try:
                shape = jnp.broadcast_shapes(counts.shape, sums.shape[:-1])
            except ValueError:
                raise ValueError(
                    "counts must have shape (...) and sums shape (..., D), "
                    f"got {counts.shape} and {sums.shape}."
                ) from None
            counts, sums = jnp.broadcast_to(counts, shape), jnp.broadcast_to(sums, (*shape, dim))
        self.__dict__.update(counts=counts, sums=sums)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], None]:
        keys = map(jax.tree_util.GetAttrKey, ("counts", "sums"))
        return list(zip(keys, (self.counts, self.sums), strict=True)), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> Self:
        statistics = object.__new__(cls)
        statistics.__dict__.update(zip(("counts", "sums"), leaves, strict=True))
        return statistics

    @classmethod
    def of(cls, x: Any, weights: ArrayLike | None = None) -> Self:
        """The statistics of rows, each scaled to unit length.

        Args:
            x: N rows of length D, of any kind that `fit_mixture` takes.
            weights: Of shape (N,), or (N, K) for K groups, such as responsibilities. They must not
                be negative. A row whose weights are all 0 is ignored, even if it is zero or NaN.

        Returns:
            Statistics with counts of shape (), or (K,) for K groups.
        """
        return cls.tree_unflatten(None, summing.of_weights(x, weights))

    @classmethod
    def of_labels(
        cls, x: Any, labels: ArrayLike, n_classes: int, sample_weight: ArrayLike | None = None
    ) -> Self:
        """The statistics of each class of some labelled rows.

        Args:
            x: N rows of length D, of any kind that `fit_mixture` takes.
            labels: N integers in `range(n_classes)`. A row labelled −1 is left out.
            n_classes: K.
            sample_weight: N weights that count as repeats of the rows.

        Returns:
            Statistics with counts of shape (K,). A class with no rows has the count 0.
        """
        count = _checks.check_integer("n_classes", n_classes, 1)
        return cls.tree_unflatten(None, summing.of_labels(x, labels, count, sample_weight))

    def __add__(self, other: "SufficientStatistics") -> Self:
        if not isinstance(other, SufficientStatistics):
            # Python's `sum` begins with 0.
            return self if type(other) is int and other == 0 else NotImplemented
        _checks.check_same_dim("The second operand", other.sums.shape[-1], self.sums.shape[-1])
        _checks.broadcast("the second operand", other.counts.shape, self.counts.shape)
        with standard_rules():
            return jax.tree.map(jnp.add, self, other)

    __radd__ = __add__

    def __mul__(self, factor: ArrayLike) -> Self:
        if isinstance(factor, SufficientStatistics):
            return NotImplemented
        (factor,) = floating(factor, at_least=self.counts.dtype, beside=[self.counts])
        _checks.broadcast("the factor", factor.shape, self.counts.shape)
        with standard_rules():
            return self.tree_unflatten(None, (factor * self.counts, factor[..., None] * self.sums))

    __rmul__ = __mul__

    def __getitem__(self, index: Any) -> Self:
        """The members at `index`, which is as for the array `counts`."""
        parts = _checks.batch_index(index, self.counts.shape)
        return self.tree_unflatten(None, (self.counts[parts], self.sums[(*parts, slice(None))]))

    @property
    def means(self) -> Array:
        """sums / counts, of shape (..., D). It is 0 where the count is 0."""
        return computed(_means, self.counts, self.sums)

    def distribution(
        self,
        *,
        tied: bool = False,
        estimator: Estimator = "ml",
        concentration: ArrayLike | None = None,
        max_concentration: float | None = None,
    ) -> VonMisesFisher:
        """The M-step: the distribution whose mean is sums / counts.

        Its κ is ψ′(r), where r is the length of that mean. A count of 0 gives the uniform law.

        Here 1 − r² comes from a subtraction, so κ cannot exceed about 3 × 10⁴ (D − 1) in float32.
        Outside `jit`, reaching that cap brings a warning. `em_step` and fits have no such limit.

        Args:
            tied: Whether the members along the last axis of `counts` share one κ.
            estimator: "ml", or "marginal" to remove the bias of κ with few rows in many dimensions.
            concentration: One κ to hold fixed, or one for each member along the last axis.
            max_concentration: A cap on κ.

        Returns:
            A `VonMisesFisher` whose batch shape is that of `counts`.

        Raises:
            ValueError: For a negative count, or a sum that is longer than its count. Traced values
                cannot be checked, and give NaN.
        """
        return self._distribution(tied, estimator, concentration, max_concentration)

    def mixture(
        self,
        *,
        tied: bool = False,
        estimator: Estimator = "ml",
        concentration: ArrayLike | None = None,
        max_concentration: float | None = None,
    ) -> Mixture:
        """The M-step of a mixture. The arguments are those of `distribution`.

        Returns:
            A `Mixture` with a component for each member along the last axis of `counts`. Its
            weights are the counts' shares.
        """
        if not self.counts.ndim:
            raise ValueError(
                "A mixture needs counts of shape (..., K). Use distribution() for one."
            )
        components = self._distribution(tied, estimator, concentration, max_concentration)
        if not is_traced(self.counts) and not to_host(self.counts).any(axis=-1).all():
            raise ValueError("The counts are all zero, so they give a mixture no weights.")
        return Mixture(self.counts, components)

    def _distribution(
        self, tied: bool, estimator: Estimator, concentration: Any, max_concentration: Any
    ) -> VonMisesFisher:
        options = checked_options(
            (1, *self.counts.shape)[-1],
            tied=tied,
            estimator=estimator,
            concentration=concentration,
            max_concentration=max_concentration,
        )
        parameters, capped, valid = computed(_m_step, self.counts, self.sums, options)
        if not is_traced(valid):
            _check_valid(self, to_host(valid))
            warn_of_cap_in_statistics(capped, _summary(self.counts, self.sums), options)
        return VonMisesFisher.tree_unflatten(self.sums.dtype, parameters)


def _means(counts: Array, sums: Array) -> Array:
    xp = namespace(counts, sums)

    def divided(counts: Array, sums: Array) -> Array:
        return xp.where(
            counts[..., None] == 0, 0, sums / xp.where(counts == 0, 1, counts)[..., None]
        )

    if xp is np:
        return divided(counts, sums)
    return memberwise(jnp.isfinite(counts + sums.sum(axis=-1)), divided, counts, sums)


def _summary(total_weight: Any, sums: Array) -> RowSummary:
    dtype = np.dtype(np.float64 if sums.dtype == np.float64 else np.float32)
    return RowSummary(total_weight, sums.shape[-1], dtype, supports_centering=False)


def _check_valid(statistics: SufficientStatistics, valid: np.ndarray) -> None:
    if not valid.all():
        index = np.unravel_index(valid.argmin(), valid.shape)
        count, total = (to_host(a)[index] for a in (statistics.counts, statistics.sums))
        raise ValueError(
            "A count must be finite and not negative, and a sum of unit rows is no longer than its "
            f"count. But the member at {tuple(map(int, index))} has the count {count} and a sum of "
            f"length {np.linalg.norm(np.float64(total))}."
        )


def _m_step(counts: Any, sums: Any, options: Options) -> tuple[Parameters, Any, Any]:
    """The parameters, which of them are at the cap, and which statistics are valid."""
    xp, counts, sums = namespace(counts, sums), widen(counts), widen(sums)
    means = _means(counts, sums)
    usable = (counts >= 0) & (counts < np.inf) & (dot(means, means) <= _LONGEST_MEAN**2)
    usable &= (counts > 0) | (sums == 0).all(axis=-1)
    valid = usable
    if is_traced(options.concentration):
        valid &= xp.broadcast_to(~xp.isnan(options.concentration), counts.shape)
        fixed = stand_in(~xp.isnan(options.concentration), options.concentration, 1)
        options = replace(options, concentration=fixed)
    counts, means = stand_in(usable, counts, 1), stand_in(usable, means, 0)

    # The engine takes shares of a total weight. Members that are not tied each have their own.
    tied = options.tied and counts.ndim > 0
    total = counts.sum(axis=-1, keepdims=True) if tied else counts
    weights = counts / xp.where(total > 0, total, 1)
    scatter = weights * xp.maximum(1 - dot(means, means), 0)
    stats = Statistics(weights, weights[..., None] * means, total, scatter)
    options, rows, zeros = replace(options, tied=tied), _summary(total, sums), xp.zeros_like(counts)
    first_axis = xp.broadcast_to(xp.eye(1, rows.dim, dtype=rows.dtype)[0], sums.shape)
    params = m_step(stats, Params(zeros, first_axis, zeros, zeros), options, rows)

    params = params._replace(kappa=xp.where(counts > 0, params.kappa, 0))
    kappa = nan_unless(valid.all(axis=-1, keepdims=True) if tied else valid, params.kappa)
    leaves: Any = params.directions, kappa, tilt_of(params, stats, options)
    return Parameters(*leaves), at_cap(params, options, rows), usable
