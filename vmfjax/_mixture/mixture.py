"""A mixture of von Mises-Fisher distributions.

Its kernels are in `scoring`, `nearest` and `summing`, and in `batch` for several mixtures.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vmfjax import _checks
from vmfjax._arrays import as_array, common_dtype
from vmfjax._backend import is_traced
from vmfjax._backend.placement import place_beside, to_device, to_host
from vmfjax._checks import as_shape, check_integer
from vmfjax._distribution.von_mises_fisher import VonMisesFisher
from vmfjax._em import scores
from vmfjax._leaves import Unconstrained, are_arrays, are_shapes, computed
from vmfjax._mixture import batch, scoring, serving, summing
from vmfjax._mixture.nearest import without_direction
from vmfjax._mixture.weights import (
    Weights,
    from_logits,
    from_weights,
    of_leaves,
)
from vmfjax._types import RowsLike
from vmfjax.compat._states import mixture_leaves

Kernel = Callable[..., Any]


def _from_means(means: ArrayLike) -> VonMisesFisher:
    q = VonMisesFisher.from_mean(means)
    if not is_traced(q) and np.isinf(to_host(q.concentration)).any():
        raise ValueError(
            "A mixture's means must lie inside the unit ball, or it has no density. For unit "
            "directions, pass VonMisesFisher(mean_directions, concentrations)."
        )
    return q


def _aligned(name: str, values: ArrayLike, q: VonMisesFisher) -> tuple[Array, VonMisesFisher]:
    """One number for each component, and the components, with their batch axes broadcast."""
    given = _checks.as_numbers(name, values)
    if given.dtype.kind in "cSUMm":
        raise ValueError(f"{name} must hold real numbers, got dtype {given.dtype}.")
    if not given.ndim or given.shape[-1:] != q.batch_shape[-1:] or not given.shape[-1]:
        raise ValueError(
            f"{name} must have shape (..., K) and the components batch shape (..., K), "
            f"got {given.shape} and {q.batch_shape}."
        )
    shape = _checks.broadcast(name, given.shape, q.batch_shape)
    if q.batch_shape != shape:
        q = q._rearranged(lambda leaf, rank: jnp.broadcast_to(leaf, shape + (q.dim,) * rank))
    given = as_array(given, common_dtype(q.dtype, np.float32), q._leaves)
    return given if given.shape == shape else jnp.broadcast_to(given, shape), q


@jax.tree_util.register_pytree_with_keys_class
class Mixture(Unconstrained[Weights]):
    """A mixture of K von Mises-Fisher distributions, or a batch of them; an immutable pytree.

    A single mixture takes rows as the fits do: dense, sparse, packed, sharded or streamed. A batch
    takes dense rows, whose leading axes broadcast with `batch_shape`. Whatever an optimizer does
    to its leaves, it remains a distribution. As for `VonMisesFisher`, an attribute of a gradient is
    therefore no derivative. To read the gradient in the weights, build the mixture inside the loss.

    Args:
        weights: Of shape (..., K), not negative; they are scaled to sum to 1.
        means: Mean parameters of shape (..., K, D), inside the unit ball; or the components
            themselves, as a `VonMisesFisher` of batch shape (..., K).

    Examples:
        >>> mixture = vmf.Mixture([3, 1], vmf.VonMisesFisher(jnp.eye(2), 10.0))
        >>> print(mixture.weights)
        [0.75 0.25]
        >>> print(mixture.predict([[0.1, 2.0], [5.0, 1.0]]))
        [1 0]
    """

    components: VonMisesFisher

    _constrain = of_leaves
    # Statistics make mixtures too. So their module imports this one, and then sets this.
    _as_statistics: ClassVar[Callable[..., Any]]

    def __init__(self, weights: ArrayLike, means: ArrayLike | VonMisesFisher) -> None:
        q = means if isinstance(means, VonMisesFisher) else _from_means(means)
        w, q = _aligned("weights", weights, q)
        if not is_traced(w):
            known = to_host(w)  # Inside a jit, JAX would trace operations on a constant too.
            total = known.sum(axis=-1)
            if not np.all((known.min(axis=-1) >= 0) & (total > 0) & (total < np.inf)):
                raise ValueError(f"weights must be finite, not negative and not all zero: {w}.")
        self._fill(*computed(from_weights, w), q)

    @classmethod
    def from_logits(cls, logits: ArrayLike, components: VonMisesFisher) -> Self:
        """The mixture with weights softmax(logits), which may be too small for a float to hold.

        Args:
            logits: Of shape (..., K). One that is −∞, or 10⁸ below the largest, gives weight 0.
            components: Of batch shape (..., K).

        Returns:
            A mixture of batch shape (...).
        """
        if not isinstance(components, VonMisesFisher):
            raise TypeError(
                f"components must be a VonMisesFisher, got {type(components).__name__}. For a "
                "network's outputs, use VonMisesFisher.from_unconstrained."
            )
        given, q = _aligned("logits", logits, components)
        if not is_traced(given) and not np.isfinite(to_host(given).max(axis=-1)).all():
            raise ValueError(f"logits must not be NaN, +inf or all -inf: {given}.")
        return object.__new__(cls)._fill(*computed(from_logits, given), q)

    def _fill(self, leaves: Sequence[Any], known: Weights | None, components: Any) -> Self:
        self.__dict__.update(_leaves=leaves, _known=known, components=components)
        return self

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        keys = map(jax.tree_util.GetAttrKey, ("_logits", "_weights", "components"))
        return list(zip(keys, (*self._leaves, self.components), strict=True)), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Sequence[Any]) -> Self:
        logits, weights, components = leaves
        return object.__new__(cls)._fill((logits, weights), None, components)

    def __getstate__(self) -> dict[str, Any]:
        return {"_leaves": tuple(self._leaves), "components": self.components}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._fill(mixture_leaves(state), None, state["components"])

    def __repr__(self) -> str:
        if not are_arrays(jax.tree.leaves(self, lambda node: node is None)):
            return f"Mixture(logits={self._leaves[0]!r}, components={self.components!r})"
        parts = f"dim={self.dim}, weights={self.weights}, concentrations={self.concentrations}"
        return f"Mixture({parts})"

    def __getitem__(self, index: Any) -> Self:
        """The mixtures at `index`, which is as for an array of shape `batch_shape`."""
        parts = (*_checks.batch_index(index, self.batch_shape), slice(None))
        leaves, known = jax.tree.map(lambda a: a[parts], (self._leaves, self._known))
        return object.__new__(type(self))._fill(leaves, known, self.components[parts])

    __iter__ = None  # Indexing does not make it a sequence.

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape (...) of the batch. It is () for a single mixture."""
        return self.components.batch_shape[:-1]

    @property
    def n_components(self) -> int:
        """K, the number of components."""
        return self.components.batch_shape[-1]

    @property
    def dim(self) -> int:
        """D, the length of the vectors."""
        return self.components.dim

    @property
    def event_shape(self) -> tuple[int]:
        """The shape (D,) of one draw."""
        return self.components.event_shape

    @property
    def dtype(self) -> np.dtype:
        """The dtype of draws and means."""
        return self.components.dtype

    @property
    def weights(self) -> Array:
        """The share of each component, of shape (..., K). They sum to 1."""
        return self._leaves[1] if are_shapes(self._leaves) else self._constrained.plain

    @property
    def log_weights(self) -> Array:
        """The logarithms of the weights, of shape (..., K). They stay accurate below 1e-38."""
        return self._constrained.differentiable_log()

    @property
    def mean(self) -> Array:
        """The mean E[x] of the whole mixture, of shape (..., D)."""
        return batch.mean(self._constrained, self.components._constrained).astype(
            self.components.dtype
        )

    @property
    def means(self) -> Array:
        """The components' means, of shape (..., K, D). Each is shorter than 1."""
        return self.components.mean

    @property
    def mean_directions(self) -> Array:
        """The components' unit directions, of shape (..., K, D)."""
        return self.components.mean_direction

    @property
    def concentrations(self) -> Array:
        """The components' κ, of shape (..., K)."""
        return self.components.concentration

    def log_prob(self, x: RowsLike) -> Array:
        """The log density log Σ w_k p_k(x), at the direction of each row.

        Args:
            x: Rows of length D. A single mixture takes any kind that `fit_mixture` does, and dense
                rows may have leading axes. A batch takes dense rows whose leading axes broadcast
                with it.

        Returns:
            One value for each row.
        """
        return self._evaluate(scoring.block_log_prob, scoring.log_prob, batch.log_prob, x)

    def responsibilities(self, x: RowsLike) -> Array:
        """The posterior probability of each component for each row, w_k p_k(x) / p(x).

        Args:
            x: Rows of length D. A single mixture takes any kind that `fit_mixture` does, and dense
                rows may have leading axes. A batch takes dense rows whose leading axes broadcast
                with it.

        Returns:
            K values for each row, which sum to 1.
        """
        return self._evaluate(
            scores.responsibilities, scoring.responsibilities, batch.responsibilities, x
        )

    def log_responsibilities(self, x: RowsLike) -> Array:
        """The logarithms of `responsibilities`. They stay finite where those underflow.

        Use them in a loss, which then has a slope also for the rows that are most wrong.

        Args:
            x: Rows of length D, as for `responsibilities`.

        Returns:
            K values for each row. Only a component of weight 0 has −∞.
        """
        return self._evaluate(
            scores.log_responsibilities, scoring.log_responsibilities, batch.log_responsibilities, x
        )

    def predict(self, x: RowsLike) -> Array:
        """The most probable component of each row.

        Args:
            x: Rows of length D. A single mixture takes any kind that `fit_mixture` does, and dense
                rows may have leading axes. A batch takes dense rows whose leading axes broadcast
                with it.

        Returns:
            An integer for each row. A traced row that has no direction gets −1.
        """
        prepared = self._prepared(x)
        if prepared.is_kmeans if prepared is not None else self._is_kmeans():
            return serving.nearest_to(prepared, self._centers, x, None)
        return self._evaluate(scoring.block_predict, scoring.predict, batch.predict, x)

    def nearest(self, x: RowsLike, n: int = 1) -> tuple[Array, Array]:
        """The `n` components whose directions are nearest to each row, best first.

        Weights and concentrations play no part, except that a uniform component, such as a
        background, has no direction and is left out. Of equal ones the first comes first. No N × K
        array is formed.

        Args:
            x: N rows of length D, of any kind that `fit_mixture` takes.
            n: How many to find; a static integer from 1 to K.

        Returns:
            `(indices, cosines)`, each of shape (N, n). They end with −1 and NaN if fewer than `n`
            components have a direction. So are all those of a traced row that has none.
        """
        return serving.nearest_to(self._prepared(x), self._centers, x, check_integer("n", n, 1))

    def statistics(self, x: RowsLike, sample_weight: ArrayLike | None = None) -> Any:
        """The E-step: each component's count Σ γ and sum Σ γ x, with γ its responsibilities.

        `mixture.statistics(x).mixture()` is one step of EM. No N × K array is formed.

        Args:
            x: N rows of length D, of any kind that `fit_mixture` takes.
            sample_weight: N weights that count as repeats of the rows.

        Returns:
            `SufficientStatistics` with counts of shape (K,) and sums of shape (K, D).
        """
        sums = summing.of_posterior(x, constrained(self), sample_weight)
        return Mixture._as_statistics(sums)

    def _centers(self) -> tuple[Array, Any]:
        check_single(self)
        return self.mean_directions, without_direction(self.concentrations)

    def _prepared(self, x: RowsLike) -> serving.Prepared | None:
        if self.batch_shape:
            return None
        return serving.prepared_for(self, partial(constrained, self), x)

    def _is_kmeans(self) -> bool:
        """As `Prepared.is_kmeans`, for a mixture that stays on its device."""
        if self.batch_shape or is_traced(self):
            return False
        arrays = self._constrained.log, self.components._constrained.kappa
        return bool(to_host(computed(serving.is_kmeans, *arrays)))

    def _evaluate(self, few: Kernel, single: Kernel, several: Kernel, x: RowsLike) -> Array:
        """By one of three kernels: for a few rows, for any rows, or for a batch of mixtures."""
        if (values := serving.few_scores(self._prepared(x), few, x)) is not None:
            return values
        if not self.batch_shape:
            return serving.for_each_row(single, constrained(self), (self.n_components, self.dim), x)
        q, points = self.components._with_points(batch.checked_points(x, self.batch_shape))
        return several(self._constrained, q, points)

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Draws from the mixture.

        Gradients reach the components. The choice among them is discrete, so the gradient in the
        weights is NaN.

        Args:
            key: One JAX random key.
            sample_shape: The number of draws for each member of the batch, or their shape.

        Returns:
            Unit vectors of shape `sample_shape + batch_shape + (D,)`.
        """
        _checks.check_key(key)
        return sample_with_labels(self, key, sample_shape)[0]

    def sample_and_log_prob(
        self, key: Array, sample_shape: int | Sequence[int] = ()
    ) -> tuple[Array, Array]:
        """The draws of `sample`, and their log densities under the whole mixture.

        Their gradient in the weights is NaN too. For an entropy or an ELBO, use `expectation`.

        Args:
            key: One JAX random key.
            sample_shape: The number of draws for each member of the batch, or their shape.

        Returns:
            `(x, log_prob)`. The second has the shape `sample_shape + batch_shape`.
        """
        _checks.check_key(key)
        return _draws_and_densities(self, key, as_shape(sample_shape, self.batch_shape, self.dim))

    def expectation(self, f: Callable[[Array], Any], key: Array, n_draws: int = 1) -> Any:
        """Estimate E[f(x)], with a gradient that is unbiased in the weights too.

        It is Σ w_k × the mean of `f` over the draws of component k.

        Args:
            f: It is called once, on draws of shape (n_draws, K, *batch_shape, D). It returns an
                array, or a pytree of them, with those leading axes and any others.
            key: One JAX random key.
            n_draws: The number of draws from each component; a static integer.

        Returns:
            What `f` returns, without its first two axes.

        Examples:
            >>> mixture = vmf.Mixture([1, 1], vmf.VonMisesFisher(jnp.eye(2, 3), 100.0))
            >>> print(f"{-mixture.expectation(mixture.log_prob, jax.random.key(0), 10_000):.1f}")
            -1.1
        """
        draws = self.components.sample(key, check_integer("n_draws", n_draws, 1))
        draws = jnp.moveaxis(draws, -2, 1)

        def averaged(values: Any) -> Array:
            if np.shape(values)[: draws.ndim - 1] != draws.shape[:-1]:
                raise ValueError(
                    f"f must keep the leading axes (n_draws, K, *batch_shape) = {draws.shape[:-1]} "
                    f"of its argument, but returned shape {np.shape(values)}."
                )
            return batch.expectation(self._constrained, values)

        return jax.tree.map(averaged, f(draws))

    def moment_matched(self) -> VonMisesFisher:
        """The one vMF that has the mixture's mean. It is accurate at any κ.

        Of all vMFs q, it has the least KL(mixture ‖ q).

        Returns:
            A distribution of batch shape `batch_shape`.
        """
        matched = batch.moment_matched(self._constrained, self.components._constrained)
        return VonMisesFisher.tree_unflatten(self.dtype, matched)

    def prune(self) -> "Mixture":
        """The same mixture without its components of weight 0. Not for use under `jit`."""
        check_single(self)
        kept = np.flatnonzero((known := to_host(self)).log_weights != -np.inf)
        return to_device(jax.tree.map(lambda a: a[kept], known), place_beside(self))


def check_single(mixture: Any) -> None:
    if not isinstance(mixture, Mixture):
        hint = " Pass its .mixture." if hasattr(mixture, "mixture") else ""
        raise TypeError(f"mixture must be a Mixture, got {type(mixture).__name__}.{hint}")
    if mixture.batch_shape:
        raise ValueError(
            f"This is a batch of mixtures, of shape {mixture.batch_shape}, where one is needed. "
            "Pick one with mixture[i], or use jax.vmap over the batch."
        )


def constrained(mixture: Mixture) -> scoring.Constrained:
    """A single mixture, as its kernels take it."""
    check_single(mixture)
    return scoring.Constrained(mixture._constrained, mixture.components._constrained)


def sample_with_labels(mixture: Mixture, key: Array, sample_shape: Any) -> tuple[Array, Array]:
    q, shape = mixture.components, as_shape(sample_shape, mixture.batch_shape, mixture.dim)
    return batch.sample(mixture._constrained, q._constrained, key, shape, q.dtype)


@partial(jax.jit, static_argnums=2)
def _draws_and_densities(
    mixture: Mixture, key: Array, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """The densities are computed before the draws are rounded to half precision."""
    q = mixture.components._constrained
    x = batch.sample(mixture._constrained, q, key, shape, q.kappa.dtype)[0]
    return x.astype(mixture.dtype), mixture.log_prob(x)
