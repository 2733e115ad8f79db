"""The sufficient statistics of rows, and their M-step. The kernels are in `summing`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vmfjax import _checks
from vmfjax._arrays import floating
from vmfjax._backend import is_traced, standard_rules
from vmfjax._backend.placement import to_host
from vmfjax._distribution.concentration import Estimator
from vmfjax._distribution.von_mises_fisher import VonMisesFisher
from vmfjax._em.options import checked_model
from vmfjax._leaves import computed
from vmfjax._mixture import summing
from vmfjax._mixture.mixture import Mixture
from vmfjax._mixture.precision import warn_of_cap_in_statistics
from vmfjax._types import RowsLike

Kernel = Callable[..., Any]


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False, init=False)
class SufficientStatistics:
    """The number of some unit rows and their sum, which is all that a vMF fit needs of them.

    It is a plain pytree whose two leaves are its two fields. So statistics add: `s + t` describes
    both sets of rows, `s - t` takes rows out again, and `s / 2`, `jax.lax.psum` or a moving average
    `0.99 * s + 0.01 * t` means what it says. A conjugate prior is the statistics
    `(n, n * mean)` of `n` imagined rows.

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
        leaves = floating(counts, sums)
        if leaves[0].dtype.itemsize < 4:  # Half precision cannot count far.
            leaves = floating(counts, sums, at_least=np.float32)
        counts, sums = leaves
        dim = _checks.vector_dim("sums", sums)
        if counts.shape != sums.shape[:-1]:
            _checks.check_no_last_axis("counts", counts.shape, sums.shape[:-1])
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
    def of(cls, x: RowsLike, weights: ArrayLike | None = None) -> Self:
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
        cls, x: RowsLike, labels: ArrayLike, n_classes: int, sample_weight: ArrayLike | None = None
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
        count = _checks.check_components("n_classes", n_classes)
        return cls.tree_unflatten(None, summing.of_labels(x, labels, count, sample_weight))

    def __add__(self, other: "SufficientStatistics") -> Self:
        if not isinstance(other, SufficientStatistics):
            # Python's `sum` begins with 0.
            return self if type(other) is int and other == 0 else NotImplemented
        return self._combined(other, jnp.add, jnp.add)

    __radd__ = __add__

    def __sub__(self, other: "SufficientStatistics") -> Self:
        if not isinstance(other, SufficientStatistics):
            return NotImplemented
        remaining = partial(summing.remaining, removed_sums=other.sums)
        return self._combined(other, remaining, jnp.subtract)

    def __mul__(self, factor: ArrayLike) -> Self:
        return self._scaled(jnp.multiply, "the factor", factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> Self:
        return self._scaled(jnp.divide, "the divisor", divisor)

    def _combined(self, other: "SufficientStatistics", counts: Kernel, sums: Kernel) -> Self:
        _checks.check_same_dim("The second operand", other.sums.shape[-1], self.sums.shape[-1])
        _checks.broadcast("the second operand", other.counts.shape, self.counts.shape)
        with standard_rules():
            leaves = counts(self.counts, other.counts), sums(self.sums, other.sums)
        return self.tree_unflatten(None, leaves)

    def _scaled(self, operation: Kernel, name: str, number: ArrayLike) -> Self:
        if isinstance(number, SufficientStatistics):
            return NotImplemented
        (number,) = floating(number, at_least=self.counts.dtype, beside=[self.counts])
        _checks.broadcast(name, number.shape, self.counts.shape)
        with standard_rules():
            leaves = operation(self.counts, number), operation(self.sums, number[..., None])
        return self.tree_unflatten(None, leaves)

    def __getitem__(self, index: Any) -> Self:
        """The members at `index`, which is as for the array `counts`."""
        parts = _checks.batch_index(index, self.counts.shape)
        return self.tree_unflatten(None, (self.counts[parts], self.sums[(*parts, slice(None))]))

    @property
    def means(self) -> Array:
        """sums / counts, of shape (..., D). It is 0 where the count is 0."""
        return computed(summing.means_of, self.counts, self.sums)

    def distribution(
        self,
        *,
        tied: bool = False,
        estimator: Estimator = "ml",
        concentration: ArrayLike | None = None,
        max_concentration: float | None = None,
    ) -> VonMisesFisher:
        """The M-step: the distribution whose mean is sums / counts.

        Its κ is ψ′(r), where r is the length of that mean. A count of 0 gives the uniform law,
        and so does the rounding that is left when all rows have been subtracted.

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
        equal_weights: bool = False,
        shrinkage: float = 0.0,
    ) -> Mixture:
        """The M-step of a mixture. The other arguments are those of `distribution`.

        Args:
            equal_weights: Whether to hold the weights at 1/K.
            shrinkage: Each free κ is estimated as if its component had this many more rows, with
                the pooled spread of all components.

        Returns:
            A `Mixture` with a component for each member along the last axis of `counts`. Its
            weights are the counts' shares, unless they are held equal.
        """
        if not self.counts.ndim:
            raise ValueError(
                "A mixture needs counts of shape (..., K). Use distribution() for one."
            )
        components = self._distribution(
            tied, estimator, concentration, max_concentration, shrinkage
        )
        if _checks.checked_flag("equal_weights", equal_weights):
            return Mixture(np.ones(self.counts.shape), components)
        weights = computed(summing.weights_of, self.counts, self.sums)
        if not is_traced(weights) and not to_host(weights).any(axis=-1).all():
            raise ValueError("The counts are all zero, so they give a mixture no weights.")
        return Mixture(weights, components)

    def _distribution(
        self,
        tied: bool,
        estimator: Estimator,
        concentration: Any,
        max_concentration: Any,
        shrinkage: Any = 0,
    ) -> VonMisesFisher:
        model = checked_model(
            (1, *self.counts.shape)[-1],
            tied=tied,
            estimator=estimator,
            concentration=concentration,
            max_concentration=max_concentration,
            shrinkage=shrinkage,
        )
        parameters, capped, valid = computed(summing.maximized, self.counts, self.sums, model)
        if not is_traced(valid):
            summing.check_valid(self.counts, self.sums, to_host(valid))
            warn_of_cap_in_statistics(capped, summing.summary_of(self.counts, self.sums), model)
        return VonMisesFisher.tree_unflatten(self.sums.dtype, parameters)


Mixture._as_statistics = partial(SufficientStatistics.tree_unflatten, None)
